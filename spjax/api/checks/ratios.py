"""Ratios of likelihoods and of normalising constants, by path sampling."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax._jax.keys import check_key
from spjax.api.fitting import fitted
from spjax.errors import InputError, check_choice, check_count, check_number
from spjax.geometry.observations import PatternGroup, StudyRegion
from spjax.geometry.predictors import Predictors
from spjax.geometry.window import Window
from spjax.inference.first_order.normalising import NormalisingConstant
from spjax.inference.matching import Request
from spjax.inference.monte_carlo.gibbs import GibbsIntegral
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.monte_carlo.path import MAX_PROPOSALS, Estimate, integrand
from spjax.models.base import Model, check_model, coded
from spjax.models.capabilities import HasConditionalIntensity, require
from spjax.models.frames import model_frames
from spjax.models.gibbs.path import as_gibbs, geometric_mean, same_support
from spjax.progress import bar
from spjax.results.checks.path_integral import PathIntegral
from spjax.results.fit import Fit, fitted_model
from spjax.simulation.chains.samplers import BirthDeath
from spjax.simulation.direct.intensity import Intensity
from spjax.simulation.setup import Simulation

_CHAINS = 4


@host_call("sp.chain")
def log_constant_ratio(
    key: PRNGKeyArray,
    first: Model,
    second: Model,
    window: Window,
    *,
    covariates: Mapping[str, Any] | None = None,
    edge: str = "none",
    types: Sequence[str] | None = None,
    error: float = 0.1,
    max_proposals: int = MAX_PROPOSALS,
) -> Estimate:
    """The log ratio of two models' normalising constants, by path sampling (Gelman & Meng 1998).

    A constant is the integral of the product of activities and factors, so a Poisson model's is
    exp(∫ λ). Models with the same hard cores are joined by geometric means of their densities.
    Otherwise each is reached from zero activity, which takes longer.

    Args:
        key: the source of random numbers.
        first: a Poisson or Gibbs model with all its values, whose constant is c₁.
        second: another, whose constant is c₂.
        window: the region that both are defined on.
        covariates: the rasters, functions of (x, y), numbers or labels that the trends name.
        edge: `"none"` has no points outside the window, and `"periodic"` joins a rectangle's
            opposite sides.
        types: the types of point, for a trend that uses `marks`.
        error: the Monte Carlo error wanted.
        max_proposals: the chains' budget, which may leave the error larger.

    Returns:
        log(c₂ / c₁) as `.value`, with its Monte Carlo `.error`.

    Example:
        >>> weak, strong = (sp.Gibbs(3.0, sp.Strauss(0.5, gamma)) for gamma in (0.4, 0.3))
        >>> ratio = sp.log_constant_ratio(key, weak, strong, window, error=0.5)
        >>> bool(ratio.value < 0)
        True
    """
    options: Any = {"covariates": covariates, "edge": edge, "types": types, "error": error}
    path = path_sampling(key, first, second, window, max_proposals=max_proposals, **options)
    return Estimate(path.value, path.error)


@host_call("sp.chain")
def path_sampling(
    key: PRNGKeyArray,
    first: Model,
    second: Model,
    window: Window,
    *,
    covariates: Mapping[str, Any] | None = None,
    edge: str = "none",
    types: Sequence[str] | None = None,
    error: float = 0.1,
    max_proposals: int = MAX_PROPOSALS,
) -> PathIntegral:
    """`log_constant_ratio`, with the integrand along its path, to inspect and to plot.

    A smooth integrand is integrated well by few nodes. A jump in it, as at a phase transition, is
    not, and that error is no part of the Monte Carlo error (Møller & Waagepetersen 2001, §7.5).

    Args:
        key: the source of random numbers.
        first: a Poisson or Gibbs model with all its values, whose constant is c₁.
        second: another, whose constant is c₂.
        window: the region that both are defined on.
        covariates: the rasters, functions of (x, y), numbers or labels that the trends name.
        edge: `"none"` has no points outside the window, and `"periodic"` joins a rectangle's
            opposite sides.
        types: the types of point, for a trend that uses `marks`.
        error: the Monte Carlo error wanted.
        max_proposals: the chains' budget, which may leave the error larger.

    Returns:
        A `PathIntegral`, whose `value` is log(c₂ / c₁).

    Example:
        >>> weak, strong = (sp.Gibbs(3.0, sp.Strauss(0.5, gamma)) for gamma in (0.4, 0.3))
        >>> path = sp.path_sampling(key, weak, strong, window, error=0.5)
        >>> bool(np.isclose(path.weight @ path.integrand, path.value))
        True
    """
    region = StudyRegion.of(window, covariates)
    Simulation(check_model(first), region)
    for model in (first, check_model(second)):
        remedy = "A Cox model has no unknown constant. Compare fit.log_likelihood."
        require(model, HasConditionalIntensity, "A normalising constant", remedy)
    error = check_number("error", error)
    max_proposals = check_count("max_proposals", max_proposals)
    check_choice("edge", edge, ("none", "periodic"))
    keys = jax.random.split(check_key(key))
    size = float(window.sides.max())
    with float64():
        one, other = (
            Simulation(as_gibbs(model, size), region, edge, types=types).target()
            for model in (first, second)
        )
        if one.model.interaction.hierarchy or other.model.interaction.hierarchy:
            raise InputError("A hierarchical model's constants depend on the data. Use sp.compare.")
        predictors = _joint(one.activity.predictors, other.activity.predictors)
        if same_support(one.model, other.model, len(predictors.marks[0])):
            middle = geometric_mean(one.model, other.model, 0.5)
            target = replace(one, model=middle, activity=Intensity(middle.trend, predictors))
            source = GibbsIntegral(
                NormalisingConstant(target, 1.0, []), BirthDeath(), keys[0], _CHAINS
            )
            paths = [source.between(one.model, other.model)]
        else:
            paths = [
                GibbsIntegral(
                    NormalisingConstant(end, sign, []), BirthDeath(), end_key, _CHAINS
                ).from_nothing(end.model)
                for end, sign, end_key in zip((one, other), (-1.0, 1.0), keys, strict=True)
            ]
        integrals = integrand(paths, error, max_proposals, bar)
    return PathIntegral(*integrals.estimate, *integrals[:4])


def _joint(one: Predictors, other: Predictors) -> Predictors:
    if (one.types, one.reference) != (other.types, other.reference):
        raise InputError(
            "The two models have different marks, so their constants do not compare. Give both "
            "the same types or reference."
        )
    used = dict.fromkeys(one.used + other.used)
    levels = dict(one.levels) | dict(other.levels)
    sources = one.sources | other.sources
    return Predictors(StudyRegion(one.window, sources), used, tuple(levels.items()), one.reference)


def likelihood_ratio(
    smaller: Model,
    larger: Fit,
    groups: Sequence[PatternGroup],
    key: PRNGKeyArray,
    method: MonteCarloMLE,
) -> tuple[Fit, Estimate]:
    """The smaller model, fitted as the larger one was, and twice the log ratio of likelihoods."""
    method = method.with_border_of([larger.model])
    typed = fitted_model(larger).is_typed
    keys = jax.random.split(key)
    model = smaller.with_static(reference=larger.model.reference)
    sampling_method = (
        method if isinstance(model, type(larger.model)) else MonteCarloMLE(edge=method.edge)
    )
    sampling_method = replace(sampling_method, border=method.border, tolerance=method.tolerance)
    again = fitted(Request(model, sampling_method, keys[0]), groups, typed=typed)
    with float64():
        frames = model_frames(larger.model, groups, typed=typed)[1]
        first = coded(again.model, frames[0].predictors.types)
        ratio = method.log_ratio(first, larger.model, frames, keys[1])
    return again, Estimate(2 * ratio.value, 2 * ratio.error)


def simulated_ratios(
    null: Fit, larger: Fit, groups: Sequence[PatternGroup], key: PRNGKeyArray, n: int
) -> np.ndarray:
    """The statistic on `n` data sets from the smaller fit. One that fails gives NaN."""
    method: Any = larger.method
    rough = replace(method, tolerance=max(method.tolerance or 0, 0.15), likelihood_error=0.3)
    drawn = [
        null.simulate(
            group_key, n * len(g.places), window=g.patterns.window, covariates=g.covariates
        )
        for g, group_key in zip(groups, jax.random.split(key, len(groups)), strict=True)
    ]
    ratios = np.full(n, np.nan)
    typed = fitted_model(larger).is_typed
    for k in bar(iterable=range(n), desc="Refitting", unit="pair"):
        some = [
            g._replace(patterns=patterns[k * len(g.places) : (k + 1) * len(g.places)])
            for g, patterns in zip(groups, drawn, strict=True)
        ]
        if all(group.patterns.counts.sum() > 1 for group in some):
            keys = jax.random.split(jax.random.fold_in(key, k))
            big = fitted(Request(larger.model, rough, keys[0]), some, typed=typed)
            if big.converged or big.on_boundary:
                small, ratio = likelihood_ratio(null.model, big, some, keys[1], rough)
                ratios[k] = ratio.value if small.converged or small.on_boundary else np.nan
    return ratios
