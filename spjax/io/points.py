"""Point patterns, and features to measure distances to, from the user's files."""

from typing import Any, Literal

import numpy as np
import shapely

from spjax.bounds import check_limit
from spjax.errors import InputError, check_choice, counted, unknown_name, warn
from spjax.geometry import systems
from spjax.geometry.distance import Distance
from spjax.geometry.pattern import PointPattern
from spjax.geometry.window import Window
from spjax.io import files, spatstat
from spjax.io.cells import words
from spjax.io.layers import Layer, read_layer
from spjax.io.tables import Options, is_running
from spjax.io.windows import hull_of, settled, stated_system, window_for_points

_COUNTS = {"count", "counts", "n", "cases", "deaths", "freq", "frequency"}
_NAMES = {"id", "fid", "objectid", "index", "row", "tag", "unnamed", "column", "note", "notes"}


def read_points(
    source: Any,
    window: Any = None,
    *,
    marks: str | Literal[False] | None = None,
    types: str | None = None,
    count: str | Literal[False] | None = None,
    outside: Literal["error", "drop"] = "error",
    crs: Any = None,
    to_crs: Any = None,
    x: str | int | None = None,
    y: str | int | None = None,
    layer: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> PointPattern:
    """A pattern from a table, a spreadsheet, a GIS file, R data, a DataFrame or a GeoDataFrame.

    Rows without coordinates are left out, with a warning that counts them. The other columns are
    kept in the pattern's `columns`.

    Args:
        window: a `Window`, or a file for `read_window`; or `"hull"` or `"frame"` for the points'
            own convex hull or bounding box. Only spatstat's patterns need none.
        marks: a column. By default it is one called `marks`, or the only one that is not an
            identifier or a count. False gives none.
        types: a column of marks that are labels, even if they are written as numbers.
        count: a column that says how many points each row stands for. False says that none does.
        outside: `"drop"` leaves out points beyond the window, with a warning.
        crs: the system that the coordinates are in, if the file does not state it rightly: such
            as 4326 for longitude and latitude, or `"none"` for plain lengths.
        to_crs: the system to work in, or `"local"` for an equal-area one in metres. By default it
            is the window's, and degrees go to a local one.
        x, y: the columns, by name or by place from 0, if their names do not tell.
        layer: a layer, a sheet, or an object in R data, if there are several.
        encoding, decimal: such as `"cp1250"` and `","`, where the file leaves them in doubt.
    """
    options = Options(x, y, layer, encoding, decimal)
    check_choice("value of outside", outside, ("error", "drop"))
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    if types is not None and marks is not None:
        raise InputError("marks and types each name the column of marks. Give one.")
    drawn = window if isinstance(window, str) and window in ("hull", "frame") else None
    window = None if drawn else window
    if not isinstance(window, Window | None):
        is_box = isinstance(window, list | tuple)
        window = Window.box(*window) if is_box else window_for_points(window, crs, to_crs)
    own = _spatstat(source, options)
    if own is not None:
        own, window = own[0], own[1] if window is None else window
    elif drawn:
        own = read_layer(source, options)
    elif window is None:
        raise InputError(
            "Say where points were looked for, with window=: a Window, or a file with the "
            "boundary. "
            'If that is not known, window="hull" takes the points\' convex hull.'
        )
    else:
        own = read_layer(
            source, options, window.dimension, lambda xy: window.contains(xy).mean() > 0.5
        )
    xy, rows = _located(own, 2 if window is None else window.dimension)
    if (copies := _copies(own, rows, count)) is not None:
        xy, rows = np.repeat(xy, copies, axis=0), np.repeat(rows, copies)
    if drawn or window is None:
        window = Window.from_shapely(hull_of(xy))
        window = window if drawn == "hull" else window.frame()
    if window.dimension == 2:
        xy, window = _in_one_system(xy, window, own, crs, to_crs)
    elif crs is not None or to_crs is not None:
        raise InputError("A coordinate system needs a plane window. Leave crs and to_crs out.")
    if drawn:
        window = window.with_remark(f"the window is the points' own {drawn}")
    inside = window.contains(xy)
    if not inside.all():
        _report_outside(own, xy, rows, inside, window, outside)
    rows = rows[inside]
    name = _marks_column(own, rows, marks if types is None else types, count)
    values = None if name is None else _marks(own, name, rows, labels=types is not None)
    pattern = PointPattern(xy[inside], window, values)
    pattern.columns = {name: values[rows] for name, values in own.columns.items()}
    return pattern


def _spatstat(source: Any, options: Options) -> tuple[Layer, Window] | None:
    if (
        not files.is_path(source)
        or files.suffix_of(path := files.located(source)) not in files.R_DATA
    ):
        return None
    if not spatstat.holds(path, options.layer, ("ppp", "pp3")):
        return None
    options.only("spatstat's objects", "layer")
    value = spatstat.read_one(path, options.layer, ("ppp", "pp3"))
    pattern, table = spatstat.convert(value), spatstat.mark_table(value)
    frame = pattern.to_frame() if table is None else table.assign(x=0.0, y=0.0)
    columns = read_layer(frame, Options("x", "y"), pattern.window.dimension).columns
    return Layer(path.name, pattern.xy, columns=columns), pattern.window


def _place(layer: Layer, row: int) -> str:
    return f"line {layer.lines[row]}" if len(layer.lines) else f"row {row}"


def _located(layer: Layer, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The points that have coordinates, and the row of each."""
    if layer.xy is not None:
        xy, rows, size = layer.xy, np.arange(len(layer.xy)), len(layer.xy)
    else:
        if (other := shapely.get_dimensions(layer.shapes) > 0).any():
            raise InputError(
                f"{layer.name} holds a {layer.shapes[other][0].geom_type}, not points. A boundary "
                "goes in window=, and lines make a covariate with sp.distance_to."
            )
        xy, rows = shapely.get_coordinates(
            layer.shapes, include_z=dimension == 3, return_index=True
        )
        xy, size = xy[:, :dimension], len(layer.shapes)
    known = np.isfinite(xy).all(axis=1)
    if len(lost := np.setdiff1d(np.arange(size), rows[known])):
        if not known.any():
            raise InputError(
                f"No row of {layer.name} has coordinates. Check the columns, and pass x= and y=."
            )
        warn(
            f"Left out {counted(len(lost), 'row')} of {layer.name} without coordinates; the first "
            f"is {_place(layer, lost[0])}."
        )
    return xy[known], rows[known]


def _column(layer: Layer, name: Any) -> str:
    for own in sorted(layer.columns, key=lambda own: own != name):
        if own.lower() == str(name).lower():
            return own
    raise unknown_name(f"column of {layer.name}", name, layer.columns)


def _copies(layer: Layer, rows: np.ndarray, count: Any) -> np.ndarray | None:
    if count is None:
        for name, values in layer.columns.items():
            if name.lower() in _COUNTS and values.dtype.kind == "f" and (values[rows] != 1).any():
                warn(
                    f"{layer.name} has a column {name}, and each row is taken as one point. Pass "
                    f"count={name!r} to repeat the rows, or count=False."
                )
    if count is None or count is False:
        return None
    values = layer.columns[_column(layer, count)][rows]
    if values.dtype.kind != "f" or not ((values >= 0) & (values == np.round(values))).all():
        raise InputError(
            f"The column {count} must hold a whole number, zero or more, in every row."
        )
    check_limit("points", values.sum(), f"The sum of {count}", "Check the column")
    return values.astype(int)


def _in_one_system(
    xy: np.ndarray, window: Window, layer: Layer, crs: Any, to_crs: Any
) -> tuple[np.ndarray, Window]:
    source = stated_system(crs, layer.crs, layer.hinted, xy)
    if window.crs is None:  # its numbers are taken to be in the points' system
        corners = np.array([window.lower, window.upper])
        if (
            systems.could_be_degrees(xy)
            and source
            and not systems.could_be_degrees(corners)
            and systems.in_degrees(source)
        ):
            raise InputError(
                f"{layer.name} is in degrees, and {window} is in no stated system. Name it, with "
                'window.with_crs(...); or pass crs="none" if the points are not in degrees.'
            )
        if source is None and crs is None and looks_like_degrees(corners):
            warn(
                "The coordinates look like degrees, and are taken as lengths. Pass crs=4326 if "
                "they "
                'are longitude and latitude, or crs="none" if they are not.'
            )
        window = settled(window, source, to_crs)
        return systems.transformed(xy, source, window.crs), window
    if source is None:  # the points share the system that the window has, or the one that it had
        source = max(
            dict.fromkeys((window.source or window.crs, window.crs)),
            key=lambda own: window.contains(systems.transformed(xy[:1000], own, window.crs)).sum(),
        )
    if to_crs is not None and not (to_crs == "local" and window.source):
        window = settled(window, window.crs, to_crs)
    if systems.differ(source, window.crs) and systems.differ(source, window.source or window.crs):
        window = window.with_remark(f"the points came from {systems.name_of(source)}")
    return systems.transformed(xy, source, window.crs), window


def looks_like_degrees(corners: np.ndarray) -> bool:
    """A small region far from the origin. A plot in metres usually starts near zero."""
    size = np.ptp(corners, axis=0).max()
    return (
        systems.could_be_degrees(corners) and size < 15 and np.abs(corners).max() > max(4 * size, 5)
    )


def _report_outside(
    layer: Layer, xy: np.ndarray, rows: np.ndarray, inside: np.ndarray, window: Window, outside: str
) -> None:
    found, first = (
        f"{(~inside).sum():,} of the {len(xy):,} points in {layer.name} lie outside",
        np.argmin(inside),
    )
    if outside == "drop" and inside.any():
        return warn(f"{found} the window, and were dropped.")
    remedy = 'Check the window and the units, or pass outside="drop" to leave them out.'
    if window.contains(xy[:, ::-1]).all():
        remedy = "With x and y swapped, all would be inside. Check their order."
    elif not inside.any():
        remedy = (
            "Check the units, the order of x and y, and the coordinate system, which crs= sets."
        )
    raise InputError(
        f"{found} {window}; the first is {_place(layer, rows[first])}, at "
        f"({', '.join(f'{value:.10g}' for value in xy[first])}). {remedy}"
    )


def _is_missing(values: Any) -> np.ndarray:
    import pandas as pd

    return np.asarray(pd.isna(values))


def _marks_column(layer: Layer, rows: np.ndarray, marks: Any, count: Any) -> str | None:
    if marks is not None:
        return None if marks is False else _column(layer, marks)
    rows, found = np.unique(rows), []
    for name, values in layer.columns.items():
        own = values[rows]
        unique = own.dtype == object and len(own) > 8 and len(set(own)) > len(own) / 2
        if name.lower() in ("mark", "marks"):
            return name
        if not (
            _NAMES & set(words(name))
            or name.lower() in _COUNTS
            or name == count
            or unique
            or is_running(own)
        ):
            found.append(name)
    return (
        found[0]
        if len(found) == 1 and not _is_missing(layer.columns[found[0]][rows]).any()
        else None
    )


def _marks(layer: Layer, name: str, rows: np.ndarray, *, labels: bool) -> Any:
    import pandas as pd

    values = layer.columns[name][rows]
    if (missing := _is_missing(values)).any():
        raise InputError(
            f"In {layer.name}, {name} is missing in {counted(missing.sum(), 'row')}; the first is "
            f"{_place(layer, rows[np.argmax(missing)])}. Fill them in, or pass marks=False."
        )
    if values.dtype.kind == "f":
        return pd.Categorical(values).rename_categories("{:.15g}".format) if labels else values
    if layer.guessed and (odd := [label for label in set(values) if not label.isascii()]):
        warn(
            f"{layer.name} is not in UTF-8, and was read as {layer.guessed}. If {min(odd)!r} is "
            "wrong, pass encoding=."
        )
    return values


def distance_to(features: Any, *, crs: Any = None, layer: str | int | None = None) -> Distance:
    """A covariate: the distance from each location to the nearest feature. It is exact.

    Args:
        features: points, as a `PointPattern` or an (n, 2) array; segments, as an (n, 2, 2) array;
            a `Window`; shapely geometries; a GeoDataFrame; or a file. Inside a polygon it is zero.
        crs, layer: as for `read_points`.
    """
    if not (files.is_path(features) or hasattr(features, "loc")):
        Options(layer=layer).only("features that are not in a file")
        found = Distance.of(features)
        return found if crs is None else Distance(found.features, systems.as_system(crs))
    own = read_layer(features, Options(layer=layer))
    shapes: Any = own.shapes if own.xy is None else shapely.points(_located(own, 2)[0])
    system = stated_system(crs, own.crs, own.hinted, shapely.get_coordinates(shapes))
    return Distance.of(shapes[~shapely.is_missing(shapes)], system)
