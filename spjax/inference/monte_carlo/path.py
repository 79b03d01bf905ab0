"""Path sampling (Gelman & Meng 1998), by Gauss–Legendre quadrature along each path."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from spjax.inference.monte_carlo.integrals import Budget, Path, Series

MAX_PROPOSALS = 30_000_000


class Estimate(NamedTuple):
    """A Monte Carlo estimate, and its standard error."""

    value: float
    error: float

    def less(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, math.hypot(self.error, other.error))


class Integrand(NamedTuple):
    """The paths' weighted mean slopes at each node, summed, and the integral that they give."""

    position: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    weight: np.ndarray
    estimate: Estimate


class _Node:
    def __init__(self, path: Path, u: float, weight: float) -> None:
        self.path = path
        self.u = u
        self.weight = weight * path.integral.weight
        self.total = self.squares = self.size = self.effective = 0.0
        self.memory: float | None = None

    def visit(self, effective: float, proposals: float) -> None:
        integral = self.path.integral
        integral.memory = self.memory or integral.memory
        series = Series(integral, self.path.slope(self.u), Budget(proposals / integral.cost), 1)
        series.grow(effective)
        draws = series.kept[np.isfinite(series.kept)]
        self.memory = integral.memory
        self.total += draws.sum()
        self.squares += draws.var() * draws.size
        self.size += draws.size
        self.effective += series.effective

    @property
    def spread(self) -> float:
        return abs(self.weight) * math.sqrt(self.squares / self.size)

    @property
    def price(self) -> float:
        """The proposals that one effective draw takes."""
        return self.path.integral.cost * (self.memory or 1)


def integrate(
    paths: Sequence[Path], tolerance: float, max_proposals: float, bar: Callable[..., Any]
) -> Estimate:
    """The weighted sum of the paths' ends."""
    return integrand(paths, tolerance, max_proposals, bar).estimate


def integrand(
    paths: Sequence[Path], tolerance: float, max_proposals: float, bar: Callable[..., Any]
) -> Integrand:
    """A short pass shows where the longer one should go. The paths have the same nodes."""
    nodes = [
        _Node(path, (1 + x) / 2, weight / 2)
        for path in paths
        for x, weight in zip(*np.polynomial.legendre.leggauss(path.nodes), strict=True)
    ]
    with bar(desc="Path sampling", unit="node", total=2 * len(nodes)) as progress:
        for node in nodes[::-1]:
            node.visit(0, max(max_proposals / len(nodes), 200 * node.path.integral.cost))
            progress.update(1)
        length = sum(node.spread * math.sqrt(node.price) for node in nodes)
        scale = min(length / tolerance**2, max_proposals / (length or 1))
        for node in nodes:
            wanted = scale * node.spread / math.sqrt(node.price)
            if wanted > 1.2 * node.effective:
                node.visit(wanted - node.effective, 2 * wanted * node.price)
            progress.update(1)
    value = sum(path.integral.weight * path.start for path in paths)
    value += sum(node.weight * node.total / node.size for node in nodes)
    terms = np.reshape([n.weight * n.total / n.size for n in nodes], (len(paths), -1))
    variances = np.reshape([n.spread**2 / n.effective for n in nodes], terms.shape)
    x, weight = np.polynomial.legendre.leggauss(terms.shape[1])
    return Integrand(
        position=(1 + x) / 2,
        mean=terms.sum(axis=0) * 2 / weight,
        error=np.sqrt(variances.sum(axis=0)) * 2 / weight,
        weight=weight / 2,
        estimate=Estimate(float(value), math.sqrt(variances.sum())),
    )
