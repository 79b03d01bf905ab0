"""Births and deaths in many far-apart cells at once, for large patterns.

Cells are at least as wide as the reach, and are coloured like a chessboard with 2^d colours.
Two cells of one colour never interact, so given the other colours their patterns are
independent, and each can take its own Geyer–Møller steps. The cost of a proposal does not
depend on the number of points.

The lattice is a torus. For a free boundary it has a rim of cells outside the window, where the
activity is zero, and where any points conditioned on are held.
"""

import itertools
import math
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax.arrays import namespace
from spjax.geometry.ragged import positions
from spjax.models.interactions.base import Interaction, Neighbourhood, PairInteraction
from spjax.simulation.chain import (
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
from spjax.simulation.compiled import uniforms
from spjax.simulation.space import column

_BANDS = 16

# Points of one or more cells, measured from the corner of the cell being updated.
Block = tuple[Float[Array, "fields slots *cells"], Array]


class CellChain(Chain):
    """`points` has shape (colours, fields, slots, *cells), in coordinates within each cell.

    Attributes:
        width: a cell's sides.
        per_visit: the proposals that a cell gets each time its colour comes round.
        move: the share of them that move a point within its cell.
    """

    width: Float[Any, " d"]
    per_visit: int = eqx.field(static=True)
    move: float = eqx.field(static=True)

    @property
    def proposals(self) -> int:
        return self.per_visit * self.start.filled.size

    @property
    def _colours(self) -> list[tuple[int, ...]]:
        return list(itertools.product((0, 1), repeat=self.space.dimension))

    def _corners(self, colour: tuple[int, ...], xp: Any, dtype: Any) -> Float[Any, "d *cells"]:
        rim, shape = 0 if self.space.periodic else 1, self.start.filled.shape[1:]
        index = xp.indices(shape).astype(dtype)
        return xp.stack(
            [
                (2 * i + c - rim) * w
                for i, c, w in zip(index, colour, xp.asarray(self.width, dtype), strict=True)
            ]
        )

    def _weight(self, corners: Array, xy: Array, mark: Array) -> Array:
        space, where = self.space, corners[:, None] + xy
        if space.periodic:  # rounding must not push the last cell's points off the torus
            where = jnp.minimum(where, column(space.sides, where))
        volume = jnp.log(self.width).sum().astype(xy.dtype)
        return space.log_activity(self.model.trend, where, mark) + space.log_marks + volume

    def _around(
        self, points: list[Array], limits: list[Array], colour: tuple[int, ...]
    ) -> list[Block]:
        """The adjoining cells of every cell of one colour, with their first `limits` slots present."""
        blocks, slot = [], self._slot(points[0])
        for shift in itertools.product((-1, 0, 1), repeat=len(colour)):
            if any(shift):
                reached = np.add(colour, shift)
                other, roll, axes = (
                    self._colours.index(tuple(reached % 2)),
                    tuple(-(reached // 2)),
                    range(-len(colour), 0),
                )
                moved = jnp.roll(points[other], roll, tuple(axes))
                step = column(jnp.append(self.width * np.array(shift), np.zeros(2)), moved)
                blocks.append((moved + step, slot < jnp.roll(limits[other], roll, tuple(axes))))
        return blocks

    @staticmethod
    def _slot(points: Array) -> Array:
        return jnp.arange(points.shape[1], dtype=jnp.int32).reshape(-1, *[1] * (points.ndim - 2))

    def sweep(self, key: PRNGKeyArray, state: ChainState, tilt: Any) -> tuple[ChainState, Array]:
        points, filled, totals = list(state.points), list(state.filled), jnp.zeros(3, jnp.int32)
        for number, (colour, own_key) in enumerate(
            zip(self._colours, jax.random.split(key, len(points)), strict=True)
        ):
            around = self._around(points, filled, colour)
            cell = points[number], filled[number]
            (points[number], filled[number]), flags = self._visit(
                own_key, cell, around, number, tilt
            )
            totals += flags
        flags = state.overflow | (totals[1] > 0), state.invalid + totals[2]
        return ChainState(jnp.stack(points), jnp.stack(filled), state.time + 1, *flags), totals[0]

    def _visit(
        self, key: PRNGKeyArray, cell: Block, around: list[Block], number: int, tilt: Any
    ) -> tuple[Block, Array]:
        (fields, capacity, *shape), dtype = cell[0].shape, cell[0].dtype
        interaction, index, given = (
            self._interaction(dtype),
            self._slot(cell[0]),
            self.given[number],
        )
        marked = len(self.space.marks) > 1
        uniform = uniforms(key, (fields + marked, self.per_visit, *shape), dtype)
        xy, mark = (
            uniform[2:fields] * column(self.width, uniform),
            self.space.pick_mark(uniform[-1]),
        )
        weight = self._weight(self._corners(self._colours[number], jnp, dtype), xy, mark)
        births = jnp.moveaxis(jnp.concatenate([xy, weight[None], mark[None]]), 1, 0)
        around, tilt = [_joined(around)], jnp.asarray(tilt, dtype)

        def propose(cell: Block, draw: tuple[Array, Array, Array]) -> tuple[Block, Array]:
            (points, filled), (kind, log_uniform, new) = cell, draw
            birth, move = kind > (1 + self.move) / 2, self.move > 0 and kind < self.move
            # Given the kind of proposal, what is left of its uniform number picks the point.
            pick = (kind - self.move) * 2 / (1 - self.move)
            pick = pick if move is False else jnp.where(move, kind / self.move, pick)
            n = filled - given
            chosen = index == jnp.where(
                birth, filled, given + jnp.minimum((pick * n).astype(jnp.int32), n - 1)
            )
            old, blocks = _selected(points, chosen), [(points, (index < filled) & ~chosen), *around]

            def log_intensity(point: Array) -> Array:
                return point[WEIGHT] + tilt + _log_conditional(interaction, point, blocks)

            if move is False:
                after = before = log_intensity(jnp.where(birth, new, old))
            else:
                after, before = log_intensity(new), log_intensity(old)
            wanted, invalid = judge(
                log_hastings(after, before, n, birth, move), log_uniform, birth | (n > 0)
            )
            full = wanted & birth & (filled == capacity)
            done, placed = wanted & ~full, birth | move
            arriving = jnp.where(placed, new, _selected(points, index == filled - 1))
            points = jnp.where(chosen & done, arriving[:, None], points)
            flags = jnp.stack([flag.sum(dtype=jnp.int32) for flag in (done, full, invalid)])
            return (points, filled + (done & birth) - (done & ~placed)), flags

        cell, flags = jax.lax.scan(propose, cell, (uniform[0], jnp.log(uniform[1]), births))
        return cell, flags.sum(axis=0, dtype=jnp.int32)

    def slots(self, state: ChainState) -> tuple[Array, Array, Array]:
        xp, points = namespace(state.points), state.points
        dtype = points.dtype if xp is jnp else float
        corners = xp.stack([self._corners(colour, xp, dtype) for colour in self._colours])
        slot = xp.arange(points.shape[2]).reshape(-1, *[1] * (points.ndim - 3))
        free = (slot >= self.given[:, None]) & (slot < state.filled[:, None])
        return xp.moveaxis(points[:, :WEIGHT] + corners[:, :, None], 1, 0), points[:, MARK], free

    def refresh(self, state: ChainState) -> ChainState:
        points = state.points
        weights = [
            self._weight(self._corners(colour, jnp, points.dtype), own[:WEIGHT], own[MARK])
            for colour, own in zip(self._colours, points, strict=True)
        ]
        return state._replace(
            points=points.at[:, WEIGHT].set(jnp.where(self.slots(state)[2], jnp.stack(weights), 0))
        )

    def interaction_energy(self, state: ChainState, interaction: Interaction) -> Float[Array, ""]:
        points, free = list(state.points), self.slots(state)[2]
        interaction, total = cast(interaction, state.points.dtype), 0
        for number, colour in enumerate(self._colours):
            earlier = [*state.filled[:number], *jnp.asarray(self.given)[number:]]
            own, around = points[number], _joined(self._around(points, earlier, colour))

            def each(
                slot: tuple[Array, Array, Array], own: Array = own, around: Block = around
            ) -> Array:
                k, point, counts = slot
                blocks = [(own, (self._slot(own) < k) & counts), (around[0], around[1] & counts)]
                return jnp.where(counts, _log_conditional(interaction, point, blocks), 0).sum()

            slots = jnp.arange(own.shape[1]), jnp.moveaxis(own, 1, 0), free[number]
            total += jax.lax.map(each, slots).sum()
        return jnp.asarray(total)

    def _bands(self, values: Array) -> Float[Array, " bands"]:
        rows = values.sum(axis=(0, 1)).reshape(values.shape[2], -1).sum(axis=1)
        height = max(len(rows) // _BANDS, 4)
        return jnp.pad(rows, (0, -len(rows) % height)).reshape(-1, height).sum(axis=1)

    def holding(self, xy: np.ndarray, mark: np.ndarray) -> ChainState | None:
        points, filled = np.array(self.start.points), np.array(self.given)
        rim, last = (0 if self.space.periodic else 1), 2 * np.array(filled.shape[1:]) - 1
        cell = np.clip(np.floor(xy / self.width).astype(int) + rim, 0, last)
        index = (np.ravel_multi_index(tuple(cell.T % 2), (2,) * len(last)), *(cell.T // 2))
        slot = filled[index] + positions(np.ravel_multi_index(index, filled.shape), filled.size)[0]
        if slot.max(initial=0) >= points.shape[2]:
            return None
        points[index[0], :, slot, *index[1:]] = np.c_[
            xy - (cell - rim) * self.width, 0 * mark, mark
        ]
        np.add.at(filled, index, 1)
        return new_state(points, filled)

    def larger(self, state: ChainState) -> tuple[Self, ChainState]:
        return replace(self, start=padded(self.start, 2, 1)), padded(state, 2, 1)


def lattice(
    sides: np.ndarray, width: float, *, periodic: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The cells of one colour along each axis, and a cell's sides; None if a torus is too small."""
    if periodic:
        half = np.floor(sides / width / 2).astype(int)
        return (half, sides / half / 2) if half.all() else None
    inner = np.maximum(np.floor(sides / width), 1)
    return np.array([math.ceil(n / 2) + 1 for n in inner]), np.maximum(sides / inner, width)


def _joined(blocks: list[Block]) -> Block:
    return jnp.concatenate([b[0] for b in blocks], axis=1), jnp.concatenate([b[1] for b in blocks])


def _selected(points: Array, chosen: Array) -> Array:
    return sum(
        (jnp.where(chosen[k], points[:, k], 0) for k in range(len(chosen))),
        jnp.zeros((), points.dtype),
    )


def _log_conditional(interaction: Interaction, point: Array, blocks: list[Block]) -> Array:
    """The interaction at one point in each cell. A pair interaction is a sum over the blocks."""
    if not isinstance(interaction, PairInteraction):
        blocks = [_joined(blocks)]
    total, each = jnp.zeros_like(point[MARK]), interaction.log_conditional
    for _ in point.shape[1:]:
        each = jax.vmap(each, in_axes=-1, out_axes=-1)
    for points, present in blocks:
        total += each(
            Neighbourhood(
                points[:WEIGHT] - point[:WEIGHT, None], present, point[MARK], points[MARK]
            )
        )
    return total
