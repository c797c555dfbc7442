"""`tfp-stgp inspect`: what it says of a table, and that the command it suggests reads the table."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import shared_file

import tfp_stgp as stgp
from tfp_stgp import cli
from tfp_stgp.cli.arguments import parser
from tfp_stgp.cli.commands import open_table
from tfp_stgp.cli.inspection import survey
from tfp_stgp.tables.data.cells import read_rows
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.families import family_named


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def inspected(capsys):
    """Return a function that gives the report on one line, its command, and the rows it reads."""

    def run(*words):
        assert cli.main(["inspect", *map(str, words)]) == 0
        text = capsys.readouterr().out
        command = text.splitlines()[-1]
        table, roles = open_table(parser().parse_args(shlex.split(command)[1:]))
        columns = identify(table, **roles, geographic=None)
        rows = read_rows(table, columns, family_named("gaussian"))
        return " ".join(text.split()), command, columns.frame(rows.inputs, rows.values)

    return run


def stations():
    months = pd.date_range("2020", periods=30, freq="MS")
    table = pd.DataFrame({"when": months.repeat(2), "id": ["007", "010"] * 30})
    table = table.assign(lon=[4.5, 5.5] * 30, lat=[50, 51] * 30, elevation=[10, 20] * 30)
    table["temp"] = np.random.default_rng(0).normal(10, 3, 60).round(1)
    table.loc[[3, 9], "temp"] = -999
    return table


@pytest.mark.parametrize("is_large", [False, True])
def test_it_describes_a_network(inspected, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(survey, "_ENOUGH_ROWS", 10)
        monkeypatch.setattr(survey, "_MOST_CELLS_TRIED", 10)
    stations().to_csv("a.csv", index=False)
    text, command, rows = inspected("a.csv")
    for words in (
        "60 rows and 6 columns",
        "2 id text 0 2 distinct: 007, 010",
        "30 distinct times, from 2020-01-01 to 2022-06-01. They are 1 month apart",
        "2 distinct places",
        "-999 in 'temp'",
    ):
        assert words in text
    roles = "--time when --target temp --space lon,lat --series id --period 1y"
    assert command == f"tfp-stgp fit a.csv {roles} --missing -999 --out model"
    assert rows["temp"].tolist() == [x for x in stations()["temp"] if x != -999]


def test_its_command_is_quoted_and_says_what_it_assumes(inspected):
    lines = [f"0{i}.02.2020;{i % 3},5\n" for i in range(1, 7)]
    for name, part in (("it's $a.csv", lines[:3]), ("-b c.csv", lines[3:])):
        Path(name).write_text('Day of reading;"Temp, \x1b[0m"\n' + "".join(part))
    text, _, rows = inspected("--", "it's $a.csv", "-b c.csv")
    assert "6 rows and 3 columns in 2 files" in text and "assumes --date-order dmy" in text
    assert "\x1b" not in text and rows.iloc[:, 0].dt.day.tolist() == [1, 2, 3, 4, 5, 6]
    text, _, rows = inspected("it's $a.csv", "--date-order", "mdy")
    assert "assumes" not in text and rows.iloc[:, 0].dt.month.tolist() == [1, 2, 3]


def test_columns_of_lists_and_bytes_are_passed_over(inspected):
    table = stations().assign(shape=[b"\xff\x00"] * 60, tags=[[1, 2]] * 60)
    table.drop(columns=["lon", "lat"]).to_parquet("parts", partition_cols=["id"])
    text, command, rows = inspected("parts")
    assert text.count("lists or bytes") == 2 and "--series id" in command and len(rows) == 58


FORMS = {
    "buoy_parts.txt": "--time YY,MM,DD,hh,mm",
    "cdc_weeks.csv": "--time YEAR,WEEK --target '% FEVER' --weeks cdc",
    "date_time_dots.csv": "--time Date,Time --target 'Gas(ref)' --missing -200",
    "dates_as_columns.csv": "--space Long,Lat --series Region --wide 1/22/31:2/10/31",
    "days_as_columns.csv": "--missing -9999 --wide VALUE1:VALUE31 --where element=TMAX",
    "fixed_width_days.dly": "--where element=TMAX",
    "many": "--series station",
    "points.geojson": "--time time --target mag --space lon,lat",
    "stations.nc": "--target tmax",
    "weeks_as_columns.tsv": "--series geo",
    "year_by_month.csv": "--wide Jan:Dec",
}


@pytest.mark.filterwarnings("ignore:.*has no century")
@pytest.mark.parametrize("name", FORMS)
def test_the_shared_forms_get_the_right_options(name, inspected):
    path = shared_file(f"forms/{Path(name).stem}.expected.csv")
    _, command, rows = inspected(path.parent / name)
    assert FORMS[name] in command
    if name != "buoy_parts.txt":  # Nothing says which of its readings is wanted.
        assert sorted(rows.iloc[:, -1]) == pytest.approx(
            sorted(pd.read_csv(path)["value"].dropna())
        )


def test_refusals_point_to_it_once_and_only_where_it_helps(capsys):
    stations().to_csv("my a.csv", index=False)
    pointer = "run: tfp-stgp inspect 'my a.csv'"
    for refused in (
        lambda: stgp.tables.read_table("my a.csv", numbers="when"),
        lambda: stgp.fit_table(table=Path("my a.csv"), time="when", target="tmp"),
        lambda: stgp.fit_table("my a.csv", target="temp"),
    ):
        with pytest.raises(ValueError, match=f"{pointer}$"):
            refused()
    assert cli.main(["fit", "my a.csv", "--time", "t", "--target", "temp", "--out", "m"]) == 3
    assert capsys.readouterr().err.count(pointer) == 1
    Path("cut.gz").write_bytes(b"\x1f\x8b\x08")
    for source, given in (("my a.csv", {"method": "x"}), (stations(), {}), ("cut.gz", {})):
        with pytest.raises(ValueError) as caught:
            stgp.fit_table(source, time="when", target="tmp", **given)
        assert "inspect" not in str(caught.value)


def test_a_file_that_is_no_table_is_shown(capsys):
    Path("a.csv").write_text("t,v\n1,2\n3,4,5\n6,7\n")
    assert cli.main(["inspect", "a.csv"]) == 3
    shown = capsys.readouterr()
    assert "3  3,4,5" in shown.out and "line 3 has 3 cells" in shown.err


def test_it_does_not_import_tensorflow():
    stations().to_csv("a.csv", index=False)
    command = [sys.executable, "-X", "importtime", "-m", "tfp_stgp", "inspect", "a.csv"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "tfp-stgp fit a.csv" in result.stdout and "tensorflow" not in result.stderr
