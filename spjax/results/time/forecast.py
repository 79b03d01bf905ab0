"""What may happen after the data end."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spjax.errors import InputError, check_level, unknown_name
from spjax.geometry.pattern import PatternStack, check_window
from spjax.geometry.raster import Raster
from spjax.results.bands import Band

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast:
    """Simulated futures, from `fit.forecast`.

    Attributes:
        patterns: the simulated patterns, with their times.
        counts: the number of events in each.
        period: the start and the end of the forecast.
        mean: the mean number of events.
        low: the lower limit of the prediction interval for that number.
        high: the upper limit.
        level: the interval's coverage.

    Example:
        >>> forecast = sp.fit(sp.Hawkes("1"), cases).forecast(key, until=110, n=99)
        >>> forecast.period, forecast.low < forecast.mean < forecast.high
        ((100.0, 110.0), True)
    """

    def __init__(self, patterns: PatternStack, level: float, mapped: Callable[[], Raster]) -> None:
        self.patterns = patterns
        self.counts = patterns.counts
        self.period: Any = patterns.period
        self.level = level
        self._mapped = mapped
        whole = self.count()
        self.mean: float = whole.value
        self.low: float = whole.low
        self.high: float = whole.high

    @cached_property
    def map(self) -> Raster:
        """The expected number of events per unit area, over the whole forecast."""
        return self._mapped()

    def count(
        self,
        region: Any = None,
        *,
        until: Any = None,
        marks: str | None = None,
        level: float | None = None,
    ) -> Band:
        """The number of events in a region, with a prediction interval for the number itself.

        Args:
            region: a window inside the forecast's. By default it is that one.
            until: an earlier end than the forecast's, as a number or a date.
            marks: one type of event. By default all are counted.
            level: the interval's coverage, if not the forecast's.

        Returns:
            A `Band` of numbers: the mean as `value`, the standard deviation as `stderr`, `low` and
            `high`, and the mean's Monte Carlo `error`.

        Example:
            >>> forecast = sp.fit(sp.Poisson("1"), cases).forecast(key, until=110, n=99)
            >>> forecast.count(sp.Window.rectangle(0, 5, 0, 5)).value < forecast.mean
            True
        """
        tail = (1 - (self.level if level is None else check_level(level))) / 2
        patterns: Any = self.patterns
        chosen = np.ones(len(patterns.xy), bool)
        if region is not None:
            if check_window(region).differs_from(patterns.window.crs, "The forecast"):
                region = region.projected(region.crs, patterns.window.crs)
            if region.intersection(patterns.window).area < 0.99 * region.area:
                raise InputError(
                    "region reaches beyond the forecast's window. Take their intersection."
                )
            chosen &= region.contains(patterns.xy)
        if until is not None:
            end = self.period.time("until", until, is_end=True)
            if not self.period[0] < end <= self.period[1]:
                raise InputError(f"until must lie in the forecast, {self.period.described()}.")
            chosen &= patterns.times <= end
        if marks is not None:
            if str(marks) not in (patterns.levels or ()):
                raise unknown_name("type of event in the model", marks, patterns.levels or ())
            chosen &= patterns.marks == str(marks)
        counts = np.bincount(patterns.owner[chosen], minlength=len(patterns))
        low = float(np.quantile(counts, tail, method="lower"))
        high = float(np.quantile(counts, 1 - tail, method="higher"))
        spread = float(counts.std(ddof=1))
        return Band(float(counts.mean()), spread, low, high, spread / len(counts) ** 0.5)

    def plot(self) -> "Figure":
        """The map, and the running number of events with its interval.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.fit(sp.Poisson("x"), cases).forecast(key, until=110, n=99).plot()
        """
        from spjax.plot.time import forecast_figure

        return forecast_figure(self.map, self.patterns, self.level)

    def __repr__(self) -> str:
        ends = " to ".join(map(self.period.shown, self.period))
        interval = f"{self.level:.0%} interval {self.low:,.0f} to {self.high:,.0f}"
        return f"Forecast({ends}: {self.mean:,.1f} events; {interval})"
