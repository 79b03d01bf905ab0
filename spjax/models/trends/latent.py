"""Trends with parts that only a posterior can estimate."""

import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from spjax._jax.arrays import AnyArray, is_traced
from spjax.errors import InputError, as_floats, check_number
from spjax.geometry.pairs.neighbours import Pairs, cross_pairs
from spjax.geometry.pattern import PointPattern
from spjax.models.parameters import OwnInit, PriorEntry, irregular, parameter, positive, real
from spjax.models.priors import Normal, Prior, level_prior
from spjax.models.trends.base import Trend
from spjax.numerics.ragged import positions


def nearest(cells: Float[AnyArray, "..."], x: Array, y: Array) -> Int[Array, ""]:
    return jnp.argmin((cells[0] - x) ** 2 + (cells[1] - y) ** 2)


class Voronoi(Trend):
    """A trend that is constant on the Voronoi tiles of unknown nuclei, for `sp.posterior`.

    In a Poisson model it is the intensity of Heikkinen and Arjas (1998), and in a Gibbs model the
    activity of Bognar (2005). Give the heights a prior as `priors={"height": ...}`. By default that
    is log-normal.

    Args:
        tiles: The prior's mean number of tiles, at most 200.
        smoothing: How strongly tiles that share a boundary are drawn to one height. It needs a
            log-normal prior on the heights. The default is 1 with such a prior, and else 0.
        cells: The x, y and log height of each tile, as three rows. A posterior's models have them.

    Example:
        >>> unknown = sp.Poisson(sp.Voronoi(tiles=20))  # for sp.posterior
        >>> halves = sp.Voronoi(cells=[[2.5, 7.5], [5.0, 5.0], [0.0, 1.0]])
        >>> print(halves({"x": 9.0, "y": 1.0}))
        1.0
    """

    tiles: float = eqx.field(static=True, default=10.0)
    smoothing: float | None = eqx.field(static=True, default=None)
    cells: Float[Any, "3 k"] = irregular(real, default=None)

    def __check_init__(self) -> None:
        if check_number("tiles", self.tiles) > 200:
            raise InputError(
                f"tiles must be at most 200; got {self.tiles:g}. For more, use sp.LGCP."
            )
        if self.smoothing is not None:
            check_number("smoothing", self.smoothing, zero=True)

    def shape_of(self, name: str) -> None:
        return None

    def __call__(self, site: Mapping[str, Array]) -> Array:
        if self.cells is None:
            raise InputError("A Voronoi trend has an unknown number of tiles. Use sp.posterior.")
        return jnp.asarray(self.cells)[2, nearest(self.cells, site["x"], site["y"])]


