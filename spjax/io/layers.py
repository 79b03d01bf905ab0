"""Any source of points or shapes, as geometry with a table of attributes."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Int

from spjax.bounds import check_limit
from spjax.errors import InputError, counted, needs, unknown_name, warn
from spjax.geometry import systems
from spjax.io import files, geojson, roles
from spjax.io.cells import Column, folded, is_running, values_of
from spjax.io.tables import Options, Table, frames, read_table, totals, wkt
from spjax.io.tables.table import SAMPLE

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite", ".fgb": b"fgb"}


@dataclass
class Layer:
    """Rows of a source. A table gives `xy`, and a GIS format gives `shapes`.

    Attributes:
        lines: each row's number in the source, as a line of a file or a row from 0.
        columns: the other attributes.
        written: for a file of text, each column of numbers as it was written.
        hinted: whether `crs` rests only on the columns' names or on a format's default.
        guessed: the encoding, if it had to be guessed.
        axes: the names of the columns that gave `xy`.
        is_cell: in QuPath's GeoJSON, which rows are detections.
    """

    name: str
    lines: Int[np.ndarray, " n"]
    unit: str = "row"
    xy: Any = None
    shapes: Any = None
    columns: dict[str, Column] = field(default_factory=dict)
    written: dict[str, np.ndarray] = field(default_factory=dict)
    crs: str | None = None
    hinted: bool = False
    guessed: str = ""
    axes: tuple[str, ...] = ()
    is_cell: Bool[np.ndarray, " n"] | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def column(self, name: object) -> str:
        """The column with this name, in any case."""
        matches = [column for column in self.columns if folded(column) == folded(name)]
        if not matches and not len(self):
            raise InputError(f"{self.name} has no rows, and so no {name}. Check the file.")
        if not matches:
            raise unknown_name(f"column of {self.name}", name, self.columns)
        return str(name) if name in matches else matches[0]

    def codes(self, name: str) -> Column:
        """A column that names things. It is text if two, such as 1.1 and 1.10, are one number."""
        import pandas as pd

        values = self.columns[name]
        if name not in self.written:
            return values
        places, distinct = pd.factorize(self.written[name].astype(object))
        labels = np.array([re.sub(r"[.,]0+$", "", cell) for cell in distinct], object)[places]
        labels[roles.is_missing(values)] = None
        return labels if roles.count_distinct(labels) > roles.count_distinct(values) else values

    def take(self, keep: Bool[np.ndarray, " n"]) -> "Layer":
        if keep.all():
            return self
        arrays = {name: getattr(self, name) for name in ("lines", "xy", "shapes", "is_cell")}
        kept = {name: array[keep] for name, array in arrays.items() if array is not None}
        for name in ("columns", "written"):
            kept[name] = {column: values[keep] for column, values in getattr(self, name).items()}
        return replace(self, **kept)

    def coordinates(self) -> np.ndarray:
        """Of every point and vertex that has them."""
        if self.xy is None:
            return shapely.get_coordinates(self.shapes)
        return self.xy[np.isfinite(self.xy).all(axis=1)]

    def present_shapes(self) -> np.ndarray:
        missing = shapely.is_missing(self.shapes)
        if missing.any():
            warn(
                f"Left out {counted(missing.sum(), 'row')} of {self.name} without a readable "
                f"geometry; the first is {self.place(np.argmax(missing))}."
            )
        return self.shapes[~missing]

    def warn_of_encoding(self, labels: Collection[str]) -> None:
        accented = [label for label in labels if not label.isascii()]
        if self.guessed and accented:
            warn(
                f"{self.name} is not in UTF-8, and was read as {self.guessed}. If "
                f"{min(accented)!r} is wrong, pass encoding=."
            )


def read_layer(
    source: object,
    options: Options,
    dimension: int = 2,
    is_plausible: Callable[[np.ndarray], bool] = lambda xy: True,
    *,
    outlines: bool = False,
) -> Layer:
    """The rows of a file or of an object.

    Args:
        is_plausible: whether some coordinates could be right, to settle a decimal mark.
        outlines: whether a table's polygons and lines come before its coordinates.
    """
    if isinstance(source, shapely.Geometry):
        options.only("a geometry")
        return Layer(f"the {type(source).__name__}", np.arange(1), shapes=np.array([source]))
    path = files.located(source) if files.is_path(source) else None
    ending = path and files.suffix_of(path)
    is_qupath = False
    if path and ending in files.RASTERS:
        raise InputError(f"{path.name} is a raster, and holds no points or shapes.")
    if path and ending in files.GEOJSON:
        table, is_qupath = geojson.read(path, options)
    elif path and ending in files.VECTORS:
        table = _read_vector(path, options)
    else:
        named = [str(name) for name in (options.x, options.y) if name is not None]
        table = read_table(source, options, named)
    layer = _of_table(table, options, dimension, is_plausible, outlines)
    # The standard asks for degrees, and QuPath writes pixels.
    if ending in files.GEOJSON and table.shapes is not None and not (layer.crs or is_qupath):
        layer.crs = systems.DEGREES
        layer.hinted = True
    if is_qupath:
        kinds = [str(kind).lower() for kind in layer.columns["objectType"]]
        layer.is_cell = np.isin(kinds, ("cell", "detection"))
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


def _of_table(
    table: Table,
    options: Options,
    dimension: int,
    is_plausible: Callable[[np.ndarray], bool],
    outlines: bool,
) -> Layer:
    if table.shapes is not None:
        return replace(attributes(table), shapes=table.shapes, crs=table.crs)
    geometry = table.geometry(options, outlines=outlines)
    if geometry is not None:
        shapes, crs = wkt.parsed(table.name, table.text(geometry))
        layer = attributes(table, [geometry], options.decimal or "", ~shapely.is_missing(shapes))
        return replace(layer, shapes=shapes, crs=crs)
    axes, degrees = table.axes(options, dimension)
    table = table.without_subheadings(axes)
    xy, mark = table.coordinates(axes, options.decimal, is_plausible)
    is_point = _are_not_summaries(table, axes, xy)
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
    layer = Layer(table.name, table.lines, table.unit, guessed=table.guessed)
    is_data = np.ones(len(layer), bool) if is_data is None else is_data
    for place, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        is_text = isinstance(column, np.ndarray)
        is_row_number = not name and is_running(table.text(place, SAMPLE))  # R's, or pandas's
        if place in used or is_row_number or (is_text and not np.any(is_data & (column != ""))):
            continue
        name = name if name and name not in layer.columns else f"column {place}"
        layer.columns[name] = table.values(place, mark, is_data)
        if isinstance(column, np.ndarray) and layer.columns[name].dtype.kind == "f":
            layer.written[name] = column
    return layer


def _are_not_summaries(table: Table, axes: list[int], xy: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Which rows are not the table's totals or means."""
    texts = [] if table.row_names is None else [table.row_names]
    has_gap = np.zeros(len(xy), bool)
    for place, column in enumerate(table.columns):
        if isinstance(column, np.ndarray):
            is_blank = (column == "") | (column == "NA") | (column == "NaN")
            has_words = np.any(np.strings.lstrip(column, "-.,0123456789") != "")
            texts += [column.astype(object)] if has_words else []
        else:
            is_blank = column.isna().to_numpy()
            texts += [np.asarray(values_of(column))] if column.dtype.kind == "O" else []
        if place not in axes and is_blank.sum() < len(xy) / 4:
            has_gap |= is_blank
    sure, doubtful = totals.summary_rows(xy, texts, has_gap)
    if sure:
        totals.warn_of_summaries(table.name, len(sure), f"{table.unit} {table.lines[sure[0]]}")
    for row in doubtful:
        warn(
            f"In {table.name}, {table.unit} {table.lines[row]} equals the total or the mean of the "
            "other rows, and is taken as a point. Delete it if it is not one."
        )
    return ~np.isin(np.arange(len(xy)), sure)


