"""Where an integral over the window is evaluated.

A scheme has two levels. The trend is evaluated once a *tile*. An interaction changes over
shorter distances, and is evaluated at *nodes* that subdivide the tiles. With a user's grid the
two coincide, and the scheme is Berman and Turner's.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import shapely

from spjax.bounds import check_limit
from spjax.errors import InputError, counted
from spjax.geometry.covariates import Sites
from spjax.geometry.predictors import Predictors, complete
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.quadrature import TIMES_A_PLACE, space_time_rule
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import bucket

_STRIP = 1 << 17  # nodes handled at once, few enough to stay in cache
_EMPTY_FRAME = 16  # the most cells laid over a frame for each one asked for in the window
# Past a few replicates, each has fewer tiles, down to 16 a point. A fit still checks them.
_FEW_REPLICATES = 16
_TILES_IN_ALL = 1 << 18
_IN_USE: "WeakValueDictionary[Hashable, Tiling]" = WeakValueDictionary()


class Resolution(NamedTuple):
    """The user's `grid`; or at least this many tiles and nodes, aligned with any rasters.

    Attributes:
        dummy: where a fit puts its dummy points, if not at the centres. See `dummies.py`.
    """

    grid: tuple[int, ...] | None = None
    tiles: int = 0
    nodes: int = 0
    dummy: str | tuple[tuple[float, ...], ...] | None = None

    @classmethod
    def default(
        cls, points: int, *, smooth: bool, nodes_a_point: int = 0, marks: int = 1
    ) -> "Resolution":
        """Usually enough for an error well under a tenth of a standard error. A fit checks it.

        Relative to the standard error, the error from an interaction depends on the nodes for
        each point, whatever the radius. Sizes go in coarse steps, to share compiled code.
        """
        size = 4 ** math.ceil(math.log(max(points, 256), 4) - 1e-9)
        # Each tile is laid once for every mark, so many marks start with fewer.
        most = 1 << 20 if marks < 4 else (1 << 19) // bucket(marks)
        tiles = max(min(16 * size, most), 1 << 14)
        nodes = min(nodes_a_point * size, max(1 << 23, 48 * bucket(points)))
        return cls(None, tiles * smooth, nodes)

    def shared_by(self, replicates: int, points: int) -> "Resolution":
        """A default for one of many replicates of up to so many points, which share a budget."""
        if replicates * self.tiles <= _TILES_IN_ALL or replicates <= _FEW_REPLICATES:
            return self
        share = max(_TILES_IN_ALL // bucket(replicates), 16 * bucket(points, 64))
        return self._replace(tiles=min(self.tiles, share))


class Strip(NamedTuple):
    """Some rows of nodes: their axes, and each node's tile (-1 for none) and area."""

    axes: tuple[Axis, ...]
    tile: np.ndarray
    area: np.ndarray


