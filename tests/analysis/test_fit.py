import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spjax as sp
from tests.support import HOLED, SQUARE, inhibited, key, moved, quietly, raster, uniform, values

CUBIC = "x + y + I(x**2) + x:y + I(y**2) + I(x**3) + I(x**2*y) + I(x*y**2) + I(y**3)"
SOIL = raster(lambda x, y: (x > 4).astype(int) + (x > 8), levels=["clay", "sand", "rock"])
CLUSTERED = sp.simulate(key(0), sp.Thomas(3.0, kappa=0.4, sigma=0.25), SQUARE)


@pytest.mark.parametrize("trend", [CUBIC, "polynom(x, y, 3)", "poly(x, 3) + bs(y, df=5)"])
@pytest.mark.parametrize(("scale", "shift"), [(1, (6e5, 4.2e6)), (1e-3, (0, 0)), (100, (1e6, 1e6))])
def test_the_fitted_intensity_is_the_same_in_utm_and_in_kilometres(trend, scale, shift):
    pattern = uniform(HOLED, 300)
    far = moved(pattern, scale, shift)
    near, there = sp.fit(sp.Poisson(trend), pattern), sp.fit(sp.Poisson(trend), far)
    np.testing.assert_allclose(
        there.predict_at(far) * scale**2, near.predict_at(pattern), rtol=1e-6
    )
    assert np.isfinite(values(there.stderr)).all()


@given(st.floats(1e-3, 1e3), st.floats(-1e4, 1e4), st.randoms())
def test_shifting_rescaling_and_reordering_change_only_units(scale, shift, random):
    def changed(pattern):
        return moved(
            pattern.subset(random.sample(range(len(pattern)), len(pattern))), scale, shift * scale
        )

    regular = inhibited(SQUARE)
    before = sp.fit(sp.Gibbs("1", sp.Strauss(0.7)), regular)
    after = sp.fit(sp.Gibbs("1", sp.Strauss(0.7 * scale)), changed(regular))
    expected = values(before.params) - [2 * np.log(scale), 0]
    np.testing.assert_allclose(values(after.params), expected, atol=1e-6)
    np.testing.assert_allclose(values(after.stderr), values(before.stderr), rtol=1e-6)

    before, after = sp.fit(sp.Thomas(), CLUSTERED), sp.fit(sp.Thomas(), changed(CLUSTERED))
    np.testing.assert_allclose(
        values(after.params)[1:], values(before.params)[1:] * [scale**-2, scale], rtol=1e-5
    )
    assert after.stderr["Intercept"] == pytest.approx(before.stderr["Intercept"], rel=1e-3)


@pytest.mark.parametrize(
    "model", [sp.Poisson("elev"), sp.Thomas("elev")], ids=["poisson", "thomas"]
)
def test_one_mask_serves_the_fit_its_variance_and_its_map(model):
    whole, gappy = (
        raster(lambda x, y, top=top: np.where(y < top, np.sin(x), np.nan)) for top in (10, 7)
    )
    lost = np.sum(CLUSTERED.xy[:, 1] >= 7)
    method = sp.MinimumContrast(r_max=1.5) if isinstance(model, sp.Thomas) else None
    with pytest.warns(sp.FitWarning, match=rf"elev.*{lost} points and an area of 30 \(30.0%\)"):
        masked = sp.fit(model, CLUSTERED, method, covariates={"elev": gappy})
    cropped = sp.fit(
        model,
        CLUSTERED.within(sp.Window.rectangle(0, 10, 0, 7)),
        method,
        covariates={"elev": whole},
    )
    np.testing.assert_allclose(values(masked.params), values(cropped.params), rtol=1e-6)
    np.testing.assert_allclose(values(masked.stderr), values(cropped.stderr), rtol=2e-3)
    np.testing.assert_array_equal(np.isnan(masked.predict().values), gappy.missing)
    assert "leaves out" in masked.summary()


