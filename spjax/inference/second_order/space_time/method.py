"""Two-step fits of cluster and log Gaussian Cox processes in space and time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.keys import generator
from spjax.errors import InputError, check_count, check_number, counted
from spjax.geometry.time.period import rounding_note, tick_of
from spjax.inference.engine.likelihood import Matrix
from spjax.inference.estimates import Estimates, Omissions
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.latent_terms.solver import LatentSolver
from spjax.inference.first_order.refinement import Refinement
from spjax.inference.first_order.trend_rows import node_sites
from spjax.inference.method import TimeMethod
from spjax.inference.second_order.finish import with_second_step
from spjax.inference.second_order.latent_trend import with_trend_errors
from spjax.inference.second_order.space_time.pairs import (
    CylinderLikelihood,
    Cylinders,
    Pilot,
    excess_variance,
)
from spjax.inference.second_order.verdicts.doubts import TYPES_APART
from spjax.inference.second_order.verdicts.score_test import types_cluster_apart
from spjax.models.base import Model, with_trend
from spjax.models.formula import Formula
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson
from spjax.models.time.cox import Separable, clustering_of, roughly
from spjax.numerics.newton import Solution
from spjax.simulation.direct.clusters import clustered
from spjax.simulation.direct.fields import GaussianField, SeparableField
from spjax.simulation.direct.intensity import Draw

_FEWEST_POINTS = 20
_FIRST_PAIRS = 4_000_000  # about the most that a Poisson process would have in the first range
_STAGES = 5
_FADED = 0.03  # the share of its peak at which g - 1 is spent
_LEAST_GAIN = 8.0  # Poisson points seldom give more
_NULL_PATTERNS = 30
_CELLS_IN_SCALE = 3
_POINTS_AT_ONCE = 1 << 18


class _Clusters(NamedTuple):
    """The second step's fit.

    Attributes:
        model: the fitted clustering, with no trend.
        gain: the evidence of clustering, as a gain in log likelihood over a Poisson process.
    """

    pilots: Sequence[Pilot]
    pairs: CylinderLikelihood
    solution: Solution
    model: Model
    gain: float

    @property
    def are_real(self) -> bool:
        return self.gain >= _LEAST_GAIN


@dataclass(frozen=True, kw_only=True)
class SpaceTimePairLikelihood(TimeMethod):
    """Fit clusters in space and time: the trend as for a Poisson model, then the pairs.

    It is the default for `SpaceTimeThomas`, and for `LGCP` with a `Separable` covariance. The pairs
    within `r_max` and `lag_max` are binned, and their weighted composite likelihood is maximised.
    The trend's errors come from a sandwich that allows for the clustering. The other errors come
    from the same fit to simulated patterns, which the `key` of `sp.fit` seeds.

    Args:
        r_max: The furthest pair. By default it follows the fitted clusters, up to a quarter of the
            window's shorter side.
        lag_max: The longest lag. By default it follows them too, up to a quarter of the period.
        simulations: How many patterns give the errors of the clustering's parameters. With 0 those
            have none.
        max_steps: The most steps that the trend's solver may take.

    Example:
        >>> model = sp.SpaceTimeThomas(0.05, kappa=0.01, sigma=0.2, duration=2.0)
        >>> outbreaks = sp.simulate(key, model, window, period=(0, 100))
        >>> method = sp.SpaceTimePairLikelihood(r_max=1, lag_max=10, simulations=20)
        >>> list(sp.fit(sp.SpaceTimeThomas("1"), outbreaks, method).params)
        ['Intercept', 'kappa', 'sigma', 'duration']
    """

    r_max: float | None = None
    lag_max: float | None = None
    simulations: int = 100

    title: ClassVar[str] = "the composite likelihood of pairs"
    objective: ClassVar[str] = "Pairs' gain over Poisson"
    has_aic: ClassVar[bool] = False  # a better trend leaves the pairs less to gain
    serves: ClassVar[str] = "sp.SpaceTimeThomas, and sp.LGCP with sp.Separable"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("r_max", "lag_max"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        if self.simulations != 0:
            check_count("simulations, if not 0,", self.simulations, least=20)

    @staticmethod
    def suits(model: Model) -> bool:
        return clustering_of(model) is not None and not model.named_types

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        raise InputError(
            f"There is no loss as a pure function for a {model.title}. In space and time, "
            "sp.prepare serves Poisson, Strauss and Hawkes models."
        )

    def one_fit(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None, variance: bool
    ) -> Estimates:
        rng = generator(jax.random.key(0) if key is None else key)
        composite = CompositeLikelihood(max_steps=self.max_steps)
        poisson = Poisson(model.trend)
        basis, quads = composite.plan(poisson, frames, key, are_replicates=True)
        assert basis is not None
        if _points(quads) < _FEWEST_POINTS:
            raise InputError(
                f"A {model.title} needs {_FEWEST_POINTS} points or more. Fit sp.Poisson."
            )
        family = with_trend(model, Poisson().trend).with_static(reference=None)
        # A smooth would follow the clusters, so the first turn has no latent terms. In the second,
        # the smooths allow for the clusters, and the clusters for them.
        plain = Poisson(Formula(model.trend.text)), replace(basis, latent=())
        first = LatentSolver(composite, *plain, variance=False).fit(quads).estimates
        solver = LatentSolver(composite, poisson, basis, variance)
        while True:
            clusters = self._second_step(rng, family, quads, first.model(0).trend)
            excess = clusters.are_real * excess_variance(
                rng, basis, clusters.pilots, clusters.model
            )
            is_last = not basis.latent or solver.excess is not None
            solver = replace(solver, excess=excess)
            solved = solver.fit(quads)
            solver = replace(solver, before=solved.estimates.fits)
            first = solved.estimates
            if is_last:
                break
        if variance:
            first = Refinement(solver, quads, solved, 0).checked(1, refine=True)
        return self._estimates(rng, model, first, clusters, variance)

    def _second_step(
        self, rng: np.random.Generator, family: Model, quads: Sequence[QuadScheme], trend: Formula
    ) -> _Clusters:
        """The range starts wide, and is then drawn in to where the fitted clustering fades.

        The first stage has no weights. Its gain is the one reported, as the evidence of clustering.
        """
        size = max(int(np.clip(_points(quads), 2048, 16384)) // len(quads), 256)
        pilots = [Pilot.of(rng, quad, trend, size) for quad in quads]
        is_open = np.array([self.r_max is None, self.lag_max is None])
        widest = np.where(is_open, _extent(quads) / 4, [self.r_max or 0, self.lag_max or 0])
        density = sum((quad.counts**2).sum() / quad.patterns.window.area for quad in quads)
        crowding = math.pi * widest[0] ** 2 * widest[1] * density / _FIRST_PAIRS
        reach = widest / np.where(is_open, max(crowding, 1) ** (1 / 3), 1)
        clusters = _fitted_within(rng, family, pilots, reach)
        gain = _evidence(rng, clusters)
        for stage in range(1, _STAGES if gain >= _LEAST_GAIN else 0):
            wanted = np.clip(1.2 * _faded(clusters.model, widest), reach / 16, 2 * reach)
            wanted = np.where(is_open, np.minimum(wanted, widest), reach)
            if stage > 1 and (np.abs(np.log(wanted / reach)) < 0.4).all():
                break
            reach = wanted
            excess = float(clusters.pairs.bins.excess(clusters.model).sum())
            pilots = [replace(pilot, excess=excess) for pilot in pilots]
            clusters = _fitted_within(rng, family, pilots, reach)
        return clusters._replace(gain=gain)

    def _estimates(
        self,
        rng: np.random.Generator,
        model: Model,
        first: Estimates,
        clusters: _Clusters,
        variance: bool,
    ) -> Estimates:
        """Those of both steps together, with the clusters' errors and the doubts."""
        solution = clusters.solution
        reason = "" if self.simulations and variance else "simulations=0"
        if solution.drift.any():
            reason = "the data do not show the clusters' size"
        if not clusters.are_real:
            reason = "the data show no clustering"
            solution = solution._replace(drift=0 * solution.drift, converged=np.array(True))
        errors = "sandwich for the trend" if clusters.are_real else "a Poisson model's"
        errors += f"; {self.simulations} simulations for the rest" * (not reason)
        bins = clusters.pairs.bins
        lines = {"Pairs": f"within {bins.r[-1]:.4g} and a lag of {bins.lags[-1]:.4g}"}
        lines |= first.fits.settings[0]
        lines |= {} if model.has_latent_terms else {"Standard errors": errors}
        fits = with_second_step(first.fits, jax.tree.map(lambda leaf: leaf[None], solution), [{}])
        fits.settings[0] = lines
        fits.loss[0] = -clusters.gain
        doubts = list(_doubts(clusters))
        fixed = first.layout.size
        if not reason and fits.converged[0]:
            spread, failed = _simulated_covariance(rng, clusters, self.simulations)
            fits.covariance[0, fixed:, fixed:] = spread
            if failed > 0.1:
                doubts.append(
                    f"In {failed:.0%} of the simulations the clusters could not be measured, so "
                    "their standard errors are too small."
                )
        fits.doubts[0] = " ".join(doubts)
        layout = Layout(with_trend(roughly(model, 1.0, 1.0, 2.0), first.layout.template.trend))
        absent = dict.fromkeys(layout.names[fixed:] if reason else (), reason)
        both = Estimates(layout, np.ones(layout.size, bool), fits, first.omissions, absent)
        if not model.has_latent_terms:
            return replace(both, fits=fits._replace(latent=None))
        return with_trend_errors(both, first)


