"""The pixels of a map over a window."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from spjax.arguments import Grid
from spjax.bounds import check_limit
from spjax.errors import InputError, check_count
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.coverage import lattice_points
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis

_PIXELS = 256


def as_map(
    at: Callable[[np.ndarray], np.ndarray], predictors: Predictors, grid: Grid | None
) -> Raster:
    """A function of locations as a raster, which is NaN outside the window."""
    return as_maps(lambda xy: at(xy)[None], predictors, grid)[0]


def as_maps(
    at: Callable[[np.ndarray], np.ndarray], predictors: Predictors, grid: Grid | None
) -> list[Raster]:
    """The same for a function that gives a row for each of several maps."""
    x, y = pixel_centres(predictors, grid)
    xy = lattice_points([x, y]).reshape(-1, 2)
    inside = predictors.window.contains(xy)
    rows = at(xy[inside])
    values = np.full((len(rows), len(xy)), np.nan)
    values[:, inside] = rows
    if np.isnan(values[0]).all():
        raise InputError(
            f"The covariates have no values at any pixel in {predictors.window}. To predict "
            "somewhere else, pass that place as window=."
        )
    layers = values.reshape(-1, len(y), len(x))
    return [Raster(layer, x=x, y=y, crs=predictors.window.crs) for layer in layers]


def pixel_centres(predictors: Predictors, grid: Grid | None) -> list[np.ndarray]:
    """The user's grid; or the finest raster's own pixels; or 256 along the longer side."""
    window = predictors.window
    if window.dimension != 2:
        raise InputError("A map needs a plane window. Use predict_at for locations.")
    limits = list(zip(window.lower, window.upper, strict=True))
    if grid is None and predictors.rasters:
        finest = min(predictors.rasters, key=lambda r: r.axes[0].step * r.axes[1].step)
        centres = [
            centres[
                (axis.edges[1:] > low + 1e-3 * axis.step)
                & (axis.edges[:-1] < high - 1e-3 * axis.step)
            ]
            for centres, axis, (low, high) in zip(
                (finest.x, finest.y), finest.axes, limits, strict=True
            )
        ]
        if min(map(len, centres)) >= (_PIXELS // 4 if predictors.is_smooth else 2):
            return centres
    return [axis.centres for axis in pixel_axes(window, grid)]


def pixel_axes(window: Window, grid: Any, longer: int = _PIXELS) -> list[Axis]:
    """Pixels over the window's frame: the user's grid, or `longer` along the longer side."""
    if window.dimension != 2:
        raise InputError("A map needs a plane window.")
    if grid is None:
        grid = np.maximum(np.round(longer * window.sides / window.sides.max()), 2).astype(int)
    grid = [grid] * 2 if isinstance(grid, numbers.Real | str) else list(grid)
    grid = [check_count("grid", n, least=2) for n in grid]
    if len(grid) != 2:
        raise InputError(f"grid must be a number or (nx, ny); got {grid}.")
    check_limit("pixels", grid[0] * grid[1], "A map of {} × {} pixels".format(*grid), "Lower grid=")
    return [Axis.regular(*axis) for axis in zip(window.lower, window.upper, grid, strict=True)]