def test_a_raster_under_a_pixel_short_is_extended_and_no_further():
    pattern = uniform(SQUARE, 400)

    def fit(right):
        elev = raster(lambda x, y: y, sp.Window.rectangle(0, right, 0.9, 10), nx=10, ny=9)
        return sp.fit(sp.Poisson("elev"), pattern, covariates={"elev": elev})

    assert np.isfinite(fit(9.2).predict_at(pattern)).all()
    with pytest.warns(sp.FitWarning, match="area of 15 "):
        fit(8.5)


def test_a_raster_clipped_to_a_polygon_covers_it():
    def clipped(x, y):
        return np.where(HOLED.contains(np.c_[x.ravel(), y.ravel()]).reshape(x.shape), x, np.nan)

    fit = sp.fit(
        sp.Poisson("elev"), uniform(HOLED, 500), covariates={"elev": raster(clipped, nx=23, ny=19)}
    )
    assert fit.notes == ()


@pytest.mark.parametrize(
    "model",
    [sp.Poisson("soil + y"), sp.Gibbs("soil + y", sp.Strauss(0.7))],
    ids=["poisson", "gibbs"],
)
def test_a_level_with_no_points_is_on_the_boundary(model):
    pattern = inhibited(SQUARE)
    pattern = pattern.subset(pattern.xy[:, 0] < 8)
    with pytest.warns(sp.FitWarning, match=r"boundary.*soil\[T.rock\] = -inf"):
        fit = sp.fit(model, pattern, covariates={"soil": SOIL})
    assert fit.converged
    assert fit.on_boundary == ("soil[T.rock]",)
    assert np.isnan(values(fit.stderr)).tolist() == [name == "soil[T.rock]" for name in fit.params]
    assert fit.predict_at([(9, 5)])[0] < 1e-8


def test_an_empty_baseline_leaves_the_other_terms_as_they_are():
    right = uniform(sp.Window.rectangle(4, 10, 0, 10), 120)
    with pytest.warns(sp.FitWarning, match="boundary"):
        fit = sp.fit(
            sp.Poisson("soil + y"), sp.PointPattern(right.xy, SQUARE), covariates={"soil": SOIL}
        )
    assert values(fit.params)[:3].tolist() == [-np.inf, np.inf, np.inf]
    cropped = sp.fit(sp.Poisson("soil + y"), right, covariates={"soil": SOIL})
    assert fit.params["y"] == pytest.approx(cropped.params["y"], abs=1e-5)
    assert fit.stderr["y"] == pytest.approx(cropped.stderr["y"], rel=1e-4)
    assert "no coefficient for clay" in cropped.summary()


def test_prediction_keeps_knots_and_matches_levels_by_name():
    elev = raster(lambda x, y: y + np.sin(x))
    fit = sp.fit(
        sp.Poisson("bs(elev, df=5) + soil"),
        uniform(SQUARE, 400),
        covariates={"elev": elev, "soil": SOIL},
    )
    reordered = sp.Raster(2 - SOIL.values, x=SOIL.x, y=SOIL.y, levels=SOIL.levels[::-1])
    corner = sp.Window.rectangle(5, 10, 0, 3)
    part = fit.predict({"elev": elev, "soil": reordered}, window=corner)
    np.testing.assert_allclose(part.values, fit.predict().values[:3, 10:])
    assert fit.predict().values.mean() * 100 == pytest.approx(400)
    with pytest.raises(sp.InputError, match="level 'peat'"):
        fit.predict({"elev": elev, "soil": "peat"})
    with pytest.raises(sp.InputError, match="must be categorical"):
        fit.predict({"elev": elev, "soil": elev})


def test_types_are_predicted_apart_or_together():
    pattern = sp.superpose([uniform(SQUARE, 30), uniform(SQUARE, 70, 1)], labels=["oak", "ash"])
    fit = sp.fit(sp.Poisson("marks"), pattern)
    assert fit.params["marks[T.ash]"] == pytest.approx(np.log(7 / 3))
    assert fit.predict_at([(1, 1)], marks="oak") == pytest.approx(0.3)
    assert fit.predict_at([(1, 1)]) == pytest.approx(1)


