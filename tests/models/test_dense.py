"""The dense engine against GPflow's `GPR`, and against the Kalman engine for learned sites."""

import copy
import pickle

import gpflow
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Matern12, Matern32, White
from gpflow.likelihoods import Bernoulli, Poisson, StudentT
from support import (
    AWKWARD,
    assert_close,
    assert_equals_dense,
    assert_same_objective,
    awkward,
    counts,
    dense_twin,
    labels,
    queries,
    scattered,
    separable,
    series,
    sum_separable,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, Laplace, PowerEP
from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.sites.gaussian import NoisyValues, RowSites
from tfp_stgp.inference.solvers import dense, dense_kernel
from tfp_stgp.kernels import Advected, Gneiting
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("exact_distances")]

KERNELS = {
    "sums": lambda: sum_separable() + White(0.05),
    "drifting": lambda: Advected(separable() + White(0.1), [0.3, -0.2]) + known.Constant(0.4),
    "called": lambda: known.Polynomial(2, 0.01) * Matern32(active_dims=[1]) + known.Linear(0.01),
    "not separable": lambda: known.RationalQuadratic(0.7, [2.0, 1.0, 1.5]) + Gneiting(),
    "white alone": lambda: White(0.3),
}


def regression(data=None, kernel=None, noise=0.1, engine="dense", **options):
    data, kernel = data or scattered(), kernel or KERNELS["sums"]()
    return MarkovGPR(data, kernel, noise_variance=noise, engine=engine, **options)


def with_outliers():
    X, Y = series()
    return X, Y + 3.0 * (np.arange(len(Y)) % 7 == 0)[:, None]


def robust(engine="dense"):
    model = MarkovVGP(with_outliers(), Matern32(), StudentT(0.3), engine=engine)
    model.update_sites(8)
    assert np.min(model.site_store.precision) < 0
    return model


def assert_all_close(actual, expected, tolerance=1e-8):
    for ours, theirs in zip(tf.nest.flatten(actual), tf.nest.flatten(expected), strict=True):
        assert_close(ours, theirs, tolerance)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(dense, "_ENTRIES_IN_A_TILE", 400)
    monkeypatch.setattr(dense_kernel, "_ENTRIES_IN_CACHE", 250)
    monkeypatch.setattr(dense_kernel, "_ENTRIES_ON_A_TAPE", 1500)


@pytest.mark.parametrize("name", KERNELS)
def test_equals_gpflow(name):
    model = regression(kernel=KERNELS[name](), mean_function=gpflow.functions.Constant(0.3))
    Xnew = queries(scattered()[0])
    assert_equals_dense(model, Xnew)
    assert_all_close(model.predict_f(Xnew, True), dense_twin(model).predict_f(Xnew, True))


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_rows(name):
    X, Y, noise, origin = awkward(*scattered())[name]
    assert_equals_dense(regression((X, Y), separable(), noise), queries(X.astype(float)), origin)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("name", ["sums", "called"])
def test_tiles_and_graphs_change_nothing(name):
    model, Xnew = regression(kernel=KERNELS[name]()), queries(scattered()[0])
    reference, variables = dense_twin(model), model.trainable_variables
    assert_equals_dense(model, Xnew)
    assert_same_objective(tf.function(model.training_loss), reference.training_loss, variables)
    predict = tf.function(model.predict_f, [tf.TensorSpec([None, 3], tf.float64)])
    assert_all_close(predict(Xnew), reference.predict_f(Xnew))
    assert predict(Xnew[:0])[0].shape == (0, 1)
    assert_same_objective(
        lambda: tf.reduce_sum(predict(Xnew)),
        lambda: tf.reduce_sum(reference.predict_f(Xnew)),
        variables,
    )


def test_columns_with_gaps_and_components_equal_kalman():
    X, Y = series()
    Y = np.hstack([Y, -(Y**2)])
    Y[::3, 0], Y[::4, 1] = np.nan, np.nan
    kernel, Xnew = Matern32() + Matern12(0.2, 5.0) + White(0.05), queries(X)
    ours, kalman = (regression((X, Y), kernel, [0.1, 0.3], x) for x in ("dense", "kalman"))
    assert_close(ours.log_marginal_likelihood(), kalman.log_marginal_likelihood())
    assert_all_close(ours.predict_components(Xnew), kalman.predict_components(Xnew))
    assert_all_close(ours.predict_f(Xnew, True, True), kalman.predict_f(Xnew, True, True))


