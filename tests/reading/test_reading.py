import gzip
import io
import subprocess
import sys
import warnings

import hypothesis
import hypothesis.strategies as st
import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import shared_file

from tfp_stgp.cli.output import write_csv
from tfp_stgp.files.reading import files
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables import read_table

DATES = pd.to_datetime(["2020-02-27", "2020-03-01", "2020-12-02"])
VALUES = [1234.5, np.nan, -0.25]
CLEAN = "date,site,température\n2020-02-27,A,1234.5\n2020-03-01,B,\n2020-12-02,C,-0.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def dated(*dates):
    text = CLEAN
    for old, new in zip(DATES.astype(str), dates, strict=True):
        text = text.replace(old, new)
    return text


def read(content, time="date", numbers="température", **options):
    data = content.encode() if isinstance(content, str) else content
    with warnings.catch_warnings():
        warnings.simplefilter(options.pop("warns", "error"))
        return read_table(io.BytesIO(data), time=time, numbers=numbers, **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


FRAME = pd.DataFrame({"date": DATES, "site": list("ABC"), "température": VALUES})
CELLS = [list(FRAME), *FRAME.astype(object).where(FRAME.notna(), None).values.tolist()]
SAME = {
    "clean": CLEAN,
    **{x: CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.replace(",", "\t").encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "padded": CLEAN.replace(",", " , ").replace("date", " DATE"),
    "title": "Temperature by date, 2020\n# température\n\n" + CLEAN,
    "header in a comment": "# made today\n# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n") + "# end\n",
    "closing separators": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-0.25", "−0.25"),
    **{x: CLEAN.replace("B,", f"B,{x}") for x in ("NA", "---", "n/a", "NaN", "#N/A", "null")},
    "aligned": FRAME.to_string(index=False),
    "aligned with a hole": FRAME.to_string(index=False, na_rep=""),
    "aligned with clocks": FRAME.assign(date=DATES.strftime("%F %T")).to_string(index=False),
    "compact": dated("20200227", "20200301", "20201202"),
    "day first": dated("27/02/2020", "01/03/2020", "02/12/2020"),
    "month first": dated("2/27/2020 12:00 AM", "3/1/2020 0:00", "12/2/2020"),
    "month names": dated("27 Feb 2020", '"Sunday, March 1st, 2020"', "2. Dezember 2020"),
    "xlsx": workbook(notes=[["nothing"]], data=[["A title"], [], *CELLS]),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(name):
    frame = read(SAME[name])
    assert [x.casefold() for x in frame.columns] == list(FRAME)
    assert frame.iloc[:, 0].tolist() == DATES.tolist()
    assert frame.iloc[:, 1].tolist() == list("ABC")
    np.testing.assert_array_equal(frame.iloc[:, 2], VALUES)


@pytest.mark.parametrize("name", [x for x in SAME if x != "xlsx"])
def test_columns_by_position(name):
    frame = read(SAME[name], 1, 3)
    assert frame.iloc[:, 0].tolist() == DATES.tolist()
    np.testing.assert_array_equal(frame.iloc[:, 2], VALUES)


@hypothesis.settings(max_examples=60)
@hypothesis.given(
    st.lists(st.tuples(st.datetimes(), st.floats(-1e12, 1e12), st.text('ab ,;"\n')), min_size=1),
    st.sampled_from([",.", ";,", "\t.", "\t,"]),
)
def test_what_pandas_writes_comes_back(rows, marks):
    frame = pd.DataFrame([(a.replace(microsecond=0).isoformat(), b, c) for a, b, c in rows])
    text = frame.to_csv(index=False, header=["t", "y", "note"], sep=marks[0], decimal=marks[1])
    found = read(text, "t", "y", decimal=marks[1], warns="ignore")
    assert found["y"].tolist() == frame[1].tolist()
    assert [x.isoformat() for x in found["t"]] == frame[0].tolist()


AMBIGUOUS = dated("01/02/2020", "01/03/2020", "01/04/2020")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (AMBIGUOUS, "line 2.*--date-order"),
        (dated("27/02/2020", "03/14/2020", "28/02/2020"), "line 3, column 'date': '03/14/2020'"),
        (dated("20200227", "2020-02-30", "x"), "is not a date"),
        ("title\n\n" + CLEAN.replace("-0.25", "0.2x"), "line 6, column 'température': '0.2x'"),
        (CLEAN.replace("-0.25", "inf"), "line 4.*infinite"),
        (CLEAN.replace("1234.5", "1234,5"), "line 2 has 4 cells"),
        (CLEAN.replace("A,", '"A,'), "line 2: a quotation mark"),
        ('date,température\n1,"1,234"\n2,7\n', "--decimal"),
        ("date;température\n1;1.234\n2;7\n", "--decimal"),
        (CLEAN.replace("température", "temperature"), "1 'date', 2 'site'.*mean 'temperature'"),
        (CLEAN.replace("site", "date"), "2 columns named 'date'"),
        (dated("2020-02-27T10:00Z", "2020-03-01 10:00", "2020-12-02"), "line 3.*--timezone"),
        ("date température x\n1 2 3\n22222222 3333333333333333\n", "line 3 has 2 values"),
        ("", "is empty"),
        (b"\x00\x01\x02\x00\x05binary", "not text"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
        (SAME["xlsx"][:-50], "truncated"),
        (SAME["parquet"][:-50], "truncated"),
        (workbook(a=CELLS, b=CELLS), "--sheet a"),
    ],
    ids=lambda x: x if isinstance(x, str) and "\n" not in x else "",
)
def test_errors_name_the_place_and_the_cure(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous():
    assert read(AMBIGUOUS, date_order="dmy")["date"].dt.month.tolist() == [2, 3, 4]
    assert read(AMBIGUOUS, date_order="mdy")["date"].dt.day.tolist() == [2, 3, 4]
    for mark, value in ((",", 1234), (".", 1.234)):
        assert read("date;température\n1;1.234\n", decimal=mark).iloc[0, 1] == value
    assert read(workbook(a=CELLS, b=CELLS[:2]), sheet="b").shape == (1, 3)
    assert read("день,y\n1,2\n".encode("cp1251"), "день", "y", encoding="cp1251").shape == (1, 2)
    assert read("date\n2020-058\n", numbers=(), time_format="%Y-%j").iloc[0, 0] == DATES[0]
    assert read("date\n20200227\n", numbers=(), time_format="number").iloc[0, 0] == 20200227
    assert read("date\n86400\n", numbers=(), time_format="unix").iloc[0, 0].day == 2


def test_time_zones_give_true_instants():
    text = dated("2020-03-29T01:30+01:00", "29.03.2020 03:30 +02:00", "2020-03-29 04:30")
    times = read(text, timezone="Europe/Berlin")["date"]
    assert times.dt.tz_convert("UTC").dt.strftime("%H:%M").tolist() == ["00:30", "01:30", "02:30"]
    with pytest.raises(ValueError, match="twice or never"):
        read(text.replace("04:30", "02:30"), timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1234.5", "-999"), "line 2.*--missing -999"),
        (CLEAN.replace("B,\n", "B\n"), "line 3 is short"),
        (CLEAN + CLEAN, "line 5 repeats the header"),
        (CLEAN.replace("\n", "\nday,,°C\n", 1), "line 2.*units"),
        (dated("27.02.20", "01.03.20", "31.12.99"), "no century"),
    ],
    ids=range(5),
)
def test_nothing_odd_passes_in_silence(content, message):
    with pytest.raises(TableWarning, match=message):
        read(content)


def test_input_past_the_limit_is_refused(monkeypatch, tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(files.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="past the limit"):
        read_table(tmp_path / "big.csv")
    monkeypatch.setattr(files, "MOST_BYTES", 10_000)
    for packed in (gzip.compress(CLEAN.encode() * 1000), SAME["xlsx"]):
        with pytest.raises(ValueError, match="past the limit"):
            read(packed)


def test_published_files():
    path = shared_file("as_published/co2_mm_mlo_2018.txt")
    with pytest.warns(TableWarning, match="--missing -99.99"):
        read_table(path, time=3, numbers=4)
    found, expected = read_table(path, time=3, numbers=4, missing=-99.99), np.loadtxt(path)
    np.testing.assert_array_equal(found.iloc[:, 3].fillna(-99.99), expected[:, 3])
    path = shared_file("as_published/produkt_klima_tag_20200227_20200930_00011.txt")
    found = read_table(path, time="mess_datum", numbers="fm", missing=-999)
    assert found["MESS_DATUM"][0] == DATES[0]
    np.testing.assert_array_equal(found["FM"].fillna(-999), pd.read_csv(path, sep=";").iloc[:, 4])


def test_a_spreadsheets_day_numbers():
    with pytest.warns(TableWarning, match="--time-format excel"):
        assert read_table(pd.DataFrame({"t": [43888.25]}), time="t").iloc[0, 0] == 43888.25
    found = read("date\n43888.25\n", numbers=(), time_format="excel")
    assert found.iloc[0, 0] == pd.Timestamp("2020-02-27 06:00")


def test_text_stays_text():
    text = 'id,=name,y\n007,"=HYPERLINK(""x"")",-1\n1234567890123456789,@a,2\n3,-b,3\n'
    write_csv(read(text, None, ()), file := io.StringIO())
    assert file.getvalue() == text.replace("=", "'=").replace("@", "'@").replace("-b", "'-b")


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(TableWarning) as caught:
        read_table(io.StringIO(CLEAN + CLEAN))
    assert [x.filename for x in caught] == [__file__]


def test_reading_imports_no_tensorflow(tmp_path):
    samples = {
        "a.csv": CLEAN.encode(),
        "a.xlsx": workbook(data=CELLS),
        "a.parquet": SAME["parquet"],
    }
    for name, content in samples.items():
        (tmp_path / name).write_bytes(content)
    program = """
import sys
import tfp_stgp as stgp
print([stgp.tables.read_table(path, time="date").shape for path in sys.argv[1:]])
print([name for name in sys.modules if name.startswith(("tensorflow", "gpflow", "keras"))])
"""
    command = [sys.executable, "-c", program, *(tmp_path / name for name in samples)]
    assert subprocess.check_output(command, text=True) == "[(3, 3), (3, 3), (3, 3)]\n[]\n"
