"""A covariance near the field's, under which a Gaussian posterior is known exactly.

It is C̃ = Q L Qᵀ + D. The columns of Q are the longest cosine waves, on which C̃ equals C. D is white
noise, with the variance that C has on the shorter waves. Woodbury's identity then inverts
P = I + √W C̃ √W with one small matrix. P preconditions the solves, and is a control variate for
every trace and diagonal, so that random probes need estimate only what it misses.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import record
from spjax.inference.engine.rows import EXACT
from spjax.inference.latent.field.covariance import CellCovariance, Cells

# A factorisation costs the cube of the waves. With these it costs about as much as one solve.
_MOST_WAVES = 350
_MOST_ALONG_AN_AXIS = 64

Waves = Float[Array, "waves waves"]
Basis = Float[np.ndarray, "cells waves"]


def _cosines(cells: int, waves: int) -> Basis:
    """The first columns of the orthonormal cosine transform."""
    phase = math.pi * np.outer(np.arange(cells) + 0.5, np.arange(waves)) / cells
    return np.cos(phase) * np.sqrt(np.where(np.arange(waves), 2, 1) / cells)


def _pairs(basis: np.ndarray) -> Float[np.ndarray, "cells waves*waves"]:
    """The product of each two columns, one of them conjugated."""
    return np.real(basis[:, :, None] * basis[:, None].conj()).reshape(len(basis), -1)


def _copies(torus: int) -> Float[np.ndarray, " frequencies"]:
    """The share of an axis's frequencies that each one of its half spectrum stands for."""
    return np.r_[1, np.full(torus // 2 - 1, 2), 1] / torus


class CosineBasis(NamedTuple):
    """Q = `up` ⊗ `across`, for each type. Two small products apply it."""

    up: Basis
    across: Basis

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "CosineBasis":
        size = math.prod(shape)
        waves = min(_MOST_WAVES, 4 * math.sqrt(size) + 50)
        share = math.sqrt(min(waves / size, 1))
        counts = (min(max(round(share * cells), 1), _MOST_ALONG_AN_AXIS) for cells in shape[1:])
        return cls(*map(_cosines, shape[1:], counts))

    def sandwiched(self, matrix: Waves, cells: Cells) -> Cells:
        """Q `matrix` Qᵀ `cells`."""
        up, across = (jnp.asarray(basis, cells.dtype) for basis in self)
        waves = jnp.einsum("tyx,yi,xj->tij", cells, up, across, precision=EXACT)
        waves = jnp.matmul(matrix, waves.ravel(), precision=EXACT).reshape(waves.shape)
        return jnp.einsum("tij,yi,xj->tyx", waves, up, across, precision=EXACT)

    def _summed(self, values: Array, up: np.ndarray, across: np.ndarray) -> Array:
        """Σ `values` × each product of two waves, given those products along each axis."""
        rows, columns = self.up.shape[1], self.across.shape[1]
        sums = jnp.einsum("tyx,yi,xj->tij", values, up, across, precision=EXACT)
        sums = sums.reshape(-1, rows, rows, columns, columns).transpose(0, 1, 3, 2, 4)
        return sums.reshape(len(values), rows * columns, -1)

    def gram(self, weight: Cells) -> Waves:
        """Qᵀ diag(`weight`) Q."""
        blocks = self._summed(weight, *map(_pairs, self))
        whole = jnp.eye(len(blocks))[:, None, :, None] * blocks[:, :, None]
        return whole.reshape(len(blocks) * blocks.shape[1], -1)

    def projected(self, covariance: CellCovariance) -> Waves:
        """Qᵀ K Q for one type's correlation K, by Parseval's identity on the torus."""
        pairs = (
            _pairs(np.fft.rfft(basis, torus, axis=0)) * _copies(torus)[:, None]
            for basis, torus in zip(self, covariance.torus, strict=True)
        )
        return self._summed(covariance.spectrum[None], *pairs)[0]

    def diagonal(self, matrix: Waves) -> Cells:
        """diag(Q `matrix` Qᵀ)."""
        rows, columns = self.up.shape[1], self.across.shape[1]
        types = len(matrix) // (rows * columns)
        blocks = jnp.einsum("tijtkl->tikjl", matrix.reshape((types, rows, columns) * 2))
        blocks = blocks.reshape(types, rows**2, columns**2)
        return jnp.einsum("tij,yi,xj->tyx", blocks, *map(_pairs, self), precision=EXACT)


@record
class LowRankCovariance:
    """C̃ = Q `long` Qᵀ + `white`."""

    long: Waves
    white: Float[Array, "types 1 1"]

    @classmethod
    def near(cls, covariance: CellCovariance, shape: tuple[int, ...]) -> "LowRankCovariance":
        projected = CosineBasis.of(shape).projected(covariance)
        cells = shape[1] * shape[2]
        waves = len(projected)
        up, across = map(_copies, covariance.torus)
        trace = cells * (up[:, None] * covariance.spectrum * across).sum()
        left_over = jnp.maximum(trace - jnp.trace(projected), 0) / max(cells - waves, 1)
        white = covariance.variance * left_over
        long = jnp.kron(covariance.matrix, projected) - jnp.diag(jnp.repeat(white.ravel(), waves))
        return cls(long, white)

    def times(self, cells: Cells) -> Cells:
        return CosineBasis.of(cells.shape).sandwiched(self.long, cells) + self.white * cells

    def capacitance(self, weight: Cells) -> Waves:
        """The small matrix of Woodbury's identity: I + L Qᵀ W (I + D W)⁻¹ Q."""
        gram = CosineBasis.of(weight.shape).gram(weight / (1 + self.white * weight))
        return jnp.eye(len(gram)) + jnp.matmul(self.long, gram, precision=EXACT)

    def log_determinant(self, weight: Cells) -> Float[Array, ""]:
        """log det P, by the matrix determinant lemma."""
        small = jnp.linalg.slogdet(self.capacitance(weight))[1]
        return small + jnp.log1p(self.white * weight).sum()


@record
class Preconditioner:
    """The posterior covariance under C̃: Σ̃ = (C̃⁻¹ + W)⁻¹ = S D + S Q `middle` Qᵀ S.

    Attributes:
        shrinkage: S = (I + D W)⁻¹.
    """

    prior: LowRankCovariance
    shrinkage: Cells
    middle: Waves

    @classmethod
    def of(cls, covariance: CellCovariance, weight: Cells) -> "Preconditioner":
        prior = LowRankCovariance.near(covariance, weight.shape)
        middle = jnp.linalg.solve(prior.capacitance(weight), prior.long)
        return cls(prior, 1 / (1 + prior.white * weight), middle)

    def times(self, cells: Cells) -> Cells:
        """Σ̃ `cells`."""
        shrunk = self.shrinkage * cells
        long = CosineBasis.of(cells.shape).sandwiched(self.middle, shrunk)
        return self.prior.white * shrunk + self.shrinkage * long

    @property
    def variance(self) -> Cells:
        """diag Σ̃."""
        long = CosineBasis.of(self.shrinkage.shape).diagonal(self.middle)
        return self.shrinkage * (self.prior.white + self.shrinkage * long)
