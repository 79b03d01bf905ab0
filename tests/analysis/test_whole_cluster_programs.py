"""`sp.preparer` and `sp.estimate` give a two-step fit's estimates and errors, in compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import spjax as sp
from spjax.geometry.pairs.padded import padded_histogram
from spjax.inference.second_order import batch
from spjax.inference.second_order.reweighting import CAPPED_SHARE, floor_of
from tests.support import HOLED, SQUARE, assert_lowers_for_cuda, key, quietly, raster

ELEV = raster(lambda x, y: np.sin(x) + y / 5)
COVARIATES = {"elev": ELEV}
THOMAS = sp.Thomas(3.0, kappa=0.5, sigma=0.25)
SLOPED = sp.Thomas(sp.Formula("elev", {"Intercept": 0.6, "elev": 0.4}), kappa=0.6, sigma=0.2)
STEEP = sp.Thomas(sp.Formula("x", {"Intercept": -2.0, "x": 0.45}), kappa=0.8, sigma=0.2)
NARROW = sp.Thomas(3.0, kappa=0.8, sigma=0.03)
PATCHY = sp.LGCP(3.0, sp.Exponential(0.7, 0.5))
REGULAR = sp.Determinantal(3.0, sp.Gaussian(scale=0.25))
GAUSSIAN = sp.Determinantal("1", sp.Gaussian())
slow = pytest.mark.slow


def drawn(truth, window=SQUARE):
    return sp.simulate(key(0), truth, window, covariates=COVARIATES)


def padded(xy, rows=512):
    padding = np.full((rows - len(xy), 2), np.nan)
    return sp.PaddedPattern(np.r_[xy, padding], np.arange(rows) < len(xy))


def assert_as_fit(found, fit):
    """Lattices differ, which may move an estimate by 5% of its error, and an error by 3%.

    Those are what a release promises. An error's own Monte Carlo error comes on top.
    """
    assert found.converged
    assert list(found.params) == list(fit.params)
    for name, error in fit.stderr.items():
        assert found.params[name] == pytest.approx(fit.params[name], abs=0.05 * error), name
        assert found.stderr[name] == pytest.approx(error, rel=0.03), name


CASES = {
    "thomas": (THOMAS, sp.Thomas("1"), None, SQUARE),
    "raster": (SLOPED, sp.Thomas("elev"), None, HOLED),
    "capped": (STEEP, sp.Thomas("x"), None, SQUARE),
    "narrow": (NARROW, sp.MaternCluster("1"), sp.MinimumContrast(r_max=0.5, r_min=0.01), HOLED),
    "palm": (SLOPED, sp.Thomas("elev"), sp.PalmLikelihood(grid=64), SQUARE),
    "second-order": (THOMAS, sp.Cauchy("1"), sp.SecondOrderLikelihood(), HOLED),
    "lgcp": (PATCHY, sp.LGCP("1"), None, SQUARE),
    "determinantal": (REGULAR, GAUSSIAN, None, SQUARE),
    "determinantal-contrast": (REGULAR, GAUSSIAN, sp.MinimumContrast(), SQUARE),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_a_preparers_data_give_the_fit(name, x64):
    truth, model, method, window = CASES[name]
    pattern = drawn(truth, window)
    with quietly():
        fit = sp.fit(model, pattern, method, covariates=COVARIATES)
    assert ("Weights" in fit.summary()) == (name == "capped")
    prepare = sp.preparer(model, window, method, 512, covariates=COVARIATES)
    assert_as_fit(sp.estimate(model, prepare(padded(pattern.xy))), fit)


@slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Thomas("elev"), sp.MinimumContrast(statistic="g", correction="isotropic")),
        (sp.ShotNoise("elev", weight_variance=0.5), sp.MinimumContrast(trend=sp.Logistic())),
    ],
)
def test_the_hosts_data_give_the_fit_to_replicates(model, method, x64):
    patterns = [drawn(SLOPED), drawn(SLOPED, HOLED)]
    with quietly():
        fit = sp.fit(model, patterns, method, covariates=COVARIATES)
    assert_as_fit(
        sp.estimate(model, sp.prepare(model, patterns, method, covariates=COVARIATES)), fit
    )


@slow
def test_a_prepared_batch_gives_each_fit(x64):
    model = sp.Thomas("1")
    patterns = [drawn(THOMAS), drawn(THOMAS, sp.Window.rectangle(0, 12, 0, 8))]
    found = jax.vmap(sp.estimate, (None, 0))(model, sp.prepare_batch(model, patterns))
    for row, pattern in enumerate(patterns):
        assert_as_fit(jax.tree.map(lambda leaf, row=row: leaf[row], found), sp.fit(model, pattern))


@slow
def test_a_study_in_float32_covers_the_truth_and_lowers_for_cuda():
    model, draw = sp.Thomas("1"), sp.simulator(THOMAS, SQUARE)
    prepare = sp.preparer(model, SQUARE)

    def study(keys):
        return jax.lax.map(
            lambda k: sp.estimate(model, prepare(draw(k, THOMAS))), keys, batch_size=4
        )

    keys = jax.random.split(key(0), 400)
    found = jax.jit(study)(keys)
    assert found.converged.mean() > 0.98
    for name, true in sp.get_params(THOMAS).items():
        value, error = np.array([found.params[name], found.stderr[name]])[:, found.converged]
        z = (value - true) / error if name == "Intercept" else np.log(value / true) * value / error
        assert np.mean(np.abs(z) < 1.96) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 400))
    assert_lowers_for_cuda(jax.jit(study), keys[:4])


@slow
def test_a_trend_on_many_tiles_converges_in_float32():
    model, gapped = sp.Thomas("wet"), raster(lambda x, y: np.where(x + y < 3, np.nan, np.cos(y)))
    with pytest.warns(sp.FitWarning, match="missing"):
        prepare = sp.preparer(model, SQUARE, covariates={"wet": gapped})
    for pattern in sp.simulate(key(0), THOMAS, SQUARE, 4):
        with quietly():
            fit = sp.fit(model, pattern, covariates={"wet": gapped})
        assert_as_fit(sp.estimate(model, prepare(padded(pattern.xy))), fit)


@slow
def test_a_raster_varies_and_the_estimates_are_differentiable_in_it(x64):
    model, pattern = sp.Thomas("elev"), drawn(SLOPED)
    prepare = sp.preparer(model, SQUARE, covariates=COVARIATES)
    bump = raster(lambda x, y: np.cos(x + y)).values

    def estimated(size):
        return sp.estimate(model, prepare(padded(pattern.xy), {"elev": ELEV.values + size * bump}))

    other = sp.Raster(ELEV.values + 0.5 * bump, x=ELEV.x, y=ELEV.y)
    assert_as_fit(estimated(0.5), sp.fit(model, pattern, covariates={"elev": other}))
    slope = jax.grad(lambda size: estimated(size).params["kappa"])(0.5)
    above, below = (estimated(0.5 + step).params["kappa"] for step in (1e-3, -1e-3))
    assert float(slope) == pytest.approx(float(above - below) / 2e-3, rel=1e-3)


@slow
def test_trouble_is_reported_as_data():
    model = sp.Thomas("1")
    lattice = np.mgrid[0.5:10, 0.5:10].reshape(2, -1).T
    xy = drawn(THOMAS).xy
    cases = [padded(each) for each in (xy, lattice, xy[:0], xy[:1], np.r_[xy, [[11, 5]]])]
    data = jax.vmap(sp.preparer(model, SQUARE))(jax.tree.map(lambda *a: np.stack(a), *cases))
    found = jax.vmap(sp.estimate, (None, 0))(model, data)
    assert data.overflow.tolist() == [False] * 4 + [True]
    assert found.converged.tolist() == [True] + [False] * 4
    assert np.isnan([*found.params.values(), *found.stderr.values()])[:, 1:].all()
    assert np.isnan(list(sp.get_params(found.model).values()))[:, 1:].all()


@slow
@pytest.mark.parametrize(
    ("truth", "model", "method", "window"),
    [
        (THOMAS, sp.Thomas("1"), None, SQUARE),
        (SLOPED, sp.Thomas("elev"), sp.PalmLikelihood(), HOLED),
        (PATCHY, sp.LGCP("1"), None, SQUARE),
    ],
)
def test_a_batchs_compiled_errors_and_doubts_are_each_fits(
    truth, model, method, window, monkeypatch
):
    patterns = [
        *sp.simulate(key(0), truth, window, 12, covariates=COVARIATES),
        *sp.simulate(key(1), sp.Poisson(3.0), window, 4),
    ]
    compiled = []
    finishes = batch.finishes

    def watched(*arguments):
        compiled.extend(found := finishes(*arguments))
        return found

    monkeypatch.setattr(batch, "FEWEST", 4)
    monkeypatch.setattr(batch, "_FEWEST_ON_A_LATTICE", 4)
    monkeypatch.setattr(batch, "finishes", watched)
    with quietly():
        fits = list(sp.fit_batch(model, patterns, method, covariates=COVARIATES))
        assert len(compiled) >= 4
        for pattern, found in zip(patterns, fits, strict=True):
            fit = sp.fit(model, pattern, method, covariates=COVARIATES)
            assert found.stderr == pytest.approx(fit.stderr, rel=1e-4, nan_ok=True)
            assert found.notes == fit.notes


@pytest.mark.parametrize(
    ("model", "method", "words"),
    [
        (sp.Thomas("1"), sp.MinimumContrast(statistic="g"), 'statistic="K"'),
        (sp.Thomas("1"), sp.MinimumContrast(correction="border"), "translation"),
        (sp.Thomas("1"), sp.MinimumContrast(r_max=11), "shorter side"),
        (sp.Thomas("1"), sp.QuasiLikelihood(), "not fitted again"),
        (sp.Thomas("1"), sp.PalmLikelihood(trend=sp.Logistic()), "on a lattice"),
        (sp.Thomas("s(x)"), None, "no smooths"),
        (sp.Thomas("marks"), None, "no marks"),
        (sp.LGCP("1"), sp.Laplace(), r"sp\.prepare"),
        (GAUSSIAN, sp.SpectralLikelihood(), "no loss"),
    ],
)
def test_what_is_not_served_is_refused(model, method, words):
    with pytest.raises(sp.InputError, match=words):
        sp.preparer(model, SQUARE, method)


@given(st.sampled_from([1, 2, 7, 8]), st.integers(0, 1000))
def test_each_pair_is_counted_in_both_orders(n, seed):
    rng = np.random.default_rng(seed)
    xy, weight = rng.random((n, 2)), rng.integers(3, size=n) * 1.0
    total = sums_of_distances(xy, weight)
    products = pdist(weight[:, None], lambda a, b: a[0] * b[0])
    assert total == pytest.approx(2 * pdist(xy) @ products, rel=1e-5)


sums_of_distances = jax.jit(lambda xy, weight: padded_histogram(xy, weight, jnp.vdot))


@given(st.integers(0, 1000))
def test_the_floor_is_a_quantile_of_the_points_intensities(seed):
    rng = np.random.default_rng(seed)
    intensity, area = np.exp(3 * rng.normal(size=50)) * (rng.random(50) < 0.8), rng.random(50)
    wanted = np.quantile(intensity, CAPPED_SHARE, method="inverted_cdf", weights=intensity * area)
    assert floor_of(intensity, area) == wanted
