import gpflow
import numpy as np
import pytest
import scipy.linalg
import support
import tensorflow as tf
from gpflow.kernels import (
    Constant,
    Exponential,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    SquaredExponential,
    White,
)
from hypothesis import given
from hypothesis import strategies as st
from support import (
    Separable,
    assert_close,
    assert_equals_dense,
    assert_same_objective,
    dense_twin,
    queries,
    series,
    stations,
)

from tfp_stgp.models import MarkovGPR

LAYOUTS = {
    "series": (series, lambda: Matern32(0.8, 1.5)),
    "stations": (stations, support.separable),
}


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize(
    "kernel",
    [
        Matern52(0.7, 1.3),
        Constant(0.7),
        Matern32(0.5, 2.0) + White(0.2),
        Matern32() * Exponential(0.5, 3.0) + Constant(2.0),
    ],
    ids=["Matern52", "Constant", "with White", "sum of products"],
)
def test_series_equals_gpflow(kernel):
    X, Y = series()
    X = np.round(X * 64) / 64  # At these, GPflow's squared distances have no rounding error.
    assert_equals_dense(MarkovGPR((X, Y), kernel, noise_variance=0.1), queries(X))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    "kernel",
    [
        Separable(Matern32(), SquaredExponential(lengthscales=300.0)),
        Separable(Matern32(), Linear() + White(0.3)),
        Matern32(active_dims=[0]) + Matern52(0.5, active_dims=[1, 2]),
    ],
    ids=["nearly singular space", "low rank and White", "time alone plus space alone"],
)
def test_stations_equal_gpflow(kernel):
    X, Y = stations()
    assert_equals_dense(MarkovGPR((X, Y), kernel, noise_variance=0.1), queries(X))


@pytest.mark.thorough
def test_many_stations_and_two_terms_equal_gpflow():
    X, Y = stations(300, places=27)
    kernel = support.separable() + Separable(Matern32(0.3, 5.0), Matern52())
    Xnew = np.vstack([queries(X), np.column_stack([np.full(70, 2.0), X[:70, 1:] + 0.1])])
    assert_equals_dense(MarkovGPR((X, Y), kernel, noise_variance=0.1), Xnew)


@pytest.mark.parametrize("case", support.AWKWARD)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.usefixtures("exact_distances")
def test_awkward_inputs(layout, case):
    make_data, make_kernel = LAYOUTS[layout]
    X, Y, noise, origin = support.awkward(*make_data())[case]
    assert_equals_dense(MarkovGPR((X, Y), make_kernel(), noise_variance=noise), queries(X), origin)


def test_one_row():
    X, Y = series(1)
    assert_equals_dense(MarkovGPR((X, Y), Matern32()), queries(X))


def test_white_alone():
    X, Y = series()
    model = MarkovGPR((X, Y), White(0.4))
    assert_close(model.log_marginal_likelihood(), dense_twin(model).log_marginal_likelihood())


