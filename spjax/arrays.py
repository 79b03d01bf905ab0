"""Code that serves NumPy arrays on the host and JAX arrays on the device alike."""

from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

T = TypeVar("T")


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of the values belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
def record(cls: type[T]) -> type[T]:
    """A frozen pytree of data. It is twenty times quicker to build than an Equinox module."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


def host_fft() -> Any:
    """SciPy's transforms, imported when first needed."""
    from scipy import fft

    return fft


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def safe_log(value: Any) -> Any:
    """The logarithm, -inf at zero, with a gradient that is never NaN."""
    xp = namespace(value)
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1)), -xp.inf)


def times(weight: Any, value: Any) -> Any:
    """`weight * value`, and zero wherever the weight is zero, even if the value is infinite."""
    return weight * namespace(weight, value).where(weight != 0, value, 0)
