"""The options for what a file does not settle itself, and helpers for messages that offer them."""

import contextlib
import inspect
import re
import shlex
import warnings
import zoneinfo
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

DATE_ORDERS = ("dmy", "mdy", "ymd")
WEEK_SYSTEMS = ("iso", "cdc")
NUMERIC_TIMES = ("number", "unix", "unix-ms", "excel")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class TableWarning(UserWarning):
    """Something in a table was left out, or looks wrong."""


def warn(message: str) -> None:
    """Issue a `TableWarning` that points at the line which called this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("tfp_stgp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TableWarning, stacklevel=level)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the text of each `TableWarning`, which is then not shown."""
    said: list[str] = []
    show = warnings.showwarning

    def collect(message: Any, category: type[Warning], *others: Any, **named: Any) -> None:
        if category is TableWarning:
            return said.append(str(message))
        show(message, category, *others, **named)

    with warnings.catch_warnings():
        warnings.simplefilter("always", TableWarning)
        warnings.showwarning = collect
        yield said


def as_flags(name: str, value: Any) -> str:
    """Return an option as the command spells it, quoted for a shell."""
    if isinstance(value, dict):
        words = [f"{key}={x}" for key, values in value.items() for x in listed(values)]
    else:
        words = list(map(str, listed(value)))
    flag, given = f"--{name.replace('_', '-')}", []
    for word in [",".join(words)] if name in ("time", "space", "series") else words:
        like_a_flag = word.startswith("-") and not re.match(r"-\.?\d", word)
        given.append(f"{flag}{'=' if like_a_flag else ' '}{shlex.quote(word)}")
    return " ".join(given)


def option(name: str, value: Any) -> str:
    """Return an option as the command and as Python spell it, ready to paste."""
    return f"{as_flags(name, value)} (in Python, {name}={value!r})"


def some(values: Any, most: int = 12) -> str:
    """Return the first `most` values as quoted text for a message, with a count of the rest."""
    shown = ", ".join(repr(str(x)[:60]) for x in values[:most]) or "nothing"
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def listed(value: Any) -> list[Any]:
    """Return None, one value or several values as a list. A string counts as one value."""
    if value is None:
        return []
    return [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)


def _zone(name: Any) -> str:
    """Return a time zone's name, or its offset as pandas writes one, and refuse an unknown zone."""
    name = str(name)
    if offset := re.fullmatch(r"(?:UTC|GMT)?([-+−])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        return f"{'+' if offset[1] == '+' else '-'}{int(offset[2]):02}:{offset[3] or '00'}"
    if name.upper() in ("Z", "UTC"):
        return "UTC"
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"There is no time zone {name!r}. Give a name such as Europe/Berlin, or an offset "
            "such as -04:00."
        ) from None
    return name


class FittedDates(NamedTuple):
    """What a model knows of the dates in the table that it was fitted to.

    These facts settle only what a later table leaves open.
    """

    date_order: str | None = None
    year: int | None = None  # the year in the middle of the record, which settles centuries


@dataclass
class Options:
    """The options of `read_table`, checked and put in a standard form."""

    missing: Any = ()
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    wide: Any = None
    stations: Any = None
    where: Any = None
    weeks: str | None = None
    fitted_dates: FittedDates = field(default=FittedDates(), metadata={"private": True})
    # The columns that may be used besides the wanted ones, or None if the caller needs them all.
    needed: Sequence[Any] | None = field(default=None, metadata={"private": True})

    @classmethod
    def names(cls) -> list[str]:
        """Return the names of the options that a user may give."""
        return [x.name for x in fields(cls) if not x.metadata]

    def also_missing(self, codes: Sequence[Any]) -> str:
        """Return the text of the option `missing` that adds these codes to those already given."""
        codes = [*self.missing, *codes]
        return option("missing", codes if len(codes) > 1 else codes[0])

    def __post_init__(self) -> None:
        self.missing = [str(value).strip() for value in listed(self.missing)]
        if not isinstance(self.where, Mapping | None):
            raise ValueError(f"`where` must be like {{'site': 'A'}}, but it is {self.where!r}.")
        self.where = dict(self.where or {})
        self.timezone = None if self.timezone is None else _zone(self.timezone)
        self.separator = _SEPARATORS.get(self.separator or "", self.separator)
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(
                f"`separator` must be one character, 'tab' or 'space', not {self.separator!r}."
            )
        choices = {"date_order": DATE_ORDERS, "decimal": (".", ","), "weeks": WEEK_SYSTEMS}
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(f"`{name}` must be one of {allowed}, not {getattr(self, name)!r}.")
        if self.time_format not in (None, *NUMERIC_TIMES) and "%" not in str(self.time_format):
            raise ValueError(
                f"`time_format` must be one of {NUMERIC_TIMES} or a pattern such as '%d.%m.%Y', "
                f"not {self.time_format!r}."
            )
        try:
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"There is no encoding {self.encoding!r}. Try utf-8, cp1252 or shift_jis."
            ) from None
