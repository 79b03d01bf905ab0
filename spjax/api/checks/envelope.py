"""Simulation envelopes (Møller & Waagepetersen 2001, §5.2.2), pointwise and global."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.keys import check_key
from spjax.api.checks.curves import k_function, l_function, pair_correlation
from spjax.api.checks.nearest import f_function, g_function, j_function
from spjax.api.checks.point_intensity import fitted_group, looked_up_by, maps_behind
from spjax.api.checks.ranking import check_simulations, ranked
from spjax.api.checks.reestimation import Reestimation, by_covariates, check_shared
from spjax.api.checks.timed_envelope import is_in_time, timed_curves
from spjax.arguments import Covariates
from spjax.diagnostics.predictions.known_region import KnownRegion, warn_of_gaps
from spjax.diagnostics.predictions.with_field import has_fitted_field
from spjax.display import Drawn
from spjax.errors import (
    InputError,
    as_floats,
    check_choice,
    check_level,
    hushed,
    warn,
)
from spjax.geometry.observations import Observations, PatternGroup, StudyRegion
from spjax.geometry.pattern import PatternStack, PointPattern, check_window
from spjax.geometry.predictors import Predictors
from spjax.inference.monte_carlo.conditional import simulated
from spjax.models.base import Model
from spjax.models.frames import predictors_of
from spjax.models.poisson import Poisson
from spjax.progress import bar
from spjax.results.checks.curve import Curve
from spjax.results.checks.envelope import Envelope
from spjax.results.fit import Fit, check_fit, fitted_model
from spjax.results.posterior import Posterior, observations_of, predictors_in
from spjax.simulation.labelling import RandomLabelling, RandomShift, relabelled, shifted
from spjax.simulation.setup import Simulation

_POINTS_AT_ONCE = 1 << 20  # simulated in one call, which bounds the memory

_BATCHED = k_function, l_function, pair_correlation, f_function, g_function, j_function


@host_call("sp.simulator and sp.k_estimator")
def envelope(
    key: PRNGKeyArray,
    fit: Fit | Posterior | Model | RandomLabelling | RandomShift,
    function: Callable[..., Any] = l_function,
    n: int = 999,
    *,
    kind: Literal["global", "pointwise"] = "global",
    level: float = 0.95,
    pattern: PointPattern | None = None,
    covariates: Mapping[str, Any] | None = None,
    simulation: Mapping[str, Any] | None = None,
    **options: Any,
) -> Envelope:
    """Compare a summary function of the data with those of `n` patterns from the model.

    This is a simulation envelope (Møller & Waagepetersen 2001, §5.2.2). The global test is by
    extreme rank length. It is exact for a known model, and conservative for a fitted one.

    Data and simulations are treated alike. Both are cropped to where the covariates and the
    intensity have values. An intensity that was estimated from the data is estimated again from
    each simulation: a fit's trend is refitted, and a kernel estimate is made afresh. Under a fit
    or a posterior, any other map follows the refitted trend. Under a model it is taken as known.

    With times, `function` may be `sp.space_time_k`, and a function such as `sp.l_function` reads
    the places alone. An intensity is then rescaled to each simulation and not refitted, which makes
    the test more conservative.

    Args:
        key: the source of random numbers.
        fit: a fit; a posterior; or a model with all its values, `RandomLabelling` or `RandomShift`,
            and then `pattern` and any `covariates`. The curves of replicates are averaged. One that
            has no curve, as when it lacks a type, is left out of the data and of the simulations.
        function: one such as `sp.l_function`, or your own from a pattern to a curve or an array.
        n: the number of simulations.
        kind: under the model, the whole curve stays in a `"global"` band with chance `level`, and
            each single value stays in a `"pointwise"` one with that chance.
        level: the band's coverage.
        pattern: the data, if `fit` is a model.
        covariates: the data's covariates by name, if `fit` is a model.
        simulation: options for `simulate`, such as `{"sampler": sp.Perfect()}`. An LGCP's fit
            has a new field in each simulation, unless this is `{"field": True}`.
        options: passed to `function`, such as `r`, `correction` or `intensity`.

    Returns:
        The band, the curves, and the p-value of the global test.

    Example:
        >>> check = sp.envelope(key, sp.Poisson(4.0), sp.l_function, n=39, pattern=seedlings)
        >>> check.verdict()
        'The points depart from the model (global test of L; 39 simulations; p = ...).'
        >>> check = sp.envelope(key, fit, sp.l_function, n=19, intensity=fit)
        >>> check.simulated.shape
        (19, 513)
    """
    check_choice("kind of envelope", kind, ("global", "pointwise"))
    level = check_level(level)
    key = check_key(key)
    n = check_simulations(n, kind, level)
    if not callable(function):
        raise InputError(f"function must be one such as sp.l_function; got {function!r}.")
    if is_in_time(fit, pattern):
        first, curves = timed_curves(
            key, (fit, pattern, covariates), function, n, simulation or {}, options
        )
        return ranked(first, curves, kind, level)
    is_rearranged = isinstance(fit, RandomLabelling | RandomShift)
    tested = (_Rearranged if is_rearranged else _Tested)(fit, pattern, covariates, simulation or {})
    summary = _Summary(function, options, tested.groups)
    if isinstance(fit, RandomShift) and summary.sources:
        raise InputError("A random shift supposes that there is no trend. Leave intensity out.")
    groups = by_covariates(tested.groups, summary.sources)
    fits = [source for source in summary.sources if isinstance(source, Fit)]
    fitted = {id(fit): [fitted_group(fit, group.patterns[0]) for group in groups] for fit in fits}

    regions = [tested.region(group, summary.sources) for group in groups]
    data = [
        group._replace(patterns=region.crop(group.patterns))
        for group, region in zip(groups, regions, strict=True)
    ]
    warn_of_gaps("The envelope", regions, [g.patterns for g in groups], [g.patterns for g in data])
    keys = jax.random.split(key, len(groups))
    drawn: Iterable[PatternStack] = (
        region.crop(tested.simulate(group_key, group, n))
        for group_key, group, region in zip(keys, groups, regions, strict=True)
    )
    held: list[PatternStack] = []
    if summary.sources:  # a refit takes all the replicates at once
        drawn = held = list(drawn)
    intensities = Reestimation(
        Poisson() if isinstance(fit, RandomLabelling | RandomShift) else fit,
        summary.sources,
        fitted,
        data,
        held,
    )
    curves = _mean_curves(summary, intensities, data, drawn)
    if isinstance(fit, RandomLabelling) and np.allclose(curves, curves[0], 1e-9, 0, equal_nan=True):
        raise InputError(
            "No shuffle of the marks changes this function. Name two types, as in "
            'between=("beta", "delta").'
        )
    return replace(ranked(summary.first, curves, kind, level), fields=tested.fields)


class _Tested:
    """The fit, posterior or model under test, with its data."""

    def __init__(
        self,
        fit: object,
        pattern: Drawn | None,
        covariates: Covariates | None,
        options: Mapping[str, Any],
    ) -> None:
        is_model = isinstance(fit, Model)
        if is_model != (pattern is not None) or (pattern is None and covariates is not None):
            raise InputError("Pass a fit alone, or a model with pattern= and any covariates=.")
        self._fit: Any = fit if isinstance(fit, Model | Posterior) else check_fit(fit)
        self._options = options
        groups = Observations.bind(pattern, covariates) if is_model else observations_of(self._fit)
        check_window(groups[0].patterns.window)
        self.groups = _with_all_types(groups)

    @property
    def fields(self) -> str:
        """As `Envelope.fields`."""
        if not (isinstance(self._fit, Fit) and has_fitted_field(fitted_model(self._fit))):
            return ""
        return "fitted" if self._options.get("field") else "new"

    def simulate(self, key: PRNGKeyArray, group: PatternGroup, n: int) -> PatternStack:
        """`n` rounds of one pattern for each of the group's."""
        size = len(group.patterns)
        in_gaps = self._neighbours_in_gaps(group)
        if in_gaps is None:
            return self._simulated(key, group, n * size)
        keys = jax.random.split(key, size)
        each = [self._simulated(keys[k], group, n, in_gaps=in_gaps[k : k + 1]) for k in range(size)]
        return PatternStack.of([simulations[row] for row in range(n) for simulations in each])

    def _neighbours_in_gaps(self, group: PatternGroup) -> PatternStack | None:
        """The points in a Gibbs model's gaps. They acted on the rest, so must on the simulated."""
        fit = self._fit
        model = fit.models[0] if isinstance(fit, Posterior) else getattr(fit, "model", fit)
        interaction = model.point_interaction
        if interaction is None:
            return None
        region = KnownRegion.of(group.patterns.window, [self._predictors(group)])
        in_gaps = region.left_out(group.patterns)
        if not len(in_gaps.xy):
            return None
        edge = self._options.get("edge", getattr(getattr(fit, "method", None), "edge", "none"))
        has_walls = any(part.needs_walls for part in interaction.parts)
        if isinstance(fit, Posterior) or edge == "periodic" or has_walls:
            warn(
                "The points where a covariate is missing acted on the others, and do not act on "
                "these simulations. The envelope may reject a true model."
            )
            return None
        return in_gaps

    def _simulated(
        self, key: PRNGKeyArray, group: PatternGroup, n: int, **fixed: Any
    ) -> PatternStack:
        window = group.patterns.window
        options = {"covariates": group.covariates, **self._options, **fixed}
        with hushed("where no points are simulated"):  # the envelope tells of gaps itself
            if isinstance(self._fit, Model):
                sampler = options.pop("sampler", None)
                region = StudyRegion.of(window, options.pop("covariates"))
                return simulated(Simulation(self._fit, region, **options), key, n, sampler)
            return self._fit.simulate(key, n, window=window, **options)

    def region(self, group: PatternGroup, sources: Sequence[Any]) -> KnownRegion:
        """Where the model's covariates and the `sources` of intensity all have values."""
        maps = [self._predictors(group)]
        for source in sources:
            if source is not self._fit:
                maps += maps_behind(source, group.patterns[:1])
        return KnownRegion.of(group.patterns.window, maps)

    def _predictors(self, group: PatternGroup) -> Predictors:
        fit = self._fit
        if isinstance(fit, Fit | Posterior):
            return predictors_in(fit, group.region)
        return predictors_of(
            fit, [group.region], group.patterns.levels or self._options.get("types")
        )[0]


