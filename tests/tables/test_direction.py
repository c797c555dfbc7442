"""The default fit finds a direction where the data have one, and reports it."""

import dataclasses
import functools

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.spatial.distance
import tensorflow as tf
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.inference.reml.pairs import Pairs
from tfp_stgp.tables import api
from tfp_stgp.tables.fit.geometry import Geometry
from tfp_stgp.tables.fit.settings import Sample
from tfp_stgp.tables.fit.terms.matern import Matern
from tfp_stgp.tables.fit.terms.turned import TurnedMatern, can_turn

pytestmark = pytest.mark.slow

ROLES = {"target": "z", "space": ["x", "y"], "progress": False}
KM_IN_A_DEGREE = 111.195


def covariance(places, azimuth, ranges):
    east, north = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    points = places @ np.array([[east, north], [north, -east]]) / ranges
    r = np.sqrt(3) * scipy.spatial.distance.cdist(points, points)
    return (1 + r) * np.exp(-r)


@functools.cache
def field(azimuth=60, ranges=(150, 15), rows=300):
    """Return fitted rows and new ones, in km. The new ones have f and the true model's mean."""
    random = np.random.default_rng(0)
    places = random.uniform([-200, -100], [200, 100], (rows + 200, 2))
    K = covariance(places, azimuth, ranges)
    f = np.linalg.cholesky(K + 1e-9 * np.eye(len(K))) @ random.normal(size=len(K))
    z = f + 0.2 * random.normal(size=len(K))
    exact = K[:, :rows] @ np.linalg.solve(K[:rows, :rows] + 0.04 * np.eye(rows), z[:rows])
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "z": z, "f": f, "exact": exact})
    return table[:rows], table[rows:]


@pytest.fixture(scope="module")
def fitted():
    return stgp.fit_table(field()[0], **ROLES)


def error_ratio(model, new):
    return np.linalg.norm(model.predict(new)["mean"] - new.f) / np.linalg.norm(new.exact - new.f)


def assert_ellipse(model, azimuth, ranges):
    """Check the ellipse of the strongest term, and return its name. A small map may keep two."""
    found = model.parameters(0.999)
    term = found["estimate"].filter(like="range std").idxmax().removesuffix(" std")
    for name, truth in zip(
        ("azimuth", "major range", "minor range"), (azimuth, *ranges), strict=True
    ):
        row = found.loc[f"{term} {name}"]
        assert row["lower"] < truth < row["upper"] < row["lower"] + 3 * truth
    return term


@pytest.mark.parametrize("axes", [((1,), (2,)), ((1, 2), (3,)), ((1, 2), (3,), (4,))])
@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_the_factor_equals_its_kernel_and_has_its_slopes(axes, smoothness):
    random = np.random.default_rng(0)
    X = random.normal(size=(9, 5)) * [1, 2, 5, 1, 3]
    plain, pairs = Matern.over_space(Geometry.of(X, 1.0, axes), smoothness, 1), Pairs(X[:, None])
    level = TurnedMatern.of(plain)

    def logs(factor, slopes=None):
        polynomial, exponent = factor.at(pairs, np.float64, slopes)
        return np.log(1 if polynomial is None else polynomial) - exponent

    def at(values):
        return dataclasses.replace(level, parameters=level.parameters.at(values))

    assert_close(logs(level), logs(plain))
    assert_close(level.search_lengthscales(), plain.search_lengthscales())
    for values in (level.parameters.values, random.normal(0, 0.5, len(axes) + 1)):
        slopes = np.empty([len(values), *pairs.shape])
        K = at(values).kernel()(X).numpy()
        assert_close(np.exp(logs(at(values), slopes))[:, 0], K[pairs.later, pairs.earlier], 1e-6)
        steps = 1e-6 * np.eye(len(values))
        assert_close(
            slopes, [(logs(at(values + x)) - logs(at(values - x))) / 2e-6 for x in steps], 1e-7
        )


