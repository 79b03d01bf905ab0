"""What long loops of small operations ask of JAX for speed, kept in one place."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from spjax._jax.backend import backend
from spjax._jax.compat import (
    PARTITIONS_PHILOX,
    PHILOX,
    Tracer,
    eval_jaxpr,
    one_kernel_call,
    sequential_vmap,
    subjaxprs,
)

# XLA runs these through its runtime, and cannot put them inside a kernel.
_NEEDS_RUNTIME = ("sort", "top_k", "scatter", "fft", "cholesky", "lu", "eigh", "eig", "svd", "qr")
_NEEDS_RUNTIME += ("triangular_solve", "ffi_call", "conv_general_dilated", "dot_general")
_LONG_SUM = 2048  # longer sums go to a library, and outweigh the cost of dispatch anyway
_SLOWER = "threefry4x32"  # a generator that every release can partition


def as_one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA compile a loop of small operations as one CPU kernel.

    Before JAX 0.12 its CPU runtime otherwise dispatches each operation on its own, which makes a
    chain several times slower. The hook is experimental. Without it the loop runs as it is, and
    gives the same distribution.
    """
    if not backend().one_kernel or one_kernel_call() is None:
        return loop

    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(loop, return_shape=True)(*args)

        def replay(consts: list[Any], leaves: list[Any]) -> Any:
            # XLA aborts the process if it optimises away every use of a kernel's argument.
            touched = [jnp.ravel(argument)[:1] for argument in (*consts, *leaves)]
            return eval_jaxpr(traced.jaxpr, consts, *leaves), touched

        run: Any = replay
        if not _needs_runtime(traced.jaxpr):
            # Under vmap a loop's writes would become scatters, so the kernel runs once for each.
            run = sequential_vmap(one_kernel_call()(replay))
        # It also aborts on a look-up in an argument that it knows to be a constant table.
        consts = [_hidden(value) for value in traced.consts]
        results, _ = run(consts, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _hidden(value: Array) -> Array:
    is_table = not isinstance(value, Tracer) and value.size > 1
    return jax.lax.optimization_barrier(jnp.asarray(value)) if is_table else value


def _needs_runtime(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name.split("-")[0]
        if name in _NEEDS_RUNTIME or (
            "reduce" in name and equation.invars[0].aval.size >= _LONG_SUM
        ):
            return True
    return any(map(_needs_runtime, subjaxprs(jaxpr)))


def philox(key: PRNGKeyArray) -> PRNGKeyArray:
    """The same key for the Philox generator, several times faster than Threefry on a CPU.

    A key that `partitionable` has changed stays as it is.
    """
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and jax.random.key_impl(key) == _SLOWER:
        return key
    return jax.random.wrap_key_data(words(key, 2), impl=PHILOX)


def partitionable(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for a chain whose inputs the user may have sharded."""
    if PARTITIONS_PHILOX or jax.device_count() == 1:
        return key
    return jax.random.wrap_key_data(words(key, 4), impl=_SLOWER)


def words(key: PRNGKeyArray, count: int) -> Array:
    """The last words of a key's data. A shorter key's are repeated."""
    return jnp.tile(jax.random.key_data(key), count)[-count:]


def split(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    return jax.random.split(philox(key), count)


def uniforms(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    """Uniform numbers strictly between 0 and 1."""
    return jax.random.uniform(philox(key), shape, dtype) + jnp.finfo(dtype).eps / 2


def at(array: Array, index: Array, axis: int = -1) -> Array:
    """`array[..., index]` for an index that is known to be in range."""
    return jax.lax.dynamic_index_in_dim(
        array, index, axis % array.ndim, False, allow_negative_indices=False
    )


def put(array: Array, index: Array, value: Array, axis: int = -1) -> Array:
    return jax.lax.dynamic_update_index_in_dim(
        array, value, index, axis % array.ndim, allow_negative_indices=False
    )
