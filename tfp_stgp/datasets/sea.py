"""Monthly temperatures of the equatorial Pacific. CREDIT.md gives the source and the licence."""

from importlib import resources
from typing import NamedTuple

import numpy as np
import pandas as pd

CREDIT = "OSTIA sea temperatures © British Crown copyright, Met Office (Open Government Licence)"
_STATIONS, _MISSING, LATER_MONTHS = 60, 0.2, 6


class SeaTemperatures(NamedTuple):
    """A grid of monthly means, as arrays.

    :param months: [T], as `datetime64[M]`.
    :param latitude: degrees north.
    :param longitude: degrees east, from 0 to 360.
    :param celsius: [T, latitudes, longitudes].
    """

    months: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    celsius: np.ndarray

    def as_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return X [N, 3] and the temperatures Y [N, 1] in °C, with a row for each month and cell.

        The columns of X are the months since the first one, the longitude and the latitude.
        """
        axes = np.arange(len(self.months)), self.latitude, self.longitude
        month, latitude, longitude = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
        return np.column_stack([month, longitude, latitude]), self.celsius.reshape(-1, 1)

    def as_table(self) -> pd.DataFrame:
        """Return a row for each month and cell, with the columns date, lon, lat and temperature."""
        (month, lon, lat), Y = self.as_rows()[0].T, self.celsius.ravel()
        dates = self.months[month.astype(int)].astype("M8[us]")
        return pd.DataFrame({"date": dates, "lon": lon, "lat": lat, "temperature": Y})


def sea_temperatures() -> SeaTemperatures:
    """Return the Met Office's OSTIA monthly means for the equatorial Pacific, 2006 to 2010.

    They are under the Open Government Licence.
    """
    source = resources.files("tfp_stgp.datasets") / "sea_temperatures.npz"
    with source.open("rb") as file, np.load(file) as data:
        celsius = data["hundredths_celsius"] / 100
        return SeaTemperatures(data["months"], data["latitude"], data["longitude"], celsius)


def sea_stations() -> pd.DataFrame:
    """Return the rows of `sea_temperatures` that a small network of stations would have read.

    It has 60 random cells. A fifth of their readings are left out, and so are the last six months.

        >>> stgp.datasets.sea_stations().columns.tolist()
        ['date', 'lon', 'lat', 'temperature']
    """
    sea = sea_temperatures()
    table, random = sea.as_table(), np.random.default_rng(0)
    is_station = np.tile(random.permutation(sea.celsius[0].size) < _STATIONS, len(sea.months))
    past = table["date"] < sea.months[-LATER_MONTHS]
    return table[is_station & past & (random.random(len(table)) > _MISSING)]
