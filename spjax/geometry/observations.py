"""Patterns, their domains and their covariates, checked and bound once at the public call."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from spjax.arguments import Covariates
from spjax.errors import InputError, check_count
from spjax.geometry.collection import Patterns, column_values
from spjax.geometry.covariates import COORDINATES, MARKS, check_covariates
from spjax.geometry.features.base import Features
from spjax.geometry.features.tables import SiteTable
from spjax.geometry.pattern import PatternStack, PointPattern, check_window
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import SpaceTime, with_time_axis, with_times
from spjax.geometry.window import Window


class StudyRegion(NamedTuple):
    """A domain, and the covariates that are known on it."""

    window: Window
    covariates: Mapping[str, Any]

    @classmethod
    def of(cls, window: Window, covariates: Covariates | None) -> "StudyRegion":
        """From a user's arguments, which are checked."""
        return cls(check_window(window), check_covariates(covariates, window.dimension))


class PatternGroup(NamedTuple):
    """Patterns with one window and one set of covariates, and their places in the user's list."""

    patterns: PatternStack
    covariates: Mapping[str, Any]
    places: np.ndarray

    @property
    def region(self) -> StudyRegion:
        return StudyRegion(self.patterns.window, self.covariates)

    def take(self, chosen: np.ndarray) -> "PatternGroup":
        return PatternGroup(self.patterns.take(chosen), self.covariates, self.places[chosen])


class Observations(tuple[PatternGroup, ...]):
    """All the data of one call, in groups that share a study region."""

    @classmethod
    def bind(
        cls,
        patterns: Any,
        covariates: Any = None,
        *,
        any_domain: bool = False,
        used: Collection[str] | None = None,
        times: Literal["refuse", "keep", "ignore"] = "refuse",
    ) -> "Observations":
        """One pattern or many, with one dict of covariates for all or a list with one for each.

        Args:
            any_domain: whether the caller can serve a domain that is not a window.
            used: the columns of a design, and of the points, that are wanted, if not all.
            times: what the caller makes of any. Kept, they are a third coordinate, in a
                `SpaceTime`. A summary of the places ignores them.
        """
        if isinstance(patterns, SiteTable):
            table = patterns.bound(covariates if any_domain else check_window(patterns))
            table.check_bias(used)
            places = np.arange(len(table.counts))
            return cls([PatternGroup(table.patterns, table.columns, places)])
        observations = cls(_groups(patterns, with_design(patterns, covariates, used)))
        if times != "ignore":
            observations = cls(_in_space_and_time(group, used) for group in observations)
        for group in observations:
            if times == "keep" and isinstance(group.patterns.window, SpaceTime):
                continue
            has_maps = any(
                isinstance(source, Raster | Features) for source in group.covariates.values()
            )
            if has_maps or not any_domain:
                check_window(group.patterns.window)
        return observations

    @property
    def patterns(self) -> list[PointPattern]:
        """In the order that they were given."""
        placed = (
            pair
            for group in self
            for pair in zip(group.places, with_times(group.patterns), strict=True)
        )
        return [pattern for _, pattern in sorted(placed, key=lambda pair: pair[0])]

    @property
    def points(self) -> int:
        return sum(int(group.patterns.counts.sum()) for group in self)

    @property
    def replicates(self) -> int:
        return sum(len(group.places) for group in self)

    def not_empty(self) -> "Observations":
        if not self.points:
            raise InputError(
                "The pattern is empty, and a model cannot be fitted to no points. Check the file, "
                "and any filter or window applied to it."
            )
        return self

    def replicate(self, number: int) -> PatternGroup:
        """The pattern at this place in the order given, with its covariates."""
        place = np.sort(np.concatenate([group.places for group in self]))[number]
        group = next(group for group in self if place in group.places)
        return group.take(np.flatnonzero(group.places == place))

    def chosen(self, replicate: int | None) -> PatternGroup:
        """The pattern that a user's `replicate` names. It may be None if there is only one."""
        if replicate is None and self.replicates > 1:
            raise InputError("The fit has several patterns. Say which, with replicate=.")
        place = check_count("replicate", replicate or 0, least=0)
        if place >= self.replicates:
            raise InputError(f"replicate must be under {self.replicates}; got {place}.")
        return self.replicate(place)

    @property
    def has_times(self) -> bool:
        return isinstance(self[0].patterns.window, SpaceTime)

    def region(self, window: Any = None, covariates: Any = None, period: Any = None) -> StudyRegion:
        """A user's new window, covariates and period. The observed ones stand in for any None."""
        if period is not None and not self.has_times:
            raise InputError("period is for a fit to points with times. Leave it out.")
        table: Any = self[0].patterns.window
        if isinstance(table, SiteTable):
            return StudyRegion(*table.region(window, covariates))
        if isinstance(window, SpaceTime):
            return StudyRegion(cast(Window, window), self.shared_covariates(covariates))
        domains: Any = [group.patterns.window for group in self]
        if window is None:
            window = _only("window", [getattr(domain, "window", domain) for domain in domains])
        crs = self[0].patterns.window.crs
        if check_window(window).crs is None and crs is not None:
            window = window.with_crs(crs)
        elif window.differs_from(crs, "The fit"):  # the coefficients are in the fit's own units
            window = window.projected(window.crs, crs)
        if self.has_times and period is None:
            window = SpaceTime(window, _only("period", [domain.period for domain in domains]))
        elif self.has_times:
            window = SpaceTime(window, domains[0].period.part(period))
        return StudyRegion(window, self.shared_covariates(covariates))

    def shared_covariates(self, covariates: Covariates | None = None) -> Mapping[str, Any]:
        """A user's new covariates, checked; or for None, the one observed set."""
        if covariates is None:
            return _only("covariates", [group.covariates for group in self])
        return check_covariates(covariates, len(self[0].patterns.window._coordinates))

    def coordinates(self) -> dict[str, str]:
        """The summary's line on the coordinate systems, if there is anything to say."""
        lines = dict.fromkeys(group.patterns.window.described() for group in self)
        facts = {"Coordinates": " | ".join(list(filter(None, lines))[:3])} if any(lines) else {}
        if self.has_times:
            domains: Any = [group.patterns.window for group in self]
            periods = dict.fromkeys(domain.period.described() for domain in domains)
            facts["Period"] = " | ".join(list(periods)[:3])
        return facts


