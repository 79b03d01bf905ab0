"""Point patterns, and features to measure distances to, from the user's files."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import shapely

from spjax.errors import InputError, check_choice
from spjax.geometry import systems
from spjax.geometry.distance import Distance
from spjax.geometry.pattern import PointPattern
from spjax.geometry.window import Window
from spjax.io import files, roles, spatstat
from spjax.io.layers import Layer, attributes, read_layer
from spjax.io.points import placing, records
from spjax.io.points.marks import default_column, values_of
from spjax.io.points.times import Timing
from spjax.io.selection import chosen_columns, selected
from spjax.io.tables import Options
from spjax.io.windows import stated_system, window_for_points


def read_points(
    source: Any,
    window: Any = None,
    *,
    marks: str | Literal[False] | None = None,
    types: str | None = None,
    spellings: Literal["merge", "keep"] | None = None,
    count: str | Literal[False] | None = None,
    where: Mapping[str, Any] | None = None,
    centroids: bool = False,
    outside: Literal["error", "drop"] = "error",
    crs: Any = None,
    to_crs: Any = None,
    x: str | int | None = None,
    y: str | int | None = None,
    layer: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time: str | None = None,
    period: Any = None,
    date_format: str | None = None,
) -> PointPattern:
    r"""A pattern from a table, a spreadsheet, a GIS file, R data, a DataFrame or a GeoDataFrame.

    Totals, records of absence and rows without coordinates are left out, with a warning that
    counts them.

    Args:
        source: the file or the table.
        window: a `Window`, or a file for `read_window`; or `"hull"` or `"frame"` for the points'
            own convex hull or bounding box. Only spatstat's patterns need none.
        marks: a column. By default it is one called `marks`, or the only one that is not an
            identifier or a count. False gives none.
        types: a column of marks that are labels, even if they are written as numbers.
        spellings: for labels such as "oak" and "Oak": `"merge"` joins them under the commoner,
            and `"keep"` leaves them apart. By default they are kept apart, with a warning.
        count: a column that says how many points each row stands for. False says that none does.
        where: the rows to read, as a value or a list of values for each of some columns. `"*"`
            takes every row, even if the column tells of several images or of absences.
        centroids: take each polygon or line as the point at its centroid.
        outside: `"drop"` leaves out points beyond the window or the period, with a warning.
        crs: the system that the coordinates are in, if the file does not state it rightly: such
            as 4326 for longitude and latitude, or `"none"` for plain lengths.
        to_crs: the system to work in, or `"local"` for an equal-area one in metres. By default it
            is the window's, and degrees go to a local one.
        x: the column of x, by name or by place from 0, if the names do not tell. Given alone, it
            may name a column of WKT.
        y: the column of y, by name or by place from 0.
        layer: a layer, a sheet, or an object in R data, if there are several.
        encoding: a text file's encoding, such as `"cp1250"`, if it is in doubt.
        decimal: the decimal mark, `"."` or `","`, if it is in doubt.
        time: a column that says when each point occurred, as numbers or dates.
        period: when points were looked for: a start and an end, as numbers or dates. `"frame"`
            takes the times' own range, and so does the default, with a warning.
        date_format: how the dates are written, such as `"%d/%m/%Y"`, if that is in doubt.

    Returns:
        A `PointPattern`, with the table's other columns in its `columns`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("trees.csv").write_text("x,y,species\n1.5,2,oak\n4,7.5,ash\n8,3,oak\n")
        >>> sp.read_points("trees.csv", window, types="species")
        PointPattern(3 points in Window([0, 10] × [0, 10]), marks: ash, oak)
        >>> len(sp.read_points("trees.csv", window, where={"species": "oak"}))
        2
    """
    options = Options(x, y, layer, encoding, decimal)
    check_choice("value of outside", outside, ("error", "drop"))
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    if spellings is not None:
        check_choice("value of spellings", spellings, ("merge", "keep"))
    if types is not None and marks is not None:
        raise InputError("marks and types each name the column of marks. Give one.")
    drawn = window if isinstance(window, str) and window in ("hull", "frame") else None
    window = None if drawn else window
    if not isinstance(window, Window | None):
        is_box = isinstance(window, list | tuple)
        window = Window.box(*window) if is_box else window_for_points(window, crs, to_crs)
    own, window = _source(source, options, window, is_drawn=drawn is not None)
    dimension = 2 if drawn or window is None else window.dimension

    named = marks if types is None else types
    name = None if named is None or named is False else own.column(named)
    chosen = chosen_columns(own, where)
    timing = Timing(time, period, date_format)
    clock = timing.column(own)
    settled = {*chosen, *filter(None, [name, clock])}
    if centroids and own.shapes is None:
        raise InputError("centroids has no meaning for a table of coordinates. Leave it out.")
    own = records.as_points(selected(own, where), centroids=centroids)
    own, telling = records.presences(own, settled, count)
    if x is None:
        own = placing.best_reading(own, window, crs)
    xy, rows = placing.located(own, dimension)
    pooled = records.pooled_images(own, xy, rows, settled)
    copies = records.copies(own, rows, count)
    if copies is not None:
        xy = np.repeat(xy, copies, axis=0)
        rows = np.repeat(rows, copies)
        telling.append(own.column(count))

    region: Any = drawn or window
    if dimension == 2:
        xy, region = placing.in_one_system(xy, region, own, crs, to_crs)
    elif crs is not None or to_crs is not None:
        raise InputError("A coordinate system needs a plane window. Leave crs and to_crs out.")
    if drawn:
        region = region.with_remark(f"the window is the points' own {drawn}")
    inside = placing.inside_window(own, xy, rows, region, outside)
    timed: Any = {}
    if clock is not None:
        times, during, is_during = timing.read(own, rows[inside], outside)
        timed = {"times": times[is_during], "period": during}
        inside[inside] = is_during
        telling += [clock, "t"]  # as `write_points` names the times beside their dates
    rows = rows[inside]

    if named is None:
        spent = [*telling, *records.selectors(own, chosen)]
        name = default_column(own, rows, spent, pooled)
    values = None
    if name is not None:
        values = values_of(own, name, rows, labels=types is not None, spellings=spellings)
    pattern = PointPattern(xy[inside], region._with_image_height(None), values, **timed)
    pattern.columns = {column: cells[rows] for column, cells in own.columns.items()}
    return pattern


def _source(
    source: Any, options: Options, window: Window | None, *, is_drawn: bool
) -> tuple[Layer, Window | None]:
    """The rows; and the window, which only spatstat's patterns bring with them."""
    found = _spatstat(source, options)
    if found is not None:
        return found[0], found[1] if window is None else window
    if is_drawn:
        return read_layer(source, options), None
    if window is None:
        raise InputError(
            "Say where points were looked for, with window=: a Window, or a file with the "
            'boundary. If that is not known, window="hull" takes the points\' convex hull.'
        )
    own = read_layer(source, options, window.dimension, lambda xy: window.contains(xy).mean() > 0.5)
    return own, window


