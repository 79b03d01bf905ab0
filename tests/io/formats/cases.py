"""The analyses behind the sample files. They use the first release's public names alone.

A checkpoint resumes only on its own data, so never change a case. Add another.
"""

import math
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import spjax as sp

key = jax.random.key
SQUARE = sp.Window.rectangle(0, 10, 0, 10)
OUTLINE = np.array([(0, 0), (10, 0), (10, 6), (6, 10), (0, 10)], float)
HOLE = np.array([(3, 2), (5, 4), (3, 6), (1, 4)], float)
HOLED = sp.Window.polygon(OUTLINE, [HOLE])
CELLS = (np.arange(23) + 0.5) / 2.3
UTM = np.array([512_000.0, 6_210_000.0])


class Slope(eqx.Module):
    values: jax.Array

    def __call__(self, site):
        return self.values[0] + self.values[1] * site["x"] / 10


class Bent(eqx.Module):
    """Its first leaf is a function, which no file holds."""

    bend: Callable
    values: jax.Array

    def __call__(self, site):
        return self.values[0] + self.values[1] * self.bend(site["x"] / 10)


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, site):
        return self.layers(jnp.stack([site["x"], site["y"]]) / 10)


class Well(eqx.Module):
    depth: jax.Array

    def __call__(self, distance):
        return -self.depth * (1 - distance)


class Ramp(sp.PairInteraction):
    r: float = sp.irregular()
    gamma: float = sp.parameter("unit interval", start=0.5)

    @property
    def reach(self):
        return self.r

    def log_factor(self, distance):
        return jnp.log(self.gamma) * jnp.maximum(1 - distance / self.r, 0)


def cone(t):
    return np.maximum(1 - t / 2, 0)


def scattered(n, seed, window=SQUARE):
    xy = np.random.default_rng(seed).uniform(window.lower, window.upper, (n, window.dimension))
    return xy[window.contains(xy)]


def regular(seed=1, window=SQUARE):
    xy = scattered(130, seed, window)
    close = np.triu(np.linalg.norm(xy[:, None] - xy, axis=-1) < 0.7, 1)
    close &= np.random.default_rng(seed).random(close.shape) < 0.7
    return xy[~close.any(axis=0)]


def clustered(seed=2):
    steps = np.random.default_rng(seed).normal(0, 0.35, (16, 6, 2))
    xy = (scattered(16, seed)[:, None] + steps).reshape(-1, 2)
    return xy[SQUARE.contains(xy)]


def typed(xy, window=SQUARE):
    return sp.PointPattern(xy, window, np.resize(["oak", "ash", "oak"], len(xy)))


def sized(xy):
    return sp.PointPattern(xy, SQUARE, np.random.default_rng(3).uniform(0.1, 0.4, len(xy)))


def raster(function, origin=(0, 0), unit=1, **options):
    centres = (np.arange(8) + 0.5) * 1.25
    x, y = origin[0] + unit * centres, origin[1] + unit * centres
    return sp.Raster(function(*np.meshgrid(centres, centres)), x=x, y=y, **options)


PLAIN = sp.PointPattern(scattered(60, 0), SQUARE)
REGULAR = sp.PointPattern(regular(), SQUARE)
CLUSTERED = sp.PointPattern(clustered(), SQUARE)
PLANTS = sp.PointPattern([(2, 2), (7, 3), (5, 8)], SQUARE, ["hakea", "banksia", "hakea"])
ZONES = sp.InfluenceZones(PLANTS, {"banksia": (1.5, 3.0), "hakea": (1.0, 2.5)})
# The models that hold a user's code, as `like=` takes them.
LIKE = {
    "own-trend": sp.Gibbs(Slope(np.zeros(2)), sp.PairPotential(Well(np.array(0.5)), 1.0)),
    "own-interaction": sp.Gibbs("1", sp.Hybrid(Ramp(r=0.9), sp.HardCore(0.01))),
    "own-kernel": sp.ShotNoise("1", kernel=cone, weight_variance=0.5),
    "own-network": sp.Poisson(Network(eqx.nn.MLP(2, "scalar", 20, 2, jnp.tanh, key=key(0)))),
    "posterior-own": sp.Poisson(Slope(np.zeros(2))),
    "posterior-function": sp.Poisson(Bent(jnp.tanh, np.zeros(2))),
}


