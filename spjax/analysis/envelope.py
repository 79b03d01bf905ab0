"""Simulation envelopes (Møller & Waagepetersen 2001, §5.2.2), pointwise and global."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax.analysis.curves import BATCHED, Curve, l_function
from spjax.analysis.inputs import Group, groups_of
from spjax.analysis.posterior import Posterior
from spjax.analysis.result import Fit, check_fit
from spjax.analysis.simulation import simulate
from spjax.errors import (
    FitWarning,
    InputError,
    as_floats,
    check_choice,
    check_count,
    check_level,
    warn,
)
from spjax.geometry.pattern import Patterns, PointPattern
from spjax.keys import check_key
from spjax.models.base import Model
from spjax.progress import bar
from spjax.summaries.ranks import extremeness, pointwise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False)
class Envelope:
    """A summary function of the data, among those of simulated patterns.

    Attributes:
        low, high: the band. They are NaN at distances where any curve is.
        mean: of the `simulated` curves.
        p_value: of the global extreme rank length test, whichever the band's `kind`. It is
            conservative for a model that was fitted to these data.
    """

    name: str
    kind: str
    level: float
    p_value: float
    r: Float[np.ndarray, " r"] = field(repr=False)
    observed: Float[np.ndarray, " r"] = field(repr=False)
    low: Float[np.ndarray, " r"] = field(repr=False)
    high: Float[np.ndarray, " r"] = field(repr=False)
    mean: Float[np.ndarray, " r"] = field(repr=False)
    simulated: Float[np.ndarray, "n r"] = field(repr=False)

    @property
    def p_value_error(self) -> float:
        """The p-value's Monte Carlo standard error."""
        return math.sqrt(self.p_value * (1 - self.p_value) / len(self.simulated))

    def verdict(self) -> str:
        """The test's result, in a sentence."""
        size = len(self.simulated)
        test = f"global test of {self.name}; {size:,} simulations; p = {self.p_value:.3g}"
        if self.p_value > 1 - self.level + 1e-9:
            return f"The points are consistent with the model ({test})."
        return f"The points depart from the model ({test})."

    def plot(self) -> "Figure":
        from spjax.plot.curves import envelope_figure

        band = f"{self.level:.0%} {self.kind} envelope of {len(self.simulated):,}"
        curves = self.observed, self.mean, self.low, self.high
        return envelope_figure(self.name, self.r, *curves, band, self.p_value)


def envelope(
    key: PRNGKeyArray,
    fit: Fit | Posterior | Model,
    function: Callable[..., Any] = l_function,
    n: int = 999,
    *,
    kind: Literal["global", "pointwise"] = "global",
    level: float = 0.95,
    pattern: PointPattern | None = None,
    covariates: Mapping[str, Any] | None = None,
    simulation: Mapping[str, Any] | None = None,
    **options: Any,
) -> Envelope:
    """Compare a summary function of the data with those of `n` patterns from the model.

    Args:
        fit: a fit; a posterior; or a model with all its values, and then `pattern` and any
            `covariates`. The curves of replicates are averaged.
        function: one such as `sp.l_function`, or your own from a pattern to a curve or an array.
        kind: under the model, the whole curve stays in a `"global"` band with chance `level`, and
            each single value stays in a `"pointwise"` one with that chance.
        simulation: options for `simulate`, such as `{"sampler": sp.Perfect()}`.
        options: passed to `function`, such as `r`, `correction` or `intensity`.
    """
    check_choice("kind of envelope", kind, ("global", "pointwise"))
    level, key = check_level(level), check_key(key)
    least = math.ceil((1 + (kind == "pointwise")) / (1 - level) - 1 - 1e-9)
    n = check_count(f"n, for a {level:.0%} {kind} envelope,", n, least=least)
    if not callable(function):
        raise InputError(f"function must be one such as sp.l_function; got {function!r}.")
    groups, draw = _source(fit, pattern, covariates, simulation or {})
    batched = getattr(function, "func", function) in BATCHED
    if batched and np.ndim(options.get("intensity", 0)) == 1:
        raise InputError(
            "Values at the data's points cannot serve other patterns. Pass a fit or a map as "
            "intensity."
        )

    def curves(patterns: Patterns) -> np.ndarray:
        found = (
            [function(patterns, **options)]
            if batched
            else [function(p, **options) for p in patterns]
        )
        values = as_floats("The function's values", [getattr(one, "value", one) for one in found])
        return values.reshape(len(patterns), -1)

    first = function(groups[0].patterns[0], **options)
    if batched:
        options["r"] = first.r
    total, replicates = 0.0, sum(len(group.patterns) for group in groups)
    for own, group in zip(jax.random.split(key, len(groups)), groups, strict=True):
        drawn, parts = draw(own, group, n * len(group.patterns)), [curves(group.patterns)]
        step = max(_POINTS_AT_ONCE * len(drawn) // max(len(drawn.xy), _POINTS_AT_ONCE), 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* have no pair of points", FitWarning)
            parts += [
                curves(drawn[k : k + step])
                for k in bar(iterable=range(0, len(drawn), step), desc="Summarising")
            ]
        total = total + np.concatenate(parts).reshape(n + 1, len(group.patterns), -1).sum(axis=1)
    return _ranked(first, np.asarray(total) / replicates, kind, level)


def _source(
    fit: Any, pattern: Any, covariates: Any, options: Mapping[str, Any]
) -> tuple[list[Group], Any]:
    if isinstance(fit, Model) != (pattern is not None) or (
        pattern is None and covariates is not None
    ):
        raise InputError("Pass a fit alone, or a model with pattern= and any covariates=.")
    if isinstance(fit, Model):
        return groups_of(pattern, covariates), lambda key, group, n: simulate(
            key, fit, group.patterns.window, n, covariates=group.covariates, **options
        )
    fit = fit if isinstance(fit, Posterior) else check_fit(fit)
    return list(fit._groups), lambda key, group, n: fit.simulate(
        key, n, window=group.patterns.window, covariates=group.covariates, **options
    )


def _ranked(first: Any, curves: np.ndarray, kind: str, level: float) -> Envelope:
    if (blank := np.isnan(curves[1:]).all(axis=1)).any():
        warn(
            f"{blank.sum():,} simulated patterns have too few points for a curve, and are left out."
        )
        curves = curves[np.r_[True, ~blank]]
    known = np.asarray(np.isfinite(curves).all(axis=0))
    if not known.any() or len(curves) * (1 - level) < 1 + (kind == "pointwise") - 1e-9:
        raise InputError("Too few curves have values. Use smaller distances r, or a larger n.")
    shares, (low, high) = extremeness(curves[:, known]), np.full((2, len(known)), np.nan)
    if kind == "global":
        kept = curves[shares > 1 - level + 1e-9][:, known]
        low[known], high[known] = kept.min(axis=0), kept.max(axis=0)
    else:
        low[known], high[known] = pointwise(curves[1:, known], level)
    name, r = (
        (first.name, first.r)
        if isinstance(first, Curve)
        else ("value", np.arange(len(known), dtype=float))
    )
    return Envelope(
        name,
        kind,
        level,
        float(shares[0]),
        r,
        curves[0],
        low,
        high,
        curves[1:].mean(axis=0),
        curves[1:],
    )
