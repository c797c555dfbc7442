"""The table of GPflow's tutorials in `docs/gpflow.md` is true.

Each step takes a function from the name of one of GPflow's models to the class that stands in for
it. A step that works checks its answer. One that does not must name the table's alternative.
"""

import re
import warnings
from pathlib import Path

import gpflow
import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import functions, inducing_variables, kernels, likelihoods, utilities
from gpflow.kernels import Matern12
from support import assert_close, converge, labels, natural_gradients, series

import tfp_stgp as stgp

X, Y = series(12)
GROUP = np.arange(12.0)[:, None] % 2
WIDE, CLASSES = np.hstack([X, GROUP]), np.digitize(Y, [-0.4, 0.4]) * 1.0
STEPS = {}


def step(name):
    return lambda function: STEPS.setdefault(name, function)


def regression(model_class, kernel=None, inputs=X, tolerance=1e-6, **options):
    """Return a GPR, once it has been shown to have GPflow's loss and predictions."""
    model = model_class("GPR")((inputs, Y), kernel=kernel or Matern12(), **options)
    dense = gpflow.models.GPR(
        (inputs, Y), model.kernel, model.mean_function, likelihood=model.likelihood
    )
    assert_close(model.training_loss(), dense.training_loss(), tolerance)
    assert_close(model.predict_y(inputs[:3]), dense.predict_y(inputs[:3]), tolerance)
    return model


def variational(model_class, data, likelihood, kernel=None, reference=None):
    """Check that a VGP converges to GPflow's bound and predictions."""
    model = model_class("VGP")(data, kernel=kernel or Matern12(), likelihood=likelihood)
    dense = gpflow.models.VGP(data, model.kernel, reference or likelihood)
    natural_gradients(dense, dense.training_loss, size=0.2)
    assert_close(converge(model).elbo(), dense.elbo(), 1e-3)
    assert_close(model.predict_f(data[0]), dense.predict_f(data[0]), 1e-3)


def classifier(model_class):
    return model_class("VGP")((X, labels(X)), Matern12(), likelihoods.Bernoulli())


@step("GPR, trained by Scipy")
def _(model_class, _):
    model = regression(model_class, kernels.SquaredExponential(), tolerance=1e-4)
    dense = gpflow.models.GPR((X, Y), kernels.SquaredExponential())
    results = [
        gpflow.optimizers.Scipy().minimize(x.training_loss, x.trainable_variables)
        for x in (model, dense)
    ]
    assert_close(results[0].fun, results[1].fun, 1e-3)


@step("sums and products of Matérn, Cosine, Constant and White")
def _(model_class, _):
    regression(model_class, Matern12() * kernels.Cosine() + kernels.Constant() + kernels.White())


@step("RationalQuadratic, ArcCosine and Polynomial")
def _(model_class, _):
    regression(
        model_class, kernels.RationalQuadratic() + kernels.ArcCosine() + kernels.Polynomial()
    )


@step("Linear times another kernel")
def _(model_class, _):
    regression(model_class, kernels.Linear() * Matern12())


@step("one kernel over several columns")
def _(model_class, _):
    regression(model_class, Matern12(lengthscales=[1.0, 2.0]), WIDE)


@step("a kernel of your own")
def _(model_class, _):
    class Bump(kernels.Kernel):
        def K(self, X, X2=None):
            return 1 / (1 + tf.square(X - tf.transpose(X if X2 is None else X2)))

        def K_diag(self, X):
            return tf.ones_like(X[:, 0])

    regression(model_class, Bump())


@step("GPflow's functions, and a Keras network")
def _(model_class, _):
    regression(model_class, mean_function=functions.Linear([[0.3]], 0.1) + functions.Polynomial(2))
    layer = keras.layers.Dense(1, dtype="float64")
    layer.build([None, 1])
    assert len(regression(model_class, mean_function=layer).trainable_variables) == 5


@step("priors, transforms, set_trainable and Adam")
def _(model_class, _):
    kernel, bounds = Matern12(), np.float64([0.5, 3])
    kernel.lengthscales = gpflow.Parameter(1.0, transform=tfp.bijectors.Sigmoid(*bounds))
    kernel.lengthscales.prior = tfp.distributions.Gamma(*bounds)
    gpflow.set_trainable(kernel.variance, False)
    model, adam = regression(model_class, kernel), gpflow.keras.tf_keras.optimizers.Adam(0.1)
    before = model.training_loss()
    adam.minimize(model.training_loss, model.trainable_variables)
    assert model.training_loss() < before and kernel.variance.numpy() == pytest.approx(1)


@step("SGPR on one column")
def _(model_class, _):
    model_class("SGPR")((X, Y), kernel=Matern12(), inducing_variable=X[:4])


@step("inducing points in every column")
def _(model_class, _):
    kernel = Matern12(active_dims=[0]) * Matern12(active_dims=[1])
    model_class("SGPR")((WIDE, Y), kernel=kernel, inducing_variable=WIDE[:4])


