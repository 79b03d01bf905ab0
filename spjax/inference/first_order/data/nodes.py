"""The nodes of a pseudolikelihood's integral, with the neighbours of each.

Each function serves several *variants* of an interaction at once, which differ in their
irregular parameters. Pattern b under variant v owns the rows numbered v × patterns + b.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.quadrature.arrangement import covered_areas
from spjax.geometry.quadrature.coverage import lattice_points
from spjax.geometry.quadrature.discs import NodeAxis, disc_counts, ring_counts
from spjax.geometry.quadrature.lattices import Lattices
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.first_order.data.rings import disc_radii
from spjax.inference.first_order.data.rows import Rows, merge
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.inference.first_order.data.shared_counts import SharedCounts
from spjax.models.gibbs.interactions.base import Interaction
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import expand_ranges

_NODES_AT_ONCE = 1 << 16
_SCATTERED_AT_ONCE = 1 << 18

Weights = Float[np.ndarray, "patterns tiles"]


def tile_nodes(quadrature: Quadrature, weight: Weights) -> Rows:
    """The dummy points of a model with no interaction."""
    if quadrature.predictors.is_constant:
        weight = weight.sum(axis=1, keepdims=True)
    owner, site = np.indices(weight.shape).reshape(2, -1)
    return Rows(owner, site, weight.ravel())


def lattice_nodes(
    quadrature: Quadrature, search: NeighbourSearch, variants: Sequence[Any], weight: Weights
) -> Rows:
    """Ring counts on a plane lattice, merged strip by strip as they are made."""
    radii, firsts = disc_radii(variants)
    patterns = len(weight)
    parts = []
    step = max(_NODES_AT_ONCE // quadrature.node_count, 1)
    layers = len(variants) * patterns
    order = np.argsort(search.owner, kind="stable")
    ends = np.searchsorted(search.owner[order], np.arange(patterns + 1))
    held = list(quadrature.strips()) if layers > 1 and quadrature.node_count < 1 << 22 else None
    for first in range(0, layers, step):
        variant, pattern = np.divmod(np.arange(first, min(first + step, layers)), patterns)
        layer, rows = expand_ranges(ends[pattern], ends[pattern + 1])
        xy = search.xy.take(order[rows], axis=0)
        count = len(pattern)
        if count == 1:
            xy = xy.take(np.argsort(xy[:, 1]), axis=0)
        heights = np.ascontiguousarray(xy[:, 1])
        for axes, tile, area in held or quadrature.strips():
            x, y = map(NodeAxis.of, axes)
            near = slice(None)
            if count == 1:
                near = slice(
                    *np.searchsorted(heights, axes[1].edges[[0, -1]] + search.reach * np.r_[-1, 1])
                )
            reach = radii[0] if len(variants) == 1 else radii[variant[layer[near]]].T
            spans = map(y.most_within, radii[variant].max(axis=0))
            discs = [
                disc_counts(x, y, xy[near], r, span, layer[near], count)
                for r, span in zip(reach, spans, strict=True)
            ]
            if quadrature.weights != "midpoint":
                area = weight.take(pattern, axis=0).take(tile, axis=1)
                area[:, tile < 0] = 0
            site = (
                0
                if quadrature.predictors.is_constant
                else np.where(tile < 0, tile.max(initial=0), tile)
            )
            rows = merge(
                np.arange(count)[:, None, None],
                site,
                ring_counts(discs, firsts),
                area,
                search.cached,
            )
            parts.append(rows._replace(owner=rows.owner + first))
    return Rows.join(parts)


def rectangle_nodes(
    lattices: Lattices, search: NeighbourSearch, interaction: Interaction, weight: Weights
) -> Rows:
    """Ring counts for patterns that each have their own lattice. `weight` is by padded cell."""
    radii, firsts = disc_radii([interaction])
    columns, rows = lattices.cells.max(axis=0)
    x, y = (NodeAxis.of(Axis.regular(0, cells, cells)) for cells in (columns, rows))
    width, height = lattices.step[search.owner].T
    xy = lattices.in_cells(search.xy, search.owner)
    step = max(_NODES_AT_ONCE // (rows * columns), 1)
    spans = [y.most_within(r / lattices.step[:, 1].min()) for r in radii[0]]
    parts = []
    for first in range(0, len(weight), step):
        area = weight[first : first + step].reshape(-1, rows, columns)
        some = slice(*np.searchsorted(search.owner, [first, first + step]))
        layer = search.owner[some] - first
        stretch = height[some] / width[some]
        discs = [
            disc_counts(x, y, xy[some], r / height[some], span, layer, len(area), stretch)
            for r, span in zip(radii[0], spans, strict=True)
        ]
        owner = np.arange(len(area))[:, None, None]
        merged = merge(owner, 0, ring_counts(discs, firsts), area, search.cached)
        parts.append(merged._replace(owner=merged.owner + first))
    return Rows.join(parts)


def exact_nodes(
    quadrature: Quadrature, search: NeighbourSearch, variants: Sequence[Any], weight: Weights
) -> Rows:
    """The exact area under each ring count: the coefficients of the paper's polynomial (§5)."""
    radii, firsts = disc_radii(variants)
    parts = []
    for variant_radii in radii:
        distinct, which = np.unique(variant_radii, return_inverse=True)
        for pattern in range(len(weight)):
            discs, area = covered_areas(
                quadrature.domain, search.xy[search.owner == pattern], distinct
            )
            rows = merge(
                len(parts), 0, ring_counts(list(discs.T[which]), firsts), area, search.cached
            )
            parts.append(rows._replace(weight=np.maximum(rows.weight, 0)))
    return Rows.join(parts)


