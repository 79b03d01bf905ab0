"""Patterns of a fixed capacity, drawn in compiled code."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from spjax._jax import carries
from spjax._jax.arrays import as_constants, unshared
from spjax._jax.calls import pure_call
from spjax._jax.keys import check_key
from spjax._jax.loops import partitionable, split
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS
from spjax.geometry.domain import check_precision
from spjax.geometry.padded import PaddedPattern
from spjax.geometry.predictors import complete
from spjax.models.base import Model, check_model, coded, with_interaction, with_trend
from spjax.models.capabilities import HasLatentField, HasSimulator, has_independent_points
from spjax.models.cox.cluster import Cluster
from spjax.models.formula import Formula
from spjax.models.gibbs.process import Gibbs
from spjax.numerics.axis import Axis
from spjax.simulation.chains.chain import ChainState
from spjax.simulation.chains.samplers import BirthDeath
from spjax.simulation.chains.space import Space
from spjax.simulation.chains.target import MAX_CROWD, Target
from spjax.simulation.direct.fields import GaussianField
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.setup import Simulation

_NEAR_SHARE = 0.999  # of the offspring keep their parent; the rest are scattered
_FURTHEST = 30.0  # widths
_MOST_ROUNDS = 4096  # of proposals, each as many as the capacity
_MOST_CLIPPED = 0.02  # of a field's variance

# From a key to a round of proposals: locations from the frame's corner, marks, and which to keep.
Proposals = Callable[
    [PRNGKeyArray], tuple[Float[Array, "n d"], Float[Array, " n"], Bool[Array, " n"]]
]


def padded_simulator(
    simulation: Simulation, capacity: int, sweeps: int
) -> Callable[..., PaddedPattern]:
    model = jax.device_get(simulation.model)
    window = simulation.window
    if model.point_interaction is not None:
        target = simulation.target()
        trend = target.activity
        kernel = _by_chain(target, capacity, sweeps)
    else:
        trend = simulation.intensity(window)
        if isinstance(model, Cluster) and trend.types > 1:
            raise InputError("Clusters of several types have no pure simulator. Use sp.simulate.")
        if isinstance(model, HasLatentField):
            model.check_one_scale("A pure simulator", "Use sp.simulate.")
        if isinstance(model, Cluster):
            kernel = _by_clusters(model, trend, capacity)
        elif isinstance(model, HasLatentField) or has_independent_points(model):
            kernel = _by_cells(model, trend, capacity)
        else:
            raise InputError(f"A {model.title} has no pure simulator. Use sp.simulate.")

    @pure_call
    def compiled(key: PRNGKeyArray, other: Model) -> PaddedPattern:
        arrays, rest = eqx.partition(other, eqx.is_array)
        points = kernel(key, eqx.combine(jax.lax.stop_gradient(arrays), rest))
        dtype = jnp.result_type(float)
        check_precision(window, dtype)
        xy = points.xy.astype(dtype) + window.lower.copy()
        has_nan = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(arrays)]).any()
        overflow = points.overflow | has_nan
        return PaddedPattern(xy, points.mask, points.marks.astype(dtype), overflow=overflow)

    def draw(key: PRNGKeyArray, other: Model) -> PaddedPattern:
        return compiled(check_key(key), _like(model, other, trend))

    return draw


def _like(model: Model, other: Any, trend: Intensity) -> Model:
    """`other`, ready for the kernel that was made for `model`."""
    texts = [getattr(each.trend, "text", None) for each in (model, check_model(other))]
    if other.title != model.title or texts[0] != texts[1] or other.reference != model.reference:
        raise InputError(
            "This simulator was made for another kind of model or another trend. Call "
            "sp.simulator with this model."
        )
    types = trend.predictors.types
    if other.point_interaction is not None:
        other = with_interaction(other, other.point_interaction.to_simulate(types, other.reference))
    if other.unset():
        raise InputError(f"To simulate, the model needs a value for {', '.join(other.unset())}.")
    if isinstance(other.trend, Formula) and other.trend.basis is None:
        other = with_trend(other, other.trend.started(trend.trend.basis))
    return coded(other, types).with_static(reference=None)


def _gathered(key: PRNGKeyArray, mean: Array, propose: Proposals, capacity: int) -> PaddedPattern:
    """The kept ones among a Poisson number of proposals, which come a round at a time."""
    count_key, key = jax.random.split(key)
    is_feasible = mean <= _MOST_ROUNDS * capacity
    total = jax.random.poisson(count_key, jnp.where(is_feasible, mean, 0))
    slots = jnp.arange(capacity)

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, filled, xy, marks = state
        new_xy, new_marks, keep = propose(jax.random.fold_in(key, rounds))
        keep &= rounds * capacity + slots < total
        place = jnp.where(keep, filled + jnp.cumsum(keep) - 1, capacity)
        xy = xy.at[place].set(new_xy, mode="drop")
        marks = marks.at[place].set(new_marks, mode="drop")
        return rounds + 1, filled + keep.sum(), xy, marks

    def is_unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] * capacity < total) & (state[1] <= capacity)

    blank = map(jnp.zeros_like, jax.eval_shape(propose, key)[:2])
    _, filled, xy, marks = carries.while_loop(
        is_unfinished, add, (jnp.array(0), jnp.array(0), *blank)
    )
    return PaddedPattern(xy, slots < filled, marks, overflow=(filled > capacity) | ~is_feasible)


def _by_cells(model: Model, trend: Intensity, capacity: int) -> Callable[..., PaddedPattern]:
    """A Poisson process whose intensity, times any field, is constant on the cells of a lattice."""
    window = trend.window
    predictors = trend.predictors
    axes = (
        GaussianField().axes(model.fields[0], window) if isinstance(model, HasLatentField) else None
    )
    trend = Intensity(trend.trend, predictors, lines=axes)
    sites, gaps = predictors.at(trend.cells.xy)
    known = complete(gaps, len(sites.xy))
    sites = sites.take(known)
    corners, sides = (values[known] for values in trend.boxes)
    x, y = trend.cells.xy[known].T[[0, -1]]
    space = Space.of(trend, periodic=False)
    marks = np.asarray(trend.marks)
    every = sites.take(np.tile(np.arange(len(x)), len(marks)))
    if MARKS in predictors.used:
        every = every.with_marks(np.repeat(marks, len(x)))
    measure = np.outer(trend.weights, sides.prod(axis=1))
    tables = space, every, measure, corners - window.lower, sides, marks

    def draw(key: PRNGKeyArray, model: HasSimulator) -> PaddedPattern:
        space, every, measure, corners, sides, marks = as_constants(tables)
        field_key, key = jax.random.split(key)
        log = model.log_trend(every).reshape(measure.shape)
        is_inexact = False
        if axes is not None:
            field, is_inexact = _field(field_key, model, *axes)
            log += field[:, axes[1].locate(y), axes[0].locate(x)]
        running = jnp.cumsum(jnp.exp(log) * measure)

        def propose(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
            uniform = jax.random.uniform(key, (capacity, 1 + window.dimension))
            chosen = jnp.searchsorted(running[:-1], uniform[:, 0] * running[-1], side="right")
            mark, cell = jnp.divmod(chosen, len(x))
            xy = corners[cell] + uniform[:, 1:] * sides[cell]
            return xy, marks[mark].astype(float), window.is_rectangle | space.contains(xy.T)

        points = _gathered(key, running[-1], propose, capacity)
        return points._replace(overflow=points.overflow | is_inexact)

    return draw


def _field(
    key: PRNGKeyArray, model: Any, x: Axis, y: Axis
) -> tuple[Float[Array, "types ny nx"], Array]:
    """The log of the random factor, by circulant embedding; and whether that was far from exact."""
    rows, columns = (
        np.minimum(np.arange(2 * len(a)), np.arange(2 * len(a), 0, -1)) * a.step for a in (y, x)
    )
    distance = jnp.asarray(np.hypot(rows[:, None], columns))
    covariance = jnp.log(model.by_types(model.pair_correlation(distance), distance))
    matrix = covariance[..., 0, 0]
    spectrum = jnp.fft.fft2(jnp.trace(covariance) / jnp.trace(matrix)).real
    clipped = jnp.maximum(-spectrum, 0).mean()
    noise = jax.random.normal(key, (len(matrix), *distance.shape))
    scaled = jnp.sqrt(jnp.maximum(spectrum, 0) / (1 + clipped))[:, : len(x) + 1] * jnp.fft.rfft2(
        noise
    )
    fields = jnp.fft.irfft2(scaled, distance.shape)[:, : len(y), : len(x)]
    variances, vectors = jnp.linalg.eigh(matrix)
    mixed = jnp.tensordot(vectors * jnp.sqrt(jnp.maximum(variances, 0)), fields, 1)
    is_inexact = (clipped > _MOST_CLIPPED) | (variances[0] < -1e-5 * variances[-1])
    return mixed - jnp.diag(matrix)[:, None, None] / 2, is_inexact


def _by_clusters(model: Cluster, trend: Intensity, capacity: int) -> Callable[..., PaddedPattern]:
    """Offspring at the trend's peak, thinned. A parent's place is a function of its number."""
    if model.weight_law is not None:
        raise InputError(
            f"A {model.title} with random weights has no pure simulator. Use sp.simulate."
        )
    space = Space.of(trend, periodic=False)
    shares = np.linspace(0, _NEAR_SHARE, 1 << 13)
    radii = model.radius_at(shares)
    shares = shares[radii <= _FURTHEST]
    radii = radii[radii <= _FURTHEST]
    # Between the tiles' centres, a smooth trend rises a little above its values on them.
    headroom = 1.25 if trend.predictors.is_smooth else 1.0
    tables = space, trend.quadrature.sites, trend.window.sides, shares, radii

    def draw(key: PRNGKeyArray, model: Cluster) -> PaddedPattern:
        count_key, parents_key, key = jax.random.split(key, 3)
        space, sites, sides, shares, radii = as_constants(tables)
        peak = headroom * jnp.exp(model.log_trend(sites).max())
        margin = model.width * radii[-1]
        frame = sides + 2 * margin
        parents = jax.random.poisson(count_key, model.kappa * frame.prod())

        def place(number: Array) -> Array:
            return jax.random.uniform(jax.random.fold_in(parents_key, number), (2,))

        def propose(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
            pick_key, key = jax.random.split(key)
            share, turn, chance, *anywhere = jax.random.uniform(key, (5, capacity))
            parent = jax.vmap(place)(jax.random.randint(pick_key, (capacity,), 0, parents))
            angle = math.tau * turn
            length = model.width * jnp.interp(share, shares, radii)
            near = parent.T * frame[:, None] + length * jnp.stack([jnp.cos(angle), jnp.sin(angle)])
            xy = jnp.where(share <= shares[-1], near, jnp.stack(anywhere) * frame[:, None]) - margin
            marks = jnp.zeros(capacity)
            return xy.T, marks, chance * peak < jnp.exp(space.log_activity(model.trend, xy, marks))

        points = _gathered(key, parents * peak / model.kappa, propose, capacity)
        # The offspring are those of clusters of one mean size.
        is_invalid = ~(model.kappa * frame.prod() < 1e9) | (model.excess * model.kappa > 1 + 1e-4)
        return points._replace(overflow=points.overflow | is_invalid)

    return draw


def _by_chain(target: Target, capacity: int, sweeps: int) -> Callable[..., PaddedPattern]:
    if target.model.interaction.hierarchy:
        raise InputError("A hierarchical model has no pure simulator. Use sp.simulate.")
    # Other values than the model's may give more points and more neighbours. And a chain's count
    # passes its final one on the way.
    vars(target)["expected"] = max(target.expected, capacity / 2)
    crowd = min(2 * target.crowd, MAX_CROWD) or None
    slots = 32 * math.ceil(1.25 * capacity / 32)
    chain = BirthDeath(cells=False, capacity=slots, crowd=crowd).build(target)

    def draw(key: PRNGKeyArray, model: Gibbs) -> PaddedPattern:
        current = unshared(chain).with_model(model)

        def step(state: ChainState, key: PRNGKeyArray) -> tuple[ChainState, None]:
            return current.step(key, state)[0], None

        state, _ = carries.scan(step, current.init(), split(partitionable(key), sweeps))
        xy, marks, free = current.slots(state)
        failed = state.overflow | (state.invalid > 0) | free[capacity:].any()
        return PaddedPattern(xy.T[:capacity], free[:capacity], marks[:capacity], overflow=failed)

    return draw
