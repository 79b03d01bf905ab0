"""Maximum likelihood for a Hawkes process."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from spjax.errors import InputError
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.inference.engine.laplace.search import Optimum
from spjax.inference.engine.laplace.uncertainty import latent_fit
from spjax.inference.engine.likelihood import Vector
from spjax.inference.estimates import Estimates, Omissions, PerFit
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.latent_terms.solver import estimates_of, latent_settings
from spjax.inference.first_order.refinement import Refinement, Solved
from spjax.inference.hawkes import notes
from spjax.inference.hawkes.background import BackgroundRows
from spjax.inference.hawkes.batch import plain_fits
from spjax.inference.hawkes.curves import is_traceable
from spjax.inference.hawkes.data import HawkesData
from spjax.inference.hawkes.history import (
    LEAST_LOST,
    check_complete,
    history_of,
    parent_sites,
    reach_of,
)
from spjax.inference.hawkes.likelihood import HawkesRows
from spjax.inference.hawkes.preparer import HawkesPreparer, stand_ins
from spjax.inference.hawkes.start import background_share, busiest, with_best_scales
from spjax.inference.method import TimeMethod
from spjax.inference.preparing import Preparer
from spjax.models.base import Model, with_trend
from spjax.models.formula import Formula
from spjax.models.frames import ModelFrame, basis_over
from spjax.models.layout import Layout
from spjax.models.time import productivity
from spjax.models.time.hawkes import Hawkes
from spjax.numerics.newton import Solution

_FEWEST_EVENTS = 10
_FEW_EVENTS = 2000  # whose pairs can all be kept
_FEWEST_FITS = 16  # that are worth the seconds which a solver takes to compile
_MOST_PARAMETERS = 1000
_MOST_TILES = 1 << 16  # in a first quadrature
_WIDENINGS = 12
# Shares of a kernel's mass that a rough fit aims to cut off, and that it may. A loss of 3% moves
# the scales by about the last margin.
_ROUGH = 0.01
_ROUGHEST = 0.03
_MISLEADING = 0.2  # a fit whose kernels lose this share is no start for the next
# Factors on the reach, for the kernels to grow into: from a start, a rough fit, or a layer's.
_MARGIN = 1.25
_LAST_MARGIN = 1.05
_PREPARED_MARGIN = 2.0


class _Stage(NamedTuple):
    """The pairs reach `margin` times as far as leaves out the share `lost` of each kernel.

    Attributes:
        most_lost: the share that the fitted kernels may have beyond them.
        tolerance: the solver's, if it is not the likelihood's own.
    """

    lost: float
    margin: float
    most_lost: float
    tolerance: float | None = None


def negligible(events: int) -> float:
    """The share of a kernel's mass that may be cut off: far less than the data could show."""
    if events <= _FEW_EVENTS:
        return LEAST_LOST
    return 0.03 / math.sqrt(events) * min(events / 1e5, 1)


