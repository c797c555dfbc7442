"""`stgp.save` and `stgp.load`."""

import contextlib
import json
import os
import random
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import gpflow
import numpy as np

from tfp_stgp import __version__
from tfp_stgp.models.base import Model
from tfp_stgp.processes import Programme

from .archive import digest_of, read_arrays
from .decoding import Decoder
from .encoding import Encoder
from .folders import contents, draft_for, flush, is_url, local, locked, publish
from .names import by_name, known, tfp_helpers

FORMAT, VERSION = "tfp-stgp", 4
_MANIFEST = "model.json"
_ARRAYS = re.compile(r"arrays-[0-9a-f]{16}\.npz")


def _folder(path: str | os.PathLike[str]) -> Path:
    folder = local(path)
    if is_url(path) and not folder.exists():
        raise ValueError(
            f"{path} is a URL, but a saved model is a folder on a disk. Copy the folder to or from "
            "there, or mount the bucket. Only stgp.export takes a URL."
        )
    return folder


def _manifest(folder: Path) -> dict[str, Any]:
    """Return a saved model's manifest, or raise an error that says what the folder holds
    instead.
    """
    foreign = f"{folder} is not a model saved by stgp.save"
    if not folder.exists():
        raise FileNotFoundError(f"There is no saved model at {folder}: nothing is there.")
    if (folder / "saved_model.pb").is_file():
        raise ValueError(f"{foreign}. It is an export, which tf.saved_model.load opens.")
    if not (folder / _MANIFEST).is_file():
        raise ValueError(f"{foreign}, which is a folder with {_MANIFEST} in it.")
    text = (folder / _MANIFEST).read_bytes()
    try:
        manifest = json.loads(text)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in text[:100] or any(folder.glob("arrays-*.npz")):
            raise ValueError(
                f"{folder / _MANIFEST} is truncated or damaged ({error}). Copy or save it again."
            ) from error
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"{foreign}: its {_MANIFEST} is some other program's.")
    return manifest


def _is_model(value: Any) -> bool:
    return isinstance(value, Model | Programme | known()["stgp.tables.TableModel"])


def require_replaceable(path: str | os.PathLike[str]) -> None:
    """Raise `FileExistsError` unless the path is vacant or holds an earlier save."""
    folder = _folder(path)
    if not folder.exists():
        return
    # Arrays alone are what an interrupted first save leaves.
    if folder.is_dir() and all(map(_ARRAYS.fullmatch, contents(os.listdir(folder)))):
        return
    try:
        _manifest(folder)
    except ValueError as error:
        raise FileExistsError(f"Nothing was saved. Choose another path: {error}") from error


def locked_for_editing(
    path: str | os.PathLike[str], on_wait: Callable[[], object]
) -> contextlib.AbstractContextManager[None]:
    """Return a context in which nobody else saves over the model at a path."""
    folder = _folder(path)
    _manifest(folder)  # A folder that is not ours gets no lock file.
    return locked(folder, on_wait)


def _move_in(arrays: Path, manifest: Path, folder: Path) -> None:
    """Replace the model in a folder whose lock is held."""
    require_replaceable(folder)  # Another writer may have filled it since the first check.
    # The manifest names its arrays, so replacing it is the one step that switches models.
    arrays.replace(folder / arrays.name)
    flush(folder)
    manifest.replace(folder / _MANIFEST)
    flush(folder)
    for stale in folder.iterdir():
        if _ARRAYS.fullmatch(stale.name) and stale.name != arrays.name:
            # Windows keeps a file that a reader has open. The next save deletes it.
            with contextlib.suppress(PermissionError):
                stale.unlink()


def _require_loadable(draft: Path, encoder: Encoder) -> None:
    """Load the draft as a test, and raise `TypeError` if that fails."""
    state = random.getstate()
    try:
        load(draft, encoder.custom)
    except ValueError as error:
        cause = error.__cause__ or error
        raise TypeError(
            f"Nothing was saved, because this model would not load again: {cause!r}. Change or "
            "remove the part that this names."
        ) from cause
    finally:
        # Keras draws a seed for each layer that it builds, which would shift the user's draws.
        if any(entry["kind"] == "keras" for entry in encoder.objects):
            random.setstate(state)


