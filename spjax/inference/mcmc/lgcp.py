"""Samplers for a log Gaussian Cox process."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.arrays import namespace
from spjax._jax.calls import filter_jit
from spjax.inference.latent.field.fitting import approximated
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
from spjax.inference.mcmc.long_waves import LongWaves
from spjax.inference.mcmc.maps import MapGrid
from spjax.inference.mcmc.priors.defaults import Specification
from spjax.inference.mcmc.priors.parameters import Parameters
from spjax.inference.mcmc.samplers import Hamiltonian, Langevin
from spjax.inference.mcmc.split_path import SplitPath
from spjax.models.layout import Layout
from spjax.numerics.axis import Axis
from spjax.simulation.latent.gradient_steps import GradientSteps
from spjax.simulation.latent.latent_field import LatentField

_ACCEPTANCE = 0.75
_CLIPPED = 0.01  # the share of the variance that clipping may add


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


def _surface(map_grid: MapGrid, model: Any, field: Any) -> Array:
    return map_grid.trend(model.trend) + field.reshape(len(field), -1)[:, map_grid.cell]


def _bends(steps: Any) -> Any:
    """Powers of the steps along the ridge, by which the mode leaves its tangent."""
    return namespace(steps).stack([steps**2, steps**3], axis=-1)


class Joint(FieldKernel):
    """One Hamiltonian path for everything. The field moves with the parameters as its mode does.

    Attributes:
        shifts: the mode's slope in each parameter, and then in each of the ridge's `_bends`.
    """

    mode: Float[Any, " coordinates"]
    shifts: Float[Any, "p+2 coordinates"]
    waves: LongWaves
    path: SplitPath

    def step(self, key: PRNGKeyArray, state: State, tuning: Tuning) -> tuple[State, Info]:
        waves = self.waves
        index = waves.index

        def follows(u: Array) -> Array:
            moves = jnp.append(u - waves.centre, _bends(waves.steps(u)))
            return self.mode + moves.astype(self.shifts.dtype) @ self.shifts

        def unpacked(position: tuple[Array, Array]) -> State:
            white, noise = position
            u = waves.centre + tuning.root @ white
            gap = noise.at[index].set(waves.gap(u, noise[index]), unique_indices=True)
            return State(u, follows(u) + gap)

        def log_density(position: tuple[Array, Array]) -> Array:
            u, latent = unpacked(position)
            return self.log_density(u, latent) + waves.log_jacobian(u)

        gap = state.latent - follows(state.u)
        noise = gap.at[index].set(waves.white(state.u, gap[index])).astype(self.mode.dtype)
        start = jnp.linalg.solve(tuning.root, state.u - waves.centre), noise
        end, take, chance = self.path.step(key, log_density, start, tuning.steps[0])
        u, latent = unpacked(end)
        return chosen(take, State(u, latent.astype(float)), state), Info(chance[None])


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

            def walk(carry: Any, turn: Any) -> Any:
                u, height = carry
                entry, size, own = turn
                trial = u.at[entry].add(size * jax.random.normal(jax.random.fold_in(own, 0)))
                take, chance = accepted(own, (new := self.log_density(trial, z)) - height)
                return chosen(take, (trial, new), carry), chance

            turns = jnp.arange(k, len(u)), tuning.steps[2:], jax.random.split(keys[2], len(u) - k)
            (u, _), rest = jax.lax.scan(walk, (u, given_field(u) + prior), turns)
            return State(u, z), jnp.concatenate([jnp.stack([first, second]), rest])

        state, chances = jax.lax.scan(scan, state, jax.random.split(key, self.thin))
        return state, Info(chances.mean(axis=0))


@filter_jit
def _anchor(data: LatentField, parameters: Parameters, u: Any, residual: Any, slopes: Any) -> Any:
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
        self.host = data
        self.cell = max(axis.step for axis in axes)
        self.independent = isinstance(sampler, Laplace)
        self.found = approximated(data, (axes[0], axes[1]), parameters, spec.start)
        u, mixture, slopes, *_ = self.found
        covariance = mixture.covariance
        data = data.narrowed()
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
            self.mode, shifts = map(
                np.asarray, _anchor(data, parameters, u, slopes.mode.residual, slopes.residual)
            )
            if isinstance(sampler, Hamiltonian):
                path = SplitPath(sampler.leapfrog or _gradients(data.counts))
                waves = LongWaves.of(data, parameters, u, covariance, self.mode)
                shifts = np.vstack([shifts, self._curvature(data, waves, shifts)])
                mode, shifts = (own.astype(np.float32) for own in (self.mode, shifts))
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

    def _curvature(
        self, data: LatentField, waves: LongWaves, shifts: Float[np.ndarray, "p coordinates"]
    ) -> Float[np.ndarray, "2 coordinates"]:
        """The shifts of `_bends` that best reach the modes that were found along the ridge."""
        centre, _, slopes, visits, _ = self.found
        if len(visits) < 2:
            return np.zeros((2, len(self.mode)))
        gaps = []
        for u, residual in visits:
            there = _anchor(data, self._parameters, u, residual, slopes.residual)[0]
            gaps.append(there - self.mode - (u - centre) @ shifts)
        steps = np.array([waves.steps(u) for u, _ in visits])
        return np.linalg.lstsq(_bends(steps), np.array(gaps), 1e-3)[0]

    def latent(self, rng: np.random.Generator) -> Any:
        return () if self.independent else self.mode + rng.standard_normal(len(self.mode)) / 2

    def blocks(self, items: list[Any]) -> list[Block]:
        return [self._drawn(*item) for item in items] if self.independent else super().blocks(items)

    def _drawn(self, state: State, tuning: Tuning, seed: Any, first: Any, steps: Any) -> Block:
        rng = np.random.default_rng([*seed, first])
        centre, mixture, slopes, *_ = self.found
        trials = (own for _ in range(200) for own in mixture.drawn(rng, BLOCK))
        allowed = filter(self.allows, trials)
        u = np.array([next(allowed, centre) for _ in range(steps)])
        field = (
            slopes.mode.field
            + np.tensordot(u[-1] - centre, slopes.field, 1)
            + next(slopes.mode.errors(rng, 1))[0][0]
        )
        surface = np.asarray(_surface(self.map_grid, self.spec.parameters.model(u[-1]), field))
        info = Info(np.zeros((steps, 0)), np.zeros((steps, 0)), np.zeros(steps), np.zeros(steps))
        return Block(State(u[-1]), u, info, surface, field.astype(np.float32))

    def approximate(self, troubles: int) -> str:
        return "the field's posterior is taken as Gaussian" * self.independent

    def notes(self, draws: dict[str, np.ndarray], troubles: int) -> list[str]:
        spectra = self.host.spectra
        middle, high = np.quantile(draws["scale"], [0.5, 0.9])
        notes = []
        if middle < self.cell:
            notes.append(
                f"The correlation scale, about {middle:.3g}, is under the cell size, "
                f"{self.cell:.3g}, "
                "so the grid cannot show it and the variance is too low. Pass a finer grid=."
            )
        clipped = spectra.clipping(high)
        if clipped > _CLIPPED:
            notes.append(
                f"At a scale of {high:.3g}, the circulant embedding had to be clipped, which "
                "changes "
                f"covariances by {clipped:.1%}. Give scale a prior on shorter distances, or pass a "
                "larger region=."
            )
        if self.independent and not self.found.converged:
            notes.append("The Laplace approximation did not converge. Use sp.Hamiltonian().")
        return notes
