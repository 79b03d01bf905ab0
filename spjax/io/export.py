"""Patterns, rasters and tables, written for other programs."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from spjax.errors import InputError, needs
from spjax.geometry.collection import Patterns
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.systems import DEGREES, transformed
from spjax.io.files import check_writable, replacing
from spjax.io.rasters.images import LEVELS_TAG

TABLES = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
POINT_FILES = (*TABLES, *_DRIVERS)
RASTER_FILES = (".tif", ".tiff", ".asc")


def check_ending(path: Any, endings: Sequence[str]) -> str:
    ending = check_writable(path).suffix.lower()
    if ending not in endings:
        raise InputError(
            f"Cannot tell how to write {path}. End its name with {', '.join(endings)}."
        )
    return ending


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a label that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def write_table(path: Any, table: Any) -> None:
    """Write a table as text.

    Text that a spreadsheet would take for a formula gets an apostrophe before it.

    Args:
        path: the file, ending in `.csv` for commas, or in `.tsv` or `.txt` for tabs.
        table: a DataFrame, or anything with `to_frame()`, such as a fit or a pattern.

    Example:
        >>> from pathlib import Path
        >>> sp.write_table("estimates.csv", fit)
        >>> Path("estimates.csv").read_text().splitlines()[0]
        'parameter,estimate,stderr,low,high'
    """
    import pandas as pd

    separator = TABLES[check_ending(path, tuple(TABLES))]
    frame = table.to_frame() if hasattr(table, "to_frame") else table
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a DataFrame, a pattern or a fit; got {type(table).__name__}.")
    frame = frame.reset_index(drop=frame.index.name is None and frame.index.dtype.kind == "i")
    safe: Any = frame.apply(
        lambda c: c if c.dtype.kind in "fiub" else c.astype(object).map(_as_text)
    )
    with replacing(path) as draft:
        safe.rename(columns=_as_text).to_csv(draft, sep=separator, index=False)


def write_points(path: Any, pattern: PointPattern | Sequence[PointPattern]) -> None:
    """Write points, with their marks and other columns, as a table or a GIS file.

    The window is not written.

    Args:
        path: the file, ending in `.csv`, `.tsv` or `.txt`; or, with the `geo` extra, in `.gpkg`,
            `.geojson` or `.shp`. GeoJSON is in degrees, so the window needs a coordinate system.
        pattern: one pattern, or a list. A list gets a column `pattern`, which counts from 0;
            for `sp.Patterns` it has their names, and the design is added.

    Example:
        >>> sp.write_points("species.csv", species)
        >>> sp.read_points("species.csv", window).levels
        ('ash', 'oak')
    """
    import pandas as pd

    ending = check_ending(path, POINT_FILES)
    several = isinstance(pattern, Sequence)
    patterns: Any = list(pattern) if isinstance(pattern, Sequence) else [pattern]
    if not patterns or not all(isinstance(own, PointPattern) for own in patterns):
        raise InputError("write_points takes a PointPattern, or a list of them.")
    frame = pd.concat([own.to_frame() for own in patterns], ignore_index=True)
    owner = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
    if isinstance(pattern, Patterns):
        frame["pattern"] = np.array(pattern.names)[owner]
        frame = frame.assign(
            **{str(n): pattern.design[n].to_numpy()[owner] for n in pattern.design}
        )
    elif several:
        frame["pattern"] = owner
    if ending in TABLES:
        return write_table(path, frame)
    pyogrio = needs("pyogrio", f"Writing {ending}", "geo")
    window = patterns[0].window
    if len({own.window.crs for own in patterns}) > 1 or window.dimension != 2:
        raise InputError("A GIS file needs plane patterns in one coordinate system. Write a .csv.")
    crs = window.crs
    xy = frame[["x", "y"]].to_numpy()
    if ending == ".geojson":
        if crs is None:
            raise InputError("GeoJSON is in degrees, and the window has no system. Write a .gpkg.")
        crs, xy = DEGREES, transformed(xy, crs, DEGREES)
    rest = frame.drop(columns=["x", "y"])
    fields = [np.asarray(rest[n], None if rest[n].dtype.kind in "fiu" else object) for n in rest]
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        shapes = shapely.to_wkb(shapely.points(xy))
        pyogrio.raw.write(
            str(draft),
            shapes,
            fields,
            list(rest),
            driver=_DRIVERS[ending],
            geometry_type="Point",
            crs=crs,
        )


def write_raster(path: Any, raster: Raster) -> None:
    """Write a raster as a GeoTIFF, with its system and categories, or as an ESRI ASCII grid.

    Args:
        path: the file, ending in `.tif` or `.tiff`, which need the `geo` extra, or in `.asc`.
        raster: one with evenly spaced pixels. An ASCII grid cannot hold categories.

    Example:
        >>> sp.write_raster("intensity.asc", fit.predict())
        >>> sp.read_raster("intensity.asc")
        Raster(20 × 20 pixels over [0, 10] × [0, 10]: numbers)
    """
    ending = check_ending(path, RASTER_FILES)
    if not isinstance(raster, Raster):
        raise InputError(f"Expected a Raster, such as fit.predict(); got {type(raster).__name__}.")
    dx, dy = (np.ptp(own) / (len(own) - 1) for own in (raster.x, raster.y))
    if any(np.ptp(np.diff(own)) > 1e-4 * step for own, step in ((raster.x, dx), (raster.y, dy))):
        raise InputError(
            "A raster file needs pixels of one size. Pass grid= to the call that made it."
        )
    left = raster.x[0] - dx / 2
    bottom = raster.y[0] - dy / 2
    rows, columns = raster.values.shape
    with replacing(path) as draft:
        if ending == ".asc":
            if raster.levels is not None:
                raise InputError("An ASCII grid cannot name categories. Write a .tif.")
            sizes = {"cellsize": dx} if np.isclose(dx, dy, 1e-9, 0) else {"dx": dx, "dy": dy}
            header = {"ncols": columns, "nrows": rows, "xllcorner": left, "yllcorner": bottom}
            lines = (f"{k} {v:.17g}" for k, v in (header | sizes | {"NODATA_value": -9999}).items())
            values = np.where(raster.missing, -9999, raster.values)[::-1]
            np.savetxt(draft, values, "%.17g", header="\n".join(lines), comments="")
            if raster.crs is not None:
                draft.with_suffix(".prj").write_text(
                    needs("pyproj", "A system", "geo").CRS(raster.crs).to_wkt("WKT1_ESRI")
                )
            return
        rasterio = needs("rasterio", "Writing a GeoTIFF", "geo")
        place = rasterio.Affine(dx, 0, left, 0, -dy, bottom + rows * dy)
        profile = {"width": columns, "height": rows, "count": 1, "dtype": raster.values.dtype}
        profile |= {"nodata": np.nan if raster.levels is None else -1, "compress": "deflate"}
        with rasterio.open(draft, "w", "GTiff", crs=raster.crs, transform=place, **profile) as file:
            file.write(raster.values[::-1], 1)
            file.update_tags(
                1, **{LEVELS_TAG.format(k): n for k, n in enumerate(raster.levels or ())}
            )
