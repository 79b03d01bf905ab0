"""Models that exist to be simulated on the way between others."""

from typing import Any, Literal, Self, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.models.base import Model
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.models.gibbs.process import Gibbs
from spjax.models.parameters import irregular
from spjax.models.trends.base import WeightedTrend


class Independence(StepInteraction):
    """No interaction, so that a Poisson model can go wherever a Gibbs model can."""

    r: Float[Any, ""] = irregular()

    @property
    def rings(self) -> Float[Any, " 1"]:
        return self.r[None]

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return np.zeros(1)

    @property
    def border(self) -> float:
        return 0.0

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        return 0 * near.offset[0]

    def for_loops(self, crowd: int) -> Interaction:
        return self


def as_gibbs(model: Model, size: float) -> Gibbs:
    """A model with a conditional intensity, with an interaction even if it is Poisson.

    Args:
        size: a length of its window.
    """
    if model.point_interaction is not None:
        return cast(Gibbs, model)
    return Gibbs(model.trend, Independence(size / 500), reference=model.reference)


class GeometricMean(Interaction):
    """(1 - share) × the first's log factor + share × the second's, for a share inside (0, 1)."""

    first: Any
    second: Any
    share: Float[Any, ""]

    @property
    def reach(self) -> Float[Any, ""]:
        return jnp.maximum(self.first.reach, self.second.reach)

    @property
    def parts(self) -> tuple[Interaction, ...]:
        return (*self.first.parts, *self.second.parts)

    @property
    def reads(self) -> Literal["types", "numbers"] | None:
        return self.first.reads or self.second.reads

    @property
    def hierarchy(self) -> tuple[str, ...]:
        return self.first.hierarchy or self.second.hierarchy

    def for_loops(self, crowd: int) -> Self:
        first = self.first.for_loops(crowd)
        second = self.second.for_loops(crowd)
        return self.with_static(first=first, second=second)

    def _mixed(self, first: Array, second: Array) -> Array:
        return (1 - self.share) * first + self.share * second

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        return self._mixed(self.first.log_pairs(near), self.second.log_pairs(near))

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        return self._mixed(self.first.log_conditional(near), self.second.log_conditional(near))


def geometric_mean(first: Gibbs, second: Gibbs, share: float) -> Gibbs:
    """The model whose density is a weighted geometric mean of two others'."""
    weight = np.asarray(share)
    return first.with_static(
        trend=WeightedTrend(first.trend, second.trend, weight),
        interaction=GeometricMean(first.interaction, second.interaction, weight),
    )


def same_support(first: Gibbs, second: Gibbs, types: int) -> bool:
    """Whether the two allow the same patterns, as far as their hard cores show."""
    codes = np.arange(types)
    cores = (m.interaction.hard_core_between(codes[:, None], codes) for m in (first, second))
    parts = (*first.interaction.parts, *second.interaction.parts)
    barred = any(np.any(np.asarray(getattr(part, "gamma", 1.0)) < 1e-6) for part in parts)
    return not barred and bool(np.all(np.equal(*cores)))
