"""The capabilities an interaction can declare, from the most general to the fastest."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax.geometry.neighbours import TIE
from spjax.models.parameters import Parameter, Parametrised


class Neighbourhood(eqx.Module):
    """The points that may be within reach of one site. Slots that are not `present` are padding.

    Attributes:
        mark, marks: the site's own mark and its neighbours': a number, or a type's code.
    """

    offset: Float[Array, "d k"]
    present: Bool[Array, " k"]
    mark: Float[Array, ""]
    marks: Float[Array, " k"]

    @property
    def distance(self) -> Float[Array, " k"]:
        return jnp.sqrt(sum(component**2 for component in self.offset))

    def only(self, present: Bool[Array, " k"]) -> "Neighbourhood":
        return Neighbourhood(self.offset, present, self.mark, self.marks)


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

    def log_bound(self) -> float:
        """The most that `log_conditional` can be. It is finite for a locally stable model."""
        return math.inf

    def log_conditional_range(
        self, near: Neighbourhood, certain: Bool[Array, " k"]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Bounds on `log_conditional` when only the `certain` neighbours are sure to be there.

        These hold where more neighbours always lower it, or always raise it.
        """
        fewest, most = self.log_conditional(near.only(certain)), self.log_conditional(near)
        return jnp.minimum(fewest, most), jnp.maximum(fewest, most)

    def for_loops(self) -> "Interaction":
        """The same interaction, with all that does not depend on the points worked out."""
        return jax.tree.map(
            lambda node: node.value if isinstance(node, Parameter) else node,
            self,
            is_leaf=lambda node: isinstance(node, Parameter),
        )

    def defect(self) -> str:
        """Why no point process has this interaction, or "" if none is known."""
        return ""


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

    def _profile(self) -> Float[np.ndarray, " k"]:
        distance = float(self.reach) * np.linspace(1e-4, 1, 1024)
        return np.asarray(_log_factors(self, distance))

    def log_bound(self) -> float:
        return 0.0 if (self._profile() <= 0).all() else math.inf

    def defect(self) -> str:
        if self._profile()[0] <= 0:
            return ""
        return "points at almost the same place attract each other, so they pile up without limit"


_log_factors = eqx.filter_jit(lambda pair, distance: pair.log_factors(distance, True))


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

    def for_loops(self) -> "StepInteraction":
        return _Steps(self.radii, self.log_steps)

    def _profile(self) -> Float[np.ndarray, " k"]:
        return np.asarray(self.log_steps)

    def log_factors(self, distance: Float[Array, " k"], present: Any) -> Float[Array, " k"]:
        return jnp.where(present, self.log_factor(distance), 0)

    def log_factor(self, distance: Float[Array, "*k"]) -> Float[Array, "*k"]:
        result = jnp.zeros_like(distance)
        for radius, step in zip(self.radii[::-1], self.log_steps[::-1], strict=True):
            result = jnp.where(within(distance, radius), step, result)
        return result


class _Steps(StepInteraction):
    known_radii: Float[Any, " rings"]
    known_steps: Float[Any, " rings"]

    @property
    def radii(self) -> Float[Any, " rings"]:
        return self.known_radii

    @property
    def log_steps(self) -> Float[Any, " rings"]:
        return self.known_steps
