"""A model set down in a window: the covariates it reads there, and its formula's basis."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from spjax.errors import InputError
from spjax.geometry.covariates import (
    COORDINATES,
    MARKS,
    Landscape,
    Levels,
    Sites,
    for_each_type,
    levels_of,
)
from spjax.geometry.scheme import Resolution, Scheme
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.formula.basis import Basis
from spjax.models.formula.binding import bind
from spjax.models.formula.terms import parse
from spjax.models.trend import variables


def landscapes(
    model: Model,
    places: Sequence[tuple[Window, Mapping[str, Any]]],
    types: tuple[str, ...] | None,
    levels: Levels | None = None,
) -> list[Landscape]:
    """What `model` reads in each (window, covariates), with one coding of every factor.

    Args:
        types: the types of point, if there are any.
        levels: the coding that a fitted model was made with.
    """
    window, covariates = places[0]
    available: dict[str, type] = dict.fromkeys(COORDINATES[: window.dimension], float)
    available |= {name: np.int32 if levels_of(s) else float for name, s in covariates.items()}
    if levels is None and isinstance(model.trend, Formula) and model.trend.basis is not None:
        levels = model.trend.basis.levels
    types = dict(levels or ()).get(MARKS, types)
    used = variables(model.trend, available | ({MARKS: np.int32} if types else {}))
    if MARKS in used and not types:
        raise InputError(
            "The trend uses marks, and there are no types of point. Give each point a label, as "
            "in sp.PointPattern(xy, window, marks=labels); levels=[...] makes numbers into labels."
        )
    if levels is None:
        found = {MARKS: types or ()}
        for name in set(used) - {MARKS}:
            own = (levels_of(sources.get(name)) or () for _, sources in places)
            found[name] = tuple(dict.fromkeys(level for names in own for level in names))
        levels = tuple((name, found[name]) for name in used if found[name])
    return [Landscape(window, sources, used, levels) for window, sources in places]


def basis_over(model: Model, schemes: Sequence[Scheme]) -> Basis | None:
    """The basis of a formula trend, from a scheme that depends on neither points nor grid."""
    trend = model.trend
    if not isinstance(trend, Formula):
        return None
    if trend.basis is not None and not trend.basis.atoms:
        return trend.basis
    samples, areas = [], []
    for scheme in schemes:
        standard = Resolution.default(1, smooth=scheme.landscape.is_smooth, interacting=False)
        if scheme.resolution._replace(nodes=0) != standard:
            scheme = Scheme(scheme.landscape, scheme.domain, standard)
        types = scheme.landscape.types
        samples.append(for_each_type(scheme.sites, types))
        areas.append(np.tile(scheme.tiling.area, len(types or " ")))
    sites, area = reduce(Sites.then, samples), np.concatenate(areas)
    basis = trend.basis or bind(parse(trend.text), sites, area)
    basis.check_finite(sites)
    basis.check_rank(sites, area)
    return basis
