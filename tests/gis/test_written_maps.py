"""A GIS finds each cell of a written map where `grid` has it, with the same values."""

import os
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import matplotlib.image
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from known_fields import EAST, NORTH, RD, SOUTH, WEST, Echo, samples

import tfp_stgp as stgp
from tfp_stgp import cli
from tfp_stgp.cli.arguments import parser
from tfp_stgp.cli.commands import open_table
from tfp_stgp.cli.output import write_parts
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables.data.grids import MapGrid
from tfp_stgp.tables.predict import maps
from tfp_stgp.tables.predict.netcdf_output import write_in_tiles

KILOMETRES = "+proj=merc +x_0=500000 +datum=WGS84 +units=km"
DISC = shapely.Point(179_700, 331_000).buffer(650)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def at_cells(path, cells):
    """Return what GDAL finds in a file at these rows' places, by the name of each band."""
    with rasterio.open(path) as file:
        rows, columns = rasterio.transform.rowcol(file.transform, cells.x, cells.y)
        centres = rasterio.transform.xy(file.transform, rows, columns)
        np.testing.assert_allclose(centres, [cells.x, cells.y], atol=1e-6, rtol=0)
        assert file.transform.e < 0 < file.transform.a and file.crs.to_epsg() == 28992
        bands = file.read(masked=True)
        assert bands[0].count() == len(cells)
        return pd.DataFrame(bands[:, rows, columns].T, columns=file.descriptions)


@pytest.mark.parametrize("bounds", [None, (EAST, WEST, NORTH, SOUTH)])
def test_a_geotiff_is_written_in_tiles(bounds, capsys):
    model, depth = Echo(covariates="depth"), np.arange(600.0**2)
    options = {"resolution": 600, "bounds": bounds, "mask": DISC, "values": {"depth": depth}}
    model.to_geotiff("a.tif", quantiles=[0.5], **options)
    assert "100%" in capsys.readouterr().err
    cells = model.grid(quantiles=[0.5], **options)
    found = at_cells("a.tif", cells)
    assert list(found) == ["mean", "std", "lower", "q0.5"]
    np.testing.assert_allclose(found, cells[list(found)], rtol=1e-7)
    with rasterio.open("a.tif") as file:
        assert np.isnan(file.nodata) and file.units[0] == "ppm" and file.tags()["level"] == "0.95"
    (model := Echo()).to_geotiff("a.tif", resolution=600, progress=False)
    assert model.most_rows == maps.TILE**2 and not capsys.readouterr().err


def test_several_targets_have_bands_and_a_dimension():
    model = Echo(target=["zinc", "lead"])
    model.to_geotiff("a.tif", resolution=3)
    found = at_cells("a.tif", model.grid(resolution=3)[::2])
    assert list(found) == [f"{x}_{y}" for x in ("zinc", "lead") for y in ("mean", "std", "lower")]
    assert set(found.zinc_lower) == {0} and set(found.lead_lower) == {1}
    lower = model.to_xarray(resolution=3)["lower"]
    assert lower.dims == ("target", "y", "x") and (lower.sel(target="lead") == 1).all()


def test_degrees_are_wgs84_and_lie_where_a_gis_draws_them():
    rows = pd.DataFrame({"lon": [260.0, 270], "lat": [30.0, 40], "zinc": 1.0})
    model = Echo(rows, space=["lon", "lat"], crs=None)
    model.to_geotiff("a.tif", resolution=11, bounds=(260, 270, 30, 40))
    with rasterio.open("a.tif") as file:
        assert file.crs.to_epsg() == 4326 and file.bounds == (-100.5, 29.5, -89.5, 40.5)


def test_a_failure_keeps_the_earlier_file_and_success_drops_its_statistics():
    for name in ("a.tif", "a.tif.aux.xml"):
        Path(name).write_text("old")
    with pytest.raises(ValueError, match="No cell"):
        Echo().to_geotiff("a.tif", mask=shapely.Point(WEST, SOUTH).buffer(0.1))
    with pytest.raises(ValueError, match="no width or no height"):
        Echo().to_geotiff("a.tif", bounds=(WEST, WEST, SOUTH, NORTH))
    assert Path("a.tif").read_text() == "old" and len(os.listdir()) == 2
    with pytest.warns(TableWarning, match="no CRS"):
        Echo(crs=None).to_geotiff("a.tif")
    assert os.listdir() == ["a.tif"]


