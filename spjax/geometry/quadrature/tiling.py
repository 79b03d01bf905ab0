"""Tiles over a window, and Berman–Turner weights on them (Baddeley & Turner 2000, §4.3)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float, Int

from spjax.errors import InputError, as_floats
from spjax.geometry.quadrature.coverage import cell_sites
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis


@dataclass(frozen=True)
class Tiling:
    """The cells of a lattice that meet a window, clipped to it, each with one dummy point.

    Attributes:
        index: each cell's tile, or -1; indexed (y, x).
        area: each tile's exact area.
        xy: each tile's dummy point.
    """

    window: Window
    axes: tuple[Axis, ...]
    index: Int[np.ndarray, "*cells"]
    area: Float[np.ndarray, " tiles"]
    xy: Float[np.ndarray, "tiles d"]

    @classmethod
    def of(cls, window: Window, axes: tuple[Axis, ...]) -> "Tiling":
        area, site = cell_sites(window, axes)
        index = np.arange(area.size).reshape(area.shape)
        every = cls(window, axes, index, area.ravel(), site.reshape(-1, len(axes)))
        return every.only(every.area > 0)

    @classmethod
    def regular(cls, window: Window, grid: tuple[int, ...]) -> "Tiling":
        limits = zip(window.lower, window.upper, grid, strict=True)
        return cls.of(window, tuple(Axis.regular(*axis) for axis in limits))

    @classmethod
    def scattered(cls, domain: Any, xy: Any, area: Any) -> "Tiling":
        """A domain's own quadrature points, which lie on no lattice."""
        xy = domain.locations(xy)
        area = as_floats("A quadrature's weights", area)
        if area.shape != (len(xy),) or not np.isclose(area.sum(), domain.measure, 1e-3, 0):
            raise InputError(
                f"The quadrature of a {type(domain).__name__} must weight each location, "
                f"with weights that sum to its measure, {domain.measure:g}; got {area.sum():g}."
            )
        if not domain.contains(xy).all():
            raise InputError(
                f"A {type(domain).__name__} gives locations that it does not contain. Make its "
                "sample and its quadrature agree with its contains."
            )
        return cls(domain, (), np.arange(len(xy)), area, xy).only(area > 0)

    def only(self, keep: np.ndarray) -> "Tiling":
        """The chosen tiles, renumbered."""
        if keep.all():
            return self
        number = np.r_[np.where(keep, np.cumsum(keep) - 1, -1), -1]
        return Tiling(self.window, self.axes, number[self.index], self.area[keep], self.xy[keep])

    def measured_from(self, origin: Float[np.ndarray, " d"]) -> Float[np.ndarray, "tiles d"]:
        """`xy` less `origin`, as one array for all who ask."""
        key = origin.tobytes()
        if key not in self._measured:
            self._measured[key] = self.xy - origin
        return self._measured[key]

    @cached_property
    def _measured(self) -> dict[bytes, np.ndarray]:
        return {}

    def __len__(self) -> int:
        return len(self.area)

    def locate(self, xy: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
        """The tile of each location, or -1."""
        return self.index[tuple(a.locate(v) for a, v in zip(self.axes, xy.T, strict=True))[::-1]]

    def spread(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values for each tile, on the last axis, laid out on the lattice."""
        if len(self) == self.index.size:
            return values.reshape(*values.shape[:-1], *self.index.shape)
        return np.where(self.index >= 0, values[..., self.index], fill)

    def frame(self) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
        """The lower and upper corners of the least box that holds every tile."""
        filled = (self.index >= 0).T
        corners = []
        for k, axis in enumerate(self.axes):
            (cells,) = np.nonzero(np.moveaxis(filled, k, 0).reshape(len(axis), -1).any(axis=1))
            corners.append(axis.edges[[cells[0], cells[-1] + 1]])
        lower, upper = np.transpose(corners)
        return lower, upper

    def region(self) -> Window:
        """The part of the window that the tiles cover."""
        if self.area.sum() >= self.window.area * (1 - 1e-7):
            return self.window
        return self.window.intersection(Window.from_cells(self.index >= 0, *self.axes))


Weights = tuple[Float[np.ndarray, "patterns tiles"], Float[np.ndarray, " n"]]


def midpoint_weights(tiling: Tiling, xy: np.ndarray, owner: np.ndarray, patterns: int) -> Weights:
    """Each dummy point stands for its whole tile, and data points for nothing.

    A conditional intensity jumps at each data point, so weight given to data points biases a
    Gibbs fit (the paper's "discontinuity error"). These weights have none of it.
    """
    return np.broadcast_to(tiling.area, (patterns, len(tiling))), np.zeros(len(xy))


def counting_weights(tiling: Tiling, xy: np.ndarray, owner: np.ndarray, patterns: int) -> Weights:
    """A tile's area is shared equally between its dummy point and its data points."""
    tile = tiling.locate(xy)
    placed = tile >= 0  # a point on the boundary can fall in a cell that only touches the window
    key = (owner * len(tiling) + tile)[placed]
    share = tiling.area[tile[placed]] / (1 + np.bincount(key)[key])
    dummy = np.tile(tiling.area, (patterns, 1))
    data = np.zeros(len(xy))
    dummy.ravel()[key] = data[placed] = share
    return dummy, data


def dirichlet_weights(tiling: Tiling, xy: np.ndarray, owner: np.ndarray, patterns: int) -> Weights:
    """Each dummy or data point stands for its cell in their joint Dirichlet tessellation."""
    region = tiling.region()
    dummy = np.empty((patterns, len(tiling)))
    data = np.empty(len(xy))
    for pattern in range(patterns):
        in_pattern = owner == pattern
        areas = dirichlet_areas(np.r_[tiling.xy, xy[in_pattern]], region)
        dummy[pattern] = areas[: len(tiling)]
        data[in_pattern] = areas[len(tiling) :]
    return dummy, data


def dirichlet_areas(xy: Float[np.ndarray, "n 2"], window: Window) -> Float[np.ndarray, " n"]:
    """The area of each point's Dirichlet (Voronoi) cell. Coincident points share one equally."""
    # A dyadic grid makes a lattice's many cocircular points exactly so, which GEOS handles.
    scale = window.sides.max() / 2**30
    distinct, which, copies = np.unique(
        np.round((xy - window.lower) / scale), axis=0, return_inverse=True, return_counts=True
    )
    if len(distinct) == 1:
        return np.full(len(xy), window.area / len(xy))
    shape = shapely.transform(window.to_shapely(), lambda p: (p - window.lower) / scale)
    diagram = shapely.voronoi_polygons(shapely.multipoints(distinct), extend_to=shape, ordered=True)
    cells = shapely.convex_hull(shapely.get_parts(diagram))
    shapely.prepare(shape)
    cut = ~shapely.contains(shape, cells)
    cells[cut] = shapely.intersection(cells[cut], shape)
    return (shapely.area(cells) * scale**2 / copies)[which.ravel()]


WEIGHTS = {
    "midpoint": midpoint_weights,
    "counting": counting_weights,
    "dirichlet": dirichlet_weights,
}
