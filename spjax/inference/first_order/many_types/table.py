"""A multitype pseudolikelihood on swept nodes. The device sums chunks, and the host takes steps.

The kernels are compiled for bucketed numbers of types, of trend terms and of neighbours' types at
a node, and never for a formula or a number of points.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import record
from spjax._jax.backend import backend, quickly_compiled
from spjax.inference.engine.likelihood import Likelihood, Matrix, Moments, Vector
from spjax.inference.engine.moments import BlockMoments, moments
from spjax.inference.engine.objectives import PoissonObjective
from spjax.inference.engine.rows import Rows
from spjax.inference.first_order.data.discretise import checked_design
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.data.type_table import TypeNodes
from spjax.inference.first_order.innovation import Sparse
from spjax.inference.first_order.many_types.nodes import SweptNodes
from spjax.models.formula.basis import Basis
from spjax.numerics.ragged import bucket, positions

ByBlock = Float[np.ndarray, "blocks p"]
Coefficients = Float[Array, "columns types"]

_FEWEST_SLOTS = 8  # most fits need no more, and so share one kernel
_RUN = 128  # a block's nodes are padded to runs of this many, which is less than most blocks have


def _chunk_size() -> int:
    """A node is a row for each type, so a chunk of fewer nodes fills the cache."""
    return backend().rows // 4


def _padded(size: int) -> int:
    """The bucket of a number of types, or of columns of counts."""
    return 4 if size <= 4 else -(-size // 8) * 8


@record
class Trend:
    """Each type's terms on the tiles: a constant, and then the design's columns that vary."""

    terms: Float[Any, "terms sites types"]
    offset: Float[Any, "sites types"]

    def rows(self, nodes: TypeNodes, coefficients: Coefficients) -> Rows:
        site = slice(1) if len(self.offset) == 1 else nodes.site
        width = len(coefficients) - len(self.terms)
        return nodes.rows(self.terms[:, site], self.offset[site], width)


def _moments(coefficients: Coefficients, trend: Trend, nodes: TypeNodes) -> BlockMoments:
    return moments(PoissonObjective(), coefficients, jnp.zeros(0), trend.rows(nodes, coefficients))


def _add_moments(total: tuple[Array, ...], *chunk: Any) -> tuple[Array, ...]:
    """As many of the moments are computed as `total` has."""
    return tuple(map(jnp.add, total, _moments(*chunk)))


def _scores_along(
    coefficients: Coefficients, trend: Trend, runs: TypeNodes, directions: Array
) -> tuple[Array, Array]:
    """For each run of nodes, its score, and its Hessian times its own direction."""

    def of_run(nodes: TypeNodes, direction: Coefficients) -> tuple[Array, Array]:
        return jax.jvp(lambda b: _moments(b, trend, nodes)[1], (coefficients,), (direction,))

    return jax.vmap(of_run)(runs, directions)


class Columns(NamedTuple):
    """How the working vector enters each type's rows.

    Attributes:
        selection: takes the working vector to `ByType`'s coefficients, flattened.
    """

    trend: Trend
    selection: Sparse

    @classmethod
    def of(
        cls, basis: Basis, quads: Sequence[QuadScheme], statistic: np.ndarray, size: int
    ) -> tuple[Self, Int[np.ndarray, " quads"]]:
        """With each scheme's first site. `statistic` is a `Counter`'s."""
        from scipy import sparse

        tiles = [quad.quadrature.sites for quad in quads]
        tiles = [
            sites.take(slice(1)) if quad.quadrature.predictors.is_constant else sites
            for quad, sites in zip(quads, tiles, strict=True)
        ]
        ends = np.cumsum([0, *(len(sites.xy) for sites in tiles)])
        types = _padded(len(statistic))
        offset = np.zeros((bucket(ends[-1]), types))
        varying = []
        entries = []
        for code in range(len(statistic)):
            typed = (sites.with_marks(np.full(len(sites.xy), code, np.int32)) for sites in tiles)
            designs = [checked_design(basis, sites, np.zeros(0, int)) for sites in typed]
            matrix = np.concatenate([design.matrix for design in designs])
            offset[: ends[-1], code] = np.concatenate([design.offset for design in designs])
            varies = (matrix != matrix[0]).any(axis=0)
            varying.append(matrix[:, varies].T)
            term = np.cumsum(varies) * varies
            entries.append(
                (term * types + code, np.arange(len(term)), np.where(varies, 1, matrix[0]))
            )
        terms = np.zeros((bucket(1 + max(map(len, varying))), *offset.shape))
        terms[0] = 1
        for code, columns in enumerate(varying):
            terms[1 : 1 + len(columns), : ends[-1], code] = columns
        code, column = np.nonzero(statistic >= 0)
        entry = len(basis.names) + statistic[code, column]
        entries.append(((len(terms) + column) * types + code, entry, np.ones(len(entry))))
        row, entry, loading = map(np.concatenate, zip(*entries, strict=True))
        shape = (len(terms) + _padded(statistic.shape[1])) * types, size
        selection = sparse.csr_array((loading, (row, entry)), shape=shape)
        selection.eliminate_zeros()
        return cls(jax.device_put(Trend(terms, offset)), selection), ends[:-1]

    @property
    def types(self) -> int:
        return self.trend.offset.shape[1]

    def by_type(self, value: Vector) -> Float[np.ndarray, "columns types"]:
        return (self.selection @ value).reshape(-1, self.types)

    def information(self, blocks: Float[np.ndarray, "columns columns types"]) -> Matrix:
        """The types' blocks of a Hessian, carried to the working vector."""
        from scipy import sparse

        size = self.selection.shape[0]
        columns = len(blocks)
        index = np.arange(size).reshape(columns, -1).T
        index = np.broadcast_to(index, (columns, *index.shape)).ravel()
        parts = blocks.swapaxes(1, 2).ravel(), index, columns * np.arange(size + 1)
        hessian = sparse.csr_array(parts, shape=(size, size))
        return (self.selection.T @ (hessian @ self.selection)).toarray()


