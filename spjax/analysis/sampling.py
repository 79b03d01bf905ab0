"""`posterior`: choose the sampler for a model, and run it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.analysis.inputs import choose_method, groups_of
from spjax.analysis.posterior import Kept, Posterior, Sample
from spjax.analysis.posterior_notes import existence_note, height_checks, least_distance
from spjax.analysis.prediction import pixel_axes, pixel_centres
from spjax.bayes.checkpoint import Inputs, Run
from spjax.bayes.clusters import ParentWalker
from spjax.bayes.conflict import prior_notes
from spjax.bayes.defaults import Specification, specify
from spjax.bayes.gibbs import GibbsWalker
from spjax.bayes.lgcp import FieldWalker
from spjax.bayes.loop import Loop
from spjax.bayes.maps import Canvas
from spjax.bayes.poisson import PoissonWalker
from spjax.bayes.priors import Prior
from spjax.bayes.samplers import Exchange, Hamiltonian, Langevin, Laplace, ParentUpdates
from spjax.bayes.tiles import TilePrior, TileWalker, tiled
from spjax.bayes.walker import Walker
from spjax.errors import InputError, check_count, warn
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.data import with_start
from spjax.estimation.first_step import check_plots
from spjax.estimation.monte_carlo.pieces import pieces_of
from spjax.estimation.plot import Plot, bare_plots, omissions
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.estimation.quadrature_method import NEWTON_LIMIT
from spjax.estimation.survey import Survey, surveys
from spjax.estimation.valid_covariance import is_on_edge
from spjax.geometry.axis import Axis
from spjax.geometry.coverage import cell_areas
from spjax.geometry.pattern import PointPattern, check_window
from spjax.geometry.scheme import Resolution
from spjax.geometry.window import Window
from spjax.keys import check_key
from spjax.models.base import Model, Poisson, check_model, with_trend
from spjax.models.cluster import Cluster
from spjax.models.cox import Cox, LogGaussian
from spjax.models.gibbs import Gibbs, with_interaction
from spjax.models.latent_trends import InfluenceZones, Voronoi
from spjax.models.layout import Layout
from spjax.models.placement import basis_over
from spjax.simulation.latent_field import MAX_CELLS, LatentField, check_grid, lattice_over
from spjax.simulation.parents import Parents

MAX_VALUES = 200_000_000
_MAP_PIXELS, _TILE_PIXELS = 128, 64
_NODES_IN_ZONE, _MOST_ZONE_NODES = 2, 1 << 18  # along the narrowest radius, and in all
_SAMPLERS = (
    (LogGaussian, (Hamiltonian, Langevin, Laplace)),
    (Cluster, (ParentUpdates,)),
    (Gibbs, (Exchange,)),
    (Poisson, ()),
)


def posterior(
    key: PRNGKeyArray,
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    covariates: Any = None,
    priors: Mapping[str, Any] | None = None,
    *,
    sampler: Hamiltonian | Langevin | Laplace | ParentUpdates | Exchange | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = 4,
    grid: int | tuple[int, int] | None = None,
    region: Window | None = None,
    prior_only: bool = False,
    checkpoint: str | Path | None = None,
    max_cells: int = MAX_CELLS,
) -> Posterior:
    """Sample the posterior of a Poisson, Gibbs, cluster or log Gaussian Cox model.

    Args:
        pattern: one; or replicates, for a Poisson or Gibbs model with no Voronoi trend.
        priors: by parameter name, or by a stem such as `"gamma"`; any object with `log_prob`. A
            radius that has one is estimated. The summary prints the defaults for the rest.
        draws, warmup: for each chain. The defaults depend on the sampler.
        grid: the maps' pixels a side. They are also the cells of an LGCP's field, and those on
            which a Voronoi intensity is integrated.
        region: a window to map that contains the one surveyed, to predict where nobody looked.
        prior_only: switch the data off, to see what the priors imply.
        checkpoint: a file that the run is saved to as it goes. If it exists, the run resumes
            from it, and ends with the same draws.
        max_cells: the most cells that `grid` may have.
    """
    key, grid, chains = check_key(key), check_grid(grid, max_cells), check_count("chains", chains)
    draws = draws if draws is None else check_count("draws", draws, least=8)
    warmup = warmup if warmup is None else check_count("warmup", warmup, least=0)
    if not isinstance(priors, Mapping | None):
        raise InputError('priors must be a dict, such as {"gamma": sp.Uniform(0, 1)}.')
    sampler, groups = _sampler(check_model(model), sampler), groups_of(pattern, covariates)
    if isinstance(sampler, Laplace) and warmup:
        raise InputError("sp.Laplace makes independent draws, with no warm-up. Leave warmup out.")
    if checkpoint is not None and not (checkpoint := Path(checkpoint).expanduser()).parent.is_dir():
        raise InputError(f"Cannot write {checkpoint}. Name a file in a folder that exists.")
    with jax.enable_x64(True):
        is_tiled = isinstance(model.trend, Voronoi)
        own, found = surveys(tiled(model, np.zeros((3, 1))) if is_tiled else model, groups)
        job = _Job(own, found, dict(priors or {}), sampler, grid, region, bool(prior_only))
        walker = job.walker()
        draws, warmup = draws or walker.draws, walker.warmup if warmup is None else warmup
        if chains * draws * (len(walker.centre) + 1) > MAX_VALUES:
            raise InputError(
                f"The draws would hold over {MAX_VALUES:,} values, the limit. Lower draws=."
            )
        landscape = found[0].landscape
        loop = Loop(walker, chains, warmup, draws, landscape.marks[1], landscape.types is not None)
        fingerprints = job.fingerprints(key, chains, warmup, draws) if checkpoint else ()
        sample = job.sample(walker, loop, loop.run(key, checkpoint, fingerprints))
    result = Posterior(sample, groups)
    for note in result.notes:
        warn(note)
    return result


def _sampler(model: Model, sampler: Any) -> Any:
    allowed = next((kinds for kind, kinds in _SAMPLERS if isinstance(model, kind)), None)
    if allowed is None or (isinstance(model, Cox) and isinstance(model.trend, Voronoi)):
        raise InputError(f"There is no sampler for this {model.title}. Use sp.Poisson or sp.LGCP.")
    if sampler is not None and not isinstance(sampler, allowed):
        names = " or ".join(f"sp.{kind.__name__}()" for kind in allowed) or "no sampler="
        raise InputError(f"The posterior of a {model.title} takes {names}; got {sampler!r}.")
    return sampler or (allowed[0]() if allowed else None)


@dataclass
class _Job:
    given: Model
    surveys: Sequence[Survey]
    priors: dict[str, Any]
    sampler: Any
    grid: Any
    region: Any
    prior_only: bool

    def __post_init__(self) -> None:
        model, window = self.given, self.surveys[0].patterns.window
        self.is_tiled, self.lines = isinstance(model.trend, Voronoi), {}
        self.notes: list[str] = []
        # What else sets the draws, beyond the arguments.
        self.derived: list[Any] = []
        self.height = self.priors.pop("height", None) if self.is_tiled else None
        if isinstance(model, Cox) or self.is_tiled:
            if sum(len(survey.patterns) for survey in self.surveys) > 1 or window.dimension != 2:
                raise InputError(f"The posterior of this {model.title} takes one plane pattern.")
            if isinstance(model, Cox):
                check_plots(model, self.plots)
        if window.dimension != 2 and (self.grid or self.region):
            raise InputError("grid and region are for maps, which need a plane window.")
        if self.region is not None:
            if (
                check_window(self.region).dimension != 2
                or self.region.intersection(window).area < 0.999999 * window.area
            ):
                raise InputError(f"region must contain the window, {window}. Take their union.")
            if isinstance(model, Cluster) or self.is_tiled:
                raise InputError("Parents and tiles end near the window. Leave region out.")

    @cached_property
    def first(self) -> Any:
        """The method of the quick fit that the chains start from."""
        if not isinstance(self.given, Gibbs):
            return choose_method(self.given, None)
        radii = {name.split("[")[0] for name in self.given.interaction.irregular} & {
            k.split("[")[0] for k in self.priors
        }
        if radii and self.sampler.edge == "border" and self.sampler.border is None:
            raise InputError(
                f"With a prior on {min(radii)}, say how wide the border is, with border=."
            )
        return Pseudolikelihood(edge=self.sampler.edge, border=self.sampler.border)

    @cached_property
    def plots(self) -> list[Plot]:
        edge = getattr(self.sampler, "edge", "none")
        return bare_plots(self.surveys, lambda window: self.first.domain(self.given, window), edge)

    @property
    def level(self) -> float:
        area = sum(plot.scheme.tiling.area.sum() * len(plot.patterns) for plot in self.plots)
        return math.log(max(sum(plot.counts.sum() for plot in self.plots), 1) / area)

    def start(self) -> Any:
        """The model with a value for everything: a quick fit's where that is sound."""
        model: Any = self.given
        if isinstance(model, Cox) and model.unset():
            area = self.plots[0].scheme.domain.area
            model = model.matching(math.sqrt(area) / 10, area / 20)
        if isinstance(model.trend, InfluenceZones):
            return with_trend(
                model, model.trend.with_static(intercept=np.asarray(self.level))
            ).started()
        plain = with_trend(model, Poisson().trend) if self.is_tiled else model
        basis = basis_over(plain, [plot.scheme for plot in self.plots])
        plain = with_start(plain, basis and ("", basis), self.level)
        layout = Layout(plain)
        value = layout.start(-5)
        counts = sum(plot.counts.sum() for plot in self.plots)
        if not self.prior_only and counts >= 10 and 0 < layout.size <= NEWTON_LIMIT:
            found = self.first.estimate_each(plain, self.surveys, None, 1, variance=False).fits
            sound = (np.abs(found.drift[0]) < 1e-3) & (found.pinned[0] == 0)
            blocks = (layout.in_trend, ~layout.in_trend)
            for block in blocks if found.converged[0] else ():
                trial = np.where(block & sound[block].all(), found.value[0], value)
                own, domain = layout.model(trial), self.plots[0].scheme.domain
                # Near the Poisson limit, a quick fit has far more parents than points.
                teeming = isinstance(own, Cluster) and own.kappa * domain.area > counts
                is_poor = teeming or own.defect(domain.dimension) or is_on_edge(own)
                value = value if is_poor else trial
        if not self.is_tiled:
            return layout.model(value)
        self.activity = float(value[0])
        interaction = getattr(layout.model(value), "interaction", None)
        model = model if interaction is None else with_interaction(model, interaction)
        return tiled(model, np.array([[0.0], [0.0], [self.activity]]))

    def axes(self, model: Any) -> tuple[Axis, ...]:
        region = self.region or self.surveys[0].patterns.window
        if region.dimension != 2:
            return tuple(
                Axis.regular(*ends, 1) for ends in zip(region.lower, region.upper, strict=True)
            )
        if isinstance(model, LogGaussian):
            return lattice_over(region, float(model.width), self.grid)
        landscape = self.surveys[0].landscape
        if self.grid is None and landscape.rasters and self.region is None:
            x, y = pixel_centres(landscape, None)
            if len(x) * len(y) <= 1 << 17:
                return Axis.from_centres("x", x)[0], Axis.from_centres("y", y)[0]
        longer = _TILE_PIXELS if self.is_tiled else _MAP_PIXELS
        shape = np.maximum(np.round(longer * region.sides / region.sides.max()), 2).astype(int)
        return tuple(pixel_axes(region, self.grid or shape))

    def walker(self) -> Walker:
        model = self.start()
        spec = specify(model, self.priors, [plot.scheme for plot in self.plots])
        model, landscape = (
            spec.parameters.model(spec.start, smooth=False),
            self.surveys[0].landscape,
        )
        if not len(spec.start) and not self.is_tiled:
            raise InputError(
                "The model has no parameter to sample. Add a term, or a prior on a radius."
            )
        self.lattice, flat = self.axes(model), landscape.is_constant and not isinstance(model, Cox)
        canvas = Canvas.of(
            model.trend,
            landscape.over(self.region or landscape.window, carried=False),
            self.lattice,
            flat=flat,
        )
        self.cell, tiles = canvas.cell, None
        if self.is_tiled:
            prior, level, self.lines = TilePrior.of(
                model.trend, landscape.window, self.height, self.activity
            )
            tiles = prior, level
            if prior.log_mass != 0 or not isinstance(self.height, Prior | None):
                self.derived.append("heights normalised")
        if isinstance(model, Gibbs):
            reach = np.inf if spec.parameters.radii else None
            pieces = [] if self.prior_only else pieces_of(model, self.plots, reach=reach)
            return GibbsWalker(spec, canvas, pieces, self.sampler, tiles)
        if isinstance(model, Cox):
            return self._latent(spec, canvas, model)
        if tiles:
            (x, y), xy, on = self.lattice, self.plots[0].xy, 1 - self.prior_only
            counts = np.bincount(
                y.locate(xy[:, 1]) * len(x) + x.locate(xy[:, 0]), minlength=len(x) * len(y)
            )
            areas = cell_areas(landscape.window, self.lattice).ravel()
            return TileWalker(
                spec, canvas, *tiles, on * counts[canvas.cell], on * areas[canvas.cell]
            )
        if self.prior_only:
            return PoissonWalker(spec, canvas, None)
        method = self._quadrature(model.trend)
        return PoissonWalker(
            spec, canvas, method.stacked(model, *method.plan(model, self.surveys, None, empty=True))
        )

    def _quadrature(self, trend: Any) -> CompositeLikelihood:
        """The default, or a finer one if a plant's zone could slip between its points."""
        if not isinstance(trend, InfluenceZones):
            return CompositeLikelihood()
        windows = [survey.patterns.window for survey in self.surveys]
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

    def _latent(self, spec: Specification, canvas: Canvas, model: Any) -> Walker:
        if len(spec.start) > NEWTON_LIMIT:
            raise InputError(
                f"A Cox posterior serves up to {NEWTON_LIMIT} parameters. Simplify the trend."
            )
        plot, rows = self.plots[0], slice(0 if self.prior_only else None)
        landscape, sites, code = (
            plot.scheme.landscape,
            plot.sites.take(rows),
            plot.mark[plot.used][rows],
        )
        if isinstance(model, Cluster):
            data = Parents.of(model, landscape, sites, self.sampler.margin)
        else:
            data = LatentField.of(model, landscape, (self.lattice[0], self.lattice[1]), sites, code)
        data = eqx.tree_at(
            lambda d: d.exposure.area, data, data.exposure.area * (1 - self.prior_only)
        )
        if isinstance(data, Parents):
            return ParentWalker(spec, canvas, data)
        return FieldWalker(spec, canvas, data, self.lattice, self.sampler)

    def fingerprints(self, key: PRNGKeyArray, *sizes: int) -> tuple[str, str]:
        data = [(p.patterns.xy, p.mark, p.scheme.sites, p.scheme.tiling.area) for p in self.plots]
        return Inputs(
            key=key,
            sizes=sizes,
            model=self.given,
            priors={**self.priors, "": self.height},
            sampler=self.sampler,
            grid=self.grid,
            prior_only=self.prior_only,
            windows=[self.region, *(plot.patterns.window for plot in self.plots)],
            data=data,
            revisions=self.derived,
        ).fingerprints()

    def sample(self, walker: Walker, loop: Loop, run: Run) -> Sample:
        spec, records = walker.spec, np.concatenate(run.records, axis=1)
        size, parameters = len(spec.start), spec.parameters
        values = np.concatenate(
            [parameters.reported(records[..., :size]), records[..., size:]], axis=-1
        )
        draws = dict(zip([*spec.names, *walker.extras], np.moveaxis(values, -1, 0), strict=True))
        kept = run.kept[:: 1 + len(run.kept) // 512]
        models = [
            parameters.model(u, smooth=False).with_static(reference=self.given.reference)
            for u, _ in kept
        ]
        chances = np.ma.masked_invalid(run.chances).mean(axis=0).compressed()
        facts = {
            "Sampler": walker.title + ", with the data switched off" * self.prior_only,
            **walker.facts,
        }
        facts["Draws"] = (
            f"{loop.chains} chains of {loop.draws:,}, after a warm-up of {loop.warmup:,}"
        )
        if len(chances):
            facts["Acceptance"] = ", ".join(f"{chance:.2f}" for chance in chances)
        notes = [omissions(self.plots).note(), *walker.notes(draws, run.troubles), *self.notes]
        patterns = [survey.patterns for survey in self.surveys]
        notes.append(existence_note(models, patterns[0].window.dimension))
        if not self.prior_only:
            heights = []
            if self.is_tiled:
                cells = [latent for _, latent in kept]
                heights = height_checks(self.height, self.activity, cells, patterns[0].xy)
            closest = least_distance(patterns) if parameters.radii else 0.0
            u = records[..., :size].reshape(records.shape[0] * records.shape[1], size)
            notes += prior_notes(spec, u, closest, heights)
        return Sample(
            draws=draws,
            kept=Kept.of(models, [latent for _, latent in kept]),
            maps=run.maps,
            edges=tuple(axis.edges for axis in self.lattice),
            cell=self.cell,
            region=self.region,
            levels=self.surveys[0].landscape.levels,
            edge=getattr(self.sampler, "edge", "none"),
            margin=float(getattr(getattr(walker.kernel, "parents", None), "margin", 0)),
            facts=facts,
            priors=spec.described | self.lines,
            approximate=walker.approximate(run.troubles),
            notes=tuple(filter(None, notes)),
        )
