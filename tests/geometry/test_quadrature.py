import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from spjax.geometry.quadrature.tiling import WEIGHTS, Tiling, dirichlet_areas
from tests.support import HOLED, ISLANDS, SQUARE, assert_mean, key


@pytest.mark.parametrize("kind", WEIGHTS)
@given(
    st.sampled_from([SQUARE, ISLANDS]), st.integers(1, 20), st.integers(1, 20), st.integers(0, 40)
)
def test_weights_sum_to_the_area(kind, window, nx, ny, n):
    tiling = Tiling.regular(window, (nx, ny))
    points = window.sample(key(n), n)
    # Duplicates, a point on a dummy point and a corner are the awkward cases.
    xy = np.r_[points, points[:2], tiling.xy[:1], [(0, 0)]]
    owner = np.arange(len(xy)) % 2
    dummy, data = WEIGHTS[kind](tiling, xy, owner, 2)
    assert (dummy > 0).all()
    np.testing.assert_allclose(dummy.sum(axis=1) + np.bincount(owner, data), window.area, rtol=1e-8)


def test_counting_weights_share_each_tile():
    xy = np.array([(1.0, 1), (2, 2), (8, 1)])
    dummy, data = WEIGHTS["counting"](Tiling.regular(SQUARE, (2, 1)), xy, np.zeros(3, int), 1)
    np.testing.assert_allclose(np.r_[dummy[0], data], [50 / 3, 25, 50 / 3, 50 / 3, 25])


def test_dirichlet_areas_are_those_of_nearest_points():
    xy = HOLED.sample(key(0), 12)
    nearest = cKDTree(xy).query(HOLED.sample(key(1), 100_000))[1]
    assert_mean(nearest[:, None] == np.arange(12), dirichlet_areas(xy, HOLED) / HOLED.area)
