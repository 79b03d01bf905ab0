"""Estimates with their standard errors, as a pure function."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.calls import pure_call
from spjax.inference.first_order.block_variance import LEAST_RATIO
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.implicit import RUNS_OFF, minimum
from spjax.models.base import Model
from spjax.models.layout import Layout

_SINGULAR = 1000  # an eigenvalue within this many roundings of zero, with a unit diagonal, is zero


class Estimate(NamedTuple):
    """What `estimate` finds. Everything but `converged` is NaN if that is false."""

    model: Model
    params: OrderedDict[str, Float[Array, ""]]
    stderr: OrderedDict[str, Float[Array, ""]]
    covariance: Float[Array, "p p"]
    converged: Bool[Array, ""]


@pure_call
def estimate(model: Model, data: Prepared, max_steps: int) -> Estimate:
    layout = Layout(model)
    value, solution = minimum(model, data, (), max_steps)
    # A factor such as gamma may fall to zero. Anything else that runs off has no estimate.
    is_zero = layout.factors & (solution.drift < -RUNS_OFF)
    converged = solution.converged & (is_zero | (jnp.abs(solution.drift) <= RUNS_OFF)).all()
    is_free = ~is_zero & (solution.pinned == 0)

    slope, extra = data.score_variance(layout, value, is_zero)
    covariance, is_sound = _sandwich(slope, extra, is_free)
    to_user = layout.to_user(np.ones(layout.size, bool))
    linear = to_user @ value
    natural = jnp.where(layout.logarithmic, jnp.exp(linear * layout.logarithmic), linear)
    jacobian = to_user * jnp.where(layout.logarithmic, natural, 1)[:, None]  # the delta method
    covariance = jacobian @ covariance @ jacobian.T

    has_error = is_free & is_sound & converged
    stderr = jnp.sqrt(jnp.where(has_error, jnp.diag(covariance), 1))
    params = jnp.where(converged, jnp.where(is_zero, 0, natural), jnp.nan)
    return Estimate(
        model=layout.model(jnp.where(converged, value, jnp.nan)),
        params=OrderedDict(zip(layout.names, params, strict=True)),
        stderr=OrderedDict(zip(layout.names, jnp.where(has_error, stderr, jnp.nan), strict=True)),
        covariance=jnp.where(jnp.outer(has_error, has_error), covariance, jnp.nan),
        converged=converged,
    )


def _sandwich(
    slope: Float[Array, "p p"], extra: Float[Array, "p p"], is_free: Bool[Array, " p"]
) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """J⁻¹ (J + extra) J⁻¹ for the free entries; and whether it can be believed.

    It cannot if J is singular, or if in some direction the score's variance is a small share of J.
    """
    identity = jnp.eye(len(slope))
    both = jnp.outer(is_free, is_free)
    slope = jnp.where(both, slope, identity)
    size = jnp.sqrt(jnp.diag(slope))
    scale = jnp.outer(size, size)
    slope = slope / scale
    variance = slope + jnp.where(both, extra, 0) / scale

    margins = jnp.stack([slope, variance - LEAST_RATIO * slope])
    least = jnp.linalg.eigvalsh(jax.lax.stop_gradient(margins)).min(initial=1)
    is_sound = jnp.isfinite(margins).all() & (least > _SINGULAR * jnp.finfo(slope.dtype).eps)
    # This waits on that verdict, since two batches of factorisations at once can hang a CPU.
    inverse = jnp.linalg.inv(jnp.where(is_sound, slope, identity))
    return inverse @ variance @ inverse / scale * both, is_sound
