"""The posterior mean and standard deviation of an LGCP's field, in each cell."""

from typing import Any

import numpy as np

from spjax.geometry.observations import PatternGroup
from spjax.geometry.predictors import Predictors
from spjax.inference.first_order.data.quad_scheme import bare_quads
from spjax.inference.latent.field.approximation import Slopes
from spjax.inference.latent.field.gridding import effects_inside, gridded, with_effects
from spjax.inference.latent.field.matching import Matched, Sites
from spjax.inference.latent.field.operators import Cells, Toeplitz
from spjax.inference.latent.result import FittedField, LatentFit
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis

_DRAWS = 200


def field_surface(
    field: FittedField, model: Any, latent: LatentFit, group: PatternGroup, predictors: Predictors
) -> tuple[tuple[Axis, Axis], Cells, Cells]:
    """The lattice, the mean and the deviation. They are NaN where the likelihood has no area."""
    axes = Axis(field.x), Axis(field.y)
    (quad,) = bare_quads([ModelFrame(group.patterns, predictors)])
    spectra = Toeplitz.of(model, *axes)
    data = gridded(model, quad, 0, axes)._replace(spectra=spectra)
    layout = Layout(model)
    order = effects_inside(int(layout.in_trend.sum()), layout.size, len(latent.effects))

    def model_at(ordered: np.ndarray) -> Any:
        value, effects = np.split(ordered[np.argsort(order)], [layout.size])
        return with_effects(layout.model(value), effects)

    value = np.r_[layout.vector(), latent.effects][order]
    mode = Matched(data, model_at(value), Sites(field.residual, field.cavity))
    draws = mode.errors(np.random.default_rng(1), _DRAWS)
    variance = sum((error**2).sum(axis=0) for error, _ in draws) / _DRAWS
    slopes = Slopes(mode, model_at, value).field
    covariance = latent.covariance[np.ix_(order, order)]
    variance = variance + (np.tensordot(covariance, slopes, 1) * slopes).sum(axis=0)
    outside = np.where(data.exposure.area.any(axis=0), 0, np.nan)
    return axes, mode.field + outside, np.sqrt(variance) + outside