@dataclass(frozen=True, kw_only=True)
class HawkesLikelihood(TimeMethod):
    """Maximise the likelihood of a `Hawkes` model. It is that model's default method.

    Each kernel is integrated over the real window and period. Pairs are left out only where the
    kernels have faded to nothing that the data could show, so the cost is linear in the events. The
    standard errors come from the observed information.

    Args:
        max_steps: The most steps that the solver may take.

    Example:
        >>> sp.fit(sp.Hawkes("1"), cases, sp.HawkesLikelihood(max_steps=50)).converged
        True
    """

    title: ClassVar[str] = "maximum likelihood"
    objective: ClassVar[str] = "Log likelihood"
    serves: ClassVar[str] = "sp.Hawkes"
    is_likelihood: ClassVar[bool] = True

    @staticmethod
    def suits(model: Model) -> bool:
        return isinstance(model, Hawkes)

    def quads(self, frames: Sequence[ModelFrame], events: int | None = None) -> list[QuadScheme]:
        """As fine as so many `events` need, or else each frame's busiest pattern."""
        quads = []
        for patterns, predictors in frames:
            most = events or int(patterns.counts.max())
            default = Resolution.default(most, smooth=predictors.is_smooth)
            resolution = Resolution(tiles=min(default.tiles, _MOST_TILES))
            quadrature = Quadrature(predictors, patterns.window, resolution)
            quads.append(QuadScheme(patterns, quadrature, NO_CORRECTION))
        return quads

    def bound(self, model: Any, quads: Sequence[QuadScheme]) -> Hawkes:
        """`model`, checked, with its types and with a basis for each formula."""
        check_complete(quads)
        basis = basis_over(model, [quad.quadrature for quad in quads])
        if basis is not None and model.trend.basis is None:
            model = with_trend(model, model.trend.started(basis, 0.0))
        events = sum(len(quad.xy) for quad in quads)
        if events < _FEWEST_EVENTS and model.unset():
            raise InputError(f"A Hawkes fit needs {_FEWEST_EVENTS} events or more. Fit sp.Poisson.")
        model = model.between(quads[0].quadrature.predictors.types)
        if len(model.named_types) ** 2 > _MOST_PARAMETERS:
            raise InputError(
                f"{len(model.types)} types have {len(model.types) ** 2:,} branching ratios. Use "
                'offspring="same", or merge types.'
            )
        for kernel in (model.space, model.time):
            kernel.with_scale(1.0).check_integrable()
        if model.productivity is not None:
            formula = productivity.bound(
                model.productivity, parent_sites(model, quads), may_start=True
            )
            model = model.with_static(productivity=formula)
        return model

    def started(self, model: Any, quads: Sequence[QuadScheme]) -> Hawkes:
        """`model` with a value for every parameter."""
        model = self.bound(model, quads)
        quad, some = busiest(quads)
        intensity = np.full(len(quad.xy), quad.counts.mean() / quad.patterns.window.area)
        if isinstance(model.trend, Formula):
            model, intensity = self._with_background(model, quads)
            intensity = intensity[some]
        return with_best_scales(model, quad, intensity) if model.unset() else model

    def _with_background(self, model: Hawkes, quads: Sequence[QuadScheme]) -> tuple[Hawkes, Vector]:
        """With the trend of a Poisson fit; and that fit's intensity at the events."""
        alone = Layout(Model(model.trend))
        rows = BackgroundRows(alone, quads)
        value = rows.plain_poisson(self.max_steps)[0]
        intensity = np.exp(rows.points.matrix @ value + rows.points.offset)
        return with_trend(model, alone.model(value[: alone.size]).trend), intensity

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[HawkesData, Omissions]:
        if model.has_latent_terms:
            raise InputError(
                "sp.prepare serves a Hawkes background without smooths or random effects. Use "
                "bs(...) in the formula, or sp.fit."
            )
        quads = self.quads(frames)
        started = self.started(model, quads)
        if isinstance(model.trend, Formula) and model.trend.given:
            # A fit starts from a Poisson fit's trend, but a layer keeps any given values.
            trend = Formula(model.trend.text, started.trend.params | model.trend.params)
            started = with_trend(started, trend.started(started.trend.basis))
        events = sum(len(quad.xy) for quad in quads)
        margin = np.inf if events <= _FEW_EVENTS else _PREPARED_MARGIN
        history = history_of(started, quads, reach_of(started, quads, negligible(events), margin))
        return HawkesData.of(started, quads, history), omissions(quads)

    def preparer(self, model: Model, predictors: Predictors, capacity: int) -> Preparer:
        assert isinstance(model, Hawkes)
        quads = self.quads([ModelFrame(stand_ins(model, predictors), predictors)], capacity)
        check_complete(quads)
        if obstacle := _obstacle(model, quads[0]):
            raise InputError(f"sp.preparer does not serve {obstacle}")
        return HawkesPreparer(self.bound(model, quads), quads[0], capacity)

    def together(
        self, model: Model, frame: ModelFrame, variance: bool
    ) -> tuple[Estimates, Int[np.ndarray, " plain"]] | None:
        """Small patterns are fitted in compiled code, and kept if their verdict is plain."""
        assert isinstance(model, Hawkes)
        counts = frame.patterns.counts
        small = np.flatnonzero((counts >= _FEWEST_EVENTS) & (counts <= _FEW_EVENTS))
        if len(small) < _FEWEST_FITS or not isinstance(model.trend, Formula):
            return None
        (quad,) = self.quads([ModelFrame(frame.patterns.take(small), frame.predictors)])
        check_complete([quad])
        if _obstacle(model, quad):
            return None
        bound = self.bound(model, [quad])
        estimates, rows = plain_fits(bound, quad, self.max_steps)
        if len(rows) and variance and frame.predictors.is_smooth:
            first, plain = (quad.of_fits(some, len(quad.patterns)) for some in (rows[:1], rows))
            solved = _solved(estimates, BackgroundRows(estimates.layout, [first]))
            solver = _Solver(self, lambda quads: self.started(bound, quads))
            estimates = Refinement(solver, [plain], solved, 0).checked(len(rows), refine=True)
        return (estimates, small[rows]) if len(rows) else None

    def one_fit(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None, variance: bool
    ) -> Estimates:
        quads = self.quads(frames)
        start = self.started(model, quads)
        solver = _Solver(self, lambda _: start)
        solved = solver.fit(quads, 1)
        estimates = solved.estimates
        if variance and estimates.fits.converged[0]:
            estimates = Refinement(solver, quads, solved, 0).checked(1, refine=True)
        return estimates

    def on_rows(self, rows: BackgroundRows) -> Estimates:
        """One fit, on one quadrature."""
        layout = rows.layout
        start = np.pad(layout.vector(), (0, rows.width - layout.size))
        mass = rows.mass(start).sum()
        poisson_loss = mass - np.sum(rows.points.matrix @ start + rows.points.offset)
        share = background_share(layout.template)
        start[: len(rows.basis.names)] += math.log(share) * rows.basis.unit
        optimum, likelihood = self._maximum(rows, start)

        model = layout.model(optimum.value[: layout.size])
        optimum = optimum._replace(drift=_toward_light_tails(optimum.drift, model))
        gain = (
            min(poisson_loss, _loss_without_offspring(rows, optimum.value)) - optimum.moments.loss
        )
        is_excited = gain >= notes.LEAST_GAIN
        marks = np.concatenate([quad.mark for quad in rows.quads])
        growth = notes.growth_of(model, likelihood.history.productivity(model), marks)
        lines = notes.settings(model, growth, likelihood.background_share, rows.quads)
        lines |= latent_settings(rows.basis.latent, rows.priors, optimum)
        estimates = estimates_of(
            layout, optimum, latent_fit(optimum, rows.basis), rows.quads, lines
        )
        fits = estimates.fits
        doubts = [
            notes.shared_places(likelihood.shared_places, has_collapsed=likelihood.has_collapsed)
        ]
        if likelihood.has_collapsed:
            fits.converged[0] = False
            fits.drift[0] = 0
        elif is_excited:
            doubts += [notes.doubts(model, growth, rows.tick, rows.quads)]
            fits.converged[0] &= (
                likelihood.is_concave or optimum.drift.any() or bool(rows.basis.latent)
            )
        else:
            doubts += [
                notes.NO_EXCITATION,
                notes.rounded_times(rows.tick, None) or "Fit sp.Poisson.",
            ]
            estimates = _unexcited(estimates, optimum)
        fits.doubts[0] = " ".join(filter(None, doubts))
        if rows.basis.latent:
            return estimates
        return replace(estimates, fits=estimates.fits._replace(latent=None))

    def _maximum(self, rows: BackgroundRows, start: Vector) -> tuple[Optimum, HawkesRows]:
        """With many events, a rough fit on a fifth of the pairs comes first."""
        events = len(rows.points.offset)
        lost = negligible(events)
        if events <= _FEW_EVENTS:
            return self._within_reach(rows, start, _Stage(lost, _MARGIN, lost))
        rough_stage = _Stage(_ROUGH, _MARGIN, _ROUGHEST, tolerance=1e-4 * events)
        rough = self._within_reach(rows, start, rough_stage)[0]
        return self._within_reach(rows, rough, _Stage(lost, _LAST_MARGIN, lost))

    def _within_reach(
        self, rows: BackgroundRows, start: Vector | Optimum, stage: _Stage
    ) -> tuple[Optimum, HawkesRows]:
        """The pairs are found again whenever the kernels outgrow them."""
        size = rows.layout.size
        optimum = start
        model = rows.layout.model((start.value if isinstance(start, Optimum) else start)[:size])
        least = np.zeros(2)
        for count in range(_WIDENINGS):
            reach = np.maximum(reach_of(model, rows.quads, stage.lost, stage.margin), least)
            likelihood = HawkesRows(rows, history_of(model, rows.quads, reach))
            likelihood.tolerance = stage.tolerance or likelihood.tolerance
            optimum = rows.maximise(likelihood, optimum, self.max_steps)
            model = rows.layout.model(optimum.value[:size])
            is_held = bool((reach_of(model, rows.quads, stage.most_lost) <= reach).all())
            if is_held or likelihood.has_collapsed or count == _WIDENINGS - 1:
                return optimum._replace(converged=optimum.converged and is_held), likelihood
            del likelihood
            # So much was cut off that the cut shaped this fit, which may lead to another maximum.
            if (reach_of(model, rows.quads, _MISLEADING) > reach).any():
                optimum, least = start, reach
        raise AssertionError


