"""The Hawkes likelihood against brute force, its simulator against theory, and what follows."""

import os
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spjax as sp
from examples import meningococcal
from spjax.geometry.time.edges import edge_weights
from spjax.geometry.time.period import tick_of
from spjax.inference.hawkes import method as hawkes_method
from tests.support import ISLANDS, SQUARE, key, moved, z_score
from tests.time.common import HAWKES, MAPS, TREND, assert_recovers, drawn, fitted, retimed

EVENTS = drawn(HAWKES)
TRUTH = dict(TREND.given) | {"branching": 0.5, "sigma": 0.2, "delay": 2.0}


class Laplace(sp.Spread):
    def profile(self, z):
        return jnp.exp(-z)


class Incubation(sp.Delay):
    shape: float = sp.parameter("positive", start=1.0)

    def profile(self, z):
        return (z + 1e-12) ** self.shape * np.e**-z


@pytest.fixture(scope="module")
def fit():
    return fitted(sp.Hawkes("elev + rain"), EVENTS)


def gaussian_mass(xy, sigma):
    """In the square."""
    return np.prod(stats.norm.cdf((10 - xy) / sigma) - stats.norm.cdf(-xy / sigma), axis=1)


def by_all_pairs(pattern, background, integral, ratios, space, time, mass, share):
    """`ratios` has a row for each parent, and a column for each child."""
    lag = pattern.times - pattern.times[:, None]
    distance = np.linalg.norm(pattern.xy - pattern.xy[:, None], axis=2)
    terms = np.where(lag > 0, ratios[0] * space(distance) * time(np.abs(lag)), 0)
    offspring = ratios[1] * mass * share(100 - pattern.times)
    return np.log(background + terms.sum(axis=0)).sum() - integral - offspring.sum(), terms


def gaussian_exponential(pattern, params, background, integral, ratios):
    sigma, delay = params["sigma"], params["delay"]
    return by_all_pairs(
        pattern,
        background,
        integral,
        ratios,
        lambda r: np.exp(-0.5 * (r / sigma) ** 2) / (2 * np.pi * sigma**2),
        stats.expon(scale=delay).pdf,
        gaussian_mass(pattern.xy, sigma),
        stats.expon(scale=delay).cdf,
    )


@pytest.mark.parametrize("sigma", [0.01, 0.5, 30])
def test_a_kernels_mass_in_a_square_is_exact_even_on_its_edge(sigma):
    xy = np.r_[SQUARE.sample(key(0), 50), [[0, 0], [10, 4], [1e-5, 9.99], [10, 10]]]
    edges = edge_weights(SQUARE, xy, 15.0)
    within = sp.GaussianSpread(sigma).within(edges.radii)
    mass = within[-1] - edges.weights @ (within[-1] - within)
    assert mass == pytest.approx(gaussian_mass(xy, sigma), abs=2e-5)


@pytest.mark.parametrize("kernel", [sp.PowerLawSpread(0.7, 0.4), sp.GaussianSpread(2.0, cutoff=3)])
def test_a_kernels_mass_among_holes_and_islands_is_that_of_its_rings(kernel):
    xy = ISLANDS.sample(key(1), 5)
    reach = kernel.cutoff or 20.0
    edges = edge_weights(ISLANDS, xy, reach)
    within = kernel.within(edges.radii)
    mass = within[-1] - np.bincount(edges.rows, edges.weights @ (within[-1] - within), 5)
    radii = np.linspace(0, reach, 801)
    for point, found in zip(shapely.points(xy), mass, strict=True):
        circles = shapely.boundary(
            shapely.buffer(point, (radii[1:] + radii[:-1]) / 2, quad_segs=64)
        )
        shares = shapely.length(shapely.intersection(circles, ISLANDS.to_shapely()))
        wanted = shares / shapely.length(circles) @ np.diff(kernel.within(radii))
        assert found == pytest.approx(wanted, abs=3e-4)


