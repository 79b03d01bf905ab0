"""`sp.simulator` in time and with new rasters, against closed forms and `sp.simulate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import spjax as sp
from spjax.simulation.padded import thinning
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    assert_mean,
    assert_same_mean,
    key,
)
from tests.time.common import ELEV, HAWKES, MAPS, PERIOD, TREND

slow = pytest.mark.slow
TYPES = "a", "b"
BY_TYPE = sp.Formula("marks + x", {"Intercept": -5.5, "marks[T.b]": 0.5, "x": 0.1})


def draws(model, n, window=HOLED, capacity=768, **options):
    draw = sp.simulator(model, window, capacity, **options)
    keys = jax.random.split(key(0), n)
    points = jax.device_get(jax.jit(lambda: jax.lax.map(lambda key: draw(key, model), keys))())
    assert not points.overflow.any()
    return points


def summary(xy, times, marks):
    """The count, first moments, and the close pairs at two scales, in all and from type to type."""
    distance = np.linalg.norm(xy - xy[:, None], axis=-1)
    lag = times - times[:, None]
    close = [(distance < r) & (lag > 0) & (lag < wait) for r, wait in ((0.2, 1), (0.8, 6))]
    waves = np.sin(times / 7).sum(), (times < 5).sum(), (xy[:, 0] < 0.3).sum()
    pairs = [pair.sum() for pair in close] + [marks @ close[1] @ (1 - marks)]
    return len(xy), *xy.sum(axis=0), times.sum(), *waves, marks.sum(), *pairs


@slow
@pytest.mark.parametrize(
    ("model", "types"),
    [
        (sp.Poisson(TREND), None),
        (sp.Poisson(BY_TYPE), TYPES),
        (HAWKES, None),
        (sp.Hawkes(BY_TYPE, [[0.1, 0.6], [0.2, 0.3]], 0.2, 1.0, types=TYPES), None),
        (sp.Hawkes(BY_TYPE, 0.5, 0.3, 2.0, offspring="same"), TYPES),
        (
            sp.Hawkes(
                0.015,
                0.5,
                space=sp.PowerLawSpread(0.2, 0.6),
                time=sp.ConstantDelay(4),
                productivity=sp.Formula("elev", {"elev": 0.7}),
            ),
            None,
        ),
        (sp.SpaceTimeThomas(TREND, kappa=0.004, sigma=0.3, duration=2.0), None),
        (sp.Gibbs(TREND, sp.SpaceTimeStrauss(0.8, 6, 0.3)), None),
    ],
    ids=["poisson", "types", "hawkes", "any", "same", "productive", "thomas", "strauss"],
)
def test_draws_in_time_are_like_those_of_simulate(model, types):
    options = {"period": PERIOD, "covariates": MAPS, "types": types}
    count = 300 if model.point_interaction is None else 60
    points = draws(model, count, capacity=768, **options)
    columns = zip(points.mask, points.xy, points.times, points.marks, strict=True)
    ours = [summary(*(column[mask] for column in rest)) for mask, *rest in columns]
    assert (np.diff(points.times)[points.mask[:, 1:]] >= 0).all()
    assert HOLED.contains(points.xy[points.mask]).mean() > 0.9999  # but for float32's rounding
    theirs = [
        summary(p.xy, p.times, np.zeros(len(p)) if p.marks is None else 1 * (p.marks == "b"))
        for p in sp.simulate(key(1), model, HOLED, count, **options)
    ]
    varies = np.std(theirs, axis=0) > 0
    assert_same_mean(np.array(ours)[:, varies], np.array(theirs)[:, varies])


@slow
def test_hawkes_counts_follow_the_renewal_equation():
    ratio, delay, end = 0.7, 3.0, 20
    model = sp.Hawkes(0.02, ratio, 1e-4, delay)
    counts = draws(model, 2000, SQUARE, 256, period=(1000, 1000 + end)).mask.sum(axis=1)
    rate = (1 - ratio) / delay
    assert_mean(counts, 2 * (end + ratio * np.expm1(-rate * end) / rate) / (1 - ratio))


@slow
def test_a_draw_that_passes_its_peak_starts_again(monkeypatch):
    monkeypatch.setattr(thinning, "_HEADROOM", 0.3)
    model = sp.Poisson(sp.Formula("t", {"Intercept": -5.0, "t": 0.02}))
    points = draws(model, 300, SQUARE, period=PERIOD)
    assert_mean(points.mask.sum(axis=1), 100 * np.exp(-5) * np.expm1(2) / 0.02)


@slow
def test_an_explosion_or_a_bad_value_is_an_overflow():
    model = sp.Hawkes(0.01, 0.5, 0.2, 1.0)
    draw = sp.simulator(model, SQUARE, period=PERIOD)

    def overflows(ratio):
        return draw(key(0), sp.set_params(model, {"branching": ratio})).overflow

    flags = jax.vmap(overflows)(jnp.array([0.5, 1.5, 1e12, -1, np.nan]))
    assert flags.tolist() == [False, True, True, True, True]
    assert_lowers_for_cuda(overflows, jnp.array(0.5))


LEVEL = sp.Formula("elev", {"Intercept": 0.0, "elev": 1.0})
IN_TIME = sp.Formula("elev", {"Intercept": -5.0, "elev": 1.0})
PRODUCTIVE = sp.Formula("elev", {"elev": 0.5})


@slow
@pytest.mark.parametrize(
    ("model", "period", "interpolation"),
    [
        (sp.Poisson(LEVEL), None, "linear"),
        (sp.Thomas(LEVEL, 0.5, 0.2), None, "nearest"),
        (sp.LGCP(LEVEL, sp.Exponential(0.3, 2.0)), None, "nearest"),
        (sp.Gibbs(LEVEL, sp.Strauss(0.4, 0.3)), None, "nearest"),
        (sp.Hawkes(IN_TIME, 0.3, 0.2, 1.0, productivity=PRODUCTIVE), PERIOD, "nearest"),
    ],
    ids=["poisson", "thomas", "lgcp", "strauss", "hawkes"],
)
def test_each_draw_takes_its_own_raster(model, period, interpolation):
    first, *others = (
        sp.Raster(values, x=ELEV.x, y=ELEV.y, interpolation=interpolation)
        for values in (2 * ELEV.values, -2 * ELEV.values, np.sin(9 * ELEV.values[::-1]))
    )
    draw = sp.simulator(model, HOLED, 384, covariates={"elev": first}, period=period)
    values = np.stack([other.values for other in others])
    both = jax.vmap(lambda key, values: draw(key, model, {"elev": values}))
    points = jax.lax.map(lambda keys: both(keys, values), jax.random.split(key(0), (60, 2)))
    assert not points.overflow.any()

    def by_quarter(xy):
        return np.histogram2d(*xy.T, 2, [[0, 10], [0, 10]])[0].ravel()

    for k, other in enumerate(others):
        each = zip(np.asarray(points.xy[:, k]), np.asarray(points.mask[:, k]), strict=True)
        wanted = sp.simulate(key(1), model, HOLED, 60, period=period, covariates={"elev": other})
        assert_same_mean(
            [by_quarter(xy[mask]) for xy, mask in each], [by_quarter(p.xy) for p in wanted]
        )


@slow
def test_clusters_of_random_weight_and_two_types_have_their_moments():
    trend = sp.Formula("marks", {"Intercept": -1.0, "marks[T.b]": 0.7})
    model = sp.ShotNoise(trend, kappa=0.4, scale=0.2, weight_variance=1.5)
    points = draws(model, 1000, SQUARE, 384, types=TYPES)
    counts = np.stack([(points.mask & (points.marks == code)).sum(axis=1) for code in (0, 1)], 1)
    means = 100 * np.exp([-1, -0.3])
    assert_mean(counts, means)
    # Two siblings' separation has deviation √2 σ, so both are in the square with about this chance.
    inside = (1 - np.sqrt(2) * 0.2 * 2 * stats.norm.pdf(0) / 10) ** 2
    assert_mean((counts - means).prod(axis=1), means.prod() / 100 * 2.5 / 0.4 * inside)
    k = jax.vmap(sp.k_estimator(SQUARE, [0.3]))(points)[:, 0] * counts.sum(1) * (counts.sum(1) - 1)
    assert_mean(k / means.sum() ** 2, np.pi * 0.09 - 2.5 / 0.4 * np.expm1(-0.09 / 0.16))


def test_what_a_simulator_cannot_serve_is_refused():
    poisson = sp.Poisson(LEVEL)
    draw = sp.simulator(poisson, SQUARE, covariates=MAPS)
    field = sp.LGCP(0.05, sp.Separable(sp.Exponential(1.0, 0.8), sp.Exponential(scale=10.0)))
    plain = sp.Hawkes(0.01, 0.5, 0.2, 1.0)
    late = sp.simulator(sp.Poisson(1.0), SQUARE, period=(1e6, 1e6 + 1))
    for call, message in (
        (lambda: draw(key(0), poisson, {"elve": ELEV.values}), "elev"),
        (lambda: draw(key(0), poisson, {"elev": ELEV.values[1:]}), r"shape \(10, 10\)"),
        (lambda: draw(key(0), poisson, ELEV.values), "go in a dict"),
        (lambda: sp.simulator(plain, SQUARE), "period"),
        (lambda: sp.simulator(field, SQUARE, period=PERIOD), "no pure simulator in space and time"),
        (lambda: sp.simulator(sp.ShotNoiseG(1.0, 0.5, 0.2), SQUARE), "no pure simulator"),
        (lambda: late(key(0), sp.Poisson(1.0)), "Enable x64"),
    ):
        with pytest.raises(sp.InputError, match=message):
            call()
