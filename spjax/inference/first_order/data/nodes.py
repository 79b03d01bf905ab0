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
from spjax.geometry.quadrature.discs import ring_counts
from spjax.geometry.quadrature.lattices import Lattices
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.first_order.data.blocks import SIDE, Layers, block_rows
from spjax.inference.first_order.data.rings import disc_radii
from spjax.inference.first_order.data.rows import Rows, merge
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.inference.first_order.data.shared_counts import SharedCounts
from spjax.models.gibbs.interactions.base import Interaction
from spjax.numerics.axis import Axis

_STRIP_NODES = 1 << 20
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
    variant, pattern = np.divmod(np.arange(len(variants) * len(weight)), len(weight))
    # On a torus, the points' images come after all the patterns.
    order = np.argsort(search.owner, kind="stable")
    xy, owner = search.xy.take(order, axis=0), search.owner[order]
    layers = Layers(xy, owner, pattern, radii[variant], np.ones(len(pattern)), firsts)
    is_constant = quadrature.predictors.is_constant
    if is_constant and quadrature.domain.is_rectangle and quadrature.weights == "midpoint":
        return Rows.join([*block_rows(quadrature.node_axes, None, None, layers, search.cached)])
    parts = []
    for axes, tile, area in quadrature.strips(_STRIP_NODES, SIDE):
        area = area[None]
        if quadrature.weights != "midpoint":
            area = np.where(tile < 0, 0, weight.take(tile, axis=1))
        site = None if is_constant else np.where(tile < 0, tile.max(initial=0), tile)
        low, high = axes[1].edges[[0, -1]] + 2 * search.reach * np.r_[-1, 1]
        is_near = (xy[:, 1] >= low) & (xy[:, 1] <= high)
        near = layers._replace(xy=xy[is_near], owner=owner[is_near])
        parts += block_rows(axes, area, site, near, search.cached)
    return Rows.join(parts)


def rectangle_nodes(
    lattices: Lattices, search: NeighbourSearch, interaction: Interaction, weight: Weights
) -> Rows:
    """Ring counts for patterns that each have their own lattice. `weight` is by padded cell."""
    radii, firsts = disc_radii([interaction])
    columns, rows = lattices.cells.max(axis=0)
    axes = tuple(Axis.regular(0, cells, cells) for cells in (columns, rows))
    width, height = lattices.step.T
    xy = lattices.in_cells(search.xy, search.owner)
    pattern = np.arange(len(weight))
    layers = Layers(xy, search.owner, pattern, radii / height[:, None], height / width, firsts)
    area = weight.reshape(-1, rows, columns)
    return Rows.join([*block_rows(axes, area, None, layers, search.cached)])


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
