"""What we write as NetCDF follows CF-1.8, and reads back as the rows that were written."""

import re
from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data.cells import read_inputs
from tfp_stgp.tables.data.design import Design
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.predict.map_methods import MapMethods
from tfp_stgp.tables.predict.netcdf_output import rows_to_xarray

DAYS = pd.date_range("2020-03-27", periods=4)
TIMES = {
    "dates": DAYS,
    "a zone": DAYS.tz_localize("Europe/Berlin"),
    "an offset": (DAYS + pd.Timedelta("1.000001s")).tz_localize("+05:30"),
    "numbers": np.arange(4),
    "durations": DAYS - DAYS[0],
}
NAMES = ["Date Time", "Lon (°)", "Lat (°)"]


def stand_in(times):
    """Return a model's columns and design, with a mean that is its longitude."""
    cells = [(t, x, y, 1.0) for t in times for x in (4.0, 6.0) for y in (50.0, 51.0)]
    table = Table.of(pd.DataFrame(cells, columns=[*NAMES, "v"]), [])
    columns = identify(table, NAMES[0], "v", NAMES[1:], (), None, None)
    design = Design(columns, read_inputs(table, columns))

    class Model(MapMethods):
        sampling_design, scaling, units = design, SimpleNamespace(columns=columns), "K"

        def predict_at_inputs(self, inputs, *_):
            return {"mean": inputs[:, 1], "p_above": np.full(len(inputs), 0.5)}

    return Model()


def require_cf(path):
    with netCDF4.Dataset(path) as file:
        assert file.Conventions == "CF-1.8" and file.title and file.history
        for name, variable in file.variables.items():
            assert re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)  # 2.3
            assert variable.dtype in (str, "i1", "i2", "i4", "f4", "f8")  # 2.2
            assert variable.long_name  # 3.2
            assert set(getattr(variable, "coordinates", "").split()) <= set(file.variables)  # 5
            if getattr(variable, "standard_name", "") == "time":  # 4.4
                assert " since " in variable.units and variable.calendar
            if variable.dimensions == (name,):  # 1.2 and 2.5.1
                assert not {"_FillValue", "missing_value"} & set(variable.ncattrs())
                assert set(np.sign(np.diff(variable[:]))) in ({1}, {-1})


@pytest.mark.parametrize("kind", TIMES)
def test_maps(kind, tmp_path):
    fitted = stand_in(times := TIMES[kind])
    maps = fitted.to_xarray([times[i] for i in (2, 0, 3, 0)], 3)
    maps.to_netcdf(path := tmp_path / "a.nc")
    require_cf(path)
    columns = fitted.scaling.columns
    expected = read_inputs(
        columns.open(pd.concat([fitted.grid(times[i], resolution=3) for i in (0, 2, 3)])), columns
    )
    for written in (path, maps):
        table = columns.open(written, timezone=columns.zone)
        np.testing.assert_array_equal(read_inputs(table, columns), expected)
        np.testing.assert_array_equal(table.numbers("mean"), expected[:, 1])
    assert [maps[x].units for x in ("mean", "p_above", "Lon____")] == ["K", "1", "degrees_east"]
    xr.testing.assert_identical(fitted.to_xarray(maps["Date_Time"], 3), maps)


def test_rows_of_every_type(tmp_path):
    fitted = stand_in(DAYS)
    rows = fitted.grid(DAYS[0], resolution=2).assign(
        row=[2, 1, 1, 2],
        large=2**40,
        code=2**60 + 1,
        gaps=pd.array([True, None, False, True]),
        **{"2 m/s": np.uint8(200), "a b": "é", "a_b": True, "année": [None, *DAYS[1:]]},
    )
    rows_to_xarray(fitted, rows, 0.9).to_netcdf(path := tmp_path / "a.nc")
    require_cf(path)
    found = xr.load_dataset(path)
    assert set(found.coords) == {"Date_Time", "Lon____", "Lat____", "crs"}
    first = {x.long_name: x.values[0] for x in found.data_vars.values()}
    assert [first[x] for x in ("row", "large", "2 m/s", "a b")] == [2, 2**40, 200, "é"]
    assert first["code"] == str(2**60 + 1) and found["a_b"].all()
    np.testing.assert_array_equal(found["gaps"], [1, np.nan, 0, 1])
    np.testing.assert_array_equal(found["annee"], rows["année"])
