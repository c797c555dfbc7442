"""Guessing which columns of a table are its time, places, series and target."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from tfp_stgp.files.reading.dates import DAY, TimeValues
from tfp_stgp.files.reading.header import LATITUDE, LONGITUDE, folded, is_coordinate
from tfp_stgp.files.reading.parts import finer_parts
from tfp_stgp.files.reading.points import could_be_degrees
from tfp_stgp.files.reading.repeats import distinguishing_columns
from tfp_stgp.files.reading.roles import named_role, stated_role
from tfp_stgp.files.reading.table import Table

from .profiles import DATES, NESTED, NUMBERS, TEXT, TIME_NAME, Profile

Profiles = Mapping[str, Profile]  # by the name that finds the column in its table

_COUNTS_TIME = re.compile(r"(t|step|time(step|stamp)?|day|week|month|hour|period)([_ (\[].*)?")
_PLANE = [r"(x|easting|east|utm_?[xe])([_ (\[].*)?", r"(y|northing|north|utm_?[yn])([_ (\[].*)?"]
_IDENTIFIES = (
    r"(^|[^a-z])(id|code|no|nr|fips|wmo|wban|usaf)$|^(sta(tion)?|site|sensor|staid|souid)$"
)
# Columns with such names hold numbers that describe a reading, and are seldom the reading itself.
_DESCRIBES = re.compile(
    _IDENTIFIES + r"|flag|quality|^(q|qc|qn|qa)([_\d]|$)|^(elev|alt|depth|height|pop|batt|decimal)"
    r"|(^|_)z$|^(fold|test|train|record|index|row|tz|column_1|unnamed.*)$"
)
_NAMES_A_VARIABLE = re.compile(
    r"element|param|variable|indicator|measure|metric|pollutant|analyte|characteristic|statistic"
    r"|datatype|^(units?|item|na_item|indic.*|series (name|code))$"
)
_NAMES_COUNTS = re.compile(r"(^|[^a-z])(counts?|cases|deaths|events|admissions)($|[^a-z])")
_LATER_EVENT = re.compile(r"(?i)updat|modif|creat|publi|issu|load|end")
# The ranges of a month, a day and an hour, which may follow a year in a file that has no header.
_UNNAMED_PARTS = ((1, 12), (1, 31), (0, 24))


def _known(profile: Profile) -> np.ndarray:
    """Return a column's numbers without the missing ones. Any other column has none."""
    values = np.zeros(0) if profile.values is None else profile.values
    return values[~np.isnan(values)] if profile.absent or profile.codes else values


def _varies(values: np.ndarray) -> bool:
    return bool(np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf))


def _is_whole_within(profile: Profile, least: int, most: int) -> bool:
    known = _known(profile)
    return bool(
        len(known) and least <= known.min() <= known.max() <= most and not np.any(known % 1)
    )


def _unnamed_time(profiles: Profiles) -> list[str]:
    """Return the first columns of a file with no header, if they count years, months and so on."""
    names = list(profiles)
    if names[:1] != ["column_1"] or not _is_whole_within(profiles[names[0]], 1500, 2200):
        return []
    count = 1
    for name, bounds in zip(names[1:-1], _UNNAMED_PARTS, strict=False):
        if not _is_whole_within(profiles[name], *bounds):
            break
        count += 1
    return names[:count]


def _coarsest_time(table: Table, profiles: Profiles, has_places: bool) -> list[str]:
    """Return the column of dates or years, or else one that counts time in plain numbers."""
    dated = [x for x, y in profiles.items() if y.times is not None]
    varying = [x for x, y in profiles.items() if y.times is not None and _varies(y.times.values)]
    if varying:
        return [min(varying, key=lambda x: (bool(_LATER_EVENT.search(x)), profiles[x].absent))]
    numeric = [x for x, y in profiles.items() if y.kind == NUMBERS]
    years = [x for x in numeric if named_role(x) == "year"]
    years += [x for x in numeric if stated_role(x) == "year" and not has_places]
    if parts := dated[:1] or years[:1] or _unnamed_time(profiles):
        return parts
    counters = [x for x in numeric if _COUNTS_TIME.fullmatch(folded(x))]
    if counters or has_places or len(numeric) < 2:
        return counters[:1]
    rising = [x for x in numeric if np.all(np.diff(_known(profiles[x])) > 0)]
    return rising[:1] if len(table) > 2 else []


def guess_time(table: Table, profiles: Profiles, has_places: bool) -> list[str]:
    """Return the columns that make up the time, or none if the table seems to have no time."""
    if table.stacked_time or table.labels.time:
        return table.stacked_time or [str(table.labels.time)]
    if not (parts := _coarsest_time(table, profiles, has_places)):
        return []
    roles = {stated_role(x): x for x in reversed(list(profiles))}
    # A year and a week are always joined, so that a week 53 gets its request for a system.
    is_weekly = "week" in roles and not {"month", "day"} & set(roles)
    if is_weekly and profiles[parts[0]].kind != DATES and roles["week"] not in parts:
        return [*parts, roles["week"]]
    full = table.time_parts(parts)
    first = profiles[parts[0]]
    times = first.times if first.values is None else TimeValues(first.values, False)
    times = times if len(full) == 1 else None
    others = [table.column(x) for x in profiles if x not in full and profiles[x].kind != NESTED]
    finer = finer_parts(times or table.times(full), list(map(table.column, full)), others[:100])
    return [*parts, *(x.name for x in finer)]


