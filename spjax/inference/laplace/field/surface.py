"""The posterior mean and standard deviation of an LGCP's field, in each cell."""

from typing import Any

import numpy as np

from spjax.geometry.axis import Axis
from spjax.geometry.observations import PatternGroup
from spjax.geometry.predictors import Predictors
from spjax.inference.laplace.field.approximation import Mode, Slopes
from spjax.inference.laplace.field.gridding import effects_inside, gridded, with_effects
from spjax.inference.laplace.field.operators import Cells, Toeplitz
from spjax.inference.laplace.result import FittedField, LatentFit
from spjax.inference.quadrature.data.quad_scheme import bare_quads
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout

_DRAWS = 200
_VALUES_AT_ONCE = 1 << 18
_ROOM = 2.0  # draws, unlike products, need a torus on which the eigenvalues are positive


def field_surface(
    field: FittedField, model: Any, latent: LatentFit, group: PatternGroup, predictors: Predictors
) -> tuple[tuple[Axis, Axis], Cells, Cells]:
    """The lattice, the mean and the deviation. They are NaN where the likelihood has no area."""
    axes = Axis(field.x), Axis(field.y)
    (quad,) = bare_quads([ModelFrame(group.patterns, predictors)])
    spectra = Toeplitz.of(model.fields[0].replace(scale=model.width), *axes, _ROOM)
    data = gridded(model, quad, 0, axes)._replace(spectra=spectra)
    layout = Layout(model)
    order = effects_inside(int(layout.in_trend.sum()), layout.size, len(latent.effects))

    def model_at(ordered: np.ndarray) -> Any:
        value, effects = np.split(ordered[np.argsort(order)], [layout.size])
        return with_effects(layout.model(value), effects)

    value = np.r_[layout.vector(), latent.effects][order]
    mode = Mode(data, model_at(value), field.residual)
    rng = np.random.default_rng(0)
    calls = -(-_DRAWS // max(_VALUES_AT_ONCE // mode.field.size, 1))
    sizes = map(len, np.array_split(np.arange(_DRAWS), calls))
    variance = sum((mode.sample(rng, size) ** 2).sum(axis=0) for size in sizes) / _DRAWS

    # The posterior is skewed, so its mean lies under its mode, by ½ Σ (W diag Σ).
    pushed = mode.covariance(mode.expected * variance / 2)
    mean = mode.field - pushed + mode.covariance(mode.precision(pushed))
    slopes = Slopes(mode, model_at, value).field
    covariance = latent.covariance[np.ix_(order, order)]
    variance = variance + (np.tensordot(covariance, slopes, 1) * slopes).sum(axis=0)
    outside = np.where(data.exposure.area.any(axis=0), 0, np.nan)
    return axes, mean + outside, np.sqrt(variance) + outside
