"""Samples for integrals over the factorial cumulant densities of a determinantal process."""

import math

import numpy as np

from spjax.models.cox.covariances import Covariance
from spjax.models.cox.cumulants import CumulantSample, ring_steps

_RINGS = 256


def determinantal_cumulant_sample(
    rng: np.random.Generator, kernel: Covariance, order: int, n: int
) -> CumulantSample:
    """The density is (-1)^(order - 1) × the sum, over cycles through the points, of products of R.

    One cycle is drawn as a walk, and closed by its weight. Shuffling the points gives the others.
    """
    edges = np.r_[0, np.geomspace(0.01, kernel.range_at(1e-4), _RINGS)]
    middles = (edges[1:] + edges[:-1]) / 2
    # A cycle of two takes its one step twice.
    height = np.abs(kernel.correlation(middles)) ** (2 if order == 2 else 1)
    steps, density = ring_steps(rng, edges, (height + 1e-9) * np.diff(edges**2), n * (order - 1))
    length = np.hypot(*steps.T)
    ring = np.minimum(np.searchsorted(edges[1:], length), _RINGS - 1)
    ratios = np.reshape(kernel.correlation(length) / density[ring], (order - 1, n))

    walk = np.zeros((order, n, 2))
    walk[1:] = steps.reshape(order - 1, n, 2).cumsum(axis=0)
    closing = np.asarray(kernel.correlation(np.hypot(*walk[-1].T)))
    scale = float(kernel.scale)
    cycles = math.factorial(order - 1)
    weight = (-(scale**2)) ** (order - 1) * cycles * ratios.prod(axis=0) * closing
    xy = scale * walk[rng.random((order, n)).argsort(axis=0), np.arange(n)]
    return CumulantSample(xy - xy[0], weight)
