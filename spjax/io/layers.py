"""Any source of points or shapes, as geometry with a table of attributes."""

import itertools
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool

from spjax.bounds import check_limit
from spjax.errors import InputError, counted, needs, unknown_name, warn
from spjax.geometry import systems
from spjax.geometry.labels import tidied
from spjax.io import files, geojson, roles, spatstat, tables
from spjax.io.cells import MISSING, as_numbers
from spjax.io.tables import Options, Table, is_running, totals, wkt
from spjax.io.tables import large as large_tables

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite", ".fgb": b"fgb"}


@dataclass
class Layer:
    """Rows of a source. A table gives `xy`, and a GIS format gives `shapes`.

    Attributes:
        columns: the other attributes: numbers with NaN, or labels with None, for missing.
        hinted: whether `crs` rests only on the columns' names or on a format's default.
        lines: each row's number in the source, as a line of a file or a row from 0.
        guessed: the encoding, if it had to be guessed.
        axes: the names of the columns that gave `xy`.
        marks, is_cell: in QuPath's files, the column of classes, and which rows are detections.
        cells: for a file of text, each column as it was written.
    """

    name: str
    xy: Any = None
    shapes: Any = None
    columns: dict[str, Any] = field(default_factory=dict)
    crs: str | None = None
    hinted: bool = False
    lines: Any = None
    unit: str = "row"
    guessed: str = ""
    axes: tuple[str, ...] = ()
    marks: str | None = None
    is_cell: Any = None
    cells: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.shapes if self.xy is None else self.xy)

    def place(self, row: Any) -> str:
        return f"{self.unit} {row if self.lines is None else self.lines[row]}"

    def column(self, name: Any) -> str:
        """The column with this name, in any case."""
        for own in sorted(self.columns, key=lambda own: own != name):
            if tidied(own).lower() == tidied(str(name)).lower():
                return own
        raise unknown_name(f"column of {self.name}", name, self.columns)

    def check_codes(self, name: str) -> None:
        """Warn if a column that is used as labels has two, such as 1.1 and 1.10, for one number."""
        if name not in self.cells or self.columns[name].dtype.kind != "f":
            return
        codes = sorted(set(self.cells[name]))
        numbers = as_numbers([code.replace(",", ".") for code in codes], ".")
        first: dict[float, str] = {}
        for code, number in zip(codes, numbers.tolist(), strict=True):
            if first.setdefault(number, code) != code:
                warn(
                    f"In {self.name}, {name} has both {first[number]} and {code}, which are read "
                    "as one number. If they are two labels, put a letter before each."
                )
                return

    def take(self, keep: Bool[np.ndarray, " n"]) -> "Layer":
        if keep.all():
            return self
        lines = np.arange(len(self)) if self.lines is None else np.asarray(self.lines)
        arrays = {"xy": self.xy, "shapes": self.shapes, "is_cell": self.is_cell, "lines": lines}
        kept: Any = {name: own[keep] for name, own in arrays.items() if own is not None}
        columns = {name: values[keep] for name, values in self.columns.items()}
        return replace(self, columns=columns, **kept)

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


class _Reading(NamedTuple):
    options: Options
    dimension: int
    plausible: Callable[[np.ndarray], bool]
    outlines: bool

    def of_parsed_table(self) -> "_Reading":
        """For a table that a file has given, with the options that the file has not used up."""
        own = self.options
        return self._replace(options=Options(own.x, own.y, decimal=own.decimal))


def read_layer(
    source: Any,
    options: Options,
    dimension: int = 2,
    plausible: Callable[[np.ndarray], bool] = lambda xy: True,
    *,
    outlines: bool = False,
    quick: bool = False,
) -> Layer:
    """The rows of a file or of an object.

    Args:
        plausible: whether some coordinates could be right, to settle a decimal mark.
        outlines: whether a table's polygons and lines come before its coordinates.
        quick: whether a long and regular text table may go to pandas.
    """
    reading = _Reading(options, dimension, plausible, outlines)
    if large_tables.is_anndata(source):
        return _of_object(large_tables.frame_of(source, options), reading.of_parsed_table())
    if not files.is_path(source):
        return _of_object(source, reading)
    ending = files.suffix_of(path := files.located(source))
    if ending in (*large_tables.PARQUET, *large_tables.ANNDATA):
        options.only(f"a {ending} file", "x", "y", *["layer"] * (ending in large_tables.ANNDATA))
        frame = large_tables.read_frame(path, options)
        return _of_object(frame, reading.of_parsed_table(), path.name)
    if ending in files.GEOJSON:
        return _geojson(path, reading)
    if ending in files.VECTORS:
        return _vector(path, options)
    if ending in files.R_DATA:
        value = spatstat.read_one(path, options.layer, ("data.frame",))
        return _of_object(spatstat.convert(value), reading.of_parsed_table(), path.name)
    if ending in files.RASTERS:
        raise InputError(f"{path.name} is a raster, and holds no points or shapes.")
    if ending in files.SHEETS:
        return _of_table(tables.read_sheet(path, options), reading)

    def careful(text: Path) -> Layer:
        return _of_table(tables.read_text(text, options), reading)

    return (quick and large_tables.read_plainly(path, options, careful)) or careful(path)


