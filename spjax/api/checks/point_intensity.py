"""The intensity at each point, from whatever the user has to give."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from spjax.api.checks.smoothing import kernel_intensity
from spjax.errors import InputError, as_floats, check_choice, counted, warn
from spjax.geometry.observations import PatternGroup, StudyRegion
from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.geometry.predictors import Predictors
from spjax.geometry.raster import Raster
from spjax.results.checks.kernel_intensity import KernelIntensity
from spjax.results.fit import Fit, fitted_model
from spjax.results.methods.time import mean_over_period
from spjax.results.posterior import Posterior

Chosen = Bool[np.ndarray, " n"]
# From a source of intensity, patterns, the chosen points and their type, to the values there.
Lookup = Callable[[Any, PatternStack, Chosen, str | None], Any]

_LOOKUP: ContextVar[Lookup | None] = ContextVar("lookup", default=None)


@contextmanager
def looked_up_by(lookup: Lookup) -> Iterator[None]:
    """Have the summary functions read every intensity through `lookup`, in place of `values_at`.

    An envelope thus reaches an intensity that a user's own function holds in its closure.
    """
    token = _LOOKUP.set(lookup)
    try:
        yield
    finally:
        _LOOKUP.reset(token)


def in_envelope() -> bool:
    return _LOOKUP.get() is not None


def sources_by_type(source: object, types: list[str], *, renormalise: bool) -> dict[Any, Any]:
    """The source of each type's intensity. With no types, the one key is None."""
    if isinstance(source, Mapping):
        named = {str(name): intensity for name, intensity in source.items()}
        if not (types and set(types) <= set(named)):
            raise InputError(
                "intensity may be a dict only with between=, and must then name both types."
            )
        return {name: named[name] for name in types}
    untyped_fit = isinstance(source, Fit) and not fitted_model(source).is_typed
    if types and untyped_fit:
        raise InputError(
            "That fit does not tell the types apart. Put marks in its trend, or pass a dict with "
            "a fit for each type."
        )
    if len(types) == 2 and callable(source) and not renormalise:
        first, second = types
        raise InputError(
            "One intensity map cannot serve two types: each needs its own. Pass a fit with marks "
            f"in its trend, or intensity={{{first!r}: ..., {second!r}: ...}}. If the types differ "
            "only by a constant factor, pass renormalise=True."
        )
    return dict.fromkeys(types or [None], source)


def intensity_at(
    sources: Mapping[Any, Any], patterns: PatternStack, code: np.ndarray
) -> Float[np.ndarray, " n"]:
    """At the points whose `code` is the place of a type among the `sources`."""
    lookup = _LOOKUP.get() or values_at
    values = np.ones(len(code))
    for k, (name, source) in enumerate(sources.items()):
        values[code == k] = lookup(source, patterns, code == k, name)
    bad = ~((values > 0) & (values < np.inf))
    if bad.any():
        raise InputError(
            f"The intensity is missing, zero or infinite at {counted(bad.sum(), 'point')}; the "
            f"first is at {tuple(patterns.xy[np.argmax(bad)].tolist())}. Crop the pattern to "
            "where it is positive."
        )
    return values[code >= 0]


def warn_if_of_all_types(source: Any, patterns: PatternStack, chosen: Chosen) -> None:
    """Warn of a number or a map that fits the count of all the points, and not of the chosen.

    The sum of 1 / λ over the points that λ describes has the window's area as its mean.
    """
    if isinstance(source, Fit | Mapping | str) or in_envelope() or not chosen.any():
        return
    if not callable(source) and np.ndim(source):
        return
    values = np.broadcast_to(values_at(source, patterns, np.ones_like(chosen), None), len(chosen))
    inverse = 1 / np.where(values > 0, values, np.inf) / (len(patterns) * patterns.window.area)
    share = inverse[chosen].sum()
    noise = np.sqrt(np.square(inverse[chosen]).sum())
    if share < min(0.75, 1 - 4 * noise) and abs(inverse.sum() - 1) < (1 - share) / 2:
        warn(
            f"The intensity is taken as each type's own, but a type has only {share:.0%} of the "
            "points that it implies. If it is the intensity of all types together, pass a dict "
            "by type, or renormalise=True."
        )


