"""Rasters from GeoTIFF and other images, ASCII grids, tables, xarray and R."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spjax.errors import InputError, check_choice, warn
from spjax.geometry.raster import Raster
from spjax.io import files, spatstat
from spjax.io.layers import read_as_saved
from spjax.io.rasters import arrays, ascii, images, lattices, sidecars
from spjax.io.rasters.grid import Grid, without_nodata
from spjax.io.roles import measurements
from spjax.io.tables.table import check_unused

TABLES = (".csv", ".tsv", ".txt", ".xyz", *files.SHEETS)


def read_raster(
    source: Any,
    *,
    band: int | str | None = None,
    levels: bool | str | Sequence[str] | Mapping[int, str] | None = None,
    nodata: float | None = None,
    crs: Any = None,
    pixel_size: float | None = None,
    y_axis: Literal["up", "down"] | None = None,
    interpolation: Literal["nearest", "linear"] = "nearest",
) -> Raster:
    """A raster from a GeoTIFF or other image, an ASCII grid, `xarray`, or spatstat's `im`.

    Packed values are unpacked by their scale and offset. A raster in another coordinate system
    than a pattern's is resampled when the two meet.

    Args:
        source: a file or an `xarray` object. A table serves if its rows lie on a regular grid.
        band: if there are several: its number from 1, or its name. For a table, the column.
        levels: for categories: True; their names, in the order of their codes; a dict from code
            to name; or the column of the attribute table that names them. By default they are the
            file's own, if it names any. False reads numbers.
        nodata: a number that stands for missing, as it is stored, beyond any that is declared.
        crs: the coordinate system, if the file does not state it rightly.
        pixel_size: for an image that has no coordinates.
        y_axis: for such an image: `"down"` puts (0, 0) at its top left corner, as ImageJ and
            QuPath do; `"up"` at its bottom left. The default is up, with a warning. CellProfiler
            and scikit-image count from the first pixel's centre: add half a pixel to their points.
        interpolation: `"nearest"` pixel, or `"linear"` between the four nearest centres.

    Returns:
        A `Raster`, with NaN for missing numbers.

    Example:
        >>> sp.write_raster("elev.asc", elev)
        >>> sp.read_raster("elev.asc", interpolation="linear")
        Raster(20 × 20 pixels over [0, 10] × [0, 10]: numbers)
    """
    if y_axis is not None:
        check_choice("value of y_axis", y_axis, ("up", "down"))
    path = None if hasattr(source, "dims") else files.located(source)
    number = 1
    if path is not None and files.suffix_of(path) in images.DRIVERS:
        grid, number = images.read(path, band, pixel_size, y_axis)
    else:
        check_unused("a raster that has coordinates", pixel_size=pixel_size, y_axis=y_axis)
        grid = _of_file(path, band, needs_crs=crs is None) if path else arrays.read(source, band)
    values = without_nodata(grid, nodata)
    if np.isnan(values).all():
        raise InputError("Every pixel of the raster is missing. Check its band and nodata value.")
    names = None
    if levels is None or levels is True or isinstance(levels, str):
        column = levels if isinstance(levels, str) else None
        stated = _stated_names(path, number, grid._replace(values=values), column)
        if stated or levels is True:
            values, names = _coded(values, _completed(stated, values))
    elif levels is not False:
        values, names = _coded(values, levels)
    crs = grid.crs if crs is None else crs
    return Raster(values, x=grid.x, y=grid.y, levels=names, interpolation=interpolation, crs=crs)


def is_raster_file(source: object) -> bool:
    if not files.is_path(source):
        return False
    return files.suffix_of(source) in files.RASTERS or ascii.is_grid(files.located(source))


def _of_file(path: Path, band: Any, *, needs_crs: bool) -> Grid:
    ending = files.suffix_of(path)
    if ending in files.R_DATA:
        image = spatstat.convert(spatstat.read_one(path, band, ("im",), "band"))
        values = np.where(image.missing, np.nan, image.values)
        return Grid(values, image.x, image.y, None, dict(enumerate(image.levels or ())))
    if ending in (*files.VECTORS, *files.GEOJSON):
        raise InputError(f"{path.name} is not a raster. Give a GeoTIFF or an ESRI ASCII grid.")
    if ending in TABLES and not ascii.is_grid(path):
        return _of_table(path, band)
    if band not in (None, 1, "1"):
        raise InputError(f"{path.name} has one band. Leave band out.")
    return ascii.read(path, needs_crs=needs_crs)


def _of_table(path: Path, band: int | str | None) -> Grid:
    layer = read_as_saved(path)
    if band is not None:
        return lattices.read(layer, layer.column(band))
    names = measurements(layer.columns) or list(layer.columns)
    if not names:
        raise InputError(f"{path.name} has coordinates and no values. Add a column of them.")
    if len(names) > 1:
        raise InputError(f"{path.name} has the columns {', '.join(names[:12])}. Pass band=.")
    return lattices.read(layer, names[0])


def _stated_names(
    path: Path | None, band: int, grid: Grid, column: str | None
) -> Mapping[int, str]:
    """The names that the source gives to its codes."""
    names = grid.names if column is None else {}
    if not names and path is not None:
        entry = sidecars.auxiliary(path, band)
        names = sidecars.category_names(path, entry, grid.values, column)
        if not names and files.suffix_of(path) == ".img":
            entry = images.inner_entry(path, band)
            names = sidecars.category_names(path, entry, grid.values, column)
    if column is not None and not names:
        raise InputError(
            f"levels is {column!r}, and the raster has no attribute table with such a column. "
            "Give a name for each code."
        )
    return names


def _codes(values: np.ndarray) -> np.ndarray:
    codes = np.unique(values[~np.isnan(values)])
    if len(codes) > 1000 or (codes != np.round(codes)).any():
        raise InputError("Categories need whole numbers, up to 1,000 of them. Pass levels=False.")
    return codes


def _completed(names: Mapping[int, str], values: np.ndarray) -> dict[int, str]:
    """A code that has no name is called by its number."""
    unnamed = [int(code) for code in _codes(values) if code not in names]
    if names and unnamed:
        warn(
            f"The raster's codes {unnamed[:12]} have no names, and are called by their numbers. "
            f"If one stands for missing, pass it, as in nodata={unnamed[0]}."
        )
    return {**names, **{code: str(code) for code in unnamed}}


def _coded(values: np.ndarray, names: Any) -> tuple[np.ndarray, list[str]]:
    codes = _codes(values)
    if not isinstance(names, Mapping):
        if len(names) != len(codes):
            raise InputError(
                f"levels needs a name for each of the codes {codes.astype(int).tolist()}."
            )
        names = dict(zip(codes.tolist(), names, strict=True))
    names = names or {code: str(int(code)) for code in codes}
    unnamed = [int(code) for code in codes if code not in names]
    if unnamed:
        raise InputError(f"The codes {unnamed[:12]} have no names. Pass levels= with one for each.")
    levels = list(dict.fromkeys(str(name) for code, name in names.items() if code in codes))
    places = np.array([levels.index(str(names[code])) for code in codes] + [-1])
    return places[np.searchsorted(codes, values)], levels
