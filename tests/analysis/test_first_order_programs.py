"""Poisson and Gibbs models of every kind give `sp.fit`'s answers in compiled code."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spjax as sp
from spjax.inference.first_order import together
from spjax.inference.first_order.data import shared_tiles
from spjax.inference.first_order.data.padded_neighbours import _true_entries
from tests.analysis.test_whole_programs import COVARIATES, ELEV, assert_as_fit, padded
from tests.support import HOLED, SQUARE, assert_lowers_for_cuda, inhibited, key, quietly, uniform

slow = pytest.mark.slow
COARSE = sp.Pseudolikelihood(grid=30, weights="midpoint")
COUNTING = sp.Pseudolikelihood(grid=30)
TYPES = ("ash", "oak")
ZONES = sp.Raster((ELEV.values * 3).astype(int) % 6, x=ELEV.x, y=ELEV.y, levels=list("abcdef"))
MAPS = COVARIATES | {"zone": ZONES}
# Two searches for the variances may stop this many errors apart: the root of their tolerance.
LATENT = 3e-3


def humped(seed, window=SQUARE, size=500):
    rng = np.random.default_rng(seed)
    xy = uniform(window, size, seed).xy
    chance = np.exp(-((ELEV(*xy.T) - 141) ** 2) - 0.5 * (ZONES(*xy.T) % 3))
    return sp.PointPattern(xy[rng.random(len(xy)) < chance], window)


def typed(pattern):
    codes = np.random.default_rng(0).integers(2, size=len(pattern))
    return sp.PointPattern(pattern.xy, pattern.window, marks=np.array(TYPES)[codes]), codes


def column(values, rows=256):
    return np.pad(values, (0, rows - len(values)))


def from_a_preparer(model, pattern, method=None, points=None, **options):
    prepare = sp.preparer(model, pattern.window, method, 256, covariates=MAPS, **options)
    return jax.jit(lambda points: sp.estimate(model, prepare(points)))(points or padded(pattern.xy))


def fitted(model, pattern, method=None):
    with quietly():
        return sp.fit(model, pattern, method, covariates=MAPS)


@slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Poisson("s(elev)"), None),
        (sp.Poisson("s(elev) + s(x) + (1 | zone)"), sp.CompositeLikelihood(grid=30)),
        (sp.Poisson(sp.Formula("field(x, y, k=25)", priors={"sd": sp.PCPrior(sd=1.0)})), COARSE),
        (sp.Gibbs("s(elev)", sp.Strauss(0.3)), COARSE),
    ],
    ids=["smooth", "several", "field", "gibbs"],
)
def test_latent_terms_are_estimated_as_a_fit_does(model, method, x64):
    pattern = humped(0)
    fit = fitted(model, pattern, method)
    found = from_a_preparer(model, pattern, method)
    assert_as_fit(found, fit, LATENT)
    effects = found.model.trend.latent.modes
    np.testing.assert_allclose(effects, fit.model.trend.latent.modes, atol=LATENT)
    assert sp.get_params(found.model) == pytest.approx(jax.tree.map(float, dict(found.params)))


@slow
def test_correlated_slopes_of_prepared_replicates_are_the_fits(x64):
    model, design = sp.Poisson("x + (x | case)"), [{"case": k} for k in range(16)]
    rng = np.random.default_rng(0)
    trends = [
        sp.Formula("x", {"Intercept": a, "x": b}) for a, b in rng.normal(0, [0.6, 0.1], (16, 2))
    ]
    plots = [sp.simulate(key(k), sp.Poisson(trend), SQUARE) for k, trend in enumerate(trends)]
    method = sp.CompositeLikelihood(grid=(20, 1), weights="midpoint")
    found = sp.estimate(model, sp.prepare(model, plots, method, covariates=design))
    with quietly():
        assert_as_fit(found, sp.fit(model, plots, method, covariates=design), LATENT)


@slow
def test_smooths_map_in_float32_and_report_trouble_as_data():
    model = sp.Poisson("s(elev)")
    prepare = sp.preparer(model, SQUARE, capacity=256, covariates=MAPS)
    pattern = humped(1)
    cases = padded(pattern.xy), padded(pattern.xy[:0]), padded(pattern.xy)._replace(overflow=True)
    points = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)

    @jax.jit
    @jax.vmap
    def estimates(points):
        data = prepare(points)
        return sp.estimate(model, data), data.overflow

    found, overflow = estimates(points)
    assert (found.converged.tolist(), overflow.tolist()) == ([1, 0, 0], [0, 0, 1])
    assert np.isnan([*found.params.values(), *found.stderr.values()])[:, 1:].all()
    assert_as_fit(jax.tree.map(lambda leaf: leaf[0], found), fitted(model, pattern), 0.05)
    assert_lowers_for_cuda(estimates, points)


@slow
def test_a_smooths_gradient_is_that_of_refits(x64):
    model, pattern = sp.Poisson("s(elev)"), humped(2)
    data = sp.prepare(model, pattern, covariates=MAPS)
    direction = np.cos(2 * ELEV(*pattern.xy.T))

    @jax.jit
    def summary(size):
        found = sp.estimate(model, data.weighted(1 + size * direction))
        return jnp.array([*found.params.values(), *found.stderr.values()])

    # A fit stops within a few thousandths of an error, which a difference magnifies.
    wanted = (summary(0.05) - summary(-0.05)) / 0.1
    np.testing.assert_allclose(jax.jacrev(summary)(0.0), wanted, 0.03)


class Nearest(sp.Interaction):
    """Geyer's interaction with a saturation of 1, which does not say that it is log-linear."""

    r: float = sp.irregular()
    gamma: float = sp.parameter("positive", start=0.9)

    @property
    def reach(self):
        return 2 * self.r

    def log_conditional(self, near):
        close = near.present & (near.squared <= self.r**2)
        squared = sum((axis[:, None] - axis) ** 2 for axis in near.offset)
        is_alone = (near.present & (squared <= self.r**2)).sum(axis=1) == 1
        return jnp.log(self.gamma) * (close.any() + (close & is_alone).sum())

    def log_bound(self):
        return 7 * abs(float(np.log(self.gamma)))


