"""JAX's loops, for code that may run inside a user's `shard_map`.

There a loop's state must vary over the same devices at its start as after a step. A state that
starts as a constant does not, so it is cast first. Anywhere else these are JAX's own loops.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

from spjax._jax.compat import is_in_shard_map, varying_axes

State = TypeVar("State")


def while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    return jax.lax.while_loop(goes_on, step, _as_after(step, state))


def fori_loop(lower: Any, upper: Any, step: Callable[[Any, State], State], state: State) -> State:
    state = _as_after(lambda state: step(lower + 0 * upper, state), state)
    return jax.lax.fori_loop(lower, upper, step, state)


def scan(
    step: Callable[[State, Any], tuple[State, Any]],
    state: State,
    items: Any = None,
    length: int | None = None,
) -> tuple[State, Any]:
    def first_step(state: State) -> State:
        return step(state, jax.tree.map(lambda leaf: leaf[0], items))[0]

    return jax.lax.scan(step, _as_after(first_step, state), items, length)


def _as_after(step: Callable[[State], State], state: State) -> State:
    """`state`, varying over every axis of the mesh that any part of it does after a step."""
    if not is_in_shard_map():
        return state
    stepped = jax.make_jaxpr(step)(state).out_avals
    return _varying(state, stepped)


def alike(arrays: State) -> State:
    """The arrays, each varying over every axis that any does, as JAX's own samplers require."""
    if not is_in_shard_map():
        return arrays
    return _varying(arrays, map(jax.typeof, jax.tree.leaves(arrays)))


def _varying(arrays: State, types: Iterable[Any]) -> State:
    axes = frozenset().union(*map(varying_axes, types))

    def cast(leaf: Any) -> Any:
        missing = axes - varying_axes(jax.typeof(leaf))
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, arrays)
