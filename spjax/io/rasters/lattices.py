"""Rasters from tables that have a row for each pixel."""

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.geometry.features.base import coded
from spjax.io.layers import Layer
from spjax.io.rasters.grid import Grid

_LEAST_FILLED = 0.3  # a map clipped to a region leaves much of its frame empty


def _is_even(centres: Float[np.ndarray, " n"]) -> bool:
    gaps = np.diff(centres)
    return len(gaps) > 0 and np.ptp(gaps) <= 0.02 * gaps.min()


def is_lattice(layer: Layer) -> bool:
    """Whether the rows lie on a regular grid, and no two on one pixel."""
    if layer.xy is None or not np.isfinite(layer.xy).all():
        return False
    x, y = map(np.unique, layer.xy.T)
    least = max(_LEAST_FILLED * len(x) * len(y), len(x) + len(y))
    is_filled = len(layer) >= least and len(np.unique(layer.xy, axis=0)) == len(layer)
    return is_filled and _is_even(x) and _is_even(y)


def read(layer: Layer, column: str) -> Grid:
    """The map of one column."""
    if not is_lattice(layer):
        raise InputError(
            f"{layer.name} gives {column} at places that are not a regular grid, and a covariate "
            "needs a value everywhere. Interpolate or rasterise it first."
        )
    (x, columns), (y, rows) = (np.unique(axis, return_inverse=True) for axis in layer.xy.T)
    cells, labels = coded(layer.columns[column])
    values = np.full((len(y), len(x)), np.nan)
    values[rows, columns] = np.where(cells < 0, np.nan, cells) if labels else cells
    x, y = (np.linspace(axis[0], axis[-1], len(axis)) for axis in (x, y))
    return Grid(values, x, y, layer.crs, dict(enumerate(labels or ())))