def scattered_nodes(
    quadrature: Quadrature,
    search: NeighbourSearch,
    variants: Sequence[Any],
    weight: Weights,
    marks: np.ndarray,
) -> list[Rows]:
    """Nodes whose neighbours are found by one search, for each of `marks`."""
    parts = [[] for _ in marks]
    for rows, xy, pairs, correction in _searched(quadrature, search, variants[0], weight):
        for of_mark, mark in zip(parts, marks, strict=True):
            for number, variant in enumerate(variants):
                neighbours = search.neighbours(variant, xy, mark, pairs, correction)
                owner = rows.owner + number * len(weight)
                of_mark.append(Rows(owner, rows.site, rows.weight, neighbours).merged())
    return [Rows.join(of_mark) for of_mark in parts]


def shared_nodes(
    quadrature: Quadrature,
    search: NeighbourSearch,
    interaction: Interaction,
    counters: Sequence[SharedCounts],
    weight: Weights,
) -> list[Rows]:
    """For each variant's counter, nodes with the counts that all types share."""
    parts = [[] for _ in counters]
    for rows, xy, pairs, correction in _searched(quadrature, search, interaction, weight):
        for number, counter in enumerate(counters):
            neighbours = counter.neighbours(xy, pairs, correction)
            owner = rows.owner + number * len(weight)
            parts[number].append(Rows(owner, rows.site, rows.weight, neighbours).merged())
    return [Rows.join(of_mark).merged() for of_mark in parts]


def _searched(
    quadrature: Quadrature, search: NeighbourSearch, interaction: Interaction, weight: Weights
) -> Iterator[tuple[Rows, np.ndarray, Pairs, np.ndarray | None]]:
    """Blocks of nodes: their rows, places, neighbours and edge weights.

    Nodes with no neighbour are merged, tile by tile.
    """
    patterns = len(weight)
    for places, tile, area in node_blocks(quadrature, weight):
        owner = np.repeat(np.arange(patterns), len(places))
        xy = np.tile(places, (patterns, 1))
        site = np.tile(0 * tile if quadrature.predictors.is_constant else tile, patterns)
        area = np.broadcast_to(area, (patterns, len(places))).ravel()
        pairs = search.near(xy, owner)
        busy = np.bincount(pairs.i, minlength=len(owner)) > 0
        busy |= any(part.needs_walls for part in interaction.parts)
        # Ripley's hybrid corrects the points' side alone.
        correction = None if search.edge.keeps_border_points else search.weights(xy, pairs)
        pairs = pairs._replace(i=(np.cumsum(busy) - 1)[pairs.i])
        alone = Rows(owner[~busy], site[~busy], area[~busy]).merged()
        rows = Rows.join([Rows(owner[busy], site[busy], area[busy]), alone])
        yield rows, np.r_[xy[busy], np.zeros((len(alone.owner), xy.shape[1]))], pairs, correction


def node_blocks(quadrature: Quadrature, weight: Weights) -> Iterator[tuple[np.ndarray, ...]]:
    """The places, tiles and weights of the nodes in the domain, some at a time."""
    if not quadrature.is_subdivided:
        tiles = np.arange(len(quadrature.tiling))
        for some in np.array_split(tiles, 1 + len(tiles) // _SCATTERED_AT_ONCE):
            yield quadrature.tiling.xy[some], some, weight[:, some]
        return
    for axes, tile, area in quadrature.strips():
        inside = area > 0
        if inside.any():
            yield (
                lattice_points([axis.centres for axis in axes])[inside],
                tile[inside],
                area[inside],
            )
