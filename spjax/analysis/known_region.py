"""The part of a window where covariates have values, and patterns cropped to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spjax.errors import counted, warn
from spjax.geometry.covariates import Landscape, complete
from spjax.geometry.pattern import Patterns
from spjax.geometry.scheme import Resolution, Scheme
from spjax.geometry.window import Window


class KnownRegion(NamedTuple):
    """Where none of the `landscapes` has a gap. `missing` names the maps that have one."""

    window: Window
    landscapes: Sequence[Landscape]
    missing: tuple[str, ...]

    @classmethod
    def of(cls, window: Window, landscapes: Sequence[Landscape]) -> "KnownRegion":
        region = window
        with_gaps = []
        missing: list[str] = []
        for landscape in landscapes:
            if not landscape.sources:
                continue
            # Pixels alone bound the gaps of rasters, however smooth the rest of the trend is.
            functions = sum(map(callable, landscape.sources.values())) - len(landscape.rasters)
            scheme = Scheme(landscape, window, Resolution.default(1, smooth=functions > 0))
            if scheme.incomplete:
                region = region.intersection(scheme.tiling.region())
                with_gaps.append(landscape)
                missing += scheme.incomplete
        return cls(region, with_gaps, tuple(dict.fromkeys(missing)))

    def crop(self, patterns: Patterns) -> Patterns:
        """The patterns' points in the region, with the region as their window."""
        if not self.landscapes:
            return patterns
        return kept_points(patterns, self._holds(patterns), self.window)

    def left_out(self, patterns: Patterns) -> Patterns:
        """The points that `crop` removes."""
        return kept_points(patterns, ~self._holds(patterns), patterns.window)

    def _holds(self, patterns: Patterns) -> np.ndarray:
        keep = self.window.contains(patterns.xy)
        for landscape in self.landscapes:
            _, gaps = landscape.at(patterns.xy)
            keep &= complete(gaps, len(keep))
        return keep


def kept_points(patterns: Patterns, keep: np.ndarray, window: Window) -> Patterns:
    counts = np.bincount(patterns.owner[keep], minlength=len(patterns))
    marks = None if patterns.marks is None else patterns.marks[keep]
    return Patterns(patterns.xy[keep], counts, window, marks, patterns.levels)


def warn_of_gaps(
    what: str, regions: Sequence[KnownRegion], whole: Sequence[Patterns], kept: Sequence[Patterns]
) -> None:
    """Say what cropping the patterns from `whole` to `kept` has cost, if anything."""
    names = dict.fromkeys(name for region in regions for name in region.missing)
    if not names:
        return
    points = sum(len(own.xy) for own in whole) - sum(len(own.xy) for own in kept)
    area = sum(len(own) * own.window.area for own in whole)
    remaining = sum(len(own) * own.window.area for own in kept)
    warn(
        f"Values of {', '.join(names)} are missing in part of the window. {what} leaves out "
        f"{counted(points, 'point')} and {1 - remaining / area:.1%} of the area."
    )
