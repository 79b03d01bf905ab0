"""Besag's pseudolikelihood (Baddeley & Turner 2000, §3, §4 and §9.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError, check_choice, check_number
from spjax.geometry.pairs.corrections import EDGE_CORRECTIONS, EdgeCorrection
from spjax.geometry.pattern import PatternStack
from spjax.geometry.quadrature.scheme import Quadrature
from spjax.geometry.window import Window
from spjax.inference.estimates import Estimates
from spjax.inference.first_order.augmentation import filled_in
from spjax.inference.first_order.data.arrays import QuadratureData
from spjax.inference.first_order.data.discretise import Discretiser, is_too_large_to_list
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.many_types import fitting as many_types
from spjax.inference.first_order.many_types.prepared import swept_data
from spjax.inference.first_order.method import QuadratureMethod
from spjax.models.base import Model, with_interaction
from spjax.models.capabilities import HasConditionalIntensity, Needs
from spjax.models.frames import ModelFrame, share_of

Edge = Literal["border", "none", "periodic", "translation", "isotropic", "hybrid", "missing"]


@dataclass(frozen=True, kw_only=True)
class Pseudolikelihood(QuadratureMethod):
    """Maximise Σ log λ(point; the rest) - ∫ λ(u; points) du, for a Gibbs process.

    λ is the conditional intensity. This is Besag's pseudolikelihood (Baddeley & Turner 2000, §3),
    and the default method for a Gibbs model. It needs no simulation, and its standard errors allow
    for the interaction. Where that is strong, consider `MonteCarloMLE`.

    Args:
        grid: Dummy points a side, as a number or `(nx, ny)`. By default the quadrature is as fine
            as the rasters, the trend, the interaction and the number of points need.
        weights: The quadrature weights: `"counting"` (the default with a grid), `"dirichlet"` or
            `"midpoint"` (the default without one), as in `CompositeLikelihood`. Or `"exact"`: for
            step interactions such as Strauss with a constant trend, the integral is then a
            polynomial with exact coefficients.
        max_steps: The most steps that the solver may take.
        dummy: Where the dummy points lie, if not on a lattice: `"stratified"`, `"binomial"`,
            `"poisson"`, or your own. See `CompositeLikelihood`.
        edge: The edge correction. `"border"` takes the sum and the integral over the window eroded
            by the reach, where every neighbour was seen; a `grid` is then laid over that eroded
            window. `"none"` supposes that there are no points outside the window, and `"periodic"`
            joins a rectangle's opposite sides. For pair interactions, `"translation"` and
            `"isotropic"` weight each pair for the pairs that the edge hides; Ripley's `"hybrid"`
            takes the integral as `"border"` does, and the sum as `"isotropic"` does.
            `"missing"` uses the whole window, and simulates the points outside it; the `key` of
            `sp.fit` seeds them.
        border: The width that `"border"` and `"hybrid"` set aside. By default it is the reach.

    Example:
        >>> method = sp.Pseudolikelihood(edge="border", border=0.6)
        >>> sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), pines, method).converged
        True
    """

    edge: Edge = "border"
    border: float | None = None

    title: ClassVar[str] = "maximum pseudolikelihood"
    objective: ClassVar[str] = "Log pseudolikelihood"
    needs: ClassVar[Needs] = HasConditionalIntensity

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_edge()

    def _check_edge(self) -> None:
        check_choice("edge correction", self.edge, get_args(Edge))
        if self.border is not None:
            check_number("border", self.border, zero=True)
            if not self.erodes:
                raise InputError('border is for edge="border" or edge="hybrid". Leave it out.')

    @property
    def edge_correction(self) -> EdgeCorrection:
        return EDGE_CORRECTIONS["none" if self.edge == "missing" else self.edge]

    @property
    def erodes(self) -> bool:
        return self.edge_correction.erodes

    def width(self, model: Model) -> float:
        """How much of the window's edge is set aside."""
        if self.border is not None:
            return self.border
        interaction = model.point_interaction
        return interaction.border if interaction is not None and self.erodes else 0.0

    def with_border_of(self, models: Sequence[Model]) -> Self:
        """This method with one border for all the models, so that their objectives compare."""
        return replace(self, border=max(map(self.width, models))) if self.erodes else self

    @property
    def pools_rectangles(self) -> bool:
        return (
            self.has_quadrature_error
            and self.weighting in ("midpoint", "counting")
            and self.edge in ("border", "none")
            and self.dummy is None
        )

    def check(self, model: Model) -> None:
        interaction = model.point_interaction
        if (
            (model.has_latent_terms or model.has_strength)
            and interaction is not None
            and self.edge in ("missing", "hybrid")
        ):
            raise InputError(
                f'edge="{self.edge}" does not serve latent terms or strength=. Use edge="border".'
            )
        weighted = self.edge_correction.weights_pairs
        if weighted and interaction is not None and not interaction.is_pairwise:
            raise InputError(
                f"The {self.edge} correction weights pairs, and {interaction.title} is not a pair "
                'interaction. Use edge="border" or edge="periodic".'
            )

    def domain(self, model: Model, window: Window) -> Window:
        interaction = model.point_interaction
        width = self.width(model)
        if self.edge_correction.is_periodic:
            reach = 0 if interaction is None else float(interaction.reach)
            if not (window.is_rectangle and 2 * reach < window.sides.min()):
                raise InputError(
                    "The periodic correction needs a rectangle over twice the reach on each side; "
                    f'got {window} and a reach of {reach:g}. Use edge="border" or "translation".'
                )
        try:
            return window.erode(width)
        except InputError:
            raise InputError(
                f"The border correction erodes the window by {width:g}, and leaves nothing of "
                f'{window}. Check the units of r, or use edge="none".'
            ) from None

    def quad(
        self, patterns: PatternStack, quadrature: Quadrature, seed: Sequence[int]
    ) -> QuadScheme:
        if self.edge_correction.keeps_border_points and not quadrature.predictors.is_constant:
            raise InputError("Ripley's hybrid needs a constant trend. Use another edge correction.")
        return super().quad(patterns, quadrature, seed)

    def _fills_in(self, model: Model) -> bool:
        return self.edge == "missing" and model.point_interaction is not None

    def _filled_in(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        *,
        variance: bool,
    ) -> Estimates:
        options: Any = {field.name: getattr(self, field.name) for field in fields(self)}
        options["edge"] = "none"
        return filled_in(
            model, frames, key, lambda seen: _Inside(**options, seen=seen), variance=variance
        )

    def _sweeps(self, model: Model, frames: Sequence[ModelFrame]) -> bool:
        """Whether one fit to these frames has the line sweep for its quadrature."""
        return type(self) is Pseudolikelihood and many_types.suits(self, model, frames)

    def loss_data(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[QuadratureData, list[QuadScheme]]:
        if self._sweeps(model, frames) and is_too_large_to_list(
            model, self.plan(model, frames, key)[1]
        ):
            problem = many_types.Problem(self, model, frames)
            return swept_data(model, problem), problem.quads
        return super().loss_data(model, frames, key)

    def estimate(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> Estimates:
        if self._fills_in(model):
            return self._filled_in(model, frames, key, variance=True)
        if self._sweeps(model, frames):
            return many_types.estimate(self, model, frames)
        return super().estimate(model, frames, key)

    def estimate_each(
        self,
        model: Model,
        frames: Sequence[ModelFrame],
        key: PRNGKeyArray | None,
        fits: int,
        **options: Any,
    ) -> Estimates:
        variance = options.get("variance", True)
        models = [with_interaction(model, variant) for variant in options.get("variants", ())] or [
            model
        ]
        sizes = sum(frame.patterns.counts.reshape(fits, -1).sum(axis=1) for frame in frames)
        largest = share_of(frames, int(np.argmax(sizes)), fits)
        if all(self._sweeps(varied, largest) for varied in models):
            return many_types.estimate_each(self, models, frames, fits, variance=variance)
        if not self._fills_in(model) or options.get("variants"):
            return super().estimate_each(model, frames, key, fits, **options)
        parts = [
            self._filled_in(model, share_of(frames, k, fits), key, variance=variance)
            for k in range(fits)
        ]
        return Estimates.join(parts, np.arange(fits))

    def discretise(self, job: Discretiser) -> QuadratureData:
        if self._fills_in(job.model):
            raise InputError(
                'edge="missing" simulates as it fits, and so has no fixed loss to prepare or to '
                'profile. Use edge="border".'
            )
        return super().discretise(job)

    def no_variance(self, model: Model) -> str:
        return "Ripley's hybrid has no variance formula; use sp.bootstrap" * (
            self.edge_correction.keeps_border_points
        )

    def settings(self, model: Model, quads: Sequence[QuadScheme]) -> dict[str, str]:
        interaction = model.point_interaction
        width = self.width(model)
        lines = {"Edge correction": self.edge + f", {width:g} wide" * self.erodes}
        errors = "inverse information" if interaction is None else "innovation variance"
        return {
            **({} if interaction is None and not width else lines),
            **super().settings(model, quads),
            "Standard errors": "none" if self.no_variance(model) else errors,
        }


@dataclass(frozen=True, kw_only=True)
class _Inside(Pseudolikelihood):
    """For patterns that go on beyond the window that was `seen`, which the likelihood covers."""

    seen: dict[Window, Window]

    def domain(self, model: Model, window: Window) -> Window:
        return self.seen.get(window, window)
