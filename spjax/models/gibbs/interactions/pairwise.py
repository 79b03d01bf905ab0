"""Interactions that are sums over pairs, from the most general to the fastest."""

import abc
import functools
import itertools
import math
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from spjax._jax.calls import filter_jit
from spjax._jax.compat import float64
from spjax.models.gibbs.interactions.base import Interaction, LogLinearInteraction, Range, unwrapped
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, total, within
from spjax.models.gibbs.validity.certificates import most_neighbours
from spjax.models.gibbs.validity.potential import Smooth, Steps, Term, Unknown
from spjax.numerics.elementary import times


class PairInteraction(Interaction):
    """The base of interactions in which each pair of points multiplies the density by a factor.

    The factor depends on their distance. A subclass declares its fields, and gives `reach` and
    `log_factor`. It gets all that an `Interaction` does, and the translation and isotropic edge
    corrections. Whether the process exists is decided from the values of `log_factor`.

    Example:
        >>> class Ramp(sp.PairInteraction):
        ...     r: float = sp.irregular()
        ...     gamma: float = sp.parameter("unit interval", start=0.5)
        ...
        ...     @property
        ...     def reach(self):
        ...         return self.r
        ...
        ...     def log_factor(self, distance):
        ...         return jnp.log(self.gamma) * (1 - distance / self.r)
        >>> print(f"{np.exp(Ramp(r=1.0, gamma=0.25).log_factor(0.5)):.2f}")
        0.50
    """

    sums_pairs: ClassVar[bool] = True
    nodes_a_point: ClassVar[int] = 256

    @abc.abstractmethod
    def log_factor(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        """The log of a pair's factor, written in JAX.

        Args:
            distance: One distance, within the reach.

        Returns:
            A number: negative for inhibition, positive for attraction, -inf for a hard core.
        """

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        """Each neighbour's term. The arrays of `near` may have further axes, for many sites."""
        distance = near.distance
        counts = near.present & within(distance, self.reach)
        safe = jnp.where(counts, distance, self.reach)
        return jnp.where(counts, jax.vmap(self.log_factor)(safe.ravel()).reshape(safe.shape), 0)

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        return total(self.log_pairs(near))

    def log_conditional_range(self, near: Neighbourhood, certain: Bool[Array, " k"]) -> Range:
        """Each doubtful neighbour counts towards the bound that it would move."""
        logs = self.log_pairs(near)
        low = jnp.where(certain, logs, jnp.minimum(logs, 0))
        high = jnp.where(certain, logs, jnp.maximum(logs, 0))
        return total(low), total(high)

    def for_loops(self, crowd: int) -> Interaction:
        return unwrapped(self)

    def log_bound(self) -> float:
        return 0.0 if (profile(self)[1] <= 0).all() else math.inf

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising distances, and the greatest log factor that is seen up to each from the last."""
        distances, logs = profile(self)
        greatest = np.maximum(np.r_[logs[0], logs], np.r_[logs, logs[-1]])
        return np.append(distances, self.reach), greatest

    @property
    def least_spacing(self) -> float:
        if self.reads:
            return 0.0
        distances, logs = self._steps()
        is_forbidden = np.logical_and.accumulate(logs == -np.inf)
        return float(distances[is_forbidden].max(initial=0))

    def log_bound_apart(self, spacing: float, dimension: int) -> float:
        """The strongest attraction, from as many points as can be packed within its range."""
        if self.reads or not spacing or self.log_bound() == 0:
            return self.log_bound()
        distances, logs = self._steps()
        attracts = (logs > 0) & (distances > spacing)
        if not attracts.any():
            return 0.0
        neighbours = most_neighbours(distances[attracts].max() / spacing, dimension)
        return min(float(logs[attracts].max() * neighbours), self.log_bound())

    @property
    def core_power(self) -> float | None:
        """The p for which the log factor falls like -distance^-p near zero, if that is known."""
        return None

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        if self.reads:
            return Unknown(stable=False)
        return Smooth(lambda d: -log_factors(self, d), float(self.reach), self.core_power)


def log_factors(
    interaction: "PairInteraction",
    distance: Float[np.ndarray, " k"],
    mark: ArrayLike = 0.0,
    other: ArrayLike = 0.0,
) -> Float[np.ndarray, " k"]:
    """A pair interaction's log factor at each distance, in float64."""
    near = Neighbourhood(
        (distance,), np.array(True), np.asarray(mark, float), np.asarray(other, float)
    )
    with float64():
        if all(isinstance(part, LinearPair) for part in interaction.parts):
            return np.asarray(interaction.log_pairs(near))
        return np.asarray(_log_pairs(interaction, near))


def profile(interaction: Any, mark: Any = 0.0, other: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Distances evenly spread up to the reach, and a pair interaction's log factor at each."""
    distance = float(interaction.reach) * (np.arange(2048) + 0.5) / 2048
    return distance, log_factors(interaction, distance, mark, other)


_log_pairs = filter_jit(lambda interaction, near: interaction.log_pairs(near))


class LinearPair(PairInteraction, LogLinearInteraction):
    """A pair interaction that is log-linear. Its methods serve NumPy and JAX arrays alike."""

    @abc.abstractmethod
    def pair_statistics(self, near: Neighbourhood) -> list[Any]:
        """Each statistic's value for each neighbour, present or not; zero beyond the reach."""

    def statistics(self, near: Neighbourhood) -> Float[Array, " q"]:
        return jnp.stack([jnp.where(near.present, s, 0).sum() for s in self.pair_statistics(near)])

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        terms = zip(self.pair_statistics(near), self.coefficients, strict=True)
        first, *rest = (times(near.present * statistic, weight) for statistic, weight in terms)
        return functools.reduce(operator.add, rest, first)

    def log_factor(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        zero = jnp.zeros_like(distance)
        return self.log_pairs(Neighbourhood((distance,), jnp.array(True), zero, zero))


class StepInteraction(LinearPair):
    """A pair factor that is constant on rings. Its `coefficients` are the rings' log factors."""

    @property
    @abc.abstractmethod
    def rings(self) -> Float[Any, " q"]:
        """The rings' outer radii, rising."""

    @property
    def reach(self) -> Float[Any, ""]:
        return self.rings[-1]

    def pair_statistics(self, near: Neighbourhood) -> list[Any]:
        squared = near.squared
        discs = [within(squared, radius, 2) for radius in self.rings]
        return [discs[0], *(outer & ~inner for inner, outer in itertools.pairwise(discs))]

    def for_loops(self, crowd: int) -> Interaction:
        return _Steps(self.rings, self.coefficients)

    def log_bound(self) -> float:
        return 0.0 if (self.coefficients <= 0).all() else math.inf

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.rings, float), np.asarray(self.coefficients, float)

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        return Steps(np.asarray(self.rings, float), -np.asarray(self.coefficients, float))


class _Steps(StepInteraction):
    radii: Float[Any, " q"]
    logs: Float[Any, " q"]

    @property
    def rings(self) -> Float[Any, " q"]:
        return self.radii

    @property
    def coefficients(self) -> Float[Any, " q"]:
        return self.logs

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        squared = near.squared
        result = jnp.zeros_like(squared)
        for radius, log in zip(self.radii[::-1], self.logs[::-1], strict=True):
            result = jnp.where(near.present & within(squared, radius, 2), log, result)
        return result
