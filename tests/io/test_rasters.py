"""Images, packed values, attribute tables and ASCII grids."""

import warnings

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray
from PIL import Image

import spjax as sp

PLACE = rasterio.Affine(30, 0, 300_000, 0, -30, 5_000_000)
STORED = np.array([[-9999, 10, 20], [30, 40, 50]], "int16")


def geotiff(path, values, nodata=None, **attributes):
    shape = *values.shape[::-1], 1
    with rasterio.open(path, "w", "GTiff", *shape, 32633, PLACE, values.dtype, nodata) as file:
        file.write(values, 1)
        file.update_tags(1, **attributes.pop("tags", {}))
        for name, value in attributes.items():
            setattr(file, name, value)
    return path


def assert_unpacked(raster):
    np.testing.assert_allclose(raster.values, np.where(STORED < 0, np.nan, STORED / 20 + 271)[::-1])


@pytest.mark.parametrize("ending", ["tif", "png"])
def test_an_image_whose_y_runs_down(tmp_path, ending):
    image = np.arange(12, dtype="uint8").reshape(3, 4)
    Image.fromarray(image).save(path := tmp_path / f"stain.{ending}")
    x, y = np.meshgrid(2 * np.arange(4) + 1, 2 * np.arange(3) + 1)
    np.testing.assert_array_equal(sp.read_raster(path, pixel_size=2, y_axis="down")(x, y), image)
    np.testing.assert_array_equal(
        sp.read_raster(path, pixel_size=2, y_axis="up")(x, y), image[::-1]
    )
    with pytest.warns(sp.FitWarning, match='y_axis="down"'):
        np.testing.assert_array_equal(sp.read_raster(path, pixel_size=2)(x, y), image[::-1])
    with pytest.raises(sp.InputError, match="Leave y_axis out"):
        sp.read_raster(geotiff(tmp_path / "map.tif", image), y_axis="down")


def test_points_tell_when_a_mask_may_be_upside_down(tmp_path):
    mask = np.zeros((10, 10), "uint8")
    mask[:7] = 255
    Image.fromarray(mask).save(path := tmp_path / "mask.png")
    cells = np.array([[1.0, 0.5], [4, 5], [8, 6.5]])
    down = sp.read_window(path, pixel_size=1, y_axis="down")
    assert sp.read_points(cells, down).window.bounds == (0, 10, 0, 7)
    unstated = sp.read_window(path, pixel_size=1)
    for build in (sp.read_points, sp.PointPattern):
        with pytest.raises(sp.InputError, match="3 of the 3 points would be inside"):
            build(cells, unstated)
        with pytest.warns(sp.FitWarning, match="y_axis|dropped") as caught:
            build(cells, unstated, outside="drop")
        assert any("y_axis" in str(own.message) for own in caught)
        with pytest.warns(sp.FitWarning, match="y_axis"):
            build(cells[1:], unstated)
        assert len(build(10 - cells, unstated)) == 3


def test_a_stack_of_images(tmp_path):
    first, second = (Image.fromarray(np.full((2, 2), k, "uint8")) for k in (1, 2))
    first.save(path := tmp_path / "stack.tif", save_all=True, append_images=[second])
    with pytest.warns(sp.FitWarning, match="stack of 2"):
        assert sp.read_raster(path, pixel_size=1).values.max() == 1
    assert sp.read_raster(path, pixel_size=1, band=2).values.min() == 2


def test_packed_files(tmp_path):
    packing = {"scales": (0.05,), "offsets": (271,)}
    assert_unpacked(sp.read_raster(geotiff(tmp_path / "a.tif", STORED, -9999, **packing)))
    path = geotiff(tmp_path / "b.tif", STORED, **packing)
    for code in (-9999, -9999 / 20 + 271):
        assert_unpacked(sp.read_raster(path, nodata=code))
    with pytest.warns(sp.FitWarning, match="nodata=-9999"):
        sp.read_raster(path)
    tags = {"scale_factor": 0.05, "add_offset": 271, "_FillValue": -9999}
    with pytest.warns(sp.FitWarning, match="0.05 n"):
        assert_unpacked(sp.read_raster(geotiff(tmp_path / "c.tif", STORED, tags=tags)))
    with pytest.warns(sp.FitWarning, match="highest value, 65535"):
        sp.read_raster(geotiff(tmp_path / "d.tif", np.maximum(STORED, -1).astype("uint16")))


