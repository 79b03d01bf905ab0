"""An LGCP by Laplace's method: against dense algebra, Hamiltonian sampling and the truth."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, linalg, special, stats
from scipy.spatial.distance import cdist

import spjax as sp
from spjax._jax.compat import float64
from spjax.inference.latent.field import propagation, ridge
from spjax.inference.latent.field.covariance import CellCovariance, Toeplitz
from spjax.inference.latent.field.gaussian import GaussianField
from spjax.inference.latent.field.sites import Counts, log_normaliser, matched
from spjax.numerics.axis import Axis
from spjax.simulation.latent.latent_field import Spectra
from tests.api.routes import ROUTES
from tests.latent.cases import ELEV, STRONG, bump, bumpy, home_ranges
from tests.support import HOLED, SQUARE, assert_lowers_for_cuda, key, quietly, values

TRUTH = sp.LGCP(4.0, sp.Exponential(1.0, 1.2))
PATTERN = sp.simulate(key(0), TRUTH, SQUARE)


def dense(covariance, x, y):
    centres = np.stack(np.meshgrid(x.centres, y.centres), axis=-1).reshape(-1, 2)
    return covariance(cdist(centres, centres))


@pytest.mark.slow
def test_the_linear_algebra_is_that_of_dense_matrices(x64):
    x, y = Axis.regular(0, 10, 18), Axis.regular(0, 6, 13)
    rng = np.random.default_rng(0)
    weight = rng.gamma(0.5, 2, (2, 13, 18)) * (rng.random((2, 13, 18)) > 0.1)
    right = rng.standard_normal(weight.shape)
    matrix = np.array([[2.0, -0.9], [-0.9, 1.0]])
    correlation = Toeplitz.of(sp.LGCP(1.0, sp.Matern(1.0, 1.0)), (13, 18), (y.step, x.step))

    @jax.jit
    def algebra(scale):
        covariance = CellCovariance(matrix, correlation.power(scale))
        field = GaussianField.of(covariance, weight, 1e-10)
        return (
            covariance.times(right),
            field.solve(right),
            field.variance(),
            field.log_determinant(),
        )

    for scale in 0.5, 30.0:
        product, solved, variance, log_determinant = algebra(scale)
        prior = np.kron(matrix, dense(sp.Matern(1.0, scale), x, y))
        system = np.eye(weight.size) + weight.reshape(-1, 1) * prior
        assert_allclose(product.ravel(), prior @ right.ravel(), atol=1e-9)
        assert_allclose(solved.ravel(), np.linalg.solve(system, right.ravel()), atol=1e-6)
        # These two rest on eight probes.
        assert np.mean(np.abs(variance.ravel() / np.diag(prior @ np.linalg.inv(system)) - 1)) < 0.15
        assert log_determinant == pytest.approx(np.linalg.slogdet(system)[1], rel=0.02)


@jax.jit
def one_cell(count, mean, variance):
    count, mean, variance = (jnp.full((1, 1, 1), each) for each in (count, mean, variance))
    counts = Counts(count, count >= 0)
    return matched(counts, mean, variance), log_normaliser(counts, mean, variance)


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.sampled_from([0, 1, 3, 900]), st.floats(-15, 5), st.floats(-4, np.log(40)))
def test_a_site_gives_its_cell_the_true_moments(count, mean, log_variance):
    variance = np.exp(log_variance)
    eta = np.linspace(-65, 12, 77_001)
    log = count * eta - np.exp(eta) + stats.norm.logpdf(eta, mean, variance**0.5)
    chance = special.softmax(log)
    true_mean = chance @ eta
    true_variance = chance @ (eta - true_mean) ** 2
    with float64():
        site, normaliser = jax.tree.map(
            np.squeeze, jax.device_get(one_cell(1.0 * count, mean, variance))
        )
    precision = 1 / variance + site.weight
    assert 1 / precision == pytest.approx(true_variance, rel=0.01)
    assert mean + site.slope_at(mean) / precision == pytest.approx(
        true_mean, abs=0.01 * true_variance**0.5
    )
    assert normaliser == pytest.approx(special.logsumexp(log) + np.log(1e-3), abs=0.01)


@pytest.mark.parametrize(
    "covariance", [sp.Exponential(1.0, 0.5), sp.Matern(1.0, 0.5, smoothness=1.0)]
)
def test_a_samplers_torus_has_room_for_a_long_scale(covariance):
    axis = Axis.regular(0, 10, 24)
    model = sp.LGCP(1.0, covariance)
    lags = np.hypot(*np.meshgrid(*[axis.step * np.arange(24)] * 2))
    variogram = 1 - covariance.correlation(lags / 12)
    errors = []
    for longest in None, 12.0:
        held = fft.idctn(Spectra.of(model, axis, axis, longest).power(12.0), 1)[:24, :24]
        errors.append(np.abs((held[0, 0] - held).ravel()[1:] / variogram.ravel()[1:] - 1).max())
    assert errors[0] > 0.1
    assert errors[1] < 0.02


def dense_propagation(counts, mean, prior, sites):
    """Expectation propagation with whole matrices: the log evidence, and the sites."""
    weight, shift = sites
    for _ in range(100):
        root = np.sqrt(weight)
        factor = linalg.cholesky(np.eye(len(counts)) + root[:, None] * prior * root, lower=True)
        explained = linalg.solve_triangular(factor, root[:, None] * prior, lower=True)
        covariance = prior - explained.T @ explained
        rise = covariance @ (shift - weight * mean)
        residual = shift - weight * (mean + rise)
        variance = np.diag(covariance)
        cavity = 1 / (1 / variance - weight)
        centre = mean + rise - cavity * residual
        eta = mean + rise + np.outer(np.linspace(-9, 9, 201), np.sqrt(variance))
        log = counts * eta - np.exp(eta) + stats.norm.logpdf(eta, centre, np.sqrt(cavity))
        chance = special.softmax(log, axis=0)
        first = (chance * eta).sum(axis=0)
        second = (chance * (eta - first) ** 2).sum(axis=0)
        if np.abs(first - mean - rise).max() < 0.003:
            break
        wanted = np.maximum(1 / second - 1 / cavity, 1e-12)
        shift = shift + 0.6 * ((first - centre) / cavity + wanted * first - shift)
        weight = weight + 0.6 * (wanted - weight)
    cells = special.logsumexp(log, axis=0) + np.log(eta[1] - eta[0])
    cells += (cavity * residual**2 + np.log1p(cavity * weight) - residual * rise) / 2
    return cells.sum() - np.log(np.diag(factor)).sum(), (weight, shift)


@pytest.mark.slow
def test_a_skewed_posteriors_moments_are_those_of_a_dense_sum():
    route = ROUTES["lgcp-laplace"]()
    xy = route.data.xy
    axis = Axis.regular(0, 10, 20)
    counts = np.histogram2d(*xy.T[::-1], [axis.edges] * 2)[0].ravel()
    design = np.c_[np.ones(400), np.tile(axis.centres, 20) - 5]
    # The trend's default prior, and what the points' places within their cells say of the slope.
    trend_variance = np.array([25, 1 / (100 / 12 / 2.5**2 + len(xy) * axis.step**2 / 12)])
    trend_mean = trend_variance * [0, np.sum(xy[:, 0] % axis.step - axis.step / 2)]
    to_user = np.array([[1, -5], [0, 1]])
    sites = counts + 0.1, (counts + 0.1) * np.log(counts + 0.1) - 0.1
    heights, means, variances = [], [], []
    for log, across in itertools.product(np.arange(-0.9, 2.8, 0.3), np.linspace(-0.9, 0.9, 7)):
        variance, scale = np.exp([log, 0.56 + 1.15 * log + across])
        loads = design * trend_variance
        prior = dense(sp.Exponential(variance, scale), axis, axis) + loads @ design.T
        mean = np.log(axis.step**2) + design @ trend_mean - variance / 2
        evidence, sites = dense_propagation(counts, mean, prior, sites)
        heights.append(evidence - (log**2 + np.log(2 * scale) ** 2) / 4.5)
        gain = np.linalg.solve(prior + np.diag(1 / sites[0]), loads).T
        trend = to_user @ (trend_mean + gain @ (sites[1] / sites[0] - mean))
        errors = to_user @ (np.diag(trend_variance) - gain @ loads) @ to_user.T
        means.append([*trend, variance, scale])
        variances.append([*np.diag(errors), 0, 0])
    mass = special.softmax(heights)
    centre = mass @ means
    deviation = np.sqrt(mass @ (variances + (means - centre) ** 2))

    fit = route.fit()
    assert_allclose((values(fit.params) - centre) / deviation, 0, atol=0.05)
    assert_allclose(values(fit.stderr), deviation, rtol=0.1)  # the long tail weighs on these


@pytest.mark.slow
def test_a_strong_fields_variance_is_that_of_a_dense_sum_and_of_a_hamiltonian_run():
    pattern = home_ranges(2)
    axis = Axis.regular(0, 10, 16)
    counts = np.histogram2d(*pattern.xy.T, [axis.edges] * 2)[0].ravel()
    logs = np.linspace(0.8, 4.8, 11)
    heights = np.zeros((len(logs), 9))
    sites = counts + 0.1, (counts + 0.1) * np.log(counts + 0.1) - 0.1
    for (i, log), (j, across) in itertools.product(
        enumerate(logs), enumerate(np.linspace(-0.6, 0.6, 9))
    ):
        scale = np.exp(0.6 + log / 2 + across)
        prior = dense(sp.Matern(np.exp(log), scale, smoothness=1.0), axis, axis) + 25
        mean = np.log(100 / 256) - np.exp(log) / 2
        heights[i, j], sites = dense_propagation(counts, mean, prior, sites)
        heights[i, j] -= (log**2 + np.log(2 * scale) ** 2) / 4.5  # the default priors
    mass = special.softmax(heights).sum(axis=1)
    centre = mass @ logs
    deviation = np.sqrt(mass @ (logs - centre) ** 2)

    fit = sp.fit(STRONG, pattern, sp.Laplace(grid=16))
    assert fit.params["variance"] == pytest.approx(mass @ np.exp(logs), rel=0.1)
    quick = sp.posterior(key(0), STRONG, pattern, grid=16, sampler=sp.Laplace())
    full = sp.posterior(key(0), STRONG, pattern, grid=16)
    assert full.converged
    for post in quick, full:
        drawn = np.log(post.draws["variance"])
        error = deviation / np.sqrt(min(post.effective_size["variance"], 400))
        assert drawn.mean() == pytest.approx(centre, abs=4 * error)
        assert drawn.std() == pytest.approx(deviation, abs=4 * error / 2**0.5)
    ours, theirs = fit.field(), full.field()
    gaps = (ours.value.values - theirs.value.values) / theirs.stderr.values
    assert np.sqrt(np.mean(gaps**2)) < 0.25
    for band in ours, quick.field():
        assert np.mean(band.stderr.values / theirs.stderr.values) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [(propagation, "_MOST_SWEEPS", "did not settle"), (ridge, "_MOST_STEPS", "no end in sight")],
)
def test_an_approximation_that_fails_says_so(monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 1)
    with quietly():
        fit = sp.fit(STRONG, home_ranges(0), sp.Laplace(grid=16))
        post = sp.posterior(key(0), STRONG, home_ranges(0), grid=16, sampler=sp.Laplace(), draws=8)
    for result in fit, post:
        assert message in " ".join(str(result.summary()).split())


@pytest.mark.slow
def test_the_fit_has_the_moments_of_a_hamiltonian_run():
    fit = sp.fit(sp.LGCP("x"), PATTERN, sp.Laplace(grid=24))
    post = sp.posterior(key(1), sp.LGCP("x"), PATTERN, grid=24, draws=3000)
    assert min(post.effective_size.values()) > 800
    assert np.all(np.abs(values(fit.params) - values(post.params)) < 0.2 * values(post.stderr))
    assert_allclose(values(fit.stderr), values(post.stderr), rtol=0.15)
    ours, theirs = fit.field(), post.field()
    assert (
        np.sqrt(np.mean(((ours.value.values - theirs.value.values) / theirs.stderr.values) ** 2))
        < 0.2
    )
    assert np.mean(ours.stderr.values / theirs.stderr.values) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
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


@pytest.mark.slow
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
    shared = sp.fit(sp.LGCP("marks"), typed, sp.Laplace(grid=16))
    assert shared.params["marks[T.b]"] == pytest.approx(np.log(2), abs=0.02)
    both = sp.fit(sp.MultivariateLGCP("marks", ["a", "b"]), typed, sp.Laplace(grid=16))
    maps = (both.field(marks=own).value.values.ravel() for own in "ab")
    assert np.corrcoef(*maps)[0, 1] > 0.9

    # Given its field, each type expects its own count, and each replicate's residuals sum to zero.
    assert abs(fit.residuals(replicate=1, field=True).total) < 0.2 * len(patterns[1]) ** 0.5 + 3
    with pytest.raises(sp.InputError, match="replicate="):
        fit.predict(field=True)
    for each, label in itertools.product((shared, both), "ab"):
        seen = np.sum(labels == label)
        count = each.expected_count(marks=label, field=True)
        assert (count.value, count.stderr**2) == pytest.approx((seen, seen), rel=0.15)
        mapped = each.predict_interval(grid=16, marks=label, field=True).value
        assert 100 * mapped.values.mean() == pytest.approx(count.value)
        drawn = [np.sum(p.marks == label) for p in each.simulate(key(0), 50, field=True)]
        assert np.mean(drawn) == pytest.approx(count.value, abs=4 * np.sqrt(2 * seen / 50))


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
    steps = 1e-3 * np.eye(3)
    bends = [
        [
            exact(*(place + a + b))
            - exact(*(place + a - b))
            - exact(*(place - a + b))
            + exact(*(place - a - b))
            for b in steps
        ]
        for a in steps
    ]
    hessian = jax.hessian(loss)(place)
    assert_allclose(hessian, np.array(bends) / 4e-6, rtol=0.02, atol=0.3)
    differences = [(jax.grad(loss)(place + h) - jax.grad(loss)(place - h)) / 2e-3 for h in steps]
    assert_allclose(hessian.T, differences, atol=1e-2)
    white = np.zeros(data.latent_size)
    flat = sp.set_params(start, {"Intercept": 1.0, "variance": 0.6})
    wanted = 0.7 * len(PATTERN) - 100 * np.exp(0.7) + stats.norm.logpdf(white).sum()
    assert sp.log_joint(flat, white, data) == pytest.approx(wanted)
    assert_lowers_for_cuda(eqx.filter_grad(sp.loss), start, data)
    assert_lowers_for_cuda(sp.log_joint, start, white, data)


@pytest.mark.slow
@pytest.mark.parametrize("trend", ["elev", "s(elev, k=5)"])
def test_new_covariates_give_the_data_that_they_would_have_prepared(x64, trend):
    def prepared(raster):
        return sp.prepare(model, PATTERN, sp.Laplace(grid=8), covariates={"elev": raster})

    model = sp.LGCP(trend)
    data = prepared(ELEV)
    slope = "elev" if trend == "elev" else "slope[s(elev)]"
    model = sp.set_params(sp.initialize(model, data), {slope: 0.3})
    flipped = ELEV.values[::-1, ::-1]
    anew = prepared(sp.Raster(flipped, x=ELEV.x, y=ELEV.y))
    white = np.random.default_rng(0).standard_normal(data.latent_size)
    readings = [lambda data: sp.log_joint(model, white, data)]
    readings += [lambda data: sp.loss(model, data)] * (trend == "elev")
    for read in readings:
        assert read(data.with_covariates({"elev": flipped})) == pytest.approx(read(anew))
        assert abs(read(data) - read(anew)) > 0.01
    gradient = jax.grad(lambda values: readings[0](data.with_covariates({"elev": values})))(
        ELEV.values
    )
    assert np.abs(gradient).max() > 0
    with pytest.raises(sp.InputError, match="rain"):
        data.with_covariates({"rain": flipped})
