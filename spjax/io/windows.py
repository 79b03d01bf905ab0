"""Windows from polygons, tables of vertices and masks; and the system that they are worked in."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import shapely

from spjax.errors import InputError, check_number, warn
from spjax.geometry import systems
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.io import spatstat
from spjax.io.cells import words
from spjax.io.layers import Layer, read_layer
from spjax.io.rasters import images, is_raster_file, read_raster
from spjax.io.selection import selected
from spjax.io.tables import Options
from spjax.io.tables.table import check_unused

_RING_WORD = re.compile("ring|part|piece|polygon|poly|hole|island|group|id|l1|l2")
_STRETCH = 0.05
_SPATSTAT = "owin", "ppp", "pp3"


class _NoSystem(InputError):
    """A projection was asked of numbers in no stated system."""


def read_window(
    source: Any,
    *,
    crs: Any = None,
    to_crs: Any = None,
    hull: bool = False,
    where: Mapping[str, Any] | None = None,
    layer: str | int | None = None,
    x: str | int | None = None,
    y: str | int | None = None,
    pixel_size: float | None = None,
    y_axis: Literal["up", "down"] | None = None,
    nodata: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Window:
    r"""The union of a file's polygons; a table of vertices; or a mask's pixels that are not zero.

    In a table, a column such as `id` or `ring` tells the rings apart, and one inside another is a
    hole. Longitude and latitude are projected. Of QuPath's objects, the annotations are read.

    Args:
        source: a file, a GeoDataFrame, a table, a `Raster` or an `xarray` object.
        crs: the system that the coordinates are in, if the file does not state it rightly: such
            as 4326 for longitude and latitude, or `"none"` for plain lengths.
        to_crs: the system to work in, or `"local"` for an equal-area one in metres. By default it
            is the file's, and degrees go to a local one.
        hull: take the convex hull of whatever the file holds, such as streets.
        where: the rows or features to read, as a value or a list for each of some columns.
        layer: a layer, sheet or R object; or a mask's band.
        x: the column of x, by name or by place from 0, if the names do not tell. Given alone, it
            may name a column of WKT.
        y: the column of y, by name or by place from 0.
        pixel_size: for a mask in an image that has no coordinates, or for QuPath's annotations,
            the side of a pixel.
        y_axis: for such an image, `"down"` puts (0, 0) at its top left corner, and `"up"` at its
            bottom left. By default y runs up, and points that fit the mask as well turned over
            draw a warning.
        nodata: for a mask, a number that stands for missing, beyond any that is declared.
        encoding: a text file's encoding, such as `"cp1250"`, if it is in doubt.
        decimal: the decimal mark, `"."` or `","`, if it is in doubt.

    Returns:
        A `Window`, in a system that has lengths.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("boundary.csv").write_text("x,y\n0,0\n400,0\n0,300\n")
        >>> sp.read_window("boundary.csv").area
        60000.0
    """
    options = Options(x, y, layer, encoding, decimal)
    pixels: dict[str, Any] = {"pixel_size": pixel_size, "y_axis": y_axis, "nodata": nodata}
    height = None
    if isinstance(source, Raster) or hasattr(source, "dims") or is_raster_file(source):
        options.only("a mask", "layer")
        check_unused("a mask", where=where)
        window, stated, height = _of_mask(source, layer, crs, pixels)
    elif spatstat.holds(source, layer, _SPATSTAT):
        options.only("spatstat's objects", "layer")
        check_unused("spatstat's objects", where=where, **pixels)
        value = spatstat.convert(spatstat.read_one(source, layer, _SPATSTAT))
        window = value.window if isinstance(value, PointPattern) else value
        stated = systems.as_system(crs) if window.dimension == 2 else None
    else:
        table = selected(read_layer(source, options, outlines=True), where)
        check_unused(table.name, y_axis=y_axis, nodata=nodata)
        stated = stated_system(crs, table.crs, table.hinted, table.coordinates())
        return settled(_of_layer(table, stated, pixel_size, hull=hull), stated, to_crs)
    if hull:
        window = Window.from_shapely(shapely.convex_hull(window.to_shapely()))
    return settled(window._with_image_height(height), stated, to_crs)


def _of_mask(
    source: Any, band: str | int | None, crs: object, pixels: dict[str, Any]
) -> tuple[Window, str | None, float | None]:
    """The window; its system; and the image's height, if its y may as well run down."""
    is_unsure = pixels["y_axis"] is None and images.is_plain_image(source)
    mask = source
    if isinstance(source, Raster):
        check_unused("a Raster", **pixels)
    else:
        options: dict[str, Any] = pixels | ({"y_axis": "up"} if is_unsure else {})
        mask = read_raster(source, band=band, levels=False, crs=crs, **options)
    inside = ~mask.missing & ((mask.values != 0) | (mask.levels is not None))
    is_unsure = is_unsure and not np.array_equal(inside, inside[::-1])
    height = float(mask.axes[1].edges[-1]) if is_unsure else None
    stated = mask.crs if crs is None else systems.as_system(crs)
    return Window.from_cells(inside, *mask.axes), stated, height


def _of_layer(layer: Layer, crs: str | None, pixel_size: float | None, *, hull: bool) -> Window:
    if layer.is_cell is None:
        check_unused(layer.name, pixel_size=pixel_size)
    elif not layer.is_cell.all():
        layer = layer.take(~layer.is_cell)
    elif not hull:
        warn(
            f"{layer.name} holds cells and no annotation, so the window is the cells themselves. "
            "Export the region too, or pass hull=True."
        )
    if hull and layer.shapes is not None:
        layer = replace(layer, shapes=layer.present_shapes())
    shape = hull_of(layer.coordinates(), crs) if hull else _enclosed(layer, crs)
    scale = 1.0 if pixel_size is None else check_number("pixel_size", pixel_size)
    window = Window.from_shapely(shapely.transform(shape, lambda xy: xy * scale))
    window._is_in_pixels = layer.is_cell is not None and pixel_size is None
    return window


