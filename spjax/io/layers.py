"""Any source of points or shapes, as geometry with a table of attributes."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from spjax.bounds import check_limit
from spjax.errors import InputError, needs
from spjax.geometry import systems
from spjax.io import files, spatstat, tables
from spjax.io.cells import MISSING, as_numbers, words
from spjax.io.tables import Options, Table, is_running

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite", ".fgb": b"fgb"}


@dataclass
class Layer:
    """Rows of a source. A table gives `xy`, and a GIS format gives `shapes`.

    Attributes:
        columns: the other attributes: numbers with NaN, or labels with None, for missing.
        hinted: whether `crs` rests only on the columns' names or on a format's default.
        lines: each row's line in a table's file.
        guessed: the encoding, if it had to be guessed.
    """

    name: str
    xy: Any = None
    shapes: Any = None
    columns: dict[str, Any] = field(default_factory=dict)
    crs: str | None = None
    hinted: bool = False
    lines: Sequence[int] = ()
    guessed: str = ""


def read_layer(
    source: Any,
    options: Options,
    dimension: int = 2,
    plausible: Callable[[np.ndarray], bool] = lambda xy: True,
) -> Layer:
    if not files.is_path(source):
        return _of_object(source, options, dimension, plausible)
    ending = files.suffix_of(path := files.located(source))
    if ending in files.GEOJSON:
        return _geojson(path, options, dimension)
    if ending in files.VECTORS:
        return _vector(path, options)
    if ending in files.R_DATA:
        value = spatstat.read_one(path, options.layer, ("data.frame",))
        layer = _of_object(
            spatstat.convert(value), Options(options.x, options.y), dimension, plausible
        )
        layer.name = path.name
        return layer
    if ending in files.RASTERS:
        raise InputError(f"{path.name} is a raster, and holds no points or shapes.")
    reader = tables.read_sheet if ending in files.SHEETS else tables.read_text
    return _of_table(reader(path, options), options, dimension, plausible)


def _of_table(table: Table, options: Options, dimension: int, plausible: Any) -> Layer:
    layer = Layer(table.name, lines=table.lines, guessed=table.guessed)
    texts = [
        k
        for k, name in enumerate(table.names)
        if words(name) in (("wkt",), ("geometry",), ("geom",))
    ]
    try:
        axes, layer.hinted = table.axes(options, dimension)
        layer.xy, mark = table.coordinates(axes, options, plausible)
    except InputError:
        if not texts or options.x is not None:
            raise
        axes, mark = texts[:1], "."
        layer.shapes = shapely.from_wkt(
            [c or None for c in table.columns[axes[0]]], on_invalid="ignore"
        )
    layer.crs = systems.DEGREES if layer.hinted else None
    for k, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if k not in axes and any(cells):
            if not name and is_running(cells):  # R's and pandas's row numbers
                continue
            name = name if name and name not in layer.columns else f"column {k}"
            layer.columns[name] = _typed(cells, mark)
    return layer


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


def _of_object(source: Any, options: Options, dimension: int, plausible: Any) -> Layer:
    import pandas as pd

    name = f"the {type(source).__name__}"
    if hasattr(source, "crs") and hasattr(source, "geometry"):
        options.only(name)
        rest = source.drop(columns=source.geometry.name) if source.ndim == 2 else {}
        crs = systems.as_system(source.crs)
        return Layer(name, None, np.array(source.geometry), _attributes(rest), crs)
    if isinstance(source, shapely.Geometry):
        options.only(name)
        return Layer(name, shapes=np.array([source]))
    if hasattr(source, "to_dict") and not isinstance(source, pd.DataFrame | pd.Series):
        source = source.to_dict()
    if not isinstance(source, pd.DataFrame | Mapping | np.ndarray):
        raise InputError(f"Expected the name of a file, or a table; got {type(source).__name__}.")
    options.only(name, "x", "y", "decimal")
    try:
        frame = pd.DataFrame(source).rename(columns=str)
    except ValueError as error:
        raise InputError(f"{name.capitalize()} is not a table ({error}).") from None
    names = list(frame.columns)

    def text(rows: Any) -> list[Sequence[str]]:
        own = (frame.iloc[rows, k] for k in range(len(names)))
        return [["" if gap else str(v) for v, gap in zip(c, c.isna(), strict=True)] for c in own]

    table = Table(name, names, text(slice(300)), range(len(frame)))
    axes, degrees = table.axes(options, dimension)
    if all(pd.api.types.is_numeric_dtype(frame.dtypes.iloc[k]) for k in axes):
        xy = frame.iloc[:, axes].to_numpy(float, na_value=np.nan)
    else:
        table.columns = text(slice(None))
        xy = table.coordinates(axes, options, plausible)[0]
    rest = _attributes(frame.iloc[:, [k for k in range(len(names)) if k not in axes]])
    return Layer(name, xy, None, rest, systems.DEGREES if degrees else None, degrees)


def _attributes(table: Any) -> dict[str, Any]:
    import pandas as pd

    found = {}
    for name, values in table.items():
        values = pd.Series(values)
        if isinstance(values.dtype, pd.CategoricalDtype):
            found[str(name)] = values.array
        elif values.dtype.kind in "fiu":
            found[str(name)] = values.to_numpy(float, na_value=np.nan)
        else:
            found[str(name)] = _labels(list(map(str, values)), values.isna())
    return found


def _geojson(path: Path, options: Options, dimension: int) -> Layer:
    import pandas as pd

    text = files.decoded(files.unpacked(path), path.name, options.encoding)[0]
    try:
        whole = json.loads(text)
        if isinstance(whole, list) or "type" not in whole:
            return _of_object(pd.DataFrame(whole), Options(options.x, options.y), dimension, bool)
        options.only("GeoJSON", "encoding")
        features = whole.get("features", [whole])
        check_limit("points", len(features), f"The number of features in {path.name}", "Thin it")
        shapes = [own.get("geometry") if own["type"] == "Feature" else own for own in features]
        shapes = shapely.from_geojson(
            [json.dumps(own) if own and own.get("coordinates", 1) else None for own in shapes]
        )
        table = pd.DataFrame([own.get("properties") or {} for own in features])
        stated = (whole.get("crs") or {}).get("properties", {}).get("name")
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
    crs = systems.as_system(stated) if stated else systems.DEGREES
    return Layer(path.name, None, np.asarray(shapes), _attributes(table), crs, hinted=not stated)


def _vector(path: Path, options: Options) -> Layer:
    pyogrio = needs("pyogrio", f"Reading {path.name}", "geo")
    options.only("a GIS file", "layer", "encoding")
    where, layer = str(path), options.layer
    if path.suffix.lower() == ".zip":
        inside = {
            Path(m.filename).stem: m.filename
            for m in files.members(path)
            if m.filename.lower().endswith(".shp")
        }
        if not inside:
            raise InputError(f"Unzip {path.name} first.")
        where, layer = (
            f"/vsizip/{path}/{inside[tables.chosen_layer(path, list(inside), layer)]}",
            None,
        )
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
    columns = _attributes(dict(zip(meta["fields"], fields, strict=True)))
    shapes = shapely.from_wkb(shapes, on_invalid="fix")
    return Layer(path.name, None, shapes, columns, systems.as_system(meta["crs"]))
