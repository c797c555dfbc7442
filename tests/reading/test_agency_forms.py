"""Tables in the forms that agencies and loggers write. The values are invented."""

import datetime
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from samples import check, opened, rows, source
from support import shared_file

from tfp_stgp.files.reading import files
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables import read_table
from tfp_stgp.tables.data.cells import read_inputs, read_rows
from tfp_stgp.tables.families import family_named

NAN = np.nan
NIGHT = ["2019-12-31 23:00", "2020-01-01 00:00", "2020-01-01 01:30"]
PARTS = {
    "date,time": ["2019-12-31,23:00", "2019-12-31,24:00:00", "2020-01-01,1:30"],
    "Datum,Zeit": ["31.12.2019,23.00.00", "01.01.2020,00.00.00", "01.01.2020,01.30.00"],
    "a,b": ["31/12/2019,23.00", "01/01/2020,0.00", "01/01/2020,1.30"],
    "time,date": ["11 PM,31 Dec 2019", "12:00 am,1 Jan 2020", "1:30 AM,1 Jan 2020"],
    "day,hour": ["20191231,23", "20191231,24", "20200101,1.5"],
    "DATE,HrMn": ["20191231,2300", "20200101,0000", "20200101,0130"],
    "Year,DOY,hhmm": ["2019,365,2300", "2019,365,2400", "2020,1,130"],
    "year,day": ["2019,365.95833333333", "2020,1", "2020,1.0625"],
    "YY,MM,DD,hh,mm": ["19,12,31,23,00", "20,01,01,00,00", "20,01,01,01,30"],
    "min,hr,dy,mo,yr": ["0,23,31,Dec,2019", "0,0,1,Jan,2020", "30,1,1,January,2020"],
    "p,q,r,s,t,u": ["2019,12,31,23,0,0", "2020,1,1,0,0,0", "2020,1,1,1,30,0"],
    "Tag,Uhr": ["31.12.19,23.00.00", "01.01.20,00.00.00", "01.01.20,01.30.00"],
    "ObsYear,ObsDay,ObsMonth,hhmm": ["2019,31,12,2300", "2020,1,1,0", "2020,1,1,130"],
    "y,m,d,hrmn": [
        "2.019e+03,1.2e+01,3.1e+01,2.3e+03",
        "2.02e+03,1e+00,1e+00,0e+00",
        "2020,1,1,130",
    ],
    "date,span": ["2019-12-31,23:00-24:00", "2020-01-01,00:00-01:00", "2020-01-01,01:30-02:30"],
    "span": ["2019-12-31 23:00-00:00", "2020-01-01 00:00-01:00", "2020-01-01 01:30-02:30"],
    "stamp": ["31/12/2019 23.00.00", "31/12/2019 24.00.00", "01/01/2020 01.30.00"],
}


@pytest.mark.parametrize("header", PARTS)
def test_a_time_in_several_columns(header):
    text = f"{header},v\n" + "".join(f"{x},{i}\n" for i, x in enumerate(PARTS[header]))
    order = "dmy" if header == "Tag,Uhr" else None
    for table in (text, pd.read_csv(io.StringIO(text))):
        found = rows(table, header.split(","), "v", allow="no century", date_order=order)
        check(found, NIGHT, [0, 1, 2])


def test_an_offset_is_not_the_end_of_a_span():
    times = [f"2020-11-01T0{x}" for x in ("0:30-04:00", "1:30-04:00", "1:30-05:00", "2:30-05:00")]
    check(rows("t,v\n" + "".join(f"{x},1\n" for x in times), "t", "v"), times, 1)


def test_weeks_and_quarters():
    weeks = [(2020, 1), (2020, 53), (2021, 1), (2024, 30)]
    text = "year,week,v\n" + "".join(f"{year},{week},1\n" for year, week in weeks)
    mondays = [datetime.date.fromisocalendar(*x, 1) for x in weeks]
    check(rows(text, ["year", "week"], "v", weeks="iso"), mondays, 1)
    for last in ("4", "Q4"):
        check(rows(f"year,qtr,v\n2020,{last},1\n", ["year", "qtr"], "v"), ["2020-10"], 1)
    with pytest.raises(TableWarning, match="'season' is taken for the month"):
        rows("year,season,v\n2020,4,1\n", ["year", "season"], "v")


