"""Steps, horizons and periods, against pandas' own calendar."""

import io

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.frequencies import to_offset

from tfp_stgp.files.reading.dates import DAY
from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data.cells import read_time
from tfp_stgp.tables.data.durations import duration, future, period_length, usual_step
from tfp_stgp.tables.data.roles import identify

CALENDAR = [
    "MS",
    "2MS",
    "ME",
    "QS",
    "QE",
    "QS-FEB",
    "YS",
    "YE",
    "YS-JUL",
    "W-MON",
    "2W-FRI",
    "B",
    "BMS",
    "BME",
    "BQE",
    "BYS",
    "SMS",
    "SME",
]
LASTS = [
    pd.Timestamp("2020-01-01"),
    pd.Timestamp("2020-02-29"),
    pd.Timestamp("2020-03-28 10:00", tz="Europe/Berlin"),  # The clocks change that night.
]


def forecast(last, horizon, step=None):
    times = Table.of(pd.DataFrame({"t": [last]}), []).times("t")
    return times._replace(values=future(times, horizon, step)).shown().tolist()


def after(last, **options):
    return [x for x in pd.date_range(last, **options) if x > last]


@pytest.mark.parametrize("last", LASTS, ids=str)
@pytest.mark.parametrize(
    "step",
    [*CALENDAR, *["D", "24h", "1h30min", "bh", "s", "ms", "250us"], pd.offsets.MonthEnd()],
    ids=str,
)
def test_a_step_is_pandas_frequency(last, step):
    assert forecast(last, 5, step) == after(last, periods=6, freq=step)[:5]


@pytest.mark.parametrize("last", LASTS, ids=str)
@pytest.mark.parametrize("alias", CALENDAR)
def test_a_horizon_ends_where_pandas_does(last, alias):
    assert forecast(last, "4y", alias) == after(last, end=last + pd.DateOffset(years=4), freq=alias)
    assert forecast(last, alias, "1d")[-1] == last + to_offset(alias)


def test_month_starts_from_a_months_start_are_months():
    for horizon in ("1y", "365d", "12MS", "YS", 12):
        assert forecast(LASTS[0], horizon, "MS") == forecast(LASTS[0], 12, "1mo")


@pytest.mark.parametrize(
    ("spellings", "days"),
    [
        ("1y Y YS YE 12MS 4QE 1Year", 365.2425),
        ("1mo 1MO MS ME", 365.2425 / 12),
        ("1w W W-MON 7D 168H", 7),
        ("1min 1MIN 60S 60000ms", 60 / DAY),
    ],
)
def test_periods(spellings, days):
    for period in spellings.split():
        assert period_length(period, True) == pytest.approx(days * DAY, rel=1e-12)


@pytest.mark.parametrize(
    ("value", "cure"),
    [
        *((x, "mo for months.*min for minutes") for x in ("M", "6m")),
        *((x, "MS for month starts, or ms for") for x in ("Ms", "5mS")),
        ("Q", "QS for quarter starts"),
        ("AS", "YS"),
        ("15T", "min for minutes"),
        ("5ns", "microsecond"),
        ("-1MS", "positive"),
        ("0B", "positive"),
        *((x, "with a unit") for x in ("1.5MS", "3", "", None, "fortnight")),
    ],
)
def test_what_is_unclear_is_refused_with_the_cure(value, cure):
    with pytest.raises(ValueError, match=cure):
        duration(value, True, "step")


def test_working_days_are_no_period():
    with pytest.raises(ValueError, match="fixed length.*'1w'"):
        period_length("5B", True)


@pytest.mark.parametrize(
    ("frequency", "zone", "horizon", "count"),
    [
        ("MS", None, "1y", 12),
        ("ME", None, "365d", 12),
        ("QS", None, 3, 3),
        ("YS", None, "2 years", 2),
        ("28D", None, "8w", 2),
        ("D", "Europe/Berlin", "90d", 90),
        ("h", "Europe/Berlin", pd.Timedelta(days=90), 2160),
    ],
)
def test_forecast_times_follow_the_calendar(frequency, zone, horizon, count):
    every = pd.date_range("2019-12-01", periods=30 + count, freq=frequency, tz=zone)
    times = Table.of(pd.DataFrame({"t": every[:30]}), []).times("t")
    assert times._replace(values=future(times, horizon, None)).shown().tolist() == list(every[30:])


