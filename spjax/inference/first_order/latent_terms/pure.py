"""Laplace's method for a formula's latent terms, as a pure function of prepared data."""

import copy
import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.backend import backend
from spjax.inference.engine.laplace.search import Optimum, maximise_marginal, with_derivatives
from spjax.inference.engine.laplace.uncertainty import Restricted, Uncertainty
from spjax.inference.engine.laplace.variances import matched_priors
from spjax.inference.engine.likelihood import Likelihood, Moments
from spjax.inference.engine.moments import half_trace, moments
from spjax.inference.engine.objectives import LogisticObjective, PoissonObjective
from spjax.inference.engine.rows import Dense, Rows
from spjax.inference.first_order.data.arrays import QuadratureData, over_replicates, pair_terms
from spjax.inference.first_order.latent_terms.likelihoods import BARRED, LOG_STRIDE, first_start
from spjax.models.base import Model, coded, with_trend
from spjax.models.formula.latent.values import LatentValues
from spjax.models.layout import Layout


class WithEffects:
    """A model as a function of its working vector and then its effects."""

    def __init__(self, model: Model) -> None:
        self.layout = Layout(with_trend(model, model.trend.with_latent(None)))
        self.terms = model.trend.bound.latent
        self.size = self.layout.size + sum(term.size for term in self.terms)

    def model(self, vector: Float[Array, " p"], *, smooth: bool = True, held: Any = None) -> Model:
        """`held` are the variance parameters, which the trend does not read."""
        fixed = self.layout.size
        model = self.layout.model(vector[:fixed], smooth=smooth)
        values = LatentValues(held=held, effects=vector[fixed:])
        return with_trend(model, model.trend.with_latent(values))


