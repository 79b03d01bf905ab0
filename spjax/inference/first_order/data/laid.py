"""A quadrature that the host lays once, and the data that compiled code makes on it."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import record
from spjax._jax.backend import backend
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import for_each_mark
from spjax.geometry.quadrature.discs import ball, every_count
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.first_order.data.arrays import QuadratureData, Terms, gathered
from spjax.inference.first_order.data.nodes import node_blocks
from spjax.inference.first_order.data.padded_neighbours import Around, PaddedSearch
from spjax.inference.first_order.data.perturbations import PointIndex, with_covariates
from spjax.inference.first_order.data.rings import LEAST_CROWD, RingLattice
from spjax.models.base import Model
from spjax.models.formula import Design
from spjax.models.formula.basis import Basis
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.models.trends.base import log_trend
from spjax.numerics.ragged import bucket, tally

# A place has room for this many times the mean number of neighbours in a full pattern, and more.
_CROWD_FACTOR, _CROWD_SPARE = 3, 6


class PaddedData(QuadratureData):
    """Data whose loss is NaN if `overflow` is set: the points did not fit, or were invalid.

    Attributes:
        tiles, own: the two parts of `sites`. The trend reads them apart, so that under `vmap` the
            tiles are held once. Where it is constant, the points have no sites of their own.
    """

    tiles: Sites | Design
    own: Sites | Design | None
    is_invalid: Bool[Any, " replicates"]

    @property
    def overflow(self) -> Bool[Array, "..."]:
        return self.is_invalid.any(axis=-1)

    def moved(self, shift: Float[Any, "n d"]) -> Self:
        raise InputError("A preparer's data keep no distances. To move points, use sp.prepare.")

    def for_subsets(self) -> QuadratureData:
        plain = {field.name: getattr(self, field.name) for field in fields(QuadratureData)}
        return QuadratureData(**plain).for_subsets()

    def log_intensities(self, model: Model) -> tuple[Float[Array, " nodes"], Float[Array, " n"]]:
        at_tiles = log_trend(model.trend, self.tiles)
        at_own = at_tiles[:0] if self.own is None else log_trend(model.trend, self.own)
        trend = jnp.append(at_tiles, at_own)
        count = len(self.points.site)
        points = gathered(at_tiles, self.points.site) if self.own is None else at_own[:count]
        if self.nodes.neighbours is None:  # the nodes are then the tiles, and any last sites
            more = len(self.nodes.site) - len(at_tiles)
            return jnp.append(at_tiles, at_own[-more:]) if more else at_tiles, points
        nodes = gathered(trend, self.nodes.site) + self.nodes.log_factor(model)
        return nodes, points + self.points.log_factor(model)


class Located(NamedTuple):
    """Padded points, with all that was looked up for them. Every row's values are finite.

    Attributes:
        xy: measured from the predictors' origin.
        used: the points in the likelihood. Any in the `mask` is a neighbour.
        tile: under counting weights, each used point's, or else -1.
        sites: None if the trend is the same everywhere.
    """

    xy: Float[Any, "n 2"]
    mask: Bool[Any, " n"]
    used: Bool[Any, " n"]
    mark: Float[Any, " n"]
    tile: Int[Any, " n"] | None
    sites: Sites | Design | None
    is_invalid: Bool[Any, ""] | bool


class _Scattered(NamedTuple):
    """Nodes in a list, for an interaction whose neighbours are not counted in rings."""

    xy: Float[Any, "nodes 2"]
    tile: Int[Any, " nodes"]
    area: Float[Any, " nodes"]


def covered(interaction: Interaction, quadrature: Quadrature) -> float:
    """The share of the window that is within one point's reach."""
    return ball(float(interaction.reach), 2) / quadrature.predictors.window.area


def crowd_for(interaction: Interaction, quadrature: Quadrature, points: float) -> int:
    """How many neighbours a place has room for, in patterns of so many points."""
    room = math.ceil(_CROWD_FACTOR * points * covered(interaction, quadrature)) + _CROWD_SPARE
    return bucket(min(room, 2 * math.ceil(points) + 2), LEAST_CROWD)


def counts_in_rings(interaction: Interaction, quadrature: Quadrature) -> bool:
    has_steps = all(isinstance(part, StepInteraction) for part in interaction.parts)
    return has_steps and (quadrature.is_subdivided or quadrature.domain.is_rectangle)


