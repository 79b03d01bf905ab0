"""L-BFGS, for a model with too many parameters for Newton's method."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from spjax._jax.calls import filter_jit
from spjax.inference.first_order.data.prepared import Prepared
from spjax.models.base import Model

# It has converged when this many steps together gain less than this much log likelihood.
_PATIENCE = 25
_GAIN = 1e-2


@filter_jit
def descend(model: Model, data: Prepared, max_steps: Int[Array, ""]) -> tuple[Model, Array]:
    """The model after at most `max_steps` steps, and whether the loss had stopped falling."""
    import optax

    start, rest = eqx.partition(model, eqx.is_inexact_array)

    def loss(params: PyTree) -> Array:
        value = data.loss(eqx.combine(params, rest))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    optimiser = optax.lbfgs(memory_size=30)
    evaluate = optax.value_and_grad_from_state(loss)

    def advance(carry: tuple[Any, Any, Array, Array]) -> tuple[Any, Any, Array, Array]:
        params, state, recent, count = carry
        value, grad = evaluate(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state, jnp.append(recent[1:], value), count + 1

    def unfinished(carry: tuple[Any, Any, Array, Array]) -> Array:
        *_, recent, count = carry
        falling = jnp.isfinite(recent[-1]) & (recent[0] - recent[-1] >= _GAIN)
        return (count == 0) | (falling & (count < max_steps))

    initial = start, optimiser.init(start), jnp.full(_PATIENCE, jnp.inf), jnp.array(0)
    params, _, recent, _ = jax.lax.while_loop(unfinished, advance, initial)
    return eqx.combine(params, rest), recent[0] - recent[-1] < _GAIN
