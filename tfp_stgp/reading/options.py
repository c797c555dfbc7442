"""What a reader cannot tell from a file itself, and how it says so."""

import codecs
import inspect
import warnings
import zoneinfo
from dataclasses import dataclass
from typing import Any

DATE_ORDERS = ("dmy", "mdy", "ymd")
NUMERIC_TIMES = ("number", "unix", "excel")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class TableWarning(UserWarning):
    """Something in a table was left out, or looks wrong."""


def warn(message: str) -> None:
    """From the line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("tfp_stgp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TableWarning, stacklevel=level)


def option(name: str, value: object) -> str:
    """An option as the command and as Python spell it."""
    return f"--{name.replace('_', '-')} {value} (in Python, {name}={value!r})"


def listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


@dataclass
class Options:
    missing: Any = ()
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        self.missing = [str(value).strip() for value in listed(self.missing)]
        self.separator = _SEPARATORS.get(self.separator or "", self.separator)
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(
                f"`separator` must be one character, 'tab' or 'space', not {self.separator!r}."
            )
        for name, allowed in (("date_order", DATE_ORDERS), ("decimal", (".", ","))):
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"`{name}` must be one of {allowed}, not {getattr(self, name)!r}.")
        if self.time_format not in (None, *NUMERIC_TIMES) and "%" not in str(self.time_format):
            raise ValueError(
                f"`time_format` must be one of {NUMERIC_TIMES} or a pattern such as '%d.%m.%Y', "
                f"not {self.time_format!r}."
            )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"There is no encoding {self.encoding!r}. Try utf-8, cp1252 or shift_jis."
            ) from None
        try:
            if self.timezone not in (None, "UTC"):
                zoneinfo.ZoneInfo(str(self.timezone))
        except (KeyError, ValueError, OSError):
            raise ValueError(
                f"There is no time zone {self.timezone!r}. Give a name such as Europe/Berlin."
            ) from None
