"""Cluster processes with any kernel, and clusters of random mean size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError
from spjax.models.cox.cluster import HELD_TAILS, Cluster, HeldParents
from spjax.models.cox.kernels import Kernel, gaussian, tabulate
from spjax.models.parameters import irregular, non_negative, parameter, positive, real

_CLUSTERING_LOST = 0.002


class TabulatedCluster(Cluster):
    """A cluster model whose kernel is integrated numerically, once."""

    scale: Float[Any, ""] = parameter(positive, lengths=1)
    kernel: Callable[[np.ndarray], np.ndarray] = eqx.field(static=True, default=gaussian)

    def __check_init__(self) -> None:
        tabulate(self.kernel)

    @property
    def table(self) -> Kernel:
        return tabulate(self.kernel)

    def offspring_density(self, squared: Float[Any, "*n"]) -> Float[Any, "*n"]:
        if self.kernel is gaussian:  # a chain on the parents spends most of its time here
            return namespace(squared).exp(-squared / 2) / math.tau
        return self.table.offspring_density(squared)

    def offspring_within(self, t: Float[Any, ""]) -> Float[Any, ""]:
        return self.table.offspring_within(t)


class ShotNoise(TabulatedCluster):
    """Clusters of any round shape, and of random mean size.

    A fit estimates the trend, `kappa` and `scale`.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The parents' intensity, κ.
        scale: The clusters' width.
        kernel: The offspring's density at a distance from the parent, in units of `scale`. It takes
            and returns NumPy arrays, and need not be normalised. The default is Gaussian.
        weight_variance: Each cluster's mean size is multiplied by a gamma variable of mean 1 and
            this variance. K shows only (1 + weight_variance) / kappa, so a fit holds it fixed.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.ShotNoise(4.0, kappa=0.5, scale=0.25, kernel=lambda t: np.exp(-t))
        >>> print(f"{model.pair_correlation(0.0):.1f}")
        2.3
    """

    weight_variance: Float[Any, ""] = irregular(non_negative, default=0.0)

    @property
    def title(self) -> str:
        return "Shot-noise Cox process"

    def cumulant_integral(self, order: int) -> Float[Any, ""]:
        return math.prod((1 + k * self.weight_variance) / self.kappa for k in range(1, order))

    @property
    def weight_law(self) -> tuple[float, float] | None:
        variance = float(self.weight_variance)
        return (1 / variance, variance) if variance else None


class ShotNoiseG(TabulatedCluster):
    """The shot-noise G Cox process (Møller & Waagepetersen 2001, §6.4).

    Clusters of mean size w × exp(trend) / kappa have parents of intensity
    kappa × w^(-index - 1) exp(-w) / Γ(1 - index). A fit estimates the trend, `kappa` and `scale`.

    Args:
        trend: The log of the mean intensity of the points: a formula such as `"elev + x"`, a
            `Formula` with coefficients, or a module of one site. A number is a constant intensity,
            not its log.
        kappa: The multiplier of the parents' intensity. Smaller values give stronger clustering.
        scale: The clusters' width.
        kernel: The offspring's density at a distance from the parent, in units of `scale`. It takes
            and returns NumPy arrays, and need not be normalised. The default is Gaussian.
        index: Under 1, and fixed in a fit. From 0 up there are infinitely many parents, nearly all
            without offspring; 0 is the Poisson–gamma model. A posterior or a Monte Carlo likelihood
            takes the offspring of the faintest as Poisson, which loses 0.2% of g - 1.
        reference: Leave it out. Only Poisson and Gibbs models take a distribution of marks.

    Example:
        >>> model = sp.ShotNoiseG(4.0, kappa=0.5, scale=0.25, index=0.5)
        >>> print(f"{model.pair_correlation(0.0):.1f}")
        2.3
    """

    index: Float[Any, ""] = irregular(real, default=0.0)

    def __check_init__(self) -> None:
        if isinstance(self.index, np.ndarray) and self.index >= 1:
            raise InputError(f"index must be under 1; got {self.index:g}.")

    @property
    def title(self) -> str:
        return "Shot-noise G Cox process"

    @property
    def parent_intensity(self) -> float:
        return float(self.kappa / -self.index) if self.index < -0.05 else math.inf

    @property
    def held_parents(self) -> HeldParents:
        if math.isfinite(self.parent_intensity):
            return super().held_parents
        return _all_but_the_faintest(float(self.index))

    def cumulant_integral(self, order: int) -> Float[Any, ""]:
        return math.prod((k - self.index) / self.kappa for k in range(1, order))

    @property
    def weight_law(self) -> tuple[float, float]:
        return -float(self.index), 1.0


@functools.lru_cache(maxsize=32)
def _all_but_the_faintest(index: float) -> HeldParents:
    """A weight's share of the offspring is Gamma(1 - index), and of the pairs Gamma(2 - index)."""
    from scipy.special import gammaincc, gammaincinv

    least = float(gammaincinv(2 - index, _CLUSTERING_LOST))
    edges = np.linspace(math.log(least), math.log(60), 1 << 14)
    middles = (edges[1:] + edges[:-1]) / 2
    parents = np.exp(-index * middles - np.exp(middles)) * np.diff(edges) / math.gamma(1 - index)
    heavier = np.cumsum(parents[::-1])[::-1]
    log_weights = np.interp(HELD_TAILS, -np.log(heavier / heavier[0]), edges[:-1])
    return HeldParents(float(heavier[0]), float(gammaincc(1 - index, least)), log_weights)
