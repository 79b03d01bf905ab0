"""One table of many images, as a pattern for each."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Int

from spjax.errors import InputError, check_number, counted, warn
from spjax.geometry.collection import Patterns
from spjax.geometry.window import Window
from spjax.io import roles
from spjax.io.cells import Column
from spjax.io.layers import Layer, read_layer
from spjax.io.points import placing, records
from spjax.io.points.image_windows import DRAWN, placed_images, some_images
from spjax.io.points.request import Points, Request
from spjax.io.points.times import time_columns
from spjax.io.selection import chosen_columns, is_selected, text_of
from spjax.io.tables import Options
from spjax.io.windows import as_window

_MOST_INSPECTED = 20  # images, in which to look for fields that are laid on top of each other


def read_patterns(
    source: Any,
    window: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    gap: float | None = None,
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
) -> Patterns:
    r"""Many patterns from one table, such as the cells of many images.

    It reads what `read_points` does: text, spreadsheets, Parquet, AnnData, and the exports of
    QuPath and CellProfiler. The columns that are constant in every image become the design. An
    image that is empty, or lacks a type, is kept, with a warning.

    Args:
        source: the file, a DataFrame or an AnnData.
        window: for each image, `"frame"` for its points' bounding box, `"hull"` for their convex
            hull, or `"outline"` for a shape that follows the tissue and its holes. Or one `Window`,
            its limits or its file, for all; or a dict of them by the images' names.
        by: the column that names the images, or several that do so together. By default it is the
            only one with such a name as `image`.
        gap: for an outline, the width of the smallest hole. By default it is six mean spacings.
        marks: a column, as in `read_points`. False gives none.
        types: a column of marks that are labels, even if they are written as numbers.
        spellings: `"merge"` joins labels such as "oak" and "Oak", and `"keep"` leaves them apart.
        count: a column that says how many points each row stands for. False says that none does.
        where: the rows to read, as a value or a list for each of some columns. A column of the
            design chooses images. Any other chooses points, after the windows are drawn.
        centroids: take each polygon or line as the point at its centroid.
        outside: `"drop"` leaves out points beyond a stated window, with a warning.
        crs: the system that the coordinates are in, as in `read_points`.
        to_crs: the system to work in.
        x: the column of x, by name or by place from 0, if the names do not tell.
        y: the column of y.
        layer: a layer, a sheet, or the key of an AnnData's coordinates in `obsm`.
        encoding: a text file's encoding, if it is in doubt.
        decimal: the decimal mark, if it is in doubt.
        time: a column that says when each point occurred, as numbers or dates; or a list of two,
            with the date and the time of day.
        period: when points were looked for: a start and an end, as numbers or dates. `"frame"`
            takes the times' own range, and so does the default, with a warning.
        date_format: how the dates are written, such as `"%d/%m/%Y"`, if that is in doubt.

    Returns:
        The `Patterns`, in the order that the table first has them.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("cells.csv").write_text("image,dose,x,y\na,0,1,2\na,0,4,7\nb,5,8,3\n")
        >>> sp.read_patterns("cells.csv", window, by="image")
        Patterns(2 patterns, 3 points; design: image, dose)
    """
    import pandas as pd

    options = Options(x, y, layer, encoding, decimal)
    request = Request(marks, types, spellings, count, where, outside, time, period, date_format)
    if window is None:
        raise InputError(
            'Say where points were looked for, with window=: "frame" for each image\'s bounding '
            'box, "outline" to follow its tissue, or a Window for all.'
        )
    is_outline = isinstance(window, str) and window == "outline"
    if gap is not None and not (check_number("gap", gap) and is_outline):
        raise InputError('gap is for window="outline". Leave it out.')
    windows = _windows(window if isinstance(window, Mapping) else {"": window}, crs, to_crs)
    first = next(iter(windows.values()), None)
    stated = first if isinstance(first, Window) else None
    table = records.as_points(read_layer(source, options, stated), centroids=centroids)
    if x is None:
        table = placing.best_reading(table, stated if "" in windows else None, crs)
    keys = _keys(table, by)
    table = _without_footnotes(table, keys)
    image, names = _images(table, keys)
    roled = {request.marks_column(table), *time_columns(table, time)} - set(keys)
    design = _design(table, image, [*keys, *(name for name in table.columns if name not in roled)])

    # A choice of images comes before the windows are drawn, and a choice of points after.
    chosen = chosen_columns(table, where)
    is_wanted = is_selected(table, {name: chosen[name] for name in chosen if name in design})
    xy, rows = placing.located(table, stated.dimension if stated else 2, is_wanted)
    order = np.argsort(image[rows], kind="stable")
    parts = np.split(order, np.searchsorted(image[rows][order], np.arange(1, len(names))))
    members = {names[k]: parts[k] for k in np.unique(image[is_wanted])}
    if isinstance(window, Mapping):
        padded = {name.lstrip("0"): name for name in names}  # 5554, for the code 05554
        windows = {n if n in names else padded.get(n, n): windows[n] for n in windows}
        members |= {name: order[:0] for name in windows if name not in names}
    else:
        windows = dict.fromkeys(members, windows[""])
    placed = placed_images(table, {n: xy[members[n]] for n in members}, windows, gap, crs, to_crs)

    repeats, spent = request.repeats(table)
    settled = {*design, *request.stated_columns(table)}
    pooled = _check_fields(table, xy, rows, members, settled)
    _check_design(table, image, names, set(table.columns) - {*settled, *pooled})
    _check_repeats(table, xy, rows, image, repeats[rows] > 0)
    points = {}
    for name, (places, region) in placed.items():
        sources = rows[members[name]]
        kept = np.repeat(np.arange(len(sources)), repeats[sources])
        if isinstance(windows[name], Window):
            kept = kept[placing.inside_window(table, places[kept], sources[kept], region, outside)]
        points[name] = Points(places[kept], sources[kept], region)
    patterns = request.patterns(table, list(points.values()), spent, pooled, design)
    frame = pd.DataFrame(design, pd.Index(names)).reindex(list(points))
    if len(keys) == 1 and not set(points) <= set(names):
        frame[keys[0]] = frame.index
    images = Patterns(patterns, frame, list(points))
    _report(images)
    return images


def _windows(given: Mapping[Any, object], crs: object, to_crs: object) -> dict[str, Window | str]:
    """By the images' names. What several share is read once."""
    read = {}
    for key, window in {id(window): window for window in given.values()}.items():
        is_drawn = isinstance(window, str) and window in DRAWN
        read[key] = window if is_drawn else as_window(window, crs, to_crs)
    return {text_of(name): read[id(window)] for name, window in given.items()}


