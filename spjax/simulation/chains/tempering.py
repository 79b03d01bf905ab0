"""Simulated tempering in the activity, for patterns too dense to mix (after Mase et al.).

The chain climbs down and up a ladder of activities, β exp(tilt). At a low one the points have
room to move. A level's weight depends on the pattern through its count alone, so this serves
every interaction, hard cores too.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from spjax._jax.calls import filter_jit
from spjax.simulation.chains.birth_death import BirthDeathChain
from spjax.simulation.chains.chain import ChainState

_PROBE_SWEEPS = 64
_ADAPTATIONS = 6
_LONGEST_EXCURSION = 20_000


class TemperedChain(BirthDeathChain):
    """One step leaves the model's own level and runs until it is back.

    The states seen at that level are a Markov chain with the model's distribution, whatever the
    weights are. Good weights only make the excursions short and deep.
    """

    tilts: Float[Any, " levels"]
    log_weights: Float[Any, " levels"]

    def level_chances(self, state: ChainState) -> Float[Array, " levels"]:
        return jax.nn.softmax(self.count(state) * self.tilts + self.log_weights)

    def wander(
        self, key: PRNGKeyArray, state: ChainState, level: Array
    ) -> tuple[ChainState, Array, Array]:
        """A sweep at `level`, then a new level drawn given the count."""
        sweep_key, level_key = jax.random.split(key)
        state, accepted = super().sweep(sweep_key, state, jnp.asarray(self.tilts)[level])
        return (
            state,
            jax.random.categorical(level_key, jnp.log(self.level_chances(state))),
            accepted,
        )

    def sweep(self, key: PRNGKeyArray, state: ChainState, tilt: Any) -> tuple[ChainState, Array]:
        def advance(carry: PyTree) -> Any:
            state, level, accepted, sweeps = carry
            state, level, more = self.wander(jax.random.fold_in(key, sweeps), state, level)
            return state, level, accepted + more, sweeps + 1

        def away(carry: PyTree) -> Array:
            return (carry[3] == 0) | ((carry[1] > 0) & (carry[3] < _LONGEST_EXCURSION))

        zero = jnp.zeros((), int)
        state, level, accepted, sweeps = jax.lax.while_loop(
            away, advance, (state, zero, zero, zero)
        )
        return state._replace(overflow=state.overflow | (level > 0)), accepted / sweeps


@filter_jit
def _probe(
    chain: TemperedChain, key: PRNGKeyArray, state: ChainState, tilt: Float[Array, ""]
) -> Any:
    def sweep(state: ChainState, key: PRNGKeyArray) -> tuple[ChainState, Array]:
        state = BirthDeathChain.sweep(chain, key, state, tilt)[0]
        return state, chain.count(state)

    return jax.lax.scan(sweep, state, jax.random.split(key, _PROBE_SWEEPS))


@filter_jit
def _occupancy(chain: TemperedChain, key: PRNGKeyArray, state: ChainState) -> Any:
    def wander(carry: PyTree, key: PRNGKeyArray) -> tuple[Any, Array]:
        state, level, _ = chain.wander(key, *carry)
        return (state, level), chain.level_chances(state)

    level = jnp.argmax(chain.level_chances(state))
    keys = jax.random.split(key, 64 * len(chain.tilts))
    (state, _), chances = jax.lax.scan(wander, (state, level), keys)
    return state, chances.mean(axis=0)


def tuned(chain: TemperedChain, key: PRNGKeyArray, levels: int | None) -> TemperedChain:
    """`chain` with a ladder: levels whose counts overlap, down to half the model's count."""
    keys = (jax.random.fold_in(key, k) for k in range(1 << 30))
    bare = chain.bare()
    state = chain.init()
    state, _ = _probe(bare, next(keys), state, np.zeros(()))
    tilts = [0.0]
    means = []
    while True:
        state, counts = _probe(bare, next(keys), state, np.asarray(tilts[-1]))
        counts = np.asarray(counts)[_PROBE_SWEEPS // 4 :]
        means.append(counts.mean())
        enough = len(tilts) == 64 or (len(tilts) > 1 and means[-1] <= 0.5 * means[0])
        if enough if levels is None else len(tilts) == levels:
            break
        tilts.append(tilts[-1] - min(1 / max(counts.std(), 1e-9), 0.7))

    # The log constant's slope in the tilt is the mean count. Visits then correct the weights.
    log_weights = -np.r_[0, np.cumsum(np.diff(tilts) * np.convolve(means, [0.5, 0.5], "valid"))]
    bare = replace(bare, tilts=np.array(tilts), log_weights=log_weights)
    for _ in range(_ADAPTATIONS):
        state, visits = _occupancy(bare, next(keys), state)
        correction = np.clip(np.log(np.asarray(visits) * len(tilts) + 1e-9), -3, 3)
        bare = replace(bare, log_weights=bare.log_weights - 0.7 * correction)
    return replace(bare, window=chain.window)
