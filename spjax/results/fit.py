"""One fitted model. `Fit` holds the public signatures, and `methods/` does their work."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax.calls import host_call
from spjax.arguments import Covariates, Grid, Mark, Table, Time
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.with_field import field_asked_for
from spjax.errors import InputError
from spjax.geometry.observations import PatternGroup
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.inference.matching import Request
from spjax.inference.report import Report
from spjax.io import archive
from spjax.io.saved.results import SavedFit, fit_record
from spjax.models.base import Model
from spjax.results.bands import Band
from spjax.results.checks.curve import Curve
from spjax.results.checks.residuals import Residuals
from spjax.results.checks.roc import Roc
from spjax.results.mean_intensity import MeanIntensity
from spjax.results.methods import (
    checking,
    curves,
    estimates,
    figures,
    interactions,
    latent,
    maps,
    simulation,
)
from spjax.results.methods import time as in_time
from spjax.results.methods.summary import fit_summary
from spjax.results.summary import Summary, estimates_frame
from spjax.results.time.forecast import Forecast
from spjax.results.time.rescaled import RescaledTimes

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Fit:
    """A fitted model, as `sp.fit` returns it.

    Attributes:
        params: each estimate by name. Trend coefficients are on the log scale.
        stderr: their standard errors. One that is absent is NaN, and the summary says why.
        converged: whether the solver reached the optimum, inside the range or on its boundary.
        on_boundary: the names of the estimates at an end of their range.
        notes: every reason to doubt the result. Each was given as a `FitWarning`.
        n: the number of points.
        method: the estimator that was used.

    Example:
        >>> list(fit.params), fit.converged, fit.notes
        (['Intercept', 'elev'], True, ())
    """

    def __init__(
        self, report: Report, row: int, request: Request, groups: Iterable[PatternGroup]
    ) -> None:
        self._fitted = fitted = FittedModel(report, row, request, groups)
        self.method = fitted.method
        self.params = fitted.params
        self.stderr = fitted.stderr
        self.converged = fitted.converged
        self.on_boundary = fitted.on_boundary
        self.notes = tuple(report.notes(row))
        self.n = fitted.observations.points

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"Fit({self.model.title}: {values})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # Estimates

    @property
    def model(self) -> Model:
        """The model with its estimates in place, ready to simulate or to start another fit."""
        return self._fitted.model

    @property
    def covariance(self) -> Float[np.ndarray, "k k"]:
        """The covariance matrix of the estimates, in the order of `params`.

        The variance parameters of latent terms are taken as uncorrelated with all others.
        """
        return estimates.covariance(self._fitted)

    @property
    def irregular(self) -> dict[str, float]:
        """The radii and other fixed parameters of the interaction: given, estimated or profiled."""
        return estimates.irregular(self._fitted)

    @property
    def monte_carlo_error(self) -> dict[str, float]:
        """Each estimate's standard deviation over the method's own random numbers."""
        return estimates.monte_carlo_error(self._fitted)

    @property
    def dummy_share(self) -> dict[str, float]:
        """The share of each estimate's variance that is due to `sp.Logistic`'s dummy points."""
        return estimates.dummy_share(self._fitted)

    @property
    def loss(self) -> float:
        """What the method minimised, such as the negative log likelihood."""
        return -self._fitted.objective.value

    @property
    def log_likelihood(self) -> float:
        """For a Poisson model, Σ log λ - ∫ λ. A Monte Carlo fit finds its own when first asked."""
        return estimates.log_likelihood(self._fitted).value

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo error of `log_likelihood`."""
        return estimates.log_likelihood(self._fitted).error

    @property
    def aic(self) -> float:
        """The composite AIC, 2 × loss + 2 tr(information × covariance); NaN with no variance.

        For a likelihood it is the usual AIC. Compare only fits with the same method and border.
        A smooth or a field counts its effective parameters, as in mgcv. A random effect is
        integrated out, and counts its variance parameters, as in lme4. A fit of clusters in space
        and time has none: test its trend with `sp.wald`.
        """
        return estimates.aic(self._fitted)

    @property
    def patterns(self) -> list[PointPattern]:
        """The patterns that were fitted, in the order given."""
        return self._fitted.observations.patterns

    def confint(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals: the estimate ± z standard errors.

        A positive parameter's is built on the log scale, and cut at its bound. With latent
        terms, z is Student's t, and a standard deviation has a χ² interval.

        Args:
            level: the confidence level.

        Returns:
            The lower and upper limits, by name.

        Example:
            >>> low, high = fit.confint()["elev"]
            >>> round(low, 1), round(high, 1)
            (0.7, 1.4)
        """
        return estimates.confint(self._fitted, level)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The estimates, as a table.

        Args:
            level: the intervals' confidence level.

        Returns:
            A DataFrame with a row for each parameter: `estimate`, `stderr`, `low` and `high`.

        Example:
            >>> list(fit.to_frame().index)
            ['Intercept', 'elev']
        """
        return estimates_frame(self.params, self.stderr, self.confint(level))

    def summary(self, level: float = 0.95) -> Summary:
        """The settings, the estimates with their Wald tests and intervals, and any notes.

        A coefficient is tested against 0, and a factor such as gamma against 1.

        Args:
            level: the intervals' confidence level.

        Returns:
            A table, as text.

        Example:
            >>> print(fit.summary())
            Poisson process, by maximum likelihood
            ...
                         coef   std err       z   P>|z|    [0.025    0.975]
            ...
            elev      1.02...   0.18...   5.5...   0.000   0.6...   1.3...
            ...
        """
        return fit_summary(self._fitted, self.notes, level)

    def plot(self) -> "Figure":
        """The fit at a glance: its intensity under the points, its residuals and its effects.

        A Gibbs model shows its activity and its pair factor, and a Cox model its pair correlation.
        An LGCP's maps include its field if that was fitted, and their titles say whether they do.
        Replicates have a row of maps each, up to six. A fit to tables has its effects alone. With
        times, the first pattern's counts in time are set beside the expected ones.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot()
        """
        return figures.plot(self._fitted)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit and its data to one file, for `sp.load`.

        Args:
            path: the file.

        Example:
            >>> fit.save("trees.spjax")
            >>> sp.load("trees.spjax").params == fit.params
            True
        """
        fit = self._fitted
        saved = SavedFit(fit.report, fit.row, fit.request, fit.observations, fit.known_objective)
        archive.write(path, "fit", fit_record(saved))

    # Predictions

    def predict(
        self,
        covariates: Covariates | None = None,
        *,
        window: Window | None = None,
        grid: Grid | None = None,
        marks: Mark | None = None,
        time: Time | None = None,
        field: bool = False,
    ) -> Raster:
        """A map of the fitted intensity; for a Gibbs model, of the activity.

        For a Hawkes model it is the background. `conditional_intensity` adds the offspring. For a
        Cox model it is the mean over all fields or clusters, unless `field` is given.

        Args:
            covariates: new ones, in place of those fitted. The formula keeps its knots and levels,
                and levels are matched by name.
            window: a new one, in place of that fitted.
            grid: pixels a side, or (nx, ny). By default they are the finest raster's own; or 256
                along the longer side, if there is none or it is too coarse for the trend.
            marks: one type of point, or one numeric mark. By default all are summed.
            time: for points with times, a number or a date. The map is then per unit area and time.
                By default it is summed over the period, and is per unit area.
            field: for an LGCP fitted by `sp.Laplace()`, include the fitted field. The map is then
                the mean of exp(trend + field) given the points, inside the window fitted. A
                formula's own `field(x, y)` is in every map, with or without this.

        Returns:
            A raster, which is NaN outside the window and wherever a covariate is missing.

        Example:
            >>> fit.predict()
            Raster(20 × 20 pixels over [0, 10] × [0, 10]: numbers)
            >>> higher = fit.predict({"elev": lambda x, y: elev(x, y) + 1}, grid=20)
        """
        with_field = field_asked_for(self._fitted, field, None)
        return maps.predict(self._fitted, covariates, window, grid, marks, time, with_field)

    def predict_interval(
        self,
        covariates: Covariates | None = None,
        *,
        level: float = 0.95,
        window: Window | None = None,
        grid: Grid | None = None,
        marks: Mark | None = None,
        time: Time | None = None,
        field: bool = False,
    ) -> Band:
        """The map of `predict`, with its standard errors and pointwise confidence intervals.

        They allow for clustering or interaction as the fit's own errors do. A Cox model's are for
        the mean intensity, and not for its random field or clusters, unless `field` is given.

        Args:
            covariates: new ones, in place of those fitted.
            level: the confidence level.
            window: a new one, in place of that fitted.
            grid: pixels a side, or (nx, ny). The default is that of `predict`.
            marks: one type of point, or one numeric mark. By default all are summed.
            time: for points with times, the number or the date that the map is for.
            field: include an LGCP's fitted field, as in `predict`. The intervals then hold its
                uncertainty too, and are for the intensity that these points came from.

        Returns:
            A `Band` of rasters: `value`, `stderr`, `low` and `high`.

        Example:
            >>> band = fit.predict_interval(level=0.9)
            >>> bool(band.low(5, 5) < band.value(5, 5) < band.high(5, 5))
            True
        """
        with_field = field_asked_for(self._fitted, field, None)
        options = level, window, grid, marks, time, with_field
        return maps.predict_interval(self._fitted, covariates, *options)

    def predict_at(
        self,
        xy: ArrayLike | PointPattern,
        covariates: Covariates | None = None,
        *,
        marks: Mark | None = None,
    ) -> Float[np.ndarray, " m"]:
        """The fitted intensity at given locations; for a Gibbs model, the activity.

        Args:
            xy: an (m, 2) array, or a pattern; for a fit with times, rows (x, y, t), or a pattern
                with times. The locations may lie outside the window.
            covariates: new ones, in place of those fitted.
            marks: one type of point, or one numeric mark. By default all are summed.

        Returns:
            A value for each location, which is NaN where a covariate is missing.

        Example:
            >>> fit.predict_at([[1.2, 1.2], [8.2, 8.2]]).round(1).tolist()
            [0.8, 3.3]
        """
        return maps.predict_at(self._fitted, xy, covariates, marks)

    def predict_table(self, table: Table, *, marks: Mark | None = None) -> Float[np.ndarray, " m"]:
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
        return maps.predict_table(self._fitted, table, marks)

    @host_call("sp.simulator")
    def expected_count(
        self,
        region: Window | None = None,
        *,
        level: float = 0.95,
        covariates: Covariates | None = None,
        marks: str | None = None,
        key: PRNGKeyArray | None = None,
        n: int | None = None,
        period: tuple[Time, Time] | None = None,
        field: bool = False,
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
            field: include an LGCP's fitted field, as in `predict`, and its uncertainty.

        Returns:
            A `Band` of numbers: `value`, `stderr`, `low` and `high`.

        Example:
            >>> round(fit.expected_count().value) == len(trees)
            True
            >>> corner = fit.expected_count(sp.Window.rectangle(0, 5, 0, 5))
        """
        with_field = field_asked_for(self._fitted, field, None)
        options = level, covariates, marks, key, n, period, with_field
        return maps.expected_count(self._fitted, region, *options)

    def intensity(
        self,
        covariates: Covariates | None = None,
        *,
        window: Window | None = None,
        grid: Grid | None = None,
        marks: str | None = None,
    ) -> MeanIntensity:
        """The expected number of points per unit area, which is not a Gibbs model's activity.

        For a Gibbs model it is Baddeley and Nair's (2012) approximation, λ = β exp(-λG), where β is
        the activity and G = ∫ (1 - pair factor). That needs a pair interaction, takes the trend as
        constant within the reach, and has no edge effect.

        Args:
            covariates: new ones, in place of those fitted.
            window: a new one, in place of that fitted.
            grid: pixels a side, or (nx, ny). The default is that of `predict`.
            marks: one type of point. By default all are summed.

        Returns:
            The `mean` over the window, and a `map`.

        Example:
            >>> round(fit.intensity().mean * window.area) == len(trees)
            True
        """
        return maps.intensity(self._fitted, covariates, window, grid, marks)

    @host_call("sp.simulator or sp.chain")
    def simulated_intensity(
        self,
        key: PRNGKeyArray,
        n: int = 200,
        *,
        window: Window | None = None,
        covariates: Covariates | None = None,
        grid: Grid | None = None,
        marks: str | None = None,
        **options: Any,
    ) -> MeanIntensity:
        """The intensity from `n` simulations, with its Monte Carlo error. It serves any model.

        Args:
            key: the source of random numbers.
            n: the number of simulations.
            window: a new one, in place of that fitted.
            covariates: new ones, in place of those fitted.
            grid: pixels a side, or (nx, ny). The default is 16.
            marks: one type of point. By default all are summed.
            options: passed to `simulate`, such as `sampler` or `edge`.

        Returns:
            The `mean` over the window and a `map`, with their `error` and `error_map`.

        Example:
            >>> fit.simulated_intensity(key, 20).map.values.shape
            (16, 16)
        """
        draw = partial(self.simulate, key, window=window, covariates=covariates, **options)
        return maps.simulated_intensity(self._fitted, draw, n, window, covariates, grid, marks)

    def conditional_intensity(
        self,
        *,
        grid: Grid | None = None,
        marks: Mark | None = None,
        replicate: int | None = None,
        time: Time | None = None,
    ) -> Raster:
        """A map of the intensity of one more point, given the points that were seen.

        It is the activity times the interaction's factor. Near the edge it counts no unseen
        neighbours, unless the fit joined opposite sides. For a Hawkes model it is the intensity at
        a time, given the events before it.

        Args:
            grid: pixels a side, or (nx, ny). By default 256 along the longer side.
            marks: one type of point, or one numeric mark. By default all are summed.
            replicate: which pattern, counted from 0, if the fit has several.
            time: for points with times, a number or a date in the period.

        Returns:
            A raster, which is NaN outside the window and wherever a covariate is missing.

        Example:
            >>> regular = sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), pines)
            >>> regular.conditional_intensity().values.shape
            (256, 256)
        """
        return maps.conditional_intensity(self._fitted, grid, marks, replicate, time)

    @host_call("sp.simulator or sp.chain")
    def simulate(
        self,
        key: PRNGKeyArray,
        n: int | None = None,
        *,
        window: Window | None = None,
        covariates: Covariates | None = None,
        sampler: object = None,
        field: bool = False,
        **options: Any,
    ) -> Any:
        """Simulate from the fitted model.

        A Gibbs model's `edge` follows the fit: `"none"` and `"periodic"` stay so, and another edge
        correction, which supposes points outside the window, gives `"expand"`. With `given`, the
        patterns are conditioned on some points, or on a region's, as in `sp.simulate`.

        Args:
            key: the source of random numbers.
            n: how many patterns. Leave it out for a single one.
            window: a new one, in place of that fitted.
            covariates: new ones, in place of those fitted.
            sampler: for a Gibbs model, one such as `sp.Perfect()`; for an LGCP, `sp.GaussianField`.
            field: for an LGCP fitted by `sp.Laplace()`, draw each pattern's field given the points
                that were seen, so that it has their hot spots. By default each field is new.
            options: those of `sp.simulate`, such as `edge`, `given`, `count`, `marks` or `period`.

        Returns:
            A `PointPattern`; or, if `n` is given, a sequence of them.

        Example:
            >>> len(fit.simulate(key, 3))
            3
        """
        with_field = field_asked_for(self._fitted, field, None)
        return simulation.simulate(
            self._fitted, key, n, window, covariates, sampler, options, with_field
        )

    # Effects and dependence

    def effect(
        self,
        name: str,
        values: ArrayLike | None = None,
        *,
        at: Covariates | None = None,
        level: float = 0.95,
        marks: Mark | None = None,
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
        return curves.effect(self._fitted, name, values, at, level, marks)

    def pair_factor(
        self,
        r: ArrayLike | None = None,
        *,
        between: tuple[Mark, Mark] | None = None,
        level: float = 0.95,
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
        return curves.pair_factor(self._fitted, r, between, level)

    def pair_correlation(
        self,
        r: ArrayLike | None = None,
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
        return curves.pair_correlation(self._fitted, r, between, level, lag)

    def interactions(self, level: float = 0.95) -> "pd.DataFrame":
        """The factor between each pair of types, as a table.

        Args:
            level: the intervals' confidence level.

        Returns:
            A DataFrame with a row for each pair: `from`, `to`, `gamma`, its limits `low` and
            `high`, the `p_value` that it is 1, and the `q_value`, which controls the false
            discovery rate. A pair that is never close has a gamma of 0 and no test.

        Example:
            >>> both = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.4, 1)), species)
            >>> both.interactions()[["from", "to"]].iloc[1].tolist()
            ['ash', 'oak']
        """
        return interactions.interactions(self._fitted, level)

    def plot_interactions(self) -> "Figure":
        """A heat map of log gamma. Red pairs attract, and a dot marks a `q_value` under 0.05.

        Returns:
            A Matplotlib figure. A pair that is never close, or has no factor, is grey.

        Example:
            >>> both = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.4, 1)), species)
            >>> figure = both.plot_interactions()
        """
        return interactions.plot_interactions(self._fitted)

    # Smooths, random effects and fields

    @property
    def edf(self) -> dict[str, float]:
        """The effective degrees of freedom of each latent term. A straight line has 1."""
        return self._fitted.edf

    @cached_property
    def random_effects(self) -> dict[str, "pd.DataFrame"]:
        """For each group, a table by level: `estimate`, `stderr`, and 95% limits `low` and `high`.

        Intercepts are under the group's name, and slopes under one such as `"dose|case"`. The
        errors allow for those of the coefficients and the variances.
        """
        return latent.random_effects(self._fitted)

    def term_tests(self) -> "pd.DataFrame":
        """A test of each smooth, random effect and field, given the model's other terms.

        They are score tests of a variance of zero, so they do not rest on the term's own estimated
        smoothness. They allow for clustering or interaction as the fit's errors do.

        Returns:
            A DataFrame with a row for each term: its `edf`; the `p_value` that it is absent; and
            for a smooth, `p_straight`, that it is no more than a straight line.

        Example:
            >>> curved = sp.fit(sp.Poisson("s(elev)"), trees, covariates={"elev": elev})
            >>> bool(curved.term_tests().loc["s(elev)", "p_value"] < 0.05)
            True
        """
        return latent.term_tests(self._fitted)

    def smooth(self, term: str, values: ArrayLike | None = None, *, level: float = 0.95) -> Curve:
        """What one smooth adds to the log intensity, with a pointwise band.

        It averages zero over the window. For the intensity itself, use `effect`.

        Args:
            term: its name in `edf`, such as `"s(elev)"`. It must have one variable.
            values: those of its variable, which for `s(log(a))` is log(a). By default they cover
                what the window has.
            level: the confidence level.

        Returns:
            A `Curve` with `stderr`, `low` and `high`, whose `r` holds the variable.

        Example:
            >>> curved = sp.fit(sp.Poisson("s(elev)"), trees, covariates={"elev": elev})
            >>> curve = curved.smooth("s(elev)")
            >>> bool(curve.high[0] < 0 < curve.low[-1])
            True
        """
        return latent.smooth(self._fitted, term, values, level)

    def field(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        marks: str | None = None,
        replicate: int | None = None,
    ) -> Band:
        """A map of a fitted field, apart from the trend, on the log scale.

        An LGCP's comes from a fit by `sp.Laplace()`. Its prior mean is -variance / 2, so that the
        median intensity given the data is about `predict()` × exp(field). For the mean, use
        `predict(field=True)`.

        Args:
            term: in its place, a smooth or a field of the formula, by its name in `edf`. That may
                be left out if only one has several variables.
            level: the probability in the pointwise interval.
            marks: the type of point, for an LGCP with a field for each.
            replicate: which pattern, counted from 0, if the fit has several that differ.

        Returns:
            A `Band` of rasters: `value`, `stderr`, `low` and `high`.

        Example:
            >>> spatial = sp.fit(sp.Poisson("s(x, y, k=25)"), trees)
            >>> surface = spatial.field()
            >>> bool(surface.value(1, 1) < surface.value(9, 9))
            True
        """
        return latent.field(self._fitted, term, level, marks, replicate)

    # Checks

    def residuals(
        self, kind: str = "raw", *, replicate: int | None = None, field: bool = False
    ) -> Residuals:
        """The points less the fitted intensity; for a Gibbs model, less the conditional one.

        Args:
            kind: `"raw"`, or `"pearson"` to weight by 1 / √λ.
            replicate: which pattern, counted from 0, if the fit has several.
            field: take away an LGCP's intensity with its fitted field, as in `predict`. The field
                absorbs most of a missing covariate, so look for one without it.

        Returns:
            The `Residuals`, to sum by quadrat, smooth or set against a covariate.

        Example:
            >>> abs(fit.residuals().total) < 0.01  # the intercept makes them sum to zero
            True
        """
        group = self._fitted.replicate(replicate)
        return Residuals(self._fitted, group, kind, field_asked_for(self._fitted, field, replicate))

    def leverage(self, *, grid: Grid | None = None, replicate: int | None = None) -> Raster:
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
        return checking.leverage(self._fitted, grid, replicate)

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
        return checking.influence(self._fitted, replicate)

    def partial_residual(
        self,
        covariate: str | Raster | Callable[..., ArrayLike],
        values: ArrayLike | None = None,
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
        return checking.partial_residual(
            self._fitted, covariate, values, bandwidth, level, replicate
        )

    def roc(self, survey: "Table | None" = None, present: str | ArrayLike | None = None) -> Roc:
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
        return checking.roc(self._fitted, survey, present)

    # Points with times

    @host_call("sp.loss")
    def forecast(
        self,
        key: PRNGKeyArray,
        until: Time,
        n: int = 999,
        *,
        level: float = 0.95,
        covariates: Covariates | None = None,
        grid: Grid | None = None,
        parameter_error: bool = True,
        replicate: int | None = None,
    ) -> Forecast:
        """Simulate what may happen from the end of the data until a later time.

        A Hawkes model carries on from the events that were seen. The trend is extrapolated.

        Args:
            key: the source of random numbers.
            until: the end of the forecast, as a number on the pattern's scale, or a date.
            n: how many futures.
            level: the coverage of the prediction intervals.
            covariates: new ones, if those fitted do not go on so long.
            grid: the map's pixels a side, or (nx, ny). The default is that of `predict`.
            parameter_error: whether the futures draw their parameters from the estimates'
                distribution, so that the intervals allow for the fit's own error.
            replicate: which pattern, counted from 0, if the fit has several.

        Returns:
            A `Forecast`, with the futures, the `mean` number of events between `low` and `high`,
            and a `map`.

        Example:
            >>> forecast = sp.fit(sp.Hawkes("1"), cases).forecast(key, until=110, n=99)
            >>> len(forecast.patterns), forecast.map.values.shape
            (99, (256, 256))
        """
        options = level, covariates, grid, parameter_error, replicate
        return in_time.forecast(self._fitted, key, until, n, *options)

    def background_probability(self, *, replicate: int | None = None) -> Float[np.ndarray, " n"]:
        """For each event of a Hawkes fit, the chance that it had no parent.

        Args:
            replicate: which pattern, counted from 0, if the fit has several.

        Returns:
            The background's share of the intensity at each event, in the pattern's order.

        Example:
            >>> chance = sp.fit(sp.Hawkes("1"), cases).background_probability()
            >>> float(chance[0])  # the first event can have no parent
            1.0
        """
        return in_time.background_probability(self._fitted, replicate)

    def rescaled_times(self, *, replicate: int | None = None) -> RescaledTimes:
        """The time-rescaled residuals of a Poisson or Hawkes fit.

        Args:
            replicate: which pattern, counted from 0, if the fit has several.

        Returns:
            The `RescaledTimes`, with their `gaps`, a `p_value` and a plot.

        Example:
            >>> sp.fit(sp.Hawkes("1"), cases).rescaled_times().p_value > 0.05
            True
        """
        return in_time.rescaled_times(self._fitted, replicate)


def check_fit(fit: object) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Use its .best." if hasattr(fit, "best") else ""
        raise InputError(f"Expected a fit from sp.fit; got {type(fit).__name__}.{hint}")
    return fit


def fitted_model(fit: Fit) -> FittedModel:
    """What the rest of the package reads of a user's fit, which is checked to be one."""
    return check_fit(fit)._fitted
