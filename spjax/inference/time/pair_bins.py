"""Pairs of points, binned by distance and lag, beside what a Poisson process would have."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spjax._jax.arrays import namespace
from spjax._jax.devices import Program
from spjax.bounds import check_limit
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.pairs import counts_by_bin
from spjax.inference.engine.likelihood import Matrix, Vector
from spjax.inference.engine.objectives import poisson_terms
from spjax.inference.time.rows import Rows
from spjax.models.parameters import declarations
from spjax.numerics.newton import loss_derivatives, minimise
from spjax.simulation.time.intensity import TimedIntensity

Table = Float[np.ndarray, "r lags"]

_BINS = 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_FURTHEST = 12.0  # how far a log parameter may move from its start
_MOST_STEPS = 80
_TOLERANCE = 2e-6  # twice the gain that is left
_RUNNING_STEP = 0.2  # in a log parameter. If so long a step gains nothing, it has no maximum.
_DRAWS = 1 << 15


class Bins(NamedTuple):
    """By their upper edges. Each holds the offsets in every direction, earlier and later."""

    r: Float[np.ndarray, " r"]
    lags: Float[np.ndarray, " lags"]

    @classmethod
    def up_to(cls, r: float, lag: float, count: int = _BINS, ratio: float = 2**0.5) -> "Bins":
        shares = ratio ** np.arange(1.0 - count, 1)
        return cls(r * shares, lag * shares)

    @property
    def volume(self) -> Table:
        return 2 * math.pi * np.outer(np.diff(self.r**2, prepend=0), np.diff(self.lags, prepend=0))

    def mean_of(self, function: Callable[[np.ndarray, np.ndarray], Any]) -> Table:
        """Of a function of distance and lag, over each bin, by Gauss–Legendre's rule."""
        xp = namespace(self.r)
        r, lags = (
            edges[:, None] - xp.diff(edges, prepend=0)[:, None] * (_NODES + 1) / 2 for edges in self
        )
        values = function(r[:, :, None, None], lags)
        ring = r * _WEIGHTS / (r @ _WEIGHTS)[:, None]
        return xp.einsum("ra,rat->rt", ring, values @ _WEIGHTS / 2)

    def offsets(self, rng: np.random.Generator, chosen: np.ndarray) -> Float[np.ndarray, "n 3"]:
        """One uniform vector in each of the `chosen` bins, by their flat numbers."""
        ring, step = np.divmod(chosen, len(self.lags))
        r = np.sqrt(rng.uniform(np.r_[0, self.r][ring] ** 2, self.r[ring] ** 2))
        lag = rng.uniform(np.r_[0, self.lags][step], self.lags[step]) * rng.choice([-1, 1], len(r))
        angle = rng.uniform(0, 2 * math.pi, len(r))
        return np.c_[r * np.cos(angle), r * np.sin(angle), lag]

    def counts(
        self,
        domain: SpaceTime,
        xyt: Float[np.ndarray, "n 3"],
        owner: np.ndarray,
        weight: np.ndarray,
    ) -> Table:
        """Of unordered pairs, each with the product of its points' weights."""
        total = np.zeros((len(self.r), len(self.lags)))
        count = 0
        for pairs in domain.pairs(xyt, (self.r[-1], self.lags[-1]), owner):
            total += counts_by_bin(pairs, *self, weight[pairs.i] * weight[pairs.j])
            count += len(pairs.i)
            check_limit("pairs", count, "The number of close pairs", "Lower r_max or lag_max")
        return total


class Anchors(NamedTuple):
    """A sample from one frame's fitted intensity, and the number of patterns that share it.

    Attributes:
        excess: the integral of g - 1, which sets the points' weights.
    """

    trend: TimedIntensity
    xyt: Float[np.ndarray, "m 3"]
    mark: np.ndarray
    copies: int
    excess: float = 0.0

    @classmethod
    def of(
        cls, rng: np.random.Generator, trend: TimedIntensity, size: int, copies: int
    ) -> "Anchors":
        events = trend.poisson(rng, 1, size / trend.total)
        return cls(trend, events.xyt, events.mark, copies)

    def damping(self, intensity: np.ndarray) -> np.ndarray:
        """A point says less where its cluster is large (Guan & Shen 2010). Without these weights,
        a few clusters at the top of a steep trend would decide the fit."""
        mean = self.trend.total / self.trend.domain.measure
        return (1 + self.excess * mean) / (1 + self.excess * intensity)

    def counts(self, bins: Bins, xyt: np.ndarray, owner: np.ndarray, mark: np.ndarray) -> Table:
        return bins.counts(self.trend.domain, xyt, owner, self.damping(self.trend.at(xyt, mark)))

    def partners(self, rng: np.random.Generator, bins: Bins, chosen: np.ndarray) -> tuple[Any, ...]:
        """For each chosen bin: an anchor's row, and a place, mark and intensity in that bin."""
        row = np.resize(rng.permutation(len(self.xyt)), len(chosen))
        xyt = self.xyt[row] + bins.offsets(rng, chosen)
        mark = self.trend.random_marks(rng, len(xyt))
        inside = self.trend.domain.contains(xyt)
        intensity = np.zeros(len(xyt))
        intensity[inside] = self.trend.at(xyt[inside], mark[inside])
        return row, xyt, mark, intensity


