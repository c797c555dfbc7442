"""Weeks, times as columns, fixed widths and names in comments. The values are invented."""

import calendar
import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import check, opened, rows, source
from support import shared_file

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.files.reading.table import Table
from tfp_stgp.files.reading.wide import suggest_wide
from tfp_stgp.tables import read_table
from tfp_stgp.tables.data import faults
from tfp_stgp.tables.data.cells import locate_rows, read_rows
from tfp_stgp.tables.families import family_named

pytestmark = pytest.mark.filterwarnings(
    "error::tfp_stgp.files.reading.options.TableWarning",
    "ignore:.*(no century|footnote|'-9999'.*looks like a code|'12345'.*looks like a code)",
)
NAN, GAUSSIAN = np.nan, family_named("gaussian")


def test_every_week_of_sixty_years():
    mondays = pd.date_range("1979-12-31", "2040", freq="7D")
    iso = mondays.isocalendar().assign(v=1)
    check(rows(iso, ["year", "week"], "v", weeks="iso"), mondays, 1)
    # A CDC week belongs to the year that holds its Wednesday.
    wednesdays = mondays + pd.Timedelta(days=2)
    cdc = pd.DataFrame({"year": wednesdays.year, "week": (wednesdays.dayofyear + 6) // 7, "v": 1})
    check(rows(cdc, ["year", "week"], "v", weeks="cdc"), mondays - pd.Timedelta(days=1), 1)


@pytest.mark.parametrize(
    ("name", "form", "weeks", "days"),
    [
        *(("t", x, None, 0) for x in ("{}-W{:02}", "{}W{:02}", "{} w{}", "KW {1}/{0}")),
        ("t", "{}-W{:02}-3", None, 2),
        ("t", "{}-W{:02}", "cdc", -1),
        ("t", "{}{:02}", "cdc", -1),
        ("year_week", "{}-{:02}", "iso", 0),
        ("Meldewoche", "{}-{:02}", None, 0),
        ("Jahr,KW", "{},{}", None, 0),
        ("a,b", "{},W{}", None, 0),
        ("a,b", "{},{}", "iso", 0),
        ("MMWR Year,MMWR Week", "{},{}", None, -1),
    ],
)
def test_forms_of_weeks(name, form, weeks, days):
    numbers = [(2020, 2), (2020, 53), (2021, 1)]
    text = f"{name},v\n" + "".join(f"{form.format(*x)},1\n" for x in numbers)
    expected = [datetime.date.fromisocalendar(*x, 1) + datetime.timedelta(days) for x in numbers]
    for table in (text, pd.read_csv(source(text))):
        check(rows(table, name.split(","), "v", weeks=weeks), expected, 1)


def test_weeks_that_are_not_settled_ask_for_a_choice():
    check(rows("year,week,v\n2015,53,1\n", ["year", "week"], "v"), ["2015-12-28"], 1)
    for text in ("year_week,v\n2020-01,1\n", "t,v\n201952,1\n202001,1\n"):
        with pytest.raises(TableWarning, match="--weeks"):
            rows(text, 1, "v")
    with pytest.raises(ValueError, match="line 3.*'2020-W54' is not a week"):
        rows("t,v\n2020-W01,1\n2020-W54,1\n2020-W02,1\n", "t", "v")
    with pytest.raises(ValueError, match="`weeks` must be one of"):
        rows("t,v\n1,1\n", "t", "v", weeks="us")


def later_rows(columns, text):
    table = columns.open(source(text), target=True)
    return columns.frame(*read_rows(table, columns, GAUSSIAN))


def test_a_model_keeps_its_weeks_and_reads_newer_columns():
    _, columns = opened("year,week,v\n2014,52,1\n", ["year", "week"], "v", weeks="cdc")
    check(later_rows(columns, "year,week,v\n2015,1,2\n"), ["2015-01-04"], 2)
    for time in ("time", "station", None):
        _, columns = opened("c,2020-01,2020-02\nA,1,2\n", time, wide="2020-01:2020-02")
        later = later_rows(columns, "c,2020-02,2020-03,2020-04\nA,2,3,4\n")
        check(later, ["2020-02", "2020-03", "2020-04"], [2, 3, 4])
        check(later_rows(columns, later.to_csv(index=False)), later.iloc[:, 0], [2, 3, 4])


YEARS, MONTHS = [1990, 1991, 1992], pd.date_range("2020", periods=3, freq="MS")
DAYS, WEEKS = (
    pd.date_range("2020-01-30", periods=3),
    pd.date_range("2020-12-21", periods=3, freq="7D"),
)
EUROSTAT = (
    "freq,unit,geo\\TIME_PERIOD\t{} \t{} \t{} \nA,NR,AT\t1.5 bd\t: c\t2E1 e\nA,NR,NA\t4 s\t: \t6 \n"
)
TIMES_AS_COLUMNS = {
    "World Bank": (
        '\ufeff"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
        '"Country Name","geo","1990","1991","1992",\n"A, The","AT","1.5","","20",\n'
        '"B","NA","4","","6",\n',
        YEARS,
    ),
    "DataBank": (
        "Name,geo,1990 [YR1990],1991 [YR1991],1992 [YR1992]\nA,AT,1.5,..,20\nB,NA,4,..,6\n"
        ",,,,\nData from database: Indicators,,,,\nLast Updated: 06/28/2024,,,,\n",
        YEARS,
    ),
    "FAOSTAT": (
        "geo,Y1990,Y1990F,Y1991,Y1991F,Y1992,Y1992F\nAT,1.5,A,,M,20,E\nNA,4,A,,M,6,A\n",
        YEARS,
    ),
    "Johns Hopkins": (
        "Province/State,geo,Lat,Long,1/30/20,1/31/20,2/1/20\n,AT,1,2,1.5,,20\nX,NA,3,4,4,,6\n",
        DAYS,
    ),
    "Eurostat's years": (EUROSTAT.format(*YEARS), YEARS),
    "Eurostat's months": (EUROSTAT.format("2020M01", "2020M02", "2020M03"), MONTHS),
    "Eurostat's new months": (EUROSTAT.format("2020-01", "2020-02", "2020-03"), MONTHS),
    "Eurostat's days": (EUROSTAT.format("2020M01D30", "2020M01D31", "2020M02D01"), DAYS),
    "Eurostat's quarters": (
        EUROSTAT.format("2020-Q1", "2020-Q2", "2020-Q3"),
        pd.date_range("2020", periods=3, freq="QS"),
    ),
    "Eurostat's weeks": (EUROSTAT.format("2020-W52", "2020-W53", "2021-W01"), WEEKS),
}


@pytest.mark.parametrize("name", TIMES_AS_COLUMNS)
def test_a_column_for_each_time(name):
    text, times = TIMES_AS_COLUMNS[name]
    wide, key = suggest_wide(Table.of(source(text), []))  # With no names to find the header by.
    assert key == "time"
    for found in (
        read_table(source(text), wide=wide),
        rows(text, "time", "value", series="geo", wide=wide, allow="no century|footnote"),
    ):
        assert found["time"].tolist() == list(times) * 2
        assert found["geo"].tolist() == ["AT"] * 3 + ["NA"] * 3
        np.testing.assert_array_equal(found["value"], [1.5, NAN, 20, 4, NAN, 6])


def test_eurostats_unknown_week_and_a_frame_that_pandas_read():
    text = EUROSTAT.format("2021W01", "2020W99", "2020W53")
    for table in (source(text), pd.read_csv(source(text), sep="\t")):
        found = read_table(table, wide="2021W01:2020W53", where={"geo": "AT"}, numbers="value")
        check(found[["time", "value"]], WEEKS[:0:-1], [1.5, 20])
    with pytest.raises(TableWarning, match="'2020W99' .* is of no known week"):
        read_table(source(text.replace(": c", "7")), wide="2021W01:2020W53")


def test_stations_with_codes_like_years_or_days_stay_stations():
    assert "station" in read_table(source("date,2001,2002\n2020-01-01,1,2\n"), wide="2001:2002")
    for stem, count in (("S", 31), ("", 5)):
        table = {"year": [2021], "month": [2]} | {f"{stem}{i + 1}": [i] for i in range(count)}
        found = read_table(table, wide=f"{stem}1:{stem}{count}")
        assert found["station"].nunique() == count


def test_flags_are_not_exponents():
    cells = ["2.3E", "2.3E2", "1595 p", "1e3 e", "12 e", "1E-2E", ":", ": c", "X", "-4 bp"]
    found = read_table({"v": cells}, numbers="v", missing=0)["v"]
    np.testing.assert_array_equal(found, [2.3, 230, 1595, 1000, 12, 0.01, NAN, NAN, NAN, -4])
    for cell in ("2.3 e5", "2.3E+", "5 m", "3k", "12 S", "1.2B"):
        with pytest.raises(ValueError, match="is not a number"):
            read_table({"v": ["1", "2", cell]}, numbers="v")
    assert read_table(source("id,v\n12E,1\n7,2\n"))["id"].tolist() == ["12E", "7"]


def month_of_days(year, month, form, filler):
    last = calendar.monthrange(year, month)[1]
    return "".join(form.format(day if day <= last else filler) for day in range(1, 32))


SPRING = pd.date_range("2023-02-01", "2023-04-30")


@pytest.mark.parametrize(
    ("names", "start", "column", "cell", "filler"),
    [
        ("year,month", "2023,{}", ",VALUE{}", ",{}", -9999),
        ("Jahr,Monat", "2023,{}", ",{}", ",{}", ""),
        ("date", "2023-{:02}", ",d{:02}", ",{}", 0),
        ("YEAR,MONTH", "2023,{}", ",FLOW{0},SYMBOL{0}", ",{},B", ""),
    ],
)
def test_a_column_for_each_day(names, start, column, cell, filler):
    text = names + "".join(map(column.format, range(1, 32))) + "\n"
    text += "".join(f"{start.format(x)}{month_of_days(2023, x, cell, filler)}\n" for x in (2, 3, 4))
    wide, key = suggest_wide(Table.of(source(text), []))
    assert key == "day"
    for time in (names.split(","), names.split(",")[0], "time", None):
        check(rows(text, time, "value", wide=wide), SPRING, SPRING.day)
    found = read_table(source(text), time=names.split(","), wide=wide)
    check(found[["time", "value"]], SPRING, SPRING.day)
    check(later_rows(opened(text, wide=wide)[1], text), SPRING, SPRING.day)
    with pytest.raises(TableWarning, match="'7.5'.*on a day that its month lacks"):
        rows(text + start.format(6) + month_of_days(2023, 6, cell, 7.5), wide=wide)


def dly(element, form="{:5}  7"):
    starts = {x: f"ZZ000000001{2023}{x:02}{element}" for x in (2, 3, 4)}
    return "".join(
        (x + month_of_days(2023, i, form, -9999)).rstrip() + "\n" for i, x in starts.items()
    )


def test_ghcn():
    text = dly("TMAX", "{:5}   ") + dly("PRCP", "{:5}TX0").replace("    1T", "12345T")
    found = read_table(source(text), where={"element": "TMAX"})
    assert list(found) == ["id", "element", "time", "value"]
    check(found[["time", "value"]], SPRING, SPRING.day)
    with pytest.raises(TableWarning, match="line 4.*'12345'.*quality check.*--where qflag=ok"):
        read_table(source(text))
    assert set(read_table(source(text), where={"qflag": "ok"})["element"]) == {"TMAX"}
    with pytest.raises(ValueError, match="line 6 is not a line of GHCN's"):
        read_table(source(text[:-20]))
    monthly = "ZZ0000000012023TAVG" + "".join(f"{-100 * x:5}  k" for x in range(12))
    check(
        rows(monthly, "time", "value"),
        pd.date_range("2023", periods=12, freq="MS"),
        -100 * np.arange(12),
    )


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.02, 0.2, 0.5]), st.booleans())
def test_fields_that_touch_are_read_right_or_refused(seed, named, share, flagged):
    random = np.random.default_rng(seed)
    values = random.integers(0, 999, (30, 6))
    wide = random.random(values.shape) < share
    values = np.where(wide, random.choice([-9999, 12345], values.shape), values)
    text = "year" + "".join(f"{x:>5}" + " " * flagged for x in "abcdef") + "\n" if named else ""
    for year, row in enumerate(values, 1990):
        text += (
            f"{year}" + "".join(f"{x:5}" + random.choice(["E", " "]) * flagged for x in row) + "\n"
        )
    try:
        found = read_table(source(text), numbers=range(2, 8))
    except ValueError:
        assert flagged or share > 0.2
    else:
        np.testing.assert_array_equal(found.iloc[:, 1:], values)


