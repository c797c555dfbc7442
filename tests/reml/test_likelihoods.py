"""The restricted likelihoods, against SciPy's dense density and against finite differences."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from tfp_stgp.inference.neighbours.whitening import as_dense
from tfp_stgp.inference.reml import fisher, pairs, vecchia
from tfp_stgp.inference.reml.exact import ExactRows
from tfp_stgp.tables.fit.geometry import Geometry
from tfp_stgp.tables.fit.term_sum import TermSum

SMOOTHNESS = st.sampled_from([0.5, 1.5, 2.5])
LAYOUTS = [(), ((1,), (2,)), ((1, 2), (3,))]


def every_earlier_row(count):
    earlier = np.where(np.arange(count - 1) < np.arange(count)[:, None], np.arange(count - 1), -1)
    return np.column_stack([earlier, np.arange(count)])


def problem(seed, smoothness, layout):
    random = np.random.default_rng(seed)
    X = random.uniform(0, 5, (12, 4)).round()  # so that times and places repeat
    start = TermSum.starting(Geometry.of(X, 1.0, LAYOUTS[layout]), [3.0], 1.0)
    first, season = start.terms[-2:]
    factors = tuple(dataclasses.replace(x, smoothness=smoothness) for x in first.factors)
    start = dataclasses.replace(start, terms=(dataclasses.replace(first, factors=factors), season))
    values = start.parameters.values + random.uniform(0, 0.5, start.parameter_count)
    covariance, known = start.with_values(values), random.random(12)
    matrix = covariance.kernel()(X).numpy() + np.diag(known + covariance.noise_variance)
    return X, covariance, matrix, (random.normal(size=12), known, random.normal(size=(12, 2)))


@pytest.mark.parametrize("exact", [True, False])
@given(st.integers(0, 99), SMOOTHNESS, st.sampled_from([0, 1, 2]))
def test_it_is_the_dense_likelihood(exact, seed, smoothness, layout):
    X, covariance, matrix, arrays = problem(seed, smoothness, layout)
    rows = ExactRows(X) if exact else vecchia.ConditionedRows(X, every_earlier_row(12))
    in_single = rows.evaluate(covariance, *arrays)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pairs, "SINGLE_PRECISION_RATIO", 0)
        found, (y, _, design) = rows.evaluate(covariance, *arrays), arrays
        density = scipy.stats.multivariate_normal(cov=matrix + design @ design.T).logpdf(y)
        assert_close(found.loss, -density, 1e-6)

        def loss(change):
            moved = covariance.with_values(covariance.parameters.values + change)
            return rows.evaluate(moved, *arrays).loss

        slopes = [(loss(x) - loss(-x)) / 2e-5 for x in 1e-5 * np.eye(covariance.parameter_count)]
    assert_close(found.gradient, slopes, 1e-6)
    for single, double in zip(in_single, found, strict=True):
        np.testing.assert_allclose(single, double, atol=1e-4)


@pytest.mark.parametrize("exact", [True, False])
def test_whitened_rows_are_independent(exact):
    X, covariance, matrix, (_, known, _) = problem(0, 1.5, 1)
    if exact:
        whitening = ExactRows(X).whitening(covariance, known, 4.0)
    else:
        whitening = vecchia.whitening(X, every_earlier_row(12), covariance, known, 4.0)
    ((_, whiten),) = whitening.parts(X[:, 0])
    root = as_dense(whiten(np.linalg.cholesky(4 * matrix)))
    np.testing.assert_allclose(root @ root.T, np.eye(12), atol=1e-5)


@pytest.mark.parametrize("exact", [True, False])
def test_scoring_recovers_a_known_process_with_fishers_errors(exact):
    random, count = np.random.default_rng(0), 600
    X = np.arange(count, dtype=float)[:, None]

    def matrix(logs):
        variance, length, noise = np.exp(logs)
        return variance * np.exp(-np.abs(X - X.T) / length) + noise * np.eye(count)

    truth = np.log([1, 8, 0.25])
    y = np.linalg.cholesky(matrix(truth)) @ random.normal(size=count)
    start = TermSum.starting(Geometry.of(X, 1.0, ()), [], 1.0)
    start = dataclasses.replace(start, terms=start.terms[2:])
    members = (np.arange(count)[:, None] + np.arange(-20, 1)).clip(-1)
    rows = ExactRows(X) if exact else vecchia.ConditionedRows(X, members)
    losses, arrays = [], (y, np.zeros(count), np.full([count, 1], 1e-6))
    found = fisher.minimise(
        lambda values: rows.evaluate(start.with_values(values), *arrays),
        *(start.parameters, 25, 0.01),
        on_step=lambda _, loss: losses.append(loss),
    )
    assert found.converged and len(losses) < 10 and np.all(np.diff(losses) < 0)
    assert np.all(np.abs(found.values - truth) < 3 * found.errors)
    slopes = [
        (matrix(found.values + x) - matrix(found.values - x)) / 2e-5 for x in 1e-5 * np.eye(3)
    ]
    moves = np.linalg.solve(matrix(found.values), slopes)
    errors = np.sqrt(np.diag(np.linalg.inv(np.einsum("aij,bji->ab", moves, moves) / 2)))
    np.testing.assert_allclose(found.errors, errors, 0.15)
