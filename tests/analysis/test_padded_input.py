"""Mistakes in what a preparer or a simulator is given, and both precisions in one process."""

import jax
import numpy as np
import pytest

import spjax as sp
from tests.support import SQUARE, key, quietly, raster, uniform

WET = raster(lambda x, y: np.sin(x) + y / 5)
XY, MASK = uniform(SQUARE, 20).xy, np.ones(20, bool)


def test_a_new_raster_must_have_the_first_ones_pixels():
    truth = sp.Poisson(sp.Formula("wet", {"Intercept": -1.0, "wet": 0.5}))
    prepare = sp.preparer(truth, SQUARE, covariates={"wet": WET})
    draw = sp.simulator(truth, SQUARE, covariates={"wet": WET})
    points = sp.PaddedPattern(XY, MASK)
    shifted = sp.Raster(WET.values, x=WET.x + 0.1, y=WET.y)
    for call in lambda new: prepare(points, new), lambda new: draw(key(0), truth, new):
        with pytest.raises(sp.InputError, match="other pixels"):
            call({"wet": shifted})
    north_up = sp.Raster(WET.values[::-1], x=WET.x, y=WET.y[::-1])
    losses = []
    for new in north_up, WET.values:
        data = prepare(points, {"wet": new})
        losses.append(sp.loss(sp.initialize(truth, data), data))
    assert losses[0] == losses[1]


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (sp.PaddedPattern(XY.T, MASK), r"got \(2, 20\)"),
        (sp.PaddedPattern(XY, MASK, np.zeros(19)), r"marks must have shape \(20,\)"),
        (sp.PaddedPattern(XY, MASK, np.full(20, "oak")), "marks must be numbers"),
        (sp.PaddedPattern(XY, MASK, times=np.zeros(20, "M8[D]")), "days from"),
    ],
)
def test_wrong_columns_are_named(points, words):
    with pytest.raises(sp.InputError, match=words):
        sp.preparer(sp.Poisson("1"), SQUARE)(points)


def test_types_are_not_the_letters_of_a_word():
    with pytest.raises(sp.InputError, match="list of distinct names"):
        sp.preparer(sp.Poisson("marks"), SQUARE, types="on")


def test_a_fitted_trend_in_time_warns_of_dates_with_another_origin():
    year = "2020-01-01", "2020-12-31"
    cases = sp.simulate(key(0), sp.Poisson(0.005), SQUARE, period=year)
    with quietly():
        model = sp.fit(sp.Poisson("t"), cases).model
    summer = "2021-07-01", "2021-09-30"
    with pytest.warns(sp.FitWarning, match="from 2021-07-01"):
        sp.simulate(key(0), model, SQUARE, period=summer)
    with pytest.warns(sp.FitWarning, match="from 2021-07-01"):
        sp.simulator(model, SQUARE, period=summer)
    assert len(sp.simulate(key(0), model, SQUARE, period=cases.period))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.LGCP("1"), None),
        (sp.ShotNoise("1"), sp.SecondOrderLikelihood(joint=True)),
        (sp.VarianceGammaShape("1"), None),
        (sp.Determinantal("1", sp.Matern()), sp.MinimumContrast()),
        (sp.LGCP("1"), sp.Laplace(grid=8)),
    ],
)
def test_a_loss_in_float32_leaves_float64_as_it_was(model, method):
    data = sp.prepare(model, uniform(SQUARE, 60), method)
    model = sp.initialize(model, data)
    kept = []  # JAX's float32 copy of a constant lasts as long as a program that holds it
    for is_double in False, True:
        with jax.enable_x64(is_double):
            kept.append(jax.jit(jax.value_and_grad(sp.loss)).lower(model, data))
            assert kept[-1].out_info[0].dtype == (np.float64 if is_double else np.float32)
