"""A trend over a window, and exact Poisson draws from it by thinning."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from spjax.errors import InputError
from spjax.geometry.covariates import MARKS, Sites
from spjax.geometry.predictors import Predictors, known_sites
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.time.domain import held_within, in_time, surveyed_frame
from spjax.models.formula import Formula
from spjax.models.trends.base import log_trend_on_host, narrowest
from spjax.numerics.axis import Axis

MAX_POINTS = 50_000_000
_MOST_MARKS = 256
_TILES = 1 << 15
_MOST_TILES = 1 << 20
_HEADROOM = 1.15  # over the highest node of a quadrature in space and time
_PROPOSALS_AT_ONCE = 1 << 19
_MOST_PROPOSALS = 40  # for each point that is allowed, when they are never all held


class Draw(NamedTuple):
    """The points of several patterns, each with its pattern's number and its mark or type code."""

    xy: Float[np.ndarray, "n d"]
    owner: Int[np.ndarray, " n"]
    mark: np.ndarray

    @classmethod
    def join(cls, parts: list["Draw"]) -> "Draw":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, keep: np.ndarray) -> "Draw":
        return Draw(*(part.compress(keep, axis=0) for part in self))


class TooManyPoints(InputError):
    """A simulation would pass its limit on size."""


def under_a_true_peak(peak: float, thinned: Callable[[float], Iterable[Draw | float]]) -> Draw:
    """The parts that are `thinned` from a process at `peak`, joined.

    A part that meets a higher intensity gives that instead, and the draw starts again.
    """
    parts = []
    for part in thinned(peak):
        if not isinstance(part, Draw):
            return under_a_true_peak(2 * part, thinned)
        parts.append(part)
    return Draw.join(parts)


def check_size(expected: float, max_points: int, what: str = "points") -> None:
    if not expected <= max_points:
        raise TooManyPoints(
            f"This needs about {expected:.3g} {what}, past the limit of {max_points:,}. Check "
            "that the model and the window have the same units, ask for fewer patterns, or raise "
            "max_points=."
        )


def _marks_to_draw(predictors: Predictors) -> tuple[np.ndarray, Float[np.ndarray, " marks"]]:
    """The marks, and the weight of each. The trend is tabulated for every one.

    A long reference is taken in classes, each at one of its own values, so a rare class of the
    trend keeps its share.
    """
    if predictors.reference is None:
        return predictors.marks
    reference = np.array(predictors.reference)
    if len(reference) <= _MOST_MARKS:
        return reference, np.full(len(reference), 1 / len(reference))
    means, weights = predictors.with_classes(_MOST_MARKS).marks
    above = np.searchsorted(reference, means)
    below = np.maximum(above - 1, 0)
    nearer = np.where(means - reference[below] < reference[above] - means, below, above)
    return reference[np.where(reference[above] == means, above, nearer)], weights


