"""Tables as people save them: find the separator, the header and the coordinates."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError, counted, unknown_name, warn
from spjax.io import files
from spjax.io.cells import MISSING, as_numbers, coordinate_pairs, decimal_mark, is_number, words

_SEPARATORS = {"\t": "", ";": ",", ",": "", "|": "", " ": ""}  # with the usual decimal mark
_HEAD, _SAMPLE = 100, 300
_FIELD = re.compile(r'"((?:[^"\\]|\\.|"")*)"|(\S+(?: [(\[][^\s)\]]*[)\]])?)')
Row = tuple[int, list[str]]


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
    """Columns of text. `lines` numbers the rows as an editor would."""

    name: str
    names: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    named: bool = True
    usual: str = "."
    guessed: str = ""

    def index(self, column: str | int) -> int:
        """By name in any case, or by place from 0."""
        for plain in (str, lambda name: str(name).strip().lower()):
            if plain(column) in (names := [plain(name) for name in self.names]):
                return names.index(plain(column))
        if str(column).isdigit() and int(column) < len(self.names):
            return int(column)
        raise unknown_name(f"column of {self.name}", column, self.names)

    def axes(self, options: Options, dimension: int) -> tuple[list[int], bool]:
        """The columns of the coordinates, and whether their names say that they are degrees."""
        split = [words(name) for name in self.names]
        if options.x is not None or options.y is not None:
            if options.x is None or (options.y is None) != (dimension == 1):
                raise InputError("Name both columns, with x= and y=.")
            found = [self.index(own) for own in (options.x, options.y) if own is not None]
            if len(set(found)) < len(found):
                raise InputError("x and y name one column. Name two.")
            degrees = any(p.degrees for p in coordinate_pairs([self.names[k] for k in found]))
        elif dimension == 1 and ("x",) in split:
            return [split.index(("x",))], False
        elif pairs := coordinate_pairs(self.names):
            if len(pairs) > 1:
                both = " or ".join(f"{self.names[p.x]}, {self.names[p.y]}" for p in pairs[:3])
                raise InputError(f"The coordinates in {self.name} may be {both}. Pass x= and y=.")
            found, degrees = [pairs[0].x, pairs[0].y], pairs[0].degrees
        else:
            return self._unnamed_axes(dimension), False
        return ([*found, self.index("z")] if dimension == 3 else found[:dimension]), degrees

    def _unnamed_axes(self, dimension: int) -> list[int]:
        numeric = [k for k, own in enumerate(self.columns) if _mostly_numbers(own[:_SAMPLE])]
        if len(numeric) > dimension and is_running(self.columns[numeric[0]]):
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


def _split(text: str, separator: str) -> Iterator[Row]:
    if separator == " ":
        for line, own in enumerate(io.StringIO(text, newline=None), 1):
            plain = '"' not in own and "(" not in own and "[" not in own
            yield line, own.split() if plain else [a or b for a, b in _FIELD.findall(own)]
        return
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error:
        raise InputError(
            f"Line {reader.line_num} has a quote that never closes. Remove it."
        ) from None


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(row[1]))


def _header(row: list[str]) -> list[str]:
    """NumPy writes its header as a comment."""
    row = row[1:] if row[0] in ("#", "%", "//") else [row[0].lstrip("#% "), *row[1:]]
    return [" ".join(cell.split()) for cell in row]


def _shift(header: list[str], body: Sequence[Row]) -> int:
    """1 if each row starts with R's row name, which has no heading."""
    full = [cells for _, cells in body[:_SAMPLE] if len(cells) > 1]
    longer = full and all(len(cells) == len(header) + 1 for cells in full)
    return int(bool(longer and len({c[0] for c in full}) == len(full) and any(c[-1] for c in full)))


def _layout(rows: list[Row], options: Options) -> tuple[float, int, bool]:
    """How surely these rows are a table; the row that it starts at; whether that is a header."""
    best = 0.0, 0, False
    for k, (_, cells) in enumerate(rows[:_HEAD]):
        header, body = _header(cells), rows[k + 1 :]
        lower = [name.lower() for name in header]
        wanted = [str(own).lower() for own in (options.x, options.y) if own is not None]
        if wanted and set(wanted) <= set(lower) and not all(map(str.isdigit, wanted)):
            columns = [lower.index(name) for name in wanted]
        elif pairs := coordinate_pairs(header):
            columns = [pairs[0].x, pairs[0].y]
        elif {"wkt", "geometry", "geom"} & set(lower) and any(
            "POINT" in "".join(c).upper() for _, c in body[:5]
        ):
            return 4.0, k, True
        else:
            continue
        columns = [column + _shift(header, body) for column in columns]
        good = [all(j < len(c) and is_number(c[j]) for j in columns) for _, c in body]
        even = np.mean([len(c) - len(header) in (0, 1) for _, c in body] or [1])
        if (score := 2 + np.mean(good or [0]) + even / 4) > best[0] and (any(good) or not best[0]):
            best = float(score if any(good) else 1.5 + even / 4), k, True
        if any(good[:2]) and not coordinate_pairs(body[0][1]):  # any later header is a repeat
            break
    if best[0] >= 2:
        return best
    numeric = [sum(map(is_number, cells)) for _, cells in rows]
    usual = Counter(n for n in numeric if n).most_common(1)
    if not usual or (best[0] and usual[0][0] < 2):
        return best
    count, first = usual[0][0], numeric.index(usual[0][0])
    width, above = len(rows[first][1]), _header(rows[first - 1][1]) if first else []
    even = float(np.mean([len(cells) == width for _, cells in rows[first:]]))
    if any("," in cell and "." in cell for cell in rows[first][1]) or count < 2:
        even /= 4
    indexed = rows[first][1][-count:] == list(map(str, range(count)))  # pandas's default header
    if indexed and count > 1 and any("." in "".join(cells) for _, cells in rows[first + 1 :]):
        return 1 + even, first, True
    named = (
        len(above) in (width, width - 1) and len(above) >= count - 1 and len(above) > (count > 1)
    )
    named = (
        named
        and not any(map(is_number, above[1:]))
        and len(above) - above.count("") >= min(count, 2)
    )
    return max(best, (0.7 + even + 0.01 * named, first - named, named))


