"""An LGCP by Laplace's method: against dense algebra, Hamiltonian sampling and the truth."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import spjax as sp
from spjax.inference.latent.field.matching import tilted
from spjax.inference.latent.field.operators import Operator, Preconditioner, Toeplitz
from spjax.numerics.axis import Axis
from tests.latent.cases import ELEV, bump, bumpy
from tests.support import HOLED, SQUARE, assert_lowers_for_cuda, key, values

TRUTH = sp.LGCP(4.0, sp.Exponential(1.0, 1.2))
PATTERN = sp.simulate(key(0), TRUTH, SQUARE)


def dense(covariance, x, y):
    centres = np.stack(np.meshgrid(x.centres, y.centres), axis=-1).reshape(-1, 2)
    return covariance(cdist(centres, centres))


@pytest.mark.parametrize("scale", [0.3, 30.0])
def test_the_operators_are_their_dense_matrices(scale):
    x, y = Axis.regular(0, 10, 14), Axis.regular(0, 6, 9)
    model = sp.LGCP(1.0, sp.Matern(2.0, scale))
    operator = Operator(model.matrix, Toeplitz.of(model, x, y).power(scale))
    units = np.eye(126).reshape(126, 1, 9, 14)
    assert_allclose(operator(units).reshape(126, -1), dense(model.covariance, x, y), atol=1e-4)
    weight = np.random.default_rng(0).gamma(0.5, 2, (1, 9, 14))
    near = Preconditioner(operator, weight)
    inverse = near(units).reshape(126, -1)
    assert_allclose(near.diagonal.ravel(), np.diag(inverse), atol=1e-9)
    root = np.sqrt(weight.ravel())
    system = np.eye(126) + root[:, None] * dense(model.covariance, x, y) * root
    assert np.linalg.cond(inverse @ system) < 6
    probes = units * 126**0.5
    assert near.trace_error(operator, probes, near(probes)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("count", "exposure", "variance"), [(0, 0.05, 1.5), (3, 0.5, 1), (900, 2, 0.5)]
)
def test_a_cells_tilted_moments_are_their_integrals(count, exposure, variance):
    field = np.linspace(-12, 12, 200_001)
    log = count * field - exposure * np.exp(field) + stats.norm.logpdf(field, -0.4, variance**0.5)
    chance = np.exp(log - log.max())
    chance /= integrate.trapezoid(chance, field)
    mean, square, rate = integrate.trapezoid(chance * [field, field**2, np.exp(field)], field)
    expected, weight = tilted(*np.array([[count], [exposure], [-0.4], [variance]], float))
    assert expected == pytest.approx(exposure * rate, rel=2e-3)
    assert weight == pytest.approx(1 / (square - mean**2) - 1 / variance, rel=2e-2)


@pytest.mark.slow
def test_the_fit_has_the_moments_of_a_hamiltonian_run():
    fit = sp.fit(sp.LGCP("x"), PATTERN, sp.Laplace(grid=24))
    post = sp.posterior(key(1), sp.LGCP("x"), PATTERN, grid=24, draws=2000)
    assert min(post.effective_size.values()) > 800
    assert np.all(np.abs(values(fit.params) - values(post.params)) < 0.2 * values(post.stderr))
    assert_allclose(values(fit.stderr), values(post.stderr), rtol=0.15)
    ours, theirs = fit.field(), post.field()
    assert (
        np.sqrt(np.mean(((ours.value.values - theirs.value.values) / theirs.stderr.values) ** 2))
        < 0.2
    )
    assert np.mean(ours.stderr.values / theirs.stderr.values) == pytest.approx(1, abs=0.1)


def test_a_field_is_mapped_inside_its_window_and_is_saved(tmp_path):
    fit = sp.fit(sp.LGCP("1"), PATTERN.within(HOLED), sp.Laplace(grid=20))
    field = fit.field()
    assert np.isnan(field.value(3, 4))
    assert field.low(8, 2) < field.value(8, 2) < field.high(8, 2)
    assert abs(fit.params["scale"] - 1.2) < 4 * fit.stderr["scale"]
    assert fit.aic < sp.fit(sp.Poisson(), PATTERN.within(HOLED)).aic - 50
    fit.save(tmp_path / "fit.spjax")
    assert_allclose(
        sp.load(tmp_path / "fit.spjax").field().high.values, field.high.values, atol=1e-4
    )


def test_a_field_finer_than_its_grid_is_named():
    rough = sp.simulate(key(0), sp.LGCP(20.0, sp.Exponential(2.0, 0.15)), SQUARE)
    with pytest.warns(sp.FitWarning, match="finer than its grid"):
        sp.fit(sp.LGCP("1"), rough, sp.Laplace(grid=12))


@pytest.mark.slow
def test_fields_go_with_smooths_replicates_and_types():
    patterns = bumpy(lambda trend: sp.LGCP(trend, sp.Exponential(0.5, 0.8)), 0, n=3)
    fit = sp.fit(sp.LGCP("s(elev)"), patterns, sp.Laplace(grid=24), covariates={"elev": ELEV})
    curve = fit.smooth("s(elev)")
    assert np.all(np.abs(curve.value - bump(curve.r) + bump(ELEV.values).mean()) < 4 * curve.stderr)
    assert abs(fit.params["variance"] - 0.5) < 4 * fit.stderr["variance"]
    assert fit.field(replicate=0).value(5, 5) != fit.field(replicate=2).value(5, 5)

    labels = np.array(["a", "b", "b"])[np.arange(len(PATTERN)) % 3]
    typed = sp.PointPattern(PATTERN.xy, SQUARE, labels)
    shared = sp.fit(sp.LGCP("marks"), typed, sp.Laplace(grid=24))
    assert shared.params["marks[T.b]"] == pytest.approx(np.log(2), abs=0.02)
    both = sp.fit(sp.MultivariateLGCP("marks", ["a", "b"]), typed, sp.Laplace(grid=16))
    maps = (both.field(marks=own).value.values.ravel() for own in "ab")
    assert np.corrcoef(*maps)[0, 1] > 0.9


@pytest.mark.slow
def test_the_pure_loss_is_the_dense_laplace_approximation(x64):
    data = sp.prepare(sp.LGCP("1"), PATTERN, sp.Laplace(grid=10))
    start = sp.initialize(sp.LGCP("1"), data)
    axis = Axis.regular(0, 10, 10)
    counts = np.histogram2d(*PATTERN.xy.T[::-1], [axis.edges] * 2)[0].ravel()

    def exact(level, variance, scale):
        prior = dense(sp.Exponential(variance, scale), axis, axis)
        rise = np.zeros(100)
        for _ in range(30):
            mean = np.exp(level - variance / 2 + rise)
            rise += 0.7 * np.linalg.solve(
                np.eye(100) + prior * mean, prior @ (counts - mean) - rise
            )
        height = counts @ np.log(mean) - mean.sum() - rise @ np.linalg.solve(prior, rise) / 2
        return np.linalg.slogdet(np.eye(100) + prior * mean)[1] / 2 - height

    def loss(place):
        return sp.loss(
            sp.set_params(start, dict(zip(sp.get_params(start), place, strict=True))), data
        )

    place = np.array([1.0, 0.6, 0.9])
    value, gradient = jax.value_and_grad(loss)(place)
    slopes = [(exact(*(place + own)) - exact(*(place - own))) / 2e-4 for own in 1e-4 * np.eye(3)]
    assert value == pytest.approx(exact(*place), abs=0.3)  # the probes' error
    assert_allclose(gradient, slopes, atol=0.3)
    white = np.zeros(data.latent_size)
    flat = sp.set_params(start, {"Intercept": 1.0, "variance": 0.6})
    wanted = 0.7 * len(PATTERN) - 100 * np.exp(0.7) + stats.norm.logpdf(white).sum()
    assert sp.log_joint(flat, white, data) == pytest.approx(wanted)
    assert_lowers_for_cuda(eqx.filter_grad(sp.loss), start, data)
    assert_lowers_for_cuda(sp.log_joint, start, white, data)
