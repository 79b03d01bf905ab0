"""The variance of estimates that are, to first order, sums over a Cox process's points and pairs.

An estimate moves by Σ h(u, v) over ordered pairs, plus a sum over points. With both centred, and
e(u) the whole linear part, its variance is a sum of integrals against the factorial cumulant
densities c₂, c₃ and c₄, where c₂ = λλ(g - 1):

    ∫ e e λ + ∬ e e c₂                                  (all that a trend needs; Møller 2008, §3.3)
    + 2 ∬ h h (λλ + c₂) + 4 ∬ h(u, v) e(u) c₂ + 4 ∭ h(u, v) h(u, w) λ(u) c₂(v, w)
    + ∭ (2 h(u, v) e(w) + 4 h(u, v) h(u, w)) c₃ + ⨌ h(u, v) h(w, z) (2 c₂(u, w) c₂(v, z) + c₄)

The first line is a convolution, done by the FFT. The rest is Monte Carlo integration on a fixed
seed, which needs no simulated pattern.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray
from spjax.geometry.pairs.blocks import Spacing
from spjax.inference.second_order.lattice import Lattice
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.models.cox.cumulants import CumulantSample, ring_steps

_SETS = 4096
# After so many rounds, a standard error with this Monte Carlo error will do.
_ENOUGH = (1, 0.03), (6, 0.15), (32, math.inf)


class IntensityGrid:
    """One window's fitted intensity on a lattice, with some functions of the site.

    Args:
        mass: the expected points of each type on each tile.
        functions: their values on each tile. Each estimate's linear part combines them.
        copies: how many patterns share the window.
        pooled: whether the types are independent labels on one process, whose pairs ignore them.
    """

    def __init__(
        self,
        lattice: Lattice,
        mass: Float[np.ndarray, "types tiles"],
        functions: Float[np.ndarray, "p types tiles"],
        copies: int,
        *,
        pooled: bool = False,
    ) -> None:
        self.lattice = lattice
        self.copies = copies
        weighted = functions * mass
        self.gram = np.tensordot(weighted, functions, ((1, 2), (1, 2)))
        if pooled:
            mass = mass.sum(axis=0, keepdims=True)
            weighted = weighted.sum(axis=1, keepdims=True)
        self.on_tiles = mass
        gathered = lattice.gather(np.concatenate([mass[None], weighted]))
        self.mass = np.where(gathered[0] > 1e-11 * gathered[0].max(), gathered[0], 0) * (
            lattice.filled > 0
        )
        self.means = _ratio(gathered[1:], self.mass)
        self.intensity = _ratio(self.mass, lattice.filled * lattice.cell)


def _ratio(top: Float[np.ndarray, "..."], bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)


class PairInfluence(NamedTuple):
    """h(u, v) = scale(u) scale(v) rings(|u - v|) + ends(u) + ends(v), up to the last of `edges`.

    Attributes:
        weights: the scale on each tile. By default it is 1.
        ends: its coefficients on the grid's functions.
        cancelled: for a sum over points that cancels part of the pairs' mean, that part.
    """

    edges: Float[np.ndarray, " steps+1"]
    rings: Float[np.ndarray, "k types types steps"]
    weights: Float[np.ndarray, "types tiles"] | None = None
    ends: Float[np.ndarray, "k p"] | None = None
    cancelled: float = 0.0

    def scale(self, grid: IntensityGrid) -> np.ndarray:
        """The mean weight of a cell's points."""
        if self.weights is None:
            return np.ones_like(grid.mass)
        return _ratio(np.maximum(grid.lattice.gather(self.weights * grid.on_tiles), 0), grid.mass)

    def against(
        self, grid: IntensityGrid, g: Float[AnyArray, "..."] | int
    ) -> Float[np.ndarray, "k types ny nx"]:
        """∫ h(u, v) g(|u - v|) λ(v) dv."""
        lattice = grid.lattice
        scale = self.scale(grid)
        integrals = np.zeros((len(self.rings), *scale.shape))
        moving = self.rings.any(axis=(1, 2, 3))
        kernel = lattice.ring_kernel(self.edges, self.rings[moving] * g)
        integrals[moving] = scale * lattice.convolve(kernel, scale * grid.mass)
        if self.ends is not None:
            disc = lattice.ring_kernel(self.edges, np.ones_like(self.rings[0]) * g)
            ends = np.tensordot(self.ends, grid.means, 1)
            integrals += ends * lattice.convolve(disc, grid.mass) + lattice.convolve(
                disc, ends * grid.mass
            )
        return integrals


