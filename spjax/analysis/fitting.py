"""`fit`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
from jaxtyping import PRNGKeyArray

from spjax.analysis.inputs import Group, Request, check_not_empty, groups_of
from spjax.analysis.report import Report
from spjax.analysis.result import Fit
from spjax.errors import warn
from spjax.estimation.method import Method
from spjax.estimation.survey import surveys
from spjax.geometry.pattern import PointPattern
from spjax.models.base import Model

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
