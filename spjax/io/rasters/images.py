"""GeoTIFFs and other images, through GDAL."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spjax.errors import InputError, check_number, needs, warn
from spjax.io import files
from spjax.io.rasters.grid import Grid, check_size, is_code, regular_grid

LEVELS_TAG = "CATEGORY_{}"
DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".img": "HFA", ".png": "PNG"}


@contextmanager
def _opened(path: Path, page: int | None = None) -> Iterator[Any]:
    rasterio = needs("rasterio", f"Reading {path.name}", "geo")
    where = path if page is None else f"GTIFF_DIR:{page}:{path}"
    driver = DRIVERS[files.suffix_of(path)]
    try:
        with files.quiet_libraries(), rasterio.open(where, driver=driver) as file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{path.name} is damaged, or not a raster ({error}). Copy it again."
        ) from None


def is_plain_image(source: Any) -> bool:
    """Whether this is a file of pixels with no coordinates."""
    if files.suffix_of(source) not in DRIVERS:
        return False
    with _opened(files.located(source)) as file:
        return file.transform.is_identity


def read(
    path: Path, band: int | str | None, pixel_size: float | None, y_axis: str | None
) -> tuple[Grid, int]:
    """The grid, and the number of its band."""
    page = _page(path, band)
    with _opened(path, page) as file:
        check_size(path.name, file.height, file.width)
        number = _band_number(path.name, file, band if page is None else None)
        values = np.ma.filled(file.read(number, masked=True).astype(float), np.nan)
        packing = file.scales[number - 1], file.offsets[number - 1]
        is_whole = np.dtype(file.dtypes[number - 1]).kind in "iu"
        codes = [] if is_whole else [file.nodatavals[number - 1]]
        tags = file.tags() | file.tags(number)
        place = file.transform
        crs = file.crs or None
    codes += [_tagged(tags, "_FillValue"), _tagged(tags, "missing_value")]
    values[is_code(values, [code for code in codes if code is not None])] = np.nan
    if packing == (1, 0) and is_whole:
        packing = _tagged_packing(path.name, tags)
    if place.is_identity:
        grid = _placed(path.name, values, pixel_size, y_axis)
    elif pixel_size is not None or y_axis is not None:
        name = "y_axis" if pixel_size is None else "pixel_size"
        raise InputError(f"{path.name} has coordinates of its own. Leave {name} out.")
    elif place.b or place.d:
        raise InputError(f"{path.name} is rotated. Resample it north up, as gdalwarp does.")
    else:
        grid = regular_grid(values, (place.c, place.f), (place.a, place.e))._replace(crs=crs)
    stem = LEVELS_TAG.format("")
    names = {int(k[len(stem) :]): v for k, v in tags.items() if re.fullmatch(stem + r"\d+", k)}
    return grid._replace(names=dict(sorted(names.items()))).unpacked(*packing), number


def _page(path: Path, band: int | str | None) -> int | None:
    """The pages of a stack, as ImageJ saves one, serve as its bands."""
    with _opened(path) as file:
        pages = len(file.subdatasets) if file.driver == "GTiff" and file.count == 1 else 0
    if pages < 2:
        return None
    if band is None:
        warn(f"{path.name} is a stack of {pages} images, and the first is read. Pass band=.")
        return 1
    if str(band) not in map(str, range(1, pages + 1)):
        raise InputError(f"{path.name} has no band {band!r}. Its bands are 1 to {pages}.")
    return int(band)


def _band_number(name: str, file: Any, band: int | str | None) -> int:
    names = [text or str(k) for k, text in enumerate(file.descriptions, 1)]
    listed = ", ".join(names[:12])
    if band is None and len(names) != 1:
        raise InputError(f"{name} has the bands {listed}. Pass band=.")
    if str(band or 1) not in (*names, *map(str, file.indexes)) or band == 0:
        raise InputError(f"{name} has no band {band!r}. Its bands are {listed}, from 1.")
    return names.index(band) + 1 if band in names else int(band or 1)


def _tagged(tags: Mapping[str, str], name: str) -> float | None:
    try:
        return float(tags[name])
    except (KeyError, ValueError):
        return None


def _tagged_packing(name: str, tags: Mapping[str, str]) -> tuple[float, float]:
    """A file converted from NetCDF may state its packing only among its remarks."""
    scale = _tagged(tags, "scale_factor") or 1.0
    offset = _tagged(tags, "add_offset") or 0.0
    if (scale, offset) != (1, 0):
        warn(
            f"{name} has the tags scale_factor and add_offset, so a stored number n is read as "
            f"{scale:g} n + {offset:g}. If that is wrong, set the band's own scale and offset."
        )
    return scale, offset


def _placed(name: str, values: np.ndarray, pixel_size: float | None, y_axis: str | None) -> Grid:
    """An image with no coordinates, with one corner at the origin."""
    if pixel_size is None:
        warn(f"{name} has no coordinates, so a pixel is taken as one unit. Pass pixel_size=.")
    if y_axis is None and not np.array_equal(values, values[::-1], equal_nan=True):
        warn(
            f"{name} does not say which way y runs, and y is taken to run up from its bottom row. "
            "ImageJ, QuPath and CellProfiler count y down from the top: for points measured so, "
            'pass y_axis="down". Otherwise pass y_axis="up".'
        )
    size = check_number("pixel_size", 1 if pixel_size is None else pixel_size)
    return regular_grid(values if y_axis == "down" else values[::-1], (0, 0), (size, size))


def inner_entry(path: Path, band: int) -> ElementTree.Element | None:
    """A band's description, with the attribute table that an Imagine file holds inside it."""
    import rasterio.shutil  # pyright: ignore[reportMissingImports]

    with _opened(path) as file, rasterio.MemoryFile(ext=".vrt") as description:
        rasterio.shutil.copy(file, description.name, driver="VRT")
        return ElementTree.fromstring(description.read()).find(f"VRTRasterBand[@band='{band}']")
