"""One axis of a lattice: pixels, quadrature tiles or bins."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError, as_floats

# A location this close to an edge, in cell widths, is on it. So the cell it falls in does not
# depend on the unit of length or on the origin.
ON_EDGE = 1e-6


class Axis:
    """Adjoining cells between ascending `edges`. A cell includes its lower edge."""

    def __init__(self, edges: Float[np.ndarray, " cells+1"]) -> None:
        self.edges = edges
        self.widths = np.diff(edges)
        self.step = float(edges[-1] - edges[0]) / len(self.widths)
        self.is_uniform = bool(np.ptp(self.widths) <= ON_EDGE * self.step)

    @classmethod
    def regular(cls, low: float, high: float, cells: int) -> "Axis":
        return cls(np.linspace(low, high, cells + 1))

    @classmethod
    def from_centres(cls, name: str, centres: ArrayLike) -> tuple["Axis", slice]:
        """The axis of pixels at `centres`, and the slice that puts them in ascending order."""
        centres = as_floats(name, centres)
        if centres.ndim != 1 or len(centres) < 2 or not np.isfinite(centres).all():
            raise InputError(
                f"{name} must be a one-dimensional array of two or more finite pixel centres; "
                f"got shape {centres.shape}."
            )
        order = slice(None, None, 1 if centres[0] < centres[-1] else -1)
        centres = centres[order]
        gaps = np.diff(centres)
        if (gaps <= 0).any():
            raise InputError(f"The pixel centres in {name} must rise or fall steadily. Sort them.")
        ends = centres[0] - gaps[0] / 2, centres[-1] + gaps[-1] / 2
        return cls(np.r_[ends[0], centres[:-1] + gaps / 2, ends[1]]), order

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def centres(self) -> Float[np.ndarray, " cells"]:
        return self.edges[:-1] + self.widths / 2

    def locate(self, values: Float[AnyArray, "*n"]) -> Int[Any, "*n"]:
        """The cell of each value. Values beyond the ends get the end cells."""
        xp = namespace(values)
        if self.is_uniform:
            position = (values - self.edges[0]) / self.step + ON_EDGE
            return xp.clip(position, 0, len(self) - 1).astype(int)
        return xp.searchsorted(self.edges[1:-1] - ON_EDGE * self.step, values, side="right")

    def covers(self, values: Float[np.ndarray, "*n"]) -> np.ndarray:
        slack = ON_EDGE * self.step
        return (values >= self.edges[0] - slack) & (values <= self.edges[-1] + slack)

    def subdivide(
        self, width: Float[np.ndarray, "..."] | float
    ) -> tuple["Axis", Int[np.ndarray, " fine"]]:
        """Cut every cell evenly into parts no wider than `width`; give each part's cell too."""
        parts = np.maximum(np.ceil(self.widths / width - ON_EDGE), 1).astype(np.intp)
        cell = np.repeat(np.arange(len(self)), parts)
        within = np.arange(len(cell)) - (np.cumsum(parts) - parts)[cell]
        starts = self.edges[cell] + within * (self.widths / parts)[cell]
        return Axis(np.r_[starts, self.edges[-1]]), cell

    def rebin(self, mass: np.ndarray, target: "Axis", axis: int) -> np.ndarray:
        """Share out `mass`, spread evenly in each cell along `axis`, among `target`'s cells."""
        mass = np.moveaxis(mass, axis, -1)
        running = np.cumsum(mass, axis=-1)
        cell = self.locate(target.edges)
        beyond = np.clip((self.edges[cell + 1] - target.edges) / self.widths[cell], 0, 1)
        return np.moveaxis(np.diff(running[..., cell] - beyond * mass[..., cell]), -1, axis)


def bilinear(x: Any, y: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The four nodes around each position, as flat indices, and their weights."""
    xp = namespace(x, y)
    x = xp.clip(x, 0, shape[1] - 1)
    y = xp.clip(y, 0, shape[0] - 1)
    column = xp.minimum(x.astype(int), shape[1] - 2)
    row = xp.minimum(y.astype(int), shape[0] - 2)
    s = x - column
    t = y - row
    first = row * shape[1] + column
    index = xp.stack([first, first + 1, first + shape[1], first + shape[1] + 1])
    return index, xp.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])
