"""One table gives one result, whatever its format, its size and the function that reads it."""

import datetime
import decimal
import json
import warnings

import anndata
import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rdata
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from tests.support import SQUARE

XY = np.random.default_rng(0).uniform(0, 10, (40, 2)).round(4)
CELLS = pd.DataFrame({"image": "a", "x": XY[:, 0], "y": XY[:, 1], "kind": ["B", "T"] * 20})
IDS = [4172635500012100001 + k for k in range(40)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def both(source, window=SQUARE, **options):
    return sp.read_points(source, window, **options), sp.read_patterns(source, window, **options)[0]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(-(10**7), 10**7), min_size=3, max_size=8, unique=True),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.booleans(),
    st.sampled_from(["", "Survey of 2019\n\n", "# exported\n"]),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_the_three_readers_agree(folder, cents, marks, is_grouped, title, encoding):
    separator, mark = marks
    values = np.array(cents) / 100
    signs = str.maketrans(",.", ".,") if mark == "," else {}
    texts = [f"{value:{',' * is_grouped}.2f}".translate(signs) for value in values]
    days = np.arange(len(values))
    table = pd.DataFrame({"day": days, "x": days, "y": days**2 % 7, "image": "a", "Größe": texts})
    path = folder / "sizes.txt"
    path.write_text(title + table.to_csv(sep=separator, index=False), encoding)
    for pattern in both(path, marks="größe"):
        np.testing.assert_array_equal(pattern.marks, values)
    np.testing.assert_array_equal(sp.read_series(path, "größe").values, values)


@pytest.mark.parametrize("read", [sp.read_points, sp.read_patterns])
def test_both_readers_refuse_what_no_pattern_may_hold(read):
    with pytest.raises(sp.InputError, match="Missing marks for 1 point"):
        read(CELLS.assign(size=[np.inf, *range(39)]), SQUARE, marks="size")
    with pytest.raises(sp.InputError, match="Times need a plane window"):
        read(CELLS.assign(z=1.0, day=XY[:, 0]), (0, 10) * 3, time="day", period="frame")


def test_a_comma_in_a_series_follows_the_separator_or_is_doubted(tmp_path):
    (path := tmp_path / "visitors.txt").write_text("day;visitors\n0;1,250\n10;2,500\n")
    assert sp.read_series(path).values.tolist() == [1.25, 2.5]
    path.write_text("day\tvisitors\n0\t1,200\n10\t950\n")
    with pytest.warns(sp.FitWarning, match="decimals or thousands"):
        assert sp.read_series(path).values.tolist() == [1200, 950]
    assert sp.read_series(path, decimal=",").values.tolist() == [1.2, 950]


def test_a_series_as_people_save_it(tmp_path):
    rows = ["Rainfall,", "rain,date", "mm,", "1.5,2 March 2024", "3,1 March 2024", "4.5,Total"]
    (path := tmp_path / "rain.csv").write_text("\n".join(rows))
    with pytest.warns(sp.FitWarning, match="total.*line 6"):
        assert sp.read_series(path).values.tolist() == [3, 1.5]
    indexed = pd.DataFrame({"rain": [3, 1.5]}, pd.date_range("2024-03-01", periods=2))
    assert str(sp.read_series(indexed).times[1]).startswith("2024-03-02")


def test_numbers_with_units_are_not_labels_in_silence():
    with pytest.warns(sp.FitWarning, match="size holds numbers, but row 0"):
        sp.read_points(CELLS.assign(size=[f"{k}.5 m" for k in range(40)]), SQUARE, marks="size")


def test_numbers_in_quotes_are_not_labels_in_silence(tmp_path):
    table = CELLS.assign(day=np.arange(40), size=XY[:, 0].astype(str))
    table.to_json(path := tmp_path / "cells.json", orient="records")
    with pytest.warns(sp.FitWarning, match="size in cells.json holds numbers as text"):
        both(path, marks="size")
    with pytest.raises(sp.InputError, match="holds numbers as text"):
        sp.read_series(path, "size")
    assert len(sp.read_points(path, SQUARE, types="size").levels) == 40


