"""Tables whose rows belong to named series or stations."""

import json

import numpy as np
import pandas as pd
import pytest

import tfp_stgp as stgp
from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data import faults
from tfp_stgp.tables.data.cells import read_inputs
from tfp_stgp.tables.data.design import Design
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.data.schema import Rows

ROLES = {"time": "day", "target": "sales", "progress": False}


def shops() -> pd.DataFrame:
    """Return three series, named by two columns, which end on different days."""
    rng, parts = np.random.default_rng(0), []
    for shop, item, days, level in (("b", 7, 40, 10), ("a", 10, 30, 50), ("a", 7, 35, 30)):
        day, sales = pd.date_range("2024-01-01", periods=days), rng.normal(level, 1, days)
        parts.append(pd.DataFrame({"day": day, "shop": shop, "item": item, "sales": sales}))
    return pd.concat(parts, ignore_index=True).astype({"shop": "category", "item": "int16"})


@pytest.fixture(scope="module")
def fitted():
    return stgp.fit_table(shops(), series=["shop", "item"], method="exact", **ROLES)


def design_of(frame: pd.DataFrame, series) -> Design:
    table = Table.of(frame, [])
    columns = identify(table, "day", "sales", (), (), None, None, series=series)
    return Design(columns, read_inputs(table, columns))


def test_outputs_carry_the_names_with_their_types(fitted):
    table, names = shops(), ["shop", "item"]
    pd.testing.assert_frame_equal(fitted.data[names], table[names])
    totals = fitted.aggregate(table, by=names)
    for output in (fitted.forecast(2), fitted.residuals(), fitted.predict(table), totals):
        assert output[names].dtypes.equals(table[names].dtypes)
    assert [fitted.scaling.columns.series_name(i) for i in range(3)] == ["a, 7", "a, 10", "b, 7"]


@pytest.mark.parametrize(
    "names",
    [
        pd.array(["x", "NA"], "string[pyarrow]"),
        pd.array([2**60, 3], "Int64"),
        [1.0, 2.5],
        [True, False],
        ["007", 7],
        pd.to_datetime(["2020-01-01", "2021-06-01"], utc=True),
        pd.Categorical([3, 1], [3, 2, 1], ordered=True),
    ],
)
def test_names_of_any_type_come_back_as_they_were(names):
    table = pd.DataFrame({"day": [1, 2], "name": names, "sales": 0.0})
    design = design_of(table, "name")
    pd.testing.assert_series_equal(design.columns.frame(design.inputs)["name"], table["name"])


def test_each_series_is_forecast_from_its_own_last_time(fitted):
    ends = shops().groupby(["shop", "item"], observed=True).day.max()
    days = fitted.forecast("3d").groupby(["shop", "item"], observed=True).day
    assert (days.min() - ends == pd.Timedelta("1d")).all()
    assert (days.max() - ends == pd.Timedelta("3d")).all()


def test_staggered_series_keep_their_own_step():
    weeks = pd.date_range("2024-01-01", periods=10, freq="7D")
    parts = [
        pd.DataFrame({"day": weeks + pd.Timedelta(days=i), "name": i, "sales": 0.0})
        for i in range(7)
    ]
    design = design_of(pd.concat(parts), "name")
    inputs, columns = design.forecast(1, None, None)
    assert columns.frame(inputs).day.tolist() == [x.day.max() + pd.Timedelta("7d") for x in parts]


def test_a_new_series_is_named_in_a_warning_and_update_takes_it(fitted):
    new = shops().head(20).assign(shop="c", sales=lambda x: x.sales + 10)
    with pytest.warns(UserWarning, match="not seen the series 'c, 7'"):
        forecast = fitted.forecast(1, places=new.head(1))
    assert forecast.shop.tolist() == ["c"]
    forecast = fitted.update(new).forecast(1)
    assert forecast.shop.tolist() == ["a", "a", "b", "c"]
    assert forecast.day.iloc[-1] == pd.Timestamp("2024-01-21")


def test_a_row_with_no_name_is_left_out_with_a_warning(fitted):
    table = shops().head(2).assign(item=[7, None])
    with pytest.warns(UserWarning, match="column 'item'.* is missing"):
        assert fitted.predict(table)["mean"].isna().tolist() == [False, True]


