"""Covariates in space and time."""

import inspect
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError, check_choice, warn
from spjax.geometry.covariates import levels_of, look_up
from spjax.geometry.features.base import Features, coded, warn_of_missing_codes
from spjax.geometry.raster import Raster
from spjax.geometry.time.dates import Spans, as_spans, look_like_dates
from spjax.geometry.time.period import Period, as_numbers, as_times, days_from
from spjax.geometry.window import Window


class TimeSeries(Features):
    """A covariate that changes in time: a number, a label or a map for each of some times.

    Each value holds from its own time until the next, and the last holds for as long as the longest
    before it. At other times the covariate is missing.

    Args:
        times: two or more, increasing. They are numbers on the pattern's scale, or dates.
        values: one for each: numbers, labels, or maps such as rasters and regions.
        interpolation: `"step"`; or for numbers, `"linear"`, which runs straight from each value to
            the next, and ends at the last.

    Example:
        >>> rain = sp.TimeSeries([0, 25, 50, 75], [1.0, 3.0, 0.5, 2.0])
        >>> list(sp.fit(sp.Poisson("rain"), cases, covariates={"rain": rain}).params)
        ['Intercept', 'rain']
    """

    def __init__(
        self, times: Any, values: Any, interpolation: Literal["step", "linear"] = "step"
    ) -> None:
        check_choice("interpolation", interpolation, ("step", "linear"))
        if (
            np.ndim(times) != 1
            or len(times) < 2
            or np.isscalar(values)
            or len(values) != len(times)
        ):
            raise InputError("A TimeSeries takes two or more times, and a value for each.")
        numbers = as_numbers(times)
        stated = as_times(times) if numbers is None else numbers
        self.times: np.ndarray = stated.starts if isinstance(stated, Spans) else stated
        rises = self.times[1:] > self.times[:-1]
        if not rises.all():
            raise InputError(
                f"A TimeSeries' times must increase, and row {np.argmin(rises) + 1} does not. Sort "
                "them, and keep one value for each."
            )
        self.method = interpolation
        self.maps: Sequence[Any] = [item for item in values if isinstance(item, Raster | Features)]
        self.values = np.zeros(0)
        if not self.maps:
            self.values, self.levels = coded(values)
        elif len(self.maps) < len(times) or len(set(map(levels_of, self.maps))) > 1:
            raise InputError(
                "A TimeSeries' values must all be maps, with the same levels, or none."
            )
        else:
            self.levels = levels_of(self.maps[0])
        if self.levels and interpolation == "linear":
            raise InputError("Labels cannot be interpolated. Leave interpolation out.")
        self._warn_of_oddities()

    def _warn_of_oddities(self) -> None:
        warn_of_missing_codes("A TimeSeries", self.values)
        steps = np.diff(self.times).astype(float)
        steps = steps / np.median(steps)
        is_regular = len(steps) > 9 and np.mean(np.abs(steps - 1) < 0.15) > 0.8
        if is_regular and steps.max() > 3.5:
            warn(
                f"A regular TimeSeries skips {steps.max():.0f} steps after "
                f"{self.times[np.argmax(steps)]}, and the gap is bridged. If values are missing "
                "there, add a row of NaN where it starts."
            )

    def __call__(self, *axes: Any) -> np.ndarray:
        raise InputError(
            "A TimeSeries is a covariate for a pattern with times. Give the pattern times= and "
            "period=."
        )

    def extended_to(self, window: Any) -> Any:
        return self()

    def __repr__(self) -> str:
        kind = "maps" if self.maps else "labels" if self.levels else "numbers"
        return f"TimeSeries({len(self.times):,} {kind}, from {self.times[0]} to {self.times[-1]})"


class Reader(Features):
    """A covariate as a function of (x, y, t), with what a quadrature needs to know of it.

    Attributes:
        maps: what it reads in the plane.
        breaks: the times at which it jumps or bends.
        is_gradual: whether it changes between those.
        is_mixed: whether it depends on both place and time.
    """

    maps: Sequence[Any] = ()
    breaks: Float[np.ndarray, " k"] = np.zeros(0)
    is_gradual = False
    is_mixed = False


