"""Text files and spreadsheets: the separator, the header, and the rows under it."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError, warn
from spjax.io import files
from spjax.io.cells import MISSING, coordinate_pairs, is_number, is_subheading, is_value
from spjax.io.files import chosen_layer
from spjax.io.tables import totals, wkt
from spjax.io.tables.table import SAMPLE, TEXT, Options, Table

Row = tuple[int, list[str]]  # the line as an editor numbers it, and the cells

_SEPARATORS = {"\t": "", ";": ",", ",": ".", "|": "", " ": ""}  # with the usual decimal mark
_SPACED_FIELD = re.compile(r'"((?:[^"\\]|\\.|"")*)"|(\S+(?: [(\[][^\s)\]]*[)\]])?)')
_HEAD = 100  # rows, among which a header is sought
_BLOCK = 200  # rows held as lists at once; more would keep the garbage collector busy


class Layout(NamedTuple):
    """Where a table starts among some rows. Of two layouts, the greater is the likelier."""

    has_names: bool = False  # of the coordinates, or of the wanted columns
    evenness: float = 0.0
    has_header: bool = False
    values_in_a_row: int = 0
    start: int = 0


def read_text(path: Path, options: Options, wanted: list[str]) -> Table:
    options.only("a text table", "x", "y", "encoding", "decimal")
    text, guessed = files.decoded(files.unpacked(path, is_table=True), path.name, options.encoding)
    lines = io.StringIO(text, newline=None).readlines()
    head = lines[: 10 * SAMPLE]
    layouts = {mark: _layout(_split(head, mark), wanted) for mark in _SEPARATORS}
    separator = max(layouts, key=lambda mark: layouts[mark][:-1])
    rows = _split(lines, separator, path.name)
    table = _table(path.name, rows, layouts[separator], is_spaced=separator == " ")
    table.usual_mark = _SEPARATORS[separator]
    table.guessed = guessed
    first_row = lines[table.lines[0] - 1].split(separator) if len(table) else ['"']
    if not all(cell.startswith('"') for cell in first_row):
        table.quoted = [k for k, cell in enumerate(first_row) if cell.startswith('"')]
    return table


def read_sheet(path: Path, options: Options, wanted: list[str]) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    options.only("a spreadsheet", "x", "y", "layer", "decimal")
    data = files.unpacked(path)
    if not data.startswith((b"PK", b"\xd0\xcf")):
        return read_text(path, options, wanted)  # instruments often save text as .xls
    if data.startswith(b"PK") and path.suffix.lower() in files.SHEETS:
        files.members(path)  # refuses one that is too large when unpacked
    sheets: dict[str, list[Row]] = {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        for name in names if options.layer is None else [chosen_layer(path, names, options.layer)]:
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
            check_limit("points", sheet.height - _HEAD, f"The number of rows in {name}", "Thin it")
            rows = (list(map(_as_text, row)) for row in sheet.to_python(skip_empty_area=False))
            sheets[name] = [(line, cells) for line, cells in enumerate(rows, 1) if any(cells)]
    except CalamineError as error:
        message = f"{path.name} is not a readable spreadsheet ({error}). Save it afresh."
        raise InputError(message) from None
    layouts = {name: _layout(rows, wanted) for name, rows in sheets.items()}
    likely = [name for name in sheets if layouts[name].has_names]
    likely = likely or [name for name in sheets if layouts[name].evenness == 1]
    likely = likely or [max(layouts, key=layouts.__getitem__)]
    if len(likely) > 1 and not options.has_places:
        warn(f"{path.name} holds {', '.join(likely[:12])}, and the first is read. Pass layer=.")
        likely = likely[:1]
    name = chosen_layer(path, likely, None)
    return _table(path.name, iter(sheets[name]), layouts[name], is_spaced=False)


def _as_text(cell: object) -> str:
    text = "" if cell is None else str(cell).strip()
    return text.removesuffix(".0") if isinstance(cell, float) else text


def _split(lines: Sequence[str], separator: str, name: str | None = None) -> Iterator[Row]:
    """The rows that are not blank. Given the file's `name`, a doubtful quote is refused."""
    if separator != " ":
        return _delimited(lines, separator, name)
    fields = ([quoted or bare for quoted, bare in _SPACED_FIELD.findall(line)] for line in lines)
    return (row for row in enumerate(fields, 1) if any(row[1]))


