"""spatstat's objects, from R's data files.

The file is parsed by `rdata` and converted here. Its own converter stops at the functions that
some data sets carry, and nothing in a file is ever run.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from spjax.errors import InputError, warn
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.io.files import R_DATA, chosen_layer, located, quiet_libraries, suffix_of, unpacked


class RValue(NamedTuple):
    """An R vector or list, with its attributes."""

    data: Any
    attributes: dict[str, "RValue"]

    def attribute(self, name: str) -> list[Any]:
        return list(self.attributes[name].data) if name in self.attributes else []

    def is_a(self, kind: str) -> bool:
        return kind in self.attribute("class")

    @property
    def fields(self) -> dict[str, "RValue"]:
        return dict(zip(self.attribute("names"), self.data or (), strict=False))

    def array(self) -> np.ndarray:
        """The numbers, with NaN for R's NA, in the shape that R gives them."""
        values = np.ma.filled(np.ma.asarray(self.data).astype(float), np.nan)
        return values.reshape(self.attribute("dim") or -1, order="F")


def read_objects(path: Path) -> dict[str, RValue]:
    """The objects saved in an `.rda` or `.rds` file, by name."""
    from rdata import parser

    data = unpacked(path)
    try:
        with quiet_libraries():
            whole = parser.parse_data(data, extension=path.suffix.lower()).object
            return _pair_list(whole) or {path.stem: _value(whole)}
    except Exception as error:  # the parser raises whatever the broken byte leads to
        raise InputError(f"{path.name} is not a readable R data file ({error}).") from error


def _of_kinds(objects: dict[str, RValue], kinds: tuple[str, ...]) -> dict[str, RValue]:
    """Those among `objects` and in their lists, by names such as "bei.extra$elev"."""
    values = {}
    for name, value in objects.items():
        if any(map(value.is_a, kinds)):
            values[name] = value
        elif isinstance(value.data, list) and not any(map(value.is_a, ("ppp", "im", "owin"))):
            labels = value.attribute("names") or [""] * len(value.data)
            inner = enumerate(zip(labels, value.data, strict=True), 1)
            parts = {f"{name}${tag or k}": v for k, (tag, v) in inner if isinstance(v, RValue)}
            values |= _of_kinds(parts, kinds)
    return values


def holds(source: object, name: str | int | None, kinds: tuple[str, ...]) -> bool:
    """Whether it is R data with an object of these classes, unless `name` is a data frame's."""
    objects = read_objects(located(source)) if suffix_of(source) in R_DATA else {}
    return bool(_of_kinds(objects, kinds)) and name not in _of_kinds(objects, ("data.frame",))


def read_one(source: object, name: Any, kinds: tuple[str, ...], option: str = "layer") -> RValue:
    """The object with this name or ending; or else the only one of these classes."""
    path = located(source)
    values = _of_kinds(read_objects(path), kinds)
    if not values:
        raise InputError(f"{path.name} holds no {' or '.join(kinds)}. Save one in it, from R.")
    outer = [key for key in values if "$" not in key and name is None]
    ending = [key for key in values if key.endswith(f"${name}")]
    names = outer or list(values)
    return values[chosen_layer(path, names, ending[0] if len(ending) == 1 else name, option)]


def _pair_list(node: Any) -> dict[str, RValue]:
    values = {}
    while node is not None and node.info.type.name == "LIST":
        values[_value(node.tag).data] = _value(node.value[0])
        node = node.value[1]
    return values


def _value(node: Any) -> RValue:
    node = node.referenced_object or node
    kind = node.info.type.name
    if kind == "SYM":
        return _value(node.value)
    if kind == "CHAR":
        encoding = "latin-1" if node.info.gp & 4 else "utf-8"
        return RValue(None if node.value is None else node.value.decode(encoding, "replace"), {})
    if kind in ("LGL", "INT", "REAL"):
        return RValue(node.value, _pair_list(node.attributes))
    if kind in ("STR", "VEC"):
        items = [_value(item) for item in node.value]
        return RValue(
            [i.data for i in items] if kind == "STR" else items, _pair_list(node.attributes)
        )
    return RValue(None, {})  # NULL, functions, environments and byte code


def convert(value: RValue) -> Any:
    """Patterns, windows and rasters as spjax's; tables as DataFrames; lists as dicts or lists."""
    for kind, converter in _CONVERTERS.items():
        if value.is_a(kind):
            return converter(value)
    if isinstance(value.data, list) and all(isinstance(item, RValue) for item in value.data):
        if value.fields:
            return {
                name: convert(item) for name, item in value.fields.items() if item.data is not None
            }
        return [convert(item) for item in value.data]
    return value.array() if isinstance(value.data, np.ndarray) else value.data