def test_a_map_too_large_to_return_is_sent_to_the_tiles():
    for method in (Echo().grid, Echo().to_xarray):
        with pytest.raises(ValueError, match="16,000,000 cells.*to_geotiff"):
            method(resolution=4000)


def test_netcdf_has_a_grid_mapping_that_gdal_and_pyproj_read():
    model = Echo()
    dataset = model.to_xarray(resolution=9, mask=DISC)
    assert dataset["mean"].dims == ("y", "x") and "time" not in dataset.variables
    assert dataset.x.standard_name == "projection_x_coordinate" and dataset.y.axis == "Y"
    assert pyproj.CRS.from_cf(dataset[dataset["std"].grid_mapping].attrs) == pyproj.CRS(RD)
    dataset.to_netcdf("a.nc")
    cells = model.grid(resolution=9, mask=DISC)
    np.testing.assert_array_equal(at_cells("netcdf:a.nc:std", cells).iloc[:, 0], cells.y)
    with pytest.raises(ValueError, match="needs a model of time"):
        model.to_xarray("2020-01-01")


@pytest.mark.parametrize(
    ("crs", "metres"),
    [(RD, 5), ("EPSG:3857", 1e-3), ("EPSG:32631", 1e-3), ("EPSG:2263", 1e-3), (KILOMETRES, 1e-3)],
)
def test_a_grid_mapping_holds_without_its_well_known_text(crs, metres):
    about = Echo(crs=crs).to_xarray(resolution=2)["crs"].attrs
    assert (
        pyproj.CRS(about.pop("crs_wkt")) == pyproj.CRS(about.pop("spatial_ref")) == pyproj.CRS(crs)
    )
    unit = pyproj.CRS(crs).axis_info[0].unit_conversion_factor
    place = pyproj.Proj(crs)(WEST / unit, SOUTH / unit, inverse=True)
    about["false_easting"] *= unit  # pyproj reads it in metres, whatever the axes are in.
    found = pyproj.Proj(pyproj.CRS.from_cf(about))(*place)
    np.testing.assert_allclose(found, [WEST, SOUTH], atol=metres, rtol=0)


@pytest.mark.slow
def test_the_command_fits_and_samples_several_targets(capsys):
    samples().to_csv("in.csv", index=False)
    run("fit in.csv --target zinc,lead --space x,y --max-steps 0 --quiet --out m")
    run("sample m in.csv --num-samples 2 --out draws.csv")
    draws = pd.read_csv("draws.csv")
    assert draws.target.tolist() == ["zinc", "lead"] * 30
    np.testing.assert_allclose(draws.sample_2, stgp.load("m").sample("in.csv", 2, seed=0)[1])
    assert cli.main(["map", "m", "--target", "lead", "--out", "a.tif"]) == 3
    assert "--target is for a picture" in capsys.readouterr().err


@pytest.mark.parametrize("target", ["zinc", ["zinc", "lead"]])
def test_netcdf_and_csv_in_tiles_are_the_whole_map(target, monkeypatch):
    monkeypatch.setattr(maps, "TILE", 4)
    rows = samples().assign(day=pd.date_range("2020", periods=30))
    model = Echo(rows, time="day", target=target, covariates=["depth", "soil"])
    cells = {"resolution": 10, "mask": DISC, "values": {"depth": np.arange(100), "soil": "2"}}
    tiled = maps.Map(
        model, MapGrid.of(model.sampling_design, bounds=None, **cells), quantiles=[0.1]
    )
    write_in_tiles(Path("a.nc"), tiled, progress=False)
    xr.testing.assert_identical(xr.load_dataset("a.nc"), model.to_xarray(quantiles=[0.1], **cells))
    write_parts(map(tiled.frame, tiled.tiles(False, whole_rows=True)), Path("a.csv"))
    assert Path("a.csv").read_text() == model.grid(quantiles=[0.1], **cells).to_csv(index=False)


def test_commas_separate_targets_unless_a_column_has_the_whole_name():
    Path("in.csv").write_text('x,y,a,b,"zinc, ppm"\n1,2,3,4,5\n')
    for given, expected in (("a,b", ["a", "b"]), ("zinc, ppm", "zinc, ppm"), ("a,5", ["a", "5"])):
        words = ["fit", "in.csv", "--space", "x,y", "--out", "m", "--target", given]
        roles = open_table(parser().parse_args(words))[1]
        assert roles["target"] == expected and roles["time"] is None


