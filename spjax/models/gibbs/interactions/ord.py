"""Ord's process, with a threshold or any potential (Baddeley & Turner 2000, §6.3, §10.2)."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.compat import float64
from spjax.errors import InputError
from spjax.models.gibbs.interactions.base import LogLinearInteraction
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.validity.potential import Saturating, Term, Unknown
from spjax.models.parameters import irregular, non_negative, parameter, real
from spjax.numerics.elementary import safe_log

_SIDES = 12  # a tile with more sides than this has its shortest ones passed over
_REACH = 4
_LEAST_AREA = 1e-12  # as a share of the threshold


class Ord(LogLinearInteraction):
    """Ord's interaction: each point with a small Dirichlet tile multiplies the density by `gamma`.

    A point's tile is the region nearer to it than to any other (Baddeley & Turner 2000, §6.3).
    Tiles are cut at the window's edge, which must be a rectangle.

    Tiles are found from the points within 4 √threshold, which misjudges only a small tile that is
    very long and thin. The border correction sets aside √threshold.

    Args:
        threshold: The largest area of a small tile, which a fit holds fixed.
        gamma: The factor: under 1 for inhibition, over 1 for clustering. A fit estimates it.

    Example:
        >>> model = sp.Gibbs(2.0, sp.Ord(threshold=0.25, gamma=0.5))
        >>> print(model.interaction.reach)
        2.0
    """

    threshold: Float[Any, ""] = irregular()
    gamma: Float[Any, ""] = parameter(non_negative, start=0.9, low="No tile is that small.")

    planar: ClassVar[bool] = True
    needs_walls: ClassVar[bool] = True
    nodes_a_point: ClassVar[int] = 48

    @property
    def reach(self) -> Float[Any, ""]:
        return _REACH * self.threshold**0.5

    @property
    def border(self) -> float:
        return math.sqrt(self.threshold)

    @property
    def coefficients(self) -> Float[Any, " 1"]:
        return safe_log(self.gamma)[None]

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        return Saturating(limits_count=bool(self.gamma == 0))

    def statistics(self, near: Neighbourhood) -> Float[Array, " 1"]:
        """The number of small tiles with the site, less the number without it."""
        return _change(
            near, self.reach, lambda area: (area <= self.threshold).astype(area.dtype)[None]
        )


class OrdPotential(LogLinearInteraction):
    """Ord's interaction in general: each tile multiplies the density by exp(θ · G(its area)).

    G is your `potential` less its value at `threshold`, and is zero for larger tiles, which keeps
    the reach finite (Baddeley & Turner 2000, §6.3). Tiles are found as for `Ord`.

    Args:
        threshold: The area beyond which a tile's size no longer matters, which a fit holds fixed.
        potential: A JAX function from one area to a number or a vector. The default is the log, so
            that a tile's factor is (area / threshold)^θ.
        theta: A coefficient for each of the potential's values, which a fit estimates.

    Example:
        >>> both = sp.OrdPotential(0.5, lambda area: jnp.array([area, area**2]), theta=[4.0, -2.0])
        >>> list(sp.get_params(sp.Gibbs(2.0, both)))
        ['Intercept', 'theta[0]', 'theta[1]']
    """

    threshold: Float[Any, ""] = irregular()
    potential: Callable[[Array], Array] | None = eqx.field(static=True, default=None)
    theta: Float[Any, "*q"] = parameter(real, start=0.0)

    planar: ClassVar[bool] = True
    needs_walls: ClassVar[bool] = True
    nodes_a_point: ClassVar[int] = 48

    def __check_init__(self) -> None:
        self.shape_of("theta")

    def shape_of(self, name: str) -> tuple[int, ...]:
        if name != "theta" or self.potential is None:
            return ()
        try:
            (size,) = jax.eval_shape(self.potential, jnp.ones(())).shape or (1,)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                "potential must be a JAX function from one area to a number or a vector, such as "
                f"jnp.sqrt ({str(error).splitlines()[0]})."
            ) from None
        return (size,) if size > 1 else ()

    @property
    def reach(self) -> Float[Any, ""]:
        return _REACH * self.threshold**0.5

    @property
    def border(self) -> float:
        return math.sqrt(self.threshold)

    @property
    def coefficients(self) -> Float[Any, " q"]:
        return self.theta.reshape(-1)

    def _of_area(self, area: Array) -> Float[Array, " q"]:
        potential = self.potential or jnp.log
        top = jnp.asarray(self.threshold, area.dtype)
        return jnp.ravel(potential(jnp.clip(area, _LEAST_AREA * top, top)) - potential(top))

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        """The process exists if a tile's factor has a bound."""
        with float64():
            areas = float(self.threshold) * np.geomspace(_LEAST_AREA, 1, 64)
            logs = np.asarray(jax.vmap(self._of_area)(jnp.asarray(areas))) @ self.coefficients
        return (
            Saturating(limits_count=False) if logs[0] <= logs[16] + 0.01 else Unknown(stable=False)
        )

    def statistics(self, near: Neighbourhood) -> Float[Array, " q"]:
        return _change(near, self.reach, self._of_area)


