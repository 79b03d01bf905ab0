"""What the cells of a table mean: numbers as people write them, and the names of coordinates."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Union

import numpy as np
from jaxtyping import Float

from spjax.geometry.labels import tidied
from spjax.geometry.time.dates import is_date

if TYPE_CHECKING:
    import pandas as pd

Column = Union[np.ndarray, "pd.Categorical"]  # numbers with NaN, or labels with None

EXPORTED_LABELS = "marks", "pattern"  # in quotes, these are labels even if they look like numbers
FORMULA = re.compile(r"'*(?:\s*[=+@-]|[\t\r])")  # text that a spreadsheet would run
_LONG = 10**15  # a float holds only 15 digits
MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "<na>", "-", ".", "?"))
_PLANAR = [("x", "y"), ("easting", "northing"), ("east", "north"), ("e", "n"), ("gx", "gy")]
_PLANAR += [("x1", "x2"), ("rechtswert", "hochwert"), ("eastings", "northings"), ("xm", "ym")]
_DEGREES = [(name, "lat") for name in ("lon", "long", "lng")] + [("longitude", "latitude")]
_FILLER = r"coordinates?|coords?|position|pos|location|loc|point|decimal|utm|gps|wgs|84|deg|dd"
_BOUNDS = re.compile(r"(?:min|max)(?:imum)?|bbox|bounding")
_NUMBER = re.compile(r"""[-+−(]?[NSEW]? ?[.,]?\d[\d\s.,'’°º′″"eE+-]*[NSEW)]?""")
_UNIT = re.compile(
    r"[(\[]?(?:in )?(?:[kcmµμun]?m|(?:kilo|centi|milli|micro|nano)?met(?:er|re)s?|microns?|px|"
    r"pixels?|ft|feet|yd|miles?|inch(?:es)?|(?:decimal )?deg\w*.*|dd|[°º].*|(?:utm|epsg|wgs).*|"
    r"units?|double|float|real|numeric|number)\.?[)\]]?(?: \(.*\))?|[(\[]\D+[)\]]",
    re.IGNORECASE,
)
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
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|[XY](?![a-zA-Z]))", " ", name).lower()
    name = re.sub(rf"(?<![a-z])([xyz]?)(?:{_FILLER})([xyz]?)(?![a-z])", r"\1 \2", name)
    return tuple(re.findall(r"[^\W_]+", name))


def folded(name: object) -> str:
    return tidied(str(name)).lower()


def coordinate_pairs(names: Sequence[str]) -> list[Pair]:
    """The likeliest pairs of columns, such as "Centroid X" and "Centroid Y"."""
    pairs = all_pairs(names)
    return [pair for pair in pairs if pair.rank == min(pairs).rank]


def all_pairs(names: Sequence[str]) -> list[Pair]:
    """Every pair of columns that is named like coordinates."""
    split = [words(name) for name in names]
    pairs = []
    for first, second in _PLANAR + _DEGREES:
        degrees = (first, second) in _DEGREES
        for x, parts in enumerate(split):
            if first in parts and (len(parts) == 1 or first not in ("e", "x1")):
                partner = tuple(second if word == first else word for word in parts)
                rank = degrees + 2 * (len(parts) > 1 or first in ("e", "x1", "xm"))
                rank += 2 * is_bound(names[x])
                pairs += [
                    Pair(rank, x, y, degrees) for y in range(len(split)) if split[y] == partner
                ]
    return pairs


def is_bound(name: str) -> bool:
    """Whether a column, such as min_x, is a side of the box round an object."""
    return any(map(_BOUNDS.fullmatch, words(name)))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def is_subheading(row: Sequence[str], over_values: Sequence[str]) -> bool:
    """Whether a row holds HXL's tags; or, over the values, their units or their names again."""
    are_tags = any(row) and all(re.match(r"#[a-z]", cell) for cell in row if cell)
    return are_tags or all(map(_UNIT.fullmatch, over_values)) or bool(coordinate_pairs(over_values))


def is_running(column: Sequence[object] | Column) -> bool:
    """Whether a column only numbers the rows."""
    texts = [str(cell).removesuffix(".0") for cell in column[:300] if cell != ""]
    are_whole = len(texts) > 2 and all(text.isdecimal() for text in texts)
    return are_whole and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(texts))


