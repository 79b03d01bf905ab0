"""From text to rows of cells, without letting a stray quote swallow any."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from spjax.errors import InputError
from spjax.io.cells import is_number

Row = tuple[int, list[str]]  # the line as an editor numbers it, and the cells

_FIELD = re.compile(r'"((?:[^"\\]|\\.|"")*)"|(\S+(?: [(\[][^\s)\]]*[)\]])?)')
_SAMPLE = 100


def split(text: str, separator: str, name: str | None = None) -> Iterator[Row]:
    """The rows. Given the file's `name`, a line that a quote leaves in doubt is refused."""
    lines = io.StringIO(text, newline=None).readlines()
    if separator == " ":
        return _spaced(lines)
    return _delimited(lines, separator, name)


def _spaced(lines: Sequence[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        plain = '"' not in line and "(" not in line and "[" not in line
        yield number, line.split() if plain else [a or b for a, b in _FIELD.findall(line)]


def _delimited(lines: Sequence[str], separator: str, name: str | None) -> Iterator[Row]:
    """The csv module reads until a quote misleads it, and starts again after that line."""
    width = _usual_width(lines[:_SAMPLE], separator)
    done = 0
    while done < len(lines):
        start = done
        rest = map(lines.__getitem__, range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                end = start + reader.line_num
                is_odd = end > done + 1 or len(row) != width
                if is_odd and _is_misread(lines[done:end], row, separator, width):
                    break
                done = end
                yield end, [cell.strip() for cell in row]
            else:
                return
        except csv.Error:  # a field beyond the module's limit: an open quote, or a long polygon
            pass
        cells = _mended(lines[done], separator, width)
        done += 1
        if name is not None and len(cells) > width and sum(map(is_number, cells)) > 1:
            raise InputError(
                f"In {name}, line {done} has a quote that never closes, so its fields are unclear. "
                "Close it or remove it."
            )
        yield done, cells


def _usual_width(lines: Sequence[str], separator: str) -> int:
    """Lines mislead where cells hold line breaks, and records where quotes stray, so both vote."""
    votes = Counter(len(_cells(line, separator)) for line in lines)
    with contextlib.suppress(csv.Error):
        votes.update(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    widths = [own for own in votes if own > 1]  # titles and comments have one field
    return max(widths, key=lambda own: (votes[own], own), default=1)


def _cells(line: str, separator: str) -> list[str]:
    """One line's cells. Only a quote that closes at the end of a field counts as one."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    end = re.escape(separator)
    field = rf'(?: *"([^"]*+(?:""[^"]*+)*+)" *| *"?([^{end}]*)){end}'
    found = re.findall(field, line.rstrip("\n") + separator)
    return [(quoted.replace('""', '"') or plain).strip() for quoted, plain in found]


def _mended(line: str, separator: str, width: int) -> list[str]:
    cells = _cells(line, separator)
    if separator == "\t" and len(cells) != width and line.count("\t") == width - 1:
        return [cell.strip().strip('"') for cell in line.split("\t")]
    return cells


def _is_misread(lines: Sequence[str], row: list[str], separator: str, width: int) -> bool:
    """Whether a record is whole rows run together, rather than one with a line break in a cell."""
    if '"' not in lines[0]:
        return False
    first = _mended(lines[0], separator, width)
    if len(lines) == 1:
        return len(first) == width or len(first) > len(row)
    whole = 0
    for line in lines[1:_SAMPLE]:
        cells = _mended(line, separator, width)
        numbers = sum(is_number(cell) or cell.startswith("POINT") for cell in cells)
        whole += len(cells) >= width and numbers > 0
        whole += len(cells) < width and numbers > 1 and len(lines) > 3
    return whole > 1 or (whole == 1 and (len(first) >= width or len(row) != width))
