"""A writer never loses the old file, and what it writes reads back the same."""

import contextlib
import signal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from tests.support import SQUARE, raster

XY = np.random.default_rng(0).uniform(0, 10, (300, 2))
UTM = sp.Window.rectangle(5e5, 5e5 + 10, 6e6, 6e6 + 10).with_crs(32633)
PLACED = sp.PointPattern(XY + UTM.lower, UTM, ["ash", "oak"] * 150)
PLAIN = sp.PointPattern(XY, SQUARE)
MAP = raster(np.hypot, crs=32633)
ENDINGS = "csv", "gpkg", "geojson", "shp", "tif", "asc"


def write(path, points=PLACED, image=MAP):
    if path.suffix in (".tif", ".asc"):
        return sp.write_raster(path, image)
    return sp.write_points(path, points)


@contextlib.contextmanager
def disk_with_room_for(size):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("room", [0, 0.5, 0.999])
def test_a_full_disk_leaves_the_old_file_whole(tmp_path, ending, room):
    write(path := tmp_path / f"old.{ending}")
    before = {part: part.read_bytes() for part in tmp_path.iterdir()}
    with disk_with_room_for(int(room * max(map(len, before.values())))), pytest.raises(OSError):  # noqa: PT011
        write(path)
    assert {part: part.read_bytes() for part in tmp_path.iterdir()} == before


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_file_keeps_its_mode(tmp_path, ending):
    write(path := tmp_path / f"private.{ending}")
    path.chmod(0o600)
    write(path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("ending", ["shp", "asc"])
def test_no_stale_system_is_left(tmp_path, ending):
    write(path := tmp_path / f"plot.{ending}")
    assert (tmp_path / "plot.prj").exists()
    with pytest.raises(sp.InputError, match=rf"\.prj of plot\.{ending}"):
        write(tmp_path / ("plot.asc" if ending == "shp" else "plot.shp"), PLAIN, raster(np.hypot))
    write(path, PLAIN, raster(np.hypot))
    assert not (tmp_path / "plot.prj").exists()


def test_no_stale_categories_are_left(tmp_path):
    (tmp_path / "map.tif.aux.xml").write_text("<PAMDataset/>")
    write(tmp_path / "map.tif")
    assert [part.name for part in tmp_path.iterdir()] == ["map.tif"]


def test_a_value_that_is_the_usual_code_comes_back(tmp_path):
    values = [[-9999, 1], [np.nan, 2]]
    sp.write_raster(path := tmp_path / "depth.asc", sp.Raster(values, x=[0, 1], y=[0, 1]))
    with pytest.warns(sp.FitWarning, match="looks like a code"):
        np.testing.assert_array_equal(sp.read_raster(path).values, values)


LABELS = ["1", "2", "007", "1.10", "NA", "nan ash", "-", "=a", "'=a", "'b", "a,b", 'a"', "é", "#3"]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(LABELS), min_size=1, max_size=5), st.sampled_from(["csv", "tsv"]))
def test_any_labels_come_back(tmp_path_factory, labels, ending):
    path = tmp_path_factory.getbasetemp() / f"labels.{ending}"
    sp.write_points(path, sp.PointPattern(XY[: len(labels)], SQUARE, labels))
    again = sp.read_points(path, SQUARE)
    assert (again.marks.tolist(), again.xy.tolist()) == (labels, XY[: len(labels)].tolist())


def test_a_design_overwrites_nothing(tmp_path):
    members = {"01": sp.PointPattern(XY[:9], SQUARE), "02": sp.PointPattern(XY[9:20], SQUARE)}
    design = pd.DataFrame({"x": [1500.0, 2500.0], "y": [700.0, 800.0]}, list(members))
    with pytest.warns(sp.FitWarning, match="design's [xy] is written as design_[xy]"):
        sp.write_points(path := tmp_path / "cells.csv", sp.Patterns(members, design))
    again = sp.read_patterns(path, SQUARE)
    assert (again.names, again.design["design_x"].tolist()) == (("01", "02"), [1500, 2500])
    np.testing.assert_array_equal(np.vstack([pattern.xy for pattern in again]), XY[:20])
