"""Patterns from a fitted model."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.compat import float64
from spjax._jax.keys import check_key, generator
from spjax.arguments import Covariates
from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions.with_field import WithField
from spjax.errors import InputError, check_count, warn
from spjax.geometry.observations import StudyRegion
from spjax.geometry.pattern import PatternStack, PointPattern, with_marks
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.geometry.window import Window
from spjax.inference.monte_carlo.conditional import simulated
from spjax.models.base import Model
from spjax.models.poisson import Poisson
from spjax.models.time.cox import clustering_of
from spjax.results.methods.guards import check_not_of_tables
from spjax.results.time.futures import simulation_after
from spjax.simulation.direct.conditional import given_field
from spjax.simulation.direct.intensity import Draw, check_size
from spjax.simulation.setup import Simulation


def simulate(
    fit: FittedModel,
    key: PRNGKeyArray,
    n: int | None,
    window: Window | None,
    covariates: Covariates | None,
    sampler: object,
    options: Mapping[str, object],
    with_field: WithField | None,
) -> PointPattern | PatternStack:
    check_not_of_tables(fit)
    if not fit.converged:
        warn("This fit did not converge, so its simulations may not resemble the data.")
    options = dict(options)
    region = fit.observations.region(window, covariates, options.pop("period", None))
    if with_field is not None:
        refused = [*options.keys() - {"max_points"}, *["sampler"] * (sampler is not None)]
        if refused:
            raise InputError(f"With field=True, the data set the field. Leave {min(refused)} out.")
        return _given_field(key, n, simulation_of(fit, region, options), with_field)
    if not fit.observations.has_times:
        return simulated(simulation_of(fit, region, options), key, n, sampler)
    options = {"edge": "expand" if fit.edge == "border" else "none", **options}
    timed = simulation_after(model_in_time(fit), fit.observations, region, fit.levels, options)
    return timed.simulate(key, n, sampler)


def _given_field(
    key: PRNGKeyArray, n: int | None, simulation: Simulation, with_field: WithField
) -> PointPattern | PatternStack:
    """Poisson points, each pattern under its own draw of the field given the data."""
    window = simulation.window
    with_field.check_covers(window)
    patterns = 1 if n is None else check_count("n", n)
    rng = generator(check_key(key))
    field = with_field.field
    edges = tuple(axis.edges for axis in field.axes)
    with float64():
        trend = simulation.intensity(window)
        tiles = Quadrature(with_field.on_lattice(trend.predictors), window, Resolution()).tiling
        expected = float(tiles.area @ with_field.at(trend.predictors, tiles.xy, None))
        check_size(patterns * max(expected, 1), simulation.max_points)
        draws = [given_field(rng, trend, values, edges) for values in field.draws(rng, patterns)]
    xy, _, mark = Draw.join(draws)
    counts = np.array([len(draw.xy) for draw in draws])
    stack = with_marks(xy, counts, window, mark, trend.predictors.types, False)
    return stack[0] if n is None else stack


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
