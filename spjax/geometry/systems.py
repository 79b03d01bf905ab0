"""Coordinate systems. One is held as text that pyproj reads, or as None if it is not known."""

import functools
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from spjax.errors import InputError, needs

DEGREES = "OGC:CRS84"
_PIECES = 512  # a straight edge becomes a curve, which is followed in this many steps


@functools.lru_cache(64)
def _parsed(crs: str) -> Any:
    pyproj = needs("pyproj", "A coordinate system", "geo")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{crs[:80]!r} is not a known coordinate system. Give one such as EPSG:32617."
        ) from None


def as_system(crs: Any) -> str | None:
    """From an EPSG number, text, or another library's object. "none" stands for plain lengths."""
    if crs is None or str(crs).lower() in ("", "none"):
        return None
    text = crs.to_wkt() if hasattr(crs, "to_wkt") else str(crs)
    text = f"EPSG:{text}" if text.isdigit() else text
    system = _parsed(text)
    # A GeoPackage must name a system, and has "undefined" ones for data that have none.
    is_undefined = system.name.lower().startswith("undefined")
    return None if system.is_engineering or is_undefined else text


def in_degrees(crs: str | None) -> bool:
    return crs is not None and _parsed(crs).is_geographic


def differ(first: str | None, second: str | None) -> bool:
    """Whether both are known, and are not the same."""
    if first is None or second is None or first == second:
        return False
    return not _parsed(first).equals(_parsed(second), ignore_axis_order=True)


def could_be_degrees(xy: Float[np.ndarray, "n 2"]) -> bool:
    return bool(((xy >= (-180, -90)) & (xy <= (360, 90))).all())


def across_date_line(xy: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
    """Degrees whose longitudes run on without a jump, if they straddle 180° (or 360°)."""
    if not len(xy) or not could_be_degrees(xy) or np.ptp(xy[:, 0]) <= 180:
        return xy
    east = xy[:, 0]
    turned = np.where(east < 0, east + 360, np.where(east > 180, east - 360, east))
    is_shorter = 0 < np.ptp(turned) < min(np.ptp(east) - 30, 270)
    return np.c_[turned, xy[:, 1]] if is_shorter else xy


@functools.lru_cache(64)
def _transformer(source: str, target: str) -> Any:
    pyproj = needs("pyproj", "A coordinate system", "geo")
    try:
        return pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"There is no way from {name_of(source)} to {name_of(target)}. Check both systems."
        ) from None


def transformed(xy: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """x is the easting or the longitude. A place that `target` cannot show is infinite."""
    if source is None or target is None or not differ(source, target):
        return xy
    padded = np.r_[xy, np.zeros((2, 2))]  # pyproj takes an array of one for a number
    return np.stack(_transformer(source, target).transform(*padded.T), axis=1)[:-2]


def transformed_shape(
    shape: np.ndarray | shapely.Geometry, source: str | None, target: str | None
) -> Any:
    if not differ(source, target):
        return shape
    size = np.ptp(np.reshape(shapely.total_bounds(shape), (2, 2)), axis=0).max()
    fine = shapely.segmentize(shape, size / _PIECES) if size else shape
    moved = shapely.transform(fine, lambda xy: transformed(xy, source, target))
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(
            f"Some coordinates are impossible in {name_of(source)}. Check the system, and the "
            "order of x and y."
        )
    return moved


def local_system(xy: np.ndarray, source: str) -> str:
    """An equal-area projection in metres, centred on some locations."""
    degrees = transformed(xy, source, DEGREES)
    if not could_be_degrees(degrees):
        raise InputError(
            f"Some coordinates are impossible in {name_of(source)}. Check the order of x and y, "
            'or pass crs="none" if they are lengths.'
        )
    turn = np.degrees(np.angle(np.exp(1j * np.radians(degrees[:, 0])).mean()))
    east = turn + np.mean(_span((degrees[:, 0] - turn + 180) % 360 - 180))
    north = np.mean(_span(degrees[:, 1]))
    return f"+proj=laea +lat_0={north:.3f} +lon_0={east:.3f} +datum=WGS84 +units=m"


def _span(values: np.ndarray) -> tuple[float, float]:
    return values.min(), values.max()


def name_of(crs: str | None) -> str:
    if crs is None:
        return "no stated system"
    system = _parsed(crs)
    operation = system.coordinate_operation
    if system.name != "unknown" or operation is None:
        return system.name.replace("unknown", "longitude and latitude")
    centre = ", ".join(f"{parameter.value:g}°" for parameter in operation.params[:2])
    return f"{operation.method_name} about {centre}"


def unit_of(crs: str) -> str:
    return _parsed(crs).axis_info[0].unit_name


def stretch(crs: str, xy: np.ndarray) -> float:
    """The ratio of a length on the map to that on the ground, where it is furthest from 1."""
    system = _parsed(crs)
    metre = 1 / system.axis_info[0].unit_conversion_factor
    ratios = []
    here = transformed(xy, crs, DEGREES)
    for step in metre * np.eye(2):
        there = transformed(xy + step, crs, DEGREES)
        ratios += [
            _parsed(DEGREES).get_geod().inv(*a, *b)[2] for a, b in zip(here, there, strict=True)
        ]
    return 1 / max((r for r in ratios if 0 < r < np.inf), key=lambda r: abs(np.log(r)), default=1)
