"""What a user can read from a result, as JSON holds it."""

import json

import jax
import numpy as np

import spjax as sp


def readings(result):
    """Estimates, errors, notes, draws, predictions and data."""
    found = {
        "params": result.params,
        "stderr": result.stderr,
        "confint": result.confint(0.9),
        "converged": result.converged,
        "n": result.n,
        "notes": result.notes,
        "summary": str(result.summary()),
        "patterns": [_points(pattern) for pattern in result.patterns],
    }
    own = _of_fit(result) if isinstance(result, sp.Fit) else _of_posterior(result)
    return _plain(found | own)


def simulation(result):
    """A seeded simulation, or the refusal of one."""
    is_fit = isinstance(result, sp.Fit)
    model = result.model if is_fit else result.models[0]
    options = _place(result) if is_fit else {}
    if isinstance(model, sp.Gibbs):
        options["sampler"] = sp.BirthDeath(sweeps=4)
    try:
        return _plain(_points(result.simulate(jax.random.key(7), **options)))
    except sp.InputError:
        return "refused"


def _of_fit(fit):
    window = fit.patterns[0].window
    window = window.source[0].window if hasattr(window, "species") else window
    place = _place(fit)
    sites = window.lower + np.linspace(0.15, 0.75, 5)[:, None] * (window.upper - window.lower)
    if fit.patterns[0].times is not None:
        sites = np.c_[sites, fit.patterns[0].times[:5]]
    found = {
        "variances": np.diag(fit.covariance),
        "first_covariances": fit.covariance[:1].ravel(),
        "on_boundary": fit.on_boundary,
        "irregular": fit.irregular,
        "monte_carlo_error": fit.monte_carlo_error,
        "loss": fit.loss,
        "aic": fit.aic,
        "method": type(fit.method).__name__,
        "predict_at": fit.predict_at(sites, place.get("covariates")),
    }
    if window.dimension == 2:
        found["predict"] = fit.predict(grid=4, **place).values
    return found


def _of_posterior(posterior):
    return {
        "draws": posterior.draws,
        "r_hat": posterior.r_hat,
        "effective_size": posterior.effective_size,
        "priors": posterior.priors,
        "approximate": posterior.approximate,
        "models": len(posterior.models),
        "predict": posterior.predict().values,
        "quantile": posterior.predict(0.8).values,
        "exceedance": posterior.exceedance(0.6).values,
    }


def _place(fit):
    """Replicates differ in their windows and covariates, so a prediction is told which."""
    if any(name.startswith("strength") for name in fit.params):
        return {"covariates": {"dose": 0.5, "case": "b"}}
    if "dose" not in fit.params:
        return {}
    return {"window": fit.patterns[0].window, "covariates": {"dose": 1.0, "elev": 3.0}}


def _points(pattern):
    marks = pattern.marks
    return {
        "n": len(pattern),
        "first": pattern.xy[:2],
        "sum": pattern.xy.sum(axis=0),
        "marks": None if marks is None else marks[:4],
        "levels": pattern.levels,
        "area": pattern.window.area,
        "crs": pattern.window.crs,
    }


def _plain(value):
    return json.loads(json.dumps(value, default=lambda array: np.asarray(array).tolist()))
