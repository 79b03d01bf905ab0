"""With the data off, every reversible jump must return its prior; and a wrong one must not."""

import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import spjax as sp
from spjax.inference.mcmc import voronoi as tiles
from spjax.simulation.latent.parents import Parents
from tests.bayes.test_samplers import gaps
from tests.support import SQUARE, UNIT, key, quietly, uniform

POINTS = uniform(SQUARE, 200)


class Flat:
    """Uniform on (0, 20), less its constant."""

    def log_prob(self, height):
        return jnp.where((height > 0) & (height < 20), 0.0, -jnp.inf)


class Unchecked:
    """As some libraries' distributions do, it states its support and does not check it."""

    support = SimpleNamespace(lower_bound=1.0, upper_bound=5.0)

    def log_prob(self, height):
        return 0 * height - math.log(4)


class OnHost:
    """An exponential density times e^5, which JAX cannot trace."""

    def log_prob(self, height):
        return 5 - float(height) / 2


class Narrow:
    def log_prob(self, height):
        return -(((height - 700) / 0.01) ** 2) / 2


HEIGHTS = {
    "no constant": (Flat(), stats.uniform(0, 20)),
    "half below zero": (sp.Normal(0, 3), stats.halfnorm(scale=3)),
    "mostly below zero": (sp.Uniform(-45, 5), stats.uniform(0, 5)),
    "cut off": (sp.Normal(2, 2, -1, 4), stats.truncnorm(-1, 1, 2, 2)),
    "gamma": (sp.Gamma(3, 2), stats.gamma(3, scale=0.5)),
    "unchecked support": (Unchecked(), stats.uniform(1, 4)),
    "on the host": (OnHost(), stats.expon(scale=2)),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", [*HEIGHTS, "narrow"])
def test_the_heights_prior_is_a_density(name):
    prior, law = HEIGHTS.get(name) or (Narrow(), stats.norm(700, 0.01))
    own = tiles.VoronoiPrior.of(sp.Voronoi(3.0, smoothing=0), SQUARE, prior, 0.7)[0]
    heights = law.ppf([0.1, 0.5, 0.9])
    cells = np.c_[np.r_[np.ones((2, 3)), [np.log(heights)]], np.full(3, 1e15)]
    expected = (law.logpdf(heights) + np.log(heights)).sum()
    # A table places an end to within a quarter of a percent.
    assert own.log_heights(tiles.Tiles(cells, 3)) == pytest.approx(expected, abs=0.01)


@pytest.mark.usefixtures("x64")
def test_the_smoothed_prior_is_a_density():
    own = tiles.VoronoiPrior.of(sp.Voronoi(2.0, smoothing=3.0), SQUARE, sp.LogNormal(1, 0.5), 0.7)[
        0
    ]
    logs = np.linspace(-2, 4, 61)

    def density(first, second):
        cells = jnp.array([[2, 7, 1e15], [3, 6, 1e15], [first, second, 1e15]])
        return jnp.exp(own.log_heights(tiles.Tiles(cells, 2)))

    table = jnp.vectorize(density)(logs[:, None], logs)
    assert integrate.trapezoid(integrate.trapezoid(table, logs), logs) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (SimpleNamespace(log_prob=lambda height: 0 * height), "finite integral"),
        (SimpleNamespace(log_prob=lambda height: -jnp.log(height)), "finite integral"),
        (SimpleNamespace(log_prob=lambda height: -math.log(height)), "finite integral"),
        (sp.Uniform(-2, -1), "no mass above zero"),
        (sp.RandomWalk(1.0), "pair potential"),
    ],
)
def test_heights_with_no_distribution_are_refused(prior, message):
    with pytest.raises(sp.InputError, match=message):
        sp.posterior(key(0), sp.Poisson(sp.Voronoi(3.0)), POINTS, priors={"height": prior})


def without_data(model, priors, pattern=POINTS, **options):
    with quietly():
        return sp.posterior(
            key(0), model, pattern, priors=priors, prior_only=True, grid=4, **options
        )


def count_gap(found, mean):
    """Against a Poisson count of at least one."""
    counts = np.arange(1, 200)
    chances = stats.poisson.pmf(counts, mean) / stats.poisson.sf(0, mean)
    law = stats.rv_discrete(values=(counts, chances))
    return np.abs(gaps(found.draws["tiles"], *law.stats())).max()


