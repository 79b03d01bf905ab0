"""What GDAL, ArcGIS and terra keep beside a raster: its system, and its categories' names."""

import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spjax.errors import InputError, needs, unknown_name, warn
from spjax.geometry import systems
from spjax.io import files

# What GDAL says that a column of an attribute table is for.
_NAME = "2"
_MIN = "3"
_MAX = "4"
_VALUE = "5"
_NAME_WORDS = re.compile("class|name|label|categ|cover|type|desc|legend", re.IGNORECASE)
_DBASE_VERSIONS = b"\x03\x04\x05\x30\x83\x8b"


def beside(path: Path, ending: str) -> Path | None:
    """The file with this ending after the raster's name, or in place of the raster's ending."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name, flags=re.IGNORECASE)
    for stem in (path.name, name, Path(name).stem):
        for own in (ending, ending.upper()):
            if path.with_name(stem + own).is_file():
                return path.with_name(stem + own)
    return None


def auxiliary(path: Path, band: int) -> ElementTree.Element | None:
    """A band's entry in the `.aux.xml` file."""
    found = path.with_name(path.name + ".aux.xml")
    if not found.is_file():
        return None
    try:
        return ElementTree.parse(found).find(f"PAMRasterBand[@band='{band}']")
    except (OSError, ElementTree.ParseError) as error:
        warn(f"{found.name} is damaged ({error}), so its categories are not read. Copy it again.")
        return None


def projection(path: Path) -> tuple[str | None, float]:
    """The system in the `.prj` file, and the factor that brings coordinates to its unit."""
    found = beside(path, ".prj")
    if found is None:
        return None, 1.0
    text = files.decoded(found.read_bytes(), found.name)[0].strip()
    if re.match(r"projection\s", text, re.IGNORECASE):
        return _arc_info_projection(text, found.name)
    try:
        return systems.as_system(text), 1.0
    except InputError as error:
        raise InputError(f"In {found.name}, {error} Pass it as crs=, or mend the file.") from None


def _arc_info_projection(text: str, name: str) -> tuple[str | None, float]:
    """GDAL knows Arc/Info's list of keywords, but only as the companion of a grid."""
    rasterio = needs("rasterio", f"Reading {name}", "geo")
    with tempfile.TemporaryDirectory() as folder:
        grid = Path(folder) / "grid.asc"
        grid.write_text("ncols 2\nnrows 2\nxllcorner 1\nyllcorner 1\ncellsize 1\n0 0\n0 0\n")
        grid.with_suffix(".prj").write_text(text + "\n", "utf-8")
        with rasterio.open(grid, driver="AAIGrid") as file:
            return systems.as_system(file.crs or None), file.transform.a


def category_names(
    path: Path, entry: ElementTree.Element | None, values: np.ndarray, column: str | None
) -> dict[int, str]:
    """Each code's name, from a band's `entry` or a `.vat.dbf` file. `column` holds the names."""
    if entry is not None and column is None:
        listed = {code: own.text for code, own in enumerate(entry.iter("Category")) if own.text}
        if listed:
            return listed
    table = None if entry is None else entry.find("GDALRasterAttributeTable")
    found = {} if table is None else _of_gdal_table(path.name, table, values, column)
    dbase = beside(path, ".vat.dbf")
    if not found and dbase is not None:
        found = _of_dbase_table(dbase, column)
    return found


