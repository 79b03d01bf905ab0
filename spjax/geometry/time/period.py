"""The period in which points were looked for, and times on its scale."""

import numbers
from typing import Any, Self

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from spjax.errors import InputError, counted, warn
from spjax.geometry.time.dates import Place, Spans, as_spans, look_like_dates, row_of

DAY = np.timedelta64(1, "D")
_STATE = 'such as period=(0, 365) or period=("2024-01-01", "2024-12-31")'


class Period(tuple[float, float]):
    """Its start and its end. For dates they are in days, from an `origin` in ISO form."""

    origin: str | None

    def __new__(cls, ends: Any, origin: str | None = None) -> Self:
        period = super().__new__(cls, map(float, ends))
        period.origin = origin
        return period

    @classmethod
    def of(cls, given: Any, origin: str | None = None, date_format: str | None = None) -> "Period":
        """A user's pair of numbers or dates. A last date with no time of day is included whole.

        Args:
            origin: that of an earlier period, whose scale this one shares.
        """
        if isinstance(given, Period) and origin in (None, given.origin):
            return given
        if isinstance(given, Period) and given.origin:
            shift = days_from(origin, np.datetime64(given.origin))
            return cls(np.add(given, shift), origin)
        if isinstance(given, str) or np.shape(np.array(given, object)) != (2,):
            raise InputError(f"period must be a start and an end, {_STATE}; got {given!r}.")
        ends = as_numbers(given)
        if ends is None and any(isinstance(end, numbers.Real | None) for end in given):
            raise InputError(f"period must be two numbers or two dates; got {given!r}.")
        if ends is None or (origin and look_like_dates(ends)):
            spans = _spans_of_ends(list(given), date_format)
            origin = origin or _written(spans.starts[0])
            ends = days_from(origin, np.array([spans.starts[0], spans.ends[1]]))
        if not (np.isfinite(ends).all() and ends[0] < ends[1]):
            raise InputError(f"A period must be finite, and end after it starts; got {given!r}.")
        return cls(ends, origin)

    @property
    def length(self) -> float:
        return self[1] - self[0]

    def part(self, given: Any) -> "Period":
        """Another period, on this one's scale."""
        period = Period.of(given, self.origin)
        if period.origin != self.origin:
            raise InputError(f"The times are numbers, so the period must be too; got {given!r}.")
        return period

    def time(self, name: str, given: Any, *, is_end: bool = False) -> float:
        """One number or date, on this scale. An end that is a bare date takes in that day."""
        time = as_numbers([given])
        if self.origin and np.ndim(given) == 0 and (time is None or look_like_dates(time)):
            spans = as_spans([given], lambda _: name)
            time = days_from(self.origin, spans.ends if is_end else spans.starts)
        if time is None or time.shape != (1,) or not np.isfinite(time[0]):
            kind = "a number or a date" if self.origin else "a number, as the times are"
            raise InputError(f"{name} must be {kind}; got {given!r}.")
        return float(time[0])

    def contains(self, times: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        """A midnight at the end is the start of the next day, and so is outside."""
        ends_at_midnight = self.origin is not None and "T" not in self.shown(self[1])
        is_before_end = times < self[1] if ends_at_midnight else times <= self[1]
        return (times >= self[0]) & is_before_end

    def check_precision(self, dtype: DTypeLike) -> None:
        """Refuse to hold its times in a type that cannot tell them apart."""
        spacing = np.finfo(dtype).eps * np.abs(self).max()
        if spacing > 1e-5 * self.length:
            raise InputError(
                f"In {np.dtype(dtype)}, the times in {self.described()} are rounded to "
                f"{spacing:.2g}. Enable x64, or count the times from the period's start."
            )

    def dates(self, times: Float[np.ndarray, "..."] | float) -> np.ndarray:
        microseconds = np.round(np.asarray(times) * 86_400e6).astype("timedelta64[us]")
        return np.datetime64(self.origin, "us") + microseconds

    def shown(self, time: float) -> str:
        return f"{time:.10g}" if self.origin is None else _written(self.dates(time))

    def described(self) -> str:
        ends = f"[{self[0]:.10g}, {self[1]:.10g}]"
        return ends if self.origin is None else f"{ends} days from {self.origin}"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (tuple(self), self.origin)


def _spans_of_ends(ends: list[Any], date_format: str | None) -> Spans:
    """They may be written as the times are, or in the ISO way."""
    try:
        return as_spans(ends, lambda _: "period")
    except InputError:
        if date_format is None:
            raise
        return as_spans(ends, lambda _: "period", date_format)


def _written(moment: Any) -> str:
    return np.datetime_as_string(moment, "auto")


def days_from(origin: Any, moments: Any) -> Float[np.ndarray, "..."]:
    return (moments - np.datetime64(origin, "us")) / DAY


def as_numbers(values: Any) -> Float[np.ndarray, " n"] | None:
    """`values`, if they are plain numbers."""
    array = np.asarray(values)
    if array.dtype == object and all(isinstance(item, numbers.Real) for item in array.ravel()):
        return array.astype(float)
    return array.astype(float) if array.dtype.kind in "fiu" else None


def as_times(
    values: Any, place: Place = row_of, date_format: str | None = None
) -> Float[np.ndarray, " n"] | Spans:
    """A column of times, as plain numbers or as dates. 20240301 is a date."""
    import pandas as pd

    if np.ndim(values) != 1:
        raise InputError("times must be a list of numbers or of dates, one for each point.")
    column = pd.Series(values, dtype=None if hasattr(values, "dtype") else object)
    missing = column.isna()
    if column.dtype.kind in "fO":
        missing |= column.astype(object).isin([np.inf, -np.inf, ""])
    if missing.any():
        raise InputError(
            f"The time is missing in {counted(missing.sum(), 'row')}; the first is "
            f"{place(int(np.argmax(missing)))}. Fill them in, or leave those rows out."
        )
    if date_format is not None or column.dtype.kind == "M":
        return as_spans(values, place, date_format)
    times = as_numbers(column)
    if times is None:
        times = np.asarray(pd.to_numeric(column.astype(str), errors="coerce"), float)
    is_number = np.isfinite(times)
    if is_number.sum() < len(times) / 2 or look_like_dates(times[is_number]):
        return as_spans(values, place)
    if not is_number.all():
        row = int(np.argmin(is_number))
        raise InputError(
            f"The time {column.iloc[row]!r}, in {place(row)}, is not a number, as the others are. "
            "Correct it."
        )
    return times


def timed(
    values: Any, period: object, place: Place = row_of, date_format: str | None = None
) -> tuple[Float[np.ndarray, " n"], Period]:
    """A user's times as numbers, and the period. `"frame"` takes the times' own range."""
    if period is None:
        raise InputError(f"With times, say when points were looked for: a period, {_STATE}.")
    is_drawn = isinstance(period, str) and period == "frame"
    stated = None if is_drawn else Period.of(period, date_format=date_format)
    times = as_times(values, place, date_format)
    if stated is None:
        return _in_their_own_range(times)
    if not isinstance(times, Spans):
        if len(times) and stated.origin and not isinstance(period, Period):
            raise InputError(
                "The times are numbers, and the period is two dates. State it in the times' own "
                "unit, or write the times as dates."
            )
        return times, stated
    if (
        stated.origin is None
        and not isinstance(period, Period)
        and look_like_dates(np.array(stated))
    ):
        stated = Period.of([f"{end:.0f}" for end in stated])
    if stated.origin is not None or not len(values):
        return days_from(stated.origin, times.starts), stated
    plain = as_numbers(values) if date_format is None else None
    if plain is None:
        raise InputError(
            f"The times are dates, such as {_written(times.starts[0])} in {place(0)}, and the "
            'period is two numbers. Give dates, as in period=("2024-01-01", "2024-12-31").'
        )
    if not isinstance(period, Period):
        warn(
            f"The times, such as {plain[0]:.0f}, look like dates, and are taken as numbers, as the "
            "period is. If they are dates, give the period as dates."
        )
    return plain, stated


def _in_their_own_range(times: np.ndarray | Spans) -> tuple[Float[np.ndarray, " n"], Period]:
    """Dates are given whole days, and months whole months."""
    if isinstance(times, Spans) and len(times.starts):
        days = times.starts.astype("datetime64[D]")
        origin = _written(days.min())
        end = max(days.max() + 1, times.ends.max())
        return days_from(origin, times.starts), Period((0, days_from(origin, end)), origin)
    if isinstance(times, Spans) or len(np.unique(times)) < 2:
        raise InputError(f"These times span no period. State one, {_STATE}.")
    return times, Period((times.min(), times.max()))


def within_period(
    times: Float[np.ndarray, " n"], period: Period, outside: str, place: Place = row_of
) -> Bool[np.ndarray, " n"]:
    """Which times are in the period. Any that are not are refused, or dropped aloud."""
    inside = period.contains(times)
    if inside.all():
        return inside
    first = int(np.argmin(inside))
    fault = (
        f"{np.sum(~inside):,} of {counted(len(times), 'point')} lie outside the period, "
        f"from {period.shown(period[0])} until {period.shown(period[1])}; the first is "
        f"{place(first)}, at {period.shown(times[first])}."
    )
    if outside != "drop":
        raise InputError(f'{fault} Check the period, or pass outside="drop" to leave them out.')
    warn(f"{fault} They were dropped.")
    return inside


_NUDGES_IN_TICK = 500


def tick_of(times: Float[np.ndarray, " n"]) -> float:
    """The step that the times are rounded to, or zero if they show none."""
    # Ties that were broken by tiny nudges leave gaps of two sizes, and the larger are whole steps.
    gaps = np.sort(np.diff(np.unique(times)))
    for k in np.flatnonzero(gaps[1:] > _NUDGES_IN_TICK * gaps[:-1])[::-1] + 1:
        steps = gaps[k:] / gaps[k]
        is_whole = np.abs(steps - steps.round()) < 0.25
        if k > 0.02 * len(times) and len(steps) >= 5 and is_whole.all():
            return float(f"{np.median(gaps[k:] / steps.round()):.3g}")
    distinct = np.unique(times)
    if 1 < len(distinct) < 0.98 * len(times):
        return float(np.diff(distinct).min())
    return float(len(times) > 9 and not (times % 1).any())


def rounding_note(tick: float, effect: str) -> str:
    return (
        f"The times are rounded to {tick:.3g}, {effect}. Spread them over that step, with "
        f"sp.jitter(key, pattern, lag={tick:.3g})."
    )
