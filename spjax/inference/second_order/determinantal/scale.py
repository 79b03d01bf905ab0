"""The search for a determinantal kernel's scale. It has one dimension, and runs on the host."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from spjax.inference.second_order.criteria import Criterion, Crowding, Curve, SecondStep
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.models.base import with_trend
from spjax.models.capabilities import HasDeterminantalKernel
from spjax.models.layout import Layout
from spjax.numerics.newton import Solution
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.direct.peak import greatest_intensity

_SPACING = 0.25  # between the logs of the scales that are tried first
_NUDGE = 1e-4
_GOLDEN = (3 - math.sqrt(5)) / 2


class Minimum(NamedTuple):
    """The best log scale. `end` is -1 at the Poisson limit, 1 at the greatest scale, else 0."""

    value: float
    loss: float
    end: int
    converged: bool


def crowding(pilots: Sequence[PilotIntensity]) -> Crowding:
    """Each fit's. The peak is found as a simulation finds it, so that every fit can be drawn."""
    first = pilots[0].first
    trends = [first.layout.model(value).trend for value in first.fits.value]
    peak = np.zeros(len(trends))
    squares = np.zeros(len(trends))
    is_fitted = (first.fits.used > 0) & first.fits.converged
    for pilot in pilots:
        lattice = Intensity(trends[0], pilot.predictors)
        area = lattice.quadrature.tiling.area
        for fit in np.flatnonzero(is_fitted).tolist():
            own = lattice.under(trends[fit])
            peak[fit] = max(peak[fit], greatest_intensity(own))
            squares[fit] += pilot.copies * own.on_tiles.sum(axis=0) ** 2 @ area
    one_point = 1 / pilots[0].region.area  # stands in where there is no trend to read
    return Crowding(np.where(is_fitted, peak, one_point), np.where(is_fitted, squares, one_point))


def minimum(
    loss: Callable[[float], float], tried: Float[np.ndarray, " m"], max_steps: int, tolerance: float
) -> Minimum:
    """The best of the rising log scales that are `tried`, refined between its neighbours."""
    losses = np.array([loss(value) for value in tried])
    if not np.isfinite(losses).any():
        return Minimum(tried[0], np.nan, 0, False)
    # A criterion that does not look at the least scales is flat there, to within its rounding.
    rounding = 1e-13 * abs(np.nanmin(losses))
    best = int(np.argmax(losses <= np.nanmin(losses) + rounding))
    points = list(zip(tried.tolist(), losses.tolist(), strict=True))
    bracket = points[max(best - 1, 0) : best + 2]
    end = {0: -1, len(tried) - 1: 1}.get(best, 0)
    if end:
        inside = points[best][0] - end * _NUDGE
        bracket.insert(1, (inside, loss(inside)))
        if not bracket[1][1] < losses[best] - rounding:
            return Minimum(*points[best], end, True)
    return _refined(loss, bracket, max_steps, tolerance)


def _refined(
    loss: Callable[[float], float],
    bracket: Sequence[tuple[float, float]],
    max_steps: int,
    tolerance: float,
) -> Minimum:
    """Parabolas through three points, the middle one lowest; golden sections if they stall.

    SciPy has Brent's method, but importing it takes longer than a whole fit.
    """
    left, best, right = bracket
    moves = [math.inf, math.inf]
    for _ in range(max_steps):
        below = left[0] - best[0]
        above = right[0] - best[0]
        wider = above if above > -below else below
        if abs(wider) < 2 * tolerance:
            return Minimum(*best, 0, True)
        falling = (left[1] - best[1]) / below
        rising = (right[1] - best[1]) / above
        move = math.nan
        if rising > falling:
            move = (rising * below - falling * above) / (rising - falling) / 2
        if not (abs(move) < moves[-2] / 2 and below < move < above):
            move = _GOLDEN * wider
        if abs(move) < tolerance:
            move = math.copysign(tolerance, wider)
        moves.append(abs(move))
        new = best[0] + move, loss(best[0] + move)
        if new[1] < best[1]:
            left, right = (best, right) if move > 0 else (left, best)
            best = new
        else:
            left, right = (left, new) if move > 0 else (new, right)
    return Minimum(*best, 0, False)


def log_scales(
    model: HasDeterminantalKernel, criterion: Criterion, spacing: float = _SPACING
) -> Float[np.ndarray, " m"]:
    """Even steps from the least scale to the greatest."""
    assert criterion.crowding is not None
    least, greatest = criterion.crowding.log_scales(model)
    return np.linspace(least, greatest, int((greatest - least) / spacing) + 2)


def curves_of(model: HasDeterminantalKernel, criterion: Criterion) -> Callable[[float], Curve]:
    """The criterion's curve, as a function of the log scale."""
    layout = Layout(with_trend(model, None).matching(1.0, 0.0))

    def curve_at(log_scale: float) -> Curve:
        own = layout.model(np.array([log_scale]), smooth=True)
        return np.asarray(criterion.curve(own, criterion.radii))

    return curve_at


def solve_scale(model: HasDeterminantalKernel, criterion: Criterion, max_steps: int) -> Minimum:
    """One fit's. The whole range is searched, so no start is needed."""
    curve_at = curves_of(model, criterion)

    def loss(log_scale: float) -> float:
        return float(criterion.distance(curve_at(log_scale)))

    return minimum(loss, log_scales(model, criterion), max_steps, 1e-6)


def solve_scales(model: HasDeterminantalKernel, criteria: Criterion, max_steps: int) -> SecondStep:
    """As `solve_criteria`."""
    each = [criteria.row(fit) for fit in range(len(criteria.r_max))]
    return stacked([examined(model, own, solve_scale(model, own, max_steps)) for own in each])


def examined(model: HasDeterminantalKernel, criterion: Criterion, found: Minimum) -> SecondStep:
    """One minimum, with the derivatives that its standard error needs."""
    curve_at = curves_of(model, criterion)
    curve = curve_at(found.value)
    above = curve_at(found.value + _NUDGE)
    below = curve_at(found.value - _NUDGE)
    slope = (above - below) / (2 * _NUDGE)
    solution = Solution(
        value=np.array([found.value]),
        loss=np.array(found.loss),
        hessian=np.full((1, 1), np.nan),
        drift=np.array([min(found.end, 0)], float),
        pinned=np.array([max(found.end, 0)]),
        converged=np.array(found.converged),
        steps=np.array(0),
    )
    derivatives = np.stack([criterion.pull(curve, slope), criterion.mean(slope)])
    return SecondStep(solution, derivatives[..., None], criterion.mean(curve).sum())


def stacked(steps: Sequence[SecondStep]) -> SecondStep:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
