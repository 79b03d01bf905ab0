"""The summary functions of the distance to the nearest point: F, G and J."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spjax.api.checks.curves import Batch, Data
from spjax.api.checks.point_intensity import (
    intensity_at,
    sources_by_type,
)
from spjax.diagnostics import spacing
from spjax.errors import (
    InputError,
    check_choice,
    check_count,
    warn,
)
from spjax.geometry.pattern import PatternStack
from spjax.geometry.quadrature.discs import ball
from spjax.geometry.quadrature.tiling import Tiling
from spjax.numerics.ragged import bucket
from spjax.results.checks.curve import Curve

MAX_SITES = 1 << 24
_LOWEST = 0.95  # of the least intensity at a point, so that every thinning chance is under 1


def f_function(
    pattern: Data,
    r: ArrayLike | None = None,
    correction: str = "border",
    *,
    grid: int | None = None,
    intensity: Any = None,
) -> Curve:
    """The empty-space function F: the chance that a point lies within r of a fixed location.

    A Poisson process has F(r) = 1 - exp(-λπr²). Smaller values suggest clustering.

    Args:
        pattern: one pattern, or a sequence.
        r: increasing distances. By default 513, up to where a Poisson F is 0.999, or to a quarter
            of the window's shorter side if that is less.
        correction: the edge correction: `"border"`, Kaplan and Meier's `"km"`, or `"none"`.
        grid: locations a side. By default there are 65,536 in the window, or 16 for each point.
        intensity: for van Lieshout's (2011) inhomogeneous form, as in `k_function`. It thins the
            points to 0.95 of their lowest intensity, and needs the border correction.

    Returns:
        The estimate and its Poisson value at each r.

    Example:
        >>> f = sp.f_function(seedlings, [0.25, 0.5])
        >>> (f.value < f.theory).tolist()
        [True, True]
    """
    return _spacing_curve("F", Batch(pattern, r, crowd=math.log(1000)), correction, grid, intensity)


def g_function(
    pattern: Data, r: ArrayLike | None = None, correction: str = "border", *, intensity: Any = None
) -> Curve:
    """The nearest-neighbour function G: the chance that a point has another within r.

    A Poisson process has G(r) = 1 - exp(-λπr²). Larger values suggest clustering.

    Args:
        pattern: one pattern, or a sequence.
        r: increasing distances. By default 513, up to where a Poisson G is 0.999, or to a quarter
            of the window's shorter side if that is less.
        correction: the edge correction: `"border"`, Kaplan and Meier's `"km"`, or `"none"`.
        intensity: for van Lieshout's (2011) inhomogeneous form, as in `k_function`. It thins the
            points to 0.95 of their lowest intensity, and needs the border correction.

    Returns:
        The estimate and its Poisson value at each r.

    Example:
        >>> g = sp.g_function(pines, [0.3, 0.4])
        >>> (g.value < g.theory).tolist()
        [True, True]
    """
    return _spacing_curve("G", Batch(pattern, r, crowd=math.log(1000)), correction, None, intensity)


def j_function(
    pattern: Data,
    r: ArrayLike | None = None,
    correction: str = "border",
    *,
    grid: int | None = None,
    intensity: Any = None,
) -> Curve:
    """J = (1 - G) / (1 - F): under 1 for clustering, and over 1 for inhibition.

    Args:
        pattern: one pattern, or a sequence.
        r: increasing distances. By default 513, up to where a Poisson F is 0.9, or to a quarter
            of the window's shorter side if that is less.
        correction: the edge correction: `"border"`, Kaplan and Meier's `"km"`, or `"none"`.
        grid: locations a side, for F. By default there are 65,536, or 16 for each point.
        intensity: for van Lieshout's (2011) inhomogeneous form, as in `k_function`. It thins the
            points to 0.95 of their lowest intensity, and needs the border correction.

    Returns:
        The estimate, which is NaN where F is 1, and its Poisson value, 1, at each r.

    Example:
        >>> (sp.j_function(seedlings, [0.1, 0.2]).value < 1).tolist()
        [True, True]
    """
    batch = Batch(pattern, r, crowd=math.log(10))
    f, g = (_spacing_curve(name, batch, correction, grid, intensity).value for name in "FG")
    return Curve(
        "J" + ", inhomogeneous" * (intensity is not None),
        batch.r,
        (1 - g) / np.where(f < 1, 1 - f, np.nan),
        np.ones(len(batch.r)),
    )


def _spacing_curve(name: str, batch: Batch, correction: str, grid: Any, intensity: Any) -> Curve:
    check_choice("correction", correction, spacing.CORRECTIONS)
    if intensity is not None and correction != "border":
        raise InputError("The inhomogeneous form has only the border correction. Leave it out.")
    if grid is not None and check_count("grid", grid) ** batch.dimension > MAX_SITES:
        raise InputError(f"That grid is past the limit of {MAX_SITES:,} locations. Lower it.")

    r = batch.r
    volume = ball(r, batch.dimension)

    def estimate(patterns: PatternStack) -> np.ndarray:
        """Each pattern's curve, and its Poisson value."""
        window = patterns.window
        each = None
        if intensity is not None:
            sources = sources_by_type(intensity, [], renormalise=False)
            each = intensity_at(sources, patterns, np.zeros(len(patterns.xy), np.intp))
        sites = None if name == "G" else _sites(patterns, grid, 16 if each is None else 14)
        depth = None if sites is None else window.distance_to_boundary(sites.xy)
        rows = []
        for k, pattern in enumerate(patterns):
            xy = pattern.xy
            places = None if sites is None else sites.xy
            deep = window.distance_to_boundary(xy) if depth is None else depth
            weight = np.ones(len(xy)) if sites is None else sites.area
            lowest = len(xy) / window.area
            if each is None or not len(xy):
                distance = spacing.nearest(xy, places, r[-1])
                value = spacing.distribution(distance, deep, weight, r, correction)
            else:
                at_points = each[patterns.owner == k]
                lowest = _LOWEST * at_points.min()
                value = spacing.thinned(window, xy, 1 - lowest / at_points, places, deep, weight, r)
            rows.append((value, -np.expm1(-lowest * volume)))
        return np.array(rows)

    value, theory = np.moveaxis(batch.each(estimate), -2, 0)
    if name == "G" and np.isnan(value).all(axis=-1).any():
        warn("G is NaN for a pattern with no points, or with none beyond the border.")
    return Curve(name + ", inhomogeneous" * (intensity is not None), r, value, theory)


def _sites(patterns: PatternStack, grid: int | None, power: int) -> Tiling:
    window = patterns.window
    sites = min(max(1 << power, 16 * bucket(patterns.counts.max())), MAX_SITES // 16)
    step = (max(window.area, np.prod(window.sides) / 16) / sites) ** (1 / window.dimension)
    cells = np.ceil(window.sides / step - 1e-6) if grid is None else [grid] * window.dimension
    return Tiling.regular(window, tuple(map(int, cells)))