@record
class LaidQuadrature:
    """All that patterns in one window share.

    Attributes:
        tiles: the sites of the tiles, or one if the trend is constant; for each of the `marks`.
        marks, shares: the quadrature over the marks.
        frame: the window's corners, measured from the predictors' origin.
        basis: the formula's, if it has an offset.
        crowd, pairs: the room for one place's neighbours, and for all the close pairs of points.
    """

    tiles: Sites | Design
    area: Float[Any, " tiles"]
    marks: Float[Any, " marks"]
    shares: Float[Any, " marks"]
    interaction: Any
    nodes: RingLattice | _Scattered | None
    frame: Float[Any, "2 2"]
    basis: Basis | None = eqx.field(static=True)
    crowd: int = eqx.field(static=True)
    pairs: int = eqx.field(static=True)
    is_constant: bool = eqx.field(static=True)
    has_marks: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, quadrature: Quadrature, basis: Basis | None, interaction: Any, points: int
    ) -> "LaidQuadrature":
        """For patterns of up to about so many `points`."""
        predictors = quadrature.predictors
        tiles = quadrature.sites.take(slice(1)) if predictors.is_constant else quadrature.sites
        area = quadrature.tiling.area
        nodes, crowd = None, 0
        if interaction is not None:
            crowd = crowd_for(interaction, quadrature, points)
            if counts_in_rings(interaction, quadrature):
                nodes = RingLattice.of(quadrature, [interaction], crowd)
            else:
                blocks = zip(*node_blocks(quadrature, area[None]), strict=True)
                xy, tile, weight = (np.concatenate(block, axis=None) for block in blocks)
                xy = xy.reshape(-1, 2) - predictors.origin
                nodes = _Scattered(xy, tile.astype(np.int32), weight)
        window = predictors.window
        return cls(
            for_each_mark(tiles, predictors),
            area,
            *predictors.marks,
            interaction=None if interaction is None else interaction.started(),
            nodes=nodes,
            frame=np.array([window.lower, window.upper]) - predictors.origin,
            basis=basis if basis and basis.offsets else None,
            crowd=crowd,
            pairs=points * crowd // 4,  # for every point's list of neighbours to be half full
            is_constant=predictors.is_constant,
            has_marks=MARKS in predictors.used,
        )

    def data(self, points: Located, rasters: Mapping[str, Any]) -> PaddedData:
        """One replicate, with no formula or types, and prepared for no interaction."""
        interaction = self.interaction
        rows = jnp.arange(len(points.xy), dtype=jnp.int32)
        tiles, own = with_covariates((self.tiles, points.sites), rasters)
        by_tile, share = self._weights(points)
        first_own = len(self.marks) * self._stride
        site = points.mark.astype(jnp.int32) if own is None else first_own + rows

        search = at_points = links = None
        is_invalid = points.is_invalid
        if interaction is not None:
            context = points.xy, points.mask, points.mark.astype(points.xy.dtype), self.frame
            search = PaddedSearch(interaction, *context, self.crowd, self.pairs)
            at_points, links, is_crowded = search.at_points(points.used)
            is_invalid |= is_crowded
        nodes, is_crowded = self._dummy_nodes(search, by_tile)
        is_invalid |= is_crowded

        # Under counting weights each point is a node too, once for each mark.
        if share is not None and self.has_marks:
            marks = jnp.repeat(self.marks, len(rows))
            each = jnp.tile(rows, len(self.marks))
            node_site = jnp.repeat(jnp.arange(len(self.marks), dtype=jnp.int32), len(rows))
            if isinstance(own, Sites):
                node_site = first_own + len(rows) + jnp.arange(len(each), dtype=jnp.int32)
                own = _end_to_end(own, own.take(each).with_marks(marks))  # pyright: ignore
            around = None
            if search is not None:  # to any mark but its own, a point is a neighbour of its place
                itself = jnp.where(marks == points.mark[each], each, -1)
                around, is_crowded = search.at_sites(points.xy[each], 1.0 * marks, itself)
                is_invalid |= is_crowded
            weight = jnp.outer(self.shares, share).ravel()
            nodes = _end_to_end(nodes, Terms(node_site, weight, around))
        elif share is not None:
            nodes = _end_to_end(nodes, Terms(site, share, at_points))

        def tabled(terms: Terms) -> Terms:
            return replace(
                terms, neighbours=terms.neighbours and terms.neighbours.table(interaction)
            )

        nodes = replace(nodes, weight=jnp.where(is_invalid, jnp.nan, nodes.weight))
        data = PaddedData(
            sites=tiles if own is None else _end_to_end(tiles, own),
            nodes=tabled(nodes),
            table=None,
            points=tabled(Terms(site, points.used.astype(points.xy.dtype), at_points)),
            links=links,
            exposure=self._exposure(nodes, [tiles] if own is None else [tiles, own]),
            prepared_for=None,
            point_index=PointIndex(rows, rows[0], rows[-1] + 1, None),
            formula=None,
            types=None,
            tiles=tiles,
            own=own,
            is_invalid=is_invalid,
        )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], data)

    @property
    def _stride(self) -> int:
        """The tiles' sites that each mark has."""
        return 1 if self.is_constant else len(self.area)

    def _exposure(self, nodes: Terms, parts: list[Any]) -> Float[Array, ""]:
        if self.basis is None:
            return nodes.weight.sum()
        offsets = [p.offset if isinstance(p, Design) else self.basis.evaluate(p)[1] for p in parts]
        return nodes.weight @ jnp.exp(jnp.concatenate(offsets))[nodes.site]

    def _weights(self, points: Located) -> tuple[Float[Array, " tiles"] | None, Array | None]:
        """Under counting weights, each dummy point's; and each data point's share of its tile."""
        # With a constant trend and no interaction, it does not matter where the weight lies.
        if points.tile is None or (self.is_constant and self.interaction is None):
            return None, None
        is_placed = points.tile >= 0
        tile = jnp.maximum(points.tile, 0)
        share = self.area / (1 + tally(tile, is_placed.astype(jnp.int32), len(self.area)))
        return share, share[tile] * is_placed

    def _dummy_nodes(
        self, search: PaddedSearch | None, by_tile: Float[Array, " tiles"] | None
    ) -> tuple[Terms, Bool[Array, ""] | bool]:
        """Their terms for each mark, whose neighbours are an `Around`; and if any is crowded."""
        nodes: Any = self.nodes
        count = len(self.marks)
        around, is_crowded = None, False
        if search is None:
            weight = self.area if by_tile is None else by_tile
            weight = weight.sum(keepdims=True) if self.is_constant else weight
            tile = jnp.arange(len(weight), dtype=jnp.int32)
        elif isinstance(nodes, RingLattice):
            tile, weight, statistics, is_crowded = self._in_rings(nodes, search, by_tile)
            around = Around(jnp.tile(statistics, (count, 1)))
        else:
            tile = nodes.tile
            weight = nodes.area if by_tile is None else by_tile[tile]
            marks = jnp.repeat(self.marks, len(tile)).astype(search.xy.dtype)
            places = jnp.tile(nodes.xy, (count, 1))
            around, is_crowded = search.at_sites(places, marks, jnp.full(len(marks), -1))
        first = self._stride * jnp.arange(count, dtype=jnp.int32)
        site = first[:, None] + tile * (not self.is_constant)
        return Terms(site.ravel(), jnp.outer(self.shares, weight).ravel(), around), is_crowded

    def _in_rings(
        self, lattice: RingLattice, search: PaddedSearch, by_tile: Array | None
    ) -> tuple[Array, Array, Array, Array | bool]:
        """The nodes' tiles, weights and counts; and whether any count is too large."""
        radii = jnp.concatenate([part.rings for part in self.interaction.parts])
        given = lattice, search.xy, search.mask, radii, by_tile
        if self.is_constant and lattice.is_worth_merging:
            # One pattern's nodes stay in a CPU's cache.
            weight, is_crowded = backend().in_turn(RingLattice.merged)(*given)
            statistics = jnp.asarray(every_count(len(radii), lattice.crowd))
            return jnp.zeros(len(weight), jnp.int32), weight, statistics, is_crowded
        area = lattice.weights(by_tile)
        counts = jnp.stack(lattice.counts(search.xy, search.mask, radii), axis=-1)
        return lattice.tile.ravel(), area.ravel(), counts.reshape(area.size, -1), False


def _end_to_end(first: Any, second: Any) -> Any:
    joined = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, second)
    return replace(joined, origin=first.origin) if isinstance(first, Sites) else joined
