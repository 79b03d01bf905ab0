"""Which interactions define a process: against hand calculations, and a brute-force search."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import gammaln

import spjax as sp
from spjax.models.gibbs.validity import certificates, collapse
from spjax.models.gibbs.validity.potential import summed
from tests.support import SQUARE, UNIT, key

VALID, INVALID, UNKNOWN = "valid", "invalid", "unknown"
CLUMPING = sp.Multiscale([0.1, 0.3, 1], gamma=[0.9, 1.5, 0.5])


def verdict(interaction, dimension=2, **options):
    model = sp.Gibbs(1.0, interaction, **options)
    defect, doubt = model.defect(dimension), model.doubt(dimension)
    assert not (defect and doubt)
    return INVALID if defect else UNKNOWN if doubt else VALID


def two_types(own, cross, r_own=1.0, r_cross=1.0, **options):
    """`own` and `cross` are energies: minus the logs of the factors."""
    pairs = ("a", "a"), ("b", "b"), ("a", "b")
    radii = dict(zip(pairs, (r_own, r_own, r_cross), strict=True))
    factors = dict(zip(pairs, np.exp([-own, -own, -cross]), strict=True))
    return sp.MultitypeStrauss(radii, factors, **options)


def mexican_hat(depth):
    """Its Fourier transform is nowhere negative if depth ≤ 2^-dimension, and else is so at zero."""
    return sp.PairPotential(lambda d: depth * jnp.exp(-(d**2) / 4) - jnp.exp(-(d**2)), 6.0)


IN_EVERY_DIMENSION = {
    "two clumps": (CLUMPING, INVALID),
    "a thin first ring": (sp.Multiscale([1e-5, 1], [1.01, 0.1]), INVALID),
    "a thin attractive ring": (sp.Multiscale([0.5, 0.50001, 1], [0.5, 2.1, 0.5]), INVALID),
    "no core at all": (sp.Multiscale([0.3, 0.5, 1], [1, 0.1, 1.01]), INVALID),
    "a forbidden ring": (sp.Multiscale([0.3, 0.5, 1], [0.9, 0, 1.2]), INVALID),
    "weak attraction": (sp.Multiscale([0.5, 1], [0.1, 1.01]), VALID),
    "a tiny hard core": (sp.Multiscale([1e-7, 1], [0, 50]), VALID),
    "Strauss hard core": (sp.StraussHardCore(1, 1e-5, 50), VALID),
    "Lennard-Jones": (sp.LennardJones(0.3, 100.0), VALID),
    "soft core": (sp.SoftCore(0.9, 0.3), VALID),
    "a spline with a bump": (sp.SplinePotential(1, 4, [0.8, 0.8, 3, 1]), INVALID),
    "a spline with a hard core": (sp.SplinePotential(1, 4, [0, 0.8, 3, 1]), VALID),
    "Geyer": (sp.Geyer(1, 3, 50), VALID),
    "area": (sp.AreaInteraction(1, 50), VALID),
    "Ord": (sp.Ord(1, 50), VALID),
    "rescued by a hard core": (sp.Hybrid(CLUMPING, sp.HardCore(1e-3)), VALID),
    "rescued by gamma = 0": (sp.Hybrid(CLUMPING, sp.Strauss(1e-3, 0)), VALID),
    "rescued by repulsion": (sp.Hybrid(CLUMPING, sp.Strauss(0.1 + 0.2, 1 / 1.5)), VALID),
    "rescued by a steep core": (sp.Hybrid(CLUMPING, sp.SoftCore(0.5, 1e-3)), VALID),
    "rescued by Geyer's hard core": (sp.Hybrid(CLUMPING, sp.Geyer(0.01, 2, 0)), VALID),
    "rescued by large tiles": (sp.Hybrid(CLUMPING, sp.Ord(0.01, 0)), VALID),
    "Geyer saturates": (sp.Hybrid(CLUMPING, sp.Geyer(1, 100, 1e-3)), INVALID),
    "area saturates": (sp.Hybrid(CLUMPING, sp.AreaInteraction(1, 1e-3)), INVALID),
    "a type attracts itself": (two_types(-0.01, 5), INVALID),
    "types only repel": (two_types(0, 5), VALID),
    "weak attraction of types": (two_types(1, -0.08), VALID),
    "a core between types": (two_types(1, -1.1, hard_core={("a", "b"): 0.9}), INVALID),
    "a core within one type": (two_types(0, -5, hard_core={("a", "a"): 0.01}), VALID),
    "the other type collapses": (two_types(-1, 5, hard_core={("a", "a"): 0.01}), INVALID),
    "a short attraction": (two_types(1, -0.99, r_cross=0.5), VALID),
    "a short, strong attraction": (two_types(1, -1.01, r_cross=0.5), INVALID),
    "a short repulsion": (two_types(1, -0.1, r_own=0.05), INVALID),
    "types rescued": (sp.Hybrid(two_types(-0.5, -0.5), sp.Strauss(1, 0.5)), VALID),
    "types not rescued": (sp.Hybrid(two_types(-0.5, -0.5), sp.Strauss(0.9, 0.7)), INVALID),
    "rescued by types": (sp.Hybrid(CLUMPING, two_types(1, 1)), VALID),
    "rescued within types only": (sp.Hybrid(CLUMPING, two_types(0.1, 0)), INVALID),
    "a hierarchy's attraction": (sp.HierarchicalStrauss(["a", "b"], {("a", "b"): 1}, 9), VALID),
    "a hierarchy's own type": (sp.HierarchicalStrauss(["a", "b"], {("b", "b"): 1}, 1.1), INVALID),
}


@pytest.mark.parametrize("name", IN_EVERY_DIMENSION)
def test_verdicts(name):
    interaction, expected = IN_EVERY_DIMENSION[name]
    assert [verdict(interaction, dimension) for dimension in (1, 2, 3)] == [expected] * 3


def test_the_two_clumps_do_make_the_integral_diverge():
    """n points in each of two discs of radius 0.04, 0.2 apart, add this much to the constant."""
    n = np.array([100, 200, 400])
    log_factors = n * (n - 1) * np.log(0.9) + n**2 * np.log(1.5)
    log_terms = log_factors + 2 * n * np.log(np.pi * 0.04**2) - 2 * gammaln(n + 1)
    assert (np.diff(log_terms, prepend=0) > 100).all()
    with pytest.raises(sp.InputError, match=r"does not exist: 2 tight clumps"):
        sp.simulate(key(0), sp.Gibbs(1.0, CLUMPING), SQUARE)


@pytest.mark.parametrize(("dimension", "kissing"), [(1, 2), (2, 6)])
def test_the_threshold_of_a_narrow_well_is_the_kissing_number(dimension, kissing):
    def well(depth):
        return sp.Multiscale([1, 1.01], np.exp([-1, depth]))

    assert verdict(well(0.99 / kissing), dimension) == VALID
    assert verdict(well(1.01 / kissing), dimension) == INVALID


def test_copositive_is_not_enough():
    """On a chain a, b, a, b a clump has two neighbours, and on a chequerboard four."""
    assert verdict(two_types(1, -0.49), 1) == VALID
    assert verdict(two_types(1, -0.51), 1) == INVALID
    assert verdict(two_types(1, -0.19), 2) == VALID
    assert verdict(two_types(1, -0.26), 2) == INVALID


@pytest.mark.parametrize("types", [3, 16, 64])
def test_types_that_collapse_only_all_together(types):
    """With short cross radii, the matrix decides: 1 - (types - 1) × attraction ≥ 0."""
    names = [f"t{k}" for k in range(types)]
    pairs = list(itertools.combinations_with_replacement(names, 2))
    radii = {(a, b): 1.0 if a == b else 0.5 for a, b in pairs}
    for share, expected in ((0.98, VALID), (1.02, INVALID)):
        factors = {(a, b): np.exp(-1 if a == b else share / (types - 1)) for a, b in pairs}
        assert verdict(sp.MultitypeStrauss(radii, factors)) == expected


def test_a_type_that_the_table_leaves_out_can_collapse():
    hybrid = sp.Hybrid(CLUMPING, sp.MultitypeStrauss({("a", "a"): 1}, 0.0))
    trend = sp.Formula("0 + marks", {"marks[a]": 0, "marks[b]": 0})
    with pytest.raises(sp.InputError, match="type b"):
        sp.simulate(key(0), sp.Gibbs(trend, hybrid), SQUARE, types=["a", "b"])


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_functions_of_distance(dimension):
    assert verdict(mexican_hat(0.4 * 2.0**-dimension), dimension) == VALID
    assert verdict(mexican_hat(1.2 * 2.0**-dimension), dimension) == INVALID
    # A power under the dimension can be integrated, and so can be outweighed.
    attraction = sp.Multiscale([1], [2.0])
    expected = INVALID if dimension == 3 else VALID
    assert verdict(sp.Hybrid(sp.SoftCore(0.8, 0.02), attraction), dimension) == expected
    own = sp.PairPotential(lambda d: -((0.02 / d) ** 2.5), 1.0)
    assert verdict(sp.Hybrid(own, attraction), dimension) == expected


def test_a_factor_that_is_zero_only_at_zero_is_no_hard_core():
    # Two clumps of width w have energies -0.1 log w within, and -2 between.
    soft = sp.PairPotential(
        lambda d: jnp.where(d < 0.3, 0.1 * jnp.log(d), 2.0 * (d < 0.4) - 9 * (d > 0.4)), 1.0
    )
    assert verdict(soft) == INVALID
    buckingham = sp.PairPotential(lambda d: 1e-9 / d**6 - 1e4 * jnp.exp(-10 * d), 2.0)
    assert verdict(buckingham) == INVALID


def test_the_smallest_discs_decide():
    hybrid = sp.Hybrid(sp.DiscOverlap(1, 1e-3, 1.0), sp.Multiscale([0.3], [1.5]))
    assert verdict(hybrid, reference=[0.5, 1.0]) == VALID
    assert verdict(hybrid, reference=[0.05, 1.0]) == INVALID
    assert verdict(hybrid) == UNKNOWN


def random_steps(seed):
    rng = np.random.default_rng(seed)
    rings = rng.integers(2, 5)
    logs = np.r_[-rng.uniform(0.5, 3), rng.normal(0, 0.3, rings - 2), rng.uniform(0.01, 0.3)]
    return np.sort(rng.uniform(0.15, 1, rings)), logs


def least_energy(energies, rng):
    """The least mean energy that replicator dynamics find, over weights on some sites."""
    payoff = energies.max() - energies
    weights = rng.exponential(size=(len(energies), 8)) ** 3
    for _ in range(300):
        weights *= (payoff @ weights) ** 4
        weights /= weights.sum(axis=0)
        weights[weights < 1e-30] = 0
    return (weights * (energies @ weights)).sum(axis=0).min()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_no_search_finds_a_collapse_of_a_valid_model(dimension):
    rng, seen = np.random.default_rng(0), set()
    for seed in range(20):
        radii, logs = random_steps(seed)
        logs[1:] *= 10 ** (seed / 10 - 1.3)
        distance = cdist(*[rng.random((150, dimension)) * 5 / dimension] * 2)
        energies = np.append(-logs, 0)[np.searchsorted(radii, distance)]
        found = verdict(sp.Multiscale(radii, np.exp(logs)), dimension)
        seen.add((found, bool(least_energy(energies, rng) < 0)))
    assert (VALID, True) not in seen
    assert {(VALID, False), (INVALID, True)} <= seen


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_two_kinds_of_proof_never_both_succeed(dimension):
    """Each potential's attraction is scaled to just past where a collapse is first found."""

    def potential(radii, logs, strength):
        factors = np.exp(np.where(logs > 0, strength * logs, logs))
        return summed([sp.Multiscale(radii, factors).energy((), None)], [], 1).between(0, 0)

    for radii, logs in map(random_steps, range(25)):
        low, high = 1e-4, 100.0
        for _ in range(16):
            middle = np.sqrt(low * high)
            if collapse.of_one_type(potential(radii, logs, middle), dimension):
                high = middle
            else:
                low = middle
        assert not certificates.core_outweighs(potential(radii, logs, high), dimension)
        assert not certificates.has_definite_minorant(potential(radii, logs, high), dimension)


