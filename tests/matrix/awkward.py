"""Awkward patterns, each with one covariate `z`, and the families that are fitted to them."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

import spjax as sp
from tests.support import HOLED, SQUARE, moved, raster

FAR = np.array([5e5, 5e6])
R = 0.5


class Case(NamedTuple):
    pattern: sp.PointPattern
    z: sp.Raster

    @property
    def covariates(self):
        return {"z": self.z}


def _slope(window=SQUARE):
    return raster(lambda x, y: (x - window.bounds[0]) / 10, window, 10, 10)


def _uniform(seed, n=120):
    return np.random.default_rng(seed).uniform(0, 10, (n, 2))


def _plain(xy, window=SQUARE):
    return Case(sp.PointPattern(xy[window.contains(xy)], window), _slope())


def _crowded():
    rng = np.random.default_rng(1)
    clumps = rng.uniform(2, 8, (4, 1, 2)) + rng.normal(0, R / 3, (4, 30, 2))
    return _plain(np.vstack([clumps.reshape(-1, 2), _uniform(2, 80)]))


def _steep():
    xy = _uniform(3, 1000)
    return _plain(xy[np.random.default_rng(4).random(1000) < np.exp(-0.7 * xy[:, 0])])


def _gap():
    z = raster(
        lambda x, y: np.where((abs(x - 5) < 2) & (abs(y - 5) < 2), np.nan, x / 10), ny=10, nx=10
    )
    return Case(sp.PointPattern(_uniform(5), SQUARE), z)


def _empty_level():
    z = raster(lambda x, y: (x > 4) + (x > 8) * 1, nx=10, ny=10, levels=["dry", "wet", "lake"])
    return Case(sp.PointPattern(_uniform(6) * [0.8, 1], SQUARE), z)


def _far():
    pattern = moved(CASES["ordinary"].pattern, shift=FAR)
    return Case(pattern, _slope(pattern.window))


CASES = {
    "ordinary": _plain(_uniform(0)),
    "empty": _plain(np.zeros((0, 2))),
    "one point": _plain(np.array([[4.3, 6.1]])),
    "crowded": _crowded(),
    "duplicated": _plain(np.vstack([_uniform(7, 100), _uniform(7, 20)])),
    "steep": _steep(),
    "gap": _gap(),
    "empty level": _empty_level(),
    "holes": _plain(_uniform(8, 140), HOLED),
}
CASES["far"] = _far()

POISSON = {"Poisson": sp.Poisson("z")}
GIBBS = {
    "Strauss": sp.Gibbs("z", sp.Strauss(R)),
    "hard core": sp.Gibbs("z", sp.StraussHardCore(R)),
    "multiscale": sp.Gibbs("z", sp.Multiscale([R / 2, R])),
    "soft core": sp.Gibbs("z", sp.SoftCore(0.5, r=R)),
    "Geyer": sp.Gibbs("z", sp.Geyer(R / 2, 2)),
    "area": sp.Gibbs("z", sp.AreaInteraction(R / 4)),
    "hybrid": sp.Gibbs("z", sp.Hybrid(sp.Strauss(R / 3), sp.Geyer(R / 2, 1))),
    "multitype": sp.Gibbs("z + marks", sp.MultitypeStrauss(R)),
    "hierarchical": sp.Gibbs("z + marks", sp.HierarchicalStrauss(["a", "b"], R)),
}
COX = {
    "Thomas": sp.Thomas("z"),
    "Matérn cluster": sp.MaternCluster("z"),
    "LGCP": sp.LGCP("z"),
    "two-type LGCP": sp.MultivariateLGCP("z + marks", ["a", "b"]),
}
MODELS = POISSON | GIBBS | COX
TYPED = ("multitype", "hierarchical", "two-type LGCP")


def pattern_for(family, case):
    pattern = CASES[case].pattern
    if family not in TYPED:
        return pattern
    labels = np.resize(["a", "b", "b"], len(pattern))
    return sp.PointPattern(pattern.xy, pattern.window, labels, levels=["a", "b"])


class Outcome(NamedTuple):
    """A call's result, or else its refusal; and its warnings, as one text."""

    value: Any
    refusal: str
    warnings: str


def attempt(call, *arguments, **options):
    """Any error but `InputError`, and any of NumPy's warnings, fails the test."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", sp.FitWarning)
        try:
            value, refusal = call(*arguments, **options), ""
        except sp.InputError as error:
            value, refusal = None, str(error)
    said = " ".join(str(w.message) for w in seen if w.category is sp.FitWarning)
    return Outcome(value, refusal, said)


@functools.cache
def fitted(family, case):
    pattern = pattern_for(family, case)
    return attempt(sp.fit, MODELS[family], pattern, covariates=CASES[case].covariates)
