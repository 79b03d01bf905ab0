"""Event times on the clock of a fitted model."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class RescaledTimes:
    """Time-rescaled residuals, from `fit.rescaled_times`.

    Each event's time becomes the number of events that the model expects by then, given the past.
    Under the true model those are a Poisson process of rate 1 (Ogata 1988). They pool the whole
    window, so they say little of the places.

    Attributes:
        times: the rescaled times, in increasing order.
        total: the rescaled end of the period.

    Example:
        >>> residuals = sp.fit(sp.Hawkes("1"), cases).rescaled_times()
        >>> round(residuals.total) == len(cases)
        True
    """

    times: Float[np.ndarray, " n"]
    total: float

    @property
    def gaps(self) -> Float[np.ndarray, " n"]:
        """The waits between them, which should be exponential with mean 1."""
        return np.diff(self.times, prepend=0)

    @cached_property
    def p_value(self) -> float:
        """Of Kolmogorov and Smirnov's test of the gaps, which is conservative for a fit."""
        from scipy.stats import kstest

        return float(kstest(self.gaps, "expon").pvalue)

    def plot(self) -> "Figure":
        """The count less its expectation, with a 95% band; and the gaps' quantiles.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.fit(sp.Poisson("t"), cases).rescaled_times().plot()
        """
        from spjax.plot.time import rescaled_figure

        return rescaled_figure(self.times, self.total, self.p_value)

    def __repr__(self) -> str:
        events = f"{len(self.times):,} events, {self.total:,.1f} expected"
        return f"RescaledTimes({events}; p = {self.p_value:.3g} for exponential gaps)"