@step("VGP with Bernoulli")
def _(model_class, _):
    variational(model_class, (X, labels(X)), likelihoods.Bernoulli())


@step("VGP, trained by Scipy")
def _(model_class, _):
    model = classifier(model_class)
    # AutoGraph would wrap the warning, which the test turns into an error.
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, compile=False
    )


@step("Monitor and TensorBoard")
def _(model_class, folder):
    model, losses = regression(model_class), []
    tasks = [
        gpflow.monitor.ModelToTensorBoard(str(folder), model),
        gpflow.monitor.ExecuteCallback(lambda: losses.append(model.training_loss())),
    ]
    monitor = gpflow.monitor.Monitor(gpflow.monitor.MonitorTaskGroup(tasks))
    gpflow.optimizers.Scipy().minimize(
        model.training_loss,
        model.trainable_variables,
        step_callback=monitor,
        compile=False,
        options={"maxiter": 2},
    )
    assert losses[1] < losses[0] and any(folder.iterdir())


@step("checkpoints and multiple_assign")
def _(model_class, folder):
    model = regression(model_class, noise_variance=0.3)
    restored, assigned = (model_class("GPR")((X, Y), Matern12()) for _ in range(2))
    path = tf.train.Checkpoint(model=model).save(folder / "checkpoint")
    tf.train.Checkpoint(model=restored).restore(path)
    utilities.multiple_assign(assigned, utilities.parameter_dict(model))
    for other in (restored, assigned):
        assert_close(other.training_loss(), model.training_loss())


@step("tf.saved_model.save")
def _(model_class, folder):
    model = model_class("GPR")((X, Y), Matern12())
    model.served = tf.function(model.predict_y, [tf.TensorSpec([None, 1], tf.float64)])
    tf.saved_model.save(model, folder)
    loaded, dense = tf.saved_model.load(folder), gpflow.models.GPR((X, Y), Matern12())
    assert_close(loaded.served(X[:3]), dense.predict_y(X[:3]), 1e-6)


@step("ChangePoints")
def _(model_class, _):
    regression(model_class, kernels.ChangePoints([Matern12(), kernels.Constant()], [5.0]))


@step("Convolutional")
def _(model_class, _):
    images = np.random.default_rng(0).uniform(size=(12, 9))
    regression(model_class, kernels.Convolutional(Matern12(), [3, 3], [2, 2]), images)


@step("Coregion with SwitchedLikelihood")
def _(model_class, _):
    kernel = Matern12(active_dims=[0]) * kernels.Coregion(2, 1, active_dims=[1])
    noises = likelihoods.SwitchedLikelihood([likelihoods.Gaussian(0.3), likelihoods.Gaussian()])
    variational(model_class, (WIDE, np.hstack([Y, GROUP])), noises, kernel)


@step("posterior()")
def _(model_class, _):
    model = regression(model_class)
    assert_close(model.posterior().predict_f(X[:3]), model.predict_f(X[:3]))


@step("SVGP without its data")
def _(model_class, _):
    model_class("SVGP")(Matern12(), likelihoods.Gaussian(), X[:4], num_data=12)


@step("a loss over minibatches")
def _(model_class, _):
    batches = iter(tf.data.Dataset.from_tensor_slices((X, Y)).batch(4))
    classifier(model_class).training_loss_closure(batches)


@step("GPLVM")
def _(model_class, _):
    model_class("BayesianGPLVM")


@step("HeteroskedasticTFPConditional")
def _(model_class, _):
    kernel = kernels.SeparateIndependent([Matern12(), Matern12(0.3)])
    likelihood = likelihoods.HeteroskedasticTFPConditional()
    model = converge(model_class("VGP")((X, Y), kernel, likelihood))
    shared = inducing_variables.SharedIndependentInducingVariables(
        inducing_variables.InducingPoints(X)
    )
    dense = gpflow.models.SVGP(kernel, likelihood, shared, num_latent_gps=2)
    natural_gradients(dense, lambda: dense.training_loss((X, Y)), size=0.2)
    # GPflow's posterior keeps the two latents independent, so its bound is a little lower.
    assert 0 < model.elbo() - dense.elbo((X, Y)) < 0.05 * len(X)


@step("HMC over the parameters")
def _(model_class, _):
    ours = regression(model_class)
    for parameter in ours.trainable_parameters:
        parameter.prior = tfp.distributions.Gamma(np.float64(2), np.float64(2))
    start, draws = utilities.read_values(ours), []
    for model in ours, gpflow.models.GPR((X, Y), ours.kernel, likelihood=ours.likelihood):
        utilities.multiple_assign(ours, start)
        helper = gpflow.optimizers.SamplingHelper(
            model.log_posterior_density, ours.trainable_parameters
        )
        sampler = tfp.mcmc.HamiltonianMonteCarlo(helper.target_log_prob_fn, 0.1, 2)
        state = helper.current_state
        draws.append(sampler.one_step(state, sampler.bootstrap_results(state), seed=[0, 1])[0])
    assert_close(*draws, 1e-5)


