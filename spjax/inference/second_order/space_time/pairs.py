"""Pairs of points, binned by distance and lag, beside what a Poisson process would have.

The plane's double integrals are transforms on a lattice. With time that lattice would be too large,
so here they are Monte Carlo sums over a sample from the fitted intensity.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax.arrays import namespace, record
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pairs.histogram import Sample, pair_histogram
from spjax.geometry.predictors import known_sites
from spjax.inference.engine.likelihood import Matrix
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.kernel import call_padded, map_fits
from spjax.inference.first_order.trend_rows import dense_design, node_sites
from spjax.inference.second_order.criteria import Limits, PairLikelihood, minimum
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.layout import Layout
from spjax.models.time.cox import clustering_of, roughly
from spjax.models.trends.base import log_trend_on_host
from spjax.numerics.newton import Solution
from spjax.simulation.direct.intensity import Draw, Intensity

Table = Float[np.ndarray, "r lags"]

_BINS = 12
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_FURTHEST = 12.0  # how far a log parameter may move from its start
_MOST_STEPS = 80
_RUNNING_STEP = 0.2  # in a log parameter. If so long a step gains nothing, it has no maximum.
_DRAWS = 1 << 15


class Cylinders(NamedTuple):
    """Bins of distance and lag, by their upper edges. A lag may be of either sign."""

    r: Float[np.ndarray, " r"]
    lags: Float[np.ndarray, " lags"]

    @classmethod
    def up_to(cls, r: float, lag: float, count: int = _BINS, ratio: float = 2**0.5) -> "Cylinders":
        shares = ratio ** np.arange(1.0 - count, 1)
        return cls(r * shares, lag * shares)

    @property
    def volume(self) -> Table:
        return 2 * math.pi * np.outer(np.diff(self.r**2, prepend=0), np.diff(self.lags, prepend=0))

    def mean_of(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Table:
        """Of a function of distance and lag, over each bin, by Gauss–Legendre's rule."""
        xp = namespace(self.r)
        r, lags = (
            edges[:, None] - xp.diff(edges, prepend=0)[:, None] * (_NODES + 1) / 2 for edges in self
        )
        values = function(r[:, :, None, None], lags)
        weights = _WEIGHTS.view()
        ring = r * weights / (r @ weights)[:, None]
        return xp.einsum("ra,rat->rt", ring, values @ weights / 2)

    def offsets(self, rng: np.random.Generator, chosen: np.ndarray) -> Float[np.ndarray, "n 3"]:
        """One uniform vector in each of the `chosen` bins, by their flat numbers."""
        ring, step = np.divmod(chosen, len(self.lags))
        r = np.sqrt(rng.uniform(np.r_[0, self.r][ring] ** 2, self.r[ring] ** 2))
        lag = rng.uniform(np.r_[0, self.lags][step], self.lags[step]) * rng.choice([-1, 1], len(r))
        angle = rng.uniform(0, 2 * math.pi, len(r))
        return np.c_[r * np.cos(angle), r * np.sin(angle), lag]

    def excess(self, model: Model) -> Table:
        """∫ (g - 1) over each bin."""
        return self.volume * (self.mean_of(clustering_of(model).pair_correlation_at) - 1)


