"""Arranging a network's rows as one series for each station, on a regular lattice of times."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from tfp_stgp.inference.data.timeline import distinct_places

from ..geometry import Geometry, columns_of
from ..settings import Settings

_OFF_THE_LATTICE = 0.25  # A row this many steps from every time of the lattice is not used.
_LEAST_USABLE = 0.95  # the share of the rows that must each have a cell of the lattice
_LEAST_FILLED = 0.4  # the share of the cells that must have a row
_SPARE = 0.1  # Empty times pad the record by this share, so the FFT does not join its ends.


class StationSeries(NamedTuple):
    places: np.ndarray  # [S, D], a row of X for each station
    values: np.ndarray  # [T, S], with NaN where there is no row


def _fullest_stretch(times: np.ndarray, length: int) -> np.ndarray:
    """Return a mask of the sorted times in the stretch of that length that holds the most."""
    start = times[np.argmax(np.searchsorted(times, times + length) - np.arange(len(times)))]
    return np.asarray((start <= times) & (times < start + length))


def _least_times(geometry: Geometry, settings: Settings) -> int:
    return max(settings.times_per_station * geometry.places, settings.network_times[0])


def is_network(geometry: Geometry, settings: Settings) -> bool:
    """Return whether the stations are few enough, and the times many enough, for covariances."""
    fewest, most = settings.network_stations
    return fewest <= geometry.places <= most and geometry.times >= _least_times(geometry, settings)


def network_record(
    X: np.ndarray, values: np.ndarray, geometry: Geometry, settings: Settings
) -> StationSeries | None:
    """Return the values [N] of rows X, in time order, as a table of times by stations.

    The result is None if the times are irregular, or if too many cells would be empty.
    """
    places, stations = distinct_places(X, columns_of(geometry.axes))
    steps = (X[:, 0] - X[0, 0]) / geometry.step
    # The lattice follows the rows' mean phase, since the first time may be off it.
    steps -= np.angle(np.exp(2j * np.pi * steps).mean()) / (2 * np.pi)
    times = np.round(steps).astype(int)
    is_first = np.zeros(len(X), bool)
    is_first[np.unique(times * len(places) + stations, return_index=True)[1]] = True
    usable = is_first & (np.abs(steps - times) < _OFF_THE_LATTICE)
    if usable.mean() < _LEAST_USABLE:
        return None
    usable &= _fullest_stretch(times, settings.network_times[1])
    times = times[usable] - times[usable].min()
    length = int(times.max()) + 1
    is_sparse = len(times) < _LEAST_FILLED * length * len(places)
    if is_sparse or length < _least_times(geometry, settings):
        return None
    cells = np.full(
        [scipy.fft.next_fast_len(int((1 + _SPARE) * length), True), len(places)], np.nan
    )
    cells[times, stations[usable]] = values[usable]
    return StationSeries(places, cells)
