import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spjax as sp
from benchmarks.everyday import background_covers
from spjax.cli import main
from tests.support import HOLED, SQUARE, inhibited, key, raster, uniform

POINTS = uniform(SQUARE, 200)
LEFT = sp.Window.rectangle(0, 2.5, 0, 10)
DISTRICTS = pd.DataFrame(
    {
        "wkt": [LEFT.to_shapely().wkt, SQUARE.difference(LEFT).to_shapely().wkt],
        "people": [1.0, 3.0],
        "kind": ["town", "farm"],
    }
)
WEST = np.sum(POINTS.xy[:, 0] <= 2.5)
LOG_RATIO = np.log(WEST / 25 / ((200 - WEST) / 75))


def sites(n, mean=0.0, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "a": rng.normal(mean, 1, n),
        "x": rng.random(n),
        "soil": rng.choice(["clay", "sand"], n),
    }
    return pd.DataFrame(columns)


SEEN, BACKGROUND = sites(200, 0.7, 1), sites(2000)


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "f.spjax")
    return sp.load(tmp_path / "f.spjax")


@pytest.mark.parametrize(
    ("source", "factor"),
    [
        (LEFT, 1),
        (sp.read_regions(DISTRICTS, "people"), -0.5),
        (sp.read_regions(DISTRICTS, "kind"), 1),
    ],
)
def test_regions_give_the_ratio_of_their_densities(source, factor, tmp_path):
    fit = sp.fit(sp.Poisson("own"), POINTS, covariates={"own": source})
    assert list(fit.params.values())[1] == pytest.approx(factor * LOG_RATIO, abs=1e-6)
    assert reloaded(fit, tmp_path).predict_at([[2.49, 1]]) == pytest.approx([WEST / 25])
    assert len(fit.simulate(key(0))) > 100


@pytest.mark.parametrize("method", ["spline", "inverse-distance", "nearest"])
def test_samples_keep_their_values(method, tmp_path):
    xy = inhibited(SQUARE, intensity=0.4).xy
    xy = xy[np.unique(xy.round(), axis=0, return_index=True)[1]]
    own = sp.interpolate(xy, np.sin(xy[:, 0]), method)
    assert own(*xy.T) == pytest.approx(np.sin(xy[:, 0]), abs=1e-6)
    fit = sp.fit(sp.Poisson("own"), uniform(HOLED, 100), covariates={"own": own})
    assert reloaded(fit, tmp_path).predict_at(xy) == pytest.approx(fit.predict_at(xy))


def test_the_shell_reads_regions_and_samples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sp.write_points("trees.csv", POINTS)
    DISTRICTS.to_csv("districts.csv", index=False)
    pd.DataFrame({"x": [0, 10, 0, 10], "y": [0, 0, 10, 10], "ph": [0, 0, 10, 10]}).to_csv("ph.csv")
    flags = "--regions kind=districts.csv:kind --samples ph=ph.csv:ph --trend kind+ph --json"
    assert main(f"fit trees.csv --window 0,10,0,10 {flags}".split()) == 0
    found = json.loads(capsys.readouterr().out)["params"]
    assert found["kind[T.town]"] == pytest.approx(LOG_RATIO, abs=1e-3)
    assert found["ph"] == pytest.approx(sp.fit(sp.Poisson("y"), POINTS).params["y"], abs=1e-3)


