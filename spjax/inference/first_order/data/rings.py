"""A step interaction's counts of neighbours at a lattice's nodes, in compiled code."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import record
from spjax.geometry.quadrature.discs import (
    NodeAxis,
    areas_by_counts,
    disc_counts,
    ring_counts,
)
from spjax.geometry.quadrature.scheme import Quadrature

LEAST_CROWD = 16
_ROWS_STEP = 8  # a disc's rows are rounded up to this, so that nearby radii share compiled code


def disc_radii(variants: Sequence[Any]) -> tuple[Float[np.ndarray, "variants q"], tuple[bool, ...]]:
    """Each variant's disc radii, and whether each disc is the first of its part."""
    radii = np.array([np.concatenate([part.rings for part in v.parts]) for v in variants])
    return radii, tuple(k == 0 for part in variants[0].parts for k in range(len(part.rings)))


@record
class RingLattice:
    """A quadrature's nodes, or a block of them. Arrays are by x, then y.

    Attributes:
        tile: each node's tile. One outside the domain has tile 0, and no area.
        area: each node's. A block may have its cells' widths and heights instead, and no tiles.
        spans: the most rows of nodes that each disc spans.
        crowd: how many counts in a ring are told apart. The last stands for too many.
    """

    x: NodeAxis
    y: NodeAxis
    tile: Any
    area: Any
    spans: tuple[int, ...] = eqx.field(static=True)
    firsts: tuple[bool, ...] = eqx.field(static=True)
    crowd: int = eqx.field(static=True)

    @classmethod
    def of(cls, quadrature: Quadrature, variants: Sequence[Any], crowd: int) -> "RingLattice":
        """Measured from the predictors' origin."""
        radii, firsts = disc_radii(variants)
        x, y = map(NodeAxis.of, quadrature.node_axes, quadrature.predictors.origin)
        _, tiles, areas = zip(*quadrature.strips(), strict=True)
        tile = np.maximum(np.concatenate(tiles), 0).T.astype(np.int32, order="C")
        spans = (y.most_within(r) for r in radii.max(axis=0))
        spans = tuple(span + -span % _ROWS_STEP for span in spans)
        return cls(x, y, tile, np.concatenate(areas).T.copy(), spans, firsts, crowd)

    @property
    def is_worth_merging(self) -> bool:
        """Whether there are fewer lists of counts than nodes."""
        return self.crowd ** len(self.spans) <= self.area.size

    def weights(self, by_tile: Float[Array, " tiles"] | None) -> Float[Array, "nx ny"]:
        """Each node's area; or if it is its tile's dummy point, the weight that is given."""
        return self.area if by_tile is None else jnp.where(self.area > 0, by_tile[self.tile], 0)

    def merged(
        self, xy: Array, mask: Array, radii: Array, by_tile: Array | None
    ) -> tuple[Float[Array, " crowd**rings"], Bool[Array, ""]]:
        """`areas_by_counts`, of the `counts` and the `weights`."""
        return areas_by_counts(self.counts(xy, mask, radii), self.weights(by_tile), self.crowd)

    def counts(
        self,
        xy: Float[Array, "n 2"],
        mask: Bool[Array, " n"],
        radii: Float[Any, " q"],
        stretch: Float[Array, ""] | float = 1.0,
    ) -> list[Int[Array, "nx ny"]]:
        """For each ring, the points in it around each node."""
        discs = [
            disc_counts(self.x, self.y, xy, r * mask, span, stretch)
            for r, span in zip(radii, self.spans, strict=True)
        ]
        return ring_counts(discs, self.firsts)
