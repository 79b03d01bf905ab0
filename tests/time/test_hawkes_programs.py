"""A Hawkes preparer and a batch give what `sp.fit` does, from compiled code."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spjax as sp
from spjax.geometry.time.edges import edge_weights, edges_of, padded_edge_weights
from spjax.inference.hawkes.method import HawkesLikelihood
from tests.support import (
    HOLED,
    ISLANDS,
    SQUARE,
    assert_lowers_for_cuda,
    assert_mean,
    key,
    quietly,
    values,
)
from tests.time.common import ELEV, HAWKES, MAPS, PERIOD, drawn, fitted, retimed

slow = pytest.mark.slow
PLAIN = sp.Hawkes("1")
TRUTH = sp.Hawkes(0.015, 0.5, 0.2, 2.0)
TYPES = "a", "b"
BY_TYPE = sp.Formula("marks", {"Intercept": -5.0, "marks[T.b]": 0.4})


def padded(pattern, rows=768):
    """In a random order, among padding that is NaN."""
    order = np.random.default_rng(0).permutation(rows)
    marks = np.zeros(len(pattern)) if pattern.marks is None else pattern.marks
    marks = np.searchsorted(TYPES, marks) if pattern.levels else marks
    table = np.full((rows, 4), np.nan)
    table[: len(pattern)] = np.c_[pattern.xy, marks, pattern.times]
    table = table[order]
    return sp.PaddedPattern(table[:, :2], order < len(pattern), table[:, 2], table[:, 3])


def estimated(model, pattern, rasters=None, **options):
    prepare = sp.preparer(
        model, pattern.window, None, 768, covariates=MAPS, period=pattern.period, **options
    )
    return jax.jit(lambda points: sp.estimate(model, prepare(points, rasters)))(padded(pattern))


def assert_alike(found, fit, errors_apart=0.004):
    """`sp.fit` stops, and reads its errors, within √1e-5 errors of the maximum."""
    assert found.converged
    assert fit.converged
    assert list(found.params) == list(fit.params)
    stderr = values(fit.stderr)
    assert (np.abs(values(found.params) - values(fit.params)) <= errors_apart * stderr).all()
    np.testing.assert_allclose(values(found.stderr), stderr, errors_apart)


@slow
@pytest.mark.parametrize(
    ("truth", "model", "types"),
    [
        (HAWKES, sp.Hawkes("elev + rain + season(t, 30) + x"), None),
        (
            sp.Hawkes(BY_TYPE, [[0.2, 0.4], [0.3, 0.3]], 0.2, 1.0, types=TYPES),
            sp.Hawkes("marks", space=sp.GaussianSpread(cutoff=0.7), productivity="elev"),
            TYPES,
        ),
        (
            sp.Hawkes(BY_TYPE, 0.5, space=sp.PowerLawSpread(0.2, 1.0), time=sp.ConstantDelay(4)),
            sp.Hawkes(
                "marks", space=sp.PowerLawSpread(), time=sp.ConstantDelay(4), offspring="same"
            ),
            TYPES,
        ),
    ],
    ids=["covariates", "any", "same"],
)
def test_an_estimate_is_the_fits(truth, model, types, x64):
    pattern = drawn(truth, types=types)
    with quietly():
        assert_alike(estimated(model, pattern, types=types), fitted(model, pattern))


@slow
def test_in_float32_with_marks_and_a_new_raster_it_is_within_a_twentieth_of_an_error():
    model = sp.Hawkes("elev", productivity="log(marks)")
    pattern = drawn(HAWKES, marks=lambda key, n: jax.random.uniform(key, (n,)) + 0.5)
    other = sp.Raster(np.sin(5 * ELEV.values), x=ELEV.x, y=ELEV.y)
    fit = sp.fit(model, pattern, covariates={"elev": other})
    assert_alike(estimated(model, pattern, {"elev": other.values}), fit, 0.05)


@pytest.fixture(scope="module")
def loss_of():
    time = sp.ExponentialDelay(cutoff=3)
    prepare = sp.preparer(sp.Hawkes("1", time=time), SQUARE, capacity=40, period=(5, 15))
    return jax.jit(lambda p, *values: sp.loss(sp.Hawkes(0.1, 0.6, *values, time=time), prepare(p)))


@given(st.integers(0, 2**31), st.integers(0, 40), st.floats(0.05, 9), st.floats(0.02, 9))
def test_the_loss_is_a_sum_over_all_pairs_even_with_ties(loss_of, seed, count, sigma, delay):
    rng = np.random.default_rng(seed)
    xy, times = rng.integers(0, 21, (40, 2)) / 2, rng.integers(50, 151, 40) / 10
    mask = rng.permutation(40) < count
    with jax.enable_x64(True):
        loss = float(loss_of(sp.PaddedPattern(xy, mask, times=times), sigma, delay))
    xy, times = xy[mask], times[mask]
    lag, wait = (times[:, None] - times).round(1), stats.truncexpon(3 / delay, scale=delay)
    rate = np.exp(-lag.clip(0) / delay) / (delay * -np.expm1(-3 / delay)) * (lag > 0) * (lag <= 3)
    excited = (stats.norm(xy, sigma).pdf(xy[:, None]).prod(axis=-1) * rate).sum(axis=1)
    inside = (stats.norm(xy, sigma).cdf(10) - stats.norm(xy, sigma).cdf(0)).prod(axis=1)
    wanted = 100 + 0.6 * inside @ wait.cdf(15 - times) - np.log(0.1 + 0.6 * excited).sum()
    assert loss == pytest.approx(wanted, abs=2e-5 * (count + 1))  # an edge integral's error


def test_compiled_edge_weights_are_the_hosts_among_holes_and_at_corners(x64):
    xy = np.r_[ISLANDS.sample(key(0), 20), [[0, 0], [3, 2], [4, 3], [8, 8]]]
    wanted = edge_weights(ISLANDS, xy, 20.0).weights
    found = jax.jit(padded_edge_weights)(edges_of(ISLANDS), xy, np.ones(len(xy), bool), 20.0)
    np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert wanted[-4:].sum(axis=1) == pytest.approx(1, abs=1e-5)  # all of a kernel that is wide


@slow
def test_invalid_events_give_nan_and_poisson_events_no_errors_for_the_kernels():
    prepare = sp.preparer(PLAIN, HOLED, capacity=768, period=PERIOD)
    good = padded(drawn(TRUTH))
    row = np.arange(768) == np.argmax(good.mask)
    rows = [
        good,
        good._replace(xy=np.where(row[:, None], [3, 4], good.xy)),  # in the hole
        good._replace(times=np.where(row, 101, good.times)),
        good._replace(times=np.where(row, np.nan, good.times)),
        good._replace(mask=row & False),
        padded(drawn(sp.Hawkes(0.015, 0.03, 0.2, 2.0))),
    ]

    def fit(points):
        data = prepare(points)
        return data.overflow, sp.estimate(PLAIN, data)

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    overflow, found = jax.jit(jax.vmap(fit))(batch)
    assert overflow.tolist() == [False, True, True, True, False, False]
    assert found.converged.tolist() == [True, False, False, False, False, True]
    with pytest.warns(sp.FitWarning, match="no more than Poisson"):
        weak = sp.fit(PLAIN, drawn(sp.Hawkes(0.015, 0.03, 0.2, 2.0)))
    np.testing.assert_allclose(values(found.stderr)[:, -1], values(weak.stderr), 0.01)
    assert_lowers_for_cuda(lambda points: fit(points)[1].covariance, good)


@slow
def test_an_estimate_and_its_error_have_gradients_in_a_raster(x64):
    model = sp.Hawkes("elev")
    prepare = sp.preparer(model, HOLED, capacity=256, covariates=MAPS, period=(0, 25))
    points = padded(drawn(HAWKES, period=(0, 25)), 256)

    def both(bend):
        found = sp.estimate(model, prepare(points, {"elev": ELEV.values + bend * ELEV.values**2}))
        return found.params["branching"] + 10 * found.stderr["sigma"]

    slope = jax.jit(jax.value_and_grad(both))
    np.testing.assert_allclose(slope(0.5)[1], (slope(0.501)[0] - slope(0.499)[0]) / 0.002, 1e-4)


@slow
def test_intervals_cover_in_a_study_inside_one_jit():
    draw = sp.simulator(TRUTH, SQUARE, 512, period=PERIOD)
    prepare = sp.preparer(PLAIN, SQUARE, capacity=512, period=PERIOD)
    keys = jax.random.split(key(0), 400)
    found = jax.lax.map(lambda key: sp.estimate(PLAIN, prepare(draw(key, TRUTH))), keys)
    assert found.converged.all()
    errors = values(found.params).T - np.array([np.log(0.015), 0.5, 0.2, 2.0])
    covered = (np.abs(errors) < 1.96 * values(found.stderr).T).mean(axis=0)
    assert np.abs(covered - 0.95).max() < 4 * np.sqrt(0.95 * 0.05 / 400)


def test_what_a_preparer_cannot_serve_is_refused():
    class InNumpy(sp.Delay):
        def profile(self, z):
            return np.exp(-np.asarray(z))

    def prepare(model, period=PERIOD, **options):
        return sp.preparer(model, SQUARE, capacity=8, covariates=MAPS, period=period, **options)

    points = sp.PaddedPattern(np.ones((8, 2)), np.ones(8, bool), times=np.arange(8.0))
    elsewhere = sp.fit(sp.Hawkes("x"), drawn(TRUTH).within(sp.Window.rectangle(5, 10, 0, 5))).model
    for call, message in (
        (lambda: sp.loss(elsewhere, prepare(sp.Hawkes("x"))(points)), "other knots or centring"),
        (lambda: sp.preparer(PLAIN, SQUARE), "period"),
        (lambda: prepare(sp.Hawkes("s(x)")), "smooths"),
        (lambda: prepare(sp.Hawkes("1", time=InNumpy())), "jax.numpy"),
        (lambda: prepare(sp.Hawkes("1", productivity="bs(marks, df=4)")), "depend on the events"),
        (lambda: prepare(sp.Hawkes("1", productivity="depth")), "depth"),
        (lambda: prepare(sp.Hawkes("rain"), (0, 500)), "rain are missing"),
        (lambda: prepare(PLAIN, types=TYPES), "types"),
        (lambda: prepare(PLAIN)(points._replace(times=None)), "times=times"),
        (lambda: prepare(sp.Hawkes("1", productivity="marks"))(points), "marks=marks"),
        (lambda: prepare(PLAIN)(points, {"elev": ELEV.values}), "whose pixels are kept"),
    ):
        with pytest.raises(sp.InputError, match=message):
            call()


def counting_single_fits(monkeypatch):
    calls, one_fit = [], HawkesLikelihood.one_fit
    monkeypatch.setattr(
        HawkesLikelihood, "one_fit", lambda *given: calls.append(1) or one_fit(*given)
    )
    return calls


def assert_same_fit(ours, theirs):
    assert (ours.converged, ours.notes) == (theirs.converged, theirs.notes)
    stderr = values(theirs.stderr)
    np.testing.assert_allclose(values(ours.stderr), stderr, 0.004)
    assert not (np.abs(values(ours.params) - values(theirs.params)) > 0.004 * stderr).any()
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-3)
    lines = [str(fit.summary()).split("Log likelihood")[0] for fit in (ours, theirs)]
    assert lines[0] == lines[1]


@slow
def test_a_batch_has_each_fits_errors_notes_and_verdict(monkeypatch):
    usual = list(drawn(sp.Hawkes(0.01, 0.5, 0.2, 2.0), 40))
    usual = [pattern for pattern in usual if len(pattern) <= 256][:18]
    first = usual[0]
    odd = [
        drawn(sp.Poisson(0.015)),
        retimed(first, first.times, PERIOD, np.r_[first.xy[:1], first.xy[:1], first.xy[2:]]),
        first.subset(np.arange(len(first)) < 5),
    ]
    patterns = [retimed(first, first.times.round(), PERIOD), *odd, *usual]
    with quietly():
        calls = counting_single_fits(monkeypatch)
        fits = sp.fit_batch(PLAIN, patterns)
        assert len(calls) == len(odd)
        assert not fits.converged[3]
        assert "rounded" in fits[0].notes[0]
        for k in np.flatnonzero(np.arange(len(patterns)) != 3).tolist():
            assert_same_fit(fits[k], sp.fit(PLAIN, patterns[k]))


@slow
def test_a_kernel_far_wider_than_its_start_leads_both_routes_to_one_maximum():
    patterns = drawn(sp.Hawkes(0.012, 0.7, 1.0, 15.0), 32, window=SQUARE)
    with quietly():
        for ours, pattern in zip(sp.fit_batch(PLAIN, patterns), patterns, strict=True):
            assert_same_fit(ours, sp.fit(PLAIN, pattern))


@slow
def test_a_batch_refines_the_quadrature_of_a_steep_trend():
    term = "I(exp(-3 * x))"
    truth = sp.Hawkes(sp.Formula(term, {"Intercept": -5.0, term: 4.2}), 0.4, 0.1, 1.0)
    patterns = drawn(truth, 16, window=SQUARE)
    with quietly():
        fits = sp.fit_batch(sp.Hawkes(term), patterns)
        assert_same_fit(fits[9], sp.fit(sp.Hawkes(term), patterns[9]))
    assert "16,384 points" not in str(fits[9].summary())


@slow
def test_a_batch_with_types_and_a_smooth_trend_and_a_bootstrap_go_together(monkeypatch):
    truth = sp.Hawkes(BY_TYPE, 0.5, 0.2, 1.0, offspring="same")
    model = sp.Hawkes("marks + t", offspring="same", productivity="elev")
    patterns = drawn(truth, 16, types=TYPES, period=(0, 130))
    calls = counting_single_fits(monkeypatch)
    fits = sp.fit_batch(model, patterns, covariates=MAPS)
    bootstrap = sp.bootstrap(key(0), fit := sp.fit(PLAIN, drawn(TRUTH)), 200)
    assert len(calls) == 1
    assert_same_fit(fits[15], fitted(model, patterns[15]))
    assert_mean(np.log(bootstrap.draws["sigma"]), np.log(fit.params["sigma"]))
    ratios = values(bootstrap.stderr) / values(fit.stderr)
    assert np.abs(ratios - 1).max() < 4 / np.sqrt(2 * 200)
