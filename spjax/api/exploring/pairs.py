"""How the marks of close points agree, and each point's own K function."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spjax.api.checks.point_intensity import intensity_at
from spjax.api.exploring.smoothing import numeric_marks
from spjax.bounds import check_limit
from spjax.display import Drawn
from spjax.errors import InputError, check_choice, check_distances, check_number
from spjax.geometry.pairs.corrections import EDGE_CORRECTIONS
from spjax.geometry.pairs.histogram import PairValues, Sample
from spjax.geometry.pairs.ripley import STOYAN, local_k_estimate, mean_by_distance
from spjax.geometry.pattern import PatternStack, PointPattern, check_window, type_codes
from spjax.results.checks.curve import Curve

_CORRECTIONS = "translation", "isotropic", "none"


def _distances(pattern: Drawn, r: ArrayLike | None, correction: str, count: int) -> np.ndarray:
    if not isinstance(pattern, PointPattern) or check_window(pattern.window).dimension != 2:
        raise InputError("This needs one PointPattern, in the plane.")
    if len(pattern) < 2:
        raise InputError("This needs two points or more.")
    check_choice("correction", correction, _CORRECTIONS)
    window = pattern.window
    reach = min(window.sides.min() / 4, math.sqrt(1000 * window.area / len(pattern) / math.pi))
    return check_distances(np.linspace(0, reach, count) if r is None else np.atleast_1d(r))


def _mean_by_distance(
    pattern: PointPattern,
    r: np.ndarray,
    correction: str,
    bandwidth: float | None,
    values: PairValues,
) -> np.ndarray:
    if bandwidth is None:  # the deviation of Epanechnikov's kernel with Stoyan's half-width
        bandwidth = STOYAN * math.sqrt(pattern.window.area / len(pattern) / 5)
    sample = Sample.of(pattern.window, pattern.xy)
    edge = EDGE_CORRECTIONS[correction]
    return mean_by_distance(sample, r, edge, values, check_number("bandwidth", bandwidth))


def mark_correlation(
    pattern: PointPattern,
    r: ArrayLike | None = None,
    correction: str = "translation",
    *,
    bandwidth: float | None = None,
) -> Curve:
    """Stoyan's mark correlation: the mean product of two marks r apart, over the squared mean.

    It is 1 for independent marks, and under 1 where close points are both small. For types, it is
    the chance that two are of one type, over what independence would give.

    Args:
        pattern: points with types, or with marks that are not negative.
        r: increasing distances. By default 513, as in `k_function`.
        correction: the edge correction: `"translation"`, `"isotropic"` or `"none"`.
        bandwidth: the Gaussian kernel's standard deviation. The default is 0.067 / √intensity.

    Returns:
        The estimate, which is NaN where no pair is near r, and 1 as its `theory`.

    Example:
        >>> sized = sp.PointPattern(trees.xy, window, trees.xy[:, 0])
        >>> bool(sp.mark_correlation(sized, [0.5]).value[0] > 1)
        True
    """
    r = _distances(pattern, r, correction, 513)
    if pattern.levels:
        code = type_codes(PatternStack.of([pattern]), pattern.levels)
        chance = np.sum((np.bincount(code) / len(code)) ** 2)
        value = _mean_by_distance(
            pattern, r, correction, bandwidth, lambda i, j: code[i] == code[j]
        )
        return Curve("mark correlation", r, value / chance, np.ones(len(r)))
    marks = numeric_marks(pattern)
    if marks.min() < 0 or not marks.any():
        raise InputError("The marks must be positive, as sizes are. Use sp.mark_variogram.")
    marks = marks / marks.mean()
    value = _mean_by_distance(pattern, r, correction, bandwidth, lambda i, j: marks[i] * marks[j])
    return Curve("mark correlation", r, value, np.ones(len(r)))


def mark_variogram(
    pattern: PointPattern,
    r: ArrayLike | None = None,
    correction: str = "translation",
    *,
    bandwidth: float | None = None,
) -> Curve:
    """Half the mean squared difference of two marks r apart. It is low where neighbours are alike.

    Args:
        pattern: points with a number as each one's mark.
        r: increasing distances. By default 513, as in `k_function`.
        correction: the edge correction: `"translation"`, `"isotropic"` or `"none"`.
        bandwidth: the Gaussian kernel's standard deviation. The default is 0.067 / √intensity.

    Returns:
        The estimate, which is NaN where no pair is near r, and the marks' variance as its `theory`.

    Example:
        >>> curve = sp.mark_variogram(sp.PointPattern(trees.xy, window, trees.xy[:, 0]), [0.5])
        >>> bool(curve.value[0] < curve.theory[0] / 10)
        True
    """
    r = _distances(pattern, r, correction, 513)
    marks = numeric_marks(pattern)
    value = _mean_by_distance(
        pattern, r, correction, bandwidth, lambda i, j: (marks[i] - marks[j]) ** 2
    )
    return Curve("mark variogram", r, value / 2, np.full(len(r), marks.var(ddof=1)))


def local_k(
    pattern: PointPattern,
    r: ArrayLike | None = None,
    correction: str = "translation",
    intensity: Any = None,
) -> Curve:
    """Each point's own K function (Getis & Franklin 1987). Their mean is K.

    Args:
        pattern: one pattern.
        r: increasing distances, or one. By default 65, as far as in `k_function`.
        correction: the edge correction: `"translation"`, `"isotropic"` or `"none"`.
        intensity: for the inhomogeneous form, as in `k_function`.

    Returns:
        A `Curve` whose `value` has a row for each point.

    Example:
        >>> own = sp.local_k(trees, [1.0])
        >>> bool(np.isclose(own.value.mean(), sp.k_function(trees, [1.0]).value[0]))
        True
    """
    r = _distances(pattern, r, correction, 65)
    count = len(pattern)
    check_limit("design", count * len(r), f"{len(r)} distances for {count:,} points", "Give fewer")
    weight = np.full(count, pattern.window.area / (count - 1))
    if intensity is not None:
        weight = 1 / intensity_at(
            {None: intensity}, PatternStack.of([pattern]), np.zeros(count, int)
        )
    sample = Sample.of(pattern.window, pattern.xy, weight)
    value = local_k_estimate(sample, r, EDGE_CORRECTIONS[correction])
    return Curve("local K", r, value, math.pi * r**2)


def local_l(
    pattern: PointPattern, r: Any = None, correction: str = "translation", intensity: Any = None
) -> Curve:
    """√(K / π) for each point's own K function. It is over r where the point is in a cluster.

    Args:
        pattern: one pattern.
        r: increasing distances, or one. By default 65, as far as in `k_function`.
        correction: the edge correction: `"translation"`, `"isotropic"` or `"none"`.
        intensity: for the inhomogeneous form, as in `k_function`.

    Returns:
        A `Curve` whose `value` has a row for each point.

    Example:
        >>> crowding = sp.local_l(seedlings, 0.5).value[:, 0]
        >>> figure = sp.PointPattern(seedlings.xy, window, crowding).plot()
    """
    k = local_k(pattern, r, correction, intensity)
    return replace(k, name="local L", value=np.sqrt(k.value / math.pi), theory=k.r)
