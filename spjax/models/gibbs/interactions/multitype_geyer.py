"""Geyer's saturation between types of point."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spjax._jax.arrays import AnyArray, namespace
from spjax.errors import InputError, unknown_name
from spjax.geometry.labels import check_levels
from spjax.geometry.pattern_summary import PatternSummary
from spjax.models.gibbs.interactions.base import LogLinearInteraction, Range
from spjax.models.gibbs.interactions.geyer import NO_PAIR, Saturating, greatest_gain
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood, within
from spjax.models.parameters import OwnInit, irregular, non_negative, parameter
from spjax.numerics.elementary import safe_log, times


class MultitypeGeyer(LogLinearInteraction):
    """Geyer's saturation for each pair of types, which is a valid process even where they attract.

    Each point of type a multiplies the density by gamma[a,b] to the power of min(saturation, its
    neighbours of type b), for every b. So a lone close pair counts twice, and for one type it is
    `Geyer`. A new point changes its neighbours' counts, so the reach is 2r.

    Args:
        r: The distance within which points are neighbours.
        saturation: The most neighbours of one type that count for a point.
        gamma: One factor for all pairs, or a dict such as `{("oak", "ash"): 1.5}` with every pair,
            in either order. Over 1, the pair attracts. A fit only starts from it.
        types: The types of point. By default they are those of `gamma`, or of the data.

    Example:
        >>> model = sp.Gibbs("0 + marks", sp.MultitypeGeyer(r=0.4, saturation=2))
        >>> print(*list(sp.fit(model, species).params)[2:])
        gamma[ash,ash] gamma[ash,oak] gamma[oak,oak]
    """

    r: Float[Any, ""] = irregular()
    saturation: Float[Any, ""] = irregular()
    gamma: Float[Any, " pairs"] = parameter(non_negative, start=0.9, low=NO_PAIR)
    types: tuple[str, ...] = eqx.field(static=True, default=())

    on_host: ClassVar[bool] = True

    __post_init__ = OwnInit()  # pyright: ignore[reportAssignmentType]

    def __init__(
        self, r: float, saturation: float, gamma: Any = None, types: Sequence[str] = ()
    ) -> None:
        self.types = check_levels(types) if types else ()
        if isinstance(gamma, Mapping):
            if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in gamma):
                raise InputError(
                    f'Each key must be a pair of types, such as ("a", "b"); got {list(gamma)}.'
                )
            table = {tuple(sorted(map(str, pair))): value for pair, value in gamma.items()}
            self.types = tuple(dict.fromkeys([*self.types, *itertools.chain(*table)]))
            if not len(table) == len(gamma) == len(self.pairs):
                raise InputError(
                    f"gamma must give each pair of {list(self.types)} once, or be left out."
                )
            gamma = [table[pair] for pair in self.pairs]
        self.r = r  # pyright: ignore[reportAttributeAccessIssue]
        self.saturation = saturation  # pyright: ignore[reportAttributeAccessIssue]
        self.gamma = gamma
        LogLinearInteraction.__post_init__(self)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return list(itertools.combinations_with_replacement(sorted(self.types), 2))

    @property
    def pair_of(self) -> np.ndarray:
        """For each two types' codes, their place in `pairs`."""
        table = np.zeros((max(len(self.types), 1),) * 2, np.int32)
        table[np.triu_indices(len(table))] = np.arange(max(len(self.pairs), 1))
        rank = np.argsort(np.argsort(self.types or ("",)))
        return np.maximum(table, table.T)[np.ix_(rank, rank)]

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (max(len(self.pairs), 1),) if name == "gamma" else ()

    def labels_of(self, name: str) -> list[str]:
        return [f"gamma[{a},{b}]" for a, b in self.pairs] if name == "gamma" else [name]

    def unset(self) -> list[str]:
        return super().unset() + ([] if self.types else ["types"])

    @property
    def reach(self) -> Float[Any, ""]:
        return 2 * self.r

    @property
    def reads(self) -> Literal["types"]:
        return "types"

    @property
    def named_types(self) -> tuple[str, ...]:
        return self.types

    def coded(self, types: tuple[str, ...]) -> Self:
        for name in set(self.types) - set(types):
            raise unknown_name("type of point", name, types)
        for name in set(types) - set(self.types):
            raise unknown_name("type that MultitypeGeyer has factors for", name, self.types)
        return self.with_static(types=types)

    def to_simulate(self, types: tuple[str, ...] | None, reference: Any) -> Self:
        if self.types or not types:
            return self
        return self.replace(types=types, gamma=None if self.gamma is None else self.gamma[0])

    def completed(self, observed: PatternSummary) -> Self:
        return self.to_simulate(observed.types, None)

    def recalled(self, fields: list[dict[str, Any]], types: tuple[str, ...] | None) -> Self:
        return self.to_simulate(types, None)

    @property
    def coefficients(self) -> Float[Any, " pairs"]:
        return safe_log(self.gamma)

    def _gains(
        self, near: Neighbourhood, neighbours: Bool[AnyArray, "..."], rivals: Bool[AnyArray, "..."]
    ) -> Float[Any, "types ..."]:
        """By type of neighbour: the site's own capped count, and what it adds to theirs."""
        close = neighbours & within(near.squared, self.r, 2)
        between: Any = sum((values[:, None] - values) ** 2 for values in near.offset)
        xp = namespace(between)
        dtype = between.dtype
        index = xp.arange(len(rivals)).reshape(-1, *[1] * (rivals.ndim - 1))
        linked = (
            rivals
            & (near.marks == near.mark)
            & within(between, self.r, 2)
            & (index != index[:, None])
        )
        room = xp.clip(self.saturation - linked.sum(axis=1, dtype=dtype), 0, 1)
        codes = np.arange(len(self.pair_of)).reshape(-1, *[1] * rivals.ndim)
        of_type = close & (near.marks == codes)
        return xp.minimum(of_type.sum(axis=1, dtype=dtype), self.saturation) + (of_type * room).sum(
            axis=1
        )

    def _own_pairs(self, near: Neighbourhood) -> Int[AnyArray, "..."]:
        xp = namespace(near.mark, *near.offset)
        return xp.asarray(self.pair_of)[:, xp.asarray(near.mark).astype(np.int32)]

    def statistics(self, near: Neighbourhood) -> Float[Array, " pairs"]:
        gains = self._gains(near, near.present, near.present)
        pairs = self._own_pairs(near)
        if namespace(gains) is jnp:
            return jnp.zeros(self.shape_of("gamma"), gains.dtype).at[pairs].add(gains)
        statistics: Any = np.zeros((*self.shape_of("gamma"), *gains.shape[1:]))
        np.put_along_axis(statistics, np.broadcast_to(pairs.T, gains.T.shape).T, gains, axis=0)
        return statistics

    def log_conditional(self, near: Neighbourhood) -> Float[Array, ""]:
        logs = jnp.asarray(self.coefficients)[self._own_pairs(near)]
        return times(self._gains(near, near.present, near.present), logs).sum()

    def log_conditional_range(self, near: Neighbourhood, certain: Bool[Array, " k"]) -> Range:
        logs = jnp.asarray(self.coefficients)[self._own_pairs(near)]
        a = times(self._gains(near, certain, near.present), logs)
        b = times(self._gains(near, near.present, certain), logs)
        return jnp.minimum(a, b).sum(), jnp.maximum(a, b).sum()

    def energy(self, types: tuple[str, ...], least_mark: float | None) -> Any:
        return Saturating()

    def log_bound(self) -> float:
        return self.log_bound_apart(0.0, 3)

    def log_bound_apart(self, spacing: float, dimension: int) -> float:
        """Points of another type with no such neighbour each gain one, however many they are."""
        attracts = np.log(np.maximum(np.asarray(self.gamma), 1))[self.pair_of]
        if (attracts - np.diag(np.diag(attracts))).any():
            return math.inf
        return greatest_gain(self.saturation, dimension) * float(attracts.max())
