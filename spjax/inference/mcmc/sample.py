"""What a run of the chains leaves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from spjax._jax.fixed import lifted
from spjax.geometry.covariates import Levels
from spjax.geometry.window import Window
from spjax.inference.mcmc.maps import Maps
from spjax.inference.mcmc.voronoi import with_tessellation
from spjax.models.base import Model
from spjax.models.trends.latent import Voronoi


class ThinnedDraws(NamedTuple):
    """Some draws in full: a model, those of its leaves that vary, and each one's latent part."""

    model: Any
    leaves: dict[int, np.ndarray]
    latent: list[np.ndarray]

    @classmethod
    def of(cls, models: Sequence[Any], latent: list[np.ndarray]) -> "ThinnedDraws":
        models = lifted(list(models))
        columns = enumerate(zip(*map(jax.tree.leaves, models), strict=True))
        leaves = {k: np.stack(c) for k, c in columns if eqx.is_array(c[0]) and c[0] is not c[-1]}
        return cls(models[0], leaves, latent)

    def at(self, k: int) -> Model:
        leaves, structure = jax.tree.flatten(self.model)
        drawn = (
            np.asarray(self.leaves[j][k]) if j in self.leaves else leaf
            for j, leaf in enumerate(leaves)
        )
        model = jax.tree.unflatten(structure, drawn)
        if not isinstance(model.trend, Voronoi):
            return model
        spare = -self.latent[k].shape[1] % 32  # repeats, so that few sizes are compiled
        return with_tessellation(model, np.pad(self.latent[k], ((0, 0), (0, spare)), "edge"))


class PosteriorSample(NamedTuple):
    """What a run leaves. `cell` places the maps' pixels on the lattice between `edges`."""

    draws: dict[str, Float[np.ndarray, "chains draws"]]
    kept: ThinnedDraws
    maps: Maps
    edges: tuple[np.ndarray, ...]
    cell: np.ndarray
    region: Window | None
    levels: Levels
    edge: str
    margin: float
    facts: dict[str, str]
    priors: dict[str, str]
    approximate: str
    notes: tuple[str, ...]
