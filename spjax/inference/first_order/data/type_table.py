"""Quadrature nodes that all the types of point share, as rows of the engine's `ByType` design."""

import math
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax import carries
from spjax._jax.arrays import record
from spjax._jax.backend import backend
from spjax.inference.engine.by_type import ByType
from spjax.inference.engine.moments import BlockMoments, moments
from spjax.inference.engine.objectives import PoissonObjective
from spjax.inference.engine.rows import Rows
from spjax.models.formula import Design
from spjax.numerics.ragged import bucket, positions

_FEWEST_SLOTS = 4  # fewer would save little, and compile again


@record
class TypeNodes:
    """Nodes, each of which stands for one node of every type that it `serves`.

    Attributes:
        site: where the trend is evaluated.
        column, count: the counts of neighbours that are not zero, as in `ByType`.
    """

    site: Int[Any, " nodes"]
    weight: Float[Any, " nodes"]
    serves: Bool[Any, "nodes types"]
    column: Int[Any, "nodes slots"]
    count: Float[Any, "nodes slots"]

    @classmethod
    def of(
        cls,
        site: Int[np.ndarray, " nodes"],
        weight: Float[np.ndarray, " nodes"],
        serves: Bool[np.ndarray, "nodes types"],
        entries: tuple[np.ndarray, np.ndarray, np.ndarray],
        slots: int = 0,
    ) -> Self:
        """`entries` has the node, the column and the value of each count that is not zero."""
        node, columns, values = entries
        slot, longest = positions(node, max(len(site), 1))
        shape = len(site), bucket(max(longest, slots), _FEWEST_SLOTS)
        column, count = np.zeros(shape, np.int32), np.zeros(shape)
        column[node, slot] = columns
        count[node, slot] = values
        return cls(site.astype(np.int32), weight, serves, column, count)

    def rows(
        self,
        trend: Float[Array, "terms #nodes types"],
        offset: Float[Array, "#nodes types"],
        width: int,
    ) -> Rows:
        design = ByType.of(trend, self.column.T, self.count.T, width)
        weight = jnp.where(self.serves, self.weight[:, None], 0)
        return Rows(design, offset, weight, jnp.zeros((), weight.dtype))


@record
class TypeTable:
    """One pattern's nodes. Its methods take the interaction's `coefficients`, of which a hard
    core's is -inf.

    Attributes:
        statistic: for each type and column of counts, which of those coefficients it has; or one
            past the last, for none.
        first_site: what each type adds to a node's site.
    """

    nodes: TypeNodes
    statistic: Int[Any, "types width"]
    first_site: Int[Any, " types"]

    def _by_type(self, coefficients: Array) -> tuple[Float[Array, "width types"], Array]:
        """The finite coefficients, and 1 for each hard core."""
        gathered = jnp.append(coefficients, 0)[self.statistic.T]
        is_hard = gathered == -jnp.inf
        return jnp.where(is_hard, 0, gathered), is_hard.astype(gathered.dtype)

    def _at(self, by_site: Array, nodes: TypeNodes) -> Float[Array, "#nodes types ..."]:
        if len(by_site) == len(self.first_site):  # each type has one site
            return by_site[None]
        return by_site[nodes.site[:, None] + self.first_site]

    def log_intensities(
        self, log_trend: Float[Array, " sites"], coefficients: Array
    ) -> tuple[Array, Array, Array]:
        """log λ, the weight and the site, at every node of every type."""
        finite, hard = self._by_type(coefficients)
        no_terms = jnp.zeros((0, 1, len(self.first_site)), finite.dtype)
        rows = self.nodes.rows(no_terms, self._at(log_trend, self.nodes), len(finite))
        log = jnp.where(rows.design.times(hard) > 0, -jnp.inf, rows.design.times(finite))
        site = self.nodes.site[:, None] + self.first_site
        return (log + rows.offset).ravel(), rows.weight.ravel(), site.ravel()

    def expansion(
        self, design: Design, trend: Array, coefficients: Array, cores: int = 0
    ) -> Float[Array, ""]:
        """∫ λ, expanded to second order about these coefficients of the trend and the interaction.

        Its gradient and Hessian are exact, and differentiating it never touches the nodes again.

        Args:
            cores: the integral is over the places that this many hard cores reach, with those
                cores lifted.
        """
        finite, hard = self._by_type(coefficients)
        of_trend = jnp.broadcast_to(trend[:, None], (len(trend), len(self.first_site)))
        by_type = jnp.concatenate([of_trend, finite])
        centre = jax.lax.stop_gradient(by_type)

        def of_chunk(nodes: TypeNodes) -> BlockMoments:
            terms = jnp.moveaxis(self._at(design.matrix, nodes), 2, 0)
            rows = nodes.rows(terms, self._at(design.offset, nodes), len(finite))
            met = rows.design.times(jnp.concatenate([jnp.zeros_like(of_trend), hard]))
            is_chosen = (met >= cores) & (met < cores + 1) if cores else met == 0
            rows = replace(rows, weight=jnp.where(is_chosen, rows.weight, 0))
            return moments(PoissonObjective(), centre, jnp.zeros(0, centre.dtype), rows)

        def add_chunk(total: BlockMoments, nodes: TypeNodes) -> tuple[BlockMoments, None]:
            return jax.tree.map(jnp.add, total, of_chunk(nodes)), None

        size = math.gcd(len(self.nodes.weight), backend().rows)
        chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:]), self.nodes)
        shapes = (), centre.shape, (len(centre), *centre.shape)
        zeros: Any = tuple(jnp.zeros(shape, centre.dtype) for shape in shapes)
        (integral, gradient, hessian), _ = carries.scan(add_chunk, zeros, chunks)
        step = by_type - centre
        return integral + (step * (gradient + (hessian * step).sum(axis=1) / 2)).sum()
