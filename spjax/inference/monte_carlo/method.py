"""`MonteCarloMLE`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self, cast, get_args

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError, check_choice, check_count, check_number
from spjax.geometry.pattern_summary import PatternSummary
from spjax.geometry.window import Window
from spjax.inference.estimates import Estimates, Omissions, repeated
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.data.quad_scheme import QuadScheme, bare_quads
from spjax.inference.first_order.normalising import NormalisingConstant, constants_of
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.first_order.solver import NEWTON_LIMIT
from spjax.inference.method import Method
from spjax.inference.monte_carlo import gibbs
from spjax.inference.monte_carlo.ascent import Ascent, Outcome, at_the_edge
from spjax.inference.monte_carlo.cox import FieldIntegral, ParentIntegral
from spjax.inference.monte_carlo.integrals import Budget, SampledIntegral
from spjax.inference.monte_carlo.path import MAX_PROPOSALS, Estimate, integrate
from spjax.inference.second_order.contrast import MinimumContrast
from spjax.models.base import Model, with_interaction, with_trend
from spjax.models.capabilities import (
    HasConditionalIntensity,
    HasLatentField,
    HasPairCorrelation,
    Needs,
)
from spjax.models.cox.cluster import Cluster
from spjax.models.cox.notes import POISSON_LIMIT
from spjax.models.frames import ModelFrame, share_of
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.path import as_gibbs, geometric_mean, same_support
from spjax.models.gibbs.process import Gibbs
from spjax.models.layout import Layout
from spjax.numerics.linear import sandwich
from spjax.progress import bar
from spjax.simulation.chains.samplers import BirthDeath
from spjax.simulation.latent.gradient_steps import GradientSteps
from spjax.simulation.latent.latent_field import LatentField, check_grid, lattice_over
from spjax.simulation.latent.parents import Parents

Edge = Literal["none", "border", "missing", "periodic"]
_MARGIN = 2  # reaches


@dataclass(frozen=True, kw_only=True)
class MonteCarloMLE(Method):
    """Maximise the likelihood itself, for a Gibbs, cluster or log Gaussian Cox process.

    The likelihood holds an integral with no closed form, which Markov chains estimate by importance
    sampling. It starts from the pseudolikelihood or the minimum contrast fit, and costs far more.
    Use it where interaction is strong, or for a true likelihood ratio. It serves up to 64
    parameters, and `fit.monte_carlo_error` gives the simulation's error in each.

    Args:
        edge: For a Gibbs model. `"none"` supposes no points outside the window. `"border"`
            conditions on the points near the edge. `"missing"` integrates over unseen points in a
            margin around the window. `"periodic"` joins a rectangle's opposite sides.
        border: The width that `"border"` conditions on. By default it is the reach.
        margin: The width for `"missing"`, by default two reaches; or for a cluster model's parents,
            by default enough for nearly all their offspring.
        tolerance: The largest Monte Carlo error, in standard errors. By default it is 0.05, or 0.1
            for a Cox model.
        one_step: Whether to take one Newton step from the start and no more (Huang & Ogata 1999).
        chains: How many chains run at once, at least 2.
        sampler: For a Gibbs model, a `BirthDeath` with its moves.
        grid: For an LGCP, the field's cells a side.
        leapfrog: For an LGCP, the gradient steps in one update of the field; 1 is the Langevin
            algorithm. The default is 16.
        max_rounds: The most times that a sample may be drawn or grown.
        max_sweeps: The budget of sweeps, over all the rounds.
        likelihood_error: The Monte Carlo error wanted in a log likelihood.
        max_proposals: The budget of proposals for one log likelihood.

    Example:
        >>> method = sp.MonteCarloMLE(tolerance=0.2, one_step=True)
        >>> fit = sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), pines, method, key=key)
        >>> list(fit.monte_carlo_error)
        ['Intercept', 'gamma']
    """

    edge: Edge = "none"
    border: float | None = None
    margin: float | None = None
    tolerance: float | None = None
    one_step: bool = False
    chains: int = 4
    sampler: BirthDeath | None = None
    grid: int | tuple[int, int] | None = None
    leapfrog: int | None = None
    max_rounds: int = 60
    max_sweeps: int = 100_000
    likelihood_error: float = 0.2
    max_proposals: int = MAX_PROPOSALS

    title: ClassVar[str] = "Monte Carlo maximum likelihood"
    objective: ClassVar[str] = "Log likelihood"
    needs: ClassVar[Needs] = HasConditionalIntensity, Cluster, HasLatentField

    def __post_init__(self) -> None:
        check_choice("edge", self.edge, get_args(Edge))
        check_count("chains", self.chains, least=2)
        object.__setattr__(self, "grid", check_grid(self.grid))
        for name in ("max_rounds", "max_sweeps", "max_proposals", "leapfrog"):
            if name != "leapfrog" or self.leapfrog is not None:
                check_count(name, getattr(self, name))
        for name in ("margin", "tolerance", "likelihood_error"):
            if name == "likelihood_error" or getattr(self, name) is not None:
                check_number(name, getattr(self, name))
        if self.border is not None and not self.erodes:
            raise InputError('border is for edge="border". Leave it out.')
        if not isinstance(self.one_step, bool):
            raise InputError(f"one_step must be True or False; got {self.one_step!r}.")
        sampler = self.sampler or BirthDeath()
        if not isinstance(sampler, BirthDeath) or sampler.sweeps or sampler.max_sweeps:
            raise InputError(
                f"sampler must be an sp.BirthDeath with no run length of its own; got {sampler!r}."
            )
        self._first(None)

    @property
    def erodes(self) -> bool:
        return self.edge == "border"

    def width(self, model: Model) -> float:
        return self._first(None).width(model)

    def with_border_of(self, models: Sequence[Model]) -> Self:
        """This method with one border for all the models, so that their likelihoods compare."""
        return replace(self, border=max(map(self.width, models))) if self.erodes else self

    def domain(self, model: Model, window: Window) -> Window:
        return self._first(model).domain(model, window)

    def _first(self, model: Model | None) -> Any:
        if isinstance(model, HasPairCorrelation):
            return MinimumContrast()
        return Pseudolikelihood(
            edge="none" if self.edge == "missing" else self.edge, border=self.border
        )

    def check(self, model: Model) -> None:
        if isinstance(model, Cluster) and not model.smooth:
            raise InputError(
                f"The likelihood of a {model.title} has no slope in its width. Use sp.Thomas, "
                "sp.MinimumContrast or sp.posterior."
            )
        serves = {
            "edge": self.edge == "none" or model.point_interaction is not None,
            "margin": self.margin is None or self.edge == "missing" or isinstance(model, Cluster),
            "sampler": self.sampler is None or not isinstance(model, HasPairCorrelation),
            "grid": self.grid is None or isinstance(model, HasLatentField),
            "leapfrog": self.leapfrog is None or isinstance(model, HasLatentField),
        }
        stray = [name for name, served in serves.items() if not served]
        if stray:
            raise InputError(
                f"{stray[0]} has no meaning for a {model.title} with these options. Leave it out."
            )
        if (
            self.sampler
            and self.sampler.cells
            and getattr(model.point_interaction, "hierarchy", ())
        ):
            raise InputError("A hierarchical model's chains cannot run in cells. Leave cells out.")

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        raise InputError(
            "A Monte Carlo likelihood has no fixed loss. For its gradient, use "
            "sp.persistent_chains and sp.stochastic_loss."
        )

    def _quads(self, model: Model, frames: Sequence[ModelFrame]) -> list[QuadScheme]:
        return bare_quads(
            frames, lambda window: self.domain(model, window), self._first(None).edge_correction
        )

    def _constants(self, model: Gibbs, quads: Sequence[QuadScheme]) -> list[NormalisingConstant]:
        margin = self.margin or _MARGIN * float(model.interaction.reach)
        return constants_of(model, quads, margin if self.edge == "missing" else None)

    def _chains(
        self, constants: Sequence[NormalisingConstant], key: PRNGKeyArray
    ) -> list[gibbs.GibbsIntegral]:
        return [
            gibbs.GibbsIntegral(constant, self.sampler or BirthDeath(), chain_key, self.chains)
            for constant, chain_key in zip(
                constants, jax.random.split(key, len(constants)), strict=True
            )
        ]

    def _likelihood(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray
    ) -> tuple[Sequence[SampledIntegral], Callable[..., np.ndarray]]:
        """The sources, and the data's own term: its derivatives, or else its value."""
        quads = self._quads(model, frames)
        if not isinstance(model, HasPairCorrelation):
            whole = as_gibbs(model, quads[0].patterns.window.sides.max())
            constants = self._constants(whole, quads)
            layout = Layout(whole)
            integrals = self._chains(constants, key)
            data = gibbs.Observed(constants)
            return integrals, lambda value, slopes=True: data(
                layout.model(value), integrals[0].measure if slopes else gibbs.density
            )
        latent: list[SampledIntegral] = []
        for quad in quads:
            predictors = quad.quadrature.predictors
            for k in range(len(quad.patterns)):
                frame_key = jax.random.fold_in(key, len(latent))
                rows = quad.owner == k
                sites = quad.sites.take(rows)
                code = quad.mark[quad.used][rows]
                if isinstance(model, Cluster):
                    sites = sites.with_marks(code.astype(np.int32)) if predictors.types else sites
                    parents = Parents.of(model, predictors, sites, self.margin)
                    latent.append(ParentIntegral(parents, model, frame_key, self.chains))
                elif isinstance(model, HasLatentField):
                    axes = lattice_over(predictors.window, float(model.width), self.grid)
                    data = LatentField.of(model, predictors, axes, sites, code)
                    steps = GradientSteps(self.leapfrog or 16)
                    latent.append(FieldIntegral(data, model, steps, frame_key, self.chains))
        return latent, lambda value, slopes=True: np.zeros(len(value) if slopes else 1)

    def log_likelihood(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimate:
        """By path sampling, on the scale of a Poisson fit's Σ log λ - ∫ λ."""
        integrals, observed = self._likelihood(model, frames, jax.random.fold_in(_key(key), 1))
        value = Layout(model).start(-60)
        paths = [integral.path(value) for integral in integrals]
        integral = integrate(paths, self.likelihood_error, self.max_proposals, bar)
        return integral._replace(value=integral.value + float(observed(value, False)[0]))

    def log_ratio(
        self, first: Model, second: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimate:
        """The second model's log likelihood less the first's. `frames` must serve both."""
        size = frames[0].patterns.window.sides.max()
        types = frames[0].predictors.marks[0]
        if not (isinstance(first, HasPairCorrelation) or isinstance(second, HasPairCorrelation)):
            ends = as_gibbs(first, size), as_gibbs(second, size)
            if same_support(*ends, len(types)):
                middle = geometric_mean(*ends, 0.5)
                constants = self._constants(middle, self._quads(second, frames))
                paths = [integral.between(*ends) for integral in self._chains(constants, _key(key))]
                integral = integrate(paths, self.likelihood_error, self.max_proposals, bar)
                seen = gibbs.Observed(constants)(middle, gibbs.difference)
                return integral._replace(value=integral.value + float(seen[0]))
        second_key, other = jax.random.split(_key(key))
        return self.log_likelihood(second, frames, second_key).less(
            self.log_likelihood(first, frames, other)
        )

    def estimate(self, model: Model, frames: Sequence[ModelFrame], key: Any) -> Estimates:
        self._first(model).plan(model, frames, key)  # it refuses data with no point to fit
        return self._estimate(model, frames, _key(key))

    def _estimate(self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray) -> Estimates:
        first: Estimates = self._first(model).estimate_each(model, frames, key, 1, variance=False)
        layout = first.layout
        begun = first.fits
        if not first.reported.all():
            raise InputError(
                f"A Monte Carlo fit serves up to {NEWTON_LIMIT} parameters. For more, use "
                "sp.persistent_chains and sp.stochastic_loss with optax."
            )
        dimension = frames[0].patterns.window.dimension
        start = begun.value[0]
        drift = begun.drift[0]
        drift = np.where(np.abs(drift) > 1e-3 * np.abs(drift).max(initial=0), drift, 0)
        if isinstance(model, HasPairCorrelation):
            start, drift = _cox_start(model, first, drift, frames)
        held = (drift != 0) & ~layout.in_trend
        blank = np.zeros((layout.size, layout.size))

        def defect(value: np.ndarray) -> str:
            return layout.model(value).defect(dimension)

        if defect(start):
            factors = layout.logarithmic & layout.allows_zero
            shrunk = ~layout.in_trend & ~layout.logarithmic
            start = np.where(factors, np.minimum(start, 0), np.where(shrunk, 0, start))
        outcome = Outcome(start, blank, blank, held & False)
        doubt = ""
        tolerance = self.tolerance or (0.1 if isinstance(model, HasPairCorrelation) else 0.05)
        if not (begun.used[0] and np.isfinite(begun.loss[0])) or defect(start):
            outcome.trouble = "No valid model was found to start from. Give other starting values."
        elif layout.size and not (isinstance(model, HasPairCorrelation) and held.any()):
            integrals, observed = self._likelihood(layout.model(start), frames, key)
            budget = Budget(self.max_sweeps * len(integrals))
            ascent = Ascent(layout, integrals, observed, held, defect, tolerance, budget)
            with bar(desc="Maximising", unit="round") as progress:
                outcome = (
                    ascent.one_step(start)
                    if self.one_step
                    else ascent.run(start, self.max_rounds, progress.update)
                )
            doubt = max(integral.doubt(outcome.value) for integral in integrals)
        if drift.any():
            moving = np.abs(layout.to_user(first.reported) @ drift) > 1e-3 * np.abs(drift).max()
            outcome.trouble = at_the_edge(np.array(layout.names)[moving].tolist())
        covariance, vague = sandwich(outcome.information[None], 0, (outcome.pinned | held)[None])
        each = begun._replace(
            value=outcome.value[None],
            loss=np.where(begun.loss == np.inf, np.inf, np.nan),
            converged=np.array([not outcome.trouble]),
            pinned=outcome.pinned[None].astype(int),
            covariance=covariance,
            information=outcome.information[None],
            noise=outcome.noise[None],
            vague=vague,
            refined=begun.refined * np.nan,
            settings=repeated(self._settings(model, outcome, tolerance), 1),
            doubts=np.array([outcome.trouble or doubt], object),
        )
        return replace(first, fits=each, no_variance={})

    def _settings(self, model: Model, outcome: Outcome, tolerance: float) -> dict[str, str]:
        lines = {}
        if model.point_interaction is not None:
            margin = self.margin or _MARGIN * float(model.point_interaction.reach)
            width = {"border": self.width(model), "missing": margin}.get(self.edge)
            lines["Edge correction"] = self.edge + (f", {width:g} wide" if width else "")
        way = "one Huang–Ogata step" if self.one_step else f"{outcome.rounds} rounds"
        return lines | {
            "Sample": f"{self.chains} chains, {math.floor(outcome.effective):,} effective draws, "
            f"{way}, to a tolerance of {tolerance:g}",
            "Standard errors": "inverse observed information",
        }

    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        fits: int,
        *,
        variance: bool = True,
        variants: Sequence[Interaction] = (),
    ) -> Estimates:
        """With `variants`, each fit's loss is found too, so that they can be compared."""
        parts = []
        for varied in [with_interaction(model, variant) for variant in variants] or [model]:
            for k in bar(iterable=range(fits), desc="Fitting", unit="fit"):
                some = share_of(frames, k, fits)
                seed = jax.random.fold_in(_key(key), len(parts))
                parts.append(estimates := self._estimate(varied, some, seed))
                if variants and estimates.fits.converged[0]:
                    log_likelihood = self.log_likelihood(
                        estimates.layout.model(estimates.fits.value[0]), some, seed
                    )
                    estimates.fits.loss[0] = -log_likelihood.value
                    estimates.fits.loss_error[0] = log_likelihood.error
        return Estimates.join(parts, np.arange(len(parts)))


def _cox_start(
    model: HasPairCorrelation, first: Estimates, drift: np.ndarray, frames: Sequence[ModelFrame]
) -> Any:
    """The user's values; or minimum contrast's; or, where its width failed, the points' spacing."""
    layout = first.layout
    value = first.fits.value[0]
    ends = (np.sign(drift) + first.fits.pinned[0]) * ~layout.in_trend
    meanings = {
        layout.meaning(int(k), "high" if ends[k] > 0 else "low") for k in np.flatnonzero(ends)
    }
    if model.unset():
        if cast(
            HasPairCorrelation, layout.model(value)
        ).is_on_edge:  # the likelihood has no slope across the edge
            value = np.where(layout.in_trend | layout.logarithmic, value, 0)
        if not meanings or POISSON_LIMIT in meanings:
            return value, drift
        width = 2 * PatternSummary([frame.patterns for frame in frames]).spacing(0.5)
        model = model.matching(width, 3 * first.omissions.whole / first.fits.used[0])
    with_new_trend = Layout(with_trend(model, layout.model(value).trend)).vector()
    return with_new_trend, drift * layout.in_trend


def _key(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.key(0) if key is None else key
