"""Batches of Poisson and Gibbs fits. Each function makes its data and returns the work.

They use only calls that release a6ffc01 has, so that it can be timed on the same work.
"""

import numpy as np

import spjax as sp
from benchmarks.accelerator_work import batch, inhibited, patterns, rasters, sloped
from benchmarks.engine_fits import thinned


def humped(rng, side):
    """About 300 points, most of them at the middle heights of `rasters`."""
    return thinned(rng, side, 4, lambda x, y: 4 * np.exp(-2 * (np.sin(x / 2) * np.cos(y / 3)) ** 2))


def smooth_batch():
    """200 fits of a smooth, on one raster."""
    return batch(sp.Poisson("s(elev)"), patterns(humped, 200), covariates=rasters())


def own_rasters():
    """500 Poisson fits, each on a raster of its own."""
    rng, elev = np.random.default_rng(1), rasters(50)["elev"]
    noise = rng.normal(size=(500, *elev.values.shape))
    covariates = [{"elev": sp.Raster(elev.values + each, x=elev.x, y=elev.y)} for each in noise]
    return batch(sp.Poisson("elev"), patterns(sloped, 500), covariates=covariates)


def coarse_strauss():
    """1,000 Strauss fits on 50 × 50 dummy points."""
    model, method = sp.Gibbs("1", sp.Strauss(0.7)), sp.Pseudolikelihood(grid=50)
    return batch(model, patterns(inhibited, 1000), method)
