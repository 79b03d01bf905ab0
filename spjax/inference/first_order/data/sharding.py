"""One pattern's quadrature, cut among all the devices."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from spjax._jax.devices import AXIS, placed
from spjax._jax.processes import devices
from spjax.inference.first_order.data.arrays import QuadratureData

_CUT = ("sites", "nodes", "points", "links", "spare")


def sharded(tree: PyTree, axis: int) -> PyTree:
    """`tree` on the devices: each quadrature cut along `axis`, and all else whole on each."""

    def cut(path: Any, leaf: PyTree) -> Array:
        leaf = np.asarray(leaf)
        count = len(devices())
        if path[0].name not in _CUT or leaf.ndim <= axis or leaf.shape[axis] < 16 * count:
            return placed(leaf)
        widths = [(0, -size % count * (k == axis)) for k, size in enumerate(leaf.shape)]
        # A padded site repeats a real one, so that the trend is finite there.
        leaf = np.pad(leaf, widths, "edge" if path[0].name == "sites" else "constant")
        return placed(leaf, *[None] * axis, AXIS)

    def is_quadrature(node: object) -> bool:
        return isinstance(node, QuadratureData)

    return jax.tree.map(
        lambda node: jax.tree.map_with_path(cut, node) if is_quadrature(node) else placed(node),
        tree,
        is_leaf=is_quadrature,
    )
