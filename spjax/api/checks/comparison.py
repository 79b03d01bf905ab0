"""Tests of a smaller model against a larger one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax._jax.keys import check_key
from spjax.api.bootstrap import simulated_groups
from spjax.api.checks.ratios import likelihood_ratio, simulated_ratios
from spjax.api.fitting import fitted
from spjax.diagnostics.null_fit import infinite_among, restricted, weights_under
from spjax.errors import InputError, as_floats, check_count, unknown_name, warn
from spjax.geometry.covariates import MARKS
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.first_order.method import QuadratureMethod
from spjax.inference.first_order.pseudolikelihood import Pseudolikelihood
from spjax.inference.matching import Request, choose_method
from spjax.inference.monte_carlo.method import MonteCarloMLE
from spjax.inference.second_order.space_time.method import SpaceTimePairLikelihood
from spjax.models.base import with_trend
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.models.frames import model_frames
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.interactions.pairwise import LinearPair
from spjax.models.poisson import Poisson
from spjax.models.time.hawkes import Hawkes
from spjax.numerics.linear import sandwich
from spjax.results.checks.comparison import Comparison
from spjax.results.fit import Fit, check_fit, fitted_model

_TIE = 1e-4  # a simulated statistic this near the observed one is a tie, and counts against it


def wald(fit: Fit, hypothesis: str | Sequence[str] | Mapping[str, float]) -> Comparison:
    """The Wald test that some parameters have given values, with the fit's own covariance.

    The statistic is dᵀ V⁻¹ d, for the estimates' distances d from those values and their
    covariance V. It is referred to χ², with a degree of freedom for each parameter. With
    latent terms it is referred to F, as it may rest on few groups.

    An infinite estimate, as for a level with no points, has no Wald statistic. The hypothesis is
    then tested by the adjusted likelihood ratio, as in `compare`, with a warning that says so.

    Args:
        fit: from `sp.fit`.
        hypothesis: names, tested for no effect: a coefficient against 0, and a factor such as
            gamma against 1. A stem such as `"soil"` stands for `soil[T.sand]` and its fellows.
            Or a dict of values. A positive parameter is tested on the log scale.

    Returns:
        The statistic, its degrees of freedom and the p-value.

    Example:
        >>> sp.wald(fit, "elev").p_value < 0.05
        True
        >>> sp.wald(fit, {"elev": 1.0}).p_value < 0.05
        False
    """
    report = fitted_model(fit).report
    row = fitted_model(fit).row
    if not isinstance(hypothesis, Mapping):
        stems = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
        hypothesis = {
            name: _no_effect(fit, name) for stem in stems for name in _matching(fit, stem)
        }
    names = _without_absent_types(fit, list(hypothesis))
    _check_not_latent(fit, names)
    infinite = infinite_among(fitted_model(fit), names)
    by_ratio = bool(infinite) and not fitted_model(fit).latent
    if by_ratio and not set(names) <= set(fit.model.trend.names):
        raise InputError(
            f"The estimate of {', '.join(infinite)} is infinite or undetermined, "
            "and can be tested only with other terms of the trend. Fit the smaller model, and use "
            "sp.compare."
        )
    entries = [report.names.index(name) for name in names] if by_ratio else _entries(fit, names)
    null = as_floats("The hypothesis", [hypothesis[name] for name in names])
    logarithmic = report.logarithmic[entries]
    if not np.isfinite(null).all() or (null[logarithmic] <= 0).any():
        raise InputError("A hypothesis needs finite values, above zero for a positive parameter.")
    if by_ratio:
        return _ratio_for_wald(fit, names, null)
    gap = report.linear[row, entries] - np.log(null, where=logarithmic, out=null)
    statistic = gap @ np.linalg.solve(report.linear_covariance[row][np.ix_(entries, entries)], gap)
    comparison = Comparison.of(names, float(statistic), np.ones(len(entries)))
    return _with_few_groups(fit, entries, comparison) if fitted_model(fit).latent else comparison


def _check_not_latent(fit: Fit, names: Sequence[str]) -> None:
    for name in names:
        if name in fit.edf or (name in fit.params and name not in fitted_model(fit).report.names):
            raise InputError(
                f"{name} is a latent term or its variance, to which χ² does not apply. Use "
                "fit.term_tests(), or fit.confint()."
            )


def _with_few_groups(fit: Fit, entries: list[int], comparison: Comparison) -> Comparison:
    """Refer the statistic to F, with the degrees of freedom of Fai and Cornelius (1996)."""
    from scipy.special import fdtrc

    latent: Any = fitted_model(fit).latent
    estimates = fitted_model(fit).report.estimates
    rows = estimates.layout.to_user(estimates.reported)[entries]
    rows = np.pad(rows, [(0, 0), (0, len(latent.effects))])
    white = np.linalg.solve(np.linalg.cholesky(rows @ latent.covariance @ rows.T), rows)
    each = np.minimum(latent.dof(white), 1e7)
    dof = 2 + 1 / np.mean(1 / (each - 2)) if each.min() > 2 else each.min()
    return replace(
        comparison, p_value=float(fdtrc(len(rows), dof, comparison.statistic / len(rows)))
    )


def _groups(fit: Fit) -> list[Any]:
    """The latent terms, and each replicate's values of what its random effects are grouped by."""
    terms, observations = fitted_model(fit).terms, fitted_model(fit).observations
    names = [node.args[0] for term in terms for node in getattr(term, "groups", ())]
    names = [name for name in names if isinstance(name, str)]
    replicates = map(observations.replicate, range(observations.replicates))
    return [list(terms), [[group.covariates.get(name) for name in names] for group in replicates]]


