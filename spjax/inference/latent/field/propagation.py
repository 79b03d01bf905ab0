"""The sites, by expectation propagation (Minka 2001) with all cells updated at once.

Most cells hold no point, so the field's posterior is skewed, and the Gaussian about its mode
misstates the field's variance. Here each sweep finds the Gaussian that the sites give, takes each
cell's cavity from it, and matches that cell's site again. The host only counts the sweeps.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spjax._jax.backend import quickly_compiled
from spjax.inference.latent.field.covariance import Cells
from spjax.inference.latent.field.gaussian import GaussianField
from spjax.inference.latent.field.marginal import (
    FieldPrior,
    first_sites,
    posterior_residual,
    within_reach,
)
from spjax.inference.latent.field.sites import Counts, Sites, matched

_MOST_SWEEPS = 100  # ten are usual from a cold start, and three from a near one
# Squared lengths of a sweep's move over all the cells together, in posterior deviations: that at
# which the cavities are measured, and that at which the sweeps end.
_NEARLY, _SETTLED = 3.0, 0.03
_TOLERANCE = 3e-2  # of a solve. Each one only corrects the preconditioner's answer.
_DAMPING = 0.7  # a wider cavity raises its site's weight, which narrows its neighbours' in turn
_FIRST_CAVITY = 0.1  # so that the first sweeps are nearly Laplace's, which are sure to converge
_LEAST_CAVITY = 1e-6
_CORRECTIONS = 0.02, 4.0  # a ratio beyond these is the probes' noise


class Propagation(NamedTuple):
    """Where the sweeps stand. It is a good start under any other parameters.

    Attributes:
        cavity: each cell's variance, given all the other cells' counts.
        correction: its ratio to the same under the preconditioner's covariance.
    """

    sites: Sites
    residual: Cells
    cavity: Cells
    correction: Cells

    @property
    def variance(self) -> Cells:
        """Each cell's posterior variance."""
        return self.cavity / (1 + self.cavity * self.sites.weight)


def _started(counts: Counts, prior: FieldPrior) -> Propagation:
    ones = jnp.ones_like(prior.mean)
    cavity = jnp.clip(prior.covariance.variance, _LEAST_CAVITY, _FIRST_CAVITY) * ones
    return Propagation(first_sites(counts, prior), 0 * ones, cavity, ones)


def conditioned(prior: FieldPrior, sites: Sites, tolerance: float = _TOLERANCE) -> GaussianField:
    """The Gaussian that the sites give."""
    return quickly_compiled(GaussianField.of, optimisation=1)(
        prior.covariance, sites.weight, tolerance
    )


def _sweep(
    counts: Counts, prior: FieldPrior, field: GaussianField, state: Propagation
) -> tuple[Propagation, Float[Array, ""]]:
    """The next state, and the squared length of the move to it, in posterior deviations."""
    sites = state.sites
    residual = posterior_residual(prior, field, sites, state.residual)
    eta = prior.eta(residual)

    # A cell's precision is its cavity's plus its site's.
    variance = field.preconditioner.variance
    cavity = state.correction * variance / jnp.maximum(1 - field.weight * variance, 1e-12)
    cavity = jnp.maximum(jnp.minimum(cavity, prior.covariance.variance), _LEAST_CAVITY)
    cavity = state.cavity * (cavity / state.cavity) ** _DAMPING
    trusted = within_reach(sites, eta)
    moved = matched(counts, trusted - cavity * sites.slope_at(trusted), cavity)

    # How far the mean has left the old sites, and how far the new ones will move it.
    misfit = (moved.slope_at(eta) - residual) ** 2 * cavity / (1 + cavity * moved.weight)
    shift = jnp.maximum(moved.weight, sites.weight) * (eta - sites.centre) ** 2
    return Propagation(moved, residual, cavity, state.correction), shift.sum() + misfit.sum()


def _correction(counts: Counts, field: GaussianField) -> Cells:
    """Each cavity's variance, as a ratio to the preconditioner's.

    A cavity's variance is Σᵢᵢ / (1 - wᵢ Σᵢᵢ). The probes' estimates of both parts are pooled over
    3 × 3 cells before they are divided.
    """

    def pooled(cells: Cells) -> Cells:
        surveyed = jnp.where(counts.is_surveyed, cells, 0)
        return jax.lax.reduce_window(surveyed, 0.0, jax.lax.add, (1, 3, 3), (1, 1, 1), "SAME")

    def ratio(cells: Cells, modelled: Cells) -> Cells:
        least = _CORRECTIONS[0]
        return jnp.where(
            counts.is_surveyed, jnp.maximum(pooled(cells) / pooled(modelled), least), 1
        )

    variance = field.variance()
    modelled = field.preconditioner.variance
    shrinkage = ratio(1 - field.weight * variance, 1 - field.weight * modelled)
    return jnp.clip(ratio(variance, modelled) / shrinkage, *_CORRECTIONS)


def propagated(
    counts: Counts, prior: FieldPrior, start: Propagation | None
) -> tuple[Propagation, GaussianField, bool]:
    """The fixed point, with its Gaussian; and whether the sweeps reached it."""
    state = start or quickly_compiled(_started, optimisation=1)(counts, prior)
    is_measured = False
    for _ in range(_MOST_SWEEPS):
        field = conditioned(prior, state.sites)
        moved, length = quickly_compiled(_sweep, optimisation=1)(counts, prior, field, state)
        length = float(length)
        if not math.isfinite(length):
            break
        if is_measured and length < _SETTLED:
            return state._replace(residual=moved.residual), field, True
        state = moved
        if not is_measured and length < _NEARLY:
            correction = quickly_compiled(_correction, optimisation=1)(counts, field)
            state = state._replace(correction=correction)
            is_measured = True
    return state, conditioned(prior, state.sites), False
