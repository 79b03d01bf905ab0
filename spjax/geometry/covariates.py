"""Covariates, looked up at locations to give the sites that a trend is evaluated on."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Shaped

from spjax._jax.arrays import AnyArray, record
from spjax.errors import InputError
from spjax.geometry.features.base import Features
from spjax.geometry.features.regions import Regions
from spjax.geometry.features.samples import Samples
from spjax.geometry.pixels import Pixels
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.numerics.axis import ON_EDGE

COORDINATES = ("x", "y", "z")
MARKS = "marks"
MASK = "the mask"

Levels = tuple[tuple[str, tuple[str, ...]], ...]


@record
class Sites:
    """Locations with their covariate values.

    Attributes:
        origin: a corner near the window, exact in float32.
        xy: coordinates relative to `origin`, so that UTM coordinates survive float32.
        values: each covariate's numbers, or its codes.
        levels: the names behind each categorical covariate's codes.
        pixels: for `sp.prepare`'s data, where each numeric raster was read.
    """

    origin: Float[Any, " d"]
    xy: Float[Any, "m d"]
    values: dict[str, Shaped[Any, " m"]]
    levels: Levels = eqx.field(static=True)
    pixels: dict[str, Pixels] = eqx.field(default_factory=dict)

    def value(self, name: str, centre: float = 0.0) -> Shaped[Any, " m"]:
        """A covariate or a coordinate, less `centre`."""
        if name in self.values:
            return self.values[name] - centre if centre else self.values[name]
        axis = COORDINATES.index(name)
        return self.xy[..., axis] + (self.origin[..., axis, None] - centre)

    def as_dict(self) -> dict[str, Shaped[Any, " m"]]:
        names = (*COORDINATES[: self.xy.shape[-1]], *self.values)
        return {name: self.value(name) for name in names}

    def take(self, rows: AnyArray | slice) -> "Sites":
        values = {name: value[rows] for name, value in self.values.items()}
        pixels = self.pixels and jax.tree.map(lambda leaf: leaf[rows], self.pixels)
        return Sites(self.origin, self.xy[rows], values, self.levels, pixels)

    @classmethod
    def join(cls, parts: Sequence["Sites"]) -> "Sites":
        """The parts end to end, on the host."""
        first = parts[0]
        values = {name: np.concatenate([p.values[name] for p in parts]) for name in first.values}
        xy = np.concatenate([part.xy + (part.origin - first.origin) for part in parts])
        pixels = jax.tree.map(lambda *each: np.concatenate(each), *(part.pixels for part in parts))
        return cls(first.origin, xy, values, first.levels, pixels)

    def then(self, other: "Sites") -> "Sites":
        """These sites followed by `other`'s."""
        return Sites.join([self, other])

    def with_marks(self, marks: np.ndarray) -> "Sites":
        return Sites(self.origin, self.xy, {**self.values, MARKS: marks}, self.levels, self.pixels)


def check_covariates(covariates: object, dimension: int) -> dict[str, Any]:
    """`covariates` as a dict of rasters, functions of the coordinates, numbers and labels."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        raise InputError(
            f'covariates must be a dict such as {{"elev": raster}}; got '
            f"{type(covariates).__name__}."
        )
    covariates = {
        name: Regions.indicator(source) if isinstance(source, Window) and dimension == 2 else source
        for name, source in covariates.items()
    }
    for name, source in covariates.items():
        if not isinstance(name, str) or name in (*COORDINATES[:dimension], MARKS):
            raise InputError(
                f"A covariate cannot be called {name!r}: the coordinates and marks have names "
                "of their own, and a name must be text. Rename it."
            )
        if not (callable(source) or isinstance(source, numbers.Real | str)):
            raise InputError(
                f"Covariate {name!r} must be a Raster, a function of (x, y), a number or a label; "
                f"got {type(source).__name__}. Wrap an array as sp.Raster(values, x=x, y=y)."
            )
        if isinstance(source, str) and os.path.splitext(source)[1] and os.path.isfile(source):
            raise InputError(
                f"Covariate {name!r} is the name of a file, which would be taken as a label. Read "
                "it first, with sp.read_raster or sp.distance_to."
            )
        if isinstance(source, Raster | Regions | Samples) and dimension != 2:
            raise InputError(
                f"Covariate {name!r} is a {type(source).__name__}, which needs a plane window."
            )
    return dict(covariates)


def no_group(levels: tuple[str, ...] | None) -> float:
    """The value of a group that was left out. A code one lower stands for a new group."""
    return len(levels) + 1 if levels else -np.inf


def levels_of(source: Any) -> tuple[str, ...] | None:
    """The categories of a covariate, or None if it is numeric."""
    if isinstance(source, str):
        return (source,)
    return source.levels if isinstance(source, Raster | Features) else None


def look_up(name: str, source: Any, xy: np.ndarray, window: Window) -> np.ndarray:
    if isinstance(source, str):
        return np.zeros(len(xy), np.int32)
    if isinstance(source, numbers.Real):
        return np.full(len(xy), source, float)
    if isinstance(source, Raster):
        # A point on the window's upper edge belongs to the pixel inside it.
        limits = zip(xy.T, window.upper, source.axes, strict=True)
        return source(*(np.minimum(v, top - 4 * ON_EDGE * axis.step) for v, top, axis in limits))
    if isinstance(source, Features) and source.levels:
        return source(*xy.T)
    try:
        return np.broadcast_to(np.array(source(*xy.T.copy()), float), len(xy))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Covariate {name!r} must take arrays of coordinates and return one number for each "
            f"location ({error}). Use NumPy's functions in it, or wrap it in np.vectorize."
        ) from error
