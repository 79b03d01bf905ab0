"""The exchange algorithm and its relatives, as pure functions (Møller 2008, §5.3)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from spjax._jax.arrays import AnyArray
from spjax._jax.loops import split
from spjax.inference.mcmc.algorithm import Info, Kernel, State, Tuning, accepted, chosen
from spjax.inference.mcmc.exchange.leaps import Surrogate, bridged
from spjax.inference.mcmc.voronoi import KINDS, Tiles, VoronoiPrior, with_tessellation
from spjax.models.gibbs.process import Gibbs
from spjax.models.trends.base import WeightedTrend
from spjax.simulation.chains.chain import Chain, ChainState, cast

# Why a step must be made again.
TILES_FULL = 1
SLOTS_FULL = 2
CROWDED = 3


class Hidden(NamedTuple):
    """`balance` is the auxiliary pattern's log density at the anchor, less that at the state."""

    tiles: Tiles | None
    balance: Float[Any, ""]


class Seen(eqx.Module):
    """Observed patterns, stacked in float64, with the chain that simulates their like."""

    chain: Chain
    states: ChainState
    dtype: Any = eqx.field(static=True)


class ExchangeKernel(Kernel):
    """A step makes each kind of move once: the parameters together, each radius, then the tiles.

    Attributes:
        anchor: for the auxiliary-variable method, the parameters of the auxiliary density.
        samples: for Bognar's ratio, the number of patterns; else zero.
        surrogate: if there is one, the tiles make one leap a step, and not one move of each kind.
        renews: whether the auxiliary pattern is drawn afresh before each move. An old one that
            happens to suit the state would hold the chain there.
    """

    seen: tuple[Seen, ...]
    tile_prior: VoronoiPrior | None
    anchor: Float[Any, " p"] | None
    sweeps: Any
    samples: int = eqx.field(static=True)
    surrogate: Surrogate | None = None
    renews: bool = eqx.field(static=True, default=False)

    @property
    def masks(self) -> np.ndarray:
        """The entries that each kind of move changes."""
        size = self.parameters.size
        regular = self.parameters.size - len(self.parameters.radii)
        masks = np.r_[
            [np.arange(size) < regular][: min(regular, 1)] or np.zeros((0, size)),
            np.eye(size)[regular:],
        ]
        return np.r_[masks, np.zeros((KINDS * (self.tile_prior is not None), size))]

    def model(self, state: State) -> Gibbs:
        model = self.parameters.model(state.u)
        tiles = state.latent.tiles
        return model if tiles is None else with_tessellation(model, tiles.cells)

    def look(self, state: State) -> tuple[Array, Any]:
        tiles = state.latent.tiles
        return self.map_grid.trend(self.model(state).trend), jnp.zeros(
            0
        ) if tiles is None else tiles.cells

    def height(self, state: State) -> Array:
        """The log prior and the data's log density, without its constant."""
        model = self.model(state)
        total = self.parameters.log_prior(state.u)
        for seen in self.seen:
            total += jax.lax.map(
                lambda x, seen=seen: seen.chain.log_density(x, model), seen.states
            ).sum()
        return total + (
            0 if self.tile_prior is None else self.tile_prior.log_heights(state.latent.tiles)
        )

    def propose(
        self, key: PRNGKeyArray, state: State, tuning: Tuning, kind: Int[Array, ""]
    ) -> tuple[State, Array, Array]:
        """A candidate, the log ratio of all but the constants, and any cause to propose again."""
        keys = jax.random.split(key)
        step = tuning.steps[kind]
        ratio = 0.0
        full = jnp.array(False)
        white = tuning.coloured(jax.random.normal(keys[0], state.u.shape))
        new = state._replace(u=state.u + step * jnp.asarray(self.masks)[kind] * white)
        if self.tile_prior is not None:
            tile_move = kind - (len(self.masks) - KINDS)
            proposal = self.tile_prior.propose(keys[1], state.latent.tiles, tile_move, step)
            tiles, ratio, full = chosen(tile_move >= 0, proposal, (state.latent.tiles, 0.0, full))
            new = new._replace(latent=new.latent._replace(tiles=tiles))
        both = jax.tree.map(lambda *ends: jnp.stack(ends), state, new)
        before, after = jax.lax.map(self.height, both)
        crowded = self.is_crowded(before) | (self.is_crowded(after) & self._is_allowed(new))
        return new, ratio + after - before, jnp.where(crowded, CROWDED, TILES_FULL * full)

    def _is_allowed(self, state: State) -> Any:
        return self.parameters.log_prior(state.u) > -jnp.inf if self.parameters.radii else True

    def is_crowded(self, log_density: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether a log density is the NaN of a point with more neighbours than slots."""
        return any(seen.chain.crowd for seen in self.seen) & (log_density != log_density)

    def gain(self, chain: Chain, drawn: ChainState, state: State, new: State) -> Array:
        """What a pattern drawn under the candidate gives in place of the ratio of constants."""
        reference = self.model(state if self.anchor is None else state._replace(u=self.anchor))
        return chain.log_density(drawn, reference) - chain.log_density(drawn, self.model(new))

    def by_chain(
        self,
        key: PRNGKeyArray,
        seen: Seen,
        start: ChainState,
        state: State,
        new: State,
        under: Any = None,
    ) -> tuple[Array, Array]:
        """The gain from an inner chain that starts at the data, and any cause to run it again.

        Args:
            under: the parameters to simulate under, if not the candidate's.
        """
        model = self.model(new if under is None else new._replace(u=under))
        if (
            self.samples
        ):  # midway; but at the smaller radii, which allow every pattern that either does
            radius = np.arange(len(new.u)) >= len(new.u) - len(self.parameters.radii)
            middle = jnp.where(radius, jnp.minimum(state.u, new.u), (state.u + new.u) / 2)
            trend = WeightedTrend(self.model(state).trend, model.trend, jnp.array(0.5))
            model = self.parameters.model(middle).with_static(trend=trend)
        chain = seen.chain.with_model(model)
        keys = split(key, 1 + self.samples)

        def run(drawn: ChainState, key: PRNGKeyArray, sweeps: Int[Array, ""]) -> ChainState:
            return jax.lax.fori_loop(
                0, sweeps, lambda k, y: chain.step(jax.random.fold_in(key, k), y)[0], drawn
            )

        drawn = chain.refresh(cast(start, seen.dtype))
        if not self.samples:
            drawn = run(drawn, keys[0], self.sweeps)
            gain = self.gain(chain, drawn, state, new)
        else:

            def sample(drawn: ChainState, turn: PyTree) -> tuple[ChainState, Array]:
                drawn = run(drawn, *turn)
                ends = (chain.log_density(drawn, self.model(end)) for end in (state, new))
                return drawn, jnp.stack(list(ends)) - chain.log_density(drawn)

            lengths = jnp.where(np.arange(self.samples) == 0, self.sweeps, (self.sweeps + 2) // 3)
            drawn, logs = jax.lax.scan(sample, drawn, (keys[1:], lengths))
            gain = -jnp.diff(jax.nn.logsumexp(logs, axis=0))[0]
        return gain.astype(float), self._cause(drawn, gain)

    def _cause(self, drawn: ChainState, gain: Array) -> Array:
        crowded = (drawn.invalid > 0) | self.is_crowded(gain)
        return jnp.where(crowded, CROWDED, SLOTS_FULL * drawn.overflow)

    def _leap(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Array, Array]:
        assert self.surrogate is not None
        assert self.tile_prior is not None
        keys = split(key, 3)
        old = self.model(state)
        tiles, supposed, chances, full = self.surrogate.wandered(
            keys[0],
            self.tile_prior,
            state.latent.tiles,
            old.interaction,
            tuning.steps[-KINDS - 1 :],
        )
        new = state._replace(latent=state.latent._replace(tiles=tiles))
        model = self.model(new)
        (seen,) = self.seen
        data = jax.tree.map(lambda leaf: leaf[0], seen.states)
        ratio = seen.chain.trend_sum(data, model.trend) - seen.chain.trend_sum(data, old.trend)
        gain, drawn = bridged(keys[1], seen.chain, cast(data, seen.dtype), old, model, self.sweeps)
        take, chance = accepted(keys[2], ratio + gain - supposed)
        cause = jnp.maximum(self._cause(drawn, gain), TILES_FULL * full)
        return chosen(take, new, state), jnp.append(chances, chance), cause

    def decide(
        self, key: PRNGKeyArray, state: State, new: State, ratio: Array, gain: Array
    ) -> tuple[State, Array]:
        if self.anchor is not None:
            new = new._replace(latent=new.latent._replace(balance=gain))
            gain = gain - state.latent.balance
        take, chance = accepted(key, jnp.where(ratio > -jnp.inf, ratio + gain, -jnp.inf))
        return chosen(take, new, state), chance

    def extras(self, state: State) -> AnyArray:
        return np.zeros(0) if state.latent.tiles is None else state.latent.tiles.count[None]

    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]:
        def update(state: State, turn: PyTree) -> tuple[State, Any]:
            kind = turn[0]
            keys = split(turn[1], 2 + len(self.seen))
            new, ratio, early = self.propose(keys[0], state, tuning, kind)

            def simulate(end: State, under: Any = None) -> tuple[Array, Array]:
                gain = jnp.zeros(())
                cause = jnp.zeros((), int)
                for seen, pattern_key in zip(self.seen, keys[2:], strict=True):
                    pattern_key = (
                        pattern_key if under is None else jax.random.fold_in(pattern_key, 1)
                    )
                    each = split(pattern_key, len(seen.states.time)), seen.states
                    gains, causes = jax.lax.map(
                        lambda e, s=seen: self.by_chain(e[0], s, e[1], state, end, under), each
                    )
                    gain = gain + gains.sum()
                    cause = jnp.maximum(cause, causes.max())
                return gain, cause

            if self.renews:
                balance, trouble = simulate(state, self.anchor)
                state = state._replace(latent=state.latent._replace(balance=balance))
                early = jnp.maximum(early, trouble)
            gain, cause = jax.lax.cond(
                ratio > -jnp.inf, lambda: simulate(new), lambda: (jnp.zeros(()), jnp.zeros((), int))
            )
            state, chance = self.decide(keys[1], state, new, ratio, gain)
            return state, (chance, jnp.maximum(cause, early))

        kinds = len(self.masks) - KINDS * (self.surrogate is not None)
        turns = jnp.arange(kinds), split(key, kinds)
        state, (chances, causes) = jax.lax.scan(update, state, turns)
        if self.surrogate is not None:
            state, more, cause = self._leap(jax.random.fold_in(key, kinds + 1), state, tuning)
            chances = jnp.append(chances, more)
            causes = jnp.append(causes, cause)
        return state, Info(chances, self.extras(state), full=causes.max())
