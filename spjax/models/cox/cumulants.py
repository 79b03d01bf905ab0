"""Samples for integrals over the factorial cumulant densities of a Cox process.

The random numbers are drawn first, in NumPy, and depend on no estimate. So compiled code can hold
them as constants, and make a sample from them for any values of the parameters.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import AnyArray, namespace

_RINGS = 256


class CumulantSample(NamedTuple):
    """Sets of points around one at the origin, and a weight for each set.

    The mean of weight × f(offsets) is the integral of f times the cumulant density of a process
    of unit intensity. For two points that density is g - 1.
    """

    offsets: Float[AnyArray, "order 2 n"]
    weight: Float[AnyArray, "#n"]


def directions(rng: np.random.Generator, n: int) -> Float[np.ndarray, "2 n"]:
    angle = rng.random(n) * math.tau
    return np.stack([np.cos(angle), np.sin(angle)])


class StepDraws(NamedTuple):
    """Random vectors, each as a quantile of its length and a direction. Those are stratified."""

    share: Float[AnyArray, " n"]
    direction: Float[AnyArray, "2 n"]

    @classmethod
    def of(cls, rng: np.random.Generator, n: int) -> "StepDraws":
        return cls(rng.permutation((np.arange(n) + rng.random(n)) / n), directions(rng, n))

    def in_rings(
        self, edges: Float[AnyArray, " rings+1"], chance: Float[AnyArray, " rings"]
    ) -> tuple[Float[Any, "2 n"], Float[Any, " rings"]]:
        """The vectors, which fall in each ring with its chance; and their density on each ring."""
        xp = namespace(self.share, edges, chance)
        chance = chance / chance.sum()
        squared = xp.interp(self.share, xp.cumulative_sum(chance, include_initial=True), edges**2)
        return xp.sqrt(squared) * self.direction, chance / (math.pi * xp.diff(edges**2))


class TreeDraws(NamedTuple):
    """Random trees: each point after the first is a step from its `parent`. Then they `shuffle`."""

    steps: StepDraws
    parent: Int[AnyArray, "order-1 n"]
    shuffle: Int[AnyArray, "order n"]

    @classmethod
    def of(cls, rng: np.random.Generator, order: int, n: int, *, is_path: bool) -> "TreeDraws":
        steps = StepDraws.of(rng, n * (order - 1))
        parent = [
            np.full(n, k) if is_path else rng.integers(k + 1, size=n) for k in range(order - 1)
        ]
        shuffle = rng.random((order, n)).argsort(axis=0)
        return cls(steps, np.array(parent, np.int8), shuffle.astype(np.int8))

    def points(self, steps: Float[AnyArray, "2 (order-1)*n"]) -> Float[Any, "order 2 n"]:
        """The trees with these steps, shuffled, and moved so that the first point is the origin."""
        xp = namespace(steps)
        steps = steps.reshape(2, len(self.parent), -1)
        xy = [xp.zeros_like(steps[:, 0])]

        def chosen(index: AnyArray) -> Any:
            return sum(point * (index == k) for k, point in enumerate(xy))

        for k, parent in enumerate(self.parent):
            xy.append(chosen(parent) + steps[:, k])
        shuffled = xp.stack([chosen(index) for index in self.shuffle])
        return shuffled - shuffled[0]


def lengths(vectors: Float[AnyArray, "2 n"]) -> Float[Any, " n"]:
    """With a derivative of zero at zero."""
    xp = namespace(vectors)
    return xp.sqrt(xp.maximum(vectors[0] ** 2 + vectors[1] ** 2, xp.finfo(vectors.dtype).tiny))


def log_gaussian_cumulant_sample(
    draws: TreeDraws,
    log_g: Callable[[Any], Float[Any, "types types r"]],
    scales: Float[AnyArray, " fields"],
    codes: Int[AnyArray, "order n"],
) -> CumulantSample:
    """For an LGCP the density is a sum, over connected graphs, of products of g - 1."""
    xp = namespace(scales, codes)
    order = len(codes)
    nearest = 0.01 * scales.min()
    log_step = xp.log(40 * scales.max() / nearest) / (_RINGS - 1)
    edges = xp.pad(nearest * xp.exp(log_step * np.arange(_RINGS)), (1, 0))
    # Higher cumulants are more sharply peaked than g - 1.
    peak = log_g((edges[1:] + edges[:-1]) / 2).max(axis=(0, 1))
    chance = xp.expm1(peak) * xp.exp(peak * (order - 2) / 2) * xp.diff(edges**2)
    steps, density = draws.steps.in_rings(edges, chance + 1e-4 * chance.mean())
    xy = draws.points(steps)

    proposal = {}
    g = {}
    table = log_g(edges)
    for i, j in itertools.combinations(range(order), 2):
        distance = lengths(xy[i] - xy[j])
        ring = xp.clip(xp.ceil(xp.log(distance / nearest) / log_step), 0, _RINGS).astype(np.int32)
        proposal[i, j] = proposal[j, i] = xp.append(density, 0)[ring]
        ring = xp.minimum(ring, _RINGS - 1)
        along = xp.minimum((distance - edges[ring]) / xp.diff(edges)[ring], 1)
        inner, outer = (table[codes[i], codes[j], ring + k] for k in (0, 1))
        g[i, j] = xp.exp(inner + along * (outer - inner))
    drawn = sum(
        math.prod(sum(proposal[way[k], j] for j in way[:k]) / k for k in range(1, order))
        for way in itertools.permutations(range(order))
    )
    # Rounding can carry a step past the last ring, where nothing is drawn.
    drawn = xp.where(drawn > 0, drawn, np.inf)
    return CumulantSample(xy, _cumulant(tuple(range(order)), g) * math.factorial(order) / drawn)


def _cumulant(points: tuple[int, ...], g: dict[tuple[int, int], Any]) -> Any:
    """The product density, less each way that the first point's group leaves others out."""

    def moment(some: tuple[int, ...]) -> Any:
        return math.prod(g[pair] for pair in itertools.combinations(some, 2))

    first, *rest = points
    return moment(points) - sum(
        _cumulant((first, *joined), g) * moment(tuple(p for p in rest if p not in joined))
        for size in range(len(rest))
        for joined in itertools.combinations(rest, size)
    )
