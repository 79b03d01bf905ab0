"""The second-order composite likelihood (Waagepetersen 2013, lecture 5), and Palm's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.arrays import unshared
from spjax.errors import InputError
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pairs.histogram import pair_histogram
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.second_order import joint
from spjax.inference.second_order.cells import Rings
from spjax.inference.second_order.clustered_variance import total_variance
from spjax.inference.second_order.criteria import Criterion, Crowding, PairLikelihood
from spjax.inference.second_order.finish import Finish, Step
from spjax.inference.second_order.intensity_grid import PairInfluence
from spjax.inference.second_order.lattice import EDGES, MIDDLES
from spjax.inference.second_order.padded_pilot import PaddedPilot
from spjax.inference.second_order.pilot import PilotIntensity, pairs_present
from spjax.inference.second_order.preparer import PaddedCriterion
from spjax.inference.second_order.sandwich import PairSummary
from spjax.inference.second_order.two_step import TwoStep
from spjax.models.base import Model
from spjax.models.frames import ModelFrame
from spjax.numerics.linear import scaled_inverse

_NOT_JOINT = "The joint likelihood {}, so the estimates are those of two steps."


@dataclass(frozen=True, kw_only=True)
class PairMethod(TwoStep):
    """Counts of pairs in 512 rings that narrow towards zero, against their expected numbers."""

    # Whether a pair's first point is a data point, and not a draw from the fitted intensity.
    from_points: ClassVar[bool]

    def describe(
        self, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> list[dict[str, str]]:
        return [{"Pairs": f"up to r = {r_max:.4g}"} for r_max in criteria.r_max]

    @property
    def conditions_on_pairs(self) -> bool:
        return False

    def criteria(
        self, pilots: Sequence[PilotIntensity], r_max: Float[np.ndarray, " fits"]
    ) -> PairLikelihood:
        shape = len(r_max), pilots[0].types, pilots[0].types, len(MIDDLES)
        observed = np.zeros(shape)
        exposure = np.zeros(shape)
        for pilot in pilots:
            sample = pilot.sample(weighted=False)
            for reach in np.unique(r_max):
                observed += pilot.by_fit(
                    pair_histogram(
                        sample.where(r_max[pilot.fit] == reach), reach * EDGES[1:], NO_CORRECTION
                    )
                )
                for fit in np.flatnonzero(r_max == reach).tolist():
                    mass = pilot.intensity(fit) * pilot.quadrature.tiling.area
                    lattice = pilot.pair_lattice(reach, mass)
                    cells = lattice.gather(mass)
                    first = pilot.deposited(fit, lattice) if self.from_points else cells
                    copies = 1 if self.from_points else pilot.copies
                    exposure[fit] += copies * lattice.circles.expected_pairs(first, cells, reach)
        exposure *= pairs_present(pilots)
        radii = r_max[:, None] * MIDDLES
        # With no pair, there is nothing left once their number is given.
        normalised = self.conditions_on_pairs & observed.any(axis=(1, 2, 3))
        return PairLikelihood(observed / 2, radii, r_max, exposure / 2, normalised)

    def pair_summaries(
        self, pilots: Sequence[PilotIntensity], fit: int, r_max: float
    ) -> list[PairSummary]:
        return [self._summary(r_max)] * len(pilots)

    def _summary(self, r_max: Any) -> PairSummary:
        return PairSummary(0.5, r_max, 0.0, "counts", float(self.from_points))

    def padded_criterion(
        self, model: Model, pilot: PaddedPilot, crowding: Crowding | None
    ) -> PaddedCriterion:
        r_max = pilot.r_max
        observed = pilot.histogram(1.0, rooted=True, translated=False)
        cells = pilot.gather(pilot.on_tiles * pilot.area)
        first = pilot.deposited() if self.from_points else cells
        exposure = unshared(pilot.host.lattice.circles).expected_pairs(first, cells, r_max)
        normalised = self.conditions_on_pairs & observed.any()
        counts = observed / 2, r_max * MIDDLES.view(), r_max, exposure / 2
        return PairLikelihood(*counts, normalised, crowding=crowding), self._summary(r_max), None


@dataclass(frozen=True, kw_only=True)
class PalmLikelihood(PairMethod):
    """Fit the trend, then treat the neighbours of each point as Poisson with intensity λ × g.

    It serves cluster, Cox and determinantal models. The first step is `CompositeLikelihood`, which
    gives the intensity λ. The second estimates the parameters of the pair correlation g.

    Args:
        grid: Dummy points a side for the trend's quadrature, as a number or `(nx, ny)`. By default
            it is as fine as the rasters, the trend and the number of points need.
        weights: The quadrature weights: `"counting"` (the default with a grid), `"dirichlet"`, or
            `"midpoint"` (the default without one). See `CompositeLikelihood`.
        max_steps: The most steps that the solver may take.
        dummy: Where the dummy points lie, if not on a lattice: `"stratified"`, `"binomial"`,
            `"poisson"`, or your own. See `CompositeLikelihood`.
        trend: An `sp.Logistic`, to fit the trend against random dummy points and not by quadrature.
        r_max: The distance to the furthest neighbour. By default it is a fifth of the window's
            shorter side, or the radius that holds 1,000 points on average if that is less. For a
            determinantal model, the radius holds 25.

    Example:
        >>> sp.fit(sp.Thomas(), seedlings, sp.PalmLikelihood(r_max=1.5)).converged
        True
    """

    title: ClassVar[str] = "composite likelihood, then Palm likelihood"
    from_points: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class SecondOrderLikelihood(PairMethod):
    """Maximise Σ log ρ(u, v) - ∬ ρ over the pairs within `r_max`, where ρ = λ(u) λ(v) g(|u - v|).

    This composite likelihood serves cluster and Cox models (Waagepetersen 2013, lecture 5). By
    default a first step fits the intensity λ by `CompositeLikelihood`, and this one the pair
    correlation g. It weights no point, so prefer it to `MinimumContrast` under a steep trend. It
    is the default method for determinantal models.

    Args:
        grid: Dummy points a side for the trend's quadrature, as a number or `(nx, ny)`. By default
            it is as fine as the rasters, the trend and the number of points need.
        weights: The quadrature weights: `"counting"` (the default with a grid), `"dirichlet"`, or
            `"midpoint"` (the default without one). See `CompositeLikelihood`.
        max_steps: The most steps that the solver may take.
        dummy: Where the dummy points lie, if not on a lattice: `"stratified"`, `"binomial"`,
            `"poisson"`, or your own. See `CompositeLikelihood`.
        trend: An `sp.Logistic`, to fit the trend against random dummy points and not by quadrature.
        r_max: The greatest distance within a pair. By default it is a fifth of the window's shorter
            side, or the radius that holds 1,000 points on average if that is less. For a
            determinantal model, the radius holds 25.
        joint: Whether to fit the trend by this likelihood too, and not by a first step. It does not
            serve determinantal models.
        normalised: Whether a second step conditions on the number of pairs, as spatstat's clik2
            does. The first step's overall level then drops out.

    Example:
        >>> sp.fit(sp.Thomas(), seedlings, sp.SecondOrderLikelihood(r_max=1.5)).converged
        True
    """

    joint: bool = False
    normalised: bool = True

    title: ClassVar[str] = "second-order composite likelihood"
    from_points: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.joint, bool) and isinstance(self.normalised, bool)):
            raise InputError("joint and normalised must each be True or False.")
        if self.joint and not self.normalised:
            raise InputError("normalised is for two-step fits. Leave it out with joint=True.")

    @property
    def conditions_on_pairs(self) -> bool:
        return self.normalised

    @property
    def refits_trend(self) -> bool:
        return self.joint

    def describe(
        self, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> list[dict[str, str]]:
        assert isinstance(criteria, PairLikelihood)
        return [
            {"Pairs": f"up to r = {r_max:.4g}, after the trend" + ", normalised" * bool(normalised)}
            for r_max, normalised in zip(criteria.r_max, criteria.normalised, strict=True)
        ]

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        data, omissions = super().prepare(model, frames, key)
        if not self.joint:
            return data, omissions
        _, pilots, r_max = self.first_step(model, *self.plan(model, frames, key), 1, 0)
        return joint.JointData(data, joint.blocks(pilots, 0, r_max[0])), omissions

    def finish(self, pilots: Sequence[PilotIntensity], step: Step, *, variance: bool) -> Finish:
        if not self.joint:
            return super().finish(pilots, step, variance=variance)
        if step.held.any():
            done = super().finish(pilots, step, variance=variance)
            return done._replace(doubt=_NOT_JOINT.format("was not tried from the end of a range"))
        solution, slopes = joint.solve(pilots, step, self.max_steps)
        model = step.layout.model(solution.value)
        if solution.drift.any() or model.defect(2):
            done = super().finish(pilots, step, variance=variance)
            return done._replace(doubt=_NOT_JOINT.format("rose to the edge of the valid models"))
        lines = {"Pairs": f"up to r = {step.r_max:.4g}, with the trend"}
        done = Finish(solution.value, converged=bool(solution.converged), loss=float(solution.loss))
        done = done._replace(refitted=lines)
        if not (variance and done.converged):
            return done
        step, p = step._replace(value=solution.value), len(step.trend)
        half = scaled_inverse(solution.hessian, 1e-15) / 2
        grids = self.grids(pilots, step)
        rings = np.moveaxis(slopes @ half, -1, 0)
        pairs = [PairInfluence(Rings(rings, step.r_max, rooted=True), ends=half[:, :p])] * len(
            pilots
        )
        linear = np.zeros((len(half), p))
        covariance, noise = total_variance(model, grids, linear, pairs, [0.0] * len(pilots))
        return done._replace(covariance=covariance, noise=noise)
