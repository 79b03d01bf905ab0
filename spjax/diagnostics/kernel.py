"""Gaussian kernel estimates of intensity (Møller & Waagepetersen 2001, §5.1)."""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Float

from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis, bilinear

CORRECTIONS = "diggle", "uniform", "none"
_CUT_OFF = 6.0  # bandwidths, at which a Gaussian is under 2e-8 of its peak
_CELLS = 256
_BLOCK = 1 << 13
_EXACT_PAIRS = 2_000_000  # beyond this many, the sum over pairs goes by a lattice
_MOST_NODES = 2048


def shares(axis: Axis, values: np.ndarray, bandwidth: float) -> Float[np.ndarray, "n cells"]:
    """The part of a normal distribution at each value that falls in each cell."""
    from scipy.special import ndtr

    return np.diff(ndtr((axis.edges - values[:, None]) / bandwidth))


class Smoother:
    """Kernel sums in one window."""

    def __init__(self, window: Window, correction: str) -> None:
        self.window = window
        self.correction = correction

    def axes(self, cells: int) -> list[Axis]:
        limits = zip(self.window.lower, self.window.upper, strict=True)
        return [Axis.regular(low, high, cells) for low, high in limits]

    @cached_property
    def _filled(self) -> tuple[Axis, Axis, np.ndarray]:
        x, y = self.axes(1 if self.window.is_rectangle else _CELLS)
        return x, y, cell_areas(self.window, (x, y)) / (x.step * y.step)

    def inside(self, xy: np.ndarray, bandwidth: float) -> Float[np.ndarray, " n"]:
        """How much of the kernel at each location lies in the window."""
        x, y, filled = self._filled
        masses = [np.zeros(0)]
        for first in range(0, len(xy), _BLOCK):
            across, up = xy[first : first + _BLOCK].T
            masses.append(
                ((shares(y, up, bandwidth) @ filled) * shares(x, across, bandwidth)).sum(axis=1)
            )
        return np.maximum(np.concatenate(masses), 1e-3 * min(self.window.area / bandwidth**2, 1))

    def inside_on(self, x: Axis, y: Axis, bandwidth: float) -> Float[np.ndarray, "ny nx"]:
        columns, rows, filled = self._filled
        mass = shares(rows, y.centres, bandwidth) @ filled @ shares(columns, x.centres, bandwidth).T
        return np.maximum(mass, 1e-3 * min(self.window.area / bandwidth**2, 1))

    def weights(self, xy: np.ndarray, bandwidth: float) -> Float[np.ndarray, " n"]:
        return 1 / self.inside(xy, bandwidth) if self.correction == "diggle" else np.ones(len(xy))

    def on_cells(
        self, xy: np.ndarray, weight: np.ndarray, x: Axis, y: Axis, bandwidth: float
    ) -> Float[np.ndarray, "ny nx"]:
        """The estimate's mean over each cell."""
        total = np.zeros((len(y), len(x)))
        weight = weight * self.weights(xy, bandwidth)
        for first in range(0, len(xy), _BLOCK):
            some = slice(first, first + _BLOCK)
            total += (shares(y, xy[some, 1], bandwidth).T * weight[some]) @ shares(
                x, xy[some, 0], bandwidth
            )
        total /= np.outer(y.widths, x.widths)
        return total / self.inside_on(x, y, bandwidth) if self.correction == "uniform" else total

    def left_out(
        self, xy: np.ndarray, copies: np.ndarray, bandwidth: float
    ) -> Float[np.ndarray, " n"]:
        """The estimate at each of some distinct locations, from all the others."""
        from scipy.spatial import KDTree

        weight = copies * self.weights(xy, bandwidth)
        total = np.zeros(len(xy))
        pairs = len(xy) ** 2 * min(math.pi * (_CUT_OFF * bandwidth) ** 2 / self.window.area, 1)
        exact = np.arange(len(xy))
        if pairs > _EXACT_PAIRS and 5 * self.window.sides.max() / bandwidth < _MOST_NODES:
            total = self._by_lattice(xy, weight, bandwidth) - weight
            exact = np.flatnonzero(total < 2 * weight)  # there, the lattice's error would show
            total[exact] = 0
        for block in self.window.pairs(xy, _CUT_OFF * bandwidth, sites=xy[exact]):
            terms = (
                weight[block.j]
                * np.exp(-0.5 * (block.distance / bandwidth) ** 2)
                * (exact[block.i] != block.j)
            )
            np.add.at(total, exact[block.i], terms)
        alone = np.flatnonzero(total == 0)
        if alone.size and len(xy) > 1:
            distance, other = (np.asarray(a)[:, 1] for a in KDTree(xy).query(xy[alone], 2))
            total[alone] = weight[other] * np.exp(-0.5 * np.minimum(distance / bandwidth, 30) ** 2)
        total /= math.tau * bandwidth**2
        return total / self.inside(xy, bandwidth) if self.correction == "uniform" else total

    def _by_lattice(self, xy: np.ndarray, weight: np.ndarray, bandwidth: float) -> np.ndarray:
        from scipy.ndimage import gaussian_filter

        step = max(min(bandwidth / 5, self.window.sides.max() / _CELLS), bandwidth / 40)
        columns, rows = np.ceil(self.window.sides / step).astype(int) + 2
        x, y = ((xy - self.window.lower) / step).T
        index, share = bilinear(x, y, (rows, columns))
        mass = np.bincount(index.ravel(), (share * weight).ravel(), rows * columns).reshape(
            rows, columns
        )
        # Sharing a point out, and reading a value back, each add a sixth of a cell's variance.
        spread = math.sqrt((bandwidth / step) ** 2 - 1 / 3)
        smooth = gaussian_filter(mass, spread, mode="constant", truncate=_CUT_OFF)
        return (smooth.ravel()[index] * share).sum(axis=0) * math.tau * (bandwidth / step) ** 2

    def score(self, xy: np.ndarray, copies: np.ndarray, bandwidth: float) -> float:
        """The leave-one-out Poisson log likelihood, up to a constant."""
        total = copies.sum()
        if self.correction == "none":
            total = copies @ self.inside(xy, bandwidth)
        elif self.correction == "uniform":
            x, y = self.axes(64)
            total = np.sum(
                self.on_cells(xy, copies, x, y, bandwidth) * cell_areas(self.window, (x, y))
            )
        return float(
            copies @ np.log(self.left_out(xy, copies, bandwidth) * self.window.area) - total
        )

    def cross_validated(self, xy: np.ndarray, copies: np.ndarray) -> float:
        """The best bandwidth, from a tenth of the mean spacing up to half the window's diagonal."""
        low = 0.1 * math.sqrt(self.window.area / len(xy))
        high = np.linalg.norm(self.window.sides) / 2
        for count in (14, 7, 7):
            tried = np.geomspace(low, high, count)
            best = int(np.argmax([self.score(xy, copies, bandwidth) for bandwidth in tried]))
            low = tried[max(best - 1, 0)]
            high = tried[min(best + 1, count - 1)]
        return float(tried[best])  # pyright: ignore[reportPossiblyUnboundVariable]
