"""A posterior at odds with its prior gets a note, and one that is not gets none."""

import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import spjax as sp
from spjax.inference.mcmc.notes import existence_note
from spjax.inference.priors.conflict import Check, _conflict
from spjax.inference.priors.marginals import in_closed_form, tabulated
from tests.support import SQUARE, UNIT, inhibited, key, quietly, uniform

POINTS = uniform(SQUARE, 200)
LAWS = [
    (sp.Normal(1, 2), stats.norm(1, 2)),
    (sp.Normal(1, 2, 0, 9), stats.truncnorm(-0.5, 4, 1, 2)),
    (sp.LogNormal(1, 0.5), stats.lognorm(0.5, scale=math.e)),
    (sp.Uniform(2, 5), stats.uniform(2, 3)),
    (sp.Gamma(3, 2), stats.gamma(3, scale=0.5)),
    (sp.Beta(2, 5), stats.beta(2, 5)),
]


@pytest.mark.parametrize(("prior", "law"), LAWS, ids=[repr(prior) for prior, _ in LAWS])
def test_tails_in_closed_form_and_from_a_table(prior, law):
    low, high = law.ppf(1e-4), law.isf(1e-4)
    table = tabulated(lambda x: law.logpdf(x) + 7, *law.support(), high, 1e-3)
    assert table.log_mass == pytest.approx(7, abs=1e-3)
    for own in (in_closed_form(prior, -math.inf, math.inf), table):
        assert own.share(own.low, low) == pytest.approx(1e-4, rel=0.02)
        assert own.share(high, own.high) == pytest.approx(1e-4, rel=0.02)


def note(prior, posterior, limits=(0.0,), is_stated=True):
    draws = posterior.ppf((np.arange(1000) + 0.5) / 1000)
    marginal = in_closed_form(prior, limits[0], math.inf)
    return _conflict(Check("a", draws, marginal, limits, is_stated), 1.0)


@pytest.mark.parametrize(
    ("prior", "posterior", "words"),
    [
        (sp.LogNormal(0, 0.7), stats.norm(20, 2), "upper tail"),
        (sp.LogNormal(7, 2), stats.norm(0.3, 0.01), "lower tail"),
        (sp.Normal(10, 1), stats.norm(5, 0.5), "lower tail"),
        (sp.Gamma(2, 1), stats.norm(15, 1), "upper tail"),
        (sp.Gamma(9, 1), stats.norm(1, 0.1), "lower tail"),
        (sp.Beta(2, 20), stats.norm(0.6, 0.02), "upper tail"),
        (sp.Uniform(2, 5), stats.expon(2, 0.01), "lower end of its prior, 2,"),
        (sp.Uniform(2, 5), stats.truncnorm(-9, -1, 5.2, 0.2), "upper end of its prior, 5,"),
        (sp.Uniform(2, 5), stats.lognorm(1, 2, 0.01), "lower end"),
        (sp.Normal(0, 9, high=5), stats.truncnorm(-9, -1, 5.2, 0.2), "upper end"),
    ],
)
def test_conflicts(prior, posterior, words):
    assert words in note(prior, posterior)


@pytest.mark.parametrize(
    ("prior", "posterior"),
    [
        (sp.LogNormal(0, 0.7), stats.norm(5, 0.5)),
        (sp.Uniform(0, 1e6), stats.norm(1, 0.1)),
        (sp.Uniform(0, 1), stats.expon(0, 1e-4)),
        (sp.Uniform(1e-3, 100), stats.lognorm(1, scale=0.5)),
        (sp.Uniform(2, 5), stats.uniform(2, 3)),
        (sp.Uniform(2, 5), stats.norm(4.8, 0.05)),
        (sp.Gamma(1, 1e-6), stats.norm(1, 0.1)),
        (sp.Normal(0, 1e5), stats.norm(1, 0.1)),
    ],
)
def test_a_vague_prior_or_an_end_of_the_models_own_is_no_conflict(prior, posterior):
    assert not note(prior, posterior)


def test_draws_that_are_no_process_are_counted():
    models = [sp.Gibbs(1.0, sp.Multiscale([0.5, 1], [0.5, far])) for far in (0.9, 1.0, 3.0)]
    assert "Of 3 draws that were checked, 1 are not" in existence_note(models, 2)
    assert not existence_note(models[:2], 2)


def prior_notes(model, pattern, priors=None, **options):
    options = {"draws": 300, "warmup": 200, "chains": 1, "grid": 6} | options
    with quietly():
        found = sp.posterior(key(0), model, pattern, priors=priors, **options)
    return " ".join(note for note in found.notes if "its prior" in note or "its default" in note)


@pytest.mark.slow
def test_a_poisson_level():
    """200 points in an area of 100 put the intercept at 0.69 ± 0.07."""
    model = sp.Poisson("1")
    own = SimpleNamespace(log_prob=lambda value: -(((value + 1) / 0.2) ** 2) / 2)
    assert "upper tail" in prior_notes(model, POINTS, {"Intercept": sp.Normal(-1, 0.2)})
    assert "upper tail" in prior_notes(model, POINTS, {"Intercept": own})
    assert "upper end" in prior_notes(model, POINTS, {"Intercept": sp.Uniform(-3, 0.5)})
    assert not prior_notes(model, POINTS, {"Intercept": sp.Normal(0, 0.5)})
    assert not prior_notes(model, POINTS)


@pytest.mark.slow
def test_a_scale_in_the_wrong_unit():
    window = sp.Window.rectangle(0, 1e4, 0, 1e4)
    pattern = sp.simulate(key(0), sp.LGCP(4e-6, sp.Exponential(1.0, 1000.0)), window)

    def notes(priors):
        return prior_notes(sp.LGCP("1"), pattern, priors, sampler=sp.Laplace(), warmup=0, grid=12)

    assert "scale is piled" in notes({"scale": sp.Uniform(1, 400)})
    assert "scale lies far out" in notes({"scale": sp.LogNormal(math.log(20), 0.5)})
    assert not notes(None)


@pytest.mark.slow
def test_a_gibbs_factor():
    model, chain = sp.Gibbs("1", sp.Strauss(0.7)), sp.Exchange(inner="chain")
    regular = inhibited(SQUARE)
    assert "lower end" in prior_notes(model, regular, {"gamma": sp.Uniform(0.8, 1)}, sampler=chain)
    # Poisson points pile gamma against 1, which is the model's end.
    assert not prior_notes(model, POINTS, sampler=chain)


@pytest.mark.slow
def test_tile_heights():
    model, crowded = sp.Poisson(sp.Voronoi(3.0, smoothing=0)), uniform(UNIT, 200)
    flat = SimpleNamespace(log_prob=lambda h: jnp.where((h > 0) & (h < 20), 0.0, -jnp.inf))
    assert "height is piled" in prior_notes(model, crowded, {"height": flat})
    assert not prior_notes(model, POINTS, {"height": flat})
