"""Rebuild tfp_stgp/datasets/sea_temperatures.npz. Needs: pip install iris-sample-data netCDF4"""

from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np

TARGET = Path(__file__).parent.parent / "tfp_stgp" / "datasets" / "sea_temperatures.npz"

with netCDF4.Dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as source:
    longitude = source["longitude"][:].data
    keep = np.flatnonzero((longitude > 174.9) & (longitude < 268))[::2]  # open sea throughout
    kelvin = source["surface_temperature"][:, :, keep]
    dates = netCDF4.num2date(source["time"][:], source["time"].units)
    assert not np.ma.is_masked(kelvin)
    np.savez_compressed(
        TARGET,
        months=np.array([f"{date.year}-{date.month:02}" for date in dates], "datetime64[M]"),
        latitude=source["latitude"][:].data.astype(float).round(3),
        longitude=longitude[keep].astype(float).round(3),
        hundredths_celsius=np.round((kelvin.data - 273.15) * 100).astype(np.int16),
    )
