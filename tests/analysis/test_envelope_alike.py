"""Envelopes treat data and simulations alike, whatever the intensity, gaps and types."""

from functools import partial

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from tests.support import HOLED, SQUARE, inhibited, key, moved, quietly, raster, uniform

R = np.linspace(0, 2, 9)
RAMP = {"z": raster(lambda x, y: x / 10)}
GAPPED = {"z": raster(lambda x, y: np.where((x > 6) & (y > 5), np.nan, x / 10))}
KNOWN = SQUARE.difference(sp.Window.rectangle(6, 10, 5, 10))
SLOPE = sp.Formula("z", {"Intercept": -1.0, "z": 1.5})


class Tilt(eqx.Module):
    weights: np.ndarray

    def __call__(self, site):
        return self.weights[0] + self.weights[1] * site["z"]


@pytest.fixture(scope="module")
def trees():
    return sp.simulate(key(0), sp.Poisson(SLOPE), SQUARE, covariates=RAMP)


@pytest.fixture(scope="module")
def fit(trees):
    return sp.fit(sp.Poisson("z"), trees, covariates=RAMP)


def typed(pattern, labels="aab"):
    return sp.PointPattern(pattern.xy, pattern.window, np.resize(list(labels), len(pattern)))


def patterns_of(tested, **options):
    """The patterns that an envelope of 19 with `key(1)` summarises: the data, then the rest."""
    seen = []
    with quietly():
        sp.envelope(key(1), tested, lambda p: seen.append(p) or len(p), 19, **options)
    return seen[1:]


def curves_of(tested, function=sp.l_function, **options):
    check = sp.envelope(key(1), tested, function, 19, **options)
    return np.vstack([check.observed, check.simulated])


def with_own_fit(pattern, trend="z", covariates=RAMP, **options):
    own = sp.fit(sp.Poisson(trend), pattern, covariates=covariates)
    return sp.l_function(pattern, R, intensity=own, **options).value


