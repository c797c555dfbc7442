"""Averages over intervals of time in the Markov models, against dense computations."""

import gpflow
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Matern12, Matern32, Matern52
from support import assert_close, assert_equals_dense, assert_same_objective, dense_twin

import tfp_stgp as stgp
from tfp_stgp.inference.data.schedule import schedule
from tfp_stgp.inference.engines import engine
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP
from tfp_stgp.processes import GP, Programme

pytestmark = pytest.mark.slow

# They overlap, nest, share a start, touch, have no length, and run backwards.
SPANS = np.array([[0, 2], [0, 3.5], [1, 1.5], [2, 4], [3, 9], [5, 5], [8, 6.5], [9, 10.5]])
NEW_SPANS = np.array([[-3, -1], [-1, 4.2], [0, 2], [2.01, 2.02], [4, 4], [6, 12], [12, 13]])
NEW = np.array([-1.0, 2.0, 2.0, 5.5, 12.0])


def build(engine="auto", nodes=32, **noise):
    """The dense kernel uses quadrature, which needs many nodes to be as exact as the filter."""
    smooth = GP(stgp.kernels.Matern72(0.8, 2.5), tf.sin)
    rough, scale = GP(Matern12(0.3) + known.White(0.05)), gpflow.Parameter(0.7)
    programme = Programme(
        point=smooth + rough,
        mean=(scale * smooth + 1).average(nodes=nodes),
        moving=smooth.average(1.5, nodes=nodes) * tf.cos,
    )
    random = np.random.default_rng(0)
    points = np.append(random.uniform(0, 10, 12), [2.0, 2.0])
    X = programme.inputs(point=points, mean=SPANS, moving=[1.0, 2.0, 7.0])
    Y = random.normal(size=(len(X), 1))
    Y[3] = np.nan
    likelihood = programme.likelihood(**{"point": 0.1, "mean": 0.05, "moving": 0.2} | noise)
    model = MarkovGPR(
        (X, Y), programme.kernel, programme.mean_function, likelihood=likelihood, engine=engine
    )
    return model, programme.inputs(point=NEW, mean=NEW_SPANS, moving=NEW)


def exponential_covariance(spans, others, lengthscale):
    """Return the Matérn-1/2 covariance between averages in closed form, in extended precision."""
    (a, b), (c, d) = np.longdouble(spans).T[..., None], np.longdouble(others).T

    def twice_integrated(lag):
        x = np.abs(lag) / lengthscale
        series = x**2 / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5)))
        return lengthscale**2 * np.where(x < 1e-4, series, np.expm1(-x) + x)

    corners = (1, b - c), (1, a - d), (-1, a - c), (-1, b - d)
    integral = sum(sign * twice_integrated(lag) for sign, lag in corners)
    return np.float64(integral / (b - a) / (d - c))


def rough_model(spans, values, lengthscale):
    programme = Programme(mean=GP(Matern12(1.0, lengthscale)).average())
    model = MarkovGPR((programme.inputs(mean=spans), values), programme.kernel, noise_variance=0.1)
    return model, lambda rows: programme.inputs(mean=rows)


def exact_posterior(spans, values, new, lengthscale):
    covariance = exponential_covariance(spans, spans, lengthscale) + 0.1 * np.eye(len(spans))
    cross = exponential_covariance(new, spans, lengthscale)
    gain = scipy.linalg.solve(covariance, cross.T).T
    density = scipy.stats.multivariate_normal(cov=covariance).logpdf(values[:, 0])
    return density, gain @ values, exponential_covariance(new, new, lengthscale) - gain @ cross.T


@pytest.mark.parametrize(("lengthscale", "origin"), [(1.0, 0), (1e-3, 0), (1e6, 0), (1.0, 2**31)])
def test_equals_the_closed_form_at_any_scale(lengthscale, origin):
    spans, new = np.sort(np.delete(SPANS, 5, 0)), np.delete(NEW_SPANS, [3, 4], 0).round()
    values = np.cos(spans[:, :1])
    model, inputs = rough_model(spans + origin, values, lengthscale)
    density, mean, covariance = exact_posterior(spans, values, new, lengthscale)
    assert_close(model.log_marginal_likelihood(), density, 1e-11)
    found = model.predict_f(inputs(new + origin))
    assert_close(found[0], mean, 1e-10)
    assert_close(found[1][:, 0], np.diag(covariance), 1e-10)


