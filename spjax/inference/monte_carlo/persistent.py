"""Chains that follow a Gibbs model as it is trained."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spjax._jax.fixed import lifted
from spjax._jax.loops import split
from spjax.models.base import coded
from spjax.models.gibbs.process import Gibbs
from spjax.simulation.chains.chain import Chain, ChainState


class PersistentChains(eqx.Module):
    """One pattern, and Markov chains that follow a Gibbs model as it is trained. It is a pytree.

    `sp.persistent_chains` makes it. `sp.stochastic_loss` and `sp.expectation` each take it and give
    it back advanced, for the next step.

    Example:
        >>> chains = sp.persistent_chains(sp.Gibbs("1", sp.Strauss(0.5)), pines)
        >>> print(chains.model.interaction.gamma, chains.failed)
        0.5 False
    """

    chain: Chain
    observed: ChainState
    states: ChainState

    @property
    def model(self) -> Gibbs:
        """The model that the chains were made for, with a start for each value left out."""
        return self.chain.model.with_irregular_held()

    @property
    def failed(self) -> Bool[Array, ""]:
        """Whether a chain ran out of slots or met NaN. The loss is then NaN."""
        return self.states.overflow.any() | (self.states.invalid > 0).any()

    def advanced(self, key: PRNGKeyArray, model: Gibbs, sweeps: int) -> "PersistentChains":
        """These chains after `sweeps` more under `model`. No gradient passes through them."""
        arrays, rest = eqx.partition(self._own(model), eqx.is_array)
        chain = self.chain.with_model(eqx.combine(jax.lax.stop_gradient(arrays), rest))

        def step(state: ChainState, key: PRNGKeyArray) -> tuple[ChainState, None]:
            return chain.step(key, state)[0], None

        def run(item: tuple[PRNGKeyArray, ChainState]) -> ChainState:
            keys = split(item[0], sweeps)
            return jax.lax.scan(step, chain.refresh(item[1]), keys)[0]

        keys = split(key, len(self.states.time))
        return replace(self, states=jax.lax.map(run, (keys, self.states)))

    def log_densities(self, model: Gibbs) -> Float[Array, " chains"]:
        logs = jax.lax.map(lambda s: self.chain.log_density(s, self._own(model)), self.states)
        return logs * jnp.where(self.failed, jnp.nan, 1)

    def _own(self, model: Gibbs) -> Gibbs:
        return coded(lifted(model), self.chain.types).with_static(reference=None)
