"""Perfect simulation by dominated coupling from the past (Møller & Waagepetersen 2001, §7.9).

The dominating process is Poisson in space and time: each of its points has a birth time and an
exponential life. It is drawn on the host, backwards, in the order of its deaths. A compiled pass
then runs forwards over the births, and decides each for an upper and a lower process that hold
every possible pattern between them. When they agree at time 0, that pattern is an exact draw.
"""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from spjax._jax.devices import Program
from spjax._jax.keys import generator
from spjax._jax.loops import as_one_kernel, at, put
from spjax._jax.threads import in_threads, stop_if_abandoned
from spjax.errors import InputError, check_count
from spjax.models.contracts import is_users
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.numerics.ragged import bucket
from spjax.simulation.chains.chain import cast
from spjax.simulation.chains.samplers import stable_bound
from spjax.simulation.chains.space import shortest
from spjax.simulation.chains.target import Target, larger_crowd
from spjax.simulation.direct.intensity import Draw

# An event is a row: its coordinates, then these. A slot holds the first three and one more.
MARK = -4
DEATH = -3
BIRTH = -2
THRESHOLD = -1
_EVENTS_A_CALL = 1 << 12
_WORKERS = 2


@dataclass(frozen=True, kw_only=True)
class Perfect:
    """Exact draws from a locally stable Gibbs model, by dominated coupling from the past.

    There is no burn-in to judge (Møller & Waagepetersen 2001, §7.9). The cost rises steeply with
    the strength of the interaction. Attraction beyond a hard core is served while it is weak enough
    for the most neighbours that could be packed around a point. Pass it to `sp.simulate` as
    `sampler=`.

    Args:
        max_events: The most births that one pattern may look back over. If the coupling needs more,
            `InputError` is raised.

    Example:
        >>> model = sp.Gibbs(1.0, sp.Strauss(0.5, 0.3))
        >>> len(sp.simulate(key, model, window, sampler=sp.Perfect())) > 30
        True
    """

    max_events: int = 10_000_000

    def __post_init__(self) -> None:
        check_count("max_events", self.max_events)


class NotCoalesced(InputError):
    """The upper and lower processes had not met when the budget ended."""


class Cells(eqx.Module):
    """Cells at least as wide as the reach, so that a birth looks only at those adjoining."""

    sides: Float[Any, " d"]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    crowd: int = eqx.field(static=True)


