"""The facts that `spjax info` prints of a file."""

from argparse import Namespace
from typing import Any

import numpy as np
import shapely

import spjax as sp
from spjax.cli import covariates, inputs
from spjax.cli.arguments import rows_of
from spjax.geometry import systems
from spjax.io import files, spatstat
from spjax.io.layers import read_layer
from spjax.io.selection import selected
from spjax.io.tables import Options


def described(arguments: Namespace) -> dict[str, Any]:
    path = files.located(arguments.file)
    layer = arguments.layer
    if covariates.is_raster(path, layer):
        served = "layer", "crs", "pixel_size", "y_axis", "nodata", "levels"
        inputs.refuse(
            arguments,
            "for a raster",
            *(n for n in (*inputs.READING, *inputs.PLACE) if n not in served),
        )
        options = inputs.given(arguments, "crs", "pixel_size", "y_axis")
        options |= covariates.raster_options(arguments, None)
        return _raster(sp.read_raster(path, band=layer, **options))
    inputs.refuse(arguments, "without a raster", "nodata", "levels", "distance_where")
    if arguments.window or spatstat.holds(path, layer, ("ppp", "pp3")):
        return _pattern(inputs.points_of(arguments))
    inputs.refuse(
        arguments, "without --window", "marks", "types", "count", "outside", *inputs.PLACE
    )
    inputs.refuse(arguments, "without --window", "spellings", "centroids", "time", "date_format")
    if spatstat.holds(path, layer, ("owin",)):
        inputs.refuse(arguments, "for spatstat's window", "where")
        return {"kind": "window", **_window(sp.read_window(path, layer=layer))}
    table = read_layer(
        path, Options(**inputs.given(arguments, "x", "y", "layer", "encoding", "decimal"))
    )
    table = selected(table, rows_of(arguments.where, "--where"))
    xy = table.xy if table.shapes is None else shapely.get_coordinates(table.shapes)
    known = np.isfinite(xy).all(axis=1)
    kind = 0 if table.shapes is None else shapely.get_dimensions(table.shapes).max(initial=0)
    facts: dict[str, Any] = {"kind": ("points", "lines", "polygons")[kind]}
    facts["n"] = np.size(np.asarray(table.shapes)) if kind else int(known.sum())
    missing = int(
        (~known).sum() if table.shapes is None else shapely.is_missing(table.shapes).sum()
    )
    if missing:
        facts["unlocated"] = missing
    if known.any():
        facts["bounds"] = np.c_[xy[known].min(axis=0), xy[known].max(axis=0)].ravel().tolist()
    degrees = table.hinted and systems.could_be_degrees(xy[known])
    facts["system"] = (
        "longitude and latitude"
        if degrees
        else systems.name_of(None if table.hinted else table.crs)
    )
    return facts | {"columns": list(table.columns)}


def _window(window: sp.Window) -> dict[str, Any]:
    facts = {"bounds": list(window.bounds), "area": window.area}
    return facts | {"system": window.described() or systems.name_of(None)}


def _pattern(pattern: sp.PointPattern) -> dict[str, Any]:
    n = len(pattern)
    facts = {"kind": "points", "n": n, **_window(pattern.window)}
    facts |= {
        "intensity": n / pattern.window.area,
        "duplicates": n - len(np.unique(pattern.xy, axis=0)),
    }
    if pattern.period is not None:
        facts["period"] = list(map(pattern.period.shown, pattern.period))
        facts["rate"] = n / pattern.period.length
    if pattern.levels is not None:
        facts["types"] = {level: int(np.sum(pattern.marks == level)) for level in pattern.levels}
    elif pattern.marks is not None and n:
        facts["marks"] = [float(pattern.marks.min()), float(pattern.marks.max())]
    return facts | {"columns": list(pattern.columns)}


def _raster(raster: sp.Raster) -> dict[str, Any]:
    values = raster.values[~raster.missing]
    facts: dict[str, Any] = {"kind": "raster", "pixels": {"x": len(raster.x), "y": len(raster.y)}}
    facts["bounds"] = [float(axis.edges[k]) for axis in raster.axes for k in (0, -1)]
    facts |= {"missing": int(raster.missing.sum()), "system": systems.name_of(raster.crs)}
    if raster.levels is None:
        return facts | {"range": [float(values.min()), float(values.max())]}
    return facts | {"levels": dict(zip(raster.levels, np.bincount(values).tolist(), strict=True))}
