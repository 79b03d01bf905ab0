"""From quadrature schemes to the estimates of a model whose formula has latent terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spjax.errors import InputError
from spjax.inference.engine.laplace.calibration import calibrated
from spjax.inference.engine.laplace.result import LatentFit
from spjax.inference.engine.laplace.search import Optimum, is_restricted, maximise_marginal
from spjax.inference.engine.laplace.uncertainty import latent_fit, marginal_loss, sparse_levels
from spjax.inference.engine.laplace.variances import matched_priors
from spjax.inference.engine.likelihood import Matrix
from spjax.inference.estimates import COARSE, Estimates, PerFit, repeated
from spjax.inference.first_order.data.arrays import with_start
from spjax.inference.first_order.data.discretise import Discretiser
from spjax.inference.first_order.data.quad_scheme import QuadScheme, omissions
from spjax.inference.first_order.latent_terms.likelihoods import (
    DiscretisedLikelihood,
    FormulaLikelihood,
    TrendLikelihood,
    first_start,
)
from spjax.inference.first_order.latent_terms.sparse_rows import FrameRows
from spjax.inference.first_order.refinement import Solved
from spjax.inference.first_order.solver import NEWTON_LIMIT, Discretising
from spjax.models.base import Model
from spjax.models.formula.basis import Basis
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.layout import Layout
from spjax.numerics.linear import sandwich
from spjax.numerics.low_rank import block, dense
from spjax.numerics.newton import Solution

_EFFECTS_SLACK = 2.5  # the largest of many effects' moves may pass `COARSE` by this factor


@dataclass(frozen=True)
class LatentSolver:
    """One fit by one method. It has the protocol that `Refinement` asks for.

    Attributes:
        variance: whether tests are wanted. Errors always are, as the smoothness rests on them.
        excess: for clustered points, the score's variance less the information.
        before: a like fit to start from.
    """

    method: Discretising
    model: Model
    basis: Basis
    variance: bool = True
    excess: Matrix | None = None
    before: PerFit | None = None

    @cached_property
    def layout(self) -> Layout[Model]:
        layout = Layout(with_start(self.model, ("", self.basis), 0.0))
        if layout.opaque.sum() > NEWTON_LIMIT:
            raise InputError(
                f"Beside latent terms, an interaction may have up to {NEWTON_LIMIT} parameters of "
                "its own. Use bs(...) in the formula."
            )
        return layout

    @property
    def terms(self) -> tuple[LatentTerm, ...]:
        strength = vars(self.model).get("strength")
        return (*self.basis.latent, *(strength.terms if strength else ()))

    @cached_property
    def priors(self) -> Any:
        strength = vars(self.model).get("strength")
        of_strength = matched_priors(strength.terms, strength.formula.priors) if strength else {}
        return matched_priors(self.basis.latent, self.model.trend.priors) | of_strength

    def likelihood(self, quads: Sequence[QuadScheme]) -> FormulaLikelihood:
        quadrature = quads[0].quadrature
        has_midpoints = quadrature.weights == "midpoint" and quadrature.resolution.dummy is None
        is_plain = self.model.point_interaction is None and not quads[0].edge.keeps_border_points
        if is_plain and has_midpoints and self.method.has_quadrature_error:
            return TrendLikelihood(self.basis, self.layout, quads)
        frames = []
        for quad in quads:
            job = Discretiser(self.model, self.basis, quad, "variance")
            frames.append(FrameRows(job, self.method.discretise(job), self.layout, self.terms))
        return DiscretisedLikelihood(frames, self.terms)

    def _start(self, likelihood: FormulaLikelihood) -> tuple[np.ndarray, np.ndarray]:
        before = self.before
        if before is not None and before.latent is not None and before.converged[0]:
            latent = before.latent[0]
            return np.r_[before.value[0], latent.effects], latent.variances.value
        return first_start(self.layout, self.terms, likelihood.level())

    def fit(self, quads: Sequence[QuadScheme], fits: int = 1) -> Solved:
        return self.on_rows(quads, self.likelihood(quads))

    def on_rows(self, quads: Sequence[QuadScheme], likelihood: FormulaLikelihood) -> Solved:
        likelihood.known_excess = self.excess
        start = self._start(likelihood)
        optimum = maximise_marginal(
            likelihood, self.terms, self.priors, start, self.method.max_steps
        )
        latent = latent_fit(optimum, self.basis, tested=self.variance)
        settings = self.method.settings(self.layout.template, quads)
        settings |= latent_settings(self.terms, self.priors, optimum)
        estimates = estimates_of(self.layout, optimum, latent, quads, settings)
        kept = optimum, likelihood.excess()
        peak = np.array([likelihood.peak])
        size = likelihood.panels.values
        information = estimates.fits.information
        return Solved(estimates, kept, size, peak, information, likelihood.is_streamed)

    def with_block_errors(
        self, quads: Sequence[QuadScheme], solved: Solved, before: PerFit | None = None
    ) -> Solved:
        return solved

    def refit(self, quads: Sequence[QuadScheme], solved: Solved, rows: np.ndarray) -> Solution:
        """One Newton step on other schemes. If the effects move too far, the fit is unsettled."""
        optimum, excess = solved.data
        size = self.layout.size
        moments = self.likelihood(quads).streamed_moments(optimum.value)
        step = np.full(len(optimum.value), np.nan)
        if np.isfinite(moments.loss):
            local = calibrated(moments, excess, size)
            step = optimum.under(
                local, optimum.value, restricted=optimum.conditional.restricted
            ).step
        step[:size] *= optimum.drift == 0
        latent: Any = solved.estimates.fits.latent
        errors = np.sqrt(latent[0].covariance.diagonal()[size:])
        is_close = np.abs(step[size:]) <= _EFFECTS_SLACK * COARSE * errors + 1e-6
        is_settled = optimum.converged and (is_close | (errors == 0)).all()
        loss = solved.estimates.fits.loss[0] + moments.loss - optimum.moments.loss
        each = (
            (optimum.value + step)[:size],
            loss,
            np.nan,
            optimum.drift,
            optimum.pinned,
            is_settled,
            0,
        )
        return Solution(*(np.array([entry]) for entry in each))


def latent_settings(terms: Sequence[LatentTerm], priors: Any, optimum: Optimum) -> dict[str, str]:
    """The summary's lines."""
    if not terms:
        return {}
    how = "REML" if is_restricted(terms, priors) else "maximum likelihood"
    lines = {"Variances": f"by {'posterior mode' if priors else how}, with Laplace's approximation"}
    if priors:
        lines["Priors"] = "; ".join(f"{name}: {prior!r}" for name, prior in priors.items())
    if any(isinstance(term, RandomEffect) for term in terms):
        lines["Random effects"] = "integrated out of the likelihood and the AIC"
    if not all(isinstance(term, RandomEffect) for term in terms):
        lines["Curves"] = "the likelihood is given them, and the AIC counts their edf"
    errors = "from the posterior of the latent terms"
    if optimum.search.working.local.cross is not None:
        errors += ", weighted by the score's variance"
    return lines | {"Standard errors": errors + "; intervals by Student's t"}


