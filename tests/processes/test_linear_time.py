"""A programme in the Markov models, against the same kernel in GPflow's."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Matern12, Matern32, Matern52
from support import assert_close, assert_equals_dense, dense_twin

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovVGP
from tfp_stgp.processes import GP, Programme

pytestmark = pytest.mark.slow

NEW = np.array([-1.0, 2.0, 2.0, 5.5, 12.0])


def build(engine="auto", **noise):
    trend = GP(Matern52(0.8, 1.5), tf.sin).stretch(gpflow.Parameter(2.0))
    wiggle, scale = GP(Matern12(0.3) + known.White(0.05)), gpflow.Parameter(0.7)
    programme = Programme(
        trend=trend,
        wiggle=wiggle,
        level=scale * trend + wiggle * tf.cos + 1,
        rate=(trend * tf.sigmoid).derivative(),
    )
    random = np.random.default_rng(0)
    times = random.uniform(0, 10, 25)
    X = programme.inputs(level=times, rate=times[:9], trend=times[7:11])
    Y = random.normal(size=(len(X), 1))
    Y[3] = np.nan
    likelihood = programme.likelihood(**{"level": 0.1, "rate": 0.2} | noise)
    model = MarkovGPR(
        (X, Y), programme.kernel, programme.mean_function, likelihood=likelihood, engine=engine
    )
    return model, programme.inputs(**dict.fromkeys(programme.kernel.names, NEW))


@pytest.mark.parametrize("options", [{}, {"trend": 0}, {"engine": "cyclic_reduction"}], ids=str)
@pytest.mark.thorough(after=2)
def test_equals_the_dense_model(options):
    assert_equals_dense(*build(**options))


def test_derivatives_of_every_kind_of_form():
    parts = (
        Matern32() * known.Cosine(1.0, 3.0),
        stgp.kernels.DampedOscillator(1.0, 3.0),
        stgp.kernels.IntegratedWiener(0.1, -2.0) + known.Linear(0.1) + known.Constant(),
    )
    f, g = sum(map(GP, parts)), GP(Matern52()).stretch(1.5)
    programme = Programme(f=f + g, slope=f.derivative() - g.derivative().derivative())
    X = programme.inputs(f=np.linspace(0, 9, 12), slope=np.linspace(1, 9, 9))
    model = MarkovGPR((X, np.sin(X[:, :1])), programme.kernel, noise_variance=0.1)
    assert_close(model.training_loss(), dense_twin(model).training_loss())


@pytest.mark.thorough
def test_joint_predictions_and_samples():
    model, new = build()
    expected = dense_twin(model).predict_f(new, full_cov=True)
    assert_close(model.predict_f(new, full_cov=True)[1], expected[1])
    draws = model.predict_f_samples(new, 20_000, seed=0).numpy()[..., 0]
    assert_close(np.cov(draws.T), expected[1][0], 0.04)


def test_exact_observations_on_a_long_record():
    f = GP(Matern32())
    programme, times = Programme(f=f, slope=f.derivative()), np.arange(10_500) / 3
    X = programme.inputs(f=times, slope=times)
    Y = np.concatenate([np.sin(times), np.cos(times)])[:, None]
    model = MarkovGPR((X, Y), programme.kernel, likelihood=programme.likelihood(f=0, slope=0))
    assert_close(model.predict_f(X[::999])[0], Y[::999])
    model.engine = "scan"
    with pytest.raises(ValueError, match="need observation noise"):
        model.training_loss()


@pytest.mark.thorough
def test_sites_updates_saves_and_exports(tmp_path):
    model, new = build()
    expected, (X, Y) = model.predict_y(new), (x.numpy() for x in model.data)
    sites = MarkovVGP((X, Y), model.kernel, model.likelihood, model.mean_function)
    sites.forward_pass()
    assert_close(sites.predict_y(new), expected)
    stgp.save(model, tmp_path / "saved")
    loaded, early = stgp.load(tmp_path / "saved"), X[:, 0] < 6
    assert len(loaded.trainable_variables) == len(model.trainable_variables)
    loaded.data = X[early], Y[early]
    stgp.export(loaded.posterior().update(X[~early], Y[~early]), tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    found = served.predict(loaded.kernel.inputs(**dict.fromkeys(loaded.kernel.names, NEW)))
    assert_close([found["y_mean"], found["y_variance"]], expected)
    with pytest.raises(tf.errors.InvalidArgumentError, match="index of a component"):
        served.predict([[1.0, 4.0]])


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (lambda f: f.shift(1.0), "shift"),
        (lambda f: GP(Matern32()).periodic(1.0), "periodic"),
        (lambda f: f.transform(tf.exp), "transform"),
        (lambda f: 2 * f.convolve(), "convolve"),
        (lambda f: f.stretch(2.0), "stretch"),
    ],
)
def test_what_is_not_markov_is_named(step, name, tmp_path):
    f = GP(Matern32())
    programme = Programme(f=f, g=step(f))
    X = programme.inputs(f=NEW, g=NEW)
    with pytest.raises(ValueError, match=f"`{name}`.*gpflow.models.GPR"):
        MarkovGPR((X, X[:, :1]), programme.kernel)
    stgp.save(programme, tmp_path)
    assert_close(stgp.load(tmp_path).kernel(X), programme.kernel(X))


def test_spatial_pseudo_points_are_refused():
    model, _ = build()
    with pytest.raises(ValueError, match="Use MarkovGPR"):
        MarkovSGPR(model.data, model.kernel, 3)
