"""Counts shared between types give what each type's own statistics give, in far less memory."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import spjax as sp
from spjax.inference.first_order.data import discretise
from spjax.inference.first_order.data.shared_counts import SharedCounts
from tests.support import HOLED, SQUARE, inhibited, key, on_log_scale, quietly, raster

TYPES = list("abcd")
PAIRS = list(itertools.combinations_with_replacement(TYPES, 2))
RADII = {pair: 0.5 + 0.1 * (k % 3) for k, pair in enumerate(PAIRS[:-1])}
FOREST = sp.Window.rectangle(0, 400, 0, 640)


def typed(window=SQUARE, seed=0):
    xy = inhibited(window, seed, 4, 0.15).xy
    labels = np.random.default_rng(seed).choice(TYPES, len(xy), p=[0.5, 0.3, 0.16, 0.04])
    return sp.PointPattern(xy, window, labels)


def case(name, interaction, patterns, trend="marks", slow=True, **method):
    model, marks = sp.Gibbs(trend, interaction), [pytest.mark.slow] * slow
    method = sp.Pseudolikelihood(grid=60, **method)
    return pytest.param(model, patterns, method, id=name, marks=marks)


@pytest.mark.parametrize(
    ("model", "patterns", "method"),
    [
        case(
            "radii and cores", sp.MultitypeStrauss(RADII, hard_core="estimate"), typed(), slow=False
        ),
        case("hierarchy", sp.HierarchicalStrauss(TYPES[::-1], 0.5), typed(), edge="translation"),
        case(
            "hybrid, trend and replicates",
            sp.Hybrid(sp.MultitypeStrauss(0.3), sp.Geyer(0.4, 2)),
            [typed(), typed(HOLED, 1)],
            "marks + z + offset(x / 10)",
            weights="midpoint",
        ),
    ],
)
def test_shared_counts_match_each_types_own_statistics(model, patterns, method, monkeypatch):
    def fit():
        with quietly():
            return sp.fit(model, patterns, method, covariates={"z": raster(lambda x, y: y)})

    table = fit()
    monkeypatch.setattr(discretise, "MANY_TYPES", 100)
    expanded = fit()
    monkeypatch.setattr(SharedCounts, "serves", lambda *_: False)
    direct = fit()
    for other in (table, expanded):
        np.testing.assert_allclose(on_log_scale(other), on_log_scale(direct), atol=1e-6)
        assert other.loss == pytest.approx(direct.loss)


@pytest.mark.slow
def test_more_types_than_an_array_has_axes():
    labels = [f"t{k:02}" for k in range(12)]
    xy = SQUARE.sample(key(0), 1500)
    pattern = sp.PointPattern(xy, SQUARE, np.resize(labels, 1500))
    with quietly():
        fit = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeStrauss(0.4)), pattern)
    logs, errors = (own[12:] for own in on_log_scale(fit))
    assert len(logs) == 78
    assert abs(np.std(logs / errors) - 1) < 4 / np.sqrt(2 * 78)  # no types interact


@pytest.mark.slow
def test_block_errors_are_the_spread_where_the_innovation_variance_fails():
    """Clusters, fitted by a pair interaction that cannot describe them."""
    window = sp.Window.rectangle(0, 60, 0, 60)
    patterns = sp.simulate(key(0), sp.Thomas(0.5, kappa=0.08, sigma=0.4), window, n=60)
    with quietly():
        method = sp.Pseudolikelihood(grid=240, weights="midpoint")
        fits = sp.fit_batch(sp.Gibbs("1", sp.Multiscale([0.7])), patterns, method)
    assert "spatial blocks" in fits[0].summary()
    for name, estimates in fits.params.items():
        ratio = np.sqrt(np.mean(fits.stderr[name] ** 2)) / estimates.std(ddof=1)
        assert abs(np.log(ratio)) < 4 / np.sqrt(2 * 59)


@pytest.fixture(scope="module")
def commonest(data_folder):
    if not (path := data_folder.parent / "forest" / "trees.csv.gz").is_file():
        pytest.skip("the forest is absent: put its folder beside spatstat's data sets")
    trees = pd.read_csv(path)
    return lambda count: trees[trees.sp.isin(trees.sp.value_counts().index[:count])]


@pytest.mark.slow
def test_the_forests_four_commonest_species(commonest):
    """The expected values are an independent NumPy fit's, on a 0.25 m grid."""
    trees = commonest(4)
    pattern = sp.PointPattern(trees[["gx", "gy"]].to_numpy(), FOREST, trees.sp.tolist())
    with pytest.warns(sp.FitWarning, match="not a valid point process"):
        fit = sp.fit(sp.Gibbs("0 + marks", sp.MultitypeStrauss(2.0)), pattern)
    expected = [-4.521, -4.698, -3.452, -4.817]
    expected += [0.397, -0.664, -0.211, -0.198, 0.471, 0.0, 0.149, 0.225, 0.013, 0.586]
    logs, errors = on_log_scale(fit)
    assert (np.abs(logs - expected) < 0.2 * errors).all()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read in Linux's units")
def test_sixteen_species_fit_at_the_shell_in_4_gb(commonest, tmp_path):
    commonest(16)[["gx", "gy", "sp"]].to_csv(tmp_path / "trees.csv", index=False)
    # A child's ru_maxrss starts at its parent's, where VmHWM is its own.
    script = (
        "import sys, spjax.cli; spjax.cli.main(sys.argv[1:]); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0], file=sys.stderr)"
    )
    line = "fit trees.csv --window 0,400,0,640 --types sp --trend 0+marks --no-cache --json"
    line += " --model multitype-strauss --r 2"
    command = [sys.executable, "-c", script, *line.split()]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    found = json.loads(run.stdout)
    assert found["converged"]
    assert len(found["params"]) == 16 + 16 * 17 // 2
    assert int(run.stderr.split()[-1]) * 1024 < 4e9


def test_a_fit_of_too_many_types_is_refused_before_it_starts():
    window = sp.Window.rectangle(0, 30, 0, 30)
    xy = np.random.default_rng(0).uniform(0, 30, (959, 2))
    pattern = sp.PointPattern(xy, window, (np.arange(959) % 137).astype(str))
    with pytest.raises(sp.InputError, match=r"9,590 parameters.*Merge the rare types"):
        sp.fit(sp.Gibbs("0 + marks", sp.MultitypeStrauss(1.0)), pattern)
