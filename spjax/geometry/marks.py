"""A quadrature over the distribution of numeric marks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

DEFAULT_CLASSES = 16
_MOST_STEPS = 256  # a function with more steps than this is treated as a smooth one


class MarkFunctions(NamedTuple):
    """The functions of the mark alone that a trend holds, at each distinct mark in rising order.

    Attributes:
        smooth: those that vary continuously, such as log(marks).
        stepped: those that are constant between jumps, such as marks > 10.
    """

    smooth: tuple[Float[np.ndarray, " distinct"], ...] = ()
    stepped: tuple[Float[np.ndarray, " distinct"], ...] = ()


class MarkDistribution:
    """A sample of equally likely marks, which an integral takes in classes of adjoining values.

    A class never spans a step of the trend. Classes are narrow where the marks are common or the
    trend's functions of them are steep, by the rule that makes a quantiser's error least
    (Panter and Dite's cube root).
    """

    def __init__(
        self, values: Float[np.ndarray, " distinct"], counts: np.ndarray, functions: MarkFunctions
    ) -> None:
        self.values = values
        self.shares = counts / counts.sum()
        self._steps: Bool[np.ndarray, " distinct-1"] = np.zeros(len(values) - 1, bool)
        smooth = [values, *functions.smooth]
        for function in functions.stepped:
            jumps = function[1:] != function[:-1]
            if jumps.sum() <= _MOST_STEPS:
                self._steps |= jumps
            else:
                smooth.append(function)
        squared_rise = sum(np.diff(self._standardised(function)) ** 2 for function in smooth)
        between = (self.shares[1:] + self.shares[:-1]) / 2
        self._length = np.cumsum(np.cbrt(squared_rise * between))

    def _standardised(self, function: np.ndarray) -> np.ndarray:
        function = np.where(np.isfinite(function), function, 0)
        centred = function - self.shares @ function
        return centred / (np.sqrt(self.shares @ centred**2) or 1)

    def is_exact(self, classes: int) -> bool:
        """Whether each distinct mark is then a class of its own."""
        return len(self.values) <= classes

    def quadrature(self, classes: int) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """The mean and the probability of about this many classes, and one more for each step."""
        if self.is_exact(classes):
            return self.values, self.shares
        stretch = np.ceil(self._length / self._length[-1] * classes)
        cuts = self._steps | (np.diff(stretch, prepend=1) > 0)
        first = np.flatnonzero(np.r_[True, cuts])
        last = np.r_[first[1:], len(self.values)] - 1
        probability = np.add.reduceat(self.shares, first)
        mean = np.add.reduceat(self.shares * self.values, first) / probability
        return np.clip(mean, self.values[first], self.values[last]), probability
