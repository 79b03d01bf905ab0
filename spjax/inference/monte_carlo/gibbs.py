"""A Gibbs likelihood as sources: its constants, and its density at the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.devices import Program, on_device
from spjax.inference.first_order.normalising import NormalisingConstant
from spjax.inference.monte_carlo.integrals import Path, SampledIntegral
from spjax.models.formula import Formula
from spjax.models.gibbs.interactions.base import LogLinearInteraction
from spjax.models.gibbs.path import geometric_mean
from spjax.models.gibbs.process import Gibbs
from spjax.models.layout import Layout
from spjax.numerics.mixing import Traces
from spjax.simulation.chains.chain import Chain, ChainState
from spjax.simulation.chains.ensemble import Ensemble, Measure, density
from spjax.simulation.chains.samplers import BirthDeath
from spjax.simulation.chains.target import MAX_CROWD, larger_crowd


def statistics(chain: Chain, state: ChainState) -> Float[Array, " p"]:
    return chain.score(state)


def counted(chain: Chain, state: ChainState) -> Float[Array, " 1+p"]:
    return jnp.append(chain.count(state), chain.score(state))


def curvature(chain: Chain, state: ChainState) -> Float[Array, " p+p*p"]:
    layout = Layout(chain.model)

    def both(value: Array) -> tuple[Array, Array]:
        score = jax.grad(lambda v: chain.log_density(state, layout.model(v, smooth=True)))(value)
        return score, score

    hessian, score = jax.jacfwd(both, has_aux=True)(jnp.asarray(layout.vector()))
    return jnp.append(score, hessian)


def difference(chain: Chain, state: ChainState) -> Float[Array, " 1"]:
    """Under a geometric mean: the second model's log density, less the first's."""
    model: Any = chain.model
    first, second = (
        model.with_static(
            trend=getattr(model.trend, end), interaction=getattr(model.interaction, end)
        )
        for end in ("first", "second")
    )
    return (chain.log_density(state, second) - chain.log_density(state, first))[None]


def is_log_linear(model: Gibbs) -> bool:
    """Whether log h is linear in the working vector, so that its gradient is sufficient."""
    layout = Layout(model)
    if not isinstance(model.trend, Formula) or not all(
        isinstance(part, LogLinearInteraction) for part in model.interaction.parts
    ):
        return False
    value = np.maximum(layout.vector(), -5)
    parts: Any = (layout.model(value - shift, smooth=True).interaction.parts for shift in range(3))
    a, b, c = (np.concatenate([part.coefficients for part in each]) for each in parts)
    finite = np.isfinite(a)
    return np.allclose(a[finite] + c[finite], 2 * b[finite], 1e-9, 0)


def _suited(constant: NormalisingConstant, sampler: BirthDeath) -> BirthDeath:
    # Cells count each pair from either end, and a hierarchy's pairs have a direction.
    return replace(sampler, cells=False) if constant.target.model.interaction.hierarchy else sampler


def _once(shared: tuple[Chain, Measure], state: ChainState) -> Array:
    return shared[1](shared[0], state)


def _holding_all(chain: Chain, state: ChainState) -> Chain:
    """`chain`, with room for the neighbours of every point in `state`."""
    chain = chain.with_model(chain.model.with_static(reference=None))
    while chain.crowd and np.isnan(Program(_once, (chain, density), quick=True)(state)).any():
        chain = replace(chain, crowd=larger_crowd(chain.crowd))
    return chain


class Observed:
    """The data, held as chains hold patterns but in float64."""

    def __init__(self, constants: Sequence[NormalisingConstant]) -> None:
        self.held = []
        for constant in (constant for constant in constants if constant.seen):
            chain = _suited(constant, BirthDeath()).build(replace(constant.target, precise=True))
            placed = None
            for points in constant.seen:
                before = chain
                chain, state = chain.fitting(*points)
                if placed is None or chain is not before or chain.crowd:
                    roomy = replace(chain.bare(), crowd=min(4 * chain.crowd, MAX_CROWD))
                    placed = on_device(_holding_all(roomy, state))
                self.held.append((placed, state))

    def __call__(self, model: Gibbs, measure: Measure) -> np.ndarray:
        return self.each(model, measure).sum(axis=0)

    def each(self, model: Gibbs, measure: Measure) -> np.ndarray:
        model = model.with_static(reference=None)
        measured = []
        for chain, state in self.held:
            moved = chain.with_model(model)
            measured.append(np.asarray(Program(_once, (moved, measure), quick=True)(state)))
        return np.array(measured)


class GibbsIntegral(SampledIntegral):
    def __init__(
        self, constant: NormalisingConstant, sampler: BirthDeath, key: PRNGKeyArray, chains: int
    ) -> None:
        self.weight = constant.weight
        self.chains = chains
        self.model = constant.target.model
        self.ensemble = Ensemble(
            constant.target, _suited(constant, sampler), key, chains, constant.start
        )
        self.cost = self.ensemble.chain.proposals
        self._settled = False
        self.measure = statistics if is_log_linear(self.model) else curvature

    def _draw(self, draws: int, thin: int, measure: Measure | None) -> Traces:
        if not self._settled:
            self.ensemble.draw(8, 1, None)
            self._settled = True
        return self.ensemble.draw(draws, thin, measure)

    def move(self, value: np.ndarray) -> None:
        self.ensemble.move(Layout(self.model).model(value))

    def derivatives(self, draws: int, thin: int) -> Traces:
        return self._draw(draws, thin, self.measure)

    def counted_scores(self, draws: int, thin: int) -> Traces:
        return self._draw(draws, thin, counted)

    def path(self, value: np.ndarray) -> Path:
        return self.from_nothing(Layout(self.model).model(value))

    def from_nothing(self, model: Gibbs) -> Path:
        """The activity grows from zero, where the constant is 1. This serves any interaction."""

        def slope(u: float) -> Any:
            self.ensemble.move(model, 2 * np.log(u))
            return lambda draws, thin: self._draw(draws, thin, None) * 2 / u

        return Path(self, 0.0, slope)

    def between(self, first: Gibbs, second: Gibbs) -> Path:
        """The density passes from one model's to another's, by weighted geometric means."""

        def slope(u: float) -> Any:
            self.ensemble.move(geometric_mean(first, second, u))
            return lambda draws, thin: self._draw(draws, thin, difference)

        return Path(self, 0.0, slope, nodes=8)
