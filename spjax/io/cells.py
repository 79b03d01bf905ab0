"""What the cells of a table mean: numbers as people write them, and the names of coordinates."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spjax.errors import InputError

MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "<na>", "-", ".", "?"))
_PLANAR = [("x", "y"), ("easting", "northing"), ("east", "north"), ("e", "n"), ("gx", "gy")]
_PLANAR += [("x1", "x2"), ("rechtswert", "hochwert"), ("eastings", "northings"), ("xm", "ym")]
_DEGREES = [(name, "lat") for name in ("lon", "long", "lng")] + [("longitude", "latitude")]
_FILLER = r"coordinates?|coords?|position|pos|location|loc|point|decimal|utm|gps|wgs|84|deg|dd"
_SIGNS = str.maketrans("−–－．，", "---.,")
_ANGLE = re.compile(
    r"""([NSEW]?)(-?)(\d+(?:\.\d+)?)[°º]?(?:(?<=[°º])(\d+(?:\.\d+)?)['′’](?:(\d+(?:\.\d+)?)(?:["″”]|''))?)?([NSEW]?)"""
)


class Pair(NamedTuple):
    """Two columns that may hold x and y. A lower rank is a surer guess."""

    rank: int
    x: int
    y: int
    degrees: bool


def words(name: str) -> tuple[str, ...]:
    """A column's name, without case, units or words such as "coordinate"."""
    name = re.sub(r"\(.*?\)|\[.*?\]", " ", name)
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|[XY]\b)", " ", name).lower()
    name = re.sub(rf"(?<![a-z])([xyz]?)(?:{_FILLER})([xyz]?)(?![a-z])", r"\1 \2", name)
    return tuple(re.findall(r"[^\W_]+", name))


def coordinate_pairs(names: Sequence[str]) -> list[Pair]:
    """The likeliest pairs of columns, such as "Centroid X" and "Centroid Y"."""
    found = all_pairs(names)
    return [pair for pair in found if pair.rank == min(found).rank]


def all_pairs(names: Sequence[str]) -> list[Pair]:
    """Every pair of columns that is named like coordinates."""
    split = [words(name) for name in names]
    found = []
    for a, b in _PLANAR + _DEGREES:
        degrees = (a, b) in _DEGREES
        for x, own in enumerate(split):
            if a in own and (len(own) == 1 or a not in ("e", "x1")):
                partner = tuple(b if word == a else word for word in own)
                rank = degrees + 2 * (len(own) > 1 or a in ("e", "x1", "xm"))
                found += [Pair(rank, x, y, degrees) for y, w in enumerate(split) if w == partner]
    return found


def is_number(cell: str) -> bool:
    return bool(
        re.fullmatch(r"""[-+−(]?[NSEW]? ?[.,]?\d[\d\s.,'’°º′″"eE+-]*[NSEW)]?""", cell.strip())
    )


def _plain(cell: str, decimal: str) -> float:
    cell = re.sub(r"\s", "", cell).translate(_SIGNS)
    if "°" not in cell and "º" not in cell:
        cell = cell.replace("'", "").replace("’", "")
    group = "." if decimal == "," else ","
    if re.match(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}(\{decimal}|$)", cell):
        cell = cell.replace(group, "")
    if group in cell or "_" in cell:
        return np.nan
    cell = re.sub(r"^\((.*)\)$", r"-\1", cell.replace(decimal, "."))
    try:
        return float(cell)
    except ValueError:
        angle = _ANGLE.fullmatch(cell)
        if not angle:
            return np.nan
    side, sign, *parts, other = angle.groups()
    size = sum(float(part or 0) / 60**k for k, part in enumerate(parts))
    return -size if sign or (side or other) in ("S", "W") else size


def as_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """NaN where a cell is not a number."""
    try:
        if decimal == "." and "_" not in "".join(cells):
            return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        pass
    return np.array([_plain(cell, decimal) for cell in cells], float)


def decimal_mark(
    columns: Sequence[Sequence[str]], usual: str, plausible: Callable[[np.ndarray], bool]
) -> str:
    """The mark that these numbers show; or the one of two readings that is `plausible`.

    Args:
        usual: the mark that goes with the table's separator, or "" if either may.
    """
    text = "\n".join("\n".join(column) for column in columns)
    if "," not in text and not re.search(r"\d\.\d{3}\.\d", text):
        if usual != "," or re.search(r"\.(?!\d{3}\b)|(\d{4}|\b0)\.", text) or "." not in text:
            return "."
        usual = "."
    readings = {mark: np.transpose([as_numbers(own, mark) for own in columns]) for mark in ".,"}
    counts = {mark: np.isfinite(values).sum() for mark, values in readings.items()}
    if counts["."] != counts[","]:
        return max(counts, key=counts.__getitem__)
    if np.array_equal(*readings.values(), equal_nan=True):
        return "."
    fitting = [mark for mark, values in readings.items() if plausible(values)]
    if len(fitting) == 1:
        return fitting[0]
    if usual:
        return usual
    example = next(cell for column in columns for cell in column if "," in cell)
    raise InputError(
        f'The comma in {example!r} may mark decimals or thousands. Pass decimal="," or decimal=".".'
    )
