"""What a fit predicts, with errors from its own covariance."""

import contextlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax._jax.keys import check_key
from spjax.diagnostics.predictions import effects, expected_count
from spjax.diagnostics.predictions.delta_method import DeltaMethod, Sloped
from spjax.diagnostics.time.maps import at_one_time
from spjax.errors import (
    FitWarning,
    InputError,
    check_count,
    check_distances,
    check_level,
    check_number,
)
from spjax.geometry.covariates import MARKS
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.maps import as_map
from spjax.geometry.observations import Observations, StudyRegion
from spjax.geometry.pattern import check_window
from spjax.geometry.predictors import Predictors, complete
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import TIME
from spjax.geometry.window import Window
from spjax.inference.report import Report
from spjax.models.base import Model
from spjax.models.capabilities import HasPairCorrelation, require
from spjax.models.time.cox import clustering_of
from spjax.models.time.hawkes import Hawkes
from spjax.results.checks.curve import Curve
from spjax.simulation.setup import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_EFFECTS = 15


@dataclass(frozen=True, eq=False)
class Band:
    """A prediction with its interval: rasters from `predict_interval`, or else numbers.

    The interval is for the mean, and not for a new count. It is built on the log scale.

    Attributes:
        value: the prediction.
        stderr: its standard error. One that is absent is NaN, and a warning says why.
        low: the lower limit.
        high: the upper limit.
        error: the Monte Carlo error of a simulated `value`, which `stderr` includes.

    Example:
        >>> count = fit.expected_count()
        >>> count.low < len(trees) < count.high
        True
    """

    value: Any
    stderr: Any
    low: Any
    high: Any
    error: Any = field(default=0.0, repr=False)

    def plot(self) -> "Figure":
        """The maps of `value` and `stderr`.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.predict_interval().plot()
        """
        from spjax.plot.objects import rasters_figure

        if not isinstance(self.value, Raster):
            raise InputError("This band is a number, and has no map.")
        return rasters_figure({"estimate": self.value, "standard error": self.stderr})