def _delimited(lines: Sequence[str], separator: str, name: str | None) -> Iterator[Row]:
    """The csv module reads until a quote misleads it, and starts again after that line."""
    widths = Counter(len(_cells(line, separator)) for line in lines[:_HEAD])
    header_width = next((width for width in widths if width > 1), 1)
    widths[header_width] *= 2  # where cells hold line breaks, most lines are parts of a row
    width = max(widths, key=lambda width: (width > 1, widths[width], width), default=1)
    done = 0
    while done < len(lines):
        start = done
        rest = map(lines.__getitem__, range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                end = start + reader.line_num
                is_odd = end > done + 1 or len(cells) != width
                if is_odd and _is_misread(lines[done:end], cells, separator, width):
                    break
                done = end
                cells = [cell.strip() for cell in cells]
                if any(cells):
                    yield end, cells
            else:
                return
        except csv.Error:  # a field beyond the module's limit: an open quote, or a long polygon
            pass
        cells = _cells(lines[done], separator)
        done += 1
        if name is not None and len(cells) > width and sum(map(is_number, cells)) > 1:
            raise InputError(
                f"In {name}, line {done} has a quote that never closes, so its fields are unclear. "
                "Close it or remove it."
            )
        if any(cells):
            yield done, cells


def _cells(line: str, separator: str) -> list[str]:
    """One line's cells. Only a quote that closes at the end of a field counts as one."""
    end = re.escape(separator)
    field = rf'(?: *"([^"]*+(?:""[^"]*+)*+)" *| *"?([^{end}]*)){end}'
    fields = re.findall(field, line.rstrip("\n") + separator)
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in fields]


def _is_misread(lines: Sequence[str], record: list[str], separator: str, width: int) -> bool:
    """Whether a record is whole rows run together, rather than one with a line break in a cell."""
    if '"' not in "".join(lines[:1]):
        return False
    first, *others = (_cells(line, separator) for line in lines[:_HEAD])
    if not others:
        return len(first) == width or len(first) > len(record)
    least = [1 if len(cells) >= width else 2 if len(lines) > 3 else np.inf for cells in others]
    whole_rows = np.sum(np.greater_equal([_count_values(cells) for cells in others], least))
    return whole_rows > 1 or (whole_rows == 1 and (len(first) >= width or len(record) != width))


def _count_values(cells: list[str]) -> int:
    """A geometry counts as two coordinates."""
    return sum(is_value(cell) or 2 * wkt.is_geometry(cell) for cell in cells)


def _header(cells: list[str]) -> list[str]:
    """NumPy writes its header as a comment."""
    cells = cells[1:] if cells[0] in ("#", "%", "//") else [cells[0].lstrip("#% "), *cells[1:]]
    return [" ".join(cell.split()) for cell in cells]


def _has_row_names(header: list[str], body: Sequence[list[str]]) -> bool:
    """Whether each row starts with R's row name, which has no heading."""
    rows = [cells for cells in body if len(cells) > 1]
    are_longer = all(len(cells) == len(header) + 1 for cells in rows)
    are_distinct = len({cells[0] for cells in rows}) == len(rows)
    return are_longer and are_distinct and any(cells[-1] for cells in rows)


def _layout(numbered: Iterable[Row], wanted: list[str]) -> Layout:
    rows = [cells for _, cells in itertools.islice(numbered, SAMPLE)]
    return max(_layout_by_names(rows, wanted), _layout_by_values(rows))


def _layout_by_names(rows: list[list[str]], wanted: list[str]) -> Layout:
    """The header has the `wanted` names, or else a pair of coordinates, with values below."""
    wanted = [name.lower() for name in wanted if not name.isdigit()]
    best = Layout()
    for start, cells in enumerate(rows[:_HEAD]):
        header = [name.lower() for name in _header(cells)]
        if wanted and set(wanted) <= set(header):
            columns = [header.index(name) for name in wanted]
        elif not (wanted and best.has_names) and (pairs := coordinate_pairs(_header(cells))):
            columns = [pairs[0].x, pairs[0].y]
        else:
            continue
        body = rows[start + 1 :]
        shift = _has_row_names(header, body)
        are_filled = [
            all(k + shift < len(row) and _count_values([row[k + shift]]) for k in columns)
            for row in body
        ]
        evenness = np.mean([len(row) - len(header) in (0, 1) for row in body] or [1])
        score = float(np.mean(are_filled or [0]) + evenness / 4)
        if score > best.evenness and not (best.has_names and _are_tags(cells)):
            best = Layout(any(are_filled), round(score, 3), True, 2, start)
        if any(are_filled[:2]) and not coordinate_pairs(body[0]):  # any later header is a repeat
            break
    return best


def _are_tags(cells: list[str]) -> bool:
    return all(cell.startswith("#") for cell in cells if cell)


