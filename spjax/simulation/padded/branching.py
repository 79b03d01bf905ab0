"""A Hawkes process, a generation at a time."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax import carries
from spjax.models.time.hawkes import Hawkes
from spjax.simulation.chains.space import Space
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.padded.gathering import Gathered, Kernel, Proposals, Rasters, gathered
from spjax.simulation.padded.thinning import Thinning


def by_branching(trend: Intensity, capacity: int) -> Kernel:
    """Offspring beyond the window or the period are lost, and have none of their own."""
    tables = Thinning.of(trend)

    def draw(key: PRNGKeyArray, model: Hawkes, rasters: Rasters) -> Gathered:
        thinning = tables.on_device(rasters)
        space = thinning.space
        background_key, key = jax.random.split(key)
        distances, lags = model.space.quantiles(), model.time.quantiles()

        def generation(state: tuple[Array, Gathered]) -> tuple[Array, Gathered]:
            first, events = state
            rows = jnp.arange(capacity)
            is_parent = (rows >= first) & (rows < events.filled)
            expected = jnp.where(is_parent[:, None], _expected(model, space, events), 0)
            running = jnp.cumsum(expected)

            def propose(key: PRNGKeyArray, _: Array) -> Proposals:
                pick, far, turn, late = jax.random.uniform(key, (4, capacity))
                # A pick is over zero and at most the total, so it falls on a parent.
                chosen = jnp.searchsorted(running, (1 - pick) * running[-1], method="scan_unrolled")
                parent, child = jnp.divmod(chosen, expected.shape[1])
                distance, angle = jnp.interp(far, *distances), math.tau * turn
                step = distance * jnp.cos(angle), distance * jnp.sin(angle), jnp.interp(late, *lags)
                xyt = events.xy[parent] + jnp.stack(step, axis=-1)
                marks = child.astype(float) if model.types else events.marks[parent]
                return Proposals(xyt, marks, space.contains(xyt.T) & is_parent[parent])

            more, _ = gathered(jax.random.fold_in(key, first), running[-1], propose, events)
            return events.filled, more

        def has_parents(state: tuple[Array, Gathered]) -> Array:
            return (state[0] < state[1].filled) & ~state[1].overflow

        background = thinning.poisson(background_key, model, capacity)
        return carries.while_loop(has_parents, generation, (jnp.int32(0), background))[1]

    return draw


def _expected(model: Hawkes, space: Space, events: Gathered) -> Float[Array, "parents child"]:
    """Each event's mean number of offspring, of each type if they may differ."""
    code = events.marks.astype(jnp.int32) * bool(model.types)
    ratios = jnp.asarray(model.ratios)[code]
    if model.productivity is None:
        return ratios
    sites, _ = space.sites(events.xy.T, events.marks)
    return ratios * jnp.exp(model.productivity(sites))[:, None]
