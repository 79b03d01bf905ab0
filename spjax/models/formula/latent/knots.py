"""Evenly spaced splines, of which only a few are not zero at any one value."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import namespace


class Local(NamedTuple):
    """The rows of a sparse design: the columns that are not zero, and their values."""

    index: Int[Any, "m few"]
    weight: Float[Any, "m few"]

    def times(self, coefficients: Float[Any, " width"]) -> Float[Any, " m"]:
        xp = namespace(self.index, coefficients)
        return (xp.asarray(coefficients)[self.index] * self.weight).sum(axis=-1)

    def sums(self, weight: Float[np.ndarray, " m"], width: int) -> Float[np.ndarray, " width"]:
        """The weighted sum of each column."""
        return np.bincount(self.index.ravel(), (self.weight * weight[:, None]).ravel(), width)

    def dense(self, width: int) -> Float[np.ndarray, "m width"]:
        matrix = np.zeros((len(self.index), width))
        np.put_along_axis(matrix, self.index, self.weight, axis=1)
        return matrix


class Knots(NamedTuple):
    """`size` B-splines from `low` to `high`.

    Attributes:
        kind: `"cubic"` ones go on beyond the ends as straight lines, `"cyclic"` ones are cubics
            that repeat, and `"linear"` ones keep their value at the ends.
    """

    low: float
    high: float
    size: int
    kind: str

    @property
    def intervals(self) -> int:
        return self.size - {"cubic": 3, "cyclic": 0, "linear": 1}[self.kind]

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.intervals

    def local(self, above_low: Float[Any, " m"]) -> Local:
        xp = namespace(above_low)
        position = above_low / self.step
        if self.kind == "cyclic":
            position = position % self.size
        inside = xp.clip(position, 0, self.intervals)
        cell = xp.minimum(xp.floor(xp.nan_to_num(inside)), self.intervals - 1)
        u = inside - cell
        v = 1 - u
        first = cell.astype(np.int32)[..., None]
        if self.kind == "linear":
            return Local(first + np.arange(2, dtype=np.int32), xp.stack([v, u], axis=-1))
        beyond = (position - inside) / 2
        outer_left = v * v * (v / 6 - beyond)
        outer_right = u * u * (u / 6 + beyond)
        inner_left = 2 / 3 + u * u * (u / 2 - 1 - beyond)
        inner_right = 2 / 3 + v * v * (v / 2 - 1 + beyond)
        weight = xp.stack([outer_left, inner_left, inner_right, outer_right], axis=-1)
        index = first + np.arange(4, dtype=np.int32)
        return Local(index % self.size if self.kind == "cyclic" else index, weight)


def tensor_product(knots: Sequence[Knots], above_low: Sequence[Float[Any, " m"]]) -> Local:
    """The products of each variable's splines. The last variable's index varies fastest."""
    index, weight = knots[0].local(above_low[0])
    for axis, values in zip(knots[1:], above_low[1:], strict=True):
        other = axis.local(values)
        shape = (*index.shape[:-1], index.shape[-1] * other.index.shape[-1])
        index = (index[..., None] * axis.size + other.index[..., None, :]).reshape(shape)
        weight = (weight[..., None] * other.weight[..., None, :]).reshape(shape)
    return Local(index, weight)