def test_covariates_reach_the_mean_and_the_noise_but_make_no_places():
    X, Y = stations()
    X = np.column_stack([X, np.random.default_rng(2).uniform(size=len(X))])
    kernel = Separable(Matern32(), SquaredExponential(active_dims=[0, 1]))
    mean = gpflow.mean_functions.Linear(np.array([[0.1], [0.0], [0.2], [-0.7]]), [0.3])
    likelihood = gpflow.likelihoods.Gaussian(
        scale=gpflow.functions.Linear(np.array([[0.02], [0], [0], [0.3]]), [0.2])
    )
    model = MarkovGPR((X, Y), kernel, mean, likelihood=likelihood)
    assert model.as_problem().timeline.grid_shape[1] == support.STATIONS
    assert_equals_dense(model, queries(X))
    assert_close(model.predict_y(X)[1], dense_twin(model).predict_y(X)[1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_column_has_its_own_gaps_and_noise(layout):
    (X, Y), kernel = LAYOUTS[layout][0](), LAYOUTS[layout][1]()
    Y = np.hstack([Y, Y**2, np.nan * Y])
    Y[::3, 0] = Y[:5, 1] = np.nan
    model = MarkovGPR((X, Y), kernel, noise_variance=[0.1, 0.3, 1.0])
    apart = [
        dense_twin(MarkovGPR((X, Y[:, [p]]), kernel, noise_variance=v))
        for p, v in enumerate([0.1, 0.3])
    ]
    total = lambda: sum(m.log_marginal_likelihood() for m in apart)  # noqa: E731
    assert_same_objective(model.log_marginal_likelihood, total, kernel.trainable_variables)
    Xnew = queries(X)
    prior = np.zeros((len(Xnew), 1)), kernel(Xnew, full_cov=False)[:, None]
    for ours, *theirs in zip(
        model.predict_f(Xnew), *(m.predict_f(Xnew) for m in apart), prior, strict=True
    ):
        assert_close(ours, np.hstack(theirs))


@given(
    rows=st.lists(
        st.tuples(st.integers(0, 40), st.floats(-3, 3) | st.just(np.nan)), min_size=1, max_size=30
    ),
    lengthscale=st.floats(0.05, 50),
    noise=st.floats(1e-3, 10),
)
def test_any_small_series_equals_gpflow(rows, lengthscale, noise):
    X, Y = np.hsplit(np.array([*rows, (3, 1.0)]), 2)
    model = MarkovGPR((X / 4, Y), Matern32(lengthscales=lengthscale), noise_variance=noise)
    assert_equals_dense(model, queries(X / 4))


def test_a_long_series_in_lanes_equals_a_banded_solver():
    """Matérn-1/2 on a well-spaced grid has a tridiagonal precision that is safe to use."""
    random, count, noise = np.random.default_rng(0), 40_000, 0.2
    gaps, Y = random.uniform(0.05, 1, count), random.normal(size=(count, 1))
    X = np.cumsum(gaps)[:, None]

    def banded(variance, lengthscale):
        decay = np.exp(-np.diff(X[:, 0]) / lengthscale)
        precision = 1 / (variance * np.r_[1, 1 - decay**2])
        diagonal = precision + np.r_[decay**2 * precision[1:], 0] + 1 / noise
        root = scipy.linalg.cholesky_banded([np.r_[0, -decay * precision[1:]], diagonal])
        mean = scipy.linalg.cho_solve_banded((root, False), Y / noise)
        logs = (
            2 * np.log(root[1]).sum() - np.log(precision).sum() + count * np.log(2 * np.pi * noise)
        )
        return -0.5 * (logs + np.sum(Y * (Y - mean)) / noise), mean

    model = MarkovGPR((X, Y), Matern12(0.8, 1.5), noise_variance=noise)
    variable = model.kernel.lengthscales.unconstrained_variable
    value, gradient = support.value_and_gradient(model.log_marginal_likelihood, [variable])
    assert_close(value, banded(0.8, 1.5)[0], 1e-12)
    slope = (banded(0.8, 1.5 + 1e-4)[0] - banded(0.8, 1.5 - 1e-4)[0]) / 2e-4
    assert_close(gradient[0], slope * tf.sigmoid(variable), 1e-7)
    assert_close(model.predict_f(X)[0], banded(0.8, 1.5)[1])


def test_loss_and_prediction_compile_with_xla():
    X, Y = stations()
    model, Xnew = MarkovGPR((X, Y), support.separable()), tf.constant(queries(X))

    def everything(model):
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return loss, *tape.gradient(loss, model.trainable_variables), *model.predict_f(Xnew)

    compiled = tf.function(lambda: everything(model), jit_compile=True)
    for ours, theirs in zip(compiled(), everything(dense_twin(model)), strict=True):
        assert_close(ours, theirs)


@pytest.mark.thorough
def test_second_derivatives_equal_gpflow():
    model = MarkovGPR(series(), Matern32(), noise_variance=0.1)

    def slope(model):
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return tf.add_n(tape.gradient(loss, model.trainable_variables))

    assert_same_objective(
        lambda: slope(model), lambda: slope(dense_twin(model)), model.trainable_variables
    )


def test_new_data_and_a_new_kernel_are_picked_up():
    X, Y = stations()
    model = MarkovGPR((X[:20], Y[:20]), Matern32(active_dims=[0]))
    model.data = X, Y
    model.kernel = support.separable()
    assert_equals_dense(model, queries(X))


def test_float32_keeps_timestamps_whole():
    X, Y = series(500)
    expected = MarkovGPR((X, Y), Matern32(), noise_variance=0.1)
    value, mean = expected.log_marginal_likelihood(), expected.predict_f(X)[0]
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        model = MarkovGPR((X + 1.7e9, Y), Matern32(), noise_variance=0.1)
        assert model.log_marginal_likelihood().dtype == tf.float32
        assert_close(model.log_marginal_likelihood(), value, 1e-4)
        assert_close(model.predict_f(X + 1.7e9)[0], mean, 1e-4)
