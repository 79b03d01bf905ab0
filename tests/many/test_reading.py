import numpy as np
import pandas as pd
import pytest

import spjax as sp
from tests.support import SQUARE

RNG = np.random.default_rng(0)
CELLS = pd.DataFrame(
    {
        "image": np.repeat(["c", "a", "b"], 40),
        "stage": np.repeat(["late", "early", "late"], 40),
        "kind": np.tile(["T", "B"], 60),
        "area": RNG.uniform(1, 2, 120),
        "x": RNG.uniform(0, 10, 120),
        "y": RNG.uniform(0, 10, 120),
    }
)


def assert_whole(images, table=CELLS, names=("c", "a", "b")):
    assert images.names == names
    for own, (_, rows) in zip(images, table.groupby("image", sort=False), strict=True):
        np.testing.assert_allclose(own.xy, rows[["x", "y"]], rtol=0, atol=1e-14)
        assert list(own.marks) == list(rows["kind"])


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "parquet", "h5ad"])
def test_each_format_gives_the_same_images(tmp_path, ending):
    path = tmp_path / f"cells.{ending}"
    if ending == "h5ad":
        anndata = pytest.importorskip("anndata")
        anndata.settings.allow_write_nullable_strings = True
        cells = CELLS.drop(columns=["x", "y"]).rename(index=str)
        data = anndata.AnnData(obs=cells, obsm={"spatial": CELLS[["x", "y"]].to_numpy()})
        assert_whole(sp.read_patterns(data, SQUARE, types="kind"))
        data.write_h5ad(path)
    elif ending == "parquet":
        pytest.importorskip("pyarrow")
        CELLS.to_parquet(path)
    else:
        CELLS.to_csv(path, index=False)
    images = sp.read_patterns(path, SQUARE, types="kind")
    assert_whole(images)
    assert images.design["stage"].tolist() == ["late", "early", "late"]
    assert list(images["a"].columns) == ["kind", "area"]
    assert len(sp.read_points(path, SQUARE, types="kind", where={"image": "a"})) == 40


def test_the_exports_of_qupath_and_cellprofiler(tmp_path):
    names = {"image": "Image", "kind": "Classification", "x": "Centroid X µm", "y": "Centroid Y µm"}
    CELLS.rename(columns=names).to_csv(tmp_path / "qupath.tsv", sep="\t", index=False)
    assert_whole(sp.read_patterns(tmp_path / "qupath.tsv", "frame", types="Classification"))
    names = {"x": "Location_Center_X", "y": "Location_Center_Y"}
    table = CELLS.rename(columns=names).drop(columns="image")
    table.insert(0, "ImageNumber", np.repeat([1, 2, 3], 40))
    table.insert(1, "ObjectNumber", np.tile(np.arange(40) + 1, 3))
    table.assign(Location_Center_Z=0).to_csv(tmp_path / "Cells.csv", index=False)
    images = sp.read_patterns(tmp_path / "Cells.csv", "frame", types="kind")
    assert_whole(images, names=("1", "2", "3"))


@pytest.mark.parametrize("surprise", [None, "kind", "x"])
def test_a_long_table_is_read_as_a_short_one_is(tmp_path, surprise):
    table = pd.concat([CELLS] * 30, ignore_index=True).astype({"x": object})
    table["y"] = np.random.default_rng(1).uniform(0, 10, len(table))
    if surprise:
        table.loc[3000, surprise] = {"kind": "NA", "x": "4,5,6"}[surprise]
    table.to_csv(tmp_path / "cells.csv", index=False)
    if surprise:
        with pytest.raises(sp.InputError, match=r"3,?002"):
            sp.read_patterns(tmp_path / "cells.csv", SQUARE, types="kind")
    else:
        images = sp.read_patterns(tmp_path / "cells.csv", SQUARE, types="kind")
        assert_whole(images, table.astype({"x": float}))


def test_an_empty_image_and_a_missing_type_are_kept_and_reported():
    windows = dict.fromkeys("abcd", SQUARE)
    table = CELLS[(CELLS["image"] != "a") | (CELLS["kind"] == "T")]
    with pytest.warns(sp.FitWarning) as caught:
        images = sp.read_patterns(table, windows, types="kind")
    said = " ".join(str(own.message) for own in caught)
    assert "no points in 1 image (d)" in said
    assert "B from 1" in said
    assert images.counts()["B"].tolist() == [20, 0, 20, 0]
    assert sp.fit(sp.Poisson("0 + marks"), images).params["marks[B]"] == pytest.approx(np.log(0.1))
    with pytest.raises(sp.InputError, match="no stage for pattern d"):
        sp.fit(sp.Poisson("stage"), images)


