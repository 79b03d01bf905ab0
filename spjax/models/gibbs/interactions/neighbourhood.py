"""The points around one site, as an interaction sees them."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import AnyArray, namespace, record
from spjax.bounds import check_limit
from spjax.geometry.pairs.neighbours import TIE, Pairs
from spjax.numerics.ragged import Slots

_MOST_UNROLLED = 128


def within(distance: Any, r: Float[AnyArray, "..."] | float, power: int = 1) -> Bool[Any, "..."]:
    """distance ≤ r^power, with a tie decided alike in every unit of length and in float32."""
    tie = max(TIE, 8 * float(np.finfo(getattr(distance, "dtype", float)).eps))
    return distance <= (r * (1 + tie)) ** power


def total(values: Float[Array, " k"]) -> Float[Array, ""]:
    """The sum, added in lanes. Left to itself, XLA adds one number at a time on a CPU."""
    lanes = 16 if len(values) % 16 == 0 else 8
    rows, rest = divmod(len(values), lanes)
    if rows < 2 or rest:
        return jnp.sum(values)
    if rows > _MOST_UNROLLED:
        return values.reshape(rows, lanes).sum(axis=0).sum()
    parts = [values[k : k + lanes] for k in range(0, len(values), lanes)]
    while len(parts) > 1:
        parts = [*parts[2:], parts[0] + parts[1]]
    return parts[0].sum()


@record
class Neighbourhood:
    """The points around one site, as `Interaction.log_conditional` is given them.

    Its arrays have a fixed number of slots, so that JAX can compile. Slots that are not `present`
    are padding, which must be masked out. The site itself is not among the points.

    Attributes:
        offset: The vectors from the site to the points, as one array for each axis.
        present: Whether each slot holds a point.
        mark: The site's own mark: a number, or a type's code.
        marks: Its neighbours' marks.
        walls: The distances to the window's left, bottom, right and top, for an interaction that
            asks for them.

    Example:
        >>> near = sp.Neighbourhood(
        ...     offset=(np.array([0.3, 0.0, 0.0]), np.array([0.4, 0.2, 0.0])),
        ...     present=np.array([True, True, False]),
        ...     mark=0.0,
        ...     marks=np.zeros(3),
        ... )
        >>> print(near.distance[near.present])
        [0.5 0.2]
    """

    offset: tuple[Float[Any, " k"], ...]
    present: Bool[Any, " k"]
    mark: Float[Any, ""]
    marks: Float[Any, " k"]
    walls: Float[Any, " 4"] | None = None

    @property
    def squared(self) -> Float[Any, " k"]:
        """The squared distance from the site to each slot, present or not."""
        return sum((component**2 for component in self.offset[1:]), self.offset[0] ** 2)

    @property
    def distance(self) -> Float[Any, " k"]:
        """The distance from the site to each slot, present or not."""
        first = self.offset[0]
        return abs(first) if len(self.offset) == 1 else namespace(first).sqrt(self.squared)

    def only(self, present: Bool[Array, " k"]) -> "Neighbourhood":
        return replace(self, present=present)

    def first(self, slots: int) -> "Neighbourhood":
        offset = tuple(values[:slots] for values in self.offset)
        return replace(self, offset=offset, present=self.present[:slots], marks=self.marks[:slots])

    def closest(self, reach: Any, room: int) -> tuple["Neighbourhood", Array, Bool[Array, ""]]:
        """The points within reach, packed into `room` slots; their old slots; and if all fitted."""
        near = self.present & within(self.squared, reach, 2)
        # Each word holds 32 slots as bits, so the running count is short.
        bit = jnp.arange(32, dtype=jnp.uint32)
        words = (jnp.pad(near, (0, -len(near) % 32)).reshape(-1, 32).astype(bit.dtype) << bit).sum(
            1, jnp.uint32
        )
        sizes = jax.lax.population_count(words).astype(jnp.int32)
        word = jnp.arange(len(words))
        if len(words) > 64:
            rank = jax.lax.associative_scan(jnp.add, sizes)
        else:
            rank = jnp.where(word <= word[:, None], sizes, 0).sum(axis=1, dtype=jnp.int32)
        slots = jnp.arange(room, dtype=jnp.int32)
        holder = (rank[:-1] <= slots[:, None]).sum(axis=1, dtype=jnp.int32)
        held_word, before = (jnp.take(a, holder, mode="clip") for a in (words, rank - sizes))
        passed = jax.lax.population_count(held_word[:, None] << (31 - bit)).astype(jnp.int32)
        index = 32 * holder + (passed <= (slots - before)[:, None]).sum(axis=1, dtype=jnp.int32)
        *offset, marks = (jnp.take(a, index, mode="clip") for a in (*self.offset, self.marks))
        packed = Neighbourhood(tuple(offset), slots < rank[-1], self.mark, marks, self.walls)
        return packed, index, rank[-1] <= room


def padded_neighbourhoods(
    pairs: Pairs,
    mark: Float[np.ndarray, " sites"],
    marks: np.ndarray,
    walls: Float[np.ndarray, "..."] | None = None,
) -> Neighbourhood:
    """Each site's neighbourhood, along a leading axis. `pairs.j` numbers the points' `marks`."""
    slots = Slots(pairs.i, len(mark), 8)
    what = f"A table of {len(mark):,} sites × {slots.size:,} neighbours"
    remedy = "Check the reach and its units, or write it as an sp.LogLinearInteraction"
    check_limit("pairs", len(mark) * slots.size, what, remedy)
    return Neighbourhood(
        offset=tuple(slots.pad(values) for values in pairs.offset.T),
        present=slots.pad(np.ones(len(pairs.i), bool)),
        mark=np.asarray(mark, float),
        marks=slots.pad(marks[pairs.j].astype(float)),
        walls=walls,
    )
