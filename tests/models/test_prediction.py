import gpflow
import numpy as np
import pytest
import support
import tensorflow as tf
from gpflow.kernels import Constant, Matern32, Matern52, White
from support import assert_close, assert_same_objective, dense_twin, queries, series, stations

from tfp_stgp.models import MarkovGPR


@pytest.fixture(params=["series", "stations"])
def model(request):
    (X, Y), kernel = (
        (series(), Matern32()) if request.param == "series" else (stations(), support.separable())
    )
    mean = gpflow.mean_functions.Constant([0.5, -1.0])
    return MarkovGPR((X, np.hstack([Y, Y**2])), kernel + White(0.05), mean, noise_variance=0.1)


def points(model):
    return queries(model.data[0].numpy())


def test_every_flag_and_batch_shape_equals_gpflow(model):
    Xnew, dense = points(model), dense_twin(model)
    for X in (Xnew, Xnew.reshape(2, 5, -1)):
        for full_cov in (False, True):
            for ours, theirs in zip(
                model.predict_f(X, full_cov), dense.predict_f(X, full_cov), strict=True
            ):
                assert_close(ours, theirs)
    variance, covariance = dense.predict_f(Xnew)[1], dense.predict_f(Xnew, True)[1]
    assert_close(model.predict_f(Xnew, False, True)[1], tf.linalg.diag(variance))
    assert_close(
        model.predict_f(Xnew, True, True)[1], np.einsum("pij,pq->ipjq", covariance, np.eye(2))
    )


def test_observations_and_their_density(model):
    Xnew, dense = points(model), dense_twin(model)
    Y = np.random.default_rng(0).normal(size=(len(Xnew), 2))
    assert_close(model.predict_y(Xnew), dense.predict_y(Xnew))
    both = dense.predict_log_density((Xnew, Y))
    assert_close(model.predict_log_density((Xnew, Y)), both)
    parts = [model.predict_log_density((Xnew, Y * mask)) for mask in ([1, np.nan], [np.nan, 1])]
    assert_close(sum(parts), both)


@pytest.mark.thorough(after=1)
def test_joint_samples_have_the_posterior_law(model):
    Xnew, count = points(model), 8192
    draws = model.predict_f_samples(Xnew, count, seed=0).numpy()
    mean, covariance = (x.numpy() for x in dense_twin(model).predict_f(Xnew, full_cov=True))
    white = np.hstack(
        [
            np.linalg.solve(np.linalg.cholesky(covariance[p]), (draws - mean)[..., p].T).T
            for p in range(2)
        ]
    )
    np.testing.assert_allclose(white.mean(0), 0, atol=4.5 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(white.T), np.eye(2 * len(Xnew)), atol=6 / np.sqrt(count))


def test_sample_shapes_and_seeds(model):
    posterior, Xnew = model.posterior(), points(model)
    assert posterior.predict_f_samples(Xnew).shape == (10, 2)
    assert posterior.predict_f_samples(Xnew.reshape(2, 5, -1), 1).shape == (2, 1, 5, 2)
    one, again, other = (posterior.predict_f_samples(Xnew, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(one, again)
    assert np.all(one != other)
    assert np.all(posterior.predict_f_samples(Xnew) != posterior.predict_f_samples(Xnew))
    apart = posterior.predict_f_samples(Xnew, 4000, full_cov=False, seed=0)
    np.testing.assert_allclose(np.var(apart, 0), posterior.predict_f(Xnew)[1], rtol=0.12)


def test_no_queries(model):
    nothing = points(model)[:0]
    assert [x.shape for x in model.predict_f(nothing)] == [(0, 2), (0, 2)]
    assert model.predict_f(nothing, full_cov=True)[1].shape == (2, 0, 0)
    assert model.predict_f_samples(nothing, 3).shape == (3, 0, 2)


def test_samples_cope_with_singular_steps():
    X, Y = series()
    close = np.array([[2.0], [2.0], [2 + 1e-12], [2 + 1e-6], [X[0, 0]], [X[0, 0] + 1e-13]])
    draws = (
        MarkovGPR((X, Y), Matern52(), noise_variance=0.1)
        .predict_f_samples(close, 64, seed=0)
        .numpy()
    )
    assert np.ptp(draws[:, :4], axis=1).max() < 1e-5 and np.ptp(draws[:, 4:], axis=1).max() < 1e-5
    assert draws[:, 0].std() > 0.05
    level = (
        MarkovGPR((X, Y), Constant(), noise_variance=0.1).predict_f_samples(X, 64, seed=0).numpy()
    )
    assert np.ptp(level, axis=1).max() < 1e-6 < level.std()


def test_components_equal_the_dense_formulas():
    X, Y = stations()
    kernel, Xnew = support.separable() + Matern32(0.3, active_dims=[0]) + White(0.2), queries(X)
    model = MarkovGPR((X, Y), kernel, gpflow.mean_functions.Constant(2.0), noise_variance=0.1)
    inverse = np.linalg.inv(kernel(X) + 0.1 * np.eye(len(X)))
    components = model.predict_components(Xnew)
    for term, (mean, variance) in zip(kernel.kernels, components, strict=True):
        cross = term(Xnew, X).numpy()
        assert_close(mean, cross @ inverse @ (Y - 2))
        assert_close(variance[:, 0], np.diag(term(Xnew) - cross @ inverse @ cross.T))


def test_the_posterior_is_a_snapshot_that_does_not_filter_again(model, monkeypatch):
    Xnew = points(model)
    posterior, expected = model.posterior(), dense_twin(model).predict_y(Xnew)
    for variable in model.trainable_variables:
        variable.assign_add(tf.ones_like(variable))
    monkeypatch.setattr("tfp_stgp.inference.engines.engine._forward", None)
    assert_close(posterior.predict_y(Xnew), expected)


def test_one_graph_predicts_any_number_of_rows(model):
    Xnew, posterior = points(model), model.posterior()
    signature = [tf.TensorSpec([None, Xnew.shape[1]], tf.float64)]

    @tf.function(input_signature=signature)
    def predict(X):
        return (
            *posterior.predict_y(X),
            posterior.predict_f(X, True)[1],
            posterior.predict_f_samples(X, seed=0),
        )

    for rows in (Xnew, Xnew[:3]):
        for ours, eager in zip(predict(rows), predict.python_function(rows), strict=True):
            assert_close(ours, eager)
    with pytest.raises(tf.errors.InvalidArgumentError, match="Xnew must be finite"):
        predict(Xnew * np.nan)


@pytest.mark.thorough
def test_predictions_have_gradients_in_the_queries_and_the_parameters():
    X, Y = stations()
    model, Xnew = (
        MarkovGPR((X, Y), support.separable(), noise_variance=0.1),
        tf.constant(queries(X)),
    )

    def score(model):
        mean, variance = model.predict_f(Xnew)
        return tf.reduce_sum(tf.sin(mean) + tf.sqrt(variance))

    assert_same_objective(
        lambda: score(model), lambda: score(dense_twin(model)), [Xnew, *model.trainable_variables]
    )
