import dataclasses
import json
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spjax as sp
from spjax.io import archive
from spjax.io.saved.components import Reader, Writer
from spjax.models.cox.cluster import Cluster
from spjax.models.cox.covariances import Covariance
from tests.io.formats import cases
from tests.io.formats.write import FOLDER
from tests.support import SQUARE, key, quietly, uniform

SAVED = {k: v for path in FOLDER.glob("*.json") for k, v in json.loads(path.read_text()).items()}
POINTS = uniform(SQUARE, 40)


def figures(result):
    """What a user would compare, before saving and after loading."""
    found = [*result.params.values(), *result.stderr.values(), result.n, result.converged]
    total = float(np.nansum(result.predict().values))
    return [*map(float, found), total, getattr(result, "loss", 0)]


def through_a_file(value, folder, **options):
    archive.write(folder / "m", "model", {"model": Writer().record(value)})
    return archive.read(folder / "m", model=lambda own: Reader(**options).model(own["model"]))


@pytest.mark.parametrize("name", sorted(SAVED))
def test_every_format_version_opens_whole(name, tmp_path):
    result = sp.load(FOLDER / name)
    np.testing.assert_allclose(figures(result), SAVED[name], rtol=1e-9)
    result.save(tmp_path / "again")
    assert sp.load(tmp_path / "again").summary() == result.summary()
    if "gibbs" not in name and "likelihood" not in name:
        with quietly():
            assert result.simulate(key(0)).window == result.patterns[0].window


@pytest.mark.parametrize(
    "model",
    [
        sp.ShotNoise(3.0, 1.0, 0.1),
        sp.ShotNoiseG(3.0),
        sp.VarianceGamma("x"),
        sp.MultivariateLGCP("marks", types=["a", "b"]),
        sp.Poisson(sp.Detected("x", "y")),
        sp.Poisson(sp.Voronoi(4.0)),
        sp.MixedPoisson(sp.Formula("x", {"x": 0.5}), 0.5),
        sp.Gibbs(2.0, sp.MultitypeStrauss({("b", "a"): 1.0}, 0.5, "estimate", ["c", "b", "a"])),
        sp.MonteCarloMLE(grid=(4, 8), sampler=sp.BirthDeath(move=0.3)),
        sp.Gibbs(2.0, sp.HierarchicalStrauss(order=["a", "b"], r=1.0)),
        sp.Gibbs(2.0, sp.DiscOverlap(2.0), reference=[0.1, 0.2]),
        sp.Gibbs(2.0, sp.Hybrid(sp.SoftCore(0.5), sp.Multiscale([1, 2]), sp.AreaInteraction(1))),
    ],
    ids=lambda model: type(getattr(model, "interaction", model)).__name__,
)
def test_built_in_models_need_no_help_to_load(model, tmp_path):
    assert eqx.tree_equal(through_a_file(model, tmp_path), model)


def test_zones_need_no_help_to_load(tmp_path):
    zones = sp.InfluenceZones(cases.PLANTS, (1, 3), 0.5, {"hakea": 1, "banksia": -2}, [1, 2, 3])
    again = through_a_file(zones, tmp_path)
    sites = {"x": POINTS.xy[:, 0], "y": POINTS.xy[:, 1]}
    assert again.ranges == zones.ranges
    np.testing.assert_allclose(jax.jit(jax.vmap(again))(sites), jax.jit(jax.vmap(zones))(sites))


class Stable(Covariance):
    power: float = eqx.field(static=True, default=1.5)

    def correlation(self, t):
        return np.e ** -(t**self.power)


class Blob(Cluster):
    scale: float = sp.parameter("positive")
    radius_at = sp.Thomas.radius_at
    sibling_density = sp.Thomas.sibling_density
    siblings_within = sp.Thomas.siblings_within


@dataclasses.dataclass(frozen=True, kw_only=True)
class Patient(sp.MinimumContrast):
    remarks: tuple = ()


@pytest.mark.parametrize("model", [Blob("x"), sp.LGCP("1", Stable(power=1.2))], ids=repr)
def test_a_users_family_and_method_are_handed_back_as_classes(model, tmp_path):
    method, path = Patient(r_max=2.0, remarks=("$a", {"$array": [np.inf]})), tmp_path / "fit"
    with quietly():
        fit = sp.fit(model, cases.CLUSTERED, method)
    fit.save(path)
    with pytest.raises(sp.InputError, match=r"classes=\[Patient\]"):
        sp.load(path, classes=[Blob, Stable])
    again = sp.load(path, classes=[Blob, Stable, Patient])
    assert (again.summary(), again.method) == (fit.summary(), method)
    assert eqx.tree_equal(again.model, fit.model, rtol=1e-12)
    np.testing.assert_allclose(again.simulate(key(0)).xy, fit.simulate(key(0)).xy)
    assert b"test_saving" not in zipfile.ZipFile(path).read("content.json")


