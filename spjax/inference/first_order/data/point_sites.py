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
from spjax.geometry.window import Window

_FUNCTION_CELLS = 1 << 18  # on which a covariate that varies within its pixels is tabulated
_COMPASS = np.array([[0, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]])


def _nudged(xy: Float[Array, "n 2"], window: Window) -> Float[Array, "5 n 2"]:
    """Each point, and four beside it. One is inside the window if the point is on its boundary."""
    size = np.abs([window.lower, window.upper]).max()
    slack = 1e-9 * window.sides.max() + 2 * jnp.finfo(xy.dtype).eps * size
    return xy + (slack * _COMPASS[:, None]).astype(xy.dtype)


def contains(window: Window, xy: Float[Array, "n 2"]) -> Bool[Array, " n"]:
    """`Window.contains`, in compiled code."""
    places = _nudged(xy, window) - window.lower.copy()
    return is_inside(window.sides.copy(), slabs_of(window), places.T).any(axis=1)


def tile_of(tiling: Tiling, xy: Float[Array, "n 2"]) -> Int[Array, " n"]:
    """`Tiling.locate`, in compiled code."""
    x, y = jnp.moveaxis(_nudged(xy, tiling.window), -1, 0)
    tiles = jnp.asarray(tiling.index.view())[tiling.axes[1].locate(y), tiling.axes[0].locate(x)]
    return jnp.where(tiles[0] >= 0, tiles[0], tiles.max(axis=0))


class CovariateTable:
    """Every covariate on a lattice over the window, on whose cells it is taken as constant."""

    def __init__(self, predictors: Predictors) -> None:
        cells = _FUNCTION_CELLS if predictors.varies_within_pixels else 0
        self._quadrature = Quadrature(predictors, predictors.window, Resolution(tiles=cells))
        self._sites = self._quadrature.sites

    def at(self, xy: Float[Array, "n 2"]) -> tuple[Sites, Bool[Array, " n"]]:
        """The sites, and where no covariate is missing. The others borrow the first tile's."""
        tile = tile_of(self._quadrature.tiling, xy)
        is_known = tile >= 0
        sites = as_constants(self._sites).take(jnp.maximum(tile, 0))
        return replace(sites, xy=xy - sites.origin), is_known
