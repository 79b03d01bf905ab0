"""How many discs cover each node of a lattice, without listing the pairs."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax import carries
from spjax._jax.arrays import record
from spjax._jax.backend import backend
from spjax.geometry.pairs.neighbours import TIE
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import tally


def ball(radius: Float[np.ndarray, "..."] | float, dimension: int) -> Any:
    """The volume of a ball."""
    return math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1) * radius**dimension


@record
class NodeAxis:
    """Where the nodes lie along one axis. They are `step` apart if it `is_uniform`."""

    centres: Float[Any, " nodes"]
    step: Float[Any, ""]
    is_uniform: bool = eqx.field(static=True)

    @classmethod
    def of(cls, axis: Axis, origin: float = 0.0) -> "NodeAxis":
        return cls(axis.centres - origin, np.asarray(axis.step), axis.is_uniform)

    def __len__(self) -> int:
        return len(self.centres)

    def below(self, values: Float[Array, "*n"]) -> Int[Array, "*n"]:
        """How many nodes lie below each value."""
        if self.is_uniform:
            position = (values - (self.centres[0] - self.step)) * (1 / self.step)
            return jnp.clip(position, 0, len(self)).astype(np.int32)
        return jnp.searchsorted(self.centres, values, method="scan_unrolled")

    def most_within(self, r: float) -> int:
        """The most nodes that a disc of this radius can span."""
        ends = np.searchsorted(self.centres, self.centres + 2.001 * r, side="right")
        return int((ends - np.arange(len(self))).max())


def disc_counts(
    x: NodeAxis,
    y: NodeAxis,
    xy: Float[Array, "n 2"],
    r: float | Float[Array, " n"],
    rows: int,
    stretch: Float[Array, ""] | float = 1.0,
) -> Int[Array, "nx ny"]:
    """The number of points within `r` of each node.

    A disc covers one run of nodes in each row. Marking the two ends of every run and taking a
    running sum costs one step a node, and two for each row of each disc.

    Args:
        r: one radius, or one for each point. A disc of radius zero covers nothing.
        rows: at least the most rows that any disc spans.
        stretch: a disc's width over its height, where the axes have different units.
    """
    r = r * (1 + TIE)
    across, up = xy.T
    row = y.below(up - r) + np.arange(rows, dtype=np.int32)[:, None]
    height = jnp.take(y.centres, row, mode="clip") - up
    half_chord = stretch * jnp.sqrt(jnp.maximum(r * r - height * height, 0)) * (row < len(y))

    change = jnp.zeros((len(x) + 1) * len(y), np.int32)
    for sign in (1, -1):
        node = x.below(across - sign * half_chord) * len(y) + jnp.minimum(row, len(y) - 1)
        change = change.at[node.ravel()].add(sign, mode="drop", wrap_negative_indices=False)
    change = change.reshape(-1, len(y))[:-1]
    if backend().is_wide:
        return change.cumsum(axis=0, dtype=change.dtype)

    # On a CPU, XLA's own running sum takes three times as long as a loop that serves all rows.
    def add(total: Array, step: Array) -> tuple[Array, Array]:
        return total + step, total + step

    return carries.scan(add, jnp.zeros_like(change[0]), change)[1]


def ring_counts(discs: list[Any], firsts: tuple[bool, ...]) -> list[Any]:
    """Each disc's count less that of the disc inside it, unless it is the first of its kind."""
    return [disc if firsts[k] else disc - discs[k - 1] for k, disc in enumerate(discs)]


def areas_by_counts(
    counts: list[Int[Array, "nx ny"]], area: Float[Array, "nx ny"], crowd: int
) -> tuple[Float[Array, " crowd**rings"], Bool[Array, ""]]:
    """The nodes' area under each of `every_count`; and whether a count reaches `crowd` - 1."""
    size = crowd ** len(counts)
    key = jnp.zeros_like(counts[0])
    for count in counts:
        key = key * crowd + jnp.minimum(count, crowd - 1)
    # Neighbouring nodes often share a key. In lanes, one addition need not wait for another.
    lanes = area.shape[1] if size <= len(area) else 1
    totals = tally(key * lanes + np.arange(lanes, dtype=np.int32), area, size * lanes)
    totals = totals.reshape(size, lanes).sum(axis=1)
    is_full = (every_count(len(counts), crowd) == crowd - 1).any(axis=1)
    return totals, ((totals > 0) & is_full).any()


def every_count(rings: int, crowd: int) -> Int[np.ndarray, "crowd**rings rings"]:
    return np.indices((crowd,) * rings, np.int32).reshape(rings, -1).T
