"""Gradients of the true likelihood, and of expectations, from chains that persist."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spjax.analysis.inputs import check_not_empty, groups_of
from spjax.analysis.layers import initialize, prepare
from spjax.compiled import split
from spjax.errors import InputError, check_count
from spjax.estimation.monte_carlo.pieces import pieces_of
from spjax.estimation.plot import bare_plots
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.estimation.survey import surveys
from spjax.geometry.pattern import PointPattern
from spjax.models.base import check_model
from spjax.models.gibbs import Gibbs, coded
from spjax.simulation.chain import Chain, ChainState
from spjax.simulation.samplers import BirthDeath


class PersistentChains(eqx.Module):
    """One pattern, and chains that follow a model as it is trained. It is a pytree.

    Attributes:
        model: the model that they were made for, with a start for each value left out.
    """

    chain: Chain
    observed: ChainState
    states: ChainState

    @property
    def model(self) -> Gibbs:
        return self.chain.model

    @property
    def failed(self) -> Bool[Array, ""]:
        """Whether a chain ran out of slots or met NaN. The loss is then NaN."""
        return self.states.overflow.any() | (self.states.invalid > 0).any()

    def advanced(self, key: PRNGKeyArray, model: Gibbs, sweeps: int) -> "PersistentChains":
        """These chains after `sweeps` more under `model`. No gradient passes through them."""
        arrays, rest = eqx.partition(self._own(model), eqx.is_array)
        chain = self.chain.with_model(eqx.combine(jax.lax.stop_gradient(arrays), rest))

        def run(own: tuple[PRNGKeyArray, ChainState]) -> ChainState:
            step, keys = lambda state, key: (chain.step(key, state)[0], None), split(own[0], sweeps)
            return jax.lax.scan(step, chain.refresh(own[1]), keys)[0]

        keys = split(key, len(self.states.time))
        return replace(self, states=jax.lax.map(run, (keys, self.states)))

    def log_densities(self, model: Gibbs) -> Float[Array, " chains"]:
        found = jax.lax.map(lambda s: self.chain.log_density(s, self._own(model)), self.states)
        return found * jnp.where(self.failed, jnp.nan, 1)

    def _own(self, model: Gibbs) -> Gibbs:
        return coded(model, self.chain.types).with_static(reference=None)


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
    if not isinstance(check_model(model), Gibbs) or model.interaction.hierarchy:
        raise InputError("Persistent chains are for a Gibbs model that is not hierarchical.")
    if not isinstance(pattern, PointPattern) or not isinstance(sampler, BirthDeath | None):
        raise InputError("Persistent chains take one PointPattern, and an sp.BirthDeath sampler.")
    groups, method, n = (
        groups_of(pattern, covariates),
        Pseudolikelihood(edge="none", grid=8),
        check_count("n", n),
    )
    check_not_empty(groups)
    with jax.enable_x64(True):
        own, found = surveys(model, groups)
        started: Any = initialize(own, prepare(own, pattern, method, covariates=covariates))
        (piece,) = pieces_of(started, bare_plots(found))
        target = piece.target
        vars(target)["expected"] = max(len(pattern), 1.0)  # an untrained model is no guide
        chain = (sampler or BirthDeath()).build(target).fitting(*piece.start)[0]
        for _ in range(0 if sampler and sampler.capacity else 1):
            chain = chain.larger(chain.start)[0]
        state = chain.fitting(*piece.start)[1]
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
    if (n := len(chains.states.time)) < 2:
        raise InputError("An expectation's gradient needs two or more chains. Raise n.")
    chains = chains.advanced(key, model, sweeps)

    def one(state: ChainState) -> Array:
        xy, _, free = chains.chain.slots(state)
        return statistic(xy.reshape(len(xy), -1).T, free.ravel())

    values, logs = jax.lax.map(one, chains.states), chains.log_densities(model)
    centred = jax.lax.stop_gradient(values - values.mean(axis=0)) / (n - 1)
    return values.mean(axis=0) + jnp.tensordot(
        logs - jax.lax.stop_gradient(logs), centred, 1
    ), chains
