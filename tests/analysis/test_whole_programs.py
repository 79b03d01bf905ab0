"""`sp.preparer` and `sp.estimate` give what `sp.fit` does, inside one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import spjax as sp
from spjax.geometry.quadrature.coverage import lattice_points
from spjax.inference.first_order.data.blocks import Layers, block_rows
from spjax.inference.first_order.data.rows import Rows
from spjax.numerics.axis import Axis
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    inhibited,
    key,
    quietly,
    raster,
    uniform,
)

STRAUSS = sp.Gibbs("1", sp.Strauss(0.7))
ELEV = raster(lambda x, y: 140 + np.sin(x) + y / 5)
GAPPED = raster(lambda x, y: np.where((x < 2) & (y < 3), np.nan, np.cos(y)))
SOIL = sp.Raster((ELEV.values > 141) * 1, x=ELEV.x, y=ELEV.y, levels=["clay", "sand"])
COVARIATES = {"elev": ELEV, "gapped": GAPPED, "soil": SOIL}
GRID = sp.Pseudolikelihood(grid=40)
slow = pytest.mark.slow


def padded(xy, rows=256):
    padding = np.full((rows - len(xy), 2), np.nan)
    return sp.PaddedPattern(np.r_[xy, padding], np.arange(rows) < len(xy), overflow=False)


def estimated(model, pattern, method=None, **covariates):
    prepare = sp.preparer(model, pattern.window, method, 256, covariates=covariates)
    return jax.jit(lambda points: sp.estimate(model, prepare(points)))(padded(pattern.xy))


def assert_as_fit(found, fit, errors_apart=1e-5):
    assert found.converged
    assert list(found.params) == list(fit.params)
    stderr = np.array(list(fit.stderr.values()))
    gaps = np.subtract(list(found.params.values()), list(fit.params.values()))
    assert (np.abs(gaps) <= np.nan_to_num(errors_apart * stderr, nan=1e-12)).all()
    np.testing.assert_allclose(list(found.stderr.values()), stderr, errors_apart)
    scale = np.outer(stderr, stderr)
    np.testing.assert_allclose(
        found.covariance / scale, fit.covariance / scale, 0, 2 * errors_apart
    )


@pytest.mark.parametrize(
    ("model", "window", "method"),
    [
        (STRAUSS, SQUARE, None),
        (sp.Poisson("elev + soil + gapped"), HOLED, None),
        pytest.param(STRAUSS, SQUARE, GRID, marks=slow),
        pytest.param(STRAUSS, HOLED, None, marks=slow),
        pytest.param(STRAUSS, HOLED, GRID, marks=slow),
        pytest.param(STRAUSS, HOLED, sp.Pseudolikelihood(edge="none"), marks=slow),
        pytest.param(sp.Poisson(), SQUARE, None, marks=slow),
        pytest.param(sp.Poisson("x * y"), HOLED, sp.CompositeLikelihood(grid=30), marks=slow),
        pytest.param(sp.Poisson("x + offset(elev / 10)"), SQUARE, None, marks=slow),
        pytest.param(sp.Gibbs("elev + gapped", sp.Strauss(0.7)), SQUARE, None, marks=slow),
        pytest.param(sp.Gibbs("x + elev", sp.Strauss(0.7)), SQUARE, GRID, marks=slow),
        pytest.param(sp.Gibbs("1", sp.StraussHardCore(0.7, 0.02)), SQUARE, None, marks=slow),
        pytest.param(sp.Gibbs("1", sp.HardCore(0.02)), SQUARE, None, marks=slow),
        pytest.param(sp.Gibbs("1", sp.Multiscale([0.5, 0.7, 0.9])), SQUARE, GRID, marks=slow),
        pytest.param(sp.Gibbs("1", sp.Strauss(0.01)), SQUARE, None, marks=slow),
    ],
)
def test_an_estimate_is_the_fits(model, window, method, x64):
    pattern = inhibited(SQUARE).within(window)
    with quietly():
        found = estimated(model, pattern, method, **COVARIATES)
        assert_as_fit(found, sp.fit(model, pattern, method, covariates=COVARIATES))


@slow
def test_in_float32_it_is_within_a_twentieth_of_an_error():
    model, pattern = sp.Gibbs("elev + x", sp.Strauss(0.7)), inhibited(SQUARE)
    fit = sp.fit(model, pattern, covariates=COVARIATES)
    assert_as_fit(estimated(model, pattern, elev=ELEV), fit, 0.05)


@slow
def test_a_function_is_read_closely_from_its_table(x64):
    model, covariates = sp.Poisson("wave"), {"wave": lambda x, y: np.sin(x) * np.cos(y)}
    fit = sp.fit(model, pattern := uniform(HOLED, 200), covariates=covariates)
    # Half a cell is 0.01 wide, and the wave's slope is at most 1 and its deviation a half.
    assert_as_fit(estimated(model, pattern, **covariates), fit, 0.02)


@slow
def test_prepared_replicates_and_hawkes_data_have_the_fits_errors(x64):
    plots = [uniform(SQUARE, 80), uniform(HOLED, 50)]
    events = sp.simulate(key(0), sp.Hawkes(0.05, 0.5, 0.2, 1.0), SQUARE, period=(0, 60))
    for model, data in (sp.Poisson("x"), plots), (sp.Hawkes("1"), events):
        assert_as_fit(sp.estimate(model, sp.prepare(model, data)), sp.fit(model, data), 0.01)


@pytest.fixture(scope="module")
def coarse():
    return sp.preparer(STRAUSS, SQUARE, sp.Pseudolikelihood(grid=12, weights="midpoint"), 64)


@given(st.integers(0, 2**31), st.integers(0, 64), st.floats(0.05, 1))
def test_the_loss_is_a_sum_over_all_pairs(coarse, seed, count, gamma):
    xy = np.random.default_rng(seed).uniform(0, 10, (count, 2))
    centres = 0.7 + (np.arange(12) + 0.5) * 8.6 / 12
    nodes = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    inner = xy[((xy > 0.7) & (xy < 9.3)).all(axis=1)]
    at_nodes, at_points = ((cdist(sites, xy) <= 0.7).sum(axis=1) for sites in (nodes, inner))
    wanted = 8.6**2 * np.mean(2 * gamma**at_nodes) - np.log(2 * gamma ** (at_points - 1)).sum()
    with jax.enable_x64(True):
        loss = sp.loss(sp.Gibbs(2.0, sp.Strauss(0.7, gamma)), coarse(padded(xy, 64)))
    assert float(loss) == pytest.approx(wanted, 1e-9)


def test_padded_patterns_map_with_no_overflow_and_unpack_as_released():
    xy = np.random.default_rng(0).uniform(0, 10, (3, 20, 2))
    points = sp.PaddedPattern(xy, np.ones((3, 20), bool), None, xy[..., 0])
    assert np.isfinite(jax.vmap(sp.k_estimator(SQUARE, [2.0]))(points)).all()
    assert points.times.shape == (3, 20)
    first, mask, marks, overflow = points._replace(overflow=True)
    assert (first is xy, mask is points[1], marks, overflow) == (True, True, None, True)


def test_trouble_is_reported_as_data(coarse):
    spread = uniform(SQUARE, 60).xy
    cases = [
        padded(np.r_[spread, [[0, 0], [10, 10], [10, 3]]], 64),
        padded(spread[:0], 64),
        padded(spread, 64)._replace(overflow=True),
        padded(np.r_[spread, [[10.01, 5]]], 64),
        padded(np.r_[spread, [[np.nan, 5]]], 64),
        padded(5 + spread / 100, 64),
    ]
    data = jax.vmap(coarse)(jax.tree.map(lambda *leaves: np.stack(leaves), *cases))
    found = jax.vmap(sp.estimate, (None, 0))(STRAUSS, data)
    assert data.overflow.tolist() == [False, False, True, True, True, True]
    assert found.converged.tolist() == [True] + [False] * 5
    assert np.isnan([*found.params.values(), *found.stderr.values()])[:, 1:].all()
    assert np.isnan(sp.get_params(found.model)["gamma"][1:]).all()


@slow
def test_errors_that_cannot_be_believed_are_withheld(x64):
    model = sp.Gibbs("1", sp.StraussHardCore(0.6, 1e-4))
    clustered = sp.simulate(key(1), sp.Thomas(1.5, kappa=0.2, sigma=0.25), SQUARE)
    prepare = sp.preparer(model, SQUARE, GRID, 1024)
    found = sp.estimate(model, prepare(padded(clustered.xy)))
    assert found.converged
    assert np.isnan(list(found.stderr.values())).all()

    data = prepare(padded(inhibited(SQUARE).xy))
    assert np.isfinite(sp.estimate(model, data).stderr["gamma"])
    assert np.isnan(sp.estimate(model, data.weighted(np.full(256, 2.0))).stderr["gamma"])

    on_clay = uniform(SQUARE, 80).xy
    on_clay = sp.PointPattern(on_clay[SOIL(*on_clay.T) == 0], SQUARE)
    assert not estimated(sp.Poisson("soil"), on_clay, soil=SOIL).converged


@slow
def test_each_pattern_may_have_its_own_raster_and_gradients_reach_it(x64):
    model, pattern = sp.Poisson("elev"), uniform(SQUARE, 100)
    prepare = sp.preparer(model, SQUARE, covariates={"elev": ELEV})
    other = raster(lambda x, y: 141 + np.cos(x * y / 9))

    def found(values):
        return sp.estimate(model, prepare(padded(pattern.xy), {"elev": values}))

    assert_as_fit(found(other.values), sp.fit(model, pattern, covariates={"elev": other}))
    # Stretching a covariate shrinks its coefficient, and that one's error, in proportion.
    for part in "params", "stderr":
        value, slope = jax.value_and_grad(
            lambda stretch, part=part: getattr(found(141 + stretch * (other.values - 141)), part)[
                "elev"
            ]
        )(1.0)
        assert float(slope) == pytest.approx(-float(value), 1e-6)


@slow
def test_a_study_in_one_program_covers_at_its_level_and_lowers_for_cuda():
    truth = sp.Gibbs(2.0, sp.Strauss(0.7, 0.4))
    draw = sp.simulator(truth, SQUARE, 160)
    prepare = sp.preparer(STRAUSS, SQUARE, capacity=160)

    def z_score(key):
        found = sp.estimate(STRAUSS, prepare(draw(key, truth)))
        gamma = found.params["gamma"]
        return jnp.log(gamma / 0.4) / (found.stderr["gamma"] / gamma)

    keys = jax.random.split(key(0), 1000)
    scores = jax.lax.map(z_score, keys, batch_size=50)
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(
        0.95, abs=4 * np.sqrt(0.95 * 0.05 / 1000)
    )
    assert_lowers_for_cuda(jax.vmap(z_score), keys[:2])


@pytest.mark.parametrize(
    ("model", "window", "method", "words"),
    [
        (sp.Poisson("marks"), SQUARE, None, "pass types="),
        (sp.Gibbs("1", sp.HardCore()), SQUARE, None, "value for r"),
        (STRAUSS, SQUARE, sp.Logistic(), "any other method"),
        (STRAUSS, SQUARE, sp.Pseudolikelihood(edge="periodic"), "any other method"),
        (sp.Gibbs("1", sp.SoftCore(0.5)), SQUARE, None, "value for r"),
    ],
)
def test_what_a_preparer_cannot_serve_is_refused(model, window, method, words):
    with pytest.raises(sp.InputError, match=words):
        sp.preparer(model, window, method)


def test_wrong_points_and_data_with_no_errors_are_refused(coarse):
    pattern = inhibited(SQUARE)
    with pytest.raises(sp.InputError, match="another capacity"):
        coarse(padded(pattern.xy))
    with pytest.raises(sp.InputError, match=r"sp\.prepare"):
        coarse(pattern)
    hybrid = sp.prepare(STRAUSS, pattern, sp.Pseudolikelihood(grid=9, edge="hybrid"))
    subset = sp.minibatches(sp.prepare(STRAUSS, pattern, GRID), 32)(key(0))
    for data in hybrid, subset:
        with pytest.raises(sp.InputError, match=r"use sp\.solve"):
            sp.estimate(STRAUSS, data)


@given(st.integers(0, 2**31), st.booleans(), st.booleans(), st.sampled_from([1, 40]))
@settings(max_examples=8)
@slow
def test_counts_by_blocks_are_those_of_brute_force(seed, is_even, has_sites, copies):
    rng = np.random.default_rng(seed)
    cells = rng.integers(20, 140, 2)
    axes = tuple(Axis(np.linspace(0, 1, n + 1) ** (1 if is_even else 1.3)) for n in cells)
    # The second pattern has more neighbours than the table of counts holds.
    xy = np.r_[rng.uniform(-0.1, 1.1, (30, 2)), rng.normal(0.5, 0.02, (40, 2))]
    owner, pattern = np.repeat([0, 1], [30, 40]), np.repeat([0, 1], copies)
    radii = rng.uniform(0.02, 0.2, (len(pattern), 1))
    site = rng.integers(3, size=cells[::-1]) if has_sites else np.zeros(cells[::-1], int)
    layers = Layers(xy, owner, pattern, radii, np.ones(len(pattern)), (True,))
    rows = Rows.join([*block_rows(axes, None, site if has_sites else None, layers, (True,))])

    distance = cdist(lattice_points([axis.centres for axis in axes]).reshape(-1, 2), xy)
    area = np.outer(axes[1].widths, axes[0].widths).ravel()
    found, wanted = np.zeros((2, len(pattern), 3, 41))
    np.add.at(found, (rows.owner, rows.site, rows.neighbours.statistics[:, 0]), rows.weight)
    for layer, (r,) in enumerate(radii):
        counts = (distance[:, owner == pattern[layer]] <= r).sum(axis=1)
        np.add.at(wanted[layer], (site.ravel(), counts), area)
    np.testing.assert_allclose(found, wanted, atol=1e-12)


@slow
def test_whole_estimates_can_be_mapped_in_groups():
    model, patterns = sp.Gibbs("x", sp.Strauss(0.7)), [uniform(SQUARE, n) for n in range(50, 55)]
    prepare = sp.preparer(model, SQUARE, GRID, 64)
    points = jax.tree.map(lambda *a: np.stack(a), *(padded(each.xy, 64) for each in patterns))
    data = jax.vmap(prepare)(points)
    found = jax.lax.map(lambda one: sp.estimate(model, one), data, batch_size=2)
    np.testing.assert_allclose(sp.get_params(found.model)["x"], found.params["x"], 1e-5)
    assert np.isfinite(jax.vmap(sp.loss)(found.model, data)).all()
    first = jax.tree.map(lambda leaf: leaf[0], found).model
    started = sp.initialize(model, prepare(padded(patterns[0].xy, 64)))
    assert [*map(np.shape, jax.tree.leaves(first))] == [*map(np.shape, jax.tree.leaves(started))]