class _Solver(NamedTuple):
    """What `Refinement` asks for. Only the background's integral depends on the quadrature."""

    method: HawkesLikelihood
    start: Callable[[Sequence[QuadScheme]], Hawkes]

    def fit(self, quads: Sequence[QuadScheme], fits: int) -> Solved[BackgroundRows]:
        rows = BackgroundRows(Layout(self.start(quads)), quads)
        return _solved(self.method.on_rows(rows), rows)

    def with_block_errors(
        self,
        quads: Sequence[QuadScheme],
        solved: Solved[BackgroundRows],
        before: PerFit | None = None,
    ) -> Solved[BackgroundRows]:
        return solved

    def refit(
        self, quads: Sequence[QuadScheme], solved: Solved[BackgroundRows], rows: np.ndarray
    ) -> Solution:
        """One Newton step, by the change in the score on other schemes."""
        fits: PerFit = jax.tree.map(lambda leaf: leaf[rows], solved.estimates.fits)
        values = fits.value
        if fits.latent is not None:
            values = np.c_[values, [latent.effects for latent in fits.latent]]
        changes = solved.data.changes_in_gradient(quads, values)[:, : fits.value.shape[1], None]
        steps = (np.linalg.pinv(fits.information, 1e-12) @ changes)[..., 0]
        rest = fits.loss, fits.information, fits.drift, fits.pinned, fits.converged
        return Solution(fits.value - steps, *rest, np.ones(len(rows), int))


