"""Following the reader's own advice, so that `inspect` needs no second copy of its rules.

A refusal that an option would cure spells that option out, as in (in Python, date_order='dmy').
"""

import ast
import contextlib
import re
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from tfp_stgp.files.reading.options import Options, collecting_warnings

Result = TypeVar("Result")
_CURE = re.compile(r" \(in Python, (\w+)=(.*?)\)(?=[.,]|$)")
_MOST_CURES = 5


class Cured(NamedTuple, Generic[Result]):
    """The outcome of reading something with whatever options its refusals asked for."""

    result: Result
    options: dict[str, Any]  # those that were given, and those that were added
    refusals: list[str]  # the messages that asked for the added ones
    warnings: list[str]


def offered(message: str) -> dict[str, Any]:
    """Return the reading option that a message offers first, or nothing if it offers none."""
    found = _CURE.search(message)
    if found and found[1] in Options.names():
        with contextlib.suppress(ValueError, SyntaxError):
            return {found[1]: ast.literal_eval(found[2])}
    return {}


def for_the_command(message: str) -> str:
    """Return a message without the Python spelling of its options."""
    return _CURE.sub("", message)


def with_cures(read: Callable[[Options], Result], given: Mapping[str, Any]) -> Cured[Result]:
    """Call `read` until it succeeds, each time adding the option that its refusal offers."""
    options, refusals = dict(given), list[str]()
    while True:
        try:
            with collecting_warnings() as said:
                return Cured(read(Options(**options)), options, refusals, said)
        except ValueError as error:
            cure = offered(str(error))
            # The user's own choices stand, though more codes for no value may join theirs.
            is_chosen = any(x in given and x != "missing" for x in cure)
            if is_chosen or options == options | cure or len(refusals) == _MOST_CURES:
                raise
            options |= cure
            refusals.append(str(error))
