"""Stations that are alike beyond their distance, against simulated truths and dense models."""

import functools
import pickle

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import tensorflow as tf
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.inference.reml.whittle import Circle, Spectra, free_covariances
from tfp_stgp.kernels.stations import StationCovariance
from tfp_stgp.tables import api
from tfp_stgp.tables.fit.settings import Settings

ROLES = {"time": "t", "target": "y", "space": ["a", "b"], "progress": False}


def circular_covariance(circle, spectra):
    """The dense covariance of all the cells, column by column."""
    cells = np.eye(circle.length * spectra.shape[1]).reshape(-1, circle.length, spectra.shape[1])
    return np.array([circle.filtered(spectra, cell).ravel() for cell in cells])


def small_spectra(circle):
    powers = circle.spectrum(np.array([np.exp(-circle.lags / 3), circle.lags == 0]))
    covariances = np.array([[[1, -0.8], [-0.8, 2]], [[0.1, 0], [0, 0.4]]])
    return Spectra(powers, covariances, np.zeros([powers.shape[1], 2, 2]))


def test_whittles_likelihood_and_fillings_are_the_dense_ones():
    circle, random = Circle(25), np.random.default_rng(0)
    spectra = small_spectra(circle).total
    K, values = circular_covariance(circle, spectra), random.normal(size=(25, 2))
    values -= values.mean(0)
    data = circle.periodogram(values, np.ones(25))
    # Frequency zero has no conjugate, so it counts half as much as Whittle's likelihood says.
    loss = data.loss(spectra) - np.linalg.slogdet(spectra[0])[1] / 2 + 25 * np.log(2 * np.pi)
    assert_close(loss, -scipy.stats.multivariate_normal(cov=K).logpdf(values.ravel()))

    gaps = random.random(values.shape) < 0.3
    hidden, seen = gaps.ravel(), ~gaps.ravel()
    filled = circle.filled(spectra, np.where(gaps, np.nan, values), 0 * values)
    mean = K[hidden][:, seen] @ np.linalg.solve(K[seen][:, seen], values[~gaps])
    assert_close(filled[gaps], mean, 5e-3)
    assert_close(filled[~gaps], values[~gaps])


def test_the_free_covariances_are_the_truth_and_have_no_gradient():
    circle = Circle(20_000)
    truth = small_spectra(circle)
    white = np.random.default_rng(0).normal(size=(20_000, 2))
    values = circle.filtered(np.linalg.cholesky(truth.total), white)
    data, start = circle.periodogram(values, np.ones(20_000)), np.array([np.eye(2)] * 2)
    found = free_covariances(truth._replace(covariances=start), data, start, 0.0, 400)
    assert_close(found.covariances, truth.covariances, 0.03)

    def loss(change):
        return data.loss(found._replace(covariances=found.covariances + change).total)

    for cell in [(0, 0, 0), (0, 0, 1), (1, 1, 1)]:
        change = np.zeros([2, 2, 2])
        change[cell] = 1e-5
        assert abs(loss(change) - loss(-change)) / 2e-5 < 0.1


def test_the_kernel_is_the_given_covariance_at_stations_and_its_own_far_away():
    random, base = np.random.default_rng(0), gpflow.kernels.Matern32(2.0, 1.5)
    stations, root = random.uniform(0, 5, (4, 2)), random.normal(size=(4, 4))
    kernel = StationCovariance(base, stations, root @ root.T, np.ones(2))
    assert_close(kernel(stations), root @ root.T)
    others = random.uniform(0, 5, (30, 2))
    assert_close(kernel(others + 1000), base(others), 1e-7)
    everywhere = np.vstack([stations, others])
    K = kernel(everywhere).numpy()
    assert np.linalg.eigvalsh(K).min() > 0
    assert_close(kernel(everywhere, full_cov=False), np.diag(K))
    assert_close(kernel(others, stations), K[4:, :4])