@pytest.mark.parametrize("code", ["_FillValue", "missing_value", None])
@pytest.mark.parametrize("is_decoded", [False, True])
def test_packed_arrays(code, is_decoded):
    attributes = {"scale_factor": 0.05, "add_offset": 271.0} | ({code: -9999} if code else {})
    array = xarray.DataArray(STORED, {"y": [1, 0], "x": [0, 1, 2]}, attrs=attributes)
    whole = array.to_dataset(name="heat")
    whole = xarray.decode_cf(whole) if is_decoded else whole
    for source in (whole, whole["heat"]):
        assert_unpacked(sp.read_raster(source, nodata=None if code else -9999))
    if code is None:
        with pytest.warns(sp.FitWarning, match="nodata=-9999"):
            sp.read_raster(whole)
    assert array.values[0, 0] == -9999


COVER = np.array([[11, 42], [42, 21]], "uint8")


def assert_cover(raster):
    assert np.array(raster.levels)[raster.values[::-1]].tolist() == [
        ["lake", "wood"],
        ["wood", "town"],
    ]


def with_table(path, fields, rows, binning=""):
    text = "".join(
        f"<FieldDefn index='{k}'><Name>{name}</Name><Type>{kind}</Type><Usage>{use}</Usage>"
        "</FieldDefn>"
        for k, (name, kind, use) in enumerate(fields)
    )
    for k, row in enumerate(rows):
        text += f"<Row index='{k}'>{''.join(f'<F>{cell}</F>' for cell in row)}</Row>"
    text = f"<GDALRasterAttributeTable {binning}>{text}</GDALRasterAttributeTable>"
    text = f"<PAMDataset><PAMRasterBand band='1'>{text}</PAMRasterBand></PAMDataset>"
    path.with_name(path.name + ".aux.xml").write_text(text)
    return path


NAMES = {42: "wood", 11: "lake", 21: "town", 90: "marsh"}
BY_ROW = [(7, NAMES.get(k, "")) for k in range(256)]


@pytest.mark.parametrize(
    ("fields", "rows", "binning"),
    [
        ([("N", 0, 1), ("C", 2, 2), ("V", 1, 5)], [(5, n, f"{v}.0") for v, n in NAMES.items()], ""),
        ([("OID", 0, 0), ("VALUE", 0, 0), ("C", 2, 0)], [(v % 7, v, NAMES[v]) for v in NAMES], ""),
        ([("V", 0, 5), ("A", 2, 0), ("B", 2, 2)], [(v, "-", n) for v, n in NAMES.items()], ""),
        ([("L", 0, 3), ("H", 0, 4), ("C", 2, 2)], [(v - 1, v + 5, NAMES[v]) for v in NAMES], ""),
        ([("Histogram", 0, 0), ("C", 2, 2)], BY_ROW, ""),
        ([("N", 0, 1), ("C", 2, 2)], BY_ROW[10:], "Row0Min='10' BinSize='1'"),
    ],
    ids=["by use", "by name", "two texts", "ranges", "by row", "bins"],
)
def test_gdals_attribute_tables(tmp_path, fields, rows, binning):
    path = with_table(geotiff(tmp_path / "cover.tif", COVER), fields, rows, binning)
    assert_cover(sp.read_raster(path))
    np.testing.assert_array_equal(sp.read_raster(path, levels=False).values[::-1], COVER)


def test_a_table_inside_an_imagine_file(tmp_path):
    path = with_table(geotiff(tmp_path / "a.tif", COVER), [("N", 0, 1), ("C", 2, 2)], BY_ROW)
    rasterio.shutil.copy(path, tmp_path / "b.img", driver="HFA")
    (tmp_path / "b.img.aux.xml").unlink(missing_ok=True)
    assert_cover(sp.read_raster(tmp_path / "b.img"))


@pytest.mark.parametrize("name", ["cover.tif", "cover.asc"])
def test_arcgis_attribute_tables(tmp_path, name):
    path = tmp_path / name
    sp.write_raster(path, sp.Raster(COVER, x=[0, 1], y=[1, 0]))
    columns = {"Value": list(NAMES), "Owner": list("abcd"), "Use": list(NAMES.values())}
    pyogrio.write_dataframe(pd.DataFrame(columns), tmp_path / "t.dbf", driver="ESRI Shapefile")
    (tmp_path / "t.dbf").rename(tmp_path / f"{name}.vat.dbf")
    assert_cover(sp.read_raster(path, levels="use"))
    with pytest.warns(sp.FitWarning, match="by its column Owner, and could be by Use"):
        assert sp.read_raster(path).levels == ("a", "b", "c")
    with pytest.raises(sp.InputError, match="Did you mean 'Owner'"):
        sp.read_raster(path, levels="ownr")