class _Rearranged:
    """Random labelling or a random shift, with what `_Tested` has."""

    fields = ""

    def __init__(
        self,
        null: object,
        pattern: Drawn | None,
        covariates: Covariates | None,
        options: Mapping[str, Any],
    ) -> None:
        if pattern is None or covariates is not None or options:
            name = "Random labelling" if isinstance(null, RandomLabelling) else "A random shift"
            raise InputError(f"{name} takes pattern=, and no covariates or simulation.")
        self._rearranged = relabelled if isinstance(null, RandomLabelling) else shifted
        self.groups = _with_all_types(Observations.bind(pattern, used=(), times="ignore"))
        check_window(self.groups[0].patterns.window)

    def simulate(self, key: PRNGKeyArray, group: PatternGroup, n: int) -> PatternStack:
        return self._rearranged(key, group.patterns, n)

    def region(self, group: PatternGroup, sources: Sequence[Any]) -> KnownRegion:
        maps = [raster for source in sources for raster in maps_behind(source, group.patterns[:1])]
        return KnownRegion.of(group.patterns.window, maps)


def _with_all_types(groups: Sequence[PatternGroup]) -> list[PatternGroup]:
    """The groups, each of which knows of the types that only the others have."""
    types = tuple(dict.fromkeys(name for group in groups for name in group.patterns.levels or ()))
    typed = []
    for group in groups:
        stack = group.patterns
        if types and set(stack.levels or ()) != set(types) and (stack.levels or not len(stack.xy)):
            marks = stack.marks if stack.levels else np.zeros(0, str)
            stack = PatternStack(stack.xy, stack.counts, stack.window, marks, types)
        typed.append(group._replace(patterns=stack))
    return typed


