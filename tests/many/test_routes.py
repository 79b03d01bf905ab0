"""A multitype model has one answer, whether it is fitted alone, in a batch or by `sp.solve`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from spjax._jax.compat import float64
from spjax.inference.engine.by_type import ByType
from spjax.inference.first_order import block_variance
from spjax.inference.first_order.data import discretise
from spjax.inference.first_order.many_types import fitting
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood
from spjax.models.gibbs.interactions.pairwise import LinearPair
from tests.many.test_models import typed
from tests.support import HOLED, SQUARE, assert_mean, key, on_log_scale, raster, values

pytestmark = pytest.mark.filterwarnings("ignore::spjax.FitWarning")

STRAUSS = sp.MultitypeStrauss(0.4)
ELEVATION = {"elev": raster(np.hypot)}


@pytest.fixture
def always_tables(monkeypatch):
    monkeypatch.setattr(discretise, "_LISTED_VALUES", 0)


@jax.jit
def products(trend, column, count, coefficients, weight):
    design = ByType.of(trend, column, count, len(coefficients) - len(trend))
    return design.times(coefficients), design.gram(weight)


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([1, 7]), st.integers(0, 4))
def test_the_design_is_its_dense_matrix(seed, sites, filled):
    rng = np.random.default_rng(seed)
    trend = rng.normal(size=(2, sites, 3))
    column = rng.integers(5, size=(4, 7))
    count = rng.random((4, 7)) * (np.arange(4)[:, None] < rng.integers(filled + 1, size=7))
    coefficients, weight = rng.normal(size=(7, 3)), rng.random((7, 3))
    with float64():
        eta, blocks = map(np.asarray, products(trend, column, count, coefficients, weight))
    counts = (np.eye(5)[column] * count[..., None]).sum(axis=0)
    for code in range(3):
        matrix = np.c_[np.broadcast_to(trend[..., code].T, (7, 2)), counts]
        assert eta[:, code] == pytest.approx(matrix @ coefficients[:, code])
        assert blocks[..., code] == pytest.approx(matrix.T * weight[:, code] @ matrix)


@pytest.mark.parametrize("is_hierarchy", [False, True])
def test_a_pair_that_is_looked_up_has_the_factor_of_its_statistics(is_hierarchy):
    rng = np.random.default_rng(0)
    pairs = list(itertools.combinations_with_replacement("abcd", 2))[1:]
    r, gamma, core = (
        dict(zip(pairs, rng.choice(choices, len(pairs)), strict=True))
        for choices in ([0.5, 0.7, 0.9], [0, 0.3, 1.5], [0, 0.2])
    )
    interaction = (
        sp.HierarchicalStrauss(list("cadb"), r, gamma, core)
        if is_hierarchy
        else sp.MultitypeStrauss(r, gamma, core)
    )
    near = Neighbourhood((rng.random(999),), rng.random(999) < 0.9, *rng.integers(4, size=(2, 999)))
    expected = LinearPair.log_pairs(interaction, near)
    np.testing.assert_array_equal(interaction.log_pairs(near), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("interaction", "trend", "types", "n"),
    [
        (STRAUSS, "0 + marks", "ab", 200),
        (STRAUSS, "marks", "abcd", 250),
        (STRAUSS, "marks + elev", "abcdefgh", 1200),
        (sp.MultitypeGeyer(0.3, 1), "0 + marks", "abcdefghijkl", 1500),
    ],
)
def test_a_fit_a_batch_and_solve_agree(interaction, trend, types, n):
    model = sp.Gibbs(trend, interaction)
    pattern = typed(n=n, types=types)
    fit = sp.fit(model, pattern, covariates=ELEVATION)
    (of_batch,) = sp.fit_batch(model, [pattern], covariates=ELEVATION)
    with float64():
        solved = sp.get_params(sp.solve(model, sp.prepare(model, pattern, covariates=ELEVATION)))
    errors = values(fit.stderr)
    assert values(of_batch.stderr) == pytest.approx(errors, rel=1e-3)
    assert (np.abs(values(of_batch.params) - values(fit.params)) < 1e-3 * errors).all()
    # A fit may refine its quadrature, which moves it by a tenth of an error or so.
    assert (np.abs(values(solved) - values(fit.params)) < 0.25 * errors).all()


def on_lines_and_on_a_lattice(monkeypatch, model, pattern, grid):
    lattice = sp.fit(model, pattern, sp.Pseudolikelihood(grid=grid, weights="midpoint"))
    monkeypatch.setattr(fitting, "_MANY_POINTS", 0)
    lines = sp.fit(model, pattern)
    assert "along lines" in lines.summary()
    return lines, lattice


@pytest.mark.slow
@pytest.mark.parametrize("types", ["ab", "abc"])
def test_two_types_that_never_meet_add_a_hard_cores_variance(monkeypatch, types):
    """The lattice has general rows for three types in all, and a table for four."""
    pattern = typed(n=500, types=types)
    gaps = np.hypot(*(pattern.xy[:, None] - pattern.xy[pattern.marks == "a"]).T).min(axis=0)
    is_rare = (gaps > 0.4) & (np.arange(500) % 2 == 0)
    pattern = sp.PointPattern(pattern.xy, SQUARE, np.where(is_rare, "z", pattern.marks))
    model = sp.Gibbs("0 + marks", STRAUSS)
    lines, lattice = on_lines_and_on_a_lattice(monkeypatch, model, pattern, 400)
    assert lines.params["gamma[a,z]"] == lattice.params["gamma[a,z]"] == 0
    assert lines.stderr == pytest.approx(lattice.stderr, rel=0.02, nan_ok=True)


@pytest.mark.slow
def test_both_quadratures_fall_back_on_one_jackknife(monkeypatch):
    monkeypatch.setattr(block_variance, "LEAST_RATIO", 100)
    model = sp.Gibbs("marks + x", sp.MultitypeStrauss(0.25))
    patterns = [typed(n=900, types="abcd"), typed(HOLED, 600, 1, "abcd")]
    lines, lattice = on_lines_and_on_a_lattice(monkeypatch, model, patterns, 400)
    assert "spatial blocks" in lines.summary()
    assert "spatial blocks" in lattice.summary()
    assert on_log_scale(lines)[1] == pytest.approx(on_log_scale(lattice)[1], rel=0.02)


@pytest.mark.slow
def test_a_profile_is_a_fit_at_each_radius():
    pattern = typed(n=900, types="abcdefgh")
    radii = [0.3, 0.45]
    profile = sp.profile(sp.Gibbs("0 + marks", STRAUSS), pattern, {"r": radii})
    for r, objective in zip(radii, profile.objective, strict=True):
        model = sp.Gibbs("0 + marks", sp.MultitypeStrauss(r))
        method = sp.Pseudolikelihood(border=0.45, grid=400, weights="midpoint")
        assert objective == pytest.approx(-sp.fit(model, pattern, method).loss, abs=0.5)


@pytest.mark.slow
def test_a_batch_goes_on_past_a_pattern_with_no_point_to_fit():
    types = list("abcdefgh")
    in_border = sp.PointPattern(np.c_[np.arange(1, 9), np.full(8, 0.1)], SQUARE, types)
    fits = sp.fit_batch(sp.Gibbs("0 + marks", STRAUSS), [typed(n=250, types=types), in_border])
    assert fits.converged.tolist() == [True, False]


@pytest.mark.slow
def test_prepared_counts_give_what_listed_distances_give(monkeypatch):
    model = sp.Gibbs("marks + elev", sp.MultitypeStrauss(0.4, hard_core="estimate"))
    arguments = model, [typed(n=150), typed(HOLED, 120, 1)], sp.Pseudolikelihood(grid=40)
    listed = sp.prepare(*arguments, covariates=ELEVATION)
    monkeypatch.setattr(discretise, "_LISTED_VALUES", 0)
    counted = sp.prepare(*arguments, covariates=ELEVATION)
    assert listed.table is None
    assert counted.table is not None

    def slope(elevation, data):
        return sp.get_params(sp.solve(model, data.with_covariates({"elev": elevation})))["elev"]

    with float64():
        elevation = jnp.asarray(ELEVATION["elev"].values)
        ours, theirs = (jax.value_and_grad(slope)(elevation, own) for own in (counted, listed))
    assert float(ours[0]) == pytest.approx(float(theirs[0]), 1e-6)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-8)
    with pytest.raises(sp.InputError, match="cannot move"):
        counted.moved(np.zeros((270, 2)))


@pytest.mark.slow
def test_minibatches_of_a_table_are_unbiased(always_tables):
    model = sp.Gibbs("marks + x", STRAUSS)
    data = sp.prepare(model, typed(n=600, types="abcdefgh"))
    model = sp.initialize(model, data)
    draw = sp.minibatches(data, 256)
    losses = jax.vmap(lambda own: sp.loss(model, draw(own)))(jax.random.split(key(0), 400))
    assert_mean(np.asarray(losses), float(sp.loss(model, data)))
