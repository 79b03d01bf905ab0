"""K, the pair correlation and the means of marks (Møller & Waagepetersen 2001, §5.2.2).

A point's weight is one over its intensity. Results have a pair of axes over types.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.geometry.pairs.corrections import EdgeCorrection
from spjax.geometry.pairs.histogram import Bins, PairValues, Sample, depths, pair_histogram
from spjax.geometry.quadrature.discs import ball

STOYAN = 0.15  # the kernel's half-width, in mean spacings
_FINE = 2048
_RINGS_IN_BANDWIDTH = 128
_MOST_RINGS = 1 << 18
_GAUSSIAN_REACH = 4  # standard deviations

Values = Float[np.ndarray, "patterns types types *bins"]


def _exposure(sample: Sample, radii: Bins, correction: EdgeCorrection) -> np.ndarray:
    """The domain's measure; or for the border correction, the weight of the points deep enough."""
    if isinstance(radii, tuple) or not correction.erodes:
        return np.asarray(sample.window.area)
    by_depth = sample.totals(sample.weight, depths(sample, radii), len(radii) + 1)
    deep = by_depth[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return np.where(deep > 0, deep, np.nan)[:, :, None]


def normaliser(
    sample: Sample, correction: EdgeCorrection, *, unbiased: bool
) -> Float[np.ndarray, "patterns types types"]:
    """The factor on an estimate that scales each type's weights to sum to the domain's measure.

    With weights of 1, that estimates a constant intensity by the count.

    Args:
        unbiased: take the sum over distinct pairs, such as n(n - 1), in place of the square of a
            type's sum. The border correction has no such square.
    """
    totals = sample.totals(sample.weight)
    totals = np.where(totals > 0, totals, np.nan)
    if correction.erodes:  # its exposure holds the first type's weights too
        return np.ones_like(totals) * sample.window.area / totals.swapaxes(1, 2)
    products = totals * totals.swapaxes(1, 2)
    products -= unbiased * np.eye(sample.types) * sample.totals(sample.weight**2)
    return sample.window.area**2 / np.where(products > 0, products, np.nan)


def k_estimate(sample: Sample, bins: Bins, correction: EdgeCorrection) -> Values:
    sums = pair_histogram(sample, bins, correction, expiring=True)
    for axis in range(3, sums.ndim):
        sums = sums.cumsum(axis)
    return np.maximum(sums, 0) / _exposure(sample, bins, correction)


def local_k_estimate(
    sample: Sample, radii: Float[np.ndarray, " r"], correction: EdgeCorrection
) -> Float[np.ndarray, "n r"]:
    """The weight of each point's neighbours within each radius (Getis & Franklin 1987)."""
    rings = pair_histogram(sample, radii, correction, by_point=True)[:, 0, 0]
    return rings.cumsum(axis=1) / sample.weight[:, None]


def mean_by_distance(
    sample: Sample,
    r: Float[np.ndarray, " r"],
    correction: EdgeCorrection,
    values: PairValues,
    bandwidth: float,
) -> Float[np.ndarray, " r"]:
    """The Nadaraya–Watson mean of the pairs' `values`, with a Gaussian kernel in distance."""
    from scipy.ndimage import gaussian_filter1d

    reach = r[-1] + _GAUSSIAN_REACH * bandwidth
    step = max(bandwidth / _RINGS_IN_BANDWIDTH, reach / _MOST_RINGS)
    radii = step * np.arange(1, math.ceil(reach / step) + 1)

    def smoothed_sum(values: PairValues) -> Float[np.ndarray, " r"]:
        rings = pair_histogram(sample, radii, correction, values=values)[0, 0, 0]
        sums = gaussian_filter1d(rings, bandwidth / step, mode="constant", truncate=_GAUSSIAN_REACH)
        return np.interp(r, radii - step / 2, sums)

    weight = smoothed_sum(lambda i, j: np.ones(len(i)))
    return smoothed_sum(values) / np.where(weight > 0, weight, np.nan)


def g_estimate(
    sample: Sample, r: np.ndarray, correction: EdgeCorrection, half_width: np.ndarray
) -> Values:
    """Pairs in fine rings, smoothed by Epanechnikov's kernel, of each pattern's half-width."""
    reach = r[-1] + half_width.max()
    step = r[-1] / _FINE * 2 ** math.floor(math.log2(reach / r[-1]))
    radii = step * np.arange(1, 256 * math.ceil(reach / step / 256) + 1)
    rings = pair_histogram(sample, radii, correction) / _exposure(sample, radii, correction)
    dimension = sample.window.dimension
    sphere = dimension * ball(r, dimension) / np.where(r > 0, r, np.nan)
    return smoothed(rings, radii - step / 2, r, half_width[:, None, None, None]) / sphere


def smoothed(mass: AnyArray, at: AnyArray, r: AnyArray, half_width: AnyArray) -> Any:
    """Σ mass × k(r - at) along the last axis, from running moments."""
    xp = namespace(mass, at, r, half_width)
    ends = [xp.searchsorted(at, r + side * half_width) for side in (-1, 1)]
    moments = []
    for power in range(3):
        running = xp.cumulative_sum(mass * at**power, axis=-1, include_initial=True)
        low, high = (xp.take_along_axis(running, end, axis=-1) for end in ends)
        moments.append(high - low)
    spread = moments[2] - 2 * r * moments[1] + r**2 * moments[0]
    return 0.75 * (moments[0] - spread / half_width**2) / half_width
