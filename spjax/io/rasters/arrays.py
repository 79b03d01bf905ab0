"""Rasters from xarray's labelled arrays, whether or not it has decoded them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spjax.errors import InputError, as_floats, warn
from spjax.geometry import systems
from spjax.io.cells import coordinate_pairs
from spjax.io.files import chosen_layer
from spjax.io.rasters.grid import Grid, check_size, is_code

_CODES = "_FillValue", "missing_value", "nodata", "nodatavals"


def read(source: Any, band: Any) -> Grid:
    described = list(source.coords.values())
    if hasattr(source, "data_vars"):
        described += source.data_vars.values()
        names = [str(name) for name, array in source.data_vars.items() if array.ndim > 1]
        source = source[chosen_layer(Path("the Dataset"), names, band, "band")]
        band = None
    names = list(map(str, source.dims))
    pairs = coordinate_pairs(names)
    if not pairs or not {names[pairs[0].x], names[pairs[0].y]} <= set(source.coords):
        raise InputError(f"The array needs coordinates x and y, or lon and lat; it has {names}.")
    x = names[pairs[0].x]
    y = names[pairs[0].y]
    check_size("The array", source.sizes[y], source.sizes[x])
    layer = _one_layer(source, [name for name in names if name not in (x, y)], band)
    values = as_floats("The array", layer.transpose(..., y, x).values).reshape(source.sizes[y], -1)
    stated = [array.attrs.get("crs_wkt") for array in described] + [source.attrs.get("crs")]
    crs = next(filter(None, stated), systems.DEGREES if pairs[0].degrees else None)
    flags = map(int, _numbers(source.attrs, "flag_values"))
    meanings = dict(zip(flags, source.attrs.get("flag_meanings", "").split(), strict=False))
    return _decoded(Grid(values, source[x].values, source[y].values, crs, meanings), source)


def _one_layer(source: Any, others: list[str], band: Any) -> Any:
    others = [name for name in others if source.sizes[name] > 1]
    if len(others) != (band is not None) and (others or band != 1):
        raise InputError(f"Beside x and y the array has {others}. Select one layer, or pass band=.")
    if not others:
        return source
    along = others[0]
    try:
        if along in source.coords:
            return source.sel({along: band})
        return source.isel({along: band - 1})
    except (LookupError, TypeError):
        raise InputError(f"The array has no band {band!r}. Choose one along {along}.") from None


def _numbers(attributes: Mapping[str, Any], *names: str) -> list[float]:
    """The numbers in those of these attributes that are present."""
    numbers = []
    for name in names:
        value = attributes.get(name)
        if isinstance(value, str):
            value = value.replace(",", " ").split()
        if value is not None:
            numbers += as_floats(f"The array's {name}", value).ravel().tolist()
    return numbers


def _packing(attributes: Mapping[str, Any]) -> tuple[float, float]:
    scales = set(_numbers(attributes, "scale_factor") or _numbers(attributes, "scales") or [1.0])
    offsets = set(_numbers(attributes, "add_offset") or _numbers(attributes, "offsets") or [0.0])
    if len(scales) > 1 or len(offsets) > 1:
        raise InputError("The array's bands are packed differently. Set one scale_factor.")
    return scales.pop(), offsets.pop()


def _decoded(grid: Grid, source: Any) -> Grid:
    """The CF conventions. xarray moves each attribute that it has applied into `encoding`."""
    values = grid.values
    attributes = source.attrs
    codes = _numbers(attributes, *_CODES)
    scale, offset = _packing(source.encoding)
    if (scale, offset) != (1, 0) and source.dtype.kind == "f":
        stored = (values - offset) / scale
        if np.dtype(source.encoding.get("dtype", int)).kind in "iu":
            stored = np.round(stored)
        missing = is_code(stored, codes) | is_code(values, codes)
        values[missing] = np.nan
        stored[missing] = np.nan
        return grid._replace(stored=stored)
    values[is_code(values, codes)] = np.nan
    if str(attributes.get("_Unsigned")).lower() == "true" and source.dtype.kind == "i":
        values[values < 0] += 2.0 ** (8 * source.dtype.itemsize)
        values[is_code(values, codes)] = np.nan
    scale, offset = _packing(attributes)
    if (scale, offset) != (1, 0) and (np.abs(values - np.round(values)) > 0).any():
        warn(
            f"The array's attributes say to read a number n as {scale:g} n + {offset:g}, which "
            "was done, but its numbers are not whole. If they were unpacked already, delete "
            "scale_factor and add_offset from its attrs."
        )
    return grid.unpacked(scale, offset)
