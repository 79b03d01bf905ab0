"""Rasters from tables that have a row for each pixel."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spjax.errors import InputError
from spjax.geometry.features.base import coded
from spjax.io.layers import Layer
from spjax.io.rasters.grid import Grid

_LEAST_FILLED = 0.3  # a map clipped to a region leaves much of its frame empty


def _axis(values: Float[np.ndarray, " n"]) -> tuple[np.ndarray, Int[np.ndarray, " n"]] | None:
    """Evenly spaced centres, and each value's place among them; or None if they are uneven."""
    centres, places = np.unique(values, return_inverse=True)
    gaps = np.diff(centres)
    if not len(gaps) or np.ptp(gaps) > 0.02 * gaps.min():
        return None
    return np.linspace(centres[0], centres[-1], len(centres)), places


def _axes(layer: Layer) -> list[Any] | None:
    """Both axes, if the rows lie on a regular grid, and no two on one pixel."""
    if layer.xy is None or not np.isfinite(layer.xy).all():
        return None
    across = _axis(layer.xy[:, 0])
    up = _axis(layer.xy[:, 1])
    if across is None or up is None:
        return None
    width = len(across[0])
    height = len(up[0])
    filled = len(np.unique(up[1] * width + across[1]))
    least = max(_LEAST_FILLED * width * height, width + height)
    return [across, up] if filled == len(layer) and filled >= least else None


def is_lattice(layer: Layer) -> bool:
    return _axes(layer) is not None


def read(layer: Layer, column: str) -> Grid:
    """The map of one column."""
    axes = _axes(layer)
    if axes is None:
        raise InputError(
            f"{layer.name} gives {column} at places that are not a regular grid, and a covariate "
            "needs a value everywhere. Interpolate or rasterise it first."
        )
    (x, columns), (y, rows) = axes
    cells, labels = coded(layer.columns[column])
    values = np.full((len(y), len(x)), np.nan)
    values[rows, columns] = np.where(cells < 0, np.nan, cells) if labels else cells
    return Grid(values, x, y, layer.crs, dict(enumerate(labels or ())))
