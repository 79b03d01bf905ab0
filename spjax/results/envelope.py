"""A summary function of the data, among those of simulations."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Envelope:
    """A summary function of the data, among those of simulated patterns.

    Attributes:
        low, high: the band. They are NaN at distances where any curve is.
        mean: of the `simulated` curves.
        p_value: of the global extreme rank length test, whichever the band's `kind`. It is
            conservative for a model that was fitted to these data.
    """

    name: str
    kind: str
    level: float
    p_value: float
    r: Float[np.ndarray, " r"] = field(repr=False)
    observed: Float[np.ndarray, " r"] = field(repr=False)
    low: Float[np.ndarray, " r"] = field(repr=False)
    high: Float[np.ndarray, " r"] = field(repr=False)
    mean: Float[np.ndarray, " r"] = field(repr=False)
    simulated: Float[np.ndarray, "n r"] = field(repr=False)

    @property
    def p_value_error(self) -> float:
        """The p-value's Monte Carlo standard error."""
        return math.sqrt(self.p_value * (1 - self.p_value) / len(self.simulated))

    def verdict(self) -> str:
        """The test's result, in a sentence."""
        size = len(self.simulated)
        test = f"global test of {self.name}; {size:,} simulations; p = {self.p_value:.3g}"
        if self.p_value > 1 - self.level + 1e-9:
            return f"The points are consistent with the model ({test})."
        return f"The points depart from the model ({test})."

    def plot(self) -> "Figure":
        from spjax.plot.curves import envelope_figure

        band = f"{self.level:.0%} {self.kind} envelope of {len(self.simulated):,}"
        curves = self.observed, self.mean, self.low, self.high
        return envelope_figure(self.name, self.r, *curves, band, self.p_value)