def test_the_flags_of_a_map_are_checked(capsys):
    words = ["map", "m", "--out", "a.tif", "--bounds", "-3,4,-5,6", "--values", "a=b,c,d=e.tif"]
    options = parser().parse_args(words)
    assert options.bounds == [-3, 4, -5, 6] and options.values == {"a": "b,c", "d": "e.tif"}
    for wrong in ("--out a.gpkg", "--bounds 1,2,3", "--values depth", "--resolution 1"):
        with pytest.raises(SystemExit, match="2"):
            parser().parse_args(words + wrong.split())
        assert wrong.split()[1] in capsys.readouterr().err.splitlines()[-1]


def run(command):
    assert cli.main(command.split()) == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Return a folder with points in degrees, a mask, a raster, and a model of them in metres."""
    folder, rows = tmp_path_factory.mktemp("survey"), samples()
    points = gpd.GeoDataFrame(rows[["zinc", "depth"]], geometry=shapely.points(rows[["x", "y"]]))
    points.set_crs(RD).to_crs(4326).to_file(folder / "in.gpkg")
    gpd.GeoSeries([DISC], crs=RD).to_crs(4326).to_file(folder / "area.geojson")
    axes = {"y": np.linspace(SOUTH, NORTH, 5), "x": np.linspace(WEST, EAST, 4)}
    xr.DataArray(np.linspace(0, 1, 20).reshape(5, 4), axes).to_netcdf(folder / "depth.nc")
    roles = f"--target zinc --covariates depth --crs {RD}"
    run(f"fit {folder}/in.gpkg {roles} --max-steps 4 --quiet --out {folder}/m")
    return folder


def test_the_command_goes_from_points_to_each_kind_of_map(folder):
    flags = f"--mask {folder}/area.geojson --values depth={folder}/depth.nc --resolution 12"
    for ending in ("tif", "nc", "csv"):
        run(f"map {folder}/m {flags} --quantiles 0.5 --above 1 --level 0.8 --out a.{ending}")
    model = stgp.load(folder / "m")
    cells = pd.read_csv("a.csv")
    expected = model.predict(cells[["x", "y", "depth"]], level=0.8, above=1, quantiles=[0.5])
    pd.testing.assert_frame_equal(cells, expected)
    assert 20 < len(cells) < 40 and cells.depth.nunique() > 3
    found = at_cells("a.tif", cells)
    assert list(found) == ["mean", "std", "lower", "upper", "p_above", "q0.5"]
    np.testing.assert_allclose(found, cells[list(found)], rtol=1e-6, atol=1e-30)
    np.testing.assert_allclose(at_cells("netcdf:a.nc:q0_5", cells).iloc[:, 0], cells["q0.5"])


def test_a_saved_model_transforms_its_queries(folder):
    model, points = stgp.load(folder / "m"), gpd.read_file(folder / "in.gpkg")
    expected = model.predict(samples())["mean"]
    found = model.predict(points.to_crs(3035))
    assert found.crs == 3035 and list(found)[:3] == list(points)
    np.testing.assert_allclose(found["mean"], expected, atol=1e-4)
    points.to_crs(3035).to_file("other.gpkg")
    run(f"predict {folder}/m other.gpkg --out a.nc")
    np.testing.assert_allclose(xr.load_dataset("a.nc").x, samples().x, atol=0.01)
    for method in (model.predict, model.aggregate):
        with pytest.raises(ValueError, match="misses the data"):
            method(points.set_crs(RD, allow_override=True))


@pytest.mark.slow
def test_the_command_draws_a_map_and_a_variogram(folder):
    run(f"map {folder}/m --mask {folder}/area.geojson --values depth=0.5 --out map.png")
    run(f"plot {folder}/m --kind variogram --out variogram.png")
    assert all(matplotlib.image.imread(x).std() > 0.05 for x in ("map.png", "variogram.png"))


# A limit on the size of files fails a write as a full disk does.
WITH_LITTLE_ROOM = """
import resource, sys
from tfp_stgp import cli
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
for name in ("a.tif", "a.nc"):
    assert cli.main(["map", sys.argv[1], "--values", "depth=0", "--no-cache", "--out", name]) == 3
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="The limit on a file's size is POSIX's.")
def test_a_full_disk_keeps_the_earlier_map(folder):
    for name in ("a.tif", "a.nc"):
        Path(name).write_text("old")
    words = [sys.executable, "-B", "-c", WITH_LITTLE_ROOM, folder / "m"]
    result = subprocess.run(words, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("tfp-stgp: error: Could not write a.") == 2, result.stderr
    assert [Path(name).read_text() for name in os.listdir()] == ["old", "old"]
