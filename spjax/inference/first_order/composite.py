"""The first-order composite likelihood (Møller 2008, §3.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from spjax.errors import InputError
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.method import QuadratureMethod
from spjax.models.base import Model
from spjax.models.capabilities import (
    HasIntensity,
    HasPairCorrelation,
    Needs,
    has_independent_points,
)
from spjax.models.parameters import declarations


@dataclass(frozen=True, kw_only=True)
class CompositeLikelihood(QuadratureMethod):
    """Maximise Σ log λ(point) - ∫ λ(u) du, which for a Poisson process is the likelihood.

    λ is the intensity, and the integral is a weighted sum over quadrature points (Møller 2008,
    §3.1). This is the default method for a Poisson model, and the first step for a cluster or Cox
    model, whose own methods take the same options.

    Args:
        grid: Dummy points a side, as a number or `(nx, ny)`. By default the quadrature follows the
            rasters' own pixels, and is as fine as the trend and the number of points need.
        weights: `"counting"` (the default with a grid) or `"dirichlet"`, which share the area
            between dummy and data points as Berman and Turner do, and need a `grid`; or
            `"midpoint"` (the default without one), which gives it all to the dummy points.
        max_steps: The most steps that the solver may take.
        dummy: Where the dummy points lie, if not at the centres of cells. `"stratified"` puts one
            at random in each cell. `"binomial"` (or `"random"`) scatters as many anywhere, and
            `"poisson"` a random number; they share the area equally. The points of a pattern or
            an array each take their Dirichlet cell. The `key` of `sp.fit` seeds random ones.

    Example:
        >>> method = sp.CompositeLikelihood(grid=40)
        >>> sp.fit(sp.Poisson("elev"), trees, method, covariates={"elev": elev}).converged
        True
    """

    title: ClassVar[str] = "maximum likelihood"
    objective: ClassVar[str] = "Log likelihood"
    needs: ClassVar[Needs] = HasIntensity
    serves_any_domain: ClassVar[bool] = True

    @property
    def pools_rectangles(self) -> bool:
        return self.weighting in ("midpoint", "counting") and self.dummy is None

    def check(self, model: Model) -> None:
        if isinstance(model, HasPairCorrelation) or declarations(type(model)):
            raise InputError(
                f"CompositeLikelihood sees only the trend of a {model.title}. Use "
                "sp.MinimumContrast, which takes the same grid= and fits the clusters too."
            )

        if model.has_latent_terms and self.no_variance(model):
            raise InputError(
                f"The latent terms of a {model.title} cannot be fitted, as "
                f"{self.no_variance(model)}. Derive it from sp.HasPairCorrelation, or use bs(...)."
            )

    def no_variance(self, model: Model) -> str:
        if has_independent_points(model):
            return ""
        return "the model gives no pair correlation, and its points may be dependent"

    def settings(self, model: Model, quads: Sequence[QuadScheme]) -> dict[str, str]:
        return {
            **super().settings(model, quads),
            "Standard errors": "none" if self.no_variance(model) else "inverse information",
        }
