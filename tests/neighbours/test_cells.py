"""The cells that queries share, and the columns of X that they divide."""

import numpy as np
import pytest
import scipy.spatial
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Matern12, Matern32
from support import assert_close

from tfp_stgp.inference.neighbours import cells
from tfp_stgp.inference.neighbours.places import places_of
from tfp_stgp.inference.neighbours.rankings import rankings
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.kernels import Rotated, Separable

RANDOM = np.random.default_rng(0)
# time, east, north, a covariate and a code
ROWS = np.column_stack([RANDOM.normal(size=(300, 4)), RANDOM.integers(0, 3, 300)])


def places(kernel, X):
    return places_of(rankings(split(kernel, X.shape[1])[0], tf.constant(X)), X)


def divided(kernel, X):
    found = places(kernel, X)
    tree = scipy.spatial.KDTree(found.coordinates(X))
    return found, cells.divide(found, X, lambda rows: tree.query(found.coordinates(rows), 60)[1])


def over(*columns):
    return Matern32(active_dims=list(columns))


def targets():
    kernel = known.Coregion(3, 1, active_dims=[4])
    kernel.W.assign([[1.0], [0.5], [-0.3]])
    return kernel


@pytest.mark.parametrize(
    ("kernel", "place", "matched"),
    [
        (over(0, 1), [0, 1], []),
        (over(0), [0], []),
        (over(0, 1, 2), [1, 2], [0]),
        (over(1, 2) + over(1, 2) * known.Linear(active_dims=[3]), [1, 2], []),
        (over(0, 1, 2) * targets(), [1, 2], [0, 4]),
        (over(1, 2) * Matern12(lengthscales=2.0**-10, active_dims=[4]), [1, 2], [4]),
        (over(1, 2) * known.Periodic(over(0), 0.7), [1, 2], [0]),
        (known.ArcCosine(active_dims=[1, 2]), [1, 2], []),
        (over(0) + known.Periodic(over(0), 0.7), None, None),
        (over(0) * targets(), None, None),
        (over(0, 1, 2, 3, 4), None, None),
    ],
)
def test_the_role_of_each_column(kernel, place, matched):
    found = places(kernel, ROWS)
    if place is None:
        assert found is None
    else:
        assert np.flatnonzero(np.any(found.forward, 1)).tolist() == place
        assert np.flatnonzero(found.matched).tolist() == matched


def test_a_turned_kernel_is_round_in_the_coordinates():
    kernel = Rotated(Matern32(lengthscales=[5.0, 0.5]), 0.8)
    X = ROWS[:, 1:3] * [1, 3]
    distances = np.linalg.norm(np.diff(places(kernel, X).coordinates(X), axis=0), axis=1)
    correlations = np.diag(kernel(X), 1)
    assert np.all(np.diff(correlations[np.argsort(distances)]) < 1e-9)


@pytest.mark.parametrize("spread", [1e-6, 0.05, 100])
@pytest.mark.parametrize("middle", [[1, 2, 3], [1, 0, 0]])
def test_a_globe_has_cells_on_its_surface(spread, middle):
    points = middle + spread * (ROWS[:, 1:4] - ROWS[:, 1:4].mean(0))
    X = np.column_stack([ROWS[:, 0], points / np.linalg.norm(points, axis=1, keepdims=True)])
    found = places(Separable(Matern12(), Matern32()), X)
    assert found.extent.shape == [2]
    assert_close(found.rows_at(found.coordinates(X), X), X)


@pytest.mark.parametrize("columns", [(0,), (0, 1), (1, 2, 3)])
def test_every_query_has_the_cells_that_hold_it(columns):
    X = ROWS**3  # clustered
    found, division = divided(over(*columns), X)
    queries = np.vstack([X[:50], 3 * X[50:] + 0.1, 1e9 * X[:5]])
    members = cells.members(found, division, tf.constant(queries))
    assert_close(np.bincount(members.queries, members.weights), np.ones(len(queries)))
    offsets = np.abs(found.coordinates(queries[:-5])[:, None] - division.centres) / division.widths
    expected = np.argwhere(np.all(offsets < 0.5 + cells.OVERLAP, 2))
    pairs = np.column_stack([members.queries, members.cells])
    assert sorted(map(tuple, pairs))[: len(expected)] == list(map(tuple, expected))


def test_cells_are_large_in_a_gap_and_stations_are_known():
    X = np.random.default_rng(1).uniform(-1, 1, (3000, 2))
    X = X[np.linalg.norm(X, axis=1) > 0.5]
    found, division = divided(Matern32(), np.vstack([X, X[:1]]))
    queries = tf.constant([[0.02, 0.03], [0.72, 0.71], X[0] * (1 + 1e-15), X[1]], tf.float64)
    members = cells.members(found, division, queries)
    inside, outside = (members.cells[members.queries == i][0] for i in (0, 1))
    assert division.in_gap[inside] and not division.in_gap[outside]
    assert max(division.widths[inside]) > 2 * max(division.widths[outside])
    assert cells.is_at_station(found, division, queries).numpy().tolist() == [0, 0, 1, 0]
