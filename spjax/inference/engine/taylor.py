"""A long sum's value, gradient and Hessian in a few parameters, by forward-mode autodiff.

A sum's Taylor polynomial is the sum of its chunks' polynomials. An objective that reads the
polynomial in place of the sum has the same `moments`, and never visits the sum's terms.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from spjax._jax.arrays import record
from spjax._jax.carries import alike
from spjax.inference.engine.rows import EXACT


@record
class Taylor:
    """A polynomial of degree two about `centre`.

    Attributes:
        derivatives: the value there, then the gradient, and then the Hessian row by row.
    """

    centre: Float[ArrayLike, " k"]
    derivatives: Float[ArrayLike, "1+k+k*k *n"]

    def __call__(self, parameters: Float[Array, " k"]) -> Float[Array, "*n"]:
        step = parameters - self.centre
        monomials = jnp.concatenate([jnp.ones(1), step, jnp.outer(step, step).ravel() / 2])
        return jnp.tensordot(monomials, self.derivatives, 1, precision=EXACT)


def derivative_count(parameters: int) -> int:
    """The length of `Taylor.derivatives`."""
    return 1 + parameters + parameters**2


def derivatives_of(
    function: Callable[[Float[Array, " k"]], Float[Array, "*n"]], centre: Float[Array, " k"]
) -> Float[Array, "1+k+k*k *n"]:
    """As `Taylor` holds them. The parameters' axes lead, so that the long ones stay contiguous."""
    units, centre = alike((np.eye(len(centre), dtype=centre.dtype), centre))

    def with_slopes(function: Callable, at: Array) -> tuple:
        return jax.vmap(lambda unit: jax.jvp(function, (at,), (unit,)), out_axes=(None, 0))(units)

    (value, gradient), (_, hessian) = with_slopes(lambda at: with_slopes(function, at), centre)
    return jnp.concatenate([value[None], gradient, hessian.reshape(-1, *value.shape)])
