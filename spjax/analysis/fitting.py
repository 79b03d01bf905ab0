"""`fit` and `fit_batch`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from spjax.analysis.batch import Fits, Part
from spjax.analysis.inputs import check_not_empty, choose_method, groups_of
from spjax.analysis.report import Report
from spjax.analysis.result import Fit
from spjax.errors import warn
from spjax.estimation.method import Method
from spjax.estimation.survey import surveys
from spjax.geometry.pattern import PointPattern
from spjax.keys import check_key
from spjax.models.base import Model

Covariates = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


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
    method, groups = choose_method(model, method), groups_of(pattern, covariates)
    check_not_empty(groups)
    key = None if key is None else check_key(key)
    with jax.enable_x64(True):
        found = surveys(model, [(group.patterns, group.covariates) for group in groups])
        report = Report(method.estimate(jax.device_get(model), found, key))
    result = Fit(report, 0, method, groups, found[0].landscape.levels)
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
    fast. One that is empty or fails is flagged, and does not harm the others.
    """
    method, groups = choose_method(model, method), groups_of(patterns, covariates)
    key = None if key is None else check_key(key)
    parts = []
    with jax.enable_x64(True):
        for group in groups:
            (survey,) = surveys(model, [(group.patterns, group.covariates)])
            report = Report(method.estimate_each(jax.device_get(model), survey, key))
            parts.append(Part(group, report, survey.landscape.levels))
    result = Fits(parts, method)
    for note in result.notes:
        warn(note)
    return result
