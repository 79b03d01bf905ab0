"""The one Hawkes loss: its chunks, its routes, users' kernels, and new covariates."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spjax as sp
from spjax._jax import backend
from spjax._jax.backend import quickly_compiled
from spjax.geometry.pairs.neighbours import Pairs
from spjax.geometry.time.domain import SpaceTime
from spjax.geometry.time.period import Period
from spjax.inference.engine.moments import moments
from spjax.inference.engine.taylor import Taylor, derivatives_of
from spjax.inference.hawkes import chunks
from tests.support import SQUARE
from tests.time.common import ELEV, HAWKES, MAPS, RAIN, drawn, fitted, retimed
from tests.time.test_hawkes import gaussian_mass

EVENTS = drawn(HAWKES)


def assert_same_fit(fit, other, tolerance=1e-5):
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(other.log_likelihood, abs=tolerance)
    for name, value in other.params.items():
        assert fit.params[name] == pytest.approx(value, abs=tolerance * other.stderr[name])
        assert fit.stderr[name] == pytest.approx(other.stderr[name], tolerance)
    assert fit.background_probability() == pytest.approx(
        other.background_probability(), abs=tolerance
    )


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
def test_ordered_pairs_are_those_of_brute_force_even_with_ties(seed, r, lag):
    rng = np.random.default_rng(seed)
    xyt = rng.integers(0, 9, (60, 3))
    owner = rng.integers(0, 2, 60)
    x, y, t = np.moveaxis(xyt - xyt[:, None], -1, 0)
    wanted = (x**2 + y**2 <= r**2) & (t > 0) & (t <= lag) & (owner == owner[:, None])
    domain = SpaceTime(sp.Window.rectangle(1000, 1001, 1000, 1001), Period((1000, 1001)))
    pairs = Pairs.join(domain.pairs(0.1 * xyt + 1e3, (0.1 * r, 0.1 * lag), owner))
    ends = np.where(pairs.lag > 0, [pairs.i, pairs.j], [pairs.j, pairs.i])[:, pairs.lag != 0]
    found = sorted(zip(*ends, strict=True))
    assert found == list(map(tuple, np.argwhere(wanted)))


def test_a_taylor_polynomial_has_the_known_derivatives(x64):
    def function(at):
        return jnp.exp(at[0] * np.array([1.0, 2.0])) * at[1] ** 3

    centre = jnp.array([0.0, 2.0])
    polynomial = Taylor(centre, derivatives_of(function, centre))
    assert polynomial.derivatives[:, 1] == pytest.approx(np.array([8, 16, 12, 32, 24, 24, 12]))
    assert polynomial(centre + jnp.array([0.5, -1]))[1] == pytest.approx(2)


@pytest.mark.slow
def test_the_size_of_the_chunks_changes_nothing(monkeypatch):
    """Small chunks fill every table, and split an event's parents between tiles and calls."""
    ratios = 0.2 * np.eye(3) + 0.1
    pattern = drawn(sp.Hawkes(0.01, ratios, 0.4, 4.0, types=["a", "b", "c"]), window=SQUARE)
    model = sp.Hawkes("marks", productivity="x + y + offset(x * y / 100) + I(x * x)")
    whole = sp.fit(model, pattern)
    monkeypatch.setattr(backend, "CPU", backend.CPU._replace(rows=32))
    monkeypatch.setattr(chunks, "_FEWEST_ROWS", 64)
    monkeypatch.setattr(chunks, "_TILE", 32)
    assert_same_fit(sp.fit(model, pattern), whole, 1e-7)


@pytest.mark.slow
def test_another_size_formula_or_cutoff_compiles_nothing():
    def model(trend, cutoff):
        return sp.Hawkes(trend, space=sp.GaussianSpread(cutoff=cutoff))

    fitted(model("1", 2), EVENTS)
    kernels = list(map(quickly_compiled, (chunks.add_excitation, chunks.sum_offspring, moments)))
    before = [kernel._cache_size() for kernel in kernels]
    fitted(model("elev * rain", 1.5), drawn(sp.Hawkes(0.2, 0.5, 0.1, 1.0)))
    assert [kernel._cache_size() for kernel in kernels] == before


@pytest.mark.slow
def test_kernels_written_with_numpy_and_scipy_are_fitted_as_in_jax():
    class InNumPy(sp.Spread):
        def profile(self, z):
            return np.exp(-z)

    class InJax(sp.Spread):
        def profile(self, z):
            return jnp.exp(-z)

    class GammaInSciPy(sp.Delay):
        shape: float = sp.parameter("positive", start=1.0)

        def profile(self, z):
            return stats.gamma.pdf(z, 1 + float(self.shape))

    class GammaInJax(GammaInSciPy):
        def profile(self, z):
            return z**self.shape * jnp.exp(-z)

    pattern = drawn(sp.Hawkes(0.02, 0.5, space=InNumPy(0.1), time=GammaInSciPy(1.0, 1.5)))
    # Here a lag and a remaining time are zero, where z ** shape has no slope to speak of.
    pattern = retimed(pattern, pattern.times, (0, pattern.times.max()))
    on_host = sp.fit(sp.Hawkes(space=InNumPy(), time=GammaInSciPy()), pattern)
    assert_same_fit(on_host, sp.fit(sp.Hawkes(space=InJax(), time=GammaInJax()), pattern))


