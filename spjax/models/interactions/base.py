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
        offset: from the site to each point, one array for each axis.
        mark, marks: the site's own mark and its neighbours': a number, or a type's code.
    """

    offset: tuple[Float[Array, " k"], ...]
    present: Bool[Array, " k"]
    mark: Float[Array, ""]
    marks: Float[Array, " k"]

    @property
    def distance(self) -> Float[Array, " k"]:
        return jnp.sqrt(self.squared)

    @property
    def squared(self) -> Float[Array, " k"]:
        return sum(component**2 for component in self.offset[1:]) + self.offset[0] ** 2

    def only(self, present: Bool[Array, " k"]) -> "Neighbourhood":
        return Neighbourhood(self.offset, present, self.mark, self.marks)


def total(values: Float[Array, " k"]) -> Float[Array, ""]:
    """The sum, added in lanes. Left to itself, XLA adds one at a time on a CPU."""
    lanes = 16 if len(values) % 16 == 0 else 8
    rows, rest = divmod(len(values), lanes)
    if rows > 2 and not rest:
        window = rows, 1
        values = jax.lax.reduce_window(
            values.reshape(rows, lanes), 0.0, jax.lax.add, window, window
        )
    return jnp.sum(values)


def within(distance: Float[Array, "..."], r: Any, power: int = 1) -> Bool[Array, "..."]:
    """distance ≤ r^power, with a tie decided alike in every unit of length and in float32."""
    tie = max(TIE, 8 * float(jnp.finfo(jnp.result_type(distance)).eps))
    return distance <= (r * (1 + tie)) ** power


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

    def log_factors(self, distance: Float[Array, "*k"], present: Any) -> Float[Array, "*k"]:
        """`log_factor` at many distances: zero for padding and beyond the reach."""
        counts = present & within(distance, self.reach)
        safe = jnp.where(counts, distance, self.reach)
        return jnp.where(counts, jax.vmap(self.log_factor)(safe.ravel()).reshape(safe.shape), 0)

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        """Each neighbour's term. The arrays of `near` may have further axes, for many sites."""
        return self.log_factors(near.distance, near.present)

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        return total(self.log_pairs(near))

    def _profile(self) -> Float[np.ndarray, " k"]:
        distance = float(self.reach) * np.linspace(1e-4, 1, 1024)
        return np.asarray(_log_factors(self, distance))

    def log_bound(self) -> float:
        return 0.0 if (self._profile() <= 0).all() else math.inf

    def defect(self) -> str:
        profile = self._profile()
        if np.isnan(profile).any():
            return "its pair factor is NaN at some distances"
        if profile[0] <= 0:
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

    def log_factor(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return self.log_factors(distance, True)

    def log_factors(
        self, distance: Float[Array, "*k"], present: Any, power: int = 1
    ) -> Float[Array, "*k"]:
        result = jnp.zeros_like(distance)
        for ring in reversed(range(len(self.radii))):
            result = jnp.where(
                present & within(distance, self.radii[ring], power), self.log_steps[ring], result
            )
        return result

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        return self.log_factors(near.squared, near.present, 2)


class _Steps(StepInteraction):
    known_radii: Float[Any, " rings"]
    known_steps: Float[Any, " rings"]

    @property
    def radii(self) -> Float[Any, " rings"]:
        return self.known_radii

    @property
    def log_steps(self) -> Float[Any, " rings"]:
        return self.known_steps
