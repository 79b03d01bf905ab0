"""The default quadrature is within a fraction of a standard error of the limit, or says so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spjax as sp
from spjax.inference.first_order import refinement
from tests.support import (
    SQUARE,
    UNIT,
    assert_mean,
    inhibited,
    key,
    on_log_scale,
    quietly,
    raster,
    values,
)


def sized(n=3000, seed=0):
    rng = np.random.default_rng(seed)
    return sp.PointPattern(rng.random((n, 2)), UNIT, rng.lognormal(0, 1, n))


def twins(seed, n=300, gap=0.02):
    """A tenth of the points have a partner, far closer than the default nodes lie."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0.1, 9.9, (n, 2))
    return sp.PointPattern(np.r_[xy, xy[: n // 10] + rng.normal(0, gap / 2, (n // 10, 2))], SQUARE)


@given(cut=st.floats(0.1, 8), term=st.sampled_from(["I(marks > {})", "I(log(marks) < log({}))"]))
def test_a_step_in_a_mark_has_no_effect_relative_to_the_datas_own_marks(cut, term):
    fit = sp.fit(sp.Poisson(term.format(cut)), sized())
    assert values(fit.params) == pytest.approx([np.log(3000), 0], abs=1e-7)
    assert np.nanmean(fit.predict(grid=2).values) == pytest.approx(3000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trend", ["log(marks) + marks", "I(marks**2)", "I(scale(marks) > 1)", "bs(log(marks), df=4)"]
)
def test_nor_has_any_other_function_of_skewed_marks(trend):
    fit = sp.fit(sp.Poisson(trend), sized(20_000))
    assert np.abs(values(fit.params) / values(fit.stderr))[1:].max() < 0.1


def test_whole_number_marks_can_be_a_factor():
    marks = np.random.default_rng(0).integers(1, 31, 900).astype(float)
    fit = sp.fit(sp.Poisson("C(marks)"), sp.PointPattern(sized(900).xy, UNIT, marks))
    np.testing.assert_allclose(values(fit.params)[1:], np.zeros(29), atol=1e-7)


def test_a_step_in_a_mark_against_a_stated_reference():
    pattern, reference = sized(), np.linspace(0, 10, 5001)
    fit = sp.fit(sp.Poisson("I(marks > 0.33)", reference=reference), pattern)
    odds = [np.mean(own > 0.33) / np.mean(own <= 0.33) for own in (pattern.marks, reference)]
    assert values(fit.params)[1] == pytest.approx(np.log(odds[0] / odds[1]))


@pytest.mark.parametrize(
    "interaction", [None, pytest.param(sp.Strauss(0.01, 1.0), marks=pytest.mark.slow)]
)
def test_simulations_keep_a_class_that_is_rare_in_the_reference(interaction):
    trend = sp.Formula(
        "I(marks > 0.999)", {"Intercept": np.log(50), "I(marks > 0.999)": np.log(200)}
    )
    reference = (np.arange(5000) + 0.5) / 5000
    model = sp.Gibbs(trend, interaction) if interaction else sp.Poisson(trend)
    patterns = sp.simulate(key(0), model.replace(reference=reference), UNIT, n=40)
    assert_mean([(pattern.marks > 0.999).sum() for pattern in patterns], 50 * 200 * 0.001)


def test_a_step_in_a_coordinate_is_integrated_exactly():
    rng = np.random.default_rng(0)
    xy = np.r_[rng.random((400, 2)) * [0.983, 1], 1 - rng.random((400, 2)) * [0.017, 1]]
    fit = sp.fit(sp.Poisson("I(x > 0.983)"), sp.PointPattern(xy, UNIT))
    assert values(fit.params) == pytest.approx(np.log([400 / 0.983, 0.983 / 0.017]))


def test_so_is_a_strip_narrower_than_any_tile():
    rng = np.random.default_rng(0)
    xy = np.r_[rng.random((100, 2)) * [0.5, 1], [[0.6003, 0.2], [0.6, 0.7]]]
    fit = sp.fit(sp.Poisson("I(abs(x - 0.6) < 0.0005)"), sp.PointPattern(xy, UNIT))
    assert values(fit.params) == pytest.approx(np.log([100 / 0.999, 2 / 0.001 * 0.999 / 100]))


@pytest.mark.slow
def test_a_steep_trend_is_refined_to_its_closed_form():
    """Points fall off within a hundredth of the window. The slope's estimate is -1 / mean(x)."""
    rng = np.random.default_rng(0)
    xy = np.c_[rng.exponential(0.01, 1000), rng.random(1000)]
    fit = sp.fit(sp.Poisson("x"), sp.PointPattern(xy, UNIT))
    assert abs(fit.params["x"] + 1 / xy[:, 0].mean()) < 0.1 * fit.stderr["x"]


@pytest.mark.slow
def test_small_geyer_radii_agree_with_a_fine_grid():
    model = sp.Gibbs("1", sp.Hybrid(sp.Geyer(0.008, 1), sp.Geyer(0.025, 2)))
    fine = sp.Pseudolikelihood(grid=4000, weights="midpoint")
    for seed in range(2):
        default = on_log_scale(sp.fit(model, twins(seed)))[0]
        with quietly():
            limit, error = on_log_scale(sp.fit(model, twins(seed), fine))
        assert np.abs((default - limit) / error).max() < 0.25


@pytest.mark.slow
def test_the_crowded_pattern_of_a_batch_is_refined_to_the_exact_integral():
    model = sp.Gibbs("1", sp.Multiscale([0.01]))
    patterns = [inhibited(SQUARE, seed, 3.3, 0.001) for seed in range(6)] + [twins(0, gap=0.005)]
    with quietly():
        default = on_log_scale(sp.fit_batch(model, patterns)[6])[0]
        exact, error = on_log_scale(
            sp.fit(model, patterns[6], sp.Pseudolikelihood(weights="exact"))
        )
    assert np.abs((default - exact) / error).max() < 0.25


def test_a_default_that_cannot_be_refined_says_so(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_NODES", 1 << 18)
    with quietly():
        fit = sp.fit(sp.Gibbs("1", sp.Multiscale([0.004])), twins(0, gap=0.002))
    assert "too coarse" in " ".join(fit.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "is_rough"), [(0.08, False), (0.05, True)])
def test_the_last_refinement_is_judged_by_its_own_error(monkeypatch, width, is_rough):
    monkeypatch.setattr(refinement, "_MOST_REFINEMENTS", 1)
    rng = np.random.default_rng(0)
    xy = np.vstack([rng.uniform(0, 10, (300, 2)), rng.normal(5.013, width / 2, (150, 2))])
    pattern = sp.PointPattern(xy, SQUARE)

    def bump(x, y):
        return np.exp(-((x - 5.013) ** 2 + (y - 5.013) ** 2) / (2 * width**2))

    with quietly():
        fit = sp.fit(sp.Poisson("bump + s(y)"), pattern, covariates={"bump": bump})
    assert ("too coarse" in " ".join(fit.notes)) == is_rough


@pytest.mark.slow
def test_a_rough_interpolated_raster_is_cut_finer_than_its_pixels():
    rng = np.random.default_rng(0)
    noise = raster(lambda x, y: rng.normal(size=x.shape), nx=130, ny=130, interpolation="linear")
    xy = rng.uniform(0, 10, (4000, 2))
    xy = xy[rng.random(len(xy)) < np.exp(noise(*xy.T) - 4)]
    arguments = sp.Poisson("z"), sp.PointPattern(xy, SQUARE)
    with quietly():
        default = sp.fit(*arguments, covariates={"z": noise})
        method = sp.CompositeLikelihood(grid=1300, weights="midpoint")
        fine = sp.fit(*arguments, method, covariates={"z": noise})
    assert (
        abs(default.params["z"] - fine.params["z"]) < 0.3 * fine.stderr["z"]
    )  # on the pixels it is 3


@pytest.mark.slow
def test_marks_are_refined_apart_from_the_tiles():
    rng = np.random.default_rng(0)
    reference = rng.lognormal(0, 1, 20_000)
    chance = np.exp(0.08 * reference)
    marks = rng.choice(reference, 20_000, p=chance / chance.sum())
    points = sp.PointPattern(rng.uniform(0, 10, (20_000, 2)), SQUARE, marks)
    fit = sp.fit(sp.Poisson("marks + x", reference=reference), points)
    # The marks and x are independent, so the slope solves an equation of the marks alone.
    from scipy.optimize import brentq

    slope = brentq(
        lambda b: np.average(reference, weights=np.exp(b * reference)) - marks.mean(), 0, 1
    )
    assert fit.params["marks"] == pytest.approx(slope, abs=0.1 * fit.stderr["marks"])
