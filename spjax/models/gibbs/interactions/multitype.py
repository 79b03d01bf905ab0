"""Strauss interactions between types of point."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError, check_number, unknown_name
from spjax.geometry.labels import check_levels
from spjax.geometry.pattern_summary import PatternSummary
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within
from spjax.models.gibbs.interactions.pairwise import LinearPair
from spjax.models.gibbs.interactions.steps import NO_PAIR
from spjax.models.gibbs.validity.certificates import most_neighbours, packing_number
from spjax.models.gibbs.validity.potential import Steps, Term
from spjax.models.parameters import OwnInit, irregular, non_negative, parameter
from spjax.numerics.elementary import safe_log

_FEW_PAIRS = 6  # so many comparisons cost less than a look-up, and fuse into one kernel

Pair = tuple[str, str]
ByPair = Mapping[Pair, Any] | float


class MultitypeStrauss(LinearPair):
    """A Strauss interaction for each pair of types (Baddeley & Turner 2000, §8.4).

    Two points of types a and b within r[a,b] multiply the density by gamma[a,b]. Each of `r`,
    `gamma` and `hard_core` is one number for all pairs, or a dict such as `{("oak", "ash"): 0.5}`,
    in which a pair's order does not matter.

    Args:
        r: The radii, which a fit holds fixed. Pairs that a dict leaves out do not interact.
        gamma: The factors, reported as `gamma[ash,oak]`, with the types sorted. They are estimated
            freely, and a fit says if they define no process.
        hard_core: Distances within which there is no pair. `"estimate"` may stand for a number.
        types: The types, where no dict names them. By default they are the pattern's.

    Example:
        >>> interaction = sp.MultitypeStrauss({("oak", "ash"): 0.5, ("oak", "oak"): 0.3})
        >>> model = sp.Gibbs("marks", interaction)  # each type has its own activity
        >>> interaction.irregular["r[ash,oak]"]
        0.5
    """

    r: Float[Any, " pairs"] = irregular()
    gamma: Float[Any, " pairs"] = parameter(non_negative, start=0.7, low=NO_PAIR)
    hard_core: Float[Any, " pairs"] = irregular(non_negative, default=None)
    pairs: tuple[Pair, ...] = eqx.field(static=True, default=())
    types: tuple[str, ...] = eqx.field(static=True, default=())
    # The hard cores as they were given, while some are still to be estimated.
    wanted: tuple[float | None, ...] = eqx.field(static=True, default=())

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    def __init__(
        self,
        r: ByPair,
        gamma: ByPair | None = None,
        hard_core: Any = 0.0,
        types: Sequence[str] = (),
    ) -> None:
        tables = [_by_pair(table) for table in (r, gamma, hard_core)]
        named = [pair for table in tables if isinstance(table, dict) for pair in table]
        self.types = tuple(
            dict.fromkeys([*(check_levels(types) if types else ()), *itertools.chain(*named)])
        )
        everyone = itertools.combinations_with_replacement(self.types, 2)
        self.pairs = tuple(
            map(self._ordered, tables[0] if isinstance(tables[0], dict) else everyone)
        )
        distinct = set(self.pairs)
        stray = [pair for pair in named if self._ordered(pair) not in distinct]
        if stray:
            raise InputError(f"The pair {stray[0]} has no radius. Add it to r.")
        if len(distinct) < len(self.pairs) or (isinstance(r, Mapping) and not r):
            raise InputError(
                "r must name each pair of types once, in one order, and name at least one."
            )

        def each(table: Any, absent: float | None) -> list[Any]:
            if not isinstance(table, dict):
                return [table] * max(len(self.pairs), 1)
            return [table.get(pair, table.get(pair[::-1], absent)) for pair in self.pairs]

        factors = each(tables[1], None)
        cores = each(tables[2], 0.0)
        if gamma is not None and any(factor is None for factor in factors):
            raise InputError("gamma must give a value for every pair in r, or be left out.")
        wanted = tuple(
            None
            if isinstance(c, str) and c == "estimate"
            else check_number("hard_core", c, zero=True)
            for c in cores
        )
        self.r = each(tables[0], None)  # pyright: ignore
        self.gamma = None if gamma is None else factors  # pyright: ignore
        self.wanted, self.hard_core = (wanted, None) if None in wanted else ((), wanted)  # pyright: ignore
        LinearPair.__post_init__(self)
        if (
            self.hard_core is not None
            and isinstance(self.r, np.ndarray)
            and (self.hard_core >= self.r).any()
        ):
            raise InputError("Each hard_core must be under its pair's r.")

    def _ordered(self, pair: Pair) -> Pair:
        return min(pair), max(pair)

    def _table(self, values: Any) -> Any:
        return values[0] if not self.pairs else dict(zip(self.pairs, values, strict=True))

    def replace(self, **changes: Any) -> Self:
        cores = ["estimate" if c is None else c for c in self.wanted] or self.hard_core
        matrices = {"r": self.r, "gamma": self.gamma, "hard_core": cores}
        matrices |= {
            k: changes.pop(k) for k in list(changes) if k in matrices and np.ndim(changes[k]) == 1
        }
        tables = {
            name: None if values is None else self._table(values)
            for name, values in matrices.items()
        }
        if self.pairs and not isinstance(changes.get("r", {}), Mapping):
            changes["r"] = dict.fromkeys(self.pairs, changes["r"])
        return self._rebuilt(**{**tables, "types": self.types, **changes})

    def _rebuilt(self, **arguments: Any) -> Self:
        return type(self)(**arguments)

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (max(len(self.pairs), 1),)

    def labels_of(self, name: str) -> list[str]:
        return [f"{name}[{a},{b}]" for a, b in self.pairs]

    def unset(self) -> list[str]:
        return super().unset() + ([] if self.pairs else ["types"])

    @property
    def reach(self) -> Float[Any, ""]:
        return self.r.max()

    @property
    def reads(self) -> Literal["types"]:
        return "types"

    @property
    def named_types(self) -> tuple[str, ...]:
        return self.types

    def coded(self, types: tuple[str, ...]) -> Self:
        for name in self.types:
            if name not in types:
                raise unknown_name("type of point", name, types)
        return self.with_static(types=types)

    def completed(self, observed: PatternSummary) -> Self:
        filled = self if self.pairs else self.replace(types=observed.types)
        if not filled.wanted:
            return filled
        estimates = zip(filled.wanted, filled.pairs, filled.r, strict=True)
        cores = [
            min(observed.hard_core(pair), 0.999 * r) if c is None else c for c, pair, r in estimates
        ]
        return filled.replace(hard_core=cores)

    def recalled(self, fields: list[dict[str, Any]], types: tuple[str, ...] | None) -> Self:
        filled = self if self.pairs else self.replace(types=types or ())
        return super(MultitypeStrauss, filled).recalled(fields, types)

    def to_simulate(self, types: tuple[str, ...] | None, reference: Any) -> Self:
        return self if self.pairs or not types else self.replace(types=types)

    @property
    def open_hard_cores(self) -> tuple[str, ...]:
        labels = self.labels_of("hard_core") or ["hard_core"]
        return tuple(label for label, c in zip(labels, self.wanted, strict=False) if c is None)

    def _matches(self, mark: AnyArray, other: AnyArray, *, acting: bool = False) -> list[Any]:
        """For each pair of types, whether the site and its neighbour are that pair."""
        codes = ((self.types.index(a), self.types.index(b)) for a, b in self.pairs)
        return [((mark == a) & (other == b)) | ((mark == b) & (other == a)) for a, b in codes]

    @property
    def coefficients(self) -> Float[Any, " pairs+1"]:
        return namespace(self.gamma).append(safe_log(self.gamma), -np.inf)

    def pair_statistics(self, near: Neighbourhood) -> list[Any]:
        squared = near.squared
        counts = []
        forbidden = False
        matches = self._matches(near.mark, near.marks, acting=True)
        for match, r, core in zip(matches, self.r, self.hard_core, strict=True):
            inside = match & (core > 0) & within(squared, core, 2)
            counts.append(match & within(squared, r, 2) & ~inside)
            forbidden = forbidden | inside
        return [*counts, forbidden]

    def log_pairs(self, near: Neighbourhood) -> Float[Any, "k ..."]:
        """Each neighbour looks up its own pair of types, and is not tested against them all."""
        if len(self.pairs) <= _FEW_PAIRS:
            return super().log_pairs(near)
        squared = near.squared
        xp = namespace(squared, near.mark, near.marks, self.r, self.gamma)
        codes = np.arange(len(self.types))
        matches = np.array(self._matches(codes[:, None], codes, acting=True))
        pair_of = xp.asarray(np.where(matches.any(axis=0), matches.argmax(axis=0), -1))
        mark, other = (xp.asarray(codes).astype(np.int32) for codes in (near.mark, near.marks))
        pair = pair_of[xp.clip(mark, 0, codes[-1]), xp.clip(other, 0, codes[-1])]
        r, core, log = (
            xp.asarray(values)[pair] for values in (self.r, self.hard_core, safe_log(self.gamma))
        )
        log = xp.where((core > 0) & within(squared, core, 2), -np.inf, log)
        return xp.where(near.present & (pair >= 0) & within(squared, r, 2), log, 0)

    def radii_by_type(self) -> dict[str, set[float]]:
        radii: dict[str, set[float]] = {name: set() for name in self.types}
        for pair, r, core in zip(self.pairs, self.r, self.hard_core, strict=True):
            for name in pair:
                radii[name] |= {float(r), float(core)} - {0.0}
        return radii

    def hard_core_between(self, mark: np.ndarray, other: np.ndarray) -> Any:
        return sum(
            m * core for m, core in zip(self._matches(mark, other), self.hard_core, strict=True)
        )

    def log_bound(self) -> float:
        return 0.0 if (self.gamma <= 1).all() else math.inf

    def _by_types(self, values: np.ndarray) -> Float[np.ndarray, "types types"]:
        """A value for each pair of types, or zero for those that do not interact."""
        codes = np.arange(len(self.types))
        matches = self._matches(codes[:, None], codes)
        return np.tensordot(np.asarray(values, float), np.array(matches), 1)

    @property
    def least_spacing(self) -> float:
        return float(self._by_types(self.hard_core).min()) if self.pairs else 0.0

    def log_bound_apart(self, spacing: float, dimension: int) -> float:
        """Each type's own hard core limits how many of its points a site can have as neighbours."""
        if self.log_bound() == 0 or not self.pairs:
            return self.log_bound()
        logs = self._by_types(np.log(np.maximum(self.gamma, 1)))
        radii = self._by_types(self.r) * (logs > 0)
        spacings = np.maximum(np.diag(self._by_types(self.hard_core)), spacing)
        if (logs[:, spacings == 0] > 0).any():
            return math.inf
        room = packing_number((1 + 1e-6) * radii / np.where(spacings > 0, spacings, 1), dimension)
        bound = (logs * room).sum(axis=1).max()
        if spacing:
            bound = min(bound, logs.max() * most_neighbours(radii.max() / spacing, dimension))
        return float(bound)

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Term:
        cores = np.asarray(self.hard_core, float)
        outside = -safe_log(np.asarray(self.gamma, float))
        own_radii = np.c_[cores, np.asarray(self.r, float)]
        own_energies = np.c_[np.where(cores > 0, np.inf, outside), outside]
        if not self.pairs:
            return Steps(own_radii[0], own_energies[0])
        code = {name: k for k, name in enumerate(types)}
        a, b = np.array([(code[first], code[second]) for first, second in self.pairs]).T
        if self.hierarchy:  # the earlier types are fixed, so they act as a bounded trend
            own_energies[a != b] = 0
        radii, energies = np.zeros((2, len(types), len(types), 2))
        radii[:] = own_radii.max()
        radii[a, b] = radii[b, a] = own_radii
        energies[a, b] = energies[b, a] = own_energies
        return Steps(radii, energies)


