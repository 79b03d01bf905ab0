"""A window and its covariates as arrays, so that a compiled chain can look up any location."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax.geometry.covariates import MARKS, Levels, Sites
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.trends.base import log_trend
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import bucket, expand_ranges, positions
from spjax.simulation.direct.intensity import Intensity

# A covariate that is a Python function cannot be compiled, and is tabulated on this many cells.
FUNCTION_CELLS = 1 << 20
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
        if activity.predictors.is_constant and window.is_rectangle:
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


class Space(eqx.Module):
    """Locations are measured from the lower corner of the window's frame, with d leading.

    Attributes:
        corner: that corner, measured from `origin` as `Sites` are.
        edges, values, known: a lattice on whose cells the covariates are constant.
        slabs: for each horizontal slab of a polygon, the boundary segments that reach into it.
        marks: the marks that a new point picks from, each as likely.
    """

    origin: Float[Any, " d"]
    corner: Float[Any, " d"]
    sides: Float[Any, " d"]
    edges: tuple[Float[Any, " k"], ...]
    values: dict[str, Any]
    known: Bool[Any, "*cells"] | None
    slabs: Float[Any, "slabs 4 most"] | None
    births: Births | None
    marks: Float[Any, " marks"]
    levels: Levels = eqx.field(static=True)
    numeric: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    @classmethod
    def of(cls, activity: Intensity, *, periodic: bool) -> "Space":
        predictors = activity.predictors
        window = activity.window
        edges, values, known = _tabulated(predictors)
        return cls(
            origin=predictors.origin,
            corner=window.lower - predictors.origin,
            sides=window.sides,
            edges=edges,
            values=values,
            known=known,
            slabs=None if window.is_rectangle else _slabs(window),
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

    def log_birth_density(self, xy: Float[Array, "d *n"]) -> Any:
        sides = column(self.sides, xy)
        if self.births is None:
            return -jnp.log(sides).sum()
        table = jnp.asarray(self.births.log_density, xy.dtype)
        cell = jnp.clip((xy / sides * len(table)).astype(jnp.int32), 0, len(table) - 1)
        return table[tuple(cell)[::-1]] - jnp.log(sides).sum()

    def contains(self, xy: Float[Array, "d *n"]) -> Bool[Array, "*n"]:
        inside = ((xy >= 0) & (xy <= column(self.sides, xy))).all(axis=0)
        if self.slabs is None:
            return inside
        slab = _take(jnp.asarray(self.slabs, xy.dtype), xy[1] * (len(self.slabs) / self.sides[1]))
        low, high, x_low, slope = jnp.moveaxis(slab, -2, 0)
        x, y = xy[..., None]
        crossed = (low <= y) & (y < high) & (x < x_low + slope * (y - low))
        return inside & (crossed.sum(axis=-1) % 2 == 1)

    def log_activity(
        self, trend: Any, xy: Float[Array, "d *n"], mark: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        """The trend, and -inf outside the window."""
        return jnp.where(
            self.contains(xy), self.log_trend(trend, xy, mark).astype(xy.dtype), -jnp.inf
        )

    def log_trend(
        self, trend: Any, xy: Float[Array, "d *n"], mark: Float[Array, "*n"]
    ) -> Float[Array, "*n"]:
        """The trend, and -inf where a covariate is missing."""
        flat = xy.reshape(len(xy), -1).astype(float)
        cell = tuple(_locate(edges, v) for edges, v in zip(self.edges, flat, strict=False))[::-1]
        values = {name: jnp.asarray(table)[cell] for name, table in self.values.items()}
        if MARKS in dict(self.levels):
            values[MARKS] = mark.ravel().astype(jnp.int32)
        elif self.numeric:
            values[MARKS] = mark.ravel().astype(float)
        value = log_trend(trend, Sites(self.origin, flat.T + self.corner, values, self.levels))
        if self.known is not None:
            value = jnp.where(jnp.asarray(self.known)[cell], value, -jnp.inf)
        return value.reshape(mark.shape)


def shortest(offset: Float[Array, "..."], side: Any) -> Float[Array, "..."]:
    side = jnp.asarray(side, offset.dtype)
    return offset - jnp.where(offset > side / 2, side, jnp.where(offset < -side / 2, -side, 0))


def column(vector: Any, like: Array) -> Array:
    """A vector over the d axes, shaped and typed to combine with `like`."""
    return jnp.asarray(vector, like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _take(table: Any, position: Array) -> Array:
    return jnp.take(table, position.astype(jnp.int32), axis=0, mode="clip")


def _locate(edges: Float[Any, " k"], values: Array) -> Array:
    return jnp.searchsorted(jnp.asarray(edges)[1:-1], values, side="right", method="scan_unrolled")


def _tabulated(predictors: Predictors) -> tuple[tuple[np.ndarray, ...], dict[str, Any], Any]:
    sources = predictors.sources.values()
    window = predictors.window
    if not sources:
        return (), {}, None
    stepped = all(
        not callable(s) or (isinstance(s, Raster) and s.interpolation == "nearest") for s in sources
    )
    quadrature = Quadrature(predictors, window, Resolution(tiles=0 if stepped else FUNCTION_CELLS))
    tiling = quadrature.tiling
    # A cell with no values borrows the first tile's, so that the trend is finite everywhere.
    values = {
        name: value[np.maximum(tiling.index, 0)] for name, value in quadrature.sites.values.items()
    }
    edges = tuple(axis.edges - low for axis, low in zip(tiling.axes, window.lower, strict=True))
    return edges, values, tiling.index >= 0 if quadrature.incomplete else None


def _slabs(window: Window) -> Float[np.ndarray, "slabs 4 most"]:
    segments = window.segments - window.lower
    segments = np.where(segments[:, :1, 1:] > segments[:, 1:, 1:], segments[:, ::-1], segments)
    (x_low, low), (x_high, high) = segments[segments[:, 0, 1] < segments[:, 1, 1]].transpose(
        1, 2, 0
    )
    rows = Axis.regular(0, window.sides[1], min(bucket(len(low), 16), 4096))
    margin = 0.01 * rows.step
    segment, slab = expand_ranges(rows.locate(low - margin), rows.locate(high + margin) + 1)
    place, most = positions(slab, len(rows))
    table = np.zeros((len(rows), 4, bucket(most, 4)))
    table[slab, :, place] = np.c_[low, high, x_low, (x_high - x_low) / (high - low)][segment]
    return table
