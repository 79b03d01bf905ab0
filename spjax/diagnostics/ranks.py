"""Rank envelopes: where one curve stands among simulated ones."""

import math

import numpy as np
from jaxtyping import Float


def extremeness(curves: Float[np.ndarray, "n r"]) -> Float[np.ndarray, " n"]:
    """For each curve, the share of the curves that are at least as extreme, by rank length.

    A curve's rank at one distance counts from the nearer end. Curves are ordered by their lowest
    rank, then by their next lowest, and so on.
    """
    from scipy.stats import rankdata

    ranks = rankdata(curves, axis=0)
    lowest = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
    _, place, ties = np.unique(lowest, axis=0, return_inverse=True, return_counts=True)
    return np.cumsum(ties)[place.ravel()] / len(curves)


def pointwise(simulated: Float[np.ndarray, "n r"], level: float) -> tuple[np.ndarray, np.ndarray]:
    """The k-th lowest and highest values, where a curve passes each with chance k / (n + 1)."""
    k = math.floor((1 - level) / 2 * (len(simulated) + 1) + 1e-9)
    ordered = np.sort(simulated, axis=0)
    return ordered[k - 1], ordered[-k]
