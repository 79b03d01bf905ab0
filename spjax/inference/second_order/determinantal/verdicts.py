"""The reasons to doubt a determinantal fit. Each is tested on the points."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from spjax.errors import counted
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pairs.histogram import pair_histogram
from spjax.inference.second_order.clustered_variance import relative_error
from spjax.inference.second_order.criteria import PairLikelihood, influence
from spjax.inference.second_order.determinantal.scale import curves_of, log_scales
from spjax.inference.second_order.finish import Finish, Step, TwoSteps
from spjax.inference.second_order.lattice import EDGES, MIDDLES
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.inference.second_order.verdicts.doubts import ROUGH_ERROR, rough_errors
from spjax.inference.second_order.verdicts.score_test import close_pairs_test
from spjax.models.capabilities import HasDeterminantalKernel

_CHANCE = 4.0  # a deviance of repulsion that Poisson points pass about once in twenty
_CLEAR = 9.0  # a deviance of close pairs that they pass under once in a hundred
_TOO_REGULAR = 2.33  # standard errors beyond the greatest scale
_STEEP = 2.0  # the greatest intensity, over that at a typical point

WEAK = (
    "The repulsion is within chance of the Poisson limit, so the scale may as well be zero, "
    "whatever the lower end of its interval. Consider sp.Poisson."
)
NONE = (
    "A test of the close pairs bears out the Poisson limit: they show no repulsion. Use sp.Poisson."
)
MISSED = (
    "Yet the points do have too few close pairs to be independent, and the fit has missed this. "
    "Use sp.SecondOrderLikelihood(), with its default r_max."
)


def duplicates(count: int) -> str:
    return (
        f"The pattern has {counted(count, 'duplicated point')}, which a determinantal process "
        "never has. Duplicates pull the scale toward zero. Remove them, or jitter them by the "
        "rounding of the coordinates."
    )


def verdicts(
    method: TwoSteps, pilots: Sequence[PilotIntensity], step: Step, done: Finish
) -> Iterator[str]:
    """What the close pairs say of one fit."""
    model = step.layout.model(step.value)
    assert step.criterion is not None
    assert step.criterion.crowding is not None
    least, greatest = step.criterion.crowding.log_scales(model)
    is_at_bound = step.held[-1] and step.value[-1] > (least + greatest) / 2
    is_poisson = step.held[-1] and not is_at_bound
    within, anywhere = repulsion_deviances(model, pilots, step)
    is_regular = anywhere > _CHANCE
    clustering = _clustering(pilots, step, is_regular)
    if clustering:
        yield clustering
    elif not is_regular:
        yield NONE if is_poisson else WEAK
    elif is_poisson:
        yield MISSED
    if is_at_bound and is_regular:
        yield from _about_the_bound(method, pilots, step, anywhere - within)
    if is_at_bound and _steepness(pilots, step) > _STEEP:
        yield (
            f"The greatest intensity is {_steepness(pilots, step):.3g} times that at a typical "
            "point, and it limits the scale everywhere."
        )
    if np.ndim(done.covariance) and not step.held[-1] and is_regular:
        is_rough = relative_error(done.covariance, done.noise) > ROUGH_ERROR
        if is_rough.any():
            yield rough_errors(np.array(step.layout.names)[is_rough].tolist())


def repulsion_deviances(
    model: HasDeterminantalKernel, pilots: Sequence[PilotIntensity], step: Step
) -> tuple[float, float]:
    """Twice the log ratio of the close pairs' likelihoods: the best scale's, over Poisson's.

    Returns:
        That among the scales that exist; and among those that would at a typical point's
        intensity, as a narrow peak may rule out all the repulsion that the points show.
    """
    assert step.criterion is not None
    observed = 0.0
    exposure = 0.0
    for pilot in pilots:
        sample = pilot.sample_of(step.number)
        observed += pair_histogram(sample, step.r_max * EDGES[1:], NO_CORRECTION).sum(axis=0)
        mass = pilot.intensity(step.number) * pilot.quadrature.tiling.area
        lattice = pilot.pair_lattice(step.r_max, mass)
        cells = lattice.gather(mass)
        exposure += lattice.circles.expected_pairs(cells, cells, step.r_max) * pilot.copies
    pairs = PairLikelihood(observed / 2, step.r_max * MIDDLES, step.r_max, exposure / 2, False)
    curve_at = curves_of(model, pairs)
    poisson = pairs.distance(np.ones_like(pairs.observed))

    def deviance(tried: Float[np.ndarray, " m"]) -> float:
        return 2 * float(poisson - min(pairs.distance(curve_at(value)) for value in tried))

    existing = log_scales(model, step.criterion)
    within = deviance(existing)
    steepness = _steepness(pilots, step)
    if steepness < 1.1:
        return within, within
    beyond = existing[-1] + np.linspace(0, math.log(steepness) / 2, 16)
    return within, max(within, deviance(beyond))


def _steepness(pilots: Sequence[PilotIntensity], step: Step) -> float:
    """The greatest intensity, over its mean at the points."""
    assert step.criterion is not None
    assert step.criterion.crowding is not None
    peak, squares = step.criterion.crowding
    return float(peak * pilots[0].first.fits.used[step.number] / squares)


def _clustering(pilots: Sequence[PilotIntensity], step: Step, is_regular: bool) -> str:
    test = close_pairs_test(pilots, step.number, step.r_max)
    if not test.deviance[0, 0] > _CLEAR:
        return ""
    remedy = "Add terms to the trend, or use a cluster model such as sp.Thomas."
    if is_regular:
        remedy = "They repel only at shorter distances. Add terms to the trend, or use sp.Gibbs."
    return (
        "The points are clustered, which no determinantal process is: they have "
        f"{counted(round(test.seen[0, 0]), 'pair')} within {test.radius[0, 0]:.3g}, where "
        f"independent points would have about {max(test.expected[0, 0], 0):,.1f}. So the standard "
        f"errors may be far too small. {remedy}"
    )


def _about_the_bound(
    method: TwoSteps, pilots: Sequence[PilotIntensity], step: Step, lost_deviance: float
) -> Iterator[str]:
    """The score test is weak far under the best scale, where the deviance that is lost is not."""
    beyond = _errors_beyond_the_bound(method, pilots, step)
    if beyond > _TOO_REGULAR or lost_deviance > _CLEAR:
        size = f"{beyond:.1f} standard errors" if beyond > _TOO_REGULAR else "well"
        yield (
            "The points are more regular than this kernel allows: their close pairs ask for a "
            f"scale {size} past the bound. The fit understates their repulsion. Use a Gibbs "
            "model, such as sp.Strauss or sp.SoftCore."
        )
    elif np.isfinite(beyond):
        yield (
            "The close pairs are within chance of that most repulsive process, so the true scale "
            "may be at the bound or somewhat under it. sp.envelope checks the fit further."
        )


def _errors_beyond_the_bound(
    method: TwoSteps, pilots: Sequence[PilotIntensity], step: Step
) -> float:
    """A score test of the most repulsive process against more repulsion. NaN if there is none."""
    model = step.layout.model(step.value)
    criterion = step.criterion
    assert criterion is not None
    if method.no_cluster_variance(model) or not pilots[0].first.reported.all():
        return math.nan
    surplus = criterion.observed - criterion.mean(curves_of(model, criterion)(step.value[-1]))
    move = np.sum(influence(step.derivatives, np.ones(1, bool))[0] * surplus)
    freed = step._replace(held=np.r_[step.held[:-1], False])
    covariance = method.sandwich(pilots, freed, method.grids(pilots, step)).covariance
    # The log of the bound is minus half that of the greatest intensity, which has its own error.
    gap = np.r_[_slope_of_peak(pilots, step) / 2, 1]
    variance = gap @ covariance @ gap
    return float(move / math.sqrt(variance)) if variance > 0 else math.nan


def _slope_of_peak(pilots: Sequence[PilotIntensity], step: Step) -> Float[np.ndarray, "..."]:
    """The gradient of the log of the greatest intensity, in the trend's coefficients."""
    pilot = max(pilots, key=lambda each: each.intensity(step.number).max())
    tile = pilot.intensity(step.number)[0].argmax()
    mass, gradient = pilot.on_tiles(step.trend, step.number)
    return gradient[..., tile] @ mass[:, tile] / mass[:, tile].sum()
