"""Kriging for groups of queries that share their neighbours, whose covariance is factored once.

With L L' the covariance of a group's noisy rows y, and k their covariance with one query,

    w = L⁻¹ k,    mean = w' L⁻¹ y,    variance = the prior's - w'w.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import compiled, in_pieces
from tfp_stgp.linalg.lanes import total

from .conditionals import RowBlocks, covariances, lag_parts, tile_length
from .lookup_factors import LookedUp
from .summands import Summand, prior_variances

_LONGEST_RUN = 1024  # A larger group is cut into runs, so that the runs of a tile are alike.
_MOST_RUNS_IN_A_TILE = 16
_QUERIES_IN_A_STEP = 256  # over all the runs of a tile


class SparseColumns(NamedTuple):
    """The rows of a sparse matrix, each stored as k values and the columns that they stand in."""

    values: tf.Tensor  # [..., k]
    columns: tf.Tensor  # [..., k]

    def summed(self, weights: tf.Tensor, width: Any) -> tf.Tensor:
        """Return the weighted sums [B, width] of rows [B, n, k], for weights [B, n]."""
        count = tf.shape(weights)[0]
        slots = tf.range(count)[:, None, None] * width + self.columns
        terms = tf.cast(weights, self.values.dtype)[..., None] * self.values
        return tf.reshape(tf.math.unsorted_segment_sum(terms, slots, count * width), [count, width])

    def dense(self, width: Any) -> tf.Tensor:
        """Return rows [B, n, k] as a matrix [B, n, width]."""
        count, size = tf.shape(self.values)[0], self.values.shape[1]
        rows = SparseColumns(*(tf.reshape(x, [count * size, 1, -1]) for x in self))
        return tf.reshape(rows.summed(tf.ones([count * size, 1]), width), [count, size, width])


class Extra(NamedTuple):
    """Further columns, such as a design, to krige with the first chain's weights."""

    index: tf.Tensor  # [G, n], of each group's neighbours in `rows`
    rows: SparseColumns  # [U, k]


@compiled
def _cross(summands: Sequence[Summand], called: Any, X: tf.Tensor, queries: tf.Tensor) -> tf.Tensor:
    """Return `cross_covariances`, given each summand's called factors [B, n, m]."""
    pairs = zip(tf.unstack(X, axis=2), tf.unstack(queries, axis=2), strict=True)
    lags = [tf.cast(x[..., None] - at[:, None], summands[0].variance.dtype) for x, at in pairs]
    return total(
        math.prod(factors, start=summand.of_lags(lags))
        for summand, factors in zip(summands, called, strict=True)
    )


def cross_covariances(summands: Sequence[Summand], X: tf.Tensor, queries: tf.Tensor) -> tf.Tensor:
    """Return the covariances [B, n, m] between rows [B, n, D] and queries [B, m, D]."""

    def between(factor: Any) -> tf.Tensor:
        if isinstance(factor, LookedUp):
            return factor.between(X, queries)
        return tf.vectorized_map(lambda pair: factor.between(*pair), (X, queries), warn=False)

    called = tuple(tuple(map(between, summand.called)) for summand in summands)
    return _cross(lag_parts(summands), called, X, queries)


