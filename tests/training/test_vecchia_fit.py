import gpflow
import keras
import numpy as np
import pytest
from gpflow.kernels import Matern12, Matern32
from support import assert_close, counts, dense_twin, separable, stations

import tfp_stgp as stgp
from tfp_stgp.kernels import Advected, Separable
from tfp_stgp.models import MarkovVGP, VecchiaGPR, VecchiaVGP

pytestmark = pytest.mark.slow


def simulated(kernel, count, seed=0, noise=0.01):
    random = np.random.default_rng(seed)
    X = np.column_stack([random.integers(0, 20, count), random.uniform(0, 10, (count, 2))])
    root = np.linalg.cholesky(kernel(X) + noise * np.eye(count))
    return X, root @ random.normal(size=(count, 1))


def test_with_every_row_the_fit_finds_the_dense_optimum():
    model = VecchiaGPR(stations(30), separable())
    dense = gpflow.utilities.deepcopy(dense_twin(model))
    history = stgp.fit(model, progress=False)
    assert history.converged and history.batch_size == 30
    assert abs(history.loss[-1] - stgp.fit(dense, progress=False).loss[-1]) < 0.1


def test_a_sample_recovers_the_parameters_and_the_neighbours_follow_them():
    X, Y = simulated(Separable(Matern12(1.0, 40.0), Matern32(1.0, 1.0)), 2500)
    model = VecchiaGPR((X, Y), Separable(Matern12(1.0, 1.0), Matern32(1.0, 5.0)), neighbours=15)
    before = model.as_problem().placement.search().earlier(np.arange(2500))
    history = stgp.fit(model, batch_size=1000, progress=False, validation_data=(X[:9], Y[:9]))
    assert history.converged and history.batch_size == 1000
    assert "1,000 of 2,500 rows with 15 neighbours" in history.message
    assert 0.8 < model.kernel.space.lengthscales < 1.25 and 25 < model.kernel.time.lengthscales < 60
    after = model.as_problem().placement.search().earlier(np.arange(2500))
    lags = [np.mean(np.abs(np.diff(np.sort(X[:, 0])[x[100:, [0, -1]]]))) for x in (before, after)]
    assert lags[1] > 5 * lags[0]


@pytest.mark.thorough
def test_drift_is_recovered_and_forecasts_better():
    def still():
        return Separable(Matern12(1.0, 10.0), Matern32(1.0, 1.5))

    X, Y = simulated(Advected(still(), [0.6, -0.3]), 2000)
    past, future, errors = X[:, 0] < 18, X[:, 0] >= 18, []
    for kernel in (still(), Advected(still(), [0.0, 0.0])):
        model = VecchiaGPR((X[past], Y[past]), kernel, noise_variance=0.1, neighbours=15)
        stgp.fit(model, progress=False)
        errors.append(np.sqrt(np.mean((model.predict_f(X[future])[0] - Y[future]) ** 2)))
    np.testing.assert_allclose(kernel.velocity, [0.6, -0.3], atol=0.03)
    assert errors[1] < 0.8 * errors[0]


def test_with_every_row_learned_sites_reach_the_markov_optimum():
    X = stations(30)[0]
    ours, theirs = (
        kind((X, counts(X)), separable(), gpflow.likelihoods.Poisson())
        for kind in (VecchiaVGP, MarkovVGP)
    )
    assert stgp.fit(ours, progress=False).converged
    stgp.fit(theirs, progress=False)
    assert abs(ours.elbo() - theirs.elbo()) < 0.3


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("sites", [False, True])
def test_through_keras(sites, tmp_path):
    X, Y = stations(30)
    parts = ((X, counts(X)), separable(), gpflow.likelihoods.Poisson())
    model = VecchiaVGP(*parts) if sites else VecchiaGPR((X, Y), separable())
    trainer = stgp.training.KerasModel(model)
    trainer.compile(keras.optimizers.Adam(0.1))
    losses = trainer.fit(epochs=25, verbose=0, validation_data=model.data).history["loss"]
    best = stgp.fit(gpflow.utilities.deepcopy(model), progress=False).mean_loss[-1]
    assert losses[-1] - best < 0.5 * (losses[0] - best)
    assert_close(trainer.predict(X, verbose=0), model.predict_y(X))
    trainer.save(tmp_path / "model.keras")
    assert (
        keras.saving.load_model(tmp_path / "model.keras").model.training_loss()
        == model.training_loss()
    )
