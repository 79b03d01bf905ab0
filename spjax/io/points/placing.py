"""Putting a layer's points in their window: which coordinates, and in which system."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError, warn
from spjax.geometry import systems
from spjax.geometry.window import Window
from spjax.io.cells import all_pairs, is_bound, words
from spjax.io.layers import Layer
from spjax.io.tables import wkt
from spjax.io.windows import hull_of, settled, stated_system

_SAMPLE = 1000
_NOT_PLACES = {"error", "err", "sd", "std", "se", "sigma", "var", "uncertainty", "precision"}
_NOT_PLACES |= {"size", "velocity", "speed", "v", "offset", "shift", "delta", "d"}
_NOT_PLACES |= {"normal", "design"}


def located(
    layer: Layer, dimension: int, is_wanted: Bool[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, " n"]]:
    """The points of the wanted rows that have coordinates, and the row of each."""
    if layer.xy is not None:
        xy = layer.xy
        rows = np.arange(len(layer))
    else:
        xy, rows = shapely.get_coordinates(
            layer.shapes, include_z=dimension == 3, return_index=True
        )
        xy = xy[:, :dimension]
    known = np.isfinite(xy).all(axis=1) & is_wanted[rows]
    lost = np.flatnonzero(is_wanted & (np.bincount(rows[known], minlength=len(layer)) == 0))
    if len(lost) and not known.any():
        raise InputError(
            f"No row of {layer.name} has coordinates. Check the columns, and pass x= and y=."
        )
    layer.warn_of_left_out(lost, "without coordinates")
    return xy[known], rows[known]


def _other_readings(layer: Layer) -> list[Layer]:
    """The layer as it would be by each other pair of coordinates, or column of WKT points."""
    if layer.xy is None or len(layer.axes) != 2:
        return []
    names = [name for name, values in layer.columns.items() if values.dtype.kind == "f"]
    readings = []
    for pair in sorted(all_pairs(names)):
        axes = names[pair.x], names[pair.y]
        if not (_NOT_PLACES & set(words(axes[0])) or is_bound(axes[0])):
            xy = np.c_[layer.columns[axes[0]], layer.columns[axes[1]]]
            crs = systems.DEGREES if pair.degrees else None
            readings.append(replace(layer, xy=xy, axes=axes, crs=crs, hinted=pair.degrees))
    for name, values in layer.columns.items():
        if values.dtype == object and wkt.holds_geometry([cell or "" for cell in values[:300]]):
            shapes, crs = wkt.parsed(layer.name, [cell or "" for cell in values])
            xy = np.c_[shapely.get_x(shapes), shapely.get_y(shapes)]
            if np.isfinite(xy).any():
                readings.append(replace(layer, xy=xy, axes=(name,), crs=crs, hinted=False))
    for reading in readings:  # the first pair becomes two columns like any others
        columns = {name: cells for name, cells in layer.columns.items() if name not in reading.axes}
        reading.columns = columns | dict(zip(layer.axes, layer.xy.T, strict=True))
    return readings


def _share_inside(layer: Layer, window: Window | None, crs: object) -> float:
    """How many of a sample of rows fall in the window, or could if it is yet to be drawn."""
    sample = layer.xy[:: len(layer) // _SAMPLE + 1]
    xy = sample[np.isfinite(sample).all(axis=1)]
    source = layer.crs if crs is None else systems.as_system(crs)
    if not len(xy) or (layer.hinted and source is not None and not _is_degrees(crs or source)):
        return 0.0
    if window is None:
        is_possible = not _is_degrees(source) or systems.could_be_degrees(xy)
        return len(xy) / len(sample) * (is_possible and np.ptp(xy, axis=0).all())
    corners = np.array([window.lower, window.upper])
    if window.crs is None and _is_degrees(source) and not systems.could_be_degrees(corners):
        return 0.0
    sources = [source] if source else [window.source, window.crs]
    inside = [window.contains(systems.transformed(xy, old, window.crs)).sum() for old in sources]
    return max(inside) / len(sample)


def _is_degrees(crs: object) -> bool:
    return crs == systems.DEGREES or systems.in_degrees(systems.as_system(crs))


def _same_places(first: Layer, second: Layer) -> bool:
    """Whether two pairs agree; or, in two systems, whether one is a map of the other."""
    known = np.isfinite(first.xy + second.xy).all(axis=1)
    step = len(first) // _SAMPLE + 1
    one = first.xy[known][::step]
    other = second.xy[known][::step]
    if len(one) < 4:
        return True
    if first.crs != second.crs or systems.could_be_degrees(one) != systems.could_be_degrees(other):
        design = np.c_[np.ones(len(one)), other - other.mean(axis=0)]
        other = design @ np.linalg.lstsq(design, one, rcond=None)[0]
    return bool(np.median(np.abs(one - other)) <= 0.1 * one.std(axis=0).max())


def best_reading(layer: Layer, window: Window | None, crs: Any) -> Layer:
    """Of a table's pairs of coordinates, the best named, unless only another fits the window."""
    others = _other_readings(layer)
    if not others or not len(layer) or (window is not None and window.dimension != 2):
        return layer
    readings = [layer, *others]
    shares = [_share_inside(reading, window, crs) for reading in readings]
    fitting = [
        reading for reading, share in zip(readings, shares, strict=True) if share > max(shares) / 2
    ]
    if max(shares) <= 0.5:
        return layer
    best = fitting[0]
    rivals = [reading for reading in fitting[1:] if not _same_places(best, reading)]
    if best is not layer and best.crs == layer.crs and len(best.axes) == 2:
        rivals.append(layer)
    if rivals:
        warn(
            f"{' and '.join(best.axes)} in {layer.name} are taken as the coordinates, and "
            f"{' and '.join(rivals[0].axes)} give other places. Choose with x= and y=."
        )
    return best


