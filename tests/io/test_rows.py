"""Rows that are not points, rows that a quote or a header hides, and columns of types."""

import csv
import unicodedata
import warnings

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp

WINDOW = sp.Window.rectangle(0, 500, 0, 300)
XY = (np.random.default_rng(0).uniform(size=(24, 2)) * (500, 300)).round(2)
SPECIES = ["oak", "frêne", "red pine"] * 8
TREES = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "species": SPECIES})
FORMATS = "csv", "xlsx", "frame"
LAYERS = (*FORMATS, "gpkg", "geojson", "geoframe")


def assert_clean(pattern, rows=slice(None)):
    np.testing.assert_array_equal(pattern.xy, XY[rows])
    assert pattern.marks.tolist() == np.array(SPECIES)[rows].tolist()


@pytest.fixture
def read(tmp_path):
    def read(table, form="csv", window=WINDOW, **options):
        source = tmp_path / f"trees.{form}"
        if isinstance(table, str):
            source.write_text(table, "utf-8")
        elif form == "csv":
            table.to_csv(source, index=False)
        elif form == "xlsx":
            table.to_excel(source, index=False)
        elif form == "frame":
            source = table
        else:
            points = shapely.points(table[["x", "y"]].to_numpy(float))
            layer = geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=points)
            source = layer if form == "geoframe" else source
            with warnings.catch_warnings(action="ignore"):
                _ = form == "geoframe" or layer.to_file(source)
            options["crs"] = "none"
        return sp.read_points(source, window, **options)

    return read


def with_rows(table, place, *rows):
    added = pd.DataFrame(list(rows), columns=table.columns)
    return pd.concat([table[:place], added, table[place:]], ignore_index=True)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("place", [0, 10, 24])
@pytest.mark.parametrize(
    ("label", "values"),
    [
        ("Total", XY.sum(axis=0)),
        ("GRAND TOTAL:", XY[:20].sum(axis=0)),
        ("Mean", XY.mean(axis=0).round(1)),
        ("Yhteensä", XY.sum(axis=0)),
        (None, XY.sum(axis=0).round()),
        (None, XY.mean(axis=0).round(3)),
    ],
)
def test_a_summary_is_not_a_point(read, form, place, label, values):
    with pytest.warns(sp.FitWarning, match="Left out 1 row .* with a total, a mean"):
        pattern = read(with_rows(TREES, place, [*values, label]), form, "frame")
    assert_clean(pattern)
    assert pattern.window.upper.tolist() == XY.max(axis=0).tolist()


def test_blocks_of_statistics_and_subtotals(read):
    plain = TREES[["x", "y"]]
    described = plain.describe().round(3)
    footer = described.assign(species=described.index).to_numpy()
    with pytest.warns(sp.FitWarning, match="8 rows"):
        assert_clean(read(with_rows(TREES, 24, *footer)))
    with pytest.warns(sp.FitWarning, match="8 rows"):
        np.testing.assert_array_equal(read(pd.concat([plain, described]), "frame").xy, XY)
    with pytest.warns(sp.FitWarning, match="2 rows"):
        bare = read(with_rows(plain, 24, XY.sum(axis=0), XY.mean(axis=0).round(2)))
    np.testing.assert_array_equal(bare.xy, XY)
    for label in ("Plot A mean", None):
        table = with_rows(TREES, 24, [*XY[12:].mean(axis=0).round(3), label])
        table = with_rows(table, 12, [*XY[:12].mean(axis=0).round(3), label])
        with pytest.warns(sp.FitWarning, match="2 rows"):
            assert_clean(read(table))


@pytest.mark.parametrize("row", [[24, 24, "Count"], [XY[:, 0].sum(), 150, "Summary"]])
def test_other_footers(read, row):
    with pytest.warns(sp.FitWarning, match="Left out 1 row"):
        assert_clean(read(with_rows(TREES, 24, row), window="hull"))


@pytest.mark.parametrize("footer", ["Total,{},{}", "{},{},Sum"])
def test_a_total_with_a_field_more(read, footer):
    text = TREES[["x", "y"]].to_csv(index=False) + footer.format(*XY.sum(axis=0))
    with pytest.warns(sp.FitWarning, match="with a total.*line 26"):
        np.testing.assert_array_equal(read(text).xy, XY)


def test_a_bare_mean_is_only_doubted(read):
    table = with_rows(TREES[["x", "y"]], 24, XY.mean(axis=0).round(2))
    with pytest.warns(sp.FitWarning, match="line 26 equals the total or the mean"):
        assert len(read(table)) == 25


def test_a_summary_or_a_footnote_leaves_numbers_as_numbers(read):
    sizes = np.arange(24.0) ** 2
    table = TREES.assign(species=sizes)
    for row, cause in (
        ([*XY.sum(axis=0), "Total"], "total"),
        (["SampledIntegral", None, "me"], "without"),
    ):
        with pytest.warns(sp.FitWarning, match=cause):
            np.testing.assert_array_equal(
                read(with_rows(table, 24, row), marks="species").marks, sizes
            )


