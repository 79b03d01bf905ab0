"""Patterns from a fitted model."""

from collections.abc import Mapping

from jaxtyping import PRNGKeyArray

from spjax.diagnostics.fitted_model import FittedModel
from spjax.errors import warn
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pattern import PatternStack, PointPattern
from spjax.geometry.window import Window
from spjax.inference.monte_carlo.conditional import simulated
from spjax.models.base import Model
from spjax.models.poisson import Poisson
from spjax.models.time.cox import clustering_of
from spjax.results.arguments import Covariates
from spjax.results.methods.guards import check_not_of_tables
from spjax.results.time.futures import simulation_after
from spjax.simulation.setup import Simulation


def simulate(
    fit: FittedModel,
    key: PRNGKeyArray,
    n: int | None,
    window: Window | None,
    covariates: Covariates | None,
    sampler: object,
    options: Mapping[str, object],
) -> PointPattern | PatternStack:
    check_not_of_tables(fit)
    if not fit.converged:
        warn("This fit did not converge, so its simulations may not resemble the data.")
    options = dict(options)
    region = fit.observations.region(window, covariates, options.pop("period", None))
    if not fit.observations.has_times:
        return simulated(simulation_of(fit, region, options), key, n, sampler)
    options = {"edge": "expand" if fit.edge == "border" else "none", **options}
    timed = simulation_after(model_in_time(fit), fit.observations, region, fit.levels, options)
    return timed.patterns(key, n, sampler)


def simulation_of(
    fit: FittedModel, region: StudyRegion, options: Mapping[str, object]
) -> Simulation:
    """In the plane. Clustering that ran off to nothing is left out."""
    model = Poisson(fit.model.trend) if fit.report.poisson_limit(fit.row) else fit.model
    return Simulation.after(fit.edge, model, region, fit.levels, options)


def model_in_time(fit: FittedModel) -> Model:
    """The model to simulate in space and time. Clusters that the data do not show are left out."""
    reasons = fit.report.estimates.no_variance.values()
    shows_none = any("no clustering" in reason for reason in reasons)
    return Poisson(fit.model.trend) if clustering_of(fit.model) and shows_none else fit.model
