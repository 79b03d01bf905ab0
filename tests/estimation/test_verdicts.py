"""A verdict is true, from any start; and an estimate that runs away has its true cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial import KDTree, distance

import spjax as sp
from spjax.numerics.newton import newton
from tests.support import SQUARE, inhibited, quietly, raster, uniform, values

PLOT = sp.Window.rectangle(0, 30, 0, 30)
GRID = sp.Pseudolikelihood(edge="none", grid=150, weights="midpoint")


@pytest.fixture(scope="module")
def clumped():
    """Two types. Most of the first have some 30 neighbours."""
    rng = np.random.default_rng(3)
    clumps = rng.uniform(4, 26, (5, 1, 2)) + rng.normal(0, 0.4, (5, 32, 2))
    xy = np.vstack([clumps.reshape(-1, 2), rng.uniform(0, 30, (300, 2))])
    return sp.PointPattern(xy, PLOT, ["a"] * 160 + ["a", "b"] * 150)


@pytest.fixture(scope="module")
def by_brute_force(clumped):
    """The intercepts and log factors, from neighbour counts on the same grid and SciPy's solver."""
    centres = (np.arange(150) + 0.5) / 5
    nodes = np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)
    trees = [KDTree(clumped.xy[clumped.marks == name]) for name in "ab"]

    def design(xy, code, itself):
        a, b = (tree.query_ball_point(xy, 1.0, return_length=True) for tree in trees)
        one, zero = np.ones(len(xy)), np.zeros(len(xy))
        columns = [zero, one, zero, a, b - itself] if code else [one, zero, a - itself, b, zero]
        return np.column_stack(columns)

    at_nodes = np.vstack([design(nodes, code, 0) for code in (0, 1)])
    total = sum(design(tree.data, code, 1).sum(axis=0) for code, tree in enumerate(trees))

    def loss(theta):
        mass = np.exp(at_nodes @ theta) / 25
        return mass.sum() - total @ theta, mass @ at_nodes - total

    def hessian(theta):
        return (at_nodes.T * np.exp(at_nodes @ theta) / 25) @ at_nodes

    return optimize.minimize(loss, np.zeros(5), jac=True, hess=hessian, method="trust-exact").x


@given(
    log_gamma=st.none() | st.floats(-200, 200),
    intercept=st.none() | st.floats(-2000, 2000),
)
def test_crowded_types_are_fitted_from_any_start(clumped, by_brute_force, log_gamma, intercept):
    trend = sp.Formula("0 + marks", None if intercept is None else {"marks[b]": intercept})
    gamma = None if log_gamma is None else np.exp(log_gamma)
    with quietly():
        fit = sp.fit(sp.Gibbs(trend, sp.MultitypeStrauss(1.0, gamma)), clumped, GRID)
    found = values(fit.params)
    assert fit.converged
    assert not fit.on_boundary
    np.testing.assert_allclose([*found[:2], *np.log(found[2:])], by_brute_force, atol=1e-5)


@pytest.mark.slow
def test_the_pure_solver_recovers_from_a_start_that_overflows(x64, clumped, by_brute_force):
    model = sp.Gibbs("0 + marks", sp.MultitypeStrauss(1.0, 1e30))
    found = sp.solve(model, sp.prepare(model, clumped, GRID))
    np.testing.assert_allclose(np.log(found.interaction.gamma), by_brute_force[2:], atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "start", "least"),
    [
        (lambda v: jnp.exp(60 * v[0]) - 1e4 * v[0], -1.0, np.log(1e4 / 60) / 60),
        (lambda v: jnp.exp(v[0]) - 3 * v[0], -5000.0, np.log(3)),
    ],
    ids=["a trial step overflows", "the curvature underflows"],
)
def test_newton_stops_only_where_the_score_is_zero(x64, loss, start, least):
    bound = jnp.array([np.inf])
    found = jax.jit(lambda: newton(loss, jnp.array([start]), -bound, bound, max_steps=200))()
    assert found.converged
    assert found.value[0] == pytest.approx(least)


def test_a_window_with_no_room_for_a_point_like_the_rest_has_no_maximum():
    """Each point has half a neighbour on average, and every gap left has two or more."""
    xy = np.stack(np.meshgrid(np.arange(10.0), np.arange(10.0)), -1).reshape(-1, 2) + 0.5
    xy[::4, 0] += 0.15
    model = sp.Gibbs("1", sp.StraussHardCore(0.9, 0.6))
    with pytest.warns(sp.FitWarning):
        fit = sp.fit(model, sp.PointPattern(xy, SQUARE))
    notes = " ".join(fit.notes)
    assert (distance.pdist(xy) <= 0.9).any()
    assert not fit.converged
    assert fit.params == {"Intercept": np.inf, "gamma": 0.0}
    assert "has no maximum" in notes
    assert not any(false in notes for false in ("No two points", "level", "max_steps"))


def test_pairs_in_the_border_are_not_denied():
    xy = np.stack(np.meshgrid(np.arange(1, 10.0, 2), np.arange(1, 10.0, 2)), -1).reshape(-1, 2)
    model = sp.Gibbs("1", sp.Strauss(0.5))
    with pytest.warns(sp.FitWarning, match="No two points are that close"):
        sp.fit(model, sp.PointPattern(xy, SQUARE))
    with quietly():
        fit = sp.fit(model, sp.PointPattern(np.r_[xy, [[0.1, 4], [0.2, 4]]], SQUARE))
    assert fit.params["gamma"] == 0
    assert "Points in the border" in fit.notes[-1]
    assert "No two points" not in " ".join(fit.notes)


