"""Minimise the losses of many fits in one compiled call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.devices import Program
from spjax.estimation.data import QuadratureData, Variance, over_replicates
from spjax.estimation.newton import Solution, newton
from spjax.estimation.sharding import sharded
from spjax.geometry.ragged import bucket
from spjax.models.base import Model, with_trend
from spjax.models.formula import Formula
from spjax.models.gibbs import with_interaction
from spjax.models.layout import Layout

SHARDED_VALUES = 1 << 17  # one fit with this much data is cut among the devices
_CACHED_VALUES = 1 << 15  # fits are vectorised in groups that stay in the CPU's cache


def map_fits(function: Callable[[Any], Any], batch: Any) -> Any:
    """`function` over the leading axis of `batch`, inside compiled code."""
    leaves = jax.tree.leaves(batch)
    fits = len(leaves[0])
    if fits == 1:
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], batch)))
    group = bucket(_CACHED_VALUES * fits // sum(leaf.size for leaf in leaves))
    return jax.lax.map(function, batch, batch_size=min(group, fits))


def call_padded(kernel: Callable[..., Any], shared: Any, batch: Any) -> Any:
    """Run `kernel(shared, batch)`, compiled, on a bucketed number of fits. It gives NumPy."""
    fits = len(jax.tree.leaves(batch)[0])
    if fits == 1 and jax.device_count() > 1:
        program, size = (
            Program(kernel, shared, quick=True),
            sum(a.size for a in jax.tree.leaves(batch)),
        )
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


def solve_quadratures(
    shared: tuple[Model, tuple[int, ...] | None, Array], batch: tuple[Array, QuadratureData, Any]
) -> tuple[Solution, Variance]:
    """For each (start, data, variant): the solution, and its score's variance.

    Args:
        shared: the model; the entries that are free, or None for all; and the budget of steps.
        batch: a variant is None, or the irregular parameters of each part of the interaction.
    """
    model, free, max_steps = shared

    def solve(fit: tuple[Array, QuadratureData, Any]) -> tuple[Solution, Variance]:
        whole, data, variant = fit
        own: Any = model
        if variant is not None:
            parts = zip(own.interaction.parts, variant, strict=True)
            parts = tuple(part.with_static(**fields) for part, fields in parts)
            own = with_interaction(model, own.interaction.with_parts(parts))
        layout, index = Layout(own), slice(None) if free is None else np.array(free, int)
        start, upper = whole[index], jnp.asarray(layout.upper[index])

        def loss(value: Float[Array, " p"]) -> Array:
            return data.loss(
                layout.model(value if free is None else whole.at[index].set(value), smooth=True)
            )

        if len(start):
            lower, stride = jnp.full_like(upper, -jnp.inf), layout.stride[index]
            found = newton(loss, start, lower, upper, max_steps=max_steps, stride=stride)
        else:
            height, square = loss(start), jnp.zeros((0, 0))
            found = Solution(
                start, height, square, start, start.astype(int), jnp.isfinite(height), jnp.array(0)
            )
        variance, zeros = None, jnp.zeros_like(found.hessian)
        if free is None and len(start):
            barred = (
                layout.logarithmic & layout.allows_zero & ~layout.in_trend & (found.drift < -0.1)
            )
            variance = over_replicates(lambda one: one.variance(layout, found.value, barred), data)
        return found, variance or Variance(found.hessian, zeros, zeros)

    return map_fits(solve, batch)