INTERACTIONS = {
    "geyer": (sp.Geyer(0.6, 2), COUNTING),
    "area": (sp.AreaInteraction(0.35), COARSE),
    "soft core": (sp.SoftCore(0.5, r=1.0), COARSE),
    "monotone": (sp.MonotonePotential(0.9, 3), COUNTING),
    "hybrid": (sp.Hybrid(sp.HardCore(0.02), sp.Geyer(0.6, 1)), COARSE),
    "own": (Nearest(0.6), COARSE),
}


@slow
@pytest.mark.parametrize("name", INTERACTIONS)
def test_a_preparer_serves_any_interaction(name, x64):
    interaction, method = INTERACTIONS[name]
    model, pattern = sp.Gibbs("elev", interaction), inhibited(SQUARE).within(HOLED)
    assert_as_fit(from_a_preparer(model, pattern, method), fitted(model, pattern, method), 1e-4)


@slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Poisson("marks * elev"), None),
        (sp.Poisson("marks * x"), sp.CompositeLikelihood(grid=20)),
        (sp.Gibbs("marks", sp.Strauss(0.7)), COUNTING),
        (sp.Gibbs("marks + elev", sp.MultitypeStrauss(0.7)), COUNTING),
        (sp.Gibbs("marks", sp.MultitypeGeyer(0.6, 1)), COARSE),
        (sp.Gibbs("marks", sp.HierarchicalStrauss(TYPES, 0.7)), COARSE),
    ],
)
def test_a_preparer_reads_types(model, method, x64):
    pattern, codes = typed(inhibited(SQUARE))
    points = padded(pattern.xy)._replace(marks=column(codes))
    found = from_a_preparer(model, pattern, method, points, types=TYPES)
    assert_as_fit(found, fitted(model, pattern, method), 1e-4)


@slow
def test_a_preparer_reads_numeric_marks_against_the_models_reference(x64):
    xy = inhibited(SQUARE).xy
    sizes = np.random.default_rng(0).choice([0.2, 0.3, 0.4], len(xy))
    model = sp.Gibbs("marks", sp.DiscOverlap(), reference=[0.2, 0.3, 0.4])
    pattern = sp.PointPattern(xy, SQUARE, marks=sizes)
    found = from_a_preparer(model, pattern, COUNTING, padded(xy)._replace(marks=column(sizes)))
    assert_as_fit(found, fitted(model, pattern, COUNTING), 1e-4)


