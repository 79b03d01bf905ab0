"""Quasi-likelihood for the trend of a Cox process (Waagepetersen 2013, lecture 5).

The best estimating function Σ f(point) - ∫ f λ has f + (g - 1) * (λ f) = S, where S is the trend's
gradient and * is a convolution. It is solved by conjugate gradients and the FFT, with no taper.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.errors import InputError
from spjax.estimation.clustered_variance import PairInfluence, Patch
from spjax.estimation.contrast import MinimumContrast
from spjax.estimation.criteria import Criterion
from spjax.estimation.data import Prepared
from spjax.estimation.estimates import Omissions
from spjax.estimation.first_step import Stand
from spjax.estimation.lattice import Lattice
from spjax.estimation.pair_likelihood import PalmLikelihood, SecondOrderLikelihood
from spjax.estimation.survey import Survey
from spjax.estimation.two_step import Finish, Step, TwoStep, TwoStepData
from spjax.geometry.covariates import Sites
from spjax.models.base import Model
from spjax.models.cox import Cox
from spjax.models.trend import log_trend

_TOLERANCE, _MOST_ITERATIONS = 1e-4, 300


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
        assert isinstance(model, Cox)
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

    Args:
        clusters: the two-step method: `MinimumContrast` (the default), `SecondOrderLikelihood`
            or `PalmLikelihood`. Give `r_max` and the quadrature's options to it, or here.
    """

    clusters: TwoStep = field(default_factory=MinimumContrast)

    title: ClassVar[str] = "quasi-likelihood"

    def __post_init__(self) -> None:
        kinds = MinimumContrast | PalmLikelihood | SecondOrderLikelihood
        if not isinstance(self.clusters, kinds) or getattr(self.clusters, "joint", False):
            raise InputError(
                "clusters must be a two-step method, such as sp.MinimumContrast(r_max=100)."
            )
        for name in ("r_max", "grid", "weights", "max_steps"):
            ours, theirs, default = (getattr(m, name) for m in (self, self.clusters, TwoStep))
            if theirs != default:
                if ours not in (default, theirs):
                    raise InputError(f"{name} is given both here and in clusters. Give it once.")
                object.__setattr__(self, name, theirs)
        super().__post_init__()

    def criteria(self, stands: Sequence[Stand], r_max: Float[np.ndarray, " fits"]) -> Criterion:
        return self.clusters.criteria(stands, r_max)

    def pair_influence(
        self, stands: Sequence[Stand], step: Step, change: np.ndarray
    ) -> list[PairInfluence]:
        return self.clusters.pair_influence(stands, step, change)

    @property
    def refits_trend(self) -> bool:
        return True

    def describe(self, stands: Sequence[Stand], criteria: Criterion) -> list[dict[str, str]]:
        return self.clusters.describe(stands, criteria)

    def doubts(self, stands: Sequence[Stand], step: Step) -> Iterator[str]:
        return self.clusters.doubts(stands, step)

    def no_cluster_variance(self, model: Cox) -> str:
        return self.clusters.no_cluster_variance(model)

    def prepare(
        self, model: Model, surveys: Sequence[Survey], key: Any
    ) -> tuple[Prepared, Omissions]:
        data, omissions = super().prepare(model, surveys, key)
        assert isinstance(data, TwoStepData)
        _, stands, (step,) = self.both_steps(model, *self.plan(model, surveys, key), 1, 0)
        functions, total = _weight_functions(stands, step)
        weights = tuple(
            (f * s.scheme.tiling.area * s.copies).reshape(len(f), -1)
            for f, s in zip(functions, stands, strict=True)
        )
        precision = np.linalg.pinv(_equation(stands, functions, step.trend, 0)[1], 1e-10)
        return QuasiData(
            data, tuple(s.tile_sites for s in stands), weights, total, precision
        ), omissions

    def finish(self, stands: Sequence[Stand], step: Step, *, variance: bool) -> Finish:
        (functions, total), trend, converged = _weight_functions(stands, step), step.trend, False
        for _ in range(self.max_steps):
            mean, slope = _equation(stands, functions, trend, step.number)
            move = np.linalg.lstsq(slope, total - mean, rcond=1e-10)[0]
            trend = trend + move / max(np.abs(move).max(initial=0), 1)
            if converged := abs(move @ (total - mean)) < 1e-14:
                break
        value = np.r_[trend, step.value[len(trend) :]]
        loss = sum(
            s.copies * s.on_tiles(trend, step.number)[0].sum()
            - s.scores(trend, s.sites.take(s.rows(step.number)))[0].sum()
            for s in stands
        )
        done = Finish(value, converged=bool(converged), loss=float(loss))
        if not (variance and converged):
            return done
        model, patches = step.layout.model(value), []
        for stand, own in zip(stands, functions, strict=True):
            (mass, gradient), lattice = (
                stand.on_tiles(trend, step.number),
                Lattice.for_model(stand.scheme, model, step.r_max),
            )
            patches.append(Patch(lattice, mass, np.r_[gradient, own], stand.copies))
        covariance, noise = self.sandwich(stands, step._replace(value=value), patches)
        return done._replace(covariance=covariance, noise=noise)


def _equation(
    stands: Sequence[Stand], functions: Sequence[np.ndarray], trend: np.ndarray, fit: int
) -> tuple[Any, Any]:
    """∫ f λ, and its derivative."""
    mean, slope = 0.0, 0.0
    for stand, own in zip(stands, functions, strict=True):
        mass, gradient = stand.on_tiles(trend, fit)
        weighted = own * mass * stand.copies
        mean, slope = (
            mean + weighted.sum(axis=(1, 2)),
            slope + np.tensordot(weighted, gradient, ((1, 2), (1, 2))),
        )
    return mean, slope


def _weight_functions(stands: Sequence[Stand], step: Step) -> tuple[list[np.ndarray], Any]:
    """f on each stand's tiles, and its sum over all the points."""
    model, functions, total = step.layout.model(step.value), [], 0.0
    for stand in stands:
        lattice = Lattice.for_model(stand.scheme, model, most=256**2)
        mass, gradient = stand.on_tiles(step.trend, step.number)
        excess = lattice.excess_of(model)
        patch = Patch(lattice, mass, gradient, 1)
        root = np.sqrt(patch.mass)
        solved = _conjugate_gradients(lambda z: z + root * excess(root * z), root * patch.means)  # noqa: B023
        smooth = lattice.on_tiles(excess(root * solved))
        rows = stand.rows(step.number)
        tile = np.maximum(stand.scheme.tiling.locate(stand.plot.xy[rows]), 0)
        total += stand.scores(step.trend, stand.sites.take(rows))[1].sum(axis=0) - smooth[
            :, stand.code[rows], tile
        ].sum(axis=1)
        functions.append(gradient - smooth)
    return functions, total


def _conjugate_gradients(apply: Any, right: np.ndarray) -> np.ndarray:
    """Each leading row's solution. Any f gives an unbiased equation, so a rough one is safe."""

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b).sum(axis=(1, 2, 3), keepdims=True) + 1e-300

    solution, residual, direction = np.zeros_like(right), right, right
    first = size = dot(right, right)
    for _ in range(_MOST_ITERATIONS):
        image = apply(direction)
        length = size / dot(direction, image)
        solution, residual = solution + length * direction, residual - length * image
        size, before = dot(residual, residual), size
        if (size <= _TOLERANCE**2 * first + 1e-290).all():
            break
        direction = residual + size / before * direction
    return solution
