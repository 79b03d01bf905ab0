"""A Cox process given its points: a chain on its parents or its field, and then new points.

After Møller (2008, §4.3) and Møller and Waagepetersen (2001, §6.2.2).
"""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from spjax._jax.devices import Program
from spjax._jax.keys import generator
from spjax.errors import InputError, warn
from spjax.geometry.covariates import MARKS
from spjax.geometry.observations import StudyRegion
from spjax.geometry.predictors import Predictors, complete
from spjax.geometry.window import Window
from spjax.inference.monte_carlo.cox import FieldIntegral, LatentIntegral, ParentIntegral, recorded
from spjax.inference.monte_carlo.integrals import Budget, Series
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import HasIntensity
from spjax.models.cox.cluster import Cluster
from spjax.models.frames import predictors_of
from spjax.models.layout import Layout
from spjax.progress import bar
from spjax.simulation.direct.conditional import given_field, given_parents
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.direct.intensity import Draw, Intensity
from spjax.simulation.latent.gradient_steps import GradientSteps
from spjax.simulation.latent.latent_field import LatentField, check_grid, lattice_over
from spjax.simulation.latent.parents import Parents, ParentState
from spjax.simulation.setup import Simulation

_CHAINS = 2
_EFFECTIVE = 40  # independent draws, by which the chains are taken to have settled
_SWEEPS = 20_000
_APART = 2  # autocorrelation times between patterns


def simulated(simulation: Simulation, key: PRNGKeyArray, n: int | None, sampler: Any) -> Any:
    """`simulation.simulate`, which here can condition a Cox model too."""
    return simulation.simulate(key, n, sampler, _given_data)


def _run_parents(shared: PyTree, item: PyTree) -> tuple[ParentState, Array]:
    parents, model, _ = shared
    table, whole = parents.masses(model)

    def measure(state: ParentState) -> Array:
        shots = parents.shots(model, state, model.width)
        fit = parents.log_likelihood(model, shots, parents.total(table, state)[0], whole)
        return jnp.stack([fit, state.count])

    return recorded(lambda key, state: parents.sweep(key, model, state, table), measure, *item)


def _field_of(shared: PyTree, position: Array) -> tuple[Array, Array]:
    data, model = shared[:2]
    return data.field(model, position.reshape(data.shape))


def _run_field(shared: PyTree, item: PyTree) -> tuple[Any, Array]:
    data, model, _, _, steps, step_size = shared

    def log_density(position: Array) -> Array:
        field, prior = _field_of(shared, position)
        return prior + data.log_likelihood(model, field)

    def measure(state: Any) -> Array:
        field, prior = _field_of(shared, state[0])
        return jnp.stack([data.log_likelihood(model, field), prior, field.mean()])

    return recorded(
        lambda key, state: steps.step(key, log_density, state[0], step_size), measure, *item
    )


class _ParentChains(ParentIntegral):
    def program(self) -> Program:
        return Program(_run_parents, self._shared)


class _FieldChains(FieldIntegral):
    def program(self) -> Program:
        return Program(_run_field, (*self._shared, np.float64(self.step_size)), quick=True)


def _states(chains: LatentIntegral, model: Model) -> Iterator[Any]:
    """Nearly independent states, without end."""
    chains.move(Layout(model).vector())
    if not Series(chains, chains.draw, Budget(_SWEEPS), 3).grow(_EFFECTIVE):
        warn(
            "The chain that conditions on the given points has not settled, so the patterns may "
            "be alike, and too like its start. Check that the model suits those points."
        )
    while True:
        chains.draw(1, math.ceil(_APART * chains.memory))
        yield from chains.states


def _given_data(
    key: PRNGKeyArray,
    model: HasIntensity,
    trend: Intensity,
    simulation: Simulation,
    patterns: int,
    sampler: GaussianField | None,
) -> Draw:
    condition: Any = simulation.condition
    data = condition.pattern
    model = with_trend(model, trend.trend)
    region = StudyRegion(data.window, simulation.region.covariates)
    (seen,) = predictors_of(model, [region], trend.predictors.types, trend.predictors.levels)
    sites, gaps = seen.at(data.xy)
    known = complete(gaps, len(data))
    if gaps:
        warn(
            f"Values of {', '.join(gaps)} are missing at {(~known).sum():,} of the given points, "
            "which the draws are therefore not conditioned on."
        )
    code = condition.marks(seen)[known].astype(np.int32)
    sites = sites.take(known).with_marks(code) if MARKS in seen.used else sites.take(known)
    rng = generator(jax.random.fold_in(key, 2))
    if isinstance(model, Cluster):
        draws = _from_parents(key, rng, model, trend, Parents.of(model, seen, sites, None))
    else:
        draws = _from_field(key, rng, model, trend, (seen, sites, code), sampler or GaussianField())
    owners = bar(iterable=range(patterns), desc="Simulating", unit="pattern")
    return Draw.join(
        [draw._replace(owner=draw.owner + k) for k, draw in zip(owners, draws, strict=False)]
    )


def _from_parents(
    key: PRNGKeyArray, rng: np.random.Generator, model: Cluster, trend: Intensity, parents: Parents
) -> Iterator[Draw]:
    """Parents that are too far from the data to be informed by them come from their prior."""
    margin = float(parents.margin)
    informed = Window(parents.corner, parents.corner + parents.sides)
    around = trend.window.frame(margin)
    law = model.held_parents
    for state in _states(_ParentChains(parents, model, key, _CHAINS), model):
        near = state.slots[:, : state.count] + np.r_[parents.corner, 0][:, None]
        count = rng.poisson(law.in_kappa * float(model.kappa) * around.area)
        xy = around.lower + around.sides * rng.random((count, 2))
        xy = xy[~informed.contains(xy)]
        far = np.c_[xy, model.held_weights(rng, len(xy))].T
        yield given_parents(rng, model, trend, np.c_[near, far], margin)


def _from_field(
    key: PRNGKeyArray,
    rng: np.random.Generator,
    model: Any,
    trend: Intensity,
    observed: tuple[Predictors, Any, np.ndarray],
    how: GaussianField,
) -> Iterator[Draw]:
    if how.factorization == "cholesky":
        raise InputError("A field given points is held on a torus. Leave factorization out.")
    seen, sites, code = observed
    windows = seen.window, trend.window
    lower = np.min([window.lower for window in windows], axis=0)
    upper = np.max([window.upper for window in windows], axis=0)
    axes = lattice_over(Window(lower, upper), float(model.width), check_grid(how.grid))
    cell = max(axis.step for axis in axes)
    if cell > float(model.width):
        warn(
            f"The field's cells, {cell:.3g} wide, are coarse beside its scale, "
            f"{float(model.width):.3g}. Pass sampler=sp.GaussianField(grid=...) with more cells."
        )
    data = LatentField.of(model, seen, axes, sites, code)
    clipped = data.spectra.clipping(float(model.width))
    if clipped > 0.01:
        warn(f"The scale is so long for this window that covariances are off by {clipped:.1%}.")
    chains = _FieldChains(data, model, GradientSteps(16), key, _CHAINS)
    field_of = Program(_field_of, (chains.data, model), quick=True)
    edges = tuple(axis.edges for axis in axes)
    for position, _ in _states(chains, model):
        yield given_field(rng, trend, np.asarray(field_of(position)[0]), edges)
