"""Derivatives in the data, and of a fit, against finite differences and refits."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize

import spjax as sp
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    assert_mean,
    inhibited,
    key,
    moved,
    quietly,
    raster,
    uniform,
    values,
)

ELEVATION = raster(lambda x, y: np.sin(x) + y / 5, interpolation="linear")
COVARIATES, POINTS, REGULAR = {"elev": ELEVATION}, uniform(HOLED, 90), inhibited(SQUARE)
CLUSTERED = sp.simulate(key(0), sp.Thomas(3.0, kappa=0.4, sigma=0.25), SQUARE)
COARSE = {"grid": 40, "weights": "midpoint"}
RNG = np.random.default_rng


def ready(model, pattern, method=None, covariates=COVARIATES):
    data = sp.prepare(model, pattern, method, covariates=covariates)
    return sp.initialize(model, data), data


def assert_slope(function, at, step=1e-6, rel=1e-5):
    """Along a random direction."""
    direction, function = (
        RNG(0).standard_normal(np.shape(at)),
        jax.jit(jax.value_and_grad(function)),
    )
    ahead, behind = (function(at + s * direction)[0] for s in (step, -step))
    slope = (function(at)[1] * direction).sum()
    assert slope == pytest.approx(float(ahead - behind) / (2 * step), rel=rel)
    assert slope != 0


@pytest.mark.parametrize(
    ("model", "pattern", "method"),
    [
        (sp.Poisson("elev + I(elev**2)"), POINTS, None),
        (sp.Gibbs("elev", sp.Geyer(0.6, 2)), REGULAR, sp.Logistic(grid=30)),
        (sp.Gibbs("elev", sp.StraussHardCore(0.7)), REGULAR, sp.Pseudolikelihood(grid=30)),
        (sp.LGCP("elev"), CLUSTERED, sp.PalmLikelihood()),
        (sp.Thomas("elev"), CLUSTERED, sp.SecondOrderLikelihood(joint=True)),
        (sp.Thomas("elev"), CLUSTERED, sp.QuasiLikelihood()),
    ],
    ids=["composite", "logistic", "hard core", "Palm", "joint", "quasi"],
)
def test_losses_have_gradients_in_parameters_and_rasters(model, pattern, method, x64):
    model, data = ready(model, pattern, method)
    trend, size = model.trend, len(model.trend.names)

    def loss(flat):
        own = eqx.tree_at(lambda m: m.trend.coefficients, model, flat[:size])
        return sp.loss(own, data.with_covariates({"elev": flat[size:].reshape(10, 20)}))

    at = np.r_[trend.coefficients + 0.1, ELEVATION.values.ravel()]
    assert loss(np.r_[trend.coefficients, at[size:]]) == pytest.approx(float(sp.loss(model, data)))
    assert_slope(loss, at)
    assert np.isfinite(ravel_pytree(eqx.filter_grad(sp.loss)(model, data))[0]).all()


def test_new_rasters_are_as_if_prepared_afresh(x64):
    model, plots = (
        sp.Poisson(sp.Formula("elev", {"Intercept": 0.1, "elev": 0.3})),
        [POINTS, REGULAR],
    )
    old, new = (
        [{"elev": raster(f)} for f in pair] for pair in ((np.add, np.hypot), (np.fmin, np.fmax))
    )
    swapped = ready(model, plots, None, old)
    stacked = {"elev": np.stack([own["elev"].values for own in new])}
    found = sp.loss(swapped[0], swapped[1].with_covariates(stacked))
    assert found == pytest.approx(float(sp.loss(*ready(model, plots, None, new))))
    with pytest.raises(sp.InputError, match="shape"):
        swapped[1].with_covariates({"elev": np.zeros((10, 20))})


@pytest.mark.parametrize("edge", ["none", "periodic"])
def test_a_smooth_loss_has_a_gradient_in_the_points(edge, x64):
    potential = sp.PairPotential(lambda d: -2 * (1 - d**2) ** 2, 1.0)
    model = sp.Gibbs(sp.Formula("x + elev", {"Intercept": 0.5, "x": 0.1, "elev": 0.3}), potential)
    xy, method = np.r_[REGULAR.xy[:40], REGULAR.xy[:1]], sp.Pseudolikelihood(edge=edge, **COARSE)

    def afresh(xy):
        return ready(model, sp.PointPattern(xy, SQUARE), method)

    (own, data), direction = afresh(xy), 1e-6 * RNG(0).standard_normal(xy.shape)
    gradient = jax.grad(lambda shift: sp.loss(own, data.moved(shift)))(0 * xy)
    wanted = (sp.loss(*afresh(xy + direction)) - sp.loss(*afresh(xy - direction))) / 2
    assert (gradient * direction).sum() == pytest.approx(float(wanted), rel=1e-4)


def test_weights_are_repeats_and_give_each_points_influence(x64):
    model, data = ready(sp.Poisson("elev"), POINTS)
    counts = RNG(0).integers(3, size=len(POINTS))
    repeated = sp.fit(model, POINTS.subset(np.repeat(np.arange(90), counts)), covariates=COVARIATES)

    def slope(weights):
        return sp.solve(model, data.weighted(weights)).trend.params["elev"]

    assert slope(counts) == pytest.approx(repeated.params["elev"], abs=1e-6)
    assert_slope(slope, np.ones(90), 1e-4)
    assert_lowers_for_cuda(jax.grad(slope), np.ones(90))


def test_a_fit_has_gradients_in_rasters_and_penalties(x64):
    model, data = ready(sp.Gibbs("elev", sp.Strauss(0.7)), REGULAR, sp.Pseudolikelihood(**COARSE))

    def gamma(flat):
        own = data.with_covariates({"elev": flat[1:].reshape(10, 20)})
        return sp.solve(model, own, sp.Ridge(flat[0], ["elev", "gamma"])).interaction.gamma

    at = np.r_[0.0, ELEVATION.values.ravel()]
    with quietly():
        fit = sp.fit(model, REGULAR, sp.Pseudolikelihood(**COARSE), covariates=COVARIATES)
    assert jax.jit(gamma)(at) == pytest.approx(fit.params["gamma"], rel=1e-6)
    assert_slope(gamma, at + np.eye(201)[0], 1e-4)


def test_a_cox_fit_as_a_pure_function(x64):
    found = sp.solve(*ready(sp.Thomas("elev"), CLUSTERED))
    fit = sp.fit(sp.Thomas("elev"), CLUSTERED, covariates=COVARIATES)
    assert [found.kappa, found.sigma] == pytest.approx(values(fit.params)[2:], rel=1e-4)


def test_a_lasso_meets_its_conditions_with_exact_zeros(x64):
    truth = sp.Poisson(sp.Formula("elev", {"Intercept": 0.0, "elev": 0.6}))
    pattern = sp.simulate(key(0), truth, SQUARE, covariates=COVARIATES)
    model, data = ready(sp.Poisson("elev + cos(x) + cos(3 * y) + sin(5 * x)"), pattern)
    found = sp.solve(model, data, sp.Lasso(25.0))
    own, to_user = values(found.trend.params), found.trend.bound.to_user
    pull = np.linalg.solve(to_user.T, eqx.filter_grad(sp.loss)(found, data).trend.coefficients)
    zero = np.abs(own) < 1e-12
    assert zero.tolist() == [False, False, True, True, True]
    assert pull[~zero] == pytest.approx([0, -25], abs=1e-5)
    assert (np.abs(pull[zero]) < 25).all()


def test_roughness_draws_a_spline_to_a_line(x64):
    model, data = ready(sp.Poisson("bs(x, df=7)"), POINTS)
    rough, smooth = (sp.solve(model, data, sp.Roughness(jnp.array(s))) for s in (0.0, 1e7))
    bends = [np.diff(np.r_[0, values(m.trend.params)[1:]], 2) for m in (rough, smooth)]
    assert np.abs(bends[1]).max() < 1e-5 < 0.1 < np.abs(bends[0]).max()
    assert sp.Roughness(2.0)(rough) == pytest.approx((bends[0] ** 2).sum())


def test_minibatches_are_unbiased(x64):
    model, data = ready(
        sp.Gibbs("elev", sp.Strauss(0.7, 0.4)), REGULAR, sp.Pseudolikelihood(**COARSE)
    )
    draw, whole = sp.minibatches(data, 32), jax.value_and_grad(sp.loss)

    def one(own):
        found = ravel_pytree(whole(model, own))[0]
        return found[np.flatnonzero(wanted)]

    wanted = np.asarray(ravel_pytree(whole(model, data))[0])
    sample = jax.lax.map(lambda k: one(draw(k)), jax.random.split(key(0), 3000))
    assert_mean(sample, wanted[wanted != 0])
    assert draw(key(0)).sites.xy.shape[1] == 64


def test_detection_probabilities():
    plain, seen = (sp.fit(sp.Poisson(t), POINTS) for t in ("x", sp.Detected("x", 0.25)))
    assert values(seen.params) == pytest.approx(values(plain.params) + np.log([4, 1]), abs=1e-5)
    truth = {"Intercept": 2.0, "x": 0.1, "detection.Intercept": 3.0, "detection.y": -0.7}
    pattern = sp.simulate(key(0), sp.Poisson(sp.Detected("x", "y", truth)), SQUARE)
    fit, (x, y), middles = (
        sp.fit(sp.Poisson(sp.Detected("x", "y")), pattern),
        pattern.xy.T,
        (np.arange(999) + 0.5) / 99.9,
    )

    def loss(v):
        mass = np.exp(v[0] + v[1] * middles).mean() * np.mean(
            1 / (1 + np.exp(-v[2] - v[3] * middles))
        )
        return 100 * mass - np.sum(v[0] + v[1] * x - np.logaddexp(0, -v[2] - v[3] * y))

    best = optimize.minimize(loss, values(truth)).x
    assert (np.abs(values(fit.params) - best) < values(fit.stderr) / 50).all()


@pytest.mark.parametrize("name", ["Poisson", "Strauss", "Thomas", "a million"])
def test_float32_agrees_with_float64_at_utm_coordinates(name):
    model, pattern = {
        "Poisson": lambda: (sp.Poisson("x * y + I(x**2)"), POINTS),
        "Strauss": lambda: (sp.Gibbs("x", sp.Strauss(0.7)), REGULAR),
        "Thomas": lambda: (sp.Thomas("y"), CLUSTERED),
        "a million": lambda: (sp.Poisson("x + y"), moved(uniform(SQUARE, 10**6), 1e3)),
    }[name]()
    pattern = moved(pattern, 1, (6e5, 4.2e6))
    fit, narrow = sp.fit(model, pattern), sp.solve(*ready(model, pattern, None, None))
    assert narrow.trend.coefficients.dtype == jnp.float32
    found = values(jax.tree.map(lambda a: np.asarray(a, float), narrow).trend.params)
    rest = [
        getattr(getattr(narrow, "interaction", narrow), n) for n in list(fit.params)[len(found) :]
    ]
    assert (np.abs(np.r_[found, rest] - values(fit.params)) < values(fit.stderr) / 20).all()
