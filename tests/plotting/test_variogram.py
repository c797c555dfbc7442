"""The variogram, against loops over pairs, GPflow's covariances and simulated fields."""

import collections
import itertools

import gpflow
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tfp_stgp as stgp
from tfp_stgp.plotting import pairs
from tfp_stgp.plotting.targets import Target
from tfp_stgp.plotting.variograms import variogram_table

QUICK = {"space": ["x", "y"], "target": "z", "progress": False, "max_steps": 2}


def drawn(model, **options):
    return stgp.plotting.variogram(model, ax=Figure().subplots(), **options)


def by_loops(times, places, residuals, covariance, reach, bins, azimuths):
    """Return [classes, 3] for each direction: the distance, and the data's and model's values."""
    classes = collections.defaultdict(list)
    for i, j in itertools.combinations(range(len(times)), 2):
        lag = places[j] - places[i]
        distance = np.hypot(*lag)
        if times[i] == times[j] and 0 < distance <= reach:
            nearest = np.argmax([abs(lag @ [np.sin(x), np.cos(x)]) for x in np.radians(azimuths)])
            expected = (covariance[i, i] + covariance[j, j]) / 2 - covariance[i, j]
            values = distance, (residuals[i] - residuals[j]) ** 2 / 2, expected
            classes[nearest, int(distance / reach * bins)].append(values)
    return [
        np.array([np.mean(classes[key], 0) for key in sorted(classes) if key[0] == direction])
        for direction in range(len(azimuths))
    ]


def assert_shows(ax, expected, noise):
    for dots, line, values in zip(ax.collections, ax.lines, expected, strict=True):
        np.testing.assert_allclose(dots.get_offsets(), values[:, :2], rtol=1e-6)
        np.testing.assert_allclose(line.get_xydata(), [[0, noise], *values[:, ::2]], rtol=1e-6)


def survey(rows=60):
    random = np.random.default_rng(0)
    x, y, depth, noise = random.uniform(0, [900, 600, 1, 1], (rows, 4)).T
    z = 40 * np.exp(np.sin(x / 150) + y / 600 + depth + 0.5 * noise)
    return pd.DataFrame({"x": x, "y": y, "depth": depth, "z": z})


def test_it_is_a_loop_over_the_pairs_at_each_time_under_any_kernel():
    random = np.random.default_rng(0)
    X = np.column_stack([random.integers(0, 3, 90), random.uniform(0, 9, (90, 2))])
    X[1], Y = X[0], random.normal(size=(90, 1))
    Y[5] = np.nan
    kernel = (
        gpflow.kernels.Matern32(2.0, [3.0, 1.0, 4.0])
        + gpflow.kernels.Linear(0.1, active_dims=[1])
        + gpflow.kernels.White(0.2)
    )
    mean = gpflow.functions.Linear([[0.1], [0.2], [-0.3]], [1.0])
    model = stgp.models.VecchiaGPR((X, Y), kernel, mean_function=mean, noise_variance=0.3)
    X, Y = np.delete(X, 5, 0), np.delete(Y, 5, 0)
    covariance, residuals = kernel(X).numpy() + 0.3 * np.eye(89), np.ravel(Y - mean(X))
    expected = by_loops(X[:, 0], X[:, 1:], residuals, covariance, 6, 5, [20, 80, 140])
    assert_shows(drawn(model, directions=3, azimuth=20, bins=5, max_distance=6), expected, 0.5)


@pytest.mark.parametrize("likelihood", ["gaussian", "lognormal"])
def test_it_is_in_the_tables_units_or_on_the_scale_of_the_link(likelihood):
    table, is_logged = survey(), likelihood == "lognormal"
    fitted = stgp.fit_table(table, **QUICK, covariates="depth", likelihood=likelihood, units="ppm")
    model, X, places = fitted.model, fitted.inputs(table), table[["x", "y"]].to_numpy()
    spread = 1 if is_logged else table.z.std(ddof=0)
    values = np.log(table.z) if is_logged else table.z
    residuals = values.to_numpy() - spread * np.ravel(model.mean_function(X))
    noise = spread**2 * model.likelihood.variance.numpy()
    covariance = spread**2 * model.kernel(X).numpy() + noise * np.eye(len(X))
    reach, ax = np.hypot(*np.ptp(places, axis=0)) / 3, drawn(fitted)
    expected = by_loops(X[:, 0], places, residuals, covariance, reach, 12, [0, 45, 90, 135])
    assert_shows(ax, expected, noise)
    assert ax.get_ylabel() == f"semivariance of z, {'log scale' if is_logged else 'ppm²'}"