@pytest.mark.slow
def test_many_ratios_reach_the_maximum_though_some_are_zero():
    """At a maximum, no ratio's rise would raise the likelihood, as sums over all pairs show."""
    types = list("abcdefgh")
    truth = sp.Hawkes(0.006, 0.4 * np.eye(8) + 0.015, 0.3, 2.0, types=types)
    pattern = drawn(truth, window=SQUARE)
    with pytest.warns(sp.FitWarning, match="boundary|next to nothing"):
        fit = sp.fit(sp.Hawkes("1", offspring="any"), pattern)
    assert fit.converged
    sigma, delay = fit.params["sigma"], fit.params["delay"]
    ratios = np.array([[fit.params[f"branching[{a}→{b}]"] for b in types] for a in types])
    is_type = np.asarray(pattern.marks)[:, None] == np.array(types)
    lag = pattern.times - pattern.times[:, None]
    squared = ((pattern.xy - pattern.xy[:, None]) ** 2).sum(axis=2)
    spread = np.exp(-squared / (2 * sigma**2)) / (2 * np.pi * sigma**2)
    kernel = (lag > 0) * spread * stats.expon.pdf(lag, scale=delay)
    intensity = np.exp(fit.params["Intercept"]) + (is_type @ ratios @ is_type.T * kernel).sum(0)
    seen = gaussian_mass(pattern.xy, sigma) * stats.expon.cdf(100 - pattern.times, scale=delay)
    slope = is_type.T @ (kernel / intensity) @ is_type - (seen @ is_type)[:, None]
    information = (is_type.T @ kernel / intensity) ** 2 @ is_type
    assert (ratios < 1e-4).sum() > 3
    assert (slope < 0.01 * np.sqrt(information)).all()


@pytest.mark.slow
def test_smooths_with_no_variance_leave_the_straight_lines_errors():
    smooth, straight = (sp.fit(sp.Hawkes(own), EVENTS) for own in ("s(x, y) + s(t)", "x + y + t"))
    assert smooth.params["sd[s(x, y)]"] == smooth.params["sd[s(t)]"] == 0
    for name in ("branching", "sigma", "delay"):
        assert smooth.stderr[name] == pytest.approx(straight.stderr[name], 1e-3)


@pytest.mark.slow
def test_the_layer_has_the_fits_loss_and_errors_with_types(x64):
    truth = sp.Hawkes(0.01, [[0.4, 0.2], [0.1, 0.3]], 0.3, 2.0, types=["a", "b"])
    pattern = drawn(truth, window=SQUARE)
    model = sp.Hawkes("marks", productivity="x", time=sp.ExponentialDelay(cutoff=10))
    fit = sp.fit(model, pattern)
    data = sp.prepare(model, pattern)

    def loss(values):
        return sp.loss(sp.set_params(fit.model, dict(zip(fit.params, values, strict=True))), data)

    estimates = jnp.array(list(fit.params.values()))
    assert loss(estimates) == pytest.approx(fit.loss, abs=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(jax.hessian(loss)(estimates))))
    assert errors == pytest.approx(list(fit.stderr.values()), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "interpolation"),
    [
        (sp.Hawkes(HAWKES.trend, 0.5, 0.2, 2.0), "nearest"),
        (sp.Hawkes(0.03, 0.5, 0.2, 2.0, productivity=sp.Formula("elev", {"elev": 0.5})), "linear"),
        (sp.Poisson(HAWKES.trend), "nearest"),
    ],
)
def test_new_covariates_give_the_loss_of_preparing_again(model, interpolation, x64):
    """The old raster repeats its values, so a quadrature that merged equal pixels would fail."""

    def prepared(values):
        elev = sp.Raster(values, x=ELEV.x, y=ELEV.y, interpolation=interpolation)
        data = sp.prepare(model, EVENTS, covariates={"elev": elev, "rain": RAIN})
        return sp.initialize(model, data), data

    new, direction = np.random.default_rng(0).normal(size=(2, *ELEV.values.shape))
    started, data = prepared(ELEV.values)
    value, gradient = jax.value_and_grad(
        lambda values: sp.loss(started, data.with_covariates({"elev": values}))
    )(new)
    above, below = (float(sp.loss(*prepared(new + step * direction))) for step in (1e-4, -1e-4))
    assert value == pytest.approx((above + below) / 2, 1e-8)
    assert np.sum(gradient * direction) == pytest.approx((above - below) / 2e-4, 1e-5)
    assert eqx.tree_equal(data.with_covariates({}), data)


def test_a_layer_starts_from_the_coefficients_that_it_is_given():
    model = sp.Hawkes(sp.Formula("elev + rain", {"elev": -2.0}), 0.5, 0.2, 2.0)
    data = sp.prepare(model, EVENTS.during((0, 20)), covariates=MAPS)
    assert sp.initialize(model, data).trend.params["elev"] == pytest.approx(-2.0)


@pytest.mark.parametrize(
    ("trend", "name", "message"),
    [("x", "elev", "do not keep the pixels of elev"), ("elev + rain", "rain", "Unknown numeric")],
)
def test_a_covariate_that_nothing_reads_is_refused(trend, name, message):
    data = sp.prepare(sp.Hawkes(trend, 0.5, 0.2, 2.0), EVENTS.during((0, 20)), covariates=MAPS)
    with pytest.raises(sp.InputError, match=message):
        data.with_covariates({name: ELEV.values})
