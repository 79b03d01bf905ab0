"""A window cut into the pieces that the same kinds of disc cover.

Each horizontal line of a fine set is cut wherever it enters or leaves a disc, so the integral along
it is exact. Each kind of disc has a random 64-bit key, and the running sum of the keys names a
piece. Pieces with one name have the same statistics, which are then counted at one place only.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64

from spjax.geometry.quadrature.scheme import Quadrature
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import expand_ranges

_EVENTS_AT_ONCE = 1 << 18
_SLIVER = 1e-6  # of the lines' spacing
_TILE_KEY = np.uint64(0x9E3779B97F4A7C15)
_PART_KEY = np.uint64(0xD1B54A32D192ED03)


class Discs(NamedTuple):
    xy: Float[np.ndarray, "n 2"]
    radius: Float[np.ndarray, " n"]
    key: UInt64[np.ndarray, " n"]


class Pieces(NamedTuple):
    """A place and a tile for each name; and the area that each has in each part of the window.

    A part is twice a block's number, plus 0 or 1 for the even and the odd lines.
    """

    xy: Float[np.ndarray, "rows 2"]
    tile: Int[np.ndarray, " rows"]
    row: Int[np.ndarray, " entries"]
    part: Int[np.ndarray, " entries"]
    area: Float[np.ndarray, " entries"]


def _longest(key: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's group of equal keys, and the longest entry of each group."""
    import pandas as pd

    group, distinct = pd.factorize(key)
    most = np.zeros(len(distinct))
    np.maximum.at(most, group, length)
    chosen = np.zeros(len(distinct), np.intp)
    (best,) = np.nonzero(length == most[group])
    chosen[group[best]] = best
    return group, chosen


def _crossings(segments: Float[np.ndarray, "n 2 2"], heights: np.ndarray) -> tuple[Any, Any, Any]:
    """Where the lines cross the boundary: each crossing's line and x, and 1 if that edge falls."""
    start, end = segments.transpose(1, 2, 0)
    low, high = np.sort([start[1], end[1]], axis=0)
    edge, line = expand_ranges(np.searchsorted(heights, low), np.searchsorted(heights, high))
    along = (heights[line] - start[1, edge]) / (end[1] - start[1])[edge]
    return (
        line,
        start[0, edge] + along * (end[0] - start[0])[edge],
        np.sign(start[1] - end[1])[edge],
    )


def swept(quadrature: Quadrature, discs: Discs, spacing: float, blocks: list[Axis]) -> Pieces:
    tiling = quadrature.tiling
    x, y = (
        Axis(np.union1d(a.edges, b.edges.clip(*a.edges[[0, -1]])))
        for a, b in zip(tiling.axes, blocks, strict=True)
    )
    lines = y.subdivide(spacing)[0]
    column_tile, column_block = (axes[0].locate(x.centres) for axes in (tiling.axes, blocks))
    line_tile, line_block = (axes[1].locate(lines.centres) for axes in (tiling.axes, blocks))
    line_part = 2 * line_block * len(blocks[0]) + np.arange(len(lines)) % 2
    left = x.edges[0]
    width = x.edges[-1] - left
    discs = Discs(*(array[np.argsort(discs.xy[:, 1])] for array in discs))
    reach = discs.radius.max(initial=0)
    events = 4 * discs.radius.sum() / spacing + len(lines) * len(x)
    pieces = []
    for some in np.array_split(
        np.arange(len(lines)), min(int(1 + events // _EVENTS_AT_ONCE), len(lines))
    ):
        heights = lines.centres[some]
        near = slice(*np.searchsorted(discs.xy[:, 1], [heights[0] - reach, heights[-1] + reach]))
        (cx, cy), radius, key = discs.xy[near].T, discs.radius[near], discs.key[near]
        disc, line = expand_ranges(
            np.searchsorted(heights, cy - radius), np.searchsorted(heights, cy + radius)
        )
        half = np.sqrt(np.maximum(radius[disc] ** 2 - (heights[line] - cy[disc]) ** 2, 0))
        edge_line, edge_x, winding = _crossings(quadrature.domain.segments, heights)
        cut_line = np.repeat(np.arange(len(some)), len(x.edges))

        line = np.r_[line, line, edge_line, cut_line]
        place = np.r_[cx[disc] - half, cx[disc] + half, edge_x, np.tile(x.edges, len(some))] - left
        place = place.clip(0, width)
        order = np.argsort(line * (1.5 * width) + place)
        others = np.zeros(len(edge_line) + len(cut_line), np.uint64)
        name = np.cumsum(np.r_[key[disc], -key[disc], others][order])
        inside = (
            np.cumsum(np.r_[np.zeros(2 * len(disc)), winding, np.zeros(len(cut_line))][order]) != 0
        )
        line = line[order]
        place = place[order]
        length = np.diff(place, append=0)
        (kept,) = np.nonzero(
            inside & (length > _SLIVER * spacing) & (np.diff(line, append=-1) == 0)
        )
        middle = left + place[kept] + length[kept] / 2
        column = np.searchsorted(x.edges[1:-1], middle)
        line = some[line[kept]]
        tile = tiling.index[line_tile[line], column_tile[column]]
        part = line_part[line] + 2 * column_block[column]
        length = length[kept] * (tile >= 0)
        tile = np.where(quadrature.predictors.is_constant, 0, np.maximum(tile, 0))
        name = name[kept] + tile.astype(np.uint64) * _TILE_KEY
        group, best = _longest(name + part.astype(np.uint64) * _PART_KEY, length)
        area = np.bincount(group, length * lines.widths[line], len(best))
        fields = name, length, middle, lines.centres[line], tile, part
        pieces.append([values[area > 0] for values in (*(one[best] for one in fields), area)])
    name, length, across, up, tile, part, area = map(np.concatenate, zip(*pieces, strict=True))
    row, best = _longest(name, length)
    return Pieces(np.c_[across[best], up[best]], tile[best], row, part, area)
