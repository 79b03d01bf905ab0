"""Laplace's method, as a way to fit and as a quick sampler."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError
from spjax.inference.estimates import Estimates, Omissions
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme, bare_quads, omissions
from spjax.inference.first_order.solver import NEWTON_LIMIT
from spjax.inference.latent.field.fitting import FieldFit
from spjax.inference.latent.field.joint import FieldData
from spjax.inference.method import Method
from spjax.inference.second_order.pilot import check_quads
from spjax.models.base import Model
from spjax.models.capabilities import HasLatentField, Needs
from spjax.models.formula import Formula
from spjax.models.formula.latent.values import NamedPriors
from spjax.models.frames import ModelFrame, basis_over, share_of
from spjax.models.layout import Layout
from spjax.simulation.latent.latent_field import check_grid

_MOST_CELLS = 1 << 22


@dataclass(frozen=True, kw_only=True)
class Laplace(Method):
    """Laplace's approximation: integrate out an LGCP's field as if its posterior were Gaussian.

    As the method of `sp.fit`, it gives the parameters' posterior means and standard deviations,
    and `fit.field()`. Replicates each have their own field. As the `sampler=` of `sp.posterior`, it
    gives independent draws from that approximation. Both choose the Gaussian by expectation
    propagation. For the exact posterior, use `Hamiltonian`. In `sp.prepare`, it gives a loss that
    takes the Gaussian about the field's mode, and adds no prior.

    A formula's smooths and random effects are fitted by this approximation under any method. For
    another family than the LGCP, it stands for the default method, with its `priors`.

    Args:
        grid: For a fit, the field's cells a side, or (nx, ny). By default there are six cells a
            point, or more if the field's scale is under eight of them; from 24 × 24 up to 20,000.
        priors: For a fit, priors by name, such as `{"scale": sp.PCPrior(scale=5.0)}`. An LGCP's
            defaults are those of `sp.posterior`, and the summary prints them.

    Example:
        >>> patchy = sp.fit(sp.LGCP("1"), seedlings, sp.Laplace(grid=32))
        >>> list(patchy.params), patchy.field().value.values.shape
        (['Intercept', 'variance', 'scale'], (32, 32))
    """

    grid: int | tuple[int, int] | None = None
    priors: Mapping[str, Any] | None = None

    title: ClassVar[str] = "Laplace's approximation"
    objective: ClassVar[str] = "Log likelihood given the field"
    needs: ClassVar[Needs] = HasLatentField
    serves_latent_terms: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_grid(self.grid, _MOST_CELLS)
        priors = NamedPriors.of(self.priors)
        object.__setattr__(self, "priors", priors and dict(priors))

    def check(self, model: Model) -> None:
        assert isinstance(model, HasLatentField)
        model.check_one_scale("Laplace's method", "Share the scale; or use sp.MinimumContrast.")
        if not isinstance(model.trend, Formula) and Layout(model.trend).size > NEWTON_LIMIT:
            raise InputError(
                f"Laplace's method serves a module of up to {NEWTON_LIMIT} parameters. For more, "
                "minimise sp.loss with optax."
            )

    def _fit(self, model: Model, frames: Sequence[ModelFrame]) -> FieldFit:
        quads: list[QuadScheme] = bare_quads(frames)
        check_quads(quads)
        basis = basis_over(model, [quad.quadrature for quad in quads])
        grid = check_grid(self.grid, _MOST_CELLS)
        return FieldFit(model, basis, quads, dict(self.priors or {}), grid)

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        if self.priors:
            raise InputError("sp.loss and sp.log_joint add no prior. Leave priors out, and add it.")
        fit = self._fit(model, frames)
        return FieldData.of(fit), omissions(fit.quads)

    def estimate(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimates:
        return self._fit(model, frames).estimates(tested=True)

    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        fits: int,
        *,
        variance: bool = True,
    ) -> Estimates:
        each = (self._fit(model, share_of(frames, k, fits)) for k in range(fits))
        return Estimates.join([fit.estimates(tested=variance) for fit in each], np.arange(fits))
