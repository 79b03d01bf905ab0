"""How a public call behaves inside a user's own JAX program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from spjax._jax.arrays import is_traced, unshared
from spjax._jax.carries import alike
from spjax._jax.compat import on_host, usual_arithmetic, whatever_the_mesh
from spjax._jax.fixed import lifted
from spjax.errors import InputError

Call = TypeVar("Call", bound=Callable[..., Any])


def host_call(instead: str) -> Callable[[Call], Call]:
    """Mark a call whose work depends on its arguments' values, so that it cannot be traced.

    It then runs at once inside a transformation, and under any mesh or strict flag.

    Args:
        instead: the pure functions to name, if an argument is traced.
    """

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            given = *args, *options.values()
            if is_traced(
                [argument for argument in given if isinstance(argument, jax.Array | eqx.Module)]
            ):
                raise InputError(
                    f"{function.__name__} runs on the host, and cannot take a value that jit, vmap "
                    f"or grad is tracing. Call it outside them, or use {instead}."
                )
            with on_host():
                return function(*args, **options)

        return call

    return decorate


def filter_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`equinox.filter_jit`, except that another radius compiles nothing."""
    compiled = eqx.filter_jit(function)
    return functools.wraps(function)(lambda *args: compiled(*lifted(args)))


def pure_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of pytrees, so that the user's mesh and flags do not change it."""

    @filter_jit
    def compiled(*args: Any) -> Any:
        arrays, rest = eqx.partition(args, eqx.is_array)
        others = []

        def of_arrays(arrays: PyTree) -> Any:
            result, other = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
            others.append(other)
            return result

        return eqx.combine(whatever_the_mesh(of_arrays)(alike(arrays)), others[-1])

    def call(*args: Any) -> Any:
        with usual_arithmetic():
            return compiled(*unshared(args))

    return call
