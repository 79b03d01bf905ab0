"""Patterns, rasters and tables, written for other programs."""

import csv
import io
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from spjax.errors import InputError, needs, warn
from spjax.geometry import systems
from spjax.geometry.collection import Patterns
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.io.cells import EXPORTED_LABELS, FORMULA, MISSING, is_number, labels_of
from spjax.io.files import FileName, check_writable, quiet_libraries, replacing
from spjax.io.points.image_windows import some_images
from spjax.io.rasters import sidecars
from spjax.io.rasters.images import LEVELS_TAG

if TYPE_CHECKING:
    import pandas as pd

TABLES = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
POINT_FILES = (*TABLES, *_DRIVERS)
RASTER_FILES = (".tif", ".tiff", ".asc")
_OF_A_SHAPEFILE = ".prj", ".qpj", ".cpg", ".qix", ".sbn", ".sbx"


def check_ending(path: FileName, endings: Sequence[str]) -> str:
    ending = check_writable(path).suffix.lower()
    if ending not in endings:
        raise InputError(
            f"Cannot tell how to write {path}. End its name with {', '.join(endings)}."
        )
    return ending


def _as_text(cell: object) -> object:
    """A spreadsheet would run a label that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell


def write_table(path: FileName, table: Any) -> None:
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

    check_ending(path, tuple(TABLES))
    frame = table.to_frame() if hasattr(table, "to_frame") else table
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a DataFrame, a pattern or a fit; got {type(table).__name__}.")
    frame = frame.reset_index(drop=frame.index.name is None and frame.index.dtype.kind == "i")
    _write_text(path, frame, csv.QUOTE_MINIMAL)


def _write_text(path: FileName, frame: "pd.DataFrame", quoting: Any) -> None:
    safe: Any = frame.apply(
        lambda c: c if c.dtype.kind in "fiub" else c.astype(object).map(_as_text)
    )
    with replacing(path) as draft:
        separator = TABLES[draft.suffix.lower()]
        safe.rename(columns=_as_text).to_csv(draft, sep=separator, index=False, quoting=quoting)


def write_points(path: FileName, pattern: PointPattern | Sequence[PointPattern]) -> None:
    """Write points, with their marks and other columns, as a table or a GIS file.

    The window is not written.

    Args:
        path: the file, ending in `.csv`, `.tsv` or `.txt`; or, with the `geo` extra, in `.gpkg`,
            `.geojson` or `.shp`. GeoJSON is in degrees, so the window needs a coordinate system.
        pattern: one pattern, or a list. A list gets a column `pattern`, which counts from 0;
            for `sp.Patterns` it has their names, and the design is added. A column of the design
            whose name is taken gets `design_` before it.

    Example:
        >>> sp.write_points("species.csv", species)
        >>> sp.read_points("species.csv", window).levels
        ('ash', 'oak')
    """
    ending = check_ending(path, POINT_FILES)
    patterns = list(pattern) if isinstance(pattern, Sequence) else [pattern]
    if not patterns or not all(isinstance(member, PointPattern) for member in patterns):
        raise InputError("write_points takes a PointPattern, or a list of them.")
    frame = _joined(pattern) if isinstance(pattern, Sequence) else pattern.to_frame()
    for name in frame.columns[patterns[0].window.dimension :]:
        values = frame[name].to_numpy()
        if values.dtype.kind == "f" and name not in ("t", "marks"):
            is_whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
            frame[name] = values.astype(np.int64) if is_whole else values
    if ending in TABLES:
        names = [
            name for name in EXPORTED_LABELS if name in frame and frame[name].dtype.kind == "O"
        ]
        labels = {str(label) for name in names for label in frame[name].unique()}
        needs_quotes = any(is_number(label) or label.lower() in MISSING for label in labels)
        return _write_text(path, frame, csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL)
    window = patterns[0].window
    if len({member.window.crs for member in patterns}) > 1 or window.dimension != 2:
        raise InputError("A GIS file needs plane patterns in one coordinate system. Write a .csv.")
    if ending == ".geojson" and window.crs is None:
        raise InputError("GeoJSON is in degrees, and the window has no system. Write a .gpkg.")
    crs = systems.DEGREES if ending == ".geojson" else window.crs
    xy = systems.transformed(frame[["x", "y"]].to_numpy(), window.crs, crs)
    _write_features(check_writable(path), xy, frame.drop(columns=["x", "y"]), crs)


def _joined(patterns: Sequence[PointPattern]) -> "pd.DataFrame":
    """The points of all, each with its pattern's name and design."""
    import pandas as pd

    frame = pd.concat([pattern.to_frame() for pattern in patterns], ignore_index=True)
    owner = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
    if not isinstance(patterns, Patterns):
        return frame.assign(pattern=owner)
    empty = [name for name in patterns.names if not len(patterns[name])]
    if empty:
        warn(f"There are no points in {some_images(empty)}, so the file has no trace of them.")
    frame["pattern"] = np.array(patterns.names)[owner]
    for label, column in patterns.design.items():
        name = str(label)
        if name == "pattern" and list(map(str, column)) == list(patterns.names):
            continue
        while name.lower() in map(str.lower, frame):
            name = f"design_{name}"
        if name != str(label):
            warn(f"The design's {label} is written as {name}, as the points have a {label} too.")
        frame[name] = column.to_numpy()[owner]
    return frame


