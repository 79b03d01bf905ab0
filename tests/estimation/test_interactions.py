"""Every interaction, fitted: against spatstat, and round the trip through its own simulation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import spjax as sp
from spjax.models.layout import Layout
from tests.support import (
    HOLED,
    SQUARE,
    inhibited,
    key,
    moved,
    on_log_scale,
    quietly,
    reference,
    values,
)

SPATSTAT = reference("interactions")
SHARED = {
    "strauss": sp.Strauss(0.699),
    "hard_core": sp.HardCore(0.2),
    "strauss_hard_core": sp.StraussHardCore(0.699, 0.2),
    "multiscale": sp.Multiscale([0.451, 0.751, 1.051]),
    "geyer": sp.Geyer(0.75, 2),
    "hybrid": sp.Hybrid(sp.Strauss(0.451), sp.Geyer(0.75, 1)),
}
RADII = {("off", "off"): 0.07, ("off", "on"): 0.03, ("on", "on"): 0.06}


def fitted(trend, interaction, pattern, **options):
    method = sp.Pseudolikelihood(**{"edge": "none", "grid": 60, **options})
    with quietly():
        return sp.fit(sp.Gibbs(trend, interaction), pattern, method)


def assert_agrees(fit, name):
    coef, se = on_log_scale(fit)
    np.testing.assert_allclose(coef, SPATSTAT[name]["coef"], atol=1e-5)
    assert -fit.loss == pytest.approx(SPATSTAT[name]["loglik"], abs=1e-5)
    if "hard" in name:
        # spatstat's variance lacks the term for the pairs that a hard core forbids. Without it,
        # intervals are too short: see test_a_hard_cores_standard_error_is_the_estimates_spread.
        assert (se > SPATSTAT[name]["se"]).all()
        np.testing.assert_allclose(se, SPATSTAT[name]["se"], rtol=0.07)
    else:
        np.testing.assert_allclose(se, SPATSTAT[name]["se"], rtol=1e-4)


@pytest.mark.parametrize("name", SHARED)
def test_against_spatstat(pines, name):
    assert_agrees(fitted("x", SHARED[name], pines), name)
    assert_agrees(fitted("x", SHARED[name], pines, edge="border", border=1.55), f"{name}_border")


@pytest.mark.parametrize("edge", ["periodic", "translation"])
def test_edge_corrections_against_spatstat(pines, edge):
    assert_agrees(fitted("x", SHARED["strauss"], pines, edge=edge), edge.replace("ion", "e"))


def test_the_isotropic_correction_against_spatstat(pines):
    coef, se = on_log_scale(fitted("x", SHARED["strauss"], pines, edge="isotropic"))
    np.testing.assert_allclose(coef, SPATSTAT["isotropic"]["coef"], atol=1e-5)
    # The weights are not symmetric, so no variance is exact. Ours takes each pair's mean weight.
    np.testing.assert_allclose(se, SPATSTAT["isotropic"]["se"], rtol=0.05)


def test_types_against_spatstat(load):
    cells, cores = load("amacrine").pattern, {("off", "off"): 0.02, ("on", "on"): 0.02}
    assert_agrees(fitted("marks", sp.MultitypeStrauss(RADII), cells), "multitype")
    assert_agrees(
        fitted("marks", sp.MultitypeStrauss(RADII), cells, edge="border"), "multitype_border"
    )
    assert_agrees(
        fitted("marks", sp.MultitypeStrauss(RADII, hard_core=cores), cells), "multitype_hard"
    )
    assert_agrees(
        fitted("marks", sp.HierarchicalStrauss(["on", "off"], RADII), cells), "hierarchical"
    )


def test_area_against_spatstat(pines):
    """spatstat counts pixels for its areas, and cuts discs at the edge, which a border hides."""
    coef, se = on_log_scale(
        fitted("x", sp.AreaInteraction(0.35), pines, edge="border", border=1.55)
    )
    assert (np.abs(coef - SPATSTAT["area_border"]["coef"]) < 0.01 * se).all()
    np.testing.assert_allclose(se, SPATSTAT["area_border"]["se"], rtol=0.01)


def test_ord_against_spatstat(pines):
    coef, _ = on_log_scale(fitted("1", sp.Ord(1.1), pines, grid=25))
    np.testing.assert_allclose(coef, SPATSTAT["ord"]["coef"], atol=1e-5)


def test_soft_core_against_spatstat(pines):
    """spatstat's coefficient is (σ / the least distance)⁴, and it cuts nothing off."""
    coef, se = on_log_scale(fitted("x", sp.SoftCore(0.5, r=4.5), pines))
    coef[-1] = (np.exp(coef[-1]) / pdist(pines.xy).min()) ** 4
    se[-1] *= 4 * coef[-1]
    assert (np.abs(coef - SPATSTAT["soft_core"]["coef"]) < 0.002 * se).all()
    np.testing.assert_allclose(se, SPATSTAT["soft_core"]["se"], rtol=0.002)


