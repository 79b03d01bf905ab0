"""How many discs cover each node of a lattice, without listing the pairs."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from spjax.geometry.pairs.neighbours import TIE
from spjax.numerics.axis import Axis
from spjax.numerics.ragged import expand_ranges


def ball(radius: Float[np.ndarray, "..."] | float, dimension: int) -> Any:
    """The volume of a ball."""
    return math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1) * radius**dimension


def disc_counts(
    x: Axis,
    y: Axis,
    xy: Float[np.ndarray, "n 2"],
    r: float | Float[np.ndarray, " n"],
    layer: Int[np.ndarray, " n"],
    layers: int,
    stretch: Float[np.ndarray, " n"] | None = None,
) -> Int[np.ndarray, "layers ny nx"]:
    """The number of points within `r` of each cell centre, for each layer of points.

    A disc covers one run of nodes in each row. Marking the two ends of every run and taking a
    running sum costs one step a node, and two for each row of each disc.

    Args:
        stretch: each disc's width over its height, where the axes have different units.
    """
    r = r * (1 + TIE)
    point, row = expand_ranges(y.centres_below(xy[:, 1] - r), y.centres_below(xy[:, 1] + r))
    half = y.centres.take(row) - xy[:, 1].take(point)
    half = np.sqrt(np.maximum((np.take(r * r, point) if np.ndim(r) else r * r) - half * half, 0))
    if stretch is not None:
        half *= stretch.take(point)
    centre = xy[:, 0].take(point)
    # A run that ends with its row is closed by the next row's first node, so one sum serves all.
    first = ((layer * len(y)).take(point) + row) * len(x)
    size = layers * len(y) * len(x)
    change = np.bincount(first + x.centres_below(centre - half), minlength=size + 1)
    change -= np.bincount(first + x.centres_below(centre + half), minlength=size + 1)
    return np.cumsum(change[:size], out=change[:size]).reshape(layers, len(y), len(x))
