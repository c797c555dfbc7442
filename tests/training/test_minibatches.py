import gpflow
import keras
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, White
from gpflow.likelihoods import Gaussian, Poisson
from support import (
    assert_close,
    converge,
    counts,
    frozen_loss,
    scattered,
    separable,
    series,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.models import MarkovSVGP, MarkovVGP
from tfp_stgp.training.minibatches import MinibatchStepper
from tfp_stgp.training.optimizers import decaying_adam

pytestmark = pytest.mark.slow


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("columns", "white", "times"), [(1, False, None), (2, True, 4)])
def test_batches_average_to_the_whole(columns, white, times):
    X = scattered()[0]
    Y = np.hstack([counts(X, seed) for seed in range(columns)])
    kernel, mean = (
        separable() + White(0.1) if white else separable(),
        gpflow.functions.Constant(0.5),
    )
    model = MarkovSVGP((X, Y), kernel, Poisson(), 3, inducing_times=times, mean_function=mean)
    variables = model.trainable_variables
    expected = value_and_gradient(frozen_loss(model), variables)
    batches = MinibatchStepper(converge(model), keras.optimizers.SGD(), 20)
    thirds = [tf.range(start, 60, 3) for start in range(3)]
    found = value_and_gradient(
        lambda: -sum(batches.estimate_from_rows(x)[0] for x in thirds) / 3, variables
    )
    for actual, wanted in zip(found, expected, strict=True):
        assert_close(actual, wanted, 1e-7)
    targets = [batches.estimate_from_rows(rows)[1][-1].precision for rows in thirds]
    assert_close(np.mean(targets, 0), batches.tied_sites[-1].precision.numpy(), 1e-7)


def build():
    X = series(600)[0]
    return MarkovSVGP((X, counts(X)), Matern12(), Poisson(), inducing_times=20)


def test_minibatches_reach_the_full_batchs_elbo():
    best, model = stgp.fit(build(), progress=False).loss[-1], build()
    history = stgp.fit(model, batch_size=150, max_steps=500, progress=False)
    assert history.steps == 500 and history.loss[0] > best
    assert -model.elbo() < best + 0.3
    last = history.loss[-200:]
    assert abs(np.mean(last) - best) < 3 * np.std(last) / 200**0.5 + 1


@pytest.mark.thorough
def test_through_keras():
    best, model = stgp.fit(build(), progress=False).loss[-1], build()
    trainer = stgp.training.KerasModel(model)
    trainer.compile(decaying_adam())
    trainer.fit(batch_size=150, epochs=100, verbose=0)
    assert trainer.optimizer.iterations == 400
    assert -model.elbo() < best + 1


def test_what_cannot_take_minibatches():
    model = MarkovSVGP(series(), Matern32(), Gaussian(), inference=stgp.inference.PowerEP())
    with pytest.raises(ValueError, match="need the rule CVI"):
        stgp.fit(model, batch_size=5, progress=False)


def test_a_model_without_pseudo_points_takes_minibatches():
    X = series(200)[0]
    model, twin = (MarkovVGP((X, counts(X)), Matern12(), Poisson()) for _ in range(2))
    best = stgp.fit(twin, progress=False).loss[-1]
    history = stgp.fit(model, batch_size=100, max_steps=400, progress=False)
    assert history.loss[0] > best and -model.elbo() < best + 0.5
