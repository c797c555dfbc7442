"""Predictions from shared cells, against GPflow's dense `GPR`."""

import pickle

import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Matern12, Matern32
from support import assert_close, assert_same_objective, dense_twin, scattered, separable

import tfp_stgp as stgp
from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.inference.neighbours.shared_kriging import SparseColumns
from tfp_stgp.models import VecchiaGPR

pytestmark = pytest.mark.usefixtures("exact_distances")


def around_a_gap(count=1200):
    X = np.random.default_rng(0).uniform(-1, 1, (count, 2))
    return X[np.linalg.norm(X, axis=1) > 0.55]


def simulated(X, kernel, columns=1, **options):
    root = np.linalg.cholesky(kernel(X) + 0.05 * np.eye(len(X)))
    Y = root @ np.random.default_rng(1).normal(size=(len(X), columns))
    return VecchiaGPR((X, Y), kernel, noise_variance=0.05, **{"neighbours": 12} | options)


def square(side, reach=1.0):
    return np.stack(np.meshgrid(*[np.linspace(-reach, reach, side)] * 2), -1).reshape(-1, 2)


def distance_from_exact(model, queries):
    """Return the root mean square error of the mean in exact standard deviations."""
    (mean, variance), exact = model.predict_f(queries), dense_twin(model).predict_f(queries)
    assert np.all(variance >= exact[1] - 1e-9)
    return np.sqrt(np.mean((mean - exact[0]) ** 2 / exact[1]))


@pytest.fixture(scope="module")
def model():
    return simulated(around_a_gap(), Matern12(1.0, 1.5))


def test_a_gap_is_near_the_exact_answer(model):
    alone = simulated(around_a_gap(), model.kernel, prediction_neighbours=36)
    in_gap = square(12, 0.38)
    assert distance_from_exact(model, in_gap) < 0.08 < 0.2 < distance_from_exact(alone, in_gap)
    among_rows = around_a_gap(400) * 0.99
    assert distance_from_exact(model, among_rows) < distance_from_exact(alone, among_rows)


def test_an_answer_does_not_depend_on_the_other_queries(model, monkeypatch):
    posterior, queries = model.posterior(), np.vstack([square(90, 1.3), 1e-3 * square(40) + 0.1])
    whole = np.array(posterior.predict_f(queries))
    for chosen in (np.arange(len(queries))[::-97], [4000]):
        assert_close(posterior.predict_f(queries[chosen]), whole[:, chosen], 1e-11)
    assert posterior.predict_f(queries[:0])[0].shape == (0, 1)
    monkeypatch.setattr("tfp_stgp.inference.solvers.vecchia_marginals._QUERIES_AT_ONCE", 3000)
    assert_close(pickle.loads(pickle.dumps(posterior)).predict_f(queries), whole, 1e-11)


def test_a_transect_has_no_steps(model):
    """Where a function is continuous, its largest step shrinks with the spacing."""
    line = np.linspace([-1.6, -0.9], [1.6, 1.1], 32_001)
    for values in np.array(model.predict_f(line))[..., 0]:
        assert np.abs(np.diff(values[::8])).max() > 6 * np.abs(np.diff(values)).max()


def test_an_explicit_count_gives_each_query_its_nearest_rows(model):
    alone, query = simulated(around_a_gap(), model.kernel, prediction_neighbours=36), [[0.1, 0.4]]
    X, Y = (x.numpy() for x in alone.data)
    nearest = np.argsort(np.linalg.norm(X - query, axis=1))[:36]
    few = VecchiaGPR((X[nearest], Y[nearest]), model.kernel, noise_variance=0.05)
    assert_close(alone.predict_f(query), dense_twin(few).predict_f(np.array(query)))


class Copies:
    """Functions of the rows that add up to their values: each value stands in one column."""

    def __init__(self, values, width):
        self.values, self.width = values, width

    def at_rows(self, index):
        return SparseColumns(
            tf.gather(self.values, index)[..., None], index[..., None] % self.width
        )


