"""The variance of a sum of residuals, allowing for the estimation of the trend.

Write I(a) for Σ a(point) - ∫ a λ under the true model, and z for the trend's gradient. The
estimate's error is about H⁻¹ I(z), where H = ∫ z zᵀ λ, both summed over any replicates. So a sum
of residuals with weights f is about I(f) - cᵀ H⁻¹ I(z), where c = ∫ f z λ. Its variance has a
Poisson part, ∫ f² λ - cᵀ H⁻¹ c, and a part from the pairs, which `pair_terms` gives.

A fit by another method or on another quadrature does not make the score I(z) quite zero. What is
left of it shifts the residual, and the square of that shift is added.
"""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.pair_terms import Convolution, PairKernel, pair_kernel
from spjax.diagnostics.predictions.fitted_intensity import (
    FittedIntensity,
    has_gradient,
    trend_gradient,
)
from spjax.geometry.observations import PatternGroup
from spjax.geometry.predictors import Predictors
from spjax.inference.method import Method
from spjax.models.base import Model
from spjax.models.capabilities import HasPairCorrelation
from spjax.models.trends.base import AnyTrend
from spjax.numerics.axis import Axis

_KNOTS = 24
_FIXED = 1e-6  # a residual with this share of its variance left is fixed by the fit
_LEAST_DISPERSION = 0.05  # under attraction the pairs' part is negative, and is estimated


class Score(NamedTuple):
    """I(z) at the fitted values; H; and the pairs' part of the variance of I(z)."""

    value: Float[np.ndarray, " p"]
    information: Float[np.ndarray, "p p"]
    pairs: Float[np.ndarray, "p p"]

    @classmethod
    def total(cls, scores: Iterable["Score"]) -> "Score":
        return cls(*(np.sum(parts, axis=0) for parts in zip(*scores, strict=True)))


class _OnLattice:
    """The pairs' part of covariances, on a lattice whose cells divide evenly into `blocks`."""

    def __init__(
        self, fitted: FittedIntensity, trend: AnyTrend, kernel: PairKernel, blocks: tuple[int, int]
    ) -> None:
        self._fitted = fitted
        self._kernel = kernel
        self.x, self.y = kernel.lattice(fitted.predictors.window, blocks)
        self.shape = len(self.y), len(self.x)
        gradient = self.gather(weighted for _, weighted in _gradients(fitted, trend))
        self.gradient_field = self.convolution(kernel.raw, self.shape)(gradient)
        self.gradient_pairs = np.tensordot(gradient, self.gradient_field, ((1, 2, 3), (1, 2, 3)))

    def gather(self, by_mark: Iterable[np.ndarray]) -> Float[np.ndarray, "... types ny nx"]:
        """Masses on the tiles for each mark, in the lattice's cells for each of k's types."""
        cells = (self._fitted.in_cells(mass, self.x, self.y) for mass in by_mark)
        if self._kernel.types == 1:
            return np.asarray(sum(cells))[..., None, :, :]
        return np.stack(list(cells), axis=-3)

    def convolution(self, amounts: np.ndarray, shape: tuple[int, int]) -> Convolution:
        return Convolution(self._kernel.radius, amounts, (self.x.step, self.y.step), shape)


def _gradients(fitted: FittedIntensity, trend: AnyTrend) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each mark, z on the tiles, and z times their expected points; a row a parameter."""
    for k, mass in enumerate(fitted.values * fitted.measure):
        gradient = trend_gradient(trend, fitted.tile_sites(k)).T
        yield gradient, gradient * mass


def score_of(fitted: FittedIntensity, trend: AnyTrend) -> Score:
    """The score of `trend`'s parameters under the fitted intensity, over all its patterns."""
    copies = len(fitted.quad.patterns)
    value = trend_gradient(trend, fitted.sites).sum(axis=0)
    information = np.zeros((len(value), len(value)))
    for gradient, weighted in _gradients(fitted, trend):
        value = value - copies * weighted.sum(axis=1)
        information += weighted @ gradient.T
    pairs = np.zeros_like(information)
    kernel = pair_kernel(fitted)
    if kernel is not None:
        pairs = _OnLattice(fitted, trend, kernel, (1, 1)).gradient_pairs
    return Score(value, copies * information, copies * pairs)


