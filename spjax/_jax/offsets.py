"""A function of coordinates, computed so that it subtracts its own centre before anything rounds.

In float32, a northing of five million is rounded to half a metre. So each coordinate is kept as
a large offset and a small rest, through the sums, scalings and rearrangements that a function
starts with. A centre then cancels the offset, and the rest keeps its digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from spjax._jax.compat import apply_equation

_LINEAR = {"add", "sub", "neg", "stack", "concatenate", "broadcast_in_dim", "reshape", "squeeze"}
_LINEAR |= {"slice", "transpose", "copy"}


class Split(NamedTuple):
    """The number `offset + rest`."""

    offset: Array
    rest: Array


def keeping_offsets(function: Callable[[Any], Array], argument: Any) -> Array:
    """`function(argument)`, where any leaf of the argument may be `Split`."""
    leaves, structure = jax.tree.flatten(argument, is_leaf=_is_split)
    traced = jax.make_jaxpr(function)(jax.tree.unflatten(structure, map(_whole, leaves)))
    (result,) = _evaluated(traced, leaves)
    return _whole(result)


def _is_split(value: object) -> bool:
    return isinstance(value, Split)


def _whole(value: Any) -> Any:
    if not _is_split(value):
        return value
    # XLA would otherwise regroup a sum of constants, and add the rest first.
    return jax.lax.optimization_barrier(value.offset) + value.rest


def _evaluated(closed: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if hasattr(variable, "val") else known[variable]

    for equation in jaxpr.eqns:
        results = _applied(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _applied(equation: Any, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    split = list(map(_is_split, inputs))
    if any(split) and name == "jit":
        return _evaluated(equation.params["jaxpr"], inputs)
    is_scaling = (name == "mul" and sum(split) == 1) or (name == "div" and split == [True, False])
    is_linear = name in _LINEAR
    if name == "convert_element_type":
        is_linear = jnp.issubdtype(equation.params["new_dtype"], jnp.floating)
    if not (any(split) and (is_linear or is_scaling)):
        return apply_equation(equation, list(map(_whole, inputs)))
    offsets = [operand.offset if _is_split(operand) else operand for operand in inputs]
    other = jnp.asarray if is_scaling else jnp.zeros_like
    rests = [operand.rest if _is_split(operand) else other(operand) for operand in inputs]
    return list(map(Split, apply_equation(equation, offsets), apply_equation(equation, rests)))
