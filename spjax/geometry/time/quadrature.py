"""Where an integral over a window and a period is evaluated.

It is the product of a rule in the plane and a rule in time, which is exact where the trend is
constant on pixels or regions and between steps in time. Otherwise each place has times of its own,
so that a quick cycle cannot fall in step with the rule.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from spjax.bounds import check_limit
from spjax.geometry.features.regions import Regions
from spjax.geometry.observations import StudyRegion
from spjax.geometry.predictors import Predictors
from spjax.geometry.quadrature.tiling import Tiling
from spjax.geometry.raster import Raster
from spjax.geometry.time.domain import TIME, SpaceTime, in_time
from spjax.geometry.time.series import Reader
from spjax.geometry.window import Window
from spjax.numerics.axis import Axis

Rule = tuple[Float[np.ndarray, "m d"], Float[np.ndarray, " m"]]

_GOLDEN = (math.sqrt(5) - 1) / 2
TIMES_A_PLACE = 4
_SLIVER = 1e-10
_MOST_UNMERGED = 1 << 20  # nodes, which a loss sums in some milliseconds
_MOST_MAPS = 4  # of a series, whose pixels the rule follows


def _readers(predictors: Predictors) -> dict[str, Reader]:
    return {
        name: source for name, source in predictors.sources.items() if isinstance(source, Reader)
    }


def in_plane(predictors: Predictors) -> Predictors:
    """The maps and the coordinates that a trend in space and time reads, over its window."""
    domain: Any = predictors.window
    maps = {}
    levels = []
    for name, reader in _readers(predictors).items():
        for k, source in enumerate(reader.maps[:_MOST_MAPS]):
            maps[f"{name} {k}"] = source
            levels += [(f"{name} {k}", reader.levels)] * bool(reader.levels)
    used = [*maps, *(name for name in "xy" if name in predictors.used)]
    return Predictors(
        StudyRegion(domain.window, maps), used, tuple(levels), steps=predictors._steps
    )


def changes_in_time(predictors: Predictors, names: Collection[str]) -> bool:
    """Whether any of these covariates does."""
    readers = [reader for name, reader in _readers(predictors).items() if name in names]
    return any(reader.is_gradual or len(reader.breaks) for reader in readers)


def space_time_rule(predictors: Predictors, size: int, *, spread: bool = False) -> Rule:
    """Locations and weights, for `size` places or times if the trend needs them.

    Args:
        spread: lay them all over the domain, even where the trend is constant.
    """
    xy, area = plane_rule(predictors, size, spread=spread)
    rows = size if len(xy) == 1 else TIMES_A_PLACE * size
    times, lengths = time_rule(predictors, len(xy), rows // len(xy), spread=spread)
    what = f"A quadrature of {len(xy):,} places × {len(lengths):,} times"
    check_limit("quadrature", times.size, what, "Use coarser rasters")
    return np.c_[np.repeat(xy, len(lengths), axis=0), times.ravel()], np.outer(
        area, lengths
    ).ravel()


def plane_rule(predictors: Predictors, size: int, *, spread: bool = False) -> Rule:
    """Places that the trend cannot tell apart are merged, unless a raster may get new values."""
    plane = in_plane(predictors)
    window = plane.window
    readers = _readers(predictors).values()
    is_mixed = any(reader.is_mixed for reader in readers)
    has_function = any(reader.is_mixed and not reader.maps for reader in readers)
    is_spread = spread or has_function or "x" in plane.used or "y" in plane.used
    regions = [source for reader in readers for source in reader.maps]
    if regions and not is_spread and all(_same_regions(regions[0], other) for other in regions):
        return _on_regions(regions[0], window)
    axes = plane.pixel_axes(window)
    if is_spread or plane.is_smooth:
        width = math.sqrt(max(window.area, window.sides.prod() / 16) / size)
        axes = tuple(axis.subdivide(np.full(len(axis), width))[0] for axis in axes)
    tiling = Tiling.of(window, axes)
    if is_spread or is_mixed or predictors.numberings or not plane.sources:
        return tiling.xy, tiling.area
    values = np.column_stack(list(plane.at(tiling.xy)[0].values.values()))
    _, first, which = np.unique(
        np.nan_to_num(values, nan=np.inf), axis=0, return_index=True, return_inverse=True
    )
    return tiling.xy[first], np.bincount(which.ravel(), tiling.area)


def lattice_for(predictors: Predictors, cells: int) -> tuple[Tiling, Axis]:
    """Places and times on whose product the covariates are constant, or nearly so.

    It follows their pixels and their steps. The axes along which they vary smoothly share the
    `cells`.
    """
    domain = in_time(predictors.window)
    readers = _readers(predictors).values()
    plane = in_plane(predictors)
    breaks = np.unique(np.concatenate([(), *(reader.breaks for reader in readers)]))
    start, end = domain.period
    times = Axis(np.r_[start, breaks[(breaks > start) & (breaks < end)], end])
    axes = [*plane.pixel_axes(domain.window), times]
    has_function = any(reader.is_mixed and not reader.maps for reader in readers)
    is_smooth = [plane.is_smooth or has_function] * 2 + [any(r.is_gradual for r in readers)]
    stepped = math.prod(len(axis) for k, axis in enumerate(axes) if not is_smooth[k])
    for k in np.flatnonzero(is_smooth):
        width = domain.sides[k] / (cells / stepped) ** (1 / sum(is_smooth))
        axes[k] = axes[k].subdivide(np.full(len(axes[k]), width))[0]
    what = f"A table of {' × '.join(str(len(axis)) for axis in axes)} values"
    check_limit("quadrature", math.prod(map(len, axes)), what, "Use coarser rasters")
    return Tiling.of(domain.window, tuple(axes[:2])), axes[2]


def can_keep_pixels(predictors: Predictors, raster: Raster) -> bool:
    """Whether a rule that merges none of the raster's pixels is small, or not much the larger."""
    pieces = 1 + sum(len(reader.breaks) for reader in _readers(predictors).values())
    pixels = raster.values.size
    return pixels * pieces <= _MOST_UNMERGED or 4 * len(np.unique(raster.values)) > pixels


