import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import spjax as sp
from spjax.numerics.axis import Axis
from spjax.simulation.direct.fields import GaussianField, circulant
from tests.support import (
    HOLED,
    ISLANDS,
    SQUARE,
    UNIT,
    assert_mean,
    key,
    moved,
    quietly,
    raster,
    uniform,
)

RAMP = sp.Formula("x", {"Intercept": -1.0, "x": 0.2})


def ramp(xy):
    return np.exp(-1 + 0.2 * xy[:, 0])


def campbell(patterns, weight):
    return np.bincount(patterns.owner, weight, len(patterns))


def test_poisson_counts_have_equal_mean_and_variance():
    counts = sp.simulate(key(0), sp.Poisson(0.5), ISLANDS, 4000).counts
    mean = 0.5 * ISLANDS.area
    assert_mean(np.c_[counts, (counts - mean) ** 2], mean)


@pytest.mark.parametrize("trend", ["x", "steps", "field"])
def test_an_inhomogeneous_poisson_process_obeys_campbell(trend):
    covariates = {
        "steps": raster(lambda x, y: x + 3 * (y > 5)),
        "field": lambda x, y: 5 * np.sin(x * y / 4),
    }
    model = sp.Poisson(sp.Formula(trend, {"Intercept": -1.0, trend: 0.2}))
    patterns = sp.simulate(key(1), model, HOLED, 3000, covariates=covariates)
    value = covariates.get(trend, lambda x, y: x)(*patterns.xy.T)
    assert HOLED.contains(patterns.xy).all()
    assert_mean(campbell(patterns, np.exp(1 - 0.2 * value)), HOLED.area)


def test_a_spike_between_the_ceilings_cells_is_drawn_in_full():
    def spike(site):
        return jnp.where(jnp.abs(site["x"] - 0.5) < 0.001, jnp.log(3000.0), jnp.log(100.0))

    patterns = sp.simulate(key(2), sp.Poisson(spike), sp.Window.rectangle(0.003, 1, 0, 1), 2000)
    assert_mean(campbell(patterns, np.abs(patterns.xy[:, 0] - 0.5) < 0.001), 6)


def test_binomial():
    patterns = sp.simulate(key(3), sp.Poisson(RAMP), SQUARE, 500, count=20)
    assert (patterns.counts == 20).all()
    assert_mean(patterns.xy[:, 0], 10 / -np.expm1(-2) - 5)
    assert len(sp.simulate(key(3), sp.Poisson(), HOLED, count=7)) == 7


def test_types_and_independent_marks():
    model = sp.Poisson(sp.Formula("marks", {"Intercept": -1.0, "marks[T.ash]": 1.0}))
    patterns = sp.simulate(key(4), model, SQUARE, 500, types=["oak", "ash"])
    assert patterns[0].levels == ("oak", "ash")
    assert_mean(
        np.transpose([campbell(patterns, patterns.marks == t) for t in ("oak", "ash")]),
        [100 / np.e, 100],
    )

    def marks(how):
        return sp.simulate(key(5), sp.Poisson(50.0), SQUARE, marks=how).marks

    assert_mean(marks({"a": 0.2, "b": 0.8}) == "a", 0.2)
    assert_mean(marks([1.0, 2.0, 6.0]), 3)
    assert_mean(marks(lambda key, n: jax.random.exponential(key, (n,))), 1)


def test_mixed_poisson_counts_are_negative_binomial():
    counts = sp.simulate(key(6), sp.MixedPoisson(0.2, variance=0.5), SQUARE, 20_000).counts
    assert_mean(np.c_[counts, (counts - 20.0) ** 2], [20, 20 + 0.5 * 400])


def test_thinning_and_superposition():
    pattern = uniform(SQUARE, 20_000)
    kept = sp.thin(key(7), pattern, lambda x, y: x / 10)
    assert abs(len(kept) - 10_000) < 4 * np.sqrt(20_000 / 4)
    assert_mean(kept.xy[:, 0], 20 / 3)
    both = sp.superpose([pattern, kept], labels=["all", "kept"])
    assert np.sum(both.marks == "kept") == len(kept)
    with pytest.raises(sp.InputError, match="between 0 and 1"):
        sp.thin(key(7), pattern, 1.5)
    with pytest.raises(sp.InputError, match="different windows"):
        sp.superpose([pattern, uniform(HOLED, 3)])


@pytest.mark.parametrize("sigma", [0.02, 0.3, 5.0])
@pytest.mark.parametrize("kappa", [4.0, 2000.0])
def test_thomas_counts_have_no_deficit_at_the_edge(sigma, kappa):
    counts = sp.simulate(key(8), sp.Thomas(20.0, kappa, sigma), UNIT, 5000).counts
    s = np.sqrt(2) * sigma
    along = special.erf(1 / s / np.sqrt(2)) + s * np.sqrt(2 / np.pi) * np.expm1(-0.5 / s**2)
    assert_mean(np.c_[counts, (counts - 20.0) ** 2], [20, 20 + 400 / kappa * along**2])


