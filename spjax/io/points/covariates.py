"""Covariates from regions with a value each, and from measurements at sample sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from spjax.errors import InputError, as_floats, check_choice, counted, warn
from spjax.geometry import systems
from spjax.geometry.features.base import coded
from spjax.geometry.features.regions import Regions
from spjax.geometry.features.samples import METHODS, Samples
from spjax.geometry.pattern import PointPattern
from spjax.io.cells import is_number
from spjax.io.layers import Layer, read_layer
from spjax.io.selection import selected
from spjax.io.tables import Options
from spjax.io.windows import stated_system

_NEAR = 0.02  # of the sites' mean spacing


def read_regions(
    source: Any,
    column: str | None = None,
    *,
    factor: bool = False,
    crs: Any = None,
    where: Mapping[str, Any] | None = None,
    layer: str | int | None = None,
) -> Regions:
    """A covariate from polygons with a value each, such as districts with their population.

    It is missing outside the regions, unless they fill the window but for slivers.

    Args:
        source: a GIS file, a GeoDataFrame, or a table with a column of WKT.
        column: the values, as numbers or labels. Without it, the covariate is 1 inside any polygon
            and 0 outside.
        factor: take numbers as labels.
        crs: the system that the coordinates are in, if the file does not state it rightly; or
            `"none"` for plain lengths.
        where: the rows to read, as a value or a list for each of some columns.
        layer: a layer or a sheet, if there are several.

    Returns:
        A function of the coordinates, for `covariates`.

    Example:
        >>> import pandas as pd
        >>> halves = ["POLYGON((0 0, 5 0, 5 9, 0 9, 0 0))", "POLYGON((5 0, 9 0, 9 9, 5 9, 5 0))"]
        >>> people = sp.read_regions(pd.DataFrame({"wkt": halves, "people": [20, 70]}), "people")
        >>> people([1, 7], [3, 3]).tolist()
        [20.0, 70.0]
    """
    if factor and column is None:
        raise InputError("factor needs a column. Name it.")
    rows = selected(read_layer(source, Options(layer=layer), outlines=True), where)
    if rows.shapes is None or (shapely.get_dimensions(rows.present_shapes()) != 2).any():
        raise InputError(
            f"{rows.name} must hold polygons. For values at points use sp.interpolate, and for "
            "lines sp.distance_to."
        )
    rows = rows.take(~shapely.is_missing(rows.shapes))
    system = stated_system(crs, rows.crs, rows.hinted, rows.coordinates())
    shapes = np.asarray(shapely.make_valid(rows.shapes))
    if column is None:
        return Regions(shapes, np.ones(len(shapes)), None, system, 0.0)
    values, levels = coded(rows.columns[rows.column(column)])
    _check_not_numbers(column, None if factor else levels)
    if factor and levels is None:
        distinct = np.unique(values[~np.isnan(values)])
        levels = tuple(f"{code:.15g}" for code in distinct)
        values = np.where(np.isnan(values), -1, np.searchsorted(distinct, values)).astype(np.int32)
    _check_overlaps(rows, shapes, values)
    return Regions(shapes, values, levels, system, -1 if levels else np.nan)


def _check_overlaps(rows: Layer, shapes: np.ndarray, values: np.ndarray) -> None:
    inner, outer = shapely.STRtree(shapes).query(shapely.point_on_surface(shapes), "within")
    clash = (inner != outer) & (values[inner] != values[outer])
    if clash.any():
        one, other = (rows.place(side[np.argmax(clash)]) for side in (inner, outer))
        warn(f"In {rows.name}, {one} overlaps {other}. Where regions overlap, the first is used.")


def interpolate(
    xy: ArrayLike, values: Any, method: str | None = None, *, crs: Any = None
) -> Samples:
    """A covariate that was measured only at some sites, such as soil cores.

    It takes the measured value at each site, and stays within their range. A fit takes the result
    as exact, so with few or noisy sites a coefficient comes out too near zero.

    Args:
        xy: the sites, as an (n, 2) array or a `PointPattern`.
        values: a number or a label for each. Those that are missing are left out, with a warning,
            and numbers at nearly one place are averaged.
        method: `"spline"`, a thin plate, which is the default for numbers; `"inverse-distance"`,
            by the square; or `"nearest"`, which labels need.
        crs: the system that the coordinates are in, if it is not the window's.

    Returns:
        A function of the coordinates, for `covariates`.

    Example:
        >>> ph = sp.interpolate([[0, 0], [10, 0], [0, 10], [10, 10]], [4.0, 6.0, 4.0, 6.0])
        >>> round(float(ph(5, 2)), 6)
        5.0
    """
    system = systems.as_system(crs)
    if isinstance(xy, PointPattern):
        xy, system = xy.xy, system if crs is not None else xy.window.crs
    xy = as_floats("xy", xy)
    if xy.ndim != 2 or xy.shape[1] != 2 or np.shape(values) != (len(xy),):
        raise InputError(
            f"xy must have shape (n, 2), with n values; got {xy.shape} and {np.shape(values)}."
        )
    values, levels = coded(values)
    _check_not_numbers("values", levels)
    method = method or ("nearest" if levels else "spline")
    check_choice("method for labels" if levels else "method", method, METHODS[2 * bool(levels) :])
    known = np.isfinite(xy).all(axis=1) & (values >= 0 if levels else np.isfinite(values))
    if not known.all():
        warn(f"Left out {counted((~known).sum(), 'sample')} with no value or no place.")
    xy, values = xy[known], values[known]
    if not levels:
        xy, values = _merged(xy, values)
    if len(xy) < 2 or (method == "spline" and np.linalg.matrix_rank(xy - xy[0]) < 2):
        raise InputError(
            "There are too few sample sites. A spline needs three that are not in a line, and "
            'method="inverse-distance" needs two.'
        )
    return Samples(xy, values, levels, system, method)


def _check_not_numbers(name: str, levels: tuple[str, ...] | None) -> None:
    odd = [level for level in levels or () if not is_number(level)]
    if levels and len(odd) < len(levels) / 2:
        cause = f", such as {odd[0]!r}" if odd else ""
        raise InputError(
            f"{name} looks like numbers, but has text{cause}. Make them all numbers; or for "
            "labels, put a letter before each."
        )


def _merged(xy: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two noisy values at nearly one place would make a spline swing over the whole map."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if len(xy) < 2:
        return xy, values
    near = _NEAR * np.ptp(xy, axis=0).max() / len(xy) ** 0.5
    i, j = KDTree(xy).query_pairs(near, output_type="ndarray").T
    site = connected_components(coo_array((np.ones(len(i)), (i, j)), shape=(len(xy),) * 2))[1]
    *places, values = (np.bincount(site, part) / np.bincount(site) for part in (*xy.T, values))
    return np.column_stack(places), values
