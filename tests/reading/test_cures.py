"""What a message tells the user to give is pasted, into the command and into Python."""

import re
import shlex

import pytest
from samples import rows, source
from test_agency_forms import WIDE, zipped
from test_reading import workbook

from tfp_stgp.cli.arguments import parser
from tfp_stgp.cli.commands import open_table
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables.data.cells import read_rows
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.families import family_named

GOOD = "t,v\n2020-01-01,1.5\n2020-01-02,2.5\n2020-01-03,2\n"
TWO_SHEETS = workbook(**dict.fromkeys(("my a", "b"), [x.split(",") for x in GOOD.split()]))
CASES = {
    **{
        x: (GOOD + f"2020-01-04,{x}\n", {})
        for x in ("not sampled", "-x", "it's $5", "~0.5", "-999")
    },
    "two words": (GOOD + "2020-01-04,Ice\n2020-01-05,Eqp\n", {}),
    "a clock alone": ("day,t,v\n2020-01-01,01:00,1\n", {}),
    "day numbers and a clock": ("d,t,v\n43888,01:00,1\n", {"time": ["d", "t"]}),
    "a pattern and a clock": ("d,t,v\nMar 20,01:00,1\n", {"time": ["d", "t"]}),
    "a zip's other file": (zipped({"a.csv": GOOD}), {"sheet": "b.csv"}),
    "digits that are no date": ("t,v\n" + "20200101,1\n" * 20 + "20200199,1\n", {}),
    "a second code": (GOOD + "2020-01-04,Ice\n2020-01-05,-9.9e30\n", {"missing": "-9.9e30"}),
    "a bad date": (GOOD + "unknown day,3\n", {}),
    "date order": ("t,v\n01/02/2020,1\n", {}),
    "decimal": ("t;v\n1;1.234\n2;7\n", {}),
    "day of year": ("t,v\n2020-058,1\n", {}),
    "pattern with a space": ("t,v\n2020:02:27 10:00:00,1\n", {}),
    "day numbers": ("t,v\n43888,1\n", {}),
    "some zones": (GOOD + "2020-01-04T00:00Z,3\n", {}),
    "an unused clock": ("t,Time (UTC),v\n2020-01-01,01:00,1\n2020-01-01,02:00,2\n", {}),
    "unused parts": ("t,month,day,v\n2020,1,1,1\n2020,1,2,2\n2020,2,1,2\n", {}),
    "code page": ("t,день\n1,2\n".encode("cp1251"), {"target": "день"}),
    "two tables": (TWO_SHEETS, {}),
    "milliseconds": ("t,v\n1930237945000,1\n", {}),
    "pooled stations": (WIDE, {"time": "date", "target": "value", "wide": "007:NA"}),
    "weeks of either system": ("y,week,v\n2019,3,1\n", {"time": ["y", "week"]}),
    "a week that ISO lacks": ("y,week,v\n2014,53,1\n", {"time": ["y", "week"]}),
    "weeks that look like months": ("t,v\n2019-03,1\n2019-45,1\n", {}),
    "an unused week": ("t,week,v\n2015,52,1\n2015,53,2\n", {}),
    "a plane": ("t,lon,lat,v\n1,5000,7000,1\n", {"space": ["lon", "lat"]}),
}


@pytest.mark.filterwarnings("error::tfp_stgp.files.reading.options.TableWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_cure_works_when_pasted(name, tmp_path):
    content, given = CASES[name]
    given = {"time": "t", "target": "v"} | given
    (path := tmp_path / "a").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises((ValueError, TableWarning)) as caught:
        rows(path, **given)
    flags, keywords = re.search(r" (--.*?) \(in Python, (.*?)\)[.,]", str(caught.value)).groups()
    cured = rows(path, **(given | eval(f"dict({keywords})")))

    words = ["fit", str(path), "--out", str(tmp_path / "model")]
    for key, value in given.items():
        words += [f"--{key}", value if isinstance(value, str) else ",".join(value)]
    options = parser().parse_args(words + shlex.split(flags))
    table, roles = open_table(options)
    columns = identify(table, **roles, geographic=options.geographic)
    if name != "a bad date":  # That row is then left out, with a warning.
        assert (
            len(read_rows(table, columns, family_named("gaussian")).values)
            == len(cured.dropna())
            > 0
        )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,v\n1,NE\n2,SW\n", "'NE', 'SW'. Choose another column"),
        ("t v x\n1 2 3\n22222222 3333333333333333\n", "line 3 has 2 values"),
        (GOOD + "2020-01-04,1\x002\n", "line 5 holds a NUL"),
        ("x" * 131_073, "no column 't'"),
        ("t,v\n1,N\n2,S\n3,N\n", "'N', 'S'. Choose another column"),
        ("t,v\n1,yes\n2,no\n3,maybe\n", "Choose another column"),
        ("t,v\n1,A\n2,B\n3,C\n4,1\n", "is not a number. Correct it.$"),
        ("1.5," * 40_000, "limit of 32,768 columns"),
        ("t,v\n" + "1.5," * 2_000_000, "line 2 is past the limit for a line"),
    ],
    ids=range(9),
)
def test_no_option_is_offered_where_none_helps(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        rows(text, "t", "v")
    assert " --" not in str(caught.value)


def test_a_long_quoted_cell_is_within_the_limits():
    text = 't,shape,v\n1,"' + "1.5 2.5," * 70_000 + '",3\n'
    assert rows(text, "t", "v").values.tolist() == [[1, 3]]


def test_the_stations_get_no_option_that_is_for_the_first_table():
    stations = source(TWO_SHEETS)
    with pytest.raises(ValueError, match="several tables. Save theirs as a file of its own.$"):
        rows(GOOD, "t", "v", stations=stations)