def guess_space(table: Table, profiles: Profiles) -> list[str]:
    """Return the two columns of coordinates, east first, or none."""
    if table.labels.space:
        return list(table.labels.space)
    numeric = [x for x, y in profiles.items() if y.kind == NUMBERS]
    pair = [[x for x in numeric if y.search(folded(x))][:1] for y in (LONGITUDE, LATITUDE)]
    if (
        all(pair)
        and pair[0] != pair[1]
        and could_be_degrees(*(_known(profiles[x]) for (x,) in pair))
    ):
        return [*pair[0], *pair[1]]
    pair = [[x for x in numeric if re.fullmatch(y, folded(x))][:1] for y in _PLANE]
    return [*pair[0], *pair[1]] if all(pair) else []


def guess_targets(table: Table, profiles: Profiles, used: Sequence[str]) -> list[str]:
    """Return the columns that could be predicted, with the likeliest first."""

    has_plane = all(any(re.fullmatch(y, folded(x)) for x in profiles) for y in _PLANE)

    def doubts(name: str) -> tuple[bool, ...]:
        known = _known(profiles[name])
        is_place = is_coordinate(name) or has_plane and re.fullmatch("|".join(_PLANE), folded(name))
        return (
            name != table.labels.target and folded(name) not in ("value", "obs_value"),
            not _varies(known),
            bool(_DESCRIBES.search(folded(name)) or named_role(name) or is_place),
            bool(TIME_NAME.fullmatch(name)) or bool(np.all(np.diff(known[:1000]) == 1)),
            len(np.unique(known[:: len(known) // 10_000 + 1])) < 3,
            4 * len(known) < len(table),
        )

    if table.stacked:
        return ["value"] if "value" in profiles and profiles["value"].kind == NUMBERS else []
    numeric = [x for x, y in profiles.items() if x not in used and len(_known(y))]
    ranked = sorted((doubts(x), i, x) for i, x in enumerate(numeric))
    return [x for i, (doubt, _, x) in enumerate(ranked) if not i or not any(doubt[1:4])]


def holds_counts(profile: Profile) -> bool:
    """Return whether a column is named like counts of events, and holds whole numbers from 0."""
    return bool(_NAMES_COUNTS.search(folded(profile.name))) and _is_whole_within(profile, 0, 10**9)


def like_stations(profiles: Profiles, targets: Sequence[str]) -> list[str]:
    """Return the targets in order, if they are three or more neighbours with similar values."""
    places = [i for i, x in enumerate(profiles) if x in targets]
    if len(places) < 3 or places[-1] - places[0] >= len(places):
        return []
    lower, upper = np.transpose(
        [np.quantile(_known(profiles[x])[:1000], [0.1, 0.9]) for x in targets]
    )
    is_alike = upper.min() - lower.max() > 0.3 * (upper.max() - lower.min())
    return [x for x in profiles if x in targets] if is_alike else []


def _may_be_name(profile: Profile) -> bool:
    is_code = profile.kind == NUMBERS and re.search(_IDENTIFIES, folded(profile.name))
    return profile.kind == TEXT or bool(is_code)


def guess_labels(
    table: Table,
    profiles: Profiles,
    keys: Sequence[np.ndarray],
    used: Sequence[str],
    rows: np.ndarray,
) -> list[str]:
    """Return the columns that tell apart those of some rows whose keys, each [N], are equal."""
    names = [x for x, y in profiles.items() if x not in used and y.kind != NESTED]
    # Readings can differ between repeated rows too, so numbers count only if they are whole.
    names = [x for x in names if not np.any(_known(profiles[x])[:1000] % 1)]
    # Of columns that do equally well the first is chosen, so names and codes go first.
    names.sort(key=lambda x: not _may_be_name(profiles[x]))
    if not keys or not names:
        return []
    columns = {id(column := table.column(x)): (x, column) for x in names[:100]}
    stacked = np.column_stack([x[rows] for x in keys])
    found = distinguishing_columns(stacked, [y for _, y in columns.values()], rows)
    return [columns[id(x)][0] for x in found]


def guess_station(profiles: Profiles, places: np.ndarray, table: Table) -> list[str]:
    """Return a column that has one name for each place, given each row's place as a code [N]."""
    count = places.max() + 1
    for name, found in profiles.items():
        if _may_be_name(found) and not found.absent and count < len(places):
            coded = table.column(name).labels(as_written=True).dictionary_encode()
            if len(coded.dictionary) == count and np.array_equal(coded.indices, places):
                return [name]
    return []


def names_a_variable(name: str) -> bool:
    """Return whether a column's labels are probably different quantities, and not series of one."""
    return bool(_NAMES_A_VARIABLE.search(folded(name)))


def guess_periods(times: TimeValues, gap: float) -> list[str]:
    """Return the seasons that the record covers twice or more, given its usual gap in seconds."""
    if not times.dated:
        return []
    span = np.nanmax(times.values) - np.nanmin(times.values)
    lengths = {"1d": DAY, "1y": 365 * DAY}
    return [x for x, length in lengths.items() if 3 * gap < length and span >= 2 * length - gap]
