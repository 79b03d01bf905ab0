"""Ripley's K of padded points, in compiled code."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax._jax.calls import pure_call
from spjax.geometry.domain import check_precision
from spjax.geometry.padded import coordinates_of
from spjax.geometry.pairs.neighbours import TIE
from spjax.geometry.pairs.padded import PaddedTranslation, padded_histogram
from spjax.geometry.window import Window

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
        self._translation = PaddedTranslation(window, self._reach)
        self._compiled = pure_call(self._estimate)

    def __call__(self, points: Any) -> Float[Array, " r"]:
        return self._compiled(*coordinates_of(points, self._window.dimension, "sp.k_function"))

    def _estimate(self, xy: Array, mask: Array, overflow: Array) -> Array:
        check_precision(self._window, xy.dtype)
        binned = padded_histogram(xy, mask.astype(xy.dtype), self._binned, self._translation)
        sums = jnp.cumsum(binned)[:-1] if self._steps is None else self._steps.view() @ binned
        n = mask.sum().astype(xy.dtype)
        value = self._window.area * sums / jnp.maximum(n * (n - 1), 1)
        return jnp.where((n > 1) & ~overflow, value, jnp.nan)

    def _binned(self, distance: Float[Array, " pairs"], weight: Float[Array, " pairs"]) -> Array:
        """The pairs' weight in each ring, or at each of the fine distances."""
        if self._steps is None:
            ring = jnp.searchsorted(self._r * (1 + TIE), distance, method="scan_unrolled")
            return jax.ops.segment_sum(weight, ring, len(self._r) + 1)
        bins = self._steps.shape[1]
        place = distance * ((bins - 1) / self._reach)
        below = jnp.floor(place).astype(jnp.int32)
        above = weight * (place - below)
        lower = jax.ops.segment_sum(weight - above, below, bins)
        return lower + jax.ops.segment_sum(above, below + 1, bins)