def _same_regions(first: Any, other: Any) -> bool:
    """Whether both are constant on one set of polygons, which fill the window."""
    if not all(isinstance(source, Regions) and source.outside is None for source in (first, other)):
        return False
    return first.shapes is other.shapes or np.array_equal(first.shapes, other.shapes)


def _on_regions(regions: Regions, window: Window) -> Rule:
    pieces = regions.cut_to(window)
    area = shapely.area(pieces)
    is_kept = area > _SLIVER * window.area
    inner = shapely.get_coordinates(shapely.point_on_surface(pieces[is_kept]))
    return inner, area[is_kept] * window.area / area[is_kept].sum()


def time_rule(
    predictors: Predictors, places: int, count: int, *, spread: bool = False
) -> tuple[Float[np.ndarray, "places k"], Float[np.ndarray, " k"]]:
    """About `count` times for each place, and the weights that all places share."""
    domain: SpaceTime = predictors.window  # pyright: ignore[reportAssignmentType]
    start, end = domain.period
    readers = _readers(predictors).values()
    steps = predictors._steps(TIME, start, end) if predictors._steps else ()
    breaks = np.unique(np.concatenate([steps, *(reader.breaks for reader in readers)]))
    pieces = Axis(np.r_[start, breaks[(breaks > start) & (breaks < end)], end])
    is_gradual = spread or any(reader.is_gradual for reader in readers)
    if not is_gradual and len(pieces) <= 4 * max(count, 1):
        return np.tile(pieces.centres, (places, 1)), np.diff(pieces.edges)
    pairs = max(count // 2, 1)
    cells = Axis.regular(start, end, pairs)
    if len(pieces) <= pairs:
        cells = pieces.subdivide(np.full(len(pieces), (end - start) / pairs))[0]
    # Each cell has two times, mirrored about its middle, and the golden ratio spreads them.
    shift = (np.arange(1, places * len(cells) + 1) * _GOLDEN % 1).reshape(places, -1)
    width = np.diff(cells.edges)
    times = cells.edges[:-1, None] + width[:, None] * np.stack([shift, 1 - shift], axis=-1)
    return times.reshape(places, -1), np.repeat(width / 2, 2)
