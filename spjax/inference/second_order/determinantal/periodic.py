"""The likelihood of a stationary determinantal process on a rectangle with its sides joined.

With φ the kernel's spectral density at the torus's frequencies, the log likelihood is
Σ log(1 - φ) + log det L(xᵢ - xⱼ), where L has the density φ / (1 - φ) (Lavancier, Møller & Rubak
2015). That is φ + φ² / (1 - φ). The first part is the kernel itself, in closed form. The second is
smooth, and is read from a lattice by a cubic spline. So no series is cut short, however rough the
kernel is, and the cost does not grow as the scale shrinks.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from spjax._jax.arrays import record
from spjax._jax.backend import quickly_compiled
from spjax.models.cox.covariances import Covariance
from spjax.models.formula.latent.knots import Knots, tensor_product
from spjax.numerics.ragged import bucket

Logs = Float[ArrayLike, " 2"]  # of the intensity and of the scale

_NEGLIGIBLE = 1e-5  # a correlation
_CELLS_IN_SCALE = 6
_FEWEST_CELLS = 64  # most scales then share one compiled lattice
_MOST_IMAGES = 4  # on each side, along each axis
_DECAYS = 8.0  # L is taken as zero past so many of its own lengths
_PAIRS_AT_ONCE = 1 << 10
# A kernel gives its spectral density in NumPy, so JAX reads it from a spline in asinh(k / unit).
_FREQUENCY_UNIT = 1e-3
_FREQUENCIES = Knots(0.0, 20.0, 8192 + 3, "cubic")


@record
class Mesh:
    """How the likelihood is approximated. While it is held, that is smooth in the parameters.

    Attributes:
        half: half the sides of the lattice's torus, which is the window's unless L dies out first.
        images: how many copies of a point, on each side, the kernel reaches.
        near: how many pairs lie within the lattice.
        is_whole: whether the lattice's torus is the window's.
        cells: the lattice's cells along `half`.
    """

    half: Float[ArrayLike, " 2"]
    images: Int[ArrayLike, " 2"]
    near: Int[ArrayLike, ""]
    is_whole: Bool[ArrayLike, ""]
    cells: tuple[int, ...] = eqx.field(static=True)


@record
class _Torus:
    """A padded pattern's pairs, in chunks and with the nearest first; and its kernel.

    Attributes:
        spectrum: the spectral density's coefficients on `_FREQUENCIES`.
    """

    kernel: Covariance
    spectrum: Float[Array, " knots"]
    sides: Float[Array, " 2"]
    is_point: Bool[Array, " size"]
    ends: Int[Array, "chunks 2 pairs"]
    gaps: Float[Array, "chunks 2 pairs"]

    def density(self, logs: Logs, frequency: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """φ, at frequencies in cycles per unit of length."""
        intensity, scale = jnp.exp(logs)
        splines = _FREQUENCIES.local(jnp.arcsinh(scale * frequency / _FREQUENCY_UNIT))
        return intensity * scale**2 * splines.times(self.spectrum)


class PeriodicLikelihood:
    """One pattern's, relative to a Poisson process of unit intensity and less the window's area."""

    def __init__(
        self, kernel: Covariance, xy: Float[np.ndarray, "n 2"], sides: Float[np.ndarray, " 2"]
    ) -> None:
        from scipy.ndimage import spline_filter1d

        self._sides = sides
        self._integral = float(kernel.spectral_density(np.zeros(())))
        self._range = kernel.range_at(_NEGLIGIBLE)
        ends = np.array(np.tril_indices(len(xy), -1), np.int32)
        gaps = np.abs(xy[ends[0]] - xy[ends[1]]).T
        gaps = np.minimum(gaps, sides[:, None] - gaps)
        order = np.argsort(gaps.max(axis=0))
        self._separations = gaps.max(axis=0)[order]

        # The work grows as the cube of the size, so its buckets are fine ones.
        step = bucket(len(xy), 256) // 8
        size = max(-(-len(xy) // step) * step, 64)
        room = -(-(size**2) // (2 * _PAIRS_AT_ONCE)) * _PAIRS_AT_ONCE

        def in_chunks(array: np.ndarray) -> np.ndarray:
            padded = np.pad(array[:, order], [(0, 0), (0, room - len(order))])
            return padded.reshape(2, -1, _PAIRS_AT_ONCE).swapaxes(0, 1)

        knots = _FREQUENCY_UNIT * np.sinh(_FREQUENCIES.step * np.arange(_FREQUENCIES.intervals + 1))
        spectrum = np.pad(spline_filter1d(kernel.spectral_density(knots)), 1, "reflect")
        arrays = spectrum, sides, np.arange(size) < len(xy), in_chunks(ends), in_chunks(gaps)
        self._torus = _Torus(kernel, *jax.device_put(arrays))

    @property
    def has_coincident_points(self) -> bool:
        """Whether two points are at one place, once the sides are joined."""
        return bool((self._separations[:1] < 1e-7 * self._sides.min()).any())

    def _mesh(self, intensity: float, scale: float) -> Mesh:
        width = scale * math.sqrt(self._integral / math.pi)
        room = max(1 - intensity * scale**2 * self._integral, 1e-12)
        reach = max(_DECAYS * width / math.sqrt(room), scale * min(self._range, 32))
        half = np.minimum(self._sides / 2, reach)
        cells = np.ceil(_CELLS_IN_SCALE * half / min(scale, width))
        images = np.minimum(np.floor(scale * self._range / self._sides + 0.5), _MOST_IMAGES)
        return Mesh(
            half=half,
            images=images.astype(int),
            near=np.array(np.searchsorted(self._separations, reach, "right")),
            is_whole=np.array((half == self._sides / 2).all()),
            cells=tuple(bucket(count, _FEWEST_CELLS) for count in cells),
        )

    def __call__(self, intensity: float, scale: float) -> float:
        """It is -inf where rounding leaves L with no Cholesky factor."""
        kernel = quickly_compiled(log_likelihood, optimisation=1)
        value = kernel(np.log([intensity, scale]), self._torus, self._mesh(intensity, scale))
        return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf))

    def information(self, intensity: float, scale: float) -> Float[np.ndarray, " 2"]:
        """Minus the second derivatives: in the log scale, and then in each of the `Logs`."""
        arguments = np.log([intensity, scale]), self._torus, self._mesh(intensity, scale)
        kernel = quickly_compiled(_curvature, optimisation=0)
        return -np.array([kernel(direction, *arguments) for direction in np.eye(2)])


def log_likelihood(logs: Logs, torus: _Torus, mesh: Mesh) -> Float[Array, ""]:
    intensity, scale = jnp.exp(logs)
    area = torus.sides.prod()
    coefficients, log_void = _smooth_part(logs, torus, mesh)
    knots = [Knots(0.0, 2 * cells, 2 * cells, "cyclic") for cells in mesh.cells]

    def parts_of_l(gaps: Float[Array, "2 m"]) -> tuple[Array, Array]:
        # The first spline that a place reads is centred one cell before it.
        places = gaps * (np.array(mesh.cells) / jnp.asarray(mesh.half))[:, None] - 1
        smooth = tensor_product(knots, list(places)).times(coefficients.ravel())
        return intensity * _wrapped_correlation(gaps, scale, torus, mesh), smooth

    def fill(chunk: Array, lower: Array) -> Array:
        is_near = chunk * _PAIRS_AT_ONCE + jnp.arange(_PAIRS_AT_ONCE) < mesh.near
        values = jnp.where(is_near, sum(parts_of_l(torus.gaps[chunk])), 0)
        return lower.at[*torus.ends[chunk]].add(values)

    direct, smooth = (part[0] for part in parts_of_l(jnp.zeros((2, 1))))
    diagonal = jnp.diag(jnp.where(torus.is_point, direct + smooth, 1))
    lower = jax.lax.fori_loop(0, -(-jnp.asarray(mesh.near) // _PAIRS_AT_ONCE), fill, diagonal)
    factor = jnp.linalg.cholesky(lower + jnp.tril(lower, -1).T)
    total = log_void - area * direct + 2 * jnp.log(factor.diagonal()).sum()

    # At the greatest scale the constant wave is certain, and its terms are infinite apart. So a
    # whole torus adds it by the matrix determinant lemma.
    constant = jnp.where(mesh.is_whole, torus.density(logs, jnp.zeros(())), 0)
    ones = jax.scipy.linalg.solve_triangular(factor, 1.0 * torus.is_point, lower=True)
    return total + constant + jnp.log(1 - constant + constant**2 * (ones @ ones) / area)


def _curvature(direction: Logs, logs: Logs, torus: _Torus, mesh: Mesh) -> Float[Array, ""]:
    def score_of_scale(logs: Logs) -> Array:
        function = jax.tree_util.Partial(log_likelihood, torus=torus, mesh=mesh)
        return jax.jvp(function, (logs,), (jnp.array([0.0, 1.0]),))[1]

    return jax.jvp(score_of_scale, (logs,), (direction,))[1]


def _wrapped_correlation(
    gaps: Float[Array, "2 m"], scale: Array, torus: _Torus, mesh: Mesh
) -> Float[Array, " m"]:
    """The sum of the kernel's correlations with a point's images on the torus."""
    images = jnp.asarray(mesh.images)
    counts = 2 * images + 1

    def add_image(number: Array, total: Array) -> Array:
        image = jnp.array(jnp.divmod(number, counts[1])) - images
        distance = jnp.hypot(*(gaps + (image * torus.sides)[:, None]))
        # The correlation at zero is 1 for every scale, though its formula may have no slope there.
        correlation = torus.kernel.correlation(jnp.where(distance > 0, distance, 1) / scale)
        return total + jnp.where(distance > 0, correlation, 1)

    return jax.lax.fori_loop(0, counts.prod(), add_image, jnp.zeros(gaps.shape[1]))


def _smooth_part(logs: Logs, torus: _Torus, mesh: Mesh) -> tuple[Float[Array, "nx ny"], Array]:
    """The splines of φ² / (1 - φ)'s kernel, and Σ log(1 - φ) + φ. A whole torus omits wave 0."""
    sides = 2 * jnp.asarray(mesh.half)
    x, y = (np.arange(cells + 1) for cells in mesh.cells)
    density = torus.density(logs, jnp.hypot(x[:, None] / sides[0], y / sides[1]))
    density = density.at[0, 0].multiply(1 - 1.0 * jnp.asarray(mesh.is_whole))

    # Both are even along each axis, so one quadrant's waves stand for the others'.
    copies = np.outer(*(np.where(waves % waves[-1], 2, 1) for waves in (x, y)))
    log_void = jnp.sum(copies * (jnp.log1p(-density) + density))
    # A cubic B-spline damps each wave by (2 + cos) / 3, which its coefficients must undo.
    damping = np.outer(*((2 + np.cos(np.pi * waves / waves[-1])) / 3 for waves in (x, y)))
    series = density**2 / (1 - density) / damping / sides.prod()
    coefficients = jnp.fft.irfft2(jnp.concatenate([series, series[-2:0:-1]]), norm="forward")
    return coefficients, log_void * torus.sides.prod() / sides.prod()
