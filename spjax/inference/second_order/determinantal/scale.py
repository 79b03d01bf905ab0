"""The scales at which a determinantal kernel exists, and a criterion's minimum among them."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.inference.first_order.kernel import map_fits
from spjax.inference.second_order.criteria import (
    Criterion,
    Crowding,
    Curve,
    Limits,
    SecondStep,
    minimum,
    with_derivatives,
    with_rounding,
)
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.models.base import with_trend
from spjax.models.capabilities import HasDeterminantalKernel
from spjax.models.layout import Layout
from spjax.simulation.direct.determinantal import greatest_intensity
from spjax.simulation.direct.intensity import Intensity

_SPACING = 0.25  # between the logs of the scales that are compared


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
            intensity = lattice.under(trends[fit])
            peak[fit] = max(peak[fit], greatest_intensity(intensity))
            squares[fit] += pilot.copies * intensity.on_tiles.sum(axis=0) ** 2 @ area
    one_point = 1 / pilots[0].region.area  # stands in where there is no trend to read
    return Crowding(np.where(is_fitted, peak, one_point), np.where(is_fitted, squares, one_point))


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
        fitted = layout.model(np.array([log_scale]), smooth=True)
        return np.asarray(criterion.curve(fitted, criterion.radii))

    return curve_at


def solve_scales(shared: tuple[HasDeterminantalKernel, Array], batch: Criterion) -> SecondStep:
    """As `solve_criteria`. The whole range is searched, so no start is needed."""
    model, max_steps = shared

    def solve(criterion: Criterion) -> SecondStep:
        assert criterion.crowding is not None
        least, greatest = criterion.crowding.log_scales(model)
        layout = Layout(model.matching(jnp.exp(criterion.best_log_scale(model)), 0.0))
        limits = Limits(least[None], greatest[None], weakening=-jnp.ones(1))
        solution = minimum(criterion, layout, limits, max_steps)

        # A criterion that does not look at the least scales is flat there, and Newton stops early.
        poisson = criterion(layout.model(limits.lower, smooth=True)) <= with_rounding(solution.loss)
        solution = solution._replace(
            value=jnp.where(poisson, limits.lower, solution.value),
            drift=jnp.where(poisson, limits.weakening, 0),
            pinned=jnp.where(poisson, 0, solution.pinned),
            converged=solution.converged | poisson,
        )
        return with_derivatives(criterion, layout, solution)

    return map_fits(solve, batch)
