"""Running until the diagnostics pass, the multivariate R-hat, and predictive replicates."""

import numpy as np
import pytest
from scipy import linalg, stats

import spjax as sp
from spjax.numerics import mixing
from tests import exact
from tests.support import UNIT, assert_mean, key, quietly, uniform

MODEL = sp.Gibbs("1", sp.Strauss(0.1))
OPTIONS = {"sampler": sp.Exchange(inner="chain"), "warmup": 100, "chains": 2}


def test_the_draws_double_until_the_diagnostics_pass():
    pattern = uniform(UNIT, 30)
    found = sp.posterior(key(0), MODEL, pattern, draws=32, max_draws=10_000, **OPTIONS)
    draws = found.draws["gamma"].shape[1]
    assert found.converged
    assert draws in 32 * 2 ** np.arange(2, 8)
    with pytest.warns(sp.FitWarning) as caught:
        short = sp.posterior(key(0), MODEL, pattern, draws=32, max_draws=draws // 2, **OPTIONS)
    assert any("ran out of its budget" in str(own.message) for own in caught)
    assert not short.converged
    assert (short.draws["gamma"] == found.draws["gamma"][:, : draws // 2]).all()


def test_a_larger_budget_takes_up_a_checkpoint(tmp_path):
    options = {"draws": 32, **OPTIONS}
    pattern, path = uniform(UNIT, 30), tmp_path / "run"
    with quietly():
        sp.posterior(key(0), MODEL, pattern, max_draws=64, checkpoint=path, **options)
        resumed = sp.posterior(key(0), MODEL, pattern, max_draws=128, checkpoint=path, **options)
        whole = sp.posterior(key(0), MODEL, pattern, max_draws=128, **options)
    assert (resumed.draws["gamma"] == whole.draws["gamma"]).all()


def test_the_multivariate_r_hat_sees_what_no_one_parameter_shows():
    rng = np.random.default_rng(0)
    common, own = rng.standard_normal((2, 4, 1000))
    mixed = np.stack([common, common + 0.05 * own], axis=-1)
    apart = mixed + 0.1 * np.arange(4)[:, None, None] * [0, 1]
    assert mixing.r_hat(apart).max() < 1.02
    assert mixing.multivariate_r_hat(mixed) < 1.01
    assert mixing.multivariate_r_hat(apart) > 1.5


def test_the_multivariate_r_hat_is_brooks_and_gelmans():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((4, 200, 3)) + 0.4 * rng.standard_normal((4, 1, 3))
    ranks = stats.rankdata(draws.reshape(-1, 3), axis=0)
    halves = stats.norm.ppf((ranks - 0.375) / 800.25).reshape(8, 100, 3)
    within = np.mean([np.cov(own.T) for own in halves], axis=0)
    largest = linalg.eigh(np.cov(halves.mean(axis=1).T), within)[0][-1]
    assert mixing.multivariate_r_hat(draws) == pytest.approx((0.99 + 9 / 8 * largest) ** 0.5, 1e-3)


@pytest.mark.parametrize("model", [sp.Thomas(), sp.LGCP()], ids=["Thomas", "LGCP"])
def test_a_cox_posteriors_replicates_keep_or_renew_its_clusters(model):
    pattern = sp.simulate(key(0), sp.Thomas(100.0, 5.0, 0.05), UNIT)
    with quietly():
        found = sp.posterior(key(1), model, pattern, draws=300, warmup=200, chains=2, grid=16)
        kept, new = (found.simulate(key(2), 100, latent=own) for own in ("kept", "new"))
        test = sp.envelope(key(3), found, sp.l_function, 39, simulation={"latent": "new"})
    seen = exact.cell_counts(pattern, 4)
    kept, new = ([exact.cell_counts(own, 4) for own in many] for many in (kept, new))
    assert np.corrcoef(np.mean(kept, axis=0), seen)[0, 1] > 0.95
    assert_mean(np.diff(np.reshape(new, (100, 2, 8)).sum(axis=2)), 0)
    assert test.p_value > 0.025
    assert found.multivariate_r_hat >= 1
