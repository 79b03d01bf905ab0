"""JAX random keys, checked, and turned into generators for the draws made on the host."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from spjax._jax.compat import PHILOX
from spjax.errors import InputError


def check_key(key: object) -> PRNGKeyArray:
    """`key` as one typed key. The raw arrays of `jax.random.PRNGKey` are accepted too."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            algorithm = "threefry2x32" if len(key) == 2 else "rbg"
            return jax.random.wrap_key_data(jax.numpy.asarray(key), impl=algorithm)
        if isinstance(key, jax.Array) and _is_typed(key) and key.shape == ():
            return key
    raise InputError(
        f"key must be one JAX random key, such as jax.random.key(0); got {type(key).__name__}."
    )


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator that depends on `key` alone."""
    return np.random.default_rng(np.asarray(jax.random.key_data(check_key(key))).tolist())


def _is_typed(key: jax.Array) -> bool:
    return jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key)


def seeds(key: PRNGKeyArray, count: int) -> np.ndarray:
    """The raw data of `count` independent keys, which can be stacked, sharded and saved."""
    return generator(key).integers(1 << 32, size=(count, 2), dtype=np.uint32)


def key_at(seed: Array, *counters: Any) -> PRNGKeyArray:
    """In compiled code, the key that one of `seeds` gives at these counters."""
    key = jax.random.wrap_key_data(seed, impl=PHILOX)
    for counter in counters:
        key = jax.random.fold_in(key, counter)
    return key