def surveyed():
    """UTM coordinates, a hole, and every kind of term and covariate."""
    window = sp.Window.polygon(UTM + 20 * OUTLINE, [UTM + 20 * HOLE]).with_crs(32632)
    pattern = sp.PointPattern(UTM + 20 * scattered(220, 4, HOLED), window)
    placed = partial(raster, origin=UTM, unit=20, crs=32632)
    covariates = {
        "elev": placed(lambda x, y: np.hypot(x - 2, y + np.sin(x)), interpolation="linear"),
        "soil": placed(lambda x, y: (x + y > 9) * 2, levels=["clay", "peat", "sand"]),
        "wet": placed(lambda x, y: np.where(x + y < 2, np.nan, 2 + np.sin(x * y))),
        "river": sp.distance_to([[UTM, UTM + np.array([200, 80])]]),
        "well": sp.distance_to([UTM + 150]),
        "effort": 2.0,
    }
    text = (
        "polynom(x, y, 3) + bs(elev, df=4) + soil * log(river + 1) + poly(wet, 2) "
        "+ I(well > 60):scale(well) + offset(log(effort))"
    )
    return sp.fit(sp.Poisson(text), pattern, sp.CompositeLikelihood(grid=24), covariates=covariates)


def empty_level():
    soil = raster(lambda x, y: (x > 5) * 1 + (x > 8.7), levels=["clay", "sand", "rock"])
    pattern = PLAIN.subset(PLAIN.xy[:, 0] < 8.7)
    return sp.fit(sp.Poisson("soil + C(floor(y / 5))"), pattern, covariates={"soil": soil})


def replicates():
    windows = [SQUARE, HOLED, SQUARE]
    patterns = [typed(scattered(40, k, window), window) for k, window in enumerate(windows)]
    covariates = [{"dose": float(k), "elev": raster(np.hypot)} for k in range(3)]
    return sp.fit(sp.Poisson("marks * dose + elev"), patterns, covariates=covariates)


def degrees():
    corner = np.array([9.0, 56.0])
    window = sp.Window.polygon(corner + OUTLINE / 100).with_crs(4326)
    window = window.projected(window.crs, "EPSG:32632")
    pattern = sp.PointPattern(scattered(60, 5, window), window)
    return sp.fit(sp.Poisson(sp.Formula("x", {"x": 0.0})), pattern)


def box():
    window = sp.Window.box(0, 4, 0, 4, 0, 2)
    return sp.fit(sp.Poisson("z"), sp.PointPattern(scattered(50, 6, window), window))


def timed():
    """Dates, types and a column. Each of the first 60 points is followed by one close by."""
    first = scattered(60, 8, sp.Window.box(1, 9, 1, 9, 0, 55))
    xyt = np.r_[first, first + scattered(60, 9, sp.Window.box(-0.3, 0.3, -0.3, 0.3, 0, 4))]
    dates = np.datetime64("2024-01-01") + np.round(xyt[:, 2] * 1440).astype("timedelta64[m]")
    marks = np.where(np.arange(120) % 7 < 3, "oak", "ash")
    pattern = sp.PointPattern(
        xyt[:, :2], SQUARE, marks, times=dates, period=("2024-01-01", "2024-02-29")
    )
    pattern.columns = {"age": np.where(np.arange(120) % 3, "old", "young").astype(object)}
    return pattern


def hawkes():
    weeks = np.datetime64("2024-01-01") + np.arange(0, 63, 7)
    covariates = {
        "phase": sp.TimeSeries(weeks, ["open", "shut", "open"] * 3),
        "snow": sp.TimeSeries([0, 60], [raster(np.hypot), raster(np.subtract)], "linear"),
    }
    kernels = {"space": sp.GaussianSpread(cutoff=2), "time": sp.ConstantDelay(4)}
    model = sp.Hawkes("marks + phase + snow + season(t, 30)", productivity="age", **kernels)
    return sp.fit(model, timed(), covariates=covariates)


def separable():
    model = sp.LGCP("t", sp.Separable(sp.Matern(smoothness=2.5), sp.Exponential()))
    return sp.fit(model, timed(), sp.SpaceTimePairLikelihood(simulations=0))


def of_a_batch():
    patterns = [sp.PointPattern(scattered(n, n), SQUARE) for n in (30, 40)]
    return sp.fit_batch(sp.Poisson("x"), patterns)[1]


def profiled():
    model = sp.Gibbs("1", sp.StraussHardCore(0.5))
    return sp.profile(model, REGULAR, {"r": [0.5, 0.7, 0.9]}, sp.Pseudolikelihood(grid=32)).best


def gibbs(interaction, pattern=REGULAR, trend="1", **options):
    method = sp.Pseudolikelihood(**{"grid": 32, **options})
    return partial(sp.fit, sp.Gibbs(trend, interaction), pattern, method)


def features():
    import pandas as pd

    xmin, xmax, ymin, ymax = PLAIN.window.bounds
    left = sp.Window.rectangle(xmin, (xmin + xmax) / 2, ymin, ymax)
    low = sp.Window.rectangle(xmin, xmax, ymin, (ymin + ymax) / 2)
    shapes = [own.to_shapely().wkt for own in (low, PLAIN.window.difference(low))]
    kind = sp.read_regions(pd.DataFrame({"wkt": shapes, "kind": ["clay", "sand"]}), "kind")
    return {"left": left, "kind": kind, "ph": sp.interpolate(PLAIN.xy[:9], np.arange(9.0))}


