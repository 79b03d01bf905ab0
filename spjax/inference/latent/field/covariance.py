"""A stationary covariance between the cells of a lattice, applied by the FFT."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spjax._jax.arrays import record
from spjax.inference.engine.rows import EXACT
from spjax.models.capabilities import HasLatentField
from spjax.models.cox.covariances import Covariance
from spjax.simulation.latent.latent_field import unfolded

Cells = Float[Array, "types ny nx"]


@record
class CellCovariance:
    """C = `matrix` ⊗ a correlation, whose lattice is embedded in a torus.

    Attributes:
        matrix: the covariance between the types at one place.
        spectrum: the correlation's eigenvalues on the torus, at the quarter of the frequencies
            that gives the rest by symmetry.
    """

    matrix: Float[Array, "types types"]
    spectrum: Float[Array, "rows columns"]

    @property
    def torus(self) -> tuple[int, int]:
        return 2 * self.spectrum.shape[0] - 2, 2 * self.spectrum.shape[1] - 2

    @property
    def variance(self) -> Float[Array, "types 1 1"]:
        return jnp.diag(self.matrix)[:, None, None]

    def times(self, cells: Cells) -> Cells:
        ny, nx = cells.shape[1:]
        rows, columns = self.torus
        # One axis at a time, so that no row of padding is transformed, and each axis is contiguous.
        waves = jnp.fft.fft(jnp.fft.rfft(cells, columns).mT, rows) * unfolded(self.spectrum).T
        correlated = jnp.fft.irfft(jnp.fft.ifft(waves)[..., :ny].mT, columns)[..., :nx]
        if len(self.matrix) == 1:
            return self.variance * correlated
        return jnp.tensordot(self.matrix, correlated, 1, precision=EXACT)


@record
class Toeplitz:
    """A correlation on a torus of twice the lattice, where products with it are exact.

    Unlike a simulation, a product does not need the eigenvalues to be positive, so the scale may be
    as long as it likes.
    """

    covariance: Covariance
    lags: Float[np.ndarray, "ny+1 nx+1"]

    @classmethod
    def of(
        cls, model: HasLatentField, shape: tuple[int, int], steps: tuple[float, float]
    ) -> "Toeplitz":
        """For a lattice of this (ny, nx), whose cells have this (height, width)."""
        up, across = (step * np.arange(cells + 1) for cells, step in zip(shape, steps, strict=True))
        return cls(model.fields[0], np.hypot(up[:, None], across))

    def power(self, scale: ArrayLike) -> Float[Array, "ny+1 nx+1"]:
        """The eigenvalues."""
        # Row by row, since a correlation may hold a quadrature for each distance.
        quarter = jax.lax.map(self.covariance.correlation, self.lags / jnp.asarray(scale))
        whole = unfolded(unfolded(quarter).T).T
        return jnp.fft.rfft2(whole).real[: len(quarter)]
