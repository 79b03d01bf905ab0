"""Sums over the pairs of a padded pattern, in compiled code. Every pair of rows is looked at."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spjax.geometry.pairs.corrections import LARGEST_WEIGHT, set_covariance_lookup
from spjax.geometry.window import Window

_PAIRS_AT_ONCE = 1 << 16
_SHIFTS = 129  # a side of the table of a polygon's set covariance

# From some pairs' distances and weights to their histogram.
Binning = Callable[[Float[Array, " pairs"], Float[Array, " pairs"]], Array]


class PaddedTranslation:
    """The translation weight |W| / |W ∩ (W + v)|, for vectors v up to `reach` long."""

    def __init__(self, window: Window, reach: float) -> None:
        self._sides = window.sides
        self._reach = reach
        self._overlaps = None
        if not window.is_rectangle:
            side = np.linspace(-reach, reach, _SHIFTS)
            shifts = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
            overlaps = set_covariance_lookup(window, 1.5 * reach)(shifts)
            self._overlaps = overlaps.reshape(_SHIFTS, _SHIFTS) / window.area

    def __call__(self, offset: Float[Array, "d n"]) -> Float[Array, " n"]:
        if self._overlaps is None:
            share = jnp.maximum(1 - jnp.abs(offset) / self._sides[:, None].copy(), 0).prod(axis=0)
        else:
            place = (offset / self._reach + 1) * ((_SHIFTS - 1) / 2)
            table = jnp.asarray(self._overlaps.view())
            share = jax.scipy.ndimage.map_coordinates(table, list(place), 1, "nearest")
        return 1 / jnp.maximum(share, 1 / LARGEST_WEIGHT)


def padded_histogram(
    xy: Float[Array, "n d"],
    weight: Float[Array, " n"],
    binned: Binning,
    translation: PaddedTranslation | None = None,
) -> Array:
    """That of the ordered pairs, each weighted by the product of its points'. Padding has none.

    Each row is paired with the next n / 2, round a circle, so that no pair is looked at twice.
    """
    n = len(xy)
    rows = jnp.vstack([jnp.where(weight != 0, xy.T, 0), weight])
    twice = jnp.tile(rows, 2)
    blocks = max(n * (n // 2) // _PAIRS_AT_ONCE, 1)
    lags = 1 + np.arange(blocks * -(-max(n // 2, 1) // blocks)).reshape(blocks, -1)
    # A lag of exactly half the circle meets each of its pairs from both ends.
    orders = np.select([2 * lags < n, 2 * lags == n], [2.0, 1.0])

    def of_block(block: tuple[Array, Array]) -> Array:
        lags, orders = block
        others = jax.vmap(lambda lag: jax.lax.dynamic_slice_in_dim(twice, lag, n, 1), 0, 1)(lags)
        offset = (others[:-1] - rows[:-1, None]).reshape(len(rows) - 1, -1)
        product = (orders[:, None] * others[-1] * weight).ravel()
        squared = sum(along**2 for along in offset)
        distance = jnp.sqrt(jnp.where(squared > 0, squared, 1)) * (squared > 0)
        return binned(distance, product if translation is None else product * translation(offset))

    return jax.lax.map(of_block, (jnp.asarray(lags), jnp.asarray(orders, xy.dtype))).sum(axis=0)
