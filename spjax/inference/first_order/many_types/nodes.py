"""The quadrature that the line sweep gives: its pieces, with their counts of neighbours."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.first_order.data.type_table import TypeNodes
from spjax.inference.first_order.innovation import Sparse
from spjax.inference.first_order.many_types.counts import Counter
from spjax.inference.first_order.many_types.sweep import swept
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import expand_ranges


class SweptNodes(NamedTuple):
    """Pieces of the windows, in each of which the counts and the trend are constant.

    Attributes:
        site: each one's tile.
        serves: the types of point for which those are the counts.
        areas: what each has in each part. A part is the even or the odd lines of one block.
    """

    counts: Sparse
    site: Int[np.ndarray, " nodes"]
    serves: Bool[np.ndarray, "nodes types"]
    areas: Sparse

    @classmethod
    def of(cls, quadrature: Quadrature, counter: Counter, spacing: float, axes: list[Axis]) -> Self:
        from scipy import sparse

        pieces = swept(quadrature, counter.discs, spacing, axes)
        shape = len(pieces.xy), 2 * len(axes[0]) * len(axes[1])
        areas = sparse.csr_array((pieces.area, (pieces.row, pieces.part)), shape=shape)
        (_, _, shared), *exceptions = counter.at_sites(pieces.xy)
        # A type whose counts differ from the others' in a piece gets a node of its own there.
        piece = np.concatenate([np.arange(shape[0]), *(rows for _, rows, _ in exceptions)])
        serves = np.zeros((len(piece), len(counter.statistic)), bool)
        serves[: shape[0]] = True
        first = shape[0]
        for code, rows, _ in exceptions:
            serves[rows, code] = False
            serves[first : first + len(rows), code] = True
            first += len(rows)
        counts = sparse.vstack([shared, *(counts for *_, counts in exceptions)], "csr")
        return cls(counts, pieces.tile[piece], serves, areas[piece])

    @classmethod
    def join(cls, parts: Sequence["SweptNodes"]) -> Self:
        from scipy import sparse

        counts, site, serves, areas = zip(*parts, strict=True)
        return cls(
            sparse.vstack(counts, "csr"),
            np.concatenate(site),
            np.concatenate(serves),
            areas[0] if len(areas) == 1 else sparse.block_diag(areas, "csr"),
        )

    @property
    def filled(self) -> Int[np.ndarray, " nodes"]:
        """How many of each node's counts are not zero."""
        return np.diff(self.counts.indptr)

    def take(
        self, rows: Int[np.ndarray, " some"], weight: Float[np.ndarray, " some"], slots: int = 0
    ) -> TypeNodes:
        """Those nodes, with these weights and at least so many slots."""
        counts = self.counts
        node, entry = expand_ranges(counts.indptr[rows], counts.indptr[rows + 1])
        entries = node, counts.indices[entry], counts.data[entry]
        return TypeNodes.of(self.site[rows], weight, self.serves[rows], entries, slots)
