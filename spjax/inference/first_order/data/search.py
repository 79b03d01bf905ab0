"""The points that act on a site, under an edge correction, and their statistics."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spjax.bounds import check_limit
from spjax.errors import InputError
from spjax.geometry.pairs.corrections import EdgeCorrection, Isotropic, translation
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.pattern import PatternStack
from spjax.inference.first_order.data.higher_order import site_statistics
from spjax.inference.first_order.data.neighbour_table import Listed, Neighbourhoods, NeighbourTable
from spjax.models.gibbs.interactions.base import Interaction, LogLinearInteraction
from spjax.models.gibbs.interactions.neighbourhood import (
    Neighbourhood,
    padded_neighbourhoods,
    within,
)
from spjax.models.time.strauss import reach_of
from spjax.numerics.ragged import expand_ranges, positions


def gathered(blocks: Iterator[Pairs], *, offsets: bool) -> Pairs:
    """All the blocks as one, refused before they fill the memory."""
    kept = []
    total = 0
    for block in blocks:
        kept.append(block if offsets else block._replace(offset=block.offset[:, :0]))
        total += len(block.i)
        remedy = "Check the radius and its units, or use a coarser grid="
        check_limit("pairs", total, "The number of pairs within the interaction's reach", remedy)
    return Pairs.join(iter(kept))


def check_statistics(sites: int, statistics: int) -> None:
    """Refuse a table of many types' statistics that would fill the memory."""
    what = f"A table of {sites:,} sites × {statistics:,} statistics, held twice,"
    remedy = "Use fewer types or pairs of types, or sp.fit's default method and quadrature"
    check_limit("design", 2 * sites * statistics, what, remedy)


