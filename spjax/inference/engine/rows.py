"""The terms of a likelihood's sum, in blocks of one shape that name no formula."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from spjax._jax.arrays import record

# On a GPU a float32 product may otherwise run in TF32, which keeps three digits.
EXACT = jax.lax.Precision.HIGHEST


class Design(Protocol):
    """A matrix X, with a row for each term and a column for each coefficient."""

    def times(self, coefficients: Float[Array, " columns"]) -> Float[Array, " rows"]:
        """X b. Autodiff gives Xᵀ v from it."""
        ...

    def gram(self, weight: Float[Array, " rows"]) -> Float[Array, "columns columns"]:
        """Xᵀ diag(w) X."""
        ...


@record
class Dense:
    """A design that is stored whole, with each column contiguous."""

    columns: Float[Array, "columns rows"]

    def times(self, coefficients: Float[Array, " columns"]) -> Float[Array, " rows"]:
        return jnp.matmul(coefficients, self.columns, precision=EXACT)

    def gram(self, weight: Float[Array, " rows"]) -> Float[Array, "columns columns"]:
        return jnp.inner(self.columns * weight, self.columns, precision=EXACT)


@record
class Rows:
    """Terms whose linear predictor is η = `design` × the coefficients + `offset`.

    Attributes:
        weight: a row's share of the integral, such as a quadrature node's area.
        count: the points that it stands for. Padding has neither a weight nor a count.
        neighbours: whatever else the objective reads.
    """

    design: Design
    offset: Float[Array, " rows"]
    weight: Float[Array, " rows"]
    count: Float[Array, " rows"]
    neighbours: PyTree = None
