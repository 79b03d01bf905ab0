"""Cut a stream of patterns into jobs of one window and about one size, and solve them."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from spjax._jax.backend import cores
from spjax._jax.compat import float64
from spjax._jax.processes import gathered, local_devices_only
from spjax._jax.threads import in_threads
from spjax.errors import InputError
from spjax.geometry.observations import PatternGroup
from spjax.inference.first_order import pooling
from spjax.inference.first_order.method import QuadratureMethod
from spjax.inference.matching import Request
from spjax.inference.method import TimeMethod
from spjax.inference.report import Report
from spjax.models.frames import model_frames

# A job's size does not depend on the cores, so neither do its random numbers.
_JOB_FITS = 512
_JOB_BYTES = 256 << 20
FITS_AT_ONCE = 4 * _JOB_FITS
BYTES_A_POINT = 512
_SCREENED = 16
_FEWEST_POOLED = 32  # windows
_MOST_IN_WINDOW = 32  # patterns; more are solved as a job of their own
_SAMPLED = 4
_LEAST_LATENT_CLASS = 1024  # points
_BYTES_A_NODE = 12


class Part(NamedTuple):
    """The fits of one group of patterns, or why there are none.

    Attributes:
        sources: for patterns that were pooled from several windows, each one's own group.
    """

    group: PatternGroup
    report: Report | None
    failure: str = ""
    sources: Sequence[PatternGroup] = ()


Job = list[PatternGroup]


def _size_class(points: int) -> int:
    """The power of four, from 256, that holds so many points."""
    return 4 ** math.ceil((max(points, 256) - 1).bit_length() / 2)


def _singles(group: PatternGroup) -> list[PatternGroup]:
    rows = np.arange(len(group.places))[:, None]
    return [group] if len(rows) == 1 else list(map(group.take, rows))


@dataclass(frozen=True)
class Plan:
    """`memory` is in bytes, for all the threads."""

    request: Request
    memory: float

    @property
    def _share(self) -> float:
        return min(self.memory / 2, _JOB_BYTES)

    def jobs(self, groups: Sequence[PatternGroup]) -> list[Job]:
        """Each job is one group, or else many single patterns that are pooled."""
        model, method = self.request[:2]
        is_many = len(groups) >= _FEWEST_POOLED
        pools_windows = is_many and pooling.can_pool(model, method)
        pools_rasters = is_many and pooling.can_pool_rasters(model, method)

        def kind_of(group: PatternGroup) -> Hashable:
            if len(group.places) > _MOST_IN_WINDOW or len(group.patterns.xy) >= 1 << 13:
                return None
            if pools_windows:
                return pooling.has_rectangle(group.patterns.window) or None
            return pooling.raster_kind(model, group) if pools_rasters else None

        kinds = list(map(kind_of, groups))
        members = Counter(kinds)
        pools: dict[tuple[int, Hashable], list[PatternGroup]] = {}
        jobs: list[Job] = []
        for group, kind in zip(groups, kinds, strict=True):
            if kind is None or not (pools_windows or members[kind] >= _FEWEST_POOLED):
                jobs += ([piece] for piece in self._cut(group))
                continue
            for single in _singles(group):
                pools.setdefault((_size_class(len(single.patterns.xy)), kind), []).append(single)
        for (size, _), alike in pools.items():
            nodes = np.prod(np.broadcast_to(method.grid or 16 * math.isqrt(size), 2))  # pyright: ignore
            # Pooled rasters are stacked, and then copied to the device.
            pixels = 2 * pooling.raster_bytes(alike[0]) * (not pools_windows)
            step = self._fitting(size * BYTES_A_POINT + int(nodes) * _BYTES_A_NODE + pixels)
            jobs += (alike[first : first + step] for first in range(0, len(alike), step))
        return jobs

    def _fitting(self, bytes_a_fit: float) -> int:
        return 1 << int(np.log2(np.clip(self._share // bytes_a_fit, 1, _JOB_FITS)))

    def _cut(self, group: PatternGroup) -> Iterator[PatternGroup]:
        counts, which = np.unique(group.patterns.counts, return_inverse=True)
        sizes = np.array(list(map(_size_class, counts.tolist())))[which]
        if self.request.model.has_latent_terms:  # such a fit's cost hardly depends on its points
            sizes = np.maximum(sizes, _LEAST_LATENT_CLASS)
        alone = self._depends_on_the_points(group)
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            step = 1 if alone else self._fitting(size * BYTES_A_POINT)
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

    def fit(self, jobs: list[Job], variance: bool) -> list[Part]:
        """In a distributed job, each process prepares and solves only its share of the jobs."""
        if jax.process_count() == 1:
            return self._fit_here(jobs, variance)
        with local_devices_only():
            here = self._fit_here(jobs[jax.process_index() :: jax.process_count()], variance)
        sent = [(part.group.places, part.report, part.failure, bool(part.sources)) for part in here]
        rows = {
            place: (group, row)
            for job in jobs
            for group in job
            for row, place in enumerate(group.places.tolist())
        }
        parts = []
        for places, report, failure, is_pooled in itertools.chain(*gathered(sent, self.request)):
            groups, chosen = zip(*(rows[place] for place in places.tolist()), strict=True)
            if is_pooled:
                parts.append(Part(pooling.joined(groups), report, sources=groups))
            else:
                parts.append(Part(groups[0].take(np.array(chosen)), report, failure))
        return parts

    def _fit_here(self, jobs: list[Job], variance: bool) -> list[Part]:
        def parts_of(job: Job) -> list[Part]:
            if isinstance(self.request.method, TimeMethod):
                return self._in_time(self.request.method, job[0], variance)
            return self._pooled(job) if len(job) > 1 else self._isolating(job[0], variance)

        quadrature = isinstance(self.request.method, QuadratureMethod)
        workers = min(cores(), int(self.memory // self._share)) if quadrature else 1
        return [part for parts in in_threads(parts_of, jobs, workers) for part in parts]

    def _in_time(self, method: TimeMethod, group: PatternGroup, variance: bool) -> list[Part]:
        """A fit that is made alone has its own part, since it may lack errors that others have."""
        parts = []
        rest = np.arange(len(group.places))
        with float64(), contextlib.suppress(InputError):  # each pattern then gives its own reason
            model, (frame,) = model_frames(self.request.model, [group])
            if (together := method.together(model, frame, variance)) is not None:
                report = Report(together[0], frame.predictors, with_variance=variance)
                parts.append(Part(group.take(together[1]), report))
                rest = np.delete(rest, together[1])
        singles = (group.take(np.array([row])) for row in rest)
        return parts + [part for one in singles for part in self._isolating(one, variance)]

    def _pooled(self, groups: Job) -> list[Part]:
        """The first few are fitted alone too. If their quadrature needs refining, so are all."""

        def alone(some: Sequence[PatternGroup]) -> list[Part]:
            return [part for group in some for part in self._isolating(group, True)]

        sample = alone(groups[:_SAMPLED])
        if len(groups) <= _SAMPLED:
            return sample
        model, method = self.request[:2]
        whole = pooling.joined(groups)
        try:
            if pooling.can_pool(model, method):
                report, unfinished = pooling.pooled(model, method, groups, whole)
            else:
                report, unfinished = pooling.pooled_rasters(model, method, groups)
        except InputError:
            return sample + alone(groups[_SAMPLED:])
        for part, lines in zip(sample, report.estimates.fits.settings, strict=False):
            settings = part.report.estimates.fits.settings[0] if part.report else lines
            unfinished |= settings["Quadrature"] != lines["Quadrature"]
        unfinished[:_SAMPLED] = True
        rows = np.flatnonzero(~unfinished)
        parts = sample + alone([groups[row] for row in np.flatnonzero(unfinished)[_SAMPLED:]])
        if not len(rows):
            return parts
        report = Report.of(report.only(rows), report.levels, report.dimension)
        return [*parts, Part(whole.take(rows), report, sources=[groups[row] for row in rows])]

    def _fit_group(self, group: PatternGroup, variance: bool) -> Part:
        model, method, key, _ = self.request
        first = int(group.places[0])
        if first:
            key = jax.random.fold_in(jax.random.key(0) if key is None else key, first)
        options: Any = {"memory": self._share} if isinstance(method, QuadratureMethod) else {}
        model, frames = model_frames(model, [group])
        estimates = method.estimate_each(
            model, frames, key, len(group.places), variance=variance, **options
        )
        return Part(group, Report(estimates, frames[0].predictors, with_variance=variance))

    def _isolating(self, group: PatternGroup, variance: bool) -> list[Part]:
        try:
            return [self._fit_group(group, variance)]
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
            model, frames = model_frames(self.request.model, [group])
            method.stacked(model, *method.plan(model, frames, None, empty=True), "estimate")
        except InputError:
            return True
        return False
