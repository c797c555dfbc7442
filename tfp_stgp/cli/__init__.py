"""The `tfp-stgp` command. It imports TensorFlow only once the arguments are known to be good."""

import os
import subprocess
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tfp_stgp.files.reading.advice import pointing_to_inspect
from tfp_stgp.files.reading.options import listed
from tfp_stgp.files.writing import is_stream
from tfp_stgp.foundations.extras import MissingExtraError

from .arguments import parser, reading_options
from .cache import OPT_OUT
from .start import keeping_compiled_code, may_come_from_cache

BAD_INPUT, NUMERICAL, INTERRUPTED, CLOSED_PIPE = 3, 4, 130, 141


def _say(kind: str, message: Any) -> None:
    print(f"tfp-stgp: {kind}: {message}", file=sys.stderr, flush=True)


def _flush_or_drop_output() -> None:
    """Discard output that cannot be written, or Python would complain of it again at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _again_without_cache(
    options: Namespace, arguments: Sequence[str], environ: dict[str, str]
) -> int:
    """Run the command again in a new process, because TensorFlow reads its flags only once."""
    given = [vars(options).get(name) for name in ("file", "places", "stations", "mask")]
    # Standard input and pipes cannot be read a second time.
    if any(x == "-" or is_stream(Path(x)) for paths in given for x in listed(paths)):
        _say("error", "The cache of compiled code failed. Run this again with --no-cache.")
        return BAD_INPUT
    _say("warning", "The cache of compiled code failed, so this starts again without it.")
    command = [sys.executable, "-m", "tfp_stgp", *arguments]
    return subprocess.call(command, env=environ | {OPT_OUT: "1"})


def _run(options: Namespace) -> None:
    """Run a subcommand. Each imports only what it needs, so that `inspect` starts quickly."""
    if options.command == "inspect":
        from .inspection import inspect

        return inspect(options.file, reading_options(options))
    from . import commands

    with pointing_to_inspect(vars(options).get("file")):
        getattr(commands, getattr(options, "function", options.command))(options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code. A mistake in the arguments exits with 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options, environ = parser().parse_args(arguments), dict(os.environ)
    try:
        with warnings.catch_warnings(), keeping_compiled_code(options.cache):
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _run(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        _flush_or_drop_output()
        return CLOSED_PIPE
    except (ValueError, OSError, MissingExtraError) as error:
        _say("error", error)
        _flush_or_drop_output()
        return BAD_INPUT
    except (ArithmeticError, MemoryError) as error:
        _say("error", str(error) or "Out of memory. Use fewer rows or --pseudo-points.")
        return NUMERICAL
    except Exception as error:
        if not type(error).__module__.startswith("tensorflow."):
            raise
        if may_come_from_cache(error):
            return _again_without_cache(options, arguments, environ)
        from tfp_stgp.training.objective import cause_of

        _say("error", cause_of(error))
        return NUMERICAL
    return 0
