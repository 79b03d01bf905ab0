"""The summary tables of a fit and of a posterior."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from spjax.errors import counted
from spjax.geometry.covariates import MARKS
from spjax.models.capabilities import has_independent_points
from spjax.models.formula import Formula
from spjax.models.formula.latent.smooths import Smooth
from spjax.results.summary import Summary, figure, page

if TYPE_CHECKING:
    from spjax.results.fit import Fit
    from spjax.results.posterior import Posterior

_MOST_ROWS = 40
_FULL = 0.85


def fit_summary(fit: "Fit", level: float) -> Summary:
    """The text of `Fit.summary`."""
    title = f"{fit.model.title}, by {fit.method.title}"
    return page(title, _facts(fit), _estimates(fit, level), [*fit.notes, *_remarks(fit)])


def _facts(fit: "Fit") -> dict[str, str]:
    """The lines above the table."""
    report = fit._report
    row = fit._row
    model = fit.model
    used = report.estimates.fits.used[row]
    replicates = sum(len(g.patterns) for g in fit._observations)
    points = f"{fit.n:,}" + (f" in {counted(replicates, 'pattern')}" if replicates > 1 else "")
    facts = {"Trend": _trend_line(fit)}
    facts["Points"] = points + (f" ({used:,} in the likelihood)" if used < fit.n else "")
    facts |= fit._observations.coordinates()
    marked = any(group.patterns.marks is not None for group in fit._observations)
    if model.reference is not None:
        facts["Marks"] = (
            f"numbers, with a reference from {model.reference[0]:g} to {model.reference[-1]:g}"
        )
    elif marked and MARKS not in (*dict(fit._levels), *model.event_variables):
        facts["Marks"] = "not used by this model"
    if fit.irregular:
        facts["Irregular"] = _irregular_line(fit)
    facts |= report.estimates.fits.settings[row]
    error = f" ± {fit._height.error:.2g}" * (fit._height.error > 0)
    facts[fit.method.objective] = f"{-fit.loss:.3f}{error}".replace("nan", "-")
    if np.isfinite(fit.aic):
        whole = has_independent_points(model) or fit._is_simulated or "field" in fit.edf
        whole |= fit.method.is_likelihood
        facts["AIC" if whole else "Composite AIC"] = f"{fit.aic:.3f}"
    shares = [share for share in fit.dummy_share.values() if share > 0]
    if shares:
        facts["Dummy points' share"] = f"up to {max(shares):.1%} of a variance"
    facts |= _latent_facts(fit)
    facts["Converged"] = "yes" if fit.converged else "no"
    return facts


def _estimates(fit: "Fit", level: float) -> list[list[str]]:
    """The header, and a row for each parameter."""
    report = fit._report
    row = fit._row
    rows = []
    intervals = fit.confint(level)
    for k, name in enumerate(report.names):
        # A coefficient is tested against 0, and a factor such as gamma against 1.
        z = report.linear[row, k] / report.linear_stderr[row, k]
        z = np.nan if report.logarithmic[k] and not report.is_factor[k] else z
        test = ["-", "-"] if np.isnan(z) else [f"{z:.2f}", f"{_p_value(z, report.dof[row, k]):.3f}"]
        estimate = figure(fit.params[name]), figure(fit.stderr[name])
        estimate += (f"{fit.monte_carlo_error[name]:.2g}",) * fit._is_simulated
        rows.append([name, *estimate, *test, *map(figure, intervals[name])])
    for name in list(fit.params)[len(rows) :]:
        estimate = figure(fit.params[name]), figure(fit.stderr[name])
        rows.append([name, *estimate, "-", "-", *map(figure, intervals[name])])
    statistic = "t" if fit._terms else "z"
    header = [
        "",
        "coef",
        "std err",
        *["± MC"] * fit._is_simulated,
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


def _latent_facts(fit: "Fit") -> dict[str, str]:
    """A line for each latent term."""
    tests = fit._latent.tests if fit._latent and fit.converged else {}
    lines = {}
    for name, edf in fit.edf.items():
        lines[name] = f"{edf:.2f} effective degrees of freedom"
        for p_value, null in zip(
            tests.get(name, ()), ("no effect", "a straight line"), strict=False
        ):
            shown = "< 0.001" if p_value < 0.001 else f"= {p_value:.3f}"
            lines[name] += f"; p {shown} for {null}" * bool(np.isfinite(p_value))
    return lines


def _smooth_remarks(fit: "Fit") -> list[str]:
    remarks = []
    for term in fit._terms:
        if isinstance(term, Smooth) and f"sd[{term.name}]" in fit.on_boundary:
            remarks.append(f"sd[{term.name}] is zero: the data show no bend in {term.name}.")
        elif isinstance(term, Smooth) and fit.edf[term.name] > _FULL * (term.width - 1):
            remarks.append(f"{term.name} uses nearly all its splines. A larger k may show more.")
    return remarks


def _remarks(fit: "Fit") -> list[str]:
    """The footnotes that are not warnings."""
    trend = fit.model.trend
    absent: dict[str, list[str]] = {}
    for name, reason in fit._report.estimates.no_variance.items():
        absent.setdefault(reason, []).append(name)
    remarks = [f"No standard error for {', '.join(names)}: {why}." for why, names in absent.items()]
    chosen = [*fit._request.open_hard_cores, *fit._request.profiled]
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
    return remarks + _smooth_remarks(fit)


def _irregular_line(fit: "Fit") -> str:
    how = dict.fromkeys(fit._request.open_hard_cores, " (estimated)")
    how |= dict.fromkeys(fit._request.profiled, " (profiled)")
    return ", ".join(
        f"{name} = {value:.4g}{how.get(name, how.get(name.split('[')[0], ''))}"
        for name, value in fit.irregular.items()
        if value
    )


def _trend_line(fit: "Fit") -> str:
    trend = fit.model.trend
    layout = fit._report.estimates.layout
    if isinstance(trend, Formula):
        return trend.text
    return f"{type(trend).__name__}, with {counted(int(layout.in_trend.sum()), 'parameter')}"


def posterior_summary(posterior: "Posterior", level: float) -> Summary:
    """The text of `Posterior.summary`."""
    rows = []
    intervals = posterior.confint(level)
    trend = posterior._model.trend
    for name in list(posterior.draws)[:_MOST_ROWS]:
        size = posterior.effective_size[name]
        sd = posterior.stderr[name]
        figures = map(figure, (posterior.params[name], sd, *intervals[name]))
        rows.append(
            [
                name,
                *figures,
                f"{sd / size**0.5:.2g}",
                f"{size:,.0f}",
                f"{posterior.r_hat[name]:.3f}",
            ]
        )
    facts = {"Trend": trend.text if isinstance(trend, Formula) else type(trend).__name__}
    facts |= {
        "Points": f"{posterior.n:,}",
        **posterior._observations.coordinates(),
        **posterior._sample.facts,
    }
    facts |= {"Approximate": posterior.approximate} if posterior.approximate else {}
    facts["Priors"] = "; ".join(f"{name}: {prior}" for name, prior in posterior.priors.items())
    facts["Converged"] = "yes" if posterior.converged else "no"
    ends = f"[{(1 - level) / 2:g}", f"{(1 + level) / 2:g}]"
    more = [f"{len(posterior.draws) - len(rows):,} more are in .draws and .to_frame()."] * (
        len(rows) < len(posterior.draws)
    )
    body = [["", "mean", "sd", *ends, "± MC", "ESS", "R-hat"], *rows]
    return page(f"{posterior._model.title}, posterior", facts, body, [*posterior.notes, *more])
