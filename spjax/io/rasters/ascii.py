"""ESRI and GRASS ASCII grids."""

import io
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.io import files
from spjax.io.rasters import sidecars
from spjax.io.rasters.grid import Grid, check_size, is_code, regular_grid

_SIZES = r"n?cols|n?rows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|north|south|east|west"
_BLANK = r"null|na|n/a|\*|[-+]?nan(?:\(\w*\))?|[-+]?1\.#(?:qnan|snan|ind)\d*"
# An entry of the header is a known keyword, or any other word that cannot be a pixel's value.
_ENTRY = re.compile(
    rf"\s*(?:(null):|(?!(?:{_BLANK}|inf|infinity)\s)([a-z_]+)(?:[ \t]*[:=]|[ \t]))[ \t]*(\S+)",
    re.IGNORECASE,
)
_ESRI_NODATA = "-9999"  # the format's default


def is_grid(path: Path) -> bool:
    """Whether a text file starts as a grid does."""
    head = files.head(path).decode("latin-1").replace("\0", "").lstrip("\xef\xbb\xbf\xff\xfe")
    return bool(re.match(rf"(\s*(?:{_SIZES})[ \t:=]+[-+.\d]\S*){{3}}", head, re.IGNORECASE))


def read(path: Path, *, needs_crs: bool) -> Grid:
    text = files.decoded(files.unpacked(path), path.name)[0]
    header, start = _header(text)
    try:
        rows = int(_number(header, "nrows", "rows"))
        columns = int(_number(header, "ncols", "cols"))
        check_size(path.name, rows, columns)
        left, width = _axis(header, "x", "west", "east", columns)
        bottom, height = _axis(header, "y", "south", "north", rows)
        values = _values(text[start:], rows * columns)
        code = header.get("nodata_value") or header.get("nodata") or header.get("null")
        codes = _values(code or _ESRI_NODATA, 1).tolist()
        scale = _number(header, "multiplier") if "multiplier" in header else 1.0
        offset = 0.0
        entry = sidecars.auxiliary(path, 1)
        if entry is not None:
            codes.append(float(entry.findtext("NoDataValue") or "nan"))
            scale = float(entry.findtext("Scale") or scale)
            offset = float(entry.findtext("Offset") or offset)
    except InputError:
        raise
    except (KeyError, ValueError, OverflowError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path.name} is not a GeoTIFF, nor an ESRI ASCII grid ({cause}). Save it as one."
        ) from None
    if values.size != rows * columns or min(rows, columns) < 1:
        raise InputError(
            f"{path.name} has {values.size:,} values, and its header promises {rows:,} rows of "
            f"{columns:,}. Copy it again."
        )
    values[is_code(values, codes)] = np.nan
    crs, unit = sidecars.projection(path) if needs_crs else (None, 1.0)
    upward = values.reshape(rows, columns)[::-1]
    grid = regular_grid(upward, (left * unit, bottom * unit), (width * unit, height * unit))
    return grid._replace(crs=crs).unpacked(scale, offset)


def _header(text: str) -> tuple[dict[str, str], int]:
    """The entries, and where the values start."""
    header = {}
    start = 0
    entry = _ENTRY.match(text)
    while entry:
        header[(entry[1] or entry[2]).lower()] = entry[3]
        start = entry.end()
        entry = _ENTRY.match(text, start)
    return header, start


def _number(header: dict[str, str], *names: str) -> float:
    name = next((own for own in names if own in header), names[0])
    return float(header[name].replace(",", "."))


def _axis(header: dict[str, str], axis: str, low: str, high: str, size: int) -> tuple[float, float]:
    """The lower edge, and the width of a pixel."""
    if low in header:
        edge = _number(header, low)
        return edge, (_number(header, high) - edge) / max(size, 1)
    step = _number(header, "cellsize", f"d{axis}") or _number(header, f"d{axis}")
    centres = f"{axis}llcenter", f"{axis}llcentre"
    if any(name in header for name in centres):
        return _number(header, *centres) - step / 2, step
    return _number(header, f"{axis}llcorner"), step


def _values(text: str, size: int) -> Float[np.ndarray, " n"]:
    """Rows may wrap. A comma marks decimals or parts values, whichever gives `size` of them."""
    if "," in text:
        is_decimal = len(text.split()) == size and ", " not in text
        text = text.replace(",", "." if is_decimal else " ")
    lines = [_line(line) for line in io.StringIO(text, newline=None)]
    return np.concatenate([np.empty(0), *lines])


def _line(line: str) -> Float[np.ndarray, " n"]:
    try:
        return np.array(line.split(), float)
    except ValueError:
        line = re.sub(rf"(?<!\S)(?:{_BLANK})(?!\S)", "nan", line.lower())
        line = re.sub(r"1\.#inf\d*", "inf", line)
        return np.array(re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", line).split(), float)
