"""Windows from polygons, tables of vertices and masks; and the system that they are worked in."""

from typing import Any

import numpy as np
import shapely

from spjax.errors import InputError, warn
from spjax.geometry import systems
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.io import files, spatstat
from spjax.io.cells import words
from spjax.io.layers import Layer, read_layer
from spjax.io.rasters import read_raster
from spjax.io.tables import Options

_RING_WORDS = {
    "ring",
    "part",
    "piece",
    "polygon",
    "poly",
    "hole",
    "island",
    "group",
    "id",
    "l1",
    "l2",
}
_STRETCH = 0.05


class _NoSystem(InputError):
    """A projection was asked of numbers in no stated system."""


def read_window(
    source: Any,
    *,
    crs: Any = None,
    to_crs: Any = None,
    hull: bool = False,
    layer: str | int | None = None,
    x: str | int | None = None,
    y: str | int | None = None,
    pixel_size: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Window:
    """The union of a file's polygons; a table of vertices; or a mask's pixels that are not zero.

    In a table, a column such as `id` or `ring` tells the rings apart, and one inside another is a
    hole. Longitude and latitude are projected. The other arguments are those of `read_points`.

    Args:
        hull: take the convex hull of whatever the file holds, such as streets.
        layer: a layer, sheet or R object; or a mask's band.
        pixel_size: for a mask that has no coordinates.
    """
    options, hinted = Options(x, y, layer, encoding, decimal), False
    ending = files.suffix_of(path := files.located(source)) if files.is_path(source) else ""
    if ending in files.RASTERS or isinstance(source, Raster) or hasattr(source, "dims"):
        options.only("a mask", "layer")
        mask = (
            source
            if isinstance(source, Raster)
            else read_raster(source, band=layer, levels=False, pixel_size=pixel_size)
        )
        inside = ~mask.missing & ((mask.values != 0) | (mask.levels is not None))
        window, stated = Window.from_cells(inside, *mask.axes), mask.crs
    elif pixel_size is not None:
        raise InputError("pixel_size is for a mask with no coordinates. Leave it out.")
    elif ending in files.R_DATA and spatstat.holds(path, layer, ("owin", "ppp", "pp3")):  # pyright: ignore
        options.only("spatstat's objects", "layer")
        found = spatstat.convert(spatstat.read_one(path, layer, ("owin", "ppp", "pp3")))  # pyright: ignore
        window, stated = found.window if isinstance(found, PointPattern) else found, None
    else:
        own = read_layer(source, options)
        window, stated, hinted = Window.from_shapely(_shape(own, hull)), own.crs, own.hinted
    if hull:
        window = Window.from_shapely(shapely.convex_hull(window.to_shapely()))
    if window.dimension == 2:
        stated = stated_system(crs, stated, hinted, np.array([window.lower, window.upper]))
    return settled(window, stated, to_crs)


def window_for_points(source: Any, crs: Any, to_crs: Any, **options: Any) -> Window:
    """With the points' own `crs` and `to_crs`. A window that states no system will take theirs."""
    options["crs"] = "none" if crs == "none" else None
    try:
        return read_window(source, to_crs=to_crs, **options)
    except _NoSystem:
        return read_window(source, **options)


def stated_system(given: Any, stated: str | None, hinted: bool, xy: np.ndarray) -> str | None:
    """The user's word, or else the file's. A hint of degrees yields to numbers that cannot be."""
    if given is not None:
        return systems.as_system(given)
    if hinted and not systems.could_be_degrees(xy):
        if systems.could_be_degrees(xy[:, ::-1]) and np.ptp(xy, axis=0).max() < 30:
            raise InputError(
                "A latitude is beyond ±90, so the two coordinates seem swapped. Swap them."
            )
        warn(
            "The coordinates should be longitude and latitude, but are too large. They are taken "
            "as lengths."
        )
        return None
    return stated


def settled(window: Window, crs: str | None, to_crs: Any) -> Window:
    """`window`, whose numbers are in `crs`, in a system that has lengths."""
    if crs is None:
        if to_crs is not None:
            raise _NoSystem("to_crs needs to know the system that the data are in. Pass crs=.")
        return window
    if to_crs is not None or systems.in_degrees(crs):
        window = window.projected(crs, "local" if to_crs is None else to_crs)
    else:
        window = window.with_crs(crs)
    corners = np.array([window.lower, window.upper, (window.lower + window.upper) / 2])
    if abs((ratio := systems.stretch(window.crs or crs, corners)) - 1) > _STRETCH:
        remedy = ' Pass to_crs="local" for true metres.' * (
            to_crs is None and not systems.in_degrees(crs)
        )
        name = systems.name_of(window.crs)
        note = f"In {name}, lengths here are up to {ratio:.2f} times those on the ground."
        warn(note + remedy)
        window = window.with_remark(note[0].lower() + note[1:-1])
    return window


def _shape(layer: Layer, hull: bool) -> Any:
    shapes = (
        layer.shapes
        if layer.xy is None
        else shapely.points(layer.xy[np.isfinite(layer.xy).all(axis=1)])
    )
    parts = shapely.get_parts(shapely.get_parts(shapes))
    parts = parts[~shapely.is_empty(parts)]
    if hull:
        return hull_of(shapely.get_coordinates(parts))
    if layer.xy is not None:
        return _nested(layer.name, _rings(layer))
    kind = shapely.get_dimensions(parts)
    if (kind == 2).any():
        if (kind < 2).any():
            warn(f"{layer.name} has {(kind < 2).sum():,} points or lines, which are left out.")
        return _repaired(layer.name, parts[kind == 2])
    lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(parts[kind == 1])))
    if not (kind == 1).any() or not shapely.is_closed(lines).all():
        raise InputError(
            f"{layer.name} holds no polygon or closed line. Give a boundary; or pass hull=True for "
            "the convex hull of what it holds."
        )
    return _nested(layer.name, [shapely.get_coordinates(line) for line in lines])


