"""The work that `benchmarks.accelerator` and `benchmarks.release` time.

Each function makes its data in NumPy, so that every device has the same points, and returns the
work. The work gives some estimates and their standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree

import spjax as sp
from benchmarks import engine_fits
from benchmarks.engine_fits import cascade, estimates, square, thinned

# How many standard errors apart two devices' estimates may lie.
DOUBLE = 0.001
SINGLE = 0.05  # in float32
RANDOM = 4 * np.sqrt(2)  # where each makes its own draws
STRAUSS = sp.Gibbs("1", sp.Strauss(0.7))


class Workload(NamedTuple):
    label: str
    make: Callable
    limit: float
    is_released: bool  # whether release a6ffc01 can do it


WORKLOADS = {}


def workload(label, limit=DOUBLE, *, is_released=True):
    def register(make):
        WORKLOADS[make.__name__] = Workload(label, make, limit, is_released)
        return make

    return register


def inhibited(rng, side):
    """About 0.83 points to a unit of area. Most that lay within 0.7 of an older one are gone."""
    xy = rng.uniform(0, side, (rng.poisson(1.6 * side**2), 2))
    younger = KDTree(xy).query_pairs(0.7, output_type="ndarray")[:, 1]
    return np.delete(xy, younger[rng.random(len(younger)) < 0.62], axis=0)


def clustered(rng, side):
    """A Thomas pattern with κ = 0.2, σ = 0.3 and five points to a cluster."""
    parents = rng.uniform(-1, side + 1, (rng.poisson(0.2 * (side + 2) ** 2), 2))
    xy = np.repeat(parents, rng.poisson(5, len(parents)), axis=0)
    xy += rng.normal(0, 0.3, xy.shape)
    return xy[np.all((xy > 0) & (xy < side), axis=1)]


def patterns(draw, count, side=11):
    rng, window = np.random.default_rng(0), square(side)
    return [sp.PointPattern(draw(rng, side), window) for _ in range(count)]


def sloped(rng, side):
    return thinned(rng, side, 4, lambda x, y: 1.4 * np.exp(np.sin(x / 2) * np.cos(y / 3)))


def humped(rng, side):
    """About 300 points, most of them at the middle heights of `rasters`."""
    return thinned(rng, side, 4, lambda x, y: 4 * np.exp(-2 * (np.sin(x / 2) * np.cos(y / 3)) ** 2))


def rasters(pixels=100, side=11):
    centres = (np.arange(pixels) + 0.5) * side / pixels
    x, y = np.meshgrid(centres, centres)
    layers = {"elev": 130 + 10 * np.sin(x / 2) * np.cos(y / 3), "grad": np.cos(x - y) ** 2}
    return {name: sp.Raster(values, x=centres, y=centres) for name, values in layers.items()}


def batch(model, data, method=None, covariates=None):
    def work():
        fits = sp.fit_batch(model, data, method, covariates=covariates)
        return list(fits.params.values()), [fits.stderr[name] for name in fits.params]

    return work


def mean_of(draws):
    draws = np.asarray(draws, float)
    return draws.mean(axis=0), draws.std(axis=0) / np.sqrt(len(draws))


def in_groups(function, items, on_cpu, elsewhere):
    """`function` of each item. A CPU is quickest with a few at once, and a GPU with very many."""
    at_once = on_cpu if jax.default_backend() == "cpu" else elsewhere
    return jax.lax.map(function, items, batch_size=at_once)


def pure_fits(model, draw, method, count, capacity):
    """From coordinates on the host to estimates and errors there. 1,000 patterns are repeated."""
    rng = np.random.default_rng(0)
    xy, mask = np.zeros((1000, capacity, 2)), np.zeros((1000, capacity), bool)
    for k in range(1000):
        points = draw(rng, 11)[:capacity]
        xy[k, : len(points)], mask[k, : len(points)] = points, True
    rows = np.arange(count) % 1000
    points = sp.PaddedPattern(xy[rows], mask[rows])
    prepare = sp.preparer(model, square(11), method, capacity)

    def fit(points):
        found = sp.estimate(model, prepare(points))
        return list(found.params.values()), list(found.stderr.values())

    fit_all = jax.jit(lambda points: in_groups(fit, points, 8, 10_000))

    def work():
        with jax.enable_x64(True):
            return jax.device_get(fit_all(points))

    return work


@workload("`preparer` and `estimate`: 100,000 Strauss fits, 50 × 50", is_released=False)
def pure_coarse():
    return pure_fits(STRAUSS, inhibited, sp.Pseudolikelihood(grid=50), 100_000, 128)


@workload("the same: 20,000 fits on the default 256 × 256 nodes", is_released=False)
def pure_default():
    return pure_fits(STRAUSS, inhibited, None, 20_000, 128)


@workload("`preparer` and `estimate`: 1,000 Thomas fits", is_released=False)
def pure_thomas():
    return pure_fits(sp.Thomas("1"), clustered, None, 1000, 256)


@workload("`fit_batch`: 4,000 Strauss fits")
def strauss_batch():
    return batch(sp.Gibbs("1", sp.Strauss(0.7)), patterns(inhibited, 4000))


@workload("`fit_batch`: 1,000 Poisson fits on shared rasters")
def poisson_batch():
    return batch(sp.Poisson("elev + grad"), patterns(sloped, 1000), covariates=rasters())


@workload("`fit_batch`: 200 Thomas fits")
def thomas_batch():
    return batch(sp.Thomas("1"), patterns(clustered, 200))


@workload("`fit_batch`: 200 Hawkes fits, of about 500 events each")
def hawkes_batch():
    rng = np.random.default_rng(0)
    return batch(sp.Hawkes("1"), [cascade(rng, 10, 250) for _ in range(200)])


@workload("`fit_batch`: 200 fits of a smooth")
def smooth_batch():
    return batch(sp.Poisson("s(elev)"), patterns(humped, 200), covariates=rasters())


@workload("`fit_batch`: 500 Poisson fits, each on a raster of its own")
def own_rasters():
    rng, elev = np.random.default_rng(1), rasters(50)["elev"]
    noise = rng.normal(size=(500, *elev.values.shape))
    covariates = [{"elev": sp.Raster(elev.values + each, x=elev.x, y=elev.y)} for each in noise]
    return batch(sp.Poisson("elev"), patterns(sloped, 500), covariates=covariates)


@workload("`sp.solve` in float32: 200 reweighted Poisson fits", SINGLE)
def reweighted():
    model, (pattern,) = sp.Poisson("elev * grad + I(elev**2)"), patterns(sloped, 1, 33)
    covariates = rasters(150, 33)
    errors = sp.fit(model, pattern, covariates=covariates).stderr
    data = sp.prepare(model, pattern, covariates=covariates)
    start = sp.initialize(model, data)
    weights = np.random.default_rng(0).exponential(size=(200, len(pattern)))

    @jax.jit
    @jax.vmap
    def solve(weights):
        return sp.get_params(sp.solve(start, data.weighted(weights)))

    def work():
        found = solve(weights)
        return [found[name] for name in errors], [[error] for error in errors.values()]

    return work


def drawn(model, count, sweeps=None):
    draw = sp.simulator(model, square(11), 256, sweeps=sweeps)
    k = sp.k_estimator(square(11), [0.35, 0.7, 1.4])
    keys = jax.random.split(jax.random.key(0), count)
    summaries = jax.jit(lambda: in_groups(lambda key: k(draw(key, model)), keys, 8, 10_000))
    return lambda: mean_of(summaries())


@workload("`sp.simulator` and `k_estimator`: 10,000 Thomas patterns", RANDOM)
def thomas_draws():
    return drawn(sp.Thomas(0.8, 0.2, 0.3), 10_000)


@workload("`sp.simulator` and `k_estimator`: 1,000 Strauss patterns", RANDOM)
def strauss_draws():
    return drawn(sp.Gibbs(3.0, sp.Strauss(0.7, 0.15)), 1000)


@workload("the same with `sweeps=8`, which is enough for this model", RANDOM)
def brief_strauss_draws():
    return drawn(sp.Gibbs(3.0, sp.Strauss(0.7, 0.15)), 1000, 8)


def simulated(side, count):
    model, key = sp.Gibbs(3.0, sp.Strauss(0.7, 0.15)), jax.random.key(0)
    return lambda: [pattern.xy for pattern in sp.simulate(key, model, square(side), count)]


@workload("`sp.simulate`: 1,000 Strauss patterns", RANDOM)
def strauss_chains():
    draw = simulated(11, 1000)
    return lambda: mean_of(list(map(len, draw())))


@workload("`sp.simulate`: a Strauss pattern of 70,000 points", RANDOM)
def strauss_cells():
    draw = simulated(300, 1)
    return lambda: mean_of(np.histogram2d(*draw()[0].T, 10, [(10, 290)] * 2)[0].ravel())


@workload("K of a million points, with 6 × 10⁸ pairs")
def large_k():
    xy = np.random.default_rng(0).uniform(0, 1000, (1_000_000, 2))
    pattern, r = sp.PointPattern(xy, square(1000)), np.linspace(1, 20, 96)
    errors = np.sqrt(2 * np.pi) * r / 1000  # of a Poisson pattern's K
    return lambda: (sp.k_function(pattern, r).value, errors)


@workload("`cross_k`: 60 images of 2,500 cells, of 16 types")
def cross_k():
    rng, r = np.random.default_rng(0), np.arange(1, 51.0)
    images = []
    for sides in rng.uniform(500, 700, (60, 2)):
        window = sp.Window.rectangle(0, sides[0], 0, sides[1])
        types = rng.choice(list("abcdefghijklmnop"), 2500)
        images.append(sp.PointPattern(rng.random((2500, 2)) * sides, window, types))
    images = sp.Patterns(images)
    return lambda: mean_of(sp.cross_k(images, r).value)


@workload("a Strauss fit to half a million points")
def large_strauss():
    return estimates(sp.Gibbs("1", sp.Strauss(0.7)), *patterns(inhibited, 1, 780))


for make, label in (
    (engine_fits.smooths, "three smooths, 250,000 pixels"),
    (engine_fits.groups, "400 images in nested groups"),
    (engine_fits.field, "a field on 64 × 64 cells"),
    (engine_fits.types, "24 types, 8,000 points"),
    (engine_fits.hawkes, "100,000 Hawkes events"),
    (engine_fits.sites, "a table of 220,000 sites"),
):
    workload(label, SINGLE if make is engine_fits.field else DOUBLE)(make)


@workload("an LGCP by Laplace's method, on 256 × 256 cells", SINGLE)
def large_field():
    return estimates(sp.LGCP("x"), engine_fits.cox_pattern(), sp.Laplace(grid=256))


@workload("an LGCP's posterior, on 128 × 128 cells", RANDOM)
def posterior():
    pattern = engine_fits.cox_pattern()

    def work():
        found = sp.posterior(jax.random.key(0), sp.LGCP("x"), pattern, grid=128, draws=200)
        draws = [found.draws[name] for name in found.effective_size]
        sizes = np.array(list(found.effective_size.values()))
        return np.mean(draws, axis=(1, 2)), np.std(draws, axis=(1, 2)) / np.sqrt(sizes)

    return work
