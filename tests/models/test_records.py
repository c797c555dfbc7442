"""A posterior restored from its record, against a fresh one and the dense answer."""

import contextlib
import io

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, dense_twin, lattice, queries, separable, series, stations

import tfp_stgp as stgp
from tfp_stgp.foundations.bijector_cache import freeze
from tfp_stgp.inference.engines import engine
from tfp_stgp.inference.posterior import records
from tfp_stgp.inference.posterior.posterior import Posterior
from tfp_stgp.inference.solvers import restored as thinning
from tfp_stgp.inference.solvers.choice import Use
from tfp_stgp.inference.solvers.grid import Grid

pytestmark = pytest.mark.slow

models = stgp.models


@contextlib.contextmanager
def no_sweep():
    def refuse(*_):
        raise AssertionError("It swept.")

    with pytest.MonkeyPatch.context() as patch:
        for name in ("_filter", "_backward"):
            patch.setattr(f"tfp_stgp.inference.engines.engine.{name}", refuse)
        yield


def record(posterior):
    return records.record(posterior._conditioned)


def restored(model, arrays):
    frozen = freeze(model)
    problem, widths = frozen.as_problem(), [x.shape[1] for x in frozen.data]
    parts = frozen.mean_function, frozen.likelihood, widths, problem
    return Posterior(records.restored(problem, arrays), *parts)


def saved(posterior, stride=None):
    """The record after a trip through a file, as checkpoints if it is given their `stride`."""
    with pytest.MonkeyPatch.context() as patch:
        if stride:
            patch.setattr(thinning, "_stride", lambda _: stride)
        np.savez(file := io.BytesIO(), **record(posterior))
    file.seek(0)
    return dict(np.load(file, allow_pickle=False))


def counts(model):
    X, Y = stations()
    learned = model((X, np.round(np.exp(Y))))
    learned.update_sites(3)
    return learned


def two_outputs():
    X, Y = series()
    return models.MarkovGPR((X, np.hstack([Y, np.where(Y > 0, np.nan, X)])), Matern32())


def on_a_grid():
    model = models.MarkovGPR(lattice(), separable())
    assert isinstance(model.as_problem().choose(Use.SWEEP), Grid)
    return model


POISSON = gpflow.likelihoods.Poisson
MODELS = {
    "series": lambda: models.MarkovGPR(series(), Matern32()),
    "grid": on_a_grid,
    "stations": lambda: models.MarkovGPR(stations(), separable()),
    "two outputs": two_outputs,
    "scan": lambda: models.MarkovGPR(series(), Matern32(), engine="scan"),
    "reduction": lambda: models.MarkovGPR(series(), Matern32(), engine="cyclic_reduction"),
    "sgpr": lambda: models.MarkovSGPR(stations(), separable(), 4),
    "vgp": lambda: counts(lambda data: models.MarkovVGP(data, separable(), POISSON())),
    "svgp": lambda: counts(lambda data: models.MarkovSVGP(data, separable(), POISSON(), 4)),
}


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("name", MODELS)
def test_it_predicts_as_a_fresh_one_with_no_sweep(name):
    model = MODELS[name]()
    fresh, Xnew = model.posterior(), queries(model.data[0].numpy())
    ahead = Xnew + 15 * np.eye(Xnew.shape[1])[0]
    expected, forecast = fresh.predict_f(Xnew), fresh.predict_f(ahead)
    for stride in (None, 4):
        with no_sweep():
            again = restored(model, saved(fresh, stride))
            assert_close(again.predict_f(Xnew), expected)
            assert all(isinstance(x, engine.Stored) for x in messages_for(again, ahead))
            assert_close(again.predict_f(ahead), forecast)


def messages_for(posterior, X):
    chains = posterior._conditioned.covering(tf.constant(X[:, 0]))
    parts = [x.blocks[0].smoothed if hasattr(x, "blocks") else x for x in chains]
    return [part.record.messages for part in parts]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", ["series", "grid", "svgp"])
