"""Laplace's approximation to a marginal likelihood, as a function of the effects' covariance.

Near one point a loss is quadratic in the fixed coefficients and the effects: ½ xᵀHx - rᵀx. The
effects have the prior N(0, K), so their integral has a closed form. All of it is found from
I + KH. K is never inverted, so a variance may be zero, and its gradient there is an ordinary one.

The levels of one random effect share no row of the design, so their part of H is block diagonal.
Those *grouped* effects are integrated out level by level, and the *shared* rest as a dense matrix.
Every array is padded, so the kernels are compiled for a few sizes and for no formula.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from spjax._jax import carries
from spjax._jax.arrays import record
from spjax.numerics.linear import inverse_and_log_determinant, solve_by_inverse

# A fixed coefficient's prior precision, relative to its information. It keeps the system solvable.
_FLAT = 1e-13


class Coefficients(NamedTuple):
    """A number for each coefficient, in each of some vectors."""

    shared: Float[Array, "shared vectors"]
    grouped: Float[Array, "levels slopes vectors"]


@record
class Quadratic:
    """The expansion of a loss. Padding has no information, and no prior variance.

    Attributes:
        information, cross, blocks: H among the shared coefficients, between those and the grouped
            ones, and within each level.
        linear: two vectors. One is r. The other is t, the gradient of ½ log |I + KH| in the
            coefficients, on which H depends through the weights.
        is_free: the fixed coefficients that may move.
        entry, group_entry: where each entry of K lies in the vector of distinct `covariances`.
    """

    information: Float[Array, "shared shared"]
    cross: Float[Array, "levels slopes shared"]
    blocks: Float[Array, "levels slopes slopes"]
    linear: Coefficients
    is_free: Bool[Array, " shared"]
    entry: Int[Array, "shared shared"]
    group_entry: Int[Array, "slopes slopes"]


class Gaussian(NamedTuple):
    """The Gaussian with covariance V = (H + K⁻¹)⁻¹.

    Attributes:
        log_determinant: log |H + K⁻¹| + log |K|, where K has the effects alone.
        means: V times each of the `linear` vectors.
        covariance: that of the shared coefficients.
        within, regression: given those, each level's covariance, and minus its mean's slope.
    """

    log_determinant: Float[Array, ""]
    means: Coefficients
    covariance: Float[Array, "shared shared"]
    within: Float[Array, "levels slopes slopes"]
    regression: Float[Array, "levels slopes shared"]


def gaussian(
    quadratic: Quadratic, covariances: Float[Array, " distinct"], is_flat: Bool[Array, " shared"]
) -> Gaussian:
    """The fixed coefficients that are marked `is_flat` have a flat prior. The others are held."""
    linear = quadratic.linear
    cross = quadratic.cross

    # Integrate out each level, given the shared coefficients.
    group_prior = covariances[quadratic.group_entry]
    group_system = jnp.eye(len(group_prior)) + group_prior @ quadratic.blocks
    group_inverse, group_log_determinants = inverse_and_log_determinant(group_system)
    within = group_inverse @ group_prior
    regression = within @ cross

    # What is left of H and of the vectors is their Schur complement.
    information = quadratic.information - jnp.einsum("lsi,lsj->ij", cross, regression)
    right = linear.shared - jnp.einsum("lsi,lsv->iv", regression, linear.grouped)

    # Solve (H + K⁻¹) x = r with an effect's row multiplied by K, and a flat one's scaled to one.
    diagonal = jnp.diag(quadratic.information)
    scaling = covariances[quadratic.entry] + jnp.diag(
        is_flat / jnp.where(diagonal > 0, diagonal, 1)
    )
    system = jnp.diag(jnp.where(is_flat, _FLAT, 1)) + scaling @ information
    inverse, log_determinant = inverse_and_log_determinant(system)
    shared = solve_by_inverse(system, inverse, scaling @ right)
    grouped = within @ linear.grouped - regression @ shared

    log_determinant += group_log_determinants.sum()
    covariance = jnp.linalg.solve(system, scaling)
    return Gaussian(log_determinant, Coefficients(shared, grouped), covariance, within, regression)


def negative_log_marginal(
    covariances: Float[Array, " distinct"], quadratic: Quadratic, *, restricted: bool
) -> Float[Array, ""]:
    """Laplace's approximation: the penalised loss at the mode, plus ½ log |I + KH|.

    The determinant moves with the coefficients, by tᵀx. The integrated ones sit at their mode
    without that term, and any others minimise the whole. Up to a constant, that gives

        -½ (r - t)ᵀ V (r - t) + ½ tᵀ Vᵢ t + ½ log |I + KH|,

    where V covers all the coefficients, and Vᵢ and the determinant only the integrated ones.

    Args:
        restricted: whether the fixed coefficients are integrated out too (REML), or maximised.
    """

    def inner_products(means: Coefficients) -> Float[Array, "2 2"]:
        shared, grouped = quadratic.linear
        return shared.T @ means.shared + jnp.einsum("lsv,lsw->vw", grouped, means.grouped)

    joint = gaussian(quadratic, covariances, quadratic.is_free)
    none = jnp.zeros_like(quadratic.is_free)
    integrated = joint if restricted else gaussian(quadratic, covariances, none)
    r_less_t = jnp.array([1.0, -1.0])
    penalised_loss = -r_less_t @ inner_products(joint.means) @ r_less_t / 2
    return (
        penalised_loss + (inner_products(integrated.means)[1, 1] + integrated.log_determinant) / 2
    )


def marginal_derivatives(
    covariances: Float[Array, " distinct"],
    quadratic: Quadratic,
    directions: Float[Array, "room distinct"],
    count: Int[Array, ""],
    restricted: bool,
) -> tuple[Float[Array, ""], Float[Array, " distinct"], Float[Array, "room room"]]:
    """`negative_log_marginal`, its gradient, and its Hessian along the first `count` directions."""
    loss = functools.partial(negative_log_marginal, quadratic=quadratic, restricted=restricted)
    (value, gradient), tangent = jax.linearize(jax.value_and_grad(loss), covariances)
    rows, _ = carries.alike((jnp.asarray(directions), covariances))

    def add_row(row: Array, hessian: Array) -> Array:
        return hessian.at[row].set(rows @ tangent(rows[row])[1])

    empty = jnp.zeros((len(directions), len(directions)))
    return value, gradient, carries.fori_loop(0, count, add_row, empty)
