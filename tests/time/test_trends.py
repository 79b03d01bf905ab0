"""Poisson models in space and time, against closed forms."""

import numpy as np
import pytest
from scipy import integrate

import spjax as sp
from tests.support import HOLED, SQUARE, key, raster, z_score
from tests.time.common import ELEV, MAPS, RAIN, STEPS, TREND, drawn, fitted, retimed

PLAIN = drawn(sp.Poisson(TREND))


def test_steps_in_space_and_time_are_integrated_exactly():
    """With a coefficient for each cell, each rate is its count over its volume."""
    covariates = {
        "east": sp.Window.rectangle(7, 10, 0, 10),
        "phase": sp.TimeSeries([0, 23, 81], ["before", "during", "before"]),
    }
    pattern = drawn(sp.Poisson(0.05), window=SQUARE)
    stripes = sp.Raster([[0.0] * 7 + [1] * 3] * 2, x=np.arange(10) + 0.5, y=[2.5, 7.5])
    is_east = pattern.xy[:, 0] >= 7
    is_during = (pattern.times >= 23) & (pattern.times < 81)
    wanted = np.sum(is_east & is_during) / (30 * 58)
    for east, tolerance in ((stripes, 1e-7), (covariates["east"], 5e-3)):
        fit = sp.fit(sp.Poisson("east * phase"), pattern, covariates=covariates | {"east": east})
        assert fit.predict_at([[8, 5, 50]])[0] == pytest.approx(wanted, tolerance)


@pytest.mark.parametrize("cycle", [30, 1, 100 / 4096])
def test_a_season_has_the_right_likelihood_however_quick(cycle):
    fit = sp.fit(sp.Poisson(f"x + season(t, {cycle})"), drawn(sp.Poisson(0.05), window=SQUARE))
    level, slope, sine, cosine = fit.params.values()
    angle = 2 * np.pi / cycle * (np.arange(1_000_003) + 0.5) * 100 / 1_000_003
    in_time = 100 * np.exp(sine * np.sin(angle) + cosine * np.cos(angle)).mean()
    in_space = 10 * integrate.quad(lambda x: np.exp(level + slope * x), 0, 10)[0]
    # A tenth of a standard error of the count.
    assert in_time * in_space == pytest.approx(fit.n, abs=0.1 * fit.n**0.5)


