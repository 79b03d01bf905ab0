"""Inverses that may be singular or are differentiated twice, and conjugate gradients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import AnyArray, namespace

_TANGENTS_AT_ONCE = 32  # each may be as large as a quadrature's nodes
_SINGULAR = 1e-12  # an eigenvalue this small, in a matrix with a unit diagonal, counts as zero
_ROUNDINGS = 1000  # and in compiled code, whose precision varies, one within this many roundings
_NEGLIGIBLE = 1e-9  # a negative eigenvalue of such a matrix, up to which it is taken for rounding


def sandwich(
    slope: Float[AnyArray, "*fits k k"],
    extra: Float[AnyArray, "..."] | int,
    fixed: Bool[AnyArray, "*fits k"],
) -> tuple[Float[Any, "*fits k k"], Float[Any, "*fits k k"]]:
    """J⁻¹ (J + extra) J⁻¹ with the `fixed` entries held, and the directions where J is singular."""
    xp = namespace(slope, extra, fixed)
    free = ~fixed[..., :, None] & ~fixed[..., None, :]
    slope = xp.where(free, xp.where(xp.isfinite(slope), slope, 0), xp.eye(slope.shape[-1]))
    inverse, singular = (_pseudo_inverse if xp is np else _traced_pseudo_inverse)(slope)
    extra = xp.where(free, xp.where(xp.isfinite(extra), extra, np.nan), 0)
    return (inverse + inverse @ extra @ inverse) * free, singular


def _pseudo_inverse(matrix: Any) -> tuple[Any, Any]:
    """Over the directions in which it is positive; and a matrix whose range is the others."""
    xp = namespace(matrix)
    size = xp.sqrt(xp.abs(xp.einsum("...ii->...i", matrix)))
    size = xp.where(size > 0, size, 1)[..., None]
    spectrum, vectors = xp.linalg.eigh(matrix / size / size.mT)
    flat = spectrum[..., None, :] < max(_SINGULAR, _ROUNDINGS * xp.finfo(matrix.dtype).eps)
    null = xp.where(xp.abs(vectors) > 1e-5, vectors, 0) * flat / size
    vectors = vectors / size
    inverse = (vectors * (~flat / xp.where(flat, 1, spectrum[..., None, :]))) @ vectors.mT
    return inverse, null @ null.mT


_traced_pseudo_inverse = jax.custom_jvp(_pseudo_inverse)


@_traced_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹. The eigenvectors' own derivatives are infinite at equal eigenvalues."""
    inverse, singular = _traced_pseudo_inverse(*primals)
    return (inverse, singular), (-inverse @ tangents[0] @ inverse, jnp.zeros_like(singular))


def falls_short(
    covariance: Float[AnyArray, "*fits k k"],
    slope: Float[AnyArray, "*fits k k"],
    fixed: Bool[AnyArray, "*fits k"],
    least_ratio: float,
) -> Bool[Any, "*fits"]:
    """Whether in some direction a sandwich's variance of the score is under `least_ratio` × J."""
    xp = namespace(covariance, slope)
    with np.errstate(all="ignore"):
        slope = slope * (~fixed[..., :, None] & ~fixed[..., None, :])
        size = xp.sqrt(xp.einsum("...ii->...i", slope))[..., None]
        margin = (slope @ covariance @ slope - least_ratio * slope) / size / size.mT
    least = xp.linalg.eigvalsh(xp.where(xp.isfinite(margin), margin, 0)).min(axis=-1, initial=0)
    return least < -max(_NEGLIGIBLE, _ROUNDINGS * xp.finfo(margin.dtype).eps)


def is_sound(
    covariance: Float[Array, "p p"],
    singular: Float[Array, "p p"],
    slope: Float[Array, "p p"],
    fixed: Bool[Array, " p"],
    least_ratio: float,
) -> Bool[Array, ""]:
    """Whether a `sandwich` is finite, rests on no singular J, and does not fall short."""
    is_short = falls_short(*jax.lax.stop_gradient((covariance, slope)), fixed, least_ratio)
    return jnp.isfinite(covariance).all() & ~singular.any() & ~is_short


