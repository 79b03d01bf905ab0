"""A posterior: its draws, diagnostics, maps and predictions."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, cast

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax._jax.keys import check_key, generator
from spjax.diagnostics.predictions.latent_terms import layer_of
from spjax.diagnostics.predictions.mean_intensity import counted_intensity
from spjax.errors import (
    InputError,
    as_floats,
    check_choice,
    check_count,
    check_level,
    check_number,
    needs,
    unknown_name,
)
from spjax.geometry.covariates import MARKS
from spjax.geometry.maps import pixel_axes
from spjax.geometry.observations import Observations, StudyRegion
from spjax.geometry.pattern import PatternStack, PointPattern, with_marks
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.inference.mcmc.convergence import Diagnostics
from spjax.inference.mcmc.sample import PosteriorSample
from spjax.inference.monte_carlo.conditional import simulated
from spjax.io import archive
from spjax.io.files import FileName
from spjax.io.saved.results import posterior_record
from spjax.models.capabilities import HasLatentField
from spjax.models.cox.cluster import Cluster
from spjax.models.formula import Formula
from spjax.models.frames import predictors_of
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.numerics import mixing
from spjax.numerics.axis import Axis
from spjax.results.bands import Band, band_of_maps
from spjax.results.fit import Fit, fitted_model
from spjax.results.summary import Summary, estimates_frame, figure, page
from spjax.results.time.forecast import Forecast
from spjax.results.time.futures import check_has_times, forecast, simulation_after
from spjax.simulation.direct.conditional import given_field, given_parents
from spjax.simulation.setup import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORECAST_DRAWS = 128
_MAP_DRAWS = 16
_MOST_ROWS = 40


class Posterior:
    """Draws from a posterior, as `sp.posterior` returns them.

    Attributes:
        draws: by name, an array of shape (chains, draws).
        params: the posterior means.
        stderr: the posterior standard deviations.
        r_hat: each parameter's rank-normalised R-hat, after Vehtari et al. (2021).
        effective_size: each one's bulk effective sample size, from the same paper.
        converged: whether every R-hat is under 1.05 and every effective size at least 100.
        approximate: why the draws would not be exact however many there were, or "".
        priors: each prior, in words.
        n: the number of points.
        notes: every reason to doubt the result. Each was given as a `FitWarning`.

    Example:
        >>> list(posterior.params), posterior.converged
        (['Intercept', 'x'], True)
    """

    def __init__(self, sample: PosteriorSample, groups: Observations) -> None:
        self._sample = sample
        self._observations = groups
        self._model = sample.kept.model
        self.draws = sample.draws
        self.approximate = sample.approximate
        self.priors = sample.priors
        self._crs = groups[0].patterns.window.crs
        self.n = sum(len(group.patterns.xy) for group in groups)
        traces = np.stack(list(self.draws.values()), axis=-1)
        self.params = dict(zip(self.draws, traces.mean(axis=(0, 1)).tolist(), strict=True))
        self.stderr = dict(zip(self.draws, traces.std(axis=(0, 1), ddof=1).tolist(), strict=True))
        diagnostics = Diagnostics.of(self.draws)
        self.r_hat, self.effective_size = diagnostics
        doubts = diagnostics.doubts
        self.converged = not doubts
        self.notes = (*doubts, *sample.notes)

    @cached_property
    def multivariate_r_hat(self) -> float:
        """Brooks and Gelman's R-hat: the largest of any combination of the parameters' ranks.

        It rises with the number of parameters, and so takes no part in `converged`. It compares
        only the chains' means, where `r_hat` compares their spreads too, and so may be larger.
        """
        return mixing.multivariate_r_hat(np.stack(list(self.draws.values()), axis=-1))

    @cached_property
    def models(self) -> list[Any]:
        """The model at each of up to 256 evenly spaced draws."""
        return [self._sample.kept.at(k) for k in range(len(self._sample.kept.latent))]

    def confint(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Central credible intervals.

        Args:
            level: the posterior probability in each.

        Returns:
            The lower and upper limits, by name.

        Example:
            >>> low, high = posterior.confint()["x"]
            >>> low < posterior.params["x"] < high
            True
        """
        tails = (1 + check_level(level) * np.array([-1, 1])) / 2
        return {name: tuple(np.quantile(d, tails).tolist()) for name, d in self.draws.items()}

    def summary(self, level: float = 0.95) -> Summary:
        """The sampler, the priors, each parameter with its diagnostics, and any notes.

        Args:
            level: the posterior probability in each credible interval.

        Returns:
            A table, as text, of the first 40 parameters. `to_frame` has them all.

        Example:
            >>> "R-hat" in posterior.summary()
            True
        """
        return _summary(self, level)

    def _layer(self, marks: str | None) -> int:
        types = dict(self._sample.levels).get(MARKS, ())
        if self._observations.has_times:
            raise InputError(
                "A posterior in space and time keeps no map. Use .forecast(...).map, or sp.fit."
            )
        if len(self._sample.edges) != 2:
            raise InputError("A map needs a plane window.")
        if marks is not None and str(marks) not in types:
            raise unknown_name("type of point", marks, types)
        return 0 if marks is None else 1 + types.index(str(marks))

    def _raster(self, values: np.ndarray) -> Raster:
        x, y = map(Axis, self._sample.edges)
        pixels = np.full(len(x) * len(y), np.nan)
        pixels[self._sample.cell] = values
        return Raster(pixels.reshape(len(y), len(x)), x=x.centres, y=y.centres, crs=self._crs)

    def predict(self, quantile: float | None = None, *, marks: str | None = None) -> Raster:
        """A map of the posterior intensity; for a Gibbs model, of the activity.

        A Cox model's includes its field or its clusters.

        Args:
            quantile: between 0 and 1, to map that quantile of each pixel in place of its mean.
            marks: one type of point. By default all are summed.

        Returns:
            A raster, on the `grid` and `region` that `sp.posterior` was given.

        Example:
            >>> mean, upper = posterior.predict(), posterior.predict(0.975)
            >>> bool((mean.values < upper.values).all())
            True
        """
        layer = self._layer(marks)
        maps = self._sample.maps
        if quantile is None:
            return self._raster(maps.mean(layer))
        if not check_number("quantile", quantile) < 1:
            raise InputError(f"quantile must lie between 0 and 1; got {quantile}.")
        return self._raster(maps.quantile(layer, quantile))

    def exceedance(self, level: float, *, marks: str | None = None) -> Raster:
        """The probability that each pixel's intensity, or Gibbs activity, is over `level`.

        Args:
            level: the threshold, in points per unit area.
            marks: one type of point. By default all are summed.

        Returns:
            A raster of posterior probabilities.

        Example:
            >>> chance = posterior.exceedance(2.0)
            >>> bool(chance(1, 5) < 0.5 < chance(9, 5))
            True
        """
        return self._raster(
            self._sample.maps.exceedance(self._layer(marks), check_number("level", level))
        )

    def field(self, *, level: float = 0.95, marks: str | None = None) -> Band:
        """A map of an LGCP's field, apart from the trend, on the log scale.

        Its prior mean is -variance / 2. It is from the draws that are kept in full.

        Args:
            level: the posterior probability in each pixel's central interval.
            marks: the type of point, if each has a field.

        Returns:
            A `Band` of rasters: the mean as `value`, its deviation as `stderr`, `low` and `high`.

        Example:
            >>> quick = {"sampler": sp.Laplace(), "chains": 2, "draws": 200, "grid": 32}
            >>> sp.posterior(key, sp.LGCP("1"), seedlings, **quick).field().value.values.shape
            (32, 32)
        """
        tails = (1 + check_level(level) * np.array([-1, 1])) / 2
        if not isinstance(self._model, HasLatentField):
            raise InputError(f"A {self._model.title} has no latent field. Map it with predict().")
        layer = layer_of(self._model, marks)
        draws = np.array(
            [latent[layer].ravel()[self._sample.cell] for latent in self._sample.kept.latent]
        )
        maps = draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, tails, axis=0)
        return band_of_maps(map(self._raster, maps))

    def parents(self, grid: int | tuple[int, int] = 64) -> Raster:
        """The posterior intensity of a cluster model's parents, out to the margin.

        Args:
            grid: pixels a side, or (nx, ny), over the window's frame and the margin around it.

        Returns:
            A raster of the mean number of parents per unit area.

        Example:
            >>> import warnings
            >>> short = {"chains": 2, "draws": 10, "warmup": 10, "grid": 16}
            >>> with warnings.catch_warnings(action="ignore"):  # far too short to converge
            ...     clusters = sp.posterior(key, sp.Thomas(), seedlings, **short)
            >>> clusters.parents(32).values.shape
            (32, 32)
        """
        if not isinstance(self._model, Cluster):
            raise InputError(f"A {self._model.title} has no parents.")
        x, y = pixel_axes(self._observations[0].patterns.window.frame(self._sample.margin), grid)
        latent = self._sample.kept.latent
        counts = _binned(np.hstack(latent)[:2].T, x, y)
        return Raster(
            counts / (len(latent) * x.step * y.step), x=x.centres, y=y.centres, crs=self._crs
        )

    def intensity(self, quantile: float | None = None, *, marks: str | None = None) -> Raster:
        """A map of the expected number of points per unit area.

        It is the same as `predict`, except for a Gibbs model. There it is the mean of 200
        simulations, on 16 × 16 pixels.

        Args:
            quantile: between 0 and 1, to map that quantile of each pixel in place of its mean. A
                Gibbs model has only the mean.
            marks: one type of point. By default all are summed.

        Returns:
            A raster.

        Example:
            >>> posterior.intensity().values.shape
            (16, 16)
        """
        if self._model.point_interaction is None:
            return self.predict(quantile, marks=marks)
        if quantile is not None:
            raise InputError(
                "A Gibbs model's intensity has only a mean. For its activity, use predict."
            )
        self._layer(marks)
        group = self._observations[0]
        (predictors,) = predictors_of(self.models[0], [group.region], None, self._sample.levels)
        counted = counted_intensity(
            lambda: self.simulate(jax.random.key(0), 200), predictors, None, marks
        )
        return cast(Raster, counted.map)

    def pair_factor(self, r: ArrayLike) -> Float[np.ndarray, "models r"]:
        """A pair interaction's factor at the distances `r`, under each of `models`.

        Args:
            r: the distances.

        Returns:
            An array with a row for each of `models`, and a column for each distance.

        Example:
            >>> import warnings
            >>> short = {"chains": 2, "draws": 10, "warmup": 10, "grid": 16}
            >>> with warnings.catch_warnings(action="ignore"):  # far too short to converge
            ...     strauss = sp.posterior(key, sp.Gibbs("1", sp.Strauss(0.5)), pines, **short)
            >>> near, far = strauss.pair_factor([0.25, 1.0]).mean(axis=0).tolist()
            >>> near < 1, far
            (True, 1.0)
        """
        interaction: Any = self._model.point_interaction
        if interaction is None or not interaction.is_pairwise or interaction.reads:
            raise InputError("pair_factor needs a pair interaction that reads no marks.")
        near = Neighbourhood(
            (np.ravel(as_floats("r", r)),), np.array(True), np.zeros(()), np.zeros(())
        )
        with float64():
            return np.exp([model.point_interaction.log_pairs(near) for model in self.models])

    @host_call("sp.simulator or sp.chain")
    def simulate(
        self,
        key: PRNGKeyArray,
        n: int | None = None,
        *,
        window: Window | None = None,
        covariates: Mapping[str, Any] | None = None,
        latent: Literal["kept", "new"] = "kept",
        **options: Any,
    ) -> Any:
        """One pattern from the posterior predictive distribution, or a sequence of `n`.

        Args:
            key: the source of random numbers.
            n: how many patterns. Leave it out for a single one.
            window: the region to simulate in. By default it is the first pattern's.
            covariates: new ones, by name. By default they are the first pattern's.
            latent: for a Cox model, `"kept"` draws points given the posterior's own field or
                parents, as the papers do. `"new"` draws those afresh, as for another place.
            options: those of `sp.simulate`, such as `sampler` or `edge`. For a Cox model they need
                `latent="new"`, as does a window other than the one surveyed or mapped.

        Returns:
            A `PointPattern`; or, if `n` is given, a sequence of them.

        Example:
            >>> len(posterior.simulate(key, 3))
            3
        """
        check_choice("value of latent", latent, ("kept", "new"))
        total = 1 if n is None else check_count("n", n)
        group = self._observations[0]
        sample = self._sample
        sources = group.covariates if covariates is None else covariates
        if self._observations.has_times:
            region = Observations([group]).region(window, sources, options.pop("period", None))
        else:
            region = StudyRegion.of(window or group.patterns.window, sources)
        conditional = latent == "kept" and isinstance(self._model, Cluster | HasLatentField)
        rng = generator(check_key(key))
        if conditional and (options or region.window not in (group.patterns.window, sample.region)):
            raise InputError('Another window, or any option, needs latent="new".')
        sampler = options.pop("sampler", None)
        patterns = []
        order = rng.permutation(len(sample.kept.latent))[np.arange(total) % len(sample.kept.latent)]
        for k, copies in zip(*np.unique(order, return_counts=True), strict=True):
            if self._observations.has_times:
                timed = simulation_after(
                    self.models[k], self._observations, region, sample.levels, options
                )
                patterns += timed.simulate(jax.random.fold_in(key, k), int(copies), sampler)
                continue
            simulation = Simulation.after(
                sample.edge, self.models[k], region, sample.levels, options
            )
            if not conditional:
                patterns += simulated(simulation, jax.random.fold_in(key, k), int(copies), sampler)
                continue
            with float64():
                trend = simulation.intensity(region.window)
                for _ in range(copies):
                    if isinstance(self._model, Cluster):
                        xy, _, mark = given_parents(
                            rng, self.models[k], trend, sample.kept.latent[k], sample.margin
                        )
                    else:
                        xy, _, mark = given_field(rng, trend, sample.kept.latent[k], sample.edges)
                    patterns += with_marks(
                        xy, np.array([len(xy)]), region.window, mark, trend.predictors.types, False
                    )
        return (
            patterns[0]
            if n is None
            else PatternStack.of([patterns[k] for k in rng.permutation(total)])
        )

    @host_call("sp.loss")
    def forecast(
        self,
        key: PRNGKeyArray,
        until: Any,
        n: int = 999,
        *,
        level: float = 0.95,
        covariates: Mapping[str, Any] | None = None,
        grid: int | tuple[int, int] | None = None,
        replicate: int | None = None,
    ) -> Forecast:
        """Simulate from the end of the data until a later time, with the posterior's parameters.

        Args:
            key: the source of random numbers.
            until: the end of the forecast, as a number on the pattern's scale, or a date.
            n: how many futures.
            level: the coverage of the prediction intervals.
            covariates: new ones, if those fitted do not go on so long.
            grid: the map's pixels a side, or (nx, ny).
            replicate: which pattern, counted from 0, if there are several.

        Returns:
            A `Forecast`, as from `Fit.forecast`.

        Example:
            >>> steady = sp.posterior(key, sp.Poisson("1"), cases)
            >>> steady.forecast(key, until=110, n=99).period
            (100.0, 110.0)
        """
        check_has_times(self._observations, "A forecast")
        order = generator(check_key(key)).permutation(len(self.models))
        drawn = [self.models[k] for k in order[:_FORECAST_DRAWS]]
        data = self._observations, self._sample.levels, replicate
        return forecast(key, (drawn, drawn[:_MAP_DRAWS]), data, until, n, level, covariates, grid)

    def quadrat_residuals(
        self, key: PRNGKeyArray, grid: int | tuple[int, int] = 10, n: int = 999
    ) -> Raster:
        """For each quadrat, the predictive probability of a count under the one observed.

        Ties count half, so a sound model gives values around ½ (Møller 2008, figure 5).

        Args:
            key: the source of random numbers.
            grid: quadrats a side, or (nx, ny), over the window's frame.
            n: the number of simulations.

        Returns:
            A raster of probabilities, which is NaN outside the window.

        Example:
            >>> posterior.quadrat_residuals(key, grid=4, n=19).values.shape
            (4, 4)
        """
        if len(self.patterns) > 1:
            raise InputError("Quadrat residuals are for a posterior from one pattern.")
        pattern = self.patterns[0]
        drawn = self.simulate(key, check_count("n", n))
        x, y = pixel_axes(pattern.window, grid)
        seen, *others = (_binned(each.xy, x, y) for each in (pattern, *drawn))
        share = (np.sign(seen - np.array(others)).mean(axis=0) + 1) / 2
        return Raster(
            np.where(cell_areas(pattern.window, (x, y)) > 0, share, np.nan),
            x=x.centres,
            y=y.centres,
            crs=self._crs,
        )

    @property
    def patterns(self) -> list[PointPattern]:
        """The patterns that were observed, in the order given."""
        return self._observations.patterns

    def plot(self) -> "Figure":
        """The points, the posterior mean of the surface, and the width of its 95% interval.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = posterior.plot()
        """
        from spjax.plot.maps import posterior_figure

        if self._observations.has_times:
            return self.patterns[0].plot()
        maps = self.predict(), self.predict(0.025), self.predict(0.975)
        return posterior_figure(self._model, self.patterns[0], self._sample.region, *maps)

    def plot_traces(self, names: Sequence[str] | None = None) -> "Figure":
        """Plot each chain's path, and the histogram of the draws.

        Args:
            names: the parameters to show. By default they are the first twelve.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = posterior.plot_traces(["x"])
        """
        from spjax.plot.curves import trace_figure

        for name in names or ():
            if name not in self.draws:
                raise unknown_name("parameter", name, self.draws)
        return trace_figure({name: self.draws[name] for name in names or list(self.draws)[:12]})

    def to_frame(self, level: float = 0.95) -> Any:
        """The posterior means and their diagnostics, as a table.

        Args:
            level: the posterior probability in each credible interval.

        Returns:
            A DataFrame with a row for each parameter.

        Example:
            >>> list(posterior.to_frame())
            ['estimate', 'stderr', 'low', 'high', 'effective_size', 'r_hat']
        """
        extra = {"effective_size": self.effective_size, "r_hat": self.r_hat}
        return estimates_frame(self.params, self.stderr, self.confint(level)).assign(**extra)

    def save(self, path: FileName) -> None:
        """Write the draws, the maps and the data to one file, for `sp.load`.

        Args:
            path: the file.

        Example:
            >>> posterior.save("posterior.spjax")
            >>> list(sp.load("posterior.spjax").draws)
            ['Intercept', 'x']
        """
        archive.write(path, "posterior", posterior_record(self._sample, self._observations))

    def to_arviz(self) -> Any:
        """The draws, for ArviZ's diagnostics and plots. It needs the `arviz` extra.

        Returns:
            ArviZ's own container, with the draws in its `posterior` group. ArviZ 1 allows no
            slash in a name, so there one is written as `÷`.

        Example:
            >>> posterior.to_arviz().posterior["x"].shape
            (4, 1000)
        """
        arviz = needs("arviz", "to_arviz", "arviz")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=self.draws)
        draws = {name.replace("/", "÷"): values for name, values in self.draws.items()}
        return arviz.from_dict({"posterior": draws})

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in list(self.params.items())[:8])
        return f"Posterior({self._model.title}: {values})"


