"""`VecchiaGPR` against GPflow's dense `GPR`, and against its own definition written out."""

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Matern12, Matern32, White
from support import (
    AWKWARD,
    assert_close,
    assert_equals_dense,
    assert_same_objective,
    awkward,
    dense_twin,
    queries,
    scattered,
    separable,
    series,
    shared_file,
    stations,
    sum_separable,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.inference.solvers import vecchia
from tfp_stgp.kernels import Advected, Gneiting, Separable
from tfp_stgp.models import VecchiaGPR
from tfp_stgp.tables import TableModel

pytestmark = pytest.mark.usefixtures("exact_distances")


class Cubic(known.Kernel):
    """A user's kernel, which knows nothing of batches and has no lengthscales."""

    def __init__(self):
        super().__init__()
        self.scale = gpflow.Parameter(9.0, transform=gpflow.utilities.positive())

    def K(self, X, X2=None):
        X2 = X if X2 is None else X2
        return (1 + tf.reduce_sum(tf.square(X[:, None] - X2[None]), 2) / self.scale) ** -3

    def K_diag(self, X):
        return tf.ones_like(X[:, 0])


KERNELS = {
    "sums": lambda: sum_separable() + White(0.05),
    "drifting": lambda: Advected(separable() + White(0.1), [0.3, -0.2]) + known.Constant(0.4),
    "user's": lambda: Cubic() * Matern32(active_dims=[1]) + known.Linear(0.01),
    "not separable": lambda: known.RationalQuadratic(0.7, [2.0, 1.0, 1.5]) + known.Exponential(),
    "interacting": lambda: Gneiting(0.9, 2.0, [1.0, 1.5], smoothness=1.5, time_exponent=1.4),
    "seasons": lambda: (
        Separable(known.Periodic(known.SquaredExponential(), 3.0), stgp.kernels.Matern72())
        + known.Cosine(0.3, 4.0, active_dims=[0]) * known.Periodic(Matern12(active_dims=[1]), 5.0)
    ),
    "ours": lambda: Separable(stgp.kernels.Wiener(origin=-3.0), Matern32()),
}


def exact(data, kernel, **options):
    return VecchiaGPR(data, kernel, **{"noise_variance": 0.1, "neighbours": 99} | options)


@pytest.mark.thorough(after=3)
@pytest.mark.parametrize("name", KERNELS)
def test_with_every_row_it_equals_dense(name):
    X, Y = scattered(30)
    model = exact((X, Y), KERNELS[name](), mean_function=gpflow.functions.Linear(np.ones((3, 1))))
    Xnew, dense = queries(X), dense_twin(model)
    assert_equals_dense(model, Xnew)
    assert_close(model.predict_f(Xnew, True)[1], dense.predict_f(Xnew, True)[1])


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_rows(name):
    X, Y, noise, origin = awkward(*stations(30))[name]
    model = exact((X[:30], Y[:30]), separable(), noise_variance=noise)
    assert_equals_dense(model, queries(X), origin)


@pytest.mark.parametrize(
    "rows",
    [
        lambda X: X[:1],
        lambda X: X * [0, 1, 1],
        lambda X: X * [1, 0, 0],
        lambda X: X[[0] * 29 + [1]],
    ],
    ids=["one row", "one time", "one place", "duplicates"],
)
def test_degenerate_designs(rows):
    X = rows(scattered(30)[0])
    Y = np.sin(X.sum(1, keepdims=True))
    assert_equals_dense(exact((X, Y), separable(), noise_variance=2e-6 if len(X) > 1 else 1), X + 1)
    few = exact((X, Y), separable(), noise_variance=2e-6, neighbours=5)
    assert np.isfinite(few.log_marginal_likelihood())
    assert_close(few.predict_f(X)[0], Y, 0.01)


@pytest.mark.thorough
def test_float32_keeps_the_digits_of_timestamps():
    X, Y = stations()
    X[:, 0] += 1.7e9
    answers = []
    for dtype in (np.float64, np.float32):
        with gpflow.config.as_context(gpflow.config.Config(float=dtype)):
            model = exact((X, Y), Advected(separable(), [0.1, 0.0]))
            counted = stgp.models.VecchiaVGP(
                (X, Y > 0), separable(), gpflow.likelihoods.Bernoulli()
            )
            counted.update_sites(3)
            value, gradient = value_and_gradient(model.training_loss, model.trainable_variables)
            answers.append([value, gradient, model.predict_f(queries(X)), counted.predict_f(X)])
    for single, double in zip(answers[1], answers[0], strict=True):
        assert_close(single, double, 1e-3)


@pytest.mark.slow
def test_columns_with_gaps_noise_by_row_and_components():
    X, Y = stations(30)
    Y = np.hstack([Y, np.where(Y > 0.5, np.nan, -Y)])
    noise = gpflow.likelihoods.Gaussian(gpflow.functions.Linear([[0.01], [0], [0.02]], [0.1]))
    kernel = sum_separable() + White(0.05)
    model = exact((X, Y), kernel, noise_variance=None, likelihood=noise)
    markov, Xnew = stgp.models.MarkovGPR((X, Y), kernel, likelihood=noise), queries(X).clip(0)
    assert_same_objective(model.training_loss, markov.training_loss, model.trainable_variables)
    assert_close(model.predict_y(Xnew), markov.predict_y(Xnew))
    assert_close(model.predict_components(Xnew), markov.predict_components(Xnew))
    assert_close(model.predict_log_density((X, Y)), markov.predict_log_density((X, Y)))
    assert_close(model.predict_f(Xnew, True, True)[1], markov.predict_f(Xnew, True, True)[1])
    assert model.predict_f(Xnew[:0])[0].shape == (0, 2)


def test_samples_are_the_dense_root_times_their_noise(monkeypatch):
    X, Y = stations(30)
    model, Xnew = exact((X, Y), separable()), queries(X)
    mean, covariance = dense_twin(model).predict_f(Xnew, full_cov=True)
    draws = model.predict_f_samples(Xnew, 20_000, seed=1)[..., 0]
    assert_close(np.cov(np.transpose(draws)), covariance[0], 0.03)
    # With the identity for noise, the draws are a root of their covariance.
    monkeypatch.setattr(tf.random, "stateless_normal", lambda *_, dtype: tf.eye(10, dtype=dtype))
    root = (model.predict_f_samples(Xnew, 10) - mean)[..., 0]
    assert_close(tf.transpose(root) @ root, covariance[0])


def test_predictions_have_gradients_in_the_queries_and_the_parameters():
    X, Y = stations(30)
    model, Xnew = exact((X, Y), separable()), tf.Variable(queries(X)[:6])
    totals = (lambda at=at: tf.reduce_sum(at.predict_f(Xnew)) for at in (model, dense_twin(model)))
    assert_same_objective(*totals, [Xnew, *model.trainable_variables])


def test_few_neighbours_follow_the_definition(monkeypatch):
    X, Y = scattered(200)
    X += np.random.default_rng(0).uniform(0, 0.1, X.shape)
    X, Y = X[np.argsort(X[:, 0])], Y[np.argsort(X[:, 0])]
    model = VecchiaGPR((X, Y), Matern32(1.0, [3.0, 1.0, 0.5]), noise_variance=0.1, neighbours=5)
    order, scaled = np.random.default_rng(0).permutation(200), X / [3.0, 1.0, 0.5]

    def definition():
        K, total = model.kernel(X) + model.likelihood.variance * np.eye(200), 0
        for rank, row in enumerate(order):
            near = order[np.argsort(np.linalg.norm(scaled[order[:rank]] - scaled[row], axis=1))[:5]]
            for rows, sign in ((np.append(near, row), 1), (near, -1)):
                if len(rows):
                    root = tf.linalg.cholesky(tf.gather(tf.gather(K, rows), rows, axis=1))
                    total += (
                        sign
                        * gpflow.logdensities.multivariate_normal(Y[rows], 0 * Y[rows], root)[0]
                    )
        return total

    variables = model.trainable_variables
    monkeypatch.setattr(vecchia, "BLOCK_ENTRIES", 400)
    assert_same_objective(model.log_marginal_likelihood, definition, variables)
    in_graph = tf.function(model.log_marginal_likelihood, autograph=False)
    monkeypatch.setattr(vecchia, "BLOCK_ENTRIES", 500)
    assert_same_objective(in_graph, model.log_marginal_likelihood, variables)


def test_one_neighbour_on_each_side_is_exact_for_a_markov_series():
    X = np.arange(300.0)[:, None]
    Y = np.sin(X / 9)
    model = VecchiaGPR((X, Y), Matern12(1.0, 20.0), noise_variance=1.001e-6, neighbours=30)
    covariance = model.kernel(X) + 1.001e-6 * np.eye(300)
    expected = scipy.stats.multivariate_normal(cov=covariance).logpdf(Y[:, 0])
    assert_close(model.log_marginal_likelihood(), expected, 1e-6)


def test_thirty_neighbours_on_real_rows():
    table = pd.read_csv(shared_file("midwest_ozone.csv.gz")).dropna()
    days = pd.to_datetime(table["date"]).dt.dayofyear
    X = np.column_stack([days, table["lon"], table["lat"]])[np.argsort(days, kind="stable")[:2000]]
    Y = table.iloc[:, -1].to_numpy()[np.argsort(days, kind="stable")[:2000], None]
    Y = (Y - Y.mean()) / Y.std()
    kernel = Separable(Matern12(0.8, 2.0), Matern32(1.0, 3.0))
    kernel += Separable(Matern12(0.1, 30.0), Matern12(1.0, 0.5))
    model = VecchiaGPR((X, Y), kernel, noise_variance=0.07)
    assert abs(model.training_loss() - dense_twin(model).training_loss()) < 0.01 * 2000


@pytest.mark.parametrize("name", ["sums", "user's"])
def test_few_neighbours_predict_nearly_as_dense(name):
    X, Y = scattered(400)
    model, Xnew = exact((X, Y), KERNELS[name](), neighbours=30), X[:40] + 0.1
    dense = dense_twin(model)
    (mean, variance), expected = model.predict_f(Xnew), dense.predict_f(Xnew)
    assert np.sqrt(np.mean((mean - expected[0]) ** 2 / variance)) < 0.25
    assert np.all(variance >= expected[1] - 1e-12) and np.mean(variance / expected[1]) < 1.1
    assert abs(model.training_loss() - dense.training_loss()) < 0.03 * len(X)


def test_updates_take_rows_at_any_time_and_place(monkeypatch):
    monkeypatch.setattr("tfp_stgp.inference.solvers.vecchia_rows._RECENT_ROWS", 25)
    X, Y = scattered(150)
    posterior = start = exact((X[:10], Y[:10]), separable(), neighbours=6).posterior()
    before = start.predict_f(X[:5])
    for end, rows in zip(
        (30, 100, 110, 111, 150), np.split(np.arange(10, 150), [20, 90, 100, 101]), strict=True
    ):
        posterior = posterior.update(X[rows], Y[rows])
        whole = exact((X[:end], Y[:end]), separable(), neighbours=6)
        assert_close(posterior.predict_y(queries(X)), whole.predict_y(queries(X)))
    assert_close(start.predict_f(X[:5]), before)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", ["drifting", "interacting", "user's"])
def test_save_load_and_export(name, tmp_path):
    X, Y = scattered(400)
    model, Xnew = exact((X, Y), KERNELS[name](), neighbours=6, seed=3), queries(X)
    for variable in model.kernel.trainable_variables:
        variable.assign_add(0.5 + 0 * variable)  # The neighbours stay those of the old values.
    stgp.save(model, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved", [Cubic])
    assert loaded.training_loss() == model.training_loss()
    loaded.choose_neighbours()
    stgp.export(loaded, tmp_path / "served")
    server = tf.saved_model.load(tmp_path / "served")
    served = server.predict(Xnew)
    assert_close([served["y_mean"], served["y_variance"]], model.predict_y(Xnew))


@pytest.mark.parametrize("name", ["neighbours", "prediction_neighbours"])
@pytest.mark.parametrize("count", [0, -3, 2.5, "30", True])
def test_bad_counts(name, count):
    with pytest.raises(ValueError, match=f"`{name}` must be a whole number"):
        VecchiaGPR(series(), Matern32(), **{name: count})


def test_it_is_drawn_as_a_map():
    model = exact(scattered(30), separable())
    assert TableModel.around(model).scaling.columns.space == ("x1", "x2")


def test_what_is_refused():
    X, Y = stations()
    with pytest.raises(ValueError, match="kernel with one output"):
        VecchiaGPR((X, np.hstack([Y, Y])), known.SharedIndependent(Matern32(), 2))
    with pytest.raises(ValueError, match="one lengthscale for each"):
        VecchiaGPR((X, Y), Matern32(lengthscales=[1.0, 2.0]))
    with pytest.raises(ValueError, match="VecchiaGPR and VecchiaVGP take it"):
        stgp.models.MarkovGPR((X, Y), Gneiting())
    sample = VecchiaGPR((X, Y), separable()).posterior().predict_f_samples
    with pytest.raises(ValueError, match="outside the tf.function"):
        tf.function(sample, autograph=False)(tf.constant(X))