@dataclass(frozen=True)
class Quadrature:
    """A quadrature over `domain`, less the places where a covariate is missing."""

    predictors: Predictors
    domain: Window
    resolution: Resolution
    weights: str = "midpoint"

    @classmethod
    def standard(cls, predictors: Predictors) -> "Quadrature":
        """The default for a trend alone, where no pattern says how fine it must be."""
        resolution = Resolution.default(1, smooth=predictors.is_smooth)
        return cls(predictors, predictors.window, resolution)

    @property
    def is_lattice(self) -> bool:
        """Whether the domain is a window. Any other lays its own points."""
        return isinstance(self.domain, Window)

    def _scattered(self) -> Tiling:
        grid, tiles, nodes, _ = self.resolution
        if grid is not None or self.weights != "midpoint":
            raise InputError("This domain has its own quadrature. Leave grid and weights out.")
        size = max(tiles, nodes // TIMES_A_PLACE) or 1 << 14
        if isinstance(self.domain, SpaceTime):
            xy, area = space_time_rule(self.predictors.over(self.domain), size, spread=nodes > 0)
        else:
            xy, area = self.domain.quadrature(size)
        return Tiling.scattered(self.domain, xy, area)

    def _lattice(self) -> Tiling:
        grid, tiles, _, _ = self.resolution
        if grid is not None:
            _check_size(grid)
            return Tiling.regular(self.domain, grid)
        axes, _ = self._subdivide(
            self._split_at_gaps(self.predictors.pixel_axes(self.domain)), tiles
        )
        _check_size(tuple(map(len, axes)))
        return Tiling.of(self.domain, axes)

    def _shared_lattice(self) -> Tiling:
        """Replicates share their tiles if they have one window, and their trends jump alike."""
        jumps = (edges.tobytes() for edges in self.predictors.jumps(self.domain))
        key = self.domain, self.domain.crs, self.resolution.grid, self.resolution.tiles, *jumps
        tiling = _IN_USE.get(key)
        if tiling is None:
            tiling = _IN_USE[key] = self._lattice()
        return tiling

    @cached_property
    def _evaluated(self) -> tuple[Tiling, Sites, float, tuple[str, ...]]:
        tiling = self._shared_lattice() if self.is_lattice else self._scattered()
        sites, gaps = self.predictors.at(tiling.xy)
        sites = replace(sites, xy=tiling.measured_from(sites.origin))
        keep = complete(gaps, len(tiling))
        if not keep.any():
            raise InputError(
                f"The covariates ({', '.join(gaps)}) are missing everywhere in {self.domain}. "
                "Check that maps and window use the same coordinates and units."
            )
        sites = sites.take(keep) if gaps else sites
        return tiling.only(keep), sites, float(tiling.area[~keep].sum()), tuple(gaps)

    @property
    def tiling(self) -> Tiling:
        return self._evaluated[0]

    @property
    def sites(self) -> Sites:
        """The covariates at each tile."""
        return self._evaluated[1]

    @cached_property
    def area_left_out(self) -> float:
        """The area with no covariate values, measured on the rasters' own pixels."""
        if self.resolution.grid is None or self.predictors.is_smooth:
            return self._evaluated[2]
        return Quadrature(self.predictors, self.domain, Resolution()).area_left_out

    @property
    def incomplete(self) -> tuple[str, ...]:
        """The covariates that are missing somewhere."""
        return self._evaluated[3]

    @cached_property
    def _nodes(self) -> tuple[tuple[Axis, ...], list[np.ndarray]]:
        axes = self.tiling.axes
        if not self.resolution.nodes:
            return axes, [np.arange(len(axis)) for axis in axes]
        return self._subdivide(axes, self.resolution.nodes)

    @property
    def node_axes(self) -> tuple[Axis, ...]:
        return self._nodes[0]

    @property
    def node_count(self) -> int:
        return math.prod(map(len, self.node_axes)) if self.is_lattice else len(self.tiling)

    @property
    def nodes_in_domain(self) -> float:
        """About how many nodes fall in the domain, on the scale of `Resolution.nodes`."""
        if not self.is_lattice:
            return self.node_count
        occupied = self._spans[1]
        return self.node_count * max(self.domain.area / occupied, 1 / _EMPTY_FRAME)

    @property
    def is_subdivided(self) -> bool:
        return self.node_count > self.tiling.index.size

    @property
    def is_starved(self) -> bool:
        """Whether the window fills so little of its frame that it got fewer cells than asked."""
        return (
            self.is_lattice
            and self.resolution.grid is None
            and self._spans[1] > _EMPTY_FRAME * self.domain.area
        )

    def strips(self, nodes: int = _STRIP, multiple: int = 1) -> Iterator[Strip]:
        """The lattice, about so many `nodes` at a time, in a `multiple` of rows."""
        (*others, last), cells = self._nodes
        rows = max(nodes * len(last) // self.node_count, 32 if len(others) == 1 else 1)
        rows += -rows % multiple
        for first in range(0, len(last), rows):
            axes = (*others, Axis(last.edges[first : first + rows + 1]))
            tile = self.tiling.index
            for k, cell in enumerate([cells[-1][first : first + rows], *cells[-2::-1]]):
                tile = tile.take(cell, axis=k)
            area = cell_areas(self.domain, axes)
            yield Strip(
                axes, tile, area * (tile >= 0) if self.incomplete or tile.min() < 0 else area
            )

    @cached_property
    def _spans(self) -> tuple[list[np.ndarray], float]:
        """Along each axis, the ends of the stretches that the window occupies; and their product.

        Plots far apart leave most of their frame empty, and the gaps need no nodes.
        """
        domain = self.domain
        frame = float(np.prod(domain.sides))
        if domain.area > frame / 4 or not self.is_lattice:
            return list(np.c_[domain.lower, domain.upper]), frame
        bounds = shapely.bounds(shapely.get_parts(domain.to_shapely()))
        spans = []
        for k in range(2):
            low = np.sort(bounds[:, k])
            high = np.sort(bounds[:, k + 2])
            gap = low[1:] > high[:-1]
            spans.append(np.sort(np.r_[low[0], low[1:][gap], high[:-1][gap], high[-1]]))
        return spans, math.prod(float(np.diff(ends)[::2].sum()) for ends in spans)

    def _split_at_gaps(self, axes: tuple[Axis, ...]) -> tuple[Axis, ...]:
        pairs = zip(axes, self._spans[0], strict=True)
        return tuple(Axis(np.union1d(axis.edges, ends)) for axis, ends in pairs)

    def _subdivide(
        self, axes: tuple[Axis, ...], cells: int
    ) -> tuple[tuple[Axis, ...], list[np.ndarray]]:
        spans, occupied = self._spans
        width = math.inf
        if cells:
            width = (max(self.domain.area, occupied / _EMPTY_FRAME) / cells) ** (1 / len(axes))
        parts = [
            axis.subdivide(np.where(np.searchsorted(ends, axis.centres) % 2, width, math.inf))
            if cells
            else (axis, np.arange(len(axis)))
            for axis, ends in zip(axes, spans, strict=True)
        ]
        return tuple(axis for axis, _ in parts), [cell for _, cell in parts]

    def describe(self) -> str:
        if isinstance(self.domain, SpaceTime):
            return f"{counted(len(self.tiling), 'point')} in space and time"
        if not self.is_lattice:
            return f"{len(self.tiling):,} points of the {type(self.domain).__name__}"
        tiles, nodes = (
            " × ".join(str(len(a)) for a in axes) for axes in (self.tiling.axes, self.node_axes)
        )
        dummy = self.resolution.dummy
        if isinstance(dummy, str):
            number = f"{tiles} " * (self.resolution.grid is not None)
            return f"{number}{dummy} dummy points, {self.weights} weights"
        if dummy is not None:
            inside = self.domain.contains(np.array(dummy)).sum()
            return f"{inside:,} of the {len(dummy):,} dummy points given, {self.weights} weights"
        if self.weights == "exact" and self.predictors.is_constant:
            return "exact"
        if self.resolution.grid is not None:
            return f"{tiles} dummy points, {self.weights} weights"
        if self.is_subdivided:
            return f"{nodes} nodes, midpoint weights"
        if self.predictors.is_smooth:
            return f"{tiles} tiles, midpoint weights"
        return "exact" if self.predictors.is_constant else f"exact on {tiles} pixels"


def _check_size(grid: tuple[int, ...]) -> None:
    what = f"A quadrature of {' × '.join(map(str, grid))} tiles"
    check_limit("quadrature", math.prod(grid), what, "Pass a smaller grid=, or use coarser rasters")
