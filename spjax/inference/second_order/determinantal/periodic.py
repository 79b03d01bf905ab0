"""The likelihood of a stationary determinantal process on a rectangle with its sides joined.

With φ the kernel's spectral density at the torus's frequencies, the log likelihood is
Σ log(1 - φ) + log det L(xᵢ - xⱼ), where L has the density φ / (1 - φ) (Lavancier, Møller & Rubak
2015). That is φ + φ² / (1 - φ). The first part is the kernel itself, in closed form. The second is
smooth, and is read from a lattice by a cubic spline. So no series is cut short, however rough the
kernel is, and the cost does not grow as the scale shrinks.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.models.cox.covariances import Covariance
from spjax.numerics.fft import host_fft

_NEGLIGIBLE = 1e-5  # a correlation
_CELLS_IN_SCALE = 6
_MOST_IMAGES = 4  # on each side, along each axis
_DECAYS = 8.0  # L is taken as zero past so many of its own lengths


class Mesh(NamedTuple):
    """How the likelihood is approximated. While it is held, that is smooth in the parameters.

    Attributes:
        half: half the sides of the lattice's torus, which is the window's unless L dies out first.
        cells: the lattice's cells along `half`.
        images: how many copies of a point, on each side, the kernel reaches.
        is_whole: whether the lattice's torus is the window's.
    """

    half: Float[np.ndarray, " 2"]
    cells: Int[np.ndarray, " 2"]
    images: Int[np.ndarray, " 2"]
    is_whole: bool


class PeriodicLikelihood:
    """One pattern's, relative to a Poisson process of unit intensity and less the window's area."""

    def __init__(
        self, kernel: Covariance, xy: Float[np.ndarray, "n 2"], sides: Float[np.ndarray, " 2"]
    ) -> None:
        self._kernel = kernel
        self._sides = sides
        self._n = len(xy)
        self._below = np.tri(self._n, k=-1, dtype=bool)
        self._integral = float(kernel.spectral_density(np.zeros(())))
        self._range = kernel.range_at(_NEGLIGIBLE)
        gaps = np.array([np.abs(along[:, None] - along)[self._below] for along in xy.T])
        # The last column is for a point with itself.
        self._gaps = np.c_[np.minimum(gaps, sides[:, None] - gaps), np.zeros(2)]

    @property
    def has_coincident_points(self) -> bool:
        """Whether two points are at one place, once the sides are joined."""
        return bool((self._gaps[:, :-1].max(axis=0) < 1e-7 * self._sides.min()).any())

    def mesh(self, intensity: float, scale: float) -> Mesh:
        width = scale * math.sqrt(self._integral / math.pi)
        room = max(1 - intensity * scale**2 * self._integral, 1e-12)
        reach = max(_DECAYS * width / math.sqrt(room), scale * min(self._range, 32))
        half = np.minimum(self._sides / 2, reach)
        cells = np.maximum(np.ceil(_CELLS_IN_SCALE * half / min(scale, width)), 8)
        images = np.minimum(np.floor(scale * self._range / self._sides + 0.5), _MOST_IMAGES)
        is_whole = bool((half == self._sides / 2).all())
        return Mesh(half, cells.astype(int), images.astype(int), is_whole)

    def __call__(self, intensity: float, scale: float, mesh: Mesh | None = None) -> float:
        from scipy.linalg import LinAlgError, cholesky, solve_triangular

        mesh = mesh or self.mesh(intensity, scale)
        area = self._sides.prod()
        near = (self._gaps <= mesh.half[:, None]).all(axis=0)
        gaps = self._gaps[:, near]
        direct = intensity * self._wrapped_correlation(gaps, scale, mesh)
        smooth, log_void = self._smooth_part(gaps, intensity, scale, mesh)
        log_void -= area * direct[-1]

        values = np.zeros(len(near))
        values[near] = direct + smooth
        matrix = np.diag(np.full(self._n, values[-1]))
        matrix[self._below] = values[:-1]
        try:
            factor = cholesky(matrix.T, overwrite_a=True, check_finite=False)
        except LinAlgError:
            return -math.inf
        total = log_void + 2 * np.log(factor.diagonal()).sum()
        if not mesh.is_whole:
            return float(total)
        # At the greatest scale the constant wave is certain, and its terms are infinite apart.
        constant = intensity * scale**2 * self._integral
        ones = solve_triangular(factor, np.ones(self._n), trans=1) if self._n else np.zeros(0)
        share = 1 - constant + constant**2 * (ones @ ones) / area
        return float(total + constant + math.log(share)) if share > 0 else -math.inf

    def _wrapped_correlation(
        self, gaps: Float[np.ndarray, "2 m"], scale: float, mesh: Mesh
    ) -> Float[np.ndarray, " m"]:
        total = np.zeros(gaps.shape[1])
        for image in itertools.product(*(range(-own, own + 1) for own in mesh.images)):
            x, y = (gaps + np.multiply(image, self._sides)[:, None]) / scale
            total += np.asarray(self._kernel.correlation(np.sqrt(x * x + y * y)))
        return total

    def _smooth_part(
        self, gaps: Float[np.ndarray, "2 m"], intensity: float, scale: float, mesh: Mesh
    ) -> tuple[Float[np.ndarray, " m"], float]:
        """The kernel of φ² / (1 - φ), and Σ log(1 - φ) + φ. A whole torus omits frequency 0."""
        from scipy.ndimage import map_coordinates

        x, y = (np.arange(n + 1) / (2 * own) for n, own in zip(mesh.cells, mesh.half, strict=True))
        frequency = scale * np.hypot(x[:, None], y)
        density = intensity * scale**2 * np.array(self._kernel.spectral_density(frequency))
        if mesh.is_whole:
            density[0, 0] = 0
        area = 4 * mesh.half.prod()
        # Both are even along each axis, so a cosine transform of one quadrant gives their series.
        table = host_fft().dctn(density**2 / (1 - density), type=1) / area
        log_void = host_fft().dctn(np.log1p(-density) + density, type=1)[0, 0]
        place = gaps * (mesh.cells / mesh.half)[:, None]
        values = map_coordinates(table, place, order=3, mode="mirror")
        return values, log_void * self._sides.prod() / area