def test_lennard_jones_against_spatstat():
    """spatstat's coefficients are 4εσ¹² and 4εσ⁶."""
    theirs = SPATSTAT["lennard_jones"]
    fit = fitted(
        "1", sp.LennardJones(r=4), sp.PointPattern(np.c_[theirs["x"], theirs["y"]], SQUARE)
    )

    def canonical(p):
        return jnp.array([p[0], 4 * p[2] * p[1] ** 12, 4 * p[2] * p[1] ** 6])

    slope = jax.jacobian(canonical)(values(fit.params))
    np.testing.assert_allclose(canonical(values(fit.params)), theirs["coef"], rtol=1e-3)
    np.testing.assert_allclose(
        np.diag(slope @ fit.covariance @ slope.T) ** 0.5, theirs["se"], rtol=1e-3
    )


class Bump(eqx.Module):
    """A potential with one neuron."""

    layer: eqx.nn.Linear

    def __call__(self, distance):
        return -jax.nn.softplus(self.layer(distance[None]))


def bump():
    layer = eqx.nn.Linear(1, 1, key=key(0))
    return Bump(
        eqx.tree_at(lambda n: (n.weight, n.bias), layer, (jnp.array([[-3.0]]), jnp.array([2.0])))
    )


PAIRS = {("a", "a"): 0.3, ("a", "b"): 0.7, ("b", "b"): 0.5}
ROUND_TRIPS = {
    "hard core": sp.HardCore(0.4),
    "Strauss hard core": sp.StraussHardCore(0.7, 0.3, 0.6),
    "soft core": sp.SoftCore(0.4, 0.3),
    "multiscale": sp.Multiscale([0.4, 0.8], [0.3, 0.7]),
    "Lennard-Jones": sp.LennardJones(0.25, 0.4),
    "area": sp.AreaInteraction(0.35, 0.2),
    "Ord": sp.Ord(0.5, 0.6),
    "Geyer": sp.Geyer(0.4, 1, 1.2),
    "disc overlap": sp.DiscOverlap(1, 0.02, largest=0.45),
    "multitype": sp.MultitypeStrauss(0.6, PAIRS),
    "multitype hard core": sp.MultitypeStrauss(0.6, PAIRS, {("a", "a"): 0.2}),
    "hierarchical": sp.HierarchicalStrauss(["b", "a"], 0.6, PAIRS),
    "hybrid": sp.Hybrid(sp.HardCore(0.2), sp.AreaInteraction(0.3, 1.5)),
    "spline": sp.SplinePotential(1.0, 3, [0.2, 0.4, 0.9]),
    "neural": sp.PairPotential(bump(), 0.8),
}


@pytest.mark.parametrize("name", ROUND_TRIPS)
def test_the_round_trip(name):
    """Simulate, fit, simulate from the fit, and fit again. Each fit finds what made its data."""
    interaction, method = ROUND_TRIPS[name], sp.Pseudolikelihood(edge="none")
    sizes = {"reference": [0.15, 0.25, 0.45]} if name == "disc overlap" else {}
    window, n, options = SQUARE, 6, {}
    if name == "Ord":  # its tiles are dear, so it gets fewer points, sweeps and dummy points
        window, n, options = (
            sp.Window.rectangle(0, 6, 0, 6),
            3,
            {"sampler": sp.BirthDeath(sweeps=40)},
        )
        method = sp.Logistic(edge="none", grid=20)
    activity = 1.0 if interaction.reads == "types" else 1.5
    truth = sp.Gibbs(activity, interaction, **sizes)
    first = sp.fit(truth, sp.simulate(key(0), truth, window, n, **options), method)
    second = sp.fit(first.model, first.simulate(key(1), n, **options), method)
    known = np.r_[np.log(activity), Layout(interaction).vector()]
    for fit, source in ((first, known), (second, on_log_scale(first)[0])):
        coef, se = on_log_scale(fit)
        assert fit.converged
        assert (np.abs(coef - source) < 4 * se).all()
        assert se[0] < 0.3


