"""A Gaussian field of covariance C, seen in each cell with a precision W.

Everything comes from B = I + √W C √W, whose eigenvalues are at least 1, and needs neither C⁻¹ nor
W⁻¹ (Rasmussen & Williams 2006, §3.4.3). Solves are by preconditioned conjugate gradients.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spjax._jax import carries
from spjax._jax.arrays import record
from spjax._jax.backend import backend
from spjax.inference.latent.field.covariance import CellCovariance, Cells
from spjax.inference.latent.field.preconditioner import LowRankCovariance, Preconditioner

PROBES = 8  # random vectors, for each trace and variance
_TYPE_COLOURS = np.array([0, 4, 2, 6, 1, 5, 3, 7])  # so that one cell's types cancel too
_MOST_ITERATIONS = 500  # ten or twenty are usual
_LEAST_WEIGHT = 1e-30  # keeps the derivative of √W finite outside the window
# Eight nodes give the log of an eigenvalue of P⁻¹B to 0.001 up to 15, and to 0.05 up to 50.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

# The solution, the residual, the direction, the residual's last preconditioned size, and the steps.
_Iterate = tuple[Cells, Cells, Cells, Array, Array]
Operator = Callable[[Cells], Cells]
Probes = Float[Array, "probes types ny nx"]


def probes_for(shape: tuple[int, ...]) -> Probes:
    """Fixed signs for Hutchinson's estimator. Their products cancel exactly between near cells."""
    types, rows, columns = np.indices(shape)
    colour = jnp.asarray((_TYPE_COLOURS[types % PROBES] + 3 * rows + columns) % PROBES, np.int8)
    signs = jnp.asarray(2 * np.random.default_rng(0).integers(2, size=shape) - 1, np.int8)
    hadamard = functools.reduce(np.kron, [np.array([[1.0, 1], [1, -1]])] * 3)
    return jnp.asarray(hadamard)[:, colour] * signs


@record
class GaussianField:
    """The posterior covariance Σ = (C⁻¹ + W)⁻¹.

    Attributes:
        tolerance: the relative residual at which a solve stops.
    """

    covariance: CellCovariance
    weight: Cells
    preconditioner: Preconditioner
    tolerance: Float[Array, ""]

    @classmethod
    def of(cls, covariance: CellCovariance, weight: Cells, tolerance: ArrayLike) -> "GaussianField":
        weight = jnp.maximum(weight, _LEAST_WEIGHT)
        preconditioner = Preconditioner.of(covariance, weight)
        tolerance = jnp.asarray(tolerance, weight.dtype)
        return carries.alike(cls(covariance, weight, preconditioner, tolerance))

    def with_covariance(self, covariance: CellCovariance) -> "GaussianField":
        """For derivatives in the covariance, at its present value. It factorises nothing again."""
        prior = LowRankCovariance.near(covariance, self.weight.shape)
        preconditioner = replace(self.preconditioner, prior=prior)
        return replace(self, covariance=covariance, preconditioner=preconditioner)

    def _system(self, prior: CellCovariance | LowRankCovariance, cells: Cells) -> Cells:
        """B `cells`; or P `cells`, for the preconditioner's prior."""
        root = jnp.sqrt(self.weight)
        return cells + root * prior.times(root * cells)

    def _preconditioned(self, cells: Cells) -> Cells:
        """P⁻¹ `cells`."""
        root = jnp.sqrt(self.weight)
        return cells - root * self.preconditioner.times(root * cells)

    def _solve(self, right: Cells, blend: Array | None = None) -> Cells:
        """B⁻¹ `right`; or the same for the matrix `blend` × B + (1 - `blend`) × P."""

        def times(cells: Cells) -> Cells:
            product = self._system(self.covariance, cells)
            if blend is None:
                return product
            return blend * product + (1 - blend) * self._system(self.preconditioner.prior, cells)

        def solve(times: Operator, right: Cells) -> Cells:
            return _conjugate_gradients(times, self._preconditioned, right, self.tolerance)

        right, _ = carries.alike((right, self.weight))
        return jax.lax.custom_linear_solve(times, right, solve, symmetric=True)

    def solve(self, right: Cells) -> Cells:
        """(I + WC)⁻¹ `right`. C times that is Σ `right`.

        The preconditioner's exact answer is corrected. The textbook's form, which is
        `right` - √W B⁻¹ √W C `right`, would multiply a solve's error by B's condition number.
        """
        root = jnp.sqrt(self.weight)
        near_field = self.preconditioner.times(right)
        near = right - self.weight * near_field
        missed = near_field - self.covariance.times(near)
        return near + root * self._solve(root * missed)

    def variance(self) -> Cells:
        """diag Σ: the preconditioner's, and the probes' estimate of what it misses."""

        def missed(probe: Cells) -> Cells:
            exact = self.covariance.times(self.solve(probe))
            return probe * (exact - self.preconditioner.times(probe))

        return self.preconditioner.variance + _mean_over_probes(missed, self.weight)

    def log_determinant(self) -> Float[Array, ""]:
        """log det B. JAX differentiates it, to any order."""
        return self.preconditioner.prior.log_determinant(self.weight) + _log_ratio(self)


