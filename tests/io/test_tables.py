"""One table of points, saved in the ways that people save them."""

import bz2
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp

WINDOW = sp.Window.rectangle(-10, 2000, 0, 2000)
XY = np.array([[1.5, 2.25], [1034.125, 0.5], [-3.75, 1900.0], [12.0, 7.125], [800.5, 31.5]])
SPECIES = ["oak", "frêne", "red pine", "oak", "oak"]
FRAME = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "species": SPECIES})
CLEAN = FRAME.to_csv(index=False)
QUOTED = {"quoting": 2}


def renamed(x, y):
    return CLEAN.replace("x,y", f"{x},{y}", 1)


def grouped(pattern, separator, translation):
    cells = ([pattern.format(v).translate(translation) for v in row] for row in XY)
    rows = (separator.join([*own, name]) for own, name in zip(cells, SPECIES, strict=True))
    return "\n".join([separator.join(FRAME), *rows])


TEXTS = {
    "clean": CLEAN,
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "bars": FRAME.to_csv(index=False, sep="|"),
    "semicolons": FRAME.to_csv(index=False, sep=";"),
    "semicolons and decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "tabs and decimal commas": FRAME.to_csv(index=False, sep="\t", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": grouped('"{:,.3f}"', ",", {}),
    "German thousands": grouped("{:,.3f}", ";", str.maketrans(",.", ".,")),
    "French thousands": grouped("{:,.3f}", ";", str.maketrans(",.-", "\u202f,−")),
    "no-break spaces and loose accents": CLEAN.replace(" ", "\xa0").replace("ê", "e\u0302"),
    "exponents": FRAME.to_csv(index=False, float_format="%.9E"),
    "Excel's hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "a title": "Plot 7: x, y and species, 2019\n\n" + CLEAN,
    "a padded title": "Plot 7,,\n,,\n" + CLEAN + ",,\n,,\n",
    "comments": "# x and y in metres\n" + CLEAN + "# the end\n",
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas under the header": "x,y,species\n" + CLEAN[12:].replace("\n", ",\n"),
    "a header repeated": CLEAN.replace("12.0", "x,y,species\n12.0"),
    "pandas's index": FRAME.to_csv(),
    "R's write.csv": FRAME.set_axis(list("12345")).to_csv(**QUOTED),
    "R's write.table": FRAME.set_axis(list("12345")).to_csv(sep=" ", index_label=False, **QUOTED),
    "aligned": FRAME.to_string(index=False),
    "columns in another order": FRAME[["species", "y", "x"]].to_csv(index=False),
    "no header": CLEAN.split("\n", 1)[1],
    "NumPy's header": "# " + FRAME.to_csv(index=False, sep=" "),
    "WKT": "WKT,species\n" + "".join(f"POINT ({x} {y}),{s}\n" for x, y, s in FRAME.values),
} | {
    f"{x} and {y}": renamed(x, y)
    for x, y in [
        ("X", "Y"),
        ("EASTING", "Northing"),
        ("x (m)", "y (m)"),
        ("POINT_X", "POINT_Y"),
        ("xcoord", "ycoord"),
        ("Centroid X µm", "Centroid Y µm"),
        ("UTM_E", "UTM_N"),
        ("coords.x1", "coords.x2"),
        ("gx", "gy"),
    ]
}


def assert_clean(pattern):
    np.testing.assert_array_equal(pattern.xy, XY)
    assert pattern.marks.tolist() == SPECIES


