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
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from spjax._jax.arrays import AnyArray, namespace


class Slopes(NamedTuple):
    """log λ, or a change in it, at some sites; and its gradient in the parameters."""

    log: Float[Any, " rows"]
    gradient: Float[Any, "rows p"]

    def damped(self, damping: Callable[[Any], Any]) -> Float[Any, "rows p"]:
        factor = namespace(self.log).broadcast_to(damping(self.log), self.log.shape)
        return self.gradient * factor[:, None]

    def without(self, rows: Int[AnyArray, "..."], change: "Slopes") -> "Slopes":
        return Slopes(self.log[rows] - change.log, self.gradient[rows] - change.gradient)


def point_sums(
    points: Slopes,
    weight: Float[AnyArray, "..."],
    links: Any,
    change: Slopes,
    damping: Callable[[Any], Any],
) -> tuple[Float[Any, "p p"], Float[Any, "p p"]]:
    """A₁, and what the close pairs `links` give of A₂ + A₃. Each makes this `change`."""
    xp = namespace(points.log)
    f = points.damped(damping)
    of_points = (f.T * weight) @ f
    if links is None:
        return of_points, xp.zeros_like(of_points)
    u, v = links.site.T
    without_u, without_v = (points.without(end, change).damped(damping) for end in (u, v))
    cross = (without_u.T * xp.where(links.weight > 0, xp.expm1(-change.log), 0)) @ without_v
    cross += ((f[u] - without_u).T * links.weight) @ (f[v] - without_v)
    return of_points, cross + cross.T
