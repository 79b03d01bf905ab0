"""The records of windows, covariates and levels."""

from typing import Any

import numpy as np
import shapely

from spjax.geometry.covariates import Levels
from spjax.geometry.distance import Distance
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window

Record = dict[str, Any]


def window_record(window: Window) -> Record:
    polygon = None
    if window._shape is not None:
        polygon = np.frombuffer(shapely.to_wkb(window._shape), np.uint8)
    return {
        "lower": window.lower.tolist(),
        "upper": window.upper.tolist(),
        "polygon": polygon,
        "tolerance": window._slack,
        "crs": window.crs,
        "projected_from": window.source,
        "remarks": window.remarks,
    }


def window_from(record: Record) -> Window:
    polygon = None
    if record["polygon"] is not None:
        polygon = shapely.from_wkb(record["polygon"].tobytes())
        shapely.prepare(polygon)
    window = Window(record["lower"], record["upper"], polygon, record["tolerance"])
    window.crs = record["crs"]
    window.source = record["projected_from"]
    window.remarks = tuple(record["remarks"])
    return window


def covariate_record(covariate: Raster | Distance | float | str) -> Record:
    if isinstance(covariate, Raster):
        return {
            "kind": "raster",
            "values": covariate.values,
            "x": covariate.x,
            "y": covariate.y,
            "levels": covariate.levels,
            "interpolation": covariate.interpolation,
            "crs": covariate.crs,
        }
    if not isinstance(covariate, Distance):
        return {"kind": "constant", "value": covariate}
    if covariate.features.ndim == 2:
        return {"kind": "distance", "points": covariate.features, "crs": covariate.crs}
    shapes = shapely.to_wkb(covariate.features)
    return {
        "kind": "distance",
        "geometries": np.frombuffer(b"".join(shapes), np.uint8),
        "lengths": np.array([len(shape) for shape in shapes]),
        "crs": covariate.crs,
    }


def covariate_from(record: Record) -> Raster | Distance | float | str:
    match record["kind"]:
        case "constant":
            return record["value"]
        case "raster":
            options = {name: record[name] for name in ("x", "y", "levels", "interpolation", "crs")}
            return Raster(record["values"], **options)
        case "distance" if "points" in record:
            return Distance(record["points"], record["crs"])
        case "distance":
            shapes = np.split(record["geometries"], np.cumsum(record["lengths"])[:-1])
            features = shapely.from_wkb([shape.tobytes() for shape in shapes])
            return Distance(np.asarray(features), record["crs"])
    raise ValueError(f"a covariate is of the kind {record['kind']!r}")


def levels_from(record: dict[str, list[str]]) -> Levels:
    return tuple((name, tuple(levels)) for name, levels in record.items())
