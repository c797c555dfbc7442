"""The lines of a summary that describe the data and the fit, and the layout of all its lines."""

import re
from typing import Any

import numpy as np

from tfp_stgp.foundations.wording import as_written, counted, joined
from tfp_stgp.training import History

from ..data.design import Design
from ..data.schema import Rows, Schema
from ..families import family_of
from .record import Report

Lines = list[tuple[str, str]]  # Each is a label and its text.

# The optimisers' messages, and the reasons that earlier releases saved, speak of the algorithms.
_IN_USERS_WORDS = {
    "the sites do not settle": "did not converge, since the posterior kept changing",
    r"from the conditionals of (.+) rows with (\d+) neighbours?": r"on \1 rows",
    "there is one place": "that is fast for one series of any length",
    "it takes time linear in the length of one series": "that is fast for one series of any length",
    "a sweep of the record is cheap": "there are few places",
    "an exact sweep would be slow": "the release that fitted it was exact only at few places",
}


def _in_users_words(text: str) -> str:
    for pattern, words in _IN_USERS_WORDS.items():
        text = re.sub(pattern, words, text)
    return text


def times_in_words(columns: Schema, times: Any) -> list[str]:
    """Return times as the user's table would show them: as dates, durations or plain numbers."""
    if columns.dated or columns.durations:
        return list(columns.times(times).as_given().astype(str))
    return [as_written(time) for time in np.atleast_1d(times)]


def describe_data(design: Design, unused: int, added: int) -> Lines:
    """Return the line that counts the fitted rows, and says when and where they were taken.

    :param unused: how many rows of the table were not fitted, for lack of a value.
    :param added: how many of the rows came by `update`.
    """
    columns, times, places = design.columns, design.inputs[:, 0], len(design.stations[0])
    text = counted(len(times), "row")
    if columns.targets:
        counts = np.bincount(columns.target_codes(design.inputs))
        pairs = zip(columns.targets, counts, strict=False)
        text = joined([f"{counted(count, 'reading')} of {name}" for name, count in pairs])
    if columns.has_time:
        text += ", " + " to ".join(times_in_words(columns, np.unique([times.min(), times.max()])))
    if columns.has_separate_series:
        text += f", in {places:,} series"
    elif places > 1:
        text += f", at {places:,} places"
    if added:
        text += f"; {added:,} came after the fit"
    if unused:
        text += f"; {counted(unused, 'more row lacks', 'more rows lack')} a value"
    return [("data", text)]


def describe_censoring(rows: Rows) -> Lines:
    """Return a line that counts the readings that are only limits, if there are any."""
    counts = {"below": np.sum(rows.side < 0), "above": np.sum(rows.side > 0)}
    parts = joined([f"{count:,} {word} a limit" for word, count in counts.items() if count])
    text = f"{sum(counts.values()):,} of {counted(len(rows.values), 'row')}: {parts}"
    return [("censored", text)] if parts else []


def describe_fit(model: Any, pseudo_points: int, history: History | None, report: Report) -> Lines:
    """Return the lines that name the model, its method and its clock, and say how the fit ended."""
    family = family_of(model.likelihood)
    words = [type(model).__name__, family.name]
    if pseudo_points and not report.method:
        words.append(counted(pseudo_points, "pseudo-point"))
    if family.link:
        words.append(f"with terms and effects on the {family.link} scale")
    ending = _in_users_words(history.message) if history else ""
    # The search among kernels may leave nothing for the counted steps to do.
    if history and (history.steps or not history.converged):
        ending = f"{counted(history.steps, 'step')}, {ending}"
    method = _in_users_words(report.method)
    lines = {"model": ", ".join(words), "method": method, "clock": report.clock, "fit": ending}
    return [(label, text) for label, text in lines.items() if text]


def laid_out(title: str, lines: Lines) -> str:
    """Return the title and then the lines, with their labels in one column."""
    width = max(len(label) for label, _ in lines) + 2
    return "\n  ".join([title, *(f"{label:<{width}}{text}" for label, text in lines)])
