"""Each sampler against a posterior that is known exactly, and against its own prior."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import spjax as sp
from spjax.inference.mcmc import voronoi as tiles
from spjax.inference.mcmc.exchange import kernel as exchange
from spjax.inference.mcmc.exchange import leaps
from spjax.inference.mcmc.long_waves import LongWaves
from spjax.numerics.mixing import effective_size
from tests import exact
from tests.calibration import CASES, level_at, z_scores
from tests.support import SQUARE, UNIT, key, quietly, uniform

COUNTS = np.array([3, 5, 2])
REPLICATES = [uniform(UNIT, n, seed) for seed, n in enumerate(COUNTS)]


def gaps(draws, mean, variance):
    """The draws' first two moments less the true ones, in Monte Carlo standard errors."""
    moments = np.stack([draws - mean, (draws - mean) ** 2 - variance], axis=-1)
    return moments.mean(axis=(0, 1)) / moments.std(axis=(0, 1)) * effective_size(moments) ** 0.5


def worst_gap(posterior, priors, log_likelihood, nodes):
    """Against Gauss–Hermite quadrature, on the scale on which each prior is normal."""
    draws = np.stack(
        [
            np.log(posterior.draws[name]) if isinstance(p, sp.LogNormal) else posterior.draws[name]
            for name, p in priors.items()
        ],
        axis=-1,
    )
    flat = draws.reshape(-1, len(priors))
    z, weight = (
        np.array(list(itertools.product(a, repeat=len(priors))))
        for a in np.polynomial.hermite_e.hermegauss(nodes)
    )
    at = flat.mean(axis=0) + z @ np.linalg.cholesky(np.atleast_2d(np.cov(flat.T))).T
    logs = np.array([log_likelihood(*row) for row in at]) + (z**2).sum(axis=1) / 2
    logs += stats.norm.logpdf(at, *np.transpose([(p.mean, p.sd) for p in priors.values()])).sum(1)
    weight = weight.prod(axis=1) * np.exp(logs - logs.max())
    mean = np.average(at, 0, weight)
    variance = np.average((at - mean) ** 2, 0, weight)
    return np.abs([gaps(draws[..., k], mean[k], variance[k]) for k in range(len(priors))]).max()


def test_a_poisson_posterior_is_the_conjugate_one():
    class OnLogScale:
        def log_prob(self, value):
            return 2 * value - 0.5 * np.e**value

    found = sp.posterior(key(0), sp.Poisson(), REPLICATES, priors={"Intercept": OnLogScale()})
    law = stats.gamma(2 + COUNTS.sum(), scale=1 / 3.5)
    assert (np.abs(gaps(np.exp(found.draws["Intercept"]), *law.stats())) < 4).all()
    # The maps rest on every fourth draw.
    assert found.predict().values[0, 0] == pytest.approx(law.mean(), abs=4 * law.std() / 1000**0.5)
    assert law.cdf(found.predict(0.9).values[0, 0]) == pytest.approx(0.9, abs=4 * 0.3 / 1000**0.5)
    assert found.exceedance(3.0).values[0, 0] == pytest.approx(law.sf(3), abs=4 * 0.5 / 1000**0.5)


def strauss_gap(sampler, **options):
    priors = {"Intercept": sp.Normal(1.0, 0.25), "gamma": sp.LogNormal(-0.4, 0.1)}
    model = sp.Gibbs("1", exact.CROWDED)
    found = sp.posterior(key(0), model, REPLICATES, priors=priors, sampler=sampler, **options)
    # A perfect draw under a wild proposal may not coalesce, which is counted.
    assert found.approximate[:1].isalpha() == (sampler.inner != "perfect")
    return worst_gap(found, priors, lambda a, b: exact.crowded(COUNTS, a, b), 9)


