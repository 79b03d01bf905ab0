"""What a cluster fit says of its types, and the range of its bands."""

import numpy as np
import pytest

import spjax as sp
from tests.support import SQUARE, key

IN_PLANE = sp.Thomas(4.5, 0.3, 0.2), sp.Thomas("marks"), None, None
IN_TIME = (
    sp.SpaceTimeThomas(0.05, kappa=0.01, sigma=0.2, duration=2.0),
    sp.SpaceTimeThomas("marks"),
    sp.SpaceTimePairLikelihood(simulations=0),
    (0, 100),
)


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "model", "method", "period"), [IN_PLANE, IN_TIME])
def test_types_that_cluster_apart_are_named_and_others_are_not(truth, model, method, period):
    both = sp.simulate(key(0), truth, SQUARE, 2, period=period)
    labels = np.repeat(["a", "b"], both.counts)

    def fit(labels):
        pattern = sp.PointPattern(both.xy, SQUARE, labels, times=both.times, period=period)
        return sp.fit(model, pattern, method)

    with pytest.warns(sp.FitWarning, match="types share their clusters"):
        fit(labels)
    assert not fit(np.random.default_rng(0).permutation(labels)).notes


@pytest.mark.slow
def test_a_band_stays_within_what_the_model_allows():
    clustered = sp.simulate(key(1), sp.Thomas(5.0, kappa=0.08, sigma=0.6), SQUARE)
    assert sp.fit(sp.Thomas("1"), clustered).pair_correlation(np.linspace(0, 3, 60)).low.min() == 1
    regular = sp.simulate(key(0), sp.Gibbs(1.0, sp.Strauss(0.4, 0.6)), SQUARE)
    assert sp.fit(sp.Gibbs("1", sp.Strauss(0.4)), regular).pair_factor().high.max() <= 1
