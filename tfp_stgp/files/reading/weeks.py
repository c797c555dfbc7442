"""Turning numbered weeks into the dates of their first days.

ISO weeks start on Monday, and the weeks of the US CDC (MMWR weeks) start on Sunday. In both
systems, week 1 is the one that holds 4 January. They disagree on which years have a week 53.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .column import Column, as_mask, matches, mostly
from .dates import DAY, TimeValues, first_days, in_zone
from .options import option

_FIRST_WEEKDAY = {"iso": 4, "cdc": 3}  # The first Monday and Sunday of 1970, in days since 1970.
_YEAR, _WEEK = r"(?P<year>(?:19|20|21)\d\d)", r"(?P<week>\d\d?)"
# These are 2020-W45, with or without a day of the week, and KW45/2020.
MARKED_WEEKS = [
    rf"(?i)^{_YEAR}[-/_ ]?(?:[KCE]?W|week)[-_ ]?{_WEEK}(?:-?(?P<day>[1-7]))?$",
    rf"(?i)^(?:[KCE]?W|week) ?{_WEEK}[-/,. ]+{_YEAR}$",
]
# These are 2020-45, 202045 and 45/2020, which could as well be months or plain numbers.
_BARE_WEEKS = [rf"^{_YEAR}[-/_ ]{_WEEK}$", rf"^{_YEAR}(?P<week>\d\d)$", rf"^{_WEEK}[-/]{_YEAR}$"]
_WEEK_NAME = r"(?i)week(?!ly|day|end)|woche|semaine|semana|mmwr|(^|[^a-z])(wk|kw)($|[^a-z])"
_SYSTEM_NAMES = {"cdc": r"(?i)mmwr|cdc", "iso": r"(?i)^iso|[^a-z]iso|woche|(^|[^a-z])kw"}


def _week_starts(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    """Return each week's first day [N], in days since 1970, or NaN if its year lacks that week."""
    fourths = first_days(12 * (years - 1970) + np.array([[0], [12]])) + 3
    this_year, next_year = fourths - (fourths - _FIRST_WEEKDAY[system]) % 7
    days = this_year + 7 * (weeks - 1)
    return np.where((weeks >= 1) & (days < next_year), days, np.nan)


def week_days(
    column: Column, years: np.ndarray, weeks: np.ndarray, is_marked: bool = False
) -> np.ndarray:
    """Return the first day of each of a column's weeks [N], in days since 1970.

    The option `weeks` chooses the system, or else the column's name does. Failing both it is ISO's,
    with a warning unless the cells are in ISO's notation (`is_marked`) or CDC's cannot fit them.
    """
    named = (x for x, pattern in _SYSTEM_NAMES.items() if re.search(pattern, column.name))
    stated = column.options.weeks or next(named, None)
    system, other = ("cdc", "iso") if stated == "cdc" else ("iso", "cdc")
    days, present = _week_starts(years, weeks, system), ~np.isnan(years + weeks)
    other_fits = not np.isnan(_week_starts(years, weeks, other)[present]).any()
    cure = "Correct it, or give dates instead."
    if other_fits:
        cure = f"If the weeks are {other.upper()}'s, give {option('weeks', other)}."
    column.refuse(
        present & np.isnan(days), f"is past the last {system.upper()} week of its year. {cure}"
    )
    # A model that reads a later table was given this warning when it was fitted.
    if other_fits and not (stated or is_marked or column.options.fitted_dates.year):
        column.warn(
            present,
            "is taken for an ISO week, which starts on Monday. If the weeks are CDC's (MMWR), "
            f"which start on Sunday, give {option('weeks', 'cdc')}. 'iso' in its place ends this "
            "warning.",
        )
    return days


def _numbers(cells: pa.Array, pattern: str) -> dict[str, np.ndarray]:
    """Return each group of a pattern as numbers [N], with NaN where a cell lacks it."""
    groups = pc.extract_regex(cells, pattern)
    texts = {x.name: pc.struct_field(groups, x.name) for x in groups.type}
    texts = {name: pc.if_else(pc.equal(x, ""), None, x) for name, x in texts.items()}
    return {name: np.asarray(pc.cast(x, pa.float64())) for name, x in texts.items()}


def weeks_unlike_months(cells: pa.Array) -> pa.Array:
    """If every cell could be a week such as 2020-45 or 202045, return those that are no months."""
    pattern = next((x for x in _BARE_WEEKS if mostly(cells[:1000], x)), None)
    if pattern is None:
        return cells[:0]
    distinct = pc.unique(cells).drop_null()
    weeks = _numbers(distinct, pattern)["week"]
    return distinct.filter((weeks > 12) & np.all((weeks >= 1) & (weeks <= 53)))


def written_weeks(column: Column, cells: pa.Array) -> TimeValues | None:
    """Read cells that each hold a year and a week, or return None if that is not what they hold.

    Cells with no W in them count only if the column's name or the option `weeks` says so.
    """
    is_said = column.options.weeks or re.search(_WEEK_NAME, column.name)
    head = cells.drop_null()[:1000]
    pattern = next((x for x in MARKED_WEEKS + _BARE_WEEKS * bool(is_said) if mostly(head, x)), None)
    if pattern is None:
        return None
    parts = _numbers(cells, pattern)
    bad = ~matches(cells, pattern) | (parts["week"] < 1) | (parts["week"] > 53)
    if (bad := bad & as_mask(cells.is_valid())).any():
        declared = column.options.also_missing([cells[int(bad.argmax())].as_py()[:40]])
        cure = f"Correct it or, to leave the row out, give {declared}."
        column.refuse(bad, f"is not a week like the others. {cure}")
    days = week_days(column, parts["year"], parts["week"], pattern in MARKED_WEEKS)
    days = days + np.nan_to_num(parts.get("day", 1), nan=1) - 1
    return in_zone(column, DAY * days, np.zeros(len(days), bool), None)
