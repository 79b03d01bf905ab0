"""The covariates at padded points, looked up in compiled code."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import as_constants
from spjax.geometry.covariates import Sites
from spjax.geometry.outline import is_inside, slabs_of
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.time.domain import TIME, SpaceTime, in_time
from spjax.geometry.window import Window
from spjax.simulation.tables import looked_up, tables_of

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
            remedy = "Use sp.prepare, which reads it exactly."
            self._in_time = tuple(tables_of(predictors, remedy, has_gaps=True))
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
        domain = in_time(predictors.window)
        values = {TIME: xyt[:, 2]} if TIME in predictors.sources else {}
        origin = as_constants(predictors.origin)
        sites = Sites(origin, xyt - origin, values, predictors.levels)
        tables = as_constants(self._in_time)
        # A point on the window's boundary may be in a cell that is outside, and reads one beside.
        places = _nudged(xyt[:, :2], domain.window)
        times = jnp.broadcast_to(xyt[:, 2:], (*places.shape[:2], 1))
        nearby = jnp.concatenate([places, times], axis=-1) - domain.lower.copy()
        is_known = looked_up(tables, sites, nearby.reshape(-1, 3).T)[1]
        is_known = jnp.broadcast_to(is_known, nearby.size // 3).reshape(len(nearby), -1)
        chosen = nearby[jnp.argmax(is_known, axis=0), jnp.arange(len(xyt))]
        return looked_up(tables, sites, chosen.T)[0], is_known.any(axis=0)
