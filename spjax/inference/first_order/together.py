"""Many fits on one quadrature, as one program from padded points to estimates and errors.

What they share is held once. A fit that meets any trouble is marked as not converged, and its
caller makes it again on the host's data, where a verdict can be tested and explained.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from spjax._jax.devices import Program
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.inference.first_order.data.arrays import Variance
from spjax.inference.first_order.data.discretise import checked_design
from spjax.inference.first_order.data.laid import (
    LaidQuadrature,
    Located,
    counts_in_rings,
    covered,
    crowd_for,
)
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.inference.first_order.kernel import map_fits, solve_quadrature
from spjax.inference.first_order.trend_rows import point_sites
from spjax.models.base import Model
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Design
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.numerics.newton import Solution
from spjax.numerics.ragged import Slots, bucket

# Fewer fits than these are made sooner than their program is compiled.
_FEWEST = 32
_FEWEST_WITH_CURVES = 64
_MOST_POINTS = 1024  # under an interaction, for which every pair of points is compared
_MOST_DENSE = 1 << 22  # tiles × effects. Beyond it the host's banded panels are quicker.
_LEAST_CAPACITY = 64
# The room for close pairs, over what independent points would give the largest pattern.
_SPARE_PAIRS = 1.25


def serves(
    method: Any, model: Model, basis: Basis | None, quadrature: Quadrature, counts: np.ndarray
) -> bool:
    """Whether patterns with these `counts` of points are best fitted together."""
    predictors = quadrature.predictors
    if basis is None or not method.pools_rectangles or isinstance(predictors.window, SiteTable):
        return False
    if len(counts) < _FEWEST or model.has_strength or not (basis.names or model.point_interaction):
        return False
    has_marks = MARKS in predictors.used
    interaction = model.point_interaction
    if interaction is None:
        if not has_independent_points(model) or (has_marks and method.weighting != "midpoint"):
            return False
        return not basis.latent or _serves_curves(basis, quadrature, len(counts))
    if has_marks or basis.latent or not predictors.is_constant or predictors.window.dimension != 2:
        return False
    if counts.max() > _MOST_POINTS or not counts_in_rings(interaction, quadrature):
        return False
    # The nodes must merge by their counts, or each step of the solver would visit them all.
    rings = sum(len(part.rings) for part in interaction.parts)  # pyright: ignore
    return crowd_for(interaction, quadrature, counts.max()) ** rings <= quadrature.node_count


def _serves_curves(basis: Basis, quadrature: Quadrature, fits: int) -> bool:
    """A random effect's profile, and its test for sparse levels, are the host's."""
    if any(isinstance(term, RandomEffect) for term in basis.latent):
        return False
    rows = len(quadrature.tiling) * len(quadrature.predictors.marks[0])
    effects = sum(term.size for term in basis.latent)
    return fits >= _FEWEST_WITH_CURVES and rows * effects <= _MOST_DENSE


class Together:
    """One scheme's patterns, each a fit of its own.

    Args:
        as_design: whether the host evaluates the formula, so that one program serves any other.
        rasters: each fit's own values of some rasters, along a leading axis.
    """

    def __init__(
        self,
        model: Model,
        basis: Basis,
        quad: QuadScheme,
        *,
        as_design: bool,
        rasters: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        interaction = model.point_interaction
        if interaction is not None and np.any(
            interaction.hard_core_between(quad.mark[:1], quad.mark[:1])
        ):
            search = NeighbourSearch(
                quad.patterns, quad.mark, [interaction], quad.edge, keep_pairs=False
            )
            search.check_hard_cores(interaction, quad.patterns)
        most = int(quad.patterns.counts.max())
        laid = LaidQuadrature.of(quad.quadrature, basis, interaction, most)
        if interaction is not None:
            pairs = math.comb(most, 2) * min(covered(interaction, quad.quadrature), 1)
            laid = replace(laid, pairs=bucket(math.ceil(_SPARE_PAIRS * pairs), _LEAST_CAPACITY))
        tiles: Any = laid.tiles
        design = checked_design(basis, tiles, np.zeros(0, int))
        self.laid = replace(laid, tiles=design) if as_design else laid
        self.fits = len(quad.patterns)
        self._items = _located(quad, tiles, basis if as_design else None), dict(rasters or {})

    @property
    def values(self) -> int:
        """The size of one fit's arrays."""
        return sum(leaf.size for leaf in jax.tree.leaves((self.laid.tiles, self.laid.nodes)))

    def run(self, kernel: Callable[[Any, Any], Any], *shared: Any) -> PyTree:
        """`kernel((laid, *shared), (points, rasters))`, on a bucketed number of fits."""
        rows = np.arange(bucket(self.fits))
        points, rasters = self._items
        if len(rows) > self.fits:
            points, rasters = jax.tree.map(lambda a: a.take(rows, 0, mode="clip"), self._items)
        # The padding is invalid, so that a solver gives it up at once.
        batch = points._replace(is_invalid=rows >= self.fits), rasters
        found = Program(kernel, (self.laid, *shared)).on_rows(batch)
        return jax.tree.map(lambda leaf: leaf[: self.fits], found)


