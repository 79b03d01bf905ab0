"""Envelopes, residuals and held-out likelihood."""

import numpy as np
import pytest

import spjax as sp
from tests.support import HOLED, SQUARE, assert_mean, inhibited, key, raster, reference, uniform

R = np.linspace(0, 2, 21)


def test_envelopes_have_their_size_under_a_known_model():
    model, found = sp.Thomas(1.0, 0.3, 0.3), []
    for k, pattern in enumerate(sp.simulate(key(0), model, SQUARE, 300)):
        whole, each = (
            sp.envelope(
                key(k + 1), model, sp.l_function, 19, pattern=pattern, r=R, level=0.8, kind=kind
            )
            for kind in ("global", "pointwise")
        )
        outside = ((whole.observed < whole.low) | (whole.observed > whole.high)).any()
        assert whole.p_value <= 0.2 or not outside
        found.append(
            [
                whole.p_value <= 0.2,
                whole.p_value,
                not each.low[10] <= each.observed[10] <= each.high[10],
            ]
        )
    assert_mean(found, [0.2, 0.525, 0.2])


def test_an_envelope_rejects_the_wrong_model_and_keeps_the_right_one():
    pattern = sp.simulate(key(0), sp.Thomas(2.0, 0.3, 0.2), HOLED)
    wrong, right = (
        sp.envelope(key(1), sp.fit(model, pattern), n=199) for model in (sp.Poisson(), sp.Thomas())
    )
    assert wrong.p_value <= 0.01 < 0.05 < right.p_value
    assert (wrong.observed > wrong.high).any()
    np.testing.assert_array_equal(right.observed, sp.l_function(pattern).value)
    assert "p = " in wrong.plot().axes[0].get_title()


def test_an_envelope_of_ones_own_function_averages_replicates():
    fit = sp.fit(sp.Poisson(), [uniform(SQUARE, 30), uniform(HOLED, 50)])
    check = sp.envelope(key(0), fit, len, 399, kind="pointwise")
    assert check.observed == [40]
    assert_mean(np.c_[check.simulated, (check.simulated - 40) ** 2], [40, 20])
    with pytest.raises(sp.InputError, match="39 or more"):
        sp.envelope(key(0), fit, len, 19, kind="pointwise")
    with pytest.raises(sp.InputError, match="pattern="):
        sp.envelope(key(0), sp.Poisson(1.0))


def test_poisson_residuals_are_counts_less_their_means():
    pattern = uniform(SQUARE, 200)
    fit, counts = (
        sp.fit(sp.Poisson(), pattern),
        np.histogram2d(*pattern.xy.T[::-1], (2, 3), [(0, 10)] * 2)[0],
    )
    raw, mean = fit.residuals(), 200 / 6
    np.testing.assert_allclose(raw.quadrats((3, 2)).values, counts - mean)
    np.testing.assert_allclose(
        raw.quadrats((3, 2), standardised=True).values, (counts - mean) / (mean * 5 / 6) ** 0.5
    )
    np.testing.assert_allclose(
        fit.residuals("pearson").quadrats((3, 2)).values, (counts - mean) / 2**0.5
    )
    smooth = sp.kernel_intensity(pattern, 1.0, "uniform").map.values - 2
    np.testing.assert_allclose(raw.smooth(1.0).values, smooth, atol=1e-3)
    curve = raw.against("x")
    expected = (pattern.xy[:, :1] <= curve.levels).sum(axis=0) - 20 * curve.levels
    np.testing.assert_allclose(curve.value[:-1], expected[:-1], atol=1e-6)
    assert curve.plot().axes
    assert raw.plot().axes


@pytest.mark.parametrize("edge", ["border", "periodic", "isotropic"])
def test_raw_gibbs_residuals_sum_to_zero(edge):
    """That is the intercept's own estimating equation."""
    pattern = sp.PointPattern(
        inhibited(SQUARE).xy, SQUARE, np.resize(["a", "b", "b"], len(inhibited(SQUARE)))
    )
    fit = sp.fit(
        sp.Gibbs("marks", sp.MultitypeStrauss(0.9)), pattern, sp.Pseudolikelihood(edge=edge)
    )
    assert fit.residuals().total == pytest.approx(0, abs=1e-6)


def test_gibbs_residuals_against_spatstat(pines):
    fit = sp.fit(sp.Gibbs("x", sp.Strauss(0.699)), pines, sp.Pseudolikelihood(edge="none"))
    ours = [fit.residuals(kind).quadrats(2).values[0, 0] for kind in ("raw", "pearson")]
    np.testing.assert_allclose(ours, reference("summaries")["residuals"], atol=0.01 * 71**0.5)


def test_held_out_likelihood_has_its_closed_form():
    pattern = uniform(SQUARE, 100)
    counts = np.histogram2d(*pattern.xy.T[::-1], 2, [(0, 10)] * 2)[0]
    rate = (100 - counts) / 75
    found = sp.cross_validate(sp.fit(sp.Poisson(), pattern), 2, 4)
    np.testing.assert_allclose(found.blocks.values, counts * np.log(rate) - 25 * rate)


def test_held_out_likelihood_prefers_the_true_model():
    covariates, pattern = (
        {"noise": raster(lambda x, y: np.sin(40 * x * y))},
        inhibited(HOLED, intensity=3),
    )
    method = sp.Pseudolikelihood(edge="none")
    fits = (
        sp.fit(sp.Gibbs("1", sp.Strauss(0.7)), pattern, method),
        sp.fit(sp.Poisson("noise"), pattern, covariates=covariates),
    )
    right, wrong = map(sp.cross_validate, fits)
    gain, error = right.gain_over(wrong)
    assert gain > 2 * error
    assert right.total < -fits[0].loss


def test_a_fits_page_has_a_row_for_each_replicate():
    fit = sp.fit(sp.Poisson("x"), [uniform(SQUARE, 40), uniform(HOLED, 60), uniform(SQUARE, 20)])
    titles = [axes.get_title() for axes in fit.plot().axes if axes.get_title()]
    assert titles[::3] == ["40 points", "60 points", "20 points"]
    assert titles[1:3] == ["fitted intensity", "smoothed raw residuals"]
    assert sum(fit.residuals(replicate=k).total for k in range(3)) == pytest.approx(0, abs=1e-6)
    with pytest.raises(sp.InputError, match="replicate="):
        fit.residuals()
