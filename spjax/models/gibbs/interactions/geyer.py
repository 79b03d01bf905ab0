"""Geyer's saturation process."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import namespace
from spjax.models.gibbs.interactions.base import LogLinearInteraction, Range
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within
from spjax.models.gibbs.interactions.steps import NO_PAIR
from spjax.models.gibbs.validity.potential import Saturating, Steps, Term
from spjax.models.parameters import irregular, non_negative, parameter
from spjax.numerics.elementary import safe_log, times


class Geyer(LogLinearInteraction):
    """Each point multiplies the density by `gamma` to the power of min(saturation, neighbours).

    This is Geyer's saturation process. The cap makes every γ valid, so it models clustering too. A
    new point changes its neighbours' counts, so the reach is 2r.

    Args:
        r: The distance within which neighbours are counted. A fit holds it fixed.
        saturation: The most neighbours that count for one point. A fit holds it fixed.
        gamma: The factor: under 1 for inhibition, over 1 for clustering. A fit estimates it.

    Example:
        >>> model = sp.Gibbs(1.0, sp.Geyer(r=0.5, saturation=2, gamma=1.5))
        >>> print(model.interaction.reach)
        1.0
    """

    r: Float[Any, ""] = irregular()
    saturation: Float[Any, ""] = irregular()
    gamma: Float[Any, ""] = parameter(non_negative, start=0.9, low=NO_PAIR)

    on_host: ClassVar[bool] = True

    @property
    def reach(self) -> Float[Any, ""]:
        return 2 * self.r

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return safe_log(self.gamma)[None]

    def _gain(self, near: Neighbourhood, neighbours: Array, rivals: Array) -> Float[Array, " 1"]:
        """The site's own capped count, and what it adds to each neighbour that has room left."""
        close = neighbours & within(near.squared, self.r, 2)
        between: Any = sum((values[:, None] - values) ** 2 for values in near.offset)
        xp = namespace(between)
        dtype = between.dtype
        index = xp.arange(len(rivals)).reshape(-1, *[1] * (rivals.ndim - 1))
        linked = rivals & within(between, self.r, 2) & (index != index[:, None])
        room = xp.clip(self.saturation - linked.sum(axis=1, dtype=dtype), 0, 1)
        at_site = xp.minimum(close.sum(axis=0, dtype=dtype), self.saturation)
        return (at_site + (close * room).sum(axis=0))[None]

    def statistics(self, near: Neighbourhood) -> Float[Array, " 1"]:
        return self._gain(near, near.present, near.present)

    def log_conditional_range(self, near: Neighbourhood, certain: Bool[Array, " k"]) -> Range:
        least = self._gain(near, certain, near.present)
        most = self._gain(near, near.present, certain)
        a, b = (times(gain, self.coefficients)[0] for gain in (least, most))
        return jnp.minimum(a, b), jnp.maximum(a, b)

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        if self.gamma == 0:
            return Steps(np.array([self.r], float), np.array([np.inf]))
        return Saturating()

    def log_bound(self) -> float:
        return self.log_bound_apart(0.0, 3)

    def log_bound_apart(self, spacing: float, dimension: int) -> float:
        return greatest_gain(self.saturation, dimension) * math.log(max(self.gamma, 1))


def greatest_gain(saturation: float, dimension: int) -> float:
    """The most that a new point adds to the capped counts: its own, and its neighbours'.

    An interval splits into 2 sectors, a disc into 6 and a ball into 20. In each all points are
    neighbours, so no more than the saturation have room left.
    """
    return float(saturation + (2, 6, 20)[dimension - 1] * math.ceil(saturation))
