"""A multitype pseudolikelihood, summed type by type over one table of counts.

A type touches only the trend and its own row of the interaction matrix. Its block of the
information is a weighted sum of the rows' outer products, which all the types share.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.inference.engine.likelihood import Likelihood, Moments, Vector
from spjax.inference.first_order.data.discretise import checked_design
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.many_types.counts import Counter
from spjax.inference.first_order.many_types.sweep import swept
from spjax.inference.latent.sparse_rows import Sparse, sparse
from spjax.models.formula.basis import Basis
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import expand_ranges

_TYPES_AT_ONCE = 8


class Trend(NamedTuple):
    """One type's design on the tiles, over the columns that it touches."""

    columns: Int[np.ndarray, " own"]
    matrix: Float[np.ndarray, "tiles own"]
    offset: Float[np.ndarray, " tiles"]


class Nodes:
    """Rows of counts that serve some types.

    Args:
        areas: of each row, in each part of the windows.
        entries: for each type and column of counts, its entry of the working vector, or -1.
        barred: for a type, the rows that do not serve it.
    """

    def __init__(
        self,
        counts: Sparse,
        tile: Int[np.ndarray, " rows"],
        areas: Sparse,
        trends: dict[int, Trend],
        entries: Int[np.ndarray, "types columns"],
        barred: dict[int, np.ndarray],
    ) -> None:
        self.counts = counts
        self.tile = tile
        self.areas = areas
        self.trends = trends
        self.entries = entries
        self.barred = barred

    @cached_property
    def products(self) -> Sparse:
        """The upper triangle of each row's outer product, as a column."""
        counts = self.counts
        counts.sort_indices()
        width = counts.shape[1]
        row = np.repeat(np.arange(counts.shape[0]), np.diff(counts.indptr))
        first, second = expand_ranges(np.arange(counts.nnz), counts.indptr[row + 1])
        sizes = np.diff(counts.indptr)
        ends = np.r_[0, np.cumsum(sizes * (sizes + 1) // 2)]
        parts = (
            counts.data[first] * counts.data[second],
            counts.indices[first] * width + counts.indices[second],
            ends,
        )
        return sparse().csc_array(parts, shape=(width**2, counts.shape[0]))

    def intensities(
        self, value: Vector
    ) -> Iterator[tuple[list[int], Float[np.ndarray, "rows some"]]]:
        """A few types at a time, with their λ at each row."""
        codes = list(self.trends)
        padded = np.append(value, 0)
        for first in range(0, len(codes), _TYPES_AT_ONCE):
            some = codes[first : first + _TYPES_AT_ONCE]
            trends = [self.trends[code] for code in some]
            on_tiles = np.column_stack(
                [own.matrix @ value[own.columns] + own.offset for own in trends]
            )
            log = self.counts @ padded[self.entries[some].T]
            log += on_tiles if len(on_tiles) == 1 else on_tiles[self.tile]
            for k, code in enumerate(some):
                log[self.barred.get(code, []), k] = -np.inf
            yield some, np.exp(log, out=log)


class Table(Likelihood):
    """The pseudolikelihood of some patterns, any of whose parts can be weighted.

    Attributes:
        points: each point's gradient of log λ.
        block: each point's.
    """

    def __init__(
        self,
        basis: Basis,
        size: int,
        patterns: Sequence[tuple[QuadScheme, int, Counter, list[Axis]]],
        spacing: float,
    ) -> None:
        self.upper = np.full(size, np.inf)
        self.stride = np.full(size, np.inf)
        self.size = size
        self.nodes: list[tuple[int, Nodes]] = []
        self.blocks = 0
        self.exposure = 0.0
        points = []
        trends: dict[int, dict[int, Trend]] = {}
        for quad, number, counter, axes in patterns:
            if id(quad) not in trends:
                trends[id(quad)] = _trends(basis, quad)
            entries = np.where(counter.statistic < 0, -1, len(basis.names) + counter.statistic)
            self._add_nodes(quad, counter, axes, spacing, trends[id(quad)], entries)
            points.append(self._points(basis, quad, number, counter, axes, entries))
            self.blocks += len(axes[0]) * len(axes[1])
        matrices, offsets, blocks = zip(*points, strict=True)
        self.points = sparse().vstack(matrices, "csr")
        self.offset = np.concatenate(offsets)
        self.block = np.concatenate(blocks)
        self.weigh(np.ones(self.blocks))

    def _add_nodes(
        self,
        quad: QuadScheme,
        counter: Counter,
        axes: list[Axis],
        spacing: float,
        trends: Any,
        entries: Any,
    ) -> None:
        pieces = swept(quad.quadrature, counter.discs, spacing, axes)
        shape = 2 * len(axes[0]) * len(axes[1]), len(pieces.xy)
        areas = sparse().csc_array((pieces.area, (pieces.part, pieces.row)), shape=shape)
        (_, _, shared), *others = counter.at_sites(pieces.xy)
        barred: Any = {code: rows for code, rows, _ in others}
        self.nodes.append((self.blocks, Nodes(shared, pieces.tile, areas, trends, entries, barred)))
        for code, rows, counts in others:
            trend: Any = {code: trends[code]}
            own = Nodes(counts, pieces.tile[rows], areas[:, rows], trend, entries, {})
            self.nodes.append((self.blocks, own))
        self.exposure += sum(
            pieces.area @ np.exp(own.offset)[pieces.tile[pieces.row]] for own in trends.values()
        )

    def _points(
        self,
        basis: Basis,
        quad: QuadScheme,
        number: int,
        counter: Counter,
        axes: list[Axis],
        entries: Any,
    ) -> tuple[Sparse, np.ndarray, np.ndarray]:
        used = quad.used[quad.patterns.owner == number]
        code = counter.code[used]
        sites = quad.sites.take(quad.owner == number).with_marks(code.astype(np.int32))
        design = checked_design(basis, sites, np.arange(len(code)))
        counts = counter.at_points()[np.flatnonzero(used)].tocoo()
        entry = entries[code[counts.row], counts.col]
        kept = entry >= 0
        matrix = sparse().csr_array(
            (counts.data[kept], (counts.row[kept], entry[kept])), shape=(len(code), self.size)
        )
        trend = sparse().csr_array(design.matrix)
        trend.resize(matrix.shape)
        column, row = (axis.locate(own) for axis, own in zip(axes, counter.xy[used].T, strict=True))
        return matrix + trend, design.offset, self.blocks + row * len(axes[0]) + column

    def weigh(self, blocks: Float[np.ndarray, " blocks"], lines: Any = (1, 1)) -> None:
        """Count each block so many times; and so the even and the odd lines."""
        parts = np.outer(blocks, lines).ravel()
        self._weights = [
            parts[2 * first :][: own.areas.shape[0]] @ own.areas for first, own in self.nodes
        ]
        self.total = blocks[self.block] @ self.points
        self._constant = blocks[self.block] @ self.offset

    def loss(self, value: Vector) -> float:
        each = zip(self.nodes, self._weights, strict=True)
        integral = sum(
            (weight @ rates).sum()
            for (_, own), weight in each
            for _, rates in own.intensities(value)
        )
        return float(integral - self.total @ value - self._constant)

    def moments(self, value: Vector, *, curved: bool = True) -> Moments:
        integral = 0.0
        score = np.zeros(self.size + 1)
        information = np.zeros((self.size + 1,) * 2 if curved else (1, 1))
        for (_, nodes), weight in zip(self.nodes, self._weights, strict=True):
            width = nodes.counts.shape[1]
            for codes, mass in nodes.intensities(value):
                mass *= weight[:, None]
                sums = nodes.counts.T @ mass
                squares = (nodes.products @ mass).T.reshape(-1, width, width) if curved else ()
                for k, code in enumerate(codes):
                    columns, matrix, _ = nodes.trends[code]
                    entries = nodes.entries[code]
                    on_tiles = np.bincount(nodes.tile, mass[:, k], len(matrix))
                    integral += on_tiles.sum()
                    np.add.at(score, np.r_[columns, entries], np.r_[on_tiles @ matrix, sums[:, k]])
                    if not curved:
                        continue
                    cross = np.outer(sums[:, k], matrix[0])
                    if len(matrix) > 1:
                        cross = nodes.counts.T @ (mass[:, k, None] * matrix[nodes.tile])
                    own = squares[k] + np.triu(squares[k], 1).T
                    block = np.block([[matrix.T * on_tiles @ matrix, cross.T], [cross, own]])
                    np.add.at(information, np.ix_(*[np.r_[columns, entries]] * 2), block)
        loss = float(integral - self.total @ value - self._constant)
        return Moments(loss, score[:-1] - self.total, information[:-1, :-1])

    def by_block(
        self, value: Vector
    ) -> tuple[Float[np.ndarray, "blocks p"], Float[np.ndarray, "blocks p"]]:
        """Each block's score, and the diagonal of its information."""
        score, diagonal = np.zeros((2, self.blocks, self.size + 1))
        for first, nodes in self.nodes:
            areas = (nodes.areas.tocsr()[::2] + nodes.areas.tocsr()[1::2]).tocoo()
            counts = nodes.counts
            width = counts.shape[1]
            blocks = np.arange(first, first + areas.shape[0])
            entry, place = expand_ranges(counts.indptr[areas.col], counts.indptr[areas.col + 1])
            where = areas.row[entry] * width + counts.indices[place], areas.col[entry]
            shape = len(blocks) * width, counts.shape[0]
            powers = [
                sparse()
                .coo_array((areas.data[entry] * counts.data[place] ** power, where), shape=shape)
                .tocsr()
                for power in (1, 2)
            ]
            areas = areas.tocsr()
            for codes, rates in nodes.intensities(value):
                for power, (total, matrix) in enumerate(
                    zip((score, diagonal), powers, strict=True), 1
                ):
                    sums = (matrix @ rates).reshape(len(blocks), width, -1)
                    for k, code in enumerate(codes):
                        columns, design, _ = nodes.trends[code]
                        np.add.at(total, np.ix_(blocks, nodes.entries[code]), sums[..., k])
                        total[np.ix_(blocks, columns)] += areas @ (
                            rates[:, k, None] * design[nodes.tile] ** power
                        )
        members = sparse().csr_array(
            (np.ones(len(self.block)), (self.block, np.arange(len(self.block)))),
            shape=(self.blocks, len(self.block)),
        )
        return score[:, :-1] - (members @ self.points).toarray(), diagonal[:, :-1]

    def start(self, basis: Basis) -> tuple[Vector, Bool[np.ndarray, " p"]]:
        """Where to search from; and the pairs of types that are never close, whose factor is 0."""
        value = np.zeros(self.size)
        fixed = len(basis.names)
        value[:fixed] = basis.unit * np.log(max(len(self.block), 0.5) / self.exposure)
        return value, (np.arange(self.size) >= fixed) & (self.total == 0)


def _trends(basis: Basis, quad: QuadScheme) -> dict[int, Trend]:
    predictors = quad.quadrature.predictors
    sites = quad.quadrature.sites
    sites = sites.take(slice(1)) if predictors.is_constant else sites
    found = {}
    for code in range(len(predictors.marks[0])):
        typed = sites.with_marks(np.full(len(sites.xy), code, np.int32))
        design = checked_design(basis, typed, np.zeros(0, int))
        columns = np.flatnonzero(design.matrix.any(axis=0))
        found[code] = Trend(columns, design.matrix[:, columns], design.offset)
    return found
