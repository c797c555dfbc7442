"""Deciding which part of a time, such as the month, each column holds. That part is its role.

A column's cells or its name say so, and failing that the order of the columns does.
"""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from .column import Column, Kind, mostly
from .dates import month_number
from .header import folded, position
from .numbers import read_part
from .options import warn
from .zones import OFFSET, ZONES

_NAMES = {
    "year": "year years yr yy yyyy jahr annee année an año ano anno jaar meldejahr "
    "epiyear mmwryear isoyear",
    "month": "month mo mon mm mnth mth monat mois mes mese maand",
    "quarter": "quarter qtr quartal trimestre",
    "week": "week wk isoweek epiweek mmwrweek weekno weeknum weeknumber weekofyear woche kw "
    "kalenderwoche meldewoche semaine semana",
    "day": "day dd dy da tag jour dia día giorno dag",
    "day of year": "doy ddd jday yday jd julian julianday dayofyear",
    "hour": "hour hours hr hh stunde heure hora ora uur hourending",
    "minute": "minute minutes min mn mi",
    "second": "second seconds sec ss",
    "clock": "time hhmm hrmn hhmmss uhrzeit zeit tijd",
    "zone": "tz tzcd zone timezone",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_IN_ORDER = ["year", "month", "day", "hour", "minute", "second"]
# A higher rank is a finer part. A column with no telling name takes the next rank after those
# before it.
RANKS = {role: rank for rank, role in enumerate(_IN_ORDER)}
RANKS |= {"quarter": 1, "week": 2, "day of year": 2, "date": 2, "clock": 3}
_WITHIN_YEAR = ("month", "quarter", "week", "day of year")
_WRITTEN_CLOCK = r"(?i)^\d\d?(:\d\d|\.\d\d\.\d\d$|h\d\d$| ?[ap]m$)"


def named_role(name: str) -> str | None:
    """Return the part that a name such as "YY", "Day of year", "Time (UTC)" or "obs_hour" means.

    A numbered name, such as "day01", is one of a row of measurements, and means none.
    """
    name = re.sub(r"[(\[].*", "", folded(name)).strip()
    if name[-1:].isdigit() and not re.fullmatch(r"h[a-z]*[ _]?24", name):
        return None
    words = re.findall(r"[^\W\d_]+", name)
    words = [x for x in words if x not in ("utc", "gmt", "lst", "local", "obs")]
    return _ROLES.get("".join(words))


def _hinted_role(name: str) -> str | None:
    """Return the part of a time that a longer name, such as "SampleYear", mentions.

    This is too loose for finding columns of times, and serves for those known to be such.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    roles = [_ROLES.get(x) for x in re.findall(r"[^\W\d_]+", spaced.casefold())]
    found = [x for x in dict.fromkeys(roles) if x]
    if set(found) == {"day", "year"}:
        return "day of year"
    return found[0] if len(found) == 1 or "of" in spaced.casefold() and found else None


def stated_role(name: str) -> str | None:
    """Return the part of a time that a column's name states or hints at, if any."""
    return named_role(name) or _hinted_role(name)


def is_clock(column: Column) -> bool:
    """Return whether a column holds times of day, and could hold nothing else."""
    head = column.head()
    return bool(np.any(head.kinds() == Kind.TIME_OF_DAY)) or mostly(head.text(), _WRITTEN_CLOCK)


def role_by_content(column: Column) -> str | None:
    """Return the part of a time that a column's first cells plainly are, or None."""
    head = column.head()
    kinds, labels = head.kinds(), head.labels()
    if is_clock(column) or np.any(kinds == Kind.DURATION):
        return "clock"
    if np.any(kinds == Kind.DATE):
        return "date"
    words = pc.unique(labels.drop_null()).to_pylist()
    if 2 * sum(month_number(x) is not None for x in words) > len(words):
        return "month"
    if mostly(labels, r"^[Qq][1-4]$"):
        return "quarter"
    if mostly(labels, r"(?i)^K?W ?\d\d?$"):
        return "week"
    if words and all(x in ZONES or re.match(OFFSET, x) and ":" in x for x in words):
        return "zone"
    if mostly(labels, r"^[\d.]+[eE][-+]?\d+$"):  # As `numpy.savetxt` writes a year.
        return None
    if mostly(labels, r"\d.*[-/ ].*\w|\pL.*\d|\d\pL{3}|\d\.\d+\.\d|^(19|20)\d{6}$"):
        return "date"
    return None


def _evident_roles(columns: Sequence[Column]) -> list[str | None]:
    """Return the role that each column's cells or name show, with None where they show none."""
    roles = [role_by_content(x) or stated_role(x.name) for x in columns]
    if not {"year", "date"} & set(roles):
        for index, column in enumerate(columns):  # 13.03.20 could be a date or a time of day.
            is_named = named_role(column.name) in ("clock", "hour")
            if not is_named and mostly(column.head().text(), r"^\d\d?\.\d\d\.\d\d$"):
                roles[index] = "date"
                break
    return roles


def _is_on_one_day(column: Column) -> bool:
    """Return whether a column's dates are times of day to which a spreadsheet has added
    some date.
    """
    labels = column.head().labels().drop_null()
    days = pc.replace_substring_regex(labels, r"[T ]\d\d?:\d\d.*", "")
    return mostly(labels, ":") and (len(pc.unique(days)) == 1 or mostly(days, "^(1899|190[04])-"))


def _role_by_order(column: Column, before: Sequence[str], evident: Sequence[str | None]) -> str:
    """Return the next finer role after those `before` a column that no other column
    evidently has.
    """
    if not before and not {"year", "date"} & set(evident):
        packed = mostly(column.head().labels(), r"^\d{5,}")
        return "date" if packed or column.options.time_format else "year"
    after = max((RANKS.get(x, 0) for x in before), default=-1) + 1
    role = next((x for x in _IN_ORDER[after:] if x not in evident), "second")
    if role == "month" and column.options.weeks:
        return "week"
    if role == "month" and "day" not in evident and np.mean(read_part(column) > 12) > 0.25:
        return "day of year"
    return role


def _warn_of_guess(column: Column, role: str) -> None:
    """Warn that a count within the year was given a role, though it may be of seasons or weeks."""
    most = np.nanmax(read_part(column), initial=0)
    if position(column.name) is None and most < (12 if role == "month" else 74):
        warn(
            f"Column {column.name!r} is taken for the {role}. To be sure, rename it month, "
            "quarter, week or doy."
        )


def _require_one_time(roles: dict[str, Column]) -> None:
    """Refuse parts that overlap, or that leave out the year or the day."""
    names = [x.name for x in roles.values()]
    if not {"year", "date"} & roles.keys():
        raise ValueError(
            f"None of the time columns {names} holds a year or a date. Add the one that does."
        )
    clashes = [("hour", "clock"), ("date", "year"), ("week", "day")]
    clashes += [("date", x) for x in _WITHIN_YEAR] + [("week", "month"), ("week", "day of year")]
    clashes += [("quarter", x) for x in ("month", "week", "day", "day of year")]
    for first, second in clashes:
        if first in roles and second in roles:
            raise ValueError(
                f"Columns {roles[first].name!r} and {roles[second].name!r} look like the {first} "
                f"and the {second} of the time, which overlap. Give only one of them."
            )
    within_day = any(RANKS.get(x, 0) > 2 for x in roles)
    if within_day and not {"date", "day", "day of year"} & roles.keys():
        raise ValueError(f"The time columns {names} hold no day. Add the one that does.")


def roles_of(columns: Sequence[Column]) -> dict[str, Column]:
    """Return the columns of a time by their roles, which are "date", "zone" or the keys
    of `RANKS`.
    """
    evident, guessed = _evident_roles(columns), set()
    roles: dict[str, Column] = {}
    for column, role in zip(columns, evident, strict=True):
        if role == "month" and folded(column.name) == "mm":
            is_minute = "month" in roles or "date" in evident or list(roles)[-1:] == ["hour"]
            role = "minute" if is_minute and "minute" not in roles else role
        if role == "date" and "date" in roles and _is_on_one_day(column):
            role = "clock"
        if role is None:
            role = _role_by_order(column, list(roles), evident)
            guessed.add(role)
        if role in roles:
            raise ValueError(
                f"Columns {roles[role].name!r} and {column.name!r} both look like the {role} of "
                "the time. Give only one of them."
            )
        roles[role] = column
    if "day" in roles and not {"date", *_WITHIN_YEAR} & roles.keys():
        roles["day of year"] = roles.pop("day")
    _require_one_time(roles)
    if len(roles) == 2:
        for role in guessed & {"month", "day of year"}:
            _warn_of_guess(roles[role], role)
    return roles
