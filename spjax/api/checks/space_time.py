"""Second-order summaries and tests of patterns with times."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax.calls import host_call
from spjax._jax.keys import check_key, generator
from spjax.api.checks.ranking import check_simulations, ranked
from spjax.bounds import check_limit
from spjax.diagnostics.exploring.relabelling import shuffled_counts
from spjax.errors import InputError, as_floats, check_distances, check_level, counted, warn
from spjax.geometry.pairs.corrections import TRANSLATION
from spjax.geometry.pairs.histogram import Sample
from spjax.geometry.pairs.ripley import k_estimate, normaliser
from spjax.geometry.pattern import PointPattern
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.period import rounding_note, tick_of
from spjax.geometry.time.series import reader_of, reads_time
from spjax.results.checks.envelope import SHUFFLED_PAIRS, Envelope
from spjax.results.fit import Fit, fitted_model
from spjax.results.methods.time import check_is_mean
from spjax.results.time.surface import Surface

_STEPS = 16
_NEIGHBOURS = 100  # the most that a Poisson point has within the default reach
_MOST_PAIRS = 400_000
_MOST_CELLS = 1_000_000

Intensity = Fit | Callable[..., Any] | Any


@host_call("sp.loss")
def space_time_k(
    pattern: PointPattern | Iterable[PointPattern],
    r: Any = None,
    lags: Any = None,
    *,
    intensity: Intensity = None,
) -> Surface:
    """The mean number of other points within a distance and a time of a point, over the intensity.

    Earlier and later points both count, so a Poisson process has K(r, lag) = 2π r² lag. Larger
    values suggest clustering. Pairs cut off by the window or the period are made up for by the
    translation correction (Gabriel & Diggle 2009).

    Args:
        pattern: One pattern with times, or several.
        r: Increasing distances. By default there are 16, up to an eighth of the window's shorter
            side, or less if the points are many.
        lags: Increasing lags. By default there are 16, up to an eighth of the period, or less.
        intensity: For a trend: a Poisson or Cox fit, a function of (x, y, t), or a value for each
            point. It is rescaled to suit the number of points, so only its shape matters.

    Returns:
        A `Surface`, with the estimate and its Poisson value at each distance and lag.

    Example:
        >>> k = sp.space_time_k(cases, [0.25, 0.5], [1, 5])
        >>> bool((k.value > 2 * k.theory).all())  # these cases cluster
        True
    """
    patterns, r, lags = _checked(pattern, r, lags)
    value = _k(pattern, patterns, r, lags, intensity)
    return Surface("K", r, lags, value, 2 * math.pi * np.outer(r**2, lags))


@host_call("sp.loss")
def space_time_pair_correlation(
    pattern: PointPattern | Iterable[PointPattern],
    r: ArrayLike | None = None,
    lags: ArrayLike | None = None,
    *,
    intensity: Intensity = None,
    bandwidth: tuple[float, float] | None = None,
) -> Surface:
    """The density of pairs at a distance and a lag, over that of a Poisson process.

    It is the share of `space_time_k` that lies within a bandwidth of each distance and lag. Values
    above 1 mean clustering.

    Args:
        pattern: One pattern with times, or several.
        r: Increasing distances. The default is that of `space_time_k`.
        lags: Increasing lags. So is theirs.
        intensity: For a trend, as in `space_time_k`.
        bandwidth: A distance and a time: the half widths of the bins. By default they are a tenth
            of the largest `r` and of the largest lag.

    Returns:
        A `Surface`, whose `theory` is 1.

    Example:
        >>> g = sp.space_time_pair_correlation(cases, [0.1, 1.0], [1, 10])
        >>> bool(g.value[0, 0] > 5 * g.value[1, 1])
        True
    """
    patterns, r, lags = _checked(pattern, r, lags)
    widths = as_floats("bandwidth", (r[-1] / 10, lags[-1] / 10) if bandwidth is None else bandwidth)
    if widths.shape != (2,) or not ((widths > 0) & (widths < np.inf)).all():
        raise InputError(
            f"bandwidth must be a distance and a time, both positive; got {bandwidth}."
        )
    (edges, (inner, outer)), (steps, (early, late)) = (
        _edges(*axis) for axis in zip((r, lags), widths, strict=True)
    )

    def increment(k: np.ndarray) -> np.ndarray:
        rings = k[..., outer, :] - k[..., inner, :]
        return rings[..., late] - rings[..., early]

    value = increment(_k(pattern, patterns, edges, steps, intensity, from_zero=True))
    value = value.clip(0) / increment(2 * math.pi * np.outer(edges**2, steps))
    return Surface("g", r, lags, value, np.ones((len(r), len(lags))))


@host_call("sp.loss")
def separability_test(
    key: PRNGKeyArray,
    pattern: PointPattern,
    r: ArrayLike | None = None,
    lags: ArrayLike | None = None,
    n: int = 999,
    *,
    level: float = 0.95,
) -> Envelope:
    """Test whether when an event happens is independent of where.

    The pairs within each distance and lag are counted, and again with the times shuffled among the
    places. That keeps any trend in space, and any in time. So the test rejects if events cluster in
    space and time together, or if the map of the intensity changes with time; it does not say
    which. It is Knox's test at many scales at once, by a global rank envelope, and is exact.

    Args:
        key: The source of random numbers.
        pattern: One pattern with times.
        r: Increasing distances. The default is that of `space_time_k`, or less for many points.
        lags: Increasing lags. The default is that of `space_time_k`.
        n: The number of shuffles.
        level: The envelope's coverage.

    Returns:
        An `Envelope` of the counts, with the `p_value` and a plot of where they depart.

    Example:
        >>> sp.separability_test(key, cases, n=99).p_value
        0.01
    """
    if not isinstance(pattern, PointPattern):
        raise InputError(f"separability_test takes one pattern; got {type(pattern).__name__}.")
    level = check_level(level)
    n = check_simulations(n, "global", level)
    _, distances, lags = _checked(pattern, r, lags)
    times: Any = pattern.times
    if len(np.unique(times)) < 3:
        raise InputError("A shuffle needs three or more distinct times. Check the pattern.")
    pairs = math.pi * distances[-1] ** 2 * len(pattern) ** 2 / (2 * pattern.window.area)
    if r is None:
        distances = distances / math.sqrt(max(pairs / _MOST_PAIRS, 1))
    else:
        check_limit("pairs", pairs, f"About {pairs:,.0f} pairs", "Use a smaller r")
    counts = shuffled_counts(
        generator(check_key(key)), pattern.window, np.c_[pattern.xy, times], distances, lags, n
    )
    first = Surface(SHUFFLED_PAIRS, distances, lags, counts[0], counts[1:].mean(axis=0))
    return ranked(first, counts.reshape(n + 1, -1), "global", level)


def _checked(
    pattern: object, r: ArrayLike | None, lags: ArrayLike | None
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    patterns: Any = list(pattern) if isinstance(pattern, Iterable) else [pattern]
    if not patterns or any(getattr(each, "times", None) is None for each in patterns):
        raise InputError("This needs patterns with times. Give each times= and period=.")
    whole = np.min([[each.window.sides.min(), each.period.length] for each in patterns], axis=0)
    density = max(len(each) / (each.window.area * each.period.length) for each in patterns)
    neighbours = 2 * math.pi * whole[0] ** 2 * whole[1] * density / 8**3
    reach = whole / 8 / max(neighbours / _NEIGHBOURS, 1) ** (1 / 3)
    steps = np.arange(1, _STEPS + 1) / _STEPS
    r = check_distances(reach[0] * steps if r is None else r)
    try:
        lags = check_distances(reach[1] * steps if lags is None else lags)
    except InputError:
        raise InputError("lags must be finite times that rise from zero or more.") from None
    if lags[-1] >= whole[1]:
        raise InputError(f"lags must be shorter than the period, {whole[1]:g}; got {lags[-1]:g}.")
    if len(r) * len(lags) > _MOST_CELLS:
        raise InputError(f"r and lags make over {_MOST_CELLS:,} cells. Give fewer.")
    return patterns, r, lags


def _edges(centres: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The bins' distinct edges, and the place among them of each bin's two."""
    edges, places = np.unique(np.add.outer([-width, width], centres).clip(0), return_inverse=True)
    return edges, places.reshape(2, -1)