class WithBands:
    """The methods of a `Fit` that carry its covariance over to a prediction."""

    _report: Report
    _row: int
    _observations: Observations

    @cached_property
    def model(self) -> Model:
        """The model with its estimates in place, ready to simulate or to start another fit."""
        return self._report.model(self._row)

    def _predictors(self, region: StudyRegion) -> Predictors:
        raise NotImplementedError

    def _simulation(self, region: StudyRegion, options: Mapping[str, Any]) -> Simulation:
        raise NotImplementedError

    def _check_not_of_tables(self) -> None:
        if isinstance(self._observations[0].patterns.window, SiteTable):
            check_window(self._observations[0].patterns.window)

    def _check_no_times(self) -> None:
        if self._observations.has_times:
            raise InputError(
                f"In space and time, this is not available for a {self.model.title}. Use "
                "fit.predict for the trend, and fit.simulate or fit.forecast for the number of "
                "points."
            )

    def _curves(self) -> list[Curve]:
        """Each covariate's effect and the dependence, as far as the model has a curve for them."""
        predictors = self._predictors(self._observations[0].region)
        names = [own for own in predictors.used if own not in (MARKS, *predictors.groups)]
        makers = [partial(self.effect, own) for own in names[:_MOST_EFFECTS]]
        curves = []
        for make in (*makers, self.pair_factor, self.pair_correlation):
            with contextlib.suppress(InputError), warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # a band that is absent shows itself
                curves.append(make())
        return curves

    @property
    def _delta(self) -> DeltaMethod:
        return DeltaMethod(self._report, self._row)

    def predict_interval(
        self,
        covariates: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        window: Window | None = None,
        grid: int | tuple[int, int] | None = None,
        marks: str | float | None = None,
        time: Any = None,
    ) -> Band:
        """The map of `predict`, with its standard errors and pointwise confidence intervals.

        They allow for clustering or interaction as the fit's own errors do. A Cox model's are for
        the mean intensity, and not for its random field or clusters.

        Args:
            covariates: new ones, in place of those fitted.
            level: the confidence level.
            window: a new one, in place of that fitted.
            grid: pixels a side, or (nx, ny). The default is that of `predict`.
            marks: one type of point, or one numeric mark. By default all are summed.
            time: for points with times, the number or the date that the map is for.

        Returns:
            A `Band` of rasters: `value`, `stderr`, `low` and `high`.

        Example:
            >>> band = fit.predict_interval(level=0.9)
            >>> bool(band.low(5, 5) < band.value(5, 5) < band.high(5, 5))
            True
        """
        check_level(level)
        predictors = self._predictors(self._observations.region(window, covariates))
        plane, located = at_one_time(predictors, time)
        delta = self._delta
        stderr = np.zeros((2, 0))  # and its degrees of freedom

        def values(xy: np.ndarray) -> np.ndarray:
            nonlocal stderr
            sites, gaps = predictors.at(located(xy))
            known = np.flatnonzero(complete(gaps, len(xy)))
            value = np.full(len(xy), np.nan)
            stderr = np.full((2, len(xy)), np.nan)
            for rows, own in delta.in_blocks(predictors, sites.take(known), marks):
                value[known[rows]] = own.value
                stderr[:, known[rows]] = delta.stderr(own.slope), delta.dof(own.slope)
            stderr = stderr[:, ~np.isnan(value)]
            return value

        mean = as_map(values, plane, grid)
        errors = np.full(mean.values.shape, np.nan)
        dof = np.full(mean.values.shape, np.inf)
        is_known = ~np.isnan(mean.values)
        errors[is_known], dof[is_known] = stderr
        low, high = delta.limits(mean.values, errors, level, dof)
        mapped = partial(Raster, x=mean.x, y=mean.y, crs=mean.crs)
        return Band(mean, mapped(errors), mapped(low), mapped(high))

    @host_call("sp.simulator")
    def expected_count(
        self,
        region: Window | None = None,
        *,
        level: float = 0.95,
        covariates: Mapping[str, Any] | None = None,
        marks: str | None = None,
        key: PRNGKeyArray | None = None,
        n: int | None = None,
        period: Any = None,
    ) -> Band:
        """The expected number of points in a region, with a confidence interval.

        A Gibbs model's is not the integral of its activity, so it is found by simulation.

        Args:
            region: a window, inside the one fitted or not. By default it is that one.
            level: the confidence level.
            covariates: new ones, in place of those fitted.
            marks: one type of point. By default all are counted.
            key: for a Gibbs model, the source of random numbers. The default is fixed.
            n: for a Gibbs model, how many patterns. By default 1,000, or fewer of large ones.
            period: for a Poisson or Cox model with times, another than the one fitted.

        Returns:
            A `Band` of numbers: `value`, `stderr`, `low` and `high`.

        Example:
            >>> round(fit.expected_count().value) == len(trees)
            True
            >>> corner = fit.expected_count(sp.Window.rectangle(0, 5, 0, 5))
        """
        check_level(level)
        self._check_not_of_tables()
        windows = [group.patterns.window for group in self._observations]
        if region is None and any(own != windows[0] for own in windows):
            raise InputError("The replicates differ in their window. Say which, with region=.")
        if isinstance(self.model, Hawkes) or self.model.point_interaction is not None:
            self._check_no_times()
        where = self._observations.region(region, covariates, period)
        if where.window.dimension != windows[0].dimension:
            raise InputError(f"region must have the fit's {windows[0].dimension} dimensions.")
        delta = self._delta
        if self.model.point_interaction is None:
            if key is not None or n is not None:
                raise InputError("key and n are for a Gibbs model's simulations. Leave them out.")
            count = expected_count.integrated(delta, self._predictors(where), marks)
        else:
            key = jax.random.key(0) if key is None else check_key(key)
            n = n if n is None else check_count("n", n, least=20)
            whole = next((own for own in windows if own.covers(where.window)), where.window)
            simulation = self._simulation(where._replace(window=whole), {})
            count = expected_count.simulated(delta, simulation, where.window, marks, key, n)
        low, high = delta.limits(np.array(count.value), np.array(count.stderr), level, count.dof)
        return Band(count.value, count.stderr, float(low), float(high), count.error)

    def effect(
        self,
        name: str,
        values: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        marks: str | float | None = None,
    ) -> Curve:
        """The fitted intensity as one covariate varies; for a Gibbs model, the activity.

        Every term that uses the covariate varies with it. The others are held at their medians
        over the window, and factors at their commonest levels. Random effects are held at zero,
        and the time at that of the middle point. The plot's dashed line is the value with this
        covariate held too.

        Args:
            name: a covariate of the trend, or `"x"` or `"y"`.
            values: its numbers or levels. By default they cover what the window has.
            at: other values to hold covariates at, by name.
            level: the confidence level of the pointwise band.
            marks: one type of point, or one numeric mark. By default all are summed.

        Returns:
            A `Curve` with `low` and `high`, whose `r` holds the covariate.

        Example:
            >>> curve = fit.effect("elev")
            >>> bool(curve.high[0] < curve.low[-1])
            True
            >>> figure = curve.plot()
        """
        if name == MARKS:
            raise InputError("Marks have no effect curve. Choose one with marks=, and compare.")
        regions = [self._predictors(group.region) for group in self._observations]
        if self._observations.has_times and name != TIME and isinstance(at, Mapping | None):
            times = np.sort(self._observations[0].patterns.xy[:, 2])
            is_read = TIME in regions[0].used and len(times)
            at = {TIME: times[len(times) // 2], **(at or {})} if is_read else at
        along = effects.transect(regions, name, values, at)
        value, slope = self._delta.trend(regions[0], along.sites, marks)
        label = "intensity" if self.model.point_interaction is None else "activity"
        label = "background" if isinstance(self.model, Hawkes) else label
        found = Sloped(value[:-1], slope[:-1])
        options = {"argument": name, "levels": along.labels}
        return self._curve(label, along.values, found, value[-1], level, **options)

    def pair_factor(
        self, r: Any = None, *, between: tuple[Any, Any] | None = None, level: float = 0.95
    ) -> Curve:
        """A Gibbs model's fitted interaction: the factor from a lone neighbour, by distance.

        Args:
            r: increasing distances. By default 513, to a little beyond the reach.
            between: the two points' types or numeric marks, if the interaction reads them.
            level: the confidence level of the pointwise band, which takes radii as known.

        Returns:
            A `Curve` with `low` and `high`. It is 1 where there is no interaction.

        Example:
            >>> curve = sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), pines).pair_factor([0.25, 1.0])
            >>> bool(curve.high[0] < 1), float(curve.value[1])
            (True, 1.0)
        """
        interaction = self.model.point_interaction
        if interaction is None:
            remedy = " Use fit.pair_correlation()." * isinstance(self.model, HasPairCorrelation)
            raise InputError(f"A {self.model.title} has no interaction.{remedy}")
        r = _distances(r, 1.25 * float(interaction.reach))
        predictors = self._predictors(self._observations[0].region)
        marks = effects.marks_between(predictors, between, needed=bool(interaction.reads))
        found = self._delta.of_dependence(
            lambda model: effects.log_pair_factor(model.point_interaction, r, marks)
        )
        return self._curve("pair factor", r, found, 1.0, level)

    def pair_correlation(
        self,
        r: Any = None,
        *,
        between: tuple[str, str] | None = None,
        level: float = 0.95,
        lag: float | None = None,
    ) -> Curve:
        """A cluster or Cox model's fitted pair correlation, by distance.

        Args:
            r: increasing distances. By default 513, to where nine tenths of g - 1 is spent.
            between: two types, for a multivariate model.
            level: the confidence level of the pointwise band.
            lag: for a model in space and time, the time between the two points. The default is 0.

        Returns:
            A `Curve` with `low` and `high`. Set it beside the data's `sp.pair_correlation`.

        Example:
            >>> curve = sp.fit(sp.Thomas(), seedlings).pair_correlation([0.1, 5.0])
            >>> bool(curve.low[0] > 1), round(float(curve.value[1]), 2)
            (True, 1.0)
        """
        model: Any = self.model
        remedy = "For an interaction, use fit.pair_factor()."
        if clustering_of(model) is None:
            require(model, HasPairCorrelation, "This curve", remedy)
            if lag is not None:
                raise InputError("lag is for a model in space and time. Leave it out.")
        lag = check_number("lag", lag or 0, zero=True)
        predictors = self._predictors(self._observations[0].region)
        pair = effects.marks_between(predictors, between, needed=bool(model.named_types))

        def log_of(model: Any, r: np.ndarray) -> np.ndarray:
            with float64():
                if model.reads_time:
                    return np.log(np.asarray(clustering_of(model).pair_correlation_at(r, lag)))
                g = np.asarray(model.by_types(model.pair_correlation(r), r))[pair]
            return np.log(np.maximum(g, 1e-300))  # a determinantal g is zero at zero

        tried = predictors.window.sides[:2].min() * np.geomspace(1e-4, 0.5, 512)
        excess = np.abs(np.expm1(log_of(model, tried))) * tried**2
        r = _distances(r, 1.5 * tried[np.argmax(np.cumsum(excess) >= 0.9 * excess.sum())])
        found = self._delta.of_dependence(lambda model: log_of(model, r))
        return self._curve("fitted g", r, found, 1.0, level)

    def _curve(
        self, name: str, r: np.ndarray, found: Sloped, theory: float, level: float, **options: Any
    ) -> Curve:
        stderr = self._delta.stderr(found.slope)
        limits = self._delta.limits(found.value, stderr, level, self._delta.dof(found.slope))
        return Curve(name, r, found.value, np.full(len(r), theory), stderr, *limits, **options)


def _distances(r: Any, furthest: float) -> np.ndarray:
    return check_distances(np.linspace(0, furthest, 513) if r is None else r)
