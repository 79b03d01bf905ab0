"""What `given=` means, which depends on where its window lies beside the one simulated."""

from typing import Any, NamedTuple

import numpy as np

from spjax.errors import InputError, warn
from spjax.geometry.pattern import PatternStack, PointPattern, mark_values
from spjax.geometry.predictors import Predictors
from spjax.geometry.window import Window
from spjax.models.gibbs.interactions.neighbourhood import within
from spjax.simulation.direct.intensity import Draw


class Given(NamedTuple):
    """A pattern to condition on.

    Attributes:
        is_kept: whether its points are part of every result.
        is_region: whether it is kept, and its window holds no other point.
    """

    pattern: PointPattern
    is_kept: bool
    is_region: bool

    @classmethod
    def of(cls, given: object, window: Window, *, is_latent: bool) -> "Given":
        """`is_latent`: whether the model has a field or parents, which the whole data inform."""
        if not isinstance(given, PointPattern) or given.window.dimension != window.dimension:
            raise InputError(
                "given must be a PointPattern with the window's dimension. Its own window says "
                "what is known: see sp.simulate."
            )
        is_inside = window.covers(given.window)
        is_region = is_inside and not given.window.covers(window)
        if is_region and window.dimension != 2:
            raise InputError("To condition on a region, the window must be plane.")
        return cls(given, is_region or (is_inside and not is_latent), is_region)

    def marks(self, predictors: Predictors) -> np.ndarray:
        numeric = predictors.reference is not None
        return mark_values(PatternStack.of([self.pattern]), predictors.types, numeric=numeric)

    def added_to(self, draw: Draw, patterns: int, predictors: Predictors) -> Draw:
        """Each pattern with the kept points first."""
        if not self.is_kept:
            return draw
        if self.pattern.marks is not None and not predictors.types and predictors.reference is None:
            warn(
                "The model has no marks, so the given points lose their own. To keep them, put "
                "marks in its trend."
            )
        if self.is_region:
            draw = draw.where(~self.pattern.window.contains(draw.xy))
        xy = np.tile(self.pattern.xy, (patterns, 1))
        owner = np.repeat(np.arange(patterns), len(self.pattern))
        return Draw.join([Draw(xy, owner, np.tile(self.marks(predictors), patterns)), draw])

    def check(self, interaction: Any, predictors: Predictors) -> None:
        """Refuse kept points that the model could not have."""
        if interaction.hierarchy:
            raise InputError(
                "A hierarchical model cannot keep given points, as later types tell of earlier "
                "ones. Simulate the rest as a window of its own, with the pattern as its boundary."
            )
        mark = self.marks(predictors)
        for pairs in self.pattern.window.pairs(self.pattern.xy, float(interaction.reach)):
            core = interaction.hard_core_between(mark[pairs.i], mark[pairs.j])
            broken = (core > 0) & within(pairs.distance, core)
            if np.any(broken):
                raise InputError(
                    f"Two given points are {pairs.distance[broken].min():.6g} apart, within the "
                    "model's hard core. Remove one, or lower the hard core."
                )
