"""Gradients of the true likelihood, and of expectations, from chains that persist."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spjax._jax.compat import float64, usual_arithmetic
from spjax.api.layers import initialize, prepare
from spjax.errors import InputError, check_count
from spjax.geometry.observations import Observations
from spjax.geometry.pattern import PointPattern
from spjax.inference.first_order.data.quad_scheme import bare_quads
from spjax.inference.first_order.normalising import constants_of
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.monte_carlo.persistent import PersistentChains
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
    """Markov chains that start at the data, and follow a Gibbs model as it is trained.

    Their slots are fixed, at about twice the points unless the sampler gives a `capacity`. The
    model's reach must not grow. There are no points outside the window.

    Args:
        model: a Gibbs model that is not hierarchical. Values left out are started from the data.
        pattern: the data, as one pattern.
        n: the number of chains.
        covariates: the rasters, functions of (x, y), numbers or labels that the trend names.
        sampler: the chains' settings, as an `sp.BirthDeath`.

    Returns:
        The chains, for `stochastic_loss` and `expectation`. Their `model` has the starting values.

    Example:
        >>> chains = sp.persistent_chains(sp.Gibbs("1", sp.Strauss(0.5)), pines)
        >>> bool(chains.failed)
        False
    """
    if check_model(model).point_interaction is None or model.interaction.hierarchy:
        raise InputError("Persistent chains are for a Gibbs model that is not hierarchical.")
    if not isinstance(pattern, PointPattern) or not isinstance(sampler, BirthDeath | None):
        raise InputError("Persistent chains take one PointPattern, and an sp.BirthDeath sampler.")
    groups = Observations.bind(pattern, covariates)
    method = Pseudolikelihood(edge="none", grid=8)
    n = check_count("n", n)
    groups = Observations(groups).not_empty()
    with float64():
        bound, frames = model_frames(model, groups)
        started: Any = initialize(bound, prepare(bound, pattern, method, covariates=covariates))
        (constant,) = constants_of(started, bare_quads(frames))
        target = constant.target
        vars(target)["expected"] = max(len(pattern), 1.0)  # an untrained model is no guide
        chain = (sampler or BirthDeath()).build(target).fitting(*constant.start)[0]
        for _ in range(0 if sampler and sampler.capacity else 1):
            chain = chain.larger(chain.start)[0]
        state = chain.fitting(*constant.start)[1]
    state = jax.tree.map(jnp.asarray, state)
    states = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], n, axis=0), state)
    return PersistentChains(chain.bare(), state, states)


@usual_arithmetic()
def stochastic_loss(
    model: Gibbs, chains: PersistentChains, key: PRNGKeyArray, sweeps: int = 2
) -> tuple[Float[Array, ""], PersistentChains]:
    """A number whose gradient estimates that of a Gibbs model's negative log likelihood.

    It is the chains' mean log density less the data's, so it hovers near zero at the maximum.
    Use it with `eqx.filter_value_and_grad(..., has_aux=True)`.

    Args:
        model: the model at its current values.
        chains: from `persistent_chains`, or from the last call.
        key: the source of random numbers.
        sweeps: how far to advance each chain first. A sweep is a few proposals for each point.

    Returns:
        The number, which is NaN if `chains.failed`; and the advanced chains, for the next call.

    Example:
        >>> import equinox as eqx
        >>> chains = sp.persistent_chains(sp.Gibbs("1", sp.Strauss(0.5)), pines)
        >>> step = eqx.filter_jit(eqx.filter_value_and_grad(sp.stochastic_loss, has_aux=True))
        >>> (value, chains), gradient = step(chains.model, chains, key)
        >>> bool(jnp.isfinite(value))
        True
    """
    chains = chains.advanced(key, model, sweeps)
    observed = chains.chain.log_density(chains.observed, chains._own(model))
    return chains.log_densities(model).mean() - observed, chains


@usual_arithmetic()
def expectation(
    statistic: Callable[[Float[Array, "slots d"], Bool[Array, " slots"]], Array],
    model: Gibbs,
    chains: PersistentChains,
    key: PRNGKeyArray,
    sweeps: int = 8,
) -> tuple[Array, PersistentChains]:
    """The mean of a statistic under a Gibbs model, with a gradient by the score function.

    The gradient of E[T] is the covariance of T with the gradient of the log density. Each chain's
    baseline is the mean of the others.

    Args:
        statistic: takes padded locations, measured from the lower corner of the window's frame,
            and a mask of those that are points. It returns an array.
        model: the model at its current values.
        chains: two or more, from `persistent_chains` or from the last call.
        key: the source of random numbers.
        sweeps: how far to advance each chain first. A sweep is a few proposals for each point.

    Returns:
        The mean over the chains; and the advanced chains, for the next call.

    Example:
        >>> import equinox as eqx
        >>> chains = sp.persistent_chains(sp.Gibbs("1", sp.Strauss(0.5)), pines)
        >>> def count(xy, is_point):
        ...     return is_point.sum(dtype=float)
        >>> mean, chains = eqx.filter_jit(sp.expectation)(count, chains.model, chains, key)
        >>> bool(mean > 0)
        True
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
