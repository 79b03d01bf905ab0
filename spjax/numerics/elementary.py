"""Arithmetic that stays defined at zero and at infinity, for NumPy and JAX arrays alike."""

from typing import Any

from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace


def safe_log(value: Float[AnyArray, "..."] | float) -> Any:
    """The logarithm, -inf at zero, with a gradient that is never NaN."""
    xp = namespace(value)
    return xp.where(value > 0, xp.log(xp.where(value > 0, value, 1)), -xp.inf)


def times(weight: AnyArray, value: Float[AnyArray, "..."] | float) -> Any:
    """`weight * value`, and zero wherever the weight is zero, even if the value is infinite."""
    return weight * namespace(weight, value).where(weight != 0, value, 0)
