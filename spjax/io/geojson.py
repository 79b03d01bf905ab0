"""GeoJSON's features, as the standard has them and as QuPath writes them."""

import json
import math
from typing import Any

import numpy as np
import shapely

_GEOMETRIES = "Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon"
_TYPES = ("Feature", "FeatureCollection", "GeometryCollection", *_GEOMETRIES)
_BY_LOWER_CASE = {name.lower(): name for name in _TYPES}
_QUPATH_KINDS = {"annotation", "cell", "detection", "tile", "tmacore", "tma_core", "root"}


def _type(item: Any) -> str | None:
    if not isinstance(item, dict):
        return None
    return _BY_LOWER_CASE.get(str(item.get("type")).strip().lower())


def features_of(whole: Any) -> list[dict[str, Any]] | None:
    """The features in a collection or a bare list; or None if this is JSON of another kind."""
    if isinstance(whole, list):
        parts = {"geometry", "geometries", "coordinates", "features"}
        if whole and (_type(whole[0]) is None or not parts & set(whole[0])):
            return None
        return [own for item in whole for own in features_of(item) or ()]
    if "features" in whole:
        return [own if "geometry" in own else _feature(own) for own in whole["features"]]
    return [_feature(whole)] if isinstance(whole.get("type"), str) else None


def _feature(item: dict[str, Any]) -> dict[str, Any]:
    return item if _type(item) == "Feature" else {"geometry": item}


def shapes_of(features: list[dict[str, Any]]) -> np.ndarray:
    """Each feature's geometry, or None where it has none."""
    geometries: list[Any] = [own.get("geometry") for own in features]
    if geometries and all(own and own.get("type") == "Point" for own in geometries):
        try:  # the usual large file is read at once
            xy = np.array([own["coordinates"][:3] for own in geometries], float)
            if xy.shape[1] > 1 and np.isfinite(xy).all():
                return np.asarray(shapely.points(xy))
        except (TypeError, ValueError):
            pass
    plain = [_plain(own) for own in geometries]
    texts = np.array([own and json.dumps(own) for own in plain], object)
    return np.asarray(shapely.from_geojson(texts))


def _plain(geometry: Any) -> dict[str, Any] | None:
    """A geometry that GEOS can read."""
    if not geometry:
        return None
    kind = _type(geometry)
    if kind == "GeometryCollection":
        return {"type": kind, "geometries": list(filter(None, map(_plain, geometry["geometries"])))}
    if kind not in _GEOMETRIES:
        raise ValueError(f"it has a geometry of the unknown type {geometry.get('type')!r}")
    if not geometry["coordinates"]:
        return None
    coordinates = _positions(geometry["coordinates"])
    if kind == "Point" and not all(map(math.isfinite, coordinates)):
        return None
    return {"type": kind, "coordinates": coordinates}


def _positions(nested: list[Any]) -> list[Any]:
    """A position keeps x, y and any height. A fourth number is a time or a measure."""
    if not nested or isinstance(nested[0], list):
        return [_positions(own) for own in nested]
    numbers = [math.nan if own is None else float(own) for own in nested[:3]]
    return numbers if math.isfinite(numbers[-1]) else numbers[:2]


def properties_of(feature: dict[str, Any]) -> dict[str, Any]:
    """A feature's properties, with each of QuPath's measurements as one."""
    found = feature.get("properties") or {}
    measured = found.get("measurements")
    if isinstance(measured, list) and all(isinstance(own, dict) for own in measured):
        measured = {own["name"]: own["value"] for own in measured}
    if not isinstance(measured, dict):
        return found
    numbers = {name: float("nan" if value is None else value) for name, value in measured.items()}
    return numbers | {name: value for name, value in found.items() if name != "measurements"}


def qupath_kinds(features: list[dict[str, Any]]) -> np.ndarray | None:
    """Each object's kind, such as "cell" or "annotation", or ""; None if QuPath wrote no part."""
    kinds = []
    is_qupath = False
    for feature in features:
        own = feature.get("properties") or {}
        kind = str(own.get("objectType") or own.get("object_type") or feature.get("id")).lower()
        kind = kind.removeprefix("path").removesuffix("object")
        kinds.append(kind if kind in _QUPATH_KINDS else "")
        stated = own.get("classification")
        is_qupath |= isinstance(stated, dict) and bool({"color", "colorRGB"} & set(stated))
        is_qupath |= kind in _QUPATH_KINDS or "isLocked" in own
    return np.array(kinds) if is_qupath else None


def class_name(value: Any) -> Any:
    """The name in one of QuPath's classifications, which GDAL may have left as text."""
    if isinstance(value, str) and value.startswith("{"):
        try:
            value = json.loads(value)
        except ValueError:
            return value
    if not isinstance(value, dict):
        return value
    return value.get("name") or ": ".join(map(str, value.get("names", ()))) or str(value)
