"""What a fit to points with times adds: forecasts, parentage and rescaled times."""

from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.compat import float64
from spjax._jax.keys import check_key, generator
from spjax.arguments import Covariates, Grid, Mark, Time
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.diagnostics.time.forecast import drawn_models
from spjax.diagnostics.time.maps import at_one_time, cumulative, summed_over_time
from spjax.diagnostics.time.past import Past
from spjax.errors import InputError, warn
from spjax.geometry.maps import as_map
from spjax.geometry.observations import PatternGroup
from spjax.geometry.raster import Raster
from spjax.models.base import Model
from spjax.models.capabilities import has_independent_points, require
from spjax.models.poisson import Poisson
from spjax.models.time.hawkes import Hawkes
from spjax.results.methods.simulation import model_in_time
from spjax.results.time import futures
from spjax.results.time.forecast import Forecast
from spjax.results.time.rescaled import RescaledTimes

_PARAMETER_DRAWS = 100  # each serves about ten of the default 999 futures
_STEPS = 4096  # of the period, between which the trend's integral is straight
_SUMMED_MAPS: WeakKeyDictionary[FittedModel, dict[Mark | None, Raster]] = WeakKeyDictionary()


def forecast(
    fit: FittedModel,
    key: PRNGKeyArray,
    until: Time,
    n: int,
    level: float,
    covariates: Covariates | None,
    grid: Grid | None,
    parameter_error: bool,
    replicate: int | None,
) -> Forecast:
    futures.check_has_times(fit.observations, "A forecast")
    key = check_key(key)
    if not fit.converged:
        raise InputError("This fit did not converge, so it has no forecast. Read its notes.")
    model = model_in_time(fit)
    drawn = [model]
    if parameter_error:
        rng = generator(jax.random.fold_in(key, 2))
        predictors = fit.predictors(fit.observations.chosen(replicate).region)
        with float64():
            drawn = drawn_models(rng, fit.report, fit.row, _PARAMETER_DRAWS, predictors)
        if type(model) is not type(fit.model):
            drawn = [Poisson(each.trend) for each in drawn]
    data = fit.observations, fit.levels, replicate
    return futures.forecast(key, (drawn, [model]), data, until, n, level, covariates, grid)


def background_probability(fit: FittedModel, replicate: int | None) -> Float[np.ndarray, " n"]:
    require(fit.model, Hawkes, "This probability", "Fit sp.Hawkes.")
    with float64():
        return _past(fit, _timed(fit, "This probability", replicate)).background_probability()


def rescaled_times(fit: FittedModel, replicate: int | None) -> RescaledTimes:
    """Ogata's (1988) residuals: the compensator at each event."""
    group = _timed(fit, "This check", replicate)
    if not has_independent_points(fit.model):
        require(fit.model, Hawkes, "This check", "Use sp.envelope, with sp.space_time_k.")
    events = group.patterns.xy
    known = ~np.isnan(trend_at(fit.model.trend, fit.predictors(group.region), events, None))
    times = np.sort(events[known, 2])
    if not len(times):
        raise InputError("This pattern has no events, and so no residuals.")
    if len(np.unique(times)) < 0.95 * len(times):
        warn(
            "Many events share a time, so the gaps cannot be exponential and their test will "
            "reject. Spread the times over their rounding, with sp.jitter."
        )
    expected = compensator(fit, group, np.r_[times, group.patterns.window.upper[2]])
    return RescaledTimes(expected[:-1], float(expected[-1]))


def compensator(
    fit: FittedModel,
    group: PatternGroup,
    times: Float[np.ndarray, " m"],
    *,
    with_offspring: bool = True,
) -> Float[np.ndarray, " m"]:
    """The integral of the intensity over the window, up to each time."""
    with float64():
        running = cumulative(fit.model.trend, fit.predictors(group.region), _STEPS)
        expected = np.interp(times, *running)
        if with_offspring and isinstance(fit.model, Hawkes):
            expected += _past(fit, group).expected_offspring(times)
    return expected


def intensity_given_past(
    fit: FittedModel,
    grid: Grid | None,
    marks: Mark | None,
    replicate: int | None,
    time: Time | None,
) -> Raster:
    group = _timed(fit, "This map", replicate)
    if not has_independent_points(fit.model):
        require(fit.model, Hawkes, "This map", "Use fit.predict for the trend.")
    predictors = fit.predictors(group.region)
    plane, located = at_one_time(predictors, time)

    def intensity_at(xy: np.ndarray) -> np.ndarray:
        xyt = located(xy)
        if not predictors.window.lower[2] <= xyt[0, 2] <= predictors.window.upper[2]:
            raise InputError("time must lie in the period, whose past is known. Use forecast.")
        background = trend_at(fit.model.trend, predictors, xyt, marks)
        if not isinstance(fit.model, Hawkes):
            return background
        return background + _past(fit, group).excitation_at(xyt, marks)

    with float64():
        return as_map(intensity_at, plane, grid)


def mean_over_period(fit: FittedModel, marks: Mark | None) -> Raster:
    """The intensity of the places alone. It is kept, since an envelope asks for it many times."""
    check_is_mean(fit.model)
    maps = _SUMMED_MAPS.setdefault(fit, {})
    if marks not in maps:
        predictors = fit.predictors(fit.observations.region())
        maps[marks] = summed_over_time(fit.model.trend, predictors, None, marks)
    return maps[marks]


def check_is_mean(model: Model) -> None:
    if isinstance(model, Hawkes) or model.point_interaction is not None:
        raise InputError(
            f"The trend of a {model.title} is not its mean intensity. Pass a Poisson fit with the "
            "same formula."
        )


def _timed(fit: FittedModel, what: str, replicate: int | None) -> PatternGroup:
    futures.check_has_times(fit.observations, what)
    return fit.observations.chosen(replicate)


def _past(fit: FittedModel, group: PatternGroup) -> Past:
    assert isinstance(fit.model, Hawkes)
    return Past(fit.model, group.patterns, fit.predictors(group.region))
