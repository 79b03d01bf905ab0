"""blackjax's Langevin and Hamiltonian updates, for coordinates of about unit variance."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


class GradientSteps(eqx.Module):
    """One gradient for each update is the Langevin algorithm; more make a Hamiltonian path."""

    gradients: int = eqx.field(static=True)

    @property
    def target(self) -> float:
        """The best rate of acceptance in many dimensions, or a little more for safety."""
        return 0.57 if self.gradients == 1 else 0.75

    def step(
        self,
        key: PRNGKeyArray,
        log_density: Callable[[Array], Array],
        position: Float[Array, " d"],
        step_size: Any,
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The next position, and the chance that the proposal had."""
        from blackjax.mcmc import hmc, mala

        if self.gradients == 1:
            first = mala.init(position, log_density)
            state, info = mala.build_kernel()(key, first, log_density, step_size**2 / 2)
        else:
            key, subkey = jax.random.split(key)
            # A path of fixed length would come back to its start in some direction.
            size = step_size * jax.random.uniform(subkey, (), position.dtype, 0.7, 1.3)
            first = hmc.init(position, log_density)
            mass = jnp.ones_like(position)
            state, info = hmc.build_kernel()(key, first, log_density, size, mass, self.gradients)
        return jnp.asarray(state.position), jnp.nan_to_num(info.acceptance_rate)
