"""A trend in space and time: its values, and Poisson points by thinning."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import Predictors, complete, for_each_mark
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.time.domain import SpaceTime
from spjax.models.trends.base import log_trend_on_host
from spjax.simulation.time.events import Events

T = TypeVar("T")

_BLOCK = 1 << 19
_MARGIN = 1.15
_MOST_PROPOSALS = 40  # for each point that is allowed


class TooManyPoints(InputError):
    pass


class _BoundPassed(Exception):
    pass


def quadrature_of(predictors: Predictors) -> Quadrature:
    standard = Resolution.default(1, smooth=predictors.is_smooth)
    return Quadrature(predictors, predictors.window, standard)


class TimedIntensity:
    """exp(trend), which is zero where a covariate is missing.

    Attributes:
        total: its integral, over the marks too.
        bound: the rate of proposals, each of which has a mark drawn at random.
    """

    def __init__(self, trend: Any, quadrature: Quadrature, max_points: int) -> None:
        self.trend = trend
        self.predictors = predictors = quadrature.predictors
        self.domain: SpaceTime = predictors.window  # pyright: ignore[reportAttributeAccessIssue]
        self.max_points = max_points
        with np.errstate(over="ignore"):
            values = np.exp(log_trend_on_host(trend, for_each_mark(quadrature.sites, predictors)))
        self.total = float(np.outer(predictors.marks[1], quadrature.tiling.area).ravel() @ values)
        if not np.isfinite(self.total):
            raise InputError(
                "The trend is infinite or undefined in places. Check its coefficients."
            )
        self._types = len(predictors.types or " ")
        self.bound = self._types * values.max() * (1 if predictors.is_constant else _MARGIN)

    def random_marks(self, rng: np.random.Generator, n: int) -> np.ndarray:
        reference = self.predictors.reference
        return rng.integers(self._types, size=n) if reference is None else rng.choice(reference, n)

    def sites(self, xyt: np.ndarray, mark: np.ndarray) -> tuple[Sites, np.ndarray]:
        """Those where no covariate is missing, and which they are."""
        sites, gaps = self.predictors.at(xyt)
        known = complete(gaps, len(xyt))
        sites = sites.with_marks(mark) if MARKS in self.predictors.used else sites
        return (sites.take(known) if gaps else sites), known

    def at(self, xyt: Float[np.ndarray, "m 3"], mark: np.ndarray) -> Float[np.ndarray, " m"]:
        """Its mean over `random_marks` is the intensity of all the marks together."""
        sites, known = self.sites(xyt, mark)
        values = np.zeros(len(xyt))
        values[known] = self._types * np.exp(log_trend_on_host(self.trend, sites))
        return values

    def thinned(self, rng: np.random.Generator, xyt: np.ndarray, owner: np.ndarray) -> Events:
        """Of proposals in the domain, whose mean rate is `bound`, those that the trend keeps."""
        events = Events.of(xyt, owner, self.random_marks(rng, len(xyt)))
        values = self.at(xyt, events.mark)
        if values.max(initial=0) > self.bound * (1 + 1e-9):
            self.bound = 2 * values.max()
            raise _BoundPassed
        return events.take(rng.random(len(xyt)) * self.bound < values)

    def check_size(self, patterns: float, proposals: float) -> None:
        if patterns * self.total > self.max_points:
            raise TooManyPoints(
                f"About {patterns * self.total:,.0f} points would be drawn, and max_points is "
                f"{self.max_points:,}. Check the intensity, which is per unit area and time."
            )
        if proposals > _MOST_PROPOSALS * self.max_points:
            raise TooManyPoints(
                f"That takes {proposals:.2g} proposals, as the intensity has a narrow peak or the "
                "clusters are far wider than the window. Draw fewer, or raise max_points."
            )

    def poisson(self, rng: np.random.Generator, patterns: int, scale: float = 1.0) -> Events:
        """Poisson patterns with `scale` times this intensity."""

        def draw() -> Events:
            mean = self.bound * self.domain.measure * patterns * scale
            self.check_size(patterns * scale, mean)
            count = rng.poisson(mean)
            parts = []
            for first in range(0, max(count, 1), _BLOCK):
                size = min(_BLOCK, count - first)
                xyt = self.domain.uniform(rng, size)
                parts.append(self.thinned(rng, xyt, rng.integers(patterns, size=size)))
            return Events.join(parts)

        return under_a_true_bound(draw)


def under_a_true_bound(draw: Callable[[], T]) -> T:
    """A proposal may find a peak that the quadrature missed. The draw then starts again."""
    while True:
        try:
            return draw()
        except _BoundPassed:
            continue