def test_replicates_pool_their_windows_and_covariates():
    patterns = [uniform(SQUARE, 40), uniform(HOLED, 90), uniform(SQUARE, 60, 1), uniform(SQUARE, 0)]
    groups = [{"group": group} for group in ("control", "treated", "control", "control")]
    fit = sp.fit(sp.Poisson("group"), patterns, covariates=groups)
    expected = [np.log(100 / 300), np.log(90 / 84 * 3)]
    np.testing.assert_allclose(values(fit.params), expected)
    assert [len(pattern) for pattern in fit.patterns] == [40, 90, 60, 0]
    with pytest.raises(sp.InputError, match="differ in their window"):
        fit.predict()


def test_summary_intervals_and_plot():
    fit = sp.fit(sp.Gibbs("x", sp.Strauss(0.7)), inhibited(HOLED))
    for word in ("coef", "std err", "P>|z|", "[0.025", "gamma", "border", "innovation", "nodes"):
        assert word in fit.summary()
    gamma, spread = fit.params["gamma"], fit.stderr["gamma"] / fit.params["gamma"]
    assert fit.confint(0.9)["gamma"] == pytest.approx(
        gamma * np.exp(np.array([-1, 1]) * 1.644854 * spread)
    )
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), values(fit.stderr))
    assert len(fit.plot().axes[0].collections[0].get_offsets()) == fit.n
    with pytest.raises(sp.InputError, match="between 0 and 1"):
        fit.confint(95)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: sp.fit(sp.Poisson(), uniform(SQUARE, 0)), "empty"),
        (lambda p: sp.fit(sp.Poisson(), []), "empty"),
        (lambda p: sp.fit(sp.Poisson(), p.xy), r"PointPattern\(xy, window\)"),
        (lambda p: sp.fit(sp.Poisson, p), "the class Poisson"),
        (lambda p: sp.fit(sp.Poisson(), p, {"a": 1.0}), "covariates="),
        (lambda p: sp.fit(sp.Poisson(), p, key=0), "jax.random.key"),
        (lambda p: sp.fit(sp.Poisson("a"), p, covariates={"a": np.ones((3, 3))}), "sp.Raster"),
        (lambda p: sp.fit(sp.Poisson("x"), p, covariates={"x": 1.0}), "Rename"),
        (
            lambda p: sp.fit(sp.Poisson("a"), p, covariates={"a": lambda x: x}),
            "one number for each",
        ),
        (
            lambda p: sp.fit(sp.Poisson("soil"), moved(p, 1, 500), covariates={"soil": SOIL}),
            "missing everywhere",
        ),
        (lambda p: sp.fit(sp.Poisson(sp.Formula("x", {"z": 1})), p), "coefficient 'z'"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(sp.InputError, match=message):
        call(uniform(SQUARE, 20))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Poisson("x"), None),
        (sp.Gibbs("1", sp.Strauss(0.7)), sp.Pseudolikelihood(grid=40)),
        (sp.Gibbs("x", sp.Strauss(0.7)), None),
        (sp.Thomas(), None),
    ],
    ids=["poisson", "strauss-grid", "strauss-trend", "thomas"],
)
def test_a_batch_equals_single_fits_and_survives_an_empty_pattern(model, method):
    patterns = [
        inhibited(SQUARE),
        uniform(SQUARE, 0),
        inhibited(HOLED),
        CLUSTERED,
        inhibited(SQUARE, 3),
    ]
    with quietly():
        fits = sp.fit_batch(model, patterns, method)
        singles = {i: sp.fit(model, patterns[i], method) for i in (0, 2, 3, 4)}
    assert fits.converged.tolist() == [True, False, True, True, True]
    assert "1 of 5 fits have no points to fit. The first is fits[1]" in fits.summary()
    for i, single in singles.items():
        for name in set(single.params) - ({"sigma"} if single.on_boundary else set()):
            assert fits.params[name][i] == pytest.approx(single.params[name], rel=1e-6)
            assert fits.stderr[name][i] == pytest.approx(single.stderr[name], rel=1e-6, nan_ok=True)
        np.testing.assert_array_equal(fits[i].patterns[0].xy, patterns[i].xy)
