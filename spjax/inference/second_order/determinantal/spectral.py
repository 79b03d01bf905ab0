"""Maximum likelihood for a stationary determinantal process, by its spectral approximation."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.calls import filter_jit
from spjax.errors import InputError
from spjax.geometry.predictors import Predictors
from spjax.inference.estimates import Omissions
from spjax.inference.first_order.data.prepared import Prepared
from spjax.inference.first_order.kernel import call_padded, map_fits
from spjax.inference.method import not_an_option
from spjax.inference.preparing import Preparer
from spjax.inference.second_order.criteria import (
    Criterion,
    SecondStep,
    with_derivatives,
    with_rounding,
)
from spjax.inference.second_order.determinantal.periodic import PeriodicLikelihood
from spjax.inference.second_order.determinantal.scale import log_scales
from spjax.inference.second_order.finish import Finish, Step
from spjax.inference.second_order.pair_likelihood import PairMethod
from spjax.inference.second_order.pilot import PilotIntensity
from spjax.models.base import Model, with_trend
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation, Needs
from spjax.models.frames import ModelFrame
from spjax.models.layout import Layout
from spjax.numerics.newton import Solution

MOST_POINTS = 3000  # in one pattern
_SPACING = 0.7  # between the logs of the scales that are tried first
_TOLERANCE = 1e-4  # in the log scale
_LARGEST_BIAS = 0.5  # in standard errors
_INSTEAD = "Use sp.SecondOrderLikelihood()."
_NO_LOSS = (
    "The spectral likelihood lays a new lattice for each scale, so it has no loss for JAX to "
    "transform. Use sp.fit, or prepare sp.SecondOrderLikelihood()."
)


@dataclass(frozen=True, kw_only=True)
class SpectralLikelihood(PairMethod):
    """Maximise a determinantal process's likelihood, with the rectangle's opposite sides joined.

    This is the periodic approximation of Lavancier, Møller & Rubak (2015). As there, the intensity
    is the number of points over the area, and the likelihood is maximised over the scale. Its
    AIC compares kernels with each other, and with a Poisson model.

    It needs a constant trend and rectangles. Its time grows as the cube of a pattern's size, which
    may be up to 3,000 points. `SecondOrderLikelihood` has none of these limits.

    Args:
        max_steps: The most steps that the solver may take.

    Example:
        >>> regular = sp.simulate(key, sp.Determinantal(2.0, sp.Gaussian(scale=0.3)), window)
        >>> fit = sp.fit(sp.Determinantal("1", sp.Gaussian()), regular, sp.SpectralLikelihood())
        >>> round(fit.params["scale"], 1)
        0.3
    """

    grid: None = not_an_option()
    weights: None = not_an_option()
    dummy: None = not_an_option()
    r_max: None = not_an_option()
    trend: None = not_an_option()

    title: ClassVar[str] = "spectral likelihood"
    is_likelihood: ClassVar[bool] = True
    objective: ClassVar[str] = "Log likelihood"
    needs: ClassVar[Needs] = HasDeterminantalKernel
    serves_latent_terms: ClassVar[bool] = False
    from_points: ClassVar[bool] = False

    def check(self, model: Model) -> None:
        if model.formula_variables != ():
            raise InputError(
                'The spectral likelihood is for a stationary process, so the trend must be "1". '
                f"{_INSTEAD}"
            )
        super().check(model)

    def prepare(
        self, model: Model, frames: Sequence[ModelFrame], key: PRNGKeyArray | None
    ) -> tuple[Prepared, Omissions]:
        raise InputError(_NO_LOSS)

    prepare_each = prepare

    def preparer(self, model: Model, predictors: Predictors, capacity: int) -> Preparer:
        raise InputError(_NO_LOSS)

    def describe(
        self, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> list[dict[str, str]]:
        return [{"Edges": "opposite sides joined"} for _ in criteria.r_max]

    def second_step(
        self, model: HasPairCorrelation, pilots: Sequence[PilotIntensity], criteria: Criterion
    ) -> tuple[SecondStep, Criterion]:
        """The criteria give the range of the scale, and serve the tests of the close pairs."""
        assert isinstance(model, HasDeterminantalKernel)
        minima = []
        for fit in range(len(criteria.r_max)):
            criterion = criteria.row(fit)
            loss = functools.partial(_loss, _likelihoods(model, pilots, fit), _intensity(criterion))
            minima.append(_minimum(loss, log_scales(model, criterion, _SPACING), self.max_steps))
        solution = jax.tree.map(lambda *leaves: np.stack(leaves), *minima)
        kernel_alone = with_trend(model, None).matching(1.0, 0.0)
        return call_padded(_with_derivatives, kernel_alone, (criteria, solution)), criteria

    def finish(self, pilots: Sequence[PilotIntensity], step: Step, *, variance: bool) -> Finish:
        """The scale's score is uncorrelated with the count, whose mean does not depend on it."""
        model = step.layout.model(step.value)
        assert step.criterion is not None
        likelihoods = _likelihoods(model, pilots, step.number)
        intensity = _intensity(step.criterion)
        done = Finish(step.value, loss=_loss(likelihoods, intensity, step.value[-1]))
        if not variance:
            return done
        count_only = step._replace(held=np.r_[step.held[:-1], True])
        covariance = self.sandwich(pilots, count_only, self.grids(pilots, step)).covariance
        lines = {"Standard errors": "observed information, with the variance of the count"}
        done = done._replace(covariance=covariance, refitted=lines)
        if step.held[-1]:
            return done
        scale = float(model.width)
        mixed, information = np.sum([each.information(intensity, scale) for each in likelihoods], 0)
        level = pilots[0].scores(step.trend, pilots[0].tile_sites)[1][0]
        carried = np.eye(len(step.value))
        carried[-1, :-1] = -mixed / information * level
        covariance = carried @ covariance @ carried.T
        covariance[-1, -1] = covariance[-1, -1] + 1 / information if information > 0 else np.nan
        doubt = " ".join(_edge_bias(model, pilots, covariance[-1, -1]))
        return done._replace(covariance=covariance, doubt=doubt)