def _points(quads: Sequence[QuadScheme]) -> int:
    return sum(len(quad.owner) for quad in quads)


def _extent(quads: Sequence[QuadScheme]) -> Float[np.ndarray, " 2"]:
    """The shortest side of any window, and the shortest period."""
    sides = np.min([quad.patterns.window.sides for quad in quads], axis=0)
    return np.array([sides[:2].min(), sides[2]])


def _fitted_within(
    rng: np.random.Generator, family: Model, pilots: Sequence[Pilot], reach: Float[np.ndarray, " 2"]
) -> _Clusters:
    bins = Cylinders.up_to(*reach)
    counts = np.zeros(bins.volume.shape)
    exposure = np.zeros(bins.volume.shape)
    for pilot in pilots:
        quad = pilot.quad
        counts += pilot.counts(bins, Draw(quad.xy, quad.owner, quad.mark[quad.used]))[0]
        exposure += pilot.exposure(rng, bins)
    pairs = CylinderLikelihood.of(bins, counts, exposure)
    start = pairs.with_best_scales(family)
    solution = pairs.minimum(start)
    model = Layout(start).model(solution.value)
    return _Clusters(pilots, pairs, solution, model, -pairs.loss(model))


def _faded(model: Model, widest: Float[np.ndarray, " 2"]) -> Float[np.ndarray, " 2"]:
    """The distance and the lag at which log g has fallen to a small share of its peak."""
    clustering = clustering_of(model)
    r, lags = np.outer(widest, np.geomspace(1e-4, 4, 256))
    with np.errstate(all="ignore"):
        curves = np.log(
            [clustering.pair_correlation_at(r, 0 * r), clustering.pair_correlation_at(0 * r, lags)]
        )
    places = (curves > _FADED * np.minimum(curves[:, :1], 3)).sum(axis=1).clip(0, 255)
    return np.array([r[places[0]], lags[places[1]]])