def _of_gdal_table(
    name: str, table: ElementTree.Element, values: np.ndarray, column: str | None
) -> dict[int, str]:
    rows = [[cell.text or "" for cell in row] for row in table.iter("Row")]
    columns = {}
    texts = []
    by_usage = {}
    for place, field in enumerate(table.iter("FieldDefn")):
        own = field.findtext("Name") or str(place)
        columns[own] = [row[place] if place < len(row) else "" for row in rows]
        by_usage.setdefault(field.findtext("Usage"), own)
        if field.findtext("Type") == "2":
            texts.append(own)
    key = by_usage.get(_VALUE) or _value_column(columns)
    texts = [own for own in texts if own != key]
    chosen = _name_column(name, columns, texts, column or by_usage.get(_NAME))
    if chosen is None:
        return {}
    labels = columns[chosen]
    try:
        if key is None and _MIN in by_usage and _MAX in by_usage:
            lows = np.array(columns[by_usage[_MIN]], float)
            highs = np.array(columns[by_usage[_MAX]], float)
            return _of_ranges(values, lows, highs, labels)
        if key is None and "Row0Min" not in table.attrib:
            key = _first_key(columns, by_usage)
        if key is not None:
            return _named(np.array(columns[key], float), labels)
        step = float(table.get("BinSize", 1))
        lows = float(table.get("Row0Min", 0)) + step * np.arange(len(rows))
        return _of_ranges(values, lows, lows + step * (1 - 1e-9), labels)
    except ValueError as error:
        raise InputError(
            f"The attribute table of {name} has a code that is no number ({error}). Correct it, "
            "or pass levels=False."
        ) from None


def _value_column(columns: Mapping[str, Any]) -> str | None:
    return next((name for name in columns if name.lower() in ("value", "pixelvalue")), None)


def _first_key(columns: Mapping[str, list[str]], by_usage: Mapping[Any, str]) -> str | None:
    """The first column, if it has no stated use and a different whole number in each row."""
    name, cells = next(iter(columns.items()))
    counts = re.search("histogram|count", name, re.IGNORECASE)
    if counts or name not in (by_usage.get("0"), by_usage.get(None)):
        return None
    whole = all(cell.lstrip("-").isdigit() for cell in cells)
    return name if whole and len(set(cells)) == len(cells) else None


def _of_ranges(
    values: np.ndarray, lows: np.ndarray, highs: np.ndarray, labels: list[str]
) -> dict[int, str]:
    """A value on the border of two classes belongs to the upper one."""
    codes = np.unique(values[np.isfinite(values)])
    if not len(lows) or (codes != np.round(codes)).any():
        return {}
    order = np.argsort(lows)
    rows = order[np.searchsorted(lows[order], codes, side="right") - 1]
    within = (lows[rows] <= codes) & (codes <= highs[rows])
    return _named(codes[within], [labels[row] for row in rows[within]])


def _of_dbase_table(path: Path, column: str | None) -> dict[int, str]:
    pyogrio = needs("pyogrio", f"Reading {path.name}", "geo")
    try:
        with path.open("rb") as file:  # GDAL goes by content, and one format points to other places
            if file.read(1) not in _DBASE_VERSIONS:
                raise RuntimeError("it is not a dBASE table")
        with warnings.catch_warnings(action="ignore"):
            meta, _, _, fields = pyogrio.raw.read(str(path), read_geometry=False)
    except (RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). Copy it again, or pass levels=False."
        ) from None
    columns = dict(zip(meta["fields"], fields, strict=True))
    key = _value_column(columns)
    texts = [name for name, own in columns.items() if own.dtype == object and name != key]
    chosen = _name_column(path.name, columns, texts, column)
    if chosen is None:
        return {}
    if key is None:
        raise InputError(f"{path.name} has no column Value. Add one, or pass levels=False.")
    return _named(columns[key].astype(float), columns[chosen])


def _name_column(
    name: str, columns: Mapping[str, Any], texts: list[str], wanted: str | None
) -> str | None:
    if wanted is not None:
        for own in columns:
            if own.lower() == wanted.lower():
                return own
        raise unknown_name(f"column of the attribute table of {name}", wanted, columns)
    texts = [own for own in texts if not re.search("colou?r|rgb|hex", own, re.IGNORECASE)]
    likely = [own for own in texts if _NAME_WORDS.search(own)] or texts
    if len(likely) > 1:
        warn(
            f"The categories of {name} are named by its column {likely[0]}, and could be by "
            f"{' or '.join(likely[1:5])}. Choose one, as in levels={likely[0]!r}."
        )
    return likely[0] if likely else None


def _named(codes: np.ndarray, labels: Any) -> dict[int, str]:
    texts = ("" if label is None else str(label).strip() for label in labels)
    pairs = zip(codes.tolist(), texts, strict=True)
    return {int(code): text for code, text in pairs if text and code.is_integer()}
