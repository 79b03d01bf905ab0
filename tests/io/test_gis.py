"""Boundaries, rasters and coordinate systems."""

import json
import shutil
import sys

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray

import spjax as sp
from tests.support import HOLED, ISLANDS, SQUARE, moved, quietly, raster, uniform

UTM = "EPSG:32633"
PLOT = moved(uniform(HOLED, 60), 100.0, (499_000.0, 5_800_000.0))
ELEVATION = raster(lambda x, y: (x - 499_000) / 1e3, PLOT.window, 50, 50, crs=UTM)


def frame(shapes, crs=UTM, **columns):
    return geopandas.GeoDataFrame(columns, geometry=np.atleast_1d(shapes), crs=crs)


POINTS = frame(shapely.points(PLOT.xy), kind=["a", "b"] * 30)
BOUNDARY = frame(PLOT.window.to_shapely())
FINE = frame(PLOT.window.to_shapely().segmentize(10))  # its edges stay straight in any system


@pytest.mark.parametrize("ending", ["shp", "gpkg", "zip", "geojson", "frame"])
def test_vector_formats(tmp_path, ending):
    def saved(table, name):
        if ending == "zip":
            (tmp_path / name).mkdir()
            table.to_file(tmp_path / name / "layer.shp")
            return shutil.make_archive(tmp_path / name, "zip", tmp_path, name)
        return (
            table if ending == "frame" else table.to_file(p := tmp_path / f"{name}.{ending}") or p
        )

    pattern = sp.read_points(saved(POINTS, "points"), saved(BOUNDARY, "plot"))
    np.testing.assert_allclose(pattern.xy, PLOT.xy, 0, 1e-6)
    assert pattern.window.area == pytest.approx(840_000)
    assert pattern.levels == ("a", "b")
    assert pyproj.CRS(pattern.to_geopandas().crs) == UTM


def test_layers_in_three_systems_give_one_fit(tmp_path):
    plain = sp.fit(sp.Poisson("elev"), PLOT, covariates={"elev": ELEVATION})
    x, y = np.linspace(14.98, 15.01, 500), np.linspace(52.345, 52.365, 400)
    east = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform(*np.meshgrid(x, y))[0]
    sp.write_raster(tmp_path / "e.tif", sp.Raster((east - 499_000) / 1e3, x=x, y=y, crs=4326))
    pattern = sp.read_points(POINTS.to_crs(3857), BOUNDARY)
    fit = sp.fit(
        sp.Poisson("elev"), pattern, covariates={"elev": sp.read_raster(tmp_path / "e.tif")}
    )
    assert fit.params["elev"] == pytest.approx(plain.params["elev"], abs=plain.stderr["elev"] / 20)
    assert "came from WGS 84 / Pseudo-Mercator" in " ".join(fit.summary().split())
    assert pyproj.CRS(fit.predict().crs) == UTM
    river = sp.distance_to(
        frame(shapely.LineString([(499e3, 5.79e6), (499e3, 5.81e6)])).to_crs(4326)
    )
    near = sp.fit(sp.Poisson("I(river / 1000)"), pattern, covariates={"river": river})
    assert list(near.params.values()) == pytest.approx(list(plain.params.values()), abs=0.02)


def test_degrees_become_true_metres(tmp_path):
    degrees, boundary = POINTS.to_crs(4326), FINE.to_crs(4326)
    rows = np.c_[degrees.geometry.y, degrees.geometry.x]
    np.savetxt(tmp_path / "p.csv", rows, "%.10f", ",", header="LATITUDE,Longitude", comments="")
    np.savetxt(tmp_path / "xy.csv", rows[:, ::-1], "%.10f", ",", header="x,y", comments="")
    ground = pyproj.Geod(ellps="WGS84")
    for name in ("p.csv", "xy.csv"):
        pattern = sp.read_points(tmp_path / name, boundary)
        area = abs(ground.geometry_area_perimeter(shapely.orient_polygons(boundary.geometry[0]))[0])
        assert pattern.window.area == pytest.approx(area, rel=1e-6)
        length = ground.inv(*rows[0, ::-1], *rows[1, ::-1])[2]
        assert np.hypot(*(pattern.xy[0] - pattern.xy[1])) == pytest.approx(length, rel=1e-6)
    assert "Lambert Azimuthal Equal Area" in sp.fit(sp.Poisson(), pattern).summary()
    box = sp.Window.rectangle(14.9, 15.1, 52.3, 52.4)
    assert sp.read_points(tmp_path / "p.csv", box).window.area == pytest.approx(1.517e8, rel=1e-3)
    with pytest.warns(sp.FitWarning, match="look like degrees"):
        sp.read_points(tmp_path / "xy.csv", box)
    assert sp.read_points(tmp_path / "xy.csv", box, crs="none").window == box
    with pytest.raises(sp.InputError, match="no stated system"):
        sp.read_points(tmp_path / "p.csv", PLOT.window)
    with pytest.raises(sp.InputError, match="in degrees"):
        sp.fit(sp.Poisson("z"), uniform(SQUARE, 9), covariates={"z": raster(np.add, crs=4326)})


