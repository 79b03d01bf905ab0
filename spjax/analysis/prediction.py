"""A fitted trend, at locations or as a map."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.bounds import check_limit
from spjax.errors import InputError, check_count, unknown_name, warn
from spjax.geometry.axis import Axis
from spjax.geometry.covariates import MARKS, Landscape, complete
from spjax.geometry.coverage import lattice_points
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.formula import Formula
from spjax.models.trend import log_trend_on_host

_PIXELS = 256


def chosen_marks(landscape: Landscape, marks: Any) -> tuple[np.ndarray, np.ndarray]:
    """The one mark asked for, with weight 1; or for None, the quadrature over all marks."""
    types = landscape.types or ()
    if marks is None:
        return landscape.marks
    if landscape.reference is not None:
        if not (isinstance(marks, numbers.Real) and np.isfinite(float(marks))):
            raise InputError(f"This model's marks are numbers; got marks={marks!r}.")
        return np.array([float(marks)]), np.ones(1)
    if str(marks) not in types:
        raise unknown_name("type of point in the trend", marks, types)
    return np.array([types.index(str(marks))], np.int32), np.ones(1)


def trend_by_mark(
    trend: Any, landscape: Landscape, xy: Float[np.ndarray, "m d"], marks: np.ndarray
) -> Float[np.ndarray, "marks m"]:
    """exp(trend), and NaN wherever the fit's mask would apply."""
    sites, gaps = landscape.at(xy)
    known, result = complete(gaps, len(xy)), np.full((len(marks), len(xy)), np.nan)
    sites = sites.take(known)
    for row, mark in zip(result, marks, strict=True):
        typed = sites.with_marks(np.full(known.sum(), mark)) if MARKS in landscape.used else sites
        with np.errstate(invalid="ignore"):
            value = np.exp(log_trend_on_host(trend, typed))
        unseen = trend.bound.unseen(typed) if isinstance(trend, Formula) else {}
        for factor, where in unseen.items():
            value[where] = np.nan
            warn(
                f"{factor} has a level that the fit never saw; {where.sum():,} predictions are NaN."
            )
        row[known] = value
    return result


def trend_at(
    trend: Any, landscape: Landscape, xy: Float[np.ndarray, "m d"], marks: Any
) -> Float[np.ndarray, " m"]:
    """exp(trend), for one mark or integrated over all."""
    values, weight = chosen_marks(landscape, marks)
    return weight @ trend_by_mark(trend, landscape, xy, values)


def as_map(at: Callable[[np.ndarray], np.ndarray], landscape: Landscape, grid: Any) -> Raster:
    """A function of locations as a raster, which is NaN outside the window."""
    x, y = pixel_centres(landscape, grid)
    xy = lattice_points([x, y]).reshape(-1, 2)
    inside, values = landscape.window.contains(xy), np.full(len(xy), np.nan)
    values[inside] = at(xy[inside])
    if np.isnan(values).all():
        raise InputError(
            f"The covariates have no values at any pixel in {landscape.window}. To predict "
            "somewhere else, pass that place as window=."
        )
    return Raster(values.reshape(len(y), len(x)), x=x, y=y, crs=landscape.window.crs)


def pixel_centres(landscape: Landscape, grid: Any) -> list[np.ndarray]:
    """The user's grid; or the finest raster's own pixels; or 256 along the longer side."""
    window = landscape.window
    if window.dimension != 2:
        raise InputError("A map needs a plane window. Use predict_at for locations.")
    limits = list(zip(window.lower, window.upper, strict=True))
    if grid is None and landscape.rasters:
        finest = min(landscape.rasters, key=lambda r: r.axes[0].step * r.axes[1].step)
        centres = [
            own[
                (axis.edges[1:] > low + 1e-3 * axis.step)
                & (axis.edges[:-1] < high - 1e-3 * axis.step)
            ]
            for own, axis, (low, high) in zip(
                (finest.x, finest.y), finest.axes, limits, strict=True
            )
        ]
        if min(map(len, centres)) >= (_PIXELS // 4 if landscape.is_smooth else 2):
            return centres
    return [axis.centres for axis in pixel_axes(window, grid)]


def pixel_axes(window: Window, grid: Any) -> list[Axis]:
    """Pixels over the window's frame: the user's grid, or 256 along the longer side."""
    if window.dimension != 2:
        raise InputError("A map needs a plane window.")
    if grid is None:
        grid = np.maximum(np.round(_PIXELS * window.sides / window.sides.max()), 2).astype(int)
    grid = [grid] * 2 if isinstance(grid, numbers.Real | str) else list(grid)
    grid = [check_count("grid", n, least=2) for n in grid]
    if len(grid) != 2:
        raise InputError(f"grid must be a number or (nx, ny); got {grid}.")
    check_limit("pixels", grid[0] * grid[1], "A map of {} × {} pixels".format(*grid), "Lower grid=")
    return [Axis.regular(*axis) for axis in zip(window.lower, window.upper, grid, strict=True)]
