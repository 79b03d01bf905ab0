"""The period in which points were looked for, and times on its scale."""

import numbers
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import InputError, counted, warn
from spjax.geometry.time.dates import Place, as_moments, days_in, row_of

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
        if ends is None:
            moments = _ends_as_moments(list(given), date_format)
            origin = origin or _written(moments[0])
            ends = days_from(origin, moments) + np.array([0, days_in(given[1])])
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
        found = as_numbers([given])
        if found is None and self.origin is not None and np.ndim(given) == 0:
            found = days_from(self.origin, as_moments([given], lambda _: name))
            found = found + is_end * days_in(given)
        if found is None or found.shape != (1,) or not np.isfinite(found[0]):
            kind = "a number or a date" if self.origin else "a number, as the times are"
            raise InputError(f"{name} must be {kind}; got {given!r}.")
        return float(found[0])

    def dates(self, times: Any) -> np.ndarray:
        microseconds = np.round(np.asarray(times) * 86_400e6).astype("timedelta64[us]")
        return np.datetime64(self.origin, "us") + microseconds

    def shown(self, time: float) -> str:
        return f"{time:.10g}" if self.origin is None else _written(self.dates(time))

    def described(self) -> str:
        ends = f"[{self[0]:.10g}, {self[1]:.10g}]"
        return ends if self.origin is None else f"{ends} days from {self.origin}"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (tuple(self), self.origin)


def _ends_as_moments(ends: list[Any], date_format: str | None) -> np.ndarray:
    """They may be written as the times are, or in the ISO way."""
    try:
        return as_moments(ends, lambda _: "period")
    except InputError:
        if date_format is None:
            raise
        return as_moments(ends, lambda _: "period", date_format)


def _written(moment: Any) -> str:
    return np.datetime_as_string(moment, "auto")


def days_from(origin: Any, moments: Any) -> Any:
    return (moments - np.datetime64(origin, "us")) / DAY


def as_numbers(values: Any) -> Float[np.ndarray, " n"] | None:
    """`values`, if they are plain numbers."""
    array = np.asarray(values)
    if array.dtype == object and all(isinstance(own, numbers.Real) for own in array.ravel()):
        return array.astype(float)
    return array.astype(float) if array.dtype.kind in "fiu" else None


def timed(
    values: Any, period: Any, place: Place = row_of, date_format: str | None = None
) -> tuple[Float[np.ndarray, " n"], Period]:
    """A user's times as numbers, and the period. `"frame"` takes the times' own range."""
    _check_present(values, place)
    if period is None:
        raise InputError(f"With times, say when points were looked for: a period, {_STATE}.")
    is_drawn = isinstance(period, str) and period == "frame"
    stated = None if is_drawn else Period.of(period, date_format=date_format)
    times = as_numbers(values) if date_format is None else None
    if times is not None and _look_like_dates(times) and (stated is None or stated.origin):
        times = None
    elif times is not None and stated and stated.origin and not isinstance(period, Period):
        raise InputError(
            "The times are numbers, and the period is two dates. State it in the times' own unit."
        )
    if times is not None or (stated and not len(values)):
        times = np.zeros(0) if times is None else times
        return times, stated or _frame(times, None)
    _check_not_mixed(values, place)
    moments = as_moments(values, place, date_format)
    if stated is None:
        origin = _written(moments.min().astype("datetime64[D]"))
        return days_from(origin, moments), _frame(days_from(origin, moments), origin)
    if stated.origin is None:
        raise InputError(
            f"The times are dates, such as {_written(moments[0])} in {place(0)}, and the period is "
            'two numbers. Give it as dates, as in period=("2024-01-01", "2024-12-31").'
        )
    return days_from(stated.origin, moments), stated


def _check_present(values: Any, place: Place) -> None:
    import pandas as pd

    if np.ndim(values) != 1:
        raise InputError("times must be a list of numbers or of dates, one for each point.")
    column = pd.Series(values)
    missing = column.isna().to_numpy()
    if column.dtype.kind in "fO":
        missing = missing | column.isin([np.inf, -np.inf, ""]).to_numpy()
    if missing.any():
        raise InputError(
            f"The time is missing for {counted(missing.sum(), 'point')}; the first is "
            f"{place(int(np.argmax(missing)))}. Fill them in, or leave those points out."
        )


def _check_not_mixed(values: Any, place: Place) -> None:
    """Name the stray text in a column of numbers, and not its first number."""
    import pandas as pd

    column = pd.Series(values)
    if column.dtype.kind in "Mfiu":
        return
    first: Any = pd.to_numeric(column.astype(str)[:1000], errors="coerce")
    if first.notna().mean() < 0.5 or _look_like_dates(first.dropna().to_numpy()):
        return
    every: Any = pd.to_numeric(column.astype(str), errors="coerce")
    if every.isna().any():
        row = int(np.argmax(every.isna().to_numpy()))
        raise InputError(
            f"The time {column.iloc[row]!r}, in {place(row)}, is not a number, as the others are. "
            "Correct it."
        )


def _look_like_dates(times: Float[np.ndarray, " n"]) -> bool:
    """As 20240301 does."""
    month = times // 100 % 100
    day = times % 100
    in_range = (times > 1e7) & (times < 2.2e7) & (times % 1 == 0)
    return bool(len(times) and (in_range & (abs(month - 6.5) < 6) & (abs(day - 16) < 16)).all())


def _frame(times: Float[np.ndarray, " n"], origin: str | None) -> Period:
    if origin is not None:
        return Period((0, np.floor(times.max()) + 1), origin)
    if len(np.unique(times)) < 2:
        raise InputError(f"These times span no period. State one, {_STATE}.")
    return Period((times.min(), times.max()))


def within_period(
    times: Float[np.ndarray, " n"], period: Period, outside: str, place: Place = row_of
) -> Bool[np.ndarray, " n"]:
    """Which times are in the period. Any that are not are refused, or dropped aloud."""
    inside = (times >= period[0]) & (times <= period[1])
    if inside.all():
        return inside
    first = int(np.argmin(inside))
    found = (
        f"{np.sum(~inside):,} of {counted(len(times), 'point')} lie outside the period, "
        f"{period.shown(period[0])} to {period.shown(period[1])}; the first is {place(first)}, at "
        f"{period.shown(times[first])}."
    )
    if outside != "drop":
        raise InputError(f'{found} Check the period, or pass outside="drop" to leave them out.')
    warn(f"{found} They were dropped.")
    return inside


def tick_of(times: Float[np.ndarray, " n"]) -> float:
    """The step that the times are rounded to, or zero if they show none."""
    distinct = np.unique(times)
    if 1 < len(distinct) < 0.98 * len(times):
        return float(np.diff(distinct).min())
    return float(len(times) > 9 and not (times % 1).any())


def rounding_note(tick: float, effect: str) -> str:
    return (
        f"The times are rounded to {tick:.3g}, {effect}. Spread them over that step, with "
        f"sp.jitter(key, pattern, lag={tick:.3g})."
    )