def _across_date_line(name: str, parts: np.ndarray) -> np.ndarray:
    """Shapes in degrees, in one piece if they lie on both sides of the date line."""
    xy, part = shapely.get_coordinates(parts, return_index=True)
    turned = systems.across_date_line(xy)
    is_edge = np.diff(part) == 0
    was_long = (np.abs(np.diff(xy[:, 0]))[is_edge] > 180).any()
    is_long = (np.abs(np.diff(turned[:, 0]))[is_edge] > 180).any()
    if is_long or (was_long and np.ptp(turned[:, 0]) > 120):
        return parts
    if was_long:
        warn(
            f"An edge in {name} spans over 180° of longitude, and is taken to go the short way, "
            "across the date line. For the long way, add a vertex midway."
        )
    return shapely.transform(parts, lambda _: turned)


def as_window(given: object, crs: object, to_crs: object) -> Window:
    """A reader's `window`: one already, its limits, or what `read_window` takes."""
    if isinstance(given, list | tuple):
        return Window.box(*given)
    return given if isinstance(given, Window) else window_for_points(given, crs, to_crs)


def window_for_points(source: Any, crs: Any, to_crs: Any, **options: Any) -> Window:
    """With the points' own `crs` and `to_crs`. A window that states no system will take theirs."""
    options["crs"] = "none" if crs == "none" else None
    try:
        return read_window(source, to_crs=to_crs, **options)
    except _NoSystem:
        return read_window(source, **options)


def stated_system(given: object, stated: str | None, hinted: bool, xy: np.ndarray) -> str | None:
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


def settled(window: Window, crs: str | None, to_crs: object) -> Window:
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
    ratio = systems.stretch(window.crs or crs, corners)
    if abs(ratio - 1) > _STRETCH:
        remedy = ' Pass to_crs="local" for true metres.' * (
            to_crs is None and not systems.in_degrees(crs)
        )
        name = systems.name_of(window.crs)
        note = f"In {name}, lengths here are up to {ratio:.2f} times those on the ground."
        warn(note + remedy)
        window = window.with_remark(note[0].lower() + note[1:-1])
    return window


def _enclosed(layer: Layer, crs: str | None) -> np.ndarray | shapely.Geometry:
    """What the layer's polygons, closed lines or rings of vertices enclose."""
    shapes = _rings(layer) if layer.shapes is None else layer.present_shapes()
    parts = shapely.get_parts(shapely.get_parts(shapes))
    parts = parts[~shapely.is_empty(parts)]
    if systems.in_degrees(crs):
        parts = _across_date_line(layer.name, parts)
    if layer.shapes is None:
        return _nested(layer.name, parts)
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
    return _nested(layer.name, lines)


def hull_of(xy: np.ndarray, crs: str | None = None) -> Any:
    corners = systems.across_date_line(xy) if systems.in_degrees(crs) else xy
    shape = shapely.convex_hull(shapely.multipoints(corners))
    if not shapely.area(shape):
        raise InputError(
            "A hull or a frame needs three points that are not in one line. State a window."
        )
    return shape


def _repaired(name: str, polygons: np.ndarray) -> np.ndarray:
    whole = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    broken = ~shapely.is_valid(polygons)
    if broken.any():
        warn(
            f"{name} has an invalid polygon ({shapely.is_valid_reason(polygons[broken][0])}), "
            "which was repaired."
        )
    return whole


def _rings(layer: Layer) -> np.ndarray:
    """Rings end at a row with no coordinates, a change of label, or a return to their start."""
    known = np.isfinite(layer.xy).all(axis=1)
    halved = ~known & np.isfinite(layer.xy).any(axis=1)
    if halved.any():
        raise InputError(
            f"In {layer.name}, {layer.place(np.argmax(halved))} has only one coordinate of a "
            "vertex. Fill in the other, or delete the row."
        )
    xy = layer.xy[known]
    ends = np.diff(np.cumsum(~known)[known]) > 0
    for name, values in layer.columns.items():
        labels = np.asarray(values, str)[known]
        if any(map(_RING_WORD.fullmatch, words(name))) and len(set(labels)) <= len(labels) / 3:
            ends |= labels[1:] != labels[:-1]
    rings = []
    for rest in np.split(xy, np.flatnonzero(ends) + 1):
        while len(rest):
            back = np.flatnonzero((rest[3:] == rest[0]).all(axis=1))
            rings.append(rest[: back[0] + 4 if len(back) else None])
            rest = rest[len(rings[-1]) :]
    if not rings or min(map(len, rings)) < 3:
        raise InputError(
            f"A ring in {layer.name} has under three vertices. List each one's corners in order."
        )
    return np.array([shapely.LineString(ring) for ring in rings])


def _nested(name: str, rings: np.ndarray) -> shapely.Geometry:
    shape = shapely.Polygon()
    polygons = (shapely.Polygon(shapely.get_coordinates(ring)) for ring in rings)
    for ring in sorted(polygons, key=lambda ring: -ring.area):
        if not ring.is_valid:
            raise InputError(
                f"The boundary in {name} crosses itself ({shapely.is_valid_reason(ring)}). List "
                "the vertices in order, with a column `ring` if there are holes or islands."
            )
        inside = shape.intersection(ring).area > 0.99 * ring.area
        shape = shape.difference(ring) if inside else shape.union(ring)
    return shape
