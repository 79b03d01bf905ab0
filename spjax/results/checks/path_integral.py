"""The result of path sampling."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class PathIntegral:
    """A log ratio of normalising constants with its integrand, from `sp.path_sampling`.

    At position s the density is the first model's to the power 1 - s, times the second's to the
    power s. If their hard cores differ, both are instead reached from nothing, with s² times their
    activity.

    Attributes:
        value: the log ratio, which is the integral over s from 0 to 1.
        error: its Monte Carlo error.
        position: the Gauss–Legendre nodes in s.
        integrand: at each, the mean slope of the log density in s.
        integrand_error: its Monte Carlo error.
        weight: each node's weight in the integral.

    Example:
        >>> weak, strong = (sp.Gibbs(3.0, sp.Strauss(0.5, gamma)) for gamma in (0.4, 0.3))
        >>> sp.path_sampling(key, weak, strong, window, error=0.5).position.shape
        (8,)
    """

    value: float
    error: float
    position: Float[np.ndarray, " nodes"] = field(repr=False)
    integrand: Float[np.ndarray, " nodes"] = field(repr=False)
    integrand_error: Float[np.ndarray, " nodes"] = field(repr=False)
    weight: Float[np.ndarray, " nodes"] = field(repr=False)

    def plot(self) -> "Figure":
        """Plot the integrand within two Monte Carlo errors. The dashed line is its mean, `value`.

        Returns:
            A Matplotlib figure.

        Example:
            >>> weak, strong = (sp.Gibbs(3.0, sp.Strauss(0.5, gamma)) for gamma in (0.4, 0.3))
            >>> figure = sp.path_sampling(key, weak, strong, window, error=0.5).plot()
        """
        from spjax.plot.curves import band_figure

        spread = 2 * self.integrand_error
        curves = self.integrand, self.integrand - spread, self.integrand + spread, [self.value]
        return band_figure(("position on the path", "integrand"), self.position, curves)
