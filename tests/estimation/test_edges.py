"""Edge corrections, the exact integral, and other dimensions."""

import tracemalloc

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import spjax as sp
from spjax.geometry.pairs.corrections import LARGEST_WEIGHT, Isotropic
from spjax.geometry.quadrature.arrangement import covered_areas
from tests.support import (
    HOLED,
    ISLANDS,
    SQUARE,
    assert_mean,
    inhibited,
    key,
    on_log_scale,
    quietly,
    values,
)

STRAUSS = sp.Gibbs("1", sp.Strauss(0.7))


@pytest.mark.parametrize("window", [SQUARE, ISLANDS], ids=["square", "islands"])
def test_exact_areas_against_polygon_overlays(window):
    xy, r = np.r_[inhibited(window).xy[:40], [(0, 0), (5, 9), (5, 9), (7, 9)]], 1.0
    counts, area = covered_areas(window, xy, np.array([r]))
    discs = shapely.intersection(
        shapely.buffer(shapely.points(xy), r, quad_segs=512), window.to_shapely()
    )
    first, second = np.triu_indices(len(xy), 1)
    pairs = shapely.area(shapely.intersection(discs[first], discs[second])).sum()
    k = counts[:, 0]
    assert area.sum() == pytest.approx(window.area)
    assert area[k > 0].sum() == pytest.approx(shapely.union_all(discs).area, rel=1e-5)
    assert area @ k == pytest.approx(shapely.area(discs).sum(), rel=1e-5)
    assert area @ (k * (k - 1) / 2) == pytest.approx(pairs, rel=1e-5)


@pytest.mark.parametrize(
    ("window", "edge"), [(SQUARE, "none"), (SQUARE, "periodic"), (HOLED, "border")]
)
def test_quadratures_tend_to_the_exact_fit(window, edge):
    def fit(**options):
        with quietly():
            return on_log_scale(
                sp.fit(STRAUSS, inhibited(window), sp.Pseudolikelihood(edge=edge, **options))
            )

    exact, se = fit(weights="exact")
    coarse, fine, default = (np.abs((fit(grid=g)[0] - exact) / se).max() for g in (30, 480, None))
    assert fine < coarse / 100  # the error of counting weights goes as a tile's area
    assert default < 0.05


@pytest.mark.parametrize("window", [SQUARE, ISLANDS], ids=["square", "islands"])
def test_isotropic_weights_against_points_on_the_circle(window):
    centres = np.r_[window.sample(key(0), 60), [(0, 0), (0, 5)]]
    radius = np.random.default_rng(0).uniform(0.1, 3, len(centres))
    angle = 2 * np.pi * (np.arange(4000) + 0.5) / 4000
    circles = centres[:, None] + radius[:, None, None] * np.c_[np.cos(angle), np.sin(angle)]
    share = shapely.contains_xy(window.to_shapely(), *circles.T).mean(axis=0)
    weight = Isotropic(window, centres, 3)(np.arange(len(centres)), radius)
    np.testing.assert_allclose(1 / weight, np.maximum(share, 1 / LARGEST_WEIGHT), atol=1e-3)


@given(st.floats(0, 10), st.floats(0, 10))
def test_a_periodic_fit_ignores_a_shift_round_the_torus(dx, dy):
    pattern, method = inhibited(SQUARE), sp.Pseudolikelihood(edge="periodic", weights="exact")
    a, b = (
        sp.fit(STRAUSS, p, method)
        for p in (pattern, sp.PointPattern((pattern.xy + np.array([dx, dy])) % 10, SQUARE))
    )
    np.testing.assert_allclose(on_log_scale(a), on_log_scale(b), rtol=1e-6)


def test_ripleys_hybrid_solves_its_equation(x64):
    """The mean neighbour count in the eroded window is the edge-corrected one at the points."""
    pattern, inner = inhibited(SQUARE), SQUARE.erode(0.7)
    fit = sp.fit(STRAUSS, pattern, sp.Pseudolikelihood(edge="hybrid", weights="exact"))
    distance = cdist(pattern.xy, pattern.xy)
    i, j = np.nonzero((distance > 0) & (distance <= 0.7))
    corrected = Isotropic(SQUARE, pattern.xy, 0.7)(i, distance[i, j]).sum() / len(pattern)
    counts, area = covered_areas(inner, pattern.xy, np.array([0.7]))
    mass = area * fit.params["gamma"] ** counts[:, 0]
    assert mass @ counts[:, 0] / mass.sum() == pytest.approx(corrected)
    assert "sp.bootstrap" in fit.summary()
    assert np.isnan(values(fit.stderr)).all()


