"""A mask chooses a map's cells, and a raster gives each a covariate, whatever their CRS."""

import json
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from known_fields import EAST, NORTH, RD, SOUTH, WEST, Echo, samples

from tfp_stgp.files.gis import rasters
from tfp_stgp.files.reading.options import TableWarning

pytestmark = pytest.mark.filterwarnings("error::tfp_stgp.files.reading.options.TableWarning")

BOXES = [(179_110, 330_110, 180_110, 331_910), (180_410, 332_110, 180_910, 332_810)]
HOLE = 179_410, 330_510, 179_810, 331_310
AREA = shapely.union_all([shapely.box(*x) for x in BOXES]) - shapely.box(*HOLE)
CELLS = {"resolution": 21, "bounds": (WEST, EAST, SOUTH, NORTH)}


def within(cells, box):
    return cells.x.between(box[0], box[2]) & cells.y.between(box[1], box[3])


def in_area(cells):
    kept = (within(cells, BOXES[0]) | within(cells, BOXES[1])) & ~within(cells, HOLE)
    return cells[kept].reset_index(drop=True)


def masks(folder):
    shapes = gpd.GeoDataFrame(geometry=[AREA], crs=RD)
    degrees = shapes.to_crs(4326)
    yield from (AREA, AREA.__geo_interface__, shapes, shapes.explode(), degrees.geometry)
    yield from (degrees.geometry[0], SimpleNamespace(__geo_interface__=degrees.__geo_interface__))
    for name, source in {
        "a.geojson": shapes,
        "a.gpkg": degrees,
        "a.shp": shapes.to_crs(3035),
    }.items():
        source.to_file(folder / name)
        yield folder / name
    for source in (shapes, degrees):  # Neither of these files has a member `crs`.
        (folder / "b.json").write_text(json.dumps(source.geometry[0].__geo_interface__))
        yield str(folder / "b.json")


def test_every_form_of_a_mask_keeps_the_same_cells(tmp_path):
    model = Echo()
    expected = in_area(model.grid(**CELLS))
    assert 100 < len(expected) < 200
    for mask in masks(tmp_path):
        pd.testing.assert_frame_equal(model.grid(mask=mask, **CELLS), expected)
    pd.testing.assert_frame_equal(
        Echo(crs=None).grid(mask=tmp_path / "a.geojson", **CELLS), expected
    )
    maps = model.to_xarray(mask=AREA, **CELLS)
    found = maps["mean"].to_series().dropna().reset_index()
    np.testing.assert_array_equal(found[["x", "y", "mean"]], expected[["x", "y", "mean"]])


def test_the_default_bounds_widen_for_a_study_area_but_not_for_a_country():
    model = Echo()
    pd.testing.assert_frame_equal(model.grid(mask=AREA), in_area(model.grid()))
    wider = model.grid(mask=shapely.box(WEST - 300, SOUTH, EAST, NORTH))
    assert wider.x.min() == WEST - 300
    world = gpd.GeoSeries([shapely.box(-180, -90, 180, 90)], crs=4326)
    pd.testing.assert_frame_equal(model.grid(mask=world), model.grid())


def test_a_mask_meets_longitudes_on_any_turn():
    rows = pd.DataFrame({"lon": [170.0, 200], "lat": [-10.0, 10], "zinc": 1.0})
    model = Echo(rows, space=["lon", "lat"], crs=None)
    mask = shapely.box(174.5, -20, 180, 20) | shapely.box(-180, -20, -174.5, 20)
    cells = model.grid(resolution=31, bounds=(170, 200, -10, 10), mask=mask)
    assert sorted(set(cells.lon)) == list(range(175, 186))
    cells = model.grid(mask=shapely.box(-170, -5, -165, 5))
    assert cells.lon.between(190, 195).all() and len(cells) > 50


def test_a_local_mask_suits_data_of_the_whole_globe():
    rows = pd.DataFrame({"lon": np.arange(-180.0, 180, 10), "lat": [-85.0, 85] * 18, "zinc": 1.0})
    mask = gpd.GeoSeries([shapely.box(2e5, 5e6, 8e5, 6e6)], crs=32632)
    cells = Echo(rows, space=["lon", "lat"], crs=None).grid(resolution=200, mask=mask)
    east = cells.lon % 360
    assert len(cells) > 20 and east.between(4, 14).all() and cells.lat.between(45, 55).all()