def test_equal_counts_of_words_do_not_hide_fields_that_touch():
    text = "   11000   2   3\n   4   5   61000\n1000   7   81000\n   1   21000   3\n"
    found = read_table(source(text))
    assert (
        found.values.tolist()
        == pd.read_fwf(source(text), widths=[4] * 4, header=None).values.tolist()
    )


def test_words_that_do_not_line_up_are_still_cells():
    found = read_table(source("Abcdefg  1\nAb   12345\nAbc     12\n"))
    assert found.values.tolist() == [["Abcdefg", 1], ["Ab", 12345], ["Abc", 12]]


BODY = "".join(
    f" 1990   {x:2}   {1990 + x / 13:.4f}      31{x % 10}.70      314.43     -1\n"
    for x in range(1, 13)
)
TWO_LINES = (
    "# The average is of a year, month by month.\n#\n"
    "#            decimal       monthly    de-season  #days\n"
    "#             date         average     alized\n"
)


@pytest.mark.parametrize(
    ("above", "time", "target"),
    [
        (TWO_LINES, "decimal date", "monthly average"),
        (TWO_LINES, "decimal", "average"),
        (TWO_LINES + "# -----\n", "date", "column_4"),
        ("# Columns: year month t co2 trend days\n", "t", "co2"),
        ("# year, month, t, co2, trend, days\n#\n", "t", "co2"),
        ("".join(f"# Column {i}: {x}\n" for i, x in enumerate("ymtcsn", 1)), "t", "c"),
    ],
)
def test_names_in_comments(above, time, target):
    found = rows(above + BODY, time, target)
    np.testing.assert_array_equal(found, np.loadtxt(source(BODY))[:, 2:4])


