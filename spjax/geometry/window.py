"""The region in which points were looked for."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax.keys import generator
from spjax.display import Drawn
from spjax.errors import InputError, as_floats, check_count, check_number
from spjax.geometry import systems
from spjax.geometry.domain import Domain
from spjax.geometry.quadrature.coverage import cell_sites
from spjax.numerics.axis import Axis

_DISC_SIDES = 2048  # of the polygon that stands for a disc
_QUARTER_ARC_SIDES = 64


class Window(Domain, Drawn):
    """The region in which points were looked for: a rectangle, or polygons with holes and islands.

    Build one with `rectangle`, `disc`, `polygon`, `from_shapely`, `from_frames` or `from_mask`; in
    one or three dimensions, with `box`. A window includes its boundary and never changes.

    Args:
        lower: the least corner of a rectangle or box. `rectangle` and `box` check their limits,
            and this constructor does not.
        upper: the greatest corner.

    Attributes:
        lower: the least corner of its frame, which is the enclosing rectangle or box.
        upper: the greatest corner of its frame.
        crs: its coordinate system, as text that pyproj reads; or None.
        source: the system that it was projected from; or None.
        remarks: what a fit's summary should say about it.

    Example:
        >>> pond = sp.Window.disc(5, 5, 1)
        >>> round(sp.Window.rectangle(0, 10, 0, 10).difference(pond).area, 2)
        96.86
    """

    source: str | None = None
    remarks: tuple[str, ...] = ()
    _is_in_pixels = False  # as QuPath's annotations are
    _image_height: float | None = None  # for a mask whose y was taken to run up, unasked

    def __init__(
        self,
        lower: Float[np.ndarray, " d"],
        upper: Float[np.ndarray, " d"],
        _shape: Any = None,
        _slack: float = 0.0,
    ) -> None:
        self.lower = np.array(lower, float)
        self.upper = np.array(upper, float)
        self.lower.flags.writeable = self.upper.flags.writeable = False
        self._shape = _shape
        # Rounding must not push a point on the boundary outside, in any unit or at any offset.
        size = max(np.abs(self.lower).max(), np.abs(self.upper).max())
        self._slack = max(_slack, 1e-9 * self.sides.max() + 8 * float(np.spacing(size)))

    @classmethod
    def rectangle(cls, xmin: float, xmax: float, ymin: float, ymax: float) -> "Window":
        """The rectangle [xmin, xmax] × [ymin, ymax].

        Args:
            xmin: the left side.
            xmax: the right side.
            ymin: the bottom.
            ymax: the top.

        Returns:
            The window.

        Example:
            >>> sp.Window.rectangle(0, 100, 0, 50)
            Window([0, 100] × [0, 50])
        """
        limits = as_floats("A rectangle's limits", [[xmin, xmax], [ymin, ymax]])
        if not (np.isfinite(limits).all() and (limits[:, 0] < limits[:, 1]).all()):
            raise InputError(
                "A rectangle needs finite limits with xmin < xmax and ymin < ymax, in the order "
                f"(xmin, xmax, ymin, ymax); got ({xmin}, {xmax}, {ymin}, {ymax})."
            )
        return cls(limits[:, 0], limits[:, 1])

    @classmethod
    def box(cls, *limits: float) -> "Window":
        """An interval, a rectangle or a three-dimensional box.

        Args:
            limits: the lower and upper limit of each axis in turn: xmin, xmax, ymin, ymax, zmin,
                zmax. Give two, four or six.

        Returns:
            The window.

        Example:
            >>> sp.Window.box(0, 10, 0, 10, 0, 2).measure
            200.0
        """
        ends = as_floats("A box's limits", limits)
        if (
            ends.shape not in ((2,), (4,), (6,))
            or not np.isfinite(ends).all()
            or (ends[::2] >= ends[1::2]).any()
        ):
            raise InputError(
                "A box needs a finite lower and a greater upper limit for each of 1, 2 or 3 axes, "
                f"as in (xmin, xmax, ymin, ymax, zmin, zmax); got {limits}."
            )
        return cls(ends[::2], ends[1::2])

    @classmethod
    def disc(cls, x: float, y: float, radius: float) -> "Window":
        """The disc centred at (x, y), held as a regular 2,048-gon of the same area.

        Args:
            x: the centre's first coordinate.
            y: its second.
            radius: the radius.

        Returns:
            The window.

        Example:
            >>> round(sp.Window.disc(0, 0, 1).area, 4)
            3.1416
        """
        step = 2 * math.pi / _DISC_SIDES
        corner = check_number("radius", radius) * math.sqrt(step / math.sin(step))
        angle = step * np.arange(_DISC_SIDES)
        ring = _ring("The disc", np.c_[x + corner * np.cos(angle), y + corner * np.sin(angle)])
        return cls._of(shapely.Polygon(ring), slack=corner * (1 - math.cos(step / 2)))

    @classmethod
    def polygon(cls, exterior: ArrayLike, holes: Iterable[Any] = ()) -> "Window":
        """A polygon, with any holes.

        Args:
            exterior: a (k, 2) array of vertices, in either orientation, closed or not.
            holes: such an array for each hole.

        Returns:
            The window.

        Example:
            >>> sp.Window.polygon([(0, 0), (4, 0), (0, 3)]).area
            6.0
        """
        inner = [_ring("A hole", hole) for hole in (() if holes is None else holes)]
        return cls.from_shapely(shapely.Polygon(_ring("The exterior", exterior), inner))

    @classmethod
    def from_shapely(cls, geometry: Any) -> "Window":
        """A window from shapely's polygons.

        Args:
            geometry: a valid polygon or multipolygon, or a collection of them.

        Returns:
            Their union.

        Example:
            >>> import shapely
            >>> sp.Window.from_shapely(shapely.Polygon([(0, 0), (4, 0), (0, 3)]))
            Window(polygon within [0, 4] × [0, 3])
        """
        try:
            parts = shapely.get_parts(shapely.get_parts(geometry))
        except TypeError:
            raise InputError(
                f"from_shapely needs shapely polygons; got {type(geometry).__name__}. "
                "For an array of vertices, use Window.polygon."
            ) from None
        for part in parts:
            if part.geom_type != "Polygon":
                raise InputError(f"A window is made of polygons; got a {part.geom_type}.")
            if not part.is_valid:
                raise InputError(
                    "The polygon crosses itself or is otherwise invalid "
                    f"({shapely.is_valid_reason(part)}). List the vertices in order along the "
                    "boundary, with holes inside it, or repair it with shapely.make_valid."
                )
        return cls._of(shapely.force_2d(shapely.union_all(parts)))

    @classmethod
    def from_frames(cls, frames: Iterable[Sequence[float]]) -> "Window":
        """A window made of rectangles, such as a microscope's fields of view.

        Args:
            frames: (xmin, xmax, ymin, ymax) for each. They may touch or overlap.

        Returns:
            Their union.

        Example:
            >>> sp.Window.from_frames([(0, 2, 0, 2), (1, 3, 1, 3)]).area
            7.0
        """
        limits = as_floats("frames", list(frames))
        if limits.ndim != 2 or limits.shape[1] != 4:
            raise InputError("frames must be a list of (xmin, xmax, ymin, ymax), at least one.")
        return cls._of(shapely.union_all([cls.rectangle(*row).to_shapely() for row in limits]))

    @classmethod
    def from_mask(cls, mask: ArrayLike, *, x: ArrayLike, y: ArrayLike) -> "Window":
        """A window made of pixels.

        Args:
            mask: Booleans, where `mask[i, j]` belongs to the pixel centred at (x[j], y[i]).
            x: the centres of the columns.
            y: the centres of the rows.

        Returns:
            The union of the pixels that are true.

        Example:
            >>> sp.Window.from_mask([[True, True], [True, False]], x=[0.5, 1.5], y=[0.5, 1.5]).area
            3.0
        """
        columns, flip_x = Axis.from_centres("x", x)
        rows, flip_y = Axis.from_centres("y", y)
        inside = as_floats("mask", mask)
        if inside.shape != (len(rows), len(columns)) or not np.isin(inside, (0, 1)).all():
            raise InputError(
                f"mask must hold True and False in shape (len(y), len(x)) = "
                f"{(len(rows), len(columns))}; got shape {inside.shape}."
            )
        return cls.from_cells(inside[flip_y, flip_x] > 0, columns, rows)

    @classmethod
    def from_cells(cls, inside: Bool[np.ndarray, "ny nx"], x: Axis, y: Axis) -> "Window":
        """A window made of the cells of a lattice, such as a raster's.

        Args:
            inside: a Boolean array of shape (ny, nx).
            x: the lattice's columns, as in `raster.axes[0]`.
            y: its rows, as in `raster.axes[1]`.

        Returns:
            The union of the cells that are true.

        Example:
            >>> sp.Window.from_cells(elev.values > 1.01, *elev.axes).area
            47.5
        """
        change = np.diff(np.pad(inside, ((0, 0), (1, 1))).astype(np.int8))
        row, first = np.nonzero(change == 1)
        stop = np.nonzero(change == -1)[1]
        runs = shapely.box(x.edges[first], y.edges[row], x.edges[stop], y.edges[row + 1])
        return cls._of(shapely.simplify(shapely.union_all(runs), 0))

    @classmethod
    def _of(cls, shape: Any, slack: float = 0.0) -> "Window":
        if shape.geom_type == "GeometryCollection":  # an overlay may leave lines and points
            shape = shapely.union_all([part for part in shapely.get_parts(shape) if part.area])
        if not shape.area > 0:
            raise InputError("The window has no area. Give a region with an inside.")
        lower, upper = np.reshape(shape.bounds, (2, 2))
        if shape.area >= np.prod(upper - lower) * (1 - 1e-12):
            return cls(lower, upper)
        shape = shapely.orient_polygons(shape)
        shapely.prepare(shape)
        return cls(lower, upper, shape, slack)

    def with_crs(self, crs: Any) -> "Window":
        """State the coordinate system that this window's numbers are in.

        Args:
            crs: an EPSG number, text that pyproj reads, or `"none"` for plain lengths.

        Returns:
            The window with that `crs`, and without its `remarks`. One in longitude and latitude is
            projected to a local equal-area system in metres.

        Example:
            >>> sp.Window.rectangle(500_000, 500_100, 0, 100).with_crs(32633).crs
            'EPSG:32633'
        """
        self.to_shapely()
        if systems.in_degrees(crs := systems.as_system(crs)):
            return self.projected(crs, "local")
        result = copy.copy(self)
        result.crs = crs
        result.source = None
        result.remarks = ()
        return result

    def projected(self, source: Any, target: Any) -> "Window":
        """Transform this window from one coordinate system to another.

        Args:
            source: the system that its numbers are in, as text that pyproj reads.
            target: a system with lengths, or `"local"` for an equal-area one in metres.

        Returns:
            The window in the target system.

        Example:
            >>> degrees = sp.Window.rectangle(15, 15.01, 0, 0.01)
            >>> round(degrees.projected("EPSG:4326", "local").area / 1e6, 1)  # km²
            1.2
        """
        shape = self.to_shapely()
        if target == "local":
            target = systems.local_system(shapely.get_coordinates(shape), source)
        target = systems.as_system(target)
        if target is None or systems.in_degrees(target):
            raise InputError('to_crs must be a system with lengths, such as UTM, or "local".')
        shape = systems.transformed_shape(shape, source, target)
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
        result = Window._of(shape, slack=1e-6 * math.sqrt(shape.area))
        result.crs = target
        result.source = self.source or source
        return result

    def with_remark(self, remark: str) -> "Window":
        """Add a remark, which a fit's summary will show.

        Args:
            remark: a few words, such as how the window was drawn.

        Returns:
            A copy of the window, with the remark after any others.

        Example:
            >>> window.with_remark("traced from a map").remarks
            ('traced from a map',)
        """
        result = copy.copy(self)
        result.remarks = (*self.remarks, remark)
        return result

    def _with_image_height(self, height: float | None) -> "Window":
        if height == self._image_height:
            return self
        result = copy.copy(self)
        result._image_height = height
        return result

    def _doubt_about_y(self, xy: Float[np.ndarray, "n d"]) -> str:
        """A message if these points fit the mask at least as well turned over, or else ""."""
        if self._image_height is None or not len(xy):
            return ""
        inside = self.contains(xy).sum()
        turned = self.contains(np.c_[xy[:, 0], self._image_height - xy[:, 1]]).sum()
        if turned < max(inside, 1):
            return ""
        return (
            f"The mask's y is taken to run up from its bottom row. Were it to run down, as in "
            f"ImageJ and QuPath, {turned:,} of the {len(xy):,} points would be inside. Read the "
            'mask with y_axis="down" or y_axis="up".'
        )

    def differs_from(self, crs: str | None, what: str) -> bool:
        """Whether a layer in `crs` must be transformed to lie on this window.

        Args:
            crs: the layer's coordinate system, or None if it states none.
            what: the layer's name, for the error message.

        Returns:
            True if both state a system, and the two differ.

        Raises:
            InputError: if the layer is in degrees, and the window is in no stated system.

        Example:
            >>> window.with_crs(32633).differs_from("EPSG:4326", "The raster")
            True
        """
        if self.crs is None and systems.in_degrees(crs):
            raise InputError(
                f"{what} came in degrees, and the window is in no stated system. Read the points "
                'with crs=; or read this layer with crs="none", if its numbers are lengths.'
            )
        return systems.differ(crs, self.crs)

    def described(self) -> str:
        """The coordinate system, how it came about, and any remarks.

        Returns:
            The line that a fit's summary shows, or "" if there is nothing to say.

        Example:
            >>> window.with_crs(32633).described()
            '...UTM zone 33N..., with the metre as unit'
        """
        if self.crs is None:
            return "; ".join(self.remarks)
        line = f"{systems.name_of(self.crs)}, with the {systems.unit_of(self.crs)} as unit"
        line += f", projected from {systems.name_of(self.source)}" if self.source else ""
        return "; ".join([line, *self.remarks])

    def _like(self, other: "Window") -> "Window":
        """A window just made from this one, in the same system."""
        other.crs = self.crs
        other.source = self.source
        return other

    def _overlay(self, operation: Any, other: "Window") -> "Window":
        shape = systems.transformed_shape(other.to_shapely(), other.crs, self.crs)
        return self._like(Window._of(operation(self.to_shapely(), shape)))

    @property
    def is_rectangle(self) -> bool:
        """Whether it fills its frame: an interval, or a rectangle or box along the axes."""
        return self._shape is None

    @property
    def measure(self) -> float:
        """Its area; for an interval its length, and for a box its volume."""
        return self._measure

    def quadrature(self, size: int) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]:
        """The cells of a lattice, clipped to the window.

        Args:
            size: about how many cells.

        Returns:
            A point in each, and its exact area.

        Example:
            >>> xy, weights = window.quadrature(100)
            >>> xy.shape, round(weights.sum())
            ((100, 2), 100)
        """
        side = (self.area / check_count("size", size)) ** (1 / self.dimension)
        side = max(side, (np.prod(self.sides) / (16 * size)) ** (1 / self.dimension))
        cells = np.ceil(self.sides / side - 1e-9).astype(int)
        area, site = cell_sites(self, tuple(map(Axis.regular, self.lower, self.upper, cells)))
        return site[area > 0], area[area > 0]

    @cached_property
    def _measure(self) -> float:
        return float(np.prod(self.sides)) if self._shape is None else self._shape.area

    @cached_property
    def segments(self) -> Float[np.ndarray, "k 2 2"]:
        """The boundary as (start, end) pairs, with the window on their left."""
        rings = shapely.get_rings(shapely.get_parts(self.to_shapely()))
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        return np.stack([xy[:-1], xy[1:]], axis=1)[ring[:-1] == ring[1:]]

    @cached_property
    def _segment_tree(self) -> shapely.STRtree:
        return shapely.STRtree(np.asarray(shapely.linestrings(self.segments)))

    def to_shapely(self) -> shapely.Geometry:
        """The shape of a plane window.

        Returns:
            A shapely polygon or multipolygon.

        Example:
            >>> window.to_shapely().length
            40.0
        """
        if self.dimension != 2:
            raise InputError(f"This needs a plane window, and {self} is not one.")
        return shapely.box(*self.lower, *self.upper) if self._shape is None else self._shape

    def contains(self, xy: ArrayLike) -> Bool[np.ndarray, " n"]:
        """Which locations lie in the window or on its boundary.

        Args:
            xy: one row for each location.

        Returns:
            A flag for each.

        Example:
            >>> window.contains([[5, 5], [10, 0], [11, 5]]).tolist()
            [True, True, False]
        """
        xy = self.locations(xy)
        inside = np.ones(len(xy), bool)
        for values, low, high in zip(xy.T, self.lower, self.upper, strict=True):
            inside &= (values >= low - self._slack) & (values <= high + self._slack)
        if self._shape is None:
            return inside
        exactly = shapely.intersects_xy(self._shape, xy[:, 0], xy[:, 1])
        doubtful = np.flatnonzero(inside & ~exactly)
        exactly[doubtful] = shapely.dwithin(self._shape, shapely.points(xy[doubtful]), self._slack)
        return exactly

    def distance_to_boundary(self, xy: ArrayLike) -> Float[np.ndarray, " n"]:
        """The distance to the nearest part of the boundary, from inside or out.

        Args:
            xy: one row for each location.

        Returns:
            A distance for each, which is never negative.

        Example:
            >>> window.distance_to_boundary([[2, 5], [11, 5]]).tolist()
            [2.0, 1.0]
        """
        xy = self.locations(xy)
        if self._shape is None:
            depth = np.minimum(xy - self.lower, self.upper - xy).T.copy()
            outside = np.sqrt((np.minimum(depth, 0) ** 2).sum(axis=0))
            return np.where(outside > 0, outside, depth.min(axis=0))
        points = np.asarray(shapely.points(xy))
        index, distance = self._segment_tree.query_nearest(
            points, return_distance=True, all_matches=False
        )
        result = np.full(len(xy), np.nan)
        result[index[0]] = distance
        return result

    def erode(self, r: float) -> "Window":
        """The locations in the window that are at least `r` from its boundary.

        Args:
            r: the distance, which must leave some area.

        Returns:
            The smaller window.

        Example:
            >>> window.erode(1)
            Window([1, 9] × [1, 9])
        """
        r = check_number("The erosion distance", r, zero=True)
        if r == 0:
            return self
        if self._shape is None:
            if 2 * r < self.sides.min() - self._slack:
                return self._like(Window(self.lower + r, self.upper - r))
        elif (inner := shapely.buffer(self._shape, -r, quad_segs=_QUARTER_ARC_SIDES)).area > 0:
            return self._like(Window._of(inner))
        raise InputError(f"Eroding by {r:g} leaves nothing of {self}. Use a smaller distance.")

    def dilate(self, r: float) -> "Window":
        """The locations within `r` of the window. A rectangle's corners come out round.

        Args:
            r: the distance.

        Returns:
            The larger window.

        Example:
            >>> round(window.dilate(1).area, 1)
            143.1
        """
        r = check_number("The dilation distance", r, zero=True)
        grown = shapely.buffer(self.to_shapely(), r, quad_segs=_QUARTER_ARC_SIDES)
        return self._like(Window._of(grown, r * (1 - math.cos(math.pi / 4 / _QUARTER_ARC_SIDES))))

    def frame(self, margin: float = 0.0) -> "Window":
        """The enclosing rectangle or box.

        Args:
            margin: a distance to add on every side.

        Returns:
            That rectangle or box, as a window.

        Example:
            >>> sp.Window.polygon([(0, 0), (4, 0), (0, 3)]).frame(1)
            Window([-1, 5] × [-1, 4])
        """
        margin = check_number("margin", margin, zero=True)
        return self._like(Window(self.lower - margin, self.upper + margin))

    def grown(self, margin: float) -> "Window":
        """A window that reaches at least `margin` further. A rectangle stays one.

        Args:
            margin: the distance.

        Returns:
            `frame(margin)` for a rectangle or box, and otherwise `dilate(margin)`.

        Example:
            >>> window.grown(1)
            Window([-1, 11] × [-1, 11])
        """
        return self.frame(margin) if self.is_rectangle else self.dilate(margin)

    def difference(self, other: "Window") -> "Window":
        """The part of this window that is not in another.

        Args:
            other: a plane window. It must leave some area.

        Returns:
            The difference, in this window's coordinate system.

        Example:
            >>> window.difference(sp.Window.rectangle(4, 6, 4, 6)).area
            96.0
        """
        return self._overlay(shapely.difference, other)

    def union(self, other: "Window") -> "Window":
        """The locations in this window or in another.

        Args:
            other: a plane window.

        Returns:
            The union, in this window's coordinate system.

        Example:
            >>> window.union(sp.Window.rectangle(5, 15, 0, 10))
            Window([0, 15] × [0, 10])
        """
        return self._overlay(shapely.union, other)

    def covers(self, other: "Window") -> bool:
        """Whether another window lies inside this one, but for rounding.

        Args:
            other: a window of the same dimension.

        Returns:
            True if next to none of it is outside.

        Example:
            >>> window.covers(sp.Window.disc(5, 5, 2)), window.covers(sp.Window.disc(0, 5, 2))
            (True, False)
        """
        if self.dimension != other.dimension:
            return False
        if self.is_rectangle:
            slack = 1e-9 * self.sides
            return bool(
                ((other.lower >= self.lower - slack) & (other.upper <= self.upper + slack)).all()
            )
        outside = shapely.difference(other.to_shapely(), self.to_shapely())
        return bool(shapely.area(outside) <= 1e-7 * other.area)

    def intersection(self, other: "Window") -> "Window":
        """The locations in both this window and another.

        Args:
            other: a plane window that overlaps this one.

        Returns:
            The intersection, in this window's coordinate system.

        Example:
            >>> window.intersection(sp.Window.rectangle(5, 15, 0, 10))
            Window([5, 10] × [0, 10])
        """
        return self._overlay(shapely.intersection, other)

    def set_covariance(self, shift: ArrayLike) -> Float[np.ndarray, " n"]:
        """The area of W ∩ (W + v), where the window W overlaps its shift by a vector v.

        Args:
            shift: one row for each vector.

        Returns:
            The exact area for each.

        Example:
            >>> window.set_covariance([[0, 0], [5, 2]]).tolist()
            [100.0, 40.0]
        """
        shift = self.locations(shift)
        if self._shape is None:
            overlaps = np.maximum(self.sides[:, None] - np.abs(shift.T), 0)
            return np.prod(np.ascontiguousarray(overlaps), axis=0)
        moved = [shapely.transform(self._shape, lambda xy, v=v: xy + v) for v in shift]
        return shapely.area(shapely.intersection(self._shape, np.array(moved, object)))

    def sample(self, key: PRNGKeyArray, n: int) -> Float[np.ndarray, "n d"]:
        """Independent locations, uniform in the window.

        Args:
            key: the source of random numbers.
            n: how many.

        Returns:
            One row for each.

        Example:
            >>> window.sample(key, 5).shape
            (5, 2)
        """
        n = check_count("n", n, least=0)
        uniform = generator(key).random((n, self.dimension + 1))
        return self.place(uniform)

    def place(self, uniform: Float[np.ndarray, "n d+1"]) -> Float[np.ndarray, "n d"]:
        """Map rows of independent uniform numbers to uniform locations, without rejection.

        Args:
            uniform: numbers in [0, 1), with one more column than the window has dimensions. The
                first column picks one of a polygon's `triangles`, and a rectangle ignores it.

        Returns:
            A location for each row.

        Example:
            >>> window.place(np.array([[0.0, 0.5, 0.25]])).tolist()
            [[5.0, 2.5]]
        """
        if self._shape is None:
            return self.lower + uniform[:, 1:] * self.sides
        corners, share = self.triangles
        chosen = corners[np.searchsorted(share[:-1], uniform[:, 0], side="right")]
        u = uniform[:, 1:]
        u = np.where(u.sum(axis=1, keepdims=True) > 1, 1 - u, u)
        return chosen[:, 0] + np.einsum("nk,nkd->nd", u, chosen[:, 1:] - chosen[:, :1])

    @cached_property
    def triangles(self) -> tuple[Float[np.ndarray, "k 3 2"], Float[np.ndarray, " k"]]:
        """A triangulation: each triangle's corners, and the running share of the area."""
        pieces = shapely.get_parts(shapely.constrained_delaunay_triangles(self.to_shapely()))
        running = np.cumsum(shapely.area(pieces))
        return shapely.get_coordinates(pieces).reshape(-1, 4, 2)[:, :3], running / running[-1]

    @cached_property
    def _identity(self) -> tuple[tuple[float, ...], bytes]:
        return self.bounds, b"" if self._shape is None else shapely.normalize(self._shape).wkb

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy's arrays would be writeable, and its shape unprepared."""
        vars(self).update(state)
        self.lower.flags.writeable = self.upper.flags.writeable = False
        shapely.prepare(self._shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Window) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        limits = zip(self.lower, self.upper, strict=True)
        frame = " × ".join(f"[{low:.10g}, {high:.10g}]" for low, high in limits)
        return f"Window({frame if self._shape is None else 'polygon within ' + frame})"


def _ring(name: str, vertices: ArrayLike) -> Float[np.ndarray, "k 2"]:
    ring = as_floats(name, vertices)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise InputError(f"{name} must be a (k, 2) array of 3 or more vertices; got {ring.shape}.")
    if not np.isfinite(ring).all():
        raise InputError(f"{name} has a NaN or infinite vertex. Remove it or correct it.")
    return ring
