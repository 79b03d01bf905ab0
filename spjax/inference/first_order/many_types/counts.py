"""A multitype interaction's statistics, as sparse counts of neighbours that the types share."""

import abc
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.geometry.domain import Domain
from spjax.inference.first_order.data.search import NeighbourSearch, gathered
from spjax.inference.first_order.data.shared_counts import Rings
from spjax.inference.first_order.latent_terms.sparse_rows import Sparse, sparse
from spjax.inference.first_order.many_types.sweep import Discs
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.multitype_geyer import MultitypeGeyer
from spjax.numerics.ragged import expand_ranges

_SITES_AT_ONCE = 1 << 16


def _keys(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1 << 63, size=shape, dtype=np.uint64)


def _totals(
    rows: np.ndarray,
    columns: np.ndarray,
    values: Float[np.ndarray, "..."] | int,
    shape: tuple[int, int],
) -> Sparse:
    matrix = sparse().csr_array(
        (np.broadcast_to(values, len(rows)).astype(float), (rows, columns)), shape=shape
    )
    matrix.eliminate_zeros()
    return matrix


class Counter(abc.ABC):
    """One pattern's points, with their types' codes.

    Attributes:
        statistic: for each type of site and each column of counts, its pair of types, or -1.
    """

    statistic: Int[np.ndarray, "types columns"]

    def __init__(
        self, domain: Domain, xy: Float[np.ndarray, "n 2"], code: Int[np.ndarray, " n"], r: float
    ) -> None:
        self.domain = domain
        self.xy = xy
        self.code = code
        self.r = r
        once = gathered(domain.pairs(xy, r), offsets=False)
        self.i, self.j, self.distance = (
            np.r_[once.i, once.j],
            np.r_[once.j, once.i],
            np.tile(once.distance, 2),
        )

    @property
    @abc.abstractmethod
    def discs(self) -> Discs:
        """Two points' discs have one key if they act alike on every site."""

    @abc.abstractmethod
    def at_points(self) -> Sparse:
        """Each point's counts, for its own type and without itself."""

    @abc.abstractmethod
    def at_sites(self, xy: Float[np.ndarray, "m 2"]) -> Iterator[tuple[int | None, Any, Sparse]]:
        """The counts for any type; then each type, the sites where its own differ, and those."""

    @abc.abstractmethod
    def links(self, used: Bool[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray, Sparse]:
        """Each two `used` points that act on each other, once; and what that adds to each pair."""


class RingCounter(Counter):
    """For `MultitypeStrauss`."""

    def __init__(self, rings: Rings, domain: Domain, xy: np.ndarray, code: np.ndarray) -> None:
        super().__init__(domain, xy, code, float(rings.outer.max()))
        self._rings = rings
        self.statistic = rings.statistic

    @property
    def discs(self) -> Discs:
        outer = self._rings.outer
        point, ring = np.nonzero(outer[self.code])
        code = self.code[point]
        return Discs(self.xy[point], outer[code, ring], _keys(*outer.shape)[code, ring])

    def _counts(self, sites: int, i: np.ndarray, j: np.ndarray, distance: np.ndarray) -> Sparse:
        column, inside = self._rings.columns(distance, self.code[j])
        return _totals(i[inside], column[inside], 1, (sites, self.statistic.shape[1]))

    def at_points(self) -> Sparse:
        return self._counts(len(self.xy), self.i, self.j, self.distance)

    def at_sites(self, xy: np.ndarray) -> Iterator[tuple[int | None, Any, Sparse]]:
        i, j, _, distance = gathered(self.domain.pairs(self.xy, self.r, sites=xy), offsets=False)
        yield None, None, self._counts(len(xy), i, j, distance)

    def links(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, Sparse]:
        column, inside = self._rings.columns(self.distance, self.code[self.j])
        pair = self.statistic[self.code[self.i], np.where(inside, column, 0)]
        kept = inside & (pair >= 0) & (self.i < self.j) & used[self.i] & used[self.j]
        shape = kept.sum(), self.statistic.max() + 1
        return self.i[kept], self.j[kept], _totals(np.arange(shape[0]), pair[kept], 1, shape)


class SaturationCounter(Counter):
    """For `MultitypeGeyer`. A site's type matters only near a point that it would not add to."""

    def __init__(
        self, interaction: MultitypeGeyer, domain: Domain, xy: np.ndarray, code: np.ndarray
    ) -> None:
        super().__init__(domain, xy, code, float(interaction.r))
        self.statistic = interaction.pair_of
        self._saturation = float(interaction.saturation)
        self._shape = len(xy), len(self.statistic)
        self._neighbours = _totals(self.i, code[self.j], 1, self._shape)
        self._full = self._neighbours.copy()
        self._full.data = 1 - np.clip(self._saturation - self._full.data, 0, 1)
        self._full.eliminate_zeros()
        self._least_room = min(self._saturation, 1.0)

    def _capped(self, counts: Sparse) -> Sparse:
        capped = counts.copy()
        capped.data = np.minimum(capped.data, self._saturation)
        return capped

    def _lost(self) -> Any:
        """How much less room each point has for each type than a point with no neighbour has."""
        lost = self._full.tocoo()
        return lost.row, lost.col, lost.data - (1 - self._least_room)

    @property
    def discs(self) -> Discs:
        types = self._shape[1]
        keys = _keys(types, types + 1, 2)
        key = keys[self.code, -1, 0]
        point, kind, lost = self._lost()
        np.add.at(key, point, keys[self.code[point], kind, (lost < self._least_room).astype(int)])
        return Discs(self.xy, np.full(len(key), self.r), key)

    def at_points(self) -> Sparse:
        if not len(self.i):
            return self._neighbours
        others = self._neighbours[self.j, self.code[self.i]] - 1
        room = np.clip(self._saturation - others, 0, 1)
        return self._capped(self._neighbours) + _totals(
            self.i, self.code[self.j], room, self._shape
        )

    def at_sites(self, xy: np.ndarray) -> Iterator[tuple[int | None, Any, Sparse]]:
        i, j, _, _ = gathered(self.domain.pairs(self.xy, self.r, sites=xy), offsets=False)
        counts = _totals(i, self.code[j], 1, (len(xy), self._shape[1]))
        shared = self._capped(counts) + self._least_room * counts
        yield None, None, shared
        covers = _totals(i, j, 1, (len(xy), len(self.xy)))
        point, kind, lost = self._lost()
        for code in np.unique(kind).tolist():
            of_type = point[kind == code]
            less = covers @ _totals(of_type, self.code[of_type], lost[kind == code], self._shape)
            rows = np.flatnonzero(np.diff(less.indptr))
            yield code, rows, shared[rows] - less[rows]

    def links(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, Sparse]:
        """Two points act as neighbours; and, if of one type, by filling a third point's room."""
        code = self.code
        pairs = self.statistic.max() + 1
        if not len(self.i):
            return self.i, self.j, sparse().csr_array((0, pairs))

        def room(count: np.ndarray) -> np.ndarray:
            return np.clip(self._saturation - count, 0, 1)

        # Point i has `seen` neighbours of j's type, j among them.
        seen = self._neighbours[self.i, code[self.j]]
        pair = self.statistic[code[self.i], code[self.j]]
        crowding = room(seen - 1) - room(seen - 2)
        (full,) = np.nonzero((crowding != 0) & (seen > 1))
        full = full[np.lexsort((code[self.j[full]], self.i[full]))]
        group = self.i[full] * len(self.statistic) + code[self.j[full]]
        one, other = expand_ranges(np.arange(len(full)) + 1, np.searchsorted(group, group, "right"))
        one, other = full[one], full[other]
        ends = np.sort([np.r_[self.i, self.j[one]], np.r_[self.j, self.j[other]]], axis=0)
        kept = used[ends].all(axis=0)
        keys, link = np.unique((ends[0] * len(code) + ends[1])[kept], return_inverse=True)
        values = np.r_[room(seen - 1), crowding[one]][kept]
        return *np.divmod(keys, len(code)), _totals(
            link, np.r_[pair, pair[one]][kept], values, (len(keys), pairs)
        )


def has_saturated_counts(
    interaction: Interaction, search: NeighbourSearch
) -> TypeGuard[MultitypeGeyer]:
    """Whether a `SaturationCounter` gives this interaction's statistics, at the search's edge."""
    is_plain = not (search.edge.is_periodic or search.edge.weights_pairs)
    return is_plain and type(interaction) is MultitypeGeyer


def saturated_log_factors(
    interaction: MultitypeGeyer, search: NeighbourSearch, sites: Float[np.ndarray, "m 2"]
) -> Float[np.ndarray, "types m"]:
    """The interaction's part of log λ beside one pattern, for a site of each type."""
    counter = SaturationCounter(interaction, search.window, search.xy, search.mark)
    coefficients = np.asarray(interaction.coefficients)[counter.statistic]
    logs = np.zeros((len(coefficients), len(sites)))
    for first in range(0, len(sites), _SITES_AT_ONCE):
        some = slice(first, first + _SITES_AT_ONCE)
        for code, rows, counts in counter.at_sites(sites[some]):
            counts.eliminate_zeros()  # a barred factor's -inf acts only where it is counted
            if code is None:
                logs[:, some] = (counts @ coefficients.T).T
            else:
                logs[code, first + rows] = counts @ coefficients[code]
    return logs
