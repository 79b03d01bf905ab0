"""What the loop asks of a sampler, and the compiled block that most samplers share."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from spjax._jax.arrays import AnyArray
from spjax._jax.devices import Program, on_device
from spjax._jax.keys import key_at
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.priors.defaults import Specification
from spjax.inference.priors.parameters import Parameters, log_prior

BLOCK = 32  # the most steps in one call


class State(NamedTuple):
    """The parameters, unconstrained; and any field, parents or tiles."""

    u: Float[Any, " p"]
    latent: Any = ()


class Tuning(NamedTuple):
    """A step size for each kind of move, and a root of the covariance of `u`, or its diagonal."""

    steps: Float[Any, " kinds"]
    root: Float[Any, "p *p"]

    def coloured(self, white: Any) -> Float[AnyArray, "..."]:
        return self.root @ white if self.root.ndim == 2 else self.root * white


class Info(NamedTuple):
    """One step: each kind of move's chance, or NaN if none was tried; and figures to record.

    Attributes:
        troubles: divergent paths, or inner chains that stood in for perfect draws.
        full: whether some slots ran out, so that the step must be made again with more.
    """

    chances: Float[Any, " kinds"]
    extras: Float[Any, " extras"] = np.zeros(0)
    troubles: Any = 0
    full: Any = False


class Block(NamedTuple):
    state: State
    u: Float[Any, "steps p"]
    info: Info
    surface: Float[Any, "marks pixels"]
    kept: Any


class Kernel(eqx.Module):
    parameters: Parameters
    map_grid: MapGrid

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]: ...

    def look(self, state: State) -> tuple[Array, Any]:
        """The log intensity on the map's grid, and the array that describes `state.latent`."""
        return self.map_grid.trend(self.parameters.model(state.u).trend), jnp.zeros(0)


def accepted(key: PRNGKeyArray, log_ratio: Array) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Metropolis's verdict, and the chance that it had. A ratio that is NaN has none."""
    chance = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return jax.random.uniform(key) < chance, chance


def chosen(take: Array, new: Any, old: Any) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(take, a, b), new, old)


def run_block(kernel: Kernel, item: PyTree) -> Block:
    state, tuning, seed, first, steps = item

    def one(k: Int[Array, ""], state: State) -> tuple[State, Any]:
        state, info = kernel.step(key_at(seed, first + k), state, tuning)
        return state, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (state.u, info))

    traced = jax.jit(one)  # so that the shapes cost no second trace

    def record(k: Array, carry: PyTree) -> Any:
        state, draw = traced(k, carry[0])
        return state, jax.tree.map(lambda many, new: many.at[k].set(new), carry[1], draw)

    shapes = traced.eval_shape(jnp.int32(0), state)[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((BLOCK, *leaf.shape)), shapes)
    state, (u, info) = jax.lax.fori_loop(jnp.int32(0), steps, record, (state, blank))
    return Block(state, u, info, *kernel.look(state))


class SamplingAlgorithm:
    """A kernel with what the host needs to run it.

    Attributes:
        targets: the rate of acceptance that each step size is tuned to; NaN leaves it be.
        draws, warmup: the defaults, for each chain.
        facts: lines of the summary.
        growth: each enlargement so far, which a resumed run repeats.
    """

    title = ""
    draws = 1000
    warmup = 500
    most_maps = 250
    extras: tuple[str, ...] = ()
    adapts_root = True
    independent = False
    quick = False

    def __init__(
        self, spec: Specification, kernel: "Kernel | None", tuning: Tuning, targets: ArrayLike
    ) -> None:
        self.spec = spec
        self.kernel = on_device(kernel)
        self.tuning = tuning
        self.targets = np.array(targets, float)
        self.centre = spec.start
        self.facts: dict[str, str] = {}
        self.growth: list[int] = []

    def latent(self, rng: np.random.Generator) -> Any:
        return ()

    def allows(self, u: np.ndarray) -> bool:
        return bool(np.isfinite(log_prior(self.spec.parameters, u)))

    def start(self, rng: np.random.Generator, chains: int) -> list[State]:
        """States spread about as widely as the posterior is thought to be."""
        states = []
        for _ in range(chains):
            step = np.clip(self.tuning.coloured(rng.standard_normal(len(self.centre))), -1, 1)
            trials = (self.centre + step * 0.5**k for k in range(30))
            states.append(State(next(filter(self.allows, trials), self.centre), self.latent(rng)))
        return states

    def blocks(self, items: list[Any]) -> list[Block]:
        return Program(run_block, self.kernel, quick=self.quick).each(items)

    def enlarge(self, states: list[State], cause: int) -> list[State]:
        """Make room, here and in `states`, after a step that was `full` for this cause."""
        raise NotImplementedError

    def trimmed(self, block: Block) -> np.ndarray:
        """What to keep of a draw's latent part."""
        return block.kept

    def approximate(self, troubles: int) -> str:
        """Why the draws are not from the exact posterior even in the limit, or ""."""
        return ""

    def notes(self, draws: dict[str, np.ndarray], troubles: int) -> list[str]:
        return []


def root_of(precision: np.ndarray) -> np.ndarray:
    """A root of its inverse, with no direction wider than a few units."""
    spectrum, vectors = np.linalg.eigh(np.nan_to_num(precision + precision.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(spectrum), 0.1))
