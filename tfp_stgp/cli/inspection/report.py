"""The text that `tfp-stgp inspect` prints."""

import os
import shlex
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from tfp_stgp.files.reading import files
from tfp_stgp.files.reading.dates import DAY, TimeValues
from tfp_stgp.files.reading.options import Options, as_flags, listed, some
from tfp_stgp.foundations.wording import as_written, counted, rounded

from . import guesses
from .cures import for_the_command, offered
from .profiles import CLOCK, DATES, NESTED, Profile
from .survey import Survey

_WIDTH, _MARGIN = 100, 10
_MOST_LISTED, _MOST_NOTES, _MOST_LINES = 60, 8, 20
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}
_UNITS = {"day": DAY, "hour": 3600, "minute": 60, "second": 1}
_MONTH = 30.44 * DAY
_KINDS = {CLOCK: "times of day", NESTED: "lists or bytes"}


def _printable(text: Any, most: int = 200) -> str:
    """Return text that cannot move a terminal's cursor, cut to a length."""
    shown = "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(text)[: most + 1])
    return shown if len(shown) <= most else f"{shown[: most - 3]}..."


def _span(times: TimeValues) -> str:
    """Return the first and the last of some times, in words."""
    if np.isnan(times.values).all():
        return "no value"
    ends = times._replace(values=np.array([np.nanmin(times.values), np.nanmax(times.values)]))
    if not (times.dated or times.durations):
        return " to ".join(map(as_written, ends.values))
    shown = ends.as_given()
    if times.dated:
        shown = shown.tz_localize(None).floor("s")
    return " to ".join(shown.astype(str)) + (f" {times.zone}" if times.zone else "")


