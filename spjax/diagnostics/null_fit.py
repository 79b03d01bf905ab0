"""Tests of trend coefficients whose estimates are infinite, as for a level with no points.

Such an estimate has no standard error, and the fit's sandwich says nothing about it. But the ratio
of composite likelihoods is finite, and its law follows from the score's variance under the
hypothesis, where the level does expect points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.prediction import trend_by_mark
from spjax.diagnostics.residual_variance import Score, intensities_of, score_of
from spjax.errors import InputError, warn
from spjax.geometry.covariates import Sites
from spjax.geometry.predictors import Predictors
from spjax.models.base import with_trend
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis

_NO_POINTS = 1e-4  # expected points; an empty level's fit leaves far fewer
_UNDETERMINED = 100.0  # a standard error, in the centred and scaled basis
_FEW_POINTS = 5.0  # expected, under which a count is too far from normal


@dataclass(frozen=True, repr=False, eq=False)
class _Restricted(Basis):
    """The trends of a basis whose coefficients are `origin` plus a mix of the `directions`."""

    origin: Any = None
    directions: Any = None

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    @property
    def unit(self) -> Float[np.ndarray, " q"]:
        return super().unit @ self.directions

    def evaluate(self, sites: Sites) -> tuple[Float[Any, "m q"], Float[Any, " m"]]:
        matrix, offset = super().evaluate(sites)
        return matrix @ self.directions, offset + matrix @ self.origin


def _constraints(trend: Formula, names: Sequence[str]) -> Float[np.ndarray, "k p"]:
    """The rows that take the working coefficients to the named ones."""
    return trend.bound.to_user[[trend.names.index(name) for name in names]]


def _free_directions(constraints: Float[np.ndarray, "k p"]) -> Float[np.ndarray, "p p-k"]:
    rows = constraints / np.linalg.norm(constraints, axis=1, keepdims=True)
    return np.linalg.svd(rows)[2][len(rows) :].T


def restricted(fit: FittedModel, names: Sequence[str], values: np.ndarray) -> Formula:
    """The fit's trend with the named coefficients held at `values`, ready to be fitted again."""
    trend = fit.model.trend
    basis = trend.bound
    constraints = _constraints(trend, names)
    directions = _free_directions(constraints)
    identity = tuple(map(tuple, np.eye(directions.shape[1], dtype=int).tolist()))
    attributes = {field.name: getattr(basis, field.name) for field in fields(Basis)}
    attributes["names"] = tuple(f"direction {k}" for k in range(len(identity)))
    attributes["user_from_own"] = attributes["own_from_user"] = identity
    origin = np.linalg.lstsq(constraints, values)[0]
    held = _Restricted(**attributes, origin=origin, directions=directions)
    area = sum(len(group.patterns) * group.patterns.window.area for group in fit.observations)
    level = 0.0 if basis.offsets else np.log(fit.observations.points / area)
    return trend.having(held, (level * basis.unit - origin) @ directions)


def infinite_among(fit: FittedModel, names: Sequence[str]) -> list[str]:
    """Those of the names that an infinite estimate in the formula leaves with no useful error."""
    trend = fit.model.trend
    if not (fit.converged and isinstance(trend, Formula)):
        return []
    if not any(name in trend.names for name in fit.on_boundary):
        return []
    names = [name for name in names if name in trend.names]
    limits = _UNDETERMINED * np.linalg.norm(_constraints(trend, names), axis=1)
    return [name for name, limit in zip(names, limits, strict=True) if not fit.stderr[name] < limit]


def weights_under(
    null: FittedModel, larger: FittedModel, names: Sequence[str]
) -> Float[np.ndarray, " df"]:
    """The weights of the χ²₁ terms that the named trend coefficients add to twice the log ratio.

    A coefficient that acts only where the hypothesis expects no points adds no term.
    """
    model = null.model
    if isinstance(larger.model, HasPairCorrelation):
        # A fit that lacks a real term takes its effect for clustering, so the larger fit's is used.
        model = with_trend(larger.model, model.trend)
    predictor_sets = []
    for group in null.observations:
        ours, theirs = (fit.predictors(group.region) for fit in (larger, null))
        used = dict.fromkeys(ours.used + theirs.used)
        levels = tuple((dict(theirs.levels) | dict(ours.levels)).items())
        predictor_sets.append(Predictors(group.region, used, levels, ours.reference))
    trend = larger.model.trend
    scores = []
    expected = 0.0  # under the hypothesis, where the larger fit expects no points
    for fitted in intensities_of(model, null.method, null.observations, predictor_sets):
        scores.append(score_of(fitted, trend))
        theirs = trend_by_mark(trend, fitted.predictors, fitted.tiling.xy, fitted.marks)
        empty = theirs * fitted.tiling.area.sum() < _NO_POINTS
        expected += len(fitted.quad.patterns) * np.sum(fitted.values * fitted.measure * empty)
    score = Score.total(scores)

    # In coordinates where the information is the identity, the tested directions are those at
    # right angles to the hypothesis.
    spectrum, vectors = np.linalg.eigh(score.information)
    informed = spectrum > _NO_POINTS
    root = np.sqrt(spectrum[informed])
    vectors = vectors[:, informed]
    allowed = (vectors * root).T @ _free_directions(_constraints(trend, names))
    lengths, axes = np.linalg.eigh(allowed @ allowed.T)
    tested = vectors / root @ axes[:, lengths < _NO_POINTS]
    if not tested.size:
        raise InputError(
            f"The data say nothing about {', '.join(names)}, which acts only where both models "
            "expect no points. Test another term."
        )
    weights = np.maximum(1 + np.linalg.eigvalsh(tested.T @ score.pairs @ tested), 0.05)
    if 0.01 < expected / weights.mean() < _FEW_POINTS:
        warn(
            f"The hypothesis expects only {expected:.3g} points in the part that has none, which "
            f"chance leaves empty about {np.exp(-expected / weights.mean()):.0%} of the time. So "
            "χ² is a rough guide, and the p-value may be too small."
        )
    return weights