def read_as_saved(path: Any, layer: str | None = None) -> Layer:
    """For a caller that has no options to offer, so that a doubt must be settled in the file."""
    try:
        return read_layer(path, Options(layer=layer), outlines=True)
    except InputError as error:
        message = re.sub(r",? or (?:pass|name it with) x=[^.]*", "", str(error))
        message = re.sub(r"Pass decimal=.*", "Save it with decimal points and no commas.", message)
        raise InputError(message) from None


def _of_table(table: Table, reading: _Reading) -> Layer:
    options = reading.options
    geometry = table.geometry(options, outlines=reading.outlines)
    if geometry is not None:
        shapes, crs = wkt.parsed(table.name, table.columns[geometry])
        columns = _columns(table, [geometry], options.decimal or ".", shapely.is_missing(shapes))
        return Layer(
            table.name, None, shapes, columns, crs, False, table.lines, "line", table.guessed
        )
    axes, degrees = table.axes(options, reading.dimension)
    table = table.without_subheadings(axes)
    xy, mark = table.coordinates(axes, options, reading.plausible)
    unlocated = np.asarray(~np.isfinite(xy).all(axis=1))
    layer = Layer(table.name, xy, lines=table.lines, unit="line", guessed=table.guessed)
    layer.axes = tuple(table.names[k] for k in axes)
    layer.crs = systems.DEGREES if degrees else None
    layer.hinted = degrees
    layer.cells = dict(zip(table.names, table.columns, strict=True))
    layer.columns = _columns(table, axes, mark, unlocated)
    keep = _are_points(layer)
    if not keep.all():  # a summary's label has made text of its column
        layer = layer.take(keep)
        layer.columns = _columns(table.without(np.flatnonzero(~keep)), axes, mark, unlocated[keep])
    return layer


def _columns(table: Table, used: list[int], mark: str, unlocated: np.ndarray) -> dict[str, Any]:
    """The other columns. A footnote in a row without coordinates makes none of them text."""
    found = {}
    for k, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if k in used or (not name and is_running(cells)):  # R's and pandas's row numbers
            continue
        own = list(itertools.compress(cells, ~unlocated)) if unlocated.any() else cells
        if not any(own):
            continue
        values = _typed(own, mark)
        if unlocated.any() and values.dtype == object:
            values = _typed(cells, mark)
        elif unlocated.any():
            numbers = values
            values = np.empty(len(cells))
            values[unlocated] = as_numbers(list(itertools.compress(cells, unlocated)), mark)
            values[~unlocated] = numbers
        found[name if name and name not in found else f"column {k}"] = values
    return found


def _are_points(layer: Layer, row_names: Sequence[Any] = ()) -> Bool[np.ndarray, " n"]:
    """Which rows are not the table's totals or means."""
    texts = [np.asarray(own) for own in layer.columns.values() if own.dtype.kind != "f"]
    blank = np.zeros(len(layer), bool)
    for values in layer.columns.values():
        missing = roles.is_missing(values)
        if missing.sum() < len(layer) / 4:
            blank |= missing
    sure, doubtful = totals.summary_rows(layer.xy, [*texts, row_names], blank)
    if sure:
        totals.warn_of_summaries(layer.name, len(sure), layer.place(sure[0]))
    for row in doubtful:
        warn(
            f"In {layer.name}, {layer.place(row)} equals the total or the mean of the other rows, "
            "and is taken as a point. Delete it if it is not one."
        )
    keep = np.ones(len(layer), bool)
    keep[sure] = False
    return keep


