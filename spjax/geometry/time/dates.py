"""What a date means, for every reader.

A date is a span of time. A month or a day runs from its first midnight until just before the next
one's, and a time of day is an instant. An event is placed at the start of its span, and a period
runs to the end of its last date's. A time with a zone is taken to UTC.
"""

import datetime
import functools
import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from spjax.errors import InputError

Moments = Shaped[np.ndarray, " n"]  # of datetime64[us]
Place = Callable[[int], str]

# pandas reads the dates. It would also make one of a range, so each must first have this shape.
_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NTH = r"\d\d?(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?
    (?: (?P<month> \d{{4}}[-/]\d\d | \d\d?/\d{{4}} | {_NAME}[-,\s]+\d{{4}} )
      | (?: (?P<first>\d\d?) (?P<gap>[-/.]\s?|\s) (?P<second>\d\d?) (?P=gap) (?P<year>\d{{4}})
          | (?P<day> \d{{8}} | \d{{4}} (?P<dash>[-/._]\s?|\s) (?:\d\d?|{_NAME}) (?P=dash) \d\d?
              | {_NTH} [-/.\s]* (?:of\s)? {_NAME} [-/,\s]* \d{{4}}
              | {_NAME} [-/\s]* {_NTH} [-/,\s]+ \d{{4}} ) \.? )
        (?: (?: T | ,?\s+(?:at\s+)? | (?<=^\d{{8}}) )
            (?P<clock> (?: \d\d?:\d\d(?::\d\d)? | (?<!\s)\d{{4}}(?:\d\d)? ) (?:[.,]\d+)?
                (?:\s*[ap]\.?m\.?)? \s* (?P<zone> Z|UTC|GMT|[-+]\d\d(?::?\d\d)? )? ) )? )""",
    re.IGNORECASE | re.VERBOSE,
)
_RANGE_OF_HOURS = re.compile(r".*\s(\d\d?:\d\d)\s*-(\d\d:\d\d)")
_FORMAT = 'State how they are written, as in date_format="%d/%m/%Y".'


class Spans(NamedTuple):
    starts: Moments
    ends: Moments


class _Date(NamedTuple):
    start: np.datetime64
    unit: str  # how long it lasts, as NumPy writes that; or "" for an instant
    is_zoned: bool


def row_of(index: int) -> str:
    return f"row {index}"


def is_date(text: str) -> bool:
    """Whether it has a date's shape, though it may need a format."""
    return bool(
        re.match(r"\d+[-/]\w+[-/]\d|\d{4}-\w|\d\d?[A-Za-z]{3}\d", text) or _DATE.fullmatch(text)
    )


