import gc
import weakref

import numpy as np
import pytest

import spjax as sp
from tests.support import HOLED, SQUARE, inhibited, key, quietly, raster, uniform, values


def test_a_stream_of_very_different_patterns_gives_the_single_fits():
    sizes, windows = [12, 3000, 0, 40, 700, 25], [SQUARE, HOLED] * 3
    patterns = [uniform(w, n, k) for k, (w, n) in enumerate(zip(windows, sizes, strict=True))]
    covariates = [{"z": raster(lambda x, y, k=k: np.sin(x + k) + y)} for k in range(6)]
    covariates[3] = {}
    with pytest.warns(sp.FitWarning) as caught:
        fits = sp.fit_batch(sp.Poisson("z"), iter(patterns), covariates=iter(covariates), memory=1)
    table = fits.to_frame()
    assert len(caught) == 2
    assert (table["n"].tolist(), table["converged"].tolist()) == (sizes, [1, 1, 0, 0, 1, 1])
    assert list(fits.failures) == [3]
    assert "Unknown covariate 'z'" in table["problem"][3] == fits[3].notes[0]
    for k in (0, 1, 4, 5):
        single = sp.fit(sp.Poisson("z"), patterns[k], covariates=covariates[k])
        found = table.loc[k, ["Intercept", "z", "stderr[Intercept]", "stderr[z]"]]
        assert found.tolist() == pytest.approx([*values(single.params), *values(single.stderr)])
    assert "Intercept" in fits[0].summary()
    with pytest.raises(sp.InputError, match="keep=True"):
        fits[0].residuals()


def test_a_pattern_that_breaks_a_hard_core_harms_no_other():
    model = sp.Gibbs("1", sp.HardCore(0.05))
    patterns = [inhibited(SQUARE, seed, 0.3, 2.0) for seed in range(8)]
    patterns[5] = patterns[5].subset([0, 0, 1, 2])
    with quietly():
        fits = sp.fit_batch(model, patterns, sp.Pseudolikelihood(grid=20))
        single = sp.fit(model, patterns[6], sp.Pseudolikelihood(grid=20))
    assert (list(fits.failures), fits.converged.sum()) == ([5], 7)
    assert fits[6].params == pytest.approx(single.params)


def test_a_stream_is_not_held():
    alive, most = weakref.WeakSet(), []

    def stream():
        for k in range(120):
            alive.add(pattern := uniform(SQUARE, 200 + k % 2, k))
            most.append(len(alive))
            yield pattern

    fits = sp.fit_batch(sp.Poisson(), stream(), memory=1)
    gc.collect()
    assert (len(alive), max(most) < 30) == (0, True)
    np.testing.assert_allclose(np.exp(fits.params["Intercept"]), [2, 2.01] * 60)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Gibbs("1", sp.Strauss(0.3)), sp.Logistic()),
        (sp.Thomas("x"), sp.PalmLikelihood()),
        (sp.Thomas("x"), sp.QuasiLikelihood()),
        (sp.Thomas("x"), sp.SecondOrderLikelihood(joint=True)),
    ],
    ids=["logistic", "Palm", "quasi", "joint"],
)
def test_every_method_batches(model, method):
    patterns = list(sp.simulate(key(0), sp.Thomas(2.0, 0.4, 0.3), SQUARE, 2))
    with quietly():
        fits = sp.fit_batch(model, [*patterns, uniform(SQUARE, 0)], method)
        single = sp.fit(model, patterns[1], method)
    assert fits.converged.tolist() == [True, True, False]
    gap = np.abs(values(fits[1].params) - values(single.params))
    assert (gap <= 1e-5 + 6 * values(single.monte_carlo_error)).all()


def test_a_bad_request_is_an_error_and_not_a_table_of_failures():
    with pytest.raises(sp.InputError, match="Unknown covariate"):
        sp.fit_batch(sp.Poisson("z"), [uniform(SQUARE, 5)] * 3)
    with pytest.raises(sp.InputError, match="ran out after 1"):
        sp.fit_batch(sp.Poisson(), [uniform(SQUARE, 5)] * 2, covariates=[{}])


@pytest.mark.parametrize("model", [sp.Poisson(), sp.Gibbs("1", sp.Strauss(0.7))], ids=["P", "S"])
def test_pooled_rectangles_give_the_single_fits(model):
    windows = [sp.Window.rectangle(5e5 + k, 5e5 + 8 + 1.1 * k, -3, 9 - k / 10) for k in range(40)]
    patterns = [inhibited(window, k) for k, window in enumerate(windows)]
    patterns[7] = sp.PointPattern(np.empty((0, 2)), windows[7])
    with quietly():
        fits = sp.fit_batch(model, patterns)
        streamed = sp.fit_batch(model, iter(patterns))
    assert sum(len(part.sources) for part in fits._parts) > 25
    assert np.flatnonzero(~fits.converged).tolist() == [7]
    np.testing.assert_equal(streamed.params, fits.params)
    for k in (0, 8, 21, 39):
        single = sp.fit(model, patterns[k])
        assert fits[k].params == pytest.approx(single.params, 1e-7)
        assert fits[k].stderr == pytest.approx(single.stderr, 1e-7)
        assert fits[k].patterns[0].window == windows[k]
    assert fits[39].residuals().total == pytest.approx(single.residuals().total, abs=1e-6)


def test_a_broken_hard_core_among_pooled_rectangles_harms_no_other():
    patterns = [inhibited(sp.Window.rectangle(0, 9 + k / 9, 0, 9), k) for k in range(36)]
    twins = patterns[20]
    patterns[20] = sp.PointPattern(np.vstack([twins.xy, [(4, 4), (4, 4 + 1e-5)]]), twins.window)
    with quietly():
        fits = sp.fit_batch(sp.Gibbs("1", sp.StraussHardCore(0.7, 1e-4)), patterns)
    assert list(fits.failures) == [20]