@pytest.mark.parametrize(
    "model",
    [
        sp.Thomas(RAMP, kappa=0.3, sigma=0.4),
        sp.MaternCluster(RAMP, kappa=0.3, radius=0.8),
        sp.ShotNoise(RAMP, 0.3, 0.4, kernel=lambda t: (1 + t**2) ** -1.5, weight_variance=0.7),
        sp.LGCP(RAMP, sp.Exponential(0.7, 1.0)),
        sp.LGCP(RAMP, sp.Gaussian(0.7, 1.0)),
        sp.LGCP(RAMP, sp.Matern(0.7, 1.0, smoothness=1.0)),
    ],
    ids=lambda model: model.title,
)
def test_intensity_and_k_on_a_polygon_with_a_hole(model):
    n = 600 if isinstance(model, sp.LGCP) else 4000
    patterns = sp.simulate(key(9), model, HOLED, n)
    intensity = ramp(patterns.xy)
    assert_mean(campbell(patterns, 1 / intensity), HOLED.area)
    with quietly():  # a pattern with no pair has no curve, and its sum is zero
        k = sp.k_function(patterns, [0.5, 1, 1.5, 2], intensity=intensity).value
    assert_mean(np.nan_to_num(k), model.k_function(np.array([0.5, 1, 1.5, 2])))


@pytest.mark.parametrize("factorization", ["circulant", "cholesky"])
@pytest.mark.parametrize(
    "covariance", [sp.Exponential(2, 0.3), sp.Gaussian(2, 0.7), sp.Matern(2, 0.5)], ids=repr
)
def test_a_field_has_exactly_its_covariance(covariance, factorization):
    x, y = Axis.regular(0, 1, 6), Axis.regular(0, 0.5, 4)
    field = GaussianField(factorization=factorization).on(covariance, x, y)
    size = np.prod(field.noise_shape)
    columns = field(np.eye(size).reshape(size, *field.noise_shape)).reshape(size, -1)
    centres = (x.centres + 1j * y.centres[:, None]).ravel()
    np.testing.assert_allclose(
        columns.T @ columns, covariance(np.abs(centres[:, None] - centres)), atol=3e-6
    )


def test_an_embedding_grows_until_it_is_valid_or_is_refused():
    axis = Axis.regular(0, 1, 32)
    assert circulant(sp.Exponential(1, 0.05), axis, axis).torus == (64, 64)
    assert circulant(sp.Gaussian(1, 0.8), axis, axis).torus[0] > 128
    assert circulant(sp.Gaussian(1, 0.8), axis, axis, limit=100**2) is None
    assert sp.gaussian_field(key(0), sp.Exponential(1, 50), UNIT, grid=(9, 7)).values.shape == (
        7,
        9,
    )
    with pytest.warns(sp.FitWarning, match="coarse beside its scale"):
        sp.simulate(
            key(0), sp.LGCP(5.0, sp.Exponential(1, 0.01)), UNIT, sampler=sp.GaussianField(grid=8)
        )


@given(st.integers(0, 1000), st.sampled_from([0.25, 1.0, 1024.0]), st.floats(-1e4, 1e4))
def test_a_key_gives_the_same_pattern_in_any_unit_and_place(seed, scale, shift):
    here = sp.simulate(key(seed), sp.Thomas(2.0, 0.5, 0.3), SQUARE)
    window = moved(here, scale, shift).window
    there = sp.simulate(key(seed), sp.Thomas(2 / scale**2, 0.5 / scale**2, 0.3 * scale), window)
    np.testing.assert_allclose(there.xy, here.xy * scale + shift, atol=1e-7 * scale)
    assert not np.array_equal(
        sp.simulate(key(seed + 1), sp.Thomas(2.0, 0.5, 0.3), SQUARE).xy, here.xy
    )


def test_a_fit_simulates_into_a_new_window_with_new_covariates():
    soil = raster(lambda x, y: x > 5, levels=["clay", "sand"])
    fit = sp.fit(sp.Poisson("soil"), uniform(SQUARE, 100), covariates={"soil": soil})
    assert_mean(fit.simulate(key(0), n=500).counts, 100)
    elsewhere = fit.simulate(key(0), n=500, window=HOLED, covariates={"soil": "sand"})
    assert_mean(elsewhere.counts, 84 * np.exp(sum(fit.params.values())))


def test_no_points_fall_where_a_covariate_is_missing():
    gappy = {"elev": raster(lambda x, y: np.where(x < 6, y, np.nan))}
    with pytest.warns(sp.FitWarning, match="area of 40"):
        pattern = sp.simulate(
            key(0),
            sp.Poisson(sp.Formula("elev", {"Intercept": 1, "elev": 0.1})),
            SQUARE,
            covariates=gappy,
        )
    assert pattern.xy[:, 0].max() < 6


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sp.Poisson("x"), {}, "no value for Intercept, x"),
        (sp.Thomas(1.0), {}, "value for kappa, sigma"),
        (sp.Poisson(1e12), {}, "max_points"),
        (sp.Thomas(1e12, 1.0, 1.0), {}, "max_points"),
        (sp.Gibbs(1e9, sp.Strauss(1e-6, 0.5)), {}, "max_points"),
        (sp.Poisson(1.0), {"n": 0}, "n must be"),
        (sp.Poisson(1.0), {"edge": "periodic"}, "for Gibbs models"),
        (sp.Poisson(1.0), {"sampler": sp.Perfect()}, "drawn exactly"),
        (sp.Poisson(1.0), {"types": ["a"]}, "uses marks"),
        (sp.Poisson(1.0), {"marks": {"a": 0.5}}, "sum to 1"),
        (sp.Thomas(1.0, 1.0, 1.0), {"count": 3}, "count is for"),
        (
            sp.LGCP(1.0, sp.Exponential(1, 1)),
            {"sampler": sp.GaussianField(grid=200, factorization="cholesky")},
            "Cholesky",
        ),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.simulate(key(0), model, SQUARE, **options)
