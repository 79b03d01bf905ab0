"""The summary table of a fit."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.with_field import has_fitted_field
from spjax.errors import counted
from spjax.geometry.covariates import MARKS
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Formula
from spjax.models.formula.latent.smooths import Smooth
from spjax.results.methods import estimates
from spjax.results.summary import Summary, figure, page

_FULL = 0.85  # the share of its splines past which a smooth may want more


def fit_summary(fit: FittedModel, notes: Sequence[str], level: float) -> Summary:
    """The text of `Fit.summary`."""
    title = f"{fit.model.title}, by {fit.method.title}"
    return page(title, _facts(fit), _estimates(fit, level), [*notes, *_remarks(fit)])


def _facts(fit: FittedModel) -> dict[str, str]:
    """The lines above the table."""
    report = fit.report
    row = fit.row
    model = fit.model
    used = report.estimates.fits.used[row]
    n, replicates = fit.observations.points, fit.observations.replicates
    points = f"{n:,}" + (f" in {counted(replicates, 'pattern')}" if replicates > 1 else "")
    facts = {"Trend": _trend_line(fit)}
    facts["Points"] = points + (f" ({used:,} in the likelihood)" if used < n else "")
    facts |= fit.observations.coordinates()
    marked = any(group.patterns.marks is not None for group in fit.observations)
    if model.reference is not None:
        facts["Marks"] = (
            f"numbers, with a reference from {model.reference[0]:g} to {model.reference[-1]:g}"
        )
    elif marked and MARKS not in (*dict(fit.levels), *model.event_variables):
        facts["Marks"] = "not used by this model"
    if estimates.irregular(fit):
        facts["Irregular"] = _irregular_line(fit)
    facts |= report.estimates.fits.settings[row]
    error = f" ± {fit.objective.error:.2g}" * (fit.objective.error > 0)
    facts[fit.method.objective] = f"{fit.objective.value:.3f}{error}".replace("nan", "-")
    aic = estimates.aic(fit)
    if np.isfinite(aic):
        whole = has_independent_points(model) or fit.is_simulated or "field" in fit.edf
        whole |= fit.method.is_likelihood
        facts["AIC" if whole else "Composite AIC"] = f"{aic:.3f}"
    shares = [share for share in estimates.dummy_share(fit).values() if share > 0]
    if shares:
        facts["Dummy points' share"] = f"up to {max(shares):.1%} of a variance"
    facts |= _latent_facts(fit)
    facts["Converged"] = "yes" if fit.converged else "no"
    return facts


def _estimates(fit: FittedModel, level: float) -> list[list[str]]:
    """The header, and a row for each parameter."""
    report = fit.report
    row = fit.row
    rows = []
    intervals = estimates.confint(fit, level)
    for k, name in enumerate(report.names):
        # A coefficient is tested against 0, and a factor such as gamma against 1.
        z = report.linear[row, k] / report.linear_stderr[row, k]
        z = np.nan if report.logarithmic[k] and not report.is_factor[k] else z
        test = ["-", "-"] if np.isnan(z) else [f"{z:.2f}", f"{_p_value(z, report.dof[row, k]):.3f}"]
        estimate = figure(fit.params[name]), figure(fit.stderr[name])
        estimate += (f"{estimates.monte_carlo_error(fit)[name]:.2g}",) * fit.is_simulated
        rows.append([name, *estimate, *test, *map(figure, intervals[name])])
    for name in list(fit.params)[len(rows) :]:
        estimate = figure(fit.params[name]), figure(fit.stderr[name])
        rows.append([name, *estimate, "-", "-", *map(figure, intervals[name])])
    statistic = "t" if fit.terms else "z"
    header = [
        "",
        "coef",
        "std err",
        *["± MC"] * fit.is_simulated,
        statistic,
        f"P>|{statistic}|",
        f"[{(1 - level) / 2:g}",
        f"{(1 + level) / 2:g}]",
    ]
    return [header, *rows]


def _p_value(statistic: float, dof: float) -> float:
    if np.isinf(dof):
        return 2 * NormalDist().cdf(-abs(statistic))
    from scipy.special import stdtr

    return float(2 * stdtr(dof, -abs(statistic)))


def _latent_facts(fit: FittedModel) -> dict[str, str]:
    """A line for each latent term."""
    tests = fit.latent.tests if fit.latent and fit.converged else {}
    lines = {}
    for name, edf in fit.edf.items():
        lines[name] = f"{edf:.2f} effective degrees of freedom"
        for p_value, null in zip(
            tests.get(name, ()), ("no effect", "a straight line"), strict=False
        ):
            shown = "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"
            lines[name] += f"; p {shown} for {null}" * bool(np.isfinite(p_value))
    return lines


def _smooth_remarks(fit: FittedModel) -> list[str]:
    remarks = []
    for term in fit.terms:
        if isinstance(term, Smooth) and f"sd[{term.name}]" in fit.on_boundary:
            remarks.append(f"sd[{term.name}] is zero: the data show no bend in {term.name}.")
        elif isinstance(term, Smooth) and fit.edf[term.name] > _FULL * (term.width - 1):
            remarks.append(f"{term.name} uses nearly all its splines. A larger k may show more.")
    return remarks


def _remarks(fit: FittedModel) -> list[str]:
    """The footnotes that are not warnings."""
    trend = fit.model.trend
    absent: dict[str, list[str]] = {}
    for name, reason in fit.report.estimates.no_variance.items():
        absent.setdefault(reason, []).append(name)
    remarks = [f"No standard error for {', '.join(names)}: {why}." for why, names in absent.items()]
    chosen = [*fit.request.open_hard_cores, *fit.request.profiled]
    if chosen:
        remarks.append(
            f"The standard errors take {', '.join(chosen)} as known, though the data chose it. "
            "sp.bootstrap allows for that."
        )
    if isinstance(trend, Formula):
        remarks += [
            f"{factor.name} has no coefficient for {', '.join(factor.absent)}: not in the window."
            for factor in trend.bound.categories
            if factor.absent
        ]
    if has_fitted_field(fit):
        remarks.append(
            "Predictions, residuals and simulations leave out the fitted field, unless they are "
            "given field=True. An envelope tests the model, with a new field in each simulation."
        )
    return remarks + _smooth_remarks(fit)


def _irregular_line(fit: FittedModel) -> str:
    how = dict.fromkeys(fit.request.open_hard_cores, " (estimated)")
    how |= dict.fromkeys(fit.request.profiled, " (profiled)")
    return ", ".join(
        f"{name} = {value:.4g}{how.get(name, how.get(name.split('[')[0], ''))}"
        for name, value in estimates.irregular(fit).items()
        if value
    )


def _trend_line(fit: FittedModel) -> str:
    trend = fit.model.trend
    layout = fit.report.estimates.layout
    if isinstance(trend, Formula):
        return trend.text
    return f"{type(trend).__name__}, with {counted(int(layout.in_trend.sum()), 'parameter')}"