def test_prose_names_no_columns():
    assert list(read_table(source(TWO_LINES + BODY))) == [
        *("year", "month", "decimal date", "monthly average", "de-season alized", "#days")
    ]
    assert read_table(source("# Made by all of us.  Do not copy\n" + BODY)).columns[2] == "column_3"
    assert read_table(source("# Made here\n" + BODY)).columns[0] == "column_1"


def test_the_published_co2_by_name():
    path = shared_file("as_published/co2_mm_mlo_2018.txt")
    found, expected = rows(path, "decimal date", "interpolated"), np.loadtxt(path)
    np.testing.assert_array_equal(found, expected[:, [2, 4]])
    assert rows(path, ["year", "month"], "trend")["trend"].tolist() == expected[:, 5].tolist()


@pytest.mark.parametrize(
    ("name", "roles", "options"),
    [
        (
            "days_as_columns.csv",
            ["year", "month"],
            {"wide": "VALUE1:VALUE31", "missing": -9999, "where": {"element": "TMAX"}},
        ),
        ("weeks_as_columns.tsv", "time", {"wide": "2021W11:2020W45", "series": "geo"}),
    ],
)
def test_the_shared_wide_forms(name, roles, options):
    path = shared_file(f"forms/{name}")
    expected = pd.read_csv(path.with_suffix(".expected.csv"))
    found = rows(path, roles, "value", **options).dropna()
    check(found.sort_values([*found.columns[1:-1], "time"]), expected["time"], expected["value"])