def _keys(layer: Layer, by: str | Sequence[str] | None) -> list[str]:
    if by is not None:
        return [layer.column(name) for name in ([by] if isinstance(by, str) else by)]
    keys = [name for name, values in layer.columns.items() if roles.names_images(name, values)]
    keys = keys or [name for name in layer.columns if name == "pattern"]
    if len(keys) != 1:
        among = keys or list(layer.columns)
        raise InputError(
            f"Say which column of {layer.name} names the images, with by=. It has {among[:12]}."
        )
    return keys


def _without_footnotes(layer: Layer, keys: list[str]) -> Layer:
    """A row without coordinates stands for an empty image only if it is named as the others are."""
    is_located = layer.xy is None or np.isfinite(layer.xy).all(axis=1)
    if np.all(is_located) or not np.any(is_located):
        return layer
    keep = np.ones(len(layer), bool)
    for key in keys:
        names = np.asarray(layer.columns[key])
        forms = {_form(name) for name in set(names[is_located])}
        keep[~is_located] &= [_form(name) in forms for name in names[~is_located]]
    layer.warn_of_left_out(np.flatnonzero(~keep), "without coordinates or an image")
    return layer.take(keep)


def _form(name: object) -> str:
    """Such as "a_0" for "slide_12"."""
    is_missing = name is None or name != name
    return "" if is_missing else re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", text_of(name)))


def _images(layer: Layer, keys: list[str]) -> tuple[Int[np.ndarray, " n"], list[str]]:
    """Each row's image, and the images' names."""
    import pandas as pd

    image = np.zeros(len(layer), np.int64)
    columns = [layer.codes(key) for key in keys]
    for key, column in zip(keys, columns, strict=True):
        codes, distinct = pd.factorize(column)
        if (codes < 0).any():
            raise InputError(
                f"In {layer.name}, {key} is missing in {counted((codes < 0).sum(), 'row')}; the "
                f"first is {layer.place(np.argmax(codes < 0))}. Fill them in, or remove them."
            )
        image = pd.factorize(image * len(distinct) + codes)[0]
    if not len(image):
        raise InputError(f"{layer.name} has no rows, and so no images. Check the file.")
    parts = [map(text_of, column[_first_rows(image)].tolist()) for column in columns]
    names = list(map(":".join, zip(*parts, strict=True)))
    layer.warn_of_encoding(names)
    return image, names


