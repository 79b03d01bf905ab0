"""A model's intensity on tiles and at the points; for a Gibbs model, the conditional one."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax._jax.compat import float64
from spjax.arguments import Mark
from spjax.diagnostics.predictions.prediction import chosen_marks, trend_by_mark
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.pairs.corrections import BORDER, EdgeCorrection
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.pattern import PatternStack, mark_values
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.inference.first_order.data.shared_counts import SharedCounts
from spjax.inference.first_order.many_types.counts import (
    has_saturated_counts,
    saturated_log_factors,
)
from spjax.inference.first_order.solver import NEWTON_LIMIT, density
from spjax.inference.second_order.pilot import trend_and_gradient
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson
from spjax.models.trends.base import AnyTrend, log_trend_on_host
from spjax.numerics.axis import Axis

_MOST_TILES = 1 << 21
_MOST_VALUES = 1 << 24  # tiles × marks
_BLOCK = 1 << 16


class FittedIntensity:
    """The intensity over the part of the window that the method's likelihood covers.

    Args:
        patterns: one; or, unless the model is Gibbs, replicates that share the predictors.

    Attributes:
        values: the intensity for each mark on each tile.
        measure: each tile's area, times each mark's weight.
        sites, logs: the points that count, and the log intensity at them.
    """

    def __init__(
        self, model: Model, method: Any, patterns: PatternStack, predictors: Predictors
    ) -> None:
        self.model = model = model.within(predictors)
        self.predictors = predictors
        interaction = model.point_interaction
        edge = BORDER if method.edge_correction.erodes else method.edge_correction
        nodes_a_point = density(model) or 16
        self.marks, weights = predictors.marks
        wanted = max(nodes_a_point * max(int(patterns.counts.max()), 256), 1 << 14)
        tiles = min(wanted, _MOST_TILES, _MOST_VALUES // len(self.marks))
        quadrature = Quadrature(
            predictors, method.domain(model, patterns.window), Resolution(tiles=tiles)
        )
        self.quad = QuadScheme(patterns, quadrature, edge)
        self.tiling = quadrature.tiling
        self.measure = weights[:, None] * self.tiling.area
        self.sites = self.quad.sites
        if predictors.types or predictors.reference:
            mark = self.quad.mark[self.quad.used]
            self.sites = self.sites.with_marks(mark.astype(np.int32) if predictors.types else mark)
        self.logs = log_trend_on_host(model.trend, self.sites)
        self.values = trend_by_mark(model.trend, predictors, self.tiling.xy, self.marks)
        if interaction is not None:
            with float64():
                at_points, on_tiles = self._log_factors(interaction)
            self.logs = self.logs + at_points
            self.values = self.values * np.exp(on_tiles)

    @cached_property
    def search(self) -> NeighbourSearch:
        quad = self.quad
        interaction: Any = self.model.point_interaction
        return NeighbourSearch(quad.patterns, quad.mark, [interaction], quad.edge, keep_pairs=False)

    def _log_factors(self, interaction: Interaction) -> tuple[np.ndarray, np.ndarray]:
        """The interaction's part of log λ at the points, and on each tile under each mark."""
        search = self.search
        at_points = log_factor(
            interaction, search, self.quad.patterns.xy, self.quad.mark, search.pairs
        )
        on_tiles = log_factors_at(interaction, search, self.predictors, self.tiling.xy)
        return at_points[self.quad.used], on_tiles

    def tile_sites(self, k: int) -> Sites:
        """The tiles' sites, with the k-th mark."""
        sites = self.quad.quadrature.sites
        if MARKS not in self.predictors.used:
            return sites
        return sites.with_marks(np.full(len(sites.xy), self.marks[k]))

    def in_cells(
        self, mass: Float[np.ndarray, "... tiles"], x: Axis, y: Axis
    ) -> Float[np.ndarray, "... ny nx"]:
        """Each tile's mass, shared among the cells of a lattice."""
        across, up = self.tiling.axes
        return up.rebin(across.rebin(self.tiling.spread(mass), x, -1), y, -2)

    def covers(self, x: Axis, y: Axis) -> Bool[np.ndarray, "ny nx"]:
        """The cells that hold a part of the domain."""
        return self.in_cells(self.tiling.area, x, y) > 1e-9 * x.step * y.step

    def less_in_cells(
        self, atoms: np.ndarray, mass: np.ndarray, x: Axis, y: Axis
    ) -> Float[np.ndarray, "ny nx"]:
        """In each cell, the points' `atoms` less the tiles' `mass`; NaN where any mass is."""
        unknown = np.isnan(mass)
        mass, unknown = self.in_cells(np.stack([np.where(unknown, 0, mass), unknown]), x, y)
        across, up = self.quad.xy.T
        points = np.bincount(y.locate(up) * len(x) + x.locate(across), atoms, mass.size)
        return np.where(unknown < 1e-6, points.reshape(mass.shape) - mass, np.nan)

    def log_likelihoods(self, x: Axis, y: Axis) -> Float[np.ndarray, "ny nx"]:
        """Σ log λ - ∫ λ in each cell."""
        return self.less_in_cells(self.logs, (self.values * self.measure).sum(axis=0), x, y)


