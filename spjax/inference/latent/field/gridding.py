"""One pattern on a lattice of cells, with a trend that is linear in coefficients and effects."""

from dataclasses import replace
from typing import Any

import numpy as np

from spjax.geometry.covariates import MARKS, Sites
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.latent.field.approximation import Gridded
from spjax.models.base import with_trend
from spjax.models.formula import Design, Formula
from spjax.models.formula.latent.base import design_of
from spjax.numerics.axis import Axis
from spjax.simulation.latent.exposure import Columns, Exposure
from spjax.simulation.latent.latent_field import cell_counts


def gridded(model: Any, quad: QuadScheme, number: int, axes: tuple[Axis, Axis]) -> Gridded:
    """One of a scheme's patterns. Types that the model does not name share one field."""
    predictors = quad.quadrature.predictors
    is_own = quad.owner == number
    code = quad.mark[quad.used][is_own]
    points = quad.sites.take(is_own)
    exposure = Exposure.of(None, predictors, axes, points, code)
    sites: Any = exposure.sites
    if exposure.types > 1 and not model.named_types:
        if predictors.is_constant:
            sites = sites.take(np.repeat(np.arange(exposure.types), exposure.area.size))
        area = np.tile(exposure.area, (exposure.types, 1, 1))
        exposure = replace(exposure, sites=sites, area=area, types=1)
    counts = cell_counts(axes, points, code * (exposure.types > 1), exposure.types)
    if isinstance(model.trend, Formula):
        points = points.with_marks(code.astype(np.int32)) if MARKS in predictors.used else points
        matrix, offset = _whole_design(model.trend, sites)
        at_points = (own.sum(axis=0)[None] for own in _whole_design(model.trend, points))
        exposure = replace(
            exposure, sites=Columns(matrix.T.copy(), offset), points=Design(*at_points)
        )
    return Gridded(counts, exposure, None)


def _whole_design(trend: Formula, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    basis = trend.bound
    matrix, offset = basis.evaluate(sites)
    return (np.c_[matrix, design_of(basis.latent, sites)] if basis.latent else matrix), offset


def with_effects(model: Any, effects: np.ndarray) -> Any:
    """`model` with the effects among its coefficients, as a `gridded` pattern reads them."""
    if not len(effects):
        return model
    trend = model.trend.anonymous()
    return with_trend(model, trend.having(None, np.r_[trend.coefficients, effects]))


def effects_inside(trend: int, size: int, effects: int) -> np.ndarray:
    """The order that puts the effects, which come last, just after the trend's own entries."""
    return np.r_[np.arange(trend), size + np.arange(effects), np.arange(trend, size)]
