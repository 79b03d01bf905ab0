"""The intensity of each simulated pattern in an envelope, estimated as the data's was.

An intensity that was fitted to the data follows the data's chance swings in number and slope, and
takes them out of K. Simulations that reuse it keep theirs, so their band is far too wide.

Each simulation therefore gets the given intensity times λ̂(simulation) / λ̂(data), where λ̂ is a
trend fitted by composite likelihood. For a Poisson or Cox fit that is the simulation's own fit.
For any other source it is still one statistic applied to data and simulations alike, and the
data's curve is the one that the summary function gives outside an envelope.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spjax._jax.compat import float64
from spjax.api.checks.point_intensity import (
    Chosen,
    Lookup,
    fitted_group,
    fitted_values,
    holds_points_of,
    values_at,
)
from spjax.diagnostics.predictions.known_region import kept_points
from spjax.diagnostics.refits import Refits
from spjax.errors import InputError, warn
from spjax.geometry.covariates import MARKS
from spjax.geometry.observations import PatternGroup
from spjax.geometry.pattern import PatternStack
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.frames import model_frames
from spjax.models.layout import Layout
from spjax.models.poisson import Poisson
from spjax.results.checks.kernel_intensity import kernel_settings
from spjax.results.fit import Fit, fitted_model
from spjax.results.posterior import Posterior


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
        fitted: Mapping[int, Sequence[PatternGroup]],
        groups: Sequence[PatternGroup],
        drawn: Sequence[PatternStack],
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

        def values(
            source: Any, patterns: PatternStack, chosen: Chosen, name: str | None
        ) -> Float[np.ndarray, "..."]:
            if isinstance(source, str) or not any(source is known for known in self._sources):
                return values_at(source, patterns, chosen, name)
            if not rows.any() or not chosen.any():
                return self._given(source, group, patterns, chosen, name)
            settings = kernel_settings(source)
            if settings is not None and any(settings.saw(group.patterns) for group in self._groups):
                return settings.at_own_points(kept_points(patterns, chosen, patterns.window))
            given = self._given(source, group, patterns, chosen, name)
            refits = self._refitted(source, name)
            if refits is None:
                return given
            row = np.broadcast_to(rows, len(patterns))[patterns.owner[chosen]]
            return given * refits.ratio(group, patterns.xy[chosen], row, name)

        return values

    def _given(
        self, source: Any, group: int, patterns: PatternStack, chosen: Chosen, name: str | None
    ) -> Float[np.ndarray, "..."]:
        if not isinstance(source, Fit):
            return values_at(source, patterns, chosen, name)
        groups = [self._fitted[id(source)][group]] * len(patterns)
        return fitted_values(source, groups, patterns, chosen, name)

    def _refitted(self, source: Any, name: str | None) -> Refits | None:
        """The refits of a fit to these data; for another source, those of the tested trend."""
        tested = self._tested
        if isinstance(source, Fit) and self._saw_the_data(source):
            owner = source
            model = source.model
            like = self._fitted[id(source)]
            typed = fitted_model(source).is_typed
        elif isinstance(tested, Model):
            return None  # nothing was estimated
        else:
            owner = tested
            model = tested.model if isinstance(tested, Fit) else tested.models[0]
            like = self._groups
            typed = isinstance(model.trend, Formula) and MARKS in dict(model.trend.bound.levels)
            model = model if isinstance(model.trend, Formula) else Poisson()
        trend = Poisson(model.trend, reference=model.reference)
        if not Layout(trend).size:  # an offset alone
            return None
        only = None if typed else name
        if (id(owner), only) not in self._refits:
            self._refits[id(owner), only] = self._refit(trend, like, typed, only)
        return self._refits[id(owner), only]

    def _saw_the_data(self, fit: Fit) -> bool:
        pairs = zip(self._fitted[id(fit)], self._groups, strict=True)
        return any(holds_points_of(theirs, ours.patterns.xy) for theirs, ours in pairs)

    def _refit(
        self, model: Poisson, like: Sequence[PatternGroup], typed: bool, only: str | None
    ) -> Refits:
        """Each group takes the covariates of its counterpart in `like`."""
        batches = []
        for group, drawn, observed in zip(self._groups, self._drawn, like, strict=True):
            patterns = _joined(group.patterns, drawn)
            if only is not None:
                patterns = kept_points(patterns, patterns.marks == only, patterns.window)
            batches.append(observed._replace(patterns=patterns))
        fits = 1 + len(self._drawn[0]) // len(self._groups[0].patterns)
        with float64():
            started, frames = model_frames(model, batches, typed=typed)
            estimates = CompositeLikelihood().estimate_each(
                started, frames, None, fits, variance=False
            )
        failed = ~estimates.fits.converged & (estimates.fits.used > 1)
        if failed.any():
            warn(
                f"The trend's refit did not converge for {failed.sum():,} of {fits:,} data sets, "
                "whose intensity is therefore rough. Simplify the trend."
            )
        return Refits(estimates, [frame.predictors for frame in frames])


def _joined(data: PatternStack, drawn: PatternStack) -> PatternStack:
    """The data, then the simulations, with marks if both have them."""
    marks = None
    if data.marks is not None and drawn.marks is not None:
        marks = np.concatenate([data.marks, drawn.marks])
    xy = np.concatenate([data.xy, drawn.xy])
    levels = None if marks is None else drawn.levels
    return PatternStack(xy, np.r_[data.counts, drawn.counts], data.window, marks, levels)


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


def by_covariates(groups: Sequence[PatternGroup], sources: Sequence[Any]) -> list[PatternGroup]:
    """The groups, split wherever a fit among the `sources` gives their members other covariates."""
    fits = [source for source in sources if isinstance(source, Fit)]
    split = []
    for group in groups:
        members: dict[tuple[int, ...], list[int]] = {}
        for k, pattern in enumerate(group.patterns):
            key = tuple(id(fitted_group(fit, pattern)) for fit in fits)
            members.setdefault(key, []).append(k)
        split += [group.take(np.array(rows)) for rows in members.values()]
    return split
