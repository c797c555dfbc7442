"""`tfp-stgp inspect`: describe a table, and suggest a command that fits it.

Nothing here imports TensorFlow.
"""

import sys
from collections.abc import Mapping
from typing import Any

from .report import first_lines, report


def inspect(source: Any, options: Mapping[str, Any]) -> None:
    """Print the report on a table or, before its refusal, the start of a file that holds none."""
    if hasattr(sys.stdout, "reconfigure"):  # A column's name may be in any script.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(report(source, options))
    except ValueError:
        if shown := first_lines(source, options):
            print(shown, flush=True)
        raise
