"""Points in a window: one pattern, or many stored end to end."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal, overload

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from spjax.display import Drawn
from spjax.errors import InputError, as_floats, check_choice, counted, needs, warn
from spjax.geometry.domain import Domain
from spjax.geometry.labels import checked_marks
from spjax.geometry.time.period import Period, timed, within_period
from spjax.geometry.window import Window
from spjax.numerics.ragged import expand_ranges


class PointPattern(Drawn):
    """The points found in a window.

    Args:
        xy: coordinates, shape (n, 2).
        window: where points were looked for, found or not.
        marks: n labels (types) or n numbers.
        levels: the types in order, baseline first. By default the labels are sorted, or follow
            a pandas categorical's order. Giving `levels` makes numbers into labels.
        outside: for points beyond the window or the period, `"error"` refuses them, and `"drop"`
            leaves them out, with a warning that counts them.
        times: when each point occurred, as numbers or as dates. Dates become days from the start of
            the period.
        period: with `times`, the start and the end of the time in which points were looked for. A
            last date with no time of day is included whole. `"frame"` takes the times' own range.

    Attributes:
        xy: the coordinates, which cannot be changed.
        window: the window.
        marks: an array of labels or of floats; or None.
        levels: the types in order; or None if the marks are not labels.
        columns: by name, whatever else a file held for each point.
        times: an array of numbers; or None.
        period: its start and its end, on the scale of `times`; or None.

    Example:
        >>> sp.PointPattern([[1, 2], [4, 7], [8, 3]], window, marks=["oak", "ash", "oak"])
        PointPattern(3 points in Window([0, 10] × [0, 10]), marks: ash, oak)
    """

    xy: Float[np.ndarray, "n d"]
    window: Window
    marks: np.ndarray | None
    levels: tuple[str, ...] | None
    columns: dict[str, Any]
    times: Float[np.ndarray, " n"] | None = None
    period: Period | None = None

    def __init__(
        self,
        xy: ArrayLike,
        window: Domain,
        marks: Any = None,
        *,
        levels: Sequence[Any] | None = None,
        outside: Literal["error", "drop"] = "error",
        times: Any = None,
        period: Any = None,
    ) -> None:
        if not isinstance(window, Domain):
            check_window(window)
        check_choice("value of outside", outside, ("error", "drop"))
        xy = _coordinates(xy, window.dimension)
        marks, names = checked_marks(marks, levels, len(xy))
        if times is not None or period is not None:
            times, period = _times(times, period, len(xy), window)
        inside = window.contains(xy)
        turned = window._doubt_about_y(xy) if isinstance(window, Window) else ""
        if turned and (inside.all() or outside == "drop"):
            warn(turned)
        if not inside.all():
            first = int(np.argmin(inside))
            share = f"{np.sum(~inside):,} of {counted(len(xy), 'point')}"
            if outside == "error":
                raise InputError(
                    f"{share} lie outside {window}; the first is row {first}, at "
                    f"{tuple(xy[first].tolist())}. Check the window, the units and the order of "
                    'x and y, or pass outside="drop" to leave them out. '
                    f"{turned}".strip()
                )
            warn(f"{share} lie outside the window and were dropped.")
        if times is not None and period is not None:
            inside = inside & within_period(times, period, outside)
            times = times[inside]
        if not inside.all():
            xy = xy[inside]
            marks = None if marks is None else marks[inside]
        domain: Any = window._with_image_height(None) if isinstance(window, Window) else window
        self._set(xy, domain, marks, names)._set_times(times, period)

    def _set(
        self, xy: np.ndarray, window: Window, marks: np.ndarray | None, levels: Any
    ) -> "PointPattern":
        self.xy = xy
        self.window = window
        self.marks = marks
        self.levels = levels
        self.columns = {}
        for array in (xy, marks):
            if array is not None:
                array.flags.writeable = False
        return self

    def _set_times(self, times: np.ndarray | None, period: Period | None) -> "PointPattern":
        self.times = times
        self.period = period
        if times is not None:
            times.flags.writeable = False
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy's arrays would be writeable."""
        self._set(state["xy"], state["window"], state["marks"], state["levels"])
        self._set_times(state.get("times"), state.get("period"))
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.xy)

    def subset(self, keep: Any) -> "PointPattern":
        """Some of the points, in the same window.

        Args:
            keep: a Boolean mask, or indices.

        Returns:
            A pattern of those points, with their marks, times and columns. It keeps all the
            `levels`.

        Example:
            >>> oaks = species.subset(species.marks == "oak")
            >>> set(oaks.marks.tolist())
            {'oak'}
        """
        marks = None if self.marks is None else self.marks[keep]
        result = PointPattern(self.xy[keep], self.window, marks, levels=self.levels)
        result.columns = {name: values[keep] for name, values in self.columns.items()}
        return result._set_times(None if self.times is None else self.times[keep], self.period)

    def during(self, period: Any) -> "PointPattern":
        """Crop a pattern with times to a shorter period.

        Args:
            period: a start and an end within the pattern's own, as numbers or as dates.

        Returns:
            The points from the start until just before the end. Their times keep their scale.

        Example:
            >>> cases.during((0, 50)).period
            (0.0, 50.0)
        """
        if self.times is None or self.period is None:
            raise InputError("The pattern has no times. Give it times= and period=.")
        part = self.period.part(period)
        if part[0] < self.period[0] or part[1] > self.period[1]:
            raise InputError(
                f"period must lie within the pattern's own, {self.period.described()}."
            )
        is_before_end = (self.times < part[1]) | (part[1] == self.period[1])
        kept = self.subset((self.times >= part[0]) & is_before_end)
        kept.period = part
        return kept

    def without_times(self) -> "PointPattern":
        """The places alone, for a model in the plane.

        Returns:
            The same points, with their marks and columns, and with no times.

        Example:
            >>> print(cases.without_times().times)
            None
        """
        return copy.copy(self)._set_times(None, None)

    def within(self, window: Window) -> "PointPattern":
        """Crop the pattern to a smaller window.

        Args:
            window: a part of the pattern's own. It is brought into the same coordinate system.

        Returns:
            The points inside it, as a pattern in that window.

        Example:
            >>> trees.within(sp.Window.rectangle(0, 5, 0, 5)).window
            Window([0, 5] × [0, 5])
        """
        if check_window(window).differs_from(self.window.crs, "The pattern"):
            window = window.projected(window.crs, self.window.crs)
        elif window.crs is None and self.window.crs is not None:
            window = window.with_crs(self.window.crs)
        kept = self.subset(window.contains(self.xy))
        kept.window = window
        return kept

    def to_frame(self) -> Any:
        """The points, as a table.

        Returns:
            A DataFrame of the coordinates, any times as `t` (and as `date`, if they were dates),
            any `marks`, and any other `columns`.

        Example:
            >>> list(species.to_frame())
            ['x', 'y', 'marks']
        """
        import pandas as pd

        table: dict[str, Any] = dict(zip("xyz", self.xy.T, strict=False))
        if self.times is not None and self.period is not None:
            table["t"] = self.times
            table |= {"date": self.period.dates(self.times)} if self.period.origin else {}
        if self.marks is not None:
            table["marks"] = pd.Categorical(self.marks, self.levels) if self.levels else self.marks
        return pd.DataFrame(table | {k: v for k, v in self.columns.items() if k not in table})

    def to_geopandas(self) -> Any:
        """The points of a plane pattern, for GeoPandas. It needs the `geo` extra.

        Returns:
            A GeoDataFrame, in the window's coordinate system.

        Example:
            >>> list(species.to_geopandas())
            ['marks', 'geometry']
        """
        geopandas = needs("geopandas", "A GeoDataFrame", "geo")
        frame = self.to_frame()
        self.window.to_shapely()
        points = geopandas.points_from_xy(frame.pop("x"), frame.pop("y"))
        return geopandas.GeoDataFrame(frame, geometry=points, crs=self.window.crs)

    def __repr__(self) -> str:
        marks = "" if self.marks is None else f", marks: {', '.join(self.levels or ['numbers'])}"
        return f"PointPattern({counted(len(self), 'point')} in {self.window}{_during(self)}{marks})"