def _spatstat(source: Any, options: Options) -> tuple[Layer, Window] | None:
    if not files.is_path(source):
        return None
    path = files.located(source)
    kinds = "ppp", "pp3"
    if files.suffix_of(path) not in files.R_DATA or not spatstat.holds(path, options.layer, kinds):
        return None
    options.only("spatstat's objects", "layer")
    value = spatstat.read_one(path, options.layer, kinds)
    pattern = spatstat.convert(value)
    table = spatstat.mark_table(value)
    if table is None:
        table = pattern.to_frame().iloc[:, pattern.window.dimension :]
    return Layer(path.name, pattern.xy, columns=attributes(table)), pattern.window


def distance_to(
    features: Any,
    *,
    crs: Any = None,
    where: Mapping[str, Any] | None = None,
    x: str | int | None = None,
    y: str | int | None = None,
    layer: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Distance:
    """A covariate: the distance from each location to the nearest feature. It is exact.

    Args:
        features: points, as a `PointPattern` or an (n, 2) array; segments, as an (n, 2, 2) array;
            a `Window`; shapely geometries; a GeoDataFrame; or a file. Inside a polygon it is zero.
        crs: the system that the coordinates are in, if the file does not state it rightly: such
            as 4326 for longitude and latitude, or `"none"` for plain lengths.
        where: the rows of a table to read, as a value or a list for each of some columns.
        x: the column of x, by name or by place from 0, if the names do not tell. Given alone, it
            may name a column of WKT.
        y: the column of y, by name or by place from 0.
        layer: a layer, a sheet, or an object in R data, if there are several.
        encoding: a text file's encoding, such as `"cp1250"`, if it is in doubt.
        decimal: the decimal mark, `"."` or `","`, if it is in doubt.

    Returns:
        A function of the coordinates, for `covariates`. It reads none of the features' attributes.

    Example:
        >>> road = sp.distance_to([[[0, 5], [10, 5]]])  # one segment
        >>> road(np.array([2.0, 7.0]), np.array([1.0, 6.0])).tolist()
        [4.0, 1.0]
    """
    options = Options(x, y, layer, encoding, decimal)
    if files.is_path(features) or hasattr(features, "loc"):
        return distance_of(read_layer(features, options, outlines=True), crs, where)
    options.only("features that are not in a file")
    if where is not None:
        raise InputError("where has no meaning for features that are not in a table. Leave it out.")
    found = Distance.of(features)
    return found if crs is None else Distance(found.features, systems.as_system(crs))


def distance_of(layer: Layer, crs: Any, where: Any = None) -> Distance:
    chosen = chosen_columns(layer, where)
    layer = selected(layer, where)
    if layer.xy is None:
        shapes: Any = layer.present_shapes()
    else:
        layer = records.presences(layer, chosen, None)[0]
        xy, rows = placing.located(layer, 2)
        images = [name for name, own in layer.columns.items() if roles.names_images(name, own)]
        records.pooled_images(layer, xy, rows, {*chosen, *(set(layer.columns) - set(images))})
        shapes = shapely.points(xy)
    system = stated_system(crs, layer.crs, layer.hinted, shapely.get_coordinates(shapes))
    return Distance.of(shapes, system)
