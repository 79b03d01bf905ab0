"""A pattern in arrays of a fixed length, for compiled code."""

from collections.abc import Iterator
from dataclasses import field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import record, unshared
from spjax.errors import InputError


@record
class PaddedPattern:
    """Points in arrays of a fixed length, for compiled code. It is what `simulator` draws.

    It is a pytree, and unpacks as `xy, mask, marks, overflow`.

    Args:
        xy: A row for each point, and any rows of padding.
        mask: True for the rows that are points.
        marks: Each row's number, or its type's code.
        times: Each row's time, as a number.
        overflow: True if the points did not fit. Whatever is computed from them is then NaN.

    Example:
        >>> xy = np.array([[1.0, 1.0], [1.0, 1.5], [0.0, 0.0]])
        >>> points = sp.PaddedPattern(xy, mask=np.array([True, True, False]))
        >>> bool(sp.k_estimator(window, [1.0])(points)[0] > 0)
        True
    """

    xy: Float[Any, "capacity d"]
    mask: Bool[Any, " capacity"]
    marks: Any = None
    times: Float[Any, " capacity"] | None = None
    overflow: Bool[Any, ""] | None = field(default=None, kw_only=True)

    # Released programs may use a drawn pattern as a named tuple of these.
    _fields = "xy", "mask", "marks", "overflow"

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def _replace(self, **fields: Any) -> Self:
        return replace(self, **fields)

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))


def coordinates_of(points: Any, dimension: int, instead: str) -> tuple[Array, Array, Array]:
    """The `xy`, `mask` and `overflow` of one padded pattern. `instead` takes a PointPattern."""
    xy: Any = getattr(points, "xy", ())
    mask: Any = getattr(points, "mask", ())
    if np.ndim(mask) != 1 or np.shape(xy) != (*np.shape(mask), dimension):
        raise InputError(
            f"This takes one padded pattern, whose .xy has shape (rows, {dimension}) and .mask "
            f"(rows,); got {np.shape(xy)} and {np.shape(mask)}. For a batch use jax.vmap, and for "
            f"a PointPattern {instead}."
        )
    overflow = getattr(points, "overflow", None)
    overflow = False if overflow is None else overflow
    return jnp.asarray(unshared(xy)), jnp.asarray(mask, bool), jnp.asarray(overflow, bool)


def column_of(points: Any, name: str) -> Array | None:
    """A padded pattern's `"marks"` or `"times"`, if it has them."""
    values = getattr(points, name, None)
    if values is None:
        return None
    values = values if isinstance(values, Array) else np.asarray(values)
    if values.dtype.kind not in "biuf":
        meaning = "days from the period's start" if name == "times" else "places in types="
        raise InputError(f"A padded pattern's {name} must be numbers, such as {meaning}.")
    if values.shape != np.shape(points.mask):
        raise InputError(
            f"The {name} must have shape {np.shape(points.mask)}, as the mask has; got "
            f"{values.shape}. Pad them too."
        )
    return jnp.asarray(unshared(values))
