"""Samplers for a log Gaussian Cox process."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from spjax._jax.arrays import AnyArray
from spjax._jax.calls import filter_jit
from spjax.inference.latent.field.posterior import FieldPosterior
from spjax.inference.latent.method import Laplace
from spjax.inference.mcmc.algorithm import (
    BLOCK,
    Block,
    Info,
    Kernel,
    SamplingAlgorithm,
    State,
    Tuning,
    accepted,
    chosen,
)
from spjax.inference.mcmc.field_approximation import FieldApproximation
from spjax.inference.mcmc.long_waves import LongWaves
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.mcmc.samplers import Hamiltonian, Langevin
from spjax.inference.mcmc.split_path import SplitPath
from spjax.inference.priors.defaults import Specification
from spjax.inference.priors.parameters import Parameters
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.simulation.latent.gradient_steps import GradientSteps
from spjax.simulation.latent.latent_field import LatentField, tolerable_clipping

_ACCEPTANCE = 0.75  # the chance of acceptance that the step size is tuned to
_TOLERATED = 3  # times the clipping that the torus was chosen to stay under


class FieldKernel(Kernel):
    """`state.latent` holds the field's coordinates."""

    data: LatentField

    def log_density(self, u: Array, coordinates: Array) -> Array:
        model = self.parameters.model(u)
        field, prior = self.data.field(model, coordinates.reshape(self.data.shape))
        return self.parameters.log_prior(u) + prior + self.data.log_likelihood(model, field)

    def look(self, state: State) -> tuple[Array, Any]:
        model = self.parameters.model(state.u)
        field = self.data.field(model, state.latent.reshape(self.data.shape))[0]
        return _surface(self.map_grid, model, field), field.astype(jnp.float32)


def _surface(map_grid: MapGrid, model: Model, field: Float[AnyArray, "..."]) -> Array:
    return map_grid.trend(model.trend) + field.reshape(len(field), -1)[:, map_grid.cell]


def _moves(parameters: Parameters, waves: LongWaves, u: Array) -> Float[Array, " p+types+2"]:
    """The functions of the parameters in which the field's mode is taken to be linear.

    They are the step from the centre; how far each type's prior mean, which is minus half its
    variance, has left its tangent; and two powers of the steps along the ridge. The data fix the
    level of a strong field closely, so without the second a chain could hardly change its variance.
    """

    def prior_mean(u: Array) -> Array:
        return -jnp.diag(parameters.model(u).matrix) / 2

    step = u - waves.centre
    at_centre, tangent = jax.jvp(prior_mean, (jnp.asarray(waves.centre),), (step,))
    along = waves.steps(u)
    bends = jnp.stack([along**2, along**3])
    return jnp.concatenate([step, prior_mean(u) - at_centre - tangent, bends])


_compiled_moves = filter_jit(_moves)


class Joint(FieldKernel):
    """One Hamiltonian path for everything. The field moves with the parameters as its mode does.

    Attributes:
        shifts: the mode's slope in each of the `_moves`.
    """

    mode: Float[Any, " coordinates"]
    shifts: Float[Any, "moves coordinates"]
    waves: LongWaves
    path: SplitPath

    def coordinates(self, u: Array, noise: Array) -> Float[Array, " coordinates"]:
        """The field's coordinates, for `noise` that is about standard normal in the posterior."""
        index = self.waves.index
        gap = noise.at[index].set(self.waves.gap(u, noise[index]), unique_indices=True)
        return self._follows(u) + gap

    def _follows(self, u: Array) -> Float[Array, " coordinates"]:
        moves = _moves(self.parameters, self.waves, u)
        return self.mode + moves.astype(self.shifts.dtype) @ self.shifts

    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]:
        waves = self.waves
        index = waves.index

        def unpacked(position: tuple[Array, Array]) -> State:
            white, noise = position
            u = waves.centre + tuning.root @ white
            return State(u, self.coordinates(u, noise))

        def log_density(position: tuple[Array, Array]) -> Array:
            u, latent = unpacked(position)
            return self.log_density(u, latent) + waves.log_jacobian(u)

        gap = state.latent - self._follows(state.u)
        noise = gap.at[index].set(waves.white(state.u, gap[index])).astype(self.mode.dtype)
        start = jnp.linalg.solve(tuning.root, state.u - waves.centre), noise
        end, take, chance = self.path.step(key, log_density, start, tuning.steps[0])
        u, latent = unpacked(end)
        return chosen(take, State(u, latent.astype(float)), state), Info(chance[None])


_coordinates = filter_jit(Joint.coordinates)


