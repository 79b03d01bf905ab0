"""The capabilities an interaction can declare, from the most general to the fastest."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from spjax.geometry.neighbours import TIE
from spjax.models.parameters import Parametrised


class Neighbourhood(eqx.Module):
    """The points that may be within reach of one site. Slots that are not `present` are padding."""

    offset: Float[Array, "d k"]
    present: Bool[Array, " k"]

    @property
    def distance(self) -> Float[Array, " k"]:
        squared = sum(component**2 for component in self.offset)
        return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def within(distance: Float[Array, "..."], r: Any) -> Bool[Array, "..."]:
    """distance ≤ r, with a tie decided alike in every unit of length and in float32."""
    return distance <= r * (1 + max(TIE, 8 * float(jnp.finfo(jnp.result_type(distance)).eps)))


class Interaction(Parametrised):
    """An interaction of finite reach."""

    @property
    @abc.abstractmethod
    def reach(self) -> Float[Any, ""]:
        """The distance beyond which a point has no effect on the conditional intensity."""

    @abc.abstractmethod
    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        """The interaction's part of the log conditional intensity at one site."""


class PairInteraction(Interaction):
    """Each pair of points multiplies the density by a factor that depends on their distance."""

    @abc.abstractmethod
    def log_factor(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        """The log of that factor, for a distance within reach."""

    def log_factors(self, distance: Float[Array, " k"], present: Any) -> Float[Array, " k"]:
        """`log_factor` at many distances: zero for padding and beyond the reach."""
        counts = present & within(distance, self.reach)
        return jnp.where(
            counts, jax.vmap(self.log_factor)(jnp.where(counts, distance, self.reach)), 0
        )

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        return jnp.sum(self.log_factors(near.distance, near.present))


class StepInteraction(PairInteraction):
    """A pair factor that is constant on rings, so a count of points in each ring is enough."""

    @property
    @abc.abstractmethod
    def radii(self) -> Float[Any, " rings"]:
        """The rings' outer radii, rising."""

    @property
    @abc.abstractmethod
    def log_steps(self) -> Float[Any, " rings"]:
        """The log factor on each ring."""

    @property
    def reach(self) -> Float[Any, ""]:
        return self.radii[-1]

    def log_factor(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        result = jnp.zeros_like(distance)
        for radius, step in zip(self.radii[::-1], self.log_steps[::-1], strict=True):
            result = jnp.where(within(distance, radius), step, result)
        return result
