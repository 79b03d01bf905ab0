"""Arithmetic that stays defined at zero and at infinity, for NumPy and JAX arrays alike."""

from typing import Any

from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace


def safe_log(value: Float[AnyArray, "..."] | float) -> Any:
    """The logarithm, -inf at zero and below, with a gradient that is never NaN."""
    xp = namespace(value)
    return xp.where(value <= 0, -xp.inf, xp.log(xp.where(value <= 0, 1, value)))


def times(weight: AnyArray, value: Float[AnyArray, "..."] | float) -> Any:
    """`weight * value`, and zero wherever the weight is zero, even if the value is infinite."""
    return weight * namespace(weight, value).where(weight != 0, value, 0)


def ratio(top: Any, bottom: Any) -> Any:
    """top / bottom, and zero where the bottom is not positive, even in its derivative."""
    xp = namespace(top, bottom)
    return top * (bottom > 0) / xp.where(bottom > 0, bottom, 1)
