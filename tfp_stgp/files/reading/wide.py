"""Stacking the columns of a wide table into one, as the option `wide` asks.

The names of the stacked columns go to a new key column, which is called after what they are:
`month`, `day` (of the month), `time` (years, dates or weeks), or else `station`.
"""

import collections
import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import files
from .codes import is_usual_code
from .column import TEXT, label_of
from .dates import is_date, month_number
from .header import folded
from .options import TableWarning, listed, warn
from .parts import join_times
from .raw_table import RawTable, taken
from .roles import stated_role
from .time_names import YEAR, time_in_name
from .times import read_times

KEYS = ("month", "day", "time", "station")
_DAY_STEM = r"(d|dd|day|tag|jour|j|dia|día|val|value)[-_. ]*"
_STATION_STEM = r"(s|st|stn|sta|station|site|gauge|sensor|well|plot|id)[-_. ]*"
_MONTH_OF_YEAR = rf"{YEAR}([-/M]\d\d?|0[1-9]|1[0-2])|(\d\d?|[^\W\d]{{3,9}})[-/ ]{YEAR}"
_MOST_SEARCHED = 100  # other columns, for the parts of a time


def range_ends(wide: Any) -> list[str]:
    """Return the column names that the option `wide` spells out, which the header must hold."""
    return [end.strip() for name in listed(wide) for end in re.split("[:,]", str(name))]


def chosen_columns(table: RawTable, wide: Any) -> list[int]:
    """Return the indices of the columns that `wide` gives as names, positions or ranges A:B."""
    # Among stations that have numbers for codes, an absent code must not pass for a position.
    coded = any(str(x).isdigit() for x in table.names)

    def find(name: Any) -> int:
        if not table.has(name) and time_in_name(name):  # 1990 finds "1990 [YR1990]" too.
            for index, time in enumerate(map(time_in_name, table.names)):
                if time and re.fullmatch(rf"{re.escape(str(name))}([T ]00:00:00)?", time):
                    return index
        return table.find(name, by_position=not coded and not str(name).startswith("0"))

    indices = []
    for name in listed(wide):
        text = str(name)
        if table.has(name) or not re.search("[:,]", text):
            indices.append(find(name))
        elif "," in text:
            indices += chosen_columns(table, text.split(","))
        else:
            # The names may hold colons too, as 01:00 does.
            cuts = [(text[: x.start()], text[x.end() :]) for x in re.finditer(":", text)]
            ends = next((x for x in cuts if all(map(table.has, x))), cuts[0])
            first, last = sorted(map(find, ends))
            indices += range(first, last + 1)
    return list(dict.fromkeys(indices))


def _families(table: RawTable) -> dict[str, dict[int, str]]:
    """Group the columns whose names hold one number by the rest of the name.

    VALUE1, FLAG1, VALUE2 gives {"VALUE": {0: "1", 2: "2"}, "FLAG": {1: "1"}}, keyed by index.
    """
    families: dict[str, dict[int, str]] = collections.defaultdict(dict)
    for index, name in enumerate(table.names):
        if match := re.fullmatch(r"(\D*)(\d+)(\D*)", label_of(name)):
            families[match[1] + match[3]][index] = match[2]
    return families


def _with_companions(table: RawTable, indices: list[int]) -> tuple[list[int], dict[str, list[int]]]:
    """Separate columns such as VALUE1, VALUE2 from companions such as FLAG1, FLAG2 beside them.

    Return the indices of the former, and those of each family of companions by its name.
    """
    families = _families(table)
    own = next((x for x in families.values() if indices[0] in x and indices[-1] in x), {})
    alike = {name: x for name, x in families.items() if [*x.values()] == [*own.values()]}
    main = [i for i in indices if i in own]
    if len(main) < 2 or not set(indices) <= {i for x in alike.values() for i in x}:
        return indices, {}
    places = list(map(list(own).index, main))
    others = {name.strip("-_. "): list(x) for name, x in alike.items() if x is not own}
    return main, {name: [x[i] for i in places] for name, x in others.items() if name}