def test_the_likelihood_and_the_background_are_sums_over_all_pairs():
    pattern = drawn(sp.Hawkes(0.02, 0.6, 0.6, 4.0), window=SQUARE)
    fit = sp.fit(sp.Hawkes("1"), pattern)

    def height(values):
        params = dict(zip(fit.params, np.exp(values), strict=True))
        rate = params["Intercept"]
        return gaussian_exponential(pattern, params, rate, 1e4 * rate, [params["branching"]] * 2)

    estimates = np.array(list(fit.params.values()))
    centre = np.r_[estimates[0], np.log(estimates[1:])]
    value, terms = height(centre)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)
    rate = np.exp(centre[0])
    assert fit.background_probability() == pytest.approx(
        rate / (rate + terms.sum(axis=0)), abs=1e-7
    )
    steps = 1e-3 * np.eye(4)
    score = [(height(centre + a)[0] - height(centre - a)[0]) / 2e-3 for a in steps]
    bends = [
        [
            sum(s * t * height(centre + s * a + t * b)[0] for s in (1, -1) for t in (1, -1))
            for b in steps
        ]
        for a in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(bends) / 4e-6)))
    assert np.abs(score * errors).max() < 1e-3
    assert list(fit.stderr.values()) == pytest.approx(errors * np.r_[1, estimates[1:]], 2e-3)
    at = np.array([[3.0, 5.0]])
    before = pattern.subset(pattern.times < 60)
    probe = retimed(before, np.r_[before.times, 60], (0, 100), np.r_[before.xy, at])
    wanted = (
        rate + gaussian_exponential(probe, fit.params, 1, 0, [estimates[1]] * 2)[1][:, -1].sum()
    )
    assert fit.conditional_intensity(time=60, grid=5)(3, 5) == pytest.approx(wanted)


@pytest.mark.parametrize("offspring", ["same", pytest.param("any", marks=pytest.mark.slow)])
def test_types_and_productivity_enter_the_likelihood_rightly(offspring):
    truth = sp.Hawkes(0.01, [[0.4, 0.2], [0.1, 0.3]], 0.3, 2.0, types=["a", "b"])
    pattern = drawn(truth, window=SQUARE)
    pattern.columns = {"size": np.cos(np.arange(len(pattern)))}
    fit = sp.fit(sp.Hawkes("marks", productivity="size + x", offspring=offspring), pattern)
    params = fit.params
    code = (pattern.marks == "b").astype(int)
    rates = np.exp(params["Intercept"] + np.array([0, params["marks[T.b]"]]))
    matrix = np.eye(2) * params.get("branching", 0)
    if offspring == "any":
        matrix = np.array([[params[f"branching[{a}→{b}]"] for b in "ab"] for a in "ab"])
    logs = (
        params["branching:size"] * pattern.columns["size"]
        + params["branching:x"] * pattern.xy[:, 0]
    )
    ratios = np.exp(logs)[:, None] * matrix[np.ix_(code, code)], np.exp(logs) * matrix.sum(1)[code]
    value = gaussian_exponential(pattern, params, rates[code], 1e4 * rates.sum(), ratios)[0]
    assert fit.log_likelihood == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(
    ("kernel", "law"),
    [
        (sp.GaussianSpread(2.0), stats.rayleigh(scale=2)),
        (sp.PowerLawSpread(2.0, 0.7), stats.burr12(2, 0.7, scale=2)),
        (Laplace(2.0), stats.gamma(2, scale=2)),
        (sp.ExponentialDelay(2.0, cutoff=3), stats.truncexpon(1.5, scale=2)),
        (sp.PowerLawDelay(2.0, 0.3), stats.lomax(0.3, scale=2)),
        (sp.ConstantDelay(3), stats.uniform(0, 3)),
        (Incubation(2.0, 2.0), stats.gamma(3, scale=2)),
    ],
)
def test_a_kernel_has_its_known_law(kernel, law, x64):
    at = np.array([0.1, 1.0, 2.9, 8.0])
    ring = 2 * np.pi * at if kernel.dimension == 2 else 1
    assert np.asarray(kernel.density(at)) * ring == pytest.approx(law.pdf(at), 1e-6)
    assert np.asarray(kernel.within(at)) == pytest.approx(law.cdf(at), 1e-6)
    shares = np.array([0.001, 0.5, 0.99])
    assert kernel.quantile(shares) == pytest.approx(law.ppf(shares), 1e-4)


def test_simulated_counts_follow_the_renewal_equation():
    """With no loss at the edge, the rate is μ (1 - b exp(-(1 - b) t / delay)) / (1 - b)."""
    patterns = drawn(sp.Hawkes(0.01, 0.7, 1e-4, 10.0), 600, window=SQUARE)
    for end in (20, 100):
        wanted = (end - 0.7 * 10 / 0.3 * -np.expm1(-0.3 * end / 10)) / 0.3
        counts = np.bincount(patterns.owner[patterns.times < end], minlength=600)
        assert abs(z_score(counts, wanted)) < 4


