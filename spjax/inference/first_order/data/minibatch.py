"""Random subsets of a quadrature, whose loss is an unbiased estimate of the whole one's."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from spjax.inference.first_order.data.arrays import QuadratureData, Terms
from spjax.inference.first_order.data.type_table import TypeNodes, TypeTable
from spjax.numerics.ragged import positions


class _Index(eqx.Module):
    """For each replicate: its rows, those with weight first; their number; each row's pairs."""

    rows: Int[Any, "replicates rows"]
    live: Int[Any, " replicates"]
    pairs: Int[Any, "replicates rows most"] | None

    @classmethod
    def of(cls, terms: Terms | TypeNodes) -> "_Index":
        weight = np.asarray(terms.weight)
        listed = getattr(getattr(terms, "neighbours", None), "listed", None)
        table = None
        if listed is not None:
            replicate, pair = np.nonzero(listed.weight)
            row = replicate * weight.shape[1] + np.asarray(listed.row)[replicate, pair]
            place, most = positions(row, weight.size)
            table = np.full((weight.size, max(most, 1)), -1, np.int32)
            table[row, place] = pair
            table = table.reshape(*weight.shape, -1)
        return cls(np.argsort(weight == 0, kind="stable"), np.count_nonzero(weight, axis=1), table)

    def sample(self, key: PRNGKeyArray, weight: Array, size: int) -> tuple[Array, Array]:
        """For one replicate: a row from each of `size` equal runs, or else all; and its weight."""
        size = min(size, len(self.rows))
        run = jnp.maximum(self.live / size, 1)
        slot = jnp.arange(size)
        place = (slot + jax.random.uniform(key, (size,)) * (run > 1)) * run
        rows = self.rows[jnp.minimum(place.astype(int), jnp.maximum(self.live - 1, 0))]
        return rows, weight[rows] * run * (slot < self.live)

    def draw(self, key: PRNGKeyArray, terms: Terms, size: int) -> Terms:
        rows, weight = self.sample(key, terms.weight, size)
        neighbours = terms.neighbours
        if neighbours is not None:
            neighbours = replace(
                neighbours,
                statistics=neighbours.statistics[rows],
                general=jax.tree.map(lambda leaf: leaf[rows], neighbours.general),
            )
        if neighbours is not None and self.pairs is not None:
            pairs = self.pairs[rows].ravel()
            listed = jax.tree.map(lambda leaf: leaf[jnp.maximum(pairs, 0)], neighbours.listed)
            row = jnp.repeat(jnp.arange(len(rows)), self.pairs.shape[1])
            neighbours = replace(
                neighbours, listed=listed._replace(row=row, weight=listed.weight * (pairs >= 0))
            )
        return Terms(terms.site[rows], weight, neighbours)


def _drawn_table(
    key: PRNGKeyArray, index: _Index, table: TypeTable, size: int
) -> tuple[TypeTable, Int[Array, " sites"]]:
    """Some nodes, each of which counts once for every type; and the sites that they now number."""
    types = len(table.first_site)
    rows, weight = index.sample(key, table.nodes.weight, max(size // types, 1))
    nodes = jax.tree.map(lambda leaf: leaf[rows], table.nodes)
    site = (table.first_site[:, None] + nodes.site).ravel()
    nodes = replace(nodes, site=jnp.arange(len(rows)), weight=weight)
    return replace(table, nodes=nodes, first_site=len(rows) * jnp.arange(types)), site


class Minibatches(eqx.Module):
    """Call it with a key, under `jit` too, for data of at most `size` nodes and `size` points."""

    data: QuadratureData
    nodes: _Index
    points: _Index
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, data: QuadratureData, size: int) -> "Minibatches":
        data = data.for_subsets()
        nodes = data.nodes if data.table is None else data.table.nodes
        whole = cls(data, _Index.of(nodes), _Index.of(data.points), size)
        return jax.tree.map(jnp.asarray, whole)

    def __call__(self, key: PRNGKeyArray) -> QuadratureData:
        def one(key: Array, replicate: "Minibatches") -> QuadratureData:
            data = replicate.data
            keys = jax.random.split(key)
            points = replicate.points.draw(keys[1], data.points, self.size)
            if data.table is None:
                nodes = replicate.nodes.draw(keys[0], data.nodes, self.size)
                site = nodes.site
                data = replace(data, nodes=replace(nodes, site=jnp.arange(len(site))))
            else:
                table, site = _drawn_table(keys[0], replicate.nodes, data.table, self.size)
                data = replace(data, table=table)
            sites: Any = data.sites
            sites = sites.take(jnp.concatenate([site, points.site]))
            points = replace(points, site=jnp.arange(len(site), len(sites.xy)))
            return replace(data, sites=sites, points=points, point_index=None)

        return jax.vmap(one)(jax.random.split(key, len(self.data.exposure)), self)