def in_one_system(
    xy: Float[np.ndarray, "n 2"], window: Window | str | None, layer: Layer, crs: Any, to_crs: Any
) -> tuple[Float[np.ndarray, "n 2"], Window]:
    """The points and their window in a system with lengths. "hull" or "frame" is drawn first."""
    if isinstance(window, Window) and window.dimension != 2:
        if crs is not None or to_crs is not None:
            raise InputError("A coordinate system needs a plane window. Leave crs and to_crs out.")
        return xy, window
    source = stated_system(crs, layer.crs, layer.hinted, xy)
    if not isinstance(window, Window):
        if not len(xy):
            raise InputError(
                f"{layer.name} has no points to draw a {window} round. State a window."
            )
        hull = Window.from_shapely(hull_of(xy, source))
        window = hull if window == "hull" else hull.frame()
    if window._is_in_pixels and re.search(r"(?<![a-z])([µμu]m|micro(n|met))", "".join(layer.axes)):
        warn(
            f"{layer.name} has its coordinates in µm, and QuPath's annotations are in pixels. Read "
            "the window by itself, with the µm in a pixel as pixel_size=."
        )
    if window.crs is None:  # its numbers are taken to be in the points' system
        _check_degrees(layer.name, xy, window, source, is_stated=crs is not None)
        window = settled(window, source, to_crs)
        return systems.transformed(xy, source, window.crs), window
    if source is None:  # the points share the system that the window has, or the one that it had
        inside = {
            system: window.contains(systems.transformed(xy[:_SAMPLE], system, window.crs)).sum()
            for system in (window.source or window.crs, window.crs)
        }
        source = max(inside, key=inside.__getitem__)
    if to_crs is not None and not (to_crs == "local" and window.source):
        window = settled(window, window.crs, to_crs)
    if systems.differ(source, window.crs) and systems.differ(source, window.source or window.crs):
        window = window.with_remark(f"the points came from {systems.name_of(source)}")
    moved = systems.transformed(xy, source, window.crs)
    if len(xy) and not np.isfinite(moved).all(axis=1).any():
        raise InputError(
            f"The coordinates in {layer.name}{_by(layer)}, such as ({_written(xy[0])}), are "
            f"impossible in {systems.name_of(source)}. Name their system, with crs=."
            + _other_pairs(layer)
        )
    return moved, window


def _check_degrees(
    name: str, xy: np.ndarray, window: Window, source: str | None, *, is_stated: bool
) -> None:
    corners = np.array([window.lower, window.upper])
    is_degrees = source is not None and systems.could_be_degrees(xy) and systems.in_degrees(source)
    if is_degrees and not systems.could_be_degrees(corners):
        raise InputError(
            f"{name} is in degrees, and {window} is in no stated system. Name it, with "
            'window.with_crs(...); or pass crs="none" if the points are not in degrees.'
        )
    if source is None and not is_stated and _looks_like_degrees(corners):
        warn(
            "The coordinates look like degrees, and are taken as lengths. Pass crs=4326 if they "
            'are longitude and latitude, or crs="none" if they are not.'
        )


def _looks_like_degrees(corners: np.ndarray) -> bool:
    """A small region far from the origin. A plot in metres usually starts near zero."""
    size = np.ptp(corners, axis=0).max()
    return (
        systems.could_be_degrees(corners) and size < 15 and np.abs(corners).max() > max(4 * size, 5)
    )


def _written(point: np.ndarray) -> str:
    return ", ".join(f"{value:.10g}" for value in point)


def _by(layer: Layer) -> str:
    return f" (by {' and '.join(layer.axes)})" if _other_readings(layer) else ""


def _other_pairs(layer: Layer) -> str:
    pairs = [" and ".join(reading.axes) for reading in _other_readings(layer)]
    return f" It also has {', or '.join(pairs[:3])}, which x= and y= choose." if pairs else ""


def inside_window(
    layer: Layer, xy: Float[np.ndarray, "n d"], rows: np.ndarray, window: Window, outside: str
) -> Bool[np.ndarray, " n"]:
    """Which points are in the window. Any that are not are refused, or dropped aloud."""
    inside = window.contains(xy)
    turned = window._doubt_about_y(xy)
    if inside.all():
        if turned:
            warn(turned)
        return inside
    fault = f"{(~inside).sum():,} of the {len(xy):,} points in {layer.name}{_by(layer)} lie outside"
    if outside == "drop" and inside.any():
        warn(f"{fault} the window, and were dropped. {turned}".strip())
        return inside
    remedy = 'Check the window and the units, or pass outside="drop" to leave them out.'
    if turned:
        remedy = turned
    elif window.contains(xy[:, ::-1]).all():
        remedy = "With x and y swapped, all would be inside. Check their order."
    elif not inside.any():
        remedy = (
            "Check the units, the order of x and y, and the coordinate system, which crs= sets."
        )
    first = np.argmin(inside)
    raise InputError(
        f"{fault} {window}; the first is {layer.place(rows[first])}, at ({_written(xy[first])}). "
        f"{remedy}{_other_pairs(layer)}"
    )
