"""A step interaction's counts of neighbours at a lattice's nodes, for a batch, on the device."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import record
from spjax._jax.backend import backend
from spjax._jax.devices import Program
from spjax.geometry.quadrature.discs import (
    NodeAxis,
    areas_by_counts,
    disc_counts,
    every_count,
    ring_counts,
)
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.first_order.data.neighbour_table import NeighbourTable
from spjax.inference.first_order.data.rows import Rows
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.numerics.ragged import Slots, bucket

LEAST_CROWD = 16
_MOST_NODES = 1 << 22  # a larger lattice is taken in strips
_FEWEST_LAYERS = 16  # under which compiling takes longer than counting
_ROWS_STEP = 8  # a disc's rows are rounded up to this, so that nearby radii share compiled code


def disc_radii(variants: Sequence[Any]) -> tuple[Float[np.ndarray, "variants q"], tuple[bool, ...]]:
    """Each variant's disc radii, and whether each disc is the first of its part."""
    radii = np.array([np.concatenate([part.rings for part in v.parts]) for v in variants])
    return radii, tuple(k == 0 for part in variants[0].parts for k in range(len(part.rings)))


@record
class RingLattice:
    """A quadrature's nodes, measured from its predictors' origin. Arrays are by x, then y.

    Attributes:
        tile: each node's tile. One outside the domain has tile 0, and no area.
        spans: the most rows of nodes that each disc spans.
        crowd: how many counts in a ring are told apart. The last stands for too many.
    """

    x: NodeAxis
    y: NodeAxis
    tile: Int[Any, "nx ny"]
    area: Float[Any, "nx ny"]
    spans: tuple[int, ...] = eqx.field(static=True)
    firsts: tuple[bool, ...] = eqx.field(static=True)
    crowd: int = eqx.field(static=True)

    @classmethod
    def of(cls, quadrature: Quadrature, variants: Sequence[Any], crowd: int) -> "RingLattice":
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
        self, xy: Float[Array, "n 2"], mask: Bool[Array, " n"], radii: Float[Any, " q"]
    ) -> list[Int[Array, "nx ny"]]:
        """For each ring, the points in it around each node."""
        discs = [
            disc_counts(self.x, self.y, xy, r * mask, span)[0].T
            for r, span in zip(radii, self.spans, strict=True)
        ]
        return ring_counts(discs, self.firsts)


def batch_nodes(
    quadrature: Quadrature,
    search: NeighbourSearch,
    variants: Sequence[Any],
    weight: Float[np.ndarray, "patterns tiles"],
) -> Rows | None:
    """The rows of `lattice_nodes` under a constant trend, or None if the batch does not suit."""
    patterns = len(weight)
    layers = len(variants) * patterns
    if layers < _FEWEST_LAYERS or not backend().least_nodes <= quadrature.node_count <= _MOST_NODES:
        return None
    if not quadrature.predictors.is_constant:
        return None
    lattice = RingLattice.of(quadrature, variants, LEAST_CROWD)
    slots = Slots(search.owner, patterns, 64)
    variant, pattern = np.divmod(np.minimum(np.arange(bucket(layers)), layers - 1), patterns)
    batch = (
        slots.pad(search.xy - quadrature.predictors.origin)[pattern],
        slots.pad(np.ones(len(search.xy), bool))[pattern],
        disc_radii(variants)[0][variant],
        None if quadrature.weights == "midpoint" else weight[pattern],
    )
    while lattice.is_worth_merging:
        areas, is_crowded = Program(_areas_of_each, lattice).on_rows(batch)
        if not is_crowded.any():
            owner, key = np.nonzero(areas[:layers])
            counts = every_count(len(lattice.spans), lattice.crowd)[key]
            return Rows(
                owner, 0 * owner, areas[owner, key], NeighbourTable(counts, None, search.cached)
            )
        lattice = replace(lattice, crowd=4 * lattice.crowd)
    return None


def _areas_of_each(lattice: RingLattice, batch: tuple[Any, ...]) -> tuple[Array, Array]:
    def of_one(item: tuple[Array, Array, Array, Array | None]) -> tuple[Array, Array]:
        return lattice.merged(*item)

    at_once = min(backend().nodes // bucket(lattice.area.size), len(batch[0]))
    return jax.lax.map(of_one, batch, batch_size=at_once or None)