def _conjugate_gradients(
    times: Operator, precondition: Operator, right: Cells, tolerance: Array
) -> Cells:
    """From zero. JAX's own applies both operators once more, which doubles its compilation."""
    enough = tolerance**2 * jnp.sum(right**2)

    def goes_on(state: _Iterate) -> Array:
        _, residual, *_, steps = state
        return (jnp.sum(residual**2) > enough) & (steps < _MOST_ITERATIONS)

    def step(state: _Iterate) -> _Iterate:
        solution, residual, direction, last_size, steps = state
        preconditioned = precondition(residual)
        size = jnp.sum(residual * preconditioned)
        direction = preconditioned + size / last_size * direction
        image = times(direction)
        length = size / jnp.sum(direction * image)
        return solution + length * direction, residual - length * image, direction, size, steps + 1

    zeros = jnp.zeros_like(right)
    start = zeros, right, zeros, jnp.ones((), right.dtype), jnp.array(0)
    return carries.while_loop(goes_on, step, start)[0]


def _mean_over_probes(function: Callable[[Cells], Array], like: Cells) -> Array:
    return backend().map(function, probes_for(like.shape).astype(like.dtype)).mean(axis=0)


@jax.custom_jvp
def _log_ratio(field: GaussianField) -> Float[Array, ""]:
    """log det B - log det P = ∫₀¹ tr[(tB + (1 - t)P)⁻¹ (B - P)] dt, by Gauss and Legendre."""
    blends = jnp.asarray((_NODES + 1) / 2, field.weight.dtype)

    def integral(probe: Cells) -> Array:
        low_rank = field.preconditioner.prior
        gap = field._system(field.covariance, probe) - field._system(low_rank, probe)
        traces = jax.lax.map(lambda blend: (field._solve(probe, blend) * gap).sum(), blends)
        return (traces * _WEIGHTS.view()).sum() / 2

    return _mean_over_probes(integral, field.weight)


@_log_ratio.defjvp
def _jacobis_formula(
    primals: tuple[GaussianField], tangents: tuple[GaussianField]
) -> tuple[Array, Array]:
    """d log det B = tr(B⁻¹ dB), and the same for P. It needs one solve a probe, and not sixteen."""
    (field,) = primals
    probes = probes_for(field.weight.shape).astype(field.weight.dtype)
    solved = backend().map(field._solve, probes)
    preconditioned = jax.vmap(field._preconditioned)(probes)

    def traces(moved: GaussianField) -> Array:
        exact = jax.vmap(functools.partial(moved._system, moved.covariance))(probes)
        near = jax.vmap(functools.partial(moved._system, moved.preconditioner.prior))(probes)
        return (solved * exact - preconditioned * near).sum() / PROBES

    return _log_ratio(field), jax.jvp(traces, primals, tangents)[1]
