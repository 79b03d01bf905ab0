import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import spjax as sp
from spjax.geometry.pairs.corrections import set_covariance_lookup
from spjax.geometry.quadrature.coverage import cell_sites
from spjax.numerics.axis import Axis
from tests.support import HOLED, ISLANDS, SQUARE, assert_mean, key


def test_areas():
    assert SQUARE.area == 100
    assert HOLED.area == pytest.approx(84)
    assert sp.Window.disc(5, -3, 2).area == pytest.approx(4 * np.pi, rel=1e-12)
    assert sp.Window.from_frames([(0, 2, 0, 2), (1, 3, 1, 3), (5, 6, 0, 1)]).area == 8


def test_a_polygon_is_the_same_in_either_orientation_and_a_box_is_a_rectangle():
    ring = np.array([(0, 0), (4, 0), (1, 3)])
    assert sp.Window.polygon(ring) == sp.Window.polygon(ring[::-1])
    assert sp.Window.polygon([(0, 0), (10, 0), (10, 10), (0, 10)]) == SQUARE


@pytest.mark.parametrize("flip", [1, -1])
def test_a_mask_is_the_union_of_its_pixels(flip):
    mask = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 1, 1]], bool)
    window = sp.Window.from_mask(mask[::flip], x=[1, 3, 5, 7], y=[0.5, 1.5, 2.5][::flip])
    assert window.area == 18
    assert window.contains([(3, 1.5), (7, 0.5), (7, 2.5)]).tolist() == [False, False, True]


def test_the_boundary_belongs_to_the_window():
    angle = np.linspace(0, 7, 500)
    circle = np.c_[np.cos(angle), np.sin(angle)]
    disc = sp.Window.disc(0, 0, 1)
    assert disc.contains(circle).all()
    assert not disc.contains(1.0001 * circle).any()
    t = np.linspace(0, 1, 50)[:, None]
    assert HOLED.contains((1 - t) * (10, 6) + t * (6, 10)).all()


def test_erosion_and_dilation_follow_steiner():
    assert SQUARE.erode(1).bounds == (1, 9, 1, 9)
    assert SQUARE.dilate(1).area == pytest.approx(100 + 40 + np.pi, rel=1e-5)
    assert sp.Window.disc(0, 0, 3).erode(1).area == pytest.approx(4 * np.pi, rel=1e-5)
    xy = HOLED.sample(key(0), 2000)
    depth = HOLED.distance_to_boundary(xy)
    clear = np.abs(depth - 0.6) > 1e-3
    assert (HOLED.erode(0.6).contains(xy) == (depth >= 0.6))[clear].all()


@pytest.mark.parametrize("window", [SQUARE, ISLANDS])
def test_distance_to_boundary(window):
    xy = window.frame(2).sample(key(1), 300)
    expected = shapely.distance(shapely.points(xy), window.to_shapely().boundary)
    np.testing.assert_allclose(window.distance_to_boundary(xy), expected, atol=1e-12)


def test_set_covariance():
    assert SQUARE.set_covariance([(1, -2), (11, 0)]).tolist() == [72, 0]
    lens = 2 * np.arccos(0.5) - np.sqrt(3) / 2
    assert sp.Window.disc(0, 0, 1).set_covariance([(0.6, 0.8)])[0] == pytest.approx(lens, rel=1e-5)
    shifts = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    fast = set_covariance_lookup(ISLANDS, 3)(shifts)
    np.testing.assert_allclose(fast, ISLANDS.set_covariance(shifts), rtol=1e-3)


def test_sampling_is_uniform():
    xy = ISLANDS.sample(key(2), 40_000)
    assert ISLANDS.contains(xy).all()
    assert_mean(xy, np.array(ISLANDS.to_shapely().centroid.coords[0]))
    assert_mean(HOLED.contains(xy), HOLED.area / ISLANDS.area)


@given(st.integers(1, 23), st.integers(1, 23), st.sampled_from([0.0, 4.1e6]))
def test_cell_areas_are_those_of_clipping(nx, ny, offset):
    shape = shapely.transform(ISLANDS.to_shapely(), lambda xy: xy + offset)
    window = sp.Window.from_shapely(shape)
    x, y = Axis.regular(offset + 1, offset + 12, nx), Axis.regular(offset - 1, offset + 9.3, ny)
    area, site = cell_sites(window, (x, y))
    boxes = shapely.box(x.edges[:-1], y.edges[:-1, None], x.edges[1:], y.edges[1:, None])
    np.testing.assert_allclose(area, shapely.area(shapely.intersection(boxes, shape)), atol=1e-7)
    assert window.contains(site[area > 0]).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.Window.polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses itself"),
        (lambda: sp.Window.polygon([(0, 0), (1, np.nan), (1, 0)]), "NaN"),
        (lambda: sp.Window.polygon([(0, 0), (1, 1)]), "3 or more"),
        (lambda: sp.Window.rectangle(0, 0, 1, 1), "xmin, xmax, ymin, ymax"),
        (lambda: sp.Window.from_shapely(shapely.LineString([(0, 0), (1, 1)])), "LineString"),
        (lambda: sp.Window.from_shapely("POLYGON"), "shapely polygons"),
        (lambda: sp.Window.from_mask(np.zeros((2, 2)), x=[0, 1], y=[0, 1]), "no area"),
        (lambda: sp.Window.disc(0, 0, -1), "radius"),
        (lambda: HOLED.erode(4), "leaves nothing"),
    ],
)
def test_bad_windows(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()
