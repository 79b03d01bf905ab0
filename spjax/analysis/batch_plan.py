"""Cut a stream of patterns into jobs of one window and about one size, and solve them."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from spjax.analysis.inputs import Group, Request, groups_of
from spjax.analysis.report import Report
from spjax.devices import cores
from spjax.errors import InputError
from spjax.estimation.quadrature_method import QuadratureMethod
from spjax.estimation.survey import surveys
from spjax.geometry.pattern import Patterns, PointPattern
from spjax.models.gibbs import interaction_of
from spjax.threads import in_threads

# A job's size does not depend on the cores, so neither do its random numbers.
_JOB_FITS, _JOB_BYTES, _JOBS_AT_ONCE = 512, 256 << 20, 4
_BYTES_A_POINT, _SCREENED = 512, 16


class Part(NamedTuple):
    """The fits of one group of patterns, or why there are none."""

    group: Group
    report: Report | None
    failure: str = ""


@dataclass(frozen=True)
class Plan:
    """`memory` is in bytes, for all the threads."""

    request: Request
    memory: float

    @property
    def _share(self) -> float:
        return min(self.memory / 2, _JOB_BYTES)

    def chunks(self, patterns: Any, covariates: Any) -> Iterator[list[Group]]:
        """Jobs, a few at a time, from no more of the stream than they need."""
        first = 0
        for some, own in self._taken(patterns, covariates):
            groups = (g._replace(places=g.places + first) for g in groups_of(some, own))
            yield [job for group in groups for job in self._jobs(group)]
            first += len(some)

    def _taken(self, patterns: Any, covariates: Any) -> Iterator[tuple[Any, Any]]:
        most, shared = _JOB_FITS * _JOBS_AT_ONCE, isinstance(covariates, Mapping | None)
        if not (shared or isinstance(covariates, Iterable)):
            shared = True  # the check of covariates says what is wrong
        if isinstance(patterns, PointPattern) or not isinstance(patterns, Iterable):
            yield groups_of(patterns, None)[0].patterns, covariates
            return
        if isinstance(patterns, Patterns) and shared:
            for first in range(0, max(len(patterns), 1), most):
                yield patterns[first : first + most], covariates
            return
        absent, some, own, size, seen = object(), [], [], 0, 0
        pairs = (
            zip(patterns, itertools.repeat(None))
            if shared
            else itertools.zip_longest(patterns, covariates, fillvalue=absent)
        )
        for seen, (pattern, sources) in enumerate(pairs, 1):
            if pattern is absent or sources is absent:
                raise InputError(
                    f"The {'patterns' if pattern is absent else 'sets of covariates'} ran out "
                    f"after {seen - 1:,}. Give one dict of covariates for all, or one for each."
                )
            some.append(pattern)
            own.append(sources)
            size += _BYTES_A_POINT * len(getattr(pattern, "xy", ())) + _bytes_of(sources)
            if len(some) == most or size > self.memory:
                yield some, covariates if shared else own
                some, own, size = [], [], 0
        if some or not seen:
            yield some, covariates if shared else own

    def _jobs(self, group: Group) -> Iterator[Group]:
        counts = group.patterns.counts
        sizes = 4 ** np.ceil(np.log2(np.maximum(counts, 256)) / 2).astype(int)
        alone = self._depends_on_the_points(group)
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            fitting = np.clip(self._share // (size * _BYTES_A_POINT), 1, _JOB_FITS)
            step = 1 if alone else 1 << int(np.log2(fitting))
            for first in range(0, len(members), step):
                yield group.take(members[first : first + step])

    def _depends_on_the_points(self, group: Group) -> bool:
        """Whether each pattern sets a hard core, a cut-off or the reference of its own model."""
        model, patterns = self.request.model, group.patterns
        parts = getattr(interaction_of(model), "parts", ())
        if any(value is None for part in parts for value in part.irregular_fields.values()):
            return True
        if patterns.marks is None or patterns.levels is not None or model.reference is not None:
            return False
        try:
            with jax.enable_x64(True):
                return surveys(model, [group])[0].reference is not None
        except InputError:
            return True

    def solved(self, jobs: list[Group], variance: bool) -> list[Part]:
        quadrature = isinstance(self.request.method, QuadratureMethod)
        workers = min(cores(), int(self.memory // self._share)) if quadrature else 1
        found = in_threads(lambda job: self._isolating(job, variance), jobs, workers)
        return [part for parts in found for part in parts]

    def _solved(self, group: Group, variance: bool) -> Part:
        (model, method, key, _), first = self.request, int(group.places[0])
        if first:
            key = jax.random.fold_in(jax.random.key(0) if key is None else key, first)
        options: Any = {"memory": self._share} if isinstance(method, QuadratureMethod) else {}
        model, found = surveys(model, [group])
        estimates = method.estimate_each(
            model, found, key, len(group.places), variance=variance, **options
        )
        return Part(group, Report(estimates, found[0].landscape, with_variance=variance))

    def _isolating(self, group: Group, variance: bool) -> list[Part]:
        try:
            return [self._solved(group, variance)]
        except InputError as error:
            if len(group.places) == 1:
                return [Part(group, None, str(error))]
        # The culprits are sought on the host, as each size of batch would be compiled anew.
        rows = np.arange(len(group.places))
        bad = [
            k
            for some in np.split(rows, rows[_SCREENED::_SCREENED])
            if self._is_refused(group.take(some))
            for k in some
            if self._is_refused(group.take(np.array([k])))
        ] or rows.tolist()
        rest = np.setdiff1d(rows, bad)
        pieces = [*(np.array([k]) for k in bad), *[rest] * bool(len(rest))]
        return [part for some in pieces for part in self._isolating(group.take(some), variance)]

    def _is_refused(self, group: Group) -> bool:
        method = self.request.method
        if not isinstance(method, QuadratureMethod):
            return True
        try:
            model, found = surveys(self.request.model, [group])
            method.stacked(model, *method.plan(model, found, None, empty=True), "estimate")
        except InputError:
            return True
        return False


def _bytes_of(sources: Any) -> int:
    own = sources.values() if isinstance(sources, Mapping) else ()
    return sum(getattr(getattr(source, "values", None), "nbytes", 0) for source in own)