def test_points_that_only_resemble_summaries_are_kept(read):
    for labels in (
        ["Max", "SD", "Mean Creek"],
        ["average", "small", "average"],
        ["N", "Min", "All"],
    ):
        table = TREES.assign(
            species=[labels[0], *SPECIES[:10], labels[1], *SPECIES[:11], labels[2]]
        )
        assert len(read(table)) == 24
    lattice = np.stack(np.meshgrid(*[np.arange(-3, 4) * 12.5] * 2), axis=-1).reshape(-1, 2)
    assert (
        len(sp.read_points(lattice, "frame")) == len(sp.read_points(lattice + 100, "frame")) == 49
    )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 24), st.floats(-1e6, 1e6), st.sampled_from([1e-3, 1.0, 1e3]))
def test_a_total_is_found_at_any_origin_and_scale(place, shift, scale):
    xy = XY * scale + shift + 1000 * scale * np.sign(shift)
    assert len(sp.read_points(xy, "frame", crs="none")) == 24
    with pytest.warns(sp.FitWarning, match="total"):
        found = sp.read_points(np.insert(xy, place, xy.sum(axis=0), axis=0), "frame", crs="none")
    np.testing.assert_array_equal(found.xy, xy)


@pytest.mark.parametrize("form", ["csv", "frame", "gpkg"])
@pytest.mark.parametrize(
    ("column", "absent", "present"),
    [
        ("occurrenceStatus", "ABSENT", "PRESENT"),
        ("individualCount", 0, 2),
        ("pa", 0, 1),
        ("Presence", False, True),
        ("status", "absent", "present"),
        ("absent", "yes", "no"),
    ],
)
def test_absences_are_not_points(read, form, column, absent, present):
    table = TREES.assign(**{column: [absent] * 5 + [present] * 19})
    with pytest.warns(sp.FitWarning, match=f"5 rows .* absence, by {column}"):
        assert_clean(read(table, form), slice(5, None))
    assert_clean(read(table, form, where={column: present}), slice(5, None))
    assert len(read(table, form, where={column: "*"}, types="species")) == 24
    assert len(read(table, form, types=column).levels) == 2


def test_what_may_be_an_absence_is_kept_and_named(read):
    table = TREES.assign(oak_present=[0] * 5 + [1] * 19)
    with pytest.warns(sp.FitWarning, match="oak_present may mark 5 rows as absences"):
        assert_clean(read(table, types="species"))
    assert_clean(read(table, where={"oak_present": "1"}), slice(5, None))


@pytest.mark.parametrize("column", ["ImageNumber", "imageID", "Slide", "ROI", "fov", "Plot no."])
@pytest.mark.parametrize("names", [[1, 2], ["A09", "B11"]])
def test_images_are_not_pooled_in_silence(read, column, names):
    table = TREES.assign(**{column: np.repeat(names, 12)})
    with pytest.warns(sp.FitWarning, match=f"2 values of {column}.*where="):
        assert_clean(read(table))
    assert_clean(read(table, where={column.lower(): names[1]}), slice(12, None))
    assert_clean(read(table, where={column: names}))
    with pytest.raises(sp.InputError, match=f"Give one of {names[0]}, {names[1]}"):
        read(table, where={column: 7})