class _Summary:
    """The summary function with its options.

    Attributes:
        first: its result on the data with every intensity set to 1, for its name and distances.
        sources: the intensities that it holds, as options or in a closure.
    """

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], groups: Sequence[PatternGroup]
    ) -> None:
        self._function = function
        self._options = options
        self._batched = getattr(function, "func", function) in _BATCHED
        patterns = Observations(groups).patterns
        self.first, sources = self._probe(patterns if self._batched else max(patterns, key=len))
        again = sources
        if self._batched:
            self._options = options | {"r": self.first.r}
        elif sources:
            _, again = self._probe(max(patterns, key=len))
        self.sources = check_shared(sources, again)

    def _probe(self, data: Any) -> tuple[Any, list[Any]]:
        sources = []

        def record(source: Any, *_: Any) -> float:
            if not isinstance(source, str):
                sources.append(source)
            return 1.0

        with looked_up_by(record), hushed():
            return self._function(data, **self._options), sources

    def curves(
        self, patterns: PatternStack, intensities: Reestimation, group: int, rows: np.ndarray
    ) -> Float[np.ndarray, "patterns r"]:
        if self._batched:
            with looked_up_by(intensities.lookup(group, rows)):
                return self._function(patterns, **self._options).value
        values = []
        for k, pattern in enumerate(patterns):
            with looked_up_by(intensities.lookup(group, rows[k : k + 1])):
                values.append(self._values(self._function(pattern, **self._options)))
        return as_floats("The function's values", values).reshape(len(patterns), -1)

    def _values(self, result: Any) -> Any:
        """A result's values. Default distances depend on the pattern, and are made the data's."""
        both_curves = isinstance(result, Curve) and isinstance(self.first, Curve)
        if both_curves and not np.array_equal(result.r, self.first.r):
            return np.interp(self.first.r, result.r, result.value, left=np.nan, right=np.nan)
        return getattr(result, "value", result)


