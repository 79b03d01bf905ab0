"""The region in which points were looked for."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float, PRNGKeyArray

from spjax._jax.keys import generator
from spjax.errors import InputError, as_floats, check_count, check_number
from spjax.geometry import systems
from spjax.geometry.axis import Axis
from spjax.geometry.domain import Domain
from spjax.geometry.quadrature.coverage import cell_sites

_DISC_SIDES = 2048
_QUARTER_ARC_SIDES = 64


class Window(Domain):
    """A bounded region: a rectangle, or polygons with holes and islands.

    Build one with `rectangle`, `disc`, `polygon`, `from_shapely`, `from_frames` or
    `from_mask`; in one or three dimensions, with `box`. A window
    includes its boundary and never changes.

    Attributes:
        crs: its coordinate system, as text that pyproj reads; or None.
        source, remarks: the system that it was projected from; and what a summary should say.
    """

    source: str | None = None
    remarks: tuple[str, ...] = ()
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
        """The rectangle [xmin, xmax] × [ymin, ymax]."""
        limits = as_floats("A rectangle's limits", [[xmin, xmax], [ymin, ymax]])
        if not (np.isfinite(limits).all() and (limits[:, 0] < limits[:, 1]).all()):
            raise InputError(
                "A rectangle needs finite limits with xmin < xmax and ymin < ymax, in the order "
                f"(xmin, xmax, ymin, ymax); got ({xmin}, {xmax}, {ymin}, {ymax})."
            )
        return cls(limits[:, 0], limits[:, 1])

    @classmethod
    def box(cls, *limits: float) -> "Window":
        """An interval (xmin, xmax), a rectangle, or a box (xmin, xmax, ymin, ymax, zmin, zmax)."""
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
        """The disc centred at (x, y), held as a regular 2,048-gon of the same area."""
        step = 2 * math.pi / _DISC_SIDES
        corner = check_number("radius", radius) * math.sqrt(step / math.sin(step))
        angle = step * np.arange(_DISC_SIDES)
        ring = _ring("The disc", np.c_[x + corner * np.cos(angle), y + corner * np.sin(angle)])
        return cls._of(shapely.Polygon(ring), slack=corner * (1 - math.cos(step / 2)))

    @classmethod
    def polygon(cls, exterior: Any, holes: Iterable[Any] = ()) -> "Window":
        """A polygon from (k, 2) arrays of vertices, in either orientation, closed or not."""
        inner = [_ring("A hole", hole) for hole in (() if holes is None else holes)]
        return cls.from_shapely(shapely.Polygon(_ring("The exterior", exterior), inner))

    @classmethod
    def from_shapely(cls, geometry: Any) -> "Window":
        """A shapely polygon or multipolygon, or the union of a collection of them."""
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
        """The union of rectangles, each (xmin, xmax, ymin, ymax). They may touch or overlap."""
        limits = as_floats("frames", list(frames))
        if limits.ndim != 2 or limits.shape[1] != 4:
            raise InputError("frames must be a list of (xmin, xmax, ymin, ymax), at least one.")
        return cls._of(shapely.union_all([cls.rectangle(*row).to_shapely() for row in limits]))

    @classmethod
    def from_mask(cls, mask: Any, *, x: Any, y: Any) -> "Window":
        """The union of the pixels where `mask[i, j]`, centred at (x[j], y[i]), is true."""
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
        """The union of the chosen cells of a lattice."""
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
        """This window, whose numbers are in `crs`. Longitude and latitude are projected."""
        self.to_shapely()
        if systems.in_degrees(crs := systems.as_system(crs)):
            return self.projected(crs, "local")
        result = copy.copy(self)
        result.crs = crs
        result.source = None
        result.remarks = ()
        return result

    def projected(self, source: Any, target: Any) -> "Window":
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
        """Whether a layer in `crs` must be transformed to lie on this window."""
        if self.crs is None and systems.in_degrees(crs):
            raise InputError(
                f"{what} came in degrees, and the window is in no stated system. Read the points "
                'with crs=; or read this layer with crs="none", if its numbers are lengths.'
            )
        return systems.differ(crs, self.crs)

    def described(self) -> str:
        """The coordinate system and how it came about, or ""."""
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
        if self.dimension != 2:
            raise InputError(f"This needs a plane window, and {self} is not one.")
        return shapely.box(*self.lower, *self.upper) if self._shape is None else self._shape

    def contains(self, xy: Any) -> Bool[np.ndarray, " n"]:
        """Which of the (n, 2) locations lie in the window or on its boundary."""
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

    def distance_to_boundary(self, xy: Any) -> Float[np.ndarray, " n"]:
        """The distance from each of the (n, 2) locations, inside or out, to the boundary."""
        xy = self.locations(xy)
        if self._shape is None:
            depth = np.minimum(xy - self.lower, self.upper - xy).T.copy()
            outside = np.sqrt((np.minimum(depth, 0) ** 2).sum(axis=0))
            return np.where(outside > 0, outside, depth.min(axis=0))
        points = np.asarray(shapely.points(xy))
        found, distance = self._segment_tree.query_nearest(
            points, return_distance=True, all_matches=False
        )
        result = np.full(len(xy), np.nan)
        result[found[0]] = distance
        return result

    def erode(self, r: float) -> "Window":
        """The locations at least `r` from the boundary."""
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
        """The locations within `r` of the window. A rectangle's corners come out round."""
        r = check_number("The dilation distance", r, zero=True)
        grown = shapely.buffer(self.to_shapely(), r, quad_segs=_QUARTER_ARC_SIDES)
        return self._like(Window._of(grown, r * (1 - math.cos(math.pi / 4 / _QUARTER_ARC_SIDES))))

    def frame(self, margin: float = 0.0) -> "Window":
        """The enclosing rectangle, with `margin` added on every side."""
        margin = check_number("margin", margin, zero=True)
        return self._like(Window(self.lower - margin, self.upper + margin))

    def grown(self, margin: float) -> "Window":
        """A window that reaches at least `margin` further. A rectangle stays one."""
        return self.frame(margin) if self.is_rectangle else self.dilate(margin)

    def difference(self, other: "Window") -> "Window":
        return self._overlay(shapely.difference, other)

    def union(self, other: "Window") -> "Window":
        return self._overlay(shapely.union, other)

    def intersection(self, other: "Window") -> "Window":
        return self._overlay(shapely.intersection, other)

    def set_covariance(self, shift: Any) -> Float[np.ndarray, " n"]:
        """The exact area of W ∩ (W + v) for each of the (n, 2) vectors v."""
        shift = self.locations(shift)
        if self._shape is None:
            overlaps = np.maximum(self.sides[:, None] - np.abs(shift.T), 0)
            return np.prod(np.ascontiguousarray(overlaps), axis=0)
        moved = [shapely.transform(self._shape, lambda xy, v=v: xy + v) for v in shift]
        return shapely.area(shapely.intersection(self._shape, np.array(moved, object)))

    def sample(self, key: PRNGKeyArray, n: int) -> Float[np.ndarray, "n d"]:
        """`n` independent uniform locations."""
        n = check_count("n", n, least=0)
        uniform = generator(key).random((n, self.dimension + 1))
        return self.place(uniform)

    def place(self, uniform: Float[np.ndarray, "n d+1"]) -> Float[np.ndarray, "n d"]:
        """Map rows of independent uniform numbers to uniform locations, without rejection."""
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


def _ring(name: str, vertices: Any) -> Float[np.ndarray, "k 2"]:
    ring = as_floats(name, vertices)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise InputError(f"{name} must be a (k, 2) array of 3 or more vertices; got {ring.shape}.")
    if not np.isfinite(ring).all():
        raise InputError(f"{name} has a NaN or infinite vertex. Remove it or correct it.")
    return ring
