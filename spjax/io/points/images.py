"""One table of many images, as a pattern for each."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spjax.errors import InputError, check_choice, check_number, counted, warn
from spjax.geometry.collection import Patterns
from spjax.geometry.pattern import PointPattern
from spjax.io import roles
from spjax.io.layers import Layer, read_layer
from spjax.io.points import placing, records
from spjax.io.points.frames import DRAWN, Placer, as_name, some_images
from spjax.io.points.marks import default_column, values_of
from spjax.io.points.times import Timing
from spjax.io.selection import chosen_columns, selected
from spjax.io.tables import Options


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
    time: str | None = None,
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
        time: a column that says when each point occurred, as numbers or dates.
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

    _check(window, gap, marks, types, spellings, outside, decimal)
    whole = read_layer(source, Options(x, y, layer, encoding, decimal), quick=True)
    if centroids and whole.shapes is None:
        raise InputError("centroids has no meaning for a table of coordinates. Leave it out.")
    keys = _keys(whole, by)
    named = marks if types is None else types
    mark = None if named is None or named is False else whole.column(named)
    whole = records.as_points(whole, centroids=centroids)
    if whole.lines is None:
        whole.lines = np.arange(len(whole))
    whole.columns |= {key: _as_written(whole, key) for key in keys}
    image, names = _images(whole, keys)
    timing = Timing(time, period, date_format)
    clock = timing.column(whole)
    others = [name for name in whole.columns if name not in (mark, clock)]
    design = _design(whole, image, others, keys)
    chosen = chosen_columns(whole, where)
    of_images = {k: v for k, v in (where or {}).items() if whole.column(k) in design}
    wanted = np.unique(image[_rows_of(selected(whole, of_images or None), whole)])

    kept, telling = records.presences(
        selected(whole, where), {*chosen, *keys, *[mark or ""]}, count
    )
    xy, located = placing.located(whole, 2)
    is_kept = np.zeros(len(whole), bool)
    is_kept[_rows_of(kept, whole)] = True
    copies = records.copies(whole, located[is_kept[located]], count)
    if named is None:
        spent = [
            *telling,
            *design,
            *filter(None, [clock]),
            *records.selectors(kept, chosen),
            *[count] * isinstance(count, str),
        ]
        mark = default_column(whole, np.flatnonzero(is_kept), spent, ())
    repeats = is_kept[located].astype(int)
    repeats[repeats > 0] = 1 if copies is None else copies
    when = np.full(len(located), np.nan)
    during = None
    if clock is not None:
        (read,) = np.nonzero(repeats)
        when[read], during, is_during = timing.read(whole, located[read], outside)
        repeats[read[~is_during]] = 0
    values: Any = None
    if mark is not None:
        values = values_of(
            whole, mark, located[repeats > 0], labels=types is not None, spellings=spellings
        )
    levels = tuple(map(str, values.categories)) if hasattr(values, "categories") else None
    present = np.zeros((len(names), len(levels or ())), bool)
    if levels:
        present[image[located[repeats > 0]], values.codes] = True
        values = np.array(levels)[values.codes]
    slot = np.cumsum(repeats > 0) - 1

    _check_design(whole, image, names, [own for own in others if own not in (*design, mark)])
    _check_repeats(whole, xy[repeats > 0], located[repeats > 0], image)

    order = np.argsort(image[located], kind="stable")
    ends = np.searchsorted(image[located][order], np.arange(len(names) + 1))
    placer = Placer(whole, window, gap, crs, to_crs, xy, order, ends)
    patterns = {}
    for k in wanted.tolist():
        own = order[ends[k] : ends[k + 1]]
        places, region = placer.placed(names[k], xy[own])
        some = np.repeat(np.arange(len(own)), repeats[own])
        if not isinstance(window, str) or window not in DRAWN:
            some = some[
                placing.inside_window(whole, places[some], located[own[some]], region, outside)
            ]
        own_marks = None if values is None else np.asarray(values[slot[own[some]]])
        pattern = object.__new__(PointPattern)._set(places[some], region, own_marks, levels)
        rows = located[own[some]]
        pattern.columns = {n: cells[rows] for n, cells in whole.columns.items() if n not in design}
        patterns[names[k]] = pattern._set_times(during and when[own[some]], during)
    table = pd.DataFrame(
        {name: own[wanted] for name, own in design.items()}, pd.Index(list(patterns))
    )
    for name in placer.unread(names):
        region = placer.placed(name, np.zeros((0, 2)))[1]
        empty = None if values is None else np.asarray(values[:0])
        patterns[name] = object.__new__(PointPattern)._set(np.zeros((0, 2)), region, empty, levels)
        patterns[name]._set_times(during and np.zeros(0), during)
    if len(patterns) > len(table):
        table = table.reindex(list(patterns))
        table[keys[0]] = table.index if len(keys) == 1 else table[keys[0]]
    placer.warn()
    found = Patterns(patterns, table)
    _report(found, present[wanted])
    return found


def _check(
    window: Any, gap: Any, marks: Any, types: Any, spellings: Any, outside: Any, decimal: Any
) -> None:
    check_choice("value of outside", outside, ("error", "drop"))
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    if spellings is not None:
        check_choice("value of spellings", spellings, ("merge", "keep"))
    if types is not None and marks is not None:
        raise InputError("marks and types each name the column of marks. Give one.")
    if window is None:
        raise InputError(
            'Say where points were looked for, with window=: "frame" for each image\'s bounding '
            'box, "outline" to follow its tissue, or a Window for all.'
        )
    if gap is not None and not (
        check_number("gap", gap) and isinstance(window, str) and window == "outline"
    ):
        raise InputError('gap is for window="outline". Leave it out.')


def _rows_of(part: Layer, whole: Layer) -> np.ndarray:
    return (
        np.arange(len(whole))
        if len(part) == len(whole)
        else np.searchsorted(whole.lines, part.lines)
    )


def _keys(layer: Layer, by: Any) -> list[str]:
    if by is not None:
        return [layer.column(name) for name in ([by] if isinstance(by, str) else by)]
    found = [name for name, own in layer.columns.items() if roles.names_images(name, own)]
    if len(found) != 1:
        among = found or list(layer.columns)
        raise InputError(
            f"Say which column of {layer.name} names the images, with by=. It has {among[:12]}."
        )
    return found


def _images(layer: Layer, keys: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's image, and the images' names."""
    import pandas as pd

    image = np.zeros(len(layer), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(layer.columns[key])
        if (codes < 0).any():
            raise InputError(
                f"In {layer.name}, {key} is missing in {counted((codes < 0).sum(), 'row')}; the "
                f"first is {layer.place(np.argmax(codes < 0))}. Fill them in, or remove them."
            )
        image = pd.factorize(image * len(distinct) + codes)[0]
    first = _first_rows(image)
    parts = [[as_name(own) for own in layer.columns[key][first].tolist()] for key in keys]
    return image, [":".join(own) for own in zip(*parts, strict=True)]


def _as_written(layer: Layer, name: str) -> np.ndarray:
    """A column of names. It stays text if two, such as 1.1 and 1.10, would be one number."""
    values = layer.columns[name]
    texts = layer.cells.get(name, ())
    if values.dtype.kind != "f" or len(texts) != len(values) or np.isnan(values).any():
        layer.check_codes(name)
        return values
    return np.array(texts, object) if len(set(texts)) > len(np.unique(values)) else values


def _check_design(layer: Layer, image: np.ndarray, names: list[str], others: list[str]) -> None:
    """Warn of a column that all but describes the images."""
    starts = np.flatnonzero(np.diff(image, prepend=-1))
    for name in others if 10 * len(starts) < len(image) else ():
        values = layer.columns[name]
        if (values[1:2000] != values[:1999][: len(values) - 1]).sum() > 2 * len(starts):
            continue
        changes = 1 + np.flatnonzero((values[1:] != values[:-1]) & (values[1:] == values[1:]))
        within = np.unique(image[np.setdiff1d(changes, starts)])
        if not len(within) and len(starts) > len(names):
            warn(
                f"Rows with one image's name differ in {name}, and are read as one pattern. If the "
                f"names start again for each {name}, add it to by=."
            )
            return
        if 0 < len(within) <= len(names) / 4 and len(changes) > 2 * len(within):
            warn(
                f"{name} is not in the design, as it varies in "
                f"{some_images([names[k] for k in within])}."
            )


def _check_repeats(layer: Layer, xy: np.ndarray, rows: np.ndarray, image: np.ndarray) -> None:
    if not len(xy):
        return
    keys = (xy - xy[:1]) @ [1, 0.7548776662466927] + image[rows] * 0.5698402909980532 * np.ptp(xy)
    if np.count_nonzero(np.diff(np.sort(keys)) == 0) <= len(rows) / 200:
        return
    repeats = np.ones(len(rows), bool)
    repeats[np.unique(np.c_[image[rows], xy], axis=0, return_index=True)[1]] = False
    if repeats.sum() > len(rows) / 200:
        warn(
            f"{counted(repeats.sum(), 'row')} of {layer.name} repeat the place of another in their "
            f"image; the first is {layer.place(rows[np.argmax(repeats)])}. They are kept, and will "
            "look like attraction."
        )


def _first_rows(image: np.ndarray) -> np.ndarray:
    """Images are numbered as they first appear."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(image), prepend=-1))


def _design(
    layer: Layer, image: np.ndarray, names: list[str], keys: list[str]
) -> dict[str, np.ndarray]:
    """The columns that are constant in every image. Whole numbers are kept whole."""
    first = _first_rows(image)
    found = {}
    for name in dict.fromkeys([*keys, *names]):
        values = layer.columns[name]
        for some in (slice(2000), slice(None)):
            here, there = values[some], values[first[image[some]]]
            differ = here != there
            here, there = here[differ], there[differ]
            if not ((here != here) & (there != there)).all():
                break
        else:
            own = _as_written(layer, name)[first]
            is_whole = own.dtype.kind == "f" and (own % 1 == 0).all() and (abs(own) < 2**53).all()
            found[name] = own.astype(np.int64) if is_whole else own
    return found


def _report(images: Patterns, present: np.ndarray) -> None:
    empty = [name for name, own in zip(images.names, images, strict=True) if not len(own)]
    if empty:
        warn(f"There are no points in {some_images(empty)}. Each is kept, as an empty pattern.")
    lacking = (~present[present.any(axis=1)]).sum(axis=0)
    if lacking.any():
        worst = np.argsort(-lacking)[: min(np.count_nonzero(lacking), 3)]
        shown = ", ".join(f"{(images.types or ())[k]} from {lacking[k]:,}" for k in worst)
        warn(
            "Some images lack a type: "
            f"{shown}{', and others' * bool(lacking.astype(bool).sum() > 3)}. They are kept, and "
            "patterns.counts() lists them."
        )
