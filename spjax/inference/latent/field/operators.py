"""A field's covariance as an operator on cells, by the FFT; and a near inverse of I + √W C √W."""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.models.capabilities import HasLatentField
from spjax.models.cox.covariances import Covariance
from spjax.numerics.axis import Axis
from spjax.numerics.fft import host_fft
from spjax.simulation.latent.latent_field import unfolded

Cells = Float[np.ndarray, "... types ny nx"]

_WAVES = 600
_ROOM = 1.5  # a torus up to so many times what a product needs keeps draws near the truth too
_NEGLIGIBLE = 1e-5  # a correlation that may wrap round the torus


class Operator(NamedTuple):
    """The covariance `matrix` between types, times a stationary one.

    Attributes:
        quarter: its eigenvalues on a torus, at the frequencies that give the rest by symmetry.
    """

    matrix: Float[np.ndarray, "types types"]
    quarter: Float[np.ndarray, "rows columns"]

    @property
    def torus(self) -> tuple[int, int]:
        return 2 * self.quarter.shape[0] - 2, 2 * self.quarter.shape[1] - 2

    def __call__(self, cells: Cells) -> Cells:
        fft = host_fft()
        ny, nx = cells.shape[-2:]
        rows, columns = self.torus
        waves = fft.fft(fft.rfft(cells, columns), rows, -2, overwrite_x=True)
        waves *= unfolded(self.quarter.astype(cells.dtype))
        waves = fft.ifft(waves, axis=-2, overwrite_x=True)[..., :ny, :]
        result = fft.irfft(waves, columns)[..., :nx]
        if len(self.matrix) == 1:
            return result * float(self.matrix[0, 0])
        return np.einsum("ab,...bij->...aij", self.matrix.astype(cells.dtype), result)


class Toeplitz(NamedTuple):
    """A correlation on a torus so large that products with it are exact, whatever its scale.

    Unlike a simulation, a product does not need the eigenvalues to be positive.
    """

    covariance: Covariance
    lags: Float[np.ndarray, "rows columns"]

    @classmethod
    def of(cls, model: HasLatentField, x: Axis, y: Axis) -> "Toeplitz":
        covariance = model.fields[0]
        tried = np.geomspace(0.1, 1e4, 200)
        is_felt = np.abs(np.asarray(covariance.correlation(tried))) > _NEGLIGIBLE
        reach = float(model.width) * tried[is_felt].max(initial=0.1)
        halves = [min(_ROOM * len(a), (len(a) + reach / a.step) / 2 + 1) for a in (y, x)]
        rows, columns = (host_fft().next_fast_len(math.ceil(own), True) for own in halves)
        lags = np.hypot(y.step * np.arange(rows + 1)[:, None], x.step * np.arange(columns + 1))
        return cls(covariance, lags)

    def power(self, scale: Any) -> Float[np.ndarray, "rows columns"]:
        return host_fft().dctn(np.asarray(self.covariance.correlation(self.lags / float(scale))), 1)


class _Cosines:
    """The longest waves along one axis, with their products at each cell and at each frequency."""

    def __init__(self, cells: int, waves: int, torus: int) -> None:
        phase = math.pi * np.outer(np.arange(cells) + 0.5, np.arange(waves)) / cells
        self.basis = np.cos(phase) * np.sqrt(np.where(np.arange(waves), 2, 1) / cells)
        self.at_cells = (self.basis[:, :, None] * self.basis[:, None]).reshape(cells, -1)
        spectra = host_fft().rfft(self.basis, torus, axis=0)
        self.copies = np.r_[1, np.full(len(spectra) - 2, 2), 1] / torus
        products = (spectra[:, :, None] * spectra[:, None].conj()).real
        self.at_frequencies = products.reshape(len(spectra), -1) * self.copies[:, None]


_cosines = lru_cache(maxsize=4)(_Cosines)


class LowRank(NamedTuple):
    """A covariance that is Q `long` Qᵀ for the long waves Q, plus `white` noise in each type."""

    long: Float[np.ndarray, "waves waves"]
    white: Float[np.ndarray, "types 1 1"]


