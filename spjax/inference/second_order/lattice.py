"""A regular lattice over a scheme, on which stationary double integrals go through the FFT."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.second_order.criteria import STEPS
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.numerics.axis import Axis, bilinear
from spjax.numerics.fft import Fields, fast_length, host_fft, overlaps

_CELLS_IN_RANGE = 8  # across the radius that holds half of the excess of pairs
RINGS = 65
_ANGLES = 128
_LONGEST_MATRIX = 256  # up to so many tiles a side, a product is quicker than running sums
# They narrow towards zero, where g changes fastest.
EDGES = np.linspace(0, 1, STEPS + 1) ** 2
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
# From a function on a lattice's `circles` to its integral over each ring.
RING_AREAS = np.maximum(1 - np.abs(MIDDLES * (RINGS - 1) - np.arange(RINGS)[:, None]), 0)
RING_AREAS *= math.pi * np.diff(EDGES**2)

_LARGEST_BLUR = 0.02  # the share of the closest pairs that a lattice may lose


class Lattice:
    """Cells about `width` wide, with room to convolve over `reach` without wrapping round."""

    def __init__(
        self,
        quadrature: Quadrature,
        width: float,
        reach: float,
        fewest: int = 64**2,
        most: int = 512**2,
    ) -> None:
        self.tiling = quadrature.tiling
        lower, upper = self.tiling.frame()
        frame = np.prod(upper - lower)
        self.width = math.sqrt(frame / np.clip(frame / width**2, fewest, most))
        self.x, self.y = (
            Axis.regular(low, high, max(math.ceil((high - low) / self.width - 1e-6), 2))
            for low, high in zip(lower, upper, strict=True)
        )
        self.cell = self.x.step * self.y.step
        self.shape = (len(self.y), len(self.x))
        self.lags = tuple(
            min(len(a), math.ceil(reach / a.step - 1e-6) + 1) for a in (self.y, self.x)
        )
        self.torus = tuple(
            fast_length(size + lag + 1) for size, lag in zip(self.shape, self.lags, strict=True)
        )

    @classmethod
    def for_model(
        cls, quadrature: Quadrature, model: HasPairCorrelation, reach: float = 0.0, **sizes: int
    ) -> "Lattice":
        """Fine enough for the model's clusters, and for pairs within `reach`."""
        lower, upper = quadrature.tiling.frame()
        radii = np.linalg.norm(upper - lower) * np.geomspace(1e-5, 1, 200)
        excess = np.trace(model.by_types(model.k_function(radii), radii) - math.pi * radii**2)
        if isinstance(model, HasDeterminantalKernel):  # it has a deficit of pairs
            excess = -excess
            if quadrature.predictors.is_constant and quadrature.domain.is_rectangle:
                sizes = {"most": 128**2, **sizes}  # only the edges differ, and by little
        half, whole = (radii[np.argmax(excess >= share * excess[-1])] for share in (0.5, 0.9999))
        # Under a constant trend, nothing but the clusters themselves varies on their scale.
        cells = _CELLS_IN_RANGE / (1 + 2 * quadrature.predictors.is_constant)
        return cls(
            quadrature,
            min(half / cells, (reach or half) / _CELLS_IN_RANGE),
            max(whole, reach),
            **sizes,
        )

    def gather(self, mass: Float[np.ndarray, "... tiles"]) -> Fields:
        """Share each tile's mass among the cells."""
        across, up = self.tiling.axes
        if max(len(across), len(up)) <= _LONGEST_MATRIX:
            along_x, along_y = self._shares
            return along_y.T @ self.tiling.spread(mass) @ along_x
        return up.rebin(across.rebin(self.tiling.spread(mass), self.x, -1), self.y, -2)

    @cached_property
    def _shares(self) -> list[Float[np.ndarray, "tiles cells"]]:
        """Along each axis, the share of each tile that lies in each cell."""
        return [
            np.diff(np.clip((cells.edges - tiles.edges[:-1, None]) / tiles.widths[:, None], 0, 1))
            for tiles, cells in zip(self.tiling.axes, (self.x, self.y), strict=True)
        ]

    def on_tiles(self, values: Fields) -> Float[np.ndarray, "... tiles"]:
        """The mean of the cells' values over each tile. It is the transpose of `gather`."""
        across, up = self.tiling.axes
        total = self.y.rebin(self.x.rebin(values * self.cell, across, -1), up, -2)
        return (total / np.outer(up.widths, across.widths))[..., self.tiling.index >= 0]

    @cached_property
    def filled(self) -> Float[np.ndarray, "ny nx"]:
        """The share of each cell that is in the window."""
        filled = self.gather(self.tiling.area) / self.cell
        return np.where(filled > 1e-9, filled, 0)

    def deposit(
        self, xy: Float[np.ndarray, "n 2"], weight: np.ndarray | float = 1.0
    ) -> Float[np.ndarray, "ny nx"]:
        """Share each point among the four nearest cells."""
        x, y = ((v - a.centres[0]) / a.step for v, a in zip(xy.T, (self.x, self.y), strict=True))
        index, share = bilinear(x, y, self.shape)
        return np.bincount(index.ravel(), (share * weight).ravel(), math.prod(self.shape)).reshape(
            self.shape
        )

    @cached_property
    def _quadrant(self) -> Float[np.ndarray, "rows columns"]:
        rows, columns = (
            np.arange(n // 2 + 1) * a.step
            for n, a in zip(self.torus, (self.y, self.x), strict=True)
        )
        return np.hypot(rows[:, None], columns)

    def _spectrum(self, quadrant: np.ndarray) -> np.ndarray:
        rows, columns = (np.minimum(np.arange(n), n - np.arange(n)) for n in self.torus)
        return host_fft(self.torus).rfft2(quadrant.take(rows, axis=-2).take(columns, axis=-1)).real

    def ring_kernel(self, edges: np.ndarray, values: Float[np.ndarray, "... rings"]) -> np.ndarray:
        """The spectrum of a step function of distance. The central cell keeps its integral true."""
        ring = np.searchsorted(edges[1:], self._quadrant * (1 + 1e-9))
        spectrum = self._spectrum(np.insert(values, len(edges) - 1, 0, axis=-1).take(ring, axis=-1))
        integral = values @ np.diff(edges**2) * math.pi / self.cell
        return spectrum + (integral - spectrum[..., 0, 0])[..., None, None]

    def convolve(self, kernel: Float[np.ndarray, "... a b rows half"], mass: Fields) -> Fields:
        """For each type a, the sum over types b of the kernel applied to b's mass."""
        fft = host_fft(self.torus)
        product = (kernel * fft.rfft2(mass, self.torus)[..., None, :, :, :]).sum(axis=-3)
        return fft.irfft2(product, self.torus)[..., : self.shape[0], : self.shape[1]]

    def excess_of(self, model: HasPairCorrelation) -> Any:
        """A function from masses, by type, to their convolution with g - 1."""
        distance = np.maximum(self._quadrant, self.width / 100)
        table = np.geomspace(self.width / 100, distance.max(), 4096)
        g = model.by_types(model.pair_correlation(table), table)
        kernel = np.array([[np.interp(distance, table, curve - 1) for curve in row] for row in g])
        peak = kernel[..., 0, 0].copy()
        kernel[..., 0, 0] = 0
        # Clusters may be smaller than a cell. A cell's pairs with itself get whatever part of the
        # excess, known from K, the cells around it have not taken.
        copies = np.where(self._quadrant <= 3.2 * self.width, 4.0, 0)
        copies[0] /= 2
        copies[:, 0] /= 2
        radius = np.sqrt(copies.sum() * self.cell / math.pi)
        excess = model.by_types(model.k_function(radius), radius) - math.pi * radius**2
        central = (excess / self.cell - (kernel * copies).sum(axis=(-2, -1)))[..., None, None]
        peak = peak[..., None, None]
        if model.width < 1.2 * self.width:
            peak = np.clip(
                central / np.maximum(self.filled, 1e-12), np.minimum(peak, 0), np.maximum(peak, 0)
            )
        spectrum = self._spectrum(kernel)
        return lambda mass: (
            self.convolve(spectrum, mass) + (peak * mass[..., None, :, :, :]).sum(axis=-3)
        )

    def circle_means(self, reach: float) -> Float[np.ndarray, "rings lags"]:
        """From the `overlaps` of two masses to ∫ a(u) b(u + v) du, averaged over circles of v."""
        radius = np.linspace(0, reach, RINGS)[:, None]
        angle = math.tau * (np.arange(_ANGLES) + 0.5) / _ANGLES
        rows, columns = self.lags
        shape = 2 * rows + 1, 2 * columns + 1
        x = radius * np.cos(angle) / self.x.step + columns
        y = radius * np.sin(angle) / self.y.step + rows
        index, share = bilinear(x, y, shape)
        index = index + math.prod(shape) * np.arange(RINGS)[:, None]
        total = np.bincount(index.ravel(), share.ravel(), RINGS * math.prod(shape))
        return total.reshape(RINGS, -1) / (_ANGLES * self.cell)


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
