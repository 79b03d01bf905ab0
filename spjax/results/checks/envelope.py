"""A summary function of the data, among those of simulations."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SHUFFLED_PAIRS = "close pairs"  # the summary of a test of separability

_WITH_FIELDS = {"": "", "new": ", each with a new field", "fitted": ", with the fitted field"}


@dataclass(frozen=True, eq=False)
class Envelope:
    """A summary function of the data, among those of simulated patterns.

    Attributes:
        name: the summary function's, such as `"L"`.
        kind: `"global"` or `"pointwise"`.
        level: the band's coverage.
        r: the distances; or 0, 1, 2, ... for a function that returns a plain array.
        observed: the data's curve.
        low: the band's lower edge. It is NaN at distances where any curve is.
        high: its upper edge, NaN at the same distances.
        simulated: the simulations' curves, one a row.
        mean: their mean.
        p_value: of the global extreme rank length test, whichever the band's `kind`. It is
            conservative for a model that was fitted to these data.
        lags: for a function of distance and lag, the lags. The curves then have a last axis for
            them.
        fields: for an LGCP with a fitted field, `"new"` or `"fitted"`: which the simulations have.

    Example:
        >>> check = sp.envelope(key, sp.Poisson(4.0), n=39, pattern=seedlings)
        >>> bool((check.observed > check.high).any())  # more clustered than Poisson
        True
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
    lags: Float[np.ndarray, " lags"] | None = field(default=None, repr=False)
    fields: str = field(default="", repr=False)

    @property
    def p_value_error(self) -> float:
        """The p-value's Monte Carlo standard error."""
        return math.sqrt(self.p_value * (1 - self.p_value) / len(self.simulated))

    def verdict(self) -> str:
        """The result of the global test, at significance 1 - `level`.

        Returns:
            One sentence, with the p-value.

        Example:
            >>> sp.envelope(key, sp.Poisson(4.0), n=39, pattern=seedlings).verdict()
            'The points depart from the model (global test of L; 39 simulations; p = ...).'
        """
        simulations = f"{len(self.simulated):,} simulations{_WITH_FIELDS[self.fields]}"
        test = f"global test of {self.name}; {simulations}; p = {self.p_value:.3g}"
        is_kept = self.p_value > 1 - self.level + 1e-9
        if self.name == SHUFFLED_PAIRS:
            finding = "show no link" if is_kept else "are linked"
            return f"The places and the times {finding} ({test})."
        if is_kept:
            return f"The points are consistent with the model ({test})."
        return f"The points depart from the model ({test})."

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Plot the data's curve over the band and the simulations' mean.

        Args:
            axes: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.envelope(key, fit, n=19).plot()
        """
        from spjax.plot.curves import envelope_figure

        band = f"{self.level:.0%} {self.kind} envelope of {len(self.simulated):,}"
        band += _WITH_FIELDS[self.fields]
        if self.lags is not None:
            from spjax.plot import time

            return time.envelope_figure(self, band, axes)
        curves = self.observed, self.mean, self.low, self.high
        return envelope_figure(self.name, self.r, *curves, band, self.p_value, axes)