def _name_classes(layer: Layer) -> None:
    """QuPath's classes by their names. It leaves that of an unclassified object blank."""
    is_qupath = layer.is_cell is not None or "".join(layer.axes).startswith("Centroid X ")
    for name in {"classification", "Classification", "Class"} & set(layer.columns):
        labels = layer.columns[name]
        if labels.dtype == object:
            blank = "Unclassified" if is_qupath else None
            names = {label: geojson.class_name(label) or blank for label in set(labels)}
            layer.columns[name] = np.array([names[label] for label in labels], object)


def _read_vector(path: Path, options: Options) -> Table:
    import pandas as pd

    pyogrio = needs("pyogrio", f"Reading {path.name}", "geo")
    options.only("a GIS file", "layer", "encoding")
    address = str(path)
    layer = options.layer
    if path.suffix.lower() == ".zip":
        members = (entry.filename for entry in files.members(path))
        inside = {Path(name).stem: name for name in members if name.lower().endswith(".shp")}
        if not inside:
            raise InputError(f"Unzip {path.name} first.")
        address = f"/vsizip/{path}/{inside[files.chosen_layer(path, list(inside), layer)]}"
        layer = None
    else:
        with path.open("rb") as file:  # GDAL goes by content, and one format points to other places
            is_true = file.read(8).startswith(_SIGNATURES.get(path.suffix.lower(), ()))
        if not is_true:
            raise InputError(f"{path.name} is damaged, or not what its name says. Copy it again.")
    try:
        with files.quiet_libraries():
            names = [name for name, kind in pyogrio.list_layers(address) if kind]
            layer = files.chosen_layer(path, names, layer)
            size = pyogrio.read_info(address, layer)["features"]
            check_limit("points", size, f"The number of features in {path.name}", "Thin it")
            meta, _, shapes, fields = pyogrio.raw.read(
                address, layer, encoding=options.encoding, datetime_as_string=True
            )  # only text keeps a time's zone
    except (RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{path.name} cannot be read ({str(error).split('.;')[0][:200]}). A shapefile needs "
            "its .shx and .dbf files beside it."
        ) from None
    frame = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), range(len(shapes)))
    table = frames.of_object(frame, Options(), path.name)
    shapes = shapely.from_wkb(shapes, on_invalid="fix")
    return replace(table, shapes=np.asarray(shapes), crs=systems.as_system(meta["crs"]))