def _window(value: RValue) -> Window:
    fields = value.fields
    kind = fields["type"].data[0]
    if kind == "rectangle":
        return Window.rectangle(*fields["xrange"].array(), *fields["yrange"].array())
    if kind == "mask":
        return Window.from_mask(
            fields["m"].array(), x=fields["xcol"].array(), y=fields["yrow"].array()
        )
    # Outer boundaries run anticlockwise and holes clockwise. Taking the larger rings first
    # leaves an island in a lake standing.
    rings = [
        shapely.Polygon(np.c_[ring.fields["x"].array(), ring.fields["y"].array()])
        for ring in fields["bdry"].data
    ]
    shape = shapely.Polygon()
    for ring in sorted(rings, key=lambda ring: -ring.area):
        valid = shapely.make_valid(ring, method="structure", keep_collapsed=False)
        shape = shape.union(valid) if ring.exterior.is_ccw else shape.difference(valid)
    return Window.from_shapely(shape)


def _labels(value: RValue) -> np.ndarray:
    codes = np.nan_to_num(value.array(), nan=0).astype(int)
    return np.array([None, *value.attribute("levels")], object)[codes]


def _pattern(value: RValue) -> PointPattern:
    fields = value.fields
    xy = np.c_[fields["x"].array(), fields["y"].array()]
    window = _window(fields["window"])
    marks = fields.get("marks", RValue(None, {}))
    if marks.is_a("factor"):
        return PointPattern(xy, window, _labels(marks), levels=marks.attribute("levels"))
    return PointPattern(xy, window, None if _is_table(marks) else convert(marks))


def _is_table(marks: RValue) -> bool:
    return any(map(marks.is_a, ("data.frame", "Date", "POSIXct")))


def mark_table(value: RValue) -> Any:
    """A pattern's marks as a DataFrame, if it has several columns of them, or dates; else None."""
    marks = value.fields.get("marks") if value.is_a("ppp") else None
    if marks is None or not _is_table(marks):
        return None
    return convert(marks) if marks.is_a("data.frame") else _dates(marks).to_frame("marks")


def _raster(value: RValue) -> Raster:
    fields = value.fields
    pixels = fields["v"]
    x = fields["xcol"].array()
    y = fields["yrow"].array()
    values = pixels.array().reshape(len(y), len(x), order="F")
    if pixels.is_a("factor"):
        return Raster(values - 1, x=x, y=y, levels=pixels.attribute("levels"))
    return Raster(values, x=x, y=y)


def _factor(value: RValue) -> Any:
    import pandas as pd

    return pd.Categorical(_labels(value), categories=value.attribute("levels"))


def _dates(value: RValue) -> Any:
    """R counts a Date in days, and a POSIXct in seconds, from 1970 in UTC."""
    import pandas as pd

    times = np.where(np.isnan(value.array()), np.nan, value.array())  # R's NA would signal
    microseconds = times * (86_400e6 if value.is_a("Date") else 1e6)
    return pd.Series(np.round(microseconds).astype("datetime64[us]"))


def _long_integers(value: RValue) -> Any:
    """The bit64 package keeps them in the bits of doubles."""
    import pandas as pd

    integers = np.asarray(value.data, float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _table(value: RValue) -> Any:
    import pandas as pd

    return pd.DataFrame({name: convert(column) for name, column in value.fields.items()})


def _hyperframe(value: RValue) -> dict[str, Any]:
    parts = value.fields
    columns = parts["df"].fields | parts["hyperatoms"].fields | parts["hypercolumns"].fields
    return {
        name: [convert(item) for item in column.data]
        if name in parts["hypercolumns"].fields
        else convert(column)
        for name in parts["vname"].data
        for column in [columns[name]]
    }


def _pattern_in_a_box(value: RValue) -> PointPattern:
    columns = _hyperframe(value.fields["data"])
    box = value.fields["domain"].fields
    xy = np.column_stack([columns[axis] for axis in "xyz"])
    lower, upper = np.transpose([box[f"{axis}range"].array() for axis in "xyz"])
    if not Window(lower, upper).contains(xy).all():
        warn("Some patterns have points outside their stated box. Those boxes were grown to fit.")
        lower = np.minimum(lower, xy.min(axis=0))
        upper = np.maximum(upper, xy.max(axis=0))
    return PointPattern(xy, Window(lower, upper))


_CONVERTERS = {
    "ppp": _pattern,
    "pp3": _pattern_in_a_box,
    "owin": _window,
    "im": _raster,
    "factor": _factor,
    "Date": _dates,
    "POSIXct": _dates,
    "integer64": _long_integers,
    "hyperframe": _hyperframe,
    "data.frame": _table,
}


def unit_of(value: RValue) -> str | None:
    """The unit of length, such as "metre" or "0.1 metre"."""
    units = value.fields.get("window", value).fields.get("units")
    if units is None or not isinstance(units.data, list) or not units.fields:
        return None
    name = units.fields["singular"].data[0]
    times = units.fields["multiplier"].array()[0] if "multiplier" in units.fields else 1
    return None if name == "unit" else name if times == 1 else f"{times:g} {name}"