def test_quadrats_side_by_side_are_one_pattern(read):
    assert len(read(TREES.assign(quadrat=XY[:, 0] // 170), types="species")) == 24


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("column", [0, 1, 3])
@pytest.mark.parametrize(
    "notes",
    [{3: '"old pond'}, {3: '"old pond', 15: '"The Hill" east'}, {3: '"a', 4: '12"'}, {23: '"end'}],
)
def test_a_stray_quote_swallows_no_row(read, separator, column, notes):
    rows = [list(map(str, row)) for row in [TREES.columns, *TREES.to_numpy()]]
    for k, row in enumerate(rows):
        row.insert(column, notes.get(k - 1, "wood") if k else "notes")
    assert_clean(read("".join(separator.join(row) + "\n" for row in rows)))


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("column", [0, 2, 3])
def test_true_quotes_still_hold_line_breaks(read, separator, column):
    table = TREES.copy()
    notes = [f'a "b"{separator} c\nd{separator} e{separator} f{separator} g\nh', "plain"] * 12
    table.insert(column, "notes", notes)
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL):
        pattern = read(table.to_csv(sep=separator, index=False, quoting=quoting))
        assert_clean(pattern)
        assert pattern.columns["notes"].tolist() == notes


def test_an_open_quote_before_a_comma_is_refused(read):
    text = TREES.to_csv(index=False).replace("red pine", '"pine, red', 1)
    with pytest.raises(sp.InputError, match="line 4 has a quote that never closes"):
        read(text)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("units", [["m", "m", "cm"], ["[µm]", "[µm]", ""], ["X", "Y", "Size"]])
def test_a_row_of_units_is_part_of_the_header(read, form, units):
    sizes = np.arange(24.0) ** 2
    table = TREES[["x", "y"]].assign(dbh=sizes)
    pattern = read(with_rows(table, 0, units), form)
    np.testing.assert_array_equal(np.c_[pattern.xy, pattern.marks], table)


def test_a_header_of_two_levels(read, tmp_path):
    both = np.c_[XY, XY[::-1]]
    text = "Nuclei,Nuclei,Cells,Cells\n" + ",".join(["Center_X", "Center_Y"] * 2) + "\n"
    text += pd.DataFrame(both).to_csv(index=False, header=False)
    with pytest.raises(sp.InputError, match="Nuclei Center_X, Nuclei Center_Y or Cells Center_X"):
        read(text)
    cells = {"x": "Cells Center_X", "y": "Cells Center_Y"}
    np.testing.assert_array_equal(read(text, **cells).xy, XY[::-1])
    frame = pd.read_csv(tmp_path / "trees.csv", header=[0, 1])
    np.testing.assert_array_equal(read(frame, "frame", **cells).xy, XY[::-1])
    with pytest.warns(sp.FitWarning, match="2 columns called"):
        np.testing.assert_array_equal(read(text, x="Center_X", y="Center_Y").xy, XY)
    book = openpyxl.Workbook()
    for row in (["Position", None, "Species"], ["x", "y"], *TREES.to_numpy().tolist()):
        book.active.append(row)
    book.save(tmp_path / "merged.xlsx")
    assert_clean(sp.read_points(tmp_path / "merged.xlsx", WINDOW))


def respelled(row, label):
    return TREES.assign(species=[label if k == row else own for k, own in enumerate(SPECIES)])


@pytest.mark.parametrize("form", LAYERS)
def test_labels_that_look_alike(read, form):
    for row, label in (
        (0, " oak\xa0"),
        (1, unicodedata.normalize("NFD", "frêne")),
        (2, "red  pine"),
    ):
        assert_clean(read(respelled(row, label), form))
    for row, label in ((0, "Oak"), (1, "frene"), (2, "red_pine")):
        with pytest.warns(sp.FitWarning, match=f"differ only in.*{label}"):
            assert len(read(respelled(row, label), form).levels) == 4
    assert_clean(read(respelled(0, "OAK."), form, spellings="merge"))
    assert "OAK" in read(respelled(0, "OAK"), form, spellings="keep").levels


def test_labels_that_differ_stay_apart(read):
    labels = ["CD4+", "CD4-", "CD4", "1.5", "15", "1_12", "11_2", "T-"]
    assert set(read(TREES.assign(species=labels * 3)).levels) == set(labels)
    with pytest.warns(sp.FitWarning, match="'Oak' and 'oak'"):
        sp.PointPattern(XY, WINDOW, respelled(0, "Oak")["species"].tolist())


@pytest.mark.parametrize("form", LAYERS)
def test_types_are_never_lost_in_silence(read, form):
    sizes = np.arange(24.0) ** 2
    for table, column in (
        (TREES.assign(dbh=sizes), "species"),
        (TREES.rename(columns={"species": "Gehoelz"}).assign(dbh=sizes), "Gehoelz"),
        (TREES.rename(columns={"species": "species_id"}), "species_id"),
        (TREES.assign(species=[f"sp {k % 20}" for k in range(24)]), "species"),
        (TREES.assign(species=[3, 1, 2] * 8), "species"),
        (TREES[["x", "y"]].assign(health=["sick", "dead", None, None, None, None] * 4), "health"),
    ):
        with pytest.warns(sp.FitWarning, match=f"types='{column}'"):
            assert read(table, form).levels is None
        assert read(table, form, marks=False).marks is None
    for blank in (None, ""):
        with pytest.warns(sp.FitWarning, match="species is missing in 1 row"):
            assert read(respelled(0, blank), form).marks is None
    assert_clean(read(respelled(0, None), form, where={"species": set(SPECIES)}), slice(1, None))
    assert_clean(read(TREES.assign(Remarks=["seen", "dead"] * 12, year=2019), form))


def test_types_under_an_identifiers_name_are_not_passed_over(read):
    table = TREES.rename(columns={"species": "species_id"}).assign(observer=["A", "B"] * 12)
    with pytest.warns(sp.FitWarning, match="values of observer, though species_id"):
        read(table)


def test_types_in_an_index():
    assert_clean(sp.read_points(TREES.set_index("species"), WINDOW))


def test_two_labels_that_are_one_number_stay_apart(read):
    text = TREES.assign(species=["1.1", "1.10", "2", "2.0"] * 6).to_csv(index=False)
    assert read(text, types="species").levels == ("1.1", "1.10", "2")
    assert len(read(text, where={"species": "1.1"}, marks=False)) == 6
    assert read(text, marks="species").marks[:4].tolist() == [1.1, 1.1, 2, 2]


@pytest.mark.parametrize("option", ["marks", "types", "time", "count"])
def test_a_named_column_that_is_empty_is_called_so(option, tmp_path):
    (path := tmp_path / "trees.csv").write_text("x,y,kind\n1,2,\n3,4,\n")
    with pytest.raises(sp.InputError, match=r"kind of trees\.csv is empty"):
        sp.read_points(path, sp.Window.rectangle(0, 5, 0, 5), **{option: "kind"})