@pytest.mark.slow
def test_points_that_all_have_the_most_neighbours_are_not_called_an_empty_level():
    """Each point gains 2 from its only partner, which is also the most that a place can gain."""
    xy = np.stack(np.meshgrid(np.arange(1.5, 9, 2), np.arange(1.5, 9, 2)), -1).reshape(-1, 2)
    lone = sp.PointPattern(np.r_[xy, xy + np.array([0.1, 0])], SQUARE)
    with quietly():
        fit = sp.fit(sp.Gibbs("1", sp.Multiscale([0.3])), lone)
        runaway = sp.fit(sp.Gibbs("1", sp.Geyer(0.3, 1)), lone)
    assert np.isfinite(values(fit.params)).all()
    assert not runaway.converged
    assert runaway.params == {"Intercept": -np.inf, "gamma": np.inf}
    assert "level" not in " ".join(runaway.notes)


@pytest.mark.slow
def test_discs_that_never_overlap_give_the_hard_core_limit():
    xy = np.stack(np.meshgrid(np.arange(1, 10.0, 2), np.arange(1, 10.0, 2)), -1).reshape(-1, 2)
    model, method = sp.Gibbs("1", sp.AreaInteraction(0.25)), sp.Pseudolikelihood(edge="none")
    with pytest.warns(sp.FitWarning, match="eta = 0 is on the boundary"):
        fit = sp.fit(model, sp.PointPattern(xy, SQUARE), method)
    assert fit.converged
    free_area = 100 - 25 * np.pi * 0.5**2
    assert abs(fit.params["Intercept"] - np.log(25 / free_area)) < 0.1 * fit.stderr["Intercept"]


def test_a_trend_with_nothing_to_estimate_can_be_batched():
    patterns = [uniform(SQUARE, n) for n in (90, 100, 110)]
    fits = sp.fit_batch(sp.Poisson("0 + offset(0 * x)"), patterns)
    assert [fit.log_likelihood for fit in fits] == pytest.approx([-100] * 3)


def test_an_empty_region_of_a_numeric_term_is_not_called_a_level():
    pattern = sp.PointPattern(uniform(SQUARE, 80).xy * [0.7, 1], SQUARE)
    depth = raster(lambda x, y: np.maximum(x - 7, 0))
    with pytest.warns(sp.FitWarning, match="depth = -inf. These terms single out"):
        fit = sp.fit(sp.Poisson("depth"), pattern, covariates={"depth": depth})
    assert fit.converged
    assert fit.params["Intercept"] == pytest.approx(np.log(80 / 70))


def test_a_slope_within_an_empty_level_has_no_standard_error():
    pattern = sp.PointPattern(uniform(SQUARE, 150).xy * [0.7, 1], SQUARE)
    soil = raster(lambda x, y: (x > 3) * 1 + (x > 7), levels=["a", "b", "c"])
    with quietly():
        fit = sp.fit(sp.Poisson("soil * y"), pattern, covariates={"soil": soil})
    absent = [name for name, error in fit.stderr.items() if np.isnan(error)]
    assert absent == ["soil[T.c]", "soil[T.c]:y"]


@pytest.mark.slow
def test_a_level_with_points_and_no_dummy_points_is_not_called_empty():
    def is_pond(x, y):
        return (abs(x - 5.025) < 0.02) & (abs(y - 5.025) < 0.02)

    soil = raster(lambda x, y: is_pond(x, y) * 1, nx=200, ny=200, levels=["dry", "pond"])
    pattern = sp.PointPattern(np.r_[uniform(SQUARE, 100).xy, [[5.02, 5.02]]], SQUARE)
    with quietly():
        fit = sp.fit(sp.Poisson("soil"), pattern, sp.Logistic(grid=10), covariates={"soil": soil})
    assert fit.params["soil[T.pond]"] == np.inf
    assert "points but no dummy points" in fit.notes[-1]
    assert "has no points" not in " ".join(fit.notes)


def test_nearly_collinear_terms_are_named_as_the_cause_of_a_huge_error():
    a = raster(lambda x, y: x)
    b = raster(lambda x, y: x + 2e-5 * y)
    with pytest.warns(sp.FitWarning, match="next to nothing about .*a, b.*cannot be told apart"):
        sp.fit(sp.Poisson("a + b"), uniform(SQUARE, 100), covariates={"a": a, "b": b})


@pytest.mark.slow
def test_twin_interactions_are_vague_and_not_on_the_boundary():
    twins = sp.Hybrid(sp.Multiscale([0.7]), sp.Multiscale([0.7]))
    pattern = inhibited(SQUARE)
    with pytest.warns(sp.FitWarning, match="do not pin down"):
        fit = sp.fit(sp.Gibbs("1", twins), pattern)
    single = sp.fit(sp.Gibbs("1", sp.Strauss(0.7)), pattern)
    assert not fit.on_boundary
    assert fit.params["1.gamma[0]"] * fit.params["2.gamma[0]"] == pytest.approx(
        single.params["gamma"]
    )