@dataclass(frozen=True)
class Pilot:
    """One frame under the first step's trend.

    Attributes:
        mass: the points that one pattern expects at each of the quadrature's nodes.
        sample: independent points from the fitted intensity.
        excess: ∫ (g - 1), which sets the points' weights.
    """

    quad: QuadScheme
    trend: Intensity
    mass: Float[np.ndarray, " nodes"]
    sample: Draw
    excess: float = 0.0

    @classmethod
    def of(cls, rng: np.random.Generator, quad: QuadScheme, trend: Formula, size: int) -> "Pilot":
        intensity = Intensity(trend, quad.quadrature.predictors)
        sites, weight = node_sites(quad.quadrature)
        mass = weight * np.exp(log_trend_on_host(trend, sites))
        sample = intensity.poisson(rng, np.array([size / mass.sum()]))
        return cls(quad, intensity, mass, intensity.with_marks(sample))

    @property
    def copies(self) -> int:
        """The number of patterns that share it."""
        return len(self.quad.patterns)

    @property
    def types(self) -> int:
        return len(self.trend.predictors.types or " ")

    def intensity(self, points: Draw) -> Float[np.ndarray, " n"]:
        """Its mean over a random mark is the intensity of all the marks together."""
        sites, known = known_sites(self.trend.predictors, points.xy, points.mark)
        values = np.zeros(len(known))
        values[known] = self.types * np.exp(log_trend_on_host(self.trend.trend, sites))
        return values

    def typed_sample(self) -> tuple[Sample, Float[np.ndarray, "n types"]]:
        """The data with their types, and each type's intensity at each point."""
        quad = self.quad
        code = quad.mark[quad.used].astype(np.intp)
        sample = Sample(
            self.trend.window, quad.xy, quad.owner, self.copies, np.ones(len(code)), code
        )
        return sample, np.transpose([self.trend.at(quad.xy, k) for k in range(self.types)])

    def design(self, basis: Basis, points: Draw) -> Matrix:
        sites, _ = known_sites(self.trend.predictors, points.xy, points.mark)
        return dense_design(basis, sites).matrix

    def damping(self, intensity: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """A point says less where its cluster is large (Guan & Shen 2010). Without these weights,
        a few clusters at the top of a steep trend would decide the fit."""
        mean = self.mass.sum() / self.trend.window.measure
        return (1 + self.excess * mean) / (1 + self.excess * intensity)

    def counts(
        self, bins: Cylinders, points: Draw, data_sets: int = 1
    ) -> Float[np.ndarray, "data_sets r lags"]:
        """The weighted, unordered pairs of each data set, which has `copies` patterns."""
        weight = self.damping(self.intensity(points))
        patterns = data_sets * self.copies
        code = np.zeros(len(weight), np.intp)
        sample = Sample(self.trend.window, points.xy, points.owner, patterns, weight, code)
        ordered = pair_histogram(sample, (bins.r, bins.lags), NO_CORRECTION)
        return ordered.reshape(data_sets, self.copies, *ordered.shape[3:]).sum(axis=1) / 2

    def partners(
        self, rng: np.random.Generator, bins: Cylinders, chosen: Int[np.ndarray, " n"]
    ) -> tuple[Draw, Float[np.ndarray, " n"]]:
        """A point in each chosen bin around one of the `sample`, its owner; and its intensity."""
        owner = np.resize(rng.permutation(len(self.sample.xy)), len(chosen))
        xyt = self.sample.xy[owner] + bins.offsets(rng, chosen)
        reference = self.trend.predictors.reference
        points = Draw(xyt, owner, rng.choice(reference or self.types, len(xyt)))
        inside = self.trend.window.contains(xyt)
        intensity = np.zeros(len(xyt))
        intensity[inside] = self.intensity(points.where(inside))
        return points, intensity

    def exposure(self, rng: np.random.Generator, bins: Cylinders) -> Table:
        """½ ∬ λ(u) λ(v) with their weights, in each bin. It allows for edges, holes and gaps."""
        volume = bins.volume
        chosen = np.repeat(np.arange(volume.size), len(self.sample.xy))
        points, intensity = self.partners(rng, bins, chosen)
        weight = self.damping(self.intensity(self.sample))[points.owner] * self.damping(intensity)
        mean = (weight * intensity).reshape(*volume.shape, -1).mean(axis=-1)
        return self.copies * self.mass.sum() * volume * mean / 2


def excess_variance(
    rng: np.random.Generator, basis: Basis, pilots: Sequence[Pilot], model: Model
) -> Matrix:
    """∬ z(u) z(v)ᵀ λ(u) λ(v) (g - 1): what clustering adds to the trend's score variance."""
    width = len(basis.names) + sum(term.size for term in basis.latent)
    total = np.zeros((width, width))
    for pilot in pilots:
        sides = pilot.trend.window.sides
        bins = Cylinders.up_to(math.hypot(*sides[:2]), sides[2], 64, 2**0.25)
        excess = bins.excess(model).ravel()
        running = np.cumsum(np.abs(excess))
        if not running[-1] > 0:
            continue
        draws = max(_DRAWS // len(pilots), len(pilot.sample.xy))
        chosen = np.searchsorted(running, running[-1] * (np.arange(draws) + 0.5) / draws)
        points, intensity = pilot.partners(rng, bins, chosen)
        kept = intensity > 0
        first = pilot.design(basis, pilot.sample)[points.owner[kept]]
        second = pilot.design(basis, points.where(kept))
        weight = np.sign(excess[chosen[kept]]) * intensity[kept] * running[-1] / draws
        total += pilot.copies * pilot.mass.sum() * (first.T * weight) @ second
    return (total + total.T) / 2


@record
class CylinderLikelihood(PairLikelihood):
    """The plane's likelihood of pairs, with a row of `lags` for each ring."""

    lags: Float[np.ndarray, " lags"]

    @classmethod
    def of(cls, bins: Cylinders, counts: Table, exposure: Table) -> "CylinderLikelihood":
        counts = np.where(exposure > 0, counts, 0)
        return cls(counts, bins.r, np.asarray(bins.r[-1]), exposure, np.array(False), bins.lags)

    @property
    def bins(self) -> Cylinders:
        return Cylinders(self.radii, self.lags)

    def curve(self, model: Model, radii: Float[np.ndarray, " r"]) -> Table:
        return Cylinders(radii, self.lags).mean_of(clustering_of(model).pair_correlation_at)

    def loss(self, model: Model) -> float:
        """Minus the gain in log likelihood over a Poisson process, on the host."""
        with np.errstate(all="ignore"):
            return float(self.distance(self.curve(model, self.radii)) - self.exposure.sum())

    def with_best_scales(self, model: Model) -> Model:
        """The best of the values that would give about the excess of pairs in some cylinder."""
        seen, expected = (table.cumsum(0).cumsum(1) for table in (self.observed, self.exposure))
        peaks = 1 + 1.5 * np.maximum((seen + 0.5) / (expected + 0.5) - 1, 0.05)
        candidates = [
            roughly(model, self.radii[ring], self.lags[step], peaks[ring, step])
            for ring in range(1, len(self.radii), 2)
            for step in range(1, len(self.lags), 2)
        ]
        return candidates[np.nanargmin(list(map(self.loss, candidates)))]

    def minimum(self, start: Model) -> Solution:
        """By Newton's method. Its `drift` is 1 or -1 for each parameter that ran off that way."""
        batch = jax.tree.map(lambda leaf: leaf[None], self)
        solution = jax.tree.map(lambda leaf: leaf[0], call_padded(_minima, start, batch))
        runs_off = np.sign(solution.drift) * (np.abs(solution.drift) > _RUNNING_STEP)
        drift = np.where(solution.pinned, solution.pinned, runs_off)
        return solution._replace(drift=drift, pinned=0 * solution.pinned)


def _minima(start: Model, batch: CylinderLikelihood) -> Solution:
    layout = Layout(start)
    value: Array = layout.vector()
    limits = Limits(value - _FURTHEST, value + _FURTHEST, 0 * value)
    return map_fits(lambda pairs: minimum(pairs, layout, limits, jnp.array(_MOST_STEPS)), batch)
