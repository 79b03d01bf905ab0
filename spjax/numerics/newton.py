"""Newton's method inside a box, as a pure function that `vmap` can batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import AnyArray, namespace, while_loop

# A last step this long, at a point where the loss has stopped falling, leads off to infinity.
_DRIFT = 1e-3
_PATIENCE = 5  # the steps that a poor start gets before the fallback is tried
_ARMIJO_SHARE = 1e-4  # the usual value
_NOISE = 1000  # roundings. In float32, such a decrement is a hundredth of a standard error.
_BACKTRACKING = 4  # a step that fails is cut by this factor


class Solution(NamedTuple):
    """A minimum, and how it was reached.

    Attributes:
        drift: the direction in which the loss seems to fall for ever, or zeros. It falls toward
            a limit if the search `converged`, and otherwise carried it past the horizon.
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


class Fallback(NamedTuple):
    """A safe start. It is tried once, if the search sticks or stays above this `decrement`."""

    value: Float[Any, " p"]
    decrement: Float[Any, ""]


class _State(NamedTuple):
    best: _Point
    length: Float[Array, ""]
    done: Bool[Array, ""]
    passes: Int[Array, ""]
    retreated: Bool[Array, ""]


def loss_derivatives(
    loss: Callable[[Float[Array, " p"]], Float[Array, ""]],
) -> Callable[[Float[Array, " p"]], tuple[Array, Array, Array]]:
    """The loss with its gradient and Hessian, by forward mode over reverse mode."""

    def gradient_and_more(value: Array) -> tuple[Array, tuple[Array, Array]]:
        at_value, gradient = jax.value_and_grad(loss)(value)
        return gradient, (at_value, gradient)

    def derivatives(value: Array) -> tuple[Array, Array, Array]:
        hessian, (at_value, gradient) = jax.jacfwd(gradient_and_more, has_aux=True)(value)
        return at_value, gradient, hessian

    return derivatives


def newton(
    loss: Callable[[Float[Array, " p"]], Float[Array, ""]],
    start: Float[Array, "..."],
    *bounds: Any,
    **options: Any,
) -> Solution:
    """`minimise`, with the gradient and Hessian from autodiff."""
    return minimise(loss_derivatives(loss), jnp.asarray(start), *bounds, **options)


def _eigh(matrix: Float[AnyArray, "..."]) -> tuple[Any, Any]:
    if isinstance(matrix, jax.Array):
        return jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    if not np.isfinite(matrix).all():
        return matrix * np.nan, matrix[0] * np.nan
    values, vectors = np.linalg.eigh(matrix)
    return vectors, values