@pytest.mark.parametrize(
    ("names", "cells", "message"),
    [
        ("start,end", "2020-01-01,2020-01-05", "both look like the date"),
        ("date,month", "2020-01-01,3", "overlap"),
        ("year,hour", "2020,3", "hold no day"),
        ("year,week", "2021,53", "past the last ISO week"),
    ],
)
def test_parts_that_make_no_time(names, cells, message):
    with pytest.raises(ValueError, match=message):
        rows(f"{names},v\n{cells},1\n", names.split(","), "v")


def test_a_minimum_is_not_an_unused_minute():
    text = "date,min,mm,v\n2020-01-02,3,0,9\n2020-01-02,4,7,8\n"
    check(rows(text, "date", "v"), ["2020-01-02"] * 2, [9, 8])
    text = "date,hh,mm,v\n2020-01-02,3,0,9\n2020-01-02,3,7,8\n"
    with pytest.raises(TableWarning, match="--time date,hh,mm "):
        rows(text, "date", "v")


def test_typed_parts_and_zones():
    stamps = pd.DatetimeIndex(NIGHT)
    for clock in (stamps.time, stamps - stamps.normalize()):
        table = pd.DataFrame({"d": stamps.date, "t": clock, "v": 1})
        check(rows(table, ["d", "t"], "v"), NIGHT, 1)
    for zone in ("-04:00", "UTC-4", "-0400", datetime.timezone(datetime.timedelta(hours=-4))):
        check(rows(table, ["d", "t"], "v", timezone=zone), [f"{x}-04:00" for x in NIGHT], 1)
    text = "datetime,tz_cd,v\n2020-11-01 01:30,EDT,1\n2020-11-01 01:30,EST,2\n"
    found = rows(text, ["datetime", "tz_cd"], "v")
    check(found, ["2020-11-01 05:30Z", "2020-11-01 06:30Z"], [1, 2])


def test_two_digit_years_run_on_and_a_model_keeps_their_century():
    text = "yr,mo,v\n" + "".join(f"{x},1,{x}\n" for x in range(61, 79))
    with pytest.warns(TableWarning, match="from 1961"):
        _, columns = opened(text, ["yr", "mo"], "v")
    with pytest.warns(TableWarning, match="no century"):
        later = read_inputs(columns.open(source("yr,mo\n62,3\n")), columns)
    assert columns.frame(later)["time"].tolist() == [pd.Timestamp("1962-03")]
    found = rows("yr,mo,v\n99,1,99\n0,1,2\n", ["yr", "mo"], "v", missing=99, allow="century")
    check(found, ["1999", "2000"], [NAN, 2])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2021,2,29,0", "line 3, column 'day': '29' is past the end of its month"),
        ("2021,13,1,0", "line 3, column 'month': '13' is not a month"),
        ("2021,1,1,25", "line 3, column 'hour': '25' is not an hour"),
    ],
)
def test_an_impossible_part_is_named(row, message):
    with pytest.raises(ValueError, match=message):
        rows(f"year,month,day,hour,v\n2021,1,1,0,1\n{row},2\n", [1, 2, 3, 4], "v")


def test_read_table_joins_only_a_list_within_its_list():
    text = "year,month,v\n2020,3,1\n"
    assert read_table(source(text), time=["year", "month"]).values.tolist() == [[2020, 3, 1]]
    found = read_table(source("a,b\n2020-01-02,2020-03-04\n"), time=["a", "b"])
    assert found.values.tolist() == [[pd.Timestamp("2020-01-02"), pd.Timestamp("2020-03-04")]]
    found = read_table(source(text), time=[["year", "month"]])
    assert found.values.tolist() == [[pd.Timestamp("2020-03"), 2020, 3, 1]]