def _located(quad: QuadScheme, tiles: Sites, basis: Basis | None) -> Located:
    """Each pattern's points in a row of their own, with a design if a `basis` is given."""
    patterns, quadrature = quad.patterns, quad.quadrature
    predictors = quadrature.predictors
    slots = Slots(patterns.owner, len(patterns), _LEAST_CAPACITY)
    mask = np.arange(slots.size) < patterns.counts[:, None]
    used = mask if quad.used.all() else slots.pad(quad.used)

    def spread(values: np.ndarray, filler: np.ndarray | int) -> np.ndarray:
        """From the used points to all the rows."""
        padded = np.empty((*used.shape, *values.shape[1:]), values.dtype)
        padded[...] = filler
        padded[used] = values
        return padded

    sites = None
    if not predictors.is_constant or predictors.reference is not None:
        own, first = point_sites(quad), tiles.take(slice(1))
        if basis is None:
            parts = ((each.xy, each.values, each.pixels) for each in (own, first))
            xy, values, pixels = jax.tree.map(spread, *parts)
            origin = np.tile(own.origin, (len(patterns), 1))
            sites = replace(own, origin=origin, xy=xy, values=values, pixels=pixels)
        else:
            design = checked_design(basis, own, np.arange(len(own.xy)))
            sites = jax.tree.map(spread, design, Design(*basis.evaluate(first)))
    tile = None
    if quadrature.weights != "midpoint":
        tile = spread(quadrature.tiling.locate(quad.xy).astype(np.int32), -1)
    xy = slots.pad(patterns.xy - predictors.origin)
    return Located(xy, mask, used, slots.pad(quad.mark), tile, sites, np.zeros(len(patterns), bool))


def solve_together(
    shared: tuple[LaidQuadrature, Model, Float[Array, "2 2 p"], Array, bool], batch: Any
) -> tuple[Solution, Variance, Array]:
    """As `solve_quadratures`.

    Args:
        shared: the quadrature; the model; the start and the safe start at a level of zero, and
            their slopes in the level; the budget of steps; and whether errors are wanted.
    """
    laid, model, (base, follows_level), max_steps, has_variance = shared

    def solve(item: tuple[Located, dict[str, Array]]) -> tuple[Solution, Variance, Array]:
        data = laid.data(*item)
        data = data if has_variance else replace(data, links=None)
        start, safe = base + data.level * follows_level
        return solve_quadrature((model, None, max_steps), (start, safe, data, None))

    capacity = batch[0].mask.shape[1]
    values = capacity + laid.area.size if laid.interaction is None else capacity * laid.crowd
    return map_fits(solve, batch, values)
