"""Samplers of marked and higher-order models.

By the Georgii–Nguyen–Zessin identity, the pseudolikelihood's gradient has mean zero at the truth.
"""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import spjax as sp
from tests.support import assert_lowers_for_cuda, assert_mean, key, z_score

WINDOW = sp.Window.rectangle(0, 5, 0, 4)
PAIRS = {("a", "a"): 0.3, ("a", "b"): 0.5, ("b", "b"): 0.8}
BY_TYPE = sp.Formula("0 + marks", {"marks[a]": 0.0, "marks[b]": 0.5})
BY_SIZE = sp.Formula("marks", {"Intercept": 1.0, "marks": -2.0})
CASES = {
    "Geyer in cells": (sp.Gibbs(0.7, sp.Geyer(0.4, 1.5, 1.3)), sp.BirthDeath(cells=True)),
    "perfect Geyer": (sp.Gibbs(1.5, sp.Geyer(0.4, 2, 0.7)), sp.Perfect()),
    "perfect area": (sp.Gibbs(0.8, sp.AreaInteraction(0.25, 2.0)), sp.Perfect()),
    "types in cells": (
        sp.Gibbs(BY_TYPE, sp.MultitypeStrauss(0.6, PAIRS)),
        sp.BirthDeath(cells=True),
    ),
    "hierarchy": (sp.Gibbs(BY_TYPE, sp.HierarchicalStrauss(["b", "a"], 0.6, PAIRS)), sp.Perfect()),
    "sizes": (sp.Gibbs(BY_SIZE, sp.DiscOverlap(1, 0.05, 0.5), reference=[0.1, 0.3, 0.5]), None),
}


def scores(model, patterns):
    data = sp.prepare(model, patterns, sp.Logistic(edge="none", grid=16))
    model = sp.initialize(model, data)

    def one(data):
        return ravel_pytree(eqx.filter_grad(sp.loss)(model, jax.tree.map(lambda a: a[None], data)))[
            0
        ]

    found = np.asarray(jax.jit(jax.vmap(one))(data))
    return found[:, found.any(axis=0)]  # irregular parameters have no gradient


@pytest.mark.parametrize("name", CASES)
def test_georgii_nguyen_zessin(name):
    model, sampler = CASES[name]
    assert_mean(scores(model, sp.simulate(key(0), model, WINDOW, 600, sampler=sampler)), 0)


def test_a_hierarchy_in_the_wrong_order_fails_that_check():
    patterns = sp.simulate(key(0), CASES["types in cells"][0], WINDOW, 600)
    assert np.abs(z_score(scores(CASES["hierarchy"][0], patterns), 0)).max() > 8


@pytest.mark.parametrize("interaction", [sp.AreaInteraction(0.3, 2.0), sp.Ord(0.5, 0.5)], ids=repr)
def test_chains_lower_for_cuda(interaction):
    chain = sp.chain(sp.Gibbs(1.0, interaction), WINDOW)
    assert_lowers_for_cuda(lambda chain: chain.step(key(0), chain.init()), chain)
