"""Determinantal fits: against dppm, at the ends of the range, and through the other calls."""

import json
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from spjax.cli import main
from tests.support import reference

pytestmark = pytest.mark.filterwarnings("ignore::spjax.FitWarning")
KEY = jax.random.key(0)
SQUARE = sp.Window.rectangle(0, 1, 0, 1)
FIGURES = reference("determinantal")
EVEN, SLOPED = (
    sp.PointPattern(np.c_[FIGURES[name]["x"], FIGURES[name]["y"]], SQUARE)
    for name in ("even", "sloped")
)
KERNELS = {
    "gaussian": (sp.Gaussian(), 1),
    "matern": (sp.Matern(), math.sqrt(3)),
    "cauchy": (sp.CauchyCovariance(), 1),
}
METHODS = [sp.SecondOrderLikelihood(), sp.MinimumContrast(), sp.SpectralLikelihood()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda own: type(own).__name__)


def lattice(n):
    jitter = np.random.default_rng(0).uniform(0.35, 0.65, (n * n, 2))
    return sp.PointPattern((np.indices((n, n)).reshape(2, -1).T + jitter) / n, SQUARE)


def said(fit, words):
    return any(words in note for note in fit.notes)


@pytest.mark.parametrize(
    ("case", "trend", "pattern"),
    [("even", "1", EVEN), pytest.param("sloped", "x", SLOPED, marks=pytest.mark.slow)],
    ids=["even", "sloped"],
)
@pytest.mark.parametrize("name", KERNELS)
def test_estimates_are_dppms(case, trend, pattern, name):
    """dppm's optimiser, and its pixels for integrals over pairs, leave it a few parts in 1,000."""
    kernel, per_alpha = KERNELS[name]
    theirs = FIGURES[case][name]
    methods = {
        "clik2": sp.SecondOrderLikelihood(r_max=0.1),
        "contrast": sp.MinimumContrast(r_max=0.1, power=0.5),
    }
    if case == "even":
        methods["default"] = sp.MinimumContrast(r_max=0.25, power=0.5, correction="isotropic")
    for label, method in methods.items():
        *coefficients, scale = sp.fit(
            sp.Determinantal(trend, kernel), pattern, method
        ).params.values()
        assert coefficients == pytest.approx(theirs["trend"], abs=2e-3)
        assert scale / per_alpha == pytest.approx(theirs[label][0], rel=5e-3)


def test_the_intercepts_error_is_that_of_the_count():
    fit = sp.fit(sp.Determinantal("1", sp.Gaussian()), EVEN)
    assert list(fit.params) == ["Intercept", "scale"]
    assert not fit.notes
    n = len(EVEN)
    s = (np.arange(4000) + 0.5) / 8000
    lost = np.mean(2 * s * (math.pi - 4 * s + s**2) * (1 - fit.model.pair_correlation(s))) / 2
    assert fit.stderr["Intercept"] == pytest.approx(math.sqrt(1 / n - lost), rel=2e-3)


@each_method
def test_points_too_regular_end_on_the_bound(method):
    fit = sp.fit(sp.Determinantal(), lattice(10), method)
    assert fit.params["scale"] == pytest.approx(1 / math.sqrt(100 * math.pi))
    assert fit.on_boundary == ("scale",)
    assert math.isnan(fit.stderr["scale"])
    assert said(fit, "greatest scale")
    assert said(fit, "more regular than this kernel allows")
    assert not said(fit, "cluster")
    fit.simulate(KEY)


@pytest.mark.slow
def test_the_bound_follows_the_greatest_intensity():
    xy = lattice(12).xy
    window = sp.Window.polygon([(0, 0), (1, 0), (1, 1), (0, 0.99)])
    fit = sp.fit(sp.Determinantal("x + y"), sp.PointPattern(xy ** [0.7, 0.8], window))
    corner = fit.predict_at([[1, 1]])[0]
    assert fit.params["scale"] == pytest.approx(1 / math.sqrt(math.pi * corner))
    fit.simulate(KEY, 3)
    assert said(sp.bootstrap(KEY, fit, 3), "no interval for the true scale")


@pytest.mark.slow
def test_a_narrow_peak_does_not_hide_regular_points():
    centres = (np.arange(200) + 0.5) / 200
    values = np.ones((200, 200))
    values[0, 0] = 400
    covariates = {"effort": sp.Raster(values, x=centres, y=centres)}
    fit = sp.fit(sp.Determinantal("offset(log(effort))"), lattice(10), covariates=covariates)
    peak = 400 * math.exp(fit.params["Intercept"])
    assert fit.params["scale"] == pytest.approx(1 / math.sqrt(math.pi * peak))
    assert said(fit, "more regular than this kernel allows")
    assert said(fit, "limits the scale everywhere")


@each_method
def test_clustered_points_show_no_repulsion(method):
    pattern = sp.simulate(KEY, sp.Thomas(100.0, 10.0, 0.02), SQUARE)
    fit = sp.fit(sp.Determinantal(), pattern, method)
    assert fit.params["scale"] < 0.1 * fit.model.greatest_scale(len(pattern))
    assert said(fit, "The points are clustered")


