"""Hamiltonian paths for a target that is nearly standard normal (Shahbaba et al. 2014).

The normal part's flow is a rotation, which is exact for any step. Only the rest is integrated
numerically, so the tens of thousands of coordinates that the data hardly touch cost no accuracy.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from spjax.inference.mcmc.algorithm import accepted


def _half_square(tree: PyTree) -> Float[Array, ""]:
    return (
        sum((jnp.sum(leaf.astype(float) ** 2) for leaf in jax.tree.leaves(tree)), jnp.zeros(())) / 2
    )


class SplitPath(eqx.Module):
    gradients: int = eqx.field(static=True)

    def step(
        self,
        key: PRNGKeyArray,
        log_density: Callable[[Any], Array],
        start: Any,
        step_size: Float[Array, ""],
    ) -> tuple[Any, Array, Float[Array, ""]]:
        """The end of a path from the pytree `start`, whether to go there, and the chance it had."""
        leaves, structure = jax.tree.flatten(start)
        jitter, verdict, *keys = jax.random.split(key, 2 + len(leaves))
        noise = (jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, leaves, strict=True))
        momentum = jax.tree.unflatten(structure, noise)
        # A path of fixed length would come back to its start in some direction.
        size = step_size * jax.random.uniform(jitter, (), float, 0.7, 1.3)

        def combined(
            a: Float[Array, ""] | int, first: Any, b: Float[Array, ""] | int, second: Any
        ) -> Any:
            def of_leaves(x: Array, y: Array) -> Array:
                return jnp.asarray(a, x.dtype) * x + jnp.asarray(b, x.dtype) * y

            return jax.tree.map(of_leaves, first, second)

        def rotated(position: Any, momentum: Any, angle: Float[Array, ""]) -> tuple[Any, Any]:
            cosine = jnp.cos(angle)
            sine = jnp.sin(angle)
            return combined(cosine, position, sine, momentum), combined(
                cosine, momentum, -sine, position
            )

        def advance(count: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            position, momentum = rotated(*state, jnp.where(count == 0, size / 2, size))
            force = combined(1, jax.grad(log_density)(position), 1, position)
            return position, combined(1, momentum, size, force)

        last = jax.lax.fori_loop(0, self.gradients, advance, (start, momentum))
        end, final = rotated(last[0], last[1], size / 2)
        ends = jax.tree.map(lambda *both: jnp.stack(both), start, end)
        before, after = jax.lax.map(log_density, ends)
        gain = after - _half_square(final) - before + _half_square(momentum)
        return end, *accepted(verdict, gain)
