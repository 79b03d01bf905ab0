"""From patterns and a scheme to the padded arrays of `QuadratureData`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.predictors import for_each_mark
from spjax.geometry.quadrature.dummies import Scattered
from spjax.geometry.quadrature.tiling import WEIGHTS, midpoint_weights
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.nodes import (
    exact_nodes,
    lattice_nodes,
    rectangle_nodes,
    scattered_nodes,
    shared_nodes,
    tile_nodes,
)
from spjax.inference.first_order.data.perturbations import PointIndex
from spjax.inference.first_order.data.prepared_interaction import PreparedInteraction
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.data.rows import Rows
from spjax.inference.first_order.data.search import NeighbourSearch, check_statistics
from spjax.inference.first_order.data.shared_counts import SharedCounts
from spjax.inference.first_order.data.type_table import TypeNodes, TypeTable
from spjax.models.base import Model
from spjax.models.formula import Design, Formula
from spjax.models.formula.basis import Basis
from spjax.models.gibbs.interactions.base import Interaction, LogLinearInteraction
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.numerics.ragged import Slots, bucket

# Past this many nodes, `sp.prepare` keeps statistics and not each distance.
_LISTED_NODES = 1 << 22
# Past this many listed neighbours × pairs of types, it keeps a table of counts. A Hessian carries
# a few arrays of that size, which is then 2 GB each.
_LISTED_VALUES = 1 << 28
# From this many types, a fit keeps one table of counts for all, and not each type's statistics.
MANY_TYPES = 4

Purpose = Literal["loss", "estimate", "variance"]


class Discretiser:
    """The data for each of a scheme's patterns, as replicates.

    Args:
        purpose: for `"loss"`, covariate values and distances are kept, to serve any model of this
            kind. Otherwise all that can be is cached, and `"variance"` adds the close pairs.
        variants: interactions that differ in their irregular parameters. Each pattern then
            appears once for each, from one neighbour search.
        shares_counts: whether data for a loss keep a table of counts, in place of distances.
        with_variance: whether data for a loss have what their variance needs, too.

    Attributes:
        sites: for the data that were last assembled, the sites, and each pattern's rows of them.
    """

    def __init__(
        self,
        model: Model,
        basis: Basis | None,
        quad: QuadScheme,
        purpose: Purpose,
        variants: Sequence[Interaction] = (),
        *,
        shares_counts: bool = False,
        with_variance: bool = False,
    ) -> None:
        self.has_variance = with_variance or purpose == "variance"
        self._shares_counts = shares_counts
        self.model = model
        self.basis = basis
        self.quad = quad
        self.purpose = purpose
        self.quadrature = Scattered.of(quad.quadrature, quad.seed)
        self.predictors = quad.quadrature.predictors
        interaction = model.point_interaction
        self.variants: list[Any] = list(variants) or ([] if interaction is None else [interaction])
        if (
            interaction is not None and not interaction.is_pairwise
        ):  # its statistics must be counted
            self.variants = [variant.started() for variant in self.variants]
        self.patterns = len(quad.patterns)
        self.layers = self.patterns * max(len(self.variants), 1)
        self.least = 1024 if self.layers == 1 else 16
        self.slots = Slots(quad.owner, self.patterns, 1)
        self._shares_area = False

    @cached_property
    def search(self) -> NeighbourSearch:
        keep_pairs = self.purpose == "loss" and self.quadrature.node_count <= _LISTED_NODES
        keep_pairs &= self.quadrature.weights != "exact" and not self._shares_counts
        quad = self.quad
        given = quad.patterns, quad.mark, self.variants, quad.edge
        return NeighbourSearch(*given, keep_pairs=keep_pairs, known=quad.known_pairs)

    @cached_property
    def counters(self) -> list[SharedCounts]:
        """For each variant, the counts that all types share; or none, if they share none."""
        if not (self.variants and SharedCounts.serves(self.variants[0], self.search)):
            return []
        types = len(self.predictors.marks[0])
        return [SharedCounts(variant, self.search, types) for variant in self.variants]

    @property
    def keeps_a_table(self) -> bool:
        is_loss = self.purpose == "loss"
        is_wanted = self._shares_counts if is_loss else self.basis is not None
        if not (is_wanted and self.counters and self.quadrature.weights != "exact"):
            return False
        first, *others = (counter.statistic for counter in self.counters)
        is_shared = all(np.array_equal(first, other) for other in others)
        return is_shared and (is_loss or len(first) >= MANY_TYPES)

    def data(self) -> QuadratureData:
        quad = self.quad
        predictors = self.predictors
        tiles = len(self.quadrature.tiling)
        dummy_weight, point_weight = self._weights()
        self._shares_area = self.quadrature.weights in ("counting", "dirichlet")

        # A pattern's sites are its tiles and then its points, or one site if the trend is
        # constant; and all those again for each further mark.
        if predictors.is_constant:
            flat = self.quadrature.sites.take(slice(1))
            site = np.zeros(len(quad.owner), np.intp)
            index = np.zeros((self.patterns, 1), np.intp)
        else:
            flat = self.quadrature.sites.then(quad.sites)
            site = tiles + self.slots.place
            index = np.zeros(
                (self.patterns, bucket(tiles + quad.counts.max(), self.least)), np.intp
            )
            index[:, :tiles] = np.arange(tiles)
            index[quad.owner, site] = tiles + np.arange(len(site))
        marks, shares = predictors.marks
        stride = index.shape[1]
        index = np.concatenate([index + k * len(flat.xy) for k in range(len(marks))], axis=1)
        flat = for_each_mark(flat, predictors)

        if self.keeps_a_table:
            table = self.table(dummy_weight, site, point_weight, stride)
            nodes = []
        else:
            table = None
            nodes = self._nodes(dummy_weight)
            for k, (mark, rows) in enumerate(zip(marks, nodes, strict=True)):
                if point_weight.any():
                    corrected = not quad.edge.keeps_border_points
                    at_points = self.at_points(site, point_weight, mark, corrected=corrected)
                    rows = Rows.join([rows, at_points.merged()])
                weight = rows.weight * shares[k]
                nodes[k] = rows._replace(site=rows.site + k * stride, weight=weight)

        point_marks = quad.mark[quad.used]
        if predictors.reference is None:
            site = site + stride * point_marks.astype(np.intp)
        else:  # a point's own number is not among the reference's, so it gets a site of its own
            site = index.shape[1] + self.slots.place
            extra = Slots(quad.owner, self.patterns, self.least)
            index = np.c_[index, extra.pad(len(flat.xy) + np.arange(len(point_marks)))]
            flat = flat.then(quad.sites.with_marks(point_marks))
        scale = (
            self.quadrature.domain.area / quad.patterns.window.area
            if quad.edge.keeps_border_points
            else 1.0
        )
        points = self.at_points(site, np.full(len(site), scale), point_marks)
        nodes = Rows.join(nodes) if table is None else jax.tree.map(lambda leaf: leaf[:0], points)
        return self.assemble(flat, index, nodes, points, table)

    def table(
        self, dummy_weight: np.ndarray, site: np.ndarray, point_weight: np.ndarray, stride: int
    ) -> TypeTable:
        """The nodes that all types share: the dummy points, and the data points if they weigh."""
        counters = self.counters
        quad = self.quad
        parts = shared_nodes(self.quadrature, self.search, self.variants[0], counters, dummy_weight)
        types = len(counters[0].statistic)
        serves = [np.ones((len(rows.owner), types), bool) for rows in parts]
        # To its own type, a point's place is a site without it. To any other, it is a neighbour.
        for own_type in (True, False) if point_weight.any() else ():
            pairs, correction = self._pairs_at_points(np.full(len(site), not own_type))
            correction = None if quad.edge.keeps_border_points else correction
            for k, counter in enumerate(counters):
                neighbours = counter.neighbours(quad.xy, pairs, correction)
                parts.append(Rows(quad.owner + k * self.patterns, site, point_weight, neighbours))
                serves.append((quad.mark[quad.used, None] == np.arange(types)) == own_type)
        rows = Rows.join(parts)
        counts = rows.neighbours.statistics
        node, column = np.nonzero(counts)
        entries = node, column, counts[node, column]
        nodes = TypeNodes.of(rows.site, rows.weight, np.concatenate(serves), entries)
        return self.padded_table(nodes, rows.owner, counters[0].statistic, stride)

    def padded_table(
        self, nodes: TypeNodes, owner: np.ndarray, statistic: np.ndarray, stride: int
    ) -> TypeTable:
        """The table of each layer. `stride` is the number of sites that each type has."""
        return TypeTable(
            nodes=jax.tree.map(Slots(owner, self.layers, self.least).pad, nodes),
            statistic=np.tile(statistic, (self.layers, 1, 1)),
            first_site=np.tile(stride * np.arange(len(statistic)), (self.layers, 1)),
        )

    def assemble(
        self,
        flat: Sites,
        index: np.ndarray,
        nodes: Rows,
        points: Rows,
        table: TypeTable | None = None,
    ) -> QuadratureData:
        """Pad the rows. `index` gives each pattern's sites, as rows of `flat`."""
        index = np.tile(index, (self.layers // self.patterns, 1))
        self.sites = flat, index
        design = (
            None
            if self.basis is None
            else checked_design(self.basis, flat, index[points.owner, points.site])
        )
        exposed = nodes.weight
        if design is not None and design.offset.any():
            exposed = exposed * np.exp(design.offset[index[nodes.owner, nodes.site]])
        exposure = np.bincount(nodes.owner, exposed, self.layers).astype(float)
        if table is not None:
            offset = np.zeros(index.shape) if design is None else design.offset.take(index)
            exposure += _exposure(table, offset)
        if design is not None and self.purpose != "loss":
            sites = Design(design.matrix.take(index, axis=0), design.offset.take(index))
        else:
            sites = replace(flat.take(index), origin=np.tile(flat.origin, (self.layers, 1)))

        formula = None
        prepared_for = None
        room = (self.least, self.least, 0, 0)
        if self.purpose == "loss":
            if isinstance(self.model.trend, Formula) and self.basis is not None:
                formula = self.model.trend.text, self.basis
            if self.variants:
                prepared_for = PreparedInteraction.of(
                    self.variants[0], self.search.cached, self.layers
                )
                room = self._shared_room() if table is None else room
        links = None
        if self.variants and self.has_variance:
            links = self._links().padded(self.layers, max(self.least, room[3]))
        return QuadratureData(
            sites=sites,
            nodes=nodes.padded(self.layers, room[0], room[2]),
            table=table,
            points=points.padded(self.layers, room[1], room[3]),
            links=links,
            exposure=np.where(self._impossible(), np.nan, exposure),
            prepared_for=prepared_for,
            point_index=self.point_index(room[1]) if self.purpose == "loss" else None,
            formula=formula,
            types=self.predictors.types if self.purpose == "loss" else None,
        )

    def at_sites(self, name: str) -> Float[np.ndarray, "layers sites"]:
        """A covariate at the sites of the data that were last assembled."""
        flat, index = self.sites
        return flat.values[name][index]

    def point_index(self, least: int) -> PointIndex:
        quad = self.quad
        slots = Slots(self.quad.owner, self.patterns, least)
        slopes = None
        listed = not self.variants or (self.variants[0].is_pairwise and self.search.keeps_pairs)
        if listed and not self._shares_area and not quad.edge.weights_pairs:
            slopes = {k: slots.pad(v) for k, v in self.predictors.slopes(quad.xy).items()}
        counts = quad.patterns.counts
        return PointIndex(slots.pad(quad.patterns.number[quad.used]), 0 * counts, counts, slopes)

    def _impossible(self) -> Bool[np.ndarray, "..."] | bool:
        """The layers whose variant has a hard core that the pattern breaks. They get no fit."""
        if len(self.variants) < 2:
            return False
        search = self.search
        broken = (search.owner[search.pairs.i[search.too_close(v)[0]]] for v in self.variants)
        return np.concatenate([np.bincount(b, minlength=self.patterns) > 0 for b in broken])

    def _shared_room(self) -> tuple[int, int, int, int]:
        """Sizes that small patterns in one window all get, so that their data can be stacked."""
        points = 4 ** math.ceil(math.log(max(self.quad.patterns.counts.max(), 256), 4) - 1e-9)
        nodes = self.quadrature.node_count
        if points > 1024 or nodes > 1 << 17 or self.layers > 1:
            return self.least, self.least, 0, 0
        covered = min(math.pi * self.search.reach**2 / self.quadrature.domain.area, 1)
        copies = len(self.predictors.marks[0])
        pair_count = points * points * covered
        return (
            copies * (nodes + points),
            1024,
            min(int(copies * (nodes * points * covered + pair_count)), 1 << 19),
            int(pair_count),
        )

    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        quad = self.quad
        if quad.lattices is not None:
            counting = self.quadrature.weights == "counting"
            return quad.lattices.weights(quad.xy, quad.owner, counting=counting)
        weigh = WEIGHTS.get(self.quadrature.weights, midpoint_weights)
        if not quad.edge.keeps_border_points:
            return weigh(self.quadrature.tiling, quad.xy, quad.owner, self.patterns)
        inside = self.quadrature.domain.contains(quad.xy)
        at_points = np.zeros(len(quad.xy))
        dummy, at_points[inside] = weigh(
            self.quadrature.tiling, quad.xy[inside], quad.owner[inside], self.patterns
        )
        return dummy, at_points

    def _nodes(self, weight: np.ndarray) -> list[Rows]:
        """The dummy nodes, for each mark."""
        quadrature = self.quadrature
        marks = self.predictors.marks[0]
        if not self.variants:
            return [tile_nodes(quadrature, weight)] * len(marks)
        first = self.variants[0]
        search = self.search
        if self.quad.lattices is not None:
            return [rectangle_nodes(self.quad.lattices, search, first, weight)]
        counted = all(isinstance(part, StepInteraction) for part in first.parts) and all(
            search.cached
        )
        weights_nodes = search.edge.weights_pairs and not search.edge.keeps_border_points
        counted &= quadrature.domain.dimension == 2 and not weights_nodes and quadrature.is_lattice
        if quadrature.weights == "exact":
            if not (counted and self.predictors.is_constant):
                raise InputError(
                    'weights="exact" needs a constant trend in the plane, step interactions such '
                    "as "
                    "Strauss, and an edge correction without weights."
                )
            return [exact_nodes(quadrature, search, self.variants, weight)] * len(marks)
        if counted and (quadrature.is_subdivided or quadrature.domain.is_rectangle):
            return [lattice_nodes(quadrature, search, self.variants, weight)] * len(marks)
        if self.counters:
            return self._for_each_type(
                shared_nodes(quadrature, search, first, self.counters, weight)
            )
        nodes = scattered_nodes(
            quadrature, search, self.variants, weight, marks if first.reads else marks[:1]
        )
        return nodes if first.reads else nodes * len(marks)

    def _for_each_type(self, shared: list[Rows]) -> list[Rows]:
        """Each type's own statistics, from each variant's rows of shared counts."""
        types = len(self.predictors.marks[0])
        check_statistics(types * sum(len(rows.owner) for rows in shared), self.counters[0].size)
        variants = list(zip(self.counters, shared, strict=True))
        return [
            Rows.join([counter.for_type(rows, code).merged() for counter, rows in variants])
            for code in range(types)
        ]

    @cached_property
    def _point_pairs(self) -> tuple[Any, Any]:
        """The neighbours of the points that count, and their weights. Any point is a neighbour."""
        search = self.search
        used = self.quad.used
        if len(self.variants) == 1:
            search.check_hard_cores(self.variants[0], self.quad.patterns)
        pairs = search.pairs.where(used[search.pairs.i])
        return pairs._replace(i=(np.cumsum(used) - 1)[pairs.i]), search.weights(search.xy, pairs)

    def _pairs_at_points(self, with_itself: np.ndarray) -> tuple[Pairs, Any]:
        """`_point_pairs`, in which the chosen points are also their own neighbours."""
        pairs, correction = self._point_pairs
        (row,) = np.nonzero(with_itself)
        offset = np.zeros((len(row), pairs.offset.shape[1]))
        itself = Pairs(row, np.flatnonzero(self.quad.used)[row], offset, np.zeros(len(row)))
        correction = None if correction is None else np.r_[correction, np.ones(len(row))]
        return Pairs.join(iter([pairs, itself])), correction

    def at_points(
        self,
        site: np.ndarray,
        weight: np.ndarray,
        mark: Int[np.ndarray, "..."] | float,
        *,
        corrected: bool = True,
    ) -> Rows:
        """Terms at the points that count, as if they had this mark."""
        quad = self.quad
        if not self.variants:
            return Rows(quad.owner, site, weight)
        pairs, correction = self._point_pairs
        points = np.flatnonzero(quad.used)
        # Under any mark but its own, a point's location is a new site with that point beside it.
        if self.predictors.types or self.predictors.reference:
            pairs, correction = self._pairs_at_points(quad.mark[quad.used] != mark)
        return Rows.join(
            [
                Rows(
                    quad.owner + k * self.patterns,
                    site,
                    weight,
                    self.search.neighbours(
                        variant, quad.xy, mark, pairs, correction if corrected else None, points
                    ),
                )
                for k, variant in enumerate(self.variants)
            ]
        )

    def _links(self) -> Rows:
        """Each close pair of points that count, once, with what each adds at the other."""
        search = self.search
        used = self.quad.used
        (interaction,) = self.variants
        i = search.pairs.i
        j = search.source[search.pairs.j]
        keep = (i < j) & used[i] & used[j]
        if interaction.hierarchy:  # each level's score has mean zero given the levels before it
            keep &= search.mark[i] == search.mark[j]
        links = search.pairs.where(keep)
        row = np.cumsum(used) - 1
        weight = search.weights(search.xy, links)
        if weight is not None and search.edge.by_circles:
            weight = (weight + search.weights(search.xy, links._replace(i=links.j))) / 2
        ends = self.slots.place[row[np.c_[i[keep], j[keep]]]]
        return Rows(
            search.owner[links.i],
            ends,
            np.ones(len(ends)),
            search.change(interaction, links, weight),
        )


def is_too_large_to_list(model: Model, quads: Sequence[QuadScheme]) -> bool:
    """Whether a multitype loss needs a table of counts, though that serves no other radius."""
    interaction = model.point_interaction
    if interaction is None or interaction.reads != "types" or model.has_latent_terms:
        return False
    if not all(isinstance(part, LogLinearInteraction) for part in interaction.parts):
        return False
    disc = math.pi * float(interaction.reach) ** 2 * interaction.is_pairwise
    rows = 0.0
    for quad in quads:
        neighbours = len(quad.patterns.xy) * min(disc / quad.patterns.window.area, 1)
        rows += quad.quadrature.node_count * (len(quad.patterns) + neighbours)
    types = len(quads[0].quadrature.predictors.marks[0])
    return types * rows * math.comb(types + 1, 2) > _LISTED_VALUES


def _exposure(table: TypeTable, offset: np.ndarray) -> np.ndarray:
    """For each layer, the integral of exp(offset) over the table's nodes of every type."""
    nodes = table.nodes
    total = np.zeros(len(offset))
    for code, first in enumerate(table.first_site[0]):
        weight = nodes.weight * nodes.serves[..., code]
        total += (weight * np.exp(np.take_along_axis(offset, nodes.site + first, 1))).sum(axis=1)
    return total


def checked_design(basis: Basis, sites: Sites, points: np.ndarray) -> Design:
    design = Design(*basis.evaluate(sites))
    if not (np.isfinite(design.matrix).all() and np.isfinite(design.offset).all()):
        basis.check_finite(sites)
        basis.check_finite(sites.take(points), at_points=True)
    for name, where in basis.unseen(sites).items():
        place = ", ".join(f"{v:.10g}" for v in sites.origin + sites.xy[np.argmax(where)])
        raise InputError(
            f"At ({place}), {name} has a level that the trend has no coefficient for. "
            "Recode that level, or fit the formula afresh from its text."
        )
    return design