@pytest.mark.parametrize(
    ("data", "likelihood", "rule"),
    [
        (lambda X: (X, np.hstack([counts(X), np.where(X > 5, np.nan, 2)])), Poisson, CVI),
        (lambda X: (X, labels(X)), Bernoulli, PowerEP),
        (lambda X: (X, counts(X)), Poisson, Laplace),
        (lambda _: with_outliers(), lambda: StudentT(0.3), CVI),
    ],
)
def test_learned_sites_equal_kalman(data, likelihood, rule):
    X, Y = data(series()[0])
    parts = (X, Y), Matern32() + White(0.01), likelihood(), gpflow.functions.Constant(0.2)
    ours, kalman = (MarkovVGP(*parts, inference=rule(), engine=x) for x in ("dense", "kalman"))
    results = []
    for model in ours, kalman:
        model.update_sites(5)
        sites = model.site_store.read().sites

        def training(model=model, sites=sites):
            return model.as_problem().training_reading(sites).objective

        objective = value_and_gradient(training, model.trainable_variables)
        results.append((sites, objective, model.elbo(), model.predict_f(queries(X))))
    assert_all_close(*results)


@pytest.mark.thorough
def test_negative_sites_equal_kalman_after_an_update():
    X, Y = with_outliers()
    results = []
    for model in robust("dense"), robust("kalman"):
        later = model.posterior().update(X[:4] + np.ptp(X) + 0.1, Y[:4])
        elbo = value_and_gradient(model.elbo, model.trainable_variables)
        results.append((elbo, later.predict_f(queries(X), full_cov=True)))
    assert_all_close(*results)


@hypothesis.settings(max_examples=25, deadline=None, derandomize=True)
@hypothesis.given(st.integers(0, 2**31), st.integers(1, 12), st.sampled_from([0.0, 0.3, 3.0]))
def test_sites_of_any_sign_equal_the_definition(seed, count, negativity):
    random = np.random.default_rng(seed)
    X = np.sort(random.integers(0, 8, (count, 1)) / 2, 0)  # with repeats, so that K is singular
    precision = random.choice([0, 0.1, 50, -negativity], count) * random.uniform(0.5, 1, count)
    shift, kernel = random.normal(size=(count, 1)), Matern32()
    solver = regression((X, shift), kernel).as_problem().solver
    sites = [RowSites(*map(tf.constant, (shift, precision[:, None, None], np.float64(0))))]
    log_z, ((mean, variance),) = solver.marginals(sites)
    K = kernel(X).numpy()
    gain = np.eye(count) + precision[:, None] * K
    if np.linalg.eigvals(gain).real.min() < 0:
        assert np.isnan(log_z)
        return
    covariance = K @ np.linalg.inv(gain)
    assert_close(log_z, 0.5 * ((shift.T @ covariance @ shift).item() - np.linalg.slogdet(gain)[1]))
    assert_all_close((mean, variance[:, 0, 0]), (covariance @ shift, np.diag(covariance)))
    assert_close(
        solver.condition(sites).solve(shift), np.linalg.solve(gain, precision[:, None] * shift)
    )


def test_tiny_noise_on_repeated_rows():
    """Two readings at one place are their mean with half the noise, which is well conditioned."""
    X, noise = np.arange(20.0)[:, None], 1e-10
    Y, twice, Xnew = np.sin(X), np.repeat(X, 2, 0), X + 0.3
    expected = regression((X, Y), Matern32(), noise / 2, "kalman").predict_f(Xnew)
    model = regression((twice, np.sin(twice)), Matern32(), noise)
    assert_all_close(model.predict_f(Xnew), expected)
    precision = np.full((40, 1, 1), 1 / noise)
    sites = [RowSites(*map(tf.constant, (np.sin(twice) / noise, precision, np.float64(0))))]
    solver = model.as_problem().solver
    assert_all_close(
        solver.condition(sites).marginals(Queries.of(tf.constant(Xnew)), [0])[0], expected[0]
    )
    ((mean, variance),) = solver.marginals(sites)[1]
    assert_close(mean, np.sin(twice))
    # Rounding K to 1e-16 moves the difference of two repeated rows by 1e-6 of their noise.
    assert_close(variance, np.full((40, 1, 1), noise / 2), 1e-5)


def test_what_universal_kriging_needs():
    X, Y = scattered()
    order = np.argsort(X[:, 0], kind="stable")
    kernel, Xnew = sum_separable(), queries(X)
    rows = NoisyValues(*map(tf.constant, (Y[order, 0], np.ones(len(X)), np.full(len(X), 0.1))))
    model = regression((X, Y), kernel)
    C = kernel(X[order]).numpy() + 0.1 * np.eye(len(X))
    columns = np.random.default_rng(0).normal(size=(len(X), 3))
    alone = dense.dense_posterior(split(kernel, 3)[0], tf.constant(X[order]), rows)
    for posterior in model.as_problem().condition(), alone:
        assert_close(posterior.X, X[order])
        assert_close(posterior.solve(columns), np.linalg.solve(C, columns))
        assert_close(posterior.whiten(columns), np.linalg.solve(np.linalg.cholesky(C), columns))
        mean, covariance, products = posterior.marginals_and_products(
            Queries.of(tf.constant(Xnew)), columns
        )
        assert_all_close((mean, covariance[..., 0, 0]), model.predict_f(Xnew))
        assert_close(products, kernel(Xnew, X[order]) @ columns)


