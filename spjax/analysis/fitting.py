"""`fit` and `fit_batch`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.analysis.batch import Fits, Part
from spjax.analysis.inputs import Group, Request, check_not_empty, groups_of
from spjax.analysis.report import Report
from spjax.analysis.result import Fit
from spjax.errors import warn
from spjax.estimation.method import Method
from spjax.estimation.survey import surveys
from spjax.geometry.pattern import PointPattern
from spjax.models.base import Model
from spjax.models.gibbs import interaction_of

Covariates = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
Result = TypeVar("Result", bound=Any)


def fit(
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Fit `model` to a pattern, or to a list of replicates that share its parameters.

    Args:
        model: its values, where given, are the start of the fit.
        method: by default, maximum likelihood for a Poisson model, border-corrected
            pseudolikelihood for a Gibbs model, and minimum contrast for a cluster model.
        covariates: rasters, functions of (x, y), numbers or labels, by name. Replicates may
            have a list of such dicts, one each.
        key: the source of random numbers, for a method that draws any.

    Raises:
        InputError: for bad input. A result to doubt gives a `FitWarning`.
    """
    return announced(fitted(Request.of(model, method, key), groups_of(pattern, covariates)))


def fitted(request: Request, groups: Sequence[Group], *, typed: bool = False) -> Fit:
    check_not_empty(groups)
    with jax.enable_x64(True):
        model, found = surveys(request.model, groups, typed=typed)
        report = Report(request.method.estimate(model, found, request.key), found[0].landscape)
        return Fit(report, 0, request, groups)


def announced(result: Result) -> Result:
    """`result`, after a warning for each of its notes."""
    for note in result.notes:
        warn(note)
    return result


def fit_batch(
    model: Model,
    patterns: Iterable[PointPattern],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Fits:
    """Fit `model` to each pattern apart. The arguments are those of `fit`.

    Patterns with the same window and covariates are solved together, which is what makes this
    fast. One that is empty or fails is flagged, and does not harm the others. A model that leaves
    a hard core or a cut-off to the data is fitted one pattern at a time.
    """
    request, groups = Request.of(model, method, key), groups_of(patterns, covariates)
    interaction = interaction_of(model)
    if interaction is not None and any(
        value is None for part in interaction.parts for value in part.irregular_fields.values()
    ):
        groups = [group.take(np.array([k])) for group in groups for k in range(len(group.places))]

    def solve(variance: bool) -> list[Part]:
        parts = []
        with jax.enable_x64(True):
            for group in groups:
                (own, found), fits = surveys(model, [group]), len(group.places)
                estimates = request.method.estimate_each(
                    own, found, request.key, fits, variance=variance
                )
                parts.append(
                    Part(group, Report(estimates, found[0].landscape, with_variance=variance))
                )
        return parts

    return announced(Fits(solve, request))
