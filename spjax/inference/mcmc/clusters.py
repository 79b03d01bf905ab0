"""A cluster process, by updates of its parents and parameters in turn (Møller 2008, §5.2)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.calls import filter_jit
from spjax.inference.mcmc.algorithm import (
    Block,
    Info,
    Kernel,
    SamplingAlgorithm,
    State,
    Tuning,
    accepted,
    chosen,
)
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.priors.defaults import Specification
from spjax.inference.priors.parameters import Parameters
from spjax.simulation.latent.exposure import Exposure
from spjax.simulation.latent.parents import Parents, ParentState, check_pairs

_FAR = 0.05  # the share of offspring beyond the margin that is worth a warning


class ParentKernel(Kernel):
    """Each parameter's step is scaled by what the parents leave unknown of it.

    Attributes:
        root: for every entry but the width.
        width: that entry.
    """

    parents: Parents
    root: Float[Any, "p p"]
    width: int = eqx.field(static=True)

    def _log_density(self, u: Array, latent: ParentState, shots: Array) -> tuple[Array, Array]:
        parents = self.parents
        model = self.parameters.model(u)
        table, whole = parents.masses(model)
        log_density = parents.log_likelihood(model, shots, parents.total(table, latent)[0], whole)
        log_density += parents.exposure.at_points(model.trend) + parents.log_prior(
            model, latent.count
        )
        return log_density + self.parameters.log_prior(u), table

    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]:
        u, latent = state
        parents = self.parents
        keys = jax.random.split(key, 3)
        model = self.parameters.model(u)
        latent = parents.sweep(keys[0], model, latent, parents.masses(model)[0])

        def walk(carry: Any, turn: Any) -> Any:
            u, shots, log_current = carry
            kind, turn_key = turn
            white = jax.random.normal(jax.random.fold_in(turn_key, 0), u.shape)
            # Kind 0 only finds the height, so that it is compiled once.
            moves = (
                0 * u,
                tuning.steps[0] * self.root @ white,
                (0 * u).at[self.width].set(tuning.steps[1] * white[0]),
            )
            trial = u + jnp.stack(moves)[kind]
            new = self.parameters.model(trial)
            shots = jax.lax.cond(
                kind == 1, lambda: shots, lambda: parents.shots(new, latent, new.width)
            )
            log_trial = self._log_density(trial, latent, shots)[0]
            take, chance = accepted(turn_key, log_trial - log_current)
            return chosen(take | (kind == 0), (trial, shots, log_trial), carry), chance

        kinds = np.array([0, 2, *[1] * (len(u) + 1), 2])
        first = u, jnp.zeros(len(parents.present)), jnp.array(-jnp.inf)
        (u, *_), chances = jax.lax.scan(walk, first, (kinds, jax.random.split(keys[1], len(kinds))))
        chances = jnp.stack([chances[kinds == kind].mean() for kind in (1, 2)])
        return State(u, latent), Info(chances, latent.count[None], full=latent.overflow)

    def look(self, state: State) -> tuple[Array, Any]:
        parents = self.parents
        model = self.parameters.model(state.u)
        shots = parents.shots(
            model, state.latent, model.width, (self.map_grid.xy - parents.corner).T
        )
        factor = jnp.log(parents.background(model) + shots / model.kappa + 1e-300)
        return self.map_grid.trend(model.trend) + factor, state.latent.slots


@filter_jit
def _log_cluster_sizes(
    parameters: Parameters, exposure: Exposure, u: Float[Array, " p"]
) -> tuple[Float[Array, "p *tiles"], Float[Array, "*tiles"]]:
    """The slopes in `u` of a cluster's log mean size at each tile, and those logs."""

    def logs(u: Array) -> Array:
        model = parameters.model(u)
        return exposure.log_tiles(model.trend) - jnp.log(model.kappa)

    return jnp.moveaxis(jax.jacfwd(logs)(u), -1, 0), logs(u)


class ParentAlgorithm(SamplingAlgorithm):
    title = "birth–death updates of the parents"
    draws = 2000
    warmup = 500
    extras = ("parents",)
    adapts_root = False

    def __init__(self, spec: Specification, map_grid: MapGrid, parents: Parents) -> None:
        self.host = parents
        self.model = spec.parameters.model(spec.start)
        size = len(spec.start)
        width = spec.names.index(self.model.width_name)
        kappa = spec.names.index("kappa")

        # The information if the parents were seen: from the offspring, and from their own count.
        slopes, base = jax.device_get(
            _log_cluster_sizes(spec.parameters, parents.exposure, spec.start)
        )
        mass = parents.exposure.area * np.exp(base) * self.model.kappa
        rooted = (np.nan_to_num(slopes) * np.sqrt(mass)).reshape(size, -1)
        information = rooted @ rooted.T + np.eye(size)
        information[kappa, kappa] += (
            parents.parents_in_kappa * self.model.kappa * parents.sides.prod()
        )
        root = np.linalg.cholesky(np.linalg.inv(information)) * (np.arange(size) != width)[:, None]
        steps = np.array([2 / size**0.5, 1 / np.sqrt(1 + parents.present.sum())])
        kernel = ParentKernel(spec.parameters, map_grid, parents, root, width)
        super().__init__(spec, kernel, Tuning(steps, 3 * root), [0.3, 0.44])
        self.facts["Parents"] = f"up to {float(parents.margin):.4g} beyond the window's frame"

    def start(self, rng: np.random.Generator, chains: int) -> list[State]:
        states = super().start(rng, chains)
        latents = ParentState.alike([self.host.start(rng, self.model) for _ in states])
        return [State(state.u, latent) for state, latent in zip(states, latents, strict=True)]

    def enlarge(self, states: list[State], cause: int) -> list[State]:
        check_pairs(max(len(self.host.present), 1024), states[0].latent.slots.shape[1])
        return [state._replace(latent=state.latent.larger()) for state in states]

    def trimmed(self, block: Block) -> np.ndarray:
        return block.kept[:, : block.state.latent.count] + np.r_[self.host.corner, 0][:, None]

    def notes(self, draws: dict[str, np.ndarray], troubles: int) -> list[str]:
        width = np.median(draws[self.model.width_name])
        far = 1 - float(self.model.offspring_within(self.host.margin / width))
        return [
            f"{far:.0%} of the offspring fall beyond the margin from their parent, and are taken "
            "as Poisson. Pass sp.ParentUpdates(margin=...) with a wider one."
        ] * (far > _FAR)
