"""A fitted intensity on a lattice, and the influence of a pair of its points on the estimates."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace, record
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.second_order.cells import Cells, Rings
from spjax.inference.second_order.lattice import LARGEST_BLUR, MOST_CELLS, Gathering, Lattice, Size
from spjax.numerics.elementary import ratio
from spjax.numerics.fft import Fields


@record
class IntensityGrid:
    """One window's fitted intensity, with some functions of the site.

    Attributes:
        mass: the expected points of each type in each cell.
        means: each function's mean over those points. An estimate's linear part combines them.
        gram: ∫ f fᵀ λ, for the functions f.
        scale: the mean weight that those points have in a pair.
        copies: how many patterns share the window.
    """

    cells: Cells
    mass: Float[AnyArray, "types ny nx"]
    means: Float[AnyArray, "p types ny nx"]
    gram: Float[AnyArray, "p p"]
    scale: Float[AnyArray, "types ny nx"]
    copies: Any

    @classmethod
    def of(
        cls,
        lattice: Gathering,
        mass: Float[AnyArray, "types tiles"],
        functions: Float[AnyArray, "p types tiles"],
        copies: int = 1,
        *,
        pooled: bool = False,
        weights: Float[AnyArray, "types tiles"] | None = None,
    ) -> "IntensityGrid":
        """From values on the tiles.

        Args:
            pooled: whether the types are labels on one process, whose pairs ignore them.
            weights: a point's in a pair, if that is not 1.
        """
        xp = namespace(mass, functions)
        weighted = functions * mass
        gram = xp.tensordot(weighted, functions, ((1, 2), (1, 2)))
        if pooled:
            mass = mass.sum(axis=0, keepdims=True)
            weighted = weighted.sum(axis=1, keepdims=True)
        cells = lattice.cells
        cells = replace(cells, step=xp.asarray(cells.step), filled=xp.asarray(cells.filled))
        in_cells = lattice.gather(mass)
        in_cells = xp.where((in_cells > 1e-11 * in_cells.max()) & (cells.filled > 0), in_cells, 0)
        scale = xp.ones_like(in_cells)
        if weights is not None:
            scale = ratio(xp.maximum(lattice.gather(weights * mass), 0), in_cells)
        return cls(cells, in_cells, ratio(lattice.gather(weighted), in_cells), gram, scale, copies)

    @property
    def blur(self) -> Float[Any, ""]:
        """The greatest share of any ∫ f² λ that lies in f's changes within the cells."""
        xp = namespace(self.mass)
        whole = xp.diag(self.gram)
        return ratio(whole - xp.diag(self.inner(self.means, self.means)), whole).max(initial=0)

    def inner(self, a: Fields, b: Fields) -> Float[Any, "a b"]:
        """∫ a b λ, for each of the functions `a` with each of `b`."""
        return namespace(self.mass).tensordot(a * self.mass, b, ((1, 2, 3), (1, 2, 3)))


def lattice_for_any_fit(
    quadrature: Quadrature,
    mass: Float[np.ndarray, "types tiles"],
    functions: Float[np.ndarray, "p types tiles"],
    r_max: float,
) -> Lattice:
    """For clusters that are not yet known. They may be as wide as the window, or within one cell.

    So the lattice is refined until the functions hardly change within a cell.
    """
    half = r_max / 4  # as in a typical fit
    while True:
        lattice = Lattice(quadrature, Size.for_clusters(quadrature, half, np.inf, r_max))
        is_finest = 2 * lattice.filled.size > MOST_CELLS
        if is_finest or IntensityGrid.of(lattice, mass, functions).blur <= LARGEST_BLUR:
            return lattice
        half /= 2


class PairInfluence(NamedTuple):
    """h(u, v) = scale(u) scale(v) rings(|u - v|) + ends(u) + ends(v), up to the rings' reach.

    Attributes:
        rings: for each estimate and each pair of types.
        ends: its coefficients on the grid's functions.
        cancelled: for a sum over points that cancels part of the pairs' mean, that part.
        unmoved: how many estimates, before those that have rings, no pair moves.
    """

    rings: Rings
    ends: Float[AnyArray, "k p"] | None = None
    cancelled: float = 0.0
    unmoved: int = 0

    def against(
        self, grid: IntensityGrid, g: Float[AnyArray, "types types steps"] | int
    ) -> Float[Any, "k types ny nx"]:
        """∫ h(u, v) g(|u - v|) λ(v) dv."""
        xp = namespace(grid.mass)
        cells = grid.cells
        values = self.rings.values
        kernel = cells.ring_kernel(replace(self.rings, values=values * g))
        integrals = grid.scale * cells.convolve(kernel, grid.scale * grid.mass)
        if self.ends is not None:
            disc = cells.ring_kernel(replace(self.rings, values=xp.ones_like(values[0]) * g))
            ends = xp.tensordot(self.ends, grid.means, 1)
            integrals += ends * cells.convolve(disc, grid.mass)
            integrals += cells.convolve(disc, ends * grid.mass)
        return xp.pad(integrals, [(self.unmoved, 0)] + [(0, 0)] * 3)
