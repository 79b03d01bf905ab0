"""The variance of the pseudolikelihood's score (Coeurjolly & Rubak's innovation variance).

With S(u) the gradient of log λ(u; x), and Δ(u, v) the change in log λ(u; x) from the presence
of v, the variance is A₁ + A₂ + A₃, summed over the points and their ordered close pairs:

    A₁ = Σ S(u) S(u)ᵀ
    A₂ = Σ (S(u) - ∇Δ) (S(v) - ∇Δ)ᵀ (exp(-Δ) - 1)
    A₃ = Σ ∇Δ ∇Δᵀ

A₁ also estimates the score's slope. A GLM reports its inverse alone, which is too small.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spjax.estimation.data import QuadratureData
from spjax.models.base import Model
from spjax.models.layout import Layout


def innovation(
    layout: Layout[Model],
    value: Float[Array, " p"],
    barred: Bool[Array, " p"],
    data: QuadratureData,
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """A₁ and A₂ + A₃ for one replicate.

    Args:
        barred: the log factors whose estimate is -inf, so that they act as hard cores.
    """
    links = data.links
    assert links is not None

    def logs(value: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        model = layout.model(value, smooth=True)
        found = (*data.log_intensities(model), links.log_factor(model))
        return found, found

    (at_nodes, at_points, change), (nodes, _, delta) = jax.jacfwd(logs, has_aux=True)(value)
    first, second = (at_points[links.site[:, k]] - change for k in range(2))
    surprise = jnp.where(links.weight > 0, jnp.expm1(-delta), 0)
    cross = (first.T * surprise) @ second + (change.T * links.weight) @ change

    # A hard core leaves no close pairs to sum over. By the Georgii–Nguyen–Zessin identity, its
    # A₂ is the integral of λ S Sᵀ, with that core lifted, where just one point's core reaches.
    lifted = jnp.where(barred, at_nodes * jnp.exp(nodes[:, None] - value), 0).sum(axis=1)
    rest = jnp.where(barred, 0, at_nodes)
    core = (rest.T * jnp.where(data.nodes.weight > 0, data.nodes.weight * lifted, 0)) @ rest
    return (at_points.T * data.points.weight) @ at_points, cross + cross.T + core
