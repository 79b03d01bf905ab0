"""The pure functions, under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spjax as sp
from tests.support import (
    HOLED,
    SQUARE,
    assert_lowers_for_cuda,
    assert_same_mean,
    inhibited,
    moved,
    raster,
    uniform,
)

KEY = jax.random.key(0)
SMALL = sp.Window.rectangle(0, 6, 0, 5)
R = np.array([0.2, 0.5, 1.0])
MAPS = {"wet": raster(lambda x, y: np.where(x > 9, np.nan, y > 4))}
slow = pytest.mark.slow


def as_pattern(points, window):
    return sp.PointPattern(np.asarray(points.xy, float)[np.asarray(points.mask)], window)


def test_parameters_are_those_of_the_fit_and_can_be_set():
    fit = sp.fit(sp.Gibbs("x", sp.Strauss(1.0)), inhibited(SQUARE))
    assert sp.get_params(fit.model) == pytest.approx(fit.params, rel=1e-12)
    changed = sp.set_params(fit.model, {"x": 0.25, "gamma": 0.0})
    assert sp.get_params(changed) == pytest.approx(fit.params | {"x": 0.25, "gamma": 0})

    models = jax.vmap(lambda gamma: sp.set_params(fit.model, {"gamma": gamma}))(
        jnp.array([0.2, 0.7])
    )
    assert sp.get_params(models)["gamma"] == pytest.approx(np.array([0.2, 0.7]))
    assert sp.get_params(models)["x"] == pytest.approx(np.full(2, fit.params["x"]), 1e-5)
    slope = jax.grad(lambda x: sp.get_params(sp.set_params(fit.model, {"x": x}))["x"] ** 2)(3.0)
    assert slope == pytest.approx(6, 1e-5)


def test_parameters_that_were_left_out_can_be_given():
    values = {"Intercept": 1.0, "kappa": 2.0, "sigma": 0.1}
    assert sp.get_params(sp.set_params(sp.Thomas(), values)) == pytest.approx(values)
    assert sp.get_params(sp.set_params(sp.Poisson("x"), {"x": 2})) == {"x": 2}
    assert sp.get_params(sp.LGCP("x", sp.Exponential(variance=2.0))) == pytest.approx(
        {"variance": 2}
    )


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (sp.Thomas(1.0), {"kappa": 2.0}, "no value for sigma"),
        (sp.Thomas(1.0, 1.0, 1.0), {"sigmas": 2.0}, "Did you mean 'sigma'"),
        (sp.Gibbs(1.0, sp.Strauss(1.0, 0.5)), {"gamma": 2.0}, "between 0 and 1"),
        (sp.Gibbs("1", sp.Strauss(1.0, 0.5)), {"r": 2.0}, "Unknown parameter"),
        (sp.Poisson(1.0), {"Intercept": [1.0, 2.0]}, "vmap"),
    ],
)
def test_bad_parameters_are_refused(model, values, message):
    with pytest.raises(sp.InputError, match=message):
        sp.set_params(model, values)


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (sp.Poisson("x"), None),
        pytest.param(sp.Gibbs("1", sp.Strauss(1.0)), sp.Pseudolikelihood(), marks=slow),
        pytest.param(sp.Thomas("1"), sp.MinimumContrast(r_max=1.0), marks=slow),
    ],
    ids=["Poisson", "Strauss", "Thomas"],
)
def test_a_batch_gives_each_patterns_own_fit(model, method, x64):
    windows = SQUARE, SMALL, SQUARE, HOLED
    if isinstance(model, sp.Thomas):
        true = sp.Thomas(5.0, 1.0, 0.15)
        patterns = [sp.simulate(jax.random.key(k), true, own) for k, own in enumerate(windows)]
    else:
        patterns = [inhibited(own, k) for k, own in enumerate(windows)]
    batch = sp.prepare_batch(model, patterns, method)
    started = sp.initialize(model, batch)
    found = sp.get_params(jax.vmap(sp.solve, (None, 0))(started, batch))
    for k, pattern in enumerate(patterns):
        fit = sp.fit(model, pattern, method)
        for name, value in fit.params.items():
            assert found[name][k] == pytest.approx(value, abs=0.1 * fit.stderr[name])
    assert_lowers_for_cuda(jax.vmap(sp.loss, (None, 0)), started, batch)
    with pytest.raises(sp.InputError, match="are a batch"):
        sp.loss(started, batch)


def test_replicates_keep_their_order():
    patterns = [uniform(own, n) for own, n in ((SQUARE, 5), (SMALL, 9), (SQUARE, 20), (SMALL, 2))]
    data = sp.prepare(sp.Poisson(2.0), patterns)
    assert data.points.weight.sum(axis=1).tolist() == [5, 9, 20, 2]
    only_the_second = np.repeat([0, 1, 0, 0], [5, 9, 20, 2])
    loss = sp.loss(sp.Poisson(2.0), data.weighted(only_the_second))
    assert loss == pytest.approx(2 * 260 - 9 * np.log(2), 1e-5)


SLOPED = sp.Formula("x + wet", {"Intercept": -0.3, "x": 0.1, "wet": 0.5})
SIMULATED = {
    "Poisson": (sp.Poisson(1.5), SQUARE),
    "Poisson, gaps": (sp.Poisson(SLOPED), HOLED),
    "Thomas": (sp.Thomas(SLOPED, 0.5, 0.3), HOLED),
    "Matérn": (sp.MaternCluster(1.5, 0.3, 0.6), SQUARE),
    "Cauchy": (sp.Cauchy(1.5, 0.5, 0.2), SQUARE),
    "LGCP": (sp.LGCP(SLOPED, sp.Exponential(0.5, 0.6)), HOLED),
    "Strauss": (sp.Gibbs(SLOPED, sp.Strauss(0.5, 0.3)), HOLED),
    "Geyer": (sp.Gibbs(1.0, sp.Geyer(0.4, 2, 1.3)), SMALL),
}


@pytest.mark.filterwarnings("ignore:Values of wet are missing")
@pytest.mark.parametrize(
    "name", [name if name == "Poisson" else pytest.param(name, marks=slow) for name in SIMULATED]
)
def test_pure_draws_have_the_law_of_simulate(name):
    model, window = SIMULATED[name]
    draw = sp.simulator(model, window, 448 if "Geyer" not in name else 128, covariates=MAPS)
    points = jax.device_get(jax.vmap(draw, (0, None))(jax.random.split(KEY, 400), model))
    assert not points.overflow.any()
    assert window.frame(1e-5).contains(points.xy[points.mask]).all()
    assert (
        window.distance_to_boundary(
            points.xy[points.mask][~window.contains(points.xy[points.mask])]
        ).max(initial=0)
        < 1e-5
    )
    patterns = sp.simulate(KEY, model, window, 400, covariates=MAPS)
    counts = points.mask.sum(axis=1)
    assert_same_mean(counts, patterns.counts)
    assert_same_mean((counts - counts.mean()) ** 2, (patterns.counts - patterns.counts.mean()) ** 2)
    assert_same_mean(
        (points.xy[..., 0] * points.mask).sum(axis=1),
        np.array([p.xy[:, 0].sum() for p in patterns]),
    )
    ours = np.asarray(jax.lax.map(sp.k_estimator(window, R), points))
    theirs = sp.k_function(patterns, R).value
    for k in range(len(R)):
        assert_same_mean(ours[:, k], theirs[:, k])
    assert_lowers_for_cuda(draw, KEY, model)


@slow
def test_draws_follow_traced_parameters_and_types():
    model = sp.Thomas(1.0, 1.0, 0.1)
    draw = sp.simulator(model, SQUARE, 768)
    k = sp.k_estimator(SQUARE, R)
    other = sp.Thomas(3.0, 2.0, 0.3)
    keys = jax.random.split(KEY, 300)
    curves = jax.jit(
        lambda values: jax.lax.map(lambda key: k(draw(key, sp.set_params(model, values))), keys)
    )(sp.get_params(other))
    assert_same_mean(
        np.asarray(curves[:, 1]), sp.k_function(sp.simulate(KEY, other, SQUARE, 300), R).value[:, 1]
    )

    trend = sp.Formula("0 + marks", {"marks[a]": 0.0, "marks[b]": 0.5})
    model = sp.MultivariateLGCP(trend, ["a", "b"], variance=0.5, covariance=-0.4, scale=0.5)
    points = jax.vmap(sp.simulator(model, SQUARE), (0, None))(keys, model)
    ours = [np.asarray(((points.marks == code) & points.mask).sum(axis=1)) for code in (0, 1)]
    patterns = sp.simulate(KEY, model, SQUARE, 300)
    theirs = [np.array([np.sum(p.marks == name) for p in patterns]) for name in "ab"]
    for a, b in zip(ours, theirs, strict=True):
        assert_same_mean(a, b)
    assert_same_mean(*((a - a.mean()) * (b - b.mean()) for a, b in (ours, theirs)))


@pytest.mark.parametrize(
    "model",
    [
        sp.Poisson(3.0),
        pytest.param(sp.Thomas(3.0, 2.0, 0.1), marks=slow),
        pytest.param(sp.Gibbs(5.0, sp.Strauss(0.1, 0.5)), marks=slow),
    ],
    ids=lambda model: model.title,
)
def test_a_pattern_that_outgrows_its_capacity_says_so(model):
    points = sp.simulator(model, SQUARE, 64)(KEY, model)
    assert points.overflow
    assert np.isnan(sp.k_estimator(SQUARE, R)(points)).all()


@slow
def test_one_simulator_serves_both_precisions():
    model = sp.Poisson(SLOPED)
    with pytest.warns(sp.FitWarning, match="no points are simulated"):
        draw = sp.simulator(model, HOLED, covariates=MAPS)
    k = sp.k_estimator(HOLED, R, 0.1)
    assert k(draw(KEY, model)).dtype == np.float32
    with jax.enable_x64(True):
        assert k(draw(KEY, model)).dtype == np.float64


def test_a_simulator_refuses_what_it_cannot_draw():
    with pytest.raises(sp.InputError, match="another kind of model"):
        sp.simulator(sp.Poisson(1.0), SQUARE)(KEY, sp.Thomas(1.0, 1.0, 1.0))
    with pytest.raises(sp.InputError, match="no pure simulator"):
        sp.simulator(sp.MixedPoisson(1.0, 1.0), SQUARE)
    with pytest.raises(sp.InputError, match="sweeps is for Gibbs"):
        sp.simulator(sp.Poisson(1.0), SQUARE, sweeps=5)
    far = moved(uniform(SQUARE, 1), shift=(5e5, 5e6)).window
    with pytest.raises(sp.InputError, match="Enable x64"):
        sp.simulator(sp.Poisson(1.0), far)(KEY, sp.Poisson(1.0))


@pytest.mark.parametrize(
    ("window", "error"), [(SQUARE, 1e-9), pytest.param(HOLED, 2e-3, marks=slow)]
)
def test_pure_k_is_k_function_and_has_a_gradient(window, error, x64):
    model = sp.Poisson(1.0)
    points = sp.simulator(model, window, 192)(KEY, model)
    pattern = as_pattern(points, window)
    np.testing.assert_allclose(
        sp.k_estimator(window, R)(points), sp.k_function(pattern, R).value, error
    )

    smooth = sp.k_estimator(window, R, smoothing=0.05)
    shift = pattern.xy[:, None] - pattern.xy
    shift = shift[(np.linalg.norm(shift, axis=2) < 1.7) & ~np.eye(len(pattern), dtype=bool)]
    steps = 1 / (1 + np.exp((np.linalg.norm(shift, axis=1) - R[:, None]) / 0.05))
    expected = (
        steps
        @ (1 / window.set_covariance(shift))
        * window.area**2
        / len(pattern)
        / (len(pattern) - 1)
    )
    np.testing.assert_allclose(smooth(points), expected, 5e-3)

    def height(xy):
        return smooth(points._replace(xy=xy))[1]

    direction = jax.random.normal(KEY, points.xy.shape)
    difference = (
        height(points.xy + 1e-8 * direction) - height(points.xy - 1e-8 * direction)
    ) / 2e-8
    slope = (jax.grad(height)(points.xy) * direction).sum()
    np.testing.assert_allclose(slope, difference, 1e-4)


@pytest.mark.parametrize(
    ("build", "good", "bad"),
    [
        (lambda v: sp.set_params(sp.Thomas(1.0, 0.5, 0.2), {"sigma": v}), 0.2, [-1, 0, np.nan]),
        (lambda v: sp.Gibbs(1.0, sp.Strauss(0.5, v)), 0.2, [-0.5, 1.2, np.nan]),
        (lambda v: sp.Gibbs(1.0, sp.Strauss(v, 0.5)), 0.5, [-1, 0, np.nan]),
    ],
    ids=["sigma", "gamma", "r"],
)
@pytest.mark.slow
def test_a_traced_value_that_is_not_allowed_gives_no_draw(build, good, bad):
    draw = sp.simulator(build(good), SQUARE)
    flags = jax.vmap(lambda v: draw(jax.random.key(0), build(v)).overflow)(jnp.array([good, *bad]))
    assert flags.tolist() == [False, True, True, True]


def test_an_empty_row_of_a_batch_has_no_estimate():
    batch = sp.prepare_batch(sp.Poisson(), [uniform(SQUARE, 100), uniform(SQUARE, 0)])
    found = jax.vmap(sp.solve, (None, 0))(sp.initialize(sp.Poisson(), batch), batch)
    np.testing.assert_allclose(sp.get_params(found)["Intercept"], [0, np.nan], atol=1e-4)
