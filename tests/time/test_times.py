"""Patterns with times: dates, periods, files and the operations that must keep them."""

import copy
import datetime
import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import spjax as sp
from tests.support import SQUARE, key

XY = [[1, 1], [2, 5], [7, 3]]
MARCH = "2024-03-01", "2024-03-31"


def timed(times, period=MARCH, **options):
    return sp.PointPattern(XY, SQUARE, times=times, period=period, **options)


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-03-02", "2024-03-13", "2024-03-31"],
        ["2024/3/2", "2024/3/13", "2024/3/31"],
        ["02/03/2024", "13/03/2024", "31/03/2024"],
        ["3/2/2024", "3/13/2024", "3/31/2024"],
        ["2.3.2024", "13.3.2024", "31.3.2024"],
        ["2 March 2024", "Mar 13, 2024", "Sunday, 31st of Mar 2024"],
        ["02-Mar-2024", "13-MAR-2024", "31-mar-2024"],
        [20240302, 20240313, 20240331],
        [datetime.date(2024, 3, day) for day in (2, 13, 31)],
        np.array(["2024-03-02", "2024-03-13", "2024-03-31"], "datetime64[D]"),
        pd.to_datetime(["2024-03-02", "2024-03-13", "2024-03-31"]),
    ],
)
def test_dates_become_days_from_the_start(dates):
    pattern = timed(dates)
    assert (pattern.times.tolist(), pattern.period) == ([1, 12, 30], (0, 31))
    assert pattern.to_frame()["date"].dt.day.tolist() == [2, 13, 31]


def test_clocks_and_zones():
    assert timed(["2024-03-01 06:00", "3/1/2024 6:00 PM", "3/31/2024 12:00 am"]).times.tolist() == [
        0.25,
        0.75,
        30,
    ]
    zoned = ["2024-03-01T06:00:00Z", "2024-03-01T08:00:00+02:00", "2024-03-01 01:00:00.0-0500"]
    assert timed(zoned).times.tolist() == [0.25] * 3


@pytest.mark.parametrize(
    ("times", "period", "message"),
    [
        (["03/03/2024", "04/03/2024", "05/03/2024"], MARCH, "'04/03/2024', in row 1, is ambiguous"),
        (["13/03/2024", "03/14/2024", "05/03/2024"], MARCH, "row 0, has the day first.*row 1"),
        (["2024-03-01", "2024-02-30", "2024-03-02"], MARCH, "no such time.*row 1"),
        (["2024-03-01", "2024-03-01", "1/3/24"], MARCH, "row 2, is neither"),
        (["2024-03-01", None, "2024-03-02"], MARCH, "missing.*row 1"),
        (
            ["2024-03-01 01:00Z", "2024-03-01 02:00Z", "2024-03-02"],
            MARCH,
            "row 2, has no time zone",
        ),
        (
            ["2024-03-01", "2024-03-02", "2024-04-02"],
            MARCH,
            "outside the period.*row 2, at 2024-04-02",
        ),
        (["2024-03-01"] * 3, (0, 31), "are dates"),
        ([1, 2, 3], MARCH, "are numbers"),
        ([1, 2, np.nan], (0, 5), "missing.*row 2"),
        ([1, 2, "soon"], (0, 5), "'soon', in row 2, is not a number"),
        ([1, 9, 3], (0, 5), "outside the period.*row 1"),
        ([1, 2], (0, 5), "one value for each of 3"),
        ([1, 2, 3], None, "say when points were looked for"),
        ([1, 2, 3], (5, 0), "end after it starts"),
        ([1, 2, 3], 5, "a start and an end"),
        (None, (0, 5), "Give times="),
    ],
)
def test_a_bad_time_is_named(times, period, message):
    with pytest.raises(sp.InputError, match=message):
        timed(times, period)