MARGINS = {
    "names behind a hash": "#YYYY MM DD v w\n#yr mo dy m/s degC\n2020 1 1 1.5 3\n2020 1 2 MM 4\n"
    "2020 1 3 2.5 5\n",
    "widths": "# gauge\nsite\tYYYY\tMM\tDD\tv\n15s\t4n\t2n\t2n\t14n\n"
    "007\t2020\t1\t1\t1.5\n007\t2020\t1\t2\t\n007\t2020\t1\t3\t2.5\n",
    "logger": '"TOA5","x","CR6","12"\n"YYYY","MM","DD","v"\n"TS","RN","d","W/m^2"\n"","","","Avg"\n'
    '2020,1,1,1.5\n2020,1,2,"NAN"\n2020,1,3,2.5\n',
    "site lines and End": "Site,,Lane,\nLatitude,,54.2,\nYYYY,MM,DD,v\n2020,1,1,1.5\n"
    "2020,1,2,No data\n2020,1,3,2.5\n\nEnd\n",
    "prose, flags and remarks": "Far Moor\nLat 50.5 Lon -3.2, 12 metres\nA star marks guesses.\n"
    "  YYYY  MM  DD     v   sun\n                degC hours\n  2020   1   1   1.5*  ---\n"
    "  2020   1   2   ---  3.0#\n  2020   1   3   2.5   4.0  Provisional, from Whitby\n"
    "Site closed\n",
    "a remark and a total": "YYYY,MM,DD,v\n,-,-,-\n2020,1,1,1.5\n2020,1,2,\n"
    "2020,1,3,2.5,Provisional\nTotal,3,6,4\n",
    "digits among units": "YYYY,MM,DD,v\n,,,ug/m3 at 20C\n2020,1,1,１．５\n"
    "2020,1,2,\n2020,1,3,2.5\n",
    "footnotes": "YYYY,MM,DD,v\n2020,1,1,1.5\n2020,1,2,***\n2020,1,3,2.5\n"
    "Source: our office, 3 May, page 2, table a, revised\n",
}


@pytest.mark.filterwarnings("ignore:.*(row of units|footnote)")
@pytest.mark.parametrize("name", MARGINS)
def test_headers_and_trailers(name):
    allow = "row of units|footnote"
    found = rows(MARGINS[name], ["YYYY", "MM", "DD"], "v", allow=allow)
    check(found, pd.date_range("2020", periods=3), [1.5, NAN, 2.5])
    unnamed = read_table(source(MARGINS[name]))  # With no names to find the header by.
    np.testing.assert_array_equal(pd.to_numeric(unnamed["DD"]), [1, 2, 3])


def test_a_trace_of_rain_is_not_true():
    with pytest.raises(ValueError, match="'T' is not a number"):
        rows("t,rain\n1,0.25\n2,T\n", "t", "rain")


def test_yes_and_no_beside_a_code():
    found = rows("t,v\n1,yes\n2,No\n3,-999.0\n", "t", "v", missing=-999)
    np.testing.assert_array_equal(found["v"], [1, 0, NAN])


def test_mm_is_a_gap_only_among_numbers():
    found = read_table(source("unit,v\nMM,MM\nMM,2\n"))
    assert found["unit"].tolist() == ["MM", "MM"]
    np.testing.assert_array_equal(found["v"], [NAN, 2])


RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("values", "codes", "share"),
    [
        (RANDOM.gamma(4, 0.4, 500).round(2), [99], 0.83),
        (RANDOM.gamma(2, 120, 500).round(), [-200], 0.1),
        (RANDOM.normal(10, 8, 50_000).round(3), [-200], 0.001),
        (RANDOM.normal(10, 3, 500).round(1), [-444, 777], 0.1),
        (RANDOM.normal(10, 3, 500).round(1), [9998, 9999], 0.1),
        (RANDOM.normal(1013, 8, 500).round(1), [0], 0.05),
    ],
)
def test_codes_for_no_value_get_a_warning(values, codes, share):
    random = np.random.default_rng(1)
    values = np.where(random.random(len(values)) < share, random.choice(codes, len(values)), values)
    with pytest.warns(TableWarning, match=" ".join(f"--missing {x}" for x in codes) + r" \("):
        read_table({"v": values}, numbers="v")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [12, 100, 3000])