def test_update_takes_any_times():
    (X, Y), Xnew = scattered(), queries(scattered()[0])
    first = regression((X[::2], Y[::2])).posterior()
    assert_all_close(first.update(X[1::2], Y[1::2]).predict_f(Xnew), regression().predict_f(Xnew))


def test_joint_samples_of_a_singular_covariance():
    model, Xnew = regression(kernel=separable()), np.repeat(queries(scattered()[0])[:3], 2, 0)
    draws = model.predict_f_samples(Xnew, 20_000, seed=0).numpy()[..., 0]
    mean, covariance = model.predict_f(Xnew, full_cov=True)
    assert_close(draws[:, ::2], draws[:, 1::2], 1e-6)
    assert_close(np.cov(draws.T), covariance[0], 0.04)
    assert np.all(abs(draws.mean(0) - mean[:, 0]) < 4 * draws.std(0) / np.sqrt(len(draws)))


@pytest.mark.parametrize("name", ["sums", "called"])
def test_float32(name):
    (X, Y), Xnew = scattered(), queries(scattered()[0])

    def results():
        model = regression((X, Y), KERNELS[name]())
        sites = MarkovVGP((X, counts(X)), KERNELS[name](), Poisson(), engine="dense")
        sites.update_sites(3)
        assert model.predict_f_samples(Xnew).dtype == gpflow.default_float()
        objective = value_and_gradient(model.training_loss, model.trainable_variables)
        return objective, model.predict_f(Xnew, True), sites.elbo(), sites.predict_f(Xnew)

    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        single = results()
    assert all(np.asarray(x).dtype == np.float32 for x in tf.nest.flatten(single))
    assert_all_close(single, results(), 1e-4)


def test_negative_sites_in_a_graph():
    model = robust()
    assert_same_objective(tf.function(model.elbo), model.elbo, model.trainable_variables)
    model.reset_sites()
    assert_same_objective(tf.function(model.elbo), model.elbo, model.kernel.trainable_variables)


def test_fit_reaches_the_kalman_optimum():
    X, Y = series()
    for build in (
        lambda engine: regression((X, Y), Matern32(), engine=engine),
        lambda engine: MarkovVGP((X, counts(X)), Matern32(), Poisson(), engine=engine),
    ):
        ours, kalman = build("dense"), build("kalman")
        stgp.fit(ours)
        stgp.fit(kalman)
        assert_close(ours.training_loss(), kalman.training_loss(), 1e-6)


@pytest.mark.parametrize("build", [lambda: regression(kernel=sum_separable()), robust])
def test_copies_predict_the_same(build, tmp_path):
    model = build()
    Xnew = queries(model.data[0].numpy())
    expected, posterior = model.predict_f(Xnew), model.posterior()
    stgp.save(model, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    assert loaded.engine == "dense"
    copies = [copy.deepcopy(model), gpflow.utilities.freeze(model), copy.deepcopy(posterior)]
    for other in loaded, *copies, pickle.loads(pickle.dumps(posterior)):
        assert_all_close(other.predict_f(Xnew), expected)
    stgp.export(model, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert any(x.shape == [model.row_count] * 2 for x in served.state)
    answer = served.predict(Xnew)
    assert_all_close((answer["f_mean"], answer["f_variance"]), expected)


def test_refusals(monkeypatch):
    X, Y = scattered()
    for build in (
        lambda: MarkovSGPR((X, Y), separable(), 3, engine="dense"),
        lambda: MarkovSVGP((X, Y), separable(), StudentT(), 3, engine="dense"),
        lambda: stgp.distributions.MarkovGaussianProcess(Matern32(), X[:, :1], engine="dense"),
    ):
        with pytest.raises(ValueError, match="Only MarkovGPR and MarkovVGP"):
            build()
    model = MarkovVGP((X, Y), separable(), StudentT(), engine="dense")
    with pytest.raises(ValueError, match=r"dense engine.*update_sites"):
        model.forward_pass()
    with pytest.raises(ValueError, match=r"dense engine.*batch_size"):
        stgp.fit(model, batch_size=10)
    with pytest.raises(ValueError, match="kernel with one output"):
        regression((X, np.hstack([Y, Y])), known.SharedIndependent(Matern32(), 2))
    with pytest.raises(ValueError, match="joins several"):
        MarkovVGP((X, labels(X)), Matern32(), gpflow.likelihoods.Softmax(2), engine="dense")
    with pytest.raises(ValueError, match="one lengthscale for each column"):
        regression(kernel=Matern32(lengthscales=[1.0, 2.0]))
    monkeypatch.setattr(MarkovGPR, "memory_limit", 48 * 50**2)
    with pytest.raises(ValueError, match="Its limit is 50 rows"):
        regression()