def _solved(estimates: Estimates, rows: BackgroundRows) -> Solved[BackgroundRows]:
    """`rows` are those of one of the fits."""
    fits = estimates.fits
    size = rows.nodes.matrix.size * len(fits.loss)
    peak = np.full(len(fits.loss), -np.inf)
    return Solved(estimates, rows, size, peak, fits.information, is_streamed=True)


def _obstacle(model: Hawkes, quad: QuadScheme) -> str:
    """What keeps compiled code from serving two or more patterns like these, with the remedy."""
    if model.has_latent_terms:
        return "smooths or random effects in a Hawkes background. Use bs(...), or sp.fit_batch."
    if not all(is_traceable(kernel.with_scale(1.0)) for kernel in (model.space, model.time)):
        return "a kernel that JAX cannot trace. Write its profile with jax.numpy."
    if model.productivity is None or model.productivity.basis is not None:
        return ""
    sites = parent_sites(model, [quad])
    try:
        first, every = (
            productivity.bound(model.productivity, some, may_start=True).design(sites).matrix
            for some in (sites.take(slice(quad.counts[0])), sites)
        )
        if first.shape == every.shape and np.allclose(first, every):
            return ""
    except InputError:
        pass
    return (
        "a productivity whose columns depend on the events, as a spline's do. Pass the model of a "
        "fit, which has them."
    )


def _toward_light_tails(drift: Vector, model: Hawkes) -> Vector:
    """Near a power law's light limit the likelihood is flat, so a last step may point back."""
    layout = Layout(model)
    for kernel in (model.space, model.time):
        entries = np.array([layout.declaration(k)[0] is kernel for k in range(layout.size)])
        if drift[entries].any() and kernel.is_at_light_limit:
            drift = np.where(entries, np.abs(drift), drift)
    return drift


def _loss_without_offspring(rows: BackgroundRows, value: Vector) -> float:
    """That of the background alone, raised to explain all the events."""
    events = len(rows.points.offset)
    logs = rows.points.matrix @ value + rows.points.offset
    return float(events - logs.sum() - events * np.log(events / rows.mass(value).sum()))


def _unexcited(estimates: Estimates, optimum: Optimum) -> Estimates:
    """The kernels then wander, which is no failure of the trend's fit."""
    layout = estimates.layout
    of_excitation = ~layout.in_trend
    fits = estimates.fits
    fits.drift[0, of_excitation] = 0
    fits.vague[0, of_excitation] = fits.vague[0, :, of_excitation] = 0
    trend = np.ix_(~of_excitation, ~of_excitation)
    score = optimum.moments.score[: layout.size][~of_excitation]
    fits.converged[0] |= score @ np.linalg.lstsq(fits.information[0][trend], score)[0] < 0.01
    names = [name for name, is_own in zip(layout.names, of_excitation, strict=True) if is_own]
    return replace(estimates, no_variance=dict.fromkeys(names, "the data show no excitation"))
