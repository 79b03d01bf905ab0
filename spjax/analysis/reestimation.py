"""The intensity of each simulated pattern in an envelope, estimated as the data's was.

An intensity that was fitted to the data follows the data's chance swings in number and slope, and
takes them out of K. Simulations that reuse it keep theirs, so their band is far too wide.

Each simulation therefore gets the given intensity times λ̂(simulation) / λ̂(data), where λ̂ is a
trend fitted by composite likelihood. For a Poisson or Cox fit that is the simulation's own fit.
For any other source it is still one statistic applied to data and simulations alike, and the
data's curve is the one that the summary function gives outside an envelope.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from spjax.analysis.inputs import Group
from spjax.analysis.known_region import kept_points
from spjax.analysis.point_intensity import (
    Chosen,
    Lookup,
    fitted_group,
    fitted_values,
    holds_points_of,
    tells_types_apart,
    values_at,
)
from spjax.analysis.posterior import Posterior
from spjax.analysis.prediction import chosen_marks
from spjax.analysis.result import Fit
from spjax.analysis.smoothing import kernel_settings
from spjax.errors import InputError, warn
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.estimates import Estimates
from spjax.estimation.survey import surveys
from spjax.geometry.covariates import MARKS, Landscape, Sites
from spjax.geometry.pattern import Patterns
from spjax.models.base import Model, Poisson
from spjax.models.formula import Formula
from spjax.models.layout import Layout
from spjax.models.trend import log_trend_on_host

_LARGEST_LOG_RATIO = 50.0  # a refit to one or two points may run off to infinity


class Refits(NamedTuple):
    """A trend fitted to the data, in row 0, and to each simulation. One landscape a group."""

    estimates: Estimates
    landscapes: list[Landscape]

    def ratio(
        self, group: int, xy: Float[np.ndarray, "m d"], row: Int[np.ndarray, " m"], name: Any
    ) -> Float[np.ndarray, " m"]:
        """At each location, the intensity under the fit in its `row` over that under the data's."""
        landscape = self.landscapes[group]
        marks, weights = chosen_marks(landscape, name if landscape.types else None)
        sites, _ = landscape.at(xy)
        own = data = np.full(len(xy), -np.inf)
        with np.errstate(all="ignore"):
            for mark, weight in zip(marks, np.broadcast_to(weights, len(marks)), strict=True):
                typed = sites
                if MARKS in landscape.used:
                    typed = sites.with_marks(np.full(len(xy), mark))
                own = np.logaddexp(own, np.log(weight) + self._log_trend(typed, row))
                data = np.logaddexp(data, np.log(weight) + self._log_trend(typed, 0 * row))
            return np.exp(np.nan_to_num(own - data).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))

    def _log_trend(self, sites: Sites, row: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        layout = self.estimates.layout
        values = self.estimates.fits.value
        trend = layout.template.trend
        if isinstance(trend, Formula):
            design = trend.design(sites)
            return np.einsum("mp,mp->m", design.matrix, values[row]) + design.offset
        logs = np.zeros(len(row))
        for k in np.unique(row):
            logs[row == k] = log_trend_on_host(layout.model(values[k]).trend, sites.take(row == k))
        return logs


class Reestimation:
    """Looks up the intensities that data and simulations share.

    Args:
        sources: the intensities that the summary function used on the data.
        fitted: for each source that is a fit, by its `id`, the fit's group for each of `groups`.
        drawn: for each group, its simulations. Each takes as many patterns as the group has.
    """

    def __init__(
        self,
        tested: Fit | Posterior | Model,
        sources: Sequence[Any],
        fitted: Mapping[int, Sequence[Group]],
        groups: Sequence[Group],
        drawn: Sequence[Patterns],
    ) -> None:
        self._tested = tested
        self._sources = sources
        self._fitted = fitted
        self._groups = groups
        self._drawn = drawn
        self._refits: dict[tuple[int, str | None], Refits | None] = {}

    def lookup(self, group: int, rows: Int[np.ndarray, " patterns"]) -> Lookup:
        """For patterns of a group: row 0 is the data, and row k is simulation k.

        A single row stands for whatever patterns a user's function makes from one.
        """

        def values(source: Any, patterns: Patterns, chosen: Chosen, name: str | None) -> Any:
            if isinstance(source, str) or not any(source is own for own in self._sources):
                return values_at(source, patterns, chosen, name)
            if not rows.any() or not chosen.any():
                return self._given(source, group, patterns, chosen, name)
            settings = kernel_settings(source)
            if settings is not None and any(settings.saw(own.patterns) for own in self._groups):
                return settings.at_own_points(kept_points(patterns, chosen, patterns.window))
            given = self._given(source, group, patterns, chosen, name)
            refits = self._refitted(source, name)
            if refits is None:
                return given
            row = np.broadcast_to(rows, len(patterns))[patterns.owner[chosen]]
            return given * refits.ratio(group, patterns.xy[chosen], row, name)

        return values

    def _given(
        self, source: Any, group: int, patterns: Patterns, chosen: Chosen, name: str | None
    ) -> Any:
        if not isinstance(source, Fit):
            return values_at(source, patterns, chosen, name)
        groups = [self._fitted[id(source)][group]] * len(patterns)
        return fitted_values(source, groups, patterns, chosen, name)

    def _refitted(self, source: Any, name: str | None) -> Refits | None:
        """The refits of a fit to these data; for another source, those of the tested trend."""
        tested = self._tested
        if isinstance(source, Fit) and self._saw_the_data(source):
            owner, model = source, source.model
            covariates = [group.covariates for group in self._fitted[id(source)]]
            typed = tells_types_apart(source)
        elif isinstance(tested, Model):
            return None  # nothing was estimated
        else:
            owner, model = tested, tested.model if isinstance(tested, Fit) else tested.models[0]
            covariates = [group.covariates for group in self._groups]
            typed = isinstance(model.trend, Formula) and MARKS in dict(model.trend.bound.levels)
            model = model if isinstance(model.trend, Formula) else Poisson()
        trend = Poisson(model.trend, reference=model.reference)
        if not Layout(trend).size:  # an offset alone
            return None
        only = None if typed else name
        if (id(owner), only) not in self._refits:
            self._refits[id(owner), only] = self._refit(trend, covariates, typed, only)
        return self._refits[id(owner), only]

    def _saw_the_data(self, fit: Fit) -> bool:
        pairs = zip(self._fitted[id(fit)], self._groups, strict=True)
        return any(holds_points_of(theirs, ours.patterns.xy) for theirs, ours in pairs)

    def _refit(
        self, model: Poisson, covariates: Sequence[Any], typed: bool, only: str | None
    ) -> Refits:
        batches = []
        for group, drawn, own in zip(self._groups, self._drawn, covariates, strict=True):
            patterns = _joined(group.patterns, drawn)
            if only is not None:
                patterns = kept_points(patterns, patterns.marks == only, patterns.window)
            batches.append((patterns, own))
        fits = 1 + len(self._drawn[0]) // len(self._groups[0].patterns)
        with jax.enable_x64(True):
            started, found = surveys(model, batches, typed=typed)
            estimates = CompositeLikelihood().estimate_each(
                started, found, None, fits, variance=False
            )
        failed = ~estimates.fits.converged & (estimates.fits.used > 1)
        if failed.any():
            warn(
                f"The trend's refit did not converge for {failed.sum():,} of {fits:,} data sets, "
                "whose intensity is therefore rough. Simplify the trend."
            )
        return Refits(estimates, [survey.landscape for survey in found])


def _joined(data: Patterns, drawn: Patterns) -> Patterns:
    """The data, then the simulations, with marks if both have them."""
    marks = None
    if data.marks is not None and drawn.marks is not None:
        marks = np.concatenate([data.marks, drawn.marks])
    xy = np.concatenate([data.xy, drawn.xy])
    levels = None if marks is None else drawn.levels
    return Patterns(xy, np.r_[data.counts, drawn.counts], data.window, marks, levels)


def check_shared(sources: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The `sources` that a summary function used in a second call too, and so does not make."""
    shared = [source for source in sources if any(source is other for other in others)]
    for source in shared:
        if not callable(source) and np.ndim(source) == 1:
            raise InputError(
                "Values at the data's points cannot serve other patterns. Pass a fit, a map or "
                '"kernel" as intensity.'
            )
    return list({id(source): source for source in shared}.values())


def by_covariates(groups: Sequence[Group], sources: Sequence[Any]) -> list[Group]:
    """The groups, split wherever a fit among the `sources` gives their members other covariates."""
    fits = [source for source in sources if isinstance(source, Fit)]
    split = []
    for group in groups:
        members: dict[tuple[int, ...], list[int]] = {}
        for k, pattern in enumerate(group.patterns):
            key = tuple(id(fitted_group(fit, pattern)) for fit in fits)
            members.setdefault(key, []).append(k)
        split += [group.take(np.array(own)) for own in members.values()]
    return split
