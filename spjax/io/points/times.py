"""The times in a table: those of points, and those of a covariate."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from spjax.errors import InputError, counted, warn
from spjax.geometry.labels import listed_spellings, spellings_of
from spjax.geometry.time.dates import Spans, as_text, is_date
from spjax.geometry.time.period import as_times
from spjax.geometry.time.series import TimeSeries
from spjax.io import cells, roles
from spjax.io.layers import Layer, attributes
from spjax.io.points.marks import stray_text
from spjax.io.tables import Options, Table, read_table, totals

_SERIAL_DAYS = 20_000, 60_000  # from 1954 to 2064, as a spreadsheet counts them
_MONTHS = 1800_01, 2200_12
_TIME_WORD = re.compile("date|time|hour|day|week|month|year", re.IGNORECASE)


def time_columns(layer: Layer, time: str | Sequence[str] | None) -> list[str]:
    names = [] if time is None else time if isinstance(time, list | tuple) else [time]
    if time is not None and len(names) not in (1, 2):
        raise InputError(
            f"time names one column, or two: the date and the time of day. Got {time}."
        )
    return [layer.column(name) for name in names]


def times_of(layer: Layer, names: list[str], date_format: str | None) -> np.ndarray:
    """One column of times; or a column of dates, joined to one of times of day."""
    if len(names) == 1:
        days = _with_last_zeros(layer, names[0], date_format or "")
        if date_format is None and days.dtype.kind == "f":
            _warn_of_disguised_dates(layer.name, names[0], days[np.isfinite(days)])
        return days
    day_format, _, clock_format = (date_format or "").rpartition(" ")
    days = _with_last_zeros(layer, names[0], day_format)
    clocks = _with_last_zeros(layer, names[1], clock_format)
    if clocks.dtype.kind == "f" and date_format is None:
        raise InputError(
            f"{names[1]} in {layer.name} holds numbers, and not times of day such as 14:30. State "
            'how the two columns are written, as in date_format="%Y-%m-%d %H%M".'
        )
    joined = np.full(len(days), None)
    for row in np.flatnonzero(~roles.is_missing(days) & ~roles.is_missing(clocks)):
        day = as_text(days[row], day_format).removesuffix(" 00:00:00")
        clock = as_text(clocks[row], clock_format).removeprefix("0 days ")
        joined[row] = f"{day} {clock}"
    return joined


def _with_last_zeros(layer: Layer, name: str, date_format: str) -> np.ndarray:
    """A column of times. As a number, October's 2020.10 would be January's 2020.1."""
    values = np.asarray(layer.columns[name])
    if values.dtype.kind != "f" or "." not in date_format:
        return values
    texts = [str(cell).replace(",", ".") for cell in layer.written.get(name, values)]
    # A month, a day or an hour may be written short, unless some value has a zero before it.
    if date_format[-1] not in "mdjH" or any(re.search(r"\.0+[1-9]", text) for text in texts):
        whole, _, fraction = datetime.date(2000, 11, 11).strftime(date_format).rpartition(".")
        parts = (text.partition(".") for text in texts)
        texts = [f"{a.zfill(len(whole))}.{b.ljust(len(fraction), '0')}" for a, _, b in parts]
    labels = np.array(texts, object)
    labels[np.isnan(values)] = None
    return labels


def _warn_of_disguised_dates(source: str, name: str, times: np.ndarray) -> None:
    if not len(times):
        return
    are_months = (times % 1 == 0).all() and (abs(times % 100 - 6.5) < 6).all()
    if (
        "date" in cells.words(name)
        and _SERIAL_DAYS[0] < times.min() <= times.max() < _SERIAL_DAYS[1]
    ):
        remedy = "a spreadsheet's dates, format the column as dates and save it again"
    elif are_months and _MONTHS[0] <= times.min() < times.max() <= _MONTHS[1]:
        remedy = 'months, pass date_format="%Y%m"'
    else:
        return
    warn(
        f"{name} in {source} is read as plain numbers, such as {times[0]:g}. If they are {remedy}."
    )


def read_series(
    source: object,
    column: str | None = None,
    *,
    time: str | Sequence[str] | None = None,
    interpolation: Literal["step", "linear"] = "step",
    date_format: str | None = None,
    layer: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> TimeSeries:
    r"""A covariate that changes in time, from a table with a row for each time.

    Args:
        source: a table with a header, in any form that `read_points` takes.
        column: the column of values, if there are several.
        time: the column of times, as numbers or dates; or a list of two, with the date and the
            time of day. By default it is the first other column with dates or with such a name as
            `day`, or else the first.
        interpolation: `"step"` or `"linear"`, as in `TimeSeries`.
        date_format: how the dates are written, such as `"%d/%m/%Y"`, if that is in doubt.
        layer: a sheet, or an object in R data, if there are several.
        encoding: a text file's encoding, such as `"cp1250"`, if it is in doubt.
        decimal: the decimal mark, `"."` or `","`, if it is in doubt.

    Returns:
        A `TimeSeries`, in the order of the times.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("rain.csv").write_text("day,rain\n0,1.5\n50,3.0\n")
        >>> sp.read_series("rain.csv")
        TimeSeries(2 numbers, from 0.0 to 50.0)
    """
    options = Options(layer=layer, encoding=encoding, decimal=decimal, has_places=False)
    rows = _rows(read_table(source, options, [] if column is None else [str(column)]), decimal)
    names, column = _series_columns(rows, time, column)

    def place(index: int) -> str:
        return f"{rows.place(index)} of {rows.name}"

    values = rows.columns[column]
    _check_values(rows, column)
    times = as_times(times_of(rows, names, date_format), place, date_format)
    if isinstance(times, Spans):
        _warn_of_skipped_spans(times, place)
        times = times.starts
    order = np.argsort(times, kind="stable")
    return TimeSeries(times[order], values[order], interpolation)


def _warn_of_skipped_spans(spans: Spans, place: Callable[[int], str]) -> None:
    """Where most days or months adjoin, one without a row is a gap in the record."""
    order = np.argsort(spans.starts, kind="stable")
    before_gaps = order[:-1][spans.ends[order[:-1]] < spans.starts[order[1:]]]
    if 0 < len(before_gaps) < (len(order) - 1) / 2:
        warn(
            f"The series has {counted(len(before_gaps), 'gap')} in its dates; the first follows "
            f"{place(before_gaps[0])}. The values beside a gap fill it. To leave that time out of "
            "a fit, give its dates rows with no value."
        )


def _rows(table: Table, decimal: str | None) -> Layer:
    """Without a row of units, which has no number, or a total at the foot."""
    if not table.has_header:
        raise InputError(f"{table.name} has no header. Add a line that names its columns.")
    rows = list(zip(*map(table.text, range(len(table.names))), strict=True))
    is_data = np.array(
        [any(cells.is_value(cell) or cell[:1].isdigit() for cell in row) for row in rows], bool
    )
    is_data[np.argmax(is_data) if rows else 0 :] = True
    for cell, above in zip(*rows[:-3:-1], strict=True) if len(rows) > 2 else ():
        if totals.names_a_summary(cell) and cells.is_value(above):
            totals.warn_of_summaries(table.name, 1, table.place(-1))
            is_data[-1] = False
    return attributes(table.take(is_data), mark=decimal or "")


def _series_columns(
    rows: Layer, time: str | Sequence[str] | None, column: str | None
) -> tuple[list[str], str]:
    """The names of the times and of the values."""
    times = time_columns(rows, time)
    named = times + ([] if column is None else [rows.column(column)])
    others = [name for name in rows.columns if name not in named]
    if len(set(named)) < len(named) or len(rows.columns) < max(len(times), 1) + 1:
        raise InputError(
            f"A series takes one column of times and another of values, and {rows.name} has values "
            f"in {list(rows.columns)}. Check that neither is empty."
        )
    if not times:
        times = [next((name for name in others if _holds_times(rows, name)), others[0])]
        others.remove(times[0])
    others = [name for name in others if not roles.is_remark(name)] or others
    if column is None and len(others) > 1:
        raise InputError(
            f"{rows.name} has the columns {list(rows.columns)}. Name the one that holds values."
        )
    return times, others[0] if column is None else named[-1]


def _holds_times(rows: Layer, name: str) -> bool:
    is_first = name == next(iter(rows.columns))
    is_named = _TIME_WORD.fullmatch(name) or (is_first and _TIME_WORD.search(name))
    return bool(is_named or (is_first and name == "t") or is_date(str(rows.columns[name][0])))


def _check_values(rows: Layer, column: str) -> None:
    """Refuse values that would pass for labels by mistake: dates, or numbers with a slip."""
    values = rows.columns[column]
    present = values[~roles.is_missing(values)]
    if not len(present):
        raise InputError(f"The column {column} is empty. Name the one that holds values.")
    if values.dtype != object:
        return
    if all(is_date(label) and re.search(r"\d{4}|\d/\d+/\d", label) for label in present):
        raise InputError(f"{column} holds dates, not values. If they are the times, pass time=.")
    if fault := stray_text(rows, column, np.arange(len(rows))):
        raise InputError(f"{fault} If they are all labels, put a letter before each.")
    rows.warn_of_encoding(set(present))
    if groups := spellings_of(set(present)):
        warn(f"{column} has labels that differ only in spelling: {listed_spellings(groups)}.")