@pytest.mark.parametrize("name", ["soft core", "Geyer", "multitype hard core", "disc overlap"])
def test_the_loss_is_what_the_fit_minimised(name, x64):
    interaction, rng = ROUND_TRIPS[name], np.random.default_rng(0)
    xy = inhibited(HOLED, r=0.5).xy
    xy = xy[~np.triu(np.linalg.norm(xy[:, None] - xy, axis=-1) < 0.21, 1).any(axis=0)]
    marks = {"types": rng.choice(["a", "b"], len(xy)), "numbers": rng.uniform(0.1, 0.4, len(xy))}
    pattern = sp.PointPattern(xy, HOLED, marks.get(interaction.reads))
    fit = fitted("1", interaction, pattern, grid=30)
    data = sp.prepare(fit.model, pattern, fit.method)
    loss, grads = eqx.filter_value_and_grad(sp.loss)(fit.model, data)
    assert loss == pytest.approx(fit.loss, rel=1e-9)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(grads)) < 1e-5


@pytest.mark.parametrize(
    "interaction", [sp.AreaInteraction(0.35), sp.Geyer(0.75, 2), sp.SoftCore(0.5)], ids=repr
)
def test_the_default_quadrature_is_within_a_tenth_of_a_standard_error(pines, interaction):
    default, se = on_log_scale(fitted("1", interaction, pines, grid=None))
    fine, _ = on_log_scale(fitted("1", interaction, pines, grid=500, weights="midpoint"))
    assert (np.abs(default - fine) < 0.1 * se).all()


@pytest.mark.parametrize(
    "build", [sp.AreaInteraction, lambda r: sp.Geyer(2 * r, 2)], ids=["area", "Geyer"]
)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_units_origin_and_order_change_only_the_intercept(build, scale, shift, seed):
    pattern = inhibited(SQUARE)
    other = moved(pattern, scale, (shift * scale, 0))
    other = other.subset(np.random.default_rng(seed).permutation(len(other)))
    a, b = (
        fitted("1", build(0.35 * s), p, grid=30, edge="border")
        for s, p in ((1, pattern), (scale, other))
    )
    np.testing.assert_allclose(
        values(b.params) + np.array([2 * np.log(scale), 0]), values(a.params), rtol=1e-6
    )
    np.testing.assert_allclose(values(b.stderr), values(a.stderr), rtol=1e-6)


def test_the_order_of_the_levels_changes_nothing():
    xy = inhibited(SQUARE).xy
    marks = np.random.default_rng(0).choice(["a", "b"], len(xy))
    a, b = (
        fitted(
            "0 + marks", sp.MultitypeStrauss(1.0), sp.PointPattern(xy, SQUARE, marks, levels=levels)
        )
        for levels in (["a", "b"], ["b", "a"])
    )
    assert a.params == pytest.approx(b.params)


def test_a_hard_core_left_out_is_estimated():
    pattern = sp.simulate(key(0), sp.Gibbs(2.0, sp.StraussHardCore(0.7, 0.3, 0.6)), SQUARE)
    fit, n = sp.fit(sp.Gibbs("1", sp.StraussHardCore(0.7)), pattern), len(pattern)
    assert fit.irregular["hard_core"] == pytest.approx(pdist(pattern.xy).min() * n / (n + 1))
    assert "(estimated)" in fit.summary()


def test_points_within_a_hard_core_are_named():
    pattern = sp.PointPattern([(1, 1), (5, 5), (8, 2), (5.3, 5.4)], SQUARE, ["a", "b", "a", "b"])
    for interaction in (
        sp.HardCore(0.6),
        sp.MultitypeStrauss(1, hard_core={("b", "b"): 0.6}, types=["a"]),
    ):
        with pytest.raises(sp.InputError, match=r"Points 1 and 3.*largest hard core.*under 0\.5\b"):
            sp.fit(sp.Gibbs("1", interaction), pattern)
    twins = pattern.subset([0, 1, 2, 1])
    with pytest.raises(sp.InputError, match=r"Points 1 and 3.*duplicates"):
        sp.fit(sp.Gibbs("1", sp.StraussHardCore(1, 0.1)), twins)
    with pytest.raises(sp.InputError, match=r"Points 1 and 3.*duplicates"):
        sp.fit(sp.Gibbs("1", sp.HardCore()), twins)


def test_a_fit_that_is_no_process_says_so_and_is_not_simulated():
    clustered = sp.simulate(key(0), sp.Thomas(2.0, kappa=0.3, sigma=0.3), SQUARE)
    with pytest.warns(sp.FitWarning, match="not a valid point process"):
        fit = sp.fit(sp.Gibbs("1", sp.Multiscale([0.4, 0.8])), clustered)
    assert "not a valid point process" in fit.summary()
    with pytest.raises(sp.InputError, match="does not exist"):
        fit.simulate(key(0))