SAMPLERS = {
    "perfect": (sp.Exchange(inner="perfect"), 400),
    "chain": (sp.Exchange(inner="chain"), 2000),
    "auxiliary": (sp.Exchange(ratio="auxiliary", inner="chain"), 12_000),
    "importance": (sp.Exchange(ratio="importance", samples=32), 1000),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_strauss_posterior_is_the_exact_one(name):
    assert strauss_gap(SAMPLERS[name][0], draws=SAMPLERS[name][1]) < 4


def test_that_check_fails_on_a_wrong_ratio(monkeypatch):
    class Wrong(exchange.ExchangeKernel):
        def gain(self, *arguments):
            return 0.8 * super().gain(*arguments)

    monkeypatch.setattr("spjax.inference.mcmc.exchange.driver.ExchangeKernel", Wrong)
    assert strauss_gap(sp.Exchange(inner="chain"), draws=2000) > 4


def bognar_gap():
    """Against weighted draws from the prior. Where all pairs interact, only ∫ activity counts."""
    rng, xy = np.random.default_rng(0), exact.CLUSTERED.xy
    count = rng.poisson(2.0, 60_000)
    count = count[(count > 0) & (count <= 10)]
    absent = np.arange(10) >= count[:, None]
    nuclei = rng.random((len(count), 10, 2)) + 9 * absent[..., None]
    logs, log_gamma = rng.normal(2.5, 0.8, absent.shape), rng.normal(-0.2, 0.04, len(count))

    def level(site):
        return logs[np.arange(len(count)), ((nuclei - site) ** 2).sum(axis=-1).argmin(axis=1)]

    sites = stats.qmc.Sobol(2, seed=0).random(128)
    activity = np.mean([np.exp(level(site)) for site in sites], axis=0)
    height = sum(map(level, xy)) + 28 * log_gamma
    weight = special.softmax(height - exact.crowded_constant(np.log(activity), log_gamma))

    priors = {"height": sp.LogNormal(2.5, 0.8), "gamma": sp.LogNormal(-0.2, 0.04)}
    model = sp.Gibbs(sp.Voronoi(2.0, smoothing=0), exact.CROWDED)
    with quietly():
        found = sp.posterior(
            key(0), model, exact.CLUSTERED, priors=priors, chains=2, draws=1500, warmup=200
        )
    heights = [level_at(own.trend.cells, *xy[0]) for own in found.models]
    pairs = [
        (found.draws["tiles"], count),
        (np.log(found.draws["gamma"]), log_gamma),
        (np.reshape(heights, (1, -1)), level(xy[0])),
    ]
    return np.abs(
        [gaps(draws, weight @ own, weight @ own**2 - (weight @ own) ** 2) for draws, own in pairs]
    ).max()


def test_bognars_posterior_is_the_exact_one():
    assert bognar_gap() < 4


def test_that_check_fails_if_a_leap_forgets_its_surrogate(monkeypatch):
    class Wrong(leaps.Surrogate):
        def wandered(self, *arguments):
            tiles, supposed, *rest = super().wandered(*arguments)
            return tiles, 0 * supposed, *rest

    monkeypatch.setattr("spjax.inference.mcmc.exchange.driver.Surrogate", Wrong)
    assert bognar_gap() > 4


def test_a_hard_cores_posterior_is_the_exact_one():
    rods = sp.PointPattern([0.4, 1.5, 3.1, 4.0, 6.2, 7.0, 9.1], sp.Window.box(0, 10))
    priors = {"Intercept": sp.Normal(0, 0.5), "r": sp.Uniform(0, 2)}
    found = sp.posterior(
        key(0),
        sp.Gibbs("1", sp.HardCore(0.6)),
        rods,
        priors=priors,
        sampler=sp.Exchange(inner="chain"),
    )
    level, core = np.meshgrid(np.linspace(-3, 3, 41), (np.arange(80) + 0.5) / 100)
    weight = np.exp(7 * level - 2 * level**2 - np.vectorize(exact.rods_constant)(level, 10, core))
    for name, values in (("Intercept", level), ("r", core)):
        mean = np.average(values, weights=weight)
        variance = np.average((values - mean) ** 2, weights=weight)
        assert (np.abs(gaps(found.draws[name], mean, variance)) < 4).all()


def test_a_thomas_posterior_is_the_exact_one():
    priors = {
        "Intercept": sp.Normal(2, 0.4),
        "kappa": sp.LogNormal(1, 0.4),
        "sigma": sp.LogNormal(-2.7, 0.3),
    }
    sampler = sp.ParentUpdates(margin=0.5)
    found = sp.posterior(key(0), sp.Thomas(), exact.CLUSTERED, priors=priors, sampler=sampler)
    assert worst_gap(found, priors, lambda *v: exact.thomas(exact.CLUSTERED.xy, *v), 5) < 4
    parents = found.parents(24)
    assert parents(0.2, 0.23) > 10 * parents(0.2, 0.8)


def lgcp_gap(sampler):
    counts, corners = np.array([2, 19, 7, 31]), [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)]
    pattern = sp.PointPattern(np.repeat(corners, counts, 0) + uniform(UNIT, 59).xy / 2, UNIT)
    priors = {
        "Intercept": sp.Normal(4, 0.7),
        "variance": sp.LogNormal(0, 0.6),
        "scale": sp.LogNormal(-1, 0.4),
    }
    with pytest.warns(sp.FitWarning, match="under the cell size"):
        found = sp.posterior(
            key(0), sp.LGCP(), pattern, priors=priors, sampler=sampler, grid=2, draws=1500
        )
    return worst_gap(found, priors, lambda *v: exact.lgcp(counts, *v), 7)


