"""Check what the user passed to a fit, and sort it into surveys."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from spjax.errors import InputError
from spjax.estimation.composite import CompositeLikelihood
from spjax.estimation.contrast import MinimumContrast
from spjax.estimation.method import Method
from spjax.estimation.pseudolikelihood import Pseudolikelihood
from spjax.geometry.covariates import check_covariates
from spjax.geometry.pattern import Patterns, PointPattern
from spjax.keys import check_key
from spjax.models.base import Model, check_model
from spjax.models.cox import Cox
from spjax.models.gibbs import interaction_of


class Group(NamedTuple):
    """Patterns with one window and one set of covariates, and their places in the user's list."""

    patterns: Patterns
    covariates: Mapping[str, Any]
    places: np.ndarray

    def take(self, chosen: np.ndarray) -> "Group":
        return Group(self.patterns.take(chosen), self.covariates, self.places[chosen])

    @staticmethod
    def coordinates(groups: Sequence["Group"]) -> dict[str, str]:
        """The summary's line on the coordinate systems, if there is anything to say."""
        lines = dict.fromkeys(group.patterns.window.described() for group in groups)
        return {"Coordinates": " | ".join(list(filter(None, lines))[:3])} if any(lines) else {}

    @staticmethod
    def in_order(groups: Sequence["Group"]) -> list[PointPattern]:
        placed = (pair for g in groups for pair in zip(g.places, g.patterns, strict=True))
        return [pattern for _, pattern in sorted(placed, key=lambda pair: pair[0])]


class Request(NamedTuple):
    """What a fit was asked for, kept so that it can be made again on other patterns.

    Attributes:
        profiled: the values that were tried for each irregular parameter.
    """

    model: Model
    method: Method
    key: PRNGKeyArray | None
    profiled: Mapping[str, np.ndarray] = {}

    @classmethod
    def of(cls, model: Model, method: Any, key: Any) -> "Request":
        return cls(model, choose_method(model, method), None if key is None else check_key(key))

    @property
    def open_hard_cores(self) -> tuple[str, ...]:
        interaction = interaction_of(self.model)
        names = () if interaction is None else interaction.open_hard_cores
        return tuple(name for name in names if name not in self.profiled)


def choose_method(model: Model, method: Any) -> Method:
    check_model(model)
    if method is None:
        if interaction_of(model) is not None:
            return Pseudolikelihood()
        return MinimumContrast() if isinstance(model, Cox) else CompositeLikelihood()
    if not isinstance(method, Method):
        hint = (
            " Pass covariates by name, as covariates={...}." if isinstance(method, Mapping) else ""
        )
        raise InputError(
            f"method must be a method object, such as sp.Pseudolikelihood(); got {method!r}.{hint}"
        )
    method.check(model)
    return method


def groups_of(patterns: Any, covariates: Any) -> list[Group]:
    """One pattern or many, with one dict of covariates for all or a list with one for each."""
    if isinstance(patterns, PointPattern):
        patterns = [patterns]
    separate = isinstance(covariates, list | tuple)
    if isinstance(patterns, Patterns) and len(patterns) and not separate:
        shared = check_covariates(covariates, patterns.window.dimension)
        return [Group(patterns, shared, np.arange(len(patterns)))]

    listed = _listed(patterns)
    if separate and len(covariates) != len(listed):
        raise InputError(
            f"There are {len(listed)} patterns and {len(covariates)} sets of covariates. Give one "
            "dict for all, or a list with one for each."
        )
    places: dict[Any, list[int]] = {}
    for place, pattern in enumerate(listed):
        own = id(covariates[place]) if separate else None
        places.setdefault((pattern.window, pattern.marks is None, pattern.levels, own), []).append(
            place
        )
    if len({window.dimension for window, *_ in places}) > 1:
        raise InputError("The patterns have different dimensions. Fit them apart.")
    return [
        Group(
            Patterns.of([listed[place] for place in members]),
            check_covariates(covariates[members[0]] if separate else covariates, window.dimension),
            np.array(members),
        )
        for (window, *_), members in places.items()
    ]


def _listed(patterns: Any) -> list[PointPattern]:
    listed = list(patterns) if isinstance(patterns, Iterable) else [patterns]
    if not listed:
        raise InputError("The list of patterns is empty. Give at least one.")
    if not all(isinstance(pattern, PointPattern) for pattern in listed):
        hint = (
            "Use its .pattern."
            if hasattr(patterns, "pattern")
            else "Use sp.PointPattern(xy, window)."
        )
        raise InputError(
            f"Expected a PointPattern, or a list of them; got {type(patterns).__name__}. {hint}"
        )
    return listed


def check_not_empty(groups: Sequence[Group]) -> None:
    if not any(len(group.patterns.xy) for group in groups):
        raise InputError(
            "The pattern is empty, and a model cannot be fitted to no points. Check the file, and "
            "any filter or window applied to it."
        )
