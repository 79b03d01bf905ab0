"""Fits under each of several values of an interaction's irregular parameters."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from spjax._jax.compat import float64
from spjax.errors import InputError
from spjax.geometry.observations import PatternGroup
from spjax.geometry.pattern_summary import PatternSummary
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.matching import Request
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.report import Report
from spjax.models.base import with_interaction
from spjax.models.frames import completed, model_frames
from spjax.models.gibbs.interactions.base import Interaction


def combinations(grid: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
    return [dict(zip(grid, at, strict=True)) for at in itertools.product(*grid.values())]


def objectives(report: Report) -> Float[np.ndarray, " fits"]:
    loss = report.estimates.fits.loss
    return np.where(report.converged | (loss == np.inf), -loss, np.nan)


def over_variants(
    request: Request, groups: Sequence[PatternGroup], fits: int
) -> tuple[Report, list[Interaction], Request]:
    """Estimates under each variant, the variants, and the request with their common border."""
    given = request.model
    method = request.method
    if not isinstance(method, Pseudolikelihood | MonteCarloMLE):
        raise InputError(f"There is no profile by {method.title}. Fit each value with sp.fit.")
    interaction: Any = jax.device_get(given.point_interaction)
    observed = PatternSummary([group.patterns for group in groups])
    with float64():
        variants = [interaction.with_irregular(at) for at in combinations(request.profiled)]
        model, frames = model_frames(with_interaction(given, variants[0]), groups)
        variants = [completed(variant, observed, frames[0].predictors) for variant in variants]
        model = with_interaction(model, max(variants, key=lambda variant: float(variant.reach)))
        method = method.with_border_of([with_interaction(model, variant) for variant in variants])
        estimates = method.estimate_each(
            model, frames, request.key, fits, variance=False, variants=variants
        )
    return Report(estimates, frames[0].predictors), variants, request._replace(method=method)
