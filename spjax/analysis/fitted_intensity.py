"""A model's intensity on tiles and at the points; for a Gibbs model, the conditional one."""

from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax.analysis.prediction import trend_by_mark
from spjax.estimation.plot import Plot
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.estimation.quadrature_method import NEWTON_LIMIT
from spjax.estimation.shared_counts import SharedCounts
from spjax.estimation.surroundings import Surroundings
from spjax.geometry.axis import Axis
from spjax.geometry.covariates import MARKS, Landscape, Sites
from spjax.geometry.pattern import Patterns
from spjax.geometry.scheme import Resolution, Scheme
from spjax.models.base import Model, Poisson
from spjax.models.formula import Formula
from spjax.models.gibbs import interaction_of
from spjax.models.layout import Layout
from spjax.models.trend import log_trend, log_trend_on_host

_MOST_TILES = 1 << 21
_MOST_VALUES = 1 << 24  # tiles × marks
_BLOCK = 1 << 16


class FittedIntensity:
    """The intensity over the part of the window that the method's likelihood covers.

    Args:
        patterns: one; or, unless the model is Gibbs, replicates that share the landscape.

    Attributes:
        values: the intensity for each mark on each tile.
        measure: each tile's area, times each mark's weight.
        sites, logs: the points that count, and the log intensity at them.
    """

    def __init__(self, model: Model, method: Any, patterns: Patterns, landscape: Landscape) -> None:
        self.model = model
        self.landscape = landscape
        interaction = interaction_of(model)
        edge = method.edge if isinstance(method, Pseudolikelihood) else "none"
        edge = "border" if edge == "hybrid" else edge
        density = 16
        if interaction is not None:
            density = max(part.nodes_a_point for part in interaction.parts)
        self.marks, weights = landscape.marks
        wanted = max(density * max(int(patterns.counts.max()), 256), 1 << 14)
        tiles = min(wanted, _MOST_TILES, _MOST_VALUES // len(self.marks))
        scheme = Scheme(landscape, method.domain(model, patterns.window), Resolution(tiles=tiles))
        self.plot = Plot(patterns, scheme, edge)
        self.tiling = scheme.tiling
        self.measure = weights[:, None] * self.tiling.area
        self.sites = self.plot.sites
        if landscape.types or landscape.reference:
            own = self.plot.mark[self.plot.used]
            self.sites = self.sites.with_marks(own.astype(np.int32) if landscape.types else own)
        self.logs = log_trend_on_host(model.trend, self.sites)
        self.values = trend_by_mark(model.trend, landscape, self.tiling.xy, self.marks)
        if interaction is not None:
            with jax.enable_x64(True):
                at_points, on_tiles = self._log_factors(interaction)
            self.logs = self.logs + at_points
            self.values = self.values * np.exp(on_tiles)

    @cached_property
    def surroundings(self) -> Surroundings:
        plot = self.plot
        interaction: Any = interaction_of(self.model)
        return Surroundings(plot.patterns, plot.mark, interaction, plot.edge, keep_pairs=False)

    def _log_factors(self, interaction: Any) -> tuple[np.ndarray, np.ndarray]:
        """The interaction's part of log λ at the points, and on each tile under each mark."""
        around = self.surroundings

        def at(xy: np.ndarray, mark: Any, pairs: Any) -> np.ndarray:
            evidence = around.evidence(interaction, xy, mark, pairs, around.weights(xy, pairs))
            return np.asarray(evidence.log_factor(interaction))

        marks = self.marks if interaction.reads else self.marks[:1]
        shared = None
        if SharedCounts.serves(interaction, around):
            shared = SharedCounts(interaction, around, len(marks))
        blocks = []
        for first in range(0, len(self.tiling), _BLOCK):
            xy = self.tiling.xy[first : first + _BLOCK]
            pairs = around.near(xy, np.zeros(len(xy), np.intp))
            if shared is None:
                blocks.append([at(xy, mark, pairs) for mark in marks])
                continue
            evidence = shared.evidence(xy, pairs, around.weights(xy, pairs))
            table = np.r_[evidence.coefficients(interaction), 0][shared.statistic]
            counts = evidence.statistics.T
            barred = table == -np.inf
            logs = np.where(barred, 0, table) @ counts
            blocks.append(np.where(barred.astype(float) @ counts > 0, -np.inf, logs))
        at_points = at(self.plot.patterns.xy, self.plot.mark, around.pairs)
        return at_points[self.plot.used], np.concatenate(blocks, axis=1)

    def tile_sites(self, k: int) -> Sites:
        """The tiles' sites, with the k-th mark."""
        sites = self.plot.scheme.sites
        if MARKS not in self.landscape.used:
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
        across, up = self.plot.xy.T
        points = np.bincount(y.locate(up) * len(x) + x.locate(across), atoms, mass.size)
        return np.where(unknown < 1e-6, points.reshape(mass.shape) - mass, np.nan)

    def log_likelihoods(self, x: Axis, y: Axis) -> Float[np.ndarray, "ny nx"]:
        """Σ log λ - ∫ λ in each cell."""
        return self.less_in_cells(self.logs, (self.values * self.measure).sum(axis=0), x, y)


def has_gradient(trend: Any) -> bool:
    """Whether the trend has few enough parameters for a fit to report their errors."""
    return isinstance(trend, Formula) or Layout(Poisson(trend)).size <= NEWTON_LIMIT


def trend_gradient(trend: Any, sites: Sites) -> Float[np.ndarray, "m p"]:
    """The gradient of the trend in its working parameters, with no columns if they are too many."""
    if isinstance(trend, Formula):
        return trend.design(sites).matrix
    if not has_gradient(trend):
        return np.zeros((len(sites.xy), 0))
    with jax.enable_x64(True):
        return np.asarray(_module_gradient(Poisson(trend), sites))


@eqx.filter_jit
def _module_gradient(model: Poisson, sites: Sites) -> Float[Array, "m p"]:
    layout = Layout(model)
    return jax.jacfwd(lambda value: log_trend(layout.model(value).trend, sites))(layout.vector())