def _by_wald(smaller: Fit, larger: Fit, options: Sequence[Any]) -> Comparison:
    """Fits with latent terms each shrink in their own way, so their ratio has no known law."""
    is_alike = smaller.edf.keys() == larger.edf.keys() and _groups(smaller) == _groups(larger)
    if not is_alike or any(option is not None for option in options):
        raise InputError(
            "Fits with smooths, random effects or fitted fields are compared only if they have the "
            "same ones, and with no bootstrap. Use larger.term_tests(), or compare fit.aic."
        )
    return wald(larger, {name: _no_effect(larger, name) for name in _extra(smaller, larger, False)})


def _ratio_for_wald(fit: Fit, names: list[str], values: np.ndarray) -> Comparison:
    model = fit.model
    method = fit.method
    if isinstance(model, HasPairCorrelation):
        model = Poisson(model.trend)
        method = CompositeLikelihood()
    elif not isinstance(method, QuadratureMethod):
        raise InputError(
            "An infinite estimate, as for a level with no points, has no Wald test. Fit the model "
            "without the term, and use sp.compare."
        )
    typed = fitted_model(fit).is_typed
    request = Request(model, method, fitted_model(fit).request.key)
    free = (
        fitted(request, fitted_model(fit).observations, typed=typed)
        if isinstance(fit.model, HasPairCorrelation)
        else fit
    )
    held = with_trend(model, restricted(fitted_model(fit), names, values))
    null = fitted(request._replace(model=held), fitted_model(fit).observations, typed=typed)
    if not (null.converged and free.converged):
        raise InputError(
            "An infinite estimate has no Wald test, and the fit under the hypothesis did not "
            "converge. Check the hypothesis's values, or use sp.compare."
        )
    warn(
        f"The estimate of {', '.join(infinite_among(fitted_model(fit), names))} is infinite "
        "or undetermined, and has no Wald statistic. This is the likelihood ratio test of the "
        "same hypothesis."
    )
    weights = weights_under(fitted_model(null), fitted_model(fit), names)
    return Comparison.of(names, 2 * (null.loss - free.loss), weights)


