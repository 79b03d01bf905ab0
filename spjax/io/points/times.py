"""The times in a table: those of points, and those of a covariate."""

import io
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError, warn
from spjax.geometry.time.dates import as_moments
from spjax.geometry.time.period import Period, as_numbers, timed, within_period
from spjax.geometry.time.series import TimeSeries
from spjax.io import cells, files, roles
from spjax.io.layers import Layer, attributes


class Timing(NamedTuple):
    """The options of a reader."""

    time: str | None
    period: Any
    date_format: str | None

    def column(self, layer: Layer) -> str | None:
        if self.time is None and (self.period is not None or self.date_format is not None):
            raise InputError("period and date_format are for times. Name their column, with time=.")
        return None if self.time is None else layer.column(self.time)

    def read(
        self, layer: Layer, rows: Int[np.ndarray, " n"], outside: str
    ) -> tuple[Float[np.ndarray, " n"], Period, Bool[np.ndarray, " n"]]:
        """The times of these rows, the period, and which rows lie in it."""

        def place(index: int) -> str:
            return f"{layer.place(rows[index])} of {layer.name}"

        values = np.asarray(layer.columns[layer.column(self.time)][rows])
        stated = "frame" if self.period is None else self.period
        times, period = timed(values, stated, place, self.date_format)
        if self.period is None:
            warn(
                "No period was stated, so it is taken as the times' own range, "
                f"{period.shown(period[0])} to {period.shown(period[1])}. That overstates the rate "
                'a little. Say when points were looked for with period=, or pass period="frame".'
            )
        return times, period, within_period(times, period, outside, place)


def read_series(
    source: Any,
    column: str | None = None,
    *,
    time: str | None = None,
    interpolation: Literal["step", "linear"] = "step",
    date_format: str | None = None,
) -> TimeSeries:
    r"""A covariate that changes in time, from a table with a row for each time.

    Args:
        source: a text table with a header, a spreadsheet, or a DataFrame.
        column: the column of values, if there are several.
        time: the column of times, as numbers or dates. By default it is the first other one.
        interpolation: `"step"` or `"linear"`, as in `TimeSeries`.
        date_format: how the dates are written, such as `"%d/%m/%Y"`, if that is in doubt.

    Returns:
        A `TimeSeries`, in the order of the times.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("rain.csv").write_text("day,rain\n0,1.5\n50,3.0\n")
        >>> sp.read_series("rain.csv")
        TimeSeries(2 numbers, from 0.0 to 50.0)
    """
    table = _table(source)
    time, column = _series_columns(table, time, column)

    def place(index: int) -> str:
        return f"{table.place(index)} of {table.name}"

    stated = table.columns[time]
    missing = roles.is_missing(stated)
    if missing.any():
        raise InputError(f"The time is missing in {place(int(np.argmax(missing)))}. Fill it in.")
    times = as_numbers(stated) if date_format is None else None
    times = as_moments(stated, place, date_format) if times is None else times
    values = table.columns[column]
    _check_values(values, column, place)
    order = np.argsort(times, kind="stable")
    return TimeSeries(times[order], values[order], interpolation)


def _series_columns(table: Layer, time: str | None, column: str | None) -> tuple[str, str]:
    """The names of the times and of the values."""
    named = [table.column(own) for own in (time, column) if own is not None]
    others = [own for own in table.columns if own not in named]
    if len(set(named)) < len(named) or len(table.columns) < 2:
        raise InputError(
            f"A series takes one column of times and another of values, and {table.name} has "
            f"{list(table.columns)}. Its header must be its first line."
        )
    time = others.pop(0) if time is None else table.column(time)
    if column is None and len(others) > 1:
        raise InputError(
            f"{table.name} has the columns {list(table.columns)}. Name the one that holds values."
        )
    return time, others[0] if column is None else table.column(column)


def _check_values(values: Any, column: str, place: Callable[[int], str]) -> None:
    """Refuse values that would pass for labels by mistake: dates, or numbers with a slip."""
    present = np.flatnonzero(~roles.is_missing(values))
    if not len(present):
        raise InputError(f"The column {column} is empty. Name the one that holds values.")
    if values.dtype != object:
        return
    texts = values[present]
    if all(re.match(r"\d{1,4}([-/.])\d\d?\1\d", own) for own in texts):
        raise InputError(f"{column} holds dates, not values. If they are the times, pass time=.")
    numeric = np.array([cells.is_number(own) for own in texts])
    if len(texts) / 2 <= numeric.sum() < len(texts):
        row = int(present[np.argmin(numeric)])
        raise InputError(
            f"{column} holds numbers, but {place(row)} has {values[row]!r}. Correct it, or leave "
            "it blank. If they are all labels, put a letter before each."
        )


def _table(source: Any) -> Layer:
    import pandas as pd

    if hasattr(source, "loc"):
        return Layer("the table", columns=attributes(source))
    if not files.is_path(source):
        raise InputError(f"read_series takes a file or a DataFrame; got {type(source).__name__}.")
    path = files.located(source)
    if files.suffix_of(path) in files.SHEETS:
        frame = pd.read_excel(path, engine="calamine").dropna(how="all")
        return Layer(path.name, columns=attributes(frame), lines=frame.index + 2, unit="line")
    text = files.decoded(files.unpacked(path), path.name, None)[0].strip()
    separator = max("\t;,", key=text.partition("\n")[0].count)
    try:
        frame = pd.read_csv(
            io.StringIO(text), sep=separator, dtype=str, index_col=False, skip_blank_lines=False
        )
    except ValueError as error:
        raise InputError(f"{path.name} is not a table with a header: {error}") from None
    filled = [bool("".join(row).strip()) for row in frame.fillna("").to_numpy()]
    frame = frame.loc[filled].rename(columns=str.strip)
    columns = attributes(frame)
    for name, values in columns.items():
        texts = ["" if (own or "").lower() in cells.MISSING else own for own in values]
        mark = "," if separator != "," and any("," in own for own in texts) else "."
        numbers = cells.as_numbers(texts, mark)
        if (~np.isfinite(numbers)).sum() == texts.count(""):
            columns[name] = numbers
    return Layer(path.name, columns=columns, lines=frame.index + 2, unit="line")
