"""`ChangePoints` over time, against GPflow's dense models."""

import pickle

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow.kernels import (
    ChangePoints,
    Constant,
    LinearCoregionalization,
    Matern12,
    Matern32,
    SquaredExponential,
    White,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    Separable,
    assert_close,
    assert_equals_dense,
    assert_same_objective,
    converge,
    counts,
    dense_twin,
    natural_gradients,
    queries,
    series,
    stations,
)

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP

pytestmark = pytest.mark.usefixtures("exact_distances")


def three_parts(locations=(6.5, 3.0), steepness=(2.0, 0.7)):
    """GPflow sorts the locations, and leaves the steepnesses in their order."""
    parts = [Matern32(0.8, 1.5), Matern12(1.3, 0.6), Constant(0.5)]
    return ChangePoints(parts, list(locations), list(steepness))


def two_parts(location=4.0):
    return ChangePoints([Matern12(0.7, 2.0), Matern12(1.4, 0.5)], [location], 1.5)


def on_column_zero(kernel):
    kernel.active_dims = [0]
    return kernel


def window():
    shared = Matern12()
    return ChangePoints([shared, Constant(), shared], [3.0, 6.0], 4.0)


OVER_TIME = {
    "three parts": three_parts,
    "in a sum": lambda: two_parts() + Matern12(0.2, 5.0),
    "in a product": lambda: Constant(2.0) * two_parts() * Matern12(1.0, 5.0),
    "times another": lambda: two_parts() * two_parts(7.0),
    "nested": lambda: ChangePoints([two_parts(2.0), Matern12() + Constant()], [6.0]),
    "one kernel twice": window,
    "noise that changes": lambda: ChangePoints([Matern12() + White(0.3), White(0.1)], [5.0]),
    "noise alone": lambda: ChangePoints([White(0.3), White(0.1)], [5.0]),
    "a random walk": lambda: ChangePoints([Constant(), stgp.kernels.Wiener(origin=-2.0)], [5.0]),
}


@pytest.mark.slow
def test_values_gradients_and_predictions_equal_gpflows():
    X, Y = series()
    Y[[3, 8]], X[5] = np.nan, X[6]
    assert_equals_dense(MarkovGPR((X, Y), three_parts(), noise_variance=0.1), queries(X))


@pytest.mark.thorough
@pytest.mark.parametrize("name", OVER_TIME)
def test_it_composes_with_other_kernels(name):
    model = MarkovGPR(series(), OVER_TIME[name](), noise_variance=0.1)
    assert_close(model.log_marginal_likelihood(), dense_twin(model).log_marginal_likelihood())


@settings(max_examples=6)
@given(st.tuples(*[st.floats(-20, 30)] * 2), st.tuples(*[st.floats(1e-3, 1e4)] * 2))
def test_any_locations_and_steepnesses_give_gpflows_evidence(locations, steepness):
    X, Y = series()
    Y[[3, 8]] = np.nan
    model = MarkovGPR((X, Y), three_parts(locations, steepness), noise_variance=0.1)
    assert_close(model.log_marginal_likelihood(), dense_twin(model).log_marginal_likelihood())


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ["kalman", "scan", "cyclic_reduction", "dense"])
def test_every_engine_takes_it(engine):
    X, Y = series()
    model = MarkovGPR((X, np.hstack([Y, -(Y**2)])), two_parts(), noise_variance=0.1, engine=engine)
    assert_close(model.log_marginal_likelihood(), dense_twin(model).log_marginal_likelihood())


@pytest.mark.thorough
def test_stations_equal_gpflows():
    X, Y = stations(places=3)
    kernel = Separable(two_parts(), SquaredExponential()) + on_column_zero(two_parts(2.0))
    model, Xnew = MarkovGPR((X, Y), kernel, noise_variance=0.1), queries(X)
    assert_equals_dense(model, Xnew)
    dense = dense_twin(model)
    assert_close(*(x.predict_f(Xnew, full_cov=True)[1] for x in (model, dense)))
    places = np.unique(X[:, 1:], axis=0)
    sparse = MarkovSGPR((X, Y), model.kernel, places, likelihood=model.likelihood)
    assert_close(sparse.elbo(), dense.log_marginal_likelihood(), 1e-6)


@pytest.mark.thorough
def test_coupled_outputs_equal_a_dense_computation():
    X, Y = series(20)
    Y = np.hstack([Y, np.where(X < 5, -2 * Y, np.nan)])
    kernel = LinearCoregionalization([two_parts(), Matern12()], np.array([[1.0, 0.3], [-2, 0.5]]))
    model, seen = MarkovGPR((X, Y), kernel, noise_variance=0.1), np.flatnonzero(~np.isnan(Y))
    values = Y.reshape(-1, 1)[seen]

    def with_seen():
        return tf.gather(tf.reshape(kernel(X, full_cov=True), [40, 40]), seen, axis=1)

    def root():
        covariance = tf.gather(with_seen(), seen)
        return tf.linalg.cholesky(covariance + model.likelihood.variance * np.eye(len(seen)))

    def dense():
        return gpflow.logdensities.multivariate_normal(values, 0 * values, root())[0]

    assert_same_objective(model.log_marginal_likelihood, dense, model.trainable_variables)
    mean = tf.reshape(with_seen() @ tf.linalg.cholesky_solve(root(), values), [20, 2])
    assert_close(model.predict_f(X)[0], mean)
    assert_close(converge(MarkovVGP((X, Y), kernel, model.likelihood)).elbo(), dense())


