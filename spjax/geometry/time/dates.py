"""Dates as people write them."""

import datetime
import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Shaped

from spjax.errors import InputError

Moments = Shaped[np.ndarray, " n"]  # of datetime64[us]
Place = Callable[[int], str]

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:T|,?\s+(?:at\s+)?)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_MONTH = r"\d{4}-\d\d"
_FORMAT = 'State how they are written, as in date_format="%d/%m/%Y".'


def row_of(index: int) -> str:
    return f"row {index}"


def days_in(value: Any) -> float:
    """How long a date lasts: a day, a month or a year; or no time, if it states a time of day."""
    if isinstance(value, str) and re.fullmatch(_MONTH, value):
        value = np.datetime64(value)
    if isinstance(value, np.datetime64):
        is_whole = np.datetime_data(value.dtype)[0] in "YMWD"
        ends = np.array([value, value + 1]).astype("datetime64[D]")
        return is_whole * float(np.diff(ends).astype(float)[0])
    if isinstance(value, str):
        return float(":" not in value)
    return float(not isinstance(value, datetime.datetime) or value.time() == datetime.time())


def as_moments(values: Any, place: Place = row_of, date_format: str | None = None) -> Moments:
    """Texts or date objects, none of them missing. Those with a time zone are taken to UTC."""
    import pandas as pd

    column = pd.Series(values)
    if column.dtype.kind == "M" and date_format is None:
        zoned = column.dt.tz is not None
        return (column.dt.tz_convert(None) if zoned else column).to_numpy("datetime64[us]")
    codes, distinct = pd.factorize(column.astype(object))
    # A table's reader takes 01032024 for a number, and so drops its first zero.
    width = len(datetime.datetime(2000, 11, 11).strftime(date_format or ""))
    texts = [_text(value, width) for value in distinct]

    def place_of(number: int) -> str:
        return f"{texts[number]!r}, in {place(int(np.argmax(codes == number)))}"

    if date_format is None:
        moments = _recognised(texts, place_of)
    else:
        moments = [_formatted(text, date_format, place_of, k) for k, text in enumerate(texts)]
    is_zoned = [moment.tzinfo is not None for moment in moments]
    if any(is_zoned) and not all(is_zoned):
        raise InputError(
            f"The time {place_of(is_zoned.index(False))}, has no time zone, and others have. Give "
            "them all one, or none."
        )
    if any(is_zoned):
        moments = [own.astimezone(datetime.UTC).replace(tzinfo=None) for own in moments]
    return pd.DatetimeIndex(moments, dtype="datetime64[us]").to_numpy()[codes]


def _text(value: Any, width: int) -> str:
    is_whole = isinstance(value, numbers.Real) and float(value).is_integer()
    return str(int(value)).zfill(width) if is_whole else str(value).strip()  # pyright: ignore


def _formatted(text: str, date_format: str, place: Place, number: int) -> datetime.datetime:
    try:
        return datetime.datetime.strptime(text, date_format)
    except (ValueError, TypeError, re.error):
        raise InputError(
            f"The time {place(number)}, is not written as {date_format!r}. Correct one of them."
        ) from None


def _recognised(texts: list[str], place: Place) -> list[datetime.datetime]:
    clocks = [_CLOCK.search(text) for text in texts]
    days = [
        text[: clock.start()] if clock else text for text, clock in zip(texts, clocks, strict=True)
    ]
    fields = {day: _fields(day) for day in dict.fromkeys(days)}
    for number, day in enumerate(days):
        if fields[day] is None:
            raise InputError(
                f"The time {place(number)}, is neither a number nor a date with a four-digit year, "
                f"a month and a day. Correct it. Or if the dates are sound: {_FORMAT}"
            )
    known: Any = [fields[day] for day in days]
    day_first = _is_day_first(known, place)
    moments = []
    for number, ((year, first, second, is_open), clock) in enumerate(
        zip(known, clocks, strict=True)
    ):
        month, day = (second, first) if is_open and day_first else (first, second)
        try:
            moments.append(_moment(year, month, day, clock))
        except ValueError:
            raise InputError(f"There is no such time as {place(number)}. Correct it.") from None
    return moments


def _fields(text: str) -> tuple[int, int, int, bool] | None:
    """The year, month and day; and whether those two might be the other way round."""
    words = re.findall(r"[^\W\d_]+|\d+", _WEEKDAY.sub("", text).lower())
    words = [word for word in words if word not in ("st", "nd", "rd", "th", "of")]
    if len(words) == 1 and re.fullmatch(r"\d{8}", words[0]):
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    if re.fullmatch(_MONTH, text):
        words.append("1")
    digits = [word for word in words if word.isdecimal()]
    years = [word for word in digits if len(word) == 4]
    others = [int(word) for word in digits if len(word) <= 2]
    if len(words) != 3 or len(years) != 1 or len(others) != len(digits) - 1:
        return None
    if len(others) == 2:
        return (int(years[0]), *others, words[0] != years[0]) if words[1] != years[0] else None  # pyright: ignore[reportReturnType]
    name = next(word for word in words if word not in digits)
    months = [k for k, month in enumerate(_MONTHS.split(), 1) if month.startswith(name)]
    if len(others) != 1 or len(name) < 3 or not months:
        return None
    return int(years[0]), months[0], others[0], False


def _is_day_first(fields: list[tuple[int, int, int, bool]], place: Place) -> bool:
    """One order serves the whole column, and a day past the 12th shows which."""
    open_ones = [
        (k, first, second) for k, (_, first, second, is_open) in enumerate(fields) if is_open
    ]
    day_first = [k for k, first, second in open_ones if first > 12 >= second]
    month_first = [k for k, first, second in open_ones if second > 12 >= first]
    if day_first and month_first:
        raise InputError(
            f"The date {place(day_first[0])}, has the day first, and {place(month_first[0])}, has "
            "the month first. Write them all alike."
        )
    doubtful = [k for k, first, second in open_ones if first != second and max(first, second) <= 12]
    if doubtful and not (day_first or month_first):
        raise InputError(
            f"The date {place(doubtful[0])}, is ambiguous: either the day or the month could be "
            f"first, and no other date tells. Write the year first, as in 2024-03-01. Or: {_FORMAT}"
        )
    return bool(day_first)


def _moment(year: int, month: int, day: int, clock: re.Match[str] | None) -> datetime.datetime:
    if clock is None:
        return datetime.datetime(year, month, day)
    hour, minute, second, half, zone = clock.groups()
    hour = int(hour)
    if half and not 1 <= hour <= 12:
        raise ValueError
    if half:
        hour = hour % 12 + 12 * (half.lower() == "p")
    offset = None
    if zone:
        offset = datetime.datetime.fromisoformat(
            f"2000-01-01T00:00{'Z' if zone.isalpha() else zone}"
        )
    seconds = float((second or "0").replace(",", "."))
    if seconds >= 61:
        raise ValueError
    moment = datetime.datetime(year, month, day, hour, int(minute), tzinfo=offset and offset.tzinfo)
    return moment + datetime.timedelta(seconds=seconds)
