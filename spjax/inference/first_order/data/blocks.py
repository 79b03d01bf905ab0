"""A step interaction's counts at the nodes of any lattice, by a kernel for one block of them.

The host cuts the lattice into squares, and gives each the points that reach it. The kernel's shape
then hardly depends on the window or on the pattern.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.backend import backend, quickly_compiled
from spjax._jax.compat import float64
from spjax.geometry.quadrature.discs import NodeAxis, areas_by_counts, every_count
from spjax.inference.first_order.data.neighbour_table import NeighbourTable
from spjax.inference.first_order.data.rings import LEAST_CROWD, RingLattice
from spjax.inference.first_order.data.rows import Rows, merge
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import bucket, expand_ranges

SIDE, _WIDEST = 64, 256  # nodes. The widest block still fits in a core's cache.
_FEW_BLOCKS = 16  # the default lattice of a small pattern. Up to four times this share kernels.
_FEWEST_POINTS = 64
_MERGED_AT_ONCE = 1 << 16  # nodes, whose keys then stay in cache
_HALO = 1.001  # radii, within which a point is given to a block; it leaves room for ties


class Layers(NamedTuple):
    """Patterns that are each counted under some radii. `xy` is sorted by its `owner`.

    Attributes:
        firsts: whether each disc is the first of its part of the interaction.
        stretch: a disc's width over its height, where the axes have different units.
    """

    xy: Float[np.ndarray, "n 2"]
    owner: Int[np.ndarray, " n"]
    pattern: Int[np.ndarray, " layers"]
    radii: Float[np.ndarray, "layers q"]
    stretch: Float[np.ndarray, " layers"]
    firsts: tuple[bool, ...]


class _Cut(NamedTuple):
    """An axis in runs of equally many nodes. The last is filled with nodes of no width."""

    centres: Float[np.ndarray, "runs side"]
    widths: Float[np.ndarray, "runs side"]
    axis: Axis

    @classmethod
    def of(cls, axis: Axis, side: int) -> "_Cut":
        more = np.arange(1, 1 + -len(axis) % side)
        centres = np.append(axis.centres, axis.centres[-1] + axis.step * more)
        widths = np.append(axis.widths, 0 * more)
        return cls(centres.reshape(-1, side), widths.reshape(-1, side), axis)

    def nodes(self, runs: Int[np.ndarray, " blocks"]) -> NodeAxis:
        step = np.full(len(runs), self.axis.step)
        return NodeAxis(self.centres[runs], step, self.axis.is_uniform)

    def reached(self, values: np.ndarray, reach: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each value's number and each run within its reach, as pairs."""
        side = self.centres.shape[1]
        first, last = (self.axis.locate(values + move) // side for move in (-reach, reach))
        return expand_ranges(first, last + 1)


def block_rows(
    axes: tuple[Axis, ...],
    area: Float[np.ndarray, "#patterns ny nx"] | None,
    site: Int[np.ndarray, "ny nx"] | None,
    layers: Layers,
    cached: tuple[bool, ...],
) -> Iterator[Rows]:
    """Each layer's nodes, merged by their site and their counts.

    Args:
        area: each node's, or None for that of its whole cell.
        site: each node's, or None if all have the first.
    """
    spans = [NodeAxis.of(axes[1]).most_within(r) for r in layers.radii.max(axis=0)]
    is_few = len(layers.pattern) * math.prod(-(-len(a) // SIDE) for a in axes) <= 4 * _FEW_BLOCKS
    # A block should be several discs wide, or each point is counted in many.
    side = min(bucket(4 * max(spans)), bucket(min(map(len, axes))), _WIDEST)
    side = SIDE if is_few else max(side, SIDE)
    spans = tuple(side if is_few else min(span + span % 2, side) for span in spans)
    x, y = (_Cut.of(axis, side) for axis in axes)
    area, site = _in_blocks(area, side, "constant"), _in_blocks(site, side, "edge")
    each = len(x.centres) * len(y.centres)
    total = each * len(layers.pattern)
    room = _FEW_BLOCKS if is_few else min(bucket(total), backend().nodes // side**2)
    crowd = 2 * LEAST_CROWD if len(spans) == 1 else LEAST_CROWD
    # Few blocks are merged on the host, so that one kernel serves them under any trend.
    may_merge = site is None and not is_few and crowd ** len(spans) <= side**2

    for first, xy, mask in _points_by_block(x, y, layers, room):
        count = min(room, total - first)
        layer, block = np.divmod(np.minimum(first + np.arange(room), total - 1), each)
        up, across = np.divmod(block, len(x.centres))
        weight: Any = x.widths[across], y.widths[up]
        if area is not None:
            weight = area[layers.pattern[layer] % len(area), up, across]
        lattice = RingLattice(
            x.nodes(across), y.nodes(up), None, weight, spans, layers.firsts, crowd
        )
        blocks = lattice, xy, mask, layers.radii[layer], layers.stretch[layer]
        if may_merge:
            totals, is_crowded = _counted(blocks, merges=True, is_few=is_few)
            may_merge = not is_crowded.any()
            if may_merge:
                row, key = np.nonzero(totals[:count])
                table = NeighbourTable(every_count(len(spans), crowd)[key], None, cached)
                yield Rows(layer[row], 0 * row, totals[row, key], table).merged()
                continue
        counts = _counted((replace(lattice, area=None), *blocks[1:]), merges=False, is_few=is_few)
        weight = weight[0][:, :, None] * weight[1][:, None] if area is None else weight
        # Whole rows of blocks go together, since their sites have consecutive numbers.
        step = len(x.centres) * max(_MERGED_AT_ONCE // (side * x.centres.size), 1)
        for some in np.split(np.arange(count), range(step - first % step, count, step)):
            sites = 0 if site is None else site[up[some], across[some]]
            rings = [ring[some] for ring in counts]
            yield merge(layer[some, None, None], sites, rings, weight[some], cached)


def _in_blocks(values: np.ndarray | None, side: int, padding: Any) -> Any:
    """From an array by (..., y, x) to one by (..., up, across, x, y)."""
    if values is None:
        return None
    *lead, rows, columns = values.shape
    if rows % side or columns % side:
        widths = [(0, 0)] * len(lead) + [(0, -rows % side), (0, -columns % side)]
        values = np.pad(values, widths, padding)
    return np.moveaxis(values.reshape(*lead, -(-rows // side), side, -1, side), -3, -1)


def _points_by_block(
    x: _Cut, y: _Cut, layers: Layers, room: int
) -> Iterator[tuple[int, Float[np.ndarray, "room n 2"], Bool[np.ndarray, "room n"]]]:
    """For each `room` blocks, which go by layer, y and x: the first's number, and their points."""
    each = len(x.centres) * len(y.centres)
    ends = np.searchsorted(layers.owner, [layers.pattern, layers.pattern + 1])
    reach = _HALO * layers.radii.max(axis=1)
    # So many layers fill whole calls, and are few enough for their points to be listed at once.
    step = room // math.gcd(room, each) if len(layers.pattern) > 1 else 1
    for start in range(0, len(layers.pattern), step):
        layer, point = expand_ranges(*ends[:, start : start + step])
        pair, up = y.reached(layers.xy[:, 1].take(point), reach[start + layer])
        layer, point = layer[pair], point[pair]
        pair, across = x.reached(
            layers.xy[:, 0].take(point), (reach * layers.stretch)[start + layer]
        )
        block = layer[pair] * each + up[pair] * len(x.centres) + across
        count = each * min(step, len(layers.pattern) - start)
        order = np.argsort(block.astype(np.min_scalar_type(count)), kind="stable")
        starts = np.cumsum(np.bincount(block + 1, minlength=count + room + 1))
        xy = np.r_[layers.xy.take(point[pair[order]], axis=0), np.zeros((1, 2))]
        for first in range(0, count, room):
            bounds = starts[first : first + room + 1]
            most = max(int(np.diff(bounds).max()), _FEWEST_POINTS)
            # Many blocks repay the compilations of finer steps in size.
            size = bucket(most) if room == _FEW_BLOCKS else most + -most % (bucket(most) // 4)
            rows = bounds[:-1, None] + np.arange(size)
            yield start * each + first, xy.take(rows, axis=0, mode="clip"), rows < bounds[1:, None]


def _counted(blocks: Any, *, merges: bool, is_few: bool) -> list[np.ndarray]:
    # The quicker compilation suits a small fit. Its code takes a third longer.
    kernel = quickly_compiled(_count_blocks, "merges") if is_few else _count_many_blocks
    with float64():
        return list(map(np.asarray, kernel(blocks, merges=merges)))


def _count_blocks(blocks: tuple[RingLattice, Array, Array, Array, Array], merges: bool) -> Any:
    """Each block's counts; or if it `merges` them, `areas_by_counts`."""

    def count(block: tuple[RingLattice, Array, Array, Array, Array]) -> Any:
        lattice, xy, mask, radii, stretch = block
        counts = lattice.counts(xy, mask, radii, stretch)
        area = jnp.outer(*lattice.area) if isinstance(lattice.area, tuple) else lattice.area
        return areas_by_counts(counts, area, lattice.crowd) if merges else counts

    return backend().map(count, blocks)


_count_many_blocks = jax.jit(_count_blocks, static_argnames="merges")