def _time_parts_beside(table: RawTable, indices: Sequence[int]) -> dict[str, int]:
    """Return the first of the other columns that holds each part of a time, by that part."""
    parts: dict[str, int] = {}
    for index in sorted(set(range(len(table.names))) - set(indices))[:_MOST_SEARCHED]:
        column = table.column_at(index).head(100)
        if re.search(r"\d", column.name):  # It is one of a row of readings or flags.
            continue
        role, cells = stated_role(column.name), column.labels().drop_null().unique().to_pylist()
        if cells and all(map(month_number, cells)):
            role = "month"
        elif cells and all(re.fullmatch(_MONTH_OF_YEAR, x) for x in cells):
            role = "month of year"
        elif cells and all(map(is_date, cells)):
            role = "date"
        if role:
            parts.setdefault(role, index)
    return parts


def _are_days(names: Sequence[str], beside: dict[str, int]) -> bool:
    """Return whether names such as d1, d2, ... are the days of the months in another column."""
    split = [re.fullmatch(r"(\D*)(\d\d?)\D*", folded(x)) for x in names]
    if not all(split) or not {"month", "month of year"} & set(beside) or "day" in beside:
        return False
    stems, days = {x[1] for x in split if x}, sorted(int(x[2]) for x in split if x)
    if len(stems) > 1 or re.fullmatch(_STATION_STEM, stem := stems.pop()):
        return False
    if re.fullmatch(_DAY_STEM, stem) and not stem.startswith("val"):
        return days[0] >= 1 and days[-1] <= 31
    return 28 <= len(days) <= 31 and days == list(range(1, len(days) + 1))


def key_of(table: RawTable, indices: Sequence[int]) -> str:
    """Return which of `KEYS` the names of some columns are."""
    names = [label_of(table.names[i]) for i in indices]
    if all(map(month_number, names)):
        return "month"
    wanted = set(map(folded, table.wanted))
    if "station" in wanted and not table.has("station"):
        return "station"  # Whatever the names are, the caller may ask for them under this name.
    times, has_stations = list(map(time_in_name, names)), table.options.stations is not None
    if all(times) and not table.has("time"):
        if "time" in wanted or not all(re.fullmatch(YEAR, str(x)) for x in times):
            return "time"
        # Stations may have codes such as 2001, and then another column holds the time.
        is_timed = {"date", "year", "month of year"} & set(_time_parts_beside(table, indices))
        return "station" if is_timed or has_stations else "time"
    could_be_days = len(names) <= 31 and (table.has("station") or not has_stations)
    return (
        "day"
        if could_be_days and _are_days(names, _time_parts_beside(table, indices))
        else "station"
    )


def suggest_wide(table: RawTable) -> tuple[str, str] | None:
    """Return a `wide` that would stack a table's months, days or times, and the key it makes.

    Return None if the table has no such columns.
    """
    indices = range(len(table.names))
    candidates = [
        [i for i in indices if month_number(str(table.names[i]))],
        [i for i in indices if time_in_name(table.names[i])],
        *map(list, _families(table).values()),
    ]
    for found in candidates:
        if len(found) > 2 and (key := key_of(table, found)) != "station":
            names = [label_of(table.names[i]) for i in found]
            between = list(range(found[0], found[-1] + 1))
            is_range = found in (between, _with_companions(table, between)[0])
            return (f"{names[0]}:{names[-1]}" if is_range else ",".join(names)), key
    return None


def columns_like(table: RawTable, names: Sequence[str], time: str) -> list[Any]:
    """Return the columns of a later table to stack, given those that were stacked in the first.

    `time` names the model's time column. If that came from the stacked names, the later table
    will have newer ones, so every column that is named by a time is returned.
    """
    if time in ("time", "station") and not table.has(time) and any(map(time_in_name, names[:1])):
        return list(filter(time_in_name, table.names))
    return list(filter(table.has, names))