class InfluenceZones(Trend):
    """A trend in which established plants each act within a radius (Møller 2008, §5.1).

    log λ(u) = Intercept + Σ effect[species] (1 - d² / radius²)², over the plants whose distance d
    from u is within their own radius. `sp.posterior` estimates every radius. By default each has a
    normal prior, whose central 95% is its species' range.

    Args:
        plants: A pattern whose marks are the species.
        ranges: The likely radii, as (low, high) for all species, or a dict of those by species.
        intercept: The log intensity outside every zone, to simulate with.
        effect: What a plant adds to the log intensity at its own place, to simulate with: one
            number, or a dict by species.
        radius: One value for each plant, to simulate with. By default it is the middle of the
            species' range.

    Example:
        >>> plants = sp.PointPattern([[3, 3], [7, 7]], window, ["banksia", "hakea"])
        >>> ranges = {"banksia": (0.5, 4.0), "hakea": (0.1, 0.5)}
        >>> zones = sp.InfluenceZones(plants, ranges, effect={"banksia": -2.0, "hakea": 1.0})
        >>> print(zones({"x": jnp.array(3.0), "y": jnp.array(3.0)}))
        -2.0
        >>> model = sp.Poisson(zones)  # for sp.simulate or sp.posterior
    """

    intercept: Float[Any, ""] = parameter(real, start=0.0)
    effect: Float[Any, " species"] = parameter(real, start=0.0)
    radius: Float[Any, " plants"] = parameter(positive)
    # The lattice's corner and cell side; and for each cell, the plants that may reach into it.
    frame: Float[Any, " 3"] = irregular(real, default=None)
    nearby: Int[Any, "rows columns most"] = None
    xy: Float[Any, "2 plants"] = irregular(real, default=None)
    codes: tuple[int, ...] = eqx.field(static=True, default=())
    ranges: tuple[tuple[str, float, float], ...] = eqx.field(static=True, default=())

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    def __init__(
        self,
        plants: PointPattern,
        ranges: Any,
        intercept: float = 0.0,
        effect: Mapping[str, float] | float = 0.0,
        radius: ArrayLike | None = None,
    ) -> None:
        if (
            not isinstance(plants, PointPattern)
            or not plants.levels
            or not len(plants)
            or plants.window.dimension != 2
        ):
            raise InputError("plants must be a plane PointPattern, marked with each one's species.")
        species = plants.levels
        marks = np.asarray(plants.marks)
        limits, effects = (
            as_floats(name, _by_species(name, table, species))
            for name, table in (("ranges", ranges), ("effect", effect))
        )
        if (
            limits.shape != (len(species), 2)
            or not np.isfinite(limits).all()
            or not ((limits[:, 0] >= 0) & (np.diff(limits)[:, 0] > 0)).all()
        ):
            raise InputError("Each range must be (low, high), finite, with 0 ≤ low < high.")
        self.ranges = tuple(
            (name, *map(float, ends)) for name, ends in zip(species, limits, strict=True)
        )  # pyright: ignore
        self.codes = tuple(species.index(mark) for mark in marks)
        longest = self._listed_to
        self.intercept = intercept  # pyright: ignore[reportAttributeAccessIssue]
        self.effect = effects  # pyright: ignore[reportAttributeAccessIssue]
        self.radius = limits.mean(axis=1)[list(self.codes)] if radius is None else radius
        frame = plants.window.frame(longest.max())
        side = max(longest.mean() / 2, math.sqrt(frame.area) / 256)
        shape = np.ceil(frame.sides / side).astype(int)[::-1]
        centres = frame.lower + side * (np.indices(shape.tolist())[::-1].reshape(2, -1).T + 0.5)
        pairs = Pairs.join(cross_pairs(centres, plants.xy, longest.max() + side))
        pairs = pairs.where(pairs.distance < longest[pairs.j] + side / math.sqrt(2))
        place, most = positions(pairs.i, len(centres))
        nearby = np.full((len(centres), most), -1, np.int32)
        nearby[pairs.i, place] = pairs.j
        self.nearby = nearby.reshape(*shape, most)
        self.frame = np.r_[frame.lower, side]
        self.xy = plants.xy.T
        Trend.__post_init__(self)
        if (self.radius > longest).any():
            raise InputError("A radius lies far beyond its species' range. Widen the range.")

    @staticmethod
    def longest(low: Any, high: Any) -> Any:
        """Where the radius's prior is cut off: four standard deviations above its mean."""
        return (low + high) / 2 + 4 * (high - low) / 3.92

    @property
    def _listed_to(self) -> Float[np.ndarray, " plants"]:
        """How far from each plant the cells of `nearby` list it."""
        limits = np.array([entry[1:] for entry in self.ranges])
        return self.longest(*limits.T)[list(self.codes)]

    @property
    def narrowest(self) -> float:
        """The least radius, which a lattice must resolve if it is to see every plant."""
        return float(np.min(self.radius))

    def upper_bound(
        self, centres: Float[np.ndarray, "n 2"], within: float
    ) -> Float[np.ndarray, " n"]:
        radius = np.asarray(self.radius)
        effect = np.asarray(self.effect)[list(self.codes)]
        bound = np.full(len(centres), float(self.intercept))
        for pairs in cross_pairs(centres, np.asarray(self.xy).T, radius.max() + within):
            height = effect[pairs.j]
            distance = np.maximum(pairs.distance - np.sign(height) * within, 0)
            closeness = np.maximum(1 - (distance / radius[pairs.j]) ** 2, 0)
            np.add.at(bound, pairs.i, height * closeness**2)
        return bound

    def at_level(self, level: float) -> Self:
        return self.with_static(intercept=np.asarray(level))

    def default_prior(self, entry: PriorEntry) -> tuple[str, Prior]:
        if entry.stem == "effect":
            return entry.stem, Normal(0, 8)
        if entry.stem != "radius":
            return entry.stem, level_prior(entry.area)
        group = entry.label[: entry.label.rindex("[")]
        low, high = next(entry[1:] for entry in self.ranges if group == f"radius[{entry[0]}]")
        return group, Normal((low + high) / 2, (high - low) / 3.92, 0, self.longest(low, high))

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        return {"intercept": (), "effect": (len(self.ranges),), "radius": (len(self.codes),)}.get(
            name
        )

    def labels_of(self, name: str) -> list[str]:
        species = [entry[0] for entry in self.ranges]
        if name == "radius":
            return [f"radius[{species[code]}][{k}]" for k, code in enumerate(self.codes)]
        return [f"effect[{name}]" for name in species] if name == "effect" else ["Intercept"]

    def __call__(self, site: Mapping[str, Array]) -> Array:
        x = site["x"]
        y = site["y"]
        effect = self.effect[np.array(self.codes)]
        table = jnp.stack([*self.xy, self.radius**-2, effect], axis=1)

        def influences(plants: Float[Array, "k 4"]) -> Float[Array, " k"]:
            px, py, sharpness, effect = plants.T
            closeness = jnp.maximum(1 - ((px - x) ** 2 + (py - y) ** 2) * sharpness, 0)
            return effect * closeness**2

        def from_nearby(table: Array) -> Array:
            rows, columns, _ = self.nearby.shape
            row = jnp.clip((y - self.frame[1]) // self.frame[2], 0, rows - 1)
            column = jnp.clip((x - self.frame[0]) // self.frame[2], 0, columns - 1)
            plants = jnp.asarray(self.nearby)[row.astype(jnp.int32), column.astype(jnp.int32)]
            return jnp.where(plants >= 0, influences(table[plants]), 0).sum()

        # A fit or a prior of the user's may take a radius past the cells that list its plant.
        # The checkpoint keeps a gradient from storing every pair of a site and a plant.
        from_all = jax.checkpoint(lambda table: influences(table).sum())  # pyright: ignore
        outgrown = (self.radius > self._listed_to).any()
        if is_traced(outgrown):
            return self.intercept + jax.lax.cond(outgrown, from_all, from_nearby, table)
        return self.intercept + (from_all if outgrown else from_nearby)(table)


def _by_species(name: str, table: object, species: tuple[str, ...]) -> list[Any]:
    if not isinstance(table, Mapping):
        return [table] * len(species)
    if set(table) != set(species):
        raise InputError(f"{name} must have an entry for each of {list(species)}, and no other.")
    return [table[name] for name in species]
