import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spjax as sp
from benchmarks.many_coverage import rejections, study, when_rare
from examples import islets
from spjax.cli import main
from spjax.diagnostics.group_tests import weighted_t
from spjax.geometry.pairs.histogram import bin_of
from spjax.geometry.pairs.neighbours import TIE
from tests.support import HOLED, SQUARE, inhibited, key, moved, z_score

R = np.array([0.5, 1.0, 1.5])


def typed(window, seed=0, n=90, types="abc"):
    marks = np.random.default_rng(seed).choice(list(types), n)
    return sp.PointPattern(window.sample(key(seed), n), window, marks)


def test_it_is_the_sum_over_all_pairs():
    pattern = typed(SQUARE)
    found = sp.cross_k([pattern, typed(SQUARE, 1, types="ab")], R)
    for (i, a), (j, b) in itertools.product(enumerate(found.types), repeat=2):
        shift = pattern.xy[pattern.marks == a, None] - pattern.xy[pattern.marks == b]
        shift = shift[shift.any(axis=-1)]
        weight = 100**2 / np.prod(10 - np.abs(shift), axis=1) / len(shift)
        assert found.value[0, i, j] == pytest.approx(weight @ (np.hypot(*shift.T)[:, None] <= R))
    assert np.isnan(found.value[1, 2]).all()
    assert np.isfinite(found.value[1, :2, :2]).all()
    rings = found.pair_correlation * np.pi * np.diff(R**2, prepend=0)
    np.testing.assert_allclose(rings.cumsum(axis=-1), np.pi * found.l_function**2)


@pytest.mark.parametrize("correction", ["translation", "isotropic", "border", "none"])
@pytest.mark.parametrize("varies", [False, True])
def test_each_pair_is_what_k_function_gives(correction, varies):
    pattern = typed(HOLED)
    options = {"correction": correction}
    options |= {"intensity": sp.fit(sp.Poisson("marks * x"), pattern)} if varies else {}
    found = sp.cross_k(pattern, R, **options)
    for a, b in ((0, 1), (1, 0), (2, 2)):
        alone = sp.k_function(pattern, R, between=(found.types[a], found.types[b]), **options)
        assert found.value[0, a, b] == pytest.approx(alone.value)


@given(st.floats(0.01, 100), st.floats(-1e4, 1e4), st.integers(0, 99))
def test_moving_and_reordering(scale, shift, seed):
    pattern = typed(SQUARE)
    order = np.random.default_rng(seed).permutation(len(pattern))
    other = sp.PointPattern(pattern.xy[order], SQUARE, pattern.marks[order], levels=pattern.levels)
    found = sp.cross_k(moved(other, scale, shift), scale * R).value
    np.testing.assert_allclose(found, scale**2 * sp.cross_k(pattern, R).value, rtol=1e-6)


@given(st.sets(st.integers(0, 200), min_size=1, max_size=30), st.floats(0.01, 100))
def test_the_table_of_rings_agrees_with_a_search(places, scale):
    radii = scale * np.sort(list(places))
    edges = radii * (1 + TIE)
    others = np.random.default_rng(0).uniform(0, 250 * scale, 4000)
    distance = np.r_[radii, edges, np.nextafter(edges, np.inf), 0, np.inf, others]
    assert (bin_of(radii, distance) == np.searchsorted(edges, distance)).all()


def test_equal_weights_give_students_test():
    values = np.random.default_rng(0).normal(size=9)
    effect, error, dof = weighted_t(values, np.full(9, 0.01), (np.arange(9) > 3).astype(int))
    peer = stats.ttest_ind(values[4:], values[:4])
    assert (effect / error, dof) == pytest.approx((peer.statistic, peer.df))


def test_size_where_subjects_differ_and_power_where_groups_do():
    found = rejections(150)
    assert stats.binomtest(found["subjects"], 150, 0.05).pvalue > 1e-4
    assert found["images"] > found["subjects"]
    assert rejections(20, difference=0.4)["subjects"] > stats.binom.isf(1e-4, 20, 0.05)


def test_a_loss_of_cells_is_no_change_in_their_arrangement():
    assert when_rare(100, 5) < stats.binom.isf(1e-4, 100, 0.05)


