"""What a fit says of its smooths, random effects and fields."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from spjax.diagnostics.fitted_model import FittedModel
from spjax.diagnostics.predictions import latent_terms
from spjax.diagnostics.predictions.delta_method import DeltaMethod, Sloped
from spjax.diagnostics.predictions.with_field import conditional_field
from spjax.diagnostics.time.maps import at_one_time
from spjax.errors import InputError, check_level, unknown_name, warn
from spjax.geometry.maps import as_maps
from spjax.geometry.raster import Raster
from spjax.geometry.time.quadrature import changes_in_time
from spjax.inference.engine.laplace.result import LatentFit, quantile
from spjax.models.capabilities import HasLatentField
from spjax.models.formula.latent.random_effects import RandomEffect
from spjax.models.formula.latent.smooths import OnKnots
from spjax.numerics.low_rank import dense
from spjax.results.bands import Band, band_of_maps
from spjax.results.checks.curve import Curve
from spjax.results.methods.guards import checked_values

if TYPE_CHECKING:
    import pandas as pd

_STEPS = 101
_PIXELS_AT_ONCE = 8192  # each has a dense row of the term's design


def random_effects(fit: FittedModel) -> dict[str, "pd.DataFrame"]:
    import pandas as pd

    tables = {}
    for term in (term for term in fit.terms if isinstance(term, RandomEffect)):
        for k, name in enumerate(term.columns):
            blocks = _contrasts(fit).of_levels(term, k)
            columns = np.hstack([_with_limits(fit, levels, 0.95) for levels in blocks])
            frame = pd.DataFrame(np.transpose(columns), pd.Index(term.labels, name=term.name))
            tables[name] = frame.set_axis(["estimate", "stderr", "low", "high"], axis=1)
    return tables


def term_tests(fit: FittedModel) -> "pd.DataFrame":
    import pandas as pd

    if not (fit.latent and fit.terms):
        raise InputError("The formula has no smooth, random effect or field. Use sp.wald.")
    tests = fit.latent.tests if fit.converged else {}
    names = [term.name for term in fit.terms]
    rows = [(fit.edf[name], *tests.get(name, (np.nan, np.nan))) for name in names]
    columns = pd.Index(["edf", "p_value", "p_straight"])
    return pd.DataFrame(rows, pd.Index(names, name="term"), columns)


def smooth(fit: FittedModel, name: str, values: ArrayLike | None, level: float) -> Curve:
    check_level(level)
    term = _on_knots(fit, name)
    if len(term.knots) > 1:
        raise InputError(f"{name} has several variables. Map it, with fit.field({name!r}).")
    knots = next(iter(term.knots))
    along = checked_values(np.linspace(knots.low, knots.high, _STEPS) if values is None else values)
    doubt = term.doubt_at([along - knots.low])
    if doubt:
        warn(doubt)
    value, *errors = _with_limits(fit, _contrasts(fit).of_curve(term, [along]), level)
    return Curve(name, along, value, 0 * along, *errors, argument=term.labels[0])


def field(
    fit: FittedModel, name: str | None, level: float, marks: str | None, replicate: int | None
) -> Band:
    check_level(level)
    if name is None and fit.latent and fit.latent.fields:
        return _lgcp_field(fit, fit.latent, level, marks, replicate)
    if marks is not None:
        raise InputError("marks is for an LGCP's fields. Name the type's own term, from edf.")
    term = _on_knots(fit, _only_surface(fit) if name is None else name)
    is_shared = replicate is None and len(fit.observations) == 1
    region = fit.observations.region() if is_shared else fit.replicate(replicate).region
    predictors = fit.predictors(region)
    middle = None
    if fit.observations.has_times:
        middle = (region.window.lower[2] + region.window.upper[2]) / 2
        nodes = (node for root in term.inputs for node in root.walk())
        if changes_in_time(predictors, {node.args[0] for node in nodes if node.op == "variable"}):
            raise InputError(f"{term.name} changes in time. Map it with fit.predict(time=...).")
    plane, located = at_one_time(predictors, middle)

    def band_at(xy: np.ndarray) -> Float[np.ndarray, "4 m"]:
        known, inputs = latent_terms.inputs_at(term, predictors, located(xy))
        band = np.full((4, len(xy)), np.nan)
        for rows in np.array_split(np.arange(len(known)), 1 + len(known) // _PIXELS_AT_ONCE):
            contrasts = _contrasts(fit).of_curve(term, [column[rows] for column in inputs])
            band[:, known[rows]] = _with_limits(fit, contrasts, level)
        return band

    return band_of_maps(as_maps(band_at, plane, None))


def _lgcp_field(
    fit: FittedModel, latent: LatentFit, level: float, marks: str | None, replicate: int | None
) -> Band:
    layer = latent_terms.layer_of(fit.model, marks)
    group = fit.replicate(replicate)
    field = conditional_field(fit, group)
    x, y = field.axes
    value, stderr = field.surface(dense(latent.covariance))
    half = quantile(level, np.inf) * stderr[layer]
    mapped = partial(Raster, x=x.centres, y=y.centres, crs=group.patterns.window.crs)
    layers = value[layer], stderr[layer], value[layer] - half, value[layer] + half
    return band_of_maps(map(mapped, layers))


def _only_surface(fit: FittedModel) -> str:
    names = [term.name for term in fit.terms if isinstance(term, OnKnots) and len(term.knots) > 1]
    if len(names) > 1:
        raise InputError(f"The formula has several surfaces. Name one of {names}.")
    if not names:
        remedy = "Fit an sp.LGCP by sp.Laplace(), or add field(x, y) to the formula"
        if isinstance(fit.model, HasLatentField):
            remedy = "This method fits only its covariance. Use sp.Laplace(), or sp.posterior"
        raise InputError(f"The fit has no field to map. {remedy}.")
    return names[0]


def _on_knots(fit: FittedModel, name: str) -> OnKnots:
    terms = {term.name: term for term in fit.terms if isinstance(term, OnKnots)}
    if name not in terms:
        raise unknown_name("smooth or field", name, terms)
    return terms[name]


def _contrasts(fit: FittedModel) -> latent_terms.Contrasts:
    return latent_terms.Contrasts(fit.report.estimates, fit.row)


def _with_limits(
    fit: FittedModel, contrasts: Sloped, level: float
) -> tuple[Float[np.ndarray, " m"], ...]:
    """The values, with their errors and their lower and upper limits."""
    delta = DeltaMethod(fit.report, fit.row)
    stderr = delta.stderr(contrasts.slope)
    half = quantile(level, delta.dof(contrasts.slope)) * stderr
    return contrasts.value, stderr, contrasts.value - half, contrasts.value + half