def poisson_pairs(rng: np.random.Generator, anchors: Sequence[Anchors], bins: Bins) -> Table:
    """½ ∫∫ λ(u) λ(v) with their weights, in each bin. It allows for edges, holes and gaps alike."""
    volume = bins.volume
    total = np.zeros(volume.shape)
    for own in anchors:
        chosen = np.repeat(np.arange(volume.size), len(own.xyt))
        row, _, _, intensity = own.partners(rng, bins, chosen)
        weight = own.damping(own.trend.at(own.xyt, own.mark))[row] * own.damping(intensity)
        mean = (weight * intensity).reshape(*volume.shape, -1).mean(axis=-1)
        total += own.copies * own.trend.total * volume * mean / 2
    return total


def excess_variance(
    rng: np.random.Generator, rows: Rows, anchors: Sequence[Anchors], clustering: Any
) -> Matrix:
    """∫∫ z(u) z(v)ᵀ λ(u) λ(v) (g - 1): what clustering adds to the trend's score variance."""
    total = np.zeros((rows.width, rows.width))
    for own in anchors:
        sides = own.trend.domain.sides
        bins = Bins.up_to(math.hypot(*sides[:2]), sides[2], 64, 2**0.25)
        excess = (bins.volume * (bins.mean_of(clustering.pair_correlation_at) - 1)).ravel()
        whole = np.abs(excess).sum()
        if not whole > 0:
            continue
        draws = max(_DRAWS // len(anchors), len(own.xyt))
        chosen = np.searchsorted(
            np.cumsum(np.abs(excess)), whole * (np.arange(draws) + 0.5) / draws
        )
        row, xyt, mark, intensity = own.partners(rng, bins, chosen)
        kept = intensity > 0
        first = rows.design(own.trend.sites(own.xyt, own.mark)[0]).matrix[row[kept]]
        second = rows.design(own.trend.sites(xyt[kept], mark[kept])[0]).matrix
        weight = np.sign(excess[chosen[kept]]) * intensity[kept] / draws
        total += own.copies * own.trend.total * whole * (first.T * weight) @ second
    return (total + total.T) / 2


class PairFit(NamedTuple):
    """The logs of the parameters; the gain in log likelihood over a Poisson process; and for each,
    1 or -1 if it ran off that way."""

    value: Vector
    gain: float
    drift: Vector
    converged: bool


class PairLikelihood(NamedTuple):
    """Σ counts × log g - expected × g over the bins: a Poisson likelihood for the pairs."""

    clustering: Any
    bins: Bins
    counts: Table
    expected: Table

    def at(self, value: Float[ArrayLike, " q"]) -> Any:
        """The clustering with these logs as its parameters."""
        names = declarations(type(self.clustering))
        return self.clustering.with_static(
            **dict(zip(names, namespace(value).exp(value), strict=True))
        )

    def loss(self, value: Float[ArrayLike, " q"]) -> Float[Array, ""]:
        """Minus the gain in log likelihood over a Poisson process."""
        log_g = jnp.log(self.bins.mean_of(self.at(value).pair_correlation_at))
        counts = jnp.where(self.expected > 0, self.counts, 0)
        return jnp.sum(poisson_terms(log_g, self.expected, counts) - self.expected)

    def starts(self) -> Float[np.ndarray, "starts q"]:
        """For each of some cylinders, values that would give about its excess of pairs."""
        seen, expected = (own.cumsum(0).cumsum(1) for own in (self.counts, self.expected))
        starts = []
        for ring in range(1, len(self.bins.r), 2):
            for step in range(1, len(self.bins.lags), 2):
                ratio = (seen[ring, step] + 0.5) / (expected[ring, step] + 0.5)
                peak = 1 + 1.5 * max(ratio - 1, 0.05)
                values = self.clustering.rough_values(self.bins.r[ring], self.bins.lags[step], peak)
                starts.append(np.log(list(values.values())))
        return np.array(starts)

    def maximum(self, start: Vector | None = None) -> PairFit:
        """By Newton's method, from `start` or else from the best of the `starts`."""
        derivatives = Program(_derivatives, self, quick=True)
        if start is None:
            starts = self.starts()
            losses = np.array([derivatives(own)[0] for own in starts])
            start = starts[np.argmin(np.where(np.isnan(losses), np.inf, losses))]
        assert start is not None
        found = minimise(
            lambda value: jax.device_get(derivatives(value)),
            start,
            start - _FURTHEST,
            start + _FURTHEST,
            max_steps=_MOST_STEPS,
            stride=1.0,
            tolerance=_TOLERANCE,
        )
        runs_off = np.sign(found.drift) * (np.abs(found.drift) > _RUNNING_STEP)
        drift = np.where(found.pinned, found.pinned, runs_off)
        return PairFit(found.value, -float(found.loss), drift, bool(found.converged))


def _derivatives(pairs: PairLikelihood, value: Float[Array, " q"]) -> tuple[Array, Array, Array]:
    return loss_derivatives(pairs.loss)(value)
