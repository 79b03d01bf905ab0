"""A Poisson number of proposals, of which some are kept, in arrays of a fixed length."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from spjax._jax import carries

_MOST_ROUNDS = 4096  # of proposals, each as many as the capacity

Rasters = Mapping[str, Float[Array, "rows columns"]]


class Gathered(NamedTuple):
    """The first rows are points, measured from the lower corner of the domain's frame.

    Attributes:
        filled: how many there are, which passes the capacity if they did not fit.
        failed: whether they are no draw from the model for another reason.
    """

    xy: Float[Array, "capacity d"]
    marks: Float[Array, " capacity"]
    filled: Int[Array, ""]
    failed: Bool[Array, ""]

    @classmethod
    def empty(cls, capacity: int, dimension: int) -> "Gathered":
        blank = jnp.zeros((capacity, dimension)), jnp.zeros(capacity)
        return cls(*blank, jnp.int32(0), jnp.array(False))

    @property
    def overflow(self) -> Bool[Array, ""]:
        return self.failed | (self.filled > len(self.marks))

    def unless(self, is_invalid: Bool[Array, ""] | bool) -> "Gathered":
        return self._replace(failed=self.failed | is_invalid)


# From a key, a model and new values for some rasters.
Kernel = Callable[[PRNGKeyArray, Any, Rasters], Gathered]


class Proposals(NamedTuple):
    """One round of them.

    Attributes:
        chance: of being kept. Over 1, it shows that they were drawn under too low a peak.
    """

    xy: Float[Array, "capacity d"]
    marks: Float[Array, " capacity"]
    chance: Float[Array, " capacity"] | Bool[Array, " capacity"] | bool


def appended(
    points: Gathered, xy: Float[Array, "n d"], marks: Float[Array, " n"], keep: Bool[Array, " n"]
) -> Gathered:
    ends = points.filled + jnp.cumsum(keep, dtype=jnp.int32)
    place = jnp.where(keep, ends - 1, len(points.marks))
    xy = points.xy.at[place].set(xy, mode="drop")
    return Gathered(xy, points.marks.at[place].set(marks, mode="drop"), ends[-1], points.failed)


def gathered(
    key: PRNGKeyArray,
    mean: Float[Array, ""],
    propose: Callable[[PRNGKeyArray, Int[Array, " capacity"]], Proposals],
    points: Gathered,
) -> tuple[Gathered, Float[Array, ""]]:
    """`points`, then the kept ones among a Poisson number of proposals; and their highest chance.

    Args:
        propose: from a key, and the proposals' numbers.
    """
    capacity = len(points.marks)
    count_key, keep_key, key = jax.random.split(key, 3)
    is_feasible = mean <= _MOST_ROUNDS * capacity
    total = jax.random.poisson(count_key, jnp.where(is_feasible, mean, 0), dtype=jnp.int32)

    def add(state: tuple[Array, Gathered, Array]) -> tuple[Array, Gathered, Array]:
        rounds, points, highest = state
        numbers = rounds * capacity + jnp.arange(capacity, dtype=jnp.int32)
        xy, marks, chance = propose(jax.random.fold_in(key, rounds), numbers)
        keep = numbers < total
        if jnp.issubdtype(jnp.result_type(chance), bool):
            keep &= chance
        else:
            highest = jnp.maximum(highest, jnp.where(keep, chance, 0).max())
            keep &= jax.random.uniform(jax.random.fold_in(keep_key, rounds), (capacity,)) < chance
        return rounds + 1, appended(points, xy, marks, keep), highest

    def is_unfinished(state: tuple[Array, Gathered, Array]) -> Array:
        return (state[0] * capacity < total) & ~state[1].overflow

    start = jnp.int32(0), points.unless(~is_feasible), jnp.zeros(())
    _, points, highest = carries.while_loop(is_unfinished, add, start)
    return points.unless(jnp.isnan(highest)), highest
