"""The mass that a radial kernel round each point has beyond a window's edge.

By Green's theorem it is (1 / 2π) ∮ S(r) dθ along the boundary, where S(r) is the kernel's mass
beyond r, and r and θ are seen from the point. S is interpolated between fixed radii, so the mass is
a fixed linear function of its values there, whatever the kernel.

Each edge is cut into panels. The host lists them all, and compiled code takes a round at a time.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, Bool, Float, Int

from spjax._jax import carries
from spjax._jax.arrays import namespace
from spjax.geometry.window import Window
from spjax.numerics.ragged import expand_ranges, tally

_SPACING = 0.125  # of the radii, on the log scale
_RADII = 112
_STENCIL = 6
_PANEL = 0.4
_FURTHEST = 16.0  # in v, where dθ = dv / cosh v has died away
_PAIRS_AT_ONCE = 1 << 19
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)

# From the window's lower corner. Each has the window on its left.
Edges = Float[Any, "edges 2 2"]


class EdgeWeights(NamedTuple):
    """The mass outside is `weights` @ S(`radii`) for the points in `rows`, and zero for others."""

    rows: Int[np.ndarray, " near"]
    weights: Float[np.ndarray, "near radii"]
    radii: Float[np.ndarray, " radii"]


class _Sight(NamedTuple):
    """An edge as a point sees it.

    Attributes:
        signed: the distance to its line, which is negative from the outer side.
        start, stop: its ends along that line, from the nearest place.
    """

    signed: Float[Any, "*pairs"]
    start: Float[Any, "*pairs"]
    stop: Float[Any, "*pairs"]

    @classmethod
    def of(cls, xy: Float[Any, "n 2"], edges: Edges) -> "_Sight":
        (x, y), (dx, dy) = edges[:, 0].T, (edges[:, 1] - edges[:, 0]).T
        length = (dx * dx + dy * dy) ** 0.5
        x, y = x - xy[:, :1], y - xy[:, 1:]
        start = x * (dx / length) + y * (dy / length)
        return cls(x * (dy / length) - y * (dx / length), start, start + length)

    def within(self, reach: Float[Any, ""]) -> "_Sight":
        """The part within a distance. It is empty if the point is on the edge's line."""
        xp = namespace(self.signed)
        half = xp.sqrt(xp.maximum(reach**2 - self.signed**2, 0)) * (self.signed != 0)
        return _Sight(self.signed, xp.maximum(self.start, -half), xp.minimum(self.stop, half))

    def unseen_turn(self) -> Float[Any, " n"]:
        """1 less the winding number: on the boundary, the share of directions that lead outside."""
        xp = namespace(self.signed)
        start, stop = (xp.arctan2(end, abs(self.signed)) for end in (self.start, self.stop))
        return 1 - (xp.sign(self.signed) * (stop - start)).sum(axis=1) / math.tau


