"""GPflow's own tools on our models, and our parts in GPflow's models."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import utilities
from gpflow.kernels import Matern32
from support import assert_close, counts, dense_twin, series

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, MarkovVGP

pytestmark = pytest.mark.slow

X, Y = series()


def regression():
    return MarkovGPR((X, Y), Matern32())


def poisson():
    return MarkovVGP((X, counts(X)), Matern32(), gpflow.likelihoods.Poisson())


@pytest.mark.parametrize("build", [regression, poisson])
def test_utilities_monitor_and_checkpoints(build, tmp_path, capsys):
    model, steps = build(), []
    model.kernel.lengthscales.prior = tfp.distributions.Gamma(np.float64(2), np.float64(2))
    gpflow.set_trainable(model.kernel.variance, False)
    tasks = (
        gpflow.monitor.ModelToTensorBoard(str(tmp_path), model),
        gpflow.monitor.ExecuteCallback(lambda: steps.append(1)),
    )
    monitor = gpflow.monitor.Monitor(gpflow.monitor.MonitorTaskGroup(tasks))
    history = stgp.fit(model, max_steps=3, callbacks=[monitor], progress=False)
    assert len(steps) == 3 and model.kernel.variance.numpy() == pytest.approx(1)
    assert_close(
        history.loss[-1], -model.maximum_log_likelihood_objective() - model.log_prior_density()
    )
    result = gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert result.fun < history.loss[-1]

    utilities.print_summary(model)
    assert "kernel.lengthscales" in capsys.readouterr().out
    assigned, restored, copies = (
        build(),
        build(),
        [utilities.deepcopy(model), utilities.freeze(model)],
    )
    utilities.multiple_assign(assigned, utilities.parameter_dict(model))
    path = tf.train.Checkpoint(model=model).save(tmp_path / "checkpoint")
    tf.train.Checkpoint(model=restored).restore(path).assert_consumed()
    expected = model.predict_y(X)
    model.kernel.lengthscales.assign(9.0)
    for other in (assigned, restored, *copies):
        assert_close(other.predict_y(X), expected)


@pytest.mark.thorough
def test_hmc_follows_the_dense_models_chain():
    chains = []
    for model in (regression(), dense_twin(regression())):
        for parameter in model.trainable_parameters:
            parameter.prior = tfp.distributions.Gamma(np.float64(2), np.float64(2))
        helper = gpflow.optimizers.SamplingHelper(
            model.log_posterior_density, model.trainable_parameters
        )
        kernel = tfp.mcmc.HamiltonianMonteCarlo(helper.target_log_prob_fn, 0.1, 4)
        options = {"kernel": kernel, "trace_fn": None, "seed": [0, 1]}
        sample = tf.function(tfp.mcmc.sample_chain, autograph=False)
        chains.append(np.array(sample(15, helper.current_state, **options)))
    assert_close(*chains, 1e-6)
    assert np.all(np.ptp(chains[0], 1) > 0.1)


def test_one_kernel_trains_under_a_joint_loss():
    found = []
    for first in (MarkovGPR, gpflow.models.GPR):
        kernel = Matern32()
        models = first((X, Y), kernel), gpflow.models.GPR(series(seed=1), kernel)
        variables = list({x.ref(): x for m in models for x in m.trainable_variables}.values())
        joint = lambda models=models: sum(m.training_loss() for m in models)  # noqa: E731
        gpflow.optimizers.Scipy().minimize(joint, variables)
        found.append(np.array(variables))
    assert found[0].shape == (4,)
    assert_close(*found, 1e-4)


def test_our_kernels_and_likelihoods_train_in_gpflows_models():
    for likelihood, data in (
        (stgp.likelihoods.NegativeBinomial(), (X, counts(X))),
        (stgp.likelihoods.Heteroscedastic(), (X, Y)),
        (stgp.likelihoods.Product(), (X, Y)),
    ):
        latents = likelihood.latent_dim or 1
        model = gpflow.models.VGP(data, stgp.kernels.Matern72(), likelihood, num_latent_gps=latents)
        history = stgp.fit(model, max_steps=5, progress=False)
        assert history.loss[-1] < history.loss[0] - 5
        assert np.isfinite(model.predict_log_density(data)).all()
