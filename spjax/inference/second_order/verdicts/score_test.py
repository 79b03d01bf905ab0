"""A score test of a fitted Poisson process against clustering, from plain counts of close pairs.

For a Cox process with g = 1 + ε k, the score at ε = 0 is the sum of k over the pairs, less twice
the sum of k * λ over the points, plus ∬ k λλ. Its variance is 2 ∬ k² λλ. No point is weighted, so
an uneven intensity costs it nothing. k is the indicator of a disc, of each of eight radii.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace
from spjax.geometry.domain import Reach
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pairs.histogram import Sample, pair_histogram
from spjax.inference.second_order.criteria import STEPS
from spjax.inference.second_order.lattice import EDGES, Circles
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.numerics.fft import Fields

_CHANCE = 6.0  # a deviance that Poisson points pass, at some radius, under once in twenty
_OVERWHELMING = 50.0
# The rings at whose outer edge a disc ends: about r_max / 128, r_max / 64, and so on to r_max.
_RINGS = np.round(STEPS * 2 ** (np.arange(-7, 1) / 2)).astype(int) - 1
_RADII = EDGES[1:][_RINGS]
_SMALL = 5  # the radii that are tried first, as they hold few of the pairs
_APART = 5.0  # a z score. Its law is skewed, as the pairs of one cluster vary together.
_SHARES = 2.0 ** np.arange(-3, 1)
_MOST_PAIRS = 2_000_000


class ClosePairs(NamedTuple):
    """For each pair of types, the radius with the strongest sign of dependence.

    Attributes:
        deviance: about a squared z score. Within a type, only an excess of pairs counts.
        seen, expected: the pairs within `radius`, and those expected of independent points.
    """

    deviance: Float[np.ndarray, "types types"]
    radius: Float[np.ndarray, "types types"]
    seen: Float[np.ndarray, "types types"]
    expected: Float[np.ndarray, "types types"]

    @property
    def is_significant(self) -> bool:
        """Whether any pair of types departs from independence. Cross tests have two sides."""
        return bool(self.deviance.max() > _CHANCE + 2 * math.log(self.deviance.size))

    def is_clustered(self, code: int) -> bool:
        return bool(self.deviance[code, code] > _CHANCE)


# Within each radius: the ordered pairs of independent points, and of one with a data point.
Moments = Float[Any, "2 types types radii"]


def close_pairs_test(pilots: Sequence[PilotIntensity], fit: int, r_max: float) -> ClosePairs:
    """Test one fit's points against its first step's intensity."""
    samples = [pilot.sample_of(fit) for pilot in pilots]
    moments = []
    for pilot in pilots:
        mass = pilot.intensity(fit) * pilot.quadrature.tiling.area
        lattice = pilot.pair_lattice(r_max, mass)
        points = pilot.deposited(fit, lattice)
        moments.append(moments_of(lattice.circles, lattice.gather(mass), points, pilot.copies))

    def up_to(count: int) -> ClosePairs:
        seen = [pairs_within(sample, r_max, count).sum(axis=0) for sample in samples]
        return judged(np.sum(seen, axis=0), np.sum(moments, axis=0)[..., :count], r_max)

    near = up_to(_SMALL)
    return near if _is_overwhelming(near) else up_to(len(_RINGS))


def _is_overwhelming(test: ClosePairs) -> bool:
    return np.diag(test.deviance).min() > _OVERWHELMING


def moments_of(circles: Circles, mass: Fields, points: Fields, copies: Any) -> Moments:
    """From one pattern's expected points in each cell, and the data points of all the `copies`."""
    xp = namespace(mass)
    rings = circles.expected_pairs(xp.concatenate([mass * copies, points]), mass, circles.reach)
    return xp.cumsum(rings, axis=-1)[..., _RINGS.view()].reshape(2, len(mass), len(mass), -1)


def pairs_within(
    sample: Sample, r_max: float, count: int = len(_RINGS)
) -> Float[np.ndarray, "patterns types types radii"]:
    """The ordered pairs within each of the first `count` radii."""
    return pair_histogram(sample, r_max * _RADII[:count], NO_CORRECTION).cumsum(axis=-1)


def judged(
    seen: Float[np.ndarray, "types types radii"], moments: Moments, r_max: float
) -> ClosePairs:
    """By the smaller radii alone, if their evidence is overwhelming."""
    once = 1 - np.eye(len(seen))[..., None] / 2  # within a type, ordered pairs count twice
    variance, around_points = moments * once
    expected = around_points + around_points.swapaxes(0, 1) - variance
    each = r_max * _RADII, seen * once, expected, variance
    near = _strongest(*(values[..., :_SMALL] for values in each))
    return near if _is_overwhelming(near) else _strongest(*each)


def _strongest(
    radii: Float[np.ndarray, " radii"],
    seen: Float[np.ndarray, "types types radii"],
    expected: Float[np.ndarray, "types types radii"],
    variance: Float[np.ndarray, "types types radii"],
) -> ClosePairs:
    """The score is judged as a Poisson count of that variance would be, as pairs may be few."""
    variance = np.maximum(variance, 1e-100)
    count = np.maximum(variance + seen - expected, 1e-100)
    deviance = 2 * (count * np.log(count / variance) - count + variance)
    is_cross = ~np.eye(len(seen), dtype=bool)[..., None]
    deviance *= np.where(seen > expected, seen > 0, is_cross)
    best = deviance.argmax(axis=-1)[..., None]

    def at_best(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, best, axis=-1)[..., 0]

    return ClosePairs(at_best(deviance), radii[best[..., 0]], at_best(seen), at_best(expected))


def types_cluster_apart(
    frames: Iterable[tuple[Sample, Float[np.ndarray, "n types"]]], reach: Reach
) -> bool:
    """Whether close points are of one type more often than the trend says.

    If the types share their clusters, then given the places they are independent. With r a point's
    indicator of its type less the types' chances there, the products r·r' of pairs then have mean
    zero and no correlation. Their sum is judged within each of some shares of the `reach`.

    Args:
        frames: the points with their types' codes, and each type's intensity at each point.
    """
    sums = np.zeros((2, len(_SHARES)))
    for sample, intensities in frames:
        residuals = -intensities / intensities.sum(axis=1, keepdims=True)
        residuals[np.arange(len(residuals)), sample.code] += 1
        untyped = replace(sample, code=0 * sample.code, types=1)
        neighbours = len(sample.xy) / sample.patterns * _share_within(sample, reach)
        crowding = max(neighbours * len(sample.xy) / _MOST_PAIRS, 1) ** (1 / sample.xy.shape[1])
        radii, *lags = np.outer(reach, _SHARES / crowding)
        bins = (radii, lags[0][-1:]) if lags else radii
        for power, total in enumerate(sums, 1):
            products = partial(_products, residuals, power)
            rings = pair_histogram(untyped, bins, NO_CORRECTION, values=products)
            total += rings.reshape(-1, len(_SHARES)).sum(axis=0).cumsum() / 2
    score, variance = sums
    return bool((score > _APART * np.sqrt(variance)).any())


def _share_within(sample: Sample, reach: Reach) -> float:
    distance, *lags = np.ravel(reach)
    return math.pi * distance**2 * math.prod(2 * lag for lag in lags) / sample.window.area


def _products(residuals: np.ndarray, power: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    return np.einsum("pt,pt->p", residuals[i], residuals[j]) ** power
