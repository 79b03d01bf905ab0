"""One model of each family × every awkward pattern × every call that takes a fit or a pattern."""

import numpy as np
import pytest
from scipy.spatial import distance

import spjax as sp
from tests.matrix.awkward import CASES, GIBBS, MODELS, R, attempt, fitted, pattern_for
from tests.support import key, values

pytestmark = pytest.mark.slow

FAMILIES = ["Poisson", "Strauss", "multitype", "Thomas", "LGCP"]
WITH_POINTS = [case for case in CASES if case != "empty"]
cells = pytest.mark.parametrize(("family", "case"), [(f, c) for f in FAMILIES for c in WITH_POINTS])
RADII = np.linspace(0, 1, 11)


def answer(family, case, call):
    """The call's result on the cell's fit; or None, if it is refused for a reason that holds."""
    fit = fitted(family, case).value
    found = attempt(call, fit)
    if found.refusal:
        invalid = any("not a valid point process" in note for note in fit.notes)
        assert invalid or not fit.converged or case == "one point", found.refusal
        assert len(found.refusal.split(". ")) > 1, "a refusal names its cause and its remedy"
    return found.value


def forbidden(case, xy):
    """Whether each place is outside the window, in the gap, or in the level with no points."""
    own = CASES[case]
    z = own.z(*xy.T)
    return ~own.pattern.window.contains(xy) | (z == 2 if own.z.levels else np.isnan(z))


@cells
def test_simulate(family, case):
    patterns = answer(family, case, lambda fit: fit.simulate(key(0), 40))
    if patterns is None:
        return
    counts = np.array([len(pattern) for pattern in patterns])
    assert not any(forbidden(case, pattern.xy).any() for pattern in patterns)
    if family not in GIBBS and fitted(family, case).value.converged:
        seen = (~forbidden(case, CASES[case].pattern.xy)).sum()
        # A Cox count has a long upper tail, which a small sample's spread misses.
        assert abs(counts.mean() - seen) < max(
            4 * counts.std() / np.sqrt(40), 0.5 * seen * (case == "crowded")
        )


@cells
def test_envelope_and_report(family, case, tmp_path):
    def checked(fit):
        intensity = {} if family in GIBBS else {"intensity": fit}
        check = sp.envelope(key(1), fit, sp.l_function, n=19, r=RADII, **intensity)
        if family in ("Poisson", "multitype"):
            sp.write_report(tmp_path / "report.html", fit, check)
            assert "<img" in (tmp_path / "report.html").read_text("utf-8")
        return check

    check = answer(family, case, checked)
    if check is None:
        return
    assert not (check.low > check.high).any()
    assert 0.05 <= check.p_value <= 1
    if family in ("Poisson", "Strauss") and case == "crowded":
        assert check.p_value == 0.05


@cells
def test_residuals(family, case):
    def read(fit):
        residuals = fit.residuals()
        return residuals.total, residuals.quadrats(3), residuals.against("x"), residuals.smooth()

    found = answer(family, case, read)
    if found is None or not fitted(family, case).value.converged:
        return
    total, quadrats, along, smooth = found
    assert np.nansum(quadrats.values) == pytest.approx(total, abs=1e-6)
    assert along.value[-1] == pytest.approx(total, abs=1e-6)
    assert not (along.spread < 0).any()
    assert not np.isinf(smooth.values).any()


@cells
def test_wald_and_compare(family, case):
    def both(fit):
        text = "1" if "marks" not in fit.model.trend.text else "marks"
        smaller = MODELS[family].replace(trend=text + (" + offset(0 * z)" if case == "gap" else ""))
        null = sp.fit(smaller, pattern_for(family, case), covariates=CASES[case].covariates)
        return sp.compare(null, fit), sp.wald(fit, "z[T.wet]" if case == "empty level" else "z")

    found = answer(family, case, both)
    for test in found or ():
        assert test.statistic >= -1e-6
        assert 0 <= test.p_value <= 1
        assert test.p_value < 1e-3 or case != "steep"