class _Panels(NamedTuple):
    """Along an edge at distance d, the place is d sinh v, and then r = d cosh v.

    Attributes:
        low, width: where an edge's panels start in v, and how long each is.
    """

    signed: Float[Any, " pairs"]
    low: Float[Any, " pairs"]
    width: Float[Any, " pairs"]
    number: Int[Any, " pairs"]

    @classmethod
    def of(cls, sight: _Sight) -> "_Panels":
        xp = namespace(sight.signed)
        distance = xp.where(sight.signed == 0, 1, abs(sight.signed))
        low, high = (xp.arcsinh(end / distance).clip(-_FURTHEST, _FURTHEST) for end in sight[1:])
        number = xp.ceil((high - low) / _PANEL).clip(0).astype(xp.int32)
        return cls(sight.signed, low, (high - low) / xp.maximum(number, 1), number)

    def shares(
        self, pair: Int[Any, " m"], panel: Int[Any, " m"], reach: Float[Any, ""]
    ) -> tuple[Int[Any, "nodes m"], list[Float[Any, "nodes m"]]]:
        """At some panels' Gauss–Legendre nodes: the first radius read, and the weight of each."""
        xp = namespace(pair)
        signed, low, width = self.signed[pair], self.low[pair], self.width[pair]
        stretch = xp.cosh(low + width * (panel + (_NODES[:, None] + 1) / 2))
        angle = xp.sign(signed) * width * _WEIGHTS[:, None] / (4 * math.pi * stretch)
        log_r = xp.log(abs(signed) * stretch / reach)
        position = (log_r / _SPACING + _RADII - 1).clip(0, _RADII - 1)
        # Each angle is shared among the nearest radii, by Lagrange's polynomial through them.
        first = (position.astype(xp.int32) - _STENCIL // 2 + 1).clip(0, _RADII - _STENCIL)
        gaps = [position - first - k for k in range(_STENCIL)]
        shares = []
        for k in range(_STENCIL):
            others = [other for other in range(_STENCIL) if other != k]
            share = angle * (1 / math.prod(k - other for other in others))
            shares.append(math.prod((gaps[other] for other in others), start=share))
        return first, shares


def radii_within(reach: Float[Any, ""]) -> Float[Any, " radii"]:
    return reach * np.exp(_SPACING * np.arange(1 - _RADII, 1))


def edges_of(window: Window) -> Edges:
    parts = shapely.get_parts(shapely.orient_polygons(window.to_shapely()))
    vertices, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
    edges = np.stack([vertices[:-1], vertices[1:]], axis=1)[ring[:-1] == ring[1:]]
    return edges[(edges[:, 0] != edges[:, 1]).any(axis=1)] - window.lower


def edge_weights(window: Window, xy: Float[np.ndarray, "n 2"], reach: float) -> EdgeWeights:
    """For kernels that have no mass beyond `reach`."""
    gaps = window.distance_to_boundary(xy)
    rows = np.flatnonzero(gaps < reach)
    edges = edges_of(window)
    places = xy[rows] - window.lower
    weights = np.zeros((len(rows), _RADII))
    step = max(min(_PAIRS_AT_ONCE // len(edges), 4096), 1)
    for first in range(0, len(rows), step):
        weights[first : first + step] = _listed_weights(places[first : first + step], edges, reach)
    # Any other point is surely inside, and sees a whole turn.
    is_on_edge = gaps[rows] < 1e-3 * window.sides.max()
    for row in np.array_split(np.flatnonzero(is_on_edge), is_on_edge.sum() // step + 1):
        weights[row, 0] += _Sight.of(places[row], edges).unseen_turn()
    return EdgeWeights(rows, weights, radii_within(reach))


def _listed_weights(
    xy: Float[np.ndarray, "n 2"], edges: Edges, reach: float
) -> Float[np.ndarray, "n radii"]:
    sight = _Sight.of(xy, edges).within(reach)
    point, edge = np.nonzero(sight.start < sight.stop)
    panels = _Panels.of(_Sight(*(part[point, edge] for part in sight)))
    pair, panel = expand_ranges(0 * panels.number, panels.number)
    first, shares = panels.shares(pair, panel, reach)
    first = first + point[pair] * _RADII
    total = sum(tally(first + k, share, len(xy) * _RADII) for k, share in enumerate(shares))
    return np.reshape(total, (len(xy), _RADII))


def padded_edge_weights(
    edges: Edges, xy: Float[Array, "n 2"], mask: Bool[Array, " n"], reach: Float[Array, ""]
) -> Float[Array, "n radii"]:
    """`EdgeWeights.weights` in compiled code, for points measured from the lower corner."""
    sight = _Sight.of(xy, edges)
    panels = _Panels.of(_Sight(*map(jnp.ravel, sight.within(reach))))
    number = jnp.where(jnp.repeat(mask, len(edges)), panels.number, 0)
    ends = jnp.cumsum(number, dtype=jnp.int32)
    starts = ends - number
    slots = jnp.arange(len(ends), dtype=jnp.int32)

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = state
        # A panel's pair is the number of pairs that end at or before it.
        pair = jnp.cumsum(tally(jnp.maximum(ends - done, 0), jnp.ones_like(ends), len(ends)))
        is_real = done + slots < ends[-1]
        pair = jnp.where(is_real, pair, 0)
        first, shares = panels.shares(pair, done + slots - starts[pair], reach)
        first = jnp.where(is_real, first + pair // len(edges) * _RADII, len(total))
        runs = jax.lax.ScatterDimensionNumbers((2,), (), (0,))  # each node adds to a run of radii
        total = jax.lax.scatter_add(
            total, first[..., None], jnp.stack(shares, -1), runs, mode="drop"
        )
        return done + len(slots), total

    blank = jnp.int32(0), jnp.zeros(len(xy) * _RADII, xy.dtype)
    _, total = carries.while_loop(lambda state: state[0] < ends[-1], add, blank)
    return total.reshape(len(xy), _RADII).at[:, 0].add(sight.unseen_turn())
