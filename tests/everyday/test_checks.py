import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spjax as sp
from benchmarks.everyday import p_values, risk_p_values
from spjax.api.exploring.tests import _weighted_tails
from spjax.results.fit import fitted_model
from tests.support import HOLED, SQUARE, inhibited, key, moved, raster, uniform, values

SIZED = sp.PointPattern(uniform(HOLED, 150).xy, HOLED, np.random.default_rng(0).uniform(1, 3, 150))


def assert_size(p):
    assert stats.binomtest(int(np.sum(p <= 0.05)), len(p), 0.05).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spjax.FitWarning")
@pytest.mark.parametrize(("family", "n"), [("pattern", 300), ("Poisson", 60), ("Thomas", 30)])
def test_sizes(family, n):
    for p in p_values(family, n).values():
        assert_size(p)
        assert stats.kstest(p, "uniform").pvalue > 1e-4


def test_the_risk_test_has_its_size_and_some_power():
    assert_size(risk_p_values(30))
    assert np.sum(risk_p_values(10, 0.08) <= 0.05) > stats.binom.isf(1e-4, 10, 0.05)


@pytest.mark.parametrize("statistic", [0.5, 7.0, 8.0, 20.0, 60.0])
def test_equal_weights_give_the_chi_square_law(statistic):
    exact = stats.chi2.cdf(statistic, 8), stats.chi2.sf(statistic, 8)
    assert _weighted_tails(3 * statistic, np.r_[0, np.full(8, 3.0)]) == pytest.approx(
        exact, rel=0.02
    )


def test_a_constant_fit_is_tested_as_its_pattern_is():
    pattern = uniform(SQUARE, 200)
    fit = sp.fit(sp.Poisson(), pattern)
    for test in (lambda own: sp.quadrat_test(own, (4, 1)), lambda own: sp.berman_test(own, "x")):
        assert test(fit).statistic == pytest.approx(test(pattern).statistic, rel=1e-3)
        assert test(fit).p_value == pytest.approx(test(pattern).p_value, abs=0.01)
    assert sp.clark_evans_test(inhibited(HOLED), alternative="regular").p_value == 1 / 200


@settings(max_examples=5)
@given(st.floats(0.01, 100), st.floats(-1e3, 1e3))
def test_units_and_origin_do_not_matter(scale, shift):
    def figures(pattern, unit):
        return [
            sp.quadrat_test(pattern, 2).statistic,
            sp.berman_test(pattern, "x").statistic,
            sp.cdf_test(pattern, "y").statistic,
            *sp.mark_correlation(pattern, [unit], "isotropic").value,
            sp.smooth_marks(pattern, grid=4).bandwidth / unit,
            sp.kernel_intensity(pattern, "cvl", adaptive=True).at_points[0] * unit**2,
        ]

    assert figures(moved(SIZED, scale, shift), scale) == pytest.approx(figures(SIZED, 1), rel=0.01)


def test_the_inhomogeneous_g_is_a_mean_of_products():
    pattern = uniform(SQUARE, 80)
    rate = 1 + pattern.xy[:, 0]
    close = (np.linalg.norm(pattern.xy[:, None] - pattern.xy, axis=2) <= 1) & ~np.eye(
        80, dtype=bool
    )
    products = np.prod(1 - close * 0.95 * rate.min() / rate, axis=1)
    deep = SQUARE.distance_to_boundary(pattern.xy) >= 1
    assert sp.g_function(pattern, [1.0], intensity=rate).value[0] == pytest.approx(
        1 - products[deep].mean()
    )
    fit = sp.fit(sp.Poisson("x"), pattern)
    assert sp.envelope(key(0), fit, sp.j_function, 19, r=[0.2, 0.4], intensity=fit).p_value > 0
    shuffled = sp.envelope(key(0), sp.RandomLabelling(), sp.mark_correlation, 19, pattern=SIZED)
    assert shuffled.p_value > 0.05


def test_an_adaptive_map_keeps_the_count():
    found = sp.kernel_intensity(uniform(SQUARE, 90), 1.0, adaptive=True)
    assert found.map.values.mean() * 100 == pytest.approx(90)


@pytest.mark.parametrize("interaction", [None, sp.Strauss(0.6), sp.Geyer(0.4, saturation=2)])
def test_influence_and_leverage_follow_refits(interaction):
    """They are first-order, so they are held to the refits' spread and not to rounding."""
    pattern = inhibited(SQUARE, intensity=2.5, r=0.4)
    model = sp.Poisson("x") if interaction is None else sp.Gibbs("x", interaction)
    fit = sp.fit(model, pattern)

    def logs(own):
        return np.r_[values(own.params)[:2], np.log(values(own.params)[2:])]

    unit = np.r_[1, 1, values(fit.params)[2:]]
    precision = np.linalg.inv(fit.covariance / np.outer(unit, unit))
    influence = fit.influence()
    for k in np.argsort(influence)[[-1, -5, -20]]:
        move = logs(fit) - logs(sp.fit(model, pattern.subset(np.arange(len(pattern)) != k)))
        assert influence[k] == pytest.approx(move @ precision @ move / len(move), rel=0.2)
    leverage = fit.leverage(grid=4)
    more = sp.fit(model, sp.PointPattern(np.r_[pattern.xy, [[8.75, 3.75]]], SQUARE))
    rate = fit.conditional_intensity(grid=4)(8.75, 3.75)
    probe = sp.Fit.conditional_intensity
    # The new estimates, beside the old points.
    fitted_model(more).observations = fitted_model(fit).observations
    assert leverage(8.75, 3.75) == pytest.approx(
        rate * np.log(probe(more, grid=4)(8.75, 3.75) / rate), rel=0.2
    )