@pytest.mark.thorough
def test_learned_sites_converge_to_gpflows_vgp():
    X = series(25)[0]
    data, kernel, likelihood = (X, counts(X)), two_parts(), gpflow.likelihoods.Poisson()
    dense = gpflow.models.VGP(data, kernel, likelihood)
    natural_gradients(dense, dense.training_loss, size=0.3)
    sparse = converge(MarkovSVGP(data, kernel, likelihood, inducing_times=X))
    assert_close(sparse.elbo(), dense.elbo(), 1e-5)
    model = converge(MarkovVGP(data, kernel, likelihood))
    assert_same_objective(model.elbo, dense.elbo, kernel.trainable_variables, 1e-4)


@pytest.mark.thorough
def test_neighbours_and_chunks_take_it():
    X, Y = series()
    X, Y, kernel = np.sort(X, 0), Y[np.argsort(X[:, 0])], OVER_TIME["noise that changes"]()
    assert_equals_dense(stgp.models.VecchiaGPR((X, Y), kernel, neighbours=40), queries(X))
    chunked = stgp.models.ChunkedGPR(list(zip(np.split(X, 4), np.split(Y, 4), strict=True)), kernel)
    dense = gpflow.models.GPR((X, Y), kernel, likelihood=chunked.likelihood)
    objectives = chunked.log_marginal_likelihood, dense.log_marginal_likelihood
    assert_same_objective(*objectives, chunked.trainable_variables)


@pytest.mark.thorough
def test_a_posterior_is_updated_sampled_saved_and_exported(tmp_path):
    X, Y = series()
    model, Xnew, early = MarkovGPR((X, Y), three_parts()), queries(X), X[:, 0] < 5
    mean, variance = dense_twin(model).predict_f(Xnew)
    earlier = MarkovGPR((X[early], Y[early]), model.kernel).posterior()
    stgp.save(model, tmp_path / "saved")
    stgp.export(model, tmp_path / "served")
    for other in (
        earlier.update(X[~early], Y[~early]),
        stgp.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(model.posterior())),
    ):
        assert_close(other.predict_f(Xnew), (mean, variance))
    served = tf.saved_model.load(tmp_path / "served")
    assert_close(served.predict(Xnew)["f_mean"], mean)
    assert_close(np.var(model.predict_f_samples(Xnew, 4000, seed=0), 0), variance, 0.1)


def calm_then_rough(count):
    random = np.random.default_rng(0)
    X = np.linspace(0, 100, count)[:, None]
    return X, np.where(X < 60, np.sin(X / 10), 2 * np.sin(X)) + 0.1 * random.normal(size=X.shape)


@pytest.mark.thorough
def test_a_tables_fit_finds_the_change(tmp_path):
    X, Y = calm_then_rough(3000)
    table = pd.DataFrame({"t": X[:, 0], "y": Y[:, 0]})
    kernel = ChangePoints([Matern32(lengthscales=10.0), Matern32()], [52.0], 0.5)
    fitted = stgp.fit_table(table, time="t", target="y", kernel=kernel, progress=False)
    assert isinstance(fitted.model, MarkovGPR)
    assert abs(fitted.model.kernel.locations.numpy()[0] - 60) < 1
    assert any("locations" in name for name in fitted.parameters().index)
    stgp.save(fitted, tmp_path / "saved")
    predicted = stgp.load(tmp_path / "saved").predict(table)
    assert np.std(predicted["mean"] - table["y"]) < 0.11


def test_what_cannot_follow_the_regimes_gives_the_alternative():
    X, Y = stations()
    kernel, poisson = Separable(two_parts(), Matern32()), gpflow.likelihoods.Poisson()
    with pytest.raises(ValueError, match=r"Separable\(time=ChangePoints"):
        MarkovGPR((X, Y), two_parts())
    with pytest.raises(ValueError, match="RationalQuadratic has no state-space form"):
        MarkovGPR(series(), ChangePoints([Matern12(), gpflow.kernels.RationalQuadratic()], [1.0]))
    with pytest.raises(ValueError, match="starts at origin=5"):
        MarkovGPR(series(), ChangePoints([Matern12(), stgp.kernels.Wiener(origin=5.0)], [5.0]))
    with pytest.raises(ValueError, match="latent of gpflow.kernels.LinearCoregionalization"):
        MarkovGPR(
            series(), ChangePoints([gpflow.kernels.SharedIndependent(Matern12(), 2)] * 2, [1])
        )
    with pytest.raises(ValueError, match="Leave `mean_field` out"):
        MarkovSVGP((X, counts(X)), kernel, poisson, 3, mean_field=True)
    with pytest.raises(ValueError, match="Use stgp.models.MarkovGPR"):
        stgp.distributions.MarkovGaussianProcess(two_parts(), X[:, :1])
    with pytest.raises(ValueError, match="'exact_bases' and 'dpo_bases' take any"):
        stgp.models.InfiniteLMM(
            (X, Y), [two_parts()], [Matern32()], 3, approximation="exact_latents"
        )


def test_a_subclass_with_other_weights_is_refused():
    class Abrupt(ChangePoints):
        def _sigmoids(self, X):
            return tf.round(super()._sigmoids(X))

    with pytest.raises(ValueError, match="Abrupt has no state-space form"):
        MarkovGPR(series(), Abrupt([Matern12(), Matern12()], [5.0]))
