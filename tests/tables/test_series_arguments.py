"""An argument that is a pandas Series goes by its index."""

import numpy as np
import pandas as pd
import pytest
from small_tables import cells, fitted
from support import assert_close

from tfp_stgp.inference.data.checks import as_data


def test_weights_and_groups_are_aligned_with_the_rows():
    model, table = fitted("exact"), cells().set_axis(list("abcdefghijklmnopqr"))
    expected = model.aggregate(table, by="t", weights="area")
    backwards = table[::-1]
    pd.testing.assert_frame_equal(
        model.aggregate(table, by=backwards.t, weights=backwards.area), expected
    )
    by_position = model.aggregate(table, by="t", weights=backwards.area.to_numpy())
    assert np.abs(by_position["mean"] - expected["mean"]).min() > 1
    with pytest.raises(ValueError, match="`weights` lacks the rows labelled 'a', 'b'.*to_numpy"):
        model.aggregate(table, weights=table.area.reset_index(drop=True))
    with pytest.raises(ValueError, match="labels repeat"):
        model.aggregate(table, weights=table.area.set_axis(["a"] * len(table)))


def test_a_maps_values_and_bounds_and_a_place_go_by_their_labels():
    model, x = fitted("exact"), pd.Series([4.0, 5, 6, 7])
    expected = model.grid(resolution=2, bounds=(1, 2, 3, 4), values={"x": x.to_numpy()})
    bounds = pd.Series({"south": 3, "north": 4, "west": 1, "east": 2})
    found = model.grid(resolution=2, bounds=bounds, values={"x": x[::-1]})
    pd.testing.assert_frame_equal(found, expected)
    assert set(model.grid(resolution=2, values=pd.Series({"x": 5.0})).x) == {5}
    assert_close(model.sampling_design.station(pd.Series({"b": 2.0, "a": 1.0}))[1:3], [1, 2])


def test_arrays_in_different_orders_are_warned_of():
    table = pd.DataFrame({"t": [0.0, 1, 2], "y": [5.0, 6, 7]})
    with pytest.warns(UserWarning, match="same labels in different orders.*reindex"):
        as_data((table[["t"]], table[["y"]][::-1]))