class Scan(FieldKernel):
    """The papers' scan: the field, the trend's entries together, and then each other entry."""

    trend: int = eqx.field(static=True)
    thin: int = eqx.field(static=True)

    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]:
        langevin = GradientSteps(1)
        data = self.data
        k = self.trend

        def scan(state: State, key: PRNGKeyArray) -> tuple[State, Array]:
            u, z = state
            keys = jax.random.split(key, 3)
            z, first = langevin.step(keys[0], lambda z: self.log_density(u, z), z, tuning.steps[0])
            field, prior = data.field(self.parameters.model(u), z.reshape(data.shape))

            def given_field(u: Array) -> Array:
                return self.parameters.log_prior(u) + data.log_likelihood(
                    self.parameters.model(u), field
                )

            trend, second = langevin.step(
                keys[1], lambda t: given_field(u.at[:k].set(t)), u[:k], tuning.steps[1]
            )
            u = u.at[:k].set(trend)

            def walk(carry: PyTree, turn: PyTree) -> Any:
                u, log_current = carry
                entry, size, turn_key = turn
                trial = u.at[entry].add(size * jax.random.normal(jax.random.fold_in(turn_key, 0)))
                take, chance = accepted(turn_key, (new := self.log_density(trial, z)) - log_current)
                return chosen(take, (trial, new), carry), chance

            turns = jnp.arange(k, len(u)), tuning.steps[2:], jax.random.split(keys[2], len(u) - k)
            (u, _), rest = jax.lax.scan(walk, (u, given_field(u) + prior), turns)
            return State(u, z), jnp.concatenate([jnp.stack([first, second]), rest])

        state, chances = jax.lax.scan(scan, state, jax.random.split(key, self.thin))
        return state, Info(chances.mean(axis=0))


@filter_jit
def _anchor(
    data: LatentField,
    parameters: Parameters,
    u: Float[Array, "..."],
    residual: Float[Array, "..."],
    slopes: Float[Array, "..."],
) -> Any:
    return data.anchor(lambda step: parameters.model(u + step), residual, slopes)


def _gradients(counts: np.ndarray) -> int:
    """The coordinates suit a cell of average count, so far fuller ones need shorter steps."""
    unevenness = (counts**2).sum() / max(counts.sum(), 1) / (1 + counts.mean())
    return 14 if unevenness < 6 else 24 if unevenness < 24 else 48


