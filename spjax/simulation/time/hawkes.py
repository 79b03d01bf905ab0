"""Hawkes patterns, a generation at a time."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError
from spjax.models.time.hawkes import Hawkes, reproduction
from spjax.models.time.productivity import productivities
from spjax.simulation.time.events import Events, Pool
from spjax.simulation.time.intensity import TimedIntensity, TooManyPoints

_MOST_IF_EXPLOSIVE = 5_000_000


class Parents(NamedTuple):
    """Events, and each one's factor on the branching ratio."""

    events: Events
    productivity: Float[np.ndarray, " n"]


class Branching(NamedTuple):
    """One model in one domain."""

    model: Hawkes
    trend: TimedIntensity
    pool: Pool

    def as_parents(self, events: Events) -> Parents:
        if self.model.productivity is None:
            return Parents(events, np.ones(len(events.owner)))
        sites, known = self.trend.sites(events.xyt, events.mark)
        events = events.take(known)
        attributes = self.pool.at(events.row)
        return Parents(events, productivities(self.model.productivity, sites, attributes))

    def growth(self, rng: np.random.Generator) -> float:
        """The factor by which each generation outnumbers the last, judged from a sample."""
        size = 4096
        xyt = self.trend.domain.uniform(rng, size)
        sample = Events.of(xyt, np.zeros(size, int), self.trend.random_marks(rng, size))
        events, productivity = self.as_parents(self.pool.given_to(rng, sample))
        return reproduction(self.model, productivity, events.mark, is_typed=True)

    def shares(self, parents: Parents) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Of each parent's offspring, the share that come before the period, and by its end."""
        times = parents.events.xyt[:, 2]
        before, until = (
            np.asarray(self.model.time.within(np.maximum(end - times, 0)))
            for end in self.trend.domain.period
        )
        return before, np.maximum(until, before)

    def expected(self, parents: Parents) -> Float[np.ndarray, "n child"]:
        """Each parent's mean number of offspring in the period, of each type if they may differ."""
        before, until = self.shares(parents)
        ratios = np.asarray(self.model.ratios)
        rows = ratios[parents.events.mark] if self.model.types else ratios
        return rows * (parents.productivity * (until - before))[:, None]

    def offspring(self, rng: np.random.Generator, parents: Parents, copies: int = 1) -> Parents:
        """Those that fall in the window. With `copies`, the parents are in so many patterns."""
        counts = rng.poisson(copies * self.expected(parents))
        parent, child = (np.repeat(own, counts[counts > 0]) for own in np.nonzero(counts))
        size = len(parent)
        before, until = (own[parent] for own in self.shares(parents))
        lag = self.model.time.quantile(rng.uniform(before, until))
        distance = self.model.space.quantile(rng.random(size))
        angle = rng.uniform(0, 2 * math.pi, size)
        events = parents.events.take(parent)
        xyt = events.xyt + np.c_[distance * np.cos(angle), distance * np.sin(angle), lag]
        xyt[:, 2] = xyt[:, 2].clip(*self.trend.domain.period)
        owner = events.owner + rng.integers(copies, size=size)
        events = Events.of(xyt, owner, child if self.model.types else events.mark)
        events = events.take(self.trend.domain.contains(xyt))
        return self.as_parents(self.pool.given_to(rng, events))

    def patterns(
        self, rng: np.random.Generator, patterns: int, history: Parents | None = None
    ) -> Parents:
        """The events of all the generations. Every pattern follows on from the one `history`."""
        growth = self.growth(rng)
        most = self.trend.max_points
        background = self.pool.given_to(rng, self.trend.poisson(rng, patterns))
        found = [self.as_parents(background)]
        if growth >= 1:
            most = min(most, len(background.owner) + _MOST_IF_EXPLOSIVE)
        size = len(background.owner)
        waiting = [(found[0], 1)] + ([] if history is None else [(history, patterns)])
        while waiting:
            parents, copies = waiting.pop()
            if size + copies * self.expected(parents).sum() > most:
                raise _too_many(most, growth)
            children = self.offspring(rng, parents, copies)
            size += len(children.productivity)
            found.append(children)
            waiting += [(children, 1)] * bool(len(children.productivity))
        events, productivity = zip(*found, strict=True)
        return Parents(Events.join(events), np.concatenate(productivity))


def _too_many(most: int, growth: float) -> InputError:
    if growth >= 1:
        return TooManyPoints(
            f"The simulation was stopped at {most:,} events. The branching ratio is {growth:.3g}, "
            "and at 1 or more their number grows without bound. Use a shorter period."
        )
    return TooManyPoints(
        f"Over {most:,} events would be drawn. Draw fewer patterns, or raise max_points."
    )
