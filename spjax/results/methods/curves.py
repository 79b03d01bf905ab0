"""A fit's curves, with bands by the delta method: each covariate's effect, and the dependence."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spjax._jax.arrays import namespace
from spjax._jax.compat import float64
from spjax.arguments import Covariates, Mark
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions import effects
from spjax.diagnostics.predictions.delta_method import DeltaMethod, Sloped
from spjax.errors import InputError, check_distances, check_number, hushed
from spjax.geometry.covariates import MARKS
from spjax.geometry.time.domain import TIME
from spjax.models.base import Model
from spjax.models.capabilities import (
    HasDeterminantalKernel,
    HasLatentField,
    HasPairCorrelation,
    require,
)
from spjax.models.cox.cluster import Cluster
from spjax.models.gibbs.interactions.pairwise import StepInteraction
from spjax.models.time.cox import clustering_of
from spjax.models.time.hawkes import Hawkes
from spjax.results.checks.curve import Curve

_MOST_EFFECTS = 15  # with the dependence, four rows of four panels
_DISTANCES = 513  # as in the summary functions


def trend_name(model: Model) -> str:
    """What exp(trend) is called in the model's family."""
    if isinstance(model, Hawkes):
        return "background"
    return "intensity" if model.point_interaction is None else "activity"


def effect(
    fit: FittedModel,
    name: str,
    values: ArrayLike | None = None,
    at: Covariates | None = None,
    level: float = 0.95,
    marks: Mark | None = None,
) -> Curve:
    if name == MARKS:
        raise InputError("Marks have no effect curve. Choose one with marks=, and compare.")
    regions = [fit.predictors(group.region) for group in fit.observations]
    if fit.observations.has_times and name != TIME and isinstance(at, Mapping | None):
        times = np.sort(fit.observations[0].patterns.xy[:, 2])
        if TIME in regions[0].used and len(times):
            at = {TIME: times[len(times) // 2], **(at or {})}
    transect = effects.transect(regions, name, values, at)
    # The last site holds this covariate too, and gives the curve's reference line.
    value, gradient = DeltaMethod(fit.report, fit.row).trend(regions[0], transect.sites, marks)
    along, label = Sloped(value[:-1], gradient[:-1]), trend_name(fit.model)
    return _with_band(fit, label, transect.values, along, value[-1], level, name, transect.labels)


def pair_factor(
    fit: FittedModel,
    r: ArrayLike | None = None,
    between: tuple[Mark, Mark] | None = None,
    level: float = 0.95,
) -> Curve:
    interaction = fit.model.point_interaction
    if interaction is None:
        remedy = " Use fit.pair_correlation()." * isinstance(fit.model, HasPairCorrelation)
        raise InputError(f"A {fit.model.title} has no interaction.{remedy}")
    distances = _distances(r, 1.25 * float(interaction.reach))
    predictors = fit.predictors(fit.observations[0].region)
    marks = effects.marks_between(predictors, between, needed=bool(interaction.reads))

    def log_factor(model: Model) -> Float[Array, " r"]:
        assert model.point_interaction is not None
        return effects.log_pair_factor(model.point_interaction, distances, marks)

    factor = DeltaMethod(fit.report, fit.row).of_dependence(log_factor)
    curve = _with_band(fit, "pair factor", distances, factor, 1.0, level)
    layout = fit.report.estimates.layout
    are_steps = all(isinstance(part, StepInteraction) for part in interaction.parts)
    cannot_attract = are_steps and (layout.upper[~layout.in_trend] == 0).all()
    return _bounded(curve, 0, 1) if cannot_attract and not (factor.value > 1).any() else curve


def pair_correlation(
    fit: FittedModel,
    r: ArrayLike | None = None,
    between: tuple[str, str] | None = None,
    level: float = 0.95,
    lag: float | None = None,
) -> Curve:
    if clustering_of(fit.model) is None:
        remedy = "For an interaction, use fit.pair_factor()."
        require(fit.model, HasPairCorrelation, "This curve", remedy)
        if lag is not None:
            raise InputError("lag is for a model in space and time. Leave it out.")
    lag = check_number("lag", lag or 0, zero=True)
    predictors = fit.predictors(fit.observations[0].region)
    pair = effects.marks_between(predictors, between, needed=bool(fit.model.named_types))

    def log_g(model: Model, r: np.ndarray) -> Float[Array | np.ndarray, " r"]:
        if model.reads_time:
            g = clustering_of(model).pair_correlation_at(r, lag)
        else:
            assert isinstance(model, HasPairCorrelation)
            g = model.by_types(model.pair_correlation(r), r)[pair]
        xp = namespace(g)
        return xp.log(xp.maximum(g, 1e-300))  # a determinantal g is zero at zero

    # On a geometric grid, |g - 1| r² is proportional to the excess of pairs in each ring.
    radii = predictors.window.sides[:2].min() * np.geomspace(1e-4, 0.5, 512)
    with float64():
        logs = np.asarray(log_g(fit.model, radii))
    excess = np.abs(np.expm1(logs)) * radii**2
    distances = _distances(r, 1.5 * radii[np.argmax(np.cumsum(excess) >= 0.9 * excess.sum())])
    g = DeltaMethod(fit.report, fit.row).of_dependence(partial(log_g, r=distances))
    curve = _with_band(fit, "fitted g", distances, g, 1.0, level)
    if isinstance(fit.model, HasDeterminantalKernel):  # it can only repel
        return _bounded(curve, 0, 1)
    # Within a type, clusters only add pairs; but a field's covariance may be negative.
    is_cox = fit.model.reads_time or isinstance(fit.model, Cluster | HasLatentField)
    only_adds = is_cox and pair[0] == pair[1] and logs.min() >= 0
    return _bounded(curve, 1, np.inf) if only_adds else curve


def all_curves(fit: FittedModel) -> list[Curve]:
    """Each covariate's effect and the dependence, as far as the model has a curve for them."""
    predictors = fit.predictors(fit.observations[0].region)
    names = [name for name in predictors.used if name not in (MARKS, *predictors.groups)]
    makers = [partial(effect, name=name) for name in names[:_MOST_EFFECTS]]
    curves = []
    for make in (*makers, pair_factor, pair_correlation):
        with contextlib.suppress(InputError), hushed():  # a band that is absent shows itself
            curves.append(make(fit))
    return curves


def _with_band(
    fit: FittedModel,
    name: str,
    r: Float[np.ndarray, " m"],
    curve: Sloped,
    reference: float,
    level: float,
    argument: str = "r",
    levels: tuple[str, ...] | None = None,
) -> Curve:
    delta = DeltaMethod(fit.report, fit.row)
    stderr = delta.stderr(curve.slope)
    limits = delta.limits(curve.value, stderr, level, delta.dof(curve.slope))
    theory = np.full(len(r), reference)
    return Curve(name, r, curve.value, theory, stderr, *limits, argument=argument, levels=levels)


def _bounded(curve: Curve, least: float, most: float) -> Curve:
    """With its band cut to the values that the model allows, which keeps its coverage."""
    assert curve.low is not None
    assert curve.high is not None
    return replace(curve, low=curve.low.clip(least, most), high=curve.high.clip(least, most))


def _distances(r: ArrayLike | None, furthest: float) -> Float[np.ndarray, " m"]:
    return check_distances(np.linspace(0, furthest, _DISTANCES) if r is None else r)
