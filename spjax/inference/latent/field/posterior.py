"""The posterior of an LGCP's parameters, once expectation propagation has removed its fields."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.backend import quickly_compiled
from spjax._jax.devices import on_device
from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.inference.latent.field.lattice import CellModel, Lattice
from spjax.inference.latent.field.propagation import Propagation, propagated
from spjax.inference.latent.field.sensitivity import (
    Coordinates,
    Sensitivity,
    cell_model,
    prior_gradient,
    sensitivity,
)
from spjax.inference.priors.parameters import Parameters, prior_shape
from spjax.models.layout import Layout
from spjax.numerics.linear import scaled_inverse

MOST_STEPS = 60
# A search ends at a step of this squared length, in standard errors. It then takes that step.
ROUGHLY, CLOSELY = 2.0, 0.35**2
# The longest step in the log of a variance or scale, and in a trend's coefficient.
_STRIDE, _TREND_STRIDE = 0.7, 3.0
_CONFOUNDED = 1e-8
_FLATTEST = 0.05  # the least curvature in any direction, so that a flat one gives a finite step


class FieldPosterior(NamedTuple):
    """One pattern's field, under the parameters at `value`.

    Attributes:
        log_likelihood: of the points, given the field's mean.
        edf: the field's effective degrees of freedom, tr(ΣW).
        is_settled: whether expectation propagation reached its fixed point.
    """

    value: Vector
    state: Propagation
    mean: np.ndarray
    slopes: Sensitivity
    log_likelihood: float
    edf: float
    is_settled: bool


def field_posterior(
    lattice: Lattice, coordinates: Coordinates, value: Vector, start: Propagation | None
) -> FieldPosterior:
    cells = cell_model(lattice, coordinates, value)
    state, field, is_settled = propagated(cells.counts, cells.prior, start)
    gradient = quickly_compiled(prior_gradient, optimisation=1)(cells, field, state)
    slopes = sensitivity(lattice, coordinates, value, field, state.residual, gradient)
    summaries = quickly_compiled(_summaries, optimisation=1)(cells, state)
    mean, log_likelihood, edf = jax.device_get(summaries)
    return FieldPosterior(value, state, mean, slopes, float(log_likelihood), float(edf), is_settled)


def _summaries(cells: CellModel, state: Propagation) -> tuple[Array, Array, Array]:
    eta = cells.prior.eta(state.residual)
    log_likelihood = cells.allocation + cells.counts.log_likelihood(eta).sum()
    return eta - cells.log_exposure, log_likelihood, jnp.sum(state.variance * state.sites.weight)


class FieldLikelihood(Likelihood):
    """Minus the log posterior of the parameters, on their unconstrained scale, and the effects.

    Its value would cost eight times what its gradient does, and is left unknown.

    Attributes:
        fields: each pattern's, at the last value. The next evaluation starts from them.
    """

    def __init__(self, parameters: Parameters, lattices: Sequence[Lattice]) -> None:
        self.lattices = [on_device(lattice) for lattice in lattices]
        self.parameters = parameters
        self.fields: list[FieldPosterior] = []
        self.in_trend = Layout(parameters.template).in_trend
        self.upper = np.full(parameters.size, np.inf)
        self.stride = np.where(self.in_trend, _TREND_STRIDE, _STRIDE)
        self.tolerance = CLOSELY

    @property
    def is_settled(self) -> bool:
        return all(field.is_settled for field in self.fields)

    def moments(self, value: Vector) -> Moments:
        size = self.parameters.size
        log_prior, gradient, hessian = jax.device_get(prior_shape(self.parameters, value[:size]))
        impossible = Moments(np.inf, 0 * value, np.eye(len(value)))
        if not np.isfinite(log_prior):
            return impossible
        starts = [field.state for field in self.fields] or [None] * len(self.lattices)
        fields = [
            field_posterior(lattice, Coordinates(self.parameters), value, start)
            for lattice, start in zip(self.lattices, starts, strict=True)
        ]
        score = np.sum([field.slopes.score for field in fields], axis=0)
        products = np.sum([field.slopes.products for field in fields], axis=0)
        if not np.isfinite(products).all() or not np.isfinite(score).all():
            return impossible
        self.fields = fields
        score[:size] += gradient
        information = _average_information(products, np.flatnonzero(self.in_trend))
        information[:size, :size] -= hessian
        information[:size, :size] = _reflected(information[:size, :size], _FLATTEST)
        return Moments(0.0, -score, information)


def _average_information(products: Float[np.ndarray, "3 p p"], trend: np.ndarray) -> Matrix:
    """The average of the observed and the expected information, in which the traces cancel.

    It is ½ sᵀ R s for the covariance (Gilmour, Thompson & Cullis 1995). As in REML, the part of s
    that the `trend`'s entries can absorb is taken out of that, and counted as a change in the mean.
    """
    of_mean, mixed, of_shift = products
    absorbed = np.zeros_like(mixed)
    absorbed[trend] = scaled_inverse(of_mean[np.ix_(trend, trend)], _CONFOUNDED) @ mixed[trend]
    carried = np.eye(len(mixed)) + absorbed
    information = carried.T @ of_mean @ carried + (of_shift - mixed.T @ absorbed) / 2
    return (information + information.T) / 2


def _reflected(matrix: Matrix, least: float) -> Matrix:
    """With its negative eigenvalues made positive, so that Newton's step leads down."""
    spectrum, vectors = np.linalg.eigh(matrix)
    return matrix + (vectors * (np.maximum(np.abs(spectrum), least) - spectrum)) @ vectors.T
