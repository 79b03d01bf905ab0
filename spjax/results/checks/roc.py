"""How well a map ranks places."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WINDOWS = 101


@dataclass(frozen=True, eq=False)
class Roc:
    """What `fit.roc` returns.

    Attributes:
        auc: the chance that a point has a higher fitted intensity than a place with none. A tie
            counts as half.
        expected_auc: what that would be if the points followed the fit. It is NaN for a survey.
        boyce: the continuous Boyce index (Hirzel and others 2006), from -1 to 1: the rank
            correlation of the intensity's classes with their points per unit area.
        false_positive: the share of the area, or of the absences, over each threshold.
        true_positive: the share of the points over it.

    Example:
        >>> round(fit.roc().auc, 1)
        0.6
    """

    auc: float
    expected_auc: float
    boyce: float
    false_positive: Float[np.ndarray, " m"] = field(repr=False)
    true_positive: Float[np.ndarray, " m"] = field(repr=False)

    def plot(self) -> "Figure":
        """The curve, with the diagonal of chance.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = fit.roc().plot()
        """
        from spjax.plot.curves import roc_figure

        return roc_figure(self.false_positive, self.true_positive, self.auc)


def roc_of(
    at_points: Float[np.ndarray, " n"],
    elsewhere: Float[np.ndarray, " m"],
    area: Float[np.ndarray, " m"],
    *,
    are_absences: bool = False,
) -> Roc:
    if not (len(at_points) and len(elsewhere)):
        raise InputError("A ROC curve needs both presences and absences, with every covariate.")
    levels, which = np.unique(-np.r_[at_points, elsewhere], return_inverse=True)
    of_points, of_area = which[: len(at_points)], which[len(at_points) :]
    true, false, fitted = (
        np.r_[0, np.bincount(level, weight, len(levels)).cumsum()]
        for level, weight in ((of_points, None), (of_area, area), (of_area, area * elsewhere))
    )
    true, false, fitted = (curve / max(curve[-1], 1e-300) for curve in (true, false, fitted))
    auc, expected = (
        float(np.diff(false) @ (curve[1:] + curve[:-1]) / 2) for curve in (true, fitted)
    )
    every = (len(at_points) * true + len(area) * false) / (len(at_points) + len(area))
    boyce = _boyce(every if are_absences else false, true)
    return Roc(auc, np.nan if are_absences else expected, boyce, false, true)


def _boyce(area: Float[np.ndarray, " m"], points: Float[np.ndarray, " m"]) -> float:
    """Each class is a tenth of the area, so the index does not depend on the map's scale."""
    start = np.linspace(0, 0.9, _WINDOWS)
    share = (np.interp(start + 0.1, area, points) - np.interp(start, area, points)).round(12)
    _, which, copies = np.unique(share, return_inverse=True, return_counts=True)
    if len(copies) < 2:
        return np.nan
    return float(np.corrcoef(-start, (np.cumsum(copies) - copies / 2)[which])[0, 1])
