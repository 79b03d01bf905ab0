"""A fit's intensity: as maps, and at locations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.calls import host_call
from spjax.diagnostics.predictions.fitted_intensity import conditional_intensity
from spjax.diagnostics.predictions.mean_intensity import counted_intensity, saddlepoint
from spjax.diagnostics.predictions.prediction import trend_at
from spjax.diagnostics.time.maps import at_one_time, summed_over_time
from spjax.errors import InputError, check_count, warn
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.maps import as_map, pixel_axes
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pairs.corrections import NO_CORRECTION, PERIODIC
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.window import Window
from spjax.inference.method import Method
from spjax.models.capabilities import HasConditionalIntensity, require
from spjax.results.mean_intensity import MeanIntensity
from spjax.results.time.fit import WithTime

if TYPE_CHECKING:
    pass


class WithMaps(WithTime):
    """The methods of a `Fit` that evaluate its intensity."""

    method: Method
    simulate: Any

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