@pytest.mark.parametrize("azimuth", [5, 135])
def test_a_long_field_is_mapped_almost_as_well_as_by_the_true_model(azimuth):
    table, new = field(azimuth)
    assert error_ratio(stgp.fit_table(table, **ROLES), new) < 1.1


def test_a_field_without_a_direction_gets_no_angle():
    table, new = field(0, (40, 40))
    model = stgp.fit_table(table, **ROLES)
    assert "azimuth" not in model.summary() and error_ratio(model, new) < 1.1


def test_the_summary_gives_the_ellipse_of_ranges(fitted):
    assert_ellipse(fitted, 60, (150, 15))
    assert "degrees clockwise from +y" in fitted.summary() and "Matérn 3/2\n" in fitted.summary()


def test_on_the_globe_the_azimuth_is_from_north_and_the_ranges_are_in_km():
    def in_degrees(table):
        latitude = 50 + table.y / KM_IN_A_DEGREE
        return table.assign(
            lat=latitude, lon=table.x / KM_IN_A_DEGREE / np.cos(np.radians(latitude))
        )

    table, new = map(in_degrees, field())
    model = stgp.fit_table(table, target="z", space=["lat", "lon"], progress=False)
    assert error_ratio(model, new) < 1.1
    term = assert_ellipse(model, 60, (150, 15))
    assert model.parameters().loc[f"{term} major range", "unit"] == "km"


def test_places_all_round_the_globe_get_no_direction():
    X = np.random.default_rng(0).normal(size=(50, 4))
    X[:, 1:] *= 6371 / np.linalg.norm(X[:, 1:], axis=1, keepdims=True)
    assert not can_turn(Matern.over_space(Geometry.of(X, 1.0, ((1, 2), (3,)), 2), 1.5, 1))


def test_a_direction_is_found_through_neighbours_in_space_and_time(monkeypatch):
    few = Sample(0, 600, 20, 0.5, 3.0)
    settings = dataclasses.replace(api.SETTINGS, to_compare=few, to_refine=few)
    monkeypatch.setattr(api, "SETTINGS", settings)
    random = np.random.default_rng(0)
    places, times = random.uniform(-100, 100, (100, 2)), np.arange(6.0)
    K = np.kron(np.exp(-abs(times - times[:, None])), covariance(places, 120, (150, 30)))
    table = pd.DataFrame(np.tile(places, (6, 1)), columns=["x", "y"]).assign(t=times.repeat(100))
    table["z"] = np.linalg.cholesky(K + 0.04 * np.eye(600)) @ random.normal(size=600)
    model = stgp.fit_table(table, time="t", **ROLES)
    strongest = max(model.plan.terms.terms, key=lambda term: term.variance)
    assert 90 - np.degrees(strongest.factors[1].kernel().angle.numpy()) % 180 == pytest.approx(
        -60, abs=6
    )


def test_a_users_kernel_is_reported_whichever_axis_is_the_longer():
    kernel = stgp.kernels.Rotated(
        gpflow.kernels.Matern32(1.0, [15.0, 150.0], active_dims=[2, 1]), 2.0
    )
    found = stgp.fit_table(field()[0][:50], **ROLES, kernel=kernel, max_steps=0).parameters()
    expected = {"major range": 150, "minor range": 15, "azimuth": np.degrees(2.0) - 90}
    for name, value in expected.items():
        assert found.loc[f"rotated {name}", "estimate"] == pytest.approx(value)


def test_it_is_saved_and_exported(fitted, tmp_path):
    new = field()[1][["x", "y"]][:5]
    stgp.save(fitted, tmp_path / "saved")
    stgp.export(fitted, tmp_path / "served")
    pd.testing.assert_frame_equal(stgp.load(tmp_path / "saved").predict(new), fitted.predict(new))
    loaded = tf.saved_model.load(tmp_path / "served")
    served = loaded.predict(new.to_numpy())
    assert_close(served["y_mean"][:, 0], fitted.predict(new)["mean"])
