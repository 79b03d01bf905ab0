"""Leverage, influence, partial residuals and ROC curves."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax.arguments import Grid, Table
from spjax.diagnostics.exploring.baseline import Baseline, smoothed_ratio
from spjax.diagnostics.exploring.influence import Sensitivity
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.errors import InputError, as_floats, check_level, counted, unknown_name, warn
from spjax.geometry.features.tables import SiteTable, as_frame
from spjax.geometry.maps import as_map, pixel_axes
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.raster import Raster
from spjax.inference.engine.laplace.result import quantile
from spjax.numerics.linear import scaled_inverse
from spjax.results.checks.curve import Curve
from spjax.results.checks.roc import Roc, roc_of
from spjax.results.methods.curves import effect
from spjax.results.methods.guards import checked_smoothing
from spjax.results.methods.maps import predict_table

if TYPE_CHECKING:
    import pandas as pd

_GIBBS_PIXELS = 40  # each pixel adds a point, and so changes its neighbours' statistics


def leverage(fit: FittedModel, grid: Grid | None, replicate: int | None) -> Raster:
    group = fit.replicate(replicate)
    x, y = pixel_axes(group.patterns.window, grid, _GIBBS_PIXELS)
    if fit.model.point_interaction is not None:
        grid = len(x), len(y)
    return as_map(Sensitivity(fit, group).leverage, fit.predictors(group.region), grid)


def influence(fit: FittedModel, replicate: int | None) -> Float[np.ndarray, " n"]:
    """Cook's distance, Δᵀ V⁻¹ Δ / p, for the change Δ in the estimates without each point."""
    sensitivity = Sensitivity(fit, fit.replicate(replicate))
    changes = sensitivity.moves()
    if not np.isfinite(sensitivity.covariance).all():
        raise InputError("The fit has no standard errors to measure influence by.")
    parameters = fit.latent.parameters if fit.latent else changes.shape[1]
    precision = scaled_inverse(sensitivity.covariance, 1e-11)
    return np.sum(changes @ precision * changes, axis=1) / parameters


def partial_residual(
    fit: FittedModel,
    covariate: object,
    values: ArrayLike | None,
    bandwidth: float | None,
    level: float,
    replicate: int | None,
) -> Curve:
    z = float(quantile(check_level(level), np.inf))
    smoothing = checked_smoothing(values, bandwidth)
    group = fit.replicate(replicate)
    baseline = Baseline(group, fit, covariate)
    ratio = smoothed_ratio(baseline, *smoothing)
    name = baseline.values.name
    log_effect = np.zeros(len(ratio.along))
    if isinstance(covariate, str) and name in fit.predictors(group.region).used:
        curve = effect(fit, name, ratio.along)
        log_effect = np.log(curve.value / curve.theory)
    value, low, high = (log_effect + line - 1 for line in (ratio.value, *ratio.limits(z)))
    stderr = 1 / np.sqrt(ratio.expected)
    return Curve("partial residual", ratio.along, value, log_effect, stderr, low, high, name)


def roc(fit: FittedModel, survey: "Table | None", present: str | ArrayLike | None) -> Roc:
    if survey is not None and present is not None:
        return _roc_of_survey(fit, as_frame("survey", survey), present)
    if survey is not None or present is not None:
        raise InputError("Give both survey and present, or neither.")
    parts = []
    for group in fit.observations:
        predictors = fit.predictors(group.region)
        domain = group.patterns.window
        resolution = Resolution.default(len(group.patterns.xy), smooth=predictors.is_smooth)
        tiling = Quadrature(predictors, domain, resolution).tiling
        # A table's locations are the numbers of its rows, and the controls come first.
        controls = len(domain.weights) if isinstance(domain, SiteTable) else np.inf
        is_control = tiling.xy[:, 0] < controls
        at_points = trend_at(fit.model.trend, predictors, group.patterns.xy, None)
        elsewhere = trend_at(fit.model.trend, predictors, tiling.xy[is_control], None)
        area = tiling.area[is_control] * len(group.patterns)
        parts.append((at_points[~np.isnan(at_points)], elsewhere, area))
    at_points, elsewhere, area = map(np.concatenate, zip(*parts, strict=True))
    return roc_of(at_points, elsewhere, area)


def _roc_of_survey(fit: FittedModel, survey: "pd.DataFrame", present: str | ArrayLike) -> Roc:
    if isinstance(present, str) and present not in survey:
        raise unknown_name("column of the survey", present, map(str, survey))
    seen = as_floats("present", survey[present] if isinstance(present, str) else present)
    if seen.shape != (len(survey),) or not np.isin(seen[~np.isnan(seen)], (0, 1)).all():
        raise InputError("present must have a 1 or a 0 for each row of the survey.")
    score = predict_table(fit, survey, None)
    known = ~np.isnan(score + seen)
    if not known.all():
        warn(f"Left out {counted((~known).sum(), 'row')} of the survey with a missing value.")
    presences, absences = score[known & (seen == 1)], score[known & (seen == 0)]
    return roc_of(presences, absences, np.ones(len(absences)), are_absences=True)
