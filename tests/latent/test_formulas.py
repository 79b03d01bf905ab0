"""Smooths, random effects and fields in formulas: what they fit, predict and refuse."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spjax as sp
from tests.latent.cases import ELEV, bump, bumpy, grouped, with_counts
from tests.support import SQUARE, inhibited, key, moved, quietly, raster, uniform, values

MAPS = {"elev": ELEV}
TREES = bumpy(sp.Poisson, 0)


@pytest.fixture(scope="module")
def curved():
    return sp.fit(sp.Poisson("s(elev)"), TREES, covariates=MAPS)


@pytest.fixture(scope="module")
def mixed():
    images, design, _ = grouped(0)
    return sp.fit(sp.Poisson("stage + (1 | case)"), images, covariates=design)


def test_a_smooth_recovers_its_curve_and_the_count(curved):
    curve = curved.smooth("s(elev)")
    truth = bump(curve.r) - bump(ELEV.values).mean()
    assert np.all(np.abs(curve.value - truth) < 4 * curve.stderr)
    assert curved.smooth("s(elev)", ELEV.values.ravel()).value.mean() == pytest.approx(0, abs=1e-9)
    whole = curved.params["Intercept"] + curve.value
    assert_allclose(np.log(curved.effect("elev", curve.r).value), whole, atol=1e-9)
    count = curved.expected_count()
    assert count.value == pytest.approx(len(TREES), rel=1e-4)
    assert count.stderr == pytest.approx(len(TREES) ** 0.5, rel=1e-2)
    assert curved.aic == pytest.approx(2 * curved.loss + 2 * (1 + curved.edf["s(elev)"]))
    assert curved.term_tests().loc["s(elev)", "p_straight"] < 1e-6


def test_beyond_its_range_a_smooth_is_a_line_and_says_so(curved):
    with pytest.warns(sp.FitWarning, match="There it is a straight line"):
        far = np.log(curved.effect("elev", [1.5, 2.0, 2.5]).value)
    assert np.diff(far, 2) == pytest.approx(0, abs=1e-9)
    edge = curved.smooth("s(elev)").r[-1]
    near = curved.smooth("s(elev)", edge + np.array([-1e-5, 0, 1e-5])).value
    assert_allclose(np.diff(near) / 1e-5, (far[1] - far[0]) / 0.5, rtol=1e-3)


def test_a_cyclic_smooth_joins_up():
    fit = sp.fit(sp.Poisson("s(elev, cyclic=(0, 1))"), TREES, covariates=MAPS)
    curve = fit.smooth("s(elev)", [0, 0.3, 1, 1.3, -0.7])
    assert_allclose(curve.value[[2, 3, 4]], curve.value[[0, 1, 1]], atol=1e-9)


def test_a_smooth_for_each_type_is_each_types_own_fit(curved):
    other = bumpy(sp.Poisson, 1, level=0.5)
    xy = np.r_[TREES.xy, other.xy]
    both = sp.PointPattern(xy, SQUARE, ["a"] * len(TREES) + ["b"] * len(other))
    fit = sp.fit(sp.Poisson("s(elev, by=marks)"), both, covariates=MAPS)
    assert fit.edf["s(elev):marks[a]"] == pytest.approx(curved.edf["s(elev)"], abs=1e-2)
    assert_allclose(fit.predict(marks="a").values, curved.predict().values, rtol=2e-3)


def test_a_smooth_times_a_number_is_a_coefficient_that_varies():
    maps = {"dose": raster(lambda x, y: y / 5 - 1, nx=2)}
    truth = sp.Poisson(sp.Formula("offset(dose * sin(x / 2))", {"Intercept": 2.5}))
    pattern = sp.simulate(key(0), truth, SQUARE, covariates=maps)
    curve = sp.fit(sp.Poisson("s(x, by=dose)"), pattern, covariates=maps).smooth("s(x):dose")
    assert np.all(np.abs(curve.value - np.sin(curve.r / 2)) < 4 * curve.stderr)
    assert curve.stderr.max() < 0.3


@pytest.mark.parametrize("term", ["s(x, y, k=49)", "field(x, y, k=100)"])
def test_a_surface_is_recovered(term):
    truth = sp.Poisson(sp.Formula("offset(sin(x / 2) * cos(y / 2))", {"Intercept": 2.0}))
    fit = sp.fit(
        sp.Poisson(term), sp.simulate(key(0), truth, SQUARE), sp.CompositeLikelihood(grid=50)
    )
    band = fit.field()
    wanted = np.outer(np.cos(band.value.y / 2), np.sin(band.value.x / 2))
    assert np.corrcoef(wanted.ravel(), band.value.values.ravel())[0, 1] > 0.9
    level = np.log(fit.predict().values) - band.value.values
    assert_allclose(level, fit.params["Intercept"], atol=1e-8)


def test_a_field_finer_than_its_knots_is_named():
    clumps = sp.simulate(key(0), sp.Thomas(10.0, 0.3, 0.1), SQUARE)
    with pytest.warns(sp.FitWarning, match="finer than its grid"):
        sp.fit(sp.Poisson("field(x, y, k=36)"), clumps, sp.CompositeLikelihood(grid=60))


@settings(max_examples=3)
@given(st.floats(0.01, 100), st.floats(-1e6, 1e6))
def test_units_and_origin_change_no_smooth(scale, shift):
    method = sp.CompositeLikelihood(grid=41, weights="midpoint")
    with quietly():
        here, there = (
            sp.fit(sp.Poisson("s(x)"), own, method)
            for own in (TREES, moved(TREES, scale, (shift, 0)))
        )
    assert there.edf == pytest.approx(here.edf, abs=1e-3)
    assert_allclose(there.smooth("s(x)").high, here.smooth("s(x)").high, atol=1e-3)


@settings(max_examples=3)
@given(st.permutations(range(24)))
def test_the_order_of_the_replicates_changes_nothing(mixed, order):
    images, design, _ = grouped(0)
    model = sp.Poisson("C(stage, 'a') + (1 | case)")
    fit = sp.fit(model, [images[k] for k in order], covariates=[design[k] for k in order])
    assert_allclose(values(fit.params), values(mixed.params), atol=1e-6)
    ours, theirs = (own.random_effects["case"].sort_index() for own in (fit, mixed))
    assert_allclose(ours, theirs, atol=1e-6)


def test_with_huge_counts_the_intervals_are_those_of_the_t_test():
    from scipy import stats

    images, design, _ = grouped(1, cases=8, each=1, mean=20_000)
    fit = sp.fit(sp.Poisson("stage + (1 | case)"), images, covariates=design)
    logs = np.log([len(own) for own in images])
    test = stats.ttest_ind(logs[1::2], logs[::2])
    assert_allclose(fit.confint()["stage[T.b]"], test.confidence_interval(), atol=2e-3)
    assert sp.wald(fit, "stage").p_value == pytest.approx(test.pvalue, abs=2e-3)
    pooled = (logs[1::2].var(ddof=1) + logs[::2].var(ddof=1)) / 2
    wanted = np.sqrt(6 * pooled / stats.chi2.ppf([0.975, 0.025], 6))
    assert_allclose(fit.confint()["sd[case]"], wanted, rtol=2e-3)


def test_a_new_group_has_no_effect_and_all_the_variance(mixed):
    typical = mixed.expected_count(covariates={"stage": "a"})
    with pytest.warns(sp.FitWarning, match="never saw"):
        new = mixed.expected_count(covariates={"stage": "a", "case": "stranger"})
    known = mixed.expected_count(covariates={"stage": "a", "case": "c2"})
    assert typical.value == new.value == pytest.approx(np.exp(mixed.params["Intercept"]))
    assert np.log(known.value / typical.value) == pytest.approx(
        mixed.random_effects["case"].estimate["c2"]
    )
    assert typical.stderr / typical.value == pytest.approx(mixed.stderr["Intercept"])
    assert (new.stderr**2 - typical.stderr**2) / new.value**2 > mixed.params["sd[case]"] ** 2
    assert mixed.effect("stage").value[0] == pytest.approx(typical.value)


def test_a_variance_of_zero_is_reported_as_that():
    design = [{"case": k} for k in range(6)]
    with pytest.warns(sp.FitWarning, match=r"sd\[case\] = 0 is on the boundary"):
        fit = sp.fit(
            sp.Poisson("(1 | case)"), with_counts([20, 21, 19, 20, 20, 20]), covariates=design
        )
    assert (fit.params["sd[case]"], fit.on_boundary, fit.converged) == (0, ("sd[case]",), True)
    assert np.isnan(fit.stderr["sd[case]"])
    assert fit.confint()["sd[case]"][0] == 0 < fit.confint()["sd[case]"][1]
    assert list(fit.random_effects["case"].index) == list(range(6))


def test_a_prior_keeps_a_variance_from_zero_and_a_firm_one_shrinks_it(mixed):
    images, design, _ = grouped(0)
    firm = sp.Laplace(priors={"sd": sp.PCPrior(sd=0.05)})
    fit = sp.fit(sp.Poisson("stage + (1 | case)"), images, firm, covariates=design)
    assert 0 < fit.params["sd[case]"] < 0.8 * mixed.params["sd[case]"]
    assert "PCPrior(sd=0.05" in fit.summary()


@pytest.mark.parametrize(
    ("prior", "name", "tail"),
    [
        (sp.PCPrior(sd=2.0, probability=0.1), "sd[case]", (2, 200)),
        (sp.PCPrior(sd=2.0, probability=0.1), "variance", (4, 4000)),
        (sp.PCPrior(scale=3.0, probability=0.1), "scale", (1e-3, 3)),
    ],
)
def test_a_penalised_complexity_prior_has_its_stated_tail(prior, name, tail, x64):
    places = np.geomspace(*tail, 2000)
    assert np.trapezoid(np.exp(prior.on(name).log_prob(places)), places) == pytest.approx(0.1, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "interaction",
    [sp.Strauss(0.5, 0.4), sp.StraussHardCore(0.5, 0.2, 0.5), sp.SplinePotential(0.5, 3, 0.5)],
)
def test_a_smooth_held_straight_is_the_plain_gibbs_fit(interaction):
    pattern = sp.simulate(key(0), sp.Gibbs(3.0, interaction), sp.Window.rectangle(0, 30, 0, 30))
    method = sp.Pseudolikelihood(grid=200, weights="midpoint")
    straight = sp.Formula("s(x)", priors={"sd": sp.LogNormal(-9, 0.01)})
    with quietly():
        plain, fit = (sp.fit(sp.Gibbs(t, interaction), pattern, method) for t in ("x", straight))
    assert fit.converged
    assert_allclose(values(fit.params)[1:-1], values(plain.params)[1:], atol=3e-3)
    # The plain fit takes its information from the points, and this from the integral.
    assert_allclose(values(fit.stderr)[1:-1], values(plain.stderr)[1:], rtol=0.15)


@pytest.mark.slow
def test_many_types_share_their_counts_under_a_smooth():
    xy = inhibited(SQUARE, intensity=8, r=0.2).xy
    pattern = sp.PointPattern(xy, SQUARE, np.array(list("abcd"))[np.arange(len(xy)) % 4])
    straight = sp.Formula("marks + s(x)", priors={"sd": sp.LogNormal(-9, 0.01)})
    method = sp.Pseudolikelihood(grid=50)
    with quietly():
        plain, fit = (
            sp.fit(sp.Gibbs(trend, sp.MultitypeStrauss(0.5)), pattern, method)
            for trend in ("marks + x", straight)
        )
    assert_allclose(values(fit.params)[1:-1], values(plain.params)[1:], atol=3e-3)


@pytest.mark.slow
def test_clusters_do_not_tempt_a_smooth():
    pattern = sp.simulate(key(0), sp.Thomas(6.0, 0.3, 0.25), SQUARE)
    naive, fit = (sp.fit(m("s(elev)"), pattern, covariates=MAPS) for m in (sp.Poisson, sp.Thomas))
    plain = sp.fit(sp.Thomas("elev"), pattern, covariates=MAPS)
    assert naive.edf["s(elev)"] > 3 + fit.edf["s(elev)"]
    assert naive.term_tests().p_value.iloc[0] < 1e-4 < 0.01 < fit.term_tests().p_value.iloc[0]
    assert fit.stderr["slope[s(elev)]"] == pytest.approx(plain.stderr["elev"], rel=0.15)
    assert fit.expected_count().value == pytest.approx(len(pattern), rel=1e-3)


@pytest.mark.slow
def test_older_calls_serve_a_smooth(curved, tmp_path):
    patterns = curved.simulate(key(1), 3)
    fits = sp.fit_batch(sp.Poisson("s(elev)"), patterns, covariates=MAPS)
    alone = sp.fit(sp.Poisson("s(elev)"), patterns[2], covariates=MAPS)
    assert_allclose(fits[2].predict().values, alone.predict().values)
    assert fits.params["sd[s(elev)]"][2] == alone.params["sd[s(elev)]"]
    assert sp.bootstrap(key(2), curved, 10).stderr.keys() == curved.params.keys()
    assert abs(curved.residuals().total) < 0.01
    line = sp.fit(sp.Poisson("elev"), TREES, covariates=MAPS)
    assert sp.cross_validate(curved).total > sp.cross_validate(line).total
    assert sp.envelope(key(3), curved, sp.l_function, 19, intensity=curved).p_value > 0.05
    with quietly():
        best = sp.profile(
            sp.Gibbs("s(x)", sp.Strauss(1)), inhibited(SQUARE, intensity=3), {"r": [0.4, 0.7, 1]}
        ).best
    assert best.irregular == {"r": 0.7}
    with pytest.warns(sp.FitWarning, match="well outside"):  # the border had no data
        assert best.expected_count(n=100).stderr > 0


def test_a_saved_fit_keeps_its_knots_and_groups(curved, mixed, tmp_path):
    curved.save(tmp_path / "curved.spjax")
    mixed.save(tmp_path / "mixed.spjax")
    again = sp.load(tmp_path / "curved.spjax")
    assert again.summary() == curved.summary()
    assert_allclose(again.effect("elev").high, curved.effect("elev").high)
    assert (
        sp.load(tmp_path / "mixed.spjax")
        .random_effects["case"]
        .equals(mixed.random_effects["case"])
    )


@pytest.mark.parametrize(
    ("trend", "message"),
    [
        ("s(flat)", "flat is the constant 2"),
        ("s(few)", "only 3 distinct values"),
        ("s(soil)", "soil is a factor"),
        ("(1 | soil)", "only one level"),
        ("C(few) + (1 | few)", "adds nothing"),
        ("(1 | elev)", "no factor"),
        ("s(elev):x", "a term of its own"),
        ("x * (1 | few)", "a term of its own"),
        ("1 | few", "in brackets"),
        ("x - s(elev)", "cannot be subtracted"),
        ("s(elev) + s(elev, k=5)", "Two of the formula's terms"),
        ("s(elev, k=2)", "k in s"),
        ("s(elev, bs='tp')", "P-splines"),
        ("s(elev, sp=1)", "option of s"),
        ("s(x, y, cyclic=10)", "only one can be cyclic"),
        ("field(x, y, k=5000)", "past the limit"),
    ],
)
def test_a_term_that_cannot_be_fitted_is_refused(trend, message):
    maps = {**MAPS, "flat": 2.0, "soil": "clay", "few": raster(lambda x, y: x // 4)}
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.Poisson(trend), uniform(SQUARE, 50), covariates=maps)


def test_calls_that_would_ignore_a_latent_term_refuse_it(curved, mixed):
    model = sp.Poisson("s(x)")
    calls = {
        "has no values for": lambda: sp.simulate(key(0), model, SQUARE),
        "does not sample smooths": lambda: sp.posterior(key(0), model, TREES),
        "cannot estimate smooths": lambda: sp.fit(model, TREES, sp.MonteCarloMLE()),
        "takes turns": lambda: sp.prepare(sp.Thomas("s(x)"), TREES),
        "miss how groups vary": lambda: sp.bootstrap(key(0), mixed),
        "term_tests": lambda: sp.wald(mixed, "sd"),
        "same ones": lambda: sp.compare(sp.fit(sp.Poisson(), TREES), curved),
        "does not suit": lambda: sp.fit(
            model, TREES, sp.Laplace(priors={"sd": sp.PCPrior(scale=1)})
        ),
        "variance parameter": lambda: sp.fit(
            model, TREES, sp.Laplace(priors={"x": sp.Normal(0, 1)})
        ),
    }
    for message, call in calls.items():
        with pytest.raises(sp.InputError, match=message):
            call()
