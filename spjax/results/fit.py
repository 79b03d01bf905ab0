"""One fitted model."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax.errors import InputError, warn
from spjax.geometry.covariates import MARKS
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.observations import Observations, PatternGroup, StudyRegion
from spjax.geometry.pattern import PointPattern, check_window
from spjax.geometry.predictors import Predictors
from spjax.geometry.window import Window
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.matching import Request
from spjax.inference.monte_carlo.conditional import simulated
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.monte_carlo.path import Estimate
from spjax.inference.report import Report
from spjax.io import archive
from spjax.io.saved.results import SavedFit, fit_record
from spjax.models.capabilities import has_independent_points
from spjax.models.frames import model_frames, predictors_of
from spjax.models.poisson import Poisson
from spjax.results.checks.residuals import Residuals
from spjax.results.maps import WithMaps
from spjax.results.summary import Summary, estimates_frame
from spjax.results.tables import fit_summary
from spjax.results.time.futures import one_replicate
from spjax.simulation.setup import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(WithMaps):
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
