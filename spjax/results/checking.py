"""The methods of a `Fit` that check it against its data, or score a table."""

from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.exploring.baseline import Baseline, smoothed_ratio
from spjax.diagnostics.exploring.influence import Sensitivity
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.errors import (
    InputError,
    as_floats,
    check_level,
    check_number,
    counted,
    unknown_name,
    warn,
)
from spjax.geometry.covariates import MARKS
from spjax.geometry.features.tables import SiteTable, as_frame, columns_of
from spjax.geometry.maps import as_map, pixel_axes
from spjax.geometry.observations import StudyRegion
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.raster import Raster
from spjax.inference.latent.result import quantile
from spjax.numerics.linear import scaled_inverse
from spjax.results.checks.curve import Curve
from spjax.results.checks.roc import Roc, roc_of
from spjax.results.interactions import WithInteractions

_GIBBS_PIXELS = 40


def checked_smoothing(values: Any, bandwidth: Any) -> tuple[np.ndarray | None, float | None]:
    if values is not None:
        values = np.atleast_1d(as_floats("values", values))
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise InputError("values must be one or more finite numbers.")
    return values, None if bandwidth is None else check_number("bandwidth", bandwidth)


class WithChecks(WithInteractions):
    """Leverage, influence, partial residuals and ROC curves."""

    def leverage(
        self, *, grid: int | tuple[int, int] | None = None, replicate: int | None = None
    ) -> Raster:
        """A map of how far one more point would raise the fitted intensity at its own place.

        It is high where the covariates are unusual, so that few points decide the fit. For a
        Poisson model it integrates to the number of parameters. Types are summed.

        Args:
            grid: pixels a side, or (nx, ny). The default is that of `predict`; or for a Gibbs
                model, which takes longer, 40 along the longer side.
            replicate: which pattern, counted from 0, if the fit has several.

        Returns:
            A raster, which is NaN outside the part of the window that the likelihood covers.

        Example:
            >>> round(fit.leverage().values.mean() * window.area, 3).item()
            2.0
        """
        group = self._replicate(replicate)
        window = group.patterns.window
        x, y = pixel_axes(window, grid, _GIBBS_PIXELS)
        if self.model.point_interaction is not None:
            grid = len(x), len(y)
        return as_map(Sensitivity(self, group).leverage, self._predictors(group.region), grid)

    def influence(self, *, replicate: int | None = None) -> Float[np.ndarray, " n"]:
        """Cook's distance: how far the estimates would move without each point.

        It is the squared move, in the fit's own standard errors, over the number of parameters. A
        value near 1 is large. For a cluster or Cox model only the trend's parameters count.

        Args:
            replicate: which pattern, counted from 0, if the fit has several.

        Returns:
            A value for each point, in order.

        Example:
            >>> sizes = sp.PointPattern(trees.xy, window, fit.influence())
            >>> bool(sizes.marks.max() < 0.1)
            True
        """
        sensitivity = Sensitivity(self, self._replicate(replicate))
        moves = sensitivity.moves()
        if not np.isfinite(sensitivity.covariance).all():
            raise InputError("The fit has no standard errors to measure influence by.")
        count = self._latent.parameters if self._latent else moves.shape[1]
        return np.sum(moves @ scaled_inverse(sensitivity.covariance, 1e-11) * moves, axis=1) / count

    def partial_residual(
        self,
        covariate: Any,
        values: Any = None,
        *,
        bandwidth: float | None = None,
        level: float = 0.95,
        replicate: int | None = None,
    ) -> Curve:
        """The shape that the data suggest for one covariate's effect, on the log scale.

        It is the fitted effect, plus the smoothed ratio of observed to fitted points, less 1. Where
        the fitted effect leaves the band, try `s(...)`. The band allows for any fitted dependence.

        Args:
            covariate: the name of one of the fit's, `"x"` or `"y"`; or a new raster or function.
            values: its values. By default, 201 over its range.
            bandwidth: the Gaussian kernel's standard deviation. The default is Silverman's.
            level: the confidence level of the pointwise band.
            replicate: which pattern, counted from 0, if the fit has several.

        Returns:
            A `Curve` with `low` and `high`. Its `theory` is the fitted effect, which is zero at the
            covariate's median.

        Example:
            >>> figure = fit.partial_residual("elev").plot()
        """
        z = float(quantile(check_level(level), np.inf))
        options = checked_smoothing(values, bandwidth)
        group = self._replicate(replicate)
        baseline = Baseline(group, self, covariate)
        ratio = smoothed_ratio(baseline, *options)
        name = baseline.values.name
        effect = np.zeros(len(ratio.along))
        if isinstance(covariate, str) and name in self._predictors(group.region).used:
            curve = self.effect(name, ratio.along)
            effect = np.log(curve.value / curve.theory)
        value, low, high = (effect + own - 1 for own in (ratio.value, *ratio.limits(z)))
        stderr = 1 / np.sqrt(ratio.expected)
        return Curve("partial residual", ratio.along, value, effect, stderr, low, high, name)

    def predict_table(
        self, table: Any, *, marks: str | float | None = None
    ) -> Float[np.ndarray, " m"]:
        """The fitted intensity at each row of a table; for a Gibbs model, the activity.

        Args:
            table: a DataFrame with a column for each variable of the formula. Those of sampling
                bias are held at their typical values, whatever it has.
            marks: one type of point, or one numeric mark. By default all are summed.

        Returns:
            A value for each row, which is NaN where a covariate is missing.

        Example:
            >>> fit.predict_table({"elev": [0.0, 1.0]}).round(1).tolist()
            [0.6, 1.7]
        """
        frame = as_frame("table", table)
        first = self._observations[0]
        fitted = self._predictors(first.region)
        held = getattr(first.patterns.window, "held", {})
        wanted = [name for name in fitted.used if name not in (MARKS, *held)]
        for name in set(wanted) - set(frame) - set(fitted.groups):
            raise unknown_name("column of the table", name, map(str, frame))
        columns = columns_of(frame[[name for name in wanted if name in frame]]) | held
        rows: Any = SiteTable(columns, np.ones(len(frame)), np.zeros(1, int))
        options = {"reference": fitted.reference, "groups": fitted.groups}
        predictors = Predictors(StudyRegion(rows, columns), fitted.used, fitted.levels, **options)
        return trend_at(self.model.trend, predictors, rows.quadrature(0)[0], marks)

    def roc(self, survey: Any = None, present: Any = None) -> Roc:
        """How well the fitted trend ranks places: the ROC curve, its AUC and the Boyce index.

        By default the fit's own points are set against its window, background or controls. That
        flatters a flexible model, and even the true one can score low.

        Args:
            survey: in their place, a DataFrame of other sites, as for `predict_table`.
            present: its column of ones for presence and zeros for absence, or those values.

        Returns:
            A `Roc`.

        Example:
            >>> survey = {"elev": [0.2, 0.9, 1.1, 1.8], "seen": [0, 1, 0, 1]}
            >>> fit.roc(survey, "seen").auc
            0.75
        """
        if (survey is None) != (present is None):
            raise InputError("Give both survey and present, or neither.")
        if survey is not None:
            return self._surveyed(as_frame("survey", survey), present)
        parts = []
        for group in self._observations:
            predictors = self._predictors(group.region)
            domain: Any = group.patterns.window
            resolution = Resolution.default(len(group.patterns.xy), smooth=predictors.is_smooth)
            tiling = Quadrature(predictors, domain, resolution).tiling
            is_control = tiling.xy[:, 0] < (
                len(domain.weights) if isinstance(domain, SiteTable) else np.inf
            )
            places = group.patterns.xy, tiling.xy[is_control]
            at_points, elsewhere = (
                trend_at(self.model.trend, predictors, own, None) for own in places
            )
            area = tiling.area[is_control] * len(group.patterns)
            parts.append((at_points[~np.isnan(at_points)], elsewhere, area))
        at_points, elsewhere, area = map(np.concatenate, zip(*parts, strict=True))
        return roc_of(at_points, elsewhere, area)

    def _surveyed(self, frame: Any, present: Any) -> Roc:
        if isinstance(present, str) and present not in frame:
            raise unknown_name("column of the survey", present, map(str, frame))
        seen = as_floats("present", frame[present] if isinstance(present, str) else present)
        if seen.shape != (len(frame),) or not np.isin(seen[~np.isnan(seen)], (0, 1)).all():
            raise InputError("present must have a 1 or a 0 for each row of the survey.")
        score = self.predict_table(frame)
        known = ~np.isnan(score + seen)
        if not known.all():
            warn(f"Left out {counted((~known).sum(), 'row')} of the survey with a missing value.")
        absences = score[known & (seen == 0)]
        return roc_of(
            score[known & (seen == 1)], absences, np.ones(len(absences)), are_absences=True
        )
