"""Which rows count as copies or strays, and which only look like them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data import faults
from tfp_stgp.tables.data.cells import locate_rows
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.data.schema import Rows
from tfp_stgp.tables.families import family_named


def warnings_of(frame, space=()):
    table = Table.of(frame, [])
    columns = identify(table, "t", "y", space, (), None, None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rows, positions = locate_rows(table, columns, family_named("gaussian"))
        faults.warn_of_faults(table, columns, rows, positions)
    return [str(x.message) for x in caught]


@given(st.integers(0, 999), st.integers(3, 40))
def test_each_copy_is_found_and_its_original_is_kept(seed, count):
    random = np.random.default_rng(seed)
    index = random.permutation(np.append(np.arange(200), random.integers(0, 200, count)))
    rows = Rows(np.arange(200.0)[index, None], random.normal(size=200)[index])
    assert sorted(index[~faults.copies(rows)]) == list(range(200))


@given(st.integers(0, 999), st.sampled_from([0.1, 0.3, 1.0, 5.0]))
def test_rounded_replicates_are_not_copies(seed, noise):
    random, times = np.random.default_rng(seed), np.repeat(np.arange(100.0), 2)
    values = np.round(np.sin(times / 9) + random.normal(0, noise, 200))
    assert not faults.copies(Rows(times[:, None], values)).any()


def test_a_mistyped_time_is_named():
    times = pd.Series(pd.date_range("2024-01-01", periods=60))
    times[17] = pd.Timestamp("2042-01-18")
    (message,) = warnings_of(pd.DataFrame({"t": times, "y": np.sin(np.arange(60))}))
    assert "row 17, column 't'" in message and "far from all the other rows" in message


def test_a_remote_station_and_the_date_line_are_no_faults():
    t, station = (x.ravel() for x in np.indices((20, 30)))
    lon = (179.5 + station / 29 + 180) % 360 - 180
    table = pd.DataFrame({"t": t, "lon": lon, "lat": np.where(station, station / 30, 60)})
    assert not warnings_of(table.assign(y=np.sin(t + station)), ["lon", "lat"])


@pytest.mark.parametrize("wrong", [False, True])
def test_a_position_off_a_track_is_named(wrong):
    t = np.delete(np.arange(900), np.arange(300, 400))  # The track has a gap, and circles twice.
    table = pd.DataFrame({"t": t, "lon": 0.8 * t % 360, "lat": 60 * np.sin(t / 70), "y": np.sin(t)})
    if wrong:
        table.loc[350, "lon"] = 144.0
    messages = warnings_of(table, ["lon", "lat"])
    assert len(messages) == wrong and all("row 350, column 'lon'" in x for x in messages)