def _doubts(clusters: _Clusters) -> Iterator[str]:
    quads = [pilot.quad for pilot in clusters.pilots]
    tick = max(tick_of(quad.xy[:, 2]) for quad in quads)
    if tick > clusters.pairs.lags[-1] / 100:
        yield rounding_note(tick, "which biases the fitted clustering, and can pass for it")
        return
    if not clusters.are_real:
        yield (
            "The pairs show no more clustering in space and time than Poisson points often do, so "
            "the clustering's parameters mean nothing. Fit sp.Poisson."
        )
        return
    reach = float(clusters.pairs.r_max), float(clusters.pairs.lags[-1])
    frames = map(Pilot.typed_sample, clusters.pilots)
    if clusters.pilots[0].types > 1 and types_cluster_apart(frames, reach):
        yield TYPES_APART
    places = sum(len(np.unique(np.c_[quad.xy[:, :2], quad.owner], axis=0)) for quad in quads)
    repeats = _points(quads) - places
    if repeats > max(1, 0.02 * _points(quads)):
        yield (
            f"{counted(repeats, 'point')} share a place with another, which looks like tight "
            "clustering. If the places are rounded, use sp.jitter."
        )
    is_long = _faded(clusters.model, _extent(quads)) > _extent(quads) / 2
    if is_long.any():
        yield (
            f"The fitted clustering spans over half the {'window' if is_long[0] else 'period'}, so "
            "it cannot be told from a trend, and its errors are too small. Add terms to the trend."
        )


