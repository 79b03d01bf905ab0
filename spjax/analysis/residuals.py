"""Residuals: the points, less the fitted intensity; for a Gibbs model, the conditional one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from spjax.analysis.prediction import pixel_axes, trend_by_mark
from spjax.errors import InputError, check_choice, check_number
from spjax.estimation.plot import Plot
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.estimation.surroundings import Surroundings
from spjax.geometry.axis import Axis
from spjax.geometry.covariates import Landscape, check_covariates
from spjax.geometry.pattern import Patterns
from spjax.geometry.raster import Raster
from spjax.geometry.scheme import Resolution, Scheme
from spjax.models.base import Model
from spjax.models.gibbs import interaction_of
from spjax.models.trend import log_trend_on_host
from spjax.summaries.kernel import Smoother, shares

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TILES, _BLOCK = 1 << 21, 1 << 16


@dataclass(frozen=True, eq=False)
class Lurking:
    """The sum of the residuals where a covariate is at most each of `levels`.

    Attributes:
        spread: its standard deviation if the points were Poisson and the model were known.
    """

    name: str
    levels: Float[np.ndarray, " k"] = field(repr=False)
    value: Float[np.ndarray, " k"] = field(repr=False)
    spread: Float[np.ndarray, " k"] = field(repr=False)

    def plot(self) -> "Figure":
        from spjax.plot.curves import lurking_figure

        return lurking_figure(self.name, self.levels, self.value, self.spread)


class Residuals:
    """One pattern's residual measure, as `fit.residuals` returns it.

    Raw residuals give each point 1 and take away λ. Pearson's give it 1 / √λ and take away √λ.
    They cover what the likelihood covers: not a border, nor where covariates are missing.

    Attributes:
        total: their sum over the window.
    """

    def __init__(
        self,
        model: Model,
        method: Any,
        pattern: Patterns,
        landscape: Landscape,
        covariates: Mapping[str, Any],
        kind: str,
    ) -> None:
        check_choice("kind of residuals", kind, ("raw", "pearson"))
        if pattern.window.dimension != 2:
            raise InputError("Residuals need a plane window.")
        self.kind, self._pattern, self._covariates = kind, pattern[0], covariates
        interaction, edge = (
            interaction_of(model),
            method.edge if isinstance(method, Pseudolikelihood) else "none",
        )
        edge = "border" if edge == "hybrid" else edge
        density = (
            16 if interaction is None else max(part.nodes_a_point for part in interaction.parts)
        )
        tiles = min(max(density * max(len(pattern.xy), 256), 1 << 14), _MOST_TILES)
        scheme = Scheme(landscape, method.domain(model, pattern.window), Resolution(tiles=tiles))
        plot, (marks, share) = Plot(pattern, scheme, edge), landscape.marks
        self._tiling, self._xy, own = scheme.tiling, plot.xy, plot.mark[plot.used]
        sites = plot.sites
        if landscape.types or landscape.reference:
            sites = sites.with_marks(own.astype(np.int32) if landscape.types else own)
        self._logs = log_trend_on_host(model.trend, sites)
        intensity = trend_by_mark(model.trend, landscape, scheme.tiling.xy, marks)
        if interaction is not None:
            with jax.enable_x64(True):
                at_points, on_tiles = _log_factors(interaction, plot, marks)
            self._logs, intensity = self._logs + at_points, intensity * np.exp(on_tiles)

        power, area = 1.0 if kind == "raw" else 0.5, share * scheme.tiling.area
        self._atoms, self._mass = (
            np.exp((power - 1) * self._logs),
            (intensity**power).sum(axis=0) * area,
        )
        self._variance = self._mass if kind == "raw" else (intensity > 0).sum(axis=0) * area
        self.total = float(self._atoms.sum() - self._mass.sum())

    def _by_cell(self, x: Axis, y: Axis, atoms: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Σ atoms - Σ mass in each cell, and NaN in cells with no part of the domain."""
        (across, up), tiling = self._tiling.axes, self._tiling
        mass, area = up.rebin(
            across.rebin(tiling.spread(np.stack([mass, tiling.area])), x, -1), y, -2
        )
        cell = y.locate(self._xy[:, 1]) * len(x) + x.locate(self._xy[:, 0])
        found = np.bincount(cell, atoms, mass.size).reshape(mass.shape) - mass
        return np.where(area > 1e-9 * x.step * y.step, found, np.nan)

    def quadrats(self, grid: int | tuple[int, int] = 5, *, standardised: bool = False) -> Raster:
        """The sum in each of a grid of quadrats.

        Args:
            standardised: divide by the standard deviation that Poisson points would give it.
        """
        x, y = pixel_axes(self._pattern.window, grid)
        found = self._by_cell(x, y, self._atoms, self._mass)
        if standardised:
            variance = self._by_cell(x, y, 0 * self._atoms, -self._variance)
            found /= np.sqrt(np.where(variance > 0, variance, np.nan))
        return Raster(found, x=x.centres, y=y.centres, crs=self._pattern.window.crs)

    def smooth(
        self, bandwidth: float | None = None, *, grid: int | tuple[int, int] | None = None
    ) -> Raster:
        """A Gaussian kernel average, for each unit of area. The default bandwidth is √area / 12."""
        window, tiling = self._pattern.window, self._tiling
        bandwidth = (
            math.sqrt(window.area) / 12
            if bandwidth is None
            else check_number("bandwidth", bandwidth)
        )
        x, y = pixel_axes(window, grid)
        points = Smoother(window, "none").on_cells(self._xy, self._atoms, x, y, bandwidth)
        across, up = (
            shares(a, b.centres, bandwidth) / a.step
            for a, b in zip((x, y), tiling.axes, strict=True)
        )
        mass, area = up.T @ tiling.spread(np.stack([self._mass, tiling.area])) @ across
        inside = np.isfinite(self._by_cell(x, y, self._atoms, self._mass))
        return Raster(
            (points - mass) / np.where(inside, area, np.nan),
            x=x.centres,
            y=y.centres,
            crs=self._pattern.window.crs,
        )

    def against(self, covariate: Any) -> Lurking:
        """The lurking variable curve. A missing term shows as a long drift from zero.

        Args:
            covariate: `"x"`, `"y"`, the name of one of the fit's, a raster or a function of (x, y).
        """
        name = covariate if isinstance(covariate, str) else "covariate"
        sources = (
            self._covariates
            if isinstance(covariate, str)
            else check_covariates({name: covariate}, 2)
        )
        if (
            getattr(sources.get(name), "levels", None)
            or isinstance(sources.get(name), str)
            or name == "marks"
        ):
            raise InputError(f"{name} is not a numeric map. Add it to the trend, and use sp.wald.")
        landscape = Landscape(self._pattern.window, sources, (name,), ())
        found = (landscape.at(xy)[0].value(name) for xy in (self._xy, self._tiling.xy))
        at_points, on_tiles = found
        if not (np.isfinite(at_points).all() and np.isfinite(on_tiles).all()):
            raise InputError(
                f"{name} is missing in part of the window. Crop the pattern, or fill the gaps."
            )
        every = np.r_[at_points, on_tiles]
        levels = np.linspace(every.min(), every.max(), 256)

        def running(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
            return np.bincount(np.searchsorted(levels[:-1], values), weight, len(levels)).cumsum()

        value = running(at_points, self._atoms) - running(on_tiles, self._mass)
        return Lurking(name, levels, value, np.sqrt(running(on_tiles, self._variance)))

    def log_likelihoods(self, grid: int | tuple[int, int]) -> np.ndarray:
        """Σ log λ - ∫ λ in each quadrat, from raw residuals."""
        if self.kind != "raw":
            raise InputError('A likelihood needs kind="raw".')
        x, y = pixel_axes(self._pattern.window, grid)
        return self._by_cell(x, y, self._logs, self._mass)

    def plot(self) -> "Figure":
        """The smooth map, under the points."""
        from spjax.plot.maps import map_figure

        return map_figure(
            self.smooth(), self._pattern, f"smoothed {self.kind} residuals", signed=True
        )

    def __repr__(self) -> str:
        return f"Residuals({self.kind}, {len(self._xy):,} points, total {self.total:.3g})"


def _log_factors(interaction: Any, plot: Plot, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interaction's part of log λ at the points, and on each tile under each mark."""
    around = Surroundings(plot.patterns, plot.mark, interaction, plot.edge, keep_pairs=False)

    def at(xy: np.ndarray, mark: Any, pairs: Any) -> np.ndarray:
        evidence = around.evidence(interaction, xy, mark, pairs, around.weights(xy, pairs))
        return np.asarray(evidence.log_factor(interaction))

    nodes, blocks = plot.scheme.tiling.xy, []
    for first in range(0, len(nodes), _BLOCK):
        xy = nodes[first : first + _BLOCK]
        pairs = around.near(xy, np.zeros(len(xy), np.intp))
        blocks.append([at(xy, mark, pairs) for mark in (marks if interaction.reads else marks[:1])])
    return at(plot.patterns.xy, plot.mark, around.pairs)[plot.used], np.concatenate(blocks, axis=1)
