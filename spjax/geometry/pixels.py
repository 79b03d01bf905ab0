"""Which pixels a raster's value at each site comes from, so that new values can be read there."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spjax._jax.arrays import AnyArray, record
from spjax.errors import InputError, unknown_name
from spjax.geometry.raster import Raster
from spjax.geometry.window import Window
from spjax.numerics.axis import bilinear


@record
class Pixels:
    """Flat indices into an array of `shape`, and each one's share of the value."""

    index: Int[Any, "m k"]
    share: Float[Any, "m k"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def read(self, name: str, values: Float[AnyArray, "..."]) -> Float[Array, " m"]:
        values = jnp.asarray(values, float)
        if values.shape != self.shape:
            raise InputError(
                f"The values of {name} must have shape {self.shape}, as its raster's do; got "
                f"{values.shape}."
            )
        return (values.ravel()[self.index] * self.share).sum(axis=-1)


class Numbering:
    """A raster of pixel numbers, extended to a window just as its values are.

    Args:
        stack: if each replicate has its own raster, this one's place and how many there are.
    """

    def __init__(self, raster: Raster, window: Window, stack: tuple[int, int] | None) -> None:
        self.source = raster
        numbers = copy.copy(raster)
        shape = raster.values.shape
        numbers.values = np.where(
            raster.missing, np.nan, np.arange(raster.values.size).reshape(shape)
        )
        numbers.interpolation = "nearest"
        self._blends = raster.interpolation == "linear"
        self.window = window
        self.raster = numbers.extended_to(window)
        self._first = 0 if stack is None else stack[0] * raster.values.size
        self._shape = shape if stack is None else (stack[1], *shape)

    def at(self, xy: Float[np.ndarray, "m 2"], nearest: Float[np.ndarray, " m"]) -> Pixels:
        raster = self.raster
        pixel = np.nan_to_num(nearest)[:, None]
        pixels = Pixels(pixel, np.ones_like(pixel), self._shape)
        if self._blends:
            x, y = (
                np.interp(v, c, np.arange(len(c)))
                for v, c in zip(xy.T, (raster.x, raster.y), strict=True)
            )
            index, share = bilinear(x, y, raster.values.shape)
            corners = raster.values.ravel()[index.T]
            whole = ~np.isnan(corners).any(axis=1, keepdims=True)
            pixels = Pixels(
                np.where(whole, corners, pixel), np.where(whole, share.T, 0.25), self._shape
            )
        return replace(pixels, index=(pixels.index + self._first).astype(np.int32))


def new_values(given: object, numberings: Mapping[str, Numbering]) -> dict[str, Array]:
    """A user's new values for some numbered rasters: arrays, or rasters with the same pixels."""
    if not isinstance(given, Mapping | None):
        raise InputError('New values of rasters go in a dict, such as {"elev": values}.')
    for name, values in (given or {}).items():
        if name not in numberings:
            raise unknown_name(
                "numeric raster in the model whose pixels are kept", name, numberings
            )
        first = numberings[name].source
        if isinstance(values, Raster) and not (
            np.array_equal(values.x, first.x) and np.array_equal(values.y, first.y)
        ):
            raise InputError(
                f"The new raster {name} has other pixels than the first. Read it at those, or make "
                "another function with it in covariates."
            )
    return {name: jnp.asarray(values) for name, values in (given or {}).items()}
