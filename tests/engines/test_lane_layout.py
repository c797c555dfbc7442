"""Long records, whose data are laid out in lanes once, against short pieces taken in turn."""

import pickle

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12

import tfp_stgp as stgp
from tfp_stgp.inference.engines import choices, engine
from tfp_stgp.inference.engines.joins import InTurn
from tfp_stgp.inference.engines.plans import Laned
from tfp_stgp.inference.engines.sweeps import _LogProduct

VARIANTS = {
    "plain": lambda: {"noise_variance": 0.3},
    "mean": lambda: {"noise_variance": 0.3, "mean_function": gpflow.functions.Linear([[0.1]], 0.2)},
    "uneven noise": lambda: {
        "likelihood": gpflow.likelihoods.Gaussian(scale=gpflow.functions.Linear([[0.02]], 0.4))
    },
}


@pytest.fixture(autouse=True)
def short_lanes(monkeypatch):
    monkeypatch.setattr(choices.Kalman, "plan", lambda *_: Laned(3, 5, InTurn(), 4))


def series(seed, count):
    random = np.random.default_rng(seed)
    return np.sort(random.uniform(0, 9, (count, 1)), 0), random.normal(size=(count, 1))


def assert_equals_dense(model):
    dense = gpflow.models.GPR(
        model.data, model.kernel, model.mean_function, likelihood=model.likelihood
    )

    def with_gradient(loss):
        with tf.GradientTape() as tape:
            value = loss()
        slopes = tape.gradient(value, model.trainable_variables)
        return np.hstack([np.ravel(x) for x in (value, *slopes)])

    np.testing.assert_allclose(
        with_gradient(model.training_loss), with_gradient(dense.training_loss), 1e-9
    )


@pytest.mark.parametrize(
    "variant", ["plain", *(pytest.param(x, marks=pytest.mark.thorough) for x in list(VARIANTS)[1:])]
)
def test_laid_out_data_follow_every_change_of_the_model(variant):
    model = stgp.models.MarkovGPR(series(0, 30), Matern12(0.8, 1.3), **VARIANTS[variant]())
    assert_equals_dense(model)
    for variable in model.trainable_variables:
        variable.assign_add(0.1 * tf.ones_like(variable))
    assert_equals_dense(model)
    for data in (series(1, 30), series(2, 44)):
        model.data = data
        assert_equals_dense(model)
    assert_equals_dense(pickle.loads(pickle.dumps(model)))


@pytest.mark.thorough
def test_second_derivatives_through_laid_out_data():
    parts = series(0, 30), Matern12(0.8, 1.3)

    def hessian_times_ones(build):
        model = build(*parts, noise_variance=0.3)
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                loss = model.training_loss()
            slope = sum(inner.gradient(loss, model.trainable_variables))
        return np.array(outer.gradient(slope, model.trainable_variables))

    np.testing.assert_allclose(
        *map(hessian_times_ones, (stgp.models.MarkovGPR, gpflow.models.GPR)), 1e-8
    )


@pytest.mark.thorough
def test_change_points_weigh_laid_out_data():
    kernel = gpflow.kernels.ChangePoints([Matern12(0.8, 1.3), Matern12(0.4, 0.3)], [4.0])
    assert_equals_dense(stgp.models.MarkovGPR(series(0, 30), kernel, noise_variance=0.3))


@pytest.mark.thorough
def test_forward_mode_and_vectorised_gradients_through_laid_out_data():
    model = stgp.models.MarkovGPR(series(0, 30), Matern12(0.8, 1.3), noise_variance=0.3)
    noise = model.likelihood.variance.unconstrained_variable
    with tf.GradientTape(persistent=True) as tape:
        losses = model.training_loss() * tf.constant([1.0, 2.0], tf.float64)
    slope = tape.gradient(losses, noise) / 3
    np.testing.assert_allclose(tape.jacobian(losses, noise), [slope, 2 * slope])
    with tf.autodiff.ForwardAccumulator(noise, tf.ones_like(noise)) as accumulator:
        loss = model.training_loss()
    np.testing.assert_allclose(accumulator.jvp(loss), slope)


@pytest.mark.thorough
def test_a_posterior_replays_laid_out_data_after_export(monkeypatch, tmp_path):
    monkeypatch.setattr(engine, "STORED_MESSAGE_BYTES", 0)
    parts, Xnew = (series(0, 30), Matern12(0.8, 1.3)), series(1, 9)[0]
    model = stgp.models.MarkovGPR(*parts, noise_variance=0.3)
    expected = gpflow.models.GPR(*parts, noise_variance=0.3).predict_f(Xnew)
    np.testing.assert_allclose(model.predict_f(Xnew), expected, 1e-8)
    stgp.export(model, tmp_path / "export")
    served = tf.saved_model.load(tmp_path / "export")
    answer = served.signatures["serving_default"](X=tf.constant(Xnew))
    np.testing.assert_allclose([answer["f_mean"], answer["f_variance"]], expected, 1e-8)


@pytest.mark.parametrize(("dtype", "decades"), [(tf.float64, 300), (tf.float32, 36)])
def test_a_running_product_neither_overflows_nor_hides_a_bad_factor(dtype, decades):
    factors = 10 ** np.random.default_rng(0).uniform(-decades, decades, (40, 8))
    factors[:, :2] = 10.0**decades, 10.0**-decades
    factors[[3, 9], 4:] = -1, 0, np.inf, np.nan
    factors = factors.astype(dtype.name)
    product = _LogProduct.one(8, dtype)
    for row in factors:
        product = product.times(tf.constant(row))
    expected = np.log(np.float64(factors[:, :4])).sum(0)
    np.testing.assert_allclose(product.value()[:4], expected, 100 * np.finfo(dtype.name).eps)
    assert np.isnan(product.value()[4:]).all()
