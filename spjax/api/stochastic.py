"""Gradients of the true likelihood, and of expectations, from chains that persist."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spjax._jax.compat import float64
from spjax.api.layers import initialize, prepare
from spjax.errors import InputError, check_count
from spjax.geometry.observations import Observations
from spjax.geometry.pattern import PointPattern
from spjax.inference.monte_carlo.constants import constants_of
from spjax.inference.monte_carlo.persistent import PersistentChains
from spjax.inference.quadrature.data.quad_scheme import bare_quads
from spjax.inference.quadrature.pseudolikelihood import Pseudolikelihood
from spjax.models.base import check_model
from spjax.models.frames import model_frames
from spjax.models.gibbs.process import Gibbs
from spjax.simulation.chains.chain import ChainState
from spjax.simulation.chains.samplers import BirthDeath


def persistent_chains(
    model: Gibbs,
    pattern: PointPattern,
    n: int = 8,
    *,
    covariates: Mapping[str, Any] | None = None,
    sampler: BirthDeath | None = None,
) -> PersistentChains:
    """`n` chains that start at `pattern`, for `stochastic_loss` and `expectation`.

    Their slots are fixed, at about twice the points unless the sampler gives a `capacity`. The
    model's reach must not grow. There are no points outside the window.
    """
    if check_model(model).interaction is None or model.interaction.hierarchy:
        raise InputError("Persistent chains are for a Gibbs model that is not hierarchical.")
    if not isinstance(pattern, PointPattern) or not isinstance(sampler, BirthDeath | None):
        raise InputError("Persistent chains take one PointPattern, and an sp.BirthDeath sampler.")
    groups = Observations.bind(pattern, covariates)
    method = Pseudolikelihood(edge="none", grid=8)
    n = check_count("n", n)
    groups = Observations(groups).not_empty()
    with float64():
        own, found = model_frames(model, groups)
        started: Any = initialize(own, prepare(own, pattern, method, covariates=covariates))
        (constant,) = constants_of(started, bare_quads(found))
        target = constant.target
        vars(target)["expected"] = max(len(pattern), 1.0)  # an untrained model is no guide
        chain = (sampler or BirthDeath()).build(target).fitting(*constant.start)[0]
        for _ in range(0 if sampler and sampler.capacity else 1):
            chain = chain.larger(chain.start)[0]
        state = chain.fitting(*constant.start)[1]
    state = jax.tree.map(jnp.asarray, state)
    states = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], n, axis=0), state)
    return PersistentChains(chain.bare(), state, states)


def stochastic_loss(
    model: Gibbs, chains: PersistentChains, key: PRNGKeyArray, sweeps: int = 2
) -> tuple[Float[Array, ""], PersistentChains]:
    """A number whose gradient estimates that of the negative log likelihood; and the new chains.

    It is the chains' mean log density less the data's, so it hovers near zero at the maximum.
    Use it with `eqx.filter_value_and_grad(..., has_aux=True)`.
    """
    chains = chains.advanced(key, model, sweeps)
    observed = chains.chain.log_density(chains.observed, chains._own(model))
    return chains.log_densities(model).mean() - observed, chains


def expectation(
    statistic: Callable[[Float[Array, "slots d"], Bool[Array, " slots"]], Array],
    model: Gibbs,
    chains: PersistentChains,
    key: PRNGKeyArray,
    sweeps: int = 8,
) -> tuple[Array, PersistentChains]:
    """The mean of a statistic under `model`, with a gradient by the score function.

    Args:
        statistic: takes padded locations, measured from the lower corner of the window's frame,
            and which of them are points. Each chain's baseline is the mean of the others.
    """
    n = len(chains.states.time)
    if n < 2:
        raise InputError("An expectation's gradient needs two or more chains. Raise n.")
    chains = chains.advanced(key, model, sweeps)

    def one(state: ChainState) -> Array:
        xy, _, free = chains.chain.slots(state)
        return statistic(xy.reshape(len(xy), -1).T, free.ravel())

    values = jax.lax.map(one, chains.states)
    logs = chains.log_densities(model)
    centred = jax.lax.stop_gradient(values - values.mean(axis=0)) / (n - 1)
    return values.mean(axis=0) + jnp.tensordot(
        logs - jax.lax.stop_gradient(logs), centred, 1
    ), chains
