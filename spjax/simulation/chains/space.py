"""A window and its covariates as arrays, so that a compiled chain can look up any location."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from spjax._jax.arrays import AnyArray
from spjax.errors import warn
from spjax.geometry.covariates import MARKS, Levels, Sites
from spjax.geometry.outline import Slabs, is_inside, slabs_of
from spjax.geometry.predictors import Predictors, known_sites
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.time.domain import SpaceTime, held_within, in_time, plane_of, surveyed_frame
from spjax.geometry.time.quadrature import lattice_for
from spjax.models.trends.base import AnyTrend, log_trend
from spjax.numerics.axis import Axis
from spjax.simulation.direct.intensity import Intensity

# A covariate that is a Python function cannot be compiled, and is tabulated on this many cells.
FUNCTION_CELLS = 1 << 20
_LARGEST_MISREADING = 0.02  # of a covariate's range, on average over the domain
_BIRTH_CELLS = 1 << 12
_BIRTH_SHARES = 1 << 15


class Births(eqx.Module):
    """Where births are proposed: a lattice whose cells are picked about as often as they need.

    Attributes:
        lottery: cell numbers, each repeated in proportion to its probability.
        log_density: the log of the proposal's density on each cell, relative to uniform.
    """

    lottery: Int[Any, " shares"]
    log_density: Float[Any, "*cells"]

    @classmethod
    def of(cls, activity: Intensity) -> "Births | None":
        window = activity.window
        tiling = activity.quadrature.tiling
        if not tiling.axes or (activity.predictors.is_constant and window.is_rectangle):
            return None
        lattice = Tiling.regular(
            window, (round(_BIRTH_CELLS ** (1 / window.dimension)),) * window.dimension
        )
        mass = tiling.spread(activity.on_tiles.sum(axis=0) * tiling.area)
        for k, (source, target) in enumerate(zip(tiling.axes, lattice.axes, strict=True)):
            mass = source.rebin(mass, target, -1 - k)
        inside = lattice.index >= 0
        # Every cell of the window keeps a share, so that the table serves any parameters.
        share = (0.9 * np.maximum(mass, 0) / (mass.sum() or 1) + 0.1 / inside.sum()) * inside
        running = np.cumsum(share.ravel())
        shares = inside + np.diff(
            np.round(running / running[-1] * (_BIRTH_SHARES - inside.sum())), prepend=0
        ).reshape(inside.shape).astype(int)
        lottery = np.repeat(np.arange(shares.size, dtype=np.int32), shares.ravel())
        return cls(lottery, np.log(np.maximum(shares, 1) * shares.size / _BIRTH_SHARES))


class Table(eqx.Module):
    """Some covariates on a lattice, on whose cells they are constant.

    Attributes:
        edges: along each axis, those between two cells.
        known: where none is missing, if that is not everywhere.
    """

    edges: tuple[Float[Any, " k"], ...]
    values: dict[str, Shaped[Any, "*cells"]]
    known: Bool[Any, "*cells"] | None

    @classmethod
    def of(
        cls, axes: Sequence[Axis], index: Int[np.ndarray, "*cells"], sites: Sites, *, has_gaps: bool
    ) -> "Table":
        """`index` has each cell's row among the `sites`, or -1."""
        # A cell with no values borrows the first site's, so that the trend is finite everywhere.
        values = {name: value[np.maximum(index, 0)] for name, value in sites.values.items()}
        edges = tuple(axis.edges[1:-1] - axis.edges[0] for axis in axes)
        return cls(edges, values, index >= 0 if has_gaps else None)