@pytest.mark.parametrize("ending", ["csv", "parquet", "gpkg", "geojson"])
def test_long_identifiers_keep_every_digit(tmp_path, ending):
    table = CELLS.assign(cell=IDS)
    path = tmp_path / f"cells.{ending}"
    if ending in ("csv", "parquet"):
        getattr(table, f"to_{ending}")(path, index=False)
    else:
        shapes = shapely.points(XY)
        geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=shapes, crs=32633).to_file(
            path
        )
    for pattern in both(path, types="kind", crs="none"):
        assert list(map(int, pattern.columns["cell"])) == IDS
    for pattern in both(path, marks=False, where={"cell": IDS[3]}, crs="none"):
        assert pattern.xy.tolist() == XY[3:4].tolist()


def test_long_identifiers_with_a_gap_are_not_rounded_in_silence(tmp_path):
    cells = {"cell": pd.array([None, *IDS[1:]], "Int64")}
    table = geopandas.GeoDataFrame(cells, geometry=shapely.points(XY), crs=32633)
    table.to_file(path := tmp_path / "cells.gpkg")
    with pytest.warns(sp.FitWarning, match="cell in cells.gpkg .* long ids were rounded"):
        sp.read_points(path, SQUARE, marks=False, crs="none")


@pytest.mark.parametrize("dtype", [object, "category", "binary[pyarrow]"])
def test_binary_labels_are_text(dtype):
    table = CELLS.assign(kind=CELLS["kind"].str.encode("ascii").astype(dtype))
    assert [pattern.levels for pattern in both(table, types="kind")] == [("B", "T")] * 2


def test_arrows_dates_and_decimals(tmp_path):
    days = [datetime.date(2024, 1, 1 + k % 5) for k in range(40)]
    CELLS.assign(day=days, size=decimal.Decimal("1.5")).to_parquet(path := tmp_path / "a.parquet")
    frame = pd.read_parquet(path, dtype_backend="pyarrow")
    for source in (path, frame):
        pattern = sp.read_points(source, SQUARE, marks="size", time="day", period="frame")
        assert (pattern.times[:3].tolist(), pattern.marks[0]) == ([0, 1, 2], 1.5)
    assert sp.PointPattern(XY, SQUARE, times=frame["day"], period="frame").period == (0, 5)


def test_geoparquet(tmp_path):
    shapes = shapely.points(XY + 4e5)
    trees = geopandas.GeoDataFrame({"a": XY[:, 1], "b": XY[:, 0]}, geometry=shapes, crs=27700)
    trees.to_parquet(path := tmp_path / "trees.parquet")
    pattern = sp.read_points(path, "frame", marks=False)
    np.testing.assert_array_equal(pattern.xy, XY + 4e5)
    assert pattern.to_geopandas().crs == trees.crs
    np.testing.assert_array_equal(sp.read_points(pd.read_parquet(path), "frame").xy, XY + 4e5)
    np.testing.assert_array_equal(sp.read_points(path, SQUARE, x="b", y="a", marks=False).xy, XY)


def test_named_columns_in_anndata():
    obs = CELLS[["image", "kind"]].rename(index=str)
    places = pd.DataFrame({"center_y": XY[:, 1], "center_x": XY[:, 0]}, obs.index)
    data = anndata.AnnData(obs=obs, obsm={"spatial": places})
    for options in ({}, {"x": "center_x", "y": "center_y"}, {"layer": "spatial"}):
        for pattern in both(data, types="kind", **options):
            np.testing.assert_array_equal(pattern.xy, XY)


def test_rs_dates(tmp_path):
    parsed = rdata.conversion.convert_python_to_r_data(CELLS[["x", "y"]].assign(day=19723.0))
    attributes = rdata.conversion.convert_python_to_r_data({"day": 0}).object.attributes
    attributes.tag = rdata.conversion.convert_python_to_r_data(
        {"class": 0}, file_type="rda"
    ).object.tag
    for kind, value in (("Date", 19724.0), ("POSIXct", 19724.0 * 86400)):
        attributes.value = (
            rdata.conversion.convert_python_to_r_data(kind).object,
            attributes.value[1],
        )
        column = parsed.object.value[2]
        column.value = np.full(40, value)
        column.attributes = attributes
        column.info.attributes = True
        rdata.unparser.unparse_file(path := tmp_path / "cases.rds", parsed)
        cases = sp.read_points(path, SQUARE, time="day", period=("2024-01-01", "2024-01-31"))
        assert set(cases.times) == {1}


