"""Simulation given some points, a region's points, or a Cox process's data."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial import distance

import spjax as sp
from tests import exact
from tests.support import (
    SQUARE,
    UNIT,
    assert_mean,
    assert_same_mean,
    close_pairs,
    inhibited,
    key,
    uniform,
)

WEST = sp.Window.rectangle(0, 0.4, 0, 1)
CROWDED = sp.Gibbs(6.0, exact.CROWDED)


def crowded_mean(activity, kept):
    """The mean number of other points, when every pair interacts."""
    n = exact.COUNTS
    logs = n * np.log(activity * 0.7**kept) + special.comb(n, 2) * np.log(0.7)
    return special.softmax(logs - special.gammaln(n + 1)) @ n


def test_a_poisson_process_given_points_is_itself_and_those_points():
    kept = uniform(UNIT, 5)
    found = sp.simulate(key(0), sp.Poisson(20.0), UNIT, 2000, given=kept)
    assert_mean(found.counts - 5, 20)
    assert (found[7].xy[:5] == kept.xy).all()


def test_a_poisson_process_given_a_region_is_new_outside_it():
    kept = uniform(WEST, 3)
    found = sp.simulate(key(0), sp.Poisson(20.0), UNIT, 2000, given=kept)
    assert_mean(found.counts - 3, 12)
    assert {len(own.within(WEST)) for own in found[:50]} == {3}
    fixed = sp.simulate(key(0), sp.Poisson(20.0), UNIT, given=kept, count=10)
    assert (len(fixed), len(fixed.within(WEST))) == (10, 3)


@pytest.mark.parametrize("sampler", [sp.BirthDeath(), sp.Perfect()], ids=["chain", "perfect"])
@pytest.mark.parametrize(("known", "free"), [(UNIT, 1.0), (WEST, 0.6)], ids=["points", "region"])
def test_a_gibbs_process_has_its_exact_conditional_count(known, free, sampler):
    kept = uniform(known, 2)
    found = sp.simulate(key(0), CROWDED, UNIT, 1500, given=kept, sampler=sampler)
    assert_mean(found.counts - 2, crowded_mean(6 * free, 2))
    assert (found[3].xy[:2] == kept.xy).all()


def test_a_fit_keeps_a_region_with_its_types_and_respects_its_hard_core():
    xy = inhibited(SQUARE).xy
    pattern = sp.PointPattern(xy, SQUARE, np.where(np.arange(len(xy)) % 3, "a", "b"))
    fit = sp.fit(sp.Gibbs("marks", sp.HardCore()), pattern)
    region = sp.Window.polygon([(2, 2), (8, 3), (4, 8)])
    kept = pattern.within(region)
    found = fit.simulate(key(0), given=kept)
    assert (found.within(region).xy == kept.xy).all()
    assert list(found.within(region).marks) == list(kept.marks)
    assert distance.pdist(found.xy).min() > fit.irregular["r"]
    assert len(found) > 2 * len(kept)


def test_thomas_patterns_given_the_data_have_the_exact_predictive_count():
    """The mean intensity at u given x is the likelihood of x and u, over that of x."""
    data = sp.PointPattern(exact.CLUSTERED.xy[:4], UNIT)
    values = np.log([8.0, 2.0, 0.08])
    patch = sp.Window.rectangle(0.1, 0.3, 0.1, 0.3)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    alone = exact.thomas(data.xy, *values)
    expected = sum(
        0.01 * a * b * np.exp(exact.thomas(np.r_[data.xy, [(x, y)]], *values) - alone)
        for x, a in zip(0.2 + 0.1 * nodes, weights, strict=True)
        for y, b in zip(0.2 + 0.1 * nodes, weights, strict=True)
    )
    found = sp.simulate(key(0), sp.Thomas(8.0, 2.0, 0.08), UNIT, 600, given=data)
    assert expected > 5 * 8 * patch.area
    assert_mean([len(own.within(patch)) for own in found], expected)


def test_far_from_its_data_a_cluster_process_is_as_it_was():
    window, east = sp.Window.rectangle(0, 3, 0, 1), sp.Window.rectangle(2, 3, 0, 1)
    found = sp.simulate(key(0), sp.Thomas(8.0, 2.0, 0.08), window, 600, given=exact.CLUSTERED)
    assert_mean([len(own.within(east)) for own in found], 8)
    assert (found[5].within(UNIT).xy == exact.CLUSTERED.xy).all()


def test_lgcp_patterns_given_the_data_have_the_exact_predictive_counts():
    counts, corners = np.array([2, 19, 7, 31]), [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)]
    data = sp.PointPattern(np.repeat(corners, counts, 0) + uniform(UNIT, 59).xy / 2, UNIT)
    values = np.log([30.0, 0.4, 0.3])
    logs = [exact.lgcp(counts + more, *values) for more in np.eye(5, 4)]
    model = sp.LGCP(30.0, sp.Exponential(0.4, 0.3))
    with pytest.warns(sp.FitWarning, match="coarse"):
        found = sp.simulate(key(0), model, UNIT, 600, given=data, sampler=sp.GaussianField(grid=2))
    assert_mean([exact.cell_counts(own, 2) for own in found], np.exp(logs[:4] - logs[4]) / 4)


@pytest.mark.parametrize(
    ("model", "given", "options", "message"),
    [
        (CROWDED, [(0.5, 0.5)], {}, "PointPattern"),
        (sp.Gibbs(6.0, sp.HardCore(0.5)), uniform(UNIT, 20), {}, "hard core"),
        (CROWDED, uniform(UNIT, 5), {"count": 3}, "includes the 5"),
    ],
)
def test_refusals(model, given, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.simulate(key(0), model, UNIT, given=given, **options)


@pytest.mark.parametrize(
    ("activity", "interaction"),
    [
        (0.5, sp.StraussHardCore(0.9, 0.5, 1.4)),
        (0.5, sp.Hybrid(sp.HardCore(0.5), sp.Multiscale([0.9], [1.4]))),
        (0.25, sp.MultitypeStrauss(0.9, gamma=1.4, hard_core=0.5, types=["a", "b"])),
    ],
)
def test_perfect_rods_that_attract_have_the_exact_law(activity, interaction):
    """Only next rods interact, so a sum over the kinds of gap gives each count's weight."""
    length, core, reach, gamma = 4.0, 0.5, 0.9, 1.4
    weights = [1.0]
    for n in range(1, 10):
        k = np.arange(n)  # gaps that are held beyond the reach
        room = np.maximum(length - (n - 1 - k) * core - k * reach, 0)
        share = special.comb(n - 1, k) * gamma ** (n - 1 - k) * (1 - gamma) ** k
        weights.append(0.5**n * share @ room**n / special.factorial(n))
    model = sp.Gibbs(activity, interaction)
    found = sp.simulate(key(0), model, sp.Window.box(0, length), 4000, sampler=sp.Perfect())
    chances = np.array(weights) / sum(weights)
    seen = np.bincount(np.minimum(found.counts, 4))
    assert stats.chisquare(seen, 4000 * np.r_[chances[:4], chances[4:].sum()]).pvalue > 1e-4


def test_perfect_discs_that_attract_agree_with_a_chain():
    model = sp.Gibbs(1.0, sp.StraussHardCore(0.5, 0.3, 1.3))
    window = sp.Window.rectangle(0, 3, 0, 3)
    both = (
        [
            (len(own), close_pairs(own.xy, 0.5))
            for own in sp.simulate(key(0), model, window, 2000, sampler=how)
        ]
        for how in (sp.Perfect(), sp.BirthDeath())
    )
    assert_same_mean(*both)


def test_marks_that_the_model_cannot_keep_are_not_lost_in_silence():
    kept = sp.PointPattern(uniform(WEST, 2).xy, WEST, ["a", "b"])
    with pytest.warns(sp.FitWarning, match="lose their own"):
        sp.simulate(key(0), sp.Poisson(5.0), UNIT, given=kept)
