"""Counts of pairs by distance and lag: the K function, and its law when times are shuffled."""

import numpy as np
from jaxtyping import Float

from spjax.bounds import check_limit
from spjax.geometry.pairs.neighbours import TIE, Pairs
from spjax.geometry.pairs.overlap import set_covariance_lookup
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.pairs import counts_by_bin
from spjax.geometry.window import Window

Surface = Float[np.ndarray, "r lags"]
_MOST_WEIGHT = 100.0


class KEstimator:
    """K with the translation correction in space and in time, for patterns in one domain."""

    def __init__(self, domain: SpaceTime, r: np.ndarray, lags: np.ndarray) -> None:
        self.domain = domain
        self.r = r
        self.lags = lags
        self._overlap = set_covariance_lookup(domain.window, r[-1])

    def __call__(self, xyt: Float[np.ndarray, "n 3"], intensity: np.ndarray | None) -> Surface:
        """A given intensity is rescaled so that Σ 1 / λ is the domain's volume."""
        domain = self.domain
        total = np.zeros((len(self.r), len(self.lags)))
        if len(xyt) < 2:
            return total * np.nan
        inverse = np.ones(len(xyt)) if intensity is None else 1 / intensity
        count = 0
        for pairs in domain.pairs(xyt, (self.r[-1], self.lags[-1])):
            count += len(pairs.i)
            check_limit("pairs", count, "The number of close pairs", "Use a smaller r or lags")
            overlap = self._overlap(pairs.offset[:, :2])
            overlap = overlap * (domain.period.length - np.abs(pairs.lag))
            edge = domain.measure / np.maximum(overlap, domain.measure / _MOST_WEIGHT)
            total += counts_by_bin(
                pairs, self.r, self.lags, edge * inverse[pairs.i] * inverse[pairs.j]
            )
        every = inverse.sum() ** 2 - inverse @ inverse
        return 2 * domain.measure * total.cumsum(axis=0).cumsum(axis=1) / every


def shuffled_counts(
    rng: np.random.Generator,
    window: Window,
    xyt: Float[np.ndarray, "n 3"],
    r: np.ndarray,
    lags: np.ndarray,
    n: int,
) -> Float[np.ndarray, "n+1 r lags"]:
    """The pairs within each distance and lag: the data's, then with the times shuffled n times."""
    pairs = Pairs.join(window.pairs(xyt[:, :2], r[-1]))
    ring = np.searchsorted(r * (1 + TIE), pairs.distance).clip(0, len(r) - 1) * len(lags)
    edges = lags * (1 + TIE)
    times = xyt[:, 2]
    found = []
    for _ in range(n + 1):
        lag = np.abs(times[pairs.i] - times[pairs.j])
        (near,) = np.nonzero(lag <= edges[-1])
        cell = ring[near] + np.searchsorted(edges, lag[near])
        found.append(np.bincount(cell, minlength=len(r) * len(lags)).reshape(len(r), -1))
        times = rng.permutation(times)
    return np.array(found, float).cumsum(axis=1).cumsum(axis=2)
