"""The driver of every fit by a pair correlation: the trend, then the pairs (Møller 2008, §3.2)."""

import abc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax.errors import InputError, check_number
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Resolution
from spjax.inference.estimates import Estimates, Omissions
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.kernel import call_padded
from spjax.inference.first_order.logistic import Logistic
from spjax.inference.first_order.method import QuadratureMethod
from spjax.inference.preparing import Preparer
from spjax.inference.second_order import batch
from spjax.inference.second_order.criteria import (
    Criterion,
    Crowding,
    PairLikelihood,
    SecondStep,
    is_poisson,
    solve_criteria,
    uninformed,
)
from spjax.inference.second_order.data import Spread, TwoStepData
from spjax.inference.second_order.determinantal import scale as determinantal_scale
from spjax.inference.second_order.determinantal import verdicts as determinantal_verdicts
from spjax.inference.second_order.finish import (
    Finish,
    Step,
    checked_doubts,
    record_finish,
    with_second_step,
)
from spjax.inference.second_order.intensity_grid import IntensityGrid, lattice_for_any_fit
from spjax.inference.second_order.latent_trend import alternated
from spjax.inference.second_order.lattice import Lattice, Size
from spjax.inference.second_order.padded_pilot import PaddedPilot
from spjax.inference.second_order.pilot import (
    PilotIntensity,
    check_quads,
    pair_range,
    shorter_side,
    types_present,
)
from spjax.inference.second_order.preparer import PaddedCriterion, TwoStepPreparer
from spjax.inference.second_order.sandwich import PairSummary, Sandwich, two_step_sandwich
from spjax.inference.second_order.verdicts import doubts as cluster_doubts
from spjax.inference.second_order.verdicts.restarts import restarted, within_valid
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import (
    HasDeterminantalKernel,
    HasPairCorrelation,
    Needs,
    has_cumulants,
)
from spjax.models.contracts import is_users
from spjax.models.formula.basis import Basis
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson

_FINEST_TILES = 512**2  # as many as the cells of the finest lattice for pairs
_LAID = "midpoint", "counting"  # the weights that compiled code can find


