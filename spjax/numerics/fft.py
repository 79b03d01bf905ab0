"""Convolutions on a lattice, by the fast Fourier transform."""

import math
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from spjax._jax.arrays import AnyArray, namespace

_SMALL = 256**2


def host_fft(torus: tuple[int, ...] | None = None) -> ModuleType:
    """SciPy's transforms. A small torus gets NumPy's, as the import would outlast its work."""
    if torus is not None and math.prod(torus) <= _SMALL:
        return np.fft
    from scipy import fft

    return fft


def fft_for(values: AnyArray, torus: tuple[int, ...]) -> ModuleType:
    """The transforms that serve `values` where they are."""
    xp = namespace(values)
    return host_fft(torus) if xp is np else xp.fft


def fast_length(size: int) -> int:
    """The least number from `size` up with no prime factor above 5, found without SciPy."""
    powers = range(size.bit_length())
    odd = {3**a * 5**b for a in powers for b in powers}
    return min(factor << ((size - 1) // factor).bit_length() for factor in odd)


Fields = Float[Any, "... ny nx"]


def overlaps(
    a: Fields, b: Fields, torus: tuple[int, ...], lags: tuple[int, ...]
) -> Float[Any, "a b lags"]:
    """The cross-correlation of each of the masses `a` with each of `b`."""
    xp = namespace(a, b)
    fft = host_fft(torus) if xp is np else xp.fft
    first = fft.rfft2(a, torus)
    whole = fft.irfft2(first.conj()[:, None] * (first if b is a else fft.rfft2(b, torus)), torus)
    near = xp.roll(whole, lags, (-2, -1))[..., : 2 * lags[0] + 1, : 2 * lags[1] + 1]
    return near.reshape(len(a), len(b), -1)
