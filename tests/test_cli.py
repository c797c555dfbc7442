import io
import os
import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from small_tables import network

import tfp_stgp as stgp
from tfp_stgp import cli

FIT = "fit in.csv --time day --target level --max-steps 8 --quiet"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    level = np.sin(np.arange(60) / 5) + np.random.default_rng(0).normal(0, 0.1, 60)
    table = pd.DataFrame({"day": pd.date_range("2020", periods=60), "level": level.round(3)})
    table.assign(note="=1+1").to_csv("in.csv", index=False)
    return table


def python(*arguments):
    environ = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environ)


@pytest.mark.slow
def test_demo_beats_its_baseline_and_draws():
    result = python("-m", "tfp_stgp", "demo", "--out", "new/folder")
    figures = re.search(r"other cells +\S+ +(\S+) +(\S+)% +(\S+)", result.stdout).groups()
    rmse, coverage, baseline = map(float, figures)
    assert rmse < 0.5 * baseline
    assert 88 < coverage < 99
    assert "Met Office" in result.stdout
    bars = "choose: ", "fit: "
    assert all(line.startswith(bars) for line in result.stderr.splitlines() if line.strip())
    assert matplotlib.image.imread("new/folder/demo.png").std() > 0.1
    assert pd.read_csv("new/folder/stations.csv").shape == stgp.datasets.sea_stations().shape


def test_each_command_is_the_librarys_call(table, tmp_path, capsys):
    def run(command):
        assert cli.main(command.split()) == 0
        return capsys.readouterr().out

    def read(text):
        return pd.read_csv(io.StringIO(text), parse_dates=["day"])

    model = stgp.fit_table(table, time="day", target="level", max_steps=8, progress=False)
    assert run(f"{FIT} --out a") == model.summary() + "\n"
    forecast = run(f"{FIT} --out b --horizon 1w --plot b.png")
    assert (tmp_path / "a/model.json").read_bytes() == (tmp_path / "b/model.json").read_bytes()
    assert forecast == run("forecast a --horizon 7d")
    pd.testing.assert_frame_equal(read(forecast), model.forecast("7d"), check_dtype=False)
    starts = read(run("forecast a --horizon 3mo --step MS"))["day"]
    assert starts.tolist() == list(pd.date_range("2020-03-01", periods=3, freq="MS"))
    found = read(run("predict a in.csv"))
    assert set(found.pop("note")) == {"'=1+1"}
    pd.testing.assert_frame_equal(found, model.predict(table), check_dtype=False)
    assert not run("predict a in.csv --out new/out.csv")
    assert (tmp_path / "new/out.csv").read_text() == run("predict a in.csv")
    scores = model.evaluate(holdout="future", refit=False)
    assert run("evaluate a --holdout future --no-refit") == f"{scores}\n"
    run("plot a --kind kernel --out kernel.png")
    assert all(matplotlib.image.imread(x).std() > 0.05 for x in ("b.png", "kernel.png"))
    assert "Unix seconds" in run("export a --out served")
    served = tf.saved_model.load("served")
    assert served.predict([[table.day[0].timestamp()]])["y_mean"].numpy()[0, 0] == pytest.approx(
        found["mean"][0]
    )
    assert cli.main(["plot", "a", "--kind", "mean", "--out", "map.png"]) == 3


@pytest.mark.slow
def test_each_analysis_is_the_librarys_call(tmp_path, capsys):
    def run(command):
        assert cli.main(command.split()) == 0
        return capsys.readouterr().out

    def check(command, expected):
        found = pd.read_csv(io.StringIO(run(command)), keep_default_na=False)
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_categorical=False)

    rows = network(22).assign(kind=lambda x: np.where(x.t % 2, "odd", "even"), error=1.0)
    rows[:60].to_csv("old.csv", index=False)
    rows[60:].to_csv("new.csv", index=False)
    roles = "--time t --target y --space a,b --smooth x --covariates kind --noise error"
    summary = run(f"fit old.csv {roles} --method neighbours --max-steps 4 --quiet --out m")
    assert all(words in summary for words in ("x curve", "odd", "on top of error"))
    model, new = stgp.load("m"), pd.read_csv("new.csv")
    check("predict m new.csv --above 55", model.predict(new, above=55))
    totals = model.aggregate(new, by="t", weights=2, how="mean", level=0.5)
    check("aggregate m new.csv --by t --weights 2 --how mean --level 0.5", totals)
    draws = model.sample(new, 2, seed=3)
    check(
        "sample m new.csv --num-samples 2 --seed 3",
        new.assign(sample_1=draws[0], sample_2=draws[1]),
    )
    check("parameters m --level 0.9", model.parameters(0.9).reset_index())
    check("residuals m", model.residuals())
    assert run("evaluate m --folds 2 --no-refit") == f"{model.evaluate(folds=2, refit=False)}\n"
    for kind in ("effects", "residuals"):
        run(f"plot m --kind {kind} --out {kind}.png")
        assert matplotlib.image.imread(f"{kind}.png").std() > 0.05
    assert "Added 6 rows" in run("update m new.csv")
    check("predict m new.csv", model.update(new).predict(new))
    assert "Added 0 rows" in run("update m new.csv --out again")


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("--help", 0, "forecast"),
        ("fit in.csv --time day", 2, "--target"),
        ("demo --out in.csv", 2, "choose another"),
        (f"{FIT} --out m --encoding klingon", 2, "no encoding"),
        (f"{FIT} --out m --space lon", 3, "no column 'lon'"),
        (f"{FIT} --out m --missing -9.9e30 --period 6m", 3, "with a unit"),
        (f"{FIT} --out m --horizon 2Q", 3, "QS for quarter starts"),
        ("predict nowhere in.csv", 3, "nothing at nowhere"),
    ],
)
def test_mistakes_are_answered_without_tensorflow(command, code, words):
    result = python("-X", "importtime", "-m", "tfp_stgp", *command.split())
    assert result.returncode == code
    assert words in result.stdout + result.stderr
    assert "tensorflow" not in result.stderr and "Traceback" not in result.stderr


def test_a_folder_of_other_things_is_kept(tmp_path, capsys):
    assert cli.main(f"{FIT} --out .".split()) == 3
    assert "Choose another path" in capsys.readouterr().err
    assert [x.name for x in tmp_path.iterdir()] == ["in.csv"]
