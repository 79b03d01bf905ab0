"""The covariates at padded points, looked up in compiled code."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import as_constants
from spjax.geometry.covariates import Sites
from spjax.geometry.outline import is_inside, slabs_of
from spjax.geometry.predictors import Predictors, complete
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.time.domain import TIME, SpaceTime
from spjax.geometry.time.quadrature import lattice_for
from spjax.geometry.window import Window

_FUNCTION_CELLS = 1 << 18  # on which a covariate that varies within its pixels is tabulated
_COMPASS = np.array([[0, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]])


def _nudged(xy: Float[Array, "n 2"], window: Window) -> Float[Array, "5 n 2"]:
    """Each point, and four beside it. One is inside the window if the point is on its boundary."""
    size = np.abs([window.lower, window.upper]).max()
    slack = 1e-9 * window.sides.max() + 2 * jnp.finfo(xy.dtype).eps * size
    return xy + (slack * _COMPASS[:, None]).astype(xy.dtype)


def contains(window: Window | SpaceTime, xy: Float[Array, "n d"]) -> Bool[Array, " n"]:
    """`Domain.contains`, in compiled code."""
    if isinstance(window, SpaceTime):
        start, end = window.period
        return contains(window.window, xy[:, :2]) & (xy[:, 2] >= start) & (xy[:, 2] <= end)
    places = _nudged(xy, window) - window.lower.copy()
    return is_inside(window.sides.copy(), slabs_of(window), places.T).any(axis=1)


def tile_of(tiling: Tiling, xy: Float[Array, "n 2"]) -> Int[Array, " n"]:
    """`Tiling.locate`, in compiled code."""
    x, y = jnp.moveaxis(_nudged(xy, tiling.window), -1, 0)
    tiles = jnp.asarray(tiling.index.view())[tiling.axes[1].locate(y), tiling.axes[0].locate(x)]
    return jnp.where(tiles[0] >= 0, tiles[0], tiles.max(axis=0))


class CovariateTable:
    """Every covariate on a lattice over the domain, on whose cells it is taken as constant."""

    def __init__(self, predictors: Predictors) -> None:
        self._predictors = predictors
        if isinstance(predictors.window, SpaceTime):
            names = (name for name in predictors.sources if name != TIME)
            self._in_time = {name: _TimeTable(predictors, name) for name in names}
            return
        cells = _FUNCTION_CELLS if predictors.varies_within_pixels else 0
        self._quadrature = Quadrature(predictors, predictors.window, Resolution(tiles=cells))
        self._sites = self._quadrature.sites

    def at(self, xy: Float[Array, "n d"]) -> tuple[Sites, Bool[Array, " n"]]:
        """The sites, and where no covariate is missing. The others borrow the first tile's."""
        if isinstance(self._predictors.window, SpaceTime):
            return self._at_times(xy)
        tile = tile_of(self._quadrature.tiling, xy)
        is_known = tile >= 0
        sites = as_constants(self._sites).take(jnp.maximum(tile, 0))
        return replace(sites, xy=xy - sites.origin), is_known

    def _at_times(self, xyt: Float[Array, "n 3"]) -> tuple[Sites, Bool[Array, " n"]]:
        predictors = self._predictors
        values = {TIME: xyt[:, 2]} if TIME in predictors.sources else {}
        is_known = jnp.ones(len(xyt), bool)
        for name, table in self._in_time.items():
            values[name], has_value = table.at(xyt)
            is_known &= has_value
        origin = as_constants(predictors.origin)
        return Sites(origin, xyt - origin, values, predictors.levels), is_known


class _TimeTable:
    """One covariate, on a lattice of its own, so that a map and a series do not multiply."""

    def __init__(self, predictors: Predictors, name: str) -> None:
        alone = predictors.only(name)
        self._tiling, self._times = lattice_for(alone, _FUNCTION_CELLS)
        places = self._tiling.xy.repeat(len(self._times), axis=0)
        sites, gaps = alone.at(np.c_[places, np.resize(self._times.centres, len(places))])
        self._values, self._is_known = sites.values[name], complete(gaps, len(places))

    def at(self, xyt: Float[Array, "n 3"]) -> tuple[Array, Bool[Array, " n"]]:
        tile = tile_of(self._tiling, xyt[:, :2])
        cell = jnp.maximum(tile, 0) * len(self._times) + self._times.locate(xyt[:, 2])
        values, is_known = as_constants((self._values, self._is_known))
        return values[cell], is_known[cell] & (tile >= 0)
