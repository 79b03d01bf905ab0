import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import distance

import spjax as sp
from examples import forest
from spjax._jax.compat import float64
from spjax.geometry.observations import Observations
from spjax.inference.first_order.many_types import fitting
from spjax.inference.first_order.many_types.counts import SaturationCounter
from spjax.models.frames import model_frames
from tests.support import HOLED, SQUARE, assert_mean, inhibited, key, moved, raster, values

GAMMA = {("a", "a"): 0.6, ("a", "b"): 1.4, ("b", "b"): 1.1}


def typed(window=SQUARE, n=300, seed=0, types="abc"):
    marks = np.random.default_rng(seed).choice(list(types), n)
    return sp.PointPattern(window.sample(key(seed), n), window, marks)


def statistic(xy, code, r, saturation, types):
    """The exponents of the density, for each pair of types."""
    close = (distance.cdist(xy, xy) <= r) & ~np.eye(len(xy), dtype=bool)
    member = np.eye(types)[code]
    table = member.T @ np.minimum(close @ member, saturation)
    return (np.triu(table) + np.tril(table, -1).T)[np.triu_indices(types)]


@pytest.fixture
def by_lines(monkeypatch):
    monkeypatch.setattr(fitting, "_MANY_POINTS", 0)


@pytest.mark.parametrize("saturation", [0.5, 1, 2, 2.5])
def test_the_counts_are_differences_of_the_density(saturation):
    rng = np.random.default_rng(0)
    xy, code = rng.uniform(0, 3, (24, 2)), rng.integers(3, size=24)
    geyer = sp.MultitypeGeyer(0.9, saturation, types=["a", "b", "c"])
    counter = SaturationCounter(geyer, sp.Window.rectangle(0, 1, 0, 1), xy, code)

    def without(*gone):
        return statistic(np.delete(xy, gone, 0), np.delete(code, gone), 0.9, saturation, 3)

    whole = statistic(xy, code, 0.9, saturation, 3)
    for k, row in enumerate(counter.at_points().toarray()):
        assert row == pytest.approx((whole - without(k))[geyer.pair_of[code[k]]])
    i, j, changes = counter.links(np.ones(24, bool))
    found = dict(zip(zip(i, j, strict=True), changes.toarray(), strict=True))
    for a, b in itertools.combinations(range(24), 2):
        expected = whole - without(a) - without(b) + without(a, b)
        assert found.get((a, b), np.zeros(6)) == pytest.approx(expected)
    sites = rng.uniform(0, 3, (15, 2))
    (*_, shared), *others = counter.at_sites(sites)
    counts = np.array([shared.toarray()] * 3)
    for kind, rows, own in others:
        counts[kind, rows] = own.toarray()
    for kind, k in itertools.product(range(3), range(15)):
        more = statistic(np.r_[xy, sites[[k]]], np.r_[code, kind], 0.9, saturation, 3)
        assert counts[kind, k] == pytest.approx((more - whole)[geyer.pair_of[kind]])


@pytest.mark.filterwarnings("ignore:The fitted model is not a valid")
@pytest.mark.parametrize("interaction", [sp.MultitypeStrauss(0.5), sp.MultitypeGeyer(0.5, 2)])
def test_the_lines_agree_with_a_fine_grid(by_lines, interaction):
    model = sp.Gibbs("marks + elev", interaction)
    data = {"pattern": [typed(HOLED), typed(seed=1)], "covariates": {"elev": raster(np.hypot)}}
    ours = sp.fit(model, **data)
    grid = sp.fit(model, method=sp.Pseudolikelihood(grid=300), **data)
    assert "along lines" in ours.summary()
    assert "along lines" not in grid.summary()
    errors = values(grid.stderr)
    assert (np.abs(values(ours.params) - values(grid.params)) < 0.1 * errors).all()
    assert values(ours.stderr) == pytest.approx(errors, rel=0.02)


