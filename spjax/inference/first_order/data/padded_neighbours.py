"""Any interaction's tables of neighbours, from padded points in compiled code."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import record
from spjax.inference.first_order.data.arrays import Terms
from spjax.inference.first_order.data.neighbour_table import Listed, Neighbourhoods, NeighbourTable
from spjax.models.gibbs.interactions.base import Interaction, LogLinearInteraction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within

_SITES_AT_ONCE = 128  # whose neighbours are sought side by side


def cached_parts(interaction: Interaction) -> tuple[bool, ...]:
    """Which parts are known by their statistics alone."""
    return tuple(isinstance(part, LogLinearInteraction) for part in interaction.parts)


class Around(NamedTuple):
    """What lies around each of some sites: statistics, and neighbours if some part has none."""

    statistics: Float[Array, "sites q"] | None
    near: Neighbourhood | None = None

    def table(self, interaction: Interaction, removed: Array | None = None) -> NeighbourTable:
        """With `removed`, it is of the change that one neighbour of each site makes."""
        cached = cached_parts(interaction)
        others = [
            p for p, is_cached in zip(interaction.parts, cached, strict=True) if not is_cached
        ]
        near: Any = self.near
        listed = general = None
        if any(part.is_pairwise for part in others):
            present = near.present if removed is None else removed
            row = jnp.arange(len(present), dtype=jnp.int32)[:, None]
            columns = row, near.distance, 1.0 * present, near.mark[:, None], near.marks
            row, distance, weight, mark, other = map(jnp.ravel, jnp.broadcast_arrays(*columns))
            nothing = jnp.zeros((len(row), 0))
            listed = Listed(row, distance, weight, mark, other, nothing, nothing)
        if not all(part.is_pairwise for part in others):
            general = Neighbourhoods(near, removed)
        statistics = near.present[:, :0] if self.statistics is None else self.statistics
        return NeighbourTable(statistics, listed, cached, general)


@record
class PaddedSearch:
    """Padded points, each of which is compared with every site.

    Attributes:
        frame: the window's lower and upper corners.
        crowd, pairs: the room for one site's neighbours, and for all the close pairs of points.
    """

    interaction: Any
    xy: Float[Array, "n 2"]
    mask: Bool[Array, " n"]
    marks: Float[Array, " n"]
    frame: Float[Array, "2 2"]
    crowd: int = eqx.field(static=True)
    pairs: int = eqx.field(static=True)

    def _near(
        self, place: Array, mark: Array, present: Array
    ) -> tuple[Neighbourhood, Array, Array]:
        walls = jnp.append(place - self.frame[0], self.frame[1] - place)
        every = Neighbourhood(tuple((self.xy - place).T), present, mark, self.marks, walls)
        return every.closest(self.interaction.reach, self.crowd)

    def _statistics(self, near: Neighbourhood) -> Float[Array, " q"] | None:
        """None if there are none, since JAX cannot map in groups where a result is empty."""
        columns = []
        for part in self.interaction.parts:
            if isinstance(part, LogLinearInteraction):
                in_reach = near.present & within(near.squared, part.reach, 2)
                columns.append(jnp.where(in_reach.any(), part.statistics(near.only(in_reach)), 0))
        return jnp.concatenate(columns) if columns else None

    def _kept(self, near: Neighbourhood) -> Neighbourhood | None:
        return None if all(cached_parts(self.interaction)) else near

    def at_sites(
        self, places: Float[Array, "m 2"], marks: Float[Array, " m"], itself: Int[Array, " m"]
    ) -> tuple[Around, Bool[Array, ""]]:
        """And whether any site is too crowded. `itself` is the point that a site is, or -1."""
        rows = jnp.arange(len(self.xy))

        def around(site: tuple[Array, Array, Array]) -> tuple[Around, Array]:
            place, mark, itself = site
            near, _, has_room = self._near(place, mark, self.mask & (rows != itself))
            return Around(self._statistics(near), self._kept(near)), has_room

        found, has_room = jax.lax.map(around, (places, marks, itself), batch_size=_SITES_AT_ONCE)
        return found, ~has_room.all()

    def at_points(self, used: Bool[Array, " n"]) -> tuple[Around, Terms, Bool[Array, ""]]:
        """Around the points; each close pair of used points, once; and whether any overflowed."""
        interaction = self.interaction
        xy, marks = self.xy, self.marks
        rows = jnp.arange(len(xy), dtype=jnp.int32)
        squared = sum((axis[:, None] - axis) ** 2 for axis in xy.T)
        is_close = within(squared, interaction.reach, 2) & (rows[:, None] < rows)
        u, v, count = _true_entries(is_close & self.mask & self.mask[:, None], self.pairs)
        is_pair = jnp.arange(len(u)) < count
        is_link = is_pair & used[u] & used[v]
        if interaction.hierarchy:  # each level's score has mean zero given the levels before it
            is_link &= marks[u] == marks[v]

        def alone(site: Array, other: Array, present: Array) -> Neighbourhood:
            offset = tuple((xy[other] - xy[site]).T[..., None])
            return Neighbourhood(offset, present[:, None], marks[site], marks[other, None])

        is_crowded = count > len(u)
        if interaction.is_pairwise and all(cached_parts(interaction)):
            ends = jnp.append(u, v)
            each: Any = jax.vmap(self._statistics)(
                alone(ends, jnp.append(v, u), jnp.tile(is_pair, 2))
            )
            at_points = Around(jax.ops.segment_sum(each, ends, len(xy)))
        else:
            at_points, is_full = self.at_sites(xy, marks, rows)
            is_crowded |= is_full

        if interaction.is_pairwise:
            near, removed = alone(u, v, is_link), is_link[:, None]
            change = jax.vmap(self._statistics)(near)
        else:
            change, near, removed = jax.lax.map(
                lambda link: self._change(*link), (u, v, is_link), batch_size=_SITES_AT_ONCE
            )
        table = Around(change, self._kept(near)).table(interaction, removed)
        return at_points, Terms(jnp.c_[u, v], is_link.astype(xy.dtype), table), is_crowded

    def _change(self, u: Array, v: Array, is_link: Array) -> tuple[Any, Neighbourhood, Array]:
        """What point v adds to the statistics at u; u's neighbours; and which of those is v."""
        others = self.mask & is_link & (jnp.arange(len(self.xy)) != u)
        near, index, _ = self._near(self.xy[u], self.marks[u], others)
        removed = near.present & (index == v)
        whole, without = map(self._statistics, (near, near.only(near.present & ~removed)))
        return jax.tree.map(jnp.subtract, whole, without), near, removed


