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
from spjax.io import files, spatstat
from spjax.io.cells import words
from spjax.io.layers import Layer, read_layer
from spjax.io.rasters import ascii, images, read_raster
from spjax.io.selection import selected
from spjax.io.tables import Options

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
    path = files.located(source) if files.is_path(source) else None
    is_r_data = path is not None and files.suffix_of(path) in files.R_DATA
    is_spatstat = path is not None and is_r_data and spatstat.holds(path, layer, _SPATSTAT)
    pixels: dict[str, Any] = {"pixel_size": pixel_size, "y_axis": y_axis, "nodata": nodata}
    is_mask = isinstance(source, Raster) or hasattr(source, "dims") or _is_raster_file(path)
    table = None
    if not (is_mask or is_spatstat):
        table = selected(read_layer(source, options, outlines=True), where)
    is_qupath = table is not None and table.is_cell is not None
    for name, value in pixels.items():
        is_served = (is_mask and not isinstance(source, Raster)) or (
            is_qupath and name == "pixel_size"
        )
        if value is not None and not is_served:
            raise InputError(f"{name} is for a mask that is read from a file. Leave it out.")
    if where is not None and (is_mask or is_spatstat):
        raise InputError("where has no meaning for a window with no table. Leave it out.")
    height = None
    if table is not None:
        stated = stated_system(crs, table.crs, table.hinted, table.coordinates())
        shape = _shape(
            _across_date_line(table, hull) if systems.in_degrees(stated) else table, hull
        )
        scale = 1.0 if pixel_size is None else check_number("pixel_size", pixel_size)
        window = Window.from_shapely(shapely.transform(shape, lambda xy: xy * scale))
    elif path is not None and is_spatstat:
        options.only("spatstat's objects", "layer")
        value = spatstat.convert(spatstat.read_one(path, layer, _SPATSTAT))
        window = value.window if isinstance(value, PointPattern) else value
        stated = systems.as_system(crs) if window.dimension == 2 else None
    else:
        options.only("a mask", "layer")
        window, stated, height = _mask(source, layer, crs, pixels)
    if hull:
        window = Window.from_shapely(shapely.convex_hull(window.to_shapely()))
    if is_qupath and pixel_size is None:
        window._is_in_pixels = True
    return settled(window._with_image_height(height), stated, to_crs)


def _is_raster_file(path: Any) -> bool:
    return path is not None and (files.suffix_of(path) in files.RASTERS or ascii.is_grid(path))


def _mask(
    source: Any, band: Any, crs: Any, pixels: dict[str, Any]
) -> tuple[Window, str | None, float | None]:
    """The window; its system; and the image's height, if its y may as well run down."""
    is_unsure = pixels["y_axis"] is None and images.is_plain_image(source)
    mask = source
    if not isinstance(source, Raster):
        options: dict[str, Any] = pixels | ({"y_axis": "up"} if is_unsure else {})
        mask = read_raster(source, band=band, levels=False, crs=crs, **options)
    inside = ~mask.missing & ((mask.values != 0) | (mask.levels is not None))
    is_unsure = is_unsure and not np.array_equal(inside, inside[::-1])
    height = float(mask.axes[1].edges[-1]) if is_unsure else None
    stated = mask.crs if crs is None else systems.as_system(crs)
    return Window.from_cells(inside, *mask.axes), stated, height


def _across_date_line(layer: Layer, hull: bool) -> Layer:
    """A layer in degrees, in one piece if it lies on both sides of the date line."""
    xy = layer.coordinates()
    turned = systems.across_date_line(xy)
    if turned is xy:
        return layer
    if not hull:
        edges = _edges(layer)
        was_long = np.abs(np.diff(xy[:, 0]))[edges] > 180
        is_long = np.abs(np.diff(turned[:, 0]))[edges] > 180
        if is_long.any() or (was_long.any() and np.ptp(turned[:, 0]) > 120):
            return layer
        if was_long.any():
            warn(
                f"An edge in {layer.name} spans over 180° of longitude, and is taken to go the "
                "short way, across the date line. For the long way, add a vertex midway."
            )
    if layer.xy is None:
        flat = shapely.force_2d(layer.shapes)
        return replace(layer, shapes=shapely.transform(flat, lambda _: turned))
    moved = layer.xy.copy()
    moved[np.isfinite(moved).all(axis=1)] = turned
    return replace(layer, xy=moved)


def _edges(layer: Layer) -> np.ndarray:
    """Whether each vertex is joined to the next."""
    if layer.xy is not None:
        sizes = [len(ring) for ring in _rings(layer)]
    else:
        parts = shapely.get_parts(shapely.get_parts(layer.shapes))
        sizes = shapely.get_num_coordinates(parts)
    return np.diff(np.repeat(np.arange(len(sizes)), sizes)) == 0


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


def _shape(layer: Layer, hull: bool) -> np.ndarray | shapely.Geometry:
    if layer.is_cell is not None and not layer.is_cell.all():
        layer = layer.take(~layer.is_cell)
    elif layer.is_cell is not None and not hull:
        warn(
            f"{layer.name} holds cells and no annotation, so the window is the cells themselves. "
            "Export the region too, or pass hull=True."
        )
    shapes = layer.present_shapes() if layer.xy is None else shapely.points(layer.coordinates())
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


def _repaired(name: str, polygons: np.ndarray) -> np.ndarray:
    whole = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    broken = ~shapely.is_valid(polygons)
    if broken.any():
        warn(
            f"{name} has an invalid polygon ({shapely.is_valid_reason(polygons[broken][0])}), "
            "which was repaired."
        )
    return whole


def _rings(layer: Layer) -> list[np.ndarray]:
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
    return rings


def _nested(name: str, rings: list[np.ndarray]) -> shapely.Geometry:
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
