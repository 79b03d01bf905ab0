"""Families written outside the package get all that their mathematics allows."""

import ast
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spjax as sp
from examples.extending.biweight import Biweight
from examples.extending.spherical import Spherical
from examples.extending.triplets import Triplets
from tests.support import SQUARE, assert_lowers_for_cuda, assert_mean, on_log_scale, uniform

KEY = jax.random.key(0)
# Two paths must agree on any grid, so a coarse one serves.
on_any_grid = pytest.mark.filterwarnings("ignore:The quadrature grid is too coarse")
# Each family's true model, the model to fit, and the class to hand to sp.load.
FAMILIES = {
    "triplets": (sp.Gibbs(2.5, Triplets(0.8, 0.4)), sp.Gibbs("1", Triplets(0.8)), Triplets),
    "biweight": (Biweight(4.0, 0.5, 0.6), Biweight("1"), Biweight),
    "spherical": (sp.LGCP(5.0, Spherical(1.0, 1.2)), sp.LGCP("1", Spherical()), Spherical),
}
TRUTH = {
    "triplets": {"Intercept": np.log(2.5), "gamma": 0.4},
    "biweight": {"Intercept": np.log(4), "kappa": 0.5, "scale": 0.6},
    "spherical": {"Intercept": np.log(5), "variance": 1.0, "scale": 1.2},
}


class CountedTriplets(sp.LogLinearInteraction):
    r: float = sp.irregular()
    gamma: float = sp.parameter("unit interval", start=0.5)

    reach = Triplets.reach
    log_bound = Triplets.log_bound
    nodes_a_point = Triplets.nodes_a_point  # so that residuals are summed on the same tiles

    @property
    def coefficients(self):
        return jnp.log(self.gamma)[None]

    def statistics(self, near):
        return 1.0 * Triplets.triangles(self, near)[None]


class GeneralStrauss(sp.Interaction):
    r: float = sp.irregular()
    gamma: float = sp.parameter("unit interval", start=0.5)

    reach = Triplets.reach
    log_bound = Triplets.log_bound

    def log_conditional(self, near):
        return near.present.sum() * jnp.log(self.gamma)


class Normal(sp.Cluster):
    scale: float = sp.parameter("positive", lengths=1)

    def offspring_density(self, squared):
        return jnp.exp(-squared / 2) / (2 * jnp.pi)


@pytest.fixture(scope="module")
def regular():
    return sp.simulate(KEY, FAMILIES["triplets"][0], SQUARE)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("examples/extending/*.py")), ids=lambda p: p.stem
)
def test_an_example_is_short_and_uses_public_names_alone(path):
    text = path.read_text("utf-8")
    assert len(text.splitlines()) <= 40
    for node in ast.walk(ast.parse(text)):
        assert not isinstance(node, ast.ImportFrom)
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert getattr(node.value, "id", "") != "sp" or node.attr in sp.__all__


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_gets_fits_batches_envelopes_posteriors_and_files(name, tmp_path):
    true, model, own = FAMILIES[name]
    patterns = sp.simulate(KEY, true, SQUARE, 3)
    fit = sp.fit(model, patterns[0])
    for parameter, (low, high) in fit.confint(0.9999).items():
        assert low < TRUTH[name][parameter] < high
    assert sp.fit_batch(model, patterns)[0].params == pytest.approx(fit.params, rel=1e-3)
    assert sp.envelope(KEY, fit, n=39).p_value > 1 / 40

    options = {"grid": 32} if name == "spherical" else {}
    with pytest.warns(sp.FitWarning, match="effective sample size|R-hat"):
        posterior = sp.posterior(KEY, model, patterns[0], draws=40, warmup=100, chains=2, **options)
    for parameter, value in TRUTH[name].items():
        spread = max(posterior.stderr[parameter], fit.stderr[parameter])
        assert abs(posterior.params[parameter] - value) < 4 * spread

    for result in (fit, posterior):
        result.save(tmp_path / "own.spjax")
        with pytest.raises(sp.InputError, match=rf"classes=\[{own.__name__}\]"):
            sp.load(tmp_path / "own.spjax")
        loaded = sp.load(tmp_path / "own.spjax", classes=[own])
        assert loaded.params == result.params
        np.testing.assert_allclose(loaded.simulate(KEY).xy, result.simulate(KEY).xy, atol=1e-4)


