"""Every JAX name that is experimental or has moved between releases, each with a fallback."""

import functools
import importlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

# Several times faster on a CPU than JAX's default generator, Threefry.
PHILOX = "philox4x32"
# From this release XLA makes one kernel of a chain's loop unasked, and asking slows the chain.
JOINS_SMALL_LOOPS = jax.__version_info__ >= (0, 12)
# Before it, a program that draws from Philox fails to compile if its inputs are sharded.
PARTITIONS_PHILOX = jax.__version_info__ >= (0, 12)
# In this release a CPU hangs once all XLA's threads are in Fourier transforms: each waits for help.
TRANSFORMS_MAY_HANG = jax.__version_info__[:2] == (0, 11)


def _first(*paths: str) -> Any:
    """The object at the first of these dotted paths that exists, or None."""
    for path in paths:
        module, _, name = path.rpartition(".")
        try:
            return getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError):
            continue
    return None


Tracer: Any = _first("jax.core.Tracer", "jax.extend.core.Tracer", "jax._src.core.Tracer")
eval_jaxpr = _first("jax.core.eval_jaxpr", "jax._src.core.eval_jaxpr")
subjaxprs = _first("jax.extend.core.subjaxprs", "jax._src.core.subjaxprs")
sequential_vmap = _first("jax.custom_batching.sequential_vmap")
shard_map = _first("jax.shard_map", "jax.experimental.shard_map.shard_map")
_eval_context = _first("jax.core.eval_context", "jax._src.core.eval_context")
_abstract_mesh = _first("jax.sharding.get_abstract_mesh")
_auto_axes = _first("jax.sharding.auto_axes")
_enable_x64 = _first("jax.enable_x64", "jax.experimental.enable_x64")


@contextmanager
def usual_arithmetic() -> Iterator[None]:
    """A scope with JAX's default rules for mixing ranks and types, whatever the user has set.

    Its products have full precision. A GPU would run float32 ones in TF32, with three digits.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextmanager
def on_host() -> Iterator[None]:
    """A scope outside any of the user's transformations, mesh and settings."""
    with ExitStack() as stack:
        stack.enter_context(usual_arithmetic())
        stack.enter_context(jax.default_prng_impl("threefry2x32"))
        if _eval_context is not None:
            stack.enter_context(_eval_context())
        if _mesh_axes():
            stack.enter_context(jax.set_mesh(None))  # pyright: ignore[reportArgumentType]
        yield


@contextmanager
def float64() -> Iterator[None]:
    """A scope `on_host`, in which JAX computes in double precision."""
    with on_host(), _enable_x64(True):
        yield


def _mesh_axes() -> tuple[Any, ...]:
    return () if _abstract_mesh is None else _abstract_mesh().axis_types


def is_in_shard_map() -> bool:
    return any(axis.name == "Manual" for axis in _mesh_axes())


def varying_axes(array_type: Any) -> frozenset[str]:
    """The axes of a `shard_map`'s mesh over which an array of this type differs."""
    return array_type.manual_axis_type.varying


def whatever_the_mesh(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, with XLA choosing the sharding even if the user's mesh is explicit."""
    if _auto_axes is None or not any(axis.name == "Explicit" for axis in _mesh_axes()):
        return function
    return _auto_axes(function, out_sharding=jax.sharding.PartitionSpec())


@functools.cache
def one_kernel_call() -> Any:
    """The wrapper that has XLA compile a function as one CPU kernel, or None if JAX lacks it."""
    call = _first("jax.experimental.scheduling_groups.xla_metadata_call")
    if None in (call, eval_jaxpr, subjaxprs, sequential_vmap):
        return None
    return functools.partial(call, xla_cpu_small_call="true", inlineable="false")


def apply_equation(equation: Any, inputs: list[Any]) -> list[Any]:
    """One equation of a jaxpr, on new inputs."""
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def reset_compilation_cache() -> None:
    """Have JAX read the cache's settings again. Without this, only later processes do."""
    reset = _first("jax.experimental.compilation_cache.compilation_cache.reset_cache")
    if reset is not None:
        reset()


def process_allgather(array: Any) -> Any:
    """Every process's array, along a new leading axis."""
    return _first("jax.experimental.multihost_utils.process_allgather")(array)
