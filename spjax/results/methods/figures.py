"""A fit at a glance."""

from typing import TYPE_CHECKING

import numpy as np

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.with_field import WithField, field_qualifier, has_fitted_field
from spjax.diagnostics.time.maps import summed_over_time
from spjax.geometry.time.domain import with_times
from spjax.models.time.hawkes import Hawkes
from spjax.results.checks.residuals import Residuals
from spjax.results.methods.curves import all_curves, trend_name
from spjax.results.methods.guards import is_of_tables
from spjax.results.methods.maps import predict
from spjax.results.methods.time import compensator

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(fit: FittedModel) -> "Figure":
    from spjax.plot.maps import MAX_ROWS, fit_figure
    from spjax.plot.overview import overview_figure

    if fit.observations.has_times:
        return _plot_in_time(fit)
    patterns = [] if is_of_tables(fit) else fit.observations.patterns
    rows = []
    for k, pattern in enumerate(patterns[:MAX_ROWS]):
        group = fit.replicate(k)
        with_field = WithField(fit, group) if has_fitted_field(fit) else None
        residuals = Residuals(fit, group, "raw", with_field)
        intensity = predict(fit, group.covariates, pattern.window, None, None, None, with_field)
        rows.append((pattern, intensity, residuals.smooth()))
    qualifier = field_qualifier(fit.model, is_included=has_fitted_field(fit))
    if len(rows) > 1:
        return fit_figure(fit.model, rows, len(patterns), qualifier)
    return overview_figure(fit.model, rows, all_curves(fit), qualifier)


def _plot_in_time(fit: FittedModel) -> "Figure":
    from spjax.plot.time import fit_figure

    group = fit.observations.replicate(0)
    domain = group.patterns.window
    bins = int(np.clip(len(group.patterns.xy) ** 0.6, 8, 80))
    edges = np.linspace(domain.lower[2], domain.upper[2], bins + 1)
    from_trend = compensator(fit, group, edges, with_offspring=False)
    expected = {trend_name(fit.model): np.diff(from_trend)}
    if isinstance(fit.model, Hawkes):
        expected["with offspring"] = np.diff(compensator(fit, group, edges))
    trend = summed_over_time(fit.model.trend, fit.predictors(group.region), None, None)
    pattern = with_times(group.patterns)[0]
    return fit_figure(fit.model, pattern, trend, edges, expected, all_curves(fit))