def _mean_curves(
    summary: _Summary,
    intensities: Reestimation,
    data: Sequence[PatternGroup],
    drawn: Iterable[PatternStack],
) -> Float[np.ndarray, "n+1 r"]:
    """The mean curve of the data, then of each simulation, over the replicates that have one."""
    total: Any = 0.0
    count: Any = 0
    left_out = []
    for k, (group, patterns) in enumerate(zip(data, drawn, strict=True)):
        size = len(group.patterns)
        with hushed("have no pair of points"):
            observed = summary.curves(group.patterns, intensities, k, np.zeros(size, int))
            simulated = _simulated_curves(summary, intensities, k, patterns, group.patterns)
        curves = np.concatenate([observed, simulated]).reshape(-1, size, observed.shape[1])
        present = np.asarray(~np.isnan(curves).all(axis=2))
        left_out += group.places[~present[0]].tolist()
        present = present & present[0]
        total = total + np.where(present[..., None], curves, 0).sum(axis=1)
        count = count + present.sum(axis=1, keepdims=True)
    if not count[0]:
        raise InputError(
            "The data have no curve: they have too few points, or none of a type that it needs. "
            "Check the file, and any filter or window applied to it."
        )
    if left_out:
        warn(
            f"{len(left_out):,} of {len(left_out) + count[0, 0]:,} replicates have no curve, as "
            "they lack a type or have too few points. They are left out of the data and of the "
            f"simulations. The first is pattern {min(left_out)}."
        )
    return total / np.where(count > 0, count, np.nan)


def _simulated_curves(
    summary: _Summary,
    intensities: Reestimation,
    group: int,
    drawn: PatternStack,
    data: PatternStack,
) -> Float[np.ndarray, "patterns r"]:
    rows = 1 + np.arange(len(drawn)) // len(data)
    step = max(_POINTS_AT_ONCE * len(drawn) // max(len(drawn.xy), _POINTS_AT_ONCE), 1)
    parts = []
    for first in bar(iterable=range(0, len(drawn), step), desc="Summarising"):
        some = slice(first, first + step)
        try:
            parts.append(summary.curves(drawn[some], intensities, group, rows[some]))
        except InputError as error:
            unmarked = data.marks is not None and drawn.marks is None
            remedy = (
                " The model does not use marks, so its simulations have none. Put marks in its "
                'trend, or pass simulation={"marks": pattern.marks}.'
            )
            raise InputError(f"In a simulated pattern: {error}{remedy * unmarked}") from None
    return np.concatenate(parts)
