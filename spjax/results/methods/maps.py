"""A fit's intensity: as maps, at locations and over regions, with errors by the delta method."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax.keys import check_key
from spjax.arguments import Covariates, Grid, Mark, Table, Time
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions import expected_count as counts
from spjax.diagnostics.predictions import fitted_intensity
from spjax.diagnostics.predictions.delta_method import DeltaMethod
from spjax.diagnostics.predictions.mean_intensity import counted_intensity, saddlepoint
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.diagnostics.predictions.with_field import WithField
from spjax.diagnostics.time.maps import at_one_time, summed_over_time
from spjax.errors import InputError, check_count, check_level, unknown_name, warn
from spjax.geometry.covariates import MARKS
from spjax.geometry.features.tables import SiteTable, as_frame, columns_of
from spjax.geometry.maps import as_map, as_maps, pixel_axes
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pairs.corrections import NO_CORRECTION, PERIODIC
from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.geometry.predictors import Predictors, complete
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.window import Window
from spjax.models.capabilities import HasConditionalIntensity, require
from spjax.models.time.hawkes import Hawkes
from spjax.results.bands import Band, band_of_maps
from spjax.results.mean_intensity import MeanIntensity
from spjax.results.methods.guards import check_no_times, check_not_of_tables
from spjax.results.methods.simulation import simulation_of
from spjax.results.methods.time import intensity_given_past


def predict(
    fit: FittedModel,
    covariates: Covariates | None,
    window: Window | None,
    grid: Grid | None,
    marks: Mark | None,
    time: Time | None,
    with_field: WithField | None,
) -> Raster:
    predictors = fit.predictors(fit.observations.region(window, covariates))
    trend = fit.model.trend
    if time is None and fit.observations.has_times:
        return summed_over_time(trend, predictors, grid, marks)
    plane, located = at_one_time(predictors, time)
    if with_field is not None:
        grid = _grid_for_field(with_field, plane, grid)
        return as_map(lambda xy: with_field.at(predictors, xy, marks), plane, grid)
    return as_map(lambda xy: trend_at(trend, predictors, located(xy), marks), plane, grid)


def predict_interval(
    fit: FittedModel,
    covariates: Covariates | None,
    level: float,
    window: Window | None,
    grid: Grid | None,
    marks: Mark | None,
    time: Time | None,
    with_field: WithField | None,
) -> Band[Raster]:
    check_level(level)
    predictors = fit.predictors(fit.observations.region(window, covariates))
    plane, located = at_one_time(predictors, time)
    delta = with_field or DeltaMethod(fit.report, fit.row)
    if with_field is not None:
        grid = _grid_for_field(with_field, plane, grid)

    def band_at(xy: np.ndarray) -> Float[np.ndarray, "4 m"]:
        sites, gaps = predictors.at(located(xy))
        known = np.flatnonzero(complete(gaps, len(xy)))
        value, stderr = np.full((2, len(xy)), np.nan)
        dof = np.full(len(xy), np.inf)
        for block, (mean, gradient) in delta.in_blocks(predictors, sites.take(known), marks):
            rows = known[block]
            value[rows], stderr[rows], dof[rows] = mean, delta.stderr(gradient), delta.dof(gradient)
        stderr[np.isnan(value)], dof[np.isnan(value)] = np.nan, np.inf
        if with_field is not None:
            return with_field.band(xy, value, stderr, level, marks)
        return np.array([value, stderr, *delta.limits(value, stderr, level, dof)])

    return band_of_maps(as_maps(band_at, plane, grid))


def _grid_for_field(
    with_field: WithField, predictors: Predictors, grid: Grid | None
) -> Grid | None:
    """By default, pixels that resolve the field: a fine raster's own, or parts of its cells."""
    with_field.check_covers(predictors.window)
    x, y = with_field.field.axes
    steps = (
        (raster.axes[0].step / x.step, raster.axes[1].step / y.step)
        for raster in predictors.rasters
    )
    if grid is not None or any(max(step) < 0.5 for step in steps):
        return grid
    across, up = map(len, pixel_axes(predictors.window, None))
    return len(x) * math.ceil(across / len(x)), len(y) * math.ceil(up / len(y))


def predict_at(
    fit: FittedModel,
    xy: ArrayLike | PointPattern,
    covariates: Covariates | None,
    marks: Mark | None,
) -> Float[np.ndarray, " m"]:
    domain = fit.observations[0].patterns.window
    if isinstance(domain, SiteTable):
        region = fit.observations.region(None, covariates)
    else:
        region = StudyRegion(domain, fit.observations.shared_covariates(covariates))
    if isinstance(xy, PointPattern):
        pattern, xy = xy, xy.xy
        if isinstance(domain, SpaceTime) and pattern.period is not None:
            shift = domain.period.part(pattern.period)[0] - pattern.period[0]
            xy = np.c_[pattern.xy, np.asarray(pattern.times) + shift]
    locations = region.window.locations(xy)
    if not np.isfinite(locations).all():
        raise InputError("xy has NaN or infinite coordinates. Leave those rows out.")
    return trend_at(fit.model.trend, fit.predictors(region), locations, marks)