def pattern_variance(
    model: HasPairCorrelation,
    grid: IntensityGrid,
    linear: Float[np.ndarray, "k p"],
    pairs: PairInfluence | None,
    mean: Float[np.ndarray, "..."] | float = 0.0,
) -> tuple[Float[np.ndarray, "k k"], Float[np.ndarray, " k"]]:
    """The covariance from one pattern, and the Monte Carlo variance of its diagonal.

    Args:
        linear: each estimate's coefficients on the grid's functions.
        mean: `pairs.against` under the model's own g, if `pairs.cancelled` needs it.
    """
    e = smooth = np.tensordot(linear, grid.means, 1)
    if pairs is not None:
        e = smooth + 2 * pairs.against(grid, 1) - pairs.cancelled * mean

    def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.tensordot(a * grid.mass, b, ((1, 2, 3), (1, 2, 3)))

    within_cells = linear @ grid.gram @ linear.T - inner(smooth, smooth)
    total = within_cells + inner(e, e + grid.lattice.excess_of(model)(e * grid.mass))
    if pairs is None:
        return total, np.zeros(len(total))
    sampler = _Sampler(model, grid, e, pairs)
    sums = np.zeros_like(total)
    squares = np.zeros(len(total))
    rounds = 0
    while True:
        draws = sampler.terms()
        rounds += 1
        sums += draws.sum(axis=-1)
        squares += (np.einsum("iin->in", draws) ** 2).sum(axis=-1)
        count = rounds * _SETS
        covariance = total + sums / count
        noise = np.maximum(squares / count - np.diag(sums / count) ** 2, 0) / count
        error = relative_error(covariance, noise).max()
        if any(rounds >= least and not error > allowed for least, allowed in _ENOUGH):
            return (covariance + covariance.T) / 2, noise


