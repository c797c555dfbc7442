"""The command writes the format that a name promises, whole or not at all."""

import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tfp_stgp as stgp
from tfp_stgp import cli
from tfp_stgp.cli.arguments import parser

FIT = "fit in.csv --time t --target v"
ENDINGS = {
    f"{FIT} --out m --plot": ".png, .pdf, .svg, .jpg, .jpeg",
    "plot m --out": ".png, .pdf, .svg, .jpg, .jpeg, .nc, .nc4",
    "predict m in.csv --out": ".csv, .txt, .nc, .nc4",
    "forecast m --horizon 1d --out": ".csv, .txt, .nc, .nc4",
    "aggregate m in.csv --out": ".csv, .txt",
    "sample m in.csv --out": ".csv, .txt",
    "parameters m --out": ".csv, .txt",
    "residuals m --out": ".csv, .txt",
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refusal(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        parser().parse_args(command.split())
    return capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("command", ENDINGS)
def test_an_ending_that_is_not_written_is_refused(command, capsys):
    for name in ("map.tif", "a.json", "a.csv.gz", "a.XLSX"):
        assert refusal(f"{command} {name}", capsys).endswith(f"one of {ENDINGS[command]}")
    for ending in ENDINGS[command].split(", "):
        parser().parse_args(f"{command} a.1{ending.upper()}".split())


@pytest.mark.parametrize("command", [FIT, "update m in.csv", "export m", "demo"])
def test_a_new_folder_is_not_named_like_a_file(command, capsys):
    assert "the output is a folder" in refusal(f"{command} --out map.tif", capsys)
    os.mkdir("old.zip")
    for name in ("model.v2", "served/1.0", "old.zip"):
        assert str(parser().parse_args(f"{command} --out {name}".split()).out) == name


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Return the folder of a model of the first days of five months in India."""
    folder = tmp_path_factory.mktemp("offset")
    lines = [
        f"2020-0{month}-01T00:00+05:30,{x},{y},{np.sin(month + x * y)}\n"
        for month in range(1, 6)
        for x in (76, 78)
        for y in (20, 21)
    ]
    (folder / "in.csv").write_text("t,lon,lat,v\n" + "".join(lines))
    roles = {"time": "t", "target": "v", "space": ["lon", "lat"]}
    stgp.save(stgp.fit_table(folder / "in.csv", **roles, max_steps=0, progress=False), folder / "m")
    return folder / "m"


@pytest.mark.slow
def test_a_saved_model_answers_in_the_users_offset(model, capsys):
    def times(command):
        assert cli.main(command.split()) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))["t"].unique().tolist()

    starts = [f"2020-0{month}-01 00:00:00+05:30" for month in range(1, 8)]
    assert str(stgp.load(model).grid("2020-06-01", resolution=2)["t"][0]) == starts[5]
    assert times(f"forecast {model} --horizon 2mo") == starts[5:]
    assert times(f"predict {model} {model.parent / 'in.csv'}") == starts[:5]
    assert cli.main(f"forecast {model} --horizon 2mo --resolution 2 --out a.nc".split()) == 0
    assert xr.load_dataset("a.nc")["t"][0] == np.datetime64("2020-05-31T18:30")
    assert times(f"predict {model} a.nc --timezone +05:30") == starts[5:]
    assert cli.main(f"plot {model} --kind series --out a.png".split()) == 0


# A limit on the size of files fails a write as a full disk does. It is in a process of its own,
# since the libraries may complain as that exits.
WITH_LITTLE_ROOM = """
import resource, sys
import matplotlib.font_manager
from tfp_stgp import cli
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
for command in sys.argv[1:]:
    assert cli.main([*command.split(), "--no-cache"]) == 3
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="The limit on a file's size is POSIX's.")
def test_a_full_disk_gives_one_line_and_keeps_the_old_file(model, tmp_path):
    names, forecast = ["a.nc", "a.csv", "a.png", "a.pdf"], f"forecast {model} --horizon 2y"
    for name in names:
        (tmp_path / name).write_text("old")
    commands = [f"{forecast} --resolution 9 --out {name}" for name in names[:2]]
    commands += [f"plot {model} --kind kernel --out {name}" for name in names[2:]]
    commands.append(f"update {model} {model.parent / 'new.csv'}")
    (model.parent / "new.csv").write_text("t,lon,lat,v\n2020-06-01T00:00+05:30,76,20,1\n")
    with open("printed", "w") as printed:
        words = [sys.executable, "-B", "-c", WITH_LITTLE_ROOM, *commands, forecast]
        result = subprocess.run(words, stdout=printed, stderr=subprocess.PIPE, text=True)
    lines = result.stderr.splitlines()
    assert (result.returncode, len(lines)) == (0, 6), result.stderr
    assert lines.pop(4).startswith("tfp-stgp: error: ") and len(stgp.load(model).data) == 20
    for name, line in zip([*names, "to standard output"], lines, strict=True):
        assert line.startswith(f"tfp-stgp: error: Could not write {name} (")
    assert [(tmp_path / name).read_text() for name in names] == ["old"] * 4
    assert sorted(os.listdir()) == sorted([*names, "printed"])