def _typed(cells: Sequence[str], mark: str) -> np.ndarray:
    missing = np.array([cell.lower() in MISSING for cell in cells], bool)
    for own in dict.fromkeys((mark, ",", ".")):
        some = ~missing[:100]
        if np.isfinite(as_numbers(cells[:100], own)[some]).all():
            values = as_numbers(cells, own)
            if np.isfinite(values[~missing]).all():
                return values
    # A leading apostrophe is how an exported table keeps a label from being run as a formula.
    labels = [cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell for cell in cells]
    return _labels(labels, [cell in ("", "NA") for cell in cells])


def _labels(texts: list[str], missing: Any) -> np.ndarray:
    labels = np.array(texts, object)
    labels[np.asarray(missing, bool)] = None
    return labels


def _of_object(source: Any, reading: _Reading, name: str | None = None) -> Layer:
    import pandas as pd

    name = name or f"the {type(source).__name__}"
    if hasattr(source, "crs") and hasattr(source, "geometry"):
        reading.options.only(name)
        rest = _flattened(source.drop(columns=source.geometry.name)) if source.ndim == 2 else {}
        crs = systems.as_system(source.crs)
        return Layer(name, None, np.array(source.geometry), attributes(rest), crs)
    if isinstance(source, shapely.Geometry):
        reading.options.only(name)
        return Layer(name, shapes=np.array([source]))
    if hasattr(source, "to_dict") and not isinstance(source, pd.DataFrame | pd.Series):
        source = source.to_dict()
    if not isinstance(source, pd.DataFrame | Mapping | np.ndarray):
        raise InputError(f"Expected the name of a file, or a table; got {type(source).__name__}.")
    reading.options.only(name, "x", "y", "decimal")
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"{name.capitalize()} is not a table ({error}).") from None
    return _of_frame(_flattened(frame), reading, name)


def _flattened(frame: Any) -> Any:
    """With one name for each column, and any named index of labels among the columns."""
    if frame.columns.nlevels > 1:
        last = list(frame.columns.get_level_values(-1))
        parts = [[str(part) for part in own if "Unnamed" not in str(part)] for own in frame.columns]
        names = [
            own if own in part and own and last.count(own) == 1 else " ".join(part).strip()
            for own, part in zip(last, parts, strict=True)
        ]
        frame = frame.set_axis(names, axis=1)
    frame = frame.rename(columns=str)
    for name in frame.index.names:
        if not isinstance(name, str) or name in frame.columns:
            continue
        if roles.names_types(name) or roles.names_images(name, ()) or roles.names_replicates(name):
            frame = frame.assign(**{name: frame.index.get_level_values(name)})
    return frame


def _of_frame(frame: Any, reading: _Reading, name: str) -> Layer:
    import pandas as pd

    options = reading.options
    names = list(frame.columns)

    def text(place: int, rows: int | None = None) -> list[str]:
        cells = frame.iloc[:rows, place]
        return ["" if gap else str(v) for v, gap in zip(cells, cells.isna(), strict=True)]

    def rest(used: list[int]) -> dict[str, Any]:
        return attributes(frame.iloc[:, [k for k in range(len(names)) if k not in used]])

    table = Table(name, names, [text(k, 300) for k in range(len(names))], range(len(frame)))
    geometry = table.geometry(options, outlines=reading.outlines)
    if geometry is not None:
        shapes, crs = wkt.parsed(name, text(geometry))
        return Layer(name, None, shapes, rest([geometry]), crs)
    axes, degrees = table.axes(options, reading.dimension)
    if all(pd.api.types.is_numeric_dtype(frame.dtypes.iloc[k]) for k in axes):
        xy = frame.iloc[:, axes].to_numpy(float, na_value=np.nan)
        columns = rest(axes)
    else:
        table.columns = [text(k) for k in range(len(names))]
        whole = table
        table = table.without_subheadings(axes)
        xy, mark = table.coordinates(axes, options, reading.plausible)
        frame = frame.iloc[len(frame) - len(xy) :]
        unlocated = np.asarray(~np.isfinite(xy).all(axis=1))
        # A row of units has made text of every column.
        columns = rest(axes) if table is whole else _columns(table, axes, mark, unlocated)
    layer = Layer(name, xy, None, columns, systems.DEGREES if degrees else None, degrees)
    layer.lines = table.lines
    layer.axes = tuple(names[k] for k in axes)
    row_names = () if frame.index.dtype.kind in "fiu" else list(frame.index)
    keep = _are_points(layer, row_names)
    if not keep.all():  # a summary's label has made text of its column
        frame = frame[keep].infer_objects()
        layer = layer.take(keep)
        layer.columns |= {k: v for k, v in rest(axes).items() if v.dtype.kind == "f"}
    return layer