def checked_sandwich(
    slope: Float[Array, "p p"],
    extra: Float[Array, "p p"],
    is_free: Bool[Array, " p"],
    least_ratio: float,
) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """The `sandwich` of the free entries, and whether it `is_sound`."""
    covariance, singular = sandwich(slope, extra, ~is_free)
    return covariance, is_sound(covariance, singular, slope, ~is_free, least_ratio)


def scaled_inverse(matrix: Float[AnyArray, "k k"], cutoff: float) -> Float[Any, "k k"]:
    """A pseudo-inverse whose relative `cutoff` does not depend on the parameters' scales."""
    xp = namespace(matrix)
    scale = xp.outer(*[unit_scale(xp.abs(xp.diag(matrix)))] * 2)
    return xp.linalg.pinv(matrix * scale, max(cutoff, 4 * xp.finfo(matrix.dtype).eps)) * scale


def unit_scale(diagonal: Float[np.ndarray, "*k"]) -> Float[np.ndarray, "*k"]:
    """Jacobi's scaling, which gives a matrix a unit diagonal. It is zero where the diagonal is."""
    xp = namespace(diagonal)
    return (diagonal > 0) / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))


def implicit_root(
    condition: Callable[[Array], Array], root: Float[Array, " p"], held: Bool[Array, " p"]
) -> Float[Array, " p"]:
    """A known `root`, with the derivatives that the implicit function theorem gives it.

    The `held` entries have none, and nor has one that the condition does not read.
    """

    def of_all(value: Array) -> Array:
        return jnp.where(held, value - root, condition(jnp.where(held, root, value)))

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        units = jnp.diag(jnp.ones_like(right))
        columns = jax.lax.map(linear, units, batch_size=min(len(right), _TANGENTS_AT_ONCE))
        return jnp.linalg.solve(columns.T + units * (columns == 0).all(axis=1), right)

    return jax.lax.custom_root(of_all, root, lambda _, value: value, solve)


def conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray],
    right: Float[np.ndarray, "... a b c"],
    tolerance: float,
    most: int,
    precondition: Callable[[np.ndarray], np.ndarray] = np.copy,
) -> Float[np.ndarray, "... a b c"]:
    """Solve apply(x) = right for each array of three axes, to this relative `tolerance`.

    The residual is measured in the norm of `precondition`, which is near the inverse of `apply`.
    """
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = precondition(residual)
    size = inner(residual, direction)
    wanted = tolerance**2 * size
    for _ in range(most):
        active = size > wanted
        if not active.any():
            break
        image = apply(direction)
        length = active * size / np.where(active, inner(direction, image), 1)
        solution += length * direction
        residual -= length * image
        before = size
        guess = precondition(residual)
        size = inner(residual, guess)
        direction *= active * size / np.where(active, before, 1)
        direction += guess
    return solution


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner product over the last three axes, which are kept."""
    return np.einsum("...tij,...tij->...", a, b)[..., None, None, None]


@jax.custom_jvp
def inverse_and_log_determinant(
    matrix: Float[Array, "*n k k"],
) -> tuple[Float[Array, "*n k k"], Float[Array, "*n"]]:
    """Both from one factorisation, which no derivative repeats. `jnp.linalg`'s rules factor again
    at each order."""
    if matrix.shape[-1] == 1:
        return 1 / matrix, jnp.log(jnp.abs(matrix[..., 0, 0]))
    factors = jax.scipy.linalg.lu_factor(matrix)
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    pivots = jnp.diagonal(factors[0], axis1=-2, axis2=-1)
    return jax.scipy.linalg.lu_solve(factors, identity), jnp.log(jnp.abs(pivots)).sum(axis=-1)


@inverse_and_log_determinant.defjvp
def _inverse_and_log_determinant_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹, and by Jacobi's formula d log |A| = tr(A⁻¹ dA)."""
    inverse, log_determinant = inverse_and_log_determinant(*primals)
    (change,) = tangents
    trace = jnp.sum(inverse.mT * change, axis=(-2, -1))
    return (inverse, log_determinant), (-inverse @ change @ inverse, trace)


def solve_by_inverse(
    matrix: Float[Array, "k k"], inverse: Float[Array, "k k"], right: Float[Array, "k m"]
) -> Float[Array, "k m"]:
    """`inverse` @ `right`, whose derivatives are implicit, and so cost k² and not k³."""
    held = jax.lax.stop_gradient(inverse)
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: held @ b, lambda _, b: held.T @ b
    )