HEADER = "ncols 3\nnrows 2\nxllcorner 300000\nyllcorner 5000000\ncellsize 30\n"
BODY = "{} 1.5 2\n3 4 5.25\n"
GRIDS = {
    "centres": HEADER.replace("corner", "center").upper() + BODY.format(0),
    "oblong pixels": HEADER.replace("cellsize 30", "dx 30\ndy 20") + BODY.format(0),
    "wrapped rows": HEADER + "0 1.5\n2 3\n\n4\n5.25",
    "one line": HEADER.replace("\n", " ") + "\n0 1 2 3 4 5",
    "decimal commas": HEADER.replace("300000", "300000.5") + BODY.format(0).replace(".", ","),
    "commas between": HEADER + BODY.format(0).replace(" ", ", "),
    "rounded code": HEADER + "NODATA_value -3.40282e+38\n" + BODY.format(-3.4028234663852886e38),
    "rounded value": HEADER + "NODATA_value -9999.9\n" + BODY.format(-9999.900390625),
    "large code": HEADER + "NODATA_value 2147483647\n2147483647 2147483646 2\n3 4 5\n",
    "GRASS": "north: 60\nsouth: 20\neast: 90\nwest: 0\nrows: 2\ncols: 3\n" + BODY.format(0),
} | {
    code: f"{HEADER}NODATA_value {code}\n{BODY.format(code)}"
    for code in ("null", "nan", "-1.#QNAN", "0")
}


@pytest.mark.parametrize("name", GRIDS)
def test_ascii_grids_as_gdal_reads_them(tmp_path, name):
    (path := tmp_path / "grid.asc").write_text(GRIDS[name])
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        expected, bounds = file.read(1, masked=True).astype(float).filled(np.nan), file.bounds
    with warnings.catch_warnings(action="ignore" if name == "large code" else "error"):
        found = sp.read_raster(path)
    np.testing.assert_array_equal(found.values[::-1], expected)
    assert [axis.edges[k] for k in (0, -1) for axis in found.axes] == list(bounds)


def test_a_grid_of_one_row_and_rs_blanks(tmp_path):
    (path := tmp_path / "grid.asc").write_text(HEADER.replace("nrows 2", "nrows 1") + "NA 0 7\n")
    found = sp.read_raster(path)(
        300_000 + np.array([1, 31, 61, 61]), 5e6 + np.array([1, 1, 29, 31])
    )
    np.testing.assert_array_equal(found, [np.nan, 0, 7, np.nan])


def test_projection_files(tmp_path):
    (path := tmp_path / "grid.asc").write_text(HEADER + BODY.format(0))
    beside = tmp_path / "grid.PRJ"
    beside.write_text(
        "Projection  UTM\r\nZone  33\r\nDatum  WGS84\r\nUnits  METERS\r\nParameters\r\n"
    )
    to_degrees = pyproj.Transformer.from_crs(sp.read_raster(path).crs, 4326, always_xy=True)
    assert to_degrees.transform(500_000, 0) == pytest.approx((15, 0))
    beside.write_text("no system at all")
    with pytest.raises(sp.InputError, match=r"grid\.PRJ.*crs="):
        sp.read_raster(path)
    assert sp.read_raster(path, crs=32633).crs == "EPSG:32633"


def test_a_table_is_a_raster_only_on_a_grid(tmp_path):
    raster = sp.Raster(np.arange(12.0).reshape(3, 4) ** 2, x=[0, 20, 40, 60], y=[5, 10, 15])
    table = raster.to_frame().sample(frac=1, random_state=0)
    table.to_csv(path := tmp_path / "map.csv", index=False)
    found = sp.read_raster(path)
    np.testing.assert_array_equal(found.to_frame(), raster.to_frame())
    table.assign(x=table["x"] + table["value"] / 50).to_csv(path, index=False)
    with pytest.raises(sp.InputError, match="not a regular grid"):
        sp.read_raster(path)


@pytest.mark.parametrize(
    ("body", "cause"), [("1 2 3\n4 5\n", "has 5 values"), ("1 2 3\n4 x 6\n", "nor an ESRI|values")]
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_damaged_grid_is_not_filled_with_zeros(tmp_path, body, cause):
    (path := tmp_path / "grid.asc").write_text(HEADER + body)
    with pytest.raises(sp.InputError, match=cause):
        sp.read_raster(path)
