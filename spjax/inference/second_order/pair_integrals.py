"""The terms of `clustered_variance` that hold h, by Monte Carlo integration on a fixed seed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from spjax._jax.arrays import AnyArray, namespace
from spjax.inference.second_order.intensity_grid import IntensityGrid, PairInfluence
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.models.cox.cumulants import StepDraws, lengths
from spjax.numerics.elementary import ratio

SETS = 4096  # of points, in one round
MOST_ROUNDS = 32
_ORDERS = 2, 2, 3, 4  # of the cumulants that a round samples


class _Family(NamedTuple):
    """The random numbers of sets of related points, and each point's type if there are several."""

    codes: Int[AnyArray, "order n"] | None
    draws: Any


class Round(NamedTuple):
    """The random numbers of one round: a first point u, a step from it to v, and their families."""

    share: Float[AnyArray, " n"]
    within_cell: Float[AnyArray, "2 n"]
    step: StepDraws
    families: tuple[_Family, ...]

    @classmethod
    def of(cls, rng: np.random.Generator, model: HasPairCorrelation, types: int) -> "Round":
        share = (np.arange(SETS) + rng.random(SETS)) / SETS
        within_cell = rng.uniform(1e-4, 1 - 1e-4, (SETS, 2)).T.copy()
        of_u = rng.integers(types, size=SETS)
        step = StepDraws.of(rng, SETS)
        of_v = rng.integers(types, size=SETS)
        families = []
        for order, first in zip(_ORDERS, (of_u, of_v, of_u, of_u), strict=True):
            codes = None
            if types > 1:  # sets of one type weigh most, and uniform draws seldom give them
                codes = np.vstack([first, rng.integers(types, size=(order - 1, SETS))])
                codes = np.where(rng.random(SETS) < 0.5, first, codes)
            families.append(_Family(codes, model.cumulant_draws(rng, order, SETS)))
        return cls(share, within_cell, step, tuple(families))


def rounds_for(model: HasPairCorrelation, grid: IntensityGrid) -> Callable[[Any], Round]:
    """Each round, by its number. The host draws them in turn, and compiled code holds them all."""
    rng = np.random.default_rng(0)

    def draw(_: object) -> Round:
        return Round.of(rng, model, len(grid.mass))

    if namespace(grid.mass) is np:
        return draw
    every = map(draw, range(MOST_ROUNDS))
    stacked = jax.tree.map(lambda *a: jnp.asarray(namespace(*a).stack(a)), *every)
    return lambda number: jax.tree.map(lambda leaf: leaf[number], stacked)


class _Point(NamedTuple):
    xy: Float[Any, "2 n"]
    code: Int[Any, "#n"] | int
    cell: Int[Any, " n"]
    measure: Float[Any, " n"]
    scale: Float[Any, " n"]