@pytest.mark.parametrize("form", ["csv", "frame"])
def test_a_row_of_hxl_tags(tmp_path, form):
    header, *rows = CELLS.to_csv(index=False).splitlines()
    path = tmp_path / "events.csv"
    path.write_text("\n".join([header, "#meta+id,#geo+x,#geo+y,#event+type", *rows]))
    for pattern in both(path if form == "csv" else pd.read_csv(path), types="kind"):
        assert (pattern.xy.tolist(), pattern.levels) == (XY.tolist(), ("B", "T"))


def test_the_vendors_coordinates():
    x, y = XY.T
    boxes = CELLS.rename(columns={"x": "center_x", "y": "center_y"}).assign(
        min_x=x - 3, min_y=y - 3
    )
    cosmx = CELLS.rename(columns={"x": "CenterX_local_px", "y": "CenterY_local_px"})
    for pattern in (*both(boxes, types="kind"), *both(cosmx, types="kind")):
        np.testing.assert_array_equal(pattern.xy, XY)
    with pytest.raises(sp.InputError, match="CenterY_local_px or CenterX_global_px"):
        sp.read_points(cosmx.assign(CenterX_global_px=x + 9, CenterY_global_px=y), "frame")
    stage = CELLS.assign(x=x + 900, y=y + 900, stem_x=x, stem_y=y)
    for read in (sp.read_points, sp.read_patterns):
        with pytest.warns(sp.FitWarning, match="stem_x and stem_y .* are taken"):
            read(stage, SQUARE, types="kind")


def test_qupaths_table_and_its_annotations(tmp_path):
    names = {"kind": "Classification", "x": "Centroid X µm", "y": "Centroid Y µm"}
    table = CELLS.assign(kind=["Tumor", None] * 20).rename(columns=names)
    table.to_csv(cells := tmp_path / "cells.tsv", sep="\t", index=False)
    outline = shapely.geometry.mapping(shapely.box(0, 0, 20, 20))
    annotation = {
        "type": "Feature",
        "geometry": outline,
        "properties": {"objectType": "annotation"},
    }
    (region := tmp_path / "tissue.geojson").write_text(json.dumps([annotation]))
    for read in (sp.read_points, sp.read_patterns):
        with pytest.warns(sp.FitWarning, match="in µm.*pixel_size="):
            read(cells, region, types="Classification")
    for pattern in both(cells, sp.read_window(region, pixel_size=0.5), types="Classification"):
        assert (pattern.levels, pattern.window.area) == (("Tumor", "Unclassified"), 100)


