"""K and the pair correlation (Møller & Waagepetersen 2001, §5.2.2).

A point's weight is one over its intensity. Results have a pair of axes over types.
"""

import math

import numpy as np
from jaxtyping import Float

from spjax.geometry.pairs.corrections import EdgeCorrection
from spjax.geometry.pairs.sums import Sample, last_inside, pair_sums
from spjax.geometry.quadrature.discs import ball

STOYAN = 0.15  # the kernel's half-width, in mean spacings
_FINE = 2048

Values = Float[np.ndarray, "patterns types types r"]


def _exposure(sample: Sample, radii: np.ndarray, correction: EdgeCorrection) -> np.ndarray:
    """The window's area; or for the border correction, the weight of the points deep enough."""
    if not correction.erodes:
        return np.asarray(sample.window.area)
    depth = last_inside(radii, sample.window.distance_to_boundary(sample.xy))
    deep = sample.totals(sample.weight, depth, len(radii) + 1)[..., :0:-1].cumsum(axis=-1)[
        ..., ::-1
    ]
    return np.where(deep > 0, deep, np.nan)[:, :, None]


def k_estimate(sample: Sample, radii: np.ndarray, correction: EdgeCorrection) -> Values:
    sums = pair_sums(sample, radii, correction, expiring=True).cumsum(axis=-1)
    return np.maximum(sums, 0) / _exposure(sample, radii, correction)


def g_estimate(
    sample: Sample, r: np.ndarray, correction: EdgeCorrection, half_width: np.ndarray
) -> Values:
    """Pairs in fine rings, smoothed by Epanechnikov's kernel, of each pattern's half-width."""
    reach = r[-1] + half_width.max()
    step = r[-1] / _FINE * 2 ** math.floor(math.log2(reach / r[-1]))
    radii = step * np.arange(1, 256 * math.ceil(reach / step / 256) + 1)
    rings = pair_sums(sample, radii, correction) / _exposure(sample, radii, correction)
    dimension = sample.window.dimension
    sphere = dimension * ball(r, dimension) / np.where(r > 0, r, np.nan)
    return smoothed(rings, radii - step / 2, r, half_width[:, None, None, None]) / sphere


def smoothed(mass: np.ndarray, at: np.ndarray, r: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    """Σ mass × k(r - at) along the last axis, from running moments."""
    ends = [np.searchsorted(at, r + side * half_width) for side in (-1, 1)]
    moments = []
    for power in range(3):
        running = np.cumsum(np.insert(mass * at**power, 0, 0, axis=-1), axis=-1)
        low, high = (np.take_along_axis(running, end, axis=-1) for end in ends)
        moments.append(high - low)
    spread = moments[2] - 2 * r * moments[1] + r**2 * moments[0]
    return 0.75 * (moments[0] - spread / half_width**2) / half_width
