"""Polygons with a value each, as a covariate."""

from typing import Any

import numpy as np
import shapely

from spjax.geometry import systems
from spjax.geometry.features.base import Features
from spjax.geometry.window import Window

_SLIVERS = 1e-3  # the share of a window that may lie between regions which are meant to fill it
_POINTS_A_REGION = 20


class Regions(Features):
    """A place on a shared boundary belongs to the first region.

    Args:
        outside: the value where there is no region; or None for that of the nearest.
    """

    def __init__(
        self,
        shapes: np.ndarray,
        values: np.ndarray,
        levels: tuple[str, ...] | None,
        crs: str | None,
        outside: float | None,
    ) -> None:
        self.shapes = shapes
        self.values = values
        self.levels = levels
        self.crs = crs
        self.outside = outside
        self._last: tuple[Window, Regions] | None = None
        self._cut: tuple[Window, np.ndarray] | None = None

    @classmethod
    def indicator(cls, window: Window) -> "Regions":
        return cls(np.array([window.to_shapely()]), np.ones(1), None, window.crs, 0.0)

    def extended_to(self, window: Window) -> "Regions":
        if self._last is None or self._last[0] != window:
            shapes = self.shapes
            if window.differs_from(self.crs, "The regions"):
                shapes = systems.transformed_shape(shapes, self.crs, window.crs)
            regions = Regions(shapes, self.values, self.levels, window.crs, self.outside)
            if self.outside != 0 and regions._fill(window):
                regions.outside = None
            self._last = window, regions
        return self._last[1]

    def cut_to(self, window: Window) -> np.ndarray:
        """The part of each region that lies in the window."""
        if self._cut is None or self._cut[0] != window:
            whole = window.to_shapely()
            shapely.prepare(whole)
            crosses = ~shapely.contains(whole, self.shapes)
            pieces = self.shapes.copy()
            pieces[crosses] = shapely.intersection(pieces[crosses], whole)
            self._cut = window, pieces
        return self._cut[1]

    def __call__(self, *axes: Any) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, axes))
        x, y = (np.broadcast_to(np.asarray(axis, float), shape).ravel() for axis in axes)
        is_few = len(x) < _POINTS_A_REGION * len(self.shapes)
        region = self._by_tree(x, y) if is_few else self._by_strips(x, y)
        if self.outside is None and (region < 0).any():
            strays = shapely.points(x[region < 0], y[region < 0])
            region[region < 0] = shapely.STRtree(self.shapes).nearest(strays)
        values = np.append(self.values, self.outside or 0).astype(self.values.dtype)
        return values[region].reshape(shape)

    def _by_tree(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Each place's first region, or -1."""
        shapely.prepare(self.shapes)
        place, candidate = shapely.STRtree(self.shapes).query(shapely.points(x, y))
        holds = shapely.intersects_xy(self.shapes[candidate], x[place], y[place])
        region = np.full(len(x), len(self.shapes))
        np.minimum.at(region, place[holds], candidate[holds])
        return np.where(region < len(self.shapes), region, -1)

    def _by_strips(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The same, without making a geometry of each place."""
        order = np.argsort(x)
        x, y = x[order], y[order]
        region = np.full(len(x), -1)
        shapely.prepare(self.shapes)
        for k, (left, low, right, high) in enumerate(shapely.bounds(self.shapes)):
            some = slice(np.searchsorted(x, left), np.searchsorted(x, right, "right"))
            near = some.start + np.flatnonzero((y[some] >= low) & (y[some] <= high))
            near = near[region[near] < 0]
            region[near[shapely.intersects_xy(self.shapes[k], x[near], y[near])]] = k
        return region[np.argsort(order)]

    def _fill(self, window: Window) -> bool:
        return bool(abs(np.sum(shapely.area(self.cut_to(window))) / window.area - 1) < _SLIVERS)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Regions)
            and (self.levels, self.crs) == (other.levels, other.crs)
            and np.array_equal(self.values, other.values, equal_nan=True)
            and np.array_equal(self.shapes, other.shapes)
        )

    def __hash__(self) -> int:
        return hash(len(self.shapes))

    def __repr__(self) -> str:
        return f"Regions({len(self.shapes):,}: {'labels' if self.levels else 'numbers'})"
