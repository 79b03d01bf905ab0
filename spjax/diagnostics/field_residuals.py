"""The variance of a sum of residuals, when the fitted intensity includes an LGCP's field.

The field follows the points, so these residuals are far smaller than Poisson ones. For weights f
and g, with means f̄ and ḡ in each of the field's cells, the two sums have the covariance

    Q(f, g) = ∫ (f - f̄)(g - ḡ) λ + f̄ᵀ R ḡ,

where R is that of the cells' own residuals. Estimating a trend whose gradient is z takes away
Q(f, z) Q(z, z)⁻¹ Q(z, f), as in a linear mixed model. With replicates that is rather too much,
since the others shared in the estimation, and so it is divided among them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.predictions.fitted_intensity import FittedIntensity, trend_gradient
from spjax.diagnostics.predictions.with_field import WithField
from spjax.errors import InputError
from spjax.numerics.axis import Axis
from spjax.numerics.linear import scaled_inverse

Weights = Float[np.ndarray, "marks tiles"]

_MOST_QUADRATS = 400  # each takes a solve
_KNOTS = 24  # levels of a running sum that take a solve. The ratio between them changes slowly.
_FIXED = 1e-6  # a residual with this share of the Poisson variance is fixed by the fit


def include_field(fitted: FittedIntensity, with_field: WithField) -> None:
    """Multiply the `fitted` trend by the mean of exp(field), on the tiles and at the points."""
    multiplier = with_field.marginals.multiplier
    on_tiles = [multiplier[with_field.cell(fitted.tiling.xy, mark)] for mark in fitted.marks]
    at_points = multiplier[with_field.cell(fitted.quad.xy, fitted.quad.mark[fitted.quad.used])]
    fitted.values = fitted.values * on_tiles
    fitted.logs = fitted.logs + np.log(at_points)


def log_changes_without_a_point(fitted: FittedIntensity, with_field: WithField) -> np.ndarray:
    """At each point, how the log intensity with the field changes if that point is left out.

    It is then a conditional intensity, so by the Georgii–Nguyen–Zessin identity any weights that
    are made from it give residuals of mean zero, under the true parameters.
    """
    cell = with_field.cell(fitted.quad.xy, fitted.quad.mark[fitted.quad.used])
    without = with_field.field.multiplier_without_a_point[cell]
    return np.log(without / with_field.marginals.multiplier[cell])


class _Sum(NamedTuple):
    """A weight f, as Q reads it: f - f̄ on the tiles, f̄, and R f̄."""

    within: Weights
    between: Float[np.ndarray, " cells"]
    moved: Float[np.ndarray, " cells"]


class FieldResidualVariance:
    """What `ResidualVariance` gives, for a `fitted` intensity that includes the field."""

    supposes = "an estimated trend"

    def __init__(
        self, fitted: FittedIntensity, power: float, with_field: WithField, replicates: int
    ) -> None:
        self._fitted = fitted
        self._field = with_field.field
        self._replicates = replicates
        self._shape = with_field.marginals.mean.shape
        self._mass = fitted.values * fitted.measure
        self._weight = np.where(fitted.values > 0, fitted.values, 1) ** (power - 1)
        self._squares = (self._weight**2 * self._mass).sum(axis=0)
        cells = (with_field.cell(fitted.tiling.xy, mark) for mark in fitted.marks)
        self._cell = np.array([np.ravel_multi_index(cell, self._shape) for cell in cells])

    def _sum(self, weight: Weights) -> _Sum:
        totals, masses = (
            np.bincount(self._cell.ravel(), part.ravel(), np.prod(self._shape))
            for part in (weight * self._mass, self._mass)
        )
        mean = totals / np.where(masses > 0, masses, 1)
        moved = self._field.residual_covariance_times(mean.reshape(self._shape))
        return _Sum(weight - mean[self._cell], mean, moved.ravel())

    def _covariance(self, f: _Sum, g: _Sum) -> float:
        return float(np.sum(f.within * g.within * self._mass) + f.between @ g.moved)

    @cached_property
    def _trend(self) -> tuple[list[_Sum], Float[np.ndarray, "p p"]]:
        """z, and Q(z, z)⁻¹."""
        fitted = self._fitted
        sites = map(fitted.tile_sites, range(len(fitted.marks)))
        gradients = np.array([trend_gradient(fitted.model.trend, each) for each in sites])
        sums = [self._sum(column) for column in np.moveaxis(gradients, -1, 0)]
        information = np.array([[self._covariance(f, g) for f in sums] for g in sums])
        return sums, scaled_inverse(information.reshape(len(sums), len(sums)), 1e-11)

    def _ratio(self, share: Float[np.ndarray, " tiles"]) -> float:
        """The variance of the sum over a set of tiles, over a Poisson process's."""
        poisson = float(share**2 @ self._squares)
        if not poisson > 0:
            return np.nan
        f = self._sum(self._weight * share)
        gradients, inverse = self._trend
        cross = np.array([self._covariance(f, z) for z in gradients])
        estimated = float(cross @ inverse @ cross) / self._replicates
        return max(self._covariance(f, f) - estimated, 0) / poisson

    def in_quadrats(self, x: Axis, y: Axis) -> Float[np.ndarray, "ny nx"]:
        """It is NaN where the fit leaves the residual no freedom."""
        if len(x) * len(y) > _MOST_QUADRATS:
            raise InputError(
                f"With the field, residuals are standardised in up to {_MOST_QUADRATS} quadrats. "
                "Lower grid."
            )
        across, up = self._fitted.tiling.xy.T
        quadrat = y.locate(up) * len(x) + x.locate(across)
        ratio = np.array([self._ratio(1.0 * (quadrat == k)) for k in range(len(x) * len(y))])
        ratio = np.where(ratio > _FIXED, ratio, np.nan).reshape(len(y), len(x))
        return ratio * self._fitted.in_cells(self._squares, x, y)

    def of_running_sum(
        self, running: Callable[[np.ndarray], np.ndarray], share: Callable[[int], np.ndarray]
    ) -> Float[np.ndarray, " levels"]:
        """Over nested sets, as `ResidualVariance.of_running_sum` describes them."""
        squares = running(self._squares)
        knots = np.unique(np.linspace(0, len(squares) - 1, _KNOTS).astype(int))
        variances = np.nan_to_num([self._ratio(share(knot)) for knot in knots]) * squares[knots]
        return np.interp(np.arange(len(squares)), knots, variances)
