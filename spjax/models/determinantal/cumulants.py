"""Samples for integrals over the factorial cumulant densities of a determinantal process."""

import math

import jax
import numpy as np

from spjax.models.cox.covariances import Covariance
from spjax.models.cox.cumulants import CumulantSample, TreeDraws, lengths

_RINGS = 256


def unit_cumulant_sample(
    rng: np.random.Generator, kernel: Covariance, order: int, n: int
) -> CumulantSample:
    """For a scale of 1. The density is (-1)^(order - 1) × Σ ∏ R, over cycles through the points.

    One cycle is drawn as a walk, and closed by its weight. Shuffling the points gives the others.
    """
    draws = TreeDraws.of(rng, order, n, is_path=True)
    with jax.ensure_compile_time_eval():  # a user's kernel may be written in JAX
        edges = np.r_[0, np.geomspace(0.01, kernel.range_at(1e-4), _RINGS)]
        # A cycle of two takes its one step twice.
        height = np.abs(kernel.correlation((edges[1:] + edges[:-1]) / 2)) ** (1 + (order == 2))
        steps, density = draws.steps.in_rings(edges, (height + 1e-9) * np.diff(edges**2))
        length = lengths(steps)
        ring = np.minimum(np.searchsorted(edges[1:], length), _RINGS - 1)
        ratios = np.asarray(kernel.correlation(length)) / density[ring]
        closing = np.asarray(kernel.correlation(lengths(steps.reshape(2, -1, n).sum(axis=1))))
    cycles = (-1) ** (order - 1) * math.factorial(order - 1)
    weight = cycles * ratios.reshape(-1, n).prod(axis=0) * closing
    return CumulantSample(draws.points(steps), weight)