def test_each_of_several_targets_has_its_own_rows_and_units():
    table = survey().assign(other=lambda x: (1e3 * np.log(x.z)).where(x.index % 3 > 0))
    fitted = stgp.fit_table(table, **QUICK | {"target": ["z", "other"]}, likelihood="gaussian")
    own = table.dropna()
    X, spread = fitted.inputs(own)[1::2], own.other.std(ddof=0)
    noise = spread**2 * np.ravel(fitted.model.likelihood.conditional_variance(X, X[:, :1]))
    covariance = spread**2 * fitted.model.kernel(X).numpy() + np.diag(noise)
    residuals = own.other.to_numpy() - spread * np.ravel(fitted.model.mean_function(X))
    (expected,) = by_loops(X[:, 0], own[["x", "y"]].values, residuals, covariance, 400, 12, [0])
    ax = drawn(fitted, target="other", directions=1, max_distance=400)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected[:, :2], rtol=1e-6)
    np.testing.assert_allclose(ax.lines[0].get_xydata()[1:], expected[:, ::2], rtol=1e-6)
    noise_std = fitted.parameters().filter(regex="noise.*std of other", axis=0)["estimate"]
    assert ax.lines[0].get_ydata()[0] == pytest.approx(noise_std.item() ** 2)


def test_pairs_on_the_globe_follow_great_circles_across_the_date_line():
    sphere = pytest.importorskip("pyproj").Geod(a=1e3 * pairs.EARTH_KM, f=0)
    places = np.random.default_rng(0).uniform([150, -20], [210, 80], (40, 2))
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    found = pairs.separations(np.zeros(40), places, True, 4000)
    first, second = np.triu_indices(40, 1)
    assert len(found.first) == np.sum(sphere.inv(*places[first].T, *places[second].T)[2] <= 4e6)
    start, _, metres = sphere.inv(*places[found.first].T, *places[found.second].T)
    halfway = sphere.fwd(*places[found.first].T, start, metres / 2)[2]
    np.testing.assert_allclose(found.distance, metres / 1e3)
    np.testing.assert_allclose(np.sin(np.radians(halfway - found.azimuth)), 0, atol=1e-9)


@pytest.mark.parametrize(("times", "reach"), [(1, 0.5), (1, 0.005), (500, 0.5)])
def test_a_large_table_gives_a_bounded_and_fair_sample_of_its_pairs(monkeypatch, times, reach):
    monkeypatch.setattr(pairs, "MOST_PAIRS", 50_000)
    random = np.random.default_rng(0)
    time, places = random.integers(0, times, 100_000), random.random((100_000, 2))
    found = pairs.separations(time, places, False, reach)
    assert 25_000 < len(found.first) < 75_000
    assert np.array_equal(time[found.first], time[found.second])
    # This is the density of the distance between two points of the unit square.
    distance = np.linspace(0, reach, 1000)
    density = distance * (np.pi - 4 * distance + distance**2)
    assert found.distance.mean() == pytest.approx(np.average(distance, weights=density), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli", "student-t"])
def test_the_data_follow_the_model_under_other_likelihoods(likelihood):
    random = np.random.default_rng(0)
    places = random.uniform(0, 30, (500, 2))
    covariance = gpflow.kernels.Matern32(1.0, 2.0)(places).numpy()
    f = np.linalg.cholesky(covariance + 1e-9 * np.eye(500)) @ random.normal(size=500)
    z = {
        "poisson": random.poisson(np.exp(1 + f)),
        "bernoulli": 1 * (random.logistic(size=500) < 1.5 * f),
        "student-t": f + 0.3 * random.standard_t(2, 500),
    }[likelihood]
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "z": z})
    fitted = stgp.fit_table(table, **QUICK | {"max_steps": 30}, likelihood=likelihood)
    classes = variogram_table(Target.of(fitted, None), 1, 0, 6, 9)
    np.testing.assert_allclose(classes["data"], classes["model"], rtol=0.25)


def test_it_says_why_it_cannot_be_drawn():
    X, kernel = np.random.default_rng(0).random((20, 3)), gpflow.kernels.Matern32()
    track = stgp.models.VecchiaGPR((X, X[:, :1]), kernel)
    with pytest.raises(ValueError, match=r"No two rows at one time.*kernel\(model, 'space'\)"):
        drawn(track)
    with pytest.raises(ValueError, match="A variogram needs places"):
        drawn(stgp.models.MarkovGPR((X[:, :1], X[:, 1:2]), kernel))
    for name, value in {"bins": 0, "directions": 0, "azimuth": "N", "max_distance": -1}.items():
        with pytest.raises(ValueError, match=name):
            drawn(track, **{name: value})
