"""The second-order composite likelihood of the trend and the clusters together."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax.arrays import record
from spjax.geometry.covariates import Sites
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pairs.histogram import pair_histogram
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.kernel import call_padded
from spjax.inference.second_order.finish import Step
from spjax.inference.second_order.lattice import EDGES, MIDDLES, RING_AREAS
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.models.base import Model
from spjax.models.layout import Layout
from spjax.models.trends.base import log_trend
from spjax.numerics.elementary import times
from spjax.numerics.fft import overlaps
from spjax.numerics.newton import Solution, newton
from spjax.numerics.ragged import bucket


@record
class Block:
    """One window's terms. The integral over pairs is an autocorrelation of λ on a lattice.

    Attributes:
        index, area: each cell of the quadrature's tile, and its area in the window.
        rows, columns: share those cells among the lattice's.
        neighbours: how many points are within reach of each point.
        circles: from the autocorrelation to its mean on circles, for all the window's patterns.
    """

    tiles: Sites
    index: Int[Any, "ty tx"]
    area: Float[Any, "ty tx"]
    rows: Float[Any, "ty ny"]
    columns: Float[Any, "tx nx"]
    points: Sites
    neighbours: Float[Any, " n"]
    observed: Float[Any, "types types steps"]
    radii: Float[Any, " steps"]
    circles: Float[Any, "rings lags"]
    torus: tuple[int, ...] = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)

    def log_g(self, model: Any) -> Float[Array, "types types steps"]:
        return jnp.log(model.by_types(model.pair_correlation(jnp.asarray(self.radii)), self.radii))

    def loss(self, model: Model) -> Float[Array, ""]:
        intensity = jnp.exp(log_trend(model.trend, self.tiles)).reshape(len(self.observed), -1)
        mass = self.rows.T @ (intensity[:, self.index] * self.area) @ self.columns
        exposure = overlaps(mass, mass, self.torus, self.lags) @ self.circles.T @ RING_AREAS.view()
        log_g = self.log_g(model)
        points = times(self.neighbours, log_trend(model.trend, self.points))
        return jnp.sum(exposure * jnp.exp(log_g) - self.observed * log_g) / 2 - points.sum()


class JointData(Prepared):
    """The blocks of each window, and two-step data from which a model is started."""

    two_step: Prepared
    blocks: tuple[Block, ...]

    def loss(self, model: Model) -> Float[Array, ""]:
        return _total(self.blocks, model)

    def start(self, model: Model) -> Model:
        return self.two_step.start(model)

    def check(self, model: Model) -> None:
        self.two_step.check(model)


def _total(blocks: Sequence[Block], model: Model) -> Float[Array, ""]:
    return jnp.stack([block.loss(model) for block in blocks]).sum()


def blocks(pilots: Sequence[PilotIntensity], fit: int, reach: float) -> tuple[Block, ...]:
    parts = []
    for pilot in pilots:
        tiling = pilot.quadrature.tiling
        lattice = pilot.pair_lattice(reach, pilot.intensity(fit) * tiling.area)
        sample = pilot.sample(weighted=False).where(pilot.fit == fit)
        n = len(sample.xy)
        across, up = tiling.axes
        neighbours = np.zeros(bucket(n, 1024))
        for pairs in sample.window.pairs(sample.xy, reach, sample.owner):
            neighbours += np.bincount(np.r_[pairs.i, pairs.j], minlength=len(neighbours))
        # A padded point sits on a tile, where the trend is finite.
        points = pilot.sites.take(pilot.rows(fit)).then(
            pilot.tile_sites.take(np.zeros(len(neighbours) - n, int))
        )
        block = Block(
            tiles=pilot.tile_sites,
            index=np.maximum(tiling.index, 0),
            area=tiling.spread(tiling.area),
            rows=up.rebin(np.eye(len(up)), lattice.y, -1),
            columns=across.rebin(np.eye(len(across)), lattice.x, -1),
            points=points,
            neighbours=neighbours,
            observed=pair_histogram(sample, reach * EDGES[1:], NO_CORRECTION).sum(axis=0),
            radii=reach * MIDDLES,
            circles=lattice.circles.matrix * reach**2 * pilot.copies,
            torus=lattice.torus,
            lags=lattice.lags,
        )
        parts.append(block)
    return tuple(parts)


def solve_blocks(
    shared: tuple[Model, Array, Float[Array, "k k"]], batch: tuple[Block, ...]
) -> tuple[Solution, Array]:
    """The minimum, from the model's own values, and the gradient of log g there.

    Args:
        shared: the model, the budget of steps, and the projection on the directions to hold.
    """
    model, max_steps, held = shared
    frames = jax.tree.map(lambda leaf: leaf[0], batch)
    layout = Layout(model)
    free = jnp.full(Layout(model).size, jnp.inf)

    def loss(value: Array) -> Array:
        move = value - layout.vector()
        return _total(frames, layout.model(value, smooth=True)) + move @ held @ move / 2

    solution = newton(
        loss,
        layout.vector(),
        -free,
        free,
        max_steps=max_steps,
        stride=1.5,
    )
    slopes = jax.jacfwd(lambda value: frames[0].log_g(layout.model(value, smooth=True)))(
        solution.value
    )
    return jax.tree.map(lambda leaf: leaf[None], (solution, slopes))


def _unseen(pilots: Sequence[PilotIntensity], step: Step) -> Float[np.ndarray, "k k"]:
    """The projection on the directions that change the trend only where its intensity is zero."""
    projection = np.zeros((len(step.value),) * 2)
    p = len(step.trend)
    if pilots[0].first.fits.drift[step.number].any():
        gram = np.zeros((p, p))
        for pilot in pilots:
            mass, gradient = pilot.on_tiles(step.trend, step.number)
            gram += np.tensordot(gradient * mass, gradient, ((1, 2), (1, 2)))
        spectrum, vectors = np.linalg.eigh(gram)
        null = vectors[:, spectrum < 1e-11 * spectrum[-1]]
        projection[:p, :p] = null @ null.T
    return projection


def solve(
    pilots: Sequence[PilotIntensity], step: Step, max_steps: int
) -> tuple[Solution, np.ndarray]:
    batch = jax.tree.map(lambda leaf: leaf[None], blocks(pilots, step.number, step.r_max))
    shared = step.layout.model(step.value), np.asarray(max_steps), _unseen(pilots, step)
    return jax.tree.map(lambda leaf: leaf[0], call_padded(solve_blocks, shared, batch))
