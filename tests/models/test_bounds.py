"""The bounds on a conditional intensity that perfect simulation rests on."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from spjax.models.gibbs.interactions.neighbourhood import Neighbourhood

TYPES = ["a", "b"]
OWN_CORES = {("a", "a"): 0.3, ("b", "b"): 0.4}
ATTRACTIVE = [
    sp.Geyer(0.5, 2, 1.3),
    sp.Multiscale([0.2, 0.3, 0.6], [0, 0, 1.2]),
    sp.Hybrid(sp.HardCore(0.3), sp.Multiscale([0.4, 0.6], [1.3, 1.1])),
    sp.MultitypeStrauss(0.6, gamma=1.2, hard_core=0.3, types=TYPES),
    sp.MultitypeStrauss(0.6, gamma=1.2, hard_core=OWN_CORES, types=TYPES),
]


@pytest.mark.parametrize("interaction", ATTRACTIVE, ids=lambda each: each.title)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_no_crowd_that_the_model_allows_passes_its_bound(interaction, seed):
    """Neighbours are added at random for as long as any raises the conditional intensity."""
    rng = np.random.default_rng(seed)
    xy, marks, best = np.zeros((0, 2)), np.zeros(0, int), 0.0
    for place, mark in zip(rng.uniform(-0.6, 0.6, (150, 2)), itertools.cycle([0, 1])):
        cores = interaction.least_spacing or interaction.hard_core_between(np.array(mark), marks)
        if (np.hypot(*(xy - place).T) <= cores).any():
            continue
        more = np.vstack([xy, place]), np.append(marks, mark)
        near = Neighbourhood(tuple(more[0].T), np.ones(len(more[1]), bool), np.array(0), more[1])
        if interaction.is_pairwise:
            log = sum(np.sum(part.log_pairs(near)) for part in interaction.parts)
        else:
            log = interaction.statistics(near) @ interaction.coefficients
        if log > best:
            (xy, marks), best = more, log
    assert 0 < best <= interaction.log_bound_in(2) + 1e-9 < math.inf


def test_geyers_bound_counts_the_sectors_of_its_own_dimension():
    geyer = sp.Geyer(0.3, 2, math.e)
    assert [geyer.log_bound_in(dimension) for dimension in (1, 2, 3)] == pytest.approx([6, 14, 42])


def test_a_hard_core_bounds_a_smooth_attraction_beside_it():
    class Well(sp.PairInteraction):
        r: float = sp.irregular()

        @property
        def reach(self):
            return self.r

        def log_factor(self, distance):
            return 0.1 * jnp.cos(distance / self.r)

    assert Well(r=0.6).log_bound_in(2) == math.inf
    bound = sp.Hybrid(sp.HardCore(0.5), Well(r=0.6)).log_bound_in(2)
    assert bound == pytest.approx(7 * 0.1 * math.cos(0.5 / 0.6), rel=1e-3)


def test_attraction_to_a_type_with_no_hard_core_has_no_bound():
    interaction = sp.MultitypeStrauss(0.6, gamma=1.2, hard_core={("a", "a"): 0.3}, types=TYPES)
    assert interaction.log_bound_in(2) == math.inf
