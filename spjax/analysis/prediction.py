"""A fitted trend, at locations or as a map."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError, check_count, unknown_name, warn
from spjax.geometry.axis import Axis
from spjax.geometry.covariates import Landscape, complete
from spjax.geometry.coverage import lattice_points
from spjax.geometry.raster import Raster
from spjax.geometry.scheme import MAX_TILES
from spjax.models.formula import Formula
from spjax.models.trend import log_trend_on_host

_PIXELS = 256


def trend_at(
    trend: Any, landscape: Landscape, xy: Float[np.ndarray, "m d"], marks: Any
) -> Float[np.ndarray, " m"]:
    """exp(trend), for one type or summed over all; NaN wherever the fit's mask would apply."""
    types = landscape.types
    if marks is not None and str(marks) not in (types or ()):
        raise unknown_name("type of point in the trend", marks, types or ())
    sites, gaps = landscape.at(xy)
    known = complete(gaps, len(xy))
    sites, total = sites.take(known), np.zeros(known.sum())
    for code, name in enumerate(types or [None]):
        if marks is not None and name != str(marks):
            continue
        typed = sites if types is None else sites.with_marks(np.full(len(total), code, np.int32))
        with np.errstate(invalid="ignore"):
            total += np.exp(log_trend_on_host(trend, typed))
        for factor, where in (
            trend.bound.unseen(typed) if isinstance(trend, Formula) else {}
        ).items():
            total[where] = np.nan
            warn(
                f"{factor} has a level that the fit never saw; {where.sum():,} predictions are NaN."
            )
    result = np.full(len(xy), np.nan)
    result[known] = total
    return result


def trend_map(trend: Any, landscape: Landscape, grid: Any, marks: Any) -> Raster:
    x, y = pixel_centres(landscape, grid)
    xy = lattice_points([x, y]).reshape(-1, 2)
    inside, values = landscape.window.contains(xy), np.full(len(xy), np.nan)
    values[inside] = trend_at(trend, landscape, xy[inside], marks)
    if np.isnan(values).all():
        raise InputError(
            f"The covariates have no values at any pixel in {landscape.window}. To predict "
            "somewhere else, pass that place as window=."
        )
    return Raster(values.reshape(len(y), len(x)), x=x, y=y)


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
    if grid is None:
        grid = np.maximum(np.round(_PIXELS * window.sides / window.sides.max()), 2).astype(int)
    grid = [grid] * 2 if isinstance(grid, numbers.Real | str) else list(grid)
    grid = [check_count("grid", n, least=2) for n in grid]
    if len(grid) != 2 or grid[0] * grid[1] > MAX_TILES:
        raise InputError(
            f"grid must be a number or (nx, ny), up to {MAX_TILES:,} pixels; got {grid}."
        )
    return [Axis.regular(*limit, n).centres for limit, n in zip(limits, grid, strict=True)]