@pytest.mark.parametrize("width", [3, pytest.param(70, marks=pytest.mark.slow)])
def test_further_columns_are_kriged_as_the_values_are(model, width):
    problem, queries = model.as_problem(), Queries.of(tf.constant(square(15)))
    posterior = problem.solver.condition(problem.sites())
    mean, _, products = posterior.marginals_and_products(
        queries, Copies(posterior.rows[0].values, width)
    )
    assert products.shape == [225, width] and np.all(np.any(products, 0))
    assert_close(np.sum(products, 1), mean[:, 0])
    assert_close(mean, model.predict_f(queries.X)[0])


@pytest.mark.slow
def test_an_export_agrees(model, tmp_path):
    stgp.export(model, tmp_path / "served")
    served, queries = tf.saved_model.load(tmp_path / "served"), square(21, 1.3)
    expected = np.array(model.predict_f(queries))
    for chosen in (slice(None), slice(220, 221)):
        answers = served.predict(queries[chosen])
        assert_close([answers["f_mean"], answers["f_variance"]], expected[:, chosen])


def test_cells_must_be_a_flag():
    with pytest.raises(ValueError, match="`cells` must be True, False or None"):
        VecchiaGPR(scattered(), separable(), cells=80)


@pytest.mark.slow
def test_cells_that_hold_every_row_are_exact_and_have_gradients():
    X, Y = scattered(30)
    Y = np.hstack([Y, np.where(Y > 0.5, np.nan, -Y)])
    kernel = separable() + Matern32(0.3, active_dims=[1, 2])
    model = VecchiaGPR((X, Y), kernel, noise_variance=0.1, neighbours=8)
    exact = stgp.models.MarkovGPR((X, Y), kernel, likelihood=model.likelihood, engine="dense")
    queries = tf.Variable(X[:9] + 0.2)
    assert_close(model.predict_components(queries), exact.predict_components(queries))
    totals = (lambda at=at: tf.reduce_sum(at.predict_f(queries)) for at in (model, exact))
    assert_same_objective(*totals, [queries, *model.trainable_variables])


@pytest.mark.slow
@pytest.mark.thorough
def test_targets_covariates_and_a_direction_are_served_as_predicted(tmp_path):
    random, places = np.random.default_rng(0), around_a_gap(500)

    def rows(places):
        others = random.normal(size=len(places)), random.integers(0, 2, len(places))
        return np.column_stack([places, *others])

    targets = known.Coregion(2, 1, active_dims=[3])
    targets.W.assign([[1.0], [-0.7]])
    turned = stgp.kernels.Rotated(Matern32(0.5, [1.5, 0.5]), 0.7, active_dims=[0, 1])
    kernel = turned * targets + Matern32(0.2, active_dims=[0, 1]) * known.Linear(active_dims=[2])
    X, queries = rows(np.vstack([places, places[:9]])), rows(np.vstack([square(14), places[:9]]))
    model = simulated(X, kernel, neighbours=20)
    alone = simulated(X, kernel, neighbours=20, cells=False)
    assert distance_from_exact(model, queries) < distance_from_exact(alone, queries)
    stgp.export(model, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    expected = np.array(model.predict_f(queries))
    for chosen in (slice(None), slice(0, 1), slice(-1, None)):
        answers = served.predict(queries[chosen])
        assert_close([answers["f_mean"], answers["f_variance"]], expected[:, chosen])
    assert served.predict(queries[:0])["f_mean"].shape == (0, 1)


def test_a_model_predicts_through_cells_inside_a_graph():
    random = np.random.default_rng(0)
    X, queries = random.random((300, 3)), random.random((5, 3))
    kernel = Matern32(lengthscales=0.3)
    model = VecchiaGPR((X, np.sin(5 * X[:, 1:2])), kernel, neighbours=5)
    assert_close(tf.function(model.predict_f)(queries), model.predict_f(queries))
