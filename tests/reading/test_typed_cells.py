"""A typed value is never parsed, whatever text stands beside it and whatever the options say."""

import datetime
import io
from decimal import Decimal
from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, to_excel

from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables import read_table
from tfp_stgp.tables.data.cells import read_time
from tfp_stgp.tables.data.roles import identify

pytestmark = pytest.mark.filterwarnings("error::tfp_stgp.tables.options.TableWarning")
DAYS = [datetime.datetime(2020, 2, 27, 6), datetime.datetime(2020, 3, 1)]


def workbook(epoch=WINDOWS_EPOCH, **columns):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch
    for row in (["A title"], [], list(columns), *zip(*columns.values(), strict=True)):
        book.active.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def objects(**columns):
    return pd.DataFrame(columns, dtype=object)


def categories(**columns):
    return objects(**columns).astype("category")


def parquet(**columns):
    return io.BytesIO(pd.DataFrame(columns).to_parquet())


containers = pytest.mark.parametrize("container", [workbook, objects, categories])


@containers
@pytest.mark.parametrize("decimal", [None, ",", "."])
@pytest.mark.parametrize("last", [7, None, "NA", "7"])
def test_typed_numbers_ignore_decimal_marks(container, decimal, last):
    table = container(t=[1.125, 2.125, 3], y=[1.234, 2.125, last], note=["1,5", "a", "b"])
    found = read_table(table, time="t", numbers="y", decimal=decimal)
    np.testing.assert_array_equal(found["y"], [1.234, 2.125, 7 if last in (7, "7") else np.nan])
    assert found["t"].tolist() == [1.125, 2.125, 3]


@containers
def test_text_among_typed_numbers_has_its_own_mark(container):
    found = read_table(container(y=[1.234, "1,5", 0.25, -999, 1e-7]), numbers="y", missing=-999)
    np.testing.assert_array_equal(found["y"], [1.234, 1.5, 0.25, np.nan, 1e-7])
    with pytest.raises(ValueError, match="'1,234' may hold.*--decimal"):
        read_table(container(y=[0.25, "1,234"]), numbers="y")


def test_a_note_does_not_turn_points_into_thousands():
    text = io.StringIO('y,note\n1.234,"1,5"\n7,a\n')
    for table in (text, workbook(y=["1.234", "7"], note=["1,5", "a"])):
        with pytest.raises(ValueError, match="'1.234' may hold.*--decimal"):
            read_table(table, numbers="y")


def test_every_type_of_number():
    decimals = [Decimal("1.234"), None, Decimal("2.125")]
    for table in (parquet(y=decimals), objects(y=[Fraction(617, 500), pd.NA, np.float32(2.125)])):
        found = read_table(table, numbers="y", decimal=",")
        np.testing.assert_array_equal(found["y"], [1.234, np.nan, 2.125])
    assert read_table(objects(y=[True, "no", np.True_]), numbers="y")["y"].tolist() == [1, 0, 1]


def test_columns_that_are_not_read_keep_their_values():
    columns = {"a": [1.234, 7], "b": ["1,5", "x"], "c": DAYS, "d": [True, False], "e": [1.234, "x"]}
    found = read_table(workbook(y=[1, 2], **columns), numbers="y")
    assert {name: cells.tolist() for name, cells in found.drop(columns="y").items()} == columns
    assert found["d"].dtype == bool


@containers
@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("2020-12-02", {}),
        (20201202, {}),
        (datetime.date(2020, 12, 2), {"time_format": "%d.%m.%Y"}),
        ("02.12.2020", {"time_format": "%d.%m.%Y"}),
        ("02/12/2020", {"date_order": "dmy"}),
        (44167, {"time_format": "excel"}),
    ],
)
def test_typed_dates_among_other_cells(container, cell, options):
    table = container(t=[*DAYS, cell, "NA", -999, datetime.date(1901, 1, 1)], y=range(6))
    found = read_table(table, time="t", missing=[-999, "1901-01-01"], **options)["t"]
    assert found.tolist() == [*DAYS, datetime.datetime(2020, 12, 2), *[pd.NaT] * 3]