def test_minutes_and_seconds_and_the_date_line(tmp_path):
    text = "lon;lat\n179°30'0\"E;16°30'S\n179°30'W;16.5 S\n"
    (tmp_path / "p.csv").write_text(text, "utf-8")
    pattern = sp.read_points(tmp_path / "p.csv", sp.Window.rectangle(179, 181, -17, -16))
    assert np.ptp(pattern.xy[:, 0]) == pytest.approx(106_760, rel=1e-3)


def test_mercator_is_not_taken_for_metres_in_silence():
    with pytest.warns(sp.FitWarning, match=r"1\.64 times"):
        sp.read_window(BOUNDARY.to_crs(3857))
    local = sp.read_points(POINTS.to_crs(3857), FINE.to_crs(3857), to_crs="local")
    assert local.window.area == pytest.approx(840_000 / 0.9996**2, rel=1e-5)


@pytest.mark.parametrize("style", ["labels", "closed", "gaps"])
def test_tables_of_vertices(tmp_path, style):
    rings, rows = shapely.get_rings(shapely.get_parts(ISLANDS.to_shapely())), ["x,y,ring"]
    for k, ring in enumerate(rings):
        xy = shapely.get_coordinates(ring)[: None if style == "closed" else -1]
        rows += [f"{x},{y},{k if style == 'labels' else ''}" for x, y in xy]
        rows += ["NA,NA,"] * (style == "gaps")
    (tmp_path / "w.csv").write_text("\n".join(rows))
    found = sp.read_window(tmp_path / "w.csv").to_shapely()
    assert found.symmetric_difference(ISLANDS.to_shapely()).area < 1e-9


def test_lines_are_a_boundary_only_if_they_close():
    assert sp.read_window(frame(PLOT.window.to_shapely().boundary)).area == pytest.approx(840_000)
    street = frame(shapely.LineString(np.array([(0, 0), (9, 0), (9, 9)]) + PLOT.xy[0]))
    with pytest.raises(sp.InputError, match="hull=True"):
        sp.read_window(street)
    assert sp.read_window(street, hull=True).area == pytest.approx(40.5)
    with pytest.raises(sp.InputError, match="Polygon, not points"):
        sp.read_points(BOUNDARY, PLOT.window)


def test_geojson_with_plain_lengths_and_gaps(tmp_path):
    whole = json.loads(POINTS.to_json(drop_id=True))
    del whole["crs"]
    whole["features"][3]["geometry"] = None
    (tmp_path / "p.geojson").write_text(json.dumps(whole))
    with pytest.warns(sp.FitWarning) as caught:
        assert len(sp.read_points(tmp_path / "p.geojson", PLOT.window)) == 59
    assert ["row 3" in str(caught[0].message), "lengths" in str(caught[1].message)] == [True] * 2


def test_geotiffs_with_bands_nodata_and_categories(tmp_path):
    values, path = np.arange(24, dtype="int16").reshape(2, 3, 4), tmp_path / "r.tif"
    place = rasterio.Affine(10, 0, 100, 0, -20, 260)
    with rasterio.open(path, "w", "GTiff", 4, 3, 2, UTM, place, "int16", nodata=13) as file:
        file.write(values)
        file.descriptions, file.scales = ("elev", "rain"), (1, 0.5)
    with pytest.raises(sp.InputError, match="bands elev, rain"):
        sp.read_raster(path)
    rain = sp.read_raster(path, band="rain")
    np.testing.assert_array_equal(rain([105, 115, 135], [250, 250, 210]), [6, np.nan, 11.5])
    coded = sp.read_raster(path, band=1, levels={k: "wet" if k < 4 else "dry" for k in range(12)})
    assert (coded.levels, coded(105, [250, 210]).tolist()) == (("wet", "dry"), [0, 1])
    with sp.limits(pixels=11), pytest.raises(sp.InputError, match="4 × 3 pixels"):
        sp.read_raster(path, band=1)
    for own, name in ((rain, "a.tif"), (coded, "b.tif"), (rain, "c.asc")):
        sp.write_raster(tmp_path / name, own)
        again = sp.read_raster(tmp_path / name)
        np.testing.assert_array_equal(again.values, own.values)
        assert (again.levels, again.x.tolist(), again.y.tolist()) == (
            own.levels,
            own.x.tolist(),
            own.y.tolist(),
        )
        assert pyproj.CRS(again.crs).to_epsg() == 32633
    with rasterio.open(tmp_path / "c.asc") as file:  # GDAL agrees on the ASCII grid
        assert (file.transform, file.read(1)[0, 0]) == (place, 6)


