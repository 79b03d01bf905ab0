"""How a fit moves when a point is added or taken away (Baddeley, Rubak & Turner 2019).

The estimate moves by H⁻¹ ΔU, where U is the score and H its slope. For a Gibbs model, a point also
changes its neighbours' terms and the integral around it. Points that are over two reaches apart
change different terms, so a whole set of them is changed at once.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from spjax._jax.compat import float64
from spjax.bounds import check_limit
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.fitted_intensity import (
    FittedIntensity,
    trend_gradient,
)
from spjax.diagnostics.predictions.prediction import trend_by_mark, with_mark
from spjax.diagnostics.residual_variance import intensities_of
from spjax.errors import InputError
from spjax.geometry.covariates import Sites
from spjax.geometry.observations import PatternGroup
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.pattern import PatternStack
from spjax.geometry.predictors import complete
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.first_order.data.neighbour_table import factor_tangent
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.inference.first_order.kernel import compiled_form
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.second_order.two_step import TwoStep
from spjax.models.capabilities import has_independent_points
from spjax.models.formula.latent.base import design_of
from spjax.models.formula.latent.binding import check_sizes
from spjax.numerics.linear import scaled_inverse
from spjax.numerics.low_rank import dense
from spjax.numerics.ragged import Slots

_BLOCK = 1 << 16
_LEAST_SITES = 1024  # so that patterns which differ by a few points share a kernel
Rows = Float[np.ndarray, "m p"]


def _check(fit: FittedModel) -> None:
    method = fit.method
    is_served = type(method) is CompositeLikelihood
    is_served |= type(method) is Pseudolikelihood and method.edge in ("border", "none")
    is_served |= isinstance(method, TwoStep) and not method.refits_trend and method.trend is None
    if not is_served or (fit.latent and not has_independent_points(fit.model)):
        raise InputError(
            "Leverage and influence need a trend fitted by composite likelihood or by "
            "pseudolikelihood, with a border or no edge correction; and latent terms only in a "
            "Poisson model. Fit it by the default method."
        )
    parts = getattr(fit.model.point_interaction, "parts", ())
    if any(part.needs_walls for part in parts) or not fit.report.estimates.reported.all():
        raise InputError("Leverage and influence are not defined for this model.")
    if not fit.converged:
        raise InputError("The fit did not converge, so it cannot be checked.")


class Sensitivity:
    """For one replicate. The parameters are the trend's, and then any effects or interaction's."""

    def __init__(self, fit: FittedModel, group: PatternGroup) -> None:
        _check(fit)
        self._fit = fit
        self._predictors = fit.predictors(group.region)
        self._fitted = FittedIntensity(fit.model, fit.method, group.patterns, self._predictors)
        estimates = fit.report.estimates
        layout = estimates.layout
        entries = np.flatnonzero(layout.in_trend)
        self._model = layout.model(estimates.fits.value[fit.row])
        self._interaction = self._model.point_interaction
        self._is_free = fit.report.boundary[fit.row][~layout.in_trend] == 0
        self._trends: dict[FittedIntensity, Any] = {}  # the last one's, which many changes share
        if self._interaction is not None:
            entries = np.r_[entries, np.flatnonzero(~layout.in_trend)[self._is_free]]
            size = len(entries) * self._fitted.values.size
            check_limit("design", 4 * size, f"A gradient of {size:,} values", "Use fewer types")
        covariance = estimates.fits.covariance[fit.row][np.ix_(entries, entries)]
        check_sizes(fit.terms, levels_apart=False)
        self.covariance = dense(fit.latent.covariance) if fit.latent else covariance

    def _gradient(self, sites: Sites) -> Rows:
        trend = self._fit.model.trend
        gradient = trend_gradient(trend, sites)
        if not self._fit.terms:
            return gradient
        return np.hstack([gradient, design_of(trend.bound.latent, sites)])

    def _trend_at(
        self, xy: np.ndarray, mark: Int[np.ndarray, "..."] | int
    ) -> tuple[np.ndarray, Rows]:
        """The activity and its log's gradient, which are zero where the likelihood has no term."""
        sites, gaps = self._predictors.at(xy)
        counts = complete(gaps, len(xy)) & self._fitted.quad.quadrature.domain.contains(xy)
        mark = np.broadcast_to(mark, len(xy))[counts]
        sites = with_mark(sites.take(counts), self._predictors, 0)
        if "marks" in sites.values:
            sites = sites.with_marks(mark.astype(np.int32) if self._predictors.types else mark)
        of_trend = self._gradient(sites)
        gradient = np.zeros((len(xy), of_trend.shape[1]))
        gradient[counts] = of_trend
        return counts, gradient

    def _on_tiles(
        self, fitted: FittedIntensity, search: NeighbourSearch | None
    ) -> Iterator[tuple[np.ndarray, Rows]]:
        """For each mark, the expected points on the tiles, and the gradient of log λ there."""
        xy = fitted.tiling.xy
        if search is None:
            for k, mass in enumerate(fitted.values * fitted.measure):
                yield mass, self._gradient(fitted.tile_sites(k))
            return
        if fitted not in self._trends:
            activity = trend_by_mark(fitted.model.trend, fitted.predictors, xy, fitted.marks)
            gradients = [self._gradient(fitted.tile_sites(k)) for k in range(len(activity))]
            self._trends = {fitted: (activity * fitted.measure, gradients)}
        activity, gradients = self._trends[fitted]
        blocks = np.array_split(xy, 1 + len(xy) // _BLOCK)
        pairs = [search.near(block, np.zeros(len(block), np.intp)) for block in blocks]
        for mark, mass, gradient in zip(fitted.marks, activity, gradients, strict=True):
            parts = [
                self._log_factor(search, *block, mark) for block in zip(blocks, pairs, strict=True)
            ]
            log, slope = map(np.concatenate, zip(*parts, strict=True))
            yield mass * np.exp(log), np.hstack([gradient, slope])

    def _log_factor(
        self, search: NeighbourSearch, xy: np.ndarray, pairs: Pairs, mark: ArrayLike
    ) -> tuple[Float[np.ndarray, " m"], Rows]:
        """The interaction's part of log λ at the sites `xy`, and its gradient in what is free."""
        assert self._interaction is not None
        table = search.neighbours(self._interaction, xy, mark, pairs, None)
        padded = table.padded(Slots(np.zeros(len(xy), np.intp), 1, _LEAST_SITES), _LEAST_SITES)
        with float64():
            tangent = factor_tangent(compiled_form(self._model), padded)
        log, gradient, cores = (np.asarray(array)[0, : len(xy)] for array in tangent)
        log = np.where(cores > 0, -np.inf, log)
        return log, np.where(np.isfinite(log)[:, None], gradient[:, self._is_free], 0)

    @cached_property
    def _inverse(self) -> Float[np.ndarray, "p p"]:
        fit = self._fit
        if fit.latent:
            return self.covariance
        regions = [fit.predictors(group.region) for group in fit.observations]
        total = 0
        for fitted in intensities_of(fit.model, fit.method, fit.observations, regions):
            for mass, gradient in self._on_tiles(
                fitted, None if self._interaction is None else fitted.search
            ):
                total += len(fitted.quad.patterns) * (gradient.T * mass) @ gradient
        return scaled_inverse(np.asarray(total), 1e-11)

    def _terms(self, xy: np.ndarray, mark: np.ndarray) -> tuple[np.ndarray, Rows, Rows]:
        """A Gibbs pattern's log factors, and the score's terms on its points and tiles."""
        fitted = self._fitted
        patterns = PatternStack(xy, np.array([len(xy)]), fitted.quad.patterns.window)
        assert self._interaction is not None
        edge = fitted.quad.edge
        search = NeighbourSearch(patterns, mark, [self._interaction], edge, keep_pairs=False)
        log, slope = self._log_factor(search, xy, search.pairs, mark)
        counts, gradient = self._trend_at(xy, mark)
        tiles = sum(mass[:, None] * gradient for mass, gradient in self._on_tiles(fitted, search))
        return log, np.hstack([gradient, slope * counts[:, None]]), np.asarray(tiles)

    def _around(self, changed: np.ndarray, places: np.ndarray, changes: Rows) -> Rows:
        """Each change is due to the nearest of the `changed` points."""
        from scipy.spatial import KDTree

        (moved,) = np.nonzero(changes.any(axis=1))
        total = np.zeros((len(changed), changes.shape[1]))
        np.add.at(total, KDTree(changed).query(places[moved])[1], changes[moved])
        return total

    def moves(self) -> Rows:
        """The estimate, less what it would be without each point."""
        quad = self._fitted.quad
        xy, mark = quad.patterns.xy, quad.mark
        if self._interaction is None:
            return self._trend_at(xy, mark)[1] @ self._inverse
        _, points, tiles = self._terms(xy, mark)
        changes = points.copy()
        colour = self._colours(xy)
        for gone in (colour == number for number in range(colour.max() + 1)):
            _, other_points, other_tiles = self._terms(xy[~gone], mark[~gone])
            changes[gone] += self._around(xy[gone], xy[~gone], points[~gone] - other_points)
            changes[gone] -= self._around(xy[gone], self._fitted.tiling.xy, tiles - other_tiles)
        return changes @ self._inverse

    def leverage(self, places: Float[np.ndarray, "m 2"]) -> Float[np.ndarray, " m"]:
        """λ there, times the rise in the fitted log λ that one more point there would bring."""
        marks, weights = self._predictors.marks
        activity = trend_by_mark(self._fit.model.trend, self._predictors, places, marks)
        total = np.zeros(len(places))
        for mark, weight, intensity in zip(marks, weights, activity, strict=True):
            counts, gradient = self._trend_at(places, mark)
            changes = gradient
            if self._interaction is not None:
                factor, gradient, changes = self._added(places, mark, counts)
                intensity = intensity * factor
            rise = np.sum(gradient @ self._inverse * changes, axis=1)
            total += np.where(counts, weight * intensity * rise, np.nan)
        return total

    def _added(self, places: np.ndarray, new: int, counts: np.ndarray) -> tuple[Any, Rows, Rows]:
        quad = self._fitted.quad
        xy, mark = quad.patterns.xy, quad.mark
        _, points, tiles = self._terms(xy, mark)
        factor = np.zeros(len(places))
        gradient, changes = np.zeros((2, len(places), points.shape[1]))
        colour = np.full(len(places), -1)
        colour[counts] = self._colours(places[counts])
        for come in (colour == number for number in range(colour.max() + 1)):
            more = np.r_[xy, places[come]], np.r_[mark, np.full(come.sum(), new)].astype(mark.dtype)
            logs, other_points, other_tiles = self._terms(*more)
            factor[come] = np.exp(logs[len(xy) :])
            gradient[come] = changes[come] = other_points[len(xy) :]
            changes[come] += self._around(places[come], xy, other_points[: len(xy)] - points)
            changes[come] -= self._around(places[come], self._fitted.tiling.xy, other_tiles - tiles)
        return factor, gradient, changes

    def _colours(self, xy: Float[np.ndarray, "n 2"]) -> Int[np.ndarray, " n"]:
        """Points of one colour are over two reaches apart."""
        search = self._fitted.search
        pairs = search.window.neighbours(xy, xy, 2 * search.reach)
        order = np.argsort(pairs.i, kind="stable")
        neighbours = np.split(
            pairs.j[order], np.searchsorted(pairs.i[order], np.arange(1, len(xy)))
        )
        colour = np.full(len(xy), -1)
        for k in np.lexsort(xy.T):
            taken = np.bincount(colour[neighbours[k]] + 1, minlength=len(neighbours[k]) + 2)
            colour[k] = np.argmin(taken[1:] > 0)
        return colour
