"""Each remedy that a message about a file names can be typed, and gives the right result."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import spjax as sp
from spjax.cli import main
from spjax.cli.arguments import parsed
from spjax.cli.covariates import covariates_of

XY = np.random.default_rng(0).uniform(0, 10, (40, 2)).round(3)
CELLS = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1]})
INFO = "info cells.csv --window 0,10,0,10 --json"
FIT = "fit cells.csv --window 0,10,0,10 --no-cache"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    CELLS.to_csv("cells.csv", index=False)

    def run(command, status=0):
        found, output = main(shlex.split(command)), capsys.readouterr()
        assert found == status, output.err
        return output

    return run


def covariate(flags):
    return next(iter(covariates_of(parsed(shlex.split(f"{FIT} {flags}"))).values()))


@pytest.mark.parametrize(
    ("columns", "remedy", "fact", "expected"),
    [
        ({"Image Number": [1, 2] * 20}, "--where 'Image Number=1'", "n", 20),
        ({"pa": [0, 1] * 20}, "--where 'pa=*'", "n", 40),
        ({"sp": ["a"] * 39 + ["A"]}, '--spellings "merge"', "types", {"a": 40}),
        ({"sp": ["a", "b"] * 20, "d": XY[:, 0]}, "--types 'sp'", "types", {"a": 20, "b": 20}),
    ],
)
def test_a_warning_about_points_names_a_flag(run, columns, remedy, fact, expected):
    CELLS.assign(**columns).to_csv("cells.csv", index=False)
    assert remedy in run(INFO).err
    output = run(f"{INFO} {remedy}")
    assert (json.loads(output.out)[fact], output.err) == (expected, "")


def test_the_windows_file_has_flags_of_its_own(run):
    Path("plot.csv").write_text("x,y,easting,northing\n0,0,0,0\n1,0,10,0\n1,1,10,10\n0,1,0,10\n")
    command = "info cells.csv --window plot.csv --json"
    assert "--window-x and --window-y" in run(command, 2).err
    assert json.loads(run(f"{command} --window-x easting --window-y northing").out)["area"] == 100
    pd.DataFrame({"lon": [15.001], "lat": [0.001]}).to_csv("gps.csv", index=False)
    command = "info gps.csv --window 500000,501000,0,1000 --json"
    assert "--window-crs" in run(command, 2).err
    assert json.loads(run(f"{command} --window-crs 32633").out)["n"] == 1


def test_images_whose_y_runs_down(run):
    image = np.tile(np.arange(20, dtype="uint8")[:, None], 20)
    Image.fromarray(image).save("stain.png")
    assert '--y-axis "down"' in run("info stain.png --pixel-size 0.5").err
    assert covariate("--covariate s=stain.png --pixel-size 0.5 --y-axis down")(1, 9.9) == 19
    Image.fromarray(np.pad(image + 1, ((0, 9), (0, 0)))).save("mask.png")
    command = "info cells.csv --window mask.png --pixel-size 0.5 --json"
    assert '--y-axis "down"' in run(command, 2).err
    assert json.loads(run(f"{command} --y-axis down").out)["bounds"] == [0, 10, 0, 10]
    assert "without an image" in run(f"{INFO} --y-axis down", 2).err


def test_codes_and_names_of_a_raster(run):
    sp.write_raster("soil.tif", sp.Raster([[-9999, 1], [2, 1]], x=[2.5, 7.5], y=[2.5, 7.5]))
    assert "--nodata -9999" in run("info soil.tif").err
    assert json.loads(run("info soil.tif --nodata -9999 --json").out)["missing"] == 1
    with pytest.warns(sp.FitWarning, match="--nodata soil=-9999"):
        covariate("--factor soil=soil.tif")
    named = covariate("--factor soil=soil.tif --nodata soil=-9999 --levels soil=clay,sand")
    assert (named.levels, named.values.tolist()) == (("clay", "sand"), [[-1, 0], [1, 0]])


def test_features_are_chosen_by_row(run):
    CELLS[:6].assign(image=[1, 2] * 3).to_csv("vessels.csv", index=False)
    with pytest.warns(sp.FitWarning, match="--distance-where v:image=1"):
        covariate("--distance v=vessels.csv")
    chosen = covariate("--distance v=vessels.csv --distance-where v:image=1")
    np.testing.assert_array_equal(chosen.features, XY[:6:2])


def test_measurements_are_not_silently_a_distance(run):
    CELLS[:9].assign(pH=XY[9:18, 0]).to_csv("soil.csv", index=False)
    refusal = run(f"{FIT} --covariate ph=soil.csv --trend ph", 2).err
    assert re.search("values of pH.*--distance ph=soil.csv", refusal)
    with pytest.warns(sp.FitWarning, match="acid is the distance.*pH is not used"):
        covariate("--covariate acid=soil.csv")
    output = run(f"{FIT} --distance ph=soil.csv --trend ph")
    assert ("ph is the distance to the nearest" in output.out, output.err) == (True, "")
    raster = sp.Raster(np.arange(9.0).reshape(3, 3) ** 2, x=[0, 5, 10], y=[0, 5, 10])
    raster.to_frame().rename(columns={"value": "elev"}).to_csv("grid.csv", index=False)
    for flags in ("--covariate elev=grid.csv", "--covariate height=grid.csv:elev"):
        np.testing.assert_array_equal(covariate(flags).values, raster.values)


def test_a_date_and_a_time_in_two_columns(run):
    CELLS.assign(day="2024-03-01", clock=["09:00", "15:00"] * 20).to_csv("cells.csv", index=False)
    flags = "--time day --time clock --period 2024-03-01,2024-03-01T12:00 --outside drop"
    assert json.loads(run(f"{INFO} {flags}").out)["n"] == 20


def test_microns_in_qupaths_annotation(run):
    CELLS.set_axis(["Centroid X µm", "Centroid Y µm"], axis=1).to_csv("cells.csv", index=False)
    outline = {"type": "Polygon", "coordinates": [[[0, 0], [20, 0], [20, 20], [0, 20], [0, 0]]]}
    feature = {"type": "Feature", "geometry": outline, "properties": {"objectType": "annotation"}}
    Path("tissue.geojson").write_text(json.dumps(feature))
    command = "info cells.csv --window tissue.geojson --json"
    assert "--pixel-size" in run(command).err
    assert json.loads(run(f"{command} --pixel-size 0.5").out)["area"] == 100
