"""Thinning, superposition and Gaussian fields."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.keys import generator
from spjax.errors import InputError, as_floats
from spjax.geometry.pattern import PointPattern, check_levels, check_window
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.models.cox.covariances import Covariance
from spjax.simulation.direct.fields import GaussianField


def thin(key: PRNGKeyArray, pattern: PointPattern, probability: Any) -> PointPattern:
    """Keep each point independently.

    Args:
        probability: of being kept: a number, one for each point, a raster or a function of (x, y).
    """
    if not isinstance(pattern, PointPattern):
        raise InputError(f"thin takes one PointPattern; got {type(pattern).__name__}.")
    if isinstance(probability, Raster):
        probability = probability.extended_to(pattern.window)
    chance = as_floats(
        "probability", probability(*pattern.xy.T) if callable(probability) else probability
    )
    if chance.shape not in ((), (len(pattern),)) or not ((chance >= 0) & (chance <= 1)).all():
        raise InputError("probability must be between 0 and 1, and not missing, at every point.")
    return pattern.subset(generator(key).random(len(pattern)) < chance)


def superpose(
    patterns: Sequence[PointPattern], labels: Sequence[str] | None = None
) -> PointPattern:
    """All the points of several patterns in one window. `labels` marks each by its pattern."""
    patterns = list(patterns)
    if not patterns or not all(isinstance(pattern, PointPattern) for pattern in patterns):
        raise InputError("superpose takes a list of PointPatterns, at least one.")
    window = patterns[0].window
    xy = np.concatenate([pattern.xy for pattern in patterns])
    if any(pattern.window != window for pattern in patterns):
        raise InputError(
            "The patterns have different windows. Put them in one with .within(window)."
        )
    marks = [pattern.marks for pattern in patterns if pattern.marks is not None]
    if labels is not None:
        names = check_levels(labels)
        if len(names) != len(patterns) or marks:
            raise InputError("labels needs one name for each pattern, and patterns with no marks.")
        return PointPattern(xy, window, np.repeat(names, list(map(len, patterns))), levels=names)
    if not marks:
        return PointPattern(xy, window)
    if len(marks) < len(patterns) or len({pattern.levels is None for pattern in patterns}) > 1:
        raise InputError(
            "The patterns must all have labels, all have numbers, or all have no marks."
        )
    levels = list(dict.fromkeys(level for pattern in patterns for level in pattern.levels or ()))
    return PointPattern(xy, window, np.concatenate(marks), levels=levels or None)


def gaussian_field(
    key: PRNGKeyArray,
    covariance: Covariance,
    window: Window,
    *,
    grid: int | tuple[int, int] | None = None,
    factorization: Literal["circulant", "cholesky"] | None = None,
) -> Raster:
    """A Gaussian field of mean zero over the window's frame, exact at the pixel centres.

    `grid` and `factorization` are those of `GaussianField`.
    """
    how = GaussianField(grid=grid, factorization=factorization)
    if not isinstance(covariance, Covariance) or covariance.unset():
        raise InputError(
            "covariance needs its values, as in sp.Exponential(variance=1, scale=0.1)."
        )
    if check_window(window).dimension != 2:
        raise InputError("A Gaussian field needs a plane window.")
    covariance = jax.device_get(covariance)
    x, y = how.axes(covariance, window)
    field = how.on(covariance, x, y)
    return Raster(
        field(generator(key).standard_normal(field.noise_shape)),
        x=x.centres,
        y=y.centres,
        crs=window.crs,
    )
