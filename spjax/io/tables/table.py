"""A table of text, and which of its columns hold the coordinates."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spjax.errors import InputError, counted, unknown_name, warn
from spjax.io.cells import (
    MISSING,
    Pair,
    as_numbers,
    coordinate_pairs,
    decimal_mark,
    is_number,
    words,
)
from spjax.io.tables import wkt

_SAMPLE = 300
_UNIT = re.compile(
    r"[(\[]?(?:in )?(?:[kcmµμun]?m|(?:kilo|centi|milli|micro|nano)?met(?:er|re)s?|microns?|px|"
    r"pixels?|ft|feet|yd|miles?|inch(?:es)?|(?:decimal )?deg\w*.*|dd|[°º].*|(?:utm|epsg|wgs).*|"
    r"units?|double|float|real|numeric|number)\.?[)\]]?(?: \(.*\))?|[(\[]\D+[)\]]",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Options:
    """The readers' arguments that pick things out of a file."""

    x: str | int | None = None
    y: str | int | None = None
    layer: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None

    def only(self, what: str, *served: str) -> None:
        for name, value in vars(self).items():
            if value is not None and name not in served:
                raise InputError(f"{name} has no meaning for {what}. Leave it out.")


@dataclass
class Table:
    """Columns of text. `lines` numbers the rows as an editor would.

    Attributes:
        short: under a header of two rows, each column's name in the lower one.
    """

    name: str
    names: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    named: bool = True
    usual: str = "."
    guessed: str = ""
    short: list[str] = field(default_factory=list)

    def index(self, column: str | int) -> int:
        """By name in any case, or by place from 0."""
        for names, plain in itertools.product((self.names, self.short), (str, _lowered)):
            found = [k for k, name in enumerate(names) if plain(name) == plain(column)]
            if len(found) > 1:
                warn(
                    f"{self.name} has {len(found)} columns called {column}, and the first is "
                    f"read. Name one by its place from 0: {' or '.join(map(str, found))}."
                )
            if found:
                return found[0]
        if str(column).isdigit() and int(column) < len(self.names):
            return int(column)
        raise unknown_name(f"column of {self.name}", column, self.names)

    def geometry(self, options: Options, *, outlines: bool) -> int | None:
        """The column of WKT to read, if any. Named coordinates come first, but for `outlines`."""
        if options.y is not None:
            return None
        if options.x is not None:
            chosen = self.index(options.x)
            return chosen if wkt.holds_geometry(self.columns[chosen]) else None
        found = [k for k, cells in enumerate(self.columns) if wkt.holds_geometry(cells)]
        extended = [k for k in found if "POINT" not in "".join(self.columns[k][:9]).upper()]
        if outlines and extended:
            found = extended
        elif len(coordinate_pairs(self.names)) == 1:
            return None
        elif not outlines:
            found = [k for k in found if k not in extended] or found
        usual = [k for k in found if words(self.names[k]) in (("wkt",), ("geometry",), ("geom",))]
        found = usual[:1] or found
        if len(found) > 1:
            raise InputError(
                f"The geometry in {self.name} may be {' or '.join(self.names[k] for k in found)}. "
                "Call one column geometry, or name it with x=."
            )
        return found[0] if found else None

    def without_subheadings(self, axes: list[int]) -> "Table":
        """Less the rows under the header that give the columns' units, or name them again."""
        count = 0
        while self.named and count < min(len(self.lines), 4):
            cells = [own[count] for own in self.columns]
            has_units = all(_UNIT.fullmatch(cells[k]) for k in axes)
            if not (has_units or coordinate_pairs([cells[k] for k in axes])):
                break
            count += 1
        return self.without(range(count))

    def without(self, rows: Iterable[int]) -> "Table":
        rows = list(rows)
        if not rows:
            return self
        kept = np.ones(len(self.lines), bool)
        kept[rows] = False
        columns: Any = [list(itertools.compress(own, kept)) for own in self.columns]
        return replace(self, columns=columns, lines=list(itertools.compress(self.lines, kept)))

    def axes(self, options: Options, dimension: int) -> tuple[list[int], bool]:
        """The columns of the coordinates, and whether their names say that they are degrees."""
        parts = [words(name) for name in self.names]
        if options.x is not None or options.y is not None:
            if options.x is None or (options.y is None) != (dimension == 1):
                raise InputError("Name both columns, with x= and y=.")
            found = [self.index(own) for own in (options.x, options.y) if own is not None]
            if len(set(found)) < len(found):
                raise InputError("x and y name one column. Name two.")
            degrees = any(p.degrees for p in coordinate_pairs([self.names[k] for k in found]))
        elif dimension == 1 and ("x",) in parts:
            return [parts.index(("x",))], False
        elif pairs := coordinate_pairs(self.names):
            if len(pairs) > 1:
                raise self._rival_pairs(pairs)
            found = [pairs[0].x, pairs[0].y]
            degrees = pairs[0].degrees
        else:
            return self._unnamed_axes(dimension), False
        return ([*found, self.index("z")] if dimension == 3 else found[:dimension]), degrees

    def _rival_pairs(self, pairs: list[Pair]) -> InputError:
        listed = [f"{self.names[pair.x]}, {self.names[pair.y]}" for pair in pairs]
        if len(set(listed)) < len(listed):
            places = ", ".join(map(str, sorted({k for pair in pairs for k in (pair.x, pair.y)})))
            return InputError(
                f"{self.name} has the columns {listed[0]} more than once, at the places {places}. "
                "Keep one pair, or pass x= and y= with their places."
            )
        return InputError(
            f"The coordinates in {self.name} may be {' or '.join(listed[:3])}. Keep one pair, or "
            "pass x= and y=."
        )

    def _unnamed_axes(self, dimension: int) -> list[int]:
        numeric = [k for k, own in enumerate(self.columns) if _mostly_numbers(own[:_SAMPLE])]
        first = list(filter(is_number, self.columns[numeric[0]][:_SAMPLE])) if numeric else []
        if len(numeric) > dimension and is_running(first):
            numeric = numeric[1:]
        known = self.named and {w for name in self.names for w in words(name)} & {"x", "y", "lat"}
        if len(numeric) != dimension or known:
            have = f"the columns {', '.join(self.names[:12])}" if self.named else "no header"
            raise InputError(
                f"{self.name} has {have}, and {counted(len(numeric), 'column')} of numbers, so the "
                "coordinates are unclear. Call them x and y, or pass x= and y= with their names "
                "or their places from 0."
            )
        names = [self.names[k] for k in numeric]
        if self.named and not all(re.fullmatch(r"[VX]?\d", name) for name in names):
            warn(
                f"{' and '.join(names)} in {self.name} are taken as the coordinates, in that order."
            )
        return numeric

    def coordinates(
        self, axes: list[int], options: Options, plausible: Callable[[np.ndarray], bool]
    ) -> tuple[np.ndarray, str]:
        """Their values, NaN where they are missing; and the decimal mark."""
        columns = [self.columns[k] for k in axes]
        mark = options.decimal or decimal_mark(columns, self.usual, plausible)
        xy = np.transpose([as_numbers(own, mark) for own in columns]).reshape(-1, len(axes))
        for row in np.flatnonzero(~np.isfinite(xy).all(axis=1)).tolist():
            cells = [own[row] for own in columns]
            if all(re.search(r"\d", cell) and cell != "#DIV/0!" for cell in cells):
                bad = int(np.argmin(np.isfinite(xy[row])))
                raise InputError(
                    f"In {self.name}, line {self.lines[row]} has {cells[bad]!r} for "
                    f"{self.names[axes[bad]]}, which is not a number with the decimal mark "
                    f"{mark!r}. Correct it, or leave it blank."
                )
        return xy, mark


def _lowered(name: Any) -> str:
    return str(name).strip().lower()


def is_running(cells: Sequence[Any]) -> bool:
    """Whether a column only numbers the rows."""
    text = [str(cell).removesuffix(".0") for cell in cells[:_SAMPLE] if cell != ""]
    return (
        len(text) > 2
        and all(t.isdigit() for t in text)
        and set(np.diff(list(map(int, text)))) == {1}
    )


def _mostly_numbers(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return sum(map(is_number, present)) > len(present) / 2


def chosen_layer(
    path: Path, names: Sequence[str], layer: str | int | None, option: str = "layer"
) -> str:
    if layer is None and len(names) != 1:
        raise InputError(f"{path.name} holds {', '.join(names[:12])}. Say which, with {option}=.")
    if layer in names:
        return str(layer)
    if layer is None or (str(layer).isdigit() and int(layer) < len(names)):
        return names[int(layer or 0)]
    raise unknown_name(f"layer of {path.name}", layer, names)
