"""The expected number of points in a region, with its gradient in a fit's parameters."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.compat import float64
from spjax.arguments import Mark
from spjax.diagnostics.predictions.delta_method import DeltaMethod
from spjax.diagnostics.predictions.fitted_intensity import conditional_intensity
from spjax.diagnostics.predictions.prediction import chosen_marks
from spjax.errors import InputError, warn
from spjax.geometry.covariates import MARKS
from spjax.geometry.pairs.corrections import NO_CORRECTION, PERIODIC, EdgeCorrection
from spjax.geometry.pattern import with_marks
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.inference.first_order.normalising import NormalisingConstant
from spjax.inference.monte_carlo.gibbs import Observed, statistics
from spjax.models.formula.latent.base import design_of
from spjax.simulation.chains.target import Target
from spjax.simulation.direct.intensity import Draw
from spjax.simulation.setup import Simulation

_TILES = 1 << 14, 1 << 16, 1 << 18, 1 << 20
_SETTLED = 1e-3  # the relative change in the count at which refining stops
_SIMULATED_POINTS = 2_000_000  # in all, which sets the number of patterns
_FEWEST = 50
_MOST = 1000  # patterns
_FEW_POINTS = 400  # in the region, over all the patterns
_SITES = 32  # in each pattern, at which its conditional intensity is averaged


class Count(NamedTuple):
    """A mean count, its standard error, and the part of that which is Monte Carlo error."""

    value: float
    stderr: float
    error: float = 0.0
    dof: float = math.inf


def integrated(delta: DeltaMethod, predictors: Predictors, marks: Mark | None) -> Count:
    """The integral of the intensity, on ever finer tiles until two agree."""

    def on(tiles: int) -> tuple[Quadrature, Any, Any]:
        quadrature = Quadrature(predictors, predictors.window, Resolution(tiles=tiles))
        area = quadrature.tiling.area
        blocks = [
            (area[rows] @ expansion.value, area[rows] @ expansion.slope)
            for rows, expansion in delta.in_blocks(predictors, quadrature.sites, marks)
        ]
        value, slope = (np.sum(parts, axis=0) for parts in zip(*blocks, strict=True))
        return quadrature, value, slope

    first, *finer = _TILES if predictors.is_smooth else (0,)
    quadrature, value, slope = on(first)
    change = 0.0
    for tiles in finer:
        previous = value
        quadrature, value, slope = on(tiles)
        change = abs(value - previous)
        if not change > _SETTLED * value:
            break
    if change > _SETTLED * value:
        warn(f"The count is rough: its last refinement changed it by {change / value:.1%}.")
    if quadrature.area_left_out:
        warn(
            f"Values of {', '.join(quadrature.incomplete)} are missing over an area of "
            f"{quadrature.area_left_out:.7g}, which the count leaves out."
        )
    (stderr,) = delta.stderr(slope[None])
    return Count(float(value), float(stderr), dof=float(delta.dof(slope[None])[0]))


def simulated(
    delta: DeltaMethod,
    simulation: Simulation,
    region: Window,
    marks: Mark | None,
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
        if delta.model.has_strength:
            warn("With strength=, a count has no standard error.")
            return Count(float(counts.mean()), math.nan, _error_of_mean(counts))
        if target.model.interaction.hierarchy:
            warn(
                "A hierarchical model's count has no standard error, and rests on "
                f"{counts.sum():,} simulated points. Use sp.bootstrap."
            )
            return Count(float(counts.mean()), math.nan, _error_of_mean(counts))
        patterns = [drawn.where(drawn.owner == k) for k in range(n)]
        if counts.sum() < _FEW_POINTS:
            edge = PERIODIC if simulation.edge == "periodic" else NO_CORRECTION
            counts = _compensators(
                jax.random.fold_in(key, 1), target, edge, patterns, region, marks
            )
        error = _error_of_mean(counts)
        constant = NormalisingConstant(target, 1.0, [(one.xy, one.mark) for one in patterns])
        scores = Observed([constant]).each(target.model, statistics)
        if delta.model.has_latent_terms:
            scores = np.c_[scores, [_latent_sums(target, one) for one in patterns]]
    # The slope's own noise widens the error a little, as the interval's coverage needs.
    slope = (counts - counts.mean()) @ scores / (n - 1)
    stderr = float(delta.stderr(slope[None])[0])
    return Count(float(counts.mean()), math.hypot(stderr, error), error, delta.dof(slope[None])[0])


def _latent_sums(target: Target, pattern: Draw) -> Float[np.ndarray, " effects"]:
    """The gradient of a pattern's log density in the effects."""
    predictors = target.activity.predictors
    sites, _ = predictors.at(pattern.xy)
    if MARKS in predictors.used:
        sites = sites.with_marks(pattern.mark.astype(np.int32 if predictors.types else float))
    return design_of(target.model.trend.bound.latent, sites).sum(axis=0)


def _error_of_mean(counts: np.ndarray) -> float:
    return float(counts.std(ddof=1) / math.sqrt(len(counts)))


def _compensators(
    key: PRNGKeyArray,
    target: Target,
    edge: EdgeCorrection,
    patterns: list[Draw],
    region: Window,
    marks: Mark | None,
) -> Float[np.ndarray, " n"]:
    """Each pattern's ∫ λ(u; x) du over the region. It has the count's mean, and far less noise."""
    predictors = target.activity.predictors
    numeric = predictors.reference is not None
    sites = region.sample(key, len(patterns) * _SITES).reshape(len(patterns), _SITES, -1)
    totals = []
    for (xy, _, mark), pattern_sites in zip(patterns, sites, strict=True):
        counts = np.array([len(xy)])
        pattern = with_marks(xy, counts, target.window, mark, predictors.types, numeric)
        values = conditional_intensity(
            target.model, edge, pattern, predictors, pattern_sites, marks
        )
        totals.append(np.nan_to_num(values).mean())
    return region.area * np.array(totals)
