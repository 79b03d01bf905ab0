"""Hawkes patterns, a generation at a time."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import known_sites
from spjax.geometry.time.domain import SpaceTime, in_time
from spjax.geometry.window import Window
from spjax.models.time import productivity
from spjax.models.time.hawkes import Hawkes, reproduction
from spjax.simulation.direct.intensity import Draw, Intensity, TooManyPoints
from spjax.simulation.labelling import Marks, independently_marked

if TYPE_CHECKING:
    import pandas as pd

Columns = Mapping[str, "np.ndarray | pd.Categorical"]

_MOST_IF_EXPLOSIVE = 5_000_000
_POOL = 1 << 16  # marks that stand for their distribution
_SAMPLE = 4096  # events that stand for all


class Events(NamedTuple):
    """Points (x, y, t), with the pattern that each is in, its type's code and its `Pool` row."""

    xyt: Float[np.ndarray, "n 3"]
    owner: Int[np.ndarray, " n"]
    mark: Int[np.ndarray, " n"]
    row: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, xyt: np.ndarray, owner: np.ndarray, mark: np.ndarray) -> "Events":
        return cls(xyt, owner, mark, np.zeros(len(owner), int))

    @classmethod
    def join(cls, parts: Iterable["Events"]) -> "Events":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Events":
        return Events(*(part[rows] for part in self))

    @property
    def draw(self) -> Draw:
        return Draw(self.xyt, self.owner, self.mark)


class Pool(NamedTuple):
    """Rows of marks and columns, from which each event draws one.

    Attributes:
        code: each row's type, if events are to draw from their own type's.
    """

    attributes: Columns
    code: Int[np.ndarray, " rows"] | None = None

    @classmethod
    def of_marks(cls, key: PRNGKeyArray, marks: Marks, window: Window) -> "Pool":
        """From the `marks` of `sp.simulate`."""
        import pandas as pd

        place = window.place(np.full((1, 3), 0.4))
        marked = independently_marked(key, marks, np.repeat(place, _POOL, axis=0), window)
        values = np.asarray(marked.marks)
        return cls({MARKS: pd.Categorical(values, marked.levels) if marked.levels else values})

    def given_to(self, rng: np.random.Generator, events: Events) -> Events:
        if not self.attributes:
            return events
        row = rng.integers(len(next(iter(self.attributes.values()))), size=len(events.owner))
        for code in () if self.code is None else np.unique(self.code):
            chosen = events.mark == code
            row[chosen] = rng.choice(np.flatnonzero(self.code == code), chosen.sum())
        return events._replace(row=row)

    def at(self, rows: Int[np.ndarray, " n"]) -> Columns:
        return {name: values[rows] for name, values in self.attributes.items()}


class Parents(NamedTuple):
    """Events, and each one's factor on the branching ratio."""

    events: Events
    productivity: Float[np.ndarray, " n"]


class Branching(NamedTuple):
    """One model in one domain."""

    model: Hawkes
    trend: Intensity
    pool: Pool

    @classmethod
    def of(cls, model: Hawkes, trend: Intensity, pool: Pool) -> "Branching":
        """With the model checked, and its productivity bound."""
        if trend.quadrature.incomplete:
            raise InputError(
                f"A Hawkes process needs {', '.join(trend.quadrature.incomplete)} everywhere in "
                "the window and the period. Fill the gaps, or crop them."
            )
        model.space.check_integrable()
        model.time.check_integrable()
        branching = cls(model.between(trend.predictors.types), trend, pool)
        if model.productivity is None:
            return branching
        events, sites = branching._with_sites(branching._sample(np.random.default_rng(0)))
        sites = productivity.event_sites(model.productivity, sites, pool.at(events.row))
        formula = productivity.bound(model.productivity, sites, may_start=False)
        return branching._replace(model=branching.model.with_static(productivity=formula))

    @property
    def domain(self) -> SpaceTime:
        return in_time(self.trend.window)

    def _sample(self, rng: np.random.Generator) -> Events:
        xyt = self.domain.uniform(rng, _SAMPLE)
        code = rng.integers(self.trend.types, size=_SAMPLE)
        return self.pool.given_to(rng, Events.of(xyt, np.zeros(_SAMPLE, int), code))

    def _with_sites(self, events: Events) -> tuple[Events, Sites]:
        sites, known = known_sites(self.trend.predictors, events.xyt, events.mark)
        return events.take(known), sites

    def as_parents(self, events: Events) -> Parents:
        formula = self.model.productivity
        if formula is None:
            return Parents(events, np.ones(len(events.owner)))
        events, sites = self._with_sites(events)
        return Parents(
            events, productivity.productivities(formula, sites, self.pool.at(events.row))
        )

    def growth(self, rng: np.random.Generator) -> float:
        """The factor by which each generation outnumbers the last, judged from a sample."""
        parents = self.as_parents(self._sample(rng))
        return reproduction(self.model, parents.productivity, parents.events.mark, is_typed=True)

    def shares(self, parents: Parents) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """Of each parent's offspring, the share that come before the period, and by its end."""
        times = parents.events.xyt[:, 2]
        before, until = (
            np.asarray(self.model.time.within(np.maximum(end - times, 0)))
            for end in self.domain.period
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
        parent, child = (np.repeat(k, counts[counts > 0]) for k in np.nonzero(counts))
        size = len(parent)
        before, until = (share[parent] for share in self.shares(parents))
        lag = self.model.time.quantile(rng.uniform(before, until))
        distance = self.model.space.quantile(rng.random(size))
        angle = rng.uniform(0, 2 * math.pi, size)
        events = parents.events.take(parent)
        xyt = events.xyt + np.c_[distance * np.cos(angle), distance * np.sin(angle), lag]
        xyt[:, 2] = xyt[:, 2].clip(*self.domain.period)
        owner = events.owner + rng.integers(copies, size=size)
        events = Events.of(xyt, owner, child if self.model.types else events.mark)
        events = events.take(self.domain.contains(xyt))
        return self.as_parents(self.pool.given_to(rng, events))

    def patterns(
        self, rng: np.random.Generator, patterns: int, history: Parents | None = None
    ) -> Parents:
        """The events of all the generations. Every pattern follows on from the one `history`."""
        growth = self.growth(rng)
        most = self.trend.max_points
        background = Events.of(*self.trend.poisson(rng, np.ones(patterns)))
        background = self.pool.given_to(rng, background)
        generations = [self.as_parents(background)]
        if growth >= 1:
            most = min(most, len(background.owner) + _MOST_IF_EXPLOSIVE)
        size = len(background.owner)
        waiting = [(generations[0], 1)] + ([] if history is None else [(history, patterns)])
        while waiting:
            parents, copies = waiting.pop()
            if size + copies * self.expected(parents).sum() > most:
                raise _too_many(most, growth)
            children = self.offspring(rng, parents, copies)
            size += len(children.productivity)
            generations.append(children)
            waiting += [(children, 1)] * bool(len(children.productivity))
        events, factors = zip(*generations, strict=True)
        return Parents(Events.join(events), np.concatenate(factors))


def _too_many(most: int, growth: float) -> InputError:
    if growth >= 1:
        return TooManyPoints(
            f"The simulation was stopped at {most:,} events. The branching ratio is {growth:.3g}, "
            "and at 1 or more their number grows without bound. Use a shorter period."
        )
    return TooManyPoints(
        f"Over {most:,} events would be drawn. Draw fewer patterns, or raise max_points."
    )