def test_real_values_get_none(count):
    for random in map(np.random.default_rng, range(15)):
        table = {
            "rain": (random.random(count) < 0.3) * (1 + random.gamma(0.7, 8, count)).round(1),
            "counts": random.negative_binomial(1, 0.3, count),
            "labels": random.integers(0, 2, count),
            "humidity": np.minimum(random.normal(90, 10, count), 99).round(),
            "frost": random.normal(3, 2, count).round(),
            "lon": random.choice([4, 4.1, 4.3, 4.4, 4.7, 4.8, 120], count),
        }
        read_table(table, numbers=list(table))


WIDE = "date,007,010,NA\n2020-01-01,1,2,3\n2020-01-02,4,,6\n"
STATIONS = "Station,lon,lat\n010,2,20\nNA,380,30\n007,1,10\n7,9,9\n"
PLACED = {"wide": "007:NA", "space": ["lon", "lat"]}


def test_a_column_for_each_station():
    found = rows(WIDE, "date", "value", stations=source(STATIONS), **PLACED)
    check(found, np.repeat(["2020-01-01", "2020-01-02"], 3).tolist(), [1, 2, 3, 4, NAN, 6])
    assert found["lon"].tolist() == [1, 2, 380] * 2
    assert read_table(source(WIDE), time="date", wide=["010"])["station"].tolist() == ["010"] * 2
    numbered = pd.DataFrame({"station": [10, 7], "lon": [2, 1], "lat": [0, 0]})
    found = rows(WIDE, "date", "value", stations=numbered, where={"station": "007"}, **PLACED)
    assert found["lon"].tolist() == [1, 1]
    found = rows(WIDE.replace("NA", "Na"), "date", "value", stations=source(STATIONS), **PLACED)
    assert found["lon"].tolist() == [1, 2, 380] * 2


def test_columns_that_have_numbers_for_names():
    text = "Country,1990,1991,1992\nA,1,2,3\nB,4,5,6\n"
    for key, time in (("time", None), ("station", "station")):
        found = read_table(source(text), time=time, wide="1990,1992", where={"Country": "B"})
        assert found[[key, "value"]].values.tolist() == [[1990, 4], [1992, 6]]
    with pytest.raises(ValueError, match="no column '3'"):  # It is not the third column.
        read_table(source(WIDE), time="date", wide=["007", "3"])


@pytest.mark.parametrize(
    ("stations", "message"),
    [
        (STATIONS.replace("010,", "011,"), "no row for the station '010'"),
        (STATIONS.replace("2,20", "2,"), "no 'lat' for '010'"),
        (STATIONS + "007,5,5\n", "line 6.*earlier row"),
        (STATIONS.replace("Station", "code"), "must share one column"),
    ],
)
def test_a_station_with_no_place_is_named(stations, message):
    with pytest.raises(ValueError, match=message):
        rows(WIDE, "date", "value", stations=source(stations), **PLACED)


MONTHS = "A title\nKIND,Year,Jan,Feb,Ann\nP,2020,9,9,9\nT,2020,1,2,9\nT,2021,3,***,***\n"


def test_a_column_for_each_month():
    found = rows(MONTHS, "Year", "value", wide="Jan:Feb", where={"KIND": "T"})
    check(found, ["2020-01", "2020-02", "2021-01", "2021-02"], [1, 2, 3, NAN])
    with pytest.raises(ValueError, match="no row whose 'KIND' is 'Q'.*'P', 'T'"):
        rows(MONTHS, "Year", "value", wide="Jan:Feb", where={"KIND": "Q"})
    with pytest.raises(ValueError, match=r"line 4 \(Feb\)"):
        rows(MONTHS.replace(",2,", ",2x,"), "Year", "value", wide="Jan:Feb")
    days = "Year Day Jan Feb Year\n2021 28 1 2 2021\n2021 30 3 --- 2021\n"
    found = rows(days, ["Year", "Day"], "value", wide="Jan:Feb").dropna()
    check(found, ["2021-01-28", "2021-02-28", "2021-01-30"], [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "time", "target", "options"),
    [
        ("date,time,v\n2020-01-01,23:00,1\n2020-01-01,24:00,2\n", ["date", "time"], "v", {}),
        ("2020 1 5\n2020 2 6\n", [1, 2], 3, {}),
        (MONTHS, "Year", "value", {"wide": "Jan:Feb", "where": {"KIND": "T"}}),
        (
            WIDE,
            "date",
            "value",
            {"stations": pd.read_csv(source(STATIONS), na_filter=False), **PLACED},
        ),
    ],
)
def test_later_tables_may_have_the_first_form_or_the_forecasts(text, time, target, options):
    table, columns = opened(text, time, target, **options)
    first = read_rows(table, columns, family_named("gaussian"))
    for later in (text, columns.frame(*first).to_csv(index=False)):
        found = read_rows(
            columns.open(source(later), target=True), columns, family_named("gaussian")
        )
        np.testing.assert_array_equal(np.c_[found[:2]], np.c_[first[:2]])


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


