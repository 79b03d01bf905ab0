"""A summary function of distance."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Curve:
    """A summary function of distance, as `sp.k_function` and its like return it.

    Attributes:
        name: which function it is, such as `"K"`.
        r: the distances.
        value: the estimate at each `r`; for a batch, one row a pattern. It is NaN where the
            estimator has nothing to go on.
        theory: the same for a Poisson process.

    Example:
        >>> curve = sp.k_function(trees)
        >>> curve.name, curve.value.shape
        ('K', (513,))
    """

    name: str
    r: Float[np.ndarray, " r"] = field(repr=False)
    value: Float[np.ndarray, "*patterns r"] = field(repr=False)
    theory: Float[np.ndarray, "*patterns r"] = field(repr=False)

    def plot(self) -> "Figure":
        """Plot the estimate and its Poisson value against distance.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.l_function(pines).plot()
        """
        from spjax.plot.curves import curve_figure

        return curve_figure(self.name, self.r, self.value, self.theory)
