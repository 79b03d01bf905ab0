"""Second tries, for the few fits whose first minimum of a criterion cannot be accepted."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.inference.first_order.kernel import call_padded, map_fits
from spjax.inference.second_order.criteria import (
    Criterion,
    Limits,
    SecondStep,
    examined,
    solve_criteria,
)
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.inference.second_order.verdicts.score_test import close_pairs_test
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.cox.multivariate import NO_VARIANCE
from spjax.models.layout import Layout
from spjax.numerics.newton import Solution, newton


def restarted(
    shared: tuple[HasPairCorrelation, Any],
    pilots: Sequence[PilotIntensity],
    criteria: Criterion,
    second: SecondStep,
) -> SecondStep:
    """Where a fit ran to the end of a range, start again from the clustering that the pairs show.

    The criterion is flat far from its minimum, so a poor start can end there. The lower wins.
    """
    model, max_steps = shared
    solution = second.solution
    is_doubtful = solution.drift.any(axis=1) | solution.pinned.any(axis=1) | ~solution.converged
    for fit in np.flatnonzero(is_doubtful & (pilots[0].first.fits.used > 1)).tolist():
        test = close_pairs_test(pilots, fit, criteria.r_max[fit])
        code = int(np.diag(test.deviance).argmax())
        if not test.is_clustered(code):
            continue
        radius = test.radius[code, code]
        ratio = test.seen[code, code] / max(test.expected[code, code], 1e-3)
        start = model.matching(radius, (ratio - 1 if ratio > 1 else 1.0) * math.pi * radius**2)
        again = call_padded(solve_criteria, (start, max_steps), _rows(criteria, [fit]))
        if again.solution.converged[0] and not again.solution.loss[0] >= solution.loss[fit] - 1e-8:
            second = _with_rows(second, [fit], again)
    return second


def within_valid(
    shared: tuple[HasPairCorrelation, Any], criteria: Criterion, second: SecondStep
) -> SecondStep:
    """Where the estimates define no process, minimise again over the values that do."""
    layout = Layout(shared[0].matching(1.0, 1.0))
    if layout.template.unconstrained() is None:
        return second
    starts = {}
    for fit, value in enumerate(second.solution.value):
        fitted = layout.model(value)
        is_finite = np.isfinite(fitted.pair_correlation(fitted.width)).all()
        if is_finite and fitted.defect(2):
            starts[fit] = fitted.unconstrained()
    if not starts:
        return second
    batch = _rows(criteria, list(starts)), np.array(list(starts.values()))
    return _with_rows(second, list(starts), call_padded(solve_valid, shared, batch))


def _rows(criteria: Criterion, rows: list[Any]) -> Criterion:
    return jax.tree.map(lambda leaf: leaf[rows], criteria)


def _with_rows(second: SecondStep, rows: list[Any], new: SecondStep) -> SecondStep:
    def replaced(whole: np.ndarray, some: np.ndarray) -> np.ndarray:
        whole = np.array(whole)
        whole[rows] = some
        return whole

    return jax.tree.map(replaced, second, new)


def solve_valid(
    shared: tuple[HasPairCorrelation, Array], batch: tuple[Criterion, Float[Array, "fits q"]]
) -> SecondStep:
    """As `solve_criteria`, in the model's unconstrained coordinates, from each fit's start."""
    model, max_steps = shared

    def solve(fit: tuple[Criterion, Array]) -> SecondStep:
        criterion, start = fit
        layout = Layout(model.matching(criterion.r_max, criterion.r_max**2))
        limits = Limits.of(model, criterion.r_max)
        solution = newton(
            lambda free: criterion(layout.model(model.constrained(free), smooth=True)),
            start,
            limits.lower,
            limits.upper,
            max_steps=max_steps,
            stride=1.5,
            tolerance=1e-10,
        )
        value = model.constrained(solution.value)
        faded = (limits.weakening != 0) & (value < np.log(NO_VARIANCE))
        drift = jnp.where(faded, limits.weakening, 0)
        valid: Solution = solution._replace(value=value, drift=drift)
        return examined(criterion, layout, limits, valid)

    return map_fits(solve, batch)
