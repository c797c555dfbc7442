"""A summary reads as its table's owner would write it, and gives what the data do determine."""

import ast
import dataclasses
import functools
import re
from pathlib import Path

import gpflow
import numpy as np
import pandas as pd
import pytest
from dense_tables import dense_belief

import tfp_stgp as stgp
from tfp_stgp.foundations.wording import as_written, counted, joined, rounded
from tfp_stgp.tables.data.observations import Observations
from tfp_stgp.tables.fit.choices import Choices
from tfp_stgp.tables.fit.method import decide
from tfp_stgp.tables.fit.noisy_rows import noisy_rows
from tfp_stgp.tables.report import over_the_record
from tfp_stgp.tables.report.phrases import amount, describe_parameters
from tfp_stgp.tables.report.quantities import ANY, AZIMUTH, DAYS, Quantity
from tfp_stgp.tables.report.record import Report
from tfp_stgp.tables.report.summary import describe_fit
from tfp_stgp.training import History
from tfp_stgp.training.history import UNSETTLED

JARGON = re.compile(r"sweep|\bsites?\b|\blanes?\b|conditionals|\(s\)|\b1 [a-z]+s\b|\d\.0\b")


@functools.cache
def wandering():
    """A random walk over the years 1700 to 1999, with its model."""
    random = np.random.default_rng(0)
    y = 20 + np.cumsum(random.normal(size=300)) + random.normal(size=300)
    table = pd.DataFrame({"year": np.arange(1700, 2000), "y": y})
    return table, stgp.fit_table(table, time="year", target="y", units="°C", progress=False)


def lines_of(fitted):
    return dict(re.split(r"  +", x.strip(), maxsplit=1) for x in fitted.summary().split("\n")[1:])


def test_counts_numbers_and_lengths_of_time():
    assert [counted(x, "step") for x in (0, 1, 1200)] == ["0 steps", "1 step", "1,200 steps"]
    assert [as_written(x) for x in (1966.0, 1851.2026, -0.0)] == ["1966", "1851.2026", "0"]
    assert [rounded(x) for x in (999.7, 0.012345, -0.0)] == ["1,000", "0.0123", "0"]
    assert [joined(list(x)) for x in ("", "a", "ab", "abc")] == ["", "a", "a and b", "a, b and c"]
    lengths = [amount(x, DAYS) for x in (47178, 365.2425, 7, 1, 0.25, 1 / 24, 1 / 144, 1e-4)]
    expected = "129 years,1 year,7 days,1 day,6 hours,1 hour,10 minutes,8.64 seconds"
    assert lengths == expected.split(",")


def test_no_message_about_a_table_leaves_the_plural_to_its_reader():
    root = Path(stgp.__file__).parent
    for path in (x for name in ("tables", "plotting") for x in (root / name).rglob("*.py")):
        nodes = ast.walk(ast.parse(path.read_text()))
        texts = [x.value for x in nodes if isinstance(x, ast.Constant) and isinstance(x.value, str)]
        assert not [x for x in texts if re.search(r"[a-z]{3}\(s\)", x)], path


def test_a_series_is_described_without_places_or_jargon():
    fitted = wandering()[1]
    lines = lines_of(fitted)
    assert lines["data"] == "300 rows, 1700 to 1999"
    assert lines["method"] == "exact, since the table is small"
    assert "place" not in fitted.summary() and not JARGON.search(lines["fit"] + lines["data"])


def test_the_level_replaces_a_mean_that_a_drift_leaves_open():
    table, fitted = wandering()
    lines, intercept = lines_of(fitted), fitted.parameters().loc["mean"]
    assert "mean" not in lines and intercept.upper - intercept.lower > 4 * table.y.std()
    pattern = r"(\S+) °C \((\S+) to (\S+)\) on average over the fitted rows"
    found = np.array(re.fullmatch(pattern, lines["level"]).groups(), float)
    X, (centre, spread) = fitted.inputs(table), (fitted.scaling.centre, fitted.scaling.spread)
    mean, covariance = dense_belief(fitted.model, X, (table[["y"]].to_numpy() - centre) / spread, X)
    reach = 1.96 * np.sqrt(np.mean(covariance)) * np.array([0, -1, 1])
    np.testing.assert_allclose(found, centre + spread * (np.mean(mean) + reach), atol=0.006)


