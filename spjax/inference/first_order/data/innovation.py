"""The variance of an estimating function Σ f(u; x - u) - ∫ f λ (Coeurjolly & Rubak 2013).

With Δ(u, v) the change in log λ(u; x) from the presence of v, and f⁻ the value of f without
that neighbour, the variance is A₁ + A₂ + A₃, summed over the points and their ordered close pairs:

    A₁ = Σ f(u) f(u)ᵀ
    A₂ = Σ f⁻(u) f⁻(v)ᵀ (exp(-Δ) - 1)
    A₃ = Σ (f(u) - f⁻(u)) (f(v) - f⁻(v))ᵀ

For the pseudolikelihood f is the gradient of log λ, and A₁ estimates the score's slope too. A
GLM reports the inverse of A₁ alone, which is too small.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import namespace
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.models.trends.base import log_trend

if TYPE_CHECKING:
    from spjax.inference.first_order.data.arrays import QuadratureData


class Slopes(NamedTuple):
    """log λ, or a change in it, at some sites; and its gradient in the parameters."""

    log: Float[Any, " rows"]
    gradient: Float[Any, "rows p"]

    def damped(self, damping: Callable[[Any], Any]) -> Float[Any, "rows p"]:
        factor = namespace(self.log).broadcast_to(damping(self.log), self.log.shape)
        return self.gradient * factor[:, None]

    def without(self, rows: Any, change: "Slopes") -> "Slopes":
        return Slopes(self.log[rows] - change.log, self.gradient[rows] - change.gradient)


def point_sums(
    points: Slopes, weight: Any, links: Any, change: Slopes, damping: Callable[[Any], Any]
) -> tuple[Float[Any, "p p"], Float[Any, "p p"]]:
    """A₁, and what the close pairs `links` give of A₂ + A₃. Each makes this `change`."""
    xp = namespace(points.log)
    f = points.damped(damping)
    own = (f.T * weight) @ f
    if links is None:
        return own, xp.zeros_like(own)
    u, v = links.site.T
    without_u, without_v = (points.without(end, change).damped(damping) for end in (u, v))
    cross = (without_u.T * xp.where(links.weight > 0, xp.expm1(-change.log), 0)) @ without_v
    cross += ((f[u] - without_u).T * links.weight) @ (f[v] - without_v)
    return own, cross + cross.T


def pair_terms(
    data: "QuadratureData",
    layout: Layout[Model],
    value: Float[Array, " p"],
    barred: Bool[Array, " p"],
    damping: Callable[[Array], Any],
) -> tuple[Float[Array, "p p"], Float[Array, "p p"]]:
    """A₁ and A₂ + A₃ for one replicate, where f is the gradient of log λ times `damping(log λ)`.

    Args:
        barred: the log factors whose estimate is -inf, so that they act as hard cores.
    """
    links = data.links
    nodes = data.nodes

    def logs(value: Array) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        model = layout.model(value, smooth=True)
        found = (*data.log_intensities(model), 0.0 if links is None else links.log_factor(model))
        return found, found

    (at_nodes, at_points, change), (_, points, delta) = jax.jacfwd(logs, has_aux=True)(value)

    own, pairs = point_sums(
        Slopes(points, at_points), data.points.weight, links, Slopes(delta, change), damping
    )
    if links is None:
        return own, pairs

    # A hard core leaves no close pairs to sum over. By the Georgii–Nguyen–Zessin identity, its
    # A₂ is the integral of λ f fᵀ, with that core lifted, where just one point's core reaches.
    model = layout.model(jnp.where(barred, -jnp.inf, value), smooth=True)
    coefficients = nodes.neighbours.coefficients(model.point_interaction)
    hard = coefficients == -jnp.inf
    cores = jnp.where(hard, nodes.neighbours.statistics, 0).sum(axis=-1)
    lifted = nodes.neighbours.log_factor(model.point_interaction, jnp.where(hard, 0, coefficients))
    lifted += log_trend(model.trend, data.sites)[nodes.site]
    mass = jnp.where(
        (nodes.weight > 0) & (cores >= 1) & (cores < 2), nodes.weight * jnp.exp(lifted), 0
    )
    rest = Slopes(lifted, jnp.where(barred, 0, at_nodes)).damped(damping)
    forbidden = (rest.T * mass) @ rest
    table = data.table
    if table is not None:
        design: Any = data.sites

        def natural(value: Array) -> tuple[Array, Array]:
            model = layout.model(value, smooth=True)
            return model.trend.coefficients, data.coefficients(model)

        # Along the tangent log λ is linear, and so ∫ λ f fᵀ is the Hessian of ∫ λ.
        _, tangent = jax.linearize(natural, value)

        def integral(step: Array) -> Array:
            of_trend, of_interaction = tangent(jnp.where(barred, 0, step))
            trend = model.trend.coefficients + of_trend
            return table.expansion(design, trend, coefficients + of_interaction, cores=1)

        forbidden += jax.hessian(integral)(jnp.zeros_like(value))
    return own, pairs + forbidden
