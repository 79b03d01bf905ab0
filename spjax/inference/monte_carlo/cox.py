"""A Cox likelihood as sources: the integral over its parents, or over its field."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from spjax._jax.devices import Program, on_device
from spjax._jax.keys import generator, key_at, seeds
from spjax.inference.latent.field.lattice import Lattice
from spjax.inference.latent.field.marginal import mode_residual
from spjax.inference.monte_carlo.integrals import Path, SampledIntegral
from spjax.models.capabilities import HasLatentField
from spjax.models.layout import Layout
from spjax.numerics.mixing import Traces
from spjax.simulation.chains.ensemble import Runaway
from spjax.simulation.latent.gradient_steps import GradientSteps
from spjax.simulation.latent.latent_field import LatentField
from spjax.simulation.latent.parents import Parents, ParentState

_BLOCK = 64
_ANCHOR_TOLERANCE = 1e-3  # an error in the anchor costs the chains time, and biases nothing


def _expansion(function: Callable[[Array], Any], size: int) -> tuple[Any, Any, Any]:
    """A function's value, gradient and Hessian at zero, with the derivatives' axes last."""

    def first(step: Array) -> Any:
        gradient, value = jax.jacfwd(lambda s: (function(s),) * 2, has_aux=True)(step)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(jnp.zeros(size))
    return value, gradient, hessian


def recorded(
    step: Callable[..., Any], measure: Callable[[Any], Array], state: Any, clock: Any
) -> tuple[Any, Array]:
    seed, call, draws, thin = clock

    def draw(k: Array, carry: Any) -> Any:
        state = jax.lax.fori_loop(
            0, thin, lambda j, state: step(key_at(seed, call, k * thin + j), state), carry[0]
        )
        return state, carry[1].at[k].set(measure(state))

    blank = jnp.zeros((_BLOCK, *jax.eval_shape(measure, state).shape))
    return jax.lax.fori_loop(0, draws, draw, (state, blank))


def run_parents(shared: Any, item: Any) -> tuple[ParentState, Array]:
    """Each draw gives the slope in `strength`, then the gradient and the Hessian."""
    parents, model, strength = shared
    state, clock = item
    layout = Layout(model)
    value = jnp.asarray(layout.vector())
    size = layout.size

    def at(step: Array) -> Any:
        return layout.model(value + step, smooth=True)

    (table, _), (slopes, _), (bends, _) = _expansion(lambda s: parents.masses(at(s)), size)
    maps = jnp.concatenate([m.reshape(*table.shape, -1) for m in (table, slopes, bends)], axis=-1)
    maps = jnp.moveaxis(maps, -1, 0)
    trend = _expansion(
        lambda s: jnp.stack(
            [parents.exposure.cells(at(s).trend).sum(), parents.exposure.at_points(at(s).trend)]
        ),
        size,
    )

    def measure(state: ParentState) -> Array:
        mass = parents.total(maps, state)
        shots = _expansion(lambda t: parents.shots(model, state, model.width * jnp.exp(t[0])), 1)

        def joint(step: Array, strength: Any) -> Array:
            moved = at(step)
            powers = jnp.concatenate([jnp.ones(1), step, jnp.outer(step, step / 2).ravel()])
            t = jnp.log(moved.width / model.width)
            near = shots[0] + t * shots[1][:, 0] + t**2 / 2 * shots[2][:, 0, 0]
            whole, at_points = trend[0] + (trend[1] + trend[2] @ step / 2) @ step
            likelihood = parents.log_likelihood(moved, near, mass @ powers, whole, strength)
            return at_points + likelihood + parents.log_prior(moved, state.count)

        _, gradient, hessian = _expansion(lambda step: joint(step, strength), size)
        slope = jax.grad(joint, 1)(jnp.zeros(size), strength)
        return jnp.concatenate([slope[None], gradient, hessian.ravel()])

    return recorded(lambda k, b: parents.sweep(k, model, b, table, strength), measure, state, clock)


def run_field(shared: Any, item: Any) -> tuple[Any, Array]:
    """As `run_parents`. The field's coordinates follow the mode as the parameters change."""
    data, model, strength, shifts, steps, step_size = shared
    state, clock = item
    layout = Layout(model)
    value = jnp.asarray(layout.vector())

    def joint(step: Array, strength: Any, position: Array) -> Array:
        moved = layout.model(value + step, smooth=True)
        field, prior = data.field(moved, position.reshape(data.shape), strength)
        return prior + data.log_likelihood(moved, field)

    def measure(state: Any) -> Array:
        def moved(step: Array) -> Array:
            return joint(step[1:], strength + step[0], state[0] + step[1:] @ shifts)

        def both(step: Array) -> tuple[Array, Array]:
            return (jax.grad(moved)(step),) * 2

        hessian, gradient = jax.jacfwd(both, has_aux=True)(jnp.zeros(1 + layout.size))
        return jnp.append(gradient, hessian[1:, 1:])

    def step(key: PRNGKeyArray, state: Any) -> Any:
        return steps.step(key, lambda z: joint(0 * value, strength, z), state[0], step_size)

    return recorded(step, measure, state, clock)