def test_a_fit_recovers_the_truth_and_rescales_to_poisson(fit):
    assert_recovers(fit, TRUTH)
    assert not fit.notes
    residuals = fit.rescaled_times()
    assert residuals.total == pytest.approx(fit.n, abs=0.01)
    assert residuals.p_value > 1e-3
    bursts = drawn(sp.Hawkes(0.02, 0.7, 0.2, 0.05))
    assert sp.fit(sp.Poisson("1"), bursts).rescaled_times().p_value < 1e-6
    assert sp.fit(sp.Hawkes("1"), bursts).rescaled_times().p_value > 1e-3


def test_residuals_by_convolution_are_the_direct_ones(fit, monkeypatch):
    direct = fit.rescaled_times().times
    monkeypatch.setattr("spjax.diagnostics.time.past._MOST_PAIRS", 0)
    monkeypatch.setattr("spjax.diagnostics.time.past._STEPS", 1 << 17)
    assert fit.rescaled_times().times == pytest.approx(direct, abs=1e-3)


def test_cutting_off_far_pairs_moves_no_estimate(monkeypatch):
    pattern = drawn(sp.Hawkes(0.15, 0.5, 0.1, 1.0))
    cut = sp.fit(sp.Hawkes("1"), pattern)
    monkeypatch.setattr(hawkes_method, "_FEW_EVENTS", 10**9)
    whole = sp.fit(sp.Hawkes("1"), pattern)
    assert len(pattern) > 2000
    for name, value in whole.params.items():
        assert cut.params[name] == pytest.approx(value, abs=0.01 * whole.stderr[name])


@pytest.mark.parametrize(("sigma", "delay"), [(0.003, 8.0), (1.0, 0.01), (0.02, 0.05)])
def test_scales_far_from_the_usual_are_found(sigma, delay):
    fit = sp.fit(sp.Hawkes("1"), drawn(sp.Hawkes(0.03, 0.4, sigma, delay)))
    assert_recovers(fit, {"branching": 0.4, "sigma": sigma, "delay": delay})


def test_own_kernels_power_laws_and_a_smooth_background_are_fitted():
    truth = sp.Hawkes(TREND, 0.5, space=Laplace(0.1), time=Incubation(1.0, 2.0))
    fit = fitted(sp.Hawkes("elev + rain", space=Laplace(), time=Incubation()), drawn(truth))
    assert_recovers(fit, {"branching": 0.5, "sigma": 0.1, "delay": 1.0, "shape": 2.0})
    kernels = {"space": sp.PowerLawSpread(cutoff=2), "time": sp.PowerLawDelay(cutoff=10)}
    truth = sp.Hawkes(
        sp.Formula("offset(sin(t / 10))", {"Intercept": -3.4}),
        0.3,
        space=sp.PowerLawSpread(0.1, 1.0, cutoff=2),
        time=sp.PowerLawDelay(0.2, 0.6, cutoff=10),
        productivity=sp.Formula("marks", {"marks": 1.0}),
    )
    pattern = drawn(truth, marks=np.linspace(-1, 1.5, 50))
    fit = sp.fit(sp.Hawkes("s(t)", productivity="marks", **kernels), pattern)
    assert_recovers(fit, {"branching": 0.3, "branching:marks": 1.0, "tail": 1.0, "decay": 0.6})
    assert fit.edf["s(t)"] > 3


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(-3, 3), st.floats(-3, 5), st.floats(-1e6, 1e6), st.randoms(use_true_random=False))
def test_units_origin_and_order_change_only_the_scales(length, duration, shift, random):
    length, duration = 10.0**length, 10.0**duration
    order = random.sample(range(len(EVENTS)), len(EVENTS))
    other = moved(EVENTS.subset(order), length, (shift * length, 0))
    period = duration * np.array([shift, shift + 100])
    other = retimed(other, duration * (shift + EVENTS.times[order]), period)
    before, after = (sp.fit(sp.Hawkes("1"), own) for own in (EVENTS, other))
    wanted = np.multiply(list(before.params.values()), [1, 1, length, duration])
    wanted[0] -= np.log(length**2 * duration)
    assert list(after.params.values()) == pytest.approx(
        wanted, rel=2e-4, abs=2e-4 * min(length, duration)
    )
    assert after.background_probability() == pytest.approx(
        before.background_probability()[order], abs=1e-3
    )


def test_two_copies_are_twice_the_information(fit):
    for second in (EVENTS, retimed(EVENTS, EVENTS.times, (0, 100 + 1e-9))):
        twice = fitted(sp.Hawkes("elev + rain"), [EVENTS, second])
        assert twice.params == pytest.approx(fit.params, 1e-4)
        assert twice.stderr["sigma"] * 2**0.5 == pytest.approx(fit.stderr["sigma"], 1e-3)