@dataclass(frozen=True, kw_only=True)
class TwoStep(QuadratureMethod):
    """A method that fits the trend by composite likelihood, and the clusters by a `Criterion`."""

    r_max: float | None = None
    trend: Logistic | None = None

    objective: ClassVar[str] = "Composite log likelihood"
    needs: ClassVar[Needs] = HasPairCorrelation
    needs_fine_tiles: ClassVar[bool] = True
    slow_variance: ClassVar[bool] = True
    weights_points: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.r_max is not None:
            check_number("r_max", self.r_max)
        if self.trend is None:
            return
        if not isinstance(self.trend, Logistic) or self.trend.edge != "border" or self.trend.border:
            raise InputError("trend must be an sp.Logistic, with no edge and no border.")
        if self._is_chosen or self.weights or self.refits_trend:
            raise InputError(
                "trend takes the place of grid, weights and dummy, in a method that does not refit "
                "the trend. Leave out one or the other."
            )

    def resolution(self, model: Model, predictors: Predictors, points: int) -> Resolution:
        """Pairs need fine tiles, but where a rectangle has one intensity and no border."""
        is_even = predictors.is_constant and predictors.window.is_rectangle and self.has_sandwich
        if is_even and not (self._is_chosen or self.refits_trend):
            return Resolution()
        return super().resolution(model, predictors, points)

    def _logistic_quads(self, model: Model, quads: Sequence[QuadScheme]) -> list[QuadScheme]:
        assert self.trend is not None
        logistic = []
        for quad in quads:
            quadrature = quad.quadrature
            resolution = self.trend.resolution(
                model, quadrature.predictors, quad.patterns.counts.max()
            )
            logistic.append(
                self.quad(quad.patterns, replace(quadrature, resolution=resolution), quad.seed)
            )
        return logistic

    def _first_data(
        self, model: Model, basis: Basis | None, quads: Sequence[QuadScheme]
    ) -> QuadratureData:
        if model.has_latent_terms:
            raise InputError(
                "A two-step fit of smooths or random effects takes turns, and has no one loss to "
                "prepare. Use sp.fit; or for an LGCP, prepare it with sp.Laplace()."
            )
        if self.trend is None:
            return self.stacked(model, basis, quads, "loss")
        return self.trend.stacked(model, basis, self._logistic_quads(model, quads), "loss")

    def check(self, model: Model) -> None:
        if model.has_latent_terms and self.trend is not None:
            raise InputError(
                "A logistic first step does not serve smooths, random effects or fields. Use "
                "sp.MinimumContrast()."
            )
        if isinstance(model, HasDeterminantalKernel) and self.refits_trend:
            raise InputError(
                f"A {model.title} exists only up to a scale that its trend sets, and this method "
                "would move the trend after that. Use sp.SecondOrderLikelihood(), in two steps."
            )
        family: Any = with_trend(model, Poisson().trend)
        if _is_users(family):
            unset = family.matching(1.0, 1.0).unset()
            if unset:
                raise InputError(
                    f"A {model.title} has no start for {', '.join(unset)}. Give it a value, or set "
                    "it in the family's `matching`."
                )

    @abc.abstractmethod
    def criteria(
        self, pilots: Sequence[PilotIntensity], r_max: Float[np.ndarray, " fits"]
    ) -> Criterion:
        """Each fit's criterion, along a leading axis."""

    def criteria_for(
        self, model: Model, pilots: Sequence[PilotIntensity], r_max: Float[np.ndarray, " fits"]
    ) -> Criterion:
        """`criteria`, with whatever more the model's capabilities call for."""
        criteria = self.criteria(pilots, r_max)
        if isinstance(model, HasDeterminantalKernel):
            return replace(criteria, crowding=determinantal_scale.crowding(pilots))
        return criteria

    @abc.abstractmethod
    def pair_summaries(
        self, pilots: Sequence[PilotIntensity], fit: int, r_max: float
    ) -> list[PairSummary]:
        """What a pair in each window adds to one fit's criterion."""

    def has_plain_weights(self, pilots: Sequence[PilotIntensity], fit: int) -> bool:
        """Whether a pair's weight is as in other fits, times 1 / λλ if it `weights_points`."""
        return True

    def point_weights(self, pilots: Sequence[PilotIntensity], fit: int) -> list[np.ndarray | None]:
        """A point's weight in a pair, on each window's tiles; or None for 1."""
        return [None] * len(pilots)

    @abc.abstractmethod
    def describe(
        self, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> list[dict[str, str]]:
        """The second step's lines of each fit's summary."""

    def doubts(self, pilots: Sequence[PilotIntensity], step: Step) -> Iterator[str]:
        """The method's own reasons to doubt one fit."""
        yield from ()

    @property
    def refits_trend(self) -> bool:
        return False

    @property
    def has_sandwich(self) -> bool:
        """Whether the criterion is a sum over pairs alone, as the clusters' errors need."""
        return True

    def no_cluster_variance(self, model: HasPairCorrelation) -> str:
        """Why the cluster parameters get no standard errors, or ""."""
        return "" if has_cumulants(model) else "the model gives no higher moments"

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        basis, quads = self.plan(model, frames, key)
        data = self._first_data(model, basis, quads)
        first, pilots, r_max = self.first_step(model, basis, quads, 1, 0)
        criterion = self.criteria_for(model, pilots, r_max).row(0)
        spread = None
        if self._has_spread(model, pilots):
            lattices = [_lattice_of(pilot, r_max[0]) for pilot in pilots]
            spread = self._spread(pilots, lattices, 0, r_max[0])
        return TwoStepData(data, criterion, spread), first.omissions

    def prepare_each(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        basis, quads = self.plan(model, frames, key)
        first = self._first_data(model, basis, quads).as_batch()
        criteria = []
        spreads = []
        size = None
        for quad in quads:
            _, pilots, r_max = self.first_step(model, basis, [quad], len(quad.patterns), 0)
            criteria.append(self.criteria_for(model, pilots, r_max))
            if self._has_spread(model, pilots):
                size = size or _lattice_of(pilots[0], r_max.max()).size
                lattices = [Lattice(pilots[0].quadrature, size)]
                spreads += (self._spread(pilots, lattices, *each) for each in enumerate(r_max))
        joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *criteria)
        spread = jax.tree.map(lambda *leaves: np.stack(leaves), *spreads) if spreads else None
        return TwoStepData(first, joined, spread), omissions(quads)

    def _has_spread(self, model: Model, pilots: Sequence[PilotIntensity]) -> bool:
        return not (self.refits_trend or model.named_types) and all(pilots[0].first.reported)

    def _spread(
        self, pilots: Sequence[PilotIntensity], lattices: Sequence[Lattice], fit: int, r_max: float
    ) -> Spread:
        grids = self._grids_on(lattices, pilots, pilots[0].values[fit], fit)
        summaries = tuple(self.pair_summaries(pilots, fit, r_max)) if self.has_sandwich else None
        dummies = None if self.trend is None else pilots[0].first.fits.noise[fit]
        return jax.tree.map(np.asarray, Spread(tuple(grids), summaries, dummies))

    def preparer(self, model: Model, predictors: Predictors, capacity: int) -> Preparer:
        if self.trend or self.refits_trend or self.dummy is not None or self.weighting not in _LAID:
            raise InputError(
                "sp.preparer serves two steps, whose first is on a lattice with midpoint or "
                "counting weights, and whose trend is not fitted again. Use sp.prepare."
            )
        return TwoStepPreparer(model, self, predictors, capacity)

    def padded_criterion(
        self, model: Model, pilot: PaddedPilot, crowding: Crowding | None
    ) -> PaddedCriterion:
        """`criteria_for`, `pair_summaries` and `point_weights`, in compiled code."""
        raise NotImplementedError

    def first_step(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        fits: int,
        checked: int,
        first: Estimates | None = None,
    ) -> tuple[Estimates, list[PilotIntensity], Float[np.ndarray, " fits"]]:
        """The trend, unless that is given as `first`; its intensities; and the pairs' range."""
        check_quads(quads, model)
        assert isinstance(model, HasPairCorrelation)
        pooled = not model.named_types and quads[0].quadrature.predictors.types is not None
        if pooled and self.refits_trend:
            raise InputError(
                "This method cannot refit a trend that uses marks. Use sp.MinimumContrast, or "
                "sp.SecondOrderLikelihood in two steps."
            )
        poisson = Poisson(model.trend)
        dummies = [0.0] * len(quads)
        if first is None and self.trend is None:
            first = super().solve(poisson, basis, quads, fits=fits, checked=checked)
        elif first is None:
            assert self.trend is not None
            logistic = self._logistic_quads(poisson, quads)
            first = self.trend.solve(poisson, basis, logistic, fits=fits, checked=checked)
            dummies = list(map(self.trend.intensity, logistic))
        if self.refits_trend and not first.reported.all():
            raise InputError(
                "The trend has too many parameters for this method. Use sp.MinimumContrast."
            )
        planned = self.settings(model, quads)["Quadrature"]
        if any(lines.get("Quadrature", planned) != planned for lines in first.fits.settings):
            quads = [self._with_finer_tiles(quad) for quad in quads]
        pilots = [
            PilotIntensity(quad, first, pooled, rho)
            for quad, rho in zip(quads, dummies, strict=True)
        ]
        side = shorter_side(pilots)
        r_max = pair_range(model, self.r_max, side, first.omissions.whole, first.fits.used)
        return first, pilots, r_max

    def _with_finer_tiles(self, quad: QuadScheme) -> QuadScheme:
        """For a trend that the first step had to refine, and which pairs must see as sharply."""
        resolution = quad.quadrature.resolution
        finer = resolution._replace(tiles=max(resolution.tiles, _FINEST_TILES))
        return self.quad(quad.patterns, replace(quad.quadrature, resolution=finer), quad.seed)

    def second_step(
        self, model: HasPairCorrelation, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> tuple[SecondStep, Criterion]:
        """The cluster parameters of each fit, and the criteria that they minimise."""
        shared = with_trend(model, Poisson().trend), np.asarray(self.max_steps)
        if isinstance(model, HasDeterminantalKernel):
            return call_padded(determinantal_scale.solve_scales, shared, criteria), criteria

        def minimised(criteria: Criterion) -> SecondStep:
            step = call_padded(solve_criteria, shared, criteria)
            return within_valid(shared, criteria, restarted(shared, pilots, criteria, step))

        second = minimised(criteria)
        if isinstance(criteria, PairLikelihood):
            is_plausible = criteria.is_plausible(second.expected)
            if (criteria.normalised & ~is_plausible).any():
                criteria = replace(criteria, normalised=criteria.normalised & is_plausible)
                second = minimised(criteria)
        return second, criteria

    def both_steps(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        fits: int,
        checked: int,
        first: Estimates | None = None,
    ) -> tuple[Estimates, list[PilotIntensity], list[Step]]:
        """Estimates without variances, and what those need."""
        assert isinstance(model, HasPairCorrelation)
        first, pilots, r_max = self.first_step(model, basis, quads, fits, checked, first)
        asked = self.criteria_for(model, pilots, r_max)
        (second, derivatives, _), criteria = self.second_step(model, pilots, asked)
        doubts = first.fits.doubts.copy()
        if isinstance(asked, PairLikelihood) and isinstance(criteria, PairLikelihood):
            for i in np.flatnonzero(asked.normalised & ~criteria.normalised):
                doubts[i] = f"{doubts[i]} {cluster_doubts.UNBOUNDED}".strip()
        # Only a type with no points leaves parameters that no pair informs.
        unseen = uninformed(derivatives) & ~types_present(pilots).all(axis=1, keepdims=True)
        unseen &= second.drift == 0
        lines = self.describe(pilots, criteria)
        layout: Layout[Model] = Layout(
            with_trend(model.matching(1.0, 1.0), first.layout.model(first.fits.value[0]).trend)
        )
        more = second.value.shape[1]
        each = with_second_step(first.fits, second, lines)._replace(doubts=doubts)
        each.covariance[:] = np.nan
        each.vague[:, -more:, -more:] = unseen[:, None] * np.eye(more)
        held = np.c_[first.fits.pinned != 0, (second.pinned != 0) | (second.drift != 0) | unseen]
        rest = zip(each.value, held, r_max, derivatives, strict=True)
        steps = [Step(i, layout, *fields) for i, fields in enumerate(rest)]
        if isinstance(model, HasDeterminantalKernel):
            steps = [step._replace(criterion=criteria.row(step.number)) for step in steps]
        reason = self.no_cluster_variance(model)
        if not first.reported.all():
            reason = "the trend has too many parameters; use sp.bootstrap"
        absent = first.no_variance | dict.fromkeys(layout.names[-more:] if reason else (), reason)
        reported = np.r_[first.reported, np.ones(more, bool)]
        return Estimates(layout, reported, each, first.omissions, absent), pilots, steps

    def solve(
        self,
        model: Model,
        basis: Basis | None,
        quads: Sequence[QuadScheme],
        *,
        fits: int,
        checked: int,
        variance: bool = True,
        variants: Sequence[Any] = (),
    ) -> Estimates:
        if model.has_latent_terms:
            return super().solve(model, basis, quads, fits=fits, checked=0, variance=variance)
        return self.finished(*self.both_steps(model, basis, quads, fits, checked), variance)

    def with_latent_terms(
        self,
        model: Model,
        basis: Basis,
        quads: Sequence[QuadScheme],
        *,
        checked: bool,
        variance: bool,
    ) -> Estimates:
        return alternated(self, model, basis, quads, variance)

    def finished(
        self, estimates: Estimates, pilots: list[PilotIntensity], steps: list[Step], variance: bool
    ) -> Estimates:
        """`estimates`, with their variances and their doubts."""
        each = estimates.fits
        duplicates = np.sum([pilot.duplicates() for pilot in pilots], axis=0)
        doubts: list[list[str]] = [[doubt] * bool(doubt) for doubt in each.doubts]
        present = types_present(pilots)
        repels = isinstance(estimates.layout.template, HasDeterminantalKernel)
        about_duplicates = (determinantal_verdicts if repels else cluster_doubts).duplicates
        for i in np.flatnonzero(duplicates):
            doubts[i].append(about_duplicates(duplicates[i]))
        fitted = np.flatnonzero(each.converged & (each.used > 0)).tolist()
        alike = self._alike(pilots, [steps[i] for i in fitted]) if variance else []
        compiled = batch.finishes(self, pilots[0], alike)
        for i in fitted:
            done, test = compiled.get(i, (Finish(steps[i].value), None))
            if estimates.reported.all():
                done = done if i in compiled else self.finish(pilots, steps[i], variance=variance)
                record_finish(each, i, done, variance, "repulsion" if repels else "clustering")
            if done.refitted:  # what went wrong with its start no longer matters
                doubts[i] = [doubt.replace(cluster_doubts.UNBOUNDED, "") for doubt in doubts[i]]
            drift = each.drift[i, -steps[i].derivatives.shape[-1] :]
            if not repels:
                doubts[i] += checked_doubts(
                    pilots, steps[i], done, drift, present[i], variance, test
                )
            elif variance:
                doubts[i] += determinantal_verdicts.verdicts(self, pilots, steps[i], done)
            doubts[i] += [done.doubt, *self.doubts(pilots, steps[i])]
        each.doubts[:] = [" ".join(filter(None, reasons)).strip() for reasons in doubts]
        # The information is the composite likelihood's, and serves only its own estimates.
        each.information[:] *= np.nan if self.refits_trend else 1
        return estimates

    def _alike(self, pilots: Sequence[PilotIntensity], steps: list[Step]) -> list[Step]:
        """The fits whose errors `batch` can find together. A user's family may be in NumPy."""
        if len(steps) < batch.FEWEST or len(pilots) > 1 or self.refits_trend or self.trend:
            return []
        (pilot,) = pilots
        model = steps[0].layout.template
        if pilot.design is None or pilot.predictors.types or self.no_cluster_variance(model):
            return []
        if isinstance(model, HasDeterminantalKernel) or _is_users(model):
            return []
        drift = pilot.first.fits.drift
        steps = [step for step in steps if not (drift[step.number].any() or step.held.any())]
        return [step for step in steps if self.has_plain_weights(pilots, step.number)]

    def finish(self, pilots: Sequence[PilotIntensity], step: Step, *, variance: bool) -> Finish:
        """The sandwich variance of both steps."""
        if not variance:
            return Finish(step.value)
        covariance, noise, carried = self.sandwich(pilots, step, self.grids(pilots, step))
        if self.trend is None:
            return Finish(step.value, covariance, noise)
        dummies = carried @ pilots[0].first.fits.noise[step.number] @ carried.T
        return Finish(step.value, covariance + dummies, noise, dummies=dummies)

    def grids(self, pilots: Sequence[PilotIntensity], step: Step) -> list[IntensityGrid]:
        model = step.layout.model(step.value)
        quadratures = (pilot.quadrature for pilot in pilots)
        lattices = [Lattice(each, Size.for_model(each, model, step.r_max)) for each in quadratures]
        return self._grids_on(lattices, pilots, step.trend, step.number)

    def _grids_on(
        self,
        lattices: Sequence[Lattice],
        pilots: Sequence[PilotIntensity],
        trend: Float[np.ndarray, " p"],
        fit: int,
    ) -> list[IntensityGrid]:
        each = zip(lattices, pilots, self.point_weights(pilots, fit), strict=True)
        return [
            IntensityGrid.of(
                lattice,
                *pilot.estimating(trend, fit),
                pilot.copies,
                pooled=pilot.is_pooled,
                weights=weights,
            )
            for lattice, pilot, weights in each
        ]

    def sandwich(
        self, pilots: Sequence[PilotIntensity], step: Step, grids: Sequence[IntensityGrid]
    ) -> Sandwich:
        model = step.layout.model(step.value)
        is_held = step.held[len(step.trend) :].all()
        summaries = None
        if not (is_held or self.no_cluster_variance(model) or is_poisson(model, step.r_max)):
            summaries = self.pair_summaries(pilots, step.number, step.r_max)
        return two_step_sandwich(
            model, grids, summaries, step.derivatives, step.held, is_logistic=self.trend is not None
        )


def _is_users(family: Any) -> bool:
    return is_users(family) or (hasattr(family, "covariance") and is_users(family.covariance))


def _lattice_of(pilot: PilotIntensity, r_max: float) -> Lattice:
    return lattice_for_any_fit(pilot.quadrature, *pilot.on_tiles(pilot.values[0], 0), r_max)
