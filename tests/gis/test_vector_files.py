"""Points come from GeoDataFrames, GIS files and NetCDF with their CRS, and go into the model's."""

import gzip
import json
import sys
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from known_fields import RD, Echo, samples

from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.files.reading.table import Table, read_table
from tfp_stgp.tables.data.cells import read_inputs

pytestmark = pytest.mark.filterwarnings("error::tfp_stgp.files.reading.options.TableWarning")

ROWS = samples()[["x", "y", "zinc"]]
PLACES = ROWS[["x", "y"]].to_numpy()


def points(keep=()):
    return gpd.GeoDataFrame(ROWS[["zinc", *keep]], geometry=shapely.points(PLACES), crs=RD)


def read(source, space=(), crs=None, **roles):
    design = Echo(source, space=space, crs=crs, **roles).sampling_design
    return design.columns, design.inputs[:, 1:3]


def asked(model, source):
    columns = model.sampling_design.columns
    model.sampling_design.require_near(table := columns.open(source))
    return read_inputs(table, columns)[:, 1:3]


def saved(shapes, folder, ending):
    if ending == "zip":
        saved(shapes, folder, "shp")
        with zipfile.ZipFile(folder / "a.zip", "w") as archive:
            for part in ("shp", "shx", "dbf", "prj"):
                archive.write(folder / f"a.{part}", f"survey/A.{part.upper()}")
    elif ending.endswith(".gz"):
        plain = saved(shapes, folder, ending[:-3])
        (folder / f"a.{ending}").write_bytes(gzip.compress(plain.read_bytes()))
    else:
        options = {"SPATIAL_INDEX": "NO"} if ending == "fgb" else {}  # The index sorts the rows.
        shapes.to_file(folder / f"a.{ending}", **options)
    return folder / f"a.{ending}"


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "fgb", "zip", "gpkg.gz"])
def test_a_file_supplies_its_points_and_its_crs(ending, tmp_path):
    columns, places = read(path := saved(points(), tmp_path, ending))
    assert (columns.space, columns.crs, columns.degrees) == (("x", "y"), RD, None)
    np.testing.assert_allclose(places, PLACES, rtol=1e-12)
    pd.testing.assert_frame_equal(read_table(path), ROWS[["zinc", "x", "y"]])


def test_a_frame_supplies_them_under_any_of_their_names():
    for space in ((), "geometry", ["x", "y"]):
        for shapes in (points(), points(keep=["x", "y"])):
            columns, places = read(shapes, space)
            assert columns.crs == RD and np.array_equal(places, PLACES)
    columns, _ = read(points().to_crs(4326))
    assert (columns.space, columns.degrees, columns.crs) == (("lon", "lat"), (0, 1), "EPSG:4326")
    assert read(points(keep=["x", "y"]).to_crs(4326), ["x", "y"])[0].crs is None
    assert read(pd.DataFrame(points()))[0].space == ("x", "y")


def test_other_shapes_are_refused_but_for_a_lone_multipoint(tmp_path):
    shapes = points()
    lone = shapes.set_geometry(shapely.multipoints(PLACES[:, None]), crs=RD)
    np.testing.assert_array_equal(read(saved(lone, tmp_path, "gpkg"))[1], PLACES)
    shapes.loc[1, "geometry"] = shapely.box(0, 0, 1, 1)
    with pytest.raises(ValueError, match="row 1.*is not a point"):
        read(shapes, "geometry")
    with pytest.raises(ValueError, match="feature 1.*is not a point"):
        read(saved(points().set_geometry(points().buffer(1)), tmp_path, "shp"))


def test_geojson_without_a_crs_is_in_degrees_if_it_can_be(tmp_path):
    for shapes, crs in ((points().to_crs(4326), "EPSG:4326"), (points(), None)):
        content = json.loads(shapes.to_json())
        content.pop("crs", None)
        content["features"][0]["type"] = "feature"  # Its properties must not be lost for that.
        (path := tmp_path / "a.json").write_text(json.dumps(content), "utf-16")
        assert read(path)[0].crs == crs
        np.testing.assert_array_equal(read_table(path).zinc, ROWS.zinc)


def test_a_geopackages_points_are_preferred_and_a_layer_can_be_named(tmp_path):
    path = tmp_path / "a.gpkg"
    points().set_geometry(points().buffer(1)).to_file(path, layer="plots")
    points().to_file(path, layer="cores")
    assert len(read_table(path)) == len(ROWS)
    points()[:3].to_file(path, layer="more")
    with pytest.raises(ValueError, match="layers 'cores', 'more'.*--sheet cores"):
        read_table(path)
    assert len(read_table(path, sheet="more")) == 3


def test_damage_is_named(tmp_path):
    path = saved(points(), tmp_path, "shp")
    path.with_suffix(".shx").unlink()
    with pytest.raises(ValueError, match="needs its .shx"):
        read_table(path)
    for ending in ("gpkg", "geojson"):
        path = saved(points(), tmp_path, ending)
        path.write_bytes(path.read_bytes()[:900])
        with pytest.raises(ValueError, match="truncated"):
            read_table(path)


