"""Maximise Laplace's approximation to the marginal likelihood of a model with latent terms.

Each pass over the data gives a `Working` model. Its variance parameters are then fitted with small
matrices alone, and the coefficients step to its mode. The working model carries the slope of the
log determinant in the coefficients, so the fixed point is that of the exact Laplace approximation,
and not of penalised quasi-likelihood. `marginal.py` has the same objective as a pure function.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.inference.engine.likelihood import Likelihood, Moments, Vector
from spjax.inference.latent.variances import Search
from spjax.inference.latent.working import Calibrated, Conditional, Working, calibrated
from spjax.models.formula.latent.base import LatentTerm
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.priors import Prior

_MOST_PASSES = 150
_SHORTENINGS = 16
_DRIFT = 0.1  # a last step this long, where the loss has stopped falling, leads off to infinity


class Found(NamedTuple):
    """Where the search ended.

    Attributes:
        place: the variance parameters, in the coordinates of `search`.
        drift, pinned: as in a `Solution`, for the fixed coefficients.
    """

    value: Vector
    moments: Moments
    search: Search
    place: Float[np.ndarray, " h"]
    conditional: Conditional
    converged: bool
    drift: Float[np.ndarray, " k"]
    pinned: Int[np.ndarray, " k"]

    @property
    def variances(self) -> Float[np.ndarray, " h"]:
        return self.search.variances(self.place)

    def step_with(self, local: Calibrated) -> Vector:
        """The Newton step from `value` under other moments, with the variances held."""
        before = self.search.working
        working = Working(local, self.value, np.isin(np.arange(before.fixed), before.moving))
        working.tilt = before.tilt
        restricted = self.conditional.restricted
        return Conditional(working, self.conditional.prior, restricted=restricted).step


def is_restricted(terms: Sequence[LatentTerm], priors: Mapping[str, Prior]) -> bool:
    """By custom, smooths are fitted by REML, and random effects by maximum likelihood."""
    return bool(priors) or not any(isinstance(term, RandomEffect) for term in terms)


@np.errstate(over="ignore", invalid="ignore")
def maximised(
    likelihood: Likelihood,
    terms: Sequence[LatentTerm],
    priors: Mapping[str, Prior],
    start: tuple[Vector, Float[np.ndarray, " h"]],
    max_steps: int,
) -> Found:
    """From a `start` of the coefficients, and of the variance parameters or NaN."""
    value, variances = start
    fixed = len(likelihood.upper)
    restricted = is_restricted(terms, priors)
    moments = likelihood.moments(value)
    previous = np.zeros(len(value))
    damping = 1.0
    passes = min(max_steps, _MOST_PASSES)
    for count in range(passes + 1):
        excess = likelihood.excess()
        local = calibrated(moments, excess, fixed)
        pinned = (value[:fixed] >= likelihood.upper) & (moments.score[:fixed] <= 0)
        search = Search(Working(local, value, ~(pinned | likelihood.held)), terms, priors)
        place = search.place(variances)
        if count and excess is None and terms:
            before = search.at(place, restricted=restricted)
            search.working.tilt = likelihood.log_determinant_gradient(
                before.covariance(with_fixed=restricted)
            )
        tolerance = likelihood.tolerance
        place = search.best(place, restricted=restricted, tolerance=min(100 * tolerance, 1e-3))
        variances = search.variances(place)
        conditional = search.at(place, restricted=restricted)
        step = conditional.step
        size = step @ local.information @ step
        converged = bool(count and size < tolerance)
        if converged or count == passes or not np.isfinite(size):
            longest = np.abs(step[:fixed]).max(initial=0)
            runs = converged & (longest > _DRIFT) & (np.abs(step[:fixed]) > longest / 100)
            # The effects can undo a step of the coefficients, which then singles out no place.
            runs &= step[:fixed] @ moments.information[:fixed, :fixed] @ step[:fixed] < 1e-3
            value = value + step if converged else value
            value[:fixed] = np.minimum(value[:fixed], likelihood.upper)
            ends = np.where(runs, step[:fixed], 0), pinned.astype(int)
            return Found(value, moments, search, place, conditional, converged, *ends)
        turns_back = previous @ local.information @ step < -size / 2
        damping = damping / 2 if turns_back and size < 10 else min(1.5 * damping, 1)
        moved, moments = _stepped(likelihood, value, damping * step, moments)
        previous = moved - value
        value = moved
    raise AssertionError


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
        bend = trial.loss - moments.loss - moments.score @ taken
        if not trial.loss or bend <= taken @ moments.information @ taken + 0.1:
            return moved, trial
        step = step / 3
    return value, likelihood.moments(value)
