"""From patterns and a scheme to the padded arrays of `QuadratureData`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import InputError
from spjax.estimation.data import QuadratureData
from spjax.estimation.estimates import Omissions
from spjax.estimation.evidence import Counts, Distances, Slots
from spjax.estimation.rows import Rows, gathered, lattice_nodes, scattered_nodes, tile_nodes
from spjax.geometry.covariates import Sites, complete, for_each_type
from spjax.geometry.neighbours import close_pairs
from spjax.geometry.pattern import Patterns, type_codes
from spjax.geometry.quadrature import WEIGHTS
from spjax.geometry.ragged import bucket
from spjax.geometry.scheme import Scheme
from spjax.models.base import Model
from spjax.models.formula import Design, Formula
from spjax.models.formula.basis import Basis
from spjax.models.gibbs import interaction_of
from spjax.models.interactions.base import PairInteraction, StepInteraction

# Past this many nodes, `sp.prepare` keeps ring counts and not each distance.
_LISTED_NODES = 1 << 22


class Plot:
    """Patterns under one scheme, and which of their points the likelihood counts."""

    def __init__(self, patterns: Patterns, scheme: Scheme) -> None:
        self.patterns, self.scheme = patterns, scheme
        inside = np.ones(len(patterns.xy), bool)
        if scheme.domain is not patterns.window:
            inside = scheme.domain.contains(patterns.xy)
        sites, self.gaps = scheme.landscape.at(patterns.xy.compress(inside, axis=0))
        known = complete(self.gaps, len(sites.xy))
        self.used: Bool[np.ndarray, " total"] = inside.copy()
        self.used[inside] = known
        self.sites = sites.take(known) if self.gaps else sites
        self.owner = patterns.owner[self.used]
        self.counts = np.bincount(self.owner, minlength=len(patterns))
        self.left_out = np.bincount(patterns.owner[inside], minlength=len(patterns)) - self.counts

    @cached_property
    def xy(self) -> Float[np.ndarray, "used d"]:
        return self.patterns.xy.compress(self.used, axis=0)


def omissions(plots: Sequence[Plot], *, pooled: bool = True) -> Omissions:
    """What missing covariates cost all the plots' patterns together, or each one in area."""
    copies = [len(plot.patterns) if pooled else 1 for plot in plots]
    return Omissions(
        covariates=tuple(dict.fromkeys(n for p in plots for n in (*p.scheme.incomplete, *p.gaps))),
        points=int(sum(plot.left_out.sum() for plot in plots)),
        area=float(np.dot(copies, [plot.scheme.area_left_out for plot in plots])),
        whole=float(np.dot(copies, [plot.scheme.domain.area for plot in plots])),
    )


