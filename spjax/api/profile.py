"""Fits along a list of values: of an irregular parameter, or of a lasso's strength."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from spjax._jax.calls import host_call
from spjax._jax.compat import float64
from spjax.api.fitting import Covariates, fitted, with_warnings
from spjax.errors import InputError, as_floats, check_count
from spjax.geometry.observations import Observations
from spjax.geometry.pattern import PointPattern
from spjax.inference.estimates import repeated
from spjax.inference.first_order.many_types import fitting as many_types
from spjax.inference.first_order.many_types.lasso import Path, path_of
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.inference.profiling import combinations, objectives, over_variants
from spjax.inference.report import Report
from spjax.models.base import Model, with_interaction
from spjax.models.frames import model_frames
from spjax.results.fit import Fit, fitted_model
from spjax.results.lasso_path import LassoPath
from spjax.results.profile import Profile

MAX_VALUES = 10_000


@host_call("sp.prepare, then sp.solve")
def profile(
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    values: Mapping[str, Any],
    method: Method | None = None,
    *,
    covariates: Covariates = None,
    key: PRNGKeyArray | None = None,
) -> Profile:
    """Estimate irregular parameters, such as a radius, by profile pseudolikelihood.

    A Gibbs model is fitted at every combination of `values`, from one neighbour search (Baddeley &
    Turner 2000, §9.2). A border correction sets aside the same border for all, the widest, so that
    their pseudolikelihoods can be compared.

    Args:
        model: a Gibbs model.
        pattern: one pattern, or replicates that share the parameters.
        values: for each irregular parameter, the values to try, as in `{"r": radii}`. The names
            are those of `fit.irregular`; `"r"` also stands for all the radii of a multitype model.
        method: by default `Pseudolikelihood`. `MonteCarloMLE` gives the profile likelihood.
        covariates: rasters, functions of (x, y), numbers or labels, by name. Replicates may
            have a list of such dicts, one each.
        key: the source of random numbers, for a method that draws any. The default is fixed.

    Returns:
        A `Profile`, with the objective at each combination and the `best` fit.

    Example:
        >>> radii = [0.3, 0.4, 0.5, 0.6, 0.7]
        >>> sp.profile(sp.Gibbs("1", sp.Strauss(0.5)), pines, {"r": radii}).best.irregular
        {'r': 0.5}
    """
    request = Request.of(model, method, key)
    groups = Observations.bind(pattern, covariates, times="keep")
    groups = Observations(groups).not_empty()
    if model.point_interaction is None:
        raise InputError(f"A {model.title} has no irregular parameter to profile. Use sp.fit.")
    if not isinstance(values, Mapping) or not values:
        raise InputError('values must be a dict with a list for each name, such as {"r": radii}.')
    grid = {name: np.unique(as_floats(f"The values of {name}", v)) for name, v in values.items()}
    if not 0 < math.prod(map(len, grid.values())) <= MAX_VALUES:
        raise InputError(f"A profile takes from 1 to {MAX_VALUES:,} combinations of values.")
    report, _, request = over_variants(request._replace(profiled=grid), groups, 1)
    heights = objectives(report)
    if not (heights > -np.inf).any():
        raise InputError(
            "No value gave a fit: the points break every hard core, lie all in the border, or "
            "cannot be fitted by this model. Fit one value with sp.fit to see which."
        )
    chosen = combinations(grid)[np.nanargmax(heights)]
    at_best = with_interaction(model, model.point_interaction.with_irregular(chosen))
    best = fitted(request._replace(model=at_best), groups)
    fitted_model(best).request = request
    return with_warnings(Profile(report, chosen, best))


@host_call("sp.prepare, then sp.solve with sp.Lasso")
def lasso_path(
    model: Model,
    pattern: PointPattern | Iterable[PointPattern],
    *,
    covariates: Covariates = None,
    folds: int = 5,
    strengths: ArrayLike | None = None,
) -> LassoPath:
    """Find the few pairs of types that interact, by the lasso and spatial cross-validation.

    The border-corrected pseudolikelihood is penalised by strength × Σ |log gamma| / its standard
    error under no interaction. So a pair enters once its z score passes the strength, however rare
    its types. The trend has no penalty. Folds are sets of square blocks, whose points still act as
    neighbours while they are held out (Rajala, Murrell & Olhede 2018).

    Args:
        model: a Gibbs model with `MultitypeGeyer`, or `MultitypeStrauss` with no hard core.
        pattern: one pattern, or replicates that share the parameters.
        covariates: rasters, functions of (x, y), numbers or labels, by name.
        folds: how many sets the blocks are dealt into.
        strengths: those to try. By default 16, from one that leaves out every pair down to 1.

    Returns:
        A `LassoPath`, with the estimates at each strength and the `best` fit.

    Example:
        >>> path = sp.lasso_path(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.3)), species)
        >>> path.best.params["gamma[ash,oak]"]
        1.0
    """
    folds = check_count("folds", folds, least=2)
    if strengths is not None:
        strengths = np.unique(as_floats("strengths", strengths))[::-1]
        if not (len(strengths) and strengths[-1] > 0 and strengths[0] < np.inf):
            raise InputError("strengths must be one or more positive numbers.")
    request = Request.of(model, None, None)
    groups = Observations.bind(pattern, covariates, used=model.formula_variables).not_empty()
    with float64():
        model, frames = model_frames(model, groups)
        if not many_types.serves(model, frames):
            raise InputError(
                "lasso_path needs sp.MultitypeGeyer, or sp.MultitypeStrauss with no hard core, and "
                "a formula with no latent terms. For another model, pass sp.Lasso to sp.solve."
            )
        side = math.sqrt(
            sum(frame.patterns.window.area * len(frame.patterns) for frame in frames) / folds / 10
        )
        problem = many_types.Problem(request.method, model, frames, side)
        path = path_of(problem, folds, strengths)
        return _reported(path, problem, request, groups, frames[0].predictors)


def _reported(
    path: Path, problem: Any, request: Request, groups: Any, predictors: Any
) -> LassoPath:
    total = path.held_out.sum(axis=0)
    gaps = path.held_out - path.held_out[:, [total.argmax()]]
    error = gaps.std(axis=0, ddof=1) * math.sqrt(len(gaps))
    best = int(np.argmax(total >= total.max() - error))
    lines = {"Penalty": f"lasso, of strength {path.strengths[best]:.3g}", "Standard errors": "none"}
    estimates = problem.estimates(
        path.values[best],
        loss=path.losses[[best]],
        converged=np.array([path.converged]),
        settings=repeated(problem.settings() | lines, 1),
    )
    layout = estimates.layout
    reason = "the lasso chose and shrank them. Fit the pairs that it kept to other data"
    estimates = replace(estimates, no_variance=dict.fromkeys(layout.names, reason))
    fit = with_warnings(Fit(Report(estimates, predictors), 0, request, groups))
    values = path.values @ layout.to_user(estimates.reported).T
    values[:, layout.logarithmic] = np.exp(values[:, layout.logarithmic])
    pairs = zip(
        layout.template.point_interaction.pairs, path.values[best, ~layout.in_trend], strict=True
    )
    selected = [pair for pair, log in pairs if log]
    params = dict(zip(layout.names, values.T, strict=True))
    return LassoPath(
        path.strengths, params, total, error, float(path.strengths[best]), fit, selected
    )