def network(traffic=1.0, times=300, stations=9):
    """Weather over a region, and traffic that every other station sees, wherever it stands."""
    random = np.random.default_rng(0)
    places = random.uniform(0, 10, (stations, 2))
    in_time = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(*[np.arange(times)] * 2)))
    in_space = np.linalg.cholesky(gpflow.kernels.Matern32(lengthscales=10.0)(places))
    weather = in_time @ random.normal(size=(times, stations)) @ in_space.T
    roads = traffic * in_time @ random.normal(size=(times, 1)) * (np.arange(stations) % 2)
    t, station = (x.ravel() for x in np.indices((times, stations)))
    y = (weather + roads).ravel() + 0.1 * random.normal(size=len(t))
    a, b = places[station].T
    table = pd.DataFrame({"t": 1.0 * t, "a": a, "b": b, "station": station, "y": y})
    is_out = (t // 25 + station) % 8 == 0
    return table.assign(held=np.where(station == 0, "place", np.where(is_out, "outage", "")))


def fit(table, by_distance=False, **options):
    settings = Settings(network_stations=(0, 0)) if by_distance else Settings()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "SETTINGS", settings)
        return stgp.fit_table(table[table["held"] == ""], **ROLES, **options)


@functools.cache
def fitted_network():
    return fit(network())


def has_learned(fitted):
    return any(isinstance(x, StationCovariance) for x in fitted.model.kernel.submodules)


def scores(fitted, table):
    predicted = fitted.predict(table)
    covered = predicted["y"].between(predicted["lower"], predicted["upper"]).mean()
    return np.sqrt(np.mean((predicted["mean"] - predicted["y"]) ** 2)), covered


@pytest.mark.slow
@pytest.mark.thorough
def test_outages_are_filled_better_and_a_new_place_about_as_well():
    table, fitted, plain = network(), fitted_network(), fit(network(), by_distance=True)
    assert has_learned(fitted) and not has_learned(plain)
    outages, place = (table[table["held"] == x] for x in ("outage", "place"))
    error, covered = scores(fitted, outages)
    assert error < 0.7 * scores(plain, outages)[0] and covered > 0.9
    assert fitted.predict(outages)["std"].mean() < 0.8 * plain.predict(outages)["std"].mean()
    (error, covered), (plain_error, plain_covered) = scores(fitted, place), scores(plain, place)
    assert error < 1.05 * plain_error and round(plain_covered - covered, 6) <= 0.03


def test_stations_that_only_distance_relates_keep_their_kernel():
    assert not has_learned(fit(network(traffic=0.0, times=200)))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["markov", "neighbours"])
def test_the_solvers_agree_with_a_dense_model(solver):
    model = fitted_network().model
    X, Y = (x.numpy()[:100] for x in model.data)
    Xnew = fitted_network().inputs(network().head(60))
    parts = {"kernel": model.kernel, "likelihood": model.likelihood}
    if solver == "markov":
        ours = stgp.models.MarkovGPR((X, Y), **parts, engine="kalman")
    else:
        ours = stgp.models.VecchiaGPR((X, Y), **parts, prediction_neighbours=100)
    expected = gpflow.models.GPR((X, Y), **parts).predict_y(Xnew)
    for actual, dense in zip(ours.predict_y(Xnew), expected, strict=True):
        assert_close(actual, dense, 1e-5)


@pytest.mark.slow
def test_a_new_station_can_join_and_the_model_can_be_kept(tmp_path):
    fitted, place = fitted_network(), network().query("held == 'place'")
    seen, unseen = place[place["t"] % 2 == 0], place[place["t"] % 2 == 1]
    updated = fitted.update(seen)
    assert scores(updated, unseen)[0] < 0.9 * scores(fitted, unseen)[0]
    assert "at stations" in fitted.summary()

    table = network().head(40)
    expected = fitted.predict(table)
    stgp.save(fitted, tmp_path / "saved")
    for other in (stgp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(fitted))):
        pd.testing.assert_frame_equal(other.predict(table), expected)
    stgp.export(fitted, tmp_path / "served")
    loaded = tf.saved_model.load(tmp_path / "served")
    served = loaded.predict(table[["t", "a", "b"]].to_numpy())
    assert_close(served["y_mean"][:, 0], expected["mean"], 1e-6)
    assert_close(served["y_variance"][:, 0], expected["std"] ** 2, 1e-6)