def test_every_way_to_pass_a_fit_gives_each_simulation_its_own(fit):
    expected = [with_own_fit(pattern) for pattern in patterns_of(fit)]
    forms = [
        curves_of(fit, r=R, intensity=fit),
        curves_of(fit, r=R, intensity=fit.predict()),
        curves_of(fit, r=R, intensity=lambda x, y: fit.predict_at(np.c_[x, y])),
        curves_of(fit, partial(sp.l_function, r=R, intensity=fit)),
        curves_of(fit, lambda pattern: sp.l_function(pattern, R, intensity=fit)),
        curves_of(fit, with_own_fit),
    ]
    for found in forms:
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_another_fit_to_the_data_is_refitted_under_any_model(trees, fit):
    model = sp.Thomas(1.0, 1.0, 0.2)
    expected = [with_own_fit(pattern) for pattern in patterns_of(model, pattern=trees)]
    found = curves_of(model, pattern=trees, r=R, intensity=fit)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_map_is_known_under_a_known_model(trees, fit):
    data = {"pattern": trees, "covariates": RAMP}
    surface = fit.predict()
    expected = sp.l_function(patterns_of(sp.Poisson(SLOPE), **data), R, intensity=surface).value
    np.testing.assert_allclose(
        curves_of(sp.Poisson(SLOPE), r=R, intensity=surface, **data), expected
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [sp.Thomas("z"), sp.Poisson(Tilt(np.zeros(2)))], ids=["HasPairCorrelation", "module"]
)
def test_a_cox_fit_and_a_module_are_refitted_too(model):
    pattern = sp.simulate(key(0), sp.Thomas(SLOPE, 0.5, 0.2), SQUARE, covariates=RAMP)
    fit = sp.fit(model, pattern, covariates=RAMP)
    expected = [with_own_fit(own) for own in patterns_of(fit)]
    np.testing.assert_allclose(curves_of(fit, r=R, intensity=fit), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_gibbs_fits_intensity_follows_each_simulations_count():
    pattern = inhibited(SQUARE)
    fit = sp.fit(sp.Gibbs("1", sp.Strauss(0.7)), pattern)
    share = fit.intensity().mean / len(pattern)
    expected = [sp.l_function(p, R, intensity=share * len(p)).value for p in patterns_of(fit)]
    np.testing.assert_allclose(curves_of(fit, r=R, intensity=fit), expected, rtol=1e-6)


def test_a_kernel_map_of_the_data_is_made_again_for_each_simulation(trees, fit):
    """A map that holds each point's own kernel lowers the data's K, and no simulation's."""

    def surface(pattern):
        return sp.kernel_intensity(pattern, 0.7, grid=32).map

    expected = [sp.l_function(p, R, intensity=surface(p)).value for p in patterns_of(fit)]
    np.testing.assert_allclose(curves_of(fit, r=R, intensity=surface(trees)), expected)


def test_values_at_the_points_are_refused_unless_each_pattern_has_its_own(trees, fit):
    values = fit.predict_at(trees)
    with pytest.raises(sp.InputError, match="Values at the data's points"):
        curves_of(fit, intensity=values)
    with pytest.raises(sp.InputError, match="Values at the data's points"):
        curves_of(fit, lambda p: sp.l_function(p, intensity=values))
    found = curves_of(fit, lambda p: sp.k_function(p, R, intensity=np.ones(len(p))))
    np.testing.assert_allclose(found, sp.k_function(patterns_of(fit), R, intensity=1.0).value)


@pytest.mark.slow
def test_each_type_is_refitted(trees):
    pattern = typed(trees)
    fit = sp.fit(sp.Poisson("marks * z"), pattern, covariates=RAMP)
    apart = {
        name: sp.fit(sp.Poisson("z"), pattern.subset(pattern.marks == name), covariates=RAMP)
        for name in "ab"
    }
    expected = [with_own_fit(own, "marks * z", between=("a", "b")) for own in patterns_of(fit)]
    for intensity in (fit, apart, {name: fit.predict(marks=name) for name in "ab"}):
        found = curves_of(fit, r=R, intensity=intensity, between=("a", "b"))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_replicates_with_their_own_covariates_are_refitted_together():
    design = [{"group": "wet"}, {"group": "dry"}, {"group": "wet"}]
    images = [uniform(SQUARE, 40), uniform(SQUARE, 90, 1), uniform(HOLED, 50, 2)]
    fit = sp.fit(sp.Poisson("group"), images, covariates=design)

    def by_hand(patterns):
        wet = (len(patterns[0]) + len(patterns[2])) / (SQUARE.area + HOLED.area)
        levels = wet, len(patterns[1]) / SQUARE.area, wet
        return [
            sp.k_function(p, R, intensity=v).value for p, v in zip(patterns, levels, strict=True)
        ]

    np.testing.assert_allclose(sp.k_function(images, R, intensity=fit).value, by_hand(images))
    seen = patterns_of(fit)
    expected = [np.mean(by_hand(seen[k::20]), axis=0) for k in range(20)]
    found = curves_of(fit, sp.k_function, r=R, intensity=fit)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_gap_is_cut_out_of_data_and_simulations(trees):
    cropped = trees.within(KNOWN)
    lost = f"leaves out {len(trees) - len(cropped)} points and 20.0% of the area"
    with quietly():
        fit = sp.fit(sp.Poisson("z"), trees, covariates=GAPPED)
    model = {"pattern": trees, "covariates": GAPPED}
    for seen in (patterns_of(fit), patterns_of(sp.Poisson(SLOPE), **model)):
        assert all(pattern.window.area == pytest.approx(80) for pattern in seen)
        np.testing.assert_array_equal(seen[0].xy, cropped.xy)
    expected = [with_own_fit(pattern.within(KNOWN)) for pattern in patterns_of(fit)]
    with pytest.warns(sp.FitWarning, match=lost):
        np.testing.assert_allclose(curves_of(fit, r=R, intensity=fit), expected, rtol=1e-6)
    with pytest.warns(sp.FitWarning, match=lost):
        np.testing.assert_allclose(sp.l_function(trees, R, intensity=fit).value, expected[0])

    whole = sp.fit(sp.Poisson(), trees)  # here the gap is the intensity's alone
    expected = [with_own_fit(pattern.within(KNOWN)) for pattern in patterns_of(whole)]
    with pytest.warns(sp.FitWarning, match=lost):
        np.testing.assert_allclose(curves_of(whole, r=R, intensity=fit), expected, rtol=1e-6)


@pytest.mark.parametrize("intensity", ["fit", "kernel"])
def test_simulations_with_no_pair_are_counted(intensity):
    fit = sp.fit(sp.Poisson(), uniform(SQUARE, 3))
    options = {"r": R, "intensity": fit if intensity == "fit" else intensity}
    few = sum(len(pattern) < 2 for pattern in patterns_of(fit))
    with pytest.warns(sp.FitWarning, match=f"{few} simulated patterns have too few"):
        assert len(curves_of(fit, level=0.8, **options)) == 20 - few


def test_default_distances_are_the_datas_in_ones_own_function(fit):
    direct = sp.envelope(key(1), fit, sp.g_function, 19, correction="none")
    own = sp.envelope(key(1), fit, lambda p: sp.g_function(p, correction="none"), 19)
    shared = np.isfinite(own.simulated)
    assert shared.mean() > 0.8
    assert np.abs(own.simulated - direct.simulated)[shared].mean() < 0.005


@pytest.mark.parametrize("function", [sp.k_function, sp.l_function, sp.pair_correlation])
def test_one_map_for_two_types_is_refused(function):
    pattern = typed(uniform(SQUARE, 300))
    shape = raster(lambda x, y: 3 + 0 * x)
    for surface in (shape, lambda x, y: 3 + 0 * x):
        with pytest.raises(sp.InputError, match="cannot serve two types"):
            function(pattern, R, intensity=surface, between=("a", "b"))
    plain = function(pattern, R, between=("a", "b")).value
    for options in ({"intensity": {"a": 2, "b": 1}}, {"intensity": shape, "renormalise": True}):
        np.testing.assert_allclose(function(pattern, R, between=("a", "b"), **options).value, plain)
    for intensity, between in ((3.0, ("a", "b")), (shape, ("b", "b"))):
        with pytest.warns(sp.FitWarning, match="only 33% of the points"):
            function(pattern, R, intensity=intensity, between=between)


@pytest.fixture(scope="module")
def images():
    empty = sp.PointPattern(np.zeros((0, 2)), SQUARE, [], levels=["a"])
    return [typed(uniform(SQUARE, 40, 1), "a"), typed(uniform(SQUARE, 60, 2)), empty]


@pytest.mark.parametrize("function", [sp.k_function, sp.l_function, sp.pair_correlation])
def test_a_replicate_that_lacks_a_type_has_no_curve(function, images):
    fit = sp.fit(sp.Poisson("marks"), images)
    for intensity in (None, fit, "kernel"):
        options = {"between": ("a", "b"), "intensity": intensity}
        with pytest.warns(sp.FitWarning, match="2 of 3 .* 'a' and 'b'.* first is pattern 0"):
            found = function(images, R, **options).value
        assert np.isnan(found[[0, 2]]).all()
        np.testing.assert_allclose(found[1], function(images[1], R, **options).value)
    with pytest.raises(sp.InputError, match="Unknown type of point 'c'"):
        function(images, R, between=("a", "c"))
    with pytest.raises(sp.InputError, match="pattern 1 have no types"):
        function([images[1], uniform(SQUARE, 5)], R, between=("a", "b"))


def test_such_a_replicate_leaves_both_sides_of_an_envelope(images):
    fit = sp.fit(sp.Poisson("marks"), images)
    cross = partial(sp.l_function, r=R, between=("a", "b"))
    expected = cross(patterns_of(fit)[40:]).value
    for function in (cross, lambda pattern: cross(pattern)):
        with pytest.warns(sp.FitWarning, match="2 of 3 replicates have no curve"):
            np.testing.assert_allclose(curves_of(fit, function), expected)
    with pytest.raises(sp.InputError, match="simulations have none"):
        curves_of(sp.fit(sp.Poisson(), images[1]), cross)


def test_such_a_replicate_has_residuals_and_a_held_out_score(images):
    fit = sp.fit(sp.Poisson("marks"), images)
    totals = [fit.residuals(replicate=k).total for k in range(3)]
    np.testing.assert_allclose(totals, np.array([40, 60, 0]) - 100 / 3, atol=1e-6)
    expected = 0
    for name in "ab":
        xy = np.concatenate([image.xy[image.marks == name] for image in images])
        counts = np.histogram2d(*xy.T[::-1], 2, [(0, 10)] * 2)[0]
        rate = (counts.sum() - counts) / (3 * 75)
        expected = expected + counts * np.log(rate) - 3 * 25 * rate
    np.testing.assert_allclose(sp.cross_validate(fit, 2, 4).blocks.values, expected)


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.floats(1e-2, 1e3), st.floats(-1e5, 1e5))
def test_the_envelope_has_no_unit_and_no_origin(scale, shift):
    found = []
    for unit, origin in ((1.0, 0.0), (scale, shift)):
        fit = sp.fit(sp.Poisson(), moved(uniform(SQUARE, 50), unit, (origin, origin)))
        found.append(curves_of(fit, r=R * unit, intensity=fit) / unit)
    np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.slow
def test_a_posterior_is_checked_on_its_known_region_with_refitted_maps(trees):
    with quietly():
        post = sp.posterior(key(0), sp.Poisson("z"), trees, GAPPED, draws=16, warmup=16, chains=2)
    seen = patterns_of(post)
    np.testing.assert_array_equal(seen[0].xy, trees.within(KNOWN).xy)
    surface = sp.fit(sp.Poisson("z"), trees.within(KNOWN), covariates=RAMP).predict(window=SQUARE)
    expected = [with_own_fit(pattern) for pattern in seen]
    with pytest.warns(sp.FitWarning, match="20.0% of the area"):
        np.testing.assert_allclose(curves_of(post, r=R, intensity=surface), expected, rtol=1e-6)
