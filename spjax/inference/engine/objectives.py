"""Each way of observing points, as the loss of one row. None is differentiated by hand."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.inference.engine.rows import Rows

ByRow = Float[Array, " rows"]
Given = Float[Array | np.ndarray, " rows"] | float


class Objective(eqx.Module):
    """Minus a log likelihood, as a sum over rows."""

    @abc.abstractmethod
    def terms(self, eta: ByRow, dependence: Float[Array, " q"], rows: Rows) -> ByRow:
        """Each row's loss. It may read its own η only, and all the `dependence` parameters."""


def poisson_terms(log_intensity: ByRow, weight: Given, count: Given) -> ByRow:
    """w λ - n log λ, whose sum is Berman and Turner's form of ∫ λ - Σ log λ(point)."""
    integral = jnp.exp(jnp.where(weight > 0, log_intensity, 0)) * weight
    return integral - jnp.where(count != 0, log_intensity, 0) * count


def logistic_terms(log_odds: ByRow, weight: Given, count: Given) -> ByRow:
    """w log(1 + odds) - n log odds, for w trials of which n are data points."""
    trials = jax.nn.softplus(jnp.where(weight > 0, log_odds, 0)) * weight
    return trials - jnp.where(count != 0, log_odds, 0) * count


class PoissonObjective(Objective):
    """The Poisson likelihood, or a pseudolikelihood. η is the log (conditional) intensity."""

    def terms(self, eta: ByRow, dependence: Float[Array, " q"], rows: Rows) -> ByRow:
        return poisson_terms(eta, rows.weight, rows.count)


class LogisticObjective(Objective):
    """Data points against dummy points or controls. η is the log odds of a data point."""

    def terms(self, eta: ByRow, dependence: Float[Array, " q"], rows: Rows) -> ByRow:
        return logistic_terms(eta, rows.weight, rows.count)
