"""A regular lattice over a scheme, on which stationary double integrals go through the FFT."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import AnyArray, namespace, record
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.second_order.cells import Cells
from spjax.inference.second_order.criteria import STEPS
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.numerics.axis import Axis, bilinear
from spjax.numerics.elementary import ratio
from spjax.numerics.fft import Fields, fast_length, host_fft, overlaps
from spjax.numerics.ragged import bucket

_CELLS_IN_RANGE = 8  # across the radius that holds half of the excess of pairs
_FEWEST, MOST_CELLS = 64**2, 512**2
_TRIED_RADII = np.geomspace(1e-5, 1, 200)  # as shares of the frame's diagonal
RINGS = 65
_ANGLES = 128
_LONGEST_MATRIX = 256  # up to so many tiles a side, a product is quicker than running sums
# They narrow towards zero, where g changes fastest.
EDGES = np.linspace(0, 1, STEPS + 1) ** 2
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2
# From a function on a lattice's `circles` to its integral over each ring.
RING_AREAS = np.maximum(1 - np.abs(MIDDLES * (RINGS - 1) - np.arange(RINGS)[:, None]), 0)
RING_AREAS *= math.pi * np.diff(EDGES**2)

LARGEST_BLUR = 0.02  # the share of the closest pairs that a lattice may lose
REFINEMENTS = 1, 2, 4  # of a lattice for pairs, until it loses no more


class Gathering(Protocol):
    """Cells, and the way to them from a quadrature's tiles."""

    @property
    def cells(self) -> Any: ...

    def gather(self, mass: Float[AnyArray, "... tiles"]) -> Fields: ...


@record
class Shares:
    """A `Gathering` that is a pytree.

    Attributes:
        index: the tile at each place of the tiling's lattice, or -1; None if they are in order.
        rows, columns: along each axis, the share of each tile that lies in each cell.
    """

    cells: Cells
    index: Int[AnyArray, "ty tx"] | None
    rows: Float[AnyArray, "ty ny"]
    columns: Float[AnyArray, "tx nx"]

    def gather(self, mass: Float[AnyArray, "... tiles"]) -> Fields:
        if self.index is None:
            spread = mass.reshape(*mass.shape[:-1], len(self.rows), len(self.columns))
        else:
            spread = namespace(mass).where(self.index >= 0, mass[..., self.index], 0)
        return self.rows.T @ (spread @ self.columns)


class Size(NamedTuple):
    """A lattice's rows and columns, and the lags along each that it can convolve over."""

    shape: tuple[int, ...]
    lags: tuple[int, ...]

    @classmethod
    def of(cls, sides: Float[np.ndarray, " 2"], cells: float, reach: float) -> "Size":
        """About so many square `cells` in a frame with these `sides`, and lags up to `reach`."""
        width = math.sqrt(sides.prod() / cells)
        shape = np.maximum(np.ceil(sides[::-1] / width - 1e-6), 2).astype(int)
        lags = np.minimum(shape, np.ceil(reach / sides[::-1] * shape - 1e-6) + 1).astype(int)
        return cls(tuple(shape.tolist()), tuple(lags.tolist()))

    @classmethod
    def for_clusters(
        cls, quadrature: Quadrature, half: float, whole: float, reach: float, most: int = MOST_CELLS
    ) -> "Size":
        """For clusters with half their excess of pairs, and nearly the whole, within these radii.

        The sizes are few, so that like fits share a lattice, and its compiled code.
        """
        lower, upper = quadrature.tiling.frame()
        # Under a constant trend, nothing but the clusters themselves varies on their scale.
        in_half = _CELLS_IN_RANGE / (1 + 2 * quadrature.predictors.is_constant)
        width = min(half / in_half, (reach or half) / _CELLS_IN_RANGE)
        cells = 4 ** round(math.log(np.prod(upper - lower) / width**2, 4))
        shape, lags = cls.of(upper - lower, np.clip(cells, _FEWEST, most), max(whole, reach))
        return cls(shape, tuple(min(n, bucket(lag)) for n, lag in zip(shape, lags, strict=True)))

    @classmethod
    def for_model(
        cls,
        quadrature: Quadrature,
        model: HasPairCorrelation,
        reach: float = 0.0,
        most: int | None = None,
    ) -> "Size":
        """Fine enough for the model's clusters, and for pairs within `reach`."""
        lower, upper = quadrature.tiling.frame()
        half, whole = excess_radii(model, math.dist(lower, upper))
        is_even = quadrature.predictors.is_constant and quadrature.domain.is_rectangle
        if isinstance(model, HasDeterminantalKernel) and is_even:
            most = most or 128**2  # only the edges differ, and by little
        return cls.for_clusters(quadrature, float(half), float(whole), reach, most or MOST_CELLS)


def excess_radii(model: HasPairCorrelation, diameter: Any) -> Float[Any, " 2"]:
    """The radii that hold half, and nearly all, of the excess or the deficit of pairs.

    What lies beyond the second wraps round a torus, but only for the few pairs at opposite edges.
    """
    xp = namespace(diameter)
    radii = diameter * _TRIED_RADII.view()
    excess = xp.trace(model.by_types(model.k_function(radii), radii) - math.pi * radii**2)
    if isinstance(model, HasDeterminantalKernel):
        excess = -excess
    return radii[xp.argmax(excess >= np.array([[0.5], [0.998]]) * excess[-1], axis=1)]


