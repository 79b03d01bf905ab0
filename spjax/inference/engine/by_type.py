"""A design in which each place has a row for every type of point.

A type touches only the trend and its own row of the interaction matrix, and all the types read the
same counts of neighbours. So X is block diagonal, with a block for each type, and is never formed.
"""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax.arrays import record
from spjax.inference.engine.rows import EXACT


@record
class ByType:
    """η[n, t] = Σᵢ trend[i, n, t] b[i, t] + Σₖ counts[k, n] b[terms + k, t].

    Every array of a `Design` gains a last axis over the types, and `gram` gives the diagonal
    blocks alone. A caller whose types share coefficients gathers them into b.

    Attributes:
        trend: its axis over places may have length 1, if the trend is the same at all.
        column, count: the few `counts` of each place that are not zero. Spare slots come last.
    """

    trend: Float[Array, "terms #places types"]
    counts: Float[Array, "width places"]
    column: Int[Array, "slots places"]
    count: Float[Array, "slots places"]

    @classmethod
    def of(
        cls,
        trend: Float[Array, "terms #places types"],
        column: Int[Array, "slots places"],
        count: Float[Array, "slots places"],
        width: int,
    ) -> Self:
        # Short axes are summed term by term, which XLA fuses. It takes ten times as long to reduce.
        columns = jnp.arange(width, dtype=column.dtype)[:, None]
        slots = (jnp.where(column[slot] == columns, count[slot], 0) for slot in range(len(count)))
        return cls(trend, functools.reduce(jnp.add, slots), column, count)

    def times(self, coefficients: Float[Array, "columns types"]) -> Float[Array, "places types"]:
        terms = len(self.trend)
        log_trend = (self.trend * coefficients[:terms, None]).sum(axis=0)
        return log_trend + jnp.matmul(self.counts.T, coefficients[terms:], precision=EXACT)

    def gram(self, weight: Float[Array, "places types"]) -> Float[Array, "columns columns types"]:
        trend = self.trend
        if trend.shape[1] == 1:
            weighted = trend * weight.sum(axis=0)
            cross = trend * jnp.matmul(self.counts, weight, precision=EXACT)
        else:
            weighted = trend * weight
            cross = jnp.einsum("kn,int->ikt", self.counts, weighted, precision=EXACT)
        of_trend = (weighted[:, None] * trend).sum(axis=2)
        upper = jnp.concatenate([of_trend, cross], axis=1)
        lower = jnp.concatenate([cross.swapaxes(0, 1), self._gram_of_counts(weight)], axis=1)
        return jnp.concatenate([upper, lower])

    def _gram_of_counts(
        self, weight: Float[Array, "places types"]
    ) -> Float[Array, "width width types"]:
        """A place has neighbours of few types, so each pair of its slots is scattered to its cell.

        With 64 types and 4 neighbours, a dense product takes over 20 times as long.
        """
        width = len(self.counts)
        # In this order, the pairs among the first s slots are the first s (s + 1) / 2.
        firsts, seconds = map(jnp.asarray, np.tril_indices(len(self.count)))
        filled = (self.count != 0).any(axis=1).sum()

        def add_pair(pair: Array, half: Array) -> Array:
            first, second = firsts[pair], seconds[pair]
            cell = self.column[first] * width + self.column[second]
            product = self.count[first] * self.count[second] / (1 + (first == second))
            return half.at[cell].add(product[:, None] * weight, mode="promise_in_bounds")

        zeros = jnp.zeros((width * width, weight.shape[1]), weight.dtype)
        half = jax.lax.fori_loop(0, filled * (filled + 1) // 2, add_pair, zeros)
        half = half.reshape(width, width, -1)
        return half + half.swapaxes(0, 1)