class PatternStack(Sequence[PointPattern], Drawn):
    """Patterns that share a window. Index it for a `PointPattern`, or slice it.

    Attributes:
        xy: every pattern's points, end to end.
        counts: the number of points in each pattern.
        window: the window of them all.
        marks: one for each row of `xy`; or None.
        levels: the types in order; or None if the marks are not labels.
        times: one for each row of `xy`; or None.
        period: the period of them all; or None.
        columns: for patterns with times, the columns that they all have.
    """

    times: Float[np.ndarray, " total"] | None = None
    period: Period | None = None
    columns: Mapping[str, Any] = MappingProxyType({})

    def __init__(
        self,
        xy: Float[np.ndarray, "total d"],
        counts: Int[np.ndarray, " patterns"],
        window: Window,
        marks: np.ndarray | None = None,
        levels: tuple[str, ...] | None = None,
    ) -> None:
        self.xy = xy
        self.counts = counts
        self.window = window
        self.marks = marks
        self.levels = levels
        self._starts = np.concatenate([[0], np.cumsum(counts)])

    @classmethod
    def of(cls, patterns: Sequence[PointPattern]) -> "PatternStack":
        """Store several patterns end to end.

        Args:
            patterns: at least one, with the same window, period and kind of marks. That is not
                checked.

        Returns:
            A sequence of those patterns.

        Example:
            >>> from spjax.geometry.pattern import PatternStack
            >>> PatternStack.of([trees, pines]).counts.tolist() == [len(trees), len(pines)]
            True
        """
        first = patterns[0]
        marks = [pattern.marks for pattern in patterns if pattern.marks is not None]
        result = cls(
            np.concatenate([pattern.xy for pattern in patterns]),
            np.array([len(pattern) for pattern in patterns]),
            first.window,
            np.concatenate(marks) if marks else None,
            first.levels,
        )
        if first.times is not None:
            result.times = np.concatenate([np.asarray(pattern.times) for pattern in patterns])
            result.period = first.period
            result.columns = _shared_columns(patterns)
        return result

    def _with_rows_of(
        self, other: "PatternStack", rows: Int[np.ndarray, "..."] | slice
    ) -> "PatternStack":
        """These patterns, with the times and the columns of those rows of `other`."""
        self.times = None if other.times is None else other.times[rows]
        self.period = other.period
        self.columns = {name: values[rows] for name, values in other.columns.items()}
        return self

    @cached_property
    def owner(self) -> Int[np.ndarray, " total"]:
        """The pattern that each row of `xy` belongs to."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def number(self) -> Int[np.ndarray, " total"]:
        """The place of each row of `xy` in its own pattern."""
        return np.arange(len(self.xy)) - self._starts[self.owner]

    def take(self, chosen: Int[np.ndarray, " k"]) -> "PatternStack":
        """Some of the patterns.

        Args:
            chosen: an array of their indices, from 0. An index may be repeated.

        Returns:
            A sequence of those patterns, in that order.

        Example:
            >>> len(fit.simulate(key, 5).take(np.array([0, 3])))
            2
        """
        chosen = np.arange(len(self))[chosen]
        rows = expand_ranges(self._starts[chosen], self._starts[chosen + 1])[1]
        marks = None if self.marks is None else self.marks[rows]
        taken = PatternStack(self.xy[rows], self.counts[chosen], self.window, marks, self.levels)
        return taken._with_rows_of(self, rows)

    def __len__(self) -> int:
        return len(self.counts)

    @overload
    def __getitem__(self, index: int) -> PointPattern: ...
    @overload
    def __getitem__(self, index: slice) -> "PatternStack": ...
    def __getitem__(self, index: int | slice) -> "PointPattern | PatternStack":
        if isinstance(index, slice):
            return self.take(np.arange(len(self))[index])
        index = range(len(self))[index]
        rows = slice(self._starts[index], self._starts[index + 1])
        marks = None if self.marks is None else self.marks[rows]
        pattern = object.__new__(PointPattern)._set(self.xy[rows], self.window, marks, self.levels)
        pattern.columns = {name: values[rows] for name, values in self.columns.items()}
        return pattern._set_times(None if self.times is None else self.times[rows], self.period)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self), 'pattern')}, {counted(len(self.xy), 'point')}"
        return f"Patterns({sizes} in {self.window}{_during(self)})"


def _during(points: PointPattern | PatternStack) -> str:
    return "" if points.period is None else f" × {points.period.described()}"


def _shared_columns(patterns: Sequence[PointPattern]) -> dict[str, Any]:
    first = patterns[0].columns
    if len(patterns) == 1:
        return dict(first)
    names = [name for name in first if all(name in pattern.columns for pattern in patterns)]
    return {name: np.concatenate([pattern.columns[name] for pattern in patterns]) for name in names}


def _times(times: Any, period: Any, n: int, window: Domain) -> tuple[np.ndarray, Period]:
    if times is None:
        raise InputError("period is for points with times. Give times= too.")
    if not isinstance(window, Window) or window.dimension != 2:
        raise InputError("Times need a plane window.")
    times, period = timed(times, period)
    if len(times) != n:
        raise InputError(f"times must hold one value for each of {n} points; got {len(times)}.")
    return times, period


def check_window(window: object) -> Window:
    if isinstance(window, Domain) and not isinstance(window, Window):
        raise window._refusal()
    if not isinstance(window, Window):
        raise InputError(
            f"window must be a Window; got {type(window).__name__}. State the region that was "
            "surveyed, such as sp.Window.rectangle(xmin, xmax, ymin, ymax)."
        )
    return window


def _coordinates(xy: ArrayLike, dimension: int) -> Float[np.ndarray, "n d"]:
    xy = as_floats("xy", xy)
    if xy.ndim == 1 and (xy.size == 0 or dimension == 1):
        xy = xy.reshape(-1, dimension)
    if xy.ndim != 2 or xy.shape[1] != dimension:
        raise InputError(
            f"xy must have shape (n, {dimension}), one row a point; got {xy.shape}. "
            "np.column_stack([x, y]) builds it."
        )
    if not np.isfinite(xy).all():
        bad = np.flatnonzero(~np.isfinite(xy).all(axis=1))
        raise InputError(
            f"NaN or infinite coordinates in {counted(len(bad), 'point')}; the first is row "
            f"{bad[0]}. Correct them, or keep only xy[np.isfinite(xy).all(axis=1)]."
        )
    return xy


def type_codes(patterns: PatternStack, types: tuple[str, ...] | None) -> np.ndarray:
    """Each point's place in `types`, matched by name."""
    if types is None:
        return np.zeros(len(patterns.xy), np.intp)
    if patterns.levels is None or patterns.marks is None:
        raise InputError(f"The model has the types {list(types)}. Mark each point with one.")
    labels, which = np.unique(patterns.marks, return_inverse=True)
    strangers = [label for label in labels.tolist() if label not in types]
    if strangers:
        raise InputError(f"The marks {strangers} are not among the model's types {list(types)}.")
    return np.array([types.index(label) for label in labels], np.intp)[which]


def mark_values(
    patterns: PatternStack, types: tuple[str, ...] | None, *, numeric: bool
) -> np.ndarray:
    """Each point's mark as a model reads it: its type's code, its number, or zero."""
    if not numeric:
        return type_codes(patterns, types)
    if patterns.marks is None or patterns.levels is not None:
        raise InputError(
            "The model needs a number for each point, as in sp.PointPattern(xy, window, "
            "marks=sizes)."
        )
    return patterns.marks


def with_marks(
    xy: np.ndarray, counts: np.ndarray, window: Window, mark: np.ndarray, types: Any, numeric: bool
) -> PatternStack:
    """The inverse of `mark_values`."""
    if types is not None:
        return PatternStack(xy, counts, window, np.array(types)[mark.astype(int)], types)
    return PatternStack(xy, counts, window, mark.astype(float) if numeric else None)
