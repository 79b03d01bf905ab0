"""Integrals that chains can sample from, and runs of those chains."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.numerics.mixing import Traces, memory

_BURN, _SEEN, _LEAST = 3, 8, 8  # autocorrelation times left out and kept; the fewest draws


class SampledIntegral(abc.ABC):
    """An integral of h over patterns or fields, with chains whose law is in proportion to h.

    Attributes:
        weight: what multiplies its log in the log likelihood.
        memory: the latest autocorrelation time, in sweeps.
        cost: the work in one sweep, as a number of birth–death proposals.
    """

    weight: float
    chains: int
    cost: float
    memory: float = 4.0

    @abc.abstractmethod
    def move(self, value: Float[np.ndarray, " p"]) -> None:
        """Go on at this working vector."""

    @abc.abstractmethod
    def derivatives(self, draws: int, thin: int) -> Traces:
        """The gradient of log h; then its Hessian, flat, unless the model is log-linear."""

    def doubt(self, value: Float[np.ndarray, " p"]) -> str:
        """A reason to distrust an estimate at this working vector, or ""."""
        return ""

    @abc.abstractmethod
    def path(self, value: Float[np.ndarray, " p"]) -> "Path":
        """A way to the log of the integral at this working vector."""


@dataclass
class Path:
    """start + the integral over u in (0, 1) of the mean of the draws that `slope(u)` makes."""

    integral: SampledIntegral
    start: float
    slope: Callable[[float], Callable[[int, int], Traces]]
    nodes: int = 12


@dataclass
class Budget:
    """The sweeps that are left."""

    sweeps: float


class Series:
    """A run of a source's chains at one value, less its burn-in.

    Args:
        judged: how many of the leading quantities set the autocorrelation time.
    """

    def __init__(
        self,
        integral: SampledIntegral,
        draw: Callable[[int, int], Traces],
        budget: Budget,
        judged: int,
    ) -> None:
        self.integral = integral
        self._draw = draw
        self._budget = budget
        self._judged = judged
        self.thin = int(np.clip(integral.memory / 2, 1, 256))
        self.memory = integral.memory / self.thin
        self._all = None

    @property
    def kept(self) -> Traces:
        every: Any = self._all
        return every[:, min(math.ceil(_BURN * self.memory), every.shape[1] // 2) :]

    @property
    def effective(self) -> float:
        return self.integral.chains * self.kept.shape[1] / self.memory

    def grow(self, effective: float) -> bool:
        """Run until that many draws are as good as independent. False if the budget ends first."""
        chains = self.integral.chains
        while True:
            have = 0 if self._all is None else self._all.shape[1]
            wanted = max((_BURN + max(effective / chains, _SEEN)) * self.memory + 1, 2 * _LEAST)
            if have >= wanted:
                return True
            more = max(1.02 * wanted - have, have / 8)
            more = min(more, 3 * have or more, self._budget.sweeps // (chains * self.thin))
            if have and more < 1:
                return False
            draws = self._draw(max(math.ceil(more), 2 * _LEAST - have), self.thin)
            self._budget.sweeps -= draws.shape[1] * chains * self.thin
            self._all = draws if self._all is None else np.concatenate([self._all, draws], axis=1)
            self.memory = float(memory(self.kept[..., : self._judged]).max(initial=1))
            self.integral.memory = self.memory * self.thin
