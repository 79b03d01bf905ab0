"""Bootstrap ratio tests, the path-sampling integrand, and unseen points filled in."""

import numpy as np
import pytest
from scipy import stats

import spjax as sp
from tests import exact
from tests.support import SQUARE, UNIT, inhibited, key, quietly, uniform, values


def test_bootstrap_ratios_of_poisson_fits_follow_chi_squared():
    pattern = uniform(SQUARE, 400)
    small, large = (sp.fit(sp.Poisson(trend), pattern) for trend in ("1", "x + y"))
    test = sp.compare(small, large, bootstrap=999, key=key(0))
    plain = sp.compare(small, large)
    assert stats.kstest(test.simulated, stats.chi2(2).cdf).pvalue > 1e-4
    assert test.statistic == pytest.approx(plain.statistic, rel=1e-3)
    assert test.p_value == pytest.approx(plain.p_value, abs=4 * 0.5 / 999**0.5)


def test_the_bootstrap_finds_inhibition_and_clusters_do_not_fool_it():
    pattern = inhibited(SQUARE, intensity=2.5)
    fits = (sp.fit(model, pattern) for model in (sp.Poisson(), sp.Gibbs("1", sp.Strauss(0.7))))
    assert sp.compare(*fits, bootstrap=99).p_value == 0.01
    clustered = sp.simulate(key(0), sp.Thomas(3.0, 0.3, 0.2), SQUARE)
    small, large = (sp.fit(sp.Thomas(trend), clustered) for trend in ("1", "x"))
    with quietly():
        simulated = sp.compare(small, large, bootstrap=99).simulated
    # Clusters of ten make the composite ratio about eleven times a χ².
    assert 5 < np.nanmean(simulated) < 20


def test_the_integrand_is_the_mean_count_of_pairs_along_the_path():
    weak, strong = (sp.Gibbs(6.0, sp.Strauss(2.0, gamma)) for gamma in (0.9, 0.5))
    path = sp.path_sampling(key(0), weak, strong, UNIT, error=0.01)
    step = np.log(0.5 / 0.9)
    at = np.log(0.9) + path.position * step
    ends = (exact.crowded_constant(np.log(6), at + h) for h in (1e-5, -1e-5))
    slope = step * np.subtract(*ends) / 2e-5
    assert (np.abs(path.integrand - slope) < 4 * path.integrand_error).all()
    whole = np.subtract(*exact.crowded_constant(np.log(6), np.log([0.5, 0.9])))
    assert path.value == pytest.approx(whole, abs=4 * path.error)
    assert path.plot().axes[0].get_ylabel() == "integrand"


def test_filling_in_the_unseen_points_removes_the_edges_bias():
    window = sp.Window.rectangle(0, 4, 0, 4)
    model = sp.Gibbs(3.0, sp.Strauss(0.7, 0.25))
    patterns = sp.simulate(key(0), model, window, 200, edge="expand")
    truth = [np.log(3), 0.25]
    none, filled = (
        sp.fit(model, patterns, sp.Pseudolikelihood(edge=edge, grid=60, weights="midpoint"))
        for edge in ("none", "missing")
    )
    assert np.abs((values(filled.params) - truth) / values(filled.stderr)).max() < 4
    assert (truth[0] - none.params["Intercept"]) / none.stderr["Intercept"] > 4


def test_filling_in_uses_every_point_and_follows_its_key(tmp_path):
    pattern, model = inhibited(SQUARE, intensity=2.5), sp.Gibbs("1", sp.Strauss(0.7))
    method = sp.Pseudolikelihood(edge="missing")
    first, second = (sp.fit(model, pattern, method, key=key(k)) for k in (0, 1))
    border = sp.fit(model, pattern)
    assert first.stderr["Intercept"] < border.stderr["Intercept"]
    gap = np.abs(values(first.params) - values(second.params))
    assert (gap > 0).all()
    assert (gap < 4 * 2**0.5 * values(first.monte_carlo_error)).all()
    first.save(tmp_path / "fit.spjax")
    assert sp.load(tmp_path / "fit.spjax").stderr == first.stderr
    with pytest.raises(sp.InputError, match="no fixed loss"):
        sp.prepare(model, pattern, method)
