"""A window and its covariates as arrays, so that a compiled chain can look up any location."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import AnyArray, namespace
from spjax.geometry.covariates import MARKS, Levels, Sites
from spjax.geometry.outline import Slabs, is_inside, slabs_of
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.time.domain import (
    TIME,
    SpaceTime,
    held_within,
    plane_of,
    surveyed_frame,
)
from spjax.models.trends.base import AnyTrend, log_trend
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.tables import Table, looked_up, tables_of, with_rasters

_EXACTLY = "Use sp.simulate, with sampler=sp.Perfect() for a Gibbs model, or a shorter period."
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
        return cls.following(mass, lattice.index >= 0)

    @classmethod
    def following(cls, mass: Float[Any, "*cells"], inside: Bool[Any, "*cells"]) -> "Births":
        xp = namespace(mass)
        # Every cell of the window keeps a share, so that the table serves any parameters.
        total = xp.where(mass.sum() > 0, mass.sum(), 1)
        running = xp.cumsum((0.9 * mass.clip(0) / total + 0.1 / inside.sum()) * inside)
        running = xp.round(running / running[-1] * (_BIRTH_SHARES - inside.sum()))
        shares = inside + xp.diff(running, prepend=0).reshape(inside.shape).astype(int).clip(0)
        length = {} if xp is np else {"total_repeat_length": _BIRTH_SHARES}
        lottery = xp.repeat(xp.arange(shares.size, dtype=np.int32), shares.ravel(), **length)
        return cls(lottery, xp.log(xp.maximum(shares, 1) * shares.size / _BIRTH_SHARES))


class Space(eqx.Module):
    """Locations are measured from the lower corner of the window's frame, with d leading.

    Attributes:
        corner: that corner, measured from `origin` as `Sites` are.
        rasters: new values for some of those in the tables.
        marks: the marks that a new point picks from, each as likely.
    """

    origin: Float[Any, " d"]
    corner: Float[Any, " d"]
    sides: Float[Any, " d"]
    surveyed: Float[Any, "2 d"] | None
    tables: tuple[Table, ...]
    rasters: dict[str, Float[Any, "rows columns"]]
    slabs: Slabs | None
    births: Births | None
    marks: Float[Any, " marks"]
    levels: Levels = eqx.field(static=True)
    numeric: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    reads_time: bool = eqx.field(static=True)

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
            tables=tuple(tables_of(predictors, _EXACTLY)),
            rasters={},
            slabs=slabs_of(plane),
            births=Births.of(activity),
            marks=np.array(predictors.reference or activity.marks, float),
            numeric=predictors.reference is not None,
            levels=predictors.levels,
            periodic=periodic,
            reads_time=isinstance(window, SpaceTime),
        )

    def under(self, trend: AnyTrend, rasters: Mapping[str, Any]) -> "Space":
        """With new values for some rasters, and with births proposed where the trend then is."""
        space = replace(self, rasters=dict(rasters))
        assert self.births is not None
        shape = self.births.log_density.shape
        centres = (np.indices(shape)[::-1] + 0.5) / shape[0]
        xy = jnp.asarray(centres) * column(self.sides, jnp.asarray(centres))
        marks = self.marks[len(self.marks) // 2 :][:1] if self.numeric else self.marks
        mass = sum(jnp.exp(space.log_activity(trend, xy, jnp.full(shape, m))) for m in marks)
        inside = jnp.zeros(math.prod(shape), bool).at[self.births.lottery].set(True)
        return replace(space, births=Births.following(jnp.nan_to_num(mass), inside.reshape(shape)))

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
        sites, known = self.sites(xy.reshape(len(xy), -1), mark.ravel())
        return jnp.where(known, log_trend(trend, sites), -jnp.inf).reshape(mark.shape)

    def sites(
        self, xy: Float[Array, "d n"], mark: Float[Array, " n"]
    ) -> tuple[Sites, Bool[Array, " n"] | bool]:
        """What a formula reads there, and where no covariate is missing."""
        xy = xy.astype(float)
        values = {}
        if MARKS in dict(self.levels):
            values[MARKS] = mark.astype(jnp.int32)
        elif self.numeric:
            values[MARKS] = mark.astype(float)
        places = xy.T + self.corner
        if self.surveyed is not None:
            places = held_within(places, *self.surveyed - self.origin)
        if self.reads_time:
            values[TIME] = places[:, 2] + self.origin[2]
        sites, known = looked_up(self.tables, Sites(self.origin, places, values, self.levels), xy)
        return with_rasters(sites, self.rasters), known


def shortest(offset: Float[Array, "..."], side: Float[Array, ""]) -> Float[Array, "..."]:
    side = jnp.asarray(side, offset.dtype)
    return offset - jnp.where(offset > side / 2, side, jnp.where(offset < -side / 2, -side, 0))


def column(vector: Float[AnyArray, "..."], like: Array) -> Array:
    """A vector over the d axes, shaped and typed to combine with `like`."""
    return jnp.asarray(vector, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _take(table: AnyArray, position: Array) -> Array:
    return jnp.take(table, position.astype(jnp.int32), axis=0, mode="clip")