def relative_error(
    covariance: Float[np.ndarray, "k k"], noise: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    """The Monte Carlo error of each standard error, as a share of it. It is huge if none exists."""
    return np.sqrt(noise) / np.maximum(np.diag(covariance), 1e-100) / 2


class _Point(NamedTuple):
    xy: Float[np.ndarray, "n 2"]
    code: np.ndarray
    cell: np.ndarray
    measure: Float[np.ndarray, " n"]
    scale: Float[np.ndarray, " n"]


class _Sampler:
    """Unbiased draws of the terms that hold h."""

    def __init__(
        self, model: HasPairCorrelation, grid: IntensityGrid, e: np.ndarray, pairs: PairInfluence
    ) -> None:
        self.model = model
        self.grid = grid
        self.pairs = pairs
        self.rng = np.random.default_rng(0)
        self.e = e.reshape(len(e), -1)
        self.scale = pairs.scale(grid).ravel()
        self.types = len(grid.mass)
        self.spacing = Spacing.of(pairs.edges)
        self.rings = np.pad(pairs.rings, [(0, 0)] * 3 + [(0, 1)]).reshape(len(e), -1)
        self.ends = (
            None if pairs.ends is None else pairs.ends @ grid.means.reshape(len(grid.means), -1)
        )
        # The terms are largest by far where the weighted points are dense.
        level = (grid.intensity * self.scale.reshape(grid.mass.shape)).sum(axis=0)
        filled = grid.lattice.filled
        dense = (level * (level * filled).sum() / max((level**2 * filled).sum(), 1e-300)) ** 2
        everywhere = min(2 * np.average(dense, weights=filled), 1) or 1.0
        self.focus = everywhere + 4 * dense
        size = np.abs(pairs.rings).sum(axis=(1, 2)) * np.diff(pairs.edges**2)
        self.chance = (
            _ratio(size, size.sum(axis=1, keepdims=True)).mean(axis=0) + 0.5 / size.shape[1]
        )

    def _point(self, xy: np.ndarray, code: np.ndarray) -> _Point:
        x, y = xy.T.copy()
        lattice = self.grid.lattice
        cell = (code * len(lattice.y) + lattice.y.locate(y)) * len(lattice.x) + lattice.x.locate(x)
        inside = lattice.x.covers(x) & lattice.y.covers(y)
        measure = inside * self.grid.mass.take(cell) * (self.types / lattice.cell)
        return _Point(xy, code, cell, measure, self.scale.take(cell))

    def _ring(self, offset: Float[np.ndarray, "n 2"]) -> np.ndarray:
        """The ring that holds each vector, or one past the last."""
        x, y = offset.T
        distance = np.sqrt(x * x + y * y)
        if self.spacing is None:
            return np.searchsorted(self.pairs.edges[1:], distance)
        return np.maximum(self.spacing.ring(distance) - 1, 0)

    def _h(self, u: _Point, v: _Point) -> Float[np.ndarray, "k n"]:
        ring = self._ring(u.xy - v.xy)
        steps = len(self.pairs.edges)
        entry = ring if self.types == 1 else (u.code * self.types + v.code) * steps + ring
        terms = self.rings.take(entry, axis=1) * (u.scale * v.scale)
        if self.ends is not None:
            terms += (self.ends[:, u.cell] + self.ends[:, v.cell]) * (ring < steps - 1)
        return terms

    def _family(self, first: _Point, order: int) -> tuple[list[_Point], np.ndarray]:
        codes = np.vstack([first.code, self.rng.integers(self.types, size=(order - 1, _SETS))])
        oversampling = 1.0
        if self.types > 1:  # sets of one type weigh most, and uniform draws seldom give them
            codes = np.where(self.rng.random(_SETS) < 0.5, first.code, codes)
            is_alike = (codes == first.code).all(axis=0)
            oversampling = (1 + is_alike * float(self.types) ** (order - 1)) / 2
        related: Any = self.model.cumulant_sample(self.rng, codes)
        assert isinstance(related, CumulantSample)
        others = [
            self._point(first.xy + o, c)
            for o, c in zip(related.offsets[1:], codes[1:], strict=True)
        ]
        measure = math.prod(point.measure for point in others)
        return others, related.weight * measure / oversampling

    def terms(self) -> Float[np.ndarray, "k k n"]:
        rng = self.rng
        lattice = self.grid.lattice
        edges = self.pairs.edges
        h = self._h
        running = np.cumsum(lattice.filled * self.focus)
        cell = np.searchsorted(
            running, (np.arange(_SETS) + rng.random(_SETS)) * (running[-1] / _SETS)
        )
        corner = np.c_[np.divmod(cell, len(lattice.x))[::-1]] + rng.uniform(
            1e-4, 1 - 1e-4, (_SETS, 2)
        )
        xy = corner * [lattice.x.step, lattice.y.step] + [lattice.x.edges[0], lattice.y.edges[0]]
        u = self._point(xy, rng.integers(self.types, size=_SETS))
        anchor = self.grid.intensity.ravel()[u.cell] * (running[-1] * lattice.cell * self.types)
        anchor /= self.focus.ravel()[cell]

        steps, density = ring_steps(rng, edges, self.chance, _SETS)
        v = self._point(xy + steps, rng.integers(self.types, size=_SETS))
        near = v.measure / density.take(self._ring(steps), mode="clip")
        ((w,), twin) = self._family(u, 2)
        ((z,), other) = self._family(v, 2)
        ((a, b), three) = self._family(u, 3)
        ((p, q, r), four) = self._family(u, 4)
        uv = h(u, v)
        uw = h(u, w)
        ua = h(u, a)
        e = self.e
        independent, related = 2 * uv, 2 * uw
        if isinstance(self.model, HasDeterminantalKernel):
            # Where h is largest, c₂ all but cancels λλ. So their sum is drawn as one term.
            independent = independent * np.asarray(self.model.pair_correlation(np.hypot(*steps.T)))
            related = 0.0
        products = (
            (uv, near * (independent + twin * (4 * h(v, w) + 2 * other * h(w, z)))),
            (uw, twin * (related + 2 * e.take(u.cell, 1) + 2 * e.take(w.cell, 1))),
            (ua, three * (2 * e.take(b.cell, 1) + 4 * h(u, b))),
            # c₄ is the noisiest by far. It is symmetric, so each way to pair its points serves.
            (h(u, p), four / 3 * h(q, r)),
            (h(u, q), four / 3 * h(p, r)),
            (h(u, r), four / 3 * h(p, q)),
        )
        left, right = map(np.array, zip(*products, strict=True))
        return np.einsum("tin,tjn->ijn", left, anchor * right)
