"""What a fit in space and time adds to a `Fit`."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax._jax.keys import check_key, generator
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.diagnostics.time.forecast import drawn_models
from spjax.diagnostics.time.maps import at_one_time, cumulative, summed_over_time
from spjax.diagnostics.time.past import Past
from spjax.errors import InputError, warn
from spjax.geometry.maps import as_map
from spjax.geometry.observations import PatternGroup, StudyRegion
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import with_times
from spjax.models.capabilities import has_independent_points, require
from spjax.models.poisson import Poisson
from spjax.models.time.cox import clustering_of
from spjax.models.time.hawkes import Hawkes
from spjax.results.checking import WithChecks
from spjax.results.time.forecast import Forecast
from spjax.results.time.futures import check_has_times, forecast, one_replicate, simulation_after
from spjax.results.time.rescaled import RescaledTimes
from spjax.simulation.time.intensity import TooManyPoints
from spjax.simulation.time.setup import TimedSimulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARAMETER_DRAWS = 100
_STEPS = 4096


class WithTime(WithChecks):
    """The methods of a `Fit` to points with times."""

    def _timed(self, what: str, replicate: int | None) -> PatternGroup:
        check_has_times(self._observations, what)
        return one_replicate(self._observations, replicate)

    def _past(self, group: PatternGroup) -> Past:
        model: Any = self.model
        return Past(model, group.patterns, self._predictors(group.region))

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
        check_has_times(self._observations, "A forecast")
        key = check_key(key)
        if not self._report.converged[self._row]:
            raise InputError("This fit did not converge, so it has no forecast. Read its notes.")
        model = self._model_to_simulate()
        drawn = [model]
        if parameter_error:
            rng = generator(jax.random.fold_in(key, 2))
            seen = self._predictors(one_replicate(self._observations, replicate).region)
            with float64():
                drawn = drawn_models(rng, self._report, self._row, _PARAMETER_DRAWS, seen)
            if type(model) is not type(self.model):
                drawn = [Poisson(own.trend) for own in drawn]
        data = self._observations, self._report.levels, replicate
        try:
            return forecast(key, (drawn, [model]), data, until, n, level, covariates, grid)
        except TooManyPoints:
            if not parameter_error:
                raise
            raise InputError(
                "Some futures have too many events to draw: within its error, the fit's trend or "
                "branching ratio grows without bound. Forecast a shorter time, or pass "
                "parameter_error=False."
            ) from None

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
        require(self.model, Hawkes, "This probability", "Fit sp.Hawkes.")
        with float64():
            return self._past(self._timed("This probability", replicate)).background_probability()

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
        group = self._timed("This check", replicate)
        if not has_independent_points(self.model):
            require(self.model, Hawkes, "This check", "Use sp.envelope, with sp.space_time_k.")
        domain: Any = group.patterns.window
        known = ~np.isnan(
            trend_at(self.model.trend, self._predictors(group.region), group.patterns.xy, None)
        )
        times = np.sort(group.patterns.xy[known, 2])
        if not len(times):
            raise InputError("This pattern has no events, and so no residuals.")
        if len(np.unique(times)) < 0.95 * len(times):
            warn(
                "Many events share a time, so the gaps cannot be exponential and their test will "
                "reject. Spread the times over their rounding, with sp.jitter."
            )
        expected = self._expected_by(group, np.r_[times, domain.period[1]])
        return RescaledTimes(expected[:-1], float(expected[-1]))

    def _expected_by(
        self, group: PatternGroup, times: Float[np.ndarray, " m"], *, with_offspring: bool = True
    ) -> Float[np.ndarray, " m"]:
        """The integral of the intensity over the window, up to each time."""
        with float64():
            running = cumulative(self.model.trend, self._predictors(group.region), _STEPS)
            expected = np.interp(times, *running)
            if with_offspring and isinstance(self.model, Hawkes):
                expected += self._past(group).expected_offspring(times)
        return expected

    def _intensity_given_past(self, grid: Any, marks: Any, replicate: Any, time: Any) -> Raster:
        group = self._timed("This map", replicate)
        if not has_independent_points(self.model):
            require(self.model, Hawkes, "This map", "Use fit.predict for the trend.")
        predictors = self._predictors(group.region)
        plane, located = at_one_time(predictors, time)

        def at(xy: np.ndarray) -> np.ndarray:
            xyt = located(xy)
            if not predictors.window.lower[2] <= xyt[0, 2] <= predictors.window.upper[2]:
                raise InputError("time must lie in the period, whose past is known. Use forecast.")
            value = trend_at(self.model.trend, predictors, xyt, marks)
            if not isinstance(self.model, Hawkes):
                return value
            return value + self._past(group).excitation_at(xyt, marks)

        with float64():
            return as_map(at, plane, grid)

    @cached_property
    def _summed_maps(self) -> dict[Any, Raster]:
        return {}

    def _mean_over_period(self, marks: Any) -> Raster:
        """The intensity of the places alone. An envelope asks for it many times."""
        check_is_mean(self.model)
        if marks not in self._summed_maps:
            predictors = self._predictors(self._observations.region())
            self._summed_maps[marks] = summed_over_time(self.model.trend, predictors, None, marks)
        return self._summed_maps[marks]

    def _model_to_simulate(self) -> Any:
        """Clusters that the data do not show are left out."""
        absent = self._report.estimates.no_variance.values()
        shows_none = any("no clustering" in reason for reason in absent)
        return Poisson(self.model.trend) if clustering_of(self.model) and shows_none else self.model

    def _timed_simulation(self, region: StudyRegion, options: Mapping[str, Any]) -> TimedSimulation:
        is_bordered = getattr(vars(self)["method"], "edge", "none") == "border"
        options = {"edge": "expand" if is_bordered else "none", **options}
        model = self._model_to_simulate()
        return simulation_after(model, self._observations, region, self._report.levels, options)

    def _plot_in_time(self) -> "Figure":
        from spjax.plot.time import fit_figure

        group = self._observations.replicate(0)
        domain: Any = group.patterns.window
        edges = np.linspace(
            domain.period[0],
            domain.period[1],
            int(np.clip(len(group.patterns.xy) ** 0.6, 8, 80)) + 1,
        )
        name = "background" if isinstance(self.model, Hawkes) else "intensity"
        name = name if self.model.point_interaction is None else "activity"
        expected = {name: np.diff(self._expected_by(group, edges, with_offspring=False))}
        if isinstance(self.model, Hawkes):
            expected["with offspring"] = np.diff(self._expected_by(group, edges))
        trend = summed_over_time(self.model.trend, self._predictors(group.region), None, None)
        pattern = with_times(group.patterns)[0]
        return fit_figure(self.model, pattern, trend, edges, expected, self._curves())


def check_is_mean(model: Any) -> None:
    if isinstance(model, Hawkes) or model.point_interaction is not None:
        raise InputError(
            f"The trend of a {model.title} is not its mean intensity. Pass a Poisson fit with the "
            "same formula."
        )