def _in_space_and_time(group: PatternGroup, used: Collection[str] | None) -> PatternGroup:
    patterns = with_time_axis(group.patterns)
    if patterns is not group.patterns and used is not None:
        patterns.columns = {
            name: column for name, column in patterns.columns.items() if name in used
        }
    return group._replace(patterns=patterns)


def _only(name: str, values: Sequence[Any]) -> Any:
    if any(value != values[0] for value in values):
        raise InputError(f"The replicates differ in their {name}. Say which, with {name}=.")
    return values[0]


def _groups(
    patterns: object, covariates: Covariates | Sequence[Covariates] | None
) -> list[PatternGroup]:
    if isinstance(patterns, PointPattern):
        patterns = [patterns]
    separate = isinstance(covariates, list | tuple)
    if isinstance(patterns, PatternStack) and len(patterns) and not separate:
        shared = check_covariates(covariates, patterns.window.dimension)
        return [PatternGroup(patterns, shared, np.arange(len(patterns)))]

    listed = _listed(patterns)
    if separate and len(covariates) != len(listed):
        raise InputError(
            f"There are {len(listed)} patterns and {len(covariates)} sets of covariates. Give one "
            "dict for all, or a list with one for each."
        )
    places: dict[Any, list[int]] = {}
    for place, pattern in enumerate(listed):
        sources = id(covariates[place]) if separate else None
        kind = pattern.window, pattern.marks is None, pattern.levels, pattern.period, sources
        places.setdefault(kind, []).append(place)
    if len({window.dimension for window, *_ in places}) > 1:
        raise InputError("The patterns have different dimensions. Fit them apart.")
    if len({pattern.times is None for pattern in listed}) > 1:
        raise InputError("Some of the patterns have times, and some have none. Treat them alike.")
    if len({pattern.period and pattern.period.origin for pattern in listed}) > 1:
        raise InputError(
            "The patterns count their times from different dates. Read them with one period, and "
            "crop each with .during(...); or give their times as numbers."
        )
    groups = []
    for (window, *_), members in places.items():
        sources = check_covariates(
            covariates[members[0]] if separate else covariates, window.dimension
        )
        joined = PatternStack.of([listed[place] for place in members])
        groups.append(PatternGroup(joined, sources, np.array(members)))
    return groups


def _listed(patterns: Any) -> list[PointPattern]:
    listed = list(patterns) if isinstance(patterns, Iterable) else [patterns]
    if not listed:
        raise InputError("The list of patterns is empty. Give at least one.")
    if not all(isinstance(pattern, PointPattern) for pattern in listed):
        hint = (
            "Use its .pattern."
            if hasattr(patterns, "pattern")
            else "Use sp.PointPattern(xy, window)."
        )
        raise InputError(
            f"Expected a PointPattern, or a list of them; got {type(patterns).__name__}. {hint}"
        )
    return listed


def with_design(patterns: object, covariates: object, used: Collection[str] | None = None) -> Any:
    """`covariates`, with each pattern's row of the design if it has one.

    Args:
        used: the names that a model reads, if they are known.
    """
    for place, given in enumerate(covariates if isinstance(covariates, list | tuple) else ()):
        for name in set(used or ()) & set(given) if isinstance(given, Mapping) else ():
            if isinstance(given[name], float | np.floating) and np.isnan(given[name]):
                raise InputError(
                    f"There is no {name} for pattern {place}. Fill it in, or leave the pattern out."
                )
    if not isinstance(patterns, Patterns):
        return covariates
    names = [
        column
        for column in patterns.design
        if isinstance(column, str) and column not in (*COORDINATES, MARKS)
    ]
    if used is None:
        names = [column for column in names if not patterns.design[column].isna().to_numpy().any()]
    else:
        names = [column for column in names if column in used]
    each: Any = covariates if isinstance(covariates, list | tuple) else [covariates] * len(patterns)
    if (
        not names
        or len(each) != len(patterns)
        or not all(isinstance(sources, Mapping | None) for sources in each)
    ):
        return covariates
    shared: dict[Any, dict[str, Any]] = {}
    joined = []
    for given, *row in zip(each, *(column_values(patterns, name) for name in names), strict=True):
        for name in (given or {}).keys() & names:
            raise InputError(f"{name} is both a covariate and a column of the design. Rename one.")
        joined.append(
            shared.setdefault(
                (id(given), *row), {**(given or {}), **dict(zip(names, row, strict=True))}
            )
        )
    return joined
