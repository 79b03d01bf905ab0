"""From a model and its data to a start, a sampling algorithm, and at last a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import equinox as eqx
import numpy as np

from spjax.errors import InputError
from spjax.geometry.maps import pixel_axes, pixel_centres
from spjax.geometry.pairs.corrections import EDGE_CORRECTIONS
from spjax.geometry.pattern import check_window
from spjax.geometry.quadrature.coverage import cell_areas
from spjax.geometry.quadrature.scheme import Resolution
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.quad_scheme import QuadScheme, bare_quads, omissions
from spjax.inference.first_order.normalising import constants_of
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.first_order.solver import NEWTON_LIMIT
from spjax.inference.hawkes.posterior import HawkesTarget, default_priors
from spjax.inference.matching import choose_method
from spjax.inference.mcmc.algorithm import SamplingAlgorithm
from spjax.inference.mcmc.clusters import ParentAlgorithm
from spjax.inference.mcmc.exchange.driver import ExchangeAlgorithm
from spjax.inference.mcmc.lgcp import FieldAlgorithm
from spjax.inference.mcmc.loop import Loop, Run
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.mcmc.notes import existence_note, height_checks, least_distance
from spjax.inference.mcmc.poisson import NutsAlgorithm
from spjax.inference.mcmc.sample import PosteriorSample, ThinnedDraws
from spjax.inference.mcmc.voronoi import VoronoiAlgorithm, VoronoiPrior, with_tessellation
from spjax.inference.method import Method
from spjax.inference.priors.conflict import prior_notes
from spjax.inference.priors.defaults import Specification, specify
from spjax.inference.second_order.pilot import check_quads
from spjax.models.base import Model, with_interaction, with_trend
from spjax.models.capabilities import (
    HasConditionalIntensity,
    HasLatentField,
    HasPairCorrelation,
    with_rough_clusters,
)
from spjax.models.cox.cluster import Cluster
from spjax.models.frames import ModelFrame, basis_over
from spjax.models.gibbs.process import Gibbs
from spjax.models.layout import Layout
from spjax.models.parameters import Parametrised
from spjax.models.poisson import Poisson
from spjax.models.priors import Normal, Prior
from spjax.models.time.hawkes import Hawkes
from spjax.models.trends.base import Trend, narrowest
from spjax.models.trends.latent import Voronoi
from spjax.numerics.axis import Axis
from spjax.simulation.latent.latent_field import LatentField, lattice_over
from spjax.simulation.latent.parents import Parents

LATER_MOVES = "leaps and renewals"
_ANY_REAL = repr(Normal(0, 10))
_MAP_PIXELS = 128
_TILE_PIXELS = 64
_NODES_IN_ZONE, _MOST_ZONE_NODES = 2, 1 << 18  # along the narrowest radius, and in all


@dataclass
class PosteriorJob:
    given: Model
    frames: Sequence[ModelFrame]
    priors: dict[str, Any]
    sampler: Any
    grid: Any
    region: Any
    prior_only: bool
    first_moves: bool = False  # only those of the first release, whose checkpoint is being resumed

    def __post_init__(self) -> None:
        model = self.given
        window = self.frames[0].patterns.window
        self.has_voronoi_trend = isinstance(model.trend, Voronoi)
        self.lines = {}
        if self.has_voronoi_trend and not isinstance(model, HasConditionalIntensity):
            raise InputError(
                f"There is no sampler for this {model.title}. Use sp.Poisson or sp.LGCP."
            )
        self.notes: list[str] = []
        # What else sets the draws, beyond the arguments.
        self.derived: list[Any] = []
        self.height = self.priors.pop("height", None) if self.has_voronoi_trend else None
        if isinstance(model, HasPairCorrelation) or self.has_voronoi_trend:
            if sum(len(frame.patterns) for frame in self.frames) > 1 or window.dimension != 2:
                raise InputError(f"The posterior of this {model.title} takes one plane pattern.")
            if isinstance(model, HasPairCorrelation):
                check_quads(self.quads)
        if window.dimension != 2 and (self.grid or self.region):
            raise InputError(
                "grid and region are for maps, which need a plane window and no times."
            )
        if self.region is not None:
            if (
                check_window(self.region).dimension != 2
                or self.region.intersection(window).area < 0.999999 * window.area
            ):
                raise InputError(f"region must contain the window, {window}. Take their union.")
            if isinstance(model, Cluster) or self.has_voronoi_trend:
                raise InputError("Parents and tiles end near the window. Leave region out.")

    @cached_property
    def first(self) -> Method:
        """The method of the quick fit that the chains start from."""
        if self.given.point_interaction is None:
            return choose_method(self.given, None)
        radii = {name.split("[")[0] for name in self.given.point_interaction.irregular} & {
            k.split("[")[0] for k in self.priors
        }
        if radii and self.sampler.edge == "border" and self.sampler.border is None:
            raise InputError(
                f"With a prior on {min(radii)}, say how wide the border is, with border=."
            )
        return Pseudolikelihood(edge=self.sampler.edge, border=self.sampler.border)

    @cached_property
    def quads(self) -> list[QuadScheme]:
        edge = EDGE_CORRECTIONS[getattr(self.sampler, "edge", "none")]
        return bare_quads(self.frames, lambda window: self.first.domain(self.given, window), edge)

    @property
    def level(self) -> float:
        area = sum(quad.quadrature.tiling.area.sum() * len(quad.patterns) for quad in self.quads)
        return math.log(max(sum(quad.counts.sum() for quad in self.quads), 1) / area)

    @cached_property
    def _hawkes(self) -> HawkesTarget:
        target = HawkesTarget.of(self.given, self.frames, prior_only=self.prior_only)
        self.notes.append(target.note)
        self.priors = default_priors(target.start, self.frames[0].patterns.window) | self.priors
        return target

    def start(self) -> Model:
        """The model with a value for everything: a quick fit's where that is sound."""
        if isinstance(self.given, Hawkes):
            return self._hawkes.start
        model: Any = self.given
        model = with_rough_clusters(model, self.quads[0].quadrature.domain.area)
        levelled = model.trend.at_level(self.level) if isinstance(model.trend, Trend) else None
        if levelled is not None:
            return with_trend(model, levelled).started()
        plain = with_trend(model, Poisson().trend) if self.has_voronoi_trend else model
        basis = basis_over(plain, [quad.quadrature for quad in self.quads])
        plain = with_start(plain, basis and ("", basis), self.level)
        layout = Layout(plain)
        value = layout.start(-5)
        counts = sum(quad.counts.sum() for quad in self.quads)
        if not self.prior_only and counts >= 10 and 0 < layout.size <= NEWTON_LIMIT:
            first_fit = self.first.estimate_each(plain, self.frames, None, 1, variance=False).fits
            sound = (np.abs(first_fit.drift[0]) < 1e-3) & (first_fit.pinned[0] == 0)
            blocks = (layout.in_trend, ~layout.in_trend)
            for block in blocks if first_fit.converged[0] else ():
                trial = np.where(block & sound[block].all(), first_fit.value[0], value)
                candidate = layout.model(trial)
                domain = self.quads[0].quadrature.domain
                # Near the Poisson limit, a quick fit has far more parents than points.
                teeming = isinstance(candidate, Cluster) and candidate.kappa * domain.area > counts
                on_edge = isinstance(candidate, HasPairCorrelation) and candidate.is_on_edge
                is_poor = teeming or candidate.defect(domain.dimension) or on_edge
                value = value if is_poor else trial
        if not self.has_voronoi_trend:
            return layout.model(value)
        self.activity = float(value[0])
        interaction = layout.model(value).point_interaction
        model = model if interaction is None else with_interaction(model, interaction)
        return with_tessellation(model, np.array([[0.0], [0.0], [self.activity]]))

    def axes(self, model: Model) -> tuple[Axis, ...]:
        region = self.region or self.frames[0].patterns.window
        if region.dimension != 2:
            return tuple(
                Axis.regular(*ends, 1) for ends in zip(region.lower, region.upper, strict=True)
            )
        if isinstance(model, HasLatentField):
            return lattice_over(region, float(model.width), self.grid)
        predictors = self.frames[0].predictors
        if self.grid is None and predictors.rasters and self.region is None:
            x, y = pixel_centres(predictors, None)
            if len(x) * len(y) <= 1 << 17:
                return Axis.from_centres("x", x)[0], Axis.from_centres("y", y)[0]
        longer = _TILE_PIXELS if self.has_voronoi_trend else _MAP_PIXELS
        shape = np.maximum(np.round(longer * region.sides / region.sides.max()), 2).astype(int)
        return tuple(pixel_axes(region, self.grid or shape))

    def algorithm(self) -> SamplingAlgorithm:
        model = self.start()
        spec = specify(model, self.priors, [quad.quadrature for quad in self.quads])
        model = spec.parameters.model(spec.start, smooth=False)
        predictors = self.frames[0].predictors
        if any(prior == _ANY_REAL for prior in spec.described.values()):
            layout = Layout(model)
            is_real = ~layout.logarithmic & ~layout.opaque
            owners = [layout.declaration(int(entry))[0] for entry in np.flatnonzero(is_real)]
            if any(isinstance(owner, Parametrised) for owner in owners):
                self.derived.append("real parameters unbounded")
        if not len(spec.start) and not self.has_voronoi_trend:
            raise InputError(
                "The model has no parameter to sample. Add a term, or a prior on a radius."
            )
        self.lattice = self.axes(model)
        flat = predictors.is_constant and not isinstance(model, HasPairCorrelation)
        map_grid = MapGrid.of(
            model.trend,
            predictors.over(self.region or predictors.window, carried=False),
            self.lattice,
            flat=flat,
        )
        self.cell = map_grid.cell
        tiles = None
        if self.has_voronoi_trend:
            prior, level, self.lines = VoronoiPrior.of(
                model.trend, predictors.window, self.height, self.activity
            )
            tiles = prior, level
            if prior.log_mass != 0 or not isinstance(self.height, Prior | None):
                self.derived.append("heights normalised")
        if model.point_interaction is not None:
            reach = np.inf if spec.parameters.radii else None
            constants = (
                [] if self.prior_only else constants_of(cast(Gibbs, model), self.quads, reach=reach)
            )
            exchange = ExchangeAlgorithm(
                spec, map_grid, constants, self.sampler, tiles, first_moves=self.first_moves
            )
            self.derived += [LATER_MOVES] * exchange.has_later_moves
            return exchange
        if isinstance(model, HasPairCorrelation):
            return self._latent(spec, map_grid, model)
        if tiles:
            x, y = self.lattice
            xy = self.quads[0].xy
            on = 1 - self.prior_only
            counts = np.bincount(
                y.locate(xy[:, 1]) * len(x) + x.locate(xy[:, 0]), minlength=len(x) * len(y)
            )
            areas = cell_areas(predictors.window, self.lattice).ravel()
            return VoronoiAlgorithm(
                spec, map_grid, *tiles, on * counts[map_grid.cell], on * areas[map_grid.cell]
            )
        if self.prior_only:
            return NutsAlgorithm(spec, map_grid, None)
        if isinstance(model, Hawkes):
            return NutsAlgorithm(spec, map_grid, self._hawkes.data)
        method = self._quadrature(model.trend)
        return NutsAlgorithm(
            spec,
            map_grid,
            method.stacked(model, *method.plan(model, self.frames, None, empty=True)),
        )

    def _quadrature(self, trend: Any) -> CompositeLikelihood:
        """The default, or a finer one if a plant's zone could slip between its points."""
        if narrowest(trend) == math.inf:
            return CompositeLikelihood()
        windows = [frame.patterns.window for frame in self.frames]
        wanted = np.max([window.sides for window in windows], axis=0)
        wanted = wanted * _NODES_IN_ZONE / trend.narrowest
        if wanted.prod() <= Resolution.default(1, smooth=True).tiles:
            return CompositeLikelihood()
        shortfall = max(math.sqrt(wanted.prod() / _MOST_ZONE_NODES), 1)
        columns, rows = np.ceil(wanted / shortfall).astype(int).tolist()
        self.derived.append((columns, rows))
        if shortfall > _NODES_IN_ZONE:
            self.notes.append(
                f"The narrowest zone, of radius {trend.narrowest:.3g}, is smaller than a cell of "
                f"the {columns} × {rows} quadrature, which may miss it, so its species' effect is "
                "unreliable. Crop the pattern, or leave that species out."
            )
        return CompositeLikelihood(grid=(columns, rows), weights="midpoint")

    def _latent(self, spec: Specification, map_grid: MapGrid, model: Any) -> SamplingAlgorithm:
        if len(spec.start) > NEWTON_LIMIT:
            raise InputError(
                f"A Cox posterior serves up to {NEWTON_LIMIT} parameters. Simplify the trend."
            )
        quad = self.quads[0]
        rows = slice(0 if self.prior_only else None)
        predictors = quad.quadrature.predictors
        sites = quad.sites.take(rows)
        code = quad.mark[quad.used][rows]
        if isinstance(model, Cluster):
            sites = sites.with_marks(code.astype(np.int32)) if predictors.types else sites
            data = Parents.of(model, predictors, sites, self.sampler.margin)
        else:
            data = LatentField.of(
                model, predictors, (self.lattice[0], self.lattice[1]), sites, code
            )
        data = eqx.tree_at(
            lambda d: d.exposure.area, data, data.exposure.area * (1 - self.prior_only)
        )
        if isinstance(data, Parents):
            return ParentAlgorithm(spec, map_grid, data)
        algorithm = FieldAlgorithm(spec, map_grid, data, self.lattice, self.sampler)
        if algorithm.has_larger_torus and not algorithm.independent:
            self.derived.append("a torus for long scales")
        return algorithm

    def sample(self, algorithm: SamplingAlgorithm, loop: Loop, run: Run) -> PosteriorSample:
        spec = algorithm.spec
        records = np.concatenate(run.records, axis=1)
        size = len(spec.start)
        parameters = spec.parameters
        draws = draws_of(algorithm, run)
        kept = run.kept[:: 1 + len(run.kept) // 512]
        models = [
            parameters.model(u, smooth=False).with_static(reference=self.given.reference)
            for u, _ in kept
        ]
        chances = np.ma.masked_invalid(run.chances).mean(axis=0).compressed()
        facts = {
            "Sampler": algorithm.title + ", with the data switched off" * self.prior_only,
            **algorithm.facts,
        }
        facts["Draws"] = (
            f"{loop.chains} chains of {records.shape[1]:,}, after a warm-up of {loop.warmup:,}"
        )
        if len(chances):
            facts["Acceptance"] = ", ".join(f"{chance:.2f}" for chance in chances)
        notes = [omissions(self.quads).note(), *algorithm.notes(draws, run.troubles), *self.notes]
        if loop.draws < loop.most_draws and not loop.has_mixed(run):
            notes.append(
                f"The sampler ran out of its budget of {loop.most_draws:,} draws a chain before "
                "its diagnostics passed. Raise max_draws=."
            )
        patterns = [frame.patterns for frame in self.frames]
        notes.append(existence_note(models, patterns[0].window.dimension))
        if not self.prior_only:
            heights = []
            if self.has_voronoi_trend:
                cells = [latent for _, latent in kept]
                heights = height_checks(self.height, self.activity, cells, patterns[0].xy)
            closest = least_distance(patterns) if parameters.radii else 0.0
            u = records[..., :size].reshape(records.shape[0] * records.shape[1], size)
            notes += prior_notes(spec, u, closest, heights)
        return PosteriorSample(
            draws=draws,
            kept=ThinnedDraws.of(models, [latent for _, latent in kept]),
            maps=run.maps,
            edges=tuple(axis.edges for axis in self.lattice),
            cell=self.cell,
            region=self.region,
            levels=self.frames[0].predictors.levels,
            edge=getattr(self.sampler, "edge", "none"),
            margin=float(getattr(getattr(algorithm.kernel, "parents", None), "margin", 0)),
            facts=facts,
            priors=spec.described | self.lines,
            approximate=algorithm.approximate(run.troubles),
            notes=tuple(filter(None, notes)),
        )


def draws_of(algorithm: SamplingAlgorithm, run: Run) -> dict[str, np.ndarray]:
    """The draws so far, by name, in the user's terms."""
    spec = algorithm.spec
    u, extras = np.split(np.concatenate(run.records, axis=1), [len(spec.start)], axis=-1)
    values = np.concatenate([spec.parameters.reported(u), extras], axis=-1)
    return dict(zip([*spec.names, *algorithm.extras], np.moveaxis(values, -1, 0), strict=True))
