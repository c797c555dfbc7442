"""`VecchiaVGP` against `MarkovVGP`."""

import gpflow
import numpy as np
import pytest
from gpflow import likelihoods as known
from gpflow.kernels import White
from support import (
    assert_close,
    assert_same_objective,
    converge,
    counts,
    labels,
    queries,
    scattered,
    separable,
    stations,
)

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP
from tfp_stgp.inference.problems.sampled import SampledObjective
from tfp_stgp.models import MarkovVGP, VecchiaVGP

pytestmark = pytest.mark.slow

X = stations(30)[0]
CASES = {
    "Poisson, CVI": (counts(X), known.Poisson, CVI()),
    "Bernoulli, EP": (labels(X), known.Bernoulli, PowerEP(0.5)),
    "NegativeBinomial, EP": (counts(X), stgp.likelihoods.NegativeBinomial, PowerEP(1.0)),
    "Gamma, Laplace": (counts(X) + 0.5, known.Gamma, Laplace()),
    "Poisson, extended": (counts(X), known.Poisson, ExtendedEP()),
    "Poisson, statistical": (counts(X), known.Poisson, StatisticalEP()),
    "Exponential, CVI": (counts(X) + 0.5, known.Exponential, CVI()),
}


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("name", CASES)
def test_with_every_row_it_equals_markov(name):
    Y, likelihood, rule = CASES[name]
    Y = np.hstack([Y, np.where(np.arange(30)[:, None] % 4, Y[::-1], np.nan)])
    parts = (X, Y), separable() + White(0.1), likelihood(), gpflow.functions.Constant(0.3)
    model = converge(VecchiaVGP(*parts, inference=rule))
    markov = converge(MarkovVGP(*parts, inference=rule))
    assert_close(model.site_store.precision, markov.site_store.precision)
    assert_close(model.site_store.shift, markov.site_store.shift)
    assert_same_objective(model.training_loss, markov.training_loss, model.trainable_variables)
    assert_close(model.predict_y(queries(X)), markov.predict_y(queries(X)))
    if rule.stationary:
        sampled = SampledObjective(model.as_problem(), 30, 0)
        objectives = (lambda: sampled(model.as_problem())), markov.maximum_log_likelihood_objective
        assert_same_objective(*objectives, model.trainable_variables, 1e-7)


def test_a_fresh_model_is_the_prior_and_updates_follow_markov():
    order, Y = np.argsort(X[:, 0]), counts(X)
    early, late = order[:24], order[24:]
    parts = (X[early], Y[early]), separable(), known.Poisson()
    assert_close(VecchiaVGP(*parts).predict_f(X), [0 * Y, 0.96 + 0 * Y])
    ours, theirs = (
        converge(kind(*parts)).posterior().update(X[late], Y[late]).predict_f(queries(X))
        for kind in (VecchiaVGP, MarkovVGP)
    )
    assert_close(ours, theirs, 1e-5)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("rule", [CVI(), PowerEP(0.5)], ids=repr)
def test_heavy_tails_shrug_off_outliers_with_no_negative_site(rule):
    rows = scattered(300)[0]
    truth = np.sin(rows.sum(1, keepdims=True))
    Y = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    Y[::15] += 8
    model = VecchiaVGP((rows, Y), separable(), known.StudentT(0.1), inference=rule)
    assert model.update_sites(300).change < 1e-4
    assert np.min(model.site_store.precision) >= 0
    assert np.sqrt(np.mean((model.predict_f(rows)[0] - truth) ** 2)) < 0.1


def test_what_is_refused():
    with pytest.raises(ValueError, match="one latent value"):
        VecchiaVGP((X, labels(X)), separable(), known.Softmax(2))
    with pytest.raises(ValueError, match="update_sites"):
        VecchiaVGP((X, labels(X)), separable(), known.Bernoulli()).forward_pass()
