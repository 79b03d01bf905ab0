"""The integral of a multitype conditional intensity, from counts that all types share.

One type touches only the trend and its own row of the interaction matrix. The information is
then a sum of small blocks, and nothing takes types² × nodes of memory.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import record
from spjax.models.formula import Design

_CHUNK = 1 << 14


@record
class TypeTable:
    """Quadrature nodes, each of which stands for one node of every type.

    Its methods take the *natural* parameters: the trend's coefficients, then the interaction's.

    Attributes:
        site: each node's row of the design, to which a type adds its `first_site`.
        singled, alone: a row serves the type `singled` if it is `alone`, and else all the others.
            Only a node on a data point singles out a type. The rest have -1.
        statistic: for each type and count, which of the interaction's coefficients it has.
    """

    site: Int[Any, " rows"]
    weight: Float[Any, " rows"]
    counts: Float[Any, "rows counts"]
    singled: Int[Any, " rows"]
    alone: Bool[Any, " rows"]
    statistic: Int[Any, "types counts"]
    first_site: Int[Any, " types"]

    def _terms(self, design: Design, natural: Array, code: Array, rows: Any) -> tuple[Array, ...]:
        """For some rows of one type: the weight, log λ without hard cores, and the cores met."""
        site, weight, counts, singled, alone = rows
        columns = design.matrix.shape[1]
        site = site + self.first_site[code]
        coefficients = jnp.append(natural[columns:], 0)[self.statistic[code]]
        hard = coefficients == -jnp.inf
        counts = counts.astype(natural.dtype)
        log = design.matrix[site] @ natural[:columns] + design.offset[site]
        log += counts @ jnp.where(hard, 0, coefficients)
        weight = jnp.where((singled == code) == alone, weight, 0)
        return weight, log, counts @ hard.astype(natural.dtype)

    @property
    def _rows(self) -> tuple[Array, ...]:
        return self.site, self.weight, self.counts, self.singled, self.alone

    def log_intensities(self, design: Design, natural: Array) -> tuple[Array, Array, Array]:
        """log λ, the weight and the site, at every node of every type."""

        def of_type(code: Array) -> tuple[Array, Array]:
            weight, log, cores = self._terms(design, natural, code, self._rows)
            return jnp.where(cores > 0, -jnp.inf, log), weight

        log, weight = jax.lax.map(of_type, jnp.arange(len(self.statistic)))
        return log.ravel(), weight.ravel(), (self.first_site[:, None] + self.site).ravel()

    def moments(self, design: Design, natural: Array, cores: int = 0) -> Float[Array, "n+1 n+1"]:
        """∫ λ t tᵀ, where t is 1 followed by the gradient of log λ in the natural parameters.

        Args:
            cores: the integral is over the places that this many hard cores reach, with those
                cores lifted.
        """
        chunk = math.gcd(len(self.weight), _CHUNK)
        chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, chunk, *leaf.shape[1:]), self._rows)
        shared = 1 + design.matrix.shape[1]
        size = shared + self.counts.shape[1]

        def add_type(total: Array, code: Array) -> tuple[Array, None]:
            def add_chunk(block: Array, rows: Any) -> tuple[Array, None]:
                site, _, counts, _, _ = rows
                weight, log, met = self._terms(design, natural, code, rows)
                chosen = (weight > 0) & ((met >= cores) & (met < cores + 1) if cores else met == 0)
                mass = jnp.where(chosen, weight * jnp.exp(log), 0)
                trend = design.matrix[site + self.first_site[code]]
                gradient = jnp.column_stack([jnp.ones_like(mass), trend, counts])
                return block + (gradient * mass[:, None]).T @ gradient, None

            block, _ = jax.lax.scan(add_chunk, jnp.zeros((size, size), natural.dtype), chunks)
            place = jnp.concatenate([jnp.arange(shared), shared + self.statistic[code]])
            return total.at[place[:, None], place].add(block), None

        # The last row and column gather the counts that have no coefficient.
        empty = jnp.zeros((len(natural) + 2,) * 2, natural.dtype)
        total, _ = jax.lax.scan(add_type, empty, jnp.arange(len(self.statistic)))
        return total[:-1, :-1]

    def integral(self, design: Design, natural: Array) -> Float[Array, ""]:
        """∫ λ. Its first two derivatives in `natural` are exact, and the rest are zero."""
        here = jax.lax.stop_gradient(natural)
        moments = self.moments(design, here)
        step = jnp.where(jnp.isfinite(here), natural - here, 0)
        return moments[0, 0] + moments[0, 1:] @ step + step @ moments[1:, 1:] @ step / 2