class Space(eqx.Module):
    """Locations are measured from the lower corner of the window's frame, with d leading.

    Attributes:
        corner: that corner, measured from `origin` as `Sites` are.
        marks: the marks that a new point picks from, each as likely.
    """

    origin: Float[Any, " d"]
    corner: Float[Any, " d"]
    sides: Float[Any, " d"]
    surveyed: Float[Any, "2 d"] | None
    tables: tuple[Table, ...]
    slabs: Slabs | None
    births: Births | None
    marks: Float[Any, " marks"]
    levels: Levels = eqx.field(static=True)
    numeric: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    @classmethod
    def of(cls, activity: Intensity, *, periodic: bool) -> "Space":
        predictors = activity.predictors
        window = activity.window
        plane = plane_of(window)
        return cls(
            origin=predictors.origin,
            corner=window.lower - predictors.origin,
            sides=window.sides,
            surveyed=surveyed_frame(window),
            tables=tuple(_tables(predictors)),
            slabs=slabs_of(plane),
            births=Births.of(activity),
            marks=np.array(predictors.reference or activity.marks, float),
            numeric=predictors.reference is not None,
            levels=predictors.levels,
            periodic=periodic,
        )

    @property
    def dimension(self) -> int:
        return self.sides.shape[-1]

    @property
    def log_marks(self) -> float:
        """The log of the marks' total weight: each type counts as one, and numbers sum to one."""
        return 0.0 if self.numeric else math.log(len(self.marks))

    def wrap(self, offset: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
        """The shortest offset along one axis, on a torus."""
        return shortest(offset, self.sides[axis]) if self.periodic else offset

    def pick_mark(self, uniform: Float[Array, "*n"]) -> Float[Array, "*n"]:
        if len(self.marks) == 1:
            return jnp.full_like(uniform, self.marks[0])
        return _take(self.marks, uniform * len(self.marks)).astype(uniform.dtype)

    def propose(self, uniform: Float[Array, "d+1 n"]) -> tuple[Float[Array, "d n"], Any]:
        """Locations for births, and the log of their density."""
        unit = uniform[1:]
        sides = column(self.sides, uniform)
        log_density = -jnp.log(sides).sum()
        if self.births is None:
            return unit * sides, log_density
        table = jnp.asarray(self.births.log_density, uniform.dtype)
        cell = _take(self.births.lottery, uniform[0] * len(self.births.lottery))
        corner = jnp.stack(jnp.unravel_index(cell, table.shape)[::-1]).astype(uniform.dtype)
        return (corner + unit) * (sides / len(table)), log_density + _take(table.ravel(), cell)

    def log_birth_density(self, xy: Float[Array, "d *n"]) -> Float[Array, "..."]:
        sides = column(self.sides, xy)
        if self.births is None:
            return -jnp.log(sides).sum()
        table = jnp.asarray(self.births.log_density, xy.dtype)
        cell = jnp.clip((xy / sides * len(table)).astype(jnp.int32), 0, len(table) - 1)
        return table[tuple(cell)[::-1]] - jnp.log(sides).sum()

    def contains(self, xy: Float[Array, "d *n"]) -> Bool[Array, "*n"]:
        return is_inside(self.sides, self.slabs, xy)

    def log_activity(
        self, trend: AnyTrend, xy: Float[Array, "d *n"], mark: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        """The trend, and -inf outside the window."""
        return jnp.where(
            self.contains(xy), self.log_trend(trend, xy, mark).astype(xy.dtype), -jnp.inf
        )

    def log_trend(
        self, trend: AnyTrend, xy: Float[Array, "d *n"], mark: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        """The trend, and -inf where a covariate is missing."""
        flat = xy.reshape(len(xy), -1).astype(float)
        values = {}
        known = True
        for table in self.tables:
            cell = tuple(map(_locate, table.edges, flat))[::-1]
            values |= {name: jnp.asarray(value)[cell] for name, value in table.values.items()}
            known &= True if table.known is None else jnp.asarray(table.known)[cell]
        if MARKS in dict(self.levels):
            values[MARKS] = mark.ravel().astype(jnp.int32)
        elif self.numeric:
            values[MARKS] = mark.ravel().astype(float)
        places = flat.T + self.corner
        if self.surveyed is not None:
            places = held_within(places, *self.surveyed - self.origin)
        value = log_trend(trend, Sites(self.origin, places, values, self.levels))
        return jnp.where(known, value, -jnp.inf).reshape(mark.shape)


def shortest(offset: Float[Array, "..."], side: Float[Array, ""]) -> Float[Array, "..."]:
    side = jnp.asarray(side, offset.dtype)
    return offset - jnp.where(offset > side / 2, side, jnp.where(offset < -side / 2, -side, 0))


def column(vector: Float[AnyArray, "..."], like: Array) -> Array:
    """A vector over the d axes, shaped and typed to combine with `like`."""
    return jnp.asarray(vector, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _take(table: AnyArray, position: Array) -> Array:
    return jnp.take(table, position.astype(jnp.int32), axis=0, mode="clip")


def _locate(edges: Float[Any, " k"], values: Array) -> Array:
    return jnp.searchsorted(edges, values, side="right", method="scan_unrolled")


def _tables(predictors: Predictors) -> Iterator[Table]:
    """In space and time each covariate has its own, as most vary along only some of the axes."""
    sources = predictors.sources
    window = predictors.window
    if isinstance(window, SpaceTime):
        yield from (_table_in_time(predictors.only(name), name) for name in sources)
    elif sources:
        cells = FUNCTION_CELLS if predictors.varies_within_pixels else 0
        quadrature = Quadrature(predictors, window, Resolution(tiles=cells))
        tiling = quadrature.tiling
        has_gaps = bool(quadrature.incomplete)
        yield Table.of(tiling.axes, tiling.index, quadrature.sites, has_gaps=has_gaps)


def _table_in_time(predictors: Predictors, name: str) -> Table:
    places, times = lattice_for(predictors, FUNCTION_CELLS)
    xyt = np.c_[np.tile(places.xy, (len(times), 1)), np.repeat(times.centres, len(places))]
    sites, known = known_sites(predictors, xyt)
    rows = np.where(known, np.cumsum(known) - 1, -1).reshape(len(times), -1)
    index = places.spread(rows, fill=-1)
    table = Table.of((*places.axes, times), index, sites, has_gaps=not known.all())
    if any(getattr(source, "is_gradual", False) for source in predictors.sources.values()):
        _check_reading(predictors, name, table)
    return table


def _check_reading(predictors: Predictors, name: str, table: Table) -> None:
    """Warn if the covariate changes within the table's cells, as a quick cycle may."""
    domain = in_time(predictors.window)
    xyt = domain.uniform(np.random.default_rng(0), 1024)
    exact = predictors.at(xyt)[0].values[name]
    offsets = (xyt - domain.lower).T
    cell = (np.searchsorted(*axis) for axis in zip(table.edges, offsets, strict=True))
    errors = np.abs(table.values[name][tuple(cell)[::-1]] - exact)[np.isfinite(exact)]
    if errors.sum() > _LARGEST_MISREADING * len(errors) * np.ptp(exact[np.isfinite(exact)]):
        warn(
            f"A chain reads {name} from a table of {FUNCTION_CELLS:,} cells, and it changes too "
            "quickly for that. Pass sampler=sp.Perfect(), which reads it exactly, or simulate a "
            "shorter period."
        )
