"""Simulation-based calibration (Talts et al. 2018), for the tests and the long study alike.

Parameters are drawn from their priors with NumPy, and a pattern from the model. If a sampler is
right, the share of its draws under each true value is uniform.
"""

import numpy as np

import spjax as sp
from tests.support import UNIT, key, quietly, raster

LEVEL, STRAUSS_RADIUS, SITE = np.log(25), 0.1, (0.3, 0.6)


def drawn(rng, prior):
    if isinstance(prior, sp.Uniform):
        return rng.uniform(prior.low, prior.high)
    value = rng.normal(prior.mean, prior.sd)
    return np.exp(value) if isinstance(prior, sp.LogNormal) else value


def level_at(cells, x, y):
    return cells[2][np.argmin((cells[0] - x[..., None]) ** 2 + (cells[1] - y[..., None]) ** 2, -1)]


class Case:
    """`build` takes the parameters by name; `start` is the model that the sampler is given."""

    def __init__(self, start, build, priors, simulation=None, **options):
        self.start, self.build, self.priors = start, build, priors
        self.simulation, self.options = simulation or {}, {"warmup": 150, "draws": 400, **options}

    def data(self, rng, own):
        truth = {name: drawn(rng, prior) for name, prior in self.priors.items()}
        return truth, sp.simulate(own, self.build(**truth), UNIT, **self.simulation)

    def draws(self, posterior):
        return posterior.draws

    def shares(self, n, first=0):
        """By name, the true value's place among the draws in each of `n` experiments."""
        found = []
        for k in range(first, first + n):
            rng = np.random.default_rng(k)
            with quietly():
                truth, pattern = self.data(rng, key(2 * k))
                posterior = sp.posterior(
                    key(2 * k + 1),
                    self.start,
                    pattern,
                    priors=self.priors,
                    chains=1,
                    **self.options,
                )
            draws, tie = self.draws(posterior), rng.random()
            found.append(
                [np.mean((draws[n] < v) + tie * (draws[n] == v)) for n, v in truth.items()]
            )
        return dict(zip(truth, np.transpose(found), strict=True))


class Tiled(Case):
    """A Voronoi surface. Its height is checked at one site."""

    def data(self, rng, own):
        truth = {name: drawn(rng, p) for name, p in self.priors.items() if name != "height"}
        count = next(n for n in rng.poisson(self.start.trend.tiles, 99) if n)
        logs = [np.log(drawn(rng, self.priors["height"])) for _ in range(count)]
        cells = np.r_[rng.random((2, count)), [logs]]
        # A Poisson intensity is taken pixel by pixel; a Gibbs activity exactly.
        size = self.options.get("grid", 400)
        surface = {"surface": raster(lambda x, y: level_at(cells, x, y), UNIT, size, size)}
        model = self.build(sp.Formula("0 + offset(surface)"), **truth)
        truth |= {"tiles": count, "height": level_at(cells, *np.array(SITE))}
        return truth, sp.simulate(own, model, UNIT, covariates=surface, **self.simulation)

    def draws(self, posterior):
        heights = [level_at(model.trend.cells, *np.array(SITE)) for model in posterior.models]
        return posterior.draws | {"height": np.array(heights)}


def _strauss(sampler, radius=None, **options):
    priors = {"Intercept": sp.Normal(LEVEL, 0.3), "gamma": sp.Uniform(0.1, 1)}
    return Case(
        sp.Gibbs("1", sp.Strauss(STRAUSS_RADIUS)),
        lambda Intercept, gamma, r=STRAUSS_RADIUS: sp.Gibbs(
            np.exp(Intercept), sp.Strauss(r, gamma)
        ),
        priors | ({"r": radius} if radius else {}),
        {"sampler": sp.Perfect()},
        sampler=sampler,
        **options,
    )


def _lgcp(sampler, **options):
    return Case(
        sp.LGCP("1", sp.Exponential()),
        lambda Intercept, **own: sp.LGCP(np.exp(Intercept), sp.Exponential(**own)),
        {
            "Intercept": sp.Normal(np.log(80), 0.4),
            "variance": sp.LogNormal(0, 0.5),
            "scale": sp.LogNormal(np.log(0.15), 0.3),
        },
        {"sampler": sp.GaussianField(grid=6, factorization="cholesky")},
        sampler=sampler,
        grid=6,
        **options,
    )


CASES = {
    "Poisson": Case(
        sp.Poisson("x"),
        lambda **own: sp.Poisson(sp.Formula("x", own)),
        {"Intercept": sp.Normal(LEVEL, 0.5), "x": sp.Normal(0, 1)},
        grid=4,
    ),
    "Voronoi": Tiled(
        sp.Poisson(sp.Voronoi(3.0, smoothing=0)),
        sp.Poisson,
        {"height": sp.LogNormal(np.log(40), 0.7)},
        grid=15,
    ),
    "Hamiltonian": _lgcp(sp.Hamiltonian(), warmup=80, draws=200),
    "Langevin": _lgcp(sp.Langevin()),
    "parents": Case(
        sp.Thomas(),
        lambda Intercept, **own: sp.Thomas(np.exp(Intercept), **own),
        {
            "Intercept": sp.Normal(np.log(30), 0.2),
            "kappa": sp.LogNormal(np.log(6), 0.3),
            "sigma": sp.LogNormal(np.log(0.05), 0.3),
        },
        sampler=sp.ParentUpdates(margin=0.35),
        grid=4,
    ),
    "shot-noise G": Case(
        sp.ShotNoiseG(index=0.0),
        lambda Intercept, **own: sp.ShotNoiseG(np.exp(Intercept), index=0.0, **own),
        {
            "Intercept": sp.Normal(np.log(30), 0.2),
            "kappa": sp.LogNormal(np.log(6), 0.3),
            "scale": sp.LogNormal(np.log(0.04), 0.3),
        },
        sampler=sp.ParentUpdates(margin=0.25),
        grid=4,
    ),
    "exchange, perfect": _strauss(sp.Exchange(inner="perfect")),
    "exchange, chain": _strauss(sp.Exchange(inner="chain"), draws=1000),
    "auxiliary": _strauss(sp.Exchange(ratio="auxiliary", inner="chain"), draws=3000),
    "importance": _strauss(sp.Exchange(ratio="importance")),
    "radius": _strauss(sp.Exchange(inner="chain"), sp.Uniform(0.05, 0.15), draws=800),
    "Bognar": Tiled(
        sp.Gibbs(sp.Voronoi(2.0, smoothing=0), sp.Strauss(STRAUSS_RADIUS)),
        lambda trend, gamma: sp.Gibbs(trend, sp.Strauss(STRAUSS_RADIUS, gamma)),
        {"height": sp.LogNormal(LEVEL, 0.5), "gamma": sp.Uniform(0.1, 1)},
        {"sampler": sp.Perfect()},
    ),
}


def z_scores(shares):
    """How far the mean and the spread of uniform numbers are from theirs, in standard errors."""
    centred, root = np.asarray(shares) - 0.5, np.sqrt(len(shares))
    return centred.mean() * 12**0.5 * root, (np.mean(centred**2) - 1 / 12) * 180**0.5 * root
