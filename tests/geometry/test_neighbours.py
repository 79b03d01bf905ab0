import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from spjax.geometry.pairs.neighbours import Pairs, close_pairs, cross_pairs
from spjax.geometry.quadrature.coverage import lattice_points
from spjax.geometry.quadrature.discs import NodeAxis, disc_counts
from spjax.numerics.axis import Axis


@given(st.integers(0, 600), st.floats(1e-4, 2), st.integers(1, 3), st.integers(1, 4))
def test_pairs_are_those_of_brute_force(n, r, dimension, groups):
    rng = np.random.default_rng(n)
    xy, owner = rng.random((n, dimension)), rng.integers(groups, size=n)
    sites, site_owner = rng.uniform(-0.2, 1.2, (50, dimension)), rng.integers(groups, size=50)

    found = Pairs.join(close_pairs(xy, r, owner))
    expected = np.triu((cdist(xy, xy) <= r) & (owner[:, None] == owner), 1)
    assert sorted(map(sorted, np.c_[found.i, found.j].tolist())) == np.argwhere(expected).tolist()
    np.testing.assert_allclose(found.offset, xy[found.j] - xy[found.i])

    found = Pairs.join(cross_pairs(sites, xy, r, site_owner, owner))
    expected = (cdist(sites, xy) <= r) & (site_owner[:, None] == owner)
    assert sorted(np.c_[found.i, found.j].tolist()) == np.argwhere(expected).tolist()


@pytest.mark.parametrize("unit", [1, 0.1, 0.3048, 1e-4, 1000])
@pytest.mark.parametrize("offset", [0, 4.5e6])
def test_a_pair_at_exactly_r_interacts_in_every_unit(unit, offset):
    xy = (7 * lattice_points([np.arange(10)] * 2).reshape(-1, 2) + offset) * unit
    assert len(Pairs.join(close_pairs(xy, 7 * unit)).i) == 180


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("backend", ["", "wide"])
def test_disc_counts_are_those_of_brute_force(even, backend, monkeypatch, x64):
    monkeypatch.setenv("SPJAX_BACKEND", backend)
    x, y = (Axis(np.linspace(0, 1, n) ** (1 if even else 1.3)) for n in (31, 18))
    xy = np.random.default_rng(0).uniform(-0.3, 1.3, (200, 2))
    near = cdist(lattice_points([x.centres, y.centres]).reshape(-1, 2), xy) <= 0.17
    x, y = NodeAxis.of(x), NodeAxis.of(y)
    counts = jax.jit(lambda xy: disc_counts(x, y, xy, 0.17, y.most_within(0.17)))(xy)
    np.testing.assert_array_equal(counts.T, near.sum(axis=1).reshape(17, 30))