def cox(model, method=None, pattern=CLUSTERED):
    return partial(sp.fit, model, pattern, method)


RADII = {("oak", "oak"): 0.8, ("oak", "ash"): 0.7}
CORES = {("oak", "ash"): "estimate", ("oak", "oak"): 0.001}
FITS = {
    "surveyed": surveyed,
    "empty-level": empty_level,
    "replicates": replicates,
    "degrees": degrees,
    "box": box,
    "of-a-batch": of_a_batch,
    "numeric-marks": partial(sp.fit, sp.Poisson("marks + x"), sized(PLAIN.xy)),
    "unconverged": partial(
        sp.fit, sp.Poisson("x * y"), CLUSTERED, sp.CompositeLikelihood(max_steps=1)
    ),
    "detected": partial(sp.fit, sp.Poisson(sp.Detected("y", "0 + I(x / 5)")), PLAIN),
    "zones": partial(sp.fit, sp.Poisson(ZONES), PLAIN, sp.CompositeLikelihood(grid=24)),
    "strauss-boundary": gibbs(sp.Strauss(0.5), CLUSTERED),
    "hybrid": gibbs(
        sp.Hybrid(sp.HardCore(), sp.Strauss(0.7), sp.Geyer(1.0, 2), sp.AreaInteraction(0.3)),
        sp.PointPattern(regular(window=HOLED), HOLED),
        "x",
        edge="none",
    ),
    "smooth": gibbs(sp.Hybrid(near=sp.SoftCore(0.5), far=sp.SplinePotential(1.2, 3)), border=1.0),
    "lennard-jones": gibbs(sp.LennardJones(), edge="periodic"),
    "multiscale": gibbs(sp.Multiscale([0.01, 0.4, 0.8]), CLUSTERED, edge="translation"),
    "ord": gibbs(sp.Ord(0.8), grid=16),
    "multitype": partial(
        sp.fit,
        sp.Gibbs("marks", sp.MultitypeStrauss(RADII, hard_core=CORES)),
        typed(REGULAR.xy),
        sp.Logistic(grid=24),
        key=key(1),
    ),
    "hierarchical": gibbs(sp.HierarchicalStrauss(["oak", "ash"], 0.7), typed(REGULAR.xy), "marks"),
    "disc-overlap": gibbs(sp.DiscOverlap(1.5), sized(REGULAR.xy), grid=16),
    "profile": profiled,
    "own-trend": partial(sp.fit, LIKE["own-trend"], REGULAR, sp.Pseudolikelihood(grid=24)),
    "own-interaction": partial(
        sp.fit, LIKE["own-interaction"], REGULAR, sp.Pseudolikelihood(grid=24)
    ),
    "own-network": partial(
        sp.fit, LIKE["own-network"], PLAIN, sp.CompositeLikelihood(grid=12, max_steps=5)
    ),
    "thomas": cox(sp.Thomas("x"), sp.MinimumContrast(statistic="g", r_max=2.0)),
    "poisson-limit": cox(sp.Thomas(), pattern=REGULAR),
    "matern-cluster": cox(sp.MaternCluster(), sp.PalmLikelihood(r_max=2.0)),
    "cauchy": cox(sp.Cauchy(), sp.SecondOrderLikelihood(r_max=2.0)),
    "variance-gamma": cox(sp.VarianceGamma(nu=0.25)),
    "own-kernel": cox(LIKE["own-kernel"]),
    "shot-noise-g": cox(sp.ShotNoiseG(index=-0.5)),
    "lgcp": cox(
        sp.LGCP("x", sp.Matern(smoothness=2.5)),
        sp.QuasiLikelihood(grid=12, clusters=sp.PalmLikelihood(r_max=2.0)),
    ),
    "multivariate": cox(
        sp.MultivariateLGCP("marks", ["oak", "ash"], sp.Gaussian()), pattern=typed(CLUSTERED.xy)
    ),
    "monte-carlo": partial(
        sp.fit,
        sp.Gibbs("1", sp.Strauss(0.7)),
        REGULAR,
        sp.MonteCarloMLE(tolerance=0.3, likelihood_error=1.0, sampler=sp.BirthDeath(move=0.2)),
        key=key(2),
    ),
}
if hasattr(sp, "Shots"):  # which the first release lacks
    FITS |= {
        "cells": gibbs(sp.MonotonePotential(0.7, 2), trend=sp.Shots("x", 0, 10, 2)),
        "ord-potential": gibbs(sp.OrdPotential(1.0), edge="none", dummy="stratified"),
        "own-dummies": partial(
            sp.fit, sp.Poisson("x"), PLAIN, sp.CompositeLikelihood(dummy=scattered(200, 1))
        ),
        "free-shape": cox(sp.VarianceGammaShape(), sp.MinimumContrast(trend=sp.Logistic(grid=20))),
        "latent-terms": partial(
            sp.fit,
            sp.Poisson(
                sp.Formula(
                    "s(x, k=5, by=marks) + field(y, k=8) + (1 | floor(x / 2))",
                    priors={"sd": sp.PCPrior(sd=1.0)},
                )
            ),
            typed(CLUSTERED.xy),
            sp.CompositeLikelihood(grid=20),
        ),
        "many-levels": partial(
            sp.fit,
            sp.Poisson("x + (1 | cell) + (1 | marks) + (x | band)"),
            sp.PointPattern(scattered(600, 4), SQUARE, np.resize(["oak", "ash"], 600)),
            covariates={
                "cell": sp.Raster(np.arange(529.0).reshape(23, 23), x=CELLS, y=CELLS),
                "band": sp.Raster(np.arange(529.0).reshape(23, 23) // 92, x=CELLS, y=CELLS),
            },
        ),
        "strength": partial(
            sp.fit,
            sp.Gibbs("marks", sp.MultitypeGeyer(0.5, 2), strength="dose + (1 | case)"),
            [typed(PLAIN.xy), typed(CLUSTERED.xy), typed(PLAIN.xy[::-1] * 0.99)],
            sp.Pseudolikelihood(grid=20),
            covariates=[{"dose": k / 2, "case": "abc"[k]} for k in range(3)],
        ),
        "features": partial(
            sp.fit,
            sp.Poisson("hinge(ph, k=5) + left + kind"),
            PLAIN,
            sp.CompositeLikelihood(grid=20, weights="midpoint"),
            covariates=features(),
        ),
        "case-control": partial(
            sp.fit,
            sp.Poisson("left"),
            sp.CaseControl(typed(PLAIN.xy), typed(PLAIN.xy).levels[0]),
            covariates={"left": features()["left"]},
        ),
        "determinantal": partial(
            sp.fit, sp.Determinantal("x", sp.CauchyCovariance(decay=2.0)), REGULAR
        ),
        "hawkes": hawkes,
        "separable": separable,
        "latent-field": partial(sp.fit, sp.LGCP("x"), CLUSTERED, sp.Laplace(grid=8)),
        "own-scales": cox(
            sp.MultivariateLGCP("marks", ["oak", "ash"], own_scales=True),
            pattern=typed(CLUSTERED.xy),
        ),
    }


def sampled(model, pattern, **options):
    options = {"draws": 12, "warmup": 8, "chains": 2, "grid": 4, **options}
    return partial(sp.posterior, key(3), model, pattern, **options)


POSTERIORS = {
    "posterior-poisson": sampled(
        sp.Poisson("marks + x"), typed(PLAIN.xy), priors={"x": sp.Normal(0, 1, high=math.pi)}
    ),
    "posterior-hamiltonian": sampled(
        sp.LGCP("x"), CLUSTERED, sampler=sp.Hamiltonian(leapfrog=4), grid=6
    ),
    "posterior-parents": sampled(sp.Thomas(), CLUSTERED),
    "posterior-exchange": sampled(
        sp.Gibbs("1", sp.Strauss(0.7)),
        REGULAR,
        priors={"r": sp.Uniform(0.4, 0.9), "gamma": sp.Beta(2, 2)},
        sampler=sp.Exchange(inner="chain", sweeps=2),
    ),
    "posterior-voronoi": sampled(sp.Poisson(sp.Voronoi(4.0)), PLAIN),
    "posterior-langevin": sampled(sp.LGCP(), CLUSTERED, sampler=sp.Langevin(thin=2), grid=6),
    "posterior-laplace": sampled(
        sp.MultivariateLGCP("marks", ["oak", "ash"]),
        typed(CLUSTERED.xy),
        sampler=sp.Laplace(),
        warmup=None,
        region=sp.Window.rectangle(0, 12, 0, 10),
    ),
    "posterior-zones": sampled(sp.Poisson(ZONES), PLAIN),
    "posterior-own": sampled(LIKE["posterior-own"], PLAIN),
    "posterior-function": sampled(LIKE["posterior-function"], PLAIN),
    "posterior-hybrid": sampled(
        sp.Gibbs("marks", sp.Hybrid(sp.HardCore(0.001), sp.MultitypeStrauss(RADII))),
        typed(REGULAR.xy),
        sampler=sp.Exchange(inner="chain", sweeps=2),
    ),
}