@pytest.fixture
def read(tmp_path):
    def read(content, name="points.csv", window=WINDOW, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sp.read_points(tmp_path / name, window, **options)

    return read


@pytest.mark.parametrize("name", TEXTS)
def test_a_table_reads_as_the_clean_one(read, name):
    assert_clean(read(TEXTS[name]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_unicode_in_any_form(read, encoding):
    assert_clean(read(CLEAN.encode(encoding)))


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman"])
def test_a_code_page_is_guessed_aloud(read, encoding):
    with pytest.warns(sp.FitWarning, match=f"read as {encoding}"):
        assert_clean(read(CLEAN.encode(encoding)))
    assert_clean(read(CLEAN.encode(encoding), encoding=encoding))


@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman"])
def test_western_labels_are_read_from_either_code_page(read, encoding):
    labels = ["hêtre", "Föhre", "Lärche"]
    text = "x,y,type\n" + "".join(f"0.{k + 1},0.5,{label}\n" for k, label in enumerate(labels))
    with pytest.warns(sp.FitWarning, match=f"read as {encoding}"):
        assert read(text.encode(encoding)).marks.tolist() == labels


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp949", ["소나무", "참나무"]),
        ("cp949", ["남", "여"]),
        ("cp932", ["スギ", "ヒノキ"]),
        ("cp932", ["東京", "大阪"]),
        ("gb18030", ["松树", "杨树"]),
        ("cp1251", ["дуб", "сосна"]),
    ],
)
def test_short_labels_in_other_scripts(read, encoding, labels):
    text = "x,y,type\n" + "".join(f"{k}.25,{k % 7}.5,{labels[k % 2]}\n" for k in range(200))
    with pytest.warns(sp.FitWarning, match=f"read as {encoding}"):
        assert read(text.encode(encoding)).marks.tolist() == labels * 100


def test_packed_files(read):
    assert_clean(read(gzip.compress(CLEAN.encode()), "points.csv.gz"))
    assert_clean(read(bz2.compress(CLEAN.encode()), "points.txt.bz2"))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a/points.csv", CLEAN)
        archive.writestr("__MACOSX/._points.csv", "litter")
    assert_clean(read(file.getvalue(), "points.zip"))
    with pytest.raises(sp.InputError, match="truncated"):
        read(gzip.compress(CLEAN.encode())[:-12], "points.csv.gz")


def test_spreadsheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "points.xlsx"
    book.active.append(["Surveyed in", 2019])
    sheet = book.create_sheet("trees")
    for row in (["Plot 7"], [], [None, *FRAME], *([None, *own] for own in FRAME.values)):
        sheet.append(row)
    book.save(path)
    assert_clean(sp.read_points(path, WINDOW))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(sp.InputError, match="trees, trees Copy"):
        sp.read_points(path, WINDOW)
    assert_clean(sp.read_points(path, WINDOW, layer="trees"))


def test_data_frames_keep_their_categories():
    assert_clean(sp.read_points(FRAME, WINDOW))
    assert_clean(sp.read_points(FRAME.astype(str), WINDOW))
    ordered = FRAME.assign(species=pd.Categorical(SPECIES, ["red pine", "oak", "frêne"]))
    assert sp.read_points(ordered, WINDOW).levels == ("red pine", "oak", "frêne")


def test_pandas_default_header_is_not_a_point(read):
    for index in (True, False):
        np.testing.assert_array_equal(read(pd.DataFrame(XY).to_csv(index=index)).xy, XY)


def test_rows_without_coordinates_are_counted(read):
    with pytest.warns(sp.FitWarning, match="3 rows .* without coordinates; the first is line 7"):
        assert_clean(read(CLEAN + "NA,3,oak\n4,,oak\nSource: survey of 2019\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2 has 4 fields.*decimal comma"),
        ("x,y\n1.5,2\n3.5.1,4\n", "line 3 has '3.5.1'"),
        ("x;y\n1.5;2\n3,5;4,5\n", "line 2 has '1.5'"),
        ("x y dbh\n1.5 2 30\n2.5 31\n", "line 3 has 2 fields"),
        ("x\ty\n1,250\t1,500\n1,125\t1,750\n", "decimals or thousands"),
        ("1.5,2.5,3.5\n2.5,1.5,4.5\n", "no header, and 3 columns"),
        ("x,y,easting,northing\n1,2,3,4\n", "x, y or easting, northing"),
        ("x,dbh\n1.5,2\n", "coordinates are unclear"),
        ("x,y\n1,-9999\n2,3\n", "line 2, at"),
        ("x,y\n100,-5\n200,-6\n", "swapped"),
        ("just some words\n", "no table"),
        ("", "empty"),
        (bytes(range(256)) * 4, "not text"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(sp.InputError, match=cause):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("x\ty\n1,250\t1,500\n", decimal=",").xy.tolist() == [[1.25, 1.5]]
    assert read("x\ty\n1,250\t1,500\n", decimal=".").xy.tolist() == [[1250, 1500]]
    assert read("1.5,2.5,3.5\n2.5,1.5,4.5\n", x=2, y=0).xy.tolist() == [[3.5, 1.5], [4.5, 2.5]]
    assert read("a,b,c\n1,2,3\n", x="C", y="a").xy.tolist() == [[3, 1]]
    with pytest.raises(sp.InputError, match="layer has no meaning"):
        read(CLEAN, layer="trees")


def test_marks_counts_and_other_columns(read):
    text = "id,x,y,kind,count,dbh\n7,1,1,1,2,0.5\n9,2,2,0,0,\n3,3,3,2,1,0.25\n"
    with pytest.warns(sp.FitWarning, match="column count"):
        plain = read(text)
    assert plain.marks is None
    assert list(plain.to_frame()) == ["x", "y", "id", "kind", "count", "dbh"]
    pattern = read(text, types="kind", count="count")
    assert (pattern.xy[:, 0].tolist(), pattern.marks.tolist()) == ([1, 1, 3], ["1", "1", "2"])
    with pytest.raises(sp.InputError, match="dbh is missing in 1 row; the first is line 3"):
        read(text, marks="dbh", count=False)


def test_the_window_is_never_guessed(read):
    with pytest.raises(sp.InputError, match="where points were looked for"):
        read(CLEAN, window=None)
    assert read(CLEAN, window="frame").window.bounds == (-3.75, 1034.125, 0.5, 1900)
    assert "own hull" in sp.fit(sp.Poisson(), read(CLEAN, window="hull")).summary()


def test_a_bomb_is_refused_before_it_is_unpacked(read):
    block = gzip.compress(b"1,2\n" * (1 << 22))
    tracemalloc.start()
    with pytest.raises(sp.InputError, match=r"sp\.limits\(points="):
        read(block * 200, "points.csv.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 << 20
    with sp.limits(bytes=10), pytest.raises(sp.InputError, match="--limit bytes"):
        read(CLEAN)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.floats(-10, 2000), st.floats(0, 2000)), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.booleans(),
)
def test_any_numbers_come_back_exactly(read, xy, marks, index):
    text = pd.DataFrame(xy, columns=["x", "y"]).to_csv(sep=marks[0], decimal=marks[1], index=index)
    np.testing.assert_array_equal(read(text, decimal=marks[1]).xy, xy)


def test_exported_labels_stay_text_and_come_back(tmp_path):
    labels = ["=1+1", "@SUM(A1)", "-a", 'say "hi", twice', "+b"]
    sp.write_points(tmp_path / "out.csv", sp.PointPattern(XY, WINDOW, labels))
    assert pd.read_csv(tmp_path / "out.csv")["marks"].str[0].tolist() == ["'", "'", "'", "s", "'"]
    again = sp.read_points(tmp_path / "out.csv", WINDOW)
    assert (again.marks.tolist(), again.xy.tolist()) == (labels, XY.tolist())