def test_the_poisson_limit():
    twins = np.r_[EVEN.xy, np.clip(EVEN.xy + 1e-5, 0, 1)]
    fit = sp.fit(sp.Determinantal(), sp.PointPattern(twins, SQUARE))
    assert fit.params["scale"] == 0
    assert math.isnan(fit.stderr["scale"])
    assert said(fit, "no repulsion")
    fit.simulate(KEY)


def test_duplicates_are_named():
    fit = sp.fit(sp.Determinantal(), sp.PointPattern(np.r_[EVEN.xy, EVEN.xy[:2]], SQUARE))
    assert said(fit, "2 duplicated points, which a determinantal process never has")


@pytest.mark.parametrize("method", [sp.QuasiLikelihood(), sp.SecondOrderLikelihood(joint=True)])
def test_methods_that_move_the_trend_are_refused(method):
    with pytest.raises(sp.InputError, match="would move the trend"):
        sp.fit(sp.Determinantal("x"), SLOPED, method)


@pytest.mark.slow
@each_method
@settings(max_examples=5)
@given(
    shift=st.floats(-1e4, 1e4), log_unit=st.floats(-3, 4), order=st.permutations(range(len(EVEN)))
)
def test_shift_rescale_and_reorder(method, shift, log_unit, order):
    unit = 10**log_unit
    low, high = unit * shift, unit * (shift + 1)
    moved = sp.PointPattern(
        unit * (EVEN.xy[order] + shift), sp.Window.rectangle(low, high, low, high)
    )
    before, after = (sp.fit(sp.Determinantal(), own, method) for own in (EVEN, moved))
    assert after.params["scale"] / unit == pytest.approx(before.params["scale"], rel=1e-3)
    assert after.stderr["scale"] / unit == pytest.approx(before.stderr["scale"], rel=0.01)
    assert after.params["Intercept"] + 2 * math.log(unit) == pytest.approx(math.log(len(EVEN)))
    assert after.notes == before.notes


@pytest.mark.slow
def test_standard_errors_match_the_spread():
    """Replicates make the estimates near normal, so the spread's own error is 1 / √(2 fits)."""
    fits = 120
    model = sp.Determinantal(60.0, sp.Gaussian(scale=0.058))
    fit = sp.fit(sp.Determinantal(), sp.simulate(KEY, model, SQUARE, 6))
    spread = sp.bootstrap(jax.random.key(1), fit, fits).stderr
    for name, error in fit.stderr.items():
        assert spread[name] == pytest.approx(error, rel=4 / math.sqrt(2 * fits))


@pytest.mark.slow
@each_method
def test_a_batch_and_a_file_hold_the_same_fit(method, tmp_path):
    model = sp.Determinantal("1", sp.CauchyCovariance(decay=2.0))
    alone = sp.fit(model, EVEN, method)
    fits = sp.fit_batch(
        model, [EVEN, lattice(10), sp.PointPattern(np.zeros((0, 2)), SQUARE)], method
    )
    assert fits[0].params == pytest.approx(alone.params)
    assert fits[0].stderr == pytest.approx(alone.stderr)
    assert fits[1].on_boundary == ("scale",)
    alone.save(tmp_path / "fit.spjax")
    again = sp.load(tmp_path / "fit.spjax")
    assert str(again.summary()) == str(alone.summary())
    assert np.array_equal(again.simulate(KEY).xy, alone.simulate(KEY).xy)


@pytest.mark.slow
def test_types_are_labels_on_one_process():
    labelled = sp.PointPattern(EVEN.xy, SQUARE, np.resize(["a", "b", "b"], len(EVEN)))
    fit = sp.fit(sp.Determinantal("marks"), labelled)
    assert fit.params["scale"] == pytest.approx(sp.fit(sp.Determinantal(), EVEN).params["scale"])
    assert list(fit.simulate(KEY).levels) == ["a", "b"]


@pytest.mark.slow
def test_a_smooth_and_a_comparison():
    line = sp.fit(sp.Determinantal("x"), SLOPED)
    smooth = sp.fit(sp.Determinantal("s(x)"), SLOPED)
    assert abs(smooth.params["scale"] - line.params["scale"]) < 0.2 * line.stderr["scale"]
    ratio = sp.compare(sp.fit(sp.Determinantal(), SLOPED), line)
    assert ratio.statistic == pytest.approx(sp.wald(line, "x").statistic, rel=0.1)


@pytest.mark.slow
def test_solve_keeps_the_bound():
    patterns = [EVEN, lattice(14)]
    batch = sp.prepare_batch(sp.Determinantal(), patterns)
    model = sp.initialize(sp.Determinantal(), batch)
    found = sp.get_params(jax.vmap(sp.solve, (None, 0))(model, batch))["scale"]
    wanted = [sp.fit(sp.Determinantal(), own).params["scale"] for own in patterns]
    assert found == pytest.approx(wanted, rel=1e-3)


@pytest.mark.slow
def test_the_shell(tmp_path, capsys):
    path = tmp_path / "points.csv"
    np.savetxt(path, EVEN.xy, delimiter=",", header="x,y", comments="")
    model = ["--model", "determinantal-matern", "--set", "smoothness=2.5", "--method", "spectral"]
    assert main(["fit", str(path), "--window", "0,1,0,1", *model, "--json"]) == 0
    fit = sp.fit(sp.Determinantal("1", sp.Matern(smoothness=2.5)), EVEN, sp.SpectralLikelihood())
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(fit.params)
