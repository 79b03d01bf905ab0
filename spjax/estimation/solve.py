"""Minimise the losses of many fits in one compiled call."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.estimation.data import QuadratureData, over_replicates
from spjax.estimation.innovation import innovation
from spjax.estimation.newton import Solution, newton
from spjax.geometry.ragged import bucket
from spjax.models.base import Model, with_trend
from spjax.models.formula import Formula
from spjax.models.layout import Layout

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
    """Run `kernel(shared, batch)` on a bucketed number of fits, and return NumPy values."""
    fits = len(jax.tree.leaves(batch)[0])
    if bucket(fits) > fits:
        rows = np.minimum(np.arange(bucket(fits)), fits - 1)
        batch = jax.tree.map(lambda leaf: leaf.take(rows, axis=0), batch)
    return jax.tree.map(lambda leaf: np.array(leaf)[:fits], kernel(shared, batch))


def compiled_form(model: Model) -> Model:
    """`model` without its formula's text and basis, which would each force a compilation."""
    return with_trend(model, model.trend.anonymous()) if isinstance(model.trend, Formula) else model


@eqx.filter_jit
def solve_quadratures(shared: tuple[Model, Array], batch: tuple[Array, QuadratureData]) -> Any:
    """For each (start, data): the solution, and the two parts of its score's variance."""
    model, max_steps = shared
    layout = Layout(model)
    upper = jnp.asarray(layout.upper)

    def solve(fit: tuple[Array, QuadratureData]) -> tuple[Solution, tuple[Array, Array]]:
        start, data = fit

        def loss(value: Float[Array, " p"]) -> Array:
            return data.loss(layout.model(value, smooth=True))

        if layout.size:
            found = newton(loss, start, jnp.full_like(upper, -jnp.inf), upper, max_steps=max_steps)
        else:
            height, square = loss(start), jnp.zeros((0, 0))
            found = Solution(
                start, height, square, start, start.astype(int), jnp.isfinite(height), jnp.array(0)
            )
        if data.links is None:
            return found, (found.hessian, jnp.zeros_like(found.hessian))
        barred = layout.logarithmic & ~layout.in_trend & (found.drift < -0.1)
        return found, over_replicates(
            lambda one: innovation(layout, found.value, barred, one), data
        )

    return map_fits(solve, batch)
