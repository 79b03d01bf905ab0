"""A formula's design at the points and at the nodes of a midpoint quadrature."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import for_each_mark
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import design_of

# A design is evaluated on this many sites at once, so that its memory does not follow their number.
_SLAB = 1 << 18


class Design(NamedTuple):
    matrix: Float[np.ndarray, "m p"]
    offset: Float[np.ndarray, " m"]


def point_sites(quad: QuadScheme) -> Sites:
    is_marked = MARKS in quad.quadrature.predictors.used
    return quad.sites.with_marks(quad.mark[quad.used]) if is_marked else quad.sites


def node_sites(quadrature: Quadrature) -> tuple[Sites, Float[np.ndarray, " m"]]:
    """For each mark in turn, with their weights in one pattern."""
    predictors = quadrature.predictors
    weight = np.outer(predictors.marks[1], quadrature.tiling.area).ravel()
    return for_each_mark(quadrature.sites, predictors), weight


def dense_design(basis: Basis, sites: Sites) -> Design:
    """The columns of the coefficients and then of the effects, and the offset."""
    matrix, offset = basis.evaluate(sites)
    if basis.latent:
        matrix = np.hstack([matrix, design_of(basis.latent, sites)])
    return Design(matrix, np.broadcast_to(offset, len(matrix)))


class WeightedSites(NamedTuple):
    """Sites with the weights and counts of their `Rows`."""

    sites: Sites
    weight: Float[np.ndarray, " m"]
    counts: Float[np.ndarray, " m"]

    @classmethod
    def join(cls, parts: Sequence["WeightedSites"]) -> "WeightedSites":
        sites, weights, counts = zip(*parts, strict=True)
        return cls(Sites.join(sites), np.concatenate(weights), np.concatenate(counts))


def poisson_sites(quads: Iterable[QuadScheme]) -> Iterator[WeightedSites]:
    """Those of a Poisson likelihood, in slabs. Replicates in one frame share their nodes."""
    waiting: list[WeightedSites] = []
    size = 0
    for quad in quads:
        nodes, area = node_sites(quad.quadrature)
        ones = np.ones(len(quad.owner))
        at_nodes = nodes, len(quad.patterns) * area, 0 * area
        for sites, weight, count in (at_nodes, (point_sites(quad), 0 * ones, ones)):
            for first in range(0, len(weight), _SLAB):
                some = slice(first, first + _SLAB)
                waiting.append(WeightedSites(sites.take(some), weight[some], count[some]))
                size += len(weight[some])
                if size >= _SLAB:
                    yield WeightedSites.join(waiting)
                    waiting, size = [], 0
    if waiting:
        yield WeightedSites.join(waiting)