@np.errstate(all="ignore")
def minimise(
    derivatives: Callable[[Any], tuple[Any, Any, Any]],
    start: Float[Any, " p"],
    lower: Float[Any, " p"],
    upper: Float[Any, " p"],
    *,
    max_steps: Int[AnyArray, "..."] | int,
    stride: Float[AnyArray, "..."] | float = jnp.inf,
    tolerance: float = 1e-8,
    fallback: Fallback | None = None,
    horizon: Float[AnyArray, "..."] | float = jnp.inf,
    rounding: float = 0.0,
) -> Solution:
    """Minimise a loss. From a NumPy `start`, the host takes the steps.

    It stops one step after the Newton decrement falls under `tolerance`. For a negative log
    likelihood the decrement is the squared distance to the minimum in standard errors, so the
    rule does not depend on any unit. Negative curvature is reflected, so each step leads down.

    Args:
        derivatives: the loss at a value, with its gradient and Hessian.
        stride: the longest move of any entry in one step.
        fallback: where to start again, if the loss is lower there. Far up an exponential, Newton's
            method gains one unit a step, and past an overflow it cannot start at all.
        horizon: the size of each entry past which the search is given up as a runaway.
        rounding: the error in a loss whose terms cancel, which a step may lose.
    """
    xp = namespace(start)
    eps = xp.finfo(start.dtype).eps
    identity = xp.eye(len(start), dtype=start.dtype)

    def examine(value: Array) -> _Point:
        loss, gradient, hessian = derivatives(value)
        pinned = ((value >= upper) & (gradient <= 0)) | ((value <= lower) & (gradient >= 0))

        # Jacobi's scaling gives the Hessian a unit diagonal, so that no entry's unit matters.
        size = xp.sqrt(xp.abs(xp.diag(hessian)))
        scale = xp.where(pinned | (size == 0), 0, 1 / size)
        scaled = hessian * xp.outer(scale, scale) + identity * (scale == 0)

        # Newton's step, with each eigenvalue replaced by its size, so that it leads down.
        vectors, spectrum = _eigh(scaled)
        along = (scale * gradient) @ vectors
        length = along / xp.maximum(xp.abs(spectrum), 16 * eps)
        step = -scale * (vectors @ length)

        # Where the loss has a slope and no curvature, it is a line, and no minimum is near.
        on_a_line = (size == 0) & ~pinned & (xp.abs(gradient) > tolerance)
        slide = xp.where(on_a_line, -xp.sign(gradient) * (4 + xp.abs(value)), 0)
        decrement = along @ length - slide @ gradient
        return _Point(value, loss, gradient, hessian, step + slide, decrement, pinned)

    def first_length(point: _Point) -> Array:
        """The share of its step that keeps to the stride, and stops at the first bound."""
        room = xp.where(point.step > 0, upper, lower) - point.value
        to_bound = xp.where((room != 0) & (point.step != 0), room / point.step, xp.inf)
        longest = xp.minimum(stride, 4 + xp.abs(point.value)) / xp.abs(point.step)
        return xp.min(xp.minimum(to_bound * (1 + 1e-6), longest), initial=1)

    def is_level(point: _Point) -> Array:
        """Whether the score is zero at `point`, as nearly as its own loss can be computed."""
        return point.decrement < xp.maximum(tolerance, 100 * eps**2 * xp.abs(point.loss))

    def is_far(point: _Point) -> Array:
        return xp.any((xp.abs(point.value) > horizon) & (point.step != 0))

    def is_stuck(state: _State) -> Array:
        best = state.best
        no_room = state.length * xp.abs(best.step).sum() < eps**2
        halted = xp.isinf(best.loss) | no_room | is_far(best)
        return (state.passes > 0) & halted & (best.decrement > tolerance)

    def retreats(state: _State) -> Array:
        if fallback is None:
            return xp.array(False)
        slow = (state.passes > _PATIENCE) & (state.best.decrement > fallback.decrement)
        return (slow | is_stuck(state)) & ~state.retreated

    def advance(state: _State) -> _State:
        best = state.best
        retreating = retreats(state)
        value = best.value + state.length * best.step
        if fallback is not None:
            value = xp.where(retreating, fallback.value, value)
        trial = examine(xp.clip(value, lower, upper))

        # Armijo's condition: the loss must fall by a share of what its slope predicts.
        predicted_change = xp.where(retreating, 0, best.gradient @ (trial.value - best.value))
        rounding_error = 64 * eps * xp.abs(best.loss) + rounding
        armijo_bound = best.loss + _ARMIJO_SHARE * predicted_change + rounding_error
        is_accepted = xp.isfinite(trial.loss + trial.decrement) & (trial.loss <= armijo_bound)

        is_settled = is_level(best) & (is_level(trial) | ~is_accepted)
        # In float32, the rounding of a long sum can hold the decrement above any tolerance.
        is_noise = xp.maximum(best.decrement, trial.decrement) < _NOISE * eps
        is_settled |= is_noise & (trial.decrement > best.decrement / 2)
        done = xp.isfinite(best.loss) & is_settled
        best = jax.tree.map(lambda new, old: xp.where(is_accepted, new, old), trial, best)
        shorter = xp.where(retreating, state.length, state.length / _BACKTRACKING)
        length = xp.where(is_accepted, first_length(trial), shorter)
        return _State(best, length, done, state.passes + 1, state.retreated | retreating)

    def unfinished(state: _State) -> Array:
        given_up = is_stuck(state) & ~retreats(state)
        return ~state.done & ~given_up & (state.passes <= max_steps)

    # The first pass takes no step, so the loss is traced and compiled once.
    zeros = xp.zeros_like(start)
    infinity = xp.array(xp.inf, start.dtype)
    unseen = _Point(start, infinity, zeros, identity * xp.nan, zeros, infinity, zeros > 0)
    no = xp.array(False)
    initial = _State(unseen, xp.ones_like(infinity), no, xp.array(0), no)
    best, _, done, count, _ = while_loop(unfinished, advance, initial)
    drifting = (done | is_far(best)) & (xp.max(xp.abs(best.step), initial=0) > _DRIFT)
    drift = xp.where(drifting, best.step, 0)
    pinned = best.pinned * xp.where(best.value >= upper, 1, -1)
    return Solution(best.value, best.loss, best.hessian, drift, pinned, done, count - 1)
