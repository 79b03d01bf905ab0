"""The curves of an envelope, for patterns with times."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax.api.simulation import simulate
from spjax.display import Drawn
from spjax.errors import InputError, as_floats, hushed
from spjax.geometry.observations import Observations, PatternGroup
from spjax.geometry.pattern import PointPattern
from spjax.geometry.predictors import complete
from spjax.geometry.time.domain import with_times
from spjax.models.base import Model
from spjax.models.frames import predictors_of
from spjax.progress import bar
from spjax.results.fit import Fit
from spjax.results.posterior import Posterior, observations_of, predictors_in

_POINTS_AT_ONCE = 1 << 20  # simulated in one call, which bounds the memory


def is_in_time(fit: object, pattern: Drawn | None) -> bool:
    if isinstance(fit, Fit | Posterior):
        return observations_of(fit).has_times
    if not isinstance(fit, Model) or pattern is None:
        return False
    return Observations.bind(pattern, used=(), times="keep", any_domain=True).has_times


def timed_curves(
    key: PRNGKeyArray,
    tested: tuple[Any, Any, Any],
    function: Callable[..., Any],
    n: int,
    simulation: Mapping[str, Any],
    options: dict[str, Any],
) -> tuple[Any, Float[np.ndarray, "n+1 values"]]:
    """The data's own result; and the mean curve over the replicates, the data's first."""
    fit, pattern, covariates = tested
    if not isinstance(fit, Model) and not (pattern is None and covariates is None):
        raise InputError("Pass a fit alone, or a model with pattern= and any covariates=.")
    if np.ndim(options.get("intensity", 1)):
        raise InputError(
            "Simulated points have no such values. Pass a fit or a function as intensity."
        )
    groups = (
        Observations.bind(pattern, covariates, times="keep")
        if isinstance(fit, Model)
        else observations_of(fit)
    )
    first = function(max(groups.patterns, key=len), **options)
    is_ours = getattr(function, "__module__", "").startswith("spjax.")
    axes = [name for name in ("r", "lags") if is_ours and hasattr(first, name)]
    options = options | {name: getattr(first, name) for name in axes}

    def curve(pattern: Drawn) -> np.ndarray:
        result = function(pattern, **options)
        return as_floats("The function's values", getattr(result, "value", result)).ravel()

    each = []
    for number in range(groups.replicates):
        group = groups.replicate(number)
        curves = [curve(_where_known(fit, group))]
        step = max(_POINTS_AT_ONCE // max(len(group.patterns.xy), 1), 1)
        with (
            bar(desc="Summarising", total=n) as progress,
            hushed("no pair of points|no points are"),
        ):
            for start in range(0, n, step):
                chunk_key = jax.random.fold_in(jax.random.fold_in(key, number), start)
                for drawn in _simulated(chunk_key, fit, group, min(step, n - start), simulation):
                    curves.append(curve(drawn))
                    progress.update()
        each.append(curves)
    curves = np.array(each)
    present = np.asarray(~np.isnan(curves).all(axis=2, keepdims=True))
    present &= present[:, :1]
    if not present.any():
        raise InputError("The data have no curve: they have too few points. Check the pattern.")
    count = present.sum(axis=0)
    return first, np.where(present, curves, 0).sum(axis=0) / np.where(count > 0, count, np.nan)


def _where_known(fit: Model | Fit | Posterior, group: PatternGroup) -> PointPattern:
    """Simulations have no points where a covariate is missing, so the data lose theirs."""
    if isinstance(fit, Model):
        (predictors,) = predictors_of(fit, [group.region], group.patterns.levels, None)
    else:
        predictors = predictors_in(fit, group.region)
    gaps = predictors.at(group.patterns.xy)[1]
    pattern = with_times(group.patterns)[0]
    return pattern.subset(complete(gaps, len(pattern))) if gaps else pattern


def _simulated(key: PRNGKeyArray, fit: Any, group: Any, n: int, options: Mapping[str, Any]) -> Any:
    domain = group.patterns.window
    options = {"covariates": group.covariates, "period": domain.period, **options}
    if isinstance(fit, Model):
        return simulate(key, fit, domain.window, n, **options)
    return fit.simulate(key, n, window=domain.window, **options)
