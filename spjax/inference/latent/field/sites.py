"""The Gaussian factor, or *site*, that stands for each cell's Poisson likelihood.

With η the log of a cell's expected count, that likelihood is exp(n η - exp η). Laplace's method
takes its Taylor expansion at a point. Expectation propagation (Minka 2001) takes the factor that
gives the cell its true mean and variance under its *cavity*: the Gaussian that the prior and all
the other sites give it. As the cavity's variance falls to zero, the second becomes the first.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import record
from spjax.inference.engine.objectives import poisson_terms
from spjax.inference.engine.rows import EXACT
from spjax.inference.latent.field.covariance import Cells

# The tilted density is a bell with a wall on its right. The trapezium rule with these nodes gives
# its moments to 1% up to a cavity variance of 40, where Gauss and Hermite's misses the wall.
_NODES = np.linspace(0, 1, 32)
_DEPTH = 15.0  # the fall in log density at which the integral is cut off
_NEWTON_STEPS = 4  # for Lambert's function, which they give to ten digits


@record
class Counts:
    """The points in each cell, and whether any of the cell's area was surveyed."""

    points: Cells
    is_surveyed: Bool[Array, "types ny nx"]

    def log_likelihood(self, eta: Cells) -> Cells:
        return -poisson_terms(eta, self.is_surveyed.astype(eta.dtype), self.points)


@record
class Sites:
    """Each cell's log likelihood, as `slope` (η - `centre`) - ½ `weight` (η - `centre`)²."""

    centre: Cells
    slope: Cells
    weight: Cells

    def slope_at(self, eta: Cells) -> Cells:
        return self.slope - self.weight * (eta - self.centre)


def expanded(counts: Counts, eta: Cells) -> Sites:
    """Laplace's sites: the likelihood's expansion to second order about `eta`."""
    gradient = jax.grad(lambda eta: counts.log_likelihood(eta).sum())
    slope, curvature = jax.jvp(gradient, (eta,), (jnp.ones_like(eta),))
    return Sites(eta, slope, -curvature)


def matched(counts: Counts, mean: Cells, variance: Cells) -> Sites:
    """Expectation propagation's sites, for cavities of this mean and variance.

    The weight is 1 / Var η - 1 / `variance` under the tilted density. Stein's identity turns that
    into Cov(η, exp η) / Var η, which is no difference of near numbers.
    """
    mode, rate, offsets, _ = tilted_nodes(counts, mean, variance)
    # Offsets from the mode need few digits, and float32 halves the time of their exponentials.
    offsets, narrow_rate, narrow_variance = jax.lax.optimization_barrier(
        [part.astype(jnp.float32) for part in (offsets, rate, variance)]
    )
    growth = jnp.expm1(offsets)
    density = jnp.exp(-(offsets**2) / (2 * narrow_variance) - narrow_rate * (growth - offsets))
    total = _over_nodes(density)

    def expectation(values: Array) -> Cells:
        return (_over_nodes(density * values) / total).astype(mean.dtype)

    shift = expectation(offsets)
    mean_growth = expectation(growth)
    tilted_variance = expectation(offsets**2) - shift**2
    covariance = rate * (expectation(offsets * growth) - shift * mean_growth)
    expected = rate * (1 + mean_growth)
    return Sites(mode + shift, counts.points - expected, covariance / tilted_variance)


def log_normaliser(counts: Counts, mean: Cells, variance: Cells) -> Cells:
    """log ∫ N(η; `mean`, `variance`) × the likelihood of η."""
    mode, _, offsets, step = tilted_nodes(counts, jax.lax.stop_gradient(mean), variance)

    def log_integrand(eta: Array) -> Array:
        return counts.log_likelihood(eta) - (eta - mean) ** 2 / (2 * variance)

    peak = jax.lax.stop_gradient(log_integrand(mode))
    integral = step * _over_nodes(jnp.exp(log_integrand(mode + offsets) - peak))
    return peak + jnp.log(integral / jnp.sqrt(math.tau * variance))


def _over_nodes(values: Float[Array, "nodes types ny nx"]) -> Cells:
    """Their sum. As a product, it is five times as quick on a CPU."""
    return jnp.tensordot(jnp.ones(len(values), values.dtype), values, 1, precision=EXACT)


def tilted_nodes(counts: Counts, mean: Cells, variance: Cells) -> tuple[Cells, Cells, Array, Cells]:
    """The tilted density's mode, and exp of it; nodes, as offsets from the mode; and their step."""
    # At the mode, w = variance × exp η solves w + log w = target. That is Lambert's function.
    unchecked = mean + variance * counts.points
    target = unchecked + jnp.log(variance)
    log_w = jnp.where(target > 1, jnp.log(jnp.maximum(target, 1)), target)
    for _ in range(_NEWTON_STEPS):
        log_w -= (jnp.exp(log_w) + log_w - target) / (1 + jnp.exp(log_w))
    mode = jnp.where(counts.is_surveyed, log_w - jnp.log(variance), unchecked)
    rate = jnp.where(counts.is_surveyed, jnp.exp(mode), 0)

    # At an offset t the log density has fallen by t² / 2 variance + rate × (exp t - 1 - t). Each
    # term alone bounds how far the integral must reach.
    ratio = _DEPTH / jnp.maximum(rate, 1e-15)
    left = jnp.minimum(
        jnp.sqrt(2 * _DEPTH * variance), ratio / 2 + jnp.sqrt(ratio**2 / 4 + 2 * ratio)
    )
    right = jnp.minimum(
        jnp.sqrt(2 * _DEPTH * variance / (1 + rate * variance)),
        jnp.log1p(ratio + jnp.sqrt(2 * ratio)),
    )
    offsets = (left + right) * _NODES[:, None, None, None] - left
    return mode, rate, offsets, (left + right) * _NODES[1]