@pytest.mark.parametrize("column", ["fov", "Sample Name", "slide"])
def test_fields_of_one_image_are_not_pooled_in_silence(column):
    table = CELLS.assign(**{column: np.arange(40) // 10 % 2})
    with pytest.warns(sp.FitWarning, match=f"Add {column} to by="):
        sp.read_patterns(table, SQUARE, by="image", types="kind")
    assert len(sp.read_patterns(table, SQUARE, by=["image", column], types="kind")) == 2


@pytest.mark.parametrize("footer", ["Total,,,", "Source: our survey,,,", ",,,40 cells"])
def test_a_footer_is_no_image(tmp_path, footer):
    (path := tmp_path / "cells.csv").write_text(CELLS.to_csv(index=False) + footer)
    with pytest.warns(sp.FitWarning, match="Left out 1 row.*line 42"):
        assert sp.read_patterns(path, SQUARE, types="kind").names == ("a",)


def test_an_image_with_a_blank_row_is_empty():
    table = pd.concat([CELLS, pd.DataFrame({"image": ["b"]})])
    with pytest.warns(sp.FitWarning, match="without coordinates|no points in 1 image"):
        assert list(map(len, sp.read_patterns(table, SQUARE, types="kind"))) == [40, 0]


@pytest.mark.parametrize("ending", ["json", "gpkg"])
def test_every_reader_takes_a_table_without_geometry(tmp_path, ending):
    table = CELLS.assign(day=np.arange(40.0))
    path = tmp_path / f"cells.{ending}"
    if ending == "json":
        table.to_json(path, orient="records")
    else:
        pyogrio.write_dataframe(table, path)
    for pattern in both(path, types="kind"):
        np.testing.assert_array_equal(pattern.xy, XY)
    np.testing.assert_array_equal(sp.read_series(path, "x").values, XY[:, 0])


@pytest.mark.parametrize("saved", ["as text", "as numbers", "in a frame"])
@pytest.mark.parametrize("form", ["%Y.%m", "%Y.%j", "%m.%Y", "%Y%m%d.%H%M", "%Y-%m-%d %H.%M"])
def test_a_date_that_looks_like_a_decimal_keeps_its_last_zeros(folder, form, saved):
    moments = pd.date_range("2020-01-01 13:00", periods=40, freq="11D10min")
    texts = pd.Series(moments.strftime(form))
    columns = texts.str.split(expand=True).add_prefix("when")
    last = columns.columns[-1]
    source = CELLS.join(columns if saved == "as text" else columns.astype({last: float}))
    if saved != "in a frame":
        source.to_csv(folder / "dotted.csv", index=False)
        source = folder / "dotted.csv"
    days = (pd.to_datetime(texts, format=form) - pd.Timestamp("2020")) / pd.Timedelta("1D")
    options = {"time": list(columns), "date_format": form, "period": ("2020-01", "2021-12")}
    for pattern in both(source, marks=False, **options):
        np.testing.assert_allclose(pattern.times, days)


def test_months_that_are_written_short_are_read_as_written(folder):
    (folder / "short.csv").write_text("x,y,month\n1,1,2020.1\n2,3,2020.2\n3,2,2020.10\n")
    options = {"time": "month", "date_format": "%Y.%m", "period": ("2020-01", "2020-12")}
    assert sp.read_points(folder / "short.csv", SQUARE, **options).times.tolist() == [0, 31, 274]


def test_a_postcode_keeps_its_first_zero(folder):
    path = folder / "postcodes.csv"
    codes = ["05554", "11000"] * 20
    CELLS.assign(district=codes, month="01").to_csv(path, index=False)
    for pattern in both(path, marks=False):
        assert pattern.columns["district"].tolist() == codes
    pattern = sp.read_points(path, SQUARE, types="district")
    assert pattern.levels == ("05554", "11000")
    assert pattern.columns["month"].tolist() == [1] * 40
    images = sp.read_patterns(path, dict.fromkeys(codes, SQUARE), by="district", marks=False)
    assert images.design.district.tolist() == codes[:2]
    by_number = sp.read_patterns(path, {5554: SQUARE, 11000: SQUARE}, by="district", marks=False)
    assert list(map(len, by_number)) == [20, 20]
    for code in "05554", 5554:
        assert len(sp.read_points(path, SQUARE, marks=False, where={"district": code})) == 20
    sp.write_points(path, pattern)
    assert pd.read_csv(path, dtype=str).district.tolist() == codes


def test_a_series_that_skips_months_draws_a_warning():
    table = pd.DataFrame({"month": pd.period_range("2016-01", "2016-12", freq="M"), "warmth": 1.5})
    with pytest.warns(sp.FitWarning, match="1 gap in its dates; the first follows row 2"):
        sp.read_series(table.drop([3, 4, 5]))
    with warnings.catch_warnings(action="error"):
        sp.read_series(table)
        sp.read_series(table[::3])


def test_a_doubt_about_the_coordinates_lists_the_vendors_pair_too():
    table = CELLS.assign(X=np.arange(40), global_x=XY[:, 0] + 50, global_y=XY[:, 1])
    with pytest.raises(sp.InputError, match="or global_x, global_y"):
        sp.read_points(table, "frame")
