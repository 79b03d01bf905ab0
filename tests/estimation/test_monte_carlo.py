import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import spjax as sp
from tests import exact
from tests.support import (
    SQUARE,
    UNIT,
    assert_lowers_for_cuda,
    close_pairs,
    inhibited,
    key,
    moved,
    on_log_scale,
    quietly,
    uniform,
    values,
)

MLE = sp.MonteCarloMLE
COUNTS = np.array([3, 5, 4, 2, 4, 6, 3, 4, 5, 3, 1, 4])
REPLICATES = [uniform(UNIT, n, seed) for seed, n in enumerate(COUNTS)]
STRAUSS = sp.Gibbs("1", sp.Strauss(0.7))


def noise(fit):
    """The Monte Carlo errors, on the scale of `on_log_scale`."""
    return values(fit.monte_carlo_error) / values(fit.stderr) * on_log_scale(fit)[1]


def assert_matches(fit, function, tolerance=0.05):
    value, stderr = on_log_scale(fit)
    best, errors, _ = exact.maximum(function, value)
    assert fit.converged
    assert (noise(fit) <= tolerance * stderr).all()
    assert (np.abs(value - best) < 4 * noise(fit)).all()
    # A variance from 1 / tolerance² draws has a relative error of √2 × tolerance.
    assert stderr == pytest.approx(errors, rel=4 * tolerance)
    assert abs(fit.log_likelihood - function(*value)) < 4 * fit.log_likelihood_error < 1.2


@pytest.fixture(scope="module")
def crowded():
    return sp.fit(sp.Gibbs("1", exact.CROWDED), REPLICATES, MLE())


@pytest.fixture(scope="module")
def regular():
    return inhibited(SQUARE)


def test_a_tiny_window_gives_the_exact_estimate_and_likelihood(crowded):
    assert_matches(crowded, lambda a, b: exact.crowded(COUNTS, a, b))
    assert crowded.aic == pytest.approx(4 - 2 * crowded.log_likelihood)
    assert "± MC" in crowded.summary()


def test_a_poisson_model_gives_the_exact_estimate_and_likelihood():
    pattern = uniform(SQUARE, 40)
    total = pattern.xy[:, 0].sum()
    fit = sp.fit(sp.Poisson("x"), pattern, MLE())
    assert_matches(fit, lambda a, b: 40 * a + b * total - 100 * np.exp(a) * special.exprel(10 * b))
    plain = sp.fit(sp.Poisson("x"), pattern)
    assert plain.log_likelihood == pytest.approx(
        fit.log_likelihood, abs=4 * fit.log_likelihood_error
    )


def test_hard_rods_give_the_exact_estimate_and_likelihood():
    rods = sp.PointPattern([0.4, 1.5, 3.1, 4.0, 6.2, 7.0, 9.1], sp.Window.box(0, 10))
    fit = sp.fit(sp.Gibbs("1", sp.HardCore(0.6)), rods, MLE())
    assert_matches(fit, lambda a: 7 * a - exact.rods_constant(a, 10, 0.6))


def test_unseen_points_are_integrated_out():
    """With every pair interacting, the margin's points matter through their count alone."""
    model, n = sp.Gibbs("1", sp.Strauss(3.0)), COUNTS
    fit = sp.fit(model, REPLICATES, MLE(edge="missing", margin=0.05, tolerance=0.1))

    def likelihood(a, b):
        seen = n * a + special.comb(n, 2) * b + exact.crowded_constant(a + n * b + np.log(0.21), b)
        return (seen - exact.crowded_constant(a + np.log(1.21), b)).sum()

    assert_matches(fit, likelihood, 0.1)


def test_the_border_is_conditioned_on():
    patterns = [uniform(UNIT, n + 2, seed) for seed, n in enumerate(COUNTS[:6])]
    fit = sp.fit(sp.Gibbs("1", exact.CROWDED), patterns, MLE(edge="border", border=0.1))
    n = np.array([UNIT.erode(0.1).contains(pattern.xy).sum() for pattern in patterns])
    outer = COUNTS[:6] + 2 - n

    def likelihood(a, b):
        constant = exact.crowded_constant(a + outer * b + np.log(0.64), b)
        return (n * (a + outer * b) + special.comb(n, 2) * b - constant).sum()

    assert_matches(fit, likelihood)


def test_a_model_that_is_not_log_linear_goes_through_autodiff():
    class Level(eqx.Module):
        root: jax.Array

        def __call__(self, site):
            return self.root**2

    fit = sp.fit(sp.Gibbs(Level(np.array(1.0)), exact.CROWDED), REPLICATES, MLE())
    assert_matches(fit, lambda a, b: exact.crowded(COUNTS, a**2, b))


def test_fresh_simulations_have_the_observed_statistics(regular):
    fit = sp.fit(STRAUSS, regular, MLE())
    found = np.array([(len(p), close_pairs(p.xy, 0.7)) for p in fit.simulate(key(1), 400)])
    gap = (found.mean(axis=0) - (len(regular), close_pairs(regular.xy, 0.7))) / found.std(axis=0)
    assert (np.abs(gap) < 4 * np.hypot(0.05, 400**-0.5)).all()


