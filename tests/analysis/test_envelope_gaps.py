"""Points in a covariate's gaps act on a Gibbs model's simulations, as they did on the data."""

import numpy as np
import pytest

import spjax as sp
from tests.support import SQUARE, key, quietly, raster


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [False, True])
def test_simulations_are_as_dense_as_the_data_around_the_gaps(fitted):
    holes = np.random.default_rng(0).random((40, 40)) < 0.4
    covariates = {"z": raster(lambda x, y: np.where(holes, np.nan, x / 10), nx=40, ny=40)}
    strauss = sp.Strauss(0.5, 0.1)
    patterns = sp.simulate(key(0), sp.Gibbs(6.0, strauss), SQUARE, n=2)

    def count(pattern, r=None):
        return sp.Curve("count", np.arange(2.0), np.full(2, float(len(pattern))), np.zeros(2))

    truth = sp.Gibbs(sp.Formula("z", {"Intercept": np.log(6), "z": 0.0}), strauss)
    with quietly():
        if fitted:
            fit = sp.fit(truth, patterns, sp.Pseudolikelihood(edge="none"), covariates=covariates)
            check = sp.envelope(key(1), fit, count, n=39)
        else:
            check = sp.envelope(key(1), truth, count, n=39, pattern=patterns, covariates=covariates)
    # With no such neighbours the simulations have a quarter more points, some 7 deviations.
    assert abs(check.observed[0] - check.mean[0]) < 4 * check.simulated[:, 0].std()
