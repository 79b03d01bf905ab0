"""Any source of points or shapes, as geometry with a table of attributes."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool

from spjax.errors import InputError, unknown_name, warn
from spjax.geometry import systems
from spjax.geometry.window import Window
from spjax.io import roles
from spjax.io.cells import Column, folded, is_running
from spjax.io.tables import Options, Table, geojson, read_table, totals, wkt
from spjax.io.tables.table import SAMPLE, Rows

_CODE_DIGITS = 5  # a shorter number with a zero before it is often a month, an hour or a count


@dataclass(kw_only=True)
class Layer(Rows):
    """A source's rows, with their places as `xy` or as `shapes`.

    Attributes:
        axes: the names of the columns that gave `xy`.
        columns: the other attributes.
        written: for a file of text, each column of numbers as it was written.
        blank: the names of the columns that hold nothing, and are left out.
    """

    xy: Any = None
    axes: tuple[str, ...] = ()
    columns: dict[str, Column] = field(default_factory=dict)
    written: dict[str, np.ndarray] = field(default_factory=dict)
    blank: list[str] = field(default_factory=list)

    def column(self, name: object) -> str:
        """The column with this name, in any case."""
        matches = [column for column in self.columns if folded(column) == folded(name)]
        if not matches and not len(self):
            raise InputError(f"{self.name} has no rows, and so no {name}. Check the file.")
        if not matches and folded(name) in map(folded, self.blank):
            raise InputError(
                f"The column {name} of {self.name} is empty. Name one that has values."
            )
        if not matches:
            raise unknown_name(f"column of {self.name}", name, self.columns)
        return str(name) if name in matches else matches[0]

    def with_first_zeros(self, name: str) -> Column:
        """A column, as text if it holds codes such as the postcode 05554."""
        values = self.columns[name]
        if name not in self.written:
            return values
        is_known = ~roles.is_missing(values)
        texts = self.written[name][is_known]
        is_padded = np.strings.startswith(texts, "0") & (np.strings.str_len(texts) >= _CODE_DIGITS)
        if not (is_padded.any() and np.strings.isdecimal(texts).all()):
            return values
        labels = self.written[name].astype(object)
        labels[~is_known] = None
        return labels

    def codes(self, name: str) -> Column:
        """A column that names things. It is text if two, such as 1.1 and 1.10, are one number."""
        import pandas as pd

        values = self.with_first_zeros(name)
        if name not in self.written or values.dtype == object:
            return values
        places, distinct = pd.factorize(self.written[name].astype(object))
        labels = np.array([re.sub(r"[.,]0+$", "", cell) for cell in distinct], object)[places]
        labels[roles.is_missing(values)] = None
        return labels if roles.count_distinct(labels) > roles.count_distinct(values) else values

    def take(self, keep: Bool[np.ndarray, " n"]) -> "Layer":
        if keep.all():
            return self
        columns = {name: values[keep] for name, values in self.columns.items()}
        written = {name: cells[keep] for name, cells in self.written.items()}
        return replace(self, columns=columns, written=written, **self._arrays_at(keep))

    def coordinates(self) -> np.ndarray:
        """Of every point and vertex that has them."""
        if self.xy is None:
            return shapely.get_coordinates(self.shapes)
        return self.xy[np.isfinite(self.xy).all(axis=1)]

    def present_shapes(self) -> np.ndarray:
        missing = shapely.is_missing(self.shapes)
        self.warn_of_left_out(np.flatnonzero(missing), "without a readable geometry")
        return self.shapes[~missing]

    def warn_of_encoding(self, labels: Collection[str]) -> None:
        accented = [label for label in labels if not label.isascii()]
        if self.guessed and accented:
            warn(
                f"{self.name} is not in UTF-8, and was read as {self.guessed}. If "
                f"{min(accented)!r} is wrong, pass encoding=."
            )


def read_layer(
    source: object, options: Options, window: Window | None = None, *, outlines: bool = False
) -> Layer:
    """The rows of a file or of an object.

    Args:
        window: where the points should lie, if that is known.
        outlines: whether a table's polygons and lines come before its coordinates.
    """
    named = [str(name) for name in (options.x, options.y) if name is not None]
    table = read_table(source, options, named)
    if table.shapes is not None:
        layer = attributes(table)
    elif (geometry := table.geometry(options, outlines=outlines)) is not None:
        table.shapes, table.crs = wkt.parsed(table.name, table.text(geometry))
        is_data = ~shapely.is_missing(table.shapes)
        layer = attributes(table, [geometry], options.decimal or "", is_data)
    else:
        layer = _with_coordinates(table, options, window)
    _name_classes(layer)
    return layer


def read_as_saved(path: object, layer: str | None = None) -> Layer:
    """For a caller that has no options to offer, so that a doubt must be settled in the file."""
    try:
        return read_layer(path, Options(layer=layer), outlines=True)
    except InputError as error:
        message = re.sub(r",? or (?:pass|name it with) x=[^.]*", "", str(error))
        message = re.sub(r"Pass decimal=.*", "Save it with decimal points and no commas.", message)
        raise InputError(message) from None


def _with_coordinates(table: Table, options: Options, window: Window | None) -> Layer:
    axes, degrees = table.axes(options, 2 if window is None else window.dimension)
    table = table.without_subheadings(axes)
    xy, mark = table.coordinates(axes, options.decimal, window)
    is_point = totals.are_points(table, axes, xy)
    xy = xy[is_point]
    layer = attributes(table.take(is_point), axes, mark, np.asarray(np.isfinite(xy).all(axis=1)))
    names = tuple(table.names[k] for k in axes)
    return replace(
        layer, xy=xy, axes=names, crs=systems.DEGREES if degrees else None, hinted=degrees
    )


def attributes(
    table: Table, used: Collection[int] = (), mark: str = "", is_data: np.ndarray | None = None
) -> Layer:
    """The columns that are not `used`. A footnote, in a row that is no data, makes none text."""
    layer = Layer(**{shared.name: getattr(table, shared.name) for shared in fields(Rows)})
    is_data = np.ones(len(layer), bool) if is_data is None else is_data
    for place, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        is_text = isinstance(column, np.ndarray)
        is_row_number = not name and is_running(table.text(place, SAMPLE))  # R's, or pandas's
        if place in used or is_row_number:
            continue
        if is_text and not np.any(is_data & (column != "")):
            layer.blank.append(name)
            continue
        name = name if name and name not in layer.columns else f"column {place}"
        layer.columns[name] = table.values(place, mark, is_data)
        if isinstance(column, np.ndarray) and layer.columns[name].dtype.kind == "f":
            layer.written[name] = column
    return layer


def _name_classes(layer: Layer) -> None:
    """QuPath's classes by their names. It leaves that of an unclassified object blank."""
    is_qupath = layer.is_cell is not None or "".join(layer.axes).startswith("Centroid X ")
    for name in {"classification", "Classification", "Class"} & set(layer.columns):
        labels = layer.columns[name]
        if labels.dtype == object:
            blank = "Unclassified" if is_qupath else None
            names = {label: geojson.class_name(label) or blank for label in set(labels)}
            layer.columns[name] = np.array([names[label] for label in labels], object)
