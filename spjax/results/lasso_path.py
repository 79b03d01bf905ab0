"""A lasso's path through a multitype fit's factors."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from spjax.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class LassoPath:
    """What `sp.lasso_path` returns.

    Attributes:
        strengths: the penalty's, from the strongest down.
        params: by name, an array with the estimate at each strength. A pair that is left out has a
            gamma of exactly 1.
        held_out: at each strength, the log pseudolikelihood of blocks that the fit did not see.
        error: the standard error of its difference from the highest.
        strength: the strongest whose `held_out` is within one such error of the highest.
        best: the `Fit` there. Its estimates are shrunk, and have no standard errors.
        selected: the pairs of types that it keeps.

    Example:
        >>> path = sp.lasso_path(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.3)), species)
        >>> path.selected  # the two species are independent
        []
    """

    strengths: Float[np.ndarray, " n"] = field(repr=False)
    params: dict[str, Float[np.ndarray, " n"]] = field(repr=False)
    held_out: Float[np.ndarray, " n"] = field(repr=False)
    error: Float[np.ndarray, " n"] = field(repr=False)
    strength: float
    best: Fit = field(repr=False)
    selected: list[tuple[str, str]]

    def plot(self) -> "Figure":
        """Each pair's log gamma along the path, and the held-out score.

        Returns:
            A Matplotlib figure.

        Example:
            >>> path = sp.lasso_path(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.3)), species)
            >>> figure = path.plot()
        """
        from spjax.plot.matrices import path_figure

        logs = np.log([path for name, path in self.params.items() if name.startswith("gamma[")])
        return path_figure(self.strengths, logs, self.held_out, self.error, self.strength)