def test_points_outside_the_period_are_dropped_aloud():
    with pytest.warns(sp.FitWarning, match="1 of 3 points lie outside the period"):
        pattern = timed([1, 9, 3], (0, 5), marks=list("abc"), outside="drop")
    assert (pattern.times.tolist(), pattern.marks.tolist()) == ([1, 3], ["a", "c"])


def test_a_file_is_read_with_its_lines_named(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("x;y;onset;strain\n1,5;1;04/03/2024;B\n2;5;05/03/2024;C\n")
    with pytest.raises(sp.InputError, match=r"line 2 of cases\.csv, is ambiguous"):
        sp.read_points(path, SQUARE, time="onset", period=MARCH)
    cases = sp.read_points(path, SQUARE, time="onset", period=MARCH, date_format="%d/%m/%Y")
    assert (cases.times.tolist(), cases.levels) == ([3, 4], ("B", "C"))
    with pytest.warns(sp.FitWarning, match="No period was stated"):
        assert sp.read_points(path, SQUARE, time="onset", date_format="%d/%m/%Y").period == (0, 2)
    with pytest.raises(sp.InputError, match="Name their column"):
        sp.read_points(path, SQUARE, period=MARCH)


@pytest.mark.parametrize("ending", ["csv", "gpkg"])
def test_written_times_are_read_back(tmp_path, ending):
    pattern = timed(["2024-03-01 06:00", "2024-03-13", "2024-03-31 23:59:59"], marks=list("aba"))
    sp.write_points(path := tmp_path / f"cases.{ending}", pattern)
    again = sp.read_points(path, SQUARE, time="date", period=MARCH)
    assert again.times == pytest.approx(pattern.times, abs=1e-9)


def test_a_spreadsheets_dates_and_many_patterns(tmp_path):
    dates = pd.to_datetime(["2024-03-02 00:00", "2024-03-13 12:00", "2024-03-05 00:00"])
    table = pd.DataFrame({"plot": list("aab"), "x": [1, 2, 3], "y": [4, 5, 6], "seen": dates})
    table.to_excel(path := tmp_path / "plots.xlsx", index=False)
    plots = sp.read_patterns(path, SQUARE, by="plot", time="seen", period=MARCH)
    assert [own.times.tolist() for own in plots] == [[1, 12.5], [4]]
    assert sp.fit(sp.Poisson("1"), plots).params["Intercept"] == pytest.approx(np.log(3 / 6200))


def test_a_series_is_read_in_order(tmp_path):
    (tmp_path / "rain.csv").write_text("day;rain\n16.03.2024;2,5\n01.03.2024;1\n")
    rain = sp.read_series(tmp_path / "rain.csv")
    assert (rain.values.tolist(), str(rain.times[0])[:10]) == ([1, 2.5], "2024-03-01")


def test_a_named_column_is_never_taken_for_the_times(tmp_path):
    (path := tmp_path / "rain.csv").write_text("RAIN,day\n7,0\n-,10\n  \n3,20\n")
    rain = sp.read_series(path, "rain")
    np.testing.assert_array_equal([rain.times, rain.values], [[0, 10, 20], [7, np.nan, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,rain\n0,1.5\n\n10,#DIV/0!\n20,3", "line 4 of rain.csv has '#DIV/0!'"),
        ("day,rain\n0,about 1\n10,2\n20,3", "line 2 of rain.csv has 'about 1'"),
        ("day,rain\n0,1\n10,inf\n20,3", "line 3 of rain.csv has 'inf'"),
        ("day,end\n1,2024-03-01\n2,2024-03-16", "end holds dates"),
        ("day,rain\n0,\n10,", "neither is empty"),
        ("0,1\n10,2\n20,3", "no header"),
    ],
)
def test_a_slip_in_a_series_does_not_make_labels_of_it(tmp_path, text, message):
    (path := tmp_path / "rain.csv").write_text(text)
    with pytest.raises(sp.InputError, match=message):
        sp.read_series(path)


def test_operations_keep_the_times():
    pattern = timed([1, 2, 3], (0, 5), marks=list("aba"))
    kept = [
        pickle.loads(pickle.dumps(pattern)),
        copy.deepcopy(pattern),
        pattern.within(SQUARE),
        sp.thin(key(0), pattern, 1.0),
        sp.jitter(key(0), pattern, 0.1),
        sp.superpose([pattern.subset([0]), pattern.subset([1, 2])]),
        sp.Patterns([pattern, timed([4, 4, 4], (0, 5), marks=list("ccc"))])[0],
    ]
    assert all((own.times.tolist(), own.period) == ([1, 2, 3], (0, 5)) for own in kept)
    assert pattern.without_times().period is None
    assert pattern.times is not None
    assert [len(pattern.during(part)) for part in ((0, 2), (2, 5))] == [1, 2]
    assert timed(["2024-03-02"] * 3).during(("2024-03-02", "2024-03-02")).period == (1, 2)


def test_jitter_stays_in_the_window_and_the_period():
    corner = sp.PointPattern(np.zeros((200, 2)), SQUARE, times=np.full(200, 4.5), period=(0, 5))
    moved = sp.jitter(key(0), corner, 0.5, lag=1)
    assert SQUARE.contains(moved.xy).all()
    assert 0.45 < np.linalg.norm(moved.xy, axis=1).max() <= 0.5
    assert 4.5 < moved.times.min() < 4.95 < moved.times.max() <= 5


def test_a_date_of_digits_keeps_its_first_zero(tmp_path):
    (tmp_path / "cases.csv").write_text("x,y,date\n1,1,02032024\n2,2,13032024\n")
    options = {"time": "date", "period": MARCH, "date_format": "%d%m%Y"}
    assert sp.read_points(tmp_path / "cases.csv", SQUARE, **options).times.tolist() == [1, 12]


@pytest.mark.parametrize("month", ["2024-03", np.datetime64("2024-03")])
def test_a_month_is_included_whole(month):
    assert timed(["2024-03"] * 3, (month, month)).period == (0, 31)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(
        st.datetimes(datetime.datetime(1400, 1, 1), datetime.datetime(2199, 1, 1)),
        min_size=2,
        max_size=2,
    ),
    st.sampled_from(
        ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d. %m. %Y", "%a, %d %b %Y", "%B %d, %Y"]
    ),
    st.sampled_from([" %H:%M:%S", "T%H:%M:%SZ", " at %I:%M:%S %p"]),
)
def test_any_spelling_gives_the_same_moments(moments, day, clock):
    moments = [
        moment.replace(microsecond=0) for moment in (*moments, datetime.datetime(2024, 3, 31))
    ]
    series = sp.TimeSeries(
        [moment.strftime(day + clock) for moment in sorted(set(moments))]
        + [datetime.datetime(2200, 1, 1).strftime(day + clock)],
        range(len(set(moments)) + 1),
    )
    assert series.times.tolist()[:-1] == sorted(set(moments))


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (["2023-01-01", "2023-12-31 23:59", "2024-01-01"], ("2023-01-01", "2023-12-31")),
        (["2023-01", "2023-03", "2023-04"], ("2023-01", "2023-03")),
        (["Jan 2023", "03/2023", "April 2023"], ("2023-01", "March 2023")),
        ([20230101, 20230131, 20230201], (20230101, 20230131)),
    ],
)
def test_a_period_keeps_nothing_of_the_next_day(times, period):
    with pytest.warns(sp.FitWarning, match="1 of 3 points lie outside the period.*row 2"):
        assert len(timed(times, period, outside="drop")) == 2


