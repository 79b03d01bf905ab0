"""What one trend reads over one study region: its covariates, coordinates and marks."""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from spjax.errors import InputError, unknown_name
from spjax.geometry.covariates import (
    COORDINATES,
    MARKS,
    MASK,
    Levels,
    Sites,
    levels_of,
    look_up,
    no_group,
)
from spjax.geometry.features.base import Features
from spjax.geometry.features.regions import Regions
from spjax.geometry.marks import DEFAULT_CLASSES, MarkDistribution, MarkFunctions
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pixels import Numbering
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis

_NO_GROUP = "\0"


class Predictors:
    """The covariates that one trend uses, over one window.

    Args:
        used: the names that the trend reads, coordinates and marks among them.
        levels: the coding of each categorical variable. Rasters are recoded to it by name.
        reference: a sorted sample of the distribution of numeric marks, if the model has those.
        functions: what the trend makes of the distinct numeric marks.
        classes: about how many classes an integral over those marks has.
        steps: where the trend jumps along a named coordinate, between two limits.
        groups: the names that may take a new level, or be left out, as a fitted random effect's
            may.
    """

    def __init__(
        self,
        region: StudyRegion,
        used: Iterable[str],
        levels: Levels,
        reference: tuple[float, ...] | None = None,
        functions: Callable[[np.ndarray], MarkFunctions] | None = None,
        classes: int = DEFAULT_CLASSES,
        steps: Callable[[str, float, float], tuple[float, ...]] | None = None,
        groups: tuple[str, ...] = (),
    ) -> None:
        window = region.window
        self.window = window
        self.levels = levels
        self.used = tuple(used)
        self.reference = reference
        self._functions = functions
        self.classes = classes
        self._steps = steps
        self.groups = tuple(name for name in groups if name not in (*COORDINATES, MARKS))
        self.numberings: dict[str, Numbering] = {}
        coordinates = window._coordinates
        covariates = window._sources(region.covariates, self.used)
        self.sources: dict[str, Any] = {}
        for name in self.used:
            if name in covariates:
                source = covariates[name]
                self.sources[name] = (
                    source.extended_to(window) if isinstance(source, Raster | Features) else source
                )
            elif name in self.groups:
                self.sources[name] = _NO_GROUP if name in dict(levels) else no_group(None)
            elif name not in (*coordinates, MARKS):
                error = unknown_name("covariate", name, [*covariates, *coordinates])
                remedy = f"Pass covariates={{{name!r}: ...}} to add it."
                timing = " For the time, give the points times and a period." * (name == "t")
                raise InputError(f"{error} {remedy}{timing}")
        self._recoding = {name: self._recode(name) for name in self.sources}
        self.rasters = [s for s in self.sources.values() if isinstance(s, Raster)]
        self.varies_within_pixels = any(
            callable(source) and getattr(source, "interpolation", "") != "nearest"
            for source in self.sources.values()
        )
        self.is_smooth = self.varies_within_pixels or any(n in coordinates for n in self.used)
        self.origin = window.lower.astype(np.float32).astype(float)

    def over(self, window: Window, *, carried: bool = True) -> "Predictors":
        """The same covariates in another window. Beyond this one, rasters are `carried` outward."""
        if window is self.window:
            return self
        sources = {
            name: source.carried_over(self.window, window)
            if carried and isinstance(source, Raster)
            else source
            for name, source in self.sources.items()
        }
        marks = self.reference, self._functions, self.classes
        region = StudyRegion(window, sources)
        result = Predictors(region, self.used, self.levels, *marks, self._steps, self.groups)
        result.numberings = self.numberings
        return result

    def with_classes(self, classes: int) -> "Predictors":
        """These predictors with numeric marks in about so many classes."""
        result = copy.copy(self)
        result.classes = classes
        vars(result).pop("marks", None)
        return result

    def only(self, name: str) -> "Predictors":
        """These predictors with one covariate, and no coordinate."""
        result = copy.copy(self)
        result.sources = {name: self.sources[name]}
        result.used = (name,)
        return result

    def masked(self, kept: Raster) -> "Predictors":
        """These predictors with a gap wherever `kept` is missing."""
        result = copy.copy(self)
        result.sources = {**self.sources, MASK: kept}
        result.rasters = [*self.rasters, kept]
        result._recoding = {**self._recoding, MASK: None}
        return result

    @property
    def is_constant(self) -> bool:
        return not (self.is_smooth or self.rasters)

    @property
    def types(self) -> tuple[str, ...] | None:
        """The types of point, if the model tells them apart."""
        return dict(self.levels).get(MARKS)

    @cached_property
    def _distribution(self) -> MarkDistribution:
        values, counts = np.unique(np.array(self.reference), return_counts=True)
        functions = self._functions(values) if self._functions else MarkFunctions()
        return MarkDistribution(values, counts, functions)

    @property
    def has_exact_marks(self) -> bool:
        """Whether the quadrature over the marks has a node at every one."""
        return self.reference is None or self._distribution.is_exact(self.classes)

    @cached_property
    def marks(self) -> tuple[np.ndarray, Float[np.ndarray, " marks"]]:
        """A quadrature over the marks: its nodes, and the weight of each."""
        if self.reference is not None:
            return self._distribution.quadrature(self.classes)
        types = len(self.types or " ")
        return np.arange(types, dtype=np.int32), np.ones(types)

    def _recode(self, name: str) -> np.ndarray | None:
        given = levels_of(self.sources[name])
        wanted = dict(self.levels).get(name)
        if given is None and wanted is None:
            return None
        if given is None or wanted is None:
            was = "numeric" if wanted is None else f"categorical, with levels {list(wanted)}"
            raise InputError(f"Covariate {name!r} must be {was}, as it is elsewhere in the model.")
        if given == (_NO_GROUP,):
            return np.array([no_group(wanted), -1])
        new = len(wanted) if name in self.groups else -2
        return np.array([wanted.index(level) if level in wanted else new for level in given] + [-1])

    def jumps(self, domain: Window) -> list[Float[np.ndarray, " _"]]:
        """Along each axis, the edges of pixels and the trend's steps, in no order."""
        jumps = []
        for k, (low, high) in enumerate(zip(domain.lower, domain.upper, strict=True)):
            steps = self._steps(COORDINATES[k], float(low), float(high)) if self._steps else ()
            jumps.append(np.concatenate([steps, *(r.axes[k].edges for r in self.rasters)]))
        return jumps

    def pixel_axes(self, domain: Window) -> tuple[Axis, ...]:
        """The coarsest lattice over `domain`'s frame on whose cells every raster is constant.

        No cell spans a step of the trend in a coordinate.
        """
        axes = []
        for k, edges in enumerate(map(np.sort, self.jumps(domain))):
            low, high = domain.lower[k], domain.upper[k]
            # Edges that differ by rounding alone are one edge.
            gap = 1e-3 * min((r.axes[k].step for r in self.rasters), default=1e-6 * (high - low))
            gap = min(gap, 1e-3 * (high - low))
            edges = edges[(edges > low + gap) & (edges < high - gap)]
            axes.append(Axis(np.r_[low, edges[np.diff(edges, prepend=-np.inf) > gap], high]))
        return tuple(axes)

    def at(self, xy: Float[np.ndarray, "m d"]) -> tuple[Sites, dict[str, Bool[np.ndarray, " m"]]]:
        """The sites at `xy`, and for each covariate that has gaps, where it is missing."""
        values = {}
        gaps = {}
        for name, source in self.sources.items():
            recoding = self._recoding[name]
            value = look_up(name, source, xy, self.window)
            if recoding is not None:
                value, codes = recoding[value].astype(np.int32), value
                if (value == -2).any():
                    level = (levels_of(source) or ())[codes[np.argmax(value == -2)]]
                    raise InputError(
                        f"Covariate {name!r} has the level {level!r}, which the model was not "
                        f"fitted with. Recode it as one of {list(dict(self.levels)[name])}, or as "
                        "missing."
                    )
            missing = np.isnan(value) if recoding is None else value < 0
            values[name] = value
            if missing.any():
                gaps[name] = missing
        pixels = {
            name: numbering.at(
                xy[:, :2], look_up(name, numbering.raster, xy[:, :2], numbering.window)
            )
            for name, numbering in self.numberings.items()
        }
        return Sites(self.origin, xy - self.origin, values, self.levels, pixels), gaps

    def slopes(self, xy: Float[np.ndarray, "m d"]) -> dict[str, Float[np.ndarray, "m d"]]:
        """The gradient of each smooth covariate, by central differences."""
        step = 1e-6 * self.window.sides.min()
        slopes = {}
        for name, source in self.sources.items():
            is_stepped = isinstance(source, Regions) or levels_of(source)
            if (
                callable(source)
                and not is_stepped
                and getattr(source, "interpolation", "") != "nearest"
            ):
                ahead, behind = (
                    [look_up(name, source, xy + move, self.window) for move in moves]
                    for moves in np.multiply.outer([step, -step], np.eye(xy.shape[1]))
                )
                slopes[name] = np.nan_to_num(np.subtract(ahead, behind).T / (2 * step))
        return slopes


def complete(gaps: Mapping[str, np.ndarray], size: int) -> Bool[np.ndarray, " size"]:
    """Where no covariate is missing."""
    return ~np.any([np.zeros(size, bool), *gaps.values()], axis=0)


def known_sites(
    predictors: Predictors, xy: Float[np.ndarray, "m d"], mark: np.ndarray | None = None
) -> tuple[Sites, Bool[np.ndarray, " m"]]:
    """The sites where no covariate is missing, with any marks that are read; and which they are."""
    sites, gaps = predictors.at(xy)
    known = complete(gaps, len(xy))
    if mark is not None and MARKS in predictors.used:
        sites = sites.with_marks(mark)
    return (sites.take(known) if gaps else sites), known


def for_each_mark(sites: Sites, predictors: Predictors) -> Sites:
    """`sites` once for each of the predictors' `marks`, one after another."""
    if MARKS not in predictors.used:
        return sites
    marks = predictors.marks[0]
    size = len(sites.xy)
    return sites.take(np.tile(np.arange(size), len(marks))).with_marks(np.repeat(marks, size))
