"""Steps, horizons and periods, against pandas' own calendar."""

import pandas as pd
import pytest
from pandas.tseries.frequencies import to_offset

from tfp_stgp.reading.dates import DAY
from tfp_stgp.reading.table import Table
from tfp_stgp.tables.durations import duration, future, period_length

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
