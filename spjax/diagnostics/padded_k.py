"""Ripley's K of padded points, in compiled code."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax._jax.calls import pure_call
from spjax.geometry.domain import check_precision
from spjax.geometry.padded import coordinates_of
from spjax.geometry.pairs.corrections import LARGEST_WEIGHT, set_covariance_lookup
from spjax.geometry.pairs.neighbours import TIE
from spjax.geometry.window import Window

_ROWS_AT_ONCE = 128
_SHIFTS = 129  # a side of the table of a polygon's set covariance
_TAIL = 12  # how many scales past r a smoothed step still counts
_BINS_IN_SCALE = 8
_MOST_BINS = 1 << 13


class PaddedK:
    def __init__(self, window: Window, r: Float[np.ndarray, " r"], smoothing: float) -> None:
        self._window = window
        self._r = r
        self._reach = float(r[-1]) + _TAIL * smoothing
        self._steps = None
        if smoothing:
            bins = min(math.ceil(self._reach / smoothing * _BINS_IN_SCALE), _MOST_BINS)
            distance = np.linspace(0, self._reach, bins + 1)
            self._steps = (1 + np.tanh((r[:, None] - distance) / (2 * smoothing))) / 2
        self._overlaps = None
        if not window.is_rectangle:
            side = np.linspace(-self._reach, self._reach, _SHIFTS)
            shifts = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
            overlaps = set_covariance_lookup(window, 1.5 * self._reach)(shifts)
            self._overlaps = overlaps.reshape(_SHIFTS, _SHIFTS) / window.area
        self._compiled = pure_call(self._estimate)

    def __call__(self, points: Any) -> Float[Array, " r"]:
        return self._compiled(*coordinates_of(points, self._window.dimension, "sp.k_function"))

    def _estimate(self, xy: Array, mask: Array, overflow: Array) -> Array:
        check_precision(self._window, xy.dtype)
        xy = jnp.where(mask[:, None], xy, 0)
        rows = jnp.arange(len(xy))

        def around(row: Array) -> Array:
            return self._binned(xy - xy[row], mask & mask[row] & (rows > row))

        binned = jax.lax.map(around, rows, batch_size=_ROWS_AT_ONCE).sum(axis=0)
        sums = jnp.cumsum(binned)[:-1] if self._steps is None else self._steps.view() @ binned
        n = mask.sum().astype(xy.dtype)
        value = 2 * self._window.area * sums / jnp.maximum(n * (n - 1), 1)
        return jnp.where((n > 1) & ~overflow, value, jnp.nan)

    def _binned(self, offset: Float[Array, "n d"], counts: Bool[Array, " n"]) -> Array:
        """The weight of one point's pairs in each ring, or at each of the fine distances."""
        squared = (offset**2).sum(axis=1)
        distance = jnp.sqrt(jnp.where(squared > 0, squared, 1)) * (squared > 0)
        weight = jnp.where(counts, 1 / jnp.maximum(self._share(offset), 1 / LARGEST_WEIGHT), 0)
        if self._steps is None:
            ring = jnp.searchsorted(self._r * (1 + TIE), distance, method="scan_unrolled")
            return jax.ops.segment_sum(weight, ring, len(self._r) + 1)
        bins = self._steps.shape[1]
        place = distance * ((bins - 1) / self._reach)
        below = jnp.floor(place).astype(jnp.int32)
        above = weight * (place - below)
        lower = jax.ops.segment_sum(weight - above, below, bins)
        return lower + jax.ops.segment_sum(above, below + 1, bins)

    def _share(self, offset: Float[Array, "n d"]) -> Float[Array, " n"]:
        """The share of the window that stays inside it under each shift."""
        if self._overlaps is None:
            return jnp.maximum(1 - jnp.abs(offset) / self._window.sides, 0).prod(axis=1)
        place = (offset / self._reach + 1) * ((_SHIFTS - 1) / 2)
        table = jnp.asarray(self._overlaps.view())
        return jax.scipy.ndimage.map_coordinates(table, list(place.T), 1, "nearest")
