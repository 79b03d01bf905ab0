"""A Gibbs model in a window: what every sampler of it needs, worked out once on the host."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.calls import filter_jit
from spjax.errors import InputError
from spjax.geometry.quadrature.discs import ball
from spjax.geometry.time.domain import plane_of
from spjax.geometry.window import Window
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.process import Gibbs
from spjax.models.time.strauss import reach_of
from spjax.simulation.direct.intensity import Intensity

MAX_CROWD = 256
_RADII = 256
# Up to this many reaches across, float32 places a point to a ten-thousandth of the reach.
_FLOAT32_SPAN = 1000


@dataclass(frozen=True)
class Target:
    """The distribution to draw from.

    Attributes:
        activity: the trend over the window that is simulated, which may be an enlarged one.
        given: the locations and marks of the points that are conditioned on.
        count: the number of points, if it is fixed.
        precise: hold points in float64, as data with distances at exactly a radius need.
    """

    model: Gibbs
    activity: Intensity
    periodic: bool
    given: tuple[np.ndarray, np.ndarray]
    count: int | None
    precise: bool = False

    @property
    def window(self) -> Window:
        return self.activity.window

    @property
    def reach(self) -> float:
        return float(self.model.interaction.reach)

    @property
    def aspect(self) -> Float[np.ndarray, " d"]:
        """The reach along each axis, over that along the first. Only a lag differs."""
        reach = reach_of(self.model.interaction)
        if isinstance(reach, tuple):
            return np.array([1, 1, reach[1] / reach[0]])
        return np.ones(self.window.dimension)

    def cell(self, peak: float, most: float = np.inf) -> Float[np.ndarray, " d"]:
        """The sides of a cell that spans the reach, and holds half a point at this intensity.

        Emptier cells would waste proposals. One grows to hold that many only up to `most`.
        """
        roomy = (0.5 / max(peak * self.aspect.prod(), 1e-300)) ** (1 / self.window.dimension)
        return self.aspect * max(1.001 * self.reach, min(roomy, most))

    @property
    def dtype(self) -> Any:
        span = (self.window.sides / self.aspect).max()
        precise = self.precise or span > _FLOAT32_SPAN * self.reach
        return np.float64 if precise and jax.config.read("jax_enable_x64") else np.float32

    @cached_property
    def crowding(self) -> Float[np.ndarray, " tiles"]:
        """On each tile, log(activity / intensity), by the Poisson-saddlepoint approximation."""
        from scipy.special import lambertw

        dimension = plane_of(self.window).dimension
        excluded = excluded_volume(self.model.interaction, dimension, self.activity.marks)
        # In space and time, that area is excluded for a lag on either side.
        excluded *= np.minimum(2 * self.reach * self.aspect, self.window.sides)[dimension:].prod()
        return np.real(lambertw(self.activity.on_tiles.sum(axis=0) * max(excluded, 0)))

    @cached_property
    def intensity(self) -> Float[np.ndarray, " tiles"]:
        return self.activity.on_tiles.sum(axis=0) * np.exp(-self.crowding)

    @cached_property
    def expected(self) -> float:
        """About how many points a pattern has."""
        if self.count is not None:
            return self.count
        return float(self.intensity @ self.activity.quadrature.tiling.area)

    @property
    def needs_walls(self) -> bool:
        return any(part.needs_walls for part in self.model.interaction.parts)

    @property
    def crowd(self) -> int:
        """A number of points within reach of one site that is rarely passed."""
        if self.model.interaction.is_pairwise:
            return 0
        peak = self.intensity.max() if self.count is None else self.count / self.window.area
        mean = min(peak * ball(self.reach, self.window.dimension), self.expected)
        return 4 * math.ceil(min(self.room_for(mean), MAX_CROWD) / 4)

    def room_for(self, mean: float) -> float:
        """A count rarely passed in a region with this mean. Inhibition lowers its spread."""
        return mean + 5 * math.sqrt(mean / (1 + self.crowding[np.argmax(self.intensity)])) + 2


def excluded_volume(interaction: Interaction, dimension: int, marks: np.ndarray) -> float:
    """∫ (1 - the factor from one neighbour at v) dv, averaged over marks."""
    edges = float(interaction.reach) * np.linspace(0, 1, _RADII + 1)
    pairs = np.random.default_rng(0).choice(marks.astype(float), (2, _RADII))
    offset = np.outer((edges[1:] + edges[:-1]) / 2, np.eye(dimension)[0])
    logs = np.asarray(with_one_neighbour(interaction, offset, *pairs))
    return float(np.diff(ball(edges, dimension)) @ -np.expm1(np.nan_to_num(logs, nan=0)))


@filter_jit
def with_one_neighbour(
    interaction: Interaction,
    offset: Float[Array, "..."],
    mark: Float[Array, "..."],
    other: Float[Array, "..."],
) -> Array:
    def change(offset: Array, mark: Array, other: Array) -> Array:
        near = Neighbourhood(tuple(offset[:, None]), jnp.array([True]), mark, other[None])
        return interaction.log_conditional(near) - interaction.log_conditional(
            near.only(~near.present)
        )

    return jax.vmap(change)(offset, mark, other)


def larger_crowd(crowd: int) -> int:
    """The next size to try after a NaN, which may mean that a site had too many neighbours."""
    if not 0 < crowd < MAX_CROWD:
        crowded = f", or over {MAX_CROWD} points lay within reach of one site" * (crowd > 0)
        raise InputError(
            f"The conditional intensity came out as NaN during the simulation{crowded}. Check the "
            "trend, and the interaction at every distance up to its reach."
        )
    return min(4 * math.ceil(0.4 * crowd), MAX_CROWD)