class PairTerms:
    """Unbiased draws of those terms, by importance sampling. Places are from the lattice's corner.

    Args:
        e: each estimate's whole linear part.
    """

    def __init__(
        self,
        model: HasPairCorrelation,
        grid: IntensityGrid,
        e: Float[AnyArray, "k types ny nx"],
        pairs: PairInfluence,
    ) -> None:
        self.xp = xp = namespace(grid.mass)
        self.model = model
        self.grid = grid
        self.pairs = pairs
        self.e = e.reshape(len(e), -1)
        self.types = len(grid.mass)
        values = pairs.rings.values
        self.rings = pairs.rings.with_zero_beyond.reshape(len(values), -1)
        self.ends = None
        if pairs.ends is not None:
            self.ends = pairs.ends @ grid.means.reshape(len(grid.means), -1)

        # The terms are largest by far where the weighted points are dense.
        filled = grid.cells.filled
        self.intensity = ratio(grid.mass, filled * grid.cells.area)
        level = (self.intensity * grid.scale).sum(axis=0)
        level = ratio(level, level.max())
        dense = (level * ratio((level * filled).sum(), (level**2 * filled).sum())) ** 2
        everywhere = xp.minimum(2 * (dense * filled).sum() / filled.sum(), 1)
        self.focus = xp.where(everywhere > 0, everywhere, 1) + 4 * dense
        self.running = xp.cumsum(filled * self.focus)
        size = xp.abs(values).sum(axis=(1, 2)) * xp.diff(pairs.rings.edges**2)
        shares = ratio(size, size.sum(axis=1, keepdims=True))
        self.chance = shares.sum(axis=0) / len(e) + 0.5 / size.shape[1]

    def _read(self, values: AnyArray, index: AnyArray, axis: int | None = None) -> Any:
        return self.xp.take(values, index, axis, mode="clip")

    def _point(self, xy: AnyArray, code: AnyArray | int) -> _Point:
        xp = self.xp
        cells = self.grid.cells
        rows, columns = cells.filled.shape
        x, y = xy[0] * (1 / cells.step[0]), xy[1] * (1 / cells.step[1])
        inside = (x >= 0) & (x < columns) & (y >= 0) & (y < rows)
        x, y = (xp.where(inside, place, 0).astype(np.int32) for place in (x, y))
        cell = (code * rows + y) * columns + x
        measure = inside * self._read(self.grid.mass, cell) * (self.types / cells.area)
        return _Point(xy, code, cell, measure, self._read(self.grid.scale, cell))

    def _h(self, u: _Point, v: _Point) -> Float[Any, "moved n"]:
        ring = self.pairs.rings.ring(lengths(u.xy - v.xy))
        steps = self.pairs.rings.values.shape[-1]
        entry = (u.code * self.types + v.code) * (steps + 1) + ring
        terms = self._read(self.rings, entry, 1) * (u.scale * v.scale)
        if self.ends is not None:
            ends = self._read(self.ends, u.cell, 1) + self._read(self.ends, v.cell, 1)
            terms += ends * (ring < steps)
        return terms

    def _relatives(self, first: _Point, family: _Family, order: int) -> tuple[list[_Point], Any]:
        """The other points of each set, and its weight."""
        codes = np.zeros((order, 1), np.int32) if family.codes is None else family.codes
        related = self.model.cumulant_sample(family.draws, codes)
        others = [self._point(first.xy + related.offsets[k], codes[k]) for k in range(1, order)]
        is_alike = (codes == codes[0]).all(axis=0)
        oversampling = (1 + is_alike * float(self.types) ** (order - 1)) / 2
        measure = math.prod(point.measure for point in others)
        return others, related.weight * measure / oversampling

    def _first_points(self, draws: Round) -> tuple[_Point, Any, _Point, Any]:
        """u and its weight; v, which is near it, and its weight."""
        xp = self.xp
        cells = self.grid.cells
        of_u, of_v = (0 if codes is None else codes[0] for codes, _ in draws.families[:2])
        total = self.running[-1]
        cell = xp.searchsorted(self.running[:-1], draws.share * total)
        row, column = xp.divmod(cell, cells.filled.shape[1])
        u = self._point((xp.stack([column, row]) + draws.within_cell) * cells.step[:, None], of_u)
        anchor = self._read(self.intensity, u.cell) / self._read(self.focus, cell)
        steps, density = draws.step.in_rings(self.pairs.rings.edges, self.chance)
        v = self._point(u.xy + steps, of_v)
        near = v.measure / self._read(density, self.pairs.rings.ring(lengths(steps)))
        return u, anchor * (total * cells.area * self.types), v, near

    def of_round(self, draws: Round) -> tuple[Float[Any, "k k"], Float[Any, " k"]]:
        """The sum of the terms, and that of the squares of their diagonal."""
        xp = self.xp
        h = self._h
        u, anchor, v, near = self._first_points(draws)
        families = map(self._relatives, (u, v, u, u), draws.families, _ORDERS)
        ((w,), twin), ((z,), other), ((a, b), three), ((p, q, r), four) = families
        uv = h(u, v)
        uw = h(u, w)
        ua = h(u, a)
        independent, related = 2 * uv, 2 * uw
        if isinstance(self.model, HasDeterminantalKernel):
            # Where h is largest, c₂ all but cancels λλ. So their sum is drawn as one term.
            independent = independent * xp.asarray(
                self.model.pair_correlation(lengths(v.xy - u.xy))
            )
            related = 0.0
        products = (
            (uv, near * (independent + twin * (4 * h(v, w) + 2 * other * h(w, z)))),
            (uw, twin * related),
            (ua, three * 4 * h(u, b)),
            # c₄ is the noisiest by far. It is symmetric, so each way to pair its points serves.
            (h(u, p), four / 3 * h(q, r)),
            (h(u, q), four / 3 * h(p, r)),
            (h(u, r), four / 3 * h(p, q)),
        )
        of_pairs = sum(left[:, None] * right for left, right in products)
        at_u, at_w, at_b = (self._read(self.e, point.cell, 1) for point in (u, w, b))
        terms = (2 * twin * uw)[:, None] * (at_u + at_w) + (2 * three * ua)[:, None] * at_b
        unmoved = self.pairs.unmoved
        terms = anchor * (terms + xp.pad(of_pairs, [(0, 0), (unmoved, 0), (0, 0)]))
        squares = xp.stack([terms[k, unmoved + k] ** 2 for k in range(len(terms))]).sum(axis=-1)
        return xp.pad(terms.sum(axis=-1), [(unmoved, 0), (0, 0)]), xp.pad(squares, (unmoved, 0))
