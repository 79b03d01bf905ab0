"""A window's boundary as arrays, so that compiled code can tell which locations are inside."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from spjax.geometry.window import Window
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import bucket, expand_ranges, positions

Slabs = Float[Any, "slabs 4 most"]


def slabs_of(window: Window) -> Slabs | None:
    """For each horizontal slab of a polygon, the boundary segments that reach into it."""
    if window.is_rectangle:
        return None
    segments = window.segments - window.lower
    segments = np.where(segments[:, :1, 1:] > segments[:, 1:, 1:], segments[:, ::-1], segments)
    rising = segments[segments[:, 0, 1] < segments[:, 1, 1]]
    (x_low, low), (x_high, high) = rising.transpose(1, 2, 0)
    rows = Axis.regular(0, window.sides[1], min(bucket(len(low), 16), 4096))
    margin = 0.01 * rows.step
    segment, slab = expand_ranges(rows.locate(low - margin), rows.locate(high + margin) + 1)
    place, most = positions(slab, len(rows))
    table = np.zeros((len(rows), 4, bucket(most, 4)))
    table[slab, :, place] = np.c_[low, high, x_low, (x_high - x_low) / (high - low)][segment]
    return table


def is_inside(
    sides: Float[Any, " d"], slabs: Slabs | None, xy: Float[Array, "d *n"]
) -> Bool[Array, "*n"]:
    """By the parity of a ray's crossings. `xy` is measured from the frame's lower corner."""
    upper = jnp.asarray(sides, xy.dtype).reshape(-1, *[1] * (xy.ndim - 1))
    in_frame = ((xy >= 0) & (xy <= upper)).all(axis=0)
    if slabs is None:
        return in_frame
    number = (xy[1] * (len(slabs) / sides[1])).astype(jnp.int32)
    slab = jnp.take(jnp.asarray(slabs, xy.dtype), number, axis=0, mode="clip")
    low, high, x_low, slope = jnp.moveaxis(slab, -2, 0)
    x, y = xy[:2, ..., None]
    crossed = (low <= y) & (y < high) & (x < x_low + slope * (y - low))
    return in_frame & (crossed.sum(axis=-1) % 2 == 1)
