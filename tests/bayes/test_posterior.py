"""`sp.posterior` as a user meets it."""

import math
import types

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from scipy import stats

import spjax as sp
from spjax.inference.mcmc import loop
from spjax.numerics import mixing
from tests.support import HOLED, SQUARE, UNIT, inhibited, key, moved, quietly, uniform, values

POINTS = uniform(HOLED, 120)
SHORT = {"draws": 16, "warmup": 16, "chains": 2, "grid": 4}


@pytest.fixture(scope="module")
def sloped():
    return sp.posterior(key(0), sp.Poisson("x"), POINTS, draws=500)


def test_vague_priors_agree_with_maximum_likelihood(sloped):
    fit = sp.fit(sp.Poisson("x"), POINTS)
    assert sloped.converged
    assert sloped.draws["x"].shape == (4, 500)
    assert sloped.params["x"] == pytest.approx(fit.params["x"], abs=4 * fit.stderr["x"] / 500**0.5)
    assert values(sloped.stderr) == pytest.approx(values(fit.stderr), rel=4 / 1000**0.5)
    assert all(word in sloped.summary() for word in ("Priors", "R-hat", "ESS"))
    assert list(sloped.to_frame().index) == ["Intercept", "x"]


def test_a_name_with_a_slash_fits_arviz_1s_tree(sloped, monkeypatch):
    def from_dict(groups):
        variables = {name: (("chain", "draw"), x) for name, x in groups["posterior"].items()}
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(variables)})

    monkeypatch.setattr(arviz, "__version__", "1.0.0")
    monkeypatch.setattr(arviz, "from_dict", from_dict)
    stand_in = types.SimpleNamespace(draws={"I(x / 10)": sloped.draws["x"]})
    tree = sp.Posterior.to_arviz(stand_in)
    np.testing.assert_array_equal(tree.posterior["I(x ÷ 10)"], sloped.draws["x"])


def test_diagnostics_are_arvizs(sloped):
    exported = sloped.to_arviz()
    assert sloped.r_hat["x"] == pytest.approx(float(arviz.rhat(exported)["x"]), abs=1e-3)
    assert sloped.effective_size["x"] == pytest.approx(float(arviz.ess(exported)["x"]), rel=0.05)
    noise = np.random.default_rng(0).standard_normal((4, 20_000, 1))
    slow = sum(0.9**k * np.roll(noise, k, axis=1) for k in range(150))
    assert mixing.effective_size(slow) == pytest.approx(80_000 / 19, rel=0.2)


@pytest.mark.slow
def test_diagnostics_are_blackjaxs(sloped, x64):
    from blackjax import diagnostics

    draws = sloped.draws["x"]
    assert sloped.r_hat["x"] == pytest.approx(float(diagnostics.rhat(draws)), abs=1e-6)
    assert sloped.effective_size["x"] == pytest.approx(float(diagnostics.ess_bulk(draws)), rel=0.05)


def test_maps_checks_and_pictures(sloped, tmp_path):
    low, mean, high = (sloped.intensity(q).values for q in (0.025, None, 0.975))
    inside = ~np.isnan(mean)
    assert ((low < mean) & (mean < high))[inside].all()
    assert np.isnan(sloped.intensity()(3, 4))
    check = sp.envelope(key(1), sloped, sp.l_function, 19)
    assert check.simulated.shape == (19, 513)
    shares = sloped.quadrat_residuals(key(2), 4, 99).values
    assert abs(np.nanmean(shares) - 0.5) < 4 / (12 * 15) ** 0.5
    assert len(sloped.plot().axes) >= 3
    assert len(sloped.plot_traces(["x"]).axes) == 2
    plt.close("all")
    sp.write_report(tmp_path / "r.html", sloped, check)
    assert "R-hat" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("model", "pattern", "powers"),
    [
        (lambda s: sp.Poisson("x"), POINTS, {"x": -1}),
        (lambda s: sp.LGCP(), POINTS, {"variance": 0, "scale": 1}),
        (lambda s: sp.Thomas(), POINTS, {"kappa": -2, "sigma": 1}),
        (lambda s: sp.Gibbs("1", sp.Strauss(0.7 * s)), inhibited(SQUARE), {"gamma": 0}),
    ],
    ids=["Poisson", "LGCP", "Thomas", "Strauss"],
)
def test_metres_and_kilometres_give_one_posterior(model, pattern, powers):
    with quietly():
        small, large = (
            sp.posterior(key(0), model(s), moved(pattern, s), draws=300, warmup=150, grid=8)
            for s in (1.0, 1000.0)
        )
    for name, power in powers.items():
        pair = [np.log(abs(d)) for d in (small.draws[name], large.draws[name] / 1000.0**power)]
        error = math.hypot(*(d.std() / mixing.effective_size(d[..., None])[0] ** 0.5 for d in pair))
        assert abs(pair[0].mean() - pair[1].mean()) < 4 * error


def test_any_object_with_a_log_prob_is_a_prior():
    class FromScipy:
        log_prob = staticmethod(stats.uniform(0.5, 1.0).logpdf)

    with pytest.warns(sp.FitWarning, match="end of a prior's range"):
        found = sp.posterior(
            key(0), sp.Poisson(), POINTS, priors={"Intercept": FromScipy()}, prior_only=True
        )
    draws, size = found.draws["Intercept"], found.effective_size["Intercept"]
    assert 0.499 < draws.min() < draws.max() < 1.501
    assert draws.mean() == pytest.approx(1, abs=4 / (12 * size) ** 0.5)