def _table(name: str, rows: Iterator[Row], named: bool, spaced: bool = False) -> Table:
    first = next(rows)
    body = [
        row
        for row in itertools.chain([first] * (not named), rows)
        if not _is_remark(row[1], first[1])
    ]
    names = _header(first[1]) if named else [str(k) for k in range(len(first[1]))]
    names = [""] * (named and _shift(names, body)) + names
    width = len(names)
    for line, cells in (row for row in body if len(row[1]) != width):
        data = sum(map(is_number, cells)) > 1
        if spaced and len(cells) > width and not any(map(is_number, cells[width - 1 :])):
            cells[width - 1 :] = [" ".join(cells[width - 1 :])]
        elif data and (any(cells[width:]) or (spaced and len(cells) < width)):
            cause = (
                "A blank needs NA, and a name with spaces needs quotes"
                if spaced
                else (
                    "A decimal comma, or a comma in a name, needs quotes or semicolons between "
                    "fields"
                )
            )
            raise InputError(
                f"In {name}, line {line} has {len(cells)} fields where {width} are expected. "
                f"{cause}."
            )
        cells[:] = (cells + [""] * width)[:width]
    columns = list(zip(*(cells for _, cells in body), strict=True)) or [()] * width
    return Table(name, names, list(columns), [line for line, _ in body], named)


def _is_remark(cells: list[str], header: list[str]) -> bool:
    """A comment, a rule, or the header again."""
    start = cells[0][:1]
    if start == "#":
        return cells[0][1:2] in ("", " ") or not any(map(is_number, cells[1:]))
    if cells == header:
        return (
            not all(is_number(cell) for cell in cells[-2:] if cell)
            and sum(map(is_number, cells)) < 2
        )
    return start in "-=|" and not "".join(cells).strip("-=+|:") and len("".join(cells)) > 5


def read_text(path: Path, options: Options) -> Table:
    options.only("a text table", "x", "y", "encoding", "decimal")
    text, guessed = files.decoded(files.unpacked(path, rows=True), path.name, options.encoding)
    found = []
    for place, separator in enumerate(_SEPARATORS):
        try:
            rows = list(itertools.islice(_filled(_split(text[: 1 << 20], separator)), _SAMPLE))
        except InputError:
            continue
        score, start, named = _layout(rows, options)
        found.append((round(score, 3), -place, separator, start, named))
    score, _, separator, start, named = max(found)
    if not score:
        raise InputError(f"{path.name} holds no table of numbers. It needs columns x and y.")
    rows = itertools.islice(_filled(_split(text, separator)), start, None)
    table = _table(path.name, rows, named, separator == " ")
    table.usual, table.guessed = _SEPARATORS[separator], guessed
    return table


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip().removesuffix(".0" * isinstance(cell, float))


def read_sheet(path: Path, options: Options) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    options.only("a spreadsheet", "x", "y", "layer", "decimal")
    if not (data := files.unpacked(path)).startswith((b"PK", b"\xd0\xcf")):
        return read_text(path, options)  # instruments often save text as .xls
    if data.startswith(b"PK") and path.suffix.lower() in files.SHEETS:
        files.members(path)
    found = {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in (
            [chosen_layer(path, book.sheet_names, options.layer)]
            if options.layer is not None
            else book.sheet_names
        ):
            sheet = book.get_sheet_by_name(name)
            check_limit("points", sheet.height - _HEAD, f"The number of rows in {name}", "Thin it")
            cells = sheet.to_python(skip_empty_area=False)
            rows = list(_filled((k, list(map(_text, row))) for k, row in enumerate(cells, 1)))
            found[name] = (*_layout(rows[:_SAMPLE], options), rows)
    except CalamineError as error:
        raise InputError(
            f"{path.name} is not a readable spreadsheet ({error}). Save it afresh."
        ) from None
    likely = [n for n in found if found[n][0] >= 2] or [n for n in found if found[n][0]]
    if not likely:
        raise InputError(f"{path.name} holds no table of numbers. It needs columns x and y.")
    _, start, named, rows = found[chosen_layer(path, likely, None)]
    table = _table(path.name, iter(rows[start:]), named)
    table.usual = ""
    return table


def chosen_layer(path: Path, names: Sequence[str], layer: str | int | None) -> str:
    if layer is None and len(names) != 1:
        raise InputError(f"{path.name} holds {', '.join(names[:12])}. Say which, with layer=.")
    if layer in names:
        return str(layer)
    if layer is None or (str(layer).isdigit() and int(layer) < len(names)):
        return names[int(layer or 0)]
    raise unknown_name(f"layer of {path.name}", layer, names)