def first_heights(found):
    return np.exp([model.trend.cells[2, 0] for model in found.models]).reshape(-1, 4).T


@pytest.mark.parametrize(
    ("name", "interaction", "mean"),
    [
        ("no constant", None, 2.0),
        pytest.param("mostly below zero", None, 41.0, marks=pytest.mark.slow),
        pytest.param("unchecked support", None, 4.0, marks=pytest.mark.slow),
        pytest.param("half below zero", sp.Strauss(0.5), 4.0, marks=pytest.mark.slow),
    ],
)
def test_tiles_return_their_prior(name, interaction, mean):
    prior, law = HEIGHTS[name]
    trend = sp.Voronoi(mean)
    model = sp.Poisson(trend) if interaction is None else sp.Gibbs(trend, interaction)
    found = without_data(model, {"height": prior}, draws=4000)
    assert count_gap(found, mean) < 4
    assert np.abs(gaps(first_heights(found), *law.stats())).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("gibbs", [False, True])
@pytest.mark.parametrize("error", [0.0, 0.2])
def test_smoothed_tiles_return_their_prior_unless_the_ratio_is_wrong(gibbs, error, monkeypatch):
    class Biased(tiles.VoronoiPrior):
        def propose(self, key, old, kind, step):
            new, ratio, full = super().propose(key, old, kind, step)
            return new, ratio + error * (new.count - old.count), full

    monkeypatch.setattr("spjax.inference.mcmc.job.VoronoiPrior", Biased)
    trend = sp.Voronoi(5.0, smoothing=1.0)
    model = sp.Gibbs(trend, sp.Strauss(0.5)) if gibbs else sp.Poisson(trend)
    found = without_data(model, {"height": sp.LogNormal(0.5, 0.8)}, draws=6000 if gibbs else 2000)
    assert (count_gap(found, 5.0) < 4) == (error == 0)


def parents_gap(model):
    """Given kappa, the parents in the frame with its margin are a Poisson count."""
    margin = 0.25
    priors = {"kappa": sp.LogNormal(math.log(4), 0.1), model.width_name: sp.LogNormal(-2, 0.1)}
    sampler = sp.ParentUpdates(margin=margin)
    options = {"sampler": sampler, "draws": 600, "warmup": 100, "chains": 1}
    found = without_data(model, priors, uniform(UNIT, 10), **options)
    kappa = found.draws["kappa"]
    expected = kappa * model.parent_intensity / model.kappa * (1 + 2 * margin) ** 2
    standardised = (found.draws["parents"] - expected) / np.sqrt(expected)
    return np.abs([*gaps(standardised, 0, 1), *gaps(np.log(kappa), math.log(4), 0.01)]).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [sp.Thomas(10.0, kappa=4.0, sigma=0.14), sp.ShotNoiseG(10.0, 4.0, 0.14, index=-1.0)],
    ids=["equal weights", "random weights"],
)
def test_parents_return_their_prior(model):
    assert parents_gap(model) < 4


@pytest.mark.slow
def test_that_check_fails_on_a_wrong_birth_of_parents(monkeypatch):
    class Biased(Parents):
        def sweep(self, key, model, state, table, strength=1.0):
            eager = model.replace(kappa=1.2 * model.kappa)
            return super().sweep(key, eager, state, table, strength)

    monkeypatch.setattr("spjax.inference.mcmc.job.Parents", Biased)
    assert parents_gap(sp.Thomas(10.0, kappa=4.0, sigma=0.14)) > 4


@pytest.mark.slow
def test_a_checkpoint_made_under_unnormalised_heights_is_refused(tmp_path, monkeypatch):
    """Such a run has the same arguments, and another distribution."""
    model, priors = sp.Poisson(sp.Voronoi(2.0)), {"height": sp.Normal(0, 3)}
    options = {"draws": 8, "warmup": 0, "chains": 1, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr("spjax.inference.priors.marginals.Marginal.log_mass", 0.0)
        without_data(model, priors, **options)
    with pytest.raises(sp.InputError, match="another run"):
        without_data(model, priors, **options)
