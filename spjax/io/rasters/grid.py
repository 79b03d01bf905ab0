"""What every raster format is read into, and how stored numbers become values."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spjax.bounds import check_limit
from spjax.errors import as_floats, warn

_HUGE = 1e30  # no measurement is this large, and each program rounds such a code in its own way
_USUAL_CODES = (-9999, -32768, -99999)
_RARER_CODES = (-999, -32767, -999999, -(2**31), 1 - 2**31, 32767, 65535, 2**31 - 1, 2**32 - 1)


class Grid(NamedTuple):
    """A raster as its source holds it. `values[i, j]` is centred at (x[j], y[i]).

    Attributes:
        values: with NaN wherever the source declares a value missing.
        names: each category's name, by its code.
        stored: if the values were packed, the numbers before their scale and offset.
    """

    values: Float[np.ndarray, "ny nx"]
    x: Float[np.ndarray, " nx"]
    y: Float[np.ndarray, " ny"]
    crs: Any = None
    names: Mapping[int, str] = {}
    stored: Float[np.ndarray, "ny nx"] | None = None

    def unpacked(self, scale: float, offset: float) -> "Grid":
        if scale == 1 and offset == 0:
            return self
        return self._replace(values=self.values * scale + offset, stored=self.values)


def regular_grid(
    values: Float[np.ndarray, "ny nx"], corner: tuple[float, float], steps: tuple[float, float]
) -> Grid:
    """From the outer corner of `values[0, 0]`, and the signed steps in x and y."""
    centres = []
    for axis, start, step in zip((1, 0), corner, steps, strict=True):
        if values.shape[axis] == 1:  # one centre would not tell the pixel's width
            values = np.repeat(values, 2, axis)
            step = step / 2
        centres.append(start + step * (np.arange(values.shape[axis]) + 0.5))
    return Grid(values, centres[0], centres[1])


def check_size(name: str, rows: int, columns: int) -> None:
    check_limit("pixels", rows * columns, f"{name}, of {columns:,} × {rows:,} pixels,", "Crop it")


def is_code(values: Float[np.ndarray, "*n"], codes: Iterable[float]) -> Bool[np.ndarray, "*n"]:
    """Where the values equal a no-data code, as it is or rounded to float32."""
    matches = np.zeros(values.shape, bool)
    for code in codes:
        if code > _HUGE:
            matches |= values > _HUGE
        elif code < -_HUGE:
            matches |= values < -_HUGE
        elif abs(code) > 1e6:
            matches |= (values == code) | (values == float(np.float32(code)))
        elif not np.isnan(code):
            matches |= np.abs(values - code) <= 1e-7 * abs(code)
    return matches


def without_nodata(grid: Grid, nodata: float | None) -> Float[np.ndarray, "ny nx"]:
    """The values, less a code that the user names. It is a stored number, if any is such."""
    stored = grid.values if grid.stored is None else grid.stored
    if nodata is None:
        _warn_of_codes(stored)
        return grid.values
    codes = as_floats("nodata", nodata).ravel().tolist()
    missing = is_code(stored, codes)
    if grid.stored is not None and not missing.any():
        missing = is_code(grid.values, codes)
    return np.where(missing, np.nan, grid.values)


def _warn_of_codes(stored: Float[np.ndarray, "ny nx"]) -> None:
    if np.isnan(stored).all():
        return
    for end, value in (("lowest", np.nanmin(stored)), ("highest", np.nanmax(stored))):
        suspect = abs(value) > _HUGE or (value in _USUAL_CODES and end == "lowest")
        if value in _RARER_CODES:  # these may be measurements, unless they stand far from the rest
            others = stored[~np.isnan(stored) & (stored != value)]
            suspect = len(np.unique(others[:: len(others) // 1000 + 1])) > 1
            suspect = suspect and np.abs(others - value).min() > np.ptp(others)
        if suspect:
            return warn(
                f"The raster's {end} value, {value:.10g}, looks like a code for missing. Pass "
                f"nodata={value:.10g}."
            )
