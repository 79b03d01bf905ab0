"""Long moves of a Gibbs model's Voronoi activity, at the cost of one inner chain.

A tiling changes by hundreds of small moves, and an inner chain for each is too slow. So many are
made under a cheap stand-in for the likelihood, and the exchange algorithm judges where they end
(Liu's surrogate transitions). Its pattern is bridged back to the old surface, as the noise of a
single one would refuse any long move (Murray, Ghahramani & MacKay 2006).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from spjax.geometry.quadrature.tiling import Tiling
from spjax.inference.first_order.normalising import NormalisingConstant
from spjax.inference.mcmc.algorithm import accepted, chosen
from spjax.inference.mcmc.voronoi import KINDS, Tiles, VoronoiPrior
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.process import Gibbs
from spjax.models.trends.base import WeightedTrend
from spjax.models.trends.latent import nearest
from spjax.simulation.chains.chain import Chain, ChainState
from spjax.simulation.chains.target import excluded_volume, with_one_neighbour

BRIDGES = 24  # tempered models between the two parameter values
_CELLS = 32
_RINGS = 64
_MOVES_A_TILE = 1.5  # for each unit of the tuned step


class Surrogate(eqx.Module):
    """The likelihood of the heights, with each tile's constant by the Poisson-saddlepoint formula.

    Attributes:
        marks: the total weight of the marks, and a pair of them for each ring.
        correction: what multiplies the excluded area, so that a pilot chain's count is matched.
    """

    points: Float[Any, "2 n"]
    present: Float[Any, " n"]
    sites: Float[Any, "2 m"]
    areas: Float[Any, " m"]
    marks: tuple[Float[Any, ""], Float[Any, "2 rings"]]
    correction: Float[Any, ""]

    @classmethod
    def of(cls, constant: NormalisingConstant, pilot_count: float) -> "Surrogate":
        target = constant.target
        activity = target.activity
        tiling = Tiling.regular(target.window, (_CELLS, _CELLS))
        xy = constant.seen[0][0]
        spare = -len(xy) % 64
        excluded = excluded_volume(target.model.interaction, 2, activity.marks)
        count = max(pilot_count, 1)
        matching = np.log(activity.total / count) * target.window.area / count
        return cls(
            points=np.pad(xy, ((0, spare), (0, 0))).T,
            present=np.pad(np.ones(len(xy)), (0, spare)),
            sites=tiling.xy.T,
            areas=tiling.area,
            marks=(
                np.asarray(activity.weights.sum()),
                np.random.default_rng(0).choice(activity.marks.astype(float), (2, _RINGS)),
            ),
            correction=np.clip(matching / excluded, 1, 2) if excluded > 0 else np.ones(()),
        )

    def excluded(self, interaction: Interaction) -> Float[Array, ""]:
        edges = interaction.reach * np.linspace(0, 1, _RINGS + 1)
        offset = jnp.outer((edges[1:] + edges[:-1]) / 2, np.eye(2)[0])
        logs = jnp.nan_to_num(with_one_neighbour(interaction, offset, *self.marks[1]))
        area = jnp.pi * jnp.diff(edges**2) @ -jnp.expm1(logs)
        return jnp.maximum(self.correction * area, 1e-6 * edges[-1] ** 2)

    def log_likelihood(self, tiles: Tiles, excluded: Array) -> Float[Array, ""]:
        logs = jnp.minimum(tiles.cells[2], 100)
        crowding = _lambert_w(self.marks[0] * jnp.exp(logs) * excluded)
        pressure = (crowding + crowding**2 / 2) / excluded
        tile_of = jax.vmap(nearest, (None, 0, 0))
        at_points = logs[tile_of(tiles.cells, *self.points)]
        return self.present @ at_points - self.areas @ pressure[tile_of(tiles.cells, *self.sites)]

    def wandered(
        self,
        key: PRNGKeyArray,
        prior: VoronoiPrior,
        tiles: Tiles,
        interaction: Interaction,
        steps: Array,
    ) -> tuple[Tiles, Array, Array, Array]:
        """Moves of random kinds, which together are reversible under the surrogate posterior.

        Args:
            steps: the size of each kind of move, and then of the whole run.

        Returns:
            The last tiles, the gain in the surrogate log likelihood, each kind's mean chance, and
            whether the slots ran out.
        """
        excluded = self.excluded(interaction)

        def heights(tiles: Tiles) -> Array:
            return jnp.stack([prior.log_heights(tiles), self.log_likelihood(tiles, excluded)])

        def move(k: Array, carry: PyTree) -> Any:
            tiles, before, tally, full = carry
            keys = jax.random.split(jax.random.fold_in(key, k), 3)
            kind = jax.random.randint(keys[0], (), 0, KINDS)
            new, ratio, no_slot = prior.propose(keys[1], tiles, kind, steps[kind])
            after = heights(new)
            take, chance = accepted(keys[2], ratio + (after - before).sum())
            tally += jnp.outer(jnp.stack([chance, 1]), jnp.arange(KINDS) == kind)
            return *chosen(take, (new, after), (tiles, before)), tally, full | no_slot

        moves = jnp.ceil(_MOVES_A_TILE * steps[KINDS] * prior.mean_count).astype(jnp.int32)
        first = heights(tiles)
        start = tiles, first, jnp.zeros((2, KINDS)), jnp.array(False)
        tiles, last, tally, full = jax.lax.fori_loop(jnp.int32(0), moves, move, start)
        return tiles, last[1] - first[1], tally[0] / tally[1], full


def _lambert_w(x: Array) -> Array:
    log = jnp.log1p(x)
    guess = log * (1 - jnp.log1p(log) / (2 + log))
    return guess - (guess - x * jnp.exp(-guess)) / (1 + guess)


def bridged(
    key: PRNGKeyArray,
    chain: Chain,
    start: ChainState,
    old: Gibbs,
    new: Gibbs,
    sweeps: Int[Array, ""],
) -> tuple[Array, ChainState]:
    """An estimate of the old model's constant over the new one's, as a log; and the last pattern.

    The chain settles under the new trend for `sweeps`, and then steps towards the old one. Its
    sweeps must be reversible.
    """

    def level(k: Array, carry: tuple[ChainState, Array]) -> tuple[ChainState, Array]:
        drawn, gain = carry
        share = jnp.maximum(k + 1 - sweeps, 0) / BRIDGES
        tempered = chain.with_model(
            new.with_static(trend=WeightedTrend(new.trend, old.trend, share))
        )
        drawn = tempered.step(jax.random.fold_in(key, k), tempered.refresh(drawn))[0]
        change = chain.trend_sum(drawn, old.trend) - chain.trend_sum(drawn, new.trend)
        return drawn, gain + jnp.where(k + 1 >= sweeps, change / BRIDGES, 0)

    drawn, gain = jax.lax.fori_loop(
        jnp.int32(0), sweeps + BRIDGES - 1, level, (start, jnp.zeros(()))
    )
    return gain, drawn