@pytest.mark.parametrize(
    "method",
    [
        sp.Pseudolikelihood(grid=30),
        pytest.param(sp.Pseudolikelihood(grid=30, edge="periodic"), marks=pytest.mark.slow),
        pytest.param(sp.Logistic(grid=30), marks=pytest.mark.slow),
    ],
    ids=["border", "periodic", "logistic"],
)
@on_any_grid
def test_the_general_path_equals_the_fast_one(regular, method):
    general = sp.fit(
        sp.Gibbs("x", GeneralStrauss(0.4)), [regular, regular.subset(slice(99))], method
    )
    fast = sp.fit(sp.Gibbs("x", sp.Strauss(0.4)), [regular, regular.subset(slice(99))], method)
    np.testing.assert_allclose(on_log_scale(general), on_log_scale(fast), 1e-6, 1e-9)


@pytest.mark.slow
@on_any_grid
def test_triplets_agree_with_their_statistics_and_with_brute_force(regular):
    method = sp.Pseudolikelihood(grid=30, edge="none")
    general = sp.fit(sp.Gibbs("1", Triplets(0.8)), regular, method)
    counted = sp.fit(sp.Gibbs("1", CountedTriplets(0.8)), regular, method)
    np.testing.assert_allclose(on_log_scale(general), on_log_scale(counted), 1e-6)
    assert general.residuals().total == pytest.approx(counted.residuals().total, abs=1e-4)

    def triangles(u, others):
        near = others[np.hypot(*(others - u).T) <= 0.8]
        return sum(np.hypot(*(a - b)) <= 0.8 for a, b in itertools.combinations(near, 2))

    method = sp.Pseudolikelihood(grid=12, edge="none", weights="midpoint")
    model = FAMILIES["triplets"][0]
    centres = (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 1.2
    at_points = [triangles(u, np.delete(regular.xy, k, 0)) for k, u in enumerate(regular.xy)]
    at_centres = np.array([triangles(u, regular.xy) for u in centres])
    loss = 250 * np.mean(0.4**at_centres) - np.sum(np.log(2.5 * 0.4 ** np.array(at_points)))
    data = sp.prepare(model, regular, method)
    assert sp.loss(model, data) == pytest.approx(loss, rel=1e-5)
    assert sp.loss(model, sp.minibatches(data, 10**6)(KEY)) == pytest.approx(loss, rel=1e-5)
    assert_lowers_for_cuda(sp.loss, model, data)


@pytest.mark.slow
@on_any_grid
def test_a_general_part_serves_in_a_hybrid_a_profile_and_a_likelihood(regular):
    method = sp.Pseudolikelihood(grid=30)
    fits = [
        sp.fit(sp.Gibbs("1", sp.Hybrid(sp.HardCore(1e-4), own(0.8))), regular, method)
        for own in (Triplets, CountedTriplets)
    ]
    np.testing.assert_allclose(*map(on_log_scale, fits), 1e-6)
    profiles = [
        sp.profile(sp.Gibbs("1", own(1.0)), regular, {"r": [0.6, 0.8, 1.1]}, method)
        for own in (Triplets, CountedTriplets)
    ]
    np.testing.assert_allclose(profiles[0].objective, profiles[1].objective, 1e-8)
    exact = sp.fit(sp.Gibbs("1", Triplets(0.8)), regular, sp.MonteCarloMLE(tolerance=0.2))
    assert abs(exact.params["gamma"] - 0.4) < 4 * exact.stderr["gamma"]


def test_one_method_gives_a_cluster_family_its_moments():
    own = Normal(4.0, 0.5, 0.3)
    thomas = sp.Thomas(4.0, 0.5, 0.3)
    r = np.linspace(0.01, 2, 50)
    np.testing.assert_allclose(own.k_function(r), thomas.k_function(r), 1e-3)
    np.testing.assert_allclose(own.pair_correlation(r), thomas.pair_correlation(r), 1e-3)
    points = sp.simulate(KEY, thomas, SQUARE)
    fits = sp.fit(Normal(), points), sp.fit(sp.Thomas(), points)
    np.testing.assert_allclose(on_log_scale(fits[0])[0], on_log_scale(fits[1])[0], atol=2e-3)


def test_a_cluster_family_is_told_what_it_lacks():
    class Unscaled(Normal):
        def offspring_density(self, squared):
            return jnp.exp(-squared / 2)

    class Shaped(Normal):
        power: float = sp.parameter("positive", start=2.0)

    class Widthless(sp.Cluster):
        pass

    with pytest.raises(sp.InputError, match=r"integrates to 6\.28"):
        sp.simulate(KEY, Unscaled(1.0, 1.0, 0.1), SQUARE)
    with pytest.raises(sp.InputError, match="depends on power"):
        sp.simulate(KEY, Shaped(1.0, 1.0, 0.1, 2.0), SQUARE)
    with pytest.raises(sp.InputError, match="width as a field"):
        Widthless()


def test_a_family_that_nothing_recognises_is_never_taken_for_poisson():
    class Unknown(sp.Model):
        pass

    points = uniform(SQUARE, 50)
    with pytest.raises(sp.InputError, match=r"needs a pair correlation .* or .* sp\.HasIntensity"):
        sp.fit(Unknown(), points)
    with pytest.raises(sp.InputError, match="Logistic needs a conditional intensity"):
        sp.fit(Unknown(), points, sp.Logistic())
    with pytest.raises(sp.InputError, match="needs a direct simulator"):
        sp.simulate(KEY, Unknown(1.0), SQUARE)
    with pytest.raises(sp.InputError, match=r"needs a latent Gaussian field .* or parents"):
        sp.posterior(KEY, Unknown(), points)
    with pytest.raises(sp.InputError, match="needs a conditional intensity"):
        sp.log_constant_ratio(KEY, sp.Poisson(1.0), Unknown(2.0), SQUARE)


def test_an_intensity_alone_gives_estimates_and_no_poisson_errors():
    class Twins(sp.HasIntensity, sp.HasSimulator):
        """Each point of a Poisson process has a twin, a little to its right."""

        def simulate(self, simulator):
            frame = simulator.window.frame(0.1)
            level = simulator.intensity(simulator.window.lower)[0]
            counts = simulator.rng.poisson(level / 2 * frame.area, simulator.n)
            firsts = [simulator.rng.uniform(frame.lower, frame.upper, (n, 2)) for n in counts]
            return simulator.patterns([np.r_[xy, xy + np.array([0.1, 0])] for xy in firsts])

    patterns = sp.simulate(KEY, Twins(2.0), SQUARE, 400)
    assert_mean(patterns.counts, 200)
    fit = sp.fit(Twins(), patterns[0])
    assert fit.params["Intercept"] == pytest.approx(np.log(len(patterns[0]) / 100))
    assert np.isnan(fit.stderr["Intercept"])
    assert "no pair correlation" in " ".join(fit.summary().notes)
    with pytest.raises(sp.InputError, match="has no likelihood"):
        _ = fit.log_likelihood
    # Twins double the variance of the count, and the bootstrap sees it.
    error = sp.bootstrap(KEY, fit, 400).stderr["Intercept"]
    assert error == pytest.approx(np.sqrt(2 / fit.n), rel=4 / np.sqrt(2 * 400))


@pytest.mark.slow
def test_a_real_parameter_has_an_unbounded_default_prior():
    points = uniform(SQUARE, 900)
    model = sp.Poisson(sp.Detected("1", 0.5))
    posterior = sp.posterior(KEY, model, points)
    assert posterior.params["Intercept"] == pytest.approx(np.log(18), abs=0.01)


@on_any_grid
@pytest.mark.slow
def test_a_statistic_may_be_nonzero_at_a_site_with_no_neighbour(regular):
    class Lonely(CountedTriplets):
        def statistics(self, near):
            return 1.0 + near.present.sum()[None]

    method = sp.Pseudolikelihood(grid=30)
    own = sp.fit(sp.Gibbs("1", Lonely(0.4)), regular, method).params
    strauss = sp.fit(sp.Gibbs("1", sp.Strauss(0.4)), regular, method).params
    assert own["gamma"] == pytest.approx(strauss["gamma"])
    assert own["Intercept"] + np.log(own["gamma"]) == pytest.approx(strauss["Intercept"])


class Alike(sp.Interaction):
    r: float = sp.irregular()
    b: float = sp.parameter("real", start=0.0)

    reach = Triplets.reach
    log_bound = Triplets.log_bound

    def log_conditional(self, near):
        return self.b * jnp.sum(near.present & (near.marks == near.mark))


class TypedAlike(Alike):
    reads = "types"


class Vector(GeneralStrauss):
    def log_conditional(self, near):
        return near.present * self.gamma


class InNumPy(GeneralStrauss):
    def log_conditional(self, near):
        return np.asarray(near.present).sum() * self.gamma


class TwoStatistics(CountedTriplets):
    def statistics(self, near):
        return jnp.ones(2) * near.present.sum()


class Circular(CountedTriplets):
    def statistics(self, near):
        return near.present.sum()[None] * self.gamma


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (Alike, "reads marks. Say which kind"),
        (Vector, "must return one number"),
        (InNumPy, "Use jax.numpy"),
        (TwoStatistics, "as long as its coefficients"),
        (Circular, "depends on an estimated parameter"),
    ],
)
def test_a_slip_in_an_interaction_is_named(own, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.Gibbs("1", own(0.5)), uniform(SQUARE, 50))
    with pytest.raises(sp.InputError, match=message):
        sp.simulate(KEY, sp.Gibbs(1.0, own(0.5, 0.5)), SQUARE)


