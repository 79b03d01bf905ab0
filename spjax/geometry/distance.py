"""Distance to features, as a covariate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from spjax.errors import InputError, as_floats
from spjax.geometry.pattern import PointPattern
from spjax.geometry.window import Window


def distance_to(features: Any) -> Callable[..., np.ndarray]:
    """A covariate: the distance from each location to the nearest feature. It is exact.

    Args:
        features: points, as a `PointPattern` or an (n, 2) array; segments, as an (n, 2, 2) array;
            a `Window`; or shapely geometries. Inside a polygon the distance is zero.
    """
    if isinstance(features, Window):
        features = features.to_shapely()
    features = features.xy if isinstance(features, PointPattern) else features
    if not np.any(shapely.is_geometry(np.asarray(features, object).ravel()[:1])):
        array = as_floats("features", features)
        if not (
            array.size
            and np.isfinite(array).all()
            and (array.ndim == 2 or array.shape[1:] == (2, 2))
        ):
            raise InputError(
                "features must be finite points (n, 2) or segments (n, 2, 2), at least one; got "
                f"{array.shape}."
            )
        if array.ndim == 2:
            return _to_points(array)
        features = shapely.linestrings(array)

    parts = shapely.get_parts(shapely.get_parts(features))
    parts = parts[~shapely.is_empty(parts)]
    if not len(parts):
        raise InputError("features holds no geometry to measure a distance to.")
    kind = shapely.get_dimensions(parts)
    solid = shapely.union_all(shapely.make_valid(parts[kind == 2]))
    shapely.prepare(solid)
    # A tree over single segments stays quick where one river or coast has many vertices.
    xy, line = shapely.get_coordinates(
        np.r_[parts[kind == 1], shapely.get_rings(parts[kind == 2])], return_index=True
    )
    segments = shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1)[line[:-1] == line[1:]])
    tree = shapely.STRtree(np.r_[parts[kind == 0], segments])

    def distance(x: Any, y: Any) -> np.ndarray:
        x, y = np.broadcast_arrays(x, y)
        points = np.asarray(shapely.points(x.ravel(), y.ravel()))
        nearest = tree.query_nearest(points, return_distance=True, all_matches=False)[1]
        return np.where(shapely.contains_xy(solid, x, y), 0, nearest.reshape(x.shape))

    return distance


def _to_points(xy: np.ndarray) -> Callable[..., np.ndarray]:
    from scipy.spatial import KDTree

    tree = KDTree(xy)
    return lambda *axes: np.asarray(tree.query(np.stack(np.broadcast_arrays(*axes), axis=-1))[0])
