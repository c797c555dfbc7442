"""Adding a pointer to `tfp-stgp inspect` to the reader's refusals."""

import contextlib
import functools
import inspect
import os
import shlex
import traceback
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from .options import listed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_POINTER = "To see what the table holds, and a command to start from, run: tfp-stgp inspect"
_REFUSING = ("tfp_stgp.files.reading.", "tfp_stgp.tables.data.roles", "tfp_stgp.tables.data.cells")
# These find and unpack files, so `inspect` would only meet the same refusal.
_BEFORE_INSPECTION = ("files", "members", "archives", "columnar", "options", "variables")
_MOST_PATHS = 5


def _is_about_contents(error: ValueError) -> bool:
    """Return whether an error was raised by the code that makes sense of a table's cells."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    return module.startswith(_REFUSING) and module.rpartition(".")[2] not in _BEFORE_INSPECTION


@contextlib.contextmanager
def pointing_to_inspect(source: Any) -> Iterator[None]:
    """End any refusal of a table on disk with the command that describes the table."""
    try:
        yield
    except ValueError as error:
        paths = listed(source) if isinstance(source, str | list | tuple) else [source]
        is_on_disk = all(isinstance(x, str | os.PathLike) and x != "-" for x in paths)
        if paths and is_on_disk and _POINTER not in str(error) and _is_about_contents(error):
            words = shlex.join(map(os.fspath, paths[:_MOST_PATHS]))
            error.args = (f"{error}\n{_POINTER} {words}",)
        raise


def points_to_inspect(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Apply `pointing_to_inspect` to a function whose first argument is a table."""
    first = next(iter(inspect.signature(function).parameters))

    @functools.wraps(function)
    def pointing(*values: Arguments.args, **named: Arguments.kwargs) -> Result:
        with pointing_to_inspect(values[0] if values else named.get(first)):
            return function(*values, **named)

    return pointing
