"""Minimise the losses of many fits in one compiled call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from spjax._jax.arrays import AnyArray, namespace
from spjax._jax.backend import backend
from spjax._jax.devices import Program
from spjax._jax.processes import devices
from spjax.inference.first_order.data.arrays import QuadratureData, Variance, over_replicates
from spjax.inference.first_order.data.sharding import sharded
from spjax.models.base import Model, with_interaction, with_trend
from spjax.models.formula import Formula
from spjax.models.layout import Layout
from spjax.numerics.newton import Fallback, Solution, newton
from spjax.numerics.ragged import bucket

SHARDED_VALUES = 1 << 17  # one fit with this much data is cut among the devices
# Estimates past these have run away. The exponential of a log parameter must not overflow.
_HORIZON = 1e9
_LOG_HORIZON = 250.0


def map_fits(function: Callable[[Any], Any], batch: PyTree, values: int = 0) -> PyTree:
    """`function` over the leading axis of `batch`, inside compiled code.

    Args:
        values: the size of what one fit works on, if that is not its part of the batch.
    """
    leaves = jax.tree.leaves(batch)
    fits = len(leaves[0])
    if fits == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], batch)))
    values = values or sum(leaf.size for leaf in leaves) // fits
    group = bucket(backend().fit_values // values)
    return jax.lax.map(function, batch, batch_size=min(group, fits))


def call_padded(kernel: Callable[..., Any], shared: PyTree, batch: PyTree) -> PyTree:
    """Run `kernel(shared, batch)`, compiled, on a bucketed number of fits. It gives NumPy."""
    fits = len(jax.tree.leaves(batch)[0])
    if fits == 1 and len(devices()) > 1:
        program = Program(kernel, shared, quick=True)
        size = sum(a.size for a in jax.tree.leaves(batch))
        if size < SHARDED_VALUES:
            return jax.tree.map(np.array, program(batch))
        return program.on_placed(sharded(batch, 2))
    if bucket(fits) > fits:
        rows = np.minimum(np.arange(bucket(fits)), fits - 1)
        batch = jax.tree.map(lambda leaf: leaf.take(rows, axis=0), batch)
    return jax.tree.map(
        lambda leaf: leaf[:fits], Program(kernel, shared, quick=True).on_rows(batch)
    )


def compiled_form(model: Model) -> Model:
    """`model` without the static parts that a solver never reads, and that would recompile it."""
    model = model.with_static(reference=None)
    return with_trend(model, model.trend.anonymous()) if isinstance(model.trend, Formula) else model


def under_variant(model: Any, variant: Any) -> Model:
    """`model` with the irregular parameters that `variant` gives each part, if it is not None."""
    if variant is None:
        return model
    parts = zip(model.point_interaction.parts, variant, strict=True)
    parts = tuple(part.with_static(**fields) for part, fields in parts)
    return with_interaction(model, model.point_interaction.with_parts(parts))


def poisson_start(
    layout: Layout[Model], start: Float[AnyArray, "..."], level: Float[AnyArray, "..."] | float
) -> Float[AnyArray, "..."]:
    """`start` with no interaction, and with a formula's trend constant at `level`."""
    xp = namespace(start, level)
    start = xp.where(layout.factors, 0, start)
    trend = layout.template.trend
    if not isinstance(trend, Formula):
        return start
    unit = np.zeros(layout.size)
    unit[layout.in_trend] = trend.bound.unit
    return xp.where(layout.in_trend, unit * level, start)


def horizon_of(layout: Layout[Model]) -> Float[np.ndarray, " p"]:
    return np.where(layout.opaque, np.inf, np.where(layout.logarithmic, _LOG_HORIZON, _HORIZON))


def fallback_for(data: QuadratureData, value: Float[AnyArray, "..."]) -> Fallback:
    """At a fair start the Newton decrement is of the order of the number of points."""
    return Fallback(value, 10 * data.points.weight.sum() + 100)


def solve_quadratures(
    shared: tuple[Model, tuple[int, ...] | None, Array],
    batch: tuple[Array, Array, QuadratureData, Any],
) -> tuple[Solution, Variance, Array]:
    """For each (start, safe start, data, variant): the solution, its score's variance, and the
    largest log λ at a point.

    Args:
        shared: the model; the entries that are free, or None for all; and the budget of steps.
        batch: a variant is None, or the irregular parameters of each part of the interaction.
    """
    solve = functools.partial(solve_quadrature, shared)
    if shared[1] == () or not batch[0].size:  # JAX cannot map in groups where a result is empty
        return jax.lax.map(solve, batch)
    return map_fits(solve, batch)


def solve_quadrature(
    shared: tuple[Model, tuple[int, ...] | None, Array],
    fit: tuple[Array, Array, QuadratureData, Any],
) -> tuple[Solution, Variance, Array]:
    """One fit of `solve_quadratures`."""
    model, free, max_steps = shared
    whole, safe, data, variant = fit
    layout = Layout(under_variant(model, variant))
    index = slice(None) if free is None else np.array(free, int)
    start = whole[index]
    upper = jnp.asarray(layout.upper[index])

    def at(value: Float[Array, " p"]) -> Model:
        return layout.model(value if free is None else whole.at[index].set(value), smooth=True)

    if len(start):
        solution = newton(
            lambda value: data.expanded_loss(at(value)),
            start,
            jnp.full_like(upper, -jnp.inf),
            upper,
            max_steps=max_steps,
            stride=layout.stride[index],
            fallback=fallback_for(data, safe[index]),
            horizon=horizon_of(layout)[index],
        )
    else:
        loss = data.loss(at(start))
        square = jnp.zeros((0, 0))
        solution = Solution(
            start, loss, square, start, start.astype(int), jnp.isfinite(loss), jnp.array(0)
        )
    variance = None
    zeros = jnp.zeros_like(solution.hessian)
    if free is None and len(start):
        barred = layout.factors & (solution.drift < -0.1)
        variance = over_replicates(lambda one: one.variance(layout, solution.value, barred), data)
    peak = jnp.array(-jnp.inf)
    if data.links is not None:
        logs = data.every_log(at(solution.value))
        peak = jnp.where(logs.point_weight > 0, logs.points, -jnp.inf).max()
    return solution, variance or Variance(solution.hessian, zeros, zeros), peak
