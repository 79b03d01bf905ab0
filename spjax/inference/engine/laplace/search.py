"""Maximise Laplace's approximation to the marginal likelihood of a model with latent terms.

Each pass over the data gives a `Working` model. Its variance parameters are then fitted with small
matrices alone, and the coefficients step to its mode. The working model carries the gradient of the
log determinant in the coefficients, so the fixed point is that of the exact Laplace approximation,
and not of penalised quasi-likelihood.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.inference.engine.laplace.calibration import Calibrated, calibrated
from spjax.inference.engine.laplace.parametrisations import Theta
from spjax.inference.engine.laplace.variances import Search
from spjax.inference.engine.laplace.working import Arrangement, Conditional, Working
from spjax.inference.engine.likelihood import Likelihood, Moments, Vector
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.priors import Prior

_MOST_PASSES = 150
_SHORTENINGS = 16  # each cuts the step to a third
_DRIFT = 0.1  # a last step this long, where the loss has stopped falling, leads off to infinity


class Optimum(NamedTuple):
    """Where the search ended.

    Attributes:
        theta: the variance parameters, in the coordinates of `search`.
        drift, pinned: as in a `Solution`, for the fixed coefficients.
    """

    value: Vector
    moments: Moments
    search: Search
    theta: Theta
    conditional: Conditional
    converged: bool
    drift: Float[np.ndarray, " k"]
    pinned: Int[np.ndarray, " k"]

    @property
    def variances(self) -> Float[np.ndarray, " h"]:
        return self.search.variances(self.theta)

    def under(self, local: Calibrated, value: Vector, *, restricted: bool) -> Conditional:
        """Another expansion of the loss, about `value`, with the variances held."""
        before = self.search.working
        working = Working(local, value, before.is_free, before.arrangement)
        working.follow_weights(before.log_determinant_gradient)
        return Conditional(working, self.conditional.covariances, restricted=restricted)


def is_restricted(terms: Sequence[LatentTerm], priors: Mapping[str, Prior]) -> bool:
    """By custom, smooths are fitted by REML, and random effects by maximum likelihood."""
    return bool(priors) or not any(isinstance(term, RandomEffect) for term in terms)


@np.errstate(over="ignore", invalid="ignore")
def maximise_marginal(
    likelihood: Likelihood,
    terms: Sequence[LatentTerm],
    priors: Mapping[str, Prior],
    start: tuple[Vector, Float[np.ndarray, " h"]],
    max_steps: int,
) -> Optimum:
    """From a `start` of the coefficients, and of the variance parameters or NaN."""
    value, variances = start
    fixed = len(likelihood.upper)
    restricted = is_restricted(terms, priors)
    tolerance = likelihood.tolerance
    moments = likelihood.moments(value)
    last_move = np.zeros(len(value))
    damping = 1.0
    arrangement = search = None
    theta = np.zeros(0)
    passes = min(max_steps, _MOST_PASSES)
    for count in range(passes + 1):
        # With no effects the score's variance changes no step, so it waits for the end.
        excess = likelihood.excess() if terms else None
        local = calibrated(moments, excess, fixed)
        is_coupled = excess is not None or likelihood.couples_rows
        arrangement = arrangement or Arrangement(fixed, terms, is_coupled=is_coupled)
        pinned = (value[:fixed] >= likelihood.upper) & (moments.score[:fixed] <= 0)
        working = Working(local, value, ~(pinned | likelihood.held), arrangement)
        before, search = search, Search(working, terms, priors)
        theta = search.carried(before, theta) if before else search.start(variances)
        if count and excess is None and terms:
            covariance = search.at(theta, restricted=restricted).covariance(with_fixed=restricted)
            working.follow_weights(likelihood.log_determinant_gradient(covariance))
        if terms:
            theta = search.best(
                theta, restricted=restricted, tolerance=min(100 * tolerance, 1e-3)
            ).value
        conditional = search.at(theta, restricted=restricted)
        step = conditional.step
        decrement = step @ local.information @ step
        converged = bool(count and decrement < tolerance)
        if converged or count == passes or not np.isfinite(decrement):
            if not terms and (excess := likelihood.excess()) is not None:
                local = calibrated(moments, excess, fixed)
                search = Search(Working(local, value, working.is_free, arrangement), terms, priors)
                conditional = search.at(theta, restricted=restricted)
            drift = _drift(step, moments, fixed) if converged else np.zeros(fixed)
            value = value + step if converged else value
            value[:fixed] = np.minimum(value[:fixed], likelihood.upper)
            ends = drift, pinned.astype(int)
            return Optimum(value, moments, search, theta, conditional, converged, *ends)
        # The passes may swing about their fixed point. Shorter steps then settle them.
        turns_back = last_move @ local.information @ step < -decrement / 2
        damping = damping / 2 if turns_back and decrement < 10 else min(1.5 * damping, 1)
        moved, moments = _stepped(likelihood, value, damping * step, moments)
        last_move = moved - value
        value = moved
    raise AssertionError


def _drift(step: Vector, moments: Moments, fixed: int) -> Float[np.ndarray, " k"]:
    """The part of a last step that leads off to infinity: it is long, and changes nothing."""
    # The effects can undo a step of the coefficients, which then singles out no place.
    alone = np.where(np.arange(len(step)) < fixed, step, 0)
    length = np.abs(step[:fixed])
    longest = length.max(initial=0)
    runs_off = longest > _DRIFT and alone @ moments.information @ alone < 1e-3
    return np.where(runs_off & (length > longest / 100), step[:fixed], 0)


def _stepped(
    likelihood: Likelihood, value: Vector, step: Vector, moments: Moments
) -> tuple[Vector, Moments]:
    """As much of the step as keeps the loss's curvature within twice what was supposed."""
    fixed = len(likelihood.upper)
    step = step / max(np.max(np.abs(step[:fixed]) / likelihood.stride, initial=0), 1)
    for _ in range(_SHORTENINGS):
        moved = value + step
        moved[:fixed] = np.minimum(moved[:fixed], likelihood.upper)
        trial = likelihood.moments(moved)
        taken = moved - value
        above_tangent = trial.loss - moments.loss - moments.score @ taken
        if not trial.loss or above_tangent <= taken @ moments.information @ taken + 0.1:
            return moved, trial
        step = step / 3
    return value, likelihood.moments(value)
