"""Parsing the argument `varying`, which names effects that change with time, place or season."""

import math
from collections.abc import Mapping
from typing import Any

from tfp_stgp.files.reading.dates import DAY

from .durations import MONTH, period_length
from .schema import Schema

HOLIDAYS, SPACE, TIME = "holidays", "space", "time"
# What varies: a covariate's name, HOLIDAYS or a period. With what: SPACE, TIME or a period.
Variation = tuple[str | float, str | float]

_UNITS = {"y": 12 * MONTH, "mo": MONTH, "w": 7 * DAY, "d": DAY, "h": 3600, "min": 60, "s": 1}


def period_name(length: float, columns: Schema) -> str:
    """Return a period as the user might write it, such as "1y", from its length in the rows."""
    if not columns.dated:
        return f"{length:.6g}{'d' * columns.durations}"
    counts = {unit: length / size for unit, size in _UNITS.items()}
    unit = next((x for x, count in counts.items() if math.isclose(count, round(count))), "d")
    return f"{counts[unit]:.6g}{unit}"


def _period(value: Any, columns: Schema, complaint: str) -> float:
    try:
        return period_length(value, columns.dated, columns.durations)
    except ValueError as error:
        example = "'1d'" if columns.dated else "12"
        raise ValueError(f"{complaint} or a period such as {example}.") from error


def _what(key: Any, columns: Schema, has_holidays: bool) -> str | float:
    if key in (*columns.covariates, *dict(columns.groups)):
        return str(key)
    if key == HOLIDAYS:
        if not has_holidays:
            raise ValueError("`varying` names the holidays, but there are none. Give `holidays`.")
        return HOLIDAYS
    complaint = f"`varying` has the key {key!r}. A key must be a column that is given in "
    return _period(key, columns, complaint + "`covariates` or `smooth`, 'holidays',")


def _with_what(key: Any, value: Any, columns: Schema) -> str | float:
    if isinstance(value, str) and value == TIME:
        return TIME
    if isinstance(value, str) and value == SPACE:
        if not columns.space:
            raise ValueError(
                f"`varying` lets {key!r} differ by place, but the rows have no places. Give the "
                "columns of their coordinates as `space`."
            )
        return SPACE
    complaint = f"`varying` gives {key!r} the value {value!r}. Give 'space', 'time'"
    return _period(value, columns, complaint)


def read_varying(varying: Any, columns: Schema, has_holidays: bool) -> tuple[Variation, ...]:
    """Return the pairs that `fit_table`'s argument names, with periods in the unit of the rows."""
    if varying is None:
        return ()
    if not isinstance(varying, Mapping):
        raise ValueError(
            f"`varying` must be a dict, such as {{'workday': '1d'}}, but it is {varying!r}."
        )
    pairs = []
    for key, values in varying.items():
        for value in values if isinstance(values, list | tuple) else [values]:
            what, with_what = _what(key, columns, has_holidays), _with_what(key, value, columns)
            if not isinstance(what, str) and not isinstance(with_what, str) and what >= with_what:
                raise ValueError(
                    f"A season can vary only with a longer one, and {value!r} is no longer than "
                    f"{key!r}. Give the shorter period as the key of `varying`."
                )
            pairs.append((what, with_what))
    return tuple(dict.fromkeys(pairs))


def implied_periods(varying: tuple[Variation, ...]) -> list[float]:
    """Return the seasons from which the variations depart: the shorter period of each pair."""
    periods = [[x for x in pair if not isinstance(x, str)] for pair in varying]
    return [min(x) for x in periods if x]
