"""A likelihood's subclass is taken at its word, and not at its parent's."""

import gpflow
import numpy as np
import pytest
import scipy.special
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.kernels import Matern32
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.inference.rules import predictive
from tfp_stgp.inference.rules.gaussians import Gaussian
from tfp_stgp.inference.rules.targets import Targets
from tfp_stgp.likelihoods import pointwise
from tfp_stgp.models import MarkovGPR, MarkovVGP

X = tf.constant(np.linspace(0, 3, 4)[:, None])
Y = tf.constant([[0.0], [1], [1], [0]], tf.float64)
F = tf.constant(np.random.default_rng(0).normal(size=(2, 4, 3)))


def scaled(base, name, factor):
    def method(self, *args):
        return factor * getattr(base, name)(self, *args)

    return type("Own", (base,), {name: method})


class Tempered(known.Softmax):
    def _log_prob(self, X, F, Y):
        return super()._log_prob(X, F / 3, Y)


def test_softmax():
    logs = scipy.special.log_softmax(F / 3, -1)
    expected = np.take_along_axis(logs, Y.numpy().astype(int)[None], -1)
    assert_close(pointwise.log_density(Tempered(3), X, F, Y), expected)


def test_softmax_in_a_model():
    """Dividing f by 3 is dividing its variance by 9."""
    own = MarkovVGP((X, Y), Matern32(9.0), Tempered(2))
    plain = MarkovVGP((X, Y), Matern32(), known.Softmax(2))
    for model in (own, plain):
        model.update_sites(2)
    assert_close(own.elbo(), plain.elbo())


def test_multiclass():
    likelihood = scaled(known.MultiClass, "_log_prob", 2)(3)
    expected = 2 * pointwise.log_density(known.MultiClass(3), X, F, Y)
    assert_close(pointwise.log_density(likelihood, X, F, Y), expected)
    with pytest.raises(ValueError, match="Define `_variational_expectations` too"):
        MarkovVGP((X, Y), Matern32(), likelihood)


def expectation(likelihood):
    under = Gaussian(tf.transpose(F[:1, :, :1], [0, 2, 1]), tf.fill([1, 1, 4], np.float64(0.3)))
    return Targets.of(likelihood, X, Y, tf.ones_like(Y)).expectation(under, None)


@pytest.mark.parametrize(
    "base", [known.Poisson, known.Gaussian, known.Exponential, stgp.likelihoods.Poisson]
)
@pytest.mark.parametrize("name", ["_scalar_log_prob", "_variational_expectations"])
def test_expectations(base, name):
    assert_close(expectation(scaled(base, name, 2)()), 2 * expectation(base()))


def test_a_method_set_on_the_object():
    likelihood = known.Poisson()
    likelihood._scalar_log_prob = known.Gaussian()._scalar_log_prob
    assert_close(expectation(likelihood), expectation(known.Gaussian()))


@pytest.mark.parametrize("arguments", [(known.Bernoulli, tf.sigmoid), (known.Bernoulli,)])
def test_predictions_follow_the_moments(arguments):
    base, *link = arguments
    belief = X, F[0, :, :1], tf.fill([4, 1, 1], np.float64(0.3))
    found = predictive.moments(scaled(base, "_conditional_mean", 0.5)(*link), *belief)[0]
    assert_close(found, 0.5 * predictive.moments(base(*link), *belief)[0])


def test_ordinal_moments():
    likelihood = scaled(known.Ordinal, "_conditional_mean", 1)(np.array([0.0, 1.0]))
    assert_close(
        pointwise.moments(likelihood, X, F)[0],
        pointwise.moments(known.Ordinal(likelihood.bin_edges), X, F)[0],
    )
    likelihood._conditional_mean = lambda X, F: F
    assert_close(pointwise.moments(likelihood, X, F[0])[0], F[0])


@pytest.mark.parametrize(
    "name",
    ["_scalar_log_prob", "log_prob", "_conditional_mean", "_conditional_variance", "variance_at"],
)
def test_conjugate_models_need_gaussian_noise(name):
    with pytest.raises(TypeError, match="Use MarkovVGP"):
        MarkovGPR((X, Y), Matern32(), likelihood=scaled(known.Gaussian, name, 2)())


@pytest.mark.parametrize(
    ("name", "factor"), [("_variance", 2), ("_scalar_log_prob", 1), ("_predict_log_density", 2)]
)
def test_gaussian_noise_is_still_accepted(name, factor):
    likelihood = scaled(known.Gaussian, name, factor)()
    model, dense = (
        kind((X, Y), Matern32(), likelihood=likelihood) for kind in (MarkovGPR, gpflow.models.GPR)
    )
    assert_close(model.log_marginal_likelihood(), dense.log_marginal_likelihood())
    assert_close(model.predict_log_density((X, Y)), dense.predict_log_density((X, Y)))


def test_gaussian_noise_of_the_users_own():
    class Growing(known.Gaussian):
        def _conditional_variance(self, X, F):
            return (self.variance + X) * tf.ones_like(F)

        def _scalar_log_prob(self, X, F, Y):
            return gpflow.logdensities.gaussian(Y, F, self.variance + X)

    same = known.Gaussian(gpflow.functions.Linear(np.ones((1, 1)), np.ones(1)))
    model = MarkovGPR((X, Y), Matern32(), likelihood=Growing())
    dense = gpflow.models.GPR((X, Y), Matern32(), likelihood=same)
    assert_close(model.log_marginal_likelihood(), dense.log_marginal_likelihood())
    assert_close(model.predict_y(X)[1], dense.predict_y(X)[1])


def test_a_row_density_that_is_not_the_sum_of_its_cells():
    with pytest.raises(ValueError, match="not the sum of its `_scalar_log_prob`"):
        MarkovVGP((X, Y), Matern32(), scaled(known.Poisson, "_log_prob", 2)())
