"""Thinning, jitter, superposition and Gaussian fields."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.keys import generator
from spjax.errors import InputError, as_floats, check_number
from spjax.geometry.labels import check_levels
from spjax.geometry.pattern import PatternStack, PointPattern, check_window
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.cox.covariances import Covariance
from spjax.simulation.direct.fields import GaussianField

_MOST_TRIES = 1000


@host_call("a mask")
def thin(key: PRNGKeyArray, pattern: PointPattern, probability: Any) -> PointPattern:
    """Independent thinning: keep each point with a given probability.

    Args:
        key: the source of random numbers.
        pattern: one pattern.
        probability: of being kept: a number, one for each point, a raster or a function of (x, y).

    Returns:
        The points that were kept, with their marks, in the same window.

    Example:
        >>> seen = sp.thin(key, trees, lambda x, y: np.exp(-x / 10))
        >>> len(seen) < len(trees)
        True
    """
    if not isinstance(pattern, PointPattern):
        raise InputError(f"thin takes one PointPattern; got {type(pattern).__name__}.")
    if isinstance(probability, Raster):
        probability = probability.extended_to(pattern.window)
    chance = as_floats(
        "probability", probability(*pattern.xy.T) if callable(probability) else probability
    )
    if chance.shape not in ((), (len(pattern),)) or not ((chance >= 0) & (chance <= 1)).all():
        raise InputError("probability must be between 0 and 1, and not missing, at every point.")
    return pattern.subset(generator(key).random(len(pattern)) < chance)


@host_call("an array of offsets")
def jitter(
    key: PRNGKeyArray, pattern: PointPattern, radius: float = 0.0, *, lag: float = 0.0
) -> PointPattern:
    """Move each point at random, to break ties between places or times that were rounded.

    Args:
        key: the source of random numbers.
        pattern: the points.
        radius: each moves to a uniform place within this distance, and inside the window.
        lag: each time moves later by up to this much, and stays in the period. For dates with no
            time of day, `lag=1` spreads each event over its day.

    Returns:
        The moved points, in the same order, with their marks and columns.

    Example:
        >>> moved = sp.jitter(key, cases, 0.1, lag=1)
        >>> bool((moved.times >= cases.times).all())
        True
    """
    if not isinstance(pattern, PointPattern) or check_window(pattern.window).dimension != 2:
        raise InputError("jitter takes one PointPattern, in a plane window.")
    radius = check_number("radius", radius, zero=True)
    lag = check_number("lag", lag, zero=True)
    if not (radius or lag) or (lag and pattern.times is None):
        raise InputError("Give a radius; or for a pattern with times, a lag; or both.")
    rng = generator(key)
    xy = pattern.xy.copy()
    waiting = np.arange(len(xy) if radius else 0)
    for _ in range(_MOST_TRIES):
        if not len(waiting):
            break
        angle = rng.uniform(0, 2 * np.pi, len(waiting))
        step = radius * np.sqrt(rng.random(len(waiting))) * np.array([np.cos(angle), np.sin(angle)])
        is_inside = pattern.window.contains(xy[waiting] + step.T)
        xy[waiting[is_inside]] += step.T[is_inside]
        waiting = waiting[~is_inside]
    if len(waiting):
        raise InputError(f"A radius of {radius:g} takes points far outside the window. Lower it.")
    times = pattern.times
    if times is not None and pattern.period is not None:
        times = rng.uniform(times, np.minimum(times + lag, pattern.period[1]))
    moved = object.__new__(PointPattern)._set(xy, pattern.window, pattern.marks, pattern.levels)
    moved.columns = dict(pattern.columns)
    return moved._set_times(times, pattern.period)


def superpose(
    patterns: Sequence[PointPattern], labels: Sequence[str] | None = None
) -> PointPattern:
    """Join several patterns into one.

    Args:
        patterns: patterns in the same window. All have labels, all have numbers, or none has marks.
        labels: for patterns with no marks, a name for each, which becomes its points' type.

    Returns:
        One pattern with all the points.

    Example:
        >>> sp.superpose([pines, seedlings], labels=["pine", "seedling"]).levels
        ('pine', 'seedling')
    """
    patterns = list(patterns)
    if not patterns or not all(isinstance(pattern, PointPattern) for pattern in patterns):
        raise InputError("superpose takes a list of PointPatterns, at least one.")
    window = patterns[0].window
    xy = np.concatenate([pattern.xy for pattern in patterns])
    if any(pattern.window != window for pattern in patterns):
        raise InputError(
            "The patterns have different windows. Put them in one with .within(window)."
        )
    if (
        len({(pattern.period, pattern.period and pattern.period.origin) for pattern in patterns})
        > 1
    ):
        raise InputError("The patterns must all have the same period, or all have no times.")
    timing: Any = {}
    if patterns[0].period is not None:
        timing = {"times": PatternStack.of(patterns).times, "period": patterns[0].period}
    marks = [pattern.marks for pattern in patterns if pattern.marks is not None]
    if labels is not None:
        names = check_levels(labels)
        if len(names) != len(patterns) or marks:
            raise InputError("labels needs one name for each pattern, and patterns with no marks.")
        return PointPattern(
            xy, window, np.repeat(names, list(map(len, patterns))), levels=names, **timing
        )
    if not marks:
        return PointPattern(xy, window, **timing)
    if len(marks) < len(patterns) or len({pattern.levels is None for pattern in patterns}) > 1:
        raise InputError(
            "The patterns must all have labels, all have numbers, or all have no marks."
        )
    levels = list(dict.fromkeys(level for pattern in patterns for level in pattern.levels or ()))
    return PointPattern(xy, window, np.concatenate(marks), levels=levels or None, **timing)


@host_call("sp.simulator")
def gaussian_field(
    key: PRNGKeyArray,
    covariance: Covariance,
    window: Window,
    *,
    grid: int | tuple[int, int] | None = None,
    factorization: Literal["circulant", "cholesky"] | None = None,
) -> Raster:
    """Simulate a Gaussian random field of mean zero, exactly at the pixel centres.

    Args:
        key: the source of random numbers.
        covariance: with all its values, such as `sp.Exponential(variance=1, scale=0.1)`.
        window: a plane window. The field covers its enclosing rectangle.
        grid: pixels a side, or (nx, ny). By default a pixel is a tenth of the covariance's scale,
            with between 48² and 1,024² of them.
        factorization: `"circulant"` embedding, or `"cholesky"` for up to 80² pixels. By default
            it is chosen as in `GaussianField`.

    Returns:
        The field, as a `Raster`.

    Example:
        >>> covariance = sp.Exponential(variance=1.0, scale=1.0)
        >>> sp.gaussian_field(key, covariance, window, grid=32).values.shape
        (32, 32)
    """
    how = GaussianField(grid=grid, factorization=factorization)
    if not isinstance(covariance, Covariance) or covariance.unset():
        raise InputError(
            "covariance needs its values, as in sp.Exponential(variance=1, scale=0.1)."
        )
    if check_window(window).dimension != 2:
        raise InputError("A Gaussian field needs a plane window.")
    covariance = jax.device_get(covariance)
    x, y = how.axes(covariance, window)
    field = how.on(covariance, x, y)
    return Raster(
        field(generator(key).standard_normal(field.noise_shape)),
        x=x.centres,
        y=y.centres,
        crs=window.crs,
    )
