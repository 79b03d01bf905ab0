"""Patterns, paired with the covariates that a model reads."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from spjax.geometry.covariates import Landscape
from spjax.geometry.pattern import Patterns
from spjax.models.base import Model
from spjax.models.placement import landscapes


class Survey(NamedTuple):
    """Patterns that share a window and covariates."""

    patterns: Patterns
    landscape: Landscape


def surveys(model: Model, groups: Sequence[tuple[Patterns, Mapping[str, Any]]]) -> list[Survey]:
    types = tuple(dict.fromkeys(t for patterns, _ in groups for t in patterns.levels or ()))
    found = landscapes(model, [(p.window, sources) for p, sources in groups], types or None)
    return [Survey(p, landscape) for (p, _), landscape in zip(groups, found, strict=True)]