def discretise(
    model: Model, basis: Basis | None, plot: Plot, *, for_solver: bool
) -> QuadratureData:
    """The data for each of the plot's patterns, as replicates.

    Args:
        for_solver: cache all that can be cached for this one model, and add what its variance
            needs. Otherwise covariate values and distances are kept, for any model of its kind.
    """
    scheme, count = plot.scheme, len(plot.patterns)
    types, tiles = scheme.landscape.types, len(scheme.tiling)
    least = 1024 if count == 1 else 16
    dummy_weight, point_weight = WEIGHTS[scheme.weights](scheme.tiling, plot.xy, plot.owner, count)

    # A pattern's sites are the tiles and then its points, or one site if the trend is constant.
    slots = Slots(plot.owner, count, 1)
    if scheme.landscape.is_constant:
        flat, site = scheme.sites.take(slice(1)), np.zeros(len(plot.owner), np.intp)
        index = np.zeros((count, 1), np.intp)
    else:
        flat, site = scheme.sites.then(plot.sites), tiles + slots.place
        index = np.zeros((count, bucket(tiles + plot.counts.max(), least)), np.intp)
        index[:, :tiles] = np.arange(tiles)
        index[plot.owner, site] = tiles + np.arange(len(site))
    stride, copies = index.shape[1], len(types or " ")
    index = np.concatenate([index + k * len(flat.xy) for k in range(copies)], axis=1)
    flat = for_each_type(flat, types)

    points, links, extent = Rows(plot.owner, site, np.ones(len(site))), None, None
    if (interaction := interaction_of(model)) is None:
        nodes = tile_nodes(scheme, dummy_weight)
    else:
        evidence = _evidence_for(interaction, scheme, for_solver)
        nodes = _nodes(plot, interaction, evidence, dummy_weight)
        around, links = _around_points(plot, interaction, evidence, slots)
        points = points._replace(evidence=around)
        extent = np.tile(evidence.extent(interaction), (count, 1))
    if point_weight.any():
        nodes = Rows.join([nodes, points._replace(weight=point_weight).merged()])
    nodes = Rows.join([nodes._replace(site=nodes.site + k * stride) for k in range(copies)])
    points = points._replace(site=site + stride * type_codes(plot.patterns, types)[plot.used])

    design = None if basis is None else _design(basis, flat, index[points.owner, points.site])
    exposed = nodes.weight
    if design is not None and design.offset.any():
        exposed = exposed * np.exp(design.offset[index[nodes.owner, nodes.site]])
    if design is not None and for_solver:
        sites = Design(design.matrix.take(index, axis=0), design.offset.take(index))
    else:
        taken = flat.take(index)
        sites = Sites(np.tile(flat.origin, (count, 1)), taken.xy, taken.values, flat.levels)
    keeps_formula = isinstance(model.trend, Formula) and basis is not None and not for_solver
    return QuadratureData(
        sites=sites,
        nodes=nodes.padded(count, least),
        points=points.padded(count, least),
        links=links.padded(count, least) if links is not None and for_solver else None,
        exposure=np.bincount(nodes.owner, exposed, count),
        extent=None if for_solver else jax.device_get(extent),
        formula=(model.trend.text, basis) if keeps_formula and basis is not None else None,
    )


def _evidence_for(interaction: Any, scheme: Scheme, for_solver: bool) -> Any:
    if not isinstance(interaction, PairInteraction):
        raise InputError(f"{type(interaction).__name__} is not a pair interaction.")
    counted = for_solver or scheme.node_count > _LISTED_NODES
    return Counts if counted and isinstance(interaction, StepInteraction) else Distances


def _nodes(plot: Plot, interaction: Any, evidence: Any, weight: np.ndarray) -> Rows:
    scheme = plot.scheme
    on_lattice = scheme.is_subdivided or scheme.domain.is_rectangle
    if evidence is Counts and on_lattice and scheme.domain.dimension == 2:
        return lattice_nodes(scheme, plot.patterns, np.asarray(interaction.radii), weight)
    return scattered_nodes(scheme, plot.patterns, interaction, evidence, weight)


def _around_points(plot: Plot, interaction: Any, evidence: Any, slots: Slots) -> tuple[Any, Rows]:
    """The evidence at each point that counts, and the close pairs among those points.

    Points in the border, or with no covariate values, still act as neighbours.
    """
    patterns, used = plot.patterns, plot.used
    pairs = gathered(close_pairs(patterns.xy, float(interaction.reach), patterns.owner))
    row = np.cumsum(used) - 1
    i, j, first, second = row[pairs.i], row[pairs.j], used[pairs.i], used[pairs.j]
    distance = np.r_[pairs.distance[first], pairs.distance[second]]
    around = evidence.of(interaction, len(plot.owner), np.r_[i[first], j[second]], distance)
    i, j, distance = (part[first & second] for part in (i, j, pairs.distance))
    each = evidence.of(interaction, len(i), np.arange(len(i)), distance)
    return around, Rows(plot.owner[i], slots.place[np.c_[i, j]], np.ones(len(i)), each)


def _design(basis: Basis, sites: Sites, points: np.ndarray) -> Design:
    design = Design(*basis.evaluate(sites))
    if not (np.isfinite(design.matrix).all() and np.isfinite(design.offset).all()):
        basis.check_finite(sites)
        basis.check_finite(sites.take(points), at_points=True)
    for name, where in basis.unseen(sites).items():
        x, y, *_ = *(sites.origin + sites.xy[np.argmax(where)]), 0
        raise InputError(
            f"At ({x:.10g}, {y:.10g}), {name} has a level that the trend has no coefficient for. "
            "Recode that level, or fit the formula afresh from its text."
        )
    return design