@hypothesis.given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 5)), min_size=1), st.booleans()
)
def test_each_row_reads_its_own_interval(rows, merged):
    starts, lengths = np.array(rows, float).T
    plan = schedule(starts, starts + lengths, merged)
    times, controls, steps, readings = (x.numpy() for x in plan)
    held, states = np.zeros(plan.accumulators), []
    for time, control in zip(times, controls, strict=True):
        restarts, rates = np.split(control[1:], 2)
        held = (1 - restarts) * held + rates * (time**2 - (time - control[0]) ** 2) / 2
        states.append([time, *held])
    # The process is f(t) = t, whose average is the middle of the interval.
    assert np.allclose((np.array(states)[steps] * readings).sum(1), starts + lengths / 2)
    overlaps = [set(starts[(starts <= t) & (t < starts + lengths)]) for t in starts]
    assert plan.accumulators == max(map(len, overlaps))


@pytest.mark.parametrize(
    "options",
    [{}, {"mean": 0, "nodes": 64}, {"engine": "cyclic_reduction"}, {"engine": "scan"}],
    ids=str,
)
@pytest.mark.thorough
def test_equals_the_dense_model(options):
    assert_equals_dense(*build(**options))


@pytest.mark.thorough
def test_joint_predictions_samples_and_their_gradients():
    model, new = build()
    dense = dense_twin(model)
    mean, covariance = dense.predict_f(new, full_cov=True)
    assert_close(model.predict_f(new, full_cov=True)[1], covariance)
    draws = model.predict_f_samples(new, 40_000, seed=0).numpy()[..., 0]
    assert_close(np.cov(draws.T), covariance[0], 0.03)
    assert_close(draws.mean(0), mean[:, 0], 0.02)
    assert_same_objective(
        lambda: tf.reduce_sum(model.predict_f(new)),
        lambda: tf.reduce_sum(dense.predict_f(new)),
        model.trainable_variables,
    )
    assert model.predict_f(new[:0])[1].shape == (0, 1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "make",
    [
        lambda: GP(Matern52(1.0, 3.0) * known.Cosine(1.0, 3.0) + known.Constant()),
        lambda: GP(stgp.kernels.IntegratedWiener(0.1, -5.0) + known.Linear(0.1)),
        lambda: GP(known.Constant(0.5) * stgp.kernels.IntegratedWiener(0.1, -5.0)),
        lambda: GP(stgp.kernels.Matern72(1.0, 4.0)).stretch(gpflow.Parameter(2.0)).derivative(),
    ],
)
def test_every_kind_of_form(make):
    f = make()
    programme = Programme(point=f, mean=f.average(nodes=150))
    X = programme.inputs(point=NEW, mean=SPANS)
    model = MarkovGPR((X, np.sin(X[:, :1])), programme.kernel, noise_variance=0.1)
    assert_equals_dense(model, programme.inputs(point=NEW + 0.3, mean=NEW_SPANS))


@pytest.mark.thorough
def test_a_long_record_loses_no_digits(monkeypatch):
    """Rows far away change nothing, so the end of a long record has a small dense reference."""
    monkeypatch.setattr(engine, "STORED_MESSAGE_BYTES", 0)
    starts = np.arange(100_000.0)
    spans = np.column_stack([starts, starts + np.resize([1.0, 0.25, 2.5], len(starts))])
    values = 1000 + np.sin(starts)[:, None]
    model, inputs = rough_model(spans, values, 2.0)
    new = starts[-1] + np.array([[-30.5, -0.25], [-3, -3 + 2**-10], [-1, 4]])
    _, mean, covariance = exact_posterior(spans[-300:], values[-300:], new, 2.0)
    found = model.predict_f(inputs(new), full_cov=True)
    assert_close(found[0], mean, 1e-11)
    assert_close(found[1][0], covariance, 1e-10)


