import numpy as np
import pytest
from scipy import fft, signal

from spjax.numerics.fft import fast_length, overlaps


def test_fast_lengths_are_scipys():
    sizes = range(1, 2100)
    assert [fast_length(n) for n in sizes] == [fft.next_fast_len(n, True) for n in sizes]


@pytest.mark.parametrize("torus", [(16, 18), (300, 300)])
def test_overlaps_are_direct_sums_on_a_small_torus_and_a_large(torus):
    a, b = np.random.default_rng(0).random((2, 1, 7, 8))
    direct = signal.correlate(b[0], a[0], method="direct")
    np.testing.assert_allclose(overlaps(a, b, torus, (6, 7))[0, 0], direct.ravel(), atol=1e-12)
