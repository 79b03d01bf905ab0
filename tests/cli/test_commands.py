import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import spjax as sp
from spjax.cli import main
from spjax.cli.catalogue import MODELS, model_of
from tests.support import SQUARE, raster, uniform

POINTS, ELEVATION = uniform(SQUARE, 80), raster(np.hypot)
FIT = "fit trees.csv --window 0,10,0,10"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sp.write_points("trees.csv", POINTS)
    sp.write_raster("elev.tif", ELEVATION)

    def run(command, status=0):
        found, output = main(shlex.split(command)), capsys.readouterr()
        assert found == status, output.err
        return output

    return run


def test_a_fit_is_the_librarys_and_can_be_used_again(run):
    command = f"{FIT} --covariate elev=elev.tif --trend elev --json"
    found = json.loads(run(f"{command} --save f.spjax --table t.csv --map m.tif").out)
    fit = sp.fit(sp.Poisson("elev"), POINTS, covariates={"elev": ELEVATION})
    assert found["params"] == pytest.approx(fit.params)
    assert (found["stderr"], found["converged"], found["n"]) == (
        pytest.approx(fit.stderr),
        True,
        80,
    )
    assert pd.read_csv("t.csv", index_col=0)["estimate"].to_dict() == pytest.approx(fit.params)
    np.testing.assert_allclose(sp.read_raster("m.tif").values, fit.predict().values)
    assert run("info f.spjax").out.strip() == fit.summary().strip()
    assert 0 < json.loads(run("check f.spjax --json -n 19").out)["p_value"] <= 1
    first, same, other = (run(f"simulate f.spjax -n 2 --seed {k}").out for k in (1, 1, 2))
    assert first == same != other
    assert first.startswith("x,y,pattern\n")


def test_a_profile_and_absent_values_in_json(run):
    found = json.loads(run(f"{FIT} --model Strauss --r 0.001,0.002 --json").out, parse_constant=int)
    assert (found["params"]["gamma"], found["stderr"]["gamma"]) == (0, None)
    assert any("boundary" in note for note in found["notes"])


def test_a_model_is_simulated_from_flags(run):
    run(
        "simulate --window -5,5,0,10 --model thomas --intensity 3 --set kappa=1 --set sigma=.1 -o "
        "p.tsv"
    )
    facts = json.loads(run("info p.tsv --window -5,5,0,10 --json").out)
    assert facts["n"] == pytest.approx(300, abs=4 * (300 * 4) ** 0.5)
    assert json.loads(run("info elev.tif --json").out)["pixels"] == {"x": 20, "y": 10}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_built_or_says_what_it_needs(name):
    known = {
        "r": 1.0,
        "radii": [1.0],
        "saturation": 2,
        "kappa": 0.5,
        "order": ["a"],
        "hard_core": 0.1,
        "threshold": 2.0,
        "lag": 3.0,
    }
    values = {}
    while True:
        try:
            assert model_of(name, "1", values, ("a", "b")).title
            return
        except sp.InputError as error:
            needed = re.match(rf"{name} needs (\w+)\. Give it", str(error))[1]
            values[needed] = known[needed]


def test_users_text_stays_text_in_a_report(run, tmp_path):
    labels = np.resize(["<script>alert(1)</script>", r"$\frac{$ & co"], 80)
    sp.write_points("<b>.csv", sp.PointPattern(POINTS.xy, SQUARE, labels))
    run(
        "fit '<b>.csv' --window 0,10,0,10 --trend 'marks + e' --covariate e=elev.tif --report "
        "r.html -n 19"
    )
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;script&gt;alert(1)" in page
    assert not re.search("<script|<b>|http:|https:", page)
    assert page.count('src="data:image/png') == page.count("src=") == 3


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit trees.csv", "--window"),
        ("fit nowhere.csv --window 0,1,0,1", "no file"),
        ("fit trees.csv --window 0,5,0,5", '--outside "drop"'),
        ("fit trees.csv --window 0,10,0", "XMIN"),
        (f"{FIT} --model tomas", "Did you mean 'thomas'"),
        (f"{FIT} --model strauss", "--r VALUE"),
        (f"{FIT} --r 1", "argument of poisson"),
        (f"{FIT} --model strauss --r wide", "real numbers"),
        (f"{FIT} --method palm", "cluster and Cox"),
        (f"{FIT} --trend elev", "--covariate elev=FILE"),
        (f"{FIT} --trend \"__import__('os').system('touch ran')\"", "Cannot read the formula"),
        (f"{FIT} --table trees.csv", "overwrite"),
        (f"{FIT} --report no/r.html", "folder that exists"),
        (f"{FIT} --grid 100000", "--limit quadrature=N"),
        (f"{FIT} --covariate e=elev.tif --limit pixels=10", "--limit pixels=N"),
        (f"{FIT} -n 99", "without --report"),
        (f"{FIT} --colour red", "Unrecognized"),
        ("simulate --window 0,1,0,1", "--intensity"),
        ("simulate trees.csv", "not a file that spjax saved"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, command, cause, tmp_path):
    output = run(command, 2)
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert re.search(cause, output.err)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["elev.tif", "trees.csv"]


@pytest.mark.parametrize(
    "command",
    [
        "{0}/vautm17n_points.shp --window {0}/vautm17n.shp",
        "{0}/SohoPeople.shp --window {0}/Soho_Network.shp --hull --count Count --to-crs local",
        "{0}/vesicles.csv --window {0}/vesicleswindow.csv",
    ],
    ids=["Virginia", "Soho", "vesicles"],
)
def test_from_file_to_report(run, user_files, tmp_path, command):
    output = run(f"fit {command.format(shlex.quote(str(user_files)))} --report r.html -n 19")
    assert (output.err, "Check" in (tmp_path / "r.html").read_text("utf-8")) == ("", True)