def _k(
    given: Any,
    patterns: list[Any],
    r: np.ndarray,
    lags: np.ndarray,
    intensity: Any,
    *,
    from_zero: bool = False,
) -> Float[np.ndarray, "*patterns r lags"]:
    """With `from_zero`, pairs at a distance or a lag of zero count only past that edge."""
    tick = max(tick_of(each.times) for each in patterns)
    if tick > lags[lags > 0][0] / 50:
        warn(
            rounding_note(
                tick, "which biases this summary, and makes a true model fail its envelope"
            )
        )
    surfaces = []
    for pattern in patterns:
        domain = SpaceTime(pattern.window, pattern.period)
        weight = 1 / _intensity_at(intensity, pattern)
        sample = Sample.of(domain, np.c_[pattern.xy, pattern.times], weight)
        factor = normaliser(sample, TRANSLATION, unbiased=True)[0, 0, 0]
        surfaces.append(factor * k_estimate(sample, (r, lags), TRANSLATION)[0, 0, 0])
    value = np.array(surfaces) * (np.outer(r > 0, lags > 0) if from_zero else 1)
    return value[0] if isinstance(given, PointPattern) else value


def _intensity_at(source: Any, pattern: Any) -> Float[np.ndarray, " n"]:
    if source is None or len(pattern) < 2:
        return np.ones(len(pattern))
    if isinstance(source, Fit) and fitted_model(source).observations.has_times:
        check_is_mean(source.model)
        values = source.predict_at(pattern)
    elif isinstance(source, Fit | Mapping) or (callable(source) and not reads_time(source)):
        raise InputError(
            "intensity must be a fit in space and time, a function of (x, y, t), or a value for "
            "each point."
        )
    else:
        reader = reader_of("intensity", source, pattern.window, pattern.period)
        values = reader(*pattern.xy.T, pattern.times) if callable(source) else source
    values = as_floats("intensity", values)
    if values.shape not in ((), (len(pattern),)):
        raise InputError(f"intensity must have a value for each of {len(pattern):,} points.")
    values = np.broadcast_to(values, len(pattern))
    bad = ~((values > 0) & (values < np.inf))
    if bad.any():
        raise InputError(
            f"The intensity is missing, zero or infinite at {counted(bad.sum(), 'point')}; the "
            f"first is row {np.argmax(bad)}. Crop the pattern to where it is positive."
        )
    return values