@host_call("sp.loss")
def compare(
    smaller: Fit, larger: Fit, *, bootstrap: int | None = None, key: PRNGKeyArray | None = None
) -> Comparison:
    """The composite likelihood ratio test of nested fits, adjusted so that χ² applies.

    The smaller model is fitted again with the larger one's method and border, so that the two
    objectives can be compared. For Poisson models this is the usual likelihood ratio test. Where
    the hypothesis is a bound, such as Strauss's γ = 1, the p-value is conservative.

    If the larger fit is by `sp.MonteCarloMLE`, the ratio is of likelihoods, by path sampling.
    Fits that share their smooths, random effects or fields are compared by `wald`.

    Args:
        smaller: the fit under the null hypothesis.
        larger: a fit to the same points, with more parameters. A level with no points is tested
            like any other.
        bootstrap: how many data sets to simulate from the smaller model, and fit both to. The
            p-value is then the ratio's rank among theirs, which holds on a bound and for few
            points too (Baddeley & Turner 2000, §9.3).
        key: for a bootstrap or a Monte Carlo fit, the source of random numbers.

    Returns:
        The statistic, its degrees of freedom and the p-value.

    Example:
        >>> test = sp.compare(sp.fit(sp.Poisson("1"), trees), fit)
        >>> test.tested, test.p_value < 0.05
        (('elev',), True)
    """
    if fitted_model(smaller).latent or fitted_model(larger).latent:
        return _by_wald(smaller, check_fit(larger), (bootstrap, key))
    if isinstance(larger.method, SpaceTimePairLikelihood):
        raise InputError("There is no ratio test for clusters in space and time. Use sp.wald.")
    bootstrap = bootstrap if bootstrap is None else check_count("bootstrap", bootstrap, least=19)
    is_simulated = bootstrap is not None or isinstance(check_fit(larger).method, MonteCarloMLE)
    tested = _extra(check_fit(smaller), check_fit(larger), is_simulated)
    if key is not None and not is_simulated:
        raise InputError("key is for a bootstrap, or fits by sp.MonteCarloMLE. Leave it out.")
    key = jax.random.key(0) if key is None else check_key(key)
    ours, theirs = fitted_model(larger).observations, fitted_model(smaller).observations
    groups = [
        group._replace(covariates={**other.covariates, **group.covariates})
        for group, other in zip(ours, theirs, strict=False)
    ] + list(ours[len(theirs) :])
    if isinstance(larger.method, MonteCarloMLE):
        return _by_likelihood(smaller, larger, tested, groups, key, bootstrap)
    tested = _without_absent_types(larger, tested)
    at_null = []
    if infinite_among(fitted_model(larger), tested) and isinstance(larger.method, QuadratureMethod):
        at_null = [name for name in tested if name in larger.model.trend.names]
    others = [name for name in tested if name not in at_null]
    entries = _entries(larger, others) if others and bootstrap is None else []
    method = larger.method
    if getattr(method, "refits_trend", False):
        raise InputError(f"There is no ratio test for this {method.title} fit. Use sp.wald.")
    if isinstance(method, Pseudolikelihood):
        method = method.with_border_of([larger.model])
    model = smaller.model.with_static(reference=larger.model.reference)
    choose_method(model, method)
    request = fitted_model(larger).request._replace(model=model, method=method)
    again = fitted(request, groups, typed=fitted_model(larger).is_typed)
    report = fitted_model(larger).report
    row = fitted_model(larger).row
    estimates = report.estimates
    if not again.converged or fitted_model(again).report.estimates.omissions[1:3] != (
        estimates.fits.left_out[row],
        estimates.omissions.area,
    ):
        raise InputError(
            "The smaller model did not converge, or missing covariates leave it another part of "
            "the window. Crop the pattern to where every covariate has values, or use sp.wald."
        )

    if bootstrap is not None:
        return _by_bootstrap(again, larger, tested, key, bootstrap)
    weights = [_sandwich_weights(larger, entries)] if entries else []
    if at_null:
        weights.append(weights_under(fitted_model(again), fitted_model(larger), at_null))
    return Comparison.of(tested, 2 * (again.loss - larger.loss), np.concatenate(weights))


def _sandwich_weights(fit: Fit, entries: list[int]) -> np.ndarray:
    """The eigenvalues of the entries' covariance over what a true likelihood would give them."""
    report = fitted_model(fit).report
    row = fitted_model(fit).row
    estimates = report.estimates
    to_user = estimates.layout.to_user(estimates.reported)[entries]
    held = np.diag(estimates.fits.covariance[row]) == 0
    inverse = sandwich(estimates.fits.information[row][None], 0, held[None])[0][0]
    covariance = report.linear_covariance[row][np.ix_(entries, entries)]
    return np.linalg.eigvals(np.linalg.solve(to_user @ inverse @ to_user.T, covariance)).real


