"""Rules for a kernel's bandwidth, a kernel that adapts, and weighted means of neighbours."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.kernel import Smoother
from spjax.geometry.pairs.corrections import EDGE_CORRECTIONS
from spjax.geometry.pairs.histogram import Sample, pair_histogram
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis

RULES = "likelihood", "diggle", "scott", "cvl"
_WIDEST = 5.0  # a point's own bandwidth, over the global one
_MOST_DENSE = 2500  # points, up to which all their distances are held at once
_BLOCK = 1 << 13


def least(loss: Callable[[float], float], low: float, high: float) -> float:
    """The best of some bandwidths, which are then drawn closer about it."""
    tried = np.geomspace(low, high, 12)
    losses = {bandwidth: loss(bandwidth) for bandwidth in tried}
    step = tried[1] / tried[0]
    for _ in range(3):
        step = math.sqrt(step)
        best = min(losses, key=losses.__getitem__)
        losses |= {
            bandwidth: loss(bandwidth)
            for bandwidth in (best / step, best * step)
            if low < bandwidth < high
        }
    return float(min(losses, key=losses.__getitem__))


def scott(xy: Float[np.ndarray, "n 2"]) -> float:
    return float(np.sqrt(xy.std(axis=0, ddof=1).prod()) * len(xy) ** (-1 / 6))


def cronie_van_lieshout(window: Window, xy: np.ndarray, copies: np.ndarray) -> float:
    """The sum of 1 / λ over the points is nearest the window's area."""
    sums = NeighbourSums(window, xy, copies[:, None])

    def loss(bandwidth: float) -> float:
        inverse = math.tau * bandwidth**2 / (sums(bandwidth)[:, 0] + copies)
        return abs(math.log(copies @ inverse / window.area))

    return least(loss, *sums.limits)


def berman_diggle(window: Window, xy: Float[np.ndarray, "n 2"]) -> float:
    """The least mean squared error for a Cox process, from K. A disc's radius is two bandwidths."""
    count = len(xy)
    reach = min(window.sides.min() / 4, math.sqrt(1000 * window.area / count / math.pi))
    r = np.linspace(0, reach, 513)
    steps = pair_histogram(Sample.of(window, xy), r, EDGE_CORRECTIONS["translation"]).ravel()
    steps = steps * window.area / (count * (count - 1))
    radius = r[1:257]
    half = np.clip((r - r[1] / 2) / (2 * radius[:, None]), 0, 1)
    overlap = 2 * radius[:, None] ** 2 * (np.arccos(half) - half * np.sqrt(1 - half**2))
    disc = math.pi * radius**2
    error = (window.area / count - 2 * steps.cumsum()[1:257]) / disc + overlap @ steps / disc**2
    return float(radius[np.argmin(error)] / 2)


class AdaptiveSmoother(Smoother):
    """Abramson's (1982): a point's bandwidth falls as the root of a pilot estimate there."""

    def widths(self, xy: np.ndarray, weight: np.ndarray, bandwidth: float) -> np.ndarray:
        places, which = np.unique(xy, axis=0, return_inverse=True)
        copies = np.bincount(which.ravel(), weight)
        pilot = Smoother(self.window, "none").left_out(places, copies, bandwidth)
        pilot = (pilot + copies / (math.tau * bandwidth**2)) / self.inside(places, bandwidth)
        logs = -np.log(pilot[which.ravel()]) / 2
        return bandwidth * np.minimum(np.exp(logs - np.average(logs, weights=weight)), _WIDEST)

    def on_cells(
        self, xy: np.ndarray, weight: np.ndarray, x: Axis, y: Axis, bandwidth: float
    ) -> Float[np.ndarray, "ny nx"]:
        total = np.zeros((len(y), len(x)))
        widths = self.widths(xy, weight, bandwidth) if len(xy) else np.zeros(0)
        for width, members in _classes(widths):
            total += super().on_cells(xy[members], weight[members], x, y, width)
        return total

    def left_out(self, xy: np.ndarray, copies: np.ndarray, bandwidth: float) -> np.ndarray:
        total = np.full(len(xy), 1e-300)
        for width, members in _classes(
            self.widths(xy, copies, bandwidth) if len(xy) else np.zeros(0)
        ):
            weight = copies[members] * self.weights(xy[members], width) / (math.tau * width**2)
            for i, j, _, distance in self.window.pairs(xy[members], 6 * width, sites=xy):
                np.add.at(
                    total, i, weight[j] * np.exp(-0.5 * (distance / width) ** 2) * (i != members[j])
                )
        return total


def _classes(widths: Float[np.ndarray, " n"]) -> list[tuple[float, np.ndarray]]:
    """The points whose bandwidths are within 2% of each other, with their mean."""
    label = np.round(np.log(widths / widths.min(initial=np.inf)) * 25)
    members = [np.flatnonzero(label == code) for code in np.unique(label)]
    return [(float(widths[rows].mean()), rows) for rows in members]


class NeighbourSums:
    """At each of some distinct places, the others' `weights` under a Gaussian of height 1."""

    def __init__(
        self, window: Window, xy: Float[np.ndarray, "n 2"], weights: Float[np.ndarray, "n k"]
    ) -> None:
        self._window = window
        self._xy = xy
        self._weights = weights
        self.limits = 0.2 * math.sqrt(window.area / len(xy)), float(np.hypot(*window.sides)) / 2
        self._squares: Any = None
        if len(xy) <= _MOST_DENSE:
            self._squares = np.asarray(sum((axis[:, None] - axis) ** 2 for axis in xy.T))
            np.fill_diagonal(self._squares, np.inf)

    def __call__(self, bandwidth: float) -> Float[np.ndarray, "n k"]:
        if self._squares is not None:
            # The floor spares a lone point a sum of zero, and the processor subnormal numbers.
            kernel = np.exp(np.maximum(self._squares * (-0.5 / bandwidth**2), -600))
            np.fill_diagonal(kernel, 0)
            return kernel @ self._weights
        smoother = Smoother(self._window, "none")
        sums = [smoother.left_out(self._xy, weights, bandwidth) for weights in self._weights.T]
        return np.maximum(np.column_stack(sums), 0) * math.tau * bandwidth**2 + 1e-250


def sums_on_pixels(
    xy: np.ndarray, weights: Float[np.ndarray, "n k"], x: Axis, y: Axis, bandwidth: float
) -> Float[np.ndarray, "k ny nx"]:
    """The same at the pixels' centres."""
    total = np.zeros((weights.shape[1], len(y), len(x)))
    for first in range(0, len(xy), _BLOCK):
        some = slice(first, first + _BLOCK)
        across, up = (
            bell(a.centres, v, bandwidth) for a, v in zip((x, y), xy[some].T, strict=True)
        )
        for sums, column in zip(total, weights[some].T, strict=True):
            (rows,) = np.nonzero(column)
            sums += (up[:, rows] * column[rows]) @ across[:, rows].T
    return total


def bell(rows: np.ndarray, columns: np.ndarray, bandwidth: float) -> np.ndarray:
    return np.exp(np.maximum(-0.5 * ((rows[:, None] - columns) / bandwidth) ** 2, -300))
