"""A scrap of a replicate does not set the range of pairs for the rest."""

import numpy as np
import pytest

import spjax as sp
from tests.support import UNIT, key, on_log_scale


@pytest.mark.slow
@pytest.mark.parametrize("method", [sp.MinimumContrast(), sp.SecondOrderLikelihood()])
def test_a_tiny_replicate_hardly_moves_a_cluster_fit(method):
    truth = sp.Thomas(500.0, kappa=100.0, sigma=0.02)
    large = list(sp.simulate(key(0), truth, UNIT, n=2))
    tiny = sp.simulate(key(1), truth, sp.Window.rectangle(0, 0.05, 0, 0.05))
    without, error = on_log_scale(sp.fit(sp.Thomas("1"), large, method))
    found = on_log_scale(sp.fit(sp.Thomas("1"), [*large, tiny], method))
    assert np.abs((found[0] - without) / error).max() < 0.25
    np.testing.assert_allclose(found[1], error, rtol=0.2)
