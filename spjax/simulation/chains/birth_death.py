"""Chains that update one point at a time (Møller & Waagepetersen 2001, §7.7 and §7.8)."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from spjax._jax import carries
from spjax._jax.arrays import namespace
from spjax._jax.loops import as_one_kernel, at, put, uniforms
from spjax.errors import InputError
from spjax.models.gibbs.interactions.base import Interaction, unwrapped
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.interactions.pairwise import LinearPair
from spjax.numerics.elementary import times
from spjax.simulation.chains.chain import (
    MARK,
    WEIGHT,
    Chain,
    ChainState,
    cast,
    judge,
    log_hastings,
    new_state,
    padded,
)
from spjax.simulation.chains.space import column


class Change(NamedTuple):
    """What one proposal does to the list."""

    slot: Array
    point: Array
    filled: Array


class ListChain(Chain):
    """Points in one list. A proposal costs one pass over it, which suits up to a few hundred."""

    per_sweep: int = eqx.field(static=True)

    @property
    def proposals(self) -> int:
        return self.per_sweep

    def _near(self, points: Array, point: Array, present: Array) -> Neighbourhood:
        offset = tuple(self.space.wrap(points[k] - point[k], k) for k in range(len(points) - 2))
        walls = None
        if not self.space.periodic and any(p.needs_walls for p in self.model.interaction.parts):
            walls = jnp.append(point[:WEIGHT], column(self.space.sides, point) - point[:WEIGHT])
        return Neighbourhood(offset, present, point[MARK], points[MARK], walls)

    def _weight(self, xy: Array, mark: Array, log_density: Float[Array, "..."]) -> Array:
        space = self.space
        return space.log_activity(self.model.trend, xy, mark) + space.log_marks - log_density

    def _births(self, uniform: Float[Array, "d+2 k"]) -> Float[Array, "k d+2"]:
        xy, log_density = self.space.propose(uniform[1:])
        mark = self.space.pick_mark(uniform[0])
        return jnp.vstack([xy, self._weight(xy, mark, log_density), mark]).T

    def refresh(self, state: ChainState) -> ChainState:
        xy, mark, free = self.slots(state)
        weight = jnp.where(free, self._weight(xy, mark, self.space.log_birth_density(xy)), 0)
        return state._replace(points=state.points.at[WEIGHT].set(weight))

    def slots(self, state: ChainState) -> tuple[Array, Array, Array]:
        slot = namespace(state.points).arange(state.points.shape[-1])
        return (
            state.points[:WEIGHT],
            state.points[MARK],
            (slot >= self.given) & (slot < state.filled),
        )

    def interaction_energy(self, state: ChainState, interaction: Interaction) -> Float[Array, ""]:
        points = state.points
        free = self.slots(state)[2]
        slot = jnp.arange(points.shape[-1], dtype=jnp.int32)

        def earlier(k: Array) -> Neighbourhood:
            return self._near(points, at(points, k), (slot < k) & at(free, k))

        parts: Any = interaction.parts
        if all(isinstance(part, LinearPair) for part in parts):  # counted once, for any gradient
            narrow = cast(unwrapped(parts), points.dtype)

            def add(k: Array, sums: Array) -> Array:
                near = earlier(k)
                each = (s for part in narrow for s in part.pair_statistics(near))
                return sums + jnp.stack(
                    [jnp.where(near.present, s, 0).astype(sums.dtype) for s in each]
                )

            coefficients = jnp.concatenate([part.coefficients for part in parts])
            blank = jnp.zeros((len(coefficients), len(slot)), points.dtype)
            loop = as_one_kernel(
                lambda blank: carries.fori_loop(self.given, state.filled, add, blank)
            )
            points, narrow = jax.lax.stop_gradient((points, narrow))
            return times(loop(blank).sum(axis=1), coefficients).sum()
        ready = cast(interaction.for_loops(self.crowd), points.dtype)
        each = jax.lax.map(lambda k: ready.log_conditional(earlier(k)), slot, batch_size=256)
        return jnp.where(free, each, 0).sum()

    def holding(self, xy: np.ndarray, mark: np.ndarray) -> ChainState | None:
        points = np.array(self.start.points)
        first = int(self.given)
        if first + len(xy) > points.shape[-1]:
            return None
        points[:, first : first + len(xy)] = np.c_[xy, 0 * mark, mark].T
        return new_state(points, first + len(xy))

    def larger(self, state: ChainState) -> tuple[Self, ChainState]:
        return replace(self, start=padded(self.start, -1, 32)), padded(state, -1, 32)

    @staticmethod
    def _change(
        points: Array,
        filled: Array,
        slot: Array,
        new: Array,
        placed: Array,
        born: Array,
        died: Array,
    ) -> Change:
        """Put `new` in `slot`, or fill `slot` with the last point, or leave it be."""
        kept = at(points, jnp.where(died, filled - 1, slot))
        return Change(slot, jnp.where(placed, new, kept), filled + born - died)

    def _scan(self, propose: Any, state: ChainState, draws: Any) -> tuple[ChainState, Array]:
        """Run `propose`, which returns a `Change` and (accepted, overflowed, NaN), on each draw."""

        # Each change is written at the start of the next turn. Every read then follows the
        # write, and XLA updates the list in place where it would otherwise copy it twice.
        def one(carry: PyTree, draw: Any) -> tuple[Any, None]:
            points, change, totals = carry
            points = put(points, change.slot, change.point)
            change, flags = propose(points, change.filled, draw)
            return (points, change, totals + jnp.stack(flags)), None

        loop = as_one_kernel(lambda carry, draws: carries.scan(one, carry, draws)[0])
        nothing = Change(jnp.int32(0), state.points[:, 0], state.filled)
        points, change, totals = loop((state.points, nothing, jnp.zeros(3, jnp.int32)), draws)
        points = put(points, change.slot, change.point)
        flags = state.overflow | (totals[1] > 0), state.invalid + totals[2]
        return ChainState(points, change.filled, state.time + 1, *flags), totals[0]


class BirthDeathChain(ListChain):
    """Geyer and Møller's births, deaths and moves. With moves alone it is Metropolis's chain.

    Attributes:
        move: the share of proposals that are moves.
        step_size: the most that a move shifts each coordinate, or None to move anywhere.
    """

    move: float = eqx.field(static=True)
    step_size: Float[Any, ""] | None

    def holding(self, xy: np.ndarray, mark: np.ndarray) -> ChainState | None:
        count = int(self.start.filled - self.given)
        if self.move == 1 and count not in (0, len(xy)):
            raise InputError(f"This chain keeps {count} points, and the pattern has {len(xy)}.")
        return super().holding(xy, mark)

    def sweep(
        self, key: PRNGKeyArray, state: ChainState, tilt: Float[Array, ""] | float
    ) -> tuple[ChainState, Array]:
        dtype = state.points.dtype
        fields, capacity = state.points.shape
        interaction = self._interaction(dtype)
        index = jnp.arange(capacity, dtype=jnp.int32)
        uniform = uniforms(key, (fields + 3, self.per_sweep), dtype)
        shifts = (
            None
            if self.step_size is None
            else (2 * uniform[5:].T - 1) * self.step_size.astype(dtype)
        )
        draws = uniform[0], uniform[1], jnp.log(uniform[2]), self._births(uniform[3:]), shifts
        tilt = jnp.asarray(tilt, dtype)

        def propose(points: Array, filled: Array, draw: Any) -> tuple[Change, Any]:
            kind, pick, log_uniform, new, shift = draw
            birth = kind > (1 + self.move) / 2
            move = self.move > 0 and kind < self.move
            n = filled - self.given
            slot = jnp.where(
                birth, filled, self.given + jnp.minimum((pick * n).astype(jnp.int32), n - 1)
            )
            others = (index < filled) & (index != slot)
            slot = jnp.clip(slot, 0, capacity - 1)
            old = at(points, slot)

            def log_intensity(point: Array) -> Array:
                return (
                    point[WEIGHT]
                    + tilt
                    + interaction.log_conditional(self._near(points, point, others))
                )

            if move is False:  # a birth and a death each need one conditional intensity, not two
                point = jnp.where(birth, new, old)
                level = jnp.log((n + birth).astype(dtype)) + jnp.where(birth, 1, -1) * log_uniform
                activity = point[WEIGHT] + tilt
                near = self._near(points, point, others)
                after = activity + interaction.log_conditional_against(near, level - activity)
                before = after
            else:
                correction = 0
                if shift is not None:
                    shifted, correction = self._shifted(old, shift)
                    new = jnp.where(move, shifted, new)
                    correction = jnp.where(move, correction, 0)
                after = log_intensity(new) + correction
                before = log_intensity(old)
            ratio = log_hastings(after, before, n, birth, move)
            wanted, invalid = judge(ratio, log_uniform, birth | (n > 0))
            if move is not False:
                wanted &= ~move | (new[WEIGHT] > -jnp.inf)
            full = wanted & birth & (filled == capacity)
            done = wanted & ~full
            placed = birth | move
            change = self._change(
                points, filled, slot, new, done & placed, done & birth, done & ~placed
            )
            return change, (done, full, invalid)

        return self._scan(propose, state, draws)

    def _shifted(self, point: Array, shift: Array) -> tuple[Array, Array]:
        """A point moved a little, and what turns the ratio of weights into one of activities."""
        space = self.space
        xy = point[:WEIGHT] + shift
        if space.periodic:
            xy = xy % column(space.sides, xy)
        log_density = space.log_birth_density(xy)
        weight = self._weight(xy, point[MARK], log_density)
        moved = jnp.concatenate([xy, weight[None], point[MARK, None]])
        return moved, log_density - space.log_birth_density(point[:WEIGHT])


class ContinuousChain(ListChain):
    """The spatial birth–death process: births at rate λ(u; x), and each point dies at rate 1.

    Events come from a Poisson clock. Each is a candidate birth, thinned from the constant rate
    `births`, or the death of one slot, which does nothing if the slot is empty. So the states
    between events have the process's own stationary distribution.
    """

    births: Float[Any, ""]

    def sweep(
        self, key: PRNGKeyArray, state: ChainState, tilt: Array | float
    ) -> tuple[ChainState, Array]:
        dtype = state.points.dtype
        fields, capacity = state.points.shape
        interaction = self._interaction(dtype)
        index = jnp.arange(capacity, dtype=jnp.int32)
        uniform = uniforms(key, (fields + 3, self.per_sweep), dtype)
        births = self.births.astype(dtype)
        rate = births + capacity
        log_births = jnp.log(births) - jnp.asarray(tilt, dtype)
        draws = uniform[0] * rate, jnp.log(uniform[1]), self._births(uniform[3:])

        def propose(points: Array, filled: Array, draw: Any) -> tuple[Change, Any]:
            event, log_uniform, new = draw
            birth = event >= capacity
            victim = event.astype(jnp.int32)
            log_chance = (
                new[WEIGHT]
                - log_births
                + interaction.log_conditional(self._near(points, new, index < filled))
            )
            wanted, invalid = judge(log_chance, log_uniform, birth)
            full = wanted & ((filled == capacity) | (log_chance > 0))
            died = (victim >= self.given) & (victim < filled)
            slot = jnp.minimum(jnp.where(birth, filled, victim), capacity - 1)
            born = wanted & ~full
            change = self._change(points, filled, slot, new, born, born, died)
            return change, (born | died, full, invalid)

        after, accepted = self._scan(propose, state, draws)
        return after._replace(time=state.time - jnp.log(uniform[2]).sum() / rate), accepted

    def larger(self, state: ChainState) -> tuple[Self, ChainState]:
        chain, state = super().larger(state)
        return replace(chain, births=np.asarray(1.5 * self.births)), state
