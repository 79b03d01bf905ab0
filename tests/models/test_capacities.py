"""Nothing is dropped when a table of fixed size is outgrown."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.spatial.distance import cdist, pdist

import spjax as sp
from spjax.geometry.observations import StudyRegion
from spjax.inference.first_order.normalising import NormalisingConstant
from spjax.inference.mcmc.maps import Maps
from spjax.inference.monte_carlo.gibbs import Observed, statistics
from spjax.simulation.setup import Simulation
from tests.support import SQUARE, UNIT, assert_mean, key, quietly, uniform

PLANTS = sp.PointPattern(uniform(SQUARE, 12).xy, SQUARE, ["a", "b"] * 6)
SITES = np.random.default_rng(0).uniform(-5, 15, (300, 2))
EFFECTS = np.tile([1.5, -0.7], 6)
ZONES = sp.InfluenceZones(PLANTS, (0.2, 0.6), 0.3, {"a": 1.5, "b": -0.7})


def with_radii(zones, radius):
    return eqx.tree_at(lambda own: vars(own)["radius"].raw, zones, jnp.log(radius))


def by_brute_force(xy, radius):
    closeness = jnp.maximum(1 - cdist(xy, PLANTS.xy) ** 2 / radius**2, 0)
    return 0.3 + closeness**2 @ EFFECTS


@jax.jit
def at_sites(radius):
    zones = with_radii(ZONES, radius)
    return jax.vmap(lambda xy: zones({"x": xy[0], "y": xy[1]}))(SITES)


@pytest.mark.usefixtures("x64")
@given(st.integers(0, 10**6), st.sampled_from([0.8, 3.0, 30.0]))
def test_every_plant_counts_at_any_radius(seed, largest):
    radius = np.random.default_rng(seed).uniform(0.05, largest, 12)
    np.testing.assert_allclose(at_sites(radius), by_brute_force(SITES, radius), atol=1e-12)


@pytest.mark.usefixtures("x64")
def test_so_does_its_gradient():
    radius = np.linspace(0.3, 4, 12)
    expected = jax.grad(lambda radius: by_brute_force(SITES, radius).sum())(radius)
    np.testing.assert_allclose(jax.grad(lambda r: at_sites(r).sum())(radius), expected, atol=1e-10)


def narrow_zones(effect):
    """A hundred zones of radius 0.01, apart from each other and from the edge."""
    lattice = np.indices((10, 10)).reshape(2, -1).T + 0.25
    plants = sp.PointPattern(lattice + uniform(UNIT, 100).xy / 2, SQUARE, ["a"] * 100)
    return plants, sp.InfluenceZones(plants, (0.0099, 0.0101), np.log(0.5), effect)


def test_simulation_sees_zones_narrower_than_its_lattice():
    zones = narrow_zones(9.0)[1]
    excess = integrate.quad(lambda t: np.expm1(9 * (1 - t) ** 2), 0, 1)[0] * np.pi * 0.01**2
    counts = sp.simulate(key(0), sp.Poisson(zones), SQUARE, 100).counts
    assert_mean(counts, 0.5 * (100 + 100 * excess))


@pytest.mark.slow
def test_a_posterior_sees_narrow_zones_or_says_that_it_cannot():
    plants = sp.PointPattern(PLANTS.xy[:4], SQUARE, ["a"] * 4)
    truth = sp.InfluenceZones(plants, (0.049, 0.051), np.log(2), 9.0)
    seedlings = sp.simulate(key(0), sp.Poisson(truth), SQUARE)
    options = {"draws": 60, "warmup": 60, "chains": 1, "grid": 4}
    with quietly():
        found = sp.posterior(key(1), sp.Poisson(truth), seedlings, **options)
    assert abs(found.params["effect[a]"] - 9) < 4 * found.stderr["effect[a]"] < 1.5
    tiny = sp.Poisson(sp.InfluenceZones(plants, (0.001, 0.002)))
    with quietly():
        found = sp.posterior(key(1), tiny, seedlings, draws=8, warmup=0, chains=1, grid=4)
    assert any("narrowest zone" in note for note in found.notes)


def test_a_maps_bins_grow_with_its_draws():
    logs = np.random.default_rng(0).normal(2, 0.5, (2000, 1, 3))
    maps = Maps.around(logs[:1])
    for surface in logs:
        maps.add(surface)
    assert maps.size == len(logs)
    for share in (0.025, 0.5, 0.975):
        expected = np.quantile(logs[:, 0], share, axis=0)
        np.testing.assert_allclose(np.log(maps.quantile(0, share)), expected, atol=0.05)


def one_tight_cluster(n):
    return np.r_[5 + 0.2 * uniform(UNIT, n).xy, uniform(SQUARE, 30, 1).xy]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_statistic_of_crowded_data_counts_every_point():
    xy, model = one_tight_cluster(60), sp.Gibbs(0.3, sp.Geyer(0.3, 2, 1.1))
    piece = NormalisingConstant(
        Simulation(model, StudyRegion(SQUARE, {})).target(), -1.0, [(xy, np.zeros(len(xy)))]
    )
    expected = np.minimum((cdist(xy, xy) <= 0.3).sum(axis=1) - 1, 2).sum()
    np.testing.assert_allclose(Observed([piece])(model, statistics), [len(xy), expected])


@pytest.mark.slow
def test_an_exchange_chain_moves_on_crowded_data():
    pattern = sp.PointPattern(one_tight_cluster(20), SQUARE)
    with quietly():
        found = sp.posterior(
            key(0),
            sp.Gibbs("1", sp.Geyer(0.3, 1)),
            pattern,
            sampler=sp.Exchange(inner="chain", sweeps=5),
            draws=60,
            warmup=60,
            chains=1,
            grid=4,
        )
    assert len(np.unique(found.draws["gamma"])) > 5


@pytest.mark.slow
def test_a_potential_read_from_a_table_is_simulated():
    table = np.where(np.arange(2000) < 1000, -np.inf, 0.0)
    own = sp.PairPotential(lambda d: jnp.take(table, (2000 * d).astype(int), mode="clip"), 1.0)
    assert pdist(sp.simulate(key(0), sp.Gibbs(1.0, own), SQUARE).xy).min() > 0.4999