@pytest.mark.parametrize(
    "months",
    [
        ["2023-01", "2023-02", "2023-03"],
        np.arange("2023-01", "2023-04", dtype="datetime64[M]"),
        pd.period_range("2023-01", periods=3, freq="M"),
    ],
)
def test_three_months_last_ninety_days(months):
    assert timed(months, "frame").period == (0, 90)


@pytest.mark.parametrize("clock", ["", "1200", "120000"])
def test_compact_dates_are_not_numbers(clock):
    times = [int(f"{day}{clock}") for day in (20230130, 20230131, 20230201)]
    for period in ("frame", (20230101, 20231231)):
        pattern = timed(times, period)
        assert np.diff(pattern.times).tolist() == [1, 1]
    assert len(pattern.during((20230131, 20230131))) == 1
    with pytest.warns(sp.FitWarning, match="look like dates"):
        assert timed(times, (0, 1e15)).times.tolist() == times
    with pytest.raises(sp.InputError, match="no such time as '20230600"):
        timed([*times[:2], int(f"20230600{clock}")], "frame")


@pytest.mark.parametrize(
    "text",
    [
        "2024-03/05",
        "2024-03-01/05",
        "2024-03-01/2024-03-05",
        "1-5 March 2024",
        "1-5/2024",
        "2024-03-01 10:00-12:00",
    ],
)
def test_a_range_is_not_a_date(text):
    with pytest.raises(sp.InputError, match=r"nor one date|a range of hours"):
        timed([text] * 3)


