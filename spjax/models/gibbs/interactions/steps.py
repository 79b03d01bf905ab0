"""Pair interactions that are step functions of distance."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import is_traced, namespace
from spjax.errors import InputError
from spjax.geometry.pattern_summary import PatternSummary
from spjax.models.gibbs.interactions.base import StepInteraction
from spjax.models.parameters import irregular, non_negative, parameter, unit_interval
from spjax.numerics.elementary import safe_log

NO_PAIR = "No two points are that close, so the fit has a hard core there. Try a larger radius."


class Strauss(StepInteraction):
    """Each pair of points within distance `r` multiplies the density by `gamma` ≤ 1.

    γ = 1 is the Poisson process and γ = 0 a hard core (Baddeley & Turner 2000, §5).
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
    """No two points lie within `r` of each other. Left out, `r` is estimated."""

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

    The hard core lets γ pass 1. Left out, it is estimated.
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

    The factors are estimated freely, and a fit says if they define no process.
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
