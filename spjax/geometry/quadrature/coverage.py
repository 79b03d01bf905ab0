"""The exact part of each lattice cell that lies in a window.

By Green's theorem, the area of a polygon within one cell is the integral of
clamp(x - left edge, 0, width) dy along the polygon's boundary. So a piece of boundary adds
to its own cell, and adds its full height to every cell on its left. One running sum a row
does the rest, at a cost linear in cells plus boundary pieces.
"""

from functools import cached_property, reduce
from typing import Protocol

import numpy as np
import shapely
from jaxtyping import Bool, Float

from spjax.numerics.axis import Axis
from spjax.numerics.ragged import expand_ranges


class Outlined(Protocol):
    """What is read here of a `Window`, whose own quadrature comes from this module."""

    lower: Float[np.ndarray, " d"]
    upper: Float[np.ndarray, " d"]

    @property
    def is_rectangle(self) -> bool: ...

    @cached_property
    def segments(self) -> Float[np.ndarray, "k 2 2"]: ...

    def contains(self, xy: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]: ...

    def to_shapely(self) -> shapely.Geometry: ...


_ROUNDING = 1e-9  # of a cell's area; a sliver this thin comes from clipping


def cell_areas(window: Outlined, axes: tuple[Axis, ...]) -> Float[np.ndarray, "*cells"]:
    """The area of the window in each cell, indexed (y, x). `axes` is (x, y)."""
    if window.is_rectangle:
        limits = zip(axes, window.lower, window.upper, strict=True)
        widths = [np.diff(np.clip(axis.edges, low, high)) for axis, low, high in limits]
        return reduce(np.multiply.outer, widths[::-1])
    return _Boundary(window, *axes).area()


def cell_sites(
    window: Outlined, axes: tuple[Axis, ...]
) -> tuple[Float[np.ndarray, "*cells"], Float[np.ndarray, "*cells d"]]:
    """Each cell's area within the window, and a site in that part: its centroid if that is."""
    if window.is_rectangle:
        limits = zip(axes, window.lower, window.upper, strict=True)
        edges = [np.clip(axis.edges, low, high) for axis, low, high in limits]
        return cell_areas(window, axes), lattice_points([(e[1:] + e[:-1]) / 2 for e in edges])
    x, y = axes
    boundary = _Boundary(window, x, y)
    area = boundary.area()
    site = lattice_points([x.centres, y.centres])
    row, column = np.nonzero((area > 0) & (area < np.outer(y.widths, x.widths)))
    left = x.edges[column]
    bottom = y.edges[row]
    right = x.edges[column + 1]
    top = y.edges[row + 1]
    centroid = np.c_[left, bottom] + boundary.moments()[row, column] / area[row, column, None]
    centroid = np.clip(centroid, np.c_[left, bottom], np.c_[right, top])
    astray = np.flatnonzero(~window.contains(centroid))
    cells = shapely.box(left[astray], bottom[astray], right[astray], top[astray])
    inner = shapely.point_on_surface(shapely.intersection(window.to_shapely(), cells))
    xy, part = shapely.get_coordinates(inner, return_index=True)
    centroid[astray[part]] = xy
    site[row, column] = centroid
    return area, site


def lattice_points(coordinates: list[np.ndarray]) -> Float[np.ndarray, "*cells d"]:
    """All combinations of the coordinates (x, y), indexed (y, x)."""
    return np.stack(np.meshgrid(*coordinates[::-1], indexing="ij", copy=False)[::-1], axis=-1)


class _Boundary:
    """A window's boundary, cut at the lattice lines, in coordinates local to each cell."""

    def __init__(self, window: Outlined, x: Axis, y: Axis) -> None:
        corner = np.array([x.edges[0], y.edges[0]])
        lines = x.edges - corner[0], y.edges - corner[1]
        start, end = (window.segments - corner).transpose(1, 0, 2)
        low = np.minimum(start, end)
        high = np.maximum(start, end)
        near = (high[:, 1] > 0) & (low[:, 1] < lines[1][-1]) & (low[:, 1] < high[:, 1])
        start = start[near]
        end = end[near]
        low = low[near]
        high = high[near]

        segments = [np.arange(len(start))] * 2
        cuts = [np.zeros(len(start)), np.ones(len(start))]
        for k, line in enumerate(lines):
            segment, crossed = expand_ranges(
                np.searchsorted(line, low[:, k], side="right"), np.searchsorted(line, high[:, k])
            )
            segments.append(segment)
            cuts.append((line[crossed] - start[segment, k]) / (end - start)[segment, k])
        segment = np.concatenate(segments)
        cut = np.concatenate(cuts)
        order = np.lexsort((cut, segment))
        segment = segment[order]
        cut = cut[order]
        point = start[segment] + cut[:, None] * (end - start)[segment]
        a = point[:-1]
        b = point[1:]
        middle = (a + b) / 2
        keep = (segment[:-1] == segment[1:]) & (middle[:, 1] > 0) & (middle[:, 1] < lines[1][-1])

        column = np.searchsorted(lines[0][1:-1], middle[keep, 0], side="right")
        row = np.searchsorted(lines[1][1:-1], middle[keep, 1], side="right")
        self.xa, self.xb = (
            np.clip(p[keep, 0] - lines[0][column], 0, x.widths[column]) for p in (a, b)
        )
        self.ya, self.yb = (p[keep, 1] - lines[1][row] for p in (a, b))
        self.cell = row * len(x) + column
        self.x = x
        self.y = y

    def _total(self, within: np.ndarray, passed_left: np.ndarray, scale: np.ndarray) -> np.ndarray:
        shape = (len(self.y), len(self.x))
        rise = self.yb - self.ya
        within, passed = (
            np.bincount(self.cell, rise * part, shape[0] * shape[1]).reshape(shape)
            for part in (within, passed_left)
        )
        return within + scale * (np.cumsum(passed[:, ::-1], axis=1)[:, ::-1] - passed)

    def area(self) -> Float[np.ndarray, "ny nx"]:
        area = self._total((self.xa + self.xb) / 2, np.ones(len(self.cell)), self.x.widths)
        full = np.outer(self.y.widths, self.x.widths)
        area = np.where(area > full * (1 - _ROUNDING), full, area)
        return np.where(area < full * _ROUNDING, 0, area)

    def moments(self) -> Float[np.ndarray, "ny nx 2"]:
        xa = self.xa
        xb = self.xb
        ya = self.ya
        yb = self.yb
        width = self.x.widths
        in_x = self._total((xa**2 + xa * xb + xb**2) / 6, np.ones(len(xa)), width**2 / 2)
        in_y = self._total((xa * (2 * ya + yb) + xb * (ya + 2 * yb)) / 6, (ya + yb) / 2, width)
        return np.stack([in_x, in_y], axis=-1)
