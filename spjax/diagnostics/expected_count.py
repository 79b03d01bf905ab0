"""The expected number of points in a region, with its gradient in a fit's parameters."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.compat import float64
from spjax.diagnostics.delta_method import DeltaMethod
from spjax.diagnostics.prediction import chosen_marks
from spjax.errors import InputError, warn
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.inference.monte_carlo.constants import NormalisingConstant
from spjax.inference.monte_carlo.gibbs import Observed, statistics
from spjax.simulation.setup import Simulation

_TILES = 1 << 14, 1 << 16, 1 << 18, 1 << 20
_SETTLED = 1e-3
_SIMULATED_POINTS = 2_000_000
_FEWEST = 50
_MOST = 1000


class Count(NamedTuple):
    """A mean count, its standard error, and the part of that which is Monte Carlo error."""

    value: float
    stderr: float
    error: float = 0.0


def integrated(delta: DeltaMethod, predictors: Predictors, marks: Any) -> Count:
    """The integral of the intensity, on ever finer tiles until two agree."""
    previous = math.nan
    for tiles in _TILES if predictors.is_smooth else (0,):
        quadrature = Quadrature(predictors, predictors.window, Resolution(tiles=tiles))
        area = quadrature.tiling.area
        blocks = [
            (area[rows] @ own.value, area[rows] @ own.slope)
            for rows, own in delta.in_blocks(predictors, quadrature.sites, marks)
        ]
        value, slope = (np.sum(parts, axis=0) for parts in zip(*blocks, strict=True))
        change = abs(value - previous)
        if not tiles or change <= _SETTLED * value or np.isnan(value):
            break
        previous = value
    else:
        warn(f"The count is rough: its last refinement changed it by {change / value:.1%}.")
    if quadrature.area_left_out:
        warn(
            f"Values of {', '.join(quadrature.incomplete)} are missing over an area of "
            f"{quadrature.area_left_out:.7g}, which the count leaves out."
        )
    return Count(float(value), float(delta.stderr(slope[None])[0]))


def simulated(
    delta: DeltaMethod,
    simulation: Simulation,
    region: Window,
    marks: Any,
    key: PRNGKeyArray,
    n: int | None,
) -> Count:
    """A Gibbs model's mean count. Its gradient is the count's covariance with the score."""
    with float64():
        target = simulation.target()
        predictors = target.activity.predictors
        if marks is not None and predictors.types is None:
            raise InputError("marks picks a type of point, and this model has none. Leave it out.")
        wanted = None if marks is None else chosen_marks(predictors, marks)[0][0]
        n = n or int(np.clip(_SIMULATED_POINTS / (1 + target.expected), _FEWEST, _MOST))
        drawn = simulation.drawn(target, key, n, None)
        counted = region.contains(drawn.xy) & (wanted is None or drawn.mark == wanted)
        counts = np.bincount(drawn.owner[counted], minlength=n)
        error = float(counts.std(ddof=1) / math.sqrt(n))
        if target.model.interaction.hierarchy:
            warn("A hierarchical model's count has no standard error. Use sp.bootstrap.")
            return Count(float(counts.mean()), math.nan, error)
        own = (drawn.where(drawn.owner == k) for k in range(n))
        constant = NormalisingConstant(target, 1.0, [(one.xy, one.mark) for one in own])
        scores = Observed([constant]).each(target.model, statistics)
    variance = _variance(delta, counts, scores)
    return Count(float(counts.mean()), math.sqrt(variance + error**2), error)


def _variance(delta: DeltaMethod, counts: np.ndarray, scores: Float[np.ndarray, "n p"]) -> float:
    """The squared error, less what the gradient's own noise adds to it."""
    n = len(counts)
    products = (counts - counts.mean())[:, None] * (scores - scores.mean(axis=0)) * n / (n - 1)
    slope = products.mean(axis=0)
    whole = delta.stderr(slope[None])[0] ** 2
    noise = np.mean(delta.stderr(products - slope) ** 2) / n
    return float(np.maximum(whole - noise, whole / 2))
