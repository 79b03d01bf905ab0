"""Code that serves NumPy arrays on the host and JAX arrays on the device alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def safe_log(value: Any) -> Any:
    """The logarithm, -inf at zero, with a gradient that is never NaN."""
    xp = namespace(value)
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1)), -xp.inf)


def times(weight: Any, value: Any) -> Any:
    """`weight * value`, and zero wherever the weight is zero, even if the value is infinite."""
    return weight * namespace(weight, value).where(weight != 0, value, 0)