def _anchor(shared: tuple[LatentField, HasLatentField], strength: Array) -> tuple[Array, Array]:
    """The coordinates of the field's mode, and their slopes in the working vector."""
    data, model = shared
    layout = Layout(model)
    lattice = Lattice(data.counts, data.exposure, data.spectra)

    def model_at(step: Array) -> HasLatentField:
        return layout.model(layout.vector() + step, smooth=True)

    def at_mode(step: Array) -> tuple[Array, Array]:
        cells = lattice.under(model_at(step), strength)
        residual = mode_residual(cells.counts, cells.prior, _ANCHOR_TOLERANCE)
        return residual, residual

    slopes, residual = jax.jacfwd(at_mode, has_aux=True)(jnp.zeros(layout.size))
    return data.anchor(model_at, residual, jnp.moveaxis(slopes, -1, 0), strength)


class LatentIntegral(SampledIntegral):
    """A subclass sets `states`, and the program that runs them."""

    weight = 1.0
    states: list[Any]
    exposure: Any

    def __init__(self, model: Any, key: PRNGKeyArray, chains: int) -> None:
        self.layout = Layout(model)
        self.chains = chains
        self.seeds = seeds(key, chains)
        self.calls = 0

    def place(self, value: np.ndarray, strength: float) -> None:
        raise NotImplementedError

    def program(self) -> Program:
        raise NotImplementedError

    def holds(self, states: list[Any]) -> bool:
        """Whether a block's results stand. If not, `states` were changed for another try."""
        return True

    def draw(self, draws: int, thin: int) -> Traces:
        blocks = []
        while draws > 0:
            some = min(draws, _BLOCK)
            clock = np.uint32(self.calls), np.int32(some), np.int32(thin)
            items = [(s, (seed, *clock)) for s, seed in zip(self.states, self.seeds, strict=True)]
            states, records = zip(*self.program().each(items), strict=True)
            if self.holds(list(states)):
                self.states, self.calls, draws = list(states), self.calls + 1, draws - some
                blocks.append(np.array(records)[:, :some])
        return np.concatenate(blocks, axis=1)

    def move(self, value: np.ndarray) -> None:
        self.place(value, 1.0)

    def derivatives(self, draws: int, thin: int) -> Traces:
        return self.draw(draws, thin)[..., 1:]

    def path(self, value: np.ndarray) -> Path:
        def slope(u: float) -> Any:
            self.place(value, u**2 * (3 - 2 * u))
            return lambda draws, thin: self.draw(draws, thin)[..., :1] * 6 * u * (1 - u)

        trend = self.layout.model(value).trend
        poisson = self.exposure.at_points(trend) - self.exposure.cells(trend).sum()
        return Path(self, float(poisson), slope)


class ParentIntegral(LatentIntegral):
    def __init__(self, parents: Parents, model: Any, key: PRNGKeyArray, chains: int) -> None:
        super().__init__(model, key, chains)
        rng = generator(jax.random.fold_in(key, 1))
        self.exposure = parents.exposure
        self.states = ParentState.alike([parents.start(rng, model) for _ in range(chains)])
        self.parents = on_device(parents)
        self.limit = 16 * self.states[0].slots.shape[1]
        self.cost = parents.proposals * len(parents.present) / 20

    def place(self, value: np.ndarray, strength: float) -> None:
        self._shared = self.parents, self.layout.model(value), np.float64(strength)

    def program(self) -> Program:
        return Program(run_parents, self._shared)

    def holds(self, states: list[Any]) -> bool:
        if not any(state.overflow for state in states):
            return True
        if self.states[0].slots.shape[1] > self.limit:
            raise Runaway
        self.states = [state.larger() for state in self.states]
        return False


class FieldIntegral(LatentIntegral):
    def __init__(
        self, data: LatentField, model: Any, steps: GradientSteps, key: PRNGKeyArray, chains: int
    ) -> None:
        super().__init__(model, key, chains)
        self.host = data
        self.data = on_device(data.narrowed())
        self.exposure = data.exposure
        self.steps = steps
        size = math.prod(data.shape)
        noise = generator(jax.random.fold_in(key, 1)).standard_normal((chains, size))
        self.states = [(z / 2, np.zeros(())) for z in noise]
        self.mode = 0.0
        self.step_size = size**-0.25 / 2
        self.cost = steps.gradients * size / 12
        self._tuned = False

    def place(self, value: np.ndarray, strength: float) -> None:
        model = self.layout.model(value)
        anchor = Program(_anchor, (self.host, model), quick=True)
        centre, shifts = map(np.asarray, anchor(np.float64(strength)))
        self.states = [(z + centre - self.mode, accepted) for z, accepted in self.states]
        self.mode = centre
        self._shared = self.data, model, np.float64(strength), on_device(shifts), self.steps
        for count in range(12 if self._tuned else 40):
            self.draw(1, 1)
            gap = np.mean([accepted for _, accepted in self.states]) - self.steps.target
            self.step_size *= math.exp(gap * (0.3 if self._tuned else 3 / (3 + count) ** 0.6))
        self._tuned = True

    def program(self) -> Program:
        return Program(run_field, (*self._shared, np.float64(self.step_size)), quick=True)

    def doubt(self, value: np.ndarray) -> str:
        # Where clipping sets in, the likelihood has kinks that spoil its curvature.
        scale = float(self.layout.model(value).width)
        return (self.host.spectra.clipping(1.5 * scale) > 0.005) * (
            f"The scale, {scale:.3g}, is so long for this window that the circulant embedding had "
            "to be clipped, so the standard errors may be far off. Put more in the trend."
        )
