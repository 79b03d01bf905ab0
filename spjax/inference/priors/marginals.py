"""A prior as a distribution of one parameter, on the host: its tails, its ends and its mass."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.models.priors import Beta, Gamma, LogNormal, Normal, Uniform

_NODES = 8193
_NEGLIGIBLE = 30.0  # how far under its peak a log density adds nothing to an integral
_WIDEST_LOG = 300.0  # its exponential, and that squared, do not overflow


class Marginal(NamedTuple):
    """A prior between `low` and `high`.

    Attributes:
        below, above: its mass under and over a value, counting what lies beyond the ends.
        log_scale: the log of the unit that those masses are in.
        is_proper: whether its mass is finite.
    """

    low: float
    high: float
    below: Callable[[float], Any]
    above: Callable[[float], Any]
    log_scale: float = 0.0
    is_proper: bool = True

    def _between(self, low: float, high: float) -> float:
        # Of the two differences, this one loses no digits.
        if self.below(high) < self.above(low):
            return float(self.below(high) - self.below(low))
        return float(self.above(low) - self.above(high))

    @property
    def log_mass(self) -> float:
        mass = self._between(self.low, self.high)
        return self.log_scale + math.log(mass) if mass > 0 else -math.inf

    def share(self, first: float, second: float) -> float:
        """The probability between two values, in either order."""
        low, high = np.clip(sorted([first, second]), self.low, self.high)
        return self._between(low, high) / (self._between(self.low, self.high) or math.nan)


def in_closed_form(prior: Any, low: float, high: float) -> Marginal | None:
    """One of spjax's priors of one number, cut off at `low` and `high`; None for any other."""
    from scipy.special import betainc, gammainc, gammaincc, ndtr

    def standard(x: float) -> float:
        if isinstance(prior, LogNormal):
            x = math.log(x) if x > 0 else -math.inf
        return (x - prior.mean) / prior.sd

    if type(prior) not in (Normal, LogNormal, Uniform, Gamma, Beta):
        return None
    ends = max(low, float(prior.low)), min(high, float(prior.high))
    if isinstance(prior, Uniform):
        width = prior.high - prior.low
        marginal = Marginal(
            *ends, lambda x: (x - prior.low) / width, lambda x: (prior.high - x) / width
        )
    elif isinstance(prior, Gamma):
        marginal = Marginal(
            *ends,
            lambda x: gammainc(prior.shape, prior.rate * x),
            lambda x: gammaincc(prior.shape, prior.rate * x),
        )
    elif isinstance(prior, Beta):
        marginal = Marginal(
            *ends,
            lambda x: betainc(prior.a, prior.b, x),
            lambda x: betainc(prior.b, prior.a, 1 - x),
        )
    else:
        marginal = Marginal(*ends, lambda x: ndtr(standard(x)), lambda x: ndtr(-standard(x)))
    whole = marginal._replace(low=float(prior.low), high=float(prior.high))
    return marginal._replace(log_scale=-whole.log_mass)


def tabulated(
    log_prob: Callable[[Float[np.ndarray, " k"]], Any],
    low: float,
    high: float,
    centre: float,
    spread: float,
) -> Marginal:
    """Any log density, normalised or not, integrated between `low` and `high`.

    Args:
        centre, spread: where the table is finest, and about how wide that part is.
    """
    positive = low >= 0 and centre > 0
    steps = np.sinh(np.linspace(-25, 25, _NODES))
    if positive:
        first = math.log(centre) + np.clip(spread / centre * steps, -_WIDEST_LOG, _WIDEST_LOG)
    else:
        first = centre + spread * steps

    def values_at(nodes: np.ndarray) -> np.ndarray:
        return np.exp(nodes) if positive else nodes

    def log_density(nodes: np.ndarray) -> np.ndarray:
        values = values_at(nodes)
        logs = np.asarray(log_prob(values), float) + positive * nodes
        return np.where((values >= low) & (values <= high) & np.isfinite(logs), logs, -np.inf)

    # A second table covers the bulk, which may be narrow and far from the centre.
    first_logs = log_density(first)
    bulk = np.flatnonzero(first_logs >= first_logs.max() - _NEGLIGIBLE)
    second = np.linspace(first[max(bulk[0] - 1, 0)], first[min(bulk[-1] + 1, _NODES - 1)], _NODES)
    # Where the density begins or ends, it may jump.
    jumps = np.flatnonzero(np.diff(first_logs > -np.inf))[:8]
    before = first[jumps]
    after = first[jumps + 1]
    for _ in range(2 * bool(jumps.size)):
        across = np.linspace(before, after, 512)
        inside = log_density(across.ravel()).reshape(across.shape) > -np.inf
        row = np.diff(inside, axis=0).argmax(axis=0)
        column = np.arange(len(jumps))
        before = across[row, column]
        after = across[row + 1, column]
    second = np.r_[second, before, after]
    nodes, place = np.unique(np.r_[first, second], return_index=True)
    logs = np.r_[first_logs, log_density(second)][place]
    finite = np.flatnonzero(logs > -np.inf)
    if not finite.size:
        return Marginal(low, high, lambda _: 0.0, lambda _: 0.0)

    density = np.exp(logs - logs.max())
    masses = np.diff(nodes) * (density[1:] + density[:-1]) / 2
    below = np.append(0, np.cumsum(masses))
    above = np.append(np.cumsum(masses[::-1])[::-1], 0)
    values = values_at(nodes)
    # A density that is still there at an end of the table has no finite integral.
    at_ends = density[[0, -1]] * np.ptp(nodes) / below[-1]
    return Marginal(
        float(values[finite[0]]) if finite[0] else low,
        float(values[finite[-1]]) if finite[-1] + 1 < len(nodes) else high,
        lambda x: np.interp(x, values, below),
        lambda x: np.interp(x, values, above),
        log_scale=float(logs.max()),
        is_proper=bool(at_ends.max() < 0.01),
    )