def test_one_step_is_one_newton_step_from_the_pseudolikelihood():
    model = sp.Gibbs("1", exact.CROWDED)
    start = on_log_scale(sp.fit(model, REPLICATES, sp.Pseudolikelihood(edge="none")))[0]
    fit, moves = sp.fit(model, REPLICATES, MLE(one_step=True)), 1e-5 * np.eye(2)

    def likelihood(a, b):
        return exact.crowded(COUNTS, a, b)

    slope = [(likelihood(*(start + m)) - likelihood(*(start - m))) / 2e-5 for m in moves]
    wanted = start - np.linalg.solve(exact.hessian(likelihood, start, 1e-3), slope)
    assert (np.abs(on_log_scale(fit)[0] - wanted) < 4 * noise(fit)).all()


@settings(max_examples=3)
@given(st.sampled_from([1e-3, 1.0, 250.0]), st.sampled_from([0.0, 5e5]))
def test_units_and_origin_change_only_the_intercept(crowded, scale, shift):
    patterns = [moved(pattern, scale, (shift, -shift)) for pattern in REPLICATES[::-1]]
    fit = sp.fit(sp.Gibbs("1", sp.Strauss(2 * scale)), patterns, MLE(), key=key(3))
    gap = on_log_scale(fit)[0] + (2 * np.log(scale), 0) - on_log_scale(crowded)[0]
    assert (np.abs(gap) < 4 * np.hypot(noise(fit), noise(crowded))).all()


def test_ratios_of_constants_are_exact():
    found = sp.log_constant_ratio(
        key(0), sp.Poisson(3.0), sp.Gibbs(9.0, exact.CROWDED), UNIT, error=0.03
    )
    assert (
        abs(found.value - (exact.crowded_constant(*np.log([9, 0.7])) - 3)) < 4 * found.error < 0.15
    )


def test_ratios_of_constants_pass_between_hard_cores():
    models = (sp.Gibbs(beta, sp.HardCore(core)) for beta, core in ((1.0, 0.6), (2.0, 0.3)))
    found = sp.log_constant_ratio(key(0), *models, sp.Window.box(0, 10))
    wanted = exact.rods_constant(np.log(2), 10, 0.3) - exact.rods_constant(0, 10, 0.6)
    assert abs(found.value - wanted) < 4 * found.error < 0.5


def test_the_likelihood_ratio_is_exact(crowded):
    test = sp.compare(sp.fit(sp.Poisson(), REPLICATES), crowded)
    level = np.log(COUNTS.mean())
    wanted = 2 * (
        exact.crowded(COUNTS, *on_log_scale(crowded)[0]) - exact.crowded(COUNTS, level, 0)
    )
    assert abs(test.statistic - wanted) < 4 * test.error
    assert test.df == 1


def test_the_bootstrap_ranks_the_likelihood_ratio(regular):
    small = sp.fit(sp.Gibbs("1", sp.Strauss(1.2)), regular, MLE())
    large = sp.fit(sp.Gibbs("1", sp.Multiscale([0.7, 1.2])), regular, MLE())
    test = sp.compare(small, large, bootstrap=19, key=key(0))
    assert test.p_value == 0.05
    assert abs(test.simulated.mean() - 1) < 4 * (2 / 19) ** 0.5


def test_the_profile_likelihood_finds_the_range(regular):
    found = sp.profile(STRAUSS, regular, {"r": [0.4, 0.7, 1.0]}, MLE(likelihood_error=0.5))
    assert found.best.irregular["r"] == 0.7
    assert (found.error > 0).all()
    assert found.objective[1] == pytest.approx(found.best.log_likelihood, abs=4 * 0.5 * 2**0.5)


def test_a_statistic_at_its_edge_has_no_estimate():
    lattice = sp.PointPattern(np.mgrid[1:10, 1:10].reshape(2, -1).T, SQUARE)
    with pytest.warns(sp.FitWarning) as caught:
        fit = sp.fit(STRAUSS, lattice, MLE())
    assert not fit.converged
    assert any("gamma is at the edge of its range" in str(w.message) for w in caught)
    assert np.isnan(fit.log_likelihood)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_sweeps": 400, "tolerance": 0.001}, "budget ran out|chains disagree"),
        ({"max_rounds": 1}, "not converge"),
    ],
)
def test_a_spent_budget_is_not_convergence(regular, options, cause):
    with quietly():
        fit = sp.fit(STRAUSS, regular, MLE(**options))
    assert not fit.converged
    assert any(word in " ".join(fit.notes) for word in cause.split("|"))