@slow
def test_a_preparer_reads_times_and_flags_stray_times_and_marks(x64):
    model, period = sp.Poisson("elev + t + marks"), (100, 130)
    pattern, codes = typed(uniform(HOLED, 150))
    times = np.random.default_rng(0).uniform(*period, 150)
    prepare = sp.preparer(model, HOLED, None, 256, covariates=MAPS, types=TYPES, period=period)
    points = padded(pattern.xy)._replace(marks=column(codes), times=column(times))
    timed = sp.PointPattern(pattern.xy, HOLED, np.array(TYPES)[codes], times=times, period=period)
    assert_as_fit(sp.estimate(model, prepare(points)), fit := fitted(model, timed))
    doubled = sp.estimate(model, prepare(points, {"elev": 2 * ELEV.values}))
    assert doubled.params["elev"] == pytest.approx(fit.params["elev"] / 2, 1e-4)
    assert prepare(points._replace(times=column(times + 1))).overflow
    assert prepare(points._replace(marks=column(codes + 1))).overflow
    with pytest.raises(sp.InputError, match="reads times"):
        prepare(points._replace(times=None))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Gibbs("elev", sp.Strauss(0.7)), COUNTING),
        pytest.param(sp.Gibbs("1", sp.StraussHardCore(0.7)), COARSE, marks=slow),
        pytest.param(sp.Gibbs("1", sp.Geyer(0.6, 2)), COARSE, marks=slow),
        pytest.param(sp.Gibbs("1", Nearest(0.6)), COARSE, marks=slow),
        pytest.param(sp.Gibbs("marks", sp.MultitypeStrauss(0.7)), COARSE, marks=slow),
        pytest.param(
            sp.Gibbs("1", sp.Strauss(0.7)),
            sp.Pseudolikelihood(grid=30, edge="isotropic"),
            marks=slow,
        ),
        pytest.param(sp.Poisson("elev"), sp.Logistic(grid=12), marks=slow),
        pytest.param(
            sp.Gibbs("1", sp.Strauss(0.7)), sp.Logistic(grid=20, dummy="binomial"), marks=slow
        ),
        pytest.param(sp.Gibbs("s(elev)", sp.Strauss(0.7)), sp.Logistic(grid=30), marks=slow),
    ],
)
def test_prepared_data_have_the_fits_errors(model, method, x64):
    pattern, _ = typed(inhibited(SQUARE))
    found = sp.estimate(model, sp.prepare(model, pattern, method, covariates=MAPS))
    assert_as_fit(found, fitted(model, pattern, method), LATENT if model.has_latent_terms else 1e-4)


@slow
def test_each_row_of_a_prepared_batch_has_its_fits_errors(x64):
    model = sp.Gibbs("1", sp.Strauss(0.7))
    plots = [inhibited(SQUARE), inhibited(SQUARE).within(HOLED)]
    batch = sp.prepare_batch(model, plots, COARSE)
    found = jax.vmap(sp.estimate, (None, 0))(model, batch)
    for row, plot in enumerate(plots):
        assert_as_fit(jax.tree.map(lambda a, row=row: a[row], found), fitted(model, plot, COARSE))


class Strips(sp.MEstimator):
    title = "least squares on strips"
    needs = sp.HasIntensity

    def data(self, model, pattern):
        return pattern.points(), pattern.quadrature(400)

    def terms(self, model, data):
        points, dummies = data
        mass = dummies.weight * jnp.exp(model.log_trend(dummies.sites))
        expected = jnp.bincount(dummies.xy[:, 0].astype(int), mass, length=10)
        seen = jnp.bincount(points.xy[:, 0].astype(int), points.weight, length=10)
        return (seen - expected) ** 2


@slow
def test_a_users_method_has_its_sandwich(x64):
    model, pattern = sp.Poisson("x"), uniform(SQUARE, 200)
    found = sp.estimate(model, sp.prepare(model, pattern, Strips()))
    assert_as_fit(found, sp.fit(model, pattern, Strips()))