def test_a_background_of_every_pixel_gives_the_fit_in_the_window():
    elev = raster(np.hypot)
    whole = sp.fit(sp.Poisson("elev"), POINTS, covariates={"elev": elev})
    tables = {"elev": elev(*POINTS.xy.T)}, {"elev": elev.values.ravel()}
    data = sp.PresenceBackground(*tables, area=100, sampled=False)
    fit = sp.fit(sp.Poisson("elev"), data)
    assert fit.params == pytest.approx(whole.params, abs=1e-5)
    assert fit.stderr == pytest.approx(whole.stderr, rel=1e-3)
    assert fit.roc().auc == pytest.approx(whole.roc().auc)
    np.testing.assert_allclose(fit.predict({"elev": elev}).values, whole.predict().values, 1e-4)
    prepared = sp.prepare(sp.Poisson("elev"), data)
    assert float(
        sp.solve(sp.Poisson("elev"), prepared, sp.Lasso(1e4)).trend.params["elev"]
    ) == pytest.approx(0, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The fitted intensity rests")
def test_the_errors_allow_for_a_small_background():
    covers = background_covers(100)
    assert covers.sum() > stats.binom.ppf(1e-4, 100, 0.95)


def test_curves_bias_and_saving(tmp_path):
    data = sp.PresenceBackground(SEEN, BACKGROUND, bias="x")
    fit = sp.fit(sp.Poisson("hinge(a, k=6) + x + soil"), data)
    curve = fit.smooth("hinge(a)", [-1, 1])
    assert curve.high[0] < 0 < curve.low[1]
    rows = pd.DataFrame({"a": 0.0, "x": [0.0, 1.0], "soil": "sand"})
    assert np.ptp(fit.predict_table(rows)) == 0
    loaded = reloaded(fit, tmp_path)
    assert loaded.predict_table(SEEN) == pytest.approx(fit.predict_table(SEEN))
    assert loaded.summary() == fit.summary()
    assert fit.roc().boyce > 0.8
    assert len(fit.plot().axes) == 3
    assert sp.drop_terms(fit)["p_value"]["hinge(a)"] < 1e-6
    for call in (lambda: fit.simulate(key(0)), fit.residuals, fit.expected_count):
        with pytest.raises(sp.InputError, match="predict_table"):
            call()


def test_a_batch_of_species_is_a_fit_to_each():
    records = pd.concat([SEEN.assign(name="oak"), sites(90, -1, 2).assign(name="ash")])
    data = sp.PresenceBackground(records, BACKGROUND, species="name")
    fits = sp.fit_batch(sp.Poisson("s(a)"), data)
    alone = sp.fit(sp.Poisson("s(a)"), sp.PresenceBackground(SEEN, BACKGROUND))
    assert fits[data.species.index("oak")].params == pytest.approx(alone.params)
    with pytest.raises(sp.InputError, match="fit_batch"):
        sp.fit(sp.Poisson("a"), data)


def test_cases_and_controls_give_the_odds_ratio(tmp_path):
    kind = np.where(np.arange(200) % 3, "well", "ill")
    data = sp.CaseControl(sp.PointPattern(POINTS.xy, SQUARE, kind), "ill")
    fit = sp.fit(sp.Poisson("left"), data, covariates={"left": LEFT})
    counts = pd.crosstab(POINTS.xy[:, 0] <= 2.5, kind).to_numpy()
    odds = counts[:, 0] / counts[:, 1]
    assert fit.params["left"] == pytest.approx(np.log(odds[1] / odds[0]), abs=1e-5)
    assert fit.stderr["left"] == pytest.approx(np.sqrt(np.sum(1 / counts)), rel=1e-3)
    assert reloaded(fit, tmp_path).predict()([9, 1], [5, 5]) == pytest.approx(odds, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "seen", "message"),
    [
        (sp.Poisson("y"), SEEN, "covariate 'y'"),
        (sp.Poisson("x"), SEEN.drop(columns="x"), "column of the tables"),
        (sp.Thomas("a"), SEEN, "Poisson model"),
        (sp.Poisson("soil"), SEEN.replace("clay", "peat"), "background lacks"),
    ],
)
def test_bad_tables(model, seen, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(model, sp.PresenceBackground(seen, BACKGROUND))


def test_repeated_cores_are_averaged_and_stray_text_is_refused():
    xy = [[0, 0], [10, 0], [0, 10], [10, 10], [5, 5], [5, 5.001]]
    assert sp.interpolate(xy, [5, 5, 5, 5, 4, 6])(5, [1, 9]) == pytest.approx([5, 5])
    with pytest.raises(sp.InputError, match="<4"):
        sp.interpolate(xy, ["5", "6", "7", "<4", "5", "8"])
    with pytest.raises(sp.InputError, match="column of bias"):
        sp.fit(sp.Poisson("a"), sp.PresenceBackground(SEEN, BACKGROUND, bias="x"))


def test_the_default_penalty_keeps_a_rare_species_finite():
    rare = sites(15, 1.0, 3).assign(soil="sand")
    data = sp.PresenceBackground(rare, BACKGROUND)
    fit = sp.fit(sp.Poisson(data.formula(["a", "x", "soil"])), data)
    assert "a:x" in fit.params
    assert 0 < fit.params["soil[T.sand]"] < 4 * fit.stderr["soil[T.sand]"] < np.inf


@pytest.mark.parametrize("code", [-9999, -32768, -3.4e38])
def test_a_code_for_no_data_is_named(code):
    background = BACKGROUND.assign(a=BACKGROUND["a"].mask(BACKGROUND.index < 30, code))
    with pytest.warns(sp.FitWarning, match="a has the value -.*code for missing"):
        sp.PresenceBackground(SEEN, background)


def test_geometry_and_labels_are_no_covariates():
    def exported(table, name, label):
        ids = [f"{name} {k}" for k in range(len(table))]
        shapes = geopandas.points_from_xy(table["x"], table["x"])
        return geopandas.GeoDataFrame(
            table.assign(species=name, pa=label, key=ids), geometry=shapes
        )

    data = sp.PresenceBackground(exported(SEEN, "oak", 1), exported(BACKGROUND, "background", 0))
    assert data.formula() == sp.PresenceBackground(SEEN, BACKGROUND).formula() == "s(a) + soil"


@pytest.mark.parametrize("dtype", ["category", float])
def test_numbered_categories_are_a_factor(dtype):
    codes = {"clay": 10, "sand": 30}
    seen = SEEN.assign(soil=SEEN["soil"].map(codes).astype(dtype))
    background = BACKGROUND.assign(soil=pd.Categorical(BACKGROUND["soil"].map(codes), [10, 20, 30]))
    fit = sp.fit(sp.Poisson("soil"), sp.PresenceBackground(seen, background))
    named = sp.fit(sp.Poisson("soil"), sp.PresenceBackground(SEEN, BACKGROUND))
    assert list(fit.params.values()) == pytest.approx(list(named.params.values()))
    assert fit.predict_table(seen) == pytest.approx(named.predict_table(SEEN))


def test_a_penalty_that_the_pure_loss_lacks_is_not_dropped_in_silence():
    rng = np.random.default_rng(0)
    tables = {"a": rng.normal(1, 1, 50)}, {"a": rng.normal(0, 1, 500)}
    with pytest.raises(sp.InputError, match=r"prior_sd is for sp\.fit"):
        sp.prepare(sp.Poisson("a"), sp.PresenceBackground(*tables, prior_sd=0.1))
    with pytest.warns(sp.FitWarning, match="estimates will differ"):
        sp.prepare(sp.Poisson("s(a)"), sp.PresenceBackground(*tables))
    with pytest.raises(sp.InputError, match="by its default method"):
        sp.fit(sp.Poisson("a"), sp.PresenceBackground(*tables), sp.Logistic())
