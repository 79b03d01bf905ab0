"""Distance to features, as a covariate."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from spjax.errors import InputError, as_floats, warn
from spjax.geometry import systems
from spjax.geometry.features.base import Features
from spjax.geometry.pattern import PointPattern
from spjax.geometry.window import Window


class Distance(Features):
    """A function of the coordinates. `features` are points, or an array of shapely geometries."""

    def __init__(self, features: np.ndarray, crs: str | None) -> None:
        self.features = features
        self.crs = crs

    @classmethod
    def of(cls, features: Any, crs: str | None = None) -> "Distance":
        if isinstance(features, Window):
            features, crs = features.to_shapely(), features.crs
        if isinstance(features, PointPattern):
            features, crs = features.xy, features.window.crs
        if not np.any(shapely.is_geometry(np.asarray(features, object).ravel()[:1])):
            array = as_floats("features", features)
            shaped = array.ndim == 2 or array.shape[1:] == (2, 2)
            if not (array.size and np.isfinite(array).all() and shaped):
                raise InputError(
                    "features must be finite points (n, 2) or segments (n, 2, 2), at least one; "
                    f"got {array.shape}."
                )
            if array.ndim == 2:
                return cls(array, crs)
            features = shapely.linestrings(array)
        parts = shapely.get_parts(shapely.get_parts(features))
        parts = parts[~shapely.is_empty(parts)]
        if not len(parts):
            raise InputError("features holds no geometry to measure a distance to.")
        return cls(
            parts if shapely.get_dimensions(parts).any() else shapely.get_coordinates(parts), crs
        )

    def extended_to(self, window: Window) -> "Distance":
        """These features in the window's coordinate system."""
        if self.features.ndim == 2 and self.features.shape[1] != window.dimension:
            raise InputError(
                f"The features of a distance have {self.features.shape[1]} columns, and the window "
                f"has {window.dimension} axes. Give their coordinates alone: a distance uses no "
                "measurements."
            )
        if self.crs is None and window.crs is not None and self.features.ndim == 2:
            is_far = np.abs(window.lower).max() > 1000 * np.abs(self.features).max()
            if is_far and systems.could_be_degrees(self.features):
                warn("The features of a distance look like degrees. If they are, pass crs=4326.")
        if not window.differs_from(self.crs, "The features of a distance"):
            return self
        move = systems.transformed if self.features.ndim == 2 else systems.transformed_shape
        return Distance(move(self.features, self.crs, window.crs), window.crs)

    @cached_property
    def _tree(self) -> Any:
        parts = self.features
        if parts.ndim == 2:
            from scipy.spatial import KDTree

            return KDTree(parts)
        kind = shapely.get_dimensions(parts)
        # A tree over single segments stays quick where one river or coast has many vertices.
        xy, line = shapely.get_coordinates(
            np.r_[parts[kind == 1], shapely.get_rings(parts[kind == 2])], return_index=True
        )
        segments = shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1)[line[:-1] == line[1:]])
        return shapely.STRtree(np.r_[parts[kind == 0], segments])

    @cached_property
    def _solid(self) -> shapely.Geometry:
        polygons = self.features[shapely.get_dimensions(self.features) == 2]
        shapely.prepare(solid := shapely.union_all(shapely.make_valid(polygons)))
        return solid

    def __call__(self, *axes: Any) -> np.ndarray:
        xy = np.stack(np.broadcast_arrays(*axes), axis=-1)
        if self.features.ndim == 2:
            return np.asarray(self._tree.query(xy)[0])
        points = shapely.points(xy.reshape(-1, 2))
        nearest = self._tree.query_nearest(points, return_distance=True, all_matches=False)[1]
        return np.where(shapely.contains_xy(self._solid, xy), 0, nearest.reshape(xy.shape[:-1]))
