"""The parametric bootstrap (Baddeley & Turner 2000, §9.3)."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax._jax.keys import check_key
from spjax.api.fitting import with_warnings
from spjax.errors import InputError, check_count
from spjax.geometry.observations import PatternGroup
from spjax.geometry.time.domain import with_time_axis
from spjax.inference.matching import Request
from spjax.inference.profiling import combinations, objectives, over_variants
from spjax.inference.report import Report
from spjax.models.base import with_interaction
from spjax.models.capabilities import HasDeterminantalKernel, HasPairCorrelation
from spjax.models.frames import model_frames
from spjax.progress import bar
from spjax.results.bootstrap import Bootstrap, Refitted
from spjax.results.fit import Fit, fitted_model


@host_call("sp.simulator and sp.solve")
def bootstrap(key: PRNGKeyArray, fit: Fit, n: int = 1000, **options: Any) -> Bootstrap:
    """The parametric bootstrap (Baddeley & Turner 2000, §9.3).

    It simulates `n` data sets from `fit` in one batch, and fits them in another, by the same
    method. The `best` fit of a profile is profiled again on each. A hard core that was estimated
    is estimated again, which takes one data set at a time.

    Args:
        key: the source of random numbers.
        fit: the fit to simulate from.
        n: how many data sets.
        options: those of `fit.simulate`, such as `sampler` or `edge`.

    Returns:
        The refits' estimates, with their standard errors, biases and intervals.

    Example:
        >>> low, high = sp.bootstrap(key, fit, 20).confint()["elev"]
        >>> low < fit.params["elev"] < high
        True
    """
    n = check_count("n", n, least=2)
    request = fitted_model(fit).request
    stray = {"window", "covariates"} & set(options)
    if stray:
        raise InputError(f"A bootstrap keeps the fit's own {min(stray)}. Leave it out.")
    if fit.random_effects:
        raise InputError(
            "A bootstrap would keep each group's fitted effect, and so miss how groups vary. Use "
            "fit.confint(), which allows for that."
        )
    method_key, groups = simulated_groups(check_key(key), fit, n, options)

    model = fit.model
    given = request.model.point_interaction
    cores = request.open_hard_cores
    if given is not None and (cores or request.profiled):
        model = with_interaction(model, given)
    request = request._replace(model=model, key=method_key)
    typed = fitted_model(fit).is_typed
    chosen = [
        name for name in fit.irregular if {name, name.split("[")[0]} & {*cores, *request.profiled}
    ]
    params = fit.params | {name: fit.irregular[name] for name in chosen}
    if not cores:
        draws, converged = _refits(request, groups, n, chosen, typed)
        result = Bootstrap(model.title, params, draws, converged)
        if isinstance(model, HasDeterminantalKernel) and "scale" in fit.on_boundary:
            result.notes += (
                "The fit's scale is on the boundary, where a bootstrap is not valid. Its spread "
                "is that of refits to the boundary model, and is no interval for the true scale.",
            )
        return with_warnings(result)

    draws = {name: np.full(n, np.nan) for name in params}
    converged = np.zeros(n, bool)
    for k in bar(iterable=range(n), desc="Refitting", unit="fit"):
        some = [group.take(group.places.reshape(n, -1)[k]) for group in groups]
        if all(group.patterns.counts.sum() > 1 for group in some):
            seeded = request._replace(key=jax.random.fold_in(method_key, k))
            estimates, converged[k : k + 1] = _refits(seeded, some, 1, chosen, typed)
            for name in params:
                draws[name][k] = estimates[name][0]
    return with_warnings(Bootstrap(model.title, params, draws, converged))


def simulated_groups(
    key: PRNGKeyArray, fit: Fit, n: int, options: dict[str, Any]
) -> tuple[PRNGKeyArray, list[PatternGroup]]:
    """A key for the refits, and `n` data sets like the fit's own, end to end in each group."""
    observations = fitted_model(fit).observations
    method_key, *keys = jax.random.split(key, 1 + len(observations))
    groups = []
    for group_key, (patterns, covariates, places) in zip(keys, observations, strict=True):
        drawn = fit.simulate(
            group_key, n * len(places), window=patterns.window, covariates=covariates, **options
        )
        groups.append(PatternGroup(with_time_axis(drawn), covariates, np.arange(len(drawn))))
    return method_key, groups


def _refits(
    request: Request, groups: Sequence[PatternGroup], n: int, chosen: list[str], typed: bool
) -> tuple[Refitted, Bool[np.ndarray, " n"]]:
    if request.profiled:
        report, variants, _ = over_variants(request, groups, n)
        heights = objectives(report).reshape(len(combinations(request.profiled)), n)
        best = np.where(np.isnan(heights), -np.inf, heights).argmax(axis=0)
    else:
        with float64():
            model, frames = model_frames(request.model, groups, typed=typed)
            estimates = request.method.estimate_each(model, frames, request.key, n, variance=False)
        report = Report(estimates, frames[0].predictors)
        best = np.zeros(n, int)
        variants: list[Any] = [model.point_interaction]
    rows = best * n + np.arange(n)
    columns = report.with_variances(_meaningful(report), lambda table: table.value)
    draws = {name: column[rows] for name, column in columns.items()}
    draws |= {name: np.array([v.irregular[name] for v in variants])[best] for name in chosen}
    return draws, report.converged[rows]


def _meaningful(report: Report) -> Float[np.ndarray, "fits k"]:
    """The estimates, less those that the Poisson limit, an empty level or an absent type frees."""
    estimates = report.estimates
    values = report.value.copy()
    values[report.vague] = np.nan
    if not isinstance(estimates.layout.template, HasPairCorrelation):
        return values
    is_cluster = ~estimates.layout.in_trend[estimates.reported]
    for row in np.flatnonzero(report.boundary[:, is_cluster].any(axis=1)):
        if report.poisson_limit(int(row)):
            values[row, is_cluster & (report.boundary[row] == 0)] = np.nan
    return values
