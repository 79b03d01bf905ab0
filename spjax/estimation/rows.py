"""The terms of a quadrature sum for many patterns, gathered on the host before padding."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.errors import InputError
from spjax.estimation.data import Terms
from spjax.estimation.evidence import Counts, Slots
from spjax.geometry.coverage import lattice_points
from spjax.geometry.discs import disc_counts
from spjax.geometry.neighbours import Pairs, cross_pairs
from spjax.geometry.pattern import Patterns
from spjax.geometry.scheme import Scheme

MAX_PAIRS = 100_000_000
_NODES_AT_ONCE = 1 << 16


class Rows(NamedTuple):
    """Terms of several patterns' sums, end to end."""

    owner: Int[np.ndarray, " rows"]
    site: Int[np.ndarray, "rows ..."]
    weight: Float[np.ndarray, " rows"]
    evidence: Any = None

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        owner, site, weight, evidence = zip(*parts, strict=True)
        joined = evidence[0] and type(evidence[0]).join(evidence, [len(o) for o in owner])
        return cls(np.concatenate(owner), np.concatenate(site), np.concatenate(weight), joined)

    def merged(self) -> "Rows":
        """Rows that differ only in weight, as one. Rows with no weight go."""
        if self.evidence is None:
            return _merge([self.owner, self.site], self.weight)
        if isinstance(self.evidence, Counts):
            return _merge([self.owner, self.site, *self.evidence.counts.T], self.weight)
        return self

    def padded(self, patterns: int, least: int) -> Terms:
        slots = Slots(self.owner, patterns, least)
        evidence = self.evidence and self.evidence.padded(slots)
        return Terms(slots.pad(self.site), slots.pad(self.weight), evidence)


def _merge(columns: list[Any], weight: np.ndarray) -> Rows:
    """Total `weight` over each distinct (owner, site, counts...). All broadcast together."""
    shape = np.broadcast_shapes(weight.shape, *map(np.shape, columns))
    weight = np.broadcast_to(weight, shape).ravel()
    lows = [int(np.min(column)) if weight.size else 0 for column in columns]
    sizes = [int(np.max(c, initial=0)) - low + 1 for c, low in zip(columns, lows, strict=True)]
    if math.prod(sizes) >= 1 << 62:
        kept = np.flatnonzero(weight)
        found, total = [np.broadcast_to(c, shape).ravel()[kept] for c in columns], weight[kept]
    else:
        key, shift = np.int64(0), 0
        for column, low, size in zip(columns, lows, sizes, strict=True):
            key, shift = key * size + column, shift * size + low
        key = (
            np.broadcast_to(key, shape) - shift if shift else np.broadcast_to(key, shape)
        ).ravel()
        distinct = None
        if math.prod(sizes) > 16 * len(key):
            distinct, key = np.unique(key, return_inverse=True)
        total = np.bincount(key, weight)
        kept = np.flatnonzero(total)
        digits = np.unravel_index(kept if distinct is None else distinct[kept], sizes)
        found, total = [d + low for d, low in zip(digits, lows, strict=True)], total[kept]
    owner, site, *counts = found
    return Rows(owner, site, total.astype(float), Counts(np.stack(counts, -1)) if counts else None)


def gathered(blocks: Iterator[Pairs]) -> Pairs:
    """All the blocks as one, refused before they fill the memory."""
    kept, total = [], 0
    for block in blocks:
        kept.append(block._replace(offset=block.offset[:, :0]))
        if (total := total + len(block.i)) > MAX_PAIRS:
            raise InputError(
                f"More than {MAX_PAIRS:,} pairs lie within the interaction's reach, which is the "
                "limit. Check the radius and its units, or use a coarser grid=."
            )
    return Pairs.join(iter(kept))


