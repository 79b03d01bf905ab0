"""A fit's covariance, intervals, likelihood and AIC."""

import numpy as np
from jaxtyping import Float

from spjax.diagnostics.fitted_model import FittedModel
from spjax.errors import InputError
from spjax.inference.first_order.composite import CompositeLikelihood
from spjax.inference.monte_carlo.path import Estimate
from spjax.models.capabilities import has_independent_points


def covariance(fit: FittedModel) -> Float[np.ndarray, "k k"]:
    """On the parameters' own scales, by the delta method."""
    jacobian = np.nan_to_num(fit.report.slope[fit.row], posinf=0)
    reported = fit.report.linear_covariance[fit.row] * np.outer(jacobian, jacobian)
    matrix = np.diag(np.square(list(fit.stderr.values())))
    matrix[: len(reported), : len(reported)] = reported
    return matrix


def confint(fit: FittedModel, level: float) -> dict[str, tuple[float, float]]:
    low, high = map(fit.named, fit.report.interval(level, fit.row))
    if fit.latent:
        variances = fit.latent.variances
        for limits, ends in zip((low, high), variances.interval(level), strict=True):
            limits |= zip(variances.names, fit.if_converged(ends), strict=True)
    return {name: (low[name], high[name]) for name in low}


def irregular(fit: FittedModel) -> dict[str, float]:
    interaction = fit.model.point_interaction
    return {} if interaction is None else interaction.irregular


def monte_carlo_error(fit: FittedModel) -> dict[str, float]:
    estimates = fit.report.estimates
    to_user = estimates.layout.to_user(estimates.reported)
    variance = np.diag(to_user @ estimates.fits.noise[fit.row] @ to_user.T)
    return fit.named(np.sqrt(np.abs(variance)) * np.nan_to_num(fit.report.slope[fit.row]))


def dummy_share(fit: FittedModel) -> dict[str, float]:
    has_dummies = not fit.is_simulated and fit.edge != "missing"
    errors = np.array(list(monte_carlo_error(fit).values())) * has_dummies
    return fit.named((errors / fit.report.stderr[fit.row]) ** 2)


def log_likelihood(fit: FittedModel) -> Estimate:
    is_exact = type(fit.method) is CompositeLikelihood and has_independent_points(fit.model)
    if not (fit.is_simulated or is_exact or fit.method.is_likelihood):
        raise InputError(
            f"A fit by {fit.method.title} has no likelihood. Use sp.MonteCarloMLE, or read "
            "this method's own objective from fit.loss."
        )
    return fit.objective


def aic(fit: FittedModel) -> float:
    """The composite AIC of Varin and Vidoni (2005)."""
    if not fit.method.has_aic:
        return np.nan
    fits = fit.report.estimates.fits
    if fit.latent:
        parameters = fit.latent.parameters
    elif fit.method.is_likelihood:  # an estimate on a bound has no variance, but it counts
        parameters = len(fits.information[fit.row])
    else:
        parameters = float(np.sum(fits.information[fit.row] * fits.covariance[fit.row]))
    return 2 * (parameters - fit.objective.value)