def sandwich_pass(shared: tuple[Interaction, Cells], item: PyTree) -> tuple[Array, Array]:
    """Run the upper and lower processes over the first `count` events.

    The item is (slots, events, count, start):
        slots: for each cell, its points' coordinates and marks, and when each leaves the upper
            and the lower process.
        start: when the processes begin. An earlier birth is in the upper one alone, unless its
            threshold is -inf, which marks a point that is conditioned on.

    Returns:
        The slots; and for each event, 0 if it is in neither process, 1 if in the upper, 2 if in
        both, 3 if it found no free slot, and 4 if its intensity was NaN.
    """
    interaction, cells = shared
    slots, events, count, start = item
    interaction = cast(interaction.for_loops(cells.crowd), slots.dtype)
    shape = np.array(cells.shape)
    sides = cells.sides.astype(slots.dtype)
    _, fields, room = slots.shape
    shifts = np.array(list(itertools.product(*[(0, -1, 1) if n > 1 else (0,) for n in shape])))
    index = jnp.clip(jnp.floor(events[:, :MARK] / sides * shape).astype(jnp.int32), 0, shape - 1)
    strides = np.cumprod([1, *shape[:-1]])
    reached = index[:, None] + shifts.astype(np.int32)
    reached = jnp.where(reached < 0, shape - 1, jnp.where(reached == shape, 0, reached))
    nearby = (reached * strides).sum(axis=-1).astype(jnp.int32)

    def write(slots: Array, where: Array, entry: Array) -> Array:
        first = where // room, jnp.int32(0), where % room
        return jax.lax.dynamic_update_slice(
            slots, entry[None, :, None], first, allow_negative_indices=False
        )

    # As in the list chains, each entry is written at the start of the next turn.
    def decide(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        slots = write(*carry[:3])
        outcomes = carry[3]
        event = at(events, k, 0)
        cell = at(nearby, k, 0)
        block = slots.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
        *xy, marks, upper, lower = (block[:, field].ravel() for field in range(fields))
        offset = [values - event[axis] for axis, values in enumerate(xy)]
        if cells.periodic:
            offset = map(shortest, offset, sides)
        upper = upper > event[BIRTH]
        lower = lower > event[BIRTH]
        low, high = interaction.log_conditional_range(
            Neighbourhood(tuple(offset), upper, event[MARK], marks), lower
        )
        given = event[THRESHOLD] == -jnp.inf
        early = event[BIRTH] < start
        in_upper = early | (event[THRESHOLD] < high)
        in_lower = given | (~early & (event[THRESHOLD] < low))

        taken = at(slots, cell[0], 0)[-2] > event[BIRTH]
        free = jnp.max(jnp.where(taken, -1, jnp.arange(room, dtype=jnp.int32)))
        leaves = jnp.where(jnp.stack([in_upper, in_lower]), event[DEATH], -jnp.inf)
        # The last cell is a spare, for what is not kept.
        where = jnp.where(free < 0, spare, cell[0] * room + free)
        outcome = jnp.where(in_upper & (free < 0), 3, in_upper.astype(jnp.int8) + in_lower)
        outcome = jnp.where(jnp.isnan(low) | jnp.isnan(high), 4, outcome)
        return slots, where, jnp.concatenate([event[:DEATH], leaves]), put(outcomes, k, outcome)

    spare = jnp.int32((len(slots) - 1) * room)
    loop = as_one_kernel(lambda *carry: jax.lax.fori_loop(jnp.int32(0), count, decide, carry))
    *last, outcomes = loop(slots, spare, slots[-1, :, 0], jnp.zeros(len(events), jnp.int8))
    return write(*last), outcomes


class _Past(NamedTuple):
    """The dominating points that die after `-span`: their events, and their exact locations."""

    events: Float[np.ndarray, "n fields"]
    xy: Float[np.ndarray, "n d"]
    mark: np.ndarray
    span: float


class Coupler:
    """Draws patterns one after another, and learns how far back to start."""

    def __init__(self, target: Target, sampler: Perfect, rng: np.random.Generator) -> None:
        self.target = target
        self.sampler = sampler
        self.rng = rng
        if any(is_users(part) and not part.is_pairwise for part in target.model.interaction.parts):
            raise InputError(
                "sp.Perfect must know how far neighbours can move the conditional intensity, and "
                "cannot for an interaction of your own that is not pairwise. Use sp.BirthDeath()."
            )
        self.log_bound = stable_bound(target, "sp.Perfect")
        self.rate = math.exp(min(self.log_bound, 600)) * target.activity.total
        self._check_budget(1)
        window = target.window
        peak = math.exp(self.log_bound) * target.activity.ceiling.sum(axis=0).max()
        shape = np.floor(window.sides / target.cell(peak)).astype(int)
        shape = np.where(shape < 3, 1, shape)
        self.cells = Cells(window.sides, tuple(shape.tolist()), target.periodic, target.crowd)
        mean = peak * np.prod(window.sides / shape)
        self.room = 8 * math.ceil((mean + 4 * math.sqrt(mean) + 2) / 8)
        self.span = 2 + math.log1p(self.rate)

    def under(self, model: Any, rng: np.random.Generator, sampler: Perfect) -> "Coupler":
        """A coupler for other parameters. It keeps the cells if they serve, to compile nothing."""
        other = copy.copy(self)
        other.target = replace(
            self.target, model=model, activity=self.target.activity.under(model.trend)
        )
        other.rng = rng
        other.sampler = sampler
        other.log_bound = model.interaction.log_bound_in(self.target.window.dimension)
        other.rate = math.exp(min(other.log_bound, 600)) * other.target.activity.total
        if np.any(
            (np.array(self.cells.shape) > 1)
            & (self.cells.sides / self.cells.shape < 1.001 * other.target.reach)
        ):
            shape = np.array(self.cells.shape) // math.ceil(
                1.001 * other.target.reach / (self.cells.sides / self.cells.shape).min()
            )
            other.cells = replace(self.cells, shape=tuple(np.where(shape < 3, 1, shape).tolist()))
        return other

    def _events(self, xy: np.ndarray, mark: np.ndarray, *times: Any) -> np.ndarray:
        events = np.empty((len(xy), xy.shape[1] + 4), self.target.dtype)
        events[:, :MARK] = xy - self.target.window.lower
        events[:, MARK] = mark
        events[:, DEATH], events[:, BIRTH], events[:, THRESHOLD] = times
        return events

    def _check_budget(self, span: float) -> None:
        if self.rate * (span + 1) > self.sampler.max_events:
            raise NotCoalesced(
                "Perfect simulation did not coalesce within max_events = "
                f"{self.sampler.max_events:,} "
                "births. The interaction is too strong for this activity, or the window is too "
                "large. Use sp.BirthDeath(), or raise max_events=."
            )

    def _extended(self, past: _Past | None, span: float) -> _Past:
        self._check_budget(span)
        rng = self.rng
        target = self.target
        # Points alive at time 0 are as many as die in one unit of time, so they get (0, 1).
        latest = 1 if past is None else -past.span
        xy, _, code = target.activity.poisson(
            rng, np.array([math.exp(self.log_bound) * (latest + span)])
        )
        mark = target.activity.marks[code]
        death = rng.uniform(-span, latest, len(xy))
        birth = np.minimum(death, 0) - rng.standard_exponential(len(xy))
        events = self._events(
            xy, mark, death, birth, self.log_bound - rng.standard_exponential(len(xy))
        )
        alive = death > 0
        if past is None:
            given = self._events(*target.given, np.inf, -1e30, -np.inf)
            return _Past(np.r_[events[alive], events[~alive], given], xy[alive], mark[alive], span)
        return past._replace(events=np.r_[past.events, events], span=span)

    def _outcomes(self, past: _Past) -> np.ndarray:
        """The outcome of each point that is alive at time 0."""
        order = np.argsort(past.events[:, BIRTH])
        events = past.events.take(order, axis=0)
        size = len(order)
        padded = np.concatenate(
            [events, np.zeros_like(events, shape=(-size % _EVENTS_A_CALL, events.shape[1]))]
        )
        room = self.room
        while True:
            slots = np.zeros(
                (bucket(math.prod(self.cells.shape) + 1), events.shape[1] - 1, room), events.dtype
            )
            slots[:, -2:] = -np.inf
            blocks: list[Any] = [np.zeros(0, np.int8)]
            run = Program(sandwich_pass, (self.target.model.interaction, self.cells))
            for first in range(0, size, _EVENTS_A_CALL):
                stop_if_abandoned()
                some = (
                    padded[first : first + _EVENTS_A_CALL],
                    np.int32(min(size - first, _EVENTS_A_CALL)),
                )
                slots, outcomes = run((slots, *some, np.asarray(-past.span, events.dtype)))
                blocks.append(outcomes)
            outcomes = np.empty(size, np.int8)
            outcomes[order] = np.concatenate(blocks)[:size]
            if (outcomes == 4).any():
                self.cells = replace(self.cells, crowd=larger_crowd(self.cells.crowd))
            elif (outcomes == 3).any():
                room += 8
            else:
                return outcomes[: len(past.xy)]

    def draw(self, owner: int) -> Draw:
        past = self._extended(None, self.span)
        first_try = True
        while ((outcomes := self._outcomes(past)) == 1).any():
            past = self._extended(past, 2 * past.span)
            first_try = False
        # Any start gives an exact draw. This one drifts to where four in five coalesce at once.
        self.span *= (
            0.975 if first_try else 1.1 if past.span < 3 * self.span else past.span / self.span / 2
        )
        kept = outcomes == 2
        return Draw(past.xy[kept], np.full(kept.sum(), owner), past.mark[kept])


def sample(
    key: PRNGKeyArray, target: Target, sampler: Perfect, patterns: int, bar: Callable[..., Any]
) -> Draw:
    if target.count is not None:
        raise InputError("sp.Perfect cannot fix the count. Use sp.Metropolis with count=.")
    couplers = [
        Coupler(target, sampler, rng) for rng in generator(key).spawn(min(_WORKERS, patterns))
    ]

    def draws(first: int) -> list[Draw]:
        parts = []
        for owner in range(first, patterns, len(couplers)):
            parts.append(couplers[first].draw(owner))
            progress.update(1)
        return parts

    with bar(desc="Simulating", unit="pattern", total=patterns) as progress:
        return Draw.join(
            [draw for part in in_threads(draws, range(len(couplers))) for draw in part]
        )
