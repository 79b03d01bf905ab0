"""Convolutions on a lattice, by the fast Fourier transform."""

from typing import Any

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import namespace


def host_fft() -> Any:
    """SciPy's transforms, imported when first needed."""
    from scipy import fft

    return fft


Fields = Float[Any, "... ny nx"]


def overlaps(
    a: Fields, b: Fields, torus: tuple[int, ...], lags: tuple[int, ...]
) -> Float[Any, "a b lags"]:
    """The cross-correlation of each of the masses `a` with each of `b`."""
    xp = namespace(a, b)
    fft = host_fft() if xp is np else xp.fft
    first = fft.rfft2(a, torus)
    whole = fft.irfft2(first.conj()[:, None] * (first if b is a else fft.rfft2(b, torus)), torus)
    near = xp.roll(whole, lags, (-2, -1))[..., : 2 * lags[0] + 1, : 2 * lags[1] + 1]
    return near.reshape(len(a), len(b), -1)