def assert_as_alone(fits, rows, model, patterns, method, covariates, errors_apart=1e-5):
    for row in rows:
        own = covariates[row] if isinstance(covariates, list) else covariates
        with quietly():
            alone = sp.fit(model, patterns[row], method, covariates=own)
        assert_as_fit(fits[row], alone, errors_apart)
        assert fits[row].loss == pytest.approx(alone.loss, abs=1e-3)
        assert fits[row].n == alone.n


@pytest.fixture
def made_together(monkeypatch):
    """How many fits each call of the one program has made."""
    sizes, run = [], together.Together.run
    monkeypatch.setattr(
        together.Together, "run", lambda self, *a: sizes.append(self.fits) or run(self, *a)
    )
    return sizes


@pytest.mark.parametrize(
    ("model", "window", "method"),
    [
        (sp.Poisson("elev + soil + gapped + offset(elev / 10)"), HOLED, None),
        pytest.param(sp.Poisson("marks * x"), SQUARE, None, marks=slow),
        pytest.param(sp.Poisson("x"), HOLED, sp.CompositeLikelihood(grid=20), marks=slow),
        pytest.param(sp.Gibbs("1", sp.Strauss(0.3)), SQUARE, COUNTING, marks=slow),
        pytest.param(sp.Gibbs("1", sp.StraussHardCore(0.7, 0.002)), HOLED, None, marks=slow),
    ],
)
def test_a_batch_in_one_program_gives_each_patterns_own_fit(model, window, method, made_together):
    patterns = [typed(uniform(window, 70 + k, k))[0] for k in range(40)]
    # These need the host: no points; and no close pair, so that gamma is zero.
    patterns[5] = sp.PointPattern(np.zeros((0, 2)), window, np.zeros(0, int), levels=TYPES)
    lattice = np.indices((9, 9)).reshape(2, -1).T + 0.9
    patterns[6] = typed(sp.PointPattern(lattice, SQUARE).within(window))[0]
    with quietly():
        fits = sp.fit_batch(model, patterns, method, covariates=MAPS)
    assert made_together[0] == 40
    assert fits.converged.tolist() == [k != 5 for k in range(40)]
    assert_as_alone(fits, [0, 6, 39], model, patterns, method, MAPS)


@slow
def test_a_batch_refuses_only_the_pattern_that_breaks_a_hard_core_in_the_border():
    patterns = [uniform(SQUARE, 50, k) for k in range(34)]
    with quietly():
        patterns[7] = sp.PointPattern(np.r_[patterns[7].xy, [[0.1, 5], [0.1, 5]]], SQUARE)
        fits = sp.fit_batch(sp.Gibbs("1", sp.StraussHardCore(0.7, 1e-6)), patterns, COUNTING)
    assert list(fits.failures) == [7]


@slow
def test_a_batch_of_smooths_is_one_program_with_each_patterns_own_fit(made_together, tmp_path):
    model = sp.Poisson("s(elev)")
    patterns = [humped(k) if k % 2 else uniform(SQUARE, 100, k) for k in range(64)]
    patterns[9] = sp.PointPattern(np.zeros((0, 2)), SQUARE)
    with quietly():
        fits = sp.fit_batch(model, patterns, covariates=MAPS)
    assert made_together == [64]
    assert (fits.params["sd[s(elev)]"] == 0).any()
    assert_as_alone(fits, range(8), model, patterns, None, MAPS, LATENT)
    alone = fitted(model, patterns[1])
    assert fits[1].aic == pytest.approx(alone.aic, abs=0.01)
    np.testing.assert_allclose(*(list(f.confint().values()) for f in (fits[1], alone)), 0.01)
    pd.testing.assert_frame_equal(fits[1].term_tests(), alone.term_tests(), rtol=0.01)
    fits[1].save(tmp_path / "fit.spjax")
    assert sp.load(tmp_path / "fit.spjax").summary() == fits[1].summary()