def predict_table(fit: FittedModel, table: Table, marks: Mark | None) -> Float[np.ndarray, " m"]:
    frame = as_frame("table", table)
    first = fit.observations[0]
    fitted = fit.predictors(first.region)
    held = getattr(first.patterns.window, "held", {})
    wanted = [name for name in fitted.used if name not in (MARKS, *held)]
    for name in set(wanted) - set(frame) - set(fitted.groups):
        raise unknown_name("column of the table", name, map(str, frame))
    columns = columns_of(frame[[n for n in wanted if n in frame]], dict(fitted.levels)) | held
    rows = SiteTable(columns, np.ones(len(frame)), np.zeros(1, int))
    region = StudyRegion(rows, columns)  # pyright: ignore[reportArgumentType]
    options = {"reference": fitted.reference, "groups": fitted.groups}
    predictors = Predictors(region, fitted.used, fitted.levels, **options)
    return trend_at(fit.model.trend, predictors, rows.quadrature(0)[0], marks)


def intensity(
    fit: FittedModel,
    covariates: Covariates | None,
    window: Window | None,
    grid: Grid | None,
    marks: str | None,
) -> MeanIntensity:
    check_not_of_tables(fit)
    check_no_times(fit)
    defect = fit.report.defect(fit.row)
    if defect:
        warn(f"The fit is not a valid point process, so it has no true intensity: {defect}.")
    predictors = fit.predictors(fit.observations.region(window, covariates))
    return MeanIntensity(*saddlepoint(fit.model.within(predictors), predictors, grid, marks))


def simulated_intensity(
    fit: FittedModel,
    simulate: Callable[[int], PatternStack],
    n: int,
    window: Window | None,
    covariates: Covariates | None,
    grid: Grid | None,
    marks: str | None,
) -> MeanIntensity:
    check_no_times(fit)
    predictors = fit.predictors(fit.observations.region(window, covariates))
    patterns = partial(simulate, check_count("n", n, least=2))
    return MeanIntensity(*counted_intensity(patterns, predictors, grid, marks))


def conditional_intensity(
    fit: FittedModel,
    grid: Grid | None,
    marks: Mark | None,
    replicate: int | None,
    time: Time | None,
) -> Raster:
    if time is not None or fit.observations.has_times:
        return intensity_given_past(fit, grid, marks, replicate, time)
    remedy = "For its field or clusters given the data, use sp.posterior."
    require(fit.model, HasConditionalIntensity, "This map", remedy)
    group = fit.replicate(replicate)
    predictors = fit.predictors(group.region)
    edge = PERIODIC if fit.edge == "periodic" else NO_CORRECTION
    if grid is None and fit.model.point_interaction is not None:
        x, y = pixel_axes(predictors.window, None)  # a raster's pixels may be wider than the reach
        grid = len(x), len(y)
    given_points = partial(
        fitted_intensity.conditional_intensity, fit.model, edge, group.patterns, predictors
    )
    return as_map(partial(given_points, marks=marks), predictors, grid)


def expected_count(
    fit: FittedModel,
    region: Window | None,
    level: float,
    covariates: Covariates | None,
    marks: str | None,
    key: PRNGKeyArray | None,
    n: int | None,
    period: tuple[Time, Time] | None,
    with_field: WithField | None,
) -> Band[float]:
    check_level(level)
    check_not_of_tables(fit)
    windows = [group.patterns.window for group in fit.observations]
    if region is None and any(window != windows[0] for window in windows):
        raise InputError("The replicates differ in their window. Say which, with region=.")
    if isinstance(fit.model, Hawkes) or fit.model.point_interaction is not None:
        check_no_times(fit)
    where = fit.observations.region(region, covariates, period)
    if where.window.dimension != windows[0].dimension:
        raise InputError(f"region must have the fit's {windows[0].dimension} dimensions.")
    delta = DeltaMethod(fit.report, fit.row)
    if fit.model.point_interaction is None:
        if key is not None or n is not None:
            raise InputError("key and n are for a Gibbs model's simulations. Leave them out.")
        if with_field is not None:
            count = with_field.count(fit.predictors(where), marks)
            return Band(count.value, count.stderr, *with_field.count_limits(count, level))
        count = counts.integrated(delta, fit.predictors(where), marks)
    else:
        key = jax.random.key(0) if key is None else check_key(key)
        n = n if n is None else check_count("n", n, least=20)
        whole = next((window for window in windows if window.covers(where.window)), where.window)
        simulation = simulation_of(fit, where._replace(window=whole), {})
        count = counts.simulated(delta, simulation, where.window, marks, key, n)
    low, high = delta.limits(np.array(count.value), np.array(count.stderr), level, count.dof)
    return Band(count.value, count.stderr, float(low), float(high), count.error)