def _number(cell: str, decimal: str) -> float:
    group = "." if decimal == "," else ","
    if group not in cell and "_" not in cell:
        with contextlib.suppress(ValueError):
            return float(cell.replace(decimal, "."))
    cell = re.sub(r"^\((.*)\)$", r"-\1", re.sub(r"\s", "", cell).translate(_SIGNS))
    if "°" not in cell and "º" not in cell:
        cell = cell.replace("'", "").replace("’", "")
    if re.match(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}(\{decimal}|$)", cell):
        cell = cell.replace(group, "")
    if group in cell or "_" in cell:
        return np.nan
    cell = cell.replace(decimal, ".")
    try:
        return float(cell)
    except ValueError:
        angle = _ANGLE.fullmatch(cell)
        if not angle:
            return np.nan
    side, sign, *parts, other = angle.groups()
    size = sum(float(part or 0) / 60**k for k, part in enumerate(parts))
    return -size if sign or (side or other) in ("S", "W") else size


def is_readable(cell: str) -> bool:
    """Whether it is a finite number with one decimal mark or the other."""
    return any(math.isfinite(_number(cell, mark)) for mark in ".,")


def as_numbers(texts: Sequence[str] | np.ndarray, decimal: str) -> Float[np.ndarray, " n"]:
    """NaN where a cell is not a number."""
    if decimal == "." and "_" not in "".join(texts):
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, texts), float)
    return np.array([_number(cell, decimal) for cell in texts], float)


def shown_mark(texts: Iterable[str]) -> str:
    """The decimal mark of most of the numbers that only one mark can read; or "" if none is so."""
    marked = (cell for cell in texts if "." in cell or "," in cell)
    readers = ([mark for mark in ".," if not math.isnan(_number(cell, mark))] for cell in marked)
    votes = Counter(itertools.islice((marks[0] for marks in readers if len(marks) == 1), 100))
    return max(votes, key=votes.__getitem__, default="")


def doubtful_number(texts: Iterable[str], usual_mark: str) -> str | None:
    """Among numbers that show no decimal mark, one such as 1,250. A point is seldom in doubt."""
    marked = (cell for cell in texts if "," in cell or (usual_mark == "," and "." in cell))
    return next(filter(is_readable, marked), None)


def are_long_integers(texts: Collection[str]) -> bool:
    """Whether they are identifiers that a float would round."""
    are_whole = all(cell.removeprefix("-").isdecimal() for cell in texts)
    return are_whole and any(len(cell) > 15 for cell in texts)


def as_labels(texts: Iterable[str], missing: Collection[str] = ("", "NA")) -> np.ndarray:
    """Less the apostrophe with which an export keeps a label from being run as a formula."""
    plain = (cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell for cell in texts)
    return np.array([None if cell in missing else tidied(cell) for cell in plain], object)


def _label(cell: object) -> str | None:
    if not isinstance(cell, bytes):
        return str(cell).strip() or None
    is_geometry = cell[:1] in (b"\0", b"\1")  # WKB starts with its byte order
    return cell.hex() if is_geometry else _label(cell.decode(errors="backslashreplace"))


def labels_of(column: pd.Series) -> np.ndarray:
    labels = np.array([_label(cell) for cell in column.astype(object)], object)
    labels[column.isna().to_numpy()] = None
    return labels


def numbers_of(column: pd.Series | np.ndarray) -> Float[np.ndarray, " n"]:
    return column if isinstance(column, np.ndarray) else column.to_numpy(float, na_value=np.nan)


def values_of(column: pd.Series) -> Column:
    """A typed column as numbers or labels. Integers too long for a float become labels."""
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = pd.Categorical(column)
        return labels.rename_categories(
            lambda name: _label(name) if isinstance(name, bytes) else name
        )
    kind = pd.api.types.infer_dtype(column)
    if kind not in ("integer", "floating", "mixed-integer-float", "decimal"):
        return labels_of(column)
    numbers = numbers_of(column)
    return labels_of(column) if kind == "integer" and (np.abs(numbers) >= _LONG).any() else numbers
