"""Settings that hold for the length of a `with` block."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import TypeVar

Value = TypeVar("Value")


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[Value], value: Value) -> Iterator[None]:
    """Give a context variable a value inside the `with` block, and then restore the old one."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