def test_a_sample_gives_the_level_and_the_spans_of_all_the_rows(monkeypatch):
    fitted = wandering()[1]
    rows, parts = noisy_rows(fitted.model), fitted.components().drop(columns="level")
    whole = over_the_record.krige(fitted.model, rows)
    spans = over_the_record.spans_of_terms(fitted.model, fitted.scaling)
    np.testing.assert_allclose(list(spans.values()), np.ptp(parts[list(spans)], 0), 1e-3)
    monkeypatch.setattr(over_the_record, "_MOST_ROWS", 60)
    sampled = over_the_record.krige(fitted.model, rows)
    assert abs(sampled.level - whole.level) < 2 * sampled.error < 10 * whole.error
    assert sampled.spans["drift"] == pytest.approx(whole.spans["drift"], rel=0.25)


def size(error):
    return Quantity("field", "std", 2.0, "°C", error=error)


def in_time(days, error):
    return Quantity("field", "lengthscale in time", days, DAYS, error=error, extent=300)


@pytest.mark.parametrize(
    ("quantities", "expected"),
    [
        (
            [size(0.2), in_time(10, 1)],
            "std 2 °C (1.64 to 2.43), range in time 10 days (8.22 to 12.2)",
        ),
        ([size(0), in_time(5000, 9000)], "std 2 °C, range in time longer than the record"),
        ([size(0), in_time(0.1, 1)], "std 2 °C, range in time shorter than the gap between times"),
        ([size(0), in_time(50, 90)], "std 2 °C; not determined: range in time"),
        (
            [size(5), in_time(5000, 9000)],
            "varies by 12 °C over the fitted rows; not determined: std, range in time",
        ),
        (
            [size(0), Quantity("field", AZIMUTH, 96.5, "degrees", ANY, 400)],
            "std 2 °C; not determined: azimuth",
        ),
        (
            [size(5)._replace(part="noise")],
            "std about 2 °C, but the data cannot tell it from the other terms",
        ),
    ],
)
def test_a_line_says_what_was_learned_and_what_was_not(quantities, expected):
    units = wandering()[1].quantities()[1]
    ((_, text),) = describe_parameters(quantities, units, {}, lambda: {"field": 12.3})
    assert text == expected


def test_an_average_gives_what_its_kernels_agree_on():
    table = wandering()[0][:14]
    fitted = stgp.fit_table(table, time="year", target="y", progress=False)
    lines, expected = lines_of(fitted), fitted.forecast(1)["std"][0]
    assert lines["forecast"] == f"std {expected:.3g} one step ahead"
    assert lines["other terms"].startswith("not determined: the size of the ")
    assert "fit" not in lines and "Wiener" not in fitted.summary()


@pytest.mark.parametrize(
    "method",
    [
        "exact, since there is one place",
        "exact, since a sweep of the record is cheap",
        "30 neighbours, since an exact sweep would be slow",
        "50 pseudo-points, since an exact sweep would be slow and an engine is given",
    ],
)
@pytest.mark.parametrize(
    "message", [UNSETTLED, "converged, from the conditionals of 9 of 20 rows with 5 neighbours"]
)
def test_saved_reasons_and_the_optimisers_messages_are_put_plainly(method, message):
    history = History([2.0, 1.0], message=message)
    lines = dict(describe_fit(wandering()[1].model, 0, history, Report(method)))
    assert lines["fit"].startswith("1 step, ") and "one place" not in lines["method"]
    assert lines["method"].startswith(method.partition("since")[0])
    assert not JARGON.search(lines["fit"] + lines["method"])


@pytest.mark.parametrize(("places", "reason"), [(5, "so many rows"), (60, "so many places")])
def test_neighbours_are_chosen_for_the_reason_that_is_given(places, reason):
    X = np.indices((700, places), float).reshape(2, -1).T
    kernel = gpflow.kernels.Matern32(active_dims=[0]) * gpflow.kernels.Matern32(active_dims=[1])
    choices = Choices(settings=dataclasses.replace(Choices().settings, exact_seconds=0))
    method = decide(choices, kernel, Observations(X, *[None] * (len(Observations._fields) - 1)))
    assert str(method) == f"30 neighbours, since exact inference would be slow for {reason}"


def test_progress_lines_count_plainly(capsys):
    stgp.fit_table(wandering()[0][:40], time="year", target="y", method="exact", max_steps=1)
    lines = re.findall(r"[^\r\n]+", capsys.readouterr().err)
    assert lines and all(re.match(r"(choose: kernel|fit: step) \d+ \[", x) for x in lines)
