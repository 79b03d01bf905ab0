"""A trend in space and time, summed over the time or over the plane."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.arguments import Grid, Mark
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.errors import InputError
from spjax.geometry.maps import as_map
from spjax.geometry.predictors import Predictors
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.quadrature import in_plane, plane_rule, time_rule
from spjax.models.trends.base import AnyTrend

_TIMES = 16
_PLACES = 256
_SIZE = 1 << 14
_ROWS = 1 << 19


def at_one_time(
    predictors: Predictors, time: Any
) -> tuple[Predictors, Callable[[np.ndarray], np.ndarray]]:
    """The predictors that lay a map's pixels, and the locations of `predictors` that those are."""
    domain = predictors.window
    if not isinstance(domain, SpaceTime):
        if time is not None:
            raise InputError("time is for a fit to points with times. Leave it out.")
        return predictors, lambda xy: xy
    if time is None:
        raise InputError("The fit is in space and time. Say when the map is for, with time=.")
    when = domain.period.time("time", time)
    return in_plane(predictors), lambda xy: np.c_[xy, np.full(len(xy), when)]


def _on_product(
    trend: AnyTrend, predictors: Predictors, xy: np.ndarray, times: np.ndarray, marks: Mark | None
) -> Float[np.ndarray, "places times"]:
    """`times` has one row for all the places, or one for each."""
    times = np.broadcast_to(times, (len(xy), times.shape[-1]))
    step = max(_ROWS // times.shape[1], 1)
    parts = []
    for first in range(0, len(xy), step):
        block = times[first : first + step]
        xyt = np.c_[np.repeat(xy[first : first + step], block.shape[1], axis=0), block.ravel()]
        parts.append(trend_at(trend, predictors, xyt, marks).reshape(block.shape))
    return np.concatenate(parts)


def summed_over_time(
    trend: AnyTrend, predictors: Predictors, grid: Grid | None, marks: Mark | None
) -> Raster:
    """The expected points per unit area, over the whole period.

    Each pixel has a few times. The ratio of a fine rule to that coarse one, over the whole window,
    then corrects the level, which is exact for a trend that is a sum of terms in space and in time.
    """
    xy, area = plane_rule(predictors, _SIZE // 4)
    step = len(xy) // _SIZE + 1
    xy, area = xy[::step], area[::step]
    coarse = time_rule(predictors, 1, _TIMES)
    fine = time_rule(predictors, 1, max(_ROWS // len(xy), 8 * _TIMES) if len(xy) > 64 else _SIZE)
    if len(coarse[1]) > 2 * _TIMES:
        pieces = np.linspace(0, len(coarse[1]) - 1, _TIMES).round().astype(int)
        coarse = coarse[0][:, pieces], np.full(_TIMES, coarse[1].sum() / _TIMES)

    def summed(xy: np.ndarray, rule: Any) -> np.ndarray:
        values = _on_product(trend, predictors, xy, rule[0], marks)
        return np.where(np.isnan(values).all(axis=1), np.nan, np.nan_to_num(values) @ rule[1])

    rough, exact = (area @ np.nan_to_num(summed(xy, rule)) for rule in (coarse, fine))
    if not rough > exact / 3:  # the few times miss a narrow peak
        coarse = time_rule(predictors, 1, 32 * _TIMES)
        rough = area @ np.nan_to_num(summed(xy, coarse))
    level = exact / rough if rough else 1
    return as_map(lambda xy: level * summed(xy, coarse), in_plane(predictors), grid)


def cumulative(
    trend: AnyTrend, predictors: Predictors, steps: int
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Times, and the expected number of points in the window up to each."""
    domain: Any = predictors.window
    xy, area = plane_rule(predictors, _SIZE)
    if len(xy) > _PLACES:  # a sample, in proportion to the mass
        times, lengths = time_rule(predictors, len(xy), _TIMES)
        mean = np.nan_to_num(_on_product(trend, predictors, xy, times, None)) @ lengths
        running = np.cumsum(area * mean)
        chosen = np.searchsorted(running, running[-1] * (np.arange(_PLACES) + 0.5) / _PLACES)
        xy, area = xy[chosen], running[-1] / (_PLACES * mean[chosen])
    times, lengths = time_rule(predictors, 1, steps)
    mass = area @ np.nan_to_num(_on_product(trend, predictors, xy, times, None)) * lengths
    order = np.argsort(times[0])
    edges = domain.period[0] + np.r_[0, np.cumsum(lengths[order])]
    return edges, np.r_[0, np.cumsum(mass[order])]
