"""`SwitchedLikelihood`, against GPflow's dense models."""

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.kernels import Coregion, Matern32
from gpflow.likelihoods import SwitchedLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    assert_close,
    assert_same_objective,
    counts,
    labels,
    natural_gradients,
    queries,
    series,
)

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP
from tfp_stgp.models import MarkovSVGP, MarkovVGP, VecchiaVGP
from tfp_stgp.training.minibatches import MinibatchStepper

pytestmark = pytest.mark.usefixtures("exact_distances")
RULES = [CVI(), PowerEP(), Laplace(), ExtendedEP(), StatisticalEP(0.5)]


def converge(model):
    """Stop short of rounding error, which latent values in the thousands would never reach."""
    assert model.settle_sites(300, 1e-8).change <= 1e-8
    return model


def three_kinds():
    return SwitchedLikelihood([known.Gaussian(0.2), known.Poisson(), known.Bernoulli()])


def mixed_rows(count=30):
    X, Y = series(count)
    index = np.arange(count)[:, None] % 3
    return X, np.hstack([np.choose(index, [Y, counts(X), labels(X)]), index])


def fitted_vgp(data, kernel, likelihood):
    dense = gpflow.models.VGP(data, kernel, likelihood)
    natural_gradients(dense, dense.training_loss, size=0.3)
    return dense


MODELS = {
    "exact": MarkovVGP,
    "dense": lambda *parts: MarkovVGP(*parts, engine="dense"),
    "inducing times": lambda data, *parts: MarkovSVGP(data, *parts, inducing_times=data[0][:, 0]),
    "neighbours": lambda *parts: VecchiaVGP(*parts, neighbours=40),
}


@pytest.mark.slow
@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", MODELS)
def test_the_bound_its_gradient_and_predictions_equal_gpflows_vgp(name):
    (X, Y), kernel, likelihood = mixed_rows(), Matern32(0.8, 1.5), three_kinds()
    dense = fitted_vgp((X, Y), kernel, likelihood)
    gaps = np.array([[np.nan, 1.0], [np.nan, np.nan]])  # A missing row needs no likelihood.
    data = np.vstack([X[:2] + 0.1, X]), np.vstack([gaps, Y])
    model = converge(MODELS[name](data, kernel, likelihood))
    assert (model.num_latent_gps, model.row_count) == (1, 30)
    assert_same_objective(model.elbo, dense.elbo, model.trainable_variables, 1e-4)
    assert_close(model.predict_f(queries(X)), dense.predict_f(queries(X)), 1e-4)
    assert_close(model.predict_y(X), dense.predict_y(X), 1e-4)
    expected = np.append([0, 0], dense.predict_log_density((X, Y)))
    assert_close(model.predict_log_density(data), expected, 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*MODELS, "pseudo-points"])