def _change(
    near: Neighbourhood, reach: Float[Array, "..."] | float, of_area: Callable[[Array], Array]
) -> Array:
    """The sum of `of_area` over the tiles with the site, less the sum without it."""
    x, y = near.offset
    walls = jnp.full(4, jnp.inf, x.dtype) if near.walls is None else near.walls
    walls = jnp.minimum(walls, 2 * reach)
    lines = _Lines.of(x, y, near.present, walls)
    sides = _lengths(lines, *lines.within(lines, jnp.arange(len(lines.height))))
    lengths, adjoining = jax.lax.top_k(sides[: len(x)], min(_SIDES, len(x)))

    def shrinks(k: Array) -> Array:
        around = walls + jnp.stack([x[k], y[k], -x[k], -y[k]])
        lines = _Lines.of(x - x[k], y - y[k], near.present, around)
        site = _Lines.of(-x[k, None], -y[k, None], jnp.ones(1, bool), None)
        first, last = lines.within(lines, jnp.arange(len(lines.height)))
        low, high = lines.within(site, jnp.zeros(len(lines.height), int))
        after = _area(lines, jnp.maximum(first, low), jnp.minimum(last, high))
        after += _area(site, *site.within(lines, jnp.full(1, len(lines.height))))
        before = _area(lines, first, last)
        return of_area(jnp.minimum(after, before)) - of_area(before)

    changes = jnp.where(lengths[:, None] > 0, jax.vmap(shrinks)(adjoining), 0)
    return (changes.sum(axis=0) + of_area((sides * lines.height).sum() / 2)).astype(x.dtype)


class _Lines(NamedTuple):
    """Half planes around the origin: their outward normals, and their distances from it."""

    nx: Array
    ny: Array
    height: Array
    present: Array

    @classmethod
    def of(cls, x: Array, y: Array, present: Array, walls: Array | None) -> "_Lines":
        """The bisector with each point, then any walls."""
        distance = jnp.sqrt(x**2 + y**2)
        safe = jnp.where(distance > 0, distance, 1)
        lines = cls(x / safe, y / safe, distance / 2, present & (distance > 0))
        if walls is None:
            return lines
        nx, ny = jnp.array([[-1, 0, 1, 0], [0, -1, 0, 1]], x.dtype)
        return cls(*map(jnp.append, lines, (nx, ny, walls, jnp.ones(4, bool))))

    def within(self, others: "_Lines", rank: Array) -> tuple[Array, Array]:
        """Where each line enters and leaves all the `others`, measured from its foot.

        Of lines that coincide, one is kept: a line yields to the others before its `rank`.
        """
        nx, ny, height, present = (values[:, None] for values in others)
        slope = self.nx * ny - self.ny * nx  # a half plane keeps t × slope ≤ room
        room = height - self.height * (self.nx * nx + self.ny * ny)
        parallel = jnp.abs(slope) < 1e-6
        tie = 1e-6 * self.height
        yields = jnp.arange(len(nx))[:, None] < rank
        hidden = room < jnp.where(yields, tie, -tie)
        limit = jnp.where(parallel, jnp.where(hidden, -jnp.inf, jnp.inf), room / slope)
        last = jnp.where(present & (parallel | (slope > 0)), limit, jnp.inf).min(axis=0)
        return jnp.where(present & ~parallel & (slope < 0), limit, -jnp.inf).max(axis=0), last


def _lengths(lines: _Lines, first: Array, last: Array) -> Array:
    return jnp.where(lines.present & (last > first), last - first, 0)


def _area(lines: _Lines, first: Array, last: Array) -> Array:
    return (_lengths(lines, first, last) * lines.height).sum() / 2