def test_every_form_of_a_covariate_gives_one_fit():
    moving = [raster(lambda x, y, k=k: np.sin(k / 7) * ELEV(x, y), nx=10, ny=10) for k in STEPS]

    def function(x, y, t):
        return np.sin(t // 10 * 10 / 7) * ELEV(x, y)

    product = fitted(sp.Poisson("elev:rain"), PLAIN)
    for both in (sp.TimeSeries(STEPS, moving), function):
        fit = sp.fit(sp.Poisson("both"), PLAIN, covariates={"both": both})
        gap = fit.params["both"] - product.params["elev:rain"]
        assert abs(gap) < 0.1 * product.stderr["elev:rain"]
    line = sp.TimeSeries([0, 40, 100], [0, 40, 100], "linear")
    slopes = (
        sp.fit(sp.Poisson("line"), PLAIN, covariates={"line": line}),
        fitted(sp.Poisson("t"), PLAIN),
    )
    assert slopes[0].params["line"] == pytest.approx(slopes[1].params["t"], 1e-4)


def test_a_series_that_ends_early_leaves_its_gap_out_aloud():
    short = {"rain": sp.TimeSeries(STEPS[:8], RAIN.values[:8])}
    with pytest.warns(sp.FitWarning, match=r"rain are missing.*\(20\.0%\)"):
        fit = sp.fit(sp.Poisson("rain"), PLAIN, covariates=short)
    assert fit.params == pytest.approx(fitted(sp.Poisson("rain"), PLAIN.during((0, 80))).params)
    with pytest.raises(sp.InputError, match="A forecast needs rain"):
        fit.forecast(key(0), 110)


def test_dates_in_a_series_follow_the_patterns_own():
    period = "2024-01-01", "2024-04-09"
    dated = drawn(sp.Poisson(TREND), period=period)
    days = np.datetime64("2023-12-22") + np.arange(0, 140, 10)
    rain = sp.TimeSeries(days, np.r_[9.0, RAIN.values])
    fit = sp.fit(sp.Poisson("rain"), dated, covariates={"rain": rain})
    assert fit.params == pytest.approx(fitted(sp.Poisson("rain"), PLAIN).params)
    with pytest.raises(sp.InputError, match="has dates"):
        sp.fit(sp.Poisson("rain"), PLAIN, covariates={"rain": rain})


def test_seconds_since_1970_change_only_the_scale():
    start = 1.7e9
    seconds = retimed(PLAIN, start + 86_400 * PLAIN.times, (start, start + 8_640_000))
    slopes = [sp.fit(sp.Poisson("x + t"), own).params["t"] for own in (PLAIN, seconds)]
    assert 86_400 * slopes[1] == pytest.approx(slopes[0], 1e-6)


def test_simulations_have_the_trends_mean_in_space_and_in_time():
    patterns = drawn(sp.Poisson(TREND), 200, window=SQUARE)
    chosen = (patterns.xy[:, 0] < 3) & (patterns.times > 60)
    wanted = (
        np.exp(-3.4) * np.exp(ELEV.values[:, :3]).sum() * 10 * np.exp(0.4 * RAIN.values[6:10]).sum()
    )
    assert abs(z_score(np.bincount(patterns.owner[chosen]), wanted)) < 4


def test_a_peak_that_the_quadrature_misses_is_still_drawn():
    def spike(x, y, t):
        return np.where(np.abs(t - 50.003) < 0.0004, np.log(300), 0.0) + 0 * x

    model = sp.Poisson(sp.Formula("offset(spike)", {"Intercept": np.log(30)}))
    window = sp.Window.rectangle(0, 1, 0, 1)
    times = sp.simulate(
        key(0), model, window, 10, period=(49, 51), covariates={"spike": spike}
    ).times
    assert np.sum(np.abs(times - 50.003) < 0.0004) == pytest.approx(72, abs=4 * 72**0.5)


def test_maps_and_counts_agree():
    fit = fitted(sp.Poisson("elev * rain + t"), drawn(sp.Poisson(TREND), window=SQUARE))
    summed = fit.predict()
    slices = np.mean([fit.predict(time=t).values for t in np.arange(0.5, 100)], axis=0)
    assert summed.values == pytest.approx(100 * slices, 0.02)
    assert summed.values.sum() == pytest.approx(fit.n, 1e-3)
    halves = [fit.expected_count(period=own).value for own in ((0, 35), (35, 100))]
    assert sum(halves) == pytest.approx(fit.n, 1e-3)
    assert fit.predict_interval(time=5).value.values == pytest.approx(fit.predict(time=5).values)
    assert fit.rescaled_times().total == pytest.approx(fit.n, 1e-3)


def test_a_smooth_follows_a_wave_in_time():
    wave = sp.Formula("offset(sin(t / 10))", {"Intercept": -2.5})
    curve = sp.fit(sp.Poisson("s(t)"), drawn(sp.Poisson(wave))).effect("t", level=0.9999)
    wanted = np.exp(-2.5 + np.sin(curve.r / 10))
    assert ((curve.low < wanted) & (wanted < curve.high)).all()
    assert np.median(curve.high / curve.low) < 2.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.fit(sp.Thomas(), PLAIN), "knows nothing of time"),
        (lambda: sp.fit(sp.Gibbs("1", sp.Strauss(0.5)), PLAIN), "knows nothing of time"),
        (lambda: sp.simulate(key(0), sp.Thomas(1.0, 1, 1), HOLED, period=(0, 1)), "knows nothing"),
        (lambda: sp.fit(sp.Hawkes(), PLAIN.without_times()), "lives in space and time"),
        (lambda: sp.simulate(key(0), sp.Hawkes(1.0, 0.5, 1, 1), HOLED), "pass period="),
        (lambda: sp.fit(sp.Poisson("t"), PLAIN.without_times()), "give the points times"),
        (lambda: fitted(sp.Poisson("rain"), PLAIN.without_times()), "pattern with times"),
        (lambda: sp.fit(sp.Poisson("z"), PLAIN), "Unknown covariate 'z'"),
        (lambda: sp.fit(sp.Poisson("t"), PLAIN, covariates={"t": ELEV}), "is the time"),
        (lambda: sp.fit(sp.Poisson("season(t)"), PLAIN), "The period in season"),
        (lambda: sp.fit(sp.Poisson(), [PLAIN, PLAIN.without_times()]), "Treat them alike"),
        (lambda: sp.fit(sp.Poisson(), PLAIN, sp.CompositeLikelihood(grid=9)), "Leave grid"),
        (lambda: sp.fit(sp.Poisson(), PLAIN, sp.HawkesLikelihood()), "is for sp.Hawkes"),
        (lambda: sp.fit(sp.Hawkes(), PLAIN, sp.Logistic()), "Use sp.HawkesLikelihood"),
        (lambda: sp.fit(sp.Poisson(), PLAIN).residuals(), "rescaled_times"),
        (lambda: sp.fit(sp.Poisson(), PLAIN).forecast(key(0), 90), "after the data end"),
        (lambda: sp.fit(sp.Poisson(), PLAIN.without_times()).forecast(key(0), 9), "with times"),
        (lambda: sp.fit(sp.Poisson(), PLAIN.without_times()).predict(time=9), "with times"),
        (lambda: drawn(sp.Poisson(1.0), count=5), "in the plane"),
        (lambda: drawn(sp.Poisson(1e9)), "max_points"),
        (lambda: sp.TimeSeries([0, 2, 1], [1, 2, 3]), "row 2 does not"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(sp.InputError, match=message):
        call()


def test_summaries_in_the_plane_read_the_places():
    fit = sp.fit(sp.Poisson("elev + rain"), PLAIN, covariates=MAPS)
    flat = PLAIN.without_times()
    assert np.array_equal(sp.k_function(PLAIN).value, sp.k_function(flat).value)
    curves = sp.k_function(PLAIN, intensity=fit), sp.k_function(flat, intensity=fit.predict())
    assert curves[0].value == pytest.approx(curves[1].value)


def test_a_function_of_time_is_known_by_its_arguments():
    wanted = fitted(sp.Poisson("sin(t)"), PLAIN).params["sin(t)"]
    for function in (lambda t: np.sin(t), lambda x, y, t=0: np.sin(t)):
        fit = sp.fit(sp.Poisson("f"), PLAIN, covariates={"f": function})
        assert fit.params["f"] == pytest.approx(wanted, abs=0.1 * fit.stderr["f"])


def test_a_forecast_tells_of_what_the_fit_never_saw():
    phases = {"phase": sp.TimeSeries([0, 50, 100], ["a", "b", "c"])}
    for text in ("phase", "C(floor(t / 50))"):
        with pytest.raises(sp.InputError, match="level here that the model has no coefficient for"):
            sp.fit(sp.Poisson(text), PLAIN, covariates=phases).forecast(key(0), 140, 19)
    with pytest.warns(sp.FitWarning, match="well outside"):
        sp.fit(sp.Poisson("s(t)"), PLAIN).forecast(key(0), 130, 19)


def test_an_odd_series_is_named():
    with pytest.warns(sp.FitWarning, match="-9999"):
        sp.TimeSeries([0, 1, 2], [3.0, -9999, 4.0])
    with pytest.warns(sp.FitWarning, match="skips 31 steps after 19"):
        sp.TimeSeries(np.r_[0:20, 50:70], np.ones(40))


def test_a_dead_season_stays_dead_in_a_forecast():
    """The normal approximation would let the log intensity soar where no point was seen."""
    summer = drawn(sp.Poisson(0.1), window=SQUARE)
    summer = summer.subset(np.abs(summer.times - 50) < 15)
    forecast = sp.fit(sp.Poisson("season(t, 100, 2)"), summer).forecast(key(0), 200, 400)
    # The count's own variance, and as much again from the level's estimate.
    assert forecast.mean == pytest.approx(len(summer), abs=(2 * len(summer)) ** 0.5 / 2)
    assert forecast.counts.var() == pytest.approx(2 * len(summer), 0.6)


def test_the_limit_on_a_forecast_is_on_all_its_futures_together():
    with pytest.raises(sp.InputError, match=r"999 futures would hold.*limit of 50,000,000"):
        sp.fit(sp.Poisson("x"), PLAIN).forecast(key(0), 1e6)