def test_a_users_interaction_or_function_is_handed_back_by_name(tmp_path):
    for name, own in (("own-interaction", cases.Ramp), ("own-kernel", cases.cone)):
        fit = sp.load(FOLDER / "1" / f"{name}.spjax", like=cases.LIKE[name])
        fit.save(tmp_path / "fit")
        with pytest.raises(sp.InputError, match=rf"classes=\[{own.__name__}\]"):
            sp.load(tmp_path / "fit")
        assert sp.load(tmp_path / "fit", classes=[own]).summary() == fit.summary()
    with pytest.raises(sp.InputError, match="like=model"):  # version 1 has no fields
        sp.load(FOLDER / "1" / "own-interaction.spjax", classes=[cases.Ramp])
    for wrong in (cases.Ramp, cases.LIKE["own-kernel"], ["Ramp"], [cases.Slope, Slope]):
        with pytest.raises(sp.InputError, match=r"classes (must|has two)"):
            sp.load(tmp_path / "fit", classes=wrong)


def test_a_class_that_has_changed_is_named(tmp_path):
    class Ramp(sp.PairInteraction):
        radius: float = sp.irregular()

    with pytest.raises(sp.InputError, match=r"Your Ramp differs.*no field gamma"):
        through_a_file(cases.Ramp(1.0), tmp_path, classes=[Ramp])


def test_estimates_follow_their_names_when_a_class_reorders_its_fields(tmp_path):
    def trend(*fields):
        body = {"__annotations__": dict.fromkeys(fields, jax.Array)}
        body["__call__"] = lambda self, site: self.level + self.slope * site["x"]
        return type("Line", (eqx.Module,), body)

    fit = sp.fit(sp.Poisson(trend("level", "slope")(np.zeros(()), np.zeros(()))), POINTS)
    fit.save(tmp_path / "fit")
    again = sp.load(tmp_path / "fit", classes=[trend("slope", "level")])
    assert list(again.params) == list(fit.params)[::-1]
    assert (again.params, again.stderr) == (fit.params, fit.stderr)


def test_like_gives_each_nameless_function_its_own_place(tmp_path):
    parts = sp.PairPotential(lambda d: -d, 1.0), sp.PairPotential(lambda d: jnp.sin(d), 2.0)
    model = sp.Gibbs("1", sp.Hybrid(*parts))
    again = through_a_file(model, tmp_path, like=model).interaction.parts
    assert [part.potential for part in again] == [part.potential for part in parts]
    with pytest.raises(sp.InputError, match="several parts"):
        through_a_file(model, tmp_path, like=parts)


def test_replicates_still_share_their_covariates(tmp_path):
    patterns = [POINTS, uniform(sp.Window.rectangle(0, 8, 0, 8), 30)]
    covariates = {"$river": sp.distance_to([[(0, 0), (10, 4)], [(0, 9), (3, 9)]])}
    fit = sp.fit(sp.Poisson("`$river`"), patterns, covariates=covariates)
    fit.save(tmp_path / "fit")
    again = sp.load(tmp_path / "fit")
    np.testing.assert_array_equal(again.predict_at(POINTS), fit.predict_at(POINTS))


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


def rewritten(path, old, new, original="1-poisson.spjax"):
    with zipfile.ZipFile(FOLDER / original) as source, zipfile.ZipFile(path, "w") as copy:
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


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 2', b'"version": 3', "version 3.*Upgrade"),
        (b'"version": 2', b'"version": 0', "damaged"),
        (b'"kind": "fit"', b'"kind": "checkpoint"', "holds a checkpoint, not a fit"),
        (b'"function": "log"', b'"function": "load"', "damaged.*'load'"),
        (b'"class": "Poisson"', b'"class": "Hawkes2"', "Hawkes2.*later spjax"),
        (b'"class": "Poisson"', b'"class": "limits"', "limits.*later spjax"),
        (b'"max_steps"', b'"patience"', "argument patience.*later spjax"),
        (b'"max_steps": 500', b'"max_steps": -1', "damaged.*max_steps"),
        (b'"solution"', b'"answer"', "damaged.*solution"),
        (b'"0.npy"', b'"999.npy"', "damaged.*999"),
    ],
)
def test_a_bad_file_gets_its_own_message(old, new, message, tmp_path):
    with pytest.raises(sp.InputError, match=message):
        sp.load(rewritten(tmp_path / "fit", old, new, "2/surveyed.spjax"))


def test_a_key_that_a_later_release_adds_is_passed_over(tmp_path):
    path = rewritten(tmp_path / "fit", b'"solution"', b'"edf": 3, "solution"', "2/surveyed.spjax")
    assert sp.load(path).params == sp.load(FOLDER / "2" / "surveyed.spjax").params


def test_a_file_is_held_to_the_limit_on_bytes():
    with sp.limits(bytes=1000), pytest.raises(sp.InputError, match="past the limit"):
        sp.load(FOLDER / "2" / "surveyed.spjax")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = sp.load(FOLDER / "1-poisson.spjax"), tmp_path / "fit"
    path.write_text("before")

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        fit.save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("before", [path])