class Intensity:
    """exp(trend) on a window, for each type of point, and zero where a covariate is missing.

    It holds a *ceiling* that is constant on the cells of a lattice. Over rasters the ceiling is
    the intensity itself. Over a smooth trend it is read from the cells around, with a margin, and
    is raised wherever a draw finds it too low. In space and time it is one number for each type.

    Each reference value of a numeric mark counts as a type, with its share of the intensity. A
    draw's marks are places in `marks`.

    Args:
        only: the code of the one type to draw.
    """

    def __init__(
        self,
        trend: Any,
        predictors: Predictors,
        max_points: int = MAX_POINTS,
        lines: tuple[Axis, ...] | None = None,
        only: int | None = None,
    ) -> None:
        self.trend = trend
        self.predictors = predictors
        self.window = predictors.window
        chosen = slice(None) if only is None else slice(only, only + 1)
        self.marks, self.weights = (values[chosen] for values in _marks_to_draw(predictors))
        self.max_points = max_points
        self.types = len(self.marks)
        fine = predictors.is_smooth or not (predictors.is_constant or self.window.is_rectangle)
        tiles = _TILES * fine
        resolving = math.ceil(self.window.area / narrowest(trend) ** 2)
        tiles = max(tiles, min(resolving, _MOST_TILES))
        self.quadrature = Quadrature(predictors, self.window, Resolution(tiles=tiles))
        if not self.quadrature.is_lattice:
            self.quadrature = Quadrature.standard(predictors)
        self._lines = lines

    def under(self, trend: Formula) -> "Intensity":
        """Another trend on the same lattice."""
        other = copy.copy(self)
        for name in ("on_tiles", "ceiling"):
            vars(other).pop(name, None)
        other.trend = trend
        return other

    def with_marks(self, draw: Draw) -> Draw:
        """`draw` with the marks themselves, in place of their codes."""
        return draw._replace(mark=self.marks[draw.mark])

    def _at_sites(self, sites: Sites, code: Any) -> Float[np.ndarray, " m"]:
        if (frame := surveyed_frame(self.window)) is not None:
            sites = replace(sites, xy=held_within(sites.xy, *frame - sites.origin))
        if MARKS in self.predictors.used:
            sites = sites.with_marks(self.marks[np.broadcast_to(code, len(sites.xy))])
        with np.errstate(all="ignore"):
            value = np.exp(log_trend_on_host(self.trend, sites))
        value = value * self.weights[code]
        if isinstance(self.trend, Formula) and (unseen := self.trend.bound.unseen(sites)):
            raise InputError(
                f"{min(unseen)} has a level here that the model has no coefficient for. Recode "
                "that level, or mark it as missing."
            )
        if not np.isfinite(value).all():
            where = ", ".join(
                f"{v:.10g}" for v in sites.origin + sites.xy[np.argmin(np.isfinite(value))]
            )
            raise InputError(
                f"The intensity is not finite at ({where}). Check the trend and its units."
            )
        return value

    def at(self, xy: Float[np.ndarray, "m d"], code: Any = 0) -> Float[np.ndarray, " m"]:
        sites, known = known_sites(self.predictors, xy)
        if known.all():
            return self._at_sites(sites, code)
        value = np.zeros(len(xy))
        value[known] = self._at_sites(sites, np.broadcast_to(code, len(xy))[known])
        return value

    def thinned(self, rng: np.random.Generator, draw: Draw, peak: float) -> Draw | float:
        """Points of intensity `peak`, thinned down to this one, and each given a type.

        Returns:
            The points; or, if the intensity passes `peak` at one, the highest that was met.
        """
        running = np.cumsum([self.at(draw.xy, code) for code in range(self.types)], axis=0)
        highest = float(running[-1].max(initial=0))
        if highest > peak * (1 + 1e-9):
            return highest
        code = (peak * rng.random(len(draw.xy)) >= running).sum(axis=0)
        return draw._replace(mark=code).where(code < self.types)

    @property
    def peak(self) -> float:
        """About the most that the intensity of all types together can be."""
        return float(self.ceiling.sum(axis=0).max())

    @cached_property
    def on_tiles(self) -> Float[np.ndarray, "types tiles"]:
        """The intensity on each tile of `quadrature`."""
        return np.array([self._at_sites(self.quadrature.sites, code) for code in range(self.types)])

    @property
    def total(self) -> float:
        """The expected number of points."""
        return float((self.on_tiles @ self.quadrature.tiling.area).sum())

    @cached_property
    def cells(self) -> Tiling:
        """The lattice of the ceiling: the scheme's, cut by any further `lines`."""
        axes = self.quadrature.tiling.axes
        if self._lines is not None:
            axes = tuple(
                Axis(np.union1d(a.edges, b.edges)) for a, b in zip(axes, self._lines, strict=True)
            )
        return Tiling.of(self.window, axes)

    @cached_property
    def ceiling(self) -> Float[np.ndarray, "types cells"]:
        if not self.quadrature.is_lattice:
            headroom = 1 if self.predictors.is_constant else _HEADROOM
            return self.on_tiles.max(axis=1, keepdims=True) * headroom
        tiling = self.quadrature.tiling
        values = tiling.spread(self.on_tiles)
        if self.predictors.is_smooth:
            high = _largest_within(values, 1)
            low = -_largest_within(np.where(values > 0, -values, -np.inf), 1)
            values = 1.01 * high * np.sqrt(np.clip(high / low, 1, 16))
        place = (axis.locate(v) for axis, v in zip(tiling.axes, self.cells.xy.T, strict=True))
        values = values[(slice(None), *list(place)[::-1])]
        if narrowest(self.trend) == math.inf:
            return values
        # A narrow zone can lie between the tiles' centres, where no draw would think to look.
        corners, sides = self.boxes
        half_diagonal = float(np.linalg.norm(sides, axis=1).max()) / 2
        if self.trend.narrowest > 8 * half_diagonal:
            return values
        bound = np.exp(self.trend.upper_bound(corners + sides / 2, half_diagonal))
        return np.maximum(values, bound * self.weights[:, None])

    @cached_property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower corner and the sides of each whole cell."""
        index = list(zip(self.cells.axes, np.nonzero(self.cells.index >= 0)[::-1], strict=True))
        return np.stack([a.edges[i] for a, i in index], -1), np.stack(
            [a.widths[i] for a, i in index], -1
        )

    def poisson(
        self, rng: np.random.Generator, scale: Float[np.ndarray, " patterns"], factor: Any = None
    ) -> Draw:
        """Poisson patterns, each with the intensity times its `scale` and each cell's `factor`."""
        if not self.quadrature.is_lattice:
            peak = self.types * float(self.ceiling.max())
            return under_a_true_peak(peak, lambda peak: self._by_rejection(rng, scale, peak))
        if self.predictors.is_constant and factor is None:
            means = scale[:, None] * self.on_tiles[:, 0] * self.window.area
            check_size(means.sum(), self.max_points)
            owner, code = np.divmod(
                np.repeat(np.arange(means.size), rng.poisson(means).ravel()), self.types
            )
            return Draw(
                self.window.place(rng.random((len(owner), self.window.dimension + 1))), owner, code
            )

        # Points fall uniformly between two heights above each cell, and those under the
        # intensity are kept. Where the ceiling proves too low, another layer goes on top.
        corners, sides = self.boxes
        volume = (
            sides.prod(axis=1) * np.ones((self.types, 1)) * (1 if factor is None else factor)
        ).ravel()
        floor = np.zeros(self.ceiling.size)
        top = self.ceiling.ravel()
        layers = []
        while True:
            running = np.cumsum((top - floor) * volume)
            check_size(running[-1] * scale.sum() / 2, self.max_points)
            owner = np.repeat(np.arange(len(scale)), rng.poisson(running[-1] * scale))
            box = rng.permutation(
                np.searchsorted(running, np.sort(rng.random(len(owner))) * running[-1], "right")
            )
            code, cell = np.divmod(box, len(corners))
            xy = corners[cell] + sides[cell] * rng.random((len(cell), self.window.dimension))
            inside = self.window.contains(xy)
            layer = Draw(xy, owner, code).where(inside)
            box = box[inside]
            if not self.predictors.is_smooth:
                return layer
            value = self.at(layer.xy, layer.mark)
            layers.append(layer.where(rng.uniform(floor[box], top[box]) < value))
            over = value > top[box]
            if not over.any():
                return Draw.join(layers)
            needed = np.zeros(len(top))
            np.maximum.at(needed, box[over], 2 * value[over])
            # What rose above one cell is likely to run on through the next.
            nearby = _largest_within(self.cells.spread(needed.reshape(self.ceiling.shape)), 4)
            self.ceiling = np.maximum(self.ceiling, nearby[:, self.cells.index >= 0])
            floor = top
            top = self.ceiling.ravel()

    def _by_rejection(
        self, rng: np.random.Generator, scale: Float[np.ndarray, " patterns"], peak: float
    ) -> Iterator[Draw | float]:
        """Lewis and Shedler's thinning, of uniform points at `peak` whose types are as likely."""
        domain = in_time(self.window)
        mean = peak * domain.measure * scale.sum()
        check_size(self.total * scale.sum(), self.max_points)
        check_size(mean, _MOST_PROPOSALS * self.max_points, "points before thinning")
        shares = scale / scale.sum() if np.ptp(scale) else None
        count = rng.poisson(mean)
        for first in range(0, max(count, 1), _PROPOSALS_AT_ONCE):
            size = min(_PROPOSALS_AT_ONCE, count - first)
            xyt = domain.uniform(rng, size)
            owner = rng.choice(len(scale), size, p=shares)
            code = rng.integers(self.types, size=size)
            value = self.types * self.at(xyt, code)
            if value.max(initial=0) > peak * (1 + 1e-9):
                yield float(value.max())
            yield Draw(xyt, owner, code).where(rng.random(size) * peak < value)

    def binomial(self, rng: np.random.Generator, patterns: int, count: int) -> Draw:
        """Patterns of exactly `count` independent points, with density in proportion to this."""
        wanted = patterns * count
        parts = []
        check_size(wanted, self.max_points)
        if not self.total > 0:
            raise InputError(
                "The intensity is zero all over the window, so no point can be placed."
            )
        while not parts or sum(len(part.xy) for part in parts) < wanted:
            missing = wanted - sum(len(part.xy) for part in parts)
            parts.append(
                self.poisson(
                    rng, np.array([min(1.05 * missing + 20, self.max_points) / self.total * 0.99])
                )
            )
        xy, _, code = Draw.join(parts)
        chosen = rng.permutation(len(xy))[:wanted]
        return Draw(xy[chosen], np.repeat(np.arange(patterns), count), code[chosen])


def _largest_within(values: Float[np.ndarray, "types *cells"], cells: int) -> np.ndarray:
    from scipy.ndimage import maximum_filter

    return maximum_filter(values, (1,) + (2 * cells + 1,) * (values.ndim - 1), mode="nearest")
