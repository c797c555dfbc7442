"""Likelihoods of every kind, engines, and what the models with sites refuse."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.kernels import Matern32
from support import assert_close, converge, counts, labels, scattered, separable, series

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP
from tfp_stgp.inference.engines.chain import Block, Chain, Prior
from tfp_stgp.inference.engines.choices import get_engine
from tfp_stgp.inference.engines.engine import sweep
from tfp_stgp.inference.engines.sites import Potentials
from tfp_stgp.models import MarkovSVGP, MarkovVGP

pytestmark = pytest.mark.slow

X = series()[0]


class LogDensityOnly(known.ScalarLikelihood):
    def _scalar_log_prob(self, X, F, Y):
        return Y * F - tf.exp(F) - tf.math.lgamma(Y + 1)


class MomentsOnly(stgp.likelihoods.FromMoments):
    def _conditional_mean(self, X, F):
        return tf.exp(F)

    _conditional_variance = _conditional_mean


@pytest.mark.thorough
@pytest.mark.parametrize(
    "rule", [CVI(), PowerEP(), Laplace(), ExtendedEP(), StatisticalEP(1)], ids=repr
)
def test_own_likelihoods_exposure_and_missing_cells(rule):
    """An exposure is a known offset of the log rate, and columns of Y are independent."""
    rows, Y = np.hstack([X, 1 + X / 10]), np.hstack([counts(X), counts(X, 1)])
    Y[[0, 3], 1] = np.nan
    kernel, likelihood = Matern32(active_dims=[0]), stgp.likelihoods.Poisson(exposure_column=-1)
    both = converge(MarkovVGP((rows, Y), kernel, likelihood, inference=rule))
    own, offset = (
        MomentsOnly() if rule.linearised else LogDensityOnly(),
        lambda x: tf.math.log(x[:, 1:]),
    )
    each = [
        converge(MarkovVGP((rows, y[:, None]), kernel, own, offset, inference=rule)) for y in Y.T
    ]
    assert_close(both.training_loss(), sum(model.training_loss() for model in each))
    assert_close(both.predict_f(rows)[0][:, 1:] + offset(rows), each[1].predict_f(rows)[0])
    if not rule.linearised:
        parts = [x.predict_log_density((rows, y[:, None])) for x, y in zip(each, Y.T, strict=True)]
        assert_close(both.predict_log_density((rows, Y)), sum(parts))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("likelihood", "rule"),
    [
        (known.Softmax(2), CVI()),
        (known.Softmax(2), Laplace()),
        (known.Softmax(2), PowerEP(1)),
    ],
)
def test_softmax_over_two_classes_is_logistic_in_their_difference(likelihood, rule):
    data = X, labels(X)
    pair = converge(MarkovVGP(data, Matern32(0.5), likelihood, inference=rule))
    single = converge(MarkovVGP(data, Matern32(1.0), known.Bernoulli(tf.sigmoid), inference=rule))
    assert_close(pair.training_loss(), single.training_loss(), 1e-6)
    assert_close(pair.predict_y(X)[0][:, 1:], single.predict_y(X)[0], 1e-5)
    assert_close(pair.predict_log_density(data), single.predict_log_density(data), 1e-5)


@pytest.mark.thorough
def test_multiclass_is_gpflows():
    data = X, labels(X)
    model = MarkovVGP(data, Matern32(), known.MultiClass(2))
    model.update_sites(40)
    dense = gpflow.models.VGP(data, model.kernel, model.likelihood, num_latent_gps=2)
    gpflow.set_trainable(dense.kernel, False)
    gpflow.optimizers.Scipy().minimize(dense.training_loss, dense.trainable_variables)
    assert_close(model.elbo(), dense.elbo(), 1e-3)
    assert_close(model.predict_y(X)[0], dense.predict_y(X)[0], 0.02)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "likelihood", [stgp.likelihoods.Heteroscedastic(), known.HeteroskedasticTFPConditional()]
)
def test_noise_that_changes_is_learned(likelihood):
    times = np.linspace(0, 10, 200)[:, None]
    deviation = np.where(times < 5, 0.1, 1.0)
    Y = np.sin(times) + deviation * np.random.default_rng(0).normal(size=times.shape)
    model = MarkovVGP((times, Y), Matern32(2.0, 3.0), likelihood)
    model.update_sites(30)
    assert_close(
        np.log(np.sqrt(model.predict_y([[2.0], [8.0]])[1]) * [[10], [1]]) + 1, np.ones((2, 1)), 0.3
    )


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("engine", ["kalman", "scan", "cyclic_reduction"])
def test_a_filter_may_be_improper_on_the_way_to_a_proper_posterior(engine):
    kernel, times = Matern32(0.8, 1.5), np.array([0.0, 0.1, 0.3, 9.0, 18.0])
    chain = Chain.at(Prior((Block(stgp.sde.state_space(kernel)),)), tf.constant(times), tf.float64)

    def run(precision):
        sites = Potentials(tf.ones([5, 1], tf.float64), tf.constant(precision)[:, None, None])
        return sweep(get_engine(engine), chain, sites)

    precision, K = np.array([-3.0, 9, 4, 1, 1]), kernel(times[:, None]).numpy()
    covariance = np.linalg.inv(np.linalg.inv(K) + np.diag(precision))
    value, marginal = run(precision)
    assert_close(
        value, 0.5 * (covariance.sum() + np.log(np.linalg.det(covariance) / np.linalg.det(K)))
    )
    assert_close(marginal.covariance[:, 0, 0], np.diag(covariance))
    # Two improper directions leave the determinant positive.
    assert not np.isfinite(run(np.array([1.0, 1, 1, -3, -3]))[0])


@pytest.mark.thorough
def test_engines_agree_with_pseudo_points():
    rows, losses = scattered()[0], []
    for engine in ("kalman", "scan", "cyclic_reduction"):
        parts = (rows, counts(rows)), separable(), known.Poisson(), 4
        model = MarkovSVGP(*parts, inference=PowerEP(), engine=engine)
        model.update_sites(2)
        losses.append(model.training_loss())
    assert_close(losses[1:], losses[:1] * 2)


def test_a_step_size_blends_natural_parameters():
    model = MarkovVGP((X, X), Matern32(), known.Gaussian(0.1), inference=CVI(0.25))
    model.update_sites(2)
    exact = gpflow.models.GPR((X, X), model.kernel, None, 0.1 / (1 - 0.75**2))
    assert_close(model.predict_f(X), exact.predict_f(X))


@pytest.mark.thorough
def test_new_parameters_that_make_the_sites_improper_are_reported_and_mended():
    Y = 0 * X
    Y[X.argmax()] = 0.7
    model = converge(
        MarkovVGP((X, Y), Matern32(1.0, 30.0), known.StudentT(0.2), inference=Laplace())
    )
    model.kernel.lengthscales.assign(1e-3)
    with pytest.raises(tf.errors.InvalidArgumentError, match="call update_sites"):
        model.training_loss()
    with pytest.raises(tf.errors.InvalidArgumentError, match="update_sites"):
        model.predict_f(X)
    assert model.update_sites(50).backoffs > 0
    assert np.isfinite(model.training_loss())


def test_looking_at_a_model_changes_nothing(tmp_path):
    rows = scattered()[0]
    model = converge(MarkovVGP((rows, labels(rows)), Matern32(active_dims=[0]), known.Bernoulli()))
    likelihood, expected = model.likelihood, model.predict_f(rows)
    model.likelihood = known.Softmax(2)  # The sites do not fit it, so it has the prior.
    assert_close(model.predict_f(rows)[1], np.ones((len(rows), 2)))
    assert model.trainable_variables
    stgp.save(model, tmp_path / "model")
    assert_close(stgp.load(tmp_path / "model").elbo(), model.elbo())
    model.likelihood = likelihood
    assert_close(model.predict_f(rows), expected)


def test_new_data_start_from_the_prior():
    model = converge(MarkovVGP((X, counts(X)), Matern32(), known.Poisson()))
    snapshot, expected = model.posterior(), model.predict_f(X)
    model.data = X[:9], counts(X)[:9]
    assert_close(model.predict_f(X)[1], np.ones_like(X))
    assert_close(snapshot.predict_f(X), expected)
    with pytest.raises(ValueError, match="row 2 is impossible"):
        snapshot.predict_log_density((X[:3], [[1], [np.nan], [-1]]))


@pytest.mark.parametrize(
    ("likelihood", "bad", "message"),
    [
        (known.Poisson(), -1, "whole numbers"),
        (stgp.likelihoods.NegativeBinomial(), 0.5, "whole numbers"),
        (known.Bernoulli(), 2, "labels 0 and 1"),
        (known.Bernoulli(), -1, "labels 0 and 1"),
        (known.Ordinal(np.zeros(1)), 2, "from 0 to 1"),
        (known.Softmax(3), 3, "from 0 to 2"),
        (known.Gamma(), 0, "above 0"),
        (known.Exponential(), -1, "from 0 up"),
        (known.Beta(), 1.5, "proportions"),
        (LogDensityOnly(), -1, "not finite"),
    ],
)
def test_targets_outside_the_support(likelihood, bad, message):
    Y = np.ones_like(X)
    Y[2], Y[[7, 30]] = np.nan, bad
    with pytest.raises(ValueError, match=rf"Y\[7, 0\].*row 7 is impossible.*{message}"):
        MarkovVGP((X, Y), Matern32(), likelihood)


@pytest.mark.parametrize(
    ("likelihood", "rule", "message"),
    [
        ("poisson", None, "GPflow likelihood object"),
        (known.Poisson(), "ep", "must be a rule"),
        (known.Poisson(binsize=np.ones_like(X)), None, "exposure_column"),
        (stgp.likelihoods.Poisson(exposure_column=3), None, "only 0 column"),
        (LogDensityOnly(), ExtendedEP(), "needs the _conditional_mean"),
        (known.StudentT(df=1.5), ExtendedEP(), "no finite variance"),
        (known.StudentT(df=2.0), ExtendedEP(), "no finite variance"),
        (known.MultiClass(2), Laplace(), "no slope"),
        (known.SwitchedLikelihood([known.Poisson()]), None, "only one column"),
    ],
)
def test_what_is_refused(likelihood, rule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MarkovVGP((X, np.ones_like(X)), Matern32(), likelihood, inference=rule)


def test_too_many_places_point_to_pseudo_points():
    rows = np.random.default_rng(0).uniform(size=(3000, 3))
    with pytest.raises(ValueError, match="3,000 distinct places.*MarkovSVGP"):
        MarkovVGP((rows, labels(rows)), separable(), known.Bernoulli())
