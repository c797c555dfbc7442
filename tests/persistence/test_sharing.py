"""Several writers and readers at one path, and writers that are killed."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import pytest
from gpflow.kernels import Matern32
from support import assert_close, series

import tfp_stgp as stgp
from tfp_stgp.cli.output import replace_file
from tfp_stgp.persistence import destinations, folders, saving

X, Y = series()
LOCK = ".tfp-stgp.lock"


@pytest.fixture(scope="module")
def models():
    return [stgp.models.MarkovGPR((X, scale * Y), Matern32()) for scale in (1, 2, 3)]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "model"


def assert_holds(folder, model):
    assert_close(stgp.load(folder).data[1], model.data[1])
    assert len(set(os.listdir(folder)) - {LOCK}) == 2 and os.listdir(folder.parent) == ["model"]


def before_first_call(monkeypatch, owner, name, action):
    original = getattr(owner, name)

    def call(*arguments, **keywords):
        monkeypatch.setattr(owner, name, original)
        action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, call)


def is_locked(folder):
    try:
        with filelock.FileLock(folder / LOCK, timeout=0):
            return False
    except filelock.Timeout:
        return True


def export_text(folder, text):
    with destinations.replacing(destinations.destination(folder)) as draft:
        os.makedirs(f"{draft}/variables")
        for name in ("saved_model.pb", "variables/data"):
            Path(draft, name).write_text(text)


def exported_texts(folder):
    return {(folder / name).read_text() for name in ("saved_model.pb", "variables/data")}


@pytest.mark.parametrize("stage", ["by_name", "_manifest", "digest_of", "read_arrays"])
def test_a_save_during_a_load_leaves_the_reader_a_whole_model(models, folder, stage, monkeypatch):
    stgp.save(models[0], folder)
    original = getattr(saving, stage)

    def then_save(*arguments):
        monkeypatch.setattr(saving, stage, original)
        result = original(*arguments)
        stgp.save(models[1], folder)
        return result

    monkeypatch.setattr(saving, stage, then_save)
    # Once the arrays are open, the reader does not have to start again.
    expected = models[stage in ("by_name", "_manifest")]
    assert_close(stgp.load(folder).data[1], expected.data[1])


@pytest.mark.parametrize("exists", [False, True])
def test_a_save_that_is_overtaken_still_ends_whole(models, folder, exists, monkeypatch):
    if exists:
        stgp.save(models[0], folder)
    before_first_call(monkeypatch, saving, "flush", lambda: stgp.save(models[1], folder))
    stgp.save(models[2], folder)
    assert_holds(folder, models[2])


@pytest.mark.parametrize("write", [stgp.save, lambda _, folder: export_text(folder, "later")])
def test_losing_the_race_to_make_the_folder_is_no_error(models, folder, write, monkeypatch):
    rename = os.rename

    def overtaken(source, target):
        if Path(target) == folder:
            monkeypatch.setattr(os, "rename", rename)
            write(models[0], folder)
        rename(source, target)

    monkeypatch.setattr(os, "rename", overtaken)
    write(models[1], folder)
    if write is stgp.save:
        assert_holds(folder, models[1])
    else:
        assert exported_texts(folder) == {"later"}


def test_a_save_and_an_export_never_share_a_folder(models, tmp_path, monkeypatch):
    before_first_call(monkeypatch, saving, "flush", lambda: export_text(tmp_path / "a", "first"))
    with pytest.raises(FileExistsError, match="Nothing was saved"):
        stgp.save(models[0], tmp_path / "a")
    before_first_call(
        monkeypatch, destinations, "write_extra", lambda: stgp.save(models[0], tmp_path / "b")
    )
    with pytest.raises(FileExistsError, match="Nothing was exported"):
        export_text(tmp_path / "b", "second")
    assert exported_texts(tmp_path / "a") == {"first"}
    assert_close(stgp.load(tmp_path / "b").data[1], Y)


@pytest.mark.parametrize("write", [stgp.save, lambda _, folder: export_text(folder, "text")])
def test_a_folders_content_changes_only_under_its_lock(models, folder, write, monkeypatch):
    write(models[0], folder)
    seen = []

    def watched(change):
        def call(*paths, **keywords):
            if folders.contents(Path(x).name for x in paths if Path(x).parent == folder):
                seen.append(is_locked(folder))
            return change(*paths, **keywords)

        return call

    for name in ("rename", "replace", "unlink"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    write(models[1], folder)
    assert len(seen) >= 3 and all(seen) and not is_locked(folder)


def test_writers_and_a_reader_at_once(models, folder):
    stgp.save(models[0], folder)

    def write(model):
        for _ in range(15):
            stgp.save(model, folder)

    with ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(write, model) for model in models]
        while not all(writer.done() for writer in writers):
            found = stgp.load(folder).data[1].numpy()
            assert any((found == scale * Y).all() for scale in (1, 2, 3))
    assert [writer.result() for writer in writers] == [None] * 3
    assert len(os.listdir(folder)) == 3


def test_exports_at_once_are_never_mixed(folder):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: export_text(folder, str(n)), range(40)))
    assert len(exported_texts(folder)) == 1
    assert set(os.listdir(folder)) == {LOCK, "assets.extra", "saved_model.pb", "variables"}


def test_loading_neither_writes_nor_waits(models, folder):
    stgp.save(models[0], folder)
    folder.chmod(0o555)
    os.utime(folder, (0, 0))  # Root may write there all the same, and this would show it.
    assert_holds(folder, models[0])
    assert folder.stat().st_mtime == 0
    folder.chmod(0o755)
    with filelock.FileLock(folder / LOCK):
        assert_holds(folder, models[0])


# It runs the one file, since importing the package would wait for TensorFlow.
WRITER = """
import contextlib, pathlib, runpy, sys
folders, path = runpy.run_path(sys.argv[1]), pathlib.Path(sys.argv[2])
with folders["draft_for" if path.is_dir() else "draft_beside"](path) as draft:
    (draft / "half").write_text("written")
    with folders["locked"](path) if path.is_dir() else contextlib.nullcontext():
        print(draft, flush=True)
        sys.stdin.read()
