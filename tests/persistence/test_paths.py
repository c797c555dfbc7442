import errno
import os
from pathlib import Path

import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from support import assert_close, series

import tfp_stgp as stgp
from tfp_stgp.persistence import destinations

X, Y = series()


@pytest.fixture(scope="module")
def models():
    return [stgp.models.MarkovGPR((X, sign * Y), Matern32()) for sign in (1, -1)]


@pytest.fixture(autouse=True)
def working_folder_stays_empty(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path_factory.mktemp("working"))
    yield
    assert not os.listdir()


def assert_serves(path, model):
    served = tf.saved_model.load(str(path))
    found = served.signatures["serving_default"](X=tf.constant(X[:3]))
    assert_close(found["f_mean"], model.predict_f(X[:3])[0])


def test_a_tilde_is_the_home_folder(models, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    stgp.save(models[0], "~/model")
    stgp.export(models[0], Path("~/served"))
    assert sorted(os.listdir(tmp_path)) == ["model", "served"]
    assert_close(stgp.load("~/model").data[1], Y)


def test_an_export_goes_to_a_url_and_is_replaced_there(models):
    tf.io.write_file("ram://paths/served2", "a neighbour")
    for model in models:
        stgp.export(model, "ram://paths/served")
    assert_serves("ram://paths/served", models[1])
    assert not any("partial" in x for x in tf.io.gfile.listdir("ram://paths/served"))
    with pytest.raises(FileExistsError, match="another path"):
        stgp.export(models[0], "ram://paths")


def test_a_url_is_never_taken_for_a_folder(models):
    with pytest.raises(ValueError, match="Only stgp.export takes a URL"):
        stgp.save(models[0], "ram://model")
    with pytest.raises(ValueError, match="Only stgp.export takes a URL"):
        stgp.load("ram://model")
    with pytest.raises(ValueError, match="as a string"):
        stgp.export(models[0], Path("ram://served"))


@pytest.fixture
def mount(tmp_path, monkeypatch):
    """A folder that cannot be renamed, and that no rename enters or leaves."""
    mount = tmp_path / "mount"
    (mount / "lost+found").mkdir(parents=True)

    def guarded(rename):
        def call(*paths):
            if mount in map(Path, paths):
                raise OSError(errno.EBUSY, "Device or resource busy")
            if len({mount in Path(x).parents for x in paths}) == 2:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            return rename(*paths)

        return call

    for owner in (os, Path):
        for name in ("rename", "replace"):
            monkeypatch.setattr(owner, name, guarded(getattr(owner, name)))
    return mount


def test_saving_onto_a_mount_point(models, mount):
    (mount / ".draft.0123456789ab.partial").mkdir()  # As a killed save leaves them.
    (mount / "arrays-0123456789abcdef.npz").touch()
    for model in models:
        stgp.save(model, mount)
        assert_close(stgp.load(mount).data[1], model.data[1])
    assert len(list(mount.glob("*.npz"))) == 1 and os.listdir(mount.parent) == ["mount"]
    assert [x.name for x in mount.glob(".*")] == [".tfp-stgp.lock"]


def test_exporting_onto_a_mount_point(models, mount):
    for model in models:
        stgp.export(model, mount)
    assert_serves(mount, models[1])
    assert (mount / "lost+found").is_dir()
    assert [x.name for x in mount.glob(".*")] == [".tfp-stgp.lock"]


@pytest.mark.parametrize("failing", range(6))
@pytest.mark.parametrize("scheme", ["", "ram:/"])
def test_an_interrupted_export_leaves_the_old_one_whole(scheme, failing, tmp_path, monkeypatch):
    folder, names = f"{scheme}{tmp_path}/served", ["saved_model.pb", "variables/data"]

    def write(text):
        with destinations.replacing(destinations.destination(folder)) as draft:
            tf.io.gfile.makedirs(f"{draft}/variables")
            for name in names:
                tf.io.write_file(f"{draft}/{name}", text)

    def fragile(*paths):
        if next(calls) == failing:
            raise KeyboardInterrupt
        move(*paths)

    write("old")
    calls, move = iter(range(99)), destinations._move
    monkeypatch.setattr(destinations, "_move", fragile)
    with pytest.raises(KeyboardInterrupt):
        write("new")
    assert [tf.io.read_file(f"{folder}/{x}").numpy() for x in names] == [b"old", b"old"]
    write("new")
    assert [tf.io.read_file(f"{folder}/{x}").numpy() for x in names] == [b"new", b"new"]
