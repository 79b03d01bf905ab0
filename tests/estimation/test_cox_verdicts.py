"""What the notes of a cluster or Cox fit say is true of the data."""

import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import pdist

import spjax as sp
from tests.support import SQUARE, inhibited, key, quietly

CLUSTERS = sp.Thomas(4.0, kappa=1.0, sigma=0.15)
TYPES = ["a", "b"]
BLANK = sp.MultivariateLGCP("0 + marks", TYPES)
PALM = sp.PalmLikelihood(r_max=1.5)


def notes_of(*arguments, **options):
    with quietly():
        fit = sp.fit(*arguments, **options)
    return fit, " ".join(fit.notes)


def test_a_start_at_the_poisson_limit_is_not_the_answer():
    pattern = sp.simulate(key(0), CLUSTERS, SQUARE)
    stuck = sp.fit(sp.Thomas(kappa=1e15, sigma=0.15), pattern)
    assert stuck.params == pytest.approx(sp.fit(sp.Thomas(), pattern).params, rel=1e-4)


def test_no_clustering_is_said_only_if_the_close_pairs_agree():
    regular = inhibited(SQUARE)
    assert "show no clustering" in notes_of(sp.Thomas(), regular, sp.MinimumContrast(r_max=1))[1]

    # A contrast that starts at r_min cannot see twins, which leave K under πr² from there on.
    twins = np.clip(regular.xy[:6] + 0.004, 0, 10)
    pattern = sp.PointPattern(np.r_[regular.xy, twins], SQUARE)
    fit, notes = notes_of(sp.Thomas(), pattern, sp.MinimumContrast(r_min=0.5, r_max=0.7))
    assert fit.params["kappa"] == np.inf
    assert "no clustering" not in notes
    assert "Use sp.Poisson" not in notes
    radius = float(notes.split("pairs within ")[1].split(",")[0])
    assert f"are clustered: they have {(pdist(pattern.xy) <= radius).sum()} pairs" in notes


@pytest.mark.slow
def test_under_a_steep_trend_poisson_points_seldom_pass_for_clusters():
    truth, n = sp.Poisson(sp.Formula("x", {"Intercept": 3.0, "x": -0.6})), 64
    with quietly():
        fits = sp.fit_batch(sp.Thomas("x"), sp.simulate(key(0), truth, SQUARE, n))
        notes = [" ".join(fit.notes) for fit in fits]
    passed = ["Poisson limit" not in own or "are clustered" in own for own in notes]
    assert np.mean(passed) < 0.05 + 4 * (0.05 * 0.95 / n) ** 0.5


def test_clusters_wider_than_r_max_are_named_as_the_cause_of_a_huge_error():
    pattern = sp.simulate(key(0), sp.Thomas(20.0, kappa=0.1, sigma=0.8), SQUARE)
    fit, notes = notes_of(sp.Thomas(), pattern, sp.MinimumContrast(r_max=0.15))
    assert fit.params["sigma"] > 0.15
    assert "beyond r_max" in notes or "far wider than r_max" in notes


def test_with_no_close_pair_the_normalised_likelihood_does_not_return_its_start():
    pattern = sp.PointPattern([(1, 1), (5, 5), (9, 2)], SQUARE)
    assert notes_of(sp.Thomas(), pattern, sp.SecondOrderLikelihood())[0].params["kappa"] == np.inf


@pytest.mark.slow
def test_a_bootstrap_leaves_out_the_width_of_clusters_that_are_not_there():
    fit = notes_of(sp.Thomas(), inhibited(SQUARE), sp.MinimumContrast(r_max=1))[0]
    with quietly():
        found = sp.bootstrap(key(0), fit, 32)
    at_limit = np.isinf(found.draws["kappa"])
    assert at_limit.any()
    np.testing.assert_array_equal(np.isnan(found.draws["sigma"]), at_limit | ~found.converged)
    assert np.isfinite(found.confint()["sigma"]).all()


def labelled_in_pairs():
    """Each point of type a has a b beside it, which no pair of fields of one scale can give."""
    xy = sp.simulate(key(0), sp.LGCP(2.0, sp.Exponential(0.5, 0.4)), SQUARE).xy
    other = np.clip(xy + np.random.default_rng(0).normal(0, 0.2, xy.shape), 0, 10)
    return sp.PointPattern(np.r_[xy, other], SQUARE, np.repeat(TYPES, len(xy)))


@pytest.mark.slow
def test_a_multivariate_fit_is_the_best_valid_model(x64):
    pattern = labelled_in_pairs()
    fit, notes = notes_of(BLANK, pattern, PALM)
    assert "as large as the variances allow" in notes
    assert "not a valid" not in notes
    assert np.linalg.eigvalsh(fit.covariance).min() > 0
    assert len(fit.simulate(key(0))) > 0

    criterion = jax.device_get(sp.prepare(BLANK, pattern, PALM).criterion)

    def loss(at):
        a, b, correlation, scale = at
        model = sp.MultivariateLGCP(
            1.0, TYPES, sp.Exponential(), {"a": a, "b": b}, correlation * np.sqrt(a * b), scale
        )
        return float(criterion(model))

    bounds = [(0.01, 5), (0.01, 5), (-1, 1), (0.02, 5)]
    best = optimize.minimize(loss, [1, 1, 0, 0.5], bounds=bounds, options={"ftol": 1e-14}).x
    expected = [best[0], best[1], best[2] * np.sqrt(best[0] * best[1]), best[3]]
    np.testing.assert_allclose(list(fit.params.values())[2:], expected, rtol=2e-3)


@pytest.mark.slow
def test_a_rare_type_against_a_strong_field_has_positive_variances():
    trend = sp.Formula("0 + marks", {"marks[a]": 1.4, "marks[b]": -1.0})
    truth = sp.MultivariateLGCP(trend, TYPES, sp.Exponential(), {"a": 2.0, "b": 0.3}, -0.7, 1.0)
    for pattern in sp.simulate(key(0), truth, SQUARE, 3):
        fit, notes = notes_of(BLANK, pattern, PALM)
        assert np.linalg.eigvalsh(fit.model.matrix).min() > -1e-9
        assert all(error > 0 for name, error in fit.stderr.items() if name not in fit.on_boundary)
        assert "not positive" not in notes


@pytest.mark.slow
def test_a_type_with_no_points_leaves_the_other_as_it_is_alone():
    xy = sp.simulate(key(0), sp.LGCP(4.0, sp.Exponential(1.0, 0.4)), SQUARE).xy
    typed = sp.PointPattern(xy, SQUARE, ["b"] * len(xy), levels=TYPES)
    fit, notes = notes_of(BLANK, typed, PALM)
    alone = sp.fit(sp.LGCP(), sp.PointPattern(xy, SQUARE), PALM)
    assert "Type 'a' has no points" in notes
    assert np.isnan([fit.stderr["variance[a]"], fit.stderr["covariance[a,b]"]]).all()
    for ours, theirs in (("variance[b]", "variance"), ("scale", "scale")):
        assert fit.params[ours] == pytest.approx(alone.params[theirs], rel=1e-4)
        assert fit.stderr[ours] == pytest.approx(alone.stderr[theirs], rel=4 * np.hypot(0.03, 0.03))


@pytest.mark.slow
def test_a_joint_fit_that_stays_at_two_steps_says_so():
    fit, notes = notes_of(
        sp.Thomas(), inhibited(SQUARE), sp.SecondOrderLikelihood(r_max=0.7, joint=True)
    )
    assert "those of two steps" in notes
    assert "with the trend" not in str(fit.summary())
