"""The `tfp-stgp` command. It imports TensorFlow only once the arguments are known to be good."""

import argparse
import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from . import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tfp-stgp", description="Gaussian processes over time and space-time, in linear time."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "map Pacific sea temperatures from a few points, score the map and draw it"
    demo = commands.add_parser("demo", help=summary, description=summary)
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("demo-output"),
        metavar="DIR",
        help="where demo.png goes (default: %(default)s)",
    )
    return parser


@contextlib.contextmanager
def _without_start_up_noise() -> Iterator[None]:
    """TensorFlow's C++ writes to descriptor 2 before it reads any logging setting."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        sys.stderr.flush()
        os.dup2(original, 2)
        os.close(original)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit codes: 0 for success, 2 for a mistake in the arguments, 130 for Ctrl-C."""
    parser = _parser()
    folder = parser.parse_args(arguments).out
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        parser.error(
            f"cannot write to the folder {folder} ({error.strerror}); choose another with --out"
        )
    try:
        with _without_start_up_noise():
            import tensorflow as tf

            from . import demo

            tf.function(tf.square, jit_compile=True, autograph=False)(
                1.0
            )  # XLA greets its first use.
        demo.run(folder / "demo.png")
    except KeyboardInterrupt:
        return 130
    return 0
