"""The parametric bootstrap (Baddeley & Turner 2000, §9.3)."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from spjax.analysis.fitting import announced
from spjax.analysis.inputs import Group, Request
from spjax.analysis.profile import combinations, objectives, over_variants
from spjax.analysis.report import Report
from spjax.analysis.result import Fit, check_fit
from spjax.analysis.summary import Summary, figure, page
from spjax.errors import InputError, check_choice, check_count, check_level
from spjax.estimation.survey import surveys
from spjax.geometry.covariates import MARKS
from spjax.keys import check_key
from spjax.models.cox import Cox
from spjax.models.gibbs import interaction_of, with_interaction
from spjax.progress import bar

Draws = dict[str, Float[np.ndarray, " n"]]


class Bootstrap:
    """Estimates from patterns simulated from a fit, as `sp.bootstrap` returns them.

    Attributes:
        params: the fit's own estimates, with any profiled radius or estimated hard core.
        draws: by name, each refit's estimate. It is NaN where the refit did not converge, and for
            the width of clusters where it found none.
        stderr, bias: the standard deviation of the finite draws, and their mean less the estimate.
            They are NaN if under two draws are finite.
        converged: one flag for each refit.
        notes: the reasons to doubt the result. Each was given as a `FitWarning`.
    """

    def __init__(
        self, title: str, params: dict[str, float], draws: Draws, converged: Bool[np.ndarray, " n"]
    ) -> None:
        self._title, self.params, self.converged, n = title, params, converged, len(converged)
        self.draws = {name: np.where(converged, draws[name], np.nan) for name in params}
        self._finite = {name: d[np.isfinite(d)] for name, d in self.draws.items()}
        if all(len(values) < 2 for values in self._finite.values()):
            raise InputError(
                "Under two refits gave finite estimates. The fit's own notes may say why. If a "
                "factor's baseline has no points, choose another, as in C(soil, base='sand'), or "
                "write 0 + soil. Otherwise simplify the model, or raise n."
            )
        # A level with no points is at minus infinity in every refit, and must not cost the rest.
        self._finite = {
            name: values if len(values) > 1 else np.full(2, np.nan)
            for name, values in self._finite.items()
        }
        self.stderr = {name: float(d.std(ddof=1)) for name, d in self._finite.items()}
        self.bias = {name: float(d.mean()) - params[name] for name, d in self._finite.items()}
        notes = [f"{n - converged.sum():,} of {n:,} refits failed, and are left out."] * (
            not converged.all()
        )
        self.notes = tuple(notes) + tuple(
            f"{infinite:,} of {n:,} refits put {name} at infinity. Percentile intervals count "
            "them; the standard error and the bias do not."
            for name, values in self.draws.items()
            if (infinite := np.isinf(values).sum())
        )
        for name, values in self.draws.items():
            absent = np.isnan(values[converged]).sum()
            if absent:
                self.notes += (
                    f"{absent:,} of {n:,} refits say nothing of {name}, and are left out.",
                )

    def confint(
        self, level: float = 0.95, kind: Literal["percentile", "normal"] = "percentile"
    ) -> dict[str, tuple[float, float]]:
        """Quantiles of the draws; or with `kind="normal"`, the estimate ± z standard errors."""
        check_choice("kind of interval", kind, ("percentile", "normal"))
        tail, found = (1 - check_level(level)) / 2, {}
        for name, values in self.draws.items():
            half = -NormalDist().inv_cdf(tail) * self.stderr[name]
            known, ends = values[~np.isnan(values)], np.full(2, np.nan)
            if len(known):
                ends = np.quantile(known, [tail, 1 - tail], method="inverted_cdf")
            normal = self.params[name] - half, self.params[name] + half
            found[name] = normal if kind == "normal" else tuple(ends.tolist())
        return found

    def summary(self, level: float = 0.95) -> Summary:
        """Bias and standard error, each with its Monte Carlo error, and percentile intervals."""
        rows, intervals = [], self.confint(level)
        for name, values in self._finite.items():
            root, stderr = np.sqrt(len(values)), self.stderr[name]
            noise = ((values - values.mean()) ** 2).std() / root / (2 * stderr or 1)
            figures = self.params[name], self.bias[name], stderr / root, stderr, noise
            rows.append([name, *map(figure, (*figures, *intervals[name]))])
        ends = f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"
        facts = {"Refits": f"{len(self.converged):,}", "Converged": f"{self.converged.sum():,}"}
        body = [["", "coef", "bias", "± MC", "std err", "± MC", *ends], *rows]
        return page(f"{self._title}, parametric bootstrap", facts, body, self.notes)

    def __repr__(self) -> str:
        errors = ", ".join(f"{name}={value:.3g}" for name, value in self.stderr.items())
        return f"Bootstrap({len(self.converged):,} refits, standard errors {errors})"


def bootstrap(key: PRNGKeyArray, fit: Fit, n: int = 1000, **options: Any) -> Bootstrap:
    """Simulate `n` data sets from `fit` in one batch, and fit them in another, by the same method.

    The `best` fit of a profile is profiled again on each. A hard core that was estimated is
    estimated again, which takes one data set at a time.

    Args:
        key: the source of random numbers.
        fit: the fit to simulate from.
        n: how many data sets.
        options: those of `fit.simulate`, such as `sampler` or `edge`.

    Returns:
        The refits' estimates, with their standard errors, biases and intervals.

    Example:
        >>> sp.bootstrap(jax.random.key(0), sp.fit(sp.Thomas(), trees), 200).confint()
    """
    n, request = check_count("n", n, least=2), check_fit(fit)._request
    if stray := {"window", "covariates"} & set(options):
        raise InputError(f"A bootstrap keeps the fit's own {min(stray)}. Leave it out.")
    method_key, *keys = jax.random.split(check_key(key), 1 + len(fit._groups))
    groups = []
    for own, (patterns, covariates, places) in zip(keys, fit._groups, strict=True):
        drawn = fit.simulate(
            own, n * len(places), window=patterns.window, covariates=covariates, **options
        )
        groups.append(Group(drawn, covariates, np.arange(len(drawn))))

    model, given, cores = fit.model, interaction_of(request.model), request.open_hard_cores
    if given is not None and (cores or request.profiled):
        model = with_interaction(model, given)
    request, typed = request._replace(model=model, key=method_key), MARKS in dict(fit._levels)
    chosen = [
        name for name in fit.irregular if {name, name.split("[")[0]} & {*cores, *request.profiled}
    ]
    params = fit.params | {name: fit.irregular[name] for name in chosen}
    if not cores:
        draws, converged = _refits(request, groups, n, chosen, typed)
        return announced(Bootstrap(model.title, params, draws, converged))

    draws, converged = {name: np.full(n, np.nan) for name in params}, np.zeros(n, bool)
    for k in bar(iterable=range(n), desc="Refitting", unit="fit"):
        some = [group.take(group.places.reshape(n, -1)[k]) for group in groups]
        if all(group.patterns.counts.sum() > 1 for group in some):
            own = request._replace(key=jax.random.fold_in(method_key, k))
            found, converged[k : k + 1] = _refits(own, some, 1, chosen, typed)
            for name in params:
                draws[name][k] = found[name][0]
    return announced(Bootstrap(model.title, params, draws, converged))


def _refits(
    request: Request, groups: Sequence[Group], n: int, chosen: list[str], typed: bool
) -> tuple[Draws, Bool[np.ndarray, " n"]]:
    if request.profiled:
        report, variants, _ = over_variants(request, groups, n)
        heights = objectives(report).reshape(len(combinations(request.profiled)), n)
        best = np.where(np.isnan(heights), -np.inf, heights).argmax(axis=0)
    else:
        with jax.enable_x64(True):
            model, found = surveys(request.model, groups, typed=typed)
            estimates = request.method.estimate_each(model, found, request.key, n, variance=False)
        report, best = Report(estimates, found[0].landscape), np.zeros(n, int)
        variants: list[Any] = [interaction_of(model)]
    rows = best * n + np.arange(n)
    draws = dict(zip(report.names, _meaningful(report)[rows].T, strict=True))
    draws |= {name: np.array([v.irregular[name] for v in variants])[best] for name in chosen}
    return draws, report.converged[rows]


def _meaningful(report: Report) -> Float[np.ndarray, "fits k"]:
    """The estimates, less those that the Poisson limit, an empty level or an absent type frees."""
    estimates, values = report.estimates, report.value.copy()
    values[report.vague] = np.nan
    if not isinstance(estimates.layout.template, Cox):
        return values
    is_cluster = ~estimates.layout.in_trend[estimates.reported]
    for row in np.flatnonzero(report.boundary[:, is_cluster].any(axis=1)):
        if report.poisson_limit(int(row)):
            values[row, is_cluster & (report.boundary[row] == 0)] = np.nan
    return values
