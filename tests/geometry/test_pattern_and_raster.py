import numpy as np
import pandas as pd
import pytest

import spjax as sp
from tests.support import HOLED, SQUARE, raster


def test_points_outside_are_counted_and_can_be_dropped():
    xy = [(1, 1), (3, 4), (11, 2)]
    with pytest.raises(sp.InputError, match=r'2 of 3 points lie outside.*outside="drop"'):
        sp.PointPattern(xy, HOLED)
    with pytest.warns(sp.FitWarning, match="2 of 3 points"):
        kept = sp.PointPattern(xy, HOLED, ["a", "b", "c"], outside="drop")
    assert kept.marks.tolist() == ["a"]


def test_marks():
    xy = [(1, 1), (2, 2), (3, 3)]
    assert sp.PointPattern(xy, SQUARE, ["b", "a", "b"]).levels == ("a", "b")
    assert sp.PointPattern(xy, SQUARE, [1, 2, 3]).levels is None
    assert sp.PointPattern(xy, SQUARE, [1, 2, 1], levels=[2, 1]).levels == ("2", "1")
    ordered = pd.Series(pd.Categorical(["b", "a", "b"], categories=["b", "a"]))
    assert sp.PointPattern(xy, SQUARE, ordered).levels == ("b", "a")


def test_a_pattern_does_not_share_the_users_array():
    xy = np.ones((2, 2))
    pattern = sp.PointPattern(xy, SQUARE)
    xy[:] = 99
    assert pattern.xy.max() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(1, 1), (np.nan, 2)], SQUARE), "NaN.*1 point.*row 1"),
        ((np.ones((2, 5)), SQUARE), r"shape \(n, 2\)"),
        (([(1, 1)], (0, 10, 0, 10)), "must be a Window"),
        (([(1, 1)], SQUARE, ["a", "b"]), "one value for each"),
        (([(1, 1), (2, 2)], SQUARE, ["a", None]), "Missing marks"),
        (([("a", "b")], SQUARE), "real numbers"),
    ],
)
def test_bad_patterns(arguments, message):
    with pytest.raises(sp.InputError, match=message):
        sp.PointPattern(*arguments)


@pytest.mark.parametrize("rows", [1, -1])
@pytest.mark.parametrize("columns", [1, -1])
def test_a_raster_lands_the_right_way_up(rows, columns):
    x, y = np.arange(5.0)[::columns], 10 * np.arange(3.0)[::rows]
    image = sp.Raster(x + y[:, None], x=x, y=y)
    assert image([0.2, 3.9, 1], [1, 21, 9]).tolist() == [0, 24, 11]
    assert np.isnan(image([-0.6, 2], [0, 26])).all()


def test_linear_interpolation_is_exact_for_a_plane():
    plane = raster(lambda x, y: 2 * x - y, interpolation="linear")
    x, y = np.random.default_rng(0).uniform(0.5, 9.5, (2, 50))
    np.testing.assert_allclose(plane(x, y), 2 * x - y, atol=1e-12)


def test_a_point_on_a_pixel_edge_falls_alike_in_every_unit():
    edges = np.arange(1, 30)
    for unit in (1, 0.1, 0.3048, 1e-3):
        image = sp.Raster(np.tile(np.arange(30), (2, 1)), x=(np.arange(30) + 0.5) * unit, y=[0, 1])
        assert image(edges * unit, 0).tolist() == edges.tolist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.Raster(np.zeros((3, 2)), x=[0, 1, 2], y=[0, 1]), "Transpose"),
        (lambda: sp.Raster(np.zeros((2, 3)), x=[0, 2, 1], y=[0, 1]), "steadily"),
        (lambda: sp.Raster([[1, 2], [1, 2]], x=[0, 1], y=[0, 1], levels=["a", "b"]), "from 0 to 1"),
        (lambda: raster(np.add, interpolation="cubic"), "interpolation"),
    ],
)
def test_bad_rasters(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()
