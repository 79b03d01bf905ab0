"""The times in a table: those of points, and those of a covariate."""

import io
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError, unknown_name, warn
from spjax.geometry.time.dates import as_moments
from spjax.geometry.time.period import Period, as_numbers, timed, within_period
from spjax.geometry.time.series import TimeSeries
from spjax.io import cells, files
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
        time: the column of times, as numbers or dates. By default it is the first.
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
    name, columns, first_line = _table(source)
    time = next(iter(columns), "") if time is None else time
    others = [own for own in columns if own != time]
    column = others[0] if column is None and len(others) == 1 else column
    if column is None:
        raise InputError(f"{name} has the columns {list(columns)}. Name the one that holds values.")
    for own in {time, column} - columns.keys():
        raise unknown_name(f"column of {name}", own, columns)

    def place(index: int) -> str:
        return f"{'line' if first_line else 'row'} {index + first_line} of {name}"

    stated = columns[time]
    missing = [own is None or own != own for own in stated]
    if any(missing):
        raise InputError(f"The time is missing in {place(missing.index(True))}. Fill it in.")
    times = as_numbers(stated) if date_format is None else None
    times = as_moments(stated, place, date_format) if times is None else times
    order = np.argsort(times, kind="stable")
    return TimeSeries(times[order], columns[column][order], interpolation)


def _table(source: Any) -> tuple[str, Mapping[str, Any], int]:
    """Its name, its columns, and the line of its first row if it is a file."""
    import pandas as pd

    if hasattr(source, "loc"):
        return "the table", attributes(source), 0
    if not files.is_path(source):
        raise InputError(f"read_series takes a file or a DataFrame; got {type(source).__name__}.")
    path = files.located(source)
    if files.suffix_of(path) in files.SHEETS:
        return path.name, attributes(pd.read_excel(path, engine="calamine").dropna(how="all")), 2
    text = files.decoded(files.unpacked(path), path.name, None)[0].strip()
    separator = max("\t;,", key=text.partition("\n")[0].count)
    try:
        frame = pd.read_csv(io.StringIO(text), sep=separator, dtype=str, index_col=False)
    except ValueError as error:
        raise InputError(f"{path.name} is not a table with a header: {error}") from None
    columns = attributes(frame.dropna(how="all").rename(columns=str.strip))
    for name, values in columns.items():
        texts = [own or "" for own in values]
        mark = "," if separator != "," and any("," in own for own in texts) else "."
        numbers = cells.as_numbers(texts, mark)
        if np.isnan(numbers).sum() == texts.count(""):
            columns[name] = numbers
    return path.name, columns, 2
