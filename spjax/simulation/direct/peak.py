"""The greatest value of an intensity over its window."""

import numpy as np
from jaxtyping import Float

from spjax.simulation.direct.intensity import Intensity

_STARTS = 8
_ROUNDS = 6
_OFFSETS = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2), axis=-1).reshape(-1, 2)


def greatest_intensity(trend: Intensity) -> float:
    """That of all types together, in a plane window.

    Over rasters it is exact. A smooth trend is often highest at a corner, where no tile has its
    centre, so the search closes in from the best tiles, and tries the window's vertices.
    """
    on_tiles = trend.on_tiles.sum(axis=0)
    greatest = float(on_tiles.max())
    if not trend.predictors.is_smooth:
        return greatest
    tiling = trend.quadrature.tiling
    reach = np.array([axis.widths.max() for axis in tiling.axes])
    vertices = trend.window.segments[:, 0]
    xy = np.r_[tiling.xy, vertices]
    centres = xy[np.argsort(np.r_[on_tiles, _total(trend, vertices)])[-_STARTS:]]
    for _ in range(_ROUNDS):
        tried = centres[:, None] + reach * _OFFSETS
        values = _total(trend, tried.reshape(-1, 2)).reshape(len(centres), -1)
        greatest = max(greatest, float(values.max()))
        centres = tried[np.arange(len(centres)), values.argmax(axis=1)]
        reach = reach / 3
    return greatest


def _total(trend: Intensity, xy: Float[np.ndarray, "m 2"]) -> Float[np.ndarray, " m"]:
    inside = trend.window.contains(xy)
    total = np.zeros(len(xy))
    if inside.any():
        total[inside] = sum(trend.at(xy[inside], code) for code in range(trend.types))
    return total
