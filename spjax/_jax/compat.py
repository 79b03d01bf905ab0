"""Every JAX name that is experimental or has moved between releases, each with a fallback."""

import functools
import importlib
from contextlib import AbstractContextManager
from typing import Any

import jax

# Several times faster on a CPU than JAX's default generator, Threefry.
PHILOX = "philox4x32"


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
_enable_x64 = _first("jax.enable_x64", "jax.experimental.enable_x64")


def float64() -> AbstractContextManager[Any]:
    """A scope in which JAX computes in double precision."""
    return _enable_x64(True)


@functools.cache
def one_kernel_call() -> Any:
    """The wrapper that has XLA compile a function as one CPU kernel, or None if JAX lacks it."""
    call = _first("jax.experimental.scheduling_groups.xla_metadata_call")
    if None in (call, eval_jaxpr, subjaxprs, sequential_vmap):
        return None
    return functools.partial(call, xla_cpu_small_call="true", inlineable="false")


@functools.cache
def quick_compilation() -> dict[str, bool] | None:
    """Options for XLA's older CPU code generator, which compiles a solver a third sooner."""
    options = {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # this release of XLA has no such option
        return None
    return options


def reset_compilation_cache() -> None:
    """Have JAX read the cache's settings again. Without this, only later processes do."""
    reset = _first("jax.experimental.compilation_cache.compilation_cache.reset_cache")
    if reset is not None:
        reset()