def attributes(table: Any) -> dict[str, Any]:
    """A frame's or a dict's columns, as a `Layer` holds them."""
    import pandas as pd

    found = {}
    for name, values in table.items():
        values = pd.Series(values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            found[str(name)] = values.array
        elif values.dtype.kind in "fiu":
            found[str(name)] = values.to_numpy(float, na_value=np.nan)
        else:
            cells = values.tolist()
            if name == "classification":
                cells = map(geojson.class_name, cells)
            texts = [str(cell).strip() for cell in cells]
            missing = values.isna().to_numpy() | (np.array(texts, object) == "")
            found[str(name)] = _labels(texts, missing)
    return found


def _geojson(path: Path, reading: _Reading) -> Layer:
    import pandas as pd

    options = reading.options
    text = files.decoded(files.unpacked(path), path.name, options.encoding)[0]
    try:
        whole = json.loads(text)
        features = geojson.features_of(whole)
        if features is None:
            return _of_object(pd.DataFrame(whole), reading.of_parsed_table(), path.name)
        options.only("GeoJSON", "encoding")
        check_limit("points", len(features), f"The number of features in {path.name}", "Thin it")
        shapes = geojson.shapes_of(features)
        table = pd.DataFrame([geojson.properties_of(own) for own in features])
        kinds = geojson.qupath_kinds(features)
        system = (whole.get("crs") if isinstance(whole, dict) else None) or {}
        stated = system.get("properties", {}).get("name")
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        shapely.errors.GEOSException,
    ) as error:
        raise InputError(f"{path.name} is not valid GeoJSON ({error}). Save it afresh.") from None
    layer = Layer(path.name, None, shapes, attributes(table))
    if stated:
        layer.crs = systems.as_system(stated)
    elif kinds is None:  # QuPath writes pixels, where the standard asks for degrees
        layer.crs = systems.DEGREES
        layer.hinted = True
    if kinds is not None:
        layer.is_cell = np.isin(kinds, ("cell", "detection"))
        layer.columns.setdefault("objectType", _labels(kinds.tolist(), kinds == ""))
        classes = layer.columns.get("classification")
        if classes is not None and classes.dtype == object:
            classes[roles.is_missing(classes)] = "Unclassified"
            layer.marks = "classification"
    return layer


def _vector(path: Path, options: Options) -> Layer:
    pyogrio = needs("pyogrio", f"Reading {path.name}", "geo")
    options.only("a GIS file", "layer", "encoding")
    where = str(path)
    layer = options.layer
    if path.suffix.lower() == ".zip":
        inside = {
            Path(m.filename).stem: m.filename
            for m in files.members(path)
            if m.filename.lower().endswith(".shp")
        }
        if not inside:
            raise InputError(f"Unzip {path.name} first.")
        where = f"/vsizip/{path}/{inside[tables.chosen_layer(path, list(inside), layer)]}"
        layer = None
    else:
        with path.open("rb") as file:  # GDAL goes by content, and one format points to other places
            if not file.read(8).startswith(_SIGNATURES.get(path.suffix.lower(), ())):
                raise InputError(
                    f"{path.name} is damaged, or not what its name says. Copy it again."
                )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            names = [name for name, kind in pyogrio.list_layers(where) if kind]
            layer = tables.chosen_layer(path, names, layer)
            size = pyogrio.read_info(where, layer)["features"]
            check_limit("points", size, f"The number of features in {path.name}", "Thin it")
            meta, _, shapes, fields = pyogrio.raw.read(where, layer, encoding=options.encoding)
    except (RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{path.name} cannot be read ({str(error).split('.;')[0][:200]}). A shapefile needs "
            "its .shx and .dbf files beside it."
        ) from None
    columns = attributes(dict(zip(meta["fields"], fields, strict=True)))
    shapes = shapely.from_wkb(shapes, on_invalid="fix")
    return Layer(path.name, None, shapes, columns, systems.as_system(meta["crs"]))
