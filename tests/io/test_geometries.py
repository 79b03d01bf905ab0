"""Where the coordinates are, and in which system: rival columns, WKT, GeoJSON, the date line."""

import contextlib
import json
import sqlite3

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import spjax as sp

WINDOW = sp.Window.rectangle(0, 80, 0, 60)
XY = (np.random.default_rng(0).uniform(size=(20, 2)) * (70, 50) + 5).round(2)
KINDS = ["a", "b"] * 10


def saved(path, content):
    path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
    return path


def test_of_two_pairs_the_one_in_the_window_is_read():
    lon, lat = (XY / 1000 + (-122.4, 47.6)).T
    east, north = pyproj.Transformer.from_crs(4326, 2285, always_xy=True).transform(lon, lat)
    table = pd.DataFrame({"X": east, "Y": north, "lat": lat, "lon": lon, "kind": KINDS})
    box = sp.Window.rectangle(-122.4, -122.3, 47.6, 47.7)
    for window, options in ((box.with_crs(4326), {}), (box, {}), ("frame", {"crs": 4326})):
        found = sp.read_points(table, window, **options)
        expected = sp.read_points(table[["lon", "lat"]], window)
        np.testing.assert_array_equal(found.xy, expected.xy)
        assert found.levels == ("a", "b")
    np.testing.assert_array_equal(sp.read_points(table, "frame").xy, np.c_[east, north])
    with pytest.raises(sp.InputError, match=r"by X and Y.*impossible.*also has lon and lat"):
        sp.read_points(table, box.with_crs(4326), x="X", y="Y")


def test_wkt_is_a_pair_like_another(tmp_path):
    points = shapely.to_wkt(shapely.points(XY))
    table = pd.DataFrame({"X": XY[:, 0] * 3 + 9e5, "Y": XY[:, 1] * 3 + 2e5, "Location": points})
    np.testing.assert_array_equal(sp.read_points(table, WINDOW).xy, XY)
    np.testing.assert_array_equal(sp.read_points(table, "frame").xy, table[["X", "Y"]])
    bare = saved(tmp_path / "bare.csv", "".join(f"{own},oak\n" for own in points))
    np.testing.assert_array_equal(sp.read_points(bare, WINDOW).xy, XY)


def test_rival_pairs_are_named():
    table = pd.DataFrame(np.c_[XY % 20, XY], columns=["x", "y", "x_global", "y_global"])
    with pytest.warns(sp.FitWarning, match="x_global and y_global give other places"):
        sp.read_points(table, WINDOW)
    np.testing.assert_array_equal(sp.read_points(table, WINDOW, x="x_global", y="y_global").xy, XY)
    stems = pd.DataFrame({"lon": 10.5, "lat": 50.5, "Stem X": XY[:, 0] * 9, "Stem Y": XY[:, 1]})
    np.testing.assert_array_equal(sp.read_points(stems, (0, 900, 0, 60)).xy, XY * (9, 1))
    for names, other in ((["XM", "YM"], XY + 0.1), (["x_sd", "y_sd"], XY[::-1] / 9)):
        same = pd.DataFrame(np.c_[XY, other], columns=["x", "y", *names])
        np.testing.assert_array_equal(sp.read_points(same, WINDOW).xy, XY)


@pytest.mark.parametrize("name", ["the_geom", "Location", "shape"])
@pytest.mark.parametrize("form", ["POINT ({} {})", "Point({} {} 3)", "POINT ZM ({} {} 3 4)", "hex"])
def test_wkt_in_a_column_of_any_name(tmp_path, name, form):
    cells = [form.format(*xy) for xy in XY]
    cells = shapely.to_wkb(shapely.points(XY), hex=True) if form == "hex" else cells
    table = pd.DataFrame({name: cells, "dbh": XY[:, 1] / 2, "height": XY[:, 0] / 2, "kind": KINDS})
    sources = [table, table.assign(**{name: shapely.points(XY)})]
    for k, options in enumerate(({}, {"sep": ";"}, {"sep": "\t"}, {"quoting": 2})):
        sources.append(saved(tmp_path / f"{k}.csv", table.to_csv(index=False, **options)))
    for source in sources:
        found = sp.read_points(source, WINDOW, types="kind")
        assert (found.xy.tolist(), found.marks.tolist()) == (XY.tolist(), KINDS)


def test_wkt_boundaries_systems_and_rivals(tmp_path):
    disc = shapely.Point(40, 30).buffer(25, quad_segs=2000)  # longer than the csv module's fields
    table = pd.DataFrame({"outline": [disc.wkt], "x": 40, "y": 30})
    for own in (table, table[["outline"]]):
        path = saved(tmp_path / "plot.csv", own.to_csv(index=False))
        assert sp.read_window(path).area == pytest.approx(disc.area)
    cells = [f"SRID=32633;POINT({x + 5e5} {y + 5e6})" for x, y in XY]
    assert sp.read_points(pd.DataFrame({"g": cells}), "frame").window.crs == "EPSG:32633"
    trips = pd.DataFrame({"start": shapely.points(XY[::-1]), "end": shapely.points(XY)})
    with pytest.raises(sp.InputError, match="start or end"):
        sp.read_points(trips, WINDOW)
    np.testing.assert_array_equal(sp.read_points(trips, WINDOW, x="end", marks=False).xy, XY)