def test_shared_places_are_named_and_jitter_mends_them():
    rounded = retimed(EVENTS, EVENTS.times, (0, 100), np.floor(EVENTS.xy * 2) / 2 + 0.25, SQUARE)
    with pytest.warns(sp.FitWarning, match="without bound.*local maximum.*sp.jitter"):
        assert sp.fit(sp.Hawkes("1"), rounded).converged
    households = drawn(sp.Hawkes(0.03, 0.5, 1e-30, 2.0))
    with pytest.warns(sp.FitWarning) as caught:
        fit = sp.fit(sp.Hawkes("1"), households)
    assert "ran off that way" in str(caught[-1].message)
    assert not fit.converged
    assert np.isnan(fit.stderr["sigma"])
    mended = sp.fit(sp.Hawkes("1"), sp.jitter(key(0), households, 0.05))
    assert_recovers(mended, {"branching": 0.5, "delay": 2.0})


def test_rounded_times_and_poisson_points_are_named():
    quick = drawn(sp.Hawkes(0.03, 0.5, 0.2, 1.0))
    with pytest.warns(sp.FitWarning, match="rounded to 1,.*hides.*lag=1"):
        sp.fit(sp.Hawkes("1"), retimed(quick, np.floor(quick.times), (0, 100)))
    with pytest.warns(sp.FitWarning, match="rounded to 10,.*lag=10"):
        sp.fit(sp.Hawkes("1"), retimed(quick, quick.times // 10 * 10, (0, 100)))
    with pytest.warns(sp.FitWarning, match="no more than Poisson"):
        fit = sp.fit(sp.Hawkes("1"), drawn(sp.Poisson(0.04)))
    assert np.isnan([fit.stderr[name] for name in ("branching", "sigma", "delay")]).all()


def test_an_explosive_process_is_flagged_and_bounded():
    model = sp.Hawkes(0.002, 1.5, 0.2, 5.0)
    with pytest.warns(sp.FitWarning, match="explosive"):
        pattern = drawn(model, period=(0, 45))
    with pytest.warns(sp.FitWarning, match="branching ratio is 1.*explosive"):
        sp.fit(sp.Hawkes("1"), pattern)
    with pytest.raises(sp.InputError, match="stopped at 20,000 events"):
        drawn(model, period=(0, 1000), max_points=20_000)


def test_a_forecast_carries_on_from_the_past():
    """Each past event's remaining offspring start families of mean size 1 / (1 - b)."""
    pattern = drawn(sp.Hawkes(0.01, 0.7, 1e-3, 10.0), window=SQUARE)
    fit = sp.fit(sp.Hawkes("1"), pattern)
    level, ratio, _, delay = fit.params.values()
    rate = 100 * np.exp(level)
    excess = rate + ratio * np.exp((pattern.times - 100) / delay).sum() / delay - rate / (1 - ratio)
    wanted = 10 * rate / (1 - ratio) + excess * delay / (1 - ratio) * -np.expm1(
        -(1 - ratio) * 10 / delay
    )
    forecast = fit.forecast(key(0), 110, 2000, parameter_error=False, grid=50)
    assert abs(z_score(forecast.counts, wanted)) < 4
    assert forecast.map.values.mean() * 100 == pytest.approx(wanted, abs=4 * forecast.count().error)
    assert forecast.patterns.times.min() >= 100
    halves = [forecast.count(sp.Window.rectangle(k, k + 5, 0, 10)).value for k in (0, 5)]
    assert sum(halves) == pytest.approx(forecast.mean)
    assert fit.forecast(key(0), 110, 2000).counts.var() > forecast.counts.var()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.Hawkes(space=sp.Gaussian()), "space must be a kernel"),
        (lambda: sp.Hawkes(delay=1.0, time=sp.ConstantDelay(3)), "has no delay"),
        (lambda: sp.Hawkes(branching=np.eye(2)), "needs types="),
        (lambda: sp.Hawkes(productivity="s(x)"), "plain terms"),
        (lambda: sp.fit(sp.Hawkes(productivity="age"), EVENTS), "Unknown variable in productivity"),
        (lambda: sp.fit(sp.Hawkes(offspring="same"), EVENTS), "no types of point"),
        (lambda: sp.fit(sp.Hawkes(), EVENTS.subset([0, 1])), "10 events or more"),
        (lambda: drawn(sp.Hawkes(0.1, 0.5)), "needs a value for sigma, delay"),
        (lambda: drawn(sp.Hawkes(0.1, 0.5, 1, 1, productivity="x")), "no value for branching:x"),
        (
            lambda: sp.fit(sp.Hawkes("a"), EVENTS, covariates={"a": sp.TimeSeries([0, 9], [1, 2])}),
            "needs them everywhere",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sp.InputError, match=message):
        call()


def test_a_kernel_with_no_integral_is_refused():
    class Flat(sp.Spread):
        def profile(self, z):
            return 1 / (1 + z)

    with pytest.raises(sp.InputError, match="falls too slowly"):
        sp.fit(sp.Hawkes(space=Flat()), EVENTS)


@pytest.mark.slow
def test_the_layer_is_the_fits_likelihood_and_lowers_for_cuda(x64):
    pattern = EVENTS.during((0, 40))
    model = sp.Hawkes("elev + rain", productivity="x")
    fit = fitted(model, pattern)
    data = sp.prepare(model, pattern, covariates=MAPS)
    value, slope = eqx.filter_value_and_grad(sp.loss)(fit.model, data)
    assert value == pytest.approx(fit.loss, abs=1e-4)
    assert np.abs(np.concatenate([np.ravel(own) for own in jax.tree.leaves(slope)])).max() < 1e-2
    assert sp.get_params(sp.solve(model, data)) == pytest.approx(fit.params, 1e-3)
    text = jax.jit(sp.loss).trace(fit.model, data).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text


@pytest.mark.slow
def test_the_posterior_of_many_events_is_near_the_likelihoods_normal(fit, tmp_path):
    sampled = sp.posterior(key(0), sp.Hawkes("elev + rain"), EVENTS, MAPS, chains=2, draws=400)
    sampled.save(tmp_path / "posterior.spjax")
    posterior = sp.load(tmp_path / "posterior.spjax")
    for name, value in fit.params.items():
        error = 4 / posterior.effective_size[name] ** 0.5
        # A skewed parameter's mean lies above its mode, by about 1.5 of its relative errors.
        skew = 1.5 * fit.stderr[name] / abs(value) if name not in dict(TREND.given) else 0.1
        assert posterior.params[name] == pytest.approx(value, abs=(error + skew) * fit.stderr[name])
        assert posterior.stderr[name] == pytest.approx(fit.stderr[name], error)
    forecasts = [own.forecast(key(1), 110, 400).count() for own in (fit, posterior)]
    assert abs(forecasts[0].value - forecasts[1].value) < 4 * 2**0.5 * forecasts[0].error


def test_the_meningococcal_fit_is_twinstims():
    shared = Path(__file__).parents[3] / "shared" / "data"
    folder = Path(os.environ.get("SPJAX_EXAMPLES") or shared) / "events"
    if not folder.is_dir():
        pytest.skip("the meningococcal cases are absent: put events/ in SPJAX_EXAMPLES")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = meningococcal.analyse(*meningococcal.read(folder))
    assert fit.log_likelihood == pytest.approx(-9474.92, abs=0.01)
    for name, value in meningococcal.as_twinstim(fit).items():
        published, error = meningococcal.TWINSTIM[name]
        assert value == pytest.approx(published, abs=0.1 * error)
    assert "local maximum" in fit.notes[0]


@pytest.mark.parametrize("exponent", [1e3, 1e7, 1e15])
def test_a_power_law_near_its_light_limit_has_that_limits_quantiles(exponent):
    shares = np.array([0.01, 0.5, 0.99])
    delay = sp.PowerLawDelay(delay=2 * exponent, decay=exponent)
    spread = sp.PowerLawSpread(sigma=0.2 * (2 * exponent) ** 0.5, tail=exponent)
    growth = np.expm1(-np.log1p(-shares) / exponent)
    assert delay.quantile(shares) == pytest.approx(2 * exponent * growth, 1e-3)
    assert spread.quantile(shares) == pytest.approx(spread.sigma * growth**0.5, 1e-3)


def test_a_power_laws_light_limit_is_named_for_both_its_parameters():
    light = sp.Hawkes(0.03, 0.5, 0.2, time=sp.PowerLawDelay(delay=2e7, decay=1e7))
    assert light.time.meaning("delay", "high") == light.time.meaning("decay", "high")
    assert "steady rate" in sp.PowerLawDelay(delay=2e7, decay=1.0).meaning("delay", "high")
    backward = np.array([0, 0, 0, -1.0, -1.0])
    assert (hawkes_method._toward_light_tails(backward, light) == -backward).all()


@pytest.mark.parametrize("nudge", [1e-8, 1e-5])
def test_ties_that_were_broken_by_nudges_are_still_rounded_times(nudge):
    days = np.floor(EVENTS.times)
    nudged = days + nudge * (np.arange(len(days)) - np.searchsorted(days, days))
    assert (tick_of(nudged), tick_of(EVENTS.times)) == (1, 0)
