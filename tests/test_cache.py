"""The command's cache of compiled code."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tfp_stgp.cli import cache
from tfp_stgp.cli.cache import Cache

ENTRY = "xla_compile_cache__{}__2__XLA_CPU_JIT.pb"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv(cache.OPT_OUT)
    monkeypatch.delenv("TF_XLA_FLAGS", raising=False)
    monkeypatch.setenv(cache.FOLDER, str(tmp_path / 'an "odd" name'))
    return tmp_path / 'an "odd" name' / "compiled"


def run(new=(), compiler="one"):
    """What a run is lent, if it then compiles the `new` entries."""
    opened = Cache.open()
    opened.link_entries(compiler)
    lent = {x.name: x.read_bytes() for x in opened.scratch.iterdir()}
    for name, code in dict(new).items():
        if name not in lent:
            (opened.scratch / name).write_bytes(code)
    opened.close()
    return lent


def entries(*numbers):
    return {ENTRY.format(n): bytes([n]) * 100 for n in numbers}


def test_entries_serve_only_the_same_compiler_processor_and_flags(folder, monkeypatch):
    assert run(entries(1, 2) | {"half-written.tmp": b"x"}) == {}
    assert run() == entries(1, 2)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert run(compiler="two") == {}
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_processor", lambda: "another")
        assert run() == {}
    monkeypatch.setenv("TF_XLA_FLAGS", "--tf_xla_auto_jit=1")
    assert run() == {}
    assert Cache.open().flags.startswith("--tf_xla_auto_jit=1 --tf_xla_persistent")


@pytest.mark.parametrize("damaged", [b"", b"\1" * 50, b"\1" * 99 + b"\0", b"\2" * 100])
def test_a_damaged_entry_is_dropped_and_made_again(folder, damaged):
    run(entries(1, 2))
    next(folder.glob(f"*{ENTRY.format(1)}")).write_bytes(damaged)
    assert run(entries(1)) == entries(2)
    assert run() == entries(1, 2)


def test_runs_at_once_see_only_whole_entries(folder):
    with ThreadPoolExecutor(8) as pool:
        seen = list(pool.map(lambda n: run(entries(n % 5)), range(40)))
    assert all(lent.items() <= entries(*range(5)).items() for lent in seen)
    assert run() == entries(*range(5))
    assert len(list(folder.iterdir())) == 5


def test_it_works_without_links(monkeypatch):
    def refuse(*_):
        raise PermissionError

    run(entries(1))
    monkeypatch.setattr("pathlib.Path.hardlink_to", refuse)
    assert run() == entries(1)


def test_the_oldest_entries_and_abandoned_runs_go(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    run(entries(1))
    abandoned, running = Cache.open().scratch, Cache.open().scratch
    for path in (abandoned, *folder.glob("*.pb")):
        os.utime(path, (0, 0))
    run(entries(2, 3))
    assert run() == entries(2, 3)
    assert running.exists() and not abandoned.exists()


@pytest.mark.parametrize(
    "name, value",
    [
        (cache.OPT_OUT, "1"),
        (cache.FOLDER, __file__),
        ("TF_XLA_FLAGS", "--tf_xla_persistent_cache_directory=mine"),
        ("TF_XLA_FLAGS", "flags.txt"),
    ],
)
def test_when_it_is_off(folder, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert Cache.open() is None
    assert not folder.exists()


def test_a_folder_that_others_may_write_is_not_used(folder):
    run(entries(1))
    folder.chmod(0o777)
    assert Cache.open() is None


# The command, after some statements that run once TensorFlow has started.
COMMAND = """
import sys
from tfp_stgp import cli
from tfp_stgp.cli import commands, start

def started():
    start.start_tensorflow()
    exec(sys.argv[1])

commands.start_tensorflow = started
sys.exit(cli.main(sys.argv[2:]))
"""


@pytest.mark.thorough
def test_the_command_reuses_its_code_and_outlives_any_damage(folder, tmp_path):
    (tmp_path / "in.csv").write_text("t,y\n" + "".join(f"{t},{t % 7}\n" for t in range(40)))

    def forecast(name, *flags, then=""):
        """Its output, its errors, and whether each filter that it compiled is one kernel."""
        dumps = tmp_path / "dumps"
        environ = os.environ | {"XLA_FLAGS": f"{os.getenv('XLA_FLAGS', '')} --xla_dump_to={dumps}"}
        command = [sys.executable, "-c", COMMAND, then, *name.split(), *flags]
        result = subprocess.run(command, capture_output=True, text=True, env=environ, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        compiled = list(dumps.glob("*_replay_piece_*cpu_after_optimizations.txt"))
        small = ["xla_cpu_small_call" in x.read_text() for x in compiled]
        for dump in compiled:
            dump.unlink()
        return result.stdout, "again without" in result.stderr, small

    fit = "fit in.csv --time t --target y --max-steps 2 --quiet --out model --horizon 3"
    expected, failed, small = forecast(fit)
    assert not failed and small and all(small)
    assert forecast(fit) == (expected, False, [])
    for entry in folder.iterdir():
        code = entry.read_bytes()
        entry.write_bytes(code[:-2000] + bytes(1000) + code[-1000:])
    assert forecast(fit) == (expected, False, small)
    unwritable = "import shutil; x = start._cache.scratch; shutil.rmtree(x); x.touch()"
    assert forecast(fit, then=unwritable)[:2] == (expected, True)
