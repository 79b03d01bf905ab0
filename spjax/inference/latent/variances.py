"""The variance parameters that maximise a working model's marginal likelihood."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.errors import InputError, unknown_name
from spjax.inference.engine.likelihood import Matrix
from spjax.inference.latent.charts import Chart, chart_of
from spjax.inference.latent.working import Conditional, Working
from spjax.models.formula.latent.base import LatentTerm, parameters_of, placed
from spjax.models.priors import Prior, as_density_of
from spjax.numerics.newton import minimise

Vector = Float[np.ndarray, " h"]

_NUDGE = 1e-3
_ABOVE_ZERO = 4 * _NUDGE  # with a prior, which is on the log of an sd


def matched_priors(
    terms: Sequence[LatentTerm], priors: Mapping[str, Prior] | None
) -> dict[str, Prior]:
    """For each variance parameter that has one, its prior: by its name, or else by its stem."""
    names = parameters_of(terms)
    priors = priors or {}
    for key in priors.keys() - names.keys() - set(names.values()):
        raise unknown_name("variance parameter", key, names)
    found = {name: priors.get(name, priors.get(kind)) for name, kind in names.items()}
    found = {name: as_density_of(name, own) for name, own in found.items() if own is not None}
    for name, prior in found.items():
        is_correlation = names[name] == "correlation"
        if prior.low > -is_correlation or prior.high < (1 if is_correlation else math.inf):
            raise InputError(
                f"The prior for {name}, {prior!r}, rules out some of its values, and a fit needs "
                "one with no such edge. Use sp.PCPrior, or a normal or log-normal prior."
            )
    return found


class Change(NamedTuple):
    """A change in the covariance of the effects in `span`."""

    span: slice
    matrix: Matrix


def traces(precision: Matrix, changes: Sequence[Change]) -> Float[np.ndarray, "h h"]:
    """½ tr(R Kᵢ R Kⱼ), the expected information."""
    products = [precision[:, span] @ matrix for span, matrix in changes]
    found = np.zeros((len(changes),) * 2)
    for i, j in itertools.combinations_with_replacement(range(len(changes)), 2):
        both = products[i][changes[j].span] * products[j][changes[i].span].T
        found[i, j] = found[j, i] = both.sum() / 2
    return found


def pushes(changes: Sequence[Change], pull: np.ndarray) -> Float[np.ndarray, "size h"]:
    """Each change times `pull`."""
    found = np.zeros((len(pull), len(changes)))
    for column, (span, matrix) in zip(found.T, changes, strict=True):
        column[span] = matrix @ pull[span]
    return found


class Search:
    """The variance parameters of all the terms, as one vector of coordinates."""

    def __init__(
        self, working: Working, terms: Sequence[LatentTerm], priors: Mapping[str, Prior]
    ) -> None:
        self.working = working
        self.priors = priors
        self.placed = list(placed(terms))
        self.charts: list[Chart] = [
            chart_of(term, working.left_over[span, span], working.latent[span, span])
            for term, span, _ in self.placed
        ]
        self._each = list(zip(self.charts, self.placed, strict=True))
        self._kinds = parameters_of(terms)

    def place(self, variances: Vector) -> Vector:
        return _joined([chart.place(variances[own.variances]) for chart, own in self._each])

    def variances(self, place: Vector) -> Vector:
        return _joined([chart.variances(place[own.variances]) for chart, own in self._each])

    def prior(self, place: Vector) -> Matrix:
        """The covariance of the effects."""
        matrix = np.zeros(self.working.latent.shape)
        for chart, (_, span, own) in self._each:
            matrix[span, span] = chart.expand(chart.core(place[own]))
        return matrix

    def directions(self, place: Vector) -> list[Change]:
        return [
            Change(span, chart.expand(core))
            for chart, (_, span, own) in self._each
            for core in chart.directions(place[own])
        ]

    def at(self, place: Vector, *, restricted: bool) -> Conditional:
        return Conditional(self.working, self.prior(place), restricted=restricted)

    def best(self, start: Vector, *, restricted: bool, tolerance: float) -> Vector:
        """The place of the least height."""
        if not len(start):
            return start
        lower = _joined([chart.lower for chart in self.charts])
        upper = _joined([chart.upper for chart in self.charts])
        lower[(lower == 0) & np.isin(list(self._kinds), list(self.priors))] = _ABOVE_ZERO

        def derivatives(place: Vector) -> tuple[Any, Vector, np.ndarray]:
            try:
                found = self._derivatives(place, restricted)
            except np.linalg.LinAlgError:  # a variance so large that rounding hides the prior
                found = np.inf, 0 * place, np.eye(len(place))
            return np.float64(found[0]), found[1], found[2]

        options: Any = {"stride": 3.0, "tolerance": tolerance, "rounding": 1e-9}
        found = minimise(
            derivatives, start.clip(lower, upper), lower, upper, max_steps=25, **options
        )
        return found.value

    def _derivatives(self, place: Vector, restricted: bool) -> tuple[float, Vector, np.ndarray]:
        found = self.at(place, restricted=restricted)
        pull = found.pull
        drag = self.working.tilt @ found.loadings(with_fixed=restricted)
        gradient = np.zeros(len(place))
        bends = np.zeros((len(place),) * 2)
        changes = []
        for chart, (_, span, own) in self._each:
            slope = found.precision[span, span] / 2 + np.outer(
                drag[span] - pull[span] / 2, pull[span]
            )
            slope = chart.contract(slope).ravel()
            first, second = chart.derivatives(place[own])
            gradient[own] = first.reshape(len(first), -1) @ slope
            bends[own, own] = second.reshape(len(first), len(first), -1) @ slope
            changes += [Change(span, chart.expand(core)) for core in first]
        pushed = pushes(changes, pull)
        hessian = pushed.T @ found.projection @ pushed - traces(found.precision, changes) + bends
        if not self.priors:
            return found.height, gradient, hessian
        cost, slopes, curvature = self._prior_derivatives(place)
        return found.height + cost, gradient + slopes, hessian + curvature

    def _prior_derivatives(self, place: Vector) -> tuple[float, Vector, np.ndarray]:
        nudges = _NUDGE * np.eye(len(place))
        places = np.vstack([place, place + nudges, place - nudges])
        costs = self.prior_costs(np.array(list(map(self.variances, places)))).sum(axis=1)
        up, down = costs[1:].reshape(2, -1)
        bends = np.maximum(up + down - 2 * costs[0], 0) / _NUDGE**2
        return costs[0], (up - down) / (2 * _NUDGE), np.diag(bends)

    def prior_costs(self, variances: Float[np.ndarray, "n h"]) -> Float[np.ndarray, "n h"]:
        """Minus the log prior density of the log of each sd and scale, and of Fisher's z."""
        costs = np.zeros(variances.shape)
        for column, values, name in zip(costs.T, variances.T, self._kinds, strict=True):
            if name in self.priors:
                slope = 1 - values**2 if self._kinds[name] == "correlation" else values
                column -= np.asarray(self.priors[name].log_prob(values))  # pyright: ignore
                column -= np.log(slope)
        return costs


def _joined(parts: list[np.ndarray]) -> Vector:
    return np.concatenate([np.zeros(0), *parts])
