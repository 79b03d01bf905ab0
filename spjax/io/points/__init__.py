"""Point patterns, and features to measure distances to, from the user's files."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import shapely

from spjax.errors import InputError
from spjax.geometry import systems
from spjax.geometry.distance import Distance
from spjax.geometry.pattern import PointPattern
from spjax.geometry.window import Window
from spjax.io import files, roles, spatstat
from spjax.io.layers import Layer, attributes, read_layer
from spjax.io.points import placing, records
from spjax.io.points.request import Points, Request
from spjax.io.selection import chosen_columns, selected
from spjax.io.tables import Options, frames
from spjax.io.tables.table import check_unused
from spjax.io.windows import as_window, stated_system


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
    time: str | Sequence[str] | None = None,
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
        time: a column that says when each point occurred, as numbers or dates; or a list of two,
            with the date and the time of day.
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
    request = Request(marks, types, spellings, count, where, outside, time, period, date_format)
    drawn = window if isinstance(window, str) and window in ("hull", "frame") else None
    stated = None if drawn or window is None else as_window(window, crs, to_crs)
    table, stated = _source(source, options, stated, is_drawn=drawn is not None)
    dimension = 2 if drawn or stated is None else stated.dimension
    table = records.as_points(selected(table, where), centroids=centroids)
    if x is None:
        table = placing.best_reading(table, stated, crs)
    request = replace(request, where=dict.fromkeys(where or (), "*"))
    repeats, spent = request.repeats(table)
    xy, rows = placing.located(table, dimension, repeats > 0)
    pooled = records.pooled_images(table, xy, rows, request.stated_columns(table))
    xy = np.repeat(xy, repeats[rows], axis=0)
    rows = np.repeat(rows, repeats[rows])

    xy, region = placing.in_one_system(xy, drawn or stated, table, crs, to_crs)
    if drawn:
        region = region.with_remark(f"the window is the points' own {drawn}")
    is_inside = placing.inside_window(table, xy, rows, region, outside)
    points = Points(xy[is_inside], rows[is_inside], region)
    return request.patterns(table, [points], spent, pooled)[0]


def _source(
    source: object, options: Options, window: Window | None, *, is_drawn: bool
) -> tuple[Layer, Window | None]:
    """The rows; and the window, which only spatstat's patterns bring with them."""
    kinds = "ppp", "pp3"
    if spatstat.holds(source, options.layer, kinds):
        options.only("spatstat's objects", "layer")
        value = spatstat.read_one(source, options.layer, kinds)
        pattern = spatstat.convert(value)
        marks = spatstat.mark_table(value)
        if marks is None:
            marks = pattern.to_frame().iloc[:, pattern.window.dimension :]
        table = attributes(frames.of_frame(marks, files.located(source).name))
        return replace(table, xy=pattern.xy), pattern.window if window is None else window
    if window is None and not is_drawn:
        raise InputError(
            "Say where points were looked for, with window=: a Window, or a file with the "
            'boundary. If that is not known, window="hull" takes the points\' convex hull.'
        )
    return read_layer(source, options, window), window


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
    check_unused("features that are not in a table", where=where)
    distance = Distance.of(features)
    return distance if crs is None else Distance(distance.features, systems.as_system(crs))


def distance_of(layer: Layer, crs: Any, where: Any = None) -> Distance:
    chosen = chosen_columns(layer, where)
    layer = selected(layer, where)
    if layer.xy is None:
        shapes: Any = layer.present_shapes()
    else:
        xy, rows = placing.located(layer, 2, records.presences(layer, chosen, None)[0])
        images = [name for name in layer.columns if roles.names_images(name, layer.columns[name])]
        records.pooled_images(layer, xy, rows, {*chosen, *(set(layer.columns) - set(images))})
        shapes = shapely.points(xy)
    system = stated_system(crs, layer.crs, layer.hinted, shapely.get_coordinates(shapes))
    return Distance.of(shapes, system)
