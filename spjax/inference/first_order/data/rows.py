"""The terms of a sum for many patterns, gathered on the host before padding."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.inference.first_order.data.arrays import Terms
from spjax.inference.first_order.data.neighbour_table import NeighbourTable
from spjax.numerics.ragged import Slots

_LARGEST_KEY = 1 << 62  # keys must fit in 64 bits
_MOST_AXES = 32  # NumPy unravels an index over no more


class Rows(NamedTuple):
    """Terms of several patterns' sums, end to end."""

    owner: Int[np.ndarray, " rows"]
    site: Int[np.ndarray, "rows ..."]
    weight: Float[np.ndarray, " rows"]
    neighbours: Any = None

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        owner, site, weight, neighbours = zip(*parts, strict=True)
        joined = neighbours[0] and NeighbourTable.join(neighbours)
        return cls(np.concatenate(owner), np.concatenate(site), np.concatenate(weight), joined)

    def merged(self) -> "Rows":
        """Rows that differ only in weight, as one, where the statistics are whole numbers."""
        neighbours = self.neighbours
        if neighbours is None:
            return merge(self.owner, self.site, [], self.weight, None)
        if all(neighbours.cached) and neighbours.statistics.dtype.kind == "i":
            return merge(
                self.owner, self.site, list(neighbours.statistics.T), self.weight, neighbours.cached
            )
        return self

    def padded(self, patterns: int, least: int, least_pairs: int = 0) -> Terms:
        slots = Slots(self.owner, patterns, least)
        neighbours = self.neighbours and self.neighbours.padded(slots, max(least, least_pairs))
        return Terms(slots.pad(self.site), slots.pad(self.weight), neighbours)


def merge(
    owner: Int[np.ndarray, "..."] | int,
    site: Int[np.ndarray, "..."] | int,
    counts: list[Any],
    weight: np.ndarray,
    cached: Any,
) -> Rows:
    """Total `weight` over each distinct (owner, site, counts), which all broadcast together."""
    columns = [owner, site, *counts]
    shape = np.broadcast_shapes(weight.shape, *map(np.shape, columns))
    weight = np.broadcast_to(weight, shape).ravel()
    lows = [int(np.min(column)) if weight.size else 0 for column in columns]
    sizes = [int(np.max(c, initial=0)) - low + 1 for c, low in zip(columns, lows, strict=True)]
    if math.prod(sizes) >= _LARGEST_KEY or len(columns) > _MOST_AXES:
        flat = [np.broadcast_to(column, shape).ravel() for column in columns]
        first, group = _distinct_rows(flat, lows, sizes)
        total = np.bincount(group, weight)
        kept = np.flatnonzero(total)
        keys = [column[first[kept]] for column in flat]
        total = total[kept]
    else:
        key = np.int64(0)
        shift = 0
        for column, low, size in zip(columns, lows, sizes, strict=True):
            key = key * size + column
            shift = shift * size + low
        key = (
            np.broadcast_to(key, shape) - shift if shift else np.broadcast_to(key, shape)
        ).ravel()
        distinct = None
        if math.prod(sizes) > 16 * len(key):
            distinct, key = np.unique(key, return_inverse=True)
        total = np.bincount(key, weight)
        kept = np.flatnonzero(total)
        digits = np.unravel_index(kept if distinct is None else distinct[kept], sizes)
        keys = [d + low for d, low in zip(digits, lows, strict=True)]
        total = total[kept]
    neighbours = cached and NeighbourTable(np.stack(keys[2:], axis=-1), None, cached)
    return Rows(keys[0], keys[1], total.astype(float), neighbours)


def _distinct_rows(
    columns: list[np.ndarray], lows: list[int], sizes: list[int]
) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " rows"]]:
    """One row of each group of equal rows, and each row's group."""
    key = np.zeros(len(columns[0]), np.int64)
    span = 1
    for column, low, size in zip(columns, lows, sizes, strict=True):
        if span * size >= _LARGEST_KEY:
            distinct, key = np.unique(key, return_inverse=True)
            span = len(distinct)
        key = key * size + (column - low)
        span *= size
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return first, group