@step("GPMC and SGPMC")
def _(model_class, _):
    model_class("GPMC")


@step("MultiClass")
def _(model_class, _):
    model = model_class("VGP")((X, CLASSES), Matern12(), likelihoods.MultiClass(3))
    model.update_sites(30)
    assert np.mean(np.argmax(model.predict_y(X)[0], 1) == CLASSES[:, 0]) > 0.8


@step("the argument num_latent_gps")
def _(model_class, _):
    model_class("VGP")((X, CLASSES), Matern12(), likelihoods.MultiClass(3), num_latent_gps=3)


@step("LinearCoregionalization and its kin")
def _(model_class, _):
    kernel = kernels.LinearCoregionalization([Matern12()], np.array([[1.0], [-2.0]]))
    model = model_class("GPR")((X, np.hstack([Y, -Y])), kernel)
    root = tf.linalg.cholesky(tf.reshape(kernel(X, full_cov=True), [24, 24]) + np.eye(24))
    density = tfp.distributions.MultivariateNormalTriL(scale_tril=root)
    assert_close(
        model.log_marginal_likelihood(), density.log_prob(np.hstack([Y, -Y]).ravel()), 1e-6
    )


@step("other kinds of inducing variable")
def _(model_class, _):
    points = inducing_variables.InducingPoints(GROUP[:2])
    shared = inducing_variables.SharedIndependentInducingVariables(points)
    kernel = Matern12(active_dims=[0]) * Matern12(active_dims=[1])
    model_class("SVGP")((WIDE, Y), kernel, likelihoods.Gaussian(), shared)


@step("NaturalGradient on q_mu and q_sqrt")
def _(model_class, _):
    model = classifier(model_class)
    gpflow.optimizers.NaturalGradient(1.0).minimize(
        model.training_loss, [(model.q_mu, model.q_sqrt)]
    )


@step("Ordinal")
def _(model_class, _):
    class FiniteBins(likelihoods.ScalarLikelihood):
        """GPflow's own outer bins end at infinity, where TensorFlow 2.21's erf is NaN."""

        def _scalar_log_prob(self, X, F, Y):
            edges, bins = np.array([-40, -0.5, 0.5, 40]), tf.cast(Y, tf.int32)
            low, high = (
                likelihoods.utils.inv_probit(tf.gather(edges, bins + x) - F) for x in (0, 1)
            )
            return tf.math.log(high - low + 1e-6)

    ordinal = likelihoods.Ordinal(np.array([-0.5, 0.5]))
    variational(model_class, (X, CLASSES), ordinal, reference=FiniteBins())


@step("noise that is a function of X")
def _(model_class, _):
    by_group = functions.SwitchedFunction([functions.Constant(0.4), functions.Polynomial(1)])
    likelihood = likelihoods.Gaussian(scale=by_group)
    regression(model_class, Matern12(active_dims=[0]), WIDE, likelihood=likelihood)


@step("a function that holds each row's noise")
def _(model_class, _):
    class ByRow(functions.Function):
        def __call__(self, X):
            return tf.constant(0.1 + GROUP)

    regression(model_class, likelihood=likelihoods.Gaussian(ByRow()))


def table():
    """Return (step, prefix, the table's claim) for each cell."""
    page = (Path(__file__).parents[1] / "docs" / "gpflow.md").read_text()
    lines = re.search(r"\| tutorial \|.*?(?=\n\n|\Z)", page, re.DOTALL)[0].splitlines()
    (_, _, *prefixes), _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in lines
    )
    return [
        (re.sub(r"`|\[|\]\(.*?\)", "", name), prefix.strip("`"), claim)
        for _, name, *claims in rows
        for prefix, claim in zip(prefixes, claims, strict=True)
    ]


def run(name, prefix, folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=RuntimeWarning, message="The sites")
        STEPS[name](lambda model: getattr(stgp.models, prefix + model), folder)


def test_the_table_lists_every_step():
    assert sorted(name for name, _, _ in table()) == sorted(2 * list(STEPS))


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "prefix"), [x[:2] for x in table() if x[2] == "works"])
def test_what_works_gives_the_right_answer(name, prefix, tmp_path):
    run(name, prefix, tmp_path)


@pytest.mark.parametrize(("name", "prefix", "claim"), [x for x in table() if x[2] != "works"])
def test_what_does_not_work_gives_the_alternative(name, prefix, claim, tmp_path):
    verdict, alternative = claim.split(": ", 1)
    kinds = {"refused": (AttributeError, TypeError, ValueError), "warns": RuntimeWarning}
    with pytest.raises(kinds[verdict]) as raised:
        run(name, prefix, tmp_path)
    for words in re.findall("`(.*?)`", alternative) or [alternative]:
        assert words in str(raised.value)