def _by_likelihood(
    smaller: Fit, larger: Fit, tested: list[str], groups: Any, key: PRNGKeyArray, n: int | None
) -> Comparison:
    method = larger.method
    keys = jax.random.split(key)
    assert isinstance(method, MonteCarloMLE)
    null, ratio = likelihood_ratio(smaller.model, larger, groups, keys[0], method)
    if not (null.converged and larger.converged):
        raise InputError("A fit did not converge, so there is no ratio. Its summary says why.")
    df = len(larger.params) - len(smaller.params)
    comparison = replace(Comparison.of(tested, ratio.value, np.ones(df)), error=ratio.error)
    if n is None:
        return comparison
    return _ranked(comparison, simulated_ratios(null, larger, groups, keys[1], n))


def _by_bootstrap(
    null: Fit, larger: Fit, tested: list[str], key: PRNGKeyArray, n: int
) -> Comparison:
    """`null` was fitted by the larger fit's method, with its border."""
    if not larger.converged:
        raise InputError("The larger fit did not converge, so there is no ratio.")
    method_key, groups = simulated_groups(key, null, n, {})
    losses = []
    for model in (null.model, larger.model):
        with float64():
            model, frames = model_frames(model, groups, typed=fitted_model(larger).is_typed)
            fits = null.method.estimate_each(model, frames, method_key, n, variance=False).fits
        losses.append(np.where(fits.converged & (fits.used > 0), fits.loss, np.nan))
    df = len(larger.params) - len(null.params)
    observed = Comparison.of(tested, 2 * (null.loss - larger.loss), np.ones(df))
    return _ranked(observed, 2 * (losses[0] - losses[1]))


def _ranked(observed: Comparison, simulated: np.ndarray) -> Comparison:
    """Ties count against the test. Estimates on a bound give many, at about zero."""
    failed = int(np.isnan(simulated).sum())
    if failed:
        warn(f"{failed:,} of {len(simulated):,} bootstrap refits failed, and are left out.")
    as_large = np.sum(np.maximum(simulated, 0) >= observed.statistic - _TIE)
    p_value = (1 + as_large) / (1 + len(simulated) - failed)
    return replace(observed, p_value=float(p_value), simulated=simulated)


def _spans(larger: Fit, smaller: Fit) -> bool:
    """Whether the larger fit's pair factor can take every shape that the smaller one's can."""
    pair = [fit.model.point_interaction for fit in (larger, smaller)]
    plain = (i is not None and isinstance(i, LinearPair) and not i.reads for i in pair)
    if not all(plain):
        return False
    ours, theirs = cast(list[LinearPair], pair)
    distance = float(max(ours.reach, theirs.reach)) * (np.arange(4096) + 0.5) / 4096
    near = Neighbourhood((distance,), np.array(True), np.zeros(()), np.zeros(()))
    wide, narrow = (np.array(i.pair_statistics(near), float).T for i in (ours, theirs))
    return np.allclose(wide @ np.linalg.lstsq(wide, narrow)[0], narrow, atol=1e-6)


def _without_absent_types(fit: Fit, names: list[str]) -> list[str]:
    """The names, less the pair factors of any type with no points, which the data cannot test."""
    absent = [
        kind
        for kind in dict(fitted_model(fit).levels).get(MARKS, ())
        if not any(np.any(group.patterns.marks == kind) for group in fitted_model(fit).observations)
    ]
    report = fitted_model(fit).report
    factors = np.array(report.names)[report.is_factor].tolist()
    untestable = [
        name
        for name in names
        if name in factors and any(f"[{kind}," in name or f",{kind}]" in name for kind in absent)
    ]
    if not untestable or len(untestable) == len(names):
        return names
    warn(f"There is no point of {', '.join(absent)}, so the test omits {', '.join(untestable)}.")
    return [name for name in names if name not in untestable]


