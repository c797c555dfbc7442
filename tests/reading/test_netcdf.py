"""NetCDF and xarray, by the CF conventions."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import check, opened, rows

from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables import read_table

DAYS = pd.date_range("2020-02-28", periods=3)


def grid():
    values = 280 + np.arange(12.0).reshape(3, 2, 2) / 4
    values[0, 0, 1] = np.nan
    axes = {"time": DAYS, "latitude": [50.0, 49.0], "longitude": [350.0, 370.0]}
    return xr.DataArray(values, axes, name="t2m", attrs={"units": "K"})


def series(times, **attributes):
    return xr.Dataset({"v": ("time", np.ones(len(times)))}, {"time": ("time", times, attributes)})


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_packed_grid(form, tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 280, "_FillValue": -32767}
    grid().to_netcdf(path := tmp_path / "a.nc", format=form, encoding={"t2m": packing})
    expected = grid().to_dataframe().reset_index()[["time", "longitude", "latitude", "t2m"]]
    with xr.open_dataset(path, decode_cf=False) as raw:
        for given in (path, path.read_bytes(), grid(), grid().to_dataset(), raw):
            pd.testing.assert_frame_equal(rows(given), expected, check_dtype=False)
            table, columns = opened(given)
            assert (table.labels.units["t2m"], columns.degrees) == ("K", (0, 1))
    assert read_table(path, time="time").shape == (12, 4)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated or damaged"):
        rows(path)


def test_levels_are_chosen_or_warned_of():
    levels = xr.concat([grid(), grid() + 1], pd.Index([850, 500], name="level"))
    with pytest.raises(TableWarning, match="--where level=850"):
        rows(levels)
    pd.testing.assert_frame_equal(rows(levels, where={"level": "500"}), rows(grid() + 1))


@pytest.mark.parametrize("contiguous", [True, False])
def test_ragged_stations(contiguous, tmp_path):
    link = ("station", [2, 1], {"sample_dimension": "obs"})
    link = link if contiguous else ("obs", [0, 0, 1], {"instance_dimension": "station"})
    xr.Dataset(
        {
            "link": link,
            "name": ("station", np.array([b"007", b"B"])),
            "east": ("station", [1.0, 2.0], {"units": "degrees_east"}),
            "north": ("station", [3.0, 4.0], {"units": "degrees_north"}),
            "when": ("obs", [0.0, 24, 48], {"units": "hours since 2020-02-28"}),
            "v": ("obs", [5.0, 6.0, 77.0], {"valid_max": 40.0}),
        }
    ).to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    check(found := rows(path, "when", "v"), DAYS, [5, 6, np.nan])
    assert found["east"].tolist() == [1, 1, 2]
    check(rows(path, "when", "v", where={"name": "007"}), DAYS[:2], [5, 6])


def test_the_calendars_of_climate_models():
    units = {"units": "days since 2020-01-01"}
    check(rows(series([58, 59], calendar="noleap", **units)), ["2020-02-28", "2020-03-01"], 1)
    monthly = series([15, 45, 75], calendar="360_day", **units)
    for given in (monthly, xr.decode_cf(monthly)):
        check(rows(given), ["2020-01-16", "2020-02-16", "2020-03-16"], 1)
    days = rows(series(np.arange(720), calendar="360_day", **units), allow="360_day")["time"]
    assert set(days.diff().dt.days[1:]) == {1, 2}
    assert days[[0, 359, 360]].astype(str).tolist() == ["2020-01-01", "2020-12-31", "2021-01-01"]
    months = series([0.5, 13], units="months since 1960-01-01", calendar="360")
    check(rows(months), ["1960-01-16 12:00", "1961-02-01"], 1)
    check(rows(series([17067072.0], units="hours since 1-1-1 00:00:0.0")), ["1948"], 1)


def test_a_huge_variable_is_refused_before_it_is_loaded(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for name, size in (("time", 10**10), ("level", 3)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", [name], zlib=True)
        file.createVariable("v", "f4", ["time", "level"], zlib=True)
    for options in ({}, {"where": {"time": 0}}):
        with pytest.raises(ValueError, match="past the limit"):
            rows(path, "time", "v", **options)


def test_cells_that_were_never_written(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "f8", ["time"])[:] = [20, 44, 68]
        file["time"].units = "hours since 2020-02-27 00:00 -04:00"
        file.createVariable("packed", "i2", ["time"]).scale_factor = 0.5
        file.createVariable("plain", "f4", ["time"])
        file["packed"][:2] = file["plain"][:2] = [1.5, 2]
    for name in ("packed", "plain"):
        check(rows(path, "time", name), DAYS, [1.5, 2, np.nan])


def test_groups(tmp_path):
    days = xr.Dataset(coords={"time": DAYS})
    for group, name, value in (("north", "v", 1), ("south", "v", 2), ("sea", "w", 3)):
        dataset = days.assign({name: ("time", [value] * 3)})
        dataset.to_netcdf(path := tmp_path / "a.nc", group=group, mode="w" if value == 1 else "a")
    check(rows(path, "time", "w"), DAYS, 3)
    with pytest.raises(ValueError, match="--sheet /north"):
        rows(path, "time", "v")
    check(rows(path, "time", "v", sheet="/north"), DAYS, 1)
    check(rows(path, "time", "v", sheet="south"), DAYS, 2)


def test_times_that_have_a_zone():
    days = DAYS.tz_localize("Europe/Berlin")
    check(rows(xr.DataArray([1, 2, 3], {"time": days})), days, [1, 2, 3])