def test_it_samples_updates_and_exports_as_a_fresh_one(name, tmp_path):
    model = MODELS[name]()
    X, Y = (x.numpy() for x in model.data)
    fresh, Xnew = model.posterior(), queries(X)
    again = restored(model, saved(fresh, 4))
    later = X[:3] + (X[:, 0].max() + 1) * np.eye(X.shape[1])[0]
    for rows in (Xnew, X[np.argsort(X[:, 0])[20:30]], later):
        with no_sweep():
            draws = again.predict_f_samples(rows, 3, seed=1)
        assert_close(draws, fresh.predict_f_samples(rows, 3, seed=1), 1e-6)
    assert_close(*(x.update(later, Y[:3]).predict_f(Xnew) for x in (again, fresh)))
    with no_sweep():
        stgp.export(again, tmp_path / "served")
        served = tf.saved_model.load(str(tmp_path / "served")).signatures["serving_default"]
        assert_close(served(X=tf.constant(Xnew))["f_mean"], fresh.predict_f(Xnew)[0])
        assert_close(restored(model, record(again)).predict_f(Xnew), fresh.predict_f(Xnew))


@settings(max_examples=6)
@given(st.sampled_from([1, 3, 4, 5, 7, 8, 40]), st.integers(0, 99))
def test_any_length_gives_the_dense_answer(count, seed):
    model = models.MarkovGPR(series(count, seed), Matern32())
    Xnew = queries(model.data[0].numpy(), seed)
    arrays = saved(model.posterior(), 4)
    with no_sweep():
        assert_close(restored(model, arrays).predict_f(Xnew), dense_twin(model).predict_f(Xnew))


def test_a_saved_model_takes_the_record_of_an_updated_posterior(tmp_path):
    X, Y = series()
    X = np.sort(X, 0)
    updated = models.MarkovGPR((X[:30], Y[:30]), Matern32()).posterior().update(X[30:], Y[30:])
    stgp.save(models.MarkovGPR((X, Y), Matern32()), tmp_path / "model")
    arrays, model = saved(updated), stgp.load(tmp_path / "model")
    with no_sweep():
        assert_close(restored(model, arrays).predict_f(X), dense_twin(model).predict_f(X))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["series", "grid"])
def test_a_posterior_that_is_itself_checkpoints_has_the_same_record(name, monkeypatch):
    model = MODELS[name]()
    expected = saved(model.posterior(), 4)
    monkeypatch.setattr(engine, "STORED_MESSAGE_BYTES", 0)
    found = saved(model.posterior(), 4)
    for key in (key for key in expected if key.startswith("message")):
        assert_close(found[key], expected[key])


def test_a_large_record_is_thinned(monkeypatch):
    posterior = models.MarkovGPR(series(5000), Matern32()).posterior()
    monkeypatch.setattr(thinning, "KEPT_BYTES", 5000)
    assert sum(x.nbytes for x in record(posterior).values()) < 5000


def test_arrays_that_do_not_fit_cost_only_a_sweep():
    X, Y = series()
    model = models.MarkovGPR((X, Y), Matern32())
    arrays, nudged = saved(model.posterior()), Y.copy()
    nudged[7] += 1e-5
    cases = [
        (models.MarkovGPR((X, nudged), Matern32()), arrays),
        (models.MarkovGPR((X[1:], Y[1:]), Matern32()), arrays),
        (models.MarkovGPR((X, Y), Matern32(lengthscales=1.001)), arrays),
        (models.MarkovGPR((X, Y), Matern32(), noise_variance=0.9), arrays),
        (models.MarkovGPR((X, Y), Matern32(), gpflow.functions.Constant(1.0)), arrays),
        (models.MarkovGPR((X, Y), Matern12()), arrays),
        (model, None),
        (model, {}),
        *((model, {k: x for k, x in arrays.items() if k != lost}) for lost in arrays),
        *((model, arrays | {k: x + 1}) for k, x in arrays.items()),
    ]
    for other, given_arrays in cases:
        with no_sweep(), pytest.raises(AssertionError, match="It swept"):
            restored(other, given_arrays)
    other = cases[0][0]
    assert_close(restored(other, arrays).predict_f(X), dense_twin(other).predict_f(X))


def test_neighbours_have_no_record():
    model = models.VecchiaGPR(series(), Matern32())
    assert record(model.posterior()) is None
    arrays = record(MODELS["series"]().posterior())
    assert not isinstance(restored(model, arrays)._conditioned, thinning.Restored)
