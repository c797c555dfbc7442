import re
import subprocess
import sys

import matplotlib.image
import pytest

from tfp_stgp import cli


def test_demo_beats_its_baseline_and_draws(tmp_path):
    command = [sys.executable, "-m", "tfp_stgp", "demo", "--out", "new/folder"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    figures = re.search(r"other cells +\S+ +(\S+) +(\S+)% +(\S+)", result.stdout).groups()
    rmse, coverage, baseline = map(float, figures)
    assert rmse < 0.5 * baseline
    assert 88 < coverage < 99
    assert "Met Office" in result.stdout
    assert all(line.startswith("fit") for line in result.stderr.splitlines() if line.strip())
    assert matplotlib.image.imread(tmp_path / "new/folder/demo.png").std() > 0.1


def test_an_unusable_folder_is_refused_at_once(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(SystemExit, match="2"):
        cli.main(["demo", "--out", str(tmp_path / "file")])
    assert "choose another with --out" in capsys.readouterr().err
    assert (tmp_path / "file").read_text() == "kept"


def test_help_does_not_import_tensorflow():
    command = [sys.executable, "-X", "importtime", "-m", "tfp_stgp", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in result.stdout
    assert "tensorflow" not in result.stderr