def _minimum(
    loss: Callable[[float], float], tried: Float[np.ndarray, " m"], max_steps: int
) -> Solution:
    """The best of the rising log scales that are `tried`, refined by Brent's method."""
    from scipy.optimize import OptimizeResult, minimize_scalar

    losses = np.array([loss(value) for value in tried])
    best = int(np.argmax(losses <= with_rounding(losses.min())))
    value, lowest = tried[best], losses[best]
    end = {0: -1, len(tried) - 1: 1}.get(best, 0)
    converged = np.isfinite(lowest)
    if converged and not (end and lowest <= with_rounding(loss(value - end * _TOLERANCE))):
        bounds = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
        with np.errstate(invalid="ignore"):  # the loss is infinite where rounding breaks a factor
            options = {"xatol": _TOLERANCE, "maxiter": max_steps}
            brent = cast(OptimizeResult, minimize_scalar(loss, bounds=bounds, options=options))
        value, lowest, converged, end = brent.x, brent.fun, brent.success, 0
    return Solution(
        value=np.array([value]),
        loss=np.array(lowest),
        hessian=np.full((1, 1), np.nan),
        drift=np.array([min(end, 0)], float),
        pinned=np.array([max(end, 0)]),
        converged=np.array(converged),
        steps=np.array(0),
    )


def _with_derivatives(
    model: HasDeterminantalKernel, batch: tuple[Criterion, Solution]
) -> SecondStep:
    return map_fits(lambda fit: with_derivatives(fit[0], Layout(model), fit[1]), batch)


def _intensity(criterion: Criterion) -> float:
    assert criterion.crowding is not None
    return float(criterion.crowding.peak)


def _likelihoods(
    model: HasDeterminantalKernel, pilots: Sequence[PilotIntensity], fit: int
) -> list[PeriodicLikelihood]:
    """One for each of a fit's patterns."""
    likelihoods = []
    for pilot in pilots:
        window = pilot.quad.patterns.window
        if not window.is_rectangle:
            raise InputError(
                "The spectral likelihood joins a rectangle's opposite sides, and this window is "
                f"no rectangle. {_INSTEAD}"
            )
        for place in range(fit * pilot.copies, (fit + 1) * pilot.copies):
            xy = pilot.quad.patterns[place].xy
            if len(xy) > MOST_POINTS:
                raise InputError(
                    f"The spectral likelihood takes time as the cube of a pattern's {len(xy):,} "
                    f"points, and its limit is {MOST_POINTS:,}. {_INSTEAD}"
                )
            likelihoods.append(PeriodicLikelihood(model.kernel, xy - window.lower, window.sides))
    if any(each.has_coincident_points for each in likelihoods):
        raise InputError(
            "Two points coincide, or face each other on opposite sides of the window, so the "
            "spectral likelihood is zero at every scale. Remove duplicates, jitter the points by "
            "the rounding of their coordinates, or use sp.SecondOrderLikelihood()."
        )
    return likelihoods


def _loss(likelihoods: Sequence[PeriodicLikelihood], intensity: float, log_scale: float) -> float:
    return -sum(likelihood(intensity, math.exp(log_scale)) for likelihood in likelihoods)


@filter_jit
def _in_log_scale(model: HasDeterminantalKernel, r: Float[Array, " r"]) -> tuple[Array, Array]:
    """g, and its derivative in the log of the scale. A wider scale acts as a shorter distance."""
    return jax.jvp(model.pair_correlation, (r,), (-r,))


def _edge_bias(
    model: HasDeterminantalKernel, pilots: Sequence[PilotIntensity], variance: Float[Any, ""]
) -> Iterator[str]:
    """Pairs that meet only across the joined sides do not repel, and so shrink the estimate."""
    edges = float(model.width) * np.geomspace(1e-3, model.kernel.range_at(1e-3), 257)
    r = np.sqrt(edges[1:] * edges[:-1])
    g, slope = jax.device_get(_in_log_scale(model, r))
    score = slope / np.maximum(g, 1e-12) * np.diff(edges**2)
    sides = sum(pilot.copies * pilot.region.sides.sum() for pilot in pilots)
    area = sum(pilot.copies * pilot.region.area for pilot in pilots)
    across = np.minimum(2 / math.pi * r * sides / area, 1)
    bias = -np.sum(score * (1 - g) * across) / np.sum(score * slope)
    if bias**2 > _LARGEST_BIAS**2 * variance:
        yield (
            "The windows are narrow for so many points: joining their sides lowers the scale by "
            f"about {bias:.1%}, or {bias / math.sqrt(variance):.1f} standard errors. {_INSTEAD}"
        )