class Points(NamedTuple):
    """The points in the likelihood: log λ is `offset` + `matrix` @ the working vector."""

    matrix: Sparse
    offset: Float[np.ndarray, " points"]
    block: Int[np.ndarray, " points"]


class Table(Likelihood):
    """The pseudolikelihood of some patterns, any of whose blocks can be weighted.

    Args:
        slots: the fewest that a chunk has, so that a table made from another shares its kernel.

    Attributes:
        total: the sum over the points of the gradient of log λ, which is a sufficient statistic.
    """

    def __init__(
        self, columns: Columns, nodes: SweptNodes, points: Points, slots: int = _FEWEST_SLOTS
    ) -> None:
        self.columns = columns
        spare = columns.types - nodes.serves.shape[1]
        self.nodes = nodes._replace(serves=np.pad(nodes.serves, [(0, 0), (0, spare)]))
        self.points = points
        self.size = columns.selection.shape[1]
        self.blocks = nodes.areas.shape[1] // 2
        self.upper = np.full(self.size, np.inf)
        self.stride = np.full(self.size, np.inf)
        # The work on a chunk grows as the square of its fullest node, so like nodes go together.
        self._order = np.argsort(nodes.filled, kind="stable")
        self._slots = max(slots, nodes.filled.max(initial=0))
        self._chunks = jax.device_put(
            [self.nodes.take(rows, 0.0 * rows, self._slots) for rows in _in_chunks(self._order)]
        )
        self.weigh(np.ones(self.blocks))

    def weigh(self, blocks: Float[np.ndarray, " blocks"], lines: tuple[int, int] = (1, 1)) -> None:
        """Count each block so many times; and so the even and the odd lines."""
        self._weight = self.nodes.areas @ np.outer(blocks, lines).ravel()
        weights = np.zeros((len(self._chunks), _chunk_size()))
        weights.ravel()[: len(self._order)] = self._weight[self._order]
        both = zip(self._chunks, jax.device_put(list(weights)), strict=True)
        self._chunks = [replace(chunk, weight=weight) for chunk, weight in both]
        self.total = blocks[self.points.block] @ self.points.matrix
        self._constant = blocks[self.points.block] @ self.points.offset

    def _integral(self, value: Vector, *, curved: bool) -> Moments:
        """∫ λ and its gradient; and its Hessian if `curved`."""
        coefficients = jax.device_put(self.columns.by_type(value))
        shapes = (), coefficients.shape, (len(coefficients), *coefficients.shape)
        total = tuple(map(np.zeros, shapes[: 2 + curved]))
        for chunk in self._chunks:
            total = quickly_compiled(_add_moments)(total, coefficients, self.columns.trend, chunk)
        integral, gradient, *blocks = map(np.asarray, total)
        information = self.columns.information(*blocks) if curved else np.zeros((0, 0))
        return Moments(float(integral), gradient.ravel() @ self.columns.selection, information)

    def moments(self, value: Vector, *, curved: bool = True) -> Moments:
        integral, gradient, information = self._integral(value, curved=curved)
        loss = integral - self.total @ value - self._constant
        return Moments(float(loss), gradient - self.total, information)

    def loss(self, value: Vector) -> float:
        return self.moments(value, curved=False).loss

    def of_trend(self, fixed: int) -> "Table":
        """The Poisson likelihood of the first `fixed` entries, which needs one node a tile."""
        from scipy import sparse

        nodes = self.nodes
        area = np.bincount(nodes.site, self._weight * nodes.serves[:, 0])
        (site,) = np.nonzero(area)
        serves = np.tile(nodes.serves.any(axis=0), (len(site), 1))
        areas = sparse.csr_array(np.c_[area[site], np.zeros(len(site))])
        matrix, offset, block = self.points
        return Table(
            self.columns._replace(selection=self.columns.selection[:, :fixed]),
            SweptNodes(sparse.csr_array((len(site), 1)), site, serves, areas),
            Points(matrix[:, :fixed], offset, 0 * block),
            self._slots,
        )

    def level(self) -> float:
        """The log of the mean intensity, apart from any offset."""
        exposure = self._integral(np.zeros(self.size), curved=True).loss
        return np.log(max(len(self.points.block), 0.5) / exposure)

    def hard_core_variance(self, value: Vector, barred: Bool[np.ndarray, " p"]) -> Matrix:
        """∫ λ f fᵀ where just one pair with a `barred` factor would form, with that lifted."""
        nodes = self.nodes
        hard = self.columns.by_type(1.0 * barred)[len(self.columns.trend.terms) :]
        cores = nodes.counts @ hard[: nodes.counts.shape[1]]
        serves = nodes.serves & (cores >= 1) & (cores < 2)
        (kept,) = np.nonzero(serves.any(axis=1))
        near = SweptNodes(nodes.counts[kept], nodes.site[kept], serves[kept], nodes.areas[kept])
        return (
            Table(self.columns, near, self.points, self._slots).moments(value * ~barred).information
        )

    def by_block(self, value: Vector) -> Callable[[ByBlock], tuple[ByBlock, ByBlock]]:
        """A function from a move for each block, to its score and its Hessian times that move."""
        from scipy import sparse

        def summing(block: np.ndarray) -> Sparse:
            each = np.arange(len(block))
            return sparse.csr_array((np.ones(len(each)), (block, each)), (self.blocks, len(each)))

        areas = (summing(np.arange(2 * self.blocks) // 2) @ self.nodes.areas.T).tocsr().tocoo()
        place, _ = positions(areas.row, self.blocks)
        runs = -(-np.bincount(areas.row, minlength=self.blocks) // _RUN)
        place += _RUN * (np.cumsum(runs) - runs)[areas.row]
        at_once = _chunk_size() // _RUN
        block = np.repeat(np.arange(self.blocks), runs)
        block = np.pad(block, (0, -len(block) % at_once))
        node, weight = np.zeros(len(block) * _RUN, np.intp), np.zeros(len(block) * _RUN)
        node[place] = areas.col
        weight[place] = areas.data
        chunks = jax.tree.map(
            lambda leaf: leaf.reshape(-1, at_once, _RUN, *leaf.shape[1:]),
            self.nodes.take(node, weight, self._slots),
        )
        coefficients = self.columns.by_type(value)
        selection = self.columns.selection
        of_points = (summing(self.points.block) @ self.points.matrix).toarray()

        def along(moves: ByBlock) -> tuple[ByBlock, ByBlock]:
            directions = (moves @ selection.T).reshape(self.blocks, *coefficients.shape)
            totals = np.zeros((2, self.blocks, coefficients.size))
            for k, some in enumerate(block.reshape(-1, at_once)):
                chunk = jax.tree.map(lambda leaf, k=k: leaf[k], chunks)
                arguments = coefficients, self.columns.trend, chunk, directions[some]
                (firsts,) = np.nonzero(np.diff(some, prepend=-1))
                for total, part in zip(
                    totals, quickly_compiled(_scores_along)(*arguments), strict=True
                ):
                    sums = np.add.reduceat(np.asarray(part).reshape(at_once, -1), firsts)
                    np.add.at(total, some[firsts], sums)
            return totals[0] @ selection - of_points, totals[1] @ selection

        return along


def _in_chunks(rows: Int[np.ndarray, " some"]) -> Int[np.ndarray, "chunks size"]:
    """The last chunk is padded with its own last row."""
    size = _chunk_size()
    return np.pad(rows, (0, -len(rows) % size), "edge").reshape(-1, size)
