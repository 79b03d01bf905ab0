"""The area-interaction process (Baddeley & Turner 2000, §6.2)."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from spjax.arrays import safe_log
from spjax.models.interactions.base import LogLinear
from spjax.models.interactions.neighbourhood import Neighbourhood
from spjax.models.parameters import irregular, non_negative, parameter


class AreaInteraction(LogLinear):
    """Each point has a disc of radius `r`. The conditional intensity is the activity times `eta`
    to the power of the share of a site's disc that other discs cover.

    η < 1 is inhibition and η > 1 is clustering, and every value is valid. The share is exact,
    and discs are not cut at the window's edge.
    """

    r: Float[Any, ""] = irregular()
    eta: Float[Any, ""] = parameter(non_negative, start=0.9, low="No two discs overlap.")

    planar: ClassVar[bool] = True
    nodes_a_point: ClassVar[int] = 16

    @property
    def reach(self) -> Float[Any, ""]:
        return 2 * self.r

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return safe_log(self.eta)[None]

    def statistics(self, near: Neighbourhood) -> Float[Array, " 1"]:
        x, y = (jnp.append(0, values / self.r) for values in near.offset)
        touching = near.present & (near.squared < 4 * self.r**2)
        covered = 1 - _bare_area(x, y, jnp.append(True, touching)) / math.pi
        return jnp.where(touching.any(), jnp.clip(covered, 0, 1), 0)[None]

    def log_bound(self) -> float:
        return math.log(max(self.eta, 1))


def _bare_area(x: Array, y: Array, present: Array) -> Float[Array, ""]:
    """The area of unit disc 0 that no other disc covers, by Green's theorem on its boundary.

    That boundary is made of the arcs of circle 0 outside every other disc, and the arcs of the
    other circles inside disc 0 and outside the rest. So on each circle, each disc blocks one
    interval of angles, and a free arc runs from where one ends to where the next begins.
    """
    index = jnp.arange(len(x))
    dx, dy = x - x[:, None], y - y[:, None]
    distance = jnp.hypot(dx, dy)
    towards = jnp.where(distance > 0, jnp.arctan2(dy, dx), math.pi * (index < index[:, None]))
    half = jnp.arccos(jnp.minimum(distance / 2, 1))
    towards, half = towards.at[:, 0].add(math.pi), half.at[:, 0].set(math.pi - half[:, 0])
    blocks = present & present[:, None] & (distance < 2) & (index != index[:, None])

    end = (towards + half) % math.tau
    ahead = end[:, None, :] - end[:, :, None]  # [circle, from this end, to that end]
    # Of two intervals that end together, the one with the lower number is taken to end first.
    ahead = jnp.where(
        (ahead < 0) | ((ahead == 0) & (index <= index[:, None])), ahead + math.tau, ahead
    )
    gap = jnp.where(blocks[:, None, :], ahead - 2 * half[:, None, :], math.tau).min(axis=2)
    length = jnp.where(blocks, jnp.maximum(gap, 0), 0)
    sweep = x[:, None] * (jnp.sin(end + length) - jnp.sin(end))
    sweep -= y[:, None] * (jnp.cos(end + length) - jnp.cos(end))
    return (jnp.where(index == 0, 0.5, -0.5)[:, None] * jnp.where(blocks, length + sweep, 0)).sum()
