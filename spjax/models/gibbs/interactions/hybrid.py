"""Products of interactions."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.arrays import namespace
from spjax.errors import InputError, unknown_name
from spjax.geometry.pattern_summary import PatternSummary
from spjax.models.gibbs.interactions.base import Interaction, Range
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.parameters import OwnInit, declarations


class Hybrid(Interaction):
    """The product of several interactions, such as a hard core with clustering further out.

    Irregular parameters always have their part's name or number, as in `2.r`.

    Args:
        *parts: Interactions that are not hybrids themselves. If their parameters' names would
            clash, they are numbered from 1, as in `1.gamma`.
        **named: More parts, each of which puts its name before its parameters', as in `near.gamma`.

    Example:
        >>> sp.Hybrid(sp.HardCore(0.1), sp.Geyer(0.5, 2)).irregular
        {'1.r': 0.1, '2.r': 0.5, '2.saturation': 2.0}
        >>> sp.Hybrid(near=sp.Strauss(0.3), far=sp.Strauss(1.0)).irregular
        {'near.r': 0.3, 'far.r': 1.0}
    """

    members: tuple[Interaction, ...]
    labels: tuple[str, ...] = eqx.field(static=True)

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    def __init__(self, *parts: Interaction, **named: Interaction) -> None:
        members = (*parts, *named.values())
        if not members or not all(isinstance(m, Interaction) and m.parts[0] is m for m in members):
            raise InputError(
                "Hybrid takes interactions that are not hybrids themselves, at least one."
            )
        names = [
            n for part in parts for n, d in declarations(type(part)).items() if "constraint" in d
        ]
        clash = len(set(names)) < len(names)
        self.members = members
        self.labels = (*(str(k + 1) if clash else "" for k in range(len(parts))), *named)
        if len({member.reads for member in members} - {None}) > 1:
            raise InputError("A pattern has types or numeric marks, and this hybrid reads both.")

    def prefix_of(self, index: int) -> str:
        return f"{self.labels[index]}." if self.labels[index] else ""

    def _each(self, change: Callable[[Interaction], Interaction]) -> Self:
        return self.with_static(members=tuple(map(change, self.members)))

    @property
    def title(self) -> str:
        return " × ".join(member.title for member in self.members)

    @property
    def parts(self) -> tuple[Interaction, ...]:
        return self.members

    def with_parts(self, parts: tuple[Interaction, ...]) -> Interaction:
        return self.with_static(members=parts)

    @property
    def reach(self) -> Float[Any, ""]:
        reaches = [member.reach for member in self.members]
        return reduce(namespace(*reaches).maximum, reaches)

    @property
    def border(self) -> float:
        return max(member.border for member in self.members)

    @property
    def reads(self) -> Literal["types", "numbers"] | None:
        return next((member.reads for member in self.members if member.reads), None)

    @property
    def named_types(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for member in self.members for name in member.named_types))

    @property
    def hierarchy(self) -> tuple[str, ...]:
        orders = {member.hierarchy for member in self.members}
        if len(orders) > 1:
            raise InputError(
                "The parts of a hybrid must all be hierarchical, in one order, or none."
            )
        return orders.pop()

    def completed(self, observed: PatternSummary) -> Self:
        return self._each(lambda member: member.completed(observed))

    @property
    def _stems(self) -> list[str]:
        return [f"{label or k}." for k, label in enumerate(self.labels, 1)]

    @property
    def irregular(self) -> dict[str, float]:
        parts = zip(self._stems, self.members, strict=True)
        return {stem + name: v for stem, member in parts for name, v in member.irregular.items()}

    @property
    def open_hard_cores(self) -> tuple[str, ...]:
        parts = zip(self._stems, self.members, strict=True)
        return tuple(stem + name for stem, member in parts for name in member.open_hard_cores)

    def with_irregular(self, values: dict[str, float]) -> Self:
        stray = [name for name in values if not name.startswith(tuple(self._stems))]
        if stray:
            raise unknown_name("irregular parameter", stray[0], self.irregular)
        members = (
            member.with_irregular(
                {k.removeprefix(stem): v for k, v in values.items() if k.startswith(stem)}
            )
            for stem, member in zip(self._stems, self.members, strict=True)
        )
        return self.with_static(members=tuple(members))

    def recalled(self, fields: list[dict[str, Any]], types: tuple[str, ...] | None) -> Self:
        parts = zip(self.members, fields, strict=True)
        return self.with_static(
            members=tuple(m.recalled([of_member], types) for m, of_member in parts)
        )

    def to_simulate(self, types: tuple[str, ...] | None, reference: Any) -> Self:
        return self._each(lambda member: member.to_simulate(types, reference))

    def coded(self, types: tuple[str, ...]) -> Self:
        return self._each(lambda member: member.coded(types))

    def for_loops(self, crowd: int) -> Self:
        return self._each(lambda member: member.for_loops(crowd))

    def hard_core_between(self, mark: np.ndarray, other: np.ndarray) -> Any:
        return reduce(np.maximum, (m.hard_core_between(mark, other) for m in self.members))

    def log_pairs(self, near: Neighbourhood) -> Float[Array, "k ..."]:
        """Each neighbour's term, if every part is a pair interaction."""
        members: Any = self.members
        return reduce(operator.add, (member.log_pairs(near) for member in members))

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        return reduce(operator.add, (m.log_conditional(near) for m in self.members))

    def log_conditional_against(self, near: Neighbourhood, level: Array) -> Float[Array, ""]:
        *others, dearest = sorted(self.members, key=lambda member: not member.is_pairwise)
        known = sum(member.log_conditional(near) for member in others)
        return known + dearest.log_conditional_against(near, level - known)

    def log_conditional_range(self, near: Neighbourhood, certain: Bool[Array, " k"]) -> Range:
        lows, highs = zip(
            *(m.log_conditional_range(near, certain) for m in self.members), strict=True
        )
        return reduce(operator.add, lows), reduce(operator.add, highs)

    @property
    def least_spacing(self) -> float:
        return max(member.least_spacing for member in self.members)

    def log_bound_apart(self, spacing: float, dimension: int) -> float:
        return sum(member.log_bound_apart(spacing, dimension) for member in self.members)

    def log_bound(self) -> float:
        return math.fsum(member.log_bound() for member in self.members)
