"""One fitted model."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.compat import float64
from spjax.diagnostics.mean_intensity import counted_intensity, saddlepoint
from spjax.diagnostics.prediction import trend_at
from spjax.errors import InputError, check_count, counted, warn
from spjax.geometry.covariates import MARKS
from spjax.geometry.maps import as_map
from spjax.geometry.observations import Observations, PatternGroup, StudyRegion
from spjax.geometry.pattern import PointPattern, check_window
from spjax.geometry.predictors import Predictors
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.inference.matching import Request
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.monte_carlo.path import Estimate
from spjax.inference.quadrature.composite import CompositeLikelihood
from spjax.inference.report import Report
from spjax.io import archive
from spjax.io.saved.results import SavedFit, fit_record
from spjax.models.base import Model
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Formula
from spjax.models.frames import model_frames, predictors_of
from spjax.models.poisson import Poisson
from spjax.results.mean_intensity import MeanIntensity
from spjax.results.residuals import Residuals
from spjax.results.summary import Summary, estimates_frame, figure, page
from spjax.simulation.setup import Simulation

if TYPE_CHECKING:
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
        self.on_boundary = tuple(name for name, end in ends.items() if end)
        self.notes = tuple(report.notes(row))
        self.n = self._observations.points

    def _named(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self._report.names, values.tolist(), strict=True))

    @cached_property
    def model(self) -> Model:
        """The model with its estimates in place, ready to simulate or to start another fit."""
        return self._report.model(self._row)

    @property
    def covariance(self) -> Float[np.ndarray, "k k"]:
        """The covariance matrix of the estimates, in the order of `params`."""
        slope = np.nan_to_num(self._report.slope[self._row], posinf=0)
        return self._report.linear_covariance[self._row] * np.outer(slope, slope)

    @property
    def irregular(self) -> dict[str, float]:
        """The radii and other fixed parameters of the interaction: given, estimated or profiled."""
        interaction = self.model.interaction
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
        errors = np.array(list(self.monte_carlo_error.values())) * (not self._is_simulated)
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
        if not (self._is_simulated or is_exact):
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
        """
        fits = self._report.estimates.fits
        return 2 * self.loss + 2 * float(
            np.sum(fits.information[self._row] * fits.covariance[self._row])
        )

    @property
    def patterns(self) -> list[PointPattern]:
        """The patterns that were fitted, in the order given."""
        return self._observations.patterns

    def confint(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Wald intervals. A positive parameter's is on the log scale, and cut at its bound."""
        low, high = map(self._named, self._report.interval(level, self._row))
        return {name: (low[name], high[name]) for name in low}

    def predict(
        self,
        covariates: Mapping[str, Any] | None = None,
        *,
        window: Window | None = None,
        grid: int | tuple[int, int] | None = None,
        marks: str | float | None = None,
    ) -> Raster:
        """A map of the fitted intensity; for a Gibbs model, of the activity.

        It is NaN outside the window and wherever a covariate is missing.

        Args:
            covariates, window: new ones, in place of those fitted. The formula keeps its knots
                and levels, and levels are matched by name.
            grid: pixels a side. By default they are the finest raster's own.
            marks: one type of point, or one numeric mark. By default all are summed.
        """
        predictors = self._predictors(self._observations.region(window, covariates))
        return as_map(
            lambda xy: trend_at(self.model.trend, predictors, xy, marks), predictors, grid
        )

    def intensity(
        self,
        covariates: Mapping[str, Any] | None = None,
        *,
        window: Window | None = None,
        grid: int | tuple[int, int] | None = None,
        marks: str | None = None,
    ) -> MeanIntensity:
        """The expected points for each unit of area. The arguments are those of `predict`.

        For a Gibbs model it is Baddeley and Nair's approximation, which needs a pair interaction,
        takes the trend as constant within the reach, and has no edge effect.
        """
        defect = self._report.defect(self._row)
        if defect:
            warn(f"The fit is not a valid point process, so it has no true intensity: {defect}.")
        return MeanIntensity(
            *saddlepoint(
                self.model,
                self._predictors(self._observations.region(window, covariates)),
                grid,
                marks,
            )
        )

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

        The map has 16 pixels a side unless `grid` is given. Other options are those of `simulate`.
        """
        predictors = self._predictors(self._observations.region(window, covariates))
        n = check_count("n", n, least=2)
        averaged = counted_intensity(
            lambda: self.simulate(key, n, window=window, covariates=covariates, **options),
            predictors,
            grid,
            marks,
        )
        return MeanIntensity(*averaged)

    def predict_at(
        self,
        xy: Any,
        covariates: Mapping[str, Any] | None = None,
        *,
        marks: str | float | None = None,
    ) -> Float[np.ndarray, " m"]:
        """What `predict` maps, at the (m, 2) locations `xy`, inside the window or not."""
        window = self._observations[0].patterns.window
        xy = window.locations(xy.xy if isinstance(xy, PointPattern) else xy)
        if not np.isfinite(xy).all():
            raise InputError("xy has NaN or infinite coordinates. Leave those rows out.")
        region = StudyRegion(window, self._observations.shared_covariates(covariates))
        return trend_at(self.model.trend, self._predictors(region), xy, marks)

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
        """One pattern from the fitted model, or a sequence of `n`.

        The window and covariates are those fitted, unless new ones are given. A Gibbs model's
        `edge` follows the fit: `"none"` stays so, and an edge correction, which supposes points
        outside the window, gives `"expand"`. Other options are those of `sp.simulate`.
        """
        if not self.converged:
            warn("This fit did not converge, so its simulations may not resemble the data.")
        model = self.model
        region = self._observations.region(window, covariates)
        if self._report.poisson_limit(self._row):
            model = Poisson(model.trend)
        if (
            model.interaction is not None
            and options.get("given") is None
            and options.get("count") is None
        ):
            edge = getattr(self.method, "edge", "none")
            options.setdefault("edge", edge if edge in ("none", "periodic") else "expand")
        return Simulation(model, region, levels=self._levels, **options).simulate(key, n, sampler)

    def _predictors(self, region: StudyRegion) -> Predictors:
        return predictors_of(self.model, [region], None, self._levels)[0]

    @property
    def _is_typed(self) -> bool:
        """Whether the fit tells types of point apart."""
        return MARKS in dict(self._levels)

    def residuals(self, kind: str = "raw", *, replicate: int | None = None) -> Residuals:
        """`"raw"` or `"pearson"` residuals, to sum by quadrat, smooth or set against a covariate.

        Args:
            replicate: which pattern, if the fit has several.
        """
        if replicate is None and len(self.patterns) > 1:
            raise InputError("The fit has several patterns. Say which, with replicate=.")
        place = check_count("replicate", replicate or 0, least=0)
        if place >= self._observations.replicates:
            raise InputError(
                f"replicate must be under {self._observations.replicates}; got {place}."
            )
        group = self._observations.replicate(place)
        check_window(group.patterns.window)
        return Residuals(self, group, kind)

    def plot(self) -> "Figure":
        """The pattern, the fitted intensity (a Gibbs model's activity) and the residuals."""
        from spjax.plot.maps import MAX_ROWS, fit_figure

        rows = []
        patterns = self.patterns
        for k, pattern in enumerate(patterns[:MAX_ROWS]):
            residuals = self.residuals(replicate=k)
            rows.append(
                (
                    pattern,
                    self.predict(residuals._region.covariates, window=pattern.window),
                    residuals.smooth(),
                )
            )
        return fit_figure(self.model, rows, len(patterns))

    def to_frame(self, level: float = 0.95) -> Any:
        """A DataFrame with a row for each parameter: `estimate`, `stderr`, `low` and `high`."""
        return estimates_frame(self.params, self.stderr, self.confint(level))

    def save(self, path: Any) -> None:
        """Write the fit and its data to one file, for `sp.load`."""
        height = vars(self).get("_height")  # a Monte Carlo fit has one only once it was asked for
        saved = SavedFit(self._report, self._row, self._request, self._observations, height)
        archive.write(path, "fit", fit_record(saved))

    def summary(self, level: float = 0.95) -> Summary:
        """The settings, the estimates with their intervals, and any notes, as text."""
        report = self._report
        row = self._row
        model = self.model
        used = report.estimates.fits.used[row]
        replicates = sum(len(g.patterns) for g in self._observations)
        points = f"{self.n:,}" + (f" in {counted(replicates, 'pattern')}" if replicates > 1 else "")
        facts = {"Trend": self._trend_line()}
        facts["Points"] = points + (f" ({used:,} in the likelihood)" if used < self.n else "")
        facts |= self._observations.coordinates()
        marked = any(group.patterns.marks is not None for group in self._observations)
        if model.reference is not None:
            facts["Marks"] = (
                f"numbers, with a reference from {model.reference[0]:g} to {model.reference[-1]:g}"
            )
        elif marked and MARKS not in dict(self._levels):
            facts["Marks"] = "not used by this model"
        if self.irregular:
            facts["Irregular"] = self._irregular_line()
        facts |= report.estimates.fits.settings[row]
        error = f" ± {self._height.error:.2g}" * (self._height.error > 0)
        facts[self.method.objective] = f"{-self.loss:.3f}{error}".replace("nan", "-")
        if np.isfinite(self.aic):
            whole = has_independent_points(model) or self._is_simulated
            facts["AIC" if whole else "Composite AIC"] = f"{self.aic:.3f}"
        shares = [share for share in self.dummy_share.values() if share > 0]
        if shares:
            facts["Dummy points' share"] = f"up to {max(shares):.1%} of a variance"
        facts["Converged"] = "yes" if self.converged else "no"

        rows = []
        intervals = self.confint(level)
        for k, name in enumerate(report.names):
            # A coefficient is tested against 0, and a factor such as gamma against 1.
            z = report.linear[row, k] / report.linear_stderr[row, k]
            z = np.nan if report.logarithmic[k] and not report.is_factor[k] else z
            test = (
                ["-", "-"] if np.isnan(z) else [f"{z:.2f}", f"{2 * NormalDist().cdf(-abs(z)):.3f}"]
            )
            estimate = figure(self.params[name]), figure(self.stderr[name])
            estimate += (f"{self.monte_carlo_error[name]:.2g}",) * self._is_simulated
            rows.append([name, *estimate, *test, *map(figure, intervals[name])])
        header = [
            "",
            "coef",
            "std err",
            *["± MC"] * self._is_simulated,
            "z",
            "P>|z|",
            f"[{(1 - level) / 2:g}",
            f"{(1 + level) / 2:g}]",
        ]

        absent: dict[str, list[str]] = {}
        for name, reason in report.estimates.no_variance.items():
            absent.setdefault(reason, []).append(name)
        remarks = [
            f"No standard error for {', '.join(names)}: {why}." for why, names in absent.items()
        ]
        chosen = [*self._request.open_hard_cores, *self._request.profiled]
        if chosen:
            remarks.append(
                f"The standard errors take {', '.join(chosen)} as known, though the data chose it. "
                "sp.bootstrap allows for that."
            )
        if isinstance(model.trend, Formula):
            remarks += [
                f"{factor.name} has no coefficient for {', '.join(factor.absent)}: not in the "
                "window."
                for factor in model.trend.bound.categories
                if factor.absent
            ]
        title = f"{model.title}, by {self.method.title}"
        return page(title, facts, [header, *rows], [*self.notes, *remarks])

    def _irregular_line(self) -> str:
        how = dict.fromkeys(self._request.open_hard_cores, " (estimated)")
        how |= dict.fromkeys(self._request.profiled, " (profiled)")
        return ", ".join(
            f"{name} = {value:.4g}{how.get(name, how.get(name.split('[')[0], ''))}"
            for name, value in self.irregular.items()
            if value
        )

    def _trend_line(self) -> str:
        trend = self.model.trend
        layout = self._report.estimates.layout
        if isinstance(trend, Formula):
            return trend.text
        return f"{type(trend).__name__}, with {counted(int(layout.in_trend.sum()), 'parameter')}"

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in self.params.items())
        return f"Fit({self.model.title}: {values})"


def check_fit(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        hint = " Use its .best." if hasattr(fit, "best") else ""
        raise InputError(f"Expected a fit from sp.fit; got {type(fit).__name__}.{hint}")
    return fit
