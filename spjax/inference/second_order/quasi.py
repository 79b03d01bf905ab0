"""Quasi-likelihood for the trend of a Cox process (Waagepetersen 2013, lecture 5).

The best estimating function Σ f(point) - ∫ f λ has f + (g - 1) * (λ f) = S, where S is the trend's
gradient and * is a convolution. It is solved by conjugate gradients and the FFT, with no taper.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.second_order.contrast import MinimumContrast
from spjax.inference.second_order.criteria import Criterion
from spjax.inference.second_order.data import TwoStepData
from spjax.inference.second_order.finish import Finish, Step
from spjax.inference.second_order.intensity_grid import IntensityGrid
from spjax.inference.second_order.lattice import Lattice, Size
from spjax.inference.second_order.pair_likelihood import PalmLikelihood, SecondOrderLikelihood
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.inference.second_order.sandwich import PairSummary
from spjax.inference.second_order.two_step import TwoStep
from spjax.models.base import Model
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.frames import ModelFrame
from spjax.models.trends.base import log_trend
from spjax.numerics.linear import conjugate_gradients

_TOLERANCE = 1e-4
_MOST_ITERATIONS = 300


class QuasiData(Prepared):
    """Half the squared, standardised estimating function, plus the clusters' criterion.

    Attributes:
        weights: for each window, f on each tile times its area, for all its patterns.
        total: the sum of f over the points.
        precision: the inverse of the estimating function's variance.
    """

    two_step: TwoStepData
    tiles: tuple[Sites, ...]
    weights: tuple[Float[Any, "p tiles"], ...]
    total: Float[Any, " p"]
    precision: Float[Any, "p p"]

    def loss(self, model: Model) -> Float[Array, ""]:
        assert isinstance(model, HasPairCorrelation)
        score = self.total
        for tiles, weights in zip(self.tiles, self.weights, strict=True):
            score = score - weights @ jnp.exp(log_trend(model.trend, tiles))
        return score @ self.precision @ score / 2 + self.two_step.criterion(model)

    def start(self, model: Model) -> Model:
        return self.two_step.start(model)

    def check(self, model: Model) -> None:
        self.two_step.check(model)


@dataclass(frozen=True, kw_only=True)
class QuasiLikelihood(TwoStep):
    """Fit trend and clusters in two steps, then the trend again with weights that allow for them.

    It serves cluster and Cox models, and is to composite likelihood what generalised least squares
    is to ordinary. The trend solves Σ f(point) = ∫ f λ, for the f that gives the least variance
    under the fitted pair correlation (Waagepetersen 2013, lecture 5).

    Args:
        grid: Dummy points a side for the trend's quadrature, as a number or `(nx, ny)`. By default
            it is as fine as the rasters, the trend and the number of points need.
        weights: The quadrature weights: `"counting"` (the default with a grid), `"dirichlet"`, or
            `"midpoint"` (the default without one). See `CompositeLikelihood`.
        max_steps: The most steps that the solver may take.
        dummy: Where the dummy points lie, if not on a lattice: `"stratified"`, `"binomial"`,
            `"poisson"`, or your own. See `CompositeLikelihood`.
        trend: Leave it out. This method fits the trend anew.
        r_max: The greatest distance in the clusters' step. By default it is a fifth of the window's
            shorter side, or the radius that holds 1,000 points on average if that is less.
        clusters: The two-step method: `MinimumContrast` (the default), `SecondOrderLikelihood` or
            `PalmLikelihood`. Give the options above to it, or here.

    Example:
        >>> method = sp.QuasiLikelihood(clusters=sp.MinimumContrast(r_max=1.5))
        >>> sp.fit(sp.Thomas(), seedlings, method).converged
        True
    """

    clusters: TwoStep = field(default_factory=MinimumContrast)

    title: ClassVar[str] = "quasi-likelihood"

    def __post_init__(self) -> None:
        kinds = MinimumContrast | PalmLikelihood | SecondOrderLikelihood
        if not isinstance(self.clusters, kinds) or getattr(self.clusters, "joint", False):
            raise InputError(
                "clusters must be a two-step method, such as sp.MinimumContrast(r_max=100)."
            )
        for name in ("r_max", "grid", "weights", "max_steps", "dummy", "trend"):
            ours, theirs, default = (getattr(m, name) for m in (self, self.clusters, TwoStep))
            if theirs != default:
                if ours not in (default, theirs):
                    raise InputError(f"{name} is given both here and in clusters. Give it once.")
                object.__setattr__(self, name, theirs)
        super().__post_init__()

    def criteria(
        self, pilots: Sequence[PilotIntensity], r_max: Float[np.ndarray, " fits"]
    ) -> Criterion:
        return self.clusters.criteria(pilots, r_max)

    def pair_summaries(
        self, pilots: Sequence[PilotIntensity], fit: int, r_max: float
    ) -> list[PairSummary]:
        return self.clusters.pair_summaries(pilots, fit, r_max)

    def point_weights(self, pilots: Sequence[PilotIntensity], fit: int) -> list[np.ndarray | None]:
        return self.clusters.point_weights(pilots, fit)

    @property
    def refits_trend(self) -> bool:
        return True

    def describe(
        self, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> list[dict[str, str]]:
        return self.clusters.describe(pilots, criteria)

    def doubts(self, pilots: Sequence[PilotIntensity], step: Step) -> Iterator[str]:
        return self.clusters.doubts(pilots, step)

    def no_cluster_variance(self, model: HasPairCorrelation) -> str:
        return self.clusters.no_cluster_variance(model)

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        data, omissions = super().prepare(model, frames, key)
        assert isinstance(data, TwoStepData)
        _, pilots, (step,) = self.both_steps(model, *self.plan(model, frames, key), 1, 0)
        functions, total = _weight_functions(pilots, step)
        weights = tuple(
            (f * s.quadrature.tiling.area * s.copies).reshape(len(f), -1)
            for f, s in zip(functions, pilots, strict=True)
        )
        precision = np.linalg.pinv(_equation(pilots, functions, step.trend, 0)[1], 1e-10)
        return QuasiData(
            data, tuple(s.tile_sites for s in pilots), weights, total, precision
        ), omissions

    def finish(self, pilots: Sequence[PilotIntensity], step: Step, *, variance: bool) -> Finish:
        functions, total = _weight_functions(pilots, step)
        trend = step.trend
        converged = False
        for _ in range(self.max_steps):
            mean, slope = _equation(pilots, functions, trend, step.number)
            move = np.linalg.lstsq(slope, total - mean, rcond=1e-10)[0]
            trend = trend + move / max(np.abs(move).max(initial=0), 1)
            converged = abs(move @ (total - mean)) < 1e-14
            if converged:
                break
        value = np.r_[trend, step.value[len(trend) :]]
        loss = sum(
            s.copies * s.on_tiles(trend, step.number)[0].sum()
            - s.scores(trend, s.sites.take(s.rows(step.number)))[0].sum()
            for s in pilots
        )
        done = Finish(value, converged=bool(converged), loss=float(loss))
        if not (variance and converged):
            return done
        model = step.layout.model(value)
        grids = []
        point_weights = self.point_weights(pilots, step.number)
        for pilot, function, weights in zip(pilots, functions, point_weights, strict=True):
            mass, gradient = pilot.on_tiles(trend, step.number)
            lattice = Lattice(pilot.quadrature, Size.for_model(pilot.quadrature, model, step.r_max))
            both = np.r_[gradient, function]
            grids.append(IntensityGrid.of(lattice, mass, both, pilot.copies, weights=weights))
        covariance, noise, _ = self.sandwich(pilots, step._replace(value=value), grids)
        return done._replace(covariance=covariance, noise=noise)


def _equation(
    pilots: Sequence[PilotIntensity], functions: Sequence[np.ndarray], trend: np.ndarray, fit: int
) -> tuple[Any, Any]:
    """∫ f λ, and its derivative."""
    mean = 0.0
    slope = 0.0
    for pilot, function in zip(pilots, functions, strict=True):
        mass, gradient = pilot.on_tiles(trend, fit)
        weighted = function * mass * pilot.copies
        mean = mean + weighted.sum(axis=(1, 2))
        slope = slope + np.tensordot(weighted, gradient, ((1, 2), (1, 2)))
    return mean, slope


def _weight_functions(pilots: Sequence[PilotIntensity], step: Step) -> tuple[list[np.ndarray], Any]:
    """f on each pilot's tiles, and its sum over all the points."""
    model = step.layout.model(step.value)
    functions = []
    total = 0.0
    for pilot in pilots:
        lattice = Lattice(pilot.quadrature, Size.for_model(pilot.quadrature, model, most=256**2))
        mass, gradient = pilot.on_tiles(step.trend, step.number)
        excess = lattice.cells.excess_of(model)
        grid = IntensityGrid.of(lattice, mass, gradient)
        root = np.sqrt(grid.mass)
        # Any f gives an unbiased equation, so a rough solution is safe.
        apply = functools.partial(_with_clustering, excess, root)
        solved = conjugate_gradients(apply, root * grid.means, _TOLERANCE, _MOST_ITERATIONS)
        smooth = lattice.on_tiles(excess(root * solved))
        rows = pilot.rows(step.number)
        tile = np.maximum(pilot.quadrature.tiling.locate(pilot.quad.xy[rows]), 0)
        total += pilot.scores(step.trend, pilot.sites.take(rows))[1].sum(axis=0) - smooth[
            :, pilot.code[rows], tile
        ].sum(axis=1)
        functions.append(gradient - smooth)
    return functions, total


def _with_clustering(excess: Any, root: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values + root * excess(root * values)