def test_the_reference_turns_the_sign_and_repeated_subjects_are_paired():
    images = study(np.random.default_rng(0), difference=0.3)
    one = sp.compare_groups(images, R, "group", subject="case")
    other = sp.compare_groups(images, R, "group", subject="case", reference=1)
    assert one["effect"].to_numpy() == pytest.approx(-other["effect"].to_numpy())
    assert one["effect"][1] == one["effect"][2] > 0
    images.design["case"] %= 5
    paired = sp.compare_groups(images, R, "group", subject="case")
    ratio = paired["effect"] / (paired["high"] - paired["effect"]) * stats.t.ppf(0.975, 4)
    assert paired["p_value"].to_numpy() == pytest.approx(2 * stats.t.sf(np.abs(ratio), 4))
    images.design.loc[0, "case"] = 77
    with pytest.raises(sp.InputError, match="Some subjects are in both"):
        sp.compare_groups(images, R, "group", subject="case")


def test_random_labelling_keeps_the_places_and_finds_segregation():
    pattern = typed(SQUARE, n=200, types="ab")
    sides = sp.PointPattern(pattern.xy, SQUARE, np.where(pattern.xy[:, 0] < 5, "a", "b"))
    null = sp.RandomLabelling()
    options = {"r": R, "between": ("a", "b")}
    assert sp.envelope(key(0), null, sp.l_function, 39, pattern=sides, **options).p_value <= 0.05
    with pytest.raises(sp.InputError, match="No shuffle"):
        sp.envelope(key(0), null, sp.l_function, 19, pattern=sides, r=R)


@pytest.mark.filterwarnings("ignore:Some images lack")
def test_the_islets(data_folder):
    path = data_folder.parent / "tissue" / "islets.csv.gz"
    if not path.is_file():
        pytest.skip("the islets are absent")
    table = islets.analyse(path)[1].set_index(["from", "to", "group"]).sort_index()
    effects = table.loc["beta", "delta"]
    assert effects["effect"]["Long-duration"] < effects["low"]["Onset"] < 0
    assert effects["high"]["Onset"] > 0  # the donors at onset lie on both sides of the others
    assert np.isnan(effects["p_value"]["Long-duration"])  # one beta cell in four donors


def test_the_shell_gives_the_pairs_the_comparison_and_the_fit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images = study(np.random.default_rng(0))[::2]
    rows = [own.to_frame().assign(image=k, **images.design.iloc[k]) for k, own in enumerate(images)]
    pd.concat(rows).to_csv("cells.csv", index=False)
    command = (
        "pairs cells.csv --window 0,10,0,10 --distances 0.5,1,1.5 --group group --subject case"
    )
    model = "--model multitype-geyer --r 0.3 --set saturation=2 --report r.html --table t.csv"
    assert main(f"{command} {model} --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    table = sp.compare_groups(images, R, "group", subject="case")
    assert [row["effect"] for row in found["comparison"]] == pytest.approx(table["effect"].tolist())
    fit = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.3, 2)), images)
    assert found["params"] == pytest.approx(fit.params)
    assert (tmp_path / "r.html").read_text("utf-8").count("<img") == 3
    assert main(command.split()) == 0
    assert "of 3 comparisons differ" in capsys.readouterr().out
    assert main(f"{command} --strength group".split()) == 2


def test_a_random_shift_keeps_independent_regular_types_and_rejects_paired_ones():
    def p_value(null, first, second, seed):
        both = sp.superpose([first, second], ["on", "off"])
        options = {"pattern": both, "between": ("on", "off"), "r": np.linspace(0.1, 1, 10)}
        return sp.envelope(key(seed), null, sp.l_function, 39, **options).p_value

    pairs = [(inhibited(SQUARE, 2 * k), inhibited(SQUARE, 2 * k + 1), k) for k in range(30)]
    assert abs(z_score([p_value(sp.RandomShift(), *own) for own in pairs], 0.5125)) < 4
    assert np.median([p_value(sp.RandomLabelling(), *own) for own in pairs[:9]]) < 0.2
    first = pairs[0][0]
    assert p_value(sp.RandomShift(), first, sp.jitter(key(0), first, 0.2), 0) == 0.025