def _write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """Write the file that `np.savez` would.

    On a full disk, `np.savez` leaves its archive open, which raises a second error later.
    """
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asanyarray(values))


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, with its data and sites, to a folder of JSON and arrays.

    An earlier save at the same path is replaced in one step. Any other content there is refused.
    So is a model that would not load again. Other processes may save and load there meanwhile.

        >>> X = np.linspace(0, 20, 200)[:, None]
        >>> kernel = gpflow.kernels.Matern32()
        >>> model = stgp.models.MarkovGPR((X, np.sin(X)), kernel, noise_variance=0.01)
        >>> stgp.save(model, "model")
        >>> bool(stgp.load("model").training_loss() == model.training_loss())
        True

    :param model: a model from `stgp.models`, a `TableModel` or a `Programme`.
    :param path: the folder to write.
    :raises TypeError: if the model holds something that cannot be saved, such as a lambda.
    :raises FileExistsError: if the path holds anything but an earlier save.
    """
    if not _is_model(model):
        raise TypeError(
            f"stgp.save takes a model from stgp.models, a TableModel or a Programme, not "
            f"{type(model).__name__}."
        )
    folder, encoder = _folder(path), Encoder()
    require_replaceable(folder)
    root = encoder(model, "model")
    with draft_for(folder) as draft:
        _write_arrays(draft / "arrays.npz", encoder.arrays)
        with (draft / "arrays.npz").open("rb") as file:
            digest = digest_of(file)
        arrays = (draft / "arrays.npz").rename(draft / f"arrays-{digest[:16]}.npz")
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "written_by": __version__,
            "float": np.dtype(gpflow.default_float()).name,
            "arrays": {"file": arrays.name, "sha256": digest, "bytes": arrays.stat().st_size},
            "custom": sorted(encoder.custom),
            "root": root,
            "objects": encoder.objects,
        }
        (draft / _MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")
        encoder.arrays.clear()  # This frees memory for the copy that is loaded next.
        _require_loadable(draft, encoder)
        for written in (arrays, draft / _MANIFEST):
            flush(written)
        publish(draft, folder, lambda: _move_in(arrays, draft / _MANIFEST, folder))
    flush(folder)


def load(
    path: str | os.PathLike[str], custom_objects: Iterable[Any] | Mapping[str, Any] | None = None
) -> Any:
    """Open a model that `stgp.save` wrote. No code from the file is run.

    :param path: the folder that `stgp.save` wrote, in this release or an earlier one.
    :param custom_objects: the classes and functions of your own that the model holds.
    :returns: the model, with its data and sites.
    :raises FileNotFoundError: if nothing is there.
    :raises ValueError: if the folder is damaged, or needs `custom_objects`.
    """
    folder, custom = _folder(path), tfp_helpers() | by_name(custom_objects)
    while True:
        stamp = _stamp(folder)
        try:
            return _load(folder, custom)
        except (ValueError, OSError):
            # A save may have deleted the arrays since their manifest was read.
            if _stamp(folder) == stamp:
                raise


def _stamp(folder: Path) -> tuple[int, int] | None:
    """Return a value that changes whenever the manifest is replaced."""
    try:
        status = (folder / _MANIFEST).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _load(folder: Path, custom: dict[str, Any]) -> Any:
    manifest = _manifest(folder)
    try:
        version = manifest["version"]
        if version > VERSION:
            raise ValueError(
                f"{folder} has format version {version}, which is newer than this tfp-stgp "
                f"({__version__}) reads. Upgrade tfp-stgp."
            )
        name, digest = manifest["arrays"]["file"], manifest["arrays"]["sha256"]
        size = manifest["arrays"].get("bytes")
        if not isinstance(size, int | None):
            raise TypeError(f"the arrays' size is {size!r}")
        missing = ", ".join(sorted(set(manifest["custom"]) - custom.keys()))
        dtype, named = manifest["float"], _ARRAYS.fullmatch(name)
    except (KeyError, TypeError) as error:
        raise ValueError(f"{folder / _MANIFEST} is damaged: {error!r}.") from error
    damaged = f"{folder / name} is missing, truncated or damaged. Copy or save the folder again."
    if not named or not (folder / name).is_file():
        raise ValueError(damaged)
    if missing:
        raise ValueError(
            f"This model holds classes or functions of your own. Pass them: "
            f"stgp.load(path, custom_objects=[{missing}])"
        )
    if dtype != np.dtype(gpflow.default_float()).name:
        raise ValueError(
            f"This model is in {dtype}. Call gpflow.config.set_default_float(np.{dtype}) first."
        )
    with (folder / name).open("rb") as file:  # An open file outlives a save that deletes it.
        if digest_of(file) != digest:
            raise ValueError(damaged)
        arrays = read_arrays(file, size)
    try:
        model = Decoder(manifest["objects"], arrays, custom)(manifest["root"])
    except Exception as error:  # A constructor may raise anything at arguments that were edited.
        raise ValueError(
            f"{folder / _MANIFEST} describes a model that cannot be built: {error!r}. It was "
            "edited, or `custom_objects` are not what they were when it was saved."
        ) from error
    if not _is_model(model):
        raise ValueError(f"{folder / _MANIFEST} is damaged: it does not describe a model.")
    if isinstance(model, Model):
        model.migrate(version)
    return model
