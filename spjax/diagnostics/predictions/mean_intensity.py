"""The intensity of a fitted model, which for a Gibbs process is not its trend."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.compat import float64
from spjax.arguments import Grid, Mark
from spjax.diagnostics.predictions.prediction import chosen_marks, trend_by_mark
from spjax.errors import InputError
from spjax.geometry.maps import as_map, pixel_centres
from spjax.geometry.pattern import PatternStack
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.quadrature.discs import ball
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.raster import Raster
from spjax.models.base import Model
from spjax.models.gibbs.interactions.pairwise import profile

_COUNTED_PIXELS = 16


class Averaged(NamedTuple):
    """The fields of `sp.MeanIntensity`."""

    mean: float
    error: float
    map: Raster | None
    error_map: Raster | None


def _codes(predictors: Predictors, marks: Mark | None, grid: Grid | None) -> Any:
    if marks is not None and predictors.reference is not None:
        raise InputError("marks picks a type of point, and this model's are numbers. Leave it out.")
    if grid is not None and predictors.window.dimension != 2:
        raise InputError("A map needs a plane window. Leave grid out.")
    return slice(None) if marks is None else chosen_marks(predictors, marks)[0]


def saddlepoint(
    model: Model, predictors: Predictors, grid: Grid | None, marks: Mark | None
) -> Averaged:
    """Solve λ = β exp(-λ G) at each site, where G = ∫ (1 - pair factor) (Baddeley & Nair 2012)."""
    values, weight = predictors.marks
    window = predictors.window
    interaction = model.point_interaction
    codes = _codes(predictors, marks, grid)
    excluded = np.zeros((len(values), len(values)))
    if interaction is not None:
        if not interaction.is_pairwise:
            raise InputError(
                f"The approximation needs a pair interaction, which {interaction.title} is not. "
                "Use fit.simulated_intensity(key)."
            )
        for i, j in np.ndindex(excluded.shape):
            with float64():
                distance, logs = profile(interaction, values[i], values[j])
            shells = np.diff(ball(distance + distance[0], window.dimension), prepend=0)
            excluded[i, j] = shells @ -np.expm1(logs)

    def at(xy: np.ndarray) -> np.ndarray:
        activity = weight * trend_by_mark(model.trend, predictors, xy, values).T
        return _fixed_point(activity, excluded)[:, codes].sum(axis=1)

    resolution = Resolution.default(1, smooth=predictors.is_smooth)
    tiling = Quadrature(predictors, window, resolution).tiling
    mean = float(np.average(at(tiling.xy), weights=tiling.area))
    return Averaged(
        mean, np.nan, as_map(at, predictors, grid) if window.dimension == 2 else None, None
    )


def _fixed_point(
    activity: Float[np.ndarray, "m marks"], excluded: Float[np.ndarray, "marks marks"]
) -> Float[np.ndarray, "m marks"]:
    """Newton's method on log(λ / β), for each distinct row of β."""
    if not excluded.any():
        return activity
    beta, which = np.unique(np.nan_to_num(activity), axis=0, return_inverse=True)
    log_ratio = -np.log1p(np.maximum(beta @ excluded.T, 0))
    for _ in range(100):
        intensity = beta * np.exp(log_ratio)
        gap = log_ratio + intensity @ excluded.T
        if np.abs(gap).max() < 1e-10:
            return np.where(np.isnan(activity), np.nan, intensity[which.ravel()])
        slope = np.eye(len(excluded)) + excluded * intensity[:, None]
        log_ratio -= np.clip(np.linalg.solve(slope, gap[..., None])[..., 0], -1, 1)
    raise InputError(
        "The points attract each other too strongly for the approximation to have a solution. "
        "Use fit.simulated_intensity(key)."
    )


def counted_intensity(
    simulate: Callable[[], PatternStack],
    predictors: Predictors,
    grid: Grid | None,
    marks: Mark | None,
) -> Averaged:
    """Mean counts over areas, in the whole window and in each pixel."""
    window = predictors.window
    _ = _codes(predictors, marks, grid)
    centres = (
        pixel_centres(predictors, _COUNTED_PIXELS if grid is None else grid)
        if window.dimension == 2
        else None
    )
    patterns = simulate()
    kept = slice(None) if marks is None else patterns.marks == str(marks)
    xy = patterns.xy[kept]
    owner = patterns.owner[kept]
    n = len(patterns)
    resolution = Resolution.default(1, smooth=predictors.is_smooth)
    each = (
        np.bincount(owner, minlength=n)
        / Quadrature(predictors, window, resolution).tiling.area.sum()
    )
    whole = float(each.mean()), float(each.std(ddof=1) / np.sqrt(n))
    if centres is None:
        return Averaged(*whole, None, None)

    x, y = centres
    axes = Raster(np.zeros((len(y), len(x))), x=x, y=y).axes
    pixel = axes[1].locate(xy[:, 1]) * len(x) + axes[0].locate(xy[:, 0])
    cells, counts = np.unique(pixel * n + owner, return_counts=True)
    first, second = (np.bincount(cells // n, counts**k, len(x) * len(y)) / n for k in (1, 2))
    area = cell_areas(window, axes)
    maps = (
        Raster(
            values.reshape(area.shape) / np.where(area > 0, area, np.nan), x=x, y=y, crs=window.crs
        )
        for values in (first, np.sqrt((second - first**2) / (n - 1)))
    )
    return Averaged(*whole, *maps)
