"""`field=True`: against a Hamiltonian run, and against the intensities that made the points."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spjax as sp
from tests.latent.cases import STRONG, home_ranges
from tests.support import HOLED, SQUARE, key, quietly

pytestmark = pytest.mark.slow

PATTERN = home_ranges(2)
METHOD = sp.Laplace(grid=16)
EDGES = np.linspace(0, 10, 5)


@pytest.fixture(scope="module")
def fit():
    return sp.fit(STRONG, PATTERN, METHOD)


@pytest.fixture(scope="module")
def by_contrast():
    with quietly():
        return sp.fit(sp.LGCP("1"), PATTERN)


@pytest.fixture(scope="module")
def post():
    return sp.posterior(key(0), STRONG, PATTERN, grid=16)


def in_quadrats(pattern):
    return np.histogram2d(*pattern.xy.T[::-1], [EDGES, EDGES])[0]


def quadrat(row, column):
    return sp.Window.rectangle(*EDGES[column : column + 2], *EDGES[row : row + 2])


def test_the_map_and_its_limits_are_those_of_a_hamiltonian_run(fit, post):
    band = fit.predict_interval(level=0.8, grid=16, field=True)
    assert_allclose(fit.predict(grid=16, field=True).values, band.value.values)
    mean, low, high = (post.intensity(share).values for share in (None, 0.1, 0.9))
    assert np.sqrt(np.mean(((band.value.values - mean) / band.stderr.values) ** 2)) < 0.15
    for ours, theirs in (band.low, low), (band.high, high):
        assert np.sqrt(np.mean((np.log(ours.values / theirs) / np.log(high / low)) ** 2)) < 0.1


def test_the_whole_windows_count_has_the_gamma_law_of_a_poisson_mean(fit):
    count = fit.expected_count(field=True)
    seen = len(PATTERN)
    assert count.value == pytest.approx(seen, abs=0.1 * seen**0.5)
    assert count.stderr == pytest.approx(seen**0.5, rel=0.05)
    assert count.high - count.low == pytest.approx(2 * 1.96 * seen**0.5, rel=0.05)
    assert abs(fit.expected_count().value - seen) > 5 * seen**0.5


def test_counts_and_simulations_are_those_of_a_hamiltonian_run(fit, post):
    n = 256
    theirs = np.array([in_quadrats(pattern) for pattern in post.simulate(key(1), n)])
    ours = np.array([in_quadrats(pattern) for pattern in fit.simulate(key(2), n, field=True)])
    for row, column in np.ndindex(4, 4):
        count = fit.expected_count(quadrat(row, column), field=True)
        variance = count.value + count.stderr**2
        for drawn in theirs[:, row, column], ours[:, row, column]:
            assert drawn.mean() == pytest.approx(count.value, abs=4 * np.sqrt(variance / n))
            if count.value > 5:
                assert drawn.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / n))


def test_the_laplace_posterior_puts_no_points_on_empty_ground(post):
    approximate = sp.posterior(key(0), STRONG, PATTERN, grid=16, sampler=sp.Laplace())
    is_empty = in_quadrats(PATTERN) == 0
    strays = [
        [in_quadrats(drawn)[is_empty].sum() for drawn in each.simulate(key(1), 200)]
        for each in (approximate, post)
    ]
    error = np.hypot(*np.std(strays, axis=1)) / np.sqrt(200)
    assert abs(np.subtract(*np.mean(strays, axis=1))) < 4 * error < 1


def test_residuals_are_the_points_less_the_expected_counts():
    pattern = PATTERN.within(HOLED)
    fit = sp.fit(STRONG, pattern, METHOD)
    residuals = fit.residuals(field=True)
    assert residuals.total == pytest.approx(
        len(pattern) - fit.expected_count(field=True).value, abs=0.1
    )
    intensity = fit.predict(grid=160, field=True).values
    expected = np.nansum(intensity.reshape(4, 40, 4, 40), axis=(1, 3)) / 16**2
    assert_allclose(residuals.quadrats(4).values, in_quadrats(pattern) - expected, atol=0.5)
    assert residuals.against("x").value[-1] == pytest.approx(residuals.total)


def test_intervals_cover_the_true_intensity_and_residuals_have_unit_variance():
    rng = np.random.default_rng(0)
    corners = np.argwhere(np.ones((16, 16)))[:, ::-1] * 10 / 16
    root = np.linalg.cholesky(sp.Matern(2.0, 2.0, smoothness=1.0)(cdist(corners, corners)))
    rows = []
    for _ in range(25):
        truth = 3 * np.exp(root @ rng.standard_normal(256))
        xy = np.repeat(corners, rng.poisson(truth * 100 / 256), axis=0)
        with quietly():
            fit = sp.fit(STRONG, sp.PointPattern(xy + rng.random(xy.shape) / 1.6, SQUARE), METHOD)
        band = fit.predict_interval(grid=16, field=True)
        covered = (band.low.values.ravel() < truth) & (truth < band.high.values.ravel())
        z = fit.residuals(field=True).quadrats(4, standardised=True).values
        pearson = fit.residuals("pearson", field=True).quadrats(4, standardised=True).values
        rows.append([covered.mean(), np.mean(z**2), np.mean(pearson**2)])
    errors = np.std(rows, axis=0, ddof=1) / np.sqrt(len(rows))
    assert np.all(errors < [0.01, 0.15, 0.15])
    assert np.all(np.abs(np.mean(rows, axis=0) - [0.95, 1, 1]) < 4 * errors)


def test_plots_residuals_and_tests_say_which_intensity_they_use(fit, by_contrast):
    def titles(figure):
        found = [text.get_text() for text in figure.findobj(plt.Text)]
        plt.close(figure)
        return " ".join(found)

    def counts(pattern):
        return in_quadrats(pattern).ravel()

    assert titles(fit.plot()).count("with the field") == 2
    assert titles(by_contrast.plot()).count("without the field") == 2
    assert "field=True" in str(fit.summary())
    for field, words in (True, "with the field"), (False, "without the field"):
        residuals = fit.residuals(field=field)
        assert words in repr(residuals)
        assert words in titles(residuals.plot())
    assert "with the field" in titles(fit.residuals(field=True).against("x").plot())
    given = sp.envelope(key(0), fit, counts, 19, simulation={"field": True})
    assert "consistent with the model" in given.verdict()
    assert "with the fitted field" in given.verdict()
    assert "with the fitted field" in titles(given.plot())
    assert "each with a new field" in sp.envelope(key(0), fit, counts, 19).verdict()


def test_a_saved_fit_gives_the_same_field(fit, tmp_path):
    fit.save(tmp_path / "fit.spjax")
    opened = sp.load(tmp_path / "fit.spjax")
    assert_allclose(opened.predict(field=True).values, fit.predict(field=True).values, rtol=1e-6)


def test_what_has_no_fitted_field_is_refused(fit, by_contrast):
    beyond = sp.Window.rectangle(0, 12, 0, 10)
    for call, message in (
        (lambda: fit.predict(window=beyond, field=True), "reaches beyond"),
        (lambda: fit.predict_interval(window=beyond, field=True), "reaches beyond"),
        (lambda: fit.expected_count(beyond, field=True), "reaches beyond"),
        (lambda: fit.simulate(key(0), window=beyond, field=True), "reaches beyond"),
        (lambda: fit.simulate(key(0), count=5, field=True), "Leave count out"),
        (lambda: fit.predict(field="yes"), "True or False"),
        (lambda: by_contrast.predict(field=True), "only its covariance"),
        (lambda: sp.fit(sp.Poisson(), PATTERN).residuals(field=True), "has none"),
    ):
        with pytest.raises(sp.InputError, match=message):
            call()
