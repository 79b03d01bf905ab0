"""Pairs of points that are close in both space and time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.pairs.neighbours import TIE, Pairs, close_pairs, cross_pairs


class TimedPairs(NamedTuple):
    """Pairs (i, j), with the vector and the time from i to j."""

    i: Int[np.ndarray, " pairs"]
    j: Int[np.ndarray, " pairs"]
    offset: Float[np.ndarray, "pairs 2"]
    distance: Float[np.ndarray, " pairs"]
    lag: Float[np.ndarray, " pairs"]

    @classmethod
    def join(cls, blocks: Iterator["TimedPairs"]) -> "TimedPairs":
        return cls(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))


def pairs_within(
    xyt: Float[np.ndarray, "n 3"], r: float, lag: float, owner: np.ndarray | None = None
) -> Iterator[TimedPairs]:
    """Each unordered pair within `r` and `lag`, once. With `owner`, only pairs that share one."""
    origin = xyt[:1].sum(axis=0)
    blocks = close_pairs(_scaled(xyt, origin, r, lag), 1.0, owner, _cylindrical)
    return _unscaled(blocks, xyt, xyt, r, lag)


def pairs_between(
    sites: Float[np.ndarray, "m 3"], xyt: Float[np.ndarray, "n 3"], r: float, lag: float
) -> Iterator[TimedPairs]:
    """Each pair of a site i and a point j within `r` and `lag`."""
    origin = xyt[:1].sum(axis=0)
    blocks = cross_pairs(
        _scaled(sites, origin, r, lag), _scaled(xyt, origin, r, lag), 1.0, norm=_cylindrical
    )
    return _unscaled(blocks, sites, xyt, r, lag)


def pairs_in_order(
    xyt: Float[np.ndarray, "n 3"], r: float, lag: float, owner: np.ndarray | None = None
) -> Iterator[tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]]:
    """The earlier and the later point of each of `pairs_within`, but for those at one time."""
    scaled = _scaled(xyt, xyt[:1].sum(axis=0), r, lag)
    for i, j, offset, _ in close_pairs(scaled, 1.0, owner, _cylindrical):
        is_apart = offset[:, 2] != 0
        later = i + (j - i) * (offset[:, 2] > 0)
        yield (i + j - later)[is_apart], later[is_apart]


def _scaled(xyt: np.ndarray, origin: np.ndarray, r: float, lag: float) -> np.ndarray:
    """The cylinder then has a radius and a half-height of 1. Each coordinate is contiguous."""
    return np.stack([(xyt[:, k] - origin[k]) / unit for k, unit in enumerate((r, r, lag))]).T


def _cylindrical(offset: Float[np.ndarray, "3 pairs"]) -> Float[np.ndarray, " pairs"]:
    """The square of the norm whose unit ball is that cylinder."""
    x, y, t = offset
    return np.maximum(x * x + y * y, t * t)


def _unscaled(
    blocks: Iterator[Pairs], sites: np.ndarray, xyt: np.ndarray, r: float, lag: float
) -> Iterator[TimedPairs]:
    for i, j, scaled, _ in blocks:
        distance = np.minimum(r * np.sqrt(scaled[:, 0] ** 2 + scaled[:, 1] ** 2), r)
        lags = np.clip(xyt[j, 2] - sites[i, 2], -lag, lag)
        yield TimedPairs(i, j, r * scaled[:, :2], distance, lags)


def counts_by_bin(
    pairs: TimedPairs, r: np.ndarray, lags: np.ndarray, weights: np.ndarray | None = None
) -> Float[np.ndarray, "r lags"]:
    """The pairs in each bin, whose upper edges are `r` and `lags`."""
    ring = np.searchsorted(r * (1 + TIE), pairs.distance)
    step = np.searchsorted(lags * (1 + TIE), np.abs(pairs.lag))
    return np.bincount(ring * len(lags) + step, weights, len(r) * len(lags)).reshape(len(r), -1)
