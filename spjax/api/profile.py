"""The profile pseudolikelihood of irregular parameters (Baddeley & Turner 2000, §9.2)."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax._jax.calls import host_call
from spjax.api.fitting import Covariates, fitted, with_warnings
from spjax.errors import InputError, as_floats
from spjax.geometry.observations import Observations
from spjax.geometry.pattern import PointPattern
from spjax.inference.matching import Request
from spjax.inference.method import Method
from spjax.inference.profiling import combinations, objectives, over_variants
from spjax.models.base import Model, with_interaction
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
    groups = Observations.bind(pattern, covariates)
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
    best._request = request
    return with_warnings(Profile(report, chosen, best))