def values_at(
    source: object, patterns: PatternStack, chosen: Chosen, name: str | None
) -> Float[np.ndarray, "..."]:
    """The intensity at the `chosen` points, which are of the type `name` if that is given."""
    xy = patterns.xy[chosen]
    if isinstance(source, str):
        check_choice("intensity", source, ("kernel",))
        masks = np.split(chosen, np.cumsum(patterns.counts)[:-1])
        subsets = (pattern.subset(mask) for pattern, mask in zip(patterns, masks, strict=True))
        return np.concatenate([_left_out(subset) for subset in subsets])
    if isinstance(source, Fit) and fitted_model(source).observations.has_times:
        timed = fitted_model(source)
        source = mean_over_period(timed, name if timed.is_typed else None)
    if isinstance(source, Fit):
        groups = [fitted_group(source, pattern) for pattern in patterns]
        return fitted_values(source, groups, patterns, chosen, name)
    if isinstance(source, KernelIntensity):
        raise InputError("Pass that estimate's .at_points, or its .map.")
    if isinstance(source, Posterior):
        raise InputError("Pass a map of that posterior, such as its .intensity().")
    if isinstance(source, Raster):
        source = source.extended_to(patterns.window)
    if callable(source) and not len(xy):
        return np.zeros(0)
    values = as_floats("intensity", source(*xy.T) if callable(source) else source)
    if values.shape == chosen.shape:
        return values[chosen]
    if values.shape not in ((), (len(xy),)):
        raise InputError(
            f"intensity must hold one value for each of {len(xy):,} points; got shape "
            f"{values.shape}."
        )
    return values


def _left_out(pattern: PointPattern) -> Float[np.ndarray, " n"]:
    """Leave-one-out kernel estimates; with too few points for those, the mean intensity."""
    if len(np.unique(pattern.xy, axis=0)) < 2:
        return np.full(len(pattern), len(pattern) / pattern.window.area)
    return kernel_intensity(pattern).at_points


def fitted_values(
    fit: Fit, groups: list[PatternGroup], patterns: PatternStack, chosen: Chosen, name: str | None
) -> Float[np.ndarray, " m"]:
    """The fit's intensity at the chosen points. Each pattern takes the covariates of its group."""
    marks = name if fitted_model(fit).is_typed else None
    xy = patterns.xy[chosen]
    source = np.array([id(group) for group in groups])[patterns.owner[chosen]]
    values = np.zeros(len(xy))
    for identity, group in {id(group): group for group in groups}.items():
        is_chosen = source == identity
        if not is_chosen.any():
            continue
        if fit.model.point_interaction is None:
            values[is_chosen] = fit.predict_at(xy[is_chosen], group.covariates, marks=marks)
        else:
            window = group.patterns.window
            mean = fit.intensity(group.covariates, window=window, marks=marks).map
            if mean is None:
                raise InputError("A Gibbs fit has an intensity map only in the plane.")
            values[is_chosen] = mean.extended_to(window)(*xy[is_chosen].T)
    return values


def fitted_group(fit: Fit, pattern: PointPattern) -> PatternGroup:
    """The group of the fit's replicates whose covariates apply to `pattern`."""
    groups = list(fitted_model(fit).observations)
    groups = [group for group in groups if group.patterns.window == pattern.window] or groups
    if _alike(groups):
        return groups[0]
    matches = [g for g in groups if any(np.array_equal(p.xy, pattern.xy) for p in g.patterns)]
    matches = matches or [group for group in groups if holds_points_of(group, pattern.xy)]
    if matches and _alike(matches):
        return matches[0]
    if not len(pattern):
        return groups[0]
    raise InputError(
        "The fit's replicates differ in their covariates, and this pattern does not match just "
        "one of them. Pass a map as intensity, such as fit.predict(covariates, window=window)."
    )


def _alike(groups: list[PatternGroup]) -> bool:
    return all(group.covariates == groups[0].covariates for group in groups)


def holds_points_of(group: PatternGroup, xy: Float[np.ndarray, "n d"]) -> bool:
    """Whether any of the locations is a point of the group."""
    weights = np.array([1, 0.618034, 0.414214])[: xy.shape[1]]
    if group.patterns.window.dimension != xy.shape[1]:
        return False
    return bool(np.isin((xy * weights).sum(axis=1), (group.patterns.xy * weights).sum(1)).any())


def maps_behind(source: Any, patterns: PatternStack) -> list[Predictors]:
    """The maps whose gaps leave the intensity unknown in part of the patterns' window."""
    if isinstance(source, Fit) and fitted_model(source).observations.has_times:
        source = mean_over_period(fitted_model(source), None)
    if isinstance(source, Raster) and patterns.window.dimension == 2 and source.levels is None:
        name = "the intensity"
        return [Predictors(StudyRegion(patterns.window, {name: source}), (name,), ())]
    if not isinstance(source, Fit):
        return []
    groups = {id(group): group for group in (fitted_group(source, pattern) for pattern in patterns)}
    return [
        fitted_model(source).predictors(StudyRegion(patterns.window, group.covariates))
        for group in groups.values()
    ]