@slow
@pytest.mark.parametrize(
    ("formula", "calls"), [("elev * soil + I(elev**2)", 1), ("bs(elev, df=4)", 0)]
)
def test_rasters_that_vary_in_a_batch_are_solved_together_if_the_terms_allow(
    formula, calls, made_together
):
    model, rng = sp.Poisson(formula), np.random.default_rng(0)
    values = ELEV.values + rng.normal(size=(34, *ELEV.values.shape))
    values[20] = 1e4 + values[20] / 10  # far from the first raster's centring
    values[21] = 7.0  # collinear with the intercept
    maps = [MAPS | {"elev": sp.Raster(each, x=ELEV.x, y=ELEV.y)} for each in values]
    patterns = [uniform(HOLED, 100, k) for k in range(34)]
    with quietly():
        fits = sp.fit_batch(model, patterns, covariates=maps)
    assert (len(made_together), list(fits.failures)) == (calls, [21])
    assert_as_alone(fits, [10, 20, 33], model, patterns, None, maps)
    own = sp.fit(model, patterns[33], covariates=maps[33])
    np.testing.assert_allclose(fits[33].predict().values, own.predict().values, 1e-5)


def test_under_vmap_a_preparers_tiles_are_held_once():
    model = sp.Poisson("elev * soil + x + y")
    prepare = sp.preparer(model, SQUARE, capacity=64, covariates=MAPS)
    points = sp.PaddedPattern(np.ones((50, 64, 2)), np.ones((50, 64), bool))

    def loss(points):
        data = prepare(points)
        return sp.loss(sp.initialize(model, data), data)

    tiles = len(prepare._quadrature.tiling)
    program = jax.jit(jax.vmap(loss)).lower(points).compile()
    # Each fit needs its log λ and its weights at the tiles, and none of the six columns.
    assert program.memory_analysis().temp_size_in_bytes < 3 * 50 * tiles * 4


@pytest.mark.parametrize("formula", ["elev * marks + x + offset(elev / 9)", "s(elev) + x"])
@slow
def test_a_large_prepared_batch_holds_its_tiles_once_and_acts_as_its_copies_do(
    formula, monkeypatch, x64
):
    model, method = sp.Poisson(formula), sp.CompositeLikelihood(grid=40, weights="midpoint")
    patterns = [typed(humped(k, HOLED))[0] for k in range(3)]
    copies = sp.prepare_batch(model, patterns, method, covariates=MAPS)
    monkeypatch.setattr(shared_tiles, "_FEWEST_COPIES", 0)
    shared = sp.prepare_batch(model, patterns, method, covariates=MAPS)
    sizes = [sum(leaf.size for leaf in jax.tree.leaves(batch)) for batch in (shared, copies)]
    assert sizes[0] < sizes[1] / 5
    start = sp.initialize(model, copies)
    tilted = sp.set_params(start, {name: 0.01 for name in start.trend.params if "elev" in name})
    most = max(map(len, patterns))

    def losses(data):
        varied = data.with_covariates({"elev": ELEV.values**1.001}).weighted(jnp.arange(most) % 3)
        return sp.loss(tilted, data), sp.loss(tilted, varied.moved(jnp.full((most, 2), 0.01)))

    found, wanted = (jax.jit(jax.vmap(losses))(batch) for batch in (shared, copies))
    np.testing.assert_allclose(found, wanted, 1e-10)
    assert sp.get_params(sp.initialize(model, shared)) == pytest.approx(sp.get_params(start))
    if not model.has_latent_terms:
        row = jax.tree.map(lambda leaf: leaf[1], shared)
        whole = sp.minibatches(row, 10_000)(key(0))
        assert sp.loss(tilted, whole) == pytest.approx(float(wanted[0][1]), 1e-10)


@given(st.integers(0, 2**31), st.integers(1, 70), st.floats(0, 0.2))
def test_the_true_entries_of_a_matrix_are_all_listed_once(seed, size, share):
    matrix = np.zeros((70, 70), bool)
    matrix[:size] = np.random.default_rng(seed).random((size, 70)) < share
    rows, columns, count = jax.device_get(jax.jit(_true_entries, static_argnums=1)(matrix, 512))
    listed = np.zeros((70, 70), int)
    np.add.at(listed, (rows[:count], columns[:count]), 1)
    assert count == matrix.sum()
    assert (listed <= matrix).all()
    assert listed.sum() == min(count, 512)