def test_xarray():
    values = ELEVATION.values[::-1].T[None]
    array = xarray.DataArray(values, {"band": [1], "x": ELEVATION.x, "y": ELEVATION.y[::-1]})
    for source in (array, array.to_dataset(name="elev")):
        np.testing.assert_array_equal(sp.read_raster(source).values, ELEVATION.values)
    assert sp.read_window(array > 0.5).area == pytest.approx(500_000)


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "tsv"])
def test_patterns_go_out_and_come_back(tmp_path, ending):
    pattern = sp.read_points(POINTS, BOUNDARY)
    sp.write_points(tmp_path / f"p.{ending}", pattern)
    again = sp.read_points(tmp_path / f"p.{ending}", pattern.window)
    np.testing.assert_allclose(again.xy, pattern.xy, 0, 1e-4)
    assert again.marks.tolist() == pattern.marks.tolist()


def test_damaged_files_and_missing_libraries(tmp_path, monkeypatch):
    for name in ("a.shp", "a.gpkg", "a.zip", "a.geojson", "a.rds", "a.xlsx", "a.tif", "a.asc"):
        (tmp_path / name).write_bytes(b"PK\3\4" + bytes(range(1, 200)))
        with pytest.raises(sp.InputError, match=name):
            sp.read_window(tmp_path / name)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(sp.InputError, match=r"\[geo\]"):
        sp.read_raster(tmp_path / "a.tif")


def test_spatstats_objects(data_folder, bei):
    np.testing.assert_array_equal(sp.read_points(data_folder / "bei.rda").xy, bei.pattern.xy)
    grad = sp.read_raster(data_folder / "bei.rda", band="grad")
    np.testing.assert_array_equal(grad.values, bei.covariates["grad"].values)
    assert sp.read_points(data_folder / "ants.rda").levels == ("Cataglyphis", "Messor")
    assert sp.read_window(data_folder / "letterR.rda").area == pytest.approx(3.6973, abs=1e-4)
    with pytest.raises(sp.InputError, match="Say which"):
        sp.read_points(data_folder / "waterstriders.rda")


def test_users_own_files(user_files):
    """The counts and areas are those that spatstat and GeoPandas report."""
    for ending in ("csv", "txt"):
        found = sp.read_points(
            user_files / f"vesicles.{ending}", user_files / f"vesicleswindow.{ending}"
        )
        assert (len(found), found.marks, found.window.area) == (
            37,
            None,
            pytest.approx(276909.6865),
        )
    mask = sp.read_window(user_files / "vesiclesmask.tif", pixel_size=2.5)
    assert (mask.area, mask.contains(found.xy).all()) == (pytest.approx(44303 * 2.5**2), True)
    cells = sp.read_points(user_files / "amacrine.txt", (0, 1.61, 0, 1), types="on")
    assert np.unique(cells.marks, return_counts=True)[1].tolist() == [142, 152]
    assert len(sp.read_points(user_files / "finpines.txt", (-5, 5, -8, 2), marks="height")) == 126
    assert len(sp.read_raster(user_files / "vegetation.asc", levels=True).levels) == 6
    state = sp.read_points(user_files / "vautm17n_points.shp", user_files / "vautm17n.shp")
    area = geopandas.read_file(user_files / "vautm17n.shp").area.sum()
    assert (len(state), state.window.area) == (200, pytest.approx(area))
    with quietly():
        assert len(sp.read_points(user_files / "SohoPeople.shp", "hull", count="Count")) == 392
        area = geopandas.read_file(user_files / "prenz_bound.zip").union_all().area
        assert sp.read_window(user_files / "prenz_bound.zip").area == pytest.approx(area)


def test_the_advice_for_a_list_of_images_names_band(data_folder):
    with pytest.raises(sp.InputError, match="with band="):
        sp.read_raster(data_folder / "bei.rda")
