"""Pair interactions that vary smoothly with distance."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import AnyArray, is_traced, namespace
from spjax.errors import InputError, check_count
from spjax.geometry.pattern_summary import PatternSummary
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within
from spjax.models.gibbs.interactions.pairwise import LinearPair, PairInteraction
from spjax.models.parameters import (
    PriorEntry,
    irregular,
    non_negative,
    parameter,
    positive,
    unit_interval,
)
from spjax.models.priors import Prior, RandomWalk
from spjax.numerics.elementary import safe_log
from spjax.numerics.splines import b_splines

# A potential with no finite range is cut off where it falls to about this.
_NEGLIGIBLE = 1e-3


def _inverse_power(
    near: Neighbourhood, r: Float[AnyArray, "..."], power: Float[AnyArray, "..."] | float
) -> Float[AnyArray, "..."]:
    """(r / distance)^power within r. It is capped where any coefficient makes the factor zero."""
    squared = near.squared
    xp = namespace(squared, r)
    log_ratio = safe_log(r**2 / xp.maximum(squared, 1e-20 * r**2))
    return within(squared, r, 2) * xp.exp(xp.minimum(log_ratio * power / 2, 60))


class SoftCore(LinearPair):
    """A factor exp(-(σ / d)^(2/κ)) for each pair at distance d (Baddeley & Turner 2000, §6.1.2).

    Args:
        kappa: The softness, from 0.02 (nearly a hard core) to under 1. It is fixed in a fit.
        sigma: The distance at which the factor is 1 / e. A fit estimates it.
        r: Where the potential is cut off. By default that is where it falls to 0.001, for the σ
            given, or else for a σ as large as the closest tenth of the data's spacings.

    Example:
        >>> soft = sp.SoftCore(kappa=0.5, sigma=0.3)
        >>> print(np.exp(soft.log_factor(np.array([0.15, 0.3, 0.6]))).round(2))
        [0.   0.37 0.94]
    """

    kappa: Float[Any, ""] = irregular()
    sigma: Float[Any, ""] = parameter(
        positive, low="The points show no inhibition.", stride=0.5, lengths=1
    )
    r: Float[Any, ""] = irregular(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self.kappa) and not 0.02 <= self.kappa < 1:
            raise InputError(f"kappa must be at least 0.02 and under 1; got {self.kappa:g}.")
        if self.r is None and self.sigma is not None:
            object.__setattr__(self, "r", self._cut_off(self.sigma))

    def _cut_off(self, sigma: float) -> Float[AnyArray, "..."]:
        return namespace(sigma, self.kappa).asarray(sigma * _NEGLIGIBLE ** (-self.kappa / 2))

    @property
    def reach(self) -> Float[Any, ""]:
        return self.r

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return -((self.sigma / self.r) ** (2 / self.kappa))[None]

    @property
    def core_power(self) -> float:
        return 2 / float(self.kappa)

    def pair_statistics(self, near: Neighbourhood) -> list[Any]:
        return [_inverse_power(near, self.r, 2 / self.kappa)]

    def completed(self, observed: PatternSummary) -> Self:
        return self.replace(r=self._cut_off(observed.spacing(0.1))) if self.r is None else self

    def started(self) -> Self:
        return self.replace(sigma=0.3 * self.r / self._cut_off(1.0)) if self.sigma is None else self


class LennardJones(LinearPair):
    """A factor exp(-4ε ((σ/d)^12 - (σ/d)^6)) for each pair at distance d.

    Points repel within σ, and attract beyond it.

    Args:
        sigma: The distance at which the factor is 1. A fit estimates it.
        epsilon: The log of the largest factor. A fit estimates it.
        r: Where the potential is cut off. By default it is 4σ, for the σ given, or else for a σ as
            large as the closest twentieth of the data's spacings.

    Example:
        >>> atoms = sp.LennardJones(sigma=1.0, epsilon=0.5)
        >>> print(np.exp(atoms.log_factor(np.array([0.8, 1.0, 1.12]))).round(2))
        [0.   1.   1.65]
    """

    sigma: Float[Any, ""] = parameter(
        positive,
        high="The points only repel, so σ and ε cannot be told apart. Use sp.SoftCore.",
        stride=0.15,
        lengths=1,
    )
    epsilon: Float[Any, ""] = parameter(positive, start=0.1, stride=1.0)
    r: Float[Any, ""] = irregular(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.r is None and self.sigma is not None:
            object.__setattr__(self, "r", namespace(self.sigma).asarray(4 * self.sigma))

    @property
    def reach(self) -> Float[Any, ""]:
        return self.r

    @property
    def coefficients(self) -> Float[Any, " 2"]:
        sixth = (self.sigma / self.r) ** 6
        return 4 * self.epsilon * namespace(sixth, self.epsilon).stack([-(sixth**2), sixth])

    @property
    def core_power(self) -> float:
        return 12.0

    def pair_statistics(self, near: Neighbourhood) -> list[Any]:
        return [_inverse_power(near, self.r, 12), _inverse_power(near, self.r, 12) ** 0.5]

    def completed(self, observed: PatternSummary) -> Self:
        return self.replace(r=4 * observed.spacing(0.05)) if self.r is None else self

    def started(self) -> Self:
        filled = super().started()
        return filled.replace(sigma=self.r / 6) if self.sigma is None else filled


class SplinePotential(LinearPair):
    """A smooth log pair factor: Σ log(gamma[k]) B_k(d), which falls to zero at `r`.

    The B_k are cubic B-splines on even knots. Use it to see the shape of an interaction.
    `Roughness` smooths it in `sp.solve`, and `RandomWalk` in a posterior.

    Args:
        r: The reach, which a fit holds fixed.
        df: The number of B-splines, at least 3.
        gamma: One factor for each, which a fit estimates. gamma[0] is the factor at distance zero.

    Example:
        >>> spline = sp.SplinePotential(r=1.0, df=4, gamma=[0.1, 0.4, 0.8, 1.0])
        >>> print(np.exp(spline.log_factor(np.array([0.0, 1.0]))).round(2))
        [0.1 1. ]
    """

    r: Float[Any, ""] = irregular()
    df: int = eqx.field(static=True, default=4)
    gamma: Float[Any, " df"] = parameter(
        non_negative, start=0.7, low="No pair is that close, so the fit has a hard core there."
    )

    is_spline: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self.shape_of("gamma")

    def default_prior(self, entry: PriorEntry) -> tuple[str, Prior]:
        return entry.stem, RandomWalk(1.0)

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (check_count("df", self.df, least=3),) if name == "gamma" else ()

    @property
    def reach(self) -> Float[Any, ""]:
        return self.r

    @property
    def coefficients(self) -> Float[Any, " df"]:
        return safe_log(self.gamma)

    def pair_statistics(self, near: Neighbourhood) -> list[Any]:
        position = namespace(near.squared, self.r).minimum(near.distance / self.r, 1)
        return b_splines(position, np.linspace(0, 1, self.df - 1).tolist(), 3)[:-1]


class MonotonePotential(PairInteraction):
    """A pair factor that rises with distance, in straight pieces, to 1 at `r` (Møller 2008, §5.4).

    The pieces are equally long. `gamma[k]` is the factor at the start of piece k over that at its
    end, so the factor at zero is their product. For a hard core too, put it in a `Hybrid`.

    Args:
        r: The reach, which a fit holds fixed.
        df: The number of pieces.
        gamma: One ratio for each, from 0 to 1, which a fit estimates.

    Example:
        >>> rising = sp.MonotonePotential(r=1.0, df=2, gamma=[0.2, 0.5])
        >>> [round(float(np.exp(rising.log_factor(d))), 2) for d in (0.0, 0.25, 0.5, 1.0)]
        [0.1, 0.3, 0.5, 1.0]
    """

    r: Float[Any, ""] = irregular()
    df: int = eqx.field(static=True, default=4)
    gamma: Float[Any, " df"] = parameter(
        unit_interval,
        start=0.7,
        low="The factor is zero up to the start of that piece.",
        high="The factor is level along that piece.",
    )

    nodes_a_point: ClassVar[int] = 64

    def __check_init__(self) -> None:
        self.shape_of("gamma")

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (check_count("df", self.df),) if name == "gamma" else ()

    @property
    def reach(self) -> Float[Any, ""]:
        return self.r

    def log_factor(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        position = distance / self.r * self.df
        factor = 1.0
        for piece, ratio in enumerate(self.gamma):
            factor *= ratio + (1 - ratio) * jnp.clip(position - piece, 0, 1)
        return safe_log(factor)

    def log_bound(self) -> float:
        return 0.0


class PairPotential(PairInteraction):
    """A pair interaction with your own log factor.

    Args:
        potential: A JAX function or an Equinox module, from one distance to the log of the pair's
            factor, so negative values inhibit. A module's arrays are estimated. It may be a neural
            network.
        r: The reach, beyond which the factor is 1. A fit holds it fixed.

    Example:
        >>> linear = sp.PairPotential(lambda distance: jnp.log(distance / 0.5), r=0.5)
        >>> print(f"{np.exp(linear.log_factor(jnp.array(0.2))):.2f}")
        0.40
    """

    potential: Callable[[Float[Array, ""]], Float[Array, ""]]
    r: Float[Any, ""] = irregular()

    def __check_init__(self) -> None:
        if not callable(self.potential):
            raise InputError("PairPotential takes a function of distance, then the reach r.")

    @property
    def reach(self) -> Float[Any, ""]:
        return self.r

    def log_factor(self, distance: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.reshape(self.potential(distance), ()).astype(distance.dtype)
