"""Writing a file of results, so that a failure on the way leaves any earlier one whole."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path


def is_stream(path: Path) -> bool:
    """Return whether a path is a device or a pipe, which is written to and never replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


@contextlib.contextmanager
def reporting_failure(name: object, fate: str = "") -> Iterator[None]:
    """Turn a failure to write into an OSError that names the user's own path, and not a draft's.

    :param fate: a sentence, after a space, that says what became of any earlier file.
    """
    try:
        yield
    except BrokenPipeError:  # The reader has had enough, which is no failure.
        raise
    except Exception as error:
        cause: BaseException | None = error
        # A library may fail again as it closes the file, and so hide the first error.
        while cause and not isinstance(cause, OSError):
            cause = cause.__cause__ if cause.__suppress_context__ else cause.__context__
        if not isinstance(cause, OSError):
            raise
        raise OSError(
            f"Could not write {name} ({cause.strerror or cause}).{fate} Check that its disk has "
            "room, or write somewhere else."
        ) from error


def replace_file(path: Path, write: Callable[[Path], object]) -> None:
    """Have `write` fill a temporary file, and then move that file to the path in one step."""
    if is_stream(path):
        with reporting_failure(path):
            write(path)
        return
    from tfp_stgp.persistence.folders import draft_beside, flush  # It loads TensorFlow.

    fate, target = " The earlier file is unchanged." if path.exists() else "", path.resolve()
    with reporting_failure(path, fate), draft_beside(target) as folder:
        draft = folder / path.name  # The given ending picks the format, even through a link.
        write(draft)
        flush(draft)  # Some file systems tell of a full disk only now.
        draft.replace(target)