def log_factor(
    interaction: Interaction,
    search: NeighbourSearch,
    xy: np.ndarray,
    mark: Int[np.ndarray, "..."] | int,
    pairs: Pairs,
) -> np.ndarray:
    neighbours = search.neighbours(interaction, xy, mark, pairs, search.weights(xy, pairs))
    # NumPy's coefficients keep the sum on the host, where a new number of sites compiles nothing.
    coefficients = np.asarray(neighbours.coefficients(interaction))
    return np.asarray(neighbours.log_factor(interaction, coefficients))


def log_factors_at(
    interaction: Interaction,
    search: NeighbourSearch,
    predictors: Predictors,
    sites: Float[np.ndarray, "m d"],
    mark: Any = None,
) -> Float[np.ndarray, "#marks m"]:
    """The interaction's part of log λ beside one pattern, under each mark or one numeric `mark`."""
    marks = predictors.marks[0] if mark is None else np.array([mark])
    marks = marks if interaction.reads else marks[:1]
    if has_saturated_counts(interaction, search):
        return saturated_log_factors(interaction, search, sites)[marks]
    shared = None
    if SharedCounts.serves(interaction, search):
        shared = SharedCounts(interaction, search, len(marks))
    blocks = [np.zeros((len(marks), 0))]
    for first in range(0, len(sites), _BLOCK):
        xy = sites[first : first + _BLOCK]
        pairs = search.near(xy, np.zeros(len(xy), np.intp))
        if shared is None:
            blocks.append(np.array([log_factor(interaction, search, xy, m, pairs) for m in marks]))
            continue
        neighbours = shared.neighbours(xy, pairs, search.weights(xy, pairs))
        table = np.r_[neighbours.coefficients(interaction), 0][shared.statistic]
        counts = neighbours.statistics.T
        barred = table == -np.inf
        logs = np.where(barred, 0, table) @ counts
        blocks.append(np.where(barred.astype(float) @ counts > 0, -np.inf, logs))
    return np.concatenate(blocks, axis=1)


def conditional_intensity(
    model: Model,
    edge: EdgeCorrection,
    patterns: PatternStack,
    predictors: Predictors,
    xy: Float[np.ndarray, "m d"],
    marks: Mark | None,
) -> Float[np.ndarray, " m"]:
    """λ(u; the one pattern), for one mark or integrated over all."""
    model = model.within(predictors)
    values, weight = chosen_marks(predictors, marks)
    activity = trend_by_mark(model.trend, predictors, xy, values)
    interaction = model.point_interaction
    if interaction is None:
        return weight @ activity
    is_numeric = predictors.reference is not None
    point_marks = mark_values(patterns, predictors.types, numeric=is_numeric)
    search = NeighbourSearch(patterns, point_marks, [interaction], edge, keep_pairs=False)
    one_number = values[0] if is_numeric and marks is not None else None
    with float64():
        logs = log_factors_at(interaction, search, predictors, xy, one_number)
    if len(logs) > len(values):
        logs = logs[values]
    return weight @ (activity * np.exp(logs))


def has_gradient(trend: AnyTrend) -> bool:
    """Whether the trend has few enough parameters for a fit to report their errors."""
    return isinstance(trend, Formula) or Layout(Poisson(trend)).size <= NEWTON_LIMIT


def trend_gradient(trend: AnyTrend, sites: Sites) -> Float[np.ndarray, "m p"]:
    """The gradient of the trend in its working parameters, with no columns if they are too many."""
    if isinstance(trend, Formula):
        return trend.design(sites).matrix
    if not has_gradient(trend):
        return np.zeros((len(sites.xy), 0))
    with float64():
        return np.asarray(trend_and_gradient(Poisson(trend), sites)[1])
