"""Second tries, for the few fits whose first minimum of a criterion cannot be accepted."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from spjax.estimation.criteria import Criterion, SecondStep, solve_criteria
from spjax.estimation.first_step import Stand
from spjax.estimation.score_test import close_pairs_test
from spjax.estimation.solve import call_padded
from spjax.estimation.valid_covariance import solve_valid, start_inside
from spjax.models.cox import Cox
from spjax.models.layout import Layout
from spjax.models.multivariate import MultivariateLGCP


def restarted(
    shared: tuple[Cox, Any], stands: Sequence[Stand], criteria: Criterion, second: SecondStep
) -> SecondStep:
    """Where a fit ran to the end of a range, start again from the clustering that the pairs show.

    The criterion is flat far from its minimum, so a poor start can end there. The lower wins.
    """
    model, max_steps = shared
    found = second.found
    is_doubtful = found.drift.any(axis=1) | found.pinned.any(axis=1) | ~found.converged
    for fit in np.flatnonzero(is_doubtful & (stands[0].first.fits.used > 1)).tolist():
        test = close_pairs_test(stands, fit, criteria.r_max[fit])
        code = int(np.diag(test.deviance).argmax())
        if not test.is_clustered(code):
            continue
        radius = test.radius[code, code]
        ratio = test.seen[code, code] / max(test.expected[code, code], 1e-3)
        start = model.matching(radius, (ratio - 1 if ratio > 1 else 1.0) * math.pi * radius**2)
        again = call_padded(solve_criteria, (start, max_steps), _rows(criteria, [fit]))
        if again.found.converged[0] and not again.found.loss[0] >= found.loss[fit] - 1e-8:
            second = _with_rows(second, [fit], again)
    return second


def within_valid(shared: tuple[Cox, Any], criteria: Criterion, second: SecondStep) -> SecondStep:
    """Where a multivariate LGCP's covariances fit no fields, minimise over those that do."""
    model = shared[0]
    if not isinstance(model, MultivariateLGCP):
        return second
    layout = Layout(model.matching(1.0, 1.0))
    starts = {}
    for fit, value in enumerate(second.found.value):
        fitted = layout.model(value)
        if np.isfinite(fitted.matrix).all() and fitted.defect(2):
            starts[fit] = start_inside(fitted)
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
