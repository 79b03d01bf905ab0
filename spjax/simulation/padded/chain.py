"""A Gibbs process, from a chain that starts empty and runs for a fixed time."""

import math
from dataclasses import replace

from jaxtyping import PRNGKeyArray

from spjax._jax import carries
from spjax._jax.arrays import unshared
from spjax._jax.loops import partitionable, split
from spjax.errors import InputError
from spjax.models.gibbs.process import Gibbs
from spjax.simulation.chains.chain import ChainState
from spjax.simulation.chains.samplers import BirthDeath
from spjax.simulation.chains.target import MAX_CROWD, Target
from spjax.simulation.padded.gathering import Gathered, Kernel, Rasters


def by_chain(target: Target, capacity: int, sweeps: int) -> Kernel:
    if target.model.interaction.hierarchy:
        raise InputError("A hierarchical model has no pure simulator. Use sp.simulate.")
    # Other values than the model's may give more points and more neighbours. And a chain's count
    # passes its final one on the way.
    vars(target)["expected"] = max(target.expected, capacity / 2)
    crowd = min(2 * target.crowd, MAX_CROWD) or None
    slots = 32 * math.ceil(1.25 * capacity / 32)
    chain = BirthDeath(cells=False, capacity=slots, crowd=crowd).build(target)

    def draw(key: PRNGKeyArray, model: Gibbs, rasters: Rasters) -> Gathered:
        current = unshared(chain).with_model(model)
        if rasters:
            current = replace(current, space=current.space.under(model.trend, rasters))

        def step(state: ChainState, key: PRNGKeyArray) -> tuple[ChainState, None]:
            return current.step(key, state)[0], None

        state, _ = carries.scan(step, current.init(), split(partitionable(key), sweeps))
        xy, marks, _ = current.slots(state)
        failed = state.overflow | (state.invalid > 0)
        return Gathered(xy.T[:capacity], marks[:capacity], state.filled, failed)

    return draw
