"""A trend, integrated over each cell of a lattice and summed over the points."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import Predictors, complete, for_each_mark
from spjax.geometry.quadrature.tiling import Tiling
from spjax.models.formula import Design, Formula
from spjax.models.trends.base import AnyTrend, log_trend
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import positions

_SMOOTH_TILES = 1 << 12
_UNROLLED = 9


class Columns(NamedTuple):
    """A design with one row for each term, which a CPU multiplies far faster."""

    rows: Float[Any, "p m"]
    offset: Float[Any, " m"]

    def take(self, index: np.ndarray) -> "Columns":
        return Columns(self.rows[:, index], self.offset[index])


class Exposure(eqx.Module):
    """Each cell is cut into tiles on which the rasters are constant, so the integral is exact.

    Attributes:
        sites: for each type, the tiles in the order of `area`; or one site, for a constant trend.
        area: each tile's area inside the window. Padding has none.
    """

    sites: Sites | Columns
    area: Float[Any, "tiles ny nx"]
    points: Sites | Design
    types: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        trend: AnyTrend | None,
        predictors: Predictors,
        axes: tuple[Axis, Axis],
        points: Sites,
        code: Any,
    ) -> "Exposure":
        window = predictors.window
        x, y = axes
        width = math.sqrt(window.area / _SMOOTH_TILES) if predictors.is_smooth else math.inf
        cuts = []
        for axis, pixels in zip(axes, predictors.pixel_axes(window), strict=True):
            lines = axis.subdivide(width)[0].edges
            inner = lines[(lines > pixels.edges[0]) & (lines < pixels.edges[-1])]
            apart = np.abs(inner - pixels.edges[pixels.locate(inner) + np.c_[:2]]).min(axis=0)
            cuts.append(Axis(np.union1d(pixels.edges, inner[apart > 1e-6 * axis.step])))
        tiling = Tiling.of(window, tuple(cuts))
        sites, gaps = predictors.at(tiling.xy)
        known = np.flatnonzero(complete(gaps, len(tiling)))
        cell = y.locate(tiling.xy[known, 1]) * len(x) + x.locate(tiling.xy[known, 0])
        place, most = positions(cell, len(x) * len(y))
        area = np.zeros((most, len(x) * len(y)))
        index = np.full((most, len(x) * len(y)), known[0])
        area[place, cell] = tiling.area[known]
        index[place, cell] = known
        if predictors.is_constant:
            area = area.sum(axis=0)
            index = known[:1]
        sites = for_each_mark(sites.take(index.ravel()), predictors)
        if MARKS in predictors.used:
            points = points.with_marks(code.astype(np.int32))
        area = area.reshape(-1, len(y), len(x))
        types = len(predictors.marks[0])
        if not isinstance(trend, Formula):
            return cls(sites, area, points, types)
        at_points = trend.design(points)
        total = Design(at_points.matrix.sum(axis=0)[None], at_points.offset.sum()[None])
        design = trend.design(sites)
        return cls(Columns(design.matrix.T.copy(), design.offset), area, total, types)

    def narrowed(self) -> "Exposure":
        """With a formula's tiles in float32."""
        if not isinstance(self.sites, Columns):
            return self
        rows, offset, area = (np.asarray(a, np.float32) for a in (*self.sites, self.area))
        return replace(self, sites=Columns(rows, offset), area=area)

    def log_tiles(self, trend: Any) -> Float[Any, "types #tiles #ny #nx"]:
        if isinstance(self.sites, Columns):
            logs = (
                trend.coefficients.astype(self.sites.rows.dtype) @ self.sites.rows
                + self.sites.offset
            )
        else:
            logs = log_trend(trend, self.sites)
        return logs.reshape(
            self.types, *((1, 1, 1) if len(logs) == self.types else self.area.shape)
        )

    def cells(self, trend: Formula) -> Float[Any, "types ny nx"]:
        logs = self.log_tiles(trend)
        masses = namespace(logs).exp(logs) * self.area
        if len(self.area) > _UNROLLED:
            return masses.sum(axis=1)
        return sum(masses[:, k] for k in range(len(self.area)))  # five times faster on a CPU

    def at_points(self, trend: AnyTrend) -> Float[Any, ""]:
        return log_trend(trend, self.points).sum()