def test_a_killed_run_resumes_to_the_same_draws(tmp_path, monkeypatch):
    def run(seed=0, **options):
        with quietly():
            return sp.posterior(key(seed), sp.Poisson("x"), POINTS, draws=64, warmup=40, **options)

    whole, record, path = run(), loop.Loop._record, tmp_path / "run"

    def killed(self, state, *rest):
        if state.done > 60:
            raise KeyboardInterrupt
        record(self, state, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "CHECKPOINT_SECONDS", 0)
        patch.setattr(loop.Loop, "_record", killed)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path)
    monkeypatch.setattr(loop.Loop, "_adapt", None)  # the warm-up is not run again
    resumed = run(checkpoint=path)
    np.testing.assert_array_equal(resumed.draws["x"], whole.draws["x"])
    np.testing.assert_array_equal(resumed.predict(0.9).values, whole.predict(0.9).values)
    with pytest.raises(sp.InputError, match="another run"):
        run(1, checkpoint=path)


def test_laplace_agrees_with_sampling_and_predicts_beyond_the_survey():
    truth, region = sp.LGCP(8.0, sp.Exponential(1.0, 1.5)), sp.Window.rectangle(0, 16, 0, 10)
    pattern = sp.simulate(key(0), truth, SQUARE)
    with quietly():
        quick, full = (
            sp.posterior(key(1), sp.LGCP(), pattern, sampler=own, grid=(24, 15), region=region)
            for own in (sp.Laplace(), None)
        )
    assert (bool(quick.approximate), full.approximate, full.converged) == (True, "", True)
    assert (np.abs(values(quick.params) - values(full.params)) < values(full.stderr)).all()
    for found in (quick, full):
        width = np.log(found.intensity(0.9).values / found.intensity(0.1).values)
        assert width[:, -1].min() > 1.5 * np.median(width[:, :15])
        assert found.intensity().values[:, :15].sum() * 4 / 9 == pytest.approx(
            len(pattern), rel=0.15
        )


def test_correlated_fields_are_recovered():
    truth = sp.MultivariateLGCP(8.0, ["a", "b"], variance=1.0, covariance=-0.7, scale=1.0)
    pattern = sp.simulate(key(0), truth, SQUARE)
    with quietly():
        found = sp.posterior(
            key(1), sp.MultivariateLGCP("marks", ["a", "b"]), pattern, grid=20, draws=150
        )
    low, high = found.confint()["covariance[a,b]"]
    assert low < -0.7 < high < 0
    a, b = (np.log(found.intensity(marks=own).values).ravel() for own in "ab")
    assert np.corrcoef(a, b)[0, 1] < -0.5


def test_influence_zones_are_recovered():
    plants = sp.PointPattern(uniform(SQUARE, 16).xy, SQUARE, ["a", "b"] * 8)
    truth = sp.InfluenceZones(plants, (0.8, 1.6), np.log(8), {"a": 1.5, "b": -2.0})
    seedlings = sp.simulate(key(0), sp.Poisson(truth), SQUARE)
    with quietly():
        model = sp.Poisson(sp.InfluenceZones(plants, (0.8, 1.6)))
        found = sp.posterior(key(1), model, seedlings, draws=100, warmup=100, chains=2, grid=16)
    for name, value in (("effect[a]", 1.5), ("effect[b]", -2.0)):
        assert abs(found.params[name] - value) < 4 * found.stderr[name] < abs(value) * 1.2


def test_a_semi_parametric_potential_finds_the_inhibition():
    pattern = sp.simulate(key(0), sp.Gibbs(3.0, sp.Strauss(0.5, 0.1)), SQUARE)
    with quietly():
        model = sp.Gibbs("1", sp.SplinePotential(1.0, df=5))
        found = sp.posterior(key(1), model, pattern, draws=600, warmup=300, chains=2)
    near, far = np.quantile(found.pair_factor([0.25, 0.9]), [0.01, 0.99], axis=0).T
    assert near[1] < 0.4 < far[0]
    assert "RandomWalk" in found.summary()
    assert np.nanmean(found.intensity().values) == pytest.approx(len(pattern) / 100, rel=0.15)


def test_doubts_are_warned_of():
    with pytest.warns(sp.FitWarning, match="effective sample size|R-hat"):
        assert not sp.posterior(key(0), sp.Poisson("x"), POINTS, **SHORT).converged
    wide = {"scale": sp.LogNormal(np.log(8.0), 0.05)}
    with pytest.warns(sp.FitWarning) as caught:
        sp.posterior(
            key(0),
            sp.LGCP("1", sp.Gaussian()),
            uniform(UNIT, 30),
            priors=wide,
            sampler=sp.Laplace(),
            grid=8,
            draws=50,
        )
    assert any("clipped" in str(own.message) for own in caught)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (sp.LGCP(), {"grid": 50_000}, "max_cells"),
        (sp.Poisson(), {"priors": {"gamma": sp.Uniform(0, 1)}}, "Unknown parameter"),
        (sp.Poisson(), {"priors": {"Intercept": 3.0}}, "log_prob"),
        (sp.Poisson(), {"sampler": sp.Langevin()}, "no sampler"),
        (sp.Poisson(), {"draws": 10**9}, "limit"),
        (sp.Thomas(), {"region": SQUARE}, "region"),
        (sp.LGCP(), {"region": UNIT}, "must contain"),
        (sp.MixedPoisson(), {}, "no sampler"),
    ],
)
def test_bad_calls(model, options, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.posterior(key(0), model, POINTS, **options)
