"""Run chains until they have forgotten their start, then take patterns from them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.backend import backend
from spjax._jax.calls import filter_jit
from spjax._jax.devices import joined
from spjax._jax.keys import key_at
from spjax._jax.loops import philox, split, words
from spjax._jax.threads import in_threads, stop_if_abandoned
from spjax.errors import InputError, warn
from spjax.numerics.ragged import bucket
from spjax.simulation.chains.chain import Chain, ChainState
from spjax.simulation.chains.samplers import MAX_LISTED, MAX_SLOTS, ChainSampler
from spjax.simulation.chains.target import Target, larger_crowd
from spjax.simulation.direct.intensity import Draw

_BLOCK = 64  # the most sweeps in one compiled call
_PROPOSALS_A_CALL = 1 << 26
_BUDGET = 50_000_000
_LEAST_BUDGET = 600
_SEEN = 12  # autocorrelation times in the second half of a run that has settled
_APART = 4  # autocorrelation times between patterns, which leaves a correlation near exp(-8)
_ONE_CHAIN_ABOVE = 100_000
_BRANCHED_VALUES = 1 << 24

Progress = Callable[[int], Any]


@jax.jit(static_argnums=0)
def _advance(
    static: Any,
    leaves: list[Any],
    key: Array,
    call: Array,
    state: ChainState,
    sweeps: Array,
    spacing: Array,
) -> Any:
    chain: Chain = joined(static, leaves)
    keys = split(jax.random.fold_in(philox(jax.random.wrap_key_data(key)), call), _BLOCK)
    spacing = spacing.astype(state.points.dtype)

    def sweep(k: Array, carry: tuple[ChainState, Array]) -> tuple[ChainState, Array]:
        state = chain.step(keys[k], carry[0])[0]
        return state, carry[1].at[k].set(chain.trace(state, spacing))

    trace = jax.eval_shape(lambda: chain.trace(state, spacing))
    return jax.lax.fori_loop(
        0, sweeps, sweep, (state, jnp.zeros((_BLOCK, *trace.shape), trace.dtype))
    )


@jax.jit(static_argnums=0)
def _branches(
    static: Any, leaves: list[Any], keys: Array, call: Array, state: ChainState, sweeps: Array
) -> ChainState:
    """Where `state` gets to under each key, side by side."""
    chain: Chain = joined(static, leaves)

    def branch(key: Array) -> ChainState:
        return jax.lax.fori_loop(
            0, sweeps, lambda k, state: chain.step(key_at(key, call, k), state)[0], state
        )

    return jax.vmap(branch)(keys)


_first_state = filter_jit(lambda chain: chain.init())


class Runner:
    """One chain on the host. A block that fills its slots is rerun with more, on the same key."""

    def __init__(self, chain: Chain, key: PRNGKeyArray, target: Target) -> None:
        self.key = np.asarray(words(key, 2))
        self.calls = 0
        self.limit = target.activity.max_points
        room = target.window.area / target.aspect.prod() / max(target.expected, 1)
        self.spacing = np.asarray(2 * room ** (1 / target.window.dimension))
        self._use(chain)
        self.state: ChainState = _first_state(chain.bare())

    def _use(self, chain: Chain) -> None:
        self.chain = chain
        leaves, structure = jax.tree.flatten(chain.bare())
        self._static = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._leaves = [jax.device_put(leaf) if eqx.is_array(leaf) else None for leaf in leaves]

    def advance(
        self, sweeps: int, progress: Progress | None = None
    ) -> Float[np.ndarray, "sweeps features bands"]:
        traces = []
        most = int(np.clip(_PROPOSALS_A_CALL // self.chain.proposals, 1, _BLOCK))
        while sweeps > 0:
            stop_if_abandoned()
            some = min(sweeps, most)
            state, trace = _advance(
                self._static,
                self._leaves,
                self.key,
                np.uint32(self.calls),
                self.state,
                np.int32(some),
                self.spacing,
            )
            if self._made_room(state):
                continue
            self.state, self.calls, sweeps = state, self.calls + 1, sweeps - some
            traces.append(np.asarray(trace)[:some])
            if progress is not None:
                progress(some)
        return np.concatenate(traces)

    def branched(self, count: int, sweeps: int) -> list[ChainState]:
        """`count` states, each `sweeps` on from here. This chain goes on from the first."""
        keys = np.random.default_rng(self.key).integers(1 << 32, size=(count, 2), dtype=np.uint32)
        while True:
            stop_if_abandoned()
            rest = np.uint32(self.calls), self.state, np.int32(sweeps)
            stacked = jax.device_get(_branches(self._static, self._leaves, keys, *rest))
            states = [ChainState(*fields) for fields in zip(*stacked, strict=True)]
            if not any(map(self._made_room, states)):
                self.state = states[0]
                self.calls += 1
                return states

    def _made_room(self, state: ChainState) -> bool:
        """Whether `state` ran out of slots, of which the chain then has more."""
        if np.asarray(state.invalid):
            self._use(replace(self.chain, crowd=larger_crowd(self.chain.crowd)))
            return True
        if np.asarray(state.overflow):
            self._enlarge(int(np.sum(state.filled)))
            return True
        return False

    def _enlarge(self, reached: int) -> None:
        chain, state = self.chain.larger(jax.device_get(self.state))
        slots = state.points.size // (chain.space.dimension + 2)
        if reached > self.limit or slots > (MAX_SLOTS if state.filled.ndim else 2 * MAX_LISTED):
            raise InputError(
                f"The chain reached {reached:,} points and is still growing. An interaction that "
                "attracts without bound defines no process; if this one does not, raise "
                "max_points=."
            )
        self._use(chain)
        self.state = jax.device_put(state)


def autocorrelation_time(traces: Float[np.ndarray, "chains sweeps features bands"]) -> float:
    """The longest integrated autocorrelation time of any feature, in sweeps.

    Chains share one mean, so a lasting difference between them counts as correlation.
    """
    sweeps = traces.shape[1]
    centred = traces - traces.mean(axis=(0, 1), dtype=float)
    power = (np.abs(np.fft.rfft(centred, 2 * sweeps, axis=1)) ** 2).sum(axis=(0, 3))
    covariance = np.fft.irfft(power, axis=0)[:sweeps]
    covariance = covariance[:, covariance[0] > 1e-9]
    if not covariance.size:  # nothing moved: either there are no points, or they are stuck
        return 1.0 if np.abs(traces).max() == 0 else math.inf
    running = 2 * np.cumsum(covariance / covariance[0], axis=0) - 1
    # Sokal's window: sum up to the first lag that is three times the sum so far.
    stop = np.arange(sweeps)[:, None] >= 3 * running
    stop[-1] = True
    return float(
        np.maximum.accumulate(running)[stop.argmax(axis=0), np.arange(stop.shape[1])].max()
    )


def settle(runners: list[Runner], sampler: ChainSampler, progress: Progress) -> int:
    """Burn the chains in, and return how many sweeps to leave between patterns."""
    proposals = runners[0].chain.proposals
    budget = sampler.sweeps or sampler.max_sweeps or max(_BUDGET // proposals, _LEAST_BUDGET)
    # Small chains are cheap, and need a long trace to judge by.
    # A huge one has many bands, each a trace of its own.
    least = 48 if len(runners) > 1 else 32
    more = sampler.sweeps or min(int(np.clip((1 << 17) // proposals, least, 256)), budget)
    pieces = []
    done = 0
    while True:
        pieces.append(in_threads(lambda runner, more=more: runner.advance(more, progress), runners))
        done += more
        kept = np.concatenate(pieces, axis=1)[:, done // 2 :]
        memory = max(autocorrelation_time(kept), 1) if kept.shape[1] > 3 else math.inf
        if kept.shape[1] >= (_APART if sampler.sweeps else _SEEN) * memory:
            return sampler.sweeps or math.ceil(_APART * memory)
        if done >= budget:
            break
        more = min(math.ceil(done / 2), budget - done)
    option = "sweeps" if sampler.sweeps else "max_sweeps"
    warn(
        f"The chain has not settled in {done:,} sweeps, so its patterns may still show their start "
        f"and resemble each other. Raise the sampler's {option}=; for tightly packed points, try "
        "sp.Tempering() or sp.BirthDeath(move=0.5, step_size=...)."
    )
    return sampler.sweeps or max(done // _SEEN, 1)


def sample(
    key: PRNGKeyArray, target: Target, sampler: ChainSampler, patterns: int, bar: Callable[..., Any]
) -> Draw:
    """Patterns from two chains, or from one if they are huge and its bands can check each other."""
    chain = sampler.build(target)
    chains = 1 if target.expected > _ONE_CHAIN_ABOVE else 2
    runners = [Runner(chain, subkey, target) for subkey in jax.random.split(key, chains)]
    with bar(desc="Settling", unit="sweep") as progress:
        apart = settle(runners, sampler, progress.update)

    def states(runner: Runner, wanted: int) -> Iterator[ChainState]:
        # The rule that stopped the burn-in looked at its last states, so those are not used.
        if sampler.sweeps is not None:
            yield runner.state
        width = min(backend().chains, bucket(wanted), _BRANCHED_VALUES // runner.state.points.size)
        while True:
            if width > 1:
                yield from runner.branched(width, apart)
            else:
                runner.advance(apart)
                yield runner.state

    def draws(first: int) -> list[Draw]:
        runner = runners[first]
        owners = range(first, patterns, chains)
        parts = []
        for owner, state in zip(owners, states(runner, len(owners)), strict=False):
            if target.count is not None and not np.isfinite(_energy(runner.chain.bare(), state)):
                raise InputError(
                    f"The chain found no way to place {target.count:,} points under the hard core. "
                    "Lower count=, or give sp.Metropolis a step_size= and more max_sweeps=."
                )
            xy, mark = runner.chain.points(ChainState(*map(np.asarray, state)))
            parts.append(Draw(xy, np.full(len(xy), owner), mark))
            progress.update(1)
        return parts

    with bar(desc="Simulating", unit="pattern", total=patterns) as progress:
        return Draw.join([draw for part in in_threads(draws, range(chains)) for draw in part])


_energy = filter_jit(lambda chain, state: chain.log_density(state))
