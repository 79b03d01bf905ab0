"""Pairs of points within a distance, at a cost linear in the points and the pairs.

Points are sorted into strips as high as the distance, and along each strip by x. The
candidates for one point are then a few contiguous runs. Results come in blocks, so memory
stays bounded, and many patterns are searched at once.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.numerics.ragged import expand_ranges

# Distances within this fraction of r count as r. A pair at exactly r then interacts in every
# unit of length and at UTM offsets, however the subtraction rounds.
TIE = 1e-7

_STEPS = 32  # x is sorted in steps of r / 32
_BLOCK = 1 << 16


class Pairs(NamedTuple):
    """Pairs (i, j), with `offset` the vector from i to j."""

    i: Int[np.ndarray, " pairs"]
    j: Int[np.ndarray, " pairs"]
    offset: Float[np.ndarray, "pairs d"]
    distance: Float[np.ndarray, " pairs"]

    @classmethod
    def join(cls, blocks: Iterator["Pairs"]) -> "Pairs":
        return cls(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))

    def where(self, keep: np.ndarray) -> "Pairs":
        return Pairs(*(part[keep] for part in self))

    @property
    def lag(self) -> Float[np.ndarray, " pairs"]:
        """In space and time, the time from i to j. The `distance` is then that in the plane."""
        return self.offset[:, 2]


# The squared length of each column. The strips serve any length that no coordinate exceeds.
SquaredNorm = Callable[[Float[np.ndarray, "d pairs"]], Float[np.ndarray, " pairs"]]


def _euclidean(offset: Float[np.ndarray, "d pairs"]) -> Float[np.ndarray, " pairs"]:
    return np.einsum("dk,dk->k", offset, offset)


def close_pairs(
    xy: Float[np.ndarray, "n d"],
    r: float,
    owner: Int[np.ndarray, " n"] | None = None,
    norm: SquaredNorm = _euclidean,
) -> Iterator[Pairs]:
    """Each unordered pair within `r`, once. With `owner`, only pairs that share one."""
    cells = _Cells(r, [xy], [owner])
    points = cells.sort(xy, owner)
    same_strip = np.arange(1, len(xy) + 1), np.searchsorted(points.key, points.key + _STEPS + 1)
    runs = [same_strip, *(points.run(points.key + shift) for shift in cells.shifts if shift > 0)]
    return _within(points, points, runs, r, norm)


def cross_pairs(
    sites: Float[np.ndarray, "m d"],
    xy: Float[np.ndarray, "n d"],
    r: float,
    site_owner: Int[np.ndarray, " m"] | None = None,
    owner: Int[np.ndarray, " n"] | None = None,
    norm: SquaredNorm = _euclidean,
) -> Iterator[Pairs]:
    """Each pair of a site i and a point j within `r`. With owners, only pairs that share one."""
    cells = _Cells(r, [sites, xy], [site_owner, owner])
    queries = cells.sort(sites, site_owner)
    points = cells.sort(xy, owner)
    return _within(queries, points, [points.run(queries.key + s) for s in cells.shifts], r, norm)


class _Sorted(NamedTuple):
    key: Int[np.ndarray, " n"]
    order: Int[np.ndarray, " n"]
    coordinates: Float[np.ndarray, "d n"]

    def run(self, key: Int[np.ndarray, " m"]) -> tuple[np.ndarray, np.ndarray]:
        return np.searchsorted(self.key, key - _STEPS), np.searchsorted(self.key, key + _STEPS + 1)


class _Cells:
    """One integer key for (owner, strip, step along the strip)."""

    def __init__(self, r: float, sets: list[np.ndarray], owners: list[np.ndarray | None]) -> None:
        dimension = sets[0].shape[1]
        filled = [xy for xy in sets if len(xy)] or [np.zeros((1, dimension))]
        self.lower = np.array([min(xy[:, k].min() for xy in filled) for k in range(dimension)])
        upper = np.array([max(xy[:, k].max() for xy in filled) for k in range(dimension)])
        groups = 1 + max(0 if owner is None else int(owner.max(initial=0)) for owner in owners)
        most = min((2.0**54 / groups) ** (1 / dimension), 2.0**24)  # keeps the key in 64 bits
        side = max(r * (1 + 100 * TIE), (upper - self.lower).max() / most) or 1.0
        self.sides = np.r_[side / _STEPS, np.full(dimension - 1, side)]
        spare = np.r_[2 * _STEPS + 2, np.full(dimension - 1, 2)]
        counts = ((upper - self.lower) / self.sides).astype(np.int64) + spare
        self.strides = np.r_[1, np.cumprod(counts)]
        nearby = itertools.product((-1, 0, 1), repeat=dimension - 1)
        self.shifts = [int(np.dot(step, self.strides[1:-1])) for step in nearby]

    def sort(self, xy: np.ndarray, owner: np.ndarray | None) -> _Sorted:
        key = np.zeros(len(xy), np.int64) if owner is None else owner * self.strides[-1]
        for values, low, side, stride in zip(
            xy.T, self.lower, self.sides, self.strides, strict=False
        ):
            key += ((values - low) / side).astype(np.int64) * stride
        index = np.argsort(key)
        return _Sorted(key[index], index, np.ascontiguousarray(xy.take(index, axis=0).T))


def _within(
    queries: _Sorted,
    points: _Sorted,
    runs: list[tuple[np.ndarray, np.ndarray]],
    r: float,
    norm: SquaredNorm,
) -> Iterator[Pairs]:
    for start, stop in runs:
        running = np.cumsum(stop - start)
        cuts = np.searchsorted(running, np.arange(_BLOCK, running[-1:].sum(), _BLOCK))
        for low, high in itertools.pairwise([0, *np.unique(cuts), len(start)]):
            i, j = expand_ranges(start[low:high], stop[low:high])
            i += low
            offset = points.coordinates.take(j, axis=1) - queries.coordinates.take(i, axis=1)
            squared = norm(offset)
            near = np.flatnonzero(squared <= (r * (1 + TIE)) ** 2)
            yield Pairs(
                queries.order.take(i.take(near)),
                points.order.take(j.take(near)),
                offset.take(near, axis=1).T,
                np.sqrt(squared.take(near)),
            )