def test_a_partial_residual_shows_a_bend_and_dropping_terms_finds_it():
    truth = sp.Formula("x + I(x**2)", {"Intercept": 1.0, "x": 0.6, "I(x ** 2)": -0.06})
    pattern = sp.simulate(key(0), sp.Poisson(truth), SQUARE)
    curve = sp.fit(sp.Poisson("x"), pattern).partial_residual("x", [0.5, 5.0])
    assert curve.high[0] < curve.theory[0]
    assert curve.low[1] > curve.theory[1]
    full, rest = (sp.fit(sp.Poisson(own), pattern) for own in ("x * y + I(x**2)", "x * y"))
    table = sp.drop_terms(full)
    assert list(table.index) == ["I(x ** 2)", "x:y"]
    assert table["statistic"].iloc[0] == pytest.approx(2 * (rest.loss - full.loss), rel=1e-3)
    assert sp.drop_terms(sp.fit(sp.Poisson("s(x) + y"), pattern))["test"].tolist() == [
        "Wald",
        "score",
    ]


def test_the_auc_is_the_share_of_pairs_in_order():
    fit = sp.fit(sp.Poisson("x"), uniform(SQUARE, 50))
    rng = np.random.default_rng(0)
    survey = {"x": rng.integers(10, size=60), "seen": rng.integers(2, size=60)}
    score = fit.predict_table(survey)
    peer = stats.mannwhitneyu(score[survey["seen"] == 1], score[survey["seen"] == 0]).statistic
    assert fit.roc(survey, "seen").auc == pytest.approx(peer / np.prod(np.bincount(survey["seen"])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.quadrat_test(uniform(SQUARE, 1)), "two points"),
        (lambda: sp.clark_evans_test(uniform(SQUARE, 1)), "two points"),
        (lambda: sp.berman_test(SIZED, raster(lambda x, y: 0 * x)), "constant"),
        (lambda: sp.berman_test(sp.fit(sp.Poisson("x"), SIZED), "x", ranks=False), "already fits"),
        (lambda: sp.intensity_against(SIZED, "elev"), "covariate"),
        (lambda: sp.mark_variogram(uniform(SQUARE, 9)), "number"),
        (lambda: sp.relative_risk(SIZED), "types"),
        (lambda: sp.kernel_intensity(SIZED, "scot"), "scott"),
        (lambda: sp.fit(sp.Poisson(), SIZED, sp.Logistic()).influence(), "default method"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sp.InputError, match=message):
        call()


def test_a_gap_in_a_covariate_is_left_out_with_a_warning():
    with pytest.warns(sp.FitWarning, match=r"missing on 50\.0%"):
        curve = sp.intensity_against(
            uniform(SQUARE, 400), raster(lambda x, y: np.where(x < 5, y, np.nan))
        )
    assert np.mean(curve.value) == pytest.approx(4, abs=4 * 4 / 200**0.5)


def test_everything_draws_itself():
    import matplotlib.pyplot as plt

    types = sp.PointPattern(SIZED.xy, HOLED, np.where(SIZED.marks > 2, "old", "young"))
    assert [own.get_text() for own in types.plot().axes[0].get_legend().texts] == ["old", "young"]
    assert np.ptp(SIZED.plot().axes[0].collections[0].get_sizes()) > 0
    assert len(uniform(SQUARE, 60_000).plot().axes[0].images) == 1
    assert len(sp.Patterns([types] * 20).plot().axes) == 12
    fit = sp.fit(sp.Gibbs("x", sp.Strauss(0.5)), inhibited(SQUARE))
    assert [axes.get_ylabel() for axes in fit.plot().axes[-2:]] == ["activity", "pair factor"]
    assert all("<img" in own._repr_html_() for own in (HOLED, raster(np.hypot)))
    assert "gamma" in fit._repr_html_()
    plt.close("all")


@pytest.mark.filterwarnings("ignore:.*expect under 5")
def test_nearly_empty_quadrats_do_not_reject_a_steep_trend():
    steep = sp.Poisson(sp.Formula("x", {"Intercept": 4.0, "x": -1.0}))
    fits = sp.fit_batch(sp.Poisson("x"), sp.simulate(key(0), steep, SQUARE, 60))
    assert_size(np.array([sp.quadrat_test(own).p_value for own in fits]))


def test_a_skewed_covariate_draws_a_warning():
    pattern = sp.simulate(key(0), sp.Poisson(sp.Formula("x", {"Intercept": 0, "x": 0.4})), SQUARE)
    with pytest.warns(sp.FitWarning, match="logarithm"):
        sp.intensity_against(pattern, lambda x, y: np.exp(x))