def test_choosing_cells_leaves_the_frames_as_they_were():
    whole = sp.read_patterns(CELLS, "frame", types="kind")
    some = sp.read_patterns(CELLS, "frame", types="kind", where={"kind": "T", "stage": "late"})
    assert some.names == ("c", "b")
    assert [len(own) for own in some] == [20, 20]
    assert some["b"].window == whole["b"].window


def test_an_outline_follows_a_ring_that_a_frame_misses():
    xy = np.random.default_rng(0).uniform(-10, 10, (6000, 2))
    xy = xy[np.abs(np.hypot(*xy.T) - 8.5) < 1.5]
    table = pd.DataFrame({"image": "ring", "x": xy[:, 0], "y": xy[:, 1]})
    with pytest.warns(sp.FitWarning, match="outline"):
        sp.read_patterns(table, "frame")
    (ring,) = sp.read_patterns(table, "outline")
    assert ring.window.contains(xy).all()
    # Each edge, 107 long in all, is known to about a quarter of the points' spacing of 0.26.
    assert ring.window.area == pytest.approx(np.pi * 51, abs=107 * 0.26 / 4)
    assert sp.read_patterns(table, "hull")[0].window.contains([[0, 0]]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "window="),
        ({"window": "frame", "by": "imag"}, "image"),
        ({"window": "frame", "gap": 2}, "outline"),
        ({"window": {"a": SQUARE}}, "c has no window"),
        ({"window": (0, 5, 0, 5)}, "outside"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.read_patterns(CELLS, types="kind", **options)


def test_the_design_serves_as_covariates_would():
    images = sp.read_patterns(CELLS.iloc[10:], SQUARE, marks=False)
    fit = sp.fit(sp.Poisson("stage"), images)
    assert list(fit.params.values()) == pytest.approx([np.log(0.35), np.log(40 / 35)])
    assert len(sp.fit_batch(sp.Poisson(), images)) == 3


def test_the_design_follows_its_names_and_not_its_order():
    images = sp.read_patterns(CELLS, SQUARE, types="kind")
    turned = images.design.sort_values("stage")
    assert images[turned["stage"] == "early"].names == ("a",)
    images.design = turned
    assert images.design["stage"].tolist() == ["late", "early", "late"]
    numbered = sp.read_patterns(CELLS.assign(image=np.repeat([1, 2, 3], 40)), SQUARE, types="kind")
    assert numbered[numbered.design["image"][:1]].names == ("1",)


@pytest.mark.parametrize("rows", [120, 3600])
def test_names_that_are_one_number_stay_apart(tmp_path, rows):
    xy = np.random.default_rng(0).uniform(0, 10, (2, rows))
    names = np.repeat(["1.1", "1.10", "2"], rows // 3)
    table = pd.DataFrame({"image": names, "case": names, "x": xy[0], "y": xy[1]})
    table.to_csv(tmp_path / "cells.csv", index=False)
    images = sp.read_patterns(tmp_path / "cells.csv", SQUARE)
    assert list(images.names) == images.design["case"].tolist() == ["1.1", "1.10", "2"]


def test_doubtful_tables_draw_warnings():
    with pytest.warns(sp.FitWarning, match="5 rows .* repeat the place"):
        sp.read_patterns(pd.concat([CELLS, CELLS[-5:]]), SQUARE, types="kind")
    table = CELLS.assign(image=np.arange(120) // 20 % 2, case=np.arange(120) // 40)
    with pytest.warns(sp.FitWarning, match="start again for each case"):
        sp.read_patterns(table.drop(columns="stage"), SQUARE, types="kind")
    table = CELLS.assign(image=np.arange(120) // 20, stage=np.arange(120) // 40 * 1.0)
    table.loc[5, "stage"] = np.nan
    with pytest.warns(sp.FitWarning, match=r"stage is not in the design.*\(0\)"):
        sp.read_patterns(table, SQUARE, types="kind")


def test_written_images_are_read_back_with_their_design(tmp_path):
    images = sp.read_patterns(CELLS, SQUARE, types="kind")
    sp.write_points(tmp_path / "cells.csv", images)
    again = sp.read_patterns(tmp_path / "cells.csv", SQUARE, by="image", types="kind")
    assert_whole(again)
    assert again.design["stage"].tolist() == images.design["stage"].tolist()


def test_a_blank_in_a_list_of_covariates_names_its_pattern():
    images = list(sp.read_patterns(CELLS, SQUARE, marks=False))
    with pytest.raises(sp.InputError, match="no dose for pattern 1"):
        sp.fit(sp.Poisson("dose"), images, covariates=[{"dose": dose} for dose in (1, np.nan, 2)])
