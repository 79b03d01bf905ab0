"""GeoJSON's features, as the standard has them and as QuPath writes them."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry import systems
from spjax.io import files
from spjax.io.tables import frames
from spjax.io.tables.table import Options, Table

Json = dict[str, Any]

_QUPATH_CELLS = "cell", "detection"
_QUPATH_KINDS = {*_QUPATH_CELLS, "annotation", "tile", "tmacore", "tma_core", "root"}
_MALFORMED = ValueError, LookupError, TypeError, AttributeError, RecursionError


def read(path: Path, options: Options) -> Table:
    """The features, or a table that was saved as JSON."""
    import pandas as pd

    text = files.decoded(files.unpacked(path), path.name, options.encoding)[0]
    try:
        whole = json.loads(text)
        features = _features(whole)
        if features is None:
            return frames.of_object(pd.DataFrame(whole), replace(options, encoding=None), path.name)
        options.only("GeoJSON", "encoding")
        check_limit("points", len(features), f"The number of features in {path.name}", "Thin it")
        is_qupath = any(map(_is_qupaths, features))
        rows = [_properties(feature, is_qupath) for feature in features]
        table = frames.of_frame(pd.DataFrame(rows, range(len(rows)), dtype=object), path.name)
        table.shapes = np.array([_shape(feature["geometry"]) for feature in features], object)
        system = whole.get("crs") if isinstance(whole, dict) else None
        table.crs = systems.as_system(system and system.get("properties", {}).get("name"))
    except InputError:
        raise
    except (*_MALFORMED, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path.name} is not valid GeoJSON ({error}). Save it afresh.") from None
    if is_qupath:
        table.is_cell = np.array([_qupath_kind(feature) in _QUPATH_CELLS for feature in features])
    elif table.crs is None:  # the standard asks for degrees, but QuPath writes pixels
        table.crs = systems.DEGREES
        table.hinted = True
    return table


def _features(whole: Json | list[Json]) -> list[Json] | None:
    """Those of a collection or a bare list; or None if this is JSON of another kind."""
    items = whole if isinstance(whole, list) else [whole]
    if items and not {"geometry", "geometries", "coordinates", "features"} & set(items[0]):
        return None
    if items and not ("features" in items[0] or isinstance(items[0].get("type"), str)):
        return None
    members = (member for item in items for member in item.get("features", [item]))
    is_bare = {"geometries", "coordinates"}.intersection
    return [{"geometry": member if is_bare(member) else None} | member for member in members]


def _shape(geometry: Json | None) -> shapely.Geometry | None:
    if geometry and "geometries" in geometry:
        return shapely.GeometryCollection(list(filter(None, map(_shape, geometry["geometries"]))))
    if not geometry or not geometry["coordinates"]:
        return None
    kind = geometry["type"].strip()
    return shapely.geometry.shape(
        {"type": kind, "coordinates": _positions(geometry["coordinates"])}
    )


def _positions(nested: list[Any]) -> list[Any]:
    """A position keeps x, y and any height. A fourth number is a time or a measure."""
    if not nested or isinstance(nested[0], list):
        return list(map(_positions, nested))
    numbers = [math.nan if number is None else float(number) for number in nested[:3]]
    return numbers if math.isfinite(numbers[-1]) else numbers[:2]


def _qupath_kind(feature: Json) -> str | None:
    properties = feature.get("properties") or {}
    kind = properties.get("objectType") or properties.get("object_type") or feature.get("id")
    kind = str(kind).lower().removeprefix("path").removesuffix("object")
    return kind if kind in _QUPATH_KINDS else None


def _is_qupaths(feature: Json) -> bool:
    properties = feature.get("properties") or {}
    stated = properties.get("classification")
    has_colour = isinstance(stated, dict) and bool({"color", "colorRGB"} & set(stated))
    return has_colour or "isLocked" in properties or _qupath_kind(feature) is not None


def _properties(feature: Json, is_qupath: bool) -> Json:
    """A feature's properties, with each of QuPath's measurements as one."""
    properties = dict(feature.get("properties") or {})
    if is_qupath:
        properties.setdefault("objectType", _qupath_kind(feature))
    if isinstance(properties.get("classification"), dict):
        properties["classification"] = json.dumps(properties["classification"])  # as GDAL has it
    measured = properties.get("measurements")
    if isinstance(measured, list) and all(isinstance(entry, dict) for entry in measured):
        measured = {entry["name"]: entry["value"] for entry in measured}
    if not isinstance(measured, dict):
        return properties
    del properties["measurements"]
    return {name: float("nan" if v is None else v) for name, v in measured.items()} | properties


def class_name(label: str | None) -> str | None:
    """The name in one of QuPath's classifications, which is JSON."""
    try:
        stated = json.loads(label or "")
        return stated.get("name") or ": ".join(map(str, stated["names"]))
    except _MALFORMED:
        return label
