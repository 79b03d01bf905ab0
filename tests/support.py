"""Windows, patterns and checks that several test modules share."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import shapely
from scipy.spatial import distance

import spjax as sp
from spjax.results.fit import fitted_model

key = jax.random.key

SQUARE = sp.Window.rectangle(0, 10, 0, 10)
UNIT = sp.Window.rectangle(0, 1, 0, 1)
# A pentagon of area 92 with a hole of area 8.
HOLED = sp.Window.polygon(
    [(0, 0), (10, 0), (10, 6), (6, 10), (0, 10)], holes=[[(3, 2), (5, 4), (3, 6), (1, 4)]]
)
ISLANDS = sp.Window.from_shapely(
    shapely.union_all([HOLED.to_shapely(), shapely.Point(12, 9).buffer(1.5)])
)


def uniform(window, n, seed=0):
    return sp.PointPattern(window.sample(key(seed), n), window)


def inhibited(window, seed=0, intensity=1.6, r=0.7):
    """A regular pattern, made without any of spjax's chains."""
    rng = np.random.default_rng(seed)
    xy = window.sample(key(seed), int(intensity * window.area))
    close = np.triu(distance.squareform(distance.pdist(xy) <= r))
    return sp.PointPattern(xy[~(close & (rng.random(close.shape) < 0.7)).any(axis=0)], window)


def raster(function, window=SQUARE, nx=20, ny=10, **options):
    xmin, xmax, ymin, ymax = window.bounds
    x = xmin + (np.arange(nx) + 0.5) * (xmax - xmin) / nx
    y = ymin + (np.arange(ny) + 0.5) * (ymax - ymin) / ny
    return sp.Raster(function(*np.meshgrid(x, y)), x=x, y=y, **options)


def moved(pattern, scale=1.0, shift=(0.0, 0.0)):
    shape = shapely.transform(pattern.window.to_shapely(), lambda xy: xy * scale + shift)
    window = sp.Window.from_shapely(shape)
    return sp.PointPattern(pattern.xy * scale + shift, window, pattern.marks, levels=pattern.levels)


def close_pairs(xy, r):
    return int(np.sum(distance.pdist(xy) <= r))


def z_score(sample, expected):
    sample = np.asarray(sample, float)
    return (sample.mean(axis=0) - expected) / (sample.std(axis=0, ddof=1) / np.sqrt(len(sample)))


def assert_mean(sample, expected):
    """Within four Monte Carlo standard errors, which chance breaks once in 16,000 times."""
    z = z_score(sample, expected)
    assert np.all(np.abs(z) < 4), f"mean {np.mean(sample, axis=0)}, expected {expected}, z {z}"


def assert_same_mean(a, b):
    a, b = np.asarray(a, float), np.asarray(b, float)
    error = np.sqrt(a.var(axis=0, ddof=1) / len(a) + b.var(axis=0, ddof=1) / len(b))
    z = (a.mean(axis=0) - b.mean(axis=0)) / error
    assert np.all(np.abs(z) < 4), f"means {a.mean(axis=0)} and {b.mean(axis=0)}, z {z}"


def values(named):
    return np.array(list(named.values()))


@contextmanager
def quietly():
    """For fits whose warnings are another test's subject."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sp.FitWarning)
        yield


def assert_lowers_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    text = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
    assert "_callback" not in text


def on_log_scale(fit):
    """Estimates and standard errors, with each positive parameter's on the log scale."""
    report, row = fitted_model(fit).report, fitted_model(fit).row
    return report.linear[row].copy(), report.linear_stderr[row].copy()


def reference(name):
    """spatstat's figures, which the R script of this name wrote."""
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
