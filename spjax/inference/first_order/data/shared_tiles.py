"""A Poisson model's data for many patterns in one window, whose tiles are held once.

Every leaf of a batch must have an axis over its patterns, for `vmap`. So the tiles are no leaf, but
part of the pytree's structure, as the formula's basis is.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.arrays import as_constants
from spjax.geometry.covariates import Sites
from spjax.inference.first_order.data.arrays import QuadratureData, Terms
from spjax.inference.first_order.data.discretise import Discretiser, checked_design
from spjax.inference.first_order.data.perturbations import with_covariates
from spjax.inference.first_order.data.quad_scheme import QuadScheme
from spjax.inference.first_order.trend_rows import node_sites, point_sites
from spjax.models.base import Model
from spjax.models.capabilities import has_independent_points
from spjax.models.formula.basis import Basis

# Fewer copies of tiles than this cost less than compiling again for other tiles would.
_FEWEST_COPIES = 1 << 20


class _Tiles:
    """Sites and their weights, which compare by their values."""

    def __init__(self, sites: Sites, weight: Float[np.ndarray, " tiles"]) -> None:
        self.sites = sites
        self.weight = weight
        leaves, structure = jax.tree.flatten((sites, weight))
        digest = hashlib.sha256(str(structure).encode())
        for leaf in leaves:
            digest.update(leaf.tobytes())
        self._digest = digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Tiles) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


class SharedTiles(QuadratureData):
    """Its `sites` are the points' alone, and its one node has no weight.

    Attributes:
        varied: the tiles' sites, if some raster has been given new values.
    """

    varied: Sites | None
    tiles: _Tiles = eqx.field(static=True)

    @staticmethod
    def suits(model: Model, quad: QuadScheme) -> bool:
        quadrature = quad.quadrature
        has_midpoints = quadrature.weights == "midpoint" and quadrature.resolution.dummy is None
        is_large = len(quad.patterns) * len(quadrature.tiling) >= _FEWEST_COPIES
        is_large &= len(quad.patterns) > 1 and not quadrature.predictors.is_constant
        return has_independent_points(model) and has_midpoints and is_large

    @classmethod
    def of(cls, model: Model, basis: Basis, quad: QuadScheme) -> "SharedTiles":
        """Each pattern is a replicate."""
        job = Discretiser(model, basis, quad, "loss")
        tiles, weight = node_sites(quad.quadrature)
        own = tiles.take(slice(1)).then(point_sites(quad))  # padding repeats the first tile
        checked_design(basis, own, np.arange(1, len(own.xy)))
        offset = checked_design(basis, tiles, np.zeros(0, int)).offset
        rows = job.slots.pad(np.arange(1, len(own.xy)))
        site = np.tile(np.arange(rows.shape[1], dtype=np.int32), (len(rows), 1))
        return cls(
            sites=replace(own.take(rows), origin=np.tile(own.origin, (len(rows), 1))),
            nodes=Terms(site[:, :1], np.zeros((len(rows), 1)), None),
            table=None,
            points=Terms(site, 1.0 * (rows > 0), None),
            links=None,
            exposure=np.full(len(rows), weight @ np.exp(offset)),
            prepared_for=None,
            point_index=job.point_index(1),
            formula=(model.trend.text, basis),
            types=job.predictors.types,
            varied=None,
            tiles=_Tiles(tiles, weight),
        )

    def log_intensities(self, model: Model) -> tuple[Float[Array, " nodes"], Float[Array, " n"]]:
        tiles = self.varied or as_constants(self.tiles.sites)
        return model.trend(tiles), model.trend(self.sites)

    def _logs_of_one(self, model: Model) -> tuple[Array, Array, Array, Array]:
        weight = as_constants(self.tiles.weight)
        return *self.log_intensities(model), weight, jnp.arange(len(weight))

    def _for_each(self, tree: Any) -> Any:
        """A copy for each replicate, which under `vmap` is still one for all the fits."""
        shape = self.exposure.shape
        return jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape), as_constants(tree))

    def with_covariates(self, values: Mapping[str, Any]) -> Self:
        varied = replace(self, varied=self.varied or self._for_each(self.tiles.sites))
        return with_covariates(varied, values)

    def for_subsets(self) -> QuadratureData:
        tiles = self.varied or self._for_each(self.tiles.sites)
        count = len(self.tiles.weight)
        own: Any = self.sites
        sites = jax.tree.map(lambda *a: np.concatenate(a, axis=1), tiles, own)
        nodes = self._for_each(Terms(np.arange(count, dtype=np.int32), self.tiles.weight, None))
        plain = {field.name: getattr(self, field.name) for field in fields(QuadratureData)}
        points = replace(self.points, site=self.points.site + count)
        changes = {"sites": replace(sites, origin=own.origin), "nodes": nodes, "points": points}
        return QuadratureData(**plain | changes)