def _interleaved(columns: Sequence[Any]) -> Any:
    """Return the cells of several columns as one column, row by row."""
    order = np.arange(len(columns) * len(columns[0])).reshape(len(columns), -1).T.ravel()
    if not any(isinstance(x, pd.Series) for x in columns):
        return pa.concat_arrays(columns).take(order)
    series = [x if isinstance(x, pd.Series) else x.to_pandas() for x in columns]
    if not all(x.dtype.kind in "iuf" for x in series):
        series = [x.astype(object) for x in series]
    return taken(pd.concat(series, ignore_index=True), order)


def _is_no_week(table: RawTable, index: int) -> bool:
    """Return whether a column is Eurostat's week 99, for "unknown", or pads a year to 53 weeks."""
    week = re.fullmatch(rf"({YEAR})-?W(?P<week>53|99)", label_of(table.names[index]))
    if week is None:
        return False
    is_empty = not len(table.column_at(index).labels().drop_null())
    if week["week"] == "53":
        return is_empty and datetime.date(int(week[1]), 12, 28).isocalendar().week < 53
    if not is_empty:
        warn(f"Column {week[0]!r} of {table.name} is of no known week, and is left out.")
    return True


def _drop_days_past_the_month(table: RawTable, days: np.ndarray) -> None:
    """Remove the stacked rows whose day [N] is one that their month lacks, such as 31 April."""
    columns = [table.column(x) for x in table.stacked_time[:-1]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)  # They come when the time is read.
        months = join_times(columns) if len(columns) > 1 else read_times(columns[0], True)
    beyond = days > months.shown().days_in_month.to_numpy(float)
    column = table.column("value")
    values = np.zeros(len(table))
    values[beyond] = pd.to_numeric(column.labels().filter(beyond).to_pandas(), errors="coerce")
    declared = pd.to_numeric(table.options.missing, errors="coerce")
    odd = [x for x in np.unique(values[np.isfinite(values)]) if x and not is_usual_code(x)]
    why = "is on a day that its month lacks, and is left out."
    column.warn(np.isin(values, np.setdiff1d(odd, declared)), why)
    table.keep(np.flatnonzero(~beyond))


def stack(table: RawTable, wide: Any) -> None:
    """Replace the columns that `wide` gives by a key column and a column `value`."""
    chosen = chosen_columns(table, wide)
    indices, companions = _with_companions(table, chosen)
    key = key_of(table, indices)
    if key not in ("day", "time"):
        indices, companions, key = chosen, {}, key_of(table, chosen)
    others = sorted(set(range(len(table.names))).difference(indices, *companions.values()))
    if clashing := {key, "value"} & {table.names[i] for i in others}:
        raise ValueError(
            f"`wide` makes the columns {key!r} and 'value', but {table.name} already has "
            f"{min(clashing)!r}. Rename that one."
        )
    if key == "time" and not companions:
        indices = [i for i in indices if not _is_no_week(table, i)] or indices
    labels = names = [str(table.names[i]) for i in indices]
    table.stacked_time = ["time"] if key == "time" else []
    if key == "time":
        labels = [str(time_in_name(table.names[i])) for i in indices]
    elif key == "day":
        labels = [re.sub(r"\D", "", x).lstrip("0") for x in names]
        beside = _time_parts_beside(table, indices)
        roles = ["month of year"] if "month of year" in beside else ["year", "month"]
        table.stacked_time = [str(table.names[beside[x]]) for x in roles if x in beside] + [key]
    columns = {"value": indices, **companions}
    width = len(others) + 1 + len(columns)
    files.require_small(table.name, cells=len(table) * len(indices) * width)
    rows, which = np.divmod(np.arange(len(table) * len(indices)), len(indices))
    cells = [*(taken(table.cells[i], rows) for i in others), pa.array(labels, TEXT).take(which)]
    cells += [_interleaved([table.cells[i] for i in x]) for x in columns.values()]
    table.set_columns([*(table.names[i] for i in others), key, *columns], cells, rows)
    table.stacked, table.wide_names = key, names
    if key == "day" and set(roles) <= set(beside):
        _drop_days_past_the_month(table, np.array(labels, int)[which])
