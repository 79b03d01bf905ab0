"""Every family × every awkward pattern: a checked fit, or a true message."""

import copy
import pickle

import numpy as np
import pytest
from scipy.spatial import distance

import spjax as sp
from tests.matrix.awkward import CASES, COX, FAR, GIBBS, MODELS, R, attempt, fitted, pattern_for
from tests.support import values

CELLS = [
    pytest.param(family, case, marks=[pytest.mark.slow] * (family != "Poisson"))
    for family in MODELS
    for case in CASES
]
cells = pytest.mark.parametrize(("family", "case"), CELLS)

# The only refusals that are true of these patterns.
REFUSALS = {
    ("hard core", "duplicated"): "duplicates",
    ("hard core", "one point"): "no pair",
    ("soft core", "one point"): "no pair",
    ("soft core", "duplicated"): "duplicate",
}


def fit_of(family, case):
    """The cell's fit, or None where `test_the_fit` has checked its refusal."""
    return fitted(family, case).value


def expected_count(fit):
    intensity = fit.predict(grid=200)
    return np.nanmean(intensity.values) * np.isfinite(intensity.values).mean() * 100


@cells
def test_the_fit(family, case):
    fit, refusal, said = fitted(family, case)
    cause = "empty" if case == "empty" else REFUSALS.get((family, case))
    if fit is None:
        assert cause is not None, refusal
        assert cause in refusal
        return
    assert case != "empty"
    assert all(note in said for note in fit.notes)
    assert fit.converged or "did not converge" in said
    assert fit.converged or case not in ("ordinary", "far", "gap", "holes", "steep", "empty level")
    summary, intervals = " ".join(fit.summary().split()), fit.confint()
    for name, estimate in fit.params.items():
        error = fit.stderr[name]
        assert not np.isnan(estimate) or fit.notes
        if np.isinf(estimate):
            assert name in fit.on_boundary
        if np.isnan(error):
            assert "no standard error" in summary.lower() or "Poisson limit" in summary
        else:
            assert error > 0
            assert intervals[name][0] <= estimate <= intervals[name][1]
            assert error < 1e3 * max(abs(estimate), 1) or "next to nothing" in said


@cells
def test_each_note_is_true(family, case):
    fit, _, said = fitted(family, case)
    pattern = CASES[case].pattern
    gaps = distance.pdist(pattern.xy)
    assert ("are missing" in said) == (case == "gap")
    if case == "gap":
        assert f"leaves out {np.isnan(CASES[case].z(*pattern.xy.T)).sum()} points" in said
    if case == "empty level":
        assert fit.params["z[T.lake]"] == -np.inf
    if "level of z" in said:
        assert case == "empty level"
    if "No two points are that close" in said and family in ("Strauss", "hard core"):
        assert (gaps > R).all()
    if "duplicated" in said and "every point is duplicated" not in said:
        assert (gaps == 0).any()
    if case == "crowded":
        assert "no clustering" not in said


@cells
def test_the_score_is_zero(family, case):
    """The fitted (conditional) intensity integrates to the count, on a quadrature of its own."""
    fit = fit_of(family, case)
    if fit is None or not fit.converged or case == "one point":
        assert fitted(family, case).refusal or fit.notes or family not in GIBBS
        return
    used = np.isfinite(CASES[case].z(*CASES[case].pattern.xy.T)).sum()
    total = attempt(lambda: fit.residuals().total).value
    assert abs(total) < 0.3 * np.sqrt(used)
    if family not in GIBBS:
        assert attempt(expected_count, fit).value == pytest.approx(used, rel=0.01)


@pytest.mark.parametrize(
    "family", [pytest.param(f, marks=[pytest.mark.slow] * (f != "Poisson")) for f in MODELS]
)
def test_map_coordinates_change_nothing(family):
    near, far = fit_of(family, "ordinary"), fit_of(family, "far")
    assert far.on_boundary == near.on_boundary
    known = np.isfinite(values(near.stderr))
    gap = (values(far.params)[known] - values(near.params)[known]) / values(near.stderr)[known]
    assert np.abs(gap).max() < 0.01
    spot = np.array([[3.3, 4.4]])
    assert far.predict_at(spot + FAR) == pytest.approx(near.predict_at(spot), rel=1e-3)


@cells
def test_copies_are_whole(family, case, tmp_path):
    fit = fit_of(family, case)
    if fit is None:
        assert fitted(family, case).refusal
        return
    fit.save(tmp_path / "fit.spjax")
    for twin in (
        sp.load(tmp_path / "fit.spjax"),
        pickle.loads(pickle.dumps(fit)),
        copy.deepcopy(fit),
    ):
        assert twin.summary() == fit.summary()
        assert twin.to_frame().equals(fit.to_frame())
        maps = [attempt(own.predict).value.values for own in (twin, fit)]
        np.testing.assert_array_equal(*maps)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Poisson", "Strauss", "multitype", "Thomas"])
def test_a_batch_of_them_all_is_the_single_fits(family):
    patterns = [pattern_for(family, case) for case in CASES]
    covariates = [case.covariates for case in CASES.values()]
    fits = attempt(sp.fit_batch, MODELS[family], patterns, covariates=covariates).value
    for row, case in enumerate(CASES):
        single = fit_of(family, case)
        assert fits.converged[row] == (single is not None and single.converged)
        for name, error in single.stderr.items() if single else ():
            if np.isfinite(error):
                assert abs(fits.params[name][row] - single.params[name]) < 0.05 * error


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Poisson", "Strauss", "Thomas"])
def test_they_can_all_be_replicates_of_one_fit(family):
    names = [name for name in CASES if name != "empty level"]
    patterns = [CASES[name].pattern for name in names]
    covariates = [CASES[name].covariates for name in names]
    forward = attempt(sp.fit, MODELS[family], patterns, covariates=covariates).value
    backward = attempt(sp.fit, MODELS[family], patterns[::-1], covariates=covariates[::-1]).value
    assert forward.converged
    assert forward.n == sum(map(len, patterns))
    assert values(backward.params) == pytest.approx(values(forward.params), rel=1e-4)
    assert np.isfinite(forward.stderr["z"])
    assert family not in COX or forward.params["kappa"] < np.inf