def estimates_of(
    layout: Layout[Model],
    optimum: Optimum,
    latent: LatentFit,
    quads: Sequence[QuadScheme],
    settings: dict[str, str],
) -> Estimates:
    size = layout.size
    fixed = slice(size)
    information = dense(block(optimum.moments.information, fixed, fixed))[None]
    is_held = (optimum.pinned != 0) | (layout.logarithmic & (optimum.drift < -0.1))
    if is_held.any():
        is_free = np.pad(~is_held, (0, len(latent.effects)), constant_values=True)
        latent = replace(latent, covariance=dense(latent.covariance) * np.outer(is_free, is_free))
    fits = PerFit(
        value=optimum.value[None, :size].copy(),
        loss=np.array([marginal_loss(optimum)]),
        converged=np.array([optimum.converged]),
        drift=optimum.drift[None],
        pinned=optimum.pinned[None],
        covariance=dense(block(latent.covariance, fixed, fixed))[None].copy(),
        information=information.copy(),
        noise=np.zeros_like(information),
        vague=sandwich(information, 0, is_held[None])[1],
        refined=np.full((1, size), np.nan),
        loss_error=np.zeros(1),
        refined_loss=np.full(1, np.nan),
        used=np.array([sum(quad.counts.sum() for quad in quads)]),
        left_out=np.array([sum(quad.left_out.sum() for quad in quads)]),
        settings=repeated(settings, 1),
        doubts=np.array([" ".join(sparse_levels(optimum))], object),
        latent=np.array([latent], object),
    )
    return Estimates(layout, np.ones(size, bool), fits, omissions(quads))