"""


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("kind", ["save", "export", "file"])
def test_a_killed_writer_blocks_nobody_and_its_draft_is_cleared(models, folder, kind, exists):
    write = {
        "save": lambda: stgp.save(models[0], folder),
        "export": lambda: export_text(folder, "text"),
        "file": lambda: replace_file(folder, Path.touch),
    }[kind]
    if exists:
        write()
    command = [sys.executable, "-c", WRITER, folders.__file__, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        draft = Path(os.fsdecode(writer.stdout.readline().strip()))
        if folder.is_dir():
            assert is_locked(folder)
        else:
            write()
        assert (draft / "half").exists()  # A living writer's draft is left alone.
        writer.kill()
    write()
    assert not list(folder.parent.rglob("*.partial*"))


def test_only_our_own_drafts_are_cleared(models, folder):
    others = [".model.partial", ".model.mine.partial", ".thesis.0123456789ab.partial"]
    for name in [*others, ".model.0123456789ab.partial"]:
        (folder.parent / name).mkdir()
    stgp.save(models[0], folder)
    assert set(os.listdir(folder.parent)) == {*others, "model"}


def test_whoever_may_write_in_the_folder_may_take_its_lock(models, folder):
    folder.mkdir()
    folder.chmod(0o770)
    stgp.save(models[0], folder)
    assert (folder / LOCK).stat().st_mode & 0o777 == 0o660


def test_a_file_system_without_locks_is_still_written(models, folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    stgp.save(models[0], folder)
    with folders.draft_for(folder) as anothers, pytest.warns(RuntimeWarning, match="one at a time"):
        stgp.save(models[1], folder)
        assert anothers.exists()
    assert_holds(folder, models[1])
