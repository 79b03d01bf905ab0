"""Shapefiles, GeoPackages and their like, through GDAL."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from spjax.bounds import check_limit
from spjax.errors import InputError, needs, warn
from spjax.geometry import systems
from spjax.io import files
from spjax.io.tables import frames
from spjax.io.tables.table import Options, Table

# GDAL goes by a file's content, and one of its formats points to other places.
_SIGNATURES = {
    ".shp": b"\0\0\x27\x0a",
    ".gpkg": b"SQLite",
    ".fgb": b"fgb",
    ".dbf": (b"\x03", b"\x04", b"\x05", b"\x30", b"\x83", b"\x8b"),
}


def read(path: Path, options: Options) -> Table:
    import pandas as pd

    pyogrio = needs("pyogrio", f"Reading {path.name}", "geo")
    options.only("a GIS file", "layer", "encoding")
    address, layer = _address(path, options.layer)
    try:
        with files.quiet_libraries():
            kinds = dict(pyogrio.list_layers(address))
            names = [name for name in kinds if kinds[name]] or list(kinds)
            layer = files.chosen_layer(path, names, layer)
            size = pyogrio.read_info(address, layer)["features"]
            check_limit("points", size, f"The number of features in {path.name}", "Thin it")
            meta, _, shapes, fields = pyogrio.raw.read(
                address, layer, encoding=options.encoding, datetime_as_string=True
            )  # only text keeps a time's zone
    except (RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{path.name} cannot be read ({str(error).split('.;')[0][:200]}). Copy it again. A "
            "shapefile needs its .shx and .dbf files beside it."
        ) from None
    columns = dict(zip(meta["fields"], fields, strict=True))
    for name, stored in zip(columns, meta["dtypes"], strict=True):  # a gap makes floats of integers
        is_cast = stored == "int64" and columns[name].dtype.kind == "f"
        if is_cast and (np.abs(columns[name]) > 2**53).any():
            warn(f"{name} in {path.name} has gaps, so its long ids were rounded. Save it as text.")
    if shapes is None:
        return frames.of_frame(pd.DataFrame(columns), path.name)
    table = frames.of_frame(pd.DataFrame(columns, range(len(shapes))), path.name)
    shapes = shapely.from_wkb(shapes, on_invalid="fix")
    return replace(table, shapes=np.asarray(shapes), crs=systems.as_system(meta["crs"]))


def _address(path: Path, layer: str | int | None) -> tuple[str, str | int | None]:
    """What GDAL is to open, and the layer that is left to choose. A zip's are its shapefiles."""
    if path.suffix.lower() == ".zip":
        members = (entry.filename for entry in files.members(path))
        inside = {Path(name).stem: name for name in members if name.lower().endswith(".shp")}
        if not inside:
            raise InputError(f"Unzip {path.name} first.")
        return f"/vsizip/{path}/{inside[files.chosen_layer(path, list(inside), layer)]}", None
    with path.open("rb") as file:
        if not file.read(8).startswith(_SIGNATURES.get(path.suffix.lower(), ())):
            raise InputError(f"{path.name} is damaged, or not what its name says. Copy it again.")
    return str(path), layer