def _layout_by_values(rows: list[list[str]]) -> Layout:
    """The header is the row above the values that best names their columns."""
    counts = [_count_values(cells) for cells in rows]
    if not any(counts):
        return Layout()
    usual = Counter(filter(None, counts)).most_common(1)[0][0]
    first = counts.index(usual)
    cells = rows[first]
    evenness = float(np.mean([len(row) == len(cells) for row in rows[first:]]))
    is_torn = any(re.search(r"[\t;|]|^,|,$", cell) for cell in cells if not wkt.is_geometry(cell))
    evenness /= 8 if max(len(cells), usual) < 2 else 4 if is_torn else 1
    from_right = [k - len(cells) for k, cell in enumerate(cells) if _count_values([cell])]
    headers = []
    for start, header in enumerate(map(_header, rows[:first])):
        is_wide = len(header) - header.count("") >= min(len(cells) - cells.count(""), 2)
        if is_wide and len(header) in (len(cells), len(cells) - 1):
            names = [header[k] for k in from_right if -k <= len(header)]
            names = [name for name in names if name.lower() not in MISSING and not is_value(name)]
            headers += [(not is_subheading(rows[start], names), len(names), start)] * bool(names)
    start = max(headers)[-1] if headers else first
    while not headers and start and len(rows[start - 1]) == len(cells) and counts[start - 1]:
        start -= 1  # rows with gaps
    names = [name for name in rows[start] if name]
    is_indexed = len(names) > 1 and names == list(map(str, range(len(names))))  # as pandas writes
    is_indexed = is_indexed and any("." in "".join(row) for row in rows[start + 1 :])
    return Layout(False, evenness, bool(headers) or is_indexed, min(usual, 2), start)


def _table(name: str, rows: Iterator[Row], layout: Layout, *, is_spaced: bool) -> Table:
    if not layout.evenness:
        raise InputError(f"{name} holds no table of numbers. It needs a header, and rows under it.")
    *above, (first_line, first) = itertools.islice(rows, layout.start + 1)
    if layout.has_header:
        rows = (row for row in rows if not _is_remark(row[1], first))
        sample = list(itertools.islice(rows, SAMPLE))
        names = _header(first)
        names = [""] * _has_row_names(names, [cells for _, cells in sample]) + names
    else:
        rows = (row for row in rows if not _is_remark(row[1], []))
        sample = [(first_line, first)]
        names = [str(k) for k in range(len(first))]
    rows = _of_width(name, itertools.chain(sample, rows), len(names), is_spaced)
    lines = []
    blocks = [np.empty((0, len(names)), TEXT)]
    while block := list(itertools.islice(rows, _BLOCK)):
        lines += [line for line, _ in block]
        blocks += [np.array([cells for _, cells in block], TEXT)]
    columns = list(np.concatenate(blocks).T)
    table = Table(name, np.array(lines, int), "line", names=names, columns=columns)
    table.has_header = layout.has_header
    if layout.has_header and above and above[-1][0] == first_line - 1 and not is_spaced:
        table.short_names = names
        table.names = _under_groups(names, above[-1][1])
    return table


def _is_remark(cells: list[str], header: list[str]) -> bool:
    """A comment, a rule, or the header again."""
    start = cells[0][:1]
    if start == "#":
        return cells[0][1:2] in ("", " ") or not any(map(is_number, cells[1:]))
    if cells == header:
        return sum(map(is_number, cells)) < 2
    return start in "-=|" and not "".join(cells).strip("-=+|:") and len("".join(cells)) > 5


def _of_width(name: str, rows: Iterator[Row], width: int, is_spaced: bool) -> Iterator[Row]:
    """Each row with `width` cells. One that would lose or misplace a number is refused."""
    for line, cells in rows:
        if len(cells) == width:
            yield line, cells
            continue
        is_ragged = any(cells[width:]) or (is_spaced and len(cells) < width)
        is_misfit = is_ragged and _count_values(cells) > 1
        if is_misfit and any(map(totals.names_a_summary, cells)):
            totals.warn_of_summaries(name, 1, f"line {line}")
        elif is_spaced and len(cells) > width and not any(map(is_number, cells[width - 1 :])):
            yield line, [*cells[: width - 1], " ".join(cells[width - 1 :])]
        elif not is_misfit:
            yield line, (cells + [""] * width)[:width]
        else:
            cause = (
                "A decimal comma, or a comma in a name, needs quotes or semicolons between fields"
            )
            if is_spaced:
                cause = "A blank needs NA, and a name with spaces needs quotes"
            fault = f"line {line} has {len(cells)} fields where {width} are expected"
            raise InputError(f"In {name}, {fault}. {cause}.")


def _under_groups(names: list[str], groups: list[str]) -> list[str]:
    """A header's names, with those of the row above wherever they are blank or repeated."""
    is_title = sum(map(bool, groups)) < 2 and groups[0]
    if is_title or not 1 < len(groups) <= len(names) or any(map(is_number, groups)):
        return names
    joined = []
    group = ""
    for name, above in itertools.zip_longest(names, groups, fillvalue=""):
        group = above or group  # a merged cell has its text at the left
        is_repeated = name and names.count(name) > 1
        joined.append(f"{group} {name}".strip() if is_repeated else name or above)
    return joined
