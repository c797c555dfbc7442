"""An eager call on a few hundred rows compiles nothing, and gives the filter's answers."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Constant, Cosine, Matern12, Matern32, Matern52, Periodic, White
from support import Separable, assert_close, assert_equals_dense, series, stations

import tfp_stgp as stgp
from tfp_stgp.foundations import xla
from tfp_stgp.models import small_problems


@pytest.fixture(autouse=True)
def as_users_have_it(monkeypatch):
    monkeypatch.setattr(small_problems, "MOST_ROWS", 300)


def engine_of(kernel, data=None, **options):
    model = stgp.models.MarkovGPR(data or series(), kernel, **options)
    return model._quickest_problem().method.engine


@pytest.mark.parametrize(
    "kernel, data",
    [
        (lambda: Matern52() * Cosine() + Constant() + White(0.1), series()),
        (lambda: Separable(Matern32(), Matern12()) + Separable(Matern12(), Matern52()), stations()),
    ],
)
def test_a_small_model_is_fitted_and_asked_without_compiling(
    kernel, data, monkeypatch, exact_distances
):
    monkeypatch.setattr(xla.Executable, "__call__", None)
    X, Y = data
    Y = np.where(np.arange(len(Y))[:, None] % 7, Y, np.nan)
    model = stgp.models.MarkovGPR((X, Y), kernel(), gpflow.mean_functions.Constant(0.2), 0.1)
    assert_equals_dense(model, X[:9] + 0.1)
    assert stgp.fit(model, max_steps=2, progress=False).steps == 2


def test_the_answers_and_the_seeded_draws_are_the_filters():
    X, Y = series()
    X, Xnew = X + 1.7e9, np.linspace(-1, 11, 6)[:, None] + 1.7e9
    small, filtered = (
        stgp.models.MarkovGPR((X, Y), Matern32(), noise_variance=0.1, engine=engine)
        for engine in ("auto", "kalman")
    )
    for ask in (
        lambda model: model.log_marginal_likelihood(),
        lambda model: model.predict_y(Xnew),
        lambda model: model.predict_log_density((Xnew, Y[:6])),
        lambda model: model.predict_components(Xnew),
        lambda model: model.predict_f_samples(Xnew, 2, seed=1),
    ):
        assert_close(ask(small), ask(filtered), 1e-10)


def test_the_filter_is_kept_wherever_a_dense_factor_would_differ_or_be_slower():
    assert engine_of(Matern32()) == "dense"
    assert engine_of(Matern32(), engine="kalman") == "kalman"
    assert engine_of(Matern32(), series(301)) == "auto"
    assert engine_of(Matern32(), noise_variance=2e-6) == "auto"
    assert engine_of(Matern32() * Periodic(gpflow.kernels.SquaredExponential())) == "auto"
    model, seen = stgp.models.MarkovGPR(series(), Matern32()), []
    tf.function(lambda: seen.append(model._quickest_problem().method.engine), autograph=False)()
    assert seen == ["auto"]