def test_the_fits_crs_transforms_points_and_describes_columns():
    columns, places = read(points().to_crs(4326), crs=28992)
    assert (columns.space, columns.crs, columns.degrees) == (("x", "y"), RD, None)
    np.testing.assert_allclose(places, PLACES, atol=0.01, rtol=0)
    assert read(ROWS, ["x", "y"], pyproj.CRS(RD))[0].crs == RD
    assert read(ROWS, ["x", "y"], "EPSG:7415")[0].crs == RD  # That is the same, with heights.
    assert read(ROWS / 1e4, ["x", "y"], "EPSG:4326")[0].degrees == (0, 1)


@pytest.mark.parametrize(
    ("source", "space", "crs", "message"),
    [
        (ROWS, ["x", "y"], "EPSG:0", "does not know the CRS 'EPSG:0'"),
        (ROWS, ["x", "y"], "EPSG:5709", "has no east and north"),
        (ROWS, ["x", "y"], 4326, "is not a latitude, but `crs` is EPSG:4326"),
        (ROWS, ["x"], RD, "needs two columns"),
        (ROWS, ["y", "x"], RD, "--space x,y"),
        ((ROWS / 1e4).rename(columns={"x": "lon", "y": "lat"}), ["lon", "lat"], RD, "projected"),
        (points(), ["x", "y"], "EPSG:32631", "are in EPSG:28992, but `crs` is EPSG:32631"),
    ],
    ids=range(7),
)
def test_a_crs_that_cannot_be_right_is_refused(source, space, crs, message):
    with pytest.raises(ValueError, match=message):
        read(source, space, crs)


@pytest.mark.parametrize("crs", [4326, 32631, 3035])
def test_a_query_in_another_crs_is_transformed(crs, tmp_path):
    other = points().to_crs(crs)
    copied = other.assign(x=other.geometry.x, y=other.geometry.y)
    stale = points(keep=["x", "y"]).to_crs(crs)
    for source in (other, copied, stale, saved(other, tmp_path, "gpkg")):
        np.testing.assert_allclose(asked(Echo(), source), PLACES, atol=0.01, rtol=0)
    in_degrees = Echo(points().to_crs(4326), space=(), crs=None)
    np.testing.assert_allclose(asked(in_degrees, other), in_degrees.sampling_design.inputs[:, 1:3])


def test_a_query_that_misses_the_data_gives_both_extents():
    model, both = Echo(), "spans 5.7.* to 5.7.* against 179000 to 181000 east"
    degrees = points().to_crs(4326)
    for wrong in (degrees.set_crs(RD, allow_override=True), degrees.get_coordinates()):
        with pytest.raises(ValueError, match=both):
            asked(model, wrong)
    with pytest.raises(ValueError, match="spans 179000 .* in EPSG:4326, against 179000"):
        asked(model, points().set_crs(4326, allow_override=True))
    with pytest.warns(TableWarning, match="misses the data"):
        asked(model, ROWS + 50_000)
    assert len(asked(model, points().set_geometry(points().translate(2500)))) == len(ROWS)
    with pytest.raises(ValueError, match="have no CRS.*Give `crs`"):
        asked(Echo(crs=None), degrees)


def field(crs, wkt=True, unit=1):
    mapping = pyproj.CRS(crs).to_cf()
    if not wkt:
        del mapping["crs_wkt"]
        mapping["false_easting"] /= unit
    units = {"units": "m" if unit == 1 else "km"}
    x, y = np.array([690e3, 691e3]) / unit, np.array([5650e3, 5651e3]) / unit
    zinc = ("y", "x"), np.ones((2, 2)), {"grid_mapping": "utm"}
    return xr.Dataset(
        {"zinc": zinc, "utm": ((), 0, mapping)}, {"x": ("x", x, units), "y": ("y", y, units)}
    )


@pytest.mark.parametrize(("wkt", "unit"), [(True, 1), (False, 1), (True, 1000), (False, 1000)])
def test_netcdf_supplies_its_grid_mapping(wkt, unit, tmp_path):
    field(32631, wkt, unit).to_netcdf(path := tmp_path / "a.nc")
    metres = read(field(32631))[1]
    expected = np.transpose(pyproj.Transformer.from_crs(32631, RD).transform(*metres.T))
    columns, places = read(path)
    found = pyproj.Transformer.from_crs(columns.crs, RD, always_xy=True).transform(*places.T)
    np.testing.assert_allclose(np.transpose(found), expected, atol=0.01, rtol=0)
    np.testing.assert_allclose(asked(Echo(), path), expected, atol=0.01, rtol=0)


def test_a_projected_grid_with_longitudes_has_a_crs_only_on_its_own_axes():
    grid = field(32631)
    lon, lat = np.meshgrid([5.7, 5.71], [50.97, 50.98])
    grid = grid.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    assert read(grid)[0].map_crs == "EPSG:4326"
    assert read(grid, ["x", "y"])[0].crs == "EPSG:32631"


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    path, grid = saved(points(), tmp_path, "gpkg"), field(32631)
    for name in ("geopandas", "pyproj", "shapely", "rasterio"):
        monkeypatch.setitem(sys.modules, name, None)
    plain = Echo(crs=None)
    for work in (
        lambda: Table.of(path, []),
        lambda: Echo(),
        lambda: plain.grid(mask=path),
        lambda: plain.to_geotiff(tmp_path / "a.tif"),
    ):
        with pytest.raises(ImportError, match=r"tfp-stgp\[geo\]"):
            work()
    with pytest.warns(TableWarning, match=r"CRS of the table is not used.*\[geo\]"):
        assert read(grid)[0].crs is None
