"""A Poisson process whose intensity, times any field, is constant on the cells of a lattice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.arrays import as_constants
from spjax.geometry.predictors import complete
from spjax.models.base import Model
from spjax.models.capabilities import HasLatentField
from spjax.numerics.axis import Axis
from spjax.simulation.chains.space import Space
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.padded.gathering import Gathered, Kernel, Proposals, Rasters, gathered
from spjax.simulation.padded.thinning import for_every_mark
from spjax.simulation.tables import with_rasters

_MOST_CLIPPED = 0.02  # of a field's variance


def by_cells(model: Model, trend: Intensity, capacity: int) -> Kernel:
    window = trend.window
    predictors = trend.predictors
    axes = (
        GaussianField().axes(model.fields[0], window) if isinstance(model, HasLatentField) else None
    )
    trend = Intensity(trend.trend, predictors, lines=axes)
    sites, gaps = predictors.at(trend.cells.xy)
    known = complete(gaps, len(sites.xy))
    sites = sites.take(known)
    corners, sides = (values[known] for values in trend.boxes)
    x, y = trend.cells.xy[known].T[[0, -1]]
    space = Space.of(trend, periodic=False)
    marks = np.asarray(trend.marks)
    every = for_every_mark(sites, trend)
    measure = np.outer(trend.weights, sides.prod(axis=1))
    tables = space, every, measure, corners - window.lower, sides, marks

    def draw(key: PRNGKeyArray, model: Model, rasters: Rasters) -> Gathered:
        space, every, measure, corners, sides, marks = as_constants(tables)
        field_key, key = jax.random.split(key)
        log = model.log_trend(with_rasters(every, rasters)).reshape(measure.shape)
        is_inexact = False
        if axes is not None:
            field, is_inexact = _field(field_key, model, *axes)
            log += field[:, axes[1].locate(y), axes[0].locate(x)]
        running = jnp.cumsum(jnp.exp(log) * measure)

        def propose(key: PRNGKeyArray, _: Array) -> Proposals:
            uniform = jax.random.uniform(key, (capacity, 1 + window.dimension))
            chosen = jnp.searchsorted(running[:-1], uniform[:, 0] * running[-1], side="right")
            mark, cell = jnp.divmod(chosen, len(x))
            xy = corners[cell] + uniform[:, 1:] * sides[cell]
            is_inside = window.is_rectangle | space.contains(xy.T)
            return Proposals(xy, marks[mark].astype(float), is_inside)

        points, _ = gathered(key, running[-1], propose, Gathered.empty(capacity, window.dimension))
        return points.unless(is_inexact)

    return draw


def _field(
    key: PRNGKeyArray, model: Any, x: Axis, y: Axis
) -> tuple[Float[Array, "types ny nx"], Array]:
    """The log of the random factor, by circulant embedding; and whether that was far from exact."""
    rows, columns = (
        np.minimum(np.arange(2 * len(a)), np.arange(2 * len(a), 0, -1)) * a.step for a in (y, x)
    )
    distance = jnp.asarray(np.hypot(rows[:, None], columns))
    covariance = jnp.log(model.by_types(model.pair_correlation(distance), distance))
    matrix = covariance[..., 0, 0]
    spectrum = jnp.fft.fft2(jnp.trace(covariance) / jnp.trace(matrix)).real
    clipped = jnp.maximum(-spectrum, 0).mean()
    noise = jax.random.normal(key, (len(matrix), *distance.shape))
    scaled = jnp.sqrt(jnp.maximum(spectrum, 0) / (1 + clipped))[:, : len(x) + 1] * jnp.fft.rfft2(
        noise
    )
    fields = jnp.fft.irfft2(scaled, distance.shape)[:, : len(y), : len(x)]
    variances, vectors = jnp.linalg.eigh(matrix)
    mixed = jnp.tensordot(vectors * jnp.sqrt(jnp.maximum(variances, 0)), fields, 1)
    is_inexact = (clipped > _MOST_CLIPPED) | (variances[0] < -1e-5 * variances[-1])
    return mixed - jnp.diag(matrix)[:, None, None] / 2, is_inexact
