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
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax import carries
from spjax._jax.arrays import namespace
from spjax._jax.backend import backend
from spjax._jax.loops import at, philox, put, split, uniforms
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.numerics.ragged import positions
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

_BANDS = 16

# Points of one or more cells, measured from the corner of the cell being updated.
Block = tuple[Float[Array, "fields slots *cells"], Array]
# Some whole rows of each colour's cells: the first row, and their shape.
Strip = tuple[Any, tuple[int, ...]]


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

    def _corners(
        self, colour: ArrayLike, xp: ModuleType, dtype: DTypeLike, strip: Strip | None = None
    ) -> Float[Any, "d *cells"]:
        """The lower corner of each cell of one colour."""
        first, cells = strip or (0, self.start.filled.shape[1:])
        index = xp.indices(cells)
        shape = (-1, *[1] * len(index))
        index += first * np.eye(len(cells), dtype=np.int32)[0].reshape(shape)
        rim = 0 if self.space.periodic else 1
        cell = 2 * index + xp.asarray(colour).reshape(shape) - rim
        return cell.astype(dtype) * xp.asarray(self.width, dtype).reshape(shape)

    def _weight(self, corners: Array, xy: Array, mark: Array) -> Array:
        space = self.space
        where = corners[:, None] + xy
        if space.periodic:  # rounding must not push the last cell's points off the torus
            where = jnp.minimum(where, column(space.sides, where))
        volume = jnp.log(self.width).sum().astype(xy.dtype)
        return space.log_activity(self.model.trend, where, mark) + space.log_marks + volume

    def _around(self, points: Array, limits: Array, number: Int[Array, ""]) -> Block:
        """The cells that adjoin each cell of one colour, with their first `limits` slots present.

        Both arrays have a halo of one cell, so each direction is one slice.
        """
        colours = np.array(self._colours)
        shape = tuple(size - 2 for size in limits.shape[1:])
        shifts = np.array([s for s in itertools.product((-1, 0, 1), repeat=len(shape)) if any(s)])
        reached = colours[:, None] + shifts
        others = (reached % 2) @ (1 << np.arange(len(shape)))[::-1]
        others, firsts = (
            at(jnp.asarray(a, jnp.int32), number, 0) for a in (others, reached // 2 + 1)
        )
        blocks = []
        zero = jnp.int32(0)
        slot = self._slot(points[0])
        for shift, other, first in zip(shifts, others, firsts, strict=True):
            moved = _slice(points, (other, zero, zero, *first), (1, *points.shape[1:3], *shape))[0]
            step = column(jnp.append(self.width * shift, np.zeros(2)), moved)
            blocks.append((moved + step, slot < _slice(limits, (other, *first), (1, *shape))))
        return _joined(blocks)

    def _with_halo(self, array: Array, rows: int = 1) -> Array:
        dimension = self.space.dimension
        widths = [(0, 0)] * (array.ndim - dimension) + [(rows, rows)] + [(1, 1)] * (dimension - 1)
        return jnp.pad(array, widths, "wrap")

    def _without_halo(self, array: Array) -> Array:
        return array[(..., *[slice(1, -1)] * self.space.dimension)]

    @staticmethod
    def _slot(points: Array) -> Array:
        return jnp.arange(points.shape[1], dtype=jnp.int32).reshape(-1, *[1] * (points.ndim - 2))

    def sweep(
        self, key: PRNGKeyArray, state: ChainState, tilt: Array | float
    ) -> tuple[ChainState, Array]:
        """A large lattice goes a strip at a time, which stays in the cache for all the colours."""
        rows, *others = state.filled.shape[1:]
        strips = min(math.ceil(rows * math.prod(others) / backend().cells), max(rows // 4, 1))
        height = math.ceil(rows / strips)
        axis = -self.space.dimension

        def of_strip(k: Int[Array, ""], carry: tuple[Block, Array]) -> tuple[Block, Array]:
            whole, flags = carry
            first = jnp.minimum(k * height, rows - height).astype(jnp.int32)
            taken = (first + jnp.arange(-1, height + 1)) % rows
            held = tuple(self._with_halo(a.take(taken, axis, mode="clip"), rows=0) for a in whole)
            own_key = jax.random.fold_in(philox(key), k)
            visited, more = self._visits(own_key, held, (first, (height, *others)), tilt)
            points, filled = (
                jax.lax.dynamic_update_slice_in_dim(old, new, first, old.ndim + axis)
                for old, new in zip(whole, visited, strict=True)
            )
            return (points, filled), flags + more

        whole = state.points, state.filled
        if strips == 1:
            held = tuple(map(self._with_halo, whole))
            (points, filled), flags = self._visits(key, held, None, tilt)
        else:
            start = whole, jnp.zeros(3, jnp.int32)
            (points, filled), flags = carries.fori_loop(
                0, math.ceil(rows / height), of_strip, start
            )
        accepted, full, invalid = flags
        trouble = state.overflow | (full > 0), state.invalid + invalid
        return ChainState(points, filled, state.time + 1, *trouble), accepted

    def _visits(
        self, key: PRNGKeyArray, held: Any, strip: Strip | None, tilt: Array | float
    ) -> tuple[Block, Array]:
        """Each colour in turn, in cells that have a halo. A strip's outer rows stay as they are."""
        axis = -self.space.dimension

        def renewed(old: Array, new: Array) -> Array:
            if strip is None:
                return self._with_halo(new)
            new = self._with_halo(new, rows=0)
            return jax.lax.dynamic_update_slice_in_dim(old, new, 1, old.ndim + axis)

        def visit(held: Block, turn: tuple[Array, PRNGKeyArray]) -> tuple[Block, Array]:
            number, key = turn
            old = [at(array, number, 0) for array in held]
            points, filled = map(self._without_halo, old)
            around = self._around(*held, number)
            cell, flags = self._visit(key, (points, filled), around, number, strip, tilt)
            points, filled = (
                put(whole, number, new, 0)
                for whole, new in zip(held, map(renewed, old, cell), strict=True)
            )
            return (points, filled), flags

        colours = len(self._colours)
        turns = jnp.arange(colours, dtype=jnp.int32), split(key, colours)
        held, flags = carries.scan(visit, held, turns)
        points, filled = map(self._without_halo, held)
        return (points, filled), flags.sum(axis=0, dtype=jnp.int32)

    def _visit(
        self,
        key: PRNGKeyArray,
        cell: Block,
        around: Block,
        number: Array,
        strip: Strip | None,
        tilt: Any,
    ) -> tuple[Block, Array]:
        """A few proposals in every cell of one colour."""
        fields, capacity, *shape = cell[0].shape
        dtype = cell[0].dtype

        def flat(array: Array) -> Array:
            return array.reshape(*array.shape[: -len(shape)], -1)

        cell, around = jax.tree.map(flat, (cell, around))
        interaction = self._interaction(dtype)
        index = self._slot(cell[0])
        given = at(jnp.asarray(self.given), number, 0)
        if strip is not None:
            given = jax.lax.dynamic_slice_in_dim(given, strip[0], shape[0])
        given = flat(given)
        corners = flat(self._corners(at(jnp.array(self._colours), number, 0), jnp, dtype, strip))
        marked = len(self.space.marks) > 1
        tilt = jnp.asarray(tilt, dtype)
        uniform = uniforms(key, (fields + marked, self.per_visit, len(given)), dtype)
        xy = uniform[2:fields] * column(self.width, uniform)
        mark = self.space.pick_mark(uniform[-1])
        draws = uniform[0], jnp.log(uniform[1]), *xy, self._weight(corners, xy, mark), mark

        def propose(cell: Block, draw: tuple[Array, ...]) -> tuple[Block, Array]:
            points, filled = cell
            kind, log_uniform, *new = draw
            birth = kind > (1 + self.move) / 2
            move = self.move > 0 and kind < self.move
            # Given the kind of proposal, what is left of its uniform number picks the point.
            pick = (kind - self.move) * 2 / (1 - self.move)
            pick = pick if move is False else jnp.where(move, kind / self.move, pick)
            n = filled - given
            new = jnp.stack(new)
            victim = given + jnp.minimum((pick * n).astype(jnp.int32), n - 1)
            chosen = index == jnp.where(birth, filled, victim)
            blocks = [(points, (index < filled) & ~chosen), around]

            def log_intensity(point: Array) -> Array:
                return point[WEIGHT] + tilt + _log_conditional(interaction, point, blocks)

            def new_or(slot: Array, wanted: Bool[Array, "..."] | bool) -> Array:
                # A sum is kept as an array. XLA would work a plain choice out again for each pair.
                options = jnp.where(wanted, new[:, None], points)
                return jnp.where(index == jnp.where(wanted, 0, slot), options, 0).sum(axis=1)

            if move is False:
                after = before = log_intensity(new_or(victim, birth))
            else:
                after = log_intensity(new)
                before = log_intensity(new_or(victim, False))
            ratio = log_hastings(after, before, n, birth, move)
            wanted, invalid = judge(ratio, log_uniform, birth | (n > 0))
            full = wanted & birth & (filled == capacity)
            done = wanted & ~full
            placed = birth | move
            points = jnp.where(chosen & done, new_or(filled - 1, placed)[:, None], points)
            return (points, filled + (done & birth) - (done & ~placed)), jnp.where(
                invalid, 3, jnp.where(full, 2, done)
            ).astype(jnp.int8)

        (points, filled), outcome = carries.scan(propose, cell, draws)
        flags = jnp.stack([(outcome == kind).astype(jnp.float32).sum() for kind in (1, 2, 3)])
        return (points.reshape(fields, capacity, *shape), filled.reshape(shape)), flags.astype(
            jnp.int32
        )

    def slots(self, state: ChainState) -> tuple[Array, Array, Array]:
        xp = namespace(state.points)
        points = state.points
        dtype = points.dtype if xp is jnp else float
        corners = xp.stack([self._corners(colour, xp, dtype) for colour in self._colours])
        slot = xp.arange(points.shape[2]).reshape(-1, *[1] * (points.ndim - 3))
        free = (slot >= self.given[:, None]) & (slot < state.filled[:, None])
        return xp.moveaxis(points[:, :WEIGHT] + corners[:, :, None], 1, 0), points[:, MARK], free

    def refresh(self, state: ChainState) -> ChainState:
        points = state.points
        weights = [
            self._weight(self._corners(colour, jnp, points.dtype), block[:WEIGHT], block[MARK])
            for colour, block in zip(self._colours, points, strict=True)
        ]
        return state._replace(
            points=points.at[:, WEIGHT].set(jnp.where(self.slots(state)[2], jnp.stack(weights), 0))
        )

    def interaction_energy(self, state: ChainState, interaction: Interaction) -> Float[Array, ""]:
        interaction = cast(interaction.for_loops(self.crowd), state.points.dtype)
        if interaction.is_pairwise:
            return self._pair_energy(state, interaction)
        points = self._with_halo(state.points)
        free = self.slots(state)[2]
        numbers = jnp.arange(len(points), dtype=jnp.int32)

        def of_colour(turn: tuple[Array, Array, Array]) -> Array:
            number, block, free = turn
            earlier = jnp.where(
                column(numbers < number, state.filled) > 0, state.filled, self.given
            )
            around, present = self._around(points, self._with_halo(earlier), number)

            def of_slot(slot: tuple[Array, Array, Array]) -> Array:
                k, point, counts = slot
                blocks = [(block, (self._slot(block) < k) & counts), (around, present & counts)]
                return jnp.where(counts, _log_conditional(interaction, point, blocks), 0).sum()

            return jax.lax.map(
                of_slot, (jnp.arange(block.shape[1]), jnp.moveaxis(block, 1, 0), free)
            ).sum()

        return jax.lax.map(of_colour, (numbers, state.points, free)).sum()

    def _pair_energy(self, state: ChainState, interaction: Any) -> Float[Array, ""]:
        """The sum over pairs, with each cell against itself and half of the cells around it."""
        dimension = self.space.dimension
        total = jnp.zeros(())
        points, filled, given = map(
            self._interleaved, (state.points, state.filled, jnp.asarray(self.given))
        )
        slot = jnp.arange(points.shape[1])[:, None]
        axes = tuple(range(-dimension, 0))

        def flat(array: Array, shift: tuple[int, ...]) -> Array:
            return jnp.roll(array, tuple(-s for s in shift), axes).reshape(
                *array.shape[:-dimension], -1
            )

        shifts = [
            s for s in itertools.product((-1, 0, 1), repeat=dimension) if s >= (0,) * dimension
        ]
        home, own_filled, own_given = (flat(array, shifts[0]) for array in (points, filled, given))
        for shift in shifts:
            other, other_filled, other_given = (
                flat(array, shift) for array in (points, filled, given)
            )
            step = jnp.asarray(self.width * np.array(shift), points.dtype)
            offset = tuple(other[k, :, None] + step[k] - home[k] for k in range(dimension))
            present = (slot < other_filled)[:, None] & (slot < own_filled)
            present &= (slot >= other_given)[:, None] | (slot >= own_given)
            present &= any(shift) | (slot[:, None] < slot)
            near = Neighbourhood(offset, present, home[MARK], other[MARK, :, None])
            total += interaction.log_pairs(near).sum()
        return total

    def _interleaved(self, array: Array) -> Array:
        """An array over (colours, ..., *cells) as one over (..., *lattice)."""
        dimension = self.space.dimension
        half = array.shape[-dimension:]
        middle = array.ndim - 1 - dimension
        array = array.reshape((2,) * dimension + array.shape[1:])
        order = [axis for k in range(dimension) for axis in (dimension + middle + k, k)]
        array = array.transpose(*range(dimension, dimension + middle), *order)
        return array.reshape(*array.shape[:middle], *(2 * n for n in half))

    def _bands(self, values: Array) -> Float[Array, " bands"]:
        rows = values.sum(axis=(0, 1)).reshape(values.shape[2], -1).sum(axis=1)
        height = max(len(rows) // _BANDS, 4)
        return jnp.pad(rows, (0, -len(rows) % height)).reshape(-1, height).sum(axis=1)

    def holding(self, xy: np.ndarray, mark: np.ndarray) -> ChainState | None:
        points = np.array(self.start.points)
        filled = np.array(self.given)
        rim = 0 if self.space.periodic else 1
        last = 2 * np.array(filled.shape[1:]) - 1
        cell = np.clip(np.floor(xy / self.width).astype(int) + rim, 0, last)
        index = (np.ravel_multi_index(tuple(cell.T % 2), (2,) * len(last)), *(cell.T // 2))
        flat = np.asarray(np.ravel_multi_index(index, filled.shape))
        slot = filled[index] + positions(flat, filled.size)[0]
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
    sides: np.ndarray, width: np.ndarray, *, periodic: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The cells of one colour along each axis, and a cell's sides; None if a torus is too small."""
    if periodic:
        half = np.floor(sides / width / 2).astype(int)
        return (half, sides / half / 2) if half.all() else None
    inner = np.maximum(np.floor(sides / width), 1)
    return np.array([math.ceil(n / 2) + 1 for n in inner]), np.maximum(sides / inner, width)


def _joined(blocks: list[Block]) -> Block:
    return jnp.concatenate([b[0] for b in blocks], axis=1), jnp.concatenate([b[1] for b in blocks])


def _slice(array: Array, first: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    return jax.lax.dynamic_slice(array, first, shape, allow_negative_indices=False)


def _log_conditional(interaction: Any, point: Array, blocks: list[Block]) -> Array:
    """The interaction at one point in each cell."""

    def near(points: Array, present: Array) -> Neighbourhood:
        offset = tuple(points[k] - point[k] for k in range(len(point) - 2))
        return Neighbourhood(offset, present, point[MARK], points[MARK])

    if interaction.is_pairwise:  # a sum, which keeps the cells as the fast axis
        return sum(
            (interaction.log_pairs(near(*block)).sum(axis=0) for block in blocks),
            jnp.zeros_like(point[MARK]),
        )
    each = interaction.log_conditional
    for _ in point.shape[1:]:
        each = jax.vmap(each, in_axes=-1, out_axes=-1)
    return each(near(*_joined(blocks)))