class FieldAlgorithm(SamplingAlgorithm):
    """Every sampler starts from the Laplace approximation."""

    draws = 500
    warmup = 160
    quick = True

    def __init__(
        self,
        spec: Specification,
        map_grid: MapGrid,
        data: LatentField,
        axes: tuple[Axis, ...],
        sampler: Hamiltonian | Langevin | Laplace,
    ) -> None:
        self._parameters = parameters = spec.parameters
        self.cell = max(axis.step for axis in axes)
        self.independent = isinstance(sampler, Laplace)
        self.approximation = FieldApproximation.of(data, (axes[0], axes[1]), spec)
        self.has_larger_torus = self.approximation.data.shape != data.shape
        u = self.approximation.at_mode.value
        covariance = self.approximation.ridge.mixture.covariance
        data = self.approximation.data.narrowed()
        root = np.linalg.cholesky(covariance)
        kernel = None
        steps = []
        targets = []
        if isinstance(sampler, Langevin):
            ceiling = np.asarray(sampler.truncation or 2 * data.counts.max() + 10, float)
            data = replace(data, crowding=0 * data.crowding, ceiling=ceiling)
            trend = int(Layout(parameters.template).in_trend.sum())
            kernel = Scan(parameters, map_grid, data, trend, sampler.thin)
            scale = 1 / math.sqrt(1 + data.counts.sum())
            steps = [scale] * (2 + len(u) - trend)
            targets = [0.57] * 2 + [0.23] * (len(u) - trend)
            self.title = "the truncated Langevin scan"
            self.adapts_root = False
            self.draws = 1000
            self.warmup = 500
        if not self.independent:
            self.mode, shifts = self._anchored(data, self.approximation.at_mode)
            if isinstance(sampler, Hamiltonian):
                path = SplitPath(sampler.leapfrog or _gradients(data.counts))
                waves = LongWaves.of(data, parameters, u, covariance, self.approximation.weight)
                shifts = np.vstack([shifts, self._level_shifts(data)])
                shifts = np.vstack([shifts, self._curvature(data, waves, shifts)])
                mode, shifts = (array.astype(np.float32) for array in (self.mode, shifts))
                kernel = Joint(parameters, map_grid, data, mode, shifts, waves, path)
                steps = [1.8 / _gradients(data.counts)]
                targets = [_ACCEPTANCE]
                self.title = f"Hamiltonian Monte Carlo, with {path.gradients} gradients a path"
        else:
            self.title = "the Laplace approximation"
            self.draws = 1000
            self.warmup = 0
            self.most_maps = 32
            self.map_grid = map_grid
        super().__init__(spec, kernel, Tuning(np.array(steps), root), targets)
        self.centre = u
        rows, columns = data.spectra.torus
        self.facts["Field"] = (
            f"{len(axes[0])} × {len(axes[1])} cells, on a torus of {columns} × {rows}"
        )

    def _anchored(self, data: LatentField, field: FieldPosterior) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of the field's mean, and their slopes in the parameters."""
        residuals = map(self.approximation.unpadded, (field.state.residual, field.slopes.residual))
        mode, shifts = _anchor(data, self._parameters, field.value, *residuals)
        return np.asarray(mode), np.asarray(shifts)

    def _level_shifts(self, data: LatentField) -> Float[np.ndarray, "types coordinates"]:
        """The mode's slope in each type's prior mean. Coordinates are linear in a residual."""
        u = self.approximation.at_mode.value
        slopes = np.zeros((len(u), *data.counts.shape))
        residuals = self.approximation.level_slopes()
        return np.array([_anchor(data, self._parameters, u, each, slopes)[0] for each in residuals])

    def _curvature(
        self, data: LatentField, waves: LongWaves, shifts: Float[np.ndarray, "p coordinates"]
    ) -> Float[np.ndarray, "2 coordinates"]:
        """The shifts of the last two `_moves` that best reach the modes found along the ridge."""
        visits = self.approximation.ridge.visits
        if len(visits) < 2:
            return np.zeros((2, len(self.mode)))
        moves = np.array([_compiled_moves(self._parameters, waves, at.value) for at in visits])
        modes = np.array([self._anchored(data, visit)[0] for visit in visits])
        gaps = modes - self.mode - moves[:, :-2] @ shifts
        return np.linalg.lstsq(moves[:, -2:], gaps, 1e-3)[0]

    def start(self, rng: np.random.Generator, chains: int) -> list[State]:
        """Each field starts near its mode under that chain's own parameters."""
        states = super().start(rng, chains)
        if not isinstance(self.kernel, Joint):
            return states
        gaps = (state._replace(latent=state.latent - self.mode) for state in states)
        return [State(u, np.asarray(_coordinates(self.kernel, u, gap))) for u, gap in gaps]

    def latent(self, rng: np.random.Generator) -> Any:
        return () if self.independent else self.mode + rng.standard_normal(len(self.mode)) / 2

    def blocks(self, items: list[Any]) -> list[Block]:
        return [self._drawn(*item) for item in items] if self.independent else super().blocks(items)

    def _drawn(
        self, state: State, tuning: Tuning, seed: np.ndarray, first: int, steps: int
    ) -> Block:
        rng = np.random.default_rng([*seed, first])
        mixture = self.approximation.ridge.mixture
        trials = (draw for _ in range(200) for draw in mixture.drawn(rng, BLOCK))
        allowed = filter(self.allows, trials)
        u = np.array([next(allowed, self.centre) for _ in range(steps)])
        field = self.approximation.drawn(rng, u[-1])
        surface = np.asarray(_surface(self.map_grid, self.spec.parameters.model(u[-1]), field))
        info = Info(np.zeros((steps, 0)), np.zeros((steps, 0)), np.zeros(steps), np.zeros(steps))
        return Block(State(u[-1]), u, info, surface, field.astype(np.float32))

    def approximate(self, troubles: int) -> str:
        return "the field's posterior is taken as Gaussian" * self.independent

    def notes(self, draws: dict[str, np.ndarray], troubles: int) -> list[str]:
        spectra = self.approximation.data.spectra
        middle, high = np.quantile(draws["scale"], [0.5, 0.9])
        notes = []
        if middle < self.cell:
            notes.append(
                f"The correlation scale, about {middle:.3g}, is under the cell size, "
                f"{self.cell:.3g}, "
                "so the grid cannot show it and the variance is too low. Pass a finer grid=."
            )
        clipped = spectra.clipping(high)
        covariance = self.approximation.covariance
        if clipped > _TOLERATED * tolerable_clipping(covariance, high, self.cell):
            notes.append(
                f"At a scale of {high:.3g}, the circulant embedding had to be clipped, which "
                f"changes covariances by {100 * clipped:.2g}%, so the variance and scale may be "
                "too low. Give scale a prior on shorter distances, or pass a coarser grid=."
            )
        if self.independent and not self.approximation.converged:
            notes.append("The Laplace approximation did not converge. Use sp.Hamiltonian().")
        if self.independent:
            notes.append(self.approximation.ridge.doubt)
        return notes
