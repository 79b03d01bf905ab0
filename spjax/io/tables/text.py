"""Tables as people save them: find the separator and the header."""

import io
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.labels import tidied
from spjax.io import files
from spjax.io.cells import (
    MISSING,
    coordinate_pairs,
    is_number,
)
from spjax.io.tables import totals, wkt
from spjax.io.tables.splitting import Row, split
from spjax.io.tables.table import Options, Table, chosen_layer

_SEPARATORS = {"\t": "", ";": ",", ",": "", "|": "", " ": ""}  # with the usual decimal mark
_HEAD = 100
_SAMPLE = 300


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
    has_wanted = False
    for k, (_, cells) in enumerate(rows[:_HEAD]):
        header = _header(cells)
        body = rows[k + 1 :]
        lower = [name.lower() for name in header]
        wanted = [str(own).lower() for own in (options.x, options.y) if own is not None]
        if wanted and set(wanted) <= set(lower) and not all(map(str.isdigit, wanted)):
            columns = [lower.index(name) for name in wanted]
            has_wanted = True
        elif not has_wanted and (pairs := coordinate_pairs(header)):
            columns = [pairs[0].x, pairs[0].y]
        elif best[0] < 2 and any(map(wkt.is_geometry, cells)):
            start, named = _start_of_geometry(rows, k)
            is_torn = any(cell.startswith((",", ";", "|")) for cell in cells)
            return (1.9 + 2 * named) * (not is_torn) + len(cells) / 1000, start, named
        else:
            continue
        columns = [column + _shift(header, body) for column in columns]
        good = [all(j < len(c) and is_number(c[j]) for j in columns) for _, c in body]
        even = np.mean([len(c) - len(header) in (0, 1) for _, c in body] or [1])
        score = 2 + np.mean(good or [0]) + even / 4
        if score > best[0] and (any(good) or not best[0]):
            best = float(score if any(good) else 1.5 + even / 4), k, True
        if any(good[:2]) and not coordinate_pairs(body[0][1]):  # any later header is a repeat
            break
    if best[0] >= 2:
        return best
    numeric = [sum(map(is_number, cells)) for _, cells in rows]
    usual = Counter(n for n in numeric if n).most_common(1)
    if not usual or (best[0] and usual[0][0] < 2):
        return best
    count = usual[0][0]
    first = numeric.index(usual[0][0])
    width = len(rows[first][1])
    above = _header(rows[first - 1][1]) if first else []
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


def _start_of_geometry(rows: list[Row], first: int) -> tuple[int, bool]:
    """Where a table starts whose `first` geometry is in this row, and whether with a header."""
    cells = rows[first][1]
    place = next(k for k, cell in enumerate(cells) if wkt.is_geometry(cell))
    if first and place and len(rows[first - 1][1]) == len(cells) - 1:  # R's row names
        return first - 1, True
    filled = {
        k: sum(map(bool, above)) - sum(map(is_number, above))
        for k, (_, above) in enumerate(rows[:first])
        if len(above) >= len(cells) and above[place].lower() not in MISSING
    }
    return (max(filled, key=filled.__getitem__), True) if filled else (first, False)


def _under_groups(names: list[str], groups: list[str]) -> list[str]:
    """A header's names, with those of the row above wherever they are blank or repeated."""
    if not 1 < len(groups) <= len(names) or any(map(is_number, groups)):
        return names
    if sum(map(bool, groups)) < 2 and groups[0]:  # a title
        return names
    found = []
    group = ""
    for name, above in itertools.zip_longest(names, groups, fillvalue=""):
        group = above or group  # a merged cell has its text at the left
        if not name:
            found.append(above)
        else:
            found.append(f"{group} {name}".strip() if names.count(name) > 1 else name)
    return found


def _table(name: str, rows: Iterator[Row], start: int, named: bool, spaced: bool = False) -> Table:
    above = list(itertools.islice(rows, start))
    first = next(rows)
    body = [
        row
        for row in itertools.chain([first] * (not named), rows)
        if not _is_remark(row[1], first[1] if named else [])
    ]
    names = _header(first[1]) if named else [str(k) for k in range(len(first[1]))]
    names = [""] * (named and _shift(names, body)) + names
    width = len(names)
    summaries = set()
    for line, cells in (row for row in body if len(row[1]) != width):
        data = sum(map(is_number, cells)) > 1
        is_misfit = data and (any(cells[width:]) or (spaced and len(cells) < width))
        if is_misfit and any(map(totals.names_a_summary, cells)):
            summaries.add(line)
            continue
        if spaced and len(cells) > width and not any(map(is_number, cells[width - 1 :])):
            cells[width - 1 :] = [" ".join(cells[width - 1 :])]
        elif is_misfit:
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
    if summaries:
        totals.warn_of_summaries(name, len(summaries), f"line {min(summaries)}")
        body = [row for row in body if row[0] not in summaries]
    columns = list(zip(*(cells for _, cells in body), strict=True)) or [()] * width
    table = Table(name, names, list(columns), [line for line, _ in body], named)
    if named and above and above[-1][0] == first[0] - 1 and not spaced:
        table.short = names
        table.names = _under_groups(names, above[-1][1])
    return table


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
    head = text[: text.find("\n", 1 << 20) + 1 or 1 << 24]  # a polygon's line may be long
    found = []
    for place, separator in enumerate(_SEPARATORS):
        rows = list(itertools.islice(_filled(split(head, separator)), _SAMPLE))
        score, start, named = _layout(rows, options)
        found.append((round(score, 3), -place, separator, start, named))
    score, _, separator, start, named = max(found)
    if not score:
        raise InputError(f"{path.name} holds no table of numbers. It needs columns x and y.")
    rows = _filled(split(text, separator, path.name))
    table = _table(path.name, rows, start, named, separator == " ")
    table.usual = _SEPARATORS[separator]
    table.guessed = guessed
    return table


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return tidied(cell)
    return "" if cell is None else str(cell).removesuffix(".0" * isinstance(cell, float))


def read_sheet(path: Path, options: Options) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    options.only("a spreadsheet", "x", "y", "layer", "decimal")
    data = files.unpacked(path)
    if not data.startswith((b"PK", b"\xd0\xcf")):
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
    table = _table(path.name, iter(rows), start, named)
    table.usual = ""
    return table
