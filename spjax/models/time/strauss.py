"""The Strauss interaction in space and time."""

from typing import Any, ClassVar

from jaxtyping import ArrayLike, Bool, Float

from spjax.geometry.domain import Reach
from spjax.models.gibbs.interactions.base import Interaction, unwrapped
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.models.parameters import irregular, parameter, unit_interval
from spjax.numerics.elementary import safe_log


class SpaceTimeStrauss(StepInteraction):
    """Each pair of points within both a distance and a time multiplies the density by `gamma` ≤ 1.

    It suits events that use something up for a while, as a fire does its fuel. The interaction is
    symmetric in time.

    Args:
        r: The interaction radius. A fit holds it fixed; `sp.profile` chooses among values.
        lag: The longest time over which two points interact. A fit holds it fixed too.
        gamma: The factor, from 0 to 1. A fit estimates it.

    Example:
        >>> model = sp.Gibbs(0.1, sp.SpaceTimeStrauss(r=0.7, lag=5, gamma=0.3))
        >>> fires = sp.simulate(key, model, window, period=(0, 100))
        >>> sp.fit(sp.Gibbs("1", sp.SpaceTimeStrauss(0.7, 5)), fires).params["gamma"] < 0.5
        True
    """

    r: Float[Any, ""] = irregular()
    lag: Float[Any, ""] = irregular()
    gamma: Float[Any, ""] = parameter(
        unit_interval,
        start=0.5,
        why="With gamma above 1 the process does not exist; for clusters use sp.SpaceTimeThomas.",
        low="No two points are that close, so the fit has a hard core. Try a larger r or lag.",
        high="The points show no inhibition within r and lag, so the fit is a Poisson process. If "
        "they are clustered, its standard errors are too small: try sp.SpaceTimeThomas.",
    )

    reads_time: ClassVar[bool] = True
    nodes_a_point: ClassVar[int] = 128

    @property
    def title(self) -> str:
        return "Space-time Strauss"

    @property
    def rings(self) -> Float[Any, " 1"]:
        return self.r[None]

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return safe_log(self.gamma)[None]

    def pair_statistics(self, near: Neighbourhood) -> list[Bool[ArrayLike, "k ..."]]:
        """The last of several offsets is the lag, and those before it are in the plane."""
        if len(near.offset) == 1:
            return [within(near.squared, self.r, 2)]
        *plane, lag = near.offset
        squared = sum(offset**2 for offset in plane)
        return [within(squared, self.r, 2) & within(abs(lag), self.lag)]

    def for_loops(self, crowd: int) -> Interaction:
        return unwrapped(self)


def reach_of(*interactions: Interaction) -> Reach:
    """How far the furthest of them act, as `Domain.pairs` takes it."""
    distance = max(float(part.reach) for part in interactions)
    lags = [float(part.lag) for part in interactions if isinstance(part, SpaceTimeStrauss)]
    return (distance, max(lags)) if lags else distance
