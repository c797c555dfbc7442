"""The branches for large tables, reached on small ones by `Settings`, against exact answers."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
import scipy.special
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.tables import api
from tfp_stgp.tables.fit.settings import Sample, Settings

pytestmark = pytest.mark.slow

ROLES = {"time": "t", "target": "y", "space": ["a", "b"], "period": 12, "progress": False}
LARGE = Settings(
    to_compare=Sample(0, 400, 20, 0.5, 3.0),
    to_refine=Sample(0, 600, 30, 0.5),
    most_search_rows=480,
    stretches=2,
    scattered_rows=60,
    effect_rows=500,
    dense_rows=0,
    iterated_dense_rows=0,
)


def network(times=60, stations=12):
    random = np.random.default_rng(0)
    t, station = (x.ravel() for x in np.indices((times, stations)))
    a, b, level = random.uniform(0, [9, 9, 1], (stations, 3))[station].T
    f = level + np.sin(np.pi * t / 6) + np.sin(t / 3.3 + a / 4)
    noise = np.random.default_rng(1).normal(0, 0.3, len(f))
    return pd.DataFrame({"t": 1.0 * t, "a": a, "b": b, "f": f, "y": f + noise})


def fit(table, settings, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "SETTINGS", settings)
        return stgp.fit_table(table, **ROLES | options)


def error(model, table):
    return np.sqrt(np.mean((model.predict(table)["mean"] - table.f) ** 2))


@functools.cache
def dense():
    return fit(network(), Settings())


@pytest.mark.parametrize(("stations", "kind"), [(50, "MarkovGPR"), (5, "VecchiaGPR")])
def test_the_large_tables_fit_is_as_good_as_the_exact_one(stations, kind):
    table = network()
    model = fit(table, dataclasses.replace(LARGE, most_exact_stations=stations))
    assert type(model.model).__name__ == kind and model.model.engine == "auto"
    assert dense().model.engine == "dense"
    assert error(model, table) < 1.1 * error(dense(), table)
    assert model.residuals().z.std() == pytest.approx(1, abs=0.06)


def test_residuals_through_a_sweep_see_small_weather_beside_large_levels():
    table = network().assign(y=lambda x: 300 + 100 * np.sin(9 * x.a) + 0.02 * x.y)
    found, exact = (fit(table, x).residuals() for x in (LARGE, Settings()))
    assert np.std(found.y - found["mean"]) < 1.1 * np.std(exact.y - exact["mean"]) < 0.01
    assert found.z.std() == pytest.approx(1, abs=0.1)


def test_labels_at_many_places_get_neighbours_and_callbacks():
    table, steps = network(), []
    chance = scipy.special.expit(2 * table.f)
    table["y"] = 1.0 * (np.random.default_rng(0).random(len(table)) < chance)
    settings = dataclasses.replace(LARGE, most_exact_stations=5)
    options = {"likelihood": "bernoulli", "max_steps": 6}
    model = fit(table, settings, **options, callbacks=[lambda step, _: steps.append(step)])
    assert isinstance(model.model, stgp.models.VecchiaVGP)
    assert steps == [*range(1, 1 + model.history.steps)] != []
    errors = [
        np.sqrt(np.mean((x.predict(table)["mean"] - chance) ** 2))
        for x in (model, fit(table, Settings(), **options))
    ]
    assert errors[0] < 1.25 * errors[1] < 0.5 * chance.std()


def test_a_callback_stops_the_loop_and_leaves_a_whole_model():
    table = network().assign(y=lambda x: np.random.default_rng(0).poisson(np.exp(x.f)))
    model = fit(table, Settings(), likelihood="poisson", callbacks=[lambda step, _: step == 1])
    assert model.history.steps == 1 and model.history.message == "a callback asked to stop"
    assert model.model.update_sites(0).change < 0.02


def test_an_update_past_the_dense_limit_changes_the_method_and_not_the_answer():
    table, later = network(), network(62)[-24:]
    settings = dataclasses.replace(Settings(), dense_rows=len(table))
    swept, factored = (x.update(later[:12]) for x in (fit(table, settings), dense()))
    assert (swept.model.engine, factored.model.engine) == ("auto", "dense")
    assert "few places" in swept.summary()
    found, expected = (x.predict(later[12:]) for x in (swept, factored))
    assert_close(found["mean"], expected["mean"], 1e-5)
    np.testing.assert_allclose(found["std"], expected["std"], 0.02)


def test_quantiles_are_those_of_the_interval():
    rows = network(61)[-3:]
    found = dense().predict(rows, level=0.8, quantiles=[0.1, 0.5, 0.9])
    assert_close(found[["q0.1", "q0.5", "q0.9"]], found[["lower", "mean", "upper"]].to_numpy())
    assert "q0.25" in dense().forecast(1, quantiles=0.25)
    assert "q0.25" in dense().grid(resolution=2, quantiles=[0.25])
    for wrong in ([50], ["0.5"], [0.0]):
        with pytest.raises(ValueError, match="`quantiles` must be numbers between 0 and 1"):
            dense().predict(rows, quantiles=wrong)