def _matching(fit: Fit, stem: str) -> list[str]:
    _check_not_latent(fit, [stem])
    matches = [
        n for n in fit.params if n == stem or (n.startswith(f"{stem}[") and n.count("]:") == 0)
    ]
    if not matches:
        raise unknown_name("parameter", stem, fit.params)
    _check_not_latent(fit, matches)
    return matches


def _no_effect(fit: Fit, name: str) -> float:
    report = fitted_model(fit).report
    entry = report.names.index(name)
    if report.logarithmic[entry] and not report.is_factor[entry]:
        raise InputError(
            f"{name} has no effect only at an end of its range, where χ² does not apply. Test a "
            f"value, as in sp.wald(fit, {{{name!r}: value}})."
        )
    return float(report.logarithmic[entry])


def _entries(fit: Fit, names: list[str]) -> list[int]:
    if not names:
        raise InputError("The hypothesis names no parameter. Name at least one.")
    for name in names:
        if name not in fit.params:
            raise unknown_name("parameter", name, fit.params)
        if np.isnan(fit.stderr[name]):
            raise InputError(
                f"{name} has no standard error, so it cannot be tested. The fit's summary says "
                "why. sp.compare(smaller, larger, bootstrap=99) needs none."
            )
    return [fitted_model(fit).report.names.index(name) for name in names]


def _hard_cores(fit: Fit) -> Float[np.ndarray, "..."] | float:
    interaction = fit.model.point_interaction
    codes = np.arange(len(dict(fitted_model(fit).levels).get(MARKS, " ")))
    return 0.0 if interaction is None else interaction.hard_core_between(codes[:, None], codes)


def _extra(smaller: Fit, larger: Fit, is_simulated: bool) -> list[str]:
    """The parameters that only the larger model has, if the two are nested."""
    ours = smaller.patterns
    theirs = larger.patterns
    if len(ours) != len(theirs) or not all(
        (a.window, a.period) == (b.window, b.period)
        and np.array_equal(a.xy, b.xy)
        and (a.times is None or np.array_equal(a.times, np.asarray(b.times)))
        for a, b in zip(ours, theirs, strict=True)
    ):
        raise InputError("The two fits are to different patterns, so they cannot be compared.")
    _check_alike(smaller, larger)
    extra = [name for name in larger.params if name not in smaller.params]
    smaller_names = set(smaller.params)
    spanned = is_simulated and _spans(larger, smaller)
    if spanned:  # such as Strauss's one factor, among a multiscale model's
        layout = fitted_model(smaller).report.estimates.layout
        smaller_names = set(np.array(layout.names)[layout.in_trend].tolist())
    if len(larger.params) <= len(smaller.params) or not smaller_names <= set(larger.params):
        raise InputError(
            "The first fit's parameters must all be among the second's, which must have more; got "
            f"{list(smaller.params)} and {list(larger.params)}. For models that are not nested, "
            "compare fit.aic."
        )
    radii = set(smaller.irregular.values()) - {0} <= set(larger.irregular.values())
    if not (radii or spanned) or np.any(_hard_cores(smaller) != _hard_cores(larger)):
        raise InputError(
            "The fits differ in a radius or a hard core, so they are not nested. Compare fit.aic."
        )
    for name in extra:
        _no_effect(larger, name)
    return extra


def _check_alike(smaller: Fit, larger: Fit) -> None:
    """Kernels that differ can still have parameters of the same names."""
    first, second = smaller.model, larger.model
    if isinstance(first, Hawkes) and isinstance(second, Hawkes):
        if fitted_model(smaller).is_typed != fitted_model(larger).is_typed:
            raise InputError(
                "Only one fit's likelihood includes the events' types, so neither a test nor their "
                "AICs can compare them. Give both the same offspring=."
            )
        if first.structure != second.structure:
            raise InputError(
                "The fits differ in their kernels or in offspring=, so they are not nested. "
                "Compare fit.aic."
            )
    are_determinantal = all(isinstance(model, HasDeterminantalKernel) for model in (first, second))
    if are_determinantal and first.title != second.title:
        raise InputError(
            "The fits differ in their kernels, so they are not nested. Use one kernel."
        )