def test_typed_dates_keep_their_zones():
    berlin, tokyo = (pd.Timestamp(DAYS[0], tz=x) for x in ("Europe/Berlin", "Asia/Tokyo"))
    assert read_table(objects(t=[berlin, tokyo]), time="t")["t"].tolist() == [berlin, tokyo]
    assert str(read_table(objects(t=[berlin, "NA"]), time="t")["t"].dt.tz) == "Europe/Berlin"
    table = objects(t=[berlin, DAYS[0]])
    assert read_table(table, time="t", timezone="Asia/Tokyo")["t"].tolist() == [berlin, tokyo]
    with pytest.raises(ValueError, match="row 1.*no time zone"):
        read_table(table, time="t")


def test_other_typed_times():
    early = [datetime.date(1500, 3, 1), datetime.date(2020, 3, 1)]
    assert read_table(parquet(t=early), time="t")["t"].dt.date.tolist() == early
    assert read_table(objects(t=[pd.Period("2020-03"), "NA"]), time="t")["t"][0] == DAYS[1]
    table = workbook(t=[datetime.timedelta(hours=36), "NA"], y=[1, 2])
    np.testing.assert_array_equal(read_table(table, time="t")["t"], [1.5, np.nan])


@containers
@pytest.mark.parametrize(
    ("cells", "role", "message"),
    [
        ([*DAYS, 44167], "time", "'44167' is a number among dates.*--time-format excel"),
        ([datetime.time(6), *DAYS], "time", "'06:00:00' is a time of day"),
        ([1.5, DAYS[1]], "numbers", "'2020-03-01 00:00:00' is a date"),
    ],
)
def test_a_cell_of_the_wrong_type_is_named(container, cells, role, message):
    with pytest.raises(ValueError, match=message):
        read_table(container(x=cells), **{role: "x"})


def test_dates_that_a_spreadsheet_half_converted():
    with pytest.warns(TableWarning, match="swapped their day and month"):
        read_table(workbook(t=[datetime.date(2020, 12, 1), "13/01/2020"]), time="t")


@pytest.mark.parametrize("container", [workbook, objects])
def test_numbers_under_a_pattern_get_their_zeros_back(container):
    def read(cell, pattern):
        return str(read_table(container(t=[cell]), time="t", time_format=pattern)["t"][0].date())

    assert read(1122020, "%d%m%Y") == "2020-12-01"
    assert read(2020.10, "%Y.%m") == "2020-10-01"
    assert read(2020058, "%Y%j") == "2020-02-27"
    with pytest.raises(ValueError, match="'2020.5' does not fit"):
        read(2020.5, "%Y")


def test_each_workbook_counts_days_from_its_own_start():
    def numbered(epoch):
        return workbook(epoch, t=[to_excel(x, epoch) for x in DAYS], y=[1, 2])

    table = Table.of(numbered(MAC_EPOCH), ["t"], time_format="excel")
    assert table.times("t").shown().tolist() == DAYS
    # As a model that was fitted to that table reads later ones.
    columns = identify(table, "t", "y", (), (), None, None)
    for epoch in (WINDOWS_EPOCH, MAC_EPOCH):
        for later in (numbered(epoch), workbook(epoch, t=DAYS)):
            found = read_time(columns.open(later, time_format="excel"), columns)
            assert columns.times(found).shown().tolist() == DAYS
        with pytest.raises(ValueError, match="--time-format excel"):
            read_time(columns.open(numbered(epoch)), columns)


@pytest.mark.parametrize("days", [[1, 59, 61], [2, 60, 61]], ids=["Excel", "LibreOffice"])
def test_the_first_day_numbers_of_1900(days):
    found = read_table(workbook(t=days), time="t", time_format="excel")["t"]
    assert found.astype(str).tolist() == ["1900-01-01", "1900-02-28", "1900-03-01"]
