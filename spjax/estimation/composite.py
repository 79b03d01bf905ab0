"""The first-order composite likelihood (Møller 2008, §3.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from spjax.errors import InputError
from spjax.estimation.plot import Plot
from spjax.estimation.quadrature_method import QuadratureMethod
from spjax.models.base import Model
from spjax.models.cox import Cox
from spjax.models.gibbs import interaction_of


@dataclass(frozen=True, kw_only=True)
class CompositeLikelihood(QuadratureMethod):
    """Maximise Σ log λ(point) - ∫ λ(u) du, which for a Poisson process is the likelihood.

    Args:
        grid: dummy points a side, as a number or `(nx, ny)`. By default the quadrature follows
            the rasters' own pixels, and is as fine as the trend and the number of points need.
        weights: `"counting"` (the default with a grid) or `"dirichlet"`, which share the area
            between dummy and data points as Berman and Turner do; or `"midpoint"` (the default
            without one), which gives it all to the dummy points.
        max_steps: the solver's budget.
    """

    title: ClassVar[str] = "maximum likelihood"
    objective: ClassVar[str] = "Log likelihood"

    def check(self, model: Model) -> None:
        if interaction_of(model) is not None:
            raise InputError(
                "CompositeLikelihood needs the intensity, which a Gibbs model does not give in "
                "closed form. Use sp.Pseudolikelihood."
            )
        if isinstance(model, Cox):
            raise InputError(
                f"CompositeLikelihood sees only the trend of a {model.title}. Use "
                "sp.MinimumContrast, which takes the same grid= and fits the clusters too."
            )

    def settings(self, model: Model, plots: Sequence[Plot]) -> dict[str, str]:
        return {**super().settings(model, plots), "Standard errors": "inverse information"}
