"""A table as its source holds it: which columns are the coordinates, and what the others hold."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError, check_choice, counted, unknown_name, warn
from spjax.geometry.window import Window
from spjax.io import cells
from spjax.io.cells import MISSING, Column, Pair, coordinate_pairs, is_number, is_running, words
from spjax.io.tables import wkt

if TYPE_CHECKING:
    import pandas as pd

SAMPLE = 300  # rows, enough to tell what a column holds
TEXT = "T"  # NumPy's StringDType, which takes a quarter of the memory of Python's strings


@dataclass(frozen=True)
class Options:
    """The readers' arguments that pick things out of a file."""

    x: str | int | None = None
    y: str | int | None = None
    layer: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    has_places: bool = True

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, (".", ","))

    def only(self, what: str, *served: str) -> None:
        names = "x", "y", "layer", "encoding", "decimal"
        check_unused(what, **{name: getattr(self, name) for name in names if name not in served})


def check_unused(what: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name} has no meaning for {what}. Leave it out.")


@dataclass
class Rows:
    """What a source says of its rows, beside their columns.

    Attributes:
        lines: each row's number, in the `unit` that a message names: a line, or a row from 0.
        shapes: the geometry, if the source has any.
        hinted: whether `crs` rests only on the columns' names or on a format's default.
        guessed: the encoding, if it had to be guessed.
        is_cell: in QuPath's GeoJSON, which rows are detections.
    """

    name: str
    lines: Int[np.ndarray, " n"]
    unit: str = "row"
    shapes: Any = None
    crs: str | None = None
    hinted: bool = False
    guessed: str = ""
    is_cell: Bool[np.ndarray, " n"] | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def _arrays_at(self, keep: Bool[np.ndarray, " n"]) -> dict[str, Any]:
        return {name: v[keep] for name, v in vars(self).items() if isinstance(v, np.ndarray)}

    def warn_of_left_out(self, rows: Collection[int], reason: str, remedy: str = "") -> None:
        if len(rows):
            warn(
                f"Left out {counted(len(rows), 'row')} of {self.name} {reason}; the first is "
                f"{self.place(min(rows))}. {remedy}".strip()
            )


