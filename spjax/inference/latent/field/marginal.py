"""The likelihood that is left when an LGCP's field is integrated out.

η, the log of each cell's expected count, has a Gaussian prior with mean m and covariance C. Given
sites of weight W, its posterior mean is m + C r, where the *residual* r is the sites' slope there.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spjax._jax import carries
from spjax._jax.arrays import record
from spjax.inference.latent.field.covariance import CellCovariance, Cells
from spjax.inference.latent.field.gaussian import GaussianField
from spjax.inference.latent.field.sites import Counts, Sites, expanded, log_normaliser

_MOST_STEPS = 100  # ten are usual
_SETTLED = 1e-4  # the squared length of Newton's last step, in posterior deviations
_STEP_TOLERANCE = 1e-2
_LONGEST_RISE = 1.5  # in η. A longer step up an exponential overshoots by far.


@record
class FieldPrior:
    """The Gaussian prior of η."""

    mean: Cells
    covariance: CellCovariance

    def eta(self, residual: Cells) -> Cells:
        return self.mean + self.covariance.times(residual)


def log_marginal(
    counts: Counts, prior: FieldPrior, field: GaussianField, residual: Cells, cavity: Cells | None
) -> Float[Array, ""]:
    """log ∫ N(η; m, C) Π likelihood(η), approximately.

    Laplace's method gives Σ log likelihood(m + C r) - ½ rᵀ C r - ½ log det(I + √W C √W).
    Expectation propagation differs in the first term alone, which it averages over a cavity of
    variance v (Rasmussen & Williams 2006, equations 3.32 and 3.65).

    Args:
        field: of the prior's covariance and the sites' weights.
        cavity: v; or None, for Laplace's method.
    """
    eta = prior.eta(residual)
    if cavity is None:
        fit = counts.log_likelihood(eta)
    else:
        averaged = log_normaliser(counts, eta - cavity * residual, cavity)
        fit = averaged + (cavity * residual**2 + jnp.log1p(cavity * field.weight)) / 2
    penalty = residual * (eta - prior.mean) / 2
    return (fit - penalty).sum() - field.log_determinant() / 2


def first_sites(counts: Counts, prior: FieldPrior) -> Sites:
    """A start half way between the counts and their prior mean, as for a Poisson regression."""
    prior_count = jnp.exp(prior.mean + prior.covariance.variance / 2)
    prior_count *= (counts.points.sum() + 1) / (jnp.sum(prior_count, where=counts.is_surveyed) + 1)
    return expanded(counts, jnp.log((counts.points + prior_count) / 2 + 1e-30))


def posterior_residual(
    prior: FieldPrior, field: GaussianField, sites: Sites, start: Cells
) -> Cells:
    """The r that equals the sites' slope at m + C r. From a near `start`, it is more exact."""
    return start + field.solve(sites.slope_at(prior.eta(start)) - start)


def within_reach(sites: Sites, eta: Cells) -> Cells:
    """`eta`, lowered to where the sites can be trusted. A count under 1 is always safe."""
    return jnp.minimum(eta, jnp.maximum(sites.centre + _LONGEST_RISE, 0))


def mode_residual(counts: Counts, prior: FieldPrior, tolerance: float) -> Cells:
    """r at η's posterior mode, or NaN. Its derivatives are by the implicit function theorem."""
    held_counts, held = jax.lax.stop_gradient((counts, prior))

    def newton_step(state: tuple[Sites, Cells, Array, Array]) -> tuple[Sites, Cells, Array, Array]:
        sites, residual, _, steps = state
        field = GaussianField.of(held.covariance, sites.weight, _STEP_TOLERANCE)
        residual = posterior_residual(held, field, sites, residual)
        eta = held.eta(residual)
        moved = expanded(held_counts, within_reach(sites, eta))
        length = (jnp.maximum(sites.weight, moved.weight) * (eta - sites.centre) ** 2).sum()
        return moved, residual, length, steps + 1

    # Rounding in η keeps the steps of a large pattern from ever getting shorter than this.
    rounding = held_counts.points.sum() * (1e3 * jnp.finfo(held.mean.dtype).eps) ** 2
    settled = _SETTLED + rounding
    unknown = jnp.asarray(jnp.inf, held.mean.dtype)
    start = first_sites(held_counts, held), jnp.zeros_like(held.mean), unknown, jnp.array(0)
    sites, residual, length, _ = carries.while_loop(
        lambda state: (state[2] > settled) & (state[3] < _MOST_STEPS), newton_step, start
    )
    field = GaussianField.of(held.covariance, sites.weight, tolerance)
    residual = posterior_residual(held, field, sites, residual)
    residual = jnp.where(length <= settled, residual, jnp.nan)

    def stationarity(residual: Cells) -> Cells:
        """Zero at the mode. Its Jacobian is I + WC."""
        return residual - expanded(counts, prior.eta(residual)).slope

    def transposed_solve(right: Cells) -> Cells:
        return right - held.covariance.times(field.solve(field.weight * right))

    return jax.lax.custom_root(
        stationarity,
        residual,
        solve=lambda _, root: root,
        tangent_solve=lambda jacobian, right: jax.lax.custom_linear_solve(
            jacobian, right, lambda _, b: field.solve(b), lambda _, b: transposed_solve(b)
        ),
    )


def laplace_log_marginal(counts: Counts, prior: FieldPrior) -> Float[Array, ""]:
    """`log_marginal` at the mode. Its derivatives, of every order, follow the mode."""
    tolerance = max(1e-7, 30 * float(jnp.finfo(prior.mean.dtype).eps))
    residual = mode_residual(counts, prior, tolerance)
    weight = expanded(counts, prior.eta(residual)).weight
    field = GaussianField.of(prior.covariance, weight, tolerance)
    return log_marginal(counts, prior, field, residual, None)