def _runs(groups: tf.Tensor, group_count: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Cut the groups [P] of sorted queries into runs of a bounded length.

    Return each run's group, start and length, with the longest run first.
    """
    sizes = tf.math.unsorted_segment_sum(tf.ones_like(groups), groups, group_count)
    starts = tf.cumsum(sizes, exclusive=True)
    ranks = tf.range(tf.size(groups)) - tf.gather(starts, groups)
    firsts = tf.cast(tf.where(ranks % _LONGEST_RUN == 0)[:, 0], tf.int32)
    lengths = tf.concat([firsts[1:], [tf.size(groups)]], 0) - firsts
    order = tf.argsort(lengths, direction="DESCENDING")
    return tuple(tf.gather(x, order) for x in (tf.gather(groups, firsts), firsts, lengths))


def _concatenated(step: Any, count: tf.Tensor, dtypes: Sequence[tf.DType], in_flight: int) -> Any:
    """Return the results of `step(0)` to `step(count - 1)`, joined along their first axis."""

    def advance(number: tf.Tensor, arrays: list[tf.TensorArray]) -> Any:
        results = zip(arrays, step(number), strict=True)
        return number + 1, [array.write(number, x) for array, x in results]

    start = 0, [tf.TensorArray(dtype, count, infer_shape=False) for dtype in dtypes]
    _, arrays = tf.while_loop(lambda i, _: i < count, advance, start, parallel_iterations=in_flight)
    return [array.concat() for array in arrays]


def krige_groups(
    summands: Sequence[Summand],
    wanted: Sequence[Summand],
    X: tf.Tensor,
    chains: Sequence[Any],
    index: tf.Tensor,
    targets: tf.Tensor,
    groups: tf.Tensor,
    extra: Extra | None,
    width: tf.Tensor,
    whitens_extra: bool,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the targets' positions [P], in the order in which they were computed, and the results.

    A target's results are the chains' means, their variances, and any kriged extra columns.

    :param wanted: the summands whose sum is predicted.
    :param chains: the values, `observed` and noise [N] of the rows X [N, D], for each chain.
    :param index: [G, n], the neighbours of each group, and -1 for none.
    :param groups: [P], the group of each of the targets [P, D]. There is at least one target.
    :param width: how many extra columns there are.
    :param whitens_extra: whether to solve for the extra columns, which is quicker if they are few,
        and not for each target's weights.
    """
    dtype, length = chains[0].values.dtype, tile_length(index.shape[1], _MOST_RUNS_IN_A_TILE)
    slot_count = min(_QUERIES_IN_A_STEP // min(length, _MOST_RUNS_IN_A_TILE), 64)
    order = tf.argsort(groups)
    priors = prior_variances(wanted, targets)
    # The spare runs of the last tile have no length.
    tiles = in_pieces(_runs(tf.gather(groups, order), tf.shape(index)[0]), length)

    def of_tile(number: tf.Tensor) -> list[tf.Tensor]:
        group, starts, lengths = (x[number] for x in tiles)
        neighbours = tf.gather(index, group)
        present, neighbours = neighbours >= 0, tf.maximum(neighbours, 0)
        rows, factored = tf.gather(X, neighbours), []
        for chain in chains:
            values, observed, noise = (tf.gather(x, neighbours) for x in chain)
            observed = tf.where(present, observed, 0)
            blocks = RowBlocks.of(summands, rows, observed, noise)
            root = tf.linalg.cholesky(covariances(lag_parts(summands), blocks))
            white_values = tf.linalg.triangular_solve(root, (values * observed)[..., None])
            factored.append((root, observed[..., None], white_values))
        if extra is not None:
            used = tf.gather(extra.index, group)
            columns = SparseColumns(*(tf.gather(x, used) for x in extra.rows)).dense(width)
            columns = tf.cast(columns, dtype) * factored[0][1]
            if whitens_extra:
                columns = tf.linalg.triangular_solve(factored[0][0], columns)

        def of_step(step: tf.Tensor) -> list[tf.Tensor]:
            ranks = step * slot_count + tf.range(slot_count)
            real = ranks < lengths[:, None]
            # The spare slots repeat a real target, at which any kernel is defined.
            slots = tf.gather(order, starts[:, None] + tf.where(real, ranks, 0))
            cross = tf.zeros([length, index.shape[1], slot_count], dtype)
            if wanted:
                cross = cross_covariances(wanted, rows, tf.gather(targets, slots))
            # Scattered queries fill few of the slots, and the solves cost the most.
            filled = tf.minimum(lengths[0] - step * slot_count, slot_count)
            cross, slots, real = (x[..., :filled] for x in (cross, slots, real))
            whites = [tf.linalg.triangular_solve(root, seen * cross) for root, seen, _ in factored]
            results = [
                tf.matmul(white, white_values, transpose_a=True)
                for white, (*_, white_values) in zip(whites, factored, strict=True)
            ]
            prior = tf.gather(priors, slots)
            results += [(prior - tf.reduce_sum(tf.square(x), 1))[..., None] for x in whites]
            if extra is not None:
                weights = whites[0]
                if not whitens_extra:
                    weights = tf.linalg.triangular_solve(factored[0][0], weights, adjoint=True)
                results.append(tf.matmul(weights, columns, transpose_a=True))
            kept = tf.where(real)
            return [tf.gather_nd(slots, kept), tf.gather_nd(tf.concat(results, 2), kept)]

        return _concatenated(of_step, -(-lengths[0] // slot_count), [tf.int32, dtype], 2)

    slots, results = _concatenated(of_tile, tf.shape(tiles[0])[0], [tf.int32, dtype], 4)
    return tf.ensure_shape(slots, [None]), tf.ensure_shape(results, [None, None])
