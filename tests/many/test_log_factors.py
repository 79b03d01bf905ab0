"""The counts that types share give each type's own conditional intensity."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from spjax.diagnostics.predictions.fitted_intensity import log_factor
from spjax.geometry.pairs.corrections import NO_CORRECTION
from spjax.geometry.pattern import PatternStack
from spjax.inference.first_order.data.search import NeighbourSearch
from spjax.inference.first_order.many_types.counts import saturated_log_factors
from tests.support import SQUARE

TYPES = ("a", "b", "c")


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.5, 1, 2, 2.5]), st.booleans())
def test_saturated_log_factors_are_those_of_each_type_alone(seed, saturation, has_barred_pair):
    rng = np.random.default_rng(seed)
    pairs = [(a, b) for a in TYPES for b in TYPES if a <= b]
    gamma = dict(zip(pairs, rng.uniform(0.3, 2, len(pairs)), strict=True))
    gamma["a", "b"] *= not has_barred_pair
    interaction = sp.MultitypeGeyer(1.0, saturation, gamma).coded(TYPES)
    code = rng.integers(3, size=120).astype(np.int32)
    patterns = PatternStack.of([sp.PointPattern(rng.uniform(0, 10, (120, 2)), SQUARE)])
    search = NeighbourSearch(patterns, code, [interaction], NO_CORRECTION, keep_pairs=False)
    sites = rng.uniform(0, 10, (300, 2))
    near = search.near(sites, np.zeros(300, np.intp))
    wanted = np.array([log_factor(interaction, search, sites, mark, near) for mark in range(3)])
    assert saturated_log_factors(interaction, search, sites) == pytest.approx(wanted, abs=1e-5)
