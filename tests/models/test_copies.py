"""Results, models and data survive pickle and deepcopy, in this process and in another."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import shapely

import spjax as sp
from tests.support import HOLED, SQUARE, inhibited, key, quietly, raster, uniform

POINTS = inhibited(SQUARE)
TYPED = sp.PointPattern(POINTS.xy, SQUARE, np.resize(["a", "b"], len(POINTS)))
SITES = np.array([(1.0, 1.0), (8.0, 3.0), (4.0, 9.0)])
RADII = np.linspace(0.1, 2, 8)
STRAUSS = sp.Gibbs("1", sp.Strauss(0.7))
COVARIATES = {
    "height": raster(lambda x, y: np.sin(x) + y),
    "river": sp.distance_to(shapely.LineString([(0, 2), (10, 7)])),
}


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def clustered():
    return sp.simulate(key(0), sp.Thomas(3.0, kappa=0.4, sigma=0.3), SQUARE)


def sampled(model, pattern=POINTS, **options):
    return sp.posterior(key(0), model, pattern, draws=16, chains=2, grid=4, **options)


def of_fit(fit):
    return fit.summary(), repr(fit.model), fit.confint(), fit.predict_at(SITES), fit.aic


def of_poisson_fit(fit):
    return *of_fit(fit), fit.simulate(key(1)).xy, fit.residuals().total


def of_fits(fits):
    return fits.summary(), fits.stderr, fits[1].summary(), fits[1].predict_at(SITES)


def of_posterior(posterior):
    return posterior.summary(), posterior.predict(0.9).values, jax.tree.leaves(posterior.models[-1])


# By name: how to build a thing, and what to read from it.
QUICK = {
    "Poisson": (
        lambda: sp.fit(sp.Poisson("height + river"), POINTS, covariates=COVARIATES),
        of_poisson_fit,
    ),
    "window": (lambda: HOLED, lambda w: (w == HOLED, hash(w) == hash(HOLED), w.contains(SITES))),
    "pattern": (lambda: TYPED, lambda p: (p.xy, p.marks, p.levels, repr(p))),
    "patterns": (lambda: sp.simulate(key(0), sp.Poisson(1.0), HOLED, 3), lambda p: p[2].xy),
    "raster": (lambda: COVARIATES["height"], lambda r: (r(*SITES.T), r.values)),
    "distance": (lambda: sp.distance_to(HOLED), lambda d: d(*SITES.T)),
    "curve": (lambda: sp.k_function(POINTS, RADII), lambda c: (c.value, repr(c))),
    "summary": (lambda: QUICK["Poisson"][0]().summary(), lambda s: (s, s.cells, s.facts)),
    "residuals": (lambda: QUICK["Poisson"][0]().residuals(), lambda r: r.smooth().values),
}
LONG = {
    "Strauss": (lambda: sp.fit(STRAUSS, POINTS), of_fit),
    "types": (lambda: sp.fit(sp.Gibbs("marks", sp.MultitypeStrauss(0.7)), TYPED), of_fit),
    "logistic": (lambda: sp.fit(STRAUSS, POINTS, sp.Logistic(), key=key(0)), of_fit),
    "likelihood": (
        lambda: sp.fit(STRAUSS, POINTS, sp.MonteCarloMLE(one_step=True), key=key(0)),
        lambda fit: (fit.summary(), repr(fit.model)),
    ),
    "Thomas": (lambda: sp.fit(sp.Thomas("x"), clustered()), of_poisson_fit),
    "LGCP": (lambda: sp.fit(sp.LGCP("1"), clustered()), of_fit),
    "fits": (lambda: sp.fit_batch(STRAUSS, [POINTS, inhibited(SQUARE, 1)]), of_fits),
    "fits without data": (
        lambda: sp.fit_batch(sp.Poisson("x"), (uniform(SQUARE, 30, k) for k in range(3))),
        of_fits,
    ),
    "profile": (
        lambda: sp.profile(STRAUSS, POINTS, {"r": [0.5, 0.7, 0.9]}),
        lambda profile: (profile.objective, of_fit(profile.best)),
    ),
    "bootstrap": (
        lambda: sp.bootstrap(key(0), sp.fit(sp.Poisson("x"), POINTS), 20),
        lambda bootstrap: (bootstrap.summary(), bootstrap.confint()),
    ),
    "envelope": (
        lambda: sp.envelope(key(0), sp.fit(sp.Poisson("x"), POINTS), n=19),
        lambda envelope: (envelope.p_value, repr(envelope)),
    ),
    "tiles": (lambda: sampled(sp.Poisson(sp.Voronoi(3.0)), warmup=8), of_posterior),
    "field": (lambda: sampled(sp.LGCP("1"), sampler=sp.Laplace()), of_posterior),
}
CASES = QUICK | LONG


def built(name):
    """A pickle of the thing before any use, the thing, and what it reads as."""
    build, read = CASES[name]
    with quietly():
        original = build()
        return pickle.dumps(original), original, read(original)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in LONG)])
def test_a_copy_reads_as_the_original(name):
    unused, original, expected = built(name)
    with quietly():
        for twin in (pickle.loads(unused), pickled(original), copy.deepcopy(original)):
            np.testing.assert_equal(CASES[name][1](twin), expected)


@pytest.mark.slow
def test_another_process_reads_the_same(tmp_path):
    names = ["Poisson", "window", "distance", "types", "fits", "tiles"]
    found = {name: built(name) for name in names}
    (tmp_path / "all").write_bytes(pickle.dumps({n: own[1:] for n, own in found.items()}))
    script = (
        "import pickle, sys, numpy\n"
        "from tests.models.test_copies import CASES\n"
        "for name, (twin, expected) in pickle.load(open(sys.argv[1], 'rb')).items():\n"
        "    numpy.testing.assert_equal(CASES[name][1](twin), expected, name)\n"
    )
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", script, tmp_path / "all"], check=True, cwd=root)


@pytest.mark.parametrize(
    "model",
    [
        sp.ShotNoise(3.0, 1.0, 0.1),
        sp.VarianceGamma("x"),
        sp.MultivariateLGCP("marks", types=["a", "b"]),
        sp.Poisson(sp.Detected("x", "y")),
        sp.Poisson(sp.InfluenceZones(TYPED, (1, 2))),
        sp.Gibbs(2.0, sp.HierarchicalStrauss(order=["a", "b"], r=1.0, gamma=0.5)),
        sp.Gibbs(2.0, sp.Hybrid(sp.SoftCore(0.5, 0.1), far=sp.Geyer(1, 2, 1.5))),
        sp.Normal(0, 1, low=0),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.parametrize("twin_of", [pickled, copy.deepcopy])
def test_a_model_keeps_its_structure_and_values(model, twin_of):
    twin = twin_of(model)
    assert jax.tree.structure(twin) == jax.tree.structure(model)
    assert eqx.tree_equal(twin, model)
