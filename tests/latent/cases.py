"""Data with known smooths and groups."""

import numpy as np

import spjax as sp
from tests.support import SQUARE, UNIT, key, raster

ELEV = raster(lambda x, y: (x + 0.3 * y) / 13, nx=40, ny=20)


def bump(elev):
    return np.sin(6 * elev)


def bumpy(model, seed, n=None, level=1.0):
    """Patterns from a family such as `sp.Poisson`, whose log intensity is level + bump(elev)."""
    truth = sp.Raster(level + bump(ELEV.values), x=ELEV.x, y=ELEV.y)
    return sp.simulate(key(seed), model("0 + offset(f)"), SQUARE, n, covariates={"f": truth})


def with_counts(counts, seed=0):
    rng = np.random.default_rng(seed)
    return [sp.PointPattern(rng.random((n, 2)), UNIT) for n in counts]


def grouped(seed, cases=12, each=2, sd=0.5, mean=15.0):
    """Images, their covariates, and each case's true effect. The stage has none."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, sd, cases)
    case = np.repeat(np.arange(cases), each)
    design = [{"case": f"c{k}", "stage": "ab"[k % 2]} for k in case]
    return with_counts(rng.poisson(mean * np.exp(effects[case])), seed), design, effects


STRONG = sp.LGCP("1", sp.Matern(smoothness=1.0))


def home_ranges(seed):
    """Two dense patches and much empty ground, so that the field's variance is large."""
    rng = np.random.default_rng(seed)
    xy = np.vstack([rng.normal((2.5, 7.5), 0.9, (330, 2)), rng.normal((5.5, 6), 0.7, (330, 2))])
    return sp.PointPattern(xy[((xy > 0) & (xy < 10)).all(1)], SQUARE)
