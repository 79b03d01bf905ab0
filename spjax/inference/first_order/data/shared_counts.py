"""One table of neighbour counts that serves a site of every type.

A multitype Strauss interaction has a statistic for each pair of types. But all of them follow
from how many neighbours of each type lie in each ring, which does not depend on the site's own
type. So nodes are counted and merged once, and a type only says which coefficient each count has.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.pairs.neighbours import Pairs
from spjax.inference.first_order.data.neighbour_table import NeighbourTable
from spjax.inference.first_order.data.rows import Rows
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within


class Rings:
    """For each type of neighbour, the rings on which one part's factor is constant.

    Attributes:
        statistic: for each type of site and each ring, the statistic that counts it, or -1.
    """

    def __init__(self, part: Any) -> None:
        radii = part.radii_by_type()
        self._counts = np.array([len(of_type) for of_type in radii.values()])
        self._first = np.cumsum(self._counts) - self._counts
        self.outer = np.zeros((len(radii), self._counts.max()))
        for row, of_type in zip(self.outer, radii.values(), strict=True):
            row[: len(of_type)] = sorted(of_type)

        neighbour, ring = np.nonzero(self.outer)
        inner = np.pad(self.outer, [(0, 0), (1, 0)])[neighbour, ring]
        middle = (inner + self.outer[neighbour, ring]) / 2
        own_type = np.arange(len(radii))[:, None]
        near = Neighbourhood((middle,), np.array(True), own_type, neighbour)
        counted = np.array(part.pair_statistics(near))
        self.statistic = np.where(counted.any(axis=0), counted.argmax(axis=0), -1)

    def columns(self, distance: np.ndarray, types: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ring of each neighbour among those of all the types, and whether it is in one."""
        outer = self.outer[types]
        ring = ((outer > 0) & ~within(distance[:, None] ** 2, outer, 2)).sum(axis=1)
        return self._first[types] + ring, ring < self._counts[types]

    def counts(
        self,
        sites: int,
        pairs: Pairs,
        types: Int[np.ndarray, " pairs"],
        weight: Float[np.ndarray, "..."] | None,
    ) -> Float[np.ndarray, "sites rings"]:
        """The neighbours in each ring around each site, as whole numbers if they have no weight."""
        column, inside = self.columns(pairs.distance, types)
        rings = self._counts.sum()
        cell = (pairs.i * rings + column)[inside]
        weight = None if weight is None else weight[inside]
        return np.bincount(cell, weight, sites * rings).reshape(sites, rings)


class SharedCounts:
    """The counts of a log-linear interaction whose parts read types by rings, or not at all.

    Attributes:
        statistic: for each type of site and each count, the statistic that it adds to. One past
            the last statistic stands for none.
    """

    def __init__(self, interaction: Interaction, search: NeighbourSearch, types: int) -> None:
        self._parts: Any = interaction.parts
        self._around = search
        self._rings = [Rings(part) if part.reads else None for part in self._parts]
        sizes = [len(part.started().coefficients) for part in self._parts]
        self.size = sum(sizes)
        blocks = []
        for rings, size, first in zip(self._rings, sizes, np.cumsum([0, *sizes]), strict=False):
            statistic = np.tile(np.arange(size), (types, 1)) if rings is None else rings.statistic
            blocks.append(np.where(statistic < 0, self.size, first + statistic))
        self.statistic: Int[np.ndarray, "types counts"] = np.concatenate(blocks, axis=1)

    @staticmethod
    def serves(interaction: Interaction, search: NeighbourSearch) -> bool:
        readers = [part for part in interaction.parts if part.reads]
        by_rings = all(part.radii_by_type() for part in readers)
        return bool(readers) and by_rings and all(search.cached)

    def neighbours(self, xy: np.ndarray, pairs: Pairs, weight: np.ndarray | None) -> NeighbourTable:
        """The counts at the sites `xy`, whose neighbours are `pairs`."""
        search = self._around
        columns = []
        types = search.mark[pairs.j].astype(np.intp)
        for part, rings in zip(self._parts, self._rings, strict=True):
            if rings is None:
                columns.append(search.statistics(part, xy, 0, pairs, weight))
            else:
                columns.append(rings.counts(len(xy), pairs, types, weight))
        joined = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)
        return NeighbourTable(joined, None, search.cached)

    def for_type(self, rows: Rows, code: int) -> Rows:
        """Rows of counts, as rows of the interaction's own statistics for one type of site."""
        counts = rows.neighbours.statistics
        statistics = np.zeros((len(counts), self.size + 1), counts.dtype)
        for column, statistic in zip(counts.T, self.statistic[code], strict=True):
            statistics[:, statistic] += column
        return rows._replace(neighbours=replace(rows.neighbours, statistics=statistics[:, :-1]))
