"""Conditioned processes, against GPflow's exact posterior of the same programme."""

import gpflow
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32, Matern52, White
from support import assert_close, assert_same_objective

import tfp_stgp as stgp
from tfp_stgp.processes import GP, Observed, Programme

TIMES, NEW = np.array([0.0, 0.7, 1.5, 3.0, 4.0]), np.array([-0.5, 0.7, 2.0, 3.0])
VALUES = np.cos(TIMES)


def moments(**processes):
    programme = Programme(**processes)
    X = programme.inputs(**dict.fromkeys(processes, NEW))
    covariance = programme.kernel(X)
    assert_close(programme.kernel(X, full_cov=False), np.diag(covariance))
    return programme.mean_function(X), covariance


def dense_posterior(observed, **processes):
    """`observed` lists the process, times, values and noise of each set of observations."""
    sources, times, values, noise = zip(*observed, strict=True)
    names = [f"observed_{i}" for i in range(len(observed))]
    programme = Programme(**dict(zip(names, sources, strict=True)), **processes)
    data = programme.inputs(**dict(zip(names, times, strict=True))), np.hstack(values)[:, None]
    likelihood = programme.likelihood(**dict(zip(names, noise, strict=True)))
    model = gpflow.models.GPR(
        data, programme.kernel, programme.mean_function, likelihood=likelihood
    )
    mean, covariance = model.predict_f(programme.inputs(**dict.fromkeys(processes, NEW)), True)
    return mean, covariance[0]


def assert_same(found, expected):
    for actual, wanted in zip(found, expected, strict=True):
        assert_close(actual, wanted)


@pytest.mark.slow
def test_a_posterior_is_built_on_as_a_prior_is():
    f, g, other = GP(Matern52(), tf.sin), GP(Matern32(0.3) + White(0.1), 1.0), GP(Matern32())
    rows = [(f + g, TIMES, VALUES, 0.1), (f.derivative(), TIMES[:2], VALUES[:2], 0.0)]
    data = [Observed(*row) for row in rows]

    def built(f, g):
        return {
            "sum": f * tf.cos + g + other,
            "curve": f.derivative().derivative(),
            "mean": f.average(1.0, nodes=3),
        }

    found = moments(**built(f.given(*data), g.given(*data)))
    assert_same(found, dense_posterior(rows, **built(f, g)))


@hypothesis.settings(max_examples=4)
@hypothesis.given(st.integers(1, 4), st.booleans(), st.sampled_from([0.0, 0.2]))
def test_conditioning_twice_is_conditioning_on_both(cut, observes_posterior, noise):
    f = GP(Matern32(), 0.5)
    first = Observed(f, TIMES[:cut], VALUES[:cut], noise)
    once = f.given(first)
    second = Observed(once if observes_posterior else f, TIMES[cut:], VALUES[cut:], noise)
    twice = (2 * once).given(second).given(first)
    assert_same(moments(f=twice), dense_posterior([(f, TIMES, VALUES, noise)], f=2 * f))


def test_the_covariance_with_the_prior_is_that_of_matherons_rule():
    f, values = GP(Matern32()), np.where(TIMES == 1.5, np.nan, VALUES)
    nothing = Observed(f, [1.0], [np.nan])
    programme = Programme(
        prior=f.given(nothing), posterior=f.given(Observed(f, TIMES, values, 0.1))
    )
    found = programme.kernel(programme.inputs(prior=NEW), programme.inputs(posterior=NEW))
    seen = TIMES != 1.5
    assert_close(found, dense_posterior([(f, TIMES[seen], VALUES[seen], 0.1)], f=f)[1])


def test_draws_pass_through_exact_observations():
    f = GP(Matern32())
    programme = Programme(f=f.given(Observed(f, TIMES, VALUES)))
    draws = programme.sample(programme.inputs(f=NEW), 20_000, seed=0).numpy()[..., 0]
    assert np.abs(draws[:, [1, 3]] - np.cos(NEW[[1, 3]])).max() < 1e-6
    assert_close(np.cov(draws.T), dense_posterior([(f, TIMES, VALUES, 0.0)], f=f)[1], 0.03)


@pytest.mark.thorough
def test_it_trains_saves_and_exports_as_the_prior_of_a_model(tmp_path):
    f, values = GP(Matern32()), gpflow.Parameter(VALUES)
    programme = Programme(f=f.given(Observed(f, TIMES, values, 0.1)))
    X, Y = programme.inputs(f=NEW), np.cos(NEW)[:, None]
    model = stgp.models.MarkovGPR(
        (X, Y), programme.kernel, programme.mean_function, 0.1, engine="dense"
    )

    def density(times, targets):
        covariance = f.kernel(times[:, None]) + 0.1 * np.eye(len(times))
        root = tf.linalg.cholesky(covariance)
        return gpflow.logdensities.multivariate_normal(targets[:, None], 0 * times[:, None], root)[
            0
        ]

    def by_chain_rule():
        both = density(np.hstack([TIMES, NEW]), tf.concat([values, Y[:, 0]], 0))
        return both - density(TIMES, tf.convert_to_tensor(values))

    assert len(programme.trainable_variables) == 3
    assert_same_objective(
        model.log_marginal_likelihood, by_chain_rule, programme.trainable_variables
    )
    stgp.fit(model, max_steps=3, progress=False)
    stgp.save(model, tmp_path / "saved")
    stgp.export(stgp.load(tmp_path / "saved"), tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    found = served.predict(X + [0.1, 0])
    assert_close([found["f_mean"], found["f_variance"]], model.predict_f(X + [0.1, 0]))


def test_mistakes_are_named():
    f = GP(Matern32())
    with pytest.raises(TypeError, match="Observed"):
        f.given(TIMES, VALUES)
    with pytest.raises(TypeError, match="must be a process"):
        Observed(Matern32(), TIMES, VALUES)
    with pytest.raises(ValueError, match="shapes"):
        Observed(f, TIMES, VALUES[1:])
    with pytest.raises(ValueError, match="from 0 up"):
        Observed(f, TIMES, VALUES, -1.0)
    with pytest.raises(ValueError, match="must be finite"):
        Observed(f, [np.nan], [1.0])
    with pytest.raises(tf.errors.InvalidArgumentError, match="positive `noise_variance`"):
        moments(f=f.given(Observed(0 * f, TIMES, VALUES)))
    programme = Programme(f=f.given(Observed(f, TIMES, VALUES)))
    with pytest.raises(ValueError, match="`given`.*gpflow.models.GPR"):
        stgp.models.MarkovGPR((programme.inputs(f=NEW), NEW[:, None]), programme.kernel)