def test_one_type_is_geyers_process():
    pattern = typed(types="a")
    method = sp.Pseudolikelihood(grid=60)
    both = sp.MultitypeGeyer(0.5, 2), sp.Geyer(0.5, saturation=2)
    ours, geyer = (sp.fit(sp.Gibbs("1", own), pattern, method) for own in both)
    assert values(ours.params) == pytest.approx(values(geyer.params), rel=1e-5)


@settings(max_examples=5)
@given(st.floats(0.01, 100), st.floats(-1e3, 1e3))
def test_moving_changes_only_the_intercepts(scale, shift):
    pattern = typed(n=500, types="abcdefgh")
    first, second = (
        sp.fit(sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.6 * size, 2)), own)
        for size, own in ((1, pattern), (scale, moved(pattern, scale, shift)))
    )
    gap = values(first.params) - values(second.params) - 2 * np.log(scale) * (np.arange(44) < 8)
    assert (np.abs(gap) < 0.1 * values(first.stderr)).all()


def test_simulations_have_the_density():
    """Their mean statistics are those of weighted Poisson patterns."""
    window = sp.Window.rectangle(0, 1, 0, 1)
    model = sp.Gibbs(2.0, sp.MultitypeGeyer(0.3, 2, GAMMA))
    drawn = sp.simulate(key(0), model, window, 3000, edge="none")
    ours = [statistic(p.xy, (p.marks == "b").astype(int), 0.3, 2, 2) for p in drawn]
    rng = np.random.default_rng(0)
    sizes = rng.poisson(4, 30_000)
    free = np.array(
        [statistic(rng.random((n, 2)), rng.integers(2, size=n), 0.3, 2, 2) for n in sizes]
    )
    weight = np.exp(free @ np.log(list(GAMMA.values())))
    weight /= weight.sum()
    mean = weight @ free
    variance = weight**2 @ (free - mean) ** 2 + np.var(ours, axis=0) / len(ours)
    assert (np.abs(np.mean(ours, axis=0) - mean) < 4 * np.sqrt(variance)).all()


def test_a_pair_that_is_never_close_is_reported(by_lines):
    pattern = typed(types="ab")
    marks = pattern.marks.copy()
    marks[np.argsort(np.abs(pattern.xy - 5).max(axis=1))[[0, 60]]] = "c"
    with pytest.warns(sp.FitWarning, match=r"gamma\[c,c\]"):
        fit = sp.fit(
            sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.8, 2)),
            sp.PointPattern(pattern.xy, SQUARE, marks),
        )
    last = fit.interactions().iloc[-1]
    assert last["gamma"] == 0
    assert np.isnan(last["p_value"])


def test_the_lasso_finds_the_pair_and_ends_at_the_fit(by_lines):
    pattern = typed(n=500)
    rng = np.random.default_rng(0)
    xy = pattern.xy.copy()
    a, b = (np.flatnonzero(pattern.marks == own)[:80] for own in "ab")
    xy[b] = (xy[a] + rng.normal(0, 0.08, (80, 2))) % 10
    pattern = sp.PointPattern(xy, SQUARE, pattern.marks)
    model = sp.Gibbs("0 + marks", sp.MultitypeGeyer(0.25, 1))
    path = sp.lasso_path(model, pattern)
    logs = np.abs(np.log([own for name, own in path.params.items() if "gamma" in name]))
    assert not logs[:, 0].any()
    assert np.flatnonzero(logs[:, 1]).tolist() == [1]
    assert ("a", "b") in path.selected
    fit = sp.fit(model, pattern)
    weakest = values(sp.lasso_path(model, pattern, strengths=[1e-4]).best.params)
    assert (np.abs(weakest - values(fit.params)) < 0.1 * values(fit.stderr)).all()
    with pytest.raises(sp.InputError, match="lasso_path needs"):
        sp.lasso_path(sp.Gibbs("1", sp.Strauss(0.3)), pattern)


