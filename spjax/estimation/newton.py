"""Newton's method inside a box, as a pure function that `vmap` can batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# A last step this long, at a point where the loss has stopped falling, leads off to infinity.
_DRIFT = 1e-3


class Solution(NamedTuple):
    """A minimum, and how it was reached.

    Attributes:
        drift: the direction in which the loss falls for ever, or zeros if the minimum is attained.
        pinned: 1 for an entry that rests on its upper bound, -1 on its lower, else 0.
    """

    value: Float[Any, " p"]
    loss: Float[Any, ""]
    hessian: Float[Any, "p p"]
    drift: Float[Any, " p"]
    pinned: Int[Any, " p"]
    converged: Bool[Any, ""]
    steps: Int[Any, ""]


class _Point(NamedTuple):
    value: Float[Array, " p"]
    loss: Float[Array, ""]
    gradient: Float[Array, " p"]
    hessian: Float[Array, "p p"]
    step: Float[Array, " p"]
    decrement: Float[Array, ""]
    pinned: Bool[Array, " p"]


def newton(
    loss: Callable[[Float[Array, " p"]], Float[Array, ""]],
    start: Float[Array, " p"],
    lower: Float[Array, " p"],
    upper: Float[Array, " p"],
    *,
    max_steps: Any,
    stride: Any = jnp.inf,
    tolerance: float = 1e-8,
) -> Solution:
    """Minimise `loss`, with its gradient and Hessian from autodiff.

    It stops one step after the Newton decrement falls under `tolerance`. For a negative log
    likelihood the decrement is the squared distance to the minimum in standard errors, so the
    rule does not depend on any unit. Negative curvature is reflected, so each step leads down.

    Args:
        stride: the longest move of any entry in one step.
    """
    eps, identity = jnp.finfo(start.dtype).eps, jnp.eye(len(start), dtype=start.dtype)

    def gradient_and_more(value: Array) -> tuple[Array, tuple[Array, Array]]:
        height, gradient = jax.value_and_grad(loss)(value)
        return gradient, (height, gradient)

    def examine(value: Array) -> _Point:
        hessian, (height, gradient) = jax.jacfwd(gradient_and_more, has_aux=True)(value)
        pinned = ((value >= upper) & (gradient <= 0)) | ((value <= lower) & (gradient >= 0))
        size = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
        scale = jnp.where(pinned | (size == 0), 0, 1 / size)
        spectrum, vectors = jax.lax.linalg.eigh(
            hessian * jnp.outer(scale, scale) + identity * (scale == 0), symmetrize_input=False
        )[::-1]
        along = (scale * gradient) @ vectors
        length = along / jnp.maximum(jnp.abs(spectrum), 16 * eps)
        step = -scale * (vectors @ length)
        return _Point(value, height, gradient, hessian, step, along @ length, pinned)

    def first_length(point: _Point) -> Array:
        room = jnp.where(point.step > 0, upper, lower) - point.value
        to_bound = jnp.where((room != 0) & (point.step != 0), room / point.step, jnp.inf)
        longest = jnp.minimum(stride, 4 + jnp.abs(point.value)) / jnp.abs(point.step)
        return jnp.min(jnp.minimum(to_bound * (1 + 1e-6), longest), initial=1)

    def advance(state: tuple[_Point, Array, Array, Array]) -> tuple[_Point, Array, Array, Array]:
        best, length, _, count = state
        trial = examine(jnp.clip(best.value + length * best.step, lower, upper))
        wanted = 1e-4 * best.gradient @ (trial.value - best.value) + 64 * eps * jnp.abs(best.loss)
        better = (trial.loss <= best.loss + wanted) & jnp.isfinite(trial.loss + trial.decrement)
        close = jnp.maximum(tolerance, 100 * eps**2 * jnp.abs(trial.loss))
        done = (best.decrement < close) & ((trial.decrement < close) | ~better)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return best, jnp.where(better, first_length(trial), length / 4), done, count + 1

    def unfinished(state: tuple[_Point, Array, Array, Array]) -> Array:
        best, length, done, count = state
        stuck = (count > 0) & (jnp.isinf(best.loss) | (length * jnp.abs(best.step).sum() < eps**2))
        return ~done & ~(stuck & (best.decrement > tolerance)) & (count <= max_steps)

    # The first pass takes no step, so the loss is traced and compiled once.
    zeros, infinity = jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype)
    unseen = _Point(start, infinity, zeros, identity * jnp.nan, zeros, infinity, zeros > 0)
    initial = unseen, jnp.ones_like(infinity), jnp.array(False), jnp.array(0)
    best, _, done, count = jax.lax.while_loop(unfinished, advance, initial)
    drifting = done & (jnp.max(jnp.abs(best.step), initial=0) > _DRIFT)
    drift = jnp.where(drifting, best.step, 0)
    pinned = best.pinned * jnp.where(best.value >= upper, 1, -1)
    return Solution(best.value, best.loss, best.hessian, drift, pinned, done, count - 1)
