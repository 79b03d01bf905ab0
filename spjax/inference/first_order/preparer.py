"""The data of a Poisson or Gibbs model's loss, made from padded coordinates in compiled code."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import as_constants, unshared
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.domain import check_precision
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.discs import areas_by_counts, ball, every_count
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.arrays import QuadratureData, Terms
from spjax.inference.first_order.data.neighbour_table import NeighbourTable
from spjax.inference.first_order.data.perturbations import PointIndex
from spjax.inference.first_order.data.point_sites import CovariateTable, contains, tile_of
from spjax.inference.first_order.data.prepared_interaction import PreparedInteraction
from spjax.inference.first_order.data.rings import LEAST_CROWD, RingLattice, disc_radii
from spjax.inference.preparing import Preparer
from spjax.models.base import Model
from spjax.models.capabilities import has_independent_points
from spjax.models.frames import basis_over
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.numerics.ragged import bucket, tally

_ROWS_AT_ONCE = 128  # points whose neighbours are sought side by side
# A place has room for this many times the mean number of neighbours in a full pattern, and more.
_CROWD_FACTOR, _CROWD_SPARE = 3, 6


class PaddedData(QuadratureData):
    """Data whose loss is NaN if `overflow` is set: the points did not fit, or were invalid."""

    is_invalid: Bool[Any, " replicates"]

    @property
    def overflow(self) -> Bool[Array, "..."]:
        return self.is_invalid.any(axis=-1)

    def moved(self, shift: Float[Any, "n d"]) -> Self:
        raise InputError("A preparer's data keep no distances. To move points, use sp.prepare.")


class Laying(Protocol):
    """What a preparer asks of a method. `QuadratureMethod` documents each."""

    @property
    def pools_rectangles(self) -> bool: ...

    @property
    def weighting(self) -> str: ...

    def resolution(self, model: Model, predictors: Predictors, points: int) -> Resolution: ...

    def domain(self, model: Model, window: Window) -> Window: ...


def check_served(model: Model, method: Laying, predictors: Predictors) -> None:
    """Refuse a model or a method whose data only the host can prepare."""
    interaction = model.point_interaction
    has_steps = interaction is not None and all(
        isinstance(part, StepInteraction) for part in interaction.parts
    )
    is_served = has_steps or has_independent_points(model)
    if not is_served or model.has_latent_terms or model.has_strength or model.reads_time:
        raise InputError(
            "sp.preparer serves Poisson models, and Gibbs models with step interactions such as "
            "Strauss, in the plane and with no smooths, random effects or strength=. For any "
            "other, use sp.prepare_batch."
        )
    if not method.pools_rectangles:
        raise InputError(
            "sp.preparer serves CompositeLikelihood and Pseudolikelihood, on a lattice with "
            'midpoint or counting weights, and with edge="border" or "none". For any other '
            "method, use sp.prepare_batch."
        )
    if interaction is not None and interaction.open_hard_cores:
        raise InputError(
            "A preparer sees no points to estimate a hard core from. Give the model a value for "
            f"{', '.join(interaction.open_hard_cores)}."
        )
    if MARKS in predictors.used:
        raise InputError("sp.preparer reads no marks. Use sp.prepare_batch.")
    if not isinstance(predictors.window, Window):
        raise InputError("sp.preparer reads no times for this model. Use sp.prepare_batch.")


class QuadraturePreparer(Preparer):
    """A function from padded points to `PaddedData`. It lays the quadrature once, on the host."""

    def __init__(self, model: Model, method: Laying, predictors: Predictors, capacity: int) -> None:
        window = predictors.window
        resolution = method.resolution(model, predictors, capacity)
        quadrature = Quadrature(
            predictors, method.domain(model, window), resolution, method.weighting
        )
        basis = basis_over(model, [quadrature])
        self.capacity = capacity
        self._quadrature = quadrature
        self._formula = None if basis is None else (model.trend.text, basis)
        self._table = CovariateTable(predictors)
        self._interaction = model.point_interaction
        self._lattice = None
        if self._interaction is not None:
            if not (quadrature.is_subdivided or quadrature.domain.is_rectangle):
                raise InputError("In a polygon, sp.preparer takes no grid=. Leave it out.")
            covered = ball(float(self._interaction.reach), 2) / window.area
            room = math.ceil(_CROWD_FACTOR * capacity * covered) + _CROWD_SPARE
            crowd = bucket(min(room, 2 * capacity + 2), LEAST_CROWD)
            self._lattice = RingLattice.of(quadrature, [self._interaction], crowd)

    @property
    def omissions(self) -> Omissions:
        scheme = self._quadrature
        return Omissions(scheme.incomplete, 0, scheme.area_left_out, scheme.domain.area)

    def prepared(self, points: PaddedPattern, rasters: Mapping[str, Any]) -> PaddedData:
        xy, mask, _, overflow = points
        quadrature = self._quadrature
        window = quadrature.predictors.window
        xy = jax.lax.stop_gradient(xy.astype(float))
        check_precision(window, xy.dtype)
        is_stray = mask & ~contains(window, xy)
        mask &= ~is_stray
        xy = jnp.where(mask[:, None], xy, quadrature.tiling.xy[0].copy())
        own_sites, is_known = self._table.at(xy)
        used = mask & is_known & contains(quadrature.domain, xy)
        sites, site = self._sites(own_sites, used)
        tile_weight, share = self._weights(xy, used)

        nodes, is_node_crowded = self._nodes(own_sites.xy, mask, tile_weight)
        table, links, is_point_crowded = self._close_pairs(own_sites.xy, mask, used)
        if share is not None:
            nodes = _joined(nodes, Terms(site, share, table))
        is_invalid = overflow | is_stray.any() | is_node_crowded | is_point_crowded
        nodes = replace(nodes, weight=jnp.where(is_invalid, jnp.nan, nodes.weight))

        offset = 0.0
        if self._formula is not None:
            offset = jnp.take(self._formula[1].evaluate(sites)[1], nodes.site)
        rows = jnp.arange(len(xy))
        data = PaddedData(
            sites=sites,
            nodes=nodes,
            table=None,
            points=Terms(site, used.astype(xy.dtype), table),
            links=links,
            exposure=jnp.sum(nodes.weight * jnp.exp(offset)),
            prepared_for=None,
            point_index=PointIndex(rows, rows[0], rows[-1] + 1, None),
            formula=self._formula,
            types=None,
            is_invalid=is_invalid,
        )
        data = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], data)  # one replicate
        data = data.with_covariates(rasters)
        if self._interaction is None:
            return data
        return replace(
            data, prepared_for=PreparedInteraction.of(self._interaction, self._cached, 1)
        )

    @property
    def _cached(self) -> tuple[bool, ...]:
        return () if self._interaction is None else (True,) * len(self._interaction.parts)

    def _sites(self, own: Sites, used: Bool[Array, " n"]) -> tuple[Sites, Int[Array, " n"]]:
        """The tiles and then the points, or one site for a constant trend; and each point's."""
        tiles = unshared(self._quadrature.sites)
        if self._quadrature.predictors.is_constant:
            return tiles.take(slice(1)), jnp.zeros(len(used), jnp.int32)
        xy, values, pixels = _joined(
            (tiles.xy, tiles.values, tiles.pixels), (own.xy, own.values, own.pixels)
        )
        # An unused point repeats the first tile, so that the trend is finite there.
        site = len(tiles.xy) + jnp.arange(len(used), dtype=jnp.int32)
        rows = jnp.append(jnp.arange(len(tiles.xy)), jnp.where(used, site, 0))
        return replace(tiles, xy=xy, values=values, pixels=pixels).take(rows), site

    def _weights(
        self, xy: Float[Array, "n 2"], used: Bool[Array, " n"]
    ) -> tuple[Float[Array, " tiles"], Float[Array, " n"] | None]:
        """Each dummy point's; and under counting weights, each data point's share of its tile."""
        tiling = self._quadrature.tiling
        area = jnp.asarray(tiling.area.view())
        if self._quadrature.weights == "midpoint":
            return area, None
        tile = tile_of(tiling, xy)
        is_placed = used & (tile >= 0)
        tile = jnp.maximum(tile, 0)
        share = area / (1 + tally(tile, is_placed.astype(jnp.int32), len(area)))
        return share, share[tile] * is_placed

    def _nodes(
        self, xy: Float[Array, "n 2"], mask: Bool[Array, " n"], by_tile: Float[Array, " tiles"]
    ) -> tuple[Terms, Bool[Array, ""] | bool]:
        """The integral's terms, and whether some node has too many neighbours."""
        is_constant = self._quadrature.predictors.is_constant
        if self._lattice is None:
            weight = by_tile.sum(keepdims=True) if is_constant else by_tile
            return Terms(jnp.arange(len(weight), dtype=jnp.int32), weight, None), False
        lattice = as_constants(self._lattice)
        area = lattice.area if self._quadrature.weights == "midpoint" else lattice.shared(by_tile)
        counts = lattice.counts(xy, mask, disc_radii([self._interaction])[0][0])
        if is_constant and lattice.is_worth_merging:
            weight, is_crowded = areas_by_counts(counts, area, lattice.crowd)
            table = NeighbourTable(every_count(len(counts), lattice.crowd), None, self._cached)
            return Terms(jnp.zeros(len(weight), jnp.int32), weight, table), is_crowded
        statistics = jnp.stack(counts, axis=-1).reshape(area.size, -1)
        table = NeighbourTable(statistics, None, self._cached)
        return Terms(lattice.tile.ravel() * (not is_constant), area.ravel(), table), False

    def _close_pairs(
        self, xy: Float[Array, "n 2"], mask: Bool[Array, " n"], used: Bool[Array, " n"]
    ) -> tuple[NeighbourTable | None, Terms | None, Bool[Array, ""] | bool]:
        """Each point's statistics; each close pair of used points, once; and if any overflowed."""
        if self._interaction is None or self._lattice is None:
            return None, None, False
        interaction: Any = unshared(self._interaction)
        crowd = self._lattice.crowd
        rows = jnp.arange(len(xy), dtype=jnp.int32)

        def around(row: Array) -> tuple[Array, Array, Array]:
            others = mask & used[row] & (rows != row)
            every = Neighbourhood(tuple((xy - xy[row]).T), others, 0.0, jnp.zeros(len(xy)))
            near, other, has_room = every.closest(interaction.reach, crowd)
            in_rings = [ring for part in interaction.parts for ring in part.pair_statistics(near)]
            statistics = jnp.stack(in_rings, axis=-1) & near.present[:, None]
            return statistics, jnp.where(near.present, other, row), has_room

        statistics, other, has_room = jax.lax.map(around, rows, batch_size=_ROWS_AT_ONCE)
        at_points = NeighbourTable(statistics.sum(axis=1, dtype=jnp.int32), None, self._cached)
        is_link = (rows[:, None] < other) & used[other]
        room = len(xy) * crowd // 4  # enough for every point's list to be half full
        own, slot = jnp.nonzero(is_link, size=room)
        is_real = jnp.arange(room) < is_link.sum()
        change = statistics[own, slot] & is_real[:, None]
        links = Terms(
            jnp.stack([own, other[own, slot]], axis=-1),
            is_real.astype(xy.dtype),
            NeighbourTable(change.astype(jnp.int32), None, self._cached),
        )
        return at_points, links, ~has_room.all() | (is_link.sum() > room)


def _joined(first: Any, second: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, second)
