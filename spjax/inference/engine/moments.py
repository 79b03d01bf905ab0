"""An objective's loss, gradient and Hessian on one block of rows, by autodiff."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from spjax.inference.engine.objectives import Objective
from spjax.inference.engine.rows import Rows

BlockMoments = tuple[Float[Array, ""], Float[Array, " columns+q"], Float[Array, "columns+q _"]]


def moments(
    objective: Objective,
    coefficients: Float[Array, " columns"],
    dependence: Float[Array, " q"],
    rows: Rows,
) -> BlockMoments:
    """The derivatives are in the coefficients, and then in the dependence parameters.

    A row's loss reads its own η alone, so the Hessian in η is diagonal. One tangent gives that
    diagonal, and the design carries it to the coefficients, however many they are.
    """
    predictor, transpose = jax.vjp(rows.design.times, coefficients)
    eta = predictor + rows.offset

    def total(eta: Array, dependence: Array) -> Array:
        return objective.terms(eta, dependence, rows).sum()

    def first_order(eta: Array, dependence: Array) -> tuple[tuple[Array, Array], Array]:
        loss, gradients = jax.value_and_grad(total, argnums=(0, 1))(eta, dependence)
        return gradients, loss

    (slope, dependence_gradient), second_order, loss = jax.linearize(
        first_order, eta, dependence, has_aux=True
    )
    curvature, _ = second_order(jnp.ones_like(eta), jnp.zeros_like(dependence))
    (gradient,) = transpose(slope)
    hessian = rows.design.gram(curvature)
    if not dependence.size:
        return loss, gradient, hessian

    units = jnp.eye(len(dependence), dtype=dependence.dtype)
    mixed, dependence_hessian = jax.vmap(second_order, (None, 0))(jnp.zeros_like(eta), units)
    (cross,) = jax.vmap(transpose)(mixed)
    hessian = jnp.block([[hessian, cross.T], [cross, dependence_hessian]])
    return loss, jnp.concatenate([gradient, dependence_gradient]), hessian


def half_trace(
    objective: Objective,
    coefficients: Float[Array, " columns"],
    covariance: Float[Array, "columns columns"],
    rows: Rows,
) -> Float[Array, ""]:
    """½ tr(`covariance` × information), whose gradient is that of Laplace's log determinant."""
    _, _, information = moments(objective, coefficients, jnp.zeros(0), rows)
    return jnp.sum(covariance * information) / 2