@given(st.integers(0, 10**6), st.floats(-6, 6), st.floats(0.1, 10))
def test_neither_the_unit_nor_the_temperature_matters(seed, log_unit, power):
    radii, logs = random_steps(seed)
    rescaled = sp.Multiscale(radii * 10**log_unit, np.exp(power * logs))
    assert bool(rescaled.defect(2)) == bool(sp.Multiscale(radii, np.exp(logs)).defect(2))


def test_a_thin_ring_that_attracts_has_no_bound_for_perfect_simulation():
    model = sp.Gibbs(1.0, sp.Multiscale([0.5, 0.50001, 1], [0.01, 1.1, 0.5]))
    with pytest.raises(sp.InputError, match="locally stable"):
        sp.simulate(key(0), model, SQUARE, sampler=sp.Perfect())


@pytest.mark.slow
def test_what_exists_is_simulated_and_what_may_not_is_said_so():
    assert len(sp.simulate(key(0), sp.Gibbs(1.0, CLUMPING), SQUARE, count=12)) == 12
    beyond_the_window = sp.Multiscale([1, 2, 3], [0.9, 0.9, 5])
    assert sp.simulate(key(0), sp.Gibbs(5.0, beyond_the_window), UNIT, 9).counts.any()
    undecided = sp.Gibbs(
        sp.Formula("0 + marks", {"marks[a]": 0, "marks[b]": 0}), two_types(1, -0.22)
    )
    with pytest.warns(sp.FitWarning, match="may not exist"):
        sp.simulate(key(0), undecided, SQUARE)
