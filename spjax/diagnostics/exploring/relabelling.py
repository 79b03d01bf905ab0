"""Maps of risk under shuffled types, and counts of pairs under shuffled times.

For a map the points are binned first, which leaves the test exact.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.exploring.bandwidths import bell
from spjax.geometry.maps import pixel_axes
from spjax.geometry.pairs.histogram import bin_of
from spjax.geometry.pairs.neighbours import TIE, Pairs
from spjax.geometry.pattern import PatternStack, PointPattern, type_codes
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis

_CELLS = 64
_AT_ONCE = 50  # relabellings, which bounds the memory


class _Lattice:
    def __init__(self, xy: np.ndarray, axes: Sequence[Axis]) -> None:
        self._x, self._y = axes
        self._cell = self._y.locate(xy[:, 1]) * len(self._x) + self._x.locate(xy[:, 0])
        self.counts = self.binned(np.ones((1, len(xy)), bool))[0]

    def binned(self, chosen: np.ndarray) -> Float[np.ndarray, "rounds ny nx"]:
        size = len(self._y) * len(self._x)
        counts = [np.bincount(self._cell[rows], minlength=size) for rows in chosen]
        return np.reshape(counts, (-1, len(self._y), len(self._x))).astype(float)

    def shares(self, counts: np.ndarray, bandwidth: float) -> Float[np.ndarray, "rounds ny nx"]:
        across, up = (bell(axis.centres, axis.centres, bandwidth) for axis in (self._x, self._y))
        return up @ counts @ across / (up @ self.counts @ across)


def relabelled_risk(
    rng: np.random.Generator,
    n: int,
    pattern: PointPattern,
    axes: Any,
    bandwidth: float,
    tried: Sequence[float],
) -> tuple[float, float, Float[np.ndarray, "types ny nx"]]:
    """The statistic; the p-value of its best over the `tried` bandwidths; each pixel's p-value."""
    code = type_codes(PatternStack.of([pattern]), pattern.levels)
    types = len(pattern.levels or ())
    fine = _Lattice(pattern.xy, axes)
    coarse = _Lattice(pattern.xy, pixel_axes(pattern.window, None, _CELLS))
    widths = (bandwidth, *tried)
    statistics = np.zeros((n + 1, len(widths)))
    observed_share, higher = np.zeros((2, types, *fine.counts.shape))
    for rounds in np.array_split(np.arange(n + 1), 1 + n // _AT_ONCE):
        labels = np.array([rng.permutation(code) if k else code for k in rounds])
        for kind in range(types if types > 2 else 1):
            counts = coarse.binned(labels == kind)
            for k, width in enumerate(widths):
                gaps = coarse.shares(counts, width) - np.mean(code == kind)
                statistics[rounds, k] += np.tensordot(gaps**2, coarse.counts) * (1 + (types == 2))
            shares = fine.shares(fine.binned(labels == kind), bandwidth)
            observed_share[kind] = observed_share[kind] if rounds[0] else shares[0]
            higher[kind] += np.sum(shares > observed_share[kind] + 1e-9, axis=0)
            higher[kind] += np.sum(np.abs(shares - observed_share[kind]) <= 1e-9, axis=0) / 2
    if types == 2:
        higher[1] = n + 1 - higher[0]
    tested = statistics[:, 1:] if tried else statistics
    scores = ((tested - tested.mean(axis=0)) / (tested.std(axis=0) + 1e-300)).max(axis=1)
    return float(statistics[0, 0]), float(np.mean(scores >= scores[0] - 1e-9)), higher / (n + 1)


def shuffled_counts(
    rng: np.random.Generator,
    window: Window,
    xyt: Float[np.ndarray, "n 3"],
    r: np.ndarray,
    lags: np.ndarray,
    n: int,
) -> Float[np.ndarray, "n+1 r lags"]:
    """The pairs within each distance and lag: the data's, then with the times shuffled n times."""
    pairs = Pairs.join(window.pairs(xyt[:, :2], r[-1]))
    ring = bin_of(r, pairs.distance).clip(0, len(r) - 1) * len(lags)
    times = xyt[:, 2]
    counts = []
    for _ in range(n + 1):
        lag = np.abs(times[pairs.i] - times[pairs.j])
        (near,) = np.nonzero(lag <= lags[-1] * (1 + TIE))
        cell = ring[near] + bin_of(lags, lag[near])
        counts.append(np.bincount(cell, minlength=len(r) * len(lags)).reshape(len(r), -1))
        times = rng.permutation(times)
    return np.array(counts, float).cumsum(axis=1).cumsum(axis=2)
