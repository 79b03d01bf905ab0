"""The part of a window where covariates have values, and patterns cropped to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spjax.errors import counted, warn
from spjax.geometry.pattern import PatternStack
from spjax.geometry.predictors import Predictors, complete
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window


class KnownRegion(NamedTuple):
    """Where none of the `predictor_sets` has a gap. `missing` names the maps that have one."""

    window: Window
    predictor_sets: Sequence[Predictors]
    missing: tuple[str, ...]

    @classmethod
    def of(cls, window: Window, predictor_sets: Sequence[Predictors]) -> "KnownRegion":
        region = window
        with_gaps = []
        missing: list[str] = []
        for predictors in predictor_sets:
            if not predictors.sources:
                continue
            # Pixels alone bound the gaps of rasters, however smooth the rest of the trend is.
            functions = sum(map(callable, predictors.sources.values())) - len(predictors.rasters)
            quadrature = Quadrature(predictors, window, Resolution.default(1, smooth=functions > 0))
            if quadrature.incomplete:
                region = region.intersection(quadrature.tiling.region())
                with_gaps.append(predictors)
                missing += quadrature.incomplete
        return cls(region, with_gaps, tuple(dict.fromkeys(missing)))

    def crop(self, patterns: PatternStack) -> PatternStack:
        """The patterns' points in the region, with the region as their window."""
        if not self.predictor_sets:
            return patterns
        return kept_points(patterns, self._holds(patterns), self.window)

    def left_out(self, patterns: PatternStack) -> PatternStack:
        """The points that `crop` removes."""
        return kept_points(patterns, ~self._holds(patterns), patterns.window)

    def _holds(self, patterns: PatternStack) -> np.ndarray:
        keep = self.window.contains(patterns.xy)
        for predictors in self.predictor_sets:
            _, gaps = predictors.at(patterns.xy)
            keep &= complete(gaps, len(keep))
        return keep


def kept_points(patterns: PatternStack, keep: np.ndarray, window: Window) -> PatternStack:
    counts = np.bincount(patterns.owner[keep], minlength=len(patterns))
    marks = None if patterns.marks is None else patterns.marks[keep]
    return PatternStack(patterns.xy[keep], counts, window, marks, patterns.levels)


def warn_of_gaps(
    what: str,
    regions: Sequence[KnownRegion],
    whole: Sequence[PatternStack],
    kept: Sequence[PatternStack],
) -> None:
    """Say what cropping the patterns from `whole` to `kept` has cost, if anything."""
    names = dict.fromkeys(name for region in regions for name in region.missing)
    if not names:
        return
    points = sum(len(stack.xy) for stack in whole) - sum(len(stack.xy) for stack in kept)
    area = sum(len(stack) * stack.window.area for stack in whole)
    remaining = sum(len(stack) * stack.window.area for stack in kept)
    warn(
        f"Values of {', '.join(names)} are missing in part of the window. {what} leaves out "
        f"{counted(points, 'point')} and {1 - remaining / area:.1%} of the area."
    )
