"""The plane's pseudolikelihood, with a border in time as well as in space."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np

from spjax.errors import InputError, check_choice, check_number, counted
from spjax.geometry.domain import Domain
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Resolution
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.period import rounding_note, tick_of
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.method import not_an_option
from spjax.models.base import Model
from spjax.models.capabilities import HasConditionalIntensity
from spjax.models.formula.basis import Basis
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.time.strauss import SpaceTimeStrauss, reach_of

# An error falls more slowly with the nodes in three dimensions, so a small pattern gets more.
_FEWEST_NODES = 1 << 16
_TICKS_IN_LAG = 50  # with fewer, rounding moves about 1% of the pairs across the lag, or more


@dataclass(frozen=True, kw_only=True)
class SpaceTimePseudolikelihood(Pseudolikelihood):
    """Maximise the pseudolikelihood of a `SpaceTimeStrauss` model. It is that model's default.

    It is `Pseudolikelihood` on a window times a period, with the same standard errors.

    Args:
        edge: `"border"` sets aside the points and the places within reach of the window's edge or
            of the period's ends, whose neighbours may be unseen. `"none"` keeps them all.
        border: That border's distance and time, if not the interaction's own `r` and `lag`.
        max_steps: The most steps that the solver may take.

    Example:
        >>> model = sp.Gibbs("1", sp.SpaceTimeStrauss(r=0.5, lag=3))
        >>> truth = sp.Gibbs(0.1, sp.SpaceTimeStrauss(r=0.5, lag=3, gamma=0.3))
        >>> fires = sp.simulate(key, truth, window, period=(0, 100))
        >>> sp.fit(model, fires, sp.SpaceTimePseudolikelihood(edge="none")).converged
        True
    """

    grid: None = not_an_option()
    weights: None = not_an_option()
    dummy: None = not_an_option()
    max_steps: int = 150
    edge: Literal["border", "none"] = "border"
    border: tuple[float, float] | None = None  # pyright: ignore[reportIncompatibleVariableOverride]

    serves: ClassVar[str] = "sp.Gibbs with sp.SpaceTimeStrauss"

    def _check_edge(self) -> None:
        check_choice("edge correction in space and time", self.edge, ("border", "none"))
        if self.border is None:
            return
        if self.edge != "border" or np.shape(self.border) != (2,):
            raise InputError('border is a distance and a time, and goes with edge="border".')
        widths = tuple(check_number("border", width, zero=True) for width in self.border)
        object.__setattr__(self, "border", widths)

    @staticmethod
    def suits(model: Model) -> bool:
        """A Poisson model is served too, so that it can be compared on the same border."""
        is_served = isinstance(model.point_interaction, SpaceTimeStrauss | None)
        return is_served and isinstance(model, HasConditionalIntensity)

    def check(self, model: Model) -> None:
        if model.has_strength:
            raise InputError("strength= is for Gibbs models in the plane. Leave it out.")

    @property
    def pools_rectangles(self) -> bool:
        return False

    def widths(self, model: Model) -> tuple[float, float]:
        """How much is set aside, in space and in time."""
        interaction = model.point_interaction
        reach = reach_of(interaction) if interaction is not None and self.erodes else None
        return self.border or (reach if isinstance(reach, tuple) else (0.0, 0.0))

    def width(self, model: Model) -> float:
        return self.widths(model)[0]

    def with_border_of(self, models: Sequence[Model]) -> Self:
        distances, lags = zip(*map(self.widths, models), strict=True)
        return replace(self, border=(max(distances), max(lags))) if self.erodes else self

    def domain(self, model: Model, window: Domain) -> SpaceTime:  # pyright: ignore[reportIncompatibleMethodOverride]
        if not isinstance(window, SpaceTime):
            raise InputError(
                "SpaceTimePseudolikelihood is for points with times. Leave the method out."
            )
        distance, lag = self.widths(model)
        if 2 * lag >= window.period.length:
            raise InputError(f'A border of {lag:g} leaves none of the period. Use edge="none".')
        super().domain(model, window.window)  # which refuses a border that leaves no window
        return window.eroded(distance, lag)

    def resolution(self, model: Model, predictors: Predictors, points: int) -> Resolution:
        """With an interaction, the trend is evaluated at every node."""
        default = super().resolution(model, predictors, points)
        return Resolution(nodes=max(default.nodes, _FEWEST_NODES)) if default.nodes else default

    def settings(self, model: Model, quads: Sequence[QuadScheme]) -> dict[str, str]:
        distance, lag = self.widths(model)
        edge = f"a border of {distance:g} in space and {lag:g} in time" if self.erodes else "none"
        return super().settings(model, quads) | {"Edge correction": edge}

    def solve(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        *,
        fits: int,
        checked: int,
        variance: bool = True,
        variants: Sequence[Interaction] = (),
    ) -> Estimates:
        estimates = super().solve(
            model, basis, quads, fits=fits, checked=checked, variance=variance, variants=variants
        )
        interaction = model.point_interaction
        if isinstance(interaction, SpaceTimeStrauss) and not variants:
            doubts = estimates.fits.doubts
            for fit in range(fits):
                patterns = [xyt for quad in quads for xyt in _counted_points(quad, fit, fits)]
                doubts[fit] = " ".join(
                    [doubts[fit], *_ties(patterns, float(interaction.lag))]
                ).strip()
        return estimates


def _counted_points(quad: QuadScheme, fit: int, fits: int) -> list[np.ndarray]:
    """Those of each of one fit's patterns."""
    share = len(quad.patterns) // fits
    ends = np.searchsorted(quad.owner, np.arange(fit * share, (fit + 1) * share + 1))
    return [quad.xy[first:last] for first, last in itertools.pairwise(ends)]


def _ties(patterns: Sequence[np.ndarray], lag: float) -> Iterator[str]:
    """The doubts that rounded times and repeated points raise."""
    tick = max(tick_of(xyt[:, 2]) for xyt in patterns)
    if tick > lag / _TICKS_IN_LAG:
        yield rounding_note(tick, "which can pass for inhibition, or hide it")
    repeats = sum(len(xyt) - len(np.unique(xyt, axis=0)) for xyt in patterns)
    if repeats:
        yield (
            f"{counted(repeats, 'point')} repeat another's place and time, which hides "
            "inhibition. Remove duplicates, or use sp.jitter if the values are rounded."
        )
