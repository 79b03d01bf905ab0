"""A summary function of distance and lag."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Surface:
    """A function of distance and lag, as from `sp.space_time_k`.

    Attributes:
        name: which function it is.
        r: the distances.
        lags: the lags in time.
        value: the estimate, with a row for each distance. Several patterns add a leading axis.
        theory: the same for a Poisson process.

    Example:
        >>> sp.space_time_k(cases, [0.5, 1.0], [2, 5, 10]).value.shape
        (2, 3)
    """

    name: str
    r: Float[np.ndarray, " r"] = field(repr=False)
    lags: Float[np.ndarray, " lags"] = field(repr=False)
    value: Float[np.ndarray, "*patterns r lags"] = field(repr=False)
    theory: Float[np.ndarray, "r lags"] = field(repr=False)

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """A heat map of the estimate over its Poisson value. Several patterns give their mean.

        Args:
            axes: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.space_time_k(cases).plot()
        """
        from spjax.plot.time import ratio_figure

        value = np.nanmean(self.value.reshape(-1, *self.theory.shape), axis=0)
        return ratio_figure(self.r, self.lags, value, self.theory, f"{self.name} / Poisson", axes)
