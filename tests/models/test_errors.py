import gpflow
import numpy as np
import pandas as pd
import pytest
import support
import tensorflow as tf
from gpflow.kernels import ChangePoints, Matern32, RationalQuadratic, SquaredExponential, White
from support import Separable

from tfp_stgp.models import MarkovGPR, MarkovSGPR

X, Y = support.stations()


def spoiled(array, value):
    array = array.copy()
    array[7, -1] = value
    return array


@pytest.mark.parametrize(
    "build", [MarkovGPR, lambda *a, **k: MarkovSGPR(*a, 3, **k)], ids=["GPR", "SGPR"]
)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": (spoiled(X, np.nan), Y)}, r"X\[7, 2\] is nan.*finite"),
        ({"data": (spoiled(X, np.inf), Y)}, r"X\[7, 2\] is inf"),
        ({"data": (X, spoiled(Y, -np.inf))}, r"Y\[7, 0\] is -inf.*use NaN"),
        ({"data": (X, Y[:-1])}, "60 rows and Y has 59"),
        ({"data": (X, Y[:, 0])}, r"Use np.asarray\(Y\)\[:, None\]"),
        ({"data": (X, Y * np.nan)}, "Nothing is observed"),
        ({"data": (X[:0], Y[:0])}, "Nothing is observed"),
        ({"data": X}, r"pair \(X, Y\)"),
        ({"data": (X.astype("datetime64[D]"), Y)}, "dates as numbers"),
        ({"data": (tf.Variable(X), Y)}, "model.data ="),
        ({"data": (X[:, :1], Y)}, "given only 0 column"),
        (
            {"kernel": Separable(RationalQuadratic(), Matern32())},
            "RationalQuadratic has no state-space.*Matern52.*LEG.approximate",
        ),
        ({"kernel": Matern32()}, "not separable.*Separable"),
        ({"kernel": Matern32}, "kernel object"),
        ({"kernel": Separable(Matern32(), Matern32(active_dims=[2]))}, "active_dims"),
        ({"kernel": Separable(Matern32(lengthscales=[1, 2]), Matern32())}, "must be one number"),
        (
            {"kernel": Separable(Matern32(), SquaredExponential(lengthscales=[1, 2, 3]))},
            "one lengthscale for each",
        ),
        (
            {"kernel": Separable(Matern32(), ChangePoints([White(), Matern32()], [0.0]))},
            "Move White out",
        ),
        ({"engine": "fast"}, "`engine` must be one of.*kalman"),
        ({"noise_variance": -1.0}, "must be positive"),
        ({"noise_variance": [1.0, 2.0]}, "noise"),
        ({"noise_variance": 1.0, "likelihood": gpflow.likelihoods.Gaussian()}, "not both"),
        ({"likelihood": gpflow.likelihoods.Poisson()}, "must be a gpflow.likelihoods.Gaussian"),
        ({"mean_function": 3.0}, "must be callable"),
        ({"mean_function": lambda X: X[:, 0]}, r"must return shape \[N, 1\]"),
    ],
)
def test_bad_models_are_refused_when_they_are_built(build, change, message):
    options = {"data": (X, Y), "kernel": support.separable(), **change}
    with pytest.raises((ValueError, TypeError), match=message):
        build(options.pop("data"), options.pop("kernel"), **options)


@pytest.mark.parametrize(
    ("inducing", "options", "message"),
    [
        (0, {}, "positive whole number"),
        (2.5, {}, "positive whole number"),
        (None, {}, "positive whole number"),
        (X[:4], {}, r"need shape \[M, 2\]"),
        (X[:4, 1:] * np.nan, {}, "finite"),
        ([3, 3], {}, "lists 2 entries.*1 term"),
        (3, {"power": 1.5}, "`power` must be from 0"),
        (3, {"power": np.nan}, "`power` must be from 0"),
    ],
)
def test_bad_pseudo_points(inducing, options, message):
    with pytest.raises(ValueError, match=message):
        MarkovSGPR((X, Y), support.separable(), inducing, **options)


def test_a_series_has_no_use_for_pseudo_points():
    with pytest.raises(ValueError, match="Use MarkovGPR"):
        MarkovSGPR(support.series(), Matern32(), 5)


def test_too_many_places_states_a_limit_that_is_true():
    with pytest.raises(
        ValueError, match=r"20,000 distinct places.*limit is [\d,]+ places.*MarkovSGPR"
    ) as error:
        MarkovGPR(support.scattered(20_000), support.separable())
    limit = int(str(error.value).split("limit is ")[1].split()[0].replace(",", ""))
    MarkovGPR(support.scattered(limit), support.separable())
    with pytest.raises(ValueError, match="distinct places"):
        MarkovGPR(support.scattered(limit + 1), support.separable())


def test_the_limit_is_lower_for_an_engine_that_holds_every_step():
    X = np.column_stack([np.arange(3000), np.arange(3000) % 200, np.zeros(3000)])
    MarkovGPR((X, X[:, :1]), support.separable())
    with pytest.raises(ValueError, match="200 distinct places"):
        MarkovGPR((X, X[:, :1]), support.separable(), engine="scan")


def test_refused_data_leave_the_model_as_it_was():
    model = MarkovGPR((X, Y), support.separable())
    with pytest.raises(ValueError, match="finite"):
        model.data = spoiled(X, np.nan), Y
    np.testing.assert_array_equal(model.data[0], X)


def test_bad_queries():
    model = MarkovGPR((X, Y), support.separable())
    for Xnew, message in (
        (X[:, :2], r"shape \[N, 3\]"),
        (X[0], r"shape \[N, 3\]"),
        (spoiled(X, np.nan), r"Xnew\[7, 2\]"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict_f(Xnew)
    with pytest.raises(ValueError, match="Y must have shape"):
        model.predict_log_density((X, Y[:, 0]))
    with pytest.raises(ValueError, match="num_samples"):
        model.predict_f_samples(X, 0)


def test_nan_is_never_returned_in_silence():
    model = MarkovGPR((X, Y), support.separable(), lambda X: tf.math.log(X[:, :1] - 3))
    with pytest.raises(tf.errors.InvalidArgumentError, match="objective is not finite"):
        model.log_marginal_likelihood()
    with pytest.raises(tf.errors.InvalidArgumentError, match="mean is not finite"):
        model.predict_f(X)


def test_masked_arrays_and_noise_below_gpflows_floor_are_taken():
    model = MarkovGPR((X, np.ma.masked_greater(Y, 0)), support.separable(), noise_variance=1e-6)
    np.testing.assert_array_equal(np.isnan(model.data[1]), Y > 0)
    support.assert_close(model.likelihood.variance, 1e-6)


def test_nullable_pandas_columns_are_taken():
    frame = pd.DataFrame({"a": [1.0, None], "b": [2.0, 3.0]}, dtype="Float64")
    model = MarkovGPR((pd.DataFrame({"t": [0, 1]}), frame), Matern32())
    np.testing.assert_array_equal(model.data[1], [[1, 2], [np.nan, 3]])
