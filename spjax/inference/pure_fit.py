"""Estimates with their standard errors, as a pure function."""

from collections import OrderedDict
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.calls import pure_call
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.implicit import RUNS_OFF, minimum
from spjax.models.base import Model
from spjax.models.layout import Layout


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
    converged &= data.bears_out(layout.model(value, smooth=True))
    is_free = ~is_zero & (solution.pinned == 0) & converged

    covariance, is_sound = data.covariance(layout, value, is_zero, is_free)
    to_user = layout.to_user(np.ones(layout.size, bool))
    linear = to_user @ value
    natural = jnp.where(layout.logarithmic, jnp.exp(linear * layout.logarithmic), linear)
    jacobian = to_user * jnp.where(layout.logarithmic, natural, 1)[:, None]  # the delta method
    covariance = jacobian @ covariance @ jacobian.T

    has_error = is_free & is_sound
    stderr = jnp.sqrt(jnp.where(has_error, jnp.diag(covariance), 1))
    params = jnp.where(converged, jnp.where(is_zero, 0, natural), jnp.nan)
    return Estimate(
        model=layout.model(jnp.where(converged, value, jnp.nan)),
        params=OrderedDict(zip(layout.names, params, strict=True)),
        stderr=OrderedDict(zip(layout.names, jnp.where(has_error, stderr, jnp.nan), strict=True)),
        covariance=jnp.where(jnp.outer(has_error, has_error), covariance, jnp.nan),
        converged=converged,
    )
