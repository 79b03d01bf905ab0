"""Values that a pytree holds where no optimiser can move them."""

import zlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spjax._jax.compat import Tracer


class _Empty(np.ndarray):
    """An array with no entries, which does not stop a search for a gradient's largest."""

    def max(self, *args: Any, **options: Any) -> Any:
        return np.float32(0)

    min = max


class Stamp:
    """A pytree whose one leaf is empty, and has a checksum for its shape.

    Leaves that were serialised beside one stamp are thus refused beside another. The leaf is a
    float array, since `jax.grad` takes no other kind.
    """

    def __init__(self, leaf: PyTree) -> None:
        is_concrete = isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, Tracer)
        is_empty = is_concrete and not leaf.size
        self.leaf = np.zeros(leaf.shape, leaf.dtype).view(_Empty) if is_empty else leaf

    @classmethod
    def of(cls, content: bytes) -> "Stamp":
        return cls(np.zeros((0, 1 + zlib.crc32(content) % (1 << 20)), np.float32))


jax.tree_util.register_pytree_node(
    Stamp, lambda stamp: ([stamp.leaf], None), lambda _, leaves: Stamp(*leaves)
)


class Fixed(np.ndarray):
    """An array that is part of a pytree's structure. Its one child is a `Stamp`.

    An integer leaf would be as safe, but `jax.grad` refuses those. Arithmetic gives plain arrays.
    """

    @classmethod
    def of(cls, value: ArrayLike) -> "Fixed":
        return np.array(value, float).view(cls)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _flatten(fixed: Fixed) -> tuple[list[Any], Any]:
    content = np.asarray(fixed, float).tobytes()
    stamp = vars(fixed)["stamp"] if vars(fixed) else Stamp.of(content)
    return [stamp], (fixed.shape, content)


def _unflatten(static: Any, leaves: Any) -> Fixed:
    shape, content = static
    fixed = np.frombuffer(content).reshape(shape).view(Fixed)
    (vars(fixed)["stamp"],) = leaves
    return fixed


jax.tree_util.register_pytree_node(Fixed, _flatten, _unflatten)


def is_fixed(node: PyTree) -> bool:
    return type(node) is Fixed


def lifted(tree: PyTree) -> PyTree:
    """`tree` with each fixed value a leaf, so that code compiled for it serves any such values."""
    return jax.tree.map(
        lambda node: np.array(node) if is_fixed(node) else node, tree, is_leaf=is_fixed
    )