def feature(shape, **properties):
    geometry = shape if isinstance(shape, dict) else shapely.geometry.mapping(shape)
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def test_positions_of_four_numbers(tmp_path):
    def collection(*geometries):
        features = [feature({"type": kind, "coordinates": own}) for kind, own in geometries]
        return saved(tmp_path / "f.geojson", {"type": "FeatureCollection", "features": features})

    for rest in ([7, 1e9], [None, 1e9]):
        positions = [[*xy, *rest] for xy in XY.tolist()]
        for path in ([("Point", own) for own in positions], [("MultiPoint", positions)]):
            found = sp.read_points(collection(*path), WINDOW, crs="none")
            np.testing.assert_array_equal(found.xy, XY)
    deep = sp.read_points(collection(("Point", [1, 2, 3, 4])), (0, 5, 0, 5, 0, 5))
    assert deep.xy.tolist() == [[1, 2, 3]]
    ring = [[0, 0, 1, 2], [8, 0, 1, 2], [0, 6, 1, 2], [0, 0, 1, 2]]
    assert sp.read_window(collection(("Polygon", [ring])), crs="none").area == 24
    measured = shapely.from_wkt("POLYGON ZM ((0 0 1 2, 8 0 1 2, 0 6 1 2, 0 0 1 2))")
    assert sp.read_window(measured).area == 24


@pytest.mark.parametrize("is_old", [False, True])
def test_qupaths_objects(tmp_path, is_old):
    def qupath(shape, kind, name, **more):
        if name:
            more["classification"] = {"name": name, "colorRGB" if is_old else "color": 1}
        if is_old:
            return feature(shape, **more) | {"id": f"Path{kind.title()}Object"}
        return feature(shape, objectType=kind, **more)

    area = [{"name": "Area", "value": 4}] if is_old else {"Area": 4}
    names = ["Tumor", "Stroma", "Tumor", None] * 5
    cells = [
        qupath(shapely.box(*(xy - 1), *(xy + 1)), "cell", name, measurements=area)
        for xy, name in zip(XY, names, strict=True)
    ]
    regions = [
        qupath(WINDOW.to_shapely(), "annotation", "Tumor"),
        qupath(shapely.box(100, 0, 110, 10), "annotation", "Necrosis"),
    ]
    features = regions + cells
    whole = features if is_old else {"type": "FeatureCollection", "features": features}
    path = saved(tmp_path / "slide.geojson", whole)
    pattern = sp.read_points(path, path)
    np.testing.assert_allclose(pattern.xy, XY)
    assert pattern.marks.tolist() == [name or "Unclassified" for name in names]
    assert (pattern.window.area, pattern.window.crs) == (4900, None)
    assert pattern.columns["Area"].tolist() == [4] * 20
    assert sp.read_window(path, where={"classification": "Tumor"}) == WINDOW


def test_outlines_become_points_when_asked():
    outlines = geopandas.GeoSeries(shapely.buffer(shapely.points(XY), 1))
    with pytest.raises(sp.InputError, match="centroids=True"):
        sp.read_points(outlines, WINDOW)
    np.testing.assert_allclose(sp.read_points(outlines, WINDOW, centroids=True).xy, XY)


@pytest.mark.parametrize("drawn", ["hull", "frame"])
@pytest.mark.parametrize(("centre", "start"), [(180, -180), (0, 0)])
def test_a_window_drawn_across_the_date_line(drawn, centre, start):
    """Turning the globe changes no area."""
    lon, lat = ((XY - 40) / 20).T
    plain = sp.read_points(pd.DataFrame({"lon": lon + 20, "lat": lat - 17}), drawn)
    table = pd.DataFrame({"lon": (lon + centre - start) % 360 + start, "lat": lat - 17})
    assert sp.read_points(table, drawn).window.area == pytest.approx(plain.window.area)
    if drawn == "hull":
        assert sp.read_window(table, hull=True).area == pytest.approx(plain.window.area)


def test_a_boundary_across_the_date_line():
    area = sp.read_window(shapely.box(19, -18, 21, -16), crs=4326).area
    halves = shapely.MultiPolygon(
        [shapely.box(179, -18, 180, -16), shapely.box(-180, -18, -179, -16)]
    )
    for hull in (False, True):
        window = sp.read_window(halves, crs=4326, hull=hull)
        assert (window.area, window.to_shapely().geom_type) == (pytest.approx(area), "Polygon")
    corners = pd.DataFrame({"lon": [179, -179, -179, 179], "lat": [-18, -18, -16, -16]})
    with pytest.warns(sp.FitWarning, match="across the date line"):
        assert sp.read_window(corners).area == pytest.approx(area)


@pytest.mark.parametrize("code", [0, -1])
def test_a_geopackage_with_no_system(tmp_path, code):
    for name, shapes in (("plot", [WINDOW.to_shapely()]), ("trees", shapely.points(XY))):
        geopandas.GeoSeries(shapes, crs=32633).to_file(tmp_path / f"{name}.gpkg")
        with contextlib.closing(sqlite3.connect(tmp_path / f"{name}.gpkg")) as file, file:
            for table in ("gpkg_contents", "gpkg_geometry_columns"):
                file.execute(f"update {table} set srs_id = ?", (code,))
    for source in (tmp_path / "trees.gpkg", geopandas.read_file(tmp_path / "trees.gpkg")):
        pattern = sp.read_points(source, tmp_path / "plot.gpkg")
        assert (pattern.xy.tolist(), pattern.window, pattern.window.crs) == (
            XY.tolist(),
            WINDOW,
            None,
        )
    assert sp.distance_to(tmp_path / "trees.gpkg").crs is None


def test_half_a_vertex_is_refused(tmp_path):
    with pytest.raises(sp.InputError, match="line 2 has only one coordinate"):
        sp.read_window(saved(tmp_path / "w.csv", "x,y\n,0\n9,0\n9,9\n0,9\n"))


def test_measurements_are_not_a_third_coordinate():
    sites = sp.distance_to(np.c_[XY, np.arange(20)])
    with pytest.raises(sp.InputError, match="a distance uses no measurements"):
        sp.fit(sp.Poisson("ph"), sp.PointPattern(XY, WINDOW), covariates={"ph": sites})
