import json
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest

import spjax as sp
from spjax.analysis.saving import _codec
from spjax.io import archive
from tests.io.formats.write import FOLDER, figures
from tests.support import SQUARE, key, quietly, uniform

SAVED = {k: v for path in FOLDER.glob("*.json") for k, v in json.loads(path.read_text()).items()}
POINTS = uniform(SQUARE, 40)


@pytest.mark.parametrize("name", sorted(SAVED))
def test_every_format_version_opens_whole(name, tmp_path):
    result = sp.load(FOLDER / name)
    np.testing.assert_allclose(figures(result), SAVED[name], rtol=1e-9)
    result.save(tmp_path / "again")
    assert sp.load(tmp_path / "again").summary() == result.summary()
    if "gibbs" not in name and "likelihood" not in name:
        with quietly():
            assert result.simulate(key(0)).window == result.patterns[0].window


def test_the_current_version_has_its_files():
    assert f"{archive.VERSION}-poisson.spjax" in SAVED


@pytest.mark.parametrize(
    "model",
    [
        sp.ShotNoise(3.0, 1.0, 0.1),
        sp.ShotNoiseG(3.0),
        sp.VarianceGamma("x"),
        sp.MultivariateLGCP("marks", types=["a", "b"]),
        sp.Poisson(sp.Detected("x", "y")),
        sp.Poisson(sp.Voronoi(4.0)),
        sp.Poisson(sp.InfluenceZones(sp.PointPattern([(1, 1)], SQUARE, ["a"]), (1, 2))),
        sp.Gibbs(2.0, sp.HierarchicalStrauss(order=["a", "b"], r=1.0)),
        sp.Gibbs(2.0, sp.DiscOverlap(2.0), reference=[0.1, 0.2]),
        sp.Gibbs(2.0, sp.Hybrid(sp.SoftCore(0.5), sp.Multiscale([1, 2]), sp.AreaInteraction(1))),
    ],
    ids=lambda model: type(getattr(model, "interaction", model)).__name__,
)
def test_built_in_models_need_no_help_to_load(model, tmp_path):
    archive.write(tmp_path / "m", "model", model, _codec())
    assert eqx.tree_equal(archive.read(tmp_path / "m", "model", codec=_codec()), model)


class Slope(eqx.Module):
    values: jax.Array

    def __call__(self, site):
        return self.values[0] + self.values[1] * site["wave"]


def test_a_users_code_is_not_saved(tmp_path):
    model, path = sp.Poisson(Slope(np.zeros(2))), tmp_path / "fit"
    fit = sp.fit(model, POINTS, covariates={"wave": lambda x, y: np.sin(x)})
    with pytest.warns(sp.FitWarning, match="wave is saved as a map"):
        fit.save(path)
    with pytest.raises(sp.InputError, match="like=model"):
        sp.load(path)
    again = sp.load(path, like=model)
    assert again.params == fit.params
    np.testing.assert_allclose(again.predict_at(POINTS), fit.predict_at(POINTS), rtol=1e-4)


def rewritten(path, old, new):
    with zipfile.ZipFile(FOLDER / "1-poisson.spjax") as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            data = source.read(name)
            copy.writestr(name, data.replace(old, new) if name == "content.json" else data)
    return path


def test_bad_files_are_named(tmp_path):
    path, whole = tmp_path / "fit", (FOLDER / "1-poisson.spjax").read_bytes()
    for size in (3, len(whole) // 2, len(whole) - 5):
        path.write_bytes(whole[:size])
        with pytest.raises(sp.InputError, match="truncated"):
            sp.load(path)
    with pytest.raises(sp.InputError, match=r"version 99.*Upgrade"):
        sp.load(rewritten(path, b'"version": 1', b'"version": 99'))
    for old, new in ((b'["op", "log"]', b'["op", "load"]'), (b'"Poisson"', b'"Popen"')):
        with pytest.raises(sp.InputError, match="damaged"):
            sp.load(rewritten(path, old, new))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = sp.load(FOLDER / "1-poisson.spjax"), tmp_path / "fit"
    path.write_text("before")

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("before", [path])
