"""The cell models of Møller (2008, §5.4), and Ord's process with any potential."""

import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from scipy import stats

import spjax as sp
from tests.support import SQUARE, inhibited, key, quietly, values

SLOPED = sp.Formula("x", {"Intercept": 0.0, "x": 0.2})


def test_a_warp_is_the_running_integral_of_the_intensity():
    pattern = sp.simulate(key(0), sp.Poisson(SLOPED), SQUARE)
    fit = sp.fit(sp.Poisson("x"), pattern)
    warp, slope = sp.Warp(fit), fit.params["x"]
    flat = warp.flattened(pattern)
    expected = 10 * np.expm1(slope * pattern.xy[:, 0]) / np.expm1(slope * 10)
    assert flat.xy == pytest.approx(np.c_[expected, pattern.xy[:, 1]], abs=1e-6)
    assert stats.kstest(flat.xy[:, 0] / 10, "uniform").pvalue > 1e-4
    assert warp.restored([flat, flat])[1].xy == pytest.approx(pattern.xy)
    with pytest.raises(sp.InputError, match="one coordinate"):
        sp.Warp(sp.fit(sp.Poisson("x + y"), pattern))


def test_a_monotone_potential_joins_its_knots_with_straight_lines():
    rising = sp.MonotonePotential(1.5, 3, [0.2, 0.9, 0.5])
    r = np.linspace(0, 1.5, 31)
    found = np.exp([rising.log_factor(own) for own in r])
    assert found == pytest.approx(np.interp(r, [0, 0.5, 1, 1.5], [0.09, 0.45, 0.5, 1]), rel=1e-5)


def test_the_cell_model_is_recovered_from_its_simulations():
    model = sp.Gibbs(
        sp.Shots("x", 0, 10, 3, [1.0, 4.0, 2.0]), sp.MonotonePotential(0.6, 2, [0.3, 0.5])
    )
    patterns = sp.simulate(key(0), model, SQUARE, 20, sampler=sp.Perfect())
    blank = sp.Gibbs(sp.Shots("x", 0, 10, 3), sp.MonotonePotential(0.6, 2))
    fit = sp.fit(blank, patterns, sp.Pseudolikelihood(edge="none"))
    assert np.abs((values(fit.params) - [1, 4, 2, 0.3, 0.5]) / values(fit.stderr)).max() < 4
    curve = fit.pair_factor([0.15, 0.45], level=0.9999)
    assert ((curve.low < [0.325, 0.75]) & (np.array([0.325, 0.75]) < curve.high)).all()


def test_the_cell_models_posterior_agrees_with_its_likelihood():
    model = sp.Gibbs(sp.Shots("x", 0, 6, 2, [1.5, 5.0]), sp.MonotonePotential(0.6, 1, [0.2]))
    pattern = sp.simulate(key(0), model, sp.Window.rectangle(0, 6, 0, 6))
    fit = sp.fit(model, pattern, sp.MonteCarloMLE(), key=key(1))
    options = {"priors": {"weight": sp.Gamma(1.0, 0.2)}, "sampler": sp.Exchange(inner="chain")}
    found = sp.posterior(key(2), model, pattern, chains=2, **options)
    assert np.abs((values(found.params) - values(fit.params)) / values(fit.stderr)).max() < 1


def tile_areas(xy):
    frame = SQUARE.to_shapely()
    cells = shapely.voronoi_polygons(shapely.multipoints(xy), extend_to=frame, ordered=True)
    return shapely.area(shapely.intersection(shapely.get_parts(cells), frame))


@pytest.mark.parametrize("potential", [None, lambda a: jnp.array([a, a**2])], ids=["log", "two"])
def test_ords_conditional_intensity_is_the_change_over_whole_tessellations(potential):
    pattern = inhibited(SQUARE, intensity=2.5)
    model = sp.Gibbs("1", sp.OrdPotential(1.0, potential))
    with quietly():
        fit = sp.fit(model, pattern, sp.Pseudolikelihood(edge="none", grid=30))
    level, *theta = fit.params.values()

    def log_density(xy):
        area = np.minimum(tile_areas(xy), 1)
        terms = np.log(area)[None] if potential is None else np.array([area, area**2]) - 1
        return theta @ terms.sum(axis=1)

    found = fit.conditional_intensity(grid=5)
    sites = np.stack(np.meshgrid(found.x, found.y), axis=-1).reshape(-1, 2)
    change = [log_density(np.r_[pattern.xy, [u]]) - log_density(pattern.xy) for u in sites]
    assert np.log(found.values.ravel()) == pytest.approx(level + np.array(change), abs=1e-5)


def test_ords_potential_is_recovered_from_its_simulations():
    window = sp.Window.rectangle(0, 6, 0, 6)
    patterns = sp.simulate(key(0), sp.Gibbs(3.0, sp.OrdPotential(0.8, theta=0.7)), window, 8)
    with quietly():
        fit = sp.fit(sp.Gibbs("1", sp.OrdPotential(0.8)), patterns, sp.Logistic(edge="none"))
    assert np.abs((values(fit.params) - [np.log(3), 0.7]) / values(fit.stderr)).max() < 4
    assert fit.stderr["theta"] < 0.25


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.Shots("x", 5, 1), "rising limits"),
        (lambda: sp.Shots("x", 0, 1, count=1), "count"),
        (lambda: sp.MonotonePotential(1.0, 2, [0.5, 1.5]), "gamma"),
        (lambda: sp.OrdPotential(1.0, lambda area: np.log(area)), "JAX function"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()


def test_a_gibbs_fits_warp_evens_out_its_intensity_and_not_its_activity():
    rng = np.random.default_rng(0)
    lattice = np.argwhere(np.ones((12, 12))) + rng.uniform(0.3, 0.7, (144, 2))
    xy = np.c_[6 * np.log1p(np.expm1(2) * lattice[:, 0] / 12), lattice[:, 1]]
    pattern = sp.PointPattern(xy, sp.Window.rectangle(0, 12, 0, 12))
    gibbs, poisson = (
        sp.Warp(sp.fit(model, pattern)).flattened(pattern).xy
        for model in (sp.Gibbs("x", sp.Strauss(0.8)), sp.Poisson("x"))
    )
    assert gibbs == pytest.approx(poisson)
    assert gibbs[:, 0].mean() == pytest.approx(6, abs=0.1)
