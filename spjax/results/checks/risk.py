"""Kernel estimates of risk, and of a mark's mean."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.keys import check_key, generator
from spjax.diagnostics.exploring.relabelling import relabelled_risk
from spjax.errors import check_count
from spjax.geometry.pattern import PointPattern
from spjax.geometry.raster import Raster

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class RelativeRisk:
    """What `sp.relative_risk` returns. Its maps are NaN over 8 bandwidths from every point.

    Attributes:
        bandwidth: the Gaussian kernel's standard deviation.
        case: the type that `probability` and `log_ratio` are for.
        probabilities: by type, a map of the chance that a point there is of that type.
        log_ratios: by type, the log of its density over the others'. It is 0 at the mean risk.

    Example:
        >>> risk = sp.relative_risk(species, "oak", bandwidth=3.0)
        >>> round(float(risk.probability(5, 5)), 1)
        0.5
    """

    bandwidth: float
    case: str
    probabilities: dict[str, Raster] = field(repr=False)
    log_ratios: dict[str, Raster] = field(repr=False)
    _pattern: PointPattern = field(repr=False)
    _shown: tuple[str, ...] = field(repr=False)
    _tried: tuple[float, ...] = field(repr=False)

    @property
    def probability(self) -> Raster:
        """The chance that a point is a case."""
        return self.probabilities[self.case]

    @property
    def log_ratio(self) -> Raster:
        """The log of the cases' density over the others'."""
        return self.log_ratios[self.case]

    def test(self, key: PRNGKeyArray, n: int = 199) -> "RiskTest":
        """Test that the risk is constant, by shuffling the types (Kelsall & Diggle 1995).

        The statistic is the sum over the points of the squared gap between the probabilities and
        their means. If the data chose the bandwidth, each shuffle too has its best of several, so
        the test stays exact.

        Args:
            key: the source of random numbers.
            n: the number of shuffles.

        Returns:
            The global `p_value`, and the maps for tolerance contours.

        Example:
            >>> sp.relative_risk(species, "oak").test(key).p_value > 0.05
            True
        """
        n = check_count("n", n, least=19)
        like = self.probability
        statistic, p_value, maps = relabelled_risk(
            generator(check_key(key)), n, self._pattern, like.axes, self.bandwidth, self._tried
        )
        p_values = {
            name: Raster(np.where(like.missing, np.nan, values), x=like.x, y=like.y, crs=like.crs)
            for name, values in zip(self.probabilities, maps, strict=True)
        }
        return RiskTest(statistic, p_value, p_values, self)

    def plot(self) -> "Figure":
        """The map of the cases' log ratio; or if none was named among several types, of each's.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.relative_risk(species, "oak", bandwidth=2.0).plot()
        """
        return self._figure({})

    def _figure(self, p_values: Any) -> "Figure":
        from spjax.plot.overview import risk_figure

        maps = {name: self.log_ratios[name] for name in self._shown}
        label = f"log relative risk, bandwidth {self.bandwidth:.3g}"
        return risk_figure(self._pattern.window, maps, p_values, label)


@dataclass(frozen=True, eq=False)
class RiskTest:
    """What `risk.test` returns.

    Attributes:
        statistic: the data's, at the map's bandwidth.
        p_value: the global test's.
        p_values: by type, a map of the share of shuffles with as high a risk there. Chance alone
            puts 2.5% of it under 0.025, so trust it only if the global test rejects.

    Example:
        >>> list(sp.relative_risk(species, "oak", bandwidth=2.0).test(key, 39).p_values)
        ['ash', 'oak']
    """

    statistic: float
    p_value: float
    p_values: dict[str, Raster] = field(repr=False)
    _risk: RelativeRisk = field(repr=False)

    def plot(self) -> "Figure":
        """The map of risk, with tolerance contours round the parts that are raised or lowered.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.relative_risk(species, "oak", bandwidth=2.0).test(key, 79).plot()
        """
        figure = self._risk._figure(self.p_values)
        figure.suptitle(f"global test: p = {self.p_value:.3g}")
        return figure


@dataclass(frozen=True, eq=False)
class SmoothedMarks:
    """What `sp.smooth_marks` returns.

    Attributes:
        bandwidth: the Gaussian kernel's standard deviation.
        map: the weighted mean of the marks. It is NaN over 8 bandwidths from every point.
        at_points: that mean at each point, from the points at other places.

    Example:
        >>> sized = sp.PointPattern(trees.xy, window, trees.xy[:, 0])
        >>> sp.smooth_marks(sized, 1.0).at_points.shape == (len(trees),)
        True
    """

    bandwidth: float
    map: Raster = field(repr=False)
    at_points: Float[np.ndarray, " n"] = field(repr=False)
    _pattern: PointPattern = field(repr=False)

    def plot(self) -> "Figure":
        """The map, under the points.

        Returns:
            A Matplotlib figure.

        Example:
            >>> figure = sp.smooth_marks(sp.PointPattern(trees.xy, window, trees.xy[:, 0])).plot()
        """
        figure = self._pattern.plot(self.map.plot().axes[0])
        figure.axes[0].set_title(f"mean mark, bandwidth {self.bandwidth:.3g}")
        return figure
