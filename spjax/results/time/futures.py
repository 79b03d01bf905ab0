"""Simulations and forecasts in space and time, for a fit or a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.compat import float64
from spjax.arguments import Covariates, Grid
from spjax.diagnostics.time.forecast import Future
from spjax.diagnostics.time.past import Past
from spjax.errors import InputError, check_count, check_level, warn
from spjax.geometry.covariates import MARKS, Levels
from spjax.geometry.observations import Observations, StudyRegion
from spjax.geometry.pattern import type_codes
from spjax.geometry.raster import Raster
from spjax.inference.hawkes.history import attributes_of
from spjax.models.base import Model
from spjax.models.frames import predictors_of
from spjax.models.time.cox import clustering_of
from spjax.models.time.hawkes import Hawkes
from spjax.results.time.forecast import Forecast
from spjax.simulation.direct.intensity import TooManyPoints
from spjax.simulation.hawkes import Pool
from spjax.simulation.setup import Simulation


def check_has_times(observations: Observations, what: str) -> None:
    if not observations.has_times:
        raise InputError(f"{what} is for points with times. Give the pattern times= and period=.")


def simulation_after(
    model: Model,
    observations: Observations,
    region: StudyRegion,
    levels: Levels,
    options: Mapping[str, Any],
) -> Simulation:
    """New events draw what productivity reads from the events that were seen."""
    import pandas as pd

    types = dict(levels).get(MARKS)
    each = [attributes_of(group.patterns) for group in observations]
    names = [
        name
        for name in model.event_variables
        if name in each[0] and name not in region.covariates and not (name == MARKS and types)
    ]
    attributes = {}
    for name in names:
        column = pd.concat([pd.Series(table[name]) for table in each]).infer_objects()
        is_number = pd.api.types.is_numeric_dtype(column)
        attributes[name] = column.to_numpy(float) if is_number else pd.Categorical(column)
    code = np.concatenate([type_codes(group.patterns, types) for group in observations])
    return Simulation(model, region, **options, levels=levels, observed=Pool(attributes, code))


def forecast(
    key: PRNGKeyArray,
    models: tuple[Sequence[Any], Sequence[Any]],
    data: tuple[Observations, Levels, int | None],
    until: Any,
    n: int,
    level: float,
    covariates: Covariates | None,
    grid: Grid | None,
) -> Forecast:
    """`models` are those that the patterns come from, and those that the map does."""
    drawn, central = models
    observations, levels, replicate = data
    n = check_count("n", n, least=19)
    level = check_level(level)
    group = observations.chosen(replicate)
    domain: Any = group.patterns.window
    start = domain.period[1]
    end = domain.period.time("until", until, is_end=True)
    if end <= start:
        raise InputError(
            f"until must be after the data end, at {domain.period.shown(start)}; got {until!r}, "
            f"which is the time {domain.period.shown(end)}. "
            "To test a forecast against what happened, fit pattern.during(...)."
        )
    model = central[0]
    if model.point_interaction is not None:
        raise InputError(
            "A Gibbs model is symmetric in time, and has no forecast. For new patterns in another "
            "period, pass period= to simulate."
        )
    if clustering_of(model) is not None:
        warn(
            "This forecast draws new clusters, and takes no account of those that were active when "
            "the data ended. It is the long-run one. For the days just ahead, fit sp.Hawkes."
        )
    region = Observations([group]).region(None, covariates, (start, end))
    simulation = simulation_after(model, observations, region, levels, {})
    with float64():
        past = None
        if isinstance(model, Hawkes):
            (predictors,) = predictors_of(model, [group.region], None, levels)
            past = Past(model, group.patterns, predictors)
        try:
            future = Future(key, simulation, drawn, past, n)
        except TooManyPoints:
            raise InputError(
                "The futures have too many events to draw: the branching ratio or the trend, "
                "perhaps only within its error, makes them grow and grow. Forecast a shorter "
                "time, or lower n."
            ) from None

    counts = future.patterns.counts
    if counts.mean() > 2 * np.median(counts) + 5:
        warn(
            f"A few futures have very many events, so the mean, {counts.mean():,.0f}, is far above "
            f"the median, {np.median(counts):,.0f}. The fit says little about this period. "
            "Forecast a shorter time, or simplify the trend."
        )

    def mapped() -> Raster:
        with float64():
            return future.mean_map(central, grid)

    return Forecast(future.patterns, level, mapped)
