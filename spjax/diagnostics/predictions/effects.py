"""A trend along one covariate, and a model's dependence along distance."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from spjax.diagnostics.predictions.prediction import chosen_marks
from spjax.errors import InputError, as_floats, unknown_name
from spjax.geometry.covariates import MARKS, Sites, no_group
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.scheme import Quadrature, Resolution
from spjax.models.gibbs.interactions.base import Interaction
from spjax.models.gibbs.interactions.neighbourhood import within
from spjax.simulation.chains.target import with_one_neighbour

_STEPS = 101


class Transect(NamedTuple):
    """Sites along which one variable runs through `values`; then one where it too is held."""

    values: Float[np.ndarray, " m"]
    labels: tuple[str, ...] | None
    sites: Sites


def transect(
    regions: Sequence[Predictors], name: str, values: ArrayLike | None, at: Mapping[str, Any] | None
) -> Transect:
    """The other variables are held as `at` says, or at their median or commonest level."""
    first = regions[0]
    names = [variable for variable in first.used if variable != MARKS]
    if not isinstance(at, Mapping | None):
        raise InputError('at must be a dict of values to hold, such as {"soil": "clay"}.')
    at = at or {}
    for variable in (name, *at):
        if variable not in names:
            raise unknown_name("covariate in the trend", variable, names)
    if name in first.groups:
        raise InputError(f"{name} is a group. Its effects are in fit.random_effects.")
    if name in at:
        raise InputError(f"{name} is the one that varies. Give its values as values=.")
    quadratures = [
        Quadrature(
            predictors, predictors.window, Resolution.default(1, smooth=predictors.is_smooth)
        )
        for predictors in regions
    ]
    seen = reduce(Sites.then, (quadrature.sites for quadrature in quadratures))
    area = np.concatenate([quadrature.tiling.area for quadrature in quadratures])
    levels = dict(first.levels)
    if values is not None:
        along = _coded(name, values, levels.get(name))
    elif name in levels:
        along = np.unique(seen.value(name))
    else:
        along = np.unique(np.linspace(seen.value(name).min(), seen.value(name).max(), _STEPS))

    columns = {}
    for variable in names:
        if variable in at:
            held = _coded(variable, at[variable], levels.get(variable))
            if len(held) > 1:
                raise InputError(f"at must give {variable} one value. Call effect once for each.")
        elif variable in first.groups:
            held = np.array([no_group(levels.get(variable))])
        else:
            held = _typical(seen.value(variable), area, variable in levels)
        columns[variable] = (
            np.r_[along, held] if variable == name else np.repeat(held, len(along) + 1)
        )
    xy = np.zeros((len(along) + 1, first.window.dimension))
    for axis, variable in enumerate(first.window._coordinates):
        if variable in columns:
            xy[:, axis] = columns.pop(variable) - first.origin[axis]
    sites = Sites(first.origin, xy, columns, first.levels)
    if name not in levels:
        return Transect(along, None, sites)
    return Transect(
        np.arange(len(along), dtype=float), tuple(levels[name][k] for k in along), sites
    )


def _coded(name: str, values: Any, levels: tuple[str, ...] | None) -> np.ndarray:
    if levels is None:
        numbers = np.atleast_1d(as_floats(f"The values of {name}", values))
        if numbers.ndim != 1 or not numbers.size or not np.isfinite(numbers).all():
            raise InputError(f"The values of {name} must be one or more finite numbers.")
        return numbers
    labels = np.atleast_1d(np.asarray(values, str)).tolist()
    for label in labels:
        if label not in levels:
            raise unknown_name(f"level of {name}", label, levels)
    return np.array(list(map(levels.index, labels)), np.int32)


def _typical(values: np.ndarray, area: np.ndarray, is_factor: bool) -> np.ndarray:
    if is_factor:
        return np.array([np.bincount(values, area).argmax()], np.int32)
    order = np.argsort(values)
    return values[order[[np.searchsorted(np.cumsum(area[order]), area.sum() / 2)]]]


def marks_between(predictors: Predictors, between: Any, *, needed: bool) -> tuple[Any, Any]:
    """The codes or numbers of a pair of marks."""
    if (between is not None) != needed:
        raise InputError(
            'This depends on the two points\' marks. Give them, as in between=("oak", "ash").'
            if needed
            else "This is the same for every pair of points. Leave between out."
        )
    if between is None:
        return 0, 0
    if np.shape(between) != (2,):
        raise InputError('between must be a pair of marks, such as ("oak", "ash").')
    first, second = (chosen_marks(predictors, mark)[0][0] for mark in between)
    return first, second


def log_pair_factor(
    interaction: Interaction, r: Float[np.ndarray, " r"], marks: tuple[float, float]
) -> Float[Array, " r"]:
    """What a lone neighbour at each distance adds to the log conditional intensity."""
    if any(part.needs_walls for part in interaction.parts):
        raise InputError(
            f"{interaction.title} depends on tiles, and has no factor for a pair. Use "
            "fit.conditional_intensity()."
        )
    ends = (np.full(len(r), float(mark)) for mark in marks)
    offset = r[:, None] if interaction.is_pairwise else np.c_[r, 0 * r]
    return jnp.where(
        within(r, interaction.reach), with_one_neighbour(interaction, offset, *ends), 0
    )
