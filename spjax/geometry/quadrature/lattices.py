"""A regular lattice on each of many rectangles, so that their quadratures are laid all at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.geometry.quadrature.scheme import Resolution
from spjax.geometry.quadrature.tiling import Weights
from spjax.numerics.axis import ON_EDGE


class Lattices(NamedTuple):
    """Each rectangle's lower corner, its cells' sides, and its cells along each axis."""

    lower: Float[np.ndarray, "patterns 2"]
    step: Float[np.ndarray, "patterns 2"]
    cells: Int[np.ndarray, "patterns 2"]

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, resolution: Resolution) -> "Lattices":
        """The nodes that a `Quadrature` gives each rectangle, under a constant trend."""
        sides = upper - lower
        cells = np.ones(sides.shape, int)
        if resolution.grid is not None:
            cells *= resolution.grid
        elif resolution.nodes:
            width = np.sqrt(sides.prod(axis=1, keepdims=True) / resolution.nodes)
            cells = np.maximum(np.ceil(sides / width - ON_EDGE), 1).astype(int)
        return cls(lower, sides / cells, cells)

    def in_cells(self, xy: np.ndarray, owner: np.ndarray) -> Float[np.ndarray, "n 2"]:
        return (xy - self.lower.take(owner, axis=0)) / self.step.take(owner, axis=0)

    def contains(self, xy: np.ndarray, owner: np.ndarray) -> Bool[np.ndarray, " n"]:
        """As `Window.contains`, for each point's own rectangle."""
        upper = self.lower + self.step * self.cells
        size = np.maximum(np.abs(self.lower), np.abs(upper)).max(axis=1)
        slack = (1e-9 * (upper - self.lower).max(axis=1) + 8 * np.spacing(size))[:, None]
        lower, upper = (ends.take(owner, axis=0) for ends in (self.lower - slack, upper + slack))
        return np.logical_and(*((xy >= lower) & (xy <= upper)).T)

    def weights(self, xy: np.ndarray, owner: np.ndarray, *, counting: bool) -> Weights:
        """Those of each cell of the largest lattice, and those of the points."""
        columns, rows = self.cells.max(axis=0)
        area = self.step.prod(axis=1)
        across = (np.arange(columns) < self.cells[:, :1]) * area[:, None]
        up = np.arange(rows) < self.cells[:, 1:]
        dummy = (up[:, :, None] * across[:, None]).reshape(len(area), -1)
        if not counting:
            return dummy, np.zeros(len(xy))
        cell = np.clip(self.in_cells(xy, owner) + ON_EDGE, 0, self.cells[owner] - 1).astype(np.intp)
        key = (owner * rows + cell[:, 1]) * columns + cell[:, 0]
        share = area[owner] / (1 + np.bincount(key)[key])
        dummy.ravel()[key] = share
        return dummy, share