@pytest.mark.thorough
def test_sites_columns_saving_and_export(tmp_path):
    model, new = build(nodes=16)
    expected, (X, Y) = model.predict_y(new), (x.numpy() for x in model.data)
    sites = MarkovVGP((X, Y), model.kernel, model.likelihood, model.mean_function)
    sites.update_sites(30)
    assert_close(sites.predict_y(new), expected, 1e-7)
    assert_close(sites.elbo(), model.log_marginal_likelihood())
    both = MarkovGPR((X, np.hstack([Y, Y])), model.kernel, model.mean_function, 0.1)
    one = MarkovGPR((X, Y), model.kernel, model.mean_function, 0.1)
    assert_close(both.training_loss(), 2 * one.training_loss())
    assert_close(both.predict_f(new), np.tile(one.predict_f(new), 2))
    stgp.save(model, tmp_path / "saved")
    stgp.export(stgp.load(tmp_path / "saved"), tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    found = served.predict(new)
    assert_close([found["y_mean"], found["y_variance"]], expected)
    before = model.training_loss()
    stgp.fit(model, progress=False)
    assert model.training_loss() < before - 1


def network():
    field = GP(stgp.kernels.Separable(stgp.kernels.Matern72(1.0, 3.0), Matern32()))
    drift = GP(Matern32(0.2, 5.0)).select(0)
    programme = Programme(point=(field + drift).select(0, 2), mean=field.average(nodes=32))
    places = np.array([0.0, 0.7, 1.5])

    def rows(times, spans, places):
        points = np.column_stack([times, times, np.resize(places, len(times))])
        means = np.column_stack([spans, np.resize(places, len(spans))])
        return programme.inputs(point=points, mean=means)

    X, new = rows(NEW, SPANS, places), rows(NEW + 0.5, NEW_SPANS, [0.7, 1.0])
    data = X, np.sin(X.sum(1, keepdims=True))
    return MarkovGPR(data, programme.kernel, noise_variance=0.1), new, places


@pytest.mark.thorough
def test_stations():
    model, new, _ = network()
    assert_equals_dense(model, new)
    expected = dense_twin(model).predict_f(new, full_cov=True)[1]
    assert_close(model.predict_f(new, full_cov=True)[1], expected)


@pytest.mark.thorough
def test_pseudo_points():
    model, _, places = network()
    data, kernel = model.data, model.kernel
    Z = np.outer(places, [0, 1, 0])  # They have all the columns of X after time.
    everywhere = MarkovSGPR(data, kernel, Z, noise_variance=0.1)
    assert_close(everywhere.elbo(), model.log_marginal_likelihood(), 1e-7)
    few = MarkovSGPR(data, kernel, Z[:2], noise_variance=0.1)
    sites = MarkovSVGP(data, kernel, few.likelihood, Z[:2])
    sites.update_sites(30)
    assert few.elbo() < everywhere.elbo() - 0.1
    assert_close(sites.elbo(), few.elbo(), 1e-7)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda f: f.average(1.0) + f, "average the sum"),
        (lambda f: f.average(1.0) - f.average(2.0), "average the sum"),
        (lambda f: f.average(1.0).average(2.0), "of an average"),
        (lambda f: (f * tf.sin).average(1.0), "multiply afterwards"),
        (lambda f: f.average(gpflow.Parameter(1.0)), "one plain number"),
        (lambda f: f.average(1.0).stretch(2.0), "not before it"),
        (lambda f: (f + GP(known.White())).average(1.0), "White"),
    ],
)
def test_what_is_not_markov_is_named(make, cause):
    programme = Programme(g=make(GP(Matern32())))
    X = programme.inputs(g=NEW)
    with pytest.raises(ValueError, match=f"{cause}.*gpflow.models.GPR"):
        MarkovGPR((X, X[:, :1]), programme.kernel)


def test_a_component_with_no_rows_does_not_read_the_column_of_ends():
    f = GP(Matern32(), tf.sin)
    programme = Programme(point=f, mean=f.average())
    model = MarkovGPR((programme.inputs(mean=SPANS), SPANS[:, :1]), programme.kernel)
    assert not model.as_problem().timeline.space_columns
    assert_close(programme.mean_function(np.array([[2.0, 0, 0]])), [[np.sin(2.0)]])


def test_what_the_solver_cannot_do_is_named():
    programme = Programme(mean=GP(stgp.kernels.Wiener(origin=-1.5)).average(2.0))
    X = programme.inputs(mean=NEW + 1)
    data, poisson = (X, np.ones([len(X), 1])), gpflow.likelihoods.Poisson()
    with pytest.raises(ValueError, match="must be the whole kernel"):
        MarkovGPR(data, programme.kernel + Matern32(active_dims=[0]))
    with pytest.raises(ValueError, match="inducing_times"):
        MarkovSVGP(data, programme.kernel, poisson, inducing_times=3)
    with pytest.raises(ValueError, match="forward_pass"):
        MarkovVGP(data, programme.kernel, poisson).forward_pass()
    with pytest.raises(ValueError, match="Wiener process starts"):
        MarkovGPR((X - [1, 0], data[1]), programme.kernel).training_loss()
    with pytest.raises(ValueError, match="overlap at time"):
        schedule(np.arange(300.0), np.arange(300.0) + 250, merged=False)