def pooling_warnings(frame, **roles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table, columns = opened(frame, "t", "y", **roles)
        faults.warn_of_pooled_labels(table, columns, *locate_rows(table, columns, GAUSSIAN))
    return " ".join(str(x.message) for x in caught)


def test_unused_labels_that_tell_repeated_times_apart_are_named():
    random = np.random.default_rng(0)
    table = pd.MultiIndex.from_product(
        [range(40), ["F", "M"], [500, 850]], names=["t", "sex", "level"]
    )
    table = table.to_frame(index=False).assign(
        y=random.normal(size=160),
        other=random.integers(0, 50, 160),
        flag=random.choice(["a", "b"], 160),
        serial=[f"r{i}" for i in range(160)],
    )
    message = pooling_warnings(table)
    assert "'sex' ('F', 'M') and 'level' ('500', '850')" in message
    assert "--where sex=F --where level=500 " in message and "--series sex,level " in message
    assert "--series sex,level " in pooling_warnings(table, series="sex")
    assert "--where level=850 --where sex=F " in pooling_warnings(table, where={"level": 850})
    assert not pooling_warnings(table, series="sex", covariates="level")
    assert not pooling_warnings(table.drop(columns=["sex", "level"]))  # These are replicates.


def test_a_fit_warns_of_pooled_variables_before_it_starts():
    text = "KIND,YEAR,JAN,FEB\nPS,2020,99,98\nT2M,2020,1,2\n"
    with pytest.raises(
        TableWarning, match=r"'KIND' \('PS', 'T2M'\).*--where KIND=PS.*--series KIND"
    ):
        stgp.fit_table(source(text), time="YEAR", wide="JAN:FEB", progress=False)