def tile_nodes(scheme: Scheme, weight: Float[np.ndarray, "patterns tiles"]) -> Rows:
    """The dummy points of a model with no interaction."""
    owner, site = np.indices(weight.shape).reshape(2, -1)
    if scheme.landscape.is_constant:
        return Rows(owner, 0 * site, weight.ravel()).merged()
    return Rows(owner, site, weight.ravel())


def lattice_nodes(
    scheme: Scheme,
    patterns: Patterns,
    radii: np.ndarray,
    weight: Float[np.ndarray, "patterns tiles"],
) -> Rows:
    """Nodes on a plane lattice with their ring counts, merged strip by strip as they are made."""
    parts, step = [], max(_NODES_AT_ONCE // scheme.node_count, 1)
    ends = np.r_[0, np.cumsum(patterns.counts)]
    held = list(scheme.strips()) if len(patterns) > 1 and scheme.node_count < 1 << 22 else None
    for first in range(0, len(patterns), step):
        count = min(step, len(patterns) - first)
        own = slice(ends[first], ends[first + count])
        xy, layer = patterns.xy[own], patterns.owner[own] - first
        if count == 1:
            xy = xy.take(np.argsort(xy[:, 1]), axis=0)
        heights = np.ascontiguousarray(xy[:, 1])
        for (x, y), tile, area in held or scheme.strips():
            near = slice(None)
            if count == 1:
                near = slice(*np.searchsorted(heights, y.edges[[0, -1]] + radii[-1] * np.r_[-1, 1]))
            discs = [disc_counts(x, y, xy[near], r, layer[near], count) for r in radii]
            rings = [discs[0], *(b - a for a, b in itertools.pairwise(discs))]
            if scheme.weights != "midpoint":
                area = weight[first : first + count].take(tile, axis=1) * (tile >= 0)
            site = (
                0 if scheme.landscape.is_constant else np.where(tile < 0, tile.max(initial=0), tile)
            )
            rows = _merge([np.arange(count)[:, None, None], site, *rings], area)
            parts.append(rows._replace(owner=rows.owner + first))
    return Rows.join(parts)


def scattered_nodes(
    scheme: Scheme,
    patterns: Patterns,
    interaction: Any,
    evidence: Any,
    weight: Float[np.ndarray, "patterns tiles"],
) -> Rows:
    """Nodes with their neighbours found by search. Those with none are merged, tile by tile."""
    parts = []
    for xy, tile, area in _node_blocks(scheme, weight):
        owner = np.repeat(np.arange(len(patterns)), len(xy))
        site = np.tile(0 * tile if scheme.landscape.is_constant else tile, len(patterns))
        area = np.broadcast_to(area, (len(patterns), len(xy))).ravel()
        reach, last = float(interaction.reach), patterns.xy[:, -1]
        near = (
            np.abs(last - (xy[:, -1].max() + xy[:, -1].min()) / 2)
            <= np.ptp(xy[:, -1]) / 2 + 2 * reach
        )
        everywhere = np.tile(xy, (len(patterns), 1))
        pairs = gathered(
            cross_pairs(everywhere, patterns.xy[near], reach, owner, patterns.owner[near])
        )
        busy = np.bincount(pairs.i, minlength=len(owner)) > 0
        row = (np.cumsum(busy) - 1)[pairs.i]
        found = evidence.of(interaction, busy.sum(), row, pairs.distance)
        alone = Rows(owner[~busy], site[~busy], area[~busy]).merged()
        nothing = evidence.of(interaction, len(alone.owner), row[:0], pairs.distance[:0])
        parts.append(Rows(owner[busy], site[busy], area[busy], found).merged())
        parts.append(alone._replace(evidence=nothing))
    return Rows.join(parts)


def _node_blocks(scheme: Scheme, weight: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    if not scheme.is_subdivided:
        yield scheme.tiling.xy, np.arange(len(scheme.tiling)), weight
        return
    for axes, tile, area in scheme.strips():
        if (inside := area > 0).any():
            yield (
                lattice_points([axis.centres for axis in axes])[inside],
                tile[inside],
                area[inside],
            )
