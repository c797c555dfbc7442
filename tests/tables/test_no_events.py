"""Tables in which the rows bound a coefficient on one side only."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tfp_stgp as stgp
from tfp_stgp.tables.fit import sites
from tfp_stgp.tables.fit.anchors import Anchors
from tfp_stgp.tables.fit.default_effects import groups
from tfp_stgp.tables.fit.effects.bases import Plane
from tfp_stgp.tables.fit.effects.regression import Effect
from tfp_stgp.tables.fit.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::tfp_stgp.files.reading.options.TableWarning")
TIMES = np.arange(200)


@given(st.lists(st.integers(1, 40), min_size=2, max_size=6))
def test_each_group_gets_the_same_prior_however_few_its_rows(sizes):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    X = np.column_stack([np.arange(len(codes)), codes]).astype(float)
    effects = [Effect("mean", Plane(), np.ones(1), shrunk=False), groups("g", X, 1, 1.0, many=8)]
    np.testing.assert_allclose(np.bincount(codes, Anchors.of(effects, X, 0.0).precision), 0.1)


def fit(values, likelihood, **options):
    table = pd.DataFrame({"t": TIMES, "y": values, "n": 5, "other": 1 + TIMES % 3})
    options = {"target": "y", "time": "t", "likelihood": likelihood, "progress": False} | options
    return stgp.fit_table(table, **options), table


def test_counts_that_are_all_zero_predict_about_one_event_in_all():
    model, table = fit(0, "poisson")
    assert 0.2 < model.predict(table)["mean"].sum() < 3
    later = table[:20].assign(t=lambda x: x.t + 200)
    assert 0.2 < model.update(later).predict(table)["mean"].sum() < 3
    sites.settle_with_mean(model.model, Settings())  # An update with a new group does this.
    assert 0.2 < model.predict(table)["mean"].sum() < 3


@pytest.mark.slow
@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("likelihood", "value", "options"),
    [("bernoulli", 1, {}), ("binomial", 5, {"trials": "n"}), ("negative-binomial", 0, {})],
)
def test_a_target_at_the_end_of_its_range_is_predicted_there(likelihood, value, options):
    model, table = fit(value, likelihood, **options)
    assert 0.2 < np.abs(model.predict(table)["mean"] - value).sum() < 3


@pytest.mark.slow
def test_events_at_the_start_alone_leave_few_for_the_rest():
    counts = np.random.default_rng(0).poisson(3, 200) * (TIMES < 8)
    model, table = fit(counts, "poisson")
    means = model.predict(table)["mean"]
    assert means[20:].sum() < 2
    assert means[:20].sum() == pytest.approx(counts.sum(), abs=2)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_target_without_events_gets_a_small_rate_beside_another():
    model, table = fit(0, "poisson", target=["y", "other"])
    totals = model.predict(table).groupby("target")["mean"].sum()
    assert 0.2 < totals["y"] < 5
    assert totals["other"] == pytest.approx(table.other.sum(), rel=0.01)


@pytest.mark.slow
def test_a_group_without_events_gets_about_one_beside_groups_with_thousands():
    group = np.array(["a", "b", "c"])[TIMES % 3]
    counts = np.random.default_rng(0).poisson(50, 200) * (group != "a")
    table = pd.DataFrame({"t": TIMES, "y": counts, "group": group})
    options = {"time": "t", "covariates": "group", "likelihood": "poisson", "progress": False}
    means = stgp.fit_table(table, target="y", **options).predict(table)["mean"]
    assert 0.2 < means[group == "a"].sum() < 2