def intensities_of(
    model: Model,
    method: Method,
    groups: Sequence[PatternGroup],
    predictor_sets: Sequence[Predictors],
) -> Iterator[FittedIntensity]:
    """One for each group of replicates; for a Gibbs model, one for each replicate."""
    for (patterns, _, _), predictors in zip(groups, predictor_sets, strict=True):
        if model.point_interaction is None:
            yield FittedIntensity(model, method, patterns, predictors)
            continue
        for k in range(len(patterns)):
            yield FittedIntensity(model, method, patterns[k : k + 1], predictors)


_SCORES: weakref.WeakKeyDictionary[FittedModel, Score] = weakref.WeakKeyDictionary()


class ResidualVariance:
    """For one pattern's residuals, whose weight is λ to the power of `power` less one.

    Args:
        fit: the fit, whose other replicates shared in the estimation.
    """

    def __init__(self, fitted: FittedIntensity, power: float, fit: FittedModel) -> None:
        self._fitted = fitted
        self._trend = fitted.model.trend
        self._power = power
        self._fit = fit

    @property
    def supposes(self) -> str:
        """What the variance takes as known."""
        model = self._fitted.model
        if model.point_interaction is not None:
            points = "the fitted interaction"
        else:
            points = (
                "the fitted clustering"
                if isinstance(model, HasPairCorrelation)
                else "Poisson points"
            )
        trend = "an estimated" if has_gradient(self._trend) else "a known"
        return f"{points} and {trend} trend"

    @cached_property
    def _mass(self) -> Float[np.ndarray, "marks tiles"]:
        """f λ on each tile."""
        return self._fitted.values**self._power * self._fitted.measure

    @cached_property
    def _squares(self) -> Float[np.ndarray, " tiles"]:
        """f² λ on each tile."""
        if self._power == 1:
            return self._mass.sum(axis=0)
        return ((self._fitted.values > 0) * self._fitted.measure).sum(axis=0)

    @cached_property
    def _slopes(self) -> Float[np.ndarray, "p tiles"]:
        """f z λ on each tile."""
        gradients = _gradients(self._fitted, self._trend)
        return np.asarray(sum(z * mass for (z, _), mass in zip(gradients, self._mass, strict=True)))

    @cached_property
    def _kernel(self) -> PairKernel | None:
        return pair_kernel(self._fitted)

    @cached_property
    def _score(self) -> Score:
        fit = self._fit
        if fit.observations.replicates == 1:
            return score_of(self._fitted, self._trend)
        if fit not in _SCORES:
            predictor_sets = [fit.predictors(g.region) for g in fit.observations]
            every = intensities_of(fit.model, fit.method, fit.observations, predictor_sets)
            _SCORES[fit] = Score.total(score_of(fitted, self._trend) for fitted in every)
        return _SCORES[fit]

    def _projected(self, slopes: Float[np.ndarray, "p sets"]) -> Float[np.ndarray, "p sets"]:
        """H⁻¹ c. A direction with no expected points, as of an empty level, is left out."""
        information = np.nan_to_num(self._score.information)
        size = np.sqrt(np.diag(information))
        size = np.where(size > 0, size, 1)[:, None]
        inverse = np.linalg.pinv(information / size / size.T, 1e-11, hermitian=True)
        return inverse @ (slopes / size) / size

    def _amounts(self, kernel: PairKernel) -> np.ndarray:
        return kernel.raw if self._power == 1 else kernel.pearson

    def _pairs_part(
        self, direct: np.ndarray, cross: np.ndarray, projected: np.ndarray
    ) -> np.ndarray:
        """From the pairs' parts of the variance of I(f), and of its covariance with I(z)."""
        return direct + (projected * (self._score.pairs @ projected - 2 * cross)).sum(axis=0)

    def _total(
        self, poisson: np.ndarray, pairs: Float[np.ndarray, "..."] | float, projected: np.ndarray
    ) -> np.ndarray:
        poisson = np.maximum(poisson, 0)
        shift = self._score.value @ projected
        return np.maximum(poisson + pairs, _LEAST_DISPERSION * poisson) + shift**2

    def in_quadrats(self, x: Axis, y: Axis) -> Float[np.ndarray, "ny nx"]:
        """The variance in each quadrat. It is NaN where the fit leaves the residual no freedom."""
        quadrats = len(y) * len(x)
        squares = self._fitted.in_cells(self._squares, x, y).ravel()
        slopes = self._fitted.in_cells(self._slopes, x, y).reshape(len(self._slopes), quadrats)
        projected = self._projected(slopes)
        poisson = squares - (projected * slopes).sum(axis=0)
        pairs = 0.0
        if self._kernel is not None:
            lattice = _OnLattice(self._fitted, self._trend, self._kernel, (len(x), len(y)))
            block = lattice.shape[0] // len(y), lattice.shape[1] // len(x)

            def by_quadrat(cells: np.ndarray) -> Float[np.ndarray, "... quadrats types by bx"]:
                split = cells.reshape(*cells.shape[:-2], len(y), block[0], len(x), block[1])
                split = np.moveaxis(split, (-4, -2), (-5, -4))
                return split.reshape(*cells.shape[:-3], quadrats, cells.shape[-3], *block)

            mass = by_quadrat(lattice.gather(self._mass))
            field = lattice.convolution(self._amounts(self._kernel), block)(mass)
            direct = (mass * field).sum(axis=(1, 2, 3))
            cross = (mass * by_quadrat(lattice.gradient_field)).sum(axis=(2, 3, 4))
            pairs = self._pairs_part(direct, cross, projected)
        free = (poisson > _FIXED * squares) & (squares > 0)
        variance = np.where(free, self._total(poisson, pairs, projected), np.nan)
        return variance.reshape(len(y), len(x))

    def of_sets(
        self, label: np.ndarray, sets: int, weight: Float[np.ndarray, "..."] | float = 1.0
    ) -> Float[np.ndarray, "sets sets"]:
        """The covariance of the raw sums, with a `weight` on each tile, over sets of the tiles."""
        slopes = np.array([np.bincount(label, weight * row, sets) for row in self._slopes])
        slopes = slopes.reshape(len(self._slopes), sets)
        projected = self._projected(slopes)
        poisson = (
            np.diag(np.bincount(label, weight**2 * self._squares, sets)) - slopes.T @ projected
        )
        total = poisson
        if self._kernel is not None:
            lattice = _OnLattice(self._fitted, self._trend, self._kernel, (1, 1))
            convolve = lattice.convolution(self._kernel.raw, lattice.shape)
            mass = np.array(
                [lattice.gather(self._mass * weight * (label == k)) for k in range(sets)]
            )
            direct = np.array([np.tensordot(mass, convolve(one), 3) for one in mass])
            cross = projected.T @ np.tensordot(lattice.gradient_field, mass, ((1, 2, 3), (1, 2, 3)))
            pairs = direct + projected.T @ self._score.pairs @ projected - cross - cross.T
            spectrum, vectors = np.linalg.eigh((1 - _LEAST_DISPERSION) * poisson + pairs)
            total = (vectors * np.maximum(spectrum, 0)) @ vectors.T + _LEAST_DISPERSION * poisson
        shift = self._score.value @ projected
        return total + np.outer(shift, shift)

    def of_running_sum(
        self, running: Callable[[np.ndarray], np.ndarray], share: Callable[[int], np.ndarray]
    ) -> Float[np.ndarray, " levels"]:
        """The variance over each of some nested sets.

        Args:
            running: from masses on the tiles to their sum over each set.
            share: from a set's number to the part of each tile that is in it.
        """
        squares = running(self._squares)
        slopes = np.array([running(row) for row in self._slopes])
        slopes = slopes.reshape(len(self._slopes), len(squares))
        projected = self._projected(slopes)
        poisson = squares - (projected * slopes).sum(axis=0)
        free = np.flatnonzero(poisson > 1e-3 * squares)
        if self._kernel is None or not free.size:
            return self._total(poisson, 0.0, projected)

        # The ratio of the pairs' part to the Poisson part changes slowly, and is interpolated.
        quantiles = np.linspace(squares[free[0]], squares[free[-1]], _KNOTS)
        knots = np.unique(free[np.searchsorted(squares[free][:-1], quantiles)])
        lattice = _OnLattice(self._fitted, self._trend, self._kernel, (1, 1))
        convolve = lattice.convolution(self._amounts(self._kernel), lattice.shape)
        direct = np.zeros(len(knots))
        cross = np.zeros((len(slopes), len(knots)))
        for k, knot in enumerate(knots):
            mass = lattice.gather(self._mass * share(knot))
            direct[k] = np.sum(mass * convolve(mass))
            cross[:, k] = np.tensordot(lattice.gradient_field, mass, 3)
        ratio = self._pairs_part(direct, cross, projected[:, knots]) / poisson[knots]
        pairs = np.interp(squares, squares[knots], ratio) * np.maximum(poisson, 0)
        return self._total(poisson, pairs, projected)