def _length(gap: float, times: TimeValues) -> tuple[str, float]:
    """Return a gap in words, and how far another may differ from it and still count as equal."""
    if not (times.dated or times.durations):
        return rounded(gap), 1e-3 * gap
    seconds = gap * DAY if times.durations else gap
    months = round(seconds / _MONTH)
    if times.dated and months and abs(seconds - months * _MONTH) < 2 * DAY:
        return counted(months, "month") if months % 12 else counted(months // 12, "year"), 3.1 * DAY
    exact = (x for x, y in _UNITS.items() if seconds % y == 0 and seconds < 100 * y)
    near = (x for x, y in _UNITS.items() if seconds >= 2 * y)
    name = next(exact, None) or next(near, "second")
    count = seconds / _UNITS[name]
    words = counted(count, name) if count % 1 == 0 else f"{rounded(count)} {name}s"
    if seconds in (7 * DAY, 14 * DAY):
        words = counted(count / 7, "week")
    # A day is an hour longer or shorter when the clocks change.
    return words, 3600 if times.zone and seconds >= DAY else 1e-3 * gap


def _spacing(gaps: np.ndarray, times: TimeValues) -> str:
    """Return a sentence about the gaps [N - 1] between consecutive distinct times."""
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    (words, slack), longest = _length(usual, times), _length(float(gaps.max()), times)[0]
    share = np.mean(np.abs(gaps - usual) <= slack)
    if share == 1:
        return f"They are {words} apart."
    if share >= 0.5:
        return f"Most are {words} apart, and the longest gap is {longest}."
    return f"They are irregular: the median gap is {words}, and the longest is {longest}."


def _kind_and_values(found: Profile) -> tuple[str, str]:
    if found.times is not None:
        return "durations" if found.times.durations else DATES, _span(found.times)
    if found.values is not None:
        least, most = np.fmin.reduce(found.values), np.fmax.reduce(found.values)
        values = f"{least:.10g} to {most:.10g}" if least < most else f"always {least:.10g}"
        if np.isnan(least):
            return found.kind, "only codes for no value" if found.codes else ""
        return found.kind, values + ", some of them limits such as <1" * found.has_limits
    if found.labels is None or found.labels.empty:
        return _KINDS.get(found.kind, found.kind), ""
    shown = ", ".join(_printable(repr(x) if "," in x else x, 20) for x in found.labels.index[:3])
    count, kind = len(found.labels), _KINDS.get(found.kind, found.kind)
    if count == 1:
        return kind, f"always {_printable(found.labels.index[0], 50)}"
    return kind, f"{count:,} distinct: {shown}{', ...' if count > 3 else ''}"


def _columns(survey: Survey) -> Iterator[str]:
    """Yield the lines of the table that lists each column."""
    rows = [("", "column", "kind", "empty", "values")]
    for name, found in list(survey.profiles.items())[:_MOST_LISTED]:
        kind, values = _kind_and_values(found)
        unit = survey.table.labels.units.get(found.name, "") if found.values is not None else ""
        title, position = _printable(found.name, 40), str(survey.table.find(name) + 1)
        rows.append((position, title, kind, f"{found.absent:,}", f"{values} {_printable(unit)}"))
    a, b, c, d = (max(len(row[i]) for row in rows) for i in range(4))
    for position, name, kind, absent, values in rows:
        yield f"{position:>{a + 1}}  {name:<{b}}  {kind:<{c}}  {absent:>{d}}  {values}".rstrip()
    if later := [x for x in survey.table.names[len(rows) - 1 :] if x != survey.table.geometry]:
        yield f"The other columns are {some(later, 20)}."


def _series_names(survey: Survey) -> list[str]:
    known = survey.profiles[survey.series[0]].labels
    if len(survey.series) == 1 and known is not None and not survey.variables:
        return list(known.index)
    labels = pa.table({x: survey.table.column(x).labels(as_written=True) for x in survey.series})
    distinct = labels.group_by(survey.series, use_threads=False).aggregate([]).to_pylist()
    return [", ".join(map(str, x.values())) for x in distinct]


def _about_targets(survey: Survey) -> Iterator[str]:
    first, *others = survey.targets
    yield f"{first!r} is a guess. Others could be {some(others, 8)}." if others else f"{first!r}."
    if guesses.holds_counts(survey.profiles[first]):
        yield "It seems to hold counts, for which you could add --likelihood negative-binomial."
    if not survey.space and (names := guesses.like_stations(survey.profiles, survey.targets)):
        wide = as_flags("wide", f"{names[0]}:{names[-1]}")
        yield f"If these are one quantity at several stations, give {wide} --target value"
        yield "--series station."


def _findings(survey: Survey) -> Iterator[tuple[str, str]]:
    """Yield a heading and a sentence or two for each thing that was found."""
    table, profiles = survey.table, survey.profiles
    if table.stacked:
        names = table.wide_names
        stacked = f"The {len(names):,} columns from {names[0]!r} to {names[-1]!r} are stacked"
        yield "Wide", f"{stacked} into {table.stacked!r} and 'value'."
    if survey.times is None:
        yield "Time", "No column looks like a time that varies."
    else:
        count = counted(len(survey.distinct_times), "distinct time")
        spacing = _spacing(survey.gaps, survey.times) if len(survey.gaps) else ""
        columns = some(table.time_parts(survey.time))
        yield "Time", f"{columns}: {count}, from {_span(survey.times)}. {spacing}"
    if survey.space:
        yield "Places", f"{some(survey.space)}: {counted(survey.place_count, 'distinct place')}."
    if table.geometry is not None and not table.labels.space:
        yield "Shapes", "They are not all points. Polygons can be the --mask of a map."
    if survey.series:
        names = _series_names(survey)
        count = counted(len(names), "station") if survey.space else f"{len(names):,} series"
        yield "Series", f"{some(survey.series)}: {count}, which are {some(names, 4)}."
    for name in survey.variables:
        held, kept = profiles[name].labels, survey.options["where"][name]
        text = f"{name!r} seems to name several quantities"
        text += "." if held is None else f": {some(list(held.index))}."
        yield "Variables", f"{text} The command, and the ranges of numbers above, keep {kept!r}."
    if survey.targets:
        yield "Target", " ".join(_about_targets(survey))
    coded: dict[Any, list[str]] = {}
    for name, found in profiles.items():
        for code in found.codes:
            coded.setdefault(code, []).append(name)
    if coded:
        each = "; ".join(f"{x!r} in {some(y, 4)}" for x, y in list(coded.items())[:_MOST_NOTES])
        yield "No value", f"These look like codes, and are not in the ranges above: {each}."


def _remarks(survey: Survey) -> Iterator[tuple[str, str]]:
    """Yield what the reader had to assume, and its warnings."""
    for message in dict.fromkeys(survey.assumptions):
        ((name, value),) = offered(message).items()
        yield "Check", f"{message} The command below assumes {as_flags(name, value)}."
    faults = [x.fault for x in survey.profiles.values() if x.fault]
    # A warning of a code is out of date once the command declares that code.
    declared = set(map(str, listed(survey.options.get("missing"))))
    codes = {x: set(map(str, listed(offered(x).get("missing")))) for x in survey.notes}
    notes = [x for x in survey.notes if not (codes[x] and codes[x] <= declared)]
    for message in list(dict.fromkeys([*notes, *faults]))[:_MOST_NOTES]:
        yield "Note", message
    if survey.refusal:
        yield "Fault", f"The command below is refused until this is mended. {survey.refusal}"


def _command(survey: Survey, paths: list[str]) -> Iterator[str]:
    """Yield the suggested command, after a line that introduces it."""
    arguments = survey.arguments
    if not len(survey.table):
        yield "There are no rows to fit."
        return
    lacking = [] if survey.targets else ["target"]
    lacking += [] if survey.time or survey.space else ["time"]
    if lacking:
        yield f"No column was found for the {' or the '.join(lacking)}. Put one in place of COLUMN:"
    else:
        yield "A command to start from:"
    words = [shlex.quote(f"./{x}" if x.startswith("-") and x != "-" else x) for x in paths]
    words += [as_flags(*x) for x in (dict.fromkeys(lacking, "COLUMN") | arguments).items()]
    yield f"tfp-stgp fit {' '.join(words)} --out model"


def report(source: Any, options: Mapping[str, Any]) -> str:
    """Return a description of a table, which ends in a command that fits it.

    :param source: a path, or a list of paths.
    :param options: those of `read_table` that the user gave.
    """
    survey = Survey(source, options)
    contents = survey.contents
    width = sum(x != contents.geometry for x in contents.names)
    size = f"{counted(len(contents.rows), 'row')} and {counted(width, 'column')}"
    size += f" in {counted(len(contents.files), 'file')}" if contents.files else ""
    if contents.separator and width > 1:
        size += f", separated by {_SEPARATORS.get(contents.separator, repr(contents.separator))}"
    lines = [f"{_printable(contents.name)}: {size}", "", *_columns(survey), ""]
    for heading, text in (*_findings(survey), *_remarks(survey)):
        text = _printable(for_the_command(text), 2000)
        indents: dict[str, Any] = {
            "initial_indent": f"{heading:<{_MARGIN}}",
            "subsequent_indent": " " * _MARGIN,
        }
        lines += textwrap.wrap(
            text, _WIDTH, break_long_words=False, break_on_hyphens=False, **indents
        )
    return "\n".join([*lines, "", *_command(survey, listed(source))])


def first_lines(source: Any, options: Mapping[str, Any]) -> str:
    """Return the numbered first lines of a text file, or nothing for any other source."""
    if not isinstance(source, str) or not os.path.isfile(source):
        return ""
    try:
        text = files.text(files.contents(source, source), source, Options(**options))[0]
    except ValueError:
        return ""
    lines = text[:100_000].splitlines()[:_MOST_LINES]
    numbered = [f"{i:>3}  {_printable(x, _WIDTH - 5)}" for i, x in enumerate(lines, 1)]
    return (
        "\n".join([f"{source} cannot be read as a table. It starts:", *numbered]) if lines else ""
    )