class Lattice:
    """Equal cells over a quadrature's tiles, with room to convolve without wrapping round."""

    def __init__(self, quadrature: Quadrature, size: Size) -> None:
        self.tiling = quadrature.tiling
        self.size = size
        self.shape, self.lags = size
        self.x, self.y = map(Axis.regular, *self.tiling.frame(), self.shape[::-1])
        self.corner = np.array([self.x.edges[0], self.y.edges[0]])
        self.cell = self.x.step * self.y.step
        self.torus = tuple(fast_length(n + lag + 1) for n, lag in zip(*size, strict=True))

    def gather(self, mass: Float[AnyArray, "... tiles"]) -> Fields:
        """Share each tile's mass among the cells."""
        across, up = self.tiling.axes
        if max(len(across), len(up)) <= _LONGEST_MATRIX:
            rows, columns = self._shares
            return rows.T @ self.tiling.spread(np.asarray(mass)) @ columns
        return up.rebin(across.rebin(self.tiling.spread(np.asarray(mass)), self.x, -1), self.y, -2)

    @cached_property
    def _shares(self) -> list[Float[np.ndarray, "tiles cells"]]:
        return [
            np.diff(np.clip((cells.edges - tiles.edges[:-1, None]) / tiles.widths[:, None], 0, 1))
            for tiles, cells in zip(self.tiling.axes[::-1], (self.y, self.x), strict=True)
        ]

    @cached_property
    def cells(self) -> Cells:
        return Cells(np.array([self.x.step, self.y.step]), self.filled, self.torus)

    @property
    def shares(self) -> Shares:
        """For compiled code."""
        is_whole = len(self.tiling) == self.tiling.index.size
        return Shares(self.cells, None if is_whole else self.tiling.index, *self._shares)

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


@record
class Circles:
    """From the `overlaps` of two masses to ∫ a(u) b(u + v) du, averaged over circles of v."""

    matrix: Float[AnyArray, "rings lags"]
    reach: Float[Any, ""]
    torus: tuple[int, ...] = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)

    def overlaps(self, first: Fields, second: Fields) -> Float[Any, "a b lags"]:
        return overlaps(first, second, self.torus, self.lags)

    def means(self, overlaps: Float[Any, "a b lags"], radii: AnyArray) -> Float[Any, "a b radii"]:
        """On circles of any radii within the reach."""
        xp = namespace(overlaps, radii)
        on_circles = overlaps @ self.matrix.T
        position = xp.clip(radii * ((RINGS - 1) / self.reach), 0, RINGS - 1)
        below = xp.minimum(position.astype(np.int32), RINGS - 2)
        inner, outer = on_circles[..., below], on_circles[..., below + 1]
        return xp.maximum(inner + (position - below) * (outer - inner), 0)

    def expected_pairs(self, first: Fields, second: Fields, r_max: Any) -> Float[Any, "a b steps"]:
        """The ordered pairs in each ring of `EDGES`, between independent points of these masses."""
        ring_areas = math.pi * r_max**2 * np.diff(EDGES**2)
        return self.means(self.overlaps(first, second), r_max * MIDDLES.view()) * ring_areas


def keeps_squares(cells: Cells, gathered: Fields, mass: AnyArray, area: AnyArray) -> Any:
    """Whether cells keep ∫ λ², which they lose where λ changes within one.

    Args:
        mass, area: the tiles' own, from which the cells' mass was `gathered`.
    """
    kept = ratio(gathered**2, cells.filled * cells.area).sum(axis=(-2, -1))
    return (kept >= (1 - LARGEST_BLUR) * (mass**2 / area).sum(axis=-1)).all()


class PairLattice(Lattice):
    """A lattice for integrals over the pairs within `reach`, made `refinement` times finer."""

    def __init__(self, quadrature: Quadrature, reach: float, refinement: int) -> None:
        lower, upper = quadrature.tiling.frame()
        cells = max(np.prod(upper - lower) * (24 / reach) ** 2, 96**2) * refinement**2
        super().__init__(quadrature, Size.of(upper - lower, min(cells, MOST_CELLS), reach))
        self.reach = reach
        self.is_finest = refinement == REFINEMENTS[-1]

    @cached_property
    def circles(self) -> Circles:
        radius = np.linspace(0, self.reach, RINGS)[:, None]
        angle = math.tau * (np.arange(_ANGLES) + 0.5) / _ANGLES
        rows, columns = self.lags
        shape = 2 * rows + 1, 2 * columns + 1
        x = radius * np.cos(angle) / self.x.step + columns
        y = radius * np.sin(angle) / self.y.step + rows
        index, share = bilinear(x, y, shape)
        index = index + math.prod(shape) * np.arange(RINGS)[:, None]
        total = np.bincount(index.ravel(), share.ravel(), RINGS * math.prod(shape))
        matrix = total.reshape(RINGS, -1) / (_ANGLES * self.cell)
        return Circles(matrix, np.array(self.reach), self.torus, self.lags)

    def resolves(self, mass: Float[np.ndarray, "types tiles"]) -> bool:
        return bool(keeps_squares(self.cells, self.gather(mass), mass, self.tiling.area))

    def around(self, mass: Fields, ring: int) -> Fields:
        """The mean density of `mass` on the circle of this number about each cell."""
        fft = host_fft(self.torus)
        rows, columns = self.lags
        circle = self.circles.matrix[ring].reshape(2 * rows + 1, 2 * columns + 1)
        product = fft.rfft2(mass, self.torus) * fft.rfft2(circle, self.torus)
        means = fft.irfft2(product, self.torus)
        return means[..., rows : rows + self.shape[0], columns : columns + self.shape[1]]
