"""Two `tfp-stgp update` commands on one folder."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import tfp_stgp as stgp
from tfp_stgp import cli
from tfp_stgp.cli import commands


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"t": np.arange(60.0), "y": np.sin(np.arange(60) / 5)})
    table[40:50].to_csv("first.csv", index=False)
    table[50:].to_csv("second.csv", index=False)
    return table


def test_two_updates_at_once_keep_the_rows_of_both(tables, monkeypatch):
    stgp.save(stgp.fit_table(tables[:40], time="t", target="y", max_steps=0, progress=False), "m")
    load, started, said = stgp.load, [], []
    under_way = threading.Event()  # The second command is waiting, or has loaded the model too.

    def say(message, **_):
        said.append(message)
        under_way.set()

    def load_and_start_another(path):
        model = load(path)
        if started:
            under_way.set()
        else:
            started.append(True)
            options = cli.parser().parse_args(["update", "m", "second.csv", "--out", "./m/"])
            started.append(pool.submit(commands.update, options))
            started[1].add_done_callback(lambda _: under_way.set())
            under_way.wait()
        return model

    monkeypatch.setattr(commands, "print", say, raising=False)
    monkeypatch.setattr(stgp, "load", load_and_start_another)
    with ThreadPoolExecutor(1) as pool:
        assert cli.main(["update", "m", "first.csv"]) == 0
        started[1].result()
    assert len(load("m").rows.values) == 60
    assert "Waiting for another" in said[0]


def test_an_update_leaves_no_lock_in_a_folder_of_other_things(capsys):
    assert cli.main(["update", ".", "first.csv"]) == 3
    assert "not a model saved by" in capsys.readouterr().err
    assert sorted(os.listdir()) == ["first.csv", "second.csv"]