@pytest.mark.parametrize("sampler", [sp.Hamiltonian(), sp.Langevin()], ids=["HMC", "MALA"])
def test_an_lgcp_posterior_is_the_exact_one(sampler):
    assert lgcp_gap(sampler) < 4


def test_stretched_waves_leave_it_exact_only_with_their_jacobian(monkeypatch):
    class Stretched(LongWaves):
        def stretch(self, u):
            return super().stretch(u) + 0.02 * (u - self.centre).sum()

    class Wrong(Stretched):
        def log_jacobian(self, u):
            return 0.0

    for waves in (Stretched, Wrong):
        monkeypatch.setattr("spjax.inference.mcmc.lgcp.LongWaves", waves)
        assert (lgcp_gap(sp.Hamiltonian()) < 4) == (waves is Stretched)


def prior_gap(model):
    height, pattern = sp.LogNormal(1.0, 0.5), uniform(SQUARE, 30)
    with quietly():
        found = sp.posterior(
            key(0), model, pattern, priors={"height": height}, prior_only=True, grid=4, draws=4000
        )
    counts = np.arange(1, 40)
    law = stats.rv_discrete(values=(counts, stats.poisson.pmf(counts, 4) / stats.poisson.sf(0, 4)))
    worst = np.abs(gaps(found.draws["tiles"], *law.stats())).max()
    if "gamma" in found.draws:
        worst = max(worst, np.abs(gaps(found.draws["gamma"], 0.5, 1 / 12)).max())
    if not model.trend.smoothing:
        first = np.array([m.trend.cells[:, 0] for m in found.models]).reshape(-1, 4, 3).T
        for values, *moments in zip(first, (5, 5, 1), (100 / 12, 100 / 12, 0.25), strict=True):
            worst = max(worst, np.abs(gaps(values, *moments)).max())
    return worst


@pytest.mark.parametrize(
    "model",
    [
        sp.Poisson(sp.Voronoi(4.0, smoothing=0)),
        sp.Poisson(sp.Voronoi(4.0, smoothing=2.0)),
        sp.Gibbs(sp.Voronoi(4.0, smoothing=0), sp.Strauss(0.5)),
    ],
    ids=["Poisson", "smoothed", "Gibbs"],
)
def test_reversible_jumps_return_their_prior(model):
    assert prior_gap(model) < 4


def test_that_check_fails_on_a_wrong_jump(monkeypatch):
    class Wrong(tiles.VoronoiPrior):
        def log_heights(self, own):
            return super().log_heights(own) + 0.1 * own.count

    monkeypatch.setattr("spjax.inference.mcmc.job.VoronoiPrior", Wrong)
    assert prior_gap(sp.Poisson(sp.Voronoi(4.0, smoothing=0))) > 4


@pytest.mark.parametrize("name", CASES)
def test_calibration(name):
    for parameter, shares in CASES[name].shares(16).items():
        assert np.abs(z_scores(shares)).max() < 4, parameter
