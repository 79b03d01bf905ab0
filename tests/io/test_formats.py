"""Files of every version open whole, and what is written follows docs/format.md."""

import ast
import json
import os
import re
import shutil
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import spjax as sp
from spjax.inference.mcmc import loop
from spjax.io import archive
from spjax.io.saved import version1, version1_runs
from tests.io.formats import cases, schema
from tests.io.formats.readings import readings, simulation
from tests.io.formats.write import FOLDER
from tests.support import quietly

FILES = sorted(FOLDER.glob("*/*.spjax"))
RETUNED = "posterior-hamiltonian", "posterior-laplace"
CHECKPOINTS = sorted(FOLDER.glob("*/*.checkpoint"))
SLOW = "multitype", "disc-overlap", "posterior-hybrid", "posterior-hamiltonian", "posterior-parents"
NUMBER = r"-?\d[\d,]*(?:\.\d+)?|\binf\b"


def named(path):
    return f"{path.parent.name}-{path.stem}"


def priced(path):
    """Each chain must be compiled, so few are quick, and the longest run only on request."""
    name = path.name.partition(".")[0]
    is_chain = path.suffix == ".checkpoint" or '"Gibbs"' in content_of(path)
    if not is_chain or name == "posterior-poisson":
        return path
    if name in SLOW:
        return pytest.param(path, marks=pytest.mark.slow)
    reason = "a long test: set SPJAX_ALL_FORMATS=1 to run it"
    is_skipped = not os.environ.get("SPJAX_ALL_FORMATS")
    return pytest.param(path, marks=pytest.mark.skipif(is_skipped, reason=reason))


def content_of(path):
    with zipfile.ZipFile(path) as file:
        return file.read("content.json").decode()


def opened(path):
    return sp.load(path, like=cases.LIKE.get(path.stem))


def expected_of(path):
    return json.loads((path.parent / f"{path.name.partition('.')[0]}.json").read_text())


def assert_same(found, expected, where="", rel=1e-9):
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for name in expected:
            assert_same(found[name], expected[name], f"{where}/{name}", rel)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for own, other in zip(found, expected, strict=True):
            assert_same(own, other, where, rel)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rel, abs=1e-12, nan_ok=True), where
    else:
        assert found == expected, where


def gist(note):
    """A note may be reworded. It keeps its subject and its figures."""
    return note.split()[:5], re.findall(NUMBER, note)


def table_of(summary):
    return re.split(r"\n+(?:Notes|\[1\])", summary)[0].rstrip("=-\n")


@pytest.mark.parametrize("path", FILES, ids=named)
def test_a_file_opens_whole_and_is_saved_again_in_the_schema(path, tmp_path):
    result = opened(path)
    with quietly():
        found = readings(result)
        result.save(tmp_path / path.name)
        assert_same(readings(opened(tmp_path / path.name)), found)
    schema.check_file(tmp_path / path.name)

    expected = expected_of(path)["readings"]
    gists = [gist(note) for note in found.pop("notes")]
    assert all(gist(note) in gists for note in expected.pop("notes"))
    if path.stem == "separable":  # the release made an AIC of the pairs' gain, which has none
        expected["summary"] = re.sub(r"Composite AIC:.*\n", "", expected["summary"])
        expected["aic"] = float("nan")
    assert table_of(found.pop("summary")) == table_of(expected.pop("summary"))
    if path.stem == "zones":  # the first release cut a zone short where it outgrew its range
        expected["predict_at"] = zones_by_hand(expected["params"])
    assert_same(found, expected)


def zones_by_hand(params):
    sites = np.linspace(1.5, 7.5, 5)[:, None]
    log = params["Intercept"]
    for k, (xy, species) in enumerate(zip(cases.PLANTS.xy, cases.PLANTS.marks, strict=True)):
        share = ((sites - xy) ** 2).sum(axis=1) / params[f"radius[{species}][{k}]"] ** 2
        log = log + params[f"effect[{species}]"] * np.maximum(1 - share, 0) ** 2
    return np.exp(log).tolist()


@pytest.mark.parametrize("path", list(map(priced, FILES)), ids=named)
def test_a_file_gives_the_simulation_that_it_gave_when_saved(path, tmp_path):
    result = opened(path)
    result.save(tmp_path / path.name)
    with quietly():
        found = simulation(result)
        assert_same(simulation(opened(tmp_path / path.name)), found)
    if path.stem != "zones":  # whose trend has been corrected, as above
        assert_same(found, expected_of(path)["simulation"])


@pytest.mark.parametrize("path", list(map(priced, CHECKPOINTS)), ids=named)
def test_a_checkpoint_resumes_to_the_draws_of_the_whole_run(path, tmp_path, monkeypatch):
    name, phase = path.stem.split(".")
    if phase == "sampling":
        monkeypatch.setattr(loop.Loop, "_adapt", None)  # the warm-up is not run again
    checkpoint = shutil.copy(path, tmp_path / "run")
    with quietly():
        found = readings(cases.POSTERIORS[name](checkpoint=checkpoint))
    expected = expected_of(path)["readings"]
    schema.check_file(checkpoint)
    if named(path).startswith("1") and name in RETUNED:
        # The draws in the file are kept, and the better sampler makes the rest.
        kept = 4 * (phase == "sampling")
        for label, draws in expected["draws"].items():
            assert np.shape(found["draws"][label]) == np.shape(draws)
            assert_same([d[:kept] for d in found["draws"][label]], [d[:kept] for d in draws], label)
        return
    for part in ("draws", "predict", "quantile"):
        assert_same(found[part], expected[part], part, rel=1e-6)


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    checkpoint = shutil.copy(FOLDER / "1" / "posterior-poisson.warmup.checkpoint", tmp_path / "run")
    run = partial(cases.POSTERIORS["posterior-poisson"], checkpoint=checkpoint)
    for _ in ("version 1", "version 2"):
        for change in ({"priors": {"x": sp.Normal(0, 1.00001, high=np.pi)}}, {"grid": 5}):
            with pytest.raises(sp.InputError, match="another run"):
                run(**change)
        with quietly():
            run()


@pytest.mark.parametrize("name", sorted(cases.POSTERIORS))
def test_the_frozen_reprs_are_those_of_the_first_release(name):
    run = cases.POSTERIORS[name]
    found = [version1_runs.text_of(own) for own in (run.args[1], run.keywords.get("sampler"))]
    assert found == json.loads((FOLDER / "1" / "reprs.json").read_text())[name]


def test_the_files_cover_every_class_that_a_result_can_hold():
    text = "".join(content_of(path) for path in FILES if path.parent.name == "1")
    saved = set(re.findall(r'\{"(\w+)":', text))
    released = set(version1._ESTIMATED) - {"MixedPoisson"}  # which cannot be fitted
    assert saved >= released | {"Gibbs", "Poisson", "LGCP", "Hybrid", "Voronoi", "PairPotential"}
    methods = "CompositeLikelihood Pseudolikelihood Logistic MonteCarloMLE MinimumContrast"
    methods += " PalmLikelihood SecondOrderLikelihood QuasiLikelihood"
    assert saved >= set(methods.split())


def test_the_current_version_has_its_files():
    own = [path for path in (*FILES, *CHECKPOINTS) if path.parent.name == str(archive.VERSION)]
    seen = set().union(*map(schema.check_file, own))
    assert {record for record, _ in seen} == set(schema.RECORDS)


def test_the_migration_needs_nothing_of_the_package():
    tree = ast.parse(Path(version1.__file__).read_text("utf-8"))
    imports = [ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert imports
    assert not [line for line in imports if "spjax" in line or "from ." in line]