@dataclass(kw_only=True)
class Table(Rows):
    """Columns, each as the text that was written or as a pandas Series.

    Attributes:
        usual_mark: the decimal mark that goes with the separator, or "" if either may.
        short_names: under a header of two rows, each column's name in the lower one.
        quoted: the columns that are in quotes, where others are not.
    """

    names: list[str]
    columns: Sequence[np.ndarray | pd.Series]
    has_header: bool = True
    usual_mark: str = ""
    short_names: list[str] = field(default_factory=list)
    quoted: list[int] = field(default_factory=list)
    row_names: np.ndarray | None = None

    def text(self, place: int, rows: int | None = None) -> list[str]:
        column = self.columns[place]
        if isinstance(column, np.ndarray):
            return column[:rows].tolist()
        return [cell or "" for cell in cells.labels_of(column.iloc[:rows])]

    def take(self, keep: Bool[np.ndarray, " n"]) -> Table:
        if keep.all():
            return self
        columns = [column[keep] for column in self.columns]
        return replace(self, columns=columns, **self._arrays_at(keep))

    def index(self, column: str | int) -> int:
        """By name in any case, or by place from 0."""
        for names, spelled in itertools.product(
            (self.names, self.short_names), (str, cells.folded)
        ):
            places = [k for k, name in enumerate(names) if spelled(name) == spelled(column)]
            if len(places) > 1:
                warn(
                    f"{self.name} has {len(places)} columns called {column}, and the first is "
                    f"read. Name one by its place from 0: {' or '.join(map(str, places))}."
                )
            if places:
                return places[0]
        if str(column).isdigit() and int(column) < len(self.names):
            return int(column)
        raise unknown_name(f"column of {self.name}", column, self.names)

    def geometry(self, options: Options, *, outlines: bool) -> int | None:
        """The column of WKT to read, if any. Named coordinates come first, but for `outlines`."""
        if options.y is not None:
            return None
        asked = range(len(self.names)) if options.x is None else [self.index(options.x)]
        places = [k for k in asked if wkt.holds_geometry(self.text(k, SAMPLE))]
        extended = [k for k in places if "POINT" not in "".join(self.text(k, 9)).upper()]
        if outlines and extended:
            places = extended
        elif options.x is None and len(coordinate_pairs(self.names)) == 1:
            return None
        elif not outlines:
            places = [k for k in places if k not in extended] or places
        usual = [k for k in places if words(self.names[k]) in (("wkt",), ("geometry",), ("geom",))]
        places = usual[:1] or places
        if len(places) > 1:
            raise InputError(
                f"The geometry in {self.name} may be {' or '.join(self.names[k] for k in places)}. "
                "Call one column geometry, or name it with x=."
            )
        return places[0] if places else None

    def without_subheadings(self, axes: list[int]) -> Table:
        """Less the rows under the header that give units or tags, or name the columns again."""
        top = zip(*(self.text(k, 4 * self.has_header) for k in range(len(self.names))), strict=True)
        are_subheadings = (cells.is_subheading(row, [row[k] for k in axes]) for row in top)
        count = len(list(itertools.takewhile(bool, are_subheadings)))
        if not count:
            return self
        # Such a row has made text of a DataFrame's every column.
        columns = [np.array(self.text(k), TEXT) for k in range(len(self.names))]
        return replace(self, columns=columns).take(np.arange(len(self)) >= count)

    def axes(self, options: Options, dimension: int) -> tuple[list[int], bool]:
        """The columns of the coordinates, and whether their names say that they are degrees."""
        parts = [words(name) for name in self.names]
        if options.x is not None or options.y is not None:
            if options.x is None or (options.y is None) != (dimension == 1):
                raise InputError("Name both columns, with x= and y=.")
            axes = [self.index(name) for name in (options.x, options.y) if name is not None]
            if len(set(axes)) < len(axes):
                raise InputError("x and y name one column. Name two.")
            degrees = any(pair.degrees for pair in coordinate_pairs([self.names[k] for k in axes]))
        elif dimension == 1 and ("x",) in parts:
            return [parts.index(("x",))], False
        elif pairs := coordinate_pairs(self.names):
            if len(pairs) > 1:
                raise self._rival_pairs(pairs)
            axes = [pairs[0].x, pairs[0].y]
            degrees = pairs[0].degrees
        else:
            return self._unnamed_axes(dimension), False
        return ([*axes, self.index("z")] if dimension == 3 else axes[:dimension]), degrees

    def _rival_pairs(self, pairs: list[Pair]) -> InputError:
        listed = [f"{self.names[pair.x]}, {self.names[pair.y]}" for pair in pairs]
        if len(set(listed)) < len(listed):
            places = ", ".join(map(str, sorted({k for pair in pairs for k in (pair.x, pair.y)})))
            return InputError(
                f"{self.name} has the columns {listed[0]} more than once, at the places {places}. "
                "Keep one pair, or pass x= and y= with their places."
            )
        others = [pair for pair in sorted(cells.all_pairs(self.names)) if pair not in pairs]
        listed += [f"{self.names[pair.x]}, {self.names[pair.y]}" for pair in others]
        return InputError(
            f"The coordinates in {self.name} may be {' or '.join(listed[:3])}. Keep one pair, or "
            "pass x= and y=."
        )

    def _unnamed_axes(self, dimension: int) -> list[int]:
        numeric = [k for k in range(len(self.names)) if _mostly_numbers(self.text(k, SAMPLE))]
        first = list(filter(is_number, self.text(numeric[0], SAMPLE))) if numeric else []
        if len(numeric) > dimension and is_running(first):
            numeric = numeric[1:]
        is_half_named = any({"x", "y", "lat"} & set(words(name)) for name in self.names)
        if len(numeric) != dimension or is_half_named:
            have = f"the columns {', '.join(self.names[:12])}" if self.has_header else "no header"
            raise InputError(
                f"{self.name} has {have}, and {counted(len(numeric), 'column')} of numbers, so the "
                "coordinates are unclear. Call them x and y, or pass x= and y= with their names "
                "or their places from 0."
            )
        names = [self.names[k] for k in numeric]
        if self.has_header and not all(re.fullmatch(r"[VX]?\d", name) for name in names):
            warn(
                f"{' and '.join(names)} in {self.name} are taken as the coordinates, in that order."
            )
        return numeric

    def coordinates(
        self, axes: list[int], decimal: str | None, window: Window | None
    ) -> tuple[Float[np.ndarray, "n d"], str]:
        """Their values, NaN where they are missing; and the decimal mark, if they show one.

        Where a mark may be for decimals or thousands, the `window` may fit only one reading.
        """
        columns = [self.columns[k] for k in axes]
        if all(column.dtype.kind in "fiu" for column in columns):
            return np.column_stack([cells.numbers_of(column) for column in columns]), decimal or ""
        texts = [self.text(k) for k in axes]
        mark = decimal or cells.shown_mark(itertools.chain(*texts))
        doubtful = None if mark else cells.doubtful_number(itertools.chain(*texts), self.usual_mark)
        if doubtful:
            readings = {m: np.transpose([cells.as_numbers(t, m) for t in texts]) for m in ".,"}
            fitting = [m for m in ".," if window and window.contains(readings[m]).mean() > 0.5]
            mark = fitting[0] if len(fitting) == 1 else self._likely_mark(doubtful)
        if doubtful and not mark:
            raise InputError(f"In {self.name}, {_doubt(doubtful)}")
        xy = np.column_stack([cells.as_numbers(text, mark or ".") for text in texts])
        for row in np.flatnonzero(~np.isfinite(xy).all(axis=1)).tolist():
            if all(re.search(r"\d", text[row]) and text[row] != "#DIV/0!" for text in texts):
                bad = int(np.argmin(np.isfinite(xy[row])))
                raise InputError(
                    f"In {self.name}, {self.place(row)} has {texts[bad][row]!r} for "
                    f"{self.names[axes[bad]]}, which is not a number with the decimal mark "
                    f"{mark or '.'!r}. Correct it, or leave it blank."
                )
        return xy, mark

    def _likely_mark(self, doubtful: str) -> str:
        """For a number such as 1,250, by the separator or the other columns; or else ""."""
        if "," not in doubtful:
            return "."
        sample = (cell for k in range(len(self.names)) for cell in self.text(k, SAMPLE))
        return "." if self.usual_mark == "." else cells.shown_mark(sample) or self.usual_mark

    def values(self, place: int, mark: str, is_data: Bool[np.ndarray, " n"]) -> Column:
        """A column as numbers, if it has only those in the rows that are data; or as labels.

        Args:
            mark: the decimal mark that the user or the coordinates have shown, or "".
        """
        import pandas as pd

        column = self.columns[place]
        if not isinstance(column, np.ndarray):
            return cells.values_of(column)
        codes, uniques = pd.factorize(column.astype(object))
        distinct = np.asarray(uniques)
        if place in self.quoted and self.names[place] in cells.EXPORTED_LABELS:
            return pd.Categorical(cells.as_labels(distinct, missing=("",))[codes])
        is_filled = np.array([cell.lower() not in MISSING for cell in distinct], bool)
        is_filled &= np.bincount(codes[is_data], minlength=len(distinct)) > 0
        filled = distinct[is_filled]
        if not all(map(cells.is_readable, filled[:SAMPLE])) or cells.are_long_integers(filled):
            return cells.as_labels(distinct)[codes]
        mark = cells.shown_mark(filled) or mark
        doubtful = None if mark else cells.doubtful_number(filled, self.usual_mark)
        mark = self._likely_mark(doubtful) if doubtful else mark
        numbers = cells.as_numbers(distinct, mark or ".")
        if not np.isfinite(numbers[is_filled]).all():
            return cells.as_labels(distinct)[codes]
        if doubtful and (not mark or "." in doubtful):
            taken = cells.as_numbers([doubtful], ".")[0]
            warn(
                f"{self.names[place]} in {self.name} is read as {taken:g} where {_doubt(doubtful)}"
            )
        return numbers[codes]


def _doubt(number: str) -> str:
    return (
        f'the mark in {number!r} may be for decimals or thousands. Pass decimal="," or '
        'decimal=".", or save it with commas between fields and none in the numbers.'
    )


def _mostly_numbers(texts: Sequence[str]) -> bool:
    present = [cell for cell in texts if cell.lower() not in MISSING]
    return sum(map(is_number, present)) > len(present) / 2
