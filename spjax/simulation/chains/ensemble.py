"""Several chains for one Gibbs target, whose parameters can change as they run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from spjax._jax.devices import Program, on_device
from spjax._jax.keys import key_at, seeds
from spjax._jax.loops import at, put
from spjax.models.gibbs.process import Gibbs
from spjax.simulation.chains.chain import Chain, ChainState
from spjax.simulation.chains.samplers import ChainSampler
from spjax.simulation.chains.target import Target, larger_crowd

Points = tuple[np.ndarray, np.ndarray]
Measure = Callable[[Chain, ChainState], Float[Array, " k"]]
_VALUES_A_CALL = 1 << 20


class Runaway(Exception):
    """A chain's points went on multiplying."""


def _block(state: ChainState) -> int:
    return int(np.clip(_VALUES_A_CALL // state.points.size, 1, 64))


def advance(chain: Chain, item: PyTree) -> tuple[ChainState, ChainState]:
    """The last state, and the state after every `thin` sweeps."""
    state, seed, call, draws, thin, tilt = item

    def draw(k: Array, carry: PyTree) -> Any:
        def sweep(j: Array, state: ChainState) -> ChainState:
            return chain.sweep(key_at(seed, call, k * thin + j), state, tilt)[0]

        state = jax.lax.fori_loop(0, thin, sweep, carry[0])
        return state, jax.tree.map(lambda many, one: put(many, k, one, 0), carry[1], state)

    blank = jax.tree.map(lambda a: jnp.zeros((_block(state), *a.shape), a.dtype), state)
    return jax.lax.fori_loop(0, draws, draw, (chain.refresh(state), blank))


def measured(shared: tuple[Chain, Measure], item: PyTree) -> Float[Array, "block k"]:
    chain, measure = shared
    states, draws = item

    def one(k: Int[Array, ""]) -> Array:
        return measure(chain, jax.tree.map(lambda leaf: at(leaf, k, 0), states))

    blank = jnp.zeros((len(states.time), *jax.eval_shape(one, 0).shape))
    return jax.lax.fori_loop(0, draws, lambda k, values: values.at[k].set(one(k)), blank)


def density(chain: Chain, state: ChainState) -> Float[Array, " 1"]:
    return chain.log_density(state)[None]


class Ensemble:
    """Half the chains start from `start` and half from no points, so that they can disagree."""

    def __init__(
        self, target: Target, sampler: ChainSampler, key: PRNGKeyArray, chains: int, start: Points
    ) -> None:
        chain, held = sampler.build(target).fitting(*start)
        self.states = [chain.start if k % 2 else held for k in range(chains)]
        self.chain = on_device(chain.bare())
        self.seeds = seeds(key, chains)
        self.calls = 0
        self.limit = 8 * max(len(start[0]), target.expected) + 512
        self.tilt = 0.0

    def move(self, model: Gibbs, tilt: float = 0.0) -> None:
        """Go on under `model`, with `tilt` added to its log activity."""
        self.chain = self.chain.with_model(model.with_static(reference=None))
        self.tilt = tilt

    def draw(self, draws: int, thin: int, measure: Measure | None) -> Float[np.ndarray, "c n k"]:
        """`measure` after every `thin` sweeps of each chain; without one, the number of points."""
        blocks = []
        while draws > 0:
            some = min(draws, _block(self.states[0]))
            rest = np.uint32(self.calls), np.int32(some), np.int32(thin), np.float64(self.tilt)
            items = [(*chain, *rest) for chain in zip(self.states, self.seeds, strict=True)]
            last, passed = zip(*Program(advance, self.chain).each(items), strict=True)
            if any(state.invalid for state in last):
                self._widen()
            elif any(state.overflow for state in last):
                self._enlarge(max(np.sum(state.filled - self.chain.given) for state in last))
            else:
                self.states, self.calls, draws = list(last), self.calls + 1, draws - some
                blocks.append(self._measure_in_full(passed, some, measure))
        return np.concatenate(blocks, axis=1)

    def _widen(self) -> None:
        self.chain = replace(self.chain, crowd=larger_crowd(self.chain.crowd))

    def _measure_in_full(self, passed: Any, draws: int, measure: Measure | None) -> np.ndarray:
        """A point can gain more neighbours after its birth than any proposal has met."""
        while True:
            values = np.array(self._measure(passed, draws, measure))[:, :draws]
            suspect = self.chain.crowd and np.isnan(values).any()
            if not (suspect and np.isnan(self._measure(passed, draws, density)).any()):
                return values
            self._widen()

    def _measure(self, passed: Any, draws: int, measure: Measure | None) -> list[Any]:
        if measure is None:
            free = (states.filled - np.asarray(self.chain.given) for states in passed)
            return [count.reshape(len(count), -1).sum(axis=1, keepdims=True) for count in free]
        items = [(states, np.int32(draws)) for states in passed]
        return Program(measured, (self.chain, measure)).each(items)

    def _enlarge(self, reached: int) -> None:
        if reached > self.limit:
            raise Runaway
        chains, states = zip(*map(self.chain.larger, self.states), strict=True)
        self.chain = chains[0]
        self.states = list(states)
