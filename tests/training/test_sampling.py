"""MCMC over the parameters of a model whose sites are learned."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern32
from gpflow.likelihoods import Gaussian, Poisson
from support import assert_close, assert_same_objective, counts, series, value_and_gradient

from tfp_stgp.inference import Laplace
from tfp_stgp.models import InfiniteLMM, MarkovSVGP, MarkovVGP, VecchiaVGP

pytestmark = pytest.mark.slow

X, Y = series(15)


def with_priors(model):
    for parameter in model.trainable_parameters:
        parameter.prior = tfp.distributions.Gamma(np.float64(2), np.float64(2))
    return model


@pytest.mark.parametrize("cls", [MarkovVGP, VecchiaVGP, MarkovSVGP])
@pytest.mark.thorough(after=2)
def test_under_gaussian_noise_a_new_model_has_the_exact_density(cls):
    model = with_priors(cls((X, Y), Matern32(), Gaussian(0.3)))
    dense = gpflow.models.GPR((X, Y), model.kernel, likelihood=model.likelihood)
    for lengthscale in (1.0, 2.5):
        model.kernel.lengthscales.assign(lengthscale)
        assert_same_objective(
            model.log_posterior_density, dense.log_posterior_density, model.trainable_variables
        )
    assert not np.any(model.site_store.precision)


def test_the_density_of_counts_is_laplaces_and_its_gradient_follows_the_mode():
    y = counts(X)
    model = MarkovVGP((X, y), Matern32(), Poisson(), inference=Laplace())

    def evidence():
        """Rasmussen and Williams (2006), algorithm 3.1, differentiated through its iterations."""
        K, f = model.kernel(X), tf.constant(np.log(y + 1))
        for _ in range(30):
            B = np.eye(len(X)) + tf.exp(f) * K
            weights = tf.linalg.solve(B, tf.exp(f) * f + y - tf.exp(f))
            f = K @ weights
        fit = tfp.distributions.Poisson(log_rate=f).log_prob(y) - 0.5 * weights * f
        return tf.reduce_sum(fit) - 0.5 * tf.math.log(tf.linalg.det(B))

    model.update_sites(50)
    model.kernel.variance.assign(3.0)  # The sites that it holds are now stale.
    assert_same_objective(model.log_posterior_density, evidence, model.trainable_variables, 1e-6)
    traced = tf.function(lambda: model.log_posterior_density(), autograph=False)
    assert_same_objective(traced, evidence, model.trainable_variables, 1e-6)


@pytest.mark.thorough
def test_nuts_follows_the_dense_models_chain():
    chains = []
    for cls in (MarkovVGP, gpflow.models.GPR):
        model = with_priors(cls((X, Y), Matern32(), likelihood=Gaussian(0.3)))
        helper = gpflow.optimizers.SamplingHelper(
            model.log_posterior_density, model.trainable_parameters
        )
        kernel = tfp.mcmc.NoUTurnSampler(helper.target_log_prob_fn, np.float64(0.2), 3)
        options = {"kernel": kernel, "trace_fn": None, "seed": [0, 1]}
        sample = tf.function(tfp.mcmc.sample_chain, autograph=False)
        chains.append(np.array(sample(8, helper.current_state, **options)))
    assert_close(*chains, 1e-6)
    assert np.all(np.ptp(chains[0], 1) > 0.1)


@pytest.mark.thorough
def test_what_has_no_density_is_refused():
    class Tempered(MarkovVGP):
        def maximum_log_likelihood_objective(self):
            return 0.5 * super().maximum_log_likelihood_objective()

    with pytest.raises(TypeError, match="override `log_prior_density`"):
        Tempered((X, Y), Matern32(), Gaussian()).log_posterior_density()
    slow = MarkovVGP((X, counts(X)), Matern32(), Poisson(), inference=Laplace(step_size=1e-4))
    with pytest.raises(tf.errors.InvalidArgumentError, match="do not settle"):
        slow.log_posterior_density()
    grid = np.indices((8, 4)).reshape(2, -1).T.astype(float)
    mixing = InfiniteLMM((grid, np.sin(grid[:, :1])), [Matern32()], [Matern32()], 3)
    with pytest.raises(ValueError, match="cannot be sampled.*stgp.fit"):
        value_and_gradient(mixing.log_posterior_density, mixing.trainable_variables)
