"""`fit`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from jaxtyping import PRNGKeyArray

from spjax._jax.compat import float64
from spjax.errors import warn
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pattern import PointPattern
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.inference.report import Report
from spjax.models.base import Model
from spjax.models.frames import model_frames
from spjax.results.fit import Fit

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
    request = Request.of(model, method, key)
    any_domain = request.method.serves_any_domain
    return with_warnings(
        fitted(request, Observations.bind(pattern, covariates, any_domain=any_domain))
    )


def fitted(request: Request, groups: Sequence[PatternGroup], *, typed: bool = False) -> Fit:
    groups = Observations(groups).not_empty()
    with float64():
        model, found = model_frames(request.model, groups, typed=typed)
        report = Report(request.method.estimate(model, found, request.key), found[0].predictors)
        return Fit(report, 0, request, groups)


def with_warnings(result: Result) -> Result:
    """`result`, after a warning for each of its notes."""
    for note in result.notes:
        warn(note)
    return result