def test_crossed_edges_are_mended():
    bow = shapely.Polygon([(WEST, SOUTH), (EAST, NORTH), (EAST, SOUTH), (WEST, NORTH)])
    cells = Echo().grid(mask=bow, resolution=40, bounds=CELLS["bounds"])
    assert len(cells) == pytest.approx(800, abs=45) and cells.x.mean() == pytest.approx(
        180_000, abs=30
    )


def test_a_useless_mask_is_refused(tmp_path):
    model, far = Echo(), gpd.GeoSeries([shapely.box(10, 40, 11, 41)], crs=4326)
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    for mask, message in [
        (far, "10 to 11 east and 40 to 41 north in EPSG:4326, which is .* 179000 to 181000 east"),
        (shapely.box(0, 0, 500, 500), "misses the data.*0 to 500.*330000 to 333000"),
        (shapely.box(179_001, 330_001, 179_002, 330_002), "No cell.*179001.*higher `resolution`"),
        (AREA.boundary, "no area: it holds MultiLineString"),
        ({"type": "FeatureCollection", "features": []}, "no area: it holds nothing"),
        ({"type": "Polygon", "coordinates": [1, 2]}, "not valid GeoJSON"),
        (AREA.__geo_interface__ | {"crs": {"type": "name", "properties": {}}}, "no known CRS"),
        (tmp_path / "a.csv", "is not GeoJSON"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.grid(mask=mask, **CELLS)
    with pytest.raises(ValueError, match="give `crs` in the fit"):
        Echo(crs=None).grid(mask=far)
    with pytest.raises(TypeError, match="__geo_interface__"):
        model.grid(mask=3)
    with pytest.raises(FileNotFoundError):
        model.grid(mask="nowhere.geojson")


def write_raster(path, values, transform, crs=RD, **profile):
    count, height, width = (bands := np.reshape(values, (-1, *values.shape[-2:]))).shape
    shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(
        path, "w", "GTiff", transform=transform, crs=crs, **shape, **profile
    ) as file:
        file.write(bands)
    return path


@pytest.mark.parametrize("crs", [RD, "EPSG:4326", "EPSG:32631"])
def test_a_raster_is_sampled_as_rasterio_samples_it(crs, tmp_path, monkeypatch):
    monkeypatch.setattr(rasters, "_WINDOW", 16)
    convert = pyproj.Transformer.from_crs(RD, crs, always_xy=True)
    west, south, east, north = convert.transform_bounds(
        WEST - 91, SOUTH - 93, EAST - 305, NORTH + 97
    )
    width, height = (east - west) / 40, (north - south) / 50
    pixels = np.random.default_rng(0).integers(0, 9, (50, 40)).astype("int16")
    transform = rasterio.Affine(width, 0, west, 0, -height, north)
    path = write_raster(tmp_path / "a.tif", pixels, transform, crs, nodata=0)
    model = Echo(covariates="depth")
    cells = model.grid(values={"depth": 0}, **CELLS)
    with rasterio.open(path) as file:
        sampled = file.sample(np.transpose(convert.transform(cells.x, cells.y)))
        expected = np.array([x[0] or np.nan for x in sampled])
    assert 60 < np.isnan(expected).sum() < 200

    axes = {"y": north - height * np.arange(0.5, 50), "x": west + width * np.arange(0.5, 40)}
    array = xr.DataArray(pixels, axes, attrs={"_FillValue": 0}, name="height")
    array.coords["spatial_ref"] = (), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()}
    if crs == "EPSG:4326":
        array = array.rename(x="lon", y="lat")
    array.to_netcdf(tmp_path / "a.nc")
    for source in (path, str(path), array, array.T.expand_dims(band=[1]), tmp_path / "a.nc"):
        with pytest.warns(TableWarning, match=f"{np.isnan(expected).sum()} of the map's 441 cells"):
            found = model.grid(values={"depth": source}, **CELLS)
        np.testing.assert_array_equal(found[["depth", "lower"]].T, [expected, expected])
        np.testing.assert_array_equal(found["mean"].isna(), np.isnan(expected))


def test_a_geographic_array_may_call_its_axes_x_and_y():
    array = xr.DataArray([[1.0, 2], [3, 4]], {"y": [50.0, 51], "x": [4.0, 6]})
    array.coords["spatial_ref"] = (), 0, {"crs_wkt": pyproj.CRS(4326).to_wkt()}
    assert set(Echo(covariates="depth").grid(values={"depth": array}).depth) == {4}


def test_a_band_goes_by_name_and_is_unpacked(tmp_path):
    transform = rasterio.Affine(5000, 0, WEST - 500, 0, -5000, NORTH + 500)
    path = write_raster(tmp_path / "a.tif", np.array([[[1]], [[30]]], "uint8"), transform)
    model = Echo(covariates="depth")
    with pytest.raises(ValueError, match="bands 'band 1', 'band 2', and none is called 'depth'"):
        model.grid(values={"depth": path})
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.scales, file.offsets = ("slope", "Depth"), (1, 0.5), (0, 2)
    assert set(model.grid(values={"depth": path}).depth) == {17}


def test_a_raster_of_classes_names_groups(tmp_path):
    transform = rasterio.Affine(1000, 0, WEST - 500, 0, -5000, NORTH + 500)
    path = write_raster(tmp_path / "a.tif", np.array([[2, 0, 1]], "uint8"), transform, nodata=0)
    with pytest.warns(TableWarning, match=r"no value of \['soil'\]"):
        cells = Echo(covariates="soil").grid(resolution=3, values={"soil": str(path)})
    assert cells.soil[:3].astype(object).fillna("none").tolist() == ["2", "none", "1"]
    np.testing.assert_array_equal(cells["lower"][:3], [1, np.nan, 0])


def test_a_table_of_cells_is_a_raster(tmp_path):
    model = Echo(covariates="depth")
    cells = model.grid(values={"depth": np.arange(441)}, **CELLS)[["x", "y", "mean", "depth"]]
    kept = cells[(cells.x != WEST + 100) & (cells.depth % 5 > 0)]
    kept[::-1].to_csv(tmp_path / "a.csv", index=False)
    for source in (kept, str(tmp_path / "a.csv")):
        with pytest.warns(TableWarning, match="left empty"):
            found = model.grid(values={"depth": source}, **CELLS)
        np.testing.assert_array_equal(found.depth, kept.depth.reindex(cells.index))
    for source, message in ((samples(), "regular grid"), (pd.concat([kept] * 2), "several rows")):
        with pytest.raises(ValueError, match=message):
            model.grid(values={"depth": source})


def test_bounds_in_degrees_or_in_another_order_are_reported():
    with pytest.raises(ValueError, match="`bounds` misses the data.*5.7 to 5.8.*179000"):
        Echo().grid(bounds=(5.7, 5.8, 50.9, 51))
    with pytest.warns(TableWarning, match="look like west, south, east, north"):
        Echo().grid(bounds=(WEST, SOUTH, EAST, NORTH))


def test_useless_values_are_refused(tmp_path):
    model, ones = Echo(covariates="depth"), np.ones((2, 2))
    far = write_raster(tmp_path / "far.tif", ones, rasterio.Affine(5, 0, 10, 0, -5, 30))
    (tmp_path / "text.tif").write_text("no raster")
    for value, message in [
        (far, "misses the map. It spans 10 to 20 east and 20 to 30 north.*179000 to 181000"),
        (tmp_path / "text.tif", "is not a raster"),
        (xr.DataArray(ones, {"a": [1, 2], "b": [1, 2]}), "needs two, with the coordinates"),
        (ones, "has 4 values.*441 cells"),
        (np.nan, r"no value of \['depth'\] in any cell"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.grid(values={"depth": value}, **CELLS)
    with pytest.raises(FileNotFoundError, match="'dept.tif', but there is no such file"):
        model.grid(values={"depth": "dept.tif"})
