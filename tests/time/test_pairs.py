"""Summaries of pairs, and the cluster, Cox and Strauss models, in space and time."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.spatial import KDTree

import spjax as sp
from spjax.geometry.observations import StudyRegion
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.period import Period
from spjax.simulation.chains import birth_death, settle
from spjax.simulation.chains.chain import log_hastings
from spjax.simulation.setup import Simulation
from tests.api.routes import ROUTES
from tests.support import HOLED, SQUARE, key, moved, raster, z_score
from tests.time.common import ELEV, MAPS, TREND, assert_recovers, drawn, fitted, retimed

THOMAS = sp.SpaceTimeThomas(0.05, kappa=0.01, sigma=0.2, duration=2.0)
CLUSTERED = drawn(THOMAS, window=SQUARE)
R = np.array([0.3, 1.0])
LAGS = np.array([2.0, 5.0, 9.0])


def gaps(pattern, other=None):
    other = pattern if other is None else other
    return np.abs(pattern.xy[:, None] - other.xy), np.abs(pattern.times[:, None] - other.times)


def known_k(pattern, intensity):
    """With the true intensity, and so unbiased."""
    count = len(pattern)
    return sp.space_time_k(pattern, R, LAGS).value * count * (count - 1) / (1e4 * intensity) ** 2


def test_k_is_a_weighted_sum_over_all_pairs():
    intensity = 1 + CLUSTERED.times / 50
    offset, lag = gaps(CLUSTERED)
    weight = np.outer(1 / intensity, 1 / intensity) * (1 - np.eye(len(lag)))
    corrected = weight / (np.prod(10 - offset, axis=2) * (100 - lag))
    distance = np.linalg.norm(offset, axis=2)
    wanted = [[corrected[(distance <= r) & (lag <= t)].sum() for t in LAGS] for r in R]
    for source in (intensity, lambda x, y, t: 7 + 7 * t / 50):
        found = sp.space_time_k(CLUSTERED, R, LAGS, intensity=source).value
        assert found == pytest.approx(np.array(wanted) * 1e8 / weight.sum())


def test_a_poisson_trend_in_a_holed_window_has_the_poisson_k_and_g():
    patterns = drawn(sp.Poisson(TREND), 100)
    truth = fitted(sp.Poisson("elev + rain"), patterns)
    for function in (sp.space_time_k, sp.space_time_pair_correlation):
        found = function(patterns, R, LAGS, intensity=truth)
        assert np.abs(z_score(found.value, found.theory)).max() < 4


def test_thomas_patterns_have_their_k():
    within = np.outer(-np.expm1(-(R**2) / 0.16), 2 * stats.norm.cdf(LAGS / 8**0.5) - 1)
    wanted = 2 * np.pi * np.outer(R**2, LAGS) + within / 0.01
    found = [known_k(own, 0.05) for own in drawn(THOMAS, 150, window=SQUARE)]
    assert np.abs(z_score(found, wanted)).max() < 4


@pytest.mark.slow
def test_lgcp_patterns_have_their_mean_and_k():
    model = sp.LGCP(0.05, sp.Separable(sp.Exponential(1.0, 1.5), sp.Gaussian(scale=12.0)))
    patterns = drawn(model, 150, window=SQUARE)
    middles = (np.arange(200) + 0.5) / 200

    def k(r, lag):
        g = np.exp(np.outer(np.exp(-r * middles / 1.5), np.exp(-((lag * middles / 12) ** 2))))
        return 4 * np.pi * r**2 * lag * np.mean(middles[:, None] * g)

    wanted = [[k(r, lag) for lag in LAGS] for r in R]
    assert abs(z_score(patterns.counts, 500)) < 4
    assert np.abs(z_score([known_k(own, 0.05) for own in patterns], wanted)).max() < 4


@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-1e4, 1e4))
def test_k_follows_the_units(length, duration, shift):
    length, duration = 10.0**length, 10.0**duration
    other = moved(CLUSTERED, length, (shift * length, 0))
    other = retimed(
        other, duration * (shift + CLUSTERED.times), duration * np.r_[shift, shift + 100]
    )
    found = sp.space_time_k(other, length * R, duration * LAGS).value
    assert found / (length**2 * duration) == pytest.approx(
        sp.space_time_k(CLUSTERED, R, LAGS).value
    )


def test_the_separability_test_has_its_size_and_power():
    patterns = drawn(sp.Poisson(TREND), 40)
    p_values = [
        sp.separability_test(key(k), own, R, LAGS, 39).p_value for k, own in enumerate(patterns)
    ]
    assert abs(z_score(p_values, 0.5125)) < 4
    assert sp.separability_test(key(0), CLUSTERED, n=99).p_value == 0.01
    drift = sp.Formula("I((x - 5) * (t - 50))", {"Intercept": -3, "I((x - 5) * (t - 50))": 0.01})
    assert sp.separability_test(key(0), drawn(sp.Poisson(drift)), n=99).p_value == 0.01


def test_an_envelope_rejects_poisson_for_clusters_and_keeps_the_truth():
    wrong = sp.envelope(
        key(0), sp.fit(sp.Poisson(), CLUSTERED), sp.space_time_k, 39, r=R, lags=LAGS
    )
    assert (wrong.p_value, wrong.simulated.shape) == (0.025, (39, 2, 3))
    assert (wrong.observed > wrong.high).all()
    true = sp.envelope(key(1), THOMAS, sp.space_time_k, 39, pattern=CLUSTERED, r=R, lags=LAGS)
    assert np.abs((true.observed - true.mean) / true.simulated.std(axis=0)).max() < 4


def test_a_thomas_fit_recovers_a_steep_trend_and_its_clusters():
    steep = sp.Formula("elev + rain", {"Intercept": -3.4, "elev": 3.0, "rain": 0.8})
    pattern = drawn(THOMAS.replace(trend=steep))
    fit = fitted(
        sp.SpaceTimeThomas("elev + rain"), pattern, sp.SpaceTimePairLikelihood(simulations=40)
    )
    assert_recovers(fit, dict(steep.given) | {"kappa": 0.01, "sigma": 0.2, "duration": 2.0})
    assert fit.stderr["elev"] > 2 * fitted(sp.Poisson("elev + rain"), pattern).stderr["elev"]


@pytest.mark.slow
def test_the_pairs_gain_makes_no_aic():
    """A better trend leaves less to gain, so such an AIC would prefer the worse."""
    fit = sp.fit(sp.SpaceTimeThomas("1"), CLUSTERED, sp.SpaceTimePairLikelihood(simulations=0))
    assert np.isnan(fit.aic)
    assert "AIC" not in fit.summary()


def test_the_intercepts_error_is_the_counts_in_closed_form():
    fit = sp.fit(sp.SpaceTimeThomas(), CLUSTERED, sp.SpaceTimePairLikelihood(simulations=0))
    spreads = 2**0.5 * np.array([fit.params[name] for name in ("sigma", "sigma", "duration")])
    overlap = np.prod(1 - spreads * (2 / np.pi) ** 0.5 / [10, 10, 100])
    wanted = 1 / fit.n + overlap / (1e4 * fit.params["kappa"])
    assert fit.stderr["Intercept"] ** 2 == pytest.approx(wanted, 0.02)
    assert "simulations=0" in fit.summary()


@pytest.mark.slow
def test_an_lgcp_fit_recovers_the_truth_beside_a_smooth():
    values = {"variance": 1.5, "scale": 0.8, "duration": 8.0}
    shapes = sp.Exponential(), sp.Exponential()
    trend = sp.Formula("elev", {"Intercept": -2.3, "elev": 1.0})
    pattern = drawn(sp.LGCP(trend, sp.Separable(*shapes, **values)))
    method = sp.SpaceTimePairLikelihood(simulations=30)
    fit = fitted(sp.LGCP("elev + s(t)", sp.Separable(*shapes)), pattern, method)
    assert_recovers(fit, values | {"elev": 1.0})
    assert fit.edf["s(t)"] < fitted(sp.Poisson("elev + s(t)"), pattern).edf["s(t)"]


def test_poisson_points_are_not_taken_for_clusters():
    with pytest.warns(sp.FitWarning, match="no more clustering"):
        fit = sp.fit(sp.SpaceTimeThomas(), drawn(sp.Poisson(0.05)))
    assert np.isnan(fit.stderr["sigma"])
    assert fit.stderr["Intercept"] == pytest.approx(fit.n**-0.5, 0.2)


def neighbours(pattern, of):
    offset, lag = gaps(of, pattern)
    return ((np.linalg.norm(offset, axis=2) <= 0.8) & (lag <= 4)).sum(axis=1)


def gnz(patterns, activity):
    """Σ h(x, X - x) - ∫ h(u, X) λ(u | X), whose mean is zero, for h = 1, t and the neighbours."""
    window, period = patterns[0].window, patterns[0].period
    volume = window.area * (period[1] - period[0])
    rows = []
    everywhere = drawn(sp.Poisson(1000 / volume), len(patterns), 1, window, period)
    for pattern, probes in zip(patterns, everywhere, strict=True):
        near = neighbours(pattern, probes)
        mass = activity(*probes.xy.T, probes.times) * 0.4**near * volume / 1000
        seen = len(pattern), pattern.times.sum(), (neighbours(pattern, pattern) - 1).sum()
        rows.append(np.subtract(seen, [mass.sum(), mass @ probes.times, mass @ near]))
    return np.array(rows)


STRAUSS = sp.SpaceTimeStrauss(0.8, 4, 0.4)
SAMPLERS = [
    pytest.param(sp.BirthDeath(cells=False), id="list"),
    pytest.param(sp.BirthDeath(cells=True), id="cells", marks=pytest.mark.slow),
    pytest.param(sp.ContinuousTime(), id="continuous", marks=pytest.mark.slow),
    pytest.param(sp.BirthDeath(move=0.5, step_size=1.0), id="moves", marks=pytest.mark.slow),
    pytest.param(sp.Perfect(), id="perfect", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_strauss_patterns_satisfy_the_identity_of_georgii_nguyen_and_zessin(sampler):
    values = {"Intercept": -2.5, "elev": 1.0, "rain": 0.6, "t": 0.02}
    model = sp.Gibbs(sp.Formula("elev + rain + t", values), STRAUSS)
    patterns = drawn(model, 150, period=(5, 30), sampler=sampler)
    assert HOLED.contains(patterns.xy).all()

    def activity(x, y, t):
        return np.exp(-2.5 + ELEV(x, y) + 0.6 * np.sin(t // 10 * 10 / 7) + 0.02 * t)

    assert np.abs(z_score(gnz(patterns, activity), 0)).max() < 4


@pytest.mark.slow
def test_that_identity_fails_when_the_acceptance_ratio_is_wrong(monkeypatch):
    def lowered(new, old, n, *rest):
        return log_hastings(new - 0.2, old - 0.2, n, *rest)

    monkeypatch.setattr(birth_death, "log_hastings", lowered)
    # A function of its own is traced anew, and leaves no wrong kernel to other tests.
    advance = settle._advance.__wrapped__
    monkeypatch.setattr(settle, "_advance", jax.jit(lambda *a: advance(*a), static_argnums=0))
    sampler = sp.BirthDeath(cells=False)
    patterns = drawn(sp.Gibbs(0.15, STRAUSS), 100, window=SQUARE, period=(0, 20), sampler=sampler)
    assert np.abs(z_score(gnz(patterns, lambda x, y, t: 0.15), 0)).max() > 8


@pytest.mark.slow
def test_an_expanded_strauss_process_carries_its_covariates_and_has_no_edge_effect():
    """The maps are flat, and end with the window and the period."""
    covariates = {
        "flat": raster(lambda x, y: 1 + 0 * x),
        "steady": sp.TimeSeries([0, 6], [1.0, 1.0]),
    }
    trend = sp.Formula("0 + offset(flat) + offset(steady - 3)", {})
    options = {"period": (0, 12), "covariates": covariates, "edge": "expand"}
    patterns = sp.simulate(key(0), sp.Gibbs(trend, STRAUSS), SQUARE, 60, **options)
    core = [own.within(SQUARE.erode(2)).during((4, 8)) for own in patterns]
    differences = patterns.counts / 1200 - np.array(list(map(len, core))) / 144
    assert abs(z_score(differences, 0)) < 4


@pytest.mark.slow
def test_an_expanded_trend_is_not_read_where_it_is_undefined():
    trend = sp.Formula("log(t) + sqrt(x)", {"Intercept": -3, "log(t)": -0.3, "sqrt(x)": 0.3})
    model = sp.Gibbs(trend, STRAUSS.replace(gamma=1.0))
    patterns = drawn(model, 30, window=SQUARE, period=(0, 10), edge="expand")
    across = 10 * np.mean(np.exp(0.3 * np.sqrt(np.arange(0.005, 10, 0.01))))
    assert abs(z_score(patterns.counts, np.exp(-3) * 10 * across * 10**0.7 / 0.7)) < 4


def test_a_chain_says_when_its_table_cannot_hold_a_covariate():
    model = sp.Gibbs(sp.Formula("cycle", {"Intercept": -6.0, "cycle": 1.0}), STRAUSS)
    cycle = {"cycle": lambda x, y, t: np.sin(x + 20 * t)}
    domain = SpaceTime(SQUARE, Period.of((0, 100)))
    simulation = Simulation(model, StudyRegion.of(SQUARE, cycle)._replace(window=domain))
    with pytest.warns(sp.FitWarning, match="changes too quickly.*sp.Perfect"):
        sp.BirthDeath().build(simulation.target())


def test_a_strauss_fit_solves_its_equations_and_recovers_the_truth():
    model = sp.Gibbs(0.15, sp.SpaceTimeStrauss(0.8, 4, 0.4))
    pattern = drawn(model, window=SQUARE, period=(0, 50), edge="expand")
    unknown = sp.Gibbs("1", sp.SpaceTimeStrauss(0.8, 4))
    assert_recovers(sp.fit(unknown, pattern), {"Intercept": np.log(0.15), "gamma": 0.4})
    fit = sp.fit(unknown, pattern, sp.SpaceTimePseudolikelihood(edge="none"))
    near = neighbours(pattern, drawn(sp.Poisson(4.0), seed=1, window=SQUARE, period=(0, 50)))
    terms = (
        5000 * np.exp(fit.params["Intercept"]) * fit.params["gamma"] ** near * [near * 0 + 1, near]
    )
    seen = [fit.n, (neighbours(pattern, pattern) - 1).sum()]
    assert np.abs(z_score(terms.T, seen)).max() < 4


@pytest.mark.slow
def test_a_strauss_fit_is_that_on_a_million_sobol_nodes():
    route = ROUTES["space-time-strauss"]()
    points = np.c_[route.data.xy, route.data.times]
    reach = np.array([0.7, 0.7, 4.0])
    low = np.r_[route.data.window.lower, route.data.period[0]] + reach
    high = np.r_[route.data.window.upper, route.data.period[1]] - reach
    nodes = stats.qmc.scale(stats.qmc.Sobol(3, seed=0).random(1 << 20), low, high)

    def counts(sites):
        trees = KDTree(sites / reach), KDTree(points / reach)
        box = trees[0].sparse_distance_matrix(trees[1], 1, np.inf, output_type="ndarray")
        is_close = np.hypot(*(sites[box["i"]] - points[box["j"]])[:, :2].T) <= 0.7
        return np.bincount(box["i"][is_close], minlength=len(sites))

    seen = counts(points[((points >= low) & (points <= high)).all(axis=1)]) - 1
    volumes = np.bincount(counts(nodes)) * np.prod(high - low) / len(nodes)
    k = np.arange(len(volumes))
    gamma = optimize.brentq(lambda gamma: (k - seen.mean()) * gamma**k @ volumes, 0.01, 1)
    right = {"Intercept": np.log(len(seen) / (gamma**k @ volumes)), "gamma": gamma}
    fit = route.fit()
    for name, value in right.items():
        assert fit.params[name] == pytest.approx(value, abs=0.05 * fit.stderr[name])


@pytest.mark.slow
def test_a_strauss_variance_is_coeurjolly_and_rubaks_sum_over_points_and_pairs():
    pattern = drawn(sp.Gibbs(0.15, sp.SpaceTimeStrauss(0.8, 4, 0.4)), window=SQUARE, period=(0, 50))
    method = sp.SpaceTimePseudolikelihood(edge="none")
    fit = sp.fit(sp.Gibbs("1", sp.SpaceTimeStrauss(0.8, 4)), pattern, method)
    offset, lag = gaps(pattern, pattern)
    close = (np.linalg.norm(offset, axis=2) <= 0.8) & (lag <= 4) & ~np.eye(fit.n, dtype=bool)
    statistics = np.c_[np.ones(fit.n), close.sum(axis=1)]
    without = statistics - [0, 1]
    slope = statistics.T @ statistics
    variance = slope + (1 / fit.params["gamma"] - 1) * without.T @ close @ without
    variance[1, 1] += close.sum()
    errors = np.sqrt(np.diag(np.linalg.solve(slope, np.linalg.solve(slope, variance).T)))
    assert list(fit.stderr.values()) == pytest.approx(errors * [1, fit.params["gamma"]], rel=1e-6)


@pytest.mark.slow
def test_a_strauss_fit_is_compared_with_a_poisson_fit_on_its_border():
    pattern = drawn(sp.Gibbs(0.15, sp.SpaceTimeStrauss(0.8, 4, 0.4)), window=SQUARE, period=(0, 50))
    larger = sp.fit(sp.Gibbs("1", sp.SpaceTimeStrauss(0.8, 4)), pattern)
    null = sp.fit(sp.Poisson("1"), pattern, sp.SpaceTimePseudolikelihood(border=(0.8, 4)))
    inside = (np.abs(np.c_[pattern.xy - 5, pattern.times - 25]) <= [4.2, 4.2, 21]).all(axis=1)
    assert null.params["Intercept"] == pytest.approx(np.log(inside.sum() / (8.4**2 * 42)))
    assert sp.compare(sp.fit(sp.Poisson("1"), pattern), larger).p_value < 1e-6
    with pytest.raises(sp.InputError, match="for points with times"):
        sp.fit(sp.Poisson("1"), pattern.without_times(), sp.SpaceTimePseudolikelihood())


@pytest.mark.slow
def test_a_profile_finds_the_radius_and_the_lag():
    pattern = drawn(sp.Gibbs(0.15, sp.SpaceTimeStrauss(0.7, 5, 0.1)))
    grid = {"r": [0.5, 0.7, 0.9], "lag": [3, 5, 7]}
    profile = sp.profile(sp.Gibbs("1", sp.SpaceTimeStrauss(1, 1)), pattern, grid, covariates=MAPS)
    assert profile.best.irregular == {"r": 0.7, "lag": 5}


@pytest.mark.parametrize(
    "call",
    [
        sp.space_time_k,
        lambda own: sp.fit(sp.Gibbs("1", sp.SpaceTimeStrauss(1.0, 0.9)), own),
        lambda own: sp.fit(sp.SpaceTimeThomas(), own, sp.SpaceTimePairLikelihood(simulations=0)),
    ],
)
def test_plain_dates_are_named_wherever_they_bias_pairs(call):
    pattern = drawn(sp.Poisson(0.1))
    with pytest.warns(sp.FitWarning, match="rounded to 1,.*sp.jitter"):
        call(retimed(pattern, np.floor(pattern.times), (0, 100)))
