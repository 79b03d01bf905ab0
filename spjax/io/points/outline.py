"""A window that follows a tissue and its holes."""

import math
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from spjax.geometry.window import Window

_GAP = 6.0  # mean spacings; a Poisson pattern has a disc this wide empty once in 10¹²
_POINTS_A_CELL = 6


def outline(xy: Float[np.ndarray, "n 2"], frame: Window, gap: float | None) -> Window:
    """The alpha shape of the points, grown by half their spacing and cut to the frame.

    A Delaunay triangle is tissue unless its circumcircle, which is empty, is wider than `gap`.
    """
    from scipy.spatial import Delaunay, QhullError

    try:
        corners = xy[Delaunay(xy - frame.lower).simplices]
    except (QhullError, ValueError):  # too few points, or all in a line
        return frame
    sides = corners - np.roll(corners, 1, axis=1)
    area = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    spacing = math.sqrt(2.5 * np.median(area))
    is_tissue = np.linalg.norm(sides, axis=2).prod(axis=1) <= 2 * area * (gap or _GAP * spacing)
    tissue = shapely.coverage_union_all(shapely.polygons(corners[is_tissue & (area > 0)]))
    tissue = shapely.buffer(shapely.make_valid(tissue), spacing / 2, quad_segs=2).simplify(
        spacing / 5
    )
    strays = xy[~shapely.contains_xy(tissue, *xy.T)]
    discs: Any = shapely.buffer(shapely.points(strays), spacing, quad_segs=2)
    whole = shapely.union_all([tissue, *discs]).intersection(frame.to_shapely())
    areas = [part for part in shapely.get_parts(whole) if part.area > 0]
    return Window.from_shapely(shapely.union_all(areas))


def empty_share(xy: Float[np.ndarray, "n 2"], frame: Window) -> float:
    """The share of a frame's quadrats with no point, of a size that chance would hardly empty."""
    if len(xy) < 16 * _POINTS_A_CELL:
        return 0.0
    side = math.sqrt(frame.area * _POINTS_A_CELL / len(xy))
    shape = np.maximum(frame.sides // side, 1).astype(int)
    column, row = (
        np.minimum(((axis - low) * (n / length)).astype(int), n - 1)
        for axis, low, length, n in zip(xy.T, frame.lower, frame.sides, shape, strict=True)
    )
    return float(np.mean(np.bincount(row * shape[0] + column, minlength=shape.prod()) == 0))
