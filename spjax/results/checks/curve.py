"""A summary function of distance."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of distance, as from `sp.k_function`; or of a covariate, as from `fit.effect`.

    Attributes:
        name: which function it is, such as `"K"`.
        r: the distances, or the covariate's values. A factor's are 0, 1 and so on.
        value: the estimate at each `r`; for a batch, one row a pattern. It is NaN where the
            estimator has nothing to go on.
        theory: the same for a Poisson process. For an effect, the value at the covariate's
            median or commonest level.
        stderr: for a fit's curve, its standard error at each `r`. Otherwise it is None.
        low: the lower limit of a fit's pointwise interval.
        high: the upper limit.
        argument: the name of what `r` holds.
        levels: for a factor, the level at each `r`.

    Example:
        >>> curve = sp.k_function(trees)
        >>> curve.name, curve.value.shape
        ('K', (513,))
    """

    name: str
    r: Float[np.ndarray, " r"] = field(repr=False)
    value: Float[np.ndarray, "*patterns r"] = field(repr=False)
    theory: Float[np.ndarray, "*patterns r"] = field(repr=False)
    stderr: Float[np.ndarray, " r"] | None = field(default=None, repr=False)
    low: Float[np.ndarray, " r"] | None = field(default=None, repr=False)
    high: Float[np.ndarray, " r"] | None = field(default=None, repr=False)
    argument: str = field(default="r", repr=False)
    levels: tuple[str, ...] | None = field(default=None, repr=False)

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Plot the estimate with any band, and its `theory`.

        Args:
            axes: Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.l_function(pines).plot()
        """
        from spjax.plot.curves import band_figure, curve_figure

        if self.low is not None:
            curves = self.value, self.low, self.high, self.theory
            return band_figure((self.argument, self.name), self.r, curves, self.levels, axes)
        return curve_figure(self.name, self.r, self.value, self.theory, axes)
