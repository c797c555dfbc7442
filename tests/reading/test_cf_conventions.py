"""The less common forms that the CF conventions allow."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import check, opened, rows

from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables import read_table

DAYS = pd.date_range("2020-02-28", periods=3)
SINCE = {"units": "days since 2020-02-28"}
TIME = ("time", [0.0, 1, 2], SINCE)
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


@pytest.fixture(params=["NETCDF3_CLASSIC", "NETCDF4"])
def write(request, tmp_path):
    """Return a function that stores each variable's dimensions, values and attributes as given."""

    def write(**variables):
        with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=request.param) as file:
            for name, (dims, values, *about) in variables.items():
                values, about = np.asarray(values), dict(*about)
                values = values.astype("i4") if values.dtype == "i8" else values
                for dim, size in zip(dims.split(), values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                fill = about.pop("_FillValue", None)
                variable = file.createVariable(name, values.dtype, dims.split(), fill_value=fill)
                variable.set_auto_maskandscale(False)
                variable.setncatts(about)
                variable[...] = values
        return path

    return write


def letters(*words):
    return np.array([list(x) for x in words], "S1")


LINKS = {
    "counts": ("station", [2, 0, 1], {"sample_dimension": "obs"}),
    "a missing count": ("station", [2, -9, 1], {"sample_dimension": "obs", "_FillValue": -9}),
    "an unwritten count": ("station", [2, -2147483647, 1], {"sample_dimension": "obs"}),
    "a missing index": ("obs", [0, 0, 2, -9], {"instance_dimension": "station", "_FillValue": -9}),
    "an unwritten index": ("obs", [0, 0, 2, -2147483647], {"instance_dimension": "station"}),
}


@pytest.mark.parametrize("link", LINKS)
def test_ragged_stations_with_room_to_spare(link, write):
    path = write(
        link=LINKS[link],
        name=("station letter", letters("A ", "  ", "BC"), {"cf_role": "timeseries_id"}),
        lon=("station", [1.0, -9, 2], EAST),
        lat=("station", [3.0, -9, 4], NORTH),
        height=("station", [10.0, -9, 20]),
        time=("obs", [0.0, 1, 2, -9], SINCE | {"_FillValue": -9}),
        v=("obs", [5.0, 6, 7, -9], {"_FillValue": -9, "coordinates": "time lat lon"}),
    )
    for given in (path, xr.load_dataset(path)):
        check(found := rows(given), DAYS, [5, 6, 7])
        assert found[["lon", "lat"]].values.tolist() == [[1, 3], [1, 3], [2, 4]]
        check(rows(given, where={"name": "BC"}), DAYS[2:], [7])
    assert "of_places" not in given["height"].encoding


@pytest.mark.parametrize(
    ("link", "words"),
    [
        (("station", [2, 2], {"sample_dimension": "obs"}), "counts 4 of its 3 cells"),
        (("obs", [0, 1, -1], {"instance_dimension": "station"}), "outside 0 to 1"),
    ],
)
def test_ragged_links_that_lead_nowhere(link, words, write):
    with pytest.raises(ValueError, match=words):
        rows(
            write(link=link, lon=("station", [1.0, 2]), time=("obs", *TIME[1:]), v=("obs", [1] * 3))
        )


def test_profiles_at_stations_and_counts_for_each_variable(write):
    path = write(
        owner=("profile", [1, 0], {"instance_dimension": "station"}),
        salt_size=("profile", [0, 1], {"sample_dimension": "salt_obs"}),
        size=("profile", [2, 1], {"sample_dimension": "obs"}),
        x=("station", [1.0, 2]),
        time=("profile", [0.0, 1], SINCE),
        salt=("salt_obs", [35.0]),
        v=("obs", [5.0, 6, 7]),
    )
    check(found := rows(path, "time", "v"), DAYS[[0, 0, 1]], [5, 6, 7])
    assert found["x"].tolist() == [2, 2, 1]
    check(rows(path, "time", "salt"), DAYS[[1]], [35])


def test_a_gathered_grid(write):
    path = write(
        time=("time", [0.0], SINCE),
        lat=("lat", [50.0, 51]),
        lon=("lon", [1.0, 2, 3]),
        land=("land", [1, 5], {"compress": "lat lon"}),
        v=("time land", [[7.0, 8]]),
        whole=("time lat lon", np.ones((1, 2, 3))),
    )
    assert rows(path, None, "v").iloc[:, 1:].values.tolist() == [[2, 50, 7], [3, 51, 8]]
    assert len(rows(path, None, "whole")) == 6


def test_a_single_cell_and_a_single_time(write):
    time, listed = ("", 0.0, SINCE | {"bounds": "edges"}), {"coordinates": "time lat lon"}
    cell = {"time": time, "edges": ("two", [0.0, 1]), "lat": ("", 50.0), "lon": ("", 4.0)}
    path = write(**cell, v=("", 7.0, listed))
    for given in (path, xr.load_dataset(path)["v"]):
        check(rows(given), DAYS[:1], [7])
        check(rows(given, "time", "v"), DAYS[:1], [7])
    cell = {"lat": ("lat", [50.0]), "lon": ("lon", [4.0])}
    check(rows(write(time=TIME, **cell, v=("time lat lon", np.ones((3, 1, 1))))), DAYS, 1)
    path = write(time=time, x=("x", [1.0, 2]), v=("x", [7.0, 8]))
    assert read_table(path, time="time")["v"].tolist() == [7, 8]
    name = ("station letter", letters("Aberporth"))
    check(
        rows(write(name=name, time=("time", [0.0], SINCE), v=("station time", [[7.0]]))),
        DAYS[:1],
        7,
    )


@pytest.mark.parametrize(
    ("across", "up", "degrees"),
    [
        ({"axis": "X"}, {"axis": "y"}, None),
        ({"standard_name": "grid_longitude"}, {"standard_name": "grid_latitude"}, None),
        ({"units": "degreeE"}, {"units": "degreeN"}, (0, 1)),
        ({"units": "degreesE"}, {"units": "degreesN"}, (0, 1)),
    ],
)
def test_the_marks_of_coordinates(across, up, degrees, write):
    path = write(
        step=("step", [0.0, 1], {"axis": "T"}),
        b=("b", [1.0, 2], up),
        a=("a", [3.0, 4], across),
        v=("step b a", np.ones((2, 2, 2))),
    )
    columns = opened(path)[1]
    assert (columns.time, columns.space, columns.degrees) == ("step", ("a", "b"), degrees)


def test_a_direction_is_not_a_latitude(write):
    path = write(
        time=TIME,
        wind=("time", [10.0, 20, 30], NORTH),
        lat=("time", [1.0, 2, 3], NORTH),
        lon=("time", [1.0, 2, 3], EAST),
    )
    assert opened(path)[1].inputs == ["time", "lon", "lat"]


@pytest.mark.parametrize("has_valid_time", [True, False])
def test_a_forecast_stands_at_its_valid_time(has_valid_time, write):
    forecast = {
        "time": ("time", [0.0, 1], SINCE | {"standard_name": "forecast_reference_time"}),
        "step": ("", 24.0, {"standard_name": "forecast_period", "units": "hours"}),
        "v": ("time", [5.0, 6], {"coordinates": "step"}),
    }
    path = write(
        **forecast, **({"valid_time": ("time", [1.0, 2], SINCE)} if has_valid_time else {})
    )
    for given in (path, xr.load_dataset(path, decode_timedelta=True)):
        check(rows(given), DAYS[1:], [5, 6])
    check(rows(path, "time"), DAYS[:2], [5, 6])


@pytest.mark.parametrize("kind", ["bounds", "climatology"])
def test_the_edges_of_cells_are_not_data(kind, write):
    edges = ("time two", [[0.0, 1], [1, 2], [2, 3]])
    path = write(
        time=("time", TIME[1], SINCE | {kind: "edges"}), edges=edges, v=("time", [5, 6, 7])
    )
    for given in (path, xr.load_dataset(path), xr.load_dataset(path, decode_coords="all")):
        check(rows(given), DAYS, [5, 6, 7])
    assert read_table(path, time="edges")["edges"].tolist()[:2] == DAYS.tolist()[:2]
    with pytest.raises(ValueError, match="edges of each cell.*Name 'time'"):
        rows(path, "edges", "v")


def test_flags_of_one_letter(write):
    flags = np.array([b"G", b"B", b" "], "S1")
    path = write(
        time=TIME,
        v=("time", [5.0, 6, 7], {"ancillary_variables": "error"}),
        error=("time", [0.1, 0.2, 0.3]),
        quality=("time", flags, {"_FillValue": b" "}),
    )
    assert read_table(path)["quality"].fillna("").tolist() == ["G", "B", ""]
    check(rows(path, where={"quality": "B"}), DAYS[1:2], [6])
    values, flags = ("time x", [[1.0, 2], [3, 4], [5, 6]]), ("time x", letters("GB", "BB", "BG"))
    check(
        rows(write(time=TIME, x=("x", [1, 2]), v=values, q=flags), where={"q": "G"}),
        DAYS[::2],
        [1, 6],
    )


@pytest.mark.parametrize(
    "about",
    [
        {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")},
        {"_Unsigned": "True", "_FillValue": np.int8(-1)},
        {"_Unsigned": "true", "missing_value": np.int8(-1)},
        {"_Unsigned": "true", "valid_max": np.int16(250)},
        {"valid_range": np.array([0, 250], "i2")},
    ],
)
def test_unsigned_bytes(about, write):
    stored = np.array([10, 200, 255], "u1").view("i1")
    path = write(time=TIME, v=("time", stored, about | {"scale_factor": 0.5}))
    check(rows(path), DAYS, [5, 100, np.nan])


@pytest.mark.parametrize(
    ("stored", "about", "expected"),
    [
        ([-1.0, 280, 351], {"valid_range": [0.0, 350]}, [np.nan, 280, np.nan]),
        (np.float32([0.1, 0.2, 0.3]), {"valid_max": 0.2}, [0.1, 0.2, np.nan]),
        ([10.0, 350, 351], {"valid_range": [0.0, 350], "add_offset": -273}, [-263, 77, np.nan]),
        (
            [10, 350, 351],
            {"valid_range": np.int32([0, 350]), "add_offset": -273.0},
            [-263, 77, np.nan],
        ),
        ([-1, 10, 3510], {"valid_range": [0.0, 350], "scale_factor": 0.1}, [np.nan, 1, np.nan]),
        ([1.0, 2, netCDF4.default_fillvals["f8"]], {"scale_factor": 0.5}, [0.5, 1, np.nan]),
    ],
)
def test_a_files_valid_range_is_of_its_stored_values(stored, about, expected, write):
    check(rows(write(time=TIME, v=("time", stored, about))), DAYS, expected)


def test_a_valid_range_takes_no_rows_from_values_in_memory(write):
    about = {"valid_range": np.int32([0, 700]), "scale_factor": 0.5}
    path = write(time=TIME, v=("time", [540, 560, 800], about))
    kelvin = xr.DataArray([270.0, 280, 290], {"time": DAYS}, attrs={"valid_range": [0, 350]})
    with xr.set_options(keep_attrs=True):
        check(rows(kelvin - 273.15), DAYS, [-3.15, 6.85, 16.85])
        check(rows(xr.load_dataset(path)["v"][:2] - 273.15), DAYS[:2], [-3.15, 6.85])
    check(rows(xr.load_dataset(path, decode_cf=False)), DAYS, [270, 280, np.nan])
    with pytest.raises(TableWarning, match="outside its valid range in 1 of"):
        rows(xr.load_dataset(path))
    check(rows(xr.load_dataset(path), allow="valid range"), DAYS, [270, 280, 400])


def times_of(counts, units, allow=None, options=(), **about):
    time = ("time", counts, {"units": units, **about})
    dataset = xr.Dataset({"v": ("time", np.ones(len(counts)))}, {"time": time})
    return rows(dataset, allow=allow, **dict(options))["time"].tolist()


@pytest.mark.parametrize(
    ("count", "units", "expected"),
    [
        (1, "months since 2020-01-31", "2020-02-29"),
        (1, "Months Since 2020-1-1 12:00:00", "2020-02-01 12:00"),
        (-1.5, "month since 2020-06", "2020-04-16"),
        (1, "months since 2020-01-01 local time", "2020-02-01"),
        (2, "years since 2018", "2020-01-01"),
        (2, "weeks since 2020-01-01", "2020-01-15"),
        (2, "hr after 2020-01-01T00:00:00Z", "2020-01-01 02:00"),
        (0, "hours since 1989-12-31 18:00:00 -6", "1990-01-01"),
        (0, "hours since 1992-10-8 15:15:42.5 -6:00", "1992-10-08 21:15:42.5"),
        (0, "d since 2020-01-01 06:00 5:30", "2020-01-01 00:30"),
        (0, "s since 2020-01-01 06:00:00 +530", "2020-01-01 00:30"),
        (0, "min since 2020-01-01 06:00:00 +0530", "2020-01-01 00:30"),
        (0, "days since 2020-01-01 12:00:00+11", "2020-01-01 01:00"),
        (0, "days since 2020-01-01 00:00:00 UTC", "2020-01-01"),
        (1, "days since 20200101", "2020-01-02"),
        (1, "days since 2020-01-01 0600", "2020-01-02 06:00"),
    ],
)
def test_units_of_time(count, units, expected):
    assert times_of([count], units) == [pd.Timestamp(expected)]


def test_a_zone_in_the_units_is_applied_once():
    found = times_of([0], "days since 2020-01-01 00:00 +05:30", options={"timezone": "+05:30"})
    assert str(found[0]) == "2020-01-01 00:00:00+05:30"


def test_julian_days_keep_their_spacing():
    with pytest.raises(TableWarning, match="1900-02-28 is 1900-03-12"):
        times_of([0], "days since 1900-02-28", calendar="julian")
    found = times_of([0, 1, 2], "days since 1900-02-28", "Julian", calendar="JULIAN")
    assert found == pd.date_range("1900-03-12", periods=3).tolist()
    found = times_of([0, 1], "days since 1582-10-04", "Julian")
    assert [str(x.date()) for x in found] == ["1582-10-14", "1582-10-15"]
    assert times_of([1], "days since 0001-01-01", calendar="julian")[0].day == 2


@pytest.mark.parametrize(
    ("units", "about"),
    [
        ("days since 2020-01-01", {"calendar": "none"}),
        ("days since 2020-01-01", {"month_lengths": [30] * 12}),
        ("days since 0000-01-01", {"calendar": "noleap"}),
        ("months since 0000-01-01", {}),
        ("days since launch", {}),
    ],
)
def test_times_that_are_no_dates_stay_numbers(units, about):
    with pytest.raises(TableWarning, match="plain numbers.*--time-format number"):
        times_of([1, 2], units, **about)
    assert times_of([1, 2], units, options={"time_format": "number"}, **about) == [1, 2]


def test_a_group_takes_coordinates_from_outside_it(tmp_path):
    xr.Dataset(coords={"time": DAYS}).to_netcdf(path := tmp_path / "a.nc")
    xr.Dataset({"x": ("time", [1.0, 2, 3])}).to_netcdf(path, "a", group="track")
    inner = xr.Dataset({"v": ("time", [5, 6, 7], {"coordinates": "../track/x"})})
    inner.to_netcdf(path, "a", group="sea")
    check(found := rows(path, "time", "v"), DAYS, [5, 6, 7])
    assert found["x"].tolist() == [1, 2, 3]