class NeighbourSearch:
    """Patterns' points, followed on a torus by their images across the edges.

    Args:
        variants: the interactions that tables are wanted for, which differ only in their radii.
        keep_pairs: list the pairs even where their statistics could be cached.
        known: where the pairs of these points are kept, under this edge correction.
    """

    def __init__(
        self,
        patterns: PatternStack,
        mark: np.ndarray,
        variants: Sequence[Interaction],
        edge: EdgeCorrection,
        *,
        keep_pairs: bool,
        known: dict[Hashable, Pairs] | None = None,
    ) -> None:
        self._known = {} if known is None else known
        interaction = variants[0]
        self._reach = reach_of(*variants)
        has_lag = isinstance(self._reach, tuple)
        keep_pairs &= not has_lag  # a list holds distances alone
        self.window = patterns.window
        self.edge = edge
        self.reach = max(float(variant.reach) for variant in variants)
        self.size = len(patterns.xy)
        self.source = np.arange(len(patterns.xy))
        self.xy = patterns.xy
        self.owner = patterns.owner
        self.mark = mark
        self.number = patterns.number if keep_pairs else self.source
        self._offsets = edge.by_translation or keep_pairs or has_lag or not interaction.is_pairwise
        self.keeps_pairs = keep_pairs
        self.cached = tuple(
            isinstance(part, LogLinearInteraction) and not (keep_pairs and part.is_pairwise)
            for part in interaction.parts
        )
        if edge.is_periodic:
            shifts = np.array(list(itertools.product((0, -1, 1), repeat=self.window.dimension)))
            images = (patterns.xy + (shifts * self.window.sides)[:, None]).reshape(
                -1, len(shifts.T)
            )
            near = np.flatnonzero(self.window.frame(1.001 * self.reach).contains(images))
            self.xy = images[near]
            self.source = near % max(self.size, 1)
            self.owner = self.owner[self.source]
            self.mark = mark[self.source]

    @property
    def pairs(self) -> Pairs:
        """Each point i with each neighbour j, which may be an image."""
        key = self._reach, self._offsets
        if key not in self._known:
            self._known[key] = self._searched()
        return self._known[key]

    def _searched(self) -> Pairs:
        close = gathered(self.window.pairs(self.xy, self._reach, self.owner), offsets=self._offsets)
        both = Pairs.join(iter([close, Pairs(close.j, close.i, -close.offset, close.distance)]))
        return both if len(self.xy) == self.size else both.where(both.i < self.size)

    def near(self, xy: Float[np.ndarray, "m d"], owner: Int[np.ndarray, " m"]) -> Pairs:
        """Each site i with each point j of its own pattern that is within reach."""
        # Sites come in strips, along the last axis in space. Only the points beside one are sorted.
        axis = len(self.window._coordinates) - 1
        heights = xy[:, axis] if len(xy) else np.zeros(1)
        middle = (heights.max() + heights.min()) / 2
        band = np.flatnonzero(
            np.abs(self.xy[:, axis] - middle) <= np.ptp(heights) / 2 + 2 * self.reach
        )
        blocks = self.window.pairs(
            self.xy[band], self._reach, self.owner[band], sites=xy, site_owner=owner
        )
        close = gathered(blocks, offsets=self._offsets)
        return close._replace(j=band[close.j])

    def too_close(self, interaction: Interaction) -> tuple[Int[np.ndarray, " broken"], np.ndarray]:
        """The `pairs` that lie within a hard core, and every pair's hard core."""
        pairs = self.pairs
        marks = (
            (self.mark[pairs.i], self.mark[pairs.j]) if interaction.reads else (np.zeros(()),) * 2
        )
        core = interaction.hard_core_between(*marks)
        broken = np.flatnonzero(np.any(core) and (core > 0) & within(pairs.distance, core))
        return broken, np.broadcast_to(core, len(pairs.i))

    def check_hard_cores(self, interaction: Interaction, patterns: PatternStack) -> None:
        pairs = self.pairs
        broken, core = self.too_close(interaction)
        if not broken.size:
            return
        worst = broken[np.argmin(pairs.distance[broken])]
        distance = pairs.distance[worst]
        a, b = sorted(self.source[[pairs.i[worst], pairs.j[worst]]])
        first = np.searchsorted(patterns.owner, patterns.owner[a])
        which = f" of pattern {patterns.owner[a]}" if len(patterns) > 1 else ""
        remedy = (
            f"The largest hard core that fits is just under {distance:.6g}; or leave it out, to "
            "estimate it."
            if distance
            else "They are duplicates, so the largest hard core that fits is 0. Remove one of them."
        )
        raise InputError(
            f"Points {a - first} and {b - first}{which}, at {tuple(self.xy[a].tolist())} and "
            f"{tuple(self.xy[b].tolist())}, are {distance:.6g} apart, within the hard core of "
            f"{core[worst]:.6g}. {remedy}"
        )

    @cached_property
    def _translation(self) -> Any:
        return translation(self.window, self.reach)

    def weights(self, xy: np.ndarray, pairs: Pairs) -> Float[np.ndarray, " pairs"] | None:
        """The edge correction's weight, if it has any, for each neighbour of the sites `xy`."""
        if self.edge.by_circles:
            return Isotropic(self.window, xy, self.reach)(pairs.i, pairs.distance)
        return self._translation(pairs) if self.edge.by_translation else None

    def neighbours(
        self,
        interaction: Interaction,
        xy: np.ndarray,
        mark: Any,
        pairs: Pairs,
        weight: np.ndarray | None,
        points: np.ndarray | None = None,
    ) -> NeighbourTable:
        """The table for sites `xy` with marks `mark`, whose neighbours are `pairs`.

        Args:
            points: if the sites are points, which.
        """
        mark = np.broadcast_to(mark, len(xy))
        columns = [np.zeros((len(xy), 0), int)]
        listed = None
        marks = (mark[pairs.i], self.mark[pairs.j]) if interaction.reads else (np.zeros(()),) * 2
        for part, cached in zip(interaction.parts, self.cached, strict=True):
            if cached:
                columns.append(self.statistics(part, xy, mark, pairs, weight))
        uncached = [
            part
            for part, is_cached in zip(interaction.parts, self.cached, strict=True)
            if not is_cached
        ]
        if any(part.is_pairwise for part in uncached):
            rest = (
                np.broadcast_to(a, len(pairs.i)).astype(float)
                for a in (1 if weight is None else weight, *marks)
            )
            offset = pairs.offset[:, :0]
            ends = np.zeros((len(pairs.i), 0), int)
            if self.keeps_pairs:
                number = np.full(len(xy), -1) if points is None else self.number[points]
                offset = pairs.offset
                ends = np.c_[number[pairs.i], self.number[self.source[pairs.j]]]
            listed = Listed(pairs.i, pairs.distance, *rest, offset, ends)  # pyright: ignore
        general = None
        if not all(part.is_pairwise for part in uncached):
            general = Neighbourhoods(padded_neighbourhoods(pairs, mark, self.mark, self._walls(xy)))
        return NeighbourTable(np.concatenate(columns, axis=1), listed, self.cached, general)

    def _walls(self, xy: np.ndarray) -> Float[np.ndarray, "sites walls"]:
        walls = np.c_[xy - self.window.lower, self.window.upper - xy]
        return walls + (np.inf if self.edge.is_periodic else 0)

    def change(
        self, interaction: Interaction, links: Pairs, weight: np.ndarray | None
    ) -> NeighbourTable:
        """What the presence of j adds to the interaction at i, for each of the `links`."""
        xy = self.xy[links.i]
        mark = self.mark[links.i]
        rows = np.arange(len(links.i))
        alone = self.neighbours(interaction, xy, mark, links._replace(i=rows), weight, links.i)
        if interaction.is_pairwise:
            return alone
        pairs = self.pairs.where(np.argsort(self.pairs.i, kind="stable"))
        ends = np.searchsorted(pairs.i, np.arange(self.size + 1))
        row, pair = expand_ranges(ends[links.i], ends[links.i + 1])
        every = pairs.where(pair)._replace(i=row)
        is_link = every.j == links.j[row]
        whole = self.neighbours(
            interaction, self.xy[: self.size], self.mark[: self.size], pairs, None
        )
        without = self.neighbours(interaction, xy, mark, every.where(~is_link), None)
        change = whole.statistics[links.i] - without.statistics
        general = None
        if whole.general is not None:
            near = padded_neighbourhoods(every, mark, self.mark, self._walls(xy))
            removed = np.zeros_like(near.present)
            removed[row, positions(row, len(xy))[0]] = is_link
            general = Neighbourhoods(near, removed)
        change = np.where(np.abs(change) > 1e-9, change, 0)
        return NeighbourTable(change, alone.listed, self.cached, general)

    def statistics(
        self, part: Any, xy: np.ndarray, mark: Any, pairs: Pairs, weight: np.ndarray | None
    ) -> Float[np.ndarray, "sites q"]:
        """One log-linear part's statistics. The arguments are those of `neighbours`."""
        mark = np.broadcast_to(mark, len(xy))
        if part.reads == "types":
            check_statistics(max(len(xy), len(pairs.i) // 8), len(part.started().coefficients))
        if part.is_pairwise:
            marks = (mark[pairs.i], self.mark[pairs.j]) if part.reads else (np.zeros(()),) * 2
            near = Neighbourhood(self.window._separation(pairs), np.array(True), *marks)
            totals = [_totals(pairs.i, s, weight, len(xy)) for s in part.pair_statistics(near)]
            return totals[0][:, None] if len(totals) == 1 else np.stack(totals, axis=1)
        return site_statistics(part, pairs, mark, self.mark, self._walls(xy))


def _totals(
    row: np.ndarray, values: np.ndarray, weight: np.ndarray | None, rows: int
) -> np.ndarray:
    if values.dtype == bool and weight is None:
        return np.bincount(row[values], minlength=rows)
    return np.bincount(row, values if weight is None else values * weight, rows).astype(float)
