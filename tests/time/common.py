"""What the tests of space and time share."""

import numpy as np

import spjax as sp
from tests.support import HOLED, key, raster

PERIOD = 0, 100
ELEV = raster(lambda x, y: (x + y) / 10 - 1, nx=10, ny=10)
STEPS = np.arange(0, 130, 10.0)
RAIN = sp.TimeSeries(STEPS, np.sin(STEPS / 7))
MAPS = {"elev": ELEV, "rain": RAIN}
TREND = sp.Formula("elev + rain", {"Intercept": -3.4, "elev": 1.0, "rain": 0.4})
HAWKES = sp.Hawkes(TREND, branching=0.5, sigma=0.2, delay=2.0)


def drawn(model, n=None, seed=0, window=HOLED, period=PERIOD, **options):
    return sp.simulate(key(seed), model, window, n, period=period, covariates=MAPS, **options)


def fitted(model, pattern, *method):
    return sp.fit(model, pattern, *method, covariates=MAPS)


def assert_recovers(fit, truth):
    """Each estimate is within four standard errors."""
    assert fit.converged
    for name, value in truth.items():
        low, high = fit.confint(0.99994)[name]
        assert low < value < high, name


def retimed(pattern, times, period, xy=None, window=None):
    xy = pattern.xy if xy is None else xy
    return sp.PointPattern(xy, window or pattern.window, pattern.marks, times=times, period=period)