def look_like_dates(times: Float[np.ndarray, " n"]) -> bool:
    """Whether most are written as 20240301, 202403011030 or 20240301103000 is."""
    days = np.select([times > 1e13, times > 1e11], [times // 1e6, times // 1e4], times)
    is_day = (abs(days // 100 % 100 - 6.5) < 6) & (abs(days % 100 - 16) < 16)
    is_date = is_day & (days > 1e7) & (days < 2.2e7) & (times % 1 == 0)
    return bool(is_date.sum() > len(times) / 2)


def as_spans(values: Any, place: Place = row_of, date_format: str | None = None) -> Spans:
    """Of texts, or of the dates of Python, NumPy, pandas or Arrow. None may be missing."""
    import pandas as pd

    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtypes.DateTime64DType | pd.DatetimeTZDtype) and date_format is None:
        starts = np.asarray(values, "datetime64[us]")
        unit = "" if isinstance(dtype, pd.DatetimeTZDtype) else np.datetime_data(dtype)[0]
        return Spans(starts, _ends(starts, np.full(len(starts), unit)))
    codes, distinct = pd.factorize(np.asarray(pd.Series(values, dtype=object)))
    texts = [as_text(value, date_format) for value in distinct]

    def place_of(number: int) -> str:
        return f"{texts[number]!r}, in {place(int(np.argmax(codes == number)))}"

    if date_format is None:
        dates = _recognised(texts, place_of)
    else:
        dates = [_formatted(text, date_format, place_of, k) for k, text in enumerate(texts)]
    are_zoned = [date.is_zoned for date in dates]
    if any(are_zoned) and not all(are_zoned):
        raise InputError(
            f"The time {place_of(are_zoned.index(False))}, has no time zone, and others have. Give "
            "them all one, or none."
        )
    starts = np.array([date.start for date in dates], "datetime64[us]")
    units = [_unit_of(value) or date.unit for value, date in zip(distinct, dates, strict=True)]
    return Spans(starts[codes], _ends(starts, np.array(units, str))[codes])


def _ends(starts: Moments, units: np.ndarray) -> Moments:
    ends = starts.copy()
    for unit in "WMY":
        ends[units == unit] = starts[units == unit].astype(f"datetime64[{unit}]") + 1
    ends[units == "D"] += np.timedelta64(1, "D")  # its midnight may be that of another zone
    return ends


def as_text(value: object, date_format: str | None) -> str:
    if isinstance(value, np.datetime64):
        return str(value.astype("datetime64[us]"))
    if isinstance(value, numbers.Real) and float(value).is_integer():
        # A table's reader takes 01032024 for a number, and so drops its first zero.
        return f"{value:.0f}".zfill(len(datetime.date(2000, 11, 11).strftime(date_format or "")))
    return str(value).strip()


def _unit_of(value: object) -> str:
    """How long a date object lasts. pandas and spreadsheets hold a day as its midnight."""
    if isinstance(value, np.datetime64):
        return np.datetime_data(value.dtype)[0]
    return "D" if isinstance(value, datetime.datetime) and value.time() == datetime.time() else ""


def _formatted(text: str, date_format: str, place: Place, number: int) -> _Date:
    import pandas as pd

    try:
        moment = pd.Timestamp(datetime.datetime.strptime(text, date_format))
    except (ValueError, TypeError, re.error):
        message = (
            f"The time {place(number)}, is not written as {date_format!r}. Correct one of them."
        )
        raise InputError(message) from None
    directives = {"": "%[HIcX]", "D": "%[djwuaAx]", "M": "%[mbB]", "Y": ""}
    unit = next(unit for unit in directives if re.search(directives[unit], date_format))
    return _Date(moment.to_datetime64(), unit, moment.tzinfo is not None)


def _recognised(texts: list[str], place: Place) -> list[_Date]:
    matches = []
    for number, text in enumerate(texts):
        match = _DATE.fullmatch(text)
        if re.fullmatch(r"[12]\d{3}", text):
            raise InputError(
                f"The time {place(number)}, may be a year or a number. For a number leave out the "
                f'quotes. For a year write its first or last month, as in "{text}-01", or in a '
                'table pass date_format="%Y".'
            )
        if match is None:
            raise InputError(
                f"The time {place(number)}, is neither a number nor one date with a four-digit "
                f"year. Correct it. Or if the dates are sound: {_FORMAT}"
            )
        matches.append(match)
    _check_not_ranges(matches, place)
    order = ("second", "first") if _is_day_first(matches, place) else ("first", "second")
    dates = []
    for number, match in enumerate(matches):
        try:
            start = _parsed(match["month"] or match["day"] or "-".join(match.group("year", *order)))
            start += _time_of_day(match["clock"] or "0:00")
        except ValueError:
            raise InputError(f"There is no such time as {place(number)}. Correct it.") from None
        unit = "M" if match["month"] else "" if match["clock"] else "D"
        dates.append(_Date(start, unit, match["zone"] is not None))
    return dates


@functools.lru_cache(1 << 14)
def _parsed(text: str) -> np.datetime64:
    import pandas as pd

    numeric = re.fullmatch(r"(\d{4})\D+(\d\d?)\D+(\d\d?)", text)
    if numeric:  # pandas would swap a month past 12 with the day
        return np.datetime64(datetime.date(*map(int, numeric.groups())), "us")
    return pd.Timestamp(text).to_datetime64().astype("datetime64[us]")


@functools.lru_cache(1 << 14)
def _time_of_day(clock: str) -> np.timedelta64:
    """From midnight in UTC. Catalogues of earthquakes round seconds up to 60."""
    clock, leaps = re.subn(r"(?<=:\d\d:)60", "59", clock.replace(",", "."))
    clock = re.sub(r"(?i)([ap])\.?m\.?", r"\1m", clock)
    return _parsed(f"2000-01-01 {clock}") - np.datetime64("2000-01-01") + np.timedelta64(leaps, "s")


def _check_not_ranges(matches: list[re.Match[str]], place: Place) -> None:
    """10:00-12:00 has the shape of a time with a zone. A true zone is not always the later."""
    zoned = [number for number, match in enumerate(matches) if match["zone"]]
    hours = (_RANGE_OF_HOURS.fullmatch(matches[number].string) for number in zoned)
    if zoned and all(pair and pair[1].zfill(5) < pair[2] for pair in hours):
        raise InputError(
            f"The time {place(zoned[0])}, seems to be a range of hours. Give one time for each; or "
            'if that is a time zone, say so, as in date_format="%Y-%m-%d %H:%M%z".'
        )


def _is_day_first(matches: list[re.Match[str]], place: Place) -> bool:
    """One order serves the whole column, and a day past the 12th shows which."""
    pairs = [(k, int(m["first"]), int(m["second"])) for k, m in enumerate(matches) if m["first"]]
    day_first = [k for k, first, second in pairs if first > 12 >= second]
    month_first = [k for k, first, second in pairs if second > 12 >= first]
    if day_first and month_first:
        raise InputError(
            f"The date {place(day_first[0])}, has the day first, and {place(month_first[0])}, has "
            "the month first. Write them all alike."
        )
    doubtful = [k for k, first, second in pairs if first != second and max(first, second) <= 12]
    if doubtful and not (day_first or month_first):
        raise InputError(
            f"The date {place(doubtful[0])}, is ambiguous: either the day or the month could be "
            f"first, and no other date tells. Write the year first, as in 2024-03-01. Or: {_FORMAT}"
        )
    return bool(day_first)