@pytest.mark.parametrize(
    ("limits", "r", "grid"), [((0, 100), 0.5, 500), ((0, 4, 0, 5, 0, 6), 0.7, 12)], ids=["1", "3"]
)
def test_other_dimensions(limits, r, grid, x64):
    window, truth = sp.Window.box(*limits), sp.Gibbs(2.0, sp.Strauss(r, 0.4))
    patterns = sp.simulate(key(0), truth, window, 200)
    axes = [
        low + (np.arange(grid) + 0.5) * side / grid
        for low, side in zip(window.lower, window.sides, strict=True)
    ]
    nodes, xy = np.stack(np.meshgrid(*axes), -1).reshape(-1, window.dimension), patterns[0].xy
    integral = window.area * np.mean(2 * 0.4 ** (cdist(nodes, xy) <= r).sum(axis=1))
    logs = np.log(2 * 0.4 ** ((cdist(xy, xy) <= r).sum(axis=1) - 1)).sum()
    data = sp.prepare(
        truth, patterns[0], sp.Pseudolikelihood(edge="none", grid=grid, weights="midpoint")
    )
    assert sp.loss(truth, data) == pytest.approx(integral - logs)

    fits = sp.fit_batch(truth, patterns, sp.Logistic(edge="none", grid=grid))
    for name, value in {"Intercept": np.log(2), "gamma": 0.4}.items():
        low, high = fits.confint()[name]
        assert_mean((low < value) & (value < high), 0.95)
    for edge in ("border", "periodic", "translation"):
        coef, se = on_log_scale(sp.fit(truth, patterns[0], sp.Pseudolikelihood(edge=edge)))
        assert (np.abs(coef - np.log([2, 0.4])) < 4 * se).all()


def test_a_poisson_trend_in_a_box_solves_its_score_equation():
    box = sp.Window.box(0, 1, 0, 2, 0, 3)
    pattern = sp.simulate(key(0), sp.Poisson(sp.Formula("z", {"Intercept": 3.0, "z": 0.5})), box)
    slope = sp.fit(sp.Poisson("z"), pattern).params["z"]
    assert 3 / -np.expm1(-3 * slope) - 1 / slope == pytest.approx(pattern.xy[:, 2].mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("interaction", "window", "options", "message"),
    [
        (sp.Strauss(0.7), HOLED, {"edge": "periodic"}, "periodic correction needs a rectangle"),
        (sp.Strauss(6), SQUARE, {"edge": "periodic"}, "twice the reach"),
        (sp.Geyer(0.7, 2), SQUARE, {"edge": "translation"}, "not a pair interaction"),
        (sp.SoftCore(0.5), SQUARE, {"weights": "exact"}, "step interactions"),
        (sp.Strauss(0.7), SQUARE, {"edge": "none", "border": 1}, "Leave it out"),
        (sp.Ord(1), HOLED, {}, "rectangular window"),
        (sp.AreaInteraction(1), sp.Window.box(0, 50), {}, "in the plane"),
        (sp.Strauss(0.7), sp.Window.box(0, 50), {"edge": "isotropic"}, "plane window"),
        (sp.MultitypeStrauss(1), SQUARE, {}, "no types of point"),
        (sp.DiscOverlap(), SQUARE, {}, "a number for each point"),
    ],
)
def test_refusals(interaction, window, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.Gibbs("1", interaction), inhibited(window), sp.Pseudolikelihood(**options))


def test_ripleys_weights_on_a_coastline_take_little_memory():
    angle = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    disc = sp.Window.polygon(np.c_[np.cos(angle), np.sin(angle)])
    radius = np.linspace(0.6, 1.4, 1000)
    weights = Isotropic(disc, np.array([[0.5, 0.0]]), 1.4)
    tracemalloc.start()
    weight = weights(np.zeros(len(radius), int), radius)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert weight == pytest.approx(np.pi / np.arccos((radius**2 - 0.75) / radius), 1e-4)
    assert peak < 50e6
