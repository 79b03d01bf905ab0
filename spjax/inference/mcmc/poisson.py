"""A Poisson model with any differentiable trend, by blackjax's NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from spjax._jax.calls import filter_jit
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.solver import NEWTON_LIMIT
from spjax.inference.mcmc.algorithm import Info, Kernel, SamplingAlgorithm, State, Tuning, root_of
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.priors.defaults import Specification

_MOST_DOUBLINGS = 8  # of a NUTS path, so at most 256 leapfrog steps


class NoUTurn(Kernel):
    data: Prepared | None

    def log_density(self, u: Array) -> Array:
        loss = 0 if self.data is None else self.data.loss(self.parameters.model(u))
        return self.parameters.log_prior(u) - loss

    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]:
        from blackjax.mcmc import nuts

        def density(white: Array) -> Array:
            return self.log_density(state.u + tuning.coloured(white))

        zero = jnp.zeros_like(state.u)
        new, info = nuts.build_kernel()(
            key, nuts.init(zero, density), density, tuning.steps[0], zero + 1, _MOST_DOUBLINGS
        )
        chance = jnp.nan_to_num(info.acceptance_rate)[None]
        return State(state.u + tuning.coloured(new.position)), Info(
            chance, troubles=info.is_divergent
        )


_curvature = filter_jit(lambda kernel, u: -jax.hessian(kernel.log_density)(u))


class NutsAlgorithm(SamplingAlgorithm):
    title = "the no-U-turn sampler"
    draws = 1000
    warmup = 300
    quick = True

    def __init__(self, spec: Specification, map_grid: MapGrid, data: Prepared | None) -> None:
        kernel = NoUTurn(spec.parameters, map_grid, data)
        size = len(spec.start)
        small = size <= NEWTON_LIMIT
        root = root_of(np.asarray(_curvature(kernel, spec.start))) if small else np.full(size, 0.2)
        super().__init__(spec, kernel, Tuning(np.array([0.7 if small else 0.1]), root), [0.8])

    def notes(self, draws: dict[str, np.ndarray], troubles: int) -> list[str]:
        if troubles < 0.01 * next(iter(draws.values())).size:
            return []
        return [
            f"{troubles:,} paths diverged or met the end of a prior's range, so part of the "
            "posterior may be missed. Raise warmup=, or use smoother priors."
        ]
