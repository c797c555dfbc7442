"""The dates of holidays, from the `holidays` package or from a table of the user's."""

import dataclasses
import os
import re
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.table import Table

from .schema import Schema

_CODE = r"([A-Za-z]{2,3})(?:-([^./\\]+))?"  # a country, and perhaps a part of it
# A country's holidays are listed for these years before and after the record.
_YEARS_BEFORE, _YEARS_AFTER = 10, 80
_MOST_NAMES = 200  # Each has several coefficients, and all are solved for together.


@dataclasses.dataclass(frozen=True, eq=False)
class HolidayList:
    """Every date on which a holiday falls. A saved model keeps it, and so needs no look-up."""

    days: np.ndarray  # [dates], as days since 1970-01-01
    codes: np.ndarray  # [dates], each date's holiday as an index into `names`
    names: tuple[str, ...]

    @classmethod
    def of(cls, dates: Any, names: Any) -> "HolidayList":
        codes, distinct = pd.factorize(np.array(names, object), sort=True)
        return cls(np.array(dates, "M8[D]").astype("int64"), codes, tuple(distinct))


def _of_code(country: str, part: str | None, years: range) -> HolidayList:
    """Return the holidays of a country, or of a part of one, from the `holidays` package."""
    import holidays  # It is slow to import, and few fits need it.

    supported = holidays.list_supported_countries()
    if country not in supported:
        raise ValueError(
            f"The `holidays` package knows no country {country!r}. Give a code such as 'US' or "
            "'DE-BY', or a table or file with the columns date and name."
        )
    parts = {name.upper(): name for name in supported[country]}
    if part is not None and part.upper() not in parts:
        choice = f", or with one of {', '.join(parts.values())}" if parts else ""
        raise ValueError(
            f"The `holidays` package knows no part {part!r} of {country}. Give the country's code "
            f"alone{choice}."
        )
    subdivision = None if part is None else parts[part.upper()]
    # Without a language, the names would depend on the machine's locale.
    found = holidays.country_holidays(country, subdivision, years, language="en_US")
    pairs = [(date, name) for date in sorted(found) for name in found.get_list(date)]
    # A lunar holiday's future dates are marked as estimated, but it is the same holiday.
    names = [re.sub(r" \(estimated\)|, estimated(?=\))", "", name) for _, name in pairs]
    return HolidayList.of([date for date, _ in pairs], names)


def _of_table(source: Any) -> HolidayList:
    """Return the holidays in a table or file with the columns date and name."""
    table = Table.of(source, ["date", "name"])
    if not (table.has("date") and table.has("name")):
        raise ValueError(
            "A table of `holidays` needs the columns date and name, with a row for each time that "
            "a holiday falls."
        )
    times = table.times("date", True)
    if not times.dated:
        raise ValueError("The column date of `holidays` must hold dates, such as 2024-12-25.")
    table.column("date").refuse(np.isnan(times.values), "is not a date. Give the holiday's date.")
    names = table.column("name").labels(as_written=True).to_pylist()
    unnamed = np.array([not name for name in names], bool)
    table.column("name").refuse(unnamed, "is not a name. Give the holiday's name.")
    return HolidayList.of(times.shown().tz_localize(None).to_numpy(), names)


def read_holidays(source: Any, columns: Schema, times: np.ndarray) -> HolidayList | None:
    """Return the holidays that `fit_table`'s argument names, for a record at these times."""
    if source is None:
        return None
    if not columns.dated:
        raise ValueError(
            f"`holidays` needs dates, and {columns.time!r} holds none. Give dates as the time, or "
            "mark the holidays with a covariate of 0 and 1."
        )
    if isinstance(source, list | tuple | set | bool | int | float):
        raise ValueError(
            "`holidays` must be one code, such as 'US' or 'DE-BY', or a table or file with the "
            f"columns date and name, but it is of type {type(source).__name__}."
        )
    is_text = isinstance(source, str) and not os.path.isfile(source)
    if is_text and (code := re.fullmatch(_CODE, source)):
        first, last = columns.times([times.min(), times.max()]).shown().year
        years = range(first - _YEARS_BEFORE, last + _YEARS_AFTER)
        found = _of_code(code[1].upper(), code[2], years)
    elif is_text and source.replace(" ", "").isalpha():
        raise ValueError(
            f"`holidays` is {source!r}, which is neither a file nor a code such as 'US' or 'DE-BY'."
        )
    else:
        found = _of_table(source)
    if len(found.names) > _MOST_NAMES:
        raise ValueError(
            f"`holidays` has {len(found.names):,} names, and the limit is {_MOST_NAMES}. Give a "
            "holiday the same name in every year."
        )
    return found