def _simulated_pairs(
    clusters: _Clusters, simulators: Sequence[Callable[[int], Draw]], simulations: int
) -> Iterator[CylinderLikelihood]:
    """Those of data sets with enough points, from a simulator of patterns for each frame.

    Each one's trend is refitted by one Newton step, which rescales its exposure.
    """
    pilots, pairs, *_ = clusters
    basis = replace(pilots[0].trend.trend.bound, latent=())
    designs = []
    paired = []
    for pilot in pilots:
        sites, weight = node_sites(pilot.quad.quadrature)
        designs.append(basis.evaluate(sites)[0])
        damped = pilot.mass * pilot.damping(pilot.types * pilot.mass / weight)
        paired.append(pilot.copies * damped**2 / weight)
    design = np.concatenate(designs)
    mass = np.concatenate([pilot.copies * pilot.mass for pilot in pilots])
    mean = np.average(design, axis=0, weights=mass)
    in_pairs = np.average(design, axis=0, weights=np.concatenate(paired))
    # The change in the log of the exposure, for a unit of the points' mean design.
    slope = 2 * (in_pairs - mean) @ np.linalg.pinv((design.T * mass) @ design) * mass.sum()

    step = int(np.clip(_POINTS_AT_ONCE / mass.sum(), 1, simulations))
    for first in range(0, simulations, step):
        size = min(step, simulations - first)
        points = np.zeros(size)
        shift = np.zeros(size)
        counts = np.zeros((size, *pairs.exposure.shape))
        for pilot, simulator in zip(pilots, simulators, strict=True):
            draw = pilot.trend.with_marks(simulator(size * pilot.copies))
            data_set = draw.owner // pilot.copies
            points += np.bincount(data_set, minlength=size)
            shift += np.bincount(data_set, (pilot.design(basis, draw) - mean) @ slope, size)
            counts += pilot.counts(pairs.bins, draw, size)
        for k in np.flatnonzero(points >= _FEWEST_POINTS / 2):
            ratio = (points[k] / mass.sum()) ** 2 * np.exp(shift[k] / points[k])
            yield CylinderLikelihood.of(pairs.bins, counts[k], ratio * pairs.exposure)


def _evidence(rng: np.random.Generator, clusters: _Clusters) -> float:
    """The fit's gain, over how much more than a Poisson count its statistic varies by chance.

    Pairs share their points, so wide bins vary together.
    """
    pilots, pairs, _, model, gain = clusters
    neighbours = 2 * pairs.exposure.sum() / _points([pilot.quad for pilot in pilots])
    if not _LEAST_GAIN <= gain < _LEAST_GAIN * (1 + neighbours):
        return gain

    def poisson(pilot: Pilot, patterns: int) -> Draw:
        return pilot.trend.poisson(rng, np.ones(patterns))

    log_g = np.log(pairs.curve(model, pairs.radii))
    nulls = _simulated_pairs(clusters, [partial(poisson, p) for p in pilots], _NULL_PATTERNS)
    scores = [np.sum(log_g * (null.observed - null.exposure)) for null in nulls]
    return gain / max(float(np.mean(np.square(scores)) / np.sum(log_g**2 * pairs.exposure)), 1)


def _simulated_covariance(
    rng: np.random.Generator, clusters: _Clusters, simulations: int
) -> tuple[Matrix, float]:
    """The mean square error of the estimates from simulations, and the share that gave none."""
    clustering = clustering_of(clusters.model)

    def simulator(pilot: Pilot) -> Callable[[int], Draw]:
        if not isinstance(clustering, Separable):
            return partial(clustered, rng, clustering, pilot.trend)
        field = SeparableField(clustering, pilot.trend, GaussianField(), _CELLS_IN_SCALE)
        return partial(field.patterns, rng)

    simulated = _simulated_pairs(clusters, list(map(simulator, clusters.pilots)), simulations)
    refits = (pairs.minimum(clusters.model) for pairs in simulated)
    values = [refit.value for refit in refits if refit.converged and not refit.drift.any()]
    size = len(clusters.solution.value)
    if len(values) < 10:
        return np.full((size, size), np.nan), 1.0
    errors = np.array(values) - clusters.solution.value
    return errors.T @ errors / len(errors), 1 - len(errors) / simulations
