"""Code that serves NumPy arrays on the host and JAX arrays on the device alike."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from spjax._jax import carries
from spjax._jax.compat import Tracer

T = TypeVar("T")
AnyArray: TypeAlias = np.ndarray | jax.Array  # on the host or on the device


def namespace(*values: Any) -> ModuleType:
    """`jax.numpy` if any of the values belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def record(cls: type[T]) -> type[T]:
    """A frozen pytree of data. It is twenty times quicker to build than an Equinox module."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def assigned(array: Any, index: Any, values: Any) -> Any:
    """`array` with these values at `index`. NumPy's is changed in place."""
    if namespace(array, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    array[index] = values
    return array


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def unshared(tree: PyTree) -> Any:
    """`tree` with a new view of each NumPy array.

    JAX remembers, by an array's identity, the float32 copy that a compiled closure made of it, and
    would hand that copy to float64 code.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def as_constants(tree: PyTree) -> Any:
    """The host's tables as JAX arrays, for a compiled function that closes over them."""
    return jax.tree.map(jnp.asarray, unshared(tree))


def while_loop(goes_on: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`; or for a state of NumPy arrays, a loop on the host."""
    if namespace(*jax.tree.leaves(state)) is jnp:
        return carries.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state
