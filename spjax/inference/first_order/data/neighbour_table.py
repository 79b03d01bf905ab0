"""What an interaction needs to know about the points around each of many sites."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import record
from spjax._jax.calls import filter_jit
from spjax.models.base import Model
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within
from spjax.models.gibbs.interactions.pairwise import LinearPair
from spjax.models.layout import Layout
from spjax.numerics.elementary import times
from spjax.numerics.ragged import Slots, concatenate_padded

_FEW_STATISTICS = 8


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
class Neighbourhoods:
    """Each site's neighbours, padded to one length. It serves any interaction.

    Attributes:
        removed: for the change that one neighbour makes, which it is; or else None.
    """

    near: Neighbourhood
    removed: Bool[Any, "rows k"] | None = None

    @classmethod
    def join(cls, parts: Sequence["Neighbourhoods"]) -> "Neighbourhoods":
        return jax.tree.map(lambda *leaves: concatenate_padded(leaves), *parts)

    def log_factor(self, part: Interaction) -> Float[Array, " rows"]:
        def at_site(near: Neighbourhood) -> Array:
            # Empty slots are put out of reach, where no formula divides by zero.
            first = jnp.where(near.present, near.offset[0], 2 * part.reach)
            near = replace(near, offset=(first, *near.offset[1:]))
            return part.log_conditional(
                near.only(near.present & within(near.squared, part.reach, 2))
            )

        whole = jax.vmap(at_site)(self.near)
        if self.removed is None:
            return whole
        return whole - jax.vmap(at_site)(self.near.only(self.near.present & ~self.removed))


@record
class NeighbourTable:
    """For each part of an interaction, its statistics if they are `cached`, or else its neighbours:
    `listed` for a pair interaction, and `general` for any other."""

    statistics: Float[Any, "rows q"]
    listed: Listed | None
    cached: tuple[bool, ...] = eqx.field(static=True)
    general: Neighbourhoods | None = None

    @classmethod
    def join(cls, parts: Sequence["NeighbourTable"]) -> "NeighbourTable":
        listed = []
        start = 0
        for part in parts:
            if part.listed is not None:
                listed.append(part.listed._replace(row=part.listed.row + start))
            start += len(part.statistics)
        general = [part.general for part in parts if part.general is not None]
        return cls(
            np.concatenate([part.statistics for part in parts]),
            Listed(*map(np.concatenate, zip(*listed, strict=True))) if listed else None,
            parts[0].cached,
            Neighbourhoods.join(general) if general else None,
        )

    def padded(self, slots: Slots, least_pairs: int) -> "NeighbourTable":
        listed = self.listed
        if listed is not None:
            pairs = Slots(slots.owner[listed.row], slots.lists, least_pairs)
            listed = Listed(*map(pairs.pad, listed._replace(row=slots.place[listed.row])))
        general = jax.tree.map(slots.pad, self.general)
        return NeighbourTable(slots.pad(self.statistics), listed, self.cached, general)

    def coefficients(self, interaction: Interaction) -> Float[Array, " q"]:
        parts: Any = zip(interaction.parts, self.cached, strict=True)
        return jnp.concatenate(
            [jnp.zeros(0), *(part.coefficients for part, cached in parts if cached)]
        )

    def counted(self, interaction: Interaction) -> "NeighbourTable":
        """This table with the statistics of every log-linear part, which show its hard cores."""
        listed = self.listed
        if listed is None:
            return self
        near = Neighbourhood((listed.distance,), listed.weight != 0, listed.mark, listed.other)
        rest = self.statistics
        columns = [rest[:, :0]]
        cached = []
        parts: Any = zip(interaction.parts, self.cached, strict=True)
        for part, is_cached in parts:
            if is_cached:
                own, rest = jnp.split(rest, [len(part.coefficients)], axis=1)
                columns.append(own)
            elif isinstance(part, LinearPair):
                each = jnp.stack(part.pair_statistics(near), axis=-1) * listed.weight[:, None]
                each = jnp.where(near.present[:, None], each, 0)
                columns.append(jax.ops.segment_sum(each, listed.row, len(rest)))
            cached.append(is_cached or isinstance(part, LinearPair))
        return replace(self, statistics=jnp.concatenate(columns, axis=1), cached=tuple(cached))

    def log_factor(
        self, interaction: Interaction, coefficients: Any = None
    ) -> Float[Array, " rows"]:
        coefficients = self.coefficients(interaction) if coefficients is None else coefficients
        result = _combined(self.statistics, coefficients)
        parts: Any = zip(interaction.parts, self.cached, strict=True)
        parts = [part for part, cached in parts if not cached]
        if self.general is not None:
            others = (self.general.log_factor(part) for part in parts if not part.is_pairwise)
            result = result + sum(others)
        listed = self.listed
        if listed is None:
            return result
        near = Neighbourhood((listed.distance,), listed.weight != 0, listed.mark, listed.other)
        each = sum(part.log_pairs(near) for part in parts if part.is_pairwise)
        return result + jax.ops.segment_sum(listed.weight * each, listed.row, len(result))


def _combined(statistics: Array, coefficients: Array) -> Float[Array, " rows"]:
    """statistics @ coefficients, where a statistic of zero cancels a hard core's -inf."""
    if len(coefficients) <= _FEW_STATISTICS:
        return times(statistics, coefficients).sum(axis=-1)
    hard = coefficients == -jnp.inf
    statistics = statistics.astype(coefficients.dtype)
    forbidden = statistics @ hard.astype(coefficients.dtype) > 0
    # The sum keeps the other terms' gradient where a hard core reaches, which a variance needs.
    return statistics @ jnp.where(hard, 0, coefficients) + jnp.where(forbidden, -jnp.inf, 0)


@filter_jit
def factor_tangent(model: Model, tables: NeighbourTable) -> tuple[Array, Array, Array]:
    """The log factor without hard cores, its gradient outside the trend, and the cores met.

    The tables, and so the results, have a leading axis over patterns.
    """
    interaction = model.point_interaction
    assert interaction is not None
    layout = Layout(model)
    others = np.flatnonzero(~layout.in_trend)
    value = jnp.asarray(layout.vector())

    def of_one(table: NeighbourTable) -> tuple[Array, Array, Array]:
        hard = table.coefficients(interaction) == -jnp.inf

        def lifted(entries: Array) -> tuple[Array, Array]:
            moved = layout.model(value.at[others].set(entries), smooth=True).point_interaction
            assert moved is not None
            log = table.log_factor(moved, jnp.where(hard, 0, table.coefficients(moved)))
            return log, log

        gradient, log = jax.jacfwd(lifted, has_aux=True)(value[others])
        return log, gradient, jnp.where(hard, table.statistics, 0).sum(axis=-1)

    return jax.vmap(of_one)(tables)