def test_a_zip_of_one_table():
    members = {"d/a.csv": "t,v\n2020-01-01,1\n", "__MACOSX/d/._a.csv": "x", "README.txt": "x"}
    check(rows(zipped(members), "t", "v"), ["2020"], [1])
    with pytest.raises(ValueError, match="no file 'b.csv'"):
        rows(zipped(members), "t", "v", sheet="b.csv")
    with pytest.raises(ValueError, match="rare way"):
        rows(zipped(members, zipfile.ZIP_BZIP2), "t", "v")


def test_a_zip_is_held_to_the_limits(monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 10_000)
    monkeypatch.setattr(files, "MOST_CELLS", 1000)
    for text in ("1,2\n" * 3000, "1\n" * 1001, "1 2 3 4\n" * 300, "1,2,3,4\n" * 300):
        with pytest.raises(ValueError, match="past the limit"):
            read_table(source(zipped({"a.csv": text})))
    understated = bytearray(zipped({"a.csv": "1,2\n" * 3000}))
    size = understated.index(b"PK\x01\x02") + 24
    understated[size : size + 4] = (8).to_bytes(4, "little")
    with pytest.raises(ValueError, match="damaged"):
        read_table(source(bytes(understated)))


FORMS = {
    "buoy_parts.txt": (["YY", "MM", "DD", "hh", "mm"], "WVHT", {"missing": 99}),
    "date_time_dots.csv": (["Date", "Time"], "Gas(ref)", {"missing": -200}),
    "hour_ending.csv": (["Date", "Time"], "Ozone", {}),
    "station_monthly.txt": (["yyyy", "mm"], "tmax", {}),
    "ymdh_columns.csv": (["year", "month", "day", "hour"], "dust", {}),
    "wide_stations.txt": (["Yr", "Mo", "Dy"], "value", {"wide": "AAA:CCC"}),
    "year_by_month.csv": ("Year", "value", {"wide": "Jan:Dec"}),
    "parameter_year_month.csv": (
        "YEAR",
        "value",
        {"wide": "JAN:DEC", "where": {"PARAMETER": "T2M"}},
    ),
    "rdb_widths.txt": ("datetime", "07_00060_00003", {}),
    "logger_four_headers.dat": ("TIMESTAMP", "AirT_Avg", {}),
    "one_csv.zip": ("date", "tmax", {}),
    "stations.nc": ("time", "tmax", {}),
    "fixed_width_days.dly": ("time", "value", {"where": {"element": "TMAX"}}),
    "cdc_weeks.csv": (["YEAR", "WEEK"], "% FEVER", {"weeks": "cdc"}),
    "iso_weeks.tsv": ("Woche", "Inzidenz", {}),
    "dates_as_columns.csv": ("time", "value", {"wide": "1/22/31:2/10/31"}),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_shared_forms(name):
    path, (time, target, options) = shared_file(f"forms/{name}"), FORMS[name]
    expected = pd.read_csv(path.with_suffix(".expected.csv"))
    found = rows(path, time, target, allow="row of units|century|no coordinates", **options)
    check(found, expected["time"], expected["value"])
    if name in ("one_csv.zip", "stations.nc"):
        placed = rows(path, time, target, ["lon", "lat"])
        np.testing.assert_array_equal(placed[["lon", "lat"]], expected[["lon", "lat"]])
    if "station" in expected:
        assert read_table(path, **options)["station"].tolist() == expected["station"].tolist()
    if "missing" in options:
        with pytest.raises(TableWarning, match=f"--missing {options['missing']} "):
            rows(path, time, target)
