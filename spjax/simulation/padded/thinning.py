"""Poisson and cluster processes, drawn at the trend's peak and thinned (Lewis & Shedler 1979)."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from spjax._jax import carries
from spjax._jax.arrays import as_constants
from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.models.base import Model
from spjax.models.cox.cluster import Cluster
from spjax.models.time.cox import SpaceTimeThomas
from spjax.simulation.chains.space import Space
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.padded.gathering import Gathered, Kernel, Proposals, Rasters, gathered
from spjax.simulation.tables import with_rasters

_NEAR_SHARE = 0.999  # of the offspring keep their parent; the rest are scattered
_FURTHEST = 30.0  # widths
_DEVIATIONS = 4.0  # beyond which a normal step has under 1 - _NEAR_SHARE, over three axes
# Between the tiles' centres, a smooth trend rises a little above its values on them.
_HEADROOM = 1.25
_ROUNDING = 1e-3  # by which a chance may pass 1, in float32

# From a key and the proposals' numbers to their locations.
Places = Callable[[PRNGKeyArray, Int[Array, " n"]], Float[Array, "d n"]]
# From a key to a stationary process: its mean count at unit intensity, and its points' places.
Stationary = Callable[[PRNGKeyArray], tuple[Float[Array, ""], Places]]


class Thinning(NamedTuple):
    """A trend over a domain.

    Attributes:
        sites: a quadrature's, once for each mark, among which the peak is sought.
    """

    space: Space
    sites: Sites
    headroom: float

    @classmethod
    def of(cls, trend: Intensity) -> "Thinning":
        sites = for_every_mark(trend.quadrature.sites, trend)
        headroom = _HEADROOM if trend.predictors.is_smooth else 1.0
        return cls(Space.of(trend, periodic=False), sites, headroom)

    def on_device(self, rasters: Rasters) -> "Thinning":
        space, sites, headroom = as_constants(self)
        return Thinning(replace(space, rasters=rasters), with_rasters(sites, rasters), headroom)

    def thinned(
        self, key: PRNGKeyArray, model: Model, stationary: Stationary, capacity: int
    ) -> Gathered:
        """A draw that meets a higher intensity than its peak starts again, under twice that."""
        space = self.space
        empty = Gathered.empty(capacity, space.dimension)

        def attempt(state: tuple[Array, Array, Gathered, Array]) -> tuple[Array, ...]:
            count, peak, _, _ = state
            process_key, gather_key = jax.random.split(jax.random.fold_in(key, count))
            mean, places = stationary(process_key)

            def propose(key: PRNGKeyArray, numbers: Array) -> Proposals:
                place_key, mark_key = jax.random.split(key)
                xy = places(place_key, numbers)
                marks = space.pick_mark(jax.random.uniform(mark_key, (capacity,)))
                chance = jnp.exp(space.log_activity(model.trend, xy, marks)) / peak
                return Proposals(xy.T, marks, chance)

            mean *= peak * math.exp(space.log_marks)
            points, highest = gathered(gather_key, mean, propose, empty)
            is_too_low = (highest > 1 + _ROUNDING) & ~points.overflow
            return count + 1, 2 * highest * peak, points, is_too_low  # pyright: ignore

        peak = self.headroom * jnp.exp(model.log_trend(self.sites).max())
        start = jnp.int32(0), peak.astype(float), empty, jnp.array(True)
        return carries.while_loop(lambda state: state[3], attempt, start)[2]  # pyright: ignore

    def poisson(self, key: PRNGKeyArray, model: Model, capacity: int) -> Gathered:
        sides = self.space.sides

        def anywhere(key: PRNGKeyArray, _: Array) -> Array:
            return jax.random.uniform(key, (len(sides), capacity)) * sides[:, None]

        return self.thinned(key, model, lambda _: (sides.prod(), anywhere), capacity)


def for_every_mark(sites: Sites, trend: Intensity) -> Sites:
    if MARKS not in trend.predictors.used:
        return sites
    marks, size = np.asarray(trend.marks), len(sites.xy)
    return sites.take(np.tile(np.arange(size), len(marks))).with_marks(np.repeat(marks, size))


def by_thinning(trend: Intensity, capacity: int) -> Kernel:
    """A Poisson process."""
    thinning = Thinning.of(trend)
    return lambda key, model, rasters: thinning.on_device(rasters).poisson(key, model, capacity)


class _Steps(NamedTuple):
    """From parents to offspring.

    Attributes:
        margin: from a model, how far along each axis the nearer steps reach.
        draw: from a key and a model, a round of steps. One beyond the margin is NaN.
    """

    margin: Callable[[Any], Float[Array, " #d"]]
    draw: Callable[[PRNGKeyArray, Any], Float[Array, "d n"]]


def _radial_steps(model: Cluster, capacity: int) -> _Steps:
    shares = np.linspace(0, _NEAR_SHARE, 1 << 13)
    radii = model.radius_at(shares)
    table = shares[radii <= _FURTHEST], radii[radii <= _FURTHEST]

    def draw(key: PRNGKeyArray, model: Cluster) -> Array:
        share, turn = jax.random.uniform(key, (2, capacity))
        length = model.width * jnp.interp(share, *as_constants(table), right=jnp.nan)
        return length * jnp.stack([jnp.cos(math.tau * turn), jnp.sin(math.tau * turn)])

    return _Steps(lambda model: model.width * float(table[1][-1]), draw)


def _normal_steps(capacity: int) -> _Steps:
    def deviations(model: SpaceTimeThomas) -> Array:
        return jnp.array([model.sigma, model.sigma, model.duration])

    def draw(key: PRNGKeyArray, model: SpaceTimeThomas) -> Array:
        z = jax.random.normal(key, (3, capacity))
        return jnp.where(abs(z) <= _DEVIATIONS, z, jnp.nan) * deviations(model)[:, None]

    return _Steps(lambda model: _DEVIATIONS * deviations(model), draw)


def by_clusters(model: Cluster | SpaceTimeThomas, trend: Intensity, capacity: int) -> Kernel:
    """A parent's place is a function of its number, so the parents need no room."""
    is_planar = isinstance(model, Cluster)
    is_weighted = is_planar and model.weight_law is not None
    if model.parent_intensity != float(model.kappa):
        raise InputError(f"A {model.title} has no pure simulator. Use sp.simulate.")
    steps = _radial_steps(model, capacity) if is_planar else _normal_steps(capacity)
    tables = Thinning.of(trend)

    def draw(key: PRNGKeyArray, model: Any, rasters: Rasters) -> Gathered:
        thinning = tables.on_device(rasters)
        sides = thinning.space.sides
        margin = steps.margin(model) + 0 * sides
        frame = sides + 2 * margin
        variance = model.excess * model.kappa - 1 if is_planar else 0.0  # of a cluster's weight

        def stationary(key: PRNGKeyArray) -> tuple[Array, Places]:
            count_key, pick_key, parents_key, weight_key, urn_key = jax.random.split(key, 5)
            parents = jax.random.poisson(count_key, model.kappa * frame.prod(), dtype=jnp.int32)
            weight = shape = parents
            if is_weighted:  # a sum of gamma variables is one
                shape = parents / jnp.maximum(variance, 1e-6)
                share = jax.random.gamma(weight_key, shape) / shape
                weight = jnp.where(parents > 0, parents * share, 0)

            def place(number: Array) -> Array:
                source = _source_in_urn(urn_key, shape, number) if is_weighted else number
                parent = jax.random.randint(jax.random.fold_in(pick_key, source), (), 0, parents)
                return jax.random.uniform(jax.random.fold_in(parents_key, parent), sides.shape)

            def places(key: PRNGKeyArray, numbers: Array) -> Array:
                step_key, scatter_key = jax.random.split(key)
                near = jax.vmap(place)(numbers).T * frame[:, None] + steps.draw(step_key, model)
                anywhere = jax.random.uniform(scatter_key, near.shape) * frame[:, None]
                return jnp.where(jnp.isnan(near).any(axis=0), anywhere, near) - margin[:, None]

            return weight / model.kappa, places

        points = thinning.thinned(key, model, stationary, capacity)
        is_unserved = jnp.logical_and(not is_weighted, variance > 1e-4)
        return points.unless(~(model.kappa * frame.prod() < 1e9) | is_unserved)

    return draw


def _source_in_urn(
    key: PRNGKeyArray, shape: Float[Array, ""], number: Int[Array, ""]
) -> Int[Array, ""]:
    """The child whose pick of a parent this one shares, when the parents have gamma weights.

    By Pólya's urn, child k picks for itself with chance shape / (shape + k), where `shape` is that
    of the weights' sum. Otherwise it follows one of the k before it.
    """

    def followed(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k = state[0]
        earlier = jax.random.uniform(jax.random.fold_in(key, k)) * (shape + k)
        return jnp.where(earlier < k, earlier.astype(k.dtype), k), earlier < k

    return carries.while_loop(lambda state: state[1], followed, (number, jnp.array(True)))[0]