def _summary(posterior: Posterior, level: float) -> Summary:
    """The text of `Posterior.summary`."""
    rows = []
    intervals = posterior.confint(level)
    trend = posterior._model.trend
    for name in list(posterior.draws)[:_MOST_ROWS]:
        size = posterior.effective_size[name]
        sd = posterior.stderr[name]
        figures = map(figure, (posterior.params[name], sd, *intervals[name]))
        rows.append(
            [
                name,
                *figures,
                f"{sd / size**0.5:.2g}",
                f"{size:,.0f}",
                f"{posterior.r_hat[name]:.3f}",
            ]
        )
    facts = {"Trend": trend.text if isinstance(trend, Formula) else type(trend).__name__}
    facts |= {
        "Points": f"{posterior.n:,}",
        **posterior._observations.coordinates(),
        **posterior._sample.facts,
    }
    facts |= {"Approximate": posterior.approximate} if posterior.approximate else {}
    facts["Priors"] = "; ".join(f"{name}: {prior}" for name, prior in posterior.priors.items())
    facts["Converged"] = "yes" if posterior.converged else "no"
    ends = f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"
    more = [f"{len(posterior.draws) - len(rows):,} more are in .draws and .to_frame()."] * (
        len(rows) < len(posterior.draws)
    )
    body = [["", "mean", "sd", *ends, "± MC", "ESS", "R-hat"], *rows]
    return page(f"{posterior._model.title}, posterior", facts, body, [*posterior.notes, *more])


def _binned(xy: np.ndarray, x: Axis, y: Axis) -> np.ndarray:
    return np.histogram2d(xy[:, 1], xy[:, 0], [y.edges, x.edges])[0]


def observations_of(result: Fit | Posterior) -> Observations:
    """The data behind a fit or a posterior."""
    if isinstance(result, Posterior):
        return result._observations
    return fitted_model(result).observations


def predictors_in(result: Fit | Posterior, region: StudyRegion) -> Predictors:
    """What its model reads in `region`, with the levels that it was fitted with."""
    if isinstance(result, Posterior):
        return predictors_of(result.models[0], [region], None, result._sample.levels)[0]
    return fitted_model(result).predictors(region)
