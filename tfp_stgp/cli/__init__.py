"""The `tfp-stgp` command. It imports TensorFlow only once the arguments are known to be good."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import parser

BAD_INPUT, NUMERICAL, INTERRUPTED, CLOSED_PIPE = 3, 4, 130, 141


def _say(kind: str, message: Any) -> None:
    print(f"tfp-stgp: {kind}: {message}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit code. A mistake in the arguments exits with 2."""
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            from . import commands

            getattr(commands, options.command)(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit.
        return CLOSED_PIPE
    except (ValueError, OSError) as error:
        _say("error", error)
        return BAD_INPUT
    except (ArithmeticError, MemoryError) as error:
        _say("error", str(error) or "Out of memory. Use fewer rows or --pseudo-points.")
        return NUMERICAL
    except Exception as error:
        if not type(error).__module__.startswith("tensorflow."):
            raise
        from ..training.objective import cause_of

        _say("error", cause_of(error))
        return NUMERICAL
    return 0
