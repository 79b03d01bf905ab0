"""Pair interactions that are step functions of distance."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import is_traced, namespace
from spjax.errors import InputError
from spjax.geometry.pattern_summary import PatternSummary
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.models.parameters import irregular, non_negative, parameter, unit_interval
from spjax.numerics.elementary import safe_log

NO_PAIR = "No two points are that close, so the fit has a hard core there. Try a larger radius."


class Strauss(StepInteraction):
    """Each pair of points within distance `r` multiplies the density by `gamma` ≤ 1.

    In `sp.Gibbs`, the conditional intensity is βγ^t at a site with t points within r. γ = 1 is the
    Poisson process and γ = 0 a hard core (Baddeley & Turner 2000, §5).

    Args:
        r: The interaction radius. A fit holds it fixed; `sp.profile` chooses among values.
        gamma: The factor, from 0 to 1. A fit estimates it.

    Example:
        >>> strauss = sp.Strauss(r=0.5, gamma=0.3)
        >>> print(np.exp(strauss.log_factor(np.array([0.2, 0.8]))).round(2))
        [0.3 1. ]
        >>> fit = sp.fit(sp.Gibbs("1", sp.Strauss(r=0.5)), pines)
        >>> bool(fit.params["gamma"] < 1)
        True
    """

    r: Float[Any, ""] = irregular()
    gamma: Float[Any, ""] = parameter(
        unit_interval,
        start=0.5,
        why="With gamma above 1 the process does not exist; for clustered points use sp.Thomas.",
        low=NO_PAIR,
        high="The points show no inhibition within r, so the fit is a Poisson process. If they "
        "are clustered, its standard errors are too small: try sp.Thomas.",
    )

    @property
    def rings(self) -> Float[Any, " 1"]:
        return self.r[None]

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return safe_log(self.gamma)[None]


class HardCore(StepInteraction):
    """No two points lie within `r` of each other.

    Args:
        r: The hard core distance. Left out, a fit estimates it as the least distance between the n
            points, times n / (n + 1).

    Example:
        >>> print(np.exp(sp.HardCore(r=0.5).log_factor(np.array([0.2, 0.8]))))
        [0. 1.]
    """

    r: Float[Any, ""] = irregular(default=None)

    @property
    def rings(self) -> Float[Any, " 1"]:
        return self.r[None]

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return np.array([-np.inf])

    def completed(self, observed: PatternSummary) -> Self:
        return self.replace(r=observed.hard_core()) if self.r is None else self

    @property
    def open_hard_cores(self) -> tuple[str, ...]:
        return ("r",) if self.r is None else ()

    def hard_core_between(self, mark: np.ndarray, other: np.ndarray) -> Any:
        return self.r


class StraussHardCore(StepInteraction):
    """No pair within `hard_core`, and a factor `gamma` for each other pair within `r`.

    Args:
        r: The interaction radius, which a fit holds fixed.
        hard_core: A distance under `r`. Left out, a fit estimates it from the closest pair.
        gamma: The factor, which a fit estimates. The hard core lets it pass 1, for attraction.

    Example:
        >>> interaction = sp.StraussHardCore(r=0.5, hard_core=0.1, gamma=1.5)
        >>> print(np.exp(interaction.log_factor(np.array([0.05, 0.2, 0.8]))).round(2))
        [0.  1.5 1. ]
    """

    r: Float[Any, ""] = irregular()
    hard_core: Float[Any, ""] = irregular(default=None)
    gamma: Float[Any, ""] = parameter(non_negative, start=0.5, low=NO_PAIR)

    def __check_init__(self) -> None:
        if self.hard_core is not None and not is_traced(self) and self.hard_core >= self.r:
            raise InputError(f"hard_core = {self.hard_core:g} must be under r = {self.r:g}.")

    @property
    def rings(self) -> Float[Any, " 2"]:
        return namespace(self.r, self.hard_core).stack([self.hard_core, self.r])

    @property
    def coefficients(self) -> Float[Any, " 2"]:
        return namespace(self.gamma).append(-np.inf, safe_log(self.gamma))

    def completed(self, observed: PatternSummary) -> Self:
        if self.hard_core is not None:
            return self
        # With no pair within r, the whole disc is a hard core and gamma's estimate is zero.
        return self.replace(hard_core=min(observed.hard_core(), 0.999 * float(self.r)))

    @property
    def open_hard_cores(self) -> tuple[str, ...]:
        return ("hard_core",) if self.hard_core is None else ()

    def hard_core_between(self, mark: np.ndarray, other: np.ndarray) -> Any:
        return self.hard_core


class Multiscale(StepInteraction):
    """A factor `gamma[k]` for each pair between `radii[k - 1]` and `radii[k]` apart.

    Args:
        radii: The rings' outer radii, rising, which a fit holds fixed. The first ring starts at 0.
        gamma: One factor for each ring. They are estimated freely, and a fit says if they define no
            process.

    Example:
        >>> rings = sp.Multiscale([0.25, 0.5], gamma=[0.1, 0.6])
        >>> print(np.exp(rings.log_factor(np.array([0.2, 0.4, 0.8]))).round(2))
        [0.1 0.6 1. ]
    """

    radii: Float[Any, " q"] = irregular()
    gamma: Float[Any, " q"] = parameter(non_negative, start=0.5, low=NO_PAIR)

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (max(np.size(self.radii), 1),)

    def __check_init__(self) -> None:
        if not is_traced(self) and (np.diff(self.radii) <= 0).any():
            raise InputError(f"radii must rise strictly; got {self.radii.tolist()}.")

    @property
    def rings(self) -> Float[Any, " q"]:
        return self.radii

    @property
    def coefficients(self) -> Float[Any, " q"]:
        return safe_log(self.gamma)