class Time(Reader):
    is_gradual = True

    def __call__(self, *axes: Any) -> np.ndarray:
        return axes[2]


class _Static(Reader):
    def __init__(self, name: str, source: Any, window: Window) -> None:
        self.name = name
        self.window = window
        self.maps = [
            source.extended_to(window) if isinstance(source, Raster | Features) else source
        ]
        self.levels = levels_of(source)

    def __call__(self, *axes: Any) -> np.ndarray:
        """A quadrature asks for each place many times in a row."""
        x, y, _ = axes
        is_new = np.ones(len(x), bool)
        is_new[1:] = (x[1:] != x[:-1]) | (y[1:] != y[:-1])
        values = look_up(self.name, self.maps[0], np.c_[x[is_new], y[is_new]], self.window)
        return values[np.cumsum(is_new) - 1]


class _Function(Reader):
    is_gradual = True

    def __init__(self, function: Any) -> None:
        self.function = function
        self.is_mixed = len(_positional(function)) > 2

    def __call__(self, *axes: Any) -> np.ndarray:
        return self.function(*axes) if self.is_mixed else self.function(axes[2])


class _Series(Reader):
    def __init__(self, name: str, series: TimeSeries, window: Window, period: Period) -> None:
        times = series.times
        if times.dtype.kind == "f" and period.origin and look_like_dates(times):
            times = as_spans(times).starts
        if times.dtype.kind == "M" and period.origin is None:
            raise InputError(
                f"The covariate {name} has dates, and the pattern's times are numbers. Give both "
                "in one way."
            )
        if times.dtype.kind == "M":
            times = days_from(period.origin, times)
        self.is_gradual = series.method == "linear"
        self.breaks = times if self.is_gradual else np.r_[times, times[-1] + np.diff(times).max()]
        self.parts = [_Static(name, source, window) for source in series.maps]
        self.maps = [part.maps[0] for part in self.parts]
        self.is_mixed = bool(self.maps)
        self.values = series.values
        self.levels = series.levels
        self.end = period[1]

    def __call__(self, *axes: Any) -> np.ndarray:
        t = axes[2]
        breaks = self.breaks
        piece = np.searchsorted(breaks, t, "right") - 1 - ((t == self.end) & np.isin(t, breaks))
        piece = piece.clip(0, len(breaks) - 2)
        value = self._at(piece, axes)
        if self.is_gradual:
            share = (t - breaks[piece]) / np.diff(breaks)[piece]
            value = value + share * (self._at(piece + 1, axes) - value)
        return np.where((t >= breaks[0]) & (t <= breaks[-1]), value, -1 if self.levels else np.nan)

    def _at(self, piece: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        if not self.parts:
            return self.values[piece]
        value = np.zeros(len(piece), np.int32 if self.levels else float)
        order = np.argsort(piece, kind="stable")
        pieces, firsts = np.unique(piece[order], return_index=True)
        for k, rows in zip(pieces, np.split(order, firsts[1:]), strict=False):
            value[rows] = self.parts[k](*(axis[rows] for axis in axes))
        return value


def _positional(function: Any) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return []
    return [entry for entry in parameters if entry.kind <= entry.POSITIONAL_OR_KEYWORD]


def reads_time(source: object) -> bool:
    """Whether it is a function of (x, y, t), or of t alone."""
    if isinstance(source, Raster | Features) or not callable(source):
        return False
    parameters = _positional(source)
    required = sum(entry.default is entry.empty for entry in parameters)
    is_named = len(parameters) > 2 and parameters[2].name in ("t", "time")
    return required == 3 or is_named or len(parameters) == 1


def reader_of(name: str, source: Any, window: Window, period: Period) -> Any:
    """A user's covariate, ready to be read at (x, y, t). A constant stays as it is."""
    if isinstance(source, Reader) or not callable(source):
        return source
    if isinstance(source, TimeSeries):
        return _Series(name, source, window, period)
    return _Function(source) if reads_time(source) else _Static(name, source, window)
