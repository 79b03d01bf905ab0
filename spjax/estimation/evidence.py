"""What an interaction needs to know about the points around each of many sites."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax.arrays import record, times
from spjax.geometry.ragged import bucket, positions
from spjax.models.interactions.base import Interaction
from spjax.models.interactions.neighbourhood import Neighbourhood

_FEW_STATISTICS = 8


class Slots:
    """The place of each item of several lists in a padded (lists, size) array."""

    def __init__(self, owner: Int[np.ndarray, " n"], lists: int, least: int) -> None:
        self.owner, self.lists = owner, lists
        self.place, longest = positions(owner, lists)
        self.size = bucket(longest, least)
        self._flat = owner * self.size + self.place

    def pad(self, values: np.ndarray) -> np.ndarray:
        dtype = np.int32 if values.dtype.kind == "i" else values.dtype
        padded = np.zeros((self.lists * self.size, *values.shape[1:]), dtype)
        padded[self._flat] = values
        return padded.reshape(self.lists, self.size, *values.shape[1:])


class Listed(NamedTuple):
    """Each point within reach of each site, as a flat list. It serves any pair interaction.

    Attributes:
        offset, ends: for `sp.prepare`'s data, the vector to the point; and the numbers in their
            pattern of the site, or -1 for a node, and of the point. Else they have no columns.
    """

    row: Int[Any, " pairs"]
    distance: Float[Any, " pairs"]
    weight: Float[Any, " pairs"]
    mark: Float[Any, " pairs"]
    other: Float[Any, " pairs"]
    offset: Float[Any, "pairs d"]
    ends: Int[Any, "pairs 2"]


@record
class Evidence:
    """For each part of an interaction, its statistics if they are `cached`, or else the pairs."""

    statistics: Float[Any, "rows q"]
    listed: Listed | None
    cached: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def join(cls, parts: Sequence["Evidence"]) -> "Evidence":
        listed, start = [], 0
        for part in parts:
            if part.listed is not None:
                listed.append(part.listed._replace(row=part.listed.row + start))
            start += len(part.statistics)
        joined = Listed(*map(np.concatenate, zip(*listed, strict=True))) if listed else None
        return cls(np.concatenate([part.statistics for part in parts]), joined, parts[0].cached)

    def padded(self, slots: Slots, least_pairs: int) -> "Evidence":
        listed = self.listed
        if listed is not None:
            pairs = Slots(slots.owner[listed.row], slots.lists, least_pairs)
            listed = Listed(*map(pairs.pad, listed._replace(row=slots.place[listed.row])))
        return Evidence(slots.pad(self.statistics), listed, self.cached)

    def coefficients(self, interaction: Interaction) -> Float[Array, " q"]:
        parts: Any = zip(interaction.parts, self.cached, strict=True)
        return jnp.concatenate(
            [jnp.zeros(0), *(part.coefficients for part, cached in parts if cached)]
        )

    def log_factor(
        self, interaction: Interaction, coefficients: Any = None
    ) -> Float[Array, " rows"]:
        coefficients = self.coefficients(interaction) if coefficients is None else coefficients
        result = _combined(self.statistics, coefficients)
        if (listed := self.listed) is None:
            return result
        near = Neighbourhood((listed.distance,), listed.weight != 0, listed.mark, listed.other)
        parts: Any = zip(interaction.parts, self.cached, strict=True)
        each = sum(part.log_pairs(near) for part, cached in parts if not cached)
        return result + jax.ops.segment_sum(listed.weight * each, listed.row, len(result))


def _combined(statistics: Array, coefficients: Array) -> Float[Array, " rows"]:
    """statistics @ coefficients, where a statistic of zero cancels a hard core's -inf."""
    if len(coefficients) <= _FEW_STATISTICS:
        return jnp.sum(times(statistics, coefficients), axis=-1)
    hard = coefficients == -jnp.inf
    statistics = statistics.astype(coefficients.dtype)
    forbidden = statistics @ hard.astype(coefficients.dtype) > 0
    # The sum keeps the other terms' gradient where a hard core reaches, which a variance needs.
    return statistics @ jnp.where(hard, 0, coefficients) + jnp.where(forbidden, -jnp.inf, 0)
