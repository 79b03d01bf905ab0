"""A window times a period."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from spjax._jax.arrays import namespace
from spjax._jax.keys import generator
from spjax.errors import InputError
from spjax.geometry.domain import Domain, Reach
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.pattern import PatternStack, check_window
from spjax.geometry.time.pairs import pairs_in_cylinder
from spjax.geometry.time.period import Period
from spjax.geometry.time.series import Reader, Time, reader_of
from spjax.geometry.window import Window

TIME = "t"


class SpaceTime(Domain):
    """Its locations are (x, y, t). A trend reads t as a covariate that it always has.

    Args:
        surveyed: a part of it, beyond which each covariate and coordinate keeps its nearest value.
    """

    def __init__(self, window: Window, period: Period, surveyed: "SpaceTime | None" = None) -> None:
        if check_window(window).dimension != 2:
            raise InputError("Times need a plane window.")
        self.window = window
        self.period = period
        self.surveyed = surveyed
        self.lower = np.r_[window.lower, period[0]]
        self.upper = np.r_[window.upper, period[1]]
        self.crs = window.crs

    @property
    def measure(self) -> float:
        return self.window.area * self.period.length

    def contains(self, xy: Float[np.ndarray, "..."]) -> Bool[np.ndarray, " n"]:
        xy = self.locations(xy)
        inside = (
            (xy >= self.lower - 1e-6 * self.sides) & (xy <= self.upper + 1e-6 * self.sides)
        ).all(1)
        inside &= (xy[:, 2] >= self.period[0]) & (xy[:, 2] <= self.period[1])
        inside[inside] = self.window.contains(xy[inside, :2])
        return inside

    def sample(self, key: PRNGKeyArray, n: int) -> Float[np.ndarray, "n 3"]:
        return self.uniform(generator(key), n)

    def uniform(self, rng: np.random.Generator, n: int) -> Float[np.ndarray, "n 3"]:
        return np.c_[self.window.place(rng.random((n, 3))), rng.uniform(*self.period, n)]

    def place(self, uniform: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, "n 3"]:
        """Map rows of uniform numbers to uniform locations, as `Window.place` does."""
        times = self.period[0] + uniform[:, 3] * self.period.length
        return np.c_[self.window.place(uniform[:, :3]), times]

    def locations(self, xy: Any) -> Float[np.ndarray, "n 3"]:
        if np.shape(xy)[-1:] != (3,):
            raise InputError(
                f"In space and time, each location is a row (x, y, t); got shape {np.shape(xy)}."
            )
        return super().locations(xy)

    def pairs(
        self,
        points: Float[np.ndarray, "n 3"],
        reach: Reach,
        owner: Int[np.ndarray, " n"] | None = None,
        *,
        sites: Float[np.ndarray, "m 3"] | None = None,
        site_owner: Int[np.ndarray, " m"] | None = None,
    ) -> Iterator[Pairs]:
        if not isinstance(reach, tuple):
            raise InputError("In space and time, a reach is a distance and a lag.")
        return pairs_in_cylinder(points, reach, owner, sites, site_owner)

    def _separation(self, pairs: Pairs) -> tuple[Float[np.ndarray, " pairs"], ...]:
        return pairs.distance, pairs.lag

    def eroded(self, distance: float, lag: float) -> "SpaceTime":
        """The part that is so far from the window's edge, and so long from the period's ends."""
        if not (distance or lag):
            return self
        period = Period(np.add(self.period, [lag, -lag]), self.period.origin)
        return SpaceTime(self.window.erode(distance), period)

    def grown(self, distance: float, lag: float) -> "SpaceTime":
        """A domain that reaches so much further in space, and in time."""
        period = Period(np.add(self.period, [-lag, lag]), self.period.origin)
        return SpaceTime(self.window.grown(distance), period, self)

    def described(self) -> str:
        return self.window.described()

    @property
    def _coordinates(self) -> tuple[str, ...]:
        return "x", "y"

    def _sources(self, bound: Mapping[str, Any], used: Collection[str]) -> Mapping[str, Any]:
        if not isinstance(bound.get(TIME, Time()), Time):
            raise InputError("A covariate cannot be called 't', which is the time. Rename it.")
        readers = {
            name: reader_of(name, source, self.window, self.period) if name in used else source
            for name, source in bound.items()
        }
        readers[TIME] = Time()
        if self.surveyed is None:
            return readers
        return {
            name: _Carried(source, self.surveyed) if isinstance(source, Reader) else source
            for name, source in readers.items()
        }

    def _refusal(self) -> InputError:
        return InputError(
            "This call is not for patterns with times. For their places alone, pass "
            "pattern.without_times(). To check a fit in space and time, use fit.rescaled_times(), "
            "or sp.envelope with sp.space_time_k."
        )

    def _identity(self) -> tuple[Any, ...]:
        return self.window, self.period, self.period.origin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpaceTime) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"{self.window} × {self.period.described()}"


class _Carried(Reader):
    """A covariate that is read at the nearest place and time of its own `domain`."""

    def __init__(self, reader: Reader, domain: SpaceTime) -> None:
        self.reader = reader
        self.domain = domain
        self.maps = reader.maps
        self.breaks = reader.breaks
        self.is_gradual = reader.is_gradual
        self.is_mixed = reader.is_mixed
        self.levels = reader.levels

    def __call__(self, *axes: Float[np.ndarray, " n"]) -> np.ndarray:
        xyt = held_within(np.column_stack(axes), self.domain.lower, self.domain.upper)
        return self.reader(*moved_inside(self.domain, xyt).T)


def held_within(
    xy: Float[np.ndarray, "n d"], lower: Float[np.ndarray, " d"], upper: Float[np.ndarray, " d"]
) -> Float[np.ndarray, "n d"]:
    """Coordinates beyond a frame are put just inside it, where even log(t) is finite."""
    xp = namespace(xy)
    inset = (upper - lower) / 1000
    return xp.where(xy < lower, lower + inset, xp.where(xy > upper, upper - inset, xy))


def surveyed_frame(domain: Domain) -> Float[np.ndarray, "2 d"] | None:
    """For a `SpaceTime` that was grown, the corners within which a trend reads coordinates."""
    surveyed = domain.surveyed if isinstance(domain, SpaceTime) else None
    return None if surveyed is None else np.array([surveyed.lower, surveyed.upper])


def plane_of(domain: Window | SpaceTime) -> Window:
    """The window, without any period."""
    return domain.window if isinstance(domain, SpaceTime) else domain


def moved_inside(
    domain: Window | SpaceTime, xy: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "n d"]:
    """The locations, with each that lies outside the domain put on its boundary."""
    xy = np.clip(xy, domain.lower, domain.upper)
    window = plane_of(domain)
    if not window.is_rectangle:
        astray = np.flatnonzero(~window.contains(xy[:, :2]))
        nearest = shapely.shortest_line(window.to_shapely(), shapely.points(xy[astray, :2]))
        xy[astray, :2] = shapely.get_coordinates(nearest)[::2]
    return xy


def in_time(domain: Domain) -> SpaceTime:
    """The domain of patterns that are known to have times."""
    assert isinstance(domain, SpaceTime)
    return domain


def with_time_axis(patterns: PatternStack) -> PatternStack:
    """Patterns with times, as points (x, y, t) of a `SpaceTime`. Others stay as they are."""
    if patterns.times is None or patterns.period is None:
        return patterns
    domain: Any = SpaceTime(patterns.window, patterns.period)
    xyt = np.c_[patterns.xy, patterns.times]
    result = PatternStack(xyt, patterns.counts, domain, patterns.marks, patterns.levels)
    result.columns = patterns.columns
    return result


def with_times(patterns: PatternStack) -> PatternStack:
    """The inverse of `with_time_axis`."""
    domain = patterns.window
    if not isinstance(domain, SpaceTime):
        return patterns
    xy = np.ascontiguousarray(patterns.xy[:, :2])
    result = PatternStack(xy, patterns.counts, domain.window, patterns.marks, patterns.levels)
    result.times = patterns.xy[:, 2].copy()
    result.period = domain.period
    result.columns = patterns.columns
    return result