def tangent_rows(model: WithEffects, data: QuadratureData, value: Array) -> tuple[Rows, Rows]:
    """Those of the nodes and of the points, with the tangent of log λ at `value`."""

    def logs(value: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        every = data.every_log(model.model(value))
        return (every.nodes, every.points), (every.node_weight, every.point_weight)

    at_value, tangent, (weight, count) = jax.linearize(logs, value, has_aux=True)
    designs = jax.vmap(tangent)(jnp.diag(jnp.ones_like(value)))
    log_rho = data.dummy_log_intensity

    def rows(log: Array, columns: Array, weight: Array, count: Array) -> Rows:
        columns = jnp.where(jnp.isfinite(log), columns, 0)  # a hard core has no slope
        shift = 0 if log_rho is None else jnp.repeat(log_rho, len(log) // len(log_rho))
        weight = jnp.where(log == -jnp.inf, 0, weight)
        return Rows(Dense(columns), log - value @ columns - shift, weight, count)

    # In a logistic regression the odds are λ / ρ, and each point of either kind is one trial.
    weights = (weight, jnp.zeros_like(count)) if log_rho is None else (jnp.sign(weight), count)
    nodes, points = map(rows, at_value, designs, weights, (jnp.zeros_like(weight), count))
    return nodes, points


class DataLikelihood(Likelihood):
    """A loss on dense rows, in compiled code.

    Args:
        rows: if log λ is linear, its rows, which then serve at every step.
    """

    couples_rows = False
    _value: Float[Array, " p"]

    def __init__(self, model: Model, data: QuadratureData, rows: tuple[Rows, Rows] | None) -> None:
        self._model = WithEffects(model)
        self._data = data
        self._rows = rows
        is_logistic = data.dummy_log_intensity is not None
        self._objective = LogisticObjective() if is_logistic else PoissonObjective()
        layout = self._model.layout
        self.upper = layout.upper
        may_be_curved = ~layout.in_trend & ~layout.factors
        self.stride = np.minimum(layout.stride, np.where(may_be_curved, LOG_STRIDE, np.inf))

    def _rows_at(self, value: Array) -> tuple[Rows, Rows]:
        return self._rows or tangent_rows(self._model, self._data, value)

    def at(self, value: Any) -> Self:
        here = copy.copy(self)
        here._value = value
        return here

    def moments(self, value: Any) -> Moments:
        each = (moments(self._objective, value, jnp.zeros(0), r) for r in self._rows_at(value))
        return Moments(*jax.tree.map(jnp.add, *each))

    def log_determinant_gradient(self, covariance: Any) -> Any:
        gradient = jax.grad(functools.partial(half_trace, self._objective))
        return sum(gradient(self._value, covariance, rows) for rows in self._rows_at(self._value))

    def excess(self) -> Any:
        if self._data.links is None:
            return None
        value, factors = self._value, self._model.layout.factors
        barred = (value < BARRED) & np.pad(factors, (0, len(value) - len(factors)))

        def of_one(one: QuadratureData) -> Array:
            return pair_terms(one, self._model, value, barred, one.damping)[1]

        return jnp.where(self._data.counts_once, over_replicates(of_one, self._data), jnp.nan)


class LatentEstimate(NamedTuple):
    """`value` is the working vector. `drift` and `pinned` are as in a `Solution`."""

    value: Float[Array, " k"]
    numbers: Uncertainty
    converged: Bool[Array, ""]
    drift: Float[Array, " k"]
    pinned: Int[Array, " k"]

    @classmethod
    def at(cls, optimum: Any) -> "LatentEstimate":
        value = optimum.value[: len(optimum.drift)]
        numbers = Restricted(optimum).uncertainty()
        return cls(value, numbers, optimum.converged, optimum.drift, optimum.pinned)


def latent_optimum(
    model: Model, data: QuadratureData, max_steps: Any
) -> tuple[LatentEstimate, Optimum]:
    """The fit that `sp.fit` makes on this quadrature. No derivative passes through it."""

    def search(model: Model, data: QuadratureData, rows: Any, max_steps: Any) -> Any:
        terms = model.trend.bound.latent
        start = first_start(WithEffects(model).layout, terms, data.level, model.trend)
        priors = matched_priors(terms, model.trend.priors)
        likelihood = DataLikelihood(model, data, rows)
        optimum = maximise_marginal(likelihood, terms, priors, start, max_steps)
        return LatentEstimate.at(optimum), optimum

    # Under vmap, what the fits share of their rows is made once, out here.
    model = coded(model, data.types)
    arrays, rest = eqx.partition((model, data, _linear_rows(model, data), max_steps), eqx.is_array)

    def of_arrays(arrays: Any) -> Any:
        return search(*eqx.combine(arrays, rest))

    # A CPU is no slower with one fit at a time, and may hang on two batches of factorisations.
    return backend().in_turn(of_arrays)(arrays)


def latent_estimate(model: Model, data: QuadratureData, max_steps: int) -> LatentEstimate:
    """The same fit, with derivatives by the implicit function theorem."""
    arrays, rest = eqx.partition((model, data), eqx.is_array)

    @jax.custom_jvp
    def fitted(arrays: Any) -> LatentEstimate:
        model, data = eqx.combine(arrays, rest)
        return latent_optimum(model, data, max_steps)[0]

    @fitted.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        model, data = eqx.combine(jax.lax.stop_gradient(*primals), rest)
        _, optimum = latent_optimum(model, data, max_steps)

        def near_the_optimum(arrays: Any) -> LatentEstimate:
            model, data = eqx.combine(arrays, rest)
            model = coded(model, data.types)
            likelihood = DataLikelihood(model, data, _linear_rows(model, data))
            return LatentEstimate.at(with_derivatives(optimum, likelihood))

        return fitted(*primals), jax.jvp(near_the_optimum, primals, tangents)[1]

    return fitted(arrays)


def _linear_rows(model: Model, data: QuadratureData) -> tuple[Rows, Rows] | None:
    if model.point_interaction is not None:
        return None
    with_effects = WithEffects(model)
    return tangent_rows(with_effects, data, jnp.zeros(with_effects.size))