def hull_of(xy: np.ndarray) -> Any:
    if not shapely.area(shape := shapely.convex_hull(shapely.multipoints(xy))):
        raise InputError("A hull needs three points that are not in one line. State a window.")
    return shape


def _repaired(name: str, polygons: np.ndarray) -> Any:
    whole = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    if (broken := ~shapely.is_valid(polygons)).any():
        warn(
            f"{name} has an invalid polygon ({shapely.is_valid_reason(polygons[broken][0])}), "
            "which was repaired."
        )
    return whole


def _rings(layer: Layer) -> list[np.ndarray]:
    """Rings end at a row with no coordinates, a change of label, or a return to their start."""
    known = np.isfinite(layer.xy).all(axis=1)
    xy, ends = layer.xy[known], np.diff(np.cumsum(~known)[known]) > 0
    for name, values in layer.columns.items():
        labels = np.asarray(values, str)[known]
        if _RING_WORDS & set(words(name)) and len(set(labels)) <= len(labels) / 3:
            ends |= labels[1:] != labels[:-1]
    rings = []
    for rest in np.split(xy, np.flatnonzero(ends) + 1):
        while len(rest):
            back = np.flatnonzero((rest[3:] == rest[0]).all(axis=1))
            rings.append(rest[: back[0] + 4 if len(back) else None])
            rest = rest[len(rings[-1]) :]
    return rings


def _nested(name: str, rings: list[np.ndarray]) -> Any:
    if not rings or min(map(len, rings)) < 3:
        raise InputError(
            f"A ring in {name} has under three vertices. List each one's corners in order."
        )
    shape = shapely.Polygon()
    for ring in sorted(map(shapely.Polygon, rings), key=lambda ring: -ring.area):
        if not ring.is_valid:
            raise InputError(
                f"The boundary in {name} crosses itself ({shapely.is_valid_reason(ring)}). List "
                "the vertices in order, with a column `ring` if there are holes or islands."
            )
        inside = shape.intersection(ring).area > 0.99 * ring.area
        shape = shape.difference(ring) if inside else shape.union(ring)
    return shape