class HierarchicalStrauss(MultitypeStrauss):
    """Strauss interactions between types that are placed one after another (Møller 2008, §4.2).

    Each type feels its own kind and those before it in `order`, as seedlings feel adult trees but
    do not move them. Each of `r`, `gamma` and `hard_core` is one number for all pairs, or a dict by
    pair of types, as in `MultitypeStrauss`.

    Args:
        order: Every type, from the first placed to the last.
        r: The radii, which a fit holds fixed. Pairs that a dict leaves out do not interact.
        gamma: The factors, which a fit estimates and reports as `gamma[earlier,later]`.
        hard_core: Distances within which there is no pair. `"estimate"` may stand for a number.

    Example:
        >>> interaction = sp.HierarchicalStrauss(["oak", "ash"], r={("oak", "ash"): 0.5})
        >>> model = sp.Gibbs("marks", interaction)  # ashes respond to oaks
        >>> interaction.irregular["r[oak,ash]"]
        0.5
    """

    order: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self, order: Sequence[str], r: ByPair, gamma: ByPair | None = None, hard_core: Any = 0.0
    ) -> None:
        self.order = check_levels(order)
        super().__init__(r, gamma, hard_core, self.order)

    def _ordered(self, pair: Pair) -> Pair:
        for name in pair:
            if name not in self.order:
                raise unknown_name("type in order", name, self.order)
        return min(pair, key=self.order.index), max(pair, key=self.order.index)

    def _rebuilt(self, **arguments: Any) -> Self:
        types = arguments.pop("types")
        return type(self)(self.order, **arguments).coded(types)

    @property
    def hierarchy(self) -> tuple[str, ...]:
        return self.order

    def coded(self, types: tuple[str, ...]) -> Self:
        absent = [name for name in types if name not in self.order]
        if absent:
            raise InputError(f"order must list every type of point, and lacks {absent}.")
        return super().coded(types)

    def _matches(self, mark: AnyArray, other: AnyArray, *, acting: bool = False) -> list[Any]:
        if not acting:
            return super()._matches(mark, other)
        return [
            (other == self.types.index(a)) & (mark == self.types.index(b)) for a, b in self.pairs
        ]


def _by_pair(table: Any) -> Any:
    if not isinstance(table, Mapping):
        if np.ndim(table):
            raise InputError(
                "Types are matched by name, so give one number or a dict such as "
                '{("a", "b"): 0.5}, '
                "and not an array."
            )
        return table
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in table):
        raise InputError(
            f'Each key must be a pair of types, such as ("a", "b"); got {list(table)}.'
        )
    return {(str(a), str(b)): value for (a, b), value in table.items()}