@on_any_grid
@pytest.mark.slow
def test_an_interaction_that_reads_types_is_multitype_strauss():
    points = sp.simulate(KEY, sp.Gibbs(1.5, TypedAlike(0.6, -1.5)), SQUARE, types=["a", "b"])
    method = sp.Pseudolikelihood(grid=30, edge="none")
    own = sp.fit(sp.Gibbs("1", TypedAlike(0.6)), points, method)
    alike = {("a", "a"): 0.6, ("b", "b"): 0.6}
    same = sp.Gibbs(
        np.exp(own.params["Intercept"]), sp.MultitypeStrauss(alike, np.exp(own.params["b"]))
    )
    assert own.loss == pytest.approx(float(sp.loss(same, sp.prepare(same, points, method))), 1e-5)
    assert abs(own.params["b"] + 1.5) < 4 * own.stderr["b"]


def test_a_bound_is_tried_before_it_is_believed():
    assert not sp.Gibbs(1.0, TypedAlike(0.5, -0.5)).doubt(2)
    assert sp.Gibbs(1.0, TypedAlike(0.5, 0.5)).doubt(2)
    with pytest.raises(sp.InputError, match=r"Use sp\.BirthDeath"):
        sp.simulate(KEY, FAMILIES["triplets"][0], SQUARE, sampler=sp.Perfect())


def test_a_slip_in_a_covariance_or_a_start_is_named():
    class Doubled(sp.Covariance):
        def correlation(self, t):
            return 2 * jnp.exp(-t)

    class TopHat(sp.Covariance):
        def correlation(self, t):
            return 1.0 * (t < 1)

    class Startless(Normal):
        power: float = sp.parameter("positive")

    with pytest.raises(sp.InputError, match="must be 1 at zero"):
        Doubled()
    with pytest.raises(sp.InputError, match="not positive definite"):
        TopHat()
    with pytest.raises(sp.InputError, match="no start for power"):
        sp.fit(Startless(), uniform(SQUARE, 50))