def test_coregion_with_a_noise_for_each_output_equals_exact_regression(name):
    X, Y = series()
    index = (np.arange(len(X))[:, None] % 3 == 0) * 1.0
    X, Y = np.hstack([X, index]), np.where(index, -2 * Y, Y)
    kernel = Matern32(active_dims=[0]) * Coregion(2, 1, active_dims=[1])
    kernel.kernels[1].W.assign([[1.0], [-1.5]])
    likelihood = SwitchedLikelihood([known.Gaussian(0.1), known.Gaussian(0.4)])
    build = MODELS.get(name, lambda *parts: MarkovSVGP(*parts, [[0.0], [1.0]]))
    model = converge(build((X, np.hstack([Y, index])), kernel, likelihood))
    noises = [gpflow.functions.Constant(x) for x in (0.1, 0.4)]
    noise = known.Gaussian(gpflow.functions.SwitchedFunction(noises))
    dense = gpflow.models.GPR((X, Y), kernel, likelihood=noise)
    objectives = model.elbo, dense.log_marginal_likelihood
    assert_same_objective(*objectives, kernel.trainable_variables, 1e-6)
    other = np.hstack([X[:, :1], 1 - index])
    assert_close(model.predict_f(other), dense.predict_f(other), 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_every_rule_treats_equal_parts_as_one_likelihood(rule):
    X = series(20)[0]
    Y = np.hstack([counts(X), counts(X, seed=1)])
    Y[[2, 5], [0, 1]] = np.nan
    indexed = np.hstack([Y, np.arange(20)[:, None] % 2])
    likelihood = SwitchedLikelihood([known.Poisson(), known.Poisson(), known.Bernoulli()])
    model = MarkovVGP((X, indexed), Matern32(), likelihood, inference=rule)
    plain = MarkovVGP((X, Y), Matern32(), known.Poisson(), inference=rule)
    for step in (lambda x: x.forward_pass(), converge):
        step(model), step(plain)
        assert_close(model.training_loss(), plain.training_loss(), 1e-6)
        assert_close(model.predict_f(X), plain.predict_f(X), 1e-6)
    assert_close(model.predict_log_density((X, indexed)), plain.predict_log_density((X, Y)), 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("rule", RULES, ids=lambda rule: type(rule).__name__)
def test_a_part_never_sees_the_scale_or_the_exposure_of_anothers_rows(rule):
    times, values = series(20)
    index = np.arange(20)[:, None] % 2 * 1.0
    X, Y = np.hstack([times, index]), np.where(index, counts(times), 2000 + values)
    parts = [known.Gaussian(0.1), stgp.likelihoods.Poisson(exposure_column=1)]
    kernel = Matern32(active_dims=[0]) * Coregion(2, 1, active_dims=[1])
    kernel.kernels[1].W.assign([[0.0], [0.0]])  # The two outputs are then independent.
    shared = {"mean_function": lambda X: 2000 * (1 - X[:, 1:]), "inference": rule}
    data = X, np.hstack([Y, index])
    model = converge(MarkovVGP(data, kernel, SwitchedLikelihood(parts), **shared))
    apart = [
        converge(MarkovVGP((X[number::2], Y[number::2]), kernel, part, **shared))
        for number, part in enumerate(parts)
    ]
    variables = (*kernel.kernels[0].trainable_variables, *parts[0].trainable_variables)
    assert_same_objective(
        model.training_loss, lambda: sum(x.training_loss() for x in apart), variables, 1e-6
    )
    expected = apart[1].predict_log_density((X[1::2], Y[1::2]))
    assert_close(model.predict_log_density(data)[1::2], expected, 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model_class", "count", "options"),
    [(MarkovVGP, 600, {}), (MarkovVGP, 600, {"batch_size": 200}), (VecchiaVGP, 600, {})],
)
def test_a_fit_learns_each_parts_noise(model_class, count, options):
    random = np.random.default_rng(0)
    X, index = random.uniform(0, 20, (count, 1)), random.integers(0, 2, (count, 1))
    Y = np.sin(X) + np.where(index, 0.6, 0.2) * random.normal(size=X.shape)
    likelihood = SwitchedLikelihood([known.Gaussian(0.2), known.Gaussian(0.2)])
    model = model_class((X, np.hstack([Y, index])), Matern32(), likelihood)
    stgp.fit(model, progress=False, **options)
    deviations = [part.variance.numpy() ** 0.5 for part in likelihood.likelihoods]
    np.testing.assert_allclose(deviations, [0.2, 0.6], rtol=0.15)


@pytest.mark.thorough
def test_batches_and_samples_of_rows_keep_their_choices():
    X, Y = mixed_rows()
    model = converge(MarkovVGP((X, Y), Matern32(), three_kinds()))
    assert_close(
        MinibatchStepper(model, None, 30).estimate_from_rows(tf.range(30))[0], model.elbo(), 1e-6
    )
    timeline, rows = model.as_problem().timeline, np.array([1, 4, 20])
    assert_close(timeline.of_rows(rows).choices, Y[np.argsort(X[:, 0])][rows, 1:])


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["exact", "neighbours"])
def test_it_is_saved_exported_and_updated(name, tmp_path):
    X, Y = mixed_rows()
    model = converge(MODELS[name]((X, Y), Matern32(), three_kinds()))
    stgp.save(model, tmp_path / "saved")
    loaded, density = stgp.load(tmp_path / "saved"), model.predict_log_density((X, Y))
    assert_close(loaded.data[1], Y)
    assert_close(loaded.predict_log_density((X, Y)), density)
    stgp.export(model, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert_close(served.predict(X)["y_mean"], model.predict_y(X)[0])
    assert_close(served.log_density(X, Y)["log_density"], density)
    for row, message in ([0.5, 1.0], "counts"), ([1.0, 3.0], "from 0 to 2"):
        with pytest.raises(tf.errors.InvalidArgumentError, match=message):
            served.log_density(X[:1], np.array([row]))
    # One more Gaussian reading moves its own marginal as Bayes's rule says.
    later, posterior = np.array([[10.5]]), model.posterior()
    mean, variance = posterior.predict_f(later)
    assert posterior.update(later, [[np.nan, 1.0]]) is posterior
    updated = posterior.update(later, [[2.0, 0.0]]).predict_f(later)[0]
    assert_close(updated, mean + variance / (variance + 0.2) * (2 - mean), 1e-6)


@settings(max_examples=10)
@given(st.integers(0, 29), st.sampled_from([-1.0, 0.5, 3.0, np.nan]))
def test_a_row_that_picks_no_likelihood_is_named(row, index):
    X, Y = mixed_rows()
    Y[row, 1] = index
    with pytest.raises(ValueError, match=rf"Y\[{row}, 1\].*whole numbers from 0 to 2"):
        MarkovVGP((X, Y), Matern32(), three_kinds())


def test_what_is_refused():
    class Tempered(SwitchedLikelihood):
        def _scalar_log_prob(self, X, F, Y):
            return 0.5 * super()._scalar_log_prob(X, F, Y)

    X, Y = mixed_rows()
    for targets, likelihood, message in [
        (Y[:, :1], three_kinds(), "only one column"),
        (Y * [np.nan, 1], three_kinds(), "Nothing is observed"),
        (Y - [0.5, 0], three_kinds(), "row 1 is impossible. Poisson takes counts"),
        (Y, SwitchedLikelihood([known.Softmax(3)]), "holds a Softmax"),
        (Y, SwitchedLikelihood([three_kinds()]), "flat list"),
        (Y, Tempered(three_kinds().likelihoods), "overrides `_scalar_log_prob`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            MarkovVGP((X, targets), Matern32(), likelihood)
    with pytest.raises(TypeError, match="MarkovVGP"):
        stgp.models.MarkovGPR((X, Y), Matern32(), likelihood=three_kinds())
    table = pd.DataFrame({"t": X[:, 0], "y": Y[:, 0]})
    with pytest.raises(TypeError, match="use stgp.models.MarkovVGP"):
        stgp.fit_table(table, time="t", target="y", likelihood=three_kinds())