def continued(past, horizon, step=None):
    times = Table.of(pd.DataFrame({"t": past}), []).times("t")
    return times._replace(values=future(times, horizon, step)).as_given().tolist()


def monthly(*days):
    starts = pd.date_range("2018", periods=80, freq="MS")
    return pd.DatetimeIndex([x + pd.DateOffset(day=day) for x in starts for day in days])


def every(frequency, **options):
    return pd.date_range("2018", periods=120, freq=frequency, **options)


RECORDS = {
    **{f"day {x}": monthly(x) for x in (28, 29, 30, 31)},
    **{x: every(x) for x in [*CALENDAR, "WOM-2TUE", "SMS-16", "28D", "3D"]},
    "last Fridays": every(pd.offsets.LastWeekOfMonth(weekday=4)),  # pandas 2.2.0 has no alias.
    "thirds of months": monthly(1, 11, 21),
    "pay days": monthly(25).map(pd.offsets.BDay().rollback),
    "quarterly on the 30th": every("QS-FEB").map(lambda x: x + pd.DateOffset(day=30)),
    "Sunday to Thursday": every(pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu")),
    "closing prices": (every("B") + pd.Timedelta("16h")).tz_localize("America/New_York"),
    "business hours": pd.date_range("2018", periods=200, freq="bh")[40:],
    "three readings a day": pd.DatetimeIndex(
        [x + pd.Timedelta(hours=hour) for x in every("D")[:40] for hour in (7, 14, 21)]
    ),
}


@pytest.mark.parametrize("holes", [0, 3])
@pytest.mark.parametrize("name", RECORDS)
def test_a_forecast_keeps_the_datas_calendar(name, holes):
    record, random = RECORDS[name], np.random.default_rng(0)
    for end in range(50, 54, 1 if name.startswith("day") else 3):
        past = record[:end].delete(random.choice(end - 1, holes, replace=False))
        assert continued(past, 14) == list(record[end : end + 14])


def test_horizons_and_steps_on_a_calendar():
    assert continued(every("B")[:10], "1w") == list(every("B")[10:15])
    assert continued(every("SMS")[:10], "2mo") == list(every("SMS")[10:14])
    assert continued(every("SMS")[:10], "20d") == [every("SMS")[10]]
    assert continued(every("BME")[:9], "1mo") == [every("BME")[9]]
    assert continued(monthly(28)[:14], "1y", "3mo") == list(monthly(28)[16:26:3])
    assert continued(every("B")[:10], 2, "1d") == list(pd.date_range("2018-01-13", periods=2))


def test_holidays_do_not_hide_a_calendar():
    record = every("BME")
    past = record[:30].delete(2).insert(2, pd.Timestamp("2018-03-29"))  # Good Friday was the 30th.
    assert continued(past, 6) == list(record[30:36])


@pytest.mark.parametrize("frequency", ["h", "D", "7D"])
def test_chance_gaps_make_no_calendar(frequency):
    random = np.random.default_rng(0)
    for _ in range(12):
        record = every(frequency)[: random.integers(30, 120)]
        past = record[random.random(len(record)) > 0.15]
        assert continued(past, 30) == after(past[-1], periods=31, freq=frequency)


def test_durations_take_units_and_come_back_as_durations():
    hours = pd.timedelta_range(0, periods=200, freq="h")
    for horizon in ("2d", "48h", pd.Timedelta(days=2), 2):
        assert continued(hours[:100], horizon) == list(hours[100:148])
    assert continued(hours[:100], "1d", "6h") == list(hours[105:124:6])
    assert period_length("12h", False, True) == period_length(0.5, False, True) == 0.5
    with pytest.raises(ValueError, match="no calendar"):
        continued(hours, "MS")
    table = Table.of(pd.DataFrame({"t": hours, "y": 1.0}), [])
    columns = identify(table, "t", "y", (), (), None, None)
    assert usual_step(table.times("t")).length == 1 / 24
    written = columns.frame(table.times("t").values[:, None]).to_csv(index=False)
    found = read_time(columns.open(io.StringIO(written)), columns)
    assert columns.times(found).as_given().tolist() == list(hours)
