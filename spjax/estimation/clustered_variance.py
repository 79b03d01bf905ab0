"""The variance of the composite likelihood's score under clustering (Møller 2008, §3.3).

It is J + ∬ λ(u) S(u) λ(v) S(v)ᵀ (g(|u - v|) - 1) du dv, where S is the gradient of the trend
and J is the Poisson information. The double integral is a convolution, done by the FFT.
"""

import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from spjax.arrays import host_fft
from spjax.geometry.axis import Axis
from spjax.geometry.covariates import Sites
from spjax.geometry.scheme import Scheme
from spjax.models.base import Poisson
from spjax.models.cox import Cox
from spjax.models.formula import Formula
from spjax.models.layout import Layout
from spjax.models.trend import log_trend

_FEWEST_CELLS, _MOST_CELLS = 64**2, 1024**2
_CELLS_IN_RANGE = 8  # across the radius that holds half of the excess of pairs


@eqx.filter_jit
def _module_scores(model: Poisson, sites: Sites) -> tuple[Array, Array]:
    layout = Layout(model)
    scores = jax.jacfwd(lambda value: log_trend(layout.model(value).trend, sites))(layout.vector())
    return log_trend(model.trend, sites), scores


def _scores(trend: Any, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(trend, Formula):
        design = trend.design(sites)
        return trend(design), design.matrix
    return jax.device_get(_module_scores(Poisson(trend), sites))


def score_variance(
    model: Cox, scheme: Scheme
) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, "p p"]]:
    """J and the double integral, for one pattern."""
    fft = host_fft()

    tiling, window = scheme.tiling, scheme.domain
    log_intensity, scores = _scores(model.trend, scheme.sites)
    mass = scores.T * (np.exp(log_intensity) * tiling.area)

    radii = np.linalg.norm(window.sides) * np.geomspace(1e-5, 1, 200)
    excess = np.asarray(model.k_function(radii)) - math.pi * radii**2
    half, whole = (radii[np.argmax(excess >= share * excess[-1])] for share in (0.5, 0.9999))
    frame = np.prod(window.sides)
    width = math.sqrt(
        frame / np.clip(frame * (_CELLS_IN_RANGE / half) ** 2, _FEWEST_CELLS, _MOST_CELLS)
    )
    limits = zip(window.lower, window.upper, strict=True)
    x, y = (Axis.regular(low, high, math.ceil((high - low) / width)) for low, high in limits)
    fields = tiling.spread(np.r_[mass, tiling.area[None]])
    fields = tiling.axes[1].rebin(tiling.axes[0].rebin(fields, x, -1), y, -2)
    fields, filled = fields[:-1], fields[-1] / (x.step * y.step)

    shape = [
        fft.next_fast_len(len(a) + min(len(a), math.ceil(whole / a.step) + 1), True) for a in (y, x)
    ]
    lags = [
        np.abs(fft.fftfreq(size, 1 / size)) * a.step for size, a in zip(shape, (y, x), strict=True)
    ]
    distance = np.hypot(lags[0][:, None], lags[1])
    kernel = np.asarray(model.pair_correlation(np.maximum(distance, width / 100))) - 1
    peak, kernel[0, 0] = kernel[0, 0], 0
    # Clusters may be smaller than a cell. A cell's pairs with itself get whatever part of the
    # excess, known from K, the cells around it have not taken.
    around = distance <= 3.2 * width
    radius = math.sqrt(around.sum() * x.step * y.step / math.pi)
    own = (model.k_function(radius) - math.pi * radius**2) / (x.step * y.step) - kernel[
        around
    ].sum()
    own = peak if half > 2 * width else np.minimum(max(own, 0) / np.maximum(filled, 1e-12), peak)

    smoothed = np.asarray(
        fft.irfft2(np.multiply(fft.rfft2(fields, shape), fft.rfft2(kernel)), shape)
    )
    smoothed = smoothed[:, : len(y), : len(x)] + own * fields
    return mass @ scores, np.einsum("ayx,byx->ab", fields, smoothed)
