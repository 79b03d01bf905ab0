"""Cut a stream of patterns into jobs of one window and about one size, and solve them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from spjax._jax.compat import float64
from spjax._jax.devices import cores
from spjax._jax.threads import in_threads
from spjax.errors import InputError
from spjax.geometry.observations import PatternGroup
from spjax.inference.matching import Request
from spjax.inference.quadrature.method import QuadratureMethod
from spjax.inference.report import Report
from spjax.models.frames import model_frames

# A job's size does not depend on the cores, so neither do its random numbers.
_JOB_FITS = 512
_JOB_BYTES = 256 << 20
FITS_AT_ONCE = 4 * _JOB_FITS
BYTES_A_POINT = 512
_SCREENED = 16


class Part(NamedTuple):
    """The fits of one group of patterns, or why there are none."""

    group: PatternGroup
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

    def jobs(self, group: PatternGroup) -> Iterator[PatternGroup]:
        counts = group.patterns.counts
        sizes = 4 ** np.ceil(np.log2(np.maximum(counts, 256)) / 2).astype(int)
        alone = self._depends_on_the_points(group)
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            fitting = np.clip(self._share // (size * BYTES_A_POINT), 1, _JOB_FITS)
            step = 1 if alone else 1 << int(np.log2(fitting))
            for first in range(0, len(members), step):
                yield group.take(members[first : first + step])

    def _depends_on_the_points(self, group: PatternGroup) -> bool:
        """Whether each pattern sets a hard core, a cut-off or the reference of its own model."""
        model = self.request.model
        patterns = group.patterns
        parts = getattr(model.point_interaction, "parts", ())
        if any(value is None for part in parts for value in part.irregular_fields.values()):
            return True
        if patterns.marks is None or patterns.levels is not None or model.reference is not None:
            return False
        try:
            with float64():
                return model_frames(model, [group])[0].reference is not None
        except InputError:
            return True

    def solved(self, jobs: list[PatternGroup], variance: bool) -> list[Part]:
        quadrature = isinstance(self.request.method, QuadratureMethod)
        workers = min(cores(), int(self.memory // self._share)) if quadrature else 1
        found = in_threads(lambda job: self._isolating(job, variance), jobs, workers)
        return [part for parts in found for part in parts]

    def _solved(self, group: PatternGroup, variance: bool) -> Part:
        model, method, key, _ = self.request
        first = int(group.places[0])
        if first:
            key = jax.random.fold_in(jax.random.key(0) if key is None else key, first)
        options: Any = {"memory": self._share} if isinstance(method, QuadratureMethod) else {}
        model, found = model_frames(model, [group])
        estimates = method.estimate_each(
            model, found, key, len(group.places), variance=variance, **options
        )
        return Part(group, Report(estimates, found[0].predictors, with_variance=variance))

    def _isolating(self, group: PatternGroup, variance: bool) -> list[Part]:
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

    def _is_refused(self, group: PatternGroup) -> bool:
        method = self.request.method
        if not isinstance(method, QuadratureMethod):
            return True
        try:
            model, found = model_frames(self.request.model, [group])
            method.stacked(model, *method.plan(model, found, None, empty=True), "estimate")
        except InputError:
            return True
        return False
