"""One fitted model."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax.diagnostics.predictions.fitted_intensity import conditional_intensity
from spjax.diagnostics.predictions.mean_intensity import counted_intensity, saddlepoint
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.diagnostics.time.maps import at_one_time, summed_over_time
from spjax.errors import InputError, check_count, warn
from spjax.geometry.covariates import MARKS
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.maps import as_map, pixel_axes
from spjax.geometry.observations import Observations, PatternGroup, StudyRegion
from spjax.geometry.pairs.corrections import NO_CORRECTION, PERIODIC
from spjax.geometry.pattern import PointPattern, check_window
from spjax.geometry.predictors import Predictors
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.window import Window
from spjax.inference.matching import Request
from spjax.inference.monte_carlo.conditional import simulated
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.monte_carlo.path import Estimate
from spjax.inference.quadrature.composite import CompositeLikelihood
from spjax.inference.report import Report
from spjax.io import archive
from spjax.io.saved.results import SavedFit, fit_record
from spjax.models.capabilities import HasConditionalIntensity, has_independent_points, require
from spjax.models.frames import model_frames, predictors_of
from spjax.models.poisson import Poisson
from spjax.results.checks.residuals import Residuals
from spjax.results.mean_intensity import MeanIntensity
from spjax.results.summary import Summary, estimates_frame
from spjax.results.tables import fit_summary
from spjax.results.time.fit import WithTime
from spjax.results.time.futures import one_replicate
from spjax.simulation.setup import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(WithTime):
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
        self._report = report
        self._row = row
        self._request = request
        self._observations = Observations(groups)
        self._levels = report.levels
        self.method = request.method
        self.params: dict[str, float] = self._named(report.value[row])
        self.stderr: dict[str, float] = self._named(report.stderr[row])
        self.converged = bool(report.converged[row])
        ends = self._named(report.boundary[row])
        if self._latent:
            table = self._latent.variances
            self.params |= zip(table.names, table.value.tolist(), strict=True)
            self.stderr |= zip(table.names, self._if_converged(table.stderr), strict=True)
            ends |= zip(table.names, table.boundary, strict=True)
        self.on_boundary = tuple(name for name, end in ends.items() if end)
        self.notes = tuple(report.notes(row))
        self.n = self._observations.points

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self._report.names, values.tolist(), strict=True))

    def _if_converged(self, values: np.ndarray) -> list[float]:
        return np.where(self.converged, values, np.nan).tolist()

    @property
    def covariance(self) -> Float[np.ndarray, "k k"]:
        """The covariance matrix of the estimates, in the order of `params`.

        The variance parameters of latent terms are taken as uncorrelated with all others.
        """
        slope = np.nan_to_num(self._report.slope[self._row], posinf=0)
        matrix = np.diag(np.square(list(self.stderr.values())))
        own = self._report.linear_covariance[self._row] * np.outer(slope, slope)
        matrix[: len(own), : len(own)] = own
        return matrix

    @property
    def irregular(self) -> dict[str, float]:
        """The radii and other fixed parameters of the interaction: given, estimated or profiled."""
        interaction = self.model.point_interaction
        return {} if interaction is None else interaction.irregular

    @property
    def monte_carlo_error(self) -> dict[str, float]:
        """Each estimate's standard deviation over the method's own random numbers."""
        report = self._report
        estimates = self._report.estimates
        to_user = estimates.layout.to_user(estimates.reported)
        noise = np.diag(to_user @ estimates.fits.noise[self._row] @ to_user.T)
        return self._named(np.sqrt(np.abs(noise)) * np.nan_to_num(report.slope[self._row]))

    @property
    def dummy_share(self) -> dict[str, float]:
        """The share of each estimate's variance that is due to `sp.Logistic`'s dummy points."""
        has_dummies = not self._is_simulated and getattr(self.method, "edge", "") != "missing"
        errors = np.array(list(self.monte_carlo_error.values())) * has_dummies
        return self._named((errors / self._report.stderr[self._row]) ** 2)

    @property
    def _is_simulated(self) -> bool:
        return isinstance(self.method, MonteCarloMLE)

    @cached_property
    def _height(self) -> Estimate:
        if not isinstance(self.method, MonteCarloMLE):
            return Estimate(-float(self._report.estimates.fits.loss[self._row]), 0.0)
        if not self.converged:
            return Estimate(np.nan, np.nan)
        with float64():
            model, found = model_frames(self.model, self._observations, typed=self._is_typed)
            return self.method.log_likelihood(model, found, self._request.key)

    @property
    def loss(self) -> float:
        """What the method minimised, such as the negative log likelihood."""
        return -self._height.value

    @property
    def log_likelihood(self) -> float:
        """For a Poisson model, Σ log λ - ∫ λ. A Monte Carlo fit finds its own when first asked."""
        is_exact = type(self.method) is CompositeLikelihood and has_independent_points(self.model)
        if not (self._is_simulated or is_exact or self.method.is_likelihood):
            raise InputError(
                f"A fit by {self.method.title} has no likelihood. Use sp.MonteCarloMLE, or read "
                "this method's own objective from fit.loss."
            )
        return self._height.value

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo error of `log_likelihood`."""
        return self._height.error + 0 * self.log_likelihood

    @property
    def aic(self) -> float:
        """The composite AIC, 2 × loss + 2 tr(information × covariance); NaN with no variance.

        For a likelihood it is the usual AIC. Compare only fits with the same method and border.
        With latent terms it is the conditional AIC, which counts their effective parameters.
        """
        if self._latent:
            return 2 * (self.loss + self._latent.parameters)
        fits = self._report.estimates.fits
        return 2 * self.loss + 2 * float(
            np.sum(fits.information[self._row] * fits.covariance[self._row])
        )

    @property
    def patterns(self) -> list[PointPattern]:
        """The patterns that were fitted, in the order given."""
        return self._observations.patterns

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
        low, high = map(self._named, self._report.interval(level, self._row))
        if self._latent:
            table = self._latent.variances
            for limits, own in zip((low, high), table.interval(level), strict=True):
                limits |= zip(table.names, self._if_converged(own), strict=True)
        return {name: (low[name], high[name]) for name in low}

    def predict(
        self,
        covariates: Mapping[str, Any] | None = None,
        *,
        window: Window | None = None,
        grid: int | tuple[int, int] | None = None,
        marks: str | float | None = None,
        time: Any = None,
    ) -> Raster:
        """A map of the fitted intensity; for a Gibbs model, of the activity.

        For a Hawkes model it is the background. `conditional_intensity` adds the offspring.

        Args:
            covariates: new ones, in place of those fitted. The formula keeps its knots and levels,
                and levels are matched by name.
            window: a new one, in place of that fitted.
            grid: pixels a side, or (nx, ny). By default they are the finest raster's own; or 256
                along the longer side, if there is none or it is too coarse for the trend.
            marks: one type of point, or one numeric mark. By default all are summed.
            time: for points with times, a number or a date. The map is then per unit area and time.
                By default it is summed over the period, and is per unit area.

        Returns:
            A raster, which is NaN outside the window and wherever a covariate is missing.

        Example:
            >>> fit.predict()
            Raster(20 × 20 pixels over [0, 10] × [0, 10]: numbers)
            >>> higher = fit.predict({"elev": lambda x, y: elev(x, y) + 1}, grid=20)
        """
        predictors = self._predictors(self._observations.region(window, covariates))
        trend = self.model.trend
        if time is None and self._observations.has_times:
            return summed_over_time(trend, predictors, grid, marks)
        plane, located = at_one_time(predictors, time)
        return as_map(lambda xy: trend_at(trend, predictors, located(xy), marks), plane, grid)

    def intensity(
        self,
        covariates: Mapping[str, Any] | None = None,
        *,
        window: Window | None = None,
        grid: int | tuple[int, int] | None = None,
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
        self._check_not_of_tables()
        self._check_no_times()
        defect = self._report.defect(self._row)
        if defect:
            warn(f"The fit is not a valid point process, so it has no true intensity: {defect}.")
        predictors = self._predictors(self._observations.region(window, covariates))
        return MeanIntensity(*saddlepoint(self.model.within(predictors), predictors, grid, marks))

    @host_call("sp.simulator or sp.chain")
    def simulated_intensity(
        self,
        key: PRNGKeyArray,
        n: int = 200,
        *,
        window: Window | None = None,
        covariates: Mapping[str, Any] | None = None,
        grid: int | tuple[int, int] | None = None,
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
        self._check_no_times()
        predictors = self._predictors(self._observations.region(window, covariates))
        n = check_count("n", n, least=2)
        averaged = counted_intensity(
            lambda: self.simulate(key, n, window=window, covariates=covariates, **options),
            predictors,
            grid,
            marks,
        )
        return MeanIntensity(*averaged)

    def conditional_intensity(
        self,
        *,
        grid: int | tuple[int, int] | None = None,
        marks: str | float | None = None,
        replicate: int | None = None,
        time: Any = None,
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
        if time is not None or self._observations.has_times:
            return self._intensity_given_past(grid, marks, replicate, time)
        remedy = "For its field or clusters given the data, use sp.posterior."
        require(self.model, HasConditionalIntensity, "This map", remedy)
        group = self._replicate(replicate)
        predictors = self._predictors(group.region)
        edge = PERIODIC if getattr(self.method, "edge", "") == "periodic" else NO_CORRECTION
        if grid is None and self.model.point_interaction is not None:
            grid = tuple(map(len, pixel_axes(predictors.window, None)))  # pyright: ignore

        def at(xy: np.ndarray) -> np.ndarray:
            return conditional_intensity(self.model, edge, group.patterns, predictors, xy, marks)

        return as_map(at, predictors, grid)

    def predict_at(
        self,
        xy: Any,
        covariates: Mapping[str, Any] | None = None,
        *,
        marks: str | float | None = None,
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
        window = self._observations[0].patterns.window
        if isinstance(window, SiteTable):
            region = self._observations.region(None, covariates)
        else:
            region = StudyRegion(window, self._observations.shared_covariates(covariates))
        if isinstance(xy, PointPattern) and isinstance(window, SpaceTime) and xy.period is not None:
            shift = window.period.part(xy.period)[0] - xy.period[0]
            xy = np.c_[xy.xy, np.add(xy.times, shift)]  # pyright: ignore
        xy = region.window.locations(xy.xy if isinstance(xy, PointPattern) else xy)
        if not np.isfinite(xy).all():
            raise InputError("xy has NaN or infinite coordinates. Leave those rows out.")
        return trend_at(self.model.trend, self._predictors(region), xy, marks)

    @host_call("sp.simulator or sp.chain")
    def simulate(
        self,
        key: PRNGKeyArray,
        n: int | None = None,
        *,
        window: Window | None = None,
        covariates: Mapping[str, Any] | None = None,
        sampler: Any = None,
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
            options: those of `sp.simulate`, such as `edge`, `given`, `count`, `marks` or `period`.

        Returns:
            A `PointPattern`; or, if `n` is given, a sequence of them.

        Example:
            >>> len(fit.simulate(key, 3))
            3
        """
        self._check_not_of_tables()
        if not self.converged:
            warn("This fit did not converge, so its simulations may not resemble the data.")
        region = self._observations.region(window, covariates, options.pop("period", None))
        if self._observations.has_times:
            return self._timed_simulation(region, options).patterns(key, n, sampler)
        return simulated(self._simulation(region, options), key, n, sampler)

    def _simulation(self, region: StudyRegion, options: Mapping[str, Any]) -> Simulation:
        model = self.model
        if self._report.poisson_limit(self._row):
            model = Poisson(model.trend)
        edge = getattr(self.method, "edge", "none")
        return Simulation.after(edge, model, region, self._levels, options)

    def _predictors(self, region: StudyRegion) -> Predictors:
        return predictors_of(self.model, [region], None, self._levels)[0]

    @property
    def _is_typed(self) -> bool:
        """Whether the fit tells types of point apart."""
        return MARKS in dict(self._levels)

    def residuals(self, kind: str = "raw", *, replicate: int | None = None) -> Residuals:
        """The points less the fitted intensity; for a Gibbs model, less the conditional one.

        Args:
            kind: `"raw"`, or `"pearson"` to weight by 1 / √λ.
            replicate: which pattern, counted from 0, if the fit has several.

        Returns:
            The `Residuals`, to sum by quadrat, smooth or set against a covariate.

        Example:
            >>> abs(fit.residuals().total) < 0.01  # the intercept makes them sum to zero
            True
        """
        return Residuals(self, self._replicate(replicate), kind)

    def _replicate(self, replicate: int | None) -> PatternGroup:
        group = one_replicate(self._observations, replicate)
        check_window(group.patterns.window)
        return group

    def plot(self) -> "Figure":
        """The fit at a glance: its intensity under the points, its residuals and its effects.

        A Gibbs model shows its activity and its pair factor, and a Cox model its pair correlation.
        Replicates have a row of maps each, up to six. A fit to tables has its effects alone. With
        times, the first pattern's counts in time are set beside the expected ones.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.plot()
        """
        from spjax.plot.maps import MAX_ROWS, fit_figure
        from spjax.plot.overview import overview_figure

        if self._observations.has_times:
            return self._plot_in_time()
        rows = []
        is_table = isinstance(self._observations[0].patterns.window, SiteTable)
        patterns = [] if is_table else self.patterns
        for k, pattern in enumerate(patterns[:MAX_ROWS]):
            residuals = self.residuals(replicate=k)
            trend = self.predict(residuals._region.covariates, window=pattern.window)
            rows.append((pattern, trend, residuals.smooth()))
        if len(rows) > 1:
            return fit_figure(self.model, rows, len(patterns))
        return overview_figure(self.model, rows, self._curves())

    def to_frame(self, level: float = 0.95) -> Any:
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

    def save(self, path: Any) -> None:
        """Write the fit and its data to one file, for `sp.load`.

        Args:
            path: the file.

        Example:
            >>> fit.save("trees.spjax")
            >>> sp.load("trees.spjax").params == fit.params
            True
        """
        height = vars(self).get("_height")  # a Monte Carlo fit has one only once it was asked for
        saved = SavedFit(self._report, self._row, self._request, self._observations, height)
        archive.write(path, "fit", fit_record(saved))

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
        return fit_summary(self, level)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"Fit({self.model.title}: {values})"


def check_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Use its .best." if hasattr(fit, "best") else ""
        raise InputError(f"Expected a fit from sp.fit; got {type(fit).__name__}.{hint}")
    return fit
