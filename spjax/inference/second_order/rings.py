"""The rings, in units of r_max, in which pairs are counted, and their expected numbers."""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Float

from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.second_order.criteria import STEPS
from spjax.inference.second_order.lattice import RINGS, Lattice
from spjax.numerics.fft import Fields, host_fft, overlaps

# They narrow towards zero, where g changes fastest.
EDGES = np.linspace(0, 1, STEPS + 1) ** 2
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
# From a function on a lattice's `circles` to its integral over each ring.
RING_AREAS = np.maximum(1 - np.abs(MIDDLES * (RINGS - 1) - np.arange(RINGS)[:, None]), 0)
RING_AREAS *= math.pi * np.diff(EDGES**2)

_LARGEST_BLUR = 0.02  # the share of the closest pairs that a lattice may lose


class PairLattice(Lattice):
    """A lattice for integrals over the pairs within `reach`, made `refinement` times finer."""

    def __init__(self, quadrature: Quadrature, reach: float, refinement: int) -> None:
        super().__init__(quadrature, reach / 24 / refinement, reach, fewest=(96 * refinement) ** 2)
        self.reach = reach

    @cached_property
    def circles(self) -> Float[np.ndarray, "rings lags"]:
        """From the `overlaps` of two masses to ∫ a(u) b(u + v) du, averaged over circles of v."""
        return self.circle_means(self.reach)

    def resolves(self, mass: Float[np.ndarray, "types tiles"]) -> bool:
        """Whether the cells keep ∫ λ², which they lose where λ changes within one."""
        exact = (mass**2 / self.tiling.area).sum(axis=-1)
        area = np.where(self.filled > 0, self.filled * self.cell, np.inf)
        kept = (self.gather(mass) ** 2 / area).sum(axis=(-2, -1))
        return bool((kept >= (1 - _LARGEST_BLUR) * exact).all())

    def expected_pairs(self, first: Fields, second: Fields) -> Float[np.ndarray, "a b steps"]:
        """The ordered pairs in each ring, between independent points with these masses."""
        means = overlaps(first, second, self.torus, self.lags) @ self.circles.T
        return np.maximum(means @ RING_AREAS, 0) * self.reach**2

    def around(self, mass: Fields, ring: int) -> Fields:
        """The mean density of `mass` on the circle of this number about each cell."""
        fft = host_fft(self.torus)
        rows, columns = self.lags
        circle = self.circles[ring].reshape(2 * rows + 1, 2 * columns + 1)
        product = fft.rfft2(mass, self.torus) * fft.rfft2(circle, self.torus)
        means = fft.irfft2(product, self.torus)
        return means[..., rows : rows + self.shape[0], columns : columns + self.shape[1]]