@cells
def test_cross_validation(family, case):
    held_out = answer(family, case, lambda fit: sp.cross_validate(fit, blocks=3, folds=3))
    if held_out is not None:
        assert held_out.total == pytest.approx(np.nansum(held_out.blocks.values))


@pytest.mark.parametrize("case", WITH_POINTS)
@pytest.mark.parametrize("family", ["Poisson", "Strauss", "Thomas"])
def test_bootstrap(family, case):
    found = answer(family, case, lambda fit: sp.bootstrap(key(2), fit, 32))
    fit, name = fitted(family, case).value, "z[T.wet]" if case == "empty level" else "z"
    if found is None or case in ("one point", "crowded", "duplicated"):
        assert found is None or found.converged.all() or found.notes
        return
    assert abs(np.log(found.stderr[name] / fit.stderr[name])) < 4 / np.sqrt(2 * 31)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("family", ["Poisson", "Strauss"])
def test_prepare_and_solve(x64, family, case):
    model, own = MODELS[family], CASES[case]
    data = attempt(sp.prepare, model, own.pattern, covariates=own.covariates)
    fit = fitted(family, case)
    assert data.refusal == fit.refusal
    if data.value is None:
        return
    solved = sp.solve(model, data.value)
    errors = values(fit.value.stderr)[: len(solved.trend.params)]
    gap = values(solved.trend.params) - values(fit.value.params)[: len(errors)]
    assert not (np.abs(gap) > 0.05 * errors).any()
    if fit.value.converged:
        assert sp.loss(solved, data.value) == pytest.approx(fit.value.loss, abs=0.05)


@pytest.mark.parametrize("case", CASES)
def test_profile(case):
    own, method = CASES[case], sp.Pseudolikelihood(border=R)
    found = attempt(
        sp.profile,
        MODELS["Strauss"],
        own.pattern,
        {"r": [R / 2, R]},
        method,
        covariates=own.covariates,
    )
    single = fitted("Strauss", case)
    if found.value is None:
        assert found.refusal == single.refusal or not single.value.converged
    elif single.value.converged:
        assert found.value.objective[1] == pytest.approx(-single.value.loss, abs=0.05)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("family", ["Poisson", "LGCP"])
def test_posterior(family, case):
    own = CASES[case]
    options = (
        {"sampler": sp.Laplace(), "grid": 10} if family == "LGCP" else {"draws": 200, "chains": 2}
    )
    found = attempt(sp.posterior, key(3), MODELS[family], own.pattern, own.covariates, **options)
    if found.value is None:
        assert case == "empty"
        assert "empty" in found.refusal
        return
    assert np.isfinite(values(found.value.params)).all()
    assert ("are missing" in found.warnings) == (case == "gap")
    if case in ("ordinary", "far", "holes", "gap", "steep"):
        fit = fitted("Poisson", case).value
        assert abs(found.value.params["z"] - fit.params["z"]) < 2 * found.value.stderr["z"]


@pytest.mark.parametrize("case", CASES)
def test_summaries(case):
    pattern = CASES[case].pattern
    n, window = len(pattern), pattern.window
    k = attempt(sp.k_function, pattern, RADII, correction="none")
    if n < 2:
        assert k.refusal or (k.warnings and np.isnan(k.value.value).all())
    else:
        pairs = (distance.pdist(pattern.xy)[:, None] <= RADII).sum(axis=0)
        np.testing.assert_allclose(k.value.value, 2 * pairs * window.area / (n * (n - 1)))
    for function in (
        sp.l_function,
        sp.pair_correlation,
        sp.f_function,
        sp.g_function,
        sp.j_function,
    ):
        found = attempt(function, pattern, RADII)
        assert found.value is not None or n < 2, found.refusal
        if found.value is not None:
            assert not (found.value.value < -1e-9).any()
            assert np.isfinite(found.value.value).any() or found.warnings
    smooth = attempt(sp.kernel_intensity, pattern)
    assert smooth.value is not None or n < 2, smooth.refusal
    if smooth.value is not None:
        assert np.nanmean(smooth.value.map.values) * window.area == pytest.approx(n, rel=0.02)
