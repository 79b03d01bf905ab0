"""Samples for integrals over the factorial cumulant densities of a Cox process."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.models.cox.covariances import Covariance

_RINGS = 256


class CumulantSample(NamedTuple):
    """Sets of points around one at the origin, and a weight for each set.

    The mean of weight × f(offsets) is the integral of f times the cumulant density of a process
    of unit intensity. For two points that density is g - 1.
    """

    offsets: Float[np.ndarray, "order n 2"]
    weight: Float[np.ndarray, " n"]


def round_steps(rng: np.random.Generator, length: np.ndarray) -> Float[np.ndarray, "n 2"]:
    """Vectors of these lengths, in uniform directions."""
    angle = rng.random(len(length)) * math.tau
    return np.stack([length * np.cos(angle), length * np.sin(angle)], axis=-1)


def ring_steps(
    rng: np.random.Generator, edges: np.ndarray, chance: np.ndarray, n: int
) -> tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, " rings"]]:
    """Vectors that fall in each ring with its chance, and their density on each ring."""
    chance = chance / chance.sum()
    share = rng.permutation((np.arange(n) + rng.random(n)) / n)
    length = np.sqrt(np.interp(share, np.r_[0, np.cumsum(chance)], edges**2))
    return round_steps(rng, length), chance / (math.pi * np.diff(edges**2))


def log_gaussian_cumulant_sample(
    rng: np.random.Generator,
    covariances: Sequence[Covariance],
    mixing: Float[np.ndarray, "types types"],
    codes: np.ndarray,
) -> CumulantSample:
    """For an LGCP the density is a sum, over connected graphs, of products of g - 1.

    Each point is drawn near one of those before it, and then they are shuffled.
    """

    def log_g(r: np.ndarray) -> Float[np.ndarray, "types types r"]:
        return np.einsum(
            "ak,bk,kr->abr", mixing, mixing, [covariance(r) for covariance in covariances]
        )

    order, n = codes.shape
    scales = [float(covariance.scale) for covariance in covariances]
    edges = np.r_[0, np.geomspace(0.01 * min(scales), 40 * max(scales), _RINGS)]
    # Higher cumulants are more sharply peaked than g - 1.
    peak = log_g((edges[1:] + edges[:-1]) / 2).max(axis=(0, 1))
    chance = np.expm1(peak) * np.exp(peak * (order - 2) / 2) * np.diff(edges**2)
    steps, density = ring_steps(rng, edges, chance + 1e-4 * chance.mean(), n * (order - 1))
    xy = np.zeros((order, n, 2))
    each = np.arange(n)
    for k, step in enumerate(steps.reshape(order - 1, n, 2), 1):
        xy[k] = xy[rng.integers(k, size=n), each] + step
    xy = xy[rng.random((order, n)).argsort(axis=0), each]

    proposal = {}
    g = {}
    table = log_g(edges)
    for i, j in itertools.combinations(range(order), 2):
        distance = np.hypot(*(xy[i] - xy[j]).T)
        proposal[i, j] = proposal[j, i] = np.r_[0, density, 0][np.searchsorted(edges, distance)]
        position = np.interp(distance, edges, np.arange(len(edges)))
        ring = np.minimum(position.astype(int), _RINGS - 1)
        inner, outer = (table[codes[i], codes[j], ring + k] for k in (0, 1))
        g[i, j] = np.exp(inner + (position - ring) * (outer - inner))
    drawn = sum(
        math.prod(sum(proposal[way[k], j] for j in way[:k]) / k for k in range(1, order))
        for way in itertools.permutations(range(order))
    )
    return CumulantSample(
        xy - xy[0], _cumulant(tuple(range(order)), g) * math.factorial(order) / drawn
    )


def _cumulant(points: tuple[int, ...], g: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    """The product density, less each way that the first point's group leaves others out."""

    def moment(some: tuple[int, ...]) -> np.ndarray:
        return np.asarray(math.prod(g[pair] for pair in itertools.combinations(some, 2)))

    first, *rest = points
    return moment(points) - sum(
        _cumulant((first, *joined), g) * moment(tuple(p for p in rest if p not in joined))
        for size in range(len(rest))
        for joined in itertools.combinations(rest, size)
    )
