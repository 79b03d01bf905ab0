"""Rasters from GeoTIFF, ESRI ASCII, xarray and R."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple
from xml.etree import ElementTree

import numpy as np

from spjax.bounds import check_limit
from spjax.errors import InputError, as_floats, check_number, needs, warn
from spjax.geometry import systems
from spjax.geometry.raster import Raster
from spjax.io import files, spatstat
from spjax.io.cells import coordinate_pairs
from spjax.io.tables import chosen_layer

LEVELS_TAG = "CATEGORY_{}"
_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".img": "HFA", ".png": "PNG"}


class _Grid(NamedTuple):
    values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    crs: Any = None
    names: Mapping[int, str] = {}


def read_raster(
    source: Any,
    *,
    band: int | str | None = None,
    levels: bool | Sequence[str] | Mapping[int, str] | None = None,
    nodata: float | None = None,
    crs: Any = None,
    pixel_size: float | None = None,
    interpolation: Literal["nearest", "linear"] = "nearest",
) -> Raster:
    """A raster from a GeoTIFF, an ESRI ASCII grid, an `xarray` object, or spatstat's `im`.

    One in another coordinate system than a pattern's is resampled when the two meet.

    Args:
        band: if there are several: its number from 1, or its name.
        levels: for categories: True; their names, in the order of their codes; or a dict from code
            to name. By default they are the file's own, if it names any. False reads numbers.
        nodata: a value that stands for missing, beyond any that the file declares.
        crs: the coordinate system, if the file does not state it rightly.
        pixel_size: for an image that has no coordinates. Its lower left corner is put at (0, 0).
    """
    grid = _grid(source, band, pixel_size)
    values = grid.values
    if nodata is not None:
        values[np.isclose(values, as_floats("nodata", nodata), 1e-7, 0)] = np.nan
    if np.isnan(values).all():
        raise InputError("Every pixel of the raster is missing. Check its band and nodata value.")
    if nodata is None and ((low := np.nanmin(values)) in (-9999, -32768, -99999) or low < -1e37):
        warn(
            f"The raster's lowest value, {low:g}, looks like a code for missing. Pass "
            f"nodata={low:.8g}."
        )
    names = None
    if levels is not False and (levels is not None or grid.names):
        values, names = _coded(values, grid.names if levels is None or levels is True else levels)
    crs = grid.crs if crs is None else crs
    return Raster(values, x=grid.x, y=grid.y, levels=names, interpolation=interpolation, crs=crs)


def _coded(values: np.ndarray, names: Any) -> tuple[np.ndarray, list[str]]:
    codes = np.unique(values[~np.isnan(values)])
    if len(codes) > 1000 or (codes != np.round(codes)).any():
        raise InputError("Categories need whole numbers, up to 1,000 of them. Leave levels out.")
    if not isinstance(names, Mapping):
        if isinstance(names, str) or len(names) != len(codes):
            raise InputError(
                f"levels needs a name for each of the codes {codes.astype(int).tolist()}."
            )
        names = dict(zip(codes.tolist(), names, strict=True))
    if names and (unnamed := [int(code) for code in codes if code not in names]):
        raise InputError(f"The codes {unnamed[:12]} have no names. Pass levels= with one for each.")
    names = names or {code: str(int(code)) for code in codes}
    levels = list(dict.fromkeys(str(name) for code, name in names.items() if code in codes))
    places = np.array([levels.index(str(names[code])) for code in codes] + [-1])
    return places[np.searchsorted(codes, values)], levels


def _check_size(name: str, rows: int, columns: int) -> None:
    check_limit("pixels", rows * columns, f"{name}, of {columns:,} × {rows:,} pixels,", "Crop it")


def _grid(source: Any, band: Any, pixel_size: Any) -> _Grid:
    path = files.located(source) if not hasattr(source, "dims") else None
    ending = "" if path is None else files.suffix_of(path)
    if path is not None and ending in _DRIVERS:
        return _image(path, _DRIVERS[ending], band, pixel_size)
    if pixel_size is not None:
        raise InputError("pixel_size is for an image with no coordinates. Leave it out.")
    if path is None:
        return _xarray(source, band)
    if ending in files.R_DATA:
        own = spatstat.convert(spatstat.read_one(path, band, ("im",)))
        values = np.where(own.missing, np.nan, own.values)
        return _Grid(values, own.x, own.y, None, dict(enumerate(own.levels or ())))
    if band not in (None, 1, "1"):
        raise InputError(f"{path.name} has one band. Leave band out.")
    return _ascii(path)


def _ascii(path: Path) -> _Grid:
    if path.suffix.lower() in (*files.VECTORS, *files.SHEETS):
        raise InputError(f"{path.name} is not a raster. Give a GeoTIFF or an ESRI ASCII grid.")
    text = files.decoded(files.unpacked(path), path.name)[0].lstrip()
    text = (
        text.replace(",", ".")
        if "." not in text or re.search(r"^\w+\s+\d+,\d+\s*$", text[:999], re.M)
        else text
    )
    entries = re.match(r"(\s*(?!nan)[a-z_]+[ \t]+\S+)*", text[:2000], re.IGNORECASE)
    start = entries.end() if entries else 0
    try:
        words = text[:start].lower().split()
        header = dict(zip(words[::2], map(float, words[1::2]), strict=True))
        shape, axes = (int(header["nrows"]), int(header["ncols"])), []
        _check_size(path.name, *shape)
        for axis, size in zip("xy", shape[::-1], strict=True):
            step = header.get("cellsize") or header[f"d{axis}"]
            first = (
                header[f"{axis}llcenter"]
                if f"{axis}llcenter" in header
                else header[f"{axis}llcorner"] + step / 2
            )
            axes.append(first + step * np.arange(size))
        lines = io.StringIO(text[start:], newline=None)
        values = np.concatenate([np.array(line.split(), float) for line in lines])
    except InputError:
        raise
    except (KeyError, ValueError, OverflowError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path.name} is not a GeoTIFF, nor an ESRI ASCII grid ({cause})."
        ) from None
    if values.size != shape[0] * shape[1]:
        raise InputError(
            f"{path.name} has {values.size:,} values, and its header promises {shape[0]:,} rows of "
            f"{shape[1]:,}. Copy it again."
        )
    values[np.isclose(values, header.get("nodata_value", -9999), 1e-7, 0)] = np.nan
    beside = path.with_suffix(".prj")
    crs = beside.read_text(errors="replace") if beside.is_file() else None
    return _Grid(values.reshape(shape), axes[0], axes[1][::-1], crs)


def _image(path: Path, driver: str, band: Any, pixel_size: Any) -> _Grid:
    rasterio = needs("rasterio", f"Reading {path.name}", "geo")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver=driver) as file:
            _check_size(path.name, file.height, file.width)
            names = [own or str(k) for k, own in enumerate(file.descriptions, 1)]
            if band is None and len(names) != 1:
                raise InputError(f"{path.name} has the bands {', '.join(names[:12])}. Pass band=.")
            if str(band or 1) not in (*names, *map(str, file.indexes)) or band == 0:
                raise InputError(
                    f"{path.name} has no band {band!r}. Its bands are {', '.join(names[:12])}, "
                    "from 1."
                )
            number = names.index(band) + 1 if band in names else int(band or 1)
            values = np.ma.filled(file.read(number, masked=True).astype(float), np.nan)
            values = values * file.scales[number - 1] + file.offsets[number - 1]
            place, crs, tags = file.transform, file.crs or None, file.tags(number)
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{path.name} is damaged, or not a raster ({error}). Copy it again."
        ) from None
    rows, columns = (np.arange(size) + 0.5 for size in values.shape)
    stem = LEVELS_TAG.format("")
    labels = {int(k[len(stem) :]): v for k, v in tags.items() if re.fullmatch(stem + r"\d+", k)}
    labels = dict(sorted(labels.items())) or _category_names(path, number)
    if place.is_identity:
        if pixel_size is None:
            warn(
                f"{path.name} has no coordinates, so a pixel is taken as one unit. Pass "
                "pixel_size=."
            )
        size = check_number("pixel_size", 1 if pixel_size is None else pixel_size)
        return _Grid(values, columns * size, rows[::-1] * size, None, labels)
    if pixel_size is not None:
        raise InputError(f"{path.name} has coordinates of its own. Leave pixel_size out.")
    if place.b or place.d:
        raise InputError(f"{path.name} is rotated. Resample it north up, as gdalwarp does.")
    return _Grid(values, place.c + place.a * columns, place.f + place.e * rows, crs, labels)


def _category_names(path: Path, band: int) -> dict[int, str]:
    """Those that GDAL, QGIS and terra keep in a file beside the raster."""
    beside = path.with_name(path.name + ".aux.xml")
    try:
        own = ElementTree.parse(beside).find(f"PAMRasterBand[@band='{band}']")
    except (OSError, ElementTree.ParseError):
        return {}
    if own is None:
        return {}
    if found := {k: c.text for k, c in enumerate(own.iter("Category")) if c.text}:
        return found
    texts = [field.findtext("Type") == "2" for field in own.iter("FieldDefn")]
    rows = [[cell.text or "" for cell in row] for row in own.iter("Row")]
    if not any(texts) or not all(row[0].lstrip("-").isdigit() for row in rows):
        return {}
    return {int(row[0]): row[texts.index(True)] for row in rows}


def _xarray(source: Any, band: Any) -> _Grid:
    if hasattr(source, "data_vars"):
        names = [str(name) for name, own in source.data_vars.items() if own.ndim > 1]
        source, band = source[chosen_layer(Path("the Dataset"), names, band)], None
    names = list(map(str, source.dims))
    pairs = coordinate_pairs(names)
    if not pairs or not {names[pairs[0].x], names[pairs[0].y]} <= set(source.coords):
        raise InputError(f"The array needs coordinates x and y, or lon and lat; it has {names}.")
    x, y = names[pairs[0].x], names[pairs[0].y]
    _check_size("The array", source.sizes[y], source.sizes[x])
    others = [name for name in names if name not in (x, y) and source.sizes[name] > 1]
    if len(others) != (band is not None) and (others or band != 1):
        raise InputError(f"Beside x and y the array has {others}. Select one layer, or pass band=.")
    if others:
        try:
            own = others[0]
            source = (
                source.sel({own: band}) if own in source.coords else source.isel({own: band - 1})
            )
        except (LookupError, TypeError):
            raise InputError(
                f"The array has no band {band!r}. Choose one along {others[0]}."
            ) from None
    values = as_floats("The array", source.transpose(..., y, x).values).reshape(source.sizes[y], -1)
    values[values == source.attrs.get("_FillValue", source.attrs.get("nodata"))] = np.nan
    stated = [own.attrs.get("crs_wkt") for own in source.coords.values()] + [
        source.attrs.get("crs")
    ]
    crs = next(filter(None, stated), systems.DEGREES if pairs[0].degrees else None)
    meanings = zip(
        source.attrs.get("flag_values", ()),
        source.attrs.get("flag_meanings", "").split(),
        strict=False,
    )
    return _Grid(values, source[x].values, source[y].values, crs, {int(k): v for k, v in meanings})