class Preconditioner:
    """The inverse of I + √W C √W, with C kept whole on the longest waves and white on the rest.

    The waves are a Kronecker product of cosines, so a few small products apply it. Its exact
    diagonal and traces leave random probes only the difference to estimate.
    """

    def __init__(self, covariance: Operator, expected: Cells) -> None:
        types, ny, nx = expected.shape
        waves = min(_WAVES, 3 * math.sqrt(expected.size) + 50)
        share = math.sqrt(min(waves / expected.size, 1))
        self.y, self.x = (
            _cosines(cells, min(max(round(share * cells), 1), cells, _WAVES // 8), torus)
            for cells, torus in zip((ny, nx), covariance.torus, strict=True)
        )
        self._shape = types, self.y.basis.shape[1], self.x.basis.shape[1]
        self.root = np.sqrt(expected)
        long, white = self.low_rank(covariance)
        self._white = white
        self._shrink = 1 / (1 + white * expected)
        self._gram = np.zeros_like(long)
        for k, weight in enumerate(expected * self._shrink):
            own = slice(k * len(long) // types, (k + 1) * len(long) // types)
            self._gram[own, own] = self._between(self.y.at_cells, weight, self.x.at_cells)
        self._middle = np.linalg.solve(np.eye(len(long)) + long @ self._gram, long)
        self._narrowed: dict[Any, list[np.ndarray]] = {}

    def _between(self, up: np.ndarray, values: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Σ values × each product of two waves."""
        _, rows, columns = self._shape
        sums = np.linalg.multi_dot([up.T, values, across]).reshape(rows, rows, columns, columns)
        return sums.transpose(0, 2, 1, 3).reshape(rows * columns, -1)

    def low_rank(self, covariance: Operator) -> LowRank:
        long = self._between(self.y.at_frequencies, covariance.quarter, self.x.at_frequencies)
        cells = self.root[0].size
        variance = self.y.copies @ covariance.quarter @ self.x.copies
        white = (
            np.diag(covariance.matrix)
            * (variance * cells - np.trace(long))
            / max(cells - len(long), 1)
        )
        white = white * (cells > len(long))
        long = np.kron(covariance.matrix, long) - np.diag(np.repeat(white, len(long)))
        return LowRank(long, white[:, None, None])

    def _as(self, dtype: Any) -> list[np.ndarray]:
        if dtype not in self._narrowed:
            parts = self.y.basis, self.x.basis, self._middle, self._shrink, self._shrink * self.root
            self._narrowed[dtype] = [own.astype(dtype) for own in parts]
        return self._narrowed[dtype]

    def _through(self, matrix: np.ndarray, cells: Cells) -> Cells:
        """Q `matrix` Qᵀ `cells`."""
        up, across = self._as(cells.dtype)[:2]
        waves = up.T @ (cells.reshape(-1, len(across)) @ across).reshape(
            -1, len(up), self._shape[2]
        )
        waves = (waves.reshape(-1, len(matrix)) @ matrix).reshape(waves.shape)
        return ((up @ waves).reshape(-1, self._shape[2]) @ across.T).reshape(cells.shape)

    def __call__(self, cells: Cells) -> Cells:
        _, _, middle, shrink, weight = self._as(cells.dtype)
        return shrink * cells - weight * self._through(middle, weight * cells)

    @property
    def diagonal(self) -> Cells:
        return 1 - self.root**2 * self.variance

    @cached_property
    def variance(self) -> Cells:
        """The diagonal of (C⁻¹ + W)⁻¹, for its own C."""
        types, rows, columns = self._shape
        blocks = np.einsum("tijtkl->tikjl", self._middle.reshape(*self._shape, *self._shape))
        long = self.y.at_cells @ blocks.reshape(types, rows**2, columns**2) @ self.x.at_cells.T
        return self._shrink * (self._white + self._shrink * long)

    @cached_property
    def _precision(self) -> np.ndarray:
        return self._gram - self._gram @ self._middle @ self._gram

    def trace_error(self, change: Operator, probes: Cells, solved: Cells) -> float:
        """By how much the probes overstate tr(P⁻¹ √W C′ √W). `solved` is P⁻¹ `probes`."""
        long, white = self.low_rank(change)
        exact = np.sum(self._precision * long) + np.sum(white * self.root**2 * self.diagonal)
        root = self.root.astype(probes.dtype)
        pushed = self._through(long.astype(probes.dtype), root * probes)
        pushed += (white * root).astype(probes.dtype) * probes
        return float(np.sum(root * solved * pushed, dtype=float) / len(probes) - exact)
