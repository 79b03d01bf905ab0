"""The profile pseudolikelihood of irregular parameters (Baddeley & Turner 2000, §9.2)."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from spjax.analysis.fitting import Covariates, announced, fitted
from spjax.analysis.inputs import Group, Request, check_not_empty, groups_of
from spjax.analysis.report import Report
from spjax.analysis.result import Fit
from spjax.errors import InputError, as_floats
from spjax.estimation.method import Method
from spjax.estimation.monte_carlo.method import MonteCarloMLE
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.estimation.survey import completed, surveys
from spjax.geometry.facts import Facts
from spjax.geometry.pattern import PointPattern
from spjax.models.base import Model
from spjax.models.gibbs import interaction_of, with_interaction
from spjax.models.interactions.base import Interaction

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_VALUES = 10_000


class Profile:
    """A fit at each combination of irregular parameters, as `sp.profile` returns them.

    Attributes:
        values: the values tried for each irregular parameter, in rising order.
        objective: the highest log (pseudo)likelihood, with one axis for each of those parameters.
            It is -inf where the points break a hard core, and NaN where a fit did not converge.
        error: the objective's Monte Carlo error, which is zero but for `sp.MonteCarloMLE`.
        params: the other estimates by name, in arrays of the same shape.
        best: the `Fit` where the objective is highest. Its `irregular` holds the chosen values.
        notes: the reasons to doubt the result. Each was given as a `FitWarning`.
    """

    def __init__(self, report: Report, request: Request, groups: Sequence[Group]) -> None:
        self.values = dict(request.profiled)
        shape, heights = tuple(map(len, self.values.values())), objectives(report)
        self.objective: Float[np.ndarray, "..."] = heights.reshape(shape)
        self.error = report.estimates.fits.loss_error.reshape(shape)
        self.params = dict(zip(report.names, report.value.T.reshape(-1, *shape), strict=True))
        if not (heights > -np.inf).any():
            raise InputError(
                "No value gave a fit: the points break every hard core, lie all in the border, or "
                "cannot be fitted by this model. Fit one value with sp.fit to see which."
            )
        self._chosen = combinations(self.values)[np.nanargmax(heights)]
        model: Any = request.model
        model = with_interaction(model, model.interaction.with_irregular(self._chosen))
        self.best: Fit = fitted(request._replace(model=model), groups)
        self.best._request = request
        self.notes = (*self._notes(), *self.best.notes)

    def _notes(self) -> Iterable[str]:
        for name, values in self.values.items():
            if len(values) > 1 and self._chosen[name] in values[[0, -1]]:
                yield (
                    f"The profile is highest at {name} = {self._chosen[name]:g}, an end of the "
                    "values tried. Try values beyond it."
                )
        if failed := np.isnan(self.objective).sum():
            yield f"{failed} of {self.objective.size} fits did not converge, and are passed over."

    def plot(self) -> "Figure":
        """The objective against each parameter, at its highest over the others."""
        from spjax.plot.curves import profile_figure

        return profile_figure(self.values, self.objective, self._chosen, self.best.method.objective)

    def __repr__(self) -> str:
        chosen = ", ".join(f"{name}={value:.4g}" for name, value in self._chosen.items())
        return f"Profile({self.objective.size:,} fits, best at {chosen}: {self.best})"


def profile(
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    values: Mapping[str, Any],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Profile:
    """Fit a Gibbs model at every combination of `values`, from one neighbour search.

    A border correction sets aside the same border for all, the widest, so that their
    pseudolikelihoods can be compared. The other arguments are those of `fit`.

    Args:
        values: for each irregular parameter, the values to try, as in `{"r": radii}`. The names
            are those of `fit.irregular`; `"r"` also stands for all the radii of a multitype model.
    """
    request, groups = Request.of(model, method, key), groups_of(pattern, covariates)
    check_not_empty(groups)
    if interaction_of(model) is None:
        raise InputError(f"A {model.title} has no irregular parameter to profile. Use sp.fit.")
    if not isinstance(values, Mapping) or not values:
        raise InputError('values must be a dict with a list for each name, such as {"r": radii}.')
    grid = {name: np.unique(as_floats(f"The values of {name}", v)) for name, v in values.items()}
    if not 0 < math.prod(map(len, grid.values())) <= MAX_VALUES:
        raise InputError(f"A profile takes from 1 to {MAX_VALUES:,} combinations of values.")
    report, _, request = over_variants(request._replace(profiled=grid), groups, 1)
    return announced(Profile(report, request, groups))


def combinations(grid: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
    return [dict(zip(grid, at, strict=True)) for at in itertools.product(*grid.values())]


def objectives(report: Report) -> Float[np.ndarray, " fits"]:
    loss = report.estimates.fits.loss
    return np.where(report.converged | (loss == np.inf), -loss, np.nan)


def over_variants(
    request: Request, groups: Sequence[Group], fits: int
) -> tuple[Report, list[Interaction], Request]:
    """Estimates under each variant, the variants, and the request with their common border."""
    given, method = request.model, request.method
    assert isinstance(method, Pseudolikelihood | MonteCarloMLE)
    interaction: Any = jax.device_get(interaction_of(given))
    facts = Facts([group.patterns for group in groups])
    with jax.enable_x64(True):
        variants = [interaction.with_irregular(at) for at in combinations(request.profiled)]
        model, found = surveys(with_interaction(given, variants[0]), groups)
        variants = [completed(variant, facts, found[0].landscape) for variant in variants]
        model = with_interaction(model, max(variants, key=lambda variant: float(variant.reach)))
        if method.erodes and method.border is None:
            method = replace(method, border=max(variant.border for variant in variants))
        estimates = method.estimate_each(
            model, found, request.key, fits, variance=False, variants=variants
        )
    return Report(estimates, found[0].landscape), variants, request._replace(method=method)
