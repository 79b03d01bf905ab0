"""The records of windows, covariates and levels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from spjax.geometry.covariates import Levels
from spjax.geometry.distance import Distance
from spjax.geometry.features.base import Features
from spjax.geometry.features.regions import Regions
from spjax.geometry.features.samples import Samples
from spjax.geometry.features.tables import Column
from spjax.geometry.raster import Raster
from spjax.geometry.time.series import TimeSeries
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


def covariate_record(covariate: Any) -> Record:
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
    if not isinstance(covariate, Features):
        return {"kind": "constant", "value": covariate}
    source: Any = covariate
    if isinstance(covariate, TimeSeries):
        return _series_record(covariate)
    if isinstance(covariate, Distance):
        places = (
            {"points": source.features}
            if source.features.ndim == 2
            else _shapes_record(source.features)
        )
        return {"kind": "distance", **places, "crs": source.crs}
    shared = {"values": source.values, "levels": source.levels, "crs": source.crs}
    if isinstance(covariate, Regions):
        kind = "indicator" if source.outside == 0 else "regions"
        return {"kind": kind, **_shapes_record(source.shapes), **shared}
    if isinstance(covariate, Samples):
        return {"kind": "samples", "points": source.xy, "interpolation": source.method, **shared}
    return {"kind": "column", **shared}


def _series_record(series: TimeSeries) -> Record:
    is_dated = series.times.dtype.kind == "M"
    return {
        "kind": "series",
        **({"dates": series.times.astype(np.int64)} if is_dated else {"times": series.times}),
        "interpolation": series.method,
        "values": series.values,
        "levels": series.levels,
        "maps": [covariate_record(source) for source in series.maps],
    }


def _series_from(record: Record, levels: tuple[str, ...] | None) -> TimeSeries:
    times = record["dates"].astype("datetime64[us]") if "dates" in record else record["times"]
    maps = [covariate_from(entry) for entry in record["maps"]]
    return TimeSeries(times, maps or column_from(record["values"], levels), record["interpolation"])


def column_from(values: np.ndarray, levels: Sequence[str] | None) -> Any:
    """Numbers; or from their codes, labels."""
    import pandas as pd

    return pd.Categorical.from_codes(values, pd.Index(levels)) if levels else values


def _shapes_record(shapes: np.ndarray) -> Record:
    each = shapely.to_wkb(shapes)
    lengths = np.array([len(encoded) for encoded in each])
    return {"geometries": np.frombuffer(b"".join(each), np.uint8), "lengths": lengths}


def _shapes_from(record: Record) -> np.ndarray:
    each = np.split(record["geometries"], np.cumsum(record["lengths"])[:-1])
    return np.asarray(shapely.from_wkb([encoded.tobytes() for encoded in each]))


def covariate_from(record: Record) -> Any:
    levels = tuple(record["levels"]) if record.get("levels") else None
    match record["kind"]:
        case "constant":
            return record["value"]
        case "raster":
            options = {name: record[name] for name in ("x", "y", "levels", "interpolation", "crs")}
            return Raster(record["values"], **options)
        case "distance":
            places = record["points"] if "points" in record else _shapes_from(record)
            return Distance(places, record["crs"])
        case "regions" | "indicator" as kind:
            outside = 0.0 if kind == "indicator" else -1 if levels else np.nan
            return Regions(_shapes_from(record), record["values"], levels, record["crs"], outside)
        case "samples":
            parts = record["points"], record["values"], levels
            return Samples(*parts, record["crs"], record["interpolation"])
        case "series":
            return _series_from(record, levels)
        case "column":
            return Column(record["values"], levels)
    raise ValueError(f"a covariate is of the kind {record['kind']!r}")


def levels_from(record: dict[str, list[str]]) -> Levels:
    return tuple((name, tuple(levels)) for name, levels in record.items())
