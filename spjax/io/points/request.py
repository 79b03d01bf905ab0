"""What `read_points` and `read_patterns` both make of a table's rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError, check_choice, warn
from spjax.geometry.labels import checked_marks
from spjax.geometry.pattern import PointPattern
from spjax.geometry.time.period import Period, timed, within_period
from spjax.geometry.window import Window
from spjax.io.layers import Layer
from spjax.io.points import records
from spjax.io.points.marks import default_column, values_of
from spjax.io.points.times import time_columns, times_of
from spjax.io.selection import Where, chosen_columns, is_selected


class Points(NamedTuple):
    """Those of one pattern, each with the row that it came from."""

    xy: Float[np.ndarray, "n d"]
    rows: Int[np.ndarray, " n"]
    window: Window


@dataclass(frozen=True)
class Request:
    """The arguments that say which points the rows stand for, and their marks and times."""

    marks: str | Literal[False] | None
    types: str | None
    spellings: str | None
    count: str | Literal[False] | None
    where: Where
    outside: str
    time: str | Sequence[str] | None
    period: Any
    date_format: str | None

    def __post_init__(self) -> None:
        check_choice("value of outside", self.outside, ("error", "drop"))
        if self.spellings is not None:
            check_choice("value of spellings", self.spellings, ("merge", "keep"))
        if self.types is not None and self.marks is not None:
            raise InputError("marks and types each name the column of marks. Give one.")
        if self.time is None and (self.period is not None or self.date_format is not None):
            raise InputError("period and date_format are for times. Name their column, with time=.")

    def marks_column(self, layer: Layer) -> str | None:
        name = self.marks if self.types is None else self.types
        return None if name is None or name is False else layer.column(name)

    def stated_columns(self, layer: Layer) -> set[str]:
        """Those whose meaning the user has given."""
        names = {*chosen_columns(layer, self.where), *time_columns(layer, self.time)}
        return names | set(filter(None, [self.marks_column(layer)]))

    def repeats(self, layer: Layer) -> tuple[Int[np.ndarray, " n"], list[str]]:
        """How many points each row stands for, and the columns that were spent in telling so."""
        is_wanted = is_selected(layer, self.where)
        wanted = layer.take(is_wanted)
        is_present, spent = records.presences(wanted, self.stated_columns(layer), self.count)
        repeats = np.zeros(len(layer), int)
        repeats[is_wanted] = records.copies(wanted, is_present, self.count)
        spent += records.selectors(wanted, chosen_columns(layer, self.where))
        return repeats, spent + ([layer.column(self.count)] if self.count else [])

    def patterns(
        self,
        layer: Layer,
        parts: Sequence[Points],
        spent: Collection[str],
        pooled: Collection[str],
        design: Collection[str] = (),
    ) -> list[PointPattern]:
        """With marks, times, and the columns that are not of the `design`.

        Those, and the `spent` and `pooled` columns, are no default marks.
        """
        rows = np.concatenate([part.rows for part in parts])
        is_kept = np.ones(len(rows), bool)
        times = period = None
        if self.time is not None:
            if any(part.window.dimension != 2 for part in parts):
                raise InputError("Times need a plane window.")
            times, period, is_kept = self._times(layer, rows)
            # `write_points` puts t beside the dates.
            spent = [*spent, *time_columns(layer, self.time), "t"]
        marks, levels = self._marks(layer, rows[is_kept], [*spent, *design], pooled)
        columns = {n: layer.with_first_zeros(n) for n in layer.columns if n not in design}

        # All has been checked, and a constructor would check it again for each of many images.
        patterns = []
        start = 0
        ends = np.cumsum([len(part.rows) for part in parts])
        for part, keep in zip(parts, np.split(is_kept, ends[:-1]), strict=True):
            span = slice(start, start + keep.sum())
            start = span.stop
            window = part.window._with_image_height(None)
            pattern = object.__new__(PointPattern)
            pattern._set(part.xy[keep], window, None if marks is None else marks[span], levels)
            pattern.columns = {name: cells[part.rows[keep]] for name, cells in columns.items()}
            patterns.append(pattern._set_times(None if times is None else times[span], period))
        return patterns

    def _marks(
        self, layer: Layer, rows: np.ndarray, spent: Collection[str], pooled: Collection[str]
    ) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
        """Their values, and their levels if they are labels."""
        name = self.marks_column(layer)
        if self.marks is None and self.types is None:
            name = default_column(layer, rows, spent, pooled)
        if name is None:
            return None, None
        are_types = self.types is not None
        marks = values_of(layer, name, rows, labels=are_types, spellings=self.spellings)
        if isinstance(marks, np.ndarray):
            return checked_marks(marks, None, len(rows))
        return np.asarray(marks, str), tuple(map(str, marks.categories)) or None

    def _times(
        self, layer: Layer, rows: Int[np.ndarray, " n"]
    ) -> tuple[Float[np.ndarray, " kept"], Period, Bool[np.ndarray, " n"]]:
        def place(index: int) -> str:
            return f"{layer.place(rows[index])} of {layer.name}"

        values = times_of(layer, time_columns(layer, self.time), self.date_format)[rows]
        stated = "frame" if self.period is None else self.period
        times, period = timed(values, stated, place, self.date_format)
        if self.period is None:
            warn(
                "No period was stated, so it is taken as the times' own range, "
                f"{period.shown(period[0])} to {period.shown(period[1])}. That overstates the rate "
                'a little. Say when points were looked for with period=, or pass period="frame".'
            )
        is_kept = within_period(times, period, self.outside, place)
        return times[is_kept], period, is_kept
