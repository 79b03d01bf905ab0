"""Patterns, paired with the covariates that a model reads."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from spjax.errors import InputError
from spjax.geometry.covariates import COORDINATES, MARKS, Landscape, Levels, levels_of
from spjax.geometry.pattern import Patterns
from spjax.geometry.window import Window
from spjax.models.base import Model
from spjax.models.formula import Formula
from spjax.models.trend import variables


class Survey(NamedTuple):
    """Patterns that share a window and covariates."""

    patterns: Patterns
    landscape: Landscape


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


def surveys(model: Model, groups: Sequence[tuple[Patterns, Mapping[str, Any]]]) -> list[Survey]:
    types = tuple(dict.fromkeys(t for patterns, _ in groups for t in patterns.levels or ()))
    found = landscapes(model, [(p.window, sources) for p, sources in groups], types or None)
    return [Survey(p, landscape) for (p, _), landscape in zip(groups, found, strict=True)]


def type_codes(patterns: Patterns, types: tuple[str, ...] | None) -> np.ndarray:
    """Each point's place in `types`, matched by name."""
    if types is None:
        return np.zeros(len(patterns.xy), np.intp)
    if patterns.levels is None or patterns.marks is None:
        raise InputError(f"The model has the types {list(types)}. Mark each point with one.")
    labels, which = np.unique(patterns.marks, return_inverse=True)
    if strangers := [label for label in labels.tolist() if label not in types]:
        raise InputError(f"The marks {strangers} are not among the model's types {list(types)}.")
    return np.array([types.index(label) for label in labels], np.intp)[which]