def test_collapsed_weights_and_disagreeing_chains_are_named():
    from spjax.inference.monte_carlo.ascent import Ascent
    from spjax.inference.monte_carlo.integrals import Budget, SampledIntegral
    from spjax.models.layout import Layout

    class Normal(SampledIntegral):
        weight, chains, cost, path, value = -1.0, 4, 1, None, 0.0

        def __init__(self, apart):
            self.rng, self.offsets = np.random.default_rng(0), apart * np.arange(4)[:, None, None]

        def move(self, value):
            self.value = value

        def derivatives(self, draws, thin):
            return self.rng.normal(100 * self.value, 10, (4, draws, 1)) + self.offsets

    def trouble(apart, observed):
        parts = (
            Layout(sp.Poisson(1.0)),
            [Normal(apart)],
            lambda v: np.array([observed]),
            np.array([False]),
        )
        return Ascent(*parts, lambda v: "", 0.05, Budget(1e4)).run(np.zeros(1), 5, int).trouble

    assert trouble(0, 5.0) == ""
    assert "weights collapsed" in trouble(0, 500.0)
    assert "chains disagree" in trouble(20, 30.0)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (STRAUSS, {"grid": 8}),
        (STRAUSS, {"margin": 1.0}),
        (STRAUSS, {"border": 1.0}),
        (STRAUSS, {"edge": "wrap"}),
        (STRAUSS, {"chains": 1}),
        (STRAUSS, {"sampler": sp.Perfect()}),
        (sp.Thomas(), {"edge": "border"}),
        (sp.MaternCluster(), {}),
        (sp.LGCP(), {"grid": 5000}),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(regular, model, options):
    with pytest.raises(sp.InputError):
        sp.fit(model, regular, MLE(**options))


def test_a_thomas_process_gives_the_exact_estimate_and_likelihood():
    method = MLE(likelihood_error=0.1, max_proposals=100_000_000, margin=0.5)
    with quietly():
        fit = sp.fit(sp.Thomas(), exact.CLUSTERED, method)
    assert_matches(fit, lambda *v: exact.thomas(exact.CLUSTERED.xy, *v), 0.1)


@pytest.mark.parametrize("leapfrog", [1, 8])
def test_an_lgcp_gives_the_exact_estimate_and_likelihood(leapfrog):
    truth, cells = (
        sp.LGCP(60.0, sp.Exponential(1.0, 0.6)),
        sp.GaussianField(grid=2, factorization="cholesky"),
    )
    with quietly():
        patterns = list(sp.simulate(key(0), truth, UNIT, 8, sampler=cells))
    counts = [exact.cell_counts(pattern, 2) for pattern in patterns]
    fit = sp.fit(truth, patterns, MLE(grid=2, leapfrog=leapfrog))
    assert_matches(fit, lambda *v: sum(exact.lgcp(n, *v) for n in counts), 0.1)


def test_the_stochastic_gradient_leads_optax_to_the_maximum(regular):
    fit, chains = sp.fit(STRAUSS, regular, MLE()), sp.persistent_chains(STRAUSS, regular, 4)
    model, optimiser = chains.model, optax.adam(optax.linear_schedule(0.1, 0.0, 400))

    @eqx.filter_jit
    def step(model, chains, state, key):
        (_, chains), grads = eqx.filter_value_and_grad(sp.stochastic_loss, has_aux=True)(
            model, chains, key
        )
        updates, state = optimiser.update(grads, state)
        return eqx.apply_updates(model, updates), chains, state

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for own in jax.random.split(key(0), 400):
        model, chains, state = step(model, chains, state, own)
    assert not chains.failed
    assert float(model.interaction.r) == pytest.approx(0.7)
    found = model.trend.params["Intercept"], np.log(model.interaction.gamma)
    # The last hundred steps hold about a hundred effective draws.
    assert (
        np.abs(found - on_log_scale(fit)[0]) < 4 * np.hypot(0.1, 0.05) * on_log_scale(fit)[1]
    ).all()
    assert_lowers_for_cuda(sp.stochastic_loss, model, chains, key(0))


def test_chains_that_overflow_give_nan(regular):
    sampler = sp.BirthDeath(capacity=len(regular))
    chains = sp.persistent_chains(sp.Gibbs(50.0, sp.Strauss(0.7, 0.9)), regular, 2, sampler=sampler)
    loss, chains = eqx.filter_jit(sp.stochastic_loss)(chains.model, chains, key(0))
    assert chains.failed
    assert np.isnan(loss)


def test_an_expectations_gradient_is_a_covariance():
    chains = sp.persistent_chains(sp.Gibbs(9.0, exact.CROWDED), REPLICATES[0], 2000)

    def count(model):
        return sp.expectation(lambda xy, present: present.sum(), model, chains, key(0), 2)[0]

    mean, slope = eqx.filter_jit(eqx.filter_value_and_grad(count))(chains.model)
    low, middle, high = exact.crowded_constant(np.log(9) + np.array([-1e-3, 0, 1e-3]), np.log(0.7))
    variance = (low - 2 * middle + high) / 1e-6
    assert mean == pytest.approx((high - low) / 2e-3, abs=4 * (variance / 2000) ** 0.5)
    assert slope.trend.coefficients[0] == pytest.approx(variance, rel=4 * (2 / 2000) ** 0.5)