def _true_entries(
    matrix: Bool[Array, "n n"], room: int
) -> tuple[Int[Array, " room"], Int[Array, " room"], Int[Array, ""]]:
    """The rows and columns of the first few, and how many there are. Spare slots point anywhere.

    Each word holds 32 rows of a column as bits, so the running count is short. `jnp.nonzero` would
    count along every entry.
    """
    size = len(matrix)
    bits = jnp.pad(matrix, [(0, -size % 32), (0, 0)]).reshape(-1, 32, size).astype(jnp.uint32)
    shifts = jnp.arange(32, dtype=jnp.uint32)[:, None]
    words = (bits << shifts).sum(axis=1, dtype=jnp.uint32).ravel()
    sizes = jax.lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(sizes)
    slots = jnp.arange(room, dtype=jnp.int32)
    holder = jnp.searchsorted(ends, slots, "right", method="scan_unrolled").clip(max=len(words) - 1)
    word, before = words[holder], slots - (ends - sizes)[holder]

    # By bisection, the highest bit that has no more than `before` set bits below it.
    bit = jnp.zeros(room, jnp.uint32)
    for width in (16, 8, 4, 2, 1):
        below = jax.lax.population_count(word & ((1 << (bit + width)) - 1)).astype(jnp.int32)
        bit = jnp.where(below <= before, bit + width, bit)
    row = jnp.minimum(32 * (holder // size) + bit.astype(jnp.int32), size - 1)
    return row, holder % size, ends[-1]
