"""The searches against brute force."""

import numpy as np
import pytest
import scipy.spatial
import tensorflow as tf
from gpflow.kernels import Matern12
from hypothesis import given
from hypothesis import strategies as st

from tfp_stgp.inference.neighbours import kd_tree, sequential_draws
from tfp_stgp.inference.neighbours.rankings import rankings, take_turns
from tfp_stgp.inference.neighbours.search import Search
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.kernels import Separable


def search(kernel, X, count):
    X = tf.constant(X)
    return Search(rankings(split(kernel, X.shape[1])[0], X), X, count, 0)


@given(st.integers(1, 300), st.integers(1, 3), st.integers(1, 40))
def test_earlier_rows_are_the_nearest_earlier_rows(rows, width, count):
    X = np.random.default_rng(rows).normal(size=(rows, width))
    finder = search(Matern12(), X, count)
    order, index = finder.order(), finder.earlier(np.arange(rows))
    for rank, row in enumerate(order):
        nearest = order[np.argsort(np.linalg.norm(X[order[:rank]] - X[row], axis=1))[:count]]
        assert set(index[row, :-1]) - {-1} == set(nearest) and index[row, -1] == row


def test_each_summand_names_neighbours_of_its_own():
    X = np.stack(np.meshgrid(np.arange(30.0), np.arange(30.0)), -1).reshape(-1, 2)
    lasting, wide = (Separable(Matern12(1, t), Matern12(1, x)) for t, x in ((99, 1), (1, 99)))
    lags = X[search(lasting + wide, X, 10).around(np.array([465]))[0, :-1]] - X[465]
    assert np.count_nonzero(lags == 0, 0).tolist() == [5, 5]


@given(st.lists(st.lists(st.integers(-1, 6), min_size=4, max_size=4), min_size=2, max_size=3))
def test_turns_skip_repeats(lists):
    expected = [x for x in dict.fromkeys(np.transpose(lists).ravel()) if x >= 0][:5]
    turns = take_turns([tf.constant([x]) for x in lists], 5)
    assert turns[0].numpy().tolist() == expected + [-1] * (5 - len(expected))


@given(st.sampled_from([1, 31, 33, 500, 513, 9000, 40_000]), st.integers(1, 4), st.integers(1, 90))
def test_boxes_find_nearly_all_of_the_nearest(rows, width, count):
    random = np.random.default_rng(rows)
    points, targets = random.normal(size=(rows, width)), random.normal(size=(20, width))
    index = kd_tree.nearest([kd_tree.build(points)], tf.constant(targets), count).numpy()
    true = scipy.spatial.KDTree(points).query(targets, [*range(1, min(count, rows) + 1)])[1]
    for ours, theirs in zip(index, true, strict=True):
        assert len(set(ours) - {-1}) == np.count_nonzero(ours >= 0) == len(theirs)
        assert ours[0] == theirs[0]
    assert np.mean([np.isin(b, a).mean() for a, b in zip(index, true, strict=True)]) > 0.97


def test_substitution_solves_the_triangular_system():
    random = np.random.default_rng(0)
    finder = search(Matern12(), random.normal(size=(900, 2)), 4)
    earlier = finder.earlier(np.arange(900))[:, :-1]
    weights, innovations = 0.2 * (earlier >= 0), random.normal(size=(900, 3))
    x = sequential_draws.substitute(
        finder.order(), earlier, *map(tf.constant, (weights, innovations))
    )
    pulls = np.einsum("nm,nms->ns", weights, x.numpy()[earlier])
    np.testing.assert_allclose(x, pulls + innovations, atol=1e-12)


@pytest.mark.parametrize("unit", [1000.0, 0.3048, 1 / 7])
def test_rounding_does_not_choose_among_equally_near_rows(unit):
    grid = np.indices((70, 9)).reshape(2, -1).T * [0.37, 0.91]
    plain, scaled = (
        kd_tree.nearest([kd_tree.build(points)], tf.constant(points), 12)
        for points in (grid, unit * grid)
    )
    np.testing.assert_array_equal(scaled, plain)
