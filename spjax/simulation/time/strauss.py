"""Strauss patterns in space and time, by a birth-and-death process.

Points are proposed as a Poisson process, and each lives for an exponential time of mean one
*sweep*. A proposal with k living neighbours is born with chance gamma^k. All the proposals of a
sweep are settled together, by repeating that rule until nothing changes.
"""

import math

import numpy as np

from spjax.errors import InputError, warn
from spjax.geometry.domain import Reach
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.period import Period
from spjax.models.time.strauss import SpaceTimeStrauss
from spjax.simulation.time.events import Events
from spjax.simulation.time.intensity import TimedIntensity

_REACHES = 2  # how far beyond the domain an expanded one goes
_FEWEST_SWEEPS = 16
_SWEEPS_A_NEIGHBOUR = 3
_MOST_CROWDING = 60
_POINTS_AT_ONCE = 1 << 16


def strauss(
    rng: np.random.Generator,
    interaction: SpaceTimeStrauss,
    trend: TimedIntensity,
    patterns: int,
    *,
    expand: bool,
) -> Events:
    r = float(interaction.r)
    lag = float(interaction.lag)
    gamma = float(interaction.gamma)
    volume = min(math.pi * r**2, trend.domain.window.area) * min(2 * lag, trend.domain.sides[2])
    crowding = trend.bound * volume * (1 - gamma)
    if trend.total / trend.domain.measure * volume > 20 * _MOST_CROWDING:
        raise InputError(
            "The activity is so high that each proposal has over a thousand others within reach. "
            "Check its unit, which is per area and time; or lower r or lag."
        )
    if crowding > _MOST_CROWDING:
        warn("The points are so crowded that the simulation may not have reached equilibrium.")
    sweeps = _FEWEST_SWEEPS + round(_SWEEPS_A_NEIGHBOUR * min(crowding, _MOST_CROWDING))
    outer = _expanded(trend.domain, r, lag) if expand else None
    step = max(int(_POINTS_AT_ONCE / (trend.total + 1)), 1)
    parts = []
    for first in range(0, patterns, step):
        count = min(step, patterns - first)
        living = _proposals(rng, trend, outer, count).take(slice(0))
        for _ in range(sweeps):
            proposed = _proposals(rng, trend, outer, count)
            living = _sweep(rng, trend.domain, living, proposed, (r, lag), gamma)
        living = living.take(trend.domain.contains(living.xyt))
        parts.append(living._replace(owner=living.owner + first))
    return Events.join(parts)


def _expanded(domain: SpaceTime, r: float, lag: float) -> SpaceTime:
    period = Period(np.add(domain.period, [-_REACHES * lag, _REACHES * lag]))
    return SpaceTime(domain.window.frame(_REACHES * r), period)


def _proposals(
    rng: np.random.Generator, trend: TimedIntensity, outer: SpaceTime | None, patterns: int
) -> Events:
    """Outside, the activity is that at the nearest place in the frame, or else its mean."""
    inner = trend.poisson(rng, patterns)
    if outer is None:
        return inner
    domain = trend.domain
    xyt = outer.uniform(rng, rng.poisson(trend.bound * outer.measure * patterns))
    xyt = xyt[~domain.contains(xyt)]
    mark = trend.random_marks(rng, len(xyt))
    with np.errstate(all="ignore"):
        activity = trend.at(xyt.clip(domain.lower, domain.upper), mark)
    activity = np.where(activity > 0, activity, trend.total / domain.measure)
    beyond = Events.of(xyt, rng.integers(patterns, size=len(xyt)), mark)
    return Events.join([inner, beyond.take(rng.random(len(xyt)) * trend.bound < activity)])


def _sweep(
    rng: np.random.Generator,
    domain: SpaceTime,
    living: Events,
    proposed: Events,
    reach: Reach,
    gamma: float,
) -> Events:
    events = Events.join([living, proposed])
    size = len(events.owner)
    is_old = np.arange(size) < len(living.owner)
    birth = np.where(is_old, 0, rng.random(size))
    death = birth + rng.exponential(size=size)
    chance = np.where(is_old, -1, rng.random(size))
    pairs = Pairs.join(domain.pairs(events.xyt, reach, events.owner))
    is_first = birth[pairs.i] < birth[pairs.j]
    elder = np.where(is_first, pairs.i, pairs.j)
    younger = np.where(is_first, pairs.j, pairs.i)
    overlaps = death[elder] > birth[younger]
    elder = elder[overlaps]
    younger = younger[overlaps]
    is_born = np.ones(size, bool)
    while True:
        before = is_born
        is_born = chance < gamma ** np.bincount(younger[before[elder]], minlength=size)
        if (is_born == before).all():
            return events.take(is_born & (death > 1))