@pytest.fixture(scope="module")
def stages():
    patterns = [inhibited(SQUARE, seed, r=0.7 - 0.2 * (seed > 2)) for seed in range(6)]
    return sp.Patterns(patterns, {"stage": ["early"] * 3 + ["late"] * 3, "case": range(6)})


def integrated_error(patterns):
    """That of a Strauss fit's log gamma, with the information integrated as `strength` has it."""
    marked = [sp.PointPattern(own.xy, SQUARE, ["a"] * len(own)) for own in patterns]
    with float64():
        model = sp.Gibbs("1", sp.MultitypeStrauss(0.6))
        problem = fitting.Problem(
            sp.Pseudolikelihood(), *model_frames(model, Observations.bind(marked, None))
        )
        table = problem.table()
        start, held, barred = fitting.start_of(problem, table)
        found = fitting.maximise(table, start, held, 100)
        _, excess = fitting.innovation_variance(problem, table, found.value, barred)
    inverse = np.linalg.inv(found.moments.information)
    return np.sqrt((inverse + inverse @ excess @ inverse)[1, 1])


@pytest.mark.filterwarnings("ignore:The quadrature grid is too coarse")
def test_a_strength_for_each_group_is_a_fit_to_each(stages, tmp_path):
    method = sp.Pseudolikelihood(grid=80)
    fit = sp.fit(sp.Gibbs("0 + stage", sp.Strauss(0.6), strength="stage"), stages, method)
    early, late = (
        sp.fit(sp.Gibbs("1", sp.Strauss(0.6)), own, method) for own in (stages[:3], stages[3:])
    )
    name = "strength:stage[T.late]"
    assert fit.params["gamma"] == pytest.approx(early.params["gamma"], rel=1e-5)
    assert fit.params[name] == pytest.approx(
        np.log(late.params["gamma"] / early.params["gamma"]), 1e-4
    )
    errors = [integrated_error(own) for own in (stages[:3], stages[3:])]
    assert fit.stderr[name] == pytest.approx(np.hypot(*errors), rel=0.02)
    fit.save(tmp_path / "f.spjax")
    loaded = sp.load(tmp_path / "f.spjax")
    assert loaded.params == fit.params
    ours = loaded.simulate(key(0), 200, covariates={"stage": "late"})
    theirs = late.simulate(key(1), 200)
    assert_mean([len(a) - len(b) for a, b in zip(ours, theirs, strict=True)], 0)
    assert loaded.residuals(replicate=4).total == pytest.approx(
        late.residuals(replicate=1).total, abs=0.01
    )


def test_a_strength_must_be_constant_in_each_pattern(stages):
    with pytest.raises(sp.InputError, match="varies within a pattern"):
        sp.fit(sp.Gibbs("1", sp.Strauss(0.6), strength="x"), stages)
    with pytest.raises(sp.InputError, match="intercept"):
        sp.Gibbs("1", sp.Strauss(0.6), strength="0 + stage")


def test_the_forest(data_folder):
    """The figures are from an independent fit in NumPy, on a grid of 0.25 m."""
    path = data_folder.parent / "forest" / "trees.csv.gz"
    if not path.is_file():
        pytest.skip("the forest is absent")
    with pytest.warns(sp.FitWarning) as caught:
        fit = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeStrauss(2.0)), forest.read(path, 4))
    assert any("MultitypeGeyer" in str(own.message) for own in caught)
    logs = [0.397, -0.664, -0.211, -0.198, 0.471, 0.0, 0.149, 0.225, 0.013, 0.586]
    assert np.log(fit.interactions()["gamma"].to_numpy()) == pytest.approx(logs, abs=0.01)
    intercepts = [fit.params[f"marks[{own}]"] for own in ("astr", "caca", "libe", "litu")]
    assert intercepts == pytest.approx([-4.521, -4.698, -3.452, -4.817], abs=0.01)