def test_a_date_and_a_time_in_two_columns(tmp_path):
    table = pd.DataFrame(XY, columns=["x", "y"]).assign(
        day=["2024-03-01", "2024-03-02", "2024-03-31"]
    )
    table.assign(clock=["06:00", "6:00 PM", "23:59:60"]).to_csv(path := tmp_path / "a.csv")
    options = {"time": ["day", "clock"], "period": ("2024-03-01", "2024-04-01")}
    assert sp.read_points(path, SQUARE, **options).times.tolist() == [0.25, 1.75, 31]
    typed = table.assign(day=pd.to_datetime(table["day"]), clock=datetime.time(12))
    assert sp.read_points(typed, SQUARE, **options).times.tolist() == [0.5, 1.5, 30.5]
    with pytest.raises(sp.InputError, match="date_format="):
        sp.read_points(table.assign(clock=130), SQUARE, **options)
    series = sp.read_series(
        table.assign(clock=130), "x", time=["day", "clock"], date_format="%Y-%m-%d %H%M"
    )
    assert str(series.times[0]).startswith("2024-03-01T01:30")


def test_a_geopackage_keeps_its_zones(tmp_path):
    moments = pd.to_datetime(["2023-10-29 00:30", "2023-10-29 01:30", "2023-10-30 00:00"], utc=True)
    columns = {"when": moments.tz_convert("Europe/Berlin")}
    layer = geopandas.GeoDataFrame(columns, geometry=shapely.points(XY), crs=25832)
    layer.to_file(path := tmp_path / "events.gpkg")
    events = sp.read_points(path, SQUARE, time="when", period="frame")
    assert events.times * 24 == pytest.approx([0.5, 1.5, 24])


@pytest.mark.parametrize(
    ("times", "cause"), [([45352, 45353], "spreadsheet"), ([202312, 202401], "%Y%m")]
)
def test_numbers_that_may_be_dates_draw_a_warning(times, cause):
    with pytest.warns(sp.FitWarning, match=cause):
        assert sp.read_series({"date": times, "rain": [1, 2]}).times.tolist() == times


def test_a_year_alone_is_refused_with_a_remedy_that_works():
    window = sp.Window.rectangle(0, 1, 0, 1)
    with pytest.raises(sp.InputError, match='"2000-01"'):
        sp.PointPattern([[0.5, 0.5]], window, times=["2003-01-01"], period=("2000", "2007"))
    event = sp.PointPattern(
        [[0.5, 0.5]], window, times=["2003-01-01"], period=("2000-01", "2007-12")
    )
    assert event.times.tolist() == [366 + 365 + 365]
