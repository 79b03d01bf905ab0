"""The area-interaction process (Baddeley & Turner 2000, §6.2)."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax import carries
from spjax._jax.arrays import AnyArray, namespace
from spjax.models.gibbs.interactions.base import LogLinearInteraction, Range
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.validity.potential import Saturating, Steps, Term
from spjax.models.parameters import irregular, non_negative, parameter
from spjax.numerics.elementary import safe_log, times


class AreaInteraction(LogLinearInteraction):
    """An interaction through the area that discs around the points cover, in the plane.

    The conditional intensity is the activity times `eta` to the power of the share of a site's disc
    that other discs cover (Baddeley & Turner 2000, §6.2). The share is exact, and discs are not cut
    at the window's edge.

    Args:
        r: The discs' radius, which a fit holds fixed. The reach is 2r.
        eta: η < 1 is inhibition and η > 1 is clustering, and every value is valid. A fit estimates
            it.

    Example:
        >>> model = sp.Gibbs(1.0, sp.AreaInteraction(r=0.25, eta=3.0))
        >>> print(model.interaction.reach)
        0.5
    """

    r: Float[Any, ""] = irregular()
    eta: Float[Any, ""] = parameter(non_negative, start=0.9, low="No two discs overlap.")

    planar: ClassVar[bool] = True
    on_host: ClassVar[bool] = True
    nodes_a_point: ClassVar[int] = 16

    @property
    def reach(self) -> Float[Any, ""]:
        return 2 * self.r

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return safe_log(self.eta)[None]

    def statistics(self, near: Neighbourhood) -> Float[Array, " 1"]:
        xp = namespace(near.present)
        touching = near.present & (near.squared < 4 * self.r**2)
        if len(touching) == 1:  # the commonest case is a lens
            half = xp.minimum(xp.sqrt(near.squared) / (2 * self.r), 1)
            lens = xp.arccos(half) - half * xp.sqrt(1 - half**2)
            return xp.where(touching, 2 * lens / math.pi, 0)
        x, y = (xp.concatenate([0 * values[:1], values / self.r]) for values in near.offset)
        present = xp.concatenate([xp.ones_like(touching[:1]), touching])
        covered = 1 - _bare_area(x, y, present) / math.pi
        return xp.where(touching.any(axis=0), xp.clip(covered, 0, 1), 0)[None]

    def quick_range(self, near: Neighbourhood) -> Range:
        """The covered share is at least the largest lens, and at most the sum of the lenses."""
        gap = jnp.where(near.present, jnp.maximum(1 - near.distance / (2 * self.r), 0), 0)
        # A lens's share is within 0.003 of this.
        lens = gap * jnp.sqrt(gap) * (1.2018 - 0.2018 * gap)
        least = jnp.maximum(lens.max() - 0.003, 0)
        most = jnp.minimum(jnp.where(gap > 0, lens + 0.003, 0).sum(), 1)
        one, other = (times(share, self.coefficients[0]) for share in (least, most))
        return jnp.minimum(one, other), jnp.maximum(one, other)

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        if self.eta == 0:
            return Steps(np.array([self.reach], float), np.array([np.inf]))
        return Saturating()

    def log_bound(self) -> float:
        return math.log(max(self.eta, 1))


def _bare_area(x: Array, y: Array, present: Array) -> Float[Array, ""]:
    """The area of unit disc 0 that no other disc covers, by Green's theorem on its boundary.

    That boundary is made of the arcs of circle 0 outside every other disc, and the arcs of the
    other circles inside disc 0 and outside the rest. So on each circle, each disc blocks one
    interval of angles, and a free arc runs from where one ends to where the next begins.
    """
    xp = namespace(x)
    index = xp.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
    dx = x - x[:, None]
    dy = y - y[:, None]
    distance = xp.sqrt(dx**2 + dy**2)
    towards = xp.where(distance > 0, xp.arctan2(dy, dx), math.pi * (index < index[:, None]))
    half = xp.arccos(xp.minimum(distance / 2, 1))
    towards = xp.where(index == 0, towards + math.pi, towards)
    half = xp.where(index == 0, math.pi - half, half)
    blocks = present & present[:, None] & (distance < 2) & (index != index[:, None])

    end = towards + half
    end -= math.tau * xp.floor(end / math.tau)
    width = xp.where(blocks, 2 * half, -9)

    def nearer(k: Int[AnyArray, "..."] | int, least: Array) -> Array:
        """`least`, or the way from each end to the start of disc k's interval."""
        ahead = end[:, None, k] - end
        # Of two intervals that end together, the one with the lower number is taken to end first.
        behind = (ahead < 0) | ((ahead == 0) & (k <= index))
        return xp.minimum(least, xp.where(behind, ahead + math.tau, ahead) - width[:, None, k])

    gap = xp.full_like(end, np.inf)
    if xp is np:
        for k in range(len(x)):
            gap = nearer(k, gap)
    else:
        gap = carries.fori_loop(0, len(x), nearer, gap)
    length = xp.where(blocks, xp.maximum(gap, 0), 0)
    middle = end + length / 2
    chord = 2 * xp.sin(length / 2)
    swept = length + chord * (x[:, None] * xp.cos(middle) + y[:, None] * xp.sin(middle))
    return swept[0].sum(axis=0) - swept.sum(axis=(0, 1)) / 2
