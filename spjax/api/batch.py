"""Many fits of one model."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from spjax._jax.calls import host_call
from spjax.api.fitting import with_warnings
from spjax.errors import InputError, check_number
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.observations import Observations, with_design
from spjax.geometry.pattern import PatternStack, PointPattern, check_window
from spjax.inference.batch import BYTES_A_POINT, FITS_AT_ONCE, Job, Part, Plan
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.models.base import Model
from spjax.progress import bar
from spjax.results.discarded import without_data
from spjax.results.fits import Fits

_HOPELESS = 64  # if this many fail and none succeeds, the fault is the request's


@host_call("sp.prepare_batch, then sp.solve")
def fit_batch(
    model: Model,
    patterns: Iterable[PointPattern],
    method: Method | None = None,
    *,
    covariates: Mapping[str, Any] | Iterable[Mapping[str, Any]] | None = None,
    key: PRNGKeyArray | None = None,
    memory: float = 1024,
    keep: bool | None = None,
) -> "Fits":
    """Fit `model` to each pattern separately.

    Patterns with the same window and covariates are solved together, which is what makes this
    fast. So are a stationary Poisson or Strauss model's, in rectangles of their own; and a Poisson
    model's, on rasters of one shape with values of their own. One that is empty or fails is
    flagged, and does not harm the others.

    Args:
        model: the family and its formula. Parameter values, where given, are starting values.
        patterns: a sequence, or an iterator, which is read a chunk at a time.
        method: the estimator. The default depends on the family, as in `fit`.
        covariates: one dict of covariates by name for all, or an iterable with one for each.
        key: the source of random numbers, for a method that draws any. The default is fixed.
        memory: about how many megabytes the work in hand may take. A pattern is never split.
        keep: hold on to the data, which a fit's residuals and plots need. By default a sequence
            is kept, and an iterator is not.

    Returns:
        A `Fits`, with an array of estimates for each parameter. Index it for one `Fit`.

    Example:
        >>> patterns = fit.simulate(key, 20)
        >>> fits = sp.fit_batch(sp.Poisson("elev"), patterns, covariates={"elev": elev})
        >>> fits.params["elev"].shape
        (20,)
    """
    plan = Plan(Request.of(model, method, key), check_number("memory", memory) * 2**20)
    covariates = with_design(patterns, covariates, model.formula_variables)
    if not isinstance(keep, bool | None):
        raise InputError(f"keep must be True or False; got {keep!r}.")
    size = len(patterns) if isinstance(patterns, Sequence) else None
    if isinstance(patterns, SiteTable):
        if not plan.request.method.serves_any_domain:
            check_window(patterns)
        patterns.check_bias(model.formula_variables)
        size = len(patterns.counts)
    keep = size is not None if keep is None else keep
    later = keep and plan.request.method.slow_variance
    shared = isinstance(covariates, Mapping | None)
    parts: list[Part] = []
    with bar(desc="Fitting", unit="fit", total=size) as progress:
        for jobs in _jobs(plan, patterns, covariates):
            for part in plan.fit(jobs, not later):
                parts.append(part if keep else _without_data(part, shared))
            progress.update(sum(len(group.places) for job in jobs for group in job))
            if len(parts) >= _HOPELESS and not any(part.report for part in parts):
                break
    if not any(part.report for part in parts):
        raise InputError(parts[0].failure)
    return with_warnings(Fits(parts, plan, later))


def _without_data(part: Part, shared: bool) -> Part:
    group, *sources = (
        without_data(source, shared=shared) for source in (part.group, *part.sources)
    )
    return part._replace(group=group, sources=sources)


def _bytes_of(sources: Any) -> int:
    covariates = sources.values() if isinstance(sources, Mapping) else ()
    return sum(getattr(getattr(source, "values", None), "nbytes", 0) for source in covariates)


def _jobs(plan: Plan, patterns: Any, covariates: Any) -> Iterator[list[Job]]:
    """Jobs, a few at a time, from no more of the stream than they need."""
    first = 0
    for observations in _chunks(patterns, covariates, plan.memory):
        groups = [group._replace(places=group.places + first) for group in observations]
        yield plan.jobs(groups)
        first += observations.replicates


def _chunks(patterns: Any, covariates: Any, memory: float) -> Iterator[Observations]:
    most = FITS_AT_ONCE * jax.process_count()
    # Covariates of a wrong kind count as shared, and their own check says what is wrong.
    shared = isinstance(covariates, Mapping) or not isinstance(covariates, Iterable)
    if isinstance(patterns, PointPattern) or not isinstance(patterns, Iterable):
        yield Observations.bind(
            patterns, covariates, any_domain=isinstance(patterns, SiteTable), times="keep"
        )
        return
    if isinstance(patterns, PatternStack) and shared:
        for first in range(0, max(len(patterns), 1), most):
            yield Observations.bind(patterns[first : first + most], covariates, times="keep")
        return
    absent = object()
    if shared:
        pairs = zip(patterns, itertools.repeat(None))
    else:
        pairs = itertools.zip_longest(patterns, covariates, fillvalue=absent)
    some = []
    chunk_covariates = []
    size = seen = 0
    for seen, (pattern, sources) in enumerate(pairs, 1):
        if pattern is absent or sources is absent:
            raise InputError(
                f"The {'patterns' if pattern is absent else 'sets of covariates'} ran out "
                f"after {seen - 1:,}. Give one dict of covariates for all, or one for each."
            )
        some.append(pattern)
        chunk_covariates.append(sources)
        size += BYTES_A_POINT * len(getattr(pattern, "xy", ()))
        size += 0 if shared else _bytes_of(sources)
        if len(some) == most or size > memory:
            yield Observations.bind(some, covariates if shared else chunk_covariates, times="keep")
            some = []
            chunk_covariates = []
            size = 0
    if some or not seen:
        yield Observations.bind(some, covariates if shared else chunk_covariates, times="keep")