def _first_rows(image: Int[np.ndarray, " n"]) -> Int[np.ndarray, " images"]:
    """Images are numbered as they first appear."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(image), prepend=-1))


def _design(layer: Layer, image: Int[np.ndarray, " n"], names: list[str]) -> dict[str, Column]:
    """The columns that are constant in every image. Whole numbers are kept whole."""
    import pandas as pd

    first = _first_rows(image)
    design = {}
    for name in dict.fromkeys(names):
        codes = pd.factorize(layer.columns[name])[0]
        if (codes == codes[first[image]]).all():
            column: Any = layer.codes(name)[first]
            is_whole = (
                column.dtype.kind == "f" and ((column % 1 == 0) & (abs(column) < 2**53)).all()
            )
            design[name] = column.astype(np.int64) if is_whole else column
    return design


def _check_fields(
    layer: Layer,
    xy: np.ndarray,
    rows: np.ndarray,
    members: Mapping[str, np.ndarray],
    settled: Collection[str],
) -> list[str]:
    """Warn if an image is several, each with its own origin. Give the columns that tell so."""
    for name in sorted(members, key=lambda name: -len(members[name]))[:_MOST_INSPECTED]:
        columns = records.overlaid(layer, xy[members[name]], rows[members[name]], settled)
        for column, values in columns.items():
            warn(
                f"The image {name} has {len(values):,} values of {column}, and their points are "
                f"laid on top of each other. Add {column} to by=; or, if they do make one pattern, "
                f"pass where={{{column!r}: '*'}}."
            )
        if columns:
            return list(columns)
    return []


def _check_design(layer: Layer, image: np.ndarray, names: list[str], others: set[str]) -> None:
    """Warn of a column that all but describes the images."""
    starts = np.flatnonzero(np.diff(image, prepend=-1))
    for name in sorted(others) if 10 * len(starts) < len(image) else ():
        values = np.asarray(layer.columns[name])
        changes = 1 + np.flatnonzero((values[1:] != values[:-1]) & (values[1:] == values[1:]))
        if np.sum(changes < 2000) > 2 * len(starts):  # it describes the points
            continue
        within = np.unique(image[np.setdiff1d(changes, starts)])
        if not len(within) and len(starts) > len(names):
            return warn(
                f"Rows with one image's name differ in {name}, and are read as one pattern. If the "
                f"names start again for each {name}, add it to by=."
            )
        if 0 < len(within) <= len(names) / 4 and len(changes) > 2 * len(within):
            varied = some_images([names[k] for k in within])
            warn(f"{name} is not in the design, as it varies in {varied}.")


def _check_repeats(
    layer: Layer, xy: np.ndarray, rows: np.ndarray, image: np.ndarray, is_point: np.ndarray
) -> None:
    import pandas as pd

    is_repeat = pd.DataFrame(np.c_[image[rows], xy][is_point]).duplicated().to_numpy()
    if is_repeat.sum() > len(is_repeat) / 200:
        first = layer.place(rows[is_point][np.argmax(is_repeat)])
        warn(
            f"{counted(is_repeat.sum(), 'row')} of {layer.name} repeat the place of another in "
            f"their image; the first is {first}. They are kept, and will look like attraction."
        )


def _report(images: Patterns) -> None:
    empty = [name for name, pattern in zip(images.names, images, strict=True) if not len(pattern)]
    if empty:
        warn(f"There are no points in {some_images(empty)}. Each is kept, as an empty pattern.")
    counts = images.counts().to_numpy() if images.types else np.zeros((0, 0))
    lacking = (counts[counts.any(axis=1)] == 0).sum(axis=0)
    if lacking.any():
        worst = np.argsort(-lacking)[: min(np.count_nonzero(lacking), 3)]
        shown = ", ".join(f"{(images.types or ())[k]} from {lacking[k]:,}" for k in worst)
        shown += ", and others" if np.count_nonzero(lacking) > 3 else ""
        warn(f"Some images lack a type: {shown}. They are kept, and patterns.counts() lists them.")
