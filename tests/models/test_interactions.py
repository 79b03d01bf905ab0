"""Each interaction's conditional intensity, against its density worked out by brute force."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist, pdist

import spjax as sp
from spjax.geometry.quadrature.tiling import dirichlet_areas
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood

BOX = sp.Window.rectangle(0, 4, 0, 3)
pytestmark = pytest.mark.usefixtures("x64")
seeds = st.integers(0, 10**6)
_compiled = eqx.filter_jit(lambda interaction, near: interaction.log_conditional(near))


def scattered(seed, n=14):
    return np.random.default_rng(seed).random((n, 2)) * BOX.sides


def log_conditional(interaction, xy, marks=None):
    """At the first point, given the rest."""
    marks = np.zeros(len(xy)) if marks is None else marks
    walls = np.r_[xy[0], BOX.upper - xy[0]]
    near = Neighbourhood(
        tuple((xy[1:] - xy[0]).T), np.ones(len(xy) - 1, bool), marks[0], marks[1:], walls
    )
    return float(_compiled(interaction, near))


def discs(xy, r):
    return shapely.buffer(shapely.points(xy), r, quad_segs=256)


@given(seeds, st.floats(0.2, 1.2))
def test_area(seed, r):
    xy = scattered(seed)
    bare = shapely.union_all(discs(xy, r)).area - shapely.union_all(discs(xy[1:], r)).area
    # A polygon of 1,024 sides has 6e-6 less area than its disc.
    expected = pytest.approx(1 - bare / (np.pi * r**2), abs=3e-5)
    assert log_conditional(sp.AreaInteraction(r, np.e), xy) == expected


@pytest.mark.parametrize(
    ("others", "covered"),
    [
        ([(0, 0)], 1),
        ([(2, 0)], 0),
        ([(1, 0), (1, 0)], 2 / 3 - np.sqrt(3) / 2 / np.pi),
        ([(1, 0), (0, 1), (-1, 0), (0, -1)], 1),
    ],
)
def test_area_with_duplicates_and_ties(others, covered):
    xy = np.array([(0, 0), *others], float)
    assert log_conditional(sp.AreaInteraction(1, np.e), xy) == pytest.approx(covered, abs=1e-7)


@given(seeds, st.floats(0.3, 1.2), st.sampled_from([0.5, 1, 2, 2.5, 20]))
def test_geyer(seed, r, saturation):
    def total(xy):
        return np.minimum((cdist(xy, xy) <= r).sum(axis=1) - 1, saturation).sum()

    xy = scattered(seed)
    expected = total(xy) - total(xy[1:])
    assert log_conditional(sp.Geyer(r, saturation, np.e), xy) == pytest.approx(expected)


@given(seeds, st.floats(0.4, 1.6), st.booleans())
def test_ord(seed, threshold, on_a_lattice):
    xy = scattered(seed)
    if on_a_lattice:
        cells = np.random.default_rng(seed).permutation(48)[: len(xy)]
        xy, threshold = (np.transpose(np.divmod(cells, 6)) + 0.5) / 2, threshold + 1e-4 * np.pi
    with_site, without = (np.sum(dirichlet_areas(p, BOX) <= threshold) for p in (xy, xy[1:]))
    assert log_conditional(sp.Ord(threshold, np.e), xy) == pytest.approx(with_site - without)


@given(seeds)
def test_disc_overlap(seed):
    xy, marks = scattered(seed), np.random.default_rng(seed).uniform(0.01, 0.5, 14)
    own, *others = discs(xy, 2 * marks)
    expected = pytest.approx(-shapely.area(shapely.intersection(own, others)).sum(), abs=2e-4)
    assert log_conditional(sp.DiscOverlap(2, 1 / np.e, 0.5), xy, marks) == expected


def spline(d):
    knots = np.r_[[0] * 3, np.linspace(0, 1.5, 3), [1.5] * 3]
    return BSpline(knots, np.log([0.1, 0.5, 1.2, 0.9, 1]), 3)(np.minimum(d, 1.5))


@pytest.mark.parametrize(
    ("interaction", "log_factor"),
    [
        (sp.HardCore(0.3), lambda d: np.where(d <= 0.3, -np.inf, 0)),
        (
            sp.StraussHardCore(1, 0.2, 1.5),
            lambda d: np.where(d <= 0.2, -np.inf, (d <= 1) * np.log(1.5)),
        ),
        (
            sp.Multiscale([0.5, 1], [0.2, 0.7]),
            lambda d: np.select([d <= 0.5, d <= 1], np.log([0.2, 0.7])),
        ),
        (sp.SoftCore(0.4, 0.3, r=2), lambda d: -((0.3 / d) ** 5) * (d <= 2)),
        (sp.LennardJones(0.3, 0.5), lambda d: -2 * ((0.3 / d) ** 12 - (0.3 / d) ** 6) * (d <= 1.2)),
        (sp.SplinePotential(1.5, 4, [0.1, 0.5, 1.2, 0.9]), spline),
        (sp.PairPotential(jnp.log, 1), lambda d: np.log(d) * (d <= 1)),
        (
            sp.Hybrid(sp.Strauss(1, 0.5), sp.Strauss(2, 0.8)),
            lambda d: np.log(0.5 ** (d <= 1) * 0.8 ** (d <= 2)),
        ),
    ],
    ids=lambda value: getattr(value, "title", ""),
)
def test_pair_potentials(interaction, log_factor):
    for xy in map(scattered, range(10)):
        expected = log_factor(pdist(xy)[: len(xy) - 1]).sum()
        assert log_conditional(interaction, xy) == pytest.approx(expected)


def test_types_are_matched_by_name_and_a_hierarchy_acts_one_way():
    xy, types = np.array([(1, 1), (1.5, 1), (1, 1.2)]), ("ash", "elm", "oak")
    r = {("oak", "ash"): 1, ("ash", "ash"): 0.3}
    gamma = {("ash", "ash"): 0.1, ("ash", "oak"): 0.5}

    def factor(interaction, *names):
        marks = np.array([types.index(name) for name in names], float)
        return np.exp(log_conditional(interaction.coded(types), xy, marks))

    both = sp.MultitypeStrauss(r, gamma)
    assert factor(both, "ash", "oak", "ash") == pytest.approx(0.05)
    assert factor(both, "oak", "ash", "elm") == pytest.approx(0.5)
    assert factor(both, "ash", "ash", "elm") == 1
    oak_first = sp.HierarchicalStrauss(["oak", "elm", "ash"], r, gamma)
    assert factor(oak_first, "ash", "oak", "ash") == pytest.approx(0.05)
    assert factor(oak_first, "oak", "ash", "ash") == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.StraussHardCore(0.5, 0.6), "must be under r"),
        (lambda: sp.Multiscale([1, 0.5]), "rise strictly"),
        (lambda: sp.Multiscale([1, 2], [0.5, 0.5, 0.5]), "shape"),
        (lambda: sp.SoftCore(1.5), "kappa"),
        (lambda: sp.Geyer(0.5, -1), "saturation"),
        (lambda: sp.SplinePotential(1, df=2), "df"),
        (lambda: sp.PairPotential(1.0, 1.0), "function of distance"),
        (lambda: sp.Hybrid(), "at least one"),
        (lambda: sp.Hybrid(sp.DiscOverlap(), sp.MultitypeStrauss(1)), "reads both"),
        (lambda: sp.MultitypeStrauss(np.ones((2, 2))), "matched by name"),
        (lambda: sp.MultitypeStrauss({("a", "b"): 1, ("b", "a"): 2}), "once"),
        (lambda: sp.MultitypeStrauss({("a", "b"): 1}, {("a", "a"): 0.5}), "no radius"),
        (lambda: sp.MultitypeStrauss({("a", "b"): 1}, hard_core=2), "under its pair's r"),
        (lambda: sp.HierarchicalStrauss(["oak"], {("oak", "oka"): 1}), "Did you mean 'oak'"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(sp.InputError, match=message):
        build()


@pytest.mark.parametrize("eta", [0.0, 0.1, 4.0])
def test_the_quick_bounds_hold_an_area_interactions_value(eta):
    area = sp.AreaInteraction(0.5, eta)
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-1, 1, (2, 2000, 4))
    present = rng.random((2000, 4)) < 0.5

    def value_and_bounds(x, y, present):
        near = sp.Neighbourhood(offset=(x, y), present=present, mark=0.0, marks=np.zeros(4))
        return area.log_conditional(near), *area.quick_range(near)

    with jax.enable_x64(True):
        value, low, high = map(np.asarray, jax.jit(jax.vmap(value_and_bounds))(x, y, present))
    assert ((low <= value) & (value <= high)).all()
    lone = present.sum(axis=1) == 1  # where the bounds are one lens, give or take 0.003
    assert eta == 0 or (high - low)[lone].max() < 0.0061 * abs(np.log(eta))
