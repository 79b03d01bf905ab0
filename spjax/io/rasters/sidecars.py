"""What GDAL, ArcGIS and terra keep beside a raster: its system, and its categories' names."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from spjax.errors import InputError, needs, unknown_name, warn
from spjax.geometry import systems
from spjax.io import files
from spjax.io.tables import Options, gis

# What GDAL says that a column of an attribute table is for.
_GENERIC = "0"
_NAME = "2"
_MIN = "3"
_MAX = "4"
_VALUE = "5"
_NAME_WORDS = re.compile("class|name|label|categ|cover|type|desc|legend", re.IGNORECASE)


def beside(path: Path, ending: str) -> Path | None:
    """The file with this ending after the raster's name, or in place of the raster's ending."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name, flags=re.IGNORECASE)
    for stem in (path.name, name, Path(name).stem):
        for spelling in (ending, ending.upper()):
            if path.with_name(stem + spelling).is_file():
                return path.with_name(stem + spelling)
    return None


def auxiliary(path: Path, band: int) -> ElementTree.Element | None:
    """A band's entry in the `.aux.xml` file."""
    sidecar = path.with_name(path.name + ".aux.xml")
    if not sidecar.is_file():
        return None
    try:
        return ElementTree.parse(sidecar).find(f"PAMRasterBand[@band='{band}']")
    except (OSError, ElementTree.ParseError) as error:
        warn(f"{sidecar.name} is damaged ({error}), so its categories are not read. Copy it again.")
        return None


def band_numbers(path: Path) -> dict[str, float]:
    """The first band's no-data code, scale and offset, as far as the `.aux.xml` file has them."""
    entry = auxiliary(path, 1)
    wanted = "NoDataValue", "Scale", "Offset"
    return (
        {} if entry is None else {e.tag: float(e.text) for e in entry if e.tag in wanted and e.text}
    )


def projection(path: Path) -> tuple[str | None, float]:
    """The system in the `.prj` file, and the factor that brings coordinates to its unit."""
    sidecar = beside(path, ".prj")
    if sidecar is None:
        return None, 1.0
    text = files.decoded(sidecar.read_bytes(), sidecar.name)[0].strip()
    if re.match(r"projection\s", text, re.IGNORECASE):
        return _arc_info_projection(text, sidecar.name)
    try:
        return systems.as_system(text), 1.0
    except InputError as error:
        raise InputError(f"In {sidecar.name}, {error} Pass it as crs=, or mend the file.") from None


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
        listed = {code: item.text for code, item in enumerate(entry.iter("Category")) if item.text}
        if listed:
            return listed
    element = None if entry is None else entry.find("GDALRasterAttributeTable")
    names = {} if element is None else _names(_gdal_table(path.name, element), values, column)
    dbase = beside(path, ".vat.dbf")
    return names or ({} if dbase is None else _names(_dbase_table(dbase), values, column))


class _Attributes(NamedTuple):
    """A raster's attribute table.

    Attributes:
        texts: the columns that are not numbers.
        uses: the column that has each of GDAL's uses.
        binning: the first code and the step, where no column has the codes.
    """

    name: str
    columns: dict[str, list[str]]
    texts: list[str]
    uses: dict[str | None, str]
    binning: Mapping[str, str]


def _gdal_table(name: str, element: ElementTree.Element) -> _Attributes:
    rows = [[cell.text or "" for cell in row] for row in element.iter("Row")]
    table = _Attributes(name, {}, [], {}, element.attrib)
    for place, field in enumerate(element.iter("FieldDefn")):
        heading = field.findtext("Name") or str(place)
        table.columns[heading] = [row[place] if place < len(row) else "" for row in rows]
        table.uses.setdefault(field.findtext("Usage") or _GENERIC, heading)
        table.texts.extend([heading] * (field.findtext("Type") == "2"))
    return table


def _dbase_table(path: Path) -> _Attributes:
    try:
        table = gis.read(path, Options())
    except InputError as error:
        raise InputError(f"{error} Or pass levels=False.") from None
    if not {"value", "pixelvalue"} & set(map(str.lower, table.names)):
        raise InputError(f"{path.name} has no column Value. Add one, or pass levels=False.")
    columns = {name: table.text(k) for k, name in enumerate(table.names)}
    texts = [name for k, name in enumerate(table.names) if table.columns[k].dtype.kind == "O"]
    return _Attributes(path.name, columns, texts, {}, {})


def _names(table: _Attributes, values: np.ndarray, wanted: str | None) -> dict[int, str]:
    """A value on the border of two classes belongs to the upper one."""
    named = (name for name in table.columns if name.lower() in ("value", "pixelvalue"))
    key = table.uses.get(_VALUE) or next(named, None)
    chosen = _name_column(table, key, wanted or table.uses.get(_NAME))
    codes = np.unique(values[np.isfinite(values)])
    if chosen is None or not table.columns[chosen] or (key is None and (codes % 1).any()):
        return {}
    try:
        lows, highs = _ranges(table, key, len(table.columns[chosen]))
    except ValueError as error:
        raise InputError(
            f"The attribute table of {table.name} has a code that is no number ({error}). Correct "
            "it, or pass levels=False."
        ) from None
    labels = [label.strip() for label in table.columns[chosen]]
    if lows is highs:
        return {
            int(c): label for c, label in zip(lows, labels, strict=True) if label and c % 1 == 0
        }
    order = np.argsort(lows)
    rows = order[np.searchsorted(lows[order], codes, side="right") - 1]
    pairs = zip(codes, rows, strict=True)
    return {int(c): labels[row] for c, row in pairs if lows[row] <= c <= highs[row] and labels[row]}


def _ranges(table: _Attributes, key: str | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest code of each row. They are one array if each row has one code."""
    if key is None and _MIN in table.uses and _MAX in table.uses:
        lows, highs = np.array([table.columns[table.uses[use]] for use in (_MIN, _MAX)], float)
        return lows, highs
    first, cells = next(iter(table.columns.items()))
    is_free = table.uses.get(_GENERIC) == first and not re.search("(?i)histogram|count", first)
    are_codes = all(cell.lstrip("-").isdigit() for cell in cells) and len(set(cells)) == size
    if key or (is_free and are_codes and "Row0Min" not in table.binning):
        codes = np.array(table.columns[key or first], float)
        return codes, codes
    step = float(table.binning.get("BinSize", 1))
    lows = float(table.binning.get("Row0Min", 0)) + step * np.arange(size)
    return lows, lows + step * (1 - 1e-9)


def _name_column(table: _Attributes, key: str | None, wanted: str | None) -> str | None:
    if wanted is not None:
        for heading in table.columns:
            if heading.lower() == wanted.lower():
                return heading
        raise unknown_name(f"column of the attribute table of {table.name}", wanted, table.columns)
    texts = [n for n in table.texts if n != key and not re.search("(?i)colou?r|rgb|hex", n)]
    likely = list(filter(_NAME_WORDS.search, texts)) or texts
    if len(likely) > 1:
        warn(
            f"The categories of {table.name} are named by its column {likely[0]}, and could be by "
            f"{' or '.join(likely[1:5])}. Choose one, as in levels={likely[0]!r}."
        )
    return likely[0] if likely else None