def test_saving_and_exporting_carry_the_names(fitted, tmp_path):
    stgp.save(fitted, tmp_path / "model")
    pd.testing.assert_frame_equal(stgp.load(tmp_path / "model").forecast(2), fitted.forecast(2))
    stgp.export(fitted, tmp_path / "served")
    described = json.loads((tmp_path / "served/assets.extra/inputs.json").read_text())
    assert '"codes": {"a, 7": 0, "a, 10": 1, "b, 7": 2}' in json.dumps(described)


def test_stations_are_predicted_by_name_or_by_place():
    rng = np.random.default_rng(1)
    places = pd.DataFrame({"name": list("pqrs"), "x": [0.0, 1, 0, 2], "y": [0.0, 0, 1, 2]})
    table = places.merge(pd.DataFrame({"day": range(15)}), how="cross")
    table["sales"] = rng.normal(table.x + np.sin(table.day / 3), 0.1)
    fitted = stgp.fit_table(table, space=["x", "y"], series="name", **ROLES)
    expected = fitted.predict(table)["mean"]
    for columns in (["day", "name"], ["day", "x", "y"]):
        np.testing.assert_allclose(fitted.predict(table[columns])["mean"], expected)
    assert (
        fitted.forecast(1)[["name", "x", "y"]].sort_values("name", ignore_index=True).equals(places)
    )
    assert "name" not in fitted.grid(resolution=2)
    with pytest.raises(ValueError, match=r"'t' is not a station with one known place"):
        fitted.predict(pd.DataFrame({"day": [1], "name": "t"}))


def test_copies_and_stray_times_are_judged_within_each_series():
    def check(table: pd.DataFrame) -> int:
        opened = Table.of(table, [])
        columns = identify(opened, "day", "sales", (), (), None, None, series="name")
        rows = Rows(read_inputs(opened, columns), table.sales.to_numpy())
        faults.warn_of_faults(opened, columns, rows, np.arange(len(table)))
        return int(faults.copies(rows).sum())

    name, day = (x.ravel() for x in np.indices((6, 200)))
    twins = pd.DataFrame({"name": name, "day": day, "sales": np.sin(day)})
    table = pd.concat([twins, twins.head(12).assign(name=6, day=10**6 + day[:12])])
    assert check(table) == 0
    table.iloc[3, 1] = 10**6
    with pytest.warns(UserWarning, match="'1000000' lies far from"):
        check(table)


def test_what_one_series_does_is_not_taken_for_what_all_share():
    table = shops().head(40).assign(sales=lambda x: x.sales + 5 * np.sin(x.index / 4))
    fitted = stgp.fit_table(table, series="item", method="exact", **ROLES)
    rows = [fitted.inputs(table), fitted.inputs(table) + np.array([0, 1])]
    assert not fitted.model.kernel(*rows).numpy().any()


@pytest.mark.parametrize("from_file", [False, True])
def test_a_country_without_a_province_is_a_series(from_file, tmp_path):
    names = pd.DataFrame(
        {"province": [None, "Ontario", None], "country": ["Italy", "Canada", None]}
    )
    table = names.merge(pd.DataFrame({"t": np.arange(12)}), how="cross")
    table["y"] = np.repeat([100.0, 10.0, 1.0], 12) + np.random.default_rng(0).normal(0, 0.1, 36)
    table.to_csv(tmp_path / "cases.csv", index=False)
    source = tmp_path / "cases.csv" if from_file else table
    with pytest.warns(UserWarning, match="and 11 more like it.*is missing"):
        fitted = stgp.fit_table(
            source, time="t", target="y", series=["province", "country"], progress=False
        )
    forecast = fitted.forecast(1)
    assert forecast[["province", "country"]].values.tolist() == [
        ["", "Italy"],
        ["Ontario", "Canada"],
    ]
    np.testing.assert_allclose(forecast["mean"], [100, 10], atol=0.3)
    np.testing.assert_allclose(
        fitted.predict(forecast[["province", "country", "t"]])["mean"], forecast["mean"]
    )
    stgp.plotting.series(fitted, "Italy")