def _write_features(path: Path, xy: np.ndarray, frame: "pd.DataFrame", crs: str | None) -> None:
    """GDAL may not notice a full disk, so it writes to memory where it can."""
    ending = path.suffix.lower()
    pyogrio = needs("pyogrio", f"Writing {ending}", "geo")
    shapes = shapely.to_wkb(shapely.points(xy))
    fields = [
        column.to_numpy() if column.dtype.kind in "fiu" else labels_of(column)
        for _, column in frame.items()
    ]
    options = {"driver": _DRIVERS[ending], "geometry_type": "Point", "crs": crs}
    is_shapefile = ending == ".shp"
    if is_shapefile:
        _check_shared_projection(path, ".asc", crs)
    sidecars = _OF_A_SHAPEFILE * is_shapefile
    with replacing(path, sidecars) as draft, quiet_libraries("'crs' was not provided"):
        target = str(draft) if is_shapefile else io.BytesIO()
        try:
            pyogrio.raw.write(target, shapes, fields, list(frame), layer=path.stem, **options)
        except RuntimeError as error:
            raise OSError(
                f"{path.name} could not be written ({error}), and is as it was."
            ) from None
        if isinstance(target, io.BytesIO):
            draft.write_bytes(target.getvalue())
        elif not _is_whole_shapefile(draft.parent, len(xy)):
            raise OSError(f"{path.name} could not be written, and is as it was. Is the disk full?")


def _is_whole_shapefile(folder: Path, points: int) -> bool:
    """Whether each part has the length that the format gives it, and that its header states."""
    parts = {part.suffix.lower(): part.read_bytes() for part in folder.iterdir()}
    for ending, size in {".shp": 100 + 28 * points, ".shx": 100 + 8 * points}.items():
        if not len(parts[ending]) == size == 2 * int.from_bytes(parts[ending][24:28]):
            return False
    count, header, record = struct.unpack_from("<IHH", parts[".dbf"].ljust(12, b"\0"), 4)
    has_rows = count == points and 0 < header + record * points <= len(parts[".dbf"])
    return has_rows and all(parts.values()) and parts.get(".prj", b"]").endswith(b"]")


def _check_shared_projection(path: Path, ending: str, crs: str | None) -> None:
    """A grid and a shapefile of one name have one .prj file."""
    other = path.with_suffix(ending)
    is_shared = other.exists() and path.with_suffix(".prj").exists()
    if is_shared and (crs is None or systems.differ(crs, sidecars.projection(other)[0])):
        raise InputError(f"{path.name} would replace the .prj of {other.name}. Name another file.")


def write_raster(path: FileName, raster: Raster) -> None:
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
    dx, dy = (np.ptp(axis) / (len(axis) - 1) for axis in (raster.x, raster.y))
    if any(np.ptp(np.diff(axis)) > 1e-4 * step for axis, step in ((raster.x, dx), (raster.y, dy))):
        raise InputError(
            "A raster file needs pixels of one size. Pass grid= to the call that made it."
        )
    left = raster.x[0] - dx / 2
    bottom = raster.y[0] - dy / 2
    rows, columns = raster.values.shape
    stale = [ending + part for part in (".aux.xml", ".vat.dbf", ".ovr", ".prj")]
    if ending == ".asc":
        if raster.levels is not None:
            raise InputError("An ASCII grid cannot name categories. Write a .tif.")
        _check_shared_projection(check_writable(path), ".shp", raster.crs)
        nodata = -9999 if not (raster.values == -9999).any() else 2 * np.nanmin(raster.values)
        sizes = {"cellsize": dx} if np.isclose(dx, dy, 1e-9, 0) else {"dx": dx, "dy": dy}
        header = {"ncols": columns, "nrows": rows, "xllcorner": left, "yllcorner": bottom}
        lines = (f"{k} {v:.17g}" for k, v in (header | sizes | {"NODATA_value": nodata}).items())
        values = np.where(raster.missing, nodata, raster.values)[::-1]
        with replacing(path, [*stale, ".prj"]) as draft:
            np.savetxt(draft, values, "%.17g", header="\n".join(lines), comments="")
            if raster.crs is not None:
                system = needs("pyproj", "A system", "geo").CRS(raster.crs)
                draft.with_suffix(".prj").write_text(system.to_wkt("WKT1_ESRI"), "utf-8")
        return
    rasterio = needs("rasterio", "Writing a GeoTIFF", "geo")
    place = rasterio.Affine(dx, 0, left, 0, -dy, bottom + rows * dy)
    profile = {"width": columns, "height": rows, "count": 1, "dtype": raster.values.dtype}
    profile |= {"nodata": np.nan if raster.levels is None else -1, "compress": "deflate"}
    # GDAL may not notice a full disk, so it writes to memory.
    with rasterio.MemoryFile() as memory, replacing(path, stale) as draft:
        with memory.open(driver="GTiff", crs=raster.crs, transform=place, **profile) as file:
            file.write(raster.values[::-1], 1)
            file.update_tags(
                1, **{LEVELS_TAG.format(k): n for k, n in enumerate(raster.levels or ())}
            )
        draft.write_bytes(memory.read())
