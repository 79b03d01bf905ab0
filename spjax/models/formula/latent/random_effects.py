"""Random intercepts and slopes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from spjax._jax.arrays import AnyArray, namespace
from spjax.geometry.covariates import Sites, no_group
from spjax.models.formula.expression import Evaluator, Node
from spjax.models.formula.latent.base import Kind, LatentTerm
from spjax.models.formula.latent.knots import Local

if TYPE_CHECKING:
    from spjax.models.formula.basis import Basis

Level = tuple[str | float, ...]


@dataclass(frozen=True, eq=False)
class RandomEffect(LatentTerm):
    """For each level of a group, a coefficient of each of the `slopes`' terms.

    After the `levels` that were seen comes one for any other. It has no data, so its effects are
    zero, with the whole of their prior variance.

    Attributes:
        centring: for correlated slopes, from a level's effects to those of the user's terms. The
            effects multiply centred terms, which stay apart even at map coordinates.
    """

    groups: tuple[Node, ...]
    levels: tuple[Level, ...]
    slopes: "Basis"
    correlated: bool
    centring: Float[np.ndarray, "slopes slopes"] | None = None

    @property
    def set_size(self) -> int:
        return len(self.slopes.names)

    @property
    def to_user(self) -> Float[np.ndarray, "slopes slopes"]:
        return np.eye(self.set_size) if self.centring is None else self.centring

    @property
    def width(self) -> int:
        return (len(self.levels) + 1) * len(self.slopes.names)

    @property
    def columns(self) -> list[str]:
        """The name of each slope's table of effects."""
        slopes = self.slopes.names
        return [self.name if name == "Intercept" else f"{name}|{self.name}" for name in slopes]

    @property
    def labels(self) -> list[Any]:
        """Each level as the user gave it. Those of nested groups are joined by colons."""
        shown = [[_whole(value) for value in level] for level in self.levels]
        return [level[0] if len(level) == 1 else ":".join(map(str, level)) for level in shown]

    @property
    def parameters(self) -> dict[str, Kind]:
        kinds: dict[str, Kind] = {f"sd[{column}]": "sd" for column in self.columns}
        pairs = itertools.combinations(self.slopes.names, 2) if self.correlated else ()
        for a, b in pairs:
            kinds[f"correlation[{a},{b}|{self.name}]"] = "correlation"
        return kinds

    @cached_property
    def _values(self) -> list[list[Any]]:
        return [list(column) for column in zip(*self.levels, strict=True)]

    def level_of(self, sites: Sites) -> tuple[Int[Any, " m"], Bool[Any, " m"]]:
        """Each site's level, and whether it belongs to a group at all."""
        value = Evaluator(sites)
        xp = value.xp
        seen = np.zeros(len(self.levels), np.int32)
        level = xp.zeros(value.ones.shape, np.int32)
        is_seen = is_given = value.ones > 0
        for node, known in zip(self.groups, self._values, strict=True):
            names = dict(sites.levels).get(node.args[0]) if node.op == "variable" else None
            here = value(node)
            table, digit = np.unique(
                list(map(names.index, known)) if names else known, return_inverse=True
            )
            place, matches = _search(table, here)
            # Combinations are numbered afresh after each variable, so that they cannot overflow.
            combinations, seen = np.unique(seen * len(table) + digit, return_inverse=True)
            level, is_combination = _search(combinations, level * len(table) + place)
            is_seen = is_seen & matches & is_combination
            is_given = is_given & (here != no_group(names))
        order = xp.asarray(np.argsort(seen))
        return xp.where(is_seen, order[level], len(self.levels)).astype(np.int32), is_given

    def local(self, sites: Sites) -> Local:
        level, is_given = self.level_of(sites)
        count = len(self.slopes.names)
        columns = self.slopes.evaluate(sites)[0] @ self.slopes.to_own
        index = level[..., None] * count + np.arange(count, dtype=np.int32)
        return Local(index, columns * is_given[..., None])

    def coloured(
        self, variances: Float[Any, " h"], white: Float[Any, " size"]
    ) -> Float[AnyArray, "..."]:
        xp = namespace(variances, white)
        count = len(self.slopes.names)
        white = white.reshape(-1, count)
        if len(variances) > count:
            entry = np.zeros((count, count), int)
            entry[np.triu_indices(count, 1)] = np.arange(count, len(variances))
            # A correlation may be ±1. Centring would magnify any more slack than rounding needs.
            slack = 1e-6 if self.centring is None else 100 * xp.finfo(variances.dtype).eps
            correlation = xp.where(np.eye(count, dtype=bool), 1 + slack, variances[entry + entry.T])
            white = white @ xp.linalg.cholesky(correlation).T
        return (white * variances[:count] @ np.linalg.inv(self.to_user).T).ravel()

    def doubt(self, sites: Sites) -> str:
        level, is_given = self.level_of(sites)
        if not np.any(is_given & (level == len(self.levels))):
            return ""
        return (
            f"{self.name} has a level that the fit never saw. It is taken as a new group, with an "
            f"effect of zero. For a typical group, leave {self.name} out of the covariates."
        )


def largest_random_effect(terms: Sequence[LatentTerm], fewest: int = 0) -> RandomEffect | None:
    """The one with the most effects, if any has more than the `fewest`."""
    large = [term for term in terms if isinstance(term, RandomEffect) and term.size > fewest]
    return max(large, key=lambda term: term.size, default=None)


def _search(table: np.ndarray, values: AnyArray) -> tuple[Int[Any, " m"], Bool[Any, " m"]]:
    """Each value's place in a sorted table, and whether it is there."""
    xp = namespace(values)
    known = xp.asarray(table).astype(values.dtype)
    place = xp.minimum(xp.searchsorted(known, values), len(table) - 1)
    return place, known[place] == values


def _whole(value: str | float) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value
