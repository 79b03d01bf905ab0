"""ESRI and GRASS ASCII grids.

GDAL is not used, as it reads NA, GRASS's * and the last pixel of a short file as zeros.
"""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.io import files
from spjax.io.rasters import sidecars
from spjax.io.rasters.grid import Grid, check_size, is_code, regular_grid

_SIZES = r"n?cols|n?rows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|north|south|east|west"
_KEYS = rf"{_SIZES}|nodata(?:_value)?|null(?=:)|multiplier|byteorder|type|proj|zone"
_ENTRY = re.compile(rf"\s*({_KEYS})[ \t:=]+(\S+)")
_BLANK = re.compile(r"(?<!\S)(?:null|na|n/a|\*|[-+]?nan\S*|[-+]?1\.#(?:qnan|snan|ind)\d*)(?!\S)")


def is_grid(path: Path) -> bool:
    """Whether a text file starts as a grid does."""
    head = (
        files.unpacked(path, size=1000)
        .decode("latin-1")
        .replace("\0", "")
        .lstrip("\xef\xbb\xbf\xff\xfe")
    )
    return bool(re.match(rf"(\s*(?:{_SIZES})[ \t:=]+[-+.\d]\S*){{3}}", head, re.IGNORECASE))


def read(path: Path, *, needs_crs: bool) -> Grid:
    text = files.decoded(files.unpacked(path), path.name)[0].lower()
    header = {}
    start = 0
    while entry := _ENTRY.match(text, start):
        name = re.sub("^n(?=rows|cols)|_value", "", entry[1]).replace("centre", "center")
        header[name.replace("null", "nodata")] = entry[2].replace(",", ".")
        start = entry.end()
    try:
        rows = int(float(header["rows"]))
        columns = int(float(header["cols"]))
        check_size(path.name, rows, columns)
        left, width = _axis(header, "x", "west", "east", columns)
        bottom, height = _axis(header, "y", "south", "north", rows)
        values = _values(text[start:], rows * columns)
        stated = sidecars.band_numbers(path)
        codes = [*_values(header.get("nodata", "-9999"), 1), stated.get("NoDataValue", np.nan)]
        scale = stated.get("Scale") or float(header.get("multiplier", 1))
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
    return grid._replace(crs=crs).unpacked(scale, stated.get("Offset", 0.0))


def _axis(header: dict[str, str], axis: str, low: str, high: str, size: int) -> tuple[float, float]:
    """The lower edge, and the width of a pixel."""
    if low in header:
        return float(header[low]), (float(header[high]) - float(header[low])) / max(size, 1)
    step = float(header.get(f"d{axis}") or header["cellsize"])
    if f"{axis}llcenter" in header:
        return float(header[f"{axis}llcenter"]) - step / 2, step
    return float(header[f"{axis}llcorner"]), step


def _values(text: str, size: int) -> Float[np.ndarray, " n"]:
    """Rows may wrap. A comma marks decimals or parts values, whichever gives `size` of them."""
    if "," in text:
        text = text.replace(",", "." if len(text.split()) == size and ", " not in text else " ")
    if re.search("[n*#]", text):
        text = _BLANK.sub("nan", text)
    return np.fromstring(text.replace("d", "e").strip(), sep=" ")  # Fortran's exponent is a D
